//! A link and a variance together: all that IRLS needs to know of a family.

use super::link::{Link, Mean};
use super::variance::Variance;
use crate::base::simd;

/// An observed weight is kept at this share of the expected one, so that a working response stays finite.
const LEAST_CURVATURE: f64 = 1e-10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Glm {
    pub link: Link,
    pub variance: Variance,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Curvature {
    Expected,
    Observed,
}

/// One observation of weight 1, with derivatives by the linear predictor.
#[derive(Clone, Copy, Debug)]
pub struct Point {
    pub at: Mean,
    pub deviance: f64,
    pub score: f64,
    pub weight: f64,
    pub observed: f64,
}

/// An end of the range of the mean, which the likelihood of some responses does not keep the fit away from.
#[derive(Clone, Copy, Debug)]
pub struct Edge {
    /// The linear predictor there, which may be infinite.
    pub eta: f64,
    /// 1 if the linear predictor rises towards it, and -1 if it falls.
    pub direction: f64,
    /// The response that draws the fit there. `None` stands for any.
    pub response: Option<f64>,
}

impl Edge {
    #[inline(always)]
    pub fn draws(&self, y: f64) -> bool {
        self.response.is_none_or(|response| response == y)
    }

    pub fn distance(&self, eta: f64) -> f64 {
        self.direction * (self.eta - eta)
    }
}

impl Glm {
    #[inline(always)]
    fn point_of(self, at: Mean, y: f64, is_binary: bool) -> Point {
        let (gain, tilt) = self.variance.score_factors(at);
        let (score, weight, observed) = if self.variance == Variance::Binomial {
            let (up, down) =
                (if y > 0.0 { y * at.log_slope } else { 0.0 }, if y < 1.0 { (1.0 - y) * at.hazard } else { 0.0 });
            (
                up - down,
                at.log_slope * at.hazard,
                up * (at.log_slope - at.slope_growth) + down * (at.hazard + at.slope_growth),
            )
        } else {
            // These forms stay finite where the mean overflows.
            let relative =
                |scale: f64| ((y / at.mean - 1.0) * at.log_slope * scale, at.log_slope * at.log_slope * scale);
            let (score, weight) = match self.variance {
                Variance::Square => relative(1.0),
                Variance::Cube => relative(1.0 / at.mean),
                Variance::Constant
                | Variance::Binomial
                | Variance::Mean
                | Variance::Power(_)
                | Variance::NegativeBinomial(_) => ((y - at.mean) * gain, at.slope * gain),
            };
            (score, weight, weight - score * (at.slope_growth - tilt))
        };
        Point { at, deviance: self.variance.deviance(y, at, is_binary), score, weight, observed }
    }

    pub fn point(self, eta: f64, y: f64) -> Point {
        self.point_of(self.link.invert(eta), y, false)
    }

    /// What R adds to the deviance by its floor of 0 under each row's, which only a 0 under the variance mu^2 can reach.
    /// The floor is no part of the quasi-likelihood, so neither the fit nor a test may see it.
    pub fn floor_excess(self, [eta, y, prior]: [&[f64]; 3]) -> f64 {
        let zeros = (0..y.len()).filter(|&at| self.variance == Variance::Square && y[at] == 0.0);
        zeros.map(|at| prior[at] * (-self.point(eta[at], 0.0).deviance).max(0.0)).sum()
    }

    /// Multiplies each value by the derivative of the logarithm of its row's weight.
    pub fn scale_by_weight_growth(self, eta: &[f64], values: &mut [f64]) {
        simd::vectorised(
            #[inline(always)]
            || {
                for (value, &eta) in values.iter_mut().zip(eta) {
                    let at = self.link.invert(eta);
                    *value *= 2.0 * at.slope_growth - self.variance.score_factors(at).1;
                }
            },
        )
    }

    /// Whether some finite linear predictor gives a mean at the end of its range.
    pub fn has_finite_edge(self) -> bool {
        self.edges().iter().any(|edge| edge.eta.is_finite())
    }

    /// Whether some response is fitted exactly only by an infinite linear predictor.
    pub fn can_separate(self) -> bool {
        self.edges().iter().any(|edge| edge.eta.is_infinite())
    }

    /// Whether expected and observed information are the same.
    pub fn is_canonical(self) -> bool {
        self.link == self.variance.canonical_link()
    }

    /// Whether the deviance is convex in the linear predictor, so that a local minimum is the least.
    pub fn is_convex(self) -> bool {
        match (self.link, self.variance) {
            (link, Variance::Binomial) => {
                link != Link::Cauchit && (link.is_sigmoid() || matches!(link, Link::Log | Link::Identity))
            }
            (Link::Log, Variance::NegativeBinomial(_))
            | (Link::Identity | Link::Sqrt, Variance::Mean)
            | (Link::Inverse, Variance::Cube) => true,
            (Link::Log, variance) => variance.power().is_some_and(|power| (1.0..=2.0).contains(&power)),
            _ => self.is_canonical(),
        }
    }

    pub fn is_linear(self) -> bool {
        (self.link, self.variance) == (Link::Identity, Variance::Constant)
    }

    /// The open range of valid means.
    pub fn mean_range(self) -> (f64, f64) {
        let is_signed = self.variance == Variance::Constant && matches!(self.link, Link::Identity | Link::Inverse);
        let is_share = self.variance == Variance::Binomial || self.link.is_sigmoid();
        (if is_signed { f64::NEG_INFINITY } else { 0.0 }, if is_share { 1.0 } else { f64::INFINITY })
    }

    /// The open range of valid linear predictors.
    pub fn predictor_range(self) -> (f64, f64) {
        let (low, high) = self.mean_range();
        let (a, b) = if low < 0.0 { (low, high) } else { (self.link.apply(low), self.link.apply(high)) };
        (a.min(b), a.max(b))
    }

    pub fn edges(self) -> Vec<Edge> {
        let ((low, high), power) = (self.mean_range(), self.variance.power());
        let rising = self.link.invert(self.link.apply(0.5)).slope.signum();
        let edge =
            |mean: f64, side: f64, response| Edge { eta: self.link.apply(mean), direction: side * rising, response };
        let takes_zeros = |power: f64| power < 2.0 || (power == 2.0 && self.link.apply(0.0).is_infinite());
        let lower = (low == 0.0 && power.is_none_or(takes_zeros)).then(|| {
            // A Gaussian response has no floor of its own, so any row may be pressed against the link's.
            edge(0.0, -1.0, (power != Some(0.0) || self.link.apply(0.0).is_infinite()).then_some(0.0))
        });
        let upper = match high == 1.0 {
            true => Some(edge(1.0, 1.0, Some(1.0))),
            false => Some(edge(high, 1.0, None))
                .filter(|edge| edge.eta.is_finite() && power.is_some_and(|power| power > 2.0)),
        };
        lower.into_iter().chain(upper).collect()
    }

    /// Fills in each row's weight and score, and returns the deviance.
    pub fn weigh(self, rows: [&[f64]; 3], curvature: Curvature, weights: &mut [f64], scores: &mut [f64]) -> f64 {
        use Link as L;
        use Variance as V;
        let (is_binary, is_unweighted) = simd::vectorised(
            #[inline(always)]
            || {
                let is_binary = self.variance == V::Binomial
                    && rows[1].iter().fold(true, |all, &y| all & ((y == 0.0) | (y == 1.0)));
                (is_binary, is_binary && rows[2].iter().fold(true, |all, &prior| all & (prior == 1.0)))
            },
        );
        if is_unweighted && self.link == L::Logit {
            return simd::vectorised(
                #[inline(always)]
                || weigh_logistic(rows[0], rows[1], weights, scores),
            );
        }
        let is_observed = curvature == Curvature::Observed && !self.is_canonical();
        // Each listed pair is compiled apart, with its branches resolved, so that its loop is vectorised.
        macro_rules! specialised {
            ($(($link:ident, $variance:ident $(($parameter:ident))?, $binary:literal)),*) => {
                match (self.link, self.variance, is_binary) {
                    $((L::$link, V::$variance $(($parameter))?, $binary) => simd::vectorised(
                        #[inline(always)]
                        || Glm { link: L::$link, variance: V::$variance $(($parameter))? }.weigh_rows(rows, $binary, is_observed, weights, scores),
                    ),)*
                    _ => simd::vectorised(#[inline(always)] || self.weigh_rows(rows, is_binary, is_observed, weights, scores)),
                }
            };
        }
        specialised!(
            (Logit, Binomial, true),
            (Logit, Binomial, false),
            (Probit, Binomial, true),
            (Probit, Binomial, false),
            (Cloglog, Binomial, true),
            (Log, Binomial, true),
            (Log, Mean, false),
            (Log, Square, false),
            (Log, Cube, false),
            (Log, Constant, false),
            (Log, Power(power), false),
            (Log, NegativeBinomial(theta), false),
            (Identity, Constant, false),
            (Identity, Mean, false),
            (Inverse, Square, false),
            (InverseSquare, Cube, false)
        )
    }

    #[inline(always)]
    fn weigh_rows(
        self,
        [eta, y, prior]: [&[f64]; 3],
        is_binary: bool,
        is_observed: bool,
        weights: &mut [f64],
        scores: &mut [f64],
    ) -> f64 {
        const RUN: usize = 128;
        let (mut total, mut deviances) = (0.0, [0.0; RUN]);
        for start in (0..eta.len()).step_by(RUN) {
            let rows = start..eta.len().min(start + RUN);
            for (exponential, &eta) in weights[rows.clone()].iter_mut().zip(&eta[rows.clone()]) {
                *exponential = self.link.exponential(eta);
            }
            let inputs = eta[rows.clone()].iter().zip(&y[rows.clone()]).zip(&prior[rows.clone()]);
            let outputs = weights[rows.clone()].iter_mut().zip(&mut scores[rows.clone()]).zip(&mut deviances);
            for (((&eta, &y), prior), ((weight, score), deviance)) in inputs.zip(outputs) {
                let point = self.point_of(self.link.invert_given(eta, *weight), y, is_binary);
                // A row with no observed curvature keeps a trace, so that the step stays defined.
                let observed = if point.observed.abs() < LEAST_CURVATURE * point.weight {
                    LEAST_CURVATURE * point.weight
                } else {
                    point.observed
                };
                *weight = prior * if is_observed { observed } else { point.weight };
                (*score, *deviance) = (prior * point.score, prior * point.deviance);
            }
            total += simd::sum(&deviances[..rows.len()]);
        }
        total
    }
}

/// `Glm::weigh` for a logistic model of single trials. With the lesser odds o = exp(-|η|), half a row's deviance is
/// ln(1 + o), and |η| more if η is on the wrong side. Many rows share one logarithm, that of the product of their
/// 1 + o, which is kept less 1 so that tiny odds keep their digits.
#[inline(always)]
fn weigh_logistic(eta: &[f64], y: &[f64], weights: &mut [f64], scores: &mut [f64]) -> f64 {
    const RUN: usize = 512;
    const LANES: usize = 8;
    let mut half = 0.0;
    for start in (0..eta.len()).step_by(RUN) {
        let rows = start..eta.len().min(start + RUN);
        let mut odds = [0.0; RUN];
        for (odds, &eta) in odds.iter_mut().zip(&eta[rows.clone()]) {
            *odds = Link::Logit.exponential(eta);
        }
        let mut products = [0.0; LANES];
        for odds in odds[..rows.len().next_multiple_of(LANES)].as_chunks::<LANES>().0 {
            for lane in 0..LANES {
                products[lane] += odds[lane] * (1.0 + products[lane]);
            }
        }
        let inputs = eta[rows.clone()].iter().zip(&y[rows.clone()]).zip(&mut odds);
        for (((&eta, &y), odds), (weight, score)) in
            inputs.zip(weights[rows.clone()].iter_mut().zip(&mut scores[rows.clone()]))
        {
            let likelier = 1.0 / (1.0 + *odds);
            let rarer = *odds * likelier;
            let is_wrong = (eta > 0.0) != (y > 0.0);
            *weight = rarer * likelier;
            *score = (2.0 * y - 1.0) * if is_wrong { likelier } else { rarer };
            // An infinite η makes it NaN on either side.
            *odds = eta.abs() * if is_wrong { 1.0 } else { 0.0 };
        }
        half += simd::sum(&odds[..rows.len()]) + products.map(simd::ln_1p).iter().sum::<f64>();
    }
    2.0 * half
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn score_and_curvature_are_the_derivatives_of_the_deviance() {
        use Link as L;
        use Variance as V;
        let links = [
            L::Identity,
            L::Log,
            L::Logit,
            L::Probit,
            L::Cloglog,
            L::Loglog,
            L::Cauchit,
            L::Sqrt,
            L::Inverse,
            L::InverseSquare,
        ];
        let variances =
            [V::Constant, V::Binomial, V::Mean, V::Square, V::Cube, V::Power(1.5), V::NegativeBinomial(2.0)];
        for glm in links.into_iter().flat_map(|link| variances.map(|variance| Glm { link, variance })) {
            for (mean, y) in [(0.3, 0.6), (0.8, 0.25), (0.4, 1.0)] {
                let eta = glm.link.apply(mean);
                let [below, at, above] = [-1e-5, 0.0, 1e-5].map(|step| glm.point(eta + step, y));
                let agree = |a: f64, b: f64| (a - b).abs() < 1e-6 * (1.0 + b.abs());
                assert!(agree(at.score, (below.deviance - above.deviance) / 4e-5), "score of {glm:?}");
                assert!(agree(at.observed, (below.score - above.score) / 2e-5), "curvature of {glm:?}");
                let mut growth = [1.0];
                glm.scale_by_weight_growth(&[eta], &mut growth);
                assert!(agree(growth[0], (above.weight / below.weight).ln() / 2e-5), "weight of {glm:?}");
                assert!(glm.point(eta, mean).deviance.abs() < 1e-12, "deviance of {glm:?}");
            }
        }
    }

    #[test]
    fn deviances_are_exact_in_the_far_tails() {
        let poisson = Glm { link: Link::Log, variance: Variance::Mean };
        assert!((poisson.point(-750.0, 1.0).deviance - 1498.0).abs() < 1e-10);
        let gamma = Glm { link: Link::Log, variance: Variance::Square }.point(750.0, 1.0);
        assert!((gamma.deviance - 1498.0).abs() < 1e-10 && gamma.score == -1.0);
        let logit = Glm { link: Link::Logit, variance: Variance::Binomial };
        assert_eq!((logit.point(750.0, 0.0).deviance, logit.point(750.0, 1.0).deviance), (1500.0, 0.0));
    }
}
