//! Finds the header among the title, comment and blank lines at the top of a table.

use super::format::Options;
use super::records::Record;
use super::{margins, names, spelling};
use foldhash::{HashMap, HashSet};

/// How far down a header is looked for.
const SEARCHED: usize = 100;

pub struct Header {
    /// Its index among the records.
    pub record: usize,
    /// A name for each field of a data row. Row names and empty columns have an empty one.
    pub names: Vec<String>,
    /// The header is one name short, over a first column of bare numbers.
    pub assumes_row_numbers: bool,
}

pub fn is_value(cell: &str) -> bool {
    spelling::amount(cell).is_some() || super::dates::date(cell).is_some()
}

fn is_comment(record: &Record) -> bool {
    let first = &record.fields[0];
    !record.starts_quoted && first.starts_with('#') && first != "#" && first != "#N/A"
}

pub fn has_values(record: &Record) -> bool {
    record.fields.iter().any(|field| is_value(field))
}

/// The commonest number of fields, and the share of records that have it.
pub fn usual_width(records: &[Record]) -> (usize, f64) {
    let mut counts = HashMap::<usize, (usize, usize)>::default();
    let content = records.iter().filter(|record| record.filled() > 0 && !is_comment(record));
    for (index, record) in content.clone().enumerate() {
        // Data rows outvote titles and notes, which seldom hold a number.
        let (votes, last) = counts.entry(record.fields.len()).or_default();
        (*votes, *last) = (*votes + if has_values(record) { 3 } else { 1 }, index);
    }
    let total: usize = counts.values().map(|(votes, _)| votes).sum();
    let usual = counts.into_iter().max_by_key(|(_, votes)| *votes);
    usual.map_or((1, 0.0), |(width, (votes, _))| (width, votes as f64 / total as f64))
}

/// Whether the first column is like the row names that R's write.table leaves out of the header.
/// Bare numbers must count upwards, or else they are data under a header that lacks a name.
fn has_row_names(body: &[&Record], width: usize) -> bool {
    let (mut seen, mut last) = (HashSet::default(), 0);
    body.iter().all(|row| {
        let name = row.fields[0].to_string();
        let counts_up = name.parse().is_ok_and(|number: u64| std::mem::replace(&mut last, number) < number);
        (row.starts_quoted || (width > 2 && (counts_up || !is_value(&name)))) && seen.insert(name)
    })
}

/// The header that the record at `index` would be to rows like those of `body`, if its shape allows.
fn as_header((index, record): (usize, &Record), body: &[&Record], width: usize, in_use: &[bool]) -> Option<Header> {
    let mut names: Vec<String> = record.fields.iter().map(|field| field.to_string()).collect();
    if is_comment(record) {
        names[0] = names[0].trim_start_matches('#').trim().to_string();
    }
    while names.len() > width && names.last().is_some_and(String::is_empty) {
        names.pop();
    }
    if names.len() > width && names[0] == "#" {
        names.remove(0);
    }
    if names.len() < width && !in_use[names.len()..].contains(&true) {
        names.resize(width, String::new());
    }
    let mut assumes_row_numbers = false;
    if names.len() + 1 == width && has_row_names(body, width) {
        assumes_row_numbers =
            !names[0].is_empty() && body.first().is_some_and(|row| !row.starts_quoted && is_value(&row.fields[0]));
        names.insert(0, String::new());
    }
    (names.len() == width).then_some(Header { record: index, names, assumes_row_numbers })
}

/// `wanted` are the names that the user has typed, which settle a doubtful case.
pub fn find(records: &[Record], wanted: &[String]) -> Option<Header> {
    let (width, _) = usual_width(records);
    let rows: Vec<(usize, &Record)> =
        records.iter().enumerate().filter(|(_, record)| record.fields.len() == width && record.filled() > 0).collect();
    let in_use: Vec<bool> = (0..width).map(|at| rows.iter().any(|(_, row)| !row.fields[at].is_empty())).collect();
    let used = in_use.iter().filter(|&&used| used).count();
    let mut candidates = Vec::new();
    for (index, record) in
        records.iter().enumerate().filter(|(_, record)| record.filled() > 0 && !margins::is_rule(record)).take(SEARCHED)
    {
        let body: Vec<&Record> = rows.iter().filter(|(at, _)| *at > index).map(|(_, row)| *row).collect();
        candidates.extend(as_header((index, record), &body, width, &in_use));
    }
    let filled = |header: &Header| header.names.iter().filter(|name| !name.is_empty()).count();
    let is_full = |header: &Header| filled(header) + usize::from(header.names[0].is_empty() && in_use[0]) >= used;
    let record = |header: &Header| &records[header.record];
    // The header is no lower than the first row that looks like data.
    let is_data = |header: &Header| is_full(header) && has_values(record(header)) && !is_comment(record(header));
    if let Some(data) = candidates.iter().position(is_data) {
        let has_rival = candidates[..data].iter().any(|header| 2 * filled(header) >= used);
        candidates.truncate(data + usize::from(!has_rival || !wanted.is_empty()));
    }
    let rank = |header: &Header| {
        let hits = wanted.iter().take(20).filter(|name| !names::matches(name, &header.names).0.is_empty()).count();
        let looks = (!is_data(header) || is_first(header, records), is_full(header) && !is_comment(record(header)));
        (hits, looks, filled(header).min(used.saturating_sub(1)), std::cmp::Reverse(header.record))
    };
    let best = candidates
        .into_iter()
        .max_by_key(rank)
        .filter(|header| !is_data(header) || is_first(header, records) || rank(header).0 > 0);
    // Failing that, the line that has the wanted names is the header, and the rows below are ragged.
    best.or_else(|| {
        let whole = |(index, record): (usize, &Record)| Header {
            record: index,
            names: record.fields.iter().map(|field| field.to_string()).collect(),
            assumes_row_numbers: false,
        };
        let content = records.iter().enumerate().filter(|(_, record)| record.filled() > 0 && !is_comment(record));
        content.take(SEARCHED).map(whole).max_by_key(|header| (rank(header).0, std::cmp::Reverse(header.record)))
    })
}

/// The header, given or found, and the index of the first record of data.
pub fn locate(records: &[Record], options: &Options, wanted: &[String]) -> Option<(Header, usize)> {
    let (header, below) = match &options.names {
        Some(names) => (Header { record: 0, names: names.clone(), assumes_row_numbers: false }, 0),
        None => {
            find(records, wanted).map(|header| (header.record + 1, header)).map(|(below, header)| (header, below))?
        }
    };
    let passed = if options.skip_rows > 0 { options.skip_rows } else { margins::subheadings(&records[below..]) };
    Some((header, records.len().min(below + passed)))
}

fn is_first(header: &Header, records: &[Record]) -> bool {
    records[..header.record].iter().all(|record| record.filled() == 0 || is_comment(record))
}
