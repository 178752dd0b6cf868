//! Tail probabilities and quantiles, accurate down to 1e-300 and at any degrees of freedom.
//!
//! statrs serves where it is accurate. Its normal distribution has 10 digits, and its incomplete beta
//! function stops short at large degrees of freedom, so those two are computed here.

use std::f64::consts::SQRT_2;

use statrs::function::erf::erfc_inv;
use statrs::function::gamma::checked_gamma_ur;

use super::special::{stirling_rest, sum_about};
use crate::base::number::TINY;

pub const LN_ROOT_2_PI: f64 = 0.918_938_533_204_672_7;
/// A continued fraction whose next factor is this near 1 has all its digits.
const FRACTION_SETTLED: f64 = 1e-15;

pub fn normal_upper(z: f64) -> f64 {
    0.5 * libm::erfc(z / SQRT_2)
}

/// The normal upper tail over the density, for `z >= 0`, without a branch.
///
/// The terms interpolate `(z + 4) × ratio` at the Chebyshev points of `(z - 4) / (z + 4)`.
#[inline(always)]
pub fn mills_ratio(z: f64) -> f64 {
    const TERMS: [f64; 26] = [
        1.8932190633084853,
        -1.523770910819983,
        0.9704095548675884,
        -0.46754096299838227,
        0.15139176231244417,
        -0.018900450860177838,
        -0.008722295274272426,
        0.004087855659304865,
        0.00033424461634679655,
        -0.0005792691295615175,
        -4.78326488484487e-06,
        8.809486565615379e-05,
        1.796399305199001e-06,
        -1.4840482207251022e-05,
        -1.5787716000960715e-06,
        2.562686953998108e-06,
        6.829711462727005e-07,
        -3.9157226211802494e-07,
        -2.1774987446650273e-07,
        3.596756959715938e-08,
        5.3716177374040514e-08,
        4.034685395942614e-09,
        -9.353258847618453e-09,
        -2.3028806675727577e-09,
        8.53397642991103e-10,
        3.2028412405861333e-10,
    ];
    let inverse = 1.0 / (z + 4.0);
    crate::base::simd::polynomial(&TERMS, 1.0 - 8.0 * inverse) * inverse
}

pub fn normal_quantile(p: f64) -> f64 {
    if p > 0.5 {
        return -normal_quantile(1.0 - p);
    }
    let z = -SQRT_2 * erfc_inv(2.0 * p);
    let density = (-0.5 * z * z - LN_ROOT_2_PI).exp();
    if density > TINY { z - (normal_upper(-z) - p) / density } else { z }
}

pub fn chi_squared_upper(statistic: f64, df: f64) -> f64 {
    match statistic {
        _ if statistic.is_nan() || df.is_nan() || df <= 0.0 => f64::NAN,
        ..=0.0 => 1.0,
        f64::INFINITY => 0.0,
        _ if df == 1.0 => 2.0 * normal_upper(statistic.sqrt()),
        _ => checked_gamma_ur(df / 2.0, statistic / 2.0).unwrap_or(f64::NAN),
    }
}

/// The chances that a gamma variable of scale 1 lies below `x`, and above it.
pub fn gamma_tails(shape: f64, x: f64) -> [f64; 2] {
    /// Below this, the first term of the series has 10 digits, and statrs gives 0.
    const TINY: f64 = 1e-10;
    /// Above this shape, the cube root is normal to 8 digits (Wilson and Hilferty 1931), and the series is long.
    const LARGE_SHAPE: f64 = 1e6;
    if x < TINY {
        let log_below = shape * x.ln() - libm::lgamma(shape + 1.0);
        [log_below.exp(), -log_below.exp_m1()]
    } else if shape > LARGE_SHAPE {
        let z = 3.0 * shape.sqrt() * (((x / shape).ln() / 3.0).exp_m1() + 1.0 / (9.0 * shape));
        [normal_upper(-z), normal_upper(z)]
    } else if x < shape.max(1.0) {
        statrs::function::gamma::checked_gamma_lr(shape, x).map_or([f64::NAN; 2], |below| [below, 1.0 - below])
    } else {
        checked_gamma_ur(shape, x).map_or([f64::NAN; 2], |above| [1.0 - above, above])
    }
}

/// The regularised incomplete beta function at `x`, given also `1 - x`.
pub(super) fn incomplete_beta(a: f64, b: f64, x: f64, complement: f64) -> f64 {
    if x * (b + 1.0) > complement * (a + 1.0) {
        return 1.0 - incomplete_beta(b, a, complement, x);
    }
    let ln_ratio = |ratio: f64, excess: f64| if excess.abs() < 0.5 { excess.ln_1p() } else { ratio.ln() };
    let gap = x * b - complement * a;
    let powers = a * ln_ratio(x * (a + b) / a, gap / a) + b * ln_ratio(complement * (a + b) / b, -gap / b);
    let rest = stirling_rest(a + b)[0] - stirling_rest(a)[0] - stirling_rest(b)[0];
    let front = powers + rest + 0.5 * (b / (a * (a + b))).ln() - LN_ROOT_2_PI;
    // The continued fraction of DLMF 8.17.22, by Lentz's method.
    let (mut value, mut upper, mut lower) = (1.0, 1.0, 0.0);
    for step in 1..200_000 {
        let (k, m) = (f64::from(step), f64::from(step / 2));
        let term = x * if step % 2 == 0 { m * (b - m) } else { -(a + m) * (a + b + m) } / ((a + k - 1.0) * (a + k));
        (upper, lower) = (1.0 + term / upper, 1.0 / (1.0 + term * lower));
        value *= upper * lower;
        if step % 2 == 1 && (upper * lower - 1.0).abs() < FRACTION_SETTLED {
            break;
        }
    }
    (front - value.ln()).exp()
}

pub fn f_upper(statistic: f64, df: f64, df_residual: f64) -> f64 {
    let ratio = statistic * df / df_residual;
    match ratio {
        _ if df_residual.is_infinite() => chi_squared_upper(statistic * df, df),
        _ if ratio.is_nan() || df <= 0.0 || df_residual <= 0.0 => f64::NAN,
        ..=0.0 => 1.0,
        f64::INFINITY => 0.0,
        _ => incomplete_beta(df_residual / 2.0, df / 2.0, 1.0 / (1.0 + ratio), ratio / (1.0 + ratio)),
    }
}

/// The two-sided p-value of a t statistic. Infinite degrees of freedom make it a z statistic.
pub fn two_sided(statistic: f64, df: f64) -> f64 {
    f_upper(statistic * statistic, 1.0, df)
}

/// The multiple of a standard error that gives two-sided limits at `level`.
pub fn critical_value(level: f64, df: f64) -> f64 {
    let normal = -normal_quantile((1.0 - level) / 2.0);
    if df.is_infinite() || df <= 0.0 {
        return if df > 0.0 { normal } else { f64::NAN };
    }
    where_tail_falls_to(1.0 - level, normal, |statistic| two_sided(statistic, df))
}

/// By bisection of the logarithm, from a positive value that is known to be no larger.
pub fn where_tail_falls_to(share: f64, mut low: f64, tail: impl Fn(f64) -> f64) -> f64 {
    let mut high = 2.0 * low;
    while tail(high) > share {
        high *= high.max(2.0);
    }
    for _ in 0..64 {
        let middle = (low * high).sqrt();
        *(if tail(middle) > share { &mut low } else { &mut high }) = middle;
    }
    high
}

/// The chance that k standard normal values span more than w: ∫ k φ(z) (Φ(z)^(k - 1) - (Φ(z) - Φ(z - w))^(k - 1)) dz.
fn normal_range_upper(width: f64, count: f64) -> f64 {
    const STEP: f64 = 0.2;
    let term = |z: f64| {
        let below = normal_upper(-z);
        let some_far = -((count - 1.0) * (-normal_upper(width - z) / below).ln_1p()).exp_m1();
        [count * (-0.5 * z * z - LN_ROOT_2_PI).exp() * below.powf(count - 1.0) * some_far]
    };
    (STEP * sum_about((width / 2.0).max(1.0), STEP, f64::MIN, term)[0]).min(1.0)
}

/// Tukey's p-value for a t statistic among all pairs of `count` means: the normal range, averaged over the logarithm of
/// the estimated scale. Both integrands are smooth and fall fast, which makes the trapezoid rule exact to rounding.
pub fn tukey_upper(statistic: f64, count: usize, df: f64) -> f64 {
    let width = SQRT_2 * statistic.abs();
    if count <= 2 || !width.is_finite() || df.is_nan() || df <= 0.0 {
        return two_sided(statistic, df);
    }
    if df.is_infinite() {
        return normal_range_upper(width, count as f64);
    }
    let step = (0.4 / df.sqrt()).min(0.06);
    let constant = 0.5 * (2.0 * df).ln() - LN_ROOT_2_PI - stirling_rest(df / 2.0)[0];
    let term = |u: f64| {
        [(constant + df * (u - (2.0 * u).exp_m1() / 2.0)).exp() * normal_range_upper(width * u.exp(), count as f64)]
    };
    (step * sum_about(-0.5 * (statistic * statistic / df).ln_1p(), step, f64::MIN, term)[0]).min(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tails_and_quantiles_match_r() {
        for line in include_str!("../../tests/recorded/tails.csv").lines().skip(1) {
            let (name, numbers) = line.split_once(',').unwrap();
            let [x, a, b, want] = numbers.split(',').map(|it| it.parse().unwrap()).collect::<Vec<f64>>()[..] else {
                panic!("{line}")
            };
            let got = match name {
                "t" => two_sided(x, a),
                "chisq" => chi_squared_upper(x, a),
                "f" => f_upper(x, a, b),
                "qt" => critical_value(x, a),
                _ => normal_quantile(x),
            };
            let tolerance = if a.min(1e8).max(b) > 1e4 && a.is_finite() { 1e-7 } else { 1e-10 };
            assert!((got / want - 1.0).abs() < tolerance, "{line}: got {got:e}");
        }
    }

    #[test]
    fn mills_ratio_matches_erfc() {
        for z in (0..3000).map(|step| f64::from(step) / 256.0) {
            let want = normal_upper(z) / (-0.5 * z * z - LN_ROOT_2_PI).exp();
            assert!((mills_ratio(z) / want - 1.0).abs() < 1e-15 * (4.0 + z * z), "{z}");
        }
    }
}
