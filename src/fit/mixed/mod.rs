//! Generalised linear mixed models, by the Laplace approximation or adaptive quadrature.

mod effects;
mod gaussian;
mod laplace;
mod system;

pub use effects::{RandomBlock, RandomEffects, RandomPart};

use super::centring::Centring;
use super::model::{Controls, Model, Request};
use super::newton::{Evaluation, Maximum, Newton};
use super::plain;
use super::result::Fit;
use crate::base::error::refusal;
use crate::design::Frame;
use crate::linalg::Covariance;
use anyhow::Result;
use faer::{Mat, Side};
use system::System;

/// What either kind of fit finds, in the system's whitened coordinates.
struct Optimum {
    theta: Vec<f64>,
    fixed: Vec<f64>,
    /// A root of the covariance of `fixed`, before any residual variance.
    root: Mat<f64>,
    modes: Vec<f64>,
    /// The conditional covariances of the modes, at the entries of the system's pattern.
    inverse: Vec<f64>,
    residual_variance: Option<f64>,
    maximum: Maximum,
}

/// The symmetric matrix with the sizes of its eigenvalues, which turns a Newton step away from a saddle.
fn made_definite(matrix: &Mat<f64>) -> Mat<f64> {
    let Ok(eigen) = matrix.self_adjoint_eigen(Side::Lower) else { return matrix.clone() };
    let (vectors, values) = (eigen.U(), eigen.S().column_vector());
    Mat::from_fn(matrix.nrows(), matrix.nrows(), |i, j| vectors[(i, j)] * values[j].abs().max(1e-9))
        * vectors.transpose()
}

fn maximise(
    evaluate: &dyn Fn(&[f64], f64) -> Result<Evaluation>,
    start: Vec<f64>,
    controls: &Controls,
) -> Result<Maximum> {
    Newton { evaluate, active: &vec![true; start.len()], centring: &Centring::default(), controls }.maximise(start)
}

/// An evaluation that the driver will reject.
fn rejected() -> Evaluation {
    Evaluation { log_lik: f64::NEG_INFINITY, gradient: Vec::new(), information: Mat::new() }
}

pub fn fit(model: &Model, frame: &Frame, controls: &Controls) -> Result<Fit> {
    let quiet = Controls { trace: None, max_iterations: 200, ..controls.clone() };
    let fixed_only = plain::fit(model.family, &model.designs[0], frame, &quiet, &Request::default())?;
    // In the coordinates where the GLM's covariance is the identity, no column's scale or origin matters.
    let whitening = fixed_only.unscaled.dense_root();
    let system = System::new(model, frame, &fixed_only, &whitening)?;
    let is_gaussian = model.family.glm().is_linear();
    if controls.quadrature > 1 && (system.slots != 1 || is_gaussian) {
        let cause = "--quadrature serves a binomial or Poisson model with a single scalar random effect";
        return Err(refusal(cause, "leave it out, for the Laplace approximation"));
    }
    let optimum = match is_gaussian {
        true => gaussian::fit(&system, &fixed_only, &whitening, controls)?,
        false => laplace::fit(&system, fixed_only.log_lik + fixed_only.deviance / 2.0, controls)?,
    };
    let shift = &whitening * faer::ColRef::from_slice(&optimum.fixed);
    let coefficients = fixed_only.coefficients.iter().zip(shift.iter()).map(|(start, shift)| start + shift).collect();
    let unscaled = Covariance::from_root((&whitening * &optimum.root).as_ref());
    let Maximum { log_lik, iterations, converged, .. } = optimum.maximum;
    let fit =
        Fit::by_likelihood(model.family, coefficients, fixed_only.aliased, unscaled, log_lik, frame.rows() as f64);
    let counted = fit.rank + optimum.theta.len() + usize::from(is_gaussian);
    let (random, is_singular) = system.describe(&optimum, controls);
    Ok(Fit {
        null_space: fixed_only.null_space,
        dispersion: optimum.residual_variance.unwrap_or(1.0),
        counted,
        df_residual: fit.size - counted as f64,
        iterations,
        converged,
        troubles: super::result::Troubles { is_singular, boundary: None, ..fixed_only.troubles },
        random: Some(random),
        ..fit
    })
}
