//! A sparse Cholesky factor through faer, analysed once, with the entries of its inverse that it touches.

use anyhow::Result;
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::sparse::linalg::SupernodalThreshold;
use faer::sparse::linalg::cholesky::{
    CholeskySymbolicParams, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering, factorize_symbolic_cholesky,
};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMat};
use faer::{Par, Side};

/// Where a symmetric matrix has entries, and where its factor will.
pub struct SparsePattern {
    /// The upper triangle.
    matrix: SymbolicSparseColMat<usize>,
    symbolic: SymbolicCholesky<usize>,
    /// Each row's place in the fill-reducing order.
    places: Vec<usize>,
}

impl SparsePattern {
    /// `entries` are (column, row) with `row <= column`, sorted, and include the diagonal.
    pub fn new(size: usize, entries: &[(usize, usize)]) -> Result<Self> {
        let starts = (0..=size).map(|column| entries.partition_point(|entry| entry.0 < column)).collect();
        let matrix =
            SymbolicSparseColMat::new_checked(size, size, starts, None, entries.iter().map(|entry| entry.1).collect());
        let params = CholeskySymbolicParams {
            supernodal_flop_ratio_threshold: SupernodalThreshold::FORCE_SIMPLICIAL,
            ..Default::default()
        };
        let symbolic = factorize_symbolic_cholesky(matrix.as_ref(), Side::Upper, SymmetricOrdering::Amd, params)?;
        crate::base::limits::reserve(6.0 * symbolic.len_val() as f64, "the random effects")?;
        let places = symbolic.perm().map_or_else(|| (0..size).collect(), |order| order.arrays().1.to_vec());
        Ok(Self { matrix, symbolic, places })
    }

    pub fn entries(&self) -> usize {
        self.matrix.row_idx().len()
    }

    /// The index of an entry among the matrix's values.
    pub fn find(&self, a: usize, b: usize) -> usize {
        let range = self.matrix.col_range(a.max(b));
        range.start + self.matrix.row_idx()[range].partition_point(|&row| row < a.min(b))
    }

    /// The factor's column starts and rows. The first entry of each column is on the diagonal.
    fn factor_shape(&self) -> (&[usize], &[usize]) {
        match self.symbolic.raw() {
            SymbolicCholeskyRaw::Simplicial(factor) => (factor.col_ptr(), factor.row_idx()),
            SymbolicCholeskyRaw::Supernodal(_) => unreachable!("a simplicial factor was asked for"),
        }
    }

    /// `None` if the matrix is not positive definite.
    pub fn factor(&self, values: &[f64]) -> Option<SparseCholesky<'_>> {
        let mut lower = vec![0.0; self.symbolic.len_val()];
        let mut memory =
            MemBuffer::new(self.symbolic.factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default()));
        let (matrix, stack) = (SparseColMatRef::new(self.matrix.as_ref(), values), MemStack::new(&mut memory));
        let plain = Default::default();
        self.symbolic
            .factorize_numeric_llt(&mut lower, matrix, Side::Upper, plain, Par::Seq, stack, Default::default())
            .ok()?;
        Some(SparseCholesky { pattern: self, lower })
    }
}

pub struct SparseCholesky<'a> {
    pattern: &'a SparsePattern,
    lower: Vec<f64>,
}

impl SparseCholesky<'_> {
    pub fn log_determinant(&self) -> f64 {
        let (starts, _) = self.pattern.factor_shape();
        2.0 * starts[..starts.len() - 1].iter().map(|&diagonal| self.lower[diagonal].ln()).sum::<f64>()
    }

    pub fn solve(&self, right_side: &[f64]) -> Vec<f64> {
        let (symbolic, mut solution) = (&self.pattern.symbolic, right_side.to_vec());
        let mut memory = MemBuffer::new(symbolic.solve_in_place_scratch::<f64>(1, Par::Seq));
        let column = faer::MatMut::from_column_major_slice_mut(&mut solution, right_side.len(), 1);
        let factor = faer::sparse::linalg::cholesky::LltRef::new(symbolic, &self.lower);
        factor.solve_in_place_with_conj(faer::Conj::No, column, Par::Seq, MemStack::new(&mut memory));
        solution
    }

    /// The inverse at the matrix's own entries, by the recurrence of Takahashi, Fagan and Chen. With Z the inverse of L L',
    /// from the last column to the first, and with k and i over the entries of column j below the diagonal:
    ///
    /// ```text
    /// Z[i, j] = -Σ Z[i, k] L[k, j] / L[j, j]
    /// Z[j, j] = (1 / L[j, j] - Σ Z[k, j] L[k, j]) / L[j, j]
    /// ```
    pub fn selected_inverse(&self) -> Vec<f64> {
        let ((starts, rows), lower) = (self.pattern.factor_shape(), &self.lower);
        let size = starts.len() - 1;
        let (mut inverse, mut column, mut sums) = (vec![0.0; lower.len()], vec![0.0; size], vec![0.0; size]);
        for j in (0..size).rev() {
            let (pivot, below) = (lower[starts[j]], starts[j] + 1..starts[j + 1]);
            for at in below.clone() {
                (column[rows[at]], sums[rows[at]]) = (lower[at], 0.0);
            }
            for k in below.clone().map(|at| rows[at]) {
                let mut own = inverse[starts[k]] * column[k];
                for at in starts[k] + 1..starts[k + 1] {
                    own += inverse[at] * column[rows[at]];
                    sums[rows[at]] += inverse[at] * column[k];
                }
                sums[k] += own;
            }
            let mut diagonal = 1.0 / pivot;
            for at in below {
                inverse[at] = -sums[rows[at]] / pivot;
                diagonal -= inverse[at] * lower[at];
                column[rows[at]] = 0.0;
            }
            inverse[starts[j]] = diagonal / pivot;
        }
        let (matrix, places) = (&self.pattern.matrix, &self.pattern.places);
        let entry = |a: usize, b: usize| {
            let (column, row) = (a.min(b), a.max(b));
            inverse[starts[column] + rows[starts[column]..starts[column + 1]].partition_point(|&other| other < row)]
        };
        (0..size).flat_map(|j| matrix.row_idx_of_col(j).map(move |i| entry(places[i], places[j]))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use faer::Mat;
    use faer::linalg::solvers::DenseSolveCore;

    #[test]
    fn the_selected_inverse_and_the_determinant_are_the_dense_ones() {
        let mut rng = fastrand::Rng::with_seed(1);
        for size in [1, 2, 7, 40] {
            let pairs = (0..size).flat_map(|column| (0..=column).map(move |row| (column, row)));
            let entries: Vec<(usize, usize)> =
                pairs.filter(|(column, row)| column == row || rng.f64() < 0.15).collect();
            let values: Vec<f64> =
                entries.iter().map(|(column, row)| rng.f64() + if column == row { 12.0 } else { -0.5 }).collect();
            let mut dense = Mat::<f64>::zeros(size, size);
            for (&(column, row), &value) in entries.iter().zip(&values) {
                dense[(row, column)] = value;
                dense[(column, row)] = value;
            }
            let pattern = SparsePattern::new(size, &entries).unwrap();
            let factor = pattern.factor(&values).unwrap();
            assert!((factor.log_determinant() - dense.determinant().ln()).abs() < 1e-10);
            let inverse = dense.partial_piv_lu().inverse();
            for (&(column, row), value) in entries.iter().zip(factor.selected_inverse()) {
                assert!((value - inverse[(row, column)]).abs() < 1e-14, "({row}, {column}) of {size}");
            }
        }
    }
}
