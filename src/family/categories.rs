//! Log-likelihoods and probabilities of a categorical response.
//!
//! A multinomial model has a predictor for each category but the first. An ordinal or adjacent-category
//! model has the slopes' predictor first, and then one for each threshold.

use super::catalogue::{Family, Kind};
use super::likelihood::{Derivatives, pair_index};
use super::link::{Link, Mean};

/// Turns log odds into probabilities, and returns the logarithm of what they were divided by.
fn normalise(shares: &mut [f64]) -> f64 {
    let largest = shares.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    shares.iter_mut().for_each(|share| *share = (*share - largest).exp());
    let total: f64 = shares.iter().sum();
    shares.iter_mut().for_each(|share| *share /= total);
    largest + total.ln()
}

/// The log odds of a category against the first, which are linear in the predictors.
fn log_odds(kind: Kind, eta: &[f64], category: usize) -> f64 {
    match kind {
        Kind::Multinomial => category.checked_sub(1).map_or(0.0, |predictor| eta[predictor]),
        _ => category as f64 * eta[0] - eta[1..=category].iter().sum::<f64>(),
    }
}

/// The derivative of those log odds by a predictor.
fn loading(kind: Kind, category: usize, predictor: usize) -> f64 {
    match (kind, predictor) {
        (Kind::Multinomial, _) => f64::from(category == predictor + 1),
        (_, 0) => category as f64,
        _ => -f64::from(category >= predictor),
    }
}

fn category_count(kind: Kind, eta: &[f64]) -> usize {
    eta.len() + usize::from(kind == Kind::Multinomial)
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
    let pulls = signed.map(|(at, sign, end)| end.map(|end| (at, sign * end.slope / share, end.bend)));
    let total: f64 = pulls.iter().flatten().map(|(_, pull, _)| pull).sum();
    for &(at, pull, bend) in pulls.iter().flatten() {
        out.gradient[at] += count * pull;
        out.gradient[0] -= count * pull;
        for &(other, other_pull, _) in pulls.iter().flatten().filter(|other| other.0 <= at) {
            out.information[pair_index(at, other)] +=
                count * pull * (other_pull - if other == at { bend } else { 0.0 });
        }
        out.information[pair_index(at, 0)] -= count * pull * (total - bend);
        out.information[0] += count * pull * (total - bend);
    }
    count * share.ln()
}

/// Adds the derivatives for `counts` of (category, count), and returns the log-likelihood.
pub fn add(family: &Family, eta: &[f64], counts: impl Iterator<Item = (usize, f64)>, out: &mut Derivatives) -> f64 {
    let kind = family.kind;
    if kind == Kind::Ordinal {
        return counts.map(|(category, count)| add_cumulative(family.link, eta, category, count, out)).sum();
    }
    let Derivatives { gradient, information, scratch } = out;
    let categories = category_count(kind, eta);
    scratch.clear();
    scratch.extend((0..categories).map(|category| log_odds(kind, eta, category)));
    let (log_total, mut total, mut log_lik) = (normalise(scratch), 0.0, 0.0);
    for (category, count) in counts {
        (total, log_lik) = (total + count, log_lik + count * (log_odds(kind, eta, category) - log_total));
        gradient
            .iter_mut()
            .enumerate()
            .for_each(|(predictor, entry)| *entry += count * loading(kind, category, predictor));
    }
    for a in 0..eta.len() {
        let expect =
            |of: &dyn Fn(usize) -> f64| (0..categories).map(|category| scratch[category] * of(category)).sum::<f64>();
        let mean =
            if kind == Kind::Multinomial { scratch[a + 1] } else { expect(&|category| loading(kind, category, a)) };
        gradient[a] -= total * mean;
        for b in 0..=a {
            information[pair_index(a, b)] += total
                * match kind {
                    Kind::Multinomial => mean * (f64::from(a == b) - scratch[b + 1]),
                    _ => expect(&|category| (loading(kind, category, a) - mean) * loading(kind, category, b)),
                };
        }
    }
    log_lik
}

/// Whether the thresholds of an ordinal model are out of order at a row, which then has no probabilities.
pub fn crosses(eta: &[f64]) -> bool {
    eta[1..].windows(2).any(|pair| pair[1] < pair[0])
}

/// Each category's probability, with its derivatives by the predictors.
pub fn probabilities(family: &Family, eta: &[f64]) -> Vec<(f64, Vec<f64>)> {
    let (kind, categories) = (family.kind, 0..category_count(family.kind, eta));
    if kind == Kind::Ordinal {
        let one = |category: usize| {
            let ((ends, share), mut slopes) = (bounds(family.link, eta, category), vec![0.0; eta.len()]);
            for (at, slope) in [(category, ends[0].map(|it| -it.slope)), (category + 1, ends[1].map(|it| it.slope))] {
                slope.into_iter().for_each(|slope| (slopes[at], slopes[0]) = (slope, slopes[0] - slope));
            }
            (if crosses(eta) { f64::NAN } else { share }, slopes)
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
