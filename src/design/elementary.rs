//! Functions of one number, which formulas apply row by row and hypotheses differentiate.

use std::f64::consts::{LOG2_E, LOG10_E};

use crate::family::Link;
use crate::formula::Elementary;

#[derive(Clone, Copy)]
pub struct Differentiable {
    pub value: fn(f64) -> f64,
    /// NaN for a function of steps.
    pub derivative: fn(f64) -> f64,
}

const fn smooth(value: fn(f64) -> f64, derivative: fn(f64) -> f64) -> Differentiable {
    Differentiable { value, derivative }
}

const fn stepped(value: fn(f64) -> f64) -> Differentiable {
    Differentiable { value, derivative: |_| f64::NAN }
}

fn normal_quantile(share: f64) -> f64 {
    if (0.0..=1.0).contains(&share) { Link::Probit.apply(share) } else { f64::NAN }
}

impl From<Elementary> for Differentiable {
    fn from(function: Elementary) -> Self {
        match function {
            Elementary::Log => smooth(f64::ln, f64::recip),
            Elementary::Log2 => smooth(f64::log2, |x| LOG2_E / x),
            Elementary::Log10 => smooth(f64::log10, |x| LOG10_E / x),
            Elementary::Log1p => smooth(f64::ln_1p, |x| 1.0 / (1.0 + x)),
            Elementary::Exp => smooth(f64::exp, f64::exp),
            Elementary::Expm1 => smooth(f64::exp_m1, f64::exp),
            Elementary::Sqrt => smooth(f64::sqrt, |x| 0.5 / x.sqrt()),
            Elementary::Abs => smooth(f64::abs, f64::signum),
            Elementary::Sin => smooth(f64::sin, f64::cos),
            Elementary::Cos => smooth(f64::cos, |x| -x.sin()),
            Elementary::Tan => smooth(f64::tan, |x| x.cos().powi(-2)),
            Elementary::Asin => smooth(f64::asin, |x| 1.0 / (1.0 - x * x).sqrt()),
            Elementary::Acos => smooth(f64::acos, |x| -1.0 / (1.0 - x * x).sqrt()),
            Elementary::Atan => smooth(f64::atan, |x| 1.0 / (1.0 + x * x)),
            Elementary::Plogis => smooth(|x| Link::Logit.extrapolate(x).0, |x| Link::Logit.invert(x).slope),
            Elementary::Pnorm => smooth(|x| Link::Probit.extrapolate(x).0, |x| Link::Probit.invert(x).slope),
            Elementary::Qlogis => smooth(|x| (x / (1.0 - x)).ln(), |x| 1.0 / (x * (1.0 - x))),
            Elementary::Qnorm => smooth(normal_quantile, |x| 1.0 / Link::Probit.invert(normal_quantile(x)).slope),
            Elementary::Floor => stepped(f64::floor),
            Elementary::Ceiling => stepped(f64::ceil),
            Elementary::Trunc => stepped(f64::trunc),
            Elementary::Sign => stepped(|x| if x == 0.0 { 0.0 } else { x.signum() }),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formula::{FUNCTIONS, Function};

    #[test]
    fn derivatives_agree_with_differences() {
        for (name, function) in FUNCTIONS {
            let Function::Elementary(function) = function else { continue };
            let Differentiable { value, derivative } = Differentiable::from(*function);
            let difference = (value(0.3 + 1e-6) - value(0.3 - 1e-6)) / 2e-6;
            let is_stepped = derivative(0.3).is_nan() && difference == 0.0;
            assert!(is_stepped || (difference - derivative(0.3)).abs() < 1e-8, "{name}");
        }
    }
}
