//! Newton's method for the logarithms of the smoothing parameters, on a quadratic model, which reads no row.

use anyhow::Result;
use faer::{Mat, Side};

use super::criterion::{Local, Penalties, Quadratic};
use crate::base::simd;
use crate::solve::backtrack;

/// The search starts where a penalty leaves its coefficients this share of their freedom, as mgcv's does.
const FIRST_SHARE: f64 = 0.4;
/// So far from that start a smooth is straight, or free, to 12 digits.
const REACH: f64 = 30.0;
const LONGEST_STEP: f64 = 5.0;
const MOST_STEPS: usize = 200;
/// A slope or a curvature below this is rounding error.
const FLAT: f64 = 1e-12;
/// A step that promises less is taken on trust, since the rounding of the criterion could hide its gain.
const UNSEEN_GAIN: f64 = 1e-6;

pub fn first_guess(penalties: &Penalties, information: &Mat<f64>) -> Vec<f64> {
    let of_penalty = |entries: &crate::linalg::Entries| {
        let informed = Vec::from_iter(
            entries.iter().map(|&(at, entry)| entry / information[(at, at)]).filter(|it| it.is_normal()),
        );
        let mut bracket = [-700.0, 700.0];
        for _ in 0..60 {
            let middle: f64 = (bracket[0] + bracket[1]) / 2.0;
            let shares: f64 = informed.iter().map(|ratio| 1.0 / (1.0 + ratio.abs() * middle.exp())).sum();
            bracket[usize::from(shares < FIRST_SHARE * informed.len() as f64)] = middle;
        }
        if informed.is_empty() { 0.0 } else { bracket[0] }
    };
    penalties.free.iter().map(of_penalty).collect()
}

/// Newton's step with each curvature made positive, and the fall that it promises. `origin` is the first guess.
pub fn newton_step(local: &Local, rho: &[f64], origin: &[f64]) -> (Vec<f64>, f64) {
    let is_held =
        |j: usize| local.gradient[j].abs() < FLAT || -local.gradient[j].signum() * (rho[j] - origin[j]) >= REACH;
    let moving: Vec<usize> = (0..rho.len()).filter(|&j| !is_held(j)).collect();
    let mut step = vec![0.0; rho.len()];
    let hessian = Mat::from_fn(moving.len(), moving.len(), |i, j| local.hessian[(moving[i], moving[j])]);
    let Some(eigen) = (!moving.is_empty()).then(|| hessian.self_adjoint_eigen(Side::Lower).ok()).flatten() else {
        return (step, 0.0);
    };
    for (vector, curvature) in eigen.U().col_iter().zip(eigen.S().column_vector().iter()) {
        let slope: f64 = moving.iter().zip(vector.iter()).map(|(&j, entry)| entry * local.gradient[j]).sum();
        let length = (-slope / curvature.abs().max(FLAT)).clamp(-LONGEST_STEP, LONGEST_STEP);
        for (&j, entry) in moving.iter().zip(vector.iter()) {
            step[j] += length * entry;
        }
    }
    let promise = -simd::dot(&step, &local.gradient) / 2.0;
    (step, promise)
}

/// The minimum that lies downhill of `rho`, with the criterion there.
pub fn descend(quadratic: &Quadratic, mut rho: Vec<f64>, origin: &[f64]) -> Result<Option<(Vec<f64>, f64)>> {
    let Some(mut local) = quadratic.criterion(&rho) else { return Ok(None) };
    for _ in 0..MOST_STEPS {
        let (step, promise) = newton_step(&local, &rho, origin);
        if promise == 0.0 {
            break;
        }
        let slack = if promise < UNSEEN_GAIN { UNSEEN_GAIN } else { 0.0 };
        let lower = |trial: Vec<f64>, _| {
            Ok(quadratic.criterion(&trial).filter(|it| it.value < local.value + slack).map(|it| (trial, it)))
        };
        let Some((found, _)) = backtrack(&rho, &step, 1e-6, lower)? else { break };
        (rho, local) = found;
        if promise < FLAT {
            break;
        }
    }
    Ok(Some((rho, local.value)))
}

/// The lowest of the minima from several starts. The criterion is flat where a smooth is straight, and can dip again.
pub fn lowest_elsewhere(quadratic: &Quadratic, rho: &[f64], origin: &[f64]) -> Result<Option<(Vec<f64>, f64)>> {
    /// Beside the first guess: a curve that is all but free, and one that is all but straight.
    const SHIFTS: [f64; 3] = [0.0, -4.0, 8.0];
    /// The starts may take about so many operations for each step, a twentieth of a second's worth.
    const OPERATIONS: f64 = 2e8;
    let mut starts = vec![origin.to_vec()];
    for shift in SHIFTS {
        for j in 0..rho.len() {
            let mut start = rho.to_vec();
            start[j] = origin[j] + shift;
            starts.push(start);
        }
    }
    starts.truncate(1 + (OPERATIONS / (quadratic.score.len() as f64).powi(3)) as usize);
    let mut minima = Vec::new();
    for start in starts {
        minima.extend(descend(quadratic, start, origin)?);
    }
    Ok(minima.into_iter().min_by(|a, b| a.1.total_cmp(&b.1)))
}
