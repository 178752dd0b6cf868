//! The variances and covariances of a mixed model that have no estimate.

use super::Optimum;
use super::loadings::Loadings;
use super::search::Flaw;
use super::system::{System, TermBlock};
use crate::base::simd;
use crate::model::Unidentified;

/// A flat direction moves an entry if it does so by this share of its largest relative move.
const MOVED: f64 = 1e-3;
/// A residual variance below this share of the one without random effects is rounding error.
const NO_RESIDUAL: f64 = 1e-20;
/// On a sigmoid link's scale, a standard deviation that leaves almost every probability at 0 or 1.
const VAST_SPREAD: f64 = 10.0;

impl System<'_> {
    fn share_link(&self) -> Option<crate::family::Link> {
        self.model.description.outcome.share().filter(|link| link.is_sigmoid())
    }
    /// Whether every group has only successes or only failures. An ever wider spread of the groups then fits ever better,
    /// though the Laplace approximation finds a peak on the way.
    fn separates_groups(&self, block: &TermBlock) -> bool {
        let mut outcomes = vec![f64::NAN; block.keys.len()];
        let is_ordered = self.model.order().is_some() && self.has_one_response;
        (is_ordered || self.share_link().is_some())
            && self.y.iter().enumerate().all(|(row, &y)| {
                let group = (self.slots[block.first_slot].effect_of[row] as usize - block.first_effect) / block.size;
                let before = std::mem::replace(&mut outcomes[group], y);
                (is_ordered || y == 0.0 || y == 1.0) && (before.is_nan() || before == y)
            })
    }

    /// Whether the fixed and the random effects together put every row on its own side, and this term's spread is vast.
    /// The likelihood then rises to a plateau as they all grow.
    fn separates_rows(&self, block: &TermBlock, optimum: &Optimum) -> bool {
        let is_vast = optimum.theta[block.theta()].iter().any(|entry| entry.abs() >= VAST_SPREAD);
        let Some(link) = self.share_link().filter(|_| is_vast) else { return false };
        let eta = Loadings::new(self, &optimum.theta).multiply(&optimum.modes, &self.fixed_predictor(&optimum.fixed));
        self.y.iter().zip(eta).all(|(&y, eta)| y == f64::from(link.invert(eta).mean > 0.5))
    }

    /// `dispersion` is that of the model without random effects.
    pub(super) fn unidentified(&self, optimum: &Optimum, dispersion: f64) -> Vec<Unidentified> {
        let theta = &optimum.theta;
        let has_no_residual = optimum.flaw == Some(Flaw::NoResidual)
            || optimum.residual_variance.is_some_and(|variance| variance < NO_RESIDUAL * dispersion);
        let mut found = Vec::new();
        for (term, block) in self.blocks.iter().enumerate() {
            let has_intercept = self.model.random[term].design.layout.intercept().is_some();
            if has_no_residual || self.separates_rows(block, optimum) || (has_intercept && self.separates_groups(block))
            {
                // One categorical outcome says nothing of its group's spread, and is no sign of a vast one.
                let has_single_outcomes = !has_no_residual
                    && block.keys.len() == self.y.len()
                    && self.prior.iter().all(|weight| *weight <= 1.0);
                found.push(Unidentified { term, entries: block.entries.clone(), is_infinite: !has_single_outcomes });
                continue;
            }
            let scale = &block.whitening * block.scale(theta);
            let is_moved = |&(i, j): &(usize, usize)| {
                optimum.flat_directions.iter().any(|direction| {
                    let change =
                        &block.whitening * block.variance_change(theta, direction) * block.whitening.transpose();
                    let largest = simd::largest(
                        self.blocks.iter().map(|block| block.relative_variance_change(theta, direction).norm_max()),
                    );
                    change[(i, j)].abs() > MOVED * largest * scale.row(i).norm_l2() * scale.row(j).norm_l2()
                })
            };
            let entries: Vec<(usize, usize)> = block.entries.iter().copied().filter(is_moved).collect();
            if !entries.is_empty() {
                found.push(Unidentified { term, entries, is_infinite: false });
            }
        }
        found
    }
}
