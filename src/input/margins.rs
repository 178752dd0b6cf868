//! The lines about a table that are not data: rules and further headings above it, and notes below.

use super::header::{has_values, is_value};
use super::records::Record;

/// A line of dashes, as databases and Markdown draw them.
pub fn is_rule(record: &Record) -> bool {
    record.fields.iter().all(|field| field.bytes().all(|byte| b"-+=|: ".contains(&byte)))
        && record
            .fields
            .iter()
            .any(|field| field.contains("--") || field.contains("==") || field.contains(":-") || field.contains("-:"))
}

/// How many records under a header are part of it: a rule, or Qualtrics' questions and import codes.
pub fn subheadings(below: &[Record]) -> usize {
    let has_codes = |record: &Record| record.fields.iter().any(|field| field.starts_with("{\"ImportId\""));
    let qualtrics = below.iter().take(2).position(has_codes).map(|at| at + 1);
    qualtrics.unwrap_or(usize::from(below.first().is_some_and(is_rule)))
}

/// As in "(18 rows)" or "18 rows in set (0.00 sec)".
fn counts_rows(text: &str) -> bool {
    let mut words = text.trim_start_matches('(').split(' ');
    words.next().is_some_and(is_value)
        && words.next().is_some_and(|word| matches!(word.trim_end_matches(')'), "row" | "rows"))
}

/// A row that was cut short must not pass for a note, so a note must say what it is, stand apart, or be a sentence.
fn is_note(record: &Record, stands_apart: bool, width: usize) -> bool {
    let first = &*record.fields[0];
    let is_titled = ["source:", "sources:", "note:", "notes:", "quelle:"]
        .iter()
        .any(|title| first.to_lowercase().starts_with(title));
    let is_marked = first.starts_with(['*', '†', '‡', '#', '©']) || first.contains(": ") || first.ends_with(':');
    let is_short = record.fields.len() < width;
    let is_prose = match (stands_apart, is_short) {
        (true, true) => !has_values(record),
        (true, false) => record.filled() == 1 && first.contains(' '),
        (false, true) => first.split(' ').count() > 3 && record.fields[record.fields.len() - 1].ends_with('.'),
        (false, false) => false,
    };
    let is_alone = record.filled() == 1;
    (is_rule(record) && is_short)
        || (is_alone && counts_rows(first))
        || (width > 1
            && !is_value(first)
            && (is_prose || (is_marked && is_alone) || (is_titled && (stands_apart || record.fields.len() != width))))
}

/// Where the notes start among the last records of a table of `width` columns. None of the records may be empty.
pub fn footer_start(records: &[&Record], width: usize) -> usize {
    let mut start = records.len();
    for (at, record) in records.iter().enumerate().skip(1).rev() {
        if is_note(record, record.line > records[at - 1].line + 1, width) {
            start = at;
        } else if record.fields.len() >= width && (record.filled() > 1 || has_values(record) || width == 1) {
            break;
        }
    }
    start
}
