//! The left-hand side: the forms that it may take, and its conversion to numbers.

use std::sync::Arc;

use anyhow::Result;

use super::binder::Binder;
use super::bound::{Bound, Computed, picked};
use crate::formula::{Expr, Function};
use crate::input::Numbers;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    Number,
    /// A share of successes: a number, a factor, or two columns of counts.
    Share,
    /// A factor, or a column of counts for each category.
    Category,
}

/// What the caller's model accepts.
#[derive(Clone)]
pub struct ResponseRule {
    pub form: Form,
    pub allows: fn(f64) -> bool,
    /// Completes "`y` is -1, but ...".
    pub requirement: String,
    pub remedy: &'static str,
}

#[derive(Clone, Debug, Default)]
pub struct Response {
    pub label: String,
    /// The categories in order, if it has any.
    pub levels: Vec<String>,
    pub is_alphabetical: bool,
}

pub(super) fn bind(binder: &mut Binder, expr: &Expr, rule: &ResponseRule) -> Result<Bound> {
    let is_matrix = matches!(expr.unwrapped().function(), Some(Function::Columns));
    let value = binder.bind(expr)?;
    let bound = match value.numbers() {
        _ if rule.form == Form::Category => Bound::new(binder, expr, !is_matrix)?,
        Some(numbers) => Bound::single(numbers),
        None if rule.form == Form::Number && !is_matrix => Bound::single(binder.numbers(expr).map_err(|_| {
            let remedy = "choose a family for categories: binomial, multinomial or ordinal";
            expr.span.error(format!("the response `{expr}` is not numeric"), remedy)
        })?),
        None => Bound::new(binder, expr, false)?,
    };
    match (&bound, rule.form) {
        (Bound::Numeric(_, names), Form::Number) if names.len() > 1 => Err(expr.span.error(
            "this family takes one column as its response",
            "for cbind(successes, failures), use --family binomial",
        )),
        (Bound::Numeric(_, names), Form::Share) if names.len() > 2 => Err(expr
            .span
            .error("a binomial response has at most two columns", "for more categories, use --family multinomial")),
        _ => Ok(bound),
    }
}

pub(super) struct Converted {
    pub columns: Vec<Numbers>,
    pub weights: Option<Numbers>,
    pub trials: Option<Numbers>,
}

/// The response at `rows`. Two columns of counts become shares, with the trials folded into the weights.
pub(super) fn convert(response: &Computed, form: Form, weights: Option<Numbers>, rows: Option<&[u32]>) -> Converted {
    let columns: Vec<Numbers> = match response {
        Computed::Numbers(columns) => columns.iter().map(|column| picked(column, rows)).collect(),
        Computed::Codes(codes) => {
            let most = if form == Form::Share { 1 } else { u32::MAX };
            vec![Arc::new(picked(codes, rows).iter().map(|&code| f64::from(code.min(most))).collect())]
        }
    };
    let pairwise = |a: &Numbers, b: &Numbers, join: fn(f64, f64) -> f64| {
        Arc::new(a.iter().zip(&**b).map(|(&a, &b)| join(a, b)).collect())
    };
    match (form, columns.as_slice()) {
        (Form::Share, [successes, failures]) => {
            let trials: Numbers = pairwise(successes, failures, |a, b| a + b);
            let weights = weights.map_or(trials.clone(), |weights| pairwise(&weights, &trials, |a, b| a * b));
            Converted {
                columns: vec![pairwise(successes, &trials, |a, b| a / b)],
                weights: Some(weights),
                trials: Some(trials),
            }
        }
        _ => Converted { columns, weights, trials: None },
    }
}
