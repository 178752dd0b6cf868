//! Variance functions, with the deviance that each implies.

use super::link::Mean;
use super::{Link, special};
use crate::base::error::misuse;
use crate::base::simd::{exp, ln, ln_1p};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Variance {
    Constant,
    Binomial,
    Mean,
    Square,
    Cube,
    Power(f64),
    /// With its theta.
    NegativeBinomial(f64),
}

/// `ln(y / mean)`, even where the mean has underflowed or overflowed.
#[inline(always)]
fn log_ratio(y: f64, at: Mean) -> f64 {
    const HUGE: f64 = 1e290;
    const LN_HUGE: f64 = 667.749_676_968_273_3;
    let lost = if at.log_mean.abs() > LN_HUGE { LN_HUGE.copysign(at.log_mean) - at.log_mean } else { 0.0 };
    ln(y / at.mean.clamp(1.0 / HUGE, HUGE)) + lost
}

#[inline(always)]
fn entropy(y: f64, at: Mean) -> f64 {
    if y > 0.0 { y * log_ratio(y, at) } else { 0.0 }
}

/// What the rounding of y / mu takes from `entropy`: about y × 1e-16, which would hide the theta of large counts.
#[inline(always)]
fn lost_entropy(y: f64, mean: f64) -> f64 {
    let excess = y / mean - 1.0;
    if excess.abs() < 0.5 { (y - mean) - excess * mean } else { 0.0 }
}

impl Variance {
    pub fn parse(name: &str) -> anyhow::Result<Self> {
        let names = ["constant", "mu", "mu^2", "mu^3", "mu(1-mu)"];
        match names.iter().position(|known| *known == name.to_lowercase().replace([' ', '*'], "")) {
            Some(4) => Ok(Variance::Binomial),
            Some(power) => Ok(Variance::of_power(power as f64)),
            None => Err(misuse(
                format!("there is no variance function `{name}`"),
                format!("use one of {}", names.join(", ")),
            )),
        }
    }

    pub fn of_power(power: f64) -> Self {
        let named = [Variance::Constant, Variance::Mean, Variance::Square, Variance::Cube];
        named.into_iter().find(|named| named.power() == Some(power)).unwrap_or(Variance::Power(power))
    }

    pub fn power(self) -> Option<f64> {
        match self {
            Variance::Constant => Some(0.0),
            Variance::Mean => Some(1.0),
            Variance::Square => Some(2.0),
            Variance::Cube => Some(3.0),
            Variance::Power(power) => Some(power),
            Variance::Binomial | Variance::NegativeBinomial(_) => None,
        }
    }

    /// The link whose slope is the variance, up to a constant.
    pub fn canonical_link(self) -> Link {
        match self {
            Variance::Constant => Link::Identity,
            Variance::Binomial => Link::Logit,
            Variance::Mean => Link::Log,
            Variance::Square => Link::Inverse,
            Variance::Cube => Link::InverseSquare,
            Variance::Power(power) => Link::Power(1.0 - power),
            Variance::NegativeBinomial(theta) => Link::NegativeBinomial(theta),
        }
    }

    /// The slope over the variance, and the derivative of the log variance by the linear predictor.
    #[inline(always)]
    pub(super) fn score_factors(self, at: Mean) -> (f64, f64) {
        match self {
            Variance::Constant => (at.slope, 0.0),
            Variance::Binomial => (at.log_slope + at.hazard, at.log_slope - at.hazard),
            Variance::Mean => (at.log_slope, at.log_slope),
            Variance::Square => (at.log_slope / at.mean, 2.0 * at.log_slope),
            Variance::Cube => (at.log_slope / (at.mean * at.mean), 3.0 * at.log_slope),
            Variance::Power(power) => (at.log_slope * exp((1.0 - power) * at.log_mean), power * at.log_slope),
            Variance::NegativeBinomial(theta) => {
                let share = 1.0 / (1.0 + at.mean / theta);
                (at.log_slope * share, at.log_slope * (2.0 - share))
            }
        }
    }

    /// The quasi-likelihood of a mean equal to the response, in the forms of McCullagh and Nelder's table 9.1.
    pub fn saturated(self, y: f64) -> f64 {
        let x_ln_x = |x: f64| if x == 0.0 { 0.0 } else { x * x.ln() };
        match self {
            Variance::Constant => 0.0,
            Variance::Binomial => x_ln_x(y) + x_ln_x(1.0 - y),
            Variance::Mean => x_ln_x(y) - y,
            Variance::Square => -1.0 - y.ln(),
            Variance::Cube => 0.5 / y,
            Variance::Power(power) => y.powf(2.0 - power) / ((1.0 - power) * (2.0 - power)),
            Variance::NegativeBinomial(theta) => x_ln_x(y) + x_ln_x(theta) - x_ln_x(y + theta),
        }
    }

    /// V'(mu) / V(mu).
    pub fn growth(self, at: Mean) -> f64 {
        let (_, by_predictor) = self.score_factors(at);
        if by_predictor == 0.0 { 0.0 } else { by_predictor / at.slope }
    }

    pub fn at(self, at: Mean) -> f64 {
        match self {
            Variance::Binomial => at.mean * at.complement,
            Variance::NegativeBinomial(theta) => at.mean * (1.0 + at.mean / theta),
            Variance::Constant | Variance::Mean | Variance::Square | Variance::Cube | Variance::Power(_) => {
                at.mean.powf(self.power().unwrap_or(0.0))
            }
        }
    }

    /// The unit deviance, or NaN where the mean is not a valid one. `is_binary` promises that `y` is 0 or 1.
    #[inline(always)]
    pub(super) fn deviance(self, y: f64, at: Mean, is_binary: bool) -> f64 {
        let (mean, is_positive) = (at.mean, at.log_mean > f64::NEG_INFINITY);
        let (half, is_valid) = match self {
            Variance::Constant => (0.5 * (y - mean) * (y - mean), true),
            Variance::Binomial => {
                let side = |share: f64, log_mean: f64| if share > 0.0 { share * (ln(share) - log_mean) } else { 0.0 };
                let half = match is_binary {
                    true => -if y > 0.0 { at.log_mean } else { at.log_complement },
                    false => side(y, at.log_mean) + side(1.0 - y, at.log_complement),
                };
                (half, is_positive & (at.log_complement > f64::NEG_INFINITY))
            }
            Variance::Mean => (entropy(y, at) - (y - mean), is_positive),
            // At y = 0 the deviance is infinite, and only its differences count. R's stand-in, before its floor.
            Variance::Square => {
                (if y > 0.0 { (y / mean - 1.0) - log_ratio(y, at) } else { at.log_mean - 1.0 }, is_positive)
            }
            Variance::Cube => (0.5 * (y / mean - 1.0) * (y / mean - 1.0) / y, is_positive),
            Variance::Power(power) => {
                let (of_y, of_mean) = (exp((2.0 - power) * ln(y)), exp((1.0 - power) * at.log_mean));
                let crossed = if y > 0.0 { (of_y - y * of_mean) / (1.0 - power) } else { 0.0 };
                (crossed - (of_y - exp((2.0 - power) * at.log_mean)) / (2.0 - power), is_positive)
            }
            Variance::NegativeBinomial(theta) => {
                let of_theta = (y + theta) * ln_1p((y - mean) / (mean + theta));
                (entropy(y, at) + lost_entropy(y, mean) - of_theta, is_positive)
            }
        };
        if is_valid { 2.0 * half } else { f64::NAN }
    }

    /// The transform that makes the response most nearly normal: the integral of the variance to the power -1/3.
    pub fn anscombe(self, x: f64) -> f64 {
        match (self, self.power()) {
            (Variance::NegativeBinomial(theta), _) => {
                // With t = x s^3 the integrand is smooth.
                let integrand = |s: f64| 3.0 * s * (1.0 + x * s.powi(3) / theta).powf(-1.0 / 3.0);
                x.powf(2.0 / 3.0) * special::integral_to_one(integrand)
            }
            (_, None) => statrs::function::beta::beta_inc(2.0 / 3.0, 2.0 / 3.0, x.clamp(0.0, 1.0)),
            (_, Some(0.0)) => x,
            (_, Some(3.0)) => x.ln(),
            (_, Some(power)) => x.powf(1.0 - power / 3.0) / (1.0 - power / 3.0),
        }
    }
}
