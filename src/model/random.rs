//! Random effects as a model asks for them, and as a fit reports them.

use anyhow::Result;

use crate::design::{Design, Recipe};
use crate::formula::RandomTerm;
use crate::linalg::Columns;

#[derive(Clone, Debug)]
pub struct RandomPart {
    pub label: String,
    pub design: Design,
    pub is_uncorrelated: bool,
    /// The stored codes that make up a group, with their levels.
    pub factors: Vec<(usize, Vec<String>)>,
}

impl RandomPart {
    pub fn new(term: &RandomTerm, recipe: &Recipe) -> Result<Self> {
        let factor = |label: &String| {
            recipe.find(label, true).map(|(it, column)| (column, it.levels().unwrap_or_default().to_vec()))
        };
        let factors = term.group.0.iter().map(factor).collect::<Result<_>>()?;
        Ok(Self {
            label: term.group.label(),
            design: Design::new(&term.terms, recipe)?,
            is_uncorrelated: term.is_uncorrelated,
            factors,
        })
    }

    pub fn key(&self, columns: &Columns, row: usize) -> Vec<u32> {
        self.factors.iter().map(|(column, _)| columns.codes[*column][row]).collect()
    }

    /// The keys that occur in rising order, and each row's place among them.
    pub fn groups(&self, columns: &Columns) -> (Vec<Vec<u32>>, Vec<u32>) {
        let mut keys = indexmap::IndexSet::<Vec<u32>, foldhash::fast::RandomState>::default();
        let mut key = Vec::new();
        let mut seen = Vec::with_capacity(columns.rows);
        for row in 0..columns.rows {
            key.clear();
            key.extend(self.factors.iter().map(|(column, _)| columns.codes[*column][row]));
            seen.push(keys.get_index_of(&key).unwrap_or_else(|| keys.insert_full(key.clone()).0) as u32);
        }
        let mut sorted: Vec<Vec<u32>> = keys.iter().cloned().collect();
        sorted.sort_unstable();
        let places: Vec<u32> = keys.iter().map(|key| sorted.partition_point(|other| other < key) as u32).collect();
        (sorted, seen.into_iter().map(|at| places[at as usize]).collect())
    }

    pub fn group_name(&self, key: &[u32]) -> String {
        self.factors
            .iter()
            .zip(key)
            .map(|((_, levels), &code)| levels[code as usize].as_str())
            .collect::<Vec<_>>()
            .join(":")
    }
}

#[derive(Clone, Debug)]
pub struct RandomBlock {
    /// Which of the formula's random terms it is.
    pub term: usize,
    pub group: String,
    pub names: Vec<String>,
    pub covariance: Vec<Vec<f64>>,
    /// Each group's codes in the grouping factors, ascending.
    pub keys: Vec<Vec<u32>>,
    pub modes: Vec<Vec<f64>>,
    pub std_devs: Vec<Vec<f64>>,
}

#[derive(Clone, Debug)]
pub struct RandomEffects {
    pub blocks: Vec<RandomBlock>,
    pub residual_variance: Option<f64>,
    pub reml: bool,
    pub quadrature: usize,
}

impl RandomEffects {
    /// How they were estimated.
    pub fn method(&self) -> String {
        match (self.reml, self.residual_variance, self.quadrature) {
            (true, ..) => "REML".to_string(),
            (_, Some(_), _) => "maximum likelihood".to_string(),
            (.., 1) => "maximum likelihood (Laplace approximation)".to_string(),
            (.., points) => format!("maximum likelihood (adaptive Gauss-Hermite quadrature, {points} points)"),
        }
    }

    /// Adds each row's random effects to its linear predictor. A group that is not known has none.
    pub fn add_to(&self, parts: &[RandomPart], columns: &Columns, eta: &mut [f64]) {
        let mut entries = Vec::new();
        for block in &self.blocks {
            let part = &parts[block.term];
            part.design.layout.tiles(columns, |tile| {
                for (at, row) in tile.rows.clone().enumerate() {
                    if let Ok(group) = block.keys.binary_search(&part.key(columns, row)) {
                        tile.row(at, &mut entries);
                        eta[row] +=
                            entries.iter().map(|&(column, value)| value * block.modes[group][column]).sum::<f64>();
                    }
                }
            });
        }
    }
}

/// Entries of the covariance matrix of one random term that have no estimate.
#[derive(Clone, Debug)]
pub struct Unidentified {
    /// Which of the formula's random terms it is.
    pub term: usize,
    pub entries: Vec<(usize, usize)>,
    /// The likelihood rises without end as they grow. Otherwise it is flat.
    pub is_infinite: bool,
}
