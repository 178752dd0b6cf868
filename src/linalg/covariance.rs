//! A covariance matrix kept as a square root, `F F'` plus a block-diagonal `B B'`.
//!
//! A root keeps `x'Vx` accurate where `V` itself would cancel, and stays small with thousands of levels.

use super::parallelism;
use crate::base::simd;
use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatRef};

#[derive(Clone, Debug, Default)]
pub struct Covariance {
    /// The rows of `F`.
    pub root: Vec<Vec<f64>>,
    /// For each coefficient, its block and its row of that block's root.
    pub blocks: Vec<Option<BlockRow>>,
}

#[derive(Clone, Debug)]
pub struct BlockRow {
    pub block: usize,
    pub root: Vec<f64>,
}

impl Covariance {
    pub(super) fn zeros(size: usize, width: usize, block: usize) -> Self {
        Self { root: vec![vec![0.0; width]; size], blocks: vec![None; if block > 0 { size } else { 0 }] }
    }

    pub fn from_root(root: MatRef<'_, f64>) -> Self {
        Self { root: root.row_iter().map(|row| row.iter().copied().collect()).collect(), blocks: Vec::new() }
    }

    pub fn size(&self) -> usize {
        self.root.len()
    }

    fn width(&self) -> usize {
        self.root.first().map_or(0, Vec::len)
    }

    /// Whether its shapes agree, as they may not in a file.
    pub fn is_well_formed(&self) -> bool {
        let mut blocks = self.blocks.iter().flatten();
        let block_width = blocks.clone().next().map_or(0, |row| row.root.len());
        self.root.iter().all(|row| row.len() == self.width())
            && [0, self.size()].contains(&self.blocks.len())
            && blocks.all(|row| row.root.len() == block_width)
    }

    pub(super) fn root_row_mut(&mut self, row: usize) -> &mut [f64] {
        &mut self.root[row]
    }

    pub(super) fn push_root_column(&mut self, column: &[f64]) {
        for (row, &entry) in self.root.iter_mut().zip(column) {
            row.push(entry);
        }
    }

    /// The same covariance with no block part, so that any of its rows can be combined.
    pub fn without_blocks(mut self) -> Self {
        let (width, blocks) = (self.width(), std::mem::take(&mut self.blocks));
        let size = blocks.iter().flatten().map(|row| (row.block + 1) * row.root.len()).max().unwrap_or(0);
        for (row, own) in self.root.iter_mut().zip(blocks.into_iter().chain(std::iter::repeat(None))) {
            row.resize(width + size, 0.0);
            if let Some(own) = own {
                row[width + own.block * own.root.len()..][..own.root.len()].copy_from_slice(&own.root);
            }
        }
        self
    }

    /// The covariance once the mean of the coefficients in `columns`, and of a further 0, has moved from each of
    /// them to `target`.
    pub fn move_mean(&mut self, columns: std::ops::Range<usize>, target: usize) {
        let mut mean = vec![0.0; self.width()];
        for row in self.root[columns.clone()].iter() {
            simd::add_scaled(&mut mean, 1.0 / (columns.len() + 1) as f64, row);
        }
        for row in self.root[columns].iter_mut() {
            simd::add_scaled(row, -1.0, &mean);
        }
        simd::add(&mut self.root[target], &mean);
    }

    pub(super) fn set_block_row(&mut self, row: usize, block: usize, root: impl Iterator<Item = f64>) {
        self.blocks[row] = Some(BlockRow { block, root: root.collect() });
    }

    fn block(&self, row: usize) -> Option<&BlockRow> {
        self.blocks.get(row)?.as_ref()
    }

    pub fn get(&self, row: usize, column: usize) -> f64 {
        let shared = self.block(row).zip(self.block(column)).filter(|(a, b)| a.block == b.block);
        simd::dot(&self.root[row], &self.root[column]) + shared.map_or(0.0, |(a, b)| simd::dot(&a.root, &b.root))
    }

    pub fn variance(&self, index: usize) -> f64 {
        self.get(index, index)
    }

    pub fn scaled(&self, factor: f64) -> Self {
        let (mut scaled, by) = (self.clone(), factor.sqrt());
        let rows = scaled.root.iter_mut().chain(scaled.blocks.iter_mut().flatten().map(|row| &mut row.root));
        rows.flatten().for_each(|entry| *entry *= by);
        scaled
    }

    /// The sum of two covariances.
    pub fn plus(self, other: Self) -> Self {
        let mut sum = self.without_blocks();
        for (row, more) in sum.root.iter_mut().zip(other.without_blocks().root) {
            row.extend(more);
        }
        sum
    }

    /// The covariance once `coefficient[target] += Σ scale × coefficient[source]`. No source may be in a block.
    pub fn shear(&mut self, target: usize, sources: impl Iterator<Item = (usize, f64)>) {
        let mut row = self.root[target].clone();
        for (source, scale) in sources.filter(|(_, scale)| *scale != 0.0) {
            simd::add_scaled(&mut row, scale, &self.root[source]);
        }
        self.root[target] = row;
    }

    /// The `B'x` of each block that `entries` touch.
    fn block_parts(&self, entries: &[(usize, f64)]) -> Vec<(usize, Vec<f64>)> {
        let mut touched: Vec<(&BlockRow, f64)> =
            entries.iter().filter_map(|&(at, value)| Some((self.block(at)?, value))).collect();
        touched.sort_by_key(|(row, _)| row.block);
        let combine = |rows: &[(&BlockRow, f64)]| {
            let mut part = vec![0.0; rows[0].0.root.len()];
            for (row, value) in rows.iter() {
                simd::add_scaled(&mut part, *value, &row.root);
            }
            (rows[0].0.block, part)
        };
        touched.chunk_by(|a, b| a.0.block == b.0.block).map(combine).collect()
    }

    fn root_part(&self, entries: &[(usize, f64)], part: &mut Vec<f64>) {
        part.clear();
        part.resize(self.width(), 0.0);
        simd::vectorised(
            #[inline(always)]
            || {
                for &(at, value) in entries {
                    simd::add_scaled(part, value, &self.root[at]);
                }
            },
        );
    }

    /// `x'Vx`.
    pub fn quadratic(&self, entries: &[(usize, f64)], scratch: &mut Vec<f64>) -> f64 {
        self.root_part(entries, scratch);
        let blocks = if self.blocks.is_empty() { Vec::new() } else { self.block_parts(entries) };
        blocks.iter().fold(simd::dot(scratch, scratch), |sum, (_, part)| sum + simd::dot(part, part))
    }

    /// `Vx`.
    pub fn apply_sparse(&self, entries: &[(usize, f64)]) -> Vec<f64> {
        let mut part = Vec::new();
        self.root_part(entries, &mut part);
        let blocks = self.block_parts(entries);
        let from_block = |row: &BlockRow| {
            let found = blocks.binary_search_by_key(&row.block, |(block, _)| *block).ok()?;
            Some(simd::dot(&row.root, &blocks[found].1))
        };
        (0..self.size())
            .map(|at| simd::dot(&self.root[at], &part) + self.block(at).and_then(from_block).unwrap_or(0.0))
            .collect()
    }

    pub fn apply(&self, vector: &[f64]) -> Vec<f64> {
        self.apply_sparse(&vector.iter().copied().enumerate().filter(|(_, value)| *value != 0.0).collect::<Vec<_>>())
    }

    /// `V M V`, given a root of `M`.
    pub fn sandwich(&self, meat_root: &Mat<f64>) -> Self {
        let root = Mat::from_fn(self.size(), self.width(), |i, j| self.root[i][j]);
        let par = parallelism(self.size());
        let mut inner = Mat::zeros(self.width(), meat_root.ncols());
        matmul(&mut inner, Accum::Replace, root.transpose(), meat_root, 1.0, par);
        let mut outer = Mat::zeros(self.size(), meat_root.ncols());
        matmul(&mut outer, Accum::Replace, &root, &inner, 1.0, par);
        let mut members: Vec<(usize, &BlockRow)> =
            (0..self.size()).filter_map(|at| Some((at, self.block(at)?))).collect();
        members.sort_by_key(|(_, row)| row.block);
        for block in members.chunk_by(|a, b| a.1.block == b.1.block) {
            for ((i, a), (j, b)) in block.iter().flat_map(|a| block.iter().map(move |b| (a, b))) {
                let scale = simd::dot(&a.root, &b.root);
                for k in 0..meat_root.ncols() {
                    outer[(*i, k)] += scale * meat_root[(*j, k)];
                }
            }
        }
        Self::from_root(outer.as_ref())
    }

    /// One matrix that times its transpose is the covariance, without columns of zeros.
    pub fn dense_root(&self) -> Mat<f64> {
        let mut columns = std::collections::BTreeMap::<(usize, usize), Vec<(usize, f64)>>::new();
        for row in 0..self.size() {
            let own = self.block(row).map(|it| (it.block + 1, &it.root));
            for (block, root) in own.into_iter().chain([(0, &self.root[row])]) {
                let entries = root.iter().enumerate().filter(|(_, value)| **value != 0.0);
                for (at, &value) in entries {
                    columns.entry((block, at)).or_default().push((row, value));
                }
            }
        }
        let mut root = Mat::zeros(self.size(), columns.len());
        for (column, entries) in columns.values().enumerate() {
            for &(row, value) in entries.iter() {
                root[(row, column)] = value;
            }
        }
        root
    }

    pub fn submatrix(&self, indices: &[usize]) -> Mat<f64> {
        Mat::from_fn(indices.len(), indices.len(), |i, j| self.get(indices[i], indices[j]))
    }
}
