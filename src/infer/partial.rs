//! Partial residuals: the working residual, and one term's share of the linear predictor.

use anyhow::Result;

use super::Analysis;
use super::inputs::Support;
use crate::base::error::refusal;
use crate::base::simd;
use crate::base::sum::{Gathered, Sum};
use crate::design::Block;

use crate::input::Type;
use crate::linalg::{Spread, TILE_ROWS};

/// A term's share of the linear predictor. As in R, it is centred if the model has an intercept.
pub struct Component {
    pub label: String,
    variables: Vec<String>,
    coefficients: Spread,
    centre: f64,
}

/// The plot has about so many rows at most, taken evenly through the data.
const MOST_DRAWN: usize = 3000;

/// The partial residuals of all the terms that read one column alone.
pub struct PartialPanel {
    pub name: String,
    pub kind: Type,
    /// For a factor, whose places are then 0, 1, 2 and so on.
    pub levels: Vec<String>,
    /// By rising place: the place, the terms' share, and the partial residual.
    pub points: Vec<[f64; 3]>,
}

impl Analysis<'_> {
    pub fn partial_panels(&self) -> Result<Vec<PartialPanel>> {
        let components = self.components()?;
        let data = &self.study.data;
        let reads_only = |variables: &[String], name: &String| {
            variables.iter().all(|label| {
                data.recipe.find(label, false).is_ok_and(|(it, _)| it.inputs().iter().all(|input| input == name))
            })
        };
        let mut panels = Vec::new();
        let mut sources = Vec::new();
        for input in self.inputs()? {
            let own: Vec<&Component> = components.iter().filter(|it| reads_only(&it.variables, &input.name)).collect();
            let levels = if let Support::Levels(levels) = input.values {
                levels.into_iter().map(|it| it.0).collect()
            } else {
                Vec::new()
            };
            if !own.is_empty() {
                panels.push(PartialPanel { name: input.name, kind: input.kind, levels, points: Vec::new() });
                sources.push((input.column, own));
            }
        }
        let every = data.frame.rows().div_ceil(MOST_DRAWN);
        let found = data.table.fold(0, |found: &mut Vec<Gathered<[f64; 3]>>, place, rows| {
            let (rows, block) = self.used(place, rows)?;
            let drawn: Vec<u32> = (0..rows.len as u32).step_by(every).collect();
            let (rows, block) = (rows.select(&drawn), block.select(&drawn));
            let residuals = self.residuals(&block);
            let points = |(panel, (column, own)): (&PartialPanel, &(usize, Vec<&Component>))| {
                let cells = &rows.columns[*column];
                let level = |cell: Option<&str>| {
                    panel.levels.iter().position(|level| Some(level.as_str()) == cell).map_or(f64::NAN, |at| at as f64)
                };
                let places = if panel.levels.is_empty() { cells.numbers().to_vec() } else { cells.labels().map(level) };
                let mut shares = vec![0.0; rows.len];
                for component in own {
                    simd::add(&mut shares, &self.component_of_rows(component, &block));
                }
                Gathered(
                    (0..rows.len).map(|row| [places[row], shares[row], shares[row] + residuals[row].working]).collect(),
                )
            };
            found.merge(panels.iter().zip(&sources).map(points).collect());
            Ok(())
        })?;
        for (panel, Gathered(mut points)) in panels.iter_mut().zip(found) {
            points.retain(|point| point.iter().all(|value| value.is_finite()));
            points.sort_by(|a, b| a[0].total_cmp(&b[0]));
            panel.points = points;
        }
        Ok(panels)
    }
    pub fn components(&self) -> Result<Vec<Component>> {
        if !self.has_deviance_residuals() {
            return Err(refusal(
                "partial residuals need the working residuals, which only a GLM has, or a mixed model of lme4's families",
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
        for (label, variables, columns) in design.pieces() {
            let mut own = vec![0.0; design.width()];
            own[columns.clone()].copy_from_slice(&self.fit.coefficients[columns]);
            let centre =
                if self.model.parts()[0].intercept { simd::dot(&own, &totals) / frame.rows() as f64 } else { 0.0 };
            components.push(Component { label, variables, coefficients: design.layout.spread(&own), centre });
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
