//! The negative binomial model with theta estimated. Its summary is that of the GLM at that theta.

use super::joint::Joint;
use super::model::{Controls, Model, Request};
use super::newton::{Maximum, Newton};
use super::plain;
use super::result::Fit;
use crate::design::Frame;
use crate::family::{Family, Kind, Variance};
use anyhow::Result;

pub fn fit(model: &Model, frame: &Frame, controls: &Controls, request: &Request) -> Result<Fit> {
    let (design, quiet) = (&model.designs[0], Controls { trace: None, ..controls.clone() });
    let request = Request { is_inner: false, ..request.clone() };
    let poisson = plain::fit(Family::of(Kind::Poisson, model.family.link), design, frame, &quiet, &request)?;

    let with_theta = model.with_designs(vec![design.clone(), crate::design::Design::constant()]);
    let active: Vec<bool> = poisson.aliased.iter().map(|aliased| !aliased).chain([true]).collect();
    let joint = Joint::new(&with_theta, frame, &active)?;
    let newton = Newton {
        evaluate: &|parameters, _| joint.evaluate(parameters),
        active: &active,
        centring: &joint.centring,
        controls,
    };
    // The likelihood can have one peak at an infinite theta and a higher one at a small theta.
    let mut best: Option<Maximum> = None;
    for log_theta in
        [0.5, -2.5].into_iter().take(if frame.rows() <= crate::base::sizes::sizes().every_start_rows { 2 } else { 1 })
    {
        let maximum = newton.maximise([&poisson.coefficients[..], &[log_theta]].concat())?;
        if best.as_ref().is_none_or(|best| maximum.log_lik > best.log_lik + 1e-6) {
            best = Some(maximum);
        }
    }
    let Maximum { mut parameters, log_lik, converged, iterations, .. } = best.expect("there is at least one start");
    // This is also the Poisson likelihood of counts that are not whole.
    let poisson_log_lik = if poisson.log_lik.is_finite() {
        poisson.log_lik
    } else {
        joint.evaluate(&[&poisson.coefficients[..], &[40.0]].concat())?.log_lik
    };
    let last = parameters.len() - 1;
    if converged && log_lik <= poisson_log_lik + 1e-7 + 1e-13 * log_lik.abs() {
        let mut fit = Fit { family: model.family, log_lik: poisson_log_lik, counted: poisson.counted + 1, ..poisson };
        fit.troubles.boundary = Some("theta is infinite, so the Poisson family fits as well".to_string());
        return Ok(Fit { shape: Some((f64::INFINITY, f64::NAN)), poisson_log_lik: Some(poisson_log_lik), ..fit });
    }
    // As in MASS, the standard error of theta takes the coefficients as known.
    let (theta, information) = (parameters[last].exp(), joint.evaluate(&parameters)?.information[(last, last)]);
    parameters.truncate(last);
    let family = Family { variance: Variance::NegativeBinomial(theta), ..model.family };
    let fit = plain::fit(family, design, frame, &quiet, &Request { start: Some(parameters), ..request })?;
    let shape = Some((theta, theta / information.sqrt()));
    let iterations = if converged { fit.iterations } else { iterations };
    Ok(Fit { shape, poisson_log_lik: Some(poisson_log_lik), converged: converged && fit.converged, iterations, ..fit })
}
