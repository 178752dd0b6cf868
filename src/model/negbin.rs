//! The negative binomial model with theta estimated. Its summary is that of the GLM at that theta.

use std::sync::Arc;

use anyhow::Result;

use super::description::{numbers, ratio_name};
use super::joint::{Joint, Observation};
use super::likelihood::{RowLikelihood, describe_shape};
use super::starts::{StartRows, climb_from, rough_fit};
use super::{Description, FamilyChoice, ModelKind, RowLaw, RowVariance, ShapeEstimate, Structure};
use crate::base::sizes::sizes;
use crate::design::{Design, Frame, Response};
use crate::family::{Count, CountLaw, Derivatives, Family, Jet, Law, Link, Variance};
use crate::formula::Terms;
use crate::model::{Fit, Model, Request, glm};
use crate::solve::NEVER_GIVE_UP;
use crate::solve::{Controls, Direction, Effort, Evaluation, Likelihood, Peak, climb, highest_peak, no_start};

const NAME: &str = "negbin";

/// The likelihood can have one peak at an infinite theta and a higher one at a small theta.
const LOG_THETA_STARTS: [f64; 2] = [0.5, -2.5];

/// The variance is Poisson's to the last digit.
const POISSON_LOG_THETA: f64 = 60.0;

const THETA: glm::ShapeSearch =
    glm::ShapeSearch { fit, family_at, name: "theta", value_at: |log| (log.exp(), log.exp()), ends: ends_of_log_theta };

/// Theta adds the share mu / theta to the variance. At the upper end that is below e^-10, however large the counts.
fn ends_of_log_theta(largest_count: f64) -> [f64; 2] {
    [-12.0, (largest_count.ln() + 10.0).max(16.0)]
}

/// R's allowance for a count that is whole but for rounding.
const WHOLE: f64 = 1e-7;
/// A likelihood that is no further above Poisson's has an infinite theta.
const NO_GAIN: f64 = 1e-7;

#[derive(Clone, Copy)]
struct NegativeBinomial(Link);

pub fn negbin(choice: &FamilyChoice) -> Result<Arc<dyn ModelKind>> {
    glm::check_link(choice)?;
    match choice.variance {
        // As in R, a known theta leaves the dispersion to be estimated.
        Some(Variance::NegativeBinomial(theta)) => {
            glm::of(choice, Family { estimates_dispersion: true, ..Family::negative_binomial(choice.link, theta) })
        }
        Some(_) | None => {
            glm::with_shape(choice, Family::poisson(choice.link), THETA, Some(|link| Arc::new(NegativeBinomial(link))))
        }
    }
}

impl RowLikelihood for NegativeBinomial {
    fn description(&self) -> Description {
        let Description { response, outcome, .. } = glm::describe(NAME, Family::poisson(self.0), false);
        Description { response, ..Description::new(NAME, self.0, numbers(|_| true, "", ""), outcome) }
    }

    fn structure(&self, parts: Vec<Terms>, _: &Response) -> Result<Structure> {
        Ok(Structure::single(NAME, parts, ratio_name(self.0, Variance::Mean))?.with_shape())
    }

    fn expectations(&self, eta: &[f64]) -> Vec<(f64, Vec<f64>)> {
        self.0.expectation(eta)
    }
    /// The predictors are the mean's and `ln theta`.
    fn log_likelihood(&self, eta: &[f64], observed: Observation, out: &mut Derivatives) -> f64 {
        let log_mean = Jet::<2>::variable(0, eta[0]).log_mean(self.0);
        out.take(Count { log_mean, log_theta: Some(Jet::variable(1, eta[1])) }.log_density(observed.values[0]))
    }

    fn variance(&self) -> Result<RowVariance<'_>> {
        Ok(Box::new(|eta, _| Variance::NegativeBinomial(eta[1].exp()).at(self.0.invert(eta[0]))))
    }

    fn law(&self) -> Result<RowLaw<'_>> {
        Ok(Box::new(|eta, _, _| Law::Count {
            counts: CountLaw::with_theta(self.0.invert(eta[0]).mean, eta[1].exp()),
            scale: 1.0,
        }))
    }

    fn starts(&self, model: &Model, frame: &Frame, _: &StartRows) -> Result<Vec<Vec<f64>>> {
        let mean = rough_fit(Family::poisson(self.0), &model.designs[0], frame)?;
        Ok(LOG_THETA_STARTS.map(|log_theta| [&mean[..], &[log_theta]].concat()).into())
    }

    fn why_no_maximum(&self, _: &Model, _: &Frame, _: (&[f64], f64)) -> Result<Option<&'static str>> {
        Ok(None)
    }

    fn finish(&self, _: &Model, frame: &Frame, fit: &mut Fit) -> Result<()> {
        describe_shape(fit, THETA.name, Link::Log, (Direction::Up, "the Poisson family fits as well"));
        fit.conditions.has_fractional_counts = frame.fold(|found: &mut bool, block| {
            *found |= block.response[0].iter().any(|y| (y - y.round()).abs() > WHOLE)
        })?;
        Ok(())
    }
}

fn family_at(link: Link, theta: f64) -> Family {
    if theta.is_finite() { Family::negative_binomial(link, theta) } else { Family::poisson(link) }
}

/// Fits the coefficients and theta in turn. IRLS can reach a mean of 0, where a joint Newton step would be stuck.
/// It can also absorb factors. The two are orthogonal in expectation, so few rounds are needed.
fn alternate(
    kind: NegativeBinomial,
    with_theta: &Model,
    frame: &Frame,
    mut log_theta: f64,
    controls: &Controls,
) -> Result<Peak<Evaluation>> {
    let last = with_theta.parameters() - 1;
    let density = |eta: &[f64], observed: Observation, out: &mut Derivatives| kind.log_likelihood(eta, observed, out);
    let is_theta: Vec<bool> = (0..=last).map(|at| at == last).collect();
    let mut model = with_theta.clone();
    let mut start = model.absorbed().estimates.as_ref().map(|estimates| estimates.slopes.clone());
    let tight = controls.tightened();
    let mut iterations = 0;
    let mut reached = f64::NEG_INFINITY;
    loop {
        let family = Family::negative_binomial(kind.0, log_theta.exp());
        let glm = glm::fit(family, &model.designs[0], frame, &tight, &Request::inner(start))?;
        model = model.holding(&glm.absorbed);
        start = glm.absorbed.is_some().then(|| glm.coefficients.clone());
        let theta_alone = Joint::new(&model, &density, frame, &is_theta)?;
        let peak = climb(&theta_alone, [&glm.coefficients[..], &[log_theta]].concat(), &tight)?.ok_or_else(no_start)?;
        iterations += 1;
        controls.report(iterations, -2.0 * peak.height.log_lik);
        let enough = 0.01 * controls.tolerance * frame.mean_weight().min(1.0) + peak.height.noise;
        let has_settled = peak.height.log_lik - reached <= enough;
        if has_settled || iterations == controls.max_iterations {
            return Ok(Peak { iterations, converged: has_settled && peak.converged && glm.converged, ..peak });
        }
        reached = peak.height.log_lik;
        log_theta = peak.parameters[last];
    }
}

/// From E (y - mu)² = mu + mu² / theta, at the means of a Poisson fit under the log link.
fn log_theta_by_moments(design: &Design, frame: &Frame, poisson: &Fit) -> Result<f64> {
    let (squares, excess) = frame.fold(|(squares, excess): &mut (f64, f64), block| {
        for (row, eta) in design.predictors(&block.columns, &poisson.coefficients).into_iter().enumerate() {
            let y = block.response[0][row];
            let mean = eta.exp();
            *squares += block.weight(row) * mean * mean;
            *excess += block.weight(row) * ((y - mean).powi(2) - y);
        }
    })?;
    Ok(if excess > 0.0 { (squares / excess).ln() } else { POISSON_LOG_THETA / 2.0 })
}

fn fit(link: Link, model: &Model, frame: &Frame, controls: &Controls, request: &Request) -> Result<Fit> {
    let kind = NegativeBinomial(link);
    let design = &model.designs[0];
    let request = Request { is_inner: false, ..request.clone() };
    let poisson = glm::fit(Family::poisson(kind.0), design, frame, &controls.quiet(), &request)?;
    let with_theta =
        Model { structure: model.structure.clone().with_shape(), ..model.holding(&poisson.absorbed) }.numbered();
    let active: Vec<bool> = poisson.aliased.iter().map(|aliased| !aliased).chain([true]).collect();
    let density = |eta: &[f64], observed: Observation, out: &mut Derivatives| kind.log_likelihood(eta, observed, out);
    let joint = Joint::new(&with_theta, &density, frame, &active)?;
    let start = |log_theta: f64| [&poisson.coefficients[..], &[log_theta]].concat();
    let mut log_thetas = LOG_THETA_STARTS.to_vec();
    // On many rows only the first start is sure to be climbed from, and each step counts.
    let is_costly = kind.0 == Link::Log && frame.rows() > sizes().every_start_rows;
    if is_costly {
        log_thetas.push(log_theta_by_moments(&with_theta.designs[0], frame, &poisson)?);
        let heights: Vec<f64> =
            log_thetas.iter().map(|&at| Ok(joint.evaluate(&start(at))?.log_lik)).collect::<Result<_>>()?;
        let highest = (0..heights.len()).fold(0, |best, at| if heights[at] > heights[best] { at } else { best });
        log_thetas.swap(0, highest);
    }
    let peak = if kind.0 == Link::Log && model.absorbed().is_empty() {
        let starts: Vec<Vec<f64>> = log_thetas.into_iter().map(start).collect();
        climb_from(&joint, &StartRows::new(frame, active.len())?, &starts, controls, NEVER_GIVE_UP)?
    } else {
        let effort = if is_costly { Effort::UntilConverged } else { Effort::Every };
        let from =
            |&log_theta: &f64, controls: &Controls| alternate(kind, &with_theta, frame, log_theta, controls).map(Some);
        highest_peak(&log_thetas, effort, controls, from)?.ok_or_else(no_start)?.1
    };
    let Peak { mut parameters, height, converged, iterations, .. } = peak;

    // This is also the Poisson likelihood of counts that are not whole.
    let poisson_log_lik =
        if poisson.log_lik.is_finite() { poisson.log_lik } else { joint.evaluate(&start(POISSON_LOG_THETA))?.log_lik };
    if converged && height.log_lik <= poisson_log_lik + NO_GAIN * frame.mean_weight().min(1.0) + 10.0 * height.noise {
        let mut fit = Fit { log_lik: poisson_log_lik, counted: poisson.counted + 1.0, ..poisson };
        fit.conditions.boundary = Some("theta is infinite, so the Poisson family fits as well".to_string());
        return Ok(Fit {
            shape: Some(ShapeEstimate { name: THETA.name, value: f64::INFINITY, std_error: f64::NAN }),
            poisson_log_lik: Some(poisson_log_lik),
            ..fit
        });
    }
    // As in MASS, the standard error of theta takes the coefficients as known.
    let last = parameters.len() - 1;
    let theta = parameters[last].exp();
    let shape = Some(ShapeEstimate {
        name: THETA.name,
        value: theta,
        std_error: theta / height.point.information.get(last, last).sqrt(),
    });
    parameters.truncate(last);
    let at_theta = |request: &Request| {
        glm::fit(Family::negative_binomial(kind.0, theta), design, frame, &controls.quiet(), request)
    };
    let mut fit = at_theta(&Request { start: Some(parameters), ..request.clone() })?;
    // Separated rows have no weight left at that start, so the column that separates them can pass for aliased.
    if fit.aliased != poisson.aliased {
        fit = at_theta(&request)?;
    }
    let iterations = if converged { fit.iterations } else { iterations };
    Ok(Fit { shape, poisson_log_lik: Some(poisson_log_lik), converged: converged && fit.converged, iterations, ..fit })
}

#[cfg(test)]
mod tests {
    use super::super::testing::check_row;
    use super::*;

    #[test]
    fn derivatives_agree_with_differences() {
        for link in [Link::Log, Link::Identity, Link::Sqrt] {
            for (y, log_theta) in [(0.0, 0.3), (5.0, -3.0), (2.5, 1.0), (70.0, 9.0)] {
                check_row(
                    &|eta, y, out| NegativeBinomial(link).log_likelihood(eta, y, out),
                    &[1.3, log_theta],
                    &[y],
                    1.0,
                );
            }
        }
    }
}
