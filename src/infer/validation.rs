//! How well a model predicts rows that it was not fitted to.

use super::analysis::Analysis;
use super::predictor::{FittedModel, Scale};
use crate::base::sum::{Sum, sum};
use crate::design::{Block, Folds};
use crate::model::Request;
use anyhow::Result;

sum! {
    /// Over the held-out rows, by their weights.
    pub struct HeldOut {
        weight: f64,
        deviance: f64,
        squares: f64,
        errors: f64,
        /// Rows that their fold's model could not predict, as for a level that it had not met.
        pub skipped: usize,
        pub has_not_converged: bool,
    }
}

impl HeldOut {
    /// The mean deviance, squared error and error rate.
    pub fn means(&self) -> [f64; 3] {
        [self.deviance, self.squares, self.errors].map(|sum| sum / self.weight)
    }
}

impl Analysis<'_> {
    pub fn cross_validate(&self, folds: Folds, threshold: f64) -> Result<HeldOut> {
        let model = &self.model;
        drop(model.kind.held_out_deviance(model, &self.fit)?);
        let scored = folds.each(self.study.frame(), |training, held_out| {
            let fit = model.fit(training, &self.study.controls.quiet(), &Request::inner(None))?;
            let predictor = FittedModel::bare("", self.study, model, fit.coefficients.clone()).in_place(model, &fit);
            let deviance_of = model.kind.held_out_deviance(&predictor.model, &fit)?;
            let sums = held_out.fold(|sums: &mut HeldOut, block: &Block| {
                let means = predictor.predict(&block.columns, Scale::Response, 0.95).swap_remove(0);
                let scored: Vec<u32> = (0..means.len() as u32).filter(|&row| !means[row as usize].is_nan()).collect();
                sums.deviance += deviance_of(&block.select(&scored));
                sums.skipped += means.len() - scored.len();
                for row in scored.into_iter().map(|row| row as usize) {
                    let y = block.response[0][row];
                    sums.weight += block.frequency(row);
                    sums.squares += block.weight(row) * (y - means[row]).powi(2);
                    sums.errors += block.weight(row) * if means[row] >= threshold { 1.0 - y } else { y };
                }
            })?;
            Ok(HeldOut { has_not_converged: !fit.converged, ..sums })
        })?;
        let mut total = HeldOut::default();
        for sums in scored {
            total.merge(sums);
        }
        let squares = if model.categories().is_empty() { total.squares } else { f64::NAN };
        Ok(HeldOut { squares, errors: if self.can_classify() { total.errors } else { f64::NAN }, ..total })
    }
}
