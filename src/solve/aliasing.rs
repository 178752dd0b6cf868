//! Finds the columns that are combinations of earlier ones, and sets them aside.

use super::tolerances::{CENTRED_NULL_ENTRY, RAW_NULL_ENTRY};
use super::{PassSums, Solver, TileRows, Weigh};
use crate::base::number::TINY_SIZE;
use crate::base::simd;
use crate::design::{Design, Frame};
use crate::linalg::{Covariance, Entries, Gram, Inverse, Triangle, trailing_pivots};
use anyhow::Result;

/// What the columns of a design can tell, whatever the model.
pub struct Rank {
    pub aliased: Vec<bool>,
    pub null_space: Vec<Entries>,
    /// The inverse of X'WX, under the rows' own weights.
    pub covariance: Covariance,
    /// The coefficients that come nearest to giving every row 1, as the intercept does or the levels of a factor in its place.
    pub ones: Vec<f64>,
}

impl Rank {
    pub fn of(frame: &Frame, design: &Design) -> Result<Self> {
        Self::among(frame, design, |_| true)
    }

    /// Over the rows whose response passes a test.
    pub fn among(frame: &Frame, design: &Design, counts: fn(f64) -> bool) -> Result<Self> {
        Self::of_solver(Solver::new(frame, design, &[])?, counts)
    }

    /// Without some columns, which get rows of zeros.
    pub fn without(frame: &Frame, design: &Design, held: impl Iterator<Item = usize>) -> Result<Self> {
        Self::of_solver(Solver::new(frame, design, &Vec::from_iter(held.map(|column| (column, 0.0))))?, |_| true)
    }

    fn of_solver(mut solver: Solver, counts: fn(f64) -> bool) -> Result<Self> {
        let solution = solver.find_rank(&|row: TileRows, weights, scores| {
            for ((weight, at), &y) in weights.iter_mut().zip(row.tile.rows.clone()).zip(row.response()) {
                *weight = if counts(y) { row.block.frequency(at) } else { 0.0 };
            }
            scores.copy_from_slice(weights);
            PassSums::default()
        })?;

        Ok(Self {
            aliased: solver.aliased,
            null_space: solver.null_space,
            covariance: solution.covariance,
            ones: solution.step,
        })
    }
}

/// The summed norms of the terms in a combination of columns, which sets the rounding error in it.
pub(super) fn size_of_terms(vector: &[f64], norms: &[f64]) -> f64 {
    vector.iter().zip(norms).map(|(entry, norm)| entry.abs() * norm).sum()
}

impl Solver<'_> {
    /// The weighted norms of the columns before they were centred.
    pub(super) fn raw_norms(&self, gram: &Gram) -> Vec<f64> {
        let norm = |(column, &centre): (usize, &f64)| match self.design.layout.intercept() {
            Some(ones) if centre != 0.0 => {
                gram.get(column, column) + centre * (2.0 * gram.get(column, ones) + centre * gram.get(ones, ones))
            }
            _ => gram.get(column, column),
        };
        self.centres.iter().enumerate().map(norm).map(|squares| squares.max(0.0).sqrt()).collect()
    }

    /// Sets aside any column that varies only in its last digits, which centring would pass off as a signal.
    pub(super) fn set_aside_constants(&mut self, gram: &Gram) {
        for (column, raw) in self.raw_norms(gram).into_iter().enumerate() {
            let spread = gram.get(column, column).sqrt();
            if self.active[column] && spread > 0.0 && spread < Triangle::negligible(0.0, raw) {
                self.set_aside(
                    gram,
                    &[column],
                    vec![(0..self.active.len()).map(|at| f64::from(at == column)).collect()],
                );
            }
        }
    }

    /// Each dependent column less its projection on the others, in centred coordinates.
    pub(super) fn null_vectors(&self, gram: &Gram, inverse: &Inverse) -> Vec<Vec<f64>> {
        let of_column = |&column: &usize| {
            if gram.get(column, column) == 0.0 && self.centres[column] == 0.0 {
                return Vec::new();
            }
            let mut vector: Vec<f64> =
                inverse.covariance.apply_sparse(&gram.entries(column)).iter().map(|entry| -entry).collect();
            vector[column] = 1.0;
            vector
        };
        inverse.dependent.iter().map(of_column).collect()
    }

    /// Checks on the rows themselves that the vectors are null, all in one pass through a random mixture.
    pub(super) fn are_null(&self, gram: &Gram, inverse: &Inverse, vectors: &[Vec<f64>], weigh: Weigh) -> Result<bool> {
        let (raw, mut rng) = (self.raw_norms(gram), fastrand::Rng::with_seed(1));
        let (mut mixture, mut count) = (vec![0.0; raw.len()], 0.0);
        for (vector, &column) in
            vectors.iter().zip(&inverse.dependent).filter(|(_, column)| gram.get(**column, **column) > 0.0)
        {
            let terms = size_of_terms(vector, &raw);
            simd::add_scaled(
                &mut mixture,
                (0.5 + rng.f64() / 2.0) / Triangle::negligible(gram.get(column, column).sqrt(), terms),
                vector,
            );
            count += 1.0;
        }
        if count == 0.0 {
            return Ok(true);
        }
        self.centring.restore(&mut mixture);
        let mixture = self.design.layout.spread(&mixture);
        let squares: f64 = self.sum(|row| {
            let [mut weights, mut scores, mut residuals] = [(); 3].map(|()| vec![0.0; row.tile.len()]);
            weigh(row, &mut weights, &mut scores);
            row.tile.multiply(&mixture, &mut residuals);
            weights.iter().zip(residuals).map(|(weight, residual)| weight * residual * residual).sum()
        })?;
        Ok(squares <= count)
    }

    /// Sets aside the columns that R would name, which need not be the `dependent` ones that were found.
    pub(super) fn set_aside_latest(&mut self, gram: &Gram, dependent: &[usize], vectors: Vec<Vec<f64>>) {
        let norms: Vec<f64> =
            (0..self.active.len()).map(|column| gram.get(column, column).sqrt().max(TINY_SIZE)).collect();
        let (empty, full): (Vec<_>, Vec<_>) =
            dependent.iter().copied().zip(vectors).partition(|(_, vector)| vector.is_empty());
        let (columns, units): (Vec<_>, Vec<_>) = empty.into_iter().unzip();
        let vectors: Vec<Vec<f64>> = full.into_iter().map(|(_, vector)| vector).collect();
        self.set_aside(gram, &columns, units);
        self.set_aside(gram, &trailing_pivots(vectors.clone(), &norms), vectors);
    }

    /// An empty vector stands for a column of zeros.
    pub(super) fn set_aside(&mut self, gram: &Gram, columns: &[usize], vectors: Vec<Vec<f64>>) {
        let raw = self.raw_norms(gram);
        for (&column, mut vector) in columns.iter().zip(vectors) {
            (self.active[column], self.aliased[column]) = (false, true);
            if vector.is_empty() || raw[column] == 0.0 {
                self.null_space.push(vec![(column, 1.0)]);
                continue;
            }
            let size = |at: usize, entry: f64| entry.abs() * gram.get(at, at).sqrt();
            let largest = simd::largest(vector.iter().enumerate().map(|(at, &entry)| size(at, entry)));
            for (_, entry) in vector
                .iter_mut()
                .enumerate()
                .filter(|(at, entry)| size(*at, **entry) < CENTRED_NULL_ENTRY * largest && *at != column)
            {
                *entry = 0.0;
            }
            self.centring.restore(&mut vector);
            // A column of zeros, once centred, is a constant: the intercept's entry then cancels, and leaves its rounding.
            let size = |at: usize, entry: f64| size(at, entry).max(entry.abs() * raw[at]);
            let largest = simd::largest(vector.iter().enumerate().map(|(at, &entry)| size(at, entry)));
            let is_felt = |&(at, entry): &(usize, f64)| size(at, entry) > RAW_NULL_ENTRY * largest;
            self.null_space.push(vector.into_iter().enumerate().filter(is_felt).collect());
        }
    }
}
