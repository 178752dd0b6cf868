//! Delimited text. polars parses the regular blocks, and the careful reader the others.

use super::blocks::{self, Blocks, SAMPLE_BYTES};
use super::cells::MissingMarks;
use super::dialect::{self, Dialect};
use super::format::{ChunkSink, FileFormat, Options, Pick, Setting};
use super::records::{self, Record, Records, SPACES};
use super::source::Source;
use super::table::Examined;
use super::verdict::Conventions;
use super::{margins, regular, views};
use crate::base::error::refusal;
use crate::base::limits;
use crate::base::parallel::map_in_order;
use crate::base::sizes::sizes;
use crate::base::text::{count, quoted};
use crate::base::warning::{Code, Remarks};
use anyhow::Result;
use polars::io::csv::read::_csv_read_internal::read_chunk;
use polars::prelude::{CsvParseOptions, DataType, Schema};
use std::borrow::Cow;
use std::io::Read;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// Notes at the foot are looked for this far up. A line that `--skip-footer` names has the room after that.
const FOOTER_BYTES: usize = 1 << 15;
const NOTE_BYTES: usize = 1 << 11;

pub struct Delimited {
    source: Source,
    options: Options,
    dialect: Dialect,
    /// The bytes of the lines down to the header.
    head_bytes: usize,
    is_small: bool,
    met_windows_1252: AtomicBool,
    /// The lines at the foot that were taken for notes, and the first of them.
    footer: OnceLock<(usize, String)>,
    /// The sample has whole words of bytes above ASCII, as no Western language does.
    looks_foreign: bool,
}

/// A fault on a line that counts from the start of its block.
struct Flaw {
    line: usize,
    cause: String,
    remedy: &'static str,
}

impl Delimited {
    /// `sample` is the start of the text, and `ended` says that it is all of it.
    pub fn open(
        source: Source,
        options: &Options,
        mut sample: Vec<u8>,
        mut ended: bool,
        wanted: &[String],
    ) -> Result<Self> {
        // Long lines, or many to skip, need a larger sample.
        for size in [4, 16, 64, 256].map(|times| times * SAMPLE_BYTES) {
            if !ended && records::count_lines(&sample) <= options.skip + options.skip_rows + 20 {
                (sample, ended) = read_sample(&source, options, size)?;
            }
        }
        let skipped = dialect::offset_of_line(&sample, options.skip);
        let Some(dialect) = dialect::detect(&blocks::as_text(&sample[skipped..]), options, wanted) else {
            return Err(refusal(
                format!("{} has no header and no rows", source.name),
                "check the export, and any --skip",
            ));
        };
        if dialect.names.iter().any(|name| name.contains('\0'))
            || sample.iter().take(4096).filter(|&&byte| byte < 9).count() > 8
        {
            return Err(refusal(
                format!("{} is not text", source.name),
                "save it as CSV, Parquet, Arrow, JSON Lines or xlsx",
            ));
        }
        if dialect.names.len() > limits::FIELDS {
            let cause = format!("{} has more than the limit of {} columns", source.name, limits::FIELDS);
            return Err(refusal(cause, "check the file, and name its separator with --sep"));
        }
        let head_bytes = dialect::offset_of_line(&sample, options.skip + dialect.header_lines);
        let met_windows_1252 = AtomicBool::new(std::str::from_utf8(&sample[..head_bytes]).is_err());
        let looks_foreign = std::str::from_utf8(&sample).is_err()
            && sample.windows(4).any(|run| run.iter().all(|byte| !byte.is_ascii()));
        Ok(Self {
            looks_foreign,
            source,
            options: options.clone(),
            dialect,
            head_bytes,
            is_small: ended,
            footer: OnceLock::new(),
            met_windows_1252,
        })
    }

    /// Cuts the last block short of the lines that `--skip-footer` names, or else of any notes.
    fn cut_footer(&self, block: &mut Vec<u8>) {
        let separator = self.dialect.separator;
        if self.options.skip_footer > 0 {
            let lines = records::count_lines(block.trim_ascii_end()) + 1;
            return block.truncate(dialect::offset_of_line(block, lines.saturating_sub(self.options.skip_footer)));
        }
        let from =
            records::last_boundary(&block[..block.len().saturating_sub(FOOTER_BYTES)], Some(separator)).unwrap_or(0);
        let text = blocks::as_text(&block[from..]);
        let last: Vec<Record> = Records::new(&text, separator).filter(|record| record.filled() > 0).collect();
        let last: Vec<&Record> = last.iter().collect();
        let notes = &last[margins::footer_start(&last, self.dialect.names.len())..];
        let Some(first) = notes.first().filter(|_| notes.iter().all(|note| !note.unclosed_quote)) else { return };
        if let Some(words) = notes.iter().find(|note| !margins::is_rule(note)) {
            self.footer.get_or_init(|| (notes.len(), words.fields[0].to_string()));
        }
        let end = from + dialect::offset_of_line(&block[from..], first.line);
        block.truncate(end);
    }

    fn carefully(&self, text: &str, picks: &[Pick], missing: &MissingMarks) -> Result<Examined, Flaw> {
        let names = &self.dialect.names;
        let mut columns: Vec<Vec<Cow<str>>> = vec![Vec::new(); picks.len()];
        let mut lines = Vec::new();
        let named = names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
        for mut record in Records::new(text, self.dialect.separator) {
            let (line, fields) = (record.line, record.fields.len());
            if record.unclosed_quote {
                return Err(Flaw {
                    line,
                    cause: "a quote is never closed".into(),
                    remedy: "close it, or write it as \"\"",
                });
            }
            if record.filled() == 0 && !(self.options.keep_empty_rows && fields == names.len() && fields > 1) {
                continue;
            }
            if fields < named && margins::is_rule(&record) {
                continue;
            }
            if !(named..=names.len()).contains(&fields) {
                let remedy = match fields > names.len() {
                    true => "put quotes around a cell that holds the separator, or name the separator with --sep",
                    false => {
                        "fill in the missing cells, delete the line if it was cut short, or pass over notes at the end with --skip-footer"
                    }
                };
                let cause = format!("a row has {}, but the header has {}", count(fields, "field"), names.len());
                return Err(Flaw { line, cause, remedy });
            }
            for (column, pick) in columns.iter_mut().zip(picks) {
                column.push(record.fields.get_mut(pick.position).map(std::mem::take).unwrap_or_default());
            }
            lines.push(line as u32);
        }
        let store = |(cells, pick): (&Vec<Cow<str>>, &Pick)| {
            missing.store(cells.iter().map(|cell| &**cell), pick.as_text, self.dialect.mark)
        };
        Ok(Examined::new(lines.len(), columns.iter().zip(picks).map(store).collect(), 0, lines))
    }
}

/// The first whole lines of a source, and whether they are all of it.
pub fn read_sample(source: &Source, options: &Options, size: usize) -> Result<(Vec<u8>, bool)> {
    let mut blocks = Blocks::new(source, blocks::decoded(source, options.encoding)?, None, size);
    Ok((blocks.next().transpose()?.unwrap_or_default(), blocks.ended))
}

/// polars, set up for the columns in use. It gives them as text: which cells are numbers, and which are missing,
/// is then decided by the same rules as for any other block.
struct Fast<'a> {
    dialect: &'a Dialect,
    picks: &'a [Pick],
    missing: &'a MissingMarks,
    projection: Vec<usize>,
    schema: Schema,
}

impl<'a> Fast<'a> {
    fn new(dialect: &'a Dialect, picks: &'a [Pick], missing: &'a MissingMarks) -> Self {
        let mut projection: Vec<usize> = picks.iter().map(|pick| pick.position).collect();
        projection.sort_unstable();
        let schema = (0..dialect.names.len()).map(|at| (at.to_string().into(), DataType::String)).collect();
        Self { dialect, picks, missing, projection, schema }
    }

    fn parse(&self, block: &[u8]) -> Option<Examined> {
        let Dialect { separator, mark, ref names, .. } = *self.dialect;
        let rows = regular::count_rows(block, separator, names.len())?;
        let quote = memchr::memchr(b'"', block).map(|_| b'"');
        let parsing = CsvParseOptions::default().with_separator(separator).with_quote_char(quote);
        let frame = read_chunk(
            block,
            &parsing,
            &self.schema,
            false,
            &self.projection,
            0,
            rows,
            None,
            usize::MAX,
            block.len(),
            Some(0),
        );
        let frame = frame.ok().filter(|frame| frame.height() == rows)?;
        let convert = |pick: &Pick| {
            let cells = frame.columns()[self.projection.binary_search(&pick.position).ok()?].str().ok()?;
            let numbers = if pick.as_text { None } else { views::numbers(cells, self.missing, mark) };
            Some(numbers.unwrap_or_else(|| views::text(cells, self.missing)))
        };
        Some(Examined::new(rows, self.picks.iter().map(convert).collect::<Option<_>>()?, 0, Vec::new()))
    }
}

impl FileFormat for Delimited {
    fn names(&self) -> &[String] {
        &self.dialect.names
    }

    fn settings(&self) -> &'static [Setting] {
        &[Setting::Separator, Setting::Spelling, Setting::Encoding, Setting::Margins]
    }

    fn conventions(&self) -> Conventions {
        let Dialect { mark, mark_is_seen, separator, commas_are_decimal, .. } = self.dialect;
        Conventions {
            mark,
            commas_are_decimal,
            commas_may_be_decimal: !mark_is_seen && separator != b',',
            ..self.options.conventions()
        }
    }

    fn read(&self, picks: &[Pick], sink: ChunkSink) -> Result<()> {
        let (source, separator, missing) = (&self.source, self.dialect.separator, self.options.missing());
        let mut stream = blocks::decoded(source, self.options.encoding)?;
        let mut head = stream.by_ref().take(self.head_bytes as u64);
        std::io::copy(&mut head, &mut std::io::sink()).map_err(|error| source.unreadable(error))?;
        let chunk_bytes = sizes().chunk_bytes;
        let is_small = self.is_small && chunk_bytes >= SAMPLE_BYTES;
        let suits_polars = !is_small && separator != SPACES && !picks.is_empty();
        let fast = suits_polars.then(|| Fast::new(&self.dialect, picks, &missing));
        let parse = |block: Result<Vec<u8>>| {
            let mut block = block?;
            if !matches!(block.last(), None | Some(b'\n' | b'\x1a')) {
                block.push(b'\n');
            }
            let text = blocks::as_text(&block);
            self.met_windows_1252.fetch_or(matches!(text, Cow::Owned(_)), Relaxed);
            Ok(match fast.as_ref().filter(|_| text.ends_with('\n')).and_then(|fast| fast.parse(text.as_bytes())) {
                Some(examined) => (examined.0.rows, Ok(examined)),
                None => (records::count_lines(&block), self.carefully(&text, picks, &missing)),
            })
        };
        let mut next_line = self.options.skip + self.dialect.header_lines + 1;
        let mut take = |(lines, parsed): (usize, Result<Examined, Flaw>)| {
            let place = |flaw: Flaw| {
                refusal(format!("{} ({}, line {})", flaw.cause, source.name, next_line + flaw.line), flaw.remedy)
            };
            let mut examined = parsed.map_err(place)?;
            examined.0.first_line = next_line;
            next_line += lines;
            sink(examined)
        };
        let size = if is_small { SAMPLE_BYTES } else { chunk_bytes.max(picks.len() * (chunk_bytes / 128)) };
        let mut blocks = Blocks::new(source, stream, Some(separator), size);
        blocks.held_back = FOOTER_BYTES.min(size / 4) + NOTE_BYTES * self.options.skip_footer;
        let blocks = std::iter::from_fn(|| {
            let mut block = blocks.next()?;
            if let (Ok(block), true) = (&mut block, blocks.ended) {
                self.cut_footer(block);
            }
            Some(block)
        });
        // A small file is not worth starting threads for.
        if is_small {
            blocks.map(parse).try_for_each(|parsed| take(parsed?))
        } else {
            map_in_order(blocks, parse, take)
        }
    }

    fn remark(&self, remarks: &mut Remarks) {
        let name = &self.source.name;
        if self.dialect.passed_over > 0 {
            remarks.note(format!("passed over {} above the header of {name}", count(self.dialect.passed_over, "line")));
        }
        if self.dialect.subheadings > 0 {
            remarks.note(format!(
                "passed over {} under the header of {name}",
                count(self.dialect.subheadings, "further heading")
            ));
        }
        if let Some((lines, first)) = self.footer.get() {
            remarks.note(format!(
                "passed over {} at the foot of {name}, from {}",
                count(*lines, "line"),
                quoted(first)
            ));
        }
        if self.dialect.assumes_row_numbers {
            remarks
                .note(format!("the header of {name} is one name short, so its first column was taken for row numbers"));
        }
        if self.looks_foreign {
            let message = format!(
                "{name} is not UTF-8 and does not look like Windows-1252, so its text may be garbled; name its encoding, as in --encoding windows-1251"
            );
            remarks.warn(Code::SuspectData, message);
        } else if self.met_windows_1252.load(Relaxed) {
            remarks.note(format!("{name} is not UTF-8, and was read as Windows-1252; --encoding names another"));
        }
    }
}
