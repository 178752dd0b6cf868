//! The one loop over starts, for every objective that can have several peaks.

use super::{Controls, Peak};
use crate::base::parallel::map_folding;
use anyhow::Result;

/// Which of the starts are climbed from.
#[derive(Clone, Copy, PartialEq)]
pub enum Effort {
    /// All, side by side.
    Every,
    /// One after another, until the highest peak so far is a maximum or was given up. This is for many rows, where each climb counts.
    UntilConverged,
}

/// The highest peak that `climb` finds above the starts, with the number of its start. Only the first climb is traced.
pub fn highest_peak<S: Sync, P: Send>(
    starts: &[S],
    effort: Effort,
    controls: &Controls,
    climb: impl Fn(&S, &Controls) -> Result<Option<Peak<P>>> + Sync + Send,
) -> Result<Option<(usize, Peak<P>)>> {
    let quiet = controls.quiet();
    let from = |number: usize| climb(&starts[number], if number == 0 { controls } else { &quiet });
    let peaks: Box<dyn Iterator<Item = _>> = match effort {
        Effort::Every => Box::new(map_folding(0..starts.len(), from).into_iter()),
        Effort::UntilConverged => Box::new((0..starts.len()).map(from)),
    };
    let mut best: Option<(usize, Peak<P>)> = None;
    for (number, peak) in peaks.enumerate() {
        if let Some(peak) = peak?.filter(|peak| best.as_ref().is_none_or(|(_, best)| peak.beats(best))) {
            best = Some((number, peak));
        }
        if effort == Effort::UntilConverged
            && best.as_ref().is_some_and(|(_, best)| best.converged || best.abandoned.is_some())
        {
            break;
        }
    }
    Ok(best)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::solve::Height;

    #[test]
    fn a_tie_goes_to_the_earlier_peak_unless_only_the_later_converged() {
        let winner = |starts: &[(f64, bool)], effort| {
            let found = highest_peak(starts, effort, &Controls::USUAL, |&(log_lik, converged), _| {
                let height = Height { log_lik, noise: 0.0, point: () };
                Ok(Some(Peak {
                    parameters: vec![],
                    height,
                    next_step: vec![],
                    iterations: 0,
                    converged,
                    tie: 0.1,
                    abandoned: None,
                }))
            });
            found.unwrap().unwrap().0
        };
        assert_eq!(winner(&[(1.0, true), (1.05, true)], Effort::Every), 0);
        assert_eq!(winner(&[(1.0, false), (0.95, true), (0.5, true)], Effort::Every), 1);
        assert_eq!(winner(&[(1.0, true), (2.0, false)], Effort::Every), 1);
        assert_eq!(winner(&[(1.0, false), (2.0, true), (3.0, true)], Effort::UntilConverged), 1);
    }
}
