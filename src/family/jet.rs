//! A value with its exact first and second derivatives, carried through arithmetic by the chain rule.

use std::array::from_fn;
use std::ops::{Add, Mul, Sub};

/// A function of `N` linear predictors.
#[derive(Clone, Copy, Debug)]
pub struct Jet<const N: usize> {
    pub value: f64,
    pub first: [f64; N],
    pub second: [[f64; N]; N],
}

impl<const N: usize> Jet<N> {
    #[inline(always)]
    pub fn variable(index: usize, value: f64) -> Self {
        Self { value, first: from_fn(|at| f64::from(at == index)), second: [[0.0; N]; N] }
    }

    /// `f(self)`, given `f` and its two derivatives at this value.
    #[inline(always)]
    pub fn chain(self, [value, first, second]: [f64; 3]) -> Self {
        let curvature = |i: usize| from_fn(|j| first * self.second[i][j] + second * self.first[i] * self.first[j]);
        Self { value, first: self.first.map(|it| first * it), second: from_fn(curvature) }
    }

    #[inline(always)]
    pub fn exp(self) -> Self {
        self.chain([self.value.exp(); 3])
    }

    /// `ln(1 + e^self)`.
    #[inline(always)]
    pub fn softplus(self) -> Self {
        let odds = (-self.value.abs()).exp();
        let larger = 1.0 / (1.0 + odds);
        // The library's ln_1p has branches that rows take at random, and its ln has none.
        self.chain([
            self.value.max(0.0) + crate::base::simd::ln_1p_by(f64::ln, odds),
            if self.value > 0.0 { larger } else { odds * larger },
            odds * larger * larger,
        ])
    }

    /// `ln(1 - e^self)`.
    #[inline(always)]
    pub fn ln_one_less_exp(self) -> Self {
        let at = super::Link::Log.invert(self.value);
        self.chain([at.log_complement, -at.hazard, -at.hazard * (1.0 + at.hazard)])
    }

    /// The logarithm of the mean that a link gives.
    #[inline(always)]
    pub fn log_mean(self, link: super::Link) -> Self {
        if link == super::Link::Log { self } else { self.log_shares(link).0 }
    }

    /// The logarithms of the probability that a link gives, and of its complement.
    #[inline(always)]
    pub fn log_shares(self, link: super::Link) -> (Self, Self) {
        if link == super::Link::Logit {
            let log_complement = self.softplus() * -1.0;
            return (self + log_complement, log_complement);
        }
        let at = link.invert(self.value);
        (
            self.chain([at.log_mean, at.log_slope, at.log_slope * (at.slope_growth - at.log_slope)]),
            self.chain([at.log_complement, -at.hazard, -at.hazard * (at.slope_growth + at.hazard)]),
        )
    }
}

impl<const N: usize> Add for Jet<N> {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        let second = from_fn(|i| from_fn(|j| self.second[i][j] + other.second[i][j]));
        Self { value: self.value + other.value, first: from_fn(|i| self.first[i] + other.first[i]), second }
    }
}

impl<const N: usize> Add<f64> for Jet<N> {
    type Output = Self;

    #[inline(always)]
    fn add(self, constant: f64) -> Self {
        Self { value: self.value + constant, ..self }
    }
}

impl<const N: usize> Mul<f64> for Jet<N> {
    type Output = Self;

    #[inline(always)]
    fn mul(self, by: f64) -> Self {
        Self {
            value: by * self.value,
            first: self.first.map(|it| by * it),
            second: self.second.map(|row| row.map(|it| by * it)),
        }
    }
}

impl<const N: usize> Sub for Jet<N> {
    type Output = Self;

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        self + other * -1.0
    }
}

impl<const N: usize> Mul for Jet<N> {
    type Output = Self;

    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        let mut product = self * other.value + other * self.value;
        product.value = self.value * other.value;
        product.second = from_fn(|i| {
            from_fn(|j| product.second[i][j] + self.first[i] * other.first[j] + self.first[j] * other.first[i])
        });
        product
    }
}

/// The place of entry (`a`, `b`), with `a >= b`, in a lower triangle stored by rows.
pub fn pair_index(a: usize, b: usize) -> usize {
    a * (a + 1) / 2 + b
}

/// Derivatives of a log-likelihood by any number of linear predictors.
pub struct Derivatives {
    pub gradient: Vec<f64>,
    /// The lower triangle of the negated second derivatives.
    pub information: Vec<f64>,
    pub scratch: Vec<f64>,
}

impl Derivatives {
    pub fn new(predictors: usize) -> Self {
        Self { gradient: vec![0.0; predictors], information: vec![0.0; pair_index(predictors, 0)], scratch: Vec::new() }
    }

    /// Stores a jet's derivatives, and returns its value.
    #[inline(always)]
    pub fn take<const N: usize>(&mut self, jet: Jet<N>) -> f64 {
        self.gradient.copy_from_slice(&jet.first);
        for a in 0..N {
            for b in 0..=a {
                self.information[pair_index(a, b)] = -jet.second[a][b];
            }
        }
        jet.value
    }
}
