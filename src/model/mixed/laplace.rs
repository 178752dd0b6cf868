//! The marginal likelihood of a binomial or Poisson mixed model, with its exact gradient.

use super::Optimum;
use super::precision::precision;
use super::search::{Marginal, Search};
use super::system::System;
use crate::base::simd;
use crate::family::{Curvature, gauss_hermite};
use crate::linalg::SparseCholesky;
use crate::solve::tolerances::{MODES_FOUND, MODES_STALLED, SAME_DEVIANCE, SHORT_STEP, SUM_ROUNDING};
use crate::solve::{Controls, Height, backtrack, moved};
use anyhow::Result;
use faer::Mat;

/// A mode that so many steps have overshot lies on the edge of the valid means, where the approximation fails.
const MOST_STEPS_TO_EDGE: usize = 8;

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
    a: Vec<f64>,
    state: State,
    posterior: Posterior,
    expected: Vec<f64>,
    /// The factors under the expected and the observed weights. lme4's determinant is of the first.
    factors: (SparseCholesky<'a>, Option<SparseCholesky<'a>>),
}

struct Laplace<'a> {
    system: &'a System<'a>,
    nodes: Vec<(f64, f64)>,
    /// The rounding error of a deviance, whose terms are as large as the counts before they cancel.
    noise: f64,
}

impl<'a> Laplace<'a> {
    fn state(&self, a: &[f64], base: &[f64], modes: Vec<f64>) -> State {
        let system = self.system;
        let (eta, mut observed, mut scores) =
            (system.multiply(a, &modes, base), vec![0.0; base.len()], vec![0.0; base.len()]);
        let deviance =
            system.glm.weigh([&eta, &system.y, &system.prior], Curvature::Observed, &mut observed, &mut scores);
        State { penalised: deviance + simd::dot(&modes, &modes), modes, eta, observed, scores }
    }

    /// The conditional modes, to the last digits, because the determinant is not flat in them.
    fn modes(&self, a: &[f64], base: &[f64], start: &[f64]) -> Option<(State, SparseCholesky<'a>)> {
        let mut state = self.state(a, base, start.to_vec());

        let mut promised = f64::INFINITY;
        let mut steps_to_edge = 0;
        for _ in 0..200 {
            let floored =
                || self.system.factor(a, &state.observed.iter().map(|weight| weight.abs()).collect::<Vec<_>>());
            let factor =
                self.system.factor(a, &state.observed).or_else(floored).filter(|_| state.penalised.is_finite())?;
            let gradient = moved(&self.system.gather(a, &state.scores), &state.modes, -1.0);
            let step = factor.solve(&gradient);
            let promise = simd::dot(&step, &gradient);
            if promise < MODES_FOUND || (promise < MODES_STALLED && promise > 0.1 * promised) {
                // The last step is too small to take, but not to matter: large counts magnify it in the scores.
                let change = self.system.multiply(a, &step, &vec![0.0; base.len()]);
                for ((score, weight), change) in state.scores.iter_mut().zip(&state.observed).zip(change) {
                    *score -= weight * change;
                }
                simd::add(&mut state.modes, &step);
                return Some((state, factor));
            }
            let most = state.penalised * (1.0 + SAME_DEVIANCE) + 1e-9 + 4.0 * self.noise;
            let mut meets_edge = false;
            let accept = |trial, _| {
                let trial = self.state(a, base, trial);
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
}

impl<'a> Marginal for Laplace<'a> {
    type Point = Point<'a>;

    fn system(&self) -> &System<'_> {
        self.system
    }

    /// -2 log L = deviance + u'u + log |A'WA + I| at the modes u, less that of the saturated model.
    fn at(&self, parameters: &[f64], near: Option<&Point>) -> Option<Height<Point<'a>>> {
        let system = self.system;
        let (fixed, theta) = parameters.split_at(system.x.ncols());
        let a = system.loadings(theta);
        let base = system.fixed_predictor(fixed);
        let warm = near.and_then(|near| self.modes(&a, &base, &near.state.modes));
        let (state, factor) = warm.or_else(|| self.modes(&a, &base, &vec![0.0; system.effects]))?;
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
        let deviance = posterior.penalised + factors.0.log_determinant();
        let noise = SUM_ROUNDING * deviance.abs() + self.noise + 4.0 * f64::EPSILON * system.stiffness(theta).min(1e10);
        deviance.is_finite().then_some(Height {
            log_lik: -deviance / 2.0,
            noise,
            point: Point { a, state, posterior, expected, factors },
        })
    }

    /// The penalised deviance is flat in the modes, but log |H|, with H = A'WA + I, moves with them through W:
    ///
    /// ```text
    /// t     = d log |H| / d eta = w a'H⁻¹a × d log w / d eta        by row, with the modes held
    /// drift = H⁻¹ A' t,  and the modes move by H⁻¹ (dA' score - A'W d eta)
    /// d(-2 log L) = (t - W A drift - 2 score)' d eta + score' dA drift + 2 trace(H⁻¹ A'W dA)
    /// ```
    ///
    /// Here d eta = X d beta + dA u. Quadrature takes the posterior's means in place of values at the mode.
    fn gradient(&self, point: &Point) -> Vec<f64> {
        let (system, Point { a, state, posterior, expected, factors, .. }) = (self.system, point);
        let slots = system.slots;
        let mut inverse = factors.0.selected_inverse();
        inverse.iter_mut().zip(posterior.stretches.iter().flatten()).for_each(|(entry, stretch)| *entry *= stretch);
        let reach = system.reach(a, &inverse);
        let rows = a.chunks_exact(slots).zip(reach.chunks_exact(slots)).zip(expected);
        let mut by_eta: Vec<f64> = rows
            .map(|((a, reach), weight)| weight * a.iter().zip(reach).map(|(a, reach)| a * reach).sum::<f64>())
            .collect();
        system.glm.scale_by_weight_growth(&state.eta, &mut by_eta);
        let drift =
            factors.1.as_ref().unwrap_or(&factors.0).solve(&moved(&system.gather(a, &by_eta), &posterior.pulls, 1.0));
        let carried = system.multiply(a, &drift, &vec![0.0; by_eta.len()]);
        (0..by_eta.len()).for_each(|row| by_eta[row] -= state.observed[row] * carried[row]);
        let by_theta = system.by_theta(|row, slot, effect| {
            let moment =
                posterior.moments.as_ref().map_or(state.scores[row] * state.modes[effect], |moments| moments[row]);
            by_eta[row] * state.modes[effect] - 2.0 * moment
                + state.scores[row] * drift[effect]
                + 2.0 * expected[row] * reach[row * slots + slot]
        });
        let by_fixed = system.fixed_score(&moved(&by_eta, &posterior.scores, -2.0));
        by_fixed.into_iter().chain(by_theta).map(|slope| -slope / 2.0).collect()
    }

    fn fixed_information(&self, point: &Point) -> Mat<f64> {
        self.system.profile(&point.a, &point.expected, &point.factors.0).information
    }

    fn mean_weight(&self) -> f64 {
        self.system.mean_weight
    }
}

/// The GLM's fixed effects, with standard deviations from the least that the data resolve up to a typical one.
/// Where the means have an edge, the GLM may lie on it, so starts that are drawn in from there follow.
fn starts(system: &System) -> Vec<Vec<f64>> {
    let mut spreads = [0.1, 0.35, 1.0].map(|spread| spread * system.typical_spread).to_vec();
    let least = system.blocks.iter().map(|block| block.resolution).fold(f64::INFINITY, f64::min);
    spreads.extend(
        std::iter::successors(Some(0.02 * system.typical_spread), |spread| Some(spread / 5.0))
            .take_while(|spread| *spread > least)
            .take(10),
    );
    let mut fixed = vec![vec![0.0; system.x.ncols()]];
    if system.glm.edges().iter().any(|edge| edge.eta.is_finite()) {
        spreads.push(0.01 * least);
        let mean = simd::dot(&system.prior, &system.y) / simd::sum(&system.prior);
        for mean in [mean, 0.5 * mean] {
            let inwards = system.fixed_for(&vec![system.glm.link.apply(mean); system.y.len()]);
            fixed.extend([0.2, 1.0].map(|share| inwards.iter().map(|entry| share * entry).collect::<Vec<f64>>()));
        }
    }
    fixed
        .iter()
        .flat_map(|fixed| spreads.iter().map(|&spread| [&fixed[..], &system.starting_theta(spread)].concat()))
        .collect()
}

/// `saturated` is the log-likelihood of the model whose deviance is 0.
pub fn fit(system: &System, saturated: f64, controls: &Controls) -> Result<Option<Optimum>> {
    let noise = 2.0 * f64::EPSILON * (simd::dot(&system.prior, &system.y) + simd::sum(&system.prior));
    let laplace = Laplace { system, nodes: gauss_hermite(controls.quadrature), noise };
    let Some((peak, curvature)) = Search(&laplace).maximise(starts(system), controls)? else { return Ok(None) };
    let (fixed, theta) = peak.parameters.split_at(system.x.ncols());
    let precision = precision(system, theta, &curvature);
    Ok(Some(Optimum {
        theta: theta.to_vec(),
        fixed: fixed.to_vec(),
        root: precision.root,
        flat_directions: precision.flat_directions,
        inverse: peak.height.point.factors.0.selected_inverse(),
        modes: peak.height.point.state.modes,
        residual_variance: None,
        log_lik: peak.height.log_lik + saturated,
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
        for (family, formula, nodes) in [
            ("poisson", "count ~ x + (x | some) + (1 | many)", 1),
            ("binomial(probit)", "event ~ x + (x | some) + (1 | few)", 1),
            ("binomial", "event ~ x + (1 | many)", 7),
            ("binomial(cloglog)", "event ~ x + (1 | many)", 3),
        ] {
            with_system(family, formula, |system| {
                let laplace = Laplace { system, nodes: gauss_hermite(nodes), noise: 0.0 };
                check_gradient(&laplace, system.x.ncols() + system.thetas());
            });
        }
    }
}
