use std::path::{Path, PathBuf};

use anyhow::Result;

use super::flags::{KeepFlag, LevelFlag, choice, read_whole, refuse_idle};
use super::job::Job;
use super::study::Needs;
use crate::base::error::misuse;
use crate::base::text::count;
use crate::infer::{FittedModel, Predictor, Scale, Scoring};
use crate::input::Table;
use crate::report::by_row;

pub const SCALES: [(&str, Scale); 2] = [("response", Scale::Response), ("link", Scale::Link)];

/// The flags that shape a fit, which a saved model is past.
pub const FITTING: [&str; 30] = [
    "correlation",
    "time",
    "covariance",
    "df",
    "smoothing",
    "replicates",
    "seed",
    "family",
    "link",
    "weights",
    "offset",
    "subset",
    "factor",
    "reference",
    "levels",
    "contrasts",
    "variance",
    "theta",
    "power",
    "nominal",
    "vcov",
    "cluster",
    "dispersion",
    "firth",
    "quadrature",
    "reml",
    "tol",
    "max_iter",
    "start",
    "trace",
];

#[derive(clap::Args)]
#[command(before_long_help = "Examples:
  glmfit predict -f poisson \"dead ~ age + smoke + offset(log(pop))\" data/doctors.csv --keep age,smoke
  glmfit fit -f binomial \"Kyphosis ~ Age + Start\" data/kyphosis.csv --save spine.json
  glmfit predict --model spine.json data/kyphosis.csv --csv")]
pub struct Flags {
    /// Predict for these rows rather than for DATA
    #[arg(long, value_name = "FILE")]
    new: Option<PathBuf>,
    /// Use a model from `--save` in place of a formula
    #[arg(long = "model", value_name = "FILE", conflicts_with_all = FITTING)]
    saved: Option<PathBuf>,
    /// response or link
    #[arg(long = "type", value_name = "SCALE", value_parser = choice(&SCALES), default_value = "response", hide_possible_values = true)]
    scale: Scale,
    #[command(flatten)]
    limits: LevelFlag,
    #[command(flatten)]
    keep: KeepFlag,
}

pub fn load(path: &Path) -> Result<Predictor> {
    crate::saved::read(&read_whole(path, "the model", "make one with `glmfit fit --save`")?, &path.to_string_lossy())
}

impl Flags {
    pub fn run(&self, job: &mut Job) -> Result<()> {
        job.check_parts()?;
        job.check_targets(None, &self.new.iter().chain(&self.saved).cloned().collect::<Vec<_>>())?;
        if let Some(path) = &self.saved {
            if !job.formulas.is_empty() {
                return Err(misuse("both a formula and --model are given", "give one of them"));
            }
            if self.new.is_some() && !job.files.is_empty() {
                return Err(misuse(
                    "--model fits nothing, so both DATA and --new are rows to predict for",
                    "give one of them",
                ));
            }
            let files: Vec<PathBuf> = job.files.iter().chain(&self.new).cloned().collect();
            return self.score_files(job, &load(path)?, &files);
        }
        job.has_other_files = self.new.is_some();
        job.wants_leverage = true;
        let study = job.study(Needs { keep: self.new.is_none().then_some(&self.keep), ..Needs::default() })?;
        let analysis = job.analyse(study, 0)?;
        let predictor = FittedModel::of(&job.formulas[0], &analysis).open()?;
        match &self.new {
            Some(new) => self.score_files(job, &predictor, std::slice::from_ref(new)),
            None => self.score(job, &predictor, &study.data.table, true),
        }
    }

    fn score_files(&self, job: &mut Job, predictor: &Predictor, files: &[PathBuf]) -> Result<()> {
        let recipe = &predictor.fitted.recipe;
        let names: Vec<String> = recipe.inputs.keys().cloned().collect();
        let ((), table) = job.read(files, &names, true, Some(&self.keep), |reader| Ok((recipe.wants(reader)?, ())))?;
        self.score(job, predictor, &table, false)
    }

    fn score(&self, job: &mut Job, predictor: &Predictor, table: &Table, is_own: bool) -> Result<()> {
        if !predictor.has_errors(self.scale) {
            refuse_idle(
                &[&job.flags.fitting.robust()[..], &[self.limits.given()]].concat(),
                "these predictions have no standard errors",
            )?;
        }
        let scoring = Scoring::new(predictor, table, is_own, self.scale, self.limits.level())?;
        let saved = &predictor.fitted;
        job.remarks.add(scoring.warnings());
        job.remarks.add(saved.recipe.respellings(table)?);
        if scoring.counts.incomplete > 0 {
            let rows = count(scoring.counts.incomplete, "row");
            let or_unseen = if is_own { ", or with a level that no fitted row has" } else { "" };
            job.remarks.note(format!("no prediction for {rows} with missing or undefined values{or_unseen}"));
        }
        let unpredicted = &scoring.counts.unpredicted;
        if unpredicted.beyond_link > 0 {
            let rows = count(unpredicted.beyond_link, "row");
            job.remarks.note(format!(
                "no prediction for {rows} whose linear predictor is not above 0, as this link needs; --type link shows it"
            ));
        }
        if unpredicted.beyond_absorbed > 0 {
            let rows = count(unpredicted.beyond_absorbed, "row");
            job.remarks.note(format!(
                "no prediction for {rows} whose absorbed levels are missing, new or dropped, or are not connected through the rows that were fitted"
            ));
        }
        if saved.absorbed.is_some() && saved.vcov.is_none() && self.saved.is_some() {
            job.remarks.note(
                "the model was saved without standard errors, as it has robust errors or very many absorbed levels"
                    .to_string(),
            );
        }
        for name in saved.recipe.inputs.keys().filter(|name| table.position(name).is_none()) {
            job.remarks.note(format!("there is no column `{name}`, so its random effects are taken as 0"));
        }
        let subject = job.subject_of(&saved.formula, saved.family, saved.n_obs, saved.n_dropped);
        job.emit(by_row::predictions(&subject, &scoring, job.kept(table)))
    }
}
