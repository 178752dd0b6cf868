//! Sandwich covariances, as `vcovHC` and `vcovCL` of R's sandwich package.

use super::analysis::Study;
use super::residuals::leverages;
use crate::base::error::refusal;
use crate::base::{limits, simd};
use crate::design::Block;
use crate::family::Kind;
use crate::fit::{Fit, Model, Solver, row_scores, stratum_scores};
use crate::linalg::{Covariance, Entries, Tally, lower_root};
use anyhow::Result;
use faer::Mat;
use foldhash::HashMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Robust {
    Model,
    Hc0,
    Hc1,
    Hc2,
    Hc3,
}

/// For a GLM, the meat is one more weighted cross product.
fn by_row(study: &Study, model: &Model, fit: &Fit) -> Result<Covariance> {
    let solver = Solver::new(study.frame(), &model.designs[0], &[])?;
    let (layout, power) = (
        &solver.design.layout,
        [Robust::Hc2, Robust::Hc3].iter().position(|it| *it == study.robust).map(|at| at as i32 + 1),
    );
    let add = |tally: &mut Tally, _, block: &Block| {
        let mut weights: Vec<f64> = row_scores(model, fit, block).remove(0).iter().map(|score| score * score).collect();
        if let Some(power) = power {
            weights
                .iter_mut()
                .zip(leverages(model, fit, block))
                .for_each(|(weight, hat)| *weight /= (1.0 - hat).powi(power));
        }
        layout.tiles(&block.columns, |tile| tally.add(tile, &weights[tile.rows.clone()], &weights[tile.rows.clone()]));
    };
    let gram = study
        .frame()
        .blocks
        .fold(layout.run_rows(), || Tally::new(layout, &solver.centres), add, Tally::merge)?
        .finish();
    if gram.score.iter().any(|sum| !sum.is_finite()) {
        return Err(refusal(
            "a row has leverage 1, so hc2 and hc3 are undefined",
            "use --vcov hc0 or hc1, or merge the level that has a single row",
        ));
    }
    let mut bread = fit.unscaled.clone();
    solver.centring.centre_covariance(&mut bread);
    let mut sandwich = bread.sandwich(&lower_root(Mat::from_fn(layout.width, layout.width, |i, j| gram.get(i, j))));
    solver.centring.restore_covariance(&mut sandwich);
    Ok(sandwich)
}

/// Hands each row's score, by parameter, to `take`.
fn each_score(model: &Model, fit: &Fit, block: &Block, mut take: impl FnMut(usize, &Entries)) {
    let (scores, mut rows, mut entries) =
        (row_scores(model, fit, block), vec![Entries::new(); block.columns.rows], Vec::new());
    for (predictor, scores) in model.predictors.iter().zip(scores) {
        model.designs[predictor.design].layout.tiles(&block.columns, |tile| {
            for (at, row) in tile.rows.clone().enumerate().filter(|(_, row)| scores[*row] != 0.0) {
                tile.row(at, &mut entries);
                rows[row]
                    .extend(entries.iter().map(|&(column, x)| (predictor.parameters.start + column, x * scores[row])));
            }
        });
    }
    rows.iter().enumerate().for_each(|(row, entries)| take(row, entries));
}

/// The sum of the scores of each cluster, as a column.
fn cluster_sums(study: &Study, model: &Model, fit: &Fit, label: &str) -> Result<Mat<f64>> {
    let (variable, column) = study.data.recipe.find(label, true)?;
    let (clusters, width) = (variable.levels().map_or(0, <[String]>::len), model.parameters());
    if clusters < 2 {
        return Err(refusal(
            format!("`{label}` has only one cluster"),
            "name a column that tells the independent groups apart",
        ));
    }
    limits::reserve(3.0 * (clusters * width) as f64, "the clustered covariance")?;
    let mut sums = Mat::zeros(width, clusters);
    if model.family.kind == Kind::Clogit {
        let codes = &study.frame().in_memory("the clustered covariance")?.columns.codes[column];
        stratum_scores(model, fit, study.frame())?
            .iter()
            .for_each(|(row, score)| simd::add(sums.col_as_slice_mut(codes[*row] as usize), score));
        return Ok(sums);
    }
    let of_block = |_, block: &Block| {
        let mut found = HashMap::<u32, Vec<f64>>::default();
        each_score(model, fit, block, |row, entries| {
            let sum = found.entry(block.columns.codes[column][row]).or_insert_with(|| vec![0.0; width]);
            entries.iter().for_each(|&(at, value)| sum[at] += value);
        });
        Ok(found)
    };
    study.frame().blocks.scan(of_block, |found| {
        found.iter().for_each(|(cluster, sum)| simd::add(sums.col_as_slice_mut(*cluster as usize), sum));
        Ok(())
    })?;
    Ok(sums)
}

/// A root of the sum of the outer products of the rows' scores, or of the strata's.
fn score_root(study: &Study, model: &Model, fit: &Fit) -> Result<Mat<f64>> {
    let width = model.parameters();
    if model.family.kind == Kind::Clogit {
        let scores = stratum_scores(model, fit, study.frame())?;
        return Ok(Mat::from_fn(width, scores.len(), |i, j| scores[j].1[i]));
    }
    let add = |meat: &mut Mat<f64>, _, block: &Block| {
        each_score(model, fit, block, |_, entries| {
            entries.iter().for_each(|&(j, b)| entries.iter().for_each(|&(i, a)| meat[(i, j)] += a * b));
        });
    };
    Ok(lower_root(study.frame().blocks.fold(0, || Mat::zeros(width, width), add, |all, other| *all += other)?))
}

pub(super) fn covariance(study: &Study, model: &Model, fit: &Fit) -> Result<Covariance> {
    let needs_leverage = matches!(study.robust, Robust::Hc2 | Robust::Hc3);
    if !model.random.is_empty() {
        return Err(refusal(
            "robust errors are not available for a mixed model",
            "leave out --vcov and --cluster, or the random effects",
        ));
    }
    if needs_leverage && (!model.is_plain() || study.cluster.is_some()) {
        return Err(refusal(
            "hc2 and hc3 need each row's leverage, which only a GLM without clusters has",
            "use --vcov hc0 or hc1",
        ));
    }
    limits::reserve(5.0 * (model.parameters() as f64).powi(2), "the robust covariance")?;
    let (rows, rank) = (study.frame().rows() as f64, fit.rank as f64);
    let narrowed =
        |root: Mat<f64>| if root.ncols() > root.nrows() { lower_root(&root * root.transpose()) } else { root };
    let (sandwich, correction) = match &study.cluster {
        Some(label) => {
            let sums = cluster_sums(study, model, fit, label)?;
            let clusters = sums.ncols() as f64;
            // The bread goes on first, which keeps a column far from 0 from costing digits.
            let root = fit.unscaled.sandwich(&sums).dense_root();
            let small_sample = if study.robust == Robust::Hc1 { (rows - 1.0) / (rows - rank) } else { 1.0 };
            (Covariance::from_root(narrowed(root).as_ref()), clusters / (clusters - 1.0) * small_sample)
        }
        None => {
            let sandwich = if model.is_plain() {
                by_row(study, model, fit)?
            } else {
                fit.unscaled.sandwich(&narrowed(score_root(study, model, fit)?))
            };
            (sandwich, if study.robust == Robust::Hc1 { rows / (rows - rank) } else { 1.0 })
        }
    };
    Ok(sandwich.scaled(correction))
}
