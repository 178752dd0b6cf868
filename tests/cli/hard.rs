//! Fits that lie on an edge or do not exist, with answers from mathematics.

use crate::support::{Scratch, assert_close, column, data, simulated, warnings};
use serde_json::json;

#[test]
fn a_maximum_on_the_edge_is_found_and_flagged() {
    let scratch = Scratch::with("g,y\na,0\na,0\na,0\nb,1\nb,1\nc,1\nc,0\nc,1\nc,1\n");
    let fit = |model: &str| scratch.json(&format!("-f {model} d.csv"));
    for (model, means) in [
        ("'poisson(identity)' 'y ~ 0 + g'", vec![0.0, 1.0, 0.75]),
        ("'binomial(identity)' 'y ~ 0 + g'", vec![0.0, 1.0, 0.75]),
        ("'binomial(log)' 'y ~ 0 + g' --subset 'g != \"a\"'", vec![0.0, 0.75f64.ln()]),
    ] {
        assert_close(&column(&fit(model), "estimate"), &means, 1e-5, model);
        assert_eq!(warnings(&fit(model)), ["boundary"], "{model}");
    }
}

#[test]
fn separation_names_the_direction_and_opens_the_limit() {
    let (scratch, model) = (Scratch::new(), format!("-f binomial 'HG ~ NV + PI + EH' {}", data("endometrial.csv")));
    let run = scratch.run(&model);
    assert!(
        run.stderr.contains("NV (+Inf)") && run.stderr.contains("--firth") && run.stdout.contains("(tends to +Inf)"),
        "{run:?}"
    );
    let limits = scratch.json(&format!("confint {model}"));
    assert_eq!(limits["rows"][1]["conf_high"], "Inf");
    let deviance = |formula: &str| scratch.json(&model.replace("NV +", formula))["deviance"].as_f64().unwrap();
    assert_close(
        &[deviance(&format!("offset({}*NV) +", limits["rows"][1]["conf_low"])) - deviance("NV +")],
        &[3.841458820694124],
        1e-5,
        "lower limit",
    );
}

#[test]
fn separation_is_decided_by_the_data_and_not_by_the_size_of_the_estimates() {
    let verdict = |rows: &str| {
        warnings(&Scratch::with(format!("x,y\n{rows}")).json("-f binomial 'y ~ x' d.csv")).contains(&"separation")
    };
    assert!(verdict("0,0\n1,0\n1.00001,1\n2,1\n"));
    assert!(verdict("0,0\n1,0\n1,1\n2,1\n"));
    assert!(verdict("1700000000,0\n1700000001,0\n1700000002,1\n1700000003,1\n"));
    assert!(!verdict("0,0\n1.00001,0\n1,1\n2,1\n"));
    assert!(!verdict("-1e6,0\n-1,0\n0,1\n1,0\n2,1\n1e6,1\n"));
}

#[test]
fn diverging_estimates_are_flagged_in_the_other_families() {
    let scratch = Scratch::with(simulated(70, 200, 20));
    let cases = [
        ("negbin 'I(count^2*(g != \"d\")) ~ x + g'", json!(["gd"])),
        ("hurdle-poisson 'I(count*(g != \"d\")) ~ x | g'", json!(["zero_gd"])),
        ("multinomial 'ifelse(g == \"d\" & w == 3, 1, w) ~ x + g'", json!(["3:gd"])),
        ("ordinal 'ifelse(g == \"d\", 3, w) ~ x + g'", json!(["gd"])),
        ("clogit 'I(event*(g != \"d\")) ~ x + g + strata(h)'", json!(["gd"])),
        ("betabinomial 'cbind(count^2*(g != \"d\"), 3*w) ~ x + g'", json!(["gd"])),
    ];
    for (model, terms) in cases {
        let fit = scratch.json(&format!("-f {model} d.csv"));
        assert_eq!((warnings(&fit), &fit["warnings"][0]["terms"]), (vec!["separation"], &terms), "{model}");
    }
}

#[test]
fn a_response_in_extreme_units_does_not_stop_the_iteration_early() {
    let scratch = Scratch::with(simulated(71, 100, 3));
    for (family, scale) in [("'gaussian(log)'", "1e-9"), ("'inverse.gaussian(log)'", "1e12")] {
        let slope =
            |scale: &str| column(&scratch.json(&format!("-f {family} 'I(amount*{scale}) ~ x' d.csv")), "estimate")[1];
        assert_close(&[slope(scale)], &[slope("1")], 1e-3, family);
    }
}

#[test]
fn near_collinear_columns_stay_and_say_how_few_digits_are_left() {
    let scratch = Scratch::with(simulated(72, 100, 3));
    let fit = |term: &str| scratch.json(&format!("'amount ~ z + {term}' d.csv"));
    assert_eq!(warnings(&fit("I(z + 1e-5*x)")), [""; 0]);
    assert_eq!(warnings(&fit("I(z + 3e-9*x)")), ["ill_conditioned"]);
    assert_eq!(warnings(&fit("I(1e12*(z/3 + 0.1))")), ["aliased"]);
    assert_eq!(warnings(&fit("I((x + 0.3) - x)")), ["aliased"]);
}

/// With one binary predictor in one stratum, the likelihood is Fisher's non-central hypergeometric one.
#[test]
fn a_stratum_of_hundreds_has_the_exact_conditional_estimate() {
    let fit = Scratch::with("case,x,n,set\n1,1,190,1\n1,0,110,1\n0,1,160,1\n0,0,240,1\n")
        .json("-f clogit 'case ~ x + strata(set)' -w n d.csv");
    let odds = column(&fit, "estimate")[0].exp();
    let shares = (0..=300).scan(1e-150, |share: &mut f64, k: u32| {
        Some(std::mem::replace(share, *share * odds * f64::from((350 - k) * (300 - k)) / f64::from((k + 1) * (51 + k))))
    });
    let (total, moment) =
        shares.zip(0..).fold((0.0, 0.0), |(total, moment), (share, k)| (total + share, moment + share * f64::from(k)));
    assert_close(&[moment / total], &[190.0], 1e-7, "the expected exposed cases");
}

/// The mean of 1, 2 and 6 is 3.
#[test]
fn a_start_that_is_not_valid_is_passed_over_with_a_note() {
    let run = Scratch::with("y\n1\n2\n6\n").run("-f 'poisson(identity)' 'y ~ 1' d.csv --start=-1 --json");
    assert!(run.stderr.contains("--start"), "{}", run.stderr);
    crate::support::assert_close(&column(&run.json(), "estimate"), &[3.0], 1e-9, "mean");
}

#[test]
fn an_empty_cell_of_a_two_by_two_table_leaves_the_other_row_s_odds_finite() {
    for (failures, successes, others) in [(2, 3, 1), (1, 1, 1), (5, 2, 4), (3, 7, 2), (6, 1, 3)] {
        let text =
            "y,x\n".to_string() + &"0,0\n".repeat(failures) + &"1,0\n".repeat(successes) + &"1,1\n".repeat(others);
        let found = Scratch::with(text).json("confint -f binomial 'y ~ x' d.csv");
        let odds = successes as f64 / failures as f64;
        assert!((column(&found, "estimate")[0] - odds.ln()).abs() < 1e-6);
        assert!(column(&found, "conf_low")[0].is_finite() && column(&found, "conf_high")[0].is_finite(), "{found}");
    }
}
