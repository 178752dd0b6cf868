//! Huge counts, extreme weights and many rows, with answers from mathematics.

use crate::support::{Scratch, assert_close, column, normal, simulated, warnings};

/// With huge counts each group's log mean is all but known, so the model is a two-sample comparison of those.
#[test]
fn a_mixed_model_of_huge_counts_is_a_linear_model_of_the_groups() {
    for typical in [1e5, 1e7, 1e9] {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut rows = "y,arm,site\n".to_string();
        let mut groups = "y,arm\n".to_string();
        for site in 0..14 {
            let mean: f64 = typical * (0.6 * normal(&mut rng)).exp();
            let counts: Vec<f64> = (0..5).map(|_| (mean + mean.sqrt() * normal(&mut rng)).round()).collect();
            rows.extend(counts.iter().map(|count| format!("{count},{},{site}\n", site % 2)));
            groups += &format!("{},{}\n", (counts.iter().sum::<f64>() / 5.0).ln(), site % 2);
        }
        let linear = Scratch::with(groups).json("'y ~ arm' d.csv");
        let errors: Vec<f64> = column(&linear, "std_error").iter().map(|error| error * (12f64 / 14.0).sqrt()).collect();
        for model in ["poisson 'y", "poisson --quadrature 5 'y", "binomial 'cbind(y, 1e6*mean(y) %/% 1)"] {
            let mixed = Scratch::with(&rows).json(&format!("-f {model} ~ arm + (1 | site)' d.csv"));
            assert_close(&column(&mixed, "estimate")[1..], &column(&linear, "estimate")[1..], 1e-3, model);
            assert_close(&column(&mixed, "std_error"), &errors, 1e-3, model);
            assert_eq!(warnings(&mixed), [""; 0]);
        }
    }
}

#[test]
fn tests_on_many_rows_are_exact_under_heavy_weights() {
    let text = simulated(2, 600, 5);
    let few = Scratch::with(&text);
    let many = Scratch::with(&text).with_sizes(r#"{"large_rows": 0}"#);
    for model in ["poisson 'count", "'binomial(cloglog)' 'event", "quasipoisson --dispersion 1 'count"] {
        let line = format!("drop1 -f {model} ~ x + z + g' -w '1e5*w' d.csv");
        let exact = column(&few.json(&format!("{line} --tol 1e-15")), "statistic");
        for scratch in [&few, &many] {
            let found = column(&scratch.json(&line), "statistic");
            assert!(
                found[1..].iter().zip(&exact[1..]).all(|(a, b)| (a - b).abs() < 2e-3),
                "{model}: {found:?} against {exact:?}"
            );
        }
    }
}

#[test]
fn tiny_weights_stop_no_fit_early() {
    let scratch = Scratch::with(simulated(3, 300, 5));
    for model in [
        "poisson 'count",
        "binomial 'event",
        "negbin 'I(count^2)",
        "zip 'I(count*event)",
        "multinomial 'g",
        "ordinal 'w",
    ] {
        let estimates =
            |weights: &str| column(&scratch.json(&format!("-f {model} ~ x + z' -w '{weights}' d.csv")), "estimate");
        assert_close(&estimates("1e-10*w"), &estimates("w"), 1e-3, model);
    }
}

#[test]
fn the_binomial_aic_is_the_same_by_either_route_when_trials_are_rounded() {
    let text = simulated(4, 500, 5);
    for weights in ["ifelse(event == 1, 1, 2.6)", "w + 0.0004"] {
        let line = format!("-f binomial 'event ~ x + g' -w '{weights}' d.csv");
        let aic = |scratch: Scratch| scratch.json(&line)["aic"].as_f64().unwrap();
        assert_close(
            &[aic(Scratch::with(&text).with_sizes(r#"{"large_rows": 0}"#))],
            &[aic(Scratch::with(&text))],
            1e-6,
            weights,
        );
    }
}

#[test]
fn separation_is_found_whatever_the_order_the_origin_and_the_weights() {
    let text = simulated(5, 3000, 300);
    let mut lines: Vec<&str> = text.lines().collect();
    lines[1..].sort_by_key(|line| line.split(',').nth(5));
    let scratch = Scratch::with(lines.join("\n"));
    let models = [
        ("ordinal 'ifelse(g == \"d\", 3, w)", "last"),
        ("multinomial 'ifelse(g == \"d\" & w == 3, 1, w)", "3:last"),
        ("hurdle-negbin 'I(count*(g != \"d\")) ~ I(z + 2000) | 1", "zero_last"),
    ];
    for (model, infinite) in models {
        for weights in ["1", "1e-8", "1e6"] {
            let joint = if model.contains('~') { "+" } else { "~" };
            let fit =
                scratch.json(&format!("-f {model} {joint} I(z + 2000) + as.numeric(g == \"d\")' -w {weights} d.csv"));
            let infinite = infinite.replace("last", "as.numeric(g == \"d\")");
            assert_eq!(fit["warnings"][0]["terms"], serde_json::json!([infinite]), "{model} {weights}");
        }
    }
}

/// In a linear model the marginal effect is the slope, also where most rows are 0 and the others huge.
#[test]
fn an_effect_keeps_its_digits_in_a_column_of_zeros_and_trillions() {
    let scratch = Scratch::with("y,x\n3,0\n4,0\n2,0\n9,2e12\n7,3e12\n14,5e12\n");
    let slope = column(&scratch.json("'y ~ x' d.csv"), "estimate")[1];
    assert_close(
        &[1e12 * column(&scratch.json("effects 'y ~ x' d.csv"), "estimate")[0]],
        &[1e12 * slope],
        1e-7,
        "effect",
    );
}

/// Huge counts are normal, with the variance v = mu + mu² / theta. On df degrees of freedom the estimate of v has the error v √(2/df).
/// The counts at each x lie evenly about the mean, so a smooth finds nothing, and REML takes 2 for its straight line.
#[test]
fn theta_keeps_its_digits_on_huge_counts() {
    for (mean, excess) in [(1e7, 1.0), (1e9, 1.0), (1e9, 0.3), (1e10, 3.0)] {
        let mut rng = fastrand::Rng::with_seed(2);
        let spread = f64::sqrt(mean * (1.0 + excess));
        let mut squares = 0.0;
        let mut text = String::from("y,x\n");
        for x in 0..200 {
            let residual = (spread * normal(&mut rng)).round();
            squares += 2.0 * residual * residual;
            text += &format!("{},{x}\n{},{x}\n", mean + residual, mean - residual);
        }
        let scratch = Scratch::with(text);
        for (terms, df) in [("1", 400.0), ("s(x)", 398.0)] {
            let variance = squares / df;
            let theta = mean * mean / (variance - mean);
            let error = theta * variance * f64::sqrt(2.0 / df) / (variance - mean);
            let fit = scratch.json(&format!("-f negbin 'y ~ {terms}' d.csv"));
            let found = ["theta", "theta_std_error"].map(|name| fit[name].as_f64().unwrap());
            assert_close(&found, &[theta, error], 1e-3, terms);
        }
    }
}
