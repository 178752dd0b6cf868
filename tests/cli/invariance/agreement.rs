//! Answers of different commands that must agree with each other.

use super::data::{GRADES, LEVELS, csv, rows};
use super::table::{COMMANDS, Case, Need, Weights, for_each_case};
use crate::support::{Scratch, column};
use serde_json::Value;

fn scratch(seed: u64) -> Scratch {
    let scratch = Scratch::with(csv(&rows(seed, 240), LEVELS, GRADES));
    scratch.write("new.csv", csv(&rows(2, 6), LEVELS, GRADES));
    scratch
}

#[test]
fn a_command_that_does_not_serve_a_model_says_so() {
    let scratch = scratch(1);
    for_each_case(&Case::all(), |case| {
        let unserved = COMMANDS.into_iter().filter(|command| !case.serves(*command));
        let answers = |line: &String| {
            let run = scratch.run(line);
            !(matches!(run.code, Some(1 | 2)) && run.stdout.is_empty() && run.stderr.contains("help:"))
        };
        unserved.map(|(command, _)| case.line(command)).filter(answers).collect()
    });
}

#[test]
fn predictions_live_and_saved_are_the_fitted_values() {
    for_each_case(&Case::all(), |case| {
        let scratch = scratch(5);
        let unclustered = Case { is_clustered: false, ..*case };
        let predicted = if case.serves(("predict", Need::Nothing)) { case } else { &unclustered };
        let live = scratch.json(&predicted.line("predict"));
        scratch.run(&case.line("fit --save m.json")).text();
        let mut faults = Vec::new();
        // Under robust errors, the predictions of an absorbed model have none.
        let mut want = live["rows"].clone();
        for row in
            want.as_array_mut().unwrap().iter_mut().filter(|_| case.is_clustered && !case.model.absorbed.is_empty())
        {
            for name in ["std_error", "conf_low", "conf_high"] {
                row[name] = Value::Null;
            }
        }
        if scratch.json("predict --model m.json d.csv")["rows"] != want {
            faults.push(format!("{}: the saved model differs", case.line("predict")));
        }
        if case.model.has(Need::Residuals) {
            let fitted = column(&scratch.json(&unclustered.line("residuals")), "fitted");
            if !fitted.iter().zip(column(&live, "fit")).all(|(a, b)| (a - b).abs() <= 1e-12 * b.abs()) {
                faults.push(format!("{}: the fitted values differ", case.line("predict")));
            }
        }
        faults
    });
}

/// Minus twice the log-likelihood, or else the deviance.
fn misfit(fit: &Value) -> f64 {
    fit["log_lik"].as_f64().map_or_else(|| fit["deviance"].as_f64().unwrap(), |log_lik| -2.0 * log_lik)
}

/// Neither bias reduction, REML nor smoothing maximises a likelihood that models of other terms share, and R's floor under the
/// deviance of `quasi` is no part of one.
fn cases_by_likelihood() -> Vec<Case> {
    let has_likelihood = |case: &Case| {
        !["--firth", "--reml", "mu^2", "--correlation"].iter().any(|flag| case.model.flags.contains(flag))
    };
    Case::all()
        .into_iter()
        .filter(|case| !case.is_aliased && !case.model.has_smooths() && has_likelihood(case))
        .collect()
}

#[test]
fn no_likelihood_is_below_a_submodel_s() {
    let scratches = [scratch(6), scratch(7)];
    for_each_case(&cases_by_likelihood(), |case| {
        let mut faults = Vec::new();
        for scratch in &scratches {
            let of = |formula: &str, flags: &str| misfit(&scratch.json(&format!("'{formula}' {flags} d.csv")));
            let formula = case.formula("x + g + z");
            let whole = of(&formula, &case.flags());
            let mut within: Vec<(String, String)> =
                ["x + g", "z", "1"].map(|terms| (case.formula(terms), case.flags())).into();
            if case.model.more.contains('|') {
                within.push((formula.replace(case.model.more, ""), case.flags().replace("--quadrature 5", "")));
                within.push((formula.replace(case.model.more, " + (1 | site)"), case.flags()));
            }
            for (larger, smaller) in [
                ("zinb", "zip"),
                ("zinb", "negbin"),
                ("zip", "poisson"),
                ("hurdle-negbin", "hurdle-poisson"),
                ("betabinomial", "binomial"),
            ] {
                within.extend(case.model.is(larger).then(|| (formula.clone(), case.flags().replace(larger, smaller))));
            }
            for (submodel, flags) in within.iter().filter(|(submodel, flags)| of(submodel, flags) < whole - 1e-5) {
                faults.push(format!("{formula} {} is below {submodel} {flags}", case.flags()));
            }
        }
        faults
    });
}

/// With a coefficient held d from its estimate, the misfit rises by (d / standard error)². An offset holds it.
#[test]
fn a_standard_error_is_the_curvature_of_the_profile_likelihood() {
    let scratch = scratch(8);
    let has_one_slope = |case: &Case| !case.model.is("multinomial");
    for_each_case(&cases_by_likelihood().into_iter().filter(has_one_slope).collect::<Vec<_>>(), |case| {
        let zero_part = if case.model.slope() == "count_x" { " | x" } else { "" };
        let fit = |terms: &str| {
            scratch.json(&format!("'{}{zero_part}' {} d.csv --tol 1e-13", case.formula(terms), case.flags()))
        };
        let whole = fit("x + g");
        let row = whole["coefficients"].as_array().unwrap().iter().find(|row| row["term"] == "x").unwrap();
        let [estimate, error] = ["estimate", "std_error"].map(|key| row[key].as_f64().unwrap());
        let is_scaled = case.model.weights == Weights::Precision && case.model.more.is_empty();
        let scaled = |fit: &Value| {
            if is_scaled {
                fit["deviance"].as_f64().unwrap() / whole["dispersion"].as_f64().unwrap()
            } else {
                misfit(fit)
            }
        };
        let step = 0.05;
        let rise: f64 = [-step, step]
            .iter()
            .map(|by| scaled(&fit(&format!("g + offset({}*x)", estimate + by * error))) - scaled(&whole))
            .sum();
        // A GLM's errors are from the expected information, and a linear mixed model's take the variances as known.
        let is_observed =
            !["--link", "tweedie", "negbin"].iter().any(|flag| case.model.flags.contains(&format!(" {flag}")))
                && !case.model.more.contains("||");
        let ratio = (rise / (2.0 * step * step)).sqrt();
        let agrees = (ratio - 1.0).abs() < if is_observed || case.model.slope() == "count_x" { 1e-3 } else { 0.12 };
        (!agrees).then(|| format!("{}: the ratio is {ratio}", case.line("fit"))).into_iter().collect()
    });
}
