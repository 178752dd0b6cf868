//! The rows of a mixed model, and the sparse system `A'WA + I` of its spherical random effects.
//!
//! `A` is the random-effects design times a lower-triangular factor, whose entries are `theta`.

use crate::base::error::refusal;
use crate::base::limits;
use crate::design::Frame;
use crate::family::{Glm, pair_index};
use crate::fit::{Fit, Model};
use crate::input::Numbers;
use crate::linalg::{Columns, Layout, Pivots, SparseCholesky, SparsePattern, invert_dense};
use anyhow::Result;
use faer::Mat;
use std::collections::BTreeSet;

pub struct Block {
    /// The effects of one group.
    pub size: usize,
    pub keys: Vec<Vec<u32>>,
    /// It gives the block's columns unit mean squares and no overlap.
    pub whitening: Mat<f64>,
    pub first_effect: usize,
    pub first_slot: usize,
    pub first_theta: usize,
}

impl Block {
    pub fn factor(&self, theta: &[f64]) -> Mat<f64> {
        Mat::from_fn(self.size, self.size, |i, j| if j <= i { theta[self.first_theta + pair_index(i, j)] } else { 0.0 })
    }
}

pub struct System<'a> {
    pub model: &'a Model,
    pub glm: Glm,
    pub y: Numbers,
    pub prior: Vec<f64>,
    /// The linear predictor of the model without random effects, from which the fixed effects are measured.
    pub base: Vec<f64>,
    pub x: Mat<f64>,
    pub blocks: Vec<Block>,
    pub effects: usize,
    /// The effects that each row has.
    pub slots: usize,
    /// By row and slot: the effect, and its column's value.
    pub effect_of: Vec<u32>,
    pub z: Vec<f64>,
    pub pattern: SparsePattern,
    /// By row and pair of slots: the entry of the pattern.
    pub entry_of: Vec<u32>,
}

/// The design times `by`.
fn times(layout: &Layout, columns: &Columns, by: &Mat<f64>) -> Mat<f64> {
    let spreads: Vec<_> = (0..by.ncols()).map(|j| layout.spread(by.col_as_slice(j))).collect();
    let mut product = Mat::zeros(columns.rows, by.ncols());
    layout.tiles(columns, |tile| {
        spreads
            .iter()
            .enumerate()
            .for_each(|(j, spread)| tile.multiply(spread, &mut product.col_as_slice_mut(j)[tile.rows.clone()]));
    });
    product
}

impl<'a> System<'a> {
    pub fn new(model: &'a Model, frame: &Frame, fixed_only: &Fit, whitening: &Mat<f64>) -> Result<Self> {
        let (rows, slots) = (frame.rows(), model.random.iter().map(|part| part.design.width()).sum::<usize>());
        limits::reserve(rows as f64 * (2 * whitening.ncols() + slots * (slots + 6) + 24) as f64, "the mixed model")?;
        let data = frame.in_memory("the mixed model")?;
        let (mut effect_of, mut z) = (vec![0; rows * slots], vec![0.0; rows * slots]);
        let (mut blocks, mut first_effect, mut first_slot, mut first_theta) = (Vec::new(), 0, 0, 0);
        for part in &model.random {
            let (size, row_keys) =
                (part.design.width(), (0..rows).map(|row| part.key(&data.columns, row)).collect::<Vec<_>>());
            let keys: Vec<Vec<u32>> = row_keys.iter().collect::<BTreeSet<_>>().into_iter().cloned().collect();
            let plain = times(&part.design.layout, &data.columns, &Mat::identity(size, size));
            let inverse =
                invert_dense(&(plain.transpose() * &plain / rows as f64), &vec![true; size], Pivots::DropBelow(1e-13));
            let problem = match keys.len() {
                1 => Some(("has only one group", "leave the term out")),
                groups if groups * size >= rows && model.family.glm().is_linear() => Some((
                    "has as many effects as there are rows",
                    "they cannot be told from the residuals; use a coarser grouping or fewer slopes",
                )),
                _ if !inverse.dependent.is_empty() => {
                    Some(("has slopes that are constant or collinear", "leave one out"))
                }
                _ => None,
            };
            if let Some((cause, remedy)) = problem {
                return Err(refusal(format!("the random term for `{}` {cause}", part.label), remedy));
            }
            let whitening = inverse.covariance.dense_root();
            let whitened = plain * &whitening;
            for (row, key) in row_keys.iter().enumerate() {
                let first = first_effect + size * keys.partition_point(|known| known < key);
                for j in 0..size {
                    (effect_of[row * slots + first_slot + j], z[row * slots + first_slot + j]) =
                        ((first + j) as u32, whitened[(row, j)]);
                }
            }
            let effects = size * keys.len();
            blocks.push(Block { size, keys, whitening, first_effect, first_slot, first_theta });
            (first_effect, first_slot, first_theta) =
                (first_effect + effects, first_slot + size, first_theta + pair_index(size, 0));
        }
        let pairs = || {
            effect_of
                .chunks(slots)
                .flat_map(|row| (0..slots).flat_map(move |a| (0..=a).map(move |b| (row[a] as usize, row[b] as usize))))
        };
        let mut entries: Vec<(usize, usize)> = pairs().collect::<foldhash::HashSet<_>>().into_iter().collect();
        entries.sort_unstable();
        let pattern = SparsePattern::new(first_effect, &entries)?;
        let entry_of = pairs().map(|(a, b)| pattern.find(a, b) as u32).collect();
        Ok(Self {
            model,
            glm: model.family.glm(),
            prior: (0..rows).map(|row| data.weight(row)).collect(),
            base: model.designs[0].predictors(&data.columns, &fixed_only.coefficients),
            x: times(&model.designs[0].layout, &data.columns, whitening),
            y: data.response[0].clone(),
            blocks,
            effects: first_effect,
            slots,
            effect_of,
            z,
            pattern,
            entry_of,
        })
    }

    /// Uncorrelated effects, each with this standard deviation.
    pub fn starting_theta(&self, spread: f64) -> Vec<f64> {
        let triangle =
            |size: usize| (0..size).flat_map(move |i| (0..=i).map(move |j| if i == j { spread } else { 0.0 }));
        self.blocks.iter().flat_map(|block| triangle(block.size)).collect()
    }

    /// For each entry of theta, the slot of `z` that it takes from and the slot of `A` that it adds to.
    pub fn theta_slots(&self) -> Vec<(usize, usize)> {
        let triangle =
            |first: usize, size: usize| (first..first + size).flat_map(move |i| (first..=i).map(move |j| (i, j)));
        self.blocks.iter().flat_map(|block| triangle(block.first_slot, block.size)).collect()
    }

    /// `A`, by row and slot.
    pub fn loadings(&self, theta: &[f64]) -> Vec<f64> {
        let mut a = vec![0.0; self.z.len()];
        for ((from, to), scale) in self.theta_slots().into_iter().zip(theta) {
            a.chunks_exact_mut(self.slots)
                .zip(self.z.chunks_exact(self.slots))
                .for_each(|(a, z)| a[to] += scale * z[from]);
        }
        a
    }

    /// `start + A u`.
    pub fn multiply(&self, a: &[f64], u: &[f64], start: &[f64]) -> Vec<f64> {
        let rows = a.chunks_exact(self.slots).zip(self.effect_of.chunks_exact(self.slots)).zip(start);
        rows.map(|((a, effects), start)| {
            a.iter().zip(effects).fold(*start, |sum, (a, &effect)| sum + a * u[effect as usize])
        })
        .collect()
    }

    /// `A'v`.
    pub fn gather(&self, a: &[f64], vector: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; self.effects];
        for ((a, effects), entry) in a.chunks_exact(self.slots).zip(self.effect_of.chunks_exact(self.slots)).zip(vector)
        {
            a.iter().zip(effects).for_each(|(a, &effect)| sums[effect as usize] += a * entry);
        }
        sums
    }

    /// The factor of `A'WA + I`.
    pub fn factor(&self, a: &[f64], weights: &[f64]) -> Option<SparseCholesky<'_>> {
        let mut values = vec![0.0; self.pattern.entries()];
        (0..self.effects).for_each(|effect| values[self.pattern.find(effect, effect)] = 1.0);
        let rows = a.chunks_exact(self.slots).zip(self.entry_of.chunks_exact(pair_index(self.slots, 0))).zip(weights);
        for ((a, entries), weight) in rows {
            for (i, left) in a.iter().enumerate() {
                a[..=i]
                    .iter()
                    .zip(&entries[pair_index(i, 0)..])
                    .for_each(|(right, &entry)| values[entry as usize] += weight * left * right);
            }
        }
        self.pattern.factor(&values)
    }

    /// The information on the fixed effects once the random ones are profiled out, and how those move with them.
    pub fn profile(&self, a: &[f64], weights: &[f64], factor: &SparseCholesky) -> (Mat<f64>, Mat<f64>) {
        let weighted = Mat::from_fn(self.x.nrows(), self.x.ncols(), |i, j| weights[i] * self.x[(i, j)]);
        let (mut cross, mut solved) =
            (Mat::zeros(self.effects, self.x.ncols()), Mat::zeros(self.effects, self.x.ncols()));
        for j in 0..self.x.ncols() {
            cross.col_as_slice_mut(j).copy_from_slice(&self.gather(a, weighted.col_as_slice(j)));
            solved.col_as_slice_mut(j).copy_from_slice(&factor.solve(cross.col_as_slice(j)));
        }
        (self.x.transpose() * weighted - cross.transpose() * &solved, solved)
    }

    /// The linear predictor without the random effects.
    pub fn fixed_predictor(&self, fixed: &[f64]) -> Vec<f64> {
        let mut eta = self.base.clone();
        fixed
            .iter()
            .enumerate()
            .for_each(|(j, &scale)| crate::base::simd::add_scaled(&mut eta, scale, self.x.col_as_slice(j)));
        eta
    }

    /// `X'v`.
    pub fn fixed_score(&self, vector: &[f64]) -> Vec<f64> {
        (0..self.x.ncols()).map(|j| crate::base::simd::dot(self.x.col_as_slice(j), vector)).collect()
    }
}
