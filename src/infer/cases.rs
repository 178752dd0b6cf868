//! The numbers behind the diagnostic and influence plots.

use anyhow::Result;
use rayon::prelude::*;

use super::analysis::{Analysis, Estimate};
use crate::base::limits;
use crate::base::number::TINY;
use crate::base::rows::Place;
use crate::base::sum::{Gathered, Sum};
use crate::design::Block;
use crate::family::tails;
use crate::model::Coefficient;

/// One row, as the diagnostic plots see it. The standardised residuals are the plain ones where there is no leverage.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub struct Case {
    /// It counts from 1.
    pub row: usize,
    pub observed: f64,
    pub fitted: f64,
    pub residual: f64,
    pub std_deviance: f64,
    pub std_pearson: f64,
    pub hat: f64,
    pub cooks_distance: f64,
}

/// A run of rows with neighbouring fitted values.
#[derive(Clone, Copy, Debug)]
pub struct Bin {
    pub size: f64,
    pub fitted: f64,
    pub observed: f64,
}

/// All rows, by rising fitted value.
pub struct Diagnostics(pub Vec<Case>);

/// The rows that move a coefficient most, up and down, in each stretch of the data: (row, change).
pub type Spikes = Vec<(usize, f64)>;

impl Analysis<'_> {
    /// A row's number in the data, from 1.
    fn row_number(&self, place: Place, origin: u32) -> usize {
        self.study.data.table.first_row(place) + origin as usize + 1
    }

    pub fn diagnostics(&self) -> Result<Diagnostics> {
        self.require_residuals()?;
        limits::reserve(20.0 * self.study.frame().rows() as f64, "the diagnostic plots")?;
        let add = |cases: &mut Gathered<Case>, chunk: Place, block: &Block| {
            let case = |(it, &origin): (super::residuals::Residual, &u32)| {
                let (residual, scale) =
                    (if it.deviance.is_nan() { it.pearson } else { it.deviance }, self.dispersion.sqrt());
                let (std_deviance, std_pearson) = if it.hat.is_nan() {
                    (residual / scale, it.pearson / scale)
                } else {
                    (it.std_deviance, it.std_pearson)
                };
                let (row, observed, fitted) = (self.row_number(chunk, origin), it.observed, it.fitted);
                Case {
                    row,
                    observed,
                    fitted,
                    residual,
                    std_deviance,
                    std_pearson,
                    hat: it.hat,
                    cooks_distance: it.cooks_distance,
                }
            };
            cases.0.extend(self.residuals(block).into_iter().zip(block.origins().iter()).map(case));
            Ok(())
        };
        let Gathered(mut cases) = self.study.frame().fold_runs(0, Gathered::default, add)?;
        cases.par_sort_unstable_by(|a, b| a.fitted.total_cmp(&b.fitted).then(a.row.cmp(&b.row)));
        Ok(Diagnostics(cases))
    }

    /// The coefficients of a forest plot, which leaves out intercepts. One that does not exist has a reason in its name.
    pub fn forest_rows(&self, level: f64) -> Vec<(String, Option<Estimate>)> {
        let all = self.model.coefficients().into_iter().zip(self.estimates(level));
        let row = |(it, estimate): (Coefficient, Estimate)| match self
            .fit
            .conditions
            .infinite
            .iter()
            .find(|(at, _)| *at == it.index)
        {
            Some((_, heading)) => (format!("{} ({})", it.label(), heading.name()), None),
            None if estimate.value.is_nan() => (format!("{} (aliased)", it.label()), None),
            None => (it.label(), Some(estimate)),
        };
        all.filter(|(it, _)| it.is_effect).map(row).collect()
    }

    /// The leave-one-out changes in some parameters: to one step for a GLM, and else by refitting.
    pub fn influence(&self, parameters: &[usize]) -> Result<Vec<Spikes>> {
        let (frame, stretch) = (self.study.frame(), self.study.frame().rows().div_ceil(250));
        let exact = self.glm.is_none().then(|| self.exact_changes()).transpose()?;
        if exact.is_none() {
            self.require_one_step()?;
        }
        let add = |all: &mut Vec<Gathered<(usize, f64)>>, chunk: Place, block: &Block| {
            let first = chunk.first_row;
            let changes: Vec<Vec<f64>> = match &exact {
                Some(all) => parameters
                    .iter()
                    .map(|&at| all[first..][..block.columns.rows].iter().map(|row| row[at]).collect())
                    .collect(),
                None => self.one_step_changes(block, &self.residuals(block), parameters),
            };
            let spikes = |changes: Vec<f64>| -> Spikes {
                let all: Spikes = block
                    .origins()
                    .iter()
                    .map(|&origin| self.row_number(chunk, origin))
                    .zip(changes)
                    .filter(|it| it.1.is_finite())
                    .collect();
                let by_change = |a: &&(usize, f64), b: &&(usize, f64)| a.1.total_cmp(&b.1);
                let mut extremes: Spikes = all
                    .chunks(stretch)
                    .flat_map(|run| [run.iter().min_by(by_change), run.iter().max_by(by_change)])
                    .flatten()
                    .copied()
                    .collect();
                extremes.dedup();
                extremes
            };
            all.merge(changes.into_iter().map(spikes).map(Gathered).collect());
            Ok(())
        };
        Ok(frame.fold_runs(0, Vec::new, add)?.into_iter().map(|spikes| spikes.0).collect())
    }
}

impl Diagnostics {
    pub fn is_binary(&self) -> bool {
        self.0.iter().all(|case| case.observed == 0.0 || case.observed == 1.0)
    }

    pub fn bins(&self, count: usize) -> Vec<Bin> {
        let describe = |cases: &[Case]| {
            let mean = |of: fn(&Case) -> f64| cases.iter().map(of).sum::<f64>() / cases.len() as f64;
            Bin { size: cases.len() as f64, fitted: mean(|it| it.fitted), observed: mean(|it| it.observed) }
        };
        equal_runs(&self.0, count, |case| case.fitted).into_iter().map(describe).collect()
    }

    /// The sizes of the standardised residuals in order, each with its half-normal quantile and its row.
    pub fn half_normal_quantiles(&self) -> Vec<(f64, f64, usize)> {
        let sorted = self.sorted_by(|case| case.std_deviance.abs());
        let count = sorted.len() as f64;
        let point = |(at, &(value, row)): (usize, &(f64, usize))| {
            (tails::normal_quantile((count + at as f64 + 1.0) / (2.0 * count + 1.0)), value, row)
        };
        sorted.par_iter().enumerate().map(point).collect()
    }

    fn sorted_by(&self, of: fn(&Case) -> f64) -> Vec<(f64, usize)> {
        let mut sorted: Vec<(f64, usize)> =
            self.0.iter().map(|case| (of(case), case.row)).filter(|it| it.0.is_finite()).collect();
        sorted.par_sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
        sorted
    }

    /// The standardised residuals in order, each with its normal quantile and its row.
    pub fn normal_quantiles(&self) -> Vec<(f64, f64, usize)> {
        let sorted = self.sorted_by(|case| case.std_deviance);
        let (count, shift) = (sorted.len() as f64, if sorted.len() <= 10 { 0.375 } else { 0.5 });
        let point = |(at, &(value, row)): (usize, &(f64, usize))| {
            (tails::normal_quantile((at as f64 + 1.0 - shift) / (count + 1.0 - 2.0 * shift)), value, row)
        };
        sorted.par_iter().enumerate().map(point).collect()
    }
}

/// About `count` runs of equal length, of items that are in the order of a key. Those with one key stay together.
fn equal_runs<T>(mut rest: &[T], count: usize, key: impl Fn(&T) -> f64) -> Vec<&[T]> {
    let mut runs = Vec::new();
    while !rest.is_empty() {
        let least = rest.len().div_ceil(count.saturating_sub(runs.len()).max(1));
        let (run, others) = rest.split_at(rest.partition_point(|item| key(item) <= key(&rest[least - 1])).max(least));
        runs.push(run);
        rest = others;
    }
    runs
}

/// Points that are in the order of x, smoothed by local linear regression on the nearest two thirds of their bins.
pub fn smooth<T>(items: &[T], place: impl Fn(&T) -> (f64, f64)) -> Vec<(f64, f64)> {
    let describe = |run: &[T]| {
        let (x, y) = run.iter().map(&place).fold((0.0, 0.0), |sums, point| (sums.0 + point.0, sums.1 + point.1));
        [run.len() as f64, x / run.len() as f64, y / run.len() as f64]
    };
    let bins: Vec<[f64; 3]> = equal_runs(items, 200, |item| place(item).0).into_iter().map(describe).collect();
    let at = |&[_, centre, _]: &[f64; 3]| {
        let mut distances: Vec<f64> = bins.iter().map(|bin| (bin[1] - centre).abs()).collect();
        distances.sort_by(f64::total_cmp);
        let reach = distances[2 * (bins.len() - 1) / 3] * 1.001 + TINY;
        let mut sums = [0.0; 5];
        for &[size, x, y] in &bins {
            let x = (x - centre) / reach;
            let weight = size * (1.0 - x.abs().min(1.0).powi(3)).powi(3);
            crate::base::simd::add_scaled(&mut sums, weight, &[1.0, x, x * x, y, x * y]);
        }
        let [n, x, xx, y, xy] = sums;
        /// With less variance than this, in units of the reach, the bins are too close together to give a slope.
        const LEAST_VARIANCE: f64 = 1e-3;
        let slope = if n * xx - x * x > LEAST_VARIANCE * n * n { (n * xy - x * y) / (n * xx - x * x) } else { 0.0 };
        (centre, (y - slope * x) / n)
    };
    bins.iter().map(at).collect()
}
