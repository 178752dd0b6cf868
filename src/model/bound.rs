//! A kind of model and its terms, bound to a recipe: everything about a model but its estimates.

use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;

use super::{Description, Fit, Flag, ModelKind, ModelPart, Outcome, RandomPart, Role, Structure, glm};
use crate::base::error::refusal;
use crate::design::{Absorbed, Block, Design, Form, Frame, LevelEstimates, Recipe, Response, SmoothColumns};
use crate::formula::{Term, Terms};
use crate::linalg::Columns;
use crate::solve::Controls;

/// A solve of so many operations takes about a second, and a term of so many columns is worth absorbing.
const SLOW_SOLVE_OPERATIONS: f64 = 1e10;
const LARGE_TERM_COLUMNS: usize = 300;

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
        Self { start, is_inner: true, ..Self::default() }
    }
}

/// A linear predictor: a design, and a run of the model's parameters.
#[derive(Clone, Debug)]
pub struct LinearPredictor {
    pub design: usize,
    pub parameters: Range<usize>,
}

/// A parameter that the tables show.
#[derive(Clone, Debug)]
pub struct Coefficient {
    pub index: usize,
    pub part: Option<ModelPart>,
    pub term: String,
    /// It is the effect of a term, and no intercept or threshold.
    pub is_effect: bool,
}

impl Coefficient {
    /// The index of a line that is shown among the coefficients, such as a baseline.
    pub const NO_PARAMETER: usize = usize::MAX;
    /// A name that is unique within the model.
    pub fn label(&self) -> String {
        match &self.part {
            None | Some(ModelPart::Slope | ModelPart::Threshold) => self.term.clone(),
            Some(part @ (ModelPart::Count | ModelPart::Zero)) => format!("{}_{}", part.name(), self.term),
            Some(ModelPart::Category(level)) => format!("{level}:{}", self.term),
        }
    }

    /// The name under which it lines up with the coefficients of other families.
    pub fn shared_label(&self) -> String {
        if self.part == Some(ModelPart::Count) { self.term.clone() } else { self.label() }
    }
}

#[derive(Clone)]
pub struct Model {
    pub kind: Arc<dyn ModelKind>,
    pub description: Description,
    pub structure: Structure,
    pub response: Response,
    /// One for each part, and last an intercept alone if there is a shape parameter.
    pub designs: Vec<Design>,
    /// One for each role.
    pub predictors: Vec<LinearPredictor>,
    pub random: Vec<RandomPart>,
    /// The stored codes that make up a stratum.
    pub strata: Vec<usize>,
}

impl Model {
    pub(super) fn new(
        kind: Arc<dyn ModelKind>,
        parts: Vec<Terms>,
        recipe: &Recipe,
        response: &Response,
    ) -> Result<Self> {
        let description = kind.description();
        let structure = kind.structure(parts, response)?;
        let parts = &structure.parts;
        if description.flags.contains(&Flag::Strata) == parts.iter().all(|part| part.strata.is_empty()) {
            return Err(refusal(
                "strata() and the clogit family need each other",
                "write --family clogit \"case ~ x + strata(set)\"",
            ));
        }
        if !parts[0].absorbed.is_empty() && !description.flags.contains(&Flag::Absorbed) {
            return Err(refusal(
                "a model cannot have both random effects and absorbed factors",
                "write the absorbed factors as terms, or as random effects too",
            ));
        }
        if parts[1..].iter().any(|part| !part.random.is_empty()) {
            return Err(refusal(
                "random effects can stand only in the first part of a model",
                "leave them out of the zero part and of --nominal",
            ));
        }
        let designs = parts.iter().map(|part| Design::new(part, recipe)).collect::<Result<_>>()?;
        let random = parts[0].random.iter().map(|term| RandomPart::new(term, recipe)).collect::<Result<_>>()?;
        let strata = parts[0].strata.iter().filter_map(|label| Some(recipe.find(label, true).ok()?.1)).collect();
        Ok(Self {
            kind,
            description,
            structure,
            response: response.clone(),
            designs,
            predictors: Vec::new(),
            random,
            strata,
        }
        .numbered())
    }

    /// Gives each role its design and its parameters.
    pub(super) fn numbered(mut self) -> Self {
        let mut end = 0;
        self.predictors.clear();
        for &Role { design, .. } in &self.structure.roles {
            if design == self.designs.len() {
                self.designs.push(Design::constant());
            }
            let start = end;
            end += self.designs[design].width();
            self.predictors.push(LinearPredictor { design, parameters: start..end });
        }
        self
    }

    pub fn parts(&self) -> &[Terms] {
        &self.structure.parts
    }

    /// The model with only the terms that pass a test, given their part. They keep their coding, and no smooth stays.
    pub fn keeping(&self, keeps: impl Fn(usize, &Term) -> bool) -> Self {
        let mut model = self.clone();
        for (index, part) in model.structure.parts.iter_mut().enumerate() {
            part.terms.retain(|term| keeps(index, term));
            part.smooths.clear();
            model.designs[index] = self.designs[index].keeping(|term| keeps(index, term));
        }
        model.numbered()
    }

    /// The model without terms or absorbed factors.
    pub fn null(&self) -> Self {
        let mut model = self.keeping(|_, _| false);
        model.structure.parts[0].absorbed.clear();
        model.designs[0] = self.designs[0].null();
        model.numbered()
    }

    pub fn absorbed(&self) -> &Absorbed {
        &self.designs[0].absorbed
    }

    /// The model whose linear predictor includes the absorbed effects of a fit.
    pub fn holding(&self, estimates: &Option<Arc<LevelEstimates>>) -> Self {
        let mut model = self.clone();
        model.designs[0] = self.designs[0].holding(estimates.clone());
        model
    }

    /// The advice for a model that its large factors make slow.
    pub fn absorbing_advice(&self) -> Option<String> {
        let design = &self.designs[0];
        let dense = if self.absorbed().is_empty() { design.layout.dense_width() } else { design.width() };
        let (large, other): (Vec<_>, Vec<_>) =
            design.terms().into_iter().partition(|(_, columns)| columns.len() >= LARGE_TERM_COLUMNS);
        let is_slow = (dense * design.width()) as f64 * dense as f64 > SLOW_SOLVE_OPERATIONS;
        if !is_slow || large.is_empty() || !self.description.flags.contains(&Flag::Absorbed) {
            return None;
        }
        let mut absorbing = self.parts()[0].with_terms(other.into_iter().map(|(term, _)| term.clone()).collect());
        absorbing.absorbed.extend(large.into_iter().map(|(term, _)| term.clone()));
        let written = crate::base::text::shortened(&absorbing.written(), 200);
        Some(format!(
            "{dense} coefficients are solved densely, which is slow; factors whose effects need not be listed can be absorbed, as in {} ~ {written}",
            self.response.label
        ))
    }

    /// Refuses `what`, if it would need the absorbed effects as coefficients.
    pub fn require_no_absorbed(&self, what: &str) -> Result<()> {
        if self.absorbed().is_empty() {
            return Ok(());
        }
        Err(refusal(
            format!("{what} not available with absorbed factors, whose effects are not among the coefficients"),
            "write the factors as terms, with + in place of the `|`",
        ))
    }

    pub fn smooths(&self) -> &[SmoothColumns] {
        &self.designs[0].smooths
    }

    /// A right-hand side that gives this model.
    pub fn written(&self) -> String {
        let is_needed = |(index, part): &(usize, &Terms)| {
            *index == 0 || self.structure.shares_terms || **part != Terms::intercept_only()
        };
        self.parts()
            .iter()
            .enumerate()
            .filter(is_needed)
            .map(|(_, part)| part.written())
            .collect::<Vec<_>>()
            .join(" | ")
    }

    pub fn parameters(&self) -> usize {
        self.predictors.last().map_or(0, |last| last.parameters.end)
    }

    /// The categories that each get a probability. A model of one mean has none.
    pub fn categories(&self) -> &[String] {
        if self.description.response.form == Form::Category { &self.response.levels } else { &[] }
    }

    /// The categories, if their order matters.
    pub fn order(&self) -> Option<&[String]> {
        (self.description.outcome == Outcome::OrderedCategories).then(|| self.categories())
    }

    /// What its predictions are, as an axis would say.
    pub fn measure(&self) -> String {
        let label = &self.response.label;
        match (self.description.outcome, self.response.levels.as_slice()) {
            (Outcome::Share(_), [_, success]) => format!("P({label} = {success})"),
            (Outcome::Share(_) | Outcome::Categories | Outcome::OrderedCategories, _) => "Probability".to_string(),
            (Outcome::RelativeOdds, _) => "Relative odds".to_string(),
            (Outcome::Mean(_) | Outcome::CompoundMean, _) => format!("Fitted {label}"),
        }
    }

    /// The trials behind a row's response, which are 1 unless it is a share.
    pub fn trials(&self, block: &Block, row: usize) -> f64 {
        match self.description.outcome.share() {
            Some(_) => block.trials.as_ref().map_or(block.weight(row), |trials| trials[row]),
            None => 1.0,
        }
    }

    /// The role that some coefficients are shown under.
    pub fn role_of(&self, part: Option<&ModelPart>) -> &Role {
        self.structure.roles.iter().find(|role| role.part.as_ref() == part).unwrap_or(&self.structure.roles[0])
    }

    /// What the exponential of every effect is called, if one name serves them all.
    pub fn ratio_name(&self) -> Option<&'static str> {
        self.structure.roles[0].ratio.filter(|_| !self.structure.shares_terms)
    }

    /// A term as a row of an analysis of deviance names it.
    pub fn term_label(&self, part: usize, term: &Term) -> String {
        self.structure.part_names[part].map_or(term.label(), |name| format!("{name}: {}", term.label()))
    }

    /// Every term, with its part.
    pub fn terms(&self) -> Vec<(usize, &Term)> {
        self.parts()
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
        let mut shown = Vec::new();
        for (predictor, role) in
            self.predictors.iter().zip(&self.structure.roles).filter(|(it, _)| it.design < self.parts().len())
        {
            for (column, name) in self.designs[predictor.design]
                .names()
                .take(self.designs[predictor.design].parametric_width())
                .enumerate()
            {
                // Thresholds come last, and those of one column stand together.
                let (order, term) = match &role.prefix {
                    Some(prefix) if predictor.parameters.len() == 1 => (1, prefix.clone()),
                    Some(prefix) => (column + 1, format!("{prefix}.{name}")),
                    None => (0, name.clone()),
                };
                let is_effect =
                    role.prefix.is_none() && self.designs[predictor.design].layout.intercept() != Some(column);
                let index = predictor.parameters.start + column;
                shown.push((order, Coefficient { index, part: role.part.clone(), term, is_effect }));
            }
        }
        shown.sort_by_key(|(order, _)| *order);
        shown
            .into_iter()
            .skip(usize::from(self.structure.absorbs_intercept))
            .map(|(_, coefficient)| coefficient)
            .collect()
    }

    /// The number of the linear predictor that a parameter belongs to.
    pub fn predictor_of(&self, parameter: usize) -> usize {
        self.predictors.partition_point(|predictor| predictor.parameters.end <= parameter)
    }

    /// The parameter that is a linear predictor's intercept.
    pub fn intercept_of(&self, predictor: usize) -> Option<usize> {
        let predictor = &self.predictors[predictor];
        Some(predictor.parameters.start + self.designs[predictor.design].layout.intercept()?)
    }

    /// Each linear predictor over all rows, without random effects.
    pub fn linear_predictors(&self, columns: &Columns, parameters: &[f64]) -> Vec<Vec<f64>> {
        self.predictors
            .iter()
            .map(|it| self.designs[it.design].predictors(columns, &parameters[it.parameters.clone()]))
            .collect()
    }

    /// Whether its thresholds have terms, whose curves can then cross.
    pub fn may_cross(&self) -> bool {
        self.structure.has_ordered_thresholds && self.designs[1].width() > 1
    }

    /// The rows at which they do.
    pub fn crossings(&self, columns: &Columns, parameters: &[f64]) -> usize {
        let eta = if self.may_cross() { self.linear_predictors(columns, parameters).split_off(1) } else { return 0 };
        (0..columns.rows).filter(|&row| eta.windows(2).any(|pair| pair[1][row] < pair[0][row])).count()
    }

    pub fn fit(&self, frame: &Frame, controls: &Controls, request: &Request) -> Result<Fit> {
        self.designs.iter().try_for_each(Design::reserve)?;
        self.kind.fit(self, frame, controls, request)
    }

    /// Fits with what R holds constant among the submodels of `parent`: the theta of a negative binomial.
    pub fn refit(&self, parent: &Fit, frame: &Frame, controls: &Controls, request: &Request) -> Result<Fit> {
        let Some(family) = self.kind.glm(parent) else { return self.fit(frame, &controls.quiet(), request) };
        self.designs[0].reserve()?;
        glm::fit(family, &self.designs[0], frame, &controls.quiet(), request)
    }
}
