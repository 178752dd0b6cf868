//! Passes other rows through a recipe.

use std::sync::Arc;

use anyhow::{Result, ensure};

use super::binder::Binder;
use super::bound::{Bound, Computed, assemble};
use super::levels::{coded, equal_as_number};
use super::lookup::{Lookup, Matching};
use super::recipe::{Recipe, Shape, Variable};
use super::value::{Eval, Factor, Unseen};
use crate::base::error::{refusal, suggestion};
use crate::base::text::quoted;
use crate::formula::{Expr, parse_expression};
use crate::input::{Numbers, Rows, Table, Type};
use crate::linalg::Columns;

impl Recipe {
    /// Replays the recipe on a table that has its `wants`.
    /// If `is_lenient`, a row that the model cannot take counts as incomplete, and is no error.
    pub fn encoder(&self, table: &Table, is_lenient: bool) -> Result<Encoder> {
        for (column, input) in self.inputs.iter().filter_map(|(name, input)| Some((table.position(name)?, input))) {
            // A stray label among codes is better reported as a level that was never seen.
            if input.kind != Type::Text && !input.factor && !input.spelled {
                table.require_type(column, input.kind)?;
            }
        }
        let replay = |variable: &Variable| -> Result<Bound> {
            let expr = parse_expression(&variable.expression)?;
            let mut binder = self.replay(variable, table, is_lenient || variable.is_grouping());
            let bound = match &variable.shape {
                Shape::Grouping { levels } => Bound::Factor(new_or_known_group(&mut binder, &expr, levels)?),
                Shape::Numeric { .. } if variable.is_of_flag => Bound::single(binder.numbers(&expr)?),
                _ => Bound::new(&mut binder, &expr, false)?,
            };
            Ok(match (bound, &variable.shape) {
                (Bound::Factor(factor), Shape::Factor { levels, .. }) if *factor.levels != *levels => {
                    Bound::Factor(coded(
                        factor.labels(),
                        levels.clone(),
                        Matching::Spelling,
                        (!is_lenient).then(|| variable.label.clone()),
                    ))
                }
                (bound, shape) => {
                    let fits = match (&bound, shape) {
                        (Bound::Numeric(_, names), Shape::Numeric { columns }) => names.len() == columns.len(),
                        (bound, _) => matches!(bound, Bound::Factor(_)) && variable.levels().is_some(),
                    };
                    ensure!(fits, super::binder::damaged(&variable.label));
                    bound
                }
            })
        };
        let labels = self.variables.iter().map(|variable| variable.label.clone()).collect();
        Ok(Encoder { variables: self.variables.iter().map(replay).collect::<Result<_>>()?, labels, is_lenient })
    }
}

/// A group that is new, missing or not given at all gets the code after the last.
fn new_or_known_group(binder: &mut Binder, expr: &Expr, levels: &[String]) -> Result<Factor> {
    let new = levels.len() as u32;
    if expr.names().any(|name| binder.inputs.contains_key(name) && binder.table.position(name).is_none()) {
        return Ok(Factor::new(Eval::new(move |rows| Ok(Arc::new(vec![new; rows.len]))), levels.to_vec()));
    }
    let factor = binder.grouping(expr)?;
    let lookup = Lookup::new(levels, Matching::Spelling);
    let codes = factor.levels.iter().map(|level| lookup.find(level).unwrap_or(new)).collect();
    let factor = factor.recoded(codes, levels.to_vec());
    Ok(Factor {
        codes: factor.codes.map(move |codes| Arc::new(codes.iter().map(|&code| code.min(new)).collect())),
        ..factor
    })
}

/// A recipe bound to a table.
pub struct Encoder {
    variables: Vec<Bound>,
    labels: Vec<String>,
    is_lenient: bool,
}

impl Unseen {
    pub(super) fn explained(self, place: &dyn Fn(usize) -> String) -> anyhow::Error {
        let Unseen { row, variable, level, known } = self;
        let cause = format!(
            "`{variable}` has the level {} ({}), which the model was not fitted to",
            quoted(&level),
            place(row)
        );
        let hint = match equal_as_number(&level, &known) {
            Some(twin) => format!(
                "{} is another code, though equal as a number; to take them as one, fit factor(as.numeric(x))",
                quoted(twin)
            ),
            None => suggestion(&level, &known, "levels"),
        };
        refusal(cause, format!("--also-na {} gives such rows no prediction; {hint}", quoted(&level)))
    }
}

impl Encoder {
    pub(super) fn into_variables(self) -> Vec<Bound> {
        self.variables
    }
    /// The encoder that computes only some variables, and gives the others zeros.
    pub fn only(&self, labels: &[String]) -> Self {
        let variable = |(bound, label): (&Bound, &String)| match bound {
            _ if labels.contains(label) => bound.clone(),
            Bound::Numeric(_, names) => {
                let width = names.len();
                Bound::Numeric(
                    Eval::new(move |rows| Ok(std::iter::repeat_n(Arc::new(vec![0.0; rows.len]), width).collect())),
                    names.clone(),
                )
            }
            Bound::Factor(_) => {
                Bound::Factor(Factor::new(Eval::new(|rows| Ok(Arc::new(vec![0; rows.len]))), Vec::new()))
            }
        };
        Self {
            variables: self.variables.iter().zip(&self.labels).map(variable).collect(),
            labels: self.labels.clone(),
            is_lenient: self.is_lenient,
        }
    }
    /// The stored numbers of all rows, gaps included.
    pub fn numbers(&self, rows: &Rows) -> Vec<Numbers> {
        let numeric = self
            .variables
            .iter()
            .filter_map(|bound| if let Bound::Numeric(columns, _) = bound { Some(columns) } else { None });
        numeric.flat_map(|columns| columns.on(rows).unwrap_or_default()).collect()
    }

    /// The stored columns for the complete rows, and which rows those are. `place` says where a row came from.
    pub fn encode(&self, rows: &Rows, place: impl Fn(usize) -> String) -> Result<(Columns, Vec<u32>)> {
        let unseen = |unseen: Unseen| unseen.explained(&place);
        let computed: Vec<Computed> =
            self.variables.iter().map(|bound| bound.on(rows).map_err(unseen)).collect::<Result<_>>()?;
        let mut is_complete = vec![true; rows.len];
        for (variable, label) in computed.iter().zip(&self.labels) {
            for (row, value) in variable.gaps() {
                if value.is_infinite() && !self.is_lenient {
                    return Err(super::filter::infinite(label, value, &place(row), true));
                }
                is_complete[row] = false;
            }
        }
        let complete: Vec<u32> = (0..rows.len as u32).filter(|&row| is_complete[row as usize]).collect();
        Ok((assemble(&computed, (complete.len() < rows.len).then_some(&complete), rows.len), complete))
    }
}
