//! The functions of two variables that a thin plate spline is made of.

use std::sync::{Arc, Mutex};

use faer::Mat;

use crate::base::parallel::lock;
use crate::base::{limits, simd};
use crate::linalg::Strip;

/// The r² ln r / 8π of two variables, given r².
#[inline(always)]
fn radial(square: f64) -> f64 {
    square * simd::ln(square.max(f64::MIN_POSITIVE)) / (16.0 * std::f64::consts::PI)
}

/// The functions of a spline of two variables.
#[derive(Debug)]
pub struct Plates {
    pub centre: Vec<f64>,
    /// By variable, less the centre.
    pub knots: Vec<Vec<f64>>,
    /// By penalised function, its δ.
    pub weights: Vec<Vec<f64>>,
    /// Each point takes a logarithm for every knot, so the functions there are kept while memory allows.
    known: Mutex<foldhash::HashMap<[u64; 2], Box<[f64]>>>,
}

impl Plates {
    pub fn new(centre: Vec<f64>, knots: Vec<Vec<f64>>, weights: Vec<Vec<f64>>) -> Self {
        Self { centre, knots, weights, known: Mutex::default() }
    }

    pub fn width(&self) -> usize {
        self.weights.len() + 3
    }

    pub(super) fn radials(knots: &[Vec<f64>], [x, z]: [f64; 2], target: &mut [f64]) {
        simd::vectorised(
            #[inline(always)]
            || {
                for ((target, a), b) in target.iter_mut().zip(&knots[0]).zip(&knots[1]) {
                    *target = radial((x - a) * (x - a) + (z - b) * (z - b));
                }
            },
        );
    }

    /// A row for each point.
    pub fn at(&self, x: &[f64], z: &[f64]) -> Mat<f64> {
        let most = limits::data_budget() / 4 / (8 * self.width() + 48);
        let key = |row: usize| [x[row].to_bits(), z[row].to_bits()];
        let mut rows: Vec<Option<Box<[f64]>>> = {
            let known = lock(&self.known);
            (0..x.len()).map(|row| known.get(&key(row)).cloned()).collect()
        };
        let mut radials = Vec::new();
        for (row, found) in rows.iter_mut().enumerate().filter(|(_, found)| found.is_none()) {
            let point = [x[row] - self.centre[0], z[row] - self.centre[1]];
            radials.resize(self.knots[0].len(), 0.0);
            Self::radials(&self.knots, point, &mut radials);
            let values: Box<[f64]> = simd::vectorised(
                #[inline(always)]
                || {
                    let mut values = Vec::with_capacity(self.width());
                    for weights in &self.weights {
                        values.push(simd::dot(weights, &radials));
                    }
                    values.extend([1.0, point[0], point[1]]);
                    values.into()
                },
            );
            let mut known = lock(&self.known);
            if known.len() < most {
                known.insert(key(row), values.clone());
            }
            *found = Some(values);
        }
        Mat::from_fn(x.len(), self.width(), |i, j| rows[i].as_ref().map_or(f64::NAN, |values| values[j]))
    }
}

/// Combinations of `Plates`.
#[derive(Clone, Debug)]
pub struct Surfaces {
    pub plates: Arc<Plates>,
    pub mix: Mat<f64>,
}

impl Surfaces {
    pub fn at(&self, x: &[f64], z: &[f64]) -> Strip {
        let values = self.plates.at(x, z) * &self.mix;
        let mut strip = Strip::zeros(x.len(), values.ncols());
        for j in 0..values.ncols() {
            strip.column_mut(j).copy_from_slice(values.col_as_slice(j));
        }
        strip
    }
}
