//! Generalised linear mixed models, by the Laplace approximation or adaptive quadrature.

mod effects;
mod gaussian;
mod identification;
mod laplace;
mod precision;
mod search;
mod system;

use std::sync::Arc;

use anyhow::Result;
use faer::Mat;

use super::description::ratio_name;
use super::{
    Comparison, Description, FamilyChoice, Flag, ModelKind, OfBlock, Residuals, Role, RowLaw, Saturated, Scores,
    Structure,
};
use crate::base::error::refusal;
use crate::design::{Frame, Response};
use crate::family::Family;
use crate::formula::Terms;
use crate::linalg::Covariance;
use crate::model::{Conditions, Fit, Model, Request, glm};
use crate::solve::{Controls, Rank, moved};
use system::System;

/// What either kind of fit finds, in the system's whitened coordinates.
struct Optimum {
    theta: Vec<f64>,
    fixed: Vec<f64>,
    /// A root of the covariance of `fixed`, before any residual variance.
    root: Mat<f64>,
    /// Changes to theta that change some variance, but not the likelihood.
    flat_directions: Vec<Vec<f64>>,
    modes: Vec<f64>,
    /// The conditional covariances of the modes, at the entries of the system's pattern.
    inverse: Vec<f64>,
    residual_variance: Option<f64>,
    log_lik: f64,
    iterations: usize,
    converged: bool,
}

impl Optimum {
    /// The model without random effects.
    fn at_zero(system: &System, fixed_only: &Fit) -> Self {
        Self {
            theta: vec![0.0; system.thetas()],
            fixed: vec![0.0; system.x.ncols()],
            root: Mat::new(),
            flat_directions: Vec::new(),
            modes: vec![0.0; system.effects],
            inverse: vec![0.0; system.pattern.entries()],
            residual_variance: None,
            log_lik: fixed_only.log_lik,
            iterations: fixed_only.iterations,
            converged: fixed_only.converged,
        }
    }
}

/// A GLM given the random effects.
struct Mixed {
    name: &'static str,
    family: Family,
}

/// The model that random effects make of another.
pub fn around(choice: &FamilyChoice, fixed: &dyn ModelKind) -> Result<Arc<dyn ModelKind>> {
    let is_served = |family: &Family| family.has_unit_scale() || family.is_least_squares();
    let Some(family) = fixed.penalised().filter(is_served) else {
        let cause = format!(
            "random effects are not available for the {} family with the {} link",
            choice.name,
            choice.link.name()
        );
        return Err(refusal(cause, "use binomial, poisson or gaussian(identity); or drop them and use --cluster"));
    };
    Ok(Arc::new(Mixed { name: choice.name, family }))
}

impl ModelKind for Mixed {
    fn description(&self) -> Description {
        let flags: &[Flag] =
            if self.family.glm().is_linear() { &[Flag::Quadrature, Flag::Reml] } else { &[Flag::Quadrature] };
        Description {
            flags,
            comparison: Comparison::LikelihoodOfVariances,
            is_sum_over_rows: false,
            ..glm::describe(self.name, self.family, false)
        }
    }

    fn structure(&self, parts: Vec<Terms>, _: &Response) -> Result<Structure> {
        Structure::new(
            self.name,
            parts,
            vec![Role::new(0, None, "Fixed effects:", ratio_name(self.family.link, self.family.variance))],
        )
    }

    fn expectations(&self, eta: &[f64]) -> Vec<(f64, Vec<f64>)> {
        self.family.link.expectation(eta)
    }

    fn fit(&self, model: &Model, frame: &Frame, controls: &Controls, _: &Request) -> Result<Fit> {
        fit(self.family, model, frame, controls)
    }

    fn glm(&self, _: &Fit) -> Option<Family> {
        None
    }

    fn scores<'a>(&'a self, _: &'a Model, _: &'a Fit, _: &Frame) -> Result<Scores<'a>> {
        Err(refusal(
            "robust errors are not available for a mixed model",
            "leave out --vcov and --cluster, or the random effects",
        ))
    }

    fn residuals(&self, _: &Fit) -> Result<Residuals<'_>> {
        Ok(Residuals::Deviance(self.family))
    }

    fn held_out_deviance<'a>(&'a self, _: &'a Model, _: &'a Fit) -> Result<OfBlock<'a, f64>> {
        Err(refusal(
            "the rows of a mixed model are not independent, and cannot be held out one by one",
            "leave out --cv",
        ))
    }

    fn law(&self, _: &Fit) -> Result<RowLaw<'_>> {
        glm::row_law(self.family)
    }

    fn saturated(&self) -> Result<Saturated> {
        Err(refusal(
            "`diagnose` is not available for a mixed model",
            "look at `residuals`, or compare models with `anova`",
        ))
    }

    fn profiles(&self) -> Result<(), &'static str> {
        Err("for a mixed model")
    }

    fn marginal_effects(&self) -> Result<()> {
        Err(super::no_marginal_effects())
    }

    fn with_smooths(&self) -> Option<Arc<dyn ModelKind>> {
        None
    }

    fn penalised(&self) -> Option<Family> {
        None
    }
}

fn fit(family: Family, model: &Model, frame: &Frame, controls: &Controls) -> Result<Fit> {
    let design = &model.designs[0];
    let usual = Controls { max_iterations: Controls::default().max_iterations, ..controls.quiet() };
    let fixed_only = glm::fit(family, design, frame, &usual, &Request::default())?;
    // In these coordinates the columns are orthogonal and each makes a typical change, whatever its scale or origin.
    let size = (frame.mean_weight() * frame.rows() as f64).sqrt()
        * system::typical_change(family.glm(), model, frame, &fixed_only)?;
    let rank = Rank::of(frame, design)?;
    let whitening = rank.covariance.dense_root() * size;
    let system = System::new(family.glm(), model, frame, &fixed_only, &whitening)?;
    let is_gaussian = family.glm().is_linear();
    if controls.quadrature > 1 && (system.slots != 1 || is_gaussian) {
        let cause = "--quadrature serves a binomial or Poisson model with a single scalar random effect";
        return Err(refusal(cause, "leave it out, for the Laplace approximation"));
    }
    let found = match is_gaussian {
        true => gaussian::fit(&system, &whitening, controls)?,
        false => laplace::fit(&system, fixed_only.log_lik + fixed_only.deviance / 2.0, controls)?,
    };
    // A GLM on the edge of the valid means is a limit that the search can only creep towards.
    let is_on_edge =
        fixed_only.conditions.boundary.is_some() && found.as_ref().is_none_or(|it| it.log_lik <= fixed_only.log_lik);
    let (optimum, unscaled) = match found {
        _ if is_on_edge => (Optimum::at_zero(&system, &fixed_only), fixed_only.unscaled.clone()),
        Some(optimum) => {
            let unscaled = Covariance::from_root((&whitening * &optimum.root).as_ref());
            (optimum, unscaled)
        }
        None => {
            let remedy = "check that the fixed effects do not fit exactly, and the offset; or choose another link";
            return Err(refusal("the mixed model has no valid start", remedy));
        }
    };
    let coefficients = moved(&fixed_only.coefficients, &search::times(&whitening, &optimum.fixed), 1.0);
    let fit = Fit::by_likelihood(coefficients, rank.aliased, unscaled, optimum.log_lik, frame.rows() as f64);
    let counted = (fit.rank + optimum.theta.len() + usize::from(is_gaussian)) as f64;
    let (random, is_singular) = system.describe(&optimum, controls);
    let conditions = Conditions {
        is_singular,
        unidentified: system.unidentified(&optimum, fixed_only.dispersion),
        boundary: fixed_only.conditions.boundary.filter(|_| is_on_edge),
        ..fixed_only.conditions
    };
    Ok(Fit {
        null_space: rank.null_space,
        dispersion: optimum.residual_variance.unwrap_or(1.0),
        counted,
        df_residual: fit.size - counted,
        iterations: optimum.iterations,
        converged: optimum.converged,
        conditions,
        random: Some(random),
        ..fit
    })
}

#[cfg(test)]
mod tests {
    use super::super::testing::{STEP, assert_close, model, random_vector};
    use super::search::Marginal;
    use super::*;

    pub fn with_system(family: &str, formula: &str, check: impl Fn(&System)) {
        let (model, data) = model(family, formula);
        let glm = FamilyChoice::parse(family, &Default::default()).unwrap().kind().unwrap().penalised().unwrap();
        let fixed_only = glm::fit(glm, &model.designs[0], &data.frame, &Controls::USUAL, &Request::default()).unwrap();
        let whitening = Mat::identity(model.parameters(), model.parameters());
        check(&System::new(glm.glm(), &model, &data.frame, &fixed_only, &whitening).unwrap());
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
