//! How well fitted probabilities sort successes from failures, and how well they are calibrated.

use anyhow::Result;
use rayon::prelude::*;

use super::analysis::Analysis;
use super::hypothesis::JointTest;
use crate::base::error::refusal;
use crate::base::limits;
use crate::base::sum::Gathered;
use crate::design::Block;
use crate::family::tails;

/// Sums of weights that differ by less are equal but for rounding.
const SAME_RANK: f64 = 1e-9;

/// The trials that share one fitted probability.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
struct Tie {
    probability: f64,
    successes: f64,
    failures: f64,
}

/// All trials, by rising probability.
pub struct Ranking {
    ties: Vec<Tie>,
    successes: f64,
    failures: f64,
}

/// The outcome of calling a success wherever the probability reaches `threshold`.
#[derive(Clone, Copy, Debug)]
pub struct Confusion {
    pub threshold: f64,
    pub true_positive: f64,
    pub false_positive: f64,
    pub true_negative: f64,
    pub false_negative: f64,
}

impl Confusion {
    pub fn sensitivity(&self) -> f64 {
        self.true_positive / (self.true_positive + self.false_negative)
    }

    pub fn specificity(&self) -> f64 {
        self.true_negative / (self.true_negative + self.false_positive)
    }
}

impl Analysis<'_> {
    pub fn can_classify(&self) -> bool {
        self.model.description.outcome.share().is_some()
    }

    pub fn ranking(&self) -> Result<Ranking> {
        let Some(link) = self.model.description.outcome.share() else {
            return Err(refusal("a ROC curve needs a response of successes and failures", "use --family binomial"));
        };
        limits::reserve(6.0 * self.study.frame().rows() as f64, "ranking the fitted probabilities")?;
        let Gathered(mut ties) = self.study.frame().fold(|ties: &mut Gathered<Tie>, block: &Block| {
            let tie = |(row, &eta): (usize, &f64)| {
                let (weight, y) = (block.weight(row), block.response[0][row]);
                Tie { probability: link.invert(eta).mean, successes: weight * y, failures: weight * (1.0 - y) }
            };
            ties.0.extend(self.predictors(block)[0].iter().enumerate().map(tie));
        })?;
        ties.par_sort_by(|a, b| a.probability.total_cmp(&b.probability));
        ties.dedup_by(|next, kept| {
            let is_tied = next.probability == kept.probability;
            if is_tied {
                (kept.successes, kept.failures) = (kept.successes + next.successes, kept.failures + next.failures);
            }
            is_tied
        });
        Ok(Ranking {
            successes: ties.iter().map(|tie| tie.successes).sum(),
            failures: ties.iter().map(|tie| tie.failures).sum(),
            ties,
        })
    }
}

impl Ranking {
    /// The points of the ROC curve, from calling all a success to calling none. A threshold lies midway between ties.
    pub fn curve(&self) -> impl Iterator<Item = Confusion> {
        let all = Confusion {
            threshold: 0.0,
            true_positive: self.successes,
            false_positive: self.failures,
            true_negative: 0.0,
            false_negative: 0.0,
        };
        let rest = self.ties.iter().enumerate().scan(all, |state, (at, tie)| {
            state.threshold = self.ties.get(at + 1).map_or(1.0, |next| (tie.probability + next.probability) / 2.0);
            (state.true_negative, state.false_negative) =
                (state.true_negative + tie.failures, state.false_negative + tie.successes);
            (state.true_positive, state.false_positive) =
                (self.successes - state.false_negative, self.failures - state.true_negative);
            Some(*state)
        });
        [all].into_iter().chain(rest)
    }

    pub fn at(&self, threshold: f64) -> Confusion {
        let below = self.ties.partition_point(|tie| tie.probability < threshold);
        Confusion { threshold, ..self.curve().nth(below).expect("the curve has a point beyond each tie") }
    }

    pub fn nearest_corner(&self) -> Confusion {
        let distance = |it: &Confusion| (1.0 - it.sensitivity()).powi(2) + (1.0 - it.specificity()).powi(2);
        self.curve().min_by(|a, b| distance(a).total_cmp(&distance(b))).expect("the curve has points")
    }

    /// The chance that a success outranks a failure, with a tie as a half.
    pub fn auc(&self) -> f64 {
        let beaten: f64 = self
            .ties
            .iter()
            .zip(self.curve())
            .map(|(tie, below)| tie.successes * (below.true_negative + tie.failures / 2.0))
            .sum();
        beaten / (self.successes * self.failures)
    }

    /// The test of calibration over groups that are cut at the deciles of the fitted probabilities.
    /// Rows that the model was not fitted to lose no degrees of freedom.
    pub fn hosmer_lemeshow(&self, is_new: bool) -> JointTest {
        let ends: Vec<f64> = self.curve().skip(1).map(|it| it.true_negative + it.false_negative).collect();
        let at_rank =
            |rank: f64| self.ties[ends.partition_point(|&end| end <= rank + SAME_RANK).min(ends.len() - 1)].probability;
        let decile = |tenth: u32| {
            let position = f64::from(tenth) * (self.successes + self.failures - 1.0) / 10.0;
            at_rank(position.floor()) + position.fract() * (at_rank(position.ceil()) - at_rank(position.floor()))
        };
        let mut breaks: Vec<f64> = (0..=10).map(decile).collect();
        breaks.dedup();
        let group = |tie: &Tie| breaks.partition_point(|&at| at < tie.probability).max(1);
        let groups = self.ties.chunk_by(|a, b| group(a) == group(b));
        let misfit = |ties: &[Tie]| {
            let sum = |of: fn(&Tie) -> f64| ties.iter().map(of).sum::<f64>();
            let (size, expected) =
                (sum(|it| it.successes + it.failures), sum(|it| it.probability * (it.successes + it.failures)));
            (sum(|it| it.successes) - expected).powi(2) / (expected * (1.0 - expected / size))
        };
        let (statistic, df) =
            (groups.clone().map(misfit).sum(), groups.count().saturating_sub(if is_new { 0 } else { 2 }));
        JointTest { statistic, df, p_value: tails::chi_squared_upper(statistic, df as f64) }
    }
}
