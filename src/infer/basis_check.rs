//! Whether a smooth's `k` is too small: the residuals then keep a pattern over its variables, in cells finer than its basis.

use anyhow::Result;

use super::Analysis;
use crate::design::{Block, SmoothColumns};
use crate::family::{Family, tails};

const CELLS_FOR_EACH_FUNCTION: f64 = 4.0;
/// Several smooths are checked at once, and a false alarm costs a refit.
const ALARM: f64 = 0.01;

pub struct BasisCheck {
    pub term: String,
    pub functions: usize,
    pub edf: f64,
    /// F, of the residuals between the cells against those within them.
    pub statistic: f64,
    pub p_value: f64,
    pub is_too_small: bool,
}

impl Analysis<'_> {
    /// By cell, the score and the information for a step of the smooth there.
    fn cell_scores(&self, family: Family, own: &SmoothColumns) -> Result<Vec<(f64, f64)>> {
        let stored = |label: &String| self.study.data.recipe.find(label, false).map(|(_, column)| column);
        let columns: Vec<usize> = own.term.variables.iter().map(stored).collect::<Result<_>>()?;
        let by = own.term.by.as_ref().map(stored).transpose()?;
        let across =
            (CELLS_FOR_EACH_FUNCTION * own.columns.len() as f64).powf(1.0 / columns.len() as f64).ceil() as usize;
        let add = |cells: &mut Vec<(f64, f64)>, _, block: &Block| {
            for (row, &eta) in self.predictors(block)[0].iter().enumerate() {
                let multiple = match (by, own.level) {
                    (Some(by), Some(level)) => f64::from(block.columns.codes[by][row] == level),
                    (Some(by), None) => block.columns.numbers[by][row],
                    (None, _) => 1.0,
                };
                let mut cell = 0;
                for (&column, quantiles) in columns.iter().zip(&own.smooth.quantiles) {
                    let rank = quantiles.partition_point(|&value| value < block.columns.numbers[column][row]);
                    cell = cell * across + (across * rank / quantiles.len()).min(across - 1);
                }
                let point = family.glm().point(eta, block.response[0][row]);
                cells[cell].0 += block.weight(row) * multiple * point.score;
                cells[cell].1 += block.weight(row) * multiple * multiple * point.weight;
            }
            Ok(())
        };
        self.study.frame().fold_runs(0, || vec![(0.0, 0.0); across.pow(columns.len() as u32)], add)
    }

    pub fn basis_checks(&self) -> Result<Vec<BasisCheck>> {
        let Some((family, smoothed)) = self.glm.zip(self.fit.smoothed.as_ref()) else { return Ok(Vec::new()) };
        let mut checks = Vec::new();
        for own in self.model.smooths().iter().filter(|it| it.smooth.basis.is_some()) {
            let mut cells = self.cell_scores(family, own)?;
            cells.retain(|(_, information)| *information > 0.0);
            let between: f64 = cells.iter().map(|(score, information)| score * score / information).sum();
            let edf: f64 = smoothed.edf[own.columns.clone()].iter().sum();
            let df = cells.len() as f64 - 1.0 - edf;
            let df_within = self.fit.df_residual - df;
            let is_testable = df >= 1.0 && df_within >= 1.0 && between < self.fit.pearson;
            let statistic =
                if is_testable { between / df / ((self.fit.pearson - between) / df_within) } else { f64::NAN };
            let p_value = tails::f_upper(statistic, df, df_within);
            let term = own.label.clone();
            checks.push(BasisCheck {
                term,
                functions: own.columns.len(),
                edf,
                statistic,
                p_value,
                is_too_small: p_value < ALARM,
            });
        }
        Ok(checks)
    }
}
