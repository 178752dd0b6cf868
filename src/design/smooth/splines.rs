//! The cubic regression spline, its cyclic form and the P-spline (Wood 2017, sections 5.3.1 to 5.3.3).

use faer::Mat;
use faer::linalg::solvers::Solve;

use super::basis::{Margin, Penalised};
use super::curves::Curves;

/// The knots of a P-spline reach beyond the data by this share of their range, as mgcv's do.
const OVERHANG: f64 = 0.001;

/// Evenly through the distinct values, which are in order.
fn spread_knots(values: &[f64], count: usize) -> Vec<f64> {
    let knot = |number: usize| {
        let place = (number * (values.len() - 1)) as f64 / (count - 1) as f64;
        let below = values[place as usize];
        below + place.fract() * (values[place.ceil() as usize] - below)
    };
    (0..count).map(knot).collect()
}

/// The coefficients β are the values at the knots. The second derivatives δ there make the slope continuous if B δ = D β,
/// and the integral of their square is then β' D' B⁻¹ D β. A natural spline has δ = 0 at both ends.
pub fn cubic(values: &[f64], size: usize, is_cyclic: bool) -> Penalised {
    let knots = spread_knots(values, size);
    let width = size - usize::from(is_cyclic);
    let mut b = Mat::<f64>::zeros(width, width);
    let mut d = Mat::<f64>::zeros(width, width);
    let is_free = |knot: usize| is_cyclic || (1..size - 1).contains(&knot);
    for (left, ends) in knots.windows(2).enumerate() {
        let length = ends[1] - ends[0];
        let right = (left + 1) % width;
        for (own, other) in [(left, right), (right, left)] {
            b[(own, own)] += length / 3.0;
            if is_free(own) {
                b[(own, other)] += if is_free(other) { length / 6.0 } else { 0.0 };
                d[(own, own)] -= 1.0 / length;
                d[(own, other)] += 1.0 / length;
            }
        }
    }
    let second = b.partial_piv_lu().solve(&d);
    let at_knots = Mat::from_fn(size, width, |knot, j| f64::from(knot % width == j));
    let slopes = Mat::from_fn(size, width, |knot, j| {
        let other = if knot + 1 < size { knot + 1 } else { knot - 1 };
        let length = knots[other] - knots[knot];
        let bend = 2.0 * second[(knot % width, j)] + second[(other % width, j)];
        (at_knots[(other, j)] - at_knots[(knot, j)]) / length - length * bend / 6.0
    });
    Penalised {
        margin: Margin::Curves(Curves::new(knots, &at_knots, &slopes, is_cyclic)),
        penalty: d.transpose() * second,
        unpenalised: if is_cyclic { 1 } else { 2 },
    }
}

/// Cubic B-splines on even knots, with the squared second differences of their coefficients for a penalty.
pub fn of_differences([low, high]: [f64; 2], size: usize) -> Penalised {
    let first = low - OVERHANG * (high - low);
    let length = (1.0 + 2.0 * OVERHANG) * (high - low) / (size - 3) as f64;
    let band = |entries: [f64; 3]| {
        Mat::from_fn(size - 2, size, |knot, j| entries.get(j.wrapping_sub(knot)).copied().unwrap_or(0.0))
    };
    let knots = (0..size - 2).map(|knot| first + knot as f64 * length).collect();
    let curves =
        Curves::new(knots, &band([1.0 / 6.0, 4.0 / 6.0, 1.0 / 6.0]), &band([-0.5 / length, 0.0, 0.5 / length]), false);
    let differences = band([1.0, -2.0, 1.0]);
    Penalised { margin: Margin::Curves(curves), penalty: differences.transpose() * &differences, unpenalised: 2 }
}
