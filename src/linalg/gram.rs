//! A cross product whose largest factor is kept as the block-diagonal matrix that it is.

use std::sync::Arc;

use faer::Mat;

use super::Layout;
use super::cholesky::{Pivots, inverse_root};
use super::split::{Membership, Split};

#[derive(Clone)]
pub struct Gram {
    pub(super) partition: Arc<Split>,
    /// Each lead column's row of its own block.
    pub(super) blocks: Vec<f64>,
    /// Rest by lead.
    pub(super) cross: Mat<f64>,
    /// The lower triangle of rest by rest.
    pub(super) rest: Mat<f64>,
    /// X'v.
    pub score: Vec<f64>,
}

impl Gram {
    pub(super) fn zeros(partition: Arc<Split>) -> Self {
        let (lead, rest) = (partition.lead.len(), partition.rest.len());
        let (blocks, score) = (vec![0.0; lead * partition.block], vec![0.0; partition.places.len()]);
        Self { blocks, cross: Mat::zeros(rest, lead), rest: Mat::zeros(rest, rest), score, partition }
    }

    /// Zeros, with no block-diagonal part.
    pub fn dense(width: usize) -> Self {
        Self::zeros(Arc::new(Split::new(width, Vec::new())))
    }

    /// Zeros, for `width` parameters that stand for columns of `layout`. Each set gives the parameter of every column
    /// that it uses. The parameters of one level, from all the sets, share a block.
    pub fn of_sets(layout: &Layout, sets: &[Vec<Option<usize>>], width: usize) -> Self {
        let Split { lead, block, .. } = &*layout.partition;
        let mut blocks = vec![Vec::new(); lead.len() / block.max(&1)];
        for set in sets {
            for position in 0..*block {
                let parameters = lead[position..].iter().step_by(*block).map(|column| set[(*column)?]);
                if parameters.clone().any(|parameter| parameter.is_some()) {
                    for (block, parameter) in blocks.iter_mut().zip(parameters) {
                        block.push(parameter);
                    }
                }
            }
        }
        Self::zeros(Arc::new(Split::new(width, blocks)))
    }

    /// Adds a multiple of another of the same layout.
    pub fn add_scaled(&mut self, scale: f64, other: &Gram) {
        crate::base::simd::add_scaled(&mut self.blocks, scale, &other.blocks);
        crate::base::simd::add_scaled(&mut self.score, scale, &other.score);
        self.cross += faer::Scale(scale) * &other.cross;
        self.rest += faer::Scale(scale) * &other.rest;
    }

    /// Adds to an entry and its mirror image. Lead columns must be of one block.
    #[inline(always)]
    pub fn add(&mut self, row: usize, column: usize, amount: f64) {
        let block = self.partition.block;
        match (self.partition.places[row], self.partition.places[column]) {
            (Membership::Rest(i), Membership::Rest(j)) => self.rest[(i.max(j), i.min(j))] += amount,
            (Membership::Rest(i), Membership::Lead(j)) | (Membership::Lead(j), Membership::Rest(i)) => {
                self.cross[(i, j)] += amount
            }
            (Membership::Lead(i), Membership::Lead(j)) => self.blocks[i.max(j) * block + i.min(j) % block] += amount,
        }
    }

    pub fn get(&self, row: usize, column: usize) -> f64 {
        let block = self.partition.block;
        match (self.partition.places[row], self.partition.places[column]) {
            (Membership::Rest(i), Membership::Rest(j)) => self.rest[(i.max(j), i.min(j))],
            (Membership::Rest(i), Membership::Lead(j)) | (Membership::Lead(j), Membership::Rest(i)) => {
                self.cross[(i, j)]
            }
            (Membership::Lead(i), Membership::Lead(j)) if i / block == j / block => {
                self.blocks[i.max(j) * block + i.min(j) % block]
            }
            _ => 0.0,
        }
    }

    pub fn column(&self, column: usize) -> Vec<f64> {
        (0..self.score.len()).map(|row| self.get(row, column)).collect()
    }

    /// The entries of a column that are not zero.
    pub fn entries(&self, column: usize) -> super::Entries {
        let Split { places, lead, block, rest } = &*self.partition;
        let near = match places[column] {
            Membership::Lead(at) => &lead[at / block * block..][..*block],
            Membership::Rest(_) => lead,
        };
        let rows = rest.iter().chain(near.iter().flatten());
        rows.map(|&row| (row, self.get(row, column))).filter(|(_, value)| *value != 0.0).collect()
    }

    /// Damps each block of the lead apart (Levenberg 1944), until it is positive definite and its own step moves no
    /// column by more than `longest`. Among thousands of levels, a few would otherwise hold back all the others.
    pub fn damp_blocks(&mut self, active: &[bool], longest: &[f64]) {
        let partition = self.partition.clone();
        for block in partition.lead.chunks(partition.block.max(1)) {
            let columns: Vec<usize> = block.iter().flatten().copied().filter(|&column| active[column]).collect();
            // Beside a slope, a level's own step is no measure of anything: a raw year makes it thousands.
            if columns.iter().any(|&column| longest[column].is_infinite()) {
                continue;
            }
            let size = columns.len();
            let own = Mat::from_fn(size, size, |i, j| self.get(columns[i], columns[j]));
            let mut damped = own.clone();
            for round in 0..12 {
                let scales: Vec<f64> = (0..size).map(|i| damped[(i, i)]).collect();
                let root = inverse_root(damped.clone(), &scales, Pivots::Raise);
                let whitened = |j: usize| (0..=j).map(|k| root.upper[(k, j)] * self.score[columns[k]]).sum::<f64>();
                let step = |i: usize| (i..size).map(|j| root.upper[(i, j)] * whitened(j)).sum::<f64>();
                if !root.is_indefinite && (0..size).all(|i| step(i).abs() <= longest[columns[i]]) {
                    break;
                }
                for (i, &column) in columns.iter().enumerate() {
                    let least = own[(i, i)].abs().max(self.score[column].abs() / longest[column]);
                    damped[(i, i)] = least * (1.0 + 0.05 * 4f64.powi(round));
                }
            }
            for (i, &column) in columns.iter().enumerate() {
                self.add(column, column, damped[(i, i)] - own[(i, i)]);
            }
        }
    }
}
