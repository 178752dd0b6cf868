//! Sandwich covariances, as `vcovHC` and `vcovCL` of R's sandwich package.

use std::f64::consts::E;

use anyhow::Result;
use faer::Mat;

use super::analysis::Study;
use super::clusters::{RowScores, cluster_sums, each_score};
use super::influence::leverages;
use super::vcov::Vcov;
use crate::base::error::refusal;
use crate::base::limits;
use crate::base::sum::{ByKey, Extremes};
use crate::design::{Block, Design};
use crate::linalg::{Covariance, Entries, Tally, lower_root};
use crate::model::{Fit, Model, Scores};
use crate::solve::{Rank, Solver};

/// Equal rows give sums that differ by a smaller share.
const SAME_ROW: f64 = 1e-13;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Robust {
    Model,
    Hc0,
    Hc1,
    Hc2,
    Hc3,
    Bootstrap,
}

/// Beside the usual size of a robust variance, this share is rounding error.
const ROUNDING: f64 = 1e-12;

/// With no more clusters than columns, a shared parameter or a penalty keeps a cluster's own score from being exactly 0.
/// What it leaves is below this share.
const LEFT_BY_SHARING: f64 = 1e-2;

/// A floor above every variance.
const ALL: f64 = 1e100;

/// A sandwich, with how far the scores are from adding up to 0: S'BS, for their total S and the bread B.
struct Sandwich {
    covariance: Covariance,
    imbalance: f64,
}

fn imbalance(bread: &Covariance, total: &[f64]) -> f64 {
    bread.quadratic(&total.iter().copied().enumerate().collect::<Entries>(), &mut Vec::new())
}

/// What hc2 and hc3 multiply each row's squared score by, and otherwise 1.
fn leverage_scales(study: &Study, model: &Model, fit: &Fit, block: &Block) -> Vec<f64> {
    let power = [Robust::Hc2, Robust::Hc3].iter().position(|it| *it == study.robust).map(|at| at as i32 + 1);
    match power.zip(model.kind.glm(fit)) {
        Some((power, family)) => {
            leverages(family, model, fit, block).iter().map(|hat| (1.0 - hat).powi(-power)).collect()
        }
        None => vec![1.0; block.columns.rows],
    }
}

fn leverage_of_one() -> anyhow::Error {
    refusal(
        "a row has leverage 1, so hc2 and hc3 are undefined",
        "use --vcov hc0 or hc1, or merge the level that has a single row",
    )
}

/// For a GLM, the meat is one more weighted cross product.
fn by_glm_row(study: &Study, model: &Model, fit: &Fit, row_scores: &RowScores) -> Result<Sandwich> {
    let solver = Solver::new(study.frame(), &model.designs[0], &[])?;
    let layout = &solver.design.layout;
    let add = |tally: &mut Tally, _, block: &Block| {
        let scores = row_scores(block).remove(0);
        let weights: Vec<f64> = scores
            .iter()
            .zip(leverage_scales(study, model, fit, block))
            .map(|(score, scale)| score * score * scale)
            .collect();
        layout.tiles(&block.columns, |tile| tally.add(tile, &weights[tile.rows.clone()], &scores[tile.rows.clone()]));
        Ok(())
    };
    let gram = study.frame().fold_runs(layout.run_rows(), || Tally::new(layout, &solver.centres), add)?.finish(layout);
    if (0..layout.width).any(|at| !gram.get(at, at).is_finite()) {
        return Err(leverage_of_one());
    }
    let mut bread = fit.unscaled.clone();
    solver.centring.centre_covariance(&mut bread);
    let mut covariance = bread.sandwich(&lower_root(Mat::from_fn(layout.width, layout.width, |i, j| gram.get(i, j))));
    solver.centring.restore_covariance(&mut covariance);
    Ok(Sandwich { covariance, imbalance: imbalance(&bread, &gram.score) })
}

/// The covariance that has this root, kept in no more columns than rows.
pub(super) fn compacted(root: Mat<f64>) -> Covariance {
    let root = if root.ncols() > root.nrows() { root.transpose().qr().thin_R().transpose().to_owned() } else { root };
    Covariance::from_root(root.as_ref())
}

/// The sandwich of the units whose scores are the columns of `scores`.
fn by_unit(fit: &Fit, scores: &Mat<f64>) -> Sandwich {
    // The bread goes on first, which keeps a column far from 0 from costing digits.
    let root = fit.unscaled.sandwich(scores).dense_root();

    let total: Vec<f64> = scores.row_iter().map(|row| row.sum()).collect();
    Sandwich { covariance: compacted(root), imbalance: imbalance(&fit.unscaled, &total) }
}

/// The units are the rows, or the strata of a conditional likelihood.
fn unclustered(study: &Study, model: &Model, fit: &Fit, scores: &Scores) -> Result<Sandwich> {
    let width = model.parameters();
    let row_scores = match (scores, model.kind.glm(fit)) {
        (Scores::ByStratum(strata), _) => {
            return Ok(by_unit(fit, &Mat::from_fn(width, strata.len(), |i, j| strata[j].1[i])));
        }
        (Scores::ByRow(row_scores), Some(_)) if model.absorbed().is_empty() => {
            return by_glm_row(study, model, fit, row_scores);
        }
        (Scores::ByRow(row_scores), _) => row_scores,
    };
    let (meat, total) = study.frame().fold(|(meat, total): &mut (Vec<f64>, Vec<f64>), block| {
        meat.resize(width * width, 0.0);
        total.resize(width, 0.0);
        let scales = leverage_scales(study, model, fit, block);
        each_score(model, row_scores, block, |row, entries| {
            for &(j, b) in entries {
                total[j] += b;
                for &(i, a) in entries {
                    meat[j * width + i] += scales[row] * a * b;
                }
            }
        });
    })?;
    if !meat.iter().all(|entry| entry.is_finite()) {
        return Err(leverage_of_one());
    }
    let root = lower_root(Mat::from_fn(width, width, |i, j| meat[j * width + i]));
    Ok(Sandwich { covariance: fit.unscaled.sandwich(&root), imbalance: imbalance(&fit.unscaled, &total) })
}

/// By inclusion and exclusion over the ways (Cameron, Gelbach and Miller 2011): V(A) + V(B) - V(A:B), each times
/// G / (G - 1) for its own G clusters. Also the imbalance, and the fewest clusters of any way.
fn clustered(study: &Study, model: &Model, fit: &Fit, scores: &Scores, correction: f64) -> Result<(Vcov, f64, usize)> {
    let ways = &study.clusters;
    let mut sums: [Option<Covariance>; 2] = [None, None];
    let mut fewest = usize::MAX;
    let mut imbalance = 0.0;
    for chosen in 1..1usize << ways.len() {
        let variables = (0..ways.len()).filter(|way| chosen >> way & 1 == 1).flat_map(|way| &ways[way].0);
        let scores = cluster_sums(study, model, scores, &variables.map(String::as_str).collect::<Vec<_>>())?;
        let clusters = scores.ncols() as f64;
        let sandwich = by_unit(fit, &scores);
        let for_clusters = if model.description.corrects_for_clusters { clusters / (clusters - 1.0) } else { 1.0 };
        let term = sandwich.covariance.scaled(correction * for_clusters);
        let sum = &mut sums[(chosen.count_ones() as usize + 1) % 2];
        *sum = Some(match sum.take() {
            Some(sum) => sum.plus(term),
            None => term,
        });
        imbalance += sandwich.imbalance * clusters / (clusters - 1.0);
        fewest = fewest.min(scores.ncols());
    }
    let [added, subtracted] = sums;
    let most_df = if ways.len() == 1 { fewest - 1 } else { usize::MAX };
    Ok((Vcov { subtracted, most_df, ..Vcov::of_model(added.unwrap_or_default()) }, imbalance, fewest))
}

/// Whether the terms only give each cluster of some way a mean of its own. Nothing is then left to vary between clusters.
fn fits_each_cluster(study: &Study, model: &Model) -> Result<bool> {
    let designs: Vec<&Design> = model.designs.iter().collect();
    let (union, _) = Design::union(&designs);
    let rank = Rank::of(study.frame(), &union)?.aliased.iter().filter(|aliased| !**aliased).count();
    // Rows that differ in any column differ in this combination, since the roots share no rational multiple.
    let mixture = union.layout.spread(&(0..union.width()).map(|at| (at as f64 + E).sqrt()).collect::<Vec<_>>());
    for way in &study.clusters {
        let columns: Vec<usize> =
            way.0.iter().map(|label| Ok(study.data.recipe.find(label, true)?.1)).collect::<Result<_>>()?;
        let ranges = study.frame().fold(|ranges: &mut ByKey<Vec<u32>, Extremes>, block| {
            union.layout.tiles(&block.columns, |tile| {
                let mut values = vec![0.0; tile.len()];
                tile.multiply(&mixture, &mut values);
                for (row, value) in tile.rows.clone().zip(values) {
                    ranges
                        .entry(columns.iter().map(|&at| block.columns.codes[at][row]).collect())
                        .or_default()
                        .see(value);
                }
            });
        })?;
        if ranges.len() <= rank
            && ranges.values().all(|range| range.greatest - range.least <= SAME_ROW * range.least.abs())
        {
            return Ok(true);
        }
    }
    Ok(false)
}

pub(super) fn covariance(study: &Study, model: &Model, fit: &Fit) -> Result<Vcov> {
    let needs_leverage = matches!(study.robust, Robust::Hc2 | Robust::Hc3);
    let scores = model.kind.scores(model, fit, study.frame())?;
    let is_glm = model.kind.glm(fit).is_some();
    if needs_leverage && (!is_glm || !study.clusters.is_empty()) {
        return Err(refusal(
            "hc2 and hc3 need each row's leverage, which only a GLM without clusters has",
            "use --vcov hc0 or hc1",
        ));
    }
    if let Some(cause) = super::influence::too_many_levels(model).filter(|_| needs_leverage) {
        return Err(refusal(format!("hc2 and hc3 need each row's leverage, but {cause}"), "use --vcov hc0 or hc1"));
    }
    limits::reserve(5.0 * (model.parameters() as f64).powi(2), "the robust covariance")?;
    let rows = study.frame().rows() as f64;
    let counted = if study.clusters.is_empty() { rows } else { rows - 1.0 };
    let correction = if study.robust == Robust::Hc1 { counted / (rows - fit.rank as f64).max(1.0) } else { 1.0 };
    let (vcov, imbalance, fewest) = if study.clusters.is_empty() {
        let sandwich = unclustered(study, model, fit, &scores)?;
        (Vcov::of_model(sandwich.covariance.scaled(correction)), sandwich.imbalance, usize::MAX)
    } else {
        clustered(study, model, fit, &scores, correction)?
    };
    // If each unit alone informs its share of a combination c, its score there is a part of the total, and then
    // c'Vc <= S'BS × c'Bc. That bound is of use only at a maximum, where S is rounding error.
    let imbalance = if fit.converged && !study.controls.firth { imbalance } else { 0.0 };
    let usual = if is_glm {
        fit.pearson / rows
    } else if model.description.scores_scale_with_weights {
        study.frame().mean_weight().min(1.0)
    } else {
        1.0
    };
    let is_crowded = (!is_glm || study.controls.firth) && model.designs.iter().any(|design| fewest <= design.width());
    let share = match is_crowded {
        true if fits_each_cluster(study, model)? => ALL,
        true => LEFT_BY_SHARING,
        false => ROUNDING,
    };
    Ok(Vcov { floor: Some(fit.unscaled.scaled(4.0 * correction * imbalance + share * usual)), ..vcov })
}
