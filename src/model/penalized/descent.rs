//! Coordinate descent on a quadratic model of the deviance. It touches no rows, only their cross products.

use faer::linalg::solvers::Solve;
use faer::{ColRef, Mat, Side};

use super::groups::{Group, Orthonormal};
use crate::base::simd;
use crate::linalg::{Entries, Gram};

/// A pull must pass its threshold by more than rounding.
pub const MARGIN: f64 = 1.0 + 1e-9;
/// Most problems settle in fewer sweeps. Those that do not are extrapolated, each time from the next number of them.
const PLAIN_SWEEPS: usize = 30;
const SWEEPS_TO_EXTRAPOLATE: usize = 8;

/// Half the deviance near some coefficients, over the columns of one design.
pub struct Descent {
    columns: Vec<Entries>,
    diagonal: Vec<f64>,
    /// The intercept, and its column.
    intercept: Option<(usize, Vec<f64>)>,
    /// The negated gradient at the current coefficients.
    score: Vec<f64>,
    pub deviance: f64,
    /// By the first column of a group.
    axes: foldhash::HashMap<usize, Axes>,
}

/// Orthonormal directions of a group, along which its curvatures are independent.
struct Axes {
    shape: Orthonormal,
    curvatures: Vec<f64>,
}

/// The length r of the γ that minimises Σ (curvature γ² / 2 - pull γ) + size r, at which γ = pull r / (curvature r + size).
/// Then f(r) = Σ (pull / (curvature r + size))² is 1, and Newton's method on the concave 1 / √f climbs to it from 0.
fn length_of_group(pulls: &[f64], curvatures: &[f64], size: f64) -> f64 {
    let mut length = 0.0;
    for _ in 0..100 {
        let mut squares = 0.0;
        let mut fall = 0.0;
        for (pull, curvature) in pulls.iter().zip(curvatures) {
            let divisor = curvature * length + size;
            squares += (pull / divisor).powi(2);
            fall += (pull / divisor).powi(2) * curvature / divisor;
        }
        let step = squares * (squares.sqrt() - 1.0) / fall;
        if step.is_nan() || step <= f64::EPSILON * length {
            break;
        }
        length += step;
    }
    length
}

impl Descent {
    pub fn new(gram: &Gram, deviance: f64, intercept: Option<usize>) -> Self {
        let all = 0..gram.score.len();
        Self {
            columns: all.clone().map(|column| gram.entries(column)).collect(),
            diagonal: all.map(|column| gram.get(column, column)).collect(),
            intercept: intercept.map(|column| (column, gram.column(column))),
            score: gram.score.clone(),
            axes: Default::default(),
            deviance,
        }
    }

    fn shift(&mut self, coefficients: &mut [f64], column: usize, by: f64) {
        coefficients[column] += by;
        self.deviance += by * (by * self.diagonal[column] - 2.0 * self.score[column]);
        for &(row, value) in self.columns[column].iter() {
            self.score[row] -= by * value;
        }
    }

    /// A column's weighted mean, or 0 without an intercept. Every move is made as if the intercept followed.
    fn mean(&self, column: usize) -> f64 {
        self.intercept.as_ref().map_or(0.0, |(ones, overlaps)| overlaps[column] / overlaps[*ones])
    }

    fn overlap(&self, column: usize) -> f64 {
        self.intercept.as_ref().map_or(0.0, |(_, overlaps)| overlaps[column])
    }

    fn centred_score(&self, column: usize) -> f64 {
        self.score[column] - self.intercept.as_ref().map_or(0.0, |(ones, _)| self.mean(column) * self.score[*ones])
    }

    fn axes_of(&self, group: &Group, shape: &Orthonormal) -> Option<Axes> {
        let first = group.columns.start;
        let size = group.columns.len();
        let mut own = Mat::from_fn(size, size, |i, j| -self.mean(first + i) * self.overlap(first + j));
        for j in 0..size {
            for &(row, value) in self.columns[first + j].iter().filter(|(row, _)| group.columns.contains(row)) {
                own[(row - first, j)] += value;
            }
        }
        let eigen = (shape.inverse.transpose() * own * &shape.inverse).self_adjoint_eigen(Side::Lower).ok()?;
        let least = f64::EPSILON * eigen.S()[eigen.S().dim() - 1];
        Some(Axes {
            shape: Orthonormal { root: eigen.U().transpose() * &shape.root, inverse: &shape.inverse * eigen.U() },
            curvatures: eigen.S().column_vector().iter().map(|value| value.max(least)).collect(),
        })
    }

    /// Moves a group to its best values. Returns what that was worth.
    fn update(&mut self, coefficients: &mut [f64], group: &Group) -> f64 {
        let Some(shape) = &group.shape else { return self.update_one(coefficients, group) };
        let Some(axes) = self.axes.remove(&group.columns.start).or_else(|| self.axes_of(group, shape)) else {
            return f64::NAN;
        };
        let present = &axes.shape.root * ColRef::from_slice(&coefficients[group.columns.clone()]);
        let scores = Vec::from_iter(group.columns.clone().map(|column| self.centred_score(column)));
        let scores = axes.shape.inverse.transpose() * ColRef::from_slice(&scores);
        let all = 0..axes.curvatures.len();
        let pulls = Vec::from_iter(all.clone().map(|j| scores[j] + axes.curvatures[j] * present[j]));
        let curvatures = Vec::from_iter(axes.curvatures.iter().map(|curvature| curvature + group.square));
        let mut best = vec![0.0; pulls.len()];
        if simd::dot(&pulls, &pulls).sqrt() > MARGIN * group.size {
            let ridge =
                if group.size > 0.0 { group.size / length_of_group(&pulls, &curvatures, group.size) } else { 0.0 };
            best = all.clone().map(|j| pulls[j] / (curvatures[j] + ridge)).collect();
        }
        let worth = all.map(|j| axes.curvatures[j] * (best[j] - present[j]).powi(2)).sum();
        for (column, &value) in group.columns.clone().zip((&axes.shape.inverse * ColRef::from_slice(&best)).iter()) {
            self.set(coefficients, column, value);
        }
        self.axes.insert(group.columns.start, axes);
        worth
    }

    fn set(&mut self, coefficients: &mut [f64], column: usize, value: f64) {
        if value != coefficients[column] {
            self.shift(coefficients, column, value - coefficients[column]);
            coefficients[column] = value;
        }
    }

    fn update_one(&mut self, coefficients: &mut [f64], &Group { ref columns, size, square, .. }: &Group) -> f64 {
        let column = columns.start;
        let curvature = self.diagonal[column] - self.mean(column) * self.overlap(column);
        let pull = self.centred_score(column) + curvature * coefficients[column];
        let best = if pull.abs() > size * MARGIN && curvature + square > 0.0 {
            (pull - size.copysign(pull)) / (curvature + square)
        } else {
            0.0
        };
        let change = best - coefficients[column];
        self.set(coefficients, column, best);
        curvature * change * change
    }

    /// Anderson's extrapolation (Bertrand and Massias 2021), for columns that are nearly collinear: the mean of the `iterates`
    /// whose weights sum to 1 and make the same mean of their steps shortest. It stands only if the objective falls.
    fn extrapolate(&mut self, coefficients: &mut [f64], groups: &[&Group], iterates: &[Vec<f64>]) {
        let columns: Vec<usize> = groups.iter().flat_map(|group| group.columns.clone()).collect();
        let step = |i: usize, j: usize| {
            let column = columns[i];
            let curvature = self.diagonal[column] - self.mean(column) * self.overlap(column);
            (iterates[j + 1][column] - iterates[j][column]) * curvature.max(0.0).sqrt()
        };
        let steps = Mat::from_fn(columns.len(), iterates.len() - 1, step);
        let products = steps.transpose() * &steps;
        let ridge = Mat::<f64>::identity(steps.ncols(), steps.ncols()) * (8.0 * f64::EPSILON * products.norm_max());
        let Ok(factor) = (products + ridge).llt(Side::Lower) else { return };
        let weights = factor.solve(Mat::<f64>::ones(steps.ncols(), 1));
        let weights = &weights / weights.sum();

        let cost = |of: &[f64]| groups.iter().map(|group| group.cost(of)).sum::<f64>();
        let before = coefficients.to_vec();
        let scores: Vec<f64> = columns.iter().map(|&column| self.centred_score(column)).collect();
        for &column in &columns {
            let change: f64 =
                (0..steps.ncols()).map(|j| weights[(j, 0)] * (iterates[j + 1][column] - before[column])).sum();
            self.set(coefficients, column, before[column] + change);
        }
        let mut gain = cost(&before) - cost(coefficients);
        for (&column, score) in columns.iter().zip(scores) {
            gain += (coefficients[column] - before[column]) * (score + self.centred_score(column));
        }
        if gain < 0.0 {
            for &column in &columns {
                self.set(coefficients, column, before[column]);
            }
        }
    }

    /// Minimises until no update is worth `enough`. Returns the size of the whole move, and whether it settled.
    pub fn minimise(
        &mut self,
        coefficients: &mut [f64],
        groups: &[Group],
        enough: f64,
        most_sweeps: usize,
    ) -> (f64, bool) {
        let (before, score_before) = (coefficients.to_vec(), self.score.clone());
        let intercept = self.intercept.as_ref().map(|(column, _)| *column);
        let free: Vec<&Group> = groups.iter().filter(|group| group.is_free()).collect();
        let (mut swept, mut is_settled) = (free.clone(), false);
        let mut iterates = Vec::new();
        for sweep in 0..most_sweeps {
            if sweep >= PLAIN_SWEEPS {
                iterates.push(coefficients.to_vec());
            }
            if iterates.len() > SWEEPS_TO_EXTRAPOLATE {
                self.extrapolate(coefficients, &swept, &std::mem::take(&mut iterates));
            }
            let largest = swept.iter().fold(0.0, |largest: f64, group| largest.max(self.update(coefficients, group)));
            is_settled = largest <= enough && swept.len() == free.len();
            if is_settled || largest.is_nan() {
                break;
            }
            // Between sweeps over all, only the coefficients that are not 0 are worth visiting.
            swept = free
                .iter()
                .copied()
                .filter(|group| largest <= enough || coefficients[group.columns.clone()].iter().any(|it| *it != 0.0))
                .collect();
        }
        if let Some(ones) = intercept {
            self.shift(coefficients, ones, self.score[ones] / self.diagonal[ones]);
        }
        let size =
            (0..before.len()).map(|at| (coefficients[at] - before[at]) * (score_before[at] - self.score[at])).sum();
        (size, is_settled)
    }
}
