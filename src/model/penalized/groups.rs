//! What a penalty acts on: one coefficient, or all of a term's (Yuan and Lin 2006; Simon and Tibshirani 2012).

use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;
use faer::{ColRef, Mat, Side};

use crate::base::error::refusal;
use crate::base::limits;
use crate::design::{Design, Frame};
use crate::formula::Term;
use crate::solve::{PassSums, Solver};

/// Among standardised columns, a direction with less than this share of the largest variance is aliased.
const ALIASED: f64 = 1e-11;

/// A term's coefficients β as γ = `root` β, whose length is the standard deviation of the term's share of the linear predictor.
pub struct Orthonormal {
    pub root: Mat<f64>,
    /// From γ to β.
    pub inverse: Mat<f64>,
}

#[derive(Clone)]
pub struct Group {
    pub columns: Range<usize>,
    /// `None` for a single column, which is measured as it is.
    pub shape: Option<Arc<Orthonormal>>,
    /// The weights on the group's size and on half its square, on the scale of half the deviance. An infinite first one keeps it at 0.
    pub size: f64,
    pub square: f64,
}

impl Group {
    /// The group at a lambda of 1, at another.
    pub fn at_lambda(&self, lambda: f64) -> Self {
        Self {
            size: if self.is_free() { lambda * self.size } else { self.size },
            square: lambda * self.square,
            ..self.clone()
        }
    }

    pub fn is_free(&self) -> bool {
        self.size.is_finite()
    }

    /// The size of its own among all the coefficients.
    pub fn length(&self, coefficients: &[f64]) -> f64 {
        let own = &coefficients[self.columns.clone()];
        self.shape.as_ref().map_or(own[0].abs(), |shape| (&shape.root * ColRef::from_slice(own)).norm_l2())
    }

    /// The `size` below which these scores move it from 0.
    pub fn pull(&self, scores: &[f64]) -> f64 {
        let own = &scores[self.columns.clone()];
        self.shape
            .as_ref()
            .map_or(own[0].abs(), |shape| (shape.inverse.transpose() * ColRef::from_slice(own)).norm_l2())
    }

    /// On the scale of the deviance.
    pub fn cost(&self, coefficients: &[f64]) -> f64 {
        let length = self.length(coefficients);
        if self.is_free() { length * (2.0 * self.size + self.square * length) } else { 0.0 }
    }
}

impl Orthonormal {
    /// `spreads` are the standard deviations of the term's columns. The design has an intercept.
    pub fn of(design: &Design, frame: &Frame, term: &Term, spreads: &[f64]) -> Result<Self> {
        let size = spreads.len();
        if size > limits::BASIS_COLUMNS {
            let cause =
                format!("`{}` has more than the limit of {} columns for a group", term.label(), limits::BASIS_COLUMNS);
            return Err(refusal(cause, "merge some levels, or leave out --grouped"));
        }
        let own = design.keeping(|other| other == term);
        let (_, gram) = Solver::new(frame, &own, &[])?.pass(&|rows, weights, _| {
            weights.copy_from_slice(rows.prior());
            PassSums::default()
        })?;
        let scale = |at: usize| if spreads[at] > 0.0 { 1.0 / spreads[at] } else { 0.0 };
        let mean = |i: usize, j: usize| gram.get(i, j) / gram.get(0, 0);
        let correlation = Mat::from_fn(size, size, |i, j| {
            (mean(i + 1, j + 1) - mean(i + 1, 0) * mean(j + 1, 0)) * scale(i) * scale(j)
        });
        let eigen = correlation
            .self_adjoint_eigen(Side::Lower)
            .map_err(|_| refusal(format!("`{}` cannot be standardised", term.label()), "rescale it"))?;
        let kept: Vec<usize> = (0..size).filter(|&j| eigen.S()[j] > ALIASED * eigen.S()[size - 1]).collect();
        Ok(Self {
            root: Mat::from_fn(kept.len(), size, |j, i| {
                eigen.S()[kept[j]].sqrt() * eigen.U()[(i, kept[j])] * spreads[i]
            }),
            inverse: Mat::from_fn(size, kept.len(), |i, j| {
                eigen.U()[(i, kept[j])] * scale(i) / eigen.S()[kept[j]].sqrt()
            }),
        })
    }
}
