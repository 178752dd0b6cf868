//! The families by name: their links, the responses that they accept, and where IRLS starts.

use super::glm::Glm;
use super::link::Link;
use super::variance::Variance;
use crate::base::error::{misuse, suggestion};
use anyhow::Result;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Gaussian,
    Binomial,
    Poisson,
    Gamma,
    InverseGaussian,
    QuasiBinomial,
    QuasiPoisson,
    Quasi,
    Negbin,
    /// With `--theta`.
    NegbinKnown,
    Tweedie,
    BetaBinomial,
    Zip,
    Zinb,
    HurdlePoisson,
    HurdleNegbin,
    Multinomial,
    Ordinal,
    Adjacent,
    Clogit,
}

/// Each family's name, default link and variance function.
const FAMILIES: [(&str, Kind, Link, Variance); 19] = [
    ("gaussian", Kind::Gaussian, Link::Identity, Variance::Constant),
    ("binomial", Kind::Binomial, Link::Logit, Variance::Binomial),
    ("poisson", Kind::Poisson, Link::Log, Variance::Mean),
    ("gamma", Kind::Gamma, Link::Inverse, Variance::Square),
    ("inverse.gaussian", Kind::InverseGaussian, Link::InverseSquare, Variance::Cube),
    ("quasibinomial", Kind::QuasiBinomial, Link::Logit, Variance::Binomial),
    ("quasipoisson", Kind::QuasiPoisson, Link::Log, Variance::Mean),
    ("quasi", Kind::Quasi, Link::Identity, Variance::Constant),
    ("negbin", Kind::Negbin, Link::Log, Variance::Mean),
    ("tweedie", Kind::Tweedie, Link::Log, Variance::Mean),
    ("betabinomial", Kind::BetaBinomial, Link::Logit, Variance::Binomial),
    ("zip", Kind::Zip, Link::Logit, Variance::Mean),
    ("zinb", Kind::Zinb, Link::Logit, Variance::Mean),
    ("hurdle-poisson", Kind::HurdlePoisson, Link::Logit, Variance::Mean),
    ("hurdle-negbin", Kind::HurdleNegbin, Link::Logit, Variance::Mean),
    ("multinomial", Kind::Multinomial, Link::Logit, Variance::Binomial),
    ("ordinal", Kind::Ordinal, Link::Logit, Variance::Binomial),
    ("adjacent", Kind::Adjacent, Link::Logit, Variance::Binomial),
    ("clogit", Kind::Clogit, Link::Logit, Variance::Binomial),
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Family {
    pub kind: Kind,
    /// For a model in two parts, the zero part's.
    pub link: Link,
    pub variance: Variance,
}

#[derive(Clone, Debug, Default)]
pub struct FamilyOptions {
    pub link: Option<String>,
    pub variance: Option<String>,
    pub theta: Option<f64>,
    pub power: Option<f64>,
}

/// The responses that a family accepts, how to say so, and what to do about the others.
pub struct Domain {
    pub allows: fn(f64) -> bool,
    pub requirement: &'static str,
    pub remedy: &'static str,
}

/// Takes what stands in the brackets of `binomial(link = "probit")`, `quasi(log, "mu")` or `negbin(2)`.
fn absorb_arguments(arguments: &str, kind: Kind, options: &mut FamilyOptions) -> Result<()> {
    let mut link = None;
    for argument in
        arguments.split(',').map(|argument| argument.replace([' ', '"', '\''], "")).filter(|it| !it.is_empty())
    {
        let (key, value) = argument.split_once('=').unwrap_or(("", &argument));
        match (key, value.parse::<f64>()) {
            ("" | "theta", Ok(theta)) if kind == Kind::Negbin => options.theta = Some(theta),
            ("" | "power" | "var.power", Ok(power)) if kind == Kind::Tweedie => options.power = Some(power),
            ("link.power", Ok(power)) => link = Some(format!("power({power})")),
            ("" | "link", _) if link.is_none() => link = Some(value.to_string()),
            ("" | "variance", _) => options.variance = Some(value.to_string()),
            _ => return Err(misuse(format!("the family has no argument `{key}`"), "write it as in binomial(probit)")),
        }
    }
    if let Some((inner, flag)) =
        link.as_ref().zip(options.link.as_ref()).filter(|(inner, flag)| !inner.eq_ignore_ascii_case(flag))
    {
        return Err(misuse(format!("the link is given as both {inner} and {flag}"), "give it once"));
    }
    options.link = link.or(options.link.take());
    Ok(())
}

fn named_variance(name: &str) -> Result<Variance> {
    let names = ["constant", "mu", "mu^2", "mu^3", "mu(1-mu)"];
    match names.iter().position(|known| *known == name.to_lowercase().replace([' ', '*'], "")) {
        Some(4) => Ok(Variance::Binomial),
        Some(power) => Ok(Variance::of_power(power as f64)),
        None => {
            Err(misuse(format!("there is no variance function `{name}`"), format!("use one of {}", names.join(", "))))
        }
    }
}

impl Family {
    pub fn parse(text: &str, options: &FamilyOptions) -> Result<Self> {
        let (name, arguments) = text.trim().strip_suffix(')').and_then(|it| it.split_once('(')).unwrap_or((text, ""));
        let key =
            |name: &str| name.to_lowercase().replace(['.', '-', '_', ' '], "").replace("negativebinomial", "negbin");
        let Some(&(_, kind, link, variance)) = FAMILIES.iter().find(|(known, ..)| key(known) == key(name)) else {
            let remedy = match key(name).as_str() {
                "logistic" | "logit" | "probit" | "bernoulli" => "did you mean `binomial`?".to_string(),
                "normal" | "linear" => "did you mean `gaussian`?".to_string(),
                _ => suggestion(name, &FAMILIES.map(|(name, ..)| name), "families"),
            };
            return Err(misuse(format!("there is no family `{name}`"), remedy));
        };
        let mut options = options.clone();
        absorb_arguments(arguments, kind, &mut options)?;
        let link = options.link.as_deref().map_or(Ok(link), Link::parse)?;
        let owners = [
            (options.variance.is_some(), "--variance", Kind::Quasi, "quasi"),
            (options.theta.is_some(), "--theta", Kind::Negbin, "negbin"),
            (options.power.is_some(), "--power", Kind::Tweedie, "tweedie"),
        ];
        if let Some((_, flag, _, owner)) =
            owners.into_iter().find(|(is_given, _, owner, _)| *is_given && *owner != kind)
        {
            return Err(misuse(
                format!("{flag} has no meaning for the {name} family"),
                format!("use it with --family {owner}"),
            ));
        }
        let (kind, variance) = match (options.variance, options.theta, options.power) {
            (Some(name), ..) => (kind, named_variance(&name)?),
            (_, Some(theta), _) if theta > 0.0 && theta.is_finite() => {
                (Kind::NegbinKnown, Variance::NegativeBinomial(theta))
            }
            (_, Some(_), _) => {
                return Err(misuse("theta must be a positive number", "leave --theta out to have it estimated"));
            }
            (.., Some(power)) if power == 0.0 || (1.0..100.0).contains(&power) => (kind, Variance::of_power(power)),
            _ if kind == Kind::Tweedie => {
                return Err(misuse(
                    "the tweedie family needs a power of 0, or of 1 or more",
                    "add one, as in --power 1.5",
                ));
            }
            _ => (kind, variance),
        };
        Self { kind, link, variance }.with_fitting_link()
    }

    fn with_fitting_link(self) -> Result<Self> {
        let remedy = match self.kind {
            Kind::Multinomial | Kind::Adjacent | Kind::Clogit if self.link != Link::Logit => "it takes only logit",
            Kind::Ordinal | Kind::BetaBinomial if !self.link.is_sigmoid() => {
                "use logit, probit, cloglog, loglog or cauchit"
            }
            _ if self.has_two_parts() && !self.link.is_sigmoid() => {
                "the link is the zero part's: logit, probit, cloglog, loglog or cauchit"
            }
            _ if self.link.is_sigmoid()
                && self.is_plain()
                && !matches!(self.variance, Variance::Binomial | Variance::Constant)
                && self.kind != Kind::Quasi =>
            {
                "that link is for probabilities; use log, identity or sqrt, or --family binomial"
            }
            _ => return Ok(self),
        };
        Err(misuse(format!("the {} family cannot take the {} link", self.name(), self.link.name()), remedy))
    }

    pub fn name(&self) -> &'static str {
        FAMILIES.iter().find(|(_, kind, ..)| *kind == self.kind).map_or("negbin", |(name, ..)| name)
    }

    pub fn of(kind: Kind, link: Link) -> Self {
        let variance =
            FAMILIES.iter().find(|(_, known, ..)| *known == kind).map_or(Variance::Mean, |(.., variance)| *variance);
        Self { kind, link, variance }
    }

    pub fn glm(&self) -> Glm {
        Glm { link: self.link, variance: self.variance }
    }

    pub fn has_two_parts(&self) -> bool {
        matches!(self.kind, Kind::Zip | Kind::Zinb | Kind::HurdlePoisson | Kind::HurdleNegbin)
    }

    pub fn has_thresholds(&self) -> bool {
        matches!(self.kind, Kind::Ordinal | Kind::Adjacent)
    }

    pub fn is_categorical(&self) -> bool {
        self.kind == Kind::Multinomial || self.has_thresholds()
    }

    /// Whether a fit is a GLM, once any theta is known.
    pub fn is_plain(&self) -> bool {
        !self.has_two_parts() && !self.is_categorical() && !matches!(self.kind, Kind::BetaBinomial | Kind::Clogit)
    }

    /// Whether it takes a response of 0, though the deviance of one is infinite.
    pub fn has_floored_deviance(&self) -> bool {
        (self.kind, self.variance) == (Kind::Quasi, Variance::Square)
    }

    pub fn takes_shares(&self) -> bool {
        self.variance == Variance::Binomial && !self.is_categorical()
    }

    pub fn estimates_dispersion(&self) -> bool {
        self.is_plain() && !matches!(self.kind, Kind::Binomial | Kind::Poisson | Kind::Negbin)
    }

    /// The parameters besides the coefficients that the AIC of a plain family counts.
    pub fn scale_parameters(&self) -> usize {
        usize::from(matches!(self.kind, Kind::Gaussian | Kind::Gamma | Kind::InverseGaussian | Kind::Negbin))
    }

    /// The mean that R starts a row from. `size` is its trials, or else its weight.
    #[inline(always)]
    pub fn start(&self, y: f64, size: f64) -> f64 {
        match (self.kind, self.variance) {
            (Kind::Quasi, Variance::Binomial) => y.clamp(0.001, 0.999),
            (_, Variance::Binomial) => (size * y + 0.5) / (size + 1.0),
            (Kind::Poisson | Kind::QuasiPoisson | Kind::Negbin, Variance::Mean) => y + 0.1,
            (_, Variance::NegativeBinomial(_)) if y == 0.0 => 1.0 / 6.0,
            (Kind::Quasi | Kind::Tweedie, variance) if y == 0.0 && variance != Variance::Constant => 0.1,
            _ => y,
        }
    }

    pub fn domain(&self) -> Domain {
        let domain = |allows, requirement, remedy| Domain { allows, requirement, remedy };
        match (self.kind, self.variance) {
            _ if self.is_categorical() => domain(|_| true, "", ""),
            (_, Variance::Constant) => domain(|_| true, "", ""),
            (Kind::Clogit, _) => domain(
                |y| y == 0.0 || y == 1.0,
                "a 0 for a control and a 1 for a case",
                "recode it, as in I(status == 2)",
            ),
            (_, Variance::Binomial) => domain(
                |y| (0.0..=1.0).contains(&y),
                "values from 0 to 1",
                "for counts write cbind(successes, failures); for two other codes write factor(y) or I(y == 2)",
            ),
            _ if self.has_two_parts() => domain(
                |y| y >= 0.0 && y.fract() == 0.0,
                "whole counts that are not negative",
                "check the column; for amounts, try tweedie",
            ),
            (Kind::Quasi, Variance::Square) => {
                domain(|y| y >= 0.0, "values that are not negative", "check the column, or choose another variance")
            }
            (_, variance) if variance.power().is_some_and(|power| power >= 2.0) => domain(
                |y| y > 0.0,
                "positive values, with no zero or negative ones",
                "leave such rows out with --subset; for amounts with zeros, use --family tweedie --power 1.5",
            ),
            _ => domain(
                |y| y >= 0.0,
                "values that are not negative",
                "check the column; if it is a code for a missing value, name it with --na",
            ),
        }
    }
}
