//! An orthonormal basis of the vectors that some constraints leave free.

use crate::base::simd;

/// A constraint of which the earlier ones leave less than this share repeats them. It is R's tolerance for rank.
const REPEATED: f64 = 1e-7;

/// The rows of Z in the factorisation C = (Y Z) (R; 0) by Householder's reflections, whose signs make it R's basis.
/// `None` if the constraints, which are the columns of C, are not independent.
pub fn free_directions(mut constraints: Vec<Vec<f64>>) -> Option<Vec<Vec<f64>>> {
    let size = constraints.first()?.len();
    let count = constraints.len();
    let mut rows: Vec<Vec<f64>> = (0..size).map(|i| (0..size).map(|j| f64::from(i == j)).collect()).collect();
    for k in 0..count {
        let mut vector = constraints[k].get(k..)?.to_vec();
        let length = simd::dot(&vector, &vector).sqrt();
        if length <= REPEATED * simd::dot(&constraints[k], &constraints[k]).sqrt() {
            return None;
        }
        vector[0] += if vector[0] < 0.0 { -length } else { length };
        let scale = -2.0 / simd::dot(&vector, &vector);
        for target in rows.iter_mut().chain(&mut constraints) {
            let amount = scale * simd::dot(&vector, &target[k..]);
            simd::add_scaled(&mut target[k..], amount, &vector);
        }
    }
    Some(rows.into_iter().map(|mut row| row.split_off(count)).collect())
}
