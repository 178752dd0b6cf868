//! Cross-validation on many rows, where one pass at each lambda serves every fold.
//!
//! A fold's solution lies close to that of all rows. There, the cross products of its training rows are those of all
//! rows less its own, and one Newton step from them is as a rule enough. The held-out rows show whether it was: a step
//! that moves their linear predictors by d leaves about Σ w d⁴ / 4 of the deviance to be gained.

use super::FoldScores;
use super::descent::Descent;
use super::groups::Group;
use super::path::{PathPoint, Work};
use super::standardisation::Standardisation;
use crate::base::parallel::map_folding;
use crate::base::simd;
use crate::base::sizes::sizes;
use crate::base::sum::Sum;
use crate::design::{Design, Frame};
use crate::family::{Curvature, Family};
use crate::linalg::{Gram, TILE_ROWS};
use crate::model::glm::{Irls, Mode, SCORING};
use crate::solve::{Controls, Solver, moved};
use anyhow::Result;

/// A fold that needs more Newton steps than this needs a line search too.
const MOST_STEPS: usize = 6;

pub struct SharedPass<'a> {
    pub family: Family,
    pub design: &'a Design,
    pub whole: &'a Frame,
    pub effort: &'a Work,
    /// The deviance that a fold's fit may fall short by.
    pub enough: f64,
}

impl SharedPass<'_> {
    /// Whether the rows are many, and Newton's method is sure of its step and cheap on all the terms.
    pub fn is_suited(&self) -> bool {
        let glm = self.family.glm();
        let has_no_edge = !glm.has_finite_edge();
        self.whole.rows() > sizes().large_rows
            && glm.is_convex()
            && has_no_edge
            && self.design.width() <= sizes().wide_columns
    }

    /// The cross products of some folds, each apart.
    fn expand<'f>(&self, folds: impl Iterator<Item = &'f Frame>, centres: &[f64], at: &[f64]) -> Result<Vec<Gram>> {
        let of_fold = |fold: &Frame| {
            let mut solver = Solver::new(fold, self.design, &[])?;
            solver.centres = centres.to_vec();
            let mode = Mode { curvature: Curvature::Observed, ..SCORING };
            Ok(Irls::new(solver, self.family, &Controls::USUAL, &[]).visit(at.to_vec(), mode)?.gram)
        };
        map_folding(folds, of_fold).into_iter().collect()
    }

    /// The deviance of a fold's rows after a step, and what is left to gain on as many rows.
    fn held_out(&self, fold: &Frame, from: &[f64], to: &[f64]) -> Result<(f64, f64)> {
        let [coefficients, step] = [to, &moved(to, from, -1.0)].map(|vector| self.design.layout.spread(vector));
        let (deviance, fourths): (f64, f64) = Solver::new(fold, self.design, &[])?.sum(|rows| {
            let mut buffers = [[0.0; TILE_ROWS]; 4];
            let [eta, weights, scores, changes] = buffers.each_mut().map(|buffer| &mut buffer[..rows.tile.len()]);
            self.design.predictor(&rows.block.columns, rows.tile, &coefficients, eta);
            rows.tile.multiply(&step, changes);
            let deviance =
                self.family.glm().weigh([eta, rows.response(), rows.prior()], Curvature::Expected, weights, scores);
            for change in changes.iter_mut() {
                *change = change.powi(4);
            }
            (deviance, simd::dot(weights, changes))
        })?;
        Ok((deviance, if self.family.glm().is_linear() { 0.0 } else { fourths / 4.0 }))
    }

    /// A fold's held-out deviance, from the cross products of its training rows at `from`. `None` if its fit does not settle.
    fn score(
        &self,
        folds: &[Frame],
        own: usize,
        penalties: &[Group],
        centres: &[f64],
        (from, gram): (&[f64], Gram),
    ) -> Result<Option<f64>> {
        let intercept = self.design.layout.intercept();
        let mut from = from.to_vec();
        let mut gram = gram;
        for _ in 0..MOST_STEPS {
            let mut to = from.clone();
            Descent::new(&gram, 0.0, intercept).minimise(&mut to, penalties, self.enough, self.effort.most_sweeps);
            if let Some(ones) = intercept {
                to[ones] -= simd::dot(centres, &moved(&to, &from, -1.0));
            }
            let (deviance, left) = self.held_out(&folds[own], &from, &to)?;
            if deviance.is_finite() && left * (folds.len() - 1) as f64 <= self.enough {
                return Ok(Some(deviance));
            }
            let training = folds.iter().enumerate().filter(|(fold, _)| *fold != own).map(|(_, rows)| rows);
            gram = total(&self.expand(training, centres, &to)?);
            from = to;
        }
        Ok(None)
    }

    /// For each fold, its weight, and its deviance along the path of all rows. `None` if some fit does not settle.
    pub fn validate(
        &self,
        folds: &[Frame],
        path: &[PathPoint],
        alpha: f64,
        factors: &[f64],
    ) -> Result<Option<Vec<FoldScores>>> {
        let centres = Solver::new(self.whole, self.design, &[])?.centres;
        let moments: Vec<Standardisation> =
            folds.iter().map(|fold| Standardisation::of(self.design, fold, self.whole)).collect::<Result<_>>()?;
        let of_training = |own: usize| {
            let mut training = Standardisation::default();
            for (_, other) in moments.iter().enumerate().filter(|(fold, _)| *fold != own) {
                training.merge(other.clone());
            }
            training.penalties(&training.singly(), self.family, alpha, factors)
        };
        let penalties: Vec<Vec<Group>> = (0..folds.len()).map(of_training).collect();
        // A column that is constant in some fold's training rows would keep the coefficient that all rows give it.
        let is_kept_out = |penalties: &[Group]| penalties.iter().map(|group| !group.is_free()).collect::<Vec<_>>();
        if penalties.iter().any(|own| is_kept_out(own) != is_kept_out(&penalties[0])) {
            return Ok(None);
        }
        let mut scored: Vec<FoldScores> = folds.iter().map(|fold| (fold.total_frequency(), Vec::new())).collect();
        for PathPoint { lambda, coefficients, .. } in path {
            let grams = self.expand(folds.iter(), &centres, coefficients)?;
            let all = total(&grams);
            let of_fold = |own: usize| {
                let mut training = all.clone();
                training.add_scaled(-1.0, &grams[own]);
                let penalties: Vec<Group> = penalties[own].iter().map(|group| group.at_lambda(*lambda)).collect();
                self.score(folds, own, &penalties, &centres, (coefficients, training))
            };
            let Some(deviances) =
                map_folding(0..folds.len(), of_fold).into_iter().collect::<Result<Option<Vec<f64>>>>()?
            else {
                return Ok(None);
            };
            for ((_, along), deviance) in scored.iter_mut().zip(deviances) {
                along.push(deviance);
            }
        }
        Ok(Some(scored))
    }
}

fn total(grams: &[Gram]) -> Gram {
    let mut sum = grams[0].clone();
    for gram in &grams[1..] {
        sum.add_scaled(1.0, gram);
    }
    sum
}
