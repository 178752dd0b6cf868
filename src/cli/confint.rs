use super::flags::ViewFlags;
use super::job::Job;
use crate::base::error::refusal;
use crate::report::estimates;
use anyhow::Result;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Method {
    Profile,
    Wald,
}

#[derive(clap::Args)]
#[command(before_long_help = "Examples:
  glmfit confint -f binomial \"Kyphosis ~ Age + Start\" data/kyphosis.csv --exponentiate
  glmfit confint \"mpg ~ wt\" data/mtcars.csv --method wald --level 0.9")]
pub struct Flags {
    /// profile or wald [default: profile, where there is one]
    #[arg(long, ignore_case = true, hide_possible_values = true)]
    method: Option<Method>,
    #[command(flatten)]
    view: ViewFlags,
}

impl Flags {
    pub fn run(&self, job: &mut Job) -> Result<()> {
        let (analysis, view) = (job.analysis()?, self.view.view());
        let (mut limits, mut method) = (analysis.estimates(view.level), "wald");
        match (self.method, analysis.why_no_profile()) {
            (Some(Method::Wald), _) => {}
            (Some(Method::Profile), Some(reason)) => {
                return Err(refusal(format!("there are no profile limits {reason}"), "use --method wald"));
            }
            (None, Some(reason)) => {
                job.remarks.note(format!("these are Wald limits, as there are no profile limits {reason}"))
            }
            (_, None) => {
                job.remarks.add(analysis.profile(&mut limits, view.level)?);
                method = "profile";
            }
        }
        job.emit(estimates::limits(&job.subject(analysis.study), &analysis, &limits, view, method))
    }
}
