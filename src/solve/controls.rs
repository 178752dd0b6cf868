//! What the user says of how to iterate, and of which estimate to iterate to.

use super::tolerances::{PATIENCE, PATIENT_SHARE};

/// What the smoothing parameters minimise.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Smoothing {
    Reml,
    Ml,
    /// Or UBRE, where the dispersion is known.
    Gcv,
}

#[derive(Clone, Debug)]
pub struct Controls {
    pub tolerance: f64,
    pub max_iterations: usize,
    /// A dispersion that is known.
    pub dispersion: Option<f64>,
    pub firth: bool,
    pub quadrature: usize,
    pub reml: bool,
    pub satterthwaite: bool,
    pub smoothing: Smoothing,
    /// Hears of each iteration and its deviance.
    pub trace: Option<fn(usize, f64)>,
}

impl Default for Controls {
    fn default() -> Self {
        Self::USUAL
    }
}

impl Controls {
    pub const USUAL: Self = Self {
        tolerance: 1e-8,
        max_iterations: 200,
        dispersion: None,
        firth: false,
        quadrature: 1,
        reml: false,
        satterthwaite: false,
        smoothing: Smoothing::Reml,
        trace: None,
    };
    /// The steps of conjugate gradients that one solve for absorbed effects may take.
    pub fn most_projection_steps(&self) -> usize {
        100 * self.max_iterations.max(10)
    }

    /// The iterations before a climb asks, or asks again, whether it leads to a maximum.
    pub fn patience(&self) -> usize {
        PATIENCE.max((PATIENT_SHARE * self.max_iterations as f64) as usize)
    }

    /// The same without a trace.
    pub fn quiet(&self) -> Self {
        Self { trace: None, ..self.clone() }
    }

    /// For a fit that only leads up to the one that was asked for, which alone is traced and cut short.
    pub fn preliminary(&self) -> Self {
        Self { max_iterations: Self::USUAL.max_iterations, ..self.quiet() }
    }

    /// For a fit within a search, whose slopes come from differences of its deviance.
    pub fn tightened(&self) -> Self {
        const SHARE: f64 = 1e-4;
        Self { tolerance: SHARE * self.tolerance, ..self.quiet() }
    }

    pub fn report(&self, iteration: usize, deviance: f64) {
        if let Some(trace) = self.trace {
            trace(iteration, deviance);
        }
    }
}
