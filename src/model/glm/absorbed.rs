//! A generalised linear model with absorbed factors: IRLS from R's start with a line search, in which the effects
//! follow the slopes in one vector.

use super::final_pass::FinalPass;
use super::fit::summarise;
use super::irls::{Irls, Iterate, Mode, SCORING};
use crate::base::error::refusal;
use crate::base::simd;
use crate::design::{Design, Frame, LevelEstimates};
use crate::family::{Curvature, Family};
use crate::model::{Conditions, Fit, Request};
use crate::solve::absorbed::{AbsorbedSolution, Absorber, CrossProducts, LevelRank};
use crate::solve::tolerances::{
    FAR_FROM_OPTIMUM, GROWTH, HARMLESS_STEP, SETTLED_STEP, SHORT_STEP, SUFFICIENT_GAIN, SUM_ROUNDING, TERM_ROUNDING,
};
use crate::solve::{Controls, Direction, PassSums, Solver, backtrack, moved};
use anyhow::Result;
use std::sync::Arc;

/// The state of the rows at some slopes and effects.
struct Point {
    parameters: Vec<f64>,
    mode: Mode,
    sums: (PassSums, CrossProducts),
}

/// The same, with the step from there in place of the sums.
struct Solved {
    parameters: Vec<f64>,
    sums: PassSums,
    is_rough: bool,
    solution: AbsorbedSolution,
}

impl Solved {
    fn step(&self) -> Vec<f64> {
        [&self.solution.slopes.step[..], &self.solution.effects].concat()
    }
}

struct Search<'a> {
    family: Family,
    design: &'a Design,
    frame: &'a Frame,
    controls: &'a Controls,
    absorber: Absorber<'a>,
}

impl<'a> Search<'a> {
    fn new(
        family: Family,
        design: &'a Design,
        frame: &'a Frame,
        controls: &'a Controls,
        fixed: &[(usize, f64)],
    ) -> Result<Self> {
        Ok(Self {
            family,
            design,
            frame,
            controls,
            absorber: Absorber::new(frame, design, fixed, controls.most_projection_steps())?,
        })
    }

    /// Hands `work` the slopes, and IRLS on the design whose offset holds the effects.
    fn holding<T>(
        parts: (Family, &Design, &Frame),
        parameters: &[f64],
        work: impl FnOnce(&Irls, &[f64]) -> Result<T>,
    ) -> Result<T> {
        let (family, design, frame) = parts;
        let (slopes, effects) = parameters.split_at(design.width());
        let design =
            design.holding(Some(Arc::new(LevelEstimates { effects: effects.to_vec(), ..LevelEstimates::default() })));
        work(&Irls::new(Solver::new(frame, &design, &[])?, family, &Controls::USUAL, &[]), slopes)
    }

    fn parts(&self) -> (Family, &'a Design, &'a Frame) {
        (self.family, self.design, self.frame)
    }

    /// `None` if some mean is not valid.
    fn visit(&self, parameters: Vec<f64>, mode: Mode) -> Result<Option<Point>> {
        let sums =
            Self::holding(self.parts(), &parameters, |irls, slopes| self.absorber.pass(&irls.weigher(slopes, mode)))?;
        Ok((sums.0.deviance + sums.0.size).is_finite().then_some(Point { parameters, mode, sums }))
    }

    /// The point must be the latest that was visited.
    fn solve(&mut self, Point { parameters, mode, sums }: Point, is_rough: bool) -> Result<Solved> {
        let pass = sums.0;
        let solution = Self::holding(self.parts(), &parameters, |irls, slopes| {
            self.absorber.solve(sums, &irls.weigher(slopes, mode), is_rough)
        })?;
        Ok(Solved { parameters, sums: pass, is_rough, solution })
    }

    /// The slopes of a request with the effects that go with them, if the design holds those of other slopes.
    fn warm_start(&self, request: &Request) -> Option<Vec<f64>> {
        let held = self.design.absorbed.estimates.as_ref()?;
        let mut slopes = request.start.clone()?;
        for &(at, value) in &request.fixed {
            slopes[at] = value;
        }
        let mut effects = held.effects.clone();
        for ((slope, before), projection) in slopes.iter().zip(&held.slopes).zip(&held.projections) {
            simd::add_scaled(&mut effects, before - slope, projection);
        }
        Some([slopes, effects].concat())
    }

    /// One step from R's starting means, or else the same mean for every row.
    fn cold_start(&mut self, irls: &Irls, mode: Mode) -> Result<Point> {
        let mut origin = [irls.origin.clone(), vec![0.0; self.design.absorbed.levels()]].concat();
        if let Some(start) = self.visit(origin.clone(), Mode { is_start: true, ..SCORING })? {
            let step = self.solve(start, false)?.step();
            if let Some(point) = self.visit(moved(&origin, &step, 1.0), mode)? {
                return Ok(point);
            }
        }
        origin[self.design.width()..][self.design.absorbed.factors[0].levels.clone()].fill(irls.typical_predictor()?);
        self.visit(origin, mode)?.ok_or_else(|| {
            let cause = format!(
                "no start was found that gives every row a valid mean under the {} link",
                self.family.link.name()
            );
            refusal(cause, "check the offset, choose another link, or write the absorbed factors out as terms")
        })
    }

    /// `None` if no part of the step lowers the deviance.
    fn line_search(&self, from: &Solved, mode: Mode, noise: f64) -> Result<Option<Point>> {
        let promise = from.solution.slopes.decrement;
        let accept = |trial: Vec<f64>, length: f64| {
            let most = from.sums.deviance - SUFFICIENT_GAIN * length * promise
                + SUM_ROUNDING * from.sums.deviance.abs()
                + noise;
            Ok(self.visit(trial, mode)?.filter(|there| there.sums.0.deviance <= most))
        };
        Ok(backtrack(&from.parameters, &from.step(), SHORT_STEP, accept)?.map(|(point, _)| point))
    }

    /// The last point, whether it is the optimum, and the slopes whose variance still grows there as they head for infinity.
    fn descend(&mut self, irls: &mut Irls, request: &Request) -> Result<(Solved, bool, Vec<usize>)> {
        let glm = irls.glm;
        let edges = glm.edges();
        let is_newton = !glm.is_canonical() && glm.is_convex() && edges.iter().all(|edge| edge.eta.is_infinite());
        let mut mode = Mode { curvature: if is_newton { Curvature::Observed } else { Curvature::Expected }, ..SCORING };
        let warm = self.warm_start(request).map(|start| self.visit(start, mode)).transpose()?.flatten();
        let is_rough = warm.is_none() && !glm.is_linear();
        let point = warm.map_or_else(|| self.cold_start(irls, mode), Ok)?;
        let mut here = self.solve(point, is_rough)?;
        let mut variances = vec![f64::INFINITY; self.design.width()];
        let mut was_settled = false;
        loop {
            irls.count_iteration(here.sums.deviance);
            let slopes = &here.solution.slopes;
            let unit = self.controls.tolerance.max(TERM_ROUNDING) * irls.test_unit(here.sums.deviance);
            let noise = irls.noise(&here.sums);
            let enough = if irls.is_large() { 100.0 * unit } else { SETTLED_STEP * unit };
            let is_settled = slopes.decrement <= enough + 1e-3 * noise && !here.is_rough;
            let before = std::mem::replace(
                &mut variances,
                (0..self.design.width()).map(|at| slopes.covariance.variance(at)).collect(),
            );
            let can_separate = edges.iter().any(|edge| edge.eta.is_infinite());
            let growing: Vec<usize> =
                (0..before.len()).filter(|&at| can_separate && variances[at] > GROWTH * before[at]).collect();
            let is_final = mode.curvature == Curvature::Expected || request.is_inner;
            if is_settled && is_final && (growing.is_empty() || was_settled) {
                let is_solved = here.solution.is_solved;
                return Ok((here, is_solved, growing));
            }
            if !here.solution.is_solved || !irls.may_go_on() {
                return Ok((here, false, Vec::new()));
            }
            // The covariance is that of the expected information, and only variances of one kind can be compared.
            if is_settled && !is_final {
                mode = SCORING;
                variances.fill(f64::INFINITY);
            }
            was_settled = is_settled;
            let is_flat = slopes.decrement <= HARMLESS_STEP * unit + noise;
            let is_rough = slopes.decrement > FAR_FROM_OPTIMUM * irls.unit(here.sums.deviance) && !glm.is_linear();
            match self.line_search(&here, mode, noise)? {
                Some(next) => here = self.solve(next, is_rough)?,
                None => return Ok((here, is_flat, growing)),
            }
        }
    }
}

pub fn fit(family: Family, design: &Design, frame: &Frame, controls: &Controls, request: &Request) -> Result<Fit> {
    let mut irls = Irls::new(Solver::new(frame, design, &request.fixed)?, family, controls, &request.fixed);
    let mut search = Search::new(family, design, frame, controls, &request.fixed)?;
    let (last, converged, growing) = search.descend(&mut irls, request)?;
    let is_interior = irls.glm.edges().iter().all(|edge| edge.eta.is_infinite());
    let parameters = moved(&last.parameters, &last.step(), f64::from(converged && is_interior));
    let (slopes, effects) = parameters.split_at(design.width());
    let solution = last.solution.slopes;
    let heading = |at: usize| {
        (at, Direction::of(if solution.step[at] * slopes[at] > 0.0 { solution.step[at] } else { slopes[at] }))
    };
    let infinite = growing.into_iter().map(heading).collect();
    let estimate = Iterate {
        coefficients: slopes.to_vec(),
        weights_at: slopes.to_vec(),
        deviance: last.sums.deviance,
        next_step: solution.step.clone(),
        solution,
        converged,
        last_pass: None,
    };
    let final_pass: FinalPass = Search::holding(search.parts(), &parameters, |irls, _| irls.final_pass(&estimate))?;
    let LevelRank { rank, is_exact, signatures } = LevelRank::of(frame, &design.absorbed)?;
    let conditions = Conditions { infinite, is_rank_a_bound: !is_exact, ..Conditions::default() };
    let (projections, scales) = search.absorber.projections();
    let estimates = LevelEstimates {
        effects: effects.to_vec(),
        signatures,
        projections,
        scales,
        slopes: slopes.to_vec(),
        covariance: None,
    };
    irls.solver.aliased = search.absorber.aliased;
    irls.solver.null_space = search.absorber.null_space;
    Ok(Fit { absorbed: Some(Arc::new(estimates)), ..summarise(irls, estimate, final_pass, conditions, rank)? })
}

/// Rao's score statistic at some slopes, and at the effects of the first levels.
pub fn score_statistic(
    family: Family,
    design: &Design,
    frame: &Frame,
    slopes: Vec<f64>,
    effects: &[f64],
) -> Result<f64> {
    let mut parameters = [&slopes[..], effects].concat();
    parameters.resize(design.width() + design.absorbed.levels(), 0.0);
    let mut search = Search::new(family, design, frame, &Controls::USUAL, &[])?;
    let Some(point) = search.visit(parameters, SCORING)? else { return Ok(f64::NAN) };
    let solution = search.solve(point, false)?.solution;
    Ok(if solution.is_solved { solution.slopes.decrement } else { f64::NAN })
}
