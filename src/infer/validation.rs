//! How well a model predicts rows that it was not fitted to.

use anyhow::Result;
use rayon::slice::ParallelSliceMut;

use super::analysis::Analysis;
use super::predictor::{FittedModel, Scale};
use super::{Predictor, Study};
use crate::base::error::refusal;
use crate::base::limits;
use crate::base::sum::{Gathered, Sum, sum};
use crate::base::text::count;
use crate::base::warning::Remarks;
use crate::design::{Block, Folds, Frame, Prepared};
use crate::model::{Fit, Request};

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

/// Σ w y (2 F - 1), where F is the share of the weight that ranks below a row, with ties as a half. Rows are [rank, w, y].
fn concordance(rows: &mut [[f64; 3]]) -> f64 {
    rows.par_sort_by(|a, b| a[0].total_cmp(&b[0]));
    let total: f64 = rows.iter().map(|row| row[1]).sum();
    let mut below = 0.0;
    let mut sum = 0.0;
    for ties in rows.chunk_by(|a, b| a[0] == b[0]) {
        let weight: f64 = ties.iter().map(|row| row[1]).sum();
        sum += ties.iter().map(|row| row[1] * row[2]).sum::<f64>() * ((2.0 * below + weight) / total - 1.0);
        below += weight;
    }
    sum
}

impl Analysis<'_> {
    /// The settings of this fit, with those of some other rows that it can predict.
    pub fn study_of(&self, mut data: Prepared, remarks: &mut Remarks) -> Result<Study> {
        let predictor = self.predictor_in_place(&self.fit);
        let predicted = data.frame.map(|_, block| block.select(&predictor.predicted_rows(&block.columns)))?;
        let cause = "their cell or absorbed level was not fitted, or their mean is outside the family's range";
        match data.frame.rows() - predicted.rows() {
            0 => {}
            _ if predicted.rows() == 0 => {
                return Err(refusal(format!("the model predicts none of the new rows: {cause}"), "check --new"));
            }
            skipped => remarks.note(format!(
                "left out {} of the new data that the model cannot predict: {cause}",
                count(skipped, "row")
            )),
        }
        data.frame = predicted;
        Ok(Study {
            dependence: None,
            data,
            controls: self.study.controls.clone(),
            clusters: self.study.clusters.clone(),
            ..*self.study
        })
    }

    /// This fit, set against the rows of `study_of`.
    pub fn against<'b>(&self, study: &'b Study) -> Analysis<'b> {
        Analysis {
            study,
            model: self.model.clone(),
            fit: self.fit.clone(),
            covariance: self.covariance.clone(),
            replicates: None,
            ..*self
        }
    }

    fn predictor_in_place(&self, fit: &Fit) -> Predictor {
        FittedModel::bare("", self.study, &self.model, fit.coefficients.clone()).in_place(&self.model, fit)
    }

    /// How well the predictions rank the rows, from 0 for chance to 1 for the order of the responses themselves.
    pub fn gini(&self) -> Result<f64> {
        if !self.model.categories().is_empty() {
            return Ok(f64::NAN);
        }
        limits::reserve(6.0 * self.study.frame().rows() as f64, "ranking the predictions")?;
        let Gathered(mut rows) = self.study.frame().fold(|rows: &mut Gathered<[f64; 3]>, block| {
            let means = self.expected(block).swap_remove(0);
            rows.0.extend(
                means.into_iter().enumerate().map(|(row, mean)| [mean, block.weight(row), block.response[0][row]]),
            );
        })?;
        let by_prediction = concordance(&mut rows);
        for row in &mut rows {
            row[0] = row[2];
        }
        // Each trial of a share is a success or a failure, and the best order parts them.
        let share = rows.iter().map(|row| row[1] * row[2]).sum::<f64>() / self.study.frame().total_frequency();
        let best = if self.can_classify() {
            self.study.frame().total_frequency() * share * (1.0 - share)
        } else {
            concordance(&mut rows)
        };
        Ok(if best > 0.0 { by_prediction / best } else { f64::NAN })
    }

    /// The scores of a fit on some rows.
    pub fn held_out(&self, fit: &Fit, frame: &Frame, threshold: f64) -> Result<HeldOut> {
        let predictor = self.predictor_in_place(fit);
        let deviance_of = self.model.kind.held_out_deviance(&predictor.model, fit)?;
        let sums = frame.fold(|sums: &mut HeldOut, block: &Block| {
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
        let squares = if self.model.categories().is_empty() { sums.squares } else { f64::NAN };
        let errors = if self.can_classify() { sums.errors } else { f64::NAN };
        Ok(HeldOut { squares, errors, has_not_converged: !fit.converged, ..sums })
    }

    pub fn cross_validate(&self, folds: Folds, threshold: f64) -> Result<HeldOut> {
        drop(self.model.kind.held_out_deviance(&self.model, &self.fit)?);
        let scored = folds.each(self.study.frame(), |training, held_out| {
            self.held_out(
                &self.model.fit(training, &self.study.controls.quiet(), &Request::inner(None))?,
                held_out,
                threshold,
            )
        })?;
        let mut total = HeldOut::default();
        for sums in scored {
            total.merge(sums);
        }
        Ok(total)
    }
}
