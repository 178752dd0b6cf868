//! Wald tests of functions of the coefficients, singly and jointly, by the delta method.

use anyhow::Result;

use super::analysis::{Analysis, Estimate};
use super::vcov::{projected, quadratic_form};
use crate::base::error::{refusal, suggestion};
use crate::base::simd;
use crate::base::text::is_name_letter;
use crate::design::Differentiable;
use crate::family::tails;
use crate::formula::{Expr, Function, Kind, Operator, Prefix, parse_equation};
use crate::linalg::Entries;
use crate::model::Model;

/// Statistics that differ by a smaller share are equal but for rounding.
const SAME_STATISTIC: f64 = 1e-6;

pub struct JointTest {
    pub statistic: f64,
    pub df: usize,
    pub p_value: f64,
}

/// A value and its gradient. A parameter may occur in the gradient more than once.
type Dual = (f64, Entries);

fn scaled(gradient: Entries, by: f64) -> Entries {
    gradient.into_iter().map(|(at, slope)| (at, slope * by)).collect()
}

/// Puts backticks around names as the summary prints them, such as `factor(race)2` or `age40-49`, unless the user has.
fn with_backticks(text: &str, names: &[(String, usize)]) -> String {
    if text.contains('`') {
        return text.to_string();
    }
    let (mut quoted, mut rest) = (String::new(), text);
    while let Some(letter) = rest.chars().next() {
        let starts = |name: &&String| rest.strip_prefix(*name).is_some_and(|after| !after.starts_with(is_name_letter));
        let longest = names.iter().map(|(name, _)| name).filter(starts).max_by_key(|name| name.len());
        match longest.filter(|name| {
            !quoted.ends_with(is_name_letter) && !name.chars().all(is_name_letter) && !name.contains('`')
        }) {
            Some(name) => {
                quoted += &format!("`{name}`");
                rest = &rest[name.len()..];
            }
            None => {
                quoted.push(letter);
                rest = &rest[letter.len_utf8()..];
            }
        }
    }
    quoted
}

/// Expressions in the coefficients of a model.
pub struct Hypotheses {
    expressions: Vec<Expr>,
    /// Each coefficient's name and parameter.
    names: Vec<(String, usize)>,
}

fn no_coefficient(spelled: &str, names: &[(String, usize)]) -> (String, String) {
    let labels: Vec<&String> = names.iter().map(|(name, _)| name).collect();
    (format!("the model has no coefficient `{spelled}`"), suggestion(spelled, &labels, "coefficients"))
}

fn parse(text: &str, names: &[(String, usize)]) -> Result<Expr> {
    // A name such as factor(race)5 is no expression, so a slip in it would pass for bad syntax.
    let is_slip = |word: &&str| {
        word.rfind(')')
            .is_some_and(|end| end + 1 < word.len() && names.iter().any(|(name, _)| name.starts_with(&word[..=end])))
            && names.iter().all(|(name, _)| !name.starts_with(word))
    };
    let expr = parse_equation(&with_backticks(text, names)).map_err(|error| {
        let slip = text.split([' ', '=', '+', '-', '*', '/', '^']).find(is_slip);
        slip.map(|word| no_coefficient(word, names)).map_or(error, |(cause, remedy)| refusal(cause, remedy))
    })?;
    if expr.depth > crate::base::limits::OPERATIONS_IN_A_VARIABLE {
        return Err(expr
            .span
            .error("this is over the limit on chained operations", "split it into several hypotheses"));
    }
    Ok(expr)
}

impl Hypotheses {
    /// Finds every slip of syntax or spelling before any time goes into a fit.
    pub fn parse(texts: &[String], model: &Model) -> Result<Self> {
        let names: Vec<(String, usize)> = model.coefficients().iter().map(|it| (it.label(), it.index)).collect();
        let expressions = texts.iter().map(|text| parse(text, &names)).collect::<Result<_>>()?;
        let hypotheses = Self { expressions, names };
        for expr in &hypotheses.expressions {
            hypotheses.differentiate(expr, &|_| Some(1.0))?;
        }
        Ok(hypotheses)
    }

    /// `estimate` gives a parameter's value, unless it is aliased.
    fn differentiate(&self, expr: &Expr, estimate: &dyn Fn(usize) -> Option<f64>) -> Result<Dual> {
        let names = &self.names;
        // A name such as (Intercept), a:b or log(x) is known even without backticks.
        let spelled = expr.name().map_or_else(|| expr.to_string(), String::from);
        let is_named = |name: &str| {
            name == spelled || name == expr.span.text() || (spelled == "Intercept" && name == "(Intercept)")
        };
        if let Some((name, index)) =
            names.iter().find(|(name, _)| !matches!(expr.kind, Kind::Number(_)) && is_named(name))
        {
            if names.iter().any(|other| other.0 == *name && other.1 != *index) {
                return Err(expr
                    .span
                    .error(format!("the model has several coefficients named `{name}`"), "rename one of the columns"));
            }
            let aliased = || {
                expr.span
                    .error(format!("`{name}` is aliased, and has no estimate"), "drop a redundant term from the model")
            };
            return Ok((estimate(*index).ok_or_else(aliased)?, vec![(*index, 1.0)]));
        }
        let unknown = || {
            let (cause, remedy) = no_coefficient(&spelled, names);
            expr.span.error(cause, remedy)
        };
        Ok(match &expr.kind {
            Kind::Number(value) => (*value, Vec::new()),
            Kind::Name(name) if name == "pi" => (std::f64::consts::PI, Vec::new()),
            Kind::Group(inner) | Kind::Unary(Prefix::Plus, inner) => self.differentiate(inner, estimate)?,
            Kind::Unary(Prefix::Minus, inner) => {
                self.differentiate(inner, estimate).map(|(value, gradient)| (-value, scaled(gradient, -1.0)))?
            }
            Kind::Binary(operator, left, right) => {
                let ((a, left), (b, right)) =
                    (self.differentiate(left, estimate)?, self.differentiate(right, estimate)?);
                let (value, by_a, by_b) = match *operator {
                    Operator::Plus => (a + b, 1.0, 1.0),
                    Operator::Minus => (a - b, 1.0, -1.0),
                    Operator::Times => (a * b, b, a),
                    Operator::Slash => (a / b, 1.0 / b, -a / (b * b)),
                    Operator::Power => (a.powf(b), b * a.powf(b - 1.0), a.powf(b) * a.ln()),
                    _ => return Err(unknown()),
                };
                (value, [scaled(left, by_a), scaled(right, by_b)].concat())
            }
            Kind::Call(_, arguments) if arguments.len() == 1 => {
                let Some(Function::Elementary(function)) = expr.function() else { return Err(unknown()) };
                let function = Differentiable::from(function);
                let (x, gradient) = self.differentiate(&arguments[0].value, estimate)?;
                ((function.value)(x), scaled(gradient, (function.derivative)(x)))
            }
            _ => return Err(unknown()),
        })
    }
}

impl Analysis<'_> {
    /// Tests that each expression is 0, and that all are.
    pub fn test(&self, hypotheses: &Hypotheses, level: f64) -> Result<(Vec<Estimate>, JointTest)> {
        let estimate = |at: usize| (!self.fit.aliased[at]).then_some(self.fit.coefficients[at]);
        let mut values = Vec::new();
        let mut gradients = Vec::new();
        for expr in &hypotheses.expressions {
            let (value, entries) = hypotheses.differentiate(expr, &estimate)?;
            let mut gradient = vec![0.0; self.model.parameters()];
            for (at, slope) in entries {
                gradient[at] += slope;
            }
            if !(value + simd::sum(&gradient)).is_finite() || gradient.iter().all(|slope| *slope == 0.0) {
                return Err(expr.span.error(
                    "this is undefined at the estimates, or depends on none of them",
                    "write it as in \"a = 2*b\"",
                ));
            }
            values.push(value);
            gradients.push(gradient.into_iter().enumerate().filter(|(_, slope)| *slope != 0.0).collect::<Entries>());
        }
        let covariance = projected(&self.fit.unscaled, &gradients);
        let (statistic, redundant) = quadratic_form(&values, &covariance);
        // Redundant hypotheses give the same statistic whichever of them is left out, unless they contradict each other.
        let reversed: Vec<f64> = values.iter().rev().copied().collect();
        if !redundant.is_empty()
            && (quadratic_form(&reversed, &covariance.reverse_rows_and_cols().to_owned()).0 - statistic).abs()
                > SAME_STATISTIC * (self.dispersion + statistic)
        {
            return Err(refusal("the hypotheses contradict each other", "leave one out"));
        }
        let (kept_values, kept): (Vec<f64>, Vec<Entries>) = (0..values.len())
            .filter(|at| !redundant.contains(at))
            .map(|at| (values[at], gradients[at].clone()))
            .unzip();
        let statistic = self.covariance.wald(&kept_values, &kept);
        let df = kept.len();
        let critical = tails::critical_value(level, self.df);
        let estimates = values.iter().zip(&gradients).map(|(&value, gradient)| {
            Estimate::new(value, self.covariance.variance_of(gradient, &mut Vec::new()), self.df, critical)
        });
        Ok((estimates.collect(), JointTest { statistic, df, p_value: tails::chi_squared_upper(statistic, df as f64) }))
    }
}
