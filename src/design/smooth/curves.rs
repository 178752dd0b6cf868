//! Cubic splines of one variable, held as their values and slopes at the knots.

use faer::Mat;

use crate::base::simd;
use crate::linalg::Strip;

/// Beyond the knots they are straight, or else they repeat.
#[derive(Clone, Debug)]
pub struct Curves {
    pub knots: Vec<f64>,
    /// By knot, the value of each curve and then the slope of each.
    pub table: Vec<f64>,
    pub is_cyclic: bool,
}

impl Curves {
    /// The matrices have a row for each knot.
    pub fn new(knots: Vec<f64>, values: &Mat<f64>, slopes: &Mat<f64>, is_cyclic: bool) -> Self {
        let of_knot = |knot: usize| values.row(knot).iter().chain(slopes.row(knot).iter()).copied();
        Self { table: (0..knots.len()).flat_map(of_knot).collect(), knots, is_cyclic }
    }

    pub fn width(&self) -> usize {
        self.table.len() / (2 * self.knots.len())
    }

    pub fn range(&self) -> [f64; 2] {
        [self.knots[0], self.knots[self.knots.len() - 1]]
    }

    /// The combinations that the columns of `mix` give.
    pub fn mixed(&self, mix: &Mat<f64>) -> Self {
        let width = self.width();
        let [values, slopes] = [0, 1]
            .map(|half| Mat::from_fn(self.knots.len(), width, |i, j| self.table[(2 * i + half) * width + j]) * mix);
        Self::new(self.knots.clone(), &values, &slopes, self.is_cyclic)
    }

    /// The interval that `x` lies in, and Hermite's weights for the value and the slope at each of its ends.
    #[inline(always)]
    fn locate(&self, x: f64) -> (usize, [f64; 4]) {
        let [low, high] = self.range();
        let x = if self.is_cyclic && !(low..=high).contains(&x) { low + (x - low).rem_euclid(high - low) } else { x };
        let interval = self.knots[1..self.knots.len() - 1].partition_point(|&knot| knot <= x);
        let length = self.knots[interval + 1] - self.knots[interval];
        let t = (x - self.knots[interval]) / length;
        let u = 1.0 - t;
        let weights = match t {
            ..0.0 => [1.0, length * t, 0.0, 0.0],
            1.0.. => [0.0, 0.0, 1.0, -length * u],
            _ => [u * u * (1.0 + 2.0 * t), length * t * u * u, t * t * (1.0 + 2.0 * u), -length * t * t * u],
        };
        (interval, weights)
    }

    pub fn at(&self, x: &[f64]) -> Strip {
        let width = self.width();
        let mut strip = Strip::zeros(x.len(), width);
        let mut values = vec![0.0; width];
        simd::vectorised(
            #[inline(always)]
            || {
                let located: Vec<(usize, [f64; 4])> = x.iter().map(|&x| self.locate(x)).collect();
                for (row, (interval, weights)) in located.into_iter().enumerate() {
                    let [a, b, c, d] = [0, 1, 2, 3].map(|part| &self.table[(2 * interval + part) * width..][..width]);
                    for j in 0..width {
                        values[j] = weights[0] * a[j] + weights[1] * b[j] + weights[2] * c[j] + weights[3] * d[j];
                    }
                    strip.set_row(row, &values);
                }
            },
        );
        strip
    }
}
