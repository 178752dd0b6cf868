//! The analysis of deviance of one model: terms added in turn, or each tested last.

use anyhow::Result;

use super::analysis::Analysis;
use super::verdict::{lesser_peak, not_converged};
use crate::base::error::refusal;
use crate::base::parallel::map_folding;
use crate::base::warning::Warning;
use crate::design::{Shape, Variable};
use crate::family::{Family, tails};
use crate::formula::Term;
use crate::model::{Fit, Model};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Test {
    Chisq,
    F,
    Rao,
    Wald,
}

impl Test {
    /// As `--test` and JSON have it.
    pub fn name(self) -> &'static str {
        match self {
            Test::Chisq => "chisq",
            Test::F => "f",
            Test::Rao => "rao",
            Test::Wald => "wald",
        }
    }
}

/// A row of an analysis of deviance. What does not apply is NaN.
#[derive(Clone, Debug)]
pub struct Line {
    pub term: String,
    pub df: f64,
    pub deviance: f64,
    pub df_residual: f64,
    pub residual_deviance: f64,
    pub aic: f64,
    pub statistic: f64,
    pub p_value: f64,
}

impl Line {
    /// The line of a model that nothing is compared with.
    pub(super) fn alone(term: impl Into<String>, residual_deviance: f64, df_residual: f64) -> Self {
        let none = f64::NAN;
        Self {
            term: term.into(),
            df: none,
            deviance: none,
            df_residual,
            residual_deviance,
            aic: none,
            statistic: none,
            p_value: none,
        }
    }

    /// Fills in the test. `amount` is the deviance, the score statistic or the Wald statistic that `df` are worth.
    pub(super) fn tested(self, test: Test, amount: f64, dispersion: f64, df_dispersion: f64) -> Self {
        let (df, scaled) = (self.df.abs(), self.df.signum() * amount / dispersion);
        let (statistic, p_value) = match test {
            _ if df == 0.0 || scaled < 0.0 => (f64::NAN, f64::NAN),
            Test::F => (scaled / df, tails::f_upper(scaled / df, df, df_dispersion)),
            Test::Chisq => (scaled, tails::chi_squared_upper(scaled, df)),
            // R prints the score statistic before it divides by the dispersion.
            Test::Rao => (amount.abs(), tails::chi_squared_upper(scaled, df)),
            Test::Wald => (amount.abs(), tails::chi_squared_upper(amount.abs(), df)),
        };
        Self { statistic, p_value, ..self }
    }
}

pub struct Lines {
    pub test: Test,
    pub lines: Vec<Line>,
    pub warnings: Vec<Warning>,
}

impl Analysis<'_> {
    /// A table of tests, with a warning for those that the covariance could not support.
    pub(super) fn table(&self, test: Test, lines: Vec<Line>, mut warnings: Vec<Warning>) -> Lines {
        let lacking = lines.iter().filter(|line| line.df.abs() > 0.0 && line.statistic.is_nan());
        warnings.extend(self.unsupported("Wald test", lacking.map(|line| line.term.clone())));
        Lines { test, lines, warnings }
    }
    /// The test that was asked for, if it applies, or else the usual one.
    pub fn choose_test(&self, asked: Option<Test>) -> Result<Test> {
        match asked {
            None if self.study.is_robust() => Ok(Test::Wald),
            None => Ok(if self.df.is_finite() { Test::F } else { Test::Chisq }),
            Some(test) if self.study.is_robust() && test != Test::Wald => Err(refusal(
                "only a Wald test can use robust errors",
                "use --test wald, or leave out --vcov and --cluster",
            )),
            Some(Test::F) if self.study.is_dispersion_ml => Err(refusal(
                "the F test rests on Pearson's dispersion",
                "use --test chisq, or leave out --dispersion ml",
            )),
            Some(Test::F) if self.scaled_deviance().is_some() => Ok(Test::F),
            Some(test @ (Test::Rao | Test::F)) if self.glm.is_none() => {
                let name = if test == Test::F { "F" } else { "score" };
                Err(refusal(format!("the {name} test is only available for a GLM"), "use --test chisq or --test wald"))
            }
            Some(test) => Ok(test),
        }
    }

    pub fn has_baselines_in_interactions(&self) -> bool {
        let has_baseline = |label: &String| match self.study.data.recipe.find(label, false) {
            Ok((Variable { shape: Shape::Factor { levels, contrast }, .. }, _)) => {
                contrast.baseline(levels.len()).is_some()
            }
            _ => false,
        };
        self.model.terms().iter().any(|(_, term)| term.0.len() > 1 && term.0.iter().any(has_baseline))
    }

    pub(super) fn scaled_deviance(&self) -> Option<Family> {
        self.model.kind.scaled_deviance(&self.fit)
    }

    /// What a difference in deviance is divided by.
    pub(super) fn scale(&self) -> f64 {
        if self.scaled_deviance().is_some() { self.dispersion } else { 1.0 }
    }

    /// Refits each model, and warns of those that did not converge.
    pub(super) fn refit_all(&self, models: &[Model], warnings: &mut Vec<Warning>) -> Result<Vec<Fit>> {
        let refit = |model: &Model| {
            if model.structure.parts == self.model.structure.parts { Ok(self.fit.clone()) } else { self.refit(model) }
        };
        // One fit of large data already has all the cores.
        let fits: Vec<Fit> = match self.study.frame().is_parallel() {
            true => models.iter().map(refit).collect::<Result<_>>()?,
            false => map_folding(models, refit).into_iter().collect::<Result<_>>()?,
        };
        let named = |(model, fit): (&Model, &Fit)| not_converged(&format!("the fit of ~ {}", model.written()), fit);
        warnings.extend(
            models
                .iter()
                .zip(&fits)
                .filter(|(model, _)| model.structure.parts != self.model.structure.parts)
                .filter_map(named),
        );
        for (model, fit) in models.iter().zip(&fits) {
            let is_within = model.terms().iter().all(|term| self.model.terms().contains(term));
            warnings.extend(
                is_within.then(|| lesser_peak((model, fit), (&self.model, &self.fit), &self.study.controls)).flatten(),
            );
            let contains = self.model.terms().iter().all(|term| model.terms().contains(term));
            warnings.extend(
                contains.then(|| lesser_peak((&self.model, &self.fit), (model, fit), &self.study.controls)).flatten(),
            );
        }
        Ok(fits)
    }

    /// The Wald statistic for the terms that this model has beyond `nested`.
    pub(super) fn wald_beyond(&self, nested: &Model) -> f64 {
        let absent = self.model.terms().into_iter().filter(|(part, term)| !nested.parts()[*part].terms.contains(term));
        self.wald(&absent.flat_map(|(part, term)| self.model.parameters_of(part, term)).collect::<Vec<_>>())
    }

    /// The line for what `larger` adds to `smaller`, both nested in this model.
    fn contrast(&self, test: Test, label: String, smaller: (&Model, &Fit), larger: (&Model, &Fit)) -> Result<Line> {
        let (df, deviance) = (
            smaller.1.df_residual - larger.1.df_residual,
            (smaller.1.objective() - larger.1.objective()).clamp(0.0, f64::INFINITY),
        );
        let amount = match test {
            Test::Rao => self.score_statistic(smaller, larger.0)?,
            Test::Wald => (self.wald_beyond(smaller.0) - self.wald_beyond(larger.0)).abs(),
            _ => deviance,
        };
        let line = Line { df: df.round(), deviance, ..Line::alone(label, larger.1.deviance, larger.1.df_residual) };
        Ok(line.tested(test, amount, self.scale(), self.df))
    }

    pub fn sequential(&self, test: Test) -> Result<Lines> {
        let (terms, mut warnings) = (self.model.terms(), Vec::new());
        let first = |count: usize| self.model.keeping(|part, term| terms[..count].contains(&(part, term)));
        let models: Vec<Model> = (0..=terms.len()).map(first).collect();
        let fits = self.refit_all(&models, &mut warnings)?;
        let mut lines = vec![Line::alone("NULL", fits[0].deviance, fits[0].df_residual)];
        for (at, (part, term)) in terms.iter().enumerate() {
            let own = self
                .model
                .description
                .tests_terms_as_added
                .then(|| self.study.analyse(models[at + 1].clone(), None))
                .transpose()?;
            lines.push(own.as_ref().unwrap_or(self).contrast(
                test,
                self.model.term_label(*part, term),
                (&models[at], &fits[at]),
                (&models[at + 1], &fits[at + 1]),
            )?);
        }
        Ok(self.table(test, lines, warnings))
    }

    /// Each term after all others. If it `respects_margins` (type II), the terms that contain it are left out first.
    /// The residual figures are those of the model without the term.
    pub fn marginal(&self, test: Test, respects_margins: bool) -> Result<Lines> {
        let (terms, mut warnings) = (self.model.terms(), Vec::new());
        let pair = |&(own_part, own): &(usize, &Term)| {
            let is_above =
                |part: usize, term: &Term| respects_margins && part == own_part && term != own && term.contains(own);
            let larger = self.model.keeping(|part, term| !is_above(part, term));
            [larger.keeping(|part, term| (part, term) != (own_part, own)), larger]
        };
        let models: Vec<Model> = terms.iter().flat_map(pair).collect();
        let (fits, mut lines) = (self.refit_all(&models, &mut warnings)?, Vec::new());
        for (at, (part, term)) in (0..).step_by(2).zip(&terms) {
            let mut line = self.contrast(
                test,
                self.model.term_label(*part, term),
                (&models[at], &fits[at]),
                (&models[at + 1], &fits[at + 1]),
            )?;
            // As in car, the F test takes its dispersion from the data even for a binomial or Poisson model.
            if test == Test::F && self.df.is_infinite() && self.study.dispersion.is_none() {
                line = line.clone().tested(
                    test,
                    line.deviance,
                    self.fit.pearson / self.fit.df_residual,
                    self.fit.df_residual,
                );
            }
            lines.push(Line { df_residual: fits[at].df_residual, residual_deviance: fits[at].deviance, ..line });
        }
        Ok(self.table(test, lines, warnings))
    }
}
