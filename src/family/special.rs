//! Gamma-function differences that keep their digits, and quadrature rules.

use std::sync::LazyLock;

use faer::{Mat, Side};
use statrs::function::gamma::digamma;

use super::jet::Jet;
use super::tails::LN_ROOT_2_PI;

/// Below this, a product of up to 16 factors k / a could overflow.
const LEAST_BASE: f64 = 1e-12;

pub fn ln_factorial(y: f64) -> f64 {
    static SMALL: LazyLock<Vec<f64>> = LazyLock::new(|| (0..256).map(|y| libm::lgamma(f64::from(y) + 1.0)).collect());
    SMALL.get(y as usize).filter(|_| y == y as usize as f64).copied().unwrap_or_else(|| libm::lgamma(y + 1.0))
}

pub fn ln_choose(trials: f64, successes: f64) -> f64 {
    ln_factorial(trials) - ln_factorial(successes) - ln_factorial(trials - successes)
}

/// What Stirling's formula leaves of `ln Γ(x)`, with its first two derivatives.
pub fn stirling_rest(x: f64) -> [f64; 3] {
    const SERIES: [f64; 6] = [1.0 / 12.0, -1.0 / 360.0, 1.0 / 1260.0, -1.0 / 1680.0, 1.0 / 1188.0, -691.0 / 360_360.0];
    if x < 12.0 {
        let trigamma = (0..12).map(|k| (x + f64::from(k)).powi(-2)).sum::<f64>()
            + (stirling_rest(x + 12.0)[2] + 1.0 / (x + 12.0) + 0.5 / (x + 12.0).powi(2));
        return [stirling_error(x), digamma(x) - x.ln() + 0.5 / x, trigamma - 1.0 / x - 0.5 / (x * x)];
    }
    let (inverse, mut power, mut sums) = (1.0 / x, 1.0 / x, [0.0; 3]);
    for (index, term) in SERIES.iter().enumerate() {
        let (order, term) = ((2 * index + 1) as f64, term * power);
        sums = [
            sums[0] + term,
            sums[1] - order * term * inverse,
            sums[2] + order * (order + 1.0) * term * inverse * inverse,
        ];
        power *= inverse * inverse;
    }
    sums
}

/// `ln(Γ(a + y) / (Γ(a) a^y))` with its first two derivatives by `ln a`. It tends to 0 as `a` grows.
fn rising_excess(a: f64, y: f64) -> [f64; 3] {
    if y <= 16.0 && y.fract() == 0.0 && a > LEAST_BASE {
        let (mut product, mut first, mut second) = (1.0, 0.0, 0.0);
        for k in (1..y as u32).map(f64::from) {
            let share = k / (a + k);
            (product, first, second) = (product * (1.0 + k / a), first - share, second + share * (1.0 - share));
        }
        return [product.ln(), first, second];
    }
    let (from, to, growth, share) = (stirling_rest(a), stirling_rest(a + y), (y / a).ln_1p(), y / (a + y));
    let first = a * (growth + to[1] - from[1]) + 0.5 * share - y;
    let second = first + y * share - 0.5 * share * (2.0 - share) + a * a * (to[2] - from[2]);
    [(a + y - 0.5) * growth - y + to[0] - from[0], first, second]
}

/// `ln(Γ(a + y) / (Γ(a) a^y))`, given `ln a`.
#[inline(always)]
pub fn rising<const N: usize>(log_size: Jet<N>, y: f64) -> Jet<N> {
    log_size.chain(if y > 0.0 { rising_excess(log_size.value.exp(), y) } else { [0.0; 3] })
}

/// Nodes and weights, which sum to 1, from the Jacobi matrix of a symmetric weight function.
fn gauss_rule(points: usize, off_diagonal: impl Fn(f64) -> f64) -> Vec<(f64, f64)> {
    let jacobi = Mat::from_fn(points, points, |i, j| if i == j + 1 { off_diagonal(i as f64) } else { 0.0 });
    let nodes = jacobi.self_adjoint_eigenvalues(Side::Lower).expect("a tridiagonal matrix has eigenvalues");
    // The eigenvectors would give the outermost weights only to an absolute accuracy.
    let weight = |node: f64| {
        let (mut before, mut current, mut squares) = (0.0, 1.0, 1.0);
        for k in (1..points).map(|k| k as f64) {
            (before, current) = (
                current,
                (node * current - if k > 1.0 { off_diagonal(k - 1.0) * before } else { 0.0 }) / off_diagonal(k),
            );
            squares += current * current;
        }
        1.0 / squares
    };
    nodes.into_iter().map(|node| (node, weight(node))).collect()
}

/// The rule for expectations under a standard normal distribution.
pub fn gauss_hermite(points: usize) -> Vec<(f64, f64)> {
    gauss_rule(points, f64::sqrt)
}

/// The integral of a smooth function from 0 to 1.
pub fn integral_to_one(function: impl Fn(f64) -> f64) -> f64 {
    static LEGENDRE: LazyLock<Vec<(f64, f64)>> = LazyLock::new(|| gauss_rule(48, |k| k / (4.0 * k * k - 1.0).sqrt()));
    LEGENDRE.iter().map(|(node, weight)| weight * function(0.5 + 0.5 * node)).sum()
}

/// The sums of terms at `centre` and at each `step` from it, down to `lowest`. The first of each must have one peak.
pub fn sum_about<const N: usize>(centre: f64, step: f64, lowest: f64, terms: impl Fn(f64) -> [f64; N]) -> [f64; N] {
    /// A falling term below this share of the sum changes no digit.
    const NEGLIGIBLE: f64 = 1e-18;
    const MOST_STEPS: u32 = 100_000;
    let middle = terms(centre);
    let mut sums = middle;
    for side in [1.0, -1.0] {
        let mut last = middle[0];
        for at in (1..MOST_STEPS).map(|count| centre + side * step * f64::from(count)).take_while(|at| *at >= lowest) {
            let next = terms(at);
            crate::base::simd::add(&mut sums, &next);
            if next[0].is_nan() || (next[0] <= last && next[0] <= NEGLIGIBLE * sums[0]) {
                break;
            }
            last = next[0];
        }
    }
    sums
}

/// The first of `stirling_rest`.
pub fn stirling_error(x: f64) -> f64 {
    if x < 12.0 { libm::lgamma(x) - (x - 0.5) * x.ln() + x - LN_ROOT_2_PI } else { stirling_rest(x)[0] }
}

/// Half the Poisson deviance of a count above 0.
pub fn half_deviance(count: f64, mean: f64) -> f64 {
    let excess = (count - mean) / mean;
    count * if excess.abs() < 0.5 { excess.ln_1p() } else { (count / mean).ln() } - (count - mean)
}
