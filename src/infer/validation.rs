//! Seeded k-fold cross-validation.

use super::analysis::Analysis;
use super::predictor::{FittedModel, Scale};
use crate::base::error::refusal;
use crate::base::simd;
use crate::design::Block;

use crate::model::Request;
use crate::solve::Controls;
use anyhow::Result;
use rayon::prelude::*;

/// Each row's fold. The folds differ in size by at most one row.
pub fn folds(rows: usize, count: usize, seed: u64) -> Result<Vec<u32>> {
    if count > rows {
        return Err(refusal(
            format!("{count} folds are more than the {rows} rows"),
            format!("use --cv {rows} or fewer"),
        ));
    }
    let (mut folds, mut rng): (Vec<u32>, _) =
        ((0..rows).map(|row| (row % count) as u32).collect(), fastrand::Rng::with_seed(seed));
    (1..rows).rev().for_each(|last| folds.swap(last, rng.u64(..=last as u64) as usize));
    Ok(folds)
}

/// Means over the held-out rows, by their weights.
pub struct Validated {
    pub deviance: f64,
    pub squared_error: f64,
    /// For successes and failures.
    pub error_rate: f64,
    /// Rows that their fold's model could not predict, as for a level that it had not met.
    pub skipped: usize,
    pub converged: bool,
}

impl Analysis<'_> {
    pub fn cross_validate(&self, count: usize, seed: u64, threshold: f64) -> Result<Validated> {
        let study = self.study;
        drop(self.model.kind.held_out_deviance(&self.model, &self.fit)?);
        let (folds, controls) =
            (folds(study.frame().rows(), count, seed)?, Controls { trace: None, ..study.controls.clone() });
        let of_fold = |fold: u32| -> Result<(Vec<f64>, bool)> {
            let fit =
                self.model.fit(&study.frame().filter(|row| folds[row] != fold)?, &controls, &Request::inner(None))?;
            let predictor =
                FittedModel::bare("", study, &self.model, fit.coefficients.clone()).in_place(&self.model, &fit);
            let deviance_of = self.model.kind.held_out_deviance(&self.model, &fit)?;
            let add = |sums: &mut Vec<f64>, _, block: &Block| {
                let means = predictor.predict(&block.columns, Scale::Response, 0.95).swap_remove(0);
                let scored: Vec<u32> = (0..means.len() as u32).filter(|&row| !means[row as usize].is_nan()).collect();
                simd::add(sums, &[deviance_of(&block.select(&scored)), (means.len() - scored.len()) as f64]);
                for row in scored.into_iter().map(|row| row as usize) {
                    let (y, mean) = (block.response[0][row], means[row]);
                    let size =
                        if block.response.len() > 1 { block.response.iter().map(|it| it[row]).sum() } else { 1.0 };
                    simd::add_scaled(
                        &mut sums[2..],
                        block.weight(row),
                        &[size, (y - mean).powi(2), if mean >= threshold { 1.0 - y } else { y }],
                    );
                }
            };
            let held_out = study.frame().filter(|row| folds[row] == fold)?;
            Ok((held_out.blocks.fold(0, || vec![0.0; 5], add, |all, other| simd::add(all, &other))?, fit.converged))
        };
        let results: Vec<(Vec<f64>, bool)> = (0..count as u32).into_par_iter().map(of_fold).collect::<Result<_>>()?;
        let [deviance, skipped, weight, squares, errors] =
            std::array::from_fn(|at| results.iter().map(|(sums, _)| sums[at]).sum::<f64>());
        Ok(Validated {
            deviance: deviance / weight,
            squared_error: if !self.model.categories().is_empty() { f64::NAN } else { squares / weight },
            error_rate: if self.can_classify() { errors / weight } else { f64::NAN },
            skipped: skipped as usize,
            converged: results.iter().all(|(_, converged)| *converged),
        })
    }
}
