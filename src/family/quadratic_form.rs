//! The upper tail of a weighted sum of chi-squared variables.
//!
//! With K the cumulant generating function, P(Q > t) = ∫ exp(K(s) - s t) / s ds / 2πi along any path that crosses the real
//! axis between 0 and the first singularity. Through the saddlepoint the integrand has nothing to cancel, so small tails keep
//! their digits. The path is a hyperbola, along which the trapezoid rule converges geometrically.

use faer::c64;

/// It gives about 12 digits.
const STEP: f64 = 0.06;
const MOST_STEPS: usize = 2000;
/// How far the path leans to the right, where exp(-s t) dies away. At t = 0 either side may be the better.
const LEAN: f64 = 0.4;

/// P(Σ weight × χ²(df) > t), for terms (weight, df) and a `t` of 0 or more.
pub fn upper_tail(terms: &[(f64, f64)], t: f64) -> f64 {
    let largest = terms.iter().map(|(weight, _)| *weight).fold(0.0, f64::max);
    if largest == 0.0 || terms.iter().any(|(weight, df)| (weight + df + t).is_nan()) {
        return f64::NAN;
    } else if t == 0.0 && terms.iter().all(|(weight, _)| *weight >= 0.0) {
        return 1.0;
    }
    let tilted = |s: f64| terms.iter().map(move |(weight, df)| (weight / (1.0 - 2.0 * weight * s), df));
    // Below the mean, the path crosses left of 0 and gives the tail less 1. At the left end of its bracket the slope is negative.
    let is_below_mean = t < terms.iter().map(|(weight, df)| weight * df).sum();
    let least = terms.iter().map(|(weight, _)| *weight).fold(0.0, f64::min);
    let reach = if least < 0.0 { 0.5 / least } else { -(1.0 + terms.iter().map(|(_, df)| df).sum::<f64>()) / t };
    let mut bracket = if is_below_mean { [reach.max(-1e100 / largest), 0.0] } else { [0.0, 0.5 / largest] };
    for _ in 0..400 {
        let s = (bracket[0] + bracket[1]) / 2.0;
        let slope = tilted(s).map(|(weight, df)| df * weight).sum::<f64>() - t - 1.0 / s;
        bracket[usize::from(slope > 0.0)] = s;
    }
    let saddle = bracket[0];
    let width =
        (tilted(saddle).map(|(weight, df)| 2.0 * df * weight * weight).sum::<f64>() + saddle.powi(-2)).powf(-0.5);
    // The integral, and that of the integrand's size, which tells how much has cancelled.
    let along = |lean: f64| {
        let mut total = 0.0;
        let mut size = 0.0;
        for step in 0..MOST_STEPS {
            let u = STEP * step as f64;
            let s = c64::new(saddle + lean * width * (u.cosh() - 1.0), width * u.sinh());
            let cumulant: c64 = terms.iter().map(|(weight, df)| -0.5 * df * (1.0 - 2.0 * weight * s).ln()).sum();
            let value = (cumulant - s * t).exp() / s * c64::new(lean * width * u.sinh(), width * u.cosh());
            total += if step == 0 { value.im / 2.0 } else { value.im };
            size += value.norm();
            if value.norm() <= f64::EPSILON * total.abs() {
                break;
            }
        }
        (total, size)
    };
    let [right, left] = [LEAN, -LEAN].map(along);
    let total = if t == 0.0 && (left.1 < right.1 || right.1.is_nan()) { left.0 } else { right.0 };
    if saddle == 0.0 { 0.0 } else { (f64::from(is_below_mean) + total * STEP / std::f64::consts::PI).clamp(0.0, 1.0) }
}

#[cfg(test)]
mod tests {
    use super::super::tails::{chi_squared_upper, f_upper};
    use super::*;

    #[test]
    fn it_gives_the_chi_squared_and_f_tails_and_that_of_two_exponentials() {
        let agree = |a: f64, b: f64| assert!((a - b).abs() <= 1e-8 * b, "{a} against {b}");
        for df in [1.0, 2.0, 9.0, 400.0] {
            for ratio in [1e-40, 1e-6, 0.3, 0.99, 1.0, 2.5, 40.0] {
                agree(upper_tail(&[(3.0, df)], 3.0 * df * ratio), chi_squared_upper(df * ratio, df));
                for rest in [2.0, 30.5, 1e5] {
                    agree(upper_tail(&[(1.0, df), (-df * ratio / rest, rest)], 0.0), f_upper(ratio, df, rest));
                }
            }
        }
        for t in [0.1f64, 7.0, 300.0] {
            agree(upper_tail(&[(1.0, 2.0), (0.25, 2.0)], t), ((-t / 2.0).exp() - 0.25 * (-2.0 * t).exp()) / 0.75);
        }
    }
}
