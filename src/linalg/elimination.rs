//! The factorisation of a `Gram`. The lead goes first, and only its Schur complement is factored whole.
//!
//! With B B' the inverse of the lead and C the cross block, W = C B, and U U' inverts the complement, rest - W W'.
//! The inverse of the whole is then F F' plus B B' on the lead, where F is U on the rest and -B W' U on the lead.

use std::sync::Arc;

use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::{Accum, Mat, Par};

use super::cholesky::{Inverse, Pivots, Root, inverse_root};
use super::covariance::Covariance;
use super::gram::Gram;
use super::parallelism;
use super::split::Split;
use crate::base::simd;

pub struct Elimination {
    split: Arc<Split>,
    /// By column, and 0 where it is not active.
    diagonal: Vec<f64>,
    /// B: each lead column's row of its own block.
    block_roots: Vec<f64>,
    /// W.
    whitened: Mat<f64>,
    /// U.
    root: Mat<f64>,
    /// Active columns that were left out.
    dependent: Vec<usize>,
    pub is_indefinite: bool,
}

impl Gram {
    /// Factors the `active` columns.
    pub fn eliminate(&self, active: &[bool], pivots: Pivots) -> Elimination {
        let Split { lead, block, rest, .. } = &*self.partition;
        let block = *block;
        let diagonal: Vec<f64> = (0..active.len()).map(|at| if active[at] { self.get(at, at) } else { 0.0 }).collect();
        let mut dependent = Vec::new();
        let mut is_indefinite = false;
        let mut block_roots = Vec::with_capacity(self.blocks.len());
        let mut whitened = Mat::zeros(rest.len(), lead.len());
        for (number, columns) in lead.chunks(block.max(1)).enumerate() {
            let first = number * block;
            let own = Mat::from_fn(block, block, |i, j| self.blocks[(first + i) * block + j]);
            let scales: Vec<f64> = columns.iter().map(|column| column.map_or(0.0, |at| diagonal[at])).collect();
            let root = inverse_root(own, &scales, pivots);
            is_indefinite |= root.is_indefinite;
            dependent.extend(root.dependent.iter().filter_map(|&at| columns[at]));
            for i in 0..block {
                block_roots.extend(root.upper.row(i).iter());
                // What is left of a column whose pivot was raised is rounding error, here as within the block.
                for j in (i..block).filter(|j| !root.raised.contains(j)) {
                    let source = self.cross.col_as_slice(first + i);
                    simd::add_scaled(whitened.col_as_slice_mut(first + j), root.upper[(i, j)], source);
                }
            }
        }

        let mut schur = self.rest.clone();
        if !lead.is_empty() {
            let (lower, full) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
            triangular::matmul(
                &mut schur,
                lower,
                Accum::Add,
                &whitened,
                full,
                whitened.transpose(),
                full,
                -1.0,
                Par::Seq,
            );
        }
        let scales: Vec<f64> = rest.iter().map(|&column| diagonal[column]).collect();
        let Root { upper: root, dependent: left_out, is_indefinite: is_rest_indefinite, .. } =
            inverse_root(schur, &scales, pivots);
        dependent.extend(left_out.iter().map(|&at| rest[at]));
        dependent.retain(|&column| active[column]);
        dependent.sort_unstable();
        is_indefinite |= is_rest_indefinite;
        Elimination { split: self.partition.clone(), diagonal, block_roots, whitened, root, dependent, is_indefinite }
    }

    pub fn invert(&self, active: &[bool], pivots: Pivots) -> Inverse {
        self.eliminate(active, pivots).inverse()
    }
}

impl Elimination {
    /// Each lead column, with the place of its block's first column and its row of B.
    fn lead_rows(&self) -> impl Iterator<Item = (usize, usize, &[f64])> {
        let block = self.split.block.max(1);
        let rows = self.split.lead.iter().zip(self.block_roots.chunks(block)).enumerate();
        rows.filter_map(move |(at, (column, row))| Some(((*column)?, at / block * block, row)))
    }

    /// The inverse times a vector, at a small part of the inverse's cost.
    pub fn solve(&self, vector: &[f64]) -> Vec<f64> {
        let mut lead = vec![0.0; self.split.lead.len()];
        for (column, first, row) in self.lead_rows() {
            simd::add_scaled(&mut lead[first..], vector[column], row);
        }
        let mut reduced: Vec<f64> = self.split.rest.iter().map(|&column| vector[column]).collect();
        for (at, &entry) in lead.iter().enumerate() {
            simd::add_scaled(&mut reduced, -entry, self.whitened.col_as_slice(at));
        }
        let mut rest = vec![0.0; reduced.len()];
        for at in 0..reduced.len() {
            let column = self.root.col_as_slice(at);
            simd::add_scaled(&mut rest, simd::dot(column, &reduced), column);
        }
        for (at, entry) in lead.iter_mut().enumerate() {
            *entry -= simd::dot(self.whitened.col_as_slice(at), &rest);
        }
        let mut solution = vec![0.0; vector.len()];
        for (column, first, row) in self.lead_rows() {
            solution[column] = simd::dot(row, &lead[first..]);
        }
        for (&column, entry) in self.split.rest.iter().zip(rest) {
            solution[column] = entry;
        }
        solution
    }

    pub fn inverse(self) -> Inverse {
        let Split { lead, block, rest, .. } = &*self.split;
        let mut covariance = Covariance::zeros(self.diagonal.len(), rest.len(), *block);
        for (at, &column) in rest.iter().enumerate() {
            for (to, from) in covariance.root_row_mut(column).iter_mut().zip(self.root.row(at).iter()) {
                *to = *from;
            }
        }
        let mut carried = Mat::zeros(rest.len(), lead.len());
        matmul(&mut carried, Accum::Replace, self.root.transpose(), &self.whitened, -1.0, parallelism(rest.len()));
        for (column, first, row) in self.lead_rows() {
            covariance.set_block_row(column, first / block, row.iter().copied());
            for (j, &scale) in row.iter().enumerate() {
                simd::add_scaled(covariance.root_row_mut(column), scale, carried.col_as_slice(first + j));
            }
        }
        Inverse::new(covariance, self.dependent, self.is_indefinite, |column| self.diagonal[column])
    }
}
