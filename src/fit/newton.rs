//! The safeguarded Newton driver that every model beyond a GLM shares.

use super::centring::Centring;
use super::irls::moved;
use super::model::Controls;
use super::result::Direction;
use crate::base::error::refusal;
use crate::base::simd;
use crate::linalg::{Covariance, Inverse, Pivots, invert_dense};
use anyhow::Result;
use faer::Mat;

/// A log-likelihood at some parameters. The derivatives are in centred coordinates.
pub struct Evaluation {
    pub log_lik: f64,
    pub gradient: Vec<f64>,
    /// The lower triangle of the negated Hessian.
    pub information: Mat<f64>,
}

pub struct Maximum {
    pub parameters: Vec<f64>,
    pub log_lik: f64,
    pub covariance: Covariance,
    /// The step that would come next, in the model's own coordinates.
    pub next_step: Vec<f64>,
    pub inflation: f64,
    pub iterations: usize,
    pub converged: bool,
}

pub struct Newton<'a> {
    /// It may leave out the derivatives where the log-likelihood is below the second argument.
    pub evaluate: &'a dyn Fn(&[f64], f64) -> Result<Evaluation>,
    pub active: &'a [bool],
    pub centring: &'a Centring,
    pub controls: &'a Controls,
}

impl Newton<'_> {
    /// The inverse information, or where that is not positive definite, of the least ridge that makes it so.
    fn invert(&self, at: &Evaluation) -> (Inverse, bool) {
        let size = at.gradient.len();
        let mut matrix = at.information.clone();
        for round in 0..16 {
            let inverse = invert_dense(&matrix, self.active, Pivots::Raise);
            if !inverse.is_indefinite {
                return (inverse, round > 0);
            }
            (0..size).for_each(|j| matrix[(j, j)] = at.information[(j, j)].abs() * (1.0 + 1e-3 * 8f64.powi(round)));
        }
        let diagonal = Mat::from_fn(size, size, |i, j| if i == j { at.information[(j, j)].abs() + 1.0 } else { 0.0 });
        (invert_dense(&diagonal, self.active, Pivots::Raise), true)
    }

    pub fn maximise(&self, mut parameters: Vec<f64>) -> Result<Maximum> {
        let is_valid = |at: &Evaluation| at.log_lik.is_finite() && at.gradient.iter().all(|entry| entry.is_finite());
        let mut at = (self.evaluate)(&parameters, f64::NEG_INFINITY)?;
        if !is_valid(&at) {
            return Err(refusal(
                "the likelihood is 0 at the starting values",
                "check the offset and --start, and the scale of the columns",
            ));
        }
        let mut iterations = 0;
        loop {
            let (Inverse { mut covariance, inflation, .. }, is_ridged) = self.invert(&at);
            let mut step = covariance.apply(&at.gradient);
            let promise = simd::dot(&step, &at.gradient);
            self.centring.restore(&mut step);
            let noise = 1e-14 * at.log_lik.abs();
            let mut converged = promise <= 0.01 * self.controls.tolerance;
            let mut next = None;
            for length in (0..60)
                .map(|halvings| 0.5f64.powi(halvings))
                .take_while(|_| !converged && iterations < self.controls.max_iterations)
            {
                let trial = moved(&parameters, &step, length);
                let there = (self.evaluate)(&trial, at.log_lik - noise)?;
                if is_valid(&there) && there.log_lik >= at.log_lik + 1e-4 * length * promise - noise {
                    next = Some((trial, there));
                    break;
                }
                if length * promise < noise {
                    break;
                }
            }
            let is_stalled = next
                .as_ref()
                .is_none_or(|(_, there)| there.log_lik - at.log_lik <= noise && promise < 1e-6 && is_ridged);
            match next {
                Some(found) if !is_stalled => (parameters, at) = found,
                _ => {
                    converged |= promise <= 1e-6 && iterations < self.controls.max_iterations;
                    self.centring.restore_covariance(&mut covariance);
                    return Ok(Maximum {
                        parameters,
                        log_lik: at.log_lik,
                        covariance,
                        next_step: step,
                        inflation,
                        iterations,
                        converged,
                    });
                }
            }
            iterations += 1;
            self.controls.report(iterations, -2.0 * at.log_lik);
        }
    }
}

impl Maximum {
    /// The parameters that still move the linear predictor though the likelihood has stopped rising.
    /// `sizes` are the root mean squares of their columns.
    pub fn diverging(&self, sizes: &[f64]) -> Vec<(usize, Direction)> {
        let is_flat = |at: usize| self.covariance.variance(at).sqrt() * sizes[at] > 300.0;
        let moves = |at: usize| (self.next_step[at] * sizes[at]).abs();
        let has_fled = (0..sizes.len()).any(|at| moves(at) > 0.01 && is_flat(at));
        let heading =
            |at: usize| Direction::of(if moves(at) > 1e-4 { self.next_step[at] } else { self.parameters[at] });
        (0..sizes.len()).filter(|&at| self.converged && has_fled && is_flat(at)).map(|at| (at, heading(at))).collect()
    }

    /// The digits of the standard errors that survive, if few do.
    pub fn digits_left(&self) -> Option<usize> {
        (self.inflation > 1e11).then(|| (-(f64::EPSILON * self.inflation).log10()).max(0.0) as usize)
    }
}
