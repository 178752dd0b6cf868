//! The likelihood of a model with several linear predictors, over the same chunks and block products as IRLS.

use crate::base::sum::{Sum, sum};
use crate::base::{limits, simd};
use crate::design::{Block, Design, Frame};
use crate::family::{Derivatives, pair_index};
use crate::linalg::{Gram, Spread, TILE_ROWS, Tally};
use crate::model::Model;
use crate::solve::{Centring, Evaluation, Likelihood, moved};
use anyhow::Result;
use serde::{Deserialize, Serialize};

/// A row's response: a value, a category's code, or a count for each category.
#[derive(Clone, Copy)]
pub struct Observation<'a> {
    pub values: &'a [f64],
    /// For a share of successes.
    pub trials: f64,
}

/// The log-likelihood of a row at its linear predictors. It leaves the derivatives in the last argument.
pub type Density<'a> = &'a (dyn Fn(&[f64], Observation, &mut Derivatives) -> f64 + Sync);

pub struct Joint<'a> {
    density: Density<'a>,
    model: &'a Model,
    frame: &'a Frame,
    /// The columns of all predictors.
    union: Design,
    /// By predictor, the parameter of each column of the union.
    parameters: Vec<Vec<Option<usize>>>,
    centres: Vec<f64>,
    centring: Centring,
    active: Vec<bool>,
    /// The pairs of predictors whose second derivative is not always 0.
    pairs: Vec<(usize, usize)>,
}

/// X'WX for a pair of predictors, or only X'w if one of them is a constant.
#[derive(Clone, Debug, Serialize, Deserialize)]
enum CrossProduct {
    Matrix(Box<Tally>),
    Vector(Spread),
}

impl Sum for CrossProduct {
    fn merge(&mut self, later: Self) {
        match (self, later) {
            (Self::Matrix(own), Self::Matrix(later)) => own.merge(*later),
            (Self::Vector(own), Self::Vector(later)) => own.merge(later),
            (Self::Matrix(_) | Self::Vector(_), _) => unreachable!("all sums have one shape"),
        }
    }
}

sum! {
    struct JointSums { log_lik: f64, cancelled: f64, gradients: Vec<Spread>, products: Vec<CrossProduct> }
}

/// Evaluates rows of a block, and hands each one's weight, log-likelihood and derivatives to `take`.
#[inline(always)]
pub fn each_row(
    model: &Model,
    density: Density,
    block: &Block,
    eta: &[Vec<f64>],
    rows: std::ops::Range<usize>,
    mut take: impl FnMut(usize, f64, f64, &Derivatives),
) {
    let (mut derivatives, mut at, mut values) =
        (Derivatives::new(eta.len()), vec![0.0; eta.len()], vec![0.0; block.response.len()]);
    for row in rows {
        for (at, eta) in at.iter_mut().zip(eta) {
            *at = eta[row];
        }
        for (value, column) in values.iter_mut().zip(&block.response) {
            *value = column[row];
        }
        let trials = model.trials(block, row);
        let log_lik = density(&at, Observation { values: &values, trials }, &mut derivatives);
        take(row, block.weight(row) / trials, log_lik, &derivatives);
    }
}

impl<'a> Joint<'a> {
    pub fn new(model: &'a Model, density: Density<'a>, frame: &'a Frame, active: &[bool]) -> Result<Self> {
        let (union, places) = Design::union(&model.designs.iter().collect::<Vec<_>>());
        let count = model.predictors.len();
        let is_coupled = |&(a, b): &(usize, usize)| !model.structure.has_ordered_thresholds || b == 0 || a <= b + 1;
        let pairs: Vec<(usize, usize)> =
            (0..count).flat_map(|a| (0..=a).map(move |b| (a, b))).filter(is_coupled).collect();
        let mut parameters = vec![vec![None; union.width()]; count];
        for (predictor, parameters) in model.predictors.iter().zip(&mut parameters) {
            for (parameter, &column) in predictor.parameters.clone().zip(&places[predictor.design]) {
                parameters[column] = Some(parameter);
            }
        }
        let tallies = (pairs.len() * (union.layout.tally_size() + TILE_ROWS)) as f64 * 8.0;
        let information = union.layout.gram_size() as f64 * (active.len() as f64 / union.width().max(1) as f64).powi(2);
        limits::reserve(tallies + 8.0 * information, &format!("a model of {} coefficients", active.len()))?;
        let intercept = |number: usize| model.intercept_of(number).filter(|&at| active[at]);
        // The thresholds stand in for the intercept of the slopes.
        let owners = usize::from(model.structure.absorbs_intercept)..count;
        let (mut centres, mut centring) = (vec![0.0; union.width()], Centring::default());
        if owners.clone().all(|number| intercept(number).is_some()) {
            centres = Centring::centres(&union, frame)?;
            for (number, target) in owners.filter_map(|number| Some((number, intercept(number)?))) {
                for (source, sign) in
                    [(number, -1.0)].into_iter().chain(model.structure.absorbs_intercept.then_some((0, 1.0)))
                {
                    let source = &model.predictors[source];
                    centring.absorb(
                        target,
                        source.parameters.start,
                        places[source.design].iter().map(|&at| centres[at]),
                        sign,
                    );
                }
            }
        }
        Ok(Self { model, density, frame, union, parameters, centres, centring, active: active.to_vec(), pairs })
    }

    fn is_constant(&self, predictor: usize) -> bool {
        self.model.designs[self.model.predictors[predictor].design].layout.is_intercept_only()
    }

    /// Each parameter with its column in the union.
    fn columns(&self, predictor: usize) -> impl Iterator<Item = (usize, usize)> {
        self.parameters[predictor].iter().enumerate().filter_map(|(column, parameter)| Some(((*parameter)?, column)))
    }

    /// The same likelihood over other rows.
    pub fn on<'b>(&'b self, frame: &'b Frame) -> Result<Joint<'b>> {
        Joint::new(self.model, self.density, frame, &self.active)
    }

    /// Enters the cross product of two predictors' columns at their parameters.
    fn place(&self, (a, b): (usize, usize), product: CrossProduct, information: &mut Gram) {
        let layout = &self.union.layout;
        match product {
            CrossProduct::Matrix(tally) => {
                let (of_a, of_b) = (&self.parameters[a], &self.parameters[b]);
                tally.each_product(layout, |row, column, amount| {
                    if let Some((first, second)) = of_a[row].zip(of_b[column]) {
                        information.add(first, second, amount);
                    }
                    // Between two predictors, the mirror image is an entry of its own.
                    if a != b
                        && row != column
                        && let Some((first, second)) = of_a[column].zip(of_b[row])
                    {
                        information.add(first, second, amount);
                    }
                });
            }
            CrossProduct::Vector(sums) => {
                let (constant, other) = if self.is_constant(a) { (a, b) } else { (b, a) };
                let by_column = layout.gather(&sums);
                for (parameter, column) in self.columns(other) {
                    information.add(self.model.predictors[constant].parameters.start, parameter, by_column[column]);
                }
            }
        }
    }

    fn add_block(&self, sums: &mut JointSums, block: &Block, parameters: &[f64]) {
        let eta = self.model.linear_predictors(&block.columns, parameters);
        let (mut gradients, mut weights) =
            (vec![[0.0; TILE_ROWS]; eta.len()], vec![[0.0; TILE_ROWS]; self.pairs.len()]);
        self.union.layout.tiles(&block.columns, |tile| {
            simd::vectorised(
                #[inline(always)]
                || {
                    each_row(
                        self.model,
                        self.density,
                        block,
                        &eta,
                        tile.rows.clone(),
                        |row, weight, log_lik, derivatives| {
                            let at = row - tile.rows.start;
                            sums.log_lik += weight * log_lik;
                            sums.cancelled += block.weight(row) * block.response[0][row] * (1.0 + eta[0][row].abs());
                            for (column, entry) in gradients.iter_mut().zip(&derivatives.gradient) {
                                column[at] = weight * entry;
                            }
                            for (column, &(a, b)) in weights.iter_mut().zip(&self.pairs) {
                                column[at] = weight * derivatives.information[pair_index(a, b)];
                            }
                        },
                    )
                },
            );
            for (sums, column) in sums.gradients.iter_mut().zip(&gradients) {
                tile.accumulate(&column[..tile.len()], &self.centres, sums);
            }
            for (product, column) in sums.products.iter_mut().zip(&weights) {
                let column = &column[..tile.len()];
                match product {
                    CrossProduct::Matrix(tally) => tally.add_matrix(tile, column),
                    CrossProduct::Vector(sums) => tile.accumulate(column, &self.centres, sums),
                }
            }
        });
    }
}

/// A step moves the typical linear predictor by at most this, and half its own size. A longer one can land where the
/// likelihood is flat, as at an end of theta's range, and be taken for a maximum.
const LONGEST_STEP: f64 = 3.0;

impl Likelihood for Joint<'_> {
    fn active(&self) -> &[bool] {
        &self.active
    }

    fn centring(&self) -> &Centring {
        &self.centring
    }

    fn mean_weight(&self) -> f64 {
        self.frame.mean_weight()
    }

    fn rows(&self) -> usize {
        self.frame.rows()
    }

    fn safe_length(&self, parameters: &[f64], step: &[f64]) -> f64 {
        let ahead = moved(parameters, step, 1.0);
        // The rows, and for each linear predictor the squares of its values and of their changes.
        let sums = self.frame.fold_spread(|(rows, squares): &mut (usize, Vec<(f64, f64)>), block| {
            let [before, after] = [parameters, &ahead].map(|at| self.model.linear_predictors(&block.columns, at));
            let of_predictor = |(before, after): (&Vec<f64>, &Vec<f64>)| {
                let change = moved(after, before, -1.0);
                (simd::dot(before, before), simd::dot(&change, &change))
            };
            *rows += block.columns.rows;
            squares.merge(before.iter().zip(&after).map(of_predictor).collect());
        });
        let (rows, squares) = sums.unwrap_or_default();
        let typical = |squares: f64| (squares / rows as f64).sqrt();
        squares.into_iter().fold(1.0, |length, (values, changes)| {
            length.min((LONGEST_STEP + 0.5 * typical(values)) / typical(changes))
        })
    }

    fn safe_changes(&self) -> Vec<f64> {
        let mut changes = vec![f64::INFINITY; self.active.len()];
        for column in self.union.layout.factor_columns() {
            for parameter in self.parameters.iter().filter_map(|parameters| parameters[column]) {
                changes[parameter] = LONGEST_STEP;
            }
        }
        changes
    }

    fn evaluate(&self, parameters: &[f64]) -> Result<Evaluation> {
        let layout = &self.union.layout;
        let product = |&(a, b): &(usize, usize)| match self.is_constant(a) || self.is_constant(b) {
            true => CrossProduct::Vector(layout.zeros()),
            false => CrossProduct::Matrix(Box::new(Tally::of_matrix(layout, &self.centres))),
        };
        let empty = || JointSums {
            log_lik: 0.0,
            cancelled: 0.0,
            gradients: vec![layout.zeros(); self.model.predictors.len()],
            products: self.pairs.iter().map(product).collect(),
        };
        let sums = self.frame.fold_runs(layout.run_rows(), empty, |sums, _, block| {
            self.add_block(sums, block, parameters);
            Ok(())
        })?;
        let mut information = Gram::of_sets(layout, &self.parameters, parameters.len());
        for (predictor, sums) in sums.gradients.iter().enumerate() {
            let by_column = layout.gather(sums);
            for (parameter, column) in self.columns(predictor) {
                information.score[parameter] = by_column[column];
            }
        }
        for (&pair, product) in self.pairs.iter().zip(sums.products) {
            self.place(pair, product, &mut information);
        }
        // Beside a raw year, a linear predictor is rounded at the size of its intercept.
        let intercepts = (0..self.model.predictors.len()).filter_map(|number| self.model.intercept_of(number));
        let cancelled =
            sums.cancelled + self.frame.total_frequency() * intercepts.map(|at| parameters[at].abs()).sum::<f64>();
        Ok(Evaluation { log_lik: sums.log_lik, cancelled, information })
    }
}
