//! Random effects in a GLM of known dispersion, or in a linear model, as lme4 fits them.

use anyhow::Result;
use faer::Mat;

use super::system::{self, Sizing, System};
use super::{Optimum, gaussian, laplace, no_valid_start, summarise};
use crate::base::error::refusal;
use crate::design::{Block, Frame};
use crate::family::{Family, Glm};
use crate::linalg::Covariance;
use crate::model::{Fit, Model, Request, glm};
use crate::solve::{Controls, Rank};

/// The model without random effects.
fn at_zero(system: &System, fixed_only: &Fit) -> Optimum {
    Optimum {
        theta: vec![0.0; system.thetas()],
        fixed: vec![0.0; system.x.ncols()],
        root: Mat::new(),
        flat_directions: Vec::new(),
        modes: vec![0.0; system.effects],
        inverse: vec![0.0; system.pattern.entries()],
        flaw: None,
        residual_variance: None,
        satterthwaite: None,
        log_lik: fixed_only.log_lik,
        iterations: fixed_only.iterations,
        converged: fixed_only.converged,
    }
}

/// The information of a row at the mean response, on its linear predictor.
fn row_information(glm: Glm, data: &Block, frame: &Frame) -> f64 {
    let total: f64 = data.response[0].iter().enumerate().map(|(row, y)| data.weight(row) * y).sum();
    let mean = total / frame.total_frequency();
    frame.mean_weight() * glm.point(glm.link.apply(mean), mean).weight
}

pub fn fit(family: Family, model: &Model, frame: &Frame, controls: &Controls, request: &Request) -> Result<Fit> {
    let design = &model.designs[0];
    let usual = controls.preliminary();
    let fixed_only =
        glm::fit(family, design, frame, &usual, &Request { fixed: request.fixed.clone(), ..Request::default() })?;
    let is_linear = family.glm().is_linear();
    let typical = if is_linear { 1.0 } else { system::typical_change(model, frame, &fixed_only)? };
    // In these coordinates the columns are orthogonal and each makes a typical change, whatever its scale or origin.
    let rank = Rank::without(frame, design, request.fixed.iter().map(|(at, _)| *at))?;
    let whitening = rank.covariance.dense_root() * (frame.total_frequency().sqrt() * typical);
    // Counts that are not whole have a likelihood of 0, but their deviances still differ.
    let is_impossible = fixed_only.log_lik == f64::NEG_INFINITY;
    let log_lik = if is_impossible { -fixed_only.deviance / 2.0 } else { fixed_only.log_lik };
    let fixed_only = Fit { aliased: rank.aliased, null_space: rank.null_space, log_lik, ..fixed_only };
    let data = system::rows_of(model, frame, 0)?;
    let information = row_information(family.glm(), &data, frame);
    // A linear model's theta is relative to the residual standard deviation of a row of weight 1.
    let typical_spread = if is_linear { information.sqrt().recip() } else { typical };
    let system = System::new(
        model,
        &data,
        &fixed_only.coefficients,
        &whitening,
        Sizing { information, typical_spread, is_linear },
    )?;
    drop(data);
    if controls.quadrature > 1 && (system.slots.len() != 1 || is_linear) {
        let cause = "--quadrature serves a binomial or Poisson model with a single scalar random effect";
        return Err(refusal(cause, "leave it out, for the Laplace approximation"));
    }
    let found = match is_linear {
        true => gaussian::fit(&system, &whitening, controls)?,
        false => laplace::fit(&system, family.glm(), fixed_only.log_lik + fixed_only.deviance / 2.0, controls)?,
    };
    // A GLM on the edge of the valid means is a limit that the search can only creep towards.
    let boundary = fixed_only
        .conditions
        .boundary
        .clone()
        .filter(|_| found.as_ref().is_none_or(|it| it.log_lik <= fixed_only.log_lik));
    let (optimum, unscaled) = if boundary.is_some() {
        (at_zero(&system, &fixed_only), fixed_only.unscaled.clone())
    } else {
        let optimum = found.ok_or_else(no_valid_start)?;
        let unscaled = Covariance::from_root((&whitening * &optimum.root).as_ref());
        (optimum, unscaled)
    };
    let mut fit = summarise(&system, optimum, &whitening, unscaled, fixed_only, controls);
    fit.conditions.boundary = boundary;
    if is_impossible {
        fit.log_lik = f64::NEG_INFINITY;
    }
    Ok(fit)
}
