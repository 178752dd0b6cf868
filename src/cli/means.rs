use std::path::PathBuf;

use anyhow::Result;

use super::flags::{LevelFlag, choice, joined, refuse_idle};
use super::job::Job;
use super::predict::{FITTING, SCALES};
use super::values::{self, List};
use crate::base::error::misuse;
use crate::infer::means::{Adjustment, Question};
use crate::infer::{FittedModel, Scale, Setting};
use crate::report::{Report, means};

const ADJUSTMENTS: [(&str, Adjustment); 4] = [
    ("tukey", Adjustment::Tukey),
    ("holm", Adjustment::Holm),
    ("bonferroni", Adjustment::Bonferroni),
    ("none", Adjustment::None),
];

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Average {
    Equal,
    Proportional,
}

#[derive(clap::Args)]
#[command(before_long_help = "Examples:
  glmfit means -f poisson \"breaks ~ wool*tension\" data/warpbreaks.csv --of tension --by wool --pairwise
  glmfit means -f binomial \"low ~ ns(lwt, 2) + factor(race)\" data/birthwt.csv --at \"lwt=seq(100, 200, 25)\"")]
pub struct Flags {
    /// The predictors whose means are wanted
    #[arg(long, value_name = "A,B", value_parser = values::list)]
    of: Vec<List>,
    /// Apart for each value of this predictor
    #[arg(long, value_name = "C", value_parser = values::list)]
    by: Vec<List>,
    /// A predictor's values (repeatable)
    #[arg(long, value_name = "X=1,2", value_parser = values::setting)]
    at: Vec<Setting>,
    /// Compare the means in pairs
    #[arg(long)]
    pairwise: bool,
    /// tukey (default), holm, bonferroni or none
    #[arg(long, value_name = "METHOD", value_parser = choice(&ADJUSTMENTS), ignore_case = true, hide_possible_values = true, requires = "pairwise")]
    adjust: Option<Adjustment>,
    /// The weights of the other factors' levels [default: equal]
    #[arg(long, value_name = "WAY", ignore_case = true, hide_short_help = true)]
    average: Option<Average>,
    /// response or link
    #[arg(long = "type", value_name = "SCALE", value_parser = choice(&SCALES), default_value = "response", hide_possible_values = true, hide_short_help = true)]
    scale: Scale,
    /// Use a model from `--save` in place of a formula and data
    #[arg(long = "model", value_name = "FILE", conflicts_with_all = FITTING, hide_short_help = true)]
    saved: Option<PathBuf>,
    #[command(flatten)]
    limits: LevelFlag,
}

impl Flags {
    pub fn run(&self, job: &mut Job) -> Result<()> {
        job.shows_t_tests = true;
        let question = Question {
            of: &joined(&self.of),
            by: &joined(&self.by),
            at: &self.at,
            is_proportional: self.average == Some(Average::Proportional),
            scale: self.scale,
            level: self.limits.level(),
            adjustment: self.pairwise.then_some(self.adjust.unwrap_or(Adjustment::Tukey)),
        };
        let analysis = self.saved.is_none().then(|| job.analysis()).transpose()?;
        let fitted = match &analysis {
            Some(analysis) => FittedModel::of(&job.formulas[0], analysis),
            None => self.saved_model(job, &question)?,
        };
        let has_groups = fitted.random.is_some();
        let predictor = fitted.for_typical_group()?;
        let mut found = predictor.means(analysis.as_ref(), &question)?;
        found.facts.extend(has_groups.then(|| ("Groups", "a typical one, whose random effects are 0".to_string())));
        job.remarks.add(found.warnings.clone());
        let fitted = &predictor.fitted;
        let table = means::table(&found, &question);
        let mut report = match &analysis {
            Some(analysis) => Report::about(&job.subject(analysis.study), analysis.study, &analysis.model, table),
            None => Report::new(&job.subject_of(&fitted.formula, fitted.family, fitted.n_obs, fitted.n_dropped), table),
        };
        report.add_means(&found, &question);
        job.emit(report)
    }

    fn saved_model(&self, job: &mut Job, question: &Question) -> Result<FittedModel> {
        if !job.flags.words.is_empty() {
            return Err(misuse(
                "--model takes the place of the formula and the data",
                "give it alone, or leave it out",
            ));
        }
        if question.is_proportional {
            return Err(misuse(
                "a saved model does not hold the proportions of the levels",
                "give the formula and the data",
            ));
        }
        refuse_idle(
            &[("--dask", job.flags.fitting.dask.is_some()), ("a flag for the input", job.flags.input.is_given())],
            "no data are read",
        )?;
        job.check_targets(None, self.saved.as_slice())?;
        let fitted = super::predict::load(self.saved.as_ref().expect("it is given"))?.fitted;
        if fitted.vcov.is_none() {
            job.remarks.note("the model was saved without standard errors".to_string());
        }
        Ok(fitted)
    }
}
