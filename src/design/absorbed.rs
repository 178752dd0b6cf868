//! The factors that a design absorbs. They have no columns: their effects join the offset once they are estimated.

use super::recipe::Recipe;
use crate::formula::Term;
use crate::linalg::{Columns, Covariance, Entries};
use anyhow::Result;
use std::ops::Range;
use std::sync::Arc;

/// A prime, 2^31 - 1.
pub const SIGNATURE_MODULUS: u64 = 0x7fff_ffff;
/// A combination of columns that cancels to this share of its terms is 0.
const CANCELLED: f64 = 1e-7;

#[derive(Clone, Debug)]
pub struct AbsorbedFactor {
    pub term: Term,
    /// Its stored codes.
    pub column: usize,
    /// The levels of all the factors are numbered in one run.
    pub levels: Range<usize>,
}

/// What a fit found of the levels. Each vector has an entry for each level.
#[derive(Clone, Debug, Default)]
pub struct LevelEstimates {
    pub effects: Vec<f64>,
    /// A random vector that every fitted row sums to 0, modulo a prime. Other levels whose signatures do so too are
    /// connected through the rows, and their effects have an estimable sum.
    pub signatures: Vec<u32>,
    /// For each column, the effects that fit it best under the working weights.
    pub projections: Vec<Vec<f64>>,
    /// For each column, its root mean square.
    pub scales: Vec<f64>,
    /// The coefficients that the effects go with.
    pub slopes: Vec<f64>,
    /// Of the effects, given the slopes. It is computed only on demand, and only for few enough levels.
    pub covariance: Option<Covariance>,
}

#[derive(Clone, Debug, Default)]
pub struct Absorbed {
    pub factors: Vec<AbsorbedFactor>,
    pub estimates: Option<Arc<LevelEstimates>>,
}

impl Absorbed {
    pub fn new(terms: &[Term], recipe: &Recipe) -> Result<Self> {
        let mut absorbed = Self::default();
        for term in terms {
            let (variable, column) = recipe.find(&term.label(), true)?;
            absorbed.push(term, column, variable.levels().unwrap_or_default().len());
        }
        Ok(absorbed)
    }

    /// Adds a factor, unless it is there.
    pub fn push(&mut self, term: &Term, column: usize, levels: usize) {
        if self.factors.iter().all(|factor| factor.column != column) {
            let first = self.levels();
            self.factors.push(AbsorbedFactor { term: term.clone(), column, levels: first..first + levels });
        }
    }

    pub fn is_empty(&self) -> bool {
        self.factors.is_empty()
    }

    pub fn levels(&self) -> usize {
        self.factors.last().map_or(0, |factor| factor.levels.end)
    }

    pub fn without_estimates(&self) -> Self {
        Self { factors: self.factors.clone(), estimates: None }
    }

    /// Adds the values of each row's levels to `target`. A level that is not known makes it NaN.
    pub fn add_by_level(&self, values: &[f64], columns: &Columns, rows: Range<usize>, target: &mut [f64]) {
        for factor in &self.factors {
            let values = &values[factor.levels.clone()];
            for (target, &code) in target.iter_mut().zip(&columns.codes[factor.column][rows.clone()]) {
                *target += values.get(code as usize).unwrap_or(&f64::NAN);
            }
        }
    }

    /// The numbers of a row's levels, of those that are known.
    fn levels_of(&self, columns: &Columns, row: usize) -> impl Iterator<Item = usize> {
        self.factors
            .iter()
            .filter_map(move |factor| factor.levels.clone().nth(columns.codes[factor.column][row] as usize))
    }

    /// Takes from the entries of a row what its levels explain of each column (Frisch and Waugh 1933).
    pub fn partial_out(&self, columns: &Columns, row: usize, entries: &mut Entries) {
        let Some(estimates) = self.estimates.as_ref().filter(|it| !it.projections.is_empty()) else { return };
        let own = entries.len();
        for (column, projection) in estimates.projections.iter().enumerate() {
            entries.push((column, -self.levels_of(columns, row).map(|level| projection[level]).sum::<f64>()));
        }
        for at in 0..own {
            let (column, value) = entries[at];
            entries[own + column].1 += value;
        }
        entries.drain(..own);
    }

    /// The variance of the sum of a row's effects, given the slopes. NaN if their covariance was not computed.
    pub fn variance(&self, columns: &Columns, row: usize, scratch: &mut Vec<f64>) -> f64 {
        let Some(estimates) = &self.estimates else { return 0.0 };
        let indicators = || self.levels_of(columns, row).map(|level| (level, 1.0)).collect::<Entries>();
        estimates.covariance.as_ref().map_or(f64::NAN, |covariance| covariance.quadratic(&indicators(), scratch))
    }

    /// Whether a row's prediction is the same for all estimates that fit equally well. `entries` are partialled out.
    pub fn is_estimable(&self, columns: &Columns, row: usize, entries: &Entries, null_space: &[Entries]) -> bool {
        let Some(estimates) = &self.estimates else { return true };
        let signature: u64 = self.levels_of(columns, row).map(|level| u64::from(estimates.signatures[level])).sum();
        let is_unmoved = |vector: &Entries| {
            let change: f64 = vector.iter().map(|&(column, value)| value * entries[column].1).sum();
            let terms: f64 = vector.iter().map(|&(column, value)| value.abs() * estimates.scales[column]).sum();
            change.abs() <= CANCELLED * terms
        };
        signature.is_multiple_of(SIGNATURE_MODULUS) && null_space.iter().all(is_unmoved)
    }
}

impl LevelEstimates {
    /// Whether its shapes agree with a design's, as they may not in a file.
    pub fn fits(&self, levels: usize, width: usize, needs_projections: bool) -> bool {
        let has_projections = self.projections.len() == width && self.scales.len() == width;
        [self.effects.len(), self.signatures.len()]
            .into_iter()
            .chain(self.projections.iter().map(Vec::len))
            .all(|length| length == levels)
            && (has_projections || (!needs_projections && self.projections.is_empty()))
            && self.covariance.as_ref().is_none_or(|it| it.size() == levels && it.is_well_formed())
    }
}
