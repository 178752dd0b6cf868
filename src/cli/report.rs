use anyhow::Result;

use super::flags::ViewFlags;
use super::job::Job;
use super::plot::{Drawing, PlotKind};
use crate::base::error::refusal;
use crate::infer::Analysis;
use crate::infer::calibration::Grouping;
use crate::report::deviance::TableStyle;
use crate::report::{self, Format, Report, Subject, Topic, plot};

const DECILES: Grouping = Grouping::Fitted(10);

#[derive(clap::Args)]
#[command(before_long_help = "Examples:
  glmfit report -f binomial \"low ~ lwt + factor(race) + smoke\" data/birthwt.csv --exponentiate -o report.html")]
pub struct Flags {
    #[command(flatten)]
    view: ViewFlags,
}

fn tests_of_terms(job: &mut Job, subject: &Subject, analysis: &Analysis) -> Result<Report<'static>> {
    if analysis.study.controls.reml {
        return Err(refusal("REML cannot compare fixed effects", "use `anova`, which refits by maximum likelihood"));
    }
    let lines = analysis.marginal(analysis.choose_test(None)?, true)?;
    job.remarks.add(lines.warnings.clone());
    Ok(report::deviance::report(subject, analysis, &lines, TableStyle::TypeTwo))
}

fn checks(subject: &Subject, analysis: &Analysis) -> Result<Report<'static>> {
    let mut report = report::diagnosis::report(subject, analysis, &analysis.diagnose()?);
    if analysis.can_classify() {
        report.add_classification(&analysis.ranking()?, 0.5, false);
    }
    Ok(report)
}

/// The pictures that suit a model, with their headings.
fn pictures(analysis: &Analysis) -> Vec<(PlotKind, &'static str)> {
    let has_smooths = !analysis.model.smooths().is_empty();
    let has_slopes = !analysis.model.terms().is_empty();
    let has_terms = has_slopes || has_smooths;
    let has_residuals = analysis.require_residuals().is_ok();
    let is_count = has_residuals && analysis.model.description.is_discrete && !analysis.can_classify();
    let all = [
        (PlotKind::Coefficients, "Coefficients and their limits", has_slopes),
        (PlotKind::Smooths, "The smooths", has_smooths),
        (PlotKind::Effects, "The fitted response over each predictor", has_terms),
        (PlotKind::Diagnostics, "Residuals", has_residuals),
        (PlotKind::Calibration, "Calibration", has_terms),
        (PlotKind::Rootogram, "The frequency of each count", is_count),
        (PlotKind::Roc, "Discrimination", has_terms && analysis.can_classify()),
    ];
    all.into_iter().filter(|(.., suits)| *suits).map(|(kind, heading, _)| (kind, heading)).collect()
}

impl Flags {
    pub fn run(&self, job: &mut Job) -> Result<()> {
        job.shows_t_tests = true;
        crate::base::cluster::require_one_machine("`report`")?;
        let has_pictures = job.flags.output.format() == Format::Html;
        job.wants_leverage = has_pictures;
        let analysis = job.analysis()?;
        let subject = job.subject(analysis.study);
        let view = self.view.view();
        let mut page = report::summary::report(&subject, &analysis, &analysis.summary(view.level, false)?, view);
        if !analysis.model.terms().is_empty() && analysis.model.smooths().is_empty() {
            page.append("tests", "Tests of the terms", tests_of_terms(job, &subject, &analysis))?;
        }
        page.append("checks", "Checks", checks(&subject, &analysis))?;
        let lines = analysis.calibration(DECILES, view.level);
        let calibration =
            lines.map(|lines| report::calibration::report(&subject, &analysis, &lines, DECILES, view.level));
        page.append("calibration", "Observed against expected", calibration)?;
        let drawing = Drawing { title: "", view, by: None, grouping: DECILES };
        for (kind, heading) in pictures(&analysis).into_iter().filter(|_| has_pictures) {
            page.add_picture(heading, drawing.figure(job, kind, &analysis).and_then(|figure| plot::to_svg(&figure)));
        }
        if !has_pictures {
            job.remarks.note("only HTML has the pictures; write -o report.html".to_string());
        }
        for note in job.remarks.notes.iter().filter(|_| has_pictures) {
            page.fact(Topic::Shared, "Note", note);
        }
        job.emit(page)
    }
}
