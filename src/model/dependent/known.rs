//! Generalised least squares. With the covariance L L', it is least squares on L⁻¹y and L⁻¹X.

use anyhow::{Result, ensure};
use faer::{Mat, Side};

use super::Orthogonal;
use crate::base::error::refusal;
use crate::base::limits;
use crate::base::text::count;
use crate::family::tails::LN_ROOT_2_PI;
use crate::linalg::Covariance;
use crate::model::{Fit, Model};

/// Mirror entries may differ by this share of their standard deviations' product, as when a file rounds them.
const ASYMMETRY: f64 = 1e-7;
/// A row whose variance, given the earlier rows, is below this share of its own is a combination of them.
const SINGULAR: f64 = 1e-12;

pub struct KnownCovariance {
    lower: Mat<f64>,
}

impl KnownCovariance {
    /// `matrix` is from the file `name`, and must have a row for each of `rows`, of which some are `used`.
    pub fn new(matrix: &[Vec<f64>], rows: usize, used: &[usize], name: &str) -> Result<Self> {
        if matrix.len() != rows || matrix[0].len() != rows {
            let cause = format!(
                "{name} has {} and {}, but the data have {}",
                count(matrix.len(), "row"),
                count(matrix[0].len(), "column"),
                count(rows, "row")
            );
            return Err(refusal(cause, "give a row and a column for each row of the data, used or not"));
        }
        for (i, j) in (0..rows).flat_map(|i| (0..i).map(move |j| (i, j))) {
            if (matrix[i][j] - matrix[j][i]).abs() > ASYMMETRY * matrix[i][i].abs().sqrt() * matrix[j][j].abs().sqrt() {
                let cause =
                    format!("{name} is not symmetric: row {}, column {} differs from its mirror image", i + 1, j + 1);
                return Err(refusal(cause, "give the whole covariance matrix"));
            }
        }
        limits::reserve(3.0 * (used.len() as f64).powi(2), "the covariance")?;
        let own =
            Mat::from_fn(used.len(), used.len(), |i, j| (matrix[used[i]][used[j]] + matrix[used[j]][used[i]]) / 2.0);
        let is_regular =
            |lower: &Mat<f64>| (0..used.len()).all(|at| lower[(at, at)].powi(2) > SINGULAR * own[(at, at)]);
        let lower =
            own.llt(Side::Lower).ok().map(|factor| factor.L().to_owned()).filter(is_regular).ok_or_else(|| {
                let cause =
                    format!("{name} is not positive definite over the rows used, so it is no covariance of them");
                refusal(cause, "check its diagonal and its signs, and leave out any row that repeats another")
            })?;
        Ok(Self { lower })
    }

    pub(super) fn fit(&self, model: &Model, columns: &Orthogonal, independent: Fit) -> Result<Fit> {
        let rows = self.lower.nrows();
        let width = columns.x.ncols();
        ensure!(columns.x.nrows() == rows, "the covariance is that of other rows");
        let fitted = model.designs[0].predictors(&columns.data.columns, &independent.coefficients);
        let mut both = columns.x.clone();
        both.resize_with(rows, width + 1, |row, _| columns.data.response[0][row] - fitted[row]);
        self.lower.solve_lower_triangular_in_place(&mut both);
        let mut triangle = both.qr().thin_R().to_owned();
        triangle.resize_with(width + 1, width + 1, |_, _| 0.0);
        let mut root = Mat::identity(width, width);
        triangle.submatrix(0, 0, width, width).solve_upper_triangular_in_place(&mut root);
        let coefficients = columns.coefficients(&independent, &(&root * triangle.submatrix(0, width, width, 1)));
        let squares = triangle[(width, width)].powi(2);
        let size = rows as f64;
        let log_root: f64 = (0..rows).map(|at| self.lower[(at, at)].ln()).sum();
        Ok(Fit {
            weights_at: coefficients.clone(),
            coefficients,
            unscaled: Covariance::from_root((&columns.whitening * root).as_ref()),
            deviance: squares,
            pearson: squares,
            log_lik: -size * (LN_ROOT_2_PI + 0.5 * (squares / size).ln() + 0.5) - log_root,
            dispersion: if independent.df_residual > 0.0 { squares / independent.df_residual } else { f64::NAN },
            iterations: 1,
            ..independent
        })
    }
}
