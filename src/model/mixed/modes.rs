//! What every Laplace approximation shares: the conditional modes, and the gradient of the likelihood through them.

use super::loadings::Loadings;
use super::runs;
use super::system::System;
use crate::base::simd;
use crate::linalg::SparseCholesky;
use crate::solve::tolerances::{MODES_FOUND, MODES_STALLED, SAME_DEVIANCE, SHORT_STEP};
use crate::solve::{backtrack, moved};

/// A mode that so many steps have overshot lies on the edge of the valid means, where the approximation fails.
const MOST_STEPS_TO_EDGE: usize = 8;
const MOST_STEPS: usize = 200;
/// A step that promises less needs no line search.
const SHORT_PROMISE: f64 = 1e-3;
/// A step may raise even a deviance near 0 by this much, which is rounding error.
const LEAST_SLACK: f64 = 1e-9;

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
type WeighAtModes<'a> = &'a dyn Fn(&[f64], &mut [f64], &mut [f64]) -> f64;

/// The rows, given all parameters but the random effects.
pub struct GivenParameters<'a, 's> {
    pub a: &'a Loadings<'s>,
    /// The first linear predictor without the random effects.
    pub base: &'a [f64],
    pub weigh: WeighAtModes<'a>,
    /// The rounding error of a deviance, whose terms are as large as the counts before they cancel.
    pub noise: f64,
}

impl<'s> GivenParameters<'_, 's> {
    fn state(&self, modes: Vec<f64>) -> State {
        let eta = self.a.multiply(&modes, self.base);
        let mut observed = vec![0.0; eta.len()];
        let mut scores = vec![0.0; eta.len()];
        let deviance = (self.weigh)(&eta, &mut observed, &mut scores);
        State { penalised: deviance + simd::dot(&modes, &modes), modes, eta, observed, scores }
    }

    /// From `near` if that serves, or else from 0.
    pub fn modes(&self, near: Option<&State>) -> Option<(State, SparseCholesky<'s>)> {
        let from_near = |near: &State| match self.expected_modes(near) {
            Some((modes, factor)) => self.modes_from(modes, Some(factor)),
            None => self.modes_from(near.modes.clone(), None),
        };
        near.and_then(from_near).or_else(|| self.modes_from(vec![0.0; self.a.system.effects], None))
    }

    /// A step of weighted least squares from the rows of `near`. Its own modes would be far off under another theta.
    fn expected_modes(&self, near: &State) -> Option<(Vec<f64>, SparseCholesky<'s>)> {
        let base = self.base;
        let pulls = self.a.gather(|row| near.scores[row] + near.observed[row] * (near.eta[row] - base[row]));
        self.a.factor(&near.observed).map(|factor| (factor.solve(&pulls), factor))
    }

    /// The last step is too small to take, but not to matter: large counts magnify it in the scores.
    fn finish(&self, state: &mut State, step: &[f64]) {
        let Self { a, .. } = *self;
        runs::update_both(&mut state.eta, &mut state.scores, |rows, eta, scores| {
            let mut changes = vec![0.0; rows.len()];
            a.add_at(rows.clone(), 1.0, step, &mut changes);
            simd::add(eta, &changes);
            for ((score, weight), change) in scores.iter_mut().zip(&state.observed[rows]).zip(changes) {
                *score -= weight * change;
            }
        });
        simd::add(&mut state.modes, step);
    }

    /// To the last digits, because the determinant is not flat in them. A `nearby` factor serves a first step that is short.
    fn modes_from(&self, start: Vec<f64>, nearby: Option<SparseCholesky>) -> Option<(State, SparseCholesky<'s>)> {
        let a = self.a;
        let mut state = self.state(start);
        if let Some(factor) = nearby.filter(|_| state.penalised.is_finite()) {
            let gradient = moved(&a.gather(|row| state.scores[row]), &state.modes, -1.0);
            let step = factor.solve(&gradient);
            if (MODES_FOUND..SHORT_PROMISE).contains(&simd::dot(&step, &gradient)) {
                let modes = moved(&state.modes, &step, 1.0);
                drop(state);
                state = self.state(modes);
            }
        }
        let mut promised = f64::INFINITY;
        let mut steps_to_edge = 0;
        for _ in 0..MOST_STEPS {
            let floored = || a.factor(&state.observed.iter().map(|weight| weight.abs()).collect::<Vec<_>>());
            let factor = a.factor(&state.observed).or_else(floored).filter(|_| state.penalised.is_finite())?;
            let gradient = moved(&a.gather(|row| state.scores[row]), &state.modes, -1.0);
            let step = factor.solve(&gradient);
            let promise = simd::dot(&step, &gradient);
            if promise < MODES_FOUND || (promise < MODES_STALLED && promise > 0.1 * promised) {
                self.finish(&mut state, &step);
                return Some((state, factor));
            }
            let most = state.penalised + SAME_DEVIANCE * state.penalised.abs() + LEAST_SLACK + 4.0 * self.noise;
            // The rows of this state make room for those of the next.
            let modes = std::mem::take(&mut state.modes);
            drop(state);
            let mut meets_edge = false;
            let accept = |trial, _| {
                let trial = self.state(trial);
                meets_edge |= trial.penalised.is_nan();
                Ok(Some(trial).filter(|trial| trial.penalised <= most))
            };
            (state, _) = backtrack(&modes, &step, SHORT_STEP, accept).ok()??;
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
    pub of_modes: Vec<f64>,
    /// By row, t - W A drift.
    by_eta: Vec<f64>,
}

impl Drift {
    /// `solve` applies the inverse of the observed H.
    pub fn new(a: &Loadings, state: &State, t: Vec<f64>, solve: impl Fn(Vec<f64>) -> Vec<f64>) -> Self {
        let of_modes = solve(a.gather(|row| t[row]));
        let mut by_eta = t;
        runs::update(&mut by_eta, |rows, own| {
            let mut carried = vec![0.0; rows.len()];
            a.add_at(rows.clone(), 1.0, &of_modes, &mut carried);
            for ((slope, weight), carried) in own.iter_mut().zip(&state.observed[rows]).zip(carried) {
                *slope -= weight * carried;
            }
        });
        Self { of_modes, by_eta }
    }

    /// The slopes of -2 log L by the fixed effects of the first predictor.
    pub fn by_fixed(&self, system: &System, scores: &[f64]) -> Vec<f64> {
        moved(&system.fixed_score(&self.by_eta), &system.fixed_score(scores), -2.0)
    }

    /// The same by theta. `inverse` is H⁻¹ at the entries of the pattern, and `weights` are those of the determinant.
    /// Quadrature gives the posterior `moments` of score × mode.
    pub fn by_theta(
        &self,
        a: &Loadings,
        state: &State,
        inverse: &[f64],
        weights: &[f64],
        moments: Option<&[f64]>,
    ) -> Vec<f64> {
        a.by_theta(inverse, |row, effect, reach| {
            let moment = moments.map_or(state.scores[row] * state.modes[effect], |moments| moments[row]);
            self.by_eta[row] * state.modes[effect] - 2.0 * moment
                + state.scores[row] * self.of_modes[effect]
                + 2.0 * weights[row] * reach
        })
    }
}
