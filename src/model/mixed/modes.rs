//! What every Laplace approximation shares: the conditional modes, and the gradient of the likelihood through them.

use super::system::System;
use crate::base::simd;
use crate::linalg::SparseCholesky;
use crate::solve::tolerances::{MODES_FOUND, MODES_STALLED, SAME_DEVIANCE, SHORT_STEP};
use crate::solve::{backtrack, moved};

/// A mode that so many steps have overshot lies on the edge of the valid means, where the approximation fails.
const MOST_STEPS_TO_EDGE: usize = 8;

/// The rows at some random effects.
pub struct State {
    pub modes: Vec<f64>,
    pub eta: Vec<f64>,
    pub observed: Vec<f64>,
    pub scores: Vec<f64>,
    /// The deviance plus the squares of the effects.
    pub penalised: f64,
}

/// Fills in the observed weights and the scores at a linear predictor, and returns the deviance.
type Weigh<'a> = &'a dyn Fn(&[f64], &mut [f64], &mut [f64]) -> f64;

/// The rows, given all parameters but the random effects.
pub struct Conditional<'a, 's> {
    pub system: &'s System<'s>,
    pub a: &'a [f64],
    /// The first linear predictor without the random effects.
    pub base: &'a [f64],
    pub weigh: Weigh<'a>,
    /// The rounding error of a deviance, whose terms are as large as the counts before they cancel.
    pub noise: f64,
}

impl<'s> Conditional<'_, 's> {
    fn state(&self, modes: Vec<f64>) -> State {
        let eta = self.system.multiply(self.a, &modes, self.base);
        let mut observed = vec![0.0; eta.len()];
        let mut scores = vec![0.0; eta.len()];
        let deviance = (self.weigh)(&eta, &mut observed, &mut scores);
        State { penalised: deviance + simd::dot(&modes, &modes), modes, eta, observed, scores }
    }

    /// From `near` if that serves, or else from 0.
    pub fn modes(&self, near: Option<&State>) -> Option<(State, SparseCholesky<'s>)> {
        let warm =
            near.and_then(|near| self.modes_from(&self.expected_modes(near).unwrap_or_else(|| near.modes.clone())));
        warm.or_else(|| self.modes_from(&vec![0.0; self.system.effects]))
    }

    /// A step of weighted least squares from the rows of `near`. Its own modes would be far off under another theta.
    fn expected_modes(&self, near: &State) -> Option<Vec<f64>> {
        let pull = |row: usize| near.scores[row] + near.observed[row] * (near.eta[row] - self.base[row]);
        let pulls = self.system.gather(self.a, &Vec::from_iter((0..self.base.len()).map(pull)));
        Some(self.system.factor(self.a, &near.observed)?.solve(&pulls))
    }

    /// To the last digits, because the determinant is not flat in them.
    fn modes_from(&self, start: &[f64]) -> Option<(State, SparseCholesky<'s>)> {
        let Self { system, a, .. } = *self;
        let mut state = self.state(start.to_vec());
        let mut promised = f64::INFINITY;
        let mut steps_to_edge = 0;
        for _ in 0..200 {
            let floored = || system.factor(a, &state.observed.iter().map(|weight| weight.abs()).collect::<Vec<_>>());
            let factor = system.factor(a, &state.observed).or_else(floored).filter(|_| state.penalised.is_finite())?;
            let gradient = moved(&system.gather(a, &state.scores), &state.modes, -1.0);
            let step = factor.solve(&gradient);
            let promise = simd::dot(&step, &gradient);
            if promise < MODES_FOUND || (promise < MODES_STALLED && promise > 0.1 * promised) {
                // The last step is too small to take, but not to matter: large counts magnify it in the scores.
                let change = system.multiply(a, &step, &vec![0.0; self.base.len()]);
                simd::add(&mut state.eta, &change);
                for ((score, weight), change) in state.scores.iter_mut().zip(&state.observed).zip(change) {
                    *score -= weight * change;
                }
                simd::add(&mut state.modes, &step);
                return Some((state, factor));
            }
            let most = state.penalised + SAME_DEVIANCE * state.penalised.abs() + 1e-9 + 4.0 * self.noise;
            let mut meets_edge = false;
            let accept = |trial, _| {
                let trial = self.state(trial);
                meets_edge |= trial.penalised.is_nan();
                Ok(Some(trial).filter(|trial| trial.penalised <= most))
            };
            (state, _) = backtrack(&state.modes, &step, SHORT_STEP, accept).ok()??;
            promised = promise;
            steps_to_edge += usize::from(meets_edge);
            if steps_to_edge > MOST_STEPS_TO_EDGE {
                return None;
            }
        }
        None
    }
}

/// The penalised deviance is flat in the modes, but log |H|, with H = A'WA + I, moves with them through W:
///
/// ```text
/// t     = d log |H| / d eta = a'H⁻¹a × d w / d eta              by row, with the modes held
/// drift = H⁻¹ A' t,  and the modes move by H⁻¹ (dA' score - A'W d eta)
/// d(-2 log L) = (t - W A drift - 2 score)' d eta + score' dA drift + 2 trace(H⁻¹ A'W dA)
/// ```
///
/// Here d eta = X d beta + dA u.
pub struct Drift {
    /// By row and slot, H⁻¹a.
    reach: Vec<f64>,
    drift: Vec<f64>,
    /// By row: a'H⁻¹a, A drift, and t - W A drift.
    pub variances: Vec<f64>,
    pub carried: Vec<f64>,
    pub by_eta: Vec<f64>,
}

impl Drift {
    /// `inverse` is H⁻¹ at the entries of the pattern, and `weight_slopes` is dw / d eta. `solve` applies the inverse of the
    /// observed H to A't.
    pub fn new(
        system: &System,
        a: &[f64],
        state: &State,
        inverse: &[f64],
        weight_slopes: Vec<f64>,
        solve: impl Fn(Vec<f64>) -> Vec<f64>,
    ) -> Self {
        let reach = system.reach(a, inverse);
        let rows = a.chunks_exact(system.slots).zip(reach.chunks_exact(system.slots));
        let variances: Vec<f64> =
            rows.map(|(a, reach)| a.iter().zip(reach).map(|(a, reach)| a * reach).sum()).collect();
        let mut by_eta = weight_slopes;
        for (slope, variance) in by_eta.iter_mut().zip(&variances) {
            *slope *= variance;
        }
        let drift = solve(system.gather(a, &by_eta));
        let carried = system.multiply(a, &drift, &vec![0.0; by_eta.len()]);
        for ((slope, weight), carried) in by_eta.iter_mut().zip(&state.observed).zip(&carried) {
            *slope -= weight * carried;
        }
        Self { reach, drift, variances, carried, by_eta }
    }

    /// The slopes of -2 log L. `weights` are those of the determinant. Quadrature gives the posterior `moments` of score × mode.
    pub fn by_theta(&self, system: &System, state: &State, weights: &[f64], moments: Option<&[f64]>) -> Vec<f64> {
        system.by_theta(|row, slot, effect| {
            let moment = moments.map_or(state.scores[row] * state.modes[effect], |moments| moments[row]);
            self.by_eta[row] * state.modes[effect] - 2.0 * moment
                + state.scores[row] * self.drift[effect]
                + 2.0 * weights[row] * self.reach[row * system.slots + slot]
        })
    }
}
