//! Residuals and fitted values, a block of rows at a time.

use anyhow::Result;

use super::analysis::Analysis;
use super::influence::leverages;
use crate::design::Block;
use crate::model::Residuals;

pub const NAMES: [&str; 13] = [
    "observed",
    "fitted",
    "linear_predictor",
    "response",
    "working",
    "pearson",
    "deviance",
    "anscombe",
    "hat",
    "cooks_distance",
    "std_deviance",
    "std_pearson",
    "studentized",
];

/// One row's figures, in the order of `NAMES`. What a model does not have is NaN.
#[derive(Clone, Copy, Debug)]
pub struct Residual {
    pub observed: f64,
    pub fitted: f64,
    pub linear_predictor: f64,
    pub working: f64,
    pub pearson: f64,
    pub deviance: f64,
    pub anscombe: f64,
    pub hat: f64,
    pub cooks_distance: f64,
    pub std_deviance: f64,
    pub std_pearson: f64,
    pub studentized: f64,
}

impl Residual {
    pub fn values(&self) -> [f64; 13] {
        let Self {
            observed,
            fitted,
            linear_predictor,
            working,
            pearson,
            deviance,
            anscombe,
            hat,
            cooks_distance,
            std_deviance,
            std_pearson,
            studentized,
        } = *self;
        [
            observed,
            fitted,
            linear_predictor,
            observed - fitted,
            working,
            pearson,
            deviance,
            anscombe,
            hat,
            cooks_distance,
            std_deviance,
            std_pearson,
            studentized,
        ]
    }
}

impl Analysis<'_> {
    pub fn require_residuals(&self) -> Result<()> {
        self.model.kind.residuals(&self.fit).map(drop)
    }

    /// Whether its residuals include those of the deviance.
    pub fn has_deviance_residuals(&self) -> bool {
        matches!(self.model.kind.residuals(&self.fit), Ok(Residuals::Deviance(_)))
    }

    /// Each linear predictor of a block's rows, with any random effects.
    pub fn predictors(&self, block: &Block) -> Vec<Vec<f64>> {
        let mut eta = self.model.linear_predictors(&block.columns, &self.fit.coefficients);
        if let Some(random) = &self.fit.random {
            random.add_to(&self.model.random, &block.columns, &mut eta[0]);
        }
        eta
    }

    /// The mean of each row of a block, or each category's probability.
    pub fn expected(&self, block: &Block) -> Vec<Vec<f64>> {
        let mut eta = self.predictors(block);
        if let Some(link) = self.model.description.outcome.direct_link() {
            return vec![eta.swap_remove(0).into_iter().map(|eta| link.extrapolate(eta).0).collect()];
        }
        let mut means = vec![Vec::new(); self.model.categories().len().max(1)];
        for row in 0..block.columns.rows {
            let at: Vec<f64> = eta.iter().map(|eta| eta[row]).collect();
            for (means, (mean, _)) in means.iter_mut().zip(self.model.kind.expectations(&at)) {
                means.push(mean);
            }
        }
        means
    }

    pub fn residuals(&self, block: &Block) -> Vec<Residual> {
        let Ok(kind) = self.model.kind.residuals(&self.fit) else { return Vec::new() };
        let eta = self.predictors(block);
        let none = f64::NAN;
        let hats = self
            .glm
            .map_or_else(|| vec![none; block.columns.rows], |family| leverages(family, &self.model, &self.fit, block));
        let is_share = self.can_classify();
        let mut transformed = (none, none);
        let of_row = |(row, &hat): (usize, &f64)| {
            let (observed, weight, linear_predictor) = (block.response[0][row], block.weight(row), eta[0][row]);
            let (fitted, working, pearson, deviance, anscombe);
            match &kind {
                Residuals::Deviance(family) => {
                    let point = family.glm().point(linear_predictor, observed);
                    let (variance, is_above) =
                        (family.variance.at(point.at), point.score * point.at.slope > 0.0 || observed > point.at.mean);
                    let gap = if observed == 1.0 && is_share { point.at.complement } else { observed - point.at.mean };
                    (fitted, working) = (point.at.mean, gap / point.at.slope);
                    pearson = if gap == 0.0 { 0.0 } else { gap * (weight / variance).sqrt() };
                    deviance = (weight * point.deviance).max(0.0).sqrt() * if is_above { 1.0 } else { -1.0 };
                    if transformed.0 != observed {
                        transformed = (observed, family.variance.anscombe(observed));
                    }
                    anscombe = (transformed.1 - family.variance.anscombe(fitted)) * (weight / variance.cbrt()).sqrt();
                }
                Residuals::Pearson(variance) => {
                    let at: Vec<f64> = eta.iter().map(|eta| eta[row]).collect();
                    let trials = self.model.trials(block, row);
                    (fitted, working, deviance, anscombe) = (self.model.kind.expectations(&at)[0].0, none, none, none);
                    let variance = variance(&at, trials) / self.fit.dispersion_in_variance;
                    pearson = (observed - fitted) * (weight / trials / variance).sqrt();
                }
            }
            let rest = if hat < 1.0 { 1.0 - hat } else { none };
            let standard = (self.dispersion * rest).sqrt();
            let left_out = match self.glm.is_some_and(|family| family.has_unit_scale()) {
                true => 1.0,
                false => (self.fit.deviance - deviance * deviance / rest) / (self.fit.df_residual - 1.0),
            };
            Residual {
                observed,
                fitted,
                linear_predictor,
                working,
                pearson,
                deviance,
                anscombe,
                hat,
                cooks_distance: (pearson / standard).powi(2) * hat / (rest * self.fit.effective_rank()),
                std_deviance: deviance / standard,
                std_pearson: pearson / standard,
                studentized: ((deviance * deviance + hat * pearson * pearson / rest) / left_out)
                    .sqrt()
                    .copysign(deviance),
            }
        };
        hats.iter().enumerate().map(of_row).collect()
    }
}
