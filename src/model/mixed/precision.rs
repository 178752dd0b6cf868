//! What the curvature at the maximum says: the covariance of the fixed effects, and which variances the data cannot tell.

use super::search::{Hessian, eigenpairs, times};
use super::system::System;
use crate::base::simd;
use faer::Mat;

/// In units of one standard error, a smaller curvature by theta is the error of the differences.
const NOISE: f64 = 1e-5;
/// A combination of variances is not identified if its standard error is over 10 times its size.
const LEAST_INFORMATION: f64 = 1e-2;
/// An estimate without curvature gets a vast error, and not an infinite one.
const LEAST_CURVATURE: f64 = 1e-14;

pub struct Precision {
    /// A root of the covariance of the fixed effects among the parameters.
    pub root: Mat<f64>,
    /// Changes to theta that change some variance, but not the likelihood.
    pub flat_directions: Vec<Vec<f64>>,
    /// The other changes to theta, which are independent, and each of one standard error.
    pub errors: Vec<Vec<f64>>,
}

/// With the information [[A, B], [B', D]], that on theta is S = D - B' A⁻¹ B, and the fixed effects have the
/// covariance A⁻¹ + (A⁻¹ B) S⁻¹ (A⁻¹ B)'. The flat directions of S are left out of its inverse.
pub fn precision(system: &System, theta: &[f64], curvature: &Hessian) -> Precision {
    let Hessian { basis, information, fixed } = curvature;
    let (own, cross, _, of_theta) = information.split_at(*fixed, *fixed);
    let pairs = eigenpairs(&own.to_owned());
    let own_root =
        Mat::from_fn(*fixed, pairs.len(), |i, j| pairs[j].1[i] / pairs[j].0.abs().max(LEAST_CURVATURE).sqrt());
    let whitened = own_root.transpose() * cross;
    let carried = &own_root * &whitened;
    let theta_basis = basis.submatrix(*fixed, *fixed, theta.len(), theta.len()).to_owned();

    let mut columns: Vec<Vec<f64>> = (0..own_root.ncols()).map(|j| own_root.col_as_slice(j).to_vec()).collect();
    let mut flat_directions = Vec::new();
    let mut errors = Vec::new();
    for (value, vector) in eigenpairs(&(of_theta - whitened.transpose() * &whitened)) {
        let direction = times(&theta_basis, &vector);
        let moved = simd::largest(
            system.blocks.iter().map(|block| block.relative_variance_change(theta, &direction).norm_max()),
        );
        let stride = simd::largest(system.blocks.iter().map(|block| {
            block.relative_error() * simd::largest(vector[block.theta()].iter().map(|entry| entry.abs()))
        }));
        // Where a factor is singular, turning it is flat too, but changes no variance.
        if value.abs() < LEAST_INFORMATION * moved * moved && moved > 0.02 * stride {
            flat_directions.push(direction);
        } else if value > NOISE {
            errors.push(direction.iter().map(|entry| entry / value.sqrt()).collect());
            columns.push(times(&carried, &vector).iter().map(|entry| entry / value.sqrt()).collect());
        }
    }
    let root = basis.submatrix(0, 0, *fixed, *fixed) * Mat::from_fn(*fixed, columns.len(), |i, j| columns[j][i]);
    Precision { root, flat_directions, errors }
}
