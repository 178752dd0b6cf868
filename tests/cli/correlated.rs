//! What mathematics says of correlated rows and of the grouped lasso. The area `correlated` has R's answers.

use crate::support::{Scratch, assert_close, column, matrix, normal, poisson, simulated, warnings};

fn square(size: usize, entry: impl Fn(usize, usize) -> f64) -> String {
    (0..size).map(|i| Vec::from_iter((0..size).map(|j| entry(i, j).to_string())).join(",") + "\n").collect()
}

#[test]
fn a_known_covariance_follows_its_rows_and_has_no_scale() {
    let text = simulated(1, 40, 5);
    let mut lines: Vec<&str> = text.lines().collect();
    let entry = |i: usize, j: usize| ((1 + i % 3) * (1 + j % 3)) as f64 * 0.5f64.powi(i.abs_diff(j) as i32);
    let fit = |data: &str, covariance: String| {
        let scratch = Scratch::with(data);
        scratch.write("v.csv", covariance);
        let fit = scratch.json("'amount ~ x + g' d.csv --covariance v.csv --subset 'z > 0.2'");
        [column(&fit, "estimate"), column(&fit, "std_error"), vec![fit["log_lik"].as_f64().unwrap()]].concat()
    };
    let plain = fit(&text, square(40, entry));
    lines[1..].reverse();
    assert_close(&fit(&lines.join("\n"), square(40, |i, j| 1e-9 * entry(39 - i, 39 - j))), &plain, 1e-9, "reversed");
}

#[test]
fn a_matrix_that_is_no_covariance_of_the_rows_is_refused() {
    let scratch = Scratch::with(simulated(1, 12, 3));
    for (covariance, reason) in [
        (square(11, |i, j| f64::from(i == j)), "12 rows"),
        (square(12, |i, j| f64::from(i >= j)), "not symmetric"),
        (square(12, |_, _| 1.0), "not positive definite"),
        (square(12, |i, j| if i == j { 1.0 } else { -0.5 }), "not positive definite"),
    ] {
        scratch.write("v.csv", covariance);
        scratch.run("'amount ~ x' d.csv --covariance v.csv").refuses(1, &["v.csv", reason]);
    }
}

#[test]
fn theta_is_infinite_where_the_groups_explain_all_the_spread() {
    let rows: String = (0..60).map(|row| format!("{},{}\n", 3 + 4 * (row % 6) + row / 6 % 2, row % 6)).collect();
    let scratch = Scratch::with(format!("y,g\n{rows}"));
    let [negbin, poisson] =
        ["negbin", "poisson"].map(|family| scratch.json(&format!("-f {family} 'y ~ (1 | g)' d.csv")));
    assert_eq!(warnings(&negbin), ["boundary"]);
    assert_close(&column(&negbin, "std_error"), &column(&poisson, "std_error"), 1e-4, "the errors");
}

#[test]
fn a_response_that_is_constant_within_groups_has_no_variance_to_estimate() {
    let rows: String = (0..60).map(|row| format!("0.{},{},{}\n", 1 + row % 6, row % 6, row % 7)).collect();
    let scratch = Scratch::with(format!("y,g,x\n{rows}"));
    for family in ["gamma(log)", "beta"] {
        let fit = scratch.json(&format!("-f '{family}' 'y ~ x + (1 | g)' d.csv"));
        assert_eq!(warnings(&fit), ["not_identified", "boundary"], "{family}");
        assert!(fit["random_effects"][0]["variance"].is_null());
    }
}

/// A lone zero is either an extra one or a low effect. As those two modes part, the Laplace approximation has no bound.
#[test]
fn a_spike_of_the_laplace_approximation_is_no_maximum() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut text = "y,g\n".to_string();
    for group in 0..60 {
        let mean = (1.7 + 1.2 * normal(&mut rng)).exp();
        text += &format!("{},{group}\n", if group % 3 == 0 { 0.0 } else { poisson(&mut rng, mean) });
    }
    let scratch = Scratch::with(text);
    let run = scratch.run("-f zip 'y ~ (1 | g) | 1' d.csv --json");
    let fit = serde_json::from_str(&run.stdout).unwrap();
    assert_eq!(run.code, Some(3));
    assert_eq!(warnings(&fit), ["not_converged"]);
    assert!(column(&fit, "std_error").iter().all(|error| error.is_nan()));
    for command in ["confint", "vcov", "predict", "effects", "anova", "test -H '`count_(Intercept)`'", "report"] {
        let run = scratch.run(&format!("{command} -f zip 'y ~ I(g %% 2) + (1 | g) | 1' d.csv"));
        assert!(run.stderr.contains("two modes"), "{command}: {}", run.stderr);
    }
}

#[test]
fn estimating_equations_accept_an_exact_fit() {
    let fit = Scratch::with(simulated(1, 60, 12)).json("'I(2*x + 1) ~ x' d.csv --cluster h --correlation exchangeable");
    assert_eq!(fit["converged"], true);
    assert_close(&column(&fit, "estimate"), &[1.0, 2.0], 1e-12, "the line");
}

#[test]
fn estimating_equations_allow_for_rounding() {
    let scratch = Scratch::with(simulated(1, 60, 12));
    let flags = "d.csv --cluster h --correlation exchangeable";
    let [near, far] =
        ["count", "I(count + 1e9)"].map(|y| column(&scratch.json(&format!("'{y} ~ x' {flags}")), "estimate"));
    assert_close(&far[1..], &near[1..], 1e-4, "the slope");
    // With a mean for each cluster the residuals sum to 0 there, and their correlation is singular.
    for last in 3..12 {
        let line = format!("'amount ~ x + h' {flags} --subset 'as.numeric(factor(h)) <= {last}'");
        scratch.run(&line).refuses(1, &["not positive definite"]);
    }
    scratch.run(&format!("'count ~ x' {flags} --vcov model")).refuses(2, &["--vcov"]);
    assert!(scratch.run(&format!("plot 'count ~ x' {flags}")).text().contains("Residuals"));
}

#[test]
fn the_labels_of_a_covariance_get_a_warning_unless_they_rise() {
    let scratch = Scratch::with("y,x\n1,1\n3,2\n2,3\n");
    for (labels, expected) in [([1, 2, 3], &[][..]), ([3, 2, 1], &["suspect_data"])] {
        let [a, b, c] = labels.map(|label| format!("\"{label}\""));
        scratch.write("v.txt", format!("{a} {b} {c}\n{a} 1 0 0\n{b} 0 1 0\n{c} 0 0 1\n"));
        let fit = scratch.json("'y ~ x' d.csv --covariance v.txt");
        assert_eq!(warnings(&fit), expected);
        assert_close(&column(&fit, "estimate"), &[1.0, 0.5], 1e-12, "least squares");
    }
}

#[test]
fn a_variable_with_only_a_random_slope_has_no_test_of_its_effect() {
    let effects = Scratch::with(simulated(1, 200, 10)).json("effects 'amount ~ z + (x | h)' d.csv");
    assert!(warnings(&effects).contains(&"not_identified"));
    assert_eq!(Vec::from_iter(column(&effects, "p_value").into_iter().map(f64::is_nan)), [false, true]);
}

#[test]
fn pearsons_residuals_of_a_mixed_gamma_model_are_relative_errors() {
    let rows = Scratch::with(simulated(1, 100, 10)).json("residuals -f 'gamma(log)' 'amount ~ x + (1 | h)' d.csv");
    let relative = column(&rows, "response").into_iter().zip(column(&rows, "fitted")).map(|(gap, mean)| gap / mean);
    assert_close(&column(&rows, "pearson"), &Vec::from_iter(relative), 1e-12, "the residuals");
}

#[test]
fn a_penalty_of_zero_gives_least_squares_on_a_factor_times_a_raw_year() {
    let scratch = Scratch::with(simulated(1, 120, 5));
    let model = "'amount ~ g*I(z + 2010)' d.csv";
    for flag in ["", "--grouped"] {
        let fit = scratch.json(&format!("penalized {model} --lambda 0 --tol 1e-14 {flag}"));
        assert_eq!(warnings(&fit), [""; 0]);
        assert_close(&column(&fit, "estimate"), &column(&scratch.json(model), "estimate"), 1e-3, flag);
    }
}

/// The part of `vector` in the span of some centred columns, by Gram and Schmidt.
fn projected(columns: &[Vec<f64>], vector: &[f64]) -> Vec<f64> {
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    let less = |a: &[f64], b: &[f64]| {
        Vec::from_iter(a.iter().zip(b).map({
            let scale = dot(a, b) / dot(b, b);
            move |(a, b)| a - scale * b
        }))
    };
    let mut axes = vec![vec![1.0; vector.len()]];
    for column in columns {
        axes.push(axes.iter().fold(column.clone(), |rest, axis| less(&rest, axis)));
    }
    let rest = axes[1..].iter().fold(vector.to_vec(), |rest, axis| less(&rest, axis));
    vector.iter().zip(rest).map(|(whole, rest)| whole - rest).collect()
}

/// With P the projection on a term's centred columns and f its share of the linear predictor, the residuals r have
/// P r = lambda √k f / sd(f) if the term is in, and sd(P r) <= lambda √k if it is out.
#[test]
fn the_grouped_lasso_meets_its_optimality_conditions_along_the_path() {
    let terms = "x + g + ns(z, 3) + factor(h) + x:g";
    let spread = |values: &[f64]| (values.iter().map(|it| it * it).sum::<f64>() / values.len() as f64).sqrt();
    let means = [
        ("gaussian", "amount", (|eta| eta) as fn(f64) -> f64),
        ("poisson", "count", f64::exp),
        ("binomial", "event", |eta| 1.0 / (1.0 + (-eta).exp())),
    ];
    for (seed, (family, response, mean)) in (0..).zip(means) {
        let scratch = Scratch::with(simulated(seed, 150, 6));
        let x = matrix(&scratch.json(&format!("matrix '~ {terms}' d.csv")));
        let y = matrix(&scratch.json(&format!("matrix '~ 0 + {response}' d.csv"))).concat();
        let width = x[0].len();
        let path =
            scratch.json(&format!("penalized --grouped --path -f {family} '{response} ~ {terms}' d.csv --tol 1e-12"));
        let names: Vec<&str> =
            path["rows"].as_array().unwrap()[..width].iter().map(|row| row["term"].as_str().unwrap()).collect();
        let term_of =
            |at: usize| ["x:", "x", "g", "ns", "factor"].iter().position(|start| names[at].starts_with(start));
        let mut seen = [false; 2];
        for (beta, lambda) in
            column(&path, "estimate").chunks(width).zip(column(&path, "lambda").into_iter().step_by(width))
        {
            let share = |own: &[usize]| {
                Vec::from_iter(x.iter().map(|row| own.iter().map(|&at| row[at] * beta[at]).sum::<f64>()))
            };
            let residuals =
                Vec::from_iter(share(&Vec::from_iter(0..width)).into_iter().zip(&y).map(|(eta, y)| y - mean(eta)));
            for own in Vec::from_iter(1..width).chunk_by(|a, b| term_of(*a) == term_of(*b)) {
                let columns = Vec::from_iter(own.iter().map(|&at| x.iter().map(|row| row[at]).collect()));
                let [pull, effect] = [&residuals, &share(own)].map(|vector| projected(&columns, vector));
                let bound = lambda * (own.len() as f64).sqrt();
                let is_in = own.iter().any(|&at| beta[at] != 0.0);
                let gap =
                    Vec::from_iter(pull.iter().zip(&effect).map(|(pull, own)| pull - bound * own / spread(&effect)));
                assert!(if is_in { spread(&gap) < 1e-6 } else { spread(&pull) < bound + 1e-6 }, "{family} at {lambda}");
                seen[usize::from(is_in)] = true;
            }
        }
        assert_eq!(seen, [true; 2]);
    }
}
