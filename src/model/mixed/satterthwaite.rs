//! Satterthwaite's degrees of freedom for a linear mixed model: 2 / var(ln V), for the estimated variance V of a combination.
//!
//! V depends on theta, and on the residual variance given theta, whose logarithm has the variance 2 / n apart from it.

use crate::linalg::Covariance;

/// In standard errors of theta. A central difference errs by its square.
pub const DIFFERENCE: f64 = 1e-3;

#[derive(Debug)]
pub struct Satterthwaite {
    /// The rows, less the fixed effects under REML.
    pub size: f64,
    /// The covariance of the fixed effects on either side of the estimate, along each independent direction of theta.
    pub beside: Vec<[Covariance; 2]>,
}

impl Satterthwaite {
    pub fn df(&self, combination: &[(usize, f64)]) -> f64 {
        let mut variance = 2.0 / self.size;
        for pair in &self.beside {
            let [below, above] = pair.each_ref().map(|covariance| covariance.quadratic(combination, &mut Vec::new()));
            variance += ((above / below).ln() / (2.0 * DIFFERENCE)).powi(2);
        }
        2.0 / variance
    }
}
