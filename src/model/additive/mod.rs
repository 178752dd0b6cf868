//! Generalised additive models: a GLM whose smooths are penalised, as in Wood (2011) and Wood (2017, chapter 6).

mod criterion;
mod minimum;
mod penalised;
mod search;
mod smoothed;

pub use smoothed::Smoothed;

use std::sync::Arc;

use anyhow::Result;

use super::glm::GeneralisedLinear;
use super::{
    Description, Fit, Flag, Model, ModelKind, OfBlock, Request, Residuals, RowLaw, Saturated, Scores, Structure,
};
use crate::base::error::{misuse, refusal};
use crate::design::{Frame, Response};
use crate::family::{Distribution, Family};
use crate::formula::Terms;
use crate::model::Closing;
use crate::solve::{Controls, Smoothing};

pub struct Additive(GeneralisedLinear);

impl Additive {
    /// As in mgcv, a known theta leaves no dispersion to be estimated.
    pub fn new(mut glm: GeneralisedLinear) -> Self {
        glm.family.estimates_dispersion &= glm.family.distribution != Distribution::NegativeBinomial;
        Self(glm)
    }
}

impl ModelKind for Additive {
    fn description(&self) -> Description {
        let flags: &[Flag] =
            if self.0.shape.is_some() { &[Flag::Smoothing] } else { &[Flag::Smoothing, Flag::Dispersion] };
        Description {
            flags,
            has_r_squared: false,
            closing: Closing::Deviances { iterations: "smoothing" },
            ..self.0.description()
        }
    }

    fn structure(&self, parts: Vec<Terms>, response: &Response) -> Result<Structure> {
        let mut structure = self.0.structure(parts, response)?;
        structure.roles[0].heading = "Parametric coefficients:".to_string();
        Ok(structure)
    }

    fn expectations(&self, eta: &[f64]) -> Vec<(f64, Vec<f64>)> {
        self.0.expectations(eta)
    }

    fn fit(&self, model: &Model, frame: &Frame, controls: &Controls, request: &Request) -> Result<Fit> {
        if model.smooths().is_empty() {
            return self.0.fit(model, frame, controls, request);
        }
        if let Some(shape) = self.0.shape.filter(|_| controls.smoothing == Smoothing::Gcv) {
            let cause = format!("GCV cannot estimate the {} of this family", shape.name);
            return Err(misuse(cause, format!("give it with --{}, or use --smoothing reml", shape.name)));
        }
        let design = &model.designs[0];
        smoothed::summarise(search::run(self.0, design, frame, &criterion::Penalties::of(design), controls)?)
    }

    fn glm(&self, fit: &Fit) -> Option<Family> {
        self.0.glm(fit)
    }

    fn scaled_deviance(&self, fit: &Fit) -> Option<Family> {
        self.glm(fit)
    }

    fn scores<'a>(&'a self, _: &'a Model, _: &'a Fit, _: &Frame) -> Result<Scores<'a>> {
        Err(refusal(
            "the errors of a model with smooths are Bayesian, and have no robust form",
            "leave out --vcov and --cluster",
        ))
    }

    fn residuals(&self, fit: &Fit) -> Result<Residuals<'_>> {
        self.0.residuals(fit)
    }

    fn law(&self, fit: &Fit) -> Result<RowLaw<'_>> {
        self.0.law(fit)
    }

    fn held_out_deviance<'a>(&'a self, model: &'a Model, fit: &'a Fit) -> Result<OfBlock<'a, f64>> {
        self.0.held_out_deviance(model, fit)
    }

    fn saturated(&self) -> Result<Saturated> {
        self.0.saturated()
    }

    fn profiles(&self) -> Result<(), &'static str> {
        Err("with smooths")
    }

    fn population_means(&self, _: &str) -> Result<()> {
        Ok(())
    }

    fn row_likelihood(self: Arc<Self>) -> Option<Arc<dyn super::likelihood::RowLikelihood>> {
        None
    }

    fn with_smooths(&self) -> Option<Arc<dyn ModelKind>> {
        self.0.with_smooths()
    }

    fn plain_glm(&self) -> Option<Family> {
        None
    }
}
