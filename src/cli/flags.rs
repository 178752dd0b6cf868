//! The flags that every modelling command has.

use std::path::PathBuf;

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, value_parser};

use super::values::{self, List, NumberList};
use crate::base::error::{misuse, refusal};
use crate::design::{Contrast, ContrastChoice, FactorOptions};
use crate::infer::Robust;
use crate::infer::anova::Test;
use crate::input::{self, DateOrder, Mark};
use crate::model::Correlation;
use crate::model::{FamilyChoice, FamilyOptions, family_names};
use crate::report::Format;
use crate::report::estimates::View;
use crate::solve::Smoothing;

const CORRELATIONS: [(&str, Correlation); 4] = [
    ("independence", Correlation::Independence),
    ("exchangeable", Correlation::Exchangeable),
    ("ar1", Correlation::Autoregressive),
    ("unstructured", Correlation::Unstructured),
];

const SMOOTHINGS: [(&str, Smoothing); 3] = [("reml", Smoothing::Reml), ("ml", Smoothing::Ml), ("gcv", Smoothing::Gcv)];

/// A parser of one of some words, in any letter case if the flag ignores it.
pub fn choice<T: Copy + Send + Sync + 'static>(
    choices: &'static [(&'static str, T)],
) -> impl TypedValueParser<Value = T> {
    let chosen = |word: String| {
        choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(&word)).map_or(choices[0].1, |(_, value)| *value)
    };
    PossibleValuesParser::new(choices.iter().map(|(name, _)| name)).map(chosen)
}

fn family_help() -> String {
    let lines: Vec<String> = family_names().chunks(5).map(|names| names.join(", ")).collect();
    format!("The family, as NAME or NAME(LINK) [default: gaussian]\n\n{}", lines.join(",\n"))
}

/// Refuses the first of some flags that is given, since it would change nothing. `reason` follows "as".
pub fn refuse_idle(flags: &[(&str, bool)], reason: &str) -> Result<()> {
    match flags.iter().find(|(_, is_given)| *is_given) {
        Some((flag, _)) => Err(misuse(format!("{flag} would change nothing, as {reason}"), "leave it out")),
        None => Ok(()),
    }
}

const FORMATS: [(&str, Format); 9] = [
    ("table", Format::Table),
    ("csv", Format::Csv),
    ("tsv", Format::Tsv),
    ("json", Format::Json),
    ("markdown", Format::Markdown),
    ("latex", Format::Latex),
    ("html", Format::Html),
    ("parquet", Format::Parquet),
    ("arrow", Format::Arrow),
];
const COVARIANCES: [(&str, Robust); 6] = [
    ("model", Robust::Model),
    ("hc0", Robust::Hc0),
    ("hc1", Robust::Hc1),
    ("hc2", Robust::Hc2),
    ("hc3", Robust::Hc3),
    ("bootstrap", Robust::Bootstrap),
];
const TESTS: [(&str, Test); 5] =
    [("chisq", Test::Chisq), ("lrt", Test::Chisq), ("f", Test::F), ("rao", Test::Rao), ("wald", Test::Wald)];

#[derive(Args)]
pub struct Shared {
    /// A formula, then files, globs or - (the default)
    #[arg(value_name = "FORMULA DATA", value_hint = clap::ValueHint::FilePath)]
    pub words: Vec<PathBuf>,
    #[command(flatten)]
    pub model: ModelFlags,
    #[command(flatten)]
    pub fitting: FittingFlags,
    #[command(flatten)]
    pub input: InputFlags,
    #[command(flatten)]
    pub output: OutputFlags,
}

#[derive(Args)]
#[command(next_help_heading = "Model")]
pub struct ModelFlags {
    /// The family, as NAME or NAME(LINK) [default: gaussian]
    #[arg(short, long, value_name = "NAME", long_help = family_help())]
    pub family: Vec<String>,
    /// identity, log, logit, probit, cloglog, loglog, cauchit, sqrt, inverse, 1/mu^2, power(k) or canonical
    #[arg(short, long, hide_short_help = true)]
    pub link: Option<String>,
    /// Prior weights: a column or an expression
    #[arg(short, long, value_name = "EXPR", allow_hyphen_values = true)]
    pub weights: Option<String>,
    /// Added to the linear predictor: a column or an expression
    #[arg(long, value_name = "EXPR", allow_hyphen_values = true, hide_short_help = true)]
    pub offset: Option<String>,
    /// Use only the rows where this is true, or rows by number, as in 5:30 or -c(1, 6)
    #[arg(long, value_name = "EXPR", allow_hyphen_values = true, hide_short_help = true)]
    pub subset: Option<String>,
    /// These columns are factors, even if they hold numbers
    #[arg(long, value_name = "A,B", value_parser = values::list, hide_short_help = true)]
    pub factor: Vec<List>,
    /// A factor's baseline (repeatable)
    #[arg(long = "ref", value_name = "A=LEVEL", value_parser = values::reference, hide_short_help = true)]
    pub reference: Vec<(String, String)>,
    /// A factor's whole order (repeatable)
    #[arg(long, value_name = "A=L1,L2", value_parser = values::levels, hide_short_help = true)]
    pub levels: Vec<(String, Vec<String>)>,
    /// treatment, sas, sum, helmert or poly, for one factor or for all unordered ones; or A=FILE for a matrix (repeatable)
    #[arg(long, value_name = "[A=]KIND", value_parser = values::contrast, hide_short_help = true)]
    pub contrasts: Vec<(Option<String>, String)>,
    /// For quasi: constant, mu, mu^2, mu^3 or mu(1-mu)
    #[arg(long, hide_short_help = true)]
    pub variance: Option<String>,
    /// For negbin: a known theta
    #[arg(long, value_name = "X", value_parser = values::positive, hide_short_help = true)]
    pub theta: Option<f64>,
    /// For tweedie: the power of the mean in the variance [default: estimated]
    #[arg(long, value_name = "P", value_parser = values::not_negative, hide_short_help = true)]
    pub power: Option<f64>,
    /// For ordinal and adjacent: the terms whose slopes vary by threshold
    #[arg(long, value_name = "FORMULA", hide_short_help = true)]
    pub nominal: Option<String>,
}

#[derive(Args)]
#[command(next_help_heading = "Fitting")]
pub struct FittingFlags {
    /// The covariance of the coefficients [default: model]
    #[arg(long, value_name = "KIND", value_parser = choice(&COVARIANCES), ignore_case = true, hide_short_help = true)]
    pub vcov: Option<Robust>,
    /// Standard errors that allow for dependence within these groups; A+B clusters both ways (repeatable)
    #[arg(long, value_name = "COL", hide_short_help = true)]
    pub cluster: Vec<String>,
    /// Estimating equations within each --cluster: independence, exchangeable, ar1 or unstructured
    #[arg(long, value_name = "KIND", value_parser = choice(&CORRELATIONS), ignore_case = true, hide_possible_values = true, hide_short_help = true, requires = "cluster")]
    pub correlation: Option<Correlation>,
    /// The occasion of each row, for ar1 and unstructured [default: the order in the file]
    #[arg(long, value_name = "COL", hide_short_help = true, requires = "correlation")]
    pub time: Option<String>,
    /// Least squares with this covariance of the rows, known up to a scale
    #[arg(long, value_name = "FILE", hide_short_help = true, conflicts_with_all = ["cluster", "vcov", "weights"])]
    pub covariance: Option<PathBuf>,
    /// A known dispersion, or ml to estimate it by maximum likelihood
    #[arg(long, value_name = "X|ml", value_parser = values::dispersion, hide_short_help = true)]
    pub dispersion: Option<values::DispersionChoice>,
    /// Mean bias reduction, which gives finite estimates under separation
    #[arg(long, hide_short_help = true)]
    pub firth: bool,
    /// Points of adaptive Gauss-Hermite quadrature, for one scalar random effect
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..=100), hide_short_help = true)]
    pub quadrature: Option<u8>,
    /// Fit a Gaussian mixed model by REML
    #[arg(long, hide_short_help = true)]
    pub reml: bool,
    /// satterthwaite: t tests for a Gaussian mixed model
    #[arg(long, value_name = "METHOD", value_parser = choice(&[("satterthwaite", ())]), ignore_case = true, hide_possible_values = true, hide_short_help = true)]
    pub df: Option<()>,
    /// What chooses the smoothness of s(), te() and ti(): reml (default), ml or gcv
    #[arg(long, value_name = "METHOD", value_parser = choice(&SMOOTHINGS), ignore_case = true, hide_possible_values = true, hide_short_help = true)]
    pub smoothing: Option<Smoothing>,
    /// R's epsilon: the relative change in deviance at which to stop [default: 1e-8]
    #[arg(long, value_name = "X", value_parser = values::positive, hide_short_help = true)]
    pub tol: Option<f64>,
    /// The most iterations [default: 200]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..), hide_short_help = true)]
    pub max_iter: Option<u32>,
    /// Starting coefficients
    #[arg(long, value_name = "B0,B1", value_parser = values::numbers, allow_hyphen_values = true, hide_short_help = true)]
    pub start: Option<NumberList>,
    /// The refits of the bootstrap [default: 1000]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(2..=1_000_000), hide_short_help = true)]
    pub replicates: Option<u32>,
    /// The seed of folds, quantile residuals and the bootstrap [default: 1]
    #[arg(long, value_name = "N", hide_short_help = true)]
    pub seed: Option<u64>,
    /// Print each iteration's deviance on standard error
    #[arg(long, hide_short_help = true)]
    pub trace: bool,
    /// Threads to use [default: all cores]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024), hide_short_help = true)]
    pub threads: Option<u16>,
    /// Beyond this, rows go to a temporary file, as in 512M or 4G [default: half of the machine's]
    #[arg(long, value_name = "SIZE", value_parser = values::size, hide_short_help = true)]
    pub memory: Option<usize>,
    /// Run on the workers of a Dask scheduler, or on N of this machine
    #[arg(long, value_name = "ADDRESS|local[:N]", value_parser = values::cluster, hide_short_help = true)]
    pub dask: Option<crate::base::cluster::Address>,
}

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "Input (detected unless given)")]
pub struct InputFlags {
    /// The field separator: a character, tab or space
    #[arg(long, value_name = "CHAR", value_parser = values::separator, hide_short_help = true)]
    sep: Option<u8>,
    /// The decimal mark: . or ,
    #[arg(long, value_name = "MARK", value_parser = values::decimal, hide_short_help = true)]
    decimal: Option<Mark>,
    /// The text encoding, such as windows-1250
    #[arg(long, value_name = "NAME", value_parser = values::encoding, hide_short_help = true)]
    encoding: Option<&'static encoding_rs::Encoding>,
    /// What marks a missing value, in place of NA, N/A, n/a, #N/A, NaN, NULL, null and a lone full stop
    #[arg(long, value_name = "A,B", value_parser = values::list, allow_hyphen_values = true, hide_short_help = true)]
    na: Vec<List>,
    /// What marks a missing value, beside those
    #[arg(long, value_name = "A,B", value_parser = values::list, allow_hyphen_values = true, hide_short_help = true)]
    also_na: Vec<List>,
    /// Lines to pass over at the top
    #[arg(long, value_name = "N", hide_short_help = true)]
    skip: Option<u32>,
    /// Rows under the header that are not data, such as units
    #[arg(long, value_name = "N", hide_short_help = true)]
    skip_rows: Option<u16>,
    /// Lines to pass over at the end
    #[arg(long, value_name = "N", hide_short_help = true)]
    skip_footer: Option<u16>,
    /// The columns' names, for a file with no header
    #[arg(long, value_name = "A,B", value_parser = values::list, hide_short_help = true)]
    names: Option<List>,
    /// A workbook's sheet, by name or number
    #[arg(long, hide_short_help = true)]
    sheet: Option<String>,
    /// How to read a date such as 01/02/24: dmy, mdy or ymd
    #[arg(long, value_name = "ORDER", value_parser = values::date_order, hide_short_help = true)]
    date_order: Option<DateOrder>,
}

#[derive(Args)]
#[command(next_help_heading = "Output")]
pub struct OutputFlags {
    /// table, csv, json, markdown, latex, html and others
    #[arg(long, value_name = "KIND", value_parser = choice(&FORMATS),  long_help = "table, csv, tsv, json, markdown, latex, html, parquet or arrow", ignore_case = true, hide_possible_values = true, group = "formats")]
    format: Option<Format>,
    /// Short for --format json
    #[arg(long, group = "formats", hide_short_help = true)]
    json: bool,
    /// Short for --format csv
    #[arg(long, group = "formats", hide_short_help = true)]
    csv: bool,
    /// Write to this file, whole or not at all
    #[arg(short, long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// Significant digits in a table, Markdown, LaTeX or HTML; the other formats are exact
    #[arg(long, value_name = "N", value_parser = value_parser!(u8).range(1..=17), hide_short_help = true)]
    pub digits: Option<u8>,
    /// Write text to CSV and TSV as it is, even if a spreadsheet would run it
    #[arg(long, hide_short_help = true)]
    pub raw: bool,
    /// Print the seconds spent reading and fitting on standard error
    #[arg(long, hide_short_help = true)]
    pub timing: bool,
    /// Print no notes, warnings or progress
    #[arg(short, long, hide_short_help = true)]
    pub quiet: bool,
    /// Exit with 3 if there is any warning
    #[arg(long, hide_short_help = true)]
    pub strict: bool,
}

#[derive(Args)]
pub struct LevelFlag {
    /// The confidence level [default: 0.95]
    #[arg(long, value_name = "X", value_parser = values::level)]
    level: Option<f64>,
}

#[derive(Args)]
pub struct ViewFlags {
    #[command(flatten)]
    limits: LevelFlag,
    /// Show odds, rate or risk ratios
    #[arg(long)]
    exponentiate: bool,
}

#[derive(Args)]
pub struct TestFlag {
    /// chisq, f, rao or wald [default: by the family]
    #[arg(long, value_parser = choice(&TESTS), ignore_case = true, hide_possible_values = true)]
    pub test: Option<Test>,
}

#[derive(Args)]
pub struct KeepFlag {
    /// Copy these input columns, or all, to the output
    #[arg(long, value_name = "A,B|all", value_parser = values::list)]
    keep: Vec<List>,
}

#[derive(Args)]
pub struct FoldFlags {
    /// Cross-validate over K folds
    #[arg(long, value_name = "K", value_parser = value_parser!(u32).range(2..))]
    pub cv: Option<u32>,
}

/// The bytes of a file that a flag names. Only the driver of a cluster needs to have it.
pub fn read_whole(path: &std::path::Path, what: &str, remedy: &str) -> Result<Vec<u8>> {
    let unreadable = |error| refusal(format!("cannot read {what} {}: {error}", path.display()), remedy);
    crate::base::cluster::from_driver(|| std::fs::read(path).map_err(unreadable))
}

pub fn joined(lists: &[List]) -> Vec<String> {
    lists.iter().flat_map(|list| list.0.clone()).collect()
}

impl FittingFlags {
    pub fn known_dispersion(&self) -> Option<f64> {
        if let Some(values::DispersionChoice::Known(known)) = self.dispersion { Some(known) } else { None }
    }
    pub fn vcov(&self) -> Robust {
        self.vcov.unwrap_or(Robust::Model)
    }

    /// The flags for robust errors, and whether each is given. Estimating equations need their clusters for the fit itself.
    pub fn robust(&self) -> [(&'static str, bool); 2] {
        [
            ("--vcov", self.vcov() != Robust::Model),
            ("--cluster", !self.cluster.is_empty() && self.correlation.is_none()),
        ]
    }
}

impl LevelFlag {
    pub fn level(&self) -> f64 {
        self.level.unwrap_or(0.95)
    }

    pub fn given(&self) -> (&'static str, bool) {
        ("--level", self.level.is_some())
    }
}

impl ViewFlags {
    pub fn given(&self) -> [(&'static str, bool); 2] {
        [self.limits.given(), ("--exponentiate", self.exponentiate)]
    }
    pub fn view(&self) -> View {
        View { level: self.limits.level(), exponentiate: self.exponentiate, shows_limits: self.limits.level.is_some() }
    }
}

impl KeepFlag {
    /// `header` is the data's, which `all` stands for.
    pub fn names(&self, header: &[String]) -> Vec<String> {
        match joined(&self.keep).as_slice() {
            [all] if all == "all" => header.iter().filter(|name| !name.is_empty()).cloned().collect(),
            names => names.to_vec(),
        }
    }
}

impl ModelFlags {
    /// One for each `--family`, or the default.
    pub fn families(&self) -> Result<Vec<FamilyChoice>> {
        let options = FamilyOptions {
            link: self.link.clone(),
            variance: self.variance.clone(),
            theta: self.theta,
            power: self.power,
        };
        let names = self.family.iter().map(String::as_str).chain(self.family.is_empty().then_some("gaussian"));
        names.map(|name| FamilyChoice::parse(name, &options)).collect()
    }

    pub fn factor_options(&self) -> Result<FactorOptions> {
        let factors = joined(&self.factor).iter().map(|name| name.trim_matches('`').to_string()).collect();
        let mut contrasts = Vec::new();
        for (name, kind) in &self.contrasts {
            let choice = match Contrast::named(kind) {
                Some(contrast) => ContrastChoice::Named(contrast),
                None => {
                    let bytes =
                        read_whole(kind.as_ref(), "the contrasts", "name a file with a row of numbers for each level")?;
                    let matrix = input::NumberMatrix::parse(&bytes, kind, name.as_deref().unwrap_or_default())?;
                    ContrastChoice::Matrix { columns: Some(matrix.rows[0].len()), matrix }
                }
            };
            contrasts.push((name.clone(), choice));
        }
        Ok(FactorOptions { factors, references: self.reference.clone(), levels: self.levels.clone(), contrasts })
    }

    /// The files that its flags name.
    pub fn files(&self) -> Vec<PathBuf> {
        self.contrasts.iter().filter(|(_, kind)| Contrast::named(kind).is_none()).map(|(_, file)| file.into()).collect()
    }
}

impl InputFlags {
    pub fn is_given(&self) -> bool {
        *self != Self::default()
    }
    pub fn options(&self, is_scored: bool) -> input::Options {
        input::Options {
            separator: self.sep,
            decimal: self.decimal,
            encoding: self.encoding,
            missing: (!self.na.is_empty()).then(|| joined(&self.na)),
            also_missing: joined(&self.also_na),
            skip: self.skip.unwrap_or(0) as usize,
            skip_rows: self.skip_rows.unwrap_or(0).into(),
            skip_footer: self.skip_footer.unwrap_or(0).into(),
            names: self.names.as_ref().map(|names| names.0.iter().map(|name| name.trim().to_string()).collect()),
            sheet: self.sheet.clone(),
            date_order: self.date_order,
            keep_empty_rows: is_scored,
        }
    }
}

impl OutputFlags {
    pub fn given_format(&self) -> Option<Format> {
        self.format.or(self.json.then_some(Format::Json)).or(self.csv.then_some(Format::Csv))
    }

    pub fn extension(&self) -> Option<String> {
        Some(self.output.as_ref()?.extension()?.to_string_lossy().to_lowercase())
    }

    pub fn format(&self) -> Format {
        let named = |extension: String| {
            let other_names = [
                ("md", Format::Markdown),
                ("tex", Format::Latex),
                ("htm", Format::Html),
                ("pq", Format::Parquet),
                ("feather", Format::Arrow),
            ];
            FORMATS.into_iter().chain(other_names).find(|(name, _)| *name == extension)
        };
        self.given_format().or_else(|| Some(named(self.extension()?)?.1)).unwrap_or(Format::Table)
    }
}
