//! Weighted least squares over the chunks: normal equations where they keep their digits, and QR elsewhere.

use super::Centring;
use crate::base::simd;
use crate::base::sizes::sizes;
use crate::design::{Block, Design, Frame};
use crate::linalg::{Covariance, Entries, Gram, Inverse, Pivots, TILE_ROWS, Tally, Tile};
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
    pub fn find_rank(&mut self, weigh: Weigh) -> Result<Solution> {
        let (_, gram) = self.pass(weigh)?;
        self.solve(&gram, weigh)
    }

    /// The step for the cross products that `weigh` gave. The first call also finds the aliased columns.
    pub fn solve(&mut self, gram: &Gram, weigh: Weigh) -> Result<Solution> {
        let is_first = !std::mem::replace(&mut self.knows_rank, true);
        if is_first {
            self.set_aside_constants(gram);
        }
        let operations = self.frame.rows() as f64 * (self.design.width() as f64).powi(2);
        let is_cheap = operations < sizes().cheap_qr_operations;
        let mut inverse =
            gram.invert(&self.active, if is_first { Pivots::DropBelow(DOUBTFUL_PIVOT) } else { Pivots::Raise });
        let mut is_doubtful =
            inverse.inflation > if is_cheap { 1e3 } else { 1e8 } && (is_first || !inverse.is_indefinite);
        if is_first && !is_doubtful && !inverse.dependent.is_empty() {
            let vectors = self.null_vectors(gram, &inverse);
            is_doubtful = is_cheap || !self.are_null(gram, &inverse, &vectors, weigh)?;
            if !is_doubtful {
                self.set_aside_latest(gram, &inverse.dependent, vectors);
                return self.solve(gram, weigh);
            }
        }
        let orthogonal = match is_doubtful {
            true if operations < sizes().whole_qr_operations => self.solve_by_qr(gram, weigh, is_first)?,
            true => self.solve_doubtful_by_qr(gram, weigh, is_first)?,
            false => None,
        };
        let (mut step, error);
        match orthogonal {
            Some(found) => (step, inverse, error) = found,
            None if is_first && is_doubtful => {
                // The normal equations must do, and keep whatever they can resolve at all.
                let finer = gram.invert(&self.active, Pivots::DropBelow(1e-14));
                self.set_aside_latest(gram, &finer.dependent, self.null_vectors(gram, &finer));
                return self.solve(gram, weigh);
            }
            None => (step, error) = (inverse.covariance.apply(&gram.score), f64::EPSILON * inverse.inflation),
        }
        let decrement = simd::dot(&step, &gram.score).abs();
        let Inverse { mut covariance, is_indefinite, dependent, .. } = inverse;
        self.centring.restore(&mut step);
        self.centring.restore_covariance(&mut covariance);
        Ok(Solution { step, covariance, decrement, error, is_indefinite, has_lost_rank: !dependent.is_empty() })
    }
}
