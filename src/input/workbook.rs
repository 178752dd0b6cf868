//! One sheet of a spreadsheet, through calamine.

use super::header;
use super::reader::{ChunkSink, FileFormat, Options, Pick};
use super::records::Record;
use super::source::Source;
use super::spelling::Mark;
use super::table::Examined;
use super::verdict::Conventions;
use crate::base::error::{guarded, refusal, suggestion};
use crate::base::text::{count, list, printable};
use crate::base::warning::Remarks;
use anyhow::Result;
use calamine::{Data, Reader};
use std::io::{Cursor, Read};
use std::sync::Arc;

pub struct Workbook {
    options: Options,
    names: Vec<String>,
    rows: Vec<Record<'static>>,
    notes: Vec<String>,
}

fn cell(data: &Data) -> String {
    match data {
        Data::DateTime(moment) if moment.is_datetime() => {
            moment.as_datetime().map(|it| it.to_string()).unwrap_or_default()
        }
        Data::Bool(truth) => truth.to_string().to_uppercase(),
        other => other.to_string().trim().to_string(),
    }
}

/// The rows that hold something. An xlsx sheet is read cell by cell, as one far cell would make its range huge.
fn sheet_rows(book: &mut calamine::Sheets<Cursor<Arc<[u8]>>>, sheet: &str) -> Result<Vec<Record<'static>>> {
    let mut cells: Vec<(usize, usize, String)> = Vec::new();
    if let calamine::Sheets::Xlsx(book) = book {
        let mut reader = book.worksheet_cells_reader(sheet)?;
        while let Some(found) = reader.next_cell()? {
            let (row, column) = found.get_position();
            cells.push((row as usize, column as usize, cell(&found.get_value().clone().into())));
        }
    } else {
        let range = book.worksheet_range(sheet)?;
        let top = range.start().map_or(0, |(row, _)| row as usize);
        cells.extend(range.used_cells().map(|(row, column, data)| (top + row, column, cell(data))));
    }
    cells.retain(|(.., text)| !text.is_empty());
    let columns: std::collections::BTreeSet<usize> = cells.iter().map(|(_, column, _)| *column).collect();
    let columns: Vec<usize> = columns.into_iter().collect();
    let mut rows: Vec<Record> = Vec::new();
    for (line, column, text) in cells {
        if rows.last().is_none_or(|row| row.line != line) {
            rows.push(Record { line, fields: vec!["".into(); columns.len()], ..Record::default() });
        }
        let last = rows.len() - 1;
        rows[last].fields[columns.partition_point(|&other| other < column)] = text.into();
    }
    Ok(rows)
}

impl Workbook {
    pub fn open(source: &Source, options: &Options, wanted: &[String]) -> Result<Self> {
        let mut bytes = Vec::new();
        source.stream()?.read_to_end(&mut bytes).map_err(|error| source.unreadable(error))?;
        let opened = guarded(|| Ok(calamine::open_workbook_auto_from_rs(Cursor::new(Arc::<[u8]>::from(bytes)))?));
        let mut book = opened.map_err(|_| {
            let cause = format!("{} is a zip archive or a truncated workbook, not one that can be read", source.name);
            refusal(cause, "unzip it, or save the workbook again as xlsx without a password")
        })?;
        let sheets = book.sheet_names();
        let mut candidates = sheets.clone();
        if let Some(given) = &options.sheet {
            let by_number = given.parse::<usize>().ok().and_then(|number| sheets.get(number.checked_sub(1)?));
            let chosen =
                sheets.iter().find(|name| name.eq_ignore_ascii_case(given)).or(by_number).ok_or_else(|| {
                    refusal(
                        format!("{} has no sheet `{}`", source.name, printable(given)),
                        suggestion(given, &sheets, "sheets"),
                    )
                })?;
            candidates = vec![chosen.clone()];
        }
        // The first sheet that has the wanted columns, or else the first that has any.
        let mut best: Option<(usize, Self)> = None;
        for sheet in &candidates {
            let mut rows = guarded(|| sheet_rows(&mut book, sheet)).map_err(|error| source.unreadable(error))?;
            rows.retain(|row| row.line >= options.skip);
            let Some(header) = header::find(&rows[..rows.len().min(300)], wanted) else { continue };
            let mut notes = Vec::new();
            if candidates.len() > 1 {
                let all = list(&sheets, 8);
                notes.push(format!(
                    "read the sheet `{}` of {}, which has {all}; --sheet picks another",
                    printable(sheet),
                    source.name
                ));
            }
            if header.record > 0 {
                notes.push(format!("passed over {} above the header of {}", count(header.record, "row"), source.name));
            }
            let hits = wanted.iter().filter(|name| !super::names::matches(name, &header.names).0.is_empty()).count();
            if best.as_ref().is_none_or(|(most, _)| hits > *most) {
                let rows = rows.split_off(header.record + 1);
                best = Some((hits, Self { options: options.clone(), names: header.names, rows, notes }));
            }
            if hits == wanted.len() {
                break;
            }
        }
        let empty = || refusal(format!("{} has no header and no rows", source.name), "check --sheet and --skip");
        best.map(|(_, workbook)| workbook).ok_or_else(empty)
    }
}

impl FileFormat for Workbook {
    fn names(&self) -> &[String] {
        &self.names
    }

    fn unit(&self) -> &'static str {
        "row"
    }

    fn conventions(&self) -> Conventions {
        Conventions { mark: Some(Mark::Point), given_mark: None, ..self.options.conventions() }
    }

    fn read(&self, picks: &[Pick], sink: ChunkSink) -> Result<()> {
        let missing = self.options.missing();
        self.rows.chunks(1 << 15).try_for_each(|rows| {
            let store = |pick: &Pick| {
                missing.store(rows.iter().map(|row| &*row.fields[pick.position]), pick.as_text, Some(Mark::Point))
            };
            sink(Examined::new(
                rows.len(),
                picks.iter().map(store).collect(),
                1,
                rows.iter().map(|row| row.line as u32).collect(),
            ))
        })
    }

    fn remark(&self, remarks: &mut Remarks) {
        self.notes.iter().for_each(|note| remarks.note(note.clone()));
    }
}
