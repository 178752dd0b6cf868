//! The search for a mixed model's maximum, and the curvature there.
//!
//! The gradient is exact, and the Hessian is found from its differences. Those are taken along directions of about one
//! standard error. In fixed coordinates they would be noise: with counts of 1e7, the information within groups is a
//! billion times that between them.

use std::cell::RefCell;

use anyhow::Result;
use faer::{ColRef, Mat, Side};
use rayon::prelude::*;

use super::probes::probes;
use super::system::{System, TermBlock};
use crate::base::simd;
use crate::base::sizes::sizes;
use crate::linalg::{Pivots, invert_dense};
use crate::solve::NEVER_GIVE_UP;
use crate::solve::{Controls, Effort, Height, Objective, Peak, Step, climb, climb_from, highest_peak, moved};

/// A likelihood with the random effects integrated out. Its parameters are any fixed effects, and then theta.
pub trait Marginal: Sync {
    type Point: Send + Sync;

    fn system(&self) -> &System<'_>;

    /// `None` where the likelihood is 0 or undefined.
    fn at(&self, parameters: &[f64], near: Option<&Self::Point>) -> Option<Height<Self::Point>>;

    fn gradient(&self, point: &Self::Point) -> Vec<f64>;

    /// On the fixed effects among the parameters, as if the rows' weights were constant.
    fn fixed_information(&self, point: &Self::Point) -> Mat<f64>;

    fn mean_weight(&self) -> f64;

    fn flaw(&self, point: &Self::Point) -> Option<Flaw>;
}

/// Why the likelihood rises without bound beyond a point. A climb ends there.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flaw {
    /// The effects fit a continuous response exactly.
    NoResidual,
    /// The mode of some effect is about to vanish, and with it the curvature by which the approximation divides.
    FlatMode,
}

/// The length of a difference, in standard errors. A central one errs by its square.
const DIFFERENCE: f64 = 1e-3;
/// A forward one errs by its length, and so is shorter where it gives the standard errors.
const FINAL_FORWARD_DIFFERENCE: f64 = 2e-4;

/// A longer step of a shape or a zero part can land where the likelihood is flat, and be taken for a maximum.
const LONGEST_FURTHER_STEP: f64 = 2.0;

/// Bounds a direction's length where the data say nothing, as under separation: to 10 on the link's scale.
const LEAST_INFORMATION: f64 = 1e-2;

/// In units of one standard error, a smaller curvature is 0, and a more negative one than the next is a saddle.
const FLAT: f64 = 1e-9;

const SADDLE: f64 = -1e-4;

/// The rough information on the fixed effects serves almost always. After so many steps the exact one takes over.
const ROUGH_ITERATIONS: usize = 12;

/// The curvature hardly changes along a step that promises less. It serves again while the promise falls by the next share.
const NEAR_PEAK: f64 = 10.0;

const CONTRACTION: f64 = 0.02;

/// From any start, so many steps of Fisher's scoring bring a scalar effect's variance near its estimate.
const SCORING_STEPS: usize = 2;

/// They stop short of a variance of 0, where the gradient vanishes, at this share of the resolution.
const LEAST_SPREAD: f64 = 0.3;

/// On many rows, a probe that lies further below the peak than this is not climbed from.
const PROBE_MARGIN: f64 = 20.0;

/// On many rows there is no probe if each term is one effect of so many groups, whose spread is so many standard errors.
const MANY_GROUPS: usize = 30;

const CLEAR_SPREAD: f64 = 2.0;

/// The negated Hessian along the columns of `basis`.
pub struct Hessian {
    pub basis: Mat<f64>,
    pub information: Mat<f64>,
    /// The leading directions move the fixed effects, and the others theta.
    pub fixed: usize,
}

/// Eigenvalues, rising, each with its vector.
pub fn eigenpairs(matrix: &Mat<f64>) -> Vec<(f64, Vec<f64>)> {
    let Some(eigen) = (matrix.nrows() > 0).then(|| matrix.self_adjoint_eigen(Side::Lower).ok()).flatten() else {
        return Vec::new();
    };
    (0..matrix.nrows()).map(|j| (eigen.S()[j], eigen.U().col(j).iter().copied().collect())).collect()
}

pub fn times(matrix: &Mat<f64>, vector: &[f64]) -> Vec<f64> {
    (matrix * ColRef::from_slice(vector)).iter().copied().collect()
}

pub fn along(basis: &Mat<f64>, gradient: &[f64]) -> Vec<f64> {
    (0..basis.ncols()).map(|j| simd::dot(basis.col_as_slice(j), gradient)).collect()
}

pub struct Search<'a, M>(pub &'a M);

impl<M: Marginal> Search<'_, M> {
    fn is_large(&self) -> bool {
        self.0.system().rows() > sizes().large_rows
    }

    /// Evaluations run side by side. On many rows each has work for all cores, and they take turns in memory.
    fn each<I: Send, O: Send>(&self, items: impl Iterator<Item = I>, map: impl Fn(I) -> O + Sync + Send) -> Vec<O> {
        if self.is_large() {
            items.map(map).collect()
        } else {
            Vec::from_iter(items).into_par_iter().map(map).collect()
        }
    }

    /// For the fixed effects, a root of their rough covariance. A block's factor L moves by M D / sqrt(2 groups), where
    /// M M' = L L' + resolution² I and D has a single 1: the standard error of a log standard deviation.
    fn basis(&self, parameters: &[f64], rough: &Mat<f64>) -> Mat<f64> {
        let fixed = rough.nrows();
        let mut ridged = rough + Mat::<f64>::identity(fixed, fixed) * LEAST_INFORMATION;
        // With few rows in a group the rough information of a shape can be negative. Its size still serves as a scale.
        for (value, vector) in eigenpairs(rough).into_iter().filter(|(value, _)| *value < -0.5 * LEAST_INFORMATION) {
            let vector = ColRef::from_slice(&vector);
            ridged -= vector * vector.transpose() * (2.0 * value);
        }
        let root = invert_dense(&ridged, &vec![true; fixed], Pivots::Raise).covariance.dense_root();
        let mut basis = Mat::zeros(parameters.len(), parameters.len());
        basis.submatrix_mut(0, 0, fixed, root.ncols()).copy_from(&root);
        for block in &self.0.system().blocks {
            let scale = block.scale(&parameters[fixed..]);
            let first = fixed + block.first_theta;
            for (direction, &(i, j)) in block.entries.iter().enumerate() {
                for (entry, &(row, _)) in block.entries.iter().enumerate().filter(|(_, entry)| entry.1 == j) {
                    basis[(first + entry, first + direction)] = scale[(row, i)] * block.relative_error();
                }
            }
        }
        basis
    }

    /// The fall of the gradient along a direction. Without the `gradient` at the point, the difference is central.
    fn difference(
        &self,
        parameters: &[f64],
        point: &M::Point,
        direction: &[f64],
        gradient: Option<&[f64]>,
        longest: f64,
    ) -> Option<Vec<f64>> {
        let gradient_at =
            |length: f64| Some(self.0.gradient(&self.0.at(&moved(parameters, direction, length), Some(point))?.point));
        // Near the edge of the valid means, only a shorter step stays inside.
        const SHARES: [f64; 3] = [1.0, 1e-2, 1e-4];
        SHARES.into_iter().map(|share| share * longest).find_map(|length| {
            let (behind, span) = match gradient {
                Some(gradient) => (gradient.to_vec(), length),
                None => (gradient_at(-length)?, 2.0 * length),
            };
            Some(moved(&behind, &gradient_at(length)?, -1.0).iter().map(|fall| fall / span).collect())
        })
    }

    /// If it `is_rough`, the block of the fixed effects is their rough information, which saves their differences.
    /// The flag that is returned says whether every difference could be taken.
    fn curvature(
        &self,
        parameters: &[f64],
        point: &M::Point,
        gradient: Option<&[f64]>,
        is_rough: bool,
    ) -> (Hessian, bool) {
        let rough = self.0.fixed_information(point);
        let basis = self.basis(parameters, &rough);
        let (size, fixed) = (parameters.len(), rough.nrows());
        let first = if is_rough { fixed } else { 0 };
        // On many rows the likelihood is so nearly quadratic in the slopes that a forward difference serves them.
        let here = (gradient.is_none() && self.is_large()).then(|| self.0.gradient(point));
        let column = |j: usize| {
            let here = here.as_deref().filter(|_| j < self.0.system().x.ncols().min(fixed));
            let length = if here.is_some() { FINAL_FORWARD_DIFFERENCE } else { DIFFERENCE };
            Some(along(&basis, &self.difference(parameters, point, basis.col_as_slice(j), gradient.or(here), length)?))
        };
        let columns = self.each(0..size, |j| if j < first { None } else { column(j) });
        let root = basis.submatrix(0, 0, fixed, fixed);
        let rough = root.transpose() * rough * root;
        let entry = |i: usize, j: usize| match (&columns[i], &columns[j]) {
            (Some(a), Some(b)) => (a[j] + b[i]) / 2.0,
            (Some(a), None) => a[j],
            (None, Some(b)) => b[i],
            (None, None) if i.max(j) < fixed => rough[(i, j)],
            (None, None) => f64::from(i == j),
        };
        let information = Mat::from_fn(size, size, entry);
        (Hessian { basis, information, fixed }, columns[first..].iter().all(Option::is_some))
    }

    /// The largest change that a direction makes to a block's factor, relative to its size.
    fn relative_change(&self, direction: &[f64]) -> f64 {
        let of_block = |block: &TermBlock| {
            simd::largest(direction[block.theta()].iter().map(|entry| entry.abs())) * block.relative_error()
        };
        simd::largest(self.0.system().blocks.iter().map(of_block))
    }

    /// Newton's step with the size of each eigenvalue, which turns it away from a saddle.
    /// No part of it more than doubles a standard deviation.
    fn newton_step(&self, curvature: &Hessian, gradient: &[f64]) -> Step {
        let slopes = along(&curvature.basis, gradient);
        let pairs = eigenpairs(&curvature.information);
        let mut step = vec![0.0; gradient.len()];
        for (value, vector) in &pairs {
            let further =
                &times(&curvature.basis, vector)[self.0.system().x.ncols().min(curvature.fixed)..curvature.fixed];
            let longest = (1.0 / self.relative_change(&vector[curvature.fixed..]))
                .min(LONGEST_FURTHER_STEP / simd::dot(further, further).sqrt());
            let length = simd::dot(vector, &slopes) / value.abs().max(FLAT);
            simd::add_scaled(&mut step, length.clamp(-longest, longest), vector);
        }
        Step {
            change: times(&curvature.basis, &step),
            promise: if pairs.is_empty() { f64::NAN } else { simd::dot(&step, &slopes) },
            is_modified: pairs.iter().any(|(value, _)| *value < FLAT),
        }
    }

    fn climb(&self, start: Vec<f64>, controls: &Controls) -> Result<Option<Peak<M::Point>>> {
        climb(&Climb { search: self, last: RefCell::default() }, start, controls)
    }

    fn highest(&self, starts: Vec<Vec<f64>>) -> Option<Vec<f64>> {
        let mut starts = starts.into_iter();
        let (first, start) = starts.find_map(|start| Some((self.0.at(&start, None)?, start)))?;
        let measured = |start: Vec<f64>| Some((self.0.at(&start, Some(&first.point))?.log_lik, start));
        let mut heights = vec![(first.log_lik, start)];
        heights.extend(self.each(starts, measured).into_iter().flatten());
        heights.into_iter().max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, start)| start)
    }

    /// The first valid start, after Fisher's scoring for the variances of scalar effects. The estimates of q groups have the
    /// variance v = theta² + resolution², on which the information is q / 2v², so theta² rises by v² (slope / theta) / q.
    fn scored(&self, starts: Vec<Vec<f64>>) -> Option<(Vec<f64>, Height<M::Point>)> {
        let system = self.0.system();
        let (mut height, mut parameters) =
            starts.into_iter().find_map(|start| Some((self.0.at(&start, None)?, start)))?;
        for _ in 0..SCORING_STEPS {
            let gradient = self.0.gradient(&height.point);
            let mut next = parameters.clone();
            for (at, block) in (next.len() - system.thetas()..).zip(&system.blocks) {
                let theta = parameters[at];
                let variance = theta.powi(2) + block.resolution.powi(2);
                let rise = variance.powi(2) * gradient[at] / theta / block.keys.len() as f64;
                next[at] = (theta.powi(2) + rise).max((LEAST_SPREAD * block.resolution).powi(2)).sqrt();
            }
            match self.0.at(&next, Some(&height.point)).filter(|there| there.log_lik > height.log_lik) {
                Some(there) => (parameters, height) = (next, there),
                None => break,
            }
        }
        Some((parameters, height))
    }

    fn first_peak(&self, starts: Vec<Vec<f64>>, controls: &Controls) -> Result<Option<Peak<M::Point>>> {
        if self.is_large() && self.0.system().blocks.iter().all(|block| block.size == 1) {
            return self
                .scored(starts)
                .map(|(start, height)| {
                    climb_from(
                        &Climb { search: self, last: RefCell::default() },
                        start,
                        height,
                        controls,
                        NEVER_GIVE_UP,
                    )
                })
                .transpose();
        }
        Ok(self.highest(starts).map(|start| self.climb(start, controls)).transpose()?.flatten())
    }

    /// Climbs from the points where another peak might lie, and keeps the highest.
    fn probe(&self, best: Peak<M::Point>, controls: &Controls) -> Result<Peak<M::Point>> {
        let system = self.0.system();
        let (fixed, theta) = best.parameters.split_at(best.parameters.len() - system.thetas());
        let is_clear = |block: &TermBlock| {
            block.size == 1
                && block.keys.len() >= MANY_GROUPS
                && theta[block.first_theta].abs() > CLEAR_SPREAD * block.resolution
        };
        if system.y.len() > sizes().large_rows.max(sizes().every_probe_rows) && system.blocks.iter().all(is_clear) {
            return Ok(best);
        }
        let is_worth_it = |start: &[f64]| {
            system.y.len() <= sizes().every_probe_rows
                || self
                    .0
                    .at(start, Some(&best.height.point))
                    .is_some_and(|it| it.log_lik > best.height.log_lik - PROBE_MARGIN)
        };
        let from_probe = |theta: &Vec<f64>, controls: &Controls| {
            let start = [fixed, theta].concat();
            let peak = if is_worth_it(&start) { self.climb(start, controls)? } else { None };
            Ok(peak.filter(|peak| self.0.flaw(&peak.height.point) != Some(Flaw::FlatMode)))
        };
        let rival = highest_peak(&probes(system, theta), Effort::Every, controls, from_probe)?;
        Ok(rival.map(|(_, peak)| peak).filter(|peak| peak.beats(&best)).unwrap_or(best))
    }

    /// The highest peak that is found from `starts`, with the curvature there. `None` if no start is valid.
    pub fn maximise(&self, starts: Vec<Vec<f64>>, controls: &Controls) -> Result<Option<(Peak<M::Point>, Hessian)>> {
        // Within the pool, each of the many short passes starts without waking a thread.
        rayon::scope(|_| self.maximise_in_pool(starts, controls))
    }

    fn maximise_in_pool(
        &self,
        starts: Vec<Vec<f64>>,
        controls: &Controls,
    ) -> Result<Option<(Peak<M::Point>, Hessian)>> {
        let Some(first) = self.first_peak(starts, controls)? else { return Ok(None) };
        let quiet = controls.quiet();
        let is_flawed = |peak: &Peak<M::Point>| self.0.flaw(&peak.height.point).is_some();
        let mut best = if is_flawed(&first) { first } else { self.probe(first, &quiet)? };
        for round in 1.. {
            let (curvature, is_whole) = self.curvature(&best.parameters, &best.height.point, None, false);
            let saddle = eigenpairs(&curvature.information).into_iter().next().filter(|(value, _)| *value < SADDLE);
            let Some((_, vector)) = saddle.filter(|_| best.converged && !is_flawed(&best)) else {
                best.converged &= is_whole;
                return Ok(Some((best, curvature)));
            };
            // The gradient vanishes wherever a variance is 0, even if the likelihood rises from there.
            let direction = times(&curvature.basis, &vector);
            let aside = [1.0, -1.0, 0.1, -0.1].map(|length| moved(&best.parameters, &direction, length));
            let peak = self.highest(aside.into()).map(|start| self.climb(start, &quiet)).transpose()?.flatten();
            match peak.filter(|peak| peak.beats(&best)) {
                Some(peak) if round < 10 => best = peak,
                higher => {
                    best.converged &= is_whole && higher.is_none();
                    return Ok(Some((best, curvature)));
                }
            }
        }
        unreachable!("the last round returns")
    }
}

/// One climb. On many rows it keeps its `last` curvature, with the promise of the last step, for as long as that serves.
struct Climb<'a, M> {
    search: &'a Search<'a, M>,
    last: RefCell<Option<(Hessian, f64)>>,
}

impl<M: Marginal> Objective for Climb<'_, M> {
    type Point = M::Point;

    fn height(&self, parameters: &[f64], near: Option<&M::Point>) -> Result<Option<Height<M::Point>>> {
        Ok(self.search.0.at(parameters, near))
    }

    fn step(&self, parameters: &[f64], point: &M::Point, iteration: usize) -> Step {
        if self.search.0.flaw(point).is_some() {
            return Step { change: vec![0.0; parameters.len()], promise: 0.0, is_modified: false };
        }
        let gradient = self.search.0.gradient(point);
        let mut last = self.last.borrow_mut();
        if let Some((curvature, promised)) = last.as_mut().filter(|(_, promised)| *promised < NEAR_PEAK) {
            let step = self.search.newton_step(curvature, &gradient);
            if step.promise < CONTRACTION * *promised {
                *promised = step.promise;
                return step;
            }
        }
        let (curvature, _) = self.search.curvature(parameters, point, Some(&gradient), iteration < ROUGH_ITERATIONS);
        let step = self.search.newton_step(&curvature, &gradient);
        *last = (self.search.is_large() && !step.is_modified).then_some((curvature, step.promise));
        step
    }

    fn mean_weight(&self) -> f64 {
        self.search.0.mean_weight()
    }

    /// Its steps may not be lengthened, as none may more than double a standard deviation.
    fn is_costly(&self) -> bool {
        false
    }
}
