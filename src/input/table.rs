//! The columns in use, chunk by chunk, with the place that each row came from.

use anyhow::{Context, Result};
use indexmap::IndexMap;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::cells::{Cells, Column, Reading, Type};
use super::evidence::Evidence;
use super::verdict::Doubt;
use crate::base::cluster;
use crate::base::error::refusal;
use crate::base::rows::{Batch, Chunk, Chunks, Place};
use crate::base::sum::{Extremes, First, Sum};
use crate::base::text::{printable, quoted};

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
    pub fn new(rows: usize, mut columns: Vec<Cells>, first_line: usize, mut line_steps: Vec<u32>) -> Self {
        if line_steps.last().is_some_and(|&last| last as usize + 1 == rows) {
            line_steps = Vec::new();
        }
        let evidence = columns.iter_mut().map(Evidence::examine).collect();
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
    /// Its cells have a percent sign, and so count as hundredths.
    pub is_percentage: bool,
    /// The level order that the file declares.
    pub order: Vec<String>,
    /// The number that each of those levels labels, if the file stores numbers.
    pub codes: Vec<f64>,
    pub(super) range: Extremes,
    pub(super) has_total_label: bool,
    pub(super) doubt: Option<Doubt>,
    pub(super) readings: Vec<Reading>,
    pub(super) sum: Option<f64>,
}

pub(super) struct Origin {
    pub name: String,
    /// `line` or `row`.
    pub unit: &'static str,
    /// The lines of the file's rows that earlier partitions of a cluster have read.
    pub lines_before: usize,
}

pub struct Table {
    pub columns: Vec<ColumnInfo>,
    /// Columns by the names that they were asked for under.
    pub(super) index: IndexMap<String, usize>,
    pub(super) origins: Vec<Origin>,
    pub(super) store: Chunks<Piece>,
}

impl Table {
    /// A table with no rows, against which expressions are bound for rows that are made up.
    pub fn of_columns(columns: impl Iterator<Item = (String, Type)>) -> Self {
        let info = |(name, kind): (String, Type)| ColumnInfo {
            is_percentage: false,
            name,
            kind,
            empty: true,
            is_complete: false,
            order: Vec::new(),
            codes: Vec::new(),
            range: Extremes::default(),
            has_total_label: false,
            doubt: None,
            readings: Vec::new(),
            sum: None,
        };
        let columns: Vec<ColumnInfo> = columns.map(info).collect();
        let index = columns.iter().map(|column| column.name.clone()).zip(0..).collect();
        Self { columns, index, origins: Vec::new(), store: Chunks::new() }
    }
    pub fn position(&self, name: &str) -> Option<usize> {
        self.index.get(name).copied()
    }

    pub fn rows(&self) -> usize {
        self.store.rows()
    }

    fn view(&self, piece: &Piece) -> Rows {
        let column =
            |(cells, info): (&Cells, &ColumnInfo)| Column { cells: cells.clone(), reading: info.readings[piece.file] };
        Rows { len: piece.rows, columns: piece.columns.iter().zip(&self.columns).map(column).collect() }
    }

    pub fn at(&self, place: Place) -> Result<Rows> {
        Ok(self.view(&*self.store.at(place)?))
    }

    /// The table's rows before a chunk of its own, or of the frame that was made of it.
    pub fn first_row(&self, place: Place) -> usize {
        self.store.first_row(place)
    }

    /// What `take` makes of a row and its chunk, in whichever process holds it.
    fn at_row<T: Serialize + DeserializeOwned + Send>(
        &self,
        row: usize,
        take: impl FnOnce(&Piece, usize) -> T,
    ) -> Result<T> {
        let own = self.store.holding(row).map(|held| First(held.map(|(piece, within)| take(&piece, within))));
        cluster::total(own)?.0.context("there is no such row")
    }

    /// One row alone.
    pub fn row(&self, row: usize) -> Result<Rows> {
        let alone = |piece: &Piece, within: usize| {
            let columns = piece.columns.iter().map(|cells| cells.alone(within)).collect();
            Piece { rows: 1, columns, file: piece.file, ..Piece::default() }
        };
        Ok(self.view(&self.at_row(row, alone)?))
    }

    /// A column's first cell that is not missing, with its row.
    pub fn first_cell(&self, column: usize) -> Result<Option<(usize, String)>> {
        let first = |found: &mut First<(usize, String)>, place: Place, rows: &Rows| {
            let labels = rows.columns[column].labels();
            found.merge(First(
                (0..rows.len).find_map(|row| Some((place.first_row + row, labels.cell(row)?.to_string()))),
            ));
            Ok(())
        };
        Ok(self.fold(0, first)?.0)
    }

    pub fn batches(&self, most_rows: usize) -> (usize, impl Fn(usize) -> Batch + Sync + use<>) {
        self.store.batches(most_rows)
    }

    pub fn fold<S: Sum + Default>(
        &self,
        run_rows: usize,
        add: impl Fn(&mut S, Place, &Rows) -> Result<()> + Sync,
    ) -> Result<S> {
        self.store.fold(run_rows, S::default, |sum, place, piece| add(sum, place, &self.view(piece)))
    }

    /// Makes a chunk of each chunk, and a sum beside them.
    pub fn transform<U: Chunk, S: Sum + Default>(
        &self,
        map: impl Fn(Place, &Rows) -> Result<(U, S)> + Sync,
    ) -> Result<(Chunks<U>, S)> {
        self.store.transform(|_| true, |place, piece| map(place, &self.view(piece)))
    }

    fn line_of(&self, piece: &Piece, within: usize) -> String {
        let origin = &self.origins[piece.file];
        let line =
            origin.lines_before + piece.first_line + piece.line_steps.get(within).map_or(within, |&step| step as usize);
        format!("{}, {} {line}", origin.name, origin.unit)
    }

    /// The file and line of a row, which counts from 0 over all files.
    pub fn place(&self, row: usize) -> String {
        self.at_row(row, |piece, within| self.line_of(piece, within)).unwrap_or_else(|_| format!("row {}", row + 1))
    }

    /// The same from within a pass over the rows, where only this process asks.
    pub fn own_place(&self, row: usize) -> String {
        let held = self.store.holding(row).ok().flatten();
        held.map_or_else(|| format!("row {}", row + 1), |(piece, within)| self.line_of(&piece, within))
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
        let (row, cell) = self.first_cell(column)?.unwrap_or_default();
        let cell = quoted(&cell);
        let kind = format!("{kind:?}").to_lowercase();
        Err(refusal(
            format!("`{}` holds {cell} ({}), but the model has it as a {kind}", printable(&info.name), self.place(row)),
            "write the column as it was in the data that the model was fitted to",
        ))
    }
}
