//! Where to start a likelihood of several linear predictors, and the highest peak among several starts.

use super::information::{Evaluation, Likelihood};
use super::joint::Joint;
use super::model::{Controls, Model, Request};
use super::newton::{Peak, climb, no_start};
use super::plain;
use crate::base::sizes::sizes;
use crate::design::{Block, Design, Frame};
use crate::family::{Family, Kind, Link};
use anyhow::Result;
use std::sync::Arc;

/// A sample can tell peaks apart if it has so many rows for each parameter.
const ROWS_PER_PARAMETER: usize = 30;

/// The rows on which starts are tried out.
pub enum Trial<'a> {
    All(&'a Frame),
    Sample(Box<Frame>),
    /// The model is too wide for a sample, and the data too large for many fits.
    None,
}

impl<'a> Trial<'a> {
    pub fn new(frame: &'a Frame, parameters: usize) -> Result<Self> {
        let every = frame.rows() / sizes().start_sample_rows.max(ROWS_PER_PARAMETER * parameters);
        Ok(match every {
            _ if frame.rows() <= sizes().every_start_rows => Trial::All(frame),
            0 | 1 => Trial::None,
            _ => Trial::Sample(Box::new(frame.sample(every)?)),
        })
    }

    fn frame(&self) -> Option<&Frame> {
        match self {
            Trial::All(frame) => Some(frame),
            Trial::Sample(sample) => Some(sample),
            Trial::None => None,
        }
    }
}

/// The highest peak, with the number of its start.
fn climb_each(joint: &Joint, starts: &[Vec<f64>], controls: &Controls) -> Result<Option<(usize, Peak<Evaluation>)>> {
    let quiet = controls.quiet();
    let mut best: Option<(usize, Peak<Evaluation>)> = None;
    for (number, start) in starts.iter().enumerate() {
        if let Some(peak) = climb(joint, start.clone(), if best.is_none() { controls } else { &quiet })?
            && best.as_ref().is_none_or(|(_, best)| peak.beats(best, joint.mean_weight()))
        {
            best = Some((number, peak));
        }
    }
    Ok(best)
}

/// On many rows the first start is climbed from, and another only if it does better on a sample.
pub fn highest_peak(
    joint: &Joint,
    trial: &Trial,
    starts: &[Vec<f64>],
    controls: &Controls,
) -> Result<Peak<Evaluation>> {
    let mut chosen = starts[..1].to_vec();
    match trial {
        Trial::All(_) => chosen = starts.to_vec(),
        Trial::Sample(sample) if starts.len() > 1 => {
            let best = climb_each(&joint.on(sample)?, starts, &controls.quiet())?;
            chosen.extend(best.filter(|(number, _)| *number > 0).map(|(number, _)| starts[number].clone()));
        }
        Trial::Sample(_) | Trial::None => {}
    }
    let mut best = climb_each(joint, &chosen, controls)?;
    if chosen.len() < starts.len() && best.as_ref().is_none_or(|(_, peak)| !peak.converged) {
        best = climb_each(joint, starts, &controls.quiet())?;
    }
    best.map(|(_, peak)| peak).ok_or_else(no_start)
}

/// A few steps of a GLM.
fn rough_fit(kind: Kind, link: Link, design: &Design, frame: &Frame) -> Result<Vec<f64>> {
    let controls = Controls { tolerance: 1e-4, max_iterations: 6, ..Controls::default() };
    Ok(plain::fit(Family::of(kind, link), design, frame, &controls, &Request::inner(None))?.coefficients)
}

/// The coefficients of a design that give every row the same linear predictor, if it has an intercept.
fn constant(design: &Design, value: f64) -> Vec<f64> {
    (0..design.width()).map(|at| if Some(at) == design.layout.intercept() { value } else { 0.0 }).collect()
}

/// From the margins. `totals` has the weight of each category.
pub fn categorical(model: &Model, totals: &[f64]) -> Vec<f64> {
    let all: f64 = totals.iter().sum();
    let mut start = if model.family.has_thresholds() { vec![0.0; model.designs[0].width()] } else { Vec::new() };
    for category in 1..totals.len() {
        start.extend(match model.family.kind {
            Kind::Multinomial => constant(&model.designs[0], (totals[category] / totals[0]).ln()),
            Kind::Adjacent => constant(&model.designs[1], (totals[category - 1] / totals[category]).ln()),
            _ => constant(&model.designs[1], model.family.link.apply(totals[..category].iter().sum::<f64>() / all)),
        });
    }
    start
}

/// The binomial fit, with a small correlation and with a large one.
pub fn beta_binomial(model: &Model, frame: &Frame) -> Result<Vec<Vec<f64>>> {
    let mean = rough_fit(Kind::Binomial, model.family.link, &model.designs[0], frame)?;
    Ok([-2.0, 1.0].map(|logit_rho| [&mean[..], &[logit_rho]].concat()).into())
}

/// The peaks of a zero-heavy likelihood differ in who explains the zeros: the zero part, a low mean or a small theta.
/// `zeros` is their share.
pub fn zero_heavy(model: &Model, frame: &Frame, trial: &Trial, zeros: f64) -> Result<Vec<Vec<f64>>> {
    let link = model.family.link;
    let has_theta = model.designs.len() > 2;
    let start =
        |count: &[f64], zero: &[f64], log_theta: f64| [count, zero, &[log_theta][..usize::from(has_theta)]].concat();
    let share = |share: f64| constant(&model.designs[1], link.apply(share));
    let all_counts = rough_fit(Kind::Poisson, Link::Log, &model.designs[0], frame)?;
    if matches!(model.family.kind, Kind::HurdlePoisson | Kind::HurdleNegbin) {
        let log_thetas: &[f64] = if has_theta { &[0.0, 3.0, -2.5] } else { &[0.0] };
        return Ok(log_thetas.iter().map(|&log_theta| start(&all_counts, &share(1.0 - zeros), log_theta)).collect());
    }
    let mut starts = vec![
        start(&all_counts, &share(0.5 * zeros), 0.0),
        start(&all_counts, &share(0.95 * zeros), 3.0),
        start(&all_counts, &share(0.1 * zeros), 0.0),
    ];
    let Some(rows) = trial.frame() else { return Ok(starts) };
    let is_zero = rows.map(|_, block| {
        let response = vec![Arc::new(block.response[0].iter().map(|&y| f64::from(y == 0.0)).collect())];
        Block { response, ..block.clone() }
    })?;
    let all_zeros = rough_fit(Kind::Binomial, link, &model.designs[1], &is_zero)?;
    let fewer_zeros = super::irls::moved(&all_zeros, &constant(&model.designs[1], -2.0), 1.0);
    starts.push(start(&all_counts, &all_zeros, 0.0));
    starts.push(start(&all_counts, &fewer_zeros, -1.0));
    let positive = rows.map(|_, block| {
        block.select(
            &(0..block.columns.rows as u32).filter(|&row| block.response[0][row as usize] > 0.0).collect::<Vec<_>>(),
        )
    })?;
    if positive.rows() > 0 {
        starts.push(start(&rough_fit(Kind::Poisson, Link::Log, &model.designs[0], &positive)?, &all_zeros, 2.0));
    }
    Ok(starts)
}
