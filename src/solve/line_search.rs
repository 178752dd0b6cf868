//! Steps along a direction.

pub fn moved(coefficients: &[f64], step: &[f64], length: f64) -> Vec<f64> {
    coefficients.iter().zip(step).map(|(coefficient, step)| coefficient + length * step).collect()
}
