//! The penalised path: for each lambda, proximal Newton steps from the last solution, on the terms that
//! the strong rule lets in.

use super::descent::Descent;
use super::groups::Group;
use super::standardisation::Standardisation;
use crate::base::error::refusal;
use crate::base::number::TINY;
use crate::base::simd;
use crate::base::sizes::sizes;

use crate::design::{Design, Frame};
use crate::family::Family;
use crate::formula::Term;
use crate::model::glm::{Irls, SCORING};
use crate::model::{Model, Request};
use crate::solve::tolerances::SHORT_STEP;
use crate::solve::{Controls, Direction, Solver, backtrack, moved};
use anyhow::Result;
use std::ops::Range;

const PATH_STEPS: usize = 100;
/// The warm-up steps before a lone lambda.
pub const APPROACH_STEPS: usize = 12;
/// The first lambda comes from the scores of the null model, which is therefore fitted to the last digits.
const NULL_TOLERANCE: f64 = 1e-13;
/// A ridge has no lambda at which all is 0, so as in glmnet its path starts where this alpha's would.
const LEAST_ALPHA: f64 = 1e-3;
/// The way to a lambda of 0 leads down to this share of the largest.
const NEAR_ZERO: f64 = 1e-6;
/// As in glmnet, a path ends at this share of its start if there are more columns than rows.
const WIDE_PATH_END: f64 = 1e-2;
/// Otherwise it ends at this share.
const PATH_END: f64 = 1e-4;
/// The first round's weights are those of another lambda, so its step must be smaller by this to be the last.
const FIRST_ROUND: f64 = 1e-6;
/// A rise by this share of the null deviance is rounding error.
const NO_WORSE: f64 = 1e-9;
/// As in glmnet, a path stops once so little of the null deviance is left.
const SATURATED: f64 = 1e-3;

#[derive(Clone, Debug)]
pub struct PathPoint {
    pub lambda: f64,
    pub coefficients: Vec<f64>,
    pub deviance: f64,
    pub converged: bool,
}

/// How hard to try at each lambda.
#[derive(Clone)]
pub struct Work {
    pub controls: Controls,
    /// The sweeps of coordinate descent in one Newton step.
    pub most_sweeps: usize,
}

/// The form of a penalty.
#[derive(Clone, Copy)]
pub struct Penalty<'a> {
    pub alpha: f64,
    pub is_grouped: bool,
    /// By column.
    pub factors: &'a [f64],
}

pub struct Problem<'a> {
    family: Family,
    effort: Work,
    /// Over all the terms.
    whole: Irls<'a>,
    /// At a lambda of 1.
    penalties: Vec<Group>,
    /// The same groups, of unit weights.
    pub groups: Vec<Group>,
    alpha: f64,
    null_coefficients: Vec<f64>,
    /// The least lambda at which a lasso keeps every coefficient at 0.
    entry: f64,
    pub null_deviance: f64,
    /// The intercept has no penalty, and is infinite if the response is all at one end of its range.
    pub infinite: Vec<(usize, Direction)>,
    pub spreads: Vec<f64>,
}

/// The terms in play, as a design of their own, with the quadratic model of their latest pass.
struct ActiveSet {
    design: Design,
    columns: Vec<usize>,
    /// Over its own columns.
    penalties: Vec<Group>,
    quadratic: Option<Descent>,
}

impl<'a> Problem<'a> {
    pub fn new(
        family: Family,
        model: &'a Model,
        frame: &'a Frame,
        Penalty { alpha, is_grouped, factors }: Penalty,
        effort: Work,
    ) -> Result<Self> {
        let whole = Solver::new(frame, &model.designs[0], &[])?;
        let total = frame.total_frequency();
        let standardisation = Standardisation::of(whole.design, frame, frame)?;
        let spreads = standardisation.spreads();
        let groups = if is_grouped { standardisation.by_term(whole.design, frame)? } else { standardisation.singly() };
        let penalties = standardisation.penalties(&groups, family, alpha, factors);
        if !penalties.iter().any(Group::is_free) {
            return Err(refusal(
                "the model has no column that varies, and so nothing to penalise",
                "add terms to the formula",
            ));
        }
        let null = model.keeping(|_, _| false).fit(
            frame,
            &Controls { tolerance: NULL_TOLERANCE, ..Controls::default() },
            &Request::default(),
        )?;
        let mut null_coefficients = null.coefficients;
        null_coefficients.resize(spreads.len(), 0.0);
        let mut problem = Self {
            family,
            effort,
            whole: Irls::new(whole, family, &Controls::USUAL, &[]),
            penalties,
            groups,
            alpha,
            null_coefficients,
            entry: 0.0,
            null_deviance: null.deviance,
            infinite: null.conditions.infinite,
            spreads,
        };
        let scores = problem.score(&problem.null_coefficients)?;
        let entry = |group: &Group| group.pull(&scores) / (total * group.size * factors[group.columns.start]);
        problem.entry = problem.groups.iter().map(entry).fold(TINY, f64::max);
        Ok(problem)
    }

    /// Where the path starts. As in glmnet, a ridge starts as if alpha were 0.001.
    pub fn largest_lambda(&self) -> f64 {
        self.entry / self.alpha.max(LEAST_ALPHA)
    }

    fn falling(&self, end: f64, steps: usize) -> Vec<f64> {
        let start = self.largest_lambda().max(end);
        let ratio = if end > 0.0 { end / start } else { NEAR_ZERO };
        (0..steps).map(|step| start * ratio.powf(step as f64 / steps as f64)).chain([end]).collect()
    }

    pub fn approach(&self, lambda: f64) -> Vec<f64> {
        self.falling(lambda, APPROACH_STEPS)
    }

    /// glmnet's grid, or one that ends at `end`.
    pub fn grid(&self, end: Option<f64>) -> Vec<f64> {
        let ratio = if self.whole.solver.frame.rows() < self.spreads.len() - 1 { WIDE_PATH_END } else { PATH_END };
        self.falling(end.unwrap_or(ratio * self.largest_lambda()), PATH_STEPS - 1)
    }

    /// The score of every column.
    fn score(&self, coefficients: &[f64]) -> Result<Vec<f64>> {
        Ok(self.whole.score(coefficients, &self.whole.solver.centres)?.1)
    }

    fn working(&self, terms: &[(&Term, Range<usize>)], is_in: &[bool]) -> Result<ActiveSet> {
        let chosen: foldhash::HashSet<&Vec<String>> =
            terms.iter().zip(is_in).filter(|(_, is_in)| **is_in).map(|((term, _), _)| &term.0).collect();
        let columns =
            terms.iter().filter(|(term, _)| chosen.contains(&term.0)).flat_map(|(_, columns)| columns.clone());
        let design = self.whole.solver.design.keeping(|term| chosen.contains(&term.0));
        design.reserve()?;
        let columns: Vec<usize> = self.whole.solver.design.layout.intercept().into_iter().chain(columns).collect();
        let among_own = |group: &Group| {
            let first = columns.binary_search(&group.columns.start).ok()?;
            Some(Group { columns: first..first + group.columns.len(), ..group.clone() })
        };
        Ok(ActiveSet {
            design,
            penalties: self.penalties.iter().filter_map(among_own).collect(),
            columns,
            quadratic: None,
        })
    }

    /// Solves for one lambda over the working terms. Returns the deviance, and whether it converged.
    fn descend(&self, working: &mut ActiveSet, all: &mut [f64], lambda: f64, accuracy: f64) -> Result<(f64, bool)> {
        let ActiveSet { design, columns, penalties, quadratic } = working;
        let controls = &self.effort.controls;
        let accuracy = accuracy * controls.tolerance / Controls::default().tolerance;
        let mut irls = Irls::new(Solver::new(self.whole.solver.frame, design, &[])?, self.family, controls, &[]);
        let penalties: Vec<Group> = penalties.iter().map(|group| group.at_lambda(lambda)).collect();
        let cost = |of: &[f64]| penalties.iter().map(|group| group.cost(of)).sum::<f64>();
        let mut coefficients: Vec<f64> = columns.iter().map(|&at| all[at]).collect();
        let mut expand = |at: &[f64]| {
            irls.visit(at.to_vec(), SCORING).map(|it| Descent::new(&it.gram, it.deviance, design.layout.intercept()))
        };
        let mut model = quadratic.take().map_or_else(|| expand(&coefficients), Ok)?;
        let (centres, glm) =
            (columns.iter().map(|&at| self.whole.solver.centres[at]).collect::<Vec<f64>>(), self.family.glm());
        /// A deviance has no digits beyond this share.
        const FINEST_ACCURACY: f64 = 1e-16;
        // A Newton step squares the error that is left, so a last one may be fairly large.
        let last_step = self.null_deviance
            * if glm.is_canonical() { 0.1 * accuracy.sqrt() } else { accuracy.max(FINEST_ACCURACY) * 10.0 };
        let mut converged = false;
        for round in 0..controls.max_iterations {
            let (before, objective) = (coefficients.clone(), model.deviance + cost(&coefficients));
            let (size, is_settled) =
                model.minimise(&mut coefficients, &penalties, accuracy * self.null_deviance, self.effort.most_sweeps);
            controls.report(round + 1, model.deviance);
            if let Some(ones) = design.layout.intercept() {
                coefficients[ones] -= simd::dot(&centres, &moved(&coefficients, &before, -1.0));
            }
            if glm.is_linear() || size <= last_step * if round == 0 { FIRST_ROUND } else { 1.0 } {
                converged = is_settled;
                break;
            }
            let step = moved(&coefficients, &before, -1.0);
            let accept = |trial: Vec<f64>, length: f64| {
                let there = expand(&trial)?;
                let is_no_worse = there.deviance + cost(&trial) <= objective + NO_WORSE * self.null_deviance;
                Ok((is_no_worse || (length < 2.0 * SHORT_STEP && !there.deviance.is_nan())).then_some((trial, there)))
            };
            let outside = || {
                refusal(
                    format!("at lambda {lambda:.3e} the fit leaves the range of valid means"),
                    "use a larger --lambda, or the log or logit link",
                )
            };
            ((coefficients, model), _) = backtrack(&before, &step, SHORT_STEP, accept)?.ok_or_else(outside)?;
        }
        for (&at, value) in columns.iter().zip(coefficients) {
            all[at] = value;
        }
        Ok((quadratic.insert(model).deviance, converged))
    }

    /// The solutions at falling lambdas. If it `may_stop`, it does once the deviance is all but explained.
    pub fn solve(&self, lambdas: &[f64], accuracy: f64, may_stop: bool) -> Result<Vec<PathPoint>> {
        if !self.infinite.is_empty() {
            let step = |&lambda: &f64| PathPoint {
                lambda,
                coefficients: self.null_coefficients.clone(),
                deviance: self.null_deviance,
                converged: true,
            };
            return Ok(lambdas.iter().map(step).collect());
        }
        let terms = self.whole.solver.design.terms();

        let mut is_in = vec![
            self.whole.solver.design.layout.tally_size() < sizes().screened_sums || self.alpha == 0.0;
            terms.len()
        ];
        let (mut working, mut coefficients, mut steps) =
            (self.working(&terms, &is_in)?, self.null_coefficients.clone(), Vec::<PathPoint>::new());
        let mut score = self.score(&coefficients)?;
        for &lambda in lambdas {
            // The strong rule lets a term in on suspicion. The optimality conditions then have the last word.
            let mut bar = 2.0 * lambda - steps.last().map_or(lambda, |last| last.lambda);
            let mut solved = None;
            let (deviance, converged) = loop {
                let exceeds =
                    |group: &&Group| group.is_free() && group.pull(&score) > bar * group.size * super::descent::MARGIN;
                let term_of = |group: &Group| terms.partition_point(|(_, columns)| columns.end <= group.columns.start);
                let entering: Vec<usize> =
                    self.penalties.iter().filter(exceeds).map(term_of).filter(|&term| !is_in[term]).collect();
                if let Some(solved) = solved.filter(|_| entering.is_empty()) {
                    break solved;
                }
                if !entering.is_empty() {
                    for term in entering {
                        is_in[term] = true;
                    }
                    working = self.working(&terms, &is_in)?;
                }
                (solved, bar) = (Some(self.descend(&mut working, &mut coefficients, lambda, accuracy)?), lambda);
                if is_in.contains(&false) {
                    score = self.score(&coefficients)?;
                }
            };
            steps.push(PathPoint { lambda, coefficients: coefficients.clone(), deviance, converged });
            if may_stop && deviance < SATURATED * self.null_deviance {
                break;
            }
        }
        Ok(steps)
    }
}
