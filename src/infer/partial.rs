//! Partial residuals: the working residual, and one term's share of the linear predictor.

use anyhow::Result;

use super::Analysis;
use crate::base::error::refusal;
use crate::base::simd;
use crate::design::Block;
use crate::formula::Term;
use crate::linalg::{Spread, TILE_ROWS};

/// A term's share of the linear predictor. As in R, it is centred if the model has an intercept.
pub struct Component<'a> {
    pub term: &'a Term,
    coefficients: Spread,
    centre: f64,
}

impl Analysis<'_> {
    pub fn components(&self) -> Result<Vec<Component<'_>>> {
        if !self.has_deviance_residuals() {
            return Err(refusal(
                "partial residuals need the working residuals, which only a GLM or a mixed model has",
                "use quantile residuals",
            ));
        }
        let design = &self.model.designs[0];
        let frame = self.study.frame();
        let totals = frame.fold_runs(
            design.width(),
            || design.layout.zeros(),
            |totals, _, block| {
                design
                    .layout
                    .tiles(&block.columns, |tile| tile.accumulate(&[1.0; TILE_ROWS][..tile.len()], &[], totals));
                Ok(())
            },
        )?;
        let totals = design.layout.gather(&totals);
        let mut components = Vec::new();
        for (term, columns) in design.terms() {
            let mut own = vec![0.0; design.width()];
            own[columns.clone()].copy_from_slice(&self.fit.coefficients[columns]);
            let centre =
                if self.model.parts()[0].intercept { simd::dot(&own, &totals) / frame.rows() as f64 } else { 0.0 };
            components.push(Component { term, coefficients: design.layout.spread(&own), centre });
        }
        Ok(components)
    }

    pub fn component_of_rows(&self, component: &Component, block: &Block) -> Vec<f64> {
        let mut values = vec![-component.centre; block.columns.rows];
        self.model.designs[0]
            .layout
            .tiles(&block.columns, |tile| tile.multiply(&component.coefficients, &mut values[tile.rows.clone()]));
        values
    }
}
