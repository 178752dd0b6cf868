use anyhow::Result;

use super::flags::refuse_idle;
use super::job::Job;
use super::study::Needs;
use crate::base::error::refusal;
use crate::design::Design;
use crate::report::by_row;

#[derive(clap::Args)]
#[command(before_long_help = "Examples:\n  glmfit matrix \"~ wool*tension\" data/warpbreaks.csv --contrasts sum --csv")]
pub struct Flags {}

impl Flags {
    pub fn run(&self, job: &mut Job) -> Result<()> {
        crate::base::cluster::require_one_machine("`matrix`")?;
        let fitting = &job.flags.fitting;
        let others = [
            ("--dispersion", fitting.dispersion.is_some()),
            ("--firth", fitting.firth),
            ("--quadrature", fitting.quadrature.is_some()),
            ("--reml", fitting.reml),
            ("--correlation", fitting.correlation.is_some()),
            ("--covariance", fitting.covariance.is_some()),
            ("--smoothing", fitting.smoothing.is_some()),
            ("--tol", fitting.tol.is_some()),
            ("--max-iter", fitting.max_iter.is_some()),
            ("--start", fitting.start.is_some()),
            ("--trace", fitting.trace),
        ];
        refuse_idle(&[&fitting.robust()[..], &others].concat(), "`matrix` fits nothing")?;
        let study = job.study(Needs { ignores_response: true, ..Needs::default() })?;
        let [terms] = study.data.sides[0].as_slice() else {
            return Err(refusal("the formula has several parts, and so several matrices", "give one part at a time"));
        };
        if !terms.absorbed.is_empty() {
            job.remarks.note(
                "absorbed factors, and the intercept that they take up, have no columns in the design matrix"
                    .to_string(),
            );
        }
        if !terms.smooths.is_empty() {
            job.remarks.note(
                "the columns of a smooth span mgcv's, but are turned so that its penalty is diagonal".to_string(),
            );
        }
        if terms.specials().len() > terms.smooths.len() {
            job.remarks.note("offsets, strata and random terms have no columns in the design matrix".to_string());
        }
        let model = &job.flags.model;
        if model.offset.is_some() {
            job.remarks.note("--offset has no column in the design matrix".to_string());
        }
        if !model.family.is_empty() || model.link.is_some() {
            job.remarks.note("the design matrix is the same for every family and link".to_string());
        }
        let design = Design::new(terms, &study.data.recipe)?;
        job.emit(by_row::matrix(&job.subject(study), &design, study.frame()))
    }
}
