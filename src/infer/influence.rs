//! Leverages, and what the estimates owe to each row.

use anyhow::Result;
use rayon::prelude::*;

use super::analysis::Analysis;
use super::residuals::Residual;
use crate::base::error::refusal;
use crate::design::Block;
use crate::family::Family;
use crate::model::{Fit, Model, Request};

/// A leverage this near 1 is 1 but for rounding.
const NEARLY_ONE: f64 = 1e-11;

/// The weights that the covariance was computed with.
pub(super) fn working_weights(family: Family, model: &Model, fit: &Fit, block: &Block) -> Vec<f64> {
    let (eta, prior) = (
        model.designs[0].predictors(&block.columns, &fit.weights_at),
        (0..block.columns.rows).map(|row| block.weight(row)),
    );
    let (mut weights, mut scores) = (vec![0.0; eta.len()], vec![0.0; eta.len()]);
    family.glm().weigh(
        [&eta, &block.response[0], &prior.collect::<Vec<_>>()],
        crate::family::Curvature::Expected,
        &mut weights,
        &mut scores,
    );
    weights
}

/// The diagonal of a GLM's hat matrix. It is NaN if the absorbed levels are too many for it.
pub(super) fn leverages(family: Family, model: &Model, fit: &Fit, block: &Block) -> Vec<f64> {
    let (mut hats, mut entries, mut scratch) = (working_weights(family, model, fit, block), Vec::new(), Vec::new());
    model.designs[0].layout.tiles(&block.columns, |tile| {
        for (at, hat) in hats[tile.rows.clone()].iter_mut().enumerate() {
            model.designs[0].row(&block.columns, tile, at, &mut entries);
            let of_levels = model.absorbed().variance(&block.columns, tile.rows.start + at, &mut scratch);
            *hat *= fit.unscaled.quadratic(&entries, &mut scratch) + of_levels;
            *hat = if *hat >= 1.0 - NEARLY_ONE { 1.0 } else { *hat };
        }
    });
    hats
}

/// Why a model has no leverages, if it has absorbed factors and they were asked for.
pub(super) fn too_many_levels(model: &Model) -> Option<String> {
    let is_lacking = model.absorbed().estimates.as_ref().is_some_and(|estimates| estimates.covariance.is_none());
    is_lacking.then(|| format!("the absorbed factors have too many levels: all of them, times those outside the largest factor, pass the limit of {}", crate::base::limits::LEVERAGE_NUMBERS))
}

impl Analysis<'_> {
    /// A note on figures that absorbed factors leave out, or leave uncertain.
    pub fn absorbed_notes(&self) -> Vec<String> {
        let lacking = too_many_levels(&self.model).filter(|_| self.study.wants_leverage);
        let bound = "the absorbed factors are too entangled for their exact rank, so their degrees of freedom are counted by the connected groups of each pair, and may be too many";
        let lacking = lacking.map(|cause| {
            format!("leverages, what is built on them, and the standard errors of predictions are NA, as {cause}")
        });
        lacking.into_iter().chain(self.fit.conditions.is_rank_a_bound.then(|| bound.to_string())).collect()
    }

    fn require_independent_rows(&self) -> Result<()> {
        if self.model.description.has_independent_rows {
            return Ok(());
        }
        Err(refusal(
            "influence is measured by leaving out independent rows, and these are correlated",
            "look at the residuals, or refit with a --subset",
        ))
    }

    pub fn require_one_step(&self) -> Result<()> {
        self.require_independent_rows()?;
        if let Some(cause) = too_many_levels(&self.model) {
            return Err(refusal(
                format!("one-step changes need each row's leverage, but {cause}"),
                "absorb fewer or smaller factors",
            ));
        }
        match self.glm.is_some() {
            true => Ok(()),
            false => Err(refusal(
                "one-step changes need each row's leverage, which only a GLM has",
                "use `residuals --jackknife`",
            )),
        }
    }

    /// For each of some parameters, how much it owes to each row, to one step. As in R, it is built on the
    /// deviance residual.
    pub fn one_step_changes(&self, block: &Block, residuals: &[Residual], parameters: &[usize]) -> Vec<Vec<f64>> {
        let Some(family) = self.glm else { return Vec::new() };
        let pull = |(weight, it): (f64, &Residual)| {
            let direction = family.link.invert(it.linear_predictor).slope.signum();
            if it.hat < 1.0 { direction * weight.sqrt() * it.deviance / (1.0 - it.hat) } else { 0.0 }
        };
        let pulls: Vec<f64> =
            working_weights(family, &self.model, &self.fit, block).into_iter().zip(residuals).map(pull).collect();
        let layout = &self.model.designs[0].layout;
        let of_parameter = |&at: &usize| {
            let direction = self.fit.unscaled.apply_sparse(&[(at, 1.0)]);
            let spread = layout.spread(&direction);
            let mut changes = vec![0.0; pulls.len()];
            for (projection, &multiple) in
                self.fit.absorbed.iter().flat_map(|estimates| &estimates.projections).zip(&direction)
            {
                let mut explained = vec![0.0; pulls.len()];
                self.model.absorbed().add_by_level(projection, &block.columns, 0..pulls.len(), &mut explained);
                crate::base::simd::add_scaled(&mut changes, -multiple, &explained);
            }
            layout.tiles(&block.columns, |tile| tile.multiply(&spread, &mut changes[tile.rows.clone()]));
            changes
                .iter()
                .zip(&pulls)
                .map(|(change, pull)| if self.fit.aliased[at] { f64::NAN } else { change * pull })
                .collect()
        };
        parameters.iter().map(of_parameter).collect()
    }

    /// By row, the estimates less those of a fit without it. They are NaN where that fit has none.
    pub fn exact_changes(&self) -> Result<Vec<Vec<f64>>> {
        let (frame, controls) =
            (self.study.frame(), crate::solve::Controls { trace: None, ..self.study.controls.clone() });
        self.require_independent_rows()?;
        if frame.rows() > 20_000 {
            return Err(refusal(
                "--jackknife refits once for each row, and has a limit of 20000 rows",
                "use --dfbeta, which is close to it on data this large",
            ));
        }
        let without = |row: usize| -> Result<Vec<f64>> {
            let start =
                (self.fit.conditions.infinite.is_empty() && self.glm.is_none()).then(|| self.fit.coefficients.clone());
            let fit = self
                .model
                .fit(
                    &frame.filter(|other| other != row)?,
                    &controls,
                    &Request { start, is_warm: true, ..Request::default() },
                )
                .ok();
            let fit = fit.filter(|fit| fit.converged);
            let change = |at: usize| {
                let is_finite =
                    |fit: &&Fit| fit.conditions.direction_of(at).is_none() && fit.keeps_meaning(&self.fit, at);
                fit.as_ref().filter(is_finite).map_or(f64::NAN, |fit| self.fit.estimate(at) - fit.estimate(at))
            };
            Ok((0..self.model.parameters()).map(change).collect())
        };
        (0..frame.rows()).into_par_iter().map(without).collect()
    }
}
