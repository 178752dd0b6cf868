//! The rows of a mixed model, and the sparse system `A'WA + I` of its spherical random effects.
//!
//! `A` is the random-effects design times a lower-triangular factor, whose entries are `theta`.

use crate::base::error::refusal;
use crate::base::{limits, simd};
use crate::design::{Block, Frame};
use crate::family::{Link, pair_index};
use crate::input::Numbers;
use crate::linalg::{Pivots, SparseCholesky, SparsePattern, invert_dense};
use crate::model::{Fit, Model};
use anyhow::Result;
use faer::Mat;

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

/// The fixed effects once the random ones are profiled out.
pub struct Projection {
    /// S = H⁻¹ A'WX: how the modes fall as the fixed effects rise.
    pub carried: Mat<f64>,
    /// R = X - A S.
    pub residuals: Mat<f64>,
    /// R'WR + S'S. The equal X'WX - S'HS would cancel when the counts are large.
    pub information: Mat<f64>,
}

impl Projection {
    /// R' score + S' modes.
    pub fn score(&self, scores: &[f64], modes: &[f64]) -> Vec<f64> {
        (0..self.carried.ncols())
            .map(|j| simd::dot(self.residuals.col_as_slice(j), scores) + simd::dot(self.carried.col_as_slice(j), modes))
            .collect()
    }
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
    /// The effects that each row has.
    pub slots: usize,
    /// By row and slot: the effect, and its column's value.
    pub effect_of: Vec<u32>,
    pub z: Vec<f64>,
    pub pattern: SparsePattern,
    /// By row and pair of slots: the entry of the pattern.
    pub entry_of: Vec<u32>,
}

/// A change in the linear predictor that would be neither small nor large.
pub fn typical_change(model: &Model, frame: &Frame, fixed_only: &Fit) -> Result<f64> {
    if model.description.outcome.direct_link().is_none_or(|link| link.is_sigmoid() || link == Link::Log) {
        return Ok(1.0);
    }
    let coefficients = &fixed_only.coefficients[model.predictors[0].parameters.clone()];
    let eta = model.designs[0].predictors(&frame.spread_rows()?.in_memory("a mixed model")?.columns, coefficients);
    Ok((0.5 * (simd::dot(&eta, &eta) / eta.len() as f64).sqrt()).max(1e-100))
}

/// The sizes that theta is measured against.
pub struct Scale {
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

impl<'a> System<'a> {
    /// `coefficients` and `whitening` are those of the first linear predictor.
    pub fn new(
        model: &'a Model,
        data: &Block,
        coefficients: &[f64],
        whitening: &Mat<f64>,
        scale: Scale,
    ) -> Result<Self> {
        let Scale { information, typical_spread, is_linear } = scale;
        let rows = data.columns.rows;
        let slots: usize = model.random.iter().map(|part| part.design.width()).sum();
        let (mut effect_of, mut z) = (vec![0; rows * slots], vec![0.0; rows * slots]);
        let (mut blocks, mut first_effect, mut first_slot, mut first_theta) = (Vec::new(), 0, 0, 0);
        for part in &model.random {
            let size = part.design.width();
            let (keys, groups) = part.groups(&data.columns);
            let plain = part.design.layout.times(&data.columns, &Mat::identity(size, size));
            let inverse =
                invert_dense(&(plain.transpose() * &plain / rows as f64), &vec![true; size], Pivots::DropBelow(1e-13));
            let problem = match keys.len() {
                1 => Some(("has only one group", "leave the term out")),
                groups if groups * size >= rows && is_linear => Some((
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
            let whitening = match part.is_uncorrelated {
                true => {
                    Mat::from_fn(size, size, |i, j| f64::from(i == j) * (rows as f64).sqrt() / plain.col(j).norm_l2())
                }
                false => inverse.covariance.dense_root(),
            };
            let whitened = plain * &whitening;
            for (row, group) in groups.into_iter().enumerate() {
                let first = first_effect + size * group as usize;
                for j in 0..size {
                    (effect_of[row * slots + first_slot + j], z[row * slots + first_slot + j]) =
                        ((first + j) as u32, whitened[(row, j)]);
                }
            }
            let effects = size * keys.len();
            let triangle = (0..size).flat_map(|i| (0..=i).map(move |j| (i, j)));
            let entries: Vec<(usize, usize)> = triangle.filter(|(i, j)| i == j || !part.is_uncorrelated).collect();
            let resolution = (keys.len() as f64 / (rows as f64 * information)).sqrt().min(typical_spread);
            let thetas = entries.len();
            blocks.push(TermBlock {
                size,
                keys,
                whitening,
                entries,
                resolution,
                first_effect,
                first_slot,
                first_theta,
            });
            first_effect += effects;
            first_slot += size;
            first_theta += thetas;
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
            is_linear,
            prior: (0..rows).map(|row| data.weight(row)).collect(),
            mean_weight: (0..rows).map(|row| data.frequency(row)).sum::<f64>() / rows as f64,
            has_one_response: data.response.len() == 1,
            typical_spread,
            base: model.designs[0].predictors(&data.columns, coefficients),
            x: model.designs[0].layout.times(&data.columns, whitening),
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

    /// For each entry of theta, the slot of `z` that it takes from and the slot of `A` that it adds to.
    fn theta_slots(&self) -> Vec<(usize, usize)> {
        self.blocks
            .iter()
            .flat_map(|block| block.entries.iter().map(|(i, j)| (block.first_slot + i, block.first_slot + j)))
            .collect()
    }

    /// The derivatives by theta, given those by the entry of `A` at a row, a slot and that slot's effect.
    pub fn by_theta(&self, by_entry: impl Fn(usize, usize, usize) -> f64) -> Vec<f64> {
        let of_entry = |(from, to): (usize, usize)| {
            let of_row = |row: usize| {
                self.z[row * self.slots + from] * by_entry(row, to, self.effect_of[row * self.slots + to] as usize)
            };
            (0..self.y.len()).map(of_row).sum::<f64>()
        };
        self.theta_slots().into_iter().map(of_entry).collect()
    }

    /// By row and slot, `H⁻¹ a` for the row `a` of `A`, given the inverse at the entries of the pattern.
    pub fn reach(&self, a: &[f64], inverse: &[f64]) -> Vec<f64> {
        let mut reach = vec![0.0; a.len()];
        let rows = a.chunks_exact(self.slots).zip(self.entry_of.chunks_exact(pair_index(self.slots, 0)));
        for ((a, entries), reach) in rows.zip(reach.chunks_exact_mut(self.slots)) {
            for (i, reach) in reach.iter_mut().enumerate() {
                *reach =
                    (0..self.slots).map(|j| inverse[entries[pair_index(i.max(j), i.min(j))] as usize] * a[j]).sum();
            }
        }
        reach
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

    pub fn profile(&self, a: &[f64], weights: &[f64], factor: &SparseCholesky) -> Projection {
        let mut carried = Mat::zeros(self.effects, self.x.ncols());
        let mut residuals = Mat::zeros(self.x.nrows(), self.x.ncols());
        for j in 0..self.x.ncols() {
            let column = self.x.col_as_slice(j);
            let weighted: Vec<f64> = column.iter().zip(weights).map(|(x, weight)| x * weight).collect();
            let solved = factor.solve(&self.gather(a, &weighted));
            let negated: Vec<f64> = solved.iter().map(|entry| -entry).collect();
            residuals.col_as_slice_mut(j).copy_from_slice(&self.multiply(a, &negated, column));
            carried.col_as_slice_mut(j).copy_from_slice(&solved);
        }
        let weighted = Mat::from_fn(self.x.nrows(), self.x.ncols(), |i, j| weights[i] * residuals[(i, j)]);
        let information = residuals.transpose() * weighted + carried.transpose() * &carried;
        Projection { carried, residuals, information }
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
        let mut eta = self.base.clone();
        fixed.iter().enumerate().for_each(|(j, &scale)| simd::add_scaled(&mut eta, scale, self.x.col_as_slice(j)));
        eta
    }

    /// `X'v`.
    pub fn fixed_score(&self, vector: &[f64]) -> Vec<f64> {
        (0..self.x.ncols()).map(|j| simd::dot(self.x.col_as_slice(j), vector)).collect()
    }
}
