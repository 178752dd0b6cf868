//! The random effects of a fit, on their own scale.

use super::Optimum;
use super::system::System;
use crate::model::{RandomBlock, RandomEffects};
use crate::solve::Controls;
use faer::Mat;

/// A standard deviation below this share of the standard error of one group's effect is 0.
const SINGULAR: f64 = 1e-3;

impl System<'_> {
    /// The effects on their own scale, in lme4's order, and whether a covariance matrix is singular.
    pub(super) fn describe(&self, optimum: &Optimum, controls: &Controls) -> (RandomEffects, bool) {
        let (variance, mut is_singular, mut blocks) = (optimum.residual_variance.unwrap_or(1.0), false, Vec::new());
        for (term, (block, part)) in self.blocks.iter().zip(&self.model.random).enumerate() {
            let (size, mut factor) = (block.size, block.factor(&optimum.theta));
            for j in (0..size).filter(|&j| block.factor(&optimum.theta)[(j, j)].abs() < SINGULAR * block.resolution) {
                (factor[(j, j)], is_singular) = (0.0, true);
            }
            let loadings = &block.whitening * factor;
            let covariance = &loadings * loadings.transpose() * variance;
            let of_group = |group: usize| {
                let first = block.first_effect + group * size;
                let inverse = Mat::from_fn(size, size, |i, j| optimum.inverse[self.pattern.find(first + i, first + j)]);
                let spread = &loadings * inverse * loadings.transpose();
                let mode = &loadings * faer::ColRef::from_slice(&optimum.modes[first..first + size]);
                (
                    mode.iter().copied().collect::<Vec<f64>>(),
                    (0..size).map(|j| (variance * spread[(j, j)]).sqrt()).collect::<Vec<f64>>(),
                )
            };
            let (modes, std_devs) = (0..block.keys.len()).map(of_group).unzip();
            let covariance = covariance.row_iter().map(|row| row.iter().copied().collect()).collect();
            let (group, names) = (part.label.clone(), part.design.names().cloned().collect());
            blocks.push(RandomBlock { term, group, names, covariance, keys: block.keys.clone(), modes, std_devs });
        }
        if !blocks.is_sorted_by_key(|block| std::cmp::Reverse(block.keys.len())) {
            blocks.sort_by_key(|block| std::cmp::Reverse((block.keys.len(), block.term)));
        }
        for at in (0..blocks.len()).rev() {
            let earlier = blocks[..at].iter().filter(|block| block.group == blocks[at].group).count();
            if earlier > 0 {
                blocks[at].group += &format!(".{earlier}");
            }
        }
        let (reml, quadrature) = (controls.reml && optimum.residual_variance.is_some(), controls.quadrature);
        (RandomEffects { blocks, residual_variance: optimum.residual_variance, reml, quadrature }, is_singular)
    }
}
