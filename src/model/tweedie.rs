//! The Tweedie model, with its power given or estimated between 1 and 2. Its summary is that of the GLM at that power.

use std::sync::Arc;

use anyhow::Result;

use super::glm::{self, Bracket, Dispersion, ShapeSearch};
use super::{FamilyChoice, Fit, Model, ModelKind, Request, ShapeEstimate};
use crate::base::error::{misuse, refusal};
use crate::design::Frame;
use crate::family::{Distribution, Family, Link, Variance};
use crate::solve::Controls;

/// The search is over the logit of p - 1. At this size of it, p is within 0.001 of an end.
const END: f64 = 7.0;
/// Central differences of this length bias the logit by about 1e-7, and stay clear of rounding.
const DIFFERENCE: f64 = 1e-3;
/// Each step leaves a small share of itself to do, so after this one the power has 7 digits.
const LAST_STEP: f64 = 1e-6;

const POWER: ShapeSearch =
    ShapeSearch { fit, family_at, name: "power", value_at: power_and_slope, ends: |_| [-END, END] };

fn power_and_slope(logit: f64) -> (f64, f64) {
    let share = Link::Logit.invert(logit);
    (1.0 + share.mean, share.slope)
}

fn family_at(link: Link, power: f64) -> Family {
    let variance = Variance::of_power(power);
    Family {
        distribution: Distribution::Tweedie,
        link,
        variance,
        start: glm::start_of(variance),
        estimates_dispersion: true,
    }
}

pub fn tweedie(choice: &FamilyChoice) -> Result<Arc<dyn ModelKind>> {
    if choice.variance != Some(Variance::Constant) {
        glm::check_link(choice)?;
    }
    match choice.variance.map(Variance::power) {
        None => glm::with_shape(choice, family_at(choice.link, 1.5), POWER, None),
        Some(Some(power @ (0.0 | 1.0..100.0))) => glm::of(choice, family_at(choice.link, power)),
        Some(_) => Err(misuse(
            "the tweedie family needs a power of 0, or of 1 or more",
            "leave --power out to have it estimated",
        )),
    }
}

/// Fits the coefficients and the power in turn. The two are orthogonal in expectation, so few rounds are needed.
fn fit(link: Link, model: &Model, frame: &Frame, controls: &Controls, request: &Request) -> Result<Fit> {
    let power_at = |logit: f64| power_and_slope(logit).0;
    let tight = controls.tightened();
    let mut bracket = Bracket { low: -END - 1.0, high: END + 1.0 };
    let mut inner = Request { is_inner: true, ..request.clone() };
    let mut dispersion = None;
    let mut logit = 0.0;
    let mut std_error = f64::NAN;
    let mut has_settled = false;
    let mut rounds = 0;
    while !has_settled && rounds < controls.max_iterations {
        let at_power = glm::fit(family_at(link, power_at(logit)), &model.designs[0], frame, &tight, &inner)?;
        let fitted = model.holding(&at_power.absorbed);
        let mut heights = Vec::new();
        for power in [logit - DIFFERENCE, logit, logit + DIFFERENCE].map(power_at) {
            let of_block = glm::row_deviance(family_at(link, power), &fitted, &at_power);
            let deviance = frame.fold(|deviance: &mut f64, block| *deviance += of_block(block))?;
            let found = Dispersion::by_likelihood(frame, power, deviance, dispersion)?;
            dispersion = Some(found.value);
            heights.push(found.log_lik);
        }
        let slope = (heights[2] - heights[0]) / (2.0 * DIFFERENCE);
        let curvature = (heights[2] - 2.0 * heights[1] + heights[0]) / DIFFERENCE.powi(2);
        if slope.is_nan() {
            return Err(refusal(
                "the power cannot be estimated, as the terms fit the response exactly",
                "give one, as in --power 1.5",
            ));
        }
        let step = bracket.step(logit, slope, curvature);
        rounds += 1;
        controls.report(rounds, -2.0 * heights[1]);
        std_error = power_and_slope(logit).1 / (-curvature).sqrt();
        logit = (logit + step).clamp(-END, END);
        has_settled = step.abs() < LAST_STEP || bracket.low >= END || bracket.high <= -END;
        if at_power.absorbed.is_none() {
            inner.start = Some(at_power.coefficients);
        }
    }
    let power = power_at(logit);
    let mut fit = glm::fit(
        family_at(link, power),
        &model.designs[0],
        frame,
        &controls.quiet(),
        &Request { is_inner: false, ..request.clone() },
    )?;
    if logit.abs() == END {
        let advice = if logit > 0.0 {
            "2, the end of its search; try gamma, or a larger --power"
        } else {
            "1, the end of its search; try quasipoisson, or give one --power to models that are to be compared"
        };
        fit.conditions.boundary = Some(format!("the power is all but {advice}"));
        std_error = f64::NAN;
    }
    // Without a curvature to give an error, the slope changed its sign at no peak.
    has_settled &= logit.abs() == END || std_error.is_finite();
    let shape = Some(ShapeEstimate { name: POWER.name, value: power, std_error });
    let iterations = if has_settled { fit.iterations } else { rounds };
    Ok(Fit { shape, counted: fit.counted + 1.0, converged: fit.converged && has_settled, iterations, ..fit })
}
