//! The functions of a smooth: one margin, or the products of several.

use faer::Mat;

use super::curves::Curves;
use super::surfaces::Surfaces;
use crate::base::simd;
use crate::linalg::{Entries, Expand, Strip, free_directions};

#[derive(Clone, Debug)]
pub enum Margin {
    Curves(Curves),
    Surfaces(Surfaces),
}

/// A margin with the matrix of its penalty.
pub struct Penalised {
    pub margin: Margin,
    pub penalty: Mat<f64>,
    /// The dimension of the penalty's null space.
    pub unpenalised: usize,
}

/// Orthonormal columns that span what some constraints leave free.
pub fn complement(constraints: Vec<Vec<f64>>) -> Option<Mat<f64>> {
    let rows = free_directions(constraints)?;
    Some(Mat::from_fn(rows.len(), rows[0].len(), |i, j| rows[i][j]))
}

impl Margin {
    pub fn width(&self) -> usize {
        match self {
            Margin::Curves(curves) => curves.width(),
            Margin::Surfaces(surfaces) => surfaces.mix.ncols(),
        }
    }

    /// The combinations that the columns of `mix` give.
    pub fn mixed(&self, mix: &Mat<f64>) -> Self {
        match self {
            Margin::Curves(curves) => Margin::Curves(curves.mixed(mix)),
            Margin::Surfaces(own) => Margin::Surfaces(Surfaces { plates: own.plates.clone(), mix: &own.mix * mix }),
        }
    }

    /// A margin of two variables is the only one of its basis.
    pub fn at(&self, arguments: &[&[f64]]) -> Strip {
        match self {
            Margin::Curves(curves) => curves.at(arguments[0]),
            Margin::Surfaces(surfaces) => surfaces.at(arguments[0], arguments[1]),
        }
    }
}

impl Penalised {
    pub fn mixed(&self, mix: &Mat<f64>) -> Self {
        Self { margin: self.margin.mixed(mix), penalty: mix.transpose() * &self.penalty * mix, ..*self }
    }
}

#[derive(Clone, Debug)]
pub struct Basis {
    /// In their products the first varies fastest.
    pub margins: Vec<Margin>,
    /// Each function as a combination of those products. Without any, the functions are the products.
    pub mix: Vec<Entries>,
}

impl Basis {
    pub fn of(margins: impl IntoIterator<Item = Margin>) -> Self {
        Self { margins: margins.into_iter().collect(), mix: Vec::new() }
    }

    fn products(&self) -> usize {
        self.margins.iter().map(Margin::width).product()
    }

    /// The combinations that the columns of `mix` give. It must have none yet.
    pub fn mixed(self, mix: &Mat<f64>) -> Self {
        if let [only] = self.margins.as_slice() {
            return Self::of([only.mixed(mix)]);
        }
        let entries = |j: usize| mix.col(j).iter().copied().enumerate().filter(|(_, value)| *value != 0.0).collect();
        Self { mix: (0..mix.ncols()).map(entries).collect(), ..self }
    }

    /// Whether it can be computed from so many variables, as one from a file may not be.
    pub fn is_well_formed(&self, variables: usize) -> bool {
        let is_sound = |margin: &Margin| match margin {
            Margin::Curves(Curves { knots, table, .. }) => {
                variables == self.margins.len()
                    && knots.len() > 1
                    && knots.is_sorted_by(|a, b| a < b)
                    && table.len() % (2 * knots.len()) == 0
            }
            Margin::Surfaces(Surfaces { plates, mix }) => {
                [variables, plates.centre.len(), plates.knots.len(), self.margins.len()] == [2, 2, 2, 1]
                    && plates.weights.iter().chain(&plates.knots).all(|it| it.len() == plates.knots[0].len())
                    && mix.nrows() == plates.width()
            }
        };
        !self.margins.is_empty()
            && self.margins.iter().all(is_sound)
            && self.mix.iter().flatten().all(|(product, _)| *product < self.products())
    }
}

impl Expand for Basis {
    fn width(&self) -> usize {
        if self.mix.is_empty() { self.products() } else { self.mix.len() }
    }

    fn at(&self, arguments: &[&[f64]]) -> Strip {
        let rows = arguments[0].len();
        let mut products = self.margins[0].at(arguments);
        let mut width = self.margins[0].width();
        for (number, margin) in self.margins.iter().enumerate().skip(1) {
            let factors = margin.at(&arguments[number..]);
            let mut crossed = Strip::zeros(rows, width * margin.width());
            for column in 0..width * margin.width() {
                let pairs = products.column(column % width).iter().zip(factors.column(column / width));
                for (target, (a, b)) in crossed.column_mut(column).iter_mut().zip(pairs) {
                    *target = a * b;
                }
            }
            products = crossed;
            width *= margin.width();
        }
        if self.mix.is_empty() {
            return products;
        }
        let mut mixed = Strip::zeros(rows, self.mix.len());
        for (column, entries) in self.mix.iter().enumerate() {
            for &(product, scale) in entries {
                simd::add_scaled(mixed.column_mut(column), scale, products.column(product));
            }
        }
        mixed
    }
}
