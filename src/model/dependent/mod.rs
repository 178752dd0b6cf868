//! A GLM whose rows are correlated: estimating equations within clusters, and least squares with a known covariance.

mod correlation;
mod equations;
mod known;

pub use correlation::Correlation;
pub use equations::WorkingCorrelation;
pub use known::KnownCovariance;

use std::sync::Arc;

use anyhow::Result;
use faer::Mat;

use super::likelihood::RowLikelihood;
use super::{Description, Fit, Model, ModelKind, OfBlock, Request, Residuals, RowLaw, Saturated, Scores, Structure};
use crate::base::error::refusal;
use crate::base::limits;
use crate::base::text::list;
use crate::design::{Block, Frame, Response};
use crate::family::Family;
use crate::formula::Terms;
use crate::model::Closing;
use crate::solve::{Controls, Rank};

#[derive(Clone)]
pub enum Dependence {
    /// With the stored codes that make up a cluster, and the stored times.
    Working {
        correlation: Correlation,
        clusters: Vec<usize>,
        time: Option<usize>,
    },
    Known(Arc<KnownCovariance>),
}

struct Dependent {
    independent: Arc<dyn ModelKind>,
    family: Family,
    dependence: Dependence,
}

impl Dependence {
    /// How a model with it is fitted.
    pub fn method(&self) -> &'static str {
        match self {
            Dependence::Working { correlation, .. } => match correlation {
                Correlation::Independence => "estimating equations, working independence",
                Correlation::Exchangeable => "estimating equations, exchangeable working correlation",
                Correlation::Autoregressive => "estimating equations, AR(1) working correlation",
                Correlation::Unstructured => "estimating equations, unstructured working correlation",
            },
            Dependence::Known(_) => "least squares with a known covariance",
        }
    }

    /// The model of the same terms with this dependence.
    pub fn applied_to(&self, mut model: Model) -> Result<Model> {
        let family = model.kind.plain_glm().filter(|_| model.absorbed().is_empty());
        let family = match self {
            Dependence::Working { clusters, .. } => {
                model.strata.clone_from(clusters);
                family.ok_or_else(|| {
                    let cause = "--correlation serves a GLM with a known variance function and plain terms";
refusal(cause, "give negbin --theta and tweedie --power, and leave out random terms, absorbed factors and smooths")
                })?
            }
            Dependence::Known(_) => family.filter(Family::is_least_squares).ok_or_else(|| {
                refusal(
                    "--covariance serves a linear model without random terms, absorbed factors or smooths",
                    "use gaussian(identity), with plain terms",
                )
            })?,
        };
        model.kind = Arc::new(Dependent { independent: model.kind, family, dependence: self.clone() });
        model.description = model.kind.description();
        Ok(model)
    }
}

/// All the rows, with the columns of a design that are not aliased, made orthogonal so that no solve loses digits.
struct Orthogonal {
    data: Block,
    x: Mat<f64>,
    /// From their coefficients to the design's.
    whitening: Mat<f64>,
}

impl Orthogonal {
    fn new(model: &Model, frame: &Frame, independent: &Fit) -> Result<Self> {
        let design = &model.designs[0];
        limits::reserve(3.0 * (frame.rows() * design.width()) as f64, "a model of correlated rows")?;
        let data = frame.in_memory("a model of correlated rows")?;
        let whitening = Rank::without(frame, design, (0..design.width()).filter(|&at| independent.aliased[at]))?
            .covariance
            .dense_root();
        Ok(Self { x: design.layout.times(&data.columns, &whitening), data, whitening })
    }

    /// The coefficients of `independent`, moved along the orthogonal columns.
    fn coefficients(&self, independent: &Fit, change: &Mat<f64>) -> Vec<f64> {
        crate::solve::moved(&independent.coefficients, (&self.whitening * change).col_as_slice(0), 1.0)
    }
}

fn not_independent(what: &str) -> anyhow::Error {
    refusal(
        format!("{what} independent rows, and these are correlated"),
        "leave out --correlation or --covariance for it",
    )
}

/// A separated row has no residual, yet a correlation lets the others of its cluster pull on it without bound.
fn check_finite(model: &Model, independent: &Fit) -> Result<()> {
    let is_infinite = |index: usize| independent.conditions.direction_of(index).is_some();
    let labels: Vec<String> =
        model.coefficients().iter().filter(|it| is_infinite(it.index)).map(|it| it.label()).collect();
    if labels.is_empty() {
        return Ok(());
    }
    Err(refusal(
        format!(
            "separation: no finite estimate exists for {}, so the estimating equations have no solution",
            list(&labels, 12)
        ),
        "merge sparse levels, drop the term, or use --correlation independence",
    ))
}

impl ModelKind for Dependent {
    fn description(&self) -> Description {
        let correlated = Description {
            flags: &[],
            is_sum_over_rows: false,
            has_independent_rows: false,
            has_r_squared: false,
            ..self.independent.description()
        };
        match self.dependence {
            Dependence::Known(_) => Description { closing: Closing::ResidualError, ..correlated },
            // As in geepack.
            Dependence::Working { .. } => Description {
                closing: Closing::Nothing,
                criterion: "QIC",
                corrects_for_clusters: false,
                scores_scale_with_weights: false,
                tests_terms_as_added: true,
                ..correlated
            },
        }
    }

    fn structure(&self, parts: Vec<Terms>, response: &Response) -> Result<Structure> {
        self.independent.structure(parts, response)
    }

    fn expectations(&self, eta: &[f64]) -> Vec<(f64, Vec<f64>)> {
        self.independent.expectations(eta)
    }

    fn fit(&self, model: &Model, frame: &Frame, controls: &Controls, _: &Request) -> Result<Fit> {
        let usual = controls.preliminary();
        let independent = self.independent.fit(model, frame, &usual, &Request::default())?;
        let columns = Orthogonal::new(model, frame, &independent)?;
        match &self.dependence {
            Dependence::Working { correlation, clusters, time } => {
                if *correlation != Correlation::Independence {
                    check_finite(model, &independent)?;
                }
                let clusters = correlation::Clusters::new(&columns.data.columns, clusters, *time, *correlation)?;
                equations::solve(self.family, model, &columns, &clusters, independent, controls)
            }
            Dependence::Known(covariance) => covariance.fit(model, &columns, independent),
        }
    }

    fn glm(&self, _: &Fit) -> Option<Family> {
        None
    }

    fn scaled_deviance(&self, _: &Fit) -> Option<Family> {
        match self.dependence {
            Dependence::Known(_) => Some(self.family),
            Dependence::Working { .. } => None,
        }
    }

    fn scores<'a>(&'a self, _: &'a Model, fit: &'a Fit, _: &Frame) -> Result<Scores<'a>> {
        let working = fit.working.as_ref().ok_or_else(|| not_independent("robust errors need"))?;
        Ok(Scores::ByStratum(working.scores.clone()))
    }

    fn residuals(&self, _: &Fit) -> Result<Residuals<'_>> {
        Ok(Residuals::Deviance(self.family))
    }

    fn law(&self, _: &Fit) -> Result<RowLaw<'_>> {
        Err(not_independent("the distribution of each row is known only for"))
    }

    fn held_out_deviance<'a>(&'a self, _: &'a Model, _: &'a Fit) -> Result<OfBlock<'a, f64>> {
        Err(not_independent("holding rows out needs"))
    }

    fn saturated(&self) -> Result<Saturated> {
        Err(not_independent("`diagnose` needs"))
    }

    fn profiles(&self) -> Result<(), &'static str> {
        Err("with correlated rows")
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
