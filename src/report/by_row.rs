//! The tables that have a line for each row of the data. They are made chunk by chunk as they are written.

use super::content::{Cells, Report, Subject, Table};
use crate::design::{Design, Frame};
use crate::infer::residuals::{self, Residual};
use crate::infer::{Analysis, Scoring};
use crate::input::{self, Rows};
use anyhow::Result;

/// Rows to a batch, so that a batch of many columns is still small.
fn pieces(rows: impl Iterator<Item = usize>, columns: usize) -> Vec<(usize, std::ops::Range<u32>)> {
    let step = (100_000 / columns.max(1)).max(16);
    let cut = |(chunk, rows): (usize, usize)| {
        (0..rows).step_by(step).map(move |start| (chunk, start as u32..rows.min(start + step) as u32))
    };
    rows.enumerate().flat_map(cut).collect()
}

fn frame_pieces(frame: &Frame, columns: usize) -> Vec<(usize, std::ops::Range<u32>)> {
    let blocks = &frame.blocks;
    pieces((0..blocks.chunks()).map(|chunk| blocks.rows_before(chunk + 1) - blocks.rows_before(chunk)), columns)
}

/// The input's columns that are copied to the output.
pub struct Kept<'a> {
    pub table: &'a input::Table,
    pub columns: Vec<usize>,
}

impl Kept<'_> {
    /// A name that the output already has gets a suffix.
    fn add_names(&self, names: &mut Vec<String>) {
        for &column in &self.columns {
            let mut name = self.table.columns[column].name.clone();
            while names.contains(&name) {
                name += "_input";
            }
            names.push(name);
        }
    }

    fn cells(&self, chunk: &Rows, rows: &[u32]) -> impl Iterator<Item = Cells> {
        self.columns
            .iter()
            .map(move |&at| Cells::Copied(chunk.columns[at].select(rows).copied(), self.table.columns[at].kind))
    }

    fn row_numbers(&self, chunk: usize, rows: &[u32]) -> Cells {
        Cells::numbers(rows, |&row| (self.table.rows_before(chunk) + row as usize + 1) as f64)
    }
}

pub fn matrix<'a>(subject: &Subject, design: &'a Design, frame: &'a Frame) -> Report<'a> {
    let pieces = frame_pieces(frame, design.width());
    let batches = pieces.len();
    let batch = move |index: usize| {
        let (chunk, rows) = pieces[index].clone();
        let block = frame.blocks.get(chunk)?.select(&rows.collect::<Vec<_>>());
        Ok(design.dense(&block.columns).into_iter().map(Cells::Numbers).collect())
    };
    Report {
        key: "values",
        ..Report::of_table(subject, Table { names: design.names().cloned().collect(), batches, batch: Box::new(batch) })
    }
}

/// Which changes in the coefficients follow the residuals.
pub enum Changes {
    None,
    OneStep,
    /// By row of the frame.
    Exact(Vec<Vec<f64>>),
}

pub fn residuals<'a>(subject: &Subject, analysis: &'a Analysis, changes: Changes, kept: Kept<'a>) -> Report<'a> {
    let (frame, shown) = (
        analysis.study.frame(),
        if matches!(changes, Changes::None) { Vec::new() } else { analysis.model.coefficients() },
    );
    let has_residuals = analysis.require_residuals().is_ok();
    let own = ["row"].into_iter().chain(residuals::NAMES.into_iter().filter(|_| has_residuals)).map(String::from);
    let mut names: Vec<String> = own.chain(shown.iter().map(|it| format!("dfbeta_{}", it.label()))).collect();
    kept.add_names(&mut names);
    let pieces = frame_pieces(frame, names.len());
    let batches = pieces.len();
    let batch = move |index: usize| -> Result<Vec<Cells>> {
        let (chunk, rows) = pieces[index].clone();
        let first = frame.blocks.rows_before(chunk) + rows.start as usize;
        let block = frame.blocks.get(chunk)?.select(&rows.collect::<Vec<_>>());
        let (origins, found) = (block.origins(), if has_residuals { analysis.residuals(&block) } else { Vec::new() });
        let values: Vec<[f64; 13]> = found.iter().map(Residual::values).collect();
        let mut cells = vec![kept.row_numbers(chunk, &origins)];
        cells.extend(
            (0..residuals::NAMES.len()).filter(|_| has_residuals).map(|at| Cells::numbers(&values, |row| row[at])),
        );
        let parameters: Vec<usize> = shown.iter().map(|it| it.index).collect();
        match &changes {
            Changes::None => {}
            Changes::OneStep => {
                cells.extend(analysis.one_step_changes(&block, &found, &parameters).into_iter().map(Cells::Numbers))
            }
            Changes::Exact(all) => {
                cells.extend(parameters.iter().map(|&at| Cells::numbers(&all[first..][..origins.len()], |row| row[at])))
            }
        }
        if !kept.columns.is_empty() {
            cells.extend(kept.cells(&kept.table.chunk(chunk)?, &origins));
        }
        Ok(cells)
    };
    Report::of_table(subject, Table { names, batches, batch: Box::new(batch) })
}

pub fn predictions<'a>(subject: &Subject, scoring: &'a Scoring, kept: Kept<'a>) -> Report<'a> {
    let class = scoring.has_classes().then(|| "class".to_string());
    let mut names: Vec<String> = ["row".to_string()].into_iter().chain(class).chain(scoring.names()).collect();
    kept.add_names(&mut names);
    let batches = kept.table.chunks();
    let batch = move |index: usize| {
        let chunk = kept.table.chunk(index)?;
        let (rows, values): (Vec<u32>, _) = ((0..chunk.len as u32).collect(), scoring.score(index, &chunk)?);
        let mut cells = vec![kept.row_numbers(index, &rows)];
        cells.extend(scoring.has_classes().then(|| Cells::Text(scoring.classes(&values))));
        cells.extend(values.into_iter().map(Cells::Numbers));
        cells.extend(kept.cells(&chunk, &rows));
        Ok(cells)
    };
    Report::of_table(subject, Table { names, batches, batch: Box::new(batch) })
}
