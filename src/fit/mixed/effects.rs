//! Random effects as a model asks for them, and as a fit reports them.

use super::Optimum;
use super::system::System;
use crate::design::{Design, Recipe};
use crate::fit::Controls;
use crate::formula::RandomTerm;
use crate::linalg::Columns;
use anyhow::Result;
use faer::Mat;

/// A standard deviation below this share of the standard error of one group's effect is 0.
const SINGULAR: f64 = 1e-3;

#[derive(Clone, Debug)]
pub struct RandomPart {
    pub label: String,
    pub design: Design,
    pub is_uncorrelated: bool,
    /// The stored codes that make up a group, with their levels.
    pub factors: Vec<(usize, Vec<String>)>,
}

impl RandomPart {
    pub fn new(term: &RandomTerm, recipe: &Recipe) -> Result<Self> {
        let factor = |label: &String| {
            recipe.find(label, true).map(|(it, column)| (column, it.levels().unwrap_or_default().to_vec()))
        };
        let factors = term.group.0.iter().map(factor).collect::<Result<_>>()?;
        Ok(Self {
            label: term.group.label(),
            design: Design::new(&term.terms, recipe)?,
            is_uncorrelated: term.is_uncorrelated,
            factors,
        })
    }

    pub fn key(&self, columns: &Columns, row: usize) -> Vec<u32> {
        self.factors.iter().map(|(column, _)| columns.codes[*column][row]).collect()
    }

    pub fn group_name(&self, key: &[u32]) -> String {
        self.factors
            .iter()
            .zip(key)
            .map(|((_, levels), &code)| levels[code as usize].as_str())
            .collect::<Vec<_>>()
            .join(":")
    }
}

#[derive(Clone, Debug)]
pub struct RandomBlock {
    /// Which of the formula's random terms it is.
    pub term: usize,
    pub group: String,
    pub names: Vec<String>,
    pub covariance: Vec<Vec<f64>>,
    /// Each group's codes in the grouping factors, ascending.
    pub keys: Vec<Vec<u32>>,
    pub modes: Vec<Vec<f64>>,
    pub std_devs: Vec<Vec<f64>>,
}

#[derive(Clone, Debug)]
pub struct RandomEffects {
    pub blocks: Vec<RandomBlock>,
    pub residual_variance: Option<f64>,
    pub reml: bool,
    pub quadrature: usize,
}

impl RandomEffects {
    /// Adds each row's random effects to its linear predictor. A group that is not known has none.
    pub fn add_to(&self, parts: &[RandomPart], columns: &Columns, eta: &mut [f64]) {
        let mut entries = Vec::new();
        for block in &self.blocks {
            let part = &parts[block.term];
            part.design.layout.tiles(columns, |tile| {
                for (at, row) in tile.rows.clone().enumerate() {
                    if let Ok(group) = block.keys.binary_search(&part.key(columns, row)) {
                        tile.row(at, &mut entries);
                        eta[row] +=
                            entries.iter().map(|&(column, value)| value * block.modes[group][column]).sum::<f64>();
                    }
                }
            });
        }
    }
}

impl System<'_> {
    /// The effects on their own scale, in lme4's order, and whether a covariance matrix is singular.
    pub(super) fn describe(&self, optimum: &Optimum, controls: &Controls) -> (RandomEffects, bool) {
        let (variance, mut is_singular, mut blocks) = (optimum.residual_variance.unwrap_or(1.0), false, Vec::new());
        for (term, (block, part)) in self.blocks.iter().zip(&self.model.random).enumerate() {
            let (size, mut factor) = (block.size, block.factor(&optimum.theta));
            for j in (0..size).filter(|&j| block.factor(&optimum.theta)[(j, j)].abs() < SINGULAR * block.resolution) {
                (factor[(j, j)], is_singular) = (0.0, true);
            }
            let loadings = &block.whitening * factor;
            let covariance = &loadings * loadings.transpose() * variance;
            let of_group = |group: usize| {
                let first = block.first_effect + group * size;
                let inverse = Mat::from_fn(size, size, |i, j| optimum.inverse[self.pattern.find(first + i, first + j)]);
                let spread = &loadings * inverse * loadings.transpose();
                let mode = &loadings * faer::ColRef::from_slice(&optimum.modes[first..first + size]);
                (
                    mode.iter().copied().collect::<Vec<f64>>(),
                    (0..size).map(|j| (variance * spread[(j, j)]).sqrt()).collect::<Vec<f64>>(),
                )
            };
            let (modes, std_devs) = (0..block.keys.len()).map(of_group).unzip();
            let covariance = covariance.row_iter().map(|row| row.iter().copied().collect()).collect();
            let (group, names) = (part.label.clone(), part.design.names().cloned().collect());
            blocks.push(RandomBlock { term, group, names, covariance, keys: block.keys.clone(), modes, std_devs });
        }
        if !blocks.is_sorted_by_key(|block| std::cmp::Reverse(block.keys.len())) {
            blocks.sort_by_key(|block| std::cmp::Reverse((block.keys.len(), block.term)));
        }
        for at in (0..blocks.len()).rev() {
            let earlier = blocks[..at].iter().filter(|block| block.group == blocks[at].group).count();
            if earlier > 0 {
                blocks[at].group += &format!(".{earlier}");
            }
        }
        let (reml, quadrature) = (controls.reml && optimum.residual_variance.is_some(), controls.quadrature);
        (RandomEffects { blocks, residual_variance: optimum.residual_variance, reml, quadrature }, is_singular)
    }
}
