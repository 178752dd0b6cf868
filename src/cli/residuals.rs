use anyhow::Result;

use super::flags::{KeepFlag, refuse_idle};
use super::job::Job;
use super::study::Needs;
use crate::report::by_row::{self, Changes};

#[derive(clap::Args)]
#[command(before_long_help = "Examples:
  glmfit residuals -f poisson \"dead ~ age + smoke + offset(log(pop))\" data/doctors.csv --keep age,smoke --csv
  glmfit residuals -f binomial \"Kyphosis ~ Age + Start\" data/kyphosis.csv --jackknife -o influence.csv")]
pub struct Flags {
    /// Add quantile residuals, normal if the model holds
    #[arg(long)]
    quantile: bool,
    /// Add the partial residuals of each term
    #[arg(long)]
    partial: bool,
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
        job.is_random = self.quantile;
        let study = job.study(Needs { keep: Some(&self.keep), ..Needs::default() })?;
        let analysis = job.analyse(study, 0)?;
        let changes = match (self.jackknife, self.dfbeta) {
            (true, _) => Changes::Exact(analysis.exact_changes()?),
            (_, true) => analysis.require_one_step().map(|()| Changes::OneStep)?,
            _ => analysis.require_residuals().map(|()| Changes::None)?,
        };
        let laws = self.quantile.then(|| analysis.row_laws()).transpose()?;
        let components = if self.partial { analysis.components()? } else { Vec::new() };
        job.emit(by_row::residuals(
            &job.subject(study),
            &analysis,
            by_row::Extras { laws, components, changes },
            job.kept(&study.data.table),
        ))
    }
}
