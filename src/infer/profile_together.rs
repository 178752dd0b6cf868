//! The profile limits of a GLM on many rows, where one pass serves many of them and none needs cross products.
//!
//! With the fit's covariance V, a coefficient's trace is t = V e / V_jj, and the others' covariance with that one held
//! is C = V - V_jj t t'. At a point near a limit, with deviance D and score s,
//!
//! ```text
//! profile deviance ≈ D - s'Cs        its slope ≈ -2 t's
//! ```
//!
//! A step of C s takes the others to their best, and a Newton step along t takes the root of the rise to its
//! threshold (as in Venzon and Moolgavkar 1988). On many rows each such step gains two or three digits.

use super::Analysis;
use crate::base::simd;
use crate::base::sizes::sizes;
use crate::family::Family;
use crate::model::glm::scores_at;
use crate::solve::moved;
use anyhow::Result;

/// A step of fewer standard errors than this leaves an error of about 1e-7 of them: along the trace, and across it.
const LAST_STEP_ALONG: f64 = 2e-4;
const LAST_STEP_ACROSS: f64 = 2e-3;
/// A limit that needs more steps is left to the search by refits.
const MOST_STEPS: usize = 8;
/// The coefficients whose limits share a pass.
const SHARING: usize = 16;

struct Limit {
    index: usize,
    side: f64,
    point: Vec<f64>,
    is_found: bool,
}

impl Analysis<'_> {
    fn trace(&self, index: usize) -> Vec<f64> {
        self.fit.unscaled.apply_sparse(&[(index, 1.0 / self.fit.unscaled.variance(index))])
    }

    /// One step for each of the limits.
    fn approach(&self, family: Family, limits: &mut [&mut Limit], least: f64, critical: f64) -> Result<()> {
        let points: Vec<&[f64]> = limits.iter().map(|limit| &limit.point[..]).collect();
        let visited = scores_at(family, &self.model.designs[0], self.study.frame(), &points)?;
        for (limit, (deviance, score)) in limits.iter_mut().zip(visited) {
            let trace = self.trace(limit.index);
            let pull = simd::dot(&trace, &score);
            let across =
                moved(&self.fit.unscaled.apply(&score), &trace, -pull * self.fit.unscaled.variance(limit.index));
            let gain = simd::dot(&across, &score);
            let root = ((deviance - gain - least) / self.scale()).sqrt();
            let along = (root - critical) * root * self.scale() / pull;
            limit.point = moved(&moved(&limit.point, &across, 1.0), &trace, along);
            limit.is_found = (root - critical).abs() < LAST_STEP_ALONG
                && (gain / self.scale()).abs().sqrt() < LAST_STEP_ACROSS
                && limit.side * (limit.point[limit.index] - self.fit.coefficients[limit.index]) > 0.0;
        }
        Ok(())
    }

    /// By parameter, its lower and its upper limit where this way finds them.
    pub(super) fn limits_together(&self, critical: f64) -> Result<Vec<[Option<f64>; 2]>> {
        let fit = &self.fit;
        let mut found = vec![[None; 2]; fit.coefficients.len()];
        let is_regular = fit.converged && fit.conditions.infinite.is_empty() && fit.conditions.boundary.is_none();
        let is_suited =
            is_regular && self.model.absorbed().is_empty() && self.study.frame().rows() > sizes().large_rows;
        let Some(family) = self.glm.filter(|family| is_suited && family.glm().is_convex()) else { return Ok(found) };
        let least = scores_at(family, &self.model.designs[0], self.study.frame(), &[&fit.coefficients])?[0].0;
        let wald = |index: usize, side: f64| {
            let reach = side * critical * (self.scale() * fit.unscaled.variance(index)).sqrt();
            Limit { index, side, point: moved(&fit.coefficients, &self.trace(index), reach), is_found: false }
        };
        let estimable: Vec<usize> = (0..found.len()).filter(|&index| !fit.aliased[index]).collect();
        for indices in estimable.chunks(SHARING) {
            let mut limits: Vec<Limit> = indices.iter().map(|&index| wald(index, 1.0)).collect();
            self.approach(family, &mut Vec::from_iter(&mut limits), least, critical)?;
            // What Wald's limit lacks is of the second order, and so the same on both sides.
            for (at, &index) in indices.iter().enumerate() {
                let correction = moved(&limits[at].point, &wald(index, 1.0).point, -1.0);
                let lower = wald(index, -1.0);
                limits.push(Limit { point: moved(&lower.point, &correction, 1.0), ..lower });
            }
            for _ in 0..MOST_STEPS {
                let mut open: Vec<&mut Limit> =
                    limits.iter_mut().filter(|limit| !limit.is_found && limit.point[limit.index].is_finite()).collect();
                if !open.is_empty() {
                    self.approach(family, &mut open, least, critical)?;
                }
            }
            for limit in limits.iter().filter(|limit| limit.is_found) {
                found[limit.index][usize::from(limit.side > 0.0)] = Some(limit.point[limit.index]);
            }
        }
        Ok(found)
    }
}
