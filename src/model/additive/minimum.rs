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
/// A smooth whose criterion has less slope is straight, or at its best, to 9 digits. Further on its test would lose its own.
const LEVEL: f64 = 1e-9;
/// A curvature or a promise below this is rounding error.
const FLAT: f64 = 1e-12;
/// A step that promises less is taken on trust, since the rounding of the criterion could hide its gain.
const UNSEEN_GAIN: f64 = 1e-6;
/// A step that gains nothing at this share of its length is at a minimum, to rounding.
const SHORTEST_STEP: f64 = 1e-6;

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
        |j: usize| local.gradient[j].abs() < LEVEL || -local.gradient[j].signum() * (rho[j] - origin[j]) >= REACH;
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
        let Some((found, _)) = backtrack(&rho, &step, SHORTEST_STEP, lower)? else { break };
        (rho, local) = found;
        if promise < FLAT {
            break;
        }
    }
    Ok(Some((rho, local.value)))
}

/// The points of a line at which the criterion is lower than at both neighbours. `at` takes a shift from the first guess.
fn dips(quadratic: &Quadratic, at: impl Fn(f64) -> Vec<f64>) -> Vec<Vec<f64>> {
    // On a skewed variable, the detail among the close values is free only far below the first guess.
    let line: Vec<Vec<f64>> = (-9..=4).map(|step| at(3.0 * f64::from(step))).collect();
    let values: Vec<f64> =
        line.iter().map(|rho| quadratic.criterion(rho).map_or(f64::INFINITY, |it| it.value)).collect();
    let is_dip =
        |at: usize| values[at.saturating_sub(1)..values.len().min(at + 2)].iter().all(|other| *other >= values[at]);
    line.into_iter().enumerate().filter(|(at, _)| is_dip(*at)).map(|(_, rho)| rho).collect()
}

/// The lowest of the minima from several starts: the first guess, the dips along each parameter and along all at once,
/// and neighbours exchanged.
pub fn lowest_elsewhere(quadratic: &Quadratic, rho: &[f64], origin: &[f64]) -> Result<Option<(Vec<f64>, f64)>> {
    /// The lines may take about so many operations for each of their points, a tenth of a second's worth.
    const OPERATIONS: f64 = 4e8;
    let mut starts = vec![origin.to_vec()];
    let lines = (OPERATIONS / (quadratic.score.len() as f64).powi(3)) as usize;
    if lines > 0 && rho.len() > 1 {
        starts.extend(dips(quadratic, |shift| origin.iter().map(|own| own + shift).collect()));
    }
    for j in (0..rho.len()).take(lines) {
        let at = |shift: f64| [&rho[..j], &[origin[j] + shift], &rho[j + 1..]].concat();
        starts.extend(dips(quadratic, at));
        starts.extend((rho.len() > 1).then(|| at(0.0)));
        if j > 0 {
            // Of two margins of a tensor product, either may be the straight one.
            let mut exchanged = at(rho[j - 1] - origin[j - 1]);
            exchanged[j - 1] = origin[j - 1] + rho[j] - origin[j];
            starts.push(exchanged);
        }
    }
    let mut minima = Vec::new();
    for start in starts {
        minima.extend(descend(quadratic, start, origin)?);
    }
    Ok(minima.into_iter().min_by(|a, b| a.1.total_cmp(&b.1)))
}
