//! One row of any family: its log-likelihood with derivatives, and its expected value.

use super::catalogue::{Family, Kind};
use super::jet::Jet;
use super::special::{ln_choose, ln_factorial, stirling_rest};
use super::tails::LN_ROOT_2_PI;
use super::variance::Variance;
use super::{categories, counts};

/// A row's response: a value, a category's code, or a count for each category.
#[derive(Clone, Copy)]
pub struct Outcome<'a> {
    pub values: &'a [f64],
    /// For a share of successes.
    pub trials: f64,
}

/// The part of a plain family's log-likelihood that its deviance does not give.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rest {
    pub log_lik: f64,
    pub has_fractional_counts: bool,
    /// R rounds binomial counts and trials. Where that moves one, the rest depends on the fit.
    pub depends_on_fit: bool,
}

impl Rest {
    fn of(log_lik: f64) -> Self {
        Self { log_lik, ..Self::default() }
    }

    pub fn merge(&mut self, other: Rest) {
        self.log_lik += other.log_lik;
        self.has_fractional_counts |= other.has_fractional_counts;
        self.depends_on_fit |= other.depends_on_fit;
    }
}

/// The place of entry (`a`, `b`), with `a >= b`, in a lower triangle stored by rows.
pub fn pair_index(a: usize, b: usize) -> usize {
    a * (a + 1) / 2 + b
}

/// Derivatives of a log-likelihood by the linear predictors.
pub struct Derivatives {
    pub gradient: Vec<f64>,
    /// The lower triangle of the negated second derivatives.
    pub information: Vec<f64>,
    pub(super) scratch: Vec<f64>,
}

impl Derivatives {
    pub fn new(predictors: usize) -> Self {
        Self { gradient: vec![0.0; predictors], information: vec![0.0; pair_index(predictors, 0)], scratch: Vec::new() }
    }

    #[inline(always)]
    fn take<const N: usize>(&mut self, jet: Jet<N>) -> f64 {
        self.gradient.copy_from_slice(&jet.first);
        (0..N).for_each(|a| (0..=a).for_each(|b| self.information[pair_index(a, b)] = -jet.second[a][b]));
        jet.value
    }
}

impl Family {
    /// The log-likelihood of a family with several linear predictors.
    pub fn log_likelihood(&self, eta: &[f64], outcome: Outcome, out: &mut Derivatives) -> f64 {
        let y = outcome.values[0];
        match self.kind {
            Kind::Negbin => out.take(counts::negative_binomial(self.link, eta, y)),
            Kind::BetaBinomial => {
                let successes = y * outcome.trials;
                let successes =
                    if (successes - successes.round()).abs() < 1e-9 { successes.round() } else { successes };
                out.take(counts::beta_binomial(self.link, eta, successes, outcome.trials))
            }
            Kind::Zip | Kind::HurdlePoisson => out.take(counts::two_part::<2>(self, eta, y)),
            Kind::Zinb | Kind::HurdleNegbin => out.take(counts::two_part::<3>(self, eta, y)),
            _ => {
                out.gradient.fill(0.0);
                out.information.fill(0.0);
                match outcome.values {
                    [code] => categories::add(self, eta, [(*code as usize, 1.0)].into_iter(), out),
                    counts => categories::add(
                        self,
                        eta,
                        counts.iter().copied().enumerate().filter(|(_, count)| *count > 0.0),
                        out,
                    ),
                }
            }
        }
    }

    /// The mean, or each category's probability, with derivatives by the predictors.
    pub fn expectations(&self, eta: &[f64]) -> Vec<(f64, Vec<f64>)> {
        fn of_jet<const N: usize>((mean, _): (Jet<N>, f64)) -> Vec<(f64, Vec<f64>)> {
            vec![(mean.value, mean.first.to_vec())]
        }
        let of = |value: f64, slopes: &[f64]| vec![(value, slopes.to_vec())];
        match self.kind {
            Kind::Multinomial | Kind::Ordinal | Kind::Adjacent => categories::probabilities(self, eta),
            Kind::Zip | Kind::HurdlePoisson => of_jet(counts::two_part_moments::<2>(self, eta)),
            Kind::Zinb | Kind::HurdleNegbin => of_jet(counts::two_part_moments::<3>(self, eta)),
            Kind::Clogit => of(eta[0].exp(), &[eta[0].exp()]),
            _ => {
                let (mean, slope) = self.link.extrapolate(eta[0]);
                of(mean, &[slope, 0.0][..eta.len()])
            }
        }
    }

    /// The variance of a response that is a count in two parts, or a beta-binomial share of `trials`.
    pub fn response_variance(&self, eta: &[f64], trials: f64) -> f64 {
        match self.kind {
            Kind::Zip | Kind::HurdlePoisson => counts::two_part_moments::<2>(self, eta).1,
            Kind::Zinb | Kind::HurdleNegbin => counts::two_part_moments::<3>(self, eta).1,
            _ => {
                let correlation = super::Link::Logit.invert(eta[1]).mean;
                Variance::Binomial.at(self.link.invert(eta[0])) * (1.0 + (trials - 1.0) * correlation) / trials
            }
        }
    }

    pub fn likelihood_rest(&self, [y, prior, eta]: [&[f64]; 3], trials: Option<&[f64]>) -> Rest {
        // Small counts recur, and their share is dear to compute.
        let mut known = [(f64::NAN, Rest::default()); 16];
        let mut total = Rest::default();
        let is_separable = self.kind != Kind::Binomial && self.kind != Kind::Gaussian;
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
        match (self.kind, self.variance) {
            (Kind::Gaussian, _) => Rest::of(if weight == 1.0 { 0.0 } else { weight.ln() }),
            (Kind::Gamma | Kind::InverseGaussian, _) => Rest::of(weight * y.ln()),
            (Kind::Poisson, _) if y == 0.0 => Rest::of(0.0),
            (Kind::Poisson, _) if is_whole(y, 1e-7 * y.max(1.0)) => {
                Rest::of(weight * (y * y.ln() - y - ln_factorial(y)))
            }
            (Kind::Poisson, _) => Rest { has_fractional_counts: true, ..Rest::of(f64::NEG_INFINITY) },
            (Kind::Binomial, _) if weight == 1.0 && trials.is_none() && (y == 0.0 || y == 1.0) => Rest::of(0.0),
            (Kind::Binomial, _) => {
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
                    has_fractional_counts: !is_whole(size * y, 1e-3) || trials.is_some_and(|it| !is_whole(it, 1e-3)),
                    depends_on_fit: size != whole || !is_whole(size * y, 4.0 * f64::EPSILON * size),
                }
            }
            (_, Variance::NegativeBinomial(theta)) if y > 0.0 => {
                let saturated = counts::negative_binomial(super::Link::Log, &[y.ln(), theta.ln()], y);
                Rest { has_fractional_counts: !is_whole(y, 1e-7), ..Rest::of(weight * saturated.value) }
            }
            _ => Rest::of(0.0),
        }
    }

    /// The log-likelihood from the deviance, the sum of `likelihood_rest`, the rows and their total weight.
    pub fn log_likelihood_of(&self, deviance: f64, rest: f64, rows: f64, weight: f64) -> f64 {
        let normal = |size: f64| -size * (LN_ROOT_2_PI + 0.5 * (deviance / size).ln() + 0.5);
        match self.kind {
            Kind::Gaussian => normal(rows) + rest / 2.0,
            Kind::InverseGaussian => normal(weight) - 1.5 * rest,
            Kind::Gamma if deviance > 0.0 => {
                let shape = weight / deviance;
                weight * (0.5 * shape.ln() - LN_ROOT_2_PI - stirling_rest(shape)[0] - 0.5) - rest
            }
            Kind::Binomial | Kind::Poisson | Kind::Negbin | Kind::NegbinKnown => rest - deviance / 2.0,
            _ => f64::NAN,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::FamilyOptions;
    use super::*;

    #[test]
    fn derivatives_match_finite_differences() {
        let models = [
            ("negbin", 2),
            ("negbin(sqrt)", 2),
            ("betabinomial", 2),
            ("betabinomial(probit)", 2),
            ("zip", 2),
            ("zinb(cloglog)", 3),
            ("hurdle-poisson", 2),
            ("hurdle-negbin", 3),
            ("multinomial", 3),
            ("ordinal", 4),
            ("ordinal(cloglog)", 4),
            ("adjacent", 4),
        ];
        let mut rng = fastrand::Rng::with_seed(4);
        for ((name, size), round) in models.into_iter().flat_map(|model| (0..40).map(move |round| (model, round))) {
            let family = Family::parse(name, &FamilyOptions::default()).unwrap();
            let mut eta: Vec<f64> = (0..size).map(|at| 0.2 + at as f64 + 0.8 * rng.f64()).collect();
            let y = match family.kind {
                Kind::BetaBinomial => f64::from(round) / 40.0,
                _ if family.is_categorical() => f64::from(round % 4),
                _ => f64::from(round / 2 * (round % 3)),
            };
            let evaluate = |eta: &[f64]| {
                let mut out = Derivatives::new(size);
                (
                    family.log_likelihood(eta, Outcome { values: &[y], trials: 40.0 }, &mut out),
                    out,
                    family.expectations(eta),
                )
            };
            let (_, at, means) = evaluate(&eta);
            for a in 0..size {
                eta[a] += 1e-5;
                let above = evaluate(&eta);
                eta[a] -= 2e-5;
                let below = evaluate(&eta);
                eta[a] += 1e-5;
                let agree = |exact: f64, change: f64| (exact - change / 2e-5).abs() < 1e-6 * (1.0 + exact.abs());
                assert!(agree(at.gradient[a], above.0 - below.0), "{name}: gradient {a} at y = {y}");
                for b in 0..=a {
                    assert!(
                        agree(at.information[pair_index(a, b)], below.1.gradient[b] - above.1.gradient[b]),
                        "{name}: information {a} {b} at y = {y}"
                    );
                }
                assert!(
                    (0..means.len()).all(|k| agree(means[k].1[a], above.2[k].0 - below.2[k].0)),
                    "{name}: mean {a}"
                );
            }
        }
    }
}
