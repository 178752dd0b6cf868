//! The figures of a summary that go beyond the fit itself.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::all_levels::Level;
use super::analysis::Analysis;
use super::hypothesis::JointTest;
use crate::base::sum::{ByKey, First, Sum};
use crate::design::Block;
use crate::family::tails;
use crate::model::{Fit, Saturated};

pub struct Summary {
    pub lines: Vec<Level>,
    pub has_all_levels: bool,
    pub smooths: Vec<super::smooth_tests::SmoothTest>,
    pub null_deviance: f64,
    pub df_null: f64,
    /// For a negative binomial model.
    pub against_poisson: Option<JointTest>,
    /// For a categorical response whose rows group.
    pub against_saturated: Option<JointTest>,
    /// For a linear model.
    pub explained: Option<Explained>,
}

/// The share of the null model's sum of squares that the terms explain, and the F test that they explain none.
pub struct Explained {
    pub r_squared: f64,
    pub adjusted: f64,
    pub df: f64,
    pub statistic: f64,
    pub p_value: f64,
}

/// Beyond this many patterns of predictors, the rows are taken not to group.
const MOST_PATTERNS: usize = 50_000;

/// The counts and the fitted probabilities of the categories at each pattern of predictors. It stops growing once there are too many.
#[derive(Default, Serialize, Deserialize)]
struct Patterns(ByKey<Vec<u64>, CountsAndShares>);

type CountsAndShares = (Vec<f64>, First<Vec<f64>>);

impl Sum for Patterns {
    fn merge(&mut self, later: Self) {
        if self.0.len() <= MOST_PATTERNS {
            self.0.merge(later.0);
        }
    }
}

impl Analysis<'_> {
    pub fn summary(&self, level: f64, has_all_levels: bool) -> Result<Summary> {
        let (null_deviance, df_null) =
            if self.model.kind.saturated().is_err() { (f64::NAN, f64::NAN) } else { self.null()? };
        // Poisson lies on the boundary of theta's range, so half of the null distribution is at 0.
        let against_poisson = self.fit.poisson_log_lik.map(|poisson| {
            let statistic = (2.0 * (self.fit.log_lik - poisson)).max(0.0);
            JointTest { statistic, df: 1, p_value: tails::chi_squared_upper(statistic, 1.0) / 2.0 }
        });
        Ok(Summary {
            lines: if has_all_levels { self.all_levels(level)? } else { self.levels_fitted(level) },
            has_all_levels,
            smooths: self.smooth_tests(),
            null_deviance,
            df_null,
            against_poisson,
            against_saturated: self.against_saturated()?.map(|(test, _)| test),
            explained: self
                .glm
                .filter(|family| family.is_least_squares() && self.fit.smoothed.is_none())
                .map(|_| self.explained(null_deviance, df_null)),
        })
    }

    fn explained(&self, null_deviance: f64, df_null: f64) -> Explained {
        let Fit { deviance, df_residual, .. } = self.fit;
        let df = df_null - df_residual;
        let left = if df == 0.0 { 1.0 } else { (deviance / null_deviance).clamp(0.0, 1.0) };
        let left_by_df = if df_residual > 0.0 { left / df_residual } else { f64::NAN };
        // The F distribution rests on equal variances, which robust errors do not assume.
        let statistic = if self.study.is_robust() { f64::NAN } else { (1.0 - left) / df / left_by_df };
        let p_value = tails::f_upper(statistic, df, df_residual);
        Explained { r_squared: 1.0 - left, adjusted: 1.0 - left_by_df * df_null, df, statistic, p_value }
    }

    /// The deviance of a categorical model against one with free probabilities for each pattern of predictors,
    /// and Pearson's statistic over those patterns.
    pub(super) fn against_saturated(&self) -> Result<Option<(JointTest, f64)>> {
        let (frame, categories) = (self.study.frame(), self.model.response.levels.len());
        if self.model.kind.saturated().ok() != Some(Saturated::EachPattern) {
            return Ok(None);
        }
        let variables = self
            .model
            .parts()
            .iter()
            .flat_map(|part| part.variables())
            .map(|label| self.study.data.recipe.find(label, false));
        let variables: Vec<_> = variables.collect::<Result<_>>()?;
        let pattern = |block: &Block, row: usize| -> Vec<u64> {
            let of_variable = |&(variable, first): &(&crate::design::Variable, usize)| match &variable.shape {
                crate::design::Shape::Numeric { columns } => {
                    block.columns.numbers[first..][..columns.len()].iter().map(|it| it[row].to_bits()).collect()
                }
                _ => vec![u64::from(block.columns.codes[first][row])],
            };
            variables.iter().flat_map(of_variable).collect()
        };
        let most = MOST_PATTERNS.min(self.fit.size as usize / 2);
        let Patterns(groups) = frame.fold_runs(usize::MAX, Patterns::default, |Patterns(groups), _, block| {
            let eta = if groups.len() <= most { self.predictors(block) } else { return Ok(()) };
            for row in 0..block.columns.rows {
                if groups.len() <= most {
                    let shares = || {
                        self.model
                            .kind
                            .expectations(&Vec::from_iter(eta.iter().map(|eta| eta[row])))
                            .into_iter()
                            .map(|it| it.0)
                            .collect()
                    };
                    let (counts, _) = groups
                        .entry(pattern(block, row))
                        .or_insert_with(|| (vec![0.0; categories], First(Some(shares()))));
                    block.add_categories(row, counts);
                }
            }
            Ok(())
        })?;
        if groups.len() > most {
            return Ok(None);
        }
        let mut pearson = 0.0;
        for (counts, First(shares)) in groups.values() {
            let total: f64 = counts.iter().sum();
            for (count, share) in
                counts.iter().zip(shares.iter().flatten()).filter(|(count, share)| **count > 0.0 || **share != 0.0)
            {
                pearson += (count - total * share).powi(2) / (total * share);
            }
        }
        let of_group = |(counts, _): &(Vec<f64>, _)| {
            counts
                .iter()
                .filter(|count| **count > 0.0)
                .map(|count| count * (count / counts.iter().sum::<f64>()).ln())
                .sum::<f64>()
        };
        let statistic = (2.0 * (groups.values().map(of_group).sum::<f64>() - self.fit.log_lik)).max(0.0);
        let df = (groups.len() * (categories - 1)).saturating_sub(self.fit.rank);
        Ok(Some((JointTest { statistic, df, p_value: tails::chi_squared_upper(statistic, df as f64) }, pearson)))
    }
}
