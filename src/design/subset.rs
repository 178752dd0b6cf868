//! `--subset`: a condition, or the numbers of rows to take or to leave out.

use std::sync::Arc;

use anyhow::Result;

use super::binder::Binder;
use super::learn::known;
use super::value::{Eval, Value};
use crate::base::number;
use crate::formula::Expr;
use crate::input::{Numbers, Rows};

pub enum Subset {
    Condition(Eval<Numbers>),
    /// The rows count from 0, and are in order.
    Listed {
        rows: Vec<usize>,
        are_left_out: bool,
    },
}

impl Subset {
    pub fn new(binder: &mut Binder, expr: &Expr) -> Result<Self> {
        let value = binder.plain(expr)?;
        if matches!(value, Value::Constants(_)) && !value.is_logical() && !value.is_textual() {
            return Self::listed(&binder.constant_numbers(expr)?, binder.table.rows(), expr);
        }
        let condition = value.numbers().filter(|_| value.is_logical()).ok_or_else(|| {
            let cause = "--subset needs a condition that is true or false for each row, or the numbers of rows";
            expr.span.error(cause, "write a comparison, as in \"age > 40\", or numbers, as in 5:30 or -c(1, 6)")
        })?;
        Ok(Subset::Condition(condition))
    }

    fn listed(numbers: &[f64], all: usize, expr: &Expr) -> Result<Self> {
        let is_row = |number: f64| number.fract() == 0.0 && (1.0..=all as f64).contains(&number.abs());
        let are_left_out = numbers[0] < 0.0;
        if numbers.iter().any(|&number| number != 0.0 && (number < 0.0) != are_left_out) {
            return Err(expr
                .span
                .error("--subset both takes rows and leaves rows out", "to leave out a run, write -(1:5)"));
        }
        if let Some(stray) = numbers.iter().find(|number| !is_row(**number)) {
            let cause = format!("--subset: there is no row {}", number::level(stray.abs()));
            return Err(expr.span.error(cause, format!("the rows are numbered from 1 to {all}")));
        }
        let mut rows: Vec<usize> = numbers.iter().map(|number| number.abs() as usize - 1).collect();
        rows.sort_unstable();
        match rows.windows(2).find(|pair| pair[0] == pair[1] && !are_left_out) {
            Some(pair) => {
                let cause = format!("--subset takes row {} more than once", pair[0] + 1);
                Err(expr.span.error(cause, "list it once, and count it more often with --weights"))
            }
            None => Ok(Subset::Listed { rows, are_left_out }),
        }
    }

    /// 1 for each row that is taken, 0 for one that is not, and NaN where that is unknown.
    pub fn on(&self, chunk: &Rows, first_row: usize) -> Result<Numbers> {
        match self {
            Subset::Condition(condition) => known(condition, chunk),
            Subset::Listed { rows, are_left_out } => {
                let is_taken = |row: usize| f64::from(rows.binary_search(&row).is_ok() != *are_left_out);
                Ok(Arc::new((first_row..first_row + chunk.len).map(is_taken).collect()))
            }
        }
    }
}
