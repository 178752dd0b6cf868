//! `C()`, which gives a factor its contrasts within a formula.

use anyhow::Result;

use super::arguments::{fixed, required};
use super::binder::Binder;
use super::contrast::Contrast;
use super::contrast_choice::ContrastChoice;
use super::value::{Factor, Value};
use crate::base::text::count;
use crate::formula::{Argument, Expr, Function, Kind};
use crate::input::NumberMatrix;

impl Binder<'_> {
    /// `C(factor, contrasts)`.
    pub fn with_contrasts(&mut self, call: &Expr, arguments: &[Argument]) -> Result<Value> {
        let (object, [_, written, columns, base]) = fixed(call, arguments, ["object", "contr", "how.many", "base"])?;
        let factor = self.factor(object)?;
        let columns = columns.map(|columns| self.count(columns, 1)).transpose()?;
        let mut base = base.map(|base| self.count(base, 1)).transpose()?;
        let name = written.and_then(|written| match &written.kind {
            Kind::Name(name) | Kind::Text(name) => Some(name.as_str()),
            _ => written.function_name().filter(|name| name.starts_with("contr.")),
        });
        let kind = match (written, name) {
            (None, _) => {
                if factor.is_ordered {
                    Contrast::Poly
                } else {
                    Contrast::Treatment
                }
            }
            (Some(written), Some(name)) => Contrast::named(name).ok_or_else(|| {
                written.span.error(
                    format!("there are no contrasts `{name}`"),
                    "use treatment, SAS, sum, helmert, poly or a matrix",
                )
            })?,
            (Some(written), None) if base.is_none() => {
                let choice = ContrastChoice::Matrix { matrix: self.constant_matrix(written)?, columns };
                return Ok(Value::Factor(Factor { contrast: Some(choice), ..factor }));
            }
            (Some(_), None) => Contrast::Sum,
        };
        let mut levels = None;
        if let Some(written @ Expr { kind: Kind::Call(_, arguments), .. }) = written.filter(|_| name.is_some()) {
            let (stated, [_, own_base]) = fixed(written, arguments, ["n", "base"])?;
            levels = Some(self.count(stated, 2)?);
            base = own_base.map(|base| self.count(base, 1)).transpose()?.or(base);
        }
        if base.is_some() && kind != Contrast::Treatment {
            return Err(call.span.error("only treatment contrasts have a base", "leave it out"));
        }
        let level = |base: usize| {
            let cause = format!("the base is {base}, but there are {}", count(factor.levels.len(), "level"));
            factor.levels.get(base - 1).cloned().ok_or_else(|| call.span.error(cause, "give the position of one"))
        };
        let base = base.map(level).transpose()?;
        let is_function = written.is_some_and(|it| !matches!(it.kind, Kind::Text(_)))
            && name.is_some_and(|name| name.starts_with("contr."));
        let choice = if is_function || base.is_some() || columns.is_some() {
            ContrastChoice::Numbered { kind, levels, base, columns }
        } else {
            ContrastChoice::Named(kind)
        };
        Ok(Value::Factor(Factor { contrast: Some(choice), ..factor }))
    }

    /// `c(…)`, `cbind(c(…), …)` or `matrix(c(…), …)`.
    fn constant_matrix(&mut self, written: &Expr) -> Result<NumberMatrix> {
        let ragged =
            || written.span.error("these numbers do not fill a matrix", "give a number for each level in each column");
        let mut column_names = Vec::new();
        let columns: Vec<Vec<f64>> = match (written.function(), &written.kind) {
            (Some(Function::Columns), Kind::Call(_, arguments)) => {
                if arguments.iter().any(|argument| argument.name.is_some()) {
                    column_names = arguments.iter().map(|argument| argument.name.clone().unwrap_or_default()).collect();
                }
                arguments.iter().map(|argument| self.constant_numbers(&argument.value)).collect::<Result<_>>()?
            }
            (Some(Function::Matrix), Kind::Call(_, arguments)) => {
                let (data, [_, rows, columns, by_row]) = fixed(written, arguments, ["data", "nrow", "ncol", "byrow"])?;
                let data = self.constant_numbers(data)?;
                let width = columns.map(|columns| self.count(columns, 1)).transpose()?;
                let height = match width.filter(|_| rows.is_none()) {
                    Some(width) => data.len().div_ceil(width).max(1),
                    None => self.count(required(written, rows, "nrow")?, 1)?,
                };
                let width = Some(width.unwrap_or(data.len() / height))
                    .filter(|width| width * height == data.len())
                    .ok_or_else(ragged)?;
                let [down, across] = if self.flag(by_row, false)? { [width, 1] } else { [1, height] };
                (0..width).map(|j| (0..height).map(|i| data[i * down + j * across]).collect()).collect()
            }
            _ => vec![self.constant_numbers(written)?],
        };
        let height = columns.first().ok_or_else(ragged)?.len();
        if columns.iter().any(|column| column.len() != height || column.iter().any(|value| !value.is_finite())) {
            return Err(ragged());
        }
        let rows = (0..height).map(|row| columns.iter().map(|column| column[row]).collect()).collect();
        Ok(NumberMatrix { rows, column_names, row_names: Vec::new() })
    }
}
