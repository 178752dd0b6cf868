//! The rows, as chunks that are in memory while they fit the budget and in a temporary file after that.
//!
//! Only this module sees the chunks. Others fold the rows into a `Sum`, make new rows of them, or read them in order.
//! On a cluster each process holds only its own chunks, but rows are numbered and sums are taken over all of them.

use super::cluster;
use super::error::refusal;
use super::parallel::{lock, map_in_order};
use super::sizes::sizes;
use super::sum::{Gathered, Sum};
use super::{limits, progress};
use anyhow::Result;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

pub trait Chunk: Serialize + DeserializeOwned + Send + Sync {
    fn rows(&self) -> usize;
    fn bytes(&self) -> usize;
}

/// Where a chunk stands among the rows.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    index: usize,
    pub first_row: usize,
}

/// Some rows of one chunk, few enough to be written out at once.
pub struct Batch {
    pub place: Place,
    pub rows: Vec<u32>,
}

/// A value for each row, which stays with the process that has the row.
pub struct RowValues<V>(Vec<Mutex<Vec<V>>>);

pub type RowFlags = RowValues<bool>;

impl<V> RowValues<V> {
    pub fn at(&self, place: Place) -> MutexGuard<'_, Vec<V>> {
        lock(&self.0[place.index])
    }
}

/// A sum as it arrives from a partition: through its serialised form, if there are several.
pub fn delivered<S: Sum>(sum: S) -> Result<S> {
    if sizes().partitions > 1 { Ok(postcard::from_bytes(&postcard::to_stdvec(&sum)?)?) } else { Ok(sum) }
}

fn merge_into<S: Sum>(total: &mut Option<S>, later: S) {
    match total {
        Some(total) => total.merge(later),
        None => *total = Some(later),
    }
}

enum StoredChunk<T> {
    Memory(Arc<T>),
    Disk { start: u64, length: usize },
}

pub struct Chunks<T> {
    slots: Vec<StoredChunk<T>>,
    /// The rows before each chunk, and last those up to its end.
    starts: Vec<usize>,
    /// The rows and the chunks of all processes, once it is sealed.
    whole: (usize, usize),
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

impl<T: Chunk> Chunks<T> {
    pub fn new() -> Self {
        Self::capped(usize::MAX)
    }

    /// A store that holds at most `cap` bytes in memory, whatever the budget.
    pub fn capped(cap: usize) -> Self {
        Self { slots: Vec::new(), starts: vec![0], whole: (0, 0), held: 0, cap, spill: None }
    }

    pub fn push(&mut self, chunk: T) -> Result<()> {
        self.starts.push(self.own_rows() + chunk.rows());
        // The table, the model frame and the working space have a third of the budget each.
        if self.slots.is_empty() || self.held + chunk.bytes() <= self.cap.min(limits::data_budget() / 3) {
            self.held += chunk.bytes();
            self.slots.push(StoredChunk::Memory(Arc::new(chunk)));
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
        self.slots.push(StoredChunk::Disk { start, length: encoded.len() });
        Ok(())
    }

    /// Ends the pushing. It numbers the rows among those of all processes, and totals the sum made beside them.
    pub fn seal<S: Sum>(&mut self, sum: Result<S>) -> Result<S> {
        let own = Gathered(vec![(self.own_rows(), self.slots.len())]);
        let (Gathered(counts), sum) = cluster::total(sum.map(|sum| (own, sum)))?;
        let before: usize = counts[..cluster::partition().unwrap_or(0)].iter().map(|count| count.0).sum();
        for start in &mut self.starts {
            *start += before;
        }
        self.whole = (counts.iter().map(|count| count.0).sum(), counts.iter().map(|count| count.1).sum());
        Ok(sum)
    }

    pub fn rows(&self) -> usize {
        self.whole.0
    }

    /// The rows that this process holds.
    pub fn own_rows(&self) -> usize {
        self.starts[self.slots.len()] - self.starts[0]
    }

    /// The rows of a typical chunk.
    pub fn mean_rows(&self) -> usize {
        self.rows().div_ceil(self.whole.1.max(1))
    }

    /// Whether a pass over them has work for more than one core.
    pub fn is_parallel(&self) -> bool {
        self.whole.1 > 1
    }

    fn place(&self, index: usize) -> Place {
        Place { index, first_row: self.starts[index] }
    }

    fn span(&self, index: usize) -> Range<usize> {
        self.starts[index]..self.starts[index + 1]
    }

    pub fn first_row(&self, place: Place) -> usize {
        self.starts[place.index]
    }

    pub fn row_values<V: Clone + Default>(&self) -> RowValues<V> {
        RowValues((0..self.slots.len()).map(|index| Mutex::new(vec![V::default(); self.span(index).len()])).collect())
    }

    /// The chunk that has a row, and the row's number there, if this process holds it.
    pub fn holding(&self, row: usize) -> Result<Option<(Arc<T>, usize)>> {
        let Some(index) =
            self.starts.partition_point(|&start| start <= row).checked_sub(1).filter(|&index| index < self.slots.len())
        else {
            return Ok(None);
        };
        Ok(Some((self.at(self.place(index))?, row - self.starts[index])))
    }

    /// The ordered stream: a function that gives each batch of at most `most_rows` rows, and their number.
    pub fn batches(&self, most_rows: usize) -> (usize, impl Fn(usize) -> Batch + Sync + use<T>) {
        let mut cuts = Vec::new();
        for index in 0..self.slots.len() {
            let rows = self.span(index).len();
            cuts.extend(
                (0..rows)
                    .step_by(most_rows)
                    .map(|start| (self.place(index), start as u32..rows.min(start.saturating_add(most_rows)) as u32)),
            );
        }
        (cuts.len(), move |number: usize| Batch { place: cuts[number].0, rows: cuts[number].1.clone().collect() })
    }

    /// The place may be that of the chunk which this one was made from, or was made of.
    pub fn at(&self, place: Place) -> Result<Arc<T>> {
        match (&self.slots[place.index], &self.spill) {
            (StoredChunk::Memory(chunk), _) => Ok(chunk.clone()),
            (&StoredChunk::Disk { start, length }, Some(file)) => {
                let mut encoded = vec![0; length];
                let mut file = lock(file);
                file.seek(SeekFrom::Start(start)).map_err(spill_error)?;
                file.read_exact(&mut encoded).map_err(spill_error)?;
                drop(file);
                Ok(Arc::new(postcard::from_bytes(&encoded)?))
            }
            (StoredChunk::Disk { .. }, None) => unreachable!("a chunk goes to disk only once the file exists"),
        }
    }

    /// Makes a chunk of each chunk whose rows are `wanted`, and a sum beside them.
    pub fn transform<U: Chunk, S: Sum + Default>(
        &self,
        is_wanted: impl Fn(Range<usize>) -> bool,
        map: impl Fn(Place, &T) -> Result<(U, S)> + Sync,
    ) -> Result<(Chunks<U>, S)> {
        let wanted: Vec<Place> =
            (0..self.slots.len()).filter(|&index| is_wanted(self.span(index))).map(|index| self.place(index)).collect();
        let mut made = Chunks::new();
        let mut total = S::default();
        progress::sweep(wanted.len() as u64);
        let outcome = map_in_order(
            wanted.into_iter(),
            |place| map(place, &*self.at(place)?),
            |(chunk, sum)| {
                progress::advance(1);
                total.merge(delivered(sum)?);
                made.push(chunk)
            },
        );
        let total = made.seal(outcome.map(|()| total))?;
        Ok((made, total))
    }

    /// Every chunk at once, for what cannot be a fold.
    pub fn all(&self) -> Result<Vec<Arc<T>>> {
        (0..self.slots.len()).map(|index| self.at(self.place(index))).collect()
    }

    /// Folds runs of at least `run_rows` rows in parallel. Their sums are merged in order, so that no digit depends on
    /// the number of threads.
    pub fn fold<S: Sum>(
        &self,
        run_rows: usize,
        empty: impl Fn() -> S + Sync,
        add: impl Fn(&mut S, Place, &T) -> Result<()> + Sync,
    ) -> Result<S> {
        cluster::total(self.fold_own(run_rows, empty, add))
    }

    fn fold_own<S: Sum>(
        &self,
        run_rows: usize,
        empty: impl Fn() -> S + Sync,
        add: impl Fn(&mut S, Place, &T) -> Result<()> + Sync,
    ) -> Result<S> {
        let mut runs: Vec<Range<usize>> = Vec::new();
        for index in 0..self.slots.len() {
            match runs.last_mut() {
                Some(run) if self.starts[index] - self.starts[run.start] < run_rows => run.end = index + 1,
                Some(_) | None => runs.push(index..index + 1),
            }
        }
        progress::sweep(self.slots.len() as u64);
        let fold_run = |run: &Range<usize>| {
            let mut sum = empty();
            for place in run.clone().map(|index| self.place(index)) {
                add(&mut sum, place, &*self.at(place)?)?;
                progress::advance(1);
            }
            Ok(sum)
        };
        let mut total = None;
        for partition in runs.chunks(runs.len().div_ceil(sizes().partitions.max(1)).max(1)) {
            let mut own = None;
            map_in_order(partition.iter(), fold_run, |sum| {
                merge_into(&mut own, sum);
                Ok(())
            })?;
            merge_into(&mut total, delivered(own.unwrap_or_else(&empty))?);
        }
        Ok(total.unwrap_or_else(empty))
    }
}
