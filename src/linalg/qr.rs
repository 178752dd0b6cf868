//! The triangle of a QR factorisation, updated a batch of rows at a time.
//!
//! The reflections are applied here rather than by faer, whose QR sets aside columns that look
//! dependent within one batch. Rank must be judged on all rows.

use super::cholesky::{Inverse, invert_factor};
use super::covariance::Covariance;
use crate::base::number::TINY;
use crate::base::simd;
use crate::base::sum::Sum;
use faer::Mat;
use serde::{Deserialize, Serialize};

const BATCH: usize = 128;
/// A column is dependent if this share of its norm, or less, is left after the columns before it.
const DEPENDENT_SHARE: f64 = 1e-10;
/// The relative error of a number that was written with 15 digits, with room to spare.
const ROUNDING: f64 = 2e-14;

#[derive(Serialize, Deserialize)]
pub struct Triangle {
    /// The columns, and last the right-hand side.
    #[serde(with = "super::by_columns")]
    upper: Mat<f64>,
    #[serde(with = "super::by_columns")]
    batch: Mat<f64>,
    waiting: usize,
}

/// The reflection that folds `tail` into `head`: the new head, the head of its vector, and its scale.
#[inline(always)]
fn reflection(head: f64, tail: &[f64]) -> Option<(f64, f64, f64)> {
    let squares = simd::dot(tail, tail);
    let norm = -(head * head + squares).sqrt().copysign(head);
    (squares > TINY).then(|| (norm, head - norm, 1.0 / (norm * (head - norm))))
}

impl Triangle {
    pub fn new(width: usize) -> Self {
        Self { upper: Mat::zeros(width + 1, width + 1), batch: Mat::zeros(BATCH, width + 1), waiting: 0 }
    }

    /// The size below which what is left of a column is no more than the rounding of the data.
    /// `norm` is its own centred norm, and `terms` the sum of the uncentred norms that cancel.
    pub fn negligible(norm: f64, terms: f64) -> f64 {
        (DEPENDENT_SHARE * norm).max(ROUNDING * terms)
    }

    /// The uncentred norm that makes the same amount negligible.
    pub fn equivalent_norm(norm: f64, terms: f64) -> f64 {
        Self::negligible(norm, terms) / ROUNDING
    }

    pub fn push(&mut self, entries: impl Iterator<Item = (usize, f64)>, right_side: f64) {
        entries
            .chain([(self.upper.ncols() - 1, right_side)])
            .for_each(|(column, value)| self.batch[(self.waiting, column)] = value);
        self.waiting += 1;
        if self.waiting == BATCH {
            self.absorb();
        }
    }

    fn absorb(&mut self) {
        let rows = std::mem::take(&mut self.waiting);
        simd::vectorised(
            #[inline(always)]
            || {
                for j in 0..self.upper.ncols() {
                    let vector = self.batch.col_as_slice(j)[..rows].to_vec();
                    let Some((norm, head, scale)) = reflection(self.upper[(j, j)], &vector) else { continue };
                    self.upper[(j, j)] = norm;
                    for k in j + 1..self.upper.ncols() {
                        let column = &mut self.batch.col_as_slice_mut(k)[..rows];
                        let amount = scale * (head * self.upper[(j, k)] + simd::dot(&vector, column));
                        self.upper[(j, k)] += amount * head;
                        simd::add_scaled(column, amount, &vector);
                    }
                }
            },
        );
        self.batch.fill(0.0);
    }

    /// The least-squares solution over the `active` columns, and their inverse cross product.
    /// With `raw_norms`, the norms before centring, dependent columns are found and left out, and
    /// a null vector is returned for each.
    pub fn solve(mut self, active: &[bool], raw_norms: Option<&[f64]>) -> (Vec<f64>, Inverse, Vec<Vec<f64>>) {
        self.absorb();
        let (width, mut upper) = (active.len(), self.upper);
        let norms: Vec<f64> = (0..width).map(|j| upper.col(j).norm_l2()).collect();
        let (mut kept, mut dependent, mut null_vectors) = (Vec::<usize>::new(), Vec::new(), Vec::new());
        let back_substitute = |upper: &Mat<f64>, kept: &[usize], column: usize| {
            let mut solution = upper.col_as_slice(column)[..kept.len()].to_vec();
            for (row, &j) in kept.iter().enumerate().rev() {
                solution[row] /= upper[(row, j)];
                let (above, solved) = solution.split_at_mut(row);
                simd::add_scaled(above, -solved[0], upper.col_as_slice(j));
            }
            solution
        };
        for j in (0..width).filter(|&j| active[j]) {
            let rank = kept.len();
            let tail = upper.col_as_slice(j)[rank + 1..=j.max(rank)].to_vec();
            let left = (upper[(rank, j)].powi(2) + simd::dot(&tail, &tail)).sqrt();
            let floor = raw_norms.map_or(TINY.sqrt(), |raw| {
                let terms: f64 =
                    back_substitute(&upper, &kept, j).iter().zip(&kept).map(|(c, &k)| c.abs() * raw[k]).sum();
                Self::negligible(norms[j], raw[j] + terms)
            });
            if left <= floor {
                let mut vector = vec![0.0; width];
                for (&k, share) in kept.iter().zip(back_substitute(&upper, &kept, j)) {
                    vector[k] = -share;
                }
                vector[j] = 1.0;
                dependent.push(j);
                null_vectors.push(vector);
                continue;
            }
            if let Some((norm, head, scale)) = reflection(upper[(rank, j)], &tail) {
                upper[(rank, j)] = norm;
                for k in j + 1..=width {
                    let (first, column) = upper.col_as_slice_mut(k)[rank..=j].split_at_mut(1);
                    let amount = scale * (head * first[0] + simd::dot(&tail, column));
                    first[0] += amount * head;
                    simd::add_scaled(column, amount, &tail);
                }
            }
            kept.push(j);
        }
        let mut solution = vec![0.0; width];
        for (&j, value) in kept.iter().zip(back_substitute(&upper, &kept, width)) {
            solution[j] = value;
        }
        let lower = Mat::from_fn(kept.len(), kept.len(), |i, j| if j <= i { upper[(j, kept[i])] } else { 0.0 });
        let inverse = invert_factor(lower, &[]);
        let root = Mat::from_fn(width, kept.len(), |i, j| kept.binary_search(&i).map_or(0.0, |row| inverse[(row, j)]));
        (
            solution,
            Inverse::new(Covariance::from_root(root.as_ref()), dependent, false, |j| norms[j] * norms[j]),
            null_vectors,
        )
    }
}

/// The triangle of all rows is that of the two triangles, stacked.
impl Sum for Triangle {
    fn merge(&mut self, mut later: Triangle) {
        later.absorb();
        let last = self.upper.ncols() - 1;
        for i in 0..=last {
            self.push((i..last).map(|j| (j, later.upper[(i, j)])), later.upper[(i, last)]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Rows of 1, t, t² and 2t - t² about t = 100, whose response is exactly 3 - 2t + t²/2, folded in two halves.
    fn stacked() -> Triangle {
        let half = |first: u32| {
            let mut triangle = Triangle::new(4);
            for t in (first..first + 700).map(|step| 100.0 + f64::from(step) / 1024.0) {
                triangle.push([1.0, t, t * t, 2.0 * t - t * t].into_iter().enumerate(), 3.0 - 2.0 * t + t * t / 2.0);
            }
            triangle
        };
        let mut triangle = half(0);
        triangle.merge(half(700));
        triangle
    }

    #[test]
    fn it_keeps_the_digits_that_the_normal_equations_lose() {
        let (solution, ..) = stacked().solve(&[true, true, true, false], None);
        for (found, exact) in solution.iter().zip([3.0, -2.0, 0.5, 0.0]) {
            assert!((found - exact).abs() < 1e-6, "{solution:?}");
        }
    }

    #[test]
    fn it_finds_a_dependent_column_and_its_null_vector() {
        let (_, inverse, vectors) = stacked().solve(&[true; 4], Some(&[37.0, 3.7e3, 3.7e5, 3.7e5]));
        assert_eq!(inverse.dependent, [3]);
        for (found, exact) in vectors[0].iter().zip([0.0, -2.0, 1.0, 1.0]) {
            assert!((found - exact).abs() < 1e-5, "{vectors:?}");
        }
    }
}
