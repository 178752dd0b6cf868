//! Formats, files, exit codes, and text from the data that must stay text.

use crate::support::{Scratch, column, data, simulated};

const HOSTILE: &str =
    "y,g\n1,=cmd|x\n2,=cmd|x\n4,\"<b>*a*</b>\u{1b}[31m\"\n6,\"<b>*a*</b>\u{1b}[31m\"\n3,-1.5\n9,-1.5\n";

#[test]
fn text_from_the_data_stays_text() {
    let scratch = Scratch::with(HOSTILE);
    let output = |flags: &str| scratch.run(&format!("predict 'y ~ g' d.csv --keep g {flags}")).text();
    assert!(output("--csv").contains(",'=cmd|x\n") && output("--csv").contains(",-1.5\n"));
    assert!(output("--csv --raw").contains(",=cmd|x\n"));
    assert!(
        output("--format markdown").contains(r"=cmd\|x") && output("--format markdown").contains(r"&lt;b&gt;\*a\*")
    );
    assert_eq!(scratch.json("predict 'y ~ g' d.csv --keep g")["rows"][2]["g"], "<b>*a*</b>\u{1b}[31m");
    for line in [
        "'y ~ g'",
        "'y ~ g' --json",
        "'y ~ g' --csv",
        "matrix '~ g'",
        "effects 'y ~ g'",
        "plot 'y ~ g' --kind effects",
        "'y ~ log(g)'",
        "'y ~ g' --ref g=z",
    ] {
        let run = scratch.run(&format!("{line} d.csv"));
        assert!(!(run.stdout + &run.stderr).contains('\u{1b}'), "{line}");
    }
    scratch.run("plot 'y ~ g' d.csv --kind coefficients -o p.svg").text();
    assert!(!scratch.read("p.svg").contains("<b>") && scratch.read("p.svg").contains("&lt;b&gt;"));
}

#[test]
fn every_command_has_the_contract_s_columns_in_every_format() {
    let scratch = Scratch::with(simulated(80, 60, 3));
    let inference = "estimate,std_error,statistic,p_value,conf_low,conf_high";
    let commands = [
        ("fit", format!("term,{inference}")), ("test -H x", format!("hypothesis,{inference}")), ("effects", format!("term,contrast,{inference}")),
        ("anova", "term,df,deviance,df_residual,residual_deviance,statistic,p_value".into()), ("drop1", "term,df,deviance,aic,statistic,p_value".into()),
        ("add1 --scope z", "term,df,deviance,aic,statistic,p_value".into()), ("step", "step,df,deviance,aic,df_residual,residual_deviance".into()),
        ("confint", "term,estimate,conf_low,conf_high".into()), ("vcov", "(Intercept),x,w".into()), ("matrix", "(Intercept),x,w".into()),
        ("predict", "row,fit,std_error,conf_low,conf_high".into()), ("diagnose", "term,gvif,df".into()), ("penalized", "term,estimate".into()),
        ("residuals", "row,observed,fitted,linear_predictor,response,working,pearson,deviance,anscombe,hat,cooks_distance,std_deviance,std_pearson,studentized".into()),
    ];
    for (command, header) in commands {
        let line = format!("{command} -f poisson 'count ~ x + w' d.csv");
        let output = |format: &str| scratch.run(&format!("{line} --format {format}")).text();
        assert_eq!(output("csv").lines().next().unwrap(), header);
        assert_eq!(output("tsv").replace('\t', ","), output("csv"));
        assert!(
            output("markdown").contains(&format!("| {} |\n", header.replace(',', " | ")))
                && output("table").lines().count() > 3,
            "{command}"
        );
        let json = scratch.json(&line);
        assert!(
            json["schema"] == 1 && json["command"] == command.split(' ').next().unwrap() && json["n_obs"] == 60,
            "{command}"
        );
    }
    let exact: Vec<f64> = scratch
        .run("'amount ~ x' d.csv --csv")
        .text()
        .lines()
        .skip(1)
        .map(|line| line.split(',').nth(1).unwrap().parse().unwrap())
        .collect();
    assert_eq!(exact, column(&scratch.json("'amount ~ x' d.csv"), "estimate"));
}

#[test]
fn a_file_is_written_whole_and_never_over_an_input() {
    let scratch = Scratch::with(simulated(81, 30, 3));
    scratch.run("'amount ~ x' d.csv -o out.json").text();
    let before = scratch.read("out.json");
    assert!(before.starts_with("{\n  \"schema\": 1"));
    scratch.run("'amount ~ nothing' d.csv -o out.json").refuses(1, &["nothing"]);
    scratch
        .shell("trap '' XFSZ; ulimit -f 1; glmfit residuals 'amount ~ x' d.csv -o out.json")
        .refuses(1, &["cannot write out.json"]);
    assert_eq!((scratch.read("out.json"), scratch.files()), (before, 2));
    for line in ["d.csv -o ./d.csv", "'*.csv' --save d.csv", "-o d.csv < d.csv", "d.csv -o same --save same"] {
        scratch.shell(&format!("glmfit 'amount ~ x' {line}")).refuses(1, &["overwrite"]);
    }
}

#[test]
fn a_closed_pipe_ends_quietly() {
    let run = Scratch::with(simulated(82, 20_000, 3)).shell("glmfit residuals 'amount ~ x' d.csv --csv | head -1");
    assert_eq!((run.code, run.stderr.as_str()), (Some(0), ""));
}

#[test]
fn flags_may_stand_anywhere_and_bad_ones_exit_with_2() {
    let (scratch, file) = (Scratch::new(), data("quine.csv"));
    let usual = scratch.run(&format!("anova -f poisson 'Days ~ Eth' {file}")).text();
    assert_eq!(scratch.run(&format!("-f POISSON anova {file} 'Days ~ Eth' -l log")).text(), usual);
    let misuses = [
        ("anvoa", "anova"),
        ("-l lgo", "log"),
        ("--theta 2", "negbin"),
        ("--firth", "binomial"),
        ("--reml", "random"),
        ("--level 95", "0.95"),
        ("-f 'poisson(logit)'", "link"),
    ];
    for (flags, word) in misuses {
        scratch.run(&format!("{flags} 'Days ~ Eth' {file}")).refuses(2, &[word]);
    }
    let bare = scratch.run("");
    assert!(bare.code == Some(2) && bare.stderr.starts_with("Examples:"));
}

#[test]
fn a_formula_error_has_a_caret_under_its_place() {
    let run = Scratch::new().run(&format!("'Days ~ Eth + Agee' {}", data("quine.csv")));
    run.refuses(1, &["    Days ~ Eth + Agee\n                 ^^^^\n", "did you mean `Age`?"]);
}

#[test]
fn colour_is_for_a_terminal_without_no_color() {
    let scratch = Scratch::with(simulated(83, 30, 3));
    let at_terminal = |setting: &str| {
        scratch.shell(&format!("TERM=xterm {setting} script -qec \"glmfit 'amount ~ x' d.csv\" /dev/null")).text()
    };
    if cfg!(target_os = "linux") && scratch.shell("command -v script").code == Some(0) {
        assert!(at_terminal("NO_COLOR=").contains('\u{1b}') && !at_terminal("NO_COLOR=1").contains('\u{1b}'));
        assert!(scratch.shell("script -qec \"glmfit 'amount ~ x'\" /dev/null").stdout.contains("no data is given"));
    }
    assert!(!scratch.run("'amount ~ x' d.csv").text().contains('\u{1b}'));
}

#[test]
fn short_help_fits_a_screen_and_completions_know_the_commands() {
    let scratch = Scratch::new();
    for command in crate::docs::COMMANDS {
        let help = scratch.shell(&format!("COLUMNS=80 glmfit {command} -h")).text();
        assert!(help.lines().count() <= 26 && help.lines().all(|line| line.len() <= 80), "{help}");
    }
    for line in ["completions bash", "completions zsh", "completions fish", "man"] {
        let text = scratch.run(line).text();
        assert!(text.contains("penalized") && text.contains("exponentiate"), "{line}");
    }
}

#[test]
fn parquet_and_arrow_hold_the_table_with_its_types() {
    let scratch = Scratch::with(
        "y,x,id,code,day,flag,note\n1,1,9007199254740993,007,2024-02-29,TRUE,=a\n3,,2,8,,FALSE,\n2,4.5,3,9,1969-12-31,,é\n5,2,4,9,2000-01-01,TRUE,b\n",
    );
    let want = scratch.run("predict 'y ~ x' d.csv --keep all --csv --raw").text();
    for (name, start) in [("p.parquet", "PAR1"), ("p.arrow", "ARROW1")] {
        scratch.run(&format!("predict 'y ~ x' d.csv --keep all -o {name}")).text();
        let bytes = std::fs::read(scratch.path(name)).unwrap();
        assert!(bytes.starts_with(start.as_bytes()));
        let copied = scratch.run(&format!("predict 'y ~ 1' {name} --keep all --csv --raw")).text();
        for (got, want) in copied.lines().zip(want.lines()).skip(1) {
            let number_or_text = |cell: &str| cell.strip_suffix(".0").unwrap_or(cell).to_string();
            assert_eq!(
                got.split(',').skip(5).map(number_or_text).collect::<Vec<_>>(),
                want.split(',').collect::<Vec<_>>()
            );
        }
    }
    let metadata =
        polars_parquet::read::read_metadata(&mut std::fs::File::open(scratch.path("p.parquet")).unwrap()).unwrap();
    let schema = polars_parquet::read::infer_schema(&metadata).unwrap();
    let types =
        ["row", "fit", "x", "id", "code", "day", "flag"].map(|name| format!("{:?}", schema.get(name).unwrap().dtype));
    assert_eq!(types, ["Int64", "Float64", "Float64", "Int64", "Utf8View", "Date32", "Boolean"]);
    scratch.shell("glmfit 'y ~ x' d.csv --format parquet | glmfit 'estimate ~ 1' --json").json();
}

#[test]
fn a_copied_column_is_no_double_where_that_would_change_it() {
    let rows = ["9007199254740993,+4915112345678,12345678901234567.89", "1.5,1,12345678901234567.88"];
    let scratch = Scratch::with(format!("y,id,phone,sum\n1,{}\n2,{}\n", rows[0], rows[1]));
    scratch.run("predict 'y ~ 1' d.csv --keep id,phone,sum -o p.parquet").text();
    let copied = scratch.run("predict 'fit ~ 1' p.parquet --keep id,phone,sum --csv --raw").text();
    assert!(rows.iter().all(|row| copied.contains(row)), "{copied}");
}

#[test]
fn only_a_p_value_is_rounded_as_one() {
    let scratch = Scratch::with("y,p_value\n1000,-3\n1000.000001,0\n1000,7\n1000,2\n");
    let matrix = scratch.run("matrix 'y ~ p_value' d.csv --format markdown").text();
    assert!(matrix.contains("| 1 | -3 |") && matrix.contains("| 1 | 0 |"), "{matrix}");
    let fit = scratch.run("'y ~ p_value' d.csv --format markdown").text();
    assert!(fit.contains("&lt;2e-16"), "{fit}");
}
