//! The files of Stata, SPSS, SAS and R. Each reader gives variables and their values, and the rules here do the rest.

mod r;
mod sas;
mod spss;
mod stata;
mod transport;

pub(super) use r::DataFrame;
pub(super) use sas::Sas;
pub(super) use spss::Spss;
pub(super) use stata::Stata;
pub(super) use transport::Transport;

use std::collections::BTreeMap;
use std::sync::Mutex;

use anyhow::Result;
use encoding_rs::Encoding;
use indexmap::IndexSet;

use super::cells::Cells;
use super::format::{ChunkSink, Declared, FileFormat, FormatSetting, Options, Pick};
use super::missing::MissingMarks;
use super::portions::Portion;
use super::source::Source;
use super::table::Examined;
use super::verdict::Conventions;
use crate::base::error::{guarded, refusal};
use crate::base::parallel::lock;
use crate::base::text::printable;
use crate::base::{limits, number};

const CHUNK_ROWS: usize = 1 << 15;
/// Stata and SAS count from 1960.
const DAYS_OF_1960: f64 = -3653.0;

#[derive(Clone, Copy, PartialEq)]
enum Storage {
    Number,
    Single,
    Logical,
    /// Ticks since an epoch, which is in days since 1970.
    Moment {
        ticks_per_day: f64,
        epoch: f64,
    },
    Text,
    /// As in "a list".
    Unusable(&'static str),
}

#[derive(Clone, PartialEq, PartialOrd)]
enum LabelledCode {
    Number(f64),
    Text(String),
}

pub(super) struct PackageVariable {
    name: String,
    storage: Storage,
    labels: Vec<(LabelledCode, String)>,
    /// The ranges of numbers, and the texts, that stand for a missing value.
    missing: Vec<(LabelledCode, LabelledCode)>,
}

impl PackageVariable {
    fn new(name: impl Into<String>, storage: Storage) -> Self {
        Self { name: name.into(), storage, labels: Vec::new(), missing: Vec::new() }
    }
}

/// A variable's values. A text is the number of its word, and NaN is missing.
#[derive(Clone, Default)]
pub(super) struct PackageValues {
    numbers: Vec<f64>,
    words: IndexSet<String>,
}

impl PackageValues {
    fn push_text(&mut self, text: &str) {
        let text = text.trim();
        let at = self.words.get_index_of(text).unwrap_or_else(|| self.words.insert_full(text.to_string()).0);
        self.numbers.push(if text.is_empty() { f64::NAN } else { at as f64 });
    }

    fn code(&self, number: f64) -> LabelledCode {
        self.words
            .get_index(number as usize)
            .map_or(LabelledCode::Number(number), |word| LabelledCode::Text(word.clone()))
    }
}

pub(super) trait Package {
    /// Whether `--encoding` can overrule the file's own.
    fn takes_encoding(&self) -> bool;

    fn open(source: &Source, encoding: Option<&'static Encoding>) -> Result<(Self, Vec<PackageVariable>)>
    where
        Self: Sized;

    fn load(&self, source: &Source, positions: &[usize]) -> Result<Vec<PackageValues>>;
}

/// A reader's complaint is about the file's bytes, unless it comes with its own remedy.
fn reading<T>(source: &Source, work: impl FnOnce() -> Result<T>) -> Result<T> {
    guarded(work)
        .map_err(|error| if error.to_string().contains("\n  help: ") { error } else { source.unreadable(error) })
}

/// A field of fixed width, without its padding.
fn text(bytes: &[u8], encoding: Option<&'static Encoding>) -> String {
    let text = encoding
        .map_or_else(|| super::blocks::as_text(bytes), |encoding| encoding.decode_without_bom_handling(bytes).0);
    text.trim_matches([' ', '\0']).to_string()
}

/// The columns in use are held whole while they are read.
fn reserve(source: &Source, rows: f64, columns: usize) -> Result<()> {
    limits::reserve_for_file(2.0 * rows * columns as f64, &source.name)
}

pub(super) struct Statistical {
    source: Source,
    package: Box<dyn Package>,
    variables: Vec<PackageVariable>,
    names: Vec<String>,
    missing: MissingMarks,
    declared: Mutex<BTreeMap<usize, Declared>>,
}

/// The labels in the order of their codes, if every value in use has one. The values become those labels' numbers.
fn apply_labels(variable: &PackageVariable, values: &mut PackageValues) -> Option<Declared> {
    let mut labels: Vec<&(LabelledCode, String)> = variable
        .labels
        .iter()
        .filter(|(code, label)| !label.trim().is_empty() && code.partial_cmp(code).is_some())
        .collect();
    labels.sort_by(|a, b| a.0.partial_cmp(&b.0).unwrap_or(std::cmp::Ordering::Equal));
    labels.dedup_by(|a, b| a.0 == b.0);
    let place = |&number: &f64| {
        if number.is_nan() {
            return Some(number);
        }
        let code = values.code(number);
        let at = labels.partition_point(|(other, _)| *other < code);
        labels.get(at).filter(|(other, _)| *other == code).map(|_| at as f64)
    };
    let numbers: Vec<f64> = values.numbers.iter().map(place).collect::<Option<_>>().filter(|_| !labels.is_empty())?;
    let mut words = IndexSet::new();
    let mut codes = Vec::new();
    for (code, label) in labels {
        let spelled = match code {
            LabelledCode::Number(code) => {
                codes.push(*code);
                number::level(*code)
            }
            LabelledCode::Text(code) => code.clone(),
        };
        // Codes that share a label are still different codes.
        let mut word = label.trim().to_string();
        while !words.insert(word.clone()) {
            word = format!("{word} ({spelled})");
        }
    }
    let levels = words.iter().cloned().collect();
    *values = PackageValues { numbers, words };
    Some(Declared { levels, codes })
}

impl Statistical {
    pub(super) fn open<P: Package + 'static>(source: Source, options: &Options) -> Result<Self> {
        let (package, variables) = reading(&source, || P::open(&source, options.encoding))?;
        if variables.is_empty() {
            return Err(refusal(format!("{} has no variables", source.name), "check the export"));
        }
        let names = variables.iter().map(|variable| variable.name.clone()).collect();
        Ok(Self {
            source,
            package: Box::new(package),
            variables,
            names,
            missing: options.given_missing(),
            declared: Mutex::default(),
        })
    }

    /// Blanks the missing values and applies the labels. Returns whether the values are now words.
    fn interpret(&self, position: usize, values: &mut PackageValues) -> Result<bool> {
        let variable = &self.variables[position];
        if let Storage::Unusable(what) = variable.storage {
            let cause = format!("`{}` in {} is {what}", printable(&variable.name), self.source.name);
            return Err(refusal(cause, "convert it to numbers or text, or leave it out of the formula"));
        }
        let given =
            if variable.storage == Storage::Single { self.missing.in_single_precision() } else { self.missing.clone() };
        let is_missing = |code: LabelledCode| {
            variable.missing.iter().any(|(low, high)| *low <= code && code <= *high)
                || match code {
                    LabelledCode::Number(number) => given.has_number(number),
                    LabelledCode::Text(text) => given.matches(&text),
                }
        };
        for row in 0..values.numbers.len() {
            if !values.numbers[row].is_nan() && is_missing(values.code(values.numbers[row])) {
                values.numbers[row] = f64::NAN;
            }
        }
        let is_moment = matches!(variable.storage, Storage::Moment { .. });
        let labelled = if is_moment { None } else { apply_labels(variable, values) };
        let declared = labelled.or((variable.storage == Storage::Text).then(Declared::default));
        Ok(declared.map(|declared| lock(&self.declared).insert(position, declared)).is_some())
    }

    fn cells(&self, pick: &Pick, numbers: &[f64], words: Option<&IndexSet<String>>) -> Cells {
        let numbered = || numbers.iter().map(|number| (!number.is_nan()).then_some(*number as usize));
        match (words, self.variables[pick.position].storage) {
            (Some(words), _) => self.missing.encode_keyed(numbered(), |at| at.map_or("", |at| &words[at])),
            (None, Storage::Logical) => {
                self.missing.encode(numbered().map(|at| at.map_or("", |at| if at == 0 { "FALSE" } else { "TRUE" })))
            }
            (None, Storage::Moment { ticks_per_day, epoch }) => {
                self.missing.days(numbers.iter().map(|ticks| (ticks + epoch * ticks_per_day) / ticks_per_day).collect())
            }
            (None, Storage::Single) if pick.as_text => {
                self.missing.encode_keyed(numbers.iter().map(|number| (*number as f32).to_bits()), |bits| {
                    Some(f32::from_bits(*bits))
                        .filter(|single| !single.is_nan())
                        .map(|single| single.to_string())
                        .unwrap_or_default()
                })
            }
            (None, Storage::Number | Storage::Single | Storage::Text | Storage::Unusable(_)) => {
                self.missing.stored(numbers.to_vec(), pick.as_text)
            }
        }
    }
}

impl FileFormat for Statistical {
    fn names(&self) -> &[String] {
        &self.names
    }

    fn unit(&self) -> &'static str {
        "row"
    }

    fn settings(&self) -> &'static [FormatSetting] {
        if self.package.takes_encoding() { &[FormatSetting::Encoding] } else { &[] }
    }

    fn conventions(&self) -> Conventions {
        Options::default().conventions()
    }

    fn declared(&self, position: usize) -> Result<Option<Declared>> {
        Ok(lock(&self.declared).get(&position).cloned())
    }

    fn read(&self, picks: &[Pick], portion: &mut Portion, sink: ChunkSink) -> Result<()> {
        if !portion.has_middle() {
            return Ok(());
        }
        // With no column in use, the first still counts the rows.
        let positions: Vec<usize> =
            if picks.is_empty() { vec![0] } else { picks.iter().map(|pick| pick.position).collect() };
        let mut columns = reading(&self.source, || self.package.load(&self.source, &positions))?;
        let are_words: Vec<bool> = picks
            .iter()
            .zip(&mut columns)
            .map(|(pick, values)| self.interpret(pick.position, values))
            .collect::<Result<_>>()?;
        let rows = columns[0].numbers.len();
        if columns.iter().any(|values| values.numbers.len() != rows) {
            return Err(self.source.unreadable("its columns differ in length"));
        }
        for start in (0..rows).step_by(CHUNK_ROWS) {
            let end = rows.min(start + CHUNK_ROWS);
            let cells = |at: usize| {
                self.cells(&picks[at], &columns[at].numbers[start..end], are_words[at].then_some(&columns[at].words))
            };
            sink(Examined::new(end - start, (0..picks.len()).map(cells).collect(), start + 1, Vec::new()))?;
        }
        Ok(())
    }
}
