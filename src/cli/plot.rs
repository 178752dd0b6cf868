use anyhow::Result;

use super::flags::{Shared, ViewFlags, refuse_idle};
use super::job::Job;
use super::penalized::PenaltyFlags;
use crate::base::error::{misuse, refusal};
use crate::infer::Estimate;
use crate::model::Coefficient;
use crate::report::plot::{self, Figure};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum PlotKind {
    Diagnostics,
    Effects,
    Coefficients,
    Roc,
    Influence,
    Path,
}

const MOST_PANELS: usize = 12;
const MOST_FOREST_ROWS: usize = 150;

#[derive(clap::Args)]
#[command(before_long_help = "Examples:
  glmfit plot -f poisson \"Days ~ Eth + Age\" data/quine.csv
  glmfit plot -f binomial \"low ~ lwt*factor(smoke)\" data/birthwt.csv --kind effects --by smoke -o effects.svg
  glmfit plot -f binomial \"low ~ smoke + ht + ui\" data/birthwt.csv --kind coefficients --exponentiate -o forest.png")]
#[command(mut_args(|flag| if ["alpha", "adaptive", "cv"].contains(&flag.get_id().as_str()) { flag.hide_short_help(true).help_heading("For --kind path") } else { flag }))]
pub struct Flags {
    /// diagnostics, effects, coefficients, roc, influence, path
    #[arg(long, default_value = "diagnostics", hide_possible_values = true, hide_default_value = true)]
    kind: PlotKind,
    /// For effects: a curve for each level of this predictor
    #[arg(long, value_name = "FACTOR")]
    by: Option<String>,
    #[command(flatten)]
    view: ViewFlags,
    #[command(flatten)]
    penalty: PenaltyFlags,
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

impl Flags {
    fn check_idle(&self, job: &Job) -> Result<()> {
        let Shared { fitting, output, .. } = job.flags;
        let [level, exponentiate] = self.view.given();
        let mut idle = vec![("--digits", output.digits.is_some()), ("--raw", output.raw)];
        if self.kind != PlotKind::Path {
            idle.extend(self.penalty.given());
        }
        if self.kind != PlotKind::Coefficients {
            idle.push(exponentiate);
        }
        if !matches!(self.kind, PlotKind::Coefficients | PlotKind::Effects) {
            idle.push(level);
            idle.extend(fitting.robust());
        }
        if matches!(self.kind, PlotKind::Roc | PlotKind::Influence) {
            idle.push(("--dispersion", fitting.dispersion.is_some()));
        }
        refuse_idle(&idle, "this kind of plot does not use it")
    }

    fn figure(&self, job: &mut Job) -> Result<Figure> {
        let (title, view) = (job.formulas.first().cloned().unwrap_or_default(), self.view.view());
        if self.kind == PlotKind::Path {
            let (_, model, _, found) = self.penalty.fit(job, None, true, true)?;
            return Ok(plot::path(&title, &model.designs[0].names().cloned().collect::<Vec<_>>(), &found));
        }
        job.wants_leverage = matches!(self.kind, PlotKind::Diagnostics | PlotKind::Influence);
        let analysis = job.analysis()?;
        Ok(match self.kind {
            PlotKind::Effects => {
                let profiles = first(job, analysis.profiles(self.by.as_deref(), view.level)?, MOST_PANELS)?;
                plot::effects(&title, &analysis, &profiles, self.by.as_deref())
            }
            PlotKind::Coefficients => {
                let rows: Vec<(String, Option<Estimate>)> = first(job, analysis.slopes(view.level), MOST_FOREST_ROWS)?;
                plot::coefficients(&title, &rows, view, analysis.model.ratio_name())
            }
            PlotKind::Roc => plot::roc(&title, &analysis.ranking()?),
            PlotKind::Influence => {
                let estimable = analysis.model.coefficients().into_iter().filter(|it| !analysis.fit.aliased[it.index]);
                let shown = first(job, estimable.collect(), MOST_PANELS)?;
                let spikes = analysis.influence(&shown.iter().map(|it| it.index).collect::<Vec<_>>())?;
                plot::influence(&title, &shown.iter().map(Coefficient::label).collect::<Vec<_>>(), &spikes)
            }
            _ => plot::diagnostics(&title, &analysis, &analysis.diagnostics()?),
        })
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
        if self.by.is_some() && self.kind != PlotKind::Effects {
            return Err(misuse("--by serves only the effects plot", "add --kind effects"));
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
