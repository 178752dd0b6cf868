//! A model with absorbed factors is the model with those factors written out.

use crate::support::{Scratch, assert_close, column, normal, poisson, warnings};
use serde_json::Value;

/// Workers in firms over years, on two islands that no worker leaves. `age` is the year less the year of birth.
fn panel(seed: u64, rows: usize) -> String {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut text = "count,hits,amount,x,z,g,age,born,worker,firm,industry,year,w,t\n".to_string();
    for row in 0..rows {
        let worker = row % 24;
        let firm = rng.usize(..4) + 4 * (worker % 2);
        let year = rng.usize(2001..2006);
        let born = 1960 + worker % 7;
        let x = normal(&mut rng) + 0.2 * firm as f64;
        let z = 10.0 * rng.f64();
        let g = rng.usize(..3);
        let eta = 0.3 * x + 0.2 * g as f64 + 0.4 * (worker as f64).sin() + 0.3 * (firm as f64).cos();
        let noise = 0.5 * normal(&mut rng);
        let count = poisson(&mut rng, (1.0 + eta + noise).exp());
        let hits = (0..8).filter(|_| rng.f64() < 1.0 / (1.0 + (0.5 - eta).exp())).count();
        let amount = 3.0 + (eta + 0.3 * noise).exp();
        text += &format!(
            "{count},{hits},{amount:.3},{x:.3},{z:.1},{},{},{born},w{worker},f{firm},i{},{year},{},{:.2}\n",
            ["a", "b", "c"][g],
            year - born,
            firm / 2,
            rng.u8(1..4),
            0.2 * rng.f64()
        );
    }
    text
}

/// The two formulas. The absorbed factors are written out first, so that a slope gives way to them.
fn formulas(response: &str, terms: &str, factors: &str) -> [String; 2] {
    let written = |term: &str| match term.split_once(':') {
        Some((a, b)) => format!("interaction({a}, {b})"),
        None => format!("factor({term})"),
    };
    let written: Vec<String> = factors.split(" + ").map(written).collect();
    [format!("'{response} ~ {terms} | {factors}'"), format!("'{response} ~ {} + {terms}'", written.join(" + "))]
}

/// Compares every figure of the absorbed model. A line of a table is matched by its term, if it has one.
#[track_caller]
fn assert_same_figures(got: &Value, want: &Value, what: &str) {
    match got {
        Value::Object(fields) => {
            let is_own = |key: &str| {
                ["absorbed", "iterations", "warnings", "min_eigenvalue", "min_normed_eigenvalue"].contains(&key)
            };
            for (key, field) in fields.iter().filter(|(key, _)| !is_own(key)) {
                assert_same_figures(field, &want[key], &format!("{what} {key}"));
            }
        }
        Value::Array(lines) => {
            for (at, line) in lines.iter().enumerate().filter(|(_, line)| line["term"] != "NULL") {
                let named = want.as_array().unwrap().iter().find(|other| other["term"] == line["term"]);
                assert_same_figures(line, if line["term"].is_string() { named.unwrap() } else { &want[at] }, what);
            }
        }
        Value::Number(_) | Value::Null => {
            let scale = |value: &Value| {
                value
                    .as_f64()
                    .map_or(f64::NAN, |it| if what.ends_with("p_value") { (it + 1e-300).ln() - 1.0 } else { it })
            };
            assert_close(&[scale(got)], &[scale(want)], 2e-5, what);
        }
        Value::Bool(_) | Value::String(_) => {}
    }
}

fn compare(scratch: &Scratch, command: &str, formulas: &[String; 2]) -> Value {
    let [got, want] =
        formulas.each_ref().map(|formula| scratch.json(&format!("{command} {formula} d.csv --tol 1e-13")));
    assert_same_figures(&got, &want, &format!("{command} {}", formulas[0]));
    got
}

#[test]
fn every_command_gives_the_figures_of_the_written_out_model() {
    let scratch = Scratch::with(panel(1, 400));
    let models = [
        ("gaussian", "amount"),
        ("poisson", "count"),
        ("'binomial(probit)'", "cbind(hits, 8 - hits)"),
        ("gamma", "amount"),
        ("'gamma(identity)'", "amount"),
        ("'tweedie(1.4)'", "count"),
        ("negbin", "count"),
    ];
    let commands = [
        "fit",
        "fit --vcov hc1",
        "fit --vcov hc3",
        "fit --cluster firm+year --vcov hc1",
        "anova",
        "anova --test rao",
        "drop1",
        "add1 --scope '~ . + z'",
        "test -H 'x = gb'",
        "residuals --dfbeta",
        "predict",
        "diagnose --cv 4",
    ];
    crate::support::in_parallel(&models, |(family, response)| {
        let offset = if family.contains("gamma") { "" } else { "--offset t" };
        for command in commands {
            compare(
                &scratch,
                &format!("{command} -f {family} -w w {offset}"),
                &formulas(response, "x + g", "worker + firm + year"),
            );
        }
        compare(&scratch, &format!("confint -f {family}"), &formulas(response, "x + g", "industry + year"));
    });
}

#[test]
fn degrees_of_freedom_are_exact_however_the_factors_overlap() {
    let sets = [
        "worker",
        "worker + firm",
        "firm + industry + year",
        "age + born + year",
        "worker:year + firm:year + worker:firm",
        "year + firm + firm:year + born",
    ];
    for (seed, rows) in [(2, 60), (3, 130), (4, 700)] {
        let scratch = Scratch::with(panel(seed, rows));
        for factors in sets {
            let [got, want] = formulas("amount", "1", factors).map(|formula| scratch.json(&format!("{formula} d.csv")));
            assert!(
                got["rank"].is_u64() && got["rank"] == want["rank"] && got["df_residual"] == want["df_residual"],
                "{rows} {factors}"
            );
        }
    }
}

#[test]
fn a_slope_that_the_factors_absorb_is_aliased() {
    let scratch = Scratch::with(panel(5, 400));
    let pair = formulas("count", "age + x + I(x + born) + z + I(1e9 + z^2)", "worker + year");
    let fit = compare(&scratch, "fit -f poisson", &pair);
    assert_eq!(fit["warnings"][0]["terms"], serde_json::json!(["age", "I(x + born)"]));
    assert_eq!(fit["absorbed"], serde_json::json!([{"term": "worker", "levels": 24}, {"term": "year", "levels": 5}]));
    compare(&scratch, "fit -f poisson", &formulas("count", "poly(z + 2000, 3, raw = TRUE)", "worker + firm"));
    scratch.write("new.csv", "age,x,born,z,worker,year\n41,0,1960,1,w0,2001\n42,0,1960,1,w0,2001\n");
    let predicted = column(&compare(&scratch, "predict -f poisson --new new.csv", &pair), "fit");
    assert!(predicted[0].is_finite() && predicted[1].is_nan());
}

#[test]
fn groups_without_a_finite_effect_are_dropped_with_a_note() {
    let scratch = Scratch::with(panel(6, 240));
    let [absorbed, written] = formulas("I(count*(worker != \"w3\"))", "x", "worker + year");
    let run = scratch.run(&format!("-f quasipoisson {absorbed} d.csv --json"));
    assert!(run.stderr.contains("dropped 10 rows in 1 group of worker"), "{}", run.stderr);
    let want = scratch.json(&format!("-f quasipoisson {written} d.csv --subset 'worker != \"w3\"' --tol 1e-13"));
    assert_same_figures(&run.json(), &want, "dropped");
    // To a model without the factor those rows say something, so a comparison keeps them.
    let smaller = "'I(count*(worker != \"w3\")) ~ x'";
    let [got, want] =
        [absorbed, written].map(|larger| scratch.json(&format!("anova -f poisson {smaller} {larger} d.csv")));
    for name in ["df", "deviance", "statistic"] {
        assert_close(&column(&got, name), &column(&want, name), 1e-6, name);
    }
    // Without the firm that has only successes, the first worker has only failures.
    let chain = Scratch::with("y,x,a,b\n1,1,p,s\n1,2,q,s\n0,3,p,t\n0,1,q,t\n1,2,q,t\n0,3,q,t\n1,2,q,t\n");
    assert_eq!(chain.json("-f binomial 'y ~ x | a + b' d.csv")["n_obs"], 4);
    chain.run("-f poisson 'I(0*y) ~ x | a' d.csv").refuses(1, &["no rows are left", "always 0"]);
}

#[test]
fn an_infinite_slope_is_named() {
    let scratch = Scratch::with(panel(7, 400));
    for (family, response) in [("poisson", "I(count*(z < 9))"), ("binomial", "I(hits > 3 & z < 9)")] {
        let fit = scratch.json(&format!("-f {family} '{response} ~ x + I(1*(z >= 9) + born) | worker + year' d.csv"));
        assert_eq!(warnings(&fit), ["separation"]);
        assert_eq!(fit["warnings"][0]["terms"], serde_json::json!(["I(1 * (z >= 9) + born)"]));
    }
}

#[test]
fn a_row_whose_levels_are_new_or_not_connected_gets_no_prediction() {
    let scratch = Scratch::with(panel(8, 400));
    scratch.run("-f poisson 'count ~ x | worker + firm' d.csv --save m.json").text();
    scratch.write("new.csv", "x,worker,firm\n0,w0,f1\n0,w0,f5\n0,w99,f1\n0,,f1\n");
    let run = scratch.run("predict --model m.json new.csv --json");
    assert!(run.stderr.contains("no prediction for 3 rows"), "{}", run.stderr);
    assert_eq!(
        column(&run.json(), "std_error").iter().map(|error| error.is_finite()).collect::<Vec<_>>(),
        [true, false, false, false]
    );
    scratch.pipe("predict --model m.json", b"x,worker\n0,w0\n").refuses(1, &["`firm`", "absorbed"]);
}

/// Each worker links two neighbouring firms, which is the hardest case for an iteration. The response is exact.
#[test]
fn a_long_chain_of_many_levels_is_solved() {
    let mut rng = fastrand::Rng::with_seed(9);
    let mut text = "y,x,worker,firm\n".to_string();
    for row in 0..16_000 {
        let worker = row / 4;
        let firm = (worker + row % 2) / 3;
        let x = firm + rng.usize(..9);
        text += &format!("{},{x},{worker},{firm}\n", 2 * x + worker % 17 + 3 * firm);
    }
    let scratch = Scratch::with(text);
    let fit = scratch.json("'y ~ x + I(firm^2) | worker + firm' d.csv");
    assert_close(&column(&fit, "estimate"), &[2.0, f64::NAN], 1e-9, "slopes");
    assert_eq!(fit["rank"], 4000 + 1334 - 1 + 1);
}

#[test]
fn what_cannot_be_served_is_refused() {
    let scratch = Scratch::with(panel(10, 100));
    let refused = [
        ("'count ~ x + (1 | firm) | worker'", 1, "random effects"),
        ("'count ~ x | worker + (1 | firm)'", 1, "only factors"),
        ("'count ~ x | worker | firm'", 1, "3 parts"),
        ("'count ~ x | firm^year'", 1, "firm:year"),
        ("'count ~ x | .'", 1, "every other column"),
        ("-f ordinal 'g ~ x | worker | firm'", 1, "parts"),
        ("-f betabinomial 'cbind(hits, 8 - hits) ~ x | worker'", 1, "absorbed by a GLM"),
        ("-f poisson --firth 'count ~ x | worker'", 2, "--firth"),
        ("add1 'count ~ x | worker' --scope '~ . + z | firm'", 1, "`firm`"),
        ("plot --kind effects 'count ~ x | worker'", 1, "absorbed"),
    ];
    for (line, code, words) in refused {
        scratch.run(&format!("{line} d.csv")).refuses(code, &[words]);
    }
    assert_eq!(warnings(&scratch.json("'count ~ x | t' d.csv")), ["suspect_data"]);
}

#[test]
fn rows_that_only_a_combination_of_levels_separates_are_counted() {
    // Cell (1, 2) is all 0, and no cell (2, 1) holds its effects back.
    let cells = |at: usize| format!("1,1,{},{}\n1,2,{at},0\n2,2,{},{}\n", at % 3, 4 + at % 4, at % 2, 3 + at % 3);
    let scratch = Scratch::with(format!("a,b,x,y\n{}", (0..6).map(cells).collect::<String>()));
    for model in ["poisson 'y", "negbin --theta 2 'y", "binomial --link probit 'cbind(y, 9 - y)"] {
        let fit = scratch.json(&format!("-f {model} ~ x | a + b' d.csv"));
        assert_eq!(warnings(&fit), ["separation"]);
        assert!(fit["warnings"][0]["message"].as_str().unwrap().contains("6 rows"));
    }
}
