//! The test that a smooth is 0 everywhere.

use faer::{Mat, Side};

use super::Analysis;
use crate::design::SmoothColumns;
use crate::family::quadratic_form::upper_tail;
use crate::linalg::lower_root;
use crate::model::Smoothed;

/// An eigenvalue below this share of the largest is rounding error.
const NEGLIGIBLE: f64 = 1e-13;

pub struct SmoothTest {
    pub term: String,
    pub edf: f64,
    pub reference_df: f64,
    /// Chi-squared, or F where the dispersion is estimated.
    pub statistic: f64,
    pub p_value: f64,
    /// One for each penalty.
    pub smoothing_parameters: Vec<f64>,
}

/// A statistic, or two whose p-values are averaged, which under the hypothesis is a sum of chi-squareds of these weights.
struct QuadraticStatistic {
    statistics: Vec<f64>,
    weights: Vec<f64>,
    df: f64,
}

impl Analysis<'_> {
    /// Wald's statistic for the smooth's values, with the inverse of their covariance cut to the smooth's degrees of freedom
    /// (Wood 2013a). A fraction of one is shared between the last two directions, whose signs are arbitrary.
    fn by_values(&self, smoothed: &Smoothed, columns: &[usize], df: f64) -> Option<QuadraticStatistic> {
        let size = columns.len();
        let root = lower_root(Mat::from_fn(size, size, |i, j| smoothed.information[(columns[i], columns[j])]));
        let eigen =
            (root.transpose() * self.fit.unscaled.submatrix(columns) * &root).self_adjoint_eigen(Side::Lower).ok()?;
        let values =
            eigen.U().transpose() * root.transpose() * Mat::from_fn(size, 1, |i, _| self.fit.coefficients[columns[i]]);
        let felt = (0..size).rev().filter(|&j| eigen.S()[j] > NEGLIGIBLE * eigen.S()[size - 1]);
        let z: Vec<f64> = felt.map(|j| values[(j, 0)] / (eigen.S()[j] * self.dispersion).sqrt()).collect();
        let df = df.max(1.0).min(z.len() as f64);
        let whole = df as usize;
        let squares: f64 = z[..whole].iter().map(|z| z * z).sum();
        let part = df.fract();
        let mut weights = vec![1.0; whole];
        if part == 0.0 {
            return Some(QuadraticStatistic { statistics: vec![squares], weights, df });
        }
        let cross = (2.0 * part * (1.0 - part)).sqrt() * z[whole - 1] * z[whole];
        let larger = (1.0 + part + (1.0 - part * part).sqrt()) / 2.0;
        weights.splice(whole - 1.., [larger, 1.0 + part - larger]);
        Some(QuadraticStatistic {
            statistics: [-cross, cross].map(|cross| squares + part * z[whole].powi(2) + cross).into(),
            weights,
            df,
        })
    }

    /// For a smooth that its penalty can shrink to nothing (Wood 2013b): b'V⁻¹b over its own coefficients b. Under the
    /// hypothesis their covariance is V - V S V, where S leaves out the other random effects, which stay random.
    fn by_variance(&self, smoothed: &Smoothed, columns: &[usize]) -> Option<QuadraticStatistic> {
        let random = self.model.smooths().iter().filter(|it| it.smooth.basis.is_none());
        let is_random = |at: &usize| !columns.contains(at) && random.clone().any(|it| it.columns.contains(at));
        let fixed: Vec<usize> =
            (0..smoothed.penalty.len()).filter(|at| smoothed.penalty[*at] > 0.0 && !is_random(at)).collect();
        let mut whitened = Mat::from_fn(columns.len(), fixed.len() + 1, |i, j| match fixed.get(j) {
            Some(&at) => self.fit.unscaled.get(columns[i], at) * smoothed.penalty[at].sqrt(),
            None => self.fit.coefficients[columns[i]],
        });
        self.fit.unscaled.submatrix(columns).llt(Side::Lower).ok()?.L().solve_lower_triangular_in_place(&mut whitened);
        let shrunk = whitened.subcols(0, fixed.len());
        let shares = (shrunk * shrunk.transpose()).self_adjoint_eigenvalues(Side::Lower).ok()?;
        let mut weights: Vec<f64> = shares.iter().map(|share| 1.0 - share).collect();
        let largest = weights[0];
        weights.retain(|weight| *weight > NEGLIGIBLE * largest.max(0.1));
        let statistic = whitened.col(fixed.len()).squared_norm_l2() / self.dispersion;
        Some(QuadraticStatistic { statistics: vec![statistic], df: weights.len() as f64, weights })
    }

    fn smooth_test(&self, smoothed: &Smoothed, own: &SmoothColumns, smoothing_parameters: Vec<f64>) -> SmoothTest {
        let columns: Vec<usize> = own.columns.clone().filter(|&at| !self.fit.aliased[at]).collect();
        let total = |values: &[f64]| columns.iter().map(|&at| values[at]).sum::<f64>().max(0.0);
        let form = match own.columns.clone().all(|at| smoothed.penalty[at] > 0.0) {
            _ if columns.is_empty() => None,
            true => self.by_variance(smoothed, &columns),
            false => self.by_values(smoothed, &columns, total(&smoothed.reference_df)),
        };
        let QuadraticStatistic { statistics, weights, df } =
            form.unwrap_or(QuadraticStatistic { statistics: Vec::new(), weights: Vec::new(), df: f64::NAN });
        let tail = |&statistic: &f64| {
            let mut terms: Vec<(f64, f64)> = weights.iter().map(|&weight| (weight, 1.0)).collect();
            terms.extend(self.df.is_finite().then(|| (-statistic / self.df, self.df)));
            if weights.is_empty() { 1.0 } else { upper_tail(&terms, if self.df.is_finite() { 0.0 } else { statistic }) }
        };
        let count = statistics.len() as f64;
        SmoothTest {
            term: own.label.clone(),
            edf: total(&smoothed.edf),
            reference_df: df,
            statistic: statistics.iter().sum::<f64>() / count / if self.df.is_finite() { df.max(1.0) } else { 1.0 },
            p_value: statistics.iter().map(tail).sum::<f64>() / count,
            smoothing_parameters,
        }
    }

    pub fn smooth_tests(&self) -> Vec<SmoothTest> {
        let Some(smoothed) = &self.fit.smoothed else { return Vec::new() };
        let mut estimated = smoothed.estimated.iter().copied();
        let mut tests = Vec::new();
        for own in self.model.smooths() {
            let parameters =
                own.smooth.penalties.iter().filter_map(|penalty| penalty.given.or_else(|| estimated.next()));
            tests.push(self.smooth_test(smoothed, own, parameters.collect()));
        }
        tests
    }
}
