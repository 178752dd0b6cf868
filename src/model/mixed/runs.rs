//! Passes over the rows of a mixed model, on all cores. The runs are fixed, so the digits do not depend on the threads.

use std::ops::Range;

use rayon::prelude::*;

use crate::base::simd;
use crate::base::sizes::sizes;

/// The `size` numbers to which `add` adds each run.
pub fn sum(rows: usize, size: usize, add: impl Fn(Range<usize>, &mut [f64]) + Sync) -> Vec<f64> {
    // A run's own sums must cost less than its rows.
    let length = sizes().mixed_run_rows.max(2 * size);
    let of_run = |run: usize| {
        let mut sums = vec![0.0; size];
        add(run * length..rows.min((run + 1) * length), &mut sums);
        sums
    };
    if rows <= length {
        return of_run(0);
    }
    let mut all = (0..rows.div_ceil(length)).into_par_iter().map(of_run).collect::<Vec<_>>().into_iter();
    let mut total = all.next().unwrap_or_default();
    for sums in all {
        simd::add(&mut total, &sums);
    }
    total
}

/// Hands each run of `target` to `update`.
pub fn update(target: &mut [f64], update: impl Fn(Range<usize>, &mut [f64]) + Sync) {
    let length = sizes().mixed_run_rows;
    if target.len() <= length {
        return update(0..target.len(), target);
    }
    target
        .par_chunks_mut(length)
        .enumerate()
        .for_each(|(run, own)| update(run * length..run * length + own.len(), own));
}

/// The same for two targets, with what `update` returns for each run.
pub fn update_both<T: Send>(
    first: &mut [f64],
    second: &mut [f64],
    update: impl Fn(Range<usize>, &mut [f64], &mut [f64]) -> T + Sync,
) -> Vec<T> {
    let length = sizes().mixed_run_rows;
    if first.len() <= length {
        return vec![update(0..first.len(), first, second)];
    }
    let runs = first.par_chunks_mut(length).zip(second.par_chunks_mut(length)).enumerate();
    runs.map(|(run, (first, second))| update(run * length..run * length + first.len(), first, second)).collect()
}
