//! What a smooth learns from the rows: where its variables lie, and the sizes of its functions there.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::basis::Basis;
use crate::base::simd;
use crate::base::sum::{Extremes, Sum, sum};
use crate::design::{Block, Frame};
use crate::linalg::{Expand, TILE_ROWS};

/// Knots are placed among so many distinct values at most. Beyond that, their shares of the data err by about 0.002.
const MOST_DISTINCT: usize = 50_000;

/// Distinct points under their hashes. Those of the lowest hashes are a sample that no order of the rows changes.
#[derive(Default, Serialize, Deserialize)]
struct Distinct {
    points: Vec<(u64, [f64; 2])>,
    /// The hash above which points have been let go.
    ceiling: Option<u64>,
}

/// The finaliser of SplitMix64.
fn scrambled(bits: u64) -> u64 {
    let bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

impl Distinct {
    fn see(&mut self, point: [f64; 2]) {
        let hash = scrambled(point[0].to_bits() ^ scrambled(point[1].to_bits()));
        if self.ceiling.is_none_or(|ceiling| hash <= ceiling) {
            self.points.push((hash, point));
            if self.points.len() == 2 * MOST_DISTINCT {
                self.thin();
            }
        }
    }

    fn thin(&mut self) {
        self.points.sort_unstable_by_key(|(hash, _)| *hash);
        self.points.dedup_by_key(|(hash, _)| *hash);
        self.points.truncate(MOST_DISTINCT);
        self.ceiling = self.points.get(MOST_DISTINCT - 1).map(|(hash, _)| *hash);
    }
}

impl Sum for Distinct {
    fn merge(&mut self, later: Self) {
        for (_, point) in later.points {
            self.see(point);
        }
    }
}

/// Where one variable, or a pair, lies.
pub struct Extent {
    /// In no order. A lone variable is paired with 0.
    pub points: Vec<[f64; 2]>,
    pub means: [f64; 2],
    pub ranges: Vec<[f64; 2]>,
}

impl Extent {
    pub fn of(frame: &Frame, columns: &[usize]) -> Result<Self> {
        type Found = (Distinct, Vec<(f64, Extremes)>);
        let add = |(distinct, totals): &mut Found, _, block: &Block| {
            for row in 0..block.columns.rows {
                let point =
                    [0, 1].map(|axis| columns.get(axis).map_or(0.0, |&at| block.columns.numbers[at][row] + 0.0));
                distinct.see(point);
                for ((total, extremes), value) in totals.iter_mut().zip(point) {
                    *total += value;
                    extremes.see(value);
                }
            }
            Ok(())
        };
        let empty = || (Distinct::default(), vec![Default::default(); columns.len()]);
        let (mut distinct, totals) = frame.fold_runs(10 * MOST_DISTINCT, empty, add)?;
        distinct.thin();
        Ok(Self {
            points: distinct.points.into_iter().map(|(_, point)| point).collect(),
            means: [0, 1].map(|axis| totals.get(axis).map_or(0.0, |(total, _)| total / frame.rows() as f64)),
            ranges: totals.iter().map(|(_, extremes)| [extremes.least, extremes.greatest]).collect(),
        })
    }

    /// The distinct values of a variable in order, from its least to its greatest.
    pub fn values(&self, axis: usize) -> Vec<f64> {
        let mut values: Vec<f64> = self.points.iter().map(|point| point[axis]).chain(self.ranges[axis]).collect();
        values.sort_unstable_by(f64::total_cmp);
        values.dedup();
        values
    }
}

sum! {
    /// By function, its sum over the rows and that of its square.
    pub struct BasisSums {
        pub sums: Vec<f64>,
        pub squares: Vec<f64>,
        /// Of each row's sum of absolute values.
        pub row_norms: Extremes,
    }
}

impl BasisSums {
    pub fn of(basis: &Basis, frame: &Frame, columns: &[usize]) -> Result<Self> {
        let zeros = vec![0.0; basis.width()];
        let empty = || Self { sums: zeros.clone(), squares: zeros.clone(), ..Self::default() };
        frame.fold_runs(0, empty, |sizes, _, block| {
            for start in (0..block.columns.rows).step_by(TILE_ROWS) {
                let rows = start..block.columns.rows.min(start + TILE_ROWS);
                let strip =
                    basis.at(&Vec::from_iter(columns.iter().map(|&at| &block.columns.numbers[at][rows.clone()])));
                let mut norms = vec![0.0; rows.len()];
                for j in 0..zeros.len() {
                    let values = strip.column(j);
                    sizes.sums[j] += simd::sum(values);
                    sizes.squares[j] += simd::dot(values, values);
                    for (norm, value) in norms.iter_mut().zip(values) {
                        *norm += value.abs();
                    }
                }
                sizes.row_norms.see(simd::largest(norms.into_iter()));
            }
            Ok(())
        })
    }
}
