//! What a command has to say, apart from any format.

use std::borrow::Cow;
use std::sync::Arc;

use anyhow::Result;
use serde_json::{Map, Value, json};

use super::{Sink, Style};
use crate::base::parallel::map_in_order;
use crate::base::warning::Warning;
use crate::base::{number, progress};
use crate::input::{Labels, Type};
use crate::model::FamilyChoice;

/// A column of a table. NaN and `None` are NA.
#[derive(Clone, Debug)]
pub enum Field {
    Numbers(Vec<f64>),
    /// Numbers that people read as "<2e-16" where they are tiny.
    PValues(Vec<f64>),
    /// Text that may have come from the data.
    Text(Vec<Option<String>>),
    /// Text that glmfit or its user wrote, whose leading sign is meant.
    Signed(Vec<String>),
    /// A column of the input.
    Copied(Arc<Labels>, Type),
}

impl Field {
    pub fn text<S: Into<String>>(cells: impl IntoIterator<Item = S>) -> Self {
        Field::Text(cells.into_iter().map(|cell| Some(cell.into())).collect())
    }

    pub fn numbers<T>(items: &[T], of: impl Fn(&T) -> f64) -> Self {
        Field::Numbers(items.iter().map(of).collect())
    }

    pub fn len(&self) -> usize {
        match self {
            Field::Numbers(values) | Field::PValues(values) => values.len(),
            Field::Text(cells) => cells.len(),
            Field::Signed(cells) => cells.len(),
            Field::Copied(labels, _) => labels.codes.len(),
        }
    }

    pub fn text_at(&self, row: usize) -> Option<&str> {
        match self {
            Field::Numbers(_) | Field::PValues(_) => None,
            Field::Text(cells) => cells[row].as_deref(),
            Field::Signed(cells) => Some(&cells[row]),
            Field::Copied(labels, _) => labels.cell(row),
        }
    }

    /// For people to read.
    pub fn rounded(&self, digits: usize) -> Vec<String> {
        match self {
            Field::PValues(values) => super::numbers::p_values(values, digits),
            Field::Numbers(values) => super::numbers::column(values, digits),
            text => (0..text.len()).map(|row| text.text_at(row).unwrap_or("NA").to_string()).collect(),
        }
    }

    pub fn is_numeric(&self) -> bool {
        matches!(self, Field::Numbers(_) | Field::PValues(_) | Field::Copied(_, Type::Number))
    }
}

type BatchMaker<'a> = Box<dyn Fn(usize) -> Result<Vec<Field>> + Sync + 'a>;

/// A table that is made and written a batch of rows at a time.
pub struct Listing<'a> {
    pub names: Vec<String>,
    /// The first column holds the numbers of rows.
    pub is_numbered: bool,
    pub batches: usize,
    pub batch: BatchMaker<'a>,
}

impl Listing<'_> {
    pub fn whole(columns: Vec<(&str, Field)>) -> Self {
        let (names, cells): (Vec<_>, Vec<Field>) =
            columns.into_iter().map(|(name, cells)| (name.to_string(), cells)).unzip();
        Self { names, is_numbered: false, batches: 1, batch: Box::new(move |_| Ok(cells.clone())) }
    }

    /// Writes what `render` makes of each row, as people read it.
    pub fn stream_rounded(&self, style: Style, render: impl Fn(&[&str]) -> String + Sync, out: Sink) -> Result<()> {
        let of_batch = |columns: &[Field], bytes: &mut Vec<u8>| {
            let texts: Vec<Vec<String>> =
                columns.iter().map(|cells| cells.rounded(style.digits.unwrap_or(4))).collect();
            for row in 0..texts.first().map_or(0, Vec::len) {
                bytes.extend(render(&Vec::from_iter(texts.iter().map(|column| column[row].as_str()))).bytes());
            }
        };
        self.stream(of_batch, 0, out)
    }

    /// Makes and renders the batches on all cores, and writes them in order. `skip` bytes of the first are left out.
    pub fn stream(&self, render: impl Fn(&[Field], &mut Vec<u8>) + Sync, mut skip: usize, out: Sink) -> Result<()> {
        progress::sweep(self.batches as u64);
        let rendered = |index: usize| {
            let (cells, mut bytes) = ((self.batch)(index)?, Vec::new());
            bytes.reserve(20 * cells.iter().map(Field::len).sum::<usize>());
            render(&cells, &mut bytes);
            Ok(bytes)
        };
        map_in_order(0..self.batches, rendered, |bytes| {
            progress::advance(1);
            if !bytes.is_empty() {
                out.write_all(&bytes[std::mem::take(&mut skip)..])?;
            }
            Ok(())
        })
    }
}

/// A code such as `007`, or an identifier too long for a double.
pub fn is_code(cell: &str) -> bool {
    cell.bytes().all(|byte| byte.is_ascii_digit()) && (cell.len() > 15 || (cell.len() > 1 && cell.starts_with('0')))
}

/// The shortest text that reads back as the same double.
#[inline]
pub fn write_exactly(value: f64, bytes: &mut Vec<u8>) {
    let mut buffer = zmij::Buffer::new();
    let text = buffer.format_finite(value + 0.0);
    bytes.extend_from_slice(text.strip_suffix(".0").unwrap_or(text).as_bytes());
}

#[derive(Clone, Debug)]
pub enum RowMark {
    /// There may be none.
    Stars(&'static str),
    Alarm(String),
}

impl RowMark {
    pub const NONE: Self = RowMark::Stars("");

    pub fn text(&self) -> &str {
        match self {
            RowMark::Stars(text) => text,
            RowMark::Alarm(text) => text,
        }
    }
}

/// Columns of text that line up under their headings, with each row's name on the left.
#[derive(Clone, Debug, Default)]
pub struct Grid {
    pub names: Vec<String>,
    pub columns: Vec<(String, Vec<String>)>,
    /// How many of the columns are aligned to the left.
    pub left: usize,
    /// What follows each row.
    pub marks: Vec<RowMark>,
    /// How many of the last rows are about the columns as a whole.
    pub footer: usize,
}

#[derive(Clone, Debug)]
pub enum Section {
    Heading(String),
    /// A line that goes with the grids, and so only to the terminal.
    Aside(String),
    Line(String),
    Grid(Grid),
    /// A grid that the report's table does not repeat.
    Extra(Grid),
    /// An SVG, which only HTML shows.
    Picture(String),
    /// The report's table itself.
    Table,
}

/// What a report is about.
#[derive(Clone, Debug)]
pub struct Subject {
    pub command: &'static str,
    pub formula: String,
    pub family: FamilyChoice,
    pub n_obs: usize,
    pub n_dropped: usize,
    pub digits: Option<usize>,
}

/// What a report's table holds, which gives it its key in JSON.
#[derive(Clone, Copy, PartialEq)]
pub enum Contents {
    Rows,
    Coefficients,
    /// Rows of bare numbers.
    Matrix,
}

impl Contents {
    pub fn key(self) -> &'static str {
        match self {
            Contents::Rows => "rows",
            Contents::Coefficients => "coefficients",
            Contents::Matrix => "values",
        }
    }
}

/// What a labelled line above a report speaks of. A report of several models, or of no coefficients, leaves some out.
#[derive(Clone, Copy, PartialEq)]
pub enum Topic {
    Formula,
    /// What else one model has that another may not.
    Model,
    Baselines,
    OtherContrasts,
    /// What holds for all the models of a command.
    Shared,
}

pub struct Fact {
    pub label: &'static str,
    pub text: String,
    pub topic: Topic,
}

pub struct Report<'a> {
    pub subject: Subject,
    pub warnings: Vec<Warning>,
    pub figures: Map<String, Value>,
    pub contents: Contents,
    pub table: Listing<'a>,
    /// Labelled lines above everything else.
    pub facts: Vec<Fact>,
    pub blocks: Vec<Section>,
    /// Its grid is laid out for a paper, and takes the table's place in Markdown too.
    pub is_side_by_side: bool,
    /// The table's column names do not say so, and Markdown prints those.
    pub is_exponentiated: bool,
}

/// A whole number stays one, and what is not finite is null.
pub fn figure(value: f64) -> Value {
    if value.fract() == 0.0 && value.abs() < 1e15 { json!(value as i64) } else { json!(value) }
}

impl<'a> Report<'a> {
    pub fn new(subject: &Subject, table: Listing<'a>) -> Self {
        Self {
            subject: subject.clone(),
            warnings: Vec::new(),
            figures: Map::new(),
            contents: Contents::Rows,
            table,
            facts: Vec::new(),
            blocks: Vec::new(),
            is_side_by_side: false,
            is_exponentiated: false,
        }
    }

    /// A report that is its table and no more.
    pub fn of_table(subject: &Subject, table: Listing<'a>) -> Self {
        Self { blocks: vec![Section::Table], ..Self::new(subject, table) }
    }

    pub fn set(&mut self, key: &str, value: impl Into<Value>) {
        self.figures.insert(key.to_string(), value.into());
    }

    pub fn set_numbers<'k>(&mut self, figures: impl IntoIterator<Item = (&'k str, f64)>) {
        for (key, value) in figures {
            self.set(key, figure(value));
        }
    }

    pub fn fact(&mut self, topic: Topic, label: &'static str, text: impl Into<String>) {
        self.facts.push(Fact { label, text: text.into(), topic });
    }

    pub fn leave_out(&mut self, topics: &[Topic]) {
        self.facts.retain(|fact| !topics.contains(&fact.topic));
    }

    pub fn line<'t>(&mut self, text: impl Into<Cow<'t, str>>) {
        self.blocks.push(Section::Line(text.into().into_owned()));
    }

    pub fn gap(&mut self) {
        self.line("");
    }

    /// The significant digits of the coefficients, from which R derives the others.
    pub fn digits(&self) -> usize {
        self.subject.digits.unwrap_or(4)
    }

    pub fn number(&self, value: f64) -> String {
        number::format(value, self.digits() + 1)
    }
}
