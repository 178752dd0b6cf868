//! The safeguarded Newton driver that every model beyond a GLM shares.

use super::tolerances::{MOST_NOISE, NEGLIGIBLE, SUFFICIENT_GAIN, TAIL_GAINS, TAIL_STRIDE};
use super::{Controls, backtrack};
use anyhow::Result;

/// A log-likelihood at some parameters, with whatever else was computed there.
pub struct Height<P> {
    pub log_lik: f64,
    /// How much of it could be rounding error.
    pub noise: f64,
    pub point: P,
}

pub struct Step {
    pub change: Vec<f64>,
    /// The gradient times the change: twice the rise of a quadratic.
    pub promise: f64,
    /// The curvature had the wrong sign, and was modified.
    pub is_modified: bool,
}

pub trait Objective {
    type Point;

    /// `None` where the likelihood is 0 or undefined. `near` may serve as a warm start.
    fn height(&self, parameters: &[f64], near: Option<&Self::Point>) -> Result<Option<Height<Self::Point>>>;

    fn step(&self, parameters: &[f64], point: &Self::Point, iteration: usize) -> Step;

    /// The mean weight of the rows. Below 1 it shrinks the log-likelihood, and the tolerances with it.
    fn mean_weight(&self) -> f64;

    /// Whether a height costs so much that the way to an infinite estimate is worth shortening.
    fn is_costly(&self) -> bool;
}

pub struct Peak<P> {
    pub parameters: Vec<f64>,
    pub height: Height<P>,
    /// The step that would come next.
    pub next_step: Vec<f64>,
    pub iterations: usize,
    pub converged: bool,
    /// Another peak that is no further from this height is as high.
    pub tie: f64,
    /// Why the climb was given up, and what to try.
    pub abandoned: Option<&'static str>,
}

impl<P> Peak<P> {
    /// Of equal peaks the earlier one stands, unless only this one converged.
    pub fn beats(&self, other: &Peak<P>) -> bool {
        let lead = self.height.log_lik - other.height.log_lik;
        lead > self.tie || (lead > -self.tie && self.converged && !other.converged)
    }
}

type Accepted<P> = Option<(Vec<f64>, Height<P>)>;

fn line_search<O: Objective>(
    objective: &O,
    from: &[f64],
    at: &Height<O::Point>,
    step: &Step,
    stride: f64,
) -> Result<Accepted<O::Point>> {
    let change: Vec<f64> = step.change.iter().map(|entry| stride * entry).collect();
    let accept = |trial: Vec<f64>, length: f64| {
        let least = at.log_lik + SUFFICIENT_GAIN * length * step.promise - at.noise;
        Ok(objective
            .height(&trial, Some(&at.point))?
            .filter(|there| there.log_lik >= least)
            .map(|there| (trial, there)))
    };
    let shortest = (0.5 * at.noise / step.promise).max(f64::EPSILON / 256.0);
    Ok(backtrack(from, &change, shortest / stride, accept)?.map(|(found, _)| found))
}

/// From some parameters, their log-likelihood and the iterations so far, the reason why climbing on is of no use, if there is one.
pub type WhyGiveUp<'a> = &'a (dyn Fn(&[f64], f64, usize) -> Result<Option<&'static str>> + Sync);

pub const NEVER_GIVE_UP: WhyGiveUp = &|_, _, _| Ok(None);

/// `None` if the likelihood is 0 at the start.
pub fn climb<O: Objective>(objective: &O, start: Vec<f64>, controls: &Controls) -> Result<Option<Peak<O::Point>>> {
    climb_unless(objective, start, controls, NEVER_GIVE_UP)
}

/// The same, but a climb that goes on meeting the wrong curvature is given up if `why_give_up` has a reason.
pub fn climb_unless<O: Objective>(
    objective: &O,
    start: Vec<f64>,
    controls: &Controls,
    why_give_up: WhyGiveUp,
) -> Result<Option<Peak<O::Point>>> {
    objective
        .height(&start, None)?
        .map(|height| climb_from(objective, start, height, controls, why_give_up))
        .transpose()
}

/// The same where the height at the start is known.
pub fn climb_from<O: Objective>(
    objective: &O,
    mut parameters: Vec<f64>,
    mut height: Height<O::Point>,
    controls: &Controls,
    why_give_up: WhyGiveUp,
) -> Result<Peak<O::Point>> {
    let unit = objective.mean_weight().min(1.0);
    let mut iterations = 0;
    let mut next_check = controls.patience();
    let mut is_on_tail = false;
    loop {
        let step = objective.step(&parameters, &height.point, iterations);
        let noise = height.noise.min(MOST_NOISE);
        let is_done = step.promise <= 0.01 * (controls.tolerance * unit).max(noise);
        let is_flat = step.promise <= NEGLIGIBLE * unit + noise;
        let mut abandoned = None;
        if step.is_modified && !is_flat && iterations >= next_check {
            abandoned = why_give_up(&parameters, height.log_lik, iterations)?;
            next_check = iterations + controls.patience();
        }
        let may_go_on = iterations < controls.max_iterations && abandoned.is_none();
        let stride = if is_on_tail && objective.is_costly() { TAIL_STRIDE } else { 1.0 };
        let next =
            if may_go_on && !is_done { line_search(objective, &parameters, &height, &step, stride)? } else { None };
        // Where rounding hides the gains, only a tail leaves a further step to take.
        let gains_as_tail =
            |there: &Height<O::Point>| TAIL_GAINS.contains(&((there.log_lik - height.log_lik) / step.promise));
        is_on_tail = stride == 1.0 && (is_flat || next.as_ref().is_some_and(|(_, there)| gains_as_tail(there)));
        let is_stalled =
            |there: &Height<O::Point>| step.is_modified && is_flat && there.log_lik - height.log_lik <= height.noise;
        match next {
            Some(found) if !is_stalled(&found.1) => (parameters, height) = found,
            _ => {
                let converged = is_done || (is_flat && may_go_on);
                let tie = NEGLIGIBLE * unit + height.noise;
                return Ok(Peak { parameters, height, next_step: step.change, iterations, converged, tie, abandoned });
            }
        }
        iterations += 1;
        controls.report(iterations, -2.0 * height.log_lik);
    }
}

/// The error for a likelihood that no start could climb.
pub fn no_start() -> anyhow::Error {
    crate::base::error::refusal(
        "the likelihood is 0 at the starting values",
        "check the offset and --start, and the scale of the columns",
    )
}
