//! The criterion for the smoothing parameters, with its derivatives, under a quadratic model of the deviance.
//!
//! The penalty S = Σ Sⱼ is diagonal, and each Sⱼ is proportional to exp(ρⱼ). With the information G, H = G + S, V = H⁻¹, the
//! penalised deviance Dₚ = D + β'Sβ and τ = tr(VG), the criteria are, on the scale of a deviance,
//!
//! ```text
//! REML   Dₚ/φ + ln|H| - ln|S|₊      GCV    n ln(D / (n - τ)²)
//! ML     the same, with H cut to    UBRE   D/φ + 2τ
//!        the penalised columns
//! ```
//!
//! An unknown φ is profiled out, which turns Dₚ/φ into a multiple of ln Dₚ. G itself moves with β, and `tilt` is the
//! gradient by β of what ln|H| or τ owes to that. With it, the gradient by ρ is that of the model itself, at the point that
//! the quadratic is taken about. All else follows from dβ/dρⱼ = -V Sⱼ β and dV/dρⱼ = -V Sⱼ V.

use faer::{Mat, Scale};

use crate::base::simd;
use crate::design::Design;
use crate::linalg::{Covariance, Entries, Pivots, invert_dense};
use crate::solve::{Smoothing, moved};

pub struct Penalties {
    /// The diagonal of those whose smoothing parameters are given.
    given: Vec<f64>,
    /// The entries of each of the others, at ρ = 0.
    pub free: Vec<Entries>,
}

impl Penalties {
    pub fn of(design: &Design) -> Self {
        let mut penalties = Self { given: vec![0.0; design.width()], free: Vec::new() };
        for own in &design.smooths {
            for penalty in &own.smooth.penalties {
                let entries = own.columns.clone().zip(penalty.diagonal.iter().copied());
                match penalty.given {
                    Some(given) => {
                        simd::add_scaled(&mut penalties.given[own.columns.clone()], given, &penalty.diagonal)
                    }
                    None => penalties.free.push(entries.filter(|(_, entry)| *entry > 0.0).collect()),
                }
            }
        }
        penalties
    }

    /// Each Sⱼ.
    pub fn parts(&self, rho: &[f64]) -> Vec<Entries> {
        let scaled =
            |(entries, rho): (&Entries, &f64)| entries.iter().map(|&(at, entry)| (at, entry * rho.exp())).collect();
        self.free.iter().zip(rho).map(scaled).collect()
    }

    pub fn diagonal(&self, rho: &[f64]) -> Vec<f64> {
        let mut diagonal = self.given.clone();
        for (at, entry) in self.parts(rho).concat() {
            diagonal[at] += entry;
        }
        diagonal
    }

    pub fn are_penalised(&self) -> Vec<bool> {
        self.diagonal(&vec![0.0; self.free.len()]).iter().map(|entry| *entry > 0.0).collect()
    }
}

/// Σ entry × what `of` gives for its column.
pub fn weighted(entries: &Entries, of: impl Fn(usize) -> f64) -> f64 {
    entries.iter().map(|&(at, entry)| entry * of(at)).sum()
}

pub fn penalty_of(diagonal: &[f64], coefficients: &[f64]) -> f64 {
    diagonal.iter().zip(coefficients).map(|(entry, coefficient)| entry * coefficient * coefficient).sum()
}

/// A function of ρ, to second order.
#[derive(Clone)]
pub struct Local {
    pub value: f64,
    pub gradient: Vec<f64>,
    pub hessian: Mat<f64>,
}

impl Local {
    /// Every second derivative here has the first as a term of its diagonal. `rest` gives the other terms.
    fn new(value: f64, gradient: Vec<f64>, rest: impl Fn(usize, usize) -> f64) -> Self {
        let hessian =
            Mat::from_fn(gradient.len(), gradient.len(), |j, k| rest(j, k) + if j == k { gradient[j] } else { 0.0 });
        Self { value, gradient, hessian }
    }

    fn plus(self, scale: f64, other: &Local) -> Self {
        Self {
            value: self.value + scale * other.value,
            gradient: moved(&self.gradient, &other.gradient, scale),
            hessian: self.hessian + Scale(scale) * &other.hessian,
        }
    }

    /// A function of it, given as its value and two derivatives.
    fn through(&self, [value, slope, bend]: [f64; 3]) -> Self {
        let size = self.gradient.len();
        let hessian =
            Mat::from_fn(size, size, |j, k| slope * self.hessian[(j, k)] + bend * self.gradient[j] * self.gradient[k]);
        Self { value, gradient: self.gradient.iter().map(|own| slope * own).collect(), hessian }
    }

    fn times(&self, scale: f64) -> Self {
        self.through([scale * self.value, scale, 0.0])
    }

    /// `scale` × ln(it / unit).
    fn logarithm(&self, scale: f64, unit: f64) -> Self {
        self.through([scale * (self.value / unit).ln(), scale / self.value, -scale / self.value / self.value])
    }
}

/// The inverse of G + S over some columns.
pub struct Posterior {
    pub covariance: Covariance,
    log_determinant: f64,
}

impl Posterior {
    /// `None` unless it is positive definite.
    pub fn new(information: &Mat<f64>, diagonal: &[f64], active: &[bool]) -> Option<Self> {
        let mut sum = information.clone();
        for (at, entry) in diagonal.iter().enumerate() {
            sum[(at, at)] += entry;
        }
        let inverse = invert_dense(&sum, active, Pivots::Raise);
        let pivots = inverse.covariance.root.iter().enumerate().map(|(at, row)| row[at]).filter(|pivot| *pivot != 0.0);
        let log_determinant = -2.0 * pivots.map(f64::ln).sum::<f64>();
        (!inverse.is_indefinite).then_some(Self { covariance: inverse.covariance, log_determinant })
    }

    pub fn matrix(&self) -> Mat<f64> {
        let root = &self.covariance.root;
        let root = Mat::from_fn(root.len(), root.len(), |i, j| root[i][j]);
        &root * root.transpose()
    }
}

/// V √S, which times its transpose is V S V.
pub fn shrinkage_root(inverse: &Mat<f64>, diagonal: &[f64]) -> Mat<f64> {
    Mat::from_fn(inverse.nrows(), inverse.ncols(), |i, j| inverse[(i, j)] * diagonal[j].sqrt())
}

/// How a deviance enters the criterion.
#[derive(Clone, Copy)]
pub enum Misfit {
    /// Divided by this dispersion.
    Scaled(f64),
    /// As `weight` × ln(deviance / `unit`).
    Profiled { weight: f64, unit: f64 },
}

/// The deviance about some coefficients, as D - 2 score'δ + δ'Gδ for a step δ.
pub struct Quadratic<'a> {
    pub penalties: &'a Penalties,
    pub method: Smoothing,
    pub active: Vec<bool>,
    pub rows: f64,
    pub coefficients: Vec<f64>,
    pub deviance: f64,
    pub score: Vec<f64>,
    pub information: Mat<f64>,
    pub misfit: Misfit,
    pub tilt: Vec<f64>,
    /// The part of the criterion that ρ does not move.
    pub constant: f64,
}

/// The penalised estimates at some ρ.
pub struct PenalisedSolution {
    pub step: Vec<f64>,
    coefficients: Vec<f64>,
    parts: Vec<Entries>,
    diagonal: Vec<f64>,
    posterior: Posterior,
    /// Each dβ/dρⱼ.
    pub slopes: Vec<Vec<f64>>,
}

impl PenalisedSolution {
    /// vector' Sⱼ dβ/dρₖ.
    fn pull(&self, vector: &[f64], j: usize, k: usize) -> f64 {
        weighted(&self.parts[j], |at| vector[at] * self.slopes[k][at])
    }

    /// direction'δ. The second derivative of β is dβ/dρⱼ [j = k] - V Sⱼ dβ/dρₖ - V Sₖ dβ/dρⱼ.
    fn along(&self, direction: &[f64]) -> Local {
        let carried = self.posterior.covariance.apply(direction);
        let gradient = self.slopes.iter().map(|slope| simd::dot(direction, slope)).collect();
        Local::new(simd::dot(direction, &self.step), gradient, |j, k| {
            -self.pull(&carried, j, k) - self.pull(&carried, k, j)
        })
    }

    /// tr(Sⱼ A Sₖ B), for symmetric A and B.
    fn trace(&self, a: &Mat<f64>, b: &Mat<f64>, j: usize, k: usize) -> f64 {
        weighted(&self.parts[j], |i| weighted(&self.parts[k], |l| a[(l, i)] * b[(l, i)]))
    }
}

impl Quadratic<'_> {
    pub fn solve(&self, rho: &[f64]) -> Option<PenalisedSolution> {
        let diagonal = self.penalties.diagonal(rho);
        let posterior = Posterior::new(&self.information, &diagonal, &self.active)?;
        let pulls = (0..diagonal.len()).map(|at| self.score[at] - diagonal[at] * self.coefficients[at]);
        let mut step = posterior.covariance.apply(&Vec::from_iter(pulls));
        // A heavy penalty all but cancels its coefficient, so what is left is solved for anew, and keeps its digits.
        let mut coefficients = moved(&self.coefficients, &step, 1.0);
        let left = |at: usize| {
            self.score[at] - simd::dot(self.information.col_as_slice(at), &step) - diagonal[at] * coefficients[at]
        };
        let correction = posterior.covariance.apply(&Vec::from_iter((0..step.len()).map(left)));
        simd::add(&mut coefficients, &correction);
        simd::add(&mut step, &correction);
        let parts = self.penalties.parts(rho);
        let slope = |part: &Entries| {
            posterior
                .covariance
                .apply_sparse(&Vec::from_iter(part.iter().map(|&(at, entry)| (at, -entry * coefficients[at]))))
        };
        let slopes = parts.iter().map(slope).collect();
        Some(PenalisedSolution { step, coefficients, parts, diagonal, posterior, slopes })
    }

    pub fn deviance_after(&self, step: &[f64]) -> f64 {
        let change = |at: usize| step[at] * (simd::dot(self.information.col_as_slice(at), step) - 2.0 * self.score[at]);
        self.deviance + (0..step.len()).map(change).sum::<f64>()
    }

    fn misfit_of(&self, deviance: &Local) -> Local {
        match self.misfit {
            Misfit::Scaled(dispersion) => deviance.times(1.0 / dispersion),
            Misfit::Profiled { weight, unit } => deviance.logarithm(weight, unit),
        }
    }

    /// The columns that REML or ML integrates out.
    pub fn integrated(&self) -> Vec<bool> {
        if self.method == Smoothing::Ml { self.penalties.are_penalised() } else { self.active.clone() }
    }

    fn by_likelihood(&self, solved: &PenalisedSolution) -> Option<Local> {
        let PenalisedSolution { coefficients, parts, diagonal, .. } = solved;
        let penalised_deviance = Local::new(
            self.deviance_after(&solved.step) + penalty_of(diagonal, coefficients),
            parts.iter().map(|part| weighted(part, |at| coefficients[at].powi(2))).collect(),
            |j, k| 2.0 * solved.pull(coefficients, j, k),
        );
        let cut = match self.method {
            Smoothing::Ml => Some(Posterior::new(&self.information, diagonal, &self.integrated())?),
            Smoothing::Reml | Smoothing::Gcv => None,
        };
        let posterior = cut.as_ref().unwrap_or(&solved.posterior);
        let inverse = posterior.matrix();
        let shared = |j: usize, k: usize| {
            let other =
                |at: usize| parts[k].binary_search_by_key(&at, |entry| entry.0).map_or(0.0, |found| parts[k][found].1);
            weighted(&parts[j], |at| other(at) / diagonal[at] / diagonal[at])
        };
        let determinants = Local::new(
            posterior.log_determinant
                - diagonal.iter().filter(|entry| **entry > 0.0).map(|entry| entry.ln()).sum::<f64>(),
            parts.iter().map(|part| weighted(part, |at| inverse[(at, at)] - 1.0 / diagonal[at])).collect(),
            |j, k| shared(j, k) - solved.trace(&inverse, &inverse, j, k),
        );
        Some(self.misfit_of(&penalised_deviance).plus(1.0, &determinants).plus(1.0, &solved.along(&self.tilt)))
    }

    /// The gradient of D by β is -2 S β at the estimates, and τ = p - tr(V S).
    fn by_prediction(&self, solved: &PenalisedSolution) -> Local {
        let PenalisedSolution { coefficients, parts, diagonal, slopes, .. } = solved;
        let gradient = Vec::from_iter(diagonal.iter().zip(coefficients).map(|(entry, value)| -2.0 * entry * value));
        let mut deviance = Local { value: self.deviance_after(&solved.step), ..solved.along(&gradient) };
        let slopes = Mat::from_fn(diagonal.len(), slopes.len(), |i, j| slopes[j][i]);
        deviance.hessian += Scale(2.0) * slopes.transpose() * &self.information * &slopes;
        let inverse = solved.posterior.matrix();
        let root = shrinkage_root(&inverse, diagonal);
        let frequentist = &inverse - &root * root.transpose();
        let edf = Local::new(
            (0..diagonal.len()).filter(|&at| self.active[at]).map(|at| 1.0 - diagonal[at] * inverse[(at, at)]).sum(),
            parts.iter().map(|part| -weighted(part, |at| frequentist[(at, at)])).collect(),
            |j, k| 2.0 * solved.trace(&inverse, &frequentist, j, k),
        );
        let edf = edf.plus(1.0, &solved.along(&self.tilt));
        match self.misfit {
            Misfit::Scaled(_) => self.misfit_of(&deviance).plus(2.0, &edf),
            Misfit::Profiled { .. } => {
                let left = edf.through([self.rows - edf.value, -1.0, 0.0]);
                self.misfit_of(&deviance).plus(1.0, &left.logarithm(-2.0 * self.rows, self.rows))
            }
        }
    }

    /// `None` where it is not defined.
    pub fn criterion(&self, rho: &[f64]) -> Option<Local> {
        let solved = self.solve(rho)?;
        let local = match self.method {
            Smoothing::Reml | Smoothing::Ml => self.by_likelihood(&solved)?,
            Smoothing::Gcv => self.by_prediction(&solved),
        };
        local.value.is_finite().then(|| Local { value: local.value + self.constant, ..local })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn derivatives_agree_with_differences() {
        let mut rng = fastrand::Rng::with_seed(1);
        let x = Mat::from_fn(30, 7, |_, _| rng.f64() - 0.3);
        let mut noise = || Vec::from_iter((0..7).map(|_| rng.f64() - 0.5));
        let free = vec![vec![(2, 1.0), (3, 4.0), (4, 0.5)], vec![(3, 2.0), (4, 1.0), (5, 3.0)]];
        let penalties = Penalties { given: vec![0.0, 0.0, 0.0, 0.0, 0.0, 0.3, 0.7], free };
        for method in [Smoothing::Reml, Smoothing::Ml, Smoothing::Gcv] {
            for misfit in [Misfit::Scaled(1.5), Misfit::Profiled { weight: 28.0, unit: 20.0 }] {
                let quadratic = Quadratic {
                    penalties: &penalties,
                    method,
                    active: vec![true; 7],
                    rows: 30.0,
                    coefficients: noise(),
                    deviance: 20.0,
                    score: noise(),
                    information: x.transpose() * &x,
                    misfit,
                    tilt: noise(),
                    constant: 0.0,
                };
                let rho = [0.3, -0.8];
                let local = quadratic.criterion(&rho).unwrap();
                for (j, step) in [[1e-5, 0.0], [0.0, 1e-5]].iter().enumerate() {
                    let [below, above] = [-1.0, 1.0].map(|sign| quadratic.criterion(&moved(&rho, step, sign)).unwrap());
                    assert!(((above.value - below.value) / 2e-5 - local.gradient[j]).abs() < 1e-7, "{method:?}");
                    for k in 0..2 {
                        let difference = (above.gradient[k] - below.gradient[k]) / 2e-5;
                        assert!((difference - local.hessian[(j, k)]).abs() < 1e-7, "{method:?}");
                    }
                }
            }
        }
    }
}
