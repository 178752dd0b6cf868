//! The highest peak of a likelihood of several linear predictors, among several starts.

use super::joint::Joint;
use crate::base::sizes::sizes;
use crate::design::{Design, Frame};
use crate::family::Family;
use crate::model::{Model, Request, glm};
use crate::solve::{Controls, Effort, Evaluation, Peak, Rank, WhyGiveUp, climb, climb_unless, highest_peak, no_start};
use anyhow::Result;

/// A sample can tell peaks apart if it has so many rows for each parameter.
const ROWS_PER_PARAMETER: usize = 30;
/// A start needs only a few digits.
const ROUGH: f64 = 1e-4;

/// The rows on which starts are tried out.
pub enum StartRows<'a> {
    All(&'a Frame),
    Sample(Box<Frame>),
    /// The model is too wide for a sample, and the data too large for many fits.
    None,
}

impl<'a> StartRows<'a> {
    pub fn new(frame: &'a Frame, parameters: usize) -> Result<Self> {
        let every = frame.rows() / sizes().start_sample_rows.max(ROWS_PER_PARAMETER * parameters);
        Ok(match every {
            _ if frame.rows() <= sizes().every_start_rows => StartRows::All(frame),
            _ if frame.rows() / every.max(1) > sizes().most_start_sample_rows => StartRows::None,
            _ if every < 2 => StartRows::All(frame),
            _ => StartRows::Sample(Box::new(frame.sample(every)?)),
        })
    }

    pub fn frame(&self) -> Option<&Frame> {
        match self {
            StartRows::All(frame) => Some(frame),
            StartRows::Sample(sample) => Some(sample),
            StartRows::None => None,
        }
    }
}

/// On many rows the first start is climbed from, and another only if it does better on a sample.
/// Where there can be no sample each climb is dear, and `why_give_up` may end the search.
pub fn climb_from(
    joint: &Joint,
    trial: &StartRows,
    starts: &[Vec<f64>],
    controls: &Controls,
    why_give_up: WhyGiveUp,
) -> Result<Peak<Evaluation>> {
    let climb_each = |joint: &Joint, starts: &[Vec<f64>], controls: &Controls| {
        highest_peak(starts, Effort::Every, controls, |start, controls| climb(joint, start.clone(), controls))
    };
    let best = match trial {
        StartRows::All(_) => climb_each(joint, starts, controls)?,
        StartRows::Sample(sample) => {
            let mut chosen = vec![starts[0].clone()];
            let on_sample = climb_each(&joint.on(sample)?, starts, &controls.quiet())?;
            chosen.extend(on_sample.filter(|(number, _)| *number > 0).map(|(number, _)| starts[number].clone()));
            match climb_each(joint, &chosen, controls)? {
                Some(best) if best.1.converged => Some(best),
                Some(_) | None => climb_each(joint, starts, &controls.quiet())?,
            }
        }
        StartRows::None => highest_peak(starts, Effort::UntilConverged, controls, |start, controls| {
            climb_unless(joint, start.clone(), controls, why_give_up)
        })?,
    };
    best.map(|(_, peak)| peak).ok_or_else(no_start)
}

/// Where a log-likelihood is c e^x, its slope vanishes as x falls, whatever the sign of c. A poor start can send a rare category
/// down there, and c may turn positive only once the rest is fitted. So a later predictor that has doubtful estimates is started
/// again from 0, beside the others as they were fitted. One with a large factor nearly always has some, and is left.
pub fn second_start(model: &Model, active: &[bool], fitted: &[f64], doubtful: &[usize]) -> Option<Vec<f64>> {
    let mut start = fitted.to_vec();
    for predictor in &model.predictors[1..] {
        let own = &predictor.parameters;
        if (2..sizes().unsettled_levels).contains(&own.len()) && doubtful.iter().any(|at| own.contains(at)) {
            for at in own.clone().filter(|&at| active[at]) {
                start[at] = 0.0;
            }
        }
    }
    (start != fitted).then_some(start)
}

/// A few steps of a GLM.
pub fn rough_fit(family: Family, design: &Design, frame: &Frame) -> Result<Vec<f64>> {
    let controls = Controls { tolerance: ROUGH, max_iterations: 6, ..Controls::default() };
    Ok(glm::fit(family, design, frame, &controls, &Request::inner(None))?.coefficients)
}

/// The coefficients of a design that come nearest to giving every row the linear predictor 1.
pub fn ones(design: &Design, frame: &Frame) -> Result<Vec<f64>> {
    match design.layout.intercept() {
        Some(intercept) => Ok((0..design.width()).map(|at| f64::from(at == intercept)).collect()),
        None => Ok(Rank::of(frame, design)?.ones),
    }
}

/// The coefficients that give every row the same linear predictor, from those that give it 1.
pub fn constant(ones: &[f64], value: f64) -> Vec<f64> {
    ones.iter().map(|one| if *one == 0.0 { 0.0 } else { one * value }).collect()
}
