//! Other data, made into a frame as the fitted data were, with their response and their weights.

use anyhow::Result;

use super::bound::Bound;
use super::filter::RowFilter;
use super::levels::coded;
use super::lookup::Matching;
use super::prepare::Prepared;
use super::recipe::{Recipe, Variable};
use super::response;
use super::value::Factor;
use crate::base::warning::Remarks;
use crate::formula::parse_expression;
use crate::input::{Reader, Table, Want};

impl Prepared {
    /// The columns to read from other data.
    pub fn wants(&self, reader: &Reader) -> Result<Vec<(String, Want)>> {
        let response = self.observed.response.as_ref().map(|(variable, _)| variable);
        let variables = self.recipe.variables.iter().chain(response).chain(&self.observed.weights).cloned().collect();
        let mut wants = Recipe { variables, ..self.recipe.clone() }.wants(reader)?;
        let coded = response.filter(|_| !self.response.levels.is_empty()).into_iter().flat_map(Variable::inputs);
        wants.extend(coded.filter(|name| self.recipe.inputs.contains_key(name)).map(|name| (name, Want::Spelling)));
        Ok(wants)
    }

    /// All the complete rows of a table that has its `wants`. `--subset` was about the fitted rows alone.
    pub fn other_rows(&self, table: Table, remarks: &mut Remarks) -> Result<Prepared> {
        let recipe = &self.recipe;
        let encoder = recipe.encoder(&table, false)?;
        let mut columns = Vec::new();
        for (variable, bound) in recipe.variables.iter().zip(encoder.into_variables()) {
            let bound = match bound {
                // A new group has the code after the last.
                Bound::Factor(Factor { codes, levels, .. }) if variable.is_grouping() => {
                    Bound::Factor(Factor::new(codes, vec![String::new(); levels.len() + 1]))
                }
                bound => bound,
            };
            columns.push((variable.label.clone(), bound));
        }
        let (variable, rule) = self.observed.response.as_ref().expect("a model was fitted");
        let bound = match response::bind(
            &mut recipe.replay(variable, &table, false),
            &parse_expression(&variable.expression)?,
            rule,
        )? {
            Bound::Factor(factor) => Bound::Factor(coded(
                factor.labels(),
                self.response.levels.clone(),
                Matching::Spelling,
                Some(variable.label.clone()),
            )),
            numeric => numeric,
        };
        columns.push((variable.label.clone(), bound));
        let weigh = |it: &Variable| {
            anyhow::Ok((
                it.label.clone(),
                recipe.replay(it, &table, false).numbers(&parse_expression(&it.expression)?)?,
            ))
        };
        let weights = self.observed.weights.as_ref().map(weigh).transpose()?;
        let is_complete = vec![false; columns.len()];
        let filter = RowFilter {
            table: &table,
            columns,
            is_complete,
            variables: recipe.variables.len(),
            rule: Some(rule),
            weights,
            subset: None,
            is_new: true,
        };
        let (frame, counts) = filter.run()?;
        let gaps = filter.account(&frame, &counts, " of the new data", remarks)?;
        remarks.add(recipe.respellings(&table)?);
        Ok(Prepared {
            table: table.into(),
            recipe: recipe.clone(),
            frame,
            response: self.response.clone(),
            observed: self.observed.clone(),
            sides: self.sides.clone(),
            incomplete: counts.incomplete,
            gaps,
            outside_subset: 0,
            weightless: counts.weightless,
            in_constant_groups: 0,
            time: None,
            conditions: Vec::new(),
        })
    }
}
