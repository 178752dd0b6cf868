//! Linear mixed models. The fixed effects and the residual variance are profiled out, leaving theta.

use super::Optimum;
use super::loadings::{Loadings, Projection};
use super::precision::precision;
use super::satterthwaite::{DIFFERENCE, Satterthwaite};
use super::search::{Flaw, Marginal, Search, along, times};
use super::system::System;
use crate::base::simd;
use crate::linalg::{Covariance, Pivots, SparseCholesky, invert_dense};
use crate::solve::tolerances::SUM_ROUNDING;
use crate::solve::{Controls, Height, moved};
use anyhow::Result;
use faer::Mat;

struct Profiled<'a> {
    a: Loadings<'a>,
    factor: SparseCholesky<'a>,
    variance: f64,
    fixed: Vec<f64>,
    root: Mat<f64>,
    modes: Vec<f64>,
    /// The weighted residuals.
    scores: Vec<f64>,
    /// Kept for REML.
    profile: Option<Projection>,
}

struct LinearMixed<'a> {
    system: &'a System<'a>,
    /// For REML, the log determinant of the whitening of the fixed effects.
    restricted: Option<f64>,
    log_weights: f64,
}

fn log_determinant(matrix: &Mat<f64>) -> f64 {
    matrix.partial_piv_lu().U().diagonal().column_vector().iter().map(|pivot| pivot.abs().ln()).sum()
}

impl<'a> Marginal for LinearMixed<'a> {
    type Point = Profiled<'a>;

    fn system(&self) -> &System<'_> {
        self.system
    }

    /// -2 log L = log |H| - Σ log w + n (1 + log(2π r² / n)), where H = A'WA + I and r² is the penalised sum of squares.
    /// REML takes n - p for n, and adds the log determinant of the fixed effects' information.
    fn at(&self, theta: &[f64], _: Option<&Profiled>) -> Option<Height<Profiled<'a>>> {
        let system = self.system;
        let weights = &system.prior;
        let a = Loadings::new(system, theta);
        let factor = a.factor(weights)?;
        let profile = a.project(weights, &factor);
        let covariance = invert_dense(&profile.information, &vec![true; system.x.ncols()], Pivots::Raise).covariance;
        let scores_at = |modes: &[f64], fixed: &[f64]| -> Vec<f64> {
            let eta = a.multiply(modes, &system.fixed_predictor(fixed));
            system.y.iter().zip(eta).zip(weights).map(|((y, eta), w)| w * (y - eta)).collect()
        };
        let mut modes = vec![0.0; system.effects];
        let mut fixed = vec![0.0; system.x.ncols()];
        let mut scores = scores_at(&modes, &fixed);
        // A second solve restores the digits that the first loses when the groups differ far more than their rows.
        for _ in 0..if system.stiffness(theta) > 1e3 { 2 } else { 1 } {
            let by_modes = moved(&a.gather(|row| scores[row]), &modes, -1.0);
            let step =
                covariance.apply(&moved(&system.fixed_score(&scores), &along(&profile.carried, &by_modes), -1.0));
            simd::add(&mut modes, &factor.solve(&by_modes));
            simd::add(&mut fixed, &step);
            simd::add_scaled(&mut modes, -1.0, &times(&profile.carried, &step));
            scores = scores_at(&modes, &fixed);
        }
        let squares =
            scores.iter().zip(weights).map(|(score, w)| score * score / w).sum::<f64>() + simd::dot(&modes, &modes);
        let size = (weights.len() - self.restricted.map_or(0, |_| fixed.len())) as f64;
        let variance = squares / size;
        let adjustment =
            self.restricted.map_or(0.0, |whitening| log_determinant(&profile.information) - 2.0 * whitening);
        let deviance = factor.log_determinant() + adjustment - self.log_weights
            + size * (1.0 + (std::f64::consts::TAU * variance).ln());
        // Each residual is rounded at the size of its response, and H at the size of its largest entry.
        let rounded =
            scores.iter().zip(system.y.iter()).map(|(score, y)| (score * y).powi(2)).sum::<f64>().sqrt() / variance;
        let noise =
            SUM_ROUNDING * (deviance.abs() + size) + 4.0 * f64::EPSILON * (rounded + system.stiffness(theta).min(1e10));
        let profile = self.restricted.map(|_| profile);
        let point = Profiled { a, factor, variance, fixed, root: covariance.dense_root(), modes, scores, profile };
        deviance.is_finite().then_some(Height { log_lik: -deviance / 2.0, noise, point })
    }

    /// By the entry of A at a row and an effect: score × mode / variance - w (H⁻¹ a)[effect].
    /// REML adds w (R C S')[row, effect], with R and S from `Projection` and C the fixed effects' covariance.
    fn gradient(&self, point: &Profiled) -> Vec<f64> {
        let system = self.system;
        let restricted = point.profile.as_ref().map(|profile| {
            let effects = &profile.carried * &point.root;
            (point.a.residuals(0..system.rows(), &profile.carried) * &point.root, effects)
        });
        point.a.by_theta(&point.factor.selected_inverse(), |row, effect, reach| {
            let added =
                restricted.as_ref().map_or(0.0, |(rows, effects)| rows.row(row) * effects.row(effect).transpose());
            point.scores[row] * point.modes[effect] / point.variance + system.prior[row] * (added - reach)
        })
    }

    fn fixed_information(&self, _: &Profiled) -> Mat<f64> {
        Mat::new()
    }

    fn flaw(&self, _: &Profiled) -> Option<Flaw> {
        None
    }

    /// The residual variance takes up the scale of the weights.
    fn mean_weight(&self) -> f64 {
        1.0
    }
}

pub fn fit(system: &System, whitening: &Mat<f64>, controls: &Controls) -> Result<Option<Optimum>> {
    let estimable: Vec<usize> = (0..whitening.nrows()).filter(|&at| whitening.row(at).norm_max() > 0.0).collect();
    let square = Mat::from_fn(estimable.len(), whitening.ncols(), |i, j| whitening[(estimable[i], j)]);
    let log_weights = system.prior.iter().filter(|w| **w != 1.0).map(|w| w.ln()).sum();
    let linear = LinearMixed { system, restricted: controls.reml.then(|| log_determinant(&square)), log_weights };
    let starts = [0.1, 0.3, 1.0, 3.0, 30.0].map(|spread| system.starting_theta(spread * system.typical_spread));
    let Some((peak, curvature)) = Search(&linear).maximise(starts.into(), controls)? else { return Ok(None) };
    let precision = precision(system, &peak.parameters, &curvature);
    let covariance_at = |direction: &[f64], length: f64| {
        let point = linear.at(&moved(&peak.parameters, direction, length), None)?.point;
        Some(Covariance::from_root((whitening * point.root * point.variance.sqrt()).as_ref()))
    };
    let either_side =
        |direction: &Vec<f64>| Some([covariance_at(direction, -DIFFERENCE)?, covariance_at(direction, DIFFERENCE)?]);
    let satterthwaite = controls.satterthwaite.then(|| Satterthwaite {
        size: (system.y.len() - if controls.reml { system.x.ncols() } else { 0 }) as f64,
        beside: precision.errors.iter().filter_map(either_side).collect(),
    });
    let Profiled { variance, fixed, root, modes, factor, .. } = peak.height.point;
    Ok(Some(Optimum {
        flat_directions: precision.flat_directions,
        flaw: None,
        satterthwaite,
        theta: peak.parameters,
        fixed,
        root,
        modes,
        inverse: factor.selected_inverse(),
        residual_variance: Some(variance),
        log_lik: peak.height.log_lik,
        iterations: peak.iterations,
        converged: peak.converged,
    }))
}

#[cfg(test)]
mod tests {
    use super::super::tests::{check_gradient, with_system};
    use super::*;

    #[test]
    fn the_gradient_agrees_with_differences() {
        with_system("gaussian", "count ~ x + (x | some) + (1 | many)", |system, _| {
            for restricted in [None, Some(0.0)] {
                check_gradient(&LinearMixed { system, restricted, log_weights: 0.0 }, system.thetas());
            }
        });
    }
}
