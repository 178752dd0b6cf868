//! The smooths of a saved model, from version 2 on. docs/saved-models.md describes them.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use faer::Mat;
use serde::{Deserialize, Serialize};

use crate::design::{Recipe, smooth};
use crate::formula::SmoothTerm;
use crate::infer::FittedModel;

#[derive(Serialize, Deserialize)]
pub struct Smooth {
    written: String,
    variables: Vec<String>,
    by: Option<String>,
    skips_first_level: bool,
    /// Random effects have none.
    margins: Vec<Margin>,
    mix: Vec<Vec<(usize, f64)>>,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
enum Margin {
    Curves { knots: Vec<f64>, table: Vec<f64>, cyclic: bool },
    Surfaces { centre: Vec<f64>, knots: Vec<Vec<f64>>, weights: Vec<Vec<f64>>, mix: Vec<Vec<f64>> },
}

impl Margin {
    fn save(margin: &smooth::Margin) -> Self {
        match margin.clone() {
            smooth::Margin::Curves(smooth::Curves { knots, table, is_cyclic }) => {
                Margin::Curves { knots, table, cyclic: is_cyclic }
            }
            smooth::Margin::Surfaces(smooth::Surfaces { plates, mix }) => Margin::Surfaces {
                centre: plates.centre.clone(),
                knots: plates.knots.clone(),
                weights: plates.weights.clone(),
                mix: (0..mix.ncols()).map(|j| mix.col_as_slice(j).to_vec()).collect(),
            },
        }
    }

    fn open(self) -> Result<smooth::Margin> {
        Ok(match self {
            Margin::Curves { knots, table, cyclic } => {
                smooth::Margin::Curves(smooth::Curves { knots, table, is_cyclic: cyclic })
            }
            Margin::Surfaces { centre, knots, weights, mix } => {
                let plates = Arc::new(smooth::Plates::new(centre, knots, weights));
                ensure!(mix.iter().all(|column| column.len() == plates.width()), "a surface has the wrong shape");
                let mix = Mat::from_fn(plates.width(), mix.len(), |i, j| mix[j][i]);
                smooth::Margin::Surfaces(smooth::Surfaces { plates, mix })
            }
        })
    }
}

impl Smooth {
    pub fn save(term: &SmoothTerm, recipe: &Recipe) -> Self {
        let SmoothTerm { written, variables, by } = term.clone();
        let learned = &recipe.smooths[&written];
        let margins = learned.basis.iter().flat_map(|basis| &basis.margins).map(Margin::save).collect();
        let mix = learned.basis.iter().flat_map(|basis| basis.mix.clone()).collect();
        Self { written, variables, by, skips_first_level: learned.skips_first_level, margins, mix }
    }

    pub fn open(self, fitted: &mut FittedModel) -> Result<()> {
        let Self { written, variables, by, skips_first_level, margins, mix } = self;
        let margins: Vec<smooth::Margin> = margins.into_iter().map(Margin::open).collect::<Result<_>>()?;
        let basis = (!margins.is_empty()).then(|| Arc::new(smooth::Basis { margins, mix }));
        let learned = smooth::Smooth { basis, skips_first_level, ..Default::default() };
        fitted.recipe.smooths.insert(written.clone(), Arc::new(learned));
        fitted.parts.first_mut().context("it has no terms")?.smooths.push(SmoothTerm { written, variables, by });
        Ok(())
    }
}
