//! The outer iteration. A quadratic model proposes smoothing parameters, and the rows accept them if the criterion falls.

use anyhow::Result;

use super::criterion::{Penalties, Quadratic};
use super::minimum::{descend, first_guess, lowest_elsewhere, newton_step};
use super::penalised::{NEWTON, SmoothPasses, dense};
use crate::base::error::refusal;
use crate::base::limits;
use crate::base::sum::Extremes;
use crate::design::{Design, Frame};
use crate::model::glm::{self, Bracket, GeneralisedLinear, Irls, Mode, Position, SCORING, ShapeSearch};
use crate::model::{Request, ShapeEstimate};
use crate::solve::{Controls, Solver, backtrack, moved, no_start};

/// The criterion is known to about this, beside the rounding of the deviance.
const SLACK: f64 = 1e-7;
/// Another minimum must be lower by this to be worth a visit.
const WORTHWHILE: f64 = 1e-3;
/// Central differences of this length bias a shape parameter by about 1e-6, and stay clear of the criterion's rounding.
const DIFFERENCE: f64 = 3e-3;
/// A shape parameter whose scale of search has a larger standard error has drifted to where nothing depends on it.
const ADRIFT: f64 = 30.0;
/// Each trial costs passes over the rows, so halving stops at this share of a step.
const SHORTEST_STEP: f64 = 1e-4;

/// The penalised estimates at some smoothing parameters.
pub struct SmoothingState<'a> {
    pub rho: Vec<f64>,
    /// On the scale of its search.
    shape: f64,
    pub position: Position,
    pub quadratic: Quadratic<'a>,
    criterion: f64,
    is_settled: bool,
}

pub struct SmoothingSearch<'a> {
    pub rows: SmoothPasses<'a>,
    shape: Option<ShapeSearch>,
    origin: Vec<f64>,
}

pub struct SmoothingOptimum<'a> {
    pub rows: SmoothPasses<'a>,
    pub state: SmoothingState<'a>,
    pub shape: Option<ShapeEstimate>,
    pub iterations: usize,
    pub converged: bool,
}

impl<'a> SmoothingSearch<'a> {
    /// With the coefficients to start from.
    fn new(
        kind: GeneralisedLinear,
        solver: Solver<'a>,
        penalties: &'a Penalties,
        controls: &'a Controls,
    ) -> Result<(Self, Vec<f64>)> {
        let family =
            kind.shape.map_or(kind.family, |search| (search.family_at)(kind.family.link, (search.value_at)(0.0).0));
        let mut irls = Irls::new(solver, family, controls, &[]);
        if irls.is_large() {
            irls.find_typical_count()?;
        }
        let mut first = irls.visit(irls.origin.clone(), Mode { is_start: true, ..SCORING })?;
        if first.deviance.is_nan() {
            first = irls.visit(null_start(&irls)?, SCORING)?;
        }
        if first.deviance.is_nan() {
            return Err(no_start());
        }
        irls.solve(&first)?;
        let unpenalised = irls.solver.active.iter().filter(|active| **active).count();
        if unpenalised >= irls.solver.frame.rows() {
            let cause =
                format!("the model has {unpenalised} coefficients without a penalty, and no more rows than that");
            return Err(refusal(cause, "use fewer terms"));
        }
        let origin = first_guess(penalties, &dense(&first.gram));
        let rows = SmoothPasses::new(irls, penalties, &first);
        let (step, _) = rows.step(&first, &penalties.diagonal(&origin)).ok_or_else(no_start)?;
        Ok((Self { rows, shape: kind.shape, origin }, moved(&first.coefficients, &step, 1.0)))
    }

    fn set_shape(&mut self, shape: f64) {
        if let Some(search) = self.shape {
            self.rows.set_family((search.family_at)(self.rows.irls.family.link, (search.value_at)(shape).0));
        }
    }

    fn state(
        &mut self,
        rho: Vec<f64>,
        shape: f64,
        start: Vec<f64>,
        earlier: Option<&Quadratic>,
    ) -> Result<Option<SmoothingState<'a>>> {
        self.set_shape(shape);
        let Some((position, is_settled)) = self.rows.settle(start, &self.rows.penalties.diagonal(&rho))? else {
            return Ok(None);
        };
        let quadratic = self.rows.quadratic(&position, &rho, self.shape.is_some(), earlier)?;
        let criterion = quadratic.criterion(&rho).map(|local| local.value);
        Ok(criterion.map(|criterion| SmoothingState { rho, shape, position, quadratic, criterion, is_settled }))
    }

    /// The state at other parameters, from the coefficients that the quadratic model expects there.
    fn neighbour(&mut self, from: &SmoothingState, rho: Vec<f64>, shape: f64) -> Result<Option<SmoothingState<'a>>> {
        let present = &from.position.coefficients;
        let expected = from.quadratic.solve(&rho).map(|solved| moved(present, &self.rows.restored(solved.step), 1.0));
        for start in expected.into_iter().chain([present.clone()]) {
            if let Some(state) = self.state(rho.clone(), shape, start, Some(&from.quadratic))? {
                return Ok(Some(state));
            }
        }
        Ok(None)
    }

    fn lower(&mut self, from: &SmoothingState, rho: Vec<f64>, shape: f64) -> Result<Option<SmoothingState<'a>>> {
        let noise = from.position.noise / self.rows.irls.unit(from.position.deviance).max(f64::MIN_POSITIVE);
        let ceiling = from.criterion + SLACK + noise;
        Ok(self
            .neighbour(from, rho, shape)?
            .filter(|it| it.criterion <= ceiling && (it.is_settled || !from.is_settled)))
    }

    /// On many rows the weights hardly depend on the smoothing, so that each pass can move both (Gu 1992).
    fn approach(&mut self, mut coefficients: Vec<f64>) -> Result<(Vec<f64>, Vec<f64>)> {
        let mut rho = self.origin.clone();
        let mut reached = (rho.clone(), coefficients.clone());
        let mut last_gain = f64::INFINITY;
        loop {
            let position = self.rows.irls.visit(coefficients, NEWTON)?;
            if position.deviance.is_nan() {
                return Ok(reached);
            }
            let quadratic = self.rows.quadratic(&position, &rho, false, None)?;
            let found = descend(&quadratic, rho.clone(), &self.origin)?;
            let Some((next, solved)) = found.and_then(|(next, _)| Some((next.clone(), quadratic.solve(&next)?))) else {
                return Ok(reached);
            };
            let gain = (quadratic.deviance - quadratic.deviance_after(&solved.step)).abs();
            if gain > last_gain / 2.0 {
                return Ok(reached);
            }
            coefficients = moved(&position.coefficients, &self.rows.restored(solved.step), 1.0);
            rho = next;
            reached = (rho.clone(), coefficients.clone());
            if self.rows.irls.glm.is_linear() || gain <= self.rows.irls.test_unit(position.deviance) {
                return Ok(reached);
            }
            last_gain = gain;
        }
    }

    /// A step of the smoothing parameters, with the fall that was promised. A last step is taken too.
    fn smoothing_step(&mut self, state: &mut SmoothingState<'a>) -> Result<f64> {
        self.set_shape(state.shape);
        state.quadratic.tilt = self.rows.tilt(&state.quadratic, &state.rho)?;
        let Some(local) = state.quadratic.criterion(&state.rho) else { return Ok(f64::NAN) };
        state.criterion = local.value;
        let (step, promise) = newton_step(&local, &state.rho, &self.origin);
        let mut next = None;
        if let Some((rho, _)) = descend(&state.quadratic, state.rho.clone(), &self.origin)? {
            next = self.lower(state, rho, state.shape)?;
        }
        if next.is_none() && promise > SLACK {
            next = backtrack(&state.rho, &step, SHORTEST_STEP, |rho, _| self.lower(state, rho, state.shape))?
                .map(|(next, _)| next);
        }
        if let Some(next) = next {
            *state = next;
        }
        Ok(promise)
    }

    /// A step of theta or the power, with the fall that was promised and the standard error on the scale of the search.
    fn shape_step(&mut self, state: &mut SmoothingState<'a>, [low, high]: [f64; 2]) -> Result<(f64, f64)> {
        let mut beside = [f64::NAN; 2];
        for (criterion, sign) in beside.iter_mut().zip([-1.0, 1.0]) {
            let found = self.neighbour(state, state.rho.clone(), state.shape + sign * DIFFERENCE)?;
            *criterion = found.map_or(f64::NAN, |it| it.criterion);
        }
        let slope = (beside[1] - beside[0]) / (2.0 * DIFFERENCE);
        let curvature = (beside[0] - 2.0 * state.criterion + beside[1]) / DIFFERENCE.powi(2);
        let free = Bracket { low: f64::NEG_INFINITY, high: f64::INFINITY }.step(state.shape, -slope, -curvature);
        let step = (state.shape + free).clamp(low, high) - state.shape;
        let std_error = (2.0 / curvature).sqrt();
        // There is no step at an end of the range, but nor is there at a minimum that was hit exactly.
        if slope.is_nan() || step == 0.0 {
            return Ok((0.0 * slope, std_error));
        }
        let found =
            backtrack(&[state.shape], &[step], 0.01, |shape, _| self.lower(state, state.rho.clone(), shape[0]))?;
        if let Some((next, _)) = found {
            *state = next;
        }
        // Where theta runs to infinity, the slope ends as rounding error.
        let is_flat = (beside[1] - beside[0]).abs() < 0.01 * SLACK;
        Ok((if is_flat { 0.0 } else { (slope * step / 2.0).abs() }, std_error))
    }

    /// Moves to another minimum, if the quadratic model sees one and the rows agree.
    fn jump(&mut self, state: &mut SmoothingState<'a>) -> Result<bool> {
        let ceiling = state.criterion - WORTHWHILE;
        let Some((rho, _)) = lowest_elsewhere(&state.quadratic, &state.rho, &self.origin)?.filter(|it| it.1 < ceiling)
        else {
            return Ok(false);
        };
        let next = self.lower(state, rho, state.shape)?.filter(|it| it.criterion < ceiling);
        Ok(next.map(|next| *state = next).is_some())
    }
}

fn null_start(irls: &Irls) -> Result<Vec<f64>> {
    let Solver { design, frame, .. } = irls.solver;
    let mut start =
        glm::fit(irls.family, &design.null(), frame, &Controls::default(), &Request::inner(None))?.coefficients;
    start.resize(design.width(), 0.0);
    Ok(start)
}

fn largest_response(frame: &Frame) -> Result<f64> {
    let seen = frame.fold(|seen: &mut Extremes, block| block.response[0].iter().for_each(|&y| seen.see(y)))?;
    Ok(seen.greatest)
}

pub fn run<'a>(
    kind: GeneralisedLinear,
    design: &'a Design,
    frame: &'a Frame,
    penalties: &'a Penalties,
    controls: &'a Controls,
) -> Result<SmoothingOptimum<'a>> {
    limits::reserve(
        16.0 * (design.width() as f64).powi(2),
        &format!("a model of {} coefficients with smooths", design.width()),
    )?;
    let held =
        Vec::from_iter(penalties.are_penalised().iter().enumerate().filter(|(_, is)| **is).map(|(at, _)| (at, 0.0)));
    let (mut search, start) = SmoothingSearch::new(kind, Solver::new(frame, design, &held)?, penalties, controls)?;
    let (rho, start) =
        if search.rows.irls.is_large() { search.approach(start)? } else { (search.origin.clone(), start) };
    let mut state = search.state(rho, 0.0, start, None)?;
    if state.is_none() {
        state = search.state(search.origin.clone(), 0.0, null_start(&search.rows.irls)?, None)?;
    }
    let mut state = state.ok_or_else(no_start)?;
    let ends = kind.shape.map(|search| largest_response(frame).map(search.ends)).transpose()?;
    let mut std_error = f64::NAN;
    let mut iterations = 0;
    let mut converged = false;
    let mut stalls = 0;
    while !converged && iterations < controls.max_iterations && stalls < 5 {
        let before = state.criterion;
        let mut promise = 0.0;
        if let Some(ends) = ends {
            (promise, std_error) = search.shape_step(&mut state, ends)?;
        }
        promise += search.smoothing_step(&mut state)?;
        iterations += 1;
        controls.report(iterations, state.position.deviance);
        stalls = if state.criterion < before - SLACK { 0 } else { stalls + 1 };
        let is_least = promise <= controls.tolerance || (stalls == 5 && promise <= WORTHWHILE);
        converged = is_least && !search.jump(&mut state)?;
    }
    search.set_shape(state.shape);
    let shape = kind.shape.zip(ends).map(|(search, ends)| {
        let (value, slope) = (search.value_at)(state.shape);
        let is_inside = std_error < ADRIFT && !ends.contains(&state.shape);
        ShapeEstimate { name: search.name, value, std_error: if is_inside { slope * std_error } else { f64::NAN } }
    });
    Ok(SmoothingOptimum { rows: search.rows, converged: converged && state.is_settled, state, shape, iterations })
}
