use super::flags::LevelFlag;
use super::job::Job;
use crate::report::estimates;
use anyhow::Result;

#[derive(clap::Args)]
#[command(before_long_help = "Examples:
  glmfit effects -f binomial \"low ~ lwt + factor(race)*smoke\" data/birthwt.csv
  glmfit effects -f binomial \"Kyphosis ~ poly(Age, 2) + Start\" data/kyphosis.csv --first-difference")]
pub struct Flags {
    /// First to third quartile, the rest at their means
    #[arg(long)]
    first_difference: bool,
    #[command(flatten)]
    limits: LevelFlag,
}

impl Flags {
    pub fn run(&self, job: &mut Job) -> Result<()> {
        let analysis = job.analysis()?;
        let (effects, warnings) = analysis.effects(self.first_difference, self.limits.level())?;
        job.remarks.add(warnings);
        let lacking = effects.iter().filter(|it| it.estimate.std_error.is_nan() && !it.estimate.value.is_nan());
        job.remarks.add(analysis.unsupported("standard error", lacking.map(|it| format!("the effect of {}", it.term))));
        job.emit(estimates::effects(
            &job.subject(analysis.study),
            &analysis,
            &effects,
            self.limits.level(),
            self.first_difference,
        ))
    }
}
