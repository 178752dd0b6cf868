//! What mathematics promises of any fit, on seeded data.

use crate::support::{Scratch, assert_close, assert_same_fit, column, matrix, simulated};

const MODELS: [&str; 12] = [
    "-f poisson count",
    "-f 'poisson(sqrt)' count",
    "-f binomial event",
    "-f 'binomial(cloglog)' event",
    "-f 'gamma(log)' amount",
    "-f inverse.gaussian amount",
    "-f gaussian amount",
    "-f 'tweedie(1.4)' count",
    "-f 'negbin(3)' count",
    "-f hurdle-poisson count",
    "-f multinomial g",
    "-f ordinal w",
];

/// A model's flags and response, with a right-hand side.
fn line(model: &str, side: &str) -> String {
    let (flags, response) = model.rsplit_once(' ').unwrap();
    format!("{flags} '{response} ~ {side}' --tol 1e-13")
}

#[test]
fn the_score_is_zero_at_the_fit() {
    for (seed, model) in (0..).zip(&MODELS[..9]) {
        let (scratch, line) =
            (Scratch::with(simulated(seed, 300, 5)), line(model, "x*g + ns(z, 3) + h") + " -w w d.csv");
        let (x, rows) = (
            matrix(&scratch.json(&format!("matrix {}", line.replace("--tol 1e-13", "")))),
            scratch.json(&format!("residuals {line}")),
        );
        // A row's score is its working weight times its working residual.
        let scores: Vec<f64> =
            column(&rows, "pearson").iter().zip(column(&rows, "working")).map(|(r, z)| r * r / z).collect();
        for j in 0..x[0].len() {
            let terms = || x.iter().zip(&scores).map(|(row, score)| row[j] * score);
            assert!(terms().sum::<f64>().abs() < 1e-6 * terms().map(f64::abs).sum::<f64>(), "{model}: column {j}");
        }
        assert_close(&[column(&rows, "hat").iter().sum()], &[x[0].len() as f64], 1e-9, "the leverages sum to the rank");
    }
}

#[test]
fn the_order_of_the_rows_changes_nothing() {
    let text = simulated(20, 400, 6);
    let mut lines: Vec<&str> = text.lines().collect();
    fastrand::Rng::with_seed(1).shuffle(&mut lines[1..]);
    let (scratch, shuffled) = (Scratch::with(&text), Scratch::with(lines.join("\n")));
    for line in MODELS.map(|model| line(model, "x + poly(z, 2) + h") + " d.csv") {
        assert_same_fit(&shuffled.json(&line), &scratch.json(&line), 1e-6, &line);
    }
}

#[test]
fn rescaling_or_shifting_a_column_changes_only_its_own_coefficient() {
    let scratch = Scratch::with(simulated(21, 300, 3));
    for model in MODELS {
        let fit = |term: &str| scratch.json(&(line(model, &format!("{term} + x + h")) + " d.csv"));
        let slopes = |fit: &serde_json::Value| -> Vec<f64> {
            let rows = fit["coefficients"].as_array().unwrap().iter();
            rows.filter(|row| row["term"] != "(Intercept)" && row["part"] != "threshold")
                .map(|row| row["statistic"].as_f64().unwrap())
                .collect()
        };
        let plain = fit("z");
        for term in ["I(z*1e9)", "I(z/1e9)", "I(z + 1.7e6)"] {
            assert_close(&slopes(&fit(term)), &slopes(&plain), 1e-5, &format!("{model}: {term}"));
        }
    }
}

#[test]
fn a_weight_of_two_is_a_row_given_twice() {
    let text = simulated(22, 200, 3);
    let repeated = text.lines().flat_map(|line| std::iter::repeat_n(line, line[line.len() - 1..].parse().unwrap_or(1)));
    let (scratch, expanded) = (Scratch::with(&text), Scratch::with(repeated.collect::<Vec<_>>().join("\n")));
    let models = [
        "poisson 'count ~ x + g'",
        "negbin 'I(count^2) ~ x'",
        "zip 'I(count*event) ~ x | z'",
        "adjacent 'count ~ x'",
        "clogit 'event ~ x + strata(h)'",
    ];
    for model in models.map(|model| format!("-f {model} d.csv --tol 1e-13")) {
        let (weighted, plain) = (scratch.json(&format!("{model} -w w")), expanded.json(&model));
        for name in ["estimate", "std_error"] {
            assert_close(&column(&weighted, name), &column(&plain, name), 1e-6, &model);
        }
    }
}

#[test]
fn an_offset_moves_its_column_s_coefficient_by_as_much() {
    let scratch = Scratch::with(simulated(23, 200, 20));
    for model in [
        "negbin 'I(count^2) ~ x + z",
        "zinb 'I(event*count^2) ~ x + z",
        "ordinal 'count ~ x + z",
        "clogit 'event ~ x + z + strata(h)",
        "poisson 'count ~ x + z + (1 | h)",
    ] {
        let slopes = |offset: &str| {
            let fit = scratch.json(&format!("-f {model}{offset}' d.csv"));
            fit["coefficients"].as_array().unwrap().iter().find(|row| row["term"] == "x").unwrap()["estimate"]
                .as_f64()
                .unwrap()
        };
        assert_close(&[slopes(" + offset(0.25*x)") + 0.25], &[slopes("")], 1e-4, model);
    }
}

#[test]
fn a_profile_limit_raises_the_deviance_by_the_chi_squared_quantile() {
    let scratch = Scratch::with(simulated(24, 120, 12));
    for model in
        ["poisson 'count ~ z", "'binomial(log)' 'event ~ z", "adjacent 'count ~ z", "clogit 'event ~ z + strata(h)"]
    {
        let deviance = |side: &str| scratch.json(&format!("-f {model} + {side}' d.csv"))["deviance"].as_f64().unwrap();
        let limits = scratch.json(&format!("confint -f {model} + x' d.csv"));
        let row = limits["rows"].as_array().unwrap().iter().find(|row| row["term"] == "x").unwrap();
        for limit in [&row["conf_low"], &row["conf_high"]] {
            assert_close(&[deviance(&format!("offset({limit}*x)")) - deviance("x")], &[3.841458820694124], 1e-5, model);
        }
    }
}

#[test]
fn one_step_changes_have_the_sign_of_the_exact_ones_under_a_falling_link() {
    let scratch = Scratch::with(simulated(25, 150, 3));
    let changes =
        |flag: &str| column(&scratch.json(&format!("residuals -f gamma 'amount ~ x' d.csv {flag}")), "dfbeta_x");
    assert!(changes("--dfbeta").iter().zip(changes("--jackknife")).all(|(one_step, exact)| one_step * exact > 0.0));
}

#[test]
fn the_penalised_path_meets_its_optimality_conditions() {
    let wide = (1..200).map(|k| format!("I(sin({k}*z + x))")).collect::<Vec<_>>().join(" + ");
    let cases = [
        ("poisson", "count", "x*g + z + h", 1.0),
        ("binomial", "event", "x + z + h", 0.4),
        ("'gamma(log)'", "amount", "x + g", 0.7),
        ("poisson", "count", &wide, 1.0),
    ];
    for (seed, (family, response, side, alpha)) in (30..).zip(cases) {
        let (scratch, formula) = (Scratch::with(simulated(seed, 90, 5)), format!("'{response} ~ {side}' d.csv"));
        let (x, y) = (
            matrix(&scratch.json(&format!("matrix {formula}"))),
            matrix(&scratch.json(&format!("matrix '~ 0 + {response}' d.csv"))).concat(),
        );
        let path = scratch.json(&format!("penalized -f {family} --alpha {alpha} --path {formula}"));
        let (width, rows) = (x[0].len(), y.len() as f64);
        for (lambdas, beta) in column(&path, "lambda").chunks(width).zip(column(&path, "estimate").chunks(width)) {
            let score = |(row, y): (&Vec<f64>, &f64)| {
                let mean = row.iter().zip(beta).map(|(x, b)| x * b).sum::<f64>().exp();
                [y - mean, y - mean / (1.0 + mean), y / mean - 1.0]
                    [["count", "event", "amount"].iter().position(|it| *it == response).unwrap()]
            };
            let scores: Vec<f64> = x.iter().zip(&y).map(score).collect();
            assert!(scores.iter().sum::<f64>().abs() < 1e-4, "{family}: the intercept at {}", lambdas[0]);
            for j in 1..width {
                let mean = x.iter().map(|row| row[j]).sum::<f64>() / rows;
                let spread = (x.iter().map(|row| (row[j] - mean).powi(2)).sum::<f64>() / rows).sqrt();
                let pull = x.iter().zip(&scores).map(|(row, score)| row[j] * score).sum::<f64>() / (rows * spread);
                let rest = (pull - lambdas[0] * (1.0 - alpha) * beta[j] * spread) / (lambdas[0] * alpha);
                let excess = if beta[j] == 0.0 { rest.abs() - 1.0 } else { (rest - beta[j].signum()).abs() };
                assert!(excess * lambdas[0] * alpha < 2e-5, "{family}: column {j} at {}: {excess}", lambdas[0]);
            }
        }
    }
}

#[test]
fn cross_validation_follows_its_seed() {
    let scratch = Scratch::with(simulated(26, 100, 3));
    let deviance = |seed: u32| {
        scratch.json(&format!("diagnose -f poisson 'count ~ x + g' d.csv --cv 5 --seed {seed}"))["cv_deviance"].clone()
    };
    assert!(deviance(7) == deviance(7) && deviance(7) != deviance(8));
}

#[test]
fn a_hypothesis_takes_names_as_the_summary_prints_them() {
    let scratch = Scratch::with("y,age,k\n1,20-29,1\n3,20-29,1\n6,30-39,2\n8,30-39,2\n11,40+,3\n15,40+,3\n");
    for (formula, hypothesis) in [("y ~ age", "age40+-age30-39"), ("y ~ factor(k)", "factor(k)3 = factor(k)2")] {
        let result = scratch.json(&format!("test '{formula}' d.csv -H '{hypothesis}'"));
        assert_close(&column(&result, "estimate"), &[6.0], 1e-12, "a difference of group means");
    }
}
