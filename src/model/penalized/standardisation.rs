//! glmnet's standardisation: the spreads that a penalty is measured in.

use super::groups::{Group, Orthonormal};
use crate::base::sum::sum;
use crate::design::{Design, Frame};
use crate::family::{Distribution, Family};
use crate::solve::{Centring, Solver, TileRows};
use anyhow::Result;

sum! {
    /// Weighted, and about some value amid the data.
    struct ColumnMoments { sum: f64, squares: f64 }
}

/// A column that keeps less of its squares about its mean is constant.
const CONSTANT: f64 = 1e-12;

impl ColumnMoments {
    fn add(&mut self, weight: f64, x: f64) {
        self.sum += weight * x;
        self.squares += weight * x * x;
    }

    /// What is left of a constant is rounding error, and counts as 0.
    fn std_dev(&self, total: f64) -> f64 {
        let rest = self.squares - self.sum * self.sum / total;
        if rest > CONSTANT * self.squares { (rest / total).sqrt() } else { 0.0 }
    }
}

sum! {
    /// Of each column, and of the response less the offset. Without an intercept, the response's is taken about 0.
    pub struct Standardisation { weight: f64, columns: Vec<ColumnMoments>, response: ColumnMoments }
}

impl Standardisation {
    /// Over some of the rows of `whole`. Those of different rows can be merged.
    pub fn of(design: &Design, frame: &Frame, whole: &Frame) -> Result<Self> {
        let centres = Centring::centres(design, whole)?;
        let has_intercept = design.layout.intercept().is_some();
        let origin = if has_intercept { whole.typical()?.response } else { 0.0 };
        let add = |sums: &mut Self, rows: TileRows| {
            let mut entries = Vec::new();
            let mut offsets = vec![0.0; rows.tile.len()];
            design.offset(&rows.block.columns, rows.tile, &mut offsets);
            for (at, &weight) in rows.prior().iter().enumerate() {
                rows.tile.row(at, &mut entries);
                for &(column, x) in &entries {
                    sums.columns[column].add(weight, x - centres[column]);
                }
                sums.response.add(weight, rows.response()[at] - offsets[at] - origin);
            }
        };
        let empty = || Self { columns: vec![ColumnMoments::default(); centres.len()], ..Self::default() };
        let mut sums = Solver::new(frame, design, &[])?.fold(0, empty, add)?;
        sums.weight = frame.total_frequency();
        if !has_intercept {
            sums.response.sum = 0.0;
        }
        Ok(sums)
    }

    /// Each column's weighted standard deviation.
    pub fn spreads(&self) -> Vec<f64> {
        self.columns.iter().map(|column| column.std_dev(self.weight)).collect()
    }

    /// The columns of each term as one group, of unit weights. A term of one column is as in `singly`.
    pub fn by_term(&self, design: &Design, frame: &Frame) -> Result<Vec<Group>> {
        let spreads = self.spreads();
        let singly = self.singly();
        let mut groups = Vec::new();
        for (term, columns) in design.terms() {
            if columns.len() == 1 {
                groups.push(singly[columns.start].clone());
                continue;
            }
            let shape = Orthonormal::of(design, frame, term, &spreads[columns.clone()])?;
            let rank = shape.root.nrows() as f64;
            groups.push(Group {
                columns,
                shape: Some(shape.into()),
                size: if rank > 0.0 { rank.sqrt() } else { f64::INFINITY },
                square: 1.0,
            });
        }
        Ok(groups)
    }

    /// Each column as a group of its own, of unit weights.
    pub fn singly(&self) -> Vec<Group> {
        let group = |(at, spread): (usize, f64)| Group {
            columns: at..at + 1,
            shape: None,
            size: if spread > 0.0 { spread } else { f64::INFINITY },
            square: spread * spread,
        };
        self.spreads().into_iter().enumerate().map(group).collect()
    }

    /// The penalties at a lambda of 1, from groups of unit weights. `factors` are by column.
    pub fn penalties(&self, groups: &[Group], family: Family, alpha: f64, factors: &[f64]) -> Vec<Group> {
        // glmnet scales a Gaussian response to unit variance, which weakens the ridge part by as much.
        let is_scaled = family.distribution == Distribution::Normal && family.glm().is_linear();
        let response =
            Some(self.response.std_dev(self.weight)).filter(|&spread| is_scaled && spread > 0.0).unwrap_or(1.0);
        let penalty = |group: &Group| {
            let weight = self.weight * factors[group.columns.start];
            let (size, square) = match group.is_free() && weight.is_finite() {
                true => (weight * alpha * group.size, weight * (1.0 - alpha) * group.square / response),
                false => (f64::INFINITY, 0.0),
            };
            Group { size, square, ..group.clone() }
        };
        groups.iter().map(penalty).collect()
    }
}
