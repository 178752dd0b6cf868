//! The working correlations of the rows of a cluster, and their estimates by moments, as geepack defines them.

use anyhow::Result;
use faer::{Mat, MatMut, Side};

use crate::base::error::refusal;
use crate::base::number;
use crate::linalg::Columns;

/// Each pair of so many occasions has a correlation of its own at most.
const MOST_OCCASIONS: usize = 100;
/// Pairs that lie further apart say nothing of an autoregression.
const LONGEST_LAG: usize = 2000;
/// A correlation that leaves some combination of a cluster's rows less of a variance is singular but for rounding.
const SINGULAR: f64 = 1e-8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Correlation {
    Independence,
    Exchangeable,
    Autoregressive,
    Unstructured,
}

pub struct Clusters {
    pub correlation: Correlation,
    /// The rows, cluster by cluster and in the order of their occasions.
    pub rows: Vec<usize>,
    /// Each cluster's part of those.
    pub spans: Vec<std::ops::Range<usize>>,
    /// For each of `rows`, the rank of its time among all times, or its place in its cluster.
    occasions: Vec<usize>,
}

/// Σ weight × product, and Σ weight, over some pairs of rows.
#[derive(Clone, Copy, Default)]
struct Pairs {
    products: f64,
    weight: f64,
}

impl Pairs {
    fn mean(self) -> f64 {
        self.products / self.weight
    }
}

/// The α whose powers come nearest to the mean products at lags 1, 2 and so on.
fn autoregression(by_lag: &[Pairs]) -> f64 {
    const GRID: i32 = 200;
    let lags = || (1..).zip(by_lag);
    let misfit = |alpha: f64| {
        lags().map(|(lag, it)| alpha.powi(lag) * (it.weight * alpha.powi(lag) - 2.0 * it.products)).sum::<f64>()
    };
    let slope = |alpha: f64| {
        lags()
            .map(|(lag, it)| f64::from(lag) * alpha.powi(lag - 1) * (it.weight * alpha.powi(lag) - it.products))
            .sum::<f64>()
    };
    // Where all lags are even the sign is open, and the first of equal minima is the positive one.
    let grid = (-GRID..=GRID).rev().map(|step| f64::from(step) / f64::from(GRID));
    let nearest = grid.min_by(|a, b| misfit(*a).total_cmp(&misfit(*b))).unwrap_or(0.0);
    let mut bracket = [-1.0, 1.0].map(|side| nearest + side / f64::from(GRID));
    for _ in 0..60 {
        let middle = (bracket[0] + bracket[1]) / 2.0;
        bracket[usize::from(slope(middle) > 0.0)] = middle;
    }
    bracket[1]
}

impl Clusters {
    pub fn new(columns: &Columns, codes: &[usize], time: Option<usize>, correlation: Correlation) -> Result<Self> {
        let key = |row: usize| codes.iter().map(move |&column| columns.codes[column][row]);
        let time_of = |row: usize| time.map_or(0.0, |column| columns.numbers[column][row] + 0.0);
        let mut rows: Vec<usize> = (0..columns.rows).collect();
        rows.sort_by(|&a, &b| key(a).cmp(key(b)).then(time_of(a).total_cmp(&time_of(b))));
        let mut times: Vec<f64> = rows.iter().map(|&row| time_of(row)).collect();
        times.sort_unstable_by(f64::total_cmp);
        times.dedup();
        let mut spans = Vec::new();
        let mut occasions = Vec::new();
        for own in rows.chunk_by(|&a, &b| key(a).eq(key(b))) {
            if let Some(pair) = own.windows(2).find(|pair| time.is_some() && time_of(pair[0]) == time_of(pair[1])) {
                let cause =
                    format!("two rows of one cluster both have the --time {}", number::format(time_of(pair[0]), 15));
                return Err(refusal(
                    cause,
                    "give each row of a cluster a time of its own, or use --correlation exchangeable",
                ));
            }
            spans.push(occasions.len()..occasions.len() + own.len());
            let occasion = |(place, &row): (usize, &usize)| {
                if time.is_some() { times.partition_point(|&it| it < time_of(row)) } else { place }
            };
            occasions.extend(own.iter().enumerate().map(occasion));
        }
        if correlation != Correlation::Independence && spans.len() == rows.len() {
            return Err(refusal("no cluster has two rows, so there is no correlation to estimate", "check --cluster"));
        }
        if correlation == Correlation::Unstructured && occasions.iter().any(|&it| it >= MOST_OCCASIONS) {
            let cause = format!("an unstructured correlation has a limit of {MOST_OCCASIONS} occasions");
            return Err(refusal(cause, "use exchangeable or ar1, or give --time as the number of the visit"));
        }
        Ok(Self { correlation, rows, spans, occasions })
    }

    /// Over the pairs within clusters, by the cell that `cell_of` gives their occasions.
    fn pairs(
        &self,
        residuals: &[f64],
        weights: &[f64],
        cells: usize,
        cell_of: impl Fn(usize, usize) -> usize,
    ) -> Vec<Pairs> {
        let mut pairs = vec![Pairs::default(); cells];
        for span in &self.spans {
            for j in span.clone() {
                for k in j + 1..span.end {
                    let Some(pairs) = pairs.get_mut(cell_of(self.occasions[j], self.occasions[k])) else { break };
                    pairs.products += weights[j] * weights[k] * residuals[j] * residuals[k];
                    pairs.weight += weights[j] * weights[k];
                }
            }
        }
        pairs
    }

    /// One number, or a matrix over the occasions in which a pair that never occurs is NaN. The residuals have a mean square
    /// of 1, and like their weights they are in the order of `rows`.
    pub fn estimate(&self, residuals: &[f64], weights: &[f64]) -> Mat<f64> {
        let size = self.occasions.iter().max().map_or(0, |last| last + 1);
        let alpha =
            match self.correlation {
                Correlation::Independence => 0.0,
                Correlation::Exchangeable => {
                    let mut all = Pairs::default();
                    for span in &self.spans {
                        let mut earlier = Pairs::default();
                        for at in span.clone() {
                            all.products += weights[at] * residuals[at] * earlier.products;
                            all.weight += weights[at] * earlier.weight;
                            earlier.products += weights[at] * residuals[at];
                            earlier.weight += weights[at];
                        }
                    }
                    all.mean()
                }
                Correlation::Autoregressive => {
                    autoregression(&self.pairs(residuals, weights, size.min(LONGEST_LAG), |j, k| k - j - 1))
                }
                Correlation::Unstructured => {
                    let pairs = self.pairs(residuals, weights, size * size, |j, k| j * size + k);
                    return Mat::from_fn(size, size, |j, k| {
                        if j == k { 1.0 } else { pairs[j.min(k) * size + j.max(k)].mean() }
                    });
                }
            };
        Mat::full(1, 1, alpha)
    }

    /// Multiplies a cluster's rows by the inverse of a root of its correlation. `None` unless that is positive definite.
    pub fn whiten(&self, estimate: &Mat<f64>, span: std::ops::Range<usize>, mut rows: MatMut<f64>) -> Option<()> {
        let occasions = &self.occasions[span];
        let size = occasions.len();
        let alpha = estimate[(0, 0)];
        match self.correlation {
            Correlation::Independence => {}
            // Its eigenvalues are 1 + (n - 1) α for the mean, and 1 - α for all else.
            Correlation::Exchangeable => {
                let [of_mean, of_rest] = [1.0 + (size - 1) as f64 * alpha, 1.0 - alpha]
                    .map(|value| (value > SINGULAR).then(|| value.powf(-0.5)));
                let [of_mean, of_rest] = [of_mean?, of_rest?];
                for j in 0..rows.ncols() {
                    let mean = (0..size).map(|i| rows[(i, j)]).sum::<f64>() / size as f64;
                    for i in 0..size {
                        rows[(i, j)] = of_mean * mean + of_rest * (rows[(i, j)] - mean);
                    }
                }
            }
            Correlation::Autoregressive => {
                for i in (1..size).rev() {
                    let rho = Some(alpha.powi((occasions[i] - occasions[i - 1]) as i32))
                        .filter(|rho| 1.0 - rho * rho > SINGULAR)?;
                    for j in 0..rows.ncols() {
                        rows[(i, j)] = (rows[(i, j)] - rho * rows[(i - 1, j)]) / (1.0 - rho * rho).sqrt();
                    }
                }
            }
            Correlation::Unstructured => {
                let own = Mat::from_fn(size, size, |i, j| estimate[(occasions[i], occasions[j])]);
                let is_regular = |lower: &Mat<f64>| (0..size).all(|at| lower[(at, at)].powi(2) > SINGULAR);
                Some(own.llt(Side::Lower).ok()?.L().to_owned())
                    .filter(is_regular)?
                    .solve_lower_triangular_in_place(rows);
            }
        }
        Some(())
    }
}
