//! The marginal likelihood of a binomial or Poisson mixed model, with its exact gradient.

use super::system::System;
use super::{Optimum, made_definite, maximise, rejected};
use crate::base::parallel::lock;
use crate::base::simd;
use crate::family::{Curvature, gauss_hermite, pair_index};
use crate::fit::Controls;
use crate::fit::irls::moved;
use crate::fit::newton::Evaluation;
use crate::linalg::{Pivots, SparseCholesky, invert_dense};
use anyhow::{Context, Result};
use faer::Mat;
use rayon::prelude::*;
use std::sync::Mutex;

/// The rows at some random effects.
struct State {
    modes: Vec<f64>,
    eta: Vec<f64>,
    observed: Vec<f64>,
    scores: Vec<f64>,
    /// The deviance plus the squares of the effects.
    penalised: f64,
}

/// What quadrature changes. The Laplace approximation has all the posterior's mass at the mode.
struct Posterior {
    /// The penalised deviance, integrated over the effects.
    penalised: f64,
    /// By row: the expected score, and the expected score times the effect.
    scores: Vec<f64>,
    moments: Option<Vec<f64>>,
    /// By effect: the derivative by the centre of the nodes, and the factor on that by their spread.
    pulls: Vec<f64>,
    stretches: Option<Vec<f64>>,
}

struct Point<'a> {
    deviance: f64,
    a: Vec<f64>,
    state: State,
    posterior: Posterior,
    expected: Vec<f64>,
    /// The factors under the expected and the observed weights. lme4's determinant is of the first.
    factors: (SparseCholesky<'a>, Option<SparseCholesky<'a>>),
}

struct Marginal<'a> {
    system: &'a System<'a>,
    nodes: Vec<(f64, f64)>,
}

impl Marginal<'_> {
    fn state(&self, a: &[f64], base: &[f64], modes: Vec<f64>) -> State {
        let system = self.system;
        let (eta, mut observed, mut scores) =
            (system.multiply(a, &modes, base), vec![0.0; base.len()], vec![0.0; base.len()]);
        let deviance =
            system.glm.weigh([&eta, &system.y, &system.prior], Curvature::Observed, &mut observed, &mut scores);
        State { penalised: deviance + simd::dot(&modes, &modes), modes, eta, observed, scores }
    }

    /// The conditional modes, to the last digits, because the determinant is not flat in them.
    fn modes(&self, a: &[f64], base: &[f64], start: &[f64]) -> Option<(State, SparseCholesky<'_>)> {
        let mut state = self.state(a, base, start.to_vec());
        if !state.penalised.is_finite() {
            state = self.state(a, base, vec![0.0; start.len()]);
        }
        let mut promised = f64::INFINITY;
        for _ in 0..200 {
            let floored =
                || self.system.factor(a, &state.observed.iter().map(|weight| weight.abs()).collect::<Vec<_>>());
            let factor =
                self.system.factor(a, &state.observed).or_else(floored).filter(|_| state.penalised.is_finite())?;
            let gradient = moved(&self.system.gather(a, &state.scores), &state.modes, -1.0);
            let step = factor.solve(&gradient);
            let promise = simd::dot(&step, &gradient);
            if promise < 1e-19 || (promise < 1e-12 && promise > 0.1 * promised) {
                return Some((state, factor));
            }
            let mut trials =
                (0..40).map(|halvings| self.state(a, base, moved(&state.modes, &step, 0.5f64.powi(halvings))));
            let next = trials.find(|trial| trial.penalised <= state.penalised * (1.0 + 1e-12) + 1e-9)?;
            (state, promised) = (next, promise);
        }
        None
    }

    /// Adaptive Gauss-Hermite quadrature over a scalar effect for each group.
    fn integrate(&self, a: &[f64], base: &[f64], state: &State, variances: &[f64]) -> Posterior {
        let (system, groups) = (self.system, 0..self.system.effects);
        let at_node = |&(node, weight): &(f64, f64)| {
            let effects: Vec<f64> =
                groups.clone().map(|group| state.modes[group] + node * variances[group].sqrt()).collect();
            let mut logs: Vec<f64> =
                effects.iter().map(|effect| weight.ln() + (node * node - effect * effect) / 2.0).collect();
            let mut scores = system.multiply(a, &effects, base);
            for (row, value) in scores.iter_mut().enumerate() {
                let point = system.glm.point(*value, system.y[row]);
                let is_possible = point.deviance.is_finite();
                logs[system.effect_of[row] as usize] -=
                    if is_possible { system.prior[row] * point.deviance / 2.0 } else { f64::INFINITY };
                *value = if is_possible { system.prior[row] * point.score } else { 0.0 };
            }
            (node, effects, logs, scores)
        };
        let nodes: Vec<_> = self.nodes.iter().map(at_node).collect();
        let log_total = |group: usize| {
            let largest = nodes.iter().map(|it| it.2[group]).fold(f64::NEG_INFINITY, f64::max);
            largest + nodes.iter().map(|it| (it.2[group] - largest).exp()).sum::<f64>().ln()
        };
        let log_totals: Vec<f64> = groups.clone().map(log_total).collect();
        let ([mut means, mut moments], mut pulls, mut stretches) =
            ([(); 2].map(|()| vec![0.0; base.len()]), vec![0.0; groups.len()], vec![1.0; groups.len()]);
        for (node, effects, logs, scores) in &nodes {
            let shares: Vec<f64> = groups.clone().map(|group| (logs[group] - log_totals[group]).exp()).collect();
            for (row, group) in system.effect_of.iter().map(|&group| group as usize).enumerate() {
                means[row] += shares[group] * scores[row];
                moments[row] += shares[group] * scores[row] * effects[group];
            }
            for (group, slope) in moved(&system.gather(a, scores), effects, -1.0).into_iter().enumerate() {
                pulls[group] -= 2.0 * shares[group] * slope;
                stretches[group] += variances[group].sqrt() * shares[group] * slope * node;
            }
        }
        Posterior {
            penalised: -2.0 * simd::sum(&log_totals),
            scores: means,
            moments: Some(moments),
            pulls,
            stretches: Some(stretches),
        }
    }

    /// The parameters are the fixed effects, and then theta.
    fn at(&self, parameters: &[f64], start: &[f64]) -> Option<Point<'_>> {
        let (system, (fixed, theta)) = (self.system, parameters.split_at(self.system.x.ncols()));
        let (a, base) = (system.loadings(theta), system.fixed_predictor(fixed));
        let (state, factor) = self.modes(&a, &base, start)?;
        let (mut expected, mut factors) = (state.observed.clone(), (factor, None));
        if !system.glm.is_canonical() {
            system.glm.weigh(
                [&state.eta, &system.y, &system.prior],
                Curvature::Expected,
                &mut expected,
                &mut vec![0.0; base.len()],
            );
            factors = (system.factor(&a, &expected)?, Some(factors.0));
        }
        let posterior = match self.nodes.len() {
            1 => Posterior {
                penalised: state.penalised,
                scores: state.scores.clone(),
                moments: None,
                pulls: vec![0.0; system.effects],
                stretches: None,
            },
            _ => self.integrate(&a, &base, &state, &factors.0.selected_inverse()),
        };
        Some(Point {
            deviance: posterior.penalised + factors.0.log_determinant(),
            a,
            state,
            posterior,
            expected,
            factors,
        })
    }

    /// The gradient of the log-likelihood, with the modes moving as the parameters do.
    fn gradient(&self, point: &Point) -> Vec<f64> {
        let (system, Point { a, state, posterior, expected, factors, .. }) = (self.system, point);
        let (slots, pairs, mut inverse) = (system.slots, pair_index(system.slots, 0), factors.0.selected_inverse());
        inverse.iter_mut().zip(posterior.stretches.iter().flatten()).for_each(|(entry, stretch)| *entry *= stretch);
        // By row: the inverse times the row of A, and the determinant's derivative by the linear predictor.
        let (mut reach, mut bends) = (vec![0.0; a.len()], vec![0.0; expected.len()]);
        for (row, (a, reach)) in a.chunks_exact(slots).zip(reach.chunks_exact_mut(slots)).enumerate() {
            let entry =
                |i: usize, j: usize| inverse[system.entry_of[row * pairs + pair_index(i.max(j), i.min(j))] as usize];
            (0..slots).for_each(|i| reach[i] = (0..slots).map(|j| entry(i, j) * a[j]).sum());
            bends[row] = expected[row] * a.iter().zip(&*reach).map(|(a, reach)| a * reach).sum::<f64>();
        }
        system.glm.scale_by_weight_growth(&state.eta, &mut bends);
        let drift =
            factors.1.as_ref().unwrap_or(&factors.0).solve(&moved(&system.gather(a, &bends), &posterior.pulls, 1.0));
        let carried = system.multiply(a, &drift, &vec![0.0; bends.len()]);
        (0..bends.len()).for_each(|row| bends[row] -= state.observed[row] * carried[row]);
        let by_theta = |(from, to): (usize, usize)| {
            let of_row = |row: usize| {
                let (effect, reach) = (system.effect_of[row * slots + to] as usize, reach[row * slots + to]);
                let moment =
                    posterior.moments.as_ref().map_or(state.scores[row] * state.modes[effect], |moments| moments[row]);
                system.z[row * slots + from]
                    * (bends[row] * state.modes[effect] - 2.0 * moment
                        + state.scores[row] * drift[effect]
                        + 2.0 * expected[row] * reach)
            };
            (0..bends.len()).map(of_row).sum::<f64>()
        };
        let by_fixed = system.fixed_score(&moved(&bends, &posterior.scores, -2.0));
        by_fixed.into_iter().chain(system.theta_slots().into_iter().map(by_theta)).map(|slope| -slope / 2.0).collect()
    }

    /// The information: from differences of the gradient for the parameters from `first` on, and for the fixed
    /// effects before that, as if the weights were constant.
    fn information(&self, parameters: &[f64], point: &Point, gradient: &[f64], first: usize) -> Mat<f64> {
        const STEP: f64 = 2e-5;
        let column = |j: usize| {
            let mut nearby = parameters.to_vec();
            nearby[j] += STEP;
            let there =
                self.at(&nearby, &point.state.modes).map_or_else(|| gradient.to_vec(), |point| self.gradient(&point));
            moved(gradient, &there, -1.0).iter().map(|change| change / STEP).collect()
        };
        let columns: Vec<Vec<f64>> = (first..parameters.len()).into_par_iter().map(column).collect();
        let rough =
            if first > 0 { self.system.profile(&point.a, &point.expected, &point.factors.0).0 } else { Mat::new() };
        let entry = |i: usize, j: usize| match (i.checked_sub(first), j.checked_sub(first)) {
            (Some(a), Some(b)) => (columns[a][j] + columns[b][i]) / 2.0,
            (Some(a), None) => columns[a][j],
            (None, Some(b)) => columns[b][i],
            (None, None) => rough[(i, j)],
        };
        made_definite(&Mat::from_fn(parameters.len(), parameters.len(), entry))
    }
}

/// `saturated` is the log-likelihood of the model whose deviance is 0.
pub fn fit(system: &System, saturated: f64, controls: &Controls) -> Result<Optimum> {
    let (marginal, width) = (Marginal { system, nodes: gauss_hermite(controls.quadrature) }, system.x.ncols());
    let (modes, evaluations) = (Mutex::new(vec![0.0; system.effects]), std::cell::Cell::new(0));
    let evaluate = |parameters: &[f64], least: f64| {
        let start = lock(&modes).clone();
        let Some(point) = marginal.at(parameters, &start).filter(|point| -point.deviance / 2.0 >= least) else {
            return Ok(rejected());
        };
        lock(&modes).clone_from(&point.state.modes);
        // The rough information serves almost always. Where progress is slow, the exact one takes over.
        let first = if evaluations.replace(evaluations.get() + 1) < 12 { width } else { 0 };
        let gradient = marginal.gradient(&point);
        Ok(Evaluation {
            log_lik: -point.deviance / 2.0,
            information: marginal.information(parameters, &point, &gradient, first),
            gradient,
        })
    };
    let deviance =
        |start: &[f64]| marginal.at(start, &vec![0.0; system.effects]).map_or(f64::INFINITY, |point| point.deviance);
    let starts =
        [0.1, 0.35, 1.0].into_par_iter().map(|spread| [vec![0.0; width], system.starting_theta(spread)].concat());
    let starts: Vec<(f64, Vec<f64>)> = starts.map(|start| (deviance(&start), start)).collect();
    let (_, start) = starts.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).expect("there are starts");
    let mut maximum = maximise(&evaluate, start, controls)?;
    maximum.log_lik += saturated;
    let parameters = maximum.parameters.clone();
    let point = marginal.at(&parameters, &lock(&modes).clone()).context("the random effects have no mode")?;
    let information = marginal.information(&parameters, &point, &marginal.gradient(&point), 0);
    let root = invert_dense(&information, &vec![true; parameters.len()], Pivots::Raise).covariance.dense_root();
    let (fixed, theta) = (parameters[..width].to_vec(), parameters[width..].to_vec());
    let (root, inverse) = (root.subrows(0, width).to_owned(), point.factors.0.selected_inverse());
    Ok(Optimum { theta, fixed, root, modes: point.state.modes, inverse, residual_variance: None, maximum })
}
