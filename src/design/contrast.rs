//! How a factor's levels become columns.

use crate::base::simd;
use crate::linalg::{Coding, Entries};

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Contrast {
    #[default]
    Treatment,
    /// The last level is the baseline.
    Sas,
    Sum,
    Helmert,
    Poly,
    /// Each level's entries, and what follows the factor's name in each column's name.
    Given {
        rows: Vec<Entries>,
        names: Vec<String>,
    },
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
    /// By R's name for it, in any letter case and with or without `contr.`.
    pub fn named(name: &str) -> Option<Self> {
        let name = name.trim().to_lowercase();
        let known = [Contrast::Treatment, Contrast::Sas, Contrast::Sum, Contrast::Helmert, Contrast::Poly];
        known.into_iter().find(|contrast| contrast.name() == name.trim_start_matches("contr."))
    }

    pub fn name(&self) -> &'static str {
        match self {
            Contrast::Treatment => "treatment",
            Contrast::Sas => "sas",
            Contrast::Sum => "sum",
            Contrast::Helmert => "helmert",
            Contrast::Poly => "poly",
            Contrast::Given { .. } => "given",
        }
    }

    /// The level that the others are measured from, among so many.
    pub fn baseline(&self, levels: usize) -> Option<usize> {
        match self {
            Contrast::Treatment => Some(0),
            Contrast::Sas => Some(levels - 1),
            Contrast::Given { rows, .. } => {
                rows.iter().position(Vec::is_empty).filter(|_| rows.iter().all(|row| row.len() < 2))
            }
            Contrast::Sum | Contrast::Helmert | Contrast::Poly => None,
        }
    }

    /// Whether it suits so many levels, as it may not in a file.
    pub fn fits(&self, levels: usize) -> bool {
        let Contrast::Given { rows, names } = self else { return true };
        rows.len() == levels && !names.is_empty() && rows.iter().flatten().all(|(column, _)| *column < names.len())
    }
    /// Whether every level feeds most columns.
    pub fn is_dense(&self) -> bool {
        matches!(self, Contrast::Helmert | Contrast::Poly)
    }

    /// The coding of at least two levels, and what follows the factor's name in each column's name.
    pub fn coding(&self, levels: &[String]) -> (Coding, Vec<String>) {
        let width = if let Contrast::Given { names, .. } = self { names.len() } else { levels.len() - 1 };
        let polynomials = if *self == Contrast::Poly { polynomials(levels.len()) } else { Vec::new() };
        let row = |level: usize| -> Entries {
            let own = level.checked_sub(1);
            match self {
                Contrast::Treatment => own.map(|column| (column, 1.0)).into_iter().collect(),
                Contrast::Given { rows, .. } => rows[level].clone(),
                Contrast::Sum | Contrast::Sas if level < width => vec![(level, 1.0)],
                Contrast::Sas => Vec::new(),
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
            (Contrast::Sas, _) => levels[number - 1].clone(),
            (Contrast::Given { names, .. }, _) => names[number - 1].clone(),
            (Contrast::Poly, 1..=3) => [".L", ".Q", ".C"][number - 1].to_string(),
            (Contrast::Poly, _) => format!("^{number}"),
            _ => number.to_string(),
        };
        (Coding { width, rows: (0..levels.len()).map(row).collect() }, (1..=width).map(name).collect())
    }
}
