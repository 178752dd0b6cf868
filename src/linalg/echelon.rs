//! Which columns a left-to-right elimination would drop, given any basis of the null space.

use crate::base::simd;

/// The last column that each vector needs, once the vectors are in echelon form from the right.
/// `norms` are the columns' norms, which make entries comparable.
pub fn trailing_pivots(mut vectors: Vec<Vec<f64>>, norms: &[f64]) -> Vec<usize> {
    let normalise = |vector: &mut Vec<f64>| {
        let largest = vector.iter().fold(0.0, |largest: f64, entry| largest.max(entry.abs()));
        vector.iter_mut().for_each(|entry| *entry /= largest);
    };
    for vector in &mut vectors {
        vector.iter_mut().zip(norms).for_each(|(entry, norm)| *entry *= norm);
        normalise(vector);
    }
    let mut pivots = Vec::new();
    for column in (0..norms.len()).rev() {
        let size = |at: &usize| vectors[*at][column].abs();
        let Some(best) = (0..vectors.len()).max_by(|a, b| size(a).total_cmp(&size(b))).filter(|best| size(best) > 1e-7)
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
