//! The dispersion that maximises the likelihood of a normal, gamma, inverse Gaussian or Tweedie model.
//!
//! A row of weight w has the dispersion phi / w. Given the deviance D, the log-likelihood in the terms of `TweedieDensity` is
//! `Σ (ln g(phi y^(p - 2) / w) - ln y) - D / (2 phi)`, over the rows above 0.

use anyhow::Result;

use crate::base::simd;
use crate::design::Frame;
use crate::family::TweedieDensity;
use crate::family::tails::LN_ROOT_2_PI;

/// Newton's step in ln phi. The one after a step this small would be below 1e-12.
const LAST_STEP: f64 = 1e-6;
const LONGEST_STEP: f64 = 2.0;
const MOST_STEPS: usize = 200;

#[derive(Clone, Copy)]
pub struct Dispersion {
    pub value: f64,
    pub log_lik: f64,
}

/// Newton's method on one number, which keeps to the bracket that the signs of its slopes give.
pub struct Bracket {
    pub low: f64,
    pub high: f64,
}

impl Bracket {
    pub fn step(&mut self, at: f64, slope: f64, curvature: f64) -> f64 {
        *(if slope > 0.0 { &mut self.low } else { &mut self.high }) = at;
        let step = if curvature < 0.0 {
            (-slope / curvature).clamp(-LONGEST_STEP, LONGEST_STEP)
        } else {
            LONGEST_STEP.copysign(slope)
        };
        if (self.low..=self.high).contains(&(at + step)) { step } else { (self.low + self.high) / 2.0 - at }
    }
}

impl Dispersion {
    /// Both figures are NaN if the likelihood has no maximum, as for an exact fit.
    pub fn by_likelihood(frame: &Frame, power: f64, deviance: f64, start: Option<f64>) -> Result<Self> {
        Self::restricted(frame, power, deviance, 0.0, start)
    }

    /// The same once some coefficients are integrated out, which adds `integrated` × ln(phi) / 2 to the log-likelihood.
    pub fn restricted(frame: &Frame, power: f64, deviance: f64, integrated: f64, start: Option<f64>) -> Result<Self> {
        let density = TweedieDensity::new(power);
        let mut bracket = Bracket { low: f64::NEG_INFINITY, high: f64::INFINITY };
        let mut log_phi = start.unwrap_or(deviance / frame.rows() as f64).ln();
        for _ in 0..if log_phi.is_finite() { MOST_STEPS } else { 0 } {
            let sums = frame.fold_runs(
                0,
                || vec![0.0; 3],
                |sums, _, block| {
                    for (row, &y) in block.response[0].iter().enumerate().filter(|(_, y)| power == 0.0 || **y > 0.0) {
                        let log_scale = log_phi - block.weights.as_ref().map_or(0.0, |weights| weights[row].ln());
                        if power == 0.0 {
                            simd::add(sums, &[-LN_ROOT_2_PI - log_scale / 2.0, -0.5]);
                        } else {
                            let log_y = y.ln();
                            let [value, first, second] = density.log_g(log_scale + (power - 2.0) * log_y);
                            simd::add(sums, &[value - log_y, first, second]);
                        }
                    }
                    Ok(())
                },
            )?;
            let misfit = deviance / (2.0 * log_phi.exp());
            let slope = sums[1] + misfit + integrated / 2.0;
            let step = bracket.step(log_phi, slope, sums[2] - misfit);
            if step.abs() < LAST_STEP {
                let log_lik = sums[0] - misfit + integrated * log_phi / 2.0 + slope * step / 2.0;
                return Ok(Self { value: (log_phi + step).exp(), log_lik });
            }
            log_phi += step;
        }
        Ok(Self { value: f64::NAN, log_lik: f64::NAN })
    }
}
