use anyhow::Result;

use super::flags::ViewFlags;
use super::job::Job;
use crate::base::error::{misuse, refusal};
use crate::infer::Robust;
use crate::report::estimates::{self, LimitMethod};

#[derive(clap::Args)]
#[command(before_long_help = "Examples:
  glmfit confint -f binomial \"Kyphosis ~ Age + Start\" data/kyphosis.csv --exponentiate
  glmfit confint \"mpg ~ wt\" data/mtcars.csv --method wald --level 0.9")]
pub struct Flags {
    /// profile (the usual default), wald or bootstrap
    #[arg(long, ignore_case = true, hide_possible_values = true)]
    method: Option<LimitMethod>,
    #[command(flatten)]
    view: ViewFlags,
}

impl Flags {
    pub fn run(&self, job: &mut Job) -> Result<()> {
        job.shows_t_tests = true;
        if self.method == Some(LimitMethod::Bootstrap) {
            if !matches!(job.robust, Robust::Model | Robust::Bootstrap) {
                return Err(misuse("limits by the bootstrap use no sandwich", "leave out --vcov"));
            }
            job.robust = Robust::Bootstrap;
        }
        let (analysis, view) = (job.analysis()?, self.view.view());
        let (mut limits, mut method) = (analysis.estimates(view.level), LimitMethod::Wald);
        match (self.method, analysis.why_no_profile()) {
            (Some(LimitMethod::Wald), _) => {}
            (Some(LimitMethod::Bootstrap), _) => {
                analysis.percentile_limits(&mut limits, view.level)?;
                method = LimitMethod::Bootstrap;
            }
            (Some(LimitMethod::Profile), Some(reason)) => {
                return Err(refusal(format!("there are no profile limits {reason}"), "use --method wald"));
            }
            (None, Some(reason)) => {
                job.remarks.note(format!("these are Wald limits, as there are no profile limits {reason}"))
            }
            (_, None) => {
                if self.method.is_none() && analysis.df.is_finite() {
                    job.remarks.note("these limits take the dispersion as known, as R's for a glm do; --method wald uses t, as for an lm".to_string());
                }
                job.remarks.add(analysis.profile(&mut limits, view.level)?);
                method = LimitMethod::Profile;
            }
        }
        job.emit(estimates::limits(&job.subject(analysis.study), &analysis, &limits, view, method))
    }
}
