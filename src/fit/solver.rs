//! Weighted least squares over the chunks: normal equations where they keep their digits, and QR elsewhere.

use super::centring::Centring;
use crate::base::simd;
use crate::design::{Block, Design, Frame};
use crate::linalg::{Covariance, Entries, Gram, Inverse, Pivots, TILE_ROWS, Tally, Tile, Triangle, trailing_pivots};
use anyhow::Result;

/// A tile, with the chunk that it is from.
#[derive(Clone, Copy)]
pub struct Row<'a> {
    pub chunk: usize,
    pub block: &'a Block,
    pub tile: &'a Tile<'a>,
}

impl<'a> Row<'a> {
    pub fn response(&self) -> &'a [f64] {
        &self.block.response[0][self.tile.rows.clone()]
    }

    pub fn prior(&self) -> &'a [f64] {
        self.tile.or_ones(self.block.weights.as_ref())
    }
}

/// Sums over rows that a pass brings back beside the cross products.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sums {
    pub deviance: f64,
    pub barrier: f64,
    /// The weighted squares of the linear predictor, which bound the rounding in the deviance.
    pub size: f64,
    pub pearson: f64,
    /// The largest reciprocal of a squared Pearson residual, among rows at an edge of the response's range.
    pub tightness: f64,
}

impl Sums {
    fn merge(&mut self, other: Sums) {
        (self.deviance, self.barrier) = (self.deviance + other.deviance, self.barrier + other.barrier);
        (self.size, self.pearson) = (self.size + other.size, self.pearson + other.pearson);
        self.tightness = self.tightness.max(other.tightness);
    }
}

/// Fills in the weights and the scores of a tile's rows.
pub type Weigh<'a> = &'a (dyn Fn(Row, &mut [f64], &mut [f64]) -> Sums + Sync);

pub struct Solution {
    pub step: Vec<f64>,
    pub covariance: Covariance,
    /// The fall in deviance that the step promises.
    pub decrement: f64,
    /// The relative error to expect in the covariance.
    pub error: f64,
    pub is_indefinite: bool,
    /// Columns whose weights have all vanished.
    pub has_lost_rank: bool,
}

#[derive(Clone)]
pub struct Solver<'a> {
    pub frame: &'a Frame,
    pub design: &'a Design,
    /// The coefficients that are neither fixed nor aliased.
    pub active: Vec<bool>,
    pub aliased: Vec<bool>,
    pub null_space: Vec<Entries>,
    pub centres: Vec<f64>,
    pub centring: Centring,
    knows_rank: bool,
}

/// A pivot below this share of its diagonal entry is too small for the normal equations to judge.
const DOUBTFUL_PIVOT: f64 = 1e-9;

impl<'a> Solver<'a> {
    pub fn new(frame: &'a Frame, design: &'a Design, fixed: &[(usize, f64)]) -> Result<Self> {
        let width = design.width();
        let mut active = vec![true; width];
        fixed.iter().for_each(|&(column, _)| active[column] = false);
        let (mut centres, mut centring) = (vec![0.0; width], Centring::default());
        if let Some(intercept) = design.layout.intercept().filter(|&intercept| active[intercept]) {
            centres = Centring::centres(design, frame)?;
            centring.absorb(intercept, 0, centres.iter().copied(), -1.0);
        }
        Ok(Self {
            frame,
            design,
            active,
            aliased: vec![false; width],
            null_space: Vec::new(),
            centres,
            centring,
            knows_rank: false,
        })
    }

    /// Folds over all tiles. Runs of `run_rows` rows are summed apart, and merged in order.
    pub fn fold<A: Send>(
        &self,
        run_rows: usize,
        empty: impl Fn() -> A + Sync,
        add: impl Fn(&mut A, Row) + Sync,
        merge: impl Fn(&mut A, A) + Sync,
    ) -> Result<A> {
        let layout = &self.design.layout;
        let add_block = |sums: &mut A, chunk: usize, block: &Block| {
            layout.tiles(&block.columns, |tile| add(sums, Row { chunk, block, tile }))
        };
        self.frame.blocks.fold(run_rows, empty, add_block, merge)
    }

    pub fn sum<const N: usize>(&self, terms: impl Fn(Row) -> [f64; N] + Sync) -> Result<[f64; N]> {
        self.fold(0, || [0.0; N], |sums, row| simd::add(sums, &terms(row)), |sums, other| simd::add(sums, &other))
    }

    /// One fused pass: whatever `weigh` computes for a tile, and then the tile's cross products.
    pub fn pass(&self, weigh: Weigh) -> Result<(Sums, Gram)> {
        let layout = &self.design.layout;
        let add = |(sums, tally, buffers): &mut (Sums, Tally, Vec<f64>), row: Row| {
            let (weights, scores) = buffers[..2 * row.tile.len()].split_at_mut(row.tile.len());
            sums.merge(weigh(row, weights, scores));
            tally.add(row.tile, weights, scores);
        };
        let empty = || (Sums::default(), Tally::new(layout, &self.centres), vec![0.0; 2 * TILE_ROWS]);
        let (sums, tally, _) = self.fold(layout.run_rows(), empty, add, |all, other| {
            all.0.merge(other.0);
            all.1.merge(other.1);
        })?;
        Ok((sums, tally.finish()))
    }

    /// Finds the aliased columns under weights that `weigh` gives. Its scores are not used.
    pub fn find_rank(&mut self, weigh: Weigh) -> Result<()> {
        let (_, gram) = self.pass(weigh)?;
        self.solve(&gram, weigh).map(|_| ())
    }

    /// The step for the cross products that `weigh` gave. The first call also finds the aliased columns.
    pub fn solve(&mut self, gram: &Gram, weigh: Weigh) -> Result<Solution> {
        let is_first = !std::mem::replace(&mut self.knows_rank, true);
        let operations = self.frame.rows() as f64 * (self.design.width() as f64).powi(2);
        let can_use_qr = self.design.width() <= 1500 && operations <= 2e11;
        // Where QR costs next to nothing, it takes over long before any printed digit is at stake.
        let is_cheap = operations < 2e7;
        let tolerated = if is_cheap { 1e3 } else { 1e8 };
        let mut inverse =
            gram.invert(&self.active, if is_first { Pivots::DropBelow(DOUBTFUL_PIVOT) } else { Pivots::Raise });
        let is_doubtful = inverse.inflation > tolerated || (is_first && is_cheap && !inverse.dependent.is_empty());
        let mut needs_qr = can_use_qr && is_doubtful && (is_first || !inverse.is_indefinite);
        if is_first && !needs_qr {
            let vectors: Vec<Vec<f64>> =
                inverse.dependent.iter().map(|&column| self.null_vector(gram, &inverse, column)).collect();
            let is_true = !self.has_constant_noise(gram) && self.are_null(gram, &inverse, &vectors, weigh)?;
            needs_qr = can_use_qr && !is_true;
            if !needs_qr {
                inverse = self.drop_aliased(gram, inverse, vectors, is_true);
            }
        }
        let (mut step, mut error) = (Vec::new(), f64::EPSILON * inverse.inflation);
        if needs_qr && let Some(triangle) = self.triangle(weigh)? {
            let vectors;
            (step, inverse, vectors) = triangle.solve(&self.active, is_first.then(|| self.raw_norms(gram)).as_deref());
            if is_first {
                self.set_aside(gram, &std::mem::take(&mut inverse.dependent), vectors);
            }
            error = f64::EPSILON * inverse.inflation.sqrt();
        }
        if step.is_empty() {
            step = inverse.covariance.apply(&gram.score);
        }
        let decrement = simd::dot(&step, &gram.score).abs();
        let Inverse { mut covariance, is_indefinite, dependent, .. } = inverse;
        self.centring.restore(&mut step);
        self.centring.restore_covariance(&mut covariance);
        Ok(Solution { step, covariance, decrement, error, is_indefinite, has_lost_rank: !dependent.is_empty() })
    }

    /// The weighted norms of the columns before they were centred.
    fn raw_norms(&self, gram: &Gram) -> Vec<f64> {
        let norm = |(column, &centre): (usize, &f64)| match self.design.layout.intercept() {
            Some(ones) if centre != 0.0 => {
                gram.get(column, column) + centre * (2.0 * gram.get(column, ones) + centre * gram.get(ones, ones))
            }
            _ => gram.get(column, column),
        };
        self.centres.iter().enumerate().map(norm).map(|squares| squares.max(0.0).sqrt()).collect()
    }

    /// Whether a column varies only in its last digits, which centring would pass off as a signal.
    fn has_constant_noise(&self, gram: &Gram) -> bool {
        let is_noise = |(column, raw): (usize, f64)| {
            gram.get(column, column) > 0.0 && gram.get(column, column).sqrt() < Triangle::negligible(0.0, raw)
        };
        self.raw_norms(gram).into_iter().enumerate().any(is_noise)
    }

    /// A dependent column less its projection on the others, in centred coordinates.
    fn null_vector(&self, gram: &Gram, inverse: &Inverse, column: usize) -> Vec<f64> {
        if gram.get(column, column) == 0.0 && self.centres[column] == 0.0 {
            return Vec::new();
        }
        let mut vector: Vec<f64> = inverse.covariance.apply(&gram.column(column)).iter().map(|entry| -entry).collect();
        vector[column] = 1.0;
        vector
    }

    /// Checks on the rows themselves that the vectors are null, all in one pass through a random mixture.
    fn are_null(&self, gram: &Gram, inverse: &Inverse, vectors: &[Vec<f64>], weigh: Weigh) -> Result<bool> {
        let (raw, mut rng) = (self.raw_norms(gram), fastrand::Rng::with_seed(1));
        let (mut mixture, mut count) = (vec![0.0; raw.len()], 0.0);
        for (vector, &column) in
            vectors.iter().zip(&inverse.dependent).filter(|(_, column)| gram.get(**column, **column) > 0.0)
        {
            let terms = vector.iter().zip(&raw).map(|(entry, norm)| entry.abs() * norm).sum();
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
        let [squares] = self.sum(|row| {
            let [mut weights, mut scores, mut residuals] = [(); 3].map(|()| vec![0.0; row.tile.len()]);
            weigh(row, &mut weights, &mut scores);
            row.tile.multiply(&mixture, &mut residuals);
            [weights.iter().zip(residuals).map(|(weight, residual)| weight * residual * residual).sum()]
        })?;
        Ok(squares <= count)
    }

    /// Sets aside the columns that R would name, which need not be those that were left out.
    fn drop_aliased(&mut self, gram: &Gram, mut inverse: Inverse, vectors: Vec<Vec<f64>>, is_true: bool) -> Inverse {
        let dropped = std::mem::take(&mut inverse.dependent);
        if vectors.iter().any(|vector| !vector.is_empty()) {
            let norms: Vec<f64> =
                (0..self.active.len()).map(|column| gram.get(column, column).sqrt().max(1e-100)).collect();
            let (empty, full): (Vec<_>, Vec<_>) =
                dropped.into_iter().zip(vectors).partition(|(_, vector)| vector.is_empty());
            let (columns, units): (Vec<_>, Vec<_>) = empty.into_iter().unzip();
            let vectors: Vec<Vec<f64>> = full.into_iter().map(|(_, vector)| vector).collect();
            self.set_aside(gram, &columns, units);
            self.set_aside(gram, &trailing_pivots(vectors.clone(), &norms), vectors);
            inverse = gram.invert(&self.active, Pivots::Raise);
        } else {
            self.set_aside(gram, &dropped, vectors);
        }
        // A column that was dropped without being a true alias makes the whole fit doubtful.
        Inverse { inflation: if is_true { inverse.inflation } else { 1e14 }, ..inverse }
    }

    /// An empty vector stands for a column of zeros.
    fn set_aside(&mut self, gram: &Gram, columns: &[usize], vectors: Vec<Vec<f64>>) {
        let raw = self.raw_norms(gram);
        for (&column, mut vector) in columns.iter().zip(vectors) {
            (self.active[column], self.aliased[column]) = (false, true);
            if vector.is_empty() || raw[column] == 0.0 {
                self.null_space.push(vec![(column, 1.0)]);
                continue;
            }
            let size = |at: usize, entry: f64| entry.abs() * gram.get(at, at).sqrt();
            let largest =
                vector.iter().enumerate().fold(0.0, |largest: f64, (at, &entry)| largest.max(size(at, entry)));
            vector
                .iter_mut()
                .enumerate()
                .filter(|(at, entry)| size(*at, **entry) < 1e-8 * largest)
                .for_each(|(_, entry)| *entry = 0.0);
            self.centring.restore(&mut vector);
            let largest =
                vector.iter().zip(&raw).fold(0.0, |largest: f64, (entry, norm)| largest.max(entry.abs() * norm));
            self.null_space.push(
                vector.into_iter().enumerate().filter(|&(at, entry)| entry.abs() * raw[at] > 1e-11 * largest).collect(),
            );
        }
    }

    /// `None` if a weight is negative.
    fn triangle(&self, weigh: Weigh) -> Result<Option<Triangle>> {
        let width = self.design.width();
        let add = |(triangle, is_valid): &mut (Triangle, bool), row: Row| {
            let ([mut weights, mut scores], mut entries) = ([(); 2].map(|()| vec![0.0; row.tile.len()]), Vec::new());
            weigh(row, &mut weights, &mut scores);
            *is_valid &= weights.iter().all(|weight| *weight >= 0.0);
            for (at, (weight, score)) in
                weights.iter().zip(scores).enumerate().filter(|(_, (weight, _))| **weight > 0.0)
            {
                row.tile.row(at, &mut entries);
                let root = weight.sqrt();
                triangle.push(
                    entries.iter().map(|&(column, value)| (column, (value - self.centres[column]) * root)),
                    score / root,
                );
            }
        };
        let (triangle, is_valid) = self.fold(
            16 * width,
            || (Triangle::new(width), true),
            add,
            |all, other| {
                all.0.merge(other.0);
                all.1 &= other.1;
            },
        )?;
        Ok(is_valid.then_some(triangle))
    }
}
