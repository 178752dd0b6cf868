use anyhow::Result;

use super::flags::{TestFlag, choice};
use super::job::Job;
use super::study::Needs;
use crate::base::error::misuse;
use crate::infer::comparison;
use crate::report::deviance::{self, TableStyle};

const TYPES: [(&str, TableStyle); 3] =
    [("1", TableStyle::Sequential), ("2", TableStyle::TypeTwo), ("3", TableStyle::TypeThree)];

#[derive(clap::Args)]
#[command(before_long_help = "Examples:
  glmfit anova -f binomial \"Kyphosis ~ Age + Number + Start\" data/kyphosis.csv
  glmfit anova -f quasipoisson \"breaks ~ wool*tension\" data/warpbreaks.csv --type 2
  glmfit anova -f poisson \"Days ~ Eth\" \"Days ~ Eth + Age\" data/quine.csv")]
pub struct Flags {
    #[command(flatten)]
    test: TestFlag,
    /// 1: in order; 2: respecting margins; 3: each last
    #[arg(long = "type", value_name = "1|2|3", value_parser = choice(&TYPES), hide_possible_values = true)]
    layout: Option<TableStyle>,
}

impl Flags {
    pub fn run(&self, job: &mut Job) -> Result<()> {
        let count = job.formulas.len();
        if count > 1 && self.layout.is_some_and(|layout| layout != TableStyle::Sequential) {
            return Err(misuse(
                "--type tests the terms of one model, but several are given",
                "give one formula, or leave out --type",
            ));
        }
        let study = job.study_by_likelihood(Needs {
            takes_several_formulas: true,
            refits_terms: count == 1,
            ..Needs::default()
        })?;
        let models: Vec<_> = (0..count).map(|formula| job.analyse(study, formula)).collect::<Result<_>>()?;
        let (last, mut layout) = (&models[count - 1], self.layout.unwrap_or(TableStyle::Sequential));
        let lines = match layout {
            _ if count > 1 => {
                layout = TableStyle::Models { by_likelihood: comparison::is_by_likelihood(&models) };
                comparison::compare(&models, &job.formulas, self.test.test)?
            }
            TableStyle::Sequential => last.sequential(last.choose_test(self.test.test)?)?,
            _ => last.marginal(last.choose_test(self.test.test)?, layout == TableStyle::TypeTwo)?,
        };
        if layout == TableStyle::TypeThree && last.has_baselines_in_interactions() {
            job.remarks.note("a main effect is tested at the baseline of what it interacts with; for the usual type 3 table, add --contrasts sum".to_string());
        }
        job.remarks.add(lines.warnings.clone());
        job.emit(deviance::report(&job.subject(study), last, &lines, layout))
    }
}
