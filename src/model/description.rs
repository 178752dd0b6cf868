//! The plain facts that a kind of model states about itself.

use anyhow::Result;

use crate::base::error::refusal;
use crate::design::{Form, ResponseRule};
use crate::family::{Link, Variance};
use crate::formula::Terms;

/// What a model predicts.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    /// The inverse link of the first predictor.
    Mean(Link),
    /// The same, for a share of successes out of trials.
    Share(Link),
    /// A mean that several predictors make up. Its link scale is its logarithm.
    CompoundMean,
    /// The odds against a row whose terms are all 0.
    RelativeOdds,
    /// On the link scale, the log odds of each against the first.
    Categories,
    /// On the link scale, the first predictor.
    OrderedCategories,
}

impl Outcome {
    /// The link whose inverse makes the prediction out of the first predictor alone.
    pub fn direct_link(self) -> Option<Link> {
        match self {
            Outcome::Mean(link) | Outcome::Share(link) => Some(link),
            Outcome::RelativeOdds => Some(Link::Log),
            Outcome::CompoundMean | Outcome::Categories | Outcome::OrderedCategories => None,
        }
    }

    /// The scale on which the limits of a prediction are formed.
    pub fn limit_link(self) -> Link {
        self.direct_link().unwrap_or(if self == Outcome::CompoundMean { Link::Log } else { Link::Logit })
    }

    /// Whether the link scale has a value for each category but the first, in place of one for the row.
    pub fn has_link_for_each_category(self) -> bool {
        match self {
            Outcome::Categories => true,
            Outcome::Mean(_)
            | Outcome::Share(_)
            | Outcome::CompoundMean
            | Outcome::RelativeOdds
            | Outcome::OrderedCategories => false,
        }
    }

    /// The link of a share of successes.
    pub fn share(self) -> Option<Link> {
        self.direct_link().filter(|link| self == Outcome::Share(*link))
    }
}

/// The flags that only some models take.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flag {
    /// Not a flag, but as particular: factors after a `|` to absorb.
    Absorbed,
    Dispersion,
    Firth,
    Nominal,
    Quadrature,
    Reml,
    Satterthwaite,
    Smoothing,
    Start,
    /// Not a flag, but as particular: `strata()` in the formula, which is then needed.
    Strata,
}

/// What fits of several formulas are compared by. Among unlike models, the later one here holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Comparison {
    Deviance,
    Likelihood,
    /// The degrees of freedom count the variances too.
    LikelihoodOfVariances,
}

/// What a summary ends with.
#[derive(Clone, Copy)]
pub enum Closing {
    /// The deviances, the AIC, the number of iterations by this name, and any shape and tests of the whole model.
    Deviances {
        iterations: &'static str,
    },
    /// The residual standard error and the AIC.
    ResidualError,
    /// Any shape parameter.
    Shape,
    Nothing,
}

#[derive(Clone)]
pub struct Description {
    /// As in "poisson (log link)".
    pub title: String,
    pub response: ResponseRule,
    pub outcome: Outcome,
    pub flags: &'static [Flag],
    pub comparison: Comparison,
    /// Its likelihood is a probability, and no density.
    pub is_discrete: bool,
    pub has_several_peaks: bool,
    /// As in emmeans, its adjusted means take an estimated dispersion into account by Student's t.
    pub means_by_t: bool,
    /// Its likelihood is a sum over the rows, so that they need never be together.
    pub is_sum_over_rows: bool,
    /// Given any random effects.
    pub has_independent_rows: bool,
    /// Its clustered sandwich is scaled by G / (G - 1), for G clusters.
    pub corrects_for_clusters: bool,
    /// Small weights shrink its scores, as they do a likelihood's.
    pub scores_scale_with_weights: bool,
    /// A sequential table tests each term in the model that ends with it, and not against the whole model's errors.
    pub tests_terms_as_added: bool,
    /// Where nothing has asked for degrees of freedom.
    pub shows_p_values: bool,
    /// Its deviance is a sum of squares, which its terms split by whole degrees of freedom.
    pub has_r_squared: bool,
    pub closing: Closing,
    /// What fits that are not nested are compared by.
    pub criterion: &'static str,
    /// The responses that an infinite linear predictor fits exactly, in a model that absorbs factors.
    pub infinite_at: Vec<f64>,
    /// Completes "each aliased column is".
    pub aliasing: &'static str,
    /// Each completes "the data are", for a model that has a remedy.
    pub overdispersed: Option<&'static str>,
    pub underdispersed: Option<&'static str>,
}

impl Description {
    /// A model that is fitted by its likelihood, with nothing more to say.
    pub(super) fn new(name: &str, link: Link, response: ResponseRule, outcome: Outcome) -> Self {
        Self {
            title: format!("{name} ({} link)", link.name()),
            response: ResponseRule {
                requirement: format!("the {name} family needs {}", response.requirement),
                ..response
            },
            outcome,
            flags: &[Flag::Start],
            comparison: Comparison::Likelihood,
            is_discrete: true,
            has_several_peaks: false,
            means_by_t: false,
            is_sum_over_rows: true,
            has_independent_rows: true,
            corrects_for_clusters: true,
            scores_scale_with_weights: true,
            tests_terms_as_added: false,
            shows_p_values: true,
            has_r_squared: false,
            closing: Closing::Deviances { iterations: "Newton" },
            criterion: "AIC",
            infinite_at: Vec::new(),
            aliasing: "empty, or a combination of earlier columns",
            overdispersed: None,
            underdispersed: None,
        }
    }
}

pub(super) fn numbers(allows: fn(f64) -> bool, requirement: &str, remedy: &'static str) -> ResponseRule {
    ResponseRule { form: Form::Number, allows, requirement: requirement.to_string(), remedy }
}

pub(super) fn shares() -> ResponseRule {
    let remedy = "for counts write cbind(successes, failures); for two other codes write factor(y) or I(y == 2)";
    ResponseRule { form: Form::Share, ..numbers(|y| (0.0..=1.0).contains(&y), "values from 0 to 1", remedy) }
}

/// Where a coefficient belongs, in a model of several linear predictors.
#[derive(Clone, Debug, PartialEq)]
pub enum ModelPart {
    Count,
    Zero,
    Slope,
    Threshold,
    Category(String),
}

impl ModelPart {
    pub fn name(&self) -> &str {
        match self {
            ModelPart::Count => "count",
            ModelPart::Zero => "zero",
            ModelPart::Slope => "slope",
            ModelPart::Threshold => "threshold",
            ModelPart::Category(level) => level,
        }
    }
}

/// What a linear predictor is for.
#[derive(Clone, Debug)]
pub struct Role {
    /// The part of the formula that gives its terms. One past the last stands for a lone shape parameter.
    pub design: usize,
    pub part: Option<ModelPart>,
    /// The name of a threshold, which its coefficients' names begin with.
    pub prefix: Option<String>,
    pub heading: String,
    /// What the exponential of a coefficient is called.
    pub ratio: Option<&'static str>,
    /// What to try if its intercept tends to minus infinity, where that has a meaning of its own.
    pub if_absent: Option<&'static str>,
    /// The responses of the rows that say anything of it.
    pub informed_by: fn(f64) -> bool,
}

impl Role {
    pub(super) fn new(design: usize, part: Option<ModelPart>, heading: &str, ratio: Option<&'static str>) -> Self {
        Self { design, part, prefix: None, heading: heading.to_string(), ratio, if_absent: None, informed_by: |_| true }
    }
}

pub(super) fn ratio_name(link: Link, variance: Variance) -> Option<&'static str> {
    let of_logarithm = match variance {
        Variance::Binomial => "risk ratio",
        Variance::Mean | Variance::NegativeBinomial(_) => "rate ratio",
        Variance::Constant | Variance::Square | Variance::Cube | Variance::Power(_) => "mean ratio",
    };
    let named = [(Link::Logit, "odds ratio"), (Link::Cloglog, "hazard ratio"), (Link::Log, of_logarithm)];
    named.into_iter().find(|(known, _)| *known == link).map(|(_, name)| name)
}

#[derive(Clone, Debug)]
pub struct Structure {
    pub roles: Vec<Role>,
    pub parts: Vec<Terms>,
    /// What an analysis of deviance calls each part.
    pub part_names: [Option<&'static str>; 2],
    /// A formula or a scope of one part serves every part.
    pub shares_terms: bool,
    /// Thresholds or strata take the place of the first predictor's intercept.
    pub absorbs_intercept: bool,
    /// The predictors after the first must rise in order, and each row involves only two neighbours among them.
    pub has_ordered_thresholds: bool,
}

impl Structure {
    /// The roles, for a formula of at most as many parts as they use.
    pub(super) fn new(name: &str, parts: Vec<Terms>, roles: Vec<Role>) -> Result<Self> {
        if roles.iter().all(|role| role.design + 1 < parts.len()) {
            let remedy = "put a random effect in brackets, as in (1 | group); a second part is for zip, zinb and the hurdle families, or is absorbed by a GLM or negbin";
            return Err(refusal(
                format!("the formula has {} parts divided by `|`, too many for the {name} family", parts.len()),
                remedy,
            ));
        }
        Ok(Self {
            roles,
            parts,
            part_names: [None; 2],
            shares_terms: false,
            absorbs_intercept: false,
            has_ordered_thresholds: false,
        })
    }

    /// One linear predictor.
    pub(super) fn single(name: &str, parts: Vec<Terms>, ratio: Option<&'static str>) -> Result<Self> {
        Self::new(name, parts, vec![Role::new(0, None, "Coefficients:", ratio)])
    }

    /// With a last predictor that is one parameter, such as the logarithm of theta.
    pub(super) fn with_shape(mut self) -> Self {
        self.roles.push(Role::new(self.parts.len(), None, "", None));
        self
    }
}
