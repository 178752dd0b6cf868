//! The contrasts that `C()` or a flag asks for, which become a `Contrast` once the levels in use are known.

use anyhow::Result;

use super::arguments::{fixed, required};
use super::binder::Binder;
use super::contrast::Contrast;
use super::levels::{Lookup, Matching};
use super::value::{Factor, Value};
use crate::base::error::refusal;
use crate::base::limits;
use crate::base::text::{count, list, quoted};
use crate::formula::{Argument, Expr, Function, Kind};
use crate::input::NumberMatrix;
use crate::linalg::{Entries, free_directions};

#[derive(Clone, Debug)]
pub enum ContrastChoice {
    Named(Contrast),
    /// What one of R's functions makes of a number of levels. It numbers the levels that it would otherwise name.
    Numbered {
        kind: Contrast,
        levels: Option<usize>,
        base: Option<String>,
        columns: Option<usize>,
    },
    /// Without a number of `columns`, too few are made up by columns that are orthogonal to them.
    Matrix {
        matrix: NumberMatrix,
        columns: Option<usize>,
    },
}

fn numbers_to(last: usize) -> Vec<String> {
    (1..=last).map(|number| number.to_string()).collect()
}

impl ContrastChoice {
    /// The contrast of the factor `label`.
    pub fn for_levels(&self, label: &str, levels: &[String]) -> Result<Contrast> {
        let unfit = |what: String| {
            let cause = format!(
                "the contrasts of `{label}` {what}, but it has {} in the rows used",
                count(levels.len(), "level")
            );
            refusal(cause, format!("give a row for each of {}, and fewer columns than rows", list(levels, 12)))
        };
        let (mut rows, mut names, columns) = match self {
            ContrastChoice::Named(contrast) => return Ok(contrast.clone()),
            _ if levels.len() < 2 => return Ok(Contrast::Treatment),
            ContrastChoice::Numbered { levels: Some(stated), .. } if *stated != levels.len() => {
                return Err(unfit(format!("are for {stated}")));
            }
            ContrastChoice::Numbered { base: Some(base), .. } if !levels.contains(base) => {
                let cause = format!("the base of `{label}` is the level {}, which has no rows in use", quoted(base));
                return Err(refusal(cause, "choose another"));
            }
            ContrastChoice::Numbered { kind, columns: None, .. } if kind.baseline(2).is_none() => {
                return Ok(kind.clone());
            }
            ContrastChoice::Numbered { kind, base, columns, .. } => {
                limits::reserve(4.0 * (levels.len() as f64).powi(1 + i32::from(kind.is_dense())), "the contrasts")?;
                let mut numbers = numbers_to(levels.len());
                let base = 1 + levels.iter().position(|level| Some(level) == base.as_ref()).unwrap_or(0);
                numbers[..base].rotate_right(1);
                let (mut coding, names) = kind.coding(&numbers);
                coding.rows[..base].rotate_left(1);
                (coding.rows, names, *columns)
            }
            ContrastChoice::Matrix { matrix, .. } if matrix.rows.len() != levels.len() => {
                return Err(unfit(format!("have {}", count(matrix.rows.len(), "row"))));
            }
            ContrastChoice::Matrix { matrix, columns } => {
                let (rows, names) = completed(&in_order(matrix, label, levels)?, label)?;
                (rows, names, *columns)
            }
        };
        if let Some(columns) = columns {
            if columns >= levels.len() {
                return Err(unfit(format!("have {columns} columns")));
            }
            names.truncate(columns);
            for row in &mut rows {
                row.retain(|(column, _)| *column < columns);
            }
        }
        Ok(Contrast::Given { rows, names })
    }
}

/// Rows that have names are matched to the levels by them, unless those are just the rows' numbers.
fn in_order(matrix: &NumberMatrix, label: &str, levels: &[String]) -> Result<NumberMatrix> {
    let lookup = Lookup::new(&matrix.row_names, Matching::Value);
    let row_of =
        |level: &String| lookup.find(level).map(|row| matrix.rows[row as usize].clone()).ok_or_else(|| quoted(level));
    match levels.iter().map(row_of).collect() {
        Ok(rows) => Ok(NumberMatrix { rows, ..matrix.clone() }),
        Err(_) if matrix.row_names.is_empty() || matrix.row_names == numbers_to(levels.len()) => Ok(matrix.clone()),
        Err(level) => Err(refusal(
            format!("the contrasts of `{label}` have no row named {level}"),
            "name each row by its level, or none",
        )),
    }
}

/// A column for each level but one, with their names.
fn completed(matrix: &NumberMatrix, label: &str) -> Result<(Vec<Entries>, Vec<String>)> {
    let levels = matrix.rows.len();
    limits::reserve(4.0 * (levels as f64).powi(2), "the contrasts")?;
    let given = (0..matrix.rows[0].len()).map(|column| matrix.rows.iter().map(|row| row[column]).collect());
    let more = free_directions([vec![1.0; levels]].into_iter().chain(given).collect()).ok_or_else(|| {
        let cause = format!(
            "a column of the contrasts of `{label}` is constant, or a combination of the others and a constant"
        );
        refusal(cause, "give fewer columns than levels, and no column for the intercept")
    })?;
    let entries = |(own, more): (&Vec<f64>, Vec<f64>)| {
        own.iter().copied().chain(more).enumerate().filter(|(_, value)| *value != 0.0).collect()
    };
    let mut names = if matrix.column_names.is_empty() { numbers_to(levels - 1) } else { matrix.column_names.clone() };
    names.resize(levels - 1, String::new());
    Ok((matrix.rows.iter().zip(more).map(entries).collect(), names))
}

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
