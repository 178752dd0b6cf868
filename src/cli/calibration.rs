use std::path::PathBuf;

use anyhow::Result;

use super::flags::{LevelFlag, ModelFlags, joined, refuse_idle};
use super::job::Job;
use crate::base::text::count;
use crate::infer::calibration::Grouping;
use crate::report::{Topic, calibration};

// `plot` takes these too.
#[derive(clap::Args)]
pub struct JudgedFlags {
    /// How many groups to cut numbers into [default: 10]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1000))]
    pub bins: Option<u16>,
    /// Judge the model on these rows
    #[arg(long, value_name = "FILE")]
    pub new: Option<PathBuf>,
}

impl JudgedFlags {
    pub fn grouping<'a>(&self, by: Option<&'a str>, model: &'a ModelFlags) -> Grouping<'a> {
        let bins = self.bins.map(usize::from);
        let Some(name) = by else { return Grouping::Fitted(bins.unwrap_or(10)) };
        let order = model.levels.iter().rfind(|(other, _)| other == name).map(|(_, levels)| &levels[..]);
        let baseline =
            model.reference.iter().rfind(|(other, _)| other == name).map(|(_, level)| std::slice::from_ref(level));
        let is_factor = joined(&model.factor).iter().any(|other| other == name);
        Grouping::Column { name, bins, order: order.or(baseline).or(is_factor.then_some(&[])) }
    }
}

#[derive(clap::Args)]
#[command(before_long_help = "Examples:
  glmfit calibration -f binomial \"low ~ lwt + smoke\" data/birthwt.csv --bins 5
  glmfit calibration -f poisson \"Days ~ Eth + Sex\" data/quine.csv --by Age
  glmfit calibration -f zip \"art ~ fem + ment\" data/bioChemists.csv --counts")]
pub struct Flags {
    /// Group by this column [default: by the fit]
    #[arg(long, value_name = "COL")]
    by: Option<String>,
    /// The frequency of each count instead
    #[arg(long, conflicts_with_all = ["by", "bins"])]
    counts: bool,
    #[command(flatten)]
    judged: JudgedFlags,
    #[command(flatten)]
    limits: LevelFlag,
}

impl Flags {
    pub fn run(&self, job: &mut Job) -> Result<()> {
        refuse_idle(&job.flags.fitting.robust(), "the limits rest on the model's variance of the response")?;
        refuse_idle(
            &[("--dispersion", self.counts && job.flags.fitting.dispersion.is_some())],
            "the law of a count has none",
        )?;
        let by = self.by.as_deref().map(|name| name.trim_matches('`'));
        let grouping = if self.counts { Grouping::Counts } else { self.judged.grouping(by, &job.flags.model) };
        let (analysis, new) = job.fit_and_judged(self.judged.new.as_ref(), by)?;
        let lines = new.as_ref().unwrap_or(&analysis).calibration(grouping, self.limits.level())?;
        let mut report =
            calibration::report(&job.subject(analysis.study), &analysis, &lines, grouping, self.limits.level());
        if let Some(rows) = new.map(|new| new.study.frame().rows()) {
            report.fact(Topic::Shared, "New data", count(rows, "row"));
            report.set("new_n_obs", rows);
        }
        job.emit(report)
    }
}
