//! JSON objects, one on each line or all in an array. A key that an object lacks is a missing cell.

use super::blocks::{self, Blocks};
use super::compression::Stream;
use super::format::{ChunkSink, FileFormat, FormatSetting, Options, Pick};
use super::portions::Portion;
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
use std::io::Read;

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
    is_array: bool,
}

/// An array of objects, with each on a line of its own and the brackets gone.
struct ArrayAsLines {
    stream: Stream,
    depth: usize,
    is_in_string: bool,
    is_escaped: bool,
}

impl Read for ArrayAsLines {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let length = self.stream.read(buffer)?;
        if length == 0 && !buffer.is_empty() && self.depth > 0 {
            return Err(std::io::Error::other("its array is never closed"));
        }
        for byte in &mut buffer[..length] {
            let was_escaped = std::mem::take(&mut self.is_escaped);
            let depth_before = self.depth;
            match *byte {
                b'"' if !was_escaped => self.is_in_string = !self.is_in_string,
                _ if self.is_in_string => self.is_escaped = *byte == b'\\' && !was_escaped,
                b'[' | b'{' => self.depth += 1,
                b']' | b'}' => self.depth = self.depth.saturating_sub(1),
                b'\n' | b'\r' => *byte = b' ',
                b',' if self.depth == 1 => *byte = b'\n',
                _ => {}
            }
            if depth_before + self.depth == 1 {
                *byte = if self.depth == 0 { b'\n' } else { b' ' };
            }
        }
        Ok(length)
    }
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

/// A JSON number has a point whatever `mark` the strings use, so it is respelled to match them.
fn cell(value: &RawValue, mark: Mark) -> Cow<'_, str> {
    match value.get() {
        "null" => "".into(),
        text if text.starts_with('"') => serde_json::from_str::<FieldName>(text).map_or(text.into(), |key| key.0),
        text if mark == Mark::Comma => text.replace('.', ",").into(),
        text => text.into(),
    }
}

impl JsonLines {
    /// Whether the text is JSON, and if so whether it is an array.
    pub fn recognise(source: &Source, options: &Options) -> Result<Option<bool>> {
        let mut head = Vec::new();
        blocks::decoded(source, options.encoding)?
            .take(512)
            .read_to_end(&mut head)
            .map_err(|error| source.unreadable(error))?;
        let mut marks = head.iter().filter(|byte| !byte.is_ascii_whitespace());
        Ok(match (marks.next(), marks.next()) {
            (Some(b'{'), Some(b'"' | b'}')) => Some(false),
            (Some(b'['), Some(b'{')) => Some(true),
            _ => None,
        })
    }

    pub fn open(source: Source, options: &Options, is_array: bool, wanted: &[String]) -> Result<Self> {
        let mut reader = Self { source, options: options.clone(), names: Vec::new(), is_array };
        let sample = &reader.blocks(blocks::SAMPLE_BYTES)?.next().transpose()?.unwrap_or_default();
        let keys = |object: &Object, keys: &mut IndexSet<String>| {
            for key in object.keys().filter(|key| !keys.contains(&*key.0)).collect::<Vec<_>>() {
                keys.insert(key.0.to_string());
            }
        };
        let mut names = IndexSet::new();
        let text = blocks::as_text(sample);
        objects(&repaired(&text), |_, object| keys(&object, &mut names)).map_err(|flaw| reader.refuse(flaw, 1))?;
        reader.names = names.iter().cloned().collect();
        // A key may first appear far down. The `.` of a formula finds no column, and so has them all looked for.
        if wanted.iter().any(|name| super::names::matches(name, &reader.names).0.is_empty()) {
            for block in reader.blocks(sizes().chunk_bytes)? {
                let block = block?;
                let _ = objects(&repaired(&blocks::as_text(&block)), |_, object| keys(&object, &mut names));
            }
        }
        reader.names = names.into_iter().collect();
        Ok(reader)
    }

    fn blocks(&self, size: usize) -> Result<Blocks<'_>> {
        let mut stream = blocks::decoded(&self.source, self.options.encoding)?;
        if self.is_array {
            stream = Box::new(ArrayAsLines { stream, depth: 0, is_in_string: false, is_escaped: false });
        }
        Ok(Blocks::new(&self.source, stream, None, size))
    }

    fn refuse(&self, (line, error): (usize, serde_json::Error), first_line: usize) -> anyhow::Error {
        let unit = self.unit();
        let place = format!("{}, {unit} {}, column {}", self.source.name, first_line + line, error.column());
        refusal(
            format!("a {unit} is not one JSON object ({place})"),
            "write an object on each line, or an array of objects",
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
        self.options.conventions()
    }

    fn unit(&self) -> &'static str {
        if self.is_array { "record" } else { "line" }
    }

    fn settings(&self) -> &'static [FormatSetting] {
        &[FormatSetting::Spelling, FormatSetting::Encoding]
    }

    fn read(&self, picks: &[Pick], portion: &mut Portion, sink: ChunkSink) -> Result<()> {
        if !portion.has_middle() {
            return Ok(());
        }
        let missing = self.options.missing();
        let mark = self.options.decimal.unwrap_or(Mark::Point);
        let parse = |block: Result<Vec<u8>>| {
            let block = block?;
            let text = blocks::as_text(&block);
            let text = repaired(&text);
            let (mut columns, mut lines) = (vec![Vec::new(); picks.len()], Vec::new());
            let outcome = objects(&text, |line, object| {
                lines.push(line as u32);
                for (column, pick) in columns.iter_mut().zip(picks) {
                    column.push(
                        object
                            .get(self.names[pick.position].as_str())
                            .map(|value| cell(value, mark))
                            .unwrap_or_default(),
                    );
                }
            });
            let store = |(cells, pick): (&Vec<Cow<str>>, &Pick)| {
                missing.store(cells.iter().map(|cell| &**cell), pick.as_text, Some(mark))
            };
            let examined = Examined::new(lines.len(), columns.iter().zip(picks).map(store).collect(), 0, lines);
            Ok((text.lines().count(), outcome.map(|()| examined)))
        };
        let mut next_line = 1;
        map_in_order(self.blocks(sizes().chunk_bytes)?, parse, |(lines, parsed)| {
            let mut examined = parsed.map_err(|flaw| self.refuse(flaw, next_line))?;
            examined.0.first_line = next_line;
            next_line += lines;
            sink(examined)
        })
    }
}
