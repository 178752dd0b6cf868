//! Command lines with R's answers. tests/README.md describes the format of a case.

use crate::support::{BINARY, Run, root, warnings};
use serde_json::Value;
use std::process::Command;

fn is_close(got: f64, want: f64, key: &str, case: &Value) -> bool {
    let (rtol, atol) = (case["rtol"].as_f64().unwrap(), case["atol"].as_f64().unwrap());
    if key != "p_value" && !key.ends_with("_p") {
        return (got - want).abs() <= atol + rtol * want.abs();
    }
    // A tail probability magnifies an error in its statistic, so logarithms are compared.
    if want < 1e-290 || got <= 0.0 {
        return (0.0..1e-280).contains(&got) && want < 1e-280;
    }
    (got / want).ln().abs() <= 10.0 * rtol * (-want.ln()).max(1.0) + 100.0 * atol
}

/// The first place where `got` departs from `want`. Keys that `want` lacks are not compared.
pub fn difference(got: &Value, want: &Value, key: &str, is_close: &dyn Fn(f64, f64, &str) -> bool) -> Option<String> {
    match (got, want) {
        (Value::Object(got), Value::Object(want)) => want.iter().find_map(|(key, want)| {
            let found =
                got.get(key).map_or(Some(" is absent".to_string()), |got| difference(got, want, key, is_close))?;
            Some(format!(".{key}{found}"))
        }),
        (Value::Array(got), Value::Array(want)) if got.len() == want.len() => got
            .iter()
            .zip(want)
            .enumerate()
            .find_map(|(at, (got, want))| Some(format!("[{at}]{}", difference(got, want, key, is_close)?))),
        (Value::Number(a), Value::Number(b)) if is_close(a.as_f64()?, b.as_f64()?, key) => None,
        _ => (got != want).then(|| format!(" is {got}, expected {want}")),
    }
}

pub fn cases(area: &str) -> Vec<Value> {
    let text = std::fs::read_to_string(root().join(format!("tests/conformance/cases/{area}.jsonl"))).unwrap();
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

pub fn command(case: &Value) -> Command {
    let mut command = Command::new(BINARY);
    command.args(case["args"].as_array().unwrap().iter().map(|word| word.as_str().unwrap()));
    command.current_dir(root().join("tests/conformance/data"));
    command
}

pub fn fault(case: &Value, run: Run) -> Option<String> {
    let texts = |key: &str| case[key].as_array().into_iter().flatten().map(|text| text.as_str().unwrap());
    if run.code.map(i64::from) != Some(case["exit"].as_i64().unwrap_or(0)) {
        return Some(format!("exit {:?}: {}", run.code, run.stderr));
    }
    if let Some(words) = texts("stderr").find(|words| !run.stderr.to_lowercase().contains(&words.to_lowercase())) {
        return Some(format!("no mention of {words:?}: {}", run.stderr));
    }
    let mut printed = run.stdout.lines();
    if let Some(line) =
        texts("lines").find(|line| !printed.any(|got| got.split_whitespace().eq(line.split_whitespace())))
    {
        return Some(format!("absent or out of order: {line}"));
    }
    let expected: Vec<&str> = texts("warns").collect();
    let Some(want) = case.get("json") else {
        let is_unexpected = run.code == Some(0)
            && run.stderr.contains("warning:")
            && case.get("warns").is_none()
            && case.get("stderr").is_none();
        return is_unexpected.then_some(run.stderr);
    };
    let result: Value = serde_json::from_str(&run.stdout).unwrap();
    let raised = warnings(&result);
    if expected.iter().any(|code| !raised.contains(code)) || raised.iter().any(|code| !expected.contains(code)) {
        return Some(format!("the warnings are {raised:?}"));
    }
    let none = serde_json::json!([]);
    let infinite =
        raised.iter().position(|code| *code == "separation").map_or(&none, |at| &result["warnings"][at]["terms"]);
    let is_close = |got: f64, want: f64, key: &str| is_close(got, want, key, case);
    difference(&result, want, "", &is_close).or_else(|| difference(infinite, case.get("infinite")?, "", &is_close))
}

fn check(area: &str) {
    let cases = cases(area);
    let fault = |case: &Value| fault(case, Run::of(&mut command(case), b""));
    let faults: Vec<String> =
        cases.iter().filter_map(|case| Some(format!("{}: {}", case["name"], fault(case)?))).collect();
    assert!(!cases.is_empty() && faults.is_empty(), "{}", faults.join("\n"));
}

macro_rules! areas {
    ($($area:ident),*) => {
        pub const AREAS: &[&str] = &[$(stringify!($area)),*];
        $(#[test]
        fn $area() {
            check(stringify!($area));
        })*
    };
}

areas!(
    core,
    formula,
    random_formulas,
    printing,
    input,
    inference,
    hard,
    families,
    mixed,
    penalized,
    further,
    faults,
    files,
    absorbed,
    analysis,
    smooth,
    correlated
);
