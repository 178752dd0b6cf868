//! Whether some set of rows has more zeros than Poisson counts would.
//!
//! The sets are the levels of each factor, and the ranges between some quantiles of each number. If n rows expect E zeros,
//! Hoeffding's inequality bounds the chance of O > E or more by exp(-D), where
//!
//! ```text
//! D = O ln(O / E) + (n - O) ln((n - O) / (n - E))
//! ```
//!
//! So among m sets, chance alone gives a D above ln(m / α) with a probability of at most α.

use std::sync::Arc;

use anyhow::Result;

use crate::base::sum::{Gathered, Sum, sum};
use crate::design::{Block, Design, Frame};
use crate::family::half_deviance;
use crate::linalg::Columns;

/// α. A false alarm costs only time, and the bound is a loose one.
const FALSE_ALARMS: f64 = 0.05;
/// The quantiles are those of about so many rows.
const SAMPLED_ROWS: usize = 8192;

sum! {
    /// The weight of some rows, and of the zeros among them.
    struct Zeros {
        rows: f64,
        seen: f64,
        expected: f64,
    }
}

impl Zeros {
    /// D, or 0 if there is no excess.
    fn surprise(&self) -> f64 {
        if self.seen <= self.expected {
            return 0.0;
        }
        let counts = self.rows - self.seen;
        let expected_counts = self.rows - self.expected;
        let of_counts = if counts > 0.0 { half_deviance(counts, expected_counts) } else { expected_counts };
        half_deviance(self.seen, self.expected) + of_counts
    }
}

/// The values with 1/2, 1/4, 1/8 and so on of the sample beyond them, at both ends. A steep zero part acts in the tails.
fn cuts(mut sample: Vec<f64>) -> Vec<f64> {
    sample.sort_by(f64::total_cmp);
    let mut cuts = Vec::new();
    let mut beyond = sample.len() / 2;
    while beyond > 0 {
        cuts.extend([sample[beyond - 1], sample[sample.len() - beyond - 1]]);
        beyond /= 2;
    }
    cuts.sort_by(f64::total_cmp);
    cuts.dedup();
    cuts
}

/// Every run of neighbouring bins.
fn ranges(bins: &[Zeros]) -> Vec<Zeros> {
    let mut ranges = Vec::new();
    for first in 0..bins.len() {
        let mut range = Zeros::default();
        for bin in &bins[first..] {
            range.merge(bin.clone());
            ranges.push(range.clone());
        }
    }
    ranges
}

/// `poisson` has the coefficients of `design`. The numbers are its variables, its linear predictor and `suspect`.
pub fn has_local_excess(
    design: &Design,
    poisson: &[f64],
    frame: &Frame,
    suspect: impl Fn(&Columns) -> Vec<f64> + Sync,
) -> Result<bool> {
    let (variables, factors) = design.stored_columns();
    let numbers = |block: &Block| {
        let columns = &block.columns;
        let mut numbers = vec![Arc::new(design.predictors(columns, poisson)), Arc::new(suspect(columns))];
        numbers.extend(variables.iter().map(|&column| columns.numbers[column].clone()));
        numbers
    };
    let every = frame.rows().div_ceil(SAMPLED_ROWS);
    let samples = frame.sample(every)?.fold(|samples: &mut Vec<Gathered<f64>>, block| {
        samples.merge(numbers(block).iter().map(|values| Gathered(values.to_vec())).collect());
    })?;
    let cuts: Vec<Vec<f64>> = samples.into_iter().map(|sample| cuts(sample.0)).collect();
    // Small weights would hide any excess.
    let unit = frame.mean_weight().min(1.0);
    let (by_bin, by_level) = frame.fold(|(by_bin, by_level): &mut (Vec<Vec<Zeros>>, Vec<Vec<Zeros>>), block| {
        if by_bin.is_empty() {
            *by_bin = cuts.iter().map(|cuts| vec![Zeros::default(); cuts.len() + 1]).collect();
            *by_level = factors.iter().map(|&(_, levels)| vec![Zeros::default(); levels]).collect();
        }
        let numbers = numbers(block);
        for (row, &y) in block.response[0].iter().enumerate() {
            let weight = block.weight(row) / unit;
            let chance = (-numbers[0][row].exp()).exp();
            let own = Zeros { rows: weight, seen: weight * f64::from(y == 0.0), expected: weight * chance };
            for ((bins, cuts), values) in by_bin.iter_mut().zip(&cuts).zip(&numbers) {
                bins[cuts.partition_point(|cut| *cut < values[row])].merge(own.clone());
            }
            for (levels, &(column, _)) in by_level.iter_mut().zip(&factors) {
                levels[block.columns.codes[column][row] as usize].merge(own.clone());
            }
        }
    })?;
    let sets: Vec<Zeros> = by_bin.iter().flat_map(|bins| ranges(bins)).chain(by_level.concat()).collect();
    let by_chance = (sets.len() as f64 / FALSE_ALARMS).ln();
    Ok(sets.iter().any(|set| set.surprise() > by_chance))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The bound is exact where every row is a zero.
    #[test]
    fn the_surprise_of_all_zeros_is_their_log_chance() {
        let all = Zeros { rows: 10.0, seen: 10.0, expected: 2.5 };
        assert!((all.surprise() + 10.0 * 0.25f64.ln()).abs() < 1e-12);
        assert_eq!(Zeros { seen: 1.0, ..all }.surprise(), 0.0);
        assert_eq!(Zeros { rows: 10.0, seen: 1.0, expected: 0.0 }.surprise(), f64::INFINITY);
    }

    #[test]
    fn cuts_halve_each_tail() {
        assert_eq!(cuts((1..=16).rev().map(f64::from).collect()), [1.0, 2.0, 4.0, 8.0, 12.0, 14.0, 15.0]);
    }
}
