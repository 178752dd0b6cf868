//! Generalised linear models: the families, and their fit by iteratively reweighted least squares.

mod absorbed;
mod dispersion;
mod families;
mod final_pass;
mod firth;
mod fit;
mod irls;
mod safeguarded;
mod separation;

pub(super) use dispersion::Bracket;
pub use dispersion::Dispersion;
pub(super) use families::*;
pub(super) use fit::fit;
pub use fit::{null_deviance, score_statistic, scores_at};
pub(super) use irls::{Irls, Mode, Position, SCORING};
pub use safeguarded::NoValidMeans;

use anyhow::Result;

use super::description::ratio_name;
use super::{
    Comparison, Description, Fit, Flag, Model, ModelKind, OfBlock, Request, Residuals, RowLaw, Saturated, Scores,
    Structure,
};
use crate::base::error::refusal;
use crate::design::{Block, Frame, Response};
use crate::family::{Family, Link};
use crate::formula::Terms;
use crate::solve::Controls;

#[derive(Clone, Copy)]
pub(super) struct GeneralisedLinear {
    pub name: &'static str,
    pub family: Family,
    pub is_variance_chosen: bool,
    /// With one, `family` only stands in for the family that a fit finds.
    pub shape: Option<ShapeSearch>,
    /// What random effects are integrated out of, where the family has a parameter beside the mean.
    pub likelihood: Option<LikelihoodOfLink>,
}

pub(super) type LikelihoodOfLink = fn(Link) -> std::sync::Arc<dyn super::likelihood::RowLikelihood>;

/// How a GLM estimates a parameter of its variance function.
#[derive(Clone, Copy)]
pub(super) struct ShapeSearch {
    pub fit: fn(Link, &Model, &Frame, &Controls, &Request) -> Result<Fit>,
    pub family_at: fn(Link, f64) -> Family,
    pub name: &'static str,
    /// The parameter at a point of the scale that it is searched on, and its slope there.
    pub value_at: fn(f64) -> (f64, f64),
    /// The ends of that search, given the largest response.
    pub ends: fn(f64) -> [f64; 2],
}

impl GeneralisedLinear {
    fn family_of(&self, fit: &Fit) -> Family {
        self.shape
            .zip(fit.shape)
            .map_or(self.family, |(search, shape)| (search.family_at)(self.family.link, shape.value))
    }
}

/// As in R, a row's score is its working residual times the weight of the last solve.
fn row_scores<'a>(family: Family, model: &'a Model, fit: &'a Fit) -> Scores<'a> {
    Scores::ByRow(Box::new(move |block: &Block| {
        let [eta, earlier] =
            [&fit.coefficients, &fit.weights_at].map(|at| model.designs[0].predictors(&block.columns, at));
        let of_row = |(row, &y): (usize, &f64)| {
            let point = family.glm().point(eta[row], y);
            let weight = family.glm().point(earlier[row], y).weight;
            block.weight(row) * point.score * if point.weight > 0.0 { weight / point.weight } else { 1.0 }
        };
        vec![block.response[0].iter().enumerate().map(of_row).collect()]
    }))
}

pub(super) fn row_deviance<'a>(family: Family, model: &'a Model, fit: &'a Fit) -> OfBlock<'a, f64> {
    Box::new(move |block: &Block| {
        let eta = model.designs[0].predictors(&block.columns, &fit.coefficients);
        let of_row = |(row, &y): (usize, &f64)| {
            block.weight(row) * family.glm().point(eta[row], y).deviance.clamp(0.0, f64::INFINITY)
        };
        block.response[0].iter().enumerate().map(of_row).sum()
    })
}

pub(super) fn row_law<'a>(family: Family) -> Result<RowLaw<'a>> {
    if family.law(1.0, 1.0, 1.0).is_none() {
        let cause = "this needs the distribution of each row, which is not known for a quasi family, nor computed for a Tweedie power of 1 or above 2";
        return Err(refusal(cause, "use a family such as negbin, betabinomial or gamma"));
    }
    Ok(Box::new(move |eta, trials, dispersion| family.law(eta[0], trials, dispersion).expect("the family has a law")))
}

impl ModelKind for GeneralisedLinear {
    fn description(&self) -> Description {
        let known = describe(self.name, self.family, self.is_variance_chosen);
        if self.shape.is_none() {
            return known;
        }
        Description {
            flags: &[Flag::Absorbed, Flag::Start, Flag::Dispersion],
            comparison: Comparison::Likelihood,
            overdispersed: None,
            underdispersed: None,
            ..known
        }
    }

    fn structure(&self, parts: Vec<Terms>, _: &Response) -> Result<Structure> {
        Structure::single(self.name, parts, ratio_name(self.family.link, self.family.variance))
    }

    fn expectations(&self, eta: &[f64]) -> Vec<(f64, Vec<f64>)> {
        self.family.link.expectation(eta)
    }

    fn fit(&self, model: &Model, frame: &Frame, controls: &Controls, request: &Request) -> Result<Fit> {
        match self.shape {
            Some(search) => (search.fit)(self.family.link, model, frame, controls, request),
            None => fit(self.family, &model.designs[0], frame, controls, request),
        }
    }

    fn glm(&self, fit: &Fit) -> Option<Family> {
        Some(self.family_of(fit))
    }

    fn scaled_deviance(&self, fit: &Fit) -> Option<Family> {
        self.glm(fit)
    }

    fn scores<'a>(&'a self, model: &'a Model, fit: &'a Fit, _: &Frame) -> Result<Scores<'a>> {
        Ok(row_scores(self.family_of(fit), model, fit))
    }

    fn residuals(&self, fit: &Fit) -> Result<Residuals<'_>> {
        Ok(Residuals::Deviance(self.family_of(fit)))
    }

    fn held_out_deviance<'a>(&'a self, model: &'a Model, fit: &'a Fit) -> Result<OfBlock<'a, f64>> {
        Ok(row_deviance(self.family_of(fit), model, fit))
    }

    fn law(&self, fit: &Fit) -> Result<RowLaw<'_>> {
        row_law(self.family_of(fit))
    }

    fn saturated(&self) -> Result<Saturated> {
        Ok(Saturated::EachRow)
    }

    fn profiles(&self) -> Result<(), &'static str> {
        Ok(())
    }

    fn population_means(&self, _: &str) -> Result<()> {
        Ok(())
    }

    fn row_likelihood(self: std::sync::Arc<Self>) -> Option<std::sync::Arc<dyn super::likelihood::RowLikelihood>> {
        self.likelihood.map(|of_link| of_link(self.family.link))
    }

    fn with_smooths(&self) -> Option<std::sync::Arc<dyn ModelKind>> {
        Some(std::sync::Arc::new(super::additive::Additive::new(*self)))
    }

    fn plain_glm(&self) -> Option<Family> {
        self.shape.is_none().then_some(self.family)
    }
}
