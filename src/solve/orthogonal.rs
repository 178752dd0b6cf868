//! Least squares by QR, for when the normal equations would lose digits.

use super::aliasing::size_of_terms;
use super::{Solver, TileRows, Weigh};
use crate::base::simd;
use crate::linalg::{Entries, Gram, Inverse, Pivots, Triangle};
use anyhow::Result;

/// The step in centred coordinates, the inverse, and the relative error to expect in it.
type QrSolution = (Vec<f64>, Inverse, f64);

/// Columns with a smaller pivot than this are taken out of the normal equations.
const SAFE_PIVOT: f64 = 1e-7;
const MOST_DOUBTFUL: usize = 200;

impl Solver<'_> {
    /// The triangle of the rows that `rows_of` gives for each tile. `None` if a weight is negative.
    fn triangle(
        &self,
        width: usize,
        weigh: Weigh,
        rows_of: impl Fn(TileRows, &mut dyn FnMut(usize, &Entries)) + Sync,
    ) -> Result<Option<Triangle>> {
        let add = |(triangle, has_negative): &mut (Triangle, bool), row: TileRows| {
            let [mut weights, mut scores] = [(); 2].map(|()| vec![0.0; row.tile.len()]);
            weigh(row, &mut weights, &mut scores);
            *has_negative |= !weights.iter().all(|weight| *weight >= 0.0);
            rows_of(row, &mut |at, entries| {
                let root = weights[at].sqrt();
                if root > 0.0 {
                    triangle.push(entries.iter().map(|&(column, value)| (column, value * root)), scores[at] / root);
                }
            });
        };
        let (triangle, has_negative) = self.fold(16 * width, || (Triangle::new(width), false), add)?;
        Ok((!has_negative).then_some(triangle))
    }

    /// QR of all columns.
    pub(super) fn solve_by_qr(&mut self, gram: &Gram, weigh: Weigh, finds_rank: bool) -> Result<Option<QrSolution>> {
        let triangle = self.triangle(self.design.width(), weigh, |row, take| {
            let mut entries = Vec::new();
            for at in 0..row.tile.len() {
                row.tile.row(at, &mut entries);
                for (column, value) in entries.iter_mut() {
                    *value -= self.centres[*column];
                }
                take(at, &entries);
            }
        })?;
        let Some(triangle) = triangle else { return Ok(None) };
        let (step, mut inverse, vectors) =
            triangle.solve(&self.active, finds_rank.then(|| self.raw_norms(gram)).as_deref());
        if finds_rank {
            self.set_aside(gram, &std::mem::take(&mut inverse.dependent), vectors);
        }
        let error = f64::EPSILON * inverse.inflation.sqrt();
        Ok(Some((step, inverse, error)))
    }

    /// QR of just the nearly dependent columns, each less its projection on the sound ones. Those residuals are
    /// computed row by row, where they keep the digits that their cross products had lost.
    pub(super) fn solve_doubtful_by_qr(
        &mut self,
        gram: &Gram,
        weigh: Weigh,
        finds_rank: bool,
    ) -> Result<Option<QrSolution>> {
        let sound = gram.invert(&self.active, Pivots::DropBelow(SAFE_PIVOT));
        let (empty, doubtful): (Vec<_>, Vec<_>) =
            sound.dependent.iter().copied().zip(self.null_vectors(gram, &sound)).partition(|it| it.1.is_empty());
        let (columns, vectors): (Vec<usize>, Vec<Vec<f64>>) = doubtful.into_iter().unzip();
        if columns.len() > MOST_DOUBTFUL {
            return Ok(None);
        }
        let spread = |vector: &Vec<f64>| {
            let mut vector = vector.clone();
            self.centring.restore(&mut vector);
            self.design.layout.spread(&vector)
        };
        let spreads: Vec<_> = vectors.iter().map(spread).collect();
        let triangle = self.triangle(columns.len(), weigh, |row, take| {
            let (mut residuals, mut entries) = (vec![vec![0.0; row.tile.len()]; spreads.len()], Entries::new());
            for (spread, residual) in spreads.iter().zip(&mut residuals) {
                row.tile.multiply(spread, residual);
            }
            for at in 0..row.tile.len() {
                entries.clear();
                entries.extend(residuals.iter().map(|residual| residual[at]).enumerate());
                take(at, &entries);
            }
        })?;
        let Some(triangle) = triangle else { return Ok(None) };
        let raw = self.raw_norms(gram);
        let norms: Vec<f64> = vectors
            .iter()
            .zip(&columns)
            .map(|(vector, &at)| Triangle::equivalent_norm(gram.get(at, at).sqrt(), size_of_terms(vector, &raw)))
            .collect();
        let (shares, small, null) = triangle.solve(&vec![true; columns.len()], finds_rank.then_some(&norms[..]));
        let combined = |shares: &[f64]| {
            let mut sum = vec![0.0; raw.len()];
            for (vector, &share) in vectors.iter().zip(shares) {
                simd::add_scaled(&mut sum, share, vector);
            }
            sum
        };
        let (mut dependent, mut null_vectors): (Vec<usize>, Vec<Vec<f64>>) = empty.into_iter().unzip();
        dependent.extend(small.dependent.iter().map(|&at| columns[at]));
        if finds_rank && !dependent.is_empty() {
            null_vectors.extend(null.iter().map(|shares| combined(shares)));
            self.set_aside_latest(gram, &dependent, null_vectors);
            return self.solve_doubtful_by_qr(gram, weigh, false);
        }
        let (mut step, root, inflation) =
            (sound.covariance.apply(&gram.score), small.covariance.dense_root(), sound.inflation);
        simd::add(&mut step, &combined(&shares));
        let inverse = sound.widened((0..root.ncols()).map(|j| combined(root.col_as_slice(j))), dependent, gram);
        let error = f64::EPSILON * inflation.max(inverse.inflation.sqrt());
        Ok(Some((step, inverse, error)))
    }
}
