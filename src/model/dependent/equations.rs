//! Generalised estimating equations (Liang and Zeger 1986): Σ X' √W R⁻¹ e = 0 over the clusters, for Pearson's residuals e.

use anyhow::{Context, Result};
use faer::Mat;
use faer::linalg::solvers::Solve;

use super::Orthogonal;
use super::correlation::{Clusters, Correlation};
use crate::base::error::refusal;
use crate::base::number::TINY;
use crate::base::simd;
use crate::family::{Family, Glm};
use crate::linalg::{Covariance, Pivots, invert_dense};
use crate::model::{Fit, Model};
use crate::solve::{Controls, backtrack};

/// The iteration converges only linearly, so its last step promises this share of the tolerance.
const LAST_STEP: f64 = 1e-6;
/// A step whose mean square is below this share of the linear predictor's is lost in its rounding.
const UNSEEN_STEP: f64 = 1e-29;
/// What rounding leaves of a step's promise, for each row.
const ROUNDING_BY_ROW: f64 = 1e-22;

#[derive(Debug)]
pub struct WorkingCorrelation {
    pub correlation: Correlation,
    /// One number, or a matrix over the occasions.
    pub estimate: Mat<f64>,
    pub clusters: usize,
    pub largest_cluster: usize,
    pub qic: f64,
    /// Each cluster's share of the equations, with the number of one of its rows.
    pub scores: Vec<(usize, Vec<f64>)>,
}

/// The rows at some coefficients, in the order of the clusters.
struct Weighted {
    /// √W X, and last e.
    weighted: Mat<f64>,
    deviance: f64,
    dispersion: f64,
}

struct Equations<'a> {
    glm: Glm,
    columns: &'a Orthogonal,
    clusters: &'a Clusters,
    /// The linear predictor under independence.
    base: Vec<f64>,
    /// In the order of the clusters.
    prior: Vec<f64>,
}

impl Equations<'_> {
    /// `None` if some mean is not valid.
    fn at(&self, change: &[f64]) -> Option<Weighted> {
        let Orthogonal { data, x, .. } = self.columns;
        let mut eta = self.base.clone();
        for (j, &scale) in change.iter().enumerate() {
            simd::add_scaled(&mut eta, scale, x.col_as_slice(j));
        }
        let mut weighted = Mat::zeros(x.nrows(), x.ncols() + 1);
        let mut deviance = 0.0;
        for (at, (&row, prior)) in self.clusters.rows.iter().zip(&self.prior).enumerate() {
            let point = self.glm.point(eta[row], data.response[0][row]);
            // The signs of the residual and of the columns are both those of the link's slope, which cancels in the equations.
            let root = (prior * point.weight).sqrt();
            for j in 0..x.ncols() {
                weighted[(at, j)] = root * x[(row, j)];
            }
            weighted[(at, x.ncols())] = if root == 0.0 { 0.0 } else { prior * point.score / root };
            deviance += prior * point.deviance;
        }
        let dispersion = weighted.col(x.ncols()).squared_norm_l2() / simd::sum(&self.prior);
        (deviance + dispersion).is_finite().then_some(Weighted { weighted, deviance, dispersion })
    }

    /// Of the linear predictor under independence, on the scale of Pearson's residuals.
    fn predictor_squares(&self) -> f64 {
        let y = &self.columns.data.response[0];
        let square = |row: usize| self.glm.point(self.base[row], y[row]).weight * self.base[row].powi(2);
        let squares: Vec<f64> = self.clusters.rows.iter().map(|&row| square(row)).collect();
        simd::dot(&squares, &self.prior)
    }

    /// The correlation at a position, and its rows without that correlation.
    fn whitened(&self, position: &Weighted) -> Result<(Mat<f64>, Mat<f64>)> {
        let mut rows = position.weighted.clone();
        let standard =
            |(residual, prior): (&f64, &f64)| residual / (prior * position.dispersion).sqrt().max(f64::MIN_POSITIVE);
        let residuals: Vec<f64> = rows.col_as_slice(rows.ncols() - 1).iter().zip(&self.prior).map(standard).collect();
        let estimate = self.clusters.estimate(&residuals, &self.prior);
        for span in &self.clusters.spans {
            self.clusters.whiten(&estimate, span.clone(), rows.subrows_mut(span.start, span.len())).ok_or_else(
                || {
                    let cause =
                        "the estimated working correlation is not positive definite, so these data cannot support it";
                    refusal(cause, "choose a simpler --correlation; under independence the errors are still right")
                },
            )?;
        }
        Ok((estimate, rows))
    }

    /// Pan's (2001) criterion, -2 Q + 2 tr(Ω V). As in geepack, the quasi-likelihood Q is not divided by the dispersion.
    /// Ω is the information of the fit under independence, and V = `root` times its transpose is the sandwich.
    fn qic(&self, position: &Weighted, independent: &Weighted, root: &Mat<f64>) -> f64 {
        let y = &self.columns.data.response[0];
        let saturated: f64 = self
            .clusters
            .rows
            .iter()
            .zip(&self.prior)
            .map(|(&row, prior)| prior * self.glm.variance.saturated(y[row]))
            .sum();
        let columns = independent.weighted.subcols(0, root.nrows());
        let product = columns.transpose() * columns * root;
        let trace: f64 = (0..root.ncols()).map(|j| simd::dot(product.col_as_slice(j), root.col_as_slice(j))).sum();
        position.deviance - 2.0 * saturated + 2.0 * trace / independent.dispersion
    }
}

pub fn solve(
    family: Family,
    model: &Model,
    columns: &Orthogonal,
    clusters: &Clusters,
    independent: Fit,
    controls: &Controls,
) -> Result<Fit> {
    let base = model.designs[0].predictors(&columns.data.columns, &independent.coefficients);
    let prior = clusters.rows.iter().map(|&row| columns.data.weight(row)).collect();
    let equations = Equations { glm: family.glm(), columns, clusters, base, prior };
    let width = columns.x.ncols();
    let mut change = vec![0.0; width];
    let first = equations.at(&change).context("the fit under independence leaves some row without a valid mean")?;
    let unseen = UNSEEN_STEP * equations.predictor_squares();
    let mut later = None;
    let mut iterations = 0;
    let (estimate, rows, bread, converged) = loop {
        let position = later.as_ref().unwrap_or(&first);
        let (estimate, rows) = equations.whitened(position)?;
        let products = rows.transpose() * &rows;
        let bread = invert_dense(&products.submatrix(0, 0, width, width).to_owned(), &vec![true; width], Pivots::Raise)
            .covariance;
        let score = &products.col_as_slice(width)[..width];
        let step = bread.apply(score);
        // Residuals that have grown since the start must not loosen the test.
        let unit = products[(width, width)].min(first.weighted.col(width).squared_norm_l2()) / rows.nrows() as f64;
        let converged = simd::dot(&step, score)
            <= (LAST_STEP * controls.tolerance).max(ROUNDING_BY_ROW * rows.nrows() as f64) * unit + unseen;
        let valid = |trial: Vec<f64>, _| Ok(equations.at(&trial).map(|position| (trial, position)));
        let next = if converged || iterations == controls.max_iterations {
            None
        } else {
            backtrack(&change, &step, 0.0, valid)?
        };
        let Some(((trial, position), _)) = next else { break (estimate, rows, bread, converged) };
        iterations += 1;
        controls.report(iterations, position.deviance);
        change = trial;
        later = Some(position);
    };
    let position = later.as_ref().unwrap_or(&first);
    let mut scores = Mat::zeros(width, clusters.spans.len());
    for (number, span) in clusters.spans.iter().enumerate() {
        let own = rows.subrows(span.start, span.len());
        scores.col_mut(number).copy_from(own.subcols(0, width).transpose() * own.col(width));
    }
    let qic = equations.qic(position, &first, &bread.sandwich(&scores).dense_root());
    // The bread takes in the variance of the residuals, and the scores give it up, as those of a likelihood would.
    let variance = (position.dispersion * simd::sum(&equations.prior) / rows.nrows() as f64).max(TINY);
    let kept: Vec<usize> =
        (0..independent.aliased.len()).filter(|&at| columns.whitening.row(at).norm_max() > 0.0).collect();
    let square = Mat::from_fn(width, width, |i, j| columns.whitening[(kept[j], i)]);
    let by_column = square.partial_piv_lu().solve(&scores);
    let of_cluster = |(number, span): (usize, &std::ops::Range<usize>)| {
        let mut score = vec![0.0; independent.aliased.len()];
        for (i, &at) in kept.iter().enumerate() {
            score[at] = by_column[(i, number)] / variance;
        }
        (clusters.rows[span.start], score)
    };
    let working = WorkingCorrelation {
        correlation: clusters.correlation,
        estimate,
        clusters: clusters.spans.len(),
        largest_cluster: clusters.spans.iter().map(|span| span.len()).max().unwrap_or(0),
        qic,
        scores: clusters.spans.iter().enumerate().map(of_cluster).collect(),
    };
    let coefficients = columns.coefficients(&independent, &Mat::from_fn(width, 1, |i, _| change[i]));
    Ok(Fit {
        weights_at: coefficients.clone(),
        coefficients,
        unscaled: Covariance::from_root((&columns.whitening * bread.dense_root() * variance.sqrt()).as_ref()),
        deviance: f64::NAN,
        log_lik: f64::NAN,
        pearson: variance * rows.nrows() as f64,
        dispersion: position.dispersion,
        iterations,
        converged,
        working: Some(working.into()),
        ..independent
    })
}
