//! Cholesky factors of matrices that may be singular, met from left to right.

use super::covariance::Covariance;
use super::parallelism;
use crate::base::number::TINY;
use crate::base::simd;
use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::linalg::triangular_inverse::invert_lower_triangular;
use faer::reborrow::{Reborrow, ReborrowMut};
use faer::{Accum, Mat};

/// A pivot below minus this share of its diagonal is no rounding error.
const NEGATIVE_PIVOT: f64 = 1e-7;
/// In a root, a pivot below this share of its diagonal is rounding error.
const NULL_PIVOT: f64 = 1e-13;

/// What to do with a column whose pivot is a tiny share of its diagonal entry.
#[derive(Clone, Copy, Debug)]
pub enum Pivots {
    /// Leave it out.
    DropBelow(f64),
    /// Keep it, with a huge variance.
    Raise,
}

pub struct Inverse {
    pub covariance: Covariance,
    /// Active columns that were left out.
    pub dependent: Vec<usize>,
    /// The largest variance inflation factor, which estimates the scaled matrix's condition number.
    pub inflation: f64,
    pub is_indefinite: bool,
}

impl Inverse {
    /// The inverse of `gram`, once its root has gained the columns that this one had left out.
    pub fn widened(
        mut self,
        columns: impl Iterator<Item = Vec<f64>>,
        dependent: Vec<usize>,
        gram: &super::Gram,
    ) -> Self {
        for column in columns {
            self.covariance.push_root_column(&column);
        }
        Self::new(self.covariance, dependent, false, |column| gram.get(column, column))
    }

    pub(super) fn new(
        covariance: Covariance,
        dependent: Vec<usize>,
        is_indefinite: bool,
        diagonal: impl Fn(usize) -> f64,
    ) -> Self {
        let inflations = (0..covariance.size()).map(|column| covariance.variance(column) * diagonal(column));
        let inflation =
            inflations.fold(1.0, |worst: f64, next| if next.is_nan() { f64::INFINITY } else { worst.max(next) });
        Self { covariance, dependent, inflation, is_indefinite }
    }
}

pub(super) struct Root {
    /// Times its transpose, the inverse. Rows and columns of dependent columns are zero.
    pub upper: Mat<f64>,
    pub dependent: Vec<usize>,
    /// The columns that were kept with a huge variance.
    pub raised: Vec<usize>,
    pub is_indefinite: bool,
}

const PANEL: usize = 48;
const SMALLEST_PIVOT: f64 = 1e-15;

/// Overwrites the lower triangle with its factor, and returns the columns left out, those raised, and whether it is indefinite.
/// `scales` are the diagonal entries that pivots are compared with; a column whose scale is 0 is left out.
fn factor(matrix: &mut Mat<f64>, scales: &[f64], pivots: Pivots) -> (Vec<usize>, Vec<usize>, bool) {
    let size = scales.len();
    let mut raised = Vec::new();
    let (mut dependent, mut is_indefinite) = (Vec::new(), false);
    for start in (0..size).step_by(PANEL) {
        let end = size.min(start + PANEL);
        for j in start..end {
            let mut column = matrix.col_as_slice(j)[j..].to_vec();
            for k in start..j {
                simd::add_scaled(&mut column, -matrix[(j, k)], &matrix.col_as_slice(k)[j..]);
            }
            let share = column[0] / scales[j];
            is_indefinite |= scales[j] < 0.0 || (scales[j] > 0.0 && share < -NEGATIVE_PIVOT);
            let is_usable = scales[j] > TINY && share.is_finite();
            match pivots {
                Pivots::DropBelow(least) if is_usable && share > least => {}
                Pivots::Raise if is_usable && share > SMALLEST_PIVOT => {}
                // What is left of the column is rounding error, which a tiny pivot would only magnify.
                Pivots::Raise if is_usable => {
                    column.fill(0.0);
                    column[0] = SMALLEST_PIVOT * scales[j];
                    raised.push(j);
                }
                _ => {
                    dependent.push(j);
                    column.fill(0.0);
                }
            }
            let scale = if column[0] > 0.0 { column[0].sqrt().recip() } else { 0.0 };
            for (to, from) in matrix.col_as_slice_mut(j)[j..].iter_mut().zip(column) {
                *to = from * scale;
            }
        }
        if end < size {
            let (_, _, below, mut trailing) = matrix.as_mut().split_at_mut(end, end);
            let panel = below.rb().subcols(start, end - start);
            let (lower, full) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
            matmul(
                trailing.rb_mut(),
                lower,
                Accum::Add,
                panel,
                full,
                panel.transpose(),
                full,
                -1.0,
                parallelism(size - end),
            );
        }
    }
    (dependent, raised, is_indefinite)
}

/// The transposed inverse of a lower factor, without the `dependent` rows and columns.
pub(super) fn invert_factor(mut lower: Mat<f64>, dependent: &[usize]) -> Mat<f64> {
    let size = lower.nrows();
    for &j in dependent {
        lower.row_mut(j).fill(0.0);
        lower[(j, j)] = 1.0;
    }
    let mut upper = Mat::zeros(size, size);
    invert_lower_triangular(upper.as_mut().transpose_mut(), lower.as_ref(), parallelism(size));
    for &j in dependent.iter() {
        upper[(j, j)] = 0.0;
    }
    upper
}

pub(super) fn inverse_root(mut matrix: Mat<f64>, scales: &[f64], pivots: Pivots) -> Root {
    let (dependent, raised, is_indefinite) = factor(&mut matrix, scales, pivots);
    Root { upper: invert_factor(matrix, &dependent), dependent, raised, is_indefinite }
}

/// The inverse over the `active` columns of a symmetric matrix, given by its lower triangle.
pub fn invert_dense(matrix: &Mat<f64>, active: &[bool], pivots: Pivots) -> Inverse {
    let scales: Vec<f64> = (0..active.len()).map(|at| if active[at] { matrix[(at, at)] } else { 0.0 }).collect();
    let Root { upper, mut dependent, is_indefinite, .. } = inverse_root(matrix.clone(), &scales, pivots);
    dependent.retain(|&column| active[column]);
    Inverse::new(Covariance::from_root(upper.as_ref()), dependent, is_indefinite, |column| scales[column])
}

/// A lower-triangular `L` with `L L'` equal to a positive semi-definite matrix.
pub fn lower_root(mut matrix: Mat<f64>) -> Mat<f64> {
    let scales: Vec<f64> = matrix.diagonal().column_vector().iter().copied().collect();
    factor(&mut matrix, &scales, Pivots::DropBelow(NULL_PIVOT));
    for j in 0..scales.len() {
        matrix.col_as_slice_mut(j)[..j].fill(0.0);
    }
    matrix
}
