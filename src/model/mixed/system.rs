//! The rows of a mixed model, its random-effects design, and the pattern of the sparse system of its spherical effects.

use std::sync::Arc;

use anyhow::Result;
use faer::Mat;
use rayon::prelude::*;

use super::runs;
use super::slot_values::SlotValues;
use crate::base::error::refusal;
use crate::base::number::TINY_SIZE;
use crate::base::sizes::sizes;
use crate::base::{limits, simd};
use crate::design::{Block, Frame};
use crate::family::Link;
use crate::input::Numbers;
use crate::linalg::{Pivots, SparsePattern, invert_dense};
use crate::model::{Fit, Model, RandomPart};

/// A random slope that keeps less of its mean square beside the others is a combination of them.
const COLLINEAR: f64 = 1e-13;

pub struct TermBlock {
    /// The effects of one group.
    pub size: usize,
    pub keys: Vec<Vec<u32>>,
    /// It gives the block's columns unit mean squares and, if their effects may be correlated, no overlap.
    pub whitening: Mat<f64>,
    /// The (row, column) in the block's factor of each of its entries of theta.
    pub entries: Vec<(usize, usize)>,
    /// The standard error of one group's effect, from its own rows alone. Theta is measured against it.
    pub resolution: f64,
    pub first_effect: usize,
    pub first_slot: usize,
    pub first_theta: usize,
}

impl TermBlock {
    pub fn theta(&self) -> std::ops::Range<usize> {
        self.first_theta..self.first_theta + self.entries.len()
    }

    pub fn factor(&self, theta: &[f64]) -> Mat<f64> {
        let mut factor = Mat::zeros(self.size, self.size);
        for (&entry, &value) in self.entries.iter().zip(&theta[self.theta()]) {
            factor[entry] = value;
        }
        factor
    }

    /// The block's part of theta for uncorrelated effects with these standard deviations.
    pub fn diagonal(&self, spread: impl Fn(usize) -> f64) -> Vec<f64> {
        self.entries.iter().map(|&(i, j)| if i == j { spread(i) } else { 0.0 }).collect()
    }

    /// The lower-triangular M with M M' = L L' + resolution² I: the spread of the groups' own estimates.
    pub fn scale(&self, theta: &[f64]) -> Mat<f64> {
        let factor = self.factor(theta);
        let stacked = Mat::from_fn(2 * self.size, self.size, |i, j| {
            if i < self.size { factor[(j, i)] } else { self.resolution * f64::from(i == j + self.size) }
        });
        stacked.qr().thin_R().transpose().to_owned()
    }

    /// About the standard error of the logarithm of that spread.
    pub fn relative_error(&self) -> f64 {
        (2.0 * self.keys.len() as f64).sqrt().recip()
    }

    /// The change in L L' as theta moves along a direction.
    pub fn variance_change(&self, theta: &[f64], direction: &[f64]) -> Mat<f64> {
        let half = self.factor(direction) * self.factor(theta).transpose();
        &half + half.transpose()
    }

    /// The same in units of `scale`.
    pub fn relative_variance_change(&self, theta: &[f64], direction: &[f64]) -> Mat<f64> {
        let scale = self.scale(theta);
        let mut change = self.variance_change(theta, direction);
        scale.solve_lower_triangular_in_place(&mut change);
        scale.solve_lower_triangular_in_place(change.as_mut().transpose_mut());
        change
    }
}

/// One of the effects that each row has.
pub struct RowEffect {
    pub effect_of: Arc<Vec<u32>>,
    pub values: SlotValues,
}

pub struct System<'a> {
    pub model: &'a Model,
    pub is_linear: bool,
    /// The first column of the response, and whether it is the only one.
    pub y: Numbers,
    pub has_one_response: bool,
    pub prior: Vec<f64>,
    pub mean_weight: f64,
    /// A standard deviation that would be neither small nor large, on the scale of theta.
    pub typical_spread: f64,
    /// The linear predictor of the model without random effects, from which the fixed effects are measured.
    pub base: Vec<f64>,
    /// The fixed effects' columns, orthogonal under the prior weights.
    pub x: Mat<f64>,
    pub blocks: Vec<TermBlock>,
    pub effects: usize,
    pub slots: Vec<RowEffect>,
    pub pattern: SparsePattern,
    /// By pair of slots and row, a place in a list of the diagonal and then of the pattern's entries.
    pub entry_of: Vec<Arc<Vec<u32>>>,
}

/// A change in the linear predictor that would be neither small nor large.
pub fn typical_change(model: &Model, frame: &Frame, fixed_only: &Fit) -> Result<f64> {
    if model.description.outcome.direct_link().is_none_or(|link| link.is_sigmoid() || link == Link::Log) {
        return Ok(1.0);
    }
    let coefficients = &fixed_only.coefficients[model.predictors[0].parameters.clone()];
    let eta = model.designs[0].predictors(&frame.spread_rows()?.in_memory("a mixed model")?.columns, coefficients);
    Ok((0.5 * (simd::dot(&eta, &eta) / eta.len() as f64).sqrt()).max(TINY_SIZE))
}

/// The sizes that theta is measured against.
pub struct Sizing {
    /// Of a typical row, on its linear predictor.
    pub information: f64,
    pub typical_spread: f64,
    /// The residual variance is profiled out, and theta is relative to it.
    pub is_linear: bool,
}

/// All the rows, if there is room for them and for `further` numbers beside each.
pub fn rows_of(model: &Model, frame: &Frame, further: usize) -> Result<Block> {
    let slots: usize = model.random.iter().map(|part| part.design.width()).sum();
    limits::reserve(
        frame.rows() as f64 * (2 * model.parameters() + slots * (slots + 6) + 24 + further) as f64,
        "the mixed model",
    )?;
    frame.in_memory("the mixed model")
}

/// The columns that give a random term's own unit mean squares and, if its effects may be correlated, no overlap.
fn whitening_of(part: &RandomPart, plain: &Mat<f64>, groups: usize, is_linear: bool) -> Result<Mat<f64>> {
    let rows = plain.nrows();
    let size = plain.ncols();
    let mean_products = plain.transpose() * plain / rows as f64;
    let inverse = invert_dense(&mean_products, &vec![true; size], Pivots::DropBelow(COLLINEAR));
    let refuse =
        |cause: &str, remedy: &str| Err(refusal(format!("the random term for `{}` {cause}", part.label), remedy));
    if groups == 1 {
        return refuse("has only one group", "leave the term out");
    } else if groups * size >= rows && is_linear {
        let remedy = "they cannot be told from the residuals; use a coarser grouping or fewer slopes";
        return refuse("has as many effects as there are rows", remedy);
    } else if !inverse.dependent.is_empty() {
        return refuse("has slopes that are constant or collinear", "leave one out");
    }
    Ok(match part.is_uncorrelated {
        true => Mat::from_fn(size, size, |i, j| f64::from(i == j) / mean_products[(j, j)].sqrt()),
        false => inverse.covariance.dense_root(),
    })
}

/// The pairs of effects that some row has, and for each pair of slots each row's entry among them.
fn pattern_of(slots: &[RowEffect], effects: usize) -> Result<(SparsePattern, Vec<Arc<Vec<u32>>>)> {
    let pairs: Vec<(&RowEffect, &RowEffect)> =
        (0..slots.len()).flat_map(|i| (0..=i).map(move |j| (&slots[i], &slots[j]))).collect();
    let is_diagonal = |(later, earlier): &(&RowEffect, &RowEffect)| Arc::ptr_eq(&later.effect_of, &earlier.effect_of);
    let mut entries: Vec<(usize, usize)> = (0..effects).map(|effect| (effect, effect)).collect();
    for (later, earlier) in pairs.iter().filter(|pair| !is_diagonal(pair)) {
        let mut seen = foldhash::HashSet::default();
        for (&column, &row) in later.effect_of.iter().zip(earlier.effect_of.iter()) {
            seen.insert((column, row));
        }
        entries.extend(seen.into_iter().map(|(column, row)| (column as usize, row as usize)));
    }
    entries.sort_unstable();
    let pattern = SparsePattern::new(effects, &entries)?;
    let of_pair = |pair @ (later, earlier): &(&RowEffect, &RowEffect)| {
        if is_diagonal(pair) {
            return later.effect_of.clone();
        }
        let rows = later.effect_of.par_iter().zip(&earlier.effect_of[..]).with_min_len(sizes().mixed_run_rows);
        Arc::new(rows.map(|(&column, &row)| (effects + pattern.find(column as usize, row as usize)) as u32).collect())
    };
    let entry_of = pairs.iter().map(of_pair).collect();
    Ok((pattern, entry_of))
}

impl<'a> System<'a> {
    /// `coefficients` and `whitening` are those of the first linear predictor.
    pub fn new(
        model: &'a Model,
        data: &Block,
        coefficients: &[f64],
        whitening: &Mat<f64>,
        scale: Sizing,
    ) -> Result<Self> {
        let Sizing { information, typical_spread, is_linear } = scale;
        let rows = data.columns.rows;
        let mut blocks: Vec<TermBlock> = Vec::new();
        let mut slots = Vec::new();
        let mut effects = 0;
        for part in &model.random {
            let size = part.design.width();
            let (keys, groups) = part.groups(&data.columns);
            let plain = part.design.layout.times(&data.columns, &Mat::identity(size, size));
            let whitening = whitening_of(part, &plain, keys.len(), is_linear)?;
            let whitened = plain * &whitening;
            let first_slot = slots.len();
            for j in 0..size {
                let column = whitened.col_as_slice(j);
                let is_constant = column.iter().all(|value| *value == column[0]);
                slots.push(RowEffect {
                    effect_of: Arc::new(
                        groups.iter().map(|&group| (effects + size * group as usize + j) as u32).collect(),
                    ),
                    values: if is_constant {
                        SlotValues::Constant(column[0])
                    } else {
                        SlotValues::ByRow(column.to_vec())
                    },
                });
            }
            let triangle = (0..size).flat_map(|i| (0..=i).map(move |j| (i, j)));
            let first_effect = effects;
            effects += size * keys.len();
            blocks.push(TermBlock {
                size,
                resolution: (keys.len() as f64 / (rows as f64 * information)).sqrt().min(typical_spread),
                keys,
                whitening,
                entries: triangle.filter(|(i, j)| i == j || !part.is_uncorrelated).collect(),
                first_effect,
                first_slot,
                first_theta: blocks.last().map_or(0, |last| last.theta().end),
            });
        }
        let (pattern, entry_of) = pattern_of(&slots, effects)?;
        Ok(Self {
            model,
            is_linear,
            prior: (0..rows).map(|row| data.weight(row)).collect(),
            mean_weight: (0..rows).map(|row| data.frequency(row)).sum::<f64>() / rows as f64,
            has_one_response: data.response.len() == 1,
            typical_spread,
            base: model.designs[0].predictors(&data.columns, coefficients),
            x: model.designs[0].layout.times(&data.columns, whitening),
            y: data.response[0].clone(),
            blocks,
            effects,
            slots,
            pattern,
            entry_of,
        })
    }

    pub fn rows(&self) -> usize {
        self.y.len()
    }

    pub fn thetas(&self) -> usize {
        self.blocks.last().map_or(0, |last| last.theta().end)
    }

    /// Uncorrelated effects, each with this standard deviation.
    pub fn starting_theta(&self, spread: f64) -> Vec<f64> {
        self.blocks.iter().flat_map(|block| block.diagonal(|_| spread)).collect()
    }

    pub fn least_resolution(&self) -> f64 {
        self.blocks.iter().map(|block| block.resolution).fold(f64::INFINITY, f64::min)
    }

    /// From the least standard deviation that the data resolve up to a typical one.
    pub fn starting_spreads(&self) -> Vec<f64> {
        let smaller = std::iter::successors(Some(0.02 * self.typical_spread), |spread| Some(spread / 5.0));
        let usual = [0.1, 0.35, 1.0].map(|spread| spread * self.typical_spread);
        usual.into_iter().chain(smaller.take_while(|spread| *spread > self.least_resolution()).take(10)).collect()
    }

    /// Of a deviance of counts, whose terms are as large as the counts before they cancel.
    pub fn rounding(&self) -> f64 {
        2.0 * f64::EPSILON * (simd::dot(&self.prior, &self.y) + simd::sum(&self.prior))
    }

    /// About the condition number of `A'WA + I`.
    pub fn stiffness(&self, theta: &[f64]) -> f64 {
        simd::largest(self.blocks.iter().map(|block| (block.factor(theta).norm_max() / block.resolution).powi(2)))
    }

    /// The fixed effects whose linear predictor is nearest to `target`.
    pub fn fixed_for(&self, target: &[f64]) -> Vec<f64> {
        let along = |column: &[f64]| {
            let weighted: Vec<f64> = column.iter().zip(&self.prior).map(|(x, weight)| x * weight).collect();
            (simd::dot(&weighted, target) - simd::dot(&weighted, &self.base)) / simd::dot(&weighted, column)
        };
        (0..self.x.ncols()).map(|j| along(self.x.col_as_slice(j))).collect()
    }

    /// The linear predictor without the random effects.
    pub fn fixed_predictor(&self, fixed: &[f64]) -> Vec<f64> {
        let mut eta = vec![0.0; self.rows()];
        runs::update(&mut eta, |rows, own| {
            own.copy_from_slice(&self.base[rows.clone()]);
            for (j, &scale) in fixed.iter().enumerate() {
                simd::add_scaled(own, scale, &self.x.col_as_slice(j)[rows.clone()]);
            }
        });
        eta
    }

    /// `X'v`.
    pub fn fixed_score(&self, vector: &[f64]) -> Vec<f64> {
        runs::sum(self.rows(), self.x.ncols(), |rows, sums| {
            for (j, sum) in sums.iter_mut().enumerate() {
                *sum = simd::dot(&self.x.col_as_slice(j)[rows.clone()], &vector[rows.clone()]);
            }
        })
    }
}
