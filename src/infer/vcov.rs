//! The covariance that tests and limits use, which knows the figures that it cannot support.

use faer::Mat;

use crate::base::simd;
use crate::base::text::list;
use crate::base::warning::{Code, Warning};
use crate::linalg::{Covariance, Entries, Pivots, invert_dense};

#[derive(Clone, Debug)]
pub struct Vcov {
    pub added: Covariance,
    /// Multiway clustering takes off the covariance by cells, which can leave a negative variance.
    pub subtracted: Option<Covariance>,
    /// A robust variance that is no larger than this one is 0 by construction, and what is left is rounding error.
    pub floor: Option<Covariance>,
    /// Sums over G clusters, which themselves add up to 0, span at most G - 1 dimensions.
    pub most_df: usize,
}

/// A pivot below this share of its diagonal entry is rounding error.
const SINGULAR: f64 = 1e-13;

/// G V G', for the rows G of `combinations`.
pub fn projected(covariance: &Covariance, combinations: &[Entries]) -> Mat<f64> {
    Mat::from_fn(combinations.len(), combinations.len(), |i, j| {
        let with = |&(row, a): &(usize, f64)| {
            combinations[j].iter().map(move |&(column, b)| a * b * covariance.get(row, column))
        };
        combinations[i].iter().flat_map(with).sum()
    })
}

/// v' V⁻¹ v over the entries that are not redundant, and those that are.
pub fn quadratic_form(values: &[f64], covariance: &Mat<f64>) -> (f64, Vec<usize>) {
    let inverse = invert_dense(covariance, &vec![true; values.len()], Pivots::DropBelow(SINGULAR));
    (simd::dot(values, &inverse.covariance.apply(values)), inverse.dependent)
}

impl Vcov {
    pub fn of_model(added: Covariance) -> Self {
        Self { added, subtracted: None, floor: None, most_df: usize::MAX }
    }

    pub fn get(&self, row: usize, column: usize) -> f64 {
        self.added.get(row, column) - self.subtracted.as_ref().map_or(0.0, |it| it.get(row, column))
    }

    /// The variance of a combination of the parameters, or NaN if there is no support for one.
    pub fn variance_of(&self, combination: &[(usize, f64)], scratch: &mut Vec<f64>) -> f64 {
        let mut of = |covariance: &Covariance| covariance.quadratic(combination, scratch);
        let variance = of(&self.added) - self.subtracted.as_ref().map_or(0.0, &mut of);
        let is_constant = combination.iter().all(|(_, value)| *value == 0.0);
        if !is_constant && self.floor.as_ref().is_some_and(|floor| variance <= of(floor)) { f64::NAN } else { variance }
    }

    pub fn variance(&self, index: usize) -> f64 {
        let variance = self.get(index, index);
        if self.floor.as_ref().is_some_and(|floor| variance <= floor.variance(index)) { f64::NAN } else { variance }
    }

    /// Wald's statistic that independent combinations are all 0, given their values. NaN if their covariance is singular.
    pub fn wald(&self, values: &[f64], combinations: &[Entries]) -> f64 {
        if values.len() > self.most_df {
            return f64::NAN;
        }
        let mut covariance = projected(&self.added, combinations);
        if let Some(subtracted) = &self.subtracted {
            covariance -= projected(subtracted, combinations);
        }
        let is_above =
            |floor: &Covariance| quadratic_form(values, &(&covariance - projected(floor, combinations))).1.is_empty();
        let (statistic, redundant) = quadratic_form(values, &covariance);
        if redundant.is_empty() && self.floor.as_ref().is_none_or(is_above) { statistic } else { f64::NAN }
    }
}

/// The warning for the figures, such as "standard error", that a robust covariance left NA.
pub fn few_clusters(figure: &str, names: Vec<String>) -> Option<Warning> {
    let names: Vec<String> = names.into_iter().collect::<indexmap::IndexSet<_>>().into_iter().collect();
    let message = format!(
        "the robust covariance cannot support the {figure} of {}, which is shown as NA: too few clusters or rows inform the coefficients that it rests on, so that their variance is singular by construction or many replicates lack them; use more clusters or fewer terms, or leave out --vcov and --cluster",
        list(&names, 12)
    );
    (!names.is_empty()).then(|| Warning::new(Code::FewClusters, message).about(names))
}
