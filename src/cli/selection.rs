//! `drop1`, `add1` and `step`.

use anyhow::Result;

use super::flags::TestFlag;
use super::job::Job;
use super::study::Needs;
use crate::base::error::{misuse, refusal};
use crate::infer::selection::{self, Scope};
use crate::report::deviance::{self, TableStyle};

#[derive(clap::Args)]
#[command(
    before_long_help = "Examples:\n  glmfit drop1 -f binomial \"Kyphosis ~ Age + Number + Start\" data/kyphosis.csv"
)]
pub struct DropFlags {
    /// The terms to try [default: the outermost]
    #[arg(long, value_name = "FORMULA")]
    scope: Option<String>,
    #[command(flatten)]
    test: TestFlag,
}

impl DropFlags {
    pub fn run(&self, job: &mut Job) -> Result<()> {
        let study = job.study_by_likelihood(Needs {
            refits_terms: true,
            scopes: self.scope.as_deref().into_iter().collect(),
            ..Needs::default()
        })?;
        let analysis = job.analyse(study, 0)?;
        let lines =
            analysis.drop_each(study.data.sides.get(1).map(Vec::as_slice), analysis.choose_test(self.test.test)?)?;
        job.remarks.add(lines.warnings.clone());
        job.emit(deviance::report(&job.subject(study), &analysis, &lines, TableStyle::Deletions))
    }
}

#[derive(clap::Args)]
#[command(
    before_long_help = "Examples:\n  glmfit add1 -f binomial \"Kyphosis ~ Age + Start\" data/kyphosis.csv --scope \"~ .^2 + I(Age^2)\""
)]
pub struct AddFlags {
    /// The terms to try; `.` stands for the model's own
    #[arg(long, value_name = "FORMULA")]
    scope: String,
    #[command(flatten)]
    test: TestFlag,
}

impl AddFlags {
    pub fn run(&self, job: &mut Job) -> Result<()> {
        let study =
            job.study_by_likelihood(Needs { refits_terms: true, scopes: vec![&self.scope], ..Needs::default() })?;
        let analysis = job.analyse(study, 0)?;
        let lines = analysis.add_each(&study.data.sides[1], analysis.choose_test(self.test.test)?)?;
        job.remarks.add(lines.warnings.clone());
        job.emit(deviance::report(&job.subject(study), &analysis, &lines, TableStyle::Additions))
    }
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum StepDirection {
    Both,
    Backward,
    Forward,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Criterion {
    Aic,
    Bic,
}

#[derive(clap::Args)]
#[command(before_long_help = "Examples:
  glmfit step -f binomial \"low ~ age + lwt + factor(race) + smoke + ht + ui\" data/birthwt.csv --criterion bic
  glmfit step -f negbin \"Days ~ 1\" data/quine.csv --scope \"~ Eth*Sex*Age\" --direction forward")]
pub struct StepFlags {
    /// The largest model; `.` stands for the starting one
    #[arg(long, value_name = "FORMULA")]
    scope: Option<String>,
    /// The terms that must stay
    #[arg(long, value_name = "FORMULA")]
    lower: Option<String>,
    /// both, backward or forward [default: both with a scope]
    #[arg(long, value_name = "WAY", ignore_case = true, hide_possible_values = true)]
    direction: Option<StepDirection>,
    /// aic or bic
    #[arg(long, value_name = "IC", ignore_case = true, default_value = "aic", hide_possible_values = true)]
    criterion: Criterion,
}

impl StepFlags {
    pub fn run(&self, job: &mut Job) -> Result<()> {
        let has_scope = self.scope.is_some() || self.lower.is_some();
        let direction = self.direction.unwrap_or(if has_scope { StepDirection::Both } else { StepDirection::Backward });
        if direction == StepDirection::Forward && self.scope.is_none() {
            return Err(misuse("a forward search needs terms to add", "name them, as in --scope \"~ a + b + a:b\""));
        }
        let scopes = self.scope.iter().chain(&self.lower).map(String::as_str).collect();
        let study = job.study_by_likelihood(Needs { refits_terms: true, scopes, ..Needs::default() })?;
        super::flags::refuse_idle(
            &[("--dispersion ml", study.is_dispersion_ml)],
            "each model's criterion has its own dispersion already",
        )?;
        if study.is_robust() {
            return Err(refusal(
                "`step` compares likelihoods, which robust errors do not change",
                "leave out --vcov and --cluster",
            ));
        }
        // Only the last model's warnings concern the result.
        let (earlier, sides) = (job.remarks.clone(), &study.data.sides);
        let start = job.analyse(study, 0)?;
        let scope = Scope {
            upper: if self.scope.is_some() { sides[1].clone() } else { start.model.structure.parts.clone() },
            lower: self.lower.as_ref().map(|_| sides[sides.len() - 1].clone()).unwrap_or_default(),
            may_add: direction != StepDirection::Backward,
            may_drop: direction != StepDirection::Forward,
        };
        let (penalty, name) =
            if self.criterion == Criterion::Aic { (2.0, "AIC") } else { (start.fit.size.ln(), "BIC") };
        let (path, last) = selection::step(start, &scope, penalty)?;
        job.remarks = earlier;
        if direction == StepDirection::Forward && scope.upper == study.data.sides[0] {
            job.remarks
                .note("--scope adds no term, since its `.` stands for the starting model; name the terms".to_string());
        }
        job.remarks.add(last.warnings().into_iter().chain(path.warnings));
        job.emit(deviance::steps(&job.subject(study), &last, &path.lines, name))
    }
}
