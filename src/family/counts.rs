//! Log-likelihoods of overdispersed and zero-heavy counts, as functions of their linear predictors.

use super::catalogue::{Family, Kind};
use super::jet::Jet;
use super::link::Link;
use super::special::{ln_choose, ln_factorial, rising_excess};

/// `ln(Γ(a + y) / (Γ(a) a^y))`, given `ln a`.
#[inline(always)]
fn rising<const N: usize>(log_size: Jet<N>, y: f64) -> Jet<N> {
    log_size.chain(if y > 0.0 { rising_excess(log_size.value.exp(), y) } else { [0.0; 3] })
}

/// A Poisson distribution, or with `log_theta` a negative binomial one.
#[derive(Clone, Copy)]
struct Count<const N: usize> {
    log_mean: Jet<N>,
    log_theta: Option<Jet<N>>,
}

impl<const N: usize> Count<N> {
    #[inline(always)]
    fn log_density(self, y: f64) -> Jet<N> {
        let rest = match self.log_theta {
            None => self.log_mean.exp() * -1.0,
            Some(log_theta) => rising(log_theta, y) - (log_theta.exp() + y) * (self.log_mean - log_theta).softplus(),
        };
        self.log_mean * y + rest + -ln_factorial(y)
    }
}

/// The predictors are the mean's and `ln theta`.
pub fn negative_binomial(link: Link, eta: &[f64], y: f64) -> Jet<2> {
    let mean = Jet::variable(0, eta[0]);
    let log_mean = if link == Link::Log { mean } else { mean.log_shares(link).0 };
    Count { log_mean, log_theta: Some(Jet::variable(1, eta[1])) }.log_density(y)
}

/// The predictors are the mean's and the logit of the correlation within a row.
pub fn beta_binomial(link: Link, eta: &[f64], successes: f64, trials: f64) -> Jet<2> {
    let ((log_share, log_rest), log_size) =
        (Jet::variable(0, eta[0]).log_shares(link), Jet::variable(1, eta[1]) * -1.0);
    let side = |log_share: Jet<2>, count: f64| log_share * count + rising(log_share + log_size, count);
    side(log_share, successes) + side(log_rest, trials - successes) - rising(log_size, trials)
        + ln_choose(trials, successes)
}

/// The predictors are the count's, the zero part's, and if `N` is 3, `ln theta`.
#[inline(always)]
fn parts<const N: usize>(family: &Family, eta: &[f64]) -> (Count<N>, (Jet<N>, Jet<N>)) {
    let count = Count { log_mean: Jet::variable(0, eta[0]), log_theta: (N == 3).then(|| Jet::variable(2, eta[2])) };
    (count, Jet::variable(1, eta[1]).log_shares(family.link))
}

/// As in pscl, the zero part models an extra zero when inflated, and a count above zero in a hurdle.
pub fn two_part<const N: usize>(family: &Family, eta: &[f64], y: f64) -> Jet<N> {
    let (count, (log_share, log_rest)) = parts::<N>(family, eta);
    match (matches!(family.kind, Kind::Zip | Kind::Zinb), y > 0.0) {
        (true, true) => log_rest + count.log_density(y),
        (true, false) => {
            let sampled = log_rest + count.log_density(0.0);
            let (larger, smaller) =
                if sampled.value > log_share.value { (sampled, log_share) } else { (log_share, sampled) };
            larger + (smaller - larger).softplus()
        }
        (false, true) => log_share + count.log_density(y) - count.log_density(0.0).ln_one_less_exp(),
        (false, false) => log_rest,
    }
}

/// The mean, and the variance.
pub fn two_part_moments<const N: usize>(family: &Family, eta: &[f64]) -> (Jet<N>, f64) {
    let (count, (log_share, log_rest)) = parts::<N>(family, eta);
    let log_scale = match family.kind {
        Kind::Zip | Kind::Zinb => log_rest,
        _ => log_share - count.log_density(0.0).ln_one_less_exp(),
    };
    let mean = (log_scale + count.log_mean).exp();
    let excess = count.log_theta.map_or(0.0, |log_theta| (-log_theta.value).exp());
    (mean, mean.value * (1.0 + eta[0].exp() * (1.0 + excess) - mean.value))
}
