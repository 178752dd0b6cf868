//! Zero-inflated and hurdle models. The predictors are the count's, the zero part's, and if `N` is 3, `ln theta`.
//!
//! As in pscl, the zero part models an extra zero when inflated, and a count above zero in a hurdle.

mod extra_zeros;

use std::sync::Arc;

use anyhow::Result;

use crate::base::error::refusal;
use crate::base::sizes::sizes;
use crate::base::sum::Extremes;
use crate::design::{Block, Frame, Response};
use crate::family::{Count, CountLaw, Derivatives, Family, Jet, Law, Link};
use crate::formula::Terms;
use crate::linalg::Columns;
use crate::model::description::numbers;
use crate::model::joint::Observation;
use crate::model::likelihood::{RowLikelihood, describe_shape};
use crate::model::starts::{StartRows, constant, ones, rough_fit};
use crate::model::{
    Description, FamilyChoice, Fit, Model, ModelKind, ModelPart, Outcome, Role, RowLaw, RowVariance, Structure,
};
use crate::solve::{Direction, moved};

struct ZeroHeavy<const N: usize> {
    name: &'static str,
    link: Link,
    is_hurdle: bool,
}

fn made<const N: usize>(choice: &FamilyChoice, is_hurdle: bool) -> Result<Arc<dyn ModelKind>> {
    choice.check_link(
        choice.link.is_sigmoid(),
        "the link is the zero part's: logit, probit, cloglog, loglog or cauchit",
    )?;
    Ok(Arc::new(ZeroHeavy::<N> { name: choice.name, link: choice.link, is_hurdle }))
}

pub fn inflated<const N: usize>(choice: &FamilyChoice) -> Result<Arc<dyn ModelKind>> {
    made::<N>(choice, false)
}

pub fn hurdle<const N: usize>(choice: &FamilyChoice) -> Result<Arc<dyn ModelKind>> {
    made::<N>(choice, true)
}

/// The share of zeros under a Poisson model of the counts.
fn expected_zeros(model: &Model, frame: &Frame, coefficients: &[f64]) -> Result<f64> {
    let zeros = frame.fold(|zeros: &mut f64, block| {
        for (row, eta) in model.designs[0].predictors(&block.columns, coefficients).into_iter().enumerate() {
            *zeros += block.weight(row) * (-eta.exp()).exp();
        }
    })?;
    Ok(zeros / frame.total_frequency())
}

const STEP_AT_EACH_LEVEL: &str = "the likelihood is higher where the zero part has infinite coefficients, and picks out a few zeros at each level; no more zeros were found than Poisson counts have, so the search was stopped; give that part fewer terms, as in y ~ x | 1, or search on with --max-iter 10000";

/// The zero part's linear predictor without its offset, which does not grow with the coefficients.
fn zero_direction(model: &Model, parameters: &[f64]) -> impl Fn(&Columns) -> Vec<f64> + Sync {
    let layout = &model.designs[1].layout;
    let direction = layout.spread(&parameters[model.predictors[1].parameters.clone()]);
    move |columns| {
        let mut places = vec![0.0; columns.rows];
        layout.tiles(columns, |tile| tile.multiply(&direction, &mut places[tile.rows.clone()]));
        places
    }
}

/// A share of extra zeros that could be chance.
fn few_zeros(frame: &Frame) -> f64 {
    1.0 / (frame.rows() as f64).sqrt()
}

impl<const N: usize> ZeroHeavy<N> {
    #[inline(always)]
    fn count(&self, eta: &[f64]) -> Count<N> {
        Count { log_mean: Jet::variable(0, eta[0]), log_theta: (N == 3).then(|| Jet::variable(2, eta[2])) }
    }

    /// The logarithm of what the zero part multiplies the chance of each count above 0 by.
    fn log_scale(&self, eta: &[f64]) -> Jet<N> {
        let (log_share, log_rest) = Jet::variable(1, eta[1]).log_shares(self.link);
        if self.is_hurdle { log_share - self.count(eta).log_density(0.0).ln_one_less_exp() } else { log_rest }
    }

    fn mean(&self, eta: &[f64]) -> Jet<N> {
        (self.log_scale(eta) + self.count(eta).log_mean).exp()
    }

    /// The log-likelihood in the limit where an inflated zero part has steepened to a step, in its present direction.
    /// In each level of a factor, the zeros beyond the last count are then surely extra, and no other row is.
    fn height_of_step(
        &self,
        model: &Model,
        frame: &Frame,
        parameters: &[f64],
        (column, levels): (usize, usize),
    ) -> Result<f64> {
        let level = |block: &Block, row: usize| block.columns.codes[column][row] as usize;
        let places = zero_direction(model, parameters);
        let of_counts = frame.fold(|of_counts: &mut Vec<Extremes>, block| {
            of_counts.resize(levels, Extremes::default());
            for (row, place) in
                places(&block.columns).into_iter().enumerate().filter(|(row, _)| block.response[0][*row] > 0.0)
            {
                of_counts[level(block, row)].see(place);
            }
        })?;
        frame.fold(|log_lik: &mut f64, block| {
            let eta = model.linear_predictors(&block.columns, parameters);
            for (row, place) in places(&block.columns).into_iter().enumerate() {
                if place <= of_counts[level(block, row)].greatest {
                    let at: [f64; N] = std::array::from_fn(|predictor| eta[predictor][row]);
                    *log_lik += block.weight(row) * self.count(&at).log_density(block.response[0][row]).value;
                }
            }
        })
    }

    /// Whether a Poisson model of the counts expects the zeros that there are, in all and wherever the zero part could look.
    /// Far fewer would be underdispersion, which can hide extra zeros.
    fn has_poisson_zeros(&self, model: &Model, frame: &Frame, parameters: &[f64], factor: usize) -> Result<bool> {
        let fitted = rough_fit(Family::poisson(Link::Log), &model.designs[0], frame)?;
        let lacking = expected_zeros(model, frame, &fitted)? - self.zeros(model, frame)?;
        // The errors of p coefficients add about p mu exp(-mu) / 2n to the share expected, and so at most p / 2en.
        let by_errors = fitted.len() as f64 / (2.0 * std::f64::consts::E * frame.rows() as f64);
        if !(0.0..=by_errors + few_zeros(frame)).contains(&lacking) {
            return Ok(false);
        }
        // The zero part's predictor, with its offset. The levels' own effects were fitted to the zeros, so every row is put at the first.
        let own = &parameters[model.predictors[1].parameters.clone()];
        let slopes = |columns: &Columns| {
            let mut at_first = columns.clone();
            at_first.codes[factor] = Arc::new(vec![0; columns.rows]);
            model.designs[1].predictors(&at_first, own)
        };
        Ok(!extra_zeros::has_local_excess(&model.designs[0], &fitted, frame, slopes)?)
    }

    /// The share of the rows' weight that is on zeros. There must be both zeros and other counts.
    fn zeros(&self, model: &Model, frame: &Frame) -> Result<f64> {
        let (zeros, others) = frame.fold(|(zeros, others): &mut (f64, f64), block| {
            for (row, &y) in block.response[0].iter().enumerate() {
                *(if y == 0.0 { &mut *zeros } else { &mut *others }) += block.weight(row);
            }
        })?;
        if zeros == 0.0 || others == 0.0 {
            let absent = if zeros == 0.0 { "zeros" } else { "counts above zero" };
            let cause =
                format!("`{}` has no {absent}, so the {} model cannot be fitted", model.response.label, self.name);
            return Err(refusal(cause, "use --family poisson or negbin"));
        }
        Ok(zeros / (zeros + others))
    }
}

impl<const N: usize> RowLikelihood for ZeroHeavy<N> {
    fn description(&self) -> Description {
        let response = numbers(
            |y| y >= 0.0 && y.fract() == 0.0,
            "whole counts that are not negative",
            "check the column; for amounts, try tweedie",
        );
        Description {
            title: format!("{} (log link for the counts, {} link for the zeros)", self.name, self.link.name()),
            has_several_peaks: !self.is_hurdle || N == 3,
            overdispersed: (N == 2).then_some("overdispersed: try zinb or hurdle-negbin"),
            ..Description::new(self.name, self.link, response, Outcome::CompoundMean)
        }
    }

    fn structure(&self, mut parts: Vec<Terms>, _: &Response) -> Result<Structure> {
        if let [lone] = parts.as_slice() {
            // As in pscl, a lone part serves for both, and so does an offset written in it. Random effects are the counts' alone.
            parts.push(Terms { given_offset: None, random: Vec::new(), ..lone.clone() });
        }
        let mut count = Role::new(0, Some(ModelPart::Count), "Count model coefficients:", Some("rate ratio"));
        let heading = "Zero-inflation model coefficients (the chance of an extra zero):";
        let mut zero = Role::new(1, Some(ModelPart::Zero), heading, (self.link == Link::Logit).then_some("odds ratio"));
        if self.is_hurdle {
            count.heading = "Count model coefficients (truncated at zero):".to_string();
            count.informed_by = |y| y > 0.0;
            zero.heading = "Zero hurdle model coefficients (the chance of a count above zero):".to_string();
        } else {
            zero.if_absent = Some(
                "if there are no extra zeros, use poisson or negbin; or else merge sparse levels, or drop the term",
            );
        }
        let structure = Structure {
            part_names: [Some("count"), Some("zero")],
            shares_terms: true,
            ..Structure::new(self.name, parts, vec![count, zero])?
        };
        Ok(if N == 3 { structure.with_shape() } else { structure })
    }

    fn expectations(&self, eta: &[f64]) -> Vec<(f64, Vec<f64>)> {
        let mean = self.mean(eta);
        vec![(mean.value, mean.first.to_vec())]
    }

    fn log_likelihood(&self, eta: &[f64], observed: Observation, out: &mut Derivatives) -> f64 {
        let y = observed.values[0];
        let count = self.count(eta);
        let (log_share, log_rest) = Jet::variable(1, eta[1]).log_shares(self.link);
        out.take(match (self.is_hurdle, y > 0.0) {
            (false, true) => log_rest + count.log_density(y),
            (false, false) => {
                let sampled = log_rest + count.log_density(0.0);
                let (larger, smaller) =
                    if sampled.value > log_share.value { (sampled, log_share) } else { (log_share, sampled) };
                larger + (smaller - larger).softplus()
            }
            (true, true) => log_share + count.log_density(y) - count.log_density(0.0).ln_one_less_exp(),
            (true, false) => log_rest,
        })
    }

    fn variance(&self) -> Result<RowVariance<'_>> {
        Ok(Box::new(|eta, _| {
            let mean = self.mean(eta).value;
            let excess = if N == 3 { (-eta[2]).exp() } else { 0.0 };
            mean * (1.0 + eta[0].exp() * (1.0 + excess) - mean)
        }))
    }

    fn law(&self) -> Result<RowLaw<'_>> {
        Ok(Box::new(|eta, _, _| {
            let theta = if N == 3 { eta[2].exp() } else { f64::INFINITY };
            Law::Count { counts: CountLaw::with_theta(eta[0].exp(), theta), scale: self.log_scale(eta).value.exp() }
        }))
    }

    /// The peaks differ in who explains the zeros: the zero part, a low mean or a small theta.
    fn starts(&self, model: &Model, frame: &Frame, trial: &StartRows) -> Result<Vec<Vec<f64>>> {
        let zeros = self.zeros(model, frame)?;
        let start = |count: &[f64], zero: &[f64], log_theta: f64| [count, zero, &[log_theta][..N - 2]].concat();
        let ones = ones(&model.designs[1], frame)?;
        let share = |share: f64| constant(&ones, self.link.apply(share));
        let all_counts = rough_fit(Family::poisson(Link::Log), &model.designs[0], frame)?;
        if self.is_hurdle {
            let log_thetas: &[f64] = if N == 3 { &[0.0, 3.0, -2.5] } else { &[0.0] };
            return Ok(log_thetas
                .iter()
                .map(|&log_theta| start(&all_counts, &share(1.0 - zeros), log_theta))
                .collect());
        }
        let mut starts: Vec<Vec<f64>> = [(0.5, 0.0), (0.95, 3.0), (0.1, 0.0)]
            .map(|(part, log_theta)| start(&all_counts, &share(part * zeros), log_theta))
            .into();
        // On many rows only the first start is sure to be climbed from. Where the counts alone explain the zeros, it lies near that end.
        if frame.rows() > sizes().every_start_rows
            && N == 2
            && zeros < expected_zeros(model, frame, &all_counts)? + few_zeros(frame)
        {
            starts.insert(0, start(&all_counts, &share(few_zeros(frame)), 0.0));
        }
        let Some(rows) = trial.frame() else { return Ok(starts) };
        let is_zero = rows.map(|_, block| Block {
            response: vec![Arc::new(block.response[0].iter().map(|&y| f64::from(y == 0.0)).collect())],
            ..block.clone()
        })?;
        let all_zeros = rough_fit(Family::binomial(self.link), &model.designs[1], &is_zero)?;
        starts.push(start(&all_counts, &all_zeros, 0.0));
        starts.push(start(&all_counts, &moved(&all_zeros, &ones, -2.0), -1.0));
        let positive = rows.map(|_, block| {
            block.select(
                &(0..block.columns.rows as u32)
                    .filter(|&row| block.response[0][row as usize] > 0.0)
                    .collect::<Vec<_>>(),
            )
        })?;
        if positive.rows() > 0 {
            starts.push(start(&rough_fit(Family::poisson(Link::Log), &model.designs[0], &positive)?, &all_zeros, 2.0));
        }
        Ok(starts)
    }

    /// A step can be higher than a finite peak that is still worth reaching. So there must be no extra zeros for a peak to describe.
    fn why_no_maximum(
        &self,
        model: &Model,
        frame: &Frame,
        (parameters, log_lik): (&[f64], f64),
    ) -> Result<Option<&'static str>> {
        let is_large = |(_, levels): &(usize, usize)| *levels >= sizes().unsettled_levels;
        let Some(factor) = model.designs[1].largest_free_factor().filter(|it| !self.is_hurdle && is_large(it)) else {
            return Ok(None);
        };
        // A term that the counts lack could hide extra zeros from a Poisson model of them.
        let [counts, zeros] = [0, 1].map(|part| &model.parts()[part].terms);
        let is_hopeless = zeros.iter().all(|term| counts.contains(term))
            && self.height_of_step(model, frame, parameters, factor)? > log_lik
            && self.has_poisson_zeros(model, frame, parameters, factor.0)?;
        Ok(is_hopeless.then_some(STEP_AT_EACH_LEVEL))
    }

    fn finish(&self, _: &Model, _: &Frame, fit: &mut Fit) -> Result<()> {
        if N == 3 {
            describe_shape(fit, "theta", Link::Log, (Direction::Up, "the Poisson form of this model fits as well"));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::joint::Joint;
    use crate::model::testing::{check_likelihood, check_row, model, random_vector};

    #[test]
    fn derivatives_agree_with_differences() {
        for link in [Link::Logit, Link::Probit, Link::Cloglog, Link::Loglog, Link::Cauchit] {
            for (is_hurdle, y) in [(false, 0.0), (false, 3.0), (true, 0.0), (true, 40.0)] {
                let poisson = ZeroHeavy::<2> { name: "", link, is_hurdle };
                check_row(&|eta, y, out| poisson.log_likelihood(eta, y, out), &[0.7, -0.4], &[y], 1.0);
                let negbin = ZeroHeavy::<3> { name: "", link, is_hurdle };
                check_row(&|eta, y, out| negbin.log_likelihood(eta, y, out), &[0.7, 0.4, -1.1], &[y], 1.0);
            }
        }
    }

    #[test]
    fn the_information_is_whole_with_a_large_factor_in_either_part_or_both() {
        let kind = ZeroHeavy::<3> { name: "", link: Link::Logit, is_hurdle: false };
        let density = |eta: &[f64], y: Observation, out: &mut Derivatives| kind.log_likelihood(eta, y, out);
        for terms in ["x + few", "x + many | few", "some | many", "x * many + some | many + x"] {
            let (model, data) = model("zinb", &format!("count ~ {terms}"));
            let joint = Joint::new(&model, &density, &data.frame, &vec![true; model.parameters()]).unwrap();
            check_likelihood(&joint, &random_vector(model.parameters(), 3));
        }
    }
}
