//! A cache-sized run of rows of a design, and its products with vectors.

use std::ops::Range;
use std::sync::Arc;

use super::layout::{Layout, NumberSource};
use super::{Columns, Entries, Strip};
use crate::base::simd;
use crate::base::sum::sum;

pub const TILE_ROWS: usize = 512;
static ONES: [f64; TILE_ROWS] = [1.0; TILE_ROWS];

sum! {
    /// A vector over a layout's dense columns and the cells of its slots.
    pub struct Spread { dense: Vec<f64>, cells: Vec<f64> }
}

pub struct Tile<'a> {
    pub(super) layout: &'a Layout,
    /// Its rows within the chunk.
    pub rows: Range<usize>,
    pub(super) dense: Vec<&'a [f64]>,
    /// By key.
    pub(super) cells: Vec<&'a [u32]>,
    /// By slot.
    pub(super) values: Vec<&'a [f64]>,
}

fn append_digit(cells: &mut [u32], base: u32, digits: &[u32]) {
    simd::vectorised(
        #[inline(always)]
        || {
            for (cell, digit) in cells.iter_mut().zip(digits) {
                *cell = *cell * base + digit;
            }
        },
    )
}

impl Layout {
    /// Coefficients in the form that `Tile::multiply` takes.
    pub fn spread(&self, coefficients: &[f64]) -> Spread {
        let cell = |entries: &Entries| entries.iter().map(|&(column, value)| value * coefficients[column]).sum();
        Spread {
            dense: self.dense.iter().map(|dense| dense.column.map_or(0.0, |column| coefficients[column])).collect(),
            cells: self.expansion.iter().map(cell).collect(),
        }
    }

    pub fn zeros(&self) -> Spread {
        Spread { dense: vec![0.0; self.dense.len()], cells: vec![0.0; self.expansion.len()] }
    }

    /// The sums of `Tile::accumulate`, by column.
    pub fn gather(&self, sums: &Spread) -> Vec<f64> {
        let mut total = vec![0.0; self.width];
        for (dense, sum) in self.dense.iter().zip(&sums.dense) {
            if let Some(column) = dense.column {
                total[column] = *sum;
            }
        }
        for (entries, sum) in self.expansion.iter().zip(&sums.cells) {
            for &(column, value) in entries.iter() {
                total[column] += value * sum;
            }
        }
        total
    }

    /// The means of the dense numeric columns over `columns`, and 0 for the others.
    pub fn centres(&self, columns: &Columns) -> Vec<f64> {
        let mut sums = self.zeros();
        self.tiles(columns, |tile| tile.accumulate(&ONES[..tile.len()], &[], &mut sums));
        sums.cells.fill(0.0);
        for (dense, sum) in self.dense.iter().zip(&mut sums.dense) {
            *sum = if dense.sources.is_empty() || dense.lookup.is_some() { 0.0 } else { *sum / columns.rows as f64 };
        }
        self.gather(&sums)
    }

    /// X times a matrix, over all the rows of `columns`.
    pub fn times(&self, columns: &Columns, by: &faer::Mat<f64>) -> faer::Mat<f64> {
        let spreads: Vec<Spread> = (0..by.ncols()).map(|j| self.spread(by.col_as_slice(j))).collect();
        let mut product = faer::Mat::zeros(columns.rows, by.ncols());
        self.tiles(columns, |tile| {
            for (j, spread) in spreads.iter().enumerate() {
                tile.multiply(spread, &mut product.col_as_slice_mut(j)[tile.rows.clone()]);
            }
        });
        product
    }

    /// Visits the rows of `columns` tile by tile.
    pub fn tiles(&self, columns: &Columns, mut visit: impl FnMut(&Tile)) {
        // The tile's dense part, and a scaled copy of it, should stay in the second-level cache.
        let step = (32_768 / self.dense.len()).clamp(128, TILE_ROWS) / 16 * 16;
        let dense = self.dense.iter().map(|dense| (&dense.sources, dense.lookup.as_ref()));
        let recipes: Vec<_> = dense.chain(self.slots.iter().map(|slot| (&slot.sources, None))).collect();
        let mut products: Vec<Vec<f64>> = vec![Vec::new(); recipes.len()];
        let mut combined: Vec<Vec<u32>> = vec![Vec::new(); self.keys.len()];
        for start in (0..columns.rows).step_by(step) {
            let rows = start..columns.rows.min(start + step);
            let codes = |column: usize| &columns.codes[column][rows.clone()];
            let strips: Vec<Strip> = self.expanded.iter().map(|it| it.over(columns, rows.clone())).collect();
            let numbers = |source: NumberSource| match source {
                NumberSource::Stored(column) => &columns.numbers[column][rows.clone()],
                NumberSource::Expanded(number, function) => strips[number].column(function),
            };
            let cells = self.keys.iter().zip(&mut combined).map(|(key, cells)| match key.0.as_slice() {
                [(column, _)] => codes(*column),
                factors => {
                    cells.clear();
                    cells.resize(rows.len(), 0);
                    for &(column, levels) in factors.iter().rev() {
                        append_digit(cells, levels as u32, codes(column));
                    }
                    cells.as_slice()
                }
            });
            let cells: Vec<&[u32]> = cells.collect();
            let values = recipes.iter().zip(&mut products).map(|((sources, lookup), product)| {
                match (sources.as_slice(), lookup) {
                    ([], None) => &ONES[..rows.len()],
                    ([source], None) => numbers(*source),
                    _ => {
                        product.clear();
                        match lookup {
                            Some((key, table)) => product.extend(cells[*key].iter().map(|&cell| table[cell as usize])),
                            None => product.resize(rows.len(), 1.0),
                        }
                        for &source in *sources {
                            for (product, value) in product.iter_mut().zip(numbers(source)) {
                                *product *= value;
                            }
                        }
                        product.as_slice()
                    }
                }
            });
            let mut dense: Vec<&[f64]> = values.collect();
            let values = dense.split_off(self.dense.len());
            visit(&Tile { layout: self, rows: rows.clone(), dense, cells, values });
        }
    }
}

impl Tile<'_> {
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    /// `column` over this tile's rows, or ones if there is none.
    pub fn or_ones<'a>(&self, column: Option<&'a Arc<Vec<f64>>>) -> &'a [f64] {
        column.map_or(&ONES[..self.len()], |column| &column[self.rows.clone()])
    }

    /// `target += X b`.
    pub fn multiply(&self, coefficients: &Spread, target: &mut [f64]) {
        simd::vectorised(
            #[inline(always)]
            || {
                for (column, &scale) in self.dense.iter().zip(&coefficients.dense).filter(|(_, scale)| **scale != 0.0) {
                    simd::add_scaled(target, scale, column);
                }
                for (slot, values) in self.layout.slots.iter().zip(&self.values) {
                    let by_cell = &coefficients.cells[self.layout.cells_of(slot)];
                    for ((target, &cell), value) in target.iter_mut().zip(self.cells[slot.key]).zip(*values) {
                        *target += by_cell[cell as usize] * value;
                    }
                }
            },
        )
    }

    /// `sums += X'v`, with the columns less their `centres` if those are given.
    pub fn accumulate(&self, vector: &[f64], centres: &[f64], sums: &mut Spread) {
        self.accumulate_dense(vector, centres, &mut sums.dense);
        for (slot, values) in self.layout.slots.iter().zip(&self.values) {
            let by_cell = &mut sums.cells[self.layout.cells_of(slot)];
            for ((entry, &cell), value) in vector.iter().zip(self.cells[slot.key]).zip(*values) {
                by_cell[cell as usize] += entry * value;
            }
        }
    }

    pub(super) fn centre_of(&self, dense: usize, centres: &[f64]) -> f64 {
        self.layout.dense[dense].column.and_then(|column| centres.get(column).copied()).unwrap_or(0.0)
    }

    pub(super) fn accumulate_dense(&self, vector: &[f64], centres: &[f64], sums: &mut [f64]) {
        simd::vectorised(
            #[inline(always)]
            || {
                for (index, (column, sum)) in self.dense.iter().zip(sums).enumerate() {
                    *sum += simd::dot_about(column, self.centre_of(index, centres), vector);
                }
            },
        )
    }

    /// The tile as a matrix.
    pub fn matrix(&self) -> faer::Mat<f64> {
        let mut matrix = faer::Mat::zeros(self.len(), self.layout.width);
        for (dense, values) in self.layout.dense.iter().zip(&self.dense) {
            if let Some(column) = dense.column {
                matrix.col_as_slice_mut(column).copy_from_slice(values);
            }
        }
        for (slot, values) in self.layout.slots.iter().zip(&self.values) {
            for (row, &cell) in self.cells[slot.key].iter().enumerate() {
                for &(column, value) in &self.layout.expansion[slot.start + cell as usize] {
                    matrix[(row, column)] = value * values[row];
                }
            }
        }
        matrix
    }

    /// X times a matrix.
    pub fn times(&self, right: &faer::Mat<f64>) -> faer::Mat<f64> {
        // Beyond this, most of the tile's matrix would be the zeros of a factor.
        const DENSE_WIDTH: usize = 8;
        if self.layout.width <= DENSE_WIDTH * (self.dense.len() + self.values.len()) {
            return self.matrix() * right;
        }
        let mut product = faer::Mat::zeros(self.len(), right.ncols());
        let mut entries = Entries::new();
        for row in 0..self.len() {
            self.row(row, &mut entries);
            for j in 0..right.ncols() {
                product[(row, j)] = entries.iter().map(|&(at, value)| value * right[(at, j)]).sum();
            }
        }
        product
    }

    /// Replaces `entries` with those of one row. A column appears at most once.
    pub fn row(&self, row: usize, entries: &mut Entries) {
        entries.clear();
        let dense = self.layout.dense.iter().zip(&self.dense);
        entries.extend(dense.filter_map(|(dense, values)| Some((dense.column?, values[row]))));
        for (slot, values) in self.layout.slots.iter().zip(&self.values) {
            let cell = &self.layout.expansion[slot.start + self.cells[slot.key][row] as usize];
            entries.extend(cell.iter().map(|&(column, value)| (column, value * values[row])));
        }
    }
}
