//! The gamma likelihood, for random effects. The predictors are the mean's and the logarithm of the shape.

use std::sync::Arc;

use anyhow::Result;

use super::description::{numbers, ratio_name};
use super::joint::Observation;
use super::likelihood::{RowLikelihood, describe_shape};
use super::starts::StartRows;
use super::{Description, Fit, Model, Request, RowLaw, RowVariance, Structure, glm};
use crate::design::{Frame, Response};
use crate::family::tails::LN_ROOT_2_PI;
use crate::family::{Derivatives, Distribution, Family, Jet, Law, Link, Start, Variance, stirling_rest};
use crate::formula::Terms;
use crate::solve::{Controls, Direction};

const NAME: &str = "gamma";

struct Gamma(Family);

pub fn likelihood(link: Link) -> Arc<dyn RowLikelihood> {
    let start = Start::ZeroAs(0.0);
    Arc::new(Gamma(Family {
        distribution: Distribution::Gamma,
        link,
        variance: Variance::Square,
        start,
        estimates_dispersion: true,
    }))
}

impl RowLikelihood for Gamma {
    fn description(&self) -> Description {
        let Description { response, outcome, .. } = glm::describe(NAME, self.0, false);
        Description {
            response,
            is_discrete: false,
            ..Description::new(NAME, self.0.link, numbers(|_| true, "", ""), outcome)
        }
    }

    fn structure(&self, parts: Vec<Terms>, _: &Response) -> Result<Structure> {
        Ok(Structure::single(NAME, parts, ratio_name(self.0.link, Variance::Square))?.with_shape())
    }

    fn expectations(&self, eta: &[f64]) -> Vec<(f64, Vec<f64>)> {
        self.0.link.expectation(eta)
    }

    /// With the shape k and r = y / mu, it is k (ln r - r + 1) + k ln k - k - ln Γ(k) - ln y.
    /// Its largest terms cancel on paper, through ln Γ(k) = k ln k - k + ln √(2π) + rest(k) - ln(k) / 2.
    fn log_likelihood(&self, eta: &[f64], observed: Observation, out: &mut Derivatives) -> f64 {
        let log_y = observed.values[0].ln();
        let log_ratio = Jet::<2>::variable(0, eta[0]).log_mean(self.0.link) * -1.0 + log_y;
        let excess = log_ratio.value.exp_m1();
        let fall = log_ratio.chain([log_ratio.value - excess, -excess, -1.0 - excess]);
        let log_shape = Jet::variable(1, eta[1]);
        let shape = log_shape.exp();
        out.take(shape * fall + log_shape * 0.5 - shape.chain(stirling_rest(shape.value)) + (-LN_ROOT_2_PI - log_y))
    }

    fn variance(&self) -> Result<RowVariance<'_>> {
        Ok(Box::new(|eta, _| Variance::Square.at(self.0.link.invert(eta[0])) / eta[1].exp()))
    }

    fn law(&self) -> Result<RowLaw<'_>> {
        Ok(Box::new(|eta, _, _| Law::Gamma { mean: self.0.link.invert(eta[0]).mean, shape: eta[1].exp() }))
    }

    /// The GLM, whose mean deviance is about the reciprocal of the shape.
    fn starts(&self, model: &Model, frame: &Frame, _: &StartRows) -> Result<Vec<Vec<f64>>> {
        let fit = glm::fit(self.0, &model.designs[0], frame, &Controls::USUAL, &Request::inner(None))?;
        let log_shape = (frame.total_frequency() / fit.deviance.max(f64::EPSILON.powi(2))).ln();
        Ok(vec![[&fit.coefficients[..], &[log_shape]].concat()])
    }

    fn why_no_maximum(&self, _: &Model, _: &Frame, _: (&[f64], f64)) -> Result<Option<&'static str>> {
        Ok(None)
    }

    fn finish(&self, _: &Model, _: &Frame, fit: &mut Fit) -> Result<()> {
        describe_shape(fit, "shape", Link::Log, (Direction::Up, "the terms fit the response exactly"));
        fit.dispersion_in_variance = (-fit.coefficients[fit.coefficients.len() - 1]).exp();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::super::testing::check_row;
    use super::*;

    #[test]
    fn derivatives_agree_with_differences() {
        for link in [Link::Log, Link::Inverse, Link::Identity] {
            for (y, log_shape) in [(0.01, -2.0), (2.5, 1.0), (0.7, 5.0)] {
                check_row(&|eta, y, out| likelihood(link).log_likelihood(eta, y, out), &[1.3, log_shape], &[y], 1.0);
            }
        }
    }
}
