//! Smooth terms: their functions, learned from the rows in use, and their penalties.

mod basis;
mod construction;
mod curves;
mod request;
mod splines;
mod surfaces;
mod survey;
mod thin_plate;

pub use basis::{Basis, Margin};
pub use curves::Curves;
pub use surfaces::{Plates, Surfaces};

use std::sync::Arc;

use anyhow::{Result, ensure};

use super::binder::Binder;
use super::contrast::indicators;
use super::{Frame, Recipe, Shape};
use crate::base::error::refusal;
use crate::base::limits;
use crate::base::sum::Extremes;
use crate::base::warning::{Code, Remarks};
use crate::formula::{SmoothTerm, parse_expression};
use crate::linalg::{Coding, Expanded, Part, Product};
use request::SmoothRequest;

/// Σ entry × coefficient², to be multiplied by a smoothing parameter.
#[derive(Clone, Debug, PartialEq)]
pub struct SmoothPenalty {
    pub diagonal: Vec<f64>,
    /// The smoothing parameter, unless it is to be estimated.
    pub given: Option<f64>,
}

#[derive(Clone, Debug, Default)]
pub struct Smooth {
    /// `None` for random effects, whose columns are the products of their variables.
    pub basis: Option<Arc<Basis>>,
    /// Its `by` is an ordered factor, whose first level has no curve of its own.
    pub skips_first_level: bool,
    /// A saved model has none of these two.
    pub penalties: Vec<SmoothPenalty>,
    /// By variable, some of its distinct values, evenly from the least to the greatest.
    pub quantiles: Vec<Vec<f64>>,
}

/// A variable as a part of a product, with a column for each level.
fn whole_part(label: &str, recipe: &Recipe) -> Result<Part> {
    let (variable, first) = recipe.find(label, false)?;
    match &variable.shape {
        Shape::Numeric { columns } if columns.len() == 1 => Ok(Part::Numbers(first..first + 1)),
        Shape::Numeric { .. } => {
            Err(refusal(format!("`{label}` has several columns, and cannot be in a smooth"), "give one"))
        }
        Shape::Factor { levels, .. } | Shape::Grouping { levels } => {
            Ok(Part::Codes(first, indicators(levels).0.into()))
        }
    }
}

fn stored_numbers(term: &SmoothTerm, recipe: &Recipe) -> Result<Vec<usize>> {
    let stored = |label: &String| match whole_part(label, recipe)? {
        Part::Numbers(columns) => Ok(columns.start),
        Part::Codes(..) | Part::Expanded(_) => Err(refusal(
            format!("`{label}` is a factor, and {} needs numbers", term.label()),
            format!(
                "for random effects write s({label}, bs = \"re\"), and for a curve at each level s(x, by = {label})"
            ),
        )),
    };
    term.variables.iter().map(stored).collect()
}

impl Smooth {
    pub(super) fn learn(
        term: &SmoothTerm,
        binder: &mut Binder,
        recipe: &Recipe,
        frame: &Frame,
        remarks: &mut Remarks,
    ) -> Result<Self> {
        let request = SmoothRequest::read(&parse_expression(&term.written)?, binder)?;
        if request.shape == request::SmoothKind::Random {
            return Self::random(term, request.given[0], recipe, frame, remarks);
        }
        // A number multiplies the constant too, which is then no intercept.
        let by = term.by.as_ref().map(|by| whole_part(by, recipe)).transpose()?;
        let is_centred = !matches!(by, Some(Part::Numbers(_)));
        let found =
            construction::construct(&request, frame, &stored_numbers(term, recipe)?, is_centred).map_err(|cause| {
                refusal(
                    format!("{} cannot be built: {cause}", term.label()),
                    "give a smaller k, transform the variable, or enter it as a plain term",
                )
            })?;
        let penalties =
            found.penalties.into_iter().zip(request.given).map(|(diagonal, given)| SmoothPenalty { diagonal, given });
        Ok(Self {
            basis: Some(Arc::new(found.basis)),
            penalties: penalties.collect(),
            quantiles: found.quantiles,
            skips_first_level: false,
        })
    }

    fn random(
        term: &SmoothTerm,
        given: Option<f64>,
        recipe: &Recipe,
        frame: &Frame,
        remarks: &mut Remarks,
    ) -> Result<Self> {
        let product = Product(term.variables.iter().map(|label| whole_part(label, recipe)).collect::<Result<_>>()?);
        limits::reserve(product.weight().powi(2), &term.label())?;
        if product.0.iter().all(|part| matches!(part, Part::Numbers(_))) {
            let message = format!(
                "{} has no factor, so it is one shrunken slope; for an effect at each value, write s(factor({}), bs = \"re\")",
                term.label(),
                term.variables[0]
            );
            remarks.warn(Code::SuspectData, message);
        }
        let sizes = frame.fold(|sizes: &mut Extremes, block| {
            for row in 0..block.columns.rows {
                let factor = |part: &Part| {
                    if let Part::Numbers(own) = part { block.columns.numbers[own.start][row] } else { 1.0 }
                };
                sizes.see(product.0.iter().map(factor).product::<f64>().powi(2));
            }
        })?;
        Ok(Self {
            penalties: vec![SmoothPenalty { diagonal: vec![sizes.greatest; product.width()], given }],
            ..Self::default()
        })
    }

    /// The label and the columns of the smooth, or of its curve at each level of its `by`.
    pub(super) fn products(&self, term: &SmoothTerm, recipe: &Recipe) -> Result<Vec<(String, Option<u32>, Product)>> {
        let parts = match &self.basis {
            Some(basis) => {
                ensure!(
                    basis.is_well_formed(term.variables.len()),
                    "the basis of {} has the wrong shape",
                    term.label()
                );
                vec![Part::Expanded(Expanded { functions: basis.clone(), arguments: stored_numbers(term, recipe)? })]
            }
            None => term.variables.iter().map(|label| whole_part(label, recipe)).collect::<Result<_>>()?,
        };
        let Some(by) = &term.by else { return Ok(vec![(term.label(), None, Product(parts))]) };
        let times = |part: Part| Product([&parts[..], &[part]].concat());
        let label = format!("{}:{by}", term.label());
        let (variable, column) = recipe.find(by, false)?;
        let Some(levels) = variable.levels() else { return Ok(vec![(label, None, times(whole_part(by, recipe)?))]) };
        limits::reserve((levels.len() as f64 * Product(parts.clone()).weight()).powi(2), &label)?;
        let of_level = |level: usize| {
            let rows = (0..levels.len()).map(|other| Vec::from_iter((other == level).then_some((0, 1.0)))).collect();
            (
                format!("{label}{}", levels[level]),
                Some(level as u32),
                times(Part::Codes(column, Coding { width: 1, rows }.into())),
            )
        };
        Ok((usize::from(self.skips_first_level)..levels.len()).map(of_level).collect())
    }
}
