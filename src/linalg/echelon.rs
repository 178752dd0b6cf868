//! Eliminations on a basis of the null space: which columns to drop, and which combinations are estimable.

use super::Entries;
use crate::base::simd;
use std::collections::BTreeMap;

/// An entry of a normed null vector below this is rounding error, and does not make its column aliased.
const LEAST_PIVOT: f64 = 1e-7;

/// The last column that each vector needs, once the vectors are in echelon form from the right.
/// `norms` are the columns' norms, which make entries comparable.
pub fn trailing_pivots(mut vectors: Vec<Vec<f64>>, norms: &[f64]) -> Vec<usize> {
    let normalise = |vector: &mut Vec<f64>| {
        let largest = vector.iter().fold(0.0, |largest: f64, entry| largest.max(entry.abs()));
        for entry in vector.iter_mut() {
            *entry /= largest;
        }
    };
    for vector in &mut vectors {
        for (entry, norm) in vector.iter_mut().zip(norms) {
            *entry *= norm;
        }
        normalise(vector);
    }
    let mut pivots = Vec::new();
    for column in (0..norms.len()).rev() {
        let size = |at: &usize| vectors[*at][column].abs();
        let Some(best) =
            (0..vectors.len()).max_by(|a, b| size(a).total_cmp(&size(b))).filter(|best| size(best) > LEAST_PIVOT)
        else {
            continue;
        };
        let pivot = vectors.swap_remove(best);
        for vector in vectors.iter_mut().filter(|vector| vector[column] != 0.0) {
            let scale = -vector[column] / pivot[column];
            simd::add_scaled(vector, scale, &pivot);
            normalise(vector);
        }
        pivots.push(column);
    }
    pivots
}

/// A difference below this share of its terms is 0. Null vectors are known to about 8 digits.
const CANCELLED: f64 = 1e-7;

/// A basis of the combinations of `columns` that are orthogonal to all `vectors`.
///
/// Each vector that some combination meets uses that combination up, after it has been taken out of the others.
pub fn orthogonal_complement<'a>(columns: &[usize], vectors: impl Iterator<Item = &'a Entries>) -> Vec<Entries> {
    let mut basis: Vec<Entries> = columns.iter().map(|&column| vec![(column, 1.0)]).collect();
    for vector in vectors {
        let vector: BTreeMap<usize, f64> = vector.iter().copied().collect();
        let product = |combination: &Entries| {
            let terms = || combination.iter().filter_map(|(at, weight)| Some(weight * vector.get(at)?));
            let sum: f64 = terms().sum();
            if sum.abs() > CANCELLED * terms().map(f64::abs).sum::<f64>() { sum } else { 0.0 }
        };
        let Some(pivot) = basis.iter().rposition(|combination| product(combination) != 0.0) else { continue };
        let pivot = basis.remove(pivot);
        let size = product(&pivot);
        for combination in &mut basis {
            let share = product(combination) / size;
            if share != 0.0 {
                let mut sum: BTreeMap<usize, f64> = combination.iter().copied().collect();
                for &(at, weight) in &pivot {
                    let before = sum.remove(&at).unwrap_or(0.0);
                    let after = before - share * weight;
                    sum.extend((after.abs() > CANCELLED * before.abs()).then_some((at, after)));
                }
                *combination = sum.into_iter().collect();
            }
        }
    }
    basis
}
