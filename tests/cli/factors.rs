//! Codes that look like numbers, and levels that have an order.

use crate::support::{Scratch, assert_close, column, warnings};

const CODES: &str = "y,code,case\n1,1.1,0\n2,1.1,1\n8,1.10,0\n9,1.10,1\n4,2,0\n6,2.0,1\n11,2.50,1\n13,2.50,0\n";

#[test]
fn codes_that_are_equal_as_numbers_stay_apart_everywhere() {
    let scratch = Scratch::with(CODES);
    let run = scratch.run("'y ~ 0 + factor(code)' d.csv --json");
    assert!(
        ["\"1.1\" and \"1.10\"", "factor(as.numeric(code))"].iter().all(|words| run.stderr.contains(words)),
        "{run:?}"
    );
    let fit = run.json();
    let terms: Vec<&str> =
        fit["coefficients"].as_array().unwrap().iter().map(|row| &row["term"].as_str().unwrap()[12..]).collect();
    assert_eq!((terms, warnings(&fit)), (vec!["1.1", "1.10", "2", "2.5"], vec!["suspect_data"]));
    assert_close(&column(&fit, "estimate"), &[1.5, 8.5, 5.0, 12.0], 1e-12, "means");

    let merged = scratch.json("'y ~ 0 + factor(as.numeric(code))' d.csv");
    assert_close(&column(&merged, "estimate"), &[5.0, 5.0, 12.0], 1e-12, "merged");
    assert_eq!(warnings(&merged), [""; 0]);
    assert_eq!(scratch.json("'y ~ (1 | code)' d.csv")["groups"]["code"], 4);
    assert!(scratch.run("'y ~ 1' --cluster code d.csv").text().contains("4 clusters"));
    let null = scratch.json("-f clogit 'case ~ strata(code)' d.csv")["log_lik"].as_f64().unwrap();
    assert_close(&[null], &[4.0 * 0.5f64.ln()], 1e-12, "four pairs");
    for flags in ["", "--factor code"] {
        assert_eq!(scratch.json(&format!("'y ~ 1' {flags} --subset 'code == \"1.10\"' d.csv"))["n_obs"], 2);
        scratch.run(&format!("'y ~ 1' {flags} --subset 'code != \"1,10\"' d.csv")).refuses(1, &["1,10"]);
    }
    scratch.run("'y ~ I(code %in% c(\"1.10\", \"2.5\"))' d.csv --save m.json").text();
    assert_close(&column(&scratch.json("predict --model m.json d.csv"), "fit")[1..3], &[3.25, 10.25], 1e-12, "saved");
    scratch.run("'y ~ factor(code, levels = c(1.1, 2))' d.csv").refuses(1, &["1.10"]);
}

#[test]
fn new_data_find_a_code_by_its_spelling() {
    let scratch = Scratch::with(CODES);
    scratch.run("'y ~ code' --factor code --subset 'y < 8 | y > 9' d.csv --save m.json").text();
    let predict = |rows: &str| scratch.pipe("predict --model m.json --json", rows.as_bytes());
    assert_close(&column(&predict("code\n1.1\n2.0\n2\n2.50\n").json(), "fit"), &[1.5, 5.0, 5.0, 12.0], 1e-12, "known");
    assert_close(&column(&predict("code;k\n1,1;a\n2,50;b\n").json(), "fit"), &[1.5, 12.0], 1e-12, "decimal commas");
    scratch.run("'y ~ (1 | code)' --subset 'y > 2' d.csv --save groups.json").text();
    assert_eq!(warnings(&scratch.pipe("predict --model groups.json --json", b"code\n2.5\n").json()), ["suspect_data"]);
    assert_eq!(warnings(&scratch.pipe("predict --model groups.json --json", b"code\n2.50\n7\n").json()), [""; 0]);
    for unseen in ["1.10", "1.100", "02", "2.00"] {
        predict(&format!("code\n{unseen}\n")).refuses(1, &[unseen, "not fitted to"]);
    }
}

#[test]
fn every_comparison_follows_the_order_in_the_fit_and_in_predictions() {
    let scratch = Scratch::with("y,dose,before\n1,low,low\n2,low,mid\n7,mid,low\n8,mid,low\n6,high,mid\n9,high,low\n");
    let flags = "--levels dose=none,low,mid,high --levels before=none,low,mid,high --ref dose=high";
    let comparisons = [
        "dose >= \"mid\"",
        "\"mid\" <= dose",
        "(dose) > \"low\"",
        "dose > before",
        "!(before >= dose)",
        "ordered(dose, c(\"low\", \"mid\", \"high\")) > \"low\"",
        "\"(5,10]\" <= cut(y, c(0, 5, 10))",
        "dose > \"none\" & dose > \"low\"",
    ];
    for comparison in comparisons {
        let model = format!("'y ~ I({comparison})' {flags} d.csv");
        assert_close(
            &column(&scratch.json(&format!("{model} --save m.json")), "estimate"),
            &[1.5, 6.0],
            1e-12,
            comparison,
        );
        for line in [format!("predict {model}"), "predict --model m.json d.csv".to_string()] {
            assert_close(&column(&scratch.json(&line), "fit"), &[1.5, 1.5, 7.5, 7.5, 7.5, 7.5], 1e-12, &line);
        }
    }
    scratch
        .run("'y ~ I(dose > before)' --levels dose=low,mid,high --levels before=mid,low d.csv")
        .refuses(1, &["different orders"]);
    scratch.run("'y ~ I(dose > before)' --levels before=low,mid d.csv").refuses(1, &["high"]);
}

#[test]
fn brackets_and_names_change_no_value() {
    let scratch = Scratch::with("y,code,g\n1,1.1,u\n2,1.10,v\n4,2,u\n");
    let last_column = |term: &str| {
        let rows = crate::support::matrix(&scratch.json(&format!("matrix 'y ~ {term}' d.csv")));
        (rows[0].len(), Vec::from_iter(rows.iter().map(|row| row[row.len() - 1])))
    };
    for term in ["factor((code))", "factor(I(code))"] {
        assert_eq!(last_column(term), (3, vec![0.0, 0.0, 1.0]), "{term}");
    }
    assert_eq!(last_column("I((code) == \"1.10\")").1, [0.0, 1.0, 0.0]);
    assert_eq!(last_column("as.numeric(ifelse(g == \"u\", \"10\", \"50\"))").1, [10.0, 50.0, 10.0]);
    assert_eq!(last_column("as.numeric(g)").1, [1.0, 2.0, 1.0]);
    assert_eq!(last_column("poly(x = code, degree = 1, raw = TRUE)").1, [1.1, 1.1, 2.0]);
    assert_eq!(last_column("I(code/max(x = code))").1, [0.55, 0.55, 1.0]);
}
