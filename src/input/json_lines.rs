//! JSON Lines: an object on each line. A key that a line lacks is a missing cell.

use super::blocks::{self, Blocks};
use super::reader::{ChunkSink, FileFormat, Options, Pick};
use super::source::Source;
use super::spelling::Mark;
use super::table::Examined;
use super::verdict::Conventions;
use crate::base::error::refusal;
use crate::base::parallel::map_in_order;
use crate::base::sizes::sizes;
use anyhow::Result;
use indexmap::{IndexMap, IndexSet};
use serde_json::value::RawValue;
use std::borrow::Cow;

#[derive(serde::Deserialize, PartialEq, Eq, Hash)]
struct FieldName<'a>(#[serde(borrow)] Cow<'a, str>);

impl std::borrow::Borrow<str> for FieldName<'_> {
    fn borrow(&self) -> &str {
        &self.0
    }
}

type Object<'a> = IndexMap<FieldName<'a>, &'a RawValue, foldhash::fast::RandomState>;

pub struct JsonLines {
    source: Source,
    options: Options,
    names: Vec<String>,
}

/// Python writes bare NaN and Infinity, which JSON lacks.
fn repaired(text: &str) -> Cow<'_, str> {
    let is_sound = |line: &str| serde_json::from_str::<&RawValue>(line).is_ok();
    if !text.contains("NaN") && !text.contains("Infinity") {
        return text.into();
    }
    let words = [("NaN", "null"), ("Infinity", "\"Inf\""), ("-Infinity", "\"-Inf\"")];
    let swap = |line: String, (word, json): &(&str, &str)| {
        line.replace(&format!(": {word}"), &format!(":{json}")).replace(&format!("\":{word}"), &format!("\":{json}"))
    };
    let repair = |line: &str| if is_sound(line) { line.to_string() } else { words.iter().fold(line.to_string(), swap) };
    text.split_inclusive('\n').map(repair).collect::<String>().into()
}

fn cell(value: &RawValue) -> Cow<'_, str> {
    match value.get() {
        "null" => "".into(),
        text if text.starts_with('"') => serde_json::from_str::<FieldName>(text).map_or(text.into(), |key| key.0),
        text => text.into(),
    }
}

impl JsonLines {
    pub fn recognises(sample: &[u8]) -> bool {
        let mut marks = sample.iter().filter(|byte| !byte.is_ascii_whitespace());
        matches!((marks.next(), marks.next()), (Some(b'{'), Some(b'"' | b'}')) | (Some(b'['), Some(b'{')))
    }

    pub fn open(source: Source, options: &Options, sample: &[u8], wanted: &[String]) -> Result<Self> {
        let mut reader = Self { source, options: options.clone(), names: Vec::new() };
        let keys = |object: &Object, keys: &mut IndexSet<String>| {
            for key in object.keys().filter(|key| !keys.contains(&*key.0)).collect::<Vec<_>>() {
                keys.insert(key.0.to_string());
            }
        };
        let mut names = IndexSet::new();
        let text = blocks::as_text(sample);
        objects(&repaired(&text), |_, object| keys(&object, &mut names)).map_err(|flaw| reader.refuse(flaw, 1))?;
        reader.names = names.iter().cloned().collect();
        // A key may first appear far down.
        if wanted.iter().any(|name| super::names::matches(name, &reader.names).0.is_empty()) {
            for block in reader.blocks()? {
                let block = block?;
                let _ = objects(&repaired(&blocks::as_text(&block)), |_, object| keys(&object, &mut names));
            }
        }
        reader.names = names.into_iter().collect();
        Ok(reader)
    }

    fn blocks(&self) -> Result<Blocks<'_>> {
        Ok(Blocks::new(&self.source, blocks::decoded(&self.source, self.options.encoding)?, None, sizes().chunk_bytes))
    }

    fn refuse(&self, (line, error): (usize, serde_json::Error), first_line: usize) -> anyhow::Error {
        refusal(
            format!(
                "a line is not one JSON object ({}, line {}, column {})",
                self.source.name,
                first_line + line,
                error.column()
            ),
            "write an object on each line; jq -c '.[]' does so for an array",
        )
    }
}

fn objects<'a>(text: &'a str, mut visit: impl FnMut(usize, Object<'a>)) -> Result<(), (usize, serde_json::Error)> {
    for (index, line) in text.lines().enumerate().filter(|(_, line)| !line.trim().is_empty()) {
        visit(index, serde_json::from_str(line).map_err(|error| (index, error))?);
    }
    Ok(())
}

impl FileFormat for JsonLines {
    fn names(&self) -> &[String] {
        &self.names
    }

    fn conventions(&self) -> Conventions {
        Conventions { mark: Some(Mark::Point), given_mark: None, ..self.options.conventions() }
    }

    fn read(&self, picks: &[Pick], sink: ChunkSink) -> Result<()> {
        let missing = self.options.missing();
        let parse = |block: Result<Vec<u8>>| {
            let block = block?;
            let text = blocks::as_text(&block);
            let text = repaired(&text);
            let (mut columns, mut lines) = (vec![Vec::new(); picks.len()], Vec::new());
            let outcome = objects(&text, |line, object| {
                lines.push(line as u32);
                for (column, pick) in columns.iter_mut().zip(picks) {
                    column.push(
                        object.get(self.names[pick.position].as_str()).map(|value| cell(value)).unwrap_or_default(),
                    );
                }
            });
            let store = |(cells, pick): (&Vec<Cow<str>>, &Pick)| {
                missing.store(cells.iter().map(|cell| &**cell), pick.as_text, Some(Mark::Point))
            };
            let examined = Examined::new(lines.len(), columns.iter().zip(picks).map(store).collect(), 0, lines);
            Ok((text.lines().count(), outcome.map(|()| examined)))
        };
        let mut next_line = 1;
        map_in_order(self.blocks()?, parse, |(lines, parsed)| {
            let mut examined = parsed.map_err(|flaw| self.refuse(flaw, next_line))?;
            examined.0.first_line = next_line;
            next_line += lines;
            sink(examined)
        })
    }
}
