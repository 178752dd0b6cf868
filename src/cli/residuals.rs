use super::flags::{KeepFlag, refuse_idle};
use super::job::{Job, Needs};
use crate::report::by_row::{self, Changes};
use anyhow::Result;

#[derive(clap::Args)]
#[command(before_long_help = "Examples:
  glmfit residuals -f poisson \"dead ~ age + smoke + offset(log(pop))\" data/doctors.csv --keep age,smoke --csv
  glmfit residuals -f binomial \"Kyphosis ~ Age + Start\" data/kyphosis.csv --jackknife -o influence.csv")]
pub struct Flags {
    /// Add each row's effect on each coefficient, to one step
    #[arg(long, conflicts_with = "jackknife")]
    dfbeta: bool,
    /// The same exactly, by refitting without each row
    #[arg(long)]
    jackknife: bool,
    #[command(flatten)]
    keep: KeepFlag,
}

impl Flags {
    pub fn run(&self, job: &mut Job) -> Result<()> {
        refuse_idle(&job.flags.fitting.robust(), "residuals and influence do not depend on robust errors")?;
        job.check_parts()?;
        if self.jackknife {
            crate::base::cluster::require_one_machine("--jackknife")?;
        }
        job.wants_leverage = true;
        let study = job.study(Needs { keep: Some(&self.keep), ..Needs::default() })?;
        let analysis = job.analyse(study, 0)?;
        let changes = match (self.jackknife, self.dfbeta) {
            (true, _) => Changes::Exact(analysis.exact_changes()?),
            (_, true) => analysis.require_one_step().map(|()| Changes::OneStep)?,
            _ => analysis.require_residuals().map(|()| Changes::None)?,
        };
        job.emit(by_row::residuals(&job.subject(study), &analysis, changes, job.kept(&study.data.table)))
    }
}
