//! The model frame: every variable, evaluated on the rows that are used, chunk by chunk.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::bound::picked;
use crate::base::rows::{Batch, Chunk, Chunks, Place, RowValues};
use crate::base::sum::Sum;
use crate::input::Numbers;
use crate::linalg::Columns;

/// The used rows of one chunk of the table.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Block {
    pub columns: Columns,
    /// One column, or one for each category.
    #[serde(with = "crate::base::packed")]
    pub response: Vec<Numbers>,
    #[serde(with = "crate::base::packed")]
    pub weights: Option<Numbers>,
    #[serde(with = "crate::base::packed")]
    pub trials: Option<Numbers>,
    /// Its rows' places in the table's chunk, unless it has them all.
    #[serde(with = "crate::base::packed")]
    pub origins: Option<Arc<Vec<u32>>>,
}

impl Chunk for Block {
    fn rows(&self) -> usize {
        self.columns.rows
    }

    fn bytes(&self) -> usize {
        let numbers =
            self.columns.numbers.len() + self.response.len() + self.weights.iter().chain(&self.trials).count();
        self.rows() * (8 * numbers + 4 * (self.columns.codes.len() + self.origins.iter().count()))
    }
}

impl Block {
    pub fn origins(&self) -> Arc<Vec<u32>> {
        self.origins.clone().unwrap_or_else(|| Arc::new((0..self.rows() as u32).collect()))
    }

    pub fn weight(&self, row: usize) -> f64 {
        self.weights.as_ref().map_or(1.0, |weights| weights[row])
    }

    /// The observations that a row stands for: its weight, times its counts if it has one for each category.
    pub fn frequency(&self, row: usize) -> f64 {
        match self.response.as_slice() {
            [] | [_] => self.weight(row),
            counts => self.weight(row) * counts.iter().map(|column| column[row]).sum::<f64>(),
        }
    }

    /// Adds a row of a categorical response to the total of each category.
    pub fn add_categories(&self, row: usize, totals: &mut [f64]) {
        match self.response.as_slice() {
            [codes] => totals[codes[row] as usize] += self.weight(row),
            columns => {
                totals.iter_mut().zip(columns).for_each(|(total, counts)| *total += self.weight(row) * counts[row])
            }
        }
    }

    pub(super) fn total_frequency(&self) -> f64 {
        match &self.weights {
            _ if self.response.len() > 1 => (0..self.rows()).map(|row| self.frequency(row)).sum(),
            Some(weights) => crate::base::simd::sum(weights),
            None => self.rows() as f64,
        }
    }

    pub fn select(&self, rows: &[u32]) -> Self {
        let numbers = |column: &Numbers| picked(column, Some(rows));
        let codes = self.columns.codes.iter().map(|codes| picked(codes, Some(rows))).collect();
        Self {
            columns: Columns { rows: rows.len(), numbers: self.columns.numbers.iter().map(numbers).collect(), codes },
            response: self.response.iter().map(numbers).collect(),
            weights: self.weights.as_ref().map(numbers),
            trials: self.trials.as_ref().map(numbers),
            origins: Some(
                self.origins.as_ref().map_or_else(|| Arc::new(rows.to_vec()), |origins| picked(origins, Some(rows))),
            ),
        }
    }

    /// All rows of `blocks` as one block, without their origins.
    pub fn joined(blocks: &[Arc<Block>]) -> Self {
        fn join<T: Copy>(blocks: &[Arc<Block>], part: impl Fn(&Block) -> &[Arc<Vec<T>>]) -> Vec<Arc<Vec<T>>> {
            let column = |at: usize| {
                let pieces: Vec<&[T]> = blocks.iter().map(|block| &part(block)[at][..]).collect();
                Arc::new(pieces.concat())
            };
            (0..blocks.first().map_or(0, |first| part(first).len())).map(column).collect()
        }
        let rows = blocks.iter().map(|block| block.rows()).sum();
        Self {
            columns: Columns {
                rows,
                numbers: join(blocks, |it| &it.columns.numbers),
                codes: join(blocks, |it| &it.columns.codes),
            },
            response: join(blocks, |block| &block.response),
            weights: join(blocks, |block| block.weights.as_slice()).pop(),
            trials: join(blocks, |block| block.trials.as_slice()).pop(),
            origins: None,
        }
    }
}

/// A sample takes so many neighbouring rows at least, which share their cache lines.
const SHORTEST_RUN: usize = 32;
/// So many runs are spread well enough over sorted rows.
const FEWEST_RUNS: usize = 32;

crate::base::sum::sum! {
    struct SpreadSums { numbers: Vec<f64>, factors: Vec<()>, response: f64, has_zero_response: bool }
}

/// Values amid the data.
pub struct Typical {
    /// One row of means, at the first level of every factor.
    pub row: Columns,
    pub response: f64,
    pub has_zero_response: bool,
}

/// One block for each chunk of the table.
pub struct Frame {
    blocks: Chunks<Block>,
    total_frequency: f64,
    spread_rows: OnceLock<Box<Frame>>,
    typical: OnceLock<Typical>,
}

impl Frame {
    pub(super) fn new(blocks: Chunks<Block>, total_frequency: f64) -> Self {
        Self { blocks, total_frequency, spread_rows: OnceLock::new(), typical: OnceLock::new() }
    }

    pub fn fold<S: Sum + Default>(&self, add: impl Fn(&mut S, &Block) + Sync) -> Result<S> {
        self.fold_runs(0, S::default, |sum, _, block| {
            add(sum, block);
            Ok(())
        })
    }

    /// For a sum that is large, or has a shape, or needs to know where it is. See `Chunks::fold`.
    pub fn fold_runs<S: Sum>(
        &self,
        run_rows: usize,
        empty: impl Fn() -> S + Sync,
        add: impl Fn(&mut S, Place, &Block) -> Result<()> + Sync,
    ) -> Result<S> {
        self.blocks.fold(run_rows, empty, add)
    }

    pub fn batches(&self, most_rows: usize) -> (usize, impl Fn(usize) -> Batch + Sync + use<>) {
        self.blocks.batches(most_rows)
    }

    pub fn at(&self, place: Place) -> Result<Arc<Block>> {
        self.blocks.at(place)
    }

    pub fn row_values<V: Clone + Default>(&self) -> RowValues<V> {
        self.blocks.row_values()
    }

    pub fn is_parallel(&self) -> bool {
        self.blocks.is_parallel()
    }

    pub fn rows(&self) -> usize {
        self.blocks.rows()
    }

    /// The rows that this process holds.
    pub fn own_rows(&self) -> usize {
        self.blocks.own_rows()
    }

    pub fn total_frequency(&self) -> f64 {
        self.total_frequency
    }

    /// The mean of `Block::frequency`. A log-likelihood and its information are proportional to it.
    pub fn mean_weight(&self) -> f64 {
        self.total_frequency / self.rows() as f64
    }

    /// The frame of what `change` makes of each block, given the rows before it.
    pub fn map(&self, change: impl Fn(usize, &Block) -> Block + Sync) -> Result<Frame> {
        self.map_some(|_| true, change)
    }

    fn map_some(
        &self,
        is_wanted: impl Fn(Range<usize>) -> bool,
        change: impl Fn(usize, &Block) -> Block + Sync,
    ) -> Result<Frame> {
        let (blocks, total_frequency) = self.blocks.transform(is_wanted, |place, block| {
            let block = change(place.first_row, block);
            let total = block.total_frequency();
            Ok((block, total))
        })?;
        Ok(Frame::new(blocks, total_frequency))
    }

    /// The first `length` rows of every `stride`. Blocks that have none of them are not read.
    fn runs(&self, length: usize, stride: usize) -> Result<Frame> {
        let picked = |rows: Range<usize>| {
            let starts = (rows.start / stride * stride..rows.end).step_by(stride);
            starts.flat_map(move |start| {
                (start.max(rows.start)..rows.end.min(start + length)).map(move |row| (row - rows.start) as u32)
            })
        };
        self.map_some(
            |rows| picked(rows).next().is_some(),
            |first, block| {
                let rows: Vec<u32> = picked(first..first + block.rows()).collect();
                if rows.len() == block.rows() { block.clone() } else { block.select(&rows) }
            },
        )
    }

    /// About one row in `every`, in runs that are spread evenly: long ones if there are rows enough, so that few blocks are read.
    pub fn sample(&self, every: usize) -> Result<Frame> {
        // Whole blocks are shared and not copied, if enough of them make the sample.
        let stride = every * self.blocks.mean_rows();
        if self.rows() >= FEWEST_RUNS * stride {
            return self.map_some(|rows| rows.start.next_multiple_of(stride) < rows.end, |_, block| block.clone());
        }
        let length = (self.rows() / every / 256).max(SHORTEST_RUN);
        self.runs(length, length * every)
    }

    /// The frame of the rows, counted from 0, that pass a test.
    pub fn filter(&self, keeps: impl Fn(usize) -> bool + Sync) -> Result<Frame> {
        self.map(|before, block| {
            block.select(&(0..block.rows() as u32).filter(|&row| keeps(before + row as usize)).collect::<Vec<_>>())
        })
    }

    /// All rows at once, for the models that cannot fold over chunks.
    pub fn in_memory(&self, what: &str) -> Result<Block> {
        crate::base::cluster::require_one_machine(what)?;
        let row = &self.typical()?.row;
        crate::base::limits::reserve(self.rows() as f64 * (2 * row.numbers.len() + row.codes.len() + 22) as f64, what)?;
        Ok(Block::joined(&self.blocks.all()?))
    }

    /// About a thousand rows from all parts of the data, in runs so that few chunks are read.
    pub fn spread_rows(&self) -> Result<&Frame> {
        if let Some(rows) = self.spread_rows.get() {
            return Ok(rows);
        }
        let runs = self.runs(SHORTEST_RUN, self.rows().div_ceil(FEWEST_RUNS).max(SHORTEST_RUN))?;
        Ok(self.spread_rows.get_or_init(|| Box::new(runs)))
    }

    /// For a sum over the rows of `spread_rows`, which are too few to share among threads.
    pub fn fold_spread<S: Sum + Default>(&self, add: impl Fn(&mut S, &Block) + Sync) -> Result<S> {
        self.spread_rows()?.fold_runs(usize::MAX, S::default, |sum, _, block| {
            add(sum, block);
            Ok(())
        })
    }

    pub fn typical(&self) -> Result<&Typical> {
        if let Some(typical) = self.typical.get() {
            return Ok(typical);
        }
        let sums = self.fold_spread(|sums: &mut SpreadSums, block| {
            let total = |values: &Numbers| crate::base::simd::sum(values);
            sums.merge(SpreadSums {
                numbers: block.columns.numbers.iter().map(total).collect(),
                factors: vec![(); block.columns.codes.len()],
                response: block.response.first().map_or(0.0, total),
                has_zero_response: block.response.first().is_some_and(|y| y.contains(&0.0)),
            });
        })?;
        let rows = self.spread_rows()?.rows() as f64;
        let numbers = sums.numbers.iter().map(|sum| Arc::new(vec![sum / rows])).collect();
        let row = Columns { rows: 1, numbers, codes: sums.factors.iter().map(|_| Arc::new(vec![0])).collect() };
        Ok(self.typical.get_or_init(|| Typical {
            row,
            response: sums.response / rows,
            has_zero_response: sums.has_zero_response,
        }))
    }
}
