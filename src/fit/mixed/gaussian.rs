//! Linear mixed models. The fixed effects and the residual variance are profiled out, leaving theta.

use super::system::System;
use super::{Optimum, made_definite, maximise, rejected};
use crate::base::simd;
use crate::fit::newton::Evaluation;
use crate::fit::{Controls, Fit};
use crate::linalg::{Pivots, SparseCholesky, invert_dense};
use anyhow::{Context, Result};
use faer::{ColRef, Mat};
use rayon::prelude::*;

struct Profiled<'a> {
    log_lik: f64,
    variance: f64,
    fixed: Vec<f64>,
    root: Mat<f64>,
    modes: Vec<f64>,
    factor: SparseCholesky<'a>,
}

fn log_determinant(matrix: &Mat<f64>) -> f64 {
    matrix.partial_piv_lu().U().diagonal().column_vector().iter().map(|pivot| pivot.abs().ln()).sum()
}

/// `restricted` is the log determinant of the whitening if the fit is by REML.
fn profiled<'a>(system: &'a System, theta: &[f64], restricted: Option<f64>) -> Option<Profiled<'a>> {
    let (a, weights) = (system.loadings(theta), &system.prior);
    let factor = system.factor(&a, weights)?;
    let (information, carried) = system.profile(&a, weights, &factor);
    let weighted = |eta: &[f64]| -> Vec<f64> {
        system.y.iter().zip(eta).zip(weights).map(|((y, eta), w)| w * (y - eta)).collect()
    };
    let mut modes = factor.solve(&system.gather(&a, &weighted(&system.base)));
    let covariance = invert_dense(&information, &vec![true; information.nrows()], Pivots::Raise).covariance;
    let fixed = covariance.apply(&system.fixed_score(&weighted(&system.multiply(&a, &modes, &system.base))));
    modes.iter_mut().zip((carried * ColRef::from_slice(&fixed)).iter()).for_each(|(mode, shift)| *mode -= shift);
    let residuals = weighted(&system.multiply(&a, &modes, &system.fixed_predictor(&fixed)));
    let squares = residuals.iter().zip(weights).map(|(residual, w)| residual * residual / w).sum::<f64>()
        + simd::dot(&modes, &modes);
    let size = (weights.len() - restricted.map_or(0, |_| fixed.len())) as f64;
    let (variance, log_weights) = (squares / size, weights.iter().filter(|w| **w != 1.0).map(|w| w.ln()).sum::<f64>());
    let adjustment = restricted.map_or(0.0, |whitening| log_determinant(&information) - 2.0 * whitening);
    let deviance =
        factor.log_determinant() + adjustment - log_weights + size * (1.0 + (std::f64::consts::TAU * variance).ln());
    Some(Profiled { log_lik: -deviance / 2.0, variance, fixed, root: covariance.dense_root(), modes, factor })
}

/// Central differences, which suit the few entries of theta.
fn derivatives(function: &(dyn Fn(&[f64]) -> f64 + Sync), at: &[f64], value: f64) -> (Vec<f64>, Mat<f64>) {
    let steps: Vec<f64> = at.iter().map(|entry| 2e-4 * entry.abs().max(0.1)).collect();
    let pairs: Vec<(usize, usize)> = (0..at.len()).flat_map(|i| (0..=i).map(move |j| (i, j))).collect();
    let either_side = |&(i, j): &(usize, usize)| {
        [1.0, -1.0].map(|sign| {
            function(
                &(0..at.len())
                    .map(|k| at[k] + if k == i || k == j { sign * steps[k] } else { 0.0 })
                    .collect::<Vec<_>>(),
            )
        })
    };
    let values: Vec<[f64; 2]> = pairs.par_iter().map(either_side).collect();
    let around = |i: usize, j: usize| values[crate::family::pair_index(i.max(j), i.min(j))];
    let bend = |i: usize, j: usize| 2.0 * value - around(i, j)[0] - around(i, j)[1];
    let second = |i: usize, j: usize| if i == j { bend(i, i) } else { (bend(i, j) - bend(i, i) - bend(j, j)) / 2.0 } / (steps[i] * steps[j]);
    (
        (0..at.len()).map(|i| (around(i, i)[0] - around(i, i)[1]) / (2.0 * steps[i])).collect(),
        Mat::from_fn(at.len(), at.len(), second),
    )
}

pub fn fit(system: &System, fixed_only: &Fit, whitening: &Mat<f64>, controls: &Controls) -> Result<Optimum> {
    let estimable: Vec<usize> = (0..whitening.nrows()).filter(|&at| !fixed_only.aliased[at]).collect();
    let restricted = controls
        .reml
        .then(|| log_determinant(&Mat::from_fn(estimable.len(), estimable.len(), |i, j| whitening[(estimable[i], j)])));
    let log_lik = |theta: &[f64]| profiled(system, theta, restricted).map_or(f64::NAN, |it| it.log_lik);
    let evaluate = |theta: &[f64], least: f64| {
        let value = log_lik(theta);
        if value.is_nan() || value < least {
            return Ok(rejected());
        }
        let (gradient, information) = derivatives(&log_lik, theta, value);
        Ok(Evaluation { log_lik: value, gradient, information: made_definite(&information) })
    };
    // Theta is relative to the residual standard deviation of a row of weight 1.
    let spread = (system.prior.len() as f64 / simd::sum(&system.prior)).sqrt();
    let starts = [0.1, 0.3, 1.0, 3.0, 30.0]
        .map(|scale| system.starting_theta(scale * spread))
        .map(|theta| (log_lik(&theta), theta));
    let (_, start) = starts.into_iter().max_by(|a, b| a.0.total_cmp(&b.0)).expect("there are starts");
    let maximum = maximise(&evaluate, start, controls)?;
    let theta = maximum.parameters.clone();
    let Profiled { variance, fixed, root, modes, factor, .. } =
        profiled(system, &theta, restricted).context("the random effects have no solution")?;
    Ok(Optimum {
        theta,
        fixed,
        root,
        modes,
        inverse: factor.selected_inverse(),
        residual_variance: Some(variance),
        maximum,
    })
}
