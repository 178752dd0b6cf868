//! Link functions. Each gives the mean, its complement and their logarithms without cancellation.

use std::f64::consts::PI;

use super::tails;
use crate::base::error::{misuse, suggestion};
use crate::base::{number, simd};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Link {
    Identity,
    Log,
    Logit,
    Probit,
    Cloglog,
    Loglog,
    Cauchit,
    Sqrt,
    Inverse,
    InverseSquare,
    Power(f64),
    /// `ln(mu / (mu + theta))`, with its theta.
    NegativeBinomial(f64),
}

const NAMED: [(&str, Link); 10] = [
    ("identity", Link::Identity),
    ("log", Link::Log),
    ("logit", Link::Logit),
    ("probit", Link::Probit),
    ("cloglog", Link::Cloglog),
    ("loglog", Link::Loglog),
    ("cauchit", Link::Cauchit),
    ("sqrt", Link::Sqrt),
    ("inverse", Link::Inverse),
    ("1/mu^2", Link::InverseSquare),
];

/// The inverse link at one value of the linear predictor. The mean is NaN outside the link's domain.
#[derive(Clone, Copy, Debug)]
pub struct Mean {
    pub mean: f64,
    pub complement: f64,
    pub log_mean: f64,
    pub log_complement: f64,
    /// The derivative of the mean.
    pub slope: f64,
    /// The slope over the mean, and over the complement. They stay finite where those underflow.
    pub log_slope: f64,
    pub hazard: f64,
    /// The second derivative over the first.
    pub slope_growth: f64,
}

impl Mean {
    #[inline(always)]
    fn plain(mean: f64, slope: f64, slope_growth: f64) -> Self {
        let complement = 1.0 - mean;
        let (log_mean, log_complement) = (simd::ln(mean), simd::ln_1p(-mean));
        Self {
            mean,
            complement,
            log_mean,
            log_complement,
            slope,
            log_slope: slope / mean,
            hazard: slope / complement,
            slope_growth,
        }
    }

    /// The link `1 - F(-eta)`, given `F` at `-eta`.
    #[inline(always)]
    fn mirrored(self) -> Self {
        let Self { mean, complement, log_mean, log_complement, slope, log_slope, hazard, slope_growth } = self;
        Self {
            mean: complement,
            complement: mean,
            log_mean: log_complement,
            log_complement: log_mean,
            slope,
            log_slope: hazard,
            hazard: log_slope,
            slope_growth: -slope_growth,
        }
    }

    #[inline(always)]
    fn mirrored_if(self, is_mirrored: bool) -> Self {
        if is_mirrored { self.mirrored() } else { self }
    }
}

/// `1 - e^x`, for negative `x`.
#[inline(always)]
fn one_less_exp(x: f64) -> f64 {
    let series = (2..=12).rev().fold(1.0, |sum: f64, k| 1.0 + x * (1.0 / f64::from(k)) * sum);
    if x > -0.25 { -x * series } else { 1.0 - simd::exp(x) }
}

#[inline(always)]
fn cloglog(eta: f64) -> Mean {
    let rate = simd::exp(eta.min(690.0));
    let (mean, complement) = (one_less_exp(-rate), simd::exp(-rate));
    let (slope, is_tiny) = (rate * complement, eta < -40.0);
    let log_mean = if rate > 1.0 { simd::ln_1p(-complement) } else { simd::ln(mean) };
    let (log_mean, log_slope) = if is_tiny { (eta, 1.0) } else { (log_mean, slope / mean) };
    Mean { mean, complement, log_mean, log_complement: -rate, slope, log_slope, hazard: rate, slope_growth: 1.0 - rate }
}

#[inline(always)]
fn probit(eta: f64) -> Mean {
    let (size, ratio) = (eta.abs(), tails::mills_ratio(eta.abs()));
    let log_density = -0.5 * eta * eta - tails::LN_ROOT_2_PI;
    let slope = simd::exp(log_density);
    let mean = slope * ratio;
    let (log_mean, log_complement) = (log_density + simd::ln(ratio), simd::ln_1p(-mean));
    let complement = 1.0 - mean;
    Mean {
        mean,
        complement,
        log_mean,
        log_complement,
        slope,
        log_slope: 1.0 / ratio,
        hazard: slope / complement,
        slope_growth: size,
    }
    .mirrored_if(eta > 0.0)
}

impl Link {
    pub fn parse(name: &str) -> anyhow::Result<Self> {
        let name = name.to_lowercase().replace([' ', '"', '\''], "");
        let power = name.strip_prefix("power(").and_then(|rest| rest.strip_suffix(')')).or(name.strip_prefix("mu^"));
        let fraction = |text: &str| match text.split_once('/') {
            Some((above, below)) => Some(above.parse::<f64>().ok()? / below.parse::<f64>().ok()?),
            None => text.parse::<f64>().ok(),
        };
        match power.and_then(fraction).filter(|power| power.is_finite()) {
            Some(0.0) => Ok(Link::Log),
            Some(1.0) => Ok(Link::Identity),
            Some(power) => Ok(Link::Power(power)),
            None => NAMED.iter().find(|(known, _)| *known == name).map(|(_, link)| *link).ok_or_else(|| {
                let names: Vec<&str> = NAMED.iter().map(|(name, _)| *name).chain(["power(k)", "canonical"]).collect();
                misuse(format!("there is no link `{name}`"), suggestion(&name, &names, "links"))
            }),
        }
    }

    pub fn name(self) -> String {
        match self {
            Link::Power(power) => format!("power({})", number::format(power, 7)),
            Link::NegativeBinomial(_) => "canonical".to_string(),
            Link::Identity
            | Link::Log
            | Link::Logit
            | Link::Probit
            | Link::Cloglog
            | Link::Loglog
            | Link::Cauchit
            | Link::Sqrt
            | Link::Inverse
            | Link::InverseSquare => {
                NAMED.iter().find(|(_, link)| *link == self).map_or("", |(name, _)| name).to_string()
            }
        }
    }

    /// Whether it maps the whole line onto the probabilities.
    pub fn is_sigmoid(self) -> bool {
        matches!(self, Link::Logit | Link::Probit | Link::Cloglog | Link::Loglog | Link::Cauchit)
    }

    /// Whether it is a power of the mean other than the first, and so has a pole or a floor at 0.
    pub fn is_power(self) -> bool {
        matches!(self, Link::Sqrt | Link::Inverse | Link::InverseSquare | Link::Power(_))
    }

    pub fn apply(self, mean: f64) -> f64 {
        match self {
            Link::Identity => mean,
            Link::Log => simd::ln(mean),
            Link::Logit => simd::ln(mean / (1.0 - mean)),
            Link::Probit => tails::normal_quantile(mean),
            Link::Cloglog => (-(-mean).ln_1p()).ln(),
            Link::Loglog => -(-mean.ln()).ln(),
            Link::Cauchit if mean == 0.0 || mean == 1.0 => (mean - 0.5) * f64::INFINITY,
            Link::Cauchit => (PI * (mean - 0.5)).tan(),
            Link::Sqrt => mean.sqrt(),
            Link::Inverse => 1.0 / mean,
            Link::InverseSquare => 1.0 / (mean * mean),
            Link::Power(power) => mean.powf(power),
            Link::NegativeBinomial(theta) => -(theta / mean).ln_1p(),
        }
    }

    #[inline(always)]
    pub fn invert(self, eta: f64) -> Mean {
        self.invert_given(eta, self.exponential(eta))
    }

    /// The exponential that inverting the log or the logit starts with. A loop over many rows takes it in a loop of its
    /// own, since short chains of dependent operations overlap where one long one stalls.
    #[inline(always)]
    pub fn exponential(self, eta: f64) -> f64 {
        if self == Link::Log {
            simd::exp(eta)
        } else if self == Link::Logit {
            simd::exp(-eta.abs())
        } else {
            0.0
        }
    }

    #[inline(always)]
    pub fn invert_given(self, eta: f64, exponential: f64) -> Mean {
        let positive = if eta > 0.0 { eta } else { f64::NAN };
        match self {
            Link::Identity => Mean::plain(eta, 1.0, 0.0),
            Link::Log => {
                let (mean, complement) = (exponential, one_less_exp(eta));
                let log_complement = if eta > -1.0 { simd::ln(complement) } else { simd::ln_1p(-mean) };
                Mean {
                    mean,
                    complement,
                    log_mean: eta,
                    log_complement,
                    slope: mean,
                    log_slope: 1.0,
                    hazard: mean / complement,
                    slope_growth: 1.0,
                }
            }
            Link::Logit => {
                let odds = exponential;
                let (complement, log_complement) = (1.0 / (1.0 + odds), -simd::ln_1p(odds));
                let (mean, log_mean) = (odds * complement, log_complement - eta.abs());
                let (slope, slope_growth) = (mean * complement, complement - mean);
                Mean {
                    mean,
                    complement,
                    log_mean,
                    log_complement,
                    slope,
                    log_slope: complement,
                    hazard: mean,
                    slope_growth,
                }
                .mirrored_if(eta > 0.0)
            }
            Link::Probit => probit(eta),
            Link::Cloglog => cloglog(eta),
            Link::Loglog => cloglog(-eta).mirrored(),
            Link::Cauchit => {
                let spread = 1.0 + eta * eta;
                Mean::plain(1f64.atan2(eta.abs()) / PI, 1.0 / (PI * spread), 2.0 * eta.abs() / spread)
                    .mirrored_if(eta > 0.0)
            }
            Link::Sqrt => Mean::plain(positive * positive, 2.0 * eta, 1.0 / eta),
            Link::Inverse => Mean::plain(1.0 / eta, -1.0 / (eta * eta), -2.0 / eta),
            Link::InverseSquare => Mean::plain(1.0 / positive.sqrt(), -0.5 / (eta * positive.sqrt()), -1.5 / eta),
            Link::Power(power) => {
                let mean = positive.powf(1.0 / power);
                Mean::plain(mean, mean / (power * eta), (1.0 / power - 1.0) / eta)
            }
            Link::NegativeBinomial(theta) => {
                let odds = if eta < 0.0 { 1.0 / (-eta).exp_m1() } else { f64::NAN };
                Mean::plain(theta * odds, theta * odds * (1.0 + odds), 1.0 + 2.0 * odds)
            }
        }
    }

    /// The mean of the first of some linear predictors, with its derivatives by all of them.
    pub fn expectation(self, eta: &[f64]) -> Vec<(f64, Vec<f64>)> {
        let (mean, slope) = self.extrapolate(eta[0]);
        vec![(mean, (0..eta.len()).map(|at| if at == 0 { slope } else { 0.0 }).collect())]
    }

    /// The mean at `eta`, its standard error, and its limits at so many errors. A limit stops at a pole or a floor.
    pub fn interval(self, eta: f64, error: f64, critical: f64) -> [f64; 4] {
        let (mean, slope) = self.extrapolate(eta);
        if mean.is_nan() {
            return [f64::NAN; 4];
        }
        let limit = |end: f64| {
            if matches!(self, Link::NegativeBinomial(_)) && eta < 0.0 && end >= 0.0 {
                return f64::INFINITY;
            }
            if self.is_power() && end * eta.signum() <= 0.0 {
                let has_pole = self.invert(1.0).slope < 0.0;
                return if has_pole { f64::INFINITY.copysign(mean) } else { 0.0 };
            }
            self.extrapolate(end).0
        };
        let [a, b] = [eta - critical * error, eta + critical * error].map(limit);
        if a <= b { [mean, slope.abs() * error, a, b] } else { [mean, slope.abs() * error, b, a] }
    }

    /// The mean and its slope for a prediction, which R gives even where a fit would be invalid.
    pub fn extrapolate(self, eta: f64) -> (f64, f64) {
        let Mean { mean, slope, .. } = self.invert(eta);
        (if self == Link::Sqrt { eta * eta } else { mean }, slope)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn close(got: f64, want: f64, tolerance: f64) -> bool {
        (got - want).abs() <= tolerance * want.abs()
    }

    #[test]
    fn limits_that_pass_a_linear_predictor_of_0_stop_there_from_either_side() {
        let limits = |link: Link, eta: f64| link.interval(eta, 1.0, 3.0)[2..].to_vec();
        assert_eq!(limits(Link::Sqrt, 1.0), [0.0, 16.0]);
        assert_eq!(limits(Link::Sqrt, -1.0), [0.0, 16.0]);
        assert_eq!(limits(Link::Inverse, 1.0), [0.25, f64::INFINITY]);
        assert_eq!(limits(Link::Inverse, -1.0), [f64::NEG_INFINITY, -0.25]);
        assert_eq!(limits(Link::InverseSquare, 1.0), [0.5, f64::INFINITY]);
        assert!(limits(Link::InverseSquare, -1.0).iter().all(|limit| limit.is_nan()));
    }

    #[test]
    fn derivatives_match_finite_differences_and_links_invert() {
        for link in NAMED.map(|(_, link)| link).into_iter().chain([Link::Power(0.3)]) {
            for eta in [-2.5, -0.1, 0.4, 1.7].into_iter().filter(|&eta| link.invert(eta).mean > 0.0) {
                let (at, below, above) = (link.invert(eta), link.invert(eta - 1e-6), link.invert(eta + 1e-6));
                assert!(close(at.slope, (above.mean - below.mean) / 2e-6, 1e-7), "{link:?} at {eta}");
                assert!(
                    (at.slope_growth * at.slope - (above.slope - below.slope) / 2e-6).abs() < 1e-6,
                    "{link:?} at {eta}"
                );
                assert!(
                    close(link.apply(at.mean), eta, 1e-11) && close(at.log_slope * at.mean, at.slope, 1e-13),
                    "{link:?} at {eta}"
                );
                assert!(at.mean > 1.0 || close(at.log_complement.exp(), 1.0 - at.mean, 1e-12), "{link:?} at {eta}");
            }
        }
    }

    /// From R's plogis, pnorm and pcauchy with log.p = TRUE.
    #[test]
    fn far_tails_keep_their_digits() {
        assert_eq!(Link::Logit.invert(-750.0).log_mean, -750.0);
        assert_eq!(Link::Logit.invert(750.0).log_complement, -750.0);
        assert!(close(Link::Logit.invert(40.0).log_mean, -4.248354255291589e-18, 1e-14));
        assert!(close(Link::Probit.invert(-750.0).log_mean, -281257.53901351755, 1e-14));
        assert!(close(Link::Probit.invert(10.0).complement, 7.619853024160527e-24, 1e-13));
        assert!(close(Link::Cauchit.invert(750.0).complement, 0.0004244129300738, 1e-11));
        assert_eq!(Link::Cloglog.invert(-750.0).log_mean, -750.0);
        assert_eq!(Link::Loglog.invert(750.0).log_complement, -750.0);
        for link in [Link::Logit, Link::Probit, Link::Cloglog, Link::Loglog, Link::Cauchit] {
            assert!(
                [-750.0, 750.0].iter().all(|&eta| (link.invert(eta).log_slope * link.invert(eta).hazard).is_finite()),
                "{link:?}"
            );
        }
    }
}
