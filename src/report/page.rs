//! A report that holds others, and pictures.

use anyhow::Result;
use serde_json::Value;

use super::content::{Report, Section};
use super::json;

impl Report<'_> {
    /// What a model does not serve is named, with the reason.
    fn add_absence(&mut self, heading: &str, reason: &anyhow::Error) {
        self.gap();
        self.blocks.push(Section::Heading(heading.to_string()));
        self.line(format!("Left out, as {}.", reason.to_string().lines().next().unwrap_or_default()));
    }

    /// Adds the text of another report, and under `key` its figures and its table.
    pub fn append(&mut self, key: &str, heading: &str, other: Result<Report>) -> Result<()> {
        let mut other = match other {
            Ok(other) => other,
            Err(reason) => {
                self.set(key, Value::Null);
                self.add_absence(heading, &reason);
                return Ok(());
            }
        };
        let mut figures = std::mem::take(&mut other.figures);
        figures.remove("dropped_by");
        figures.insert(other.contents.key().to_string(), json::rows(&other)?);
        self.set(key, figures);
        self.gap();
        let kept = |block: Section| if let Section::Grid(grid) = block { Section::Extra(grid) } else { block };
        self.blocks.extend(other.blocks.into_iter().map(kept));
        Ok(())
    }

    pub fn add_picture(&mut self, heading: &str, svg: Result<String>) {
        match svg {
            Ok(svg) => self.blocks.extend([Section::Heading(heading.to_string()), Section::Picture(svg)]),
            Err(reason) => self.add_absence(heading, &reason),
        }
    }
}
