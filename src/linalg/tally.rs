//! X'WX and X'v, summed over tiles: dense by dense in faer, and factors by anything as weighted tallies.

use super::gram::Gram;
use super::layout::{Layout, Pairing};
use super::tile::Tile;
use crate::base::simd;
use crate::base::sizes::sizes;
use crate::base::sum::Sum;
use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::{Accum, Mat, MatRef, Par};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tally {
    /// What is subtracted from the dense columns. It may be empty.
    centres: Arc<[f64]>,
    #[serde(with = "super::by_columns")]
    dense: Mat<f64>,
    dense_score: Vec<f64>,
    /// For each cell of each slot: its products with the dense columns, then with any `v`, then padding.
    by_cell: Vec<f64>,
    stride: usize,
    /// A crossed table has a row for each cell of its second slot.
    pairs: Vec<(usize, usize, Pairing, Vec<f64>)>,
    #[serde(skip)]
    scratch: [Vec<f64>; 3],
}

#[inline(always)]
fn add_rows<const N: usize>(table: &mut [f64], rows: &[f64], cells: &[u32], values: &[f64]) {
    let table = table.as_chunks_mut::<N>().0;
    for ((row, &cell), value) in rows.as_chunks::<N>().0.iter().zip(cells).zip(values) {
        let sums = &mut table[cell as usize];
        *sums = std::array::from_fn(|at| sums[at] + value * row[at]);
    }
}

impl Sum for Tally {
    fn merge(&mut self, later: Tally) {
        self.dense += later.dense;
        simd::add(&mut self.dense_score, &later.dense_score);
        simd::add(&mut self.by_cell, &later.by_cell);
        for ((.., own), (.., later)) in self.pairs.iter_mut().zip(later.pairs) {
            simd::add(own, &later);
        }
    }
}

impl Tally {
    pub fn new(layout: &Layout, centres: &[f64]) -> Self {
        Self::with_vectors(layout, centres, 1)
    }

    /// For X'WX alone, with no `v`.
    pub fn of_matrix(layout: &Layout, centres: &[f64]) -> Self {
        Self::with_vectors(layout, centres, 0)
    }

    fn with_vectors(layout: &Layout, centres: &[f64], vectors: usize) -> Self {
        let columns = layout.dense.len();
        let stride = (columns + vectors).next_multiple_of(4);
        let index = |start: usize| layout.slots.partition_point(|slot| slot.start < start);
        let pairs = layout
            .pairs()
            .map(|pair| (index(pair.0.start), index(pair.1.start), pair.2, vec![0.0; layout.pair_size(pair)]));
        Self {
            centres: centres.into(),
            dense: Mat::zeros(columns, columns),
            dense_score: vec![0.0; columns],
            by_cell: vec![0.0; stride * layout.expansion.len()],
            stride,
            pairs: pairs.collect(),
            scratch: Default::default(),
        }
    }

    pub fn add(&mut self, tile: &Tile, weights: &[f64], vector: &[f64]) {
        tile.accumulate_dense(vector, &self.centres, &mut self.dense_score);
        self.add_products(tile, weights, vector);
    }

    pub fn add_matrix(&mut self, tile: &Tile, weights: &[f64]) {
        self.add_products(tile, weights, &[]);
    }

    fn add_products(&mut self, tile: &Tile, weights: &[f64], vector: &[f64]) {
        simd::vectorised(
            #[inline(always)]
            || {
                self.add_dense(tile, weights);
                if !tile.layout.slots.is_empty() {
                    self.add_cells(tile, weights, vector);
                    self.add_pairs(tile, weights);
                }
            },
        )
    }

    #[inline(always)]
    fn add_dense(&mut self, tile: &Tile, weights: &[f64]) {
        let (rows, columns) = (tile.len(), tile.dense.len());
        let [left, right, roots] = &mut self.scratch;
        // A stride of 512 doubles would put every column in the same cache sets.
        let stride = rows + 8;
        let scale = |target: &mut Vec<f64>, by: &[f64]| {
            target.resize(target.len().max(stride * columns), 0.0);
            for (index, (target, column)) in target.chunks_mut(stride).zip(&tile.dense).enumerate() {
                let centre = tile.centre_of(index, &self.centres);
                for ((target, value), by) in target.iter_mut().zip(*column).zip(by) {
                    *target = (value - centre) * by;
                }
            }
        };
        if columns <= sizes().dotted_columns {
            scale(left, weights);
            for (j, weighted) in left.chunks(stride).take(columns).enumerate() {
                for i in j..columns {
                    self.dense[(i, j)] += simd::dot_about(tile.dense[i], tile.centre_of(i, &self.centres), weighted);
                }
            }
            return;
        }
        let has_roots = weights.iter().fold(true, |all, &weight| all & (weight >= 0.0));
        roots.clear();
        if has_roots {
            roots.extend(weights.iter().map(|weight| weight.sqrt()));
        } else {
            roots.resize(rows, 1.0);
            scale(right, weights);
        }
        scale(left, roots);
        let view = |data| MatRef::from_column_major_slice_with_stride(data, rows, columns, stride);
        let (left, right) = (view(left), view(if has_roots { left } else { right }));
        let (lower, full) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
        matmul(&mut self.dense, lower, Accum::Add, left.transpose(), full, right, full, 1.0, Par::Seq);
    }

    #[inline(always)]
    fn add_cells(&mut self, tile: &Tile, weights: &[f64], vector: &[f64]) {
        let (stride, rows) = (self.stride, &mut self.scratch[1]);
        rows.resize(stride * tile.len(), 0.0);
        for (index, column) in tile.dense.iter().enumerate() {
            let centre = tile.centre_of(index, &self.centres);
            for ((row, value), weight) in rows.chunks_exact_mut(stride).zip(*column).zip(weights) {
                row[index] = (value - centre) * weight;
            }
        }
        for (row, entry) in rows.chunks_exact_mut(stride).zip(vector) {
            row[tile.dense.len()] = *entry;
        }
        for (slot, values) in tile.layout.slots.iter().zip(&tile.values) {
            let (table, cells) = (&mut self.by_cell[slot.start * stride..], tile.cells[slot.key]);
            match stride {
                4 => add_rows::<4>(table, rows, cells, values),
                8 => add_rows::<8>(table, rows, cells, values),
                12 => add_rows::<12>(table, rows, cells, values),
                16 => add_rows::<16>(table, rows, cells, values),
                _ => {
                    for ((row, &cell), &value) in rows.chunks_exact(stride).zip(cells).zip(*values) {
                        simd::add_scaled(&mut table[cell as usize * stride..][..stride], value, row);
                    }
                }
            }
        }
    }

    #[inline(always)]
    fn add_pairs(&mut self, tile: &Tile, weights: &[f64]) {
        let (slots, product) = (&tile.layout.slots, &mut self.scratch[2]);
        for (first, second, pairing, table) in self.pairs.iter_mut().filter(|pair| pair.2 != Pairing::Implied) {
            let (a, b) = (&slots[*first], &slots[*second]);
            let mut amounts = weights;
            if !(a.sources.is_empty() && b.sources.is_empty()) {
                product.clear();
                product.extend(
                    weights.iter().zip(tile.values[*first]).zip(tile.values[*second]).map(|((w, a), b)| w * a * b),
                );
                amounts = product;
            }
            let table = table.as_mut_slice();
            let (across, step) =
                if *pairing == Pairing::Crossed { (tile.layout.keys[a.key].cells(), 1) } else { (1, 0) };
            for ((&column, &row), amount) in tile.cells[a.key].iter().zip(tile.cells[b.key]).zip(amounts) {
                table[row as usize * across + step * column as usize] += amount;
            }
        }
    }

    /// The sums by the design's own columns.
    pub fn finish(self, layout: &Layout) -> Gram {
        let mut gram = Gram::zeros(layout.partition.clone());
        self.each_product(layout, |row, column, amount| gram.add(row, column, amount));
        for (dense, &sum) in layout.dense.iter().zip(&self.dense_score) {
            if let Some(column) = dense.column {
                gram.score[column] = sum;
            }
        }
        for (entries, sums) in layout.expansion.iter().zip(self.by_cell.chunks_exact(self.stride)) {
            for &(column, value) in entries {
                gram.score[column] += value * sums[layout.dense.len()];
            }
        }
        gram
    }

    /// Hands `take` the amounts that make up X'WX. Each belongs to an entry and to its mirror image.
    pub fn each_product(&self, layout: &Layout, mut take: impl FnMut(usize, usize, f64)) {
        let dense: Vec<(usize, usize)> =
            layout.dense.iter().enumerate().filter_map(|(at, dense)| Some((at, dense.column?))).collect();
        for (count, &(i, column)) in dense.iter().enumerate() {
            for &(j, other) in &dense[..=count] {
                take(column, other, self.dense[(i, j)]);
            }
        }
        for (entries, sums) in layout.expansion.iter().zip(self.by_cell.chunks_exact(self.stride)) {
            for &(column, value) in entries {
                for &(j, other) in &dense {
                    take(column, other, value * sums[j]);
                }
            }
        }
        for (first, second, pairing, table) in &self.pairs {
            let (a, b) = (&layout.slots[*first], &layout.slots[*second]);
            let (coarse, fine) = (&layout.keys[a.key], &layout.keys[b.key]);
            let across = if *pairing == Pairing::Crossed { coarse.cells() } else { 1 };
            for cell in 0..fine.cells() {
                let (first_cell, sums) = match pairing {
                    Pairing::Crossed => (0, &table[cell * across..][..across]),
                    Pairing::Nested => (coarse.holding(fine, cell), &table[cell..=cell]),
                    Pairing::Implied => {
                        (coarse.holding(fine, cell), &self.by_cell[(b.start + cell) * self.stride..][..1])
                    }
                };
                let right = &layout.expansion[b.start + cell];
                for (left, &sum) in
                    layout.expansion[a.start + first_cell..].iter().zip(sums).filter(|(_, sum)| **sum != 0.0)
                {
                    for (count, &(column, value)) in left.iter().enumerate() {
                        for &(other, scale) in if first == second { &right[..=count] } else { right } {
                            take(column, other, sum * value * scale);
                        }
                    }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Coding, Columns, Part, Pivots, Product};
    use super::*;

    fn random_coding(rng: &mut fastrand::Rng, levels: usize) -> Coding {
        let unit = |column: usize| vec![(column, 1.0)];
        match rng.usize(..if levels > 20 { 2 } else { 3 }) {
            0 => Coding { width: levels, rows: (0..levels).map(unit).collect() },
            1 => {
                Coding { width: levels - 1, rows: [Vec::new()].into_iter().chain((0..levels - 1).map(unit)).collect() }
            }
            _ => Coding {
                width: levels - 1,
                rows: (0..levels).map(|_| (0..levels - 1).map(|at| (at, rng.f64())).collect()).collect(),
            },
        }
    }

    /// The plain definition: each row is the Kronecker product of its parts.
    fn dense_row(products: &[Product], columns: &Columns, row: usize) -> Vec<f64> {
        let part_row = |part: &Part| match part {
            Part::Numbers(range) => range.clone().map(|column| columns.numbers[column][row]).collect(),
            Part::Expanded(_) => unreachable!("none is made here"),
            Part::Codes(column, coding) => {
                let mut values = vec![0.0; coding.width];
                for &(at, value) in coding.rows[columns.codes[*column][row] as usize].iter() {
                    values[at] = value;
                }
                values
            }
        };
        let times =
            |so_far: Vec<f64>, part: Vec<f64>| part.iter().flat_map(|a| so_far.iter().map(move |b| a * b)).collect();
        products.iter().flat_map(|product| product.0.iter().map(part_row).fold(vec![1.0], times)).collect()
    }

    #[test]
    fn block_products_equal_the_plain_dense_ones() {
        let mut rng = fastrand::Rng::with_seed(2);
        for round in 0..60 {
            let (rows, levels) = (rng.usize(1..1500), [2, 3, 6, if round % 6 == 0 { 270 } else { 4 }]);
            let columns = Columns {
                rows,
                numbers: (0..12).map(|_| Arc::new((0..rows).map(|_| rng.f64()).collect())).collect(),
                codes: levels
                    .iter()
                    .map(|&levels| Arc::new((0..rows).map(|_| rng.u32(..levels as u32)).collect()))
                    .collect(),
            };
            let mut products = vec![Product(Vec::new()), Product(vec![Part::Numbers(0..rng.usize(1..12))])];
            while products.len() < 6 {
                let chosen: Vec<usize> = (0..4).filter(|_| rng.usize(..3) == 0).collect();
                let mut parts: Vec<Part> =
                    chosen.iter().map(|&at| Part::Codes(at, random_coding(&mut rng, levels[at]).into())).collect();
                if parts.is_empty() || rng.bool() {
                    parts.push(Part::Numbers(3..rng.usize(4..6)));
                }
                rng.shuffle(&mut parts);
                products.extend(Some(Product(parts)).filter(|product| product.weight() < 600.0));
            }
            let layout = Layout::new(&products);
            let centres = layout.centres(&columns);
            let weights: Vec<f64> = (0..rows).map(|_| rng.f64() - 0.2 * (round % 2) as f64).collect();
            let vector: Vec<f64> = (0..rows).map(|_| rng.f64() - 0.5).collect();
            let mut tally = Tally::new(&layout, &centres);
            layout.tiles(&columns, |tile| tally.add(tile, &weights[tile.rows.clone()], &vector[tile.rows.clone()]));
            let gram = tally.finish(&layout);

            let plain: Vec<Vec<f64>> = (0..rows).map(|row| dense_row(&products, &columns, row)).collect();
            let x = Mat::from_fn(rows, layout.width, |row, column| plain[row][column] - centres[column]);
            let product =
                x.transpose() * Mat::from_fn(rows, layout.width, |row, column| x[(row, column)] * weights[row]);
            for i in 0..layout.width {
                let score: f64 = (0..rows).map(|row| x[(row, i)] * vector[row]).sum();
                assert!((gram.score[i] - score).abs() < 1e-10, "round {round}: score {i}");
                assert!(
                    (0..layout.width).all(|j| (gram.get(i, j) - product[(i, j)]).abs() < 1e-10),
                    "round {round}: row {i}"
                );
            }
            if round % 2 == 0 {
                let inverse = gram.invert(&vec![true; layout.width], Pivots::DropBelow(1e-7));
                let step = inverse.covariance.apply(&gram.score);
                let solved = gram.eliminate(&vec![true; layout.width], Pivots::DropBelow(1e-7)).solve(&gram.score);
                for i in (0..layout.width).filter(|i| !inverse.dependent.contains(i) && inverse.inflation < 1e8) {
                    let fitted: f64 = (0..layout.width).map(|j| product[(i, j)] * step[j]).sum();
                    assert!((fitted - gram.score[i]).abs() < 1e-5, "round {round}: solve {i}");
                    assert!((solved[i] - step[i]).abs() < 1e-8 * (1.0 + step[i].abs()), "round {round}: step {i}");
                }
            }
        }
    }
}
