//! Works out the separator, the header and the decimal mark of delimited text from its first lines.

use super::format::Options;
use super::header::{self, Header};
use super::margins::is_rule;
use super::records::{self, Record, Records, SPACES};
use super::spelling::{self, Mark};

/// Records that are enough to tell a dialect by.
const SAMPLED: usize = 300;

pub struct Dialect {
    pub separator: u8,
    pub names: Vec<String>,
    /// Lines down to and including the header.
    pub header_lines: usize,
    /// Lines of text above the header that the user did not ask to skip.
    pub passed_over: usize,
    /// The same under the header.
    pub subheadings: usize,
    /// `None` where `1.200` could be either.
    pub mark: Option<Mark>,
    /// The sample shows this mark in use.
    pub mark_is_seen: bool,
    /// The header is one name short, over a first column of bare numbers.
    pub assumes_row_numbers: bool,
    /// A comma in a number is decimal, since the separator or some cell of the sample allows nothing else.
    pub commas_are_decimal: bool,
}

/// The offset just past the first `lines` lines.
pub fn offset_of_line(bytes: &[u8], lines: usize) -> usize {
    let mut ends = memchr::memchr2_iter(b'\n', b'\r', bytes).filter(|&at| !bytes[at..].starts_with(b"\r\n"));
    lines.checked_sub(1).map_or(0, |last| ends.nth(last).map_or(bytes.len(), |end| end + 1))
}

fn sample(text: &str, separator: u8, most: usize) -> Vec<Record<'_>> {
    let mut fields = 0;
    let is_affordable = |record: &Record| {
        fields += record.fields.len();
        fields < 20 * crate::base::limits::FIELDS
    };
    Records::new(text, separator).take(most).take_while(is_affordable).collect()
}

/// The separator under which the lines have the wanted names, one width, a header of names and the cleanest numbers.
fn separator(text: &str, options: &Options, wanted: &[String]) -> u8 {
    let judge = |separator: u8| {
        let records = sample(text, separator, SAMPLED);
        let (width, agreement) = header::usual_width(&records);
        if let Some(names) = &options.names {
            return (width == names.len()).then_some((
                0,
                agreement > 0.6,
                true,
                separator != SPACES,
                true,
                0,
                (agreement * 20.0) as u8,
            ));
        }
        let header = header::find(&records, wanted).filter(|header| width > 1 && header.names.len() > 1)?;
        let named = |name: &&String| !super::names::matches(name, &header.names).0.is_empty();
        let body = &records[header.record + 1..];
        let values = body.iter().flat_map(|record| &record.fields).filter(|cell| header::is_value(cell)).count();
        let cleanness = 100 * values / (width * body.len()).max(1);
        let has_names = !header::has_values(&records[header.record]);
        let hits = wanted.iter().take(20).filter(named).count();
        (separator != SPACES || agreement > 0.6).then_some((
            hits,
            agreement > 0.6,
            has_names,
            // Spaces split "Plot 1" into a word and a clean number, so any other separator that fits comes first.
            separator != SPACES,
            header.record == 0,
            cleanness,
            (agreement * 20.0) as u8,
        ))
    };
    // Of equals, the last one here wins.
    let present = [SPACES, b',', b'|', b';', b'\t'].into_iter().filter(|byte| text.as_bytes().contains(byte));
    let present: Vec<u8> = present.collect();
    if present.len() == 1 && present[0] != SPACES {
        return present[0];
    }
    let judged = present.into_iter().filter_map(|separator| Some((judge(separator)?, separator)));
    judged.max_by_key(|(merit, _)| *merit).map_or(b',', |(_, separator)| separator)
}

/// The mark that the body's numbers use, if they agree.
fn seen_mark(body: &[Record], separator: u8) -> Option<Mark> {
    let amounts = body
        .iter()
        .flat_map(|record| &record.fields)
        .filter(|cell| separator == b';' || !spelling::is_choices(cell))
        .filter_map(|cell| spelling::amount(cell));
    let (mut points, mut commas) = (0, 0);
    for amount in amounts {
        points += usize::from(amount.with_comma.is_none());
        commas += usize::from(amount.with_point.is_none());
    }
    (points > 4 * commas).then_some(Mark::Point).or((commas > 4 * points).then_some(Mark::Comma))
}

/// `text` starts after the lines that `--skip` names. There is no dialect without a header.
pub fn detect(text: &str, options: &Options, wanted: &[String]) -> Option<Dialect> {
    let first_line = &text[..offset_of_line(text.as_bytes(), 1)];
    let declared = match first_line.trim_start_matches('"').as_bytes() {
        [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', separator, ..]
            if first_line.len() < 12 && separator.is_ascii() =>
        {
            Some(*separator)
        }
        _ => None,
    };
    let text = if declared.is_some() { &text[first_line.len()..] } else { text };
    let separator = options.separator.or(declared).unwrap_or_else(|| separator(text, options, wanted));
    let records = sample(text, separator, SAMPLED + options.skip_rows);
    let (Header { record, names, assumes_row_numbers }, first_row) = header::locate(&records, options, wanted)?;
    let body = &records[first_row..];
    let seen = options.decimal.or_else(|| seen_mark(body, separator));
    let mark = seen.or((separator != b';').then_some(Mark::Point));
    let head = &text.as_bytes()[..first_row.checked_sub(1).map_or(0, |last| records[last].end)];
    Some(Dialect {
        separator,
        header_lines: usize::from(declared.is_some())
            + records::count_lines(head)
            + usize::from(!matches!(head.last(), None | Some(b'\n' | b'\r'))),
        passed_over: records[..record].iter().filter(|record| record.filled() > 0 && !is_rule(record)).count(),
        subheadings: records[record..first_row]
            .iter()
            .skip(1)
            .filter(|record| !is_rule(record))
            .count()
            .saturating_sub(options.skip_rows),
        mark,
        mark_is_seen: seen.is_some(),
        commas_are_decimal: separator == b';'
            || body.iter().flat_map(|record| &record.fields).any(|cell| spelling::needs_decimal_comma(cell)),
        assumes_row_numbers,
        names,
    })
}
