//! The Poisson and negative binomial densities, with their derivatives.

use super::jet::Jet;
use super::special::{ln_factorial, rising};

/// A Poisson distribution, or with `log_theta` a negative binomial one.
#[derive(Clone, Copy)]
pub struct Count<const N: usize> {
    pub log_mean: Jet<N>,
    pub log_theta: Option<Jet<N>>,
}

impl<const N: usize> Count<N> {
    #[inline(always)]
    pub fn log_density(self, y: f64) -> Jet<N> {
        let rest = match self.log_theta {
            None => self.log_mean.exp() * -1.0,
            Some(log_theta) => rising(log_theta, y) - (log_theta.exp() + y) * (self.log_mean - log_theta).softplus(),
        };
        self.log_mean * y + rest + -ln_factorial(y)
    }
}
