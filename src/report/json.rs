//! JSON: one object, with a line for each figure and for each row.

use anyhow::Result;
use serde_json::{Value, json};

use super::Sink;
use super::content::{Contents, Field, Report, write_exactly};
use crate::base::text::is_hazard;
use crate::input::Type;

/// JSON itself lets some control characters through.
fn encoded(value: &Value) -> String {
    let text = value.to_string();
    let escape =
        |letter: char| if is_hazard(letter) { format!("\\u{:04x}", letter as u32) } else { letter.to_string() };
    if text.chars().any(is_hazard) { text.chars().map(escape).collect() } else { text }
}

fn copied(cell: &str, kind: Type) -> Value {
    match (kind, cell.parse::<f64>()) {
        (Type::Number, Ok(value)) if value.is_finite() && !super::content::is_code(cell) => {
            super::content::figure(value)
        }
        (Type::Logical, _) => json!(cell == "TRUE"),
        _ => json!(cell),
    }
}

fn write_cell(column: &Field, row: usize, bytes: &mut Vec<u8>) {
    match (column, column.text_at(row)) {
        (Field::Numbers(values) | Field::PValues(values), _) if values[row].is_finite() => {
            write_exactly(values[row], bytes)
        }
        (Field::Numbers(values) | Field::PValues(values), _) if values[row].is_infinite() => {
            bytes.extend_from_slice(if values[row] > 0.0 { b"\"Inf\"" } else { b"\"-Inf\"" })
        }
        (_, None) => bytes.extend_from_slice(b"null"),
        (Field::Copied(_, kind), Some(cell)) => bytes.extend_from_slice(encoded(&copied(cell, *kind)).as_bytes()),
        (_, Some(cell)) => bytes.extend_from_slice(encoded(&json!(cell)).as_bytes()),
    }
}

pub fn write(report: &Report, out: Sink) -> Result<()> {
    let subject = &report.subject;
    let common = [
        ("schema", json!(1)),
        ("command", json!(subject.command)),
        ("formula", json!(subject.formula)),
        ("family", json!(subject.family.name)),
        ("link", json!(subject.family.link.name())),
        ("n_obs", json!(subject.n_obs)),
        ("n_dropped", json!(subject.n_dropped)),
        ("warnings", json!(report.warnings)),
    ];
    let is_matrix = report.contents == Contents::Matrix;
    let columns = is_matrix.then(|| json!(report.table.names));
    let own = report.figures.iter().map(|(key, value)| (key.as_str(), value));
    writeln!(out, "{{")?;
    for (key, value) in
        common.iter().map(|(key, value)| (*key, value)).chain(own).chain(columns.iter().map(|it| ("columns", it)))
    {
        writeln!(out, "  \"{key}\": {},", encoded(value))?;
    }
    write!(out, "  \"{}\": [", report.contents.key())?;
    let key = |name: &String| if is_matrix { String::new() } else { encoded(&json!(name)) + ":" };
    let (keys, [open, close]): (Vec<String>, _) =
        (report.table.names.iter().map(key).collect(), if is_matrix { *b"[]" } else { *b"{}" });
    let render = |columns: &[Field], bytes: &mut Vec<u8>| {
        for row in 0..columns.first().map_or(0, Field::len) {
            bytes.extend_from_slice(b",\n    ");
            for (at, (column, key)) in columns.iter().zip(&keys).enumerate() {
                bytes.push(if at == 0 { open } else { b',' });
                bytes.extend_from_slice(key.as_bytes());
                write_cell(column, row, bytes);
            }
            bytes.push(close);
        }
    };
    report.table.stream(render, 1, out)?;
    Ok(writeln!(out, "\n  ]\n}}")?)
}

/// A report's table, as `write` gives it.
pub fn rows(report: &Report) -> Result<Value> {
    let mut text = Vec::new();
    write(report, &mut text)?;
    Ok(serde_json::from_slice::<Value>(&text)?[report.contents.key()].take())
}
