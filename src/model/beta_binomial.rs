//! Successes out of trials that are correlated within a row. The predictors are the mean's and the logit of rho.

use std::sync::Arc;

use anyhow::Result;

use super::description::{ratio_name, shares};
use super::joint::Observation;
use super::likelihood::{RowLikelihood, describe_shape};
use super::starts::{StartRows, rough_fit};
use super::{Description, FamilyChoice, Fit, Model, ModelKind, Outcome, RowLaw, RowVariance, Structure};
use crate::base::error::refusal;
use crate::design::{Block, Frame, Response};
use crate::family::{CountLaw, Derivatives, Family, Jet, Law, Link, Variance, ln_choose, rising};
use crate::formula::Terms;
use crate::solve::Direction;

const NAME: &str = "betabinomial";
/// A count this near a whole number is one, though it was computed from a share.
const WHOLE: f64 = 1e-9;
/// As in R's binomial family, only a count further from a whole number gets a warning.
const FRACTIONAL: f64 = 1e-3;

struct BetaBinomial(Link);

pub fn beta_binomial(choice: &FamilyChoice) -> Result<Arc<dyn ModelKind>> {
    Ok(Arc::new(BetaBinomial(choice.sigmoid_link()?)))
}

/// Whether some row's successes and trials pass a test.
fn any_row(model: &Model, frame: &Frame, passes: fn(f64, f64) -> bool) -> Result<bool> {
    frame.fold(|found: &mut bool, block: &Block| {
        *found |= block.response[0]
            .iter()
            .enumerate()
            .any(|(row, share)| passes(share * model.trials(block, row), model.trials(block, row)));
    })
}

impl RowLikelihood for BetaBinomial {
    fn description(&self) -> Description {
        Description { has_several_peaks: true, ..Description::new(NAME, self.0, shares(), Outcome::Share(self.0)) }
    }

    fn structure(&self, parts: Vec<Terms>, _: &Response) -> Result<Structure> {
        Ok(Structure::single(NAME, parts, ratio_name(self.0, Variance::Binomial))?.with_shape())
    }

    fn expectations(&self, eta: &[f64]) -> Vec<(f64, Vec<f64>)> {
        self.0.expectation(eta)
    }

    fn log_likelihood(&self, eta: &[f64], Observation { values, trials }: Observation, out: &mut Derivatives) -> f64 {
        // A count that was divided by its trials may not come back whole.
        let successes = Some(values[0] * trials)
            .filter(|count| (count - count.round()).abs() >= WHOLE)
            .unwrap_or((values[0] * trials).round());
        let (log_share, log_rest) = Jet::<2>::variable(0, eta[0]).log_shares(self.0);
        let log_size = Jet::variable(1, eta[1]) * -1.0;
        let side = |log_share: Jet<2>, count: f64| log_share * count + rising(log_share + log_size, count);
        out.take(
            side(log_share, successes) + side(log_rest, trials - successes) - rising(log_size, trials)
                + ln_choose(trials, successes),
        )
    }

    fn variance(&self) -> Result<RowVariance<'_>> {
        Ok(Box::new(|eta, trials| {
            Variance::Binomial.at(self.0.invert(eta[0])) * (1.0 + (trials - 1.0) * Link::Logit.invert(eta[1]).mean)
                / trials
        }))
    }

    fn law(&self) -> Result<RowLaw<'_>> {
        Ok(Box::new(|eta, trials, _| {
            let share = self.0.invert(eta[0]);
            let size = (-eta[1]).exp();
            Law::Count {
                counts: CountLaw::BetaBinomial { trials, a: share.mean * size, b: share.complement * size },
                scale: 1.0,
            }
        }))
    }

    /// The binomial fit, with a small correlation and with a large one.
    fn starts(&self, model: &Model, frame: &Frame, _: &StartRows) -> Result<Vec<Vec<f64>>> {
        if !any_row(model, frame, |_, trials| trials > 1.0)? {
            return Err(refusal(
                "a beta-binomial model needs rows of more than one trial",
                "write cbind(successes, failures), or use --family binomial",
            ));
        }
        let mean = rough_fit(Family::binomial(self.0), &model.designs[0], frame)?;
        Ok([-2.0, 1.0].map(|logit_rho| [&mean[..], &[logit_rho]].concat()).into())
    }

    fn why_no_maximum(&self, _: &Model, _: &Frame, _: (&[f64], f64)) -> Result<Option<&'static str>> {
        Ok(None)
    }

    fn finish(&self, model: &Model, frame: &Frame, fit: &mut Fit) -> Result<()> {
        describe_shape(fit, "rho", Link::Logit, (Direction::Down, "the binomial family fits as well"));
        // The slack is the one that R gives a binomial model.
        fit.conditions.has_fractional_counts = any_row(model, frame, |successes, trials| {
            [successes, trials].iter().any(|count| (count - count.round()).abs() > FRACTIONAL)
        })?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::super::testing::check_row;
    use super::*;

    #[test]
    fn derivatives_agree_with_differences() {
        for link in [Link::Logit, Link::Probit, Link::Cloglog] {
            for (share, trials, logit_rho) in [(0.0, 5.0, -1.0), (0.25, 8.0, 2.0), (0.5, 90.0, -7.0), (1.0, 3.0, 0.0)] {
                check_row(
                    &|eta, y, out| BetaBinomial(link).log_likelihood(eta, y, out),
                    &[0.4, logit_rho],
                    &[share],
                    trials,
                );
            }
        }
    }
}
