//! The one line search. Each caller says what makes a step acceptable.

use super::tolerances::SHORTEST_STEP;
use anyhow::Result;

pub fn moved(coefficients: &[f64], step: &[f64], length: f64) -> Vec<f64> {
    coefficients.iter().zip(step).map(|(coefficient, step)| coefficient + length * step).collect()
}

/// Halves a step until `accept` makes something of the point and the length, and returns that with the length.
/// The whole step is always tried, and then none below `shortest`.
pub fn backtrack<T>(
    from: &[f64],
    step: &[f64],
    shortest: f64,
    mut accept: impl FnMut(Vec<f64>, f64) -> Result<Option<T>>,
) -> Result<Option<(T, f64)>> {
    let mut length = 1.0;
    loop {
        if let Some(found) = accept(moved(from, step, length), length)? {
            return Ok(Some((found, length)));
        }
        length /= 2.0;
        if length < shortest.max(SHORTEST_STEP) {
            return Ok(None);
        }
    }
}
