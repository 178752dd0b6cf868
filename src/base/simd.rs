//! Branch-free arithmetic that the compiler vectorises for the widest instructions of the running CPU.
//!
//! Lanes and summation order are fixed, and nothing is fused, so every CPU gives the same bits. A fused
//! multiply-add would also be a slow library call wherever one of these functions is not vectorised.

use std::f64::consts::LOG2_E;

/// Runs `work` compiled for this CPU. What it calls must be inlined to benefit.
#[inline(always)]
pub fn vectorised<R>(work: impl FnOnce() -> R) -> R {
    pulp::Arch::new().dispatch(work)
}

/// ln 2 in two parts. The first is short enough that its multiples are exact.
const LN_2_HEAD: f64 = 0.693_147_180_369_123_8;
const LN_2_REST: f64 = 1.908_214_929_270_587_7e-10;
/// Adding this to a double leaves the nearest whole number in its low bits.
const ROUNDER: f64 = 6_755_399_441_055_744.0;

const fn series<const N: usize>(factorial: bool) -> [f64; N] {
    let (mut terms, mut k, mut product) = ([0.0; N], 0, 1.0);
    while k < N {
        terms[k] = if factorial { 1.0 / product } else { 2.0 / (2 * k + 3) as f64 };
        k += 1;
        product *= k as f64;
    }
    terms
}

/// Evaluates the even and odd powers apart, which halves the chain of dependent operations.
#[inline(always)]
pub fn polynomial<const N: usize>(terms: &[f64; N], x: f64) -> f64 {
    let square = x * x;
    let (mut even, mut odd) = (terms[N - 2], terms[N - 1]);
    for k in (0..N / 2 - 1).rev() {
        even = even * square + terms[2 * k];
        odd = odd * square + terms[2 * k + 1];
    }
    odd * x + even
}

/// `e^x` to within 2 units in the last place, over the whole range of doubles.
#[inline(always)]
pub fn exp(x: f64) -> f64 {
    let x = x.clamp(-750.0, 750.0);
    let whole = (x * LOG2_E + ROUNDER) - ROUNDER;
    let rest = (x - whole * LN_2_HEAD) - whole * LN_2_REST;
    // Two factors reach the subnormal numbers and infinity, which one exponent field cannot.
    let half = (whole * 0.5 + ROUNDER) - ROUNDER;
    let two_to = |power: f64| f64::from_bits((power + (ROUNDER + 1023.0)).to_bits() << 52);
    polynomial(&const { series::<14>(true) }, rest) * two_to(half) * two_to(whole - half)
}

/// The natural logarithm to within 2 units in the last place.
#[inline(always)]
pub fn ln(x: f64) -> f64 {
    const TWO_52: f64 = 4_503_599_627_370_496.0;
    const ROOT_HALF: u64 = std::f64::consts::FRAC_1_SQRT_2.to_bits();
    let subnormal = x < f64::MIN_POSITIVE;
    let bits = (if subnormal { x * TWO_52 } else { x }).to_bits().wrapping_add(1f64.to_bits() - ROOT_HALF);
    let power = f64::from_bits(TWO_52.to_bits() | bits >> 52) - (TWO_52 + if subnormal { 1075.0 } else { 1023.0 });
    let fraction = f64::from_bits((bits & ((1 << 52) - 1)) + ROOT_HALF) - 1.0;
    // ln(1 + f) = 2 atanh(s) with s = f / (2 + f), and 2 s = f - s f.
    let s = fraction / (2.0 + fraction);
    let tail = s * s * polynomial(&const { series::<10>(false) }, s * s);
    let value = power * LN_2_HEAD + (fraction + (s * (tail - fraction) + power * LN_2_REST));
    let edge = if x == 0.0 { f64::NEG_INFINITY } else { x * f64::INFINITY + f64::INFINITY };
    if x > 0.0 && x < f64::INFINITY { value } else { edge }
}

/// `ln(1 + x)` for finite `x > -1`.
#[inline(always)]
pub fn ln_1p(x: f64) -> f64 {
    ln_1p_by(ln, x)
}

/// The same from any logarithm, with a correction for the rounding of `1 + x`.
#[inline(always)]
pub fn ln_1p_by(ln: impl Fn(f64) -> f64, x: f64) -> f64 {
    let sum = 1.0 + x;
    ln(sum) + (x - (sum - 1.0)) / sum
}

const LANES: usize = 16;

#[inline(always)]
fn total(lanes: [f64; LANES]) -> f64 {
    let quad: [f64; 4] = std::array::from_fn(|at| (lanes[at] + lanes[at + 4]) + (lanes[at + 8] + lanes[at + 12]));
    (quad[0] + quad[2]) + (quad[1] + quad[3])
}

#[inline(always)]
pub fn dot(left: &[f64], right: &[f64]) -> f64 {
    dot_about(left, 0.0, right)
}

/// The dot product of `left - centre` and `right`.
#[inline(always)]
pub fn dot_about(left: &[f64], centre: f64, right: &[f64]) -> f64 {
    let ((left, left_rest), (right, right_rest)) =
        (left.as_chunks::<LANES>(), right[..left.len()].as_chunks::<LANES>());
    let mut lanes = [0.0; LANES];
    for (left, right) in left.iter().zip(right) {
        for lane in 0..LANES {
            lanes[lane] += (left[lane] - centre) * right[lane];
        }
    }
    total(lanes) + left_rest.iter().zip(right_rest).map(|(a, b)| (a - centre) * b).sum::<f64>()
}

#[inline(always)]
pub fn sum(values: &[f64]) -> f64 {
    let (blocks, rest) = values.as_chunks::<LANES>();
    let mut lanes = [0.0; LANES];
    for block in blocks {
        for lane in 0..LANES {
            lanes[lane] += block[lane];
        }
    }
    total(lanes) + rest.iter().sum::<f64>()
}

/// The largest of values that are not negative. NaN counts as 0.
#[inline(always)]
pub fn largest(values: impl Iterator<Item = f64>) -> f64 {
    // Such doubles are ordered as their bits are, and an integer maximum can be vectorised.
    f64::from_bits(values.map(|value| if value > 0.0 { value.to_bits() as i64 } else { 0 }).fold(0, i64::max) as u64)
}

/// `target += scale * values`.
#[inline(always)]
pub fn add_scaled(target: &mut [f64], scale: f64, values: &[f64]) {
    for (target, value) in target.iter_mut().zip(values) {
        *target += scale * value;
    }
}

#[inline(always)]
pub fn add(target: &mut [f64], values: &[f64]) {
    add_scaled(target, 1.0, values);
}

#[cfg(test)]
mod tests {
    use super::*;

    fn close(got: f64, want: f64) -> bool {
        got == want || (got - want).abs() <= 3.0 * f64::EPSILON * want.abs() + 1e-323
    }

    #[test]
    fn exp_and_ln_agree_with_the_standard_library() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..100_000 {
            let x = (rng.f64() - 0.5) * 1520.0 * 0.1f64.powi(rng.i32(0..6));
            assert!(close(exp(x), x.exp()), "exp({x})");
            assert!(close(ln(x.exp()), x.exp().ln()), "ln(exp({x}))");
            let small = (-x.abs()).exp();
            assert!(close(ln_1p(small), small.ln_1p()), "ln_1p({small})");
        }
    }

    #[test]
    fn edges_follow_ieee() {
        assert_eq!((exp(f64::NEG_INFINITY), exp(f64::INFINITY), exp(0.0)), (0.0, f64::INFINITY, 1.0));
        assert_eq!((ln(0.0), ln(1.0), ln(f64::INFINITY)), (f64::NEG_INFINITY, 0.0, f64::INFINITY));
        assert!(exp(f64::NAN).is_nan() && ln(f64::NAN).is_nan() && ln(-1.0).is_nan());
    }
}
