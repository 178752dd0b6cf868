//! Conditional logistic regression: the exact likelihood of which rows are the cases in each stratum.

use std::sync::Arc;

use anyhow::Result;
use indexmap::IndexMap;

use super::description::numbers;
use super::{
    Description, FamilyChoice, Flag, ModelKind, OfBlock, Outcome, Residuals, RowLaw, Saturated, Scores, Structure,
};
use crate::base::error::refusal;
use crate::base::parallel::map_in_order;
use crate::base::{limits, simd};
use crate::design::{Form, Frame, Response, ResponseRule};
use crate::family::{Family, Link, pair_index};
use crate::formula::Terms;
use crate::linalg::{Gram, Pivots};
use crate::model::{Fit, Model, Request};
use crate::solve::{Centring, Controls, Evaluation, Likelihood, climb, judge, no_start};

/// A column that keeps less of its information beside the others is a combination of them.
const ALIASED: f64 = 1e-11;
/// A column with a smaller share of a null vector's squared length is not part of it.
const INVOLVED: f64 = 1e-14;

/// A row less the first row of its stratum, which changes no conditional probability.
#[derive(Clone)]
struct StratumRow {
    x: Vec<f64>,
    offset: f64,
    is_case: bool,
}

/// The strata that have both cases and controls. A weight repeats its row.
fn strata(model: &Model, frame: &Frame) -> Result<Vec<(usize, Vec<StratumRow>)>> {
    let (design, block) = (&model.designs[0], frame.in_memory("conditional logistic regression")?);
    let weights = (0..block.columns.rows).map(|row| block.weight(row));
    if weights.clone().any(|weight| weight.fract() != 0.0) || block.response[0].iter().any(|y| y.fract() != 0.0) {
        return Err(refusal(
            "the exact conditional likelihood needs rows that are cases or controls, with whole weights",
            "give each kind a row, and its count as the weight",
        ));
    }
    limits::reserve(weights.sum::<f64>() * (design.width() + 6) as f64, "conditional logistic regression")?;
    let (offsets, matrix) =
        (design.predictors(&block.columns, &vec![0.0; design.width()]), design.dense(&block.columns));
    let mut strata: IndexMap<Vec<u32>, (usize, Vec<StratumRow>)> = IndexMap::new();
    for (row, offset) in offsets.into_iter().enumerate() {
        let member = StratumRow {
            x: matrix.iter().map(|column| column[row]).collect(),
            offset,
            is_case: block.response[0][row] == 1.0,
        };
        let key = model.strata.iter().map(|&column| block.columns.codes[column][row]).collect();
        strata
            .entry(key)
            .or_insert((row, Vec::new()))
            .1
            .extend(std::iter::repeat_n(member, block.weight(row) as usize));
    }
    let mut strata: Vec<(usize, Vec<StratumRow>)> = strata.into_values().collect();
    strata.retain(|(_, members)| members.iter().any(|member| member.is_case != members[0].is_case));
    for (_, members) in &mut strata {
        let first = members[0].x.clone();
        // Choosing the controls is the same as choosing the cases, and quicker where they are fewer.
        let is_flipped = 2 * members.iter().filter(|member| member.is_case).count() > members.len();
        let sign = if is_flipped { -1.0 } else { 1.0 };
        for member in members {
            for (x, first) in member.x.iter_mut().zip(&first) {
                *x = sign * (*x - first);
            }
            (member.offset, member.is_case) = (sign * member.offset, member.is_case != is_flipped);
        }
    }
    if strata.is_empty() {
        return Err(refusal("no stratum has both a case and a control", "check that strata() names the matched sets"));
    }
    Ok(strata)
}

/// Over the ways to choose some of the rows so far: the log of their total odds, and the mean and the
/// covariance (a lower triangle) of the chosen rows' sum.
#[derive(Clone)]
struct Choices {
    log_total: f64,
    mean: Vec<f64>,
    covariance: Vec<f64>,
}

impl Choices {
    fn none(width: usize, log_total: f64) -> Self {
        Self { log_total, mean: vec![0.0; width], covariance: vec![0.0; pair_index(width, 0)] }
    }

    fn add(&mut self, other: &Choices) {
        self.log_total += other.log_total;
        simd::add(&mut self.mean, &other.mean);
        simd::add(&mut self.covariance, &other.covariance);
    }
}

/// A stratum's log-likelihood, score and information. Each row is either left out or added to a choice of one
/// fewer, and the two are mixed by their probabilities, so nothing overflows.
fn stratum(members: &[StratumRow], coefficients: &[f64]) -> Choices {
    let (width, cases) = (coefficients.len(), members.iter().filter(|member| member.is_case).count());
    let mut choices = vec![Choices::none(width, f64::NEG_INFINITY); cases + 1];
    let (mut observed, mut gap) = (Choices::none(width, 0.0), vec![0.0; width]);
    choices[0].log_total = 0.0;
    for (seen, member) in members.iter().enumerate() {
        let eta = simd::dot(&member.x, coefficients) + member.offset;
        if member.is_case {
            observed.log_total += eta;
            simd::add(&mut observed.mean, &member.x);
        }
        for chosen in ((cases + seen + 1).saturating_sub(members.len()).max(1)..=cases.min(seen + 1)).rev() {
            let [fewer, own] = choices.get_disjoint_mut([chosen - 1, chosen]).expect("the two are distinct");
            let odds = Link::Logit.invert((fewer.log_total + eta - own.log_total).min(1e6));
            own.log_total = fewer.log_total + eta - odds.log_mean;
            for (j, gap) in gap.iter_mut().enumerate() {
                *gap = fewer.mean[j] + member.x[j] - own.mean[j];
            }
            for i in 0..width {
                for (at, other) in (pair_index(i, 0)..).zip(&gap[..=i]) {
                    own.covariance[at] = odds.complement * own.covariance[at]
                        + odds.mean * fewer.covariance[at]
                        + odds.slope * gap[i] * other;
                }
            }
            simd::add_scaled(&mut own.mean, odds.mean, &gap);
        }
    }
    let all = choices.swap_remove(cases);
    simd::add_scaled(&mut observed.mean, -1.0, &all.mean);
    Choices { log_total: observed.log_total - all.log_total, mean: observed.mean, covariance: all.covariance }
}

struct Clogit;

pub fn clogit(choice: &FamilyChoice) -> Result<Arc<dyn ModelKind>> {
    choice.check_link(choice.link == Link::Logit, "it takes only logit").map(|()| Arc::new(Clogit) as _)
}

impl ModelKind for Clogit {
    fn description(&self) -> Description {
        let outcomes = numbers(
            |y| y == 0.0 || y == 1.0,
            "a 0 for a control and a 1 for a case",
            "recode it, as in I(status == 2)",
        );
        Description {
            flags: &[Flag::Start, Flag::Strata],
            is_sum_over_rows: false,
            aliasing: "constant within strata, or a combination of earlier columns",
            ..Description::new(
                "clogit",
                Link::Logit,
                ResponseRule { form: Form::Share, ..outcomes },
                Outcome::RelativeOdds,
            )
        }
    }

    fn structure(&self, mut parts: Vec<Terms>, _: &Response) -> Result<Structure> {
        parts[0].intercept = true;
        Ok(Structure { absorbs_intercept: true, ..Structure::single("clogit", parts, Some("odds ratio"))? })
    }

    fn expectations(&self, eta: &[f64]) -> Vec<(f64, Vec<f64>)> {
        Link::Log.expectation(eta)
    }

    fn fit(&self, model: &Model, frame: &Frame, controls: &Controls, request: &Request) -> Result<Fit> {
        fit(model, frame, controls, request)
    }

    fn glm(&self, _: &Fit) -> Option<Family> {
        None
    }

    fn scaled_deviance(&self, _: &Fit) -> Option<Family> {
        None
    }

    fn scores<'a>(&'a self, model: &'a Model, fit: &'a Fit, frame: &Frame) -> Result<Scores<'a>> {
        Ok(Scores::ByStratum(
            strata(model, frame)?
                .iter()
                .map(|(row, members)| (*row, stratum(members, &fit.coefficients).mean))
                .collect(),
        ))
    }

    fn residuals(&self, _: &Fit) -> Result<Residuals<'_>> {
        Err(super::no_residual("clogit"))
    }

    fn held_out_deviance<'a>(&'a self, _: &'a Model, _: &'a Fit) -> Result<OfBlock<'a, f64>> {
        Err(refusal("a conditional likelihood cannot be cross-validated row by row", "leave out --cv and --new"))
    }

    fn law(&self, _: &Fit) -> Result<RowLaw<'_>> {
        Err(super::no_residual("clogit"))
    }

    fn saturated(&self) -> Result<Saturated> {
        Ok(Saturated::Absent("a conditional likelihood has no saturated model"))
    }

    fn profiles(&self) -> Result<(), &'static str> {
        Ok(())
    }

    fn population_means(&self, wanted: &str) -> Result<()> {
        let cause =
            format!("a conditional model gives no {wanted}, as it does not estimate the intercepts of its strata");
        Err(refusal(cause, "use `fit --exponentiate`, `test`, `diagnose`, or `predict` on rows of your choice"))
    }

    fn row_likelihood(self: Arc<Self>) -> Option<Arc<dyn super::likelihood::RowLikelihood>> {
        None
    }

    fn with_smooths(&self) -> Option<Arc<dyn ModelKind>> {
        None
    }

    fn plain_glm(&self) -> Option<Family> {
        None
    }
}

struct Conditional {
    strata: Vec<(usize, Vec<StratumRow>)>,
    active: Vec<bool>,
    /// None is needed, as each row is taken less the first of its stratum.
    centring: Centring,
}

impl Likelihood for Conditional {
    fn evaluate(&self, coefficients: &[f64]) -> Result<Evaluation> {
        let width = coefficients.len();
        let mut total = Choices::none(width, 0.0);
        let sum_run = |run: &[(usize, Vec<StratumRow>)]| {
            let mut sum = Choices::none(width, 0.0);
            for (_, members) in run {
                sum.add(&stratum(members, coefficients));
            }
            Ok(sum)
        };
        map_in_order(self.strata.chunks(self.strata.len().div_ceil(16)), sum_run, |sum| {
            total.add(&sum);
            Ok(())
        })?;
        let mut information = Gram::dense(width);
        for i in 0..width {
            for j in 0..=i {
                information.add(i, j, total.covariance[pair_index(i, j)]);
            }
        }
        information.score = total.mean;
        Ok(Evaluation { log_lik: total.log_total, cancelled: 0.0, information })
    }

    fn active(&self) -> &[bool] {
        &self.active
    }

    fn centring(&self) -> &Centring {
        &self.centring
    }

    fn mean_weight(&self) -> f64 {
        1.0
    }

    fn rows(&self) -> usize {
        self.strata.iter().map(|(_, members)| members.len()).sum()
    }

    fn safe_changes(&self) -> Vec<f64> {
        vec![f64::INFINITY; self.active.len()]
    }

    fn safe_length(&self, _: &[f64], _: &[f64]) -> f64 {
        1.0
    }
}

fn fit(model: &Model, frame: &Frame, controls: &Controls, request: &Request) -> Result<Fit> {
    let (strata, width) = (strata(model, frame)?, model.parameters());
    let effort =
        |members: &[StratumRow]| members.len() as f64 * members.iter().filter(|member| member.is_case).count() as f64;
    if strata.iter().map(|(_, members)| effort(members)).sum::<f64>() * (20 + pair_index(width, 0)) as f64 > 1e11 {
        return Err(refusal(
            "the strata are over the limit for the exact likelihood",
            "strata this large can be a factor in a binomial model",
        ));
    }
    let mut likelihood = Conditional { strata, active: vec![true; width], centring: Centring::default() };
    // What is constant within strata has no information, the intercept first of all.
    let at_zero = likelihood.evaluate(&vec![0.0; width])?;
    let inverse = at_zero.information.invert(&likelihood.active, Pivots::DropBelow(ALIASED));
    let aliased: Vec<bool> = (0..width).map(|at| inverse.dependent.contains(&at)).collect();
    let mut start = request.start.clone().unwrap_or(vec![0.0; width]);
    for (at, value) in inverse.dependent.iter().map(|&at| (at, 0.0)).chain(request.fixed.iter().copied()) {
        likelihood.active[at] = false;
        start[at] = value;
    }
    let peak = climb(&likelihood, start, controls)?.ok_or_else(no_start)?;
    let reference: Vec<f64> = (0..width).map(|at| inverse.covariance.variance(at)).collect();
    let verdict = judge(&likelihood, &peak, &reference)?;
    let rows = frame.rows() as f64;
    let mut fit = Fit::by_likelihood(peak.parameters, aliased, verdict.covariance, peak.height.log_lik, rows);
    fit.conditions.infinite = verdict.infinite;
    fit.conditions.digits_left = verdict.digits_left;
    for &column in &inverse.dependent {
        let overlaps = at_zero.information.column(column);
        let shares = inverse.covariance.apply(&overlaps).into_iter().enumerate();
        let matters =
            |&(at, share): &(usize, f64)| share * share * at_zero.information.get(at, at) > INVOLVED * overlaps[column];
        fit.absorbed_space.push(shares.filter(matters).chain([(column, -1.0)]).collect());
    }
    Ok(Fit { iterations: peak.iterations, converged: peak.converged, ..fit })
}

#[cfg(test)]
mod tests {
    use super::super::testing::{check_likelihood, model, random_vector};
    use super::*;

    #[test]
    fn derivatives_agree_with_differences() {
        for sets in ["many", "some"] {
            let (model, data) = model("clogit", &format!("event ~ x + few + strata({sets})"));
            let strata = strata(&model, &data.frame).unwrap();
            let likelihood =
                Conditional { strata, active: vec![true; model.parameters()], centring: Centring::default() };
            check_likelihood(&likelihood, &random_vector(model.parameters(), 3));
        }
    }
}
