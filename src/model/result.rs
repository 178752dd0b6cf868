//! What every kind of fit gives back.

use super::random::{RandomEffects, Unidentified};
use crate::linalg::{Covariance, Entries};
use crate::solve::Direction;

/// A parameter beside the coefficients, such as theta.
#[derive(Clone, Copy, Debug)]
pub struct ShapeEstimate {
    pub name: &'static str,
    pub value: f64,
    pub std_error: f64,
}

#[derive(Clone, Debug, Default)]
pub struct Conditions {
    pub infinite: Vec<(usize, Direction)>,
    /// The rows whose linear predictor is infinite under absorbed factors.
    pub separated_rows: usize,
    /// What lies on the edge of its range.
    pub boundary: Option<String>,
    /// About how many digits of the standard errors survive, if few do.
    pub digits_left: Option<usize>,
    pub has_fractional_counts: bool,
    /// The rows at which the curves of an ordinal model cross.
    pub crossings: usize,
    pub is_singular: bool,
    /// The cause and its remedy, where more iterations are none.
    pub why_not_converged: Option<&'static str>,
    /// The start that was given leaves some row without a valid mean, so the usual one was taken.
    pub has_invalid_start: bool,
    /// The likelihood can have several peaks, but the model is too large for a search among them.
    pub has_one_start: bool,
    /// The rank of the absorbed factors was counted from pairs of them, and may be too high.
    pub is_rank_a_bound: bool,
    pub unidentified: Vec<Unidentified>,
}

impl Conditions {
    /// Where a parameter tends, if its estimate is infinite.
    pub fn direction_of(&self, index: usize) -> Option<Direction> {
        self.infinite.iter().find(|(at, _)| *at == index).map(|(_, direction)| *direction)
    }
}

#[derive(Clone, Debug)]
pub struct Fit {
    /// All parameters. An aliased one is 0.
    pub coefficients: Vec<f64>,
    pub aliased: Vec<bool>,
    /// Combinations of the parameters that the data say nothing about.
    pub null_space: Vec<Entries>,
    /// Further such combinations, which thresholds or strata take up. They make no prediction uncertain.
    pub absorbed_space: Vec<Entries>,
    /// Before it is multiplied by the dispersion.
    pub unscaled: Covariance,
    /// The coefficients whose weights gave the covariance. R's are one iteration old.
    pub weights_at: Vec<f64>,
    /// Minus twice the log-likelihood, where the family has no deviance of its own.
    pub deviance: f64,
    /// The part of the deviance that is only R's floor under each row's.
    pub floor_excess: f64,
    pub log_lik: f64,
    pub pearson: f64,
    pub dispersion: f64,
    /// What a likelihood's variance has of a GLM's dispersion, which Pearson's residuals are not divided by.
    pub dispersion_in_variance: f64,
    /// The parameters that use up residual degrees of freedom.
    pub rank: usize,
    /// The parameters that the AIC counts.
    pub counted: f64,
    /// The number of observations, for degrees of freedom and for the BIC.
    pub size: f64,
    pub df_residual: f64,
    pub iterations: usize,
    pub converged: bool,
    pub conditions: Conditions,
    pub shape: Option<ShapeEstimate>,
    /// The log-likelihood of the Poisson model within a negative binomial one.
    pub poisson_log_lik: Option<f64>,
    pub random: Option<RandomEffects>,
    pub satterthwaite: Option<std::sync::Arc<super::Satterthwaite>>,
    pub smoothed: Option<std::sync::Arc<super::Smoothed>>,
    pub working: Option<std::sync::Arc<super::WorkingCorrelation>>,
    pub absorbed: Option<std::sync::Arc<crate::design::LevelEstimates>>,
}

impl Fit {
    /// A fit by maximum likelihood, with nothing else to it.
    pub(super) fn by_likelihood(
        coefficients: Vec<f64>,
        aliased: Vec<bool>,
        unscaled: Covariance,
        log_lik: f64,
        size: f64,
    ) -> Self {
        let rank = aliased.iter().filter(|aliased| !**aliased).count();
        Self {
            weights_at: coefficients.clone(),
            coefficients,
            aliased,
            null_space: Vec::new(),
            absorbed_space: Vec::new(),
            unscaled,
            deviance: -2.0 * log_lik,
            floor_excess: 0.0,
            log_lik,
            pearson: f64::NAN,
            dispersion: 1.0,
            dispersion_in_variance: 1.0,
            rank,
            counted: rank as f64,
            size,
            df_residual: size - rank as f64,
            iterations: 0,
            converged: true,
            conditions: Conditions::default(),
            shape: None,
            poisson_log_lik: None,
            random: None,
            satterthwaite: None,
            smoothed: None,
            absorbed: None,
            working: None,
        }
    }

    /// The rank, with each smooth at its effective degrees of freedom.
    pub fn effective_rank(&self) -> f64 {
        self.smoothed.as_ref().map_or(self.rank as f64, |smoothed| smoothed.edf.iter().sum())
    }

    /// Whether its degrees of freedom are effective ones, which need not be whole nor rise with the terms.
    pub fn has_effective_df(&self) -> bool {
        self.smoothed.is_some()
    }

    /// What the fit minimises. Tests take its differences.
    pub fn objective(&self) -> f64 {
        self.deviance - self.floor_excess
    }

    pub fn aic(&self) -> f64 {
        self.criterion(2.0)
    }

    pub fn bic(&self) -> f64 {
        self.criterion(self.size.ln())
    }

    pub fn criterion(&self, penalty: f64) -> f64 {
        penalty * self.counted - 2.0 * self.log_lik
    }

    /// Whether a parameter of this refit to other rows means what it does in `whole`, as it does not once its baseline is gone.
    pub fn keeps_meaning(&self, whole: &Fit, at: usize) -> bool {
        let is_new = |vector: &&Entries| vector.iter().any(|&(other, _)| self.aliased[other] && !whole.aliased[other]);
        !self.aliased[at]
            && self.null_space.iter().filter(is_new).flatten().all(|&(other, value)| other != at || value == 0.0)
    }

    /// NaN if it is aliased.
    pub fn estimate(&self, index: usize) -> f64 {
        if self.aliased[index] { f64::NAN } else { self.coefficients[index] }
    }
}
