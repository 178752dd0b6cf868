//! A generalised linear model from start to finish: the route to the optimum, and the verdict on it.

use anyhow::Result;

use super::Dispersion;
use super::final_pass::FinalPass;
use super::irls::{Irls, Iterate, Purpose};
use crate::base::{number, simd};
use crate::design::{Design, Frame};
use crate::family::{Curvature, Distribution, Family, Glm, Link, Variance};
use crate::linalg::{Spread, TILE_ROWS};
use crate::model::{Conditions, Fit, Request};
use crate::solve::tolerances::{HIGHER_PEAK, LOST_DIGITS, ON_THE_EDGE};
use crate::solve::{Controls, Direction, Solver, TileRows};

/// Deviances that differ by less are both those of an exact fit.
const EXACT_FIT: f64 = 1e-12;

pub fn fit(family: Family, design: &Design, frame: &Frame, controls: &Controls, request: &Request) -> Result<Fit> {
    let mut fit = by_quickest_route(family, design, frame, controls, request)?;
    if let Some(power) =
        family.density_power().filter(|_| family.distribution == Distribution::Tweedie && !request.is_inner)
    {
        fit.log_lik = Dispersion::by_likelihood(frame, power, fit.deviance, None)?.log_lik;
    }
    Ok(fit)
}

fn by_quickest_route(
    family: Family,
    design: &Design,
    frame: &Frame,
    controls: &Controls,
    request: &Request,
) -> Result<Fit> {
    if !design.absorbed.is_empty() {
        return super::absorbed::fit(family, design, frame, controls, request);
    }
    if let Some((twin, columns)) = design.with_last_baseline().filter(|_| request.fixed.is_empty()) {
        let start = request.start.clone().map(|start| against_last_level(start, columns.clone()));
        let fit = fit_without_rebasing(family, &twin, frame, controls, &Request { start, ..request.clone() })?;
        // What is aliased or infinite depends on the coding.
        if !fit.aliased.contains(&true) && fit.conditions.infinite.is_empty() {
            return Ok(summing_to_zero(fit, columns));
        }
    }
    fit_without_rebasing(family, design, frame, controls, request)
}

/// Turns effects that sum to 0 into effects against the last level, which the intercept takes up.
fn against_last_level(mut coefficients: Vec<f64>, columns: std::ops::Range<usize>) -> Vec<f64> {
    let last = -simd::sum(&coefficients[columns.clone()]);
    for effect in &mut coefficients[columns] {
        *effect -= last;
    }
    coefficients[0] += last;
    coefficients
}

/// Turns effects against a last level into effects about their mean, which the intercept takes up.
fn summing_to_zero(mut fit: Fit, columns: std::ops::Range<usize>) -> Fit {
    for coefficients in [&mut fit.coefficients, &mut fit.weights_at] {
        let mean = simd::sum(&coefficients[columns.clone()]) / (columns.len() + 1) as f64;
        for effect in coefficients[columns.clone()].iter_mut() {
            *effect -= mean;
        }
        coefficients[0] += mean;
    }
    fit.unscaled = fit.unscaled.without_blocks();
    fit.unscaled.move_mean(columns, 0);
    fit
}

fn fit_without_rebasing(
    family: Family,
    design: &Design,
    frame: &Frame,
    controls: &Controls,
    request: &Request,
) -> Result<Fit> {
    let mut irls = Irls::new(Solver::new(frame, design, &request.fixed)?, family, controls, &request.fixed);
    let has_finite_edge = irls.glm.has_finite_edge();
    let scored = match request.start.as_deref() {
        start if controls.firth => Some(irls.reduce_bias(start)?),
        start if irls.is_large() => {
            let sampled = if start.is_none() { irls.start_from_sample(&request.fixed)? } else { None };
            irls.score_to_small_step(
                start.or(sampled.as_deref()),
                if request.is_inner { Purpose::Deviance } else { Purpose::Estimates },
            )?
        }
        start => irls.follow_r(start)?,
    };
    let unbounded =
        if scored.is_none() && family.has_floored_deviance() { irls.settled_but_for_separation()? } else { None };
    let is_unbounded = unbounded.is_some();
    let scored = scored.or(unbounded);
    let mut is_safeguarded = scored.is_none();
    let mut estimate = scored.map_or_else(|| irls.safeguarded(), Ok)?;
    // Where there can be several peaks, R's answer stands only if no other start does better.
    if !is_safeguarded && !controls.firth && !irls.glm.is_convex() && irls.has_strayed && !irls.is_large() {
        let (iterations, quiet) = (irls.iterations, Controls { trace: None, ..controls.clone() });
        let mut rival = Irls { controls: &quiet, ..irls.clone() };
        let other = rival.safeguarded().ok().filter(|other| {
            other.converged && other.deviance < estimate.deviance - HIGHER_PEAK * estimate.deviance.abs() - EXACT_FIT
        });
        (irls.iterations, is_safeguarded) =
            (if other.is_some() { rival.iterations } else { iterations }, other.is_some());
        estimate = other.unwrap_or(estimate);
    }
    let mut final_pass = FinalPass { deviance: estimate.deviance, ..FinalPass::default() };
    let has_final_pass = !request.is_inner || has_finite_edge || family.has_floored_deviance();
    if has_final_pass {
        final_pass = irls.final_pass(&estimate)?;
    }
    let room = if has_finite_edge { irls.room(irls.typical_predictor()?) } else { 1.0 };
    // Scoring creeps towards an edge, and R's rule stops it on the way.
    let is_creeping = final_pass.approach.greatest > 0.01 || final_pass.distance.least < 10.0 * ON_THE_EDGE * room;
    if !is_safeguarded && !controls.firth && (is_creeping || !final_pass.deviance.is_finite()) {
        (estimate, is_safeguarded) = (irls.safeguarded()?, true);
        final_pass = irls.final_pass(&estimate)?;
    }
    let mut conditions =
        Conditions { has_invalid_start: irls.has_invalid_start && request.start.is_some(), ..Conditions::default() };
    if !request.is_inner && !controls.firth {
        conditions.infinite = infinite_estimates(&irls, &estimate, &final_pass, is_safeguarded && has_finite_edge)?;
    }
    let fit = summarise(irls, estimate, final_pass, conditions, 0)?;
    Ok(Fit {
        log_lik: if has_final_pass { fit.log_lik } else { f64::NAN },
        floor_excess: if is_unbounded { f64::NAN } else { fit.floor_excess },
        ..fit
    })
}

/// The fit at an estimate, with the further conditions that its last pass shows.
pub(super) fn summarise(
    irls: Irls,
    estimate: Iterate,
    final_pass: FinalPass,
    mut conditions: Conditions,
    absorbed_rank: usize,
) -> Result<Fit> {
    let family = irls.family;
    conditions.has_fractional_counts = final_pass.rest.has_fractional_counts;
    if final_pass.distance.least.is_finite()
        && final_pass.distance.least < ON_THE_EDGE * irls.room(irls.typical_predictor()?)
    {
        let edges = irls.glm.edges().into_iter().filter(|edge| edge.eta.is_finite());
        let means: Vec<String> = edges
            .map(|edge| number::format(irls.glm.link.extrapolate(edge.eta).0.round(), 7).replace("NA", "0"))
            .collect();
        let what = if family.variance == Variance::Binomial { "probability" } else { "mean" };
        conditions.boundary = Some(format!("a fitted {what} is {}", means.join(" or ")));
    }
    if estimate.solution.error > LOST_DIGITS && conditions.infinite.is_empty() && conditions.boundary.is_none() {
        conditions.digits_left = Some((-estimate.solution.error.log10()).max(0.0) as usize);
    }
    let Iterate { coefficients, weights_at, solution, converged, .. } = estimate;
    let rows = irls.solver.frame.rows() as f64;
    let log_lik = family.log_likelihood_of(final_pass.deviance, final_pass.rest.log_lik, rows, final_pass.weight);
    let mut fit = Fit::by_likelihood(coefficients, irls.solver.aliased, solution.covariance, log_lik, rows);
    fit.rank += absorbed_rank;
    fit.df_residual -= absorbed_rank as f64;
    let estimated = if fit.df_residual > 0.0 { final_pass.working_pearson / fit.df_residual } else { f64::NAN };
    Ok(Fit {
        null_space: irls.solver.null_space,
        weights_at,
        deviance: final_pass.deviance + final_pass.floor_excess,
        floor_excess: final_pass.floor_excess,
        pearson: final_pass.pearson,
        dispersion: if family.estimates_dispersion { estimated } else { 1.0 },
        counted: (fit.rank + family.scale_parameters()) as f64,
        iterations: irls.iterations,
        converged,
        conditions,
        ..fit
    })
}

fn infinite_estimates(
    irls: &Irls,
    estimate: &Iterate,
    final_pass: &FinalPass,
    is_unproved: bool,
) -> Result<Vec<(usize, Direction)>> {
    let has_proof = final_pass.residual_closed.greatest < 0.5
        && estimate.solution.error <= LOST_DIGITS
        && !estimate.solution.has_lost_rank
        && !is_unproved;
    let can_separate = irls.glm.can_separate();
    let found = if can_separate && !has_proof { irls.separation(estimate)? } else { Vec::new() };
    // A Gaussian mean under the log link flees to 0 where a group's responses average 0 or less.
    if found.is_empty()
        && can_separate
        && irls.glm.variance == Variance::Constant
        && estimate.converged
        && final_pass.change.greatest > 0.1
    {
        let centres = &irls.solver.centres;
        let is_moving =
            |&(at, step): &(usize, &f64)| (step * if centres[at] == 0.0 { 1.0 } else { centres[at] }).abs() > 0.01;
        return Ok(estimate
            .next_step
            .iter()
            .enumerate()
            .filter(is_moving)
            .map(|(at, step)| (at, Direction::of(*step)))
            .collect());
    }
    Ok(found)
}

/// Rao's score statistic for the columns that `larger` adds to a fit of `smaller`, before any dispersion.
pub fn score_statistic(family: Family, fit: &Fit, smaller: &Design, larger: &Design, frame: &Frame) -> Result<f64> {
    let ((union, places), controls) = (Design::union(&[smaller, larger]), Controls::default());
    let mut coefficients = vec![0.0; union.width()];
    for (&at, &value) in places[0].iter().zip(&fit.coefficients) {
        coefficients[at] = value;
    }
    if !union.absorbed.is_empty() {
        let effects = fit.absorbed.as_ref().map_or(&[][..], |estimates| &estimates.effects);
        return super::absorbed::score_statistic(family, &union, frame, coefficients, effects);
    }
    let mut irls = Irls::new(Solver::new(frame, &union, &[])?, family, &controls, &[]);
    let position = irls.visit(coefficients, super::irls::SCORING)?;
    Ok(irls.solve(&position)?.decrement)
}

/// The deviance with no terms: only the offset, and the intercept if the model has one.
pub fn null_deviance(family: Family, design: &Design, frame: &Frame, controls: &Controls) -> Result<f64> {
    let null = design.null();
    let has_intercept = null.width() > 0;
    let is_scalable = family.glm() == Glm { link: Link::Log, variance: Variance::Mean };
    if has_intercept && (controls.firth || (null.has_offset() && !is_scalable)) {
        return Ok(fit(
            family,
            &null,
            frame,
            &Controls { trace: None, max_iterations: 200, ..controls.clone() },
            &Request::inner(None),
        )?
        .deviance);
    }
    let (solver, mut glm, mut constant) = (Solver::new(frame, &null, &[])?, family.glm(), 0.0);
    let offsets = |row: TileRows| {
        let mut offsets = [0.0; TILE_ROWS];
        null.offset(&row.block.columns, row.tile, &mut offsets[..row.tile.len()]);
        offsets
    };
    if has_intercept {
        let (total, exposure) = solver.sum(|row| {
            let mut exposures = offsets(row);
            simd::vectorised(
                #[inline(always)]
                || exposures.iter_mut().for_each(|offset| *offset = simd::exp(*offset)),
            );
            (simd::dot(row.prior(), row.response()), simd::dot(row.prior(), &exposures))
        })?;
        // The fitted mean is the same under any link, so one that has no edge is used.
        glm.link = match glm.variance {
            Variance::Constant => Link::Identity,
            Variance::Binomial => Link::Logit,
            Variance::Mean | Variance::Square | Variance::Cube | Variance::Power(_) | Variance::NegativeBinomial(_) => {
                Link::Log
            }
        };
        constant = glm.link.apply(total / exposure);
        if constant.is_infinite() {
            return Ok(0.0);
        }
    }
    solver.sum(|row| {
        let (rows, mut weights, mut scores) = (row.tile.len(), [0.0; TILE_ROWS], [0.0; TILE_ROWS]);
        let eta = offsets(row).map(|offset| offset + constant);
        let inputs = [&eta[..rows], row.response(), row.prior()];
        glm.weigh(inputs, Curvature::Expected, &mut weights[..rows], &mut scores[..rows]) + glm.floor_excess(inputs)
    })
}

/// The deviance and the score at each of many sets of coefficients, all in one pass.
pub fn scores_at(family: Family, design: &Design, frame: &Frame, points: &[&[f64]]) -> Result<Vec<(f64, Vec<f64>)>> {
    let layout = &design.layout;
    let spreads: Vec<Spread> = points.iter().map(|point| layout.spread(point)).collect();
    let add = |sums: &mut Vec<(f64, Spread)>, rows: TileRows| {
        let mut buffers = [[0.0; TILE_ROWS]; 4];
        let [offsets, eta, weights, scores] = buffers.each_mut().map(|buffer| &mut buffer[..rows.tile.len()]);
        design.offset(&rows.block.columns, rows.tile, offsets);
        for ((deviance, score), spread) in sums.iter_mut().zip(&spreads) {
            eta.copy_from_slice(offsets);
            rows.tile.multiply(spread, eta);
            *deviance += family.glm().weigh([eta, rows.response(), rows.prior()], Curvature::Expected, weights, scores);
            rows.tile.accumulate(scores, &[], score);
        }
    };
    let sums =
        Solver::new(frame, design, &[])?.fold(8 * design.width(), || vec![(0.0, layout.zeros()); points.len()], add)?;
    Ok(sums.iter().map(|(deviance, score)| (*deviance, layout.gather(score))).collect())
}
