//! Mean bias reduction (Firth 1993; Kosmidis and Firth 2009): the root of an adjusted score.

use super::irls::{Irls, Iterate, Position, SCORING};
use crate::base::simd;
use crate::linalg::Spread;
use crate::solve::tolerances::{FIRTH_SHARE, FIRTH_STALLED, SHORT_STEP};
use crate::solve::{Solution, TileRows, backtrack};
use anyhow::Result;

/// Whatever the tolerance, rounding leaves a step this much to promise.
const LEAST_PROMISE: f64 = 1e-22;
/// The iteration is only linear, so it goes on far below the deviance's rounding error.
const BELOW_NOISE: f64 = 1e-6;

/// A position, and the adjusted score and step there.
struct Adjusted {
    position: Position,
    solution: Solution,
    score: Vec<f64>,
    step: Vec<f64>,
}

impl Irls<'_> {
    fn adjusted(&mut self, coefficients: Vec<f64>) -> Result<Option<Adjusted>> {
        let position = self.visit(coefficients, SCORING)?;
        if position.deviance.is_nan() {
            return Ok(None);
        }
        let (solution, design) = (self.solve(&position)?, self.solver.design);
        let spread = design.layout.spread(&position.coefficients);
        let add = |sums: &mut Spread, row: TileRows| {
            let (mut values, mut entries, mut scratch) = (vec![0.0; row.tile.len()], Vec::new(), Vec::new());
            design.predictor(&row.block.columns, row.tile, &spread, &mut values);
            for (at, value) in values.iter_mut().enumerate() {
                let point = self.glm.point(*value, row.response()[at]);
                row.tile.row(at, &mut entries);
                let leverage = row.prior()[at] * point.weight * solution.covariance.quadratic(&entries, &mut scratch);
                *value = row.prior()[at] * point.score + 0.5 * leverage * point.at.slope_growth;
            }
            row.tile.accumulate(&values, &[], sums);
        };
        let score = design.layout.gather(&self.solver.fold(0, || design.layout.zeros(), add)?);
        let step = solution.covariance.apply(&score);
        Ok((!solution.has_lost_rank && step.iter().all(|step| step.is_finite())).then_some(Adjusted {
            position,
            solution,
            score,
            step,
        }))
    }

    pub fn reduce_bias(&mut self, start: Option<&[f64]>) -> Result<Iterate> {
        let entered =
            start.map(|start| self.enter(start)).transpose()?.flatten().map(|(position, _)| position.coefficients);
        let first = entered.map_or_else(|| self.feasible_start(self.typical_predictor()?), Ok)?;
        let mut at = self.adjusted(first)?.ok_or_else(|| anyhow::anyhow!("the bias-reduced fit has no valid start"))?;
        let enough = (FIRTH_SHARE * self.controls.tolerance).max(LEAST_PROMISE);
        let mut converged = false;
        while self.may_go_on() {
            let promise = simd::dot(&at.score, &at.step);
            converged = promise <= enough.max(BELOW_NOISE * at.position.noise);
            if converged {
                break;
            }
            // There is no objective in general, so the search looks for where the score along the step is small.
            let is_sound = |trial: &Adjusted| {
                simd::dot(&trial.score, &at.step) > -0.3 * promise
                    && simd::dot(&trial.score, &trial.step) <= 4.0 * promise + 1.0
            };
            let accept = |trial, _| Ok(self.adjusted(trial)?.filter(is_sound));
            let Some((next, _)) = backtrack(&at.position.coefficients, &at.step, SHORT_STEP, accept)? else {
                converged = promise < FIRTH_STALLED;
                break;
            };
            self.count_iteration(next.position.deviance);
            at = next;
        }
        Ok(Iterate::at(at.position, at.solution, at.step, converged))
    }
}
