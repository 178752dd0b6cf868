//! `A`, the random-effects design times the lower-triangular factor whose entries are theta, and its products with the rows.

use std::ops::Range;

use faer::Mat;

use super::runs;
use super::slot_values::SlotValues;
use super::system::System;
use crate::base::simd;
use crate::family::pair_index;
use crate::linalg::SparseCholesky;

pub struct Loadings<'a> {
    pub system: &'a System<'a>,
    /// By slot.
    values: Vec<SlotValues>,
}

/// The fixed effects once the random ones are profiled out.
pub struct Projection {
    /// S = H⁻¹ A'WX: how the modes fall as the fixed effects rise.
    pub carried: Mat<f64>,
    /// R'WR + S'S, with R = X - A S. The equal X'WX - S'HS would cancel when the counts are large.
    pub information: Mat<f64>,
}

/// For each entry of theta, the slot of the design that it takes from and the slot of `A` that it adds to.
fn theta_slots<'a>(system: &'a System) -> impl Iterator<Item = (usize, usize)> + 'a {
    let blocks = system.blocks.iter();
    blocks.flat_map(|block| block.entries.iter().map(|(i, j)| (block.first_slot + i, block.first_slot + j)))
}

impl<'a> Loadings<'a> {
    pub fn new(system: &'a System<'a>, theta: &[f64]) -> Self {
        let mut values: Vec<SlotValues> = system.slots.iter().map(|_| SlotValues::Constant(0.0)).collect();
        for ((from, to), &scale) in theta_slots(system).zip(theta) {
            values[to].add_scaled(scale, &system.slots[from].values);
        }
        Self { system, values }
    }

    /// Adds `scale × A u` at some rows to `target`, which holds just those.
    pub fn add_at(&self, rows: Range<usize>, scale: f64, u: &[f64], target: &mut [f64]) {
        for (slot, a) in self.system.slots.iter().zip(&self.values) {
            for ((row, &effect), target) in rows.clone().zip(&slot.effect_of[rows.clone()]).zip(&mut *target) {
                *target += scale * a.at(row) * u[effect as usize];
            }
        }
    }

    /// `start + A u`.
    pub fn multiply(&self, u: &[f64], start: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; start.len()];
        runs::update(&mut sums, |rows, own| {
            own.copy_from_slice(&start[rows.clone()]);
            self.add_at(rows, 1.0, u, own);
        });
        sums
    }

    /// `A'v`, for the entry of `v` at each row.
    pub fn gather(&self, v: impl Fn(usize) -> f64 + Sync) -> Vec<f64> {
        runs::sum(self.system.rows(), self.system.effects, |rows, sums| {
            for (slot, a) in self.system.slots.iter().zip(&self.values) {
                for (row, &effect) in rows.clone().zip(&slot.effect_of[rows.clone()]) {
                    sums[effect as usize] += a.at(row) * v(row);
                }
            }
        })
    }

    /// Each pair of slots, with the entry of the pattern that each row has there.
    fn pairs(&self) -> impl Iterator<Item = (usize, usize, &[u32])> {
        let pairs = (0..self.values.len()).flat_map(|i| (0..=i).map(move |j| (i, j)));
        pairs.map(|(i, j)| (i, j, &self.system.entry_of[pair_index(i, j)][..]))
    }

    /// The factor of H = `A'WA + I`.
    pub fn factor(&self, weights: &[f64]) -> Option<SparseCholesky<'a>> {
        let System { pattern, effects, .. } = self.system;
        let mut sums = runs::sum(weights.len(), effects + pattern.entries(), |rows, sums| {
            for (i, j, entry_of) in self.pairs() {
                let [left, right] = [&self.values[i], &self.values[j]];
                for (row, &entry) in rows.clone().zip(&entry_of[rows.clone()]) {
                    sums[entry as usize] += weights[row] * left.at(row) * right.at(row);
                }
            }
        });
        let (diagonal, entries) = sums.split_at_mut(*effects);
        for (effect, sum) in diagonal.iter().enumerate() {
            entries[pattern.find(effect, effect)] = sum + 1.0;
        }
        pattern.factor(entries)
    }

    /// Values at the entries of the pattern, as `System::entry_of` lists them.
    fn diagonal_first(&self, values: &[f64]) -> Vec<f64> {
        let System { pattern, effects, .. } = self.system;
        (0..*effects).map(|effect| values[pattern.find(effect, effect)]).chain(values.iter().copied()).collect()
    }

    /// `a'H⁻¹a` for each row `a`, given the inverse at the entries of the pattern.
    pub fn variances(&self, inverse: &[f64]) -> Vec<f64> {
        let inverse = self.diagonal_first(inverse);
        let mut variances = vec![0.0; self.system.rows()];
        runs::update(&mut variances, |rows, own| {
            for (i, j, entry_of) in self.pairs() {
                let [left, right] = [&self.values[i], &self.values[j]];
                let count = if i == j { 1.0 } else { 2.0 };
                for ((row, &entry), variance) in rows.clone().zip(&entry_of[rows.clone()]).zip(&mut *own) {
                    *variance += count * left.at(row) * right.at(row) * inverse[entry as usize];
                }
            }
        });
        variances
    }

    /// The derivatives by theta, given those by the entry of `A` at a row and an effect. The last argument of `by_entry`
    /// is that effect's entry of `H⁻¹a`.
    pub fn by_theta(&self, inverse: &[f64], by_entry: impl Fn(usize, usize, f64) -> f64 + Sync) -> Vec<f64> {
        let inverse = self.diagonal_first(inverse);
        let system = self.system;
        runs::sum(system.rows(), system.thetas(), |rows, sums| {
            let mut slopes = vec![0.0; rows.len()];
            for (number, slot) in system.slots.iter().enumerate() {
                slopes.fill(0.0);
                for (other, a) in self.values.iter().enumerate() {
                    let entry_of = &system.entry_of[pair_index(number.max(other), number.min(other))];
                    for ((row, &entry), reach) in rows.clone().zip(&entry_of[rows.clone()]).zip(&mut slopes) {
                        *reach += inverse[entry as usize] * a.at(row);
                    }
                }
                for ((row, &effect), slope) in rows.clone().zip(&slot.effect_of[rows.clone()]).zip(&mut slopes) {
                    *slope = by_entry(row, effect as usize, *slope);
                }
                for ((from, _), sum) in theta_slots(system).zip(&mut *sums).filter(|((_, to), _)| *to == number) {
                    *sum += match &system.slots[from].values {
                        SlotValues::Constant(value) => value * simd::sum(&slopes),
                        SlotValues::ByRow(values) => simd::dot(&values[rows.clone()], &slopes),
                    };
                }
            }
        })
    }

    /// R = X - A S at some rows.
    pub fn residuals(&self, rows: Range<usize>, carried: &Mat<f64>) -> Mat<f64> {
        let mut residuals = self.system.x.subrows(rows.start, rows.len()).to_owned();
        for j in 0..carried.ncols() {
            self.add_at(rows.clone(), -1.0, carried.col_as_slice(j), residuals.col_as_slice_mut(j));
        }
        residuals
    }

    pub fn project(&self, weights: &[f64], factor: &SparseCholesky) -> Projection {
        let System { x, effects, .. } = self.system;
        let size = x.ncols();
        let mut carried = Mat::zeros(*effects, size);
        for j in 0..size {
            let column = x.col_as_slice(j);
            carried.col_as_slice_mut(j).copy_from_slice(&factor.solve(&self.gather(|row| column[row] * weights[row])));
        }
        let products = runs::sum(weights.len(), size * size, |rows, sums| {
            let residuals = self.residuals(rows.clone(), &carried);
            let weighted = Mat::from_fn(rows.len(), size, |i, j| weights[rows.start + i] * residuals[(i, j)]);
            faer::MatMut::from_column_major_slice_mut(sums, size, size).copy_from(residuals.transpose() * weighted);
        });
        let information = faer::MatRef::from_column_major_slice(&products, size, size) + carried.transpose() * &carried;
        Projection { carried, information }
    }
}
