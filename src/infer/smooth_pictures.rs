//! Each smooth's share of the linear predictor, over the range of its variables.

use std::sync::Arc;

use anyhow::Result;

use super::{Analysis, Estimate};
use crate::base::error::refusal;
use crate::base::sum::Gathered;
use crate::design::SmoothColumns;
use crate::design::smooth::Basis;
use crate::family::tails;
use crate::input::Type;
use crate::linalg::{Entries, Expand};

const CURVE_POINTS: usize = 121;
const SURFACE_POINTS: usize = 49;

pub enum Drawn {
    /// By place: the place, the value and its limits.
    Curve(Vec<[f64; 4]>),
    /// The places along the first two variables, and the values with the first varying fastest.
    Surface([Vec<f64>; 2], Vec<f64>),
    RandomEffects(Vec<f64>),
}

pub struct SmoothPicture {
    pub label: String,
    pub edf: f64,
    pub variables: Vec<(String, Type)>,
    pub drawn: Drawn,
    /// Some of the rows, as their values of the first and the last variable that is drawn.
    pub rows: Vec<(f64, f64)>,
}

fn places([low, high]: [f64; 2], count: usize) -> Vec<f64> {
    (0..count).map(|at| low + (high - low) * at as f64 / (count - 1) as f64).collect()
}

impl Analysis<'_> {
    /// Any variable after the second is held at the middle of its range.
    fn drawn(&self, own: &SmoothColumns, basis: &Arc<Basis>, level: f64) -> Drawn {
        let ranges: Vec<[f64; 2]> =
            own.smooth.quantiles.iter().map(|values| [values[0], values[values.len() - 1]]).collect();
        let critical = tails::critical_value(level, f64::INFINITY);
        let estimates = |arguments: &[Vec<f64>]| {
            let strip = basis.at(&Vec::from_iter(arguments.iter().map(Vec::as_slice)));
            let of_row = |row: usize| {
                let entries: Entries =
                    own.columns.clone().enumerate().map(|(j, at)| (at, strip.column(j)[row])).collect();
                let value = entries.iter().map(|&(at, entry)| entry * self.fit.coefficients[at]).sum();
                Estimate::new(value, self.covariance.variance_of(&entries, &mut Vec::new()), f64::INFINITY, critical)
            };
            Vec::from_iter((0..arguments[0].len()).map(of_row))
        };
        if let [range] = ranges[..] {
            let x = places(range, CURVE_POINTS);
            let found = estimates(std::slice::from_ref(&x));
            return Drawn::Curve(x.into_iter().zip(found).map(|(x, it)| [x, it.value, it.low, it.high]).collect());
        }
        let [x, z] = [0, 1].map(|axis| places(ranges[axis], SURFACE_POINTS));
        let mut arguments = vec![x.repeat(z.len()), z.iter().flat_map(|&z| vec![z; x.len()]).collect()];
        arguments.extend(ranges[2..].iter().map(|[low, high]| vec![(low + high) / 2.0; x.len() * z.len()]));
        Drawn::Surface([x, z], estimates(&arguments).iter().map(|it| it.value).collect())
    }

    pub fn smooth_pictures(&self, level: f64) -> Result<Vec<SmoothPicture>> {
        let smoothed = self
            .fit
            .smoothed
            .as_ref()
            .ok_or_else(|| refusal("the model has no smooths to draw", "add one, as in y ~ s(x)"))?;
        let recipe = &self.study.data.recipe;
        let stored = |label: &String| recipe.find(label, false).map(|(_, column)| column);
        let mut pictures = Vec::new();
        for own in self.model.smooths() {
            let named =
                |label: &String| (label.clone(), recipe.inputs.get(label).map_or(Type::Number, |input| input.kind));
            let mut picture = SmoothPicture {
                label: own.label.clone(),
                edf: smoothed.edf[own.columns.clone()].iter().sum(),
                variables: own.term.variables.iter().map(named).collect(),
                drawn: Drawn::RandomEffects(self.fit.coefficients[own.columns.clone()].to_vec()),
                rows: Vec::new(),
            };
            if let Some(basis) = &own.smooth.basis {
                let columns: Vec<usize> = own.term.variables.iter().take(2).map(stored).collect::<Result<_>>()?;
                let by = own.term.by.as_ref().map(stored).transpose()?.zip(own.level);
                let Gathered(rows) =
                    self.study.frame().fold_spread(|Gathered(rows): &mut Gathered<(f64, f64)>, block| {
                        let [x, z] = [0, columns.len() - 1].map(|axis| &block.columns.numbers[columns[axis]]);
                        let is_own = |row: &usize| by.is_none_or(|(by, level)| block.columns.codes[by][*row] == level);
                        rows.extend((0..x.len()).filter(is_own).map(|row| (x[row], z[row])));
                    })?;
                picture = SmoothPicture { drawn: self.drawn(own, basis, level), rows, ..picture };
            }
            pictures.push(picture);
        }
        Ok(pictures)
    }
}
