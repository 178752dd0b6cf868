//! Rows and values that were read rightly, but are probably no observations: totals, and codes for a missing value.

use anyhow::Result;

use super::cells::Type;
use super::labels::Labels;
use super::spelling::is_total_label;
use super::table::Table;
use crate::base::sum::{Extremes, Gathered, sum};
use crate::base::text::printable;

/// Notes that fill a row may follow the total.
const LAST_ROWS: usize = 4;
/// Subtotals are looked for in a table of up to so many rows. A larger one is no printed table.
pub(super) const MOST_ROWS_WITH_SUBTOTALS: usize = 20_000;
/// The share by which a total of rounded or suppressed figures may miss their sum, if its label says that it is one.
const ROUNDED: f64 = 0.005;
/// Without a label, a row is a total only if it matches the sum to this share.
const EXACT_TOTAL: f64 = 1e-6;

/// The rows with a word such as "Total" in a column in use, added to those that are known from other columns.
fn labelled_rows(table: &Table, known: Vec<usize>) -> Result<Vec<usize>> {
    let columns: Vec<usize> = (0..table.columns.len()).filter(|&at| table.columns[at].has_total_label).collect();
    if columns.is_empty() {
        return Ok(known);
    }
    let Gathered(mut labelled) = table.fold(0, |found: &mut Gathered<usize>, place, rows| {
        // In a large table, only the ends can hold a total.
        let matters =
            |row: &usize| table.rows() <= MOST_ROWS_WITH_SUBTOTALS || *row == 0 || row + LAST_ROWS >= table.rows();
        for &column in &columns {
            found.0.extend(total_labels(&rows.columns[column].labels(), place.first_row).into_iter().filter(matters));
        }
        Ok(())
    })?;
    labelled.extend(known);
    labelled.sort_unstable();
    labelled.dedup();
    Ok(labelled)
}

/// The rows of some cells, numbered from `first_row`, that hold such a word.
pub(super) fn total_labels(labels: &Labels, first_row: usize) -> Vec<usize> {
    let rows = (first_row..).zip(labels.map(|cell| cell.is_some_and(is_total_label)));
    rows.filter(|(_, is_total)| *is_total).map(|(row, _)| row).collect()
}

/// Whether `total` is `sum`, as it stands or rounded. A 1 among 0s and one other 1 is no total.
fn adds_up(total: f64, sum: f64, is_labelled: bool) -> bool {
    let is_rounded = total.fract() == 0.0 && total.abs() >= 100.0 && sum.fract() != 0.0;
    let slack = total.abs() * if is_labelled { ROUNDED } else { EXACT_TOTAL } + if is_rounded { 0.5 } else { 0.0 };
    total.abs() > 2.0 && (total - sum).abs() <= slack
}

fn numeric(table: &Table) -> Vec<usize> {
    (0..table.columns.len()).filter(|&at| table.columns[at].kind == Type::Number).collect()
}

/// The first or one of the last rows, if it is the total of the others, with the columns in which it is.
fn grand_total(table: &Table, labelled: &[usize]) -> Result<Option<(usize, Vec<usize>)>> {
    let columns = numeric(table);
    let sum_of = |column: usize| {
        table.fold(0, |total: &mut f64, _, rows| {
            *total += rows.columns[column].numbers().iter().filter(|x| !x.is_nan()).sum::<f64>();
            Ok(())
        })
    };
    let sums: Vec<f64> =
        columns.iter().map(|&at| table.columns[at].sum.map_or_else(|| sum_of(at), Ok)).collect::<Result<_>>()?;
    let has_numbers =
        |row: &usize| table.row(*row).is_ok_and(|row| columns.iter().any(|&at| !row.columns[at].numbers()[0].is_nan()));
    let last = (1..table.rows()).rev().take(LAST_ROWS).find(has_numbers);
    for row in last.into_iter().chain([0]) {
        let cells = table.row(row)?;
        let is_labelled = labelled.contains(&row);
        let is_total = |&(&at, sum): &(&usize, &f64)| {
            let value = cells.columns[at].numbers()[0];
            adds_up(value, sum - value, is_labelled)
        };
        let totals: Vec<usize> = columns.iter().zip(&sums).filter(is_total).map(|(at, _)| *at).collect();
        // Among a few rows one column may add up by chance, and so may the first of some small, falling counts.
        let filled = columns.iter().filter(|&&at| !cells.columns[at].numbers()[0].is_nan()).count();
        let is_large = totals.iter().any(|&at| cells.columns[at].numbers()[0] > 200.0);
        let is_unlikely =
            table.rows() > if columns.len() < 3 { 5 } else { 8 } && (row > 0 || is_large || filled < columns.len());
        if !totals.is_empty() && (is_labelled || totals.len() > 1 || is_unlikely) {
            return Ok(Some((row, totals)));
        }
    }
    Ok(None)
}

/// A row that is labelled as a total, and is that of the run of rows before or after it.
fn subtotal(table: &Table, labelled: &[usize]) -> Result<Option<(usize, Vec<usize>)>> {
    if table.rows() > MOST_ROWS_WITH_SUBTOTALS || labelled.is_empty() {
        return Ok(None);
    }
    for column in numeric(table) {
        let Gathered(values) = table.fold(0, |values: &mut Gathered<f64>, _, rows| {
            values.0.extend(rows.columns[column].numbers().iter());
            Ok(())
        })?;
        let fits = |at: &usize| {
            let row = labelled[*at];
            let before = &values[at.checked_sub(1).map_or(0, |earlier| labelled[earlier] + 1)..row];
            let after = &values[row + 1..labelled.get(at + 1).copied().unwrap_or(values.len())];
            [before, after]
                .iter()
                .any(|run| run.len() > 1 && adds_up(values[row], run.iter().filter(|x| !x.is_nan()).sum(), true))
        };
        // A level that merely has such a name fits now and then by chance.
        let found: Vec<usize> = (0..labelled.len()).filter(fits).collect();
        if !found.is_empty() && 2 * found.len() >= labelled.len() {
            return Ok(Some((labelled[found[0]], vec![column])));
        }
    }
    Ok(None)
}

/// `labelled` are the rows that a column not in use calls totals.
pub(super) fn total_row(table: &Table, labelled: Vec<usize>) -> Result<Option<String>> {
    if table.rows() < 4 {
        return Ok(None);
    }
    let labelled = labelled_rows(table, labelled)?;
    let found = grand_total(table, &labelled)?.map_or_else(|| subtotal(table, &labelled), |found| Ok(Some(found)))?;
    Ok(found.map(|(row, columns)| {
        let names: Vec<String> =
            columns.iter().map(|&at| format!("`{}`", printable(&table.columns[at].name))).collect();
        let which = if row + 1 == table.rows() { "the last row" } else { "a row" };
        format!(
            "{which} ({}) is the total of others in {}; delete it if it is no observation",
            table.place(row),
            names.join(", ")
        )
    }))
}

sum! {
    struct Outlying { cells: usize, first_row: Extremes, others: Extremes }
}

/// Nines alone, as in -9, 99, -999 or 999.9.
fn is_nines(value: f64) -> bool {
    (value <= -9.0 || value >= 99.0) && value.abs().to_string().bytes().all(|byte| byte == b'9' || byte == b'.')
}

/// A value of a column that looks like a code for a missing one, with a message.
pub fn sentinel(table: &Table, column: usize) -> Result<Option<(f64, String)>> {
    let info = &table.columns[column];
    let ends = [info.range.least, info.range.greatest];
    for code in ends.into_iter().filter(|&end| info.kind == Type::Number && is_nines(end)) {
        let Outlying { cells, first_row, others } = table.fold(0, |found: &mut Outlying, place, rows| {
            for (row, &value) in rows.columns[column].numbers().iter().enumerate() {
                if value == code {
                    found.cells += 1;
                    found.first_row.see((place.first_row + row) as f64);
                } else if value.abs() < 99.0 || !is_nines(value) {
                    found.others.see(value);
                }
            }
            Ok(())
        })?;
        let gap = (others.least - code).max(code - others.greatest);
        // A long tail can reach 99 once by chance, so that must lie further out.
        let ranges = if cells > 1 || code.abs() >= 999.0 || code < 0.0 { 1.5 } else { 10.0 };
        if others.greatest > others.least && gap > ranges * (others.greatest - others.least) {
            let message = format!(
                "`{}` holds {code} ({}), far from its other values, which run from {} to {}; if that means missing, say so with --also-na={code}",
                printable(&info.name),
                table.place(first_row.least as usize),
                crate::base::number::format(others.least, 4),
                crate::base::number::format(others.greatest, 4),
            );
            return Ok(Some((code, message)));
        }
    }
    Ok(None)
}
