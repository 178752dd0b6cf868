//! Zero-inflated, hurdle, beta-binomial and categorical models: their aliasing, their start and their verdict.

use super::aliasing::Rank;
use super::information::judge;
use super::joint::Joint;
use super::model::{Controls, Model, Request};
use super::newton::climb;
use super::result::{Direction, Fit};
use super::starts::{self, Trial, highest_peak};

use crate::base::error::refusal;
use crate::base::simd;
use crate::design::{Block, Design, Frame};
use crate::family::{Kind, Link};
use crate::linalg::Entries;
use anyhow::Result;

/// By parameter.
struct Aliasing {
    aliased: Vec<bool>,
    null_space: Vec<Entries>,
    absorbed_space: Vec<Entries>,
    /// The variances of a linear model on the same columns.
    reference: Vec<f64>,
}

fn aliasing(model: &Model, frame: &Frame) -> Result<Aliasing> {
    let mut aliased = Vec::new();
    let mut null_space = Vec::new();
    let mut reference = Vec::new();
    let is_hurdle = matches!(model.family.kind, Kind::HurdlePoisson | Kind::HurdleNegbin);
    let rank = |(part, design)| Rank::among(frame, design, if is_hurdle && part == 0 { |y| y > 0.0 } else { |_| true });
    let ranks: Vec<Rank> = model.designs.iter().enumerate().map(rank).collect::<Result<_>>()?;
    for predictor in &model.predictors {
        let rank = &ranks[predictor.design];
        let shifted =
            |vector: &Entries| vector.iter().map(|&(at, value)| (predictor.parameters.start + at, value)).collect();
        null_space.extend(rank.null_space.iter().map(shifted));
        aliased.extend(&rank.aliased);
        reference.extend((0..rank.aliased.len()).map(|at| rank.covariance.variance(at)));
    }
    let mut absorbed_space = Vec::new();
    // A slope gives way to the thresholds, and to any term that varies with them.
    if model.family.has_thresholds() {
        let (union, places) = Design::union(&[&model.designs[1], &model.designs[0]]);
        let rank = if model.designs[1].width() > 1 { Some(Rank::of(frame, &union)?) } else { None };
        let is_taken =
            |column: &usize| places[0].contains(column) || rank.as_ref().is_some_and(|rank| rank.aliased[*column]);
        aliased.iter_mut().zip(&places[1]).for_each(|(aliased, column)| *aliased |= is_taken(column));
        let shared = places[1]
            .iter()
            .filter(|column| places[0].contains(column))
            .map(|&column| (vec![(column, 1.0)], vec![(column, -1.0)]));
        let combined = rank
            .iter()
            .flat_map(|rank| &rank.null_space)
            .map(|vector| vector.iter().partition::<Entries, _>(|entry| places[0].contains(&entry.0)));
        // If N a + X b = 0, then a on every threshold and -b on the slopes change nothing.
        for (nominal, slopes) in shared.chain(combined).filter(|(_, slopes)| !slopes.is_empty()) {
            let slope =
                |&(column, value): &(usize, f64)| Some((places[1].iter().position(|&at| at == column)?, -value));
            let mut vector: Entries = slopes.iter().filter_map(slope).collect();
            for threshold in &model.predictors[1..] {
                vector.extend(nominal.iter().map(|&(column, value)| (threshold.parameters.start + column, value)));
            }
            absorbed_space.push(vector);
        }
        // A threshold moves with the slopes' columns, as an intercept does.
        for predictor in &model.predictors[1..] {
            reference[predictor.parameters.start] = reference[predictor.parameters.start].max(reference[0]);
        }
    }
    Ok(Aliasing { aliased, null_space, absorbed_space, reference })
}

/// The total weight of each category. For a count, the categories are zero and the rest, and then the
/// weighted sum of the counts. For a share they are the failures, the successes and the rows of several trials.
fn totals(model: &Model, frame: &Frame) -> Result<Vec<f64>> {
    let add = |totals: &mut Vec<f64>, _, block: &Block| {
        for row in 0..block.columns.rows {
            let (weight, y) = (block.weight(row), block.response[0][row]);
            match (model.family.is_categorical(), block.response.len() > 1) {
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

/// Whether some row's successes or trials are not whole, to the slack that R gives a binomial model.
fn has_fractional_successes(frame: &Frame) -> Result<bool> {
    let add = |found: &mut bool, _, block: &Block| {
        for (row, share) in block.response[0].iter().enumerate() {
            let trials = block.trials.as_ref().map_or(block.weight(row), |trials| trials[row]);
            *found |= [trials, share * trials].iter().any(|count| (count - count.round()).abs() > 1e-3);
        }
    };
    frame.blocks.fold(0, || false, add, |all, other| *all |= other)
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

/// A start with the aliased parameters at 0 and the fixed ones at their values.
fn held(model: &Model, mut start: Vec<f64>, aliased: &[bool], fixed: &[(usize, f64)]) -> Vec<f64> {
    for at in (0..start.len()).filter(|&at| aliased[at]) {
        start[at] = 0.0;
    }
    // One threshold that moved alone could pass its neighbours, so they all move with it.
    let thresholds = if model.family.kind == Kind::Ordinal { &model.predictors[1..] } else { &[] };
    for &(at, value) in fixed {
        let Some(own) = thresholds.iter().find(|threshold| threshold.parameters.contains(&at)) else { continue };
        let shift = value - start[at];
        for threshold in thresholds {
            start[threshold.parameters.start + at - own.parameters.start] += shift;
        }
    }
    for &(at, value) in fixed {
        start[at] = value;
    }
    start
}

pub fn fit(model: &Model, frame: &Frame, controls: &Controls, request: &Request) -> Result<Fit> {
    let totals = totals(model, frame)?;
    check_response(model, &totals)?;
    let Aliasing { aliased, null_space, absorbed_space, reference } = aliasing(model, frame)?;
    let mut active: Vec<bool> = aliased.iter().map(|aliased| !aliased).collect();
    request.fixed.iter().for_each(|&(at, _)| active[at] = false);
    let joint = Joint::new(model, frame, &active)?;
    let given = request.start.clone().map(|start| held(model, start, &aliased, &request.fixed));
    let warm = match given.clone().filter(|_| request.is_warm) {
        Some(start) => climb(&joint, start, controls)?.filter(|peak| peak.converged),
        None => None,
    };
    let peak = match warm {
        Some(peak) => peak,
        None => {
            let trial = if model.family.is_categorical() { Trial::None } else { Trial::new(frame, active.len())? };
            let own = match model.family.kind {
                Kind::BetaBinomial => starts::beta_binomial(model, frame)?,
                _ if model.family.is_categorical() => vec![starts::categorical(model, &totals)],
                _ => starts::zero_heavy(model, frame, &trial, totals[0] / (totals[0] + totals[1]))?,
            };
            let own = own.into_iter().map(|start| held(model, start, &aliased, &request.fixed));
            highest_peak(&joint, &trial, &given.into_iter().chain(own).collect::<Vec<_>>(), controls)?
        }
    };
    let mut verdict = judge(&joint, &peak, &reference)?;
    let size = if model.family.is_categorical() { totals.iter().sum() } else { frame.rows() as f64 };
    let mut fit =
        Fit::by_likelihood(model.family, peak.parameters, aliased, verdict.covariance, peak.height.log_lik, size);
    if model.designs.len() > model.parts.len() {
        let last = fit.coefficients.len() - 1;
        // Where the likelihood is flat the step is noise, but the parameter has gone far towards its end.
        let heading = verdict.infinite.pop_if(|(at, _)| *at == last).map(|_| Direction::of(fit.coefficients[last]));
        describe_shape(&mut fit, heading);
    }
    if model.family.kind == Kind::Multinomial {
        fit.df_residual += size * (totals.len() - 2) as f64;
    }
    if model.may_cross() && !request.is_inner {
        let add = |rows: &mut usize, _, block: &Block| *rows += model.crossings(&block.columns, &fit.coefficients);
        fit.troubles.crossings = frame.blocks.fold(0, || 0, add, |all, other| *all += other)?;
    }
    fit.troubles.has_fractional_counts =
        model.family.kind == Kind::BetaBinomial && !request.is_inner && has_fractional_successes(frame)?;
    fit.troubles.infinite = verdict.infinite;
    fit.troubles.digits_left = verdict.digits_left;
    Ok(Fit { null_space, absorbed_space, iterations: peak.iterations, converged: peak.converged, ..fit })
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
