//! The Laplace approximation to any likelihood of each row, whose first linear predictor has the random effects.
//!
//! As in glmmTMB, the determinant is that of the observed weights w. Their slope by a predictor k is also the slope by the
//! first predictor of the information between the two, so one central difference gives them all. A further predictor then
//! adds, in the terms of `Drift`, a'H⁻¹a × dw / d eta_k - I_0k A drift - 2 score_k.

use faer::Mat;
use rayon::prelude::*;

use super::loadings::Loadings;
use super::modes::{Drift, GivenParameters, State};
use super::search::{Flaw, Marginal};
use super::system::System;
use crate::base::simd;
use crate::base::sizes::sizes;
use crate::design::Block;
use crate::family::{Derivatives, pair_index};
use crate::linalg::SparseCholesky;
use crate::model::joint::Observation;
use crate::model::likelihood::RowLikelihood;
use crate::solve::Height;
use crate::solve::tolerances::SUM_ROUNDING;

/// Over this share of a typical change in the linear predictor, a central difference has 9 digits.
const DIFFERENCE: f64 = 5e-5;
/// With this information in a row, the residuals are under a millionth of a typical change, and the slopes are rounding error.
const EXACT_FIT: f64 = 1e12;
/// An effect's conditional variance is this many times its prior one only at a mode that is all but flat.
const FLAT_MODE: f64 = 50.0;

/// A linear predictor after the first.
pub struct Further {
    /// Its values without random effects, from which its parameters are measured.
    pub base: Vec<f64>,
    /// Its columns, orthogonal under the prior weights.
    pub x: Mat<f64>,
}

pub struct General<'a> {
    pub system: &'a System<'a>,
    pub rows: RowLikelihoods<'a>,
    pub further: Vec<Further>,
    pub noise: f64,
}

#[derive(Clone, Copy)]
pub struct RowLikelihoods<'a> {
    pub kind: &'a dyn RowLikelihood,
    pub model: &'a crate::model::Model,
    pub data: &'a Block,
}

/// One row's likelihood at any value of its first predictor.
pub struct Row<'a> {
    kind: &'a dyn RowLikelihood,
    eta: Vec<f64>,
    values: Vec<f64>,
    trials: f64,
    pub weight: f64,
    pub derivatives: Derivatives,
}

impl Row<'_> {
    pub fn log_likelihood(&mut self, first: f64) -> f64 {
        self.eta[0] = first;
        self.kind.log_likelihood(
            &self.eta,
            Observation { values: &self.values, trials: self.trials },
            &mut self.derivatives,
        )
    }
}

impl RowLikelihoods<'_> {
    /// The `width` numbers that `fill` gives for each row, one row after another. `further` are the predictors after the first.
    pub fn map(
        &self,
        further: &[Vec<f64>],
        width: usize,
        fill: impl Fn(usize, &mut Row, &mut [f64]) + Sync,
    ) -> Vec<f64> {
        let Self { kind, model, data } = *self;
        let mut all = vec![0.0; width * data.columns.rows];
        let length = sizes().mixed_run_rows;
        all.par_chunks_mut(width * length).enumerate().for_each(|(run, targets)| {
            let eta = vec![0.0; further.len() + 1];
            let derivatives = Derivatives::new(eta.len());
            let mut own =
                Row { kind, eta, values: vec![0.0; data.response.len()], trials: 1.0, weight: 1.0, derivatives };
            for (row, target) in (run * length..).zip(targets.chunks_exact_mut(width)) {
                for (eta, column) in own.eta[1..].iter_mut().zip(further) {
                    *eta = column[row];
                }
                for (value, column) in own.values.iter_mut().zip(&data.response) {
                    *value = column[row];
                }
                own.trials = model.trials(data, row);
                own.weight = data.weight(row) / own.trials;
                fill(row, &mut own, target);
            }
        });
        all
    }
}

pub struct GeneralPoint<'a> {
    a: Loadings<'a>,
    further: Vec<Vec<f64>>,
    pub state: State,
    pub factor: SparseCholesky<'a>,
}

impl General<'_> {
    fn columns(&self) -> impl Iterator<Item = &Mat<f64>> {
        [&self.system.x].into_iter().chain(self.further.iter().map(|predictor| &predictor.x))
    }

    /// The parameters before theta.
    pub fn fixed(&self) -> usize {
        self.columns().map(Mat::ncols).sum()
    }
}

impl<'a> Marginal for General<'a> {
    type Point = GeneralPoint<'a>;

    fn system(&self) -> &System<'_> {
        self.system
    }

    fn at(&self, parameters: &[f64], near: Option<&GeneralPoint>) -> Option<Height<GeneralPoint<'a>>> {
        let system = self.system;
        let (fixed, theta) = parameters.split_at(self.fixed());
        let (own, rest) = fixed.split_at(system.x.ncols());
        let mut rest = rest.iter();
        let mut further = Vec::new();
        for Further { base, x } in &self.further {
            let mut eta = base.clone();
            for (j, &scale) in rest.by_ref().take(x.ncols()).enumerate() {
                simd::add_scaled(&mut eta, scale, x.col_as_slice(j));
            }
            further.push(eta);
        }
        let weigh = |eta: &[f64], weights: &mut [f64], scores: &mut [f64]| {
            let found = self.rows.map(&further, 3, |row, own, target| {
                let log_lik = own.log_likelihood(eta[row]);
                target.copy_from_slice(
                    &[log_lik, own.derivatives.information[0], own.derivatives.gradient[0]].map(|it| own.weight * it),
                );
            });
            for ((found, weight), score) in found.chunks_exact(3).zip(weights).zip(scores) {
                *weight = found[1];
                *score = found[2];
            }
            -2.0 * simd::sum(&Vec::from_iter(found.into_iter().step_by(3)))
        };
        let a = Loadings::new(system, theta);
        let conditional =
            GivenParameters { a: &a, base: &system.fixed_predictor(own), weigh: &weigh, noise: self.noise };
        let (state, factor) = conditional.modes(near.map(|near| &near.state))?;
        let deviance = state.penalised + factor.log_determinant();
        // A shape that runs to infinity magnifies the rounding of the linear predictor.
        let stiffness =
            4.0 * system.stiffness(theta).min(1e10) + simd::sum(&state.observed).abs() * system.typical_spread.powi(2);
        let noise = SUM_ROUNDING * deviance.abs() + self.noise + f64::EPSILON * stiffness;
        deviance.is_finite().then_some(Height {
            log_lik: -deviance / 2.0,
            noise,
            point: GeneralPoint { a, further, state, factor },
        })
    }

    fn gradient(&self, GeneralPoint { a, further, state, factor }: &GeneralPoint) -> Vec<f64> {
        let system = self.system;
        let step = DIFFERENCE * system.typical_spread;

        let count = further.len() + 1;
        let found = self.rows.map(further, 3 * count, |row, own, target| {
            for sign in [-1.0, 1.0] {
                own.log_likelihood(state.eta[row] + sign * step);
                for (k, target) in target.chunks_exact_mut(3).enumerate() {
                    let shared = own.weight * own.derivatives.information[pair_index(k, 0)];
                    target[0] += sign * shared / (2.0 * step);
                    target[1] += shared / 2.0;
                    // The mean of the two scores errs by step² / 2 times the slope of the information, which is known.
                    target[2] += own.weight * own.derivatives.gradient[k] / 2.0 + sign * shared * step / 4.0;
                }
            }
        });
        let inverse = factor.selected_inverse();
        let variances = a.variances(&inverse);
        let t =
            variances.iter().zip(found.iter().step_by(3 * count)).map(|(variance, slope)| variance * slope).collect();
        let drift = Drift::new(a, state, t, |pulls| factor.solve(&pulls));
        let carried = a.multiply(&drift.of_modes, &vec![0.0; system.rows()]);
        let mut slopes = drift.by_fixed(system, &state.scores);
        for (k, Further { x, .. }) in (1..).zip(&self.further) {
            let of_row = |(row, found): (usize, &[f64])| {
                variances[row] * found[3 * k] - found[3 * k + 1] * carried[row] - 2.0 * found[3 * k + 2]
            };
            let by_eta: Vec<f64> = found.chunks_exact(3 * count).enumerate().map(of_row).collect();
            slopes.extend((0..x.ncols()).map(|j| simd::dot(x.col_as_slice(j), &by_eta)));
        }
        slopes.extend(drift.by_theta(a, state, &inverse, &state.observed, None));
        slopes.into_iter().map(|slope| -slope / 2.0).collect()
    }

    /// With the modes profiled out, a direction moves the first predictor by R = x - A S, where H S = A' (I x) over all the
    /// predictors. Its information is then that of R and the further predictors, plus S'S.
    fn fixed_information(&self, GeneralPoint { a, further, state, factor }: &GeneralPoint) -> Mat<f64> {
        let system = self.system;
        let rows = state.eta.len();
        let pairs = pair_index(further.len() + 1, 0);
        let found = self.rows.map(further, pairs, |row, own, target| {
            own.log_likelihood(state.eta[row]);
            for (target, entry) in target.iter_mut().zip(&own.derivatives.information) {
                *target = own.weight * entry;
            }
        });
        let weighted = |k: usize, l: usize, x: &Mat<f64>| {
            Mat::from_fn(rows, x.ncols(), |i, j| found[i * pairs + pair_index(k.max(l), k.min(l))] * x[(i, j)])
        };
        let columns: Vec<&Mat<f64>> = self.columns().collect();
        let starts: Vec<usize> = (0..columns.len()).map(|k| columns[..k].iter().map(|x| x.ncols()).sum()).collect();
        let mut carried = Mat::zeros(system.effects, self.fixed());
        let mut residuals = Mat::zeros(rows, self.fixed());
        residuals.subcols_mut(0, system.x.ncols()).copy_from(&system.x);
        for (k, x) in columns.iter().enumerate() {
            let pulled = weighted(k, 0, x);
            for j in 0..x.ncols() {
                let column = pulled.col_as_slice(j);
                let solved = factor.solve(&a.gather(|row| column[row]));
                a.add_at(0..rows, -1.0, &solved, residuals.col_as_slice_mut(starts[k] + j));
                carried.col_as_slice_mut(starts[k] + j).copy_from_slice(&solved);
            }
        }
        let mut information = residuals.transpose() * weighted(0, 0, &residuals) + carried.transpose() * &carried;
        for (k, x) in columns.iter().enumerate().skip(1) {
            let cross = residuals.transpose() * weighted(k, 0, x);
            let mut block = information.subcols_mut(starts[k], x.ncols());
            block += &cross;
            let mut block = information.subrows_mut(starts[k], x.ncols());
            block += cross.transpose();
            for (l, other) in columns.iter().enumerate().skip(1) {
                let mut block = information.submatrix_mut(starts[l], starts[k], other.ncols(), x.ncols());
                block += other.transpose() * weighted(k, l, x);
            }
        }
        information
    }

    fn flaw(&self, GeneralPoint { state, factor, .. }: &GeneralPoint) -> Option<Flaw> {
        let system = self.system;
        let information = simd::sum(&state.observed) / simd::sum(&system.prior) * system.typical_spread.powi(2);
        if !system.model.description.is_discrete && information > EXACT_FIT {
            return Some(Flaw::NoResidual);
        }
        let inverse = state.observed.iter().any(|weight| *weight < 0.0).then(|| factor.selected_inverse())?;
        let is_flat = |effect: usize| inverse[system.pattern.find(effect, effect)] > FLAT_MODE;
        (0..system.effects).any(is_flat).then_some(Flaw::FlatMode)
    }

    fn mean_weight(&self) -> f64 {
        self.system.mean_weight
    }
}
