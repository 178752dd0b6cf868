//! Tables that a database client drew with box characters, or in columns of fixed width, as delimited text.
//! Each line stays where it was, so that messages name the right one.

use super::source::Source;
use crate::base::error::refusal;
use anyhow::Result;
use std::io::Read;
use std::ops::Range;
use unicode_width::UnicodeWidthChar;

/// The header and the rule under it are looked for in so many bytes.
const SEARCHED_BYTES: u64 = 1 << 13;

/// Where the runs of dashes are, if a line is a rule of several with spaces between them.
fn ruled_columns(line: &str) -> Option<Vec<Range<usize>>> {
    let mut columns = Vec::new();
    let mut start = 0;
    for run in line.trim_end().split(' ') {
        if run.bytes().any(|byte| byte != b'-') {
            return None;
        }
        columns.extend((!run.is_empty()).then_some(start..start + run.len()));
        start += run.len() + 1;
    }
    (columns.len() > 1 && line.contains("--")).then_some(columns)
}

/// A line's cells, unless it has text between the columns, as a note does. The last column may overflow.
fn cells(line: &str, columns: &[Range<usize>], widest: usize) -> Option<Vec<String>> {
    let mut cells = vec![String::new(); columns.len()];
    let mut place = 0;
    for letter in line.chars() {
        let column = columns.partition_point(|column| column.start <= place).checked_sub(1);
        let is_combining = letter.width() == Some(0);
        match column.filter(|&at| place < columns[at].end || is_combining || at + 1 == columns.len()) {
            Some(at) => cells[at].push(letter),
            None if letter == ' ' => {}
            None => return None,
        }
        place += letter.width().unwrap_or(1).min(widest);
    }
    Some(cells)
}

fn joined<S: AsRef<str>>(cells: &[S]) -> String {
    let quoted = |cell: &S| format!("\"{}\"", cell.as_ref().trim().replace('"', "\"\""));
    cells.iter().map(quoted).collect::<Vec<_>>().join("\t")
}

fn unboxed(line: &str) -> String {
    match line.trim().strip_prefix('│').and_then(|rest| rest.strip_suffix('│')) {
        Some(inner) => joined(&Vec::from_iter(inner.split('│'))),
        None if line.starts_with(['┌', '╭', '├', '╞', '└', '╰']) => String::new(),
        None => line.to_string(),
    }
}

/// The first line that only goes on with the cells above it. Where cells wrap, a rule or a gap parts all the records.
fn continued_line(lines: impl Iterator<Item = Option<Vec<bool>>>) -> Option<usize> {
    let (mut records, mut found) = (0, None);
    let mut first: Option<Vec<bool>> = None;
    for (at, filled) in lines.enumerate() {
        match (filled, &first) {
            (Some(filled), Some(first)) if first.iter().zip(&filled).any(|(above, own)| *above && !own) => {
                found.get_or_insert(at);
            }
            (Some(_), Some(_)) => return None,
            (filled, _) => {
                records += usize::from(filled.is_some());
                first = filled;
            }
        }
    }
    // The header is one of them.
    found.filter(|_| records > 2)
}

/// Which of a line's cells hold something, unless it is a rule or a gap.
fn filled_cells(line: &str, columns: Option<&[Range<usize>]>) -> Option<Vec<bool>> {
    let cells = match columns {
        Some(columns) => cells(line, columns, 2).filter(|_| !line.trim_matches([' ', '-']).is_empty())?,
        None => line.trim().strip_prefix(['│', '|'])?.split(['│', '|']).map(String::from).collect(),
    };
    Some(cells.iter().map(|cell| !cell.trim().is_empty()).collect())
}

/// The text with tabs between its cells, if it is drawn so.
pub fn redrawn(source: &Source) -> Result<Option<Vec<u8>>> {
    let mut head = Vec::new();
    source.stream()?.take(SEARCHED_BYTES).read_to_end(&mut head).map_err(|error| source.unreadable(error))?;
    let head = String::from_utf8_lossy(&head);
    let mut top = head.lines().skip_while(|line| line.trim().is_empty());
    let first = top.next().unwrap_or_default();
    let is_boxed = first.starts_with(['┌', '╭']);
    let columns = top.next().and_then(ruled_columns);
    if !is_boxed && columns.is_none() && !first.starts_with("+--") {
        return Ok(None);
    }
    let Ok(text) = String::from_utf8(source.bytes()?) else { return Ok(None) };
    if let Some(at) = continued_line(text.lines().map(|line| filled_cells(line, columns.as_deref()))) {
        let cause = format!("line {} of {} goes on with a cell of the line above it", at + 1, source.name);
        return Err(refusal(cause, "export the table as CSV, or print it without wrapping"));
    }
    if !is_boxed && columns.is_none() {
        return Ok(None);
    }
    // Some programs pad by the count of letters, where others count a wide letter twice.
    let misfits = |widest: &usize| {
        columns.iter().flat_map(|columns| text.lines().filter(|line| cells(line, columns, *widest).is_none())).count()
    };
    let widest = [2, 1].into_iter().min_by_key(misfits).unwrap_or(2);
    let mut redrawn = String::new();
    for line in text.lines() {
        redrawn += &match &columns {
            None => unboxed(line),
            Some(_) if line.trim().is_empty() => String::new(),
            Some(columns) => cells(line, columns, widest).map_or(line.to_string(), |cells| joined(&cells)),
        };
        redrawn.push('\n');
    }
    Ok(Some(redrawn.into_bytes()))
}
