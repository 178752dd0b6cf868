//! CSV and TSV: the table alone, with exact numbers.

use super::content::{Field, Listing, write_exactly};
use super::{Sink, Style};
use crate::base::text::is_hazard;
use anyhow::Result;

/// `is_guarded` text gets a leading `'` if a spreadsheet would run it as a formula.
fn write_text(text: &str, is_guarded: bool, separator: u8, style: Style, bytes: &mut Vec<u8>) {
    let is_formula = text.starts_with(['=', '+', '-', '@', '\t', '\r']) && text.parse::<f64>().is_err();
    let is_formula = is_formula && is_guarded && !style.is_raw;
    if !is_formula && text.bytes().all(|byte| (b' '..=b'~').contains(&byte) && byte != separator && byte != b'"') {
        return bytes.extend_from_slice(text.as_bytes());
    }
    let is_spelled_out =
        |letter: char| is_hazard(letter) && letter != '\n' && letter != '\t' && (style.is_terminal || !style.is_raw);
    let spell =
        |letter: char| if is_spelled_out(letter) { letter.escape_default().to_string() } else { letter.to_string() };
    let cell: String = is_formula.then(|| "'".to_string()).into_iter().chain(text.chars().map(spell)).collect();
    match cell.contains([separator as char, '"', '\n', '\r']) {
        true => bytes.extend_from_slice(format!("\"{}\"", cell.replace('"', "\"\"")).as_bytes()),
        false => bytes.extend_from_slice(cell.as_bytes()),
    }
}

pub fn write(table: &Listing, separator: u8, style: Style, out: Sink) -> Result<()> {
    let end_row = |bytes: &mut Vec<u8>| {
        bytes.pop();
        bytes.push(b'\n');
    };
    let mut header = Vec::new();
    for name in &table.names {
        write_text(name, true, separator, style, &mut header);
        header.push(separator);
    }
    end_row(&mut header);
    out.write_all(&header)?;
    let render = |columns: &[Field], bytes: &mut Vec<u8>| {
        for row in 0..columns.first().map_or(0, Field::len) {
            for column in columns {
                match column {
                    Field::Numbers(values) | Field::PValues(values) => match values[row] {
                        value if value.is_finite() => write_exactly(value, bytes),
                        value if value.is_nan() => {}
                        value => bytes.extend_from_slice(if value > 0.0 { b"Inf" } else { b"-Inf" }),
                    },
                    Field::Copied(labels, _) => {
                        write_text(labels.spelling(labels.codes[row] as usize), true, separator, style, bytes)
                    }
                    text => write_text(
                        text.text_at(row).unwrap_or_default(),
                        !matches!(text, Field::Signed(_)),
                        separator,
                        style,
                        bytes,
                    ),
                }
                bytes.push(separator);
            }
            end_row(bytes);
        }
    };
    table.stream(render, 0, out)
}
