//! What one of each row's random effects is multiplied by.

use crate::base::simd;

/// The values of one slot. Those of a lone intercept need no memory.
pub enum SlotValues {
    Constant(f64),
    ByRow(Vec<f64>),
}

impl SlotValues {
    #[inline(always)]
    pub(super) fn at(&self, row: usize) -> f64 {
        match self {
            SlotValues::Constant(value) => *value,
            SlotValues::ByRow(values) => values[row],
        }
    }

    pub(super) fn add_scaled(&mut self, scale: f64, other: &SlotValues) {
        match (&mut *self, other) {
            (SlotValues::Constant(own), SlotValues::Constant(other)) => *own += scale * other,
            (SlotValues::Constant(own), SlotValues::ByRow(other)) => {
                *self = SlotValues::ByRow(other.iter().map(|value| *own + scale * value).collect())
            }
            (SlotValues::ByRow(own), SlotValues::Constant(other)) => own.iter_mut().for_each(|it| *it += scale * other),
            (SlotValues::ByRow(own), SlotValues::ByRow(other)) => simd::add_scaled(own, scale, other),
        }
    }
}
