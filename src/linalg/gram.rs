//! A cross product whose largest factor is kept as the block-diagonal matrix that it is.

use super::cholesky::{Inverse, Pivots, inverse_root};
use super::covariance::Covariance;
use super::{Layout, parallelism};
use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::{Accum, Mat};
use std::sync::Arc;

#[derive(Clone, Copy, Debug)]
enum Membership {
    Lead(usize),
    Rest(usize),
}

/// The columns, split into a block-diagonal *lead* and the *rest*.
#[derive(Debug, Default)]
pub(super) struct Split {
    places: Vec<Membership>,
    /// Blocks of `block` columns, padded with `None`.
    lead: Vec<Option<usize>>,
    block: usize,
    pub rest: Vec<usize>,
}

impl Split {
    pub fn new(width: usize, blocks: Vec<Vec<Option<usize>>>) -> Self {
        let lead = blocks.concat();
        let mut places = vec![Membership::Rest(0); width];
        for (at, column) in lead.iter().enumerate() {
            column.iter().for_each(|&column| places[column] = Membership::Lead(at));
        }
        let rest: Vec<usize> = (0..width).filter(|&column| matches!(places[column], Membership::Rest(_))).collect();
        rest.iter().enumerate().for_each(|(at, &column)| places[column] = Membership::Rest(at));
        Self { places, lead, block: blocks.first().map_or(0, Vec::len), rest }
    }
}

#[derive(Clone)]
pub struct Gram {
    partition: Arc<Split>,
    /// Each lead column's row of its own block.
    blocks: Vec<f64>,
    /// Rest by lead.
    cross: Mat<f64>,
    /// The lower triangle of rest by rest.
    rest: Mat<f64>,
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
    #[inline]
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

    /// The inverse over the `active` columns. The lead goes first, and only its Schur complement is factored whole.
    pub fn invert(&self, active: &[bool], pivots: Pivots) -> Inverse {
        let Split { lead, block, rest, .. } = &*self.partition;
        let (size, block) = (rest.len(), *block);
        let diagonal = |column: usize| if active[column] { self.get(column, column) } else { 0.0 };
        let mut covariance = Covariance::zeros(active.len(), size, block);
        let (mut dependent, mut is_indefinite) = (Vec::new(), false);

        let mut whitened = Mat::zeros(size, lead.len());
        for (number, columns) in lead.chunks(block.max(1)).enumerate() {
            let first = number * block;
            let own = Mat::from_fn(block, block, |i, j| self.blocks[(first + i) * block + j]);
            let scales: Vec<f64> = columns.iter().map(|column| column.map_or(0.0, diagonal)).collect();
            let root = inverse_root(own, &scales, pivots);
            is_indefinite |= root.is_indefinite;
            dependent.extend(root.dependent.iter().filter_map(|&at| columns[at]));
            for (i, column) in columns.iter().enumerate() {
                column
                    .iter()
                    .for_each(|&column| covariance.set_block_row(column, number, root.upper.row(i).iter().copied()));
                // What is left of a column whose pivot was raised is rounding error, here as within the block.
                for j in (i..block).filter(|j| !root.raised.contains(j)) {
                    let source = self.cross.col_as_slice(first + i);
                    crate::base::simd::add_scaled(whitened.col_as_slice_mut(first + j), root.upper[(i, j)], source);
                }
            }
        }

        let (lower, full) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
        let mut schur = self.rest.clone();
        let par = parallelism(size);
        if !lead.is_empty() {
            triangular::matmul(
                &mut schur,
                lower,
                Accum::Add,
                &whitened,
                full,
                whitened.transpose(),
                full,
                -1.0,
                faer::Par::Seq,
            );
        }
        let root = inverse_root(schur, &rest.iter().map(|&column| diagonal(column)).collect::<Vec<_>>(), pivots);
        dependent.extend(root.dependent.iter().map(|&at| rest[at]));
        for (at, &column) in rest.iter().enumerate() {
            covariance
                .root_row_mut(column)
                .iter_mut()
                .zip(root.upper.row(at).iter())
                .for_each(|(to, from)| *to = *from);
        }

        let mut carried = Mat::zeros(size, lead.len());
        matmul(&mut carried, Accum::Replace, root.upper.transpose(), &whitened, -1.0, par);
        for (at, column) in lead.iter().enumerate() {
            let Some(column) = *column else { continue };
            for (j, scale) in covariance.block_row(column).to_vec().into_iter().enumerate() {
                crate::base::simd::add_scaled(
                    covariance.root_row_mut(column),
                    scale,
                    carried.col_as_slice(at / block * block + j),
                );
            }
        }
        dependent.retain(|&column| active[column]);
        dependent.sort_unstable();
        Inverse::new(covariance, dependent, is_indefinite || root.is_indefinite, diagonal)
    }
}
