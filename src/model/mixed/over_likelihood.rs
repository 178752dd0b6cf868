//! Random effects in a model that is a likelihood of each row.

use std::sync::Arc;

use anyhow::{Context, Result};
use faer::Mat;

use super::general::{Further, General, RowLikelihoods};
use super::precision::precision;
use super::search::{Flaw, Marginal, Search};
use super::system::{self, Sizing, System};
use super::{Optimum, no_valid_start, summarise};
use crate::base::simd;
use crate::base::sizes::sizes;
use crate::design::{Block, Frame};
use crate::linalg::{Covariance, free_directions};
use crate::model::likelihood::{self, RowLikelihood};
use crate::model::starts::StartRows;
use crate::model::{Fit, Model, Request};
use crate::solve::{Controls, Direction, Peak, Rank};

/// A parameter whose standard error is so many typical changes of its predictor has drifted off along a flat tail.
const ADRIFT: f64 = 300.0;

/// Directions for each linear predictor's parameters, whose columns are orthogonal and each make a typical change.
/// They leave out the parameters that are aliased or `held`.
fn whitenings(model: &Model, frame: &Frame, data: &Block, is_left_out: &[bool], typical: f64) -> Result<Vec<Mat<f64>>> {
    let is_centred = model.structure.absorbs_intercept
        && (1..model.predictors.len()).all(|it| model.intercept_of(it).is_some_and(|at| !is_left_out[at]));
    let mut all = Vec::new();
    for (number, predictor) in model.predictors.iter().enumerate() {
        let design = &model.designs[predictor.design];
        let is_out =
            |column: &usize| is_left_out[predictor.parameters.start + column] && !(is_centred && number + column == 0);
        let root = Rank::without(frame, design, (0..design.width()).filter(is_out))?.covariance.dense_root();
        all.push(root * (frame.total_frequency().sqrt() * if number == 0 { typical } else { 1.0 }));
    }
    // The slopes have no intercept of their own. They borrow one that centres them, and the thresholds take it up at the end.
    if is_centred {
        let x = model.designs[0].layout.times(&data.columns, &all[0]);
        let means = (0..x.ncols()).map(|j| (0..x.nrows()).map(|row| data.frequency(row) * x[(row, j)]).sum()).collect();
        let free = free_directions(vec![means]).context("the slopes have no intercept")?;
        all[0] = &all[0] * Mat::from_fn(free.len(), free.len() - 1, |i, j| free[i][j]);
    }
    Ok(all)
}

/// From the parameters of the search to those of the model.
fn joined(model: &Model, whitenings: &[Mat<f64>]) -> Mat<f64> {
    let mut all = Mat::zeros(model.parameters(), whitenings.iter().map(Mat::ncols).sum());
    let mut first = 0;
    for (predictor, own) in model.predictors.iter().zip(whitenings) {
        all.submatrix_mut(predictor.parameters.start, first, own.nrows(), own.ncols()).copy_from(own);
        first += own.ncols();
    }
    for j in (0..whitenings[0].ncols()).filter(|_| model.structure.absorbs_intercept) {
        let borrowed = std::mem::take(&mut all[(0, j)]);
        for threshold in &model.predictors[1..] {
            all[(threshold.parameters.start, j)] -= borrowed;
        }
    }
    all
}

/// The parameters of the search that take the further predictors nearest to those of `other`.
fn towards(general: &General, other: &[f64]) -> Vec<f64> {
    let RowLikelihoods { model, data, .. } = general.rows;
    let mut start = vec![0.0; general.system.x.ncols()];
    for (Further { base, x }, eta) in general.further.iter().zip(&model.linear_predictors(&data.columns, other)[1..]) {
        let gaps: Vec<f64> = (0..eta.len()).map(|row| data.frequency(row) * (eta[row] - base[row])).collect();
        start.extend(
            (0..x.ncols()).map(|j| simd::dot(x.col_as_slice(j), &gaps) / general.system.mean_weight / eta.len() as f64),
        );
    }
    start
}

/// The highest peak from the fit without random effects and from the model's own `other_starts`.
fn maximise(general: &General, other_starts: &[Vec<f64>], controls: &Controls) -> Result<Option<Optimum>> {
    let system = general.system;
    let mut best: Option<(Peak<_>, _)> = None;
    let flaw = |peak: &Peak<_>| general.flaw(&peak.height.point);
    for (number, fixed) in
        [vec![0.0; general.fixed()]].into_iter().chain(other_starts.iter().map(|it| towards(general, it))).enumerate()
    {
        let starts =
            system.starting_spreads().into_iter().map(|spread| [&fixed[..], &system.starting_theta(spread)].concat());
        let found = Search(general)
            .maximise(starts.collect(), &if number == 0 { controls.clone() } else { controls.quiet() })?;
        let is_better = |peak: &Peak<_>| {
            best.as_ref().is_none_or(|(best, _)| peak.beats(best) && flaw(peak) != Some(Flaw::FlatMode))
        };
        if found.as_ref().is_some_and(|(peak, _)| is_better(peak)) {
            best = found;
        }
        if best.as_ref().is_some_and(|(peak, _)| flaw(peak) == Some(Flaw::NoResidual)) {
            break;
        }
    }
    let Some((peak, curvature)) = best else { return Ok(None) };
    let (fixed, theta) = peak.parameters.split_at(general.fixed());
    let precision = precision(system, theta, &curvature);
    Ok(Some(Optimum {
        theta: theta.to_vec(),
        fixed: fixed.to_vec(),
        root: precision.root,
        flat_directions: precision.flat_directions,
        flaw: flaw(&peak),
        inverse: peak.height.point.factor.selected_inverse(),
        modes: peak.height.point.state.modes,
        residual_variance: None,
        satterthwaite: None,
        log_lik: peak.height.log_lik,
        iterations: peak.iterations,
        converged: peak.converged,
    }))
}

pub fn with_general<T>(
    kind: &dyn RowLikelihood,
    model: &Model,
    frame: &Frame,
    fixed_only: &Fit,
    held: &[(usize, f64)],
    work: impl FnOnce(&General, Mat<f64>) -> Result<T>,
) -> Result<T> {
    let count = model.predictors.len();
    let data = system::rows_of(model, frame, count * (count + 10))?;
    let rows = RowLikelihoods { kind, model, data: &data };
    let mut is_left_out = fixed_only.aliased.clone();
    for &(at, _) in held {
        is_left_out[at] = true;
    }
    let typical_spread = system::typical_change(model, frame, fixed_only)?;
    let whitenings = whitenings(model, frame, &data, &is_left_out, typical_spread)?;
    let eta = model.linear_predictors(&data.columns, &fixed_only.coefficients);
    let weights = rows.map(&eta[1..], 1, |row, own, target| {
        own.log_likelihood(eta[0][row]);
        target[0] = own.weight * own.derivatives.information[0];
    });
    let scale =
        Sizing { information: (simd::sum(&weights) / weights.len() as f64).abs(), typical_spread, is_linear: false };
    let first = &fixed_only.coefficients[model.predictors[0].parameters.clone()];
    let system = System::new(model, &data, first, &whitenings[0], scale)?;
    let further = model.predictors.iter().zip(eta).zip(&whitenings).skip(1).map(|((predictor, base), whitening)| {
        Further { base, x: model.designs[predictor.design].layout.times(&data.columns, whitening) }
    });
    // A density's terms do not grow with the response.
    let noise = if model.description.is_discrete { 16.0 * system.rounding() } else { 0.0 };
    work(&General { system: &system, rows, further: further.collect(), noise }, joined(model, &whitenings))
}

pub fn fit(
    kind: &Arc<dyn RowLikelihood>,
    model: &Model,
    frame: &Frame,
    controls: &Controls,
    request: &Request,
) -> Result<Fit> {
    let usual = controls.preliminary();
    let fixed_only = likelihood::fit(
        &**kind,
        model,
        frame,
        &usual,
        &Request { fixed: request.fixed.clone(), ..Request::default() },
    )?;
    let first_further = model.predictors[0].parameters.end;
    // A shape or a zero part that ended on a flat tail would never leave it.
    let is_on_tail = fixed_only.conditions.boundary.is_some()
        || fixed_only.conditions.infinite.iter().any(|(at, _)| *at >= first_further);
    let has_rivals = is_on_tail || (model.description.has_several_peaks && frame.rows() <= sizes().every_probe_rows);
    let mut other_starts = if has_rivals { kind.starts(model, frame, &StartRows::None)? } else { Vec::new() };
    other_starts.truncate(2);
    let mut fit = with_general(&**kind, model, frame, &fixed_only, &request.fixed, |general, whitening| {
        let optimum = maximise(general, &other_starts, controls)?.ok_or_else(no_valid_start)?;
        // The curvature of a spike says nothing of the estimates' errors.
        let scale = if optimum.flaw == Some(Flaw::FlatMode) { f64::NAN } else { 1.0 };
        let unscaled = Covariance::from_root((&whitening * &optimum.root * scale).as_ref());
        let has_no_residual = optimum.flaw == Some(Flaw::NoResidual);
        let mut fit = summarise(general.system, optimum, &whitening, unscaled, fixed_only.clone(), controls);
        fit.conditions.infinite.retain(|(at, _)| *at < first_further);
        let unit = frame.mean_weight().min(1.0);
        for at in first_further..model.parameters() {
            if has_no_residual || fit.unscaled.variance(at) * unit > (ADRIFT * whitening.row(at).norm_l2()).powi(2) {
                fit.conditions.infinite.push((at, Direction::of(fit.coefficients[at])));
            }
        }
        Ok(fit)
    })?;
    kind.finish(model, frame, &mut fit)?;
    Ok(fit)
}

#[cfg(test)]
mod tests {
    use super::super::tests::check_gradient;
    use super::*;
    use crate::model::{FamilyChoice, testing};

    #[test]
    fn the_gradient_agrees_with_differences() {
        for (family, formula) in [
            ("negbin", "count ~ x + (x | some) + (1 | many)"),
            ("zinb", "count ~ x + (1 | some) | x"),
            ("gamma(log)", "I(count + 0.5) ~ x + (1 | some)"),
            ("ordinal", "I(count > 1) ~ x + (1 | some)"),
        ] {
            let (model, data) = testing::model(family, formula);
            let kind =
                FamilyChoice::parse(family, &Default::default()).unwrap().kind().unwrap().row_likelihood().unwrap();
            let mut fixed_only =
                likelihood::fit(&*kind, &model, &data.frame, &Controls::USUAL, &Request::default()).unwrap();
            fixed_only.coefficients.fill(0.0);
            let check = |general: &General, _| {
                check_gradient(general, general.fixed() + general.system.thetas());
                Ok(())
            };
            with_general(&*kind, &model, &data.frame, &fixed_only, &[], check).unwrap();
        }
    }
}
