//! Beta regression (Ferrari and Cribari-Neto 2004). The predictors are the mean's and the logarithm of the precision.

use std::sync::Arc;

use anyhow::Result;

use super::description::{numbers, ratio_name};
use super::joint::Observation;
use super::likelihood::{RowLikelihood, describe_shape};
use super::starts::{StartRows, rough_fit};
use super::{Description, FamilyChoice, Fit, Model, ModelKind, Outcome, RowLaw, RowVariance, Structure};
use crate::design::{Frame, Response};
use crate::family::tails::LN_ROOT_2_PI;
use crate::family::{Derivatives, Family, Jet, Law, Link, Variance, stirling_rest};
use crate::formula::Terms;
use crate::solve::Direction;

const NAME: &str = "beta";
/// The residuals are then below 1e-10, and mere rounding stops the precision from growing.
const EXACT_LOG_PRECISION: f64 = 46.0;

struct Beta(Link);

pub fn beta(choice: &FamilyChoice) -> Result<Arc<dyn ModelKind>> {
    Ok(Arc::new(Beta(choice.sigmoid_link()?)))
}

impl RowLikelihood for Beta {
    fn description(&self) -> Description {
        let response = numbers(
            |y| y > 0.0 && y < 1.0,
            "values strictly between 0 and 1",
            "divide a percentage by 100; for shares that reach 0 or 1, use --family quasibinomial",
        );
        Description {
            is_discrete: false,
            has_several_peaks: true,
            ..Description::new(NAME, self.0, response, Outcome::Mean(self.0))
        }
    }

    fn structure(&self, parts: Vec<Terms>, _: &Response) -> Result<Structure> {
        Ok(Structure::single(NAME, parts, ratio_name(self.0, Variance::Binomial))?.with_shape())
    }

    fn expectations(&self, eta: &[f64]) -> Vec<(f64, Vec<f64>)> {
        self.0.expectation(eta)
    }

    /// With a = mu phi and b = (1 - mu) phi, the density is y^(a - 1) (1 - y)^(b - 1) Γ(phi) / (Γ(a) Γ(b)).
    /// Its largest terms cancel on paper, through ln Γ(x) = x ln x - x + ln √(2π) + rest(x) - ln(x) / 2.
    fn log_likelihood(&self, eta: &[f64], observed: Observation, out: &mut Derivatives) -> f64 {
        let y = observed.values[0];
        let (log_mean, log_complement) = Jet::<2>::variable(0, eta[0]).log_shares(self.0);
        let log_precision = Jet::variable(1, eta[1]);
        let remainder = |log_x: Jet<2>| log_x.exp().chain(stirling_rest(log_x.value.exp())) - log_x * 0.5;
        let side = |log_share: Jet<2>, log_y: f64| {
            let log_shape = log_share + log_precision;
            log_shape.exp() * (log_share * -1.0 + log_y) - remainder(log_shape) + -log_y
        };
        out.take(side(log_mean, y.ln()) + side(log_complement, (-y).ln_1p()) + remainder(log_precision) + -LN_ROOT_2_PI)
    }

    fn variance(&self) -> Result<RowVariance<'_>> {
        Ok(Box::new(|eta, _| Variance::Binomial.at(self.0.invert(eta[0])) / (1.0 + eta[1].exp())))
    }

    fn law(&self) -> Result<RowLaw<'_>> {
        Ok(Box::new(|eta, _, _| {
            let share = self.0.invert(eta[0]);
            Law::Beta { a: share.mean * eta[1].exp(), b: share.complement * eta[1].exp() }
        }))
    }

    /// The quasi-binomial fit, with a low precision and with a high one.
    fn starts(&self, model: &Model, frame: &Frame, _: &StartRows) -> Result<Vec<Vec<f64>>> {
        let mean = rough_fit(Family::binomial(self.0), &model.designs[0], frame)?;
        Ok([1.0, 4.0].map(|log_precision| [&mean[..], &[log_precision]].concat()).into())
    }

    fn why_no_maximum(&self, _: &Model, _: &Frame, _: (&[f64], f64)) -> Result<Option<&'static str>> {
        Ok(None)
    }

    fn finish(&self, _: &Model, _: &Frame, fit: &mut Fit) -> Result<()> {
        let last = fit.coefficients.len() - 1;
        if fit.coefficients[last] > EXACT_LOG_PRECISION && fit.conditions.infinite.is_empty() {
            fit.conditions.infinite.push((last, Direction::Up));
            fit.converged = true;
        }
        describe_shape(fit, "precision", Link::Log, (Direction::Up, "the terms fit the response exactly"));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::super::testing::{assert_close, check_row};
    use super::*;

    #[test]
    fn derivatives_agree_with_differences() {
        for link in [Link::Logit, Link::Probit, Link::Cloglog] {
            for (y, log_precision) in [(0.5, 0.0), (1e-9, -3.0), (0.999, 2.0), (0.6, 6.0)] {
                check_row(&|eta, y, out| Beta(link).log_likelihood(eta, y, out), &[0.4, log_precision], &[y], 1.0);
            }
        }
    }

    #[test]
    fn shapes_of_2_and_3_have_the_density_12_y_times_the_squared_complement() {
        let observed = Observation { values: &[0.3], trials: 1.0 };
        let found =
            Beta(Link::Logit).log_likelihood(&[(2.0f64 / 3.0).ln(), 5f64.ln()], observed, &mut Derivatives::new(2));
        assert_close((12.0f64 * 0.3 * 0.49).ln(), found, "density");
    }
}
