//! The passes over the rows: penalised Newton steps for the coefficients, and the quadratic model about their end.

use anyhow::Result;
use faer::Mat;

use super::criterion::{Misfit, Penalties, Posterior, Quadratic, penalty_of, shrinkage_root};
use crate::base::number::TINY_SIZE;
use crate::base::simd;
use crate::base::sum::Sum;
use crate::family::{Curvature, Distribution, Family, Link, Rest};
use crate::linalg::{Covariance, Gram, Spread, TILE_ROWS};
use crate::model::glm::{Dispersion, Irls, Mode, Position, SCORING};
use crate::solve::{Smoothing, TileRows, backtrack};

pub const NEWTON: Mode = Mode { curvature: Curvature::Observed, ..SCORING };

/// The criterion sees this share of each column's first information as a floor. Under separation the information itself
/// vanishes, and its logarithm would never settle.
const RIDGE: f64 = 1e-10;
/// The last step promises this share of the tolerance, since the criterion feels its size, and not only its square.
const LAST_STEP: f64 = 1e-4;
/// A central difference over this share of the linear predictor's scale gives a weight's slope to 10 digits.
const DIFFERENCE: f64 = 1e-5;

pub fn dense(gram: &Gram) -> Mat<f64> {
    Mat::from_fn(gram.score.len(), gram.score.len(), |i, j| gram.get(i, j))
}

pub struct SmoothPasses<'a> {
    pub irls: Irls<'a>,
    pub penalties: &'a Penalties,
    /// The columns that are not aliased.
    pub active: Vec<bool>,
    ridge: Vec<f64>,
}

impl<'a> SmoothPasses<'a> {
    /// `irls` holds the penalised coefficients, and has found the aliased among the others at `first`.
    pub fn new(irls: Irls<'a>, penalties: &'a Penalties, first: &Position) -> Self {
        let active = irls.solver.aliased.iter().map(|aliased| !aliased).collect();
        let ridge = (0..irls.origin.len()).map(|at| RIDGE * first.gram.get(at, at)).collect();
        Self { irls, penalties, active, ridge }
    }

    pub fn set_family(&mut self, family: Family) {
        self.irls.family = family;
        self.irls.glm = family.glm();
    }

    pub fn known_dispersion(&self) -> Option<f64> {
        self.irls.controls.dispersion.or((!self.irls.family.estimates_dispersion).then_some(1.0))
    }

    /// A step among the centred columns, as one of the coefficients.
    pub fn restored(&self, mut step: Vec<f64>) -> Vec<f64> {
        self.irls.solver.centring.restore(&mut step);
        step
    }

    /// With the fall that it promises. `None` if the curvature is not positive.
    pub fn step(&self, position: &Position, diagonal: &[f64]) -> Option<(Vec<f64>, f64)> {
        let posterior = Posterior::new(&dense(&position.gram), diagonal, &self.active)?;
        let pull = |at: usize| position.gram.score[at] - diagonal[at] * position.coefficients[at];
        let pulls = Vec::from_iter((0..diagonal.len()).map(pull));
        let step = posterior.covariance.apply(&pulls);
        let promise = simd::dot(&step, &pulls);
        Some((self.restored(step), promise))
    }

    /// The minimum of the penalised deviance, and whether it was reached. `None` if the start leaves a mean invalid.
    pub fn settle(&mut self, start: Vec<f64>, diagonal: &[f64]) -> Result<Option<(Position, bool)>> {
        let objective = |position: &Position| position.deviance + penalty_of(diagonal, &position.coefficients);
        let mut position = self.irls.visit(start, NEWTON)?;
        if position.deviance.is_nan() {
            return Ok(None);
        }
        let mut promised = f64::INFINITY;
        for _ in 0..self.irls.controls.max_iterations.max(crate::solve::Controls::USUAL.max_iterations) {
            let newton = match self.step(&position, diagonal) {
                None => {
                    let scoring = self.irls.visit(position.coefficients.clone(), SCORING)?;
                    self.step(&scoring, diagonal)
                }
                found => found,
            };
            let Some((step, promise)) = newton else { break };
            let enough = LAST_STEP * self.irls.controls.tolerance * self.irls.test_unit(position.deviance);
            // Below the rounding of the deviance, a step that gains nothing on the last is the end.
            if promise <= enough || (promise <= position.noise && promise > promised / 2.0) {
                return Ok(Some((position, true)));
            }
            promised = promise;
            let ceiling = objective(&position) + position.noise;
            let lower = |trial, _| Ok(Some(self.irls.visit(trial, NEWTON)?).filter(|it| objective(it) <= ceiling));
            let Some((next, _)) = backtrack(&position.coefficients, &step, 0.0, lower)? else {
                let is_near = promise <= self.irls.controls.tolerance * objective(&position);
                return Ok(Some((position, is_near)));
            };
            position = next;
        }
        Ok(Some((position, false)))
    }

    /// The log-likelihood of means equal to the responses.
    fn saturated(&self) -> Result<f64> {
        let family = self.irls.family;
        let rest = self.irls.solver.frame.fold(|rest: &mut Rest, block| {
            let y = &block.response[0];
            let prior = Vec::from_iter((0..y.len()).map(|row| block.weight(row)));
            rest.merge(family.likelihood_rest([y, &prior, &vec![0.0; y.len()]], None));
        })?;
        Ok(rest.log_lik)
    }

    /// How the penalised deviance enters the criterion, and the rest of minus twice the likelihood.
    fn misfit(&self, deviance: f64, has_shape: bool, guess: Option<f64>) -> Result<(Misfit, f64)> {
        let Irls { family, solver, controls, .. } = &self.irls;
        if let Some(dispersion) = self.known_dispersion() {
            return Ok((Misfit::Scaled(dispersion), if has_shape { -2.0 * self.saturated()? } else { 0.0 }));
        }
        let is_free =
            self.active.iter().zip(self.penalties.are_penalised()).filter(|(active, penalised)| **active && !penalised);
        let integrated = if controls.smoothing == Smoothing::Reml { is_free.count() as f64 } else { 0.0 };
        let weight = solver.frame.rows() as f64 - integrated;
        // The normal and inverse Gaussian densities, like a quasi-likelihood, have only -ln(phi) / 2 beside the deviance.
        let is_searched = matches!(family.distribution, Distribution::Gamma | Distribution::Tweedie);
        if let Some(power) = family.density_power().filter(|_| is_searched && controls.smoothing != Smoothing::Gcv) {
            let found = Dispersion::restricted(solver.frame, power, deviance, integrated, guess)?;
            if found.value.is_finite() {
                return Ok((Misfit::Profiled { weight: deviance / found.value, unit: deviance }, -2.0 * found.log_lik));
            }
        }
        Ok((Misfit::Profiled { weight, unit: deviance }, weight * deviance.ln()))
    }

    /// The model about a position. What it takes a pass to find is carried over from `earlier`.
    pub fn quadratic(
        &self,
        position: &Position,
        rho: &[f64],
        has_shape: bool,
        earlier: Option<&Quadratic>,
    ) -> Result<Quadratic<'a>> {
        let method = self.irls.controls.smoothing;
        // An exact fit then has a criterion, which is least for the smoothest curve.
        let deviance = position.deviance
            + position.noise * f64::from(self.irls.family.estimates_dispersion)
            + TINY_SIZE * TINY_SIZE;
        let penalty = if method == Smoothing::Gcv {
            0.0
        } else {
            penalty_of(&self.penalties.diagonal(rho), &position.coefficients)
        };
        let guess = earlier.map(|it| match it.misfit {
            Misfit::Scaled(dispersion) => dispersion,
            Misfit::Profiled { weight, unit } => unit / weight,
        });
        let (misfit, constant) = self.misfit(deviance + penalty, has_shape, guess)?;
        let mut information = dense(&position.gram);
        for (at, ridge) in self.ridge.iter().enumerate().filter(|_| !self.irls.glm.edges().is_empty()) {
            information[(at, at)] += ridge;
        }
        Ok(Quadratic {
            penalties: self.penalties,
            method,
            active: self.active.clone(),
            rows: self.irls.solver.frame.rows() as f64,
            coefficients: position.coefficients.clone(),
            deviance,
            score: position.gram.score.clone(),
            information,
            misfit,
            tilt: earlier.map_or(vec![0.0; self.active.len()], |it| it.tilt.clone()),
            constant,
        })
    }

    /// The slope of each row's observed weight by its linear predictor.
    fn weight_slopes(&self, rows: TileRows, eta: &[f64], slopes: &mut [f64]) {
        let glm = self.irls.glm;
        let mut buffers = [[0.0; TILE_ROWS]; 3];
        let [beside, weights, scores] = buffers.each_mut().map(|buffer| &mut buffer[..eta.len()]);
        if glm.is_canonical() {
            glm.weigh([eta, rows.response(), rows.prior()], Curvature::Expected, slopes, scores);
            return glm.scale_by_weight_growth(eta, slopes);
        }
        let has_unit = glm.link.is_sigmoid() || glm.link == Link::Log;
        let reach = |eta: f64| DIFFERENCE * if has_unit { 1.0 } else { eta.abs() };
        slopes.fill(0.0);
        for sign in [-1.0, 1.0] {
            for (beside, &eta) in beside.iter_mut().zip(eta) {
                *beside = eta + sign * reach(eta);
            }
            glm.weigh([beside, rows.response(), rows.prior()], Curvature::Observed, weights, scores);
            for at in (0..eta.len()).filter(|&at| weights[at].is_finite()) {
                slopes[at] += sign * weights[at] / (2.0 * reach(eta[at]));
            }
        }
    }

    /// As the weights w move, ln|H| changes by Σ x'Vx dw, and τ by Σ x'VSVx dw. This is the gradient of that by β.
    pub fn tilt(&self, quadratic: &Quadratic, rho: &[f64]) -> Result<Vec<f64>> {
        let solver = &self.irls.solver;
        let diagonal = self.penalties.diagonal(rho);
        let posterior = Posterior::new(&quadratic.information, &diagonal, &quadratic.integrated());
        let Some(posterior) = posterior.filter(|_| !self.irls.glm.is_linear()) else {
            return Ok(vec![0.0; diagonal.len()]);
        };
        let mut kernel = match quadratic.method {
            Smoothing::Gcv => Covariance::from_root(shrinkage_root(&posterior.matrix(), &diagonal).as_ref()),
            Smoothing::Reml | Smoothing::Ml => posterior.covariance,
        };
        solver.centring.restore_covariance(&mut kernel);
        let root = kernel.dense_root();
        let layout = &solver.design.layout;
        let coefficients = layout.spread(&quadratic.coefficients);
        let add = |sums: &mut Spread, rows: TileRows| {
            let mut buffers = [[0.0; TILE_ROWS]; 3];
            let [eta, slopes, squares] = buffers.each_mut().map(|buffer| &mut buffer[..rows.tile.len()]);
            solver.design.predictor(&rows.block.columns, rows.tile, &coefficients, eta);
            self.weight_slopes(rows, eta, slopes);
            let whitened = rows.tile.times(&root);
            for j in 0..whitened.ncols() {
                for (square, value) in squares.iter_mut().zip(whitened.col_as_slice(j)) {
                    *square += value * value;
                }
            }
            for (slope, square) in slopes.iter_mut().zip(squares) {
                *slope *= *square;
            }
            rows.tile.accumulate(slopes, &solver.centres, sums);
        };
        Ok(layout.gather(&solver.fold(0, || layout.zeros(), add)?))
    }
}
