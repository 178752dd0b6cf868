use std::path::PathBuf;

use anyhow::Result;

use super::flags::FoldFlags;
use super::job::Job;
use super::study::Needs;
use super::values;
use crate::base::error::misuse;
use crate::infer::{FittedModel, Study, penalized_warnings};
use crate::model::Model;
use crate::model::penalized::{self, Penalized, Settings};
use crate::report;

#[derive(clap::Args)]
pub struct PenaltyFlags {
    /// From 0, a ridge, to 1, the lasso (default)
    #[arg(long, value_name = "A", value_parser = values::share)]
    alpha: Option<f64>,
    /// Penalise each coefficient inversely to a first estimate
    #[arg(long)]
    adaptive: bool,
    /// Let each term enter or leave whole
    #[arg(long)]
    grouped: bool,
    #[command(flatten)]
    folds: FoldFlags,
}

impl PenaltyFlags {
    pub fn given(&self) -> Vec<(&'static str, bool)> {
        vec![
            ("--alpha", self.alpha.is_some()),
            ("--adaptive", self.adaptive),
            ("--grouped", self.grouped),
            ("--cv", self.folds.cv.is_some()),
        ]
    }

    /// `validates` says whether to cross-validate even if `--cv` is not given.
    pub fn fit(
        &self,
        job: &mut Job,
        lambda: Option<f64>,
        wants_path: bool,
        validates: bool,
    ) -> Result<(&'static Study, Model, Settings, Penalized)> {
        job.is_random = validates || self.folds.cv.is_some();
        let study: &Study = job.study(Needs { refits_terms: true, ..Needs::default() })?;
        if study.is_robust()
            || study.controls.firth
            || job.flags.fitting.dispersion.is_some()
            || job.flags.fitting.start.is_some()
        {
            return Err(misuse(
                "a penalised fit takes no --vcov, --cluster, --dispersion, --firth or --start",
                "leave them out",
            ));
        }
        let (model, rows) = (study.model(study.data.sides[0].clone())?, study.frame().rows());
        let count = self.folds.cv.map(|count| count as usize).or(validates.then(|| rows.clamp(2, 10)));
        let folds = count.map(|count| crate::design::Folds { count, seed: study.seed });
        let most_sweeps = job.flags.fitting.max_iter.map(|most| most as usize);
        let settings = Settings {
            alpha: self.alpha.unwrap_or(1.0),
            is_adaptive: self.adaptive,
            is_grouped: self.grouped,
            lambda,
            wants_path,
            most_sweeps,
            folds,
        };
        let found = penalized::fit(&model, study.frame(), &study.controls, &settings)?;
        job.remarks.add(penalized_warnings(&model, &found));
        Ok((study, model, settings, found))
    }
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Rule {
    Min,
    #[value(name = "1se")]
    OneError,
}

#[derive(clap::Args)]
#[command(before_long_help = "Examples:
  glmfit penalized \"mpg ~ .\" data/mtcars.csv --lambda 0.5
  glmfit penalized -f binomial \"low ~ age + lwt + factor(race) + smoke + ht\" data/birthwt.csv --alpha 0.5 --rule 1se
  glmfit penalized -f poisson \"Days ~ Eth*Sex + Age\" data/quine.csv --path --csv")]
pub struct Flags {
    #[command(flatten)]
    penalty: PenaltyFlags,
    /// The penalty's strength [default: by cross-validation]
    #[arg(long, value_name = "X", value_parser = values::not_negative, conflicts_with_all = ["cv", "rule"])]
    lambda: Option<f64>,
    /// Which cross-validated lambda: min (default) or 1se
    #[arg(long, hide_possible_values = true)]
    rule: Option<Rule>,
    /// Print the coefficients at every lambda
    #[arg(long)]
    path: bool,
    /// Save the model for `predict --model`
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
}

impl Flags {
    pub fn run(&self, job: &mut Job) -> Result<()> {
        job.check_targets(self.save.as_ref(), &[])?;
        let must_choose = self.lambda.is_none() && (!self.path || self.save.is_some() || self.rule.is_some());
        let (study, model, settings, found) = self.penalty.fit(job, self.lambda, self.path, must_choose)?;
        let chosen = match &found.validation {
            Some(validation) if self.rule == Some(Rule::OneError) => validation.within_one_error,
            Some(validation) => validation.least,
            None => found.steps.len() - 1,
        };
        let subject = job.subject(study);
        if let Some(path) = &self.save {
            job.save(
                &FittedModel::bare(&subject.formula, study, &model, found.steps[chosen].coefficients.clone()),
                &model,
                path,
            )?;
        }
        job.emit(report::penalized::report(&subject, study, &model, &found, chosen, &settings))
    }
}
