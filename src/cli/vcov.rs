use super::job::Job;
use crate::report::estimates;
use anyhow::Result;

#[derive(clap::Args)]
#[command(
    before_long_help = "Examples:\n  glmfit vcov -f poisson \"breaks ~ wool + tension\" data/warpbreaks.csv --vcov hc3"
)]
pub struct Flags {}

impl Flags {
    pub fn run(&self, job: &mut Job) -> Result<()> {
        let analysis = job.analysis()?;
        job.emit(estimates::covariance(&job.subject(analysis.study), &analysis))
    }
}
