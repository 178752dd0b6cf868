//! One `Report` value to every format, and plots. Nothing here computes.

pub mod by_row;
pub mod calibration;
mod columnar;
pub mod compare;
mod content;
mod delimited;
pub mod deviance;
pub mod diagnosis;
pub mod estimates;
mod facts;
mod html;
mod json;
mod latex;
mod markdown;
mod markup;
pub mod means;
pub mod mixed;
mod numbers;
mod page;
pub mod penalized;
pub mod plot;
mod smooths;
pub mod summary;
mod terminal;

pub use content::{Report, Subject, Topic};

use std::io::Write;

use anyhow::Result;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Table,
    Csv,
    Tsv,
    Json,
    Markdown,
    Latex,
    Html,
    Parquet,
    Arrow,
}

impl Format {
    /// Whether it is for people, with rounded numbers.
    pub fn is_for_reading(self) -> bool {
        matches!(self, Format::Table | Format::Markdown | Format::Latex | Format::Html)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Style {
    pub format: Format,
    pub digits: Option<usize>,
    pub has_colour: bool,
    /// Text from the data goes into CSV and TSV as it is.
    pub is_raw: bool,
    pub is_terminal: bool,
}

pub type Sink<'a> = &'a mut (dyn Write + Send);

impl Report<'_> {
    pub fn write(&self, style: Style, out: Sink) -> Result<()> {
        match style.format {
            Format::Table => terminal::write(self, style, out),
            Format::Csv => delimited::write(&self.table, b',', style, out),
            Format::Tsv => delimited::write(&self.table, b'\t', style, out),
            Format::Json => json::write(self, out),
            Format::Markdown => markdown::write(self, style, out),
            Format::Latex => markup::write(&latex::Latex, self, style, out),
            Format::Html => markup::write(&html::Html, self, style, out),
            Format::Parquet => columnar::write_parquet(&self.table, out),
            Format::Arrow => columnar::write_arrow(&self.table, out),
        }
    }
}
