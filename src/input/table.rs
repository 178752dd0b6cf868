//! The columns in use, chunk by chunk, with the place that each row came from.

use super::cells::{Cells, Column, Reading, Type};
use super::evidence::{Doubt, Evidence};
use crate::base::error::refusal;
use crate::base::store::{Chunk, Store};
use crate::base::text::{printable, quoted};
use anyhow::Result;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Piece {
    pub rows: usize,
    pub columns: Vec<Cells>,
    pub file: usize,
    pub first_line: usize,
    /// Each row's distance from `first_line`. Empty when the rows follow line by line.
    pub line_steps: Vec<u32>,
}

impl Chunk for Piece {
    fn rows(&self) -> usize {
        self.rows
    }

    fn bytes(&self) -> usize {
        self.columns.iter().map(Cells::bytes).sum::<usize>() + 4 * self.line_steps.len()
    }
}

/// A piece and the evidence of its columns, which is gathered while the cells are still in cache.
pub struct Examined(pub Piece, pub Vec<Evidence>);

impl Examined {
    pub fn new(rows: usize, columns: Vec<Cells>, first_line: usize, mut line_steps: Vec<u32>) -> Self {
        if line_steps.last().is_some_and(|&last| last as usize + 1 == rows) {
            line_steps = Vec::new();
        }
        let evidence = columns.iter().map(Evidence::of).collect();
        Self(Piece { rows, columns, file: 0, first_line, line_steps }, evidence)
    }
}

/// A run of rows, ready to be evaluated.
#[derive(Clone, Debug)]
pub struct Rows {
    pub len: usize,
    pub columns: Vec<Column>,
}

impl Rows {
    pub fn select(&self, rows: &[u32]) -> Rows {
        Rows { len: rows.len(), columns: self.columns.iter().map(|column| column.select(rows)).collect() }
    }
}

pub struct ColumnInfo {
    /// As the file's header has it.
    pub name: String,
    pub kind: Type,
    /// Every cell is missing, so `kind` says nothing.
    pub empty: bool,
    /// Every cell is a finite number.
    pub is_complete: bool,
    /// The level order that the file declares.
    pub order: Vec<String>,
    pub(super) doubt: Option<Doubt>,
    pub(super) readings: Vec<Reading>,
    pub(super) sum: Option<f64>,
}

pub(super) struct Origin {
    pub name: String,
    /// `line` or `row`.
    pub unit: &'static str,
}

pub struct Table {
    pub columns: Vec<ColumnInfo>,
    /// Columns by the names that they were asked for under.
    pub(super) index: IndexMap<String, usize>,
    pub(super) origins: Vec<Origin>,
    pub(super) store: Store<Piece>,
}

impl Table {
    pub fn position(&self, name: &str) -> Option<usize> {
        self.index.get(name).copied()
    }

    pub fn rows(&self) -> usize {
        self.store.rows()
    }

    pub fn chunks(&self) -> usize {
        self.store.chunks()
    }

    pub fn rows_before(&self, chunk: usize) -> usize {
        self.store.rows_before(chunk)
    }

    fn view(&self, piece: &Piece) -> Rows {
        let column =
            |(cells, info): (&Cells, &ColumnInfo)| Column { cells: cells.clone(), reading: info.readings[piece.file] };
        Rows { len: piece.rows, columns: piece.columns.iter().zip(&self.columns).map(column).collect() }
    }

    pub fn chunk(&self, index: usize) -> Result<Rows> {
        Ok(self.view(&*self.store.get(index)?))
    }

    /// Maps every chunk in parallel, and takes the results in order.
    pub fn scan<O: Send>(
        &self,
        map: impl Fn(usize, &Rows) -> Result<O> + Sync,
        take: impl FnMut(O) -> Result<()> + Send,
    ) -> Result<()> {
        self.store.scan(|index, piece| map(index, &self.view(piece)), take)
    }

    /// The file and line of a row, which counts from 0 over all files.
    pub fn place(&self, row: usize) -> String {
        let chunk = (0..self.chunks()).rfind(|&chunk| self.rows_before(chunk) <= row).unwrap_or(0);
        let Ok(piece) = self.store.get(chunk) else { return format!("row {}", row + 1) };
        let within = row - self.rows_before(chunk);
        let line = piece.first_line + piece.line_steps.get(within).map_or(within, |&step| step as usize);
        let origin = &self.origins[piece.file];
        format!("{}, {} {line}", origin.name, origin.unit)
    }

    /// Refuses a column whose cells do not agree on what they are.
    pub fn require_sound(&self, column: usize) -> Result<()> {
        let ColumnInfo { name, doubt: Some(doubt), .. } = &self.columns[column] else { return Ok(()) };
        Err(refusal(format!("`{}` {} ({})", printable(name), doubt.cause, self.place(doubt.row)), &doubt.remedy))
    }

    /// Refuses a column that must be of the type that a saved model was fitted to, and is not.
    pub fn require_type(&self, column: usize, kind: Type) -> Result<()> {
        self.require_sound(column)?;
        let info = &self.columns[column];
        if info.kind == kind || info.empty {
            return Ok(());
        }
        let labels = self.chunk(0)?.columns[column].labels();
        let row = (0..labels.codes.len()).find(|&row| labels.cell(row).is_some()).unwrap_or(0);
        let (cell, kind) = (quoted(labels.cell(row).unwrap_or_default()), format!("{kind:?}").to_lowercase());
        Err(refusal(
            format!("`{}` holds {cell} ({}), but the model has it as a {kind}", printable(&info.name), self.place(row)),
            "write the column as it was in the data that the model was fitted to",
        ))
    }

    /// A message if the last row of the data is the total of the others.
    pub(super) fn total_row(&self) -> Result<Option<String>> {
        if self.rows() < 4 {
            return Ok(None);
        }
        let last = self.chunk(self.chunks() - 1)?;
        let last = last.select(&[last.len as u32 - 1]);
        let (mut totals, mut numeric, mut is_labelled) = (Vec::new(), 0, false);
        for (position, (column, info)) in last.columns.iter().zip(&self.columns).enumerate() {
            let label = column.labels().cell(0).unwrap_or_default().to_lowercase();
            is_labelled |= ["total", "sum", "all", "gesamt"].iter().any(|word| label.contains(word));
            let value = column.numbers()[0];
            if info.kind != Type::Number || value.is_nan() {
                continue;
            }
            numeric += 1;
            let sum = info.sum.map_or_else(|| self.sum(position), Ok)?;
            // A 1 among 0s and one other 1 is no total.
            if value.abs() > 2.0 && (sum - 2.0 * value).abs() <= 1e-6 * value.abs() {
                totals.push(format!("`{}`", printable(&info.name)));
            }
        }
        // Among a few rows, one column may add up by chance.
        let is_total =
            !totals.is_empty() && (is_labelled || totals.len() > 1 || self.rows() > if numeric < 3 { 5 } else { 8 });
        Ok(is_total.then(|| {
            let (place, columns) = (self.place(self.rows() - 1), totals.join(", "));
            format!("the last row ({place}) is the total of the others in {columns}; delete it if it is no observation")
        }))
    }

    fn sum(&self, column: usize) -> Result<f64> {
        let mut total = 0.0;
        let sum = |_, rows: &Rows| Ok(rows.columns[column].numbers().iter().filter(|x| !x.is_nan()).sum::<f64>());
        self.scan(sum, |part| {
            total += part;
            Ok(())
        })?;
        Ok(total)
    }
}
