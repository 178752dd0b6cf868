//! What the law of each row gives: quantile residuals, and the expected frequency of each count.

use anyhow::Result;

use super::Analysis;
use crate::base::error::refusal;
use crate::base::random;
use crate::design::Block;
use crate::family::Law;
use crate::model::RowLaw;

/// A count that was divided by its trials comes back whole to within this share of itself.
const WHOLE: f64 = 1e-7;

pub struct RowLaws<'a> {
    analysis: &'a Analysis<'a>,
    law: RowLaw<'a>,
}

impl Analysis<'_> {
    pub fn row_laws(&self) -> Result<RowLaws<'_>> {
        let law = self.model.kind.law(&self.fit)?;
        let is_broken = |count: f64| (count - count.round()).abs() > WHOLE * count.max(1.0);
        let has_fractions = self.model.description.is_discrete
            && self.study.frame().fold(|found: &mut bool, block| {
                for (row, y) in block.response[0].iter().enumerate() {
                    *found |= is_broken(self.model.trials(block, row)) || is_broken(y * self.model.trials(block, row));
                }
            })?;
        if has_fractions {
            let cause = "this needs the distribution of each count, but the counts or the trials are not all whole";
            return Err(refusal(cause, "give the counts themselves, with an offset for a rate or cbind() for a share"));
        }
        Ok(RowLaws { analysis: self, law })
    }
}

impl RowLaws<'_> {
    /// Visits each row with its law, and its response on the scale of that law.
    pub fn each(&self, block: &Block, mut visit: impl FnMut(usize, Law, f64)) {
        let Analysis { model, dispersion, .. } = self.analysis;
        let eta = self.analysis.predictors(block);
        let mut at = Vec::new();
        for (row, &y) in block.response[0].iter().enumerate() {
            at.clear();
            at.extend(eta.iter().map(|eta| eta[row]));
            let trials = model.trials(block, row);
            let value = if model.description.is_discrete { (y * trials).round() } else { y };
            visit(row, (self.law)(&at, trials.round(), dispersion / block.weight(row)), value);
        }
    }

    /// `first_row` is the number of the table's rows before the block's chunk.
    pub fn quantile_residuals(&self, block: &Block, first_row: usize) -> Vec<f64> {
        let origins = block.origins();
        let mut residuals = Vec::new();
        self.each(block, |row, law, y| {
            let uniform = random::stream(self.analysis.study.seed, first_row + origins[row] as usize).f64();
            residuals.push(law.quantile_residual(y, uniform.max(f64::EPSILON)));
        });
        residuals
    }
}
