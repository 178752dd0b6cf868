//! Seeded k-fold cross-validation: who is held out when.

use super::frame::Frame;
use crate::base::error::refusal;
use crate::base::parallel::map_folding;
use anyhow::Result;

/// More rows are not shuffled, which would take memory for each. Every run of as many rows as folds is dealt from a random fold on.
const MOST_SHUFFLED: usize = 50_000_000;

#[derive(Clone, Copy, Debug)]
pub struct Folds {
    pub count: usize,
    pub seed: u64,
}

impl Folds {
    /// Each row's fold. The folds differ in size by at most one row.
    fn deal(self, rows: usize) -> Result<impl Fn(usize) -> u32 + Sync> {
        if self.count > rows {
            return Err(refusal(
                format!("{} folds are more than the {rows} rows", self.count),
                format!("use --cv {rows} or fewer"),
            ));
        }
        let mut rng = fastrand::Rng::with_seed(self.seed);
        let shuffled = if rows <= MOST_SHUFFLED { rows } else { 0 };
        let mut fold_of: Vec<u32> = (0..shuffled).map(|row| (row % self.count) as u32).collect();
        for last in (1..shuffled).rev() {
            fold_of.swap(last, rng.u64(..=last as u64) as usize);
        }
        let in_turn = move |row: usize| {
            let first = fastrand::Rng::with_seed(self.seed.rotate_left(40) ^ (row / self.count) as u64)
                .u64(..self.count as u64);
            ((first as usize + row) % self.count) as u32
        };
        Ok(move |row: usize| fold_of.get(row).copied().unwrap_or_else(|| in_turn(row)))
    }

    /// Each fold's own rows.
    pub fn frames(self, frame: &Frame) -> Result<Vec<Frame>> {
        let fold_of = self.deal(frame.rows())?;
        (0..self.count as u32).map(|fold| frame.filter(|row| fold_of(row) == fold)).collect()
    }

    /// For each fold, what `score` makes of the other rows and of the fold's own.
    pub fn each<T: Send>(self, frame: &Frame, score: impl Fn(&Frame, &Frame) -> Result<T> + Sync) -> Result<Vec<T>> {
        let fold_of = self.deal(frame.rows())?;
        let of_fold =
            |fold: u32| score(&frame.filter(|row| fold_of(row) != fold)?, &frame.filter(|row| fold_of(row) == fold)?);
        map_folding(0..self.count as u32, of_fold).into_iter().collect()
    }
}
