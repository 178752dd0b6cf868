//! How many of the absorbed effects the rows can tell apart.
//!
//! For two factors that is the levels less the connected groups. For any number it is the rank of their indicator
//! columns, which elimination modulo a prime finds without a tolerance. Each level of the largest factor is solved
//! for by its first row. Its other rows, less that one, are equations in the smaller factors alone. An equation that
//! a random solution of the earlier ones already meets adds nothing, so that few are ever eliminated.

use super::levels::run_rows;
use crate::base::sum::{Gathered, Sum};
use crate::design::{Absorbed, AbsorbedFactor, Block, Frame, SIGNATURE_MODULUS as PRIME};
use anyhow::Result;
use serde::{Deserialize, Serialize};

/// The entries that elimination may handle, which is about a second's work, and more for each row.
const WORK: usize = 30_000_000;
const WORK_PER_ROW: usize = 30;
const NO_ROW: u32 = u32::MAX;

pub struct LevelRank {
    pub rank: usize,
    /// Otherwise it was counted from pairs of factors, and may be too high.
    pub is_exact: bool,
    /// See `LevelEstimates::signatures`.
    pub signatures: Vec<u32>,
}

/// Unknowns with their multiples, by rising unknown.
type Equation = Vec<(usize, u64)>;

struct ExactElimination {
    /// What an unknown equals, in others that were free when it was last rewritten.
    solved: Vec<Option<Equation>>,
    order: Vec<usize>,
    /// The length of `order` at that time.
    rewritten_at: Vec<usize>,
    work: usize,
}

/// By Fermat's little theorem.
fn reciprocal(value: u64) -> u64 {
    (0..31)
        .rev()
        .fold(1, |power, bit| power * power % PRIME * if (PRIME - 2) >> bit & 1 == 1 { value } else { 1 } % PRIME)
}

impl ExactElimination {
    fn new(unknowns: usize) -> Self {
        Self { solved: vec![None; unknowns], order: Vec::new(), rewritten_at: vec![0; unknowns], work: 0 }
    }

    fn is_stale(&self, unknown: usize) -> bool {
        self.solved[unknown].is_some() && self.rewritten_at[unknown] != self.order.len()
    }

    /// With each solved unknown replaced by what it equals.
    fn substituted(&mut self, terms: &[(usize, u64)]) -> Equation {
        let mut all = Equation::new();
        for &(unknown, multiple) in terms {
            match &self.solved[unknown] {
                Some(others) => all.extend(others.iter().map(|&(other, own)| (other, own * multiple % PRIME))),
                None => all.push((unknown, multiple)),
            }
        }
        self.work += all.len();
        all.sort_by_key(|term| term.0);
        let total = |terms: &[(usize, u64)]| (terms[0].0, terms.iter().map(|term| term.1).sum::<u64>() % PRIME);
        all.chunk_by(|a, b| a.0 == b.0).map(total).filter(|term| term.1 != 0).collect()
    }

    /// Rewrites some unknowns in those that are free now.
    fn refresh(&mut self, mut pending: Vec<usize>) {
        while let Some(unknown) = pending.pop() {
            if !self.is_stale(unknown) {
                continue;
            }
            let others = self.solved[unknown].take().unwrap_or_default();
            self.work += others.len();
            let stale: Vec<usize> = others.iter().map(|term| term.0).filter(|&other| self.is_stale(other)).collect();
            if stale.is_empty() {
                self.solved[unknown] = Some(self.substituted(&others));
                self.rewritten_at[unknown] = self.order.len();
            } else {
                self.solved[unknown] = Some(others);
                pending.push(unknown);
                pending.extend(stale);
            }
        }
    }

    fn add(&mut self, terms: &[(usize, u64)]) {
        self.refresh(terms.iter().map(|term| term.0).collect());
        if let Some((&(unknown, multiple), others)) = self.substituted(terms).split_first() {
            let scale = PRIME - reciprocal(multiple);
            self.solved[unknown] = Some(others.iter().map(|&(other, own)| (other, own * scale % PRIME)).collect());
            self.order.push(unknown);
        }
    }

    fn random_solution(&self, rng: &mut fastrand::Rng) -> Vec<u64> {
        let mut values: Vec<u64> = self.solved.iter().map(|_| rng.u64(..PRIME)).collect();
        for &unknown in self.order.iter().rev() {
            let terms = self.solved[unknown].iter().flatten();
            values[unknown] = terms.map(|&(other, multiple)| values[other] * multiple % PRIME).sum::<u64>() % PRIME;
        }
        values
    }
}

/// For each level of the first factor, the codes of its first row in all factors.
#[derive(Serialize, Deserialize)]
struct FirstRows(Vec<u32>);

impl Sum for FirstRows {
    fn merge(&mut self, later: Self) {
        for (own, later) in self.0.iter_mut().zip(later.0) {
            *own = if *own == NO_ROW { later } else { *own };
        }
    }
}

fn first_rows(frame: &Frame, absorbed: &Absorbed, factors: &[&AbsorbedFactor]) -> Result<Vec<u32>> {
    let width = factors.len();
    let add = |FirstRows(rows): &mut FirstRows, _, block: &Block| {
        for (row, &level) in block.columns.codes[factors[0].column].iter().enumerate() {
            let first = &mut rows[level as usize * width..][..width];
            if first[0] == NO_ROW {
                for (code, factor) in first.iter_mut().zip(factors) {
                    *code = block.columns.codes[factor.column][row];
                }
            }
        }
        Ok(())
    };
    Ok(frame.fold_runs(run_rows(frame, absorbed), || FirstRows(vec![NO_ROW; factors[0].levels.len() * width]), add)?.0)
}

/// The rank of some factors, given from the largest down. `None` if it takes more than `most_work`.
fn eliminate(
    frame: &Frame,
    absorbed: &Absorbed,
    factors: &[&AbsorbedFactor],
    most_work: usize,
) -> Result<Option<LevelRank>> {
    let (lead, others) = (factors[0], &factors[1..]);
    let first_rows = first_rows(frame, absorbed, factors)?;
    let first_rows: Vec<&[u32]> = first_rows.chunks(factors.len()).collect();
    let starts: Vec<usize> =
        (0..=others.len()).map(|at| others[..at].iter().map(|factor| factor.levels.len()).sum()).collect();
    let unknowns =
        |codes: &[u32]| codes[1..].iter().zip(&starts).map(|(&code, start)| start + code as usize).collect::<Vec<_>>();
    let mut elimination = ExactElimination::new(starts[others.len()]);
    let mut rng =
        fastrand::Rng::with_seed(factors.iter().fold(1u64, |seed, factor| seed.rotate_left(16) ^ factor.column as u64));
    // Each round takes in the rows of more levels of the lead.
    let mut reach = (lead.levels.len() * starts[others.len()] / frame.rows()).max(1);
    let mut is_whole = others.is_empty();
    let (values, totals) = loop {
        let values = elimination.random_solution(&mut rng);
        let mut total = |first: &&[u32]| match first[0] {
            NO_ROW => rng.u64(..PRIME),
            _ => {
                first[1..].iter().zip(&starts).map(|(&code, start)| values[start + code as usize]).sum::<u64>() % PRIME
            }
        };
        let totals: Vec<u64> = first_rows.iter().map(&mut total).collect();
        if is_whole {
            break (values, totals);
        }
        reach *= 4;
        is_whole = reach >= lead.levels.len();
        let Gathered(unmet) = frame.fold(|unmet: &mut Gathered<u32>, block: &Block| {
            let codes = &block.columns.codes;
            for (row, &level) in codes[lead.column].iter().enumerate().filter(|(_, level)| (**level as usize) < reach) {
                let value =
                    |(factor, start): (&&AbsorbedFactor, &usize)| values[start + codes[factor.column][row] as usize];
                if others.iter().zip(&starts).map(value).sum::<u64>() % PRIME != totals[level as usize] {
                    unmet.0.extend(factors.iter().map(|factor| codes[factor.column][row]));
                }
            }
        })?;
        let mut unmet: Vec<&[u32]> = unmet.chunks(factors.len()).collect();
        unmet.sort_unstable();
        unmet.dedup();
        for row in unmet {
            let added = unknowns(row).into_iter().map(|unknown| (unknown, 1));
            let taken = unknowns(first_rows[row[0] as usize]).into_iter().map(|unknown| (unknown, PRIME - 1));
            elimination.add(&added.chain(taken).collect::<Equation>());
            if elimination.work > most_work {
                return Ok(None);
            }
        }
    };
    let mut signatures = vec![0; absorbed.levels()];
    let of_lead = totals.iter().map(|total| (PRIME - total) % PRIME);
    for (level, value) in factors.iter().flat_map(|factor| factor.levels.clone()).zip(of_lead.chain(values)) {
        signatures[level] = value as u32;
    }
    let rank = first_rows.iter().filter(|first| first[0] != NO_ROW).count() + elimination.order.len();
    Ok(Some(LevelRank { rank, is_exact: true, signatures }))
}

/// Each factor adds its levels, less the most connected groups that it forms with any earlier one.
fn by_pairs(frame: &Frame, absorbed: &Absorbed, factors: &[&AbsorbedFactor]) -> Result<LevelRank> {
    let rank_of = |some: &[&AbsorbedFactor]| {
        eliminate(frame, absorbed, some, usize::MAX).map(|found| found.expect("its work has no bound"))
    };
    let mut whole = LevelRank { is_exact: false, ..rank_of(&factors[..1])? };
    for (at, factor) in factors.iter().enumerate().skip(1) {
        let mut added = usize::MAX;
        for earlier in &factors[..at] {
            let pair = rank_of(&[earlier, factor])?;
            added = added.min(pair.rank - rank_of(&[earlier])?.rank);
            for (sum, signature) in whole.signatures.iter_mut().zip(pair.signatures) {
                *sum = (*sum + signature) % PRIME as u32;
            }
        }
        whole.rank += added;
    }
    Ok(whole)
}

impl LevelRank {
    pub fn of(frame: &Frame, absorbed: &Absorbed) -> Result<Self> {
        let mut factors: Vec<&AbsorbedFactor> = absorbed.factors.iter().collect();
        factors.sort_by_key(|factor| std::cmp::Reverse(factor.levels.len()));
        let most_work = if factors.len() > 2 { WORK + WORK_PER_ROW * frame.rows() } else { usize::MAX };
        eliminate(frame, absorbed, &factors, most_work)?.map_or_else(|| by_pairs(frame, absorbed, &factors), Ok)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn elimination_finds_the_rank_that_singular_values_do() {
        let mut rng = fastrand::Rng::with_seed(7);
        for _ in 0..300 {
            let (rows, unknowns) = (rng.usize(1..20), rng.usize(1..20));
            let mut matrix = faer::Mat::<f64>::zeros(rows, unknowns);
            let mut elimination = ExactElimination::new(unknowns);
            let mut equations = Vec::new();
            for row in 0..rows {
                let terms = [1, 1, PRIME - 1, PRIME - 1].map(|multiple| (rng.usize(..unknowns), multiple));
                for (unknown, multiple) in terms {
                    matrix[(row, unknown)] += if multiple == 1 { 1.0 } else { -1.0 };
                }
                elimination.add(&terms);
                equations.push(terms);
            }
            assert_eq!(
                elimination.order.len(),
                matrix.singular_values().unwrap().iter().filter(|value| **value > 1e-9).count()
            );
            let values = elimination.random_solution(&mut rng);
            for terms in equations {
                assert_eq!(
                    terms.iter().map(|&(unknown, multiple)| values[unknown] * multiple % PRIME).sum::<u64>() % PRIME,
                    0
                );
            }
        }
    }
}
