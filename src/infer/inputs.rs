//! The columns of the data that a model's terms read, described over the rows that were used.

use super::analysis::Analysis;
use crate::base::rows::Place;
use crate::base::sum::{ByKey, Sum};
use crate::design::{Block, Variable, WeightedSum, quantiles};
use crate::input::{Rows, Type};
use anyhow::Result;
use indexmap::IndexMap;

pub struct Regressor {
    pub name: String,
    pub column: usize,
    pub kind: Type,
    pub values: Support,
    /// The variables of the terms that read it. One that only an offset reads has none.
    pub readers: Vec<Variable>,
    pub is_in_offset: bool,
}

pub enum Support {
    Continuous {
        mean: f64,
        spread: f64,
    },
    /// In the model's order, with the weight of each.
    Levels(Vec<(String, f64)>),
}

impl Analysis<'_> {
    /// The table's own cells at the rows that were used, with their block.
    fn used(&self, place: Place, rows: &Rows) -> Result<(Rows, std::sync::Arc<Block>)> {
        let block = self.study.frame().at(place)?;
        Ok((block.origins.as_ref().map_or_else(|| rows.clone(), |origins| rows.select(origins)), block))
    }

    pub(super) fn fold_used<S: Sum + Default>(&self, of_rows: impl Fn(&Rows, &Block) -> Result<S> + Sync) -> Result<S> {
        self.study.data.table.fold(0, |sum: &mut S, place, rows| {
            let (rows, block) = self.used(place, rows)?;
            of_rows(&rows, &block).map(|part| sum.merge(part))
        })
    }

    fn moments(&self, column: usize) -> Result<Support> {
        let mean_of = |term: &(dyn Fn(f64) -> f64 + Sync)| -> Result<f64> {
            let total = self.fold_used(|rows, block| {
                let mut total = WeightedSum::default();
                for (row, &x) in rows.columns[column].numbers().iter().enumerate().filter(|(_, x)| x.is_finite()) {
                    total.weight += block.frequency(row);
                    total.sum += block.frequency(row) * term(x);
                }
                Ok(total)
            })?;
            Ok(total.sum / total.weight)
        };
        let mean = mean_of(&|x| x)?;
        Ok(Support::Continuous { mean, spread: mean_of(&|x| (x - mean).powi(2))?.sqrt() })
    }

    fn levels(&self, column: usize, readers: &[Variable]) -> Result<Support> {
        let mut weights = self.fold_used(|rows, block| {
            let labels = rows.columns[column].labels();
            let mut sums = vec![0.0; labels.entries().len()];
            for (row, &code) in labels.codes.iter().enumerate() {
                sums[code as usize] += block.frequency(row);
            }
            let mut weights = ByKey::<String, f64>::default();
            for (label, sum) in
                labels.entries().zip(sums).filter_map(|(label, sum)| Some((label?, sum)).filter(|_| sum > 0.0))
            {
                *weights.entry(label.to_string()).or_default() += sum;
            }
            Ok(weights)
        })?;
        let known: IndexMap<&String, ()> =
            readers.iter().flat_map(Variable::spellings).map(|level| (level, ())).collect();
        let place =
            |label: &String| (known.get_index_of(label).unwrap_or(usize::MAX), label.parse::<f64>().unwrap_or(0.0));
        weights.sort_by(|a, _, b, _| {
            place(a)
                .partial_cmp(&place(b))
                .unwrap_or(std::cmp::Ordering::Equal)
                .then_with(|| crate::base::text::collate(a, b))
        });
        Ok(Support::Levels(weights.into_iter().collect()))
    }

    pub(super) fn inputs(&self) -> Result<Vec<Regressor>> {
        let (recipe, table, mut found) =
            (&self.study.data.recipe, &self.study.data.table, IndexMap::<usize, (String, Vec<Variable>)>::new());
        let mut in_offsets = Vec::new();
        for (label, part) in self
            .model
            .structure
            .parts
            .iter()
            .flat_map(|part| part.variables().into_iter().map(move |label| (label, part)))
        {
            let (variable, _) = recipe.find(label, false)?;
            for (column, name) in variable.inputs().into_iter().filter_map(|name| Some((table.position(&name)?, name)))
            {
                let (_, readers) = found.entry(column).or_insert((name, Vec::new()));
                if part.offsets.contains(label) {
                    in_offsets.push(column);
                } else if readers.iter().all(|known| known.label != *label) {
                    readers.push(variable.clone());
                }
            }
        }
        let describe = |(column, (name, readers)): (usize, (String, Vec<Variable>))| {
            let input = recipe.inputs[&name];
            let is_discrete = input.factor
                || matches!(input.kind, Type::Text | Type::Logical)
                || (input.spelled && readers.iter().any(|it| it.levels().is_some()));
            let values = if is_discrete { self.levels(column, &readers)? } else { self.moments(column)? };
            Ok(Regressor {
                name,
                column,
                kind: input.kind,
                values,
                readers,
                is_in_offset: in_offsets.contains(&column),
            })
        };
        found.into_iter().map(describe).collect()
    }

    /// The two values of a column, if it has just two in the rows used.
    pub(super) fn two_values(&self, column: usize) -> Result<Option<[f64; 2]>> {
        let ends = self.quantiles_of(column, &[0.0, 1.0])?;

        let any_other = |rows: &Rows, _: &Block| {
            Ok(rows.columns[column].numbers().iter().any(|x| !x.is_nan() && !ends.contains(x)))
        };
        let has_others: bool = self.fold_used(any_other)?;
        Ok((!has_others && ends[0] < ends[1]).then(|| [ends[0], ends[1]]))
    }

    pub(super) fn quantiles_of(&self, column: usize, shares: &[f64]) -> Result<Vec<f64>> {
        let used = |place: Place, rows: &Rows| {
            Ok(rows.columns[column].select(&self.study.frame().at(place)?.origins()).numbers())
        };
        quantiles(&self.study.data.table, &used, shares)
    }
}
