//! Checks of a fitted model: goodness of fit, overdispersion, explained deviance and collinearity.

use anyhow::Result;
use faer::{Mat, Side};

use super::analysis::Analysis;
use super::influence::working_weights;
use crate::base::limits;
use crate::design::{Block, Design};
use crate::family::tails;
use crate::linalg::{Pivots, Tally, invert_dense};
use crate::model::{Request, Saturated};
use crate::solve::Centring;

pub struct Diagnosis {
    pub pearson: f64,
    pub pearson_p: f64,
    /// The deviance that `deviance_p` tests, with its degrees of freedom.
    pub deviance: f64,
    pub df: f64,
    pub deviance_p: f64,
    /// Why the tests of fit are not given.
    pub withheld: Option<&'static str>,
    pub dispersion_ratio: f64,
    pub advice: Option<&'static str>,
    pub mcfadden_r2: f64,
    pub deviance_r2: f64,
    pub min_eigenvalue: f64,
    /// Of the model's own information, scaled to a diagonal of 1.
    pub min_normed_eigenvalue: f64,
    /// Each term's generalised variance inflation factor, and its degrees of freedom.
    pub inflations: Vec<(String, f64, usize)>,
    pub basis_checks: Vec<super::basis_check::BasisCheck>,
}

fn log_determinant(matrix: &Mat<f64>) -> f64 {
    matrix
        .llt(Side::Lower)
        .map_or(f64::NAN, |factor| factor.L().diagonal().column_vector().iter().map(|pivot| 2.0 * pivot.ln()).sum())
}

impl Analysis<'_> {
    /// Fox and Monette's ratio of determinants, which is that of a term's covariance to its covariance given the others.
    fn inflations(&self) -> Result<Vec<(String, f64, usize)>> {
        let estimable = |(part, term)| -> Vec<usize> {
            self.model.parameters_of(part, term).into_iter().filter(|&at| !self.fit.aliased[at]).collect()
        };
        let groups: Vec<Vec<usize>> = self.model.terms().into_iter().map(estimable).collect();
        let all = groups.concat();
        let precision = self.precision(&all)?;
        let mut end = 0;
        let inflation = |((part, term), own): ((usize, _), &Vec<usize>)| {
            end += own.len();
            let logs = log_determinant(&self.fit.unscaled.submatrix(own))
                + log_determinant(
                    &precision.submatrix(end - own.len(), end - own.len(), own.len(), own.len()).to_owned(),
                );
            (self.model.term_label(part, term), if own.is_empty() { f64::NAN } else { logs.exp() }, own.len())
        };
        Ok(self.model.terms().into_iter().zip(&groups).map(inflation).collect())
    }

    /// The information on some parameters when all the others but the intercept are known, absorbed effects included.
    fn precision(&self, parameters: &[usize]) -> Result<Mat<f64>> {
        let size = parameters.len();
        let Some(family) = self.glm.filter(|_| !self.model.absorbed().is_empty()) else {
            let inverse = invert_dense(&self.fit.unscaled.submatrix(parameters), &vec![true; size], Pivots::Raise);
            return Ok(inverse.covariance.submatrix(&Vec::from_iter(0..size)));
        };
        let (design, _) = Design::union(&[&self.model.designs[0], &Design::constant()]);
        let centres = Centring::centres(&design, self.study.frame())?;
        let layout = &design.layout;
        let tally = self.study.frame().fold_runs(
            layout.run_rows(),
            || Tally::new(layout, &centres),
            |tally, _, block| {
                let weights = working_weights(family, &self.model, &self.fit, block);
                layout.tiles(&block.columns, |tile| {
                    tally.add(tile, &weights[tile.rows.clone()], &weights[tile.rows.clone()])
                });
                Ok(())
            },
        )?;
        let gram = tally.finish(layout);
        let ones = design.width() - 1;
        let centred =
            |i: usize, j: usize| gram.get(i, j) - gram.get(i, ones) * gram.get(j, ones) / gram.get(ones, ones);
        Ok(Mat::from_fn(size, size, |i, j| centred(parameters[i], parameters[j])))
    }

    /// With D the diagonal of the information V⁻¹, it is the reciprocal of the largest eigenvalue of √D V √D.
    fn min_normed_eigenvalue(&self, parameters: &[usize]) -> f64 {
        if !self.model.absorbed().is_empty() {
            return f64::NAN;
        }
        let covariance = self.fit.unscaled.submatrix(parameters);
        let information = invert_dense(&covariance, &vec![true; parameters.len()], Pivots::Raise).covariance;
        let scales: Vec<f64> = (0..parameters.len()).map(|at| information.variance(at).sqrt()).collect();
        let normed =
            Mat::from_fn(parameters.len(), parameters.len(), |i, j| scales[i] * covariance[(i, j)] * scales[j]);
        normed
            .self_adjoint_eigenvalues(Side::Lower)
            .unwrap_or_default()
            .last()
            .map_or(f64::NAN, |largest| 1.0 / largest)
    }

    /// Pearson's statistic, and whether every row is a single success or failure.
    fn pearson(&self) -> Result<(f64, bool)> {
        let is_summed = self.glm.is_none() && self.require_residuals().is_ok();
        let add = |(squares, has_groups): &mut (f64, bool), block: &Block| {
            let is_grouped = |row: usize| {
                block.trials.as_ref().map_or(block.response[0][row].fract() != 0.0, |trials| trials[row] > 1.0)
            };
            *has_groups |= (0..block.columns.rows).any(is_grouped);
            if is_summed {
                *squares += self.residuals(block).iter().map(|it| it.pearson * it.pearson).sum::<f64>();
            }
        };
        let (squares, has_groups) = self.study.frame().fold(add)?;
        Ok((if is_summed { squares } else { self.fit.pearson }, self.can_classify() && !has_groups))
    }

    /// How many more rows Pearson's statistic counts than the residual degrees of freedom do.
    /// Beyond a GLM, a weight that is not the row's trials can only be a frequency. Categories are counted so already.
    fn repeats(&self) -> Result<f64> {
        if self.glm.is_some() || !self.model.categories().is_empty() {
            return Ok(0.0);
        }
        self.study.frame().fold(|repeats: &mut f64, block| {
            for row in 0..block.columns.rows {
                *repeats += block.weight(row) / self.model.trials(block, row) - 1.0;
            }
        })
    }

    pub fn diagnose(&self) -> Result<Diagnosis> {
        let fit = &self.fit;
        let saturated = self.model.kind.saturated()?;
        limits::reserve(6.0 * (self.model.parameters() as f64).powi(2), "the collinearity measures")?;
        let ((pearson, is_binary), (null_deviance, _), grouped) =
            (self.pearson()?, self.null()?, self.against_saturated()?);
        let df_of_rows = (fit.df_residual + self.repeats()?).max(0.0);
        let withheld = match saturated {
            Saturated::Absent(reason) => Some(reason),
            Saturated::EachPattern => {
                grouped.is_none().then_some("the rows do not group, so the deviance is not chi-squared")
            }
            Saturated::EachRow if is_binary => {
                Some("the data are ungrouped binary, for which neither statistic is chi-squared")
            }
            Saturated::EachRow
                if self.glm.is_some_and(|family| family.estimates_dispersion) && self.study.dispersion.is_none() =>
            {
                Some("the dispersion is estimated from these same residuals")
            }
            Saturated::EachRow if fit.df_residual == 0.0 => Some("the model is saturated"),
            Saturated::EachRow => (df_of_rows == 0.0).then_some("the weights add up to no more than the parameters"),
        };
        let own = (if self.glm.is_some() { fit.deviance } else { f64::NAN }, df_of_rows);
        let ((deviance, df), pearson) =
            grouped.map_or((own, pearson), |(test, pearson)| ((test.statistic, test.df as f64), pearson));
        let tail = |statistic: f64| {
            if withheld.is_some() { f64::NAN } else { tails::chi_squared_upper(statistic / self.scale(), df) }
        };
        let (pearson_p, dispersion_ratio) = (tail(pearson), if df > 0.0 { pearson / df } else { f64::NAN });
        let description = &self.model.description;
        let advice = description
            .overdispersed
            .filter(|_| pearson_p < 0.05)
            .or(description.underdispersed.filter(|_| pearson_p > 0.99));
        // The scale of a smooth's coefficients means nothing.
        let parametric = self.model.smooths().first().map_or(fit.aliased.len(), |smooth| smooth.columns.start);
        let estimable: Vec<usize> = (0..parametric).filter(|&at| !fit.aliased[at]).collect();
        let covariance =
            Mat::from_fn(estimable.len(), estimable.len(), |i, j| self.covariance.get(estimable[i], estimable[j]));
        let eigenvalues = covariance.self_adjoint_eigenvalues(Side::Lower).unwrap_or_default();
        // The null deviance of a GLM holds any shape parameter at this model's, but the null model has its own.
        let null_log_lik = match self.glm.and(fit.shape).filter(|_| description.is_discrete) {
            Some(_) => {
                self.model.null().fit(self.study.frame(), &self.study.controls.quiet(), &Request::inner(None))?.log_lik
            }
            None => fit.log_lik - (null_deviance - fit.deviance) / 2.0,
        };
        let is_discrete = description.is_discrete;
        Ok(Diagnosis {
            pearson,
            pearson_p,
            deviance,
            df,
            deviance_p: tail(deviance),
            withheld,
            dispersion_ratio,
            advice,
            mcfadden_r2: if is_discrete { 1.0 - fit.log_lik / null_log_lik } else { f64::NAN },
            // Without a saturated model, a density's deviance has no 0 to measure from.
            deviance_r2: if is_discrete || self.glm.is_some() { 1.0 - fit.deviance / null_deviance } else { f64::NAN },
            min_eigenvalue: eigenvalues
                .last()
                .filter(|_| self.model.absorbed().is_empty())
                .map_or(f64::NAN, |largest| 1.0 / largest),
            min_normed_eigenvalue: self.min_normed_eigenvalue(&estimable),
            inflations: self.inflations()?,
            basis_checks: self.basis_checks()?,
        })
    }
}
