//! The last pass over a fitted GLM: its likelihood, its dispersion, and any sign of an edge.

use super::irls::{Irls, Iterate};
use crate::base::simd;
use crate::base::sum::{Extremes, Sum, sum};
use crate::family::{Curvature, Rest, Variance};
use crate::linalg::TILE_ROWS;
use crate::solve::tolerances::SETTLED_SUMS;
use crate::solve::{Solver, TileRows};
use anyhow::Result;

sum! {
    pub struct FinalPass {
        pub deviance: f64,
        pub floor_excess: f64,
        pub pearson: f64,
        /// Pearson's statistic under the weights of the last solve, from which R takes the dispersion.
        pub working_pearson: f64,
        pub rest: Rest,
        pub weight: f64,

        /// Over the rows at an infinite edge, the largest share of the working residual that the next step closes.
        /// Below 1, what is left of the residuals proves that the data are not separated.
        pub residual_closed: Extremes,
        /// The same for the rows at a finite edge, and their distances from it.
        pub approach: Extremes,
        pub distance: Extremes,
        /// The sizes of the changes in the linear predictors that the next step makes.
        pub change: Extremes,
    }
}

impl Irls<'_> {
    fn add_likelihood(&self, final_pass: &mut FinalPass, row: TileRows, eta: &[f64]) {
        let (y, prior) = (row.response(), row.prior());
        let trials = row.block.trials.as_ref().map(|trials| &trials[row.tile.rows.clone()]);
        final_pass.weight += simd::sum(prior);
        final_pass.rest.merge(self.family.likelihood_rest([y, prior, eta], trials));
    }

    /// A pass that reads the response alone, where the last pass settles the rest. A step closes at most
    /// `sqrt(decrement) / |Pearson residual|` of a row's working residual, since no leverage exceeds 1.
    fn final_pass_on_response(&self, estimate: &Iterate) -> Result<Option<FinalPass>> {
        let Some(pass) = estimate.last_pass else { return Ok(None) };
        let (residual_closed, edges) =
            ((estimate.solution.decrement * pass.inverse_squared_residuals.greatest).sqrt(), self.glm.edges());
        let is_settled = (residual_closed < 0.5 || edges.is_empty())
            && edges.iter().all(|edge| edge.eta.is_infinite() && self.glm.variance != Variance::Constant);
        if !is_settled
            || self.family.has_floored_deviance()
            || estimate.solution.decrement > SETTLED_SUMS * estimate.deviance
        {
            return Ok(None);
        }
        let null = self.solver.design.keeping(|_| false);
        let add = |final_pass: &mut FinalPass, row: TileRows| {
            self.add_likelihood(final_pass, row, &[0.0; TILE_ROWS][..row.tile.len()])
        };
        let final_pass = Solver::new(self.solver.frame, &null, &[])?.fold(0, FinalPass::default, add)?;

        let (deviance, pearson) = (estimate.deviance, pass.pearson);
        Ok((!final_pass.rest.depends_on_fit).then_some(FinalPass {
            deviance,
            pearson,
            working_pearson: pearson,
            ..final_pass
        }))
    }

    pub fn final_pass(&self, estimate: &Iterate) -> Result<FinalPass> {
        if let Some(final_pass) = self.final_pass_on_response(estimate)? {
            return Ok(final_pass);
        }
        let (design, edges) = (self.solver.design, self.glm.edges());
        let [coefficients, earlier, step] =
            [&estimate.coefficients, &estimate.weights_at, &estimate.next_step].map(|it| design.layout.spread(it));
        let needs_earlier = self.family.estimates_dispersion && !self.glm.is_linear() && !self.is_large();
        let add = |final_pass: &mut FinalPass, row: TileRows| {
            let (y, prior, mut buffers) = (row.response(), row.prior(), [[0.0; TILE_ROWS]; 6]);
            let [eta, weights, scores, change, residuals, spare] =
                buffers.each_mut().map(|buffer| &mut buffer[..y.len()]);
            design.predictor(&row.block.columns, row.tile, &coefficients, eta);
            row.tile.multiply(&step, change);
            let mut tile = FinalPass {
                deviance: self.glm.weigh([eta, y, prior], Curvature::Expected, weights, scores),
                floor_excess: self.glm.floor_excess([eta, y, prior]),
                ..FinalPass::default()
            };
            simd::vectorised(
                #[inline(always)]
                || {
                    for ((residual, weight), score) in residuals.iter_mut().zip(&*weights).zip(&*scores) {
                        *residual = if *score == 0.0 { 0.0 } else { score / weight };
                    }
                    tile.pearson = simd::dot(residuals, scores);
                    tile.change.see(simd::largest(change.iter().map(|change| change.abs())));
                    for edge in &edges {
                        let rows = y.iter().zip(&*change).zip(&*residuals).zip(&*eta);
                        let Some(response) = edge.response.filter(|_| edge.eta.is_infinite()) else {
                            for (((_, change), _), &eta) in rows.filter(|(((y, _), _), _)| edge.draws(**y)) {
                                tile.approach.see(edge.direction * change / edge.distance(eta));
                                tile.distance.see(edge.distance(eta));
                            }
                            continue;
                        };
                        let shares =
                            rows.map(
                                |(((&y, change), &residual), _)| {
                                    if (y == response) & (residual != 0.0) { change / residual } else { 0.0 }
                                },
                            );
                        tile.residual_closed.see(simd::largest(shares));
                    }
                },
            );
            tile.working_pearson = tile.pearson;
            self.add_likelihood(&mut tile, row, eta);
            if needs_earlier {
                design.predictor(&row.block.columns, row.tile, &earlier, eta);
                self.glm.weigh([eta, y, prior], Curvature::Expected, weights, spare);
                tile.working_pearson =
                    weights.iter().zip(&*residuals).map(|(weight, residual)| weight * residual * residual).sum();
            }
            final_pass.merge(tile);
        };
        self.solver.fold(0, FinalPass::default, add)
    }
}
