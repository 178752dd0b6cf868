//! The tables that have a line for each row of the data. They are made chunk by chunk as they are written.

use anyhow::Result;

use super::content::{Contents, Field, Listing, Report, Subject};
use crate::base::rows::{Batch, Place};
use crate::design::{Design, Frame};
use crate::infer::partial::Component;
use crate::infer::residuals::{self, Residual};
use crate::infer::row_laws::RowLaws;
use crate::infer::{Analysis, Scoring};
use crate::input::{self, Rows};

/// Rows to a batch, so that a batch of many columns is still small.
fn batch_rows(columns: usize) -> usize {
    (100_000 / columns.max(1)).max(16)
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

    fn cells(&self, chunk: &Rows, rows: &[u32]) -> impl Iterator<Item = Field> {
        self.columns
            .iter()
            .map(move |&at| Field::Copied(chunk.columns[at].select(rows).copied(), self.table.columns[at].kind))
    }

    fn row_numbers(&self, place: Place, rows: &[u32]) -> Field {
        Field::numbers(rows, |&row| (self.table.first_row(place) + row as usize + 1) as f64)
    }
}

pub fn matrix<'a>(subject: &Subject, design: &'a Design, frame: &'a Frame) -> Report<'a> {
    let (batches, nth) = frame.batches(batch_rows(design.width()));
    let batch = move |index: usize| {
        let Batch { place, rows } = nth(index);
        let block = frame.at(place)?.select(&rows);
        Ok(design.dense(&block.columns).into_iter().map(Field::Numbers).collect())
    };
    Report {
        contents: Contents::Matrix,
        ..Report::of_table(
            subject,
            Listing { names: design.names().cloned().collect(), is_numbered: false, batches, batch: Box::new(batch) },
        )
    }
}

/// Which changes in the coefficients follow the residuals.
pub enum Changes {
    None,
    OneStep,
    /// By row of the frame.
    Exact(Vec<Vec<f64>>),
}

/// The columns that flags add to the residuals.
pub struct Extras<'a> {
    pub laws: Option<RowLaws<'a>>,
    pub components: Vec<Component>,
    pub changes: Changes,
}

pub fn residuals<'a>(subject: &Subject, analysis: &'a Analysis, extras: Extras<'a>, kept: Kept<'a>) -> Report<'a> {
    let Extras { laws, components, changes } = extras;
    let (frame, shown) = (
        analysis.study.frame(),
        if matches!(changes, Changes::None) { Vec::new() } else { analysis.model.coefficients() },
    );
    let has_residuals = analysis.require_residuals().is_ok();
    let own = ["row"].into_iter().chain(residuals::NAMES.into_iter().filter(|_| has_residuals)).map(String::from);
    let mut names: Vec<String> = own.chain(laws.as_ref().map(|_| "quantile".to_string())).collect();
    names.extend(components.iter().map(|it| format!("partial_{}", it.label)));
    names.extend(shown.iter().map(|it| format!("dfbeta_{}", it.label())));
    kept.add_names(&mut names);
    let (batches, nth) = frame.batches(batch_rows(names.len()));
    let batch = move |index: usize| -> Result<Vec<Field>> {
        let Batch { place, rows } = nth(index);
        let first = place.first_row + rows[0] as usize;
        let block = frame.at(place)?.select(&rows);
        let (origins, found) = (block.origins(), if has_residuals { analysis.residuals(&block) } else { Vec::new() });
        let values: Vec<[f64; 13]> = found.iter().map(Residual::values).collect();
        let mut cells = vec![kept.row_numbers(place, &origins)];
        cells.extend(
            (0..residuals::NAMES.len()).filter(|_| has_residuals).map(|at| Field::numbers(&values, |row| row[at])),
        );
        cells.extend(
            laws.as_ref().map(|laws| Field::Numbers(laws.quantile_residuals(&block, kept.table.first_row(place)))),
        );
        for component in &components {
            let shares = analysis.component_of_rows(component, &block);
            cells.push(Field::Numbers(shares.iter().zip(&found).map(|(share, it)| share + it.working).collect()));
        }
        let parameters: Vec<usize> = shown.iter().map(|it| it.index).collect();
        match &changes {
            Changes::None => {}
            Changes::OneStep => {
                cells.extend(analysis.one_step_changes(&block, &found, &parameters).into_iter().map(Field::Numbers))
            }
            Changes::Exact(all) => {
                cells.extend(parameters.iter().map(|&at| Field::numbers(&all[first..][..origins.len()], |row| row[at])))
            }
        }
        if !kept.columns.is_empty() {
            cells.extend(kept.cells(&kept.table.at(place)?, &origins));
        }
        Ok(cells)
    };
    Report::of_table(subject, Listing { names, is_numbered: true, batches, batch: Box::new(batch) })
}

pub fn predictions<'a>(subject: &Subject, scoring: &'a Scoring, kept: Kept<'a>) -> Report<'a> {
    let class = scoring.has_classes().then(|| "class".to_string());
    let mut names: Vec<String> = ["row".to_string()].into_iter().chain(class).chain(scoring.names()).collect();
    kept.add_names(&mut names);
    let (batches, nth) = kept.table.batches(usize::MAX);
    let batch = move |index: usize| {
        let Batch { place, rows } = nth(index);
        let chunk = kept.table.at(place)?;
        let values = scoring.score(place, &chunk)?;
        let mut cells = vec![kept.row_numbers(place, &rows)];
        cells.extend(scoring.has_classes().then(|| Field::Text(scoring.classes(&values))));
        cells.extend(values.into_iter().map(Field::Numbers));
        cells.extend(kept.cells(&chunk, &rows));
        Ok(cells)
    };
    Report::of_table(subject, Listing { names, is_numbered: true, batches, batch: Box::new(batch) })
}
