//! What mathematics says of smooths. The area `smooth` has mgcv's answers.

use crate::support::{Scratch, assert_close, column, data, in_parallel, normal, poisson, warnings};

/// Counts whose log mean is `curve` of x. z has no effect.
fn counts(seed: u64, rows: usize, curve: fn(f64) -> f64) -> String {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut text = "y,x,z\n".to_string();
    for _ in 0..rows {
        let x = rng.f64();
        text += &format!("{},{x},{}\n", poisson(&mut rng, curve(x).exp()), normal(&mut rng));
    }
    text
}

fn wave(x: f64) -> f64 {
    1.0 + (6.0 * x).sin()
}

#[test]
fn a_smooth_without_a_penalty_is_a_spline_and_one_with_no_freedom_is_a_line() {
    let scratch = Scratch::with(counts(1, 301, wave));
    let fitted =
        |side: &str| column(&scratch.json(&format!("predict -f poisson 'y ~ {side}' d.csv --tol 1e-12")), "fit");
    assert_close(&fitted(r#"s(x, bs = "cr", k = 6, fx = TRUE)"#), &fitted("ns(x, 5)"), 1e-7, "a natural spline");
    for basis in ["tp", "cr", "ps"] {
        assert_close(&fitted(&format!(r#"s(x, bs = "{basis}", sp = 1e14)"#)), &fitted("x"), 1e-6, basis);
    }
    assert_close(&fitted("te(x, z, sp = 1e14)"), &fitted("x*z"), 1e-6, "a tensor product");
    assert_close(&fitted("s(x, z, sp = 1e14)"), &fitted("x + z"), 1e-6, "a plane");
}

#[test]
fn random_effects_are_those_of_the_linear_mixed_model() {
    let file = crate::support::root().join("tests/conformance/data/sleepstudy.csv");
    let fit = |rest: &str| Scratch::new().json(&format!("{rest} {}", file.display()));
    let smooth = fit(r#"'Reaction ~ Days + s(factor(Subject), bs = "re")'"#);
    // lme4's REML fit.
    assert_close(&column(&smooth, "std_error"), &[9.7467, 0.80422], 1e-4, "the errors");
    assert_close(&[smooth["dispersion"].as_f64().unwrap()], &[960.457], 1e-5, "the residual variance");
}

#[test]
fn the_units_of_a_variable_change_no_curve() {
    let scratch = Scratch::with(counts(2, 3000, wave));
    for side in ["s(X)", r#"s(X, bs = "cr")"#, r#"s(X, bs = "cc")"#, r#"s(X, bs = "ps")"#, "te(X, z)"] {
        let fitted =
            |x: &str| column(&scratch.json(&format!("predict -f poisson 'y ~ {}' d.csv", side.replace('X', x))), "fit");
        let plain = fitted("x");
        for x in ["I(1.7e9 + 3e7*x)", "I(1e-30*x)", "I(1e30*x)"] {
            assert_close(&fitted(x), &plain, 1e-5, side);
        }
    }
}

#[test]
fn bands_cover_and_tests_keep_their_level() {
    let found = in_parallel(&Vec::from_iter(0..100), |&seed| {
        let scratch = Scratch::with(counts(seed, 300, wave));
        let model = "-f poisson 'y ~ s(x) + s(z)' d.csv";
        let rows = scratch.json(&format!("predict {model} --keep x"));
        let limits = column(&rows, "conf_low").into_iter().zip(column(&rows, "conf_high"));
        let covered =
            limits.zip(column(&rows, "x")).filter(|((low, high), x)| (*low..*high).contains(&wave(*x).exp())).count();
        let fit = scratch.json(model);
        assert!(warnings(&fit).is_empty(), "{fit}");
        let has_alarm = scratch.json(&format!("diagnose {model}"))["basis_checks"][0]["k_too_small"] == true;
        [covered as f64 / 300.0, f64::from(fit["smooths"][1]["p_value"].as_f64().unwrap() < 0.05), f64::from(has_alarm)]
    });
    let [coverage, rejected, alarms] = [0, 1, 2].map(|at| found.iter().map(|it| it[at]).sum::<f64>() / 100.0);
    // Each bound is about three standard errors from its level.
    assert!((0.92..0.99).contains(&coverage) && rejected <= 0.12 && alarms <= 0.04, "{coverage} {rejected} {alarms}");
}

#[test]
fn diagnose_says_when_k_is_too_small() {
    let is_too_small = |k: usize| {
        Scratch::new().json(&format!("diagnose 'accel ~ s(times, k = {k})' {}", data("mcycle.csv")))["basis_checks"][0]
            ["k_too_small"]
            == true
    };
    assert!(is_too_small(5) && !is_too_small(20));
}

#[test]
fn a_saved_surface_predicts_as_the_fit_does_and_a_damaged_one_is_refused() {
    let scratch = Scratch::with(counts(3, 200, wave));
    for side in ["s(x, z)", "te(x, z)"] {
        let model = format!("-f poisson 'y ~ {side}' d.csv");
        scratch.run(&format!("{model} --save m.json")).text();
        assert_eq!(
            scratch.json("predict --model m.json d.csv")["rows"],
            scratch.json(&format!("predict {model}"))["rows"]
        );
        let mut saved: serde_json::Value = serde_json::from_str(&scratch.read("m.json")).unwrap();
        saved["smooths"][0]["margins"][0]["knots"].as_array_mut().unwrap().truncate(1);
        scratch.write("m.json", saved.to_string());
        scratch.run("predict --model m.json d.csv").refuses(1, &["damaged"]);
    }
}

#[test]
fn many_distinct_values_give_one_answer_in_any_chunks_and_beyond_memory() {
    let text = counts(4, 110_000, wave);
    let line = r#"-f poisson 'y ~ s(x) + s(z, bs = "cr")' d.csv"#;
    let whole = Scratch::with(&text).json(line);
    let split = Scratch::with(&text)
        .with_sizes(r#"{"chunk_bytes": 100000, "partitions": 3}"#)
        .json(&format!("{line} --memory 1M"));
    let figures = |fit: &serde_json::Value| ["edf", "deviance"].map(|key| fit[key].as_f64().unwrap());
    assert_close(&figures(&split), &figures(&whole), 1e-7, "the fit");
}

#[test]
fn detail_among_the_close_values_of_a_skewed_variable_is_found() {
    let mut rng = fastrand::Rng::with_seed(5);
    let mut text = "y,x\n".to_string();
    for _ in 0..400 {
        let u = normal(&mut rng);
        text += &format!("{},{}\n", (2.0 * u).sin() + 0.4 * normal(&mut rng), (3.0 * u).exp());
    }
    let scratch = Scratch::with(text);
    // The noise has a variance of 0.16, and the curve one of 0.5.
    let fit = scratch.json(r#"'y ~ s(x, bs = "cr", k = 20)' d.csv"#);
    assert!(fit["dispersion"].as_f64().unwrap() < 0.21, "{fit}");
    assert_eq!(scratch.json("diagnose 'y ~ s(x, k = 4)' d.csv")["basis_checks"][0]["k_too_small"], true);
}

#[test]
fn warnings_name_the_smooth_that_repeats_another_or_separates() {
    let scratch = Scratch::with(counts(6, 200, wave));
    let repeated = scratch.json("'y ~ s(x) + s(I(2*x + 1))' d.csv");
    assert_eq!(repeated["warnings"][0]["terms"][0], "s(I(2 * x + 1))");
    let separated = scratch.json("-f binomial 'I(x > 0.5) ~ s(x)' d.csv");
    assert!(separated["warnings"][0]["terms"].as_array().unwrap().contains(&"s(x)".into()), "{separated}");
}

/// Counts near 1e8 show a theta of 3e7 plainly. The curve is a line, whose fit without a smooth is the reference.
#[test]
fn a_large_theta_of_large_counts_is_estimated() {
    let mut rng = fastrand::Rng::with_seed(2);
    let mut text = String::from("y,x\n");
    for _ in 0..2000 {
        let x = rng.f64();
        let mean = 1e8 * x.exp();
        text += &format!("{},{x}\n", (mean + (mean + mean * mean / 3e7).sqrt() * normal(&mut rng)).round());
    }
    let scratch = Scratch::with(text);
    let [smooth, line] = ["s(x)", "x"].map(|term| scratch.json(&format!("-f negbin 'y ~ {term}' d.csv")));
    assert!(warnings(&smooth).is_empty(), "{smooth}");
    let theta = smooth["theta"].as_f64().unwrap();
    assert_close(&[theta], &[line["theta"].as_f64().unwrap()], 5e-3, "theta");
    assert_close(&[theta], &[3e7], 0.1, "theta");
}
