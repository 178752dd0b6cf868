//! The columns of the data that a model's terms read, described over the rows that were used.

use super::analysis::Analysis;
use crate::base::simd;
use crate::design::{Block, Variable, quantiles};
use crate::input::{Rows, Type};
use anyhow::Result;
use indexmap::IndexMap;

pub struct Input {
    pub name: String,
    pub column: usize,
    pub kind: Type,
    pub values: Values,
    /// The variables of the terms that read it. One that only an offset reads has none.
    pub readers: Vec<Variable>,
}

pub enum Values {
    Continuous {
        mean: f64,
        spread: f64,
    },
    /// In the model's order, with the weight of each.
    Levels(Vec<(String, f64)>),
}

impl Analysis<'_> {
    /// Maps the used rows of each chunk of the table, with their block, and takes the results in order.
    pub(super) fn scan_rows<O: Send>(
        &self,
        map: impl Fn(&Rows, &Block) -> Result<O> + Sync,
        mut take: impl FnMut(O) + Send,
    ) -> Result<()> {
        let of_chunk = |index: usize, rows: &Rows| {
            let block = self.study.frame().blocks.get(index)?;
            map(&block.origins.as_ref().map_or_else(|| rows.clone(), |origins| rows.select(origins)), &block)
        };
        self.study.data.table.scan(of_chunk, |result| {
            take(result);
            Ok(())
        })
    }

    fn moments(&self, column: usize) -> Result<Values> {
        let about = |centre: f64| -> Result<[f64; 3]> {
            let (mut sums, terms) = ([0.0; 3], |weight: f64, x: f64| [weight, weight * x, weight * x * x]);
            let of_rows = |rows: &Rows, block: &Block| {
                let (mut sums, values) = ([0.0; 3], rows.columns[column].numbers());
                (0..rows.len)
                    .filter(|&row| values[row].is_finite())
                    .for_each(|row| simd::add(&mut sums, &terms(block.frequency(row), values[row] - centre)));
                Ok(sums)
            };
            self.scan_rows(of_rows, |part| simd::add(&mut sums, &part))?;
            Ok(sums)
        };
        let mean = about(0.0).map(|[weight, sum, _]| sum / weight)?;
        about(mean).map(|[weight, _, squares]| Values::Continuous { mean, spread: (squares / weight).sqrt() })
    }

    fn levels(&self, column: usize, readers: &[Variable]) -> Result<Values> {
        let mut weights = IndexMap::<String, f64>::new();
        let of_rows = |rows: &Rows, block: &Block| {
            let labels = rows.columns[column].labels();
            let mut sums = vec![0.0; labels.entries().len()];
            (0..rows.len).for_each(|row| sums[labels.codes[row] as usize] += block.frequency(row));
            Ok((labels, sums))
        };
        self.scan_rows(of_rows, |(labels, sums)| {
            let present =
                labels.entries().zip(sums).filter_map(|(label, sum)| Some((label?, sum)).filter(|_| sum > 0.0));
            present.for_each(|(label, sum)| *weights.entry(label.to_string()).or_default() += sum);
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
        Ok(Values::Levels(weights.into_iter().collect()))
    }

    pub(super) fn inputs(&self) -> Result<Vec<Input>> {
        let (recipe, table, mut found) =
            (&self.study.data.recipe, &self.study.data.table, IndexMap::<usize, (String, Vec<Variable>)>::new());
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
                if !part.offsets.contains(label) && readers.iter().all(|known| known.label != *label) {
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
            Ok(Input { name, column, kind: input.kind, values, readers })
        };
        found.into_iter().map(describe).collect()
    }

    /// The two values of a column, if it has just two in the rows used.
    pub(super) fn two_values(&self, column: usize) -> Result<Option<[f64; 2]>> {
        let ends = self.quantiles_of(column, &[0.0, 1.0])?;
        let mut has_others = false;
        let any_other = |rows: &Rows, _: &Block| {
            Ok(rows.columns[column].numbers().iter().any(|x| !x.is_nan() && !ends.contains(x)))
        };
        self.scan_rows(any_other, |found| has_others |= found)?;
        Ok((!has_others && ends[0] < ends[1]).then(|| [ends[0], ends[1]]))
    }

    pub(super) fn quantiles_of(&self, column: usize, shares: &[f64]) -> Result<Vec<f64>> {
        let used = |index: usize, rows: &Rows| {
            Ok(rows.columns[column].select(&self.study.frame().blocks.get(index)?.origins()).numbers())
        };
        quantiles(&self.study.data.table, &used, shares)
    }
}
