//! A model apart from its data, and the predictions that it makes.
//!
//! A live fit predicts through the form that is saved, so the two give the same bits.

use std::sync::Arc;

use anyhow::{Result, ensure};

use super::analysis::Analysis;
use super::vcov::Vcov;
use crate::base::sum::sum;
use crate::design::{LevelEstimates, Recipe, Response};
use crate::family::{Link, tails};
use crate::formula::Terms;
use crate::linalg::{Columns, Entries};
use crate::model::{FamilyChoice, Model, RandomEffects};

/// A row is estimable if its product with a null vector cancels to this share of its terms.
const ESTIMABLE: f64 = 1e-7;

/// All that a prediction needs.
#[derive(Clone, Debug)]
pub struct FittedModel {
    pub formula: String,
    pub family: FamilyChoice,
    pub response: Response,
    pub n_obs: usize,
    pub n_dropped: usize,
    pub parts: Vec<Terms>,
    pub recipe: Recipe,
    pub parameters: Vec<f64>,
    pub vcov: Option<Vcov>,
    /// `None` for limits on the normal scale.
    pub df: Option<f64>,
    pub null_space: Vec<Entries>,
    pub random: Option<RandomEffects>,
    /// Their covariance is on the scale of `vcov`.
    pub absorbed: Option<Arc<LevelEstimates>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scale {
    Response,
    Link,
}

/// Whether a combination of the parameters is the same for all values that fit equally well.
pub(super) fn is_estimable(null_space: &[Entries], combination: &[(usize, f64)]) -> bool {
    null_space.iter().all(|vector| {
        let terms = combination
            .iter()
            .filter_map(|&(at, value)| Some(value * vector[vector.binary_search_by_key(&at, |entry| entry.0).ok()?].1));
        let (sum, size) = terms.fold((0.0, 0.0), |(sum, size): (f64, f64), term| (sum + term, size + term.abs()));
        sum.abs() <= ESTIMABLE * size
    })
}

impl FittedModel {
    /// A model with estimates alone.
    pub fn bare(formula: &str, study: &super::Study, model: &Model, parameters: Vec<f64>) -> Self {
        Self {
            formula: formula.to_string(),
            family: study.family,
            response: model.response.clone(),
            n_obs: study.frame().rows(),
            n_dropped: study.data.incomplete,
            parts: model.structure.parts.clone(),
            recipe: study.data.recipe.for_terms(&model.structure.parts),
            parameters,
            vcov: None,
            df: None,
            null_space: Vec::new(),
            random: None,
            absorbed: None,
        }
    }

    pub fn of(formula: &str, analysis: &Analysis) -> Self {
        let Analysis { study, model, fit, covariance, df, .. } = analysis;
        // A robust covariance of the absorbed effects is not computed.
        let has_levels =
            fit.absorbed.as_ref().is_none_or(|estimates| estimates.covariance.is_some() && !study.is_robust());
        let is_known = has_levels && (0..covariance.added.size()).all(|at| covariance.get(at, at).is_finite());
        let for_prediction = |estimates: &Arc<LevelEstimates>| {
            let needs_projections = is_known || !fit.null_space.is_empty();
            Arc::new(LevelEstimates {
                effects: estimates.effects.clone(),
                signatures: estimates.signatures.clone(),
                projections: if needs_projections { estimates.projections.clone() } else { Vec::new() },
                scales: estimates.scales.clone(),
                slopes: Vec::new(),
                covariance: estimates
                    .covariance
                    .as_ref()
                    .filter(|_| is_known)
                    .map(|unscaled| unscaled.scaled(analysis.dispersion)),
            })
        };
        Self {
            family: FamilyChoice {
                variance: analysis.glm.map(|family| family.variance).or(study.family.variance),
                ..study.family
            },
            vcov: is_known.then(|| covariance.clone()),
            df: df.is_finite().then_some(*df),
            null_space: fit.null_space.clone(),
            random: fit.random.clone(),
            absorbed: fit.absorbed.as_ref().map(for_prediction),
            ..Self::bare(formula, study, model, fit.coefficients.clone())
        }
    }

    pub fn for_typical_group(mut self) -> Result<Predictor> {
        if self.random.take().is_none() {
            return self.open();
        }
        for part in self.parts.iter_mut() {
            part.random.clear();
        }
        self.recipe = self.recipe.for_terms(&self.parts);
        let model = self.family.model_beside_mixed(self.parts.clone(), &self.recipe, &self.response)?;
        Ok(Predictor { fitted: self, model })
    }

    /// A predictor for the rows of the frame that `model` is bound to.
    pub(super) fn in_place(self, model: &Model, fit: &crate::model::Fit) -> Predictor {
        Predictor { fitted: Self { null_space: fit.null_space.clone(), ..self }, model: model.holding(&fit.absorbed) }
    }

    pub fn open(self) -> Result<Predictor> {
        ensure!(!self.parts.is_empty(), "it has no terms");
        let model = self.family.model(self.parts.clone(), &self.recipe, &self.response)?;
        let size = model.parameters();
        ensure!(self.parameters.len() == size, "it has the wrong number of parameters");

        let covariances =
            self.vcov.iter().flat_map(|it| [&it.added].into_iter().chain(&it.subtracted).chain(&it.floor));
        ensure!(
            { covariances }.all(|it| it.size() == size && it.is_well_formed()),
            "its covariance has the wrong shape"
        );
        ensure!(
            self.null_space.iter().all(|it| it.is_sorted_by_key(|entry| entry.0)),
            "its null space is out of order"
        );
        let is_whole = |block: &crate::model::RandomBlock| {
            let width = model.random.get(block.term).map(|part| part.design.width());
            block.keys.is_sorted()
                && block.keys.len() == block.modes.len()
                && width.is_some()
                && block.modes.iter().all(|it| Some(it.len()) == width)
        };
        let blocks = self.random.as_ref().map_or(&[][..], |random| &random.blocks);
        ensure!(
            blocks.len() == model.random.len() && blocks.iter().all(is_whole),
            "its random effects do not match its terms"
        );
        let needs_projections = self.vcov.is_some() || !self.null_space.is_empty();
        let fits = |estimates: &Arc<LevelEstimates>| estimates.fits(model.absorbed().levels(), size, needs_projections);
        ensure!(
            self.absorbed.as_ref().map_or(model.absorbed().is_empty(), fits),
            "its absorbed effects do not match its terms"
        );
        ensure!(self.null_space.iter().flatten().all(|entry| entry.0 < size), "its null space has too many parameters");
        Ok(Predictor { model: model.holding(&self.absorbed), fitted: self })
    }
}

sum! {
    /// The complete rows that get no prediction, by cause.
    pub struct Unpredicted {
        /// Their absorbed levels have no effects, or are not connected.
        pub beyond_absorbed: usize,
        /// They would need an aliased coefficient.
        pub inestimable: usize,
        /// The link has no mean for their linear predictor.
        pub beyond_link: usize,
    }
}

pub struct Predictor {
    pub fitted: FittedModel,
    pub model: Model,
}

impl Predictor {
    /// Whether `predict` gives standard errors and limits.
    pub fn has_errors(&self, scale: Scale) -> bool {
        let is_by_category = match scale {
            Scale::Response => !self.model.categories().is_empty(),
            Scale::Link => self.model.description.outcome.has_link_for_each_category(),
        };
        self.fitted.vcov.is_some() && !is_by_category
    }

    pub(super) fn crossings(&self, columns: &Columns) -> usize {
        self.model.crossings(columns, &self.fitted.parameters)
    }

    pub(super) fn unpredicted(&self, columns: &Columns, scale: Scale) -> Unpredicted {
        let has_no_mean = |link: Link, eta: f64| scale == Scale::Response && link.extrapolate(eta).0.is_nan();
        let link = self.model.description.outcome.direct_link().filter(|&link| has_no_mean(link, -1.0));
        let absorbed = self.model.absorbed();
        let mut counts = Unpredicted::default();
        if link.is_none() && absorbed.is_empty() && self.fitted.null_space.is_empty() {
            return counts;
        }
        let with_levels = (!absorbed.is_empty())
            .then(|| self.model.linear_predictors(columns, &self.fitted.parameters).swap_remove(0));
        let has_levels = |row: usize| {
            with_levels
                .as_ref()
                .is_none_or(|eta| !eta[row].is_nan() && absorbed.is_estimable(columns, row, &Entries::new(), &[]))
        };
        let mut row = 0;
        self.each_row(columns, false, |eta, _, _| {
            if !has_levels(row) {
                counts.beyond_absorbed += 1;
            } else if eta[0].is_nan() {
                counts.inestimable += 1;
            } else if link.is_some_and(|link| has_no_mean(link, eta[0])) {
                counts.beyond_link += 1;
            }
            row += 1;
        });
        counts
    }

    /// The rows that get a prediction.
    pub(super) fn predicted_rows(&self, columns: &Columns) -> Vec<u32> {
        let mut is_known = Vec::new();
        self.each_row(columns, false, |eta, _, _| is_known.push(self.model.kind.expectations(eta)[0].0.is_finite()));
        (0..columns.rows as u32).filter(|&row| is_known[row as usize]).collect()
    }

    pub(super) fn is_robust(&self) -> bool {
        self.fitted.vcov.as_ref().is_some_and(|vcov| vcov.floor.is_some())
    }

    /// The names of the columns that `predict` gives.
    pub fn names(&self, scale: Scale) -> Vec<String> {
        let levels = self.model.categories();
        match scale {
            Scale::Response if !levels.is_empty() => levels.iter().map(|level| format!("prob_{level}")).collect(),
            Scale::Link if self.model.description.outcome.has_link_for_each_category() => {
                levels[1..].iter().map(|level| format!("link_{level}")).collect()
            }
            Scale::Response | Scale::Link => ["fit", "std_error", "conf_low", "conf_high"].map(String::from).into(),
        }
    }

    /// Visits each row with its linear predictors, and if they are needed, their gradients by the parameters and the
    /// variance that its absorbed effects add.
    fn each_row(&self, columns: &Columns, is_needed: bool, mut visit: impl FnMut(&[f64], &[Entries], f64)) {
        let model = &self.model;
        let mut eta = model.linear_predictors(columns, &self.fitted.parameters);
        if let Some(random) = &self.fitted.random {
            random.add_to(&model.random, columns, &mut eta[0]);
        }
        let (union, places) = crate::design::Design::union(&model.designs.iter().collect::<Vec<_>>());
        let parameter_of = |predictor: &crate::model::LinearPredictor| {
            let mut parameters = vec![None; union.width()];
            for (&column, at) in places[predictor.design].iter().zip(predictor.parameters.clone()) {
                parameters[column] = Some(at);
            }
            parameters
        };
        let parameters: Vec<Vec<Option<usize>>> = model.predictors.iter().map(parameter_of).collect();
        let (mut entries, mut gradients, mut at) = (Vec::new(), vec![Entries::new(); eta.len()], vec![0.0; eta.len()]);
        let absorbed = model.absorbed();
        let mut scratch = Vec::new();
        union.layout.tiles(columns, |tile| {
            for row in tile.rows.clone() {
                for (at, eta) in at.iter_mut().zip(&eta) {
                    *at = eta[row];
                }
                if is_needed || !self.fitted.null_space.is_empty() {
                    tile.row(row - tile.rows.start, &mut entries);
                    absorbed.partial_out(columns, row, &mut entries);
                    for (gradient, parameters) in gradients.iter_mut().zip(&parameters) {
                        gradient.clear();
                        gradient
                            .extend(entries.iter().filter_map(|&(column, value)| Some((parameters[column]?, value))));
                    }
                }
                let is_known = match absorbed.is_empty() {
                    true => gradients.iter().all(|gradient| is_estimable(&self.fitted.null_space, gradient)),
                    false => absorbed.is_estimable(columns, row, &entries, &self.fitted.null_space),
                };
                if !is_known {
                    at.fill(f64::NAN);
                }
                visit(&at, &gradients, if is_needed { absorbed.variance(columns, row, &mut scratch) } else { 0.0 });
            }
        });
    }

    /// For each category, or for the mean alone: the value, its standard error and its limits.
    /// The limits are formed on the link's scale; a probability uses the logit, and a two-part mean the log.
    pub fn intervals(&self, columns: &Columns, scale: Scale, level: f64, mut take: impl FnMut(usize, [f64; 4])) {
        let outcome = self.model.description.outcome;
        let critical = tails::critical_value(level, self.fitted.df.unwrap_or(f64::INFINITY));
        let mut scratch = Vec::new();
        let mut error = |gradient: &[(usize, f64)], of_levels: f64, value: f64| match &self.fitted.vcov {
            Some(vcov) if !value.is_nan() => (vcov.variance_of(gradient, &mut scratch) + of_levels).sqrt(),
            _ => f64::NAN,
        };
        let inner = outcome.limit_link();
        let link = if scale == Scale::Link { Link::Identity } else { inner };
        let is_direct =
            outcome.direct_link().is_some() || (scale == Scale::Link && !self.model.categories().is_empty());
        let around = |eta: f64, error: f64| link.interval(eta, error, critical);
        self.each_row(columns, self.fitted.vcov.is_some(), |eta, gradients, of_levels| {
            if is_direct {
                return take(0, around(eta[0], error(&gradients[0], of_levels, eta[0])));
            }
            for (category, (mean, slopes)) in self.model.kind.expectations(eta).into_iter().enumerate() {
                let chained = gradients
                    .iter()
                    .zip(slopes)
                    .flat_map(|(gradient, slope)| gradient.iter().map(move |&(at, value)| (at, slope * value)));
                let error = error(&chained.collect::<Entries>(), 0.0, mean);
                let mut values = around(inner.apply(mean), error / inner.invert(inner.apply(mean)).slope);
                if scale == Scale::Response {
                    values[0] = mean;
                }
                take(category, values);
            }
        });
    }

    /// The columns of `names`, with NaN for a row that is not estimable.
    pub fn predict(&self, columns: &Columns, scale: Scale, level: f64) -> Vec<Vec<f64>> {
        let names = self.names(scale);
        let mut out = vec![Vec::with_capacity(columns.rows); names.len()];
        let mut push = |values: &mut dyn Iterator<Item = f64>| {
            out.iter_mut().zip(values).for_each(|(column, value)| column.push(value))
        };
        match scale {
            Scale::Response if !self.model.categories().is_empty() => self.each_row(columns, false, |eta, _, _| {
                push(&mut self.model.kind.expectations(eta).into_iter().map(|it| it.0))
            }),
            Scale::Link if self.model.description.outcome.has_link_for_each_category() => {
                self.each_row(columns, false, |eta, _, _| push(&mut eta.iter().copied()))
            }
            Scale::Response | Scale::Link => {
                self.intervals(columns, scale, level, |_, values| push(&mut values.into_iter()))
            }
        }
        out
    }
}
