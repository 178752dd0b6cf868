//! The families by name, and the one way from a family to a kind of model.

use std::sync::Arc;

use anyhow::Result;

use super::{FamilyChoice, Model, ModelKind, beta_binomial, categorical, clogit, glm, mixed, negbin, zero_heavy};
use crate::base::error::{misuse, refusal, suggestion};
use crate::design::{Recipe, Response};
use crate::family::{Link, Variance};
use crate::formula::Terms;

type Maker = fn(&FamilyChoice) -> Result<Arc<dyn ModelKind>>;

/// Each family's name, its default link, and what makes its model.
const FAMILIES: &[(&str, Link, Maker)] = &[
    ("gaussian", Link::Identity, glm::gaussian),
    ("binomial", Link::Logit, glm::binomial),
    ("poisson", Link::Log, glm::poisson),
    ("gamma", Link::Inverse, glm::gamma),
    ("inverse.gaussian", Link::InverseSquare, glm::inverse_gaussian),
    ("quasibinomial", Link::Logit, glm::quasibinomial),
    ("quasipoisson", Link::Log, glm::quasipoisson),
    ("quasi", Link::Identity, glm::quasi),
    ("negbin", Link::Log, negbin::negbin),
    ("tweedie", Link::Log, super::tweedie::tweedie),
    ("betabinomial", Link::Logit, beta_binomial::beta_binomial),
    ("beta", Link::Logit, super::beta::beta),
    ("zip", Link::Logit, zero_heavy::inflated::<2>),
    ("zinb", Link::Logit, zero_heavy::inflated::<3>),
    ("hurdle-poisson", Link::Logit, zero_heavy::hurdle::<2>),
    ("hurdle-negbin", Link::Logit, zero_heavy::hurdle::<3>),
    ("multinomial", Link::Logit, categorical::multinomial),
    ("ordinal", Link::Logit, categorical::ordinal),
    ("adjacent", Link::Logit, categorical::adjacent),
    ("clogit", Link::Logit, clogit::clogit),
];

pub fn family_names() -> Vec<&'static str> {
    FAMILIES.iter().map(|(name, ..)| *name).collect()
}

#[derive(Clone, Debug, Default)]
pub struct FamilyOptions {
    pub link: Option<String>,
    pub variance: Option<String>,
    pub theta: Option<f64>,
    pub power: Option<f64>,
}

fn find(name: &str) -> Result<&'static (&'static str, Link, Maker)> {
    let key = |name: &str| name.to_lowercase().replace(['.', '-', '_', ' '], "").replace("negativebinomial", "negbin");
    FAMILIES.iter().find(|(known, ..)| key(known) == key(name)).ok_or_else(|| {
        let remedy = match key(name).as_str() {
            "logistic" | "logit" | "probit" | "bernoulli" => "did you mean `binomial`?".to_string(),
            "nbinom2" | "nbinom" | "nb" => "did you mean `negbin`?".to_string(),
            "normal" | "linear" => "did you mean `gaussian`?".to_string(),
            other => suggestion(other, &family_names(), "families"),
        };
        misuse(format!("there is no family `{name}`"), remedy)
    })
}

impl FamilyOptions {
    /// Takes what stands in the brackets of `binomial(link = "probit")`, `quasi(log, "mu")` or `negbin(2)`.
    fn absorb(&mut self, name: &str, arguments: &str) -> Result<()> {
        let mut link = None;
        for argument in
            arguments.split(',').map(|argument| argument.replace([' ', '"', '\''], "")).filter(|it| !it.is_empty())
        {
            let (key, value) = argument.split_once('=').unwrap_or(("", &argument));
            match (key, value.parse::<f64>()) {
                ("" | "theta", Ok(theta)) if name == "negbin" => self.theta = Some(theta),
                ("" | "power" | "var.power", Ok(power)) if name == "tweedie" => self.power = Some(power),
                ("link.power", Ok(power)) => link = Some(format!("power({power})")),
                ("" | "link", _) if link.is_none() => link = Some(value.to_string()),
                ("" | "variance", _) => self.variance = Some(value.to_string()),
                _ => {
                    return Err(misuse(
                        format!("the family has no argument `{key}`"),
                        "write it as in binomial(probit)",
                    ));
                }
            }
        }
        if let Some((inner, flag)) =
            link.as_ref().zip(self.link.as_ref()).filter(|(inner, flag)| !inner.eq_ignore_ascii_case(flag))
        {
            return Err(misuse(format!("the link is given as both {inner} and {flag}"), "give it once"));
        }
        self.link = link.or(self.link.take());
        Ok(())
    }

    fn variance(&self, name: &str) -> Result<Option<Variance>> {
        let owners = [
            (self.variance.is_some(), "--variance", "quasi"),
            (self.theta.is_some(), "--theta", "negbin"),
            (self.power.is_some(), "--power", "tweedie"),
        ];
        if let Some((_, flag, owner)) = owners.into_iter().find(|(is_given, _, owner)| *is_given && *owner != name) {
            return Err(misuse(
                format!("{flag} has no meaning for the {name} family"),
                format!("use it with --family {owner}"),
            ));
        }
        if self.theta.is_some_and(|theta| !(theta > 0.0 && theta.is_finite())) {
            return Err(misuse("theta must be a positive number", "leave --theta out to have it estimated"));
        }
        let named = self.variance.as_deref().map(Variance::parse).transpose()?;
        Ok(named.or(self.theta.map(Variance::NegativeBinomial)).or(self.power.map(Variance::of_power)))
    }
}

impl FamilyChoice {
    pub fn parse(text: &str, options: &FamilyOptions) -> Result<Self> {
        let (name, arguments) = text.trim().strip_suffix(')').and_then(|it| it.split_once('(')).unwrap_or((text, ""));
        let &(name, usual_link, _) = find(name)?;
        let mut options = options.clone();
        options.absorb(name, arguments)?;
        let variance = options.variance(name)?;
        let link = match options.link.as_deref() {
            None => usual_link,
            Some(link) if link.eq_ignore_ascii_case("canonical") => {
                Self::named(name, usual_link, variance)?.canonical_link()?
            }
            Some(link) => Link::parse(link)?,
        };
        Self::named(name, link, variance)
    }

    fn canonical_link(&self) -> Result<Link> {
        let family = self.kind()?.plain_glm().ok_or_else(|| {
            let cause = format!(
                "only a GLM of a known variance function has a canonical link, and this {} model is none",
                self.name
            );
            misuse(cause, "name the link; negbin needs --theta for it, and tweedie --power")
        })?;
        Ok(family.variance.canonical_link())
    }

    pub fn named(name: &str, link: Link, variance: Option<Variance>) -> Result<Self> {
        let choice = Self { name: find(name)?.0, link, variance };
        choice.kind().map(|_| choice)
    }

    pub fn kind(&self) -> Result<Arc<dyn ModelKind>> {
        find(self.name)?.2(self)
    }

    /// The kind that serves whatever random terms and smooths some parts have.
    pub fn kind_for<'a>(&self, parts: impl Iterator<Item = &'a Terms> + Clone) -> Result<Arc<dyn ModelKind>> {
        let has = |test: fn(&Terms) -> bool| parts.clone().any(test);
        let fixed = self.kind()?;
        if !has(|part| !part.smooths.is_empty()) {
            return if has(|part| !part.random.is_empty()) { mixed::around(self, fixed) } else { Ok(fixed) };
        }
        if has(|part| !part.random.is_empty() || !part.absorbed.is_empty()) {
            return Err(refusal(
                "smooths cannot stand beside random terms or absorbed factors",
                "write a random effect as s(group, bs = \"re\"), and an absorbed factor as a term",
            ));
        }
        fixed.with_smooths().ok_or_else(|| {
            refusal(
                format!("smooths are not available for the {} family", self.name),
                "use a spline such as ns(x, 4); smooths serve the GLM families, negbin and tweedie",
            )
        })
    }

    pub fn model(&self, parts: Vec<Terms>, recipe: &Recipe, response: &Response) -> Result<Model> {
        Model::new(self.kind_for(parts.iter())?, parts, recipe, response)
    }

    /// A model that is to be set against others with random effects, and so must have a likelihood of their form.
    pub fn model_beside_mixed(&self, parts: Vec<Terms>, recipe: &Recipe, response: &Response) -> Result<Model> {
        match mixed::over_likelihood(self.kind()?)
            .filter(|_| parts.iter().all(|part| part.smooths.is_empty() && part.absorbed.is_empty()))
        {
            Some(kind) => Model::new(kind, parts, recipe, response),
            None => self.model(parts, recipe, response),
        }
    }
}
