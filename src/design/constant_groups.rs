//! Drops the groups of absorbed factors whose effects are infinite, as where every count is 0.

use super::Contrast;
use super::Variable;
use super::absorbed::Absorbed;
use super::frame::Block;
use super::prepare::Prepared;
use super::recipe::Shape;
use super::value::LOGICAL_LEVELS;
use crate::base::error::refusal;
use crate::base::sum::Sum;
use crate::base::text::{count, list};
use crate::base::warning::Remarks;
use anyhow::Result;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// Under a response with two ends, dropping some groups can leave others at one end. The fit copes with any that
/// are left after so many rounds.
const MOST_ROUNDS: usize = 100;

/// For each level, a bit for each end of the response's range that some row of it is away from.
#[derive(Serialize, Deserialize)]
struct AwayFromEnds(Vec<u8>);

impl Sum for AwayFromEnds {
    fn merge(&mut self, later: Self) {
        for (own, later) in self.0.iter_mut().zip(later.0) {
            *own |= later;
        }
    }
}

/// For each row, whether none of its levels is dropped.
fn kept_rows(absorbed: &Absorbed, is_dropped: &[bool], block: &Block) -> Vec<bool> {
    let mut is_kept = vec![true; block.columns.rows];
    for factor in &absorbed.factors {
        let is_dropped = &is_dropped[factor.levels.clone()];
        if is_dropped.contains(&true) {
            for (is_kept, &code) in is_kept.iter_mut().zip(&*block.columns.codes[factor.column]) {
                *is_kept &= !is_dropped[code as usize];
            }
        }
    }
    is_kept
}

impl Prepared {
    /// The levels whose rows, of those that are still kept, all lie at one of the `ends`.
    fn levels_at_an_end(&self, absorbed: &Absorbed, is_dropped: &[bool], ends: &[f64]) -> Result<Vec<usize>> {
        let add = |AwayFromEnds(levels): &mut AwayFromEnds, _, block: &Block| {
            let away = |(&y, is_kept): (&f64, bool)| {
                ends.iter().fold(0, |bits, &end| bits << 1 | u8::from(is_kept & (y != end))) | u8::from(is_kept) << 7
            };
            let bits: Vec<u8> =
                block.response[0].iter().zip(kept_rows(absorbed, is_dropped, block)).map(away).collect();
            for factor in &absorbed.factors {
                let levels = &mut levels[factor.levels.clone()];
                for (&code, bits) in block.columns.codes[factor.column].iter().zip(&bits) {
                    levels[code as usize] |= bits;
                }
            }
            Ok(())
        };
        let AwayFromEnds(levels) =
            self.frame.fold_runs(absorbed.levels(), || AwayFromEnds(vec![0; absorbed.levels()]), add)?;
        // The top bit says that the level has rows.
        let away_from_all = 1 << 7 | ((1 << ends.len()) - 1);
        Ok((0..levels.len()).filter(|&level| levels[level] != 0 && levels[level] != away_from_all).collect())
    }

    /// Renumbers the levels of every factor that has lost some.
    fn forget_empty_levels(&mut self) -> Result<()> {
        let is_given = |it: &Variable| matches!(it.shape, Shape::Factor { contrast: Contrast::Given { .. }, .. });
        let coded = self.recipe.variables.iter().filter(|it| it.levels().is_some());
        let given: Vec<Option<String>> = coded.map(|it| is_given(it).then(|| it.label.clone())).collect();
        let variables = self.recipe.variables.iter_mut();
        let mut factors: Vec<&mut Vec<String>> = variables
            .filter_map(|variable| match &mut variable.shape {
                Shape::Factor { levels, .. } | Shape::Grouping { levels } => Some(levels),
                Shape::Numeric { .. } => None,
            })
            .collect();
        let empty = || factors.iter().map(|levels| vec![false; levels.len()]).collect::<Vec<_>>();
        let all_levels = factors.iter().map(|levels| levels.len()).sum();
        let in_use = self.frame.fold_runs(all_levels, empty, |in_use, _, block| {
            for (in_use, codes) in in_use.iter_mut().zip(&block.columns.codes) {
                for &code in codes.iter() {
                    in_use[code as usize] = true;
                }
            }
            Ok(())
        })?;
        let mut recodings = Vec::new();
        for (column, (levels, in_use)) in factors.iter_mut().zip(in_use).enumerate() {
            if in_use.contains(&false) && **levels != LOGICAL_LEVELS {
                if let Some(label) = &given[column] {
                    let cause = format!(
                        "the contrasts of `{label}` count a level that only absorbed groups with no finite effect have"
                    );
                    return Err(refusal(
                        cause,
                        "leave that level out with --subset, or name the contrasts, as in C(g, treatment)",
                    ));
                }
                let used_before =
                    in_use.iter().scan(0, |used, &is_used| Some(std::mem::replace(used, *used + u32::from(is_used))));
                recodings.push((column, used_before.collect::<Vec<u32>>()));
                let mut in_use = in_use.into_iter();
                levels.retain(|_| in_use.next() == Some(true));
            }
        }
        self.frame = self.frame.map(|_, block| {
            let mut block = block.clone();
            for (column, new_codes) in &recodings {
                let codes = &mut block.columns.codes[*column];
                *codes = Arc::new(codes.iter().map(|&code| new_codes[code as usize]).collect());
            }
            block
        })?;
        Ok(())
    }

    /// `ends` are the responses that an infinite linear predictor fits exactly. Only a factor that all of the first
    /// `formulas` absorb is looked at, since to another formula these rows say something.
    pub fn drop_constant_groups(&mut self, formulas: usize, ends: &[f64], remarks: &mut Remarks) -> Result<()> {
        let mut shared = self.sides[0][0].absorbed.clone();
        shared.retain(|term| self.sides[..formulas].iter().all(|parts| parts[0].absorbed.contains(term)));
        if shared.is_empty() || ends.is_empty() {
            return Ok(());
        }
        let absorbed = Absorbed::new(&shared, &self.recipe)?;
        let mut is_dropped = vec![false; absorbed.levels()];
        for _ in 0..if ends.len() > 1 { MOST_ROUNDS } else { 1 } {
            let found = self.levels_at_an_end(&absorbed, &is_dropped, ends)?;
            if found.is_empty() {
                break;
            }
            for level in found {
                is_dropped[level] = true;
            }
        }
        if !is_dropped.contains(&true) {
            return Ok(());
        }
        let kept = self.frame.map(|_, block| {
            let is_kept = kept_rows(&absorbed, &is_dropped, block);
            let rows: Vec<u32> = (0..is_kept.len() as u32).filter(|&row| is_kept[row as usize]).collect();
            if rows.len() == is_kept.len() { block.clone() } else { block.select(&rows) }
        })?;
        let mut groups = Vec::new();
        for factor in &absorbed.factors {
            let dropped = is_dropped[factor.levels.clone()].iter().filter(|is_dropped| **is_dropped).count();
            groups.extend((dropped > 0).then(|| format!("{} of {}", count(dropped, "group"), factor.term.label())));
        }
        let always: Vec<String> = ends.iter().map(|end| format!("always {end}")).collect();
        let cause =
            format!("{}, where the response is {}, so that no effect is finite", list(&groups, 8), always.join(" or "));
        if kept.rows() == 0 {
            return Err(refusal(
                format!("no rows are left to fit: all lie in {cause}"),
                "absorb a factor of larger groups",
            ));
        }
        self.in_constant_groups = self.frame.rows() - kept.rows();
        remarks.note(format!("dropped {} in {cause}", count(self.in_constant_groups, "row")));
        self.frame = kept;
        self.forget_empty_levels()
    }
}
