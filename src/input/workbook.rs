//! One sheet of a spreadsheet, through calamine.

use super::format::{ChunkSink, FileFormat, FormatSetting, Options, Pick};
use super::grids::Grids;
use super::portions::Portion;
use super::records::Record;
use super::source::Source;
use super::spelling::Mark;
use super::table::Examined;
use super::verdict::Conventions;
use super::{header, margins};
use crate::base::error::{guarded, refusal, suggestion};
use crate::base::text::{count, list, printable, quoted};
use crate::base::warning::Remarks;
use anyhow::Result;
use calamine::{Data, DataRef, Dimensions, Reader, SheetType, SheetVisible, Sheets};
use std::collections::{BTreeMap, BTreeSet};
use std::io::Cursor;
use std::sync::{Arc, Mutex};

/// The header and the notes are looked for among so many rows at each end.
const SEARCHED: usize = 120;

type Book = Sheets<Cursor<Arc<[u8]>>>;

#[derive(Clone)]
enum Entry {
    Value(String),
    /// Such as `#DIV/0!`
    Error(String),
    /// A formula that no spreadsheet program has worked out.
    Uncomputed,
}

/// Only the cells that hold something, by line and column. A grid would be huge for one far cell.
type Sheet = BTreeMap<u32, Vec<(u32, Entry)>>;

pub struct Workbook {
    name: String,
    options: Options,
    names: Vec<String>,
    /// The sheet's column for each name.
    columns: Vec<u32>,
    rows: Sheet,
    notes: Vec<String>,
    errors_met: Mutex<BTreeSet<String>>,
}

/// A number has no decimal mark of its own, and is spelled with the `mark` that the text cells use.
fn entry(data: &Data, mark: Mark) -> Option<Entry> {
    let text = match data {
        Data::Error(error) => return Some(Entry::Error(error.to_string())),
        Data::DateTime(moment) if moment.is_datetime() => moment.as_datetime()?.to_string(),
        Data::Bool(truth) => truth.to_string().to_uppercase(),
        Data::Float(_) | Data::DateTime(_) if mark == Mark::Comma => data.to_string().replace('.', ","),
        other => other.to_string().trim().to_string(),
    };
    (!text.is_empty()).then_some(Entry::Value(text))
}

fn read_sheet(book: &mut Book, name: &str, mark: Mark, grids: &Grids) -> Result<(Sheet, Vec<Dimensions>)> {
    let mut sheet = Sheet::new();
    let mut put = |(line, column): (u32, u32), entry: Option<Entry>| {
        if let Some(entry) = entry {
            sheet.entry(line).or_default().push((column, entry));
        }
    };
    if let Sheets::Xlsx(book) = book {
        let mut reader = book.worksheet_cells_reader(name)?;
        while let Some(cell) = reader.next_cell_with_formula_metadata()? {
            let is_uncomputed = cell.formula.is_some() && cell.value == DataRef::Empty;
            put(cell.pos, if is_uncomputed { Some(Entry::Uncomputed) } else { entry(&cell.value.into(), mark) });
        }
    } else {
        let range = book.worksheet_range(name)?;
        let (top, left) = range.start().unwrap_or_default();
        for (line, column, data) in range.used_cells() {
            put((top + line as u32, left + column as u32), entry(data, mark));
        }
    }
    let number = book.sheet_names().iter().position(|other| other == name);
    let merged = match book {
        Sheets::Xlsx(book) => book.merge_cells_by_sheet_name(name)?,
        Sheets::Xls(book) => book.merge_cells_by_sheet_name(name)?,
        Sheets::Xlsb(book) => book.merge_cells_by_sheet_name(name)?,
        Sheets::Ods(_) => number.and_then(|number| grids.merged.get(number)).cloned().unwrap_or_default(),
    };
    Ok((sheet, merged))
}

fn cell(row: &[(u32, Entry)], column: u32) -> Option<&Entry> {
    row.iter().find(|(own, _)| *own == column).map(|(_, entry)| entry)
}

fn record(line: u32, row: &[(u32, Entry)], columns: &[u32]) -> Record<'static> {
    let mut fields = vec!["".into(); columns.len()];
    for (column, entry) in row {
        if let (Ok(at), Entry::Value(text) | Entry::Error(text)) = (columns.binary_search(column), entry) {
            fields[at] = text.clone().into();
        }
    }
    Record { line: line as usize, fields, ..Record::default() }
}

/// Cells that are merged down a column show one value for all their rows.
fn fill_merged(rows: &mut Sheet, merged: &[Dimensions]) {
    for &Dimensions { start: (top, column), end: (bottom, _) } in merged {
        let Some(value) = rows.get(&top).and_then(|row| cell(row, column)).cloned() else { continue };
        for (_, row) in rows.range_mut(top..=bottom.max(top)).skip(1) {
            row.insert(0, (column, value.clone()));
        }
    }
}

/// The sheet that `--sheet` names, or else the worksheets that the user can see.
fn candidates(book: &Book, source: &Source, options: &Options) -> Result<Vec<String>> {
    let names = book.sheet_names();
    let Some(given) = &options.sheet else {
        let shown = book
            .sheets_metadata()
            .iter()
            .filter(|it| it.visible == SheetVisible::Visible && it.typ == SheetType::WorkSheet);
        return Ok(shown.map(|sheet| sheet.name.clone()).collect());
    };
    let by_number = given.parse::<usize>().ok().and_then(|number| names.get(number.checked_sub(1)?));
    let chosen = names.iter().find(|name| name.eq_ignore_ascii_case(given)).or(by_number);
    let absent =
        || refusal(format!("{} has no sheet `{}`", source.name, printable(given)), suggestion(given, &names, "sheets"));
    Ok(vec![chosen.ok_or_else(absent)?.clone()])
}

impl Workbook {
    /// The first sheet that has the wanted columns, or else the first that has most of them.
    pub fn open(source: &Source, options: &Options, wanted: &[String]) -> Result<Self> {
        let bytes = Arc::<[u8]>::from(source.bytes()?);
        let grids = super::grids::grids(&bytes);
        // A cell takes 4 doubles' room, in the grid and in its copy.
        crate::base::limits::reserve_for_file(8.0 * grids.cells, &source.name)?;
        let mut book = guarded(|| Ok(calamine::open_workbook_auto_from_rs(Cursor::new(bytes))?)).map_err(|_| {
            let cause = format!("{} is a truncated zip archive or workbook, or one that cannot be read", source.name);
            refusal(cause, "fetch it again, or save the workbook as xlsx without a password")
        })?;
        let mark = options.decimal.unwrap_or(Mark::Point);
        let mut best: Option<(usize, Self)> = None;
        for name in candidates(&book, source, options)? {
            let (rows, merged) =
                guarded(|| read_sheet(&mut book, &name, mark, &grids)).map_err(|error| source.unreadable(error))?;
            let Some(mut table) = Self::of_sheet(rows, source, options, wanted) else { continue };
            fill_merged(&mut table.rows, &merged);
            if options.sheet.is_none() && book.sheet_names().len() > 1 {
                let all = list(&book.sheet_names(), 8);
                table.notes.insert(
                    0,
                    format!(
                        "read the sheet `{}` of {}, which has {all}; --sheet picks another",
                        printable(&name),
                        source.name
                    ),
                );
            }
            let hits = wanted.iter().filter(|name| !super::names::matches(name, &table.names).0.is_empty()).count();
            if best.as_ref().is_none_or(|(most, _)| hits > *most) {
                best = Some((hits, table));
            }
            if hits == wanted.len() {
                break;
            }
        }
        let empty = || refusal(format!("{} has no header and no rows", source.name), "check --sheet and --skip");
        best.map(|(_, workbook)| workbook).ok_or_else(empty)
    }

    fn of_sheet(mut rows: Sheet, source: &Source, options: &Options, wanted: &[String]) -> Option<Self> {
        let end = (rows.last_key_value()?.0 + 1).saturating_sub(options.skip_footer as u32);
        rows.retain(|line, _| (options.skip as u32..end).contains(line));
        let first = || rows.iter().take(SEARCHED + options.skip_rows);
        let columns: BTreeSet<u32> = first().flat_map(|(_, row)| row).map(|(column, _)| *column).collect();
        let columns = Vec::from_iter(columns);
        let top: Vec<Record> = first().map(|(line, row)| record(*line, row, &columns)).collect();
        let (header, first_row) =
            header::locate(&top, options, wanted).filter(|(header, _)| header.names.len() <= columns.len())?;
        let mut rows = rows.split_off(&top.get(first_row).map_or(u32::MAX, |row| row.line as u32));
        let mut notes = Vec::new();
        if header.record > 0 {
            notes.push(format!("passed over {} above the header of {}", count(header.record, "row"), source.name));
        }
        let bottom: Vec<Record> = rows
            .iter()
            .skip(rows.len().saturating_sub(SEARCHED))
            .map(|(line, row)| record(*line, row, &columns))
            .collect();
        let footer = &bottom[margins::footer_start(&Vec::from_iter(&bottom), columns.len())..];
        if let Some(first) = footer.first().filter(|_| options.skip_footer == 0) {
            rows.split_off(&(first.line as u32));
            notes.push(format!(
                "passed over {} at the foot of {}, from {}",
                count(footer.len(), "row"),
                source.name,
                quoted(&first.fields[0])
            ));
        }
        let errors_met = Mutex::default();
        Some(Self {
            name: source.name.clone(),
            options: options.clone(),
            names: header.names,
            columns,
            rows,
            notes,
            errors_met,
        })
    }

    fn text<'a>(&self, line: u32, row: &'a [(u32, Entry)], position: usize) -> Result<&'a str> {
        let name = || printable(&self.names[position]);
        match cell(row, self.columns[position]) {
            Some(Entry::Value(text)) => Ok(text),
            Some(Entry::Error(error)) => {
                crate::base::parallel::lock(&self.errors_met).insert(format!("{error} in `{}`", name()));
                Ok("")
            }
            Some(Entry::Uncomputed) => Err(refusal(
                format!("`{}` has a formula with no stored value ({}, row {})", name(), self.name, line + 1),
                "open the workbook in a spreadsheet program, and save it again",
            )),
            None => Ok(""),
        }
    }
}

impl FileFormat for Workbook {
    fn names(&self) -> &[String] {
        &self.names
    }

    fn unit(&self) -> &'static str {
        "row"
    }

    fn settings(&self) -> &'static [FormatSetting] {
        &[FormatSetting::Spelling, FormatSetting::Margins, FormatSetting::Sheet]
    }

    fn conventions(&self) -> Conventions {
        self.options.conventions()
    }

    fn read(&self, picks: &[Pick], portion: &mut Portion, sink: ChunkSink) -> Result<()> {
        if !portion.has_middle() {
            return Ok(());
        }
        if self.options.names.is_some() && self.names.len() != self.columns.len() {
            let cause = format!(
                "--names gives {}, but {} has {}",
                count(self.names.len(), "name"),
                self.name,
                count(self.columns.len(), "column")
            );
            return Err(refusal(cause, "name every column"));
        }
        let missing = self.options.missing();
        for rows in Vec::from_iter(&self.rows).chunks(1 << 15) {
            let store = |pick: &Pick| {
                let cells: Vec<&str> =
                    rows.iter().map(|(line, row)| self.text(**line, row, pick.position)).collect::<Result<_>>()?;
                Ok(missing.store(cells.iter().copied(), pick.as_text, self.conventions().mark))
            };
            let lines = rows.iter().map(|(line, _)| **line).collect();
            sink(Examined::new(rows.len(), picks.iter().map(store).collect::<Result<_>>()?, 1, lines))?;
        }
        Ok(())
    }

    fn remark(&self, remarks: &mut Remarks) {
        for note in &self.notes {
            remarks.note(note.clone());
        }
        let errors = Vec::from_iter(crate::base::parallel::lock(&self.errors_met).clone());
        if !errors.is_empty() {
            remarks.note(format!("took the error cells of {} for missing: {}", self.name, list(&errors, 8)));
        }
    }
}
