//! The fit at the end of the search: its Bayesian covariance, its degrees of freedom and its dispersion.

use anyhow::Result;
use faer::{Mat, Side};

use super::criterion::{Misfit, Posterior, shrinkage_root, weighted};
use super::penalised::dense;
use super::search::{SmoothingOptimum, SmoothingState};
use crate::base::sum::sum;
use crate::family::{Distribution, Family};
use crate::linalg::TILE_ROWS;
use crate::model::glm::{self, Irls, SCORING};
use crate::model::{Fit, Request};
use crate::solve::{Smoothing, TileRows, no_start};

/// A mean of this share of a typical one is 0 to the iteration.
const AT_THE_EDGE: f64 = 1e-13;

#[derive(Debug)]
pub struct Smoothed {
    /// X'WX, which is exact over the smooths' columns.
    pub information: Mat<f64>,
    /// The diagonal of the whole penalty.
    pub penalty: Vec<f64>,
    /// The smoothing parameters that were estimated, in the order of the smooths' penalties.
    pub estimated: Vec<f64>,
    /// By coefficient, the diagonal of F = V X'WX, and that of 2F - FF, which tests refer to.
    pub edf: Vec<f64>,
    pub reference_df: Vec<f64>,
    /// For comparing models: the rows less the reference degrees of freedom, and less the cost of the smoothing.
    pub df_residual: f64,
    pub adjusted_r_squared: f64,
}

sum! {
    /// Σ x and Σ x².
    struct Moments { sum: f64, squares: f64 }
}

impl Moments {
    fn see(&mut self, value: f64) {
        self.sum += value;
        self.squares += value * value;
    }

    fn about_mean(&self, rows: f64) -> f64 {
        self.squares - self.sum * self.sum / rows
    }
}

sum! {
    struct Scatter {
        /// Each is weighted by the root of the prior weight. The responses are less a typical one.
        residuals: Moments,
        responses: Moments,
        roots: Moments,
        weighted_responses: f64,
        /// Σ (y - mu) V'(mu) / V(mu).
        skew: f64,
        /// Some row's mean lies at an edge of its range, where the linear predictor would be infinite.
        is_at_edge: bool,
    }
}

impl Scatter {
    fn of(irls: &Irls, coefficients: &[f64]) -> Result<Self> {
        let solver = &irls.solver;
        let spread = solver.design.layout.spread(coefficients);
        let typical = solver.frame.typical()?.response;
        let has_edge = irls.glm.can_separate();
        let is_share = irls.glm.mean_range().1 == 1.0;
        solver.fold(0, Self::default, |scatter, rows: TileRows| {
            let eta = &mut [0.0; TILE_ROWS][..rows.tile.len()];
            solver.design.predictor(&rows.block.columns, rows.tile, &spread, eta);
            for ((&eta, y), prior) in eta.iter().zip(rows.response()).zip(rows.prior()) {
                let at = irls.glm.link.invert(eta);
                scatter.residuals.see(prior.sqrt() * (y - at.mean));
                scatter.responses.see(prior.sqrt() * (y - typical));
                scatter.roots.see(prior.sqrt());
                scatter.weighted_responses += prior * (y - typical);
                let room = if is_share { at.mean.min(at.complement) } else { at.mean / typical };
                scatter.is_at_edge |= has_edge && room < AT_THE_EDGE && (*y == 0.0 || (is_share && *y == 1.0));
                if irls.family.estimates_dispersion && *y != at.mean {
                    scatter.skew += (y - at.mean) * irls.glm.variance.growth(at);
                }
            }
        })
    }

    /// As mgcv defines it: by the variances of the weighted residuals, and of the weighted responses about their mean.
    fn adjusted_r_squared(&self, rows: f64, df_residual: f64) -> f64 {
        let mean = self.weighted_responses / self.roots.squares;
        let centred = Moments {
            sum: self.responses.sum - mean * self.roots.sum,
            squares: self.responses.squares - mean * self.weighted_responses,
        };
        1.0 - self.residuals.about_mean(rows) * (rows - 1.0) / (centred.about_mean(rows) * df_residual)
    }
}

/// The degrees of freedom that the estimation of ρ adds (Wood, Pya and Säfken 2016). With C the covariance of ρ, they are
/// Σ Cⱼₖ (dβ/dρⱼ' G dβ/dρₖ / φ + tr(Sⱼ V Sₖ V G V) / 4), for the changes in β and in the symmetric root of V.
fn cost_of_smoothing(
    state: &SmoothingState,
    information: &Mat<f64>,
    [inverse, frequentist]: [&Mat<f64>; 2],
    dispersion: f64,
) -> Option<f64> {
    /// In the second part, a flat direction of the criterion is given this curvature, as in mgcv.
    const PRIOR: f64 = 0.1;
    let SmoothingState { quadratic, rho, .. } = state;
    if quadratic.method == Smoothing::Gcv || rho.is_empty() {
        return None;
    }
    let eigen = quadratic.criterion(rho)?.hessian.self_adjoint_eigen(Side::Lower).ok()?;
    let slopes = quadratic.solve(rho)?.slopes;
    let slopes = Mat::from_fn(information.nrows(), rho.len(), |i, j| slopes[j][i]);
    let parts = quadratic.penalties.parts(rho);
    let trace =
        |j: usize, k: usize| weighted(&parts[j], |i| weighted(&parts[k], |l| inverse[(l, i)] * frequentist[(l, i)]));
    let [of_estimates, of_root] =
        [slopes.transpose() * information * &slopes, Mat::from_fn(rho.len(), rho.len(), trace)]
            .map(|matrix| eigen.U().transpose() * matrix * eigen.U());
    let along = |j: usize| {
        let curvature = eigen.S()[j].max(0.0) / 2.0;
        let first = if curvature > f64::EPSILON { of_estimates[(j, j)] / dispersion / curvature } else { 0.0 };
        first + of_root[(j, j)] / 4.0 / (curvature + PRIOR)
    };
    Some((0..rho.len()).map(along).sum())
}

/// Fletcher's (2012) estimate, which is Pearson's with a correction for skewness.
fn fletcher(pearson: f64, df_residual: f64, mean_skew: f64) -> f64 {
    /// It keeps the divisor clear of 0, as in mgcv.
    const LEAST_SKEW: f64 = -0.9;
    pearson / df_residual / (1.0 + mean_skew.max(LEAST_SKEW))
}

pub fn summarise(SmoothingOptimum { mut rows, state, shape, iterations, converged }: SmoothingOptimum) -> Result<Fit> {
    let penalty = rows.penalties.diagonal(&state.rho);
    let coefficients = state.position.coefficients.clone();
    let information = match rows.irls.glm.is_canonical() {
        true => dense(&state.position.gram),
        false => dense(&rows.irls.visit(coefficients.clone(), SCORING)?.gram),
    };
    let irls = &rows.irls;
    let family: Family = irls.family;
    // With the penalised coefficients held, the rest is a GLM, which gives the likelihood and finds any separation.
    let fixed = (0..penalty.len()).filter(|&at| penalty[at] > 0.0).map(|at| (at, coefficients[at])).collect();
    let request = Request { start: Some(coefficients.clone()), fixed, ..Request::default() };
    let usual = crate::solve::Controls { dispersion: irls.controls.dispersion, ..Default::default() };
    let mut fit = glm::fit(family, irls.solver.design, irls.solver.frame, &usual, &request)?;

    let posterior = Posterior::new(&information, &penalty, &rows.active).ok_or_else(no_start)?;
    let inverse = posterior.matrix();
    let root = shrinkage_root(&inverse, &penalty);
    let shrinkage = &root * root.transpose();
    let left_by = |matrix: &Mat<f64>| {
        Vec::from_iter((0..penalty.len()).map(|at| f64::from(rows.active[at]) - penalty[at] * matrix[(at, at)]))
    };
    let edf = left_by(&inverse);
    let reference_df = left_by(&shrinkage);
    let [total, most] = [&edf, &reference_df].map(|it| it.iter().sum::<f64>());
    let df_residual = fit.size - total;
    let scatter = Scatter::of(irls, &coefficients)?;
    let dispersion = match state.quadratic.misfit {
        _ if !family.estimates_dispersion => 1.0,
        Misfit::Profiled { weight, unit } if shape.is_some() && family.distribution == Distribution::Tweedie => {
            unit / weight
        }
        Misfit::Profiled { .. } | Misfit::Scaled(_) => fletcher(fit.pearson, df_residual, scatter.skew / fit.size),
    };
    let scale = rows.known_dispersion().unwrap_or(dispersion);
    let cost = cost_of_smoothing(&state, &information, [&inverse, &(&inverse - shrinkage)], scale)
        .unwrap_or(0.0)
        .min(most - total);
    let mut unscaled = posterior.covariance;
    irls.solver.centring.restore_covariance(&mut unscaled);
    if let Some(shape) = shape.filter(|shape| shape.std_error.is_nan() && converged) {
        fit.conditions.boundary.get_or_insert(format!("{} is at an end of its range", shape.name));
    }
    if scatter.is_at_edge && fit.conditions.infinite.is_empty() {
        let what = "some fitted means are all but 0 or 1, as when a smooth separates the data";
        fit.conditions.boundary.get_or_insert(what.to_string());
    }
    let smoothed = Smoothed {
        information,
        penalty,
        estimated: state.rho.iter().map(|rho| rho.exp()).collect(),
        edf,
        reference_df,
        df_residual: fit.size - most - cost,
        adjusted_r_squared: scatter.adjusted_r_squared(fit.size, df_residual),
    };
    let is_power = shape.is_some() && family.estimates_dispersion;
    let others = if shape.is_some() {
        1 + usize::from(is_power)
    } else {
        family.scale_parameters() * usize::from(family.estimates_dispersion)
    };
    Ok(Fit {
        weights_at: coefficients.clone(),
        coefficients,
        aliased: irls.solver.aliased.clone(),
        null_space: irls.solver.null_space.clone(),
        unscaled,
        dispersion,
        rank: rows.active.iter().filter(|active| **active).count(),
        counted: total + cost + others as f64,
        df_residual,
        iterations,
        converged,
        shape,
        smoothed: Some(smoothed.into()),
        ..fit
    })
}
