//! Thin plate regression splines of one or two variables (Wood 2003).
//!
//! The full spline is Σ δ η(|x - knot|) plus a plane, with T'δ = 0 for the planes T and the penalty δ'Eδ, where E holds η
//! between the knots. With E cut to its k largest eigenvalues, U D U', and Z spanning what T'U leaves free, δ = U Z γ and
//! the penalty is γ' Z'DZ γ.

use std::sync::Arc;

use anyhow::{Context, Result};
use faer::{Mat, Side};

use super::basis::{Margin, Penalised, complement};
use super::curves::Curves;
use super::surfaces::{Plates, Surfaces};
use crate::base::simd;

/// An eigenvector has settled when its residual is this share of its own eigenvalue, or rounding error in the largest.
const SETTLED: f64 = 1e-10;
const ROUNDING: f64 = 1e-14;
const MOST_ROUNDS: usize = 100;

/// The `count` eigenvalues of largest size in falling order, and their vectors, by iterating on a subspace twice as large.
fn leading_eigenvectors(
    size: usize,
    count: usize,
    times: impl Fn(&Mat<f64>) -> Mat<f64>,
) -> Option<(Vec<f64>, Mat<f64>)> {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut images = Mat::from_fn(size, size.min(2 * count + 10), |_, _| rng.f64() - 0.5);
    let mut found = None;
    for _ in 0..MOST_ROUNDS {
        let span = images.qr().compute_thin_Q();
        images = times(&span);
        let inner = (span.transpose() * &images).self_adjoint_eigen(Side::Lower).ok()?;
        let value = |at: usize| inner.S()[at];
        let mut order: Vec<usize> = (0..span.ncols()).collect();
        order.sort_by(|&a, &b| value(b).abs().total_cmp(&value(a).abs()));
        let largest = value(order[0]).abs();
        order.truncate(count);
        order.sort_by(|&a, &b| value(b).total_cmp(&value(a)));
        let rotation = Mat::from_fn(span.ncols(), count, |i, j| inner.U()[(i, order[j])]);
        let values: Vec<f64> = order.into_iter().map(value).collect();
        let vectors = &span * &rotation;
        let moved = &images * &rotation;
        let has_settled = (0..count).all(|j| {
            let residual = moved.col(j) - faer::Scale(values[j]) * vectors.col(j);
            residual.norm_l2() <= SETTLED * values[j].abs() + ROUNDING * largest
        });
        found = Some((values, vectors));
        if has_settled {
            break;
        }
    }
    found
}

/// The δ of each penalised function, and the penalty over those and then the planes. `axes` has the knots by variable.
fn truncated(axes: &[&[f64]], size: usize, times: impl Fn(&Mat<f64>) -> Mat<f64>) -> Result<(Mat<f64>, Mat<f64>)> {
    let failure = "its values lie on a line, or differ too much in size";
    let (values, vectors) = leading_eigenvectors(axes[0].len(), size, times).context(failure)?;
    let ones = vec![1.0; axes[0].len()];
    // The reflections run from the last vector, which gives mgcv's coefficients, and so its scale for `sp`.
    let constraint = |plane: &&[f64]| (0..size).rev().map(|j| simd::dot(plane, vectors.col_as_slice(j))).collect();
    let reversed = complement([&[&ones[..]], axes].concat().iter().map(constraint).collect()).context(failure)?;
    let free = reversed.reverse_rows();
    let mut penalty = free.transpose() * Mat::from_fn(size, free.ncols(), |i, j| values[i] * free[(i, j)]);
    penalty.resize_with(size, size, |_, _| 0.0);
    Ok((vectors * free, penalty))
}

/// Σ δ |x - knot|³ / 12 and its slope at each knot, for each column of δ. The sums of δ times the powers of the distance
/// are carried from knot to knot, once from each side.
fn cubes(knots: &[f64], weights: &Mat<f64>) -> [Mat<f64>; 2] {
    let mut values = Mat::zeros(knots.len(), weights.ncols());
    let mut slopes = values.clone();
    for (j, direction) in (0..weights.ncols()).flat_map(|j| [(j, 1.0), (j, -1.0)]) {
        let mut sums = [0.0; 4];
        let mut last = if direction > 0.0 { knots[0] } else { knots[knots.len() - 1] };
        for step in 0..knots.len() {
            let i = if direction > 0.0 { step } else { knots.len() - 1 - step };
            let h = (knots[i] - last).abs();
            sums[3] += h * (3.0 * sums[2] + h * (3.0 * sums[1] + h * sums[0]));
            sums[2] += h * (2.0 * sums[1] + h * sums[0]);
            sums[1] += h * sums[0];
            sums[0] += weights[(i, j)];
            values[(i, j)] += sums[3] / 12.0;
            slopes[(i, j)] += direction * sums[2] / 4.0;
            last = knots[i];
        }
    }
    [values, slopes]
}

/// The knots are in order. `centre` is the mean of the data.
pub fn of_one(knots: Vec<f64>, centre: f64, size: usize) -> Result<Penalised> {
    let unit = knots[knots.len() - 1] - knots[0];
    let x: Vec<f64> = knots.iter().map(|knot| (knot - centre) / unit).collect();
    let (weights, penalty) = truncated(&[&x], size, |span| {
        let [values, _] = cubes(&x, span);
        values
    })?;
    let [mut values, mut slopes] = cubes(&x, &weights);
    values.resize_with(x.len(), size, |i, j| if j + 1 < size { 1.0 } else { x[i] });
    slopes.resize_with(x.len(), size, |_, j| f64::from(j + 1 == size));
    let curves = Curves::new(knots, &values, &(faer::Scale(1.0 / unit) * slopes), false);
    Ok(Penalised { margin: Margin::Curves(curves), penalty, unpenalised: 2 })
}

pub fn of_two(points: &[[f64; 2]], centre: [f64; 2], size: usize) -> Result<Penalised> {
    let knots = Vec::from([0, 1].map(|axis| Vec::from_iter(points.iter().map(|point| point[axis] - centre[axis]))));
    let mut between = Mat::zeros(points.len(), points.len());
    for j in 0..points.len() {
        Plates::radials(&knots, [knots[0][j], knots[1][j]], between.col_as_slice_mut(j));
    }
    let (weights, penalty) = truncated(&[&knots[0], &knots[1]], size, |span| &between * span)?;
    let weights = (0..weights.ncols()).map(|j| weights.col_as_slice(j).to_vec()).collect();
    let plates = Arc::new(Plates::new(centre.into(), knots, weights));
    Ok(Penalised {
        margin: Margin::Surfaces(Surfaces { plates, mix: Mat::identity(size, size) }),
        penalty,
        unpenalised: 3,
    })
}
