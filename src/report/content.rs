//! What a command has to say, apart from any format.

use super::Sink;
use crate::base::parallel::map_in_order;
use crate::base::warning::Warning;
use crate::base::{number, progress};
use crate::input::{Labels, Type};
use crate::model::FamilyChoice;
use anyhow::Result;
use serde_json::{Map, Value, json};
use std::borrow::Cow;
use std::sync::Arc;

/// A column of a table. NaN and `None` are NA.
#[derive(Clone, Debug)]
pub enum Cells {
    Numbers(Vec<f64>),
    /// Text that may have come from the data.
    Text(Vec<Option<String>>),
    /// Text that glmfit or its user wrote, whose leading sign is meant.
    Signed(Vec<String>),
    /// A column of the input.
    Copied(Arc<Labels>, Type),
}

impl Cells {
    pub fn text<S: Into<String>>(cells: impl IntoIterator<Item = S>) -> Self {
        Cells::Text(cells.into_iter().map(|cell| Some(cell.into())).collect())
    }

    pub fn numbers<T>(items: &[T], of: impl Fn(&T) -> f64) -> Self {
        Cells::Numbers(items.iter().map(of).collect())
    }

    pub fn len(&self) -> usize {
        match self {
            Cells::Numbers(values) => values.len(),
            Cells::Text(cells) => cells.len(),
            Cells::Signed(cells) => cells.len(),
            Cells::Copied(labels, _) => labels.codes.len(),
        }
    }

    pub fn text_at(&self, row: usize) -> Option<&str> {
        match self {
            Cells::Numbers(_) => None,
            Cells::Text(cells) => cells[row].as_deref(),
            Cells::Signed(cells) => Some(&cells[row]),
            Cells::Copied(labels, _) => labels.cell(row),
        }
    }

    /// For people to read.
    pub fn rounded(&self, name: &str, digits: usize) -> Vec<String> {
        match self {
            Cells::Numbers(values) if name == "p_value" => super::numbers::p_values(values, digits),
            Cells::Numbers(values) => super::numbers::column(values, digits),
            text => (0..text.len()).map(|row| text.text_at(row).unwrap_or("NA").to_string()).collect(),
        }
    }

    pub fn is_numeric(&self) -> bool {
        matches!(self, Cells::Numbers(_) | Cells::Copied(_, Type::Number))
    }
}

type Batch<'a> = Box<dyn Fn(usize) -> Result<Vec<Cells>> + Sync + 'a>;

/// A table that is made and written a batch of rows at a time.
pub struct Table<'a> {
    pub names: Vec<String>,
    pub batches: usize,
    pub batch: Batch<'a>,
}

impl Table<'_> {
    pub fn whole(columns: Vec<(&str, Cells)>) -> Self {
        let (names, cells): (Vec<_>, Vec<Cells>) =
            columns.into_iter().map(|(name, cells)| (name.to_string(), cells)).unzip();
        Self { names, batches: 1, batch: Box::new(move |_| Ok(cells.clone())) }
    }

    /// Makes and renders the batches on all cores, and writes them in order. `skip` bytes of the first are left out.
    pub fn stream(&self, render: impl Fn(&[Cells], &mut Vec<u8>) + Sync, mut skip: usize, out: Sink) -> Result<()> {
        progress::sweep(self.batches as u64);
        let rendered = |index: usize| {
            let (cells, mut bytes) = ((self.batch)(index)?, Vec::new());
            bytes.reserve(20 * cells.iter().map(Cells::len).sum::<usize>());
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

/// The shortest text that reads back as the same double.
#[inline]
pub fn write_exactly(value: f64, bytes: &mut Vec<u8>) {
    let mut buffer = zmij::Buffer::new();
    let text = buffer.format_finite(value + 0.0);
    bytes.extend_from_slice(text.strip_suffix(".0").unwrap_or(text).as_bytes());
}

/// Columns of text that line up under their headings, with each row's name on the left.
#[derive(Clone, Debug, Default)]
pub struct Grid {
    pub names: Vec<String>,
    pub columns: Vec<(String, Vec<String>)>,
    /// How many of the columns are aligned to the left.
    pub left: usize,
    /// What follows each row: its stars, or a mark.
    pub marks: Vec<String>,
}

#[derive(Clone, Debug)]
pub enum Block {
    Heading(String),
    /// A line that goes with the grids, and so only to the terminal.
    Aside(String),
    Line(String),
    Grid(Grid),
    /// A grid that the report's table does not repeat.
    Extra(Grid),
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

pub struct Report<'a> {
    pub subject: Subject,
    pub warnings: Vec<Warning>,
    pub figures: Map<String, Value>,
    /// The table's key in JSON. `values` holds rows of bare numbers.
    pub key: &'static str,
    pub table: Table<'a>,
    /// Labelled lines above everything else.
    pub facts: Vec<(&'static str, String)>,
    pub blocks: Vec<Block>,
}

/// A whole number stays one, and what is not finite is null.
pub fn figure(value: f64) -> Value {
    if value.fract() == 0.0 && value.abs() < 1e15 { json!(value as i64) } else { json!(value) }
}

impl<'a> Report<'a> {
    pub fn new(subject: &Subject, table: Table<'a>) -> Self {
        Self {
            subject: subject.clone(),
            warnings: Vec::new(),
            figures: Map::new(),
            key: "rows",
            table,
            facts: Vec::new(),
            blocks: Vec::new(),
        }
    }

    /// A report that is its table and no more.
    pub fn of_table(subject: &Subject, table: Table<'a>) -> Self {
        Self { blocks: vec![Block::Table], ..Self::new(subject, table) }
    }

    pub fn set(&mut self, key: &str, value: impl Into<Value>) {
        self.figures.insert(key.to_string(), value.into());
    }

    pub fn set_numbers<'k>(&mut self, figures: impl IntoIterator<Item = (&'k str, f64)>) {
        figures.into_iter().for_each(|(key, value)| self.set(key, figure(value)));
    }

    pub fn line<'t>(&mut self, text: impl Into<Cow<'t, str>>) {
        self.blocks.push(Block::Line(text.into().into_owned()));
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
