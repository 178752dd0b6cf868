//! A variable that is bound to a table, and its values at some rows.

use std::sync::Arc;

use anyhow::Result;

use super::binder::Binder;
use super::value::{Eval, Factor, MISSING_CODE, Unseen, Value};
use crate::formula::Expr;
use crate::input::{Numbers, Rows, Type};
use crate::linalg::{Codes, Columns};

/// A variable bound to a table.
#[derive(Clone)]
pub(super) enum Bound {
    Numeric(Eval<Vec<Numbers>>, Vec<String>),
    Factor(Factor),
}

pub(super) enum Computed {
    Numbers(Vec<Numbers>),
    Codes(Codes),
}

impl Bound {
    pub fn new(binder: &mut Binder, expr: &Expr, as_factor: bool) -> Result<Self> {
        let is_text = binder.column(expr).is_some_and(|(_, input)| input.kind == Type::Text);
        if as_factor || is_text {
            return binder.factor(expr).map(Bound::Factor);
        }
        let learned = binder.learned.clone();
        let value = binder.bind(expr)?;
        Ok(match value {
            Value::Numbers(numbers) => Bound::single(numbers),
            Value::Matrix(columns, names) if names.len() == 1 => Bound::Numeric(columns, vec![String::new()]),
            Value::Matrix(columns, names) => Bound::Numeric(columns, names),
            Value::Factor(factor) => Bound::Factor(factor),
            Value::Logical(_) => Bound::Factor(Binder::truth_factor(&value).expect("it is logical")),
            Value::Text(_) => {
                binder.learned = learned;
                Bound::Factor(binder.factor(expr)?)
            }
            Value::Constants(_) => Bound::single(value.numbers().ok_or_else(|| binder.not_numeric(expr))?),
        })
    }

    pub fn single(numbers: Eval<Numbers>) -> Self {
        Bound::Numeric(numbers.map(|numbers| vec![numbers]), vec![String::new()])
    }

    pub fn on(&self, rows: &Rows) -> Result<Computed, Unseen> {
        match self {
            Bound::Numeric(columns, _) => columns.on(rows).map(Computed::Numbers),
            Bound::Factor(factor) => factor.codes.on(rows).map(Computed::Codes),
        }
    }
}

impl Computed {
    /// The rows where it is missing or infinite, with that value.
    pub fn gaps(&self) -> Vec<(usize, f64)> {
        match self {
            Computed::Codes(codes) if codes.iter().fold(0, |most, &code| code.max(most)) < MISSING_CODE => Vec::new(),
            Computed::Codes(codes) => {
                (0..codes.len()).filter(|&row| codes[row] == MISSING_CODE).map(|row| (row, f64::NAN)).collect()
            }
            Computed::Numbers(columns) if columns.iter().all(|it| crate::base::simd::sum(it).is_finite()) => Vec::new(),
            Computed::Numbers(columns) => {
                let gap = |row: usize| columns.iter().map(|column| column[row]).find(|value| !value.is_finite());
                (0..columns[0].len()).filter_map(|row| Some((row, gap(row)?))).collect()
            }
        }
    }
}

/// `column` at `rows`, or all of it without a copy.
pub(super) fn picked<T: Copy>(column: &Arc<Vec<T>>, rows: Option<&[u32]>) -> Arc<Vec<T>> {
    rows.map_or_else(|| column.clone(), |rows| Arc::new(rows.iter().map(|&row| column[row as usize]).collect()))
}

pub(super) fn assemble(computed: &[Computed], rows: Option<&[u32]>, all: usize) -> Columns {
    let mut columns = Columns { rows: rows.map_or(all, <[u32]>::len), ..Columns::default() };
    for variable in computed {
        match variable {
            Computed::Numbers(numbers) => columns.numbers.extend(numbers.iter().map(|column| picked(column, rows))),
            Computed::Codes(codes) => columns.codes.push(picked(codes, rows)),
        }
    }
    columns
}
