//! Functions of one number, which formulas apply row by row and hypotheses differentiate.

use std::f64::consts::{LOG2_E, LOG10_E};

use crate::family::Link;

#[derive(Clone, Copy)]
pub struct Elementary {
    pub value: fn(f64) -> f64,
    /// NaN for a function of steps.
    pub derivative: fn(f64) -> f64,
}

const fn smooth(value: fn(f64) -> f64, derivative: fn(f64) -> f64) -> Elementary {
    Elementary { value, derivative }
}

const fn stepped(value: fn(f64) -> f64) -> Elementary {
    Elementary { value, derivative: |_| f64::NAN }
}

fn normal_quantile(share: f64) -> f64 {
    if (0.0..=1.0).contains(&share) { Link::Probit.apply(share) } else { f64::NAN }
}

pub const ELEMENTARY: [(&str, Elementary); 22] = [
    ("log", smooth(f64::ln, f64::recip)),
    ("log2", smooth(f64::log2, |x| LOG2_E / x)),
    ("log10", smooth(f64::log10, |x| LOG10_E / x)),
    ("log1p", smooth(f64::ln_1p, |x| 1.0 / (1.0 + x))),
    ("exp", smooth(f64::exp, f64::exp)),
    ("expm1", smooth(f64::exp_m1, f64::exp)),
    ("sqrt", smooth(f64::sqrt, |x| 0.5 / x.sqrt())),
    ("abs", smooth(f64::abs, f64::signum)),
    ("sin", smooth(f64::sin, f64::cos)),
    ("cos", smooth(f64::cos, |x| -x.sin())),
    ("tan", smooth(f64::tan, |x| x.cos().powi(-2))),
    ("asin", smooth(f64::asin, |x| 1.0 / (1.0 - x * x).sqrt())),
    ("acos", smooth(f64::acos, |x| -1.0 / (1.0 - x * x).sqrt())),
    ("atan", smooth(f64::atan, |x| 1.0 / (1.0 + x * x))),
    ("plogis", smooth(|x| Link::Logit.extrapolate(x).0, |x| Link::Logit.invert(x).slope)),
    ("pnorm", smooth(|x| Link::Probit.extrapolate(x).0, |x| Link::Probit.invert(x).slope)),
    ("qlogis", smooth(|x| (x / (1.0 - x)).ln(), |x| 1.0 / (x * (1.0 - x)))),
    ("qnorm", smooth(normal_quantile, |x| 1.0 / Link::Probit.invert(normal_quantile(x)).slope)),
    ("floor", stepped(f64::floor)),
    ("ceiling", stepped(f64::ceil)),
    ("trunc", stepped(f64::trunc)),
    ("sign", stepped(|x| if x == 0.0 { 0.0 } else { x.signum() })),
];

impl Elementary {
    pub fn named(name: &str) -> Option<Self> {
        ELEMENTARY.into_iter().find(|(known, _)| *known == name).map(|(_, function)| function)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn derivatives_agree_with_differences() {
        for (name, function) in ELEMENTARY.iter().filter(|(_, function)| !(function.derivative)(0.3).is_nan()) {
            let difference = ((function.value)(0.3 + 1e-6) - (function.value)(0.3 - 1e-6)) / 2e-6;
            assert!((difference - (function.derivative)(0.3)).abs() < 1e-8, "{name}");
        }
    }
}
