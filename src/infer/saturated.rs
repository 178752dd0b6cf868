//! The test of a categorical model against the saturated one, by patterns of the predictors.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::analysis::Analysis;
use super::hypothesis::JointTest;
use crate::base::sum::{ByKey, First, Sum};
use crate::design::Block;
use crate::family::tails;
use crate::model::Saturated;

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
