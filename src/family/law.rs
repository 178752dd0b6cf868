//! The distribution of one row's response at a fit: its tails, and for a count the chance of each value.

use super::special::{half_deviance, stirling_error};
use super::tails::{self, LN_ROOT_2_PI, gamma_tails, incomplete_beta};
use super::tweedie::Compound;
use super::{Distribution, Family, Mean, Variance};

/// A count whose theta is so many times its mean is Poisson's to 10 digits.
const POISSON_LIMIT: f64 = 1e10;

#[derive(Clone, Copy, Debug)]
pub enum CountLaw {
    Poisson { mean: f64 },
    NegativeBinomial { mean: f64, theta: f64 },
    Binomial { trials: f64, share: Mean },
    BetaBinomial { trials: f64, a: f64, b: f64 },
}

#[derive(Clone, Copy, Debug)]
pub enum Law {
    Normal {
        mean: f64,
        variance: f64,
    },
    Gamma {
        mean: f64,
        shape: f64,
    },
    InverseGaussian {
        mean: f64,
        dispersion: f64,
    },
    Beta {
        a: f64,
        b: f64,
    },
    Compound {
        mean: f64,
        amounts: Compound,
    },
    /// Each count above 0 is `scale` times as likely as under `counts`, and 0 takes the rest.
    Count {
        counts: CountLaw,
        scale: f64,
    },
}

impl CountLaw {
    pub fn with_theta(mean: f64, theta: f64) -> Self {
        if theta > POISSON_LIMIT * (1.0 + mean) {
            CountLaw::Poisson { mean }
        } else {
            CountLaw::NegativeBinomial { mean, theta }
        }
    }

    fn log_zero(self) -> f64 {
        match self {
            CountLaw::Poisson { mean } => -mean,
            CountLaw::NegativeBinomial { mean, theta } => -theta * (mean / theta).ln_1p(),
            CountLaw::Binomial { trials, share } => trials * share.complement.max(f64::MIN_POSITIVE).ln(),
            CountLaw::BetaBinomial { trials, a, b } => (0..trials as u64).map(|k| -(a / (b + k as f64)).ln_1p()).sum(),
        }
    }

    /// The chance of `k + 1` over that of `k`.
    fn ratio(self, k: f64) -> f64 {
        let growth = match self {
            CountLaw::Poisson { mean } => mean,
            CountLaw::NegativeBinomial { mean, theta } => (k + theta) * mean / (mean + theta),
            CountLaw::Binomial { trials, .. } | CountLaw::BetaBinomial { trials, .. } if k >= trials => 0.0,
            CountLaw::Binomial { trials, share } => (trials - k) * share.mean / share.complement.max(f64::MIN_POSITIVE),
            CountLaw::BetaBinomial { trials, a, b } => (trials - k) * (k + a) / (trials - k - 1.0 + b),
        };
        growth / (k + 1.0)
    }

    /// The chances of 0, 1, 2 and so on. They are carried as logarithms for as long as they would underflow.
    fn chances(self) -> impl Iterator<Item = f64> {
        const UNDERFLOW: f64 = -700.0;
        let mut log_chance = self.log_zero();
        let mut chance = log_chance.exp();
        (0u64..).map(move |k| {
            let present = chance;
            if log_chance < UNDERFLOW {
                log_chance += self.ratio(k as f64).ln();
                chance = log_chance.exp();
            } else {
                chance *= self.ratio(k as f64);
            }
            present
        })
    }

    /// The chances of at most `k`, and of more.
    fn tails(self, k: f64) -> [f64; 2] {
        let of_beta =
            |a: f64, b: f64, x: f64, rest: f64| [incomplete_beta(a, b, x, rest), incomplete_beta(b, a, rest, x)];
        match self {
            CountLaw::Poisson { mean } => {
                let [above, below] = gamma_tails(k + 1.0, mean);
                [below, above]
            }
            CountLaw::NegativeBinomial { mean, theta } => {
                of_beta(theta, k + 1.0, theta / (mean + theta), mean / (mean + theta))
            }
            CountLaw::Binomial { trials, .. } | CountLaw::BetaBinomial { trials, .. } if k >= trials => [1.0, 0.0],
            CountLaw::Binomial { trials, share } => of_beta(trials - k, k + 1.0, share.complement, share.mean),
            CountLaw::BetaBinomial { trials, .. } => {
                let mut chances = self.chances().take(trials as usize + 1);
                [chances.by_ref().take(k as usize + 1).sum(), chances.sum()]
            }
        }
    }
}

impl Law {
    /// The chances of at most `y`, and of more. Each is accurate where it is small.
    fn tails(self, y: f64) -> [f64; 2] {
        let from_side = |is_upper: bool, tail: f64| if is_upper { [1.0 - tail, tail] } else { [tail, 1.0 - tail] };
        match self {
            Law::Normal { mean, variance } => {
                [mean - y, y - mean].map(|gap| tails::normal_upper(gap / variance.sqrt()))
            }
            Law::Gamma { mean, shape } => gamma_tails(shape, shape * y / mean),
            Law::Beta { a, b } => [incomplete_beta(a, b, y, 1.0 - y), incomplete_beta(b, a, 1.0 - y, y)],
            // F = Φ(a) + exp(2 / (phi mu)) Φ(-b), in which the exponential times the density at b is the density at a.
            Law::InverseGaussian { mean, dispersion } => {
                let [a, b] = [-1.0, 1.0].map(|sign| (y / mean + sign) / (dispersion * y).sqrt());
                let ratios = tails::mills_ratio(a.abs()) - a.signum() * tails::mills_ratio(b);
                from_side(a.is_sign_positive(), (-0.5 * a * a - LN_ROOT_2_PI).exp() * ratios)
            }
            Law::Compound { amounts, .. } if y == 0.0 => [(-amounts.rate).exp(), -(-amounts.rate).exp_m1()],
            Law::Compound { mean, amounts } => {
                let Compound { rate, shape } = amounts;
                let is_upper = y > mean;
                let [tail] = amounts.sum(rate * (y / mean).powf(shape / (1.0 + shape)), |j| {
                    let chance = (-half_deviance(j, rate) - stirling_error(j) - LN_ROOT_2_PI).exp() / j.sqrt();
                    [chance * gamma_tails(j * shape, shape * rate * y / mean)[usize::from(is_upper)]]
                });
                from_side(is_upper, if is_upper { tail } else { tail + (-rate).exp() })
            }
            Law::Count { counts, scale: 1.0 } => counts.tails(y),
            Law::Count { counts, scale } => from_side(true, (scale * counts.tails(y)[1]).min(1.0)),
        }
    }

    /// The chance of each count from 0, and last that of all the rest.
    pub fn fill_chances(self, chances: &mut [f64]) {
        let (Law::Count { counts, scale }, [listed @ .., rest]) = (self, chances) else { return };
        for (target, chance) in listed.iter_mut().zip(counts.chances()) {
            *target = scale * chance;
        }
        if let Some(zero) = listed.first_mut().filter(|_| scale != 1.0) {
            *zero = 1.0 + scale * counts.log_zero().exp_m1();
        }
        *rest = (1.0 - listed.iter().sum::<f64>()).max(0.0);
    }

    /// The normal deviate that has the same tails as `y` (Dunn and Smyth 1996). Where `y` has a chance of its own,
    /// `uniform` says how much of that counts as below it.
    pub fn quantile_residual(self, y: f64, uniform: f64) -> f64 {
        let upto = self.tails(y);
        let before = match self {
            Law::Normal { mean, variance } => return (y - mean) / variance.sqrt(),
            Law::Count { .. } | Law::Compound { .. } if y == 0.0 => [0.0, 1.0],
            Law::Count { .. } => self.tails(y - 1.0),
            Law::Gamma { .. } | Law::InverseGaussian { .. } | Law::Beta { .. } | Law::Compound { .. } => upto,
        };
        let [below, above] = [0, 1].map(|side| (1.0 - uniform) * before[side] + uniform * upto[side]);
        if below < above { tails::normal_quantile(below) } else { -tails::normal_quantile(above) }
    }
}

impl Family {
    /// The law at a linear predictor, for a row of so many trials and of this dispersion. `None` if none is computed.
    pub fn law(&self, eta: f64, trials: f64, dispersion: f64) -> Option<Law> {
        let share = self.link.invert(eta);
        let mean = share.mean;
        let count = |counts: CountLaw| Some(Law::Count { counts, scale: 1.0 });
        match (self.distribution, self.variance) {
            (Distribution::Quasi, _) | (Distribution::Tweedie, Variance::Mean) => None,
            (_, Variance::Constant) => Some(Law::Normal { mean, variance: dispersion }),
            (_, Variance::Binomial) => count(CountLaw::Binomial { trials, share }),
            (_, Variance::Mean) => count(CountLaw::Poisson { mean }),
            (_, Variance::NegativeBinomial(theta)) => count(CountLaw::with_theta(mean, theta)),
            (_, Variance::Square) => Some(Law::Gamma { mean, shape: 1.0 / dispersion }),
            (_, Variance::Cube) => Some(Law::InverseGaussian { mean, dispersion }),
            (_, Variance::Power(power)) => (power < 2.0)
                .then(|| Law::Compound { mean, amounts: Compound::new(power, dispersion * mean.powf(power - 2.0)) }),
        }
    }
}
