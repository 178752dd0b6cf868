//! Changes to the data or to the algorithms that must leave the answers as they are.

use super::data::{GRADES, LEVELS, Row, csv, rows};
use super::table::{COMMANDS, Case, Weights, for_each_case};
use crate::support::{Scratch, warnings};
use serde_json::Value;

/// Two runs that converge to 1e-12 in the deviance agree to about the root of that. Profile limits are solved to 1e-5.
pub const TOLERANCE: f64 = 5e-5;

/// Every size on the side that small data do not otherwise reach. The first splits the rows into partitions, whose sums are serialised.
const OTHER_SIDES: [&str; 3] = [
    r#"{"chunk_bytes": 1000, "partitions": 3}"#,
    r#"{"chunk_bytes": 2000, "sorted_values": 8, "dense_factor_columns": 0, "shared_cells": 1, "pooled_cells": 1,
        "dotted_columns": 0, "eliminated_columns": 1, "parallel_columns": 0, "cheap_qr_operations": 0, "large_rows": 0,
        "scattered_start_cells": 0, "every_start_rows": 0, "most_start_sample_rows": 0, "every_probe_rows": 0,
        "screened_sums": 0, "mixed_run_rows": 100}"#,
    r#"{"large_rows": 0, "sample_rows": 40, "sample_rows_per_column": 1, "wide_dense_columns": 0, "wide_columns": 0,
        "every_start_rows": 0, "start_sample_rows": 60, "dense_factor_columns": 0, "whole_qr_operations": 0}"#,
];

/// `x` becomes `SCALE * x + SHIFT`, as a day becomes a timestamp.
const SCALE: f64 = 1000.0;
const SHIFT: f64 = 2e6;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Change {
    None,
    ShuffledAndRenamed,
    Sorted,
    ShiftedAndRescaled,
    Repeated,
    WeightsTimes(f64),
}

/// Each change to the data, with the sizes that it is run under. One run serves for both.
const CHANGES: [(Change, Option<&str>); 7] = [
    (Change::ShuffledAndRenamed, Some(OTHER_SIDES[1])),
    (Change::Sorted, Some(OTHER_SIDES[0])),
    (Change::ShiftedAndRescaled, None),
    (Change::Repeated, None),
    (Change::WeightsTimes(1e8), None),
    (Change::WeightsTimes(1e-8), None),
    (Change::None, Some(OTHER_SIDES[2])),
];

const ESTIMATES: [&str; 6] = ["estimate", "fit", "theta", "rho", "prob_low", "prob_top"];
const TESTS: [&str; 7] = ["std_error", "statistic", "p_value", "conf_low", "conf_high", "values", "df"];
const LIKELIHOODS: [&str; 6] = ["deviance", "null_deviance", "residual_deviance", "log_lik", "aic", "variance"];

struct Changed {
    change: Change,
    scratch: Scratch,
    levels: [&'static str; 3],
    grades: [&'static str; 3],
}

impl Changed {
    fn new((change, sizes): (Change, Option<&'static str>)) -> Self {
        let mut all = rows(1, 240);
        let mut new = rows(2, 6);
        let (mut levels, mut grades) = (LEVELS, GRADES);
        match change {
            Change::ShuffledAndRenamed => {
                fastrand::Rng::with_seed(3).shuffle(&mut all);
                levels = ["zero", "1.10", "1.1"];
                grades = ["threshold", "slope", "count"];
            }
            Change::Sorted => {
                all.sort_by(|a, b| (a.g, a.grade, a.sparse, a.x).partial_cmp(&(b.g, b.grade, b.sparse, b.x)).unwrap())
            }
            Change::ShiftedAndRescaled => {
                all.iter_mut().chain(&mut new).for_each(|row| row.x = (SCALE * row.x).round() + SHIFT)
            }
            Change::Repeated => {
                all = all.iter().flat_map(|row| vec![Row { w: 1.0, ..row.clone() }; row.w as usize]).collect()
            }
            Change::WeightsTimes(scale) => all.iter_mut().for_each(|row| row.w *= scale),
            Change::None => {}
        }
        let mut scratch = Scratch::with(csv(&all, levels, grades));
        scratch.write("new.csv", csv(&new, levels, grades));
        if let Some(sizes) = sizes {
            scratch = scratch.with_sizes(sizes);
        }
        Self { change, scratch, levels, grades }
    }

    fn run(&self, case: &Case, command: &str) -> Result<Value, String> {
        let line = case.line(command).replace("top:x", &format!("{}:x", self.grades[2]));
        let x = if self.change == Change::ShiftedAndRescaled { 0.5 * SCALE + SHIFT } else { 0.5 };
        let twice = if case.is_aliased { format!(" --at twice={}", 2.0 * x) } else { String::new() };
        let line = line.replace("x=0.5", &format!("x={x}{twice}"));
        let tolerance = if command == "matrix" { "" } else { "--tol 1e-12" };
        let orders = format!("--levels g={} --levels grade={}", self.levels.join(","), self.grades.join(","));
        // The tests already run side by side. The plain data keep their threads, which thus change nothing either.
        let threads = if matches!(self.change, Change::None | Change::Sorted) { "" } else { "--threads 1" };
        let run = self.scratch.run(&format!("{line} {orders} {tolerance} {threads} --json"));
        if run.code != Some(0) {
            return Err(format!("exit {:?}: {}", run.code, run.stderr));
        }
        let mut text = run.stdout;
        for (name, usual) in self.grades.iter().zip(GRADES) {
            text = text.replace(&format!("\"prob_{name}\""), &format!("\"prob_{usual}\""));
        }
        let mut result: Value = serde_json::from_str(&text).unwrap();
        if let Some(rows) = result.get_mut("rows").and_then(Value::as_array_mut) {
            rows.sort_by_key(|row| row["id"].as_u64());
        }
        Ok(result)
    }

    /// The keys whose figures must stay, where an empty list stands for all. `None` if the change does not apply.
    fn kept_keys(&self, case: &Case, command: &str) -> Option<Vec<&'static str>> {
        let name = command.split(' ').next().unwrap();
        let model = case.model;
        // Cluster sums do not care how a weight is shared among rows, nor about its scale.
        let has_free_scale = case.is_clustered || model.weights == Weights::Precision;
        let is_estimate = matches!(name, "fit" | "predict" | "test" | "effects" | "penalized" | "means" | "compare");
        match self.change {
            // Without a ridge part, aliased terms can share their effect in any way.
            _ if case.is_aliased && command.contains("--grouped") => None,
            // The random part of a residual goes with the row's number.
            Change::ShuffledAndRenamed | Change::Sorted if command.contains("--quantile") => None,
            Change::ShuffledAndRenamed | Change::Sorted => (name != "matrix").then(Vec::new),
            // Uncorrelated effects and the odds of a conditional model are measured from x = 0.
            Change::ShiftedAndRescaled => {
                let has_origin = model.more.contains("||") || (model.is("clogit") && name == "predict");
                (!matches!(name, "matrix" | "vcov") && !has_origin).then(Vec::new)
            }
            _ if !case.is_weighted && self.change != Change::None => None,
            // A weight divides the dispersion, which gives another density than a repeat does, and so another power.
            Change::Repeated if model.flags == "-f tweedie" => None,
            // Repeated rows are more rows of their cluster.
            Change::Repeated if model.flags.contains("--correlation") => None,
            // A smooth sums to 0 over the rows, however they are weighted, which moves the intercept.
            Change::Repeated if name == "vcov" && model.has_smooths() => None,
            // Quartiles are those of the rows.
            Change::Repeated if name == "calibration" => (model.more.is_empty()).then(|| vec!["observed", "expected"]),
            Change::Repeated
                if matches!(name, "matrix" | "residuals" | "diagnose" | "report") || command.contains("--first") =>
            {
                None
            }
            Change::Repeated if model.weights != Weights::Precision => {
                Some([&ESTIMATES[..], &TESTS, &LIKELIHOODS].concat())
            }
            Change::Repeated if case.is_clustered => Some([&ESTIMATES[..], &TESTS].concat()),
            Change::Repeated => (is_estimate && model.more.is_empty()).then(|| ESTIMATES.into()),
            Change::WeightsTimes(_)
                if model.weights == Weights::WholeFrequency
                    || matches!(name, "matrix" | "step" | "diagnose" | "report")
                    || command.contains("--quantile") =>
            {
                None
            }
            Change::WeightsTimes(_) if name == "calibration" => Some(vec!["ratio"]),
            Change::WeightsTimes(_) if name == "residuals" => Some(vec!["fitted", "hat", "working"]),
            Change::WeightsTimes(_) if has_free_scale => Some([&ESTIMATES[..], &TESTS].concat()),
            Change::WeightsTimes(_) => is_estimate.then(|| ESTIMATES.into()),
            Change::None => Some(Vec::new()),
        }
    }

    /// Every number and NA of a result, by its path, in the units of the unchanged data.
    fn figures(&self, value: &Value, path: &str, scale: f64, found: &mut Vec<(String, f64)>) {
        match value {
            Value::Object(fields) => {
                let name = ["term", "hypothesis"].iter().find_map(|key| fields.get(*key)?.as_str()).unwrap_or_default();
                let is_slope =
                    (name == "x" || name.ends_with("x`")) && fields.get("contrast").is_none_or(|it| it == "dY/dX");
                let is_moved = self.change == Change::ShiftedAndRescaled && is_slope;
                for (key, field) in fields {
                    let has_units = matches!(key.as_str(), "estimate" | "std_error" | "conf_low" | "conf_high");
                    let mark = if name.ends_with("(Intercept)")
                        || (fields.get("part").is_some_and(|it| it == "threshold") && name.contains('|'))
                    {
                        "origin."
                    } else {
                        ""
                    };
                    self.figures(
                        field,
                        &format!("{path}.{mark}{key}"),
                        if is_moved && has_units { SCALE } else { 1.0 },
                        found,
                    );
                }
            }
            Value::Array(items) => {
                for (at, item) in items.iter().enumerate() {
                    self.figures(item, &format!("{path}[{at}]"), scale, found);
                }
            }
            Value::Number(number) => found.push((path.to_string(), scale * number.as_f64().unwrap())),
            Value::Null => found.push((path.to_string(), f64::NAN)),
            Value::Bool(_) | Value::String(_) => {}
        }
    }

    fn is_compared(&self, case: &Case, path: &str, keys: &[&str]) -> bool {
        let key = path.rsplit('.').next().unwrap().split('[').next().unwrap();
        let has_origin = path.contains("origin.") || path.contains("random_") || key.ends_with("_eigenvalue");
        // REML's likelihood is that of contrasts, whose Jacobian moves with the columns.
        let is_restricted = case.model.flags.contains("--reml") && ["deviance", "log_lik", "aic", "bic"].contains(&key);
        // The penalised aliased pair can share its effect in any way that the ridge part hardly minds.
        let is_shared = path.contains("rows[4]") && case.is_aliased;
        let is_idle = match self.change {
            Change::ShiftedAndRescaled => has_origin || is_restricted || is_shared,

            Change::Repeated => case.model.has_smooths() && (has_origin || path.contains("smooths")),
            Change::WeightsTimes(_) => path.contains("_test") || path.contains("goodness"),
            _ => false,
        };
        // The smoothing parameter of a straight line is wherever the search stopped.
        !matches!(key, "iterations" | "row" | "sp") && !is_idle && (keys.is_empty() || keys.contains(&key))
    }

    fn difference(&self, case: &Case, keys: &[&str], got: &Value, (plain, want): (&Changed, &Value)) -> Option<String> {
        let [got_figures, want_figures] = [(self, got), (plain, want)].map(|(side, result)| {
            let mut found = Vec::new();
            side.figures(result, "", 1.0, &mut found);
            found.retain(|(path, _)| self.is_compared(case, path, keys));
            found
        });
        if want_figures.iter().all(|(_, value)| value.is_nan()) || got_figures.len() != want_figures.len() {
            return Some(format!("{} figures against {}", got_figures.len(), want_figures.len()));
        }
        for ((path, a), (_, b)) in got_figures.iter().zip(&want_figures) {
            // A tail probability magnifies the error of its statistic, so its logarithm is compared.
            let is_tail = path.ends_with("p_value") || path.ends_with("_p");
            let [a, b] = [*a, *b].map(|value| if is_tail { (value + 1e-300).ln() } else { value });
            let is_close = (a - b).abs() <= TOLERANCE * (b.abs() + if is_tail { 1.0 } else { 0.02 });
            if !(is_close || a.is_nan() && b.is_nan()) {
                return Some(format!("{path} is {a}, and was {b}"));
            }
        }
        let [mut raised, before] = [got, want].map(warnings);
        raised.retain(|code| self.change != Change::WeightsTimes(1e-8) || *code != "non_integer_response");
        (raised != before).then(|| format!("the warnings are {raised:?}, and were {before:?}"))
    }
}

#[test]
fn no_idle_change_moves_an_answer() {
    let plain = Changed::new((Change::None, None));
    let changed = CHANGES.map(Changed::new);
    for_each_case(&Case::all(), |case| {
        let mut faults = Vec::new();
        for (command, _) in COMMANDS.into_iter().filter(|command| case.serves(*command)) {
            let want = match plain.run(case, command) {
                Ok(want) => want,
                Err(fault) => {
                    faults.push(format!("{}: {fault}", case.line(command)));
                    continue;
                }
            };
            for other in &changed {
                let Some(keys) = other.kept_keys(case, command) else { continue };
                let fault = other
                    .run(case, command)
                    .map_or_else(Some, |got| other.difference(case, &keys, &got, (&plain, &want)));
                faults
                    .extend(fault.map(|fault| {
                        format!("{}: {:.30}: {fault}", case.line(command), format!("{:?}", other.change))
                    }));
            }
        }
        faults
    });
}

#[test]
fn wide_counts_are_long_rows() {
    let all = rows(4, 90);
    let mut wide = "x,g,w,low,mid,top\n".to_string();
    let mut long = "x,g,w,grade\n".to_string();
    for row in &all {
        let counts = [row.count, row.sparse, row.hits + 1.0];
        wide += &format!("{},{},{},{},{},{}\n", row.x, LEVELS[row.g], row.w, counts[0], counts[1], counts[2]);
        for (grade, count) in GRADES.iter().zip(counts) {
            long += &format!("{},{},{},{grade}\n", row.x, LEVELS[row.g], row.w).repeat(count as usize);
        }
    }
    let [wide, long] =
        [wide, long].map(|text| Changed { scratch: Scratch::with(text), ..Changed::new((Change::None, None)) });
    let categories = ["multinomial", "ordinal", "adjacent"]
        .map(|family| (family, "cbind(low, mid, top)", "ordered(grade, c(\"low\", \"mid\", \"top\"))"));
    let keys = [&ESTIMATES[..], &TESTS].concat();
    for (family, counts, outcome) in
        categories.into_iter().chain([("binomial", "cbind(top, low + mid)", "I(grade == \"top\")")])
    {
        for command in
            ["fit", "anova", "drop1", "confint", "vcov", "vcov --cluster x", "effects", "predict --new new.csv"]
        {
            let [got, want] = [(&wide, counts), (&long, outcome)].map(|(side, response)| {
                side.scratch.write("new.csv", "x,g\n0.5,b\n");
                let mut result =
                    side.scratch.json(&format!("{command} -f {family} '{response} ~ x + g' -w w d.csv --tol 1e-12"));
                result.as_object_mut().unwrap().remove("goodness_of_fit");
                result
            });
            assert_eq!(wide.difference(&Case::all()[0], &keys, &got, (&long, &want)), None, "{command} {family}");
        }
    }
}

/// An infinite estimate is shown where the iteration stopped, which is no answer. Its warning is compared.
fn without_infinite(mut result: Value) -> Value {
    let separation = result["warnings"].as_array().unwrap().iter().find(|warning| warning["code"] == "separation");
    let infinite = separation.map_or(Vec::new(), |warning| warning["terms"].as_array().unwrap().clone());
    if let Some(rows) = result.get_mut("coefficients").and_then(Value::as_array_mut) {
        rows.retain(|row| !infinite.contains(&row["term"]));
    }
    result
}

/// The switches that only particular designs reach: collinear columns, and sum contrasts.
#[test]
fn special_designs_are_the_same_on_both_sides_of_their_sizes() {
    let plain = Changed::new((Change::None, None));
    let designs = [
        (
            "'count ~ g + poly(z + 300, 3, raw = TRUE) + x + twice'",
            r#"{"cheap_qr_operations": 0, "whole_qr_operations": 0}"#,
        ),
        ("'count ~ g + poly(z + 300, 3, raw = TRUE) + x + twice'", r#"{"cheap_qr_operations": 0}"#),
        ("'count ~ site + x' --contrasts sum", r#"{"rebased_columns": 2, "eliminated_columns": 2}"#),
        ("'count ~ site/x + g + cut(z, quantile(z), include.lowest = TRUE)'", OTHER_SIDES[1]),
        ("'I(count*(g != \"b\")) ~ g + poly(z + 300, 3, raw = TRUE) + ns(x, 2)'", OTHER_SIDES[0]),
    ];
    for (design, sizes) in designs {
        let other = Changed::new((Change::None, Some(sizes)));
        for command in ["fit", "fit --vcov hc3", "drop1", "predict"] {
            let [got, want] = [&other, &plain].map(|side| {
                without_infinite(side.scratch.json(&format!("{command} -f poisson {design} d.csv --tol 1e-12")))
            });
            assert_eq!(other.difference(&Case::all()[0], &[], &got, (&plain, &want)), None, "{command} {design}");
        }
    }
}
