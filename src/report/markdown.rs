//! Markdown: the facts as a list, the table under its usual column names, and the closing figures.

use anyhow::Result;

use super::content::{Fact, Field, Grid, Report, Section};
use super::{Sink, Style};
use crate::base::text::printable;

fn escaped(text: &str) -> String {
    let letters: Vec<char> = printable(text).chars().collect();
    let is_word = |at: Option<usize>| at.and_then(|at| letters.get(at)).is_some_and(|letter| letter.is_alphanumeric());
    let escape = |(at, &letter): (usize, &char)| match letter {
        '<' => "&lt;".to_string(),
        '>' => "&gt;".to_string(),
        '&' => "&amp;".to_string(),
        '_' if is_word(at.checked_sub(1)) && is_word(Some(at + 1)) => letter.to_string(),
        '\\' | '`' | '*' | '_' | '[' | ']' | '|' | '~' | '$' => format!("\\{letter}"),
        _ => letter.to_string(),
    };
    letters.iter().enumerate().map(escape).collect()
}

fn row(cells: impl Iterator<Item = impl AsRef<str>>) -> String {
    cells.fold("|".to_string(), |row, cell| format!("{row} {} |", escaped(cell.as_ref().trim_end()))) + "\n"
}

fn rule(is_right: impl Iterator<Item = bool>) -> String {
    is_right.fold("|".to_string(), |rule, is_right| rule + if is_right { " ---: |" } else { " --- |" }) + "\n"
}

fn write_table(report: &Report, style: Style, out: Sink) -> Result<()> {
    let table = &report.table;
    write!(out, "{}{}", row(table.names.iter()), rule((table.batch)(0)?.iter().map(Field::is_numeric)))?;
    table.stream_rounded(style, |cells| row(cells.iter()), out)
}

fn write_grid(grid: &Grid, out: Sink) -> Result<()> {
    let header = [""].into_iter().chain(grid.columns.iter().map(|(name, _)| name.as_str()));
    write!(out, "\n{}{}", row(header), rule((0..=grid.columns.len()).map(|at| at > grid.left)))?;
    for (at, name) in grid.names.iter().enumerate() {
        write!(out, "{}", row([name].into_iter().chain(grid.columns.iter().map(|(_, cells)| &cells[at]))))?;
    }
    Ok(())
}

pub fn write(report: &Report, style: Style, out: Sink) -> Result<()> {
    for Fact { label, text: fact, .. } in &report.facts {
        writeln!(out, "- {label}: {}", escaped(fact))?;
    }
    if report.is_exponentiated {
        writeln!(out, "- Scale: the estimates and limits are exponentiated, but a standard error is not")?;
    }
    if !report.facts.is_empty() {
        writeln!(out)?;
    }
    if !report.is_side_by_side {
        write_table(report, style, out)?;
    }
    let mut is_in_list = false;
    for block in &report.blocks {
        match block {
            Section::Line(line) if !line.is_empty() => {
                let gap = if std::mem::replace(&mut is_in_list, true) { "" } else { "\n" };
                writeln!(out, "{gap}- {}", escaped(&line.split_whitespace().collect::<Vec<_>>().join(" ")))?;
            }
            Section::Grid(grid) if report.is_side_by_side => write_grid(grid, out)?,
            Section::Extra(grid) => {
                is_in_list = false;
                write_grid(grid, out)?;
            }
            _ => {}
        }
    }
    Ok(())
}
