//! The lasso, ridge and elastic net, plain, adaptive or grouped, with glmnet's objective and standardisation.

mod descent;
mod groups;
mod path;
mod shared_pass;
mod standardisation;

pub use path::PathPoint;

use crate::base::error::refusal;
use crate::base::simd;
use crate::design::{Block, Folds, Frame};
use crate::family::{Curvature, Family};
use crate::model::{Model, Request};
use crate::solve::{Controls, Direction};
use anyhow::Result;
use path::{APPROACH_STEPS, Penalty, Problem, Work};
use shared_pass::SharedPass;

/// The ridge fit behind adaptive weights is at this share of its largest lambda, where it is nearly free.
const LIGHT_RIDGE: f64 = 1e-4;

#[derive(Clone, Debug)]
pub struct Settings {
    pub alpha: f64,
    pub is_adaptive: bool,
    pub is_grouped: bool,
    pub lambda: Option<f64>,
    pub wants_path: bool,
    /// A bound on the sweeps of coordinate descent in each step, in place of the usual one.
    pub most_sweeps: Option<usize>,
    /// If lambda is to be cross-validated.
    pub folds: Option<Folds>,
}

/// The held-out deviance for each row's worth of weight, along the path.
pub struct Validation {
    pub means: Vec<f64>,
    pub errors: Vec<f64>,
    pub least: usize,
    /// The largest lambda within one standard error of the least.
    pub within_one_error: usize,
}

pub struct Penalized {
    pub steps: Vec<PathPoint>,
    pub null_deviance: f64,
    /// The standard deviations that the penalty is measured in.
    pub spreads: Vec<f64>,
    pub validation: Option<Validation>,
    pub infinite: Vec<(usize, Direction)>,
    /// At a lambda of 0, the columns that leave the estimates open.
    pub aliased: Vec<usize>,
}

/// A fold's weight, and its held-out deviance along the path.
type FoldScores = (f64, Vec<f64>);

/// Nearly collinear columns make coordinate descent slow, but a sweep touches no rows.
const MOST_SWEEPS: usize = 200_000;

/// Folds that share a pass hold their cross products at the same time.
const MOST_SHARING_FOLDS: usize = 50;
/// How closely each kind of fit is solved at the default tolerance, relative to the null deviance.
const FOR_FOLDS: f64 = 1e-9;
const FOR_PATH: f64 = 1e-13;
const FOR_ONE: f64 = 1e-18;

/// Penalty factors that are inverse to a first estimate: the plain fit if it exists, and else a light ridge.
fn adaptive_factors(family: Family, model: &Model, frame: &Frame, is_grouped: bool, effort: &Work) -> Result<Vec<f64>> {
    let width = model.parameters();
    let controls = &effort.controls;
    let ridge = Problem::new(
        family,
        model,
        frame,
        Penalty { alpha: 0.0, is_grouped, factors: &vec![1.0; width] },
        effort.clone(),
    )?;
    let plain = (width < frame.rows()).then(|| model.fit(frame, controls, &Request::default())).transpose()?;
    let first =
        match plain.filter(|fit| fit.converged && fit.conditions.infinite.is_empty() && !fit.aliased.contains(&true)) {
            Some(fit) => fit.coefficients,
            None => {
                ridge
                    .solve(&ridge.approach(LIGHT_RIDGE * ridge.largest_lambda()), FOR_PATH, false)?
                    .remove(APPROACH_STEPS)
                    .coefficients
            }
        };
    let mut factors = vec![f64::INFINITY; width];
    let mut finite = Vec::new();
    for group in &ridge.groups {
        let factor = 1.0 / (group.length(&first) * group.square.sqrt());
        factors[group.columns.clone()].fill(factor);
        finite.extend(factor.is_finite().then_some(factor));
    }
    Ok(factors.iter().map(|factor| factor * finite.len() as f64 / simd::sum(&finite)).collect())
}

/// Each fold's scores along the path that `solve` gives for the other rows.
fn score_apart(
    family: Family,
    model: &Model,
    frame: &Frame,
    folds: Folds,
    length: usize,
    solve: impl Fn(&Frame) -> Result<Vec<PathPoint>> + Sync,
) -> Result<Vec<FoldScores>> {
    folds.each(frame, |training, held_out| {
        let steps = solve(training)?;
        let deviances = held_out.fold(|deviances: &mut Vec<f64>, block: &Block| {
            let prior: Vec<f64> = (0..block.columns.rows).map(|row| block.weight(row)).collect();
            let [mut weights, mut scores] = [prior.clone(), prior.clone()];
            deviances.resize(length, 0.0);
            // A path that ended early stays at its last step.
            for (deviance, step) in deviances.iter_mut().zip(steps.iter().chain(steps.last().into_iter().cycle())) {
                let eta = model.designs[0].predictors(&block.columns, &step.coefficients);
                *deviance += family.glm().weigh(
                    [&eta, &block.response[0], &prior],
                    Curvature::Expected,
                    &mut weights,
                    &mut scores,
                );
            }
        })?;
        Ok((held_out.total_frequency(), deviances))
    })
}

/// `total` is the weight of all rows.
fn validation(scored: &[FoldScores], total: f64) -> Validation {
    let length = scored[0].1.len();
    let means: Vec<f64> =
        (0..length).map(|at| scored.iter().map(|(_, deviances)| deviances[at]).sum::<f64>() / total).collect();
    let squares = |at: usize| {
        scored.iter().map(|(weight, deviances)| weight * (deviances[at] / weight - means[at]).powi(2)).sum::<f64>()
    };
    let errors: Vec<f64> = (0..length).map(|at| (squares(at) / total / (scored.len() - 1) as f64).sqrt()).collect();
    let least =
        (0..length).filter(|&at| !means[at].is_nan()).min_by(|&a, &b| means[a].total_cmp(&means[b])).unwrap_or(0);
    let within_one_error = (0..least).find(|&at| means[at] <= means[least] + errors[least]).unwrap_or(least);
    Validation { means, errors, least, within_one_error }
}

pub fn fit(model: &Model, frame: &Frame, controls: &Controls, settings: &Settings) -> Result<Penalized> {
    let Some(family) = model.kind.plain_glm() else {
        let cause = format!("penalties are not available for this {} model", model.description.title);
        return Err(refusal(
            cause,
            "use a GLM family without random effects, --correlation or --covariance; negbin needs --theta, and tweedie --power",
        ));
    };
    model.require_no_absorbed("penalties are")?;
    if settings.is_grouped && model.designs[0].layout.intercept().is_none() {
        return Err(refusal(
            "--grouped measures each term about its mean, and so needs an intercept",
            "leave out the 0 or the -1",
        ));
    }
    let count_zeros =
        |zeros: &mut usize, block: &Block| *zeros += block.response[0].iter().filter(|y| **y == 0.0).count();
    if family.has_floored_deviance() && frame.fold(count_zeros)? > 0 {
        let cause =
            "under the variance mu^2 a response of 0 has an infinite deviance, which no penalty can be weighed against";
        return Err(refusal(cause, "use --family tweedie --power 1.9, or leave those rows out with --subset"));
    }
    let effort = Work { controls: controls.clone(), most_sweeps: settings.most_sweeps.unwrap_or(MOST_SWEEPS) };
    let quiet = Work { controls: controls.quiet(), ..effort.clone() };
    let factors = if settings.is_adaptive {
        adaptive_factors(family, model, frame, settings.is_grouped, &quiet)?
    } else {
        vec![1.0; model.parameters()]
    };
    let penalty = Penalty { alpha: settings.alpha, is_grouped: settings.is_grouped, factors: &factors };
    let problem = Problem::new(family, model, frame, penalty, effort)?;
    let steps = match settings.lambda {
        Some(lambda) if !settings.wants_path => {
            problem.solve(&problem.approach(lambda), FOR_ONE, false)?.split_off(APPROACH_STEPS)
        }
        end => problem.solve(&problem.grid(end), FOR_PATH, end.is_none())?,
    };
    let lambdas: Vec<f64> = steps.iter().map(|step| step.lambda).collect();
    let solve =
        |rows: &Frame| Problem::new(family, model, rows, penalty, quiet.clone())?.solve(&lambdas, FOR_FOLDS, true);
    let enough = FOR_FOLDS * problem.null_deviance * controls.tolerance / Controls::USUAL.tolerance;
    let shared = SharedPass { family, design: &model.designs[0], whole: frame, effort: &quiet, enough };
    let validate = |folds: Folds| -> Result<Validation> {
        let is_shared = !settings.is_grouped
            && shared.is_suited()
            && problem.infinite.is_empty()
            && folds.count <= MOST_SHARING_FOLDS;
        let together =
            if is_shared { shared.validate(&folds.frames(frame)?, &steps, settings.alpha, &factors)? } else { None };
        let scored = together.map_or_else(|| score_apart(family, model, frame, folds, lambdas.len(), solve), Ok)?;
        Ok(validation(&scored, frame.total_frequency()))
    };
    let validation = settings.folds.map(validate).transpose()?;
    let mut infinite = problem.infinite;
    let mut aliased = Vec::new();
    if settings.lambda == Some(0.0) {
        let plain = model.fit(frame, &quiet.controls, &Request::default())?;
        aliased.extend((0..plain.aliased.len()).filter(|&at| plain.aliased[at]));
        infinite = plain.conditions.infinite;
    }
    Ok(Penalized {
        steps,
        null_deviance: problem.null_deviance,
        spreads: problem.spreads,
        validation,
        infinite,
        aliased,
    })
}
