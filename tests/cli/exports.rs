//! Files as other programs write them. The area `files` has a recorded fit for each format.

use crate::support::{Scratch, assert_close, column, root, warnings};

/// The design matrix without an intercept, as lines of CSV joined by spaces.
fn matrix(scratch: &Scratch, terms: &str, rest: &str) -> String {
    scratch.run(&format!("matrix '~ 0 + {terms}' {rest} --csv")).text().trim().replace('\n', " ")
}

fn of_text(text: &str, terms: &str, flags: &str) -> String {
    matrix(&Scratch::with(text), terms, &format!("d.csv {flags}"))
}

fn fixture(name: &str) -> String {
    root().join("tests").join(name).display().to_string()
}

#[test]
fn typed_columns_keep_what_they_declare() {
    let scratch = Scratch::new();
    for file in ["types.parquet", "types.arrow"].map(|name| fixture(&format!("recorded/{name}"))) {
        for (terms, start) in [
            ("half", "half 0.5 1.5 2.25 4"),
            ("codes", "codes5,codes10 1,0"),
            ("grade", "gradelow,gradehigh 1,0"),
            ("wait", "wait 3600 7200 10800 129600"),
            ("band", "\"band(5, 10]\",\"band(10, 20]\" 0,1"),
            ("month", "month 0 31 59 90"),
            ("text", "text2024-01-01,textNA 0,1"),
            ("far", "far 2932896 -719162"),
            ("factor(micro)", "factor(micro)2024-01-01 00:00:00.000001,factor(micro)2024-01-01 00:00:00.000002 1,0"),
        ] {
            let found = matrix(&scratch, terms, &file);
            assert!(found.starts_with(start), "{file}: {found}");
        }
        scratch.run(&format!("'y ~ nested' {file}")).refuses(1, &["nested", "type"]);
        scratch.run(&format!("'y ~ half' {file} --sep ,")).refuses(2, &["--sep", "no meaning"]);
    }
    assert_eq!(matrix(&scratch, "clock", &fixture("recorded/types_seconds.parquet")), "clock 1 86399");
    assert_eq!(matrix(&scratch, "town", &fixture("recorded/types_old.dta")), "townBern,townZürich 0,1 1,0");
    assert!(matrix(&scratch, ".", &fixture("recorded/types_fastparquet.parquet")).starts_with("y,gradelow,gradehigh "));
}

#[test]
fn a_formula_without_a_value_is_refused_only_where_it_is_used() {
    let book = fixture("recorded/types.xlsx");
    assert_eq!(matrix(&Scratch::new(), "y", &book), "y 1 4 2");
    Scratch::new().run(&format!("'y ~ formula' {book}")).refuses(1, &["no stored value", "row 2"]);
}

#[test]
fn labels_are_levels_and_their_codes_are_numbers_in_a_saved_model_too() {
    let scratch = Scratch::new();
    for file in ["export_labelled.dta", "export_labelled.sav"].map(|name| fixture(&format!("conformance/data/{name}")))
    {
        scratch.run(&format!("'y ~ x' --subset 'g != 2' {file}")).refuses(1, &["as.numeric(g)"]);
        let live = scratch.run(&format!("predict 'y ~ as.numeric(g)' {file} --csv")).text();
        scratch.run(&format!("'y ~ as.numeric(g)' {file} --save m.json")).text();
        assert_eq!(scratch.run(&format!("predict --model m.json {file} --csv")).text(), live);
    }
}

#[test]
fn what_could_be_read_in_two_ways_is_refused_or_settled_by_its_flag() {
    for (cells, flag, settled) in [
        ("24/03/15\n24/03/16", "--date-order ymd", "x 19797 19798"),
        ("1\n\"1,2\"\n2", "--decimal ,", "x 1 1.2 2"),
        ("1\n?\n-\n?\n2\n?\n3", "--also-na '?,-'", "x 1 2 3"),
    ] {
        let text = format!("x,y\n{},0\n", cells.replace('\n', ",0\n"));
        Scratch::with(&text).run("matrix '~ x' d.csv").refuses(1, &[flag.split(' ').next().unwrap()]);
        assert_eq!(of_text(&text, "x", flag), settled);
    }
    assert_eq!(of_text("x\nnan\nNone\n2.5\nnan\n", "x", ""), "x 2.5");
    assert_eq!(of_text("[{\"x\": \"1,5\", \"s\": \"],\\\"\"},\n {\"x\": 2.5}]", "x", "--decimal ,"), "x 1.5 2.5");
    Scratch::with(b"g\na\xff\na\xfe\n").run("matrix '~ g' d.csv --encoding utf-8").refuses(1, &["not UTF-8"]);
}

#[test]
fn notes_at_the_foot_are_passed_over_but_a_row_that_was_cut_short_is_not() {
    let table = "g,x,y\nPlot one,1,2\nPlot two,3,4\n";
    for footer in
        ["\nSource: WHO, 2020, table 3\n", "* provisional\nsee page 4\n", "\nAll figures in euros,,\n", "(2 rows)\n"]
    {
        let run = Scratch::with(format!("{table}{footer}")).run("matrix '~ 0 + x' d.csv --csv");
        assert!(run.stdout == "x\n1\n3\n" && run.stderr.contains("at the foot"), "{footer}: {}", run.stderr);
    }
    for cut in ["Plot", "Plot three,5", "Plot three,5\n\nSource: WHO\n"] {
        Scratch::with(format!("{table}{cut}")).run("matrix '~ x' d.csv").refuses(1, &["line 4"]);
    }
    assert_eq!(of_text(&format!("{table}Mean,2,3\n\n"), "x", "--skip-footer 1"), "x 1 3");
    let long = format!("x,y\n{}\nSource: WHO\n", "1,2\n".repeat(600_000));
    assert_eq!(Scratch::with(long).json("'y ~ 1' d.csv")["n_obs"], 600_000);
}

#[test]
fn the_order_of_several_files_changes_no_type_and_no_level_order() {
    let scratch = Scratch::with("y,grade\n3,high\n5,low\n");
    let typed = fixture("recorded/types_fastparquet.parquet");
    scratch.write("d.csv", "y,grade,key\n3,high,u\n5,low,v\n");
    for files in [format!("d.csv {typed}"), format!("{typed} d.csv")] {
        assert!(matrix(&scratch, "grade", &files).starts_with("gradelow,gradehigh "), "{files}");
    }
}

#[test]
fn packed_files_are_read_whole_or_refused() {
    let scratch = Scratch::with("x\n1\n2\n");
    scratch.shell("gzip -c d.csv > padded; head -c 700 /dev/zero >> padded; gzip -c padded > twice").text();
    for file in ["padded", "twice"] {
        assert_eq!(matrix(&scratch, "x", file), "x 1 2");
    }
    for file in ["types.csv.bz2", "types.csv.xz", "bzip2.zip", "lzma.zip"] {
        assert_eq!(matrix(&scratch, "x", &fixture(&format!("recorded/{file}"))), "x 1 2");
    }
    let plain = std::fs::read(scratch.path("padded")).unwrap();
    scratch.write("cut", [b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0\0\0", &plain[16..]].concat());
    scratch.run("matrix '~ x' cut").refuses(1, &["bgzip"]);
    scratch.write("wide", format!("x{}\n", ",".repeat(3_000_000)).repeat(3));
    scratch.run("matrix '~ x' wide").refuses(1, &["limit"]);
}

#[test]
fn totals_and_sentinels_get_a_warning() {
    let warns = |rows: &str, model: &str| {
        warnings(&Scratch::with(format!("g,y\n{rows}")).json(&format!("{model} d.csv"))) == ["suspect_data"]
    };
    assert!(warns("a,30.2\nb,41.3\na,28.4\nb,50.4\nTotal,150\n", "'y ~ g'"));
    assert!(warns("a,3\nb,4\nSubtotal,7\na,6\nb,9\nSubtotal,15\na,2\n", "'y ~ g'"));
    assert!(warns("a,3\nb,4\nNorth total,7\na,6\nb,9\nSouth total,15\na,2\n", "'y ~ 1'"));
    let coded = "a,3\nb,4\na,-999\nb,9\na,2\n";
    assert!(warns(coded, "'y ~ g'") && !warns(coded, "'y ~ g' --subset 'y > 0'"));
    let parts = Scratch::with("g,y\na,3\nb,4\na,6\nTotal,13\n");
    parts.write("e.csv", "y,g\n5,a\n9,b\n2,a\n16,Total\n");
    assert_eq!(warnings(&parts.json("'y ~ 1' d.csv e.csv")), ["suspect_data"]);
    assert!(!warns("a,30\nb,64\na,99\nb,19\na,72\n", "'y ~ g'"));
}

#[test]
fn output_respects_links_and_permissions() {
    let scratch = Scratch::with("y\n1\n2\n");
    scratch.shell("echo kept > locked; chmod a-w locked; ln -s target link; mkdir folder").text();
    scratch.run("'y ~ 1' d.csv -o locked").refuses(1, &["read-only"]);
    scratch.run("'y ~ 1' d.csv --save a -o folder/../a").refuses(1, &["another output"]);
    scratch.run("'y ~ 1' d.csv -o link").text();
    assert!(scratch.path("link").is_symlink() && scratch.read("target").contains("Intercept"));
}

#[test]
fn a_folder_gives_its_partition_columns_however_it_is_named() {
    let scratch = Scratch::new();
    scratch
        .shell("mkdir -p h/year=2020 h/year=2021; printf 'y\\n1\\n' | tee h/year=2020/a.csv > h/year=2021/a.csv")
        .text();
    for folder in ["h", "./h/", "'./h/*/*.csv'", "h/../h", "."] {
        assert_eq!(matrix(&scratch, "year", folder), "year 2020 2021", "{folder}");
    }
}

#[test]
fn a_blank_line_among_one_column_to_score_keeps_its_place() {
    let scratch = Scratch::with("y,x\n1,1\n2,2\n3,3\n");
    scratch.write("new.csv", "x\n4\n\n6\n\"\"\n8\n\n\n");
    assert_close(
        &column(&scratch.json("predict 'y ~ x' d.csv --new new.csv"), "fit"),
        &[4.0, f64::NAN, 6.0, f64::NAN, 8.0],
        1e-9,
        "fit",
    );
}

#[test]
fn a_table_that_a_folder_passes_over_is_named() {
    let scratch = Scratch::with("y,x\n1,1\n2,2\n4,3\n");
    let run = scratch.shell(
        "mkdir parts; cp d.csv parts/a.csv; cp d.csv parts/_b.csv; touch parts/_SUCCESS; glmfit 'y ~ x' parts --json",
    );
    assert!(run.stderr.contains("_b.csv") && !run.stderr.contains("_SUCCESS"), "{}", run.stderr);
    assert_eq!(run.json()["n_obs"], 3);
}

#[test]
fn a_backslash_escapes_a_quote_only_where_the_standard_reading_fails() {
    let standard = [r#""a\""b""#, r#""a""""b""#, r#""say ""C:\dir\"", ok""#, r#""C:\dir\"", ok""#];
    let from_r = [(r#""say \"hi\"""#, r#""say ""hi""""#), (r#""5\"""#, r#""5""""#)];
    for (written, meant) in standard.map(|cell| (cell, cell)).into_iter().chain(from_r) {
        let scratch = Scratch::with(format!("s,t,y\n{written},\"t\",1\n\"b\",\"t\",2\n"));
        let copied = scratch.run("predict 'y ~ 1' d.csv --keep s --csv --raw").text();
        assert!(copied.contains(&format!(",{meant}")), "{written}: {copied}");
    }
}

#[test]
fn arrow_dictionaries_may_have_gaps_or_be_replaced() {
    let scratch = Scratch::new();
    assert_eq!(matrix(&scratch, "v", &fixture("recorded/gaps.arrow")), "vlo,vhi 0,1 1,0");
    assert!(matrix(&scratch, "v", &fixture("recorded/replaced.arrows")).starts_with("vlo,vmid,vhi "));
    assert_eq!(matrix(&scratch, "y", &fixture("recorded/nested.arrow")), "y 1 2");
    scratch.run(&format!("'y ~ v' {}", fixture("recorded/nested.arrow"))).refuses(1, &["`v`", "type"]);
}

#[test]
fn an_unused_column_of_any_type_does_no_harm() {
    let scratch = Scratch::new();
    for file in ["odd.arrow", "odd.arrows", "odd.parquet"].map(|name| fixture(&format!("recorded/{name}"))) {
        assert_eq!(matrix(&scratch, "y", &file), "y 3 4 3 4");
        assert_eq!(matrix(&scratch, "grade", &file), "gradelo,gradehi 1,0 0,1 1,0");
        assert_eq!(matrix(&scratch, "wide", &file), "wide -1.25 2.5 -1.25 2.5");
        scratch.run(&format!("'y ~ view' {file}")).refuses(1, &["`view`", "type"]);
        scratch.run(&format!("'y ~ twice' {file}")).refuses(1, &["duplicated"]);
    }
}

#[test]
fn a_time_that_is_copied_keeps_its_zone() {
    let scratch = Scratch::with("y,at\n1,2024-01-01 00:30:00+01:00\n2,2024-07-01 12:00:00+02:00\n");
    for file in ["d.csv".to_string(), fixture("recorded/zoned.parquet")] {
        let copied = scratch.run(&format!("predict 'y ~ 1' {file} --keep at --csv")).text();
        assert!(
            copied.contains(",2024-01-01 00:30:00+01:00") && copied.contains(",2024-07-01 12:00:00+02:00"),
            "{copied}"
        );
        assert_eq!(matrix(&scratch, "I(round(48*at))", &file), "I(round(48 * at)) 946703 955460");
    }
}

#[test]
fn cells_merged_down_a_column_of_an_ods_all_have_its_value() {
    let found = matrix(&Scratch::new(), "g + y", &fixture("recorded/merged.ods"));
    assert_eq!(found, "ga,gb,gc,y 1,0,0,1 1,0,0,2 0,1,0,3 0,1,0,4 0,0,1,5");
}

#[test]
fn the_tables_that_sqlite_draws_may_have_spaces_and_gaps() {
    let columns = "town       x    y\n---------  ---  -\nNew Town   1.5  1\n東京            2\nSt \"Anne\"  3    4\n";
    let boxed = "┌───────────┬─────┬───┐\n│   town    │  x  │ y │\n├───────────┼─────┼───┤\n│ New Town  │ 1.5 │ 1 │\n\
        │ 東京      │     │ 2 │\n│ St \"Anne\" │ 3   │ 4 │\n└───────────┴─────┴───┘\n";
    let by_count = columns.replace("東京", "東京  ");
    for text in [columns, boxed, &by_count, &format!("{columns}\n(3 rows affected)\n")] {
        assert_eq!(of_text(text, "x + y", ""), "x,y 1.5,1 3,4", "{text}");
        assert!(of_text(text, "town", "").starts_with("townNew Town,\"townSt \"\"Anne\"\"\",town東京 "), "{text}");
    }
}

#[test]
fn truth_values_in_one_file_and_numbers_in_another_are_not_four_levels() {
    let scratch = Scratch::with("y,x\n1,TRUE\n2,FALSE\n3,TRUE\n");
    scratch.write("e.csv", "y,x\n1,0\n2,1\n");
    for files in ["d.csv e.csv", "e.csv d.csv"] {
        scratch.run(&format!("'y ~ x' {files}")).refuses(1, &["truth values in d.csv", "numbers in e.csv"]);
    }
    scratch.write("dates.csv", "y,x\n1,2020-01-01\n2,2020-01-02\n");
    scratch.run("'y ~ x' dates.csv e.csv").refuses(1, &["dates in dates.csv", "numbers in e.csv"]);
    let typed = ["text", "floats"].map(|name| fixture(&format!("recorded/{name}.arrow"))).join(" ");
    scratch.run(&format!("'y ~ code' {typed}")).refuses(1, &["floats.arrow", "text in another"]);
}

#[cfg(target_os = "linux")]
#[test]
fn a_limit_on_the_process_is_a_limit_on_the_model() {
    let rows: String = (0..120_000).map(|row| format!("{},{row}\n", row % 7)).collect();
    let scratch = Scratch::with(format!("y,x\n{rows}"));
    for limit in ["-v", "-d"] {
        let run = scratch.shell(&format!(
            "ulimit {limit} 1000000; glmfit 'y ~ factor(x %% 9000) + factor(x %% 9001)' d.csv --threads 2"
        ));
        run.refuses(1, &["memory", "limit"]);
    }
}

#[test]
fn a_printed_cell_that_wraps_is_not_two_rows() {
    let columns = "g      y\n-----  -\nIn th  1\ne inn   \n\nIn th  9\ne bar   \n\nOther  4\n".to_string();
    let rule = "+-------+---+\n";
    let table = format!("{rule}|   g   | y |\n{rule}| In th | 1 |\n| e inn |   |\n{rule}| Other | 4 |\n{rule}");
    let boxed = table.replacen('+', "┌", 1).replace("\n+", "\n├").replace('|', "│");
    for text in [columns, table, boxed] {
        Scratch::with(text).run("'y ~ g' d.csv").refuses(1, &["goes on with a cell", "CSV"]);
    }
}
