//! Predictions for every row of a table, complete or not.

use super::predictor::{Predictor, Scale, Unpredicted};
use super::vcov::few_clusters;
use super::verdict::crossing;
use crate::base::error::refusal;
use crate::base::rows::Place;
use crate::base::sum::{Sum, sum};
use crate::base::text::count;
use crate::base::warning::{Code, Warning};
use crate::design::Encoder;
use crate::input::{Rows, Table};
use anyhow::Result;

pub struct Scoring<'a> {
    predictor: &'a Predictor,
    table: &'a Table,
    encoder: Encoder,
    scale: Scale,
    level: f64,
    pub counts: Unscored,
}

sum! {
    pub struct Unscored {
        /// The rows that get no prediction because a value is missing, or on the model's own data was never fitted.
        pub incomplete: usize,
        pub unpredicted: Unpredicted,
        /// The rows whose standard error a robust covariance cannot support.
        unsupported: usize,
        crossings: usize,
    }
}

impl<'a> Scoring<'a> {
    /// Checks every row first, so that an error comes before any output. On the data that the model was fitted
    /// to, which `is_own`, a row that was left out and cannot be predicted is no error.
    pub fn new(predictor: &'a Predictor, table: &'a Table, is_own: bool, scale: Scale, level: f64) -> Result<Self> {
        for factor in &predictor.model.absorbed().factors {
            let (variable, _) = predictor.fitted.recipe.find(&factor.term.label(), true)?;
            let is_absent =
                |name: &String| predictor.fitted.recipe.inputs.contains_key(name) && table.position(name).is_none();
            if let Some(name) = variable.inputs().into_iter().find(is_absent) {
                return Err(refusal(
                    format!("the data have no column `{name}`, whose effects the model absorbed"),
                    "add it",
                ));
            }
        }
        let encoder = predictor.fitted.recipe.encoder(table, is_own)?;
        let counts = table.fold(0, |counts: &mut Unscored, place, rows| {
            let (columns, _) = encoder.encode(rows, |row| table.own_place(place.first_row + row))?;
            if predictor.is_robust() && predictor.has_errors(scale) {
                predictor.intervals(&columns, scale, level, |_, [fit, error, ..]| {
                    counts.unsupported += usize::from(error.is_nan() && !fit.is_nan())
                });
            }
            counts.incomplete += rows.len - columns.rows;
            counts.crossings += predictor.crossings(&columns);
            counts.unpredicted.merge(predictor.unpredicted(&columns, scale));
            Ok(())
        })?;
        Ok(Self { predictor, table, encoder, scale, level, counts })
    }

    pub fn warnings(&self) -> Vec<Warning> {
        let Unscored { unsupported, crossings, unpredicted: Unpredicted { inestimable, .. }, .. } = self.counts;
        let rows = (unsupported > 0).then(|| count(unsupported, "prediction"));
        let crossed = (crossings > 0).then(|| crossing(&format!("{} scored", count(crossings, "row"))));
        let aliased = (inestimable > 0).then(|| {
            let rows = count(inestimable, "row");
            let message = format!(
                "not estimable, and shown as NA: {rows}; each needs a coefficient that is aliased, as in a cell that the data say nothing about; drop the term to predict there"
            );
            Warning::new(Code::Aliased, message)
        });
        few_clusters("standard error", rows.into_iter().collect()).into_iter().chain(crossed).chain(aliased).collect()
    }

    pub fn names(&self) -> Vec<String> {
        self.predictor.names(self.scale)
    }

    pub fn has_classes(&self) -> bool {
        self.scale == Scale::Response && !self.predictor.model.categories().is_empty()
    }

    /// The columns of `names` for one chunk.
    pub fn score(&self, chunk: Place, rows: &Rows) -> Result<Vec<Vec<f64>>> {
        let (columns, complete) = self.encoder.encode(rows, |row| self.table.own_place(chunk.first_row + row))?;
        let spread = |values: Vec<f64>| {
            let mut all = vec![f64::NAN; rows.len];
            for (&row, value) in complete.iter().zip(values) {
                all[row as usize] = value;
            }
            all
        };
        Ok(self.predictor.predict(&columns, self.scale, self.level).into_iter().map(spread).collect())
    }

    /// The likeliest category of each row. Of equals, it is the first.
    pub fn classes(&self, probabilities: &[Vec<f64>]) -> Vec<Option<String>> {
        let likeliest = |row: usize| {
            let shares = probabilities.iter().map(|column| column[row]).zip(&self.predictor.model.response.levels);
            shares
                .rev()
                .max_by(|a, b| a.0.total_cmp(&b.0))
                .filter(|_| probabilities.iter().all(|it| !it[row].is_nan()))
                .map(|(_, level)| level.clone())
        };
        (0..probabilities[0].len()).map(likeliest).collect()
    }
}
