//! The negative binomial model with theta estimated. Its summary is that of the GLM at that theta.

use super::information::{Evaluation, Likelihood};
use super::joint::Joint;
use super::model::{Controls, Model, Request};
use super::newton::{Peak, climb, no_start};
use super::plain;
use super::result::Fit;
use super::starts::{Trial, highest_peak};
use crate::design::{Design, Frame};
use crate::family::{Family, Kind, Link, Variance};
use anyhow::Result;

/// The likelihood can have one peak at an infinite theta and a higher one at a small theta.
const LOG_THETA_STARTS: [f64; 2] = [0.5, -2.5];
/// The variance is Poisson's to the last digit.
const POISSON_LOG_THETA: f64 = 60.0;

fn at_theta(model: &Model, log_theta: f64) -> Family {
    Family { variance: Variance::NegativeBinomial(log_theta.exp()), ..model.family }
}

/// Fits the coefficients and theta in turn. IRLS can reach a mean of 0, where a joint Newton step would be stuck.
/// The two are orthogonal in expectation, so few rounds are needed.
fn alternate(with_theta: &Model, frame: &Frame, mut log_theta: f64, controls: &Controls) -> Result<Peak<Evaluation>> {
    let last = with_theta.parameters() - 1;
    let theta_alone = Joint::new(with_theta, frame, &(0..=last).map(|at| at == last).collect::<Vec<_>>())?;
    let tight = Controls { tolerance: 1e-4 * controls.tolerance, ..controls.quiet() };
    let mut iterations = 0;
    let mut reached = f64::NEG_INFINITY;
    loop {
        let glm =
            plain::fit(at_theta(with_theta, log_theta), &with_theta.designs[0], frame, &tight, &Request::inner(None))?;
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

pub fn fit(model: &Model, frame: &Frame, controls: &Controls, request: &Request) -> Result<Fit> {
    let design = &model.designs[0];
    let request = Request { is_inner: false, ..request.clone() };
    let poisson = plain::fit(Family::of(Kind::Poisson, model.family.link), design, frame, &controls.quiet(), &request)?;
    let with_theta = model.with_designs(vec![design.clone(), Design::constant()]);
    let active: Vec<bool> = poisson.aliased.iter().map(|aliased| !aliased).chain([true]).collect();
    let joint = Joint::new(&with_theta, frame, &active)?;
    let start = |log_theta: f64| [&poisson.coefficients[..], &[log_theta]].concat();
    let peak = if model.family.link == Link::Log {
        highest_peak(&joint, &Trial::new(frame, active.len())?, &LOG_THETA_STARTS.map(start), controls)?
    } else {
        let first = alternate(&with_theta, frame, LOG_THETA_STARTS[0], controls)?;
        let second = alternate(&with_theta, frame, LOG_THETA_STARTS[1], &controls.quiet())?;
        if second.beats(&first, frame.mean_weight()) { second } else { first }
    };
    let Peak { mut parameters, height, converged, iterations, .. } = peak;

    // This is also the Poisson likelihood of counts that are not whole.
    let poisson_log_lik =
        if poisson.log_lik.is_finite() { poisson.log_lik } else { joint.evaluate(&start(POISSON_LOG_THETA))?.log_lik };
    if converged && height.log_lik <= poisson_log_lik + 1e-7 * frame.mean_weight().min(1.0) + 10.0 * height.noise {
        let mut fit = Fit { family: model.family, log_lik: poisson_log_lik, counted: poisson.counted + 1, ..poisson };
        fit.troubles.boundary = Some("theta is infinite, so the Poisson family fits as well".to_string());
        return Ok(Fit { shape: Some((f64::INFINITY, f64::NAN)), poisson_log_lik: Some(poisson_log_lik), ..fit });
    }
    // As in MASS, the standard error of theta takes the coefficients as known.
    let last = parameters.len() - 1;
    let log_theta = parameters[last];
    let shape = Some((log_theta.exp(), log_theta.exp() / height.point.information[(last, last)].sqrt()));
    parameters.truncate(last);
    let request = Request { start: Some(parameters), ..request };
    let fit = plain::fit(at_theta(model, log_theta), design, frame, &controls.quiet(), &request)?;
    let iterations = if converged { fit.iterations } else { iterations };
    Ok(Fit { shape, poisson_log_lik: Some(poisson_log_lik), converged: converged && fit.converged, iterations, ..fit })
}
