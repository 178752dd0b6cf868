use anyhow::Result;

use super::flags::LevelFlag;
use super::job::Job;
use crate::infer::Setting;
use crate::infer::effects::Between;
use crate::report::estimates;

#[derive(clap::Args)]
#[command(before_long_help = "Examples:
  glmfit effects -f binomial \"low ~ lwt + factor(race)*smoke\" data/birthwt.csv
  glmfit effects -f binomial \"Kyphosis ~ poly(Age, 2) + Start\" data/kyphosis.csv --first-difference")]
pub struct Flags {
    /// First to third quartile, the rest at their means
    #[arg(long)]
    first_difference: bool,
    /// Other values to move between (repeatable)
    #[arg(long, value_name = "X=A,B|range", value_parser = between, requires = "first_difference")]
    between: Vec<Ends>,
    #[command(flatten)]
    limits: LevelFlag,
}

/// `None` stands for `range`.
type Ends = Option<Setting>;
fn between(text: &str) -> Result<Option<Setting>, String> {
    (!text.eq_ignore_ascii_case("range"))
        .then(|| super::values::setting(text).map_err(|_| "write COLUMN=FROM,TO, or range".to_string()))
        .transpose()
}

impl Flags {
    pub fn run(&self, job: &mut Job) -> Result<()> {
        let analysis = job.analysis()?;
        let between = Between {
            given: self.between.iter().flatten().cloned().collect(),
            is_range: self.between.iter().any(Option::is_none),
        };
        let (effects, warnings) = analysis.effects(self.first_difference.then_some(&between), self.limits.level())?;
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
