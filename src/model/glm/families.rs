//! The families of generalised linear models, and the responses and flags that each takes.

use std::sync::Arc;

use anyhow::Result;

use super::{GeneralisedLinear, ShapeSearch};
use crate::base::number;
use crate::design::ResponseRule;
use crate::family::{Distribution, Family, Start, Variance};
use crate::model::description::{numbers, shares};
use crate::model::{Closing, Comparison, Description, FamilyChoice, Flag, ModelKind, Outcome};

type Made = Result<Arc<dyn ModelKind>>;

pub fn check_link(choice: &FamilyChoice) -> Result<()> {
    choice.check_link(
        !choice.link.is_sigmoid(),
        "that link is for probabilities; use log, identity or sqrt, or --family binomial",
    )
}

pub fn of(choice: &FamilyChoice, family: Family) -> Made {
    Ok(Arc::new(GeneralisedLinear {
        name: choice.name,
        family,
        is_variance_chosen: choice.variance.is_some(),
        shape: None,
        likelihood: (family.distribution == Distribution::Gamma).then_some(crate::model::gamma::likelihood),
    }))
}

pub fn with_shape(
    choice: &FamilyChoice,
    stand_in: Family,
    search: ShapeSearch,
    likelihood: Option<super::LikelihoodOfLink>,
) -> Made {
    Ok(Arc::new(GeneralisedLinear {
        name: choice.name,
        family: stand_in,
        is_variance_chosen: false,
        shape: Some(search),
        likelihood,
    }))
}

/// A family whose dispersion is estimated.
fn dispersed(choice: &FamilyChoice, distribution: Distribution, variance: Variance, start: Start) -> Made {
    of(choice, Family { distribution, link: choice.link, variance, start, estimates_dispersion: true })
}

pub fn gaussian(choice: &FamilyChoice) -> Made {
    dispersed(choice, Distribution::Normal, Variance::Constant, Start::ZeroAs(0.0))
}

pub fn binomial(choice: &FamilyChoice) -> Made {
    of(choice, Family::binomial(choice.link))
}

pub fn poisson(choice: &FamilyChoice) -> Made {
    check_link(choice).and(of(choice, Family::poisson(choice.link)))
}

pub fn gamma(choice: &FamilyChoice) -> Made {
    check_link(choice).and(dispersed(choice, Distribution::Gamma, Variance::Square, Start::ZeroAs(0.0)))
}

pub fn inverse_gaussian(choice: &FamilyChoice) -> Made {
    check_link(choice).and(dispersed(choice, Distribution::InverseGaussian, Variance::Cube, Start::ZeroAs(0.0)))
}

pub fn quasibinomial(choice: &FamilyChoice) -> Made {
    dispersed(choice, Distribution::Quasi, Variance::Binomial, Start::Smoothed)
}

pub fn quasipoisson(choice: &FamilyChoice) -> Made {
    check_link(choice).and(dispersed(choice, Distribution::Quasi, Variance::Mean, Start::PlusTenth))
}

pub fn start_of(variance: Variance) -> Start {
    if variance == Variance::Binomial {
        Start::Clamped
    } else {
        Start::ZeroAs(if variance == Variance::Constant { 0.0 } else { 0.1 })
    }
}

pub fn quasi(choice: &FamilyChoice) -> Made {
    let variance = choice.variance.unwrap_or(Variance::Constant);
    dispersed(&FamilyChoice { variance: Some(variance), ..*choice }, Distribution::Quasi, variance, start_of(variance))
}

fn response_rule(family: Family) -> ResponseRule {
    let not_negative = |remedy| numbers(|y| y >= 0.0, "values that are not negative", remedy);
    match family.variance.power() {
        Some(0.0) => numbers(|_| true, "", ""),
        None if family.variance == Variance::Binomial => shares(),
        Some(_) if family.has_floored_deviance() => not_negative("check the column, or choose another variance"),
        Some(2.0..) => numbers(
            |y| y > 0.0,
            "positive values, with no zero or negative ones",
            "leave such rows out with --subset; for amounts with zeros, use --family tweedie --power 1.5",
        ),
        Some(_) | None => not_negative("check the column; if it is a code for a missing value, name it with --na"),
    }
}

/// `is_variance_chosen` if the family's name leaves it open.
pub fn describe(name: &str, family: Family, is_variance_chosen: bool) -> Description {
    let Family { distribution, link, variance, .. } = family;
    let outcome = if variance == Variance::Binomial { Outcome::Share(link) } else { Outcome::Mean(link) };
    let chosen = |name: String| if is_variance_chosen { format!(", variance {name}") } else { String::new() };
    let detail = match variance {
        Variance::NegativeBinomial(theta) => format!(", theta {}", number::format(theta, 7)),
        Variance::Binomial => chosen("mu(1-mu)".to_string()),
        Variance::Constant | Variance::Mean | Variance::Square | Variance::Cube | Variance::Power(_) => {
            chosen(format!("mu^{}", variance.power().unwrap_or_default()))
        }
    };
    let remedies = [
        (
            Distribution::Poisson,
            "overdispersed, so the model's own standard errors are too small: try quasipoisson or negbin",
        ),
        (
            Distribution::Binomial,
            "overdispersed, so the model's own standard errors are too small: try quasibinomial or betabinomial",
        ),
    ];
    let overdispersed = remedies.into_iter().find(|(own, _)| *own == distribution).map(|(_, remedy)| remedy);
    Description {
        title: format!("{name} ({} link{detail})", link.name()),
        flags: if family.has_unit_scale() {
            &[Flag::Absorbed, Flag::Start, Flag::Dispersion, Flag::Firth]
        } else {
            &[Flag::Absorbed, Flag::Start, Flag::Dispersion]
        },
        infinite_at: family
            .glm()
            .edges()
            .iter()
            .filter(|edge| edge.eta.is_infinite())
            .filter_map(|edge| edge.response)
            .collect(),
        comparison: Comparison::Deviance,
        has_r_squared: family.is_least_squares(),
        closing: Closing::Deviances { iterations: "Fisher Scoring" },
        is_discrete: family.is_discrete(),
        means_by_t: matches!(distribution, Distribution::Normal | Distribution::Gamma),
        overdispersed,
        underdispersed: overdispersed
            .and(Some("underdispersed, so the standard errors are too large: try the quasi family")),
        ..Description::new(name, link, response_rule(family), outcome)
    }
}
