//! The derivatives of a model's stored columns by one column of the data, and whether they exist.

use crate::base::simd;
use crate::design::Encoder;
use crate::input::{Column, Numbers, Rows};

/// The usual step, as a share of the column's standard deviation. A central difference errs by its square.
const STEP: f64 = 1e-5;
/// A second step, as a share of the first. A jump, a kink or a root that it still sees lies at the row itself.
const CLOSER: f64 = 1e-4;
/// Slopes that differ by less than this share are the same.
const AGREEMENT: f64 = 1e-3;

/// A column whose slope is the same to this share over a long step and a short one does not bend there.
const STRAIGHT: f64 = 1e-8;
/// Between the two steps, a slope that has settled changes by less than this factor.
const STEADY: f64 = 1.02;

pub struct Slopes {
    /// By row. NaN where the column is missing.
    pub steps: Vec<f64>,
    /// By stored column and row, the slope times the step. NaN where there is no derivative. It may be empty for a
    /// column that does not move.
    pub changes: Vec<Vec<f64>>,
}

/// The slopes on the left and on the right of a row, and how much of each could be rounding error.
#[derive(Clone, Copy)]
struct Sides {
    left: f64,
    right: f64,
    noise: f64,
    /// The row lies at an end of the function's domain.
    is_at_end: bool,
}

impl Sides {
    /// At the end of a function's domain, one side stands for both.
    fn new(left: f64, right: f64, noise: f64) -> Self {
        Self {
            left: if left.is_finite() { left } else { right },
            right: if right.is_finite() { right } else { left },
            noise,
            is_at_end: !(left + right).is_finite(),
        }
    }

    fn mean(self) -> f64 {
        (self.left + self.right) / 2.0
    }

    fn size(self) -> f64 {
        self.left.abs().max(self.right.abs())
    }

    fn gap(self) -> f64 {
        (self.left - self.right).abs()
    }
}

/// Closer in, the slope of a jump or a root grows, and the two sides of a kink stay apart. Those of a curve meet.
fn slope(usual: Sides, close: Sides) -> f64 {
    let grows = close.size() > STEADY * usual.size() + close.noise;
    let stays_apart = close.gap() > AGREEMENT * close.size() + 0.3 * usual.gap() + close.noise;
    match () {
        _ if grows || stays_apart => f64::NAN,
        // A power above 1 flattens towards 0, however slowly.
        _ if close.is_at_end && STEADY * close.size() + close.noise < usual.size() => 0.0,
        // The usual step has crossed a jump or a kink near the row.
        _ if (usual.mean() - close.mean()).abs() > AGREEMENT * usual.size() + close.noise => close.mean(),
        _ => usual.mean(),
    }
}

/// A step that is small beside the value too stays inside the domain of a logarithm.
fn usual_step(x: f64, spread: f64) -> f64 {
    /// Nearer to 0 than this share of the spread, a step that went on shrinking would be lost in the other terms.
    const NEAR_ZERO: f64 = 1e-4;
    /// A step below this share of the value has only four digits.
    const LEAST_SHARE: f64 = 1e-12;
    /// What is divided by a step must have room to stay finite.
    const LEAST_STEP: f64 = 1e-290;
    let size = if x == 0.0 { spread } else { spread.min(x.abs().max(NEAR_ZERO * spread)) };
    (STEP * size).max(LEAST_SHARE * x.abs()).max(LEAST_STEP)
}

/// For a column of the data that no term transforms, and that is stored as the columns `own`.
pub fn bare_slopes(stored: &[Numbers], own: &[usize], spread: f64) -> Slopes {
    let steps: Vec<f64> = stored[own[0]].iter().map(|&x| (x + usual_step(x, spread)) - x).collect();
    let changes =
        (0..stored.len()).map(|column| if own.contains(&column) { steps.clone() } else { Vec::new() }).collect();
    Slopes { steps, changes }
}

/// `stored` is what `encoder` makes of `rows`, and `spread` is the standard deviation of the `column` to move.
pub fn slopes(encoder: &Encoder, rows: &Rows, stored: &[Numbers], column: usize, spread: f64) -> Slopes {
    let x = rows.columns[column].numbers();
    let usual = |x: f64| usual_step(x, spread);
    // Near 0, a function such as log1p() bends on a scale of 1, however far the column spreads.
    let short = |x: f64| usual(x).min(STEP * x.abs().max(1.0));
    let around = |step: &dyn Fn(f64) -> f64, share: f64| {
        let steps: Vec<f64> =
            x.iter().map(|&x| (x + (share * step(x)).max(16.0 * f64::EPSILON * x.abs())) - x).collect();
        let [below, above] = [-1.0, 1.0].map(|sign| {
            let mut moved = rows.clone();
            moved.columns[column] = Column::of_numbers(x.iter().zip(&steps).map(|(x, step)| x + sign * step).collect());
            encoder.numbers(&moved)
        });
        (steps, below, above)
    };
    let first = [around(&usual, 1.0), around(&usual, CLOSER)];
    let second = x.iter().any(|&x| short(x) < usual(x)).then(|| [around(&short, 1.0), around(&short, CLOSER)]);
    // A row keeps the usual step unless some column bends within it. A short one could vanish in the linear predictor.
    let mut steps = first[0].0.clone();
    let of_column = |(at, values): (usize, &Numbers)| -> Vec<f64> {
        if first[0].1[at] == *values && first[0].2[at] == *values {
            return Vec::new();
        }
        let rounding = 64.0 * f64::EPSILON * simd::largest(values.iter().map(|value| value.abs()));
        let sides = |both: &[(Vec<f64>, Vec<Numbers>, Vec<Numbers>); 2], row: usize| {
            let [usual, close] = both.each_ref().map(|(steps, below, above)| {
                let step = steps[row];
                Sides::new(
                    (values[row] - below[at][row]) / step,
                    (above[at][row] - values[row]) / step,
                    rounding / step,
                )
            });
            // Arithmetic on x rounds at its size, which the slope magnifies.
            (
                usual,
                Sides {
                    noise: close.noise + 4.0 * f64::EPSILON * x[row].abs() * usual.size() / both[1].0[row],
                    ..close
                },
            )
        };
        let of_row = |row: usize| {
            let is_resolved = |(usual, close): &(Sides, Sides)| close.noise < AGREEMENT * usual.size();
            let wide = sides(&first, row);
            let (usual, close) = second.as_ref().map(|second| sides(second, row)).filter(is_resolved).unwrap_or(wide);
            if let Some([(short, ..), _]) = &second
                && (usual.mean() - wide.0.mean()).abs() > STRAIGHT * usual.size() + usual.noise
            {
                steps[row] = short[row];
            }
            if x[row].is_nan() { 0.0 } else { slope(usual, close) }
        };
        (0..rows.len).map(of_row).collect()
    };
    let mut changes: Vec<Vec<f64>> = stored.iter().enumerate().map(of_column).collect();
    for (change, step) in changes.iter_mut().flat_map(|column| column.iter_mut().zip(&steps)) {
        *change *= step;
    }

    Slopes { steps, changes }
}
