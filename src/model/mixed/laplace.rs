//! The marginal likelihood of a binomial or Poisson mixed model, with its exact gradient.

use super::Optimum;
use super::loadings::Loadings;
use super::modes::{Drift, GivenParameters, State};
use super::precision::precision;
use super::runs;
use super::search::{Flaw, Marginal, Search};
use super::system::System;
use crate::base::simd;
use crate::family::{Curvature, Glm, gauss_hermite};
use crate::linalg::SparseCholesky;
use crate::solve::tolerances::SUM_ROUNDING;
use crate::solve::{Controls, Height, moved};
use anyhow::Result;
use faer::Mat;

/// What quadrature changes. The Laplace approximation has all the posterior's mass at the mode.
struct Quadrature {
    /// The penalised deviance, integrated over the effects.
    penalised: f64,
    /// By row: the expected score, and the expected score times the effect.
    scores: Option<Vec<f64>>,
    moments: Option<Vec<f64>>,
    /// By effect: the derivative by the centre of the nodes, and the factor on that by their spread.
    pulls: Vec<f64>,
    stretches: Option<Vec<f64>>,
}

struct LaplacePoint<'a> {
    a: Loadings<'a>,
    state: State,
    posterior: Quadrature,
    /// The expected weights, unless they are the observed ones.
    expected: Option<Vec<f64>>,
    /// The factors under the expected and the observed weights. lme4's determinant is of the first.
    factors: (SparseCholesky<'a>, Option<SparseCholesky<'a>>),
}

struct Laplace<'a> {
    system: &'a System<'a>,
    glm: Glm,
    nodes: Vec<(f64, f64)>,
    noise: f64,
}

impl Laplace<'_> {
    /// Fills in the weights and the scores, and returns the deviance.
    fn weigh(&self, eta: &[f64], curvature: Curvature, weights: &mut [f64], scores: &mut [f64]) -> f64 {
        let System { y, prior, .. } = self.system;
        simd::sum(&runs::update_both(weights, scores, |rows, weights, scores| {
            self.glm.weigh([eta, y, prior].map(|column| &column[rows.clone()]), curvature, weights, scores)
        }))
    }

    /// Adaptive Gauss-Hermite quadrature over a scalar effect for each group.
    fn integrate(&self, a: &Loadings, base: &[f64], state: &State, variances: &[f64]) -> Quadrature {
        let system = self.system;
        let groups = 0..system.effects;
        let group_of = &system.slots[0].effect_of;
        let at_node = |&(node, weight): &(f64, f64)| {
            let effects: Vec<f64> =
                groups.clone().map(|group| state.modes[group] + node * variances[group].sqrt()).collect();
            let mut logs: Vec<f64> =
                effects.iter().map(|effect| weight.ln() + (node * node - effect * effect) / 2.0).collect();
            let mut scores = a.multiply(&effects, base);
            for (row, value) in scores.iter_mut().enumerate() {
                let point = self.glm.point(*value, system.y[row]);
                let is_possible = point.deviance.is_finite();
                logs[group_of[row] as usize] -=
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
        let mut means = vec![0.0; base.len()];
        let mut moments = vec![0.0; base.len()];
        let mut pulls = vec![0.0; groups.len()];
        let mut stretches = vec![1.0; groups.len()];
        for (node, effects, logs, scores) in &nodes {
            let shares: Vec<f64> = groups.clone().map(|group| (logs[group] - log_totals[group]).exp()).collect();
            for (row, group) in group_of.iter().map(|&group| group as usize).enumerate() {
                means[row] += shares[group] * scores[row];
                moments[row] += shares[group] * scores[row] * effects[group];
            }
            for (group, slope) in moved(&a.gather(|row| scores[row]), effects, -1.0).into_iter().enumerate() {
                pulls[group] -= 2.0 * shares[group] * slope;
                stretches[group] += variances[group].sqrt() * shares[group] * slope * node;
            }
        }
        Quadrature {
            penalised: -2.0 * simd::sum(&log_totals),
            scores: Some(means),
            moments: Some(moments),
            pulls,
            stretches: Some(stretches),
        }
    }
}

impl<'a> Marginal for Laplace<'a> {
    type Point = LaplacePoint<'a>;

    fn system(&self) -> &System<'_> {
        self.system
    }

    /// -2 log L = deviance + u'u + log |A'WA + I| at the modes u, less that of the saturated model.
    fn at(&self, parameters: &[f64], near: Option<&LaplacePoint>) -> Option<Height<LaplacePoint<'a>>> {
        let system = self.system;
        let (fixed, theta) = parameters.split_at(system.x.ncols());
        let a = Loadings::new(system, theta);
        let base = system.fixed_predictor(fixed);
        let weigh = |eta: &[f64], weights: &mut [f64], scores: &mut [f64]| {
            self.weigh(eta, Curvature::Observed, weights, scores)
        };
        let conditional = GivenParameters { a: &a, base: &base, weigh: &weigh, noise: self.noise };
        let (state, factor) = conditional.modes(near.map(|near| &near.state))?;
        let mut expected = None;
        let mut factors = (factor, None);
        if !self.glm.is_canonical() {
            let weights = expected.insert(vec![0.0; base.len()]);
            self.weigh(&state.eta, Curvature::Expected, weights, &mut vec![0.0; base.len()]);
            factors = (a.factor(weights)?, Some(factors.0));
        }
        let posterior = match self.nodes.len() {
            1 => Quadrature {
                penalised: state.penalised,
                scores: None,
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
            point: LaplacePoint { a, state, posterior, expected, factors },
        })
    }

    /// Quadrature takes the posterior's means in place of values at the mode.
    fn gradient(&self, point: &LaplacePoint) -> Vec<f64> {
        let LaplacePoint { a, state, posterior, expected, factors } = point;

        let mut inverse = factors.0.selected_inverse();
        inverse.iter_mut().zip(posterior.stretches.iter().flatten()).for_each(|(entry, stretch)| *entry *= stretch);
        let expected = expected.as_ref().unwrap_or(&state.observed);
        let mut t = a.variances(&inverse);
        runs::update(&mut t, |rows, own| {
            for (variance, weight) in own.iter_mut().zip(&expected[rows.clone()]) {
                *variance *= weight;
            }
            self.glm.scale_by_weight_growth(&state.eta[rows], own);
        });
        let observed = factors.1.as_ref().unwrap_or(&factors.0);
        let solve = |pulls: Vec<f64>| observed.solve(&moved(&pulls, &posterior.pulls, 1.0));
        let drift = Drift::new(a, state, t, solve);
        let by_theta = drift.by_theta(a, state, &inverse, expected, posterior.moments.as_deref());
        let by_fixed = drift.by_fixed(self.system, posterior.scores.as_ref().unwrap_or(&state.scores));
        by_fixed.into_iter().chain(by_theta).map(|slope| -slope / 2.0).collect()
    }

    fn fixed_information(&self, point: &LaplacePoint) -> Mat<f64> {
        point.a.project(point.expected.as_ref().unwrap_or(&point.state.observed), &point.factors.0).information
    }

    /// The determinant is that of the expected weights, which are never negative.
    fn flaw(&self, _: &LaplacePoint) -> Option<Flaw> {
        None
    }

    fn mean_weight(&self) -> f64 {
        self.system.mean_weight
    }
}

/// The GLM's fixed effects. Where the means have an edge, the GLM may lie on it, so starts that are drawn in from there follow.
fn starts(system: &System, glm: Glm) -> Vec<Vec<f64>> {
    let mut spreads = system.starting_spreads();
    let mut fixed = vec![vec![0.0; system.x.ncols()]];
    if glm.has_finite_edge() {
        spreads.push(0.01 * system.least_resolution());
        let mean = simd::dot(&system.prior, &system.y) / simd::sum(&system.prior);
        for mean in [mean, 0.5 * mean] {
            let inwards = system.fixed_for(&vec![glm.link.apply(mean); system.y.len()]);
            fixed.extend([0.2, 1.0].map(|share| inwards.iter().map(|entry| share * entry).collect::<Vec<f64>>()));
        }
    }
    fixed
        .iter()
        .flat_map(|fixed| spreads.iter().map(|&spread| [&fixed[..], &system.starting_theta(spread)].concat()))
        .collect()
}

/// `saturated` is the log-likelihood of the model whose deviance is 0.
pub fn fit(system: &System, glm: Glm, saturated: f64, controls: &Controls) -> Result<Option<Optimum>> {
    let laplace = Laplace { system, glm, nodes: gauss_hermite(controls.quadrature), noise: system.rounding() };
    let Some((peak, curvature)) = Search(&laplace).maximise(starts(system, glm), controls)? else { return Ok(None) };
    let (fixed, theta) = peak.parameters.split_at(system.x.ncols());
    let precision = precision(system, theta, &curvature);
    Ok(Some(Optimum {
        theta: theta.to_vec(),
        fixed: fixed.to_vec(),
        root: precision.root,
        flat_directions: precision.flat_directions,
        flaw: None,
        inverse: peak.height.point.factors.0.selected_inverse(),
        modes: peak.height.point.state.modes,
        residual_variance: None,
        satterthwaite: None,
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
            with_system(family, formula, |system, glm| {
                let laplace = Laplace { system, glm, nodes: gauss_hermite(nodes), noise: 0.0 };
                check_gradient(&laplace, system.x.ncols() + system.thetas());
            });
        }
    }
}
