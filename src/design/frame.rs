//! The model frame: every variable, evaluated on the rows that are used, chunk by chunk.

use super::recipe::picked;
use crate::base::store::{Chunk, Store};
use crate::input::Numbers;
use crate::linalg::Columns;
use anyhow::Result;
use serde::{Deserialize, Serialize};
use std::sync::{Arc, OnceLock};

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

    fn total_frequency(&self) -> f64 {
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
            let column =
                |at: usize| Arc::new(blocks.iter().flat_map(|block| part(block)[at].iter().copied()).collect());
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

/// One block for each chunk of the table.
pub struct Frame {
    pub blocks: Store<Block>,
    total_frequency: f64,
    spread_rows: OnceLock<Block>,
}

impl Frame {
    pub(super) fn empty() -> Self {
        Self { blocks: Store::new(), total_frequency: 0.0, spread_rows: OnceLock::new() }
    }

    pub(super) fn push(&mut self, block: Block) -> Result<()> {
        self.total_frequency += block.total_frequency();
        self.blocks.push(block)
    }

    pub fn rows(&self) -> usize {
        self.blocks.rows()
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
        let mut frame = Frame::empty();
        self.blocks
            .scan(|index, block| Ok(change(self.blocks.rows_before(index), block)), |block| frame.push(block))?;
        Ok(frame)
    }

    /// The frame of the rows that `pick` chooses from each block, given the rows before it and its length.
    fn subset(&self, pick: impl Fn(usize, usize) -> Vec<u32> + Sync) -> Result<Frame> {
        self.map(|before, block| block.select(&pick(before, block.rows())))
    }

    /// About one row in `every`, evenly spread: whole blocks if there are enough, as those need no copy.
    pub fn sample(&self, every: usize) -> Result<Frame> {
        const RUN: usize = 32;
        if self.blocks.chunks() >= 24 * every {
            let mut frame = Frame::empty();
            for index in (every / 2..self.blocks.chunks()).step_by(every) {
                frame.push(Block::clone(&*self.blocks.get(index)?))?;
            }
            return Ok(frame);
        }
        self.subset(|before, rows| {
            let runs = (before.next_multiple_of(RUN * every) - before..rows).step_by(RUN * every);
            runs.flat_map(|first| first as u32..rows.min(first + RUN) as u32).collect()
        })
    }

    /// The frame of the rows, counted from 0, that pass a test.
    pub fn filter(&self, keeps: impl Fn(usize) -> bool + Sync) -> Result<Frame> {
        self.subset(|before, rows| (0..rows as u32).filter(|&row| keeps(before + row as usize)).collect())
    }

    /// All rows at once, for the models that cannot fold over chunks.
    pub fn in_memory(&self, what: &str) -> Result<Block> {
        let row = self.spread_rows()?.select(&[0]);
        crate::base::limits::reserve(self.rows() as f64 * (row.bytes() as f64 / 4.0 + 16.0), what)?;
        Ok(Block::joined(&(0..self.blocks.chunks()).map(|index| self.blocks.get(index)).collect::<Result<Vec<_>>>()?))
    }

    /// About a thousand rows from all parts of the data, in runs so that few chunks are read.
    pub fn spread_rows(&self) -> Result<&Block> {
        const RUNS: usize = 32;
        const RUN: usize = 32;
        if let Some(rows) = self.spread_rows.get() {
            return Ok(rows);
        }
        let stride = self.rows().div_ceil(RUNS).max(RUN);
        let mut runs = Vec::new();
        for index in 0..self.blocks.chunks() {
            let first = self.blocks.rows_before(index);
            let end = self.blocks.rows_before(index + 1);
            let mut picked = Vec::new();
            for start in (first / stride * stride..end).step_by(stride) {
                picked.extend((start.max(first)..end.min(start + RUN)).map(|row| (row - first) as u32));
            }
            if !picked.is_empty() {
                runs.push(Arc::new(self.blocks.get(index)?.select(&picked)));
            }
        }
        Ok(self.spread_rows.get_or_init(|| Block::joined(&runs)))
    }
}
