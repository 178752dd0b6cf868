use std::path::PathBuf;

use anyhow::Result;

use super::flags::{ViewFlags, refuse_idle};
use super::job::Job;
use crate::base::error::refusal;
use crate::infer::FittedModel;
use crate::report::{Report, mixed, summary};

#[derive(clap::Args)]
#[command(before_long_help = "Examples:
  glmfit fit -f poisson \"dead ~ age + smoke + offset(log(pop))\" data/doctors.csv --exponentiate
  glmfit fit -f binomial \"Kyphosis ~ Age + Start\" data/kyphosis.csv --save spine.json
  glmfit fit -f binomial \"cbind(incidence, size - incidence) ~ (1 | herd)\" data/cbpp.csv --ranef")]
pub struct Flags {
    #[command(flatten)]
    view: ViewFlags,
    /// Add each baseline, and the rows and weight at each level
    #[arg(long, conflicts_with = "ranef")]
    all_levels: bool,
    /// Save the model for `predict --model`
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
    /// Print the random effects' conditional modes instead
    #[arg(long)]
    ranef: bool,
}

impl Flags {
    pub fn run(&self, job: &mut Job) -> Result<()> {
        job.shows_t_tests = true;
        if self.ranef {
            refuse_idle(&self.view.given(), "--ranef prints no limits or ratios")?;
        }
        job.check_targets(self.save.as_ref(), &[])?;
        job.wants_leverage = self.save.is_some();
        let (analysis, view) = (job.analysis()?, self.view.view());
        let subject = job.subject(analysis.study);
        let report = match (self.ranef, &analysis.fit.random) {
            (false, _) => summary::report(&subject, &analysis, &analysis.summary(view.level, self.all_levels)?, view),
            (true, Some(random)) => mixed::modes(&subject, &analysis, random),
            (true, None) => {
                return Err(refusal("--ranef needs a model with random effects", "add one, as in y ~ x + (1 | group)"));
            }
        };
        if let Some(path) = &self.save {
            if analysis.fit.satterthwaite.is_some() {
                job.remarks
                    .note("a saved model keeps no degrees of freedom, so its limits are normal ones".to_string());
            }
            job.save(&FittedModel::of(&subject.formula, &analysis), &analysis.model, path)?;
        }
        job.emit(Report { is_exponentiated: view.exponentiate, ..report })
    }
}
