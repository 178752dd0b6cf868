//! The kinds of model, a file or a folder for each, behind one trait. Nothing here prints.

mod additive;
mod beta;
mod beta_binomial;
mod bound;
mod categorical;
mod choice;
mod clogit;
mod dependent;
mod description;
mod gamma;
pub mod glm;
mod joint;
mod likelihood;
mod mixed;
mod negbin;
pub mod penalized;
mod random;
mod registry;
mod result;
mod starts;
#[cfg(test)]
mod testing;
mod tweedie;
mod zero_heavy;

pub use additive::Smoothed;
pub use bound::{Coefficient, LinearPredictor, Model, Request};
pub use choice::FamilyChoice;
pub use dependent::{Correlation, Dependence, KnownCovariance, WorkingCorrelation};
pub use description::{Closing, Comparison, Description, Flag, ModelPart, Outcome, Role, Structure};
pub use glm::NoValidMeans;
pub use mixed::Satterthwaite;
pub use random::{RandomBlock, RandomEffects, RandomPart, Unidentified};
pub use registry::{FamilyOptions, family_names};
pub use result::{Conditions, Fit, ShapeEstimate};

use anyhow::Result;

use crate::base::error::refusal;
use crate::design::{Block, Frame, Response};
use crate::family::{Family, Law};
use crate::formula::Terms;
use crate::solve::Controls;

/// A function of a block of rows.
pub type OfBlock<'a, T> = Box<dyn Fn(&Block) -> T + Sync + 'a>;

/// The independent units of a likelihood, with the derivatives of each one's share.
pub enum Scores<'a> {
    /// By linear predictor and row.
    ByRow(OfBlock<'a, Vec<Vec<f64>>>),
    /// By parameter, with the number of the stratum's first row.
    ByStratum(Vec<(usize, Vec<f64>)>),
}

/// The variance of a response at its linear predictors and its trials.
pub type RowVariance<'a> = Box<dyn Fn(&[f64], f64) -> f64 + 'a>;

/// The law of a response at its linear predictors, its trials, and the dispersion over its weight.
pub type RowLaw<'a> = Box<dyn Fn(&[f64], f64, f64) -> Law + Sync + 'a>;

pub enum Residuals<'a> {
    /// Every kind, from a family's deviance.
    Deviance(Family),
    Pearson(RowVariance<'a>),
}

/// What a model's fit is tested against.
#[derive(Clone, Copy, PartialEq)]
pub enum Saturated {
    EachRow,
    /// Free probabilities for each pattern of the predictors.
    EachPattern,
    /// Nothing, for this reason.
    Absent(&'static str),
}

/// All that is particular to a kind of model. No method has a default, so a new kind must answer each question.
/// From `glm` on they are capabilities, which give the thing or the reason why not.
pub trait ModelKind: Send + Sync {
    fn description(&self) -> Description;

    /// The linear predictors that it makes of a formula's parts.
    fn structure(&self, parts: Vec<Terms>, response: &Response) -> Result<Structure>;

    /// The mean, or each category's probability, with derivatives by the linear predictors.
    fn expectations(&self, eta: &[f64]) -> Vec<(f64, Vec<f64>)>;

    fn fit(&self, model: &Model, frame: &Frame, controls: &Controls, request: &Request) -> Result<Fit>;

    /// The GLM that a fit is, with its leverages and its F and score tests. As in R, submodels are refitted as this.
    fn glm(&self, fit: &Fit) -> Option<Family>;

    /// The family whose deviance a fit minimises, if a dispersion scales that. It then has F tests, and may have t tests.
    fn scaled_deviance(&self, fit: &Fit) -> Option<Family>;

    fn scores<'a>(&'a self, model: &'a Model, fit: &'a Fit, frame: &Frame) -> Result<Scores<'a>>;

    fn residuals(&self, fit: &Fit) -> Result<Residuals<'_>>;

    fn law(&self, fit: &Fit) -> Result<RowLaw<'_>>;
    /// The deviance of rows that it was not fitted to.
    fn held_out_deviance<'a>(&'a self, model: &'a Model, fit: &'a Fit) -> Result<OfBlock<'a, f64>>;

    fn saturated(&self) -> Result<Saturated>;

    /// Whether it can be refitted with a coefficient held. The reason follows "there are no profile limits".
    fn profiles(&self) -> Result<(), &'static str>;

    /// Whether its expectations are those of a population, which can be averaged. `wanted` names what needs that.
    fn population_means(&self, wanted: &str) -> Result<()>;

    /// The GLM that it is, with nothing to estimate but coefficients. A penalty, random effects or a correlation can be added to that.
    fn plain_glm(&self) -> Option<Family>;

    /// The likelihood of each row, with any shape among its predictors, if random effects are to be integrated out of that.
    fn row_likelihood(self: std::sync::Arc<Self>) -> Option<std::sync::Arc<dyn likelihood::RowLikelihood>>;

    /// The same kind with smooth terms.
    fn with_smooths(&self) -> Option<std::sync::Arc<dyn ModelKind>>;
}

fn no_residual(name: &str) -> anyhow::Error {
    refusal(
        format!("a row of this {name} model has no single residual"),
        "compare `predict` with the response, or use `diagnose`",
    )
}
