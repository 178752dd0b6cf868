use anyhow::Result;

use super::flags::{ViewFlags, refuse_idle};
use super::job::Job;
use super::study::Needs;
use crate::base::error::{misuse, refusal};
use crate::base::text::count;
use crate::base::warning::Warning;
use crate::formula::Formula;
use crate::model::FamilyChoice;
use crate::report::compare::{self, Compared};

#[derive(clap::Args)]
#[command(before_long_help = "Examples:
  glmfit compare -f binomial \"low ~ smoke\" \". ~ . + lwt + ht\" data/birthwt.csv --exponentiate
  glmfit compare -f poisson -f quasipoisson -f negbin \"Days ~ Eth + Age\" data/quine.csv -o table.tex")]
pub struct Flags {
    #[command(flatten)]
    view: ViewFlags,
}

/// Each model's family, and its formula after those that its dots stand for.
fn models(job: &Job) -> Result<Vec<(FamilyChoice, Vec<String>)>> {
    let families = job.flags.model.families()?;
    let mut chains: Vec<Vec<String>> = Vec::new();
    for text in &job.formulas {
        let before = if Formula::parse(text)?.is_update() { chains.last().cloned() } else { None };
        chains.push(before.into_iter().flatten().chain([text.clone()]).collect());
    }
    if chains.len() > 1 && families.len() > 1 && chains.len() != families.len() {
        let cause =
            format!("--family is given {} for {}", count(families.len(), "time"), count(chains.len(), "formula"));
        return Err(misuse(cause, "give it once, or once for each"));
    }
    let model =
        |at: usize| (families[at % families.len()], chains.get(at).or(chains.first()).cloned().unwrap_or_default());
    Ok((0..chains.len().max(families.len())).map(model).collect())
}

impl Flags {
    pub fn run(&self, job: &mut Job) -> Result<()> {
        job.shows_t_tests = true;
        refuse_idle(&[("--start", job.flags.fitting.start.is_some())], "each model has coefficients of its own")?;
        let models = models(job)?;
        let studies = job.studies(&Needs { takes_several_formulas: true, ..Needs::default() }, &models)?;
        if studies.iter().any(|study| study.frame().rows() != studies[0].frame().rows()) {
            let cause = "the models cannot share their rows, as some rows say nothing about one of the responses";
            return Err(refusal(cause, "leave those out with --subset"));
        }
        let view = self.view.view();
        let mut compared = Vec::new();
        let mut texts = 0;
        for (study, (_, formulas)) in studies.into_iter().zip(&models) {
            let earlier = job.remarks.warnings.len();
            let analysis = job.analyse(study, formulas.len() - 1)?;
            for Warning { message, .. } in &mut job.remarks.warnings[earlier..] {
                *message = format!("model {}: {message}", compared.len() + 1);
            }
            texts += formulas.len();
            compared.push(Compared {
                formula: job.formulas[texts - 1].clone(),
                summary: analysis.summary(view.level, false)?,
                analysis,
            });
        }
        let response = |model: &Compared| model.analysis.model.response.label.clone();
        if compared.iter().any(|model| response(model) != response(&compared[0])) {
            job.remarks
                .note("the responses differ, so the likelihoods and the criteria cannot be compared".to_string());
        }
        let is_restricted = |model: &Compared| model.analysis.fit.random.as_ref().is_some_and(|random| random.reml);
        let has_other_terms = |model: &Compared| model.analysis.model.terms() != compared[0].analysis.model.terms();
        if compared.iter().any(is_restricted) && compared.iter().any(has_other_terms) {
            let note =
                "REML's likelihoods and criteria cannot be compared across fixed effects; leave out --reml for that";
            job.remarks.note(note.to_string());
        }
        job.emit(compare::report(&job.subject(compared[compared.len() - 1].analysis.study), &compared, view))
    }
}
