//! A family of generalised linear models: its link and variance, and the distribution that gives it a likelihood.

use super::glm::Glm;
use super::link::Link;
use super::special::{ln_choose, ln_factorial, stirling_error, stirling_rest};
use super::tails::LN_ROOT_2_PI;
use super::variance::Variance;
use crate::base::number;
use crate::base::sum::{Sum, sum};

/// R's allowances for a count that is whole but for rounding, and for successes that were computed from a share.
const WHOLE_COUNT: f64 = 1e-7;
const WHOLE_SUCCESSES: f64 = 1e-3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Distribution {
    Normal,
    Binomial,
    Poisson,
    Gamma,
    InverseGaussian,
    NegativeBinomial,
    /// Its likelihood takes passes of its own.
    Tweedie,
    /// Only the mean and the variance are given.
    Quasi,
}

/// The mean that R starts a row from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Start {
    /// The response, with this in place of 0.
    ZeroAs(f64),
    PlusTenth,
    /// As if half a success and half a failure were added.
    Smoothed,
    Clamped,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Family {
    pub distribution: Distribution,
    pub link: Link,
    pub variance: Variance,
    pub start: Start,
    pub estimates_dispersion: bool,
}

sum! {
    /// The part of a log-likelihood that the deviance does not give.
    #[derive(Copy)]
    pub struct Rest {
        pub log_lik: f64,
        pub has_fractional_counts: bool,
        /// R rounds binomial counts and trials. Where that moves one, the rest depends on the fit.
        pub depends_on_fit: bool,
    }
}

impl Rest {
    fn of(log_lik: f64) -> Self {
        Self { log_lik, ..Self::default() }
    }
}

impl Family {
    pub fn binomial(link: Link) -> Self {
        Self {
            distribution: Distribution::Binomial,
            link,
            variance: Variance::Binomial,
            start: Start::Smoothed,
            estimates_dispersion: false,
        }
    }

    pub fn poisson(link: Link) -> Self {
        Self {
            distribution: Distribution::Poisson,
            variance: Variance::Mean,
            start: Start::PlusTenth,
            ..Self::binomial(link)
        }
    }

    pub fn negative_binomial(link: Link, theta: f64) -> Self {
        let variance = Variance::NegativeBinomial(theta);
        Self {
            distribution: Distribution::NegativeBinomial,
            variance,
            start: Start::ZeroAs(1.0 / 6.0),
            ..Self::binomial(link)
        }
    }

    pub fn glm(&self) -> Glm {
        Glm { link: self.link, variance: self.variance }
    }

    /// `size` is the row's trials, or else its weight.
    #[inline(always)]
    pub fn start(&self, y: f64, size: f64) -> f64 {
        match self.start {
            Start::ZeroAs(mean) => {
                if y == 0.0 {
                    mean
                } else {
                    y
                }
            }
            Start::PlusTenth => y + 0.1,
            Start::Smoothed => (size * y + 0.5) / (size + 1.0),
            Start::Clamped => y.clamp(0.001, 0.999),
        }
    }

    /// Whether it takes a response of 0, though the deviance of one is infinite.
    pub fn has_floored_deviance(&self) -> bool {
        (self.distribution, self.variance) == (Distribution::Quasi, Variance::Square)
    }

    /// The parameters besides the coefficients that the AIC counts. A known theta comes with an estimated dispersion.
    pub fn scale_parameters(&self) -> usize {
        match self.distribution {
            Distribution::Normal | Distribution::Gamma | Distribution::InverseGaussian => 1,
            Distribution::NegativeBinomial => usize::from(!self.estimates_dispersion),
            Distribution::Tweedie => usize::from(self.variance != Variance::Mean),
            Distribution::Binomial | Distribution::Poisson | Distribution::Quasi => 0,
        }
    }

    /// Whether its likelihood is a probability, and no density.
    pub fn is_discrete(&self) -> bool {
        matches!(self.distribution, Distribution::Binomial | Distribution::Poisson | Distribution::NegativeBinomial)
    }

    /// Whether R studentises residuals by a scale of 1.
    pub fn has_unit_scale(&self) -> bool {
        matches!(self.distribution, Distribution::Binomial | Distribution::Poisson)
    }

    /// The power of its variance, if its density has a dispersion that the likelihood can estimate.
    pub fn density_power(&self) -> Option<f64> {
        match self.distribution {
            Distribution::Normal | Distribution::Gamma | Distribution::InverseGaussian | Distribution::Tweedie => {
                self.variance.power().filter(|power| *power != 1.0)
            }
            Distribution::Binomial | Distribution::Poisson | Distribution::NegativeBinomial | Distribution::Quasi => {
                None
            }
        }
    }

    /// Whether it is the normal linear model.
    pub fn is_least_squares(&self) -> bool {
        self.distribution == Distribution::Normal && self.glm().is_linear()
    }

    /// Minus twice the log-likelihood up to a constant, where R's `drop1` estimates the dispersion for each model.
    pub fn profiled_misfit(&self, deviance: f64, rows: f64) -> Option<f64> {
        (self.distribution == Distribution::Normal).then(|| rows * deviance.ln())
    }

    /// What R's summary calls the family that has this `name` here.
    pub fn r_name(&self, name: &str) -> String {
        match (self.distribution, self.variance) {
            (_, Variance::NegativeBinomial(theta)) => {
                format!("Negative Binomial({})", number::format(number::round(theta, 4), 15))
            }
            (Distribution::Gamma | Distribution::Tweedie, _) => crate::base::text::capitalised(name),
            (
                Distribution::Normal
                | Distribution::Binomial
                | Distribution::Poisson
                | Distribution::InverseGaussian
                | Distribution::NegativeBinomial
                | Distribution::Quasi,
                _,
            ) => name.to_string(),
        }
    }

    pub fn likelihood_rest(&self, [y, prior, eta]: [&[f64]; 3], trials: Option<&[f64]>) -> Rest {
        // Small counts recur, and their share is dear to compute.
        let mut known = [(f64::NAN, Rest::default()); 16];
        let mut total = Rest::default();
        let is_separable = !matches!(self.distribution, Distribution::Binomial | Distribution::Normal);
        let is_plain_trial = |all: bool, (&y, &weight): (&f64, &f64)| all & (weight == 1.0) & ((y == 0.0) | (y == 1.0));
        if self.distribution == Distribution::Binomial
            && trials.is_none()
            && y.iter().zip(prior).fold(true, is_plain_trial)
        {
            return total;
        }
        for (at, (&y, &weight)) in y.iter().zip(prior).enumerate() {
            if !(is_separable || ((weight == 1.0) & trials.is_none() & ((y == 0.0) | (y == 1.0)))) {
                total.merge(self.row_rest(y, weight, trials.map(|it| it[at]), eta[at]));
                continue;
            }
            let entry = &mut known[y as usize % 16];
            if entry.0 != y {
                *entry = (y, self.row_rest(y, 1.0, None, eta[at]));
            }
            total.merge(Rest { log_lik: weight * entry.1.log_lik, ..entry.1 });
        }
        total
    }

    fn row_rest(&self, y: f64, weight: f64, trials: Option<f64>, eta: f64) -> Rest {
        let is_whole = |count: f64, slack: f64| (count - count.round()).abs() <= slack;
        match self.distribution {
            Distribution::Tweedie if self.variance == Variance::Mean => {
                Rest { has_fractional_counts: false, ..Self::poisson(self.link).row_rest(y, weight, trials, eta) }
            }
            Distribution::Normal => Rest::of(if weight == 1.0 { 0.0 } else { weight.ln() }),
            Distribution::Gamma | Distribution::InverseGaussian => Rest::of(weight * y.ln()),
            Distribution::Poisson | Distribution::NegativeBinomial if y == 0.0 => Rest::of(0.0),
            Distribution::Poisson if is_whole(y, WHOLE_COUNT * y.max(1.0)) => {
                Rest::of(weight * (y * y.ln() - y - ln_factorial(y)))
            }
            Distribution::Poisson => Rest { has_fractional_counts: true, ..Rest::of(f64::NEG_INFINITY) },
            Distribution::Binomial if weight == 1.0 && trials.is_none() && (y == 0.0 || y == 1.0) => Rest::of(0.0),
            Distribution::Binomial => {
                // R rounds the counts, and takes a weight as the number of trials if none is given.
                let size = trials.unwrap_or(weight);
                let count = (size * y).round_ties_even();
                let whole = size.round_ties_even();
                let point = self.glm().point(eta, y);
                let side = |count: f64, log_share: f64| if count > 0.0 { count * log_share } else { 0.0 };
                let density = ln_choose(whole, count)
                    + side(count, point.at.log_mean)
                    + side(whole - count, point.at.log_complement);
                Rest {
                    log_lik: weight * (density / size + point.deviance / 2.0),
                    has_fractional_counts: !is_whole(size * y, WHOLE_SUCCESSES)
                        || trials.is_some_and(|it| !is_whole(it, WHOLE_SUCCESSES)),
                    depends_on_fit: size != whole || !is_whole(size * y, 4.0 * f64::EPSILON * size),
                }
            }
            Distribution::NegativeBinomial => {
                let theta = if let Variance::NegativeBinomial(theta) = self.variance { theta } else { f64::INFINITY };
                // By Stirling's formula with its error e, the terms of size y ln y cancel, and leave
                // -ln(2 π y (1 + y / θ)) / 2 + e(y + θ) - e(θ) - e(y).
                let errors = stirling_error(y + theta) - stirling_error(theta) - stirling_error(y);
                let saturated = errors - LN_ROOT_2_PI - 0.5 * (y.ln() + (y / theta).ln_1p());
                Rest { has_fractional_counts: !is_whole(y, WHOLE_COUNT), ..Rest::of(weight * saturated) }
            }
            Distribution::Tweedie | Distribution::Quasi => Rest::of(0.0),
        }
    }

    /// The log-likelihood from the deviance, the sum of `likelihood_rest`, the rows and their total weight.
    pub fn log_likelihood_of(&self, deviance: f64, rest: f64, rows: f64, weight: f64) -> f64 {
        let normal = |size: f64| -size * (LN_ROOT_2_PI + 0.5 * (deviance / size).ln() + 0.5);
        match self.distribution {
            Distribution::Normal => normal(rows) + rest / 2.0,
            Distribution::InverseGaussian => normal(weight) - 1.5 * rest,
            Distribution::Gamma if deviance > 0.0 => {
                let shape = weight / deviance;
                weight * (0.5 * shape.ln() - LN_ROOT_2_PI - stirling_rest(shape)[0] - 0.5) - rest
            }
            Distribution::Binomial | Distribution::Poisson | Distribution::NegativeBinomial => rest - deviance / 2.0,
            Distribution::Tweedie if self.variance == Variance::Mean && rest.is_finite() => rest - deviance / 2.0,
            Distribution::Gamma | Distribution::Tweedie | Distribution::Quasi => f64::NAN,
        }
    }
}
