//! Coordinate descent on a quadratic model of the deviance. It touches no rows, only their cross products.

use crate::linalg::{Entries, Gram};

/// Half the deviance near some coefficients, over the columns of one design.
pub struct Quadratic {
    columns: Vec<Entries>,
    diagonal: Vec<f64>,
    /// The intercept, and its column.
    intercept: Option<(usize, Vec<f64>)>,
    /// The negated gradient at the current coefficients.
    score: Vec<f64>,
    pub deviance: f64,
}

/// The weights on a coefficient's size and on half its square. An infinite first one keeps it at 0.
pub type Penalty = (f64, f64);

/// A penalty for a lambda of 1, at another.
pub fn at_lambda((size, square): Penalty, lambda: f64) -> Penalty {
    (if size.is_finite() { lambda * size } else { size }, lambda * square)
}

impl Quadratic {
    pub fn new(gram: &Gram, deviance: f64, intercept: Option<usize>) -> Self {
        let all = 0..gram.score.len();
        Self {
            columns: all.clone().map(|column| gram.entries(column)).collect(),
            diagonal: all.map(|column| gram.get(column, column)).collect(),
            intercept: intercept.map(|column| (column, gram.column(column))),
            score: gram.score.clone(),
            deviance,
        }
    }

    fn shift(&mut self, coefficients: &mut [f64], column: usize, by: f64) {
        coefficients[column] += by;
        self.deviance += by * (by * self.diagonal[column] - 2.0 * self.score[column]);
        self.columns[column].iter().for_each(|&(row, value)| self.score[row] -= by * value);
    }

    /// Moves one coefficient to its best value, as if the intercept followed. Returns what that was worth.
    fn update(&mut self, coefficients: &mut [f64], column: usize, (size, square): Penalty) -> f64 {
        let (mut score, mut curvature) = (self.score[column], self.diagonal[column]);
        if let Some((ones, overlaps)) = &self.intercept {
            let mean = overlaps[column] / overlaps[*ones];
            (score, curvature) = (score - mean * self.score[*ones], curvature - mean * overlaps[column]);
        }
        let pull = score + curvature * coefficients[column];
        let best = if pull.abs() > size * (1.0 + 1e-9) && curvature + square > 0.0 {
            (pull - size.copysign(pull)) / (curvature + square)
        } else {
            0.0
        };
        let change = best - coefficients[column];
        if change != 0.0 {
            self.shift(coefficients, column, change);
            coefficients[column] = best;
        }
        curvature * change * change
    }

    /// Minimises until no update is worth `enough`. Returns the size of the whole move, and whether it settled.
    pub fn minimise(
        &mut self,
        coefficients: &mut [f64],
        penalties: &[Penalty],
        enough: f64,
        most_sweeps: usize,
    ) -> (f64, bool) {
        let (before, score_before) = (coefficients.to_vec(), self.score.clone());
        let intercept = self.intercept.as_ref().map(|(column, _)| *column);
        let free: Vec<usize> =
            (0..penalties.len()).filter(|&at| Some(at) != intercept && penalties[at].0.is_finite()).collect();
        let (mut swept, mut is_settled) = (free.clone(), false);
        for _ in 0..most_sweeps {
            let largest =
                swept.iter().fold(0.0, |largest: f64, &at| largest.max(self.update(coefficients, at, penalties[at])));
            is_settled = largest <= enough && swept.len() == free.len();
            if is_settled || largest.is_nan() {
                break;
            }
            // Between sweeps over all, only the coefficients that are not 0 are worth visiting.
            swept = free.iter().copied().filter(|&at| largest <= enough || coefficients[at] != 0.0).collect();
        }
        intercept.into_iter().for_each(|ones| self.shift(coefficients, ones, self.score[ones] / self.diagonal[ones]));
        let size =
            (0..before.len()).map(|at| (coefficients[at] - before[at]) * (score_before[at] - self.score[at])).sum();
        (size, is_settled)
    }
}
