//! The normal equations of the absorbed levels alone, D'WD c = b, by conjugate gradients (Hestenes and Stiefel 1952).
//!
//! D'WD is never formed: a product with it is one pass over the rows. Its diagonal is the preconditioner.

use super::super::tolerances::FLAT_DIRECTION;
use crate::base::number::TINY;
use crate::base::rows::RowValues;
use crate::base::simd;
use crate::base::sum::Sum;
use crate::design::{Absorbed, Block, Frame};
use crate::linalg::{Columns, TILE_ROWS};
use anyhow::Result;
use serde::{Deserialize, Serialize};
use std::array::from_fn;

/// So many right-hand sides are solved side by side, for the price of one.
pub const LANES: usize = 4;
pub type Lanes = [f64; LANES];
/// So many first steps converge fast enough that the residual alone tells the error.
const EARLY_STEPS: usize = 12;

#[derive(Clone, Serialize, Deserialize)]
pub struct ByLevel(pub Vec<Lanes>);

impl Sum for ByLevel {
    fn merge(&mut self, later: Self) {
        simd::vectorised(
            #[inline(always)]
            || simd::add(self.0.as_flattened_mut(), later.0.as_flattened()),
        );
    }
}

impl ByLevel {
    pub fn zeros(levels: usize) -> Self {
        Self(vec![[0.0; LANES]; levels])
    }

    /// `rows += D self`, for the rows from `first` on.
    #[inline(always)]
    pub fn gather(&self, absorbed: &Absorbed, columns: &Columns, first: usize, rows: &mut [Lanes]) {
        for factor in &absorbed.factors {
            let levels = &self.0[factor.levels.clone()];
            for (row, &code) in rows.iter_mut().zip(&columns.codes[factor.column][first..]) {
                let level = levels[code as usize];
                *row = from_fn(|lane| row[lane] + level[lane]);
            }
        }
    }

    /// `self += D' rows`.
    #[inline(always)]
    pub fn scatter(&mut self, absorbed: &Absorbed, columns: &Columns, first: usize, rows: &[Lanes]) {
        for factor in &absorbed.factors {
            let levels = &mut self.0[factor.levels.clone()];
            for (&row, &code) in rows.iter().zip(&columns.codes[factor.column][first..]) {
                let level = &mut levels[code as usize];
                *level = from_fn(|lane| level[lane] + row[lane]);
            }
        }
    }
}

/// The rows that are worth a sum over all levels. The runs number a power of 2, so that they share out evenly.
pub fn run_rows(frame: &Frame, absorbed: &Absorbed) -> usize {
    frame.rows() >> (frame.rows() / (6 * absorbed.levels()).max(1)).max(2).ilog2().min(6)
}

pub struct LevelSystem<'a> {
    pub frame: &'a Frame,
    pub absorbed: &'a Absorbed,
    pub weights: &'a RowValues<f64>,
    /// The weight of each level.
    pub diagonal: &'a [f64],
    pub most_steps: usize,
}

pub struct LevelSolution {
    pub effects: ByLevel,
    pub residuals: ByLevel,
    pub is_solved: bool,
}

impl LevelSystem<'_> {
    fn times(&self, direction: &ByLevel) -> Result<ByLevel> {
        let add = |product: &mut ByLevel, place, block: &Block| {
            let weights = self.weights.at(place);
            let mut buffer = [[0.0; LANES]; TILE_ROWS];
            simd::vectorised(
                #[inline(always)]
                || {
                    for (tile, weights) in weights.chunks(TILE_ROWS).enumerate() {
                        let rows = &mut buffer[..weights.len()];
                        rows.fill([0.0; LANES]);
                        direction.gather(self.absorbed, &block.columns, tile * TILE_ROWS, rows);
                        for (row, weight) in rows.iter_mut().zip(weights) {
                            *row = from_fn(|lane| weight * row[lane]);
                        }
                        product.scatter(self.absorbed, &block.columns, tile * TILE_ROWS, rows);
                    }
                },
            );
            Ok(())
        };
        self.frame.fold_runs(run_rows(self.frame, self.absorbed), || ByLevel::zeros(self.diagonal.len()), add)
    }

    /// Solves until the squares that are left to explain are below `enough`, which is given those that the diagonal
    /// alone would explain.
    pub fn solve(&self, sums: &ByLevel, enough: impl Fn(usize, f64) -> f64) -> Result<LevelSolution> {
        let inverses: Vec<f64> =
            self.diagonal.iter().map(|&weight| if weight > TINY { 1.0 / weight } else { 0.0 }).collect();
        let mut effects = ByLevel::zeros(inverses.len());
        let mut direction = ByLevel::zeros(inverses.len());
        let mut residuals = sums.clone();
        let mut left = weighted_squares(&residuals, &inverses);
        let enough: Lanes = from_fn(|lane| enough(lane, left[lane]));
        let mut is_open: [bool; LANES] = from_fn(|lane| left[lane] > enough[lane]);
        let mut momentum = [0.0; LANES];
        let mut gains: Vec<Lanes> = Vec::new();
        while is_open.contains(&true) && gains.len() < self.most_steps {
            for ((direction, residual), inverse) in direction.0.iter_mut().zip(&residuals.0).zip(&inverses) {
                *direction = from_fn(|lane| inverse * residual[lane] + momentum[lane] * direction[lane]);
            }
            let product = self.times(&direction)?;
            let mut curvature = [0.0; LANES];
            for (direction, product) in direction.0.iter().zip(&product.0) {
                curvature = from_fn(|lane| curvature[lane] + direction[lane] * product[lane]);
            }
            let size = weighted_squares(&direction, self.diagonal);
            is_open = from_fn(|lane| is_open[lane] && curvature[lane] > FLAT_DIRECTION * size[lane]);
            let length: Lanes = from_fn(|lane| if is_open[lane] { left[lane] / curvature[lane] } else { 0.0 });
            for (effect, direction) in effects.0.iter_mut().zip(&direction.0) {
                *effect = from_fn(|lane| effect[lane] + length[lane] * direction[lane]);
            }
            for (residual, product) in residuals.0.iter_mut().zip(&product.0) {
                *residual = from_fn(|lane| residual[lane] - length[lane] * product[lane]);
            }
            gains.push(from_fn(|lane| length[lane] * left[lane]));
            let before = std::mem::replace(&mut left, weighted_squares(&residuals, &inverses));
            // Where the levels are weakly connected, a small residual hides a large error. The latest gains show it.
            let latest = &gains[gains.len() - gains.len().saturating_sub(EARLY_STEPS) / 8..];
            for lane in 0..LANES {
                let is_gaining = latest.iter().map(|gain| gain[lane]).sum::<f64>() > enough[lane];
                is_open[lane] &=
                    left[lane] > enough[lane] || (is_gaining && left[lane] > FLAT_DIRECTION * enough[lane]);
                momentum[lane] = if is_open[lane] { left[lane] / before[lane] } else { 0.0 };
            }
        }
        Ok(LevelSolution { effects, residuals, is_solved: !is_open.contains(&true) })
    }
}

fn weighted_squares(values: &ByLevel, weights: &[f64]) -> Lanes {
    let mut sums = [0.0; LANES];
    for (value, weight) in values.0.iter().zip(weights) {
        sums = from_fn(|lane| sums[lane] + weight * value[lane] * value[lane]);
    }
    sums
}
