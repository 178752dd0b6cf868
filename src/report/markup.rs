//! The layout of the table format, for the languages that mark it up.

use anyhow::Result;

use super::content::{Fact, Field, Grid, Report, Section};
use super::{Sink, Style};

/// The text that each method gets is as it should be read. What it returns is markup.
pub trait Markup: Sync {
    fn start(&self, report: &Report) -> String;
    fn facts(&self, facts: &[Fact]) -> String;
    fn heading(&self, text: &str) -> String;
    fn line(&self, text: &str) -> String;
    fn picture(&self, svg: &str) -> String;
    /// `is_numeric` says of each column whether it is aligned to the right.
    fn table_start(&self, headings: &[&str], is_numeric: &[bool]) -> String;
    fn row(&self, cells: &[&str], is_numeric: &[bool], is_ruled_off: bool) -> String;
    fn table_end(&self) -> &'static str;
    fn end(&self) -> &'static str;
}

fn write_grid(markup: &dyn Markup, grid: &Grid, out: Sink) -> Result<()> {
    let mut columns: Vec<(&str, &[String], bool)> = vec![("", &grid.names, false)];
    columns
        .extend(grid.columns.iter().enumerate().map(|(at, (name, cells))| (name.trim(), &cells[..], at >= grid.left)));
    let marks: Vec<String> = grid.marks.iter().map(|mark| mark.text().to_string()).collect();
    columns.push(("", &marks, false));
    columns.retain(|(name, cells, _)| !name.is_empty() || cells.iter().any(|cell| !cell.is_empty()));
    let is_numeric: Vec<bool> = columns.iter().map(|column| column.2).collect();
    write!(out, "{}", markup.table_start(&Vec::from_iter(columns.iter().map(|column| column.0)), &is_numeric))?;
    for row in 0..grid.names.len() {
        let cells: Vec<&str> = columns.iter().map(|column| column.1[row].trim()).collect();
        write!(out, "{}", markup.row(&cells, &is_numeric, grid.footer > 0 && row + grid.footer == grid.names.len()))?;
    }
    Ok(write!(out, "{}", markup.table_end())?)
}

fn write_table(markup: &dyn Markup, report: &Report, style: Style, out: Sink) -> Result<()> {
    let table = &report.table;
    let is_numeric: Vec<bool> = (table.batch)(0)?.iter().map(Field::is_numeric).collect();
    write!(out, "{}", markup.table_start(&Vec::from_iter(table.names.iter().map(String::as_str)), &is_numeric))?;
    table.stream_rounded(style, |cells| markup.row(cells, &is_numeric, false), out)?;
    Ok(write!(out, "{}", markup.table_end())?)
}

pub fn write(markup: &dyn Markup, report: &Report, style: Style, out: Sink) -> Result<()> {
    write!(out, "{}{}", markup.start(report), markup.facts(&report.facts))?;
    for block in &report.blocks {
        match block {
            Section::Heading(text) => write!(out, "{}", markup.heading(text.trim_end_matches(':')))?,
            Section::Line(text) | Section::Aside(text) if text.trim_matches('-').is_empty() => {}
            Section::Line(text) | Section::Aside(text) => write!(out, "{}", markup.line(text.trim()))?,
            Section::Grid(grid) | Section::Extra(grid) => write_grid(markup, grid, out)?,
            Section::Table => write_table(markup, report, style, out)?,
            Section::Picture(svg) => write!(out, "{}", markup.picture(svg))?,
        }
    }
    Ok(write!(out, "{}", markup.end())?)
}
