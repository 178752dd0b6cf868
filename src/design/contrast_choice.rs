//! The contrasts that `C()` or a flag asks for, which become a `Contrast` once the levels in use are known.

use anyhow::Result;

use super::contrast::Contrast;
use super::lookup::{Lookup, Matching};
use crate::base::error::refusal;
use crate::base::limits;
use crate::base::text::{count, list, quoted};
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
