//! Zero-inflated, hurdle, beta-binomial and categorical models: their aliasing, their start and their verdict.

use super::joint::Joint;
use super::model::{Controls, Model, Request};
use super::newton::{Maximum, Newton};
use super::plain;
use super::result::{Direction, Fit};
use super::solver::{Row, Solver, Sums};
use crate::base::error::refusal;
use crate::base::simd;
use crate::design::{Block, Design, Frame};
use crate::family::{Family, Kind, Link};
use crate::linalg::Entries;
use anyhow::Result;

/// A solver that knows the rank of `design` over the rows whose response passes a test.
pub fn ranked<'a>(frame: &'a Frame, design: &'a Design, counts: fn(f64) -> bool) -> Result<Solver<'a>> {
    let mut solver = Solver::new(frame, design, &[])?;
    solver.find_rank(&|row: Row, weights, scores| {
        weights.iter_mut().zip(row.response()).for_each(|(weight, &y)| *weight = f64::from(counts(y)));
        scores.fill(0.0);
        Sums::default()
    })?;
    Ok(solver)
}

fn aliasing(model: &Model, frame: &Frame) -> Result<(Vec<bool>, Vec<Entries>)> {
    let (mut aliased, mut null_space) = (Vec::new(), Vec::new());
    let is_hurdle = matches!(model.family.kind, Kind::HurdlePoisson | Kind::HurdleNegbin);
    let rank = |(part, design)| ranked(frame, design, if is_hurdle && part == 0 { |y| y > 0.0 } else { |_| true });
    let solvers: Vec<Solver> = model.designs.iter().enumerate().map(rank).collect::<Result<_>>()?;
    for predictor in &model.predictors {
        let solver = &solvers[predictor.design];
        let shifted =
            |vector: &Entries| vector.iter().map(|&(at, value)| (predictor.parameters.start + at, value)).collect();
        null_space.extend(solver.null_space.iter().map(shifted));
        aliased.extend(&solver.aliased);
    }
    // A slope gives way to the thresholds, and to any term that varies with them.
    if model.family.has_thresholds() {
        let (union, places) = Design::union(&[&model.designs[1], &model.designs[0]]);
        let solver = if model.designs[1].width() > 1 { Some(ranked(frame, &union, |_| true)?) } else { None };
        let is_taken = |column: &usize| {
            places[0].contains(column) || solver.as_ref().is_some_and(|solver| solver.aliased[*column])
        };
        aliased.iter_mut().zip(&places[1]).for_each(|(aliased, column)| *aliased |= is_taken(column));
    }
    Ok((aliased, null_space))
}

/// The total weight of each category. For a count, the categories are zero and the rest, and then the
/// weighted sum of the counts. For a share they are the failures, the successes and the rows of several trials.
fn totals(model: &Model, frame: &Frame) -> Result<Vec<f64>> {
    let add = |totals: &mut Vec<f64>, _, block: &Block| {
        for row in 0..block.columns.rows {
            let (weight, y) = (block.weight(row), block.response[0][row]);
            match (model.family.is_categorical(), model.response.is_counts) {
                (true, true) => {
                    totals.iter_mut().zip(&block.response).for_each(|(total, counts)| *total += weight * counts[row])
                }
                (true, false) => totals[y as usize] += weight,
                _ if model.family.has_two_parts() => {
                    simd::add_scaled(totals, weight, &[f64::from(y == 0.0), f64::from(y > 0.0), y])
                }
                _ => simd::add_scaled(
                    totals,
                    weight,
                    &[1.0 - y, y, f64::from(block.trials.as_ref().map_or(weight, |it| it[row]) > 1.0)],
                ),
            }
        }
    };
    let size = if model.family.is_categorical() { model.response.levels.len() } else { 3 };
    frame.blocks.fold(0, || vec![0.0; size], add, |all, other| simd::add(all, &other))
}

fn check_response(model: &Model, totals: &[f64]) -> Result<()> {
    let (label, name) = (&model.response.label, model.family.name());
    match totals.iter().position(|&total| total == 0.0) {
        Some(empty) if model.family.is_categorical() => Err(refusal(
            format!("the category `{}` of `{label}` never occurs", model.response.levels[empty]),
            "leave its column out",
        )),
        Some(empty) if model.family.has_two_parts() => {
            let cause = format!(
                "`{label}` has no {}, so the {name} model cannot be fitted",
                ["zeros", "counts above zero"][empty.min(1)]
            );
            Err(refusal(cause, "use --family poisson or negbin"))
        }
        Some(2) => Err(refusal(
            "a beta-binomial model needs rows of more than one trial",
            "write cbind(successes, failures), or use --family binomial",
        )),
        _ => Ok(()),
    }
}

/// Starts from the margins, with a GLM's estimates for a count or a share. Small data get several starts
/// where the likelihood can have several peaks.
fn starts(model: &Model, frame: &Frame, totals: &[f64]) -> Result<Vec<Vec<f64>>> {
    let (family, mut start) = (model.family, vec![0.0; model.parameters()]);
    let intercept = |number: usize| {
        model.designs[model.predictors[number].design]
            .layout
            .intercept()
            .map(|at| model.predictors[number].parameters.start + at)
    };
    let set = |start: &mut Vec<f64>, number: usize, value: f64| {
        intercept(number).into_iter().for_each(|at| start[at] = value)
    };
    let all: f64 = totals.iter().sum();
    if family.is_categorical() {
        for category in 1..totals.len() {
            match family.kind {
                Kind::Multinomial => set(&mut start, category - 1, (totals[category] / totals[0]).ln()),
                Kind::Adjacent => set(&mut start, category, (totals[category - 1] / totals[category]).ln()),
                _ => set(&mut start, category, family.link.apply(totals[..category].iter().sum::<f64>() / all)),
            }
        }
        return Ok(vec![start]);
    }
    let simple = if family.has_two_parts() {
        Family::of(Kind::Poisson, Link::Log)
    } else {
        Family::of(Kind::Binomial, family.link)
    };
    let rough = Controls { tolerance: 1e-4, max_iterations: 6, ..Controls::default() };
    let first = plain::fit(simple, &model.designs[0], frame, &rough, &Request::inner(None))?.coefficients;
    start[..first.len()].copy_from_slice(&first);
    let zeros = totals[0] / (totals[0] + totals[1]);
    let guesses: Vec<f64> = match family.kind {
        Kind::BetaBinomial => vec![-2.0],
        Kind::Zip | Kind::Zinb => [0.5, 0.95, 0.1]
            .iter()
            .take(if frame.rows() <= crate::base::sizes::sizes().every_start_rows { 3 } else { 1 })
            .map(|share| family.link.apply(share * zeros))
            .collect(),
        _ => vec![family.link.apply(1.0 - zeros)],
    };
    let with = |guess: f64| {
        let mut start = start.clone();
        set(&mut start, 1, guess);
        start
    };
    Ok(guesses.into_iter().map(with).collect())
}

pub fn fit(model: &Model, frame: &Frame, controls: &Controls, request: &Request) -> Result<Fit> {
    let totals = totals(model, frame)?;
    check_response(model, &totals)?;
    let (aliased, null_space) = aliasing(model, frame)?;
    let mut active: Vec<bool> = aliased.iter().map(|aliased| !aliased).collect();
    request.fixed.iter().for_each(|&(at, _)| active[at] = false);
    let joint = Joint::new(model, frame, &active)?;
    let newton = Newton {
        evaluate: &|parameters, _| joint.evaluate(parameters),
        active: &active,
        centring: &joint.centring,
        controls,
    };
    let climb = |mut start: Vec<f64>| {
        (0..start.len()).filter(|&at| aliased[at]).for_each(|at| start[at] = 0.0);
        request.fixed.iter().for_each(|&(at, value)| start[at] = value);
        newton.maximise(start)
    };
    let mut best: Option<Maximum> = request.start.clone().and_then(|start| climb(start).ok());
    for start in if best.is_none() { starts(model, frame, &totals)? } else { Vec::new() } {
        let maximum = climb(start)?;
        if best
            .as_ref()
            .is_none_or(|best| maximum.log_lik > best.log_lik + 1e-6 || (maximum.converged && !best.converged))
        {
            best = Some(maximum);
        }
    }
    let maximum = best.expect("there is at least one start");
    let mut infinite = maximum.diverging(&joint.sizes()?);
    let size = if model.family.is_categorical() { totals.iter().sum() } else { frame.rows() as f64 };
    let digits_left = maximum.digits_left().filter(|_| infinite.is_empty());
    let mut fit =
        Fit::by_likelihood(model.family, maximum.parameters, aliased, maximum.covariance, maximum.log_lik, size);
    if model.designs.len() > model.parts.len() {
        let last = fit.coefficients.len() - 1;
        let heading = infinite.pop_if(|(at, _)| *at == last).map(|(_, heading)| heading);
        describe_shape(&mut fit, heading);
    }
    if model.family.kind == Kind::Multinomial {
        fit.df_residual += size * (totals.len() - 2) as f64;
    }
    (fit.troubles.infinite, fit.troubles.digits_left) = (infinite, digits_left);
    Ok(Fit { null_space, iterations: maximum.iterations, converged: maximum.converged, ..fit })
}

/// Fills in theta or the correlation from the last parameter, which may be `heading` for an end of its range.
fn describe_shape(fit: &mut Fit, heading: Option<Direction>) {
    let last = fit.coefficients.len() - 1;
    let (link, name, advice) = match fit.family.kind {
        Kind::BetaBinomial => (Link::Logit, "rho", "the binomial family fits as well"),
        _ => (Link::Log, "theta", "the Poisson form of this model fits as well"),
    };
    let at = link.invert(fit.coefficients[last]);
    fit.shape = Some((at.mean, at.slope * fit.unscaled.variance(last).sqrt()));
    if let Some(heading) = heading {
        let limit = link.invert(if heading == Direction::Up { f64::INFINITY } else { f64::NEG_INFINITY }).mean;
        let advice =
            if (heading == Direction::Up) == (link == Link::Log) { format!(", so {advice}") } else { String::new() };
        fit.troubles.boundary = Some(format!(
            "{name} is {}{advice}",
            if limit.is_infinite() { "infinite".into() } else { limit.to_string() }
        ));
        fit.shape = Some((limit, f64::NAN));
    }
}
