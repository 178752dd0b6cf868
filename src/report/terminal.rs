//! The table format: R's layout, with colour at a terminal.

use anstyle::AnsiColor;
use anyhow::Result;
use comfy_table::{CellAlignment, presets};
use unicode_width::UnicodeWidthStr;

use super::content::{Fact, Field, Grid, Listing, Report, RowMark, Section};
use super::{Sink, Style};
use crate::base::text::printable;

const BOLD: anstyle::Style = anstyle::Style::new().bold();

fn painted(text: &str, paint: anstyle::Style, style: Style) -> String {
    if style.has_colour && !text.is_empty() {
        format!("{paint}{}{paint:#}", printable(text))
    } else {
        printable(text).into_owned()
    }
}

fn write_grid(grid: &Grid, style: Style, out: Sink) -> Result<()> {
    let mut table = comfy_table::Table::new();
    table.load_style(presets::NOTHING);
    table.add_row([""].into_iter().chain(grid.columns.iter().map(|(name, _)| name.as_str())).map(printable));
    for (at, name) in grid.names.iter().enumerate() {
        table.add_row(
            [name].into_iter().chain(grid.columns.iter().map(|(_, cells)| &cells[at])).map(|cell| printable(cell)),
        );
    }
    for (at, column) in table.column_iter_mut().enumerate() {
        column.set_padding((u16::from(at > 0), 0));
        column.set_cell_alignment(if at <= grid.left { CellAlignment::Left } else { CellAlignment::Right });
    }
    for (at, line) in table.lines().enumerate() {
        match at.checked_sub(1).and_then(|row| grid.marks.get(row)).filter(|mark| !mark.text().is_empty()) {
            Some(mark) => {
                let colour = match mark {
                    RowMark::Alarm(_) => AnsiColor::Red,
                    RowMark::Stars(_) => AnsiColor::Green,
                };
                writeln!(out, "{line} {}", painted(mark.text(), colour.on_default(), style))?;
            }
            None => writeln!(
                out,
                "{}",
                painted(line.trim_end(), if at == 0 { BOLD } else { anstyle::Style::new() }, style)
            )?,
        }
    }
    Ok(())
}

/// A table of any length. The first batch sets the widths, since the rest is not yet made.
fn write_table(table: &Listing, style: Style, out: Sink) -> Result<()> {
    let texts = |columns: &[Field]| -> Vec<Vec<String>> {
        let safe = |cell: String| printable(&cell).into_owned();
        columns.iter().map(|cells| cells.rounded(style.digits.unwrap_or(4)).into_iter().map(safe).collect()).collect()
    };
    let (first, names): (_, Vec<String>) =
        ((table.batch)(0)?, table.names.iter().map(|name| printable(name).into_owned()).collect());
    let least = if table.batches > 1 { 10 } else { 0 };
    let widths: Vec<usize> = texts(&first)
        .iter()
        .zip(&names)
        .map(|(cells, name)| cells.iter().chain([name]).map(|cell| cell.width()).fold(least, usize::max))
        .collect();
    let line = |cells: &mut dyn Iterator<Item = &String>| {
        let pad = |((cell, width), column): ((&String, &usize), &Field)| {
            let padding = " ".repeat(width.saturating_sub(cell.width()));
            if column.is_numeric() { padding + cell } else { cell.clone() + &padding }
        };
        cells.zip(&widths).zip(&first).map(pad).collect::<Vec<_>>().join(" ").trim_end().to_string()
    };
    writeln!(out, "{}", painted(&line(&mut names.iter()), BOLD, style))?;
    let render = |columns: &[Field], bytes: &mut Vec<u8>| {
        let texts = texts(columns);
        for at in 0..texts.first().map_or(0, Vec::len) {
            bytes.extend((line(&mut texts.iter().map(|column| &column[at])) + "\n").bytes());
        }
    };
    table.stream(render, 0, out)
}

pub fn write(report: &Report, style: Style, out: Sink) -> Result<()> {
    let width = report.facts.iter().map(|fact| fact.label.len()).max().unwrap_or(0);
    for Fact { label, text: fact, .. } in &report.facts {
        writeln!(
            out,
            "{}{} {}",
            painted(&format!("{label}:"), BOLD, style),
            " ".repeat(width - label.len()),
            printable(fact)
        )?;
    }
    if !report.facts.is_empty() {
        writeln!(out)?;
    }
    for block in &report.blocks {
        match block {
            Section::Heading(text) => writeln!(out, "{}", painted(text, BOLD, style))?,
            Section::Line(text) | Section::Aside(text) => writeln!(out, "{}", printable(text))?,
            Section::Grid(grid) | Section::Extra(grid) => write_grid(grid, style, out)?,
            Section::Table => write_table(&report.table, style, out)?,
            Section::Picture(_) => {}
        }
    }
    Ok(())
}
