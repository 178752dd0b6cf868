//! A sequence of row chunks, in memory while they fit the budget and in a temporary file after that.

use super::error::refusal;
use super::parallel::{lock, map_in_order};
use super::{limits, progress};
use anyhow::Result;
use serde::{Serialize, de::DeserializeOwned};
use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::{Arc, Mutex};

pub trait Chunk: Serialize + DeserializeOwned + Send + Sync {
    fn rows(&self) -> usize;
    fn bytes(&self) -> usize;
}

enum Slot<T> {
    Memory(Arc<T>),
    Disk { start: u64, length: usize },
}

pub struct Store<T> {
    slots: Vec<Slot<T>>,
    /// The rows before each chunk, and last the total.
    starts: Vec<usize>,
    held: usize,
    cap: usize,
    /// It has no name, so the system removes it however the process ends.
    spill: Option<Mutex<File>>,
}

pub fn spill_error(error: std::io::Error) -> anyhow::Error {
    refusal(
        format!("cannot use a temporary file in {}: {error}", std::env::temp_dir().display()),
        "free some space there, point TMPDIR at another disk, or raise --memory",
    )
}

impl<T: Chunk> Store<T> {
    pub fn new() -> Self {
        Self::capped(usize::MAX)
    }

    /// A store that holds at most `cap` bytes in memory, whatever the budget.
    pub fn capped(cap: usize) -> Self {
        Self { slots: Vec::new(), starts: vec![0], held: 0, cap, spill: None }
    }

    pub fn push(&mut self, chunk: T) -> Result<()> {
        self.starts.push(self.rows() + chunk.rows());
        // The table, the model frame and the working space have a third of the budget each.
        if self.slots.is_empty() || self.held + chunk.bytes() <= self.cap.min(limits::data_budget() / 3) {
            self.held += chunk.bytes();
            self.slots.push(Slot::Memory(Arc::new(chunk)));
            return Ok(());
        }
        let encoded = postcard::to_extend(&chunk, Vec::with_capacity(chunk.bytes() + 1024))?;
        let file = match &self.spill {
            Some(file) => file,
            None => self.spill.insert(Mutex::new(tempfile::tempfile().map_err(spill_error)?)),
        };
        let mut file = lock(file);
        let start = file.seek(SeekFrom::End(0)).map_err(spill_error)?;
        file.write_all(&encoded).map_err(spill_error)?;
        self.slots.push(Slot::Disk { start, length: encoded.len() });
        Ok(())
    }

    pub fn chunks(&self) -> usize {
        self.slots.len()
    }

    pub fn rows(&self) -> usize {
        self.rows_before(self.chunks())
    }

    pub fn rows_before(&self, chunk: usize) -> usize {
        self.starts[chunk]
    }

    pub fn get(&self, index: usize) -> Result<Arc<T>> {
        match (&self.slots[index], &self.spill) {
            (Slot::Memory(chunk), _) => Ok(chunk.clone()),
            (&Slot::Disk { start, length }, Some(file)) => {
                let mut encoded = vec![0; length];
                let mut file = lock(file);
                file.seek(SeekFrom::Start(start)).map_err(spill_error)?;
                file.read_exact(&mut encoded).map_err(spill_error)?;
                drop(file);
                Ok(Arc::new(postcard::from_bytes(&encoded)?))
            }
            (Slot::Disk { .. }, None) => unreachable!("a chunk goes to disk only once the file exists"),
        }
    }

    /// Maps every chunk in parallel, and takes the results in order.
    pub fn scan<O: Send>(
        &self,
        map: impl Fn(usize, &T) -> Result<O> + Sync,
        mut take: impl FnMut(O) -> Result<()> + Send,
    ) -> Result<()> {
        progress::sweep(self.chunks() as u64);
        let take = |result| {
            progress::advance(1);
            take(result)
        };
        map_in_order(0..self.chunks(), |index| map(index, &*self.get(index)?), take)
    }

    /// Folds runs of at least `run_rows` rows in parallel, and merges the runs in order.
    pub fn fold<A: Send>(
        &self,
        run_rows: usize,
        empty: impl Fn() -> A + Sync,
        add: impl Fn(&mut A, usize, &T) + Sync,
        merge: impl Fn(&mut A, A) + Sync,
    ) -> Result<A> {
        let mut runs: Vec<Range<usize>> = Vec::new();
        for index in 0..self.chunks() {
            match runs.last_mut() {
                Some(run) if self.starts[index] - self.starts[run.start] < run_rows => run.end = index + 1,
                _ => runs.push(index..index + 1),
            }
        }
        progress::sweep(self.chunks() as u64);
        let fold_run = |run: Range<usize>| {
            let mut sums = empty();
            for index in run {
                add(&mut sums, index, &*self.get(index)?);
                progress::advance(1);
            }
            Ok(sums)
        };
        let mut total: Option<A> = None;
        map_in_order(runs.into_iter(), fold_run, |sums| {
            match &mut total {
                Some(total) => merge(total, sums),
                None => total = Some(sums),
            }
            Ok(())
        })?;
        Ok(total.unwrap_or_else(empty))
    }
}
