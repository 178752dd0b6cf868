//! Delimited text. Regular blocks are parsed straight from their bytes, and the others by the careful reader.

use std::borrow::Cow;
use std::cell::RefCell;
use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;

use super::blocks::{self, Blocks, SAMPLE_BYTES};
use super::cuts::{BlockReader, Cuts};
use super::dialect::{self, Dialect};
use super::format::{ChunkSink, FileFormat, FormatSetting, Options, Pick};
use super::missing::MissingMarks;
use super::portions::{LineFault, Portion};
use super::records::{self, Record, Records, SPACES};
use super::regular::Regular;
use super::source::Source;
use super::table::Examined;
use super::verdict::Conventions;
use super::{columns, margins};
use crate::base::error::refusal;
use crate::base::limits;
use crate::base::sizes::sizes;
use crate::base::text::{count, quoted};
use crate::base::warning::{Code, Remarks};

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
    /// The mean length of the sample's lines.
    line_bytes: f64,
    met_windows_1252: AtomicBool,
    /// The lines at the foot that were taken for notes, and the first of them.
    footer: OnceLock<(usize, String)>,
    /// The sample has whole words of bytes above ASCII, as no Western language does.
    looks_foreign: bool,
}

thread_local! {
    /// Each thread's room for the starts of a block's cells.
    static STARTS: RefCell<Vec<u32>> = const { RefCell::new(Vec::new()) };
}

/// The lines of a block, and its rows.
type ParsedBlock = (usize, Result<Examined, BlockFault>);

/// A fault on a line that counts from the start of its block.
struct BlockFault {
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
            line_bytes: (sample.len() - head_bytes) as f64 / records::count_lines(&sample[head_bytes..]).max(1) as f64,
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

    /// A size near `nominal` that should hold just under a power of 2 of rows, since an allocator rounds a column up to that.
    fn block_bytes(&self, nominal: usize) -> usize {
        const MARGIN: f64 = 0.98;
        let rows = nominal as f64 / self.line_bytes.max(1.0);
        if rows < 256.0 { nominal } else { (MARGIN * rows.log2().round().exp2() * self.line_bytes.max(1.0)) as usize }
    }

    /// A regular block's rows follow line by line, and it ends outside quotes.
    fn regularly(&self, text: &str, picks: &[Pick], missing: &MissingMarks) -> Option<ParsedBlock> {
        let Dialect { separator, mark, ref names, .. } = self.dialect;
        if separator == SPACES {
            return None;
        }
        STARTS.with_borrow_mut(|starts| {
            let block = Regular::new(text, separator, names.len(), starts)?;
            Some((
                block.rows,
                Ok(Examined::new(block.rows, columns::parse(&block, picks, missing, mark), 0, Vec::new())),
            ))
        })
    }

    fn carefully(&self, text: &str, picks: &[Pick], missing: &MissingMarks) -> Result<Examined, BlockFault> {
        let names = &self.dialect.names;
        let mut columns: Vec<Vec<Cow<str>>> = vec![Vec::new(); picks.len()];
        let mut lines = Vec::new();
        let named = names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1);
        for mut record in Records::new(text, self.dialect.separator) {
            let (line, fields) = (record.line, record.fields.len());
            if record.unclosed_quote {
                return Err(BlockFault {
                    line,
                    cause: "a quote is never closed".into(),
                    remedy: "close it, or write it as \"\"",
                });
            }
            if record.filled() == 0 && !(self.options.keep_empty_rows && fields == names.len()) {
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
                return Err(BlockFault { line, cause, remedy });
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

/// A file, and the columns that are read of it.
struct Picked<'a> {
    file: &'a Delimited,
    picks: &'a [Pick],
    missing: MissingMarks,
}

impl BlockReader for Picked<'_> {
    type Parsed = ParsedBlock;

    fn parse(&self, block: &[u8], is_guessed: bool) -> Option<ParsedBlock> {
        let Picked { file, picks, missing } = self;
        let text = blocks::as_text(block);
        file.met_windows_1252.fetch_or(matches!(text, Cow::Owned(_)), Relaxed);
        file.regularly(&text, picks, missing).or_else(|| {
            let is_whole =
                !is_guessed || records::last_boundary(block, Some(file.dialect.separator)) == Some(block.len());
            is_whole.then(|| (records::count_lines(block), file.carefully(&text, picks, missing)))
        })
    }

    fn trim_last(&self, block: &mut Vec<u8>) {
        self.file.cut_footer(block);
        // In a file of one column a blank line is an empty cell, but not after the last value.
        if self.file.dialect.names.len() == 1 {
            block.truncate(block.trim_ascii_end().len());
        }
        if !matches!(block.last(), None | Some(b'\n' | b'\x1a')) {
            block.push(b'\n');
        }
    }
}

impl FileFormat for Delimited {
    fn names(&self) -> &[String] {
        &self.dialect.names
    }

    fn settings(&self) -> &'static [FormatSetting] {
        &[FormatSetting::Separator, FormatSetting::Spelling, FormatSetting::Encoding, FormatSetting::Margins]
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

    fn read(&self, picks: &[Pick], portion: &mut Portion, sink: ChunkSink) -> Result<()> {
        let chunk_bytes = sizes().chunk_bytes;
        let is_small = self.is_small && chunk_bytes >= SAMPLE_BYTES;
        let size =
            if is_small { SAMPLE_BYTES } else { self.block_bytes(chunk_bytes.max(picks.len() * (chunk_bytes / 128))) };
        let cuts = Cuts {
            source: &self.source,
            encoding: self.options.encoding,
            separator: self.dialect.separator,
            width: self.dialect.names.len(),
            head_bytes: self.head_bytes as u64,
            size,
            held_back: FOOTER_BYTES.min(size / 4) + NOTE_BYTES * self.options.skip_footer,
            is_small,
        };
        let first_line = self.options.skip + self.dialect.header_lines + 1;
        let mut next_line = first_line;
        cuts.read(portion, &Picked { file: self, picks, missing: self.options.missing() }, |(lines, parsed)| {
            let mut examined = parsed.map_err(|BlockFault { line, cause, remedy }| LineFault {
                cause,
                file: self.source.name.clone(),
                line: next_line + line,
                remedy: remedy.to_string(),
            })?;
            examined.0.first_line = next_line;
            next_line += lines;
            sink(examined)
        })?;
        portion.lines = next_line - first_line;
        Ok(())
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
