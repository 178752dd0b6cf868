//! Summaries of whole columns, as passes over the chunks, so that they need no column in memory.

use super::value::Eval;
use crate::base::limits;
use crate::base::sizes::sizes;
use crate::input::{Labels, Numbers, Rows, Table};
use anyhow::{Result, anyhow};
use foldhash::HashSet;
use std::sync::Arc;

/// Evaluates on the rows that the levels were learned from, where none can be unseen.
pub fn known<T: 'static>(eval: &Eval<T>, rows: &Rows) -> Result<T> {
    eval.on(rows).map_err(|unseen| anyhow!("`{}` has the unexpected level {}", unseen.variable, unseen.level))
}

/// Sums `terms` over the values that are present.
pub fn sums<const N: usize>(
    table: &Table,
    x: &Eval<Numbers>,
    terms: impl Fn(f64) -> [f64; N] + Sync,
) -> Result<[f64; N]> {
    let add = |sums: [f64; N], terms: [f64; N]| std::array::from_fn(|at| sums[at] + terms[at]);
    let mut total = [0.0; N];
    let chunk_sums =
        |_, rows: &Rows| Ok(known(x, rows)?.iter().filter(|x| !x.is_nan()).map(|&x| terms(x)).fold([0.0; N], add));
    table.scan(chunk_sums, |sums| {
        total = add(total, sums);
        Ok(())
    })?;
    Ok(total)
}

pub fn mean(table: &Table, x: &Eval<Numbers>) -> Result<f64> {
    let [count, sum] = sums(table, x, |x| [1.0, x])?;
    let rough = sum / count;
    Ok(rough + sums(table, x, |x| [x - rough])?[0] / count)
}

/// The standard deviation about `centre`.
pub fn spread(table: &Table, x: &Eval<Numbers>, centre: f64) -> Result<f64> {
    let [count, squares] = sums(table, x, |x| [1.0, (x - centre).powi(2)])?;
    Ok((squares / (count - 1.0)).sqrt())
}

pub fn range(table: &Table, x: &Eval<Numbers>) -> Result<[f64; 2]> {
    let widen = |[low, high]: [f64; 2], [a, b]: [f64; 2]| [low.min(a), high.max(b)];
    let empty = [f64::INFINITY, f64::NEG_INFINITY];
    let mut range = empty;
    table.scan(
        |_, rows| Ok(known(x, rows)?.iter().map(|&x| [x, x]).fold(empty, widen)),
        |found| {
            range = widen(range, found);
            Ok(())
        },
    )?;
    Ok(range)
}

/// The distinct labels in use, in no order.
pub fn distinct(table: &Table, labels: &Eval<Arc<Labels>>, name: &str) -> Result<Vec<String>> {
    let mut found = HashSet::<String>::default();
    table.scan(
        |_, rows| known(labels, rows),
        |labels| {
            for label in labels.in_use() {
                if !found.contains(label) {
                    found.insert(label.to_string());
                }
            }
            let most = 10 * limits::COEFFICIENTS;
            anyhow::ensure!(
                found.len() <= most,
                "`{name}` has more than the limit of {most} levels\n  help: leave it out of the model"
            );
            Ok(())
        },
    )?;
    Ok(found.into_iter().collect())
}

/// A column, by chunk. NaN is left out.
pub type Values<'a> = &'a (dyn Fn(usize, &Rows) -> Result<Numbers> + Sync);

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
    let inside = |chunk, rows: &Rows| Ok(x(chunk, rows)?.iter().copied().filter(is_inside).collect::<Vec<f64>>());
    let (mut kept, mut histogram) = (Vec::new(), vec![0; if count > held { 1 << 16 } else { 0 }]);
    table.scan(inside, |values| {
        match count > held {
            true => values.iter().for_each(|&x| histogram[(sort_key(x) >> (48 - bits)) as u16 as usize] += 1),
            false => kept.extend(values),
        }
        Ok(())
    })?;
    if count <= held {
        let mut settled = 0;
        let next = |&rank: &usize| {
            let value = *kept[settled..].select_nth_unstable_by(rank - settled, f64::total_cmp).1;
            settled = rank;
            value
        };
        return Ok(ranks.iter().map(next).collect());
    }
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

/// R's default quantiles, exactly, in bounded memory.
pub fn quantiles(table: &Table, x: Values, shares: &[f64]) -> Result<Vec<f64>> {
    let mut count = 0;
    table.scan(
        |chunk, rows| Ok(x(chunk, rows)?.iter().filter(|x| !x.is_nan()).count()),
        |present| {
            count += present;
            Ok(())
        },
    )?;
    if count == 0 {
        return Ok(vec![f64::NAN; shares.len()]);
    }
    let positions: Vec<f64> = shares.iter().map(|share| share * (count - 1) as f64).collect();
    let mut ranks: Vec<usize> = positions.iter().flat_map(|at| [at.floor() as usize, at.ceil() as usize]).collect();
    ranks.sort_unstable();
    let held = if count < 10_000 { count } else { limits::data_budget() / 64 };
    let values = select(table, x, (0, 0), count, &ranks, held.min(sizes().sorted_values))?;
    let at_rank = |rank: f64| values[ranks.partition_point(|&other| other < rank as usize)];
    let between = |at: &f64| match (at_rank(at.floor()), at_rank(at.ceil())) {
        (low, high) if low == high => low,
        (low, high) => (1.0 - at.fract()) * low + at.fract() * high,
    };
    Ok(positions.iter().map(between).collect())
}
