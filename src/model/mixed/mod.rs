//! Mixed models, by the Laplace approximation or adaptive quadrature.

mod effects;
mod gaussian;
mod general;
mod identification;
mod laplace;
mod loadings;
mod modes;
mod over_glm;
mod over_likelihood;
mod precision;
mod probes;
mod runs;
mod satterthwaite;
mod search;
mod slot_values;
mod system;

pub use satterthwaite::Satterthwaite;

use std::sync::Arc;

use anyhow::Result;
use faer::Mat;

use super::description::ratio_name;
use super::likelihood::{self, RowLikelihood};
use super::{
    Comparison, Conditions, Description, FamilyChoice, Fit, Flag, Model, ModelKind, OfBlock, Outcome, Request,
    Residuals, RowLaw, Saturated, Scores, Structure, glm,
};
use crate::base::error::refusal;
use crate::design::{Frame, Response};
use crate::family::{Distribution, Family};
use crate::formula::Terms;
use crate::linalg::Covariance;
use crate::model::Closing;
use crate::solve::{Controls, moved};
use search::Flaw;
use system::System;

/// What either kind of fit finds, in the system's whitened coordinates.
struct Optimum {
    theta: Vec<f64>,
    fixed: Vec<f64>,
    /// A root of the covariance of `fixed`, before any residual variance.
    root: Mat<f64>,
    /// Changes to theta that change some variance, but not the likelihood.
    flat_directions: Vec<Vec<f64>>,
    flaw: Option<Flaw>,
    modes: Vec<f64>,
    /// The conditional covariances of the modes, at the entries of the system's pattern.
    inverse: Vec<f64>,
    residual_variance: Option<f64>,
    satterthwaite: Option<Satterthwaite>,
    log_lik: f64,
    iterations: usize,
    converged: bool,
}

/// The model given the random effects.
enum Mixed {
    Glm { name: &'static str, family: Family },
    Likelihood(Arc<dyn RowLikelihood>),
}

/// The mixed form of a likelihood of each row. A multinomial model has no one predictor for the effects to join.
pub fn over_likelihood(fixed: Arc<dyn ModelKind>) -> Option<Arc<dyn ModelKind>> {
    let kind = fixed.row_likelihood().filter(|kind| kind.description().outcome != Outcome::Categories)?;
    Some(Arc::new(Mixed::Likelihood(kind)))
}

/// The model that random effects make of another.
pub fn around(choice: &FamilyChoice, fixed: Arc<dyn ModelKind>) -> Result<Arc<dyn ModelKind>> {
    let is_served = |family: &Family| {
        family.has_unit_scale() || family.is_least_squares() || family.distribution == Distribution::NegativeBinomial
    };
    if let Some(family) = fixed.plain_glm().filter(is_served) {
        return Ok(Arc::new(Mixed::Glm {
            name: choice.name,
            family: Family { estimates_dispersion: family.is_least_squares(), ..family },
        }));
    }
    over_likelihood(fixed).ok_or_else(|| {
        let cause = format!(
            "random effects are not available for the {} family with the {} link",
            choice.name,
            choice.link.name()
        );
        refusal(cause, "use a family such as negbin, gamma or gaussian(identity); or drop them and use --cluster")
    })
}

impl ModelKind for Mixed {
    fn description(&self) -> Description {
        let (fixed, flags): (Description, &[Flag]) = match self {
            Mixed::Glm { name, family } if family.is_least_squares() => {
                // lme4 gives it no p-values, as its degrees of freedom are not settled.
                let linear = Description { shows_p_values: false, ..glm::describe(name, *family, false) };
                (linear, &[Flag::Quadrature, Flag::Reml, Flag::Satterthwaite])
            }
            Mixed::Glm { name, family } => (glm::describe(name, *family, false), &[Flag::Quadrature]),
            Mixed::Likelihood(kind) => (kind.description(), &[]),
        };
        Description {
            flags,
            comparison: Comparison::LikelihoodOfVariances,
            closing: Closing::Shape,
            has_r_squared: false,
            is_sum_over_rows: false,
            ..fixed
        }
    }

    fn structure(&self, parts: Vec<Terms>, response: &Response) -> Result<Structure> {
        let mut structure = match self {
            Mixed::Glm { name, family } => Structure::single(name, parts, ratio_name(family.link, family.variance))?,
            Mixed::Likelihood(kind) => kind.structure(parts, response)?,
        };
        if structure.roles[0].part.is_none() {
            structure.roles[0].heading = "Fixed effects:".to_string();
        }
        Ok(structure)
    }

    fn expectations(&self, eta: &[f64]) -> Vec<(f64, Vec<f64>)> {
        match self {
            Mixed::Glm { family, .. } => family.link.expectation(eta),
            Mixed::Likelihood(kind) => kind.expectations(eta),
        }
    }

    fn fit(&self, model: &Model, frame: &Frame, controls: &Controls, request: &Request) -> Result<Fit> {
        match self {
            Mixed::Glm { family, .. } => over_glm::fit(*family, model, frame, controls, request),
            Mixed::Likelihood(kind) if model.random.is_empty() => {
                likelihood::fit(&**kind, model, frame, controls, request)
            }
            Mixed::Likelihood(kind) => over_likelihood::fit(kind, model, frame, controls, request),
        }
    }

    fn glm(&self, _: &Fit) -> Option<Family> {
        None
    }

    fn scaled_deviance(&self, _: &Fit) -> Option<Family> {
        None
    }

    fn scores<'a>(&'a self, _: &'a Model, _: &'a Fit, _: &Frame) -> Result<Scores<'a>> {
        Err(refusal(
            "the bootstrap and robust errors are not available for a mixed model",
            "use the model's own errors, or cluster them in a model without the random effects",
        ))
    }

    fn residuals(&self, _: &Fit) -> Result<Residuals<'_>> {
        match self {
            Mixed::Glm { family, .. } => Ok(Residuals::Deviance(*family)),
            Mixed::Likelihood(kind) => kind.variance().map(Residuals::Pearson),
        }
    }

    fn held_out_deviance<'a>(&'a self, _: &'a Model, _: &'a Fit) -> Result<OfBlock<'a, f64>> {
        Err(refusal(
            "the rows of a mixed model are not independent, and cannot be held out one by one",
            "leave out --cv",
        ))
    }

    fn law(&self, _: &Fit) -> Result<RowLaw<'_>> {
        match self {
            Mixed::Glm { family, .. } => glm::row_law(*family),
            Mixed::Likelihood(kind) => kind.law(),
        }
    }

    fn saturated(&self) -> Result<Saturated> {
        Err(refusal(
            "`diagnose` is not available for a mixed model",
            "look at `residuals`, or compare models with `anova`",
        ))
    }

    fn profiles(&self) -> Result<(), &'static str> {
        Ok(())
    }

    fn population_means(&self, _: &str) -> Result<()> {
        Ok(())
    }

    fn row_likelihood(self: Arc<Self>) -> Option<Arc<dyn RowLikelihood>> {
        None
    }

    fn with_smooths(&self) -> Option<Arc<dyn ModelKind>> {
        None
    }

    fn plain_glm(&self) -> Option<Family> {
        None
    }
}

fn no_valid_start() -> anyhow::Error {
    refusal(
        "the mixed model has no valid start",
        "check that the fixed effects do not fit exactly, and the offset; or choose another link",
    )
}

/// `whitening` takes the optimum's fixed effects to changes in the coefficients of `fixed_only`.
fn summarise(
    system: &System,
    optimum: Optimum,
    whitening: &Mat<f64>,
    unscaled: Covariance,
    fixed_only: Fit,
    controls: &Controls,
) -> Fit {
    let coefficients = moved(&fixed_only.coefficients, &search::times(whitening, &optimum.fixed), 1.0);
    let fit = Fit::by_likelihood(coefficients, fixed_only.aliased, unscaled, optimum.log_lik, fixed_only.size);
    let counted = (fit.rank + optimum.theta.len() + usize::from(system.is_linear)) as f64;
    let (random, is_singular) = system.describe(&optimum, controls);
    let unidentified = system.unidentified(&optimum, fixed_only.dispersion);
    let has_flat_mode = optimum.flaw == Some(Flaw::FlatMode);
    Fit {
        null_space: fixed_only.null_space,
        absorbed_space: fixed_only.absorbed_space,
        dispersion: optimum.residual_variance.unwrap_or(1.0),
        counted,
        df_residual: fit.size - counted,
        iterations: optimum.iterations,
        converged: optimum.converged && !has_flat_mode,
        conditions: Conditions {
            is_singular,
            unidentified,
            why_not_converged: has_flat_mode.then_some(FLAT_MODE),
            boundary: None,
            has_one_start: false,
            ..fixed_only.conditions
        },
        random: Some(random),
        satterthwaite: optimum.satterthwaite.map(Arc::new),
        ..fit
    }
}

/// The Laplace approximation grew without bound, at a mode that was about to vanish.
const FLAT_MODE: &str = "the effect of some group has two modes, where the Laplace approximation fails; use groups of more rows; zero inflation and the cauchit link are prone to this, and a hurdle and the logit link are not";

#[cfg(test)]
mod tests {
    use super::super::testing::{STEP, assert_close, model, random_vector};
    use super::search::Marginal;
    use super::*;

    pub fn with_system(family: &str, formula: &str, check: impl Fn(&System, crate::family::Glm)) {
        let (model, data) = model(family, formula);
        let glm = FamilyChoice::parse(family, &Default::default()).unwrap().kind().unwrap().plain_glm().unwrap();
        let fixed_only = glm::fit(glm, &model.designs[0], &data.frame, &Controls::USUAL, &Request::default()).unwrap();
        let whitening = Mat::identity(model.parameters(), model.parameters());
        let rows = system::rows_of(&model, &data.frame, 0).unwrap();
        let scale = system::Sizing { information: 1.0, typical_spread: 1.0, is_linear: glm.is_least_squares() };
        check(&System::new(&model, &rows, &fixed_only.coefficients, &whitening, scale).unwrap(), glm.glm());
    }

    pub fn check_gradient(marginal: &impl Marginal, size: usize) {
        let parameters: Vec<f64> = random_vector(size, 4).iter().map(|entry| 0.3 * entry).collect();
        let gradient = marginal.gradient(&marginal.at(&parameters, None).unwrap().point);
        for (at, &slope) in gradient.iter().enumerate() {
            let unit: Vec<f64> = (0..size).map(|other| f64::from(other == at)).collect();
            let [below, above] =
                [-STEP, STEP].map(|by| marginal.at(&moved(&parameters, &unit, by), None).unwrap().log_lik);
            assert_close(slope, (above - below) / (2.0 * STEP), &format!("parameter {at}"));
        }
    }
}
