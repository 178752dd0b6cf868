//! The table of functions that a formula may call, and those that work on plain numbers.

use super::arguments::{fixed, matched, required};
use super::binder::Binder;
use super::learn;
use super::operators::{combined, mapped};
use super::value::{Constant, Eval, Value};
use crate::base::error::suggestion;
use crate::base::number;
use crate::formula::{Argument, Expr};
use crate::input::{Labels, iso_date};
use anyhow::Result;
use std::sync::Arc;

const OTHERS: &str = "I offset log round pmin pmax ifelse is.na c seq mean median sd var min max quantile as.numeric \
    as.integer as.Date factor as.factor ordered as.ordered relevel cut interaction Diag Symm scale poly ns bs cbind strata";

type Elementary = fn(f64) -> f64;

const ELEMENTARY: [(&str, Elementary); 14] = [
    ("log2", f64::log2),
    ("log10", f64::log10),
    ("log1p", f64::ln_1p),
    ("exp", f64::exp),
    ("expm1", f64::exp_m1),
    ("sqrt", f64::sqrt),
    ("abs", f64::abs),
    ("sin", f64::sin),
    ("cos", f64::cos),
    ("tan", f64::tan),
    ("floor", f64::floor),
    ("ceiling", f64::ceil),
    ("trunc", f64::trunc),
    ("sign", |x| if x == 0.0 { 0.0 } else { x.signum() }),
];

/// The functions whose bare arguments are factors, so that a code's spelling matters.
pub const FACTOR_MAKERS: [&str; 9] =
    ["factor", "as.factor", "ordered", "as.ordered", "relevel", "interaction", "Diag", "Symm", "strata"];

pub fn check_known(call: &Expr) -> Result<()> {
    let Some(function) = call.function() else { return Ok(()) };
    let known: Vec<&str> = OTHERS.split_whitespace().chain(ELEMENTARY.map(|(name, _)| name)).collect();
    if known.contains(&function) {
        return Ok(());
    }
    let remedy = match function {
        "C" => "did you mean `factor`?".to_string(),
        "ln" => "did you mean `log`?".to_string(),
        "s" | "te" | "rcs" => "for a smooth curve, use a spline such as ns(x, 4)".to_string(),
        _ => suggestion(function, &known, "functions"),
    };
    let name =
        crate::formula::Span { end: call.span.start + call.span.text().find('(').unwrap_or(0), ..call.span.clone() };
    Err(name.error(format!("there is no function `{function}`"), remedy))
}

impl Binder<'_> {
    pub fn call(&mut self, call: &Expr, arguments: &[Argument]) -> Result<Value> {
        check_known(call)?;
        let function = call.function().unwrap_or_default();
        let only = || fixed(call, arguments, ["x"]).map(|(x, _)| x);
        if let Some((_, elementary)) = ELEMENTARY.into_iter().find(|(name, _)| *name == function) {
            return self.apply(only()?, elementary);
        }
        match function {
            "I" => self.bind(only()?),
            "offset" => self.numbers(only()?).map(Value::Numbers),
            "log" => match fixed(call, arguments, ["x", "base"])? {
                (x, [_, None]) => self.apply(x, f64::ln),
                (x, [_, Some(base)]) => match self.constant_number(base)? {
                    2.0 => self.apply(x, f64::log2),
                    10.0 => self.apply(x, f64::log10),
                    base => self.apply(x, move |x| x.ln() / base.ln()),
                },
            },
            "round" => {
                let (x, [_, digits]) = fixed(call, arguments, ["x", "digits"])?;
                let digits = digits.map_or(Ok(0.0), |digits| self.constant_number(digits))?.clamp(-300.0, 300.0);
                self.apply(x, move |x| number::round(x, digits as i32))
            }
            "pmin" | "pmax" => self.extremes(call, arguments, function == "pmax"),
            "ifelse" => self.choice(call, arguments),
            "is.na" => self.plain(only()?)?.missingness().map(Value::Logical).ok_or_else(|| self.not_numeric(call)),
            "c" => {
                let lists = arguments.iter().map(|argument| self.constants(&argument.value));
                Ok(Value::Constants(lists.collect::<Result<Vec<_>>>()?.concat()))
            }
            "seq" => {
                let (from, [_, to, by]) = fixed(call, arguments, ["from", "to", "by"])?;
                self.sequence(call, from, required(call, to, "to")?, by)
            }
            "mean" | "median" | "sd" | "var" | "min" | "max" | "quantile" => self.statistic(call, arguments),
            "as.numeric" | "as.integer" => {
                let x = only()?;
                let numbers = match self.bind(x)? {
                    Value::Factor(factor) => factor.numbers(1.0),
                    Value::Text(_) => self.factor(x)?.numbers(1.0),
                    other => other.numbers().ok_or_else(|| self.not_numeric(x))?,
                };
                Ok(Value::Numbers(if function == "as.integer" { numbers.each(f64::trunc) } else { numbers }))
            }
            "as.Date" => match self.plain(only()?)? {
                Value::Constants(texts) => {
                    let days =
                        texts.iter().map(|text| iso_date(&text.label()?).map(Constant::Number)).collect::<Option<_>>();
                    days.map(Value::Constants)
                        .ok_or_else(|| call.span.error("this is not a date", "write it as \"2024-03-15\""))
                }
                other => mapped(&other, f64::floor).ok_or_else(|| self.not_numeric(call)),
            },
            "cbind" => self.side_by_side(call, arguments),
            "scale" => self.scale(call, arguments),
            "poly" => self.polynomial(call, arguments),
            "ns" | "bs" => self.spline(call, arguments),
            "cut" => self.cut(call, arguments),
            "relevel" => self.relevel(call, arguments),
            "interaction" | "Diag" | "Symm" => self.combination(call, arguments),
            "strata" => self.strata(call, arguments),
            _ => self.declared_factor(call, arguments),
        }
    }

    fn apply(&mut self, x: &Expr, function: impl Fn(f64) -> f64 + Copy + Send + Sync + 'static) -> Result<Value> {
        mapped(&self.plain(x)?, function).ok_or_else(|| self.not_numeric(x))
    }

    fn extremes(&mut self, call: &Expr, arguments: &[Argument], is_max: bool) -> Result<Value> {
        let ([skip], values) = matched(call, arguments, ["na.rm"], true)?;
        let pick: fn(f64, f64) -> f64 = match (is_max, self.flag(skip, false)?) {
            (true, true) => f64::max,
            (false, true) => f64::min,
            (true, false) => |a, b| if a.is_nan() || a > b { a } else { b },
            (false, false) => |a, b| if a.is_nan() || a < b { a } else { b },
        };
        let first = self.apply(values[0], |x| x)?;
        values[1..].iter().try_fold(first, |best, next| {
            combined(&best, &self.plain(next)?, pick).ok_or_else(|| self.not_numeric(next))
        })
    }

    fn choice(&mut self, call: &Expr, arguments: &[Argument]) -> Result<Value> {
        let (test, [_, yes, no]) = fixed(call, arguments, ["test", "yes", "no"])?;
        let test = self.numbers(test)?;
        let (yes, no) = (self.plain(required(call, yes, "yes")?)?, self.plain(required(call, no, "no")?)?);
        if let Some((a, b)) = yes.numbers().zip(no.numbers()) {
            let chosen = test.zip(a.zip(b)).map(|(test, (a, b))| {
                let pick = |(row, &test): (usize, &f64)| {
                    if test == 0.0 {
                        b[row]
                    } else if test.is_nan() {
                        test
                    } else {
                        a[row]
                    }
                };
                Arc::new(test.iter().enumerate().map(pick).collect())
            });
            return Ok(if yes.is_logical() && no.is_logical() {
                Value::Logical(chosen)
            } else {
                Value::Numbers(chosen)
            });
        }
        let (a, b) = yes
            .labels()
            .zip(no.labels())
            .ok_or_else(|| call.span.error("each branch must be one column or one value", "simplify it"))?;
        Ok(Value::Text(test.zip(a.zip(b)).map(|(test, (a, b))| {
            let after_a = 1 + a.entries().len() as u32;
            let pick = |(row, &test): (usize, &f64)| {
                if test == 0.0 {
                    after_a + b.codes[row]
                } else if test.is_nan() {
                    0
                } else {
                    1 + a.codes[row]
                }
            };
            let entries = [None].into_iter().chain(a.entries()).chain(b.entries());
            Arc::new(Labels::new(entries, Arc::new(test.iter().enumerate().map(pick).collect())))
        })))
    }

    /// A summary of a whole column, which leaves missing values out.
    fn statistic(&mut self, call: &Expr, arguments: &[Argument]) -> Result<Value> {
        let function = call.function().unwrap_or_default();
        let (x, shares) = if function == "quantile" {
            let (x, [_, shares, _]) = fixed(call, arguments, ["x", "probs", "na.rm"])?;
            (x, shares.map_or(Ok(vec![0.0, 0.25, 0.5, 0.75, 1.0]), |shares| self.constant_numbers(shares))?)
        } else {
            let ([_], values) = matched(call, arguments, ["na.rm"], true)?;
            if let Some(extra) = values.get(1) {
                return Err(extra.span.error(
                    format!("{function}() summarises one column"),
                    "to compare row by row, use pmin() or pmax()",
                ));
            }
            (values[0], vec![0.5])
        };
        if shares.iter().any(|share| !(0.0..=1.0).contains(share)) {
            return Err(call.span.error("probabilities lie between 0 and 1", "write them as in c(0.25, 0.75)"));
        }
        let x = self.numbers(x)?;
        let learned = self.learn_numbers(call, shares.len(), |table| match function {
            "mean" => Ok(vec![learn::mean(table, &x)?]),
            "sd" => Ok(vec![learn::spread(table, &x, learn::mean(table, &x)?)?]),
            "var" => Ok(vec![learn::spread(table, &x, learn::mean(table, &x)?)?.powi(2)]),
            "min" | "max" => Ok(vec![learn::range(table, &x)?[usize::from(function == "max")]]),
            _ => learn::quantiles(table, &|_, rows| learn::known(&x, rows), &shares),
        })?;
        Ok(Value::Constants(learned.into_iter().map(Constant::Number).collect()))
    }

    fn side_by_side(&mut self, call: &Expr, arguments: &[Argument]) -> Result<Value> {
        if arguments.is_empty() {
            return Err(call.span.error("cbind() needs columns", "write cbind(successes, failures)"));
        }
        let columns = arguments.iter().map(|argument| self.numbers(&argument.value)).collect::<Result<_>>()?;
        let name =
            |argument: &Argument| argument.name.as_deref().or(argument.value.name()).unwrap_or_default().to_string();
        let mut names: Vec<String> = arguments.iter().map(name).collect();
        if names.iter().all(String::is_empty) {
            names = (1..=names.len()).map(|number| number.to_string()).collect();
        }
        Ok(Value::Matrix(Eval::all(columns), names))
    }
}
