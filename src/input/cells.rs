//! One column of one chunk: as it was stored, and as numbers or labels.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::dates::{self, DateOrder};
use super::labels::Labels;
use super::spelling::{self, Mark};
use crate::base::number;

/// NaN stands for a missing value.
pub type Numbers = Arc<Vec<f64>>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Cells {
    Numbers(#[serde(with = "crate::base::packed")] Numbers),
    /// Dates that the file itself types as such.
    Days(#[serde(with = "crate::base::packed")] Numbers),
    Text(Arc<Labels>),
}

impl Cells {
    /// One cell, without the others' labels.
    pub(super) fn alone(&self, row: usize) -> Self {
        match self {
            Cells::Numbers(values) => Cells::Numbers(Arc::new(vec![values[row]])),
            Cells::Days(days) => Cells::Days(Arc::new(vec![days[row]])),
            Cells::Text(labels) => Cells::Text(Arc::new(Labels::new([labels.cell(row)], Arc::new(vec![0])))),
        }
    }

    /// See `Labels::sort`.
    pub(super) fn sort_labels(&mut self) {
        if let Cells::Text(labels) = self {
            Arc::make_mut(labels).sort();
        }
    }

    /// Parts of one column, which are all of one kind, one after another.
    pub(super) fn joined(parts: Vec<Cells>) -> Self {
        let append = |mut whole: Cells, part: Cells| {
            match (&mut whole, part) {
                (Cells::Numbers(values), Cells::Numbers(more)) | (Cells::Days(values), Cells::Days(more)) => {
                    Arc::make_mut(values).extend(&*more)
                }
                (Cells::Text(labels), Cells::Text(more)) => {
                    let labels = Arc::make_mut(labels);
                    let first = labels.ends.len() as u32;
                    for (code, &is_missing) in more.missing.iter().enumerate() {
                        labels.push_entry(more.spelling(code), is_missing);
                    }
                    Arc::make_mut(&mut labels.codes).extend(more.codes.iter().map(|code| first + code));
                }
                (Cells::Numbers(_) | Cells::Days(_) | Cells::Text(_), _) => unreachable!("a column has one type"),
            }
            whole
        };
        parts.into_iter().reduce(append).expect("a chunk has rows")
    }
    pub fn len(&self) -> usize {
        match self {
            Cells::Numbers(values) | Cells::Days(values) => values.len(),
            Cells::Text(labels) => labels.codes.len(),
        }
    }

    pub fn bytes(&self) -> usize {
        match self {
            Cells::Numbers(values) | Cells::Days(values) => 8 * values.len(),
            Cells::Text(labels) => 4 * labels.codes.len() + labels.text.len() + 5 * labels.ends.len(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    Number,
    Logical,
    Date,
    Text,
}

/// How the cells of a column are to be understood in one file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reading {
    Number(Mark),
    Logical,
    Date(DateOrder),
    Text,
}

impl Reading {
    pub(super) fn number(self, cell: &str) -> Option<f64> {
        match self {
            Reading::Number(mark) => spelling::amount(cell)?.value(mark),
            Reading::Logical => spelling::logical(cell).map(f64::from),
            Reading::Date(order) => dates::date(cell)?.days[order as usize],
            Reading::Text => None,
        }
    }

    /// A number may be a code, such as `001` or `1.10`, and keeps its spelling. Only the file's decimal mark is taken off,
    /// and the `.0` that a program adds to a whole number.
    fn label(self, cell: &str) -> String {
        match (self, self.number(cell)) {
            (Reading::Number(_), Some(value)) => match cell.replace(',', ".") {
                code if value.is_finite() && spelling::plain(&code) == Some(value) => {
                    number::without_point_zero(&code).to_string()
                }
                _ => number::level(value),
            },
            (Reading::Logical, Some(value)) => if value == 1.0 { "TRUE" } else { "FALSE" }.to_string(),
            (Reading::Date(_), Some(days)) => dates::iso_text(days),
            _ => cell.to_string(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Column {
    pub cells: Cells,
    pub reading: Reading,
}

impl Column {
    pub fn of_numbers(values: Vec<f64>) -> Self {
        Self { cells: Cells::Numbers(Arc::new(values)), reading: Reading::Number(Mark::Point) }
    }

    pub fn repeating(label: &str, kind: Type, rows: usize) -> Self {
        Self::of_labels(&[label.to_string()], kind).select(&vec![0; rows])
    }

    /// A row for each label, which for a column of type `kind` may spell a number.
    pub fn of_labels(labels: &[String], kind: Type) -> Self {
        let reading = match kind {
            Type::Number => Reading::Number(Mark::Point),
            Type::Logical => Reading::Logical,
            Type::Date => Reading::Date(DateOrder::Dmy),
            Type::Text => Reading::Text,
        };
        Self {
            cells: Cells::Text(Arc::new(Labels::new(
                labels.iter().map(Some),
                Arc::new((0..labels.len() as u32).collect()),
            ))),
            reading,
        }
    }

    pub fn numbers(&self) -> Numbers {
        match &self.cells {
            Cells::Numbers(values) | Cells::Days(values) => values.clone(),
            Cells::Text(labels) => {
                Arc::new(labels.map(|cell| cell.and_then(|cell| self.reading.number(cell)).unwrap_or(f64::NAN)))
            }
        }
    }

    pub fn labels(&self) -> Arc<Labels> {
        match &self.cells {
            Cells::Numbers(values) => Arc::new(Labels::of_numbers(values, number::level)),
            Cells::Days(days) => Arc::new(Labels::of_numbers(days, dates::iso_text)),
            Cells::Text(labels) if self.reading == Reading::Text => labels.clone(),
            Cells::Text(labels) => {
                let entries = labels
                    .entries()
                    .map(|cell| cell.filter(|cell| !spelling::is_null(cell)).map(|cell| self.reading.label(cell)));
                Arc::new(Labels::new(entries, labels.codes.clone()))
            }
        }
    }

    /// The cells for an output file: as they were written, unless only this file's conventions explain them.
    pub fn copied(&self) -> Arc<Labels> {
        let Cells::Text(labels) = &self.cells else { return self.labels() };
        let mut copy = Labels { codes: labels.codes.clone(), ..Labels::default() };
        for (code, cell) in labels.entries().enumerate() {
            let cell = cell.filter(|cell| self.reading == Reading::Text || !spelling::is_null(cell));
            let respelled = cell.and_then(|cell| match (self.reading, self.reading.number(cell)) {
                (Reading::Number(_), Some(value)) => {
                    (spelling::plain(cell) != Some(value)).then(|| value.to_string().replace("inf", "Inf"))
                }
                (Reading::Date(_), _) if dates::is_zoned(cell) => None,
                _ => Some(self.reading.label(cell)),
            });
            copy.push_entry(respelled.as_deref().unwrap_or(labels.spelling(code)), cell.is_none());
        }
        Arc::new(copy)
    }

    pub fn select(&self, rows: &[u32]) -> Self {
        let picked = |values: &Numbers| Arc::new(rows.iter().map(|&row| values[row as usize]).collect());
        let cells = match &self.cells {
            Cells::Numbers(values) => Cells::Numbers(picked(values)),
            Cells::Days(days) => Cells::Days(picked(days)),
            Cells::Text(labels) => {
                let codes = Arc::new(rows.iter().map(|&row| labels.codes[row as usize]).collect());
                Cells::Text(Arc::new(Labels { codes, is_tight: false, ..Labels::clone(labels) }))
            }
        };
        Self { cells, reading: self.reading }
    }
}
