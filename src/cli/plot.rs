use anyhow::Result;

use super::calibration::JudgedFlags;
use super::flags::{Shared, ViewFlags, refuse_idle};
use super::job::Job;
use super::penalized::PenaltyFlags;
use crate::base::error::{misuse, refusal};
use crate::infer::Analysis;
use crate::infer::calibration::Grouping;
use crate::model::Coefficient;
use crate::report::estimates::View;
use crate::report::plot::{self, Figure};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum PlotKind {
    Diagnostics,
    Effects,
    Coefficients,
    Roc,
    Influence,
    Path,
    Calibration,
    Rootogram,
    Partial,
    Halfnormal,
    Smooths,
}

const MOST_PANELS: usize = 12;
const MOST_FOREST_ROWS: usize = 150;

#[derive(clap::Args)]
#[command(before_long_help = "Examples:
  glmfit plot -f poisson \"Days ~ Eth + Age\" data/quine.csv
  glmfit plot -f binomial \"low ~ lwt*factor(smoke)\" data/birthwt.csv --kind effects --by smoke -o effects.svg
  glmfit plot -f binomial \"low ~ smoke + ht + ui\" data/birthwt.csv --kind coefficients --exponentiate -o forest.png")]
#[command(mut_args(|flag| if ["alpha", "adaptive", "grouped", "cv"].contains(&flag.get_id().as_str()) { flag.hide_short_help(true).help_heading("For --kind path") } else if ["bins", "new"].contains(&flag.get_id().as_str()) {
    flag.hide_short_help(true).help_heading("For --kind calibration; --new also for rootogram and roc")
} else { flag }))]
pub struct Flags {
    /// diagnostics, effects, coefficients, roc, influence, path,
    /// calibration, rootogram, partial, halfnormal or smooths
    #[arg(verbatim_doc_comment)]
    #[arg(long, default_value = "diagnostics", hide_possible_values = true, hide_default_value = true)]
    kind: PlotKind,
    /// For effects and calibration: the column to group by
    #[arg(long, value_name = "COL")]
    by: Option<String>,
    #[command(flatten)]
    view: ViewFlags,
    #[command(flatten)]
    penalty: PenaltyFlags,
    #[command(flatten)]
    judged: JudgedFlags,
}

/// The first `most` items, with a note if there were more.
fn first<T>(job: &mut Job, mut items: Vec<T>, most: usize) -> Result<Vec<T>> {
    if items.is_empty() {
        return Err(refusal("the model has no terms to draw", "add some to the formula"));
    }
    if items.len() > most {
        job.remarks.note(format!("only the first {most} of {} are drawn", items.len()));
    }
    items.truncate(most);
    Ok(items)
}

/// What a picture of a fit takes from the flags.
pub struct Drawing<'a> {
    pub title: &'a str,
    pub view: View,
    pub by: Option<&'a str>,
    pub grouping: Grouping<'a>,
}

impl Drawing<'_> {
    pub fn figure(&self, job: &mut Job, kind: PlotKind, analysis: &Analysis) -> Result<Figure> {
        let Self { title, view, by, grouping } = *self;
        Ok(match kind {
            PlotKind::Diagnostics | PlotKind::Halfnormal if analysis.require_residuals().is_err() => {
                return Err(refusal(
                    "this model has no residuals to draw",
                    "choose --kind effects, coefficients or calibration",
                ));
            }
            PlotKind::Diagnostics => plot::diagnostics(title, analysis, &analysis.diagnostics()?),
            PlotKind::Halfnormal => plot::half_normal(title, analysis, &analysis.diagnostics()?),
            PlotKind::Effects => {
                plot::effects(title, analysis, &first(job, analysis.effect_curves(by, view.level)?, MOST_PANELS)?, by)
            }
            PlotKind::Coefficients => plot::coefficients(
                title,
                &first(job, analysis.forest_rows(view.level), MOST_FOREST_ROWS)?,
                view,
                analysis.model.ratio_name(),
            ),
            PlotKind::Roc => plot::roc(title, &analysis.ranking()?),
            PlotKind::Influence => {
                let estimable = analysis.model.coefficients().into_iter().filter(|it| !analysis.fit.aliased[it.index]);
                let shown = first(job, estimable.collect(), MOST_PANELS)?;
                let spikes = analysis.influence(&shown.iter().map(|it| it.index).collect::<Vec<_>>())?;
                plot::influence(title, &shown.iter().map(Coefficient::label).collect::<Vec<_>>(), &spikes)
            }
            PlotKind::Calibration => {
                let lines = analysis.calibration(grouping, view.level)?;
                plot::calibration(
                    title,
                    &first(job, lines.chunk_by(|a, b| a.part == b.part).collect(), MOST_PANELS)?,
                    grouping,
                )
            }
            PlotKind::Rootogram => plot::rootogram(title, &analysis.calibration(Grouping::Counts, view.level)?),
            PlotKind::Partial => plot::partial(title, &first(job, analysis.partial_panels()?, MOST_PANELS)?),
            PlotKind::Smooths => plot::smooths(title, &first(job, analysis.smooth_pictures(view.level)?, MOST_PANELS)?),
            PlotKind::Path => unreachable!("a path is of many fits"),
        })
    }
}

impl Flags {
    fn check_idle(&self, job: &Job) -> Result<()> {
        use PlotKind::*;
        let Shared { fitting, output, .. } = job.flags;
        let [level, exponentiate] = self.view.given();
        let [vcov, cluster] = fitting.robust();
        let mut users: Vec<((&str, bool), &[PlotKind])> = vec![
            (("--digits", output.digits.is_some()), &[]),
            (("--raw", output.raw), &[]),
            (("--by", self.by.is_some()), &[Effects, Calibration]),
            (("--bins", self.judged.bins.is_some()), &[Calibration]),
            (("--new", self.judged.new.is_some()), &[Calibration, Rootogram, Roc]),
            (
                ("--dispersion", fitting.dispersion.is_some()),
                &[Diagnostics, Effects, Coefficients, Path, Calibration, Halfnormal, Smooths],
            ),
            (exponentiate, &[Coefficients]),
            (level, &[Coefficients, Effects, Calibration, Smooths]),
            (vcov, &[Coefficients, Effects]),
            (cluster, &[Coefficients, Effects]),
        ];
        users.extend(self.penalty.given().into_iter().map(|flag| (flag, &[Path][..])));
        if self.by.is_some() && self.kind == Diagnostics {
            return Err(misuse(
                "--by would change nothing in the diagnostics",
                "add --kind effects or --kind calibration",
            ));
        }
        let idle: Vec<(&str, bool)> =
            users.into_iter().filter(|(_, kinds)| !kinds.contains(&self.kind)).map(|(flag, _)| flag).collect();
        refuse_idle(&idle, "this kind of plot does not use it")
    }

    fn figure(&self, job: &mut Job) -> Result<Figure> {
        let title = &job.formulas.first().cloned().unwrap_or_default();
        if self.kind == PlotKind::Path {
            let (_, model, _, found) = self.penalty.fit(job, None, true, true)?;
            return Ok(plot::path(title, &model.designs[0].names().cloned().collect::<Vec<_>>(), &found));
        }
        job.wants_leverage = matches!(self.kind, PlotKind::Diagnostics | PlotKind::Halfnormal | PlotKind::Influence);
        let by = self.by.as_deref().map(|name| name.trim_matches('`'));
        let (analysis, new) =
            job.fit_and_judged(self.judged.new.as_ref(), by.filter(|_| self.kind == PlotKind::Calibration))?;
        Drawing { title, view: self.view.view(), by, grouping: self.judged.grouping(by, &job.flags.model) }.figure(
            job,
            self.kind,
            &new.unwrap_or(analysis),
        )
    }

    pub fn run(&self, job: &mut Job) -> Result<()> {
        let (output, extension) = (&job.flags.output, job.flags.output.extension());
        if output.given_format().is_some()
            || (output.output.is_some() && !matches!(extension.as_deref(), Some("svg" | "png" | "txt")))
        {
            return Err(misuse(
                "a picture is SVG, PNG or text",
                "write -o plot.svg or -o plot.png, or neither to draw in the terminal",
            ));
        }

        self.check_idle(job)?;
        crate::base::cluster::require_one_machine("`plot`")?;
        let figure = self.figure(job)?;
        let bytes = match extension.as_deref() {
            Some("svg") => plot::to_svg(&figure)?.into_bytes(),
            Some("png") => plot::to_png(&figure)?,
            _ => plot::to_text(&figure, job.has_colour()).into_bytes(),
        };
        job.write(|out| Ok(out.write_all(&bytes)?))
    }
}
