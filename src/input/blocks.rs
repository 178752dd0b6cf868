//! A text source as blocks of whole records in UTF-8, which can be parsed apart from each other.

use super::compression::Stream;
use super::records;
use super::source::Source;
use crate::base::error::refusal;
use crate::base::limits;
use anyhow::Result;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use std::borrow::Cow;
use std::io::Read;

pub const SAMPLE_BYTES: usize = 1 << 16;

/// The encoding to be undone, if there is one, and the length of any byte-order mark.
fn encoding_of(source: &Source, named: Option<&'static Encoding>) -> Result<(Option<&'static Encoding>, u64)> {
    let mut head = Vec::new();
    source.stream()?.take(512).read_to_end(&mut head).map_err(|error| source.unreadable(error))?;
    let zeros = |parity: usize| head.iter().skip(parity).step_by(2).filter(|&&byte| byte == 0).count();
    let unmarked = [(1, UTF_16LE), (0, UTF_16BE)]
        .into_iter()
        .find(|&(parity, _)| 4 * zeros(parity) > head.len() && 8 * zeros(1 - parity) < zeros(parity));
    let (encoding, mark) = Encoding::for_bom(&head).unwrap_or((named.or(unmarked.map(|it| it.1)).unwrap_or(UTF_8), 0));
    Ok(((encoding != UTF_8 || named == Some(UTF_8)).then_some(encoding), mark as u64))
}

/// The source's text without a byte-order mark. UTF-16 and a named encoding are turned into UTF-8.
pub fn decoded(source: &Source, named: Option<&'static Encoding>) -> Result<Stream> {
    let (encoding, mark) = encoding_of(source, named)?;
    let stream = skipping(source, source.stream()?, mark)?;
    Ok(match encoding {
        None => stream,
        Some(_) => Box::new(encoding_rs_io::DecodeReaderBytesBuilder::new().encoding(encoding).build(stream)),
    })
}

pub fn skipping(source: &Source, mut stream: Stream, bytes: u64) -> Result<Stream> {
    std::io::copy(&mut stream.by_ref().take(bytes), &mut std::io::sink()).map_err(|error| source.unreadable(error))?;
    Ok(stream)
}

/// Where the text starts among the stored bytes, if they need no decoding.
pub fn plain_start(source: &Source, named: Option<&'static Encoding>) -> Result<Option<u64>> {
    let (encoding, mark) = encoding_of(source, named)?;
    Ok((encoding.is_none() && !source.is_compressed()).then_some(mark))
}

/// Lines that are not UTF-8 are taken as Windows-1252, and then the text is owned.
pub fn as_text(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = simdutf8::basic::from_utf8(bytes) {
        return Cow::Borrowed(text);
    }
    let lines = bytes.split_inclusive(|&byte| byte == b'\n');
    let decode =
        |line| std::str::from_utf8(line).map_or_else(|_| WINDOWS_1252.decode_without_bom_handling(line).0, Cow::from);
    Cow::Owned(lines.map(decode).collect())
}

pub struct Blocks<'a> {
    source: &'a Source,
    stream: Stream,
    /// The field separator, if quotes may hide line ends.
    separator: Option<u8>,
    size: usize,
    rest: Vec<u8>,
    /// So many bytes always go to the next block, so that the last one has the whole of any footer.
    pub held_back: usize,
    pub ended: bool,
}

impl<'a> Blocks<'a> {
    pub fn new(source: &'a Source, stream: Stream, separator: Option<u8>, size: usize) -> Self {
        Self { source, stream, separator, size, rest: Vec::new(), held_back: 0, ended: false }
    }

    /// Reads what an earlier block would have left over, so that the later cuts fall where they would have.
    pub fn take_over(&mut self, left_over: usize) -> Result<()> {
        let mut rest = Vec::new();
        self.fill(&mut rest, left_over).map_err(|error| self.source.unreadable(error))?;
        self.rest = rest;
        Ok(())
    }

    fn fill(&mut self, block: &mut Vec<u8>, more: usize) -> std::io::Result<()> {
        let mut filled = block.len();
        block.resize(filled + more, 0);
        while filled < block.len() && !self.ended {
            match self.stream.read(&mut block[filled..]) {
                Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
                Ok(0) => self.ended = true,
                read => filled += read?,
            }
        }
        block.truncate(filled);
        Ok(())
    }

    fn cut(&mut self) -> Result<Vec<u8>> {
        let mut block = std::mem::take(&mut self.rest);
        loop {
            let more = self.size.max(block.len().min(limits::LINE_BYTES / 4));
            self.fill(&mut block, more).map_err(|error| self.source.unreadable(error))?;
            if self.ended {
                return Ok(block);
            }
            if let Some(end) =
                records::last_boundary(&block[..block.len().saturating_sub(self.held_back)], self.separator)
            {
                self.rest = block.split_off(end);
                return Ok(block);
            }
            if block.len() > limits::LINE_BYTES + self.held_back {
                let start = crate::base::text::quoted(&as_text(&block[..200]));
                let most = limits::LINE_BYTES >> 20;
                return Err(refusal(
                    format!("a line of {} is longer than the limit of {most} MB; it starts {start}", self.source.name),
                    "check that the file is text, and that a quote on that line is closed",
                ));
            }
        }
    }
}

impl Iterator for Blocks<'_> {
    type Item = Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        let block = (!self.ended).then(|| self.cut())?;
        self.ended |= block.is_err();
        Some(block)
    }
}
