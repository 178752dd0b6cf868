//! Weighted least squares over the chunks: normal equations where they keep their digits, and QR elsewhere.

use super::Centring;
use super::tolerances::{CHEAP_QR_INFLATION, DEAR_QR_INFLATION, DOUBTFUL_PIVOT, LEAST_PIVOT};
use crate::base::rows::Place;
use crate::base::simd;
use crate::base::sizes::sizes;
use crate::base::sum::{Extremes, Sum, sum};
use crate::design::{Block, Design, Frame};
use crate::linalg::{Covariance, Entries, Gram, Inverse, Pivots, TILE_ROWS, Tally, Tile};
use anyhow::Result;

/// A tile, with the chunk that it is from.
#[derive(Clone, Copy)]
pub struct TileRows<'a> {
    pub place: Place,
    pub block: &'a Block,
    pub tile: &'a Tile<'a>,
}

impl<'a> TileRows<'a> {
    pub fn response(&self) -> &'a [f64] {
        &self.block.response[0][self.tile.rows.clone()]
    }

    pub fn prior(&self) -> &'a [f64] {
        self.tile.or_ones(self.block.weights.as_ref())
    }
}

sum! {
    /// What a pass brings back beside the cross products.
    #[derive(Copy)]
    pub struct PassSums {
        pub deviance: f64,
        pub barrier: f64,
        /// The weighted squares of the linear predictor, which bound the rounding in the deviance.
        pub size: f64,
        pub pearson: f64,
        /// The reciprocals of the squared Pearson residuals, among rows at an edge of the response's range.
        pub inverse_squared_residuals: Extremes,
    }
}

/// Fills in the weights and the scores of a tile's rows.
pub type Weigh<'a> = &'a (dyn Fn(TileRows, &mut [f64], &mut [f64]) -> PassSums + Sync);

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

impl<'a> Solver<'a> {
    pub fn new(frame: &'a Frame, design: &'a Design, fixed: &[(usize, f64)]) -> Result<Self> {
        let width = design.width();
        let mut active = vec![true; width];
        for &(column, _) in fixed.iter() {
            active[column] = false;
        }
        let (mut centres, mut centring) = (vec![0.0; width], Centring::default());
        if let Some(intercept) = design.layout.intercept().filter(|&intercept| active[intercept]) {
            centres = Centring::centres(design, frame)?;
            // A smooth's functions are of size 1 already, and ML's criterion depends on their origin.
            centres[design.parametric_width()..].fill(0.0);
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

    /// Folds over all tiles.
    pub fn fold<S: Sum>(
        &self,
        run_rows: usize,
        empty: impl Fn() -> S + Sync,
        add: impl Fn(&mut S, TileRows) + Sync,
    ) -> Result<S> {
        self.frame.fold_runs(run_rows, empty, |sum, place, block| {
            self.design.layout.tiles(&block.columns, |tile| add(sum, TileRows { place, block, tile }));
            Ok(())
        })
    }

    pub fn sum<S: Sum + Default>(&self, of_tile: impl Fn(TileRows) -> S + Sync) -> Result<S> {
        self.fold(0, S::default, |sum, rows| sum.merge(of_tile(rows)))
    }

    /// One fused pass: whatever `weigh` computes for a tile, and then the tile's cross products.
    pub fn pass(&self, weigh: Weigh) -> Result<(PassSums, Gram)> {
        let layout = &self.design.layout;
        let add = |(sums, tally): &mut (PassSums, Tally), rows: TileRows| {
            let mut buffers = [[0.0; TILE_ROWS]; 2];
            let [weights, scores] = buffers.each_mut().map(|buffer| &mut buffer[..rows.tile.len()]);
            sums.merge(weigh(rows, weights, scores));
            tally.add(rows.tile, weights, scores);
        };
        let (sums, tally) =
            self.fold(layout.run_rows(), || (PassSums::default(), Tally::new(layout, &self.centres)), add)?;
        Ok((sums, tally.finish(layout)))
    }

    /// Finds the aliased columns under weights that `weigh` gives.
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
        let mut is_doubtful = inverse.inflation > if is_cheap { CHEAP_QR_INFLATION } else { DEAR_QR_INFLATION }
            && (is_first || !inverse.is_indefinite);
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
                let finer = gram.invert(&self.active, Pivots::DropBelow(LEAST_PIVOT));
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
