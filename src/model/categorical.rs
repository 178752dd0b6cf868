//! Models of a categorical response.
//!
//! A multinomial model has a predictor for each category but the first. An ordinal or adjacent-category
//! model has the slopes' predictor first, and then one for each threshold.

use std::sync::Arc;

use anyhow::Result;

use super::description::{numbers, ratio_name};
use super::joint::Observation;
use super::likelihood::RowLikelihood;
use super::starts::{StartRows, constant, ones};
use super::{
    Description, FamilyChoice, Fit, Flag, Model, ModelKind, ModelPart, Outcome, Role, RowLaw, RowVariance, Structure,
};
use crate::base::error::refusal;
use crate::base::{limits, simd};
use crate::design::{Block, Form, Frame, Response, ResponseRule};
use crate::family::{Derivatives, Link, Mean, Variance, pair_index};
use crate::formula::Terms;

/// Which categories a predictor sets against each other.
#[derive(Clone, Copy, PartialEq)]
enum Odds {
    AgainstFirst,
    Adjacent,
    Cumulative,
}

struct Categorical {
    name: &'static str,
    odds: Odds,
    link: Link,
}

fn logistic(choice: &FamilyChoice, odds: Odds) -> Result<Arc<dyn ModelKind>> {
    choice.check_link(choice.link == Link::Logit, "it takes only logit")?;
    Ok(Arc::new(Categorical { name: choice.name, odds, link: choice.link }))
}

pub fn multinomial(choice: &FamilyChoice) -> Result<Arc<dyn ModelKind>> {
    logistic(choice, Odds::AgainstFirst)
}

pub fn adjacent(choice: &FamilyChoice) -> Result<Arc<dyn ModelKind>> {
    logistic(choice, Odds::Adjacent)
}

pub fn ordinal(choice: &FamilyChoice) -> Result<Arc<dyn ModelKind>> {
    Ok(Arc::new(Categorical { name: choice.name, odds: Odds::Cumulative, link: choice.sigmoid_link()? }))
}

/// Turns log odds into probabilities, and returns the logarithm of what they were divided by.
fn normalise(shares: &mut [f64]) -> f64 {
    let largest = shares.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    for share in shares.iter_mut() {
        *share = (*share - largest).exp();
    }
    let total: f64 = shares.iter().sum();
    for share in shares.iter_mut() {
        *share /= total;
    }
    largest + total.ln()
}

/// The log odds of a category against the first, which are linear in the predictors unless they are cumulative.
fn log_odds(odds: Odds, eta: &[f64], category: usize) -> f64 {
    match odds == Odds::AgainstFirst {
        true => category.checked_sub(1).map_or(0.0, |predictor| eta[predictor]),
        false => category as f64 * eta[0] - eta[1..=category].iter().sum::<f64>(),
    }
}

/// The derivative of those log odds by a predictor.
fn loading(odds: Odds, category: usize, predictor: usize) -> f64 {
    match (odds == Odds::AgainstFirst, predictor) {
        (true, _) => f64::from(category == predictor + 1),
        (false, 0) => category as f64,
        (false, _) => -f64::from(category >= predictor),
    }
}

fn category_count(odds: Odds, eta: &[f64]) -> usize {
    eta.len() + usize::from(odds == Odds::AgainstFirst)
}

/// The distribution function at the thresholds below and above a category, where it has them.
fn bounds(link: Link, eta: &[f64], category: usize) -> ([Option<Mean>; 2], f64) {
    let ends = [category, category + 1].map(|at| (1..eta.len()).contains(&at).then(|| link.invert(eta[at] - eta[0])));
    let share = match ends {
        [Some(below), Some(above)] if below.mean > 0.5 => below.complement - above.complement,
        [Some(below), None] => below.complement,
        [below, above] => above.map_or(1.0, |it| it.mean) - below.map_or(0.0, |it| it.mean),
    };
    (ends, share)
}

fn add_cumulative(link: Link, eta: &[f64], category: usize, count: f64, out: &mut Derivatives) -> f64 {
    let (ends, share) = bounds(link, eta, category);
    let signed = [(category, -1.0, ends[0]), (category + 1, 1.0, ends[1])];
    let pulls = signed.map(|(at, sign, end)| end.map(|end| (at, sign * end.slope / share, end.slope_growth)));
    let total: f64 = pulls.iter().flatten().map(|(_, pull, _)| pull).sum();
    for &(at, pull, slope_growth) in pulls.iter().flatten() {
        out.gradient[at] += count * pull;
        out.gradient[0] -= count * pull;
        for &(other, other_pull, _) in pulls.iter().flatten().filter(|other| other.0 <= at) {
            out.information[pair_index(at, other)] +=
                count * pull * (other_pull - if other == at { slope_growth } else { 0.0 });
        }
        out.information[pair_index(at, 0)] -= count * pull * (total - slope_growth);
        out.information[0] += count * pull * (total - slope_growth);
    }
    count * share.ln()
}

/// Adds the derivatives for `counts` of (category, count), and returns the log-likelihood.
fn add(
    &Categorical { odds: kind, link, .. }: &Categorical,
    eta: &[f64],
    counts: impl Iterator<Item = (usize, f64)>,
    out: &mut Derivatives,
) -> f64 {
    if kind == Odds::Cumulative {
        return counts.map(|(category, count)| add_cumulative(link, eta, category, count, out)).sum();
    }
    let Derivatives { gradient, information, scratch } = out;
    let categories = category_count(kind, eta);
    scratch.clear();
    scratch.extend((0..categories).map(|category| log_odds(kind, eta, category)));
    let (log_total, mut total, mut log_lik) = (normalise(scratch), 0.0, 0.0);
    for (category, count) in counts {
        (total, log_lik) = (total + count, log_lik + count * (log_odds(kind, eta, category) - log_total));
        for (predictor, entry) in gradient.iter_mut().enumerate() {
            *entry += count * loading(kind, category, predictor);
        }
    }
    for a in 0..eta.len() {
        let expect =
            |of: &dyn Fn(usize) -> f64| (0..categories).map(|category| scratch[category] * of(category)).sum::<f64>();
        let mean =
            if kind == Odds::AgainstFirst { scratch[a + 1] } else { expect(&|category| loading(kind, category, a)) };
        gradient[a] -= total * mean;
        for b in 0..=a {
            information[pair_index(a, b)] += total
                * match kind == Odds::AgainstFirst {
                    true => mean * (f64::from(a == b) - scratch[b + 1]),
                    false => expect(&|category| (loading(kind, category, a) - mean) * loading(kind, category, b)),
                };
        }
    }
    log_lik
}

/// Each category's probability, with its derivatives by the predictors.
fn probabilities(&Categorical { odds: kind, link, .. }: &Categorical, eta: &[f64]) -> Vec<(f64, Vec<f64>)> {
    let categories = 0..category_count(kind, eta);
    if kind == Odds::Cumulative {
        let has_crossed = eta[1..].windows(2).any(|pair| pair[1] < pair[0]);
        let one = |category: usize| {
            let ((ends, share), mut slopes) = (bounds(link, eta, category), vec![0.0; eta.len()]);
            for (at, slope) in [(category, ends[0].map(|it| -it.slope)), (category + 1, ends[1].map(|it| it.slope))] {
                if let Some(slope) = slope {
                    (slopes[at], slopes[0]) = (slope, slopes[0] - slope);
                }
            }
            (if has_crossed { f64::NAN } else { share }, slopes)
        };
        return categories.map(one).collect();
    }
    let mut shares: Vec<f64> = categories.clone().map(|category| log_odds(kind, eta, category)).collect();
    normalise(&mut shares);
    let means: Vec<f64> = (0..eta.len())
        .map(|a| categories.clone().map(|category| shares[category] * loading(kind, category, a)).sum())
        .collect();
    let slopes =
        |category: usize| (0..eta.len()).map(|a| shares[category] * (loading(kind, category, a) - means[a])).collect();
    categories.map(|category| (shares[category], slopes(category))).collect()
}

/// The total weight of each category. Each must occur.
fn totals(model: &Model, frame: &Frame) -> Result<Vec<f64>> {
    let totals = frame.fold(|totals: &mut Vec<f64>, block: &Block| {
        totals.resize(model.categories().len(), 0.0);
        for row in 0..block.columns.rows {
            block.add_categories(row, totals);
        }
    })?;
    match totals.iter().position(|&total| total == 0.0) {
        Some(empty) => Err(refusal(
            format!("the category `{}` of `{}` never occurs", model.categories()[empty], model.response.label),
            "leave its column out",
        )),
        None => Ok(totals),
    }
}

impl RowLikelihood for Categorical {
    fn description(&self) -> Description {
        let response = ResponseRule { form: Form::Category, ..numbers(|_| true, "", "") };
        let unordered = Description::new(self.name, self.link, response, Outcome::Categories);
        match self.odds {
            Odds::AgainstFirst => unordered,
            Odds::Adjacent | Odds::Cumulative => Description {
                outcome: Outcome::OrderedCategories,
                has_several_peaks: self.link == Link::Cauchit,
                flags: &[Flag::Start, Flag::Nominal],
                ..unordered
            },
        }
    }

    fn structure(&self, mut parts: Vec<Terms>, Response { label, levels, .. }: &Response) -> Result<Structure> {
        if !(2..=limits::CATEGORIES).contains(&levels.len()) {
            let cause = format!(
                "`{label}` has {} categories, but a model needs from 2 up to the limit of {}",
                levels.len(),
                limits::CATEGORIES
            );
            return Err(refusal(cause, "check the response and --subset; cut() makes categories of a number"));
        }
        let ratio = ratio_name(self.link, Variance::Binomial);
        if self.odds == Odds::AgainstFirst {
            let role = |level: &String| {
                Role::new(
                    0,
                    Some(ModelPart::Category(level.clone())),
                    &format!("Coefficients for {level} against {}:", levels[0]),
                    ratio,
                )
            };
            return Structure::new(self.name, parts, levels[1..].iter().map(role).collect());
        }
        parts.resize(parts.len().max(2), Terms::intercept_only());
        for part in &mut parts {
            part.intercept = true;
        }
        let threshold =
            Role::new(1, Some(ModelPart::Threshold), "Thresholds:", (self.link == Link::Logit).then_some("odds"));
        let thresholds = levels.windows(2).map(|pair| Role { prefix: Some(pair.join("|")), ..threshold.clone() });
        let roles =
            [Role::new(0, Some(ModelPart::Slope), "Coefficients:", ratio)].into_iter().chain(thresholds).collect();
        Ok(Structure {
            part_names: [None, Some("nominal")],
            absorbs_intercept: true,
            has_ordered_thresholds: self.odds == Odds::Cumulative,
            ..Structure::new(self.name, parts, roles)?
        })
    }

    fn expectations(&self, eta: &[f64]) -> Vec<(f64, Vec<f64>)> {
        probabilities(self, eta)
    }

    fn log_likelihood(&self, eta: &[f64], observed: Observation, out: &mut Derivatives) -> f64 {
        out.gradient.fill(0.0);
        out.information.fill(0.0);
        match observed.values {
            [code] => add(self, eta, [(*code as usize, 1.0)].into_iter(), out),
            counts => add(self, eta, counts.iter().copied().enumerate().filter(|(_, count)| *count > 0.0), out),
        }
    }

    fn variance(&self) -> Result<RowVariance<'_>> {
        Err(super::no_residual(self.name))
    }

    fn law(&self) -> Result<RowLaw<'_>> {
        Err(super::no_residual(self.name))
    }

    /// From the margins.
    fn starts(&self, model: &Model, frame: &Frame, _: &StartRows) -> Result<Vec<Vec<f64>>> {
        let totals = totals(model, frame)?;
        let mut start =
            if model.structure.absorbs_intercept { vec![0.0; model.designs[0].width()] } else { Vec::new() };
        let ones = ones(&model.designs[usize::from(self.odds != Odds::AgainstFirst)], frame)?;
        for category in 1..totals.len() {
            let margin = match self.odds {
                Odds::AgainstFirst => (totals[category] / totals[0]).ln(),
                Odds::Adjacent => (totals[category - 1] / totals[category]).ln(),
                Odds::Cumulative => self.link.apply(simd::sum(&totals[..category]) / simd::sum(&totals)),
            };
            start.extend(constant(&ones, margin));
        }
        let mut starts = vec![start.clone()];
        // The cauchit likelihood has a peak for each set of rows that it gives up as outliers.
        for threshold in model.predictors.iter().skip(1).filter(|_| self.link == Link::Cauchit) {
            for shift in [-8.0, -3.0, 3.0, 8.0] {
                let mut other = start.clone();
                // The thresholds on that side move with it, and so stay in order.
                for at in model.predictors[1..].iter().map(|other| other.parameters.start) {
                    if (at as f64 - threshold.parameters.start as f64) * shift >= 0.0 {
                        other[at] += shift;
                    }
                }
                starts.push(other);
            }
        }
        Ok(starts)
    }

    fn why_no_maximum(&self, _: &Model, _: &Frame, _: (&[f64], f64)) -> Result<Option<&'static str>> {
        Ok(None)
    }

    fn finish(&self, model: &Model, frame: &Frame, fit: &mut Fit) -> Result<()> {
        if self.odds == Odds::AgainstFirst {
            fit.df_residual += fit.size * (model.categories().len() - 2) as f64;
        }
        if model.may_cross() {
            fit.conditions.crossings =
                frame.fold(|rows: &mut usize, block| *rows += model.crossings(&block.columns, &fit.coefficients))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::super::joint::Joint;
    use super::super::testing::{check_likelihood, check_row, model, random_vector};
    use super::*;

    #[test]
    fn derivatives_agree_with_differences() {
        let cumulative = [Link::Logit, Link::Probit, Link::Cloglog, Link::Cauchit].map(|link| (Odds::Cumulative, link));
        for (odds, link) in
            cumulative.into_iter().chain([(Odds::AgainstFirst, Link::Logit), (Odds::Adjacent, Link::Logit)])
        {
            let kind = Categorical { name: "", odds, link };
            for values in [&[0.0][..], &[1.0], &[3.0], &[2.0, 0.0, 1.0, 4.0]] {
                check_row(&|eta, y, out| kind.log_likelihood(eta, y, out), &[0.2, -1.0, 0.1, 1.2], values, 1.0);
            }
        }
    }

    #[test]
    fn the_information_is_whole_with_a_large_factor() {
        for (name, odds) in [("multinomial", Odds::AgainstFirst), ("adjacent", Odds::Adjacent)] {
            let kind = Categorical { name, odds, link: Link::Logit };
            let density = |eta: &[f64], y: Observation, out: &mut Derivatives| kind.log_likelihood(eta, y, out);
            let (model, data) = model(name, "factor(count) ~ x + many + few");
            let joint = Joint::new(&model, &density, &data.frame, &vec![true; model.parameters()]).unwrap();
            check_likelihood(&joint, &random_vector(model.parameters(), 3));
        }
    }
}
