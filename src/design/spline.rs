//! B-splines by the recurrence of Cox and de Boor, and natural cubic splines from them.

use crate::base::simd;
use crate::linalg::free_directions;

pub struct Spline {
    /// The boundary knots, each `order` times, around the inner ones.
    knots: Vec<f64>,
    order: usize,
    /// Leading B-splines that are left out: 1, or 0 with an intercept.
    skipped: usize,
    /// For a natural spline, each B-spline's share in each column.
    projection: Option<Vec<Vec<f64>>>,
}

impl Spline {
    pub fn new(inner: &[f64], [low, high]: [f64; 2], degree: usize, intercept: bool) -> Self {
        let mut knots = [&vec![low; degree + 1], inner, &vec![high; degree + 1]].concat();
        knots.sort_by(f64::total_cmp);
        Self { knots, order: degree + 1, skipped: usize::from(!intercept), projection: None }
    }

    /// The cubic splines with no curvature at the boundary, in the basis that R's `ns` has.
    pub fn natural(inner: &[f64], boundary: [f64; 2], intercept: bool) -> Option<Self> {
        let mut spline = Self::new(inner, boundary, 3, intercept);
        let size = spline.width();
        let curvature = |x: f64| {
            let (mut local, mut all) = ([0.0; 4], vec![0.0; size + spline.skipped]);
            let first = spline.local(x, 2, &mut local);
            all[first..first + 4].copy_from_slice(&local);
            all.split_off(spline.skipped)
        };
        spline.projection = Some(free_directions(boundary.map(curvature).into())?);
        Some(spline)
    }

    pub fn width(&self) -> usize {
        self.knots.len() - self.order - self.skipped - if self.projection.is_some() { 2 } else { 0 }
    }

    /// Writes a derivative of the B-splines that are not zero at `x`, and returns the first one's index.
    /// Beyond the boundary, the polynomial of the outermost interval goes on.
    fn local(&self, x: f64, derivative: usize, values: &mut [f64]) -> usize {
        let knots = &self.knots;
        let first = knots.partition_point(|&knot| knot <= knots[0]) - 1;
        let last = knots.partition_point(|&knot| knot < knots[knots.len() - 1]) - 1;
        let interval = knots.partition_point(|&knot| knot <= x).saturating_sub(1).clamp(first, last);
        values[0] = 1.0;
        for degree in 1..self.order {
            let mut carried = 0.0;
            for (k, value) in values.iter_mut().enumerate().take(degree) {
                let (left, right) = (knots[interval + 1 + k - degree], knots[interval + 1 + k]);
                let share = *value / (right - left);
                let differentiates = degree + derivative >= self.order;
                let (stays, moves) =
                    if differentiates { (-(degree as f64), degree as f64) } else { (right - x, x - left) };
                (*value, carried) = (carried + stays * share, moves * share);
            }
            values[degree] = carried;
        }
        interval + 1 - self.order
    }

    pub fn columns(&self, values: &[f64]) -> Vec<Vec<f64>> {
        let mut columns = vec![vec![0.0; values.len()]; self.width()];
        let (mut local, mut slopes) = (vec![0.0; self.order], vec![0.0; self.order]);
        for (row, &x) in values.iter().enumerate() {
            if !x.is_finite() {
                for column in columns.iter_mut() {
                    column[row] = x;
                }
                continue;
            }
            // A natural spline goes on as a straight line.
            let at =
                if self.projection.is_some() { x.clamp(self.knots[0], self.knots[self.knots.len() - 1]) } else { x };
            let first = self.local(at, 0, &mut local);
            if at != x {
                self.local(at, 1, &mut slopes);
                simd::add_scaled(&mut local, x - at, &slopes);
            }
            for (index, &value) in
                (first..).zip(&local).filter_map(|(index, value)| Some((index.checked_sub(self.skipped)?, value)))
            {
                match &self.projection {
                    Some(shares) => {
                        columns.iter_mut().zip(&shares[index]).for_each(|(column, share)| column[row] += value * share)
                    }
                    None => columns[index][row] = value,
                }
            }
        }
        columns
    }
}
