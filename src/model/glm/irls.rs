//! Iteratively reweighted least squares: R's own path for small data, and a shorter one for large data.

use crate::base::simd;
use crate::base::sizes::sizes;
use crate::family::{Curvature, Family, Glm, Link};
use crate::linalg::{Covariance, Gram, Spread, TILE_ROWS};
use crate::solve::tolerances::LAST_LARGE_STEP;
use crate::solve::tolerances::{HARMLESS_STEP, SAME_DEVIANCE, SQUARED_ROUNDING, TERM_ROUNDING};
use crate::solve::{Controls, PassSums, Solution, Solver, TileRows, backtrack, moved};
use anyhow::Result;

/// R's default limit. Scoring that needs more is slow or cycling.
const SCORING_ITERATIONS: usize = 25;
/// A step that promises this share of the deviance's rounding error is none.
const BELOW_NOISE: f64 = 1e-3;

#[derive(Clone)]
pub struct Irls<'a> {
    pub solver: Solver<'a>,
    pub family: Family,
    pub glm: Glm,
    pub controls: &'a Controls,
    /// Zeros, but for the fixed coefficients.
    pub origin: Vec<f64>,
    pub iterations: usize,
    /// The valid coefficients of least deviance so far.
    pub best: Option<(f64, Vec<f64>)>,
    /// Scoring went astray on its way, so it may have ended on a plateau or a lesser peak.
    pub has_strayed: bool,
    /// A start was given, and left some row without a valid mean.
    pub has_invalid_start: bool,
    /// A typical count. Starting halfway to it saves a pass or two over R's start, where that is allowed.
    pub typical_count: Option<f64>,
}

/// How a pass weighs the rows.
#[derive(Clone, Copy)]
pub struct Mode {
    pub curvature: Curvature,
    /// The means are R's starting values rather than the coefficients' own.
    pub is_start: bool,
    /// The strength and the reach of a barrier at the edges of the valid region.
    pub barrier: Option<(f64, f64)>,
}

pub const SCORING: Mode = Mode { curvature: Curvature::Expected, is_start: false, barrier: None };

/// What a fit of many rows is wanted for, which says how soon it may stop.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Start,
    Deviance,
    Estimates,
}

/// The state of the rows at some coefficients.
pub struct Position {
    pub coefficients: Vec<f64>,
    pub mode: Mode,
    /// NaN if the coefficients are not valid.
    pub deviance: f64,
    /// The deviance and the barrier together.
    pub objective: f64,
    /// How much of the deviance could be rounding error.
    pub noise: f64,
    pub sums: PassSums,
    pub gram: Gram,
}

pub struct Iterate {
    pub coefficients: Vec<f64>,
    pub weights_at: Vec<f64>,
    pub deviance: f64,
    /// The solve that gave the covariance.
    pub solution: Solution,
    /// A Newton or scoring step from the coefficients, or from just before them.
    pub next_step: Vec<f64>,
    pub converged: bool,
    /// The pass just before the last step, if that step was too small to matter to its sums.
    pub last_pass: Option<PassSums>,
}

impl Iterate {
    /// The estimate at a position, with the weights of that same position.
    pub fn at(position: Position, solution: Solution, next_step: Vec<f64>, converged: bool) -> Self {
        let Position { coefficients, deviance, .. } = position;
        Self {
            weights_at: coefficients.clone(),
            coefficients,
            deviance,
            solution,
            next_step,
            converged,
            last_pass: None,
        }
    }
}

impl<'a> Irls<'a> {
    pub fn new(solver: Solver<'a>, family: Family, controls: &'a Controls, fixed: &[(usize, f64)]) -> Self {
        let mut origin = vec![0.0; solver.design.width()];
        for &(column, value) in fixed.iter() {
            origin[column] = value;
        }
        Self {
            solver,
            family,
            glm: family.glm(),
            controls,
            origin,
            iterations: 0,
            best: None,
            has_strayed: false,
            has_invalid_start: false,
            typical_count: None,
        }
    }

    pub fn is_large(&self) -> bool {
        self.solver.frame.rows() > sizes().large_rows
    }

    /// Computes a tile's linear predictor, weights, scores and deviance.
    pub fn weigher(
        &self,
        coefficients: &[f64],
        mode: Mode,
    ) -> impl Fn(TileRows, &mut [f64], &mut [f64]) -> PassSums + Sync + use<'a> {
        let (design, family, glm, typical_count) = (self.solver.design, self.family, self.glm, self.typical_count);
        let spread: Spread = design.layout.spread(coefficients);
        let is_share = glm.mean_range().1 == 1.0;
        let finite_edges: Vec<_> = glm.edges().into_iter().filter(|edge| edge.eta.is_finite()).collect();
        move |row, weights, scores| {
            let (y, prior, mut buffers) = (row.response(), row.prior(), [[0.0; TILE_ROWS]; 2]);
            let [eta, start] = buffers.each_mut().map(|buffer| &mut buffer[..y.len()]);
            design.predictor(&row.block.columns, row.tile, &spread, eta);
            if mode.is_start {
                let sizes = row.tile.or_ones(row.block.trials.as_ref().or(row.block.weights.as_ref()));
                let mean = |y: f64, size: f64| {
                    typical_count.map_or_else(|| family.start(y, size), |typical| (y + typical) / 2.0)
                };
                starting_predictors(family.link, mean, y, sizes, start);
            }
            let at = if mode.is_start { &*start } else { &*eta };
            let deviance = glm.weigh([at, y, prior], mode.curvature, weights, scores);
            if mode.is_start {
                for i in 0..y.len() {
                    scores[i] += weights[i] * (start[i] - eta[i]);
                }
            }
            let mut barrier = 0.0;
            for (edge, (strength, reach)) in
                finite_edges.iter().flat_map(|edge| mode.barrier.map(|barrier| (edge, barrier)))
            {
                for i in (0..y.len()).filter(|&i| edge.draws(y[i])) {
                    let (near, far) = (1.0 / edge.distance(eta[i]), 1.0 / (edge.distance(eta[i]) + reach));
                    barrier += 2.0 * strength * (reach * near).ln_1p();
                    scores[i] -= strength * edge.direction * (near - far);
                    weights[i] += strength * (near - far) * (near + far);
                }
            }
            let mut sums = PassSums { deviance, barrier, ..PassSums::default() };
            simd::vectorised(
                #[inline(always)]
                || {
                    for eta in eta.iter_mut() {
                        *eta = *eta * *eta + f64::from(!glm.is_linear() && mode.barrier.is_none());
                    }
                    sums.size = simd::dot(weights, eta);
                    for ((square, score), weight) in eta.iter_mut().zip(&*scores).zip(&*weights) {
                        *square = if *score == 0.0 { 0.0 } else { score * score / weight };
                    }
                    sums.pearson = simd::sum(eta);
                    let is_at_edge = |y: f64| (y == 0.0) | ((y == 1.0) & is_share);
                    sums.inverse_squared_residuals.see(simd::largest(
                        y.iter().zip(&*eta).map(|(&y, square)| if is_at_edge(y) { 1.0 / square } else { 0.0 }),
                    ));
                },
            );
            sums
        }
    }

    pub fn visit(&mut self, coefficients: Vec<f64>, mode: Mode) -> Result<Position> {
        let (sums, gram) = self.solver.pass(&self.weigher(&coefficients, mode))?;
        let PassSums { deviance, barrier, size, .. } = sums;
        let is_valid = deviance.is_finite() && size.is_finite() && gram.score.iter().all(|score| score.is_finite());
        let deviance = if is_valid { deviance } else { f64::NAN };
        if is_valid && !mode.is_start && self.best.as_ref().is_none_or(|(least, _)| deviance < *least) {
            self.best = Some((deviance, coefficients.clone()));
        }
        let noise = self.noise(&sums);
        Ok(Position { coefficients, mode, deviance, objective: deviance + barrier, noise, sums, gram })
    }

    /// How much of a pass's deviance could be rounding error.
    pub fn noise(&self, sums: &PassSums) -> f64 {
        sums.size.abs()
            * if self.glm.variance == crate::family::Variance::Constant { SQUARED_ROUNDING } else { TERM_ROUNDING }
    }

    /// The step from a position.
    pub fn solve(&mut self, position: &Position) -> Result<Solution> {
        let weigh = self.weigher(&position.coefficients, position.mode);
        self.solver.solve(&position.gram, &weigh)
    }

    /// A position at given coefficients, with the aliased ones at 0. `None` if they are not valid.
    pub fn enter(&mut self, start: &[f64]) -> Result<Option<(Position, Solution)>> {
        let is_fixed = |solver: &Solver, at: usize| !solver.active[at];
        let mut coefficients = start.to_vec();
        loop {
            for at in (0..start.len()).filter(|&at| is_fixed(&self.solver, at)) {
                coefficients[at] = self.origin[at];
            }
            self.best = None;
            let position = self.visit(coefficients.clone(), SCORING)?;
            if position.deviance.is_nan() {
                return Ok(None);
            }
            let solution = self.solve(&position)?;
            if (0..start.len()).all(|at| !self.solver.aliased[at] || coefficients[at] == 0.0) {
                return Ok(Some((position, solution)));
            }
        }
    }

    /// The first position: at `start`, or else at R's starting means.
    fn begin(&mut self, start: Option<&[f64]>) -> Result<Option<(Position, Solution)>> {
        if let Some(start) = start
            && let Some(entered) = self.enter(start)?
        {
            return Ok(Some(entered));
        }
        self.has_invalid_start = start.is_some();
        let position = self.visit(self.origin.clone(), Mode { is_start: true, ..SCORING })?;
        if position.deviance.is_nan() {
            return Ok(None);
        }
        let solution = self.solve(&position)?;
        Ok(Some((position, solution)))
    }

    pub fn count_iteration(&mut self, deviance: f64) {
        self.iterations += 1;
        self.controls.report(self.iterations, deviance);
    }

    pub fn may_go_on(&self) -> bool {
        self.iterations < self.controls.max_iterations
    }

    /// The deviance of a typical row, which sets the scale of the objective.
    pub fn unit(&self, deviance: f64) -> f64 {
        let per_row = deviance.abs() / self.solver.frame.rows() as f64;
        if self.family.estimates_dispersion { per_row } else { per_row.max(self.lightness()) }
    }

    /// Weights below 1 shrink every deviance, and the tolerances with it.
    fn lightness(&self) -> f64 {
        self.solver.frame.mean_weight().min(1.0)
    }

    /// The deviance that moves a test statistic by 1, or less. With a known dispersion, heavy weights do not raise it.
    pub fn test_unit(&self, deviance: f64) -> f64 {
        let known = self.controls.dispersion.or((!self.family.estimates_dispersion).then_some(1.0));
        self.unit(deviance).min(known.unwrap_or(f64::INFINITY))
    }

    /// The promised fall in deviance below which a step is the last.
    fn last_step(&self, position: &Position, purpose: Purpose) -> f64 {
        let multiple = match purpose {
            Purpose::Start => return 0.5 * self.origin.len() as f64 * self.unit(position.deviance),
            // Under the canonical link, the promise of a step this small is right to 6 decimals.
            Purpose::Deviance if self.glm.is_canonical() => 1e4,
            Purpose::Deviance | Purpose::Estimates => LAST_LARGE_STEP,
        };
        multiple * self.controls.tolerance * self.test_unit(position.deviance)
    }

    /// Fisher scoring from R's start, with R's halving of invalid steps and R's stopping rule.
    /// `None` if that does not end at a maximum.
    pub fn follow_r(&mut self, start: Option<&[f64]>) -> Result<Option<Iterate>> {
        let Some((mut position, mut solution)) = self.begin(start)? else { return Ok(None) };
        while self.may_go_on() && self.iterations < SCORING_ITERATIONS {
            let shortest = if position.mode.is_start { 1.0 } else { 0.5f64.powi(SCORING_ITERATIONS as i32) };
            let valid = |trial, _| Ok(Some(self.visit(trial, SCORING)?).filter(|trial| !trial.deviance.is_nan()));
            let Some((next, length)) = backtrack(&position.coefficients, &solution.step, shortest, valid)? else {
                return Ok(None);
            };
            self.count_iteration(next.deviance);
            let (following, tolerance) = (self.solve(&next)?, self.controls.tolerance);
            self.has_strayed |= length < 1.0
                || following.has_lost_rank
                || self.iterations > 12
                || following.decrement > solution.decrement
                || (self.iterations > 1 && next.deviance > position.deviance * 1.0001);
            // R adds 0.1, which would swamp the deviance if all the weights together were less than one row's.
            let floor = 0.1 * (self.solver.frame.mean_weight() * self.solver.frame.rows() as f64).min(1.0);
            if (next.deviance - position.deviance).abs() < tolerance * (next.deviance.abs() + floor) {
                // R's rule is blind to a response in tiny units, and to a step that merely went nowhere.
                let scale =
                    next.deviance.abs() + if self.family.estimates_dispersion { 0.0 } else { 0.1 * self.lightness() };
                let slack = 100.0 * tolerance.max(TERM_ROUNDING) * scale + next.noise;
                let is_least = self.best.as_ref().is_none_or(|(least, _)| next.deviance <= least + slack);
                // Under heavy weights, a tiny share of the deviance is still enough to change a test.
                let harmless =
                    HARMLESS_STEP * tolerance.max(TERM_ROUNDING) * self.test_unit(next.deviance) + next.noise;
                if following.decrement <= slack.min(harmless) && is_least && length == 1.0 {
                    let next_step = following.step.clone();
                    let (weights_at, solution) = if position.mode.is_start {
                        (next.coefficients.clone(), following)
                    } else {
                        (position.coefficients, solution)
                    };
                    return Ok(Some(Iterate {
                        coefficients: next.coefficients,
                        weights_at,
                        deviance: next.deviance,
                        solution,
                        next_step,
                        converged: true,
                        last_pass: None,
                    }));
                }
            }
            (position, solution) = (next, following);
        }
        Ok(None)
    }

    pub fn find_typical_count(&mut self) -> Result<()> {
        let typical = self.solver.frame.typical()?;
        let is_count = self.glm.link == Link::Log && self.glm.mean_range().1 > 1.0 && typical.has_zero_response;
        self.typical_count = Some(typical.response).filter(|&mean| is_count && mean > 0.0);
        Ok(())
    }

    /// Scoring that stops on the size of the step, which saves the pass that only confirms it.
    /// It gives up as soon as the deviance rises or progress is slow.
    pub fn score_to_small_step(&mut self, start: Option<&[f64]>, purpose: Purpose) -> Result<Option<Iterate>> {
        self.find_typical_count()?;
        let Some((mut position, mut solution)) = self.begin(start)? else { return Ok(None) };
        while self.may_go_on() && self.iterations < SCORING_ITERATIONS {
            let coefficients = moved(&position.coefficients, &solution.step, 1.0);
            let deviance = position.deviance - solution.decrement;
            if !position.mode.is_start
                && solution.decrement <= self.last_step(&position, purpose) + position.noise * BELOW_NOISE
            {
                self.count_iteration(deviance);
                let (weights_at, next_step) = (position.coefficients, solution.step.clone());
                return Ok(Some(Iterate {
                    coefficients,
                    weights_at,
                    deviance,
                    solution,
                    next_step,
                    converged: true,
                    last_pass: Some(position.sums),
                }));
            }
            let next = self.visit(coefficients, SCORING)?;
            if next.deviance.is_nan()
                || (!position.mode.is_start
                    && next.deviance > position.deviance + SAME_DEVIANCE * position.deviance.abs() + position.noise)
            {
                return Ok(None);
            }
            self.count_iteration(next.deviance);
            let following = self.solve(&next)?;
            if !self.glm.is_canonical() && self.iterations > 3 && following.decrement > 0.2 * solution.decrement {
                return Ok(None);
            }
            (position, solution) = (next, following);
        }
        Ok(None)
    }

    /// A start from an even sample of the rows, if there are enough for each coefficient.
    pub fn start_from_sample(&self, fixed: &[(usize, f64)]) -> Result<Option<Vec<f64>>> {
        let (frame, width) = (self.solver.frame, self.solver.design.width());
        let every = (frame.rows() / (sizes().sample_rows_per_column * width).max(sizes().sample_rows)).min(64);
        if every < 4 || self.glm.is_linear() {
            return Ok(None);
        }
        let sample = frame.sample(every)?;
        let controls = Controls { max_iterations: 8, trace: None, ..Controls::default() };
        let mut irls = Irls::new(Solver::new(&sample, self.solver.design, fixed)?, self.family, &controls, fixed);
        let Some(estimate) = irls.score_to_small_step(None, Purpose::Start)? else { return Ok(None) };
        // A coefficient that the sample hardly pins down, as for a rare level, would be a worse start than R's.
        let is_adrift = |at: usize| {
            estimate.next_step[at].abs() > 0.5
                && estimate.solution.covariance.variance(at) > 4.0
                && irls.solver.centres[at] == 0.0
                && Some(at) != self.solver.design.layout.intercept()
        };
        if (0..width).any(is_adrift) {
            return Ok(None);
        }
        let share = sample.rows() as f64 / frame.rows() as f64;
        let has_full_rank = !irls.solver.aliased.contains(&true);
        let refines = self.solver.design.layout.is_wide() && has_full_rank;
        Ok(Some(if refines {
            self.refine(estimate.coefficients, &estimate.solution.covariance.scaled(share))?
        } else {
            estimate.coefficients
        }))
    }

    /// The deviance and the score, with no cross products.
    pub fn score(&self, coefficients: &[f64], centres: &[f64]) -> Result<(f64, Vec<f64>)> {
        let (layout, weigh) = (&self.solver.design.layout, self.weigher(coefficients, SCORING));
        let add = |(deviance, sums): &mut (f64, Spread), row: TileRows| {
            let mut buffers = [[0.0; TILE_ROWS]; 2];
            let [weights, scores] = buffers.each_mut().map(|buffer| &mut buffer[..row.tile.len()]);
            *deviance += weigh(row, weights, scores).deviance;
            row.tile.accumulate(scores, centres, sums);
        };
        let (deviance, sums) = self.solver.fold(0, || (0.0, layout.zeros()), add)?;
        Ok((deviance, layout.gather(&sums)))
    }

    /// Steps on all rows with the sample's covariance, for as long as each gains a digit.
    fn refine(&self, mut coefficients: Vec<f64>, covariance: &Covariance) -> Result<Vec<f64>> {
        let (mut before, mut promised) = (coefficients.clone(), f64::INFINITY);
        loop {
            let (deviance, score) = self.score(&coefficients, &[])?;
            let step = covariance.apply(&score);
            let promise = simd::dot(&step, &score);
            if !(deviance + promise).is_finite() || promise > promised {
                return Ok(before);
            }
            before = coefficients;
            coefficients = moved(&before, &step, 1.0);
            let (gain, unit) = (promise / promised, deviance / self.solver.frame.rows() as f64);
            if gain > 0.1 || (promised.is_finite() && promise * gain <= 30.0 * self.controls.tolerance * unit) {
                return Ok(coefficients);
            }
            promised = promise;
        }
    }
}

fn starting_predictors(link: Link, start: impl Fn(f64, f64) -> f64, y: &[f64], sizes: &[f64], target: &mut [f64]) {
    // Rows repeat their responses, and a link can be dear.
    let mut known = [(f64::NAN, 0.0); 8];
    for ((target, &y), &size) in target.iter_mut().zip(y).zip(sizes) {
        let (mean, entry) = (start(y, size), &mut known[y as usize % 8]);
        if entry.0 != mean {
            *entry = (mean, link.apply(mean));
        }
        *target = entry.1;
    }
}
