//! A delimited file cut into blocks of whole records, which are parsed on all cores.
//!
//! Block k ends at the last record boundary that lies `held_back` bytes before k times `size`, however the file is read.
//! A plain file is read at offsets. Each cut is then a guess that its block proves; from a wrong one on, it is read in order.

use super::blocks::{self, Blocks};
use super::portions::Portion;
use super::records::{self, Records};
use super::source::{Seekable, Source};
use crate::base::parallel::map_in_order;
use crate::base::progress;
use anyhow::Result;
use std::cell::RefCell;
use std::io::Read;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// A cut is looked for in so many bytes.
const WINDOW_BYTES: usize = 1 << 14;
/// A portion's start is guessed among so many line ends, by the width of so many records after each.
const GUESSES: usize = 64;
const GUESSED_RECORDS: usize = 8;

thread_local! {
    /// Each thread's room for a block.
    static BLOCK: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

pub struct Cuts<'a> {
    pub source: &'a Source,
    pub encoding: Option<&'static encoding_rs::Encoding>,
    pub separator: u8,
    pub width: usize,
    /// The bytes of the lines down to the header.
    pub head_bytes: u64,
    pub size: usize,
    pub held_back: usize,
    /// It is one block, and not worth starting threads for.
    pub is_small: bool,
}

/// What is done with the blocks.
pub trait BlockReader: Sync {
    type Parsed: Send;
    /// `None` if the block's end `is_guessed`, and lies within quotes.
    fn parse(&self, block: &[u8], is_guessed: bool) -> Option<Self::Parsed>;
    /// Takes any footer off the file's last block.
    fn trim_last(&self, block: &mut Vec<u8>);
}

/// How far a file has been read: the end of the last block, and the multiple of the size that it was cut before.
#[derive(Clone, Copy)]
struct Reached {
    end: u64,
    filled: u64,
}

impl Cuts<'_> {
    fn window(&self) -> usize {
        (self.size / 4).min(WINDOW_BYTES)
    }

    /// Where the window for the cut before `filled` starts.
    fn near(&self, filled: u64) -> u64 {
        filled - (self.held_back + self.window()) as u64
    }

    /// The latest line end of the window after which the records have the header's width.
    fn guess(&self, file: &Seekable, filled: u64) -> std::io::Result<u64> {
        let near = self.near(filled);
        let mut bytes = Vec::new();
        file.read_range(near..file.len()?.min(filled + WINDOW_BYTES as u64), &mut bytes)?;
        let is_sound = |start: &usize| {
            let text = blocks::as_text(&bytes[*start..]);
            let mut whole =
                Records::new(&text, self.separator).take(GUESSED_RECORDS).filter(|record| record.end < text.len());
            whole.all(|record| !record.unclosed_quote && (record.fields.len() == self.width || record.filled() == 0))
        };
        let latest = records::last_boundary(&bytes[..self.window()], None);
        let earlier = |end: &usize| records::last_boundary(&bytes[..end - 1], None);
        Ok(near + std::iter::successors(latest, earlier).take(GUESSES).find(is_sound).or(latest).unwrap_or(0) as u64)
    }

    /// Reads the blocks that are cut before `stop`, for as long as their cuts prove right.
    fn at_offsets<R: BlockReader>(
        &self,
        file: &Seekable,
        from: Reached,
        stop: u64,
        reader: &R,
        take: &mut (impl FnMut(R::Parsed) -> Result<()> + Send),
    ) -> Result<Reached> {
        let is_miscut = AtomicBool::new(false);
        let mut window = Vec::new();
        let mut start = from.end;
        let ranges = (from.filled + self.size as u64..stop).step_by(self.size).map_while(|filled| {
            let near = self.near(filled);
            file.read_range(near..near + self.window() as u64, &mut window)
                .ok()
                .filter(|()| !is_miscut.load(Relaxed))?;
            let cut = near + records::last_boundary(&window, None)? as u64;
            Some(std::mem::replace(&mut start, cut)..cut)
        });
        let read = |range: Range<u64>| {
            BLOCK.with_borrow_mut(|block| {
                file.read_range(range.clone(), block).map_err(|error| self.source.unreadable(error))?;
                progress::advance(block.len() as u64);
                Ok((range.end, reader.parse(block, true)))
            })
        };
        let mut reached = from;
        progress::sweep(stop.saturating_sub(from.end));
        map_in_order(ranges, read, |(end, parsed)| {
            let Some(parsed) = parsed.filter(|_| !is_miscut.load(Relaxed)) else {
                is_miscut.store(true, Relaxed);
                return Ok(());
            };
            reached = Reached { end, filled: reached.filled + self.size as u64 };
            take(parsed)
        })?;
        Ok(reached)
    }

    /// Reads a stream to its end, and returns the bytes of its blocks. Unless that is the file's end, it leaves the
    /// bytes after the last cut.
    fn in_order<R: BlockReader>(
        &self,
        mut blocks: Blocks,
        is_to_end: bool,
        reader: &R,
        mut take: impl FnMut(R::Parsed) -> Result<()> + Send,
    ) -> Result<u64> {
        blocks.held_back = self.held_back;
        let mut bytes = 0;
        let blocks = std::iter::from_fn(|| {
            let mut block = blocks.next()?;
            if let Ok(block) = &mut block {
                if blocks.ended && is_to_end {
                    reader.trim_last(block);
                } else if blocks.ended {
                    let before = &block[..block.len().saturating_sub(self.held_back)];
                    block.truncate(records::last_boundary(before, Some(self.separator)).unwrap_or(0));
                }
                bytes += block.len() as u64;
            }
            Some(block)
        });
        let parse = |block: Result<Vec<u8>>| Ok(reader.parse(&block?, false).expect("its end is no guess"));
        if self.is_small {
            blocks.map(parse).try_for_each(|parsed| take(parsed?))?;
        } else {
            map_in_order(blocks, parse, take)?;
        }
        Ok(bytes)
    }

    /// Hands the blocks of a portion to `take` in order, and notes where it starts and ends.
    pub fn read<R: BlockReader>(
        &self,
        portion: &mut Portion,
        reader: &R,
        mut take: impl FnMut(R::Parsed) -> Result<()> + Send,
    ) -> Result<()> {
        let source = self.source;
        let blocks_of = |stream| Blocks::new(source, stream, Some(self.separator), self.size);
        let has_room = self.held_back + self.window() < self.size;
        let Some(mark) = blocks::plain_start(source, self.encoding)?.filter(|_| has_room) else {
            if portion.has_middle() {
                let stream = blocks::skipping(source, blocks::decoded(source, self.encoding)?, self.head_bytes)?;
                self.in_order(blocks_of(stream), true, reader, take)?;
            }
            return Ok(());
        };
        let file = source.seekable()?;
        let length = file.len().map_err(|error| source.unreadable(error))?;
        let first = mark + self.head_bytes;
        let count = (length.saturating_sub(first).div_ceil(self.size as u64) as usize).max(1);
        let own = portion.of(count);
        if own.is_empty() {
            return Ok(());
        }
        let [filled, last_filled] = [own.start, own.end].map(|blocks| first + (blocks * self.size) as u64);
        if own.start > 0 && portion.start.is_none() {
            portion.start = Some(self.guess(&file, filled).map_err(|error| source.unreadable(error))?);
        }
        let from = Reached { end: portion.start.unwrap_or(first), filled };
        let reached = self.at_offsets(&file, from, length.min(last_filled + 1), reader, &mut take)?;
        let is_to_end = own.end == count;
        let rest = if is_to_end { u64::MAX } else { last_filled - reached.end };
        let mut blocks = blocks_of(Box::new(source.stored_from(reached.end)?.take(rest)));
        blocks.take_over((reached.filled - reached.end) as usize)?;
        let bytes = self.in_order(blocks, is_to_end, reader, take)?;
        portion.end = (!is_to_end).then_some(reached.end + bytes);
        Ok(())
    }
}
