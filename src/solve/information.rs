//! Likelihoods that give their exact information: Newton's step, and the verdict on where it ends.

use super::tolerances::{DOUBTFUL_VARIANCE, FIRST_RIDGE, GROWTH, MOST_RIDGES, MOVING, SUM_ROUNDING, VOID_VARIANCE};
use super::{Centring, Height, Objective, Peak, Step, moved};
use crate::base::simd;
use crate::base::sizes::sizes;
use crate::linalg::{Covariance, Elimination, Gram, Pivots};
use anyhow::Result;

/// A log-likelihood at some parameters. The derivatives are in centred coordinates.
pub struct Evaluation {
    pub log_lik: f64,
    /// The summed sizes of the terms that cancel in it.
    pub cancelled: f64,
    /// The negated Hessian, with the gradient for its score.
    pub information: Gram,
}

pub trait Likelihood {
    fn evaluate(&self, parameters: &[f64]) -> Result<Evaluation>;

    /// The parameters that are neither aliased nor held.
    fn active(&self) -> &[bool];

    fn centring(&self) -> &Centring;

    fn mean_weight(&self) -> f64;

    fn rows(&self) -> usize;

    /// The share of a step that is safe to try.
    fn safe_length(&self, parameters: &[f64], step: &[f64]) -> f64;

    /// By parameter, the longest change that is safe to try, where the size of its column says.
    fn safe_changes(&self) -> Vec<f64>;
}

/// The factored information, or where that is not positive definite, the least ridge that makes it so.
fn factor(at: &Evaluation, likelihood: &impl Likelihood) -> (Elimination, bool) {
    let active = likelihood.active();
    let mut system = at.information.clone();
    system.damp_blocks(active, &likelihood.safe_changes());
    let diagonal: Vec<f64> = (0..active.len()).map(|j| system.get(j, j).abs()).collect();
    let mut round = 0;
    loop {
        let factored = system.eliminate(active, Pivots::Raise);
        if !factored.is_indefinite || round == MOST_RIDGES {
            return (factored, round > 0);
        }
        for (j, size) in diagonal.iter().enumerate() {
            system.add(j, j, size * (1.0 + FIRST_RIDGE * 8f64.powi(round)) - system.get(j, j));
        }
        round += 1;
    }
}

impl<L: Likelihood> Objective for L {
    type Point = Evaluation;

    fn height(&self, parameters: &[f64], _: Option<&Evaluation>) -> Result<Option<Height<Evaluation>>> {
        let point = self.evaluate(parameters)?;
        let is_valid = point.log_lik.is_finite() && point.information.score.iter().all(|entry| entry.is_finite());
        let noise = SUM_ROUNDING * point.log_lik.abs() + f64::EPSILON * point.cancelled;
        Ok(is_valid.then_some(Height { log_lik: point.log_lik, noise, point }))
    }

    fn step(&self, parameters: &[f64], point: &Evaluation, _: usize) -> Step {
        let (factored, is_modified) = factor(point, self);
        let mut change = factored.solve(&point.information.score);
        let promise = simd::dot(&change, &point.information.score);
        self.centring().restore(&mut change);
        let length = self.safe_length(parameters, &change);
        Step { change: change.iter().map(|entry| length * entry).collect(), promise: length * promise, is_modified }
    }

    fn mean_weight(&self) -> f64 {
        Likelihood::mean_weight(self)
    }

    fn is_costly(&self) -> bool {
        self.rows() > sizes().large_rows
    }
}

/// Where an estimate that does not exist is heading.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Direction {
    Up,
    Down,
    /// The data allow both.
    Either,
}

impl Direction {
    pub fn of(change: f64) -> Self {
        if change > 0.0 { Direction::Up } else { Direction::Down }
    }
}

/// What the information at a peak says.
pub struct Verdict {
    pub covariance: Covariance,
    /// The parameters that the data say little of. The infinite ones are among them.
    pub doubtful: Vec<usize>,
    pub infinite: Vec<(usize, Direction)>,
    /// The digits of the standard errors that survive, if few do.
    pub digits_left: Option<usize>,
}

/// `reference` has each parameter's variance in a linear model of unit dispersion. Against it, neither a column's
/// scale nor its origin matters, nor the order of the rows.
pub fn judge(likelihood: &impl Likelihood, peak: &Peak<Evaluation>, reference: &[f64]) -> Result<Verdict> {
    let invert_at = |point: &Evaluation| {
        let (factored, is_modified) = factor(point, likelihood);
        let mut inverse = factored.inverse();
        likelihood.centring().restore_covariance(&mut inverse.covariance);
        (inverse, is_modified)
    };
    let (mut here, is_modified) = invert_at(&peak.height.point);
    // Away from a peak, a ridge can make the variances as small as it likes.
    if is_modified && !peak.converged {
        here.covariance = here.covariance.scaled(f64::NAN);
    }
    let ratio = |at: usize| {
        if here.dependent.contains(&at) { f64::INFINITY } else { here.covariance.variance(at) / reference[at] }
    };
    let doubtful: Vec<usize> = (0..reference.len())
        .filter(|&at| peak.converged && likelihood.active()[at] && ratio(at) > DOUBTFUL_VARIANCE)
        .collect();
    let mut infinite = Vec::new();
    if !doubtful.is_empty() {
        let further = likelihood.height(&moved(&peak.parameters, &peak.next_step, 1.0), None)?;
        let further = further.map(|height| invert_at(&height.point).0.covariance);
        for &at in &doubtful {
            let variance = here.covariance.variance(at);
            let grows = further.as_ref().is_some_and(|further| further.variance(at) > GROWTH * variance);
            let moves = peak.next_step[at].powi(2) > MOVING * reference[at];
            if grows || ratio(at) > VOID_VARIANCE {
                infinite
                    .push((at, Direction::of(if grows && moves { peak.next_step[at] } else { peak.parameters[at] })));
            }
        }
    }
    let digits_left = (here.inflation > 1e11 && infinite.is_empty())
        .then(|| (-(f64::EPSILON * here.inflation).log10()).max(0.0) as usize);
    Ok(Verdict { covariance: here.covariance, doubtful, infinite, digits_left })
}
