use super::flags::{FoldFlags, Shared};
use super::job::Job;
use super::values;
use crate::base::warning::Code;
use crate::report::diagnosis;
use anyhow::Result;

#[derive(clap::Args)]
#[command(before_long_help = "Examples:
  glmfit diagnose -f poisson \"Days ~ Eth + Sex + Age\" data/quine.csv
  glmfit diagnose -f binomial \"Kyphosis ~ Age + Start\" data/kyphosis.csv --threshold 0.3 --cv 10")]
pub struct Flags {
    /// The least probability of a success
    #[arg(long, value_name = "P", value_parser = values::share, default_value_t = 0.5)]
    threshold: f64,
    #[command(flatten)]
    folds: FoldFlags,
    #[command(flatten)]
    pub shared: Shared,
}

impl Flags {
    pub fn run(&self, job: &mut Job) -> Result<()> {
        let analysis = job.analysis()?;
        let mut report = diagnosis::report(&job.subject(analysis.study), &analysis, &analysis.diagnose()?);
        if analysis.can_classify() {
            report.add_classification(&analysis.ranking()?, self.threshold);
        }
        if let Some(folds) = self.folds.cv.map(|folds| folds as usize) {
            let validated = analysis.cross_validate(folds, self.folds.seed, self.threshold)?;
            if !validated.converged {
                job.remarks.warn(
                    Code::NotConverged,
                    "the fit did not converge in every fold; raise --max-iter, or simplify the model",
                );
            }
            report.add_validation(&validated, folds, self.folds.seed);
        }
        job.emit(report)
    }
}
