//! A fitted model together with the covariance that its tests and intervals use.

use std::sync::Arc;

use anyhow::{Context, Result};

use super::bootstrap::Replicates;
use super::influence::working_weights;
use super::robust::{self, Robust};
use super::vcov::{Vcov, few_clusters};
use super::verdict;
use crate::base::error::misuse;
use crate::base::sizes::sizes;
use crate::base::text::count;
use crate::base::warning::Warning;
use crate::design::{Block, Frame, LevelEstimates, Prepared};
use crate::family::{Family, tails};
use crate::formula::{Term, Terms};
use crate::linalg::{Entries, Pivots, invert_dense, orthogonal_complement};
use crate::model::{FamilyChoice, Fit, Model, Request};
use crate::solve::Controls;
use crate::solve::absorbed::level_covariance;

/// The data and the settings that all of a command's models share.
pub struct Study {
    pub data: Prepared,
    pub family: FamilyChoice,
    pub controls: Controls,
    pub robust: Robust,
    pub dependence: Option<crate::model::Dependence>,
    /// Each way of clustering, as the variables whose cells are the clusters.
    pub clusters: Vec<Term>,
    pub dispersion: Option<f64>,
    /// It is estimated by maximum likelihood, and not from Pearson's statistic.
    pub is_dispersion_ml: bool,
    /// Leverages or the errors of predictions will be asked for, which under absorbed factors take more work.
    pub wants_leverage: bool,
    /// Its models are tested against each other, so one without random effects takes the likelihood of any with them.
    pub compares_likelihoods: bool,
    pub seed: u64,
    /// Of the bootstrap.
    pub replicates: usize,
}

pub struct Analysis<'a> {
    pub study: &'a Study,
    pub model: Model,
    pub fit: Fit,
    /// The GLM that the fit is, if it is one.
    pub glm: Option<Family>,
    pub dispersion: f64,
    pub covariance: Vcov,
    pub(super) replicates: Option<Replicates>,
    /// Of t statistics. It is infinite where they are z statistics.
    pub df: f64,
}

/// An estimate with its Wald test and limits.
#[derive(Clone, Copy, Debug)]
pub struct Estimate {
    pub value: f64,
    pub std_error: f64,
    pub statistic: f64,
    pub p_value: f64,
    pub low: f64,
    pub high: f64,
    /// Infinite for a z statistic.
    pub df: f64,
}

impl Estimate {
    pub fn new(value: f64, variance: f64, df: f64, critical: f64) -> Self {
        let std_error = if value.is_nan() { f64::NAN } else { variance.sqrt() };
        let (statistic, reach) = (value / std_error, critical * std_error);
        Self {
            value,
            std_error,
            statistic,
            p_value: tails::two_sided(statistic, df),
            low: value - reach,
            high: value + reach,
            df,
        }
    }

    /// The standard error and the test stay on the scale of the link.
    pub fn exponentiated(self) -> Self {
        Self { value: self.value.exp(), low: self.low.exp(), high: self.high.exp(), ..self }
    }
}

impl Study {
    pub fn frame(&self) -> &Frame {
        &self.data.frame
    }

    pub fn is_robust(&self) -> bool {
        self.robust != Robust::Model || !self.clusters.is_empty()
    }

    pub fn model(&self, parts: Vec<Terms>) -> Result<Model> {
        let Prepared { recipe, response, sides, .. } = &self.data;
        let model = match self.compares_likelihoods && sides.iter().flatten().any(|part| !part.random.is_empty()) {
            true => self.family.model_beside_mixed(parts, recipe, response)?,
            false => self.family.model(parts, recipe, response)?,
        };
        match &self.dependence {
            Some(dependence) => dependence.applied_to(model),
            None => Ok(model),
        }
    }

    fn likeliest_dispersion(&self, glm: Option<Family>, fit: &Fit) -> Result<f64> {
        let power = glm.and_then(|family| family.density_power()).ok_or_else(|| {
            misuse(
                "--dispersion ml needs a density that has a dispersion",
                "use it with gaussian, gamma, inverse.gaussian or tweedie",
            )
        })?;
        let found = crate::model::glm::Dispersion::by_likelihood(self.frame(), power, fit.deviance, None)?;
        Ok(if fit.df_residual > 0.0 { found.value } else { f64::NAN })
    }

    /// `start` has a value for each coefficient that the tables show.
    pub fn analyse(&self, model: Model, start: Option<&[f64]>) -> Result<Analysis<'_>> {
        let start = start.map(|start| parameters_from(&model, start)).transpose()?;
        let mut fit = model.fit(self.frame(), &self.controls, &Request { start, ..Request::default() })?;
        let glm = model.kind.glm(&fit);
        let dispersion = if self.is_dispersion_ml {
            self.likeliest_dispersion(glm, &fit)?
        } else {
            self.dispersion.unwrap_or(fit.dispersion)
        };
        if let Some((family, estimates)) = glm.zip(fit.absorbed.clone()).filter(|_| self.wants_leverage) {
            let fitted = model.holding(&fit.absorbed);
            let weights = |block: &Block| working_weights(family, &fitted, &fit, block);
            let covariance = level_covariance(self.frame(), model.absorbed(), weights)?;
            fit.absorbed = Some(Arc::new(LevelEstimates { covariance, ..LevelEstimates::clone(&estimates) }));
        }
        let drawn = (self.robust == Robust::Bootstrap).then(|| Replicates::draw(self, &model, &fit)).transpose()?;
        let (replicates, bootstrapped) = drawn.unzip();
        let model = model.holding(&fit.absorbed);
        let has_t = model.kind.scaled_deviance(&fit).is_some_and(|family| family.estimates_dispersion)
            && self.dispersion.is_none()
            && !self.is_dispersion_ml
            && !self.is_robust();
        let covariance = match bootstrapped {
            Some(covariance) => covariance,
            None if self.is_robust() => robust::covariance(self, &model, &fit)?,
            None => Vcov::of_model(fit.unscaled.scaled(dispersion)),
        };
        Ok(Analysis {
            study: self,
            df: if has_t { fit.df_residual } else { f64::INFINITY },
            model,
            fit,
            glm,
            dispersion,
            covariance,
            replicates,
        })
    }
}

fn parameters_from(model: &Model, start: &[f64]) -> Result<Vec<f64>> {
    let (shown, mut parameters) = (model.coefficients(), vec![0.0; model.parameters()]);
    if shown.len() != start.len() {
        let names: Vec<String> = shown.iter().map(|coefficient| coefficient.label()).collect();
        let cause = format!(
            "--start has {}, but the model has {}",
            count(start.len(), "value"),
            count(shown.len(), "coefficient")
        );
        return Err(crate::base::error::refusal(
            cause,
            format!("give one for each of {}", crate::base::text::list(&names, 20)),
        ));
    }
    for (coefficient, &value) in shown.iter().zip(start) {
        parameters[coefficient.index] = value;
    }
    Ok(parameters)
}

impl Analysis<'_> {
    pub fn warnings(&self) -> Vec<Warning> {
        let shown = self.model.coefficients();
        let lacking =
            shown.iter().filter(|it| !self.fit.aliased[it.index] && self.covariance.variance(it.index).is_nan());
        let mut warnings = verdict::warnings(&self.model, &self.fit);
        warnings.extend(self.unsupported("standard error", lacking.map(|it| it.label())));
        warnings
    }

    /// The warning for figures that are NA, if that is the doing of a robust covariance.
    pub fn unsupported(&self, figure: &str, names: impl Iterator<Item = String>) -> Option<Warning> {
        // An unconverged fit may have no errors of its own to build on, and has its own warning.
        let lacks_own =
            !self.fit.converged && (0..self.fit.unscaled.size()).any(|at| self.fit.unscaled.variance(at).is_nan());
        (self.study.is_robust() && !lacks_own).then(|| few_clusters(figure, names.collect())).flatten()
    }

    /// One for each of `Model::coefficients`.
    pub fn estimates(&self, level: f64) -> Vec<Estimate> {
        let critical = tails::critical_value(level, self.df);
        let estimate = |index: usize| {
            let variance = self.covariance.variance(index);
            // An infinite estimate whose information has underflowed was left out of the inverse.
            let is_void = variance == 0.0 && self.fit.conditions.direction_of(index).is_some();
            let (df, critical) =
                self.own_df(&[(index, 1.0)]).map_or((self.df, critical), |df| (df, tails::critical_value(level, df)));
            Estimate::new(self.fit.estimate(index), if is_void { f64::NAN } else { variance }, df, critical)
        };
        self.model.coefficients().iter().map(|coefficient| estimate(coefficient.index)).collect()
    }

    /// Satterthwaite's degrees of freedom for a combination of the parameters, if they were asked for.
    pub fn own_df(&self, combination: &[(usize, f64)]) -> Option<f64> {
        Some(self.fit.satterthwaite.as_ref()?.df(combination))
    }

    /// A function of the coefficients, with its standard error by the delta method.
    pub fn derived(&self, value: f64, gradient: &Entries, df: f64, level: f64) -> Estimate {
        let df = self.own_df(gradient).unwrap_or(df);
        let value = if super::predictor::is_estimable(&self.fit.null_space, gradient) { value } else { f64::NAN };
        Estimate::new(
            value,
            self.covariance.variance_of(gradient, &mut Vec::new()),
            df,
            tails::critical_value(level, df),
        )
    }

    /// The Wald statistic that some parameters are all 0. Where they are partly aliased with others, only their
    /// estimable contrasts are tested, so that it is the same hypothesis as leaving them out.
    pub fn wald(&self, parameters: &[usize]) -> f64 {
        let flat = self.fit.null_space.iter().chain(&self.fit.absorbed_space);
        let contrasts = orthogonal_complement(parameters, flat);
        let value = |contrast: &Entries| contrast.iter().map(|&(at, weight)| weight * self.fit.coefficients[at]).sum();
        self.covariance.wald(&contrasts.iter().map(value).collect::<Vec<f64>>(), &contrasts)
    }

    /// Fits a model that is nested in this one, or this one with more terms, on the same rows.
    pub fn refit(&self, model: &Model) -> Result<Fit> {
        // On small data R's own start gives R's digits. On large data a warm one saves most of the passes.
        let start = (self.study.frame().rows() > sizes().large_rows && self.glm.is_some())
            .then(|| self.warm_start(model))
            .flatten();
        model.refit(&self.fit, self.study.frame(), &self.study.controls, &Request::inner(start))
    }

    /// The best coefficients of a nested model by the quadratic approximation at this fit.
    fn warm_start(&self, model: &Model) -> Option<Vec<f64>> {
        let (union, places) = crate::design::Design::union(&[&self.model.designs[0], &model.designs[0]]);
        let kept: foldhash::HashSet<&usize> = places[1].iter().collect();
        let dropped: Vec<usize> =
            (0..self.model.parameters()).filter(|at| !kept.contains(at) && !self.fit.aliased[*at]).collect();
        if dropped.len() > 1000 || !self.fit.conditions.infinite.is_empty() || self.fit.aliased.contains(&true) {
            return None;
        }
        let inverse =
            invert_dense(&self.fit.unscaled.submatrix(&dropped), &vec![true; dropped.len()], Pivots::Raise).covariance;
        let pulls = inverse.apply(&dropped.iter().map(|&at| self.fit.coefficients[at]).collect::<Vec<_>>());
        let shifts = self.fit.unscaled.apply_sparse(&dropped.into_iter().zip(pulls).collect::<Entries>());
        let mut start: Vec<f64> =
            self.fit.coefficients.iter().zip(shifts).map(|(value, shift)| value - shift).collect();
        start.resize(union.width(), 0.0);
        Some(places[1].iter().map(|&at| start[at]).collect())
    }

    /// The deviance and the residual degrees of freedom of the model without terms.
    pub fn null(&self) -> Result<(f64, f64)> {
        let (study, design) = (self.study, &self.model.designs[0]);
        if let Some(family) = self.glm {
            let df = self.fit.size - design.null().width() as f64;
            return Ok((crate::model::glm::null_deviance(family, design, study.frame(), &study.controls)?, df));
        }
        let null = self.refit(&self.model.null())?;
        Ok((null.deviance, null.df_residual))
    }

    /// Rao's score statistic for what `larger` adds to a fit of `smaller`, before any dispersion.
    pub(super) fn score_statistic(&self, (smaller, fit): (&Model, &Fit), larger: &Model) -> Result<f64> {
        let family = self.glm.context("only a GLM has a score test")?;
        crate::model::glm::score_statistic(family, fit, &smaller.designs[0], &larger.designs[0], self.study.frame())
    }
}
