//! A file as it was saved gives the fit of a clean one, or a refusal that names the cause.

use crate::support::{Scratch, assert_close, assert_same_fit, column, data, matrix, root, simulated, warnings};
use polars_arrow::array::{Array, PrimitiveArray, Utf8ViewArray};
use polars_arrow::datatypes::{ArrowSchema, Field};
use polars_arrow::io::ipc::write::{FileWriter, StreamWriter};
use polars_arrow::record_batch::RecordBatch;
use polars_parquet::write as parquet;
use std::io::Write;
use std::sync::Arc;

fn rewritten(csv: &str, separator: &str, cell: impl Fn(&str) -> String) -> String {
    csv.lines()
        .map(|line| line.split(',').map(|it| cell(it.trim_matches('"'))).collect::<Vec<_>>().join(separator) + "\n")
        .collect()
}

fn by_line(csv: &str, line: impl Fn(usize, &str) -> String) -> String {
    csv.lines().enumerate().map(|(at, text)| line(at, text) + "\n").collect()
}

/// Parquet, an Arrow file and an Arrow stream, in batches of some rows. No cell may hold a comma.
pub fn columnar_forms(csv: &str, batch_rows: usize) -> [Vec<u8>; 3] {
    let lines: Vec<Vec<&str>> =
        csv.lines().map(|line| line.split(',').map(|cell| cell.trim_matches('"')).collect()).collect();
    let column = |at: usize| -> Box<dyn Array> {
        let cells: Vec<&str> = lines[1..].iter().map(|line| line[at]).collect();
        match cells.iter().map(|cell| cell.parse().ok()).collect::<Option<Vec<f64>>>() {
            Some(numbers) => PrimitiveArray::from_vec(numbers).boxed(),
            None => Utf8ViewArray::from_slice_values(cells).boxed(),
        }
    };
    let columns: Vec<_> = (0..lines[0].len()).map(column).collect();
    let fields =
        lines[0].iter().zip(&columns).map(|(name, column)| Field::new((*name).into(), column.dtype().clone(), true));
    let schema = Arc::new(ArrowSchema::from_iter(fields));
    let options = parquet::WriteOptions {
        statistics: Default::default(),
        version: parquet::Version::V2,
        compression: parquet::CompressionOptions::Zstd(None),
        data_page_size: None,
    };
    let mut groups = parquet::FileWriter::try_new(Vec::new(), (*schema).clone(), options).unwrap();
    let mut file = FileWriter::try_new(Vec::new(), schema.clone(), None, Default::default()).unwrap();
    let mut stream = StreamWriter::new(Vec::new(), Default::default());
    stream.start(&schema, None).unwrap();
    for start in (0..lines.len() - 1).step_by(batch_rows) {
        let rows = batch_rows.min(lines.len() - 1 - start);
        let batch =
            RecordBatch::new(rows, schema.clone(), columns.iter().map(|column| column.sliced(start, rows)).collect());
        file.write(&batch, None).unwrap();
        stream.write(&batch, None).unwrap();
        let encodings: Vec<_> = columns.iter().map(|column| parquet::get_dtype_encoding(column.dtype())).collect();
        let types = groups.parquet_schema().fields().to_vec();
        groups.write(rows as u64, parquet::row_group_iter(batch, encodings.into(), types, options)).unwrap();
    }
    groups.end(None).unwrap();
    file.finish().unwrap();
    stream.finish().unwrap();
    [groups.into_inner(), file.into_inner(), stream.into_inner()]
}

fn binary_forms(csv: &str) -> Vec<(&'static str, Vec<u8>)> {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(csv.as_bytes()).unwrap();
    let [parquet, arrow, stream] = columnar_forms(csv, 1000);
    let utf16 = |mark: &str, bytes: fn(u16) -> [u8; 2]| {
        format!("{mark}{}", csv.replace(',', "\t")).encode_utf16().flat_map(bytes).collect()
    };
    vec![
        ("gzip", gzip.finish().unwrap()),
        ("zstd", zstd::encode_all(csv.as_bytes(), 1).unwrap()),
        ("zstd of parquet", zstd::encode_all(&parquet[..], 1).unwrap()),
        ("parquet", parquet),
        ("arrow", arrow),
        ("arrow stream", stream),
        ("utf-16le", utf16("\u{feff}", u16::to_le_bytes)),
        ("utf-16be", utf16("\u{feff}", u16::to_be_bytes)),
        ("utf-16 unmarked", utf16("", u16::to_le_bytes)),
    ]
}

fn text_forms(csv: &str) -> Vec<(&'static str, String)> {
    let (names, commas) =
        (csv.lines().next().unwrap().replace('"', ""), ",".repeat(csv.lines().next().unwrap().matches(',').count()));
    let numbers = |change: fn(&str) -> String| {
        move |cell: &str| if cell.parse::<f64>().is_ok() { change(cell) } else { cell.to_string() }
    };
    let object = |line: &str| {
        names
            .split(',')
            .zip(line.split(','))
            .map(|(name, cell)| {
                format!(
                    "\"{name}\":{}",
                    if cell.parse::<f64>().is_ok() {
                        cell.to_string()
                    } else {
                        format!("\"{}\"", cell.trim_matches('"'))
                    }
                )
            })
            .collect::<Vec<_>>()
            .join(",")
    };
    vec![
        ("mark and crlf", format!("\u{feff}{}", csv.replace('\n', "\r\n"))),
        ("cr", csv.replace('\n', "\r")),
        ("no last line end", csv.trim_end().to_string()),
        ("tabs", rewritten(csv, "\t", str::to_string)),
        ("pipes", rewritten(csv, " | ", str::to_string)),
        ("spaces", rewritten(csv, " ", |cell| format!("{cell:>9}"))),
        ("decimal commas", rewritten(csv, ";", numbers(|cell| cell.replace('.', ",")))),
        ("quoted decimal commas", rewritten(csv, ",", numbers(|cell| format!("\"{}\"", cell.replace('.', ","))))),
        ("all quoted", rewritten(csv, ",", |cell| format!("\"{cell}\""))),
        ("padded quotes", rewritten(csv, ", ", |cell| format!("\"{cell}\" "))),
        ("currency", rewritten(csv, ",", numbers(|cell| format!("€{}", cell.replace('-', "−"))))),
        ("sep line", format!("sep=;\n{}", csv.replace(',', ";"))),
        ("title", format!("Results, 2024\nExported: yes\n\n{csv}\n\n")),
        ("padded title", format!("Results{commas}\n{commas}\n{csv}{commas}\n")),
        ("comments", format!("# made by a program\n# a, b\n{csv}")),
        ("empty columns", by_line(csv, |_, line| format!(",{line},,"))),
        ("trailing separators", by_line(csv, |at, line| format!("{line}{}", if at > 0 { "," } else { "" }))),
        (
            "empty rows",
            by_line(csv, |at, line| {
                format!("{line}{}", if at % 500 == 3 { format!("\n\n{commas}") } else { String::new() })
            }),
        ),
        (
            "write.csv",
            by_line(csv, |at, line| if at == 0 { format!("\"\",{line}") } else { format!("\"{at}\",{line}") }),
        ),
        (
            "write.table",
            by_line(csv, |at, line| if at == 0 { line.to_string() } else { format!("\"{at}\",{line}") })
                .replace(',', " "),
        ),
        (
            "notes",
            by_line(csv, |at, line| {
                format!(
                    "{line},{}",
                    ["note", "\"two\nlines, \"\"quoted\"\"\"", "5\" pipe", "\u{e9}"][at.min(at % 3 + 1)]
                )
            }),
        ),
        ("json lines", csv.lines().skip(1).map(|line| format!("{{{}}}\n", object(line))).collect()),
    ]
}

#[test]
fn every_saved_form_gives_the_same_fit() {
    let file = |name: &str| std::fs::read_to_string(data(name)).unwrap();
    let samples = [
        (file("doctors.csv"), "-f poisson 'dead ~ age + smoke + offset(log(pop))'"),
        (file("kyphosis.csv"), "-f binomial 'Kyphosis ~ Age + Number + Start'"),
        (file("mtcars.csv"), "'mpg ~ wt + drat + factor(cyl)'"),
        (simulated(50, 40_000, 9), "-f poisson 'count ~ x + z + g + h'"),
    ];
    let scratch = Scratch::new();
    for (csv, model) in samples {
        let fit = |bytes: &[u8], form: &str| {
            let run = scratch.pipe(&format!("{model} --json"), bytes);
            assert_eq!(run.code, Some(0), "{form} of {model}: {}", run.stderr);
            run.json()
        };
        let clean = fit(csv.as_bytes(), "clean");
        for (form, bytes) in
            text_forms(&csv).into_iter().map(|(form, text)| (form, text.into_bytes())).chain(binary_forms(&csv))
        {
            let got = fit(&bytes, form);
            assert_same_fit(&got, &clean, 1e-9, &format!("{form} of {model}"));
            assert!(got["n_dropped"] == 0 && warnings(&got).is_empty(), "{form} of {model}");
        }
    }
}

/// What `x` is read as, in a file that has a second column.
fn values(separator: char, cells: &[&str], flags: &str) -> crate::support::Run {
    let rows = cells.iter().map(|cell| format!("\"{cell}\"{separator}1\n")).collect::<String>();
    Scratch::with(format!("x{separator}y\n{rows}")).run(&format!("matrix '~ 0 + as.numeric(x)' d.csv --json {flags}"))
}

#[test]
fn spellings_that_a_whole_column_shares_are_understood() {
    let cases: [(char, &[&str], &str, &[f64]); 10] = [
        (',', &["1,200", "30", "1,000,000.5"], "", &[1200.0, 30.0, 1_000_000.5]),
        (';', &["1.200,5", "1.200"], "", &[1200.5, 1200.0]),
        (';', &["1.200", "2.500"], "--decimal ,", &[1200.0, 2500.0]),
        (',', &["12.5%", "100 %"], "", &[0.125, 1.0]),
        (',', &["$1,000", "($5.50)", "-$2"], "", &[1000.0, -5.5, -2.0]),
        (',', &["TRUE", "true", "False"], "", &[1.0, 1.0, 0.0]),
        (',', &["2024-03-15", "1970-01-02"], "", &[19797.0, 1.0]),
        (',', &["03/15/2024", "01/02/1970"], "", &[19797.0, 1.0]),
        (',', &["02/01/1970"], "--date-order dmy", &[1.0]),
        (',', &["7", "-999", "?", "-999.0"], "--na -999,?", &[7.0]),
    ];
    for (separator, cells, flags, want) in cases {
        assert_close(&matrix(&values(separator, cells, flags).json()).concat(), want, 0.0, &cells.join(" "));
    }
}

#[test]
fn what_is_ambiguous_is_refused_with_the_flag_that_settles_it() {
    values(';', &["1.200", "2.500"], "").refuses(1, &["1.200", "line 2", "--decimal"]);
    values('\t', &["1,200", "2,500"], "").refuses(1, &["1,200", "--decimal"]);
    values(',', &["01/02/2024", "03/04/2024"], "").refuses(1, &["01/02/2024", "--date-order"]);
    values(',', &["1.5", "2,5"], "").refuses(1, &["mixes decimal marks", "line 3"]);
    values(',', &["5%", "0.2"], "").refuses(1, &["mixes units", "line 3"]);
    values(',', &["mg", "1", "2"], "").refuses(1, &["units", "line 2"]);
    values(',', &["2024-01-01", "soon", "2024-01-03"], "").refuses(1, &["dates", "soon", "line 3"]);
}

#[test]
fn a_late_cell_decides_the_type_of_the_earlier_ones() {
    let rows = |cell: &str, count: usize| format!("{cell},1\n").repeat(count);
    let scratch = Scratch::with(format!("g,y\n{}{}{}", rows("01", 250_000), rows("1", 10), rows("late", 260_000)));
    let fit = scratch.json("'y ~ 0 + g' d.csv");
    assert_eq!(
        fit["coefficients"].as_array().unwrap().iter().map(|row| &row["term"]).collect::<Vec<_>>(),
        ["g01", "g1", "glate"]
    );
}

#[test]
fn a_loose_name_finds_its_column_with_a_note() {
    let run = Scratch::with("Total Cost,re\u{301}gion\n1,a\n2,b\n4,b\n").run("'totalcost ~ r\u{e9}gion' d.csv --json");
    assert!(run.stderr.contains("`Total Cost`"), "{}", run.stderr);
    assert_close(&column(&run.json(), "estimate"), &[1.0, 2.0], 1e-12, "group means");
}

#[test]
fn suspect_data_is_flagged() {
    let suspect = |csv: String| warnings(&Scratch::with(csv).json("'y ~ g' d.csv")).contains(&"suspect_data");
    assert!(!suspect("g,y\na,1\na,5\nb,2\nb,7\na,9\n".into()));
    assert!(suspect("g,y\na,1\na,5\nb,2\nb,7\nTotal,15\n".into()));
    assert!(suspect("g,y\nNew York,1\nnew york,5\nb,2\nb,7\nb,9\n".into()));
    assert!(suspect((0..30).fold("g,y\n".to_string(), |csv, row| format!("{csv}id{},{}\n", row.min(27), row % 4))));
}

#[test]
fn several_files_must_have_the_same_columns() {
    let scratch = Scratch::with("y,x\n1,1\n2,2\n");
    scratch.write("e.csv", "x;y\n3,5;3,5\n");
    assert_eq!(scratch.json("'y ~ x' '*.csv'")["n_obs"], 3);
    scratch.write("f.csv", "y,z\n1,1\n");
    scratch.run("'y ~ 1' d.csv f.csv").refuses(1, &["f.csv", "lacks x", "adds z"]);
}

/// tests/oracle/typed_files.py wrote them, with the levels low, mid, high, and means of 1, 2 and 4.
#[test]
fn typed_files_keep_their_level_order_and_their_dates() {
    for name in ["pandas.parquet", "pandas.arrow", "polars.parquet", "polars.arrow", "book.xlsx"] {
        let (scratch, file) = (Scratch::new(), root().join("tests/recorded").join(name));
        let order = if name.ends_with("xlsx") { "--levels dose=low,mid,high" } else { "" };
        assert_close(
            &column(&scratch.json(&format!("'y ~ 0 + dose' {} {order}", file.display())), "estimate"),
            &[1.0, 2.0, 4.0],
            1e-12,
            name,
        );
        assert_eq!(
            matrix(&scratch.json(&format!("matrix '~ day + flag' {}", file.display())))[0],
            [1.0, 19797.0, 1.0],
            "{name}"
        );
    }
}

#[test]
fn limits_are_refused_quickly_in_little_memory() {
    let scratch = Scratch::with(simulated(51, 3000, 3000));
    scratch.write("long.csv", format!("y,x\n1,{}", "9".repeat(20 << 20)));
    let chain = |piece: &str, count: usize| piece.repeat(count);
    let formulas = [
        format!("count ~ x{}", chain(" + x", 30_000)),
        format!("count ~ x{}", chain("+x", 20_000)),
        format!("count ~ {}x", chain("-", 5000)),
        format!("count ~ I(x{})", chain("+x", 2000)),
        "count ~ poly(x, 5000)".into(),
        "count ~ I(x %in% 1:1e9)".into(),
        "count ~ h*factor(x)".into(),
        "count ~ h + factor(x) + factor(amount) + h:x + factor(x):z + factor(amount):w".into(),
    ];
    let limited = |line: String| {
        scratch.shell(&format!("ulimit -v 2000000; timeout 60 glmfit --threads 2 {line}")).refuses(1, &["limit"])
    };
    formulas.into_iter().for_each(|formula| limited(format!("'{formula}' d.csv")));
    limited("'y ~ x' long.csv".into());
    limited("-f multinomial 'h ~ x' d.csv".into());
}

#[test]
fn a_header_one_name_short_needs_row_names_under_it() {
    for names in [["1", "2", "5"], ["b", "a", "c"], ["\"7\"", "\"0.5\"", "\"3\""]] {
        let scratch = Scratch::with(format!("y,x\n{},1,0\n{},3,1\n{},5,2\n", names[0], names[1], names[2]));
        assert_close(&column(&scratch.json("'y ~ x' d.csv"), "estimate"), &[1.0, 2.0], 1e-12, "an exact line");
    }
    assert!(Scratch::with("y,x\n1,0,5\n2,1,6\n3,2,9\n").run("'y ~ x' d.csv").stderr.contains("row numbers"));
    Scratch::with("y,x\n4,0,5\n2,1,5\n3,2,5\n").run("'y ~ x' d.csv").refuses(1, &["line 2", "fields"]);
}

#[test]
fn a_call_is_not_mistaken_for_a_column_of_the_same_name() {
    let scratch = Scratch::with("y,x,log(x)\n1,-1,3\n2,2,1\n4,3,7\n3,5,2\n7,8,4\n9,9,9\n");
    let fit = scratch.json("'y ~ log(x) + `log(x)`' d.csv");
    assert_close(
        &column(&fit, "estimate"),
        &[-1.32204843805416, 2.9986704235577, 0.373341738898863],
        1e-10,
        "R, which drops the first row",
    );
}

#[test]
fn the_dot_finds_a_key_that_first_appears_far_down() {
    let early: String = (0..9000).map(|row| format!("{{\"y\": {row}, \"x\": {}}}\n", row % 7)).collect();
    let late: String =
        (0..9).map(|row| format!("{{\"y\": {row}, \"x\": {}, \"z\": {}}}\n", row % 7, row % 2)).collect();
    let scratch = Scratch::new();
    scratch.write("d.jsonl", early + &late);
    assert_eq!(crate::support::column(&scratch.json("'y ~ .' d.jsonl"), "estimate").len(), 3);
}

#[test]
fn a_file_of_a_folder_that_may_be_data_is_read_or_named() {
    let scratch = Scratch::new();
    std::fs::create_dir(scratch.path("parts")).unwrap();
    for name in ["parts/a.jsonl", "parts/b.json"] {
        scratch.write(name, "{\"y\": 1}\n{\"y\": 2}\n");
    }
    assert!(scratch.run("'y ~ 1' parts").stderr.contains("passed over parts/b.json"));
}
