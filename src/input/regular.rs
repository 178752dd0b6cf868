//! A vectorised scan that proves a block to be plain CSV, with one record to a line and all of one width, and that
//! finds its cells. Any other block is left to the careful reader.

use crate::base::simd;
use std::ops::Range;
use wide::u8x16;

/// The cells of a regular block, numbered row by row.
pub struct Regular<'a> {
    pub text: &'a str,
    pub rows: usize,
    pub width: usize,
    /// Where each cell starts, and last where the block ends.
    starts: &'a [u32],
    has_quotes: bool,
    has_returns: bool,
}

#[derive(Default)]
struct Scanned {
    cells: usize,
    rows: usize,
    has_quotes: bool,
    has_returns: bool,
}

#[inline(always)]
fn positions(lanes: &[u8x16; 4], byte: u8) -> u64 {
    let bits = |index: usize| u64::from(lanes[index].simd_eq(u8x16::splat(byte)).to_bitmask()) << (16 * index);
    bits(0) | bits(1) | bits(2) | bits(3)
}

/// Writes `first` plus the place of each bit. It writes in runs, past the last bit, to spare a branch for each.
#[inline(always)]
fn write_places(mut bits: u64, first: u32, target: &mut [u32]) {
    for run in target[..64].as_chunks_mut::<4>().0 {
        for place in run {
            *place = first + bits.trailing_zeros();
            bits &= bits.wrapping_sub(1);
        }
        if bits == 0 {
            break;
        }
    }
}

/// `None` for a lone CR, a line end within quotes, or a quote that does not stand at the edge of its cell.
#[inline(always)]
fn scan(block: &[u8], separator: u8, starts: &mut Vec<u32>) -> Option<Scanned> {
    let (whole, rest) = block.as_chunks::<64>();
    let mut last = [b'x'; 64];
    last[..rest.len()].copy_from_slice(rest);
    let mut found = Scanned::default();
    // The top bit of each mask, carried into the next 64 bytes.
    let mut inside = 0u64;
    let mut after_edge = 1u64;
    let mut after_close = 0u64;
    let mut after_return = 0u64;
    for index in 0..=whole.len() {
        let lanes: [u8x16; 4] = bytemuck::cast(*whole.get(index).unwrap_or(&last));
        let quotes = positions(&lanes, b'"');
        let returns = positions(&lanes, b'\r');
        let feeds = positions(&lanes, b'\n');
        let mut ends = positions(&lanes, separator) | feeds;
        let edges = ends | returns | quotes;
        if quotes | returns | inside | after_close | after_return != 0 {
            let parity = [1, 2, 4, 8, 16, 32].iter().fold(quotes, |mask, shift| mask ^ mask << shift);
            let quoted = parity ^ inside.wrapping_neg();
            let opens = quotes & quoted;
            let closes = quotes & !quoted;
            let faults = ((returns << 1 | after_return) & !feeds)
                | (feeds & quoted)
                | (opens & !(edges << 1 | after_edge))
                | ((closes << 1 | after_close) & !edges);
            if faults != 0 {
                return None;
            }
            ends &= !quoted;
            inside = quoted >> 63;
            after_close = closes >> 63;
            after_return = returns >> 63;
            found.has_quotes |= quotes != 0;
            found.has_returns |= returns != 0;
        }
        after_edge = edges >> 63;
        if starts.len() <= found.cells + 64 {
            starts.resize(2 * found.cells + 1024, 0);
        }
        write_places(ends, 64 * index as u32 + 1, &mut starts[found.cells + 1..]);
        found.cells += ends.count_ones() as usize;
        found.rows += feeds.count_ones() as usize;
    }
    Some(found)
}

impl<'a> Regular<'a> {
    /// `starts` is room to work in, which may have served an earlier block.
    pub fn new(text: &'a str, separator: u8, width: usize, starts: &'a mut Vec<u32>) -> Option<Self> {
        let bytes = text.as_bytes();
        let Scanned { cells, rows, has_quotes, has_returns } = simd::vectorised(
            #[inline(always)]
            || scan(bytes, separator, starts),
        )?;
        // The careful reader may take a backslash for an escape.
        let has_escape = has_quotes && memchr::memmem::find(bytes, b"\\\"\"").is_some();
        if cells != rows * width || has_escape || !text.ends_with('\n') {
            return None;
        }
        let is_filling = |letter: char| !letter.is_whitespace() && letter != separator as char && letter != '"';
        for row in 0..rows {
            let line = starts[row * width] as usize..starts[(row + 1) * width] as usize;
            let first = bytes[line.start];
            let is_filled =
                (first > b'"' && first.is_ascii() && first != separator) || text[line.clone()].contains(is_filling);
            if bytes[line.end - 1] != b'\n' || !is_filled {
                return None;
            }
        }
        Some(Self { text, rows, width, starts: &starts[..=cells], has_quotes, has_returns })
    }

    /// The bytes of a cell, without its quotes. A quote within is still doubled.
    #[inline(always)]
    pub fn span(&self, row: usize, column: usize) -> Range<usize> {
        let bytes = self.text.as_bytes();
        let cell = row * self.width + column;
        let mut span = self.starts[cell] as usize..self.starts[cell + 1] as usize - 1;
        if self.has_returns && column + 1 == self.width {
            span.end -= usize::from(bytes[span.end - 1] == b'\r');
        }
        if self.has_quotes {
            let quotes = usize::from(bytes[span.start] == b'"');
            span = span.start + quotes..span.end - quotes;
        }
        span
    }

    /// For a column's cells from row `first` on: the 8 bytes that end where each does, and its length.
    /// A cell too near the start of the block counts as long.
    #[inline(always)]
    pub fn last_words(&self, column: usize, first: usize, words: &mut [u64], lengths: &mut [u64]) {
        let bytes = self.text.as_bytes();
        let last_word =
            |span: Range<usize>| match bytes.get(span.end.wrapping_sub(8)..span.end).and_then(<[u8]>::first_chunk) {
                Some(word) => (u64::from_le_bytes(*word), (span.end - span.start) as u64),
                None => (0, 9),
            };
        let lengths = &mut lengths[..words.len()];
        if self.has_quotes || (self.has_returns && column + 1 == self.width) {
            for at in 0..words.len() {
                (words[at], lengths[at]) = last_word(self.span(first + at, column));
            }
            return;
        }
        let mut cell = first * self.width + column;
        for at in 0..words.len() {
            let bounds = &self.starts[cell..cell + 2];
            (words[at], lengths[at]) = last_word(bounds[0] as usize..bounds[1] as usize - 1);
            cell += self.width;
        }
    }
}
