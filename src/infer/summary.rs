//! The figures of a summary that go beyond the fit itself.

use anyhow::Result;

use super::all_levels::Level;
use super::analysis::Analysis;
use super::hypothesis::JointTest;
use crate::family::tails;
use crate::model::Fit;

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
            explained: self.model.description.has_r_squared.then(|| self.explained(null_deviance, df_null)),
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
}
