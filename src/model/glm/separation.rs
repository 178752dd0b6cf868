//! Decides exactly which estimates are infinite.
//!
//! The data are separated if some direction moves rows at an edge of the response's range only towards
//! that edge, and leaves all other rows alone. Rows whose residuals balance cannot be moved (Stiemke's
//! lemma), which leaves few directions and few rows for a linear program.
//!
//! The proof needs no program. With scores s, weights W and the next step b, the normal equations say
//!
//! ```text
//! X'(s - W X b) = 0
//! ```
//!
//! If the step closes less than the whole working residual s / w of every row at an edge, each entry of s - W X b still
//! points to its row's edge. A direction d that moved such rows only towards their edges would make d'X'(s - W X b) > 0.

use super::irls::{Irls, Iterate, SCORING};
use crate::base::rows::RowFlags;
use crate::base::sum::{ByKey, Sum};
use crate::family::Curvature;
use crate::linalg::Entries;
use crate::solve::tolerances::{CANCELLED, SLACK, UNRELIABLE, VANISHED};
use crate::solve::{Direction, PassSums, Solver, TileRows};
use anyhow::{Result, anyhow};
use microlp::{ComparisonOp, OptimizationDirection, Problem};

/// How some directions move a row towards its edge: (direction, the bits of the amount).
type Constraint = Vec<(usize, u64)>;

fn product(row: &Entries, direction: &[f64]) -> f64 {
    row.iter().map(|&(at, value)| value * direction[at]).sum()
}

/// The direction in the unit box that gains most along `goal` while no row falls below 0.
/// Only rows that have been found violated are handed to the solver.
fn best_direction(rows: &[&Entries], goal: &[f64]) -> Result<Vec<f64>> {
    let mut binding: Vec<usize> = Vec::new();
    loop {
        let mut problem = Problem::new(OptimizationDirection::Maximize);
        let variables: Vec<_> = goal.iter().map(|&gain| problem.add_var(gain, (-1.0, 1.0))).collect();
        for &row in &binding {
            // The solver's tolerance is absolute, so larger rows make it stricter.
            problem.add_constraint(
                rows[row].iter().map(|&(at, value)| (variables[at], 1e3 * value)),
                ComparisonOp::Ge,
                0.0,
            );
        }
        let solution = problem.solve().map_err(|error| anyhow!("the check for separation failed: {error}"))?;
        let solution = solution.into_solution().map_err(|_| anyhow!("the check for separation was cut short"))?;
        let direction: Vec<f64> = variables.iter().map(|&variable| solution.var_value(variable)).collect();
        let shortfalls = rows.iter().enumerate().map(|(at, row)| (product(row, &direction), at));
        let mut violated: Vec<(f64, usize)> =
            shortfalls.filter(|(value, at)| *value < -0.01 * SLACK && !binding.contains(at)).collect();
        if violated.is_empty() {
            return Ok(direction);
        }
        violated.sort_by(|a, b| a.0.total_cmp(&b.0));
        binding.extend(violated.iter().take(20 + 2 * goal.len()).map(|(_, at)| at));
    }
}

/// Which rows some direction moves strictly.
fn movable(rows: &[Entries], size: usize) -> Result<Vec<bool>> {
    let mut is_moved = vec![false; rows.len()];
    loop {
        // Rows that already move can be outrun by the earlier directions, and so constrain no more.
        let open: Vec<usize> = (0..rows.len()).filter(|&at| !is_moved[at]).collect();
        let mut goal = vec![0.0; size];
        open.iter().flat_map(|&at| &rows[at]).for_each(|&(at, value)| goal[at] += value);
        let direction = best_direction(&open.iter().map(|&at| &rows[at]).collect::<Vec<_>>(), &goal)?;
        let moved: Vec<usize> = open.into_iter().filter(|&at| product(&rows[at], &direction) > SLACK).collect();
        if moved.is_empty() {
            return Ok(is_moved);
        }
        for at in moved {
            is_moved[at] = true;
        }
    }
}

impl<'a> Irls<'a> {
    /// Towards which infinite edge a response draws its linear predictor, or 0.
    fn drift(&self) -> impl Fn(f64) -> f64 + Sync + use<> {
        let edges: Vec<_> = self.glm.edges().into_iter().filter(|edge| edge.eta.is_infinite()).collect();
        move |y| edges.iter().find(|edge| edge.draws(y)).map_or(0.0, |edge| edge.direction)
    }

    /// A solver over the model's estimable columns, which has yet to find its rank.
    fn fresh_solver(&self) -> Result<Solver<'a>> {
        let held: Vec<(usize, f64)> =
            (0..self.origin.len()).filter(|&at| !self.solver.active[at]).map(|at| (at, 0.0)).collect();
        Solver::new(self.solver.frame, self.solver.design, &held)
    }

    /// Marks rows as candidates until the residuals of the others are proved to balance.
    fn find_candidates(&self, estimate: &Iterate, candidates: &RowFlags) -> Result<()> {
        let (design, drift) = (self.solver.design, self.drift());
        let coefficients = design.layout.spread(&estimate.coefficients);
        let weigh = |row: TileRows, weights: &mut [f64], scores: &mut [f64]| {
            let mut eta = vec![0.0; row.tile.len()];
            design.predictor(&row.block.columns, row.tile, &coefficients, &mut eta);
            self.glm.weigh([&eta, row.response(), row.prior()], Curvature::Expected, weights, scores);
            let mut marks = candidates.at(row.place);
            for (at, mark) in marks[row.tile.rows.clone()].iter_mut().enumerate() {
                *mark |= drift(row.response()[at]) != 0.0
                    && (weights[at] / row.prior()[at]).min((scores[at] / row.prior()[at]).abs()) < VANISHED;
                if *mark {
                    (weights[at], scores[at]) = (0.0, 0.0);
                }
            }
            PassSums::default()
        };
        for round in 0.. {
            let mut solver = self.fresh_solver()?;
            let solution = solver.pass(&weigh).and_then(|(_, gram)| solver.solve(&gram, &weigh))?;
            let (step, gives_up) = (design.layout.spread(&solution.step), round == 6 || solution.error > UNRELIABLE);
            let has_added: bool = solver.sum(|row| {
                let [mut weights, mut scores, mut change] = [(); 3].map(|()| vec![0.0; row.tile.len()]);
                weigh(row, &mut weights, &mut scores);
                row.tile.multiply(&step, &mut change);
                let mut marks = candidates.at(row.place);
                let mut has_added = false;
                for (at, mark) in marks[row.tile.rows.clone()].iter_mut().enumerate().filter(|(_, mark)| !**mark) {
                    *mark =
                        drift(row.response()[at]) != 0.0 && (gives_up || weights[at] * change[at] / scores[at] > 0.5);
                    has_added |= *mark;
                }
                has_added
            })?;
            if !has_added || gives_up {
                break;
            }
        }
        Ok(())
    }

    /// The directions that leave all but the candidates unmoved.
    fn free_directions(&self, candidates: &RowFlags) -> Result<Vec<Entries>> {
        let mut solver = self.fresh_solver()?;
        solver.find_rank(&|row, weights, scores| {
            let marks = candidates.at(row.place);
            for (weight, &mark) in weights.iter_mut().zip(&marks[row.tile.rows.clone()]) {
                *weight = f64::from(!mark);
            }
            scores.fill(0.0);
            PassSums::default()
        })?;
        // Where nothing pins a column down, its direction is taken about its centre, for the program's sake.
        let about_centre = |vector: &Entries| match (vector.as_slice(), self.solver.design.layout.intercept()) {
            (&[(column, _)], Some(ones))
                if solver.aliased[ones] && solver.null_space.contains(&vec![(ones, 1.0)]) && column != ones =>
            {
                vec![(ones, -solver.centres[column]), (column, 1.0)]
            }
            _ => vector.clone(),
        };
        Ok(solver.null_space.iter().map(about_centre).collect())
    }

    /// Hands each candidate's flag and its constraint to `visit`.
    fn constraints<S: Sum + Default>(
        &self,
        candidates: &RowFlags,
        directions: &[Entries],
        visit: impl Fn(&mut S, &mut bool, Constraint) + Sync,
    ) -> Result<S> {
        let drift = self.drift();
        let mut by_column = vec![Entries::new(); self.origin.len()];
        for (number, direction) in directions.iter().enumerate() {
            for &(column, value) in direction {
                by_column[column].push((number, value));
            }
        }
        self.solver.fold(0, S::default, |sum, rows| {
            let mut entries = Vec::new();
            for (at, flag) in
                candidates.at(rows.place)[rows.tile.rows.clone()].iter_mut().enumerate().filter(|(_, flag)| **flag)
            {
                rows.tile.row(at, &mut entries);
                let mut terms: Entries = entries
                    .iter()
                    .flat_map(|&(column, x)| by_column[column].iter().map(move |&(number, value)| (number, x * value)))
                    .collect();
                terms.sort_by_key(|(number, _)| *number);
                let total = |terms: &[(usize, f64)]| {
                    let sum: f64 = terms.iter().map(|(_, term)| term).sum();
                    let size: f64 = terms.iter().map(|(_, term)| term.abs()).sum();
                    (sum.abs() > CANCELLED * size).then(|| (terms[0].0, (drift(rows.response()[at]) * sum).to_bits()))
                };
                visit(sum, flag, terms.chunk_by(|a, b| a.0 == b.0).filter_map(total).collect());
            }
        })
    }

    /// Under the variance mu^2, separated zeros raise the quasi-likelihood without end, so scoring never stops.
    /// This is where it got to, if the other estimates have settled.
    pub fn settled_but_for_separation(&mut self) -> Result<Option<Iterate>> {
        let Some((_, coefficients)) = self.best.clone() else { return Ok(None) };
        let position = self.visit(coefficients, SCORING)?;
        let solution = self.solve(&position)?;
        let mut step = solution.step.clone();
        let estimate = Iterate::at(position, solution, step.clone(), true);
        let infinite = self.separation(&estimate)?;
        for (at, _) in &infinite {
            step[*at] = 0.0;
        }
        let has_settled =
            |at: usize| step[at].powi(2) <= self.controls.tolerance * estimate.solution.covariance.variance(at);
        Ok((!infinite.is_empty() && (0..step.len()).all(has_settled)).then_some(estimate))
    }

    pub fn separation(&self, estimate: &Iterate) -> Result<Vec<(usize, Direction)>> {
        let candidates = self.solver.frame.row_values();
        self.find_candidates(estimate, &candidates)?;
        let free = self.free_directions(&candidates)?;
        if free.is_empty() {
            return Ok(Vec::new());
        }
        let distinct =
            self.constraints(&candidates, &free, |distinct: &mut ByKey<Constraint, ()>, _, constraint| {
                distinct.extend([(constraint, ())])
            })?;
        let mut rows: Vec<Entries> =
            distinct.keys().map(|row| row.iter().map(|&(at, bits)| (at, f64::from_bits(bits))).collect()).collect();
        let mut directions = free.clone();
        equilibrate(&mut rows, &mut directions);
        let is_moved = movable(&rows, directions.len())?;
        if !is_moved.contains(&true) {
            return Ok(Vec::new());
        }
        self.constraints(&candidates, &free, |(): &mut (), flag, constraint| {
            *flag = distinct.get_index_of(&constraint).is_some_and(|at| is_moved[at])
        })?;
        let infinite: std::collections::BTreeSet<usize> =
            self.free_directions(&candidates)?.iter().flatten().map(|(column, _)| *column).collect();
        let rows: Vec<&Entries> = rows.iter().collect();
        let heading = |column: usize| {
            let goal: Vec<f64> = directions
                .iter()
                .map(|it| it.iter().find(|(at, _)| *at == column).map_or(0.0, |(_, value)| *value))
                .collect();
            let size = goal.iter().fold(0.0, |size: f64, gain| size.max(gain.abs()));
            let can_go = |sign: f64| -> Result<bool> {
                let goal: Vec<f64> = goal.iter().map(|gain| sign * gain / size).collect();
                Ok(crate::base::simd::dot(&goal, &best_direction(&rows, &goal)?) > SLACK)
            };
            // Two more programs for each coefficient are worth it only for a few.
            let ways = if infinite.len() * rows.len() <= 200_000 && infinite.len() <= 50 && size > 0.0 {
                (can_go(1.0)?, can_go(-1.0)?)
            } else {
                (false, false)
            };
            Ok((
                column,
                match ways {
                    (true, true) => Direction::Either,
                    (false, false) => Direction::of(estimate.coefficients[column]),
                    (up, _) => Direction::of(f64::from(up)),
                },
            ))
        };
        infinite.iter().copied().map(heading).collect()
    }
}

/// Scales each direction to a typical effect of 1, and then each row to a largest entry of 1.
fn equilibrate(rows: &mut [Entries], directions: &mut [Entries]) {
    let mut sizes = vec![Vec::new(); directions.len()];
    rows.iter().flatten().for_each(|&(at, value)| sizes[at].push(value.abs()));
    let median = |mut sizes: Vec<f64>| match sizes.len() {
        0 => 1.0,
        count => *sizes.select_nth_unstable_by(count / 2, f64::total_cmp).1,
    };
    let scales: Vec<f64> = sizes.into_iter().map(median).collect();
    for (direction, scale) in directions.iter_mut().zip(&scales) {
        direction.iter_mut().for_each(|(_, value)| *value /= scale);
    }
    for row in rows {
        let largest = row.iter().fold(0.0, |largest: f64, &(at, value)| largest.max(value.abs() / scales[at]));
        for (at, value) in row.iter_mut() {
            *value /= scales[*at] * largest;
        }
    }
}
