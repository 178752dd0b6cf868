use super::flags::Shared;
use super::job::{Job, Needs};
use crate::base::error::refusal;
use crate::design::Design;
use crate::report::by_row;
use anyhow::Result;

#[derive(clap::Args)]
#[command(before_long_help = "Examples:\n  glmfit matrix \"~ wool*tension\" data/warpbreaks.csv --contrasts sum --csv")]
pub struct Flags {
    #[command(flatten)]
    pub shared: Shared,
}

impl Flags {
    pub fn run(&self, job: &mut Job) -> Result<()> {
        let study = job.study(Needs { ignores_response: true, ..Needs::default() })?;
        let [terms] = study.data.sides[0].as_slice() else {
            return Err(refusal("the formula has several parts, and so several matrices", "give one part at a time"));
        };
        let design = Design::new(terms, &study.data.recipe)?;
        job.emit(by_row::matrix(&job.subject(study), &design, study.frame()))
    }
}
