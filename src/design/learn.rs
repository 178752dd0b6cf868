//! Summaries of whole columns, as passes over the chunks, so that they need no column in memory.

use std::sync::Arc;

use anyhow::{Result, anyhow};
use compact_str::CompactString;

use super::value::Eval;
use crate::base::rows::Place;
use crate::base::sizes::sizes;
use crate::base::sum::{ByKey, Extremes, Gathered, sum};
use crate::base::{cluster, limits};
use crate::input::{Labels, Numbers, Rows, Table};

/// Evaluates on the rows that the levels were learned from, where none can be unseen.
pub fn known<T: 'static>(eval: &Eval<T>, rows: &Rows) -> Result<T> {
    eval.on(rows).map_err(|unseen| anyhow!("`{}` has the unexpected level {}", unseen.variable, unseen.level))
}

sum! {
    /// Values and their weights.
    pub struct WeightedSum { pub weight: f64, pub sum: f64 }
}

/// Sums the weight and the weighted value that `term` makes of each value that is present.
pub fn weighted_sum(table: &Table, x: &Eval<Numbers>, term: impl Fn(f64) -> (f64, f64) + Sync) -> Result<WeightedSum> {
    table.fold(0, |total: &mut WeightedSum, _, rows| {
        for (weight, value) in known(x, rows)?.iter().filter(|x| !x.is_nan()).map(|&x| term(x)) {
            total.weight += weight;
            total.sum += weight * value;
        }
        Ok(())
    })
}

pub fn mean(table: &Table, x: &Eval<Numbers>) -> Result<f64> {
    let about =
        |centre: f64| weighted_sum(table, x, |x| (1.0, x - centre)).map(|total| centre + total.sum / total.weight);
    about(about(0.0)?)
}

/// The standard deviation about `centre`.
pub fn spread(table: &Table, x: &Eval<Numbers>, centre: f64) -> Result<f64> {
    let squares = weighted_sum(table, x, |x| (1.0, (x - centre).powi(2)))?;
    Ok((squares.sum / (squares.weight - 1.0)).sqrt())
}

pub fn range(table: &Table, x: &Eval<Numbers>) -> Result<[f64; 2]> {
    let found = table.fold(0, |found: &mut Extremes, _, rows| {
        known(x, rows).map(|values| values.iter().for_each(|&x| found.see(x)))
    })?;
    Ok([found.least, found.greatest])
}

/// The distinct labels in use, in the order of their first rows' chunks.
pub fn distinct(table: &Table, labels: &Eval<Arc<Labels>>, name: &str) -> Result<Vec<String>> {
    // Each run copies its labels, so the runs are long.
    const RUN_ROWS: usize = 1 << 19;
    let found = table.fold(RUN_ROWS, |found: &mut ByKey<CompactString, ()>, _, rows| {
        for label in known(labels, rows)?.in_use() {
            if !found.contains_key(label) {
                found.insert(label.into(), ());
            }
        }
        Ok(())
    })?;
    let most = 10 * limits::COEFFICIENTS;
    anyhow::ensure!(
        found.len() <= most,
        "`{name}` has more than the limit of {most} levels\n  help: leave it out of the model"
    );
    Ok(found.into_keys().map(String::from).collect())
}

/// Each distinct value in rising order, followed by the number of values up to it.
pub fn running_counts(table: &Table, x: &Eval<Numbers>) -> Result<Vec<f64>> {
    limits::reserve(8.0 * table.rows() as f64, "ranking a column")?;
    let counts = table.fold(0, |counts: &mut ByKey<u64, usize>, _, rows| {
        for value in known(x, rows)?.iter().filter(|value| !value.is_nan()) {
            *counts.entry((value + 0.0).to_bits()).or_default() += 1;
        }
        Ok(())
    })?;
    let mut counts: Vec<(f64, usize)> = counts.into_iter().map(|(bits, count)| (f64::from_bits(bits), count)).collect();
    counts.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let mut steps = Vec::new();
    let mut total = 0;
    for (value, count) in counts {
        total += count;
        steps.extend([value, total as f64]);
    }
    Ok(steps)
}

/// A column, by chunk. NaN is left out.
pub type Values<'a> = &'a (dyn Fn(Place, &Rows) -> Result<Numbers> + Sync);

/// Integers in the order of the doubles.
fn sort_key(x: f64) -> u64 {
    x.to_bits() ^ if x.is_sign_negative() { u64::MAX } else { 1 << 63 }
}

/// The values at `ranks` among those whose keys start with the `bits` bits of `prefix`, of which there are
/// `count`. While they are too many to hold, a histogram of the next bits narrows them down.
fn select(
    table: &Table,
    x: Values,
    (prefix, bits): (u64, u32),
    count: usize,
    ranks: &[usize],
    held: usize,
) -> Result<Vec<f64>> {
    if bits == 64 {
        return Ok(vec![f64::from_bits(prefix ^ if prefix >> 63 == 0 { u64::MAX } else { 1 << 63 }); ranks.len()]);
    }
    let is_inside = |x: &f64| !x.is_nan() && (bits == 0 || sort_key(*x) >> (64 - bits) == prefix);
    if count <= held {
        let keep = |kept: &mut Gathered<f64>, place, rows: &Rows| {
            x(place, rows).map(|values| kept.0.extend(values.iter().copied().filter(is_inside)))
        };
        let Gathered(mut kept) = table.fold(0, keep)?;
        let mut settled = 0;
        let next = |&rank: &usize| {
            let value = *kept[settled..].select_nth_unstable_by(rank - settled, f64::total_cmp).1;
            settled = rank;
            value
        };
        return Ok(ranks.iter().map(next).collect());
    }
    let histogram = table.fold(1 << 18, |histogram: &mut Vec<usize>, place, rows| {
        histogram.resize(1 << 16, 0);
        for value in x(place, rows)?.iter().copied().filter(is_inside) {
            histogram[(sort_key(value) >> (48 - bits)) as u16 as usize] += 1;
        }
        Ok(())
    })?;
    let (mut found, mut before) = (Vec::new(), 0);
    for (bucket, &size) in histogram.iter().enumerate() {
        let within: Vec<usize> =
            ranks[found.len()..].iter().map(|rank| rank - before).take_while(|&rank| rank < size).collect();
        if !within.is_empty() {
            found.extend(select(table, x, (prefix << 16 | bucket as u64, bits + 16), size, &within, held)?);
        }
        before += size;
    }
    Ok(found)
}

const FEW_VALUES: usize = 10_000;

/// R's default quantiles, exactly, in bounded memory.
pub fn quantiles(table: &Table, x: Values, shares: &[f64]) -> Result<Vec<f64>> {
    let count = table.fold(0, |count: &mut usize, place, rows| {
        x(place, rows).map(|values| *count += values.iter().filter(|x| !x.is_nan()).count())
    })?;
    if count == 0 {
        return Ok(vec![f64::NAN; shares.len()]);
    }
    let positions: Vec<f64> = shares.iter().map(|share| share * (count - 1) as f64).collect();
    let mut ranks: Vec<usize> = positions.iter().flat_map(|at| [at.floor() as usize, at.ceil() as usize]).collect();
    ranks.sort_unstable();
    // The processes of a cluster must agree on it, and the values would travel.
    let held = if count < FEW_VALUES || cluster::is_in_use() { FEW_VALUES } else { limits::data_budget() / 64 };
    let values = select(table, x, (0, 0), count, &ranks, held.min(sizes().sorted_values))?;
    let at_rank = |rank: f64| values[ranks.partition_point(|&other| other < rank as usize)];
    let between = |at: &f64| match (at_rank(at.floor()), at_rank(at.ceil())) {
        (low, high) if low == high => low,
        (low, high) => (1.0 - at.fract()) * low + at.fract() * high,
    };
    Ok(positions.iter().map(between).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::input::{Options, Reader, Want};
    use std::io::Write;

    #[test]
    fn histograms_select_what_sorting_does() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut values: Vec<f64> = (0..501).map(|_| f64::from(rng.i32(-40..40)) * 10f64.powi(rng.i32(-3..4))).collect();
        let mut file = tempfile::NamedTempFile::new().unwrap();
        writeln!(file, "x\nNA\n{}", values.iter().map(f64::to_string).collect::<Vec<_>>().join("\n")).unwrap();
        let reader = Reader::open(&[file.path().into()], &Options::default(), &[]).unwrap();
        let table = reader.read(&[("x".into(), Want::Values)], &mut Default::default()).unwrap();
        let x: Values = &|_, rows| Ok(rows.columns[0].numbers());
        values.sort_by(f64::total_cmp);
        let ranks = [0, 1, 125, 250, 251, 500];
        for held in [0, 10, 1000] {
            assert_eq!(select(&table, x, (0, 0), 501, &ranks, held).unwrap(), ranks.map(|rank| values[rank]));
        }
        let between = 0.5 * values[62] + 0.5 * values[63];
        assert_eq!(quantiles(&table, x, &[0.125, 1.0]).unwrap(), [between, values[500]]);
    }
}
