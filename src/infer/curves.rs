//! The fitted response over each predictor, with the others held at typical values.

use anyhow::Result;

use super::analysis::Analysis;
use super::inputs::{Regressor, Support};
use super::predictor::{FittedModel, Scale};
use crate::base::error::refusal;
use crate::input::{Column, Rows, Type};

const GRID: usize = 101;
const MOST_RUG_MARKS: usize = 200;
const MOST_CURVES: usize = 8;

pub struct Curve {
    pub name: String,
    /// The place along the axis, the fitted value, and its limits.
    pub points: Vec<[f64; 4]>,
}

pub struct EffectCurve {
    pub name: String,
    pub kind: Type,
    /// For a factor, whose places are then 0, 1, 2 and so on.
    pub levels: Vec<String>,
    pub curves: Vec<Curve>,
    /// Where the data lie: each level's share of the weight, or values at evenly spaced ranks.
    pub rug: Vec<f64>,
}

/// The mean of a number, and the commonest level of a factor.
fn typical(input: &Regressor, rows: usize) -> Column {
    match &input.values {
        Support::Continuous { mean, .. } => Column::of_numbers(vec![*mean; rows]),
        Support::Levels(levels) => {
            let commonest = levels.iter().rev().max_by(|a, b| a.1.total_cmp(&b.1)).map_or("", |(label, _)| label);
            Column::repeating(commonest, input.kind, rows)
        }
    }
}

/// The factor to draw a curve for each level of, with those levels.
fn splitter<'a>(analysis: &Analysis, inputs: &'a [Regressor], name: &str) -> Result<(&'a Regressor, Vec<String>)> {
    let input = &inputs[super::inputs::find_input("--by", name, inputs.iter().map(|input| &input.name))?];
    let levels: Vec<String> = match &input.values {
        Support::Levels(levels) => levels.iter().map(|(label, _)| label.clone()).collect(),
        Support::Continuous { .. } => {
            let mut values = analysis.quantiles_of(input.column, &[0.1, 0.5, 0.9])?;
            values.dedup();
            values
                .iter()
                .map(|&value| {
                    if input.kind == Type::Date {
                        crate::input::iso_text(value)
                    } else {
                        crate::base::number::format(value, 4)
                    }
                })
                .collect()
        }
    };
    if levels.len() > MOST_CURVES || !analysis.model.categories().is_empty() {
        return Err(refusal(
            format!("--by draws up to {MOST_CURVES} curves, and a categorical response already has its own"),
            "choose a factor with fewer levels, or leave it out",
        ));
    }
    Ok((input, levels))
}

impl Analysis<'_> {
    fn rug(&self, input: &Regressor) -> Result<Vec<f64>> {
        let frame = self.study.frame();
        if let Support::Levels(levels) = &input.values {
            return Ok(levels.iter().map(|(_, weight)| weight / frame.total_frequency()).collect());
        }
        let last = (frame.rows() - 1).max(1);
        let gaps = last.min(MOST_RUG_MARKS - 1);
        let mut values = self.quantiles_of(
            input.column,
            &Vec::from_iter((0..=gaps).map(|mark| (mark * last / gaps) as f64 / last as f64)),
        )?;
        values.dedup();
        Ok(values)
    }
    /// A mixed model is drawn for a typical group, whose random effects are 0.
    pub fn effect_curves(&self, by: Option<&str>, level: f64) -> Result<Vec<EffectCurve>> {
        self.model.require_no_absorbed("curves of the fitted response are")?;
        let (table, inputs) = (&self.study.data.table, self.inputs()?);
        let predictor = FittedModel::of("", self).for_typical_group()?;
        let (encoder, template) = (predictor.fitted.recipe.encoder(table, true)?, table.row(0)?);
        let split = by.map(|name| splitter(self, &inputs, name)).transpose()?;
        let is_drawn = |input: &&Regressor| {
            !input.readers.is_empty()
                && (inputs.len() == 1 || split.as_ref().is_none_or(|(by, _)| by.column != input.column))
        };
        let mut profiles = Vec::new();
        for input in inputs.iter().filter(is_drawn) {
            let (places, column, levels): (Vec<f64>, _, Vec<String>) = match &input.values {
                Support::Levels(levels) => {
                    let labels: Vec<String> = levels.iter().map(|(label, _)| label.clone()).collect();
                    ((0..levels.len()).map(|at| at as f64).collect(), Column::of_labels(&labels, input.kind), labels)
                }
                Support::Continuous { .. } => {
                    let ends = self.quantiles_of(input.column, &[0.0, 1.0])?;
                    let grid: Vec<f64> =
                        (0..GRID).map(|at| ends[0] + (ends[1] - ends[0]) * at as f64 / (GRID - 1) as f64).collect();
                    (grid.clone(), Column::of_numbers(grid), Vec::new())
                }
            };
            let mut rows: Rows = template.select(&vec![0; places.len()]);
            for other in inputs.iter() {
                rows.columns[other.column] = typical(other, places.len());
            }
            let mut curves: Vec<Curve> = Vec::new();
            let split = split.as_ref().filter(|(by, _)| by.column != input.column);
            for label in split.map_or(vec![String::new()], |(_, levels)| levels.clone()) {
                if let Some((by, _)) = split {
                    rows.columns[by.column] = Column::repeating(&label, by.kind, places.len());
                }
                rows.columns[input.column] = column.clone();
                let names =
                    if self.model.categories().is_empty() { vec![label] } else { self.model.categories().to_vec() };
                let ((columns, complete), first) = (encoder.encode(&rows, |_| String::new())?, curves.len());
                curves.extend(names.into_iter().map(|name| Curve { name, points: Vec::new() }));
                predictor.intervals(&columns, Scale::Response, level, |category, [fit, _, low, high]| {
                    let points = &mut curves[first + category].points;
                    points.push([places[complete[points.len()] as usize], fit, low, high]);
                });
            }
            for curve in curves.iter_mut() {
                curve.points.retain(|point| point[1].is_finite());
            }
            profiles.push(EffectCurve {
                name: input.name.clone(),
                kind: input.kind,
                levels,
                curves,
                rug: self.rug(input)?,
            });
        }
        Ok(profiles)
    }
}
