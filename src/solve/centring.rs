//! Cross products are taken of centred columns, which keeps a year or a timestamp from costing digits.
//! This maps what is solved for there back to the model's own coefficients.

use crate::design::{Design, Frame};
use crate::linalg::{Covariance, Entries};
use anyhow::Result;

#[derive(Clone, Debug, Default)]
pub struct Centring {
    /// For each intercept, how much it moves with each other coefficient.
    shifts: Vec<(usize, Entries)>,
}

impl Centring {
    /// Any value amid the data serves as a centre, so a few rows decide.
    pub fn centres(design: &Design, frame: &Frame) -> Result<Vec<f64>> {
        if frame.rows() == 0 {
            return Ok(vec![0.0; design.width()]);
        }
        Ok(design.layout.centres(&frame.typical()?.row))
    }

    /// Lets `intercept` take up `sign` times the `centres` of the coefficients from `first` on.
    pub fn absorb(&mut self, intercept: usize, first: usize, centres: impl Iterator<Item = f64>, sign: f64) {
        let shifts =
            (first..).zip(centres).filter(|(_, centre)| *centre != 0.0).map(|(at, centre)| (at, sign * centre));
        self.shifts.push((intercept, shifts.collect()));
    }

    pub fn restore(&self, vector: &mut [f64]) {
        for (intercept, shifts) in &self.shifts {
            vector[*intercept] += shifts.iter().map(|&(at, shift)| shift * vector[at]).sum::<f64>();
        }
    }

    pub fn restore_covariance(&self, covariance: &mut Covariance) {
        for (intercept, shifts) in self.shifts.iter() {
            covariance.shear(*intercept, shifts.iter().copied());
        }
    }

    pub fn centre_covariance(&self, covariance: &mut Covariance) {
        for (intercept, shifts) in self.shifts.iter() {
            covariance.shear(*intercept, shifts.iter().map(|&(at, shift)| (at, -shift)))
        }
    }
}
