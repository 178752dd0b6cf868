use std::path::PathBuf;

use anyhow::Result;

use super::flags::{FoldFlags, refuse_idle};
use super::job::Job;
use super::values;
use crate::base::warning::Code;
use crate::report::diagnosis;

#[derive(clap::Args)]
#[command(before_long_help = "Examples:
  glmfit diagnose -f poisson \"Days ~ Eth + Sex + Age\" data/quine.csv
  glmfit diagnose -f binomial \"Kyphosis ~ Age + Start\" data/kyphosis.csv --threshold 0.3 --cv 10")]
pub struct Flags {
    /// The least probability of a success [default: 0.5]
    #[arg(long, value_name = "P", value_parser = values::share)]
    threshold: Option<f64>,
    /// Score and classify these rows too
    #[arg(long, value_name = "FILE")]
    new: Option<PathBuf>,
    #[command(flatten)]
    folds: FoldFlags,
}

impl Flags {
    pub fn run(&self, job: &mut Job) -> Result<()> {
        crate::base::cluster::require_one_machine("`diagnose`")?;
        job.is_random = self.folds.cv.is_some();
        let (analysis, new) = job.fit_and_judged(self.new.as_ref(), None)?;
        if !analysis.model.absorbed().is_empty() {
            refuse_idle(
                &job.flags.fitting.robust(),
                "no check of a model with absorbed factors depends on robust errors",
            )?;
        }
        let threshold = self.threshold.unwrap_or(0.5);
        refuse_idle(
            &[("--threshold", self.threshold.is_some() && !analysis.can_classify())],
            "this model classifies nothing",
        )?;
        let mut report = diagnosis::report(&job.subject(analysis.study), &analysis, &analysis.diagnose()?);
        if let Some(new) = &new {
            let rows = new.study.frame();
            report.add_new_scores(rows.rows(), &new.held_out(&new.fit, rows, threshold)?, new.gini()?);
        }
        if analysis.can_classify() {
            report.add_classification(&new.as_ref().unwrap_or(&analysis).ranking()?, threshold, new.is_some());
        }
        if let Some(folds) =
            self.folds.cv.map(|count| crate::design::Folds { count: count as usize, seed: analysis.study.seed })
        {
            let validated = analysis.cross_validate(folds, threshold)?;
            if validated.has_not_converged {
                job.remarks.warn(
                    Code::NotConverged,
                    "the fit did not converge in every fold; raise --max-iter, or simplify the model",
                );
            }
            report.add_validation(&validated, folds);
        }
        job.emit(report)
    }
}
