//! A family and its terms, bound to a recipe: everything about a model but its estimates.

use super::mixed::RandomPart;
use super::result::Fit;
use super::{clogit, mixed, multipart, negbin, plain};
use crate::base::error::refusal;
use crate::base::limits;
use crate::design::{Design, Form, Frame, Recipe, Response, ResponseRule};
use crate::family::{Family, Kind, crosses};
use crate::formula::{Term, Terms};
use crate::linalg::Columns;
use anyhow::Result;
use std::ops::Range;

#[derive(Clone, Debug)]
pub struct Controls {
    pub tolerance: f64,
    pub max_iterations: usize,
    /// A dispersion that is known.
    pub dispersion: Option<f64>,
    pub firth: bool,
    pub quadrature: usize,
    pub reml: bool,
    /// Hears of each iteration and its deviance.
    pub trace: Option<fn(usize, f64)>,
}

impl Default for Controls {
    fn default() -> Self {
        Self {
            tolerance: 1e-8,
            max_iterations: 200,
            dispersion: None,
            firth: false,
            quadrature: 1,
            reml: false,
            trace: None,
        }
    }
}

impl Controls {
    /// The same without a trace.
    pub fn quiet(&self) -> Self {
        Self { trace: None, ..self.clone() }
    }

    pub(super) fn report(&self, iteration: usize, deviance: f64) {
        self.trace.into_iter().for_each(|trace| trace(iteration, deviance));
    }
}

#[derive(Clone, Debug, Default)]
pub struct Request {
    pub start: Option<Vec<f64>>,
    /// Coefficients to hold at a value.
    pub fixed: Vec<(usize, f64)>,
    /// Only the deviance and the estimates are wanted, and no diagnosis.
    pub is_inner: bool,
    /// The start is near the answer, so no other is tried unless it fails.
    pub is_warm: bool,
}

impl Request {
    pub fn inner(start: Option<Vec<f64>>) -> Self {
        Self { start, fixed: Vec::new(), is_inner: true, is_warm: false }
    }
}

/// A linear predictor: a design, and a run of the model's parameters.
#[derive(Clone, Debug)]
pub struct LinearPredictor {
    pub design: usize,
    pub parameters: Range<usize>,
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

/// A parameter that the tables show.
#[derive(Clone, Debug)]
pub struct Coefficient {
    pub index: usize,
    pub part: Option<ModelPart>,
    pub term: String,
}

impl Coefficient {
    /// A name that is unique within the model.
    pub fn label(&self) -> String {
        match &self.part {
            None | Some(ModelPart::Slope | ModelPart::Threshold) => self.term.clone(),
            Some(part @ (ModelPart::Count | ModelPart::Zero)) => format!("{}_{}", part.name(), self.term),
            Some(ModelPart::Category(level)) => format!("{level}:{}", self.term),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Model {
    pub family: Family,
    pub response: Response,
    pub parts: Vec<Terms>,
    /// One for each part, and last an intercept alone if the family has a shape parameter.
    pub designs: Vec<Design>,
    pub predictors: Vec<LinearPredictor>,
    pub random: Vec<RandomPart>,
    /// The stored codes that make up a stratum.
    pub strata: Vec<usize>,
}

/// The parts that the family needs, from those that the formula has.
fn completed_parts(family: &Family, mut parts: Vec<Terms>) -> Result<Vec<Terms>> {
    let name = family.name();
    if parts.len() > if family.has_two_parts() || family.has_thresholds() { 2 } else { 1 } {
        let remedy = "put a random effect in brackets, as in (1 | group); a second part is for zip, zinb and the hurdle families";
        return Err(refusal(
            format!("the formula has {} parts divided by `|`, too many for the {name} family", parts.len()),
            remedy,
        ));
    }
    if (family.kind == Kind::Clogit) == parts.iter().all(|part| part.strata.is_empty()) {
        return Err(refusal(
            "strata() and the clogit family need each other",
            "write --family clogit \"case ~ x + strata(set)\"",
        ));
    }
    let is_mixable = matches!(family.kind, Kind::Binomial | Kind::Poisson)
        || (family.kind == Kind::Gaussian && family.glm().is_linear());
    if !is_mixable && parts.iter().any(|part| !part.random.is_empty()) {
        let cause =
            format!("random effects are not available for the {name} family with the {} link", family.link.name());
        return Err(refusal(cause, "use binomial, poisson or gaussian(identity); or drop them and use --cluster"));
    }
    if parts.len() == 1 && family.has_two_parts() {
        // As in pscl, a lone part serves for both, and so does an offset written in it.
        let mut zero = parts[0].clone();
        zero.offsets.retain(|label| label.starts_with("offset("));
        parts.push(zero);
    }
    if family.has_thresholds() || family.kind == Kind::Clogit {
        parts.resize(1 + usize::from(family.has_thresholds()), Terms::intercept_only());
        parts.iter_mut().for_each(|part| part.intercept = true);
    }
    Ok(parts)
}

impl Model {
    pub fn response_rule(family: &Family) -> ResponseRule {
        let domain = family.domain();
        let form = if family.is_categorical() {
            Form::Category
        } else if family.takes_shares() {
            Form::Share
        } else {
            Form::Number
        };
        let requirement = format!("the {} family needs {}", family.name(), domain.requirement);
        ResponseRule { form, allows: domain.allows, requirement, remedy: domain.remedy }
    }

    pub fn new(family: Family, parts: Vec<Terms>, recipe: &Recipe, response: &Response) -> Result<Self> {
        let parts = completed_parts(&family, parts)?;
        if family.is_categorical() && !(2..=limits::CATEGORIES).contains(&response.levels.len()) {
            let (label, levels, most) = (&response.label, response.levels.len(), limits::CATEGORIES);
            let cause =
                format!("`{label}` has {levels} categories, but a model needs from 2 up to the limit of {most}");
            return Err(refusal(cause, "check the response and --subset; cut() makes categories of a number"));
        }
        let mut designs: Vec<Design> = parts.iter().map(|part| Design::new(part, recipe)).collect::<Result<_>>()?;
        if matches!(family.kind, Kind::BetaBinomial | Kind::Zinb | Kind::HurdleNegbin) {
            designs.push(Design::constant());
        }
        let random = parts[0].random.iter().map(|term| RandomPart::new(term, recipe)).collect::<Result<_>>()?;
        let strata = parts[0].strata.iter().filter_map(|label| Some(recipe.find(label, true).ok()?.1)).collect();
        let model = Self {
            family,
            response: response.clone(),
            parts,
            designs: Vec::new(),
            predictors: Vec::new(),
            random,
            strata,
        };
        Ok(model.with_designs(designs))
    }

    pub(super) fn with_designs(&self, designs: Vec<Design>) -> Self {
        let others = self.response.levels.len().saturating_sub(1);
        let sources: Vec<usize> = match self.family.kind {
            Kind::Multinomial => vec![0; others],
            Kind::Ordinal | Kind::Adjacent => [vec![0], vec![1; others]].concat(),
            _ => (0..designs.len()).collect(),
        };
        let mut end = 0;
        let predictor = |design: usize| {
            end += designs[design].width();
            LinearPredictor { design, parameters: end - designs[design].width()..end }
        };
        Self { predictors: sources.into_iter().map(predictor).collect(), designs, ..self.clone() }
    }

    /// The model with only the terms that pass a test, given their part. They keep their coding.
    pub fn keeping(&self, keeps: impl Fn(usize, &Term) -> bool) -> Self {
        let designs = self.designs.iter().enumerate().map(|(part, design)| design.keeping(|term| keeps(part, term)));
        let mut model = self.with_designs(designs.collect());
        model.parts.iter_mut().enumerate().for_each(|(index, part)| part.terms.retain(|term| keeps(index, term)));
        model
    }

    /// A right-hand side that gives this model.
    pub fn written(&self) -> String {
        let has_second =
            self.family.has_two_parts() || self.parts.get(1).is_some_and(|nominal| *nominal != Terms::intercept_only());
        let parts = self.parts.iter().take(1 + usize::from(has_second));
        parts.map(Terms::written).collect::<Vec<_>>().join(" | ")
    }

    pub fn parameters(&self) -> usize {
        self.predictors.last().map_or(0, |last| last.parameters.end)
    }

    /// Whether it is a GLM: one linear predictor, and no random effects.
    pub fn is_plain(&self) -> bool {
        self.family.is_plain() && self.random.is_empty()
    }

    /// The first predictor's intercept, where thresholds or strata take its place.
    pub fn absorbed_intercept(&self) -> Option<usize> {
        (self.family.has_thresholds() || self.family.kind == Kind::Clogit).then_some(0)
    }

    pub fn part_name(&self, part: usize) -> Option<&'static str> {
        match part {
            _ if self.family.has_two_parts() => ["count", "zero"].get(part).copied(),
            1 if self.family.has_thresholds() => Some("nominal"),
            _ => None,
        }
    }

    /// A term as a row of an analysis of deviance names it.
    pub fn term_label(&self, part: usize, term: &Term) -> String {
        self.part_name(part).map_or(term.label(), |name| format!("{name}: {}", term.label()))
    }

    /// Every term, with its part.
    pub fn terms(&self) -> Vec<(usize, &Term)> {
        self.parts
            .iter()
            .enumerate()
            .flat_map(|(index, part)| part.terms.iter().map(move |term| (index, term)))
            .collect()
    }

    /// The parameters of a term, in every predictor that has it.
    pub fn parameters_of(&self, part: usize, term: &Term) -> Vec<usize> {
        let columns = self.designs[part]
            .terms()
            .into_iter()
            .find(|(known, _)| *known == term)
            .map_or(0..0, |(_, columns)| columns);
        let predictors = self.predictors.iter().filter(|predictor| predictor.design == part);
        predictors.flat_map(|predictor| columns.clone().map(|column| predictor.parameters.start + column)).collect()
    }

    pub fn coefficients(&self) -> Vec<Coefficient> {
        let (levels, mut shown) = (&self.response.levels, Vec::new());
        for (number, predictor) in self.predictors.iter().enumerate().filter(|(_, it)| it.design < self.parts.len()) {
            for (column, (index, name)) in
                predictor.parameters.clone().zip(self.designs[predictor.design].names()).enumerate()
            {
                let (part, term) = match (self.family.kind, number) {
                    _ if self.absorbed_intercept() == Some(index) => continue,
                    (Kind::Multinomial, _) => (Some(ModelPart::Category(levels[number + 1].clone())), name.clone()),
                    (Kind::Ordinal | Kind::Adjacent, 0) => (Some(ModelPart::Slope), name.clone()),
                    (Kind::Ordinal | Kind::Adjacent, _) => {
                        let suffix = if predictor.parameters.len() > 1 { format!(".{name}") } else { String::new() };
                        (Some(ModelPart::Threshold), format!("{}|{}{suffix}", levels[number - 1], levels[number]))
                    }
                    (_, 0) if self.family.has_two_parts() => (Some(ModelPart::Count), name.clone()),
                    _ => (self.family.has_two_parts().then_some(ModelPart::Zero), name.clone()),
                };
                let order = if part == Some(ModelPart::Threshold) { column + 1 } else { 0 };
                shown.push((order, Coefficient { index, part, term }));
            }
        }
        shown.sort_by_key(|(order, _)| *order);
        shown.into_iter().map(|(_, coefficient)| coefficient).collect()
    }

    /// Each linear predictor over all rows, without random effects.
    pub fn linear_predictors(&self, columns: &Columns, parameters: &[f64]) -> Vec<Vec<f64>> {
        self.predictors
            .iter()
            .map(|it| self.designs[it.design].predictors(columns, &parameters[it.parameters.clone()]))
            .collect()
    }

    /// The rows at which the curves of an ordinal model cross, as only those of `--nominal` terms can.
    pub fn crossings(&self, columns: &Columns, parameters: &[f64]) -> usize {
        if !self.may_cross() {
            return 0;
        }
        let eta = self.linear_predictors(columns, parameters);
        (0..columns.rows).filter(|&row| crosses(&eta.iter().map(|eta| eta[row]).collect::<Vec<_>>())).count()
    }

    pub fn may_cross(&self) -> bool {
        self.family.kind == Kind::Ordinal && self.designs[1].width() > 1
    }

    pub fn fit(&self, frame: &Frame, controls: &Controls, request: &Request) -> Result<Fit> {
        self.designs.iter().try_for_each(Design::reserve)?;
        match self.family.kind {
            _ if !self.random.is_empty() => mixed::fit(self, frame, controls),
            Kind::Negbin => negbin::fit(self, frame, controls, request),
            Kind::Clogit => clogit::fit(self, frame, controls, request),
            _ if self.family.is_plain() => plain::fit(self.family, &self.designs[0], frame, controls, request),
            _ => multipart::fit(self, frame, controls, request),
        }
    }

    /// Fits with what R holds constant among the submodels of `parent`: the theta of a negative binomial.
    pub fn refit(&self, parent: &Fit, frame: &Frame, controls: &Controls, request: &Request) -> Result<Fit> {
        let controls = controls.quiet();
        match self.family.kind {
            Kind::Negbin => self.designs[0]
                .reserve()
                .and_then(|()| plain::fit(parent.family, &self.designs[0], frame, &controls, request)),
            _ => self.fit(frame, &controls, request),
        }
    }
}
