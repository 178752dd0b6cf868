//! What takes over where scoring fails: a feasible start, Newton steps with a line search, and a barrier
//! that lets the estimates reach the edge of the valid region.

use super::irls::{Irls, Iterate, Mode, Position, SCORING};
use crate::base::error::refusal;
use crate::base::simd;
use crate::base::sizes::sizes;
use crate::base::sum::sum;
use crate::family::Curvature;
use crate::solve::tolerances::{LAST_BARRIER, NEGLIGIBLE, SAME_PEAK, SUFFICIENT_GAIN, SUM_ROUNDING, TERM_ROUNDING};
use crate::solve::{Controls, Effort, Height, PassSums, Peak, TileRows, backtrack, highest_peak, moved};
use anyhow::Result;

/// The barrier's first strength, in typical rows: from a neutral start, from a scattered one, and from a point that
/// scoring passed. The nearer a start may be to a maximum on the edge, the less it is pushed away.
const FIRM_BARRIER: f64 = 0.1;
const MILD_BARRIER: f64 = 1e-3;
const FAINT_BARRIER: f64 = 1e-5;
/// In the search for a valid start, a row that is already inside holds its place only lightly.
const SATISFIED_WEIGHT: f64 = 1e-3;
/// Whatever the tolerance, rounding leaves a step this much to promise.
const LEAST_PROMISE: f64 = 1e-24;
/// A deviance is higher than another only by more than this share.
const HIGHER: f64 = 1e-9;

/// The error for a model that no coefficients make valid, as opposed to one whose fit failed.
#[derive(Debug)]
pub struct NoValidMeans(String);

impl std::fmt::Display for NoValidMeans {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for NoValidMeans {}

sum! {
    struct ResponseTotals { weight: f64, sum: f64, size: f64 }
}

impl Irls<'_> {
    /// The linear predictor of the mean response, brought inside the valid region.
    pub fn typical_predictor(&self) -> Result<f64> {
        let (low, high) = self.glm.mean_range();
        let ResponseTotals { weight, sum, size } = self.solver.sum(|rows| ResponseTotals {
            weight: simd::sum(rows.prior()),
            sum: simd::dot(rows.prior(), rows.response()),
            size: rows.response().iter().zip(rows.prior()).map(|(y, weight)| weight * y.abs()).sum(),
        })?;
        let (mean, size) = (sum / weight, if size > 0.0 { size / weight } else { 1.0 });
        let inside = if mean >= high {
            0.9 * high
        } else if mean <= low || mean == 0.0 {
            (0.1 * size).min(0.1 * high)
        } else {
            mean
        };
        Ok(self.glm.link.apply(inside))
    }

    /// The distance of a typical linear predictor from the nearest end of its range.
    pub fn room(&self, typical: f64) -> f64 {
        let (low, high) = self.glm.predictor_range();
        (typical - low).min(high - typical)
    }

    /// Valid coefficients: those nearest to a constant predictor, with any rows outside pulled in.
    pub fn feasible_start(&mut self, typical: f64) -> Result<Vec<f64>> {
        let (design, (low, high)) = (self.solver.design, self.glm.predictor_range());
        let (mut coefficients, mut margin) = (self.origin.clone(), self.room(typical).min(1e300));
        for round in 0..120 {
            let spread = design.layout.spread(&coefficients);
            let (low, high) =
                if round == 0 { (typical, typical) } else { ((low + margin).max(-1e300), (high - margin).min(1e300)) };
            let (low, high) = if round > 0 && self.room(typical).is_infinite() {
                (typical - 30.0, typical + 30.0)
            } else {
                (low, high)
            };
            let pull = |row: TileRows, weights: &mut [f64], scores: &mut [f64]| {
                design.predictor(&row.block.columns, row.tile, &spread, scores);
                for (weight, score) in weights.iter_mut().zip(scores) {
                    *score = score.max(low).min(high) - *score;
                    *weight = if round == 0 || *score != 0.0 { 1.0 } else { SATISFIED_WEIGHT };
                }
                PassSums::default()
            };
            let (_, gram) = self.solver.pass(&pull)?;
            coefficients = moved(&coefficients, &self.solver.solve(&gram, &pull)?.step, 1.0);
            if !self.visit(coefficients.clone(), SCORING)?.deviance.is_nan() {
                return Ok(coefficients);
            }
            margin *= 0.85;
        }
        let error = refusal(
            format!("no coefficients give every row a valid mean under the {} link", self.glm.link.name()),
            "check that an offset is on the link's scale, as in offset(log(exposure)); add an intercept, or choose another link",
        );
        // Without an edge every mean is valid, and only the arithmetic can have failed.
        Err(if self.room(typical).is_finite() { NoValidMeans(error.to_string()).into() } else { error })
    }

    /// For a deviance that may have several minima: the valid ones among least-squares fits to R's starting
    /// values, each under seeded weights that favour a few rows.
    fn scattered_starts(&mut self) -> Result<Vec<Vec<f64>>> {
        let (plain, mut starts) = (self.weigher(&self.origin, Mode { is_start: true, ..SCORING }), Vec::new());
        for seed in 0..24 {
            let weigh = |row: TileRows, weights: &mut [f64], scores: &mut [f64]| {
                let (sums, mut rng) = (plain(row, weights, scores), fastrand::Rng::with_seed(seed));
                for (weight, score) in weights.iter_mut().zip(scores) {
                    let favour = (-12.0 * rng.f64()).exp();
                    (*score, *weight) = (favour * *score / *weight, favour);
                }
                sums
            };
            let (_, gram) = self.solver.pass(&weigh)?;
            let start = moved(&self.origin, &self.solver.solve(&gram, &weigh)?.step, 1.0);
            starts.extend((!self.visit(start.clone(), SCORING)?.deviance.is_nan()).then_some(start));
        }
        Ok(starts)
    }

    /// Newton's method until the step promises less than `enough`. Returns whether it got there.
    fn descend(
        &mut self,
        coefficients: Vec<f64>,
        barrier: Option<(f64, f64)>,
        enough: f64,
    ) -> Result<(Position, bool)> {
        let mode = Mode { curvature: Curvature::Observed, is_start: false, barrier };
        let mut position = self.visit(coefficients, mode)?;
        loop {
            let mut solution = self.solve(&position)?;
            let is_scoring = solution.is_indefinite || !solution.decrement.is_finite();
            if is_scoring {
                let expected =
                    self.visit(position.coefficients.clone(), Mode { curvature: Curvature::Expected, ..mode })?;
                solution = self.solve(&expected)?;
            }
            let unit = self.unit(position.deviance);
            let is_done =
                solution.decrement <= enough.max(LEAST_PROMISE) * unit + TERM_ROUNDING * position.deviance.abs();
            if !self.may_go_on() {
                return Ok((position, is_done));
            }
            let rounding = position.objective.abs();
            let accept = |trial, length: f64| {
                let most = position.objective - SUFFICIENT_GAIN * length * solution.decrement + SUM_ROUNDING * rounding;
                Ok(Some(self.visit(trial, mode)?).filter(|trial| trial.objective <= most))
            };
            let shortest = if is_done { 1.0 } else { 0.25 * f64::EPSILON * rounding / solution.decrement };
            let Some((mut next, length)) = backtrack(&position.coefficients, &solution.step, shortest, accept)? else {
                let is_flat = is_done || solution.decrement <= NEGLIGIBLE * unit + position.noise;
                return Ok((position, is_flat));
            };
            // Where the surface curves the wrong way, scoring steps are far too short.
            for doublings in (1..30).take_while(|_| is_scoring && length == 1.0 && !is_done) {
                let trial = self.visit(moved(&position.coefficients, &solution.step, 2f64.powi(doublings)), mode)?;
                if trial.objective.is_nan() || trial.objective >= next.objective - NEGLIGIBLE * unit {
                    break;
                }
                next = trial;
            }
            if is_done {
                return Ok((next, true));
            }
            self.count_iteration(next.deviance);
            position = next;
        }
    }

    /// From one start to the optimum, with a barrier that fades if the region has an edge within reach.
    fn optimise(&mut self, mut coefficients: Vec<f64>, typical: f64, first_strength: f64) -> Result<(Position, bool)> {
        let enough = 0.01 * self.controls.tolerance;
        if !self.glm.has_finite_edge() {
            return self.descend(coefficients, None, enough);
        }
        let unit = self.visit(coefficients.clone(), SCORING).map(|position| self.unit(position.deviance))?;
        let (mut strength, reach) = (first_strength, self.room(typical));
        while strength > 2.0 * LAST_BARRIER {
            coefficients = self.descend(coefficients, Some((strength * unit, reach)), strength)?.0.coefficients;
            strength /= 30.0;
        }
        self.descend(coefficients, Some((LAST_BARRIER * unit, reach)), 0.1 * enough)
    }

    /// The best optimum from a neutral start and from the best point that scoring passed.
    pub fn safeguarded(&mut self) -> Result<Iterate> {
        let (passed, typical, spent) = (self.best.take(), self.typical_predictor()?, self.iterations);
        let has_finite_edge = self.glm.has_finite_edge();
        let mut starts = Vec::new();
        // With a finite edge, a point pressed against it is a poor start, and is only the second choice.
        if passed.is_none() || (self.may_go_on() && (has_finite_edge || !self.is_large())) {
            starts.push((self.feasible_start(typical)?, FIRM_BARRIER));
        }
        starts.extend(passed.clone().map(|(_, coefficients)| (coefficients, FAINT_BARRIER)));
        if !self.glm.is_convex()
            && self.may_go_on()
            && self.solver.frame.rows() * self.origin.len() <= sizes().scattered_start_cells
        {
            starts.extend(self.scattered_starts()?.into_iter().map(|start| (start, MILD_BARRIER)));
        }
        let from = |(start, strength): &(Vec<f64>, f64), controls: &Controls| {
            let mut irls = Irls { controls, iterations: spent, ..self.clone() };
            let (position, converged) = irls.optimise(start.clone(), typical, *strength)?;
            // The point that scoring passed is a later start, and leads further.
            let is_beaten = *strength == FIRM_BARRIER
                && passed.as_ref().is_some_and(|(least, _)| position.deviance > least * (1.0 + HIGHER));
            let tie = SAME_PEAK * irls.unit(position.deviance) / 2.0;
            let height = Height { log_lik: -position.deviance / 2.0, noise: 0.0, point: position };
            let peak = Peak {
                abandoned: None,
                parameters: Vec::new(),
                height,
                next_step: Vec::new(),
                iterations: irls.iterations,
                converged,
                tie,
            };
            Ok(Some(peak).filter(|_| !(is_beaten && irls.is_large())))
        };
        let effort = if self.is_large() { Effort::UntilConverged } else { Effort::Every };
        let (_, peak) = highest_peak(&starts, effort, self.controls, from)?.expect("the last start is never beaten");
        let Peak { height: Height { point: position, .. }, converged, iterations, .. } = peak;
        self.iterations = iterations;
        let newton_step = self.solve(&position)?.step;
        let position = self.visit(position.coefficients, SCORING)?;
        let solution = self.solve(&position)?;
        let next_step = if has_finite_edge || self.glm.variance == crate::family::Variance::Constant {
            newton_step
        } else {
            solution.step.clone()
        };
        Ok(Iterate::at(position, solution, next_step, converged))
    }
}
