//! A generalised linear model with absorbed factors: IRLS from R's start with a line search, in which the effects
//! follow the slopes in one vector.

use super::fit::summarise;
use super::irls::{Irls, Iterate, Mode, SCORING};
use crate::base::error::refusal;
use crate::base::simd;
use crate::design::{Design, Frame, LevelEstimates};
use crate::family::{Curvature, Family, Link, Variance};
use crate::model::{Conditions, Fit, Request};
use crate::solve::absorbed::{AbsorbedSolution, Absorber, CrossProducts, LevelRank};
use crate::solve::tolerances::{
    FAR_FROM_OPTIMUM, FLEEING_STEP, GROWTH, LAST_LARGE_STEP, NEGLIGIBLE, SETTLED_STEP, SHORT_STEP, SUFFICIENT_GAIN,
    SUM_ROUNDING, TERM_ROUNDING,
};
use crate::solve::{Controls, Direction, PassSums, Solver, backtrack, moved};
use anyhow::Result;
use std::sync::Arc;

/// A step that promises this share of the deviance's rounding error is none.
const BELOW_NOISE: f64 = 1e-3;

/// The state of the rows at some slopes and effects.
struct AbsorbedState {
    parameters: Vec<f64>,
    mode: Mode,
    sums: (PassSums, CrossProducts),
}

/// The same, with the step from there in place of the sums.
struct AbsorbedStep {
    parameters: Vec<f64>,
    sums: PassSums,
    is_rough: bool,
    solution: AbsorbedSolution,
}

impl AbsorbedStep {
    fn step(&self) -> Vec<f64> {
        [&self.solution.slopes.step[..], &self.solution.effects].concat()
    }
}

/// IRLS that only counts the iterations and knows the tolerances, and the solver that does its work.
struct AbsorbedIrls<'a> {
    irls: Irls<'a>,
    absorber: Absorber<'a>,
    separated_rows: usize,
}

fn with_effects(design: &Design, effects: &[f64]) -> Design {
    design.holding(Some(Arc::new(LevelEstimates { effects: effects.to_vec(), ..LevelEstimates::default() })))
}

/// Hands `work` the slopes, and IRLS on the design whose offset holds the effects.
fn holding<T>(irls: &Irls, parameters: &[f64], work: impl FnOnce(&Irls, &[f64]) -> Result<T>) -> Result<T> {
    let (slopes, effects) = parameters.split_at(irls.origin.len());
    let design = with_effects(irls.solver.design, effects);
    let held = Irls::new(Solver::new(irls.solver.frame, &design, &[])?, irls.family, irls.controls, &[]);
    work(&Irls { typical_count: irls.typical_count, ..held }, slopes)
}

impl<'a> AbsorbedIrls<'a> {
    fn new(
        family: Family,
        design: &'a Design,
        frame: &'a Frame,
        controls: &'a Controls,
        fixed: &[(usize, f64)],
    ) -> Result<Self> {
        Ok(Self {
            irls: Irls::new(Solver::new(frame, design, fixed)?, family, controls, fixed),
            absorber: Absorber::new(frame, design, fixed, controls.most_projection_steps())?,
            separated_rows: 0,
        })
    }

    /// `None` if some mean is not valid.
    fn visit(&self, parameters: Vec<f64>, mode: Mode) -> Result<Option<AbsorbedState>> {
        let sums = holding(&self.irls, &parameters, |irls, slopes| self.absorber.pass(&irls.weigher(slopes, mode)))?;
        Ok((sums.0.deviance + sums.0.size).is_finite().then_some(AbsorbedState { parameters, mode, sums }))
    }

    /// The point must be the latest that was visited.
    fn solve(
        &mut self,
        AbsorbedState { parameters, mode, sums }: AbsorbedState,
        is_rough: bool,
    ) -> Result<AbsorbedStep> {
        let pass = sums.0;
        let solution = holding(&self.irls, &parameters, |irls, slopes| {
            self.absorber.solve(sums, &irls.weigher(slopes, mode), is_rough)
        })?;
        Ok(AbsorbedStep { parameters, sums: pass, is_rough, solution })
    }

    /// The slopes of a request with the effects that go with them, if the design holds those of other slopes.
    fn warm_start(&self, request: &Request) -> Option<Vec<f64>> {
        let held = self.irls.solver.design.absorbed.estimates.as_ref()?;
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

    /// One step from the starting means, or else the same mean for every row.
    fn cold_start(&mut self, mode: Mode) -> Result<AbsorbedState> {
        let design = self.irls.solver.design;
        let mut origin = [self.irls.origin.clone(), vec![0.0; design.absorbed.levels()]].concat();
        self.irls.find_typical_count()?;
        if let Some(start) = self.visit(origin.clone(), Mode { is_start: true, ..SCORING })? {
            let step = self.solve(start, false)?.step();
            if let Some(point) = self.visit(moved(&origin, &step, 1.0), mode)? {
                return Ok(point);
            }
        }
        origin[design.width()..][design.absorbed.factors[0].levels.clone()].fill(self.irls.typical_predictor()?);
        self.visit(origin, mode)?.ok_or_else(|| {
            let cause = format!(
                "no start was found that gives every row a valid mean under the {} link",
                self.irls.glm.link.name()
            );
            refusal(cause, "check the offset, choose another link, or write the absorbed factors out as terms")
        })
    }

    /// `None` if no part of the step lowers the deviance.
    fn line_search(&self, from: &AbsorbedStep, mode: Mode, noise: f64) -> Result<Option<AbsorbedState>> {
        let promise = from.solution.slopes.decrement;
        let accept = |trial: Vec<f64>, length: f64| {
            let most = from.sums.deviance - SUFFICIENT_GAIN * length * promise
                + SUM_ROUNDING * from.sums.deviance.abs()
                + noise;
            Ok(self.visit(trial, mode)?.filter(|there| there.sums.0.deviance <= most))
        };
        Ok(backtrack(&from.parameters, &from.step(), SHORT_STEP, accept)?.map(|(point, _)| point))
    }

    /// The rows that the next step takes on towards an infinite edge, if it moves no others.
    fn fleeing_rows(&self, here: &AbsorbedStep) -> Result<usize> {
        let Irls { solver, glm, .. } = &self.irls;
        let width = solver.design.width();
        let is_gaussian = glm.variance == Variance::Constant;
        let farthest = simd::largest(here.solution.effects.iter().map(|change| change.abs()));
        if !is_gaussian && farthest * (solver.design.absorbed.factors.len() as f64) < FLEEING_STEP {
            return Ok(0);
        }
        let points = [here.parameters.clone(), moved(&here.parameters, &here.step(), 1.0)];
        let designs = points.each_ref().map(|point| with_effects(solver.design, &point[width..]));
        let edges: Vec<_> = glm.edges().into_iter().filter(|edge| edge.eta.is_infinite()).collect();
        // A Gaussian mean under the log link falls to its floor in a few steps, and stays there.
        let floor = if is_gaussian && glm.link == Link::Log { f64::EPSILON.ln() } else { f64::NEG_INFINITY };
        let (fleeing, others) = solver.frame.fold(|(fleeing, others): &mut (usize, usize), block| {
            let [now, next] = [0, 1].map(|at| designs[at].predictors(&block.columns, &points[at][..width]));
            for (row, &y) in block.response[0].iter().enumerate() {
                let change = next[row] - now[row];
                if (now[row] < floor && y <= 0.0)
                    || edges.iter().any(|edge| edge.draws(y) && edge.direction * change > FLEEING_STEP)
                {
                    *fleeing += 1;
                } else if change.abs() > FLEEING_STEP {
                    *others += 1;
                }
            }
        })?;
        Ok(if others == 0 { fleeing } else { 0 })
    }

    /// The last point, whether it is the optimum, and the slopes that head for infinity. Their variance goes on growing
    /// when next to nothing is left to gain. Rows that go on fleeing then are separated too, if only by the effects.
    fn descend(&mut self, start: AbsorbedState, is_rough: bool) -> Result<(AbsorbedStep, bool, Vec<usize>)> {
        let mode = start.mode;
        let can_separate = self.irls.glm.can_separate();
        let mut here = self.solve(start, is_rough)?;
        let mut variances = vec![f64::INFINITY; self.irls.origin.len()];
        let mut promised = f64::INFINITY;
        let mut was_fleeing = false;
        let mut rows_before = 0;
        loop {
            self.irls.count_iteration(here.sums.deviance);
            let slopes = &here.solution.slopes;
            let unit = self.irls.test_unit(here.sums.deviance);
            let tolerance = self.irls.controls.tolerance.max(TERM_ROUNDING);
            let noise = self.irls.noise(&here.sums);
            let enough = tolerance * if self.irls.is_large() { LAST_LARGE_STEP } else { SETTLED_STEP };
            let is_within = |share: f64| slopes.decrement <= share * unit + BELOW_NOISE * noise && !here.is_rough;
            let is_flat = is_within(NEGLIGIBLE.max(enough));
            // Beside a column far from 0, rounding may keep the steps from shrinking further.
            let is_settled = is_within(enough) || (is_flat && slopes.decrement >= promised);
            let mut growing = Vec::new();
            for (at, variance) in variances.iter_mut().enumerate() {
                let before = std::mem::replace(variance, slopes.covariance.variance(at));
                growing.extend((can_separate && is_flat && *variance > GROWTH * before).then_some(at));
            }
            if !here.solution.is_solved {
                return Ok((here, false, Vec::new()));
            }
            let rows = if can_separate && is_flat { self.fleeing_rows(&here)? } else { 0 };
            self.separated_rows = self.separated_rows.max(rows.min(rows_before));
            let is_doubtful = rows > 0 && self.separated_rows == 0;
            rows_before = rows;
            let is_done = if growing.is_empty() { is_settled && !is_doubtful } else { was_fleeing };
            if is_done {
                return Ok((here, true, growing));
            }
            if !self.irls.may_go_on() {
                return Ok((here, false, Vec::new()));
            }
            was_fleeing = !growing.is_empty();
            promised = slopes.decrement;
            let is_rough =
                promised > FAR_FROM_OPTIMUM * self.irls.unit(here.sums.deviance) && !self.irls.glm.is_linear();
            match self.line_search(&here, mode, noise)? {
                Some(next) => here = self.solve(next, is_rough)?,
                None => {
                    self.separated_rows = self.separated_rows.max(rows);
                    return Ok((here, promised <= NEGLIGIBLE.max(enough) * unit + noise, growing));
                }
            }
        }
    }
}

pub fn fit(family: Family, design: &Design, frame: &Frame, controls: &Controls, request: &Request) -> Result<Fit> {
    let mut search = AbsorbedIrls::new(family, design, frame, controls, &request.fixed)?;
    let glm = family.glm();
    let is_interior = !glm.has_finite_edge();
    let is_newton = !glm.is_canonical() && glm.is_convex() && is_interior;
    let mode = Mode { curvature: if is_newton { Curvature::Observed } else { Curvature::Expected }, ..SCORING };
    let warm = search.warm_start(request).map(|start| search.visit(start, mode)).transpose()?.flatten();
    let is_rough = warm.is_none() && !glm.is_linear();
    let start = warm.map_or_else(|| search.cold_start(mode), Ok)?;
    let (mut last, converged, growing) = search.descend(start, is_rough)?;
    // The covariance is that of the expected information.
    if is_newton
        && let Some(point) = search.visit(moved(&last.parameters, &last.step(), f64::from(converged)), SCORING)?
    {
        last = search.solve(point, false)?;
    }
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
    let AbsorbedIrls { mut irls, absorber, separated_rows } = search;
    let final_pass = holding(&irls, &parameters, |irls, _| irls.final_pass(&estimate))?;
    let LevelRank { rank, is_exact, signatures } = LevelRank::of(frame, &design.absorbed)?;
    let conditions = Conditions { infinite, separated_rows, is_rank_a_bound: !is_exact, ..Conditions::default() };
    let (projections, scales) = absorber.projections();
    let estimates = LevelEstimates {
        effects: effects.to_vec(),
        signatures,
        projections,
        scales,
        slopes: slopes.to_vec(),
        covariance: None,
    };
    irls.solver.aliased = absorber.aliased;
    irls.solver.null_space = absorber.null_space;
    let fit = summarise(irls, estimate, final_pass, conditions, rank)?;
    // Without a barrier the search stalls where it first meets an edge, which need not be the maximum there.
    let converged = fit.converged && fit.conditions.boundary.is_none();
    Ok(Fit { absorbed: Some(Arc::new(estimates)), converged, ..fit })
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
    let mut search = AbsorbedIrls::new(family, design, frame, &Controls::USUAL, &[])?;
    let Some(point) = search.visit(parameters, SCORING)? else { return Ok(f64::NAN) };
    let solution = search.solve(point, false)?.solution;
    Ok(if solution.is_solved { solution.slopes.decrement } else { f64::NAN })
}
