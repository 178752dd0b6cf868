//! How a factor's levels become columns.

use crate::base::simd;
use crate::linalg::{Coding, Entries};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Contrast {
    #[default]
    Treatment,
    Sum,
    Helmert,
    Poly,
}

/// A column for every level.
pub fn indicators(levels: &[String]) -> (Coding, Vec<String>) {
    (Coding { width: levels.len(), rows: (0..levels.len()).map(|level| vec![(level, 1.0)]).collect() }, levels.to_vec())
}

/// Orthonormal polynomials over equally spaced points, by degree from 0.
fn polynomials(points: usize) -> Vec<Vec<f64>> {
    let mut columns = vec![vec![(points as f64).sqrt().recip(); points]];
    while columns.len() < points {
        let last = &columns[columns.len() - 1];
        let mut next: Vec<f64> =
            last.iter().enumerate().map(|(at, value)| (at as f64 - (points - 1) as f64 / 2.0) * value).collect();
        for earlier in &columns {
            let overlap = simd::dot(earlier, &next);
            simd::add_scaled(&mut next, -overlap, earlier);
        }
        let norm = simd::dot(&next, &next).sqrt();
        columns.push(next.iter().map(|value| value / norm).collect());
    }
    columns
}

impl Contrast {
    /// Whether every level feeds most columns.
    pub fn is_dense(self) -> bool {
        matches!(self, Contrast::Helmert | Contrast::Poly)
    }

    /// The coding of at least two levels, and what follows the factor's name in each column's name.
    pub fn coding(self, levels: &[String]) -> (Coding, Vec<String>) {
        let width = levels.len() - 1;
        let polynomials = if self == Contrast::Poly { polynomials(levels.len()) } else { Vec::new() };
        let row = |level: usize| -> Entries {
            let own = level.checked_sub(1);
            match self {
                Contrast::Treatment => own.map(|column| (column, 1.0)).into_iter().collect(),
                Contrast::Sum if level < width => vec![(level, 1.0)],
                Contrast::Sum => (0..width).map(|column| (column, -1.0)).collect(),
                Contrast::Helmert => own
                    .map(|column| (column, level as f64))
                    .into_iter()
                    .chain((level..width).map(|column| (column, -1.0)))
                    .collect(),
                Contrast::Poly => (0..width).map(|column| (column, polynomials[column + 1][level])).collect(),
            }
        };
        let name = |number: usize| match (self, number) {
            (Contrast::Treatment, _) => levels[number].clone(),
            (Contrast::Poly, 1..=3) => [".L", ".Q", ".C"][number - 1].to_string(),
            (Contrast::Poly, _) => format!("^{number}"),
            _ => number.to_string(),
        };
        (Coding { width, rows: (0..=width).map(row).collect() }, (1..=width).map(name).collect())
    }
}
