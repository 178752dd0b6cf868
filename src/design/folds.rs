//! Seeded k-fold cross-validation: who is held out when.

use super::frame::Frame;
use crate::base::error::refusal;
use anyhow::Result;
use rayon::prelude::*;

#[derive(Clone, Copy, Debug)]
pub struct Folds {
    pub count: usize,
    pub seed: u64,
}

impl Folds {
    /// Each row's fold. The folds differ in size by at most one row.
    fn deal(self, rows: usize) -> Result<Vec<u32>> {
        if self.count > rows {
            return Err(refusal(
                format!("{} folds are more than the {rows} rows", self.count),
                format!("use --cv {rows} or fewer"),
            ));
        }
        let mut rng = fastrand::Rng::with_seed(self.seed);
        let mut fold_of: Vec<u32> = (0..rows).map(|row| (row % self.count) as u32).collect();
        for last in (1..rows).rev() {
            fold_of.swap(last, rng.u64(..=last as u64) as usize);
        }
        Ok(fold_of)
    }

    /// Each fold's own rows.
    pub fn frames(self, frame: &Frame) -> Result<Vec<Frame>> {
        let fold_of = self.deal(frame.rows())?;
        (0..self.count as u32).map(|fold| frame.filter(|row| fold_of[row] == fold)).collect()
    }

    /// For each fold, what `score` makes of the other rows and of the fold's own.
    pub fn each<T: Send>(self, frame: &Frame, score: impl Fn(&Frame, &Frame) -> Result<T> + Sync) -> Result<Vec<T>> {
        let fold_of = self.deal(frame.rows())?;
        let of_fold =
            |fold: u32| score(&frame.filter(|row| fold_of[row] != fold)?, &frame.filter(|row| fold_of[row] == fold)?);
        (0..self.count as u32).into_par_iter().map(of_fold).collect()
    }
}
