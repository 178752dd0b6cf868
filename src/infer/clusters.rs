//! The scores of the rows, summed by cluster.

use anyhow::Result;
use faer::Mat;
use indexmap::IndexSet;

use super::analysis::Study;
use crate::base::error::refusal;
use crate::base::limits;
use crate::base::sum::Sum;
use crate::design::Block;
use crate::linalg::{Columns, Entries};
use crate::model::{Model, OfBlock, Scores};

pub(super) type RowScores<'a> = OfBlock<'a, Vec<Vec<f64>>>;

/// Hands each row's score, by parameter, to `take`.
pub(super) fn each_score(model: &Model, row_scores: &RowScores, block: &Block, mut take: impl FnMut(usize, &Entries)) {
    let mut earlier = vec![Entries::new(); block.columns.rows];
    let mut entries = Entries::new();
    for (number, (predictor, scores)) in model.predictors.iter().zip(row_scores(block)).enumerate() {
        let design = &model.designs[predictor.design];
        design.layout.tiles(&block.columns, |tile| {
            for (at, row) in tile.rows.clone().enumerate() {
                entries.clear();
                if scores[row] != 0.0 {
                    design.row(&block.columns, tile, at, &mut entries);
                }
                for (column, value) in &mut entries {
                    *column += predictor.parameters.start;
                    *value *= scores[row];
                }
                if number + 1 < model.predictors.len() {
                    earlier[row].extend(&entries);
                } else {
                    entries.extend(&earlier[row]);
                    take(row, &entries);
                }
            }
        });
    }
}

/// The sums of the scores of each cell of some variables, one cell after another.
#[derive(Default, serde::Serialize, serde::Deserialize)]
struct ClusterSums {
    cells: IndexSet<u128, foldhash::fast::RandomState>,
    sums: Vec<f64>,
}

impl ClusterSums {
    pub(super) fn add(&mut self, cell: u128, width: usize, score: impl Iterator<Item = (usize, f64)>) {
        let (index, _) = self.cells.insert_full(cell);
        self.sums.resize(width * self.cells.len(), 0.0);
        for (at, value) in score {
            self.sums[width * index + at] += value;
        }
    }
}

impl Sum for ClusterSums {
    fn merge(&mut self, later: Self) {
        let width = later.sums.len() / later.cells.len().max(1);
        for (index, &cell) in later.cells.iter().enumerate() {
            self.add(cell, width, later.sums[width * index..][..width].iter().copied().enumerate());
        }
    }
}

/// A row's cell, as one number. Each variable is given by its stored codes and its number of levels.
pub(super) fn cell_of(variables: &[(usize, usize)], columns: &Columns, row: usize) -> u128 {
    variables.iter().fold(0, |cell, &(column, levels)| cell * levels as u128 + u128::from(columns.codes[column][row]))
}

/// A stratum has one score, so it must lie within one cluster.
fn sums_of_strata(
    study: &Study,
    model: &Model,
    strata: &[(usize, Vec<f64>)],
    variables: &[(usize, usize)],
    label: &str,
) -> Result<ClusterSums> {
    let rows = study.frame().in_memory("the clustered covariance")?.columns;
    let stratum = |row: usize| model.strata.iter().map(|&at| rows.codes[at][row]).collect::<Vec<u32>>();
    let mut sums = ClusterSums::default();
    let mut cluster_of = foldhash::HashMap::default();
    for row in 0..rows.rows {
        let cluster = cell_of(variables, &rows, row);
        sums.add(cluster, model.parameters(), std::iter::empty());
        if *cluster_of.entry(stratum(row)).or_insert(cluster) != cluster {
            return Err(refusal(
                format!(
                    "a stratum has rows in several clusters of `{label}`, but its rows have only one score between them"
                ),
                "cluster by a column that is constant within strata, or use --vcov hc0, which takes each stratum as a cluster",
            ));
        }
    }
    for (row, score) in strata {
        sums.add(cell_of(variables, &rows, *row), score.len(), score.iter().copied().enumerate());
    }
    Ok(sums)
}

/// The stored codes and the number of levels of some grouping variables.
pub(super) fn coded_by(study: &Study, labels: &[&str]) -> Result<Vec<(usize, usize)>> {
    let find = |label: &&str| {
        let (variable, column) = study.data.recipe.find(label, true)?;
        Ok((column, variable.levels().map_or(0, <[String]>::len)))
    };
    labels.iter().collect::<IndexSet<_>>().into_iter().map(find).collect()
}

/// The sum of the scores of each cell of some variables, as a column.
pub(super) fn cluster_sums(study: &Study, model: &Model, scores: &Scores, variables: &[&str]) -> Result<Mat<f64>> {
    let width = model.parameters();
    let columns = coded_by(study, variables)?;
    let most_cells: f64 = columns.iter().map(|(_, levels)| *levels as f64).product();
    if most_cells >= u128::MAX as f64 {
        return Err(refusal(
            format!("`{}` has too many cells to count", variables.join(":")),
            "cluster by fewer columns",
        ));
    }
    limits::reserve(most_cells.min(study.frame().rows() as f64) * (4 * width + 16) as f64, "the clustered covariance")?;
    let sums = match scores {
        Scores::ByStratum(strata) => sums_of_strata(study, model, strata, &columns, &variables.join(":"))?,
        Scores::ByRow(row_scores) => study.frame().fold_runs(
            (8.0 * most_cells).min(study.frame().rows() as f64 / 8.0) as usize,
            ClusterSums::default,
            |sums, _, block| {
                each_score(model, row_scores, block, |row, entries| {
                    sums.add(cell_of(&columns, &block.columns, row), width, entries.iter().copied())
                });
                Ok(())
            },
        )?,
    };
    if sums.cells.len() < 2 {
        let cause = format!("`{}` has only one cluster", variables.join(":"));
        return Err(refusal(cause, "name a column that tells the independent groups apart"));
    }
    Ok(Mat::from_fn(width, sums.cells.len(), |i, j| sums.sums[j * width + i]))
}
