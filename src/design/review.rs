//! Warnings about the rows that are used: sentinels, and doubtful levels.

use anyhow::Result;
use indexmap::IndexMap;

use super::givens::Input;
use super::plan::Plan;
use super::recipe::Recipe;
use crate::base::text::{self, list, quoted};
use crate::base::warning::{Code, Remarks};
use crate::formula::{Expr, Kind, Terms};
use crate::input::{Table, sentinel};

impl Plan {
    /// A code that the formula or `--subset` already deals with needs no warning, nor one in a factor.
    pub(super) fn check_sentinels(
        &self,
        inputs: &IndexMap<String, Input>,
        table: &Table,
        remarks: &mut Remarks,
    ) -> Result<()> {
        for (name, _) in inputs.iter().filter(|(_, input)| !input.factor && !input.spelled) {
            let Some((code, message)) = table.position(name).map(|at| sentinel(table, at)).transpose()?.flatten()
            else {
                continue;
            };
            let is_named = self
                .expressions()
                .flat_map(Expr::walk)
                .any(|expr| matches!(expr.kind, Kind::Number(number) if number == code.abs()));
            if !is_named && !self.subset.iter().flat_map(Expr::names).any(|other| other == name) {
                remarks.warn(Code::SuspectData, message);
            }
        }
        Ok(())
    }
}

/// Warns of levels that look like slips. `rows` is given for a factor that gets coefficients.
pub(super) fn review_levels(label: &str, levels: &[String], rows: Option<usize>, remarks: &mut Remarks) {
    let mut folded = foldhash::HashMap::default();
    let key = |level: &String| {
        let level = Some(level.trim_end_matches('.')).filter(|rest| !rest.is_empty()).unwrap_or(level);
        if level.is_ascii() {
            level.to_ascii_lowercase().replace(|letter: char| !letter.is_ascii_graphic(), "")
        } else {
            text::fold(level)
        }
    };
    let twins: Vec<String> = levels
        .iter()
        .filter_map(|level| Some(format!("{} and {}", quoted(folded.insert(key(level), level)?), quoted(level))))
        .collect();
    if !twins.is_empty() {
        let twins = list(&twins, 5);
        remarks.warn(
            Code::SuspectData,
            format!(
                "levels of `{label}` differ only in case, spacing or a full stop: {twins}; make them alike if they mean the same"
            ),
        );
    }
    if let Some(rows) = rows.filter(|&rows| levels.len() >= 10 && levels.len() as f64 > 0.8 * rows as f64) {
        let message =
            format!("`{label}` has {} levels for {rows} rows; if it is an identifier, leave it out", levels.len());
        remarks.warn(Code::SuspectData, message);
    }
}

/// Warns of an absorbed column that looks like a measurement.
pub(super) fn review_absorbed(sides: &[Vec<Terms>], recipe: &Recipe, remarks: &mut Remarks) {
    for label in sides.iter().flatten().flat_map(|part| &part.absorbed).flat_map(|term| &term.0) {
        let Ok((variable, _)) = recipe.find(label, true) else { continue };
        let is_bare_number = |name: &String| {
            *label == Expr::column(name).to_string()
                && recipe
                    .inputs
                    .get(name)
                    .is_some_and(|input| input.kind == crate::input::Type::Number && !input.factor)
        };
        if variable.inputs().iter().any(is_bare_number)
            && let Some(level) = variable.levels().unwrap_or_default().iter().find(|level| level.contains('.'))
        {
            let message = format!(
                "`{label}` is absorbed, so each of its values, such as {level}, is a level; for a slope put it before the `|`, or write factor({label}) if levels are meant"
            );
            remarks.warn(Code::SuspectData, message);
        }
    }
}
