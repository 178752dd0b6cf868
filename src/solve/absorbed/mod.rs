//! Weighted least squares beside absorbed factors.
//!
//! With indicators D, weights W and scores s, the columns X are first rid of what the levels explain (Frisch and
//! Waugh 1933), and the steps in the slopes and in the effects follow:
//!
//! ```text
//! P = (D'WD)⁻ D'WX      Z = X - D P      b = (Z'WZ)⁻¹ Z's      a = (D'WD)⁻ D's - P b
//! ```
//!
//! P is kept from one solve to the next, so that each only corrects it. Z is computed row by row, where it keeps the
//! digits that cross products would lose. A column that earlier ones all but explain is replaced by its residual too.

mod levels;
mod rank;

pub use rank::LevelRank;

use super::aliasing::{Rank, size_of_terms};
use super::system::{PassSums, Solution, TileRows, Weigh};
use super::tolerances::{
    CENTRED_NULL_ENTRY, DOUBTFUL_PIVOT, INEXACT_STEP, OWN_SHARE, PROJECTED, PROJECTION_NOISE, ROUGHLY_PROJECTED,
};
use crate::base::rows::RowValues;
use crate::base::sum::Sum;
use crate::base::{limits, simd};
use crate::design::{Absorbed, Block, Design, Frame};
use crate::linalg::{Coding, Covariance, Entries, Layout, Part, Pivots, Product, TILE_ROWS, Tally, Triangle};
use anyhow::Result;
use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatMut, MatRef, Par};
use levels::{ByLevel, LANES, LevelSolution, LevelSystem};

/// Each round of residuals mends at least the first column that needs it, and gains about 13 digits on it.
const MOST_ROUNDS: usize = 40;

/// The sums of a pass. The scores stand as one more column, after the others.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct CrossProducts {
    /// Z'WZ and Z's, by columns, padded to whole lanes.
    columns: Vec<f64>,
    /// D'WZ and D's.
    by_level: Vec<ByLevel>,
    level_weights: Vec<f64>,
}

impl Sum for CrossProducts {
    fn merge(&mut self, later: Self) {
        self.columns.merge(later.columns);
        self.by_level.merge(later.by_level);
        simd::add(&mut self.level_weights, &later.level_weights);
    }
}

pub struct AbsorbedSolution {
    pub slopes: Solution,
    /// The step in the effects.
    pub effects: Vec<f64>,
    /// Conjugate gradients reached their tolerance.
    pub is_solved: bool,
}

/// A combination of the columns that is orthogonal to those before it, with its weighted squares.
type Projected = (Vec<f64>, f64);

pub struct Absorber<'a> {
    frame: &'a Frame,
    design: &'a Design,
    pub active: Vec<bool>,
    pub aliased: Vec<bool>,
    pub null_space: Vec<Entries>,
    /// The columns that are worked on, as combinations of the design's. It is unit upper triangular.
    mix: Mat<f64>,
    is_mixed: bool,
    /// Of the columns that are worked on, `LANES` at a time.
    projections: Vec<ByLevel>,
    /// The weighted norms of the design's columns at the first solve, and the weight of all rows then.
    norms: Vec<f64>,
    total_weight: f64,
    /// Those of the latest pass.
    weights: RowValues<f64>,
    most_steps: usize,
}

impl<'a> Absorber<'a> {
    /// `most_steps` bounds each run of conjugate gradients.
    pub fn new(frame: &'a Frame, design: &'a Design, fixed: &[(usize, f64)], most_steps: usize) -> Result<Self> {
        let width = design.width();
        let levels = design.absorbed.levels();
        let sums = ((levels + width) * (width + LANES)) as f64;
        let copies = if sums < 1e5 { 0.0 } else { 2.0 * rayon::current_num_threads() as f64 + 6.0 };
        limits::reserve(
            copies * sums + frame.own_rows() as f64,
            &format!("absorbing {levels} levels beside {width} coefficients"),
        )?;
        Ok(Self {
            frame,
            design,
            active: (0..width).map(|column| fixed.iter().all(|(held, _)| *held != column)).collect(),
            aliased: vec![false; width],
            null_space: Vec::new(),
            mix: Mat::identity(width, width),
            is_mixed: false,
            projections: vec![ByLevel::zeros(levels); width / LANES + 1],
            norms: Vec::new(),
            total_weight: 0.0,
            weights: frame.row_values(),
            most_steps,
        })
    }

    #[inline(always)]
    fn add_tile(&self, sums: &mut CrossProducts, rows: TileRows, weights: &[f64], scores: &[f64]) {
        let absorbed = &self.design.absorbed;
        let columns = &rows.block.columns;
        let first = rows.tile.rows.start;
        let width = self.design.width();
        let padded = LANES * self.projections.len();
        let mut residuals = if self.is_mixed { rows.tile.matrix() * &self.mix } else { rows.tile.matrix() };
        let mut weighted = Mat::zeros(weights.len(), width + 1);
        weighted.col_as_slice_mut(width).copy_from_slice(scores);
        for (group, (projection, sums)) in self.projections.iter().zip(&mut sums.by_level).enumerate() {
            let mut buffer = [[0.0; LANES]; TILE_ROWS];
            let lanes = &mut buffer[..weights.len()];
            if !self.norms.is_empty() {
                projection.gather(absorbed, columns, first, lanes);
            }
            for (lane, column) in (LANES * group..=width).take(LANES).enumerate() {
                let products = weighted.col_as_slice_mut(column);
                if column < width {
                    let residuals = residuals.col_as_slice_mut(column);
                    for row in 0..lanes.len() {
                        residuals[row] -= lanes[row][lane];
                        products[row] = weights[row] * residuals[row];
                    }
                }
                for (lanes, &product) in lanes.iter_mut().zip(&*products) {
                    lanes[lane] = product;
                }
            }
            sums.scatter(absorbed, columns, first, lanes);
        }
        for factor in &absorbed.factors {
            let levels = &mut sums.level_weights[factor.levels.clone()];
            for (weight, &code) in weights.iter().zip(&columns.codes[factor.column][first..]) {
                levels[code as usize] += weight;
            }
        }
        let products = MatMut::from_column_major_slice_mut(&mut sums.columns, padded, padded);
        matmul(
            products.submatrix_mut(0, 0, width, width + 1),
            Accum::Add,
            residuals.transpose(),
            &weighted,
            1.0,
            Par::Seq,
        );
    }

    /// One fused pass: whatever `weigh` computes for a tile, and then the tile's cross products.
    pub fn pass(&self, weigh: Weigh) -> Result<(PassSums, CrossProducts)> {
        let levels = self.design.absorbed.levels();
        let groups = self.projections.len();
        let empty = || {
            let by_level = (0..groups).map(|_| ByLevel::zeros(levels)).collect();
            (
                PassSums::default(),
                CrossProducts {
                    columns: vec![0.0; (LANES * groups).pow(2)],
                    by_level,
                    level_weights: vec![0.0; levels],
                },
            )
        };
        self.frame.fold_runs(
            levels::run_rows(self.frame, &self.design.absorbed),
            empty,
            |(sums, products), place, block| {
                let mut weights = self.weights.at(place);
                self.design.layout.tiles(&block.columns, |tile| {
                    let rows = TileRows { place, block, tile };
                    let weights = &mut weights[tile.rows.clone()];
                    let scores = &mut [0.0; TILE_ROWS][..tile.len()];
                    sums.merge(weigh(rows, weights, scores));
                    simd::vectorised(
                        #[inline(always)]
                        || self.add_tile(products, rows, weights, scores),
                    );
                });
                Ok(())
            },
        )
    }

    /// Corrects the projections by C, and returns the cross products of what is then left, and whether C was solved for.
    /// With B the sums by level and R what C leaves of them, (Z - DC)'W(Z - DC) = Z'WZ - B'C - C'R.
    fn project(&mut self, sums: &CrossProducts, deviance: f64, share: f64) -> Result<(Mat<f64>, bool)> {
        let width = self.design.width();
        let padded = LANES * self.projections.len();
        let mut products = MatRef::from_column_major_slice(&sums.columns, padded, padded).to_owned();
        let system = LevelSystem {
            frame: self.frame,
            absorbed: &self.design.absorbed,
            weights: &self.weights,
            diagonal: &sums.level_weights,
            most_steps: self.most_steps,
        };
        let mut solutions: Vec<LevelSolution> = Vec::new();
        for (group, by_level) in sums.by_level.iter().enumerate() {
            solutions.push(system.solve(by_level, |lane, explained| match LANES * group + lane {
                column if column == width => {
                    let squares = deviance.abs() + explained;
                    (share * squares).min(INEXACT_STEP * explained).max(PROJECTION_NOISE * squares)
                }
                column if self.active.get(column) == Some(&true) => share * products[(column, column)],
                _ => f64::INFINITY,
            })?);
        }
        fn matrix(by_level: &ByLevel) -> MatRef<'_, f64> {
            MatRef::from_row_major_slice(by_level.0.as_flattened(), by_level.0.len(), LANES)
        }
        for (i, left) in solutions.iter().enumerate() {
            for (j, right) in solutions.iter().enumerate().skip(i) {
                for (a, b) in [(&sums.by_level[i], &right.effects), (&left.effects, &right.residuals)] {
                    let block = products.as_mut().submatrix_mut(LANES * i, LANES * j, LANES, LANES);
                    matmul(block, Accum::Add, matrix(a).transpose(), matrix(b), -1.0, Par::Seq);
                }
            }
        }
        let is_solved = solutions.iter().all(|solution| solution.is_solved);
        for (projection, solution) in self.projections.iter_mut().zip(solutions) {
            projection.merge(solution.effects);
        }
        Ok((Mat::from_fn(width + 1, width + 1, |i, j| products[(i.min(j), i.max(j))]), is_solved))
    }

    /// The projection of a combination of the columns that are worked on, and of the scores if it has one more entry.
    fn projection_of(&self, combination: &[f64]) -> Vec<f64> {
        let mut total = vec![0.0; self.design.absorbed.levels()];
        for (projection, multiples) in self.projections.iter().zip(combination.chunks(LANES)) {
            if multiples.iter().any(|multiple| *multiple != 0.0) {
                for (total, lanes) in total.iter_mut().zip(&projection.0) {
                    *total += multiples.iter().zip(lanes).map(|(multiple, value)| multiple * value).sum::<f64>();
                }
            }
        }
        total
    }

    fn set_projection(&mut self, column: usize, values: impl IntoIterator<Item = f64>) {
        for (lanes, value) in self.projections[column / LANES].0.iter_mut().zip(values) {
            lanes[column % LANES] = value;
        }
    }

    /// A combination of the columns that are worked on, as one of the design's.
    fn unmixed(&self, combination: &[f64]) -> Vec<f64> {
        let mut total = vec![0.0; combination.len()];
        for (column, &multiple) in combination.iter().enumerate().filter(|(_, multiple)| **multiple != 0.0) {
            simd::add_scaled(&mut total, multiple, self.mix.col_as_slice(column));
        }
        total
    }

    fn set_aside(&mut self, column: usize) {
        let vector = self.mix.col_as_slice(column);
        let least = CENTRED_NULL_ENTRY * self.norms[column];
        let entries = vector
            .iter()
            .copied()
            .enumerate()
            .filter(|&(at, entry)| at == column || entry.abs() * self.norms[at] > least);
        self.null_space.push(entries.collect());
        self.active[column] = false;
        self.aliased[column] = true;
    }

    /// Gram-Schmidt on the cross products `left`, which were `squares` before the projections were corrected.
    /// Also whether a column had to be replaced by its residual, so that the rows must be summed again.
    fn orthogonalise(
        &mut self,
        left: &Mat<f64>,
        squares: &[f64],
        finds_rank: bool,
        is_last: bool,
    ) -> (Vec<Projected>, bool) {
        let width = self.design.width();
        let mut directions: Vec<Projected> = Vec::new();
        let mut has_replaced = false;
        for column in 0..width {
            if !self.active[column] {
                continue;
            }
            let terms = size_of_terms(self.mix.col_as_slice(column), &self.norms);
            let negligible = if finds_rank { Triangle::negligible(self.norms[column], terms).powi(2) } else { -1.0 };
            if squares[column] <= negligible {
                self.set_aside(column);
                continue;
            }
            let products = &left.col_as_slice(column)[..width];
            let mut direction = vec![0.0; width];
            direction[column] = 1.0;
            for (earlier, size) in &directions {
                simd::add_scaled(&mut direction, -simd::dot(earlier, products) / size, earlier);
            }
            let own = simd::dot(&direction, products);
            if own > (OWN_SHARE * squares[column]).max(0.5 * negligible) || is_last || squares[column] == 0.0 {
                directions.push((direction, own.max(f64::EPSILON * squares[column]).max(f64::MIN_POSITIVE)));
                continue;
            }
            let mixed = self.unmixed(&direction);
            self.mix.col_as_slice_mut(column).copy_from_slice(&mixed);
            self.set_projection(column, self.projection_of(&direction));
            self.is_mixed = true;
            has_replaced = true;
        }
        (directions, has_replaced)
    }

    /// The step for the latest pass, which `weigh` gave. The first call also finds the aliased columns.
    pub fn solve(
        &mut self,
        (pass, mut sums): (PassSums, CrossProducts),
        weigh: Weigh,
        is_rough: bool,
    ) -> Result<AbsorbedSolution> {
        let width = self.design.width();
        let stride = LANES * self.projections.len() + 1;
        let finds_rank = self.norms.is_empty();
        let share = if is_rough && !finds_rank { ROUGHLY_PROJECTED } else { PROJECTED };
        let mut round = 0;
        let (left, directions, is_solved) = loop {
            let squares: Vec<f64> = sums.columns.iter().copied().step_by(stride).take(width + 1).collect();
            if self.norms.is_empty() {
                self.norms = squares.iter().map(|squares| squares.sqrt()).collect();
                self.total_weight = simd::sum(&sums.level_weights[self.design.absorbed.factors[0].levels.clone()]);
            }
            self.set_projection(width, std::iter::repeat(0.0));
            let (left, is_solved) = self.project(&sums, pass.deviance, share)?;
            round += 1;
            match self.orthogonalise(&left, &squares, finds_rank, round == MOST_ROUNDS || !is_solved) {
                (directions, false) => break (left, directions, is_solved),
                (_, true) => sums = self.pass(weigh)?.1,
            }
        };
        let scores = &left.col_as_slice(width)[..width];
        let mut step = vec![0.0; width];
        let mut root = Mat::zeros(width, directions.len());
        let mut error: f64 = 0.0;
        for (at, (direction, size)) in directions.iter().enumerate() {
            simd::add_scaled(&mut step, simd::dot(direction, scores) / size, direction);
            let unmixed = self.unmixed(direction);
            simd::add_scaled(root.col_as_slice_mut(at), 1.0 / size.sqrt(), &unmixed);
            error = error.max(f64::EPSILON * size_of_terms(&unmixed, &self.norms) / size.sqrt());
        }
        let slopes = Solution {
            step: self.unmixed(&step),
            covariance: Covariance::from_root(root.as_ref()),
            decrement: (simd::dot(&step, scores) - left[(width, width)]).abs(),
            error,
            is_indefinite: false,
            has_lost_rank: false,
        };
        let effects = self.projection_of(&step.iter().map(|entry| -entry).chain([1.0]).collect::<Vec<f64>>());
        Ok(AbsorbedSolution { slopes, effects, is_solved })
    }

    /// For each of the design's columns, its projection and its root mean square.
    pub fn projections(&self) -> (Vec<Vec<f64>>, Vec<f64>) {
        let mut projections: Vec<Vec<f64>> = Vec::new();
        for column in 0..self.design.width() {
            let mut own: Vec<f64> =
                self.projections[column / LANES].0.iter().map(|lanes| lanes[column % LANES]).collect();
            for (earlier, &multiple) in projections.iter().zip(self.mix.col_as_slice(column)).filter(|it| *it.1 != 0.0)
            {
                simd::add_scaled(&mut own, -multiple, earlier);
            }
            projections.push(own);
        }
        (projections, self.norms[..self.design.width()].iter().map(|norm| norm / self.total_weight.sqrt()).collect())
    }
}

/// The rank of any design, with the levels that it absorbs.
pub fn whole_rank(frame: &Frame, design: &Design, most_steps: usize) -> Result<usize> {
    let estimable = |aliased: &[bool]| aliased.iter().filter(|aliased| !**aliased).count();
    if design.absorbed.is_empty() {
        return Ok(estimable(&Rank::of(frame, design)?.aliased));
    }
    let weigh = |rows: TileRows, weights: &mut [f64], _: &mut [f64]| {
        weights.copy_from_slice(rows.prior());
        PassSums::default()
    };
    let mut absorber = Absorber::new(frame, design, &[], most_steps)?;
    absorber.solve(absorber.pass(&weigh)?, &weigh, false)?;
    Ok(estimable(&absorber.aliased) + LevelRank::of(frame, &design.absorbed)?.rank)
}

/// (D'WD)⁻, for the weights that `weights_of` gives. `None` if the levels are too many.
pub fn level_covariance(
    frame: &Frame,
    absorbed: &Absorbed,
    weights_of: impl Fn(&Block) -> Vec<f64> + Sync,
) -> Result<Option<Covariance>> {
    let largest = absorbed.factors.iter().map(|factor| factor.levels.len()).max().unwrap_or(0);
    if absorbed.levels() * (absorbed.levels() - largest) > limits::LEVERAGE_NUMBERS {
        return Ok(None);
    }
    let indicators = absorbed.factors.iter().map(|factor| {
        let rows = (0..factor.levels.len()).map(|level| vec![(level, 1.0)]).collect();
        Product(vec![Part::Codes(factor.column, Coding { width: factor.levels.len(), rows }.into())])
    });
    let layout = Layout::new(&indicators.collect::<Vec<_>>());
    limits::reserve(6.0 * (layout.tally_size() + layout.gram_size()) as f64, "the leverages")?;
    let tally = frame.fold_runs(
        layout.run_rows(),
        || Tally::new(&layout, &[]),
        |tally, _, block| {
            let weights = weights_of(block);
            layout.tiles(&block.columns, |tile| {
                tally.add(tile, &weights[tile.rows.clone()], &weights[tile.rows.clone()])
            });
            Ok(())
        },
    )?;
    Ok(Some(tally.finish(&layout).invert(&vec![true; layout.width], Pivots::DropBelow(DOUBTFUL_PIVOT)).covariance))
}
