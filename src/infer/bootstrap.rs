//! The bootstrap: the model refitted to rows, clusters or strata that are drawn with replacement.

use std::sync::Arc;

use anyhow::Result;
use faer::Mat;

use super::clusters::cell_of;
use super::robust::compacted;
use super::{Analysis, Estimate, Study, Vcov, clusters};
use crate::base::error::{misuse, refusal};
use crate::base::parallel::map_folding;
use crate::base::sum::ByKey;
use crate::base::text::list;
use crate::base::{cluster, limits, random};
use crate::design::{Block, Frame};
use crate::linalg::Covariance;
use crate::model::{Fit, Model, Request};
use crate::solve::Direction;

/// An estimate that is lost in more than this share of the replicates has no bootstrap distribution to speak of.
const MOST_LOST: f64 = 0.05;
/// A standard deviation above every other, which as a floor makes a variance NA.
const ABOVE_ALL: f64 = 1e100;

/// By parameter, its estimate in each replicate: infinite under separation, and NaN where there is none.
pub struct Replicates(Vec<Vec<f64>>);

/// What is drawn: the cells of some variables, or single rows if there are none.
struct Units {
    variables: Vec<(usize, usize)>,
    cells: ByKey<u128, ()>,
    count: usize,
}

impl Units {
    fn new(study: &Study, model: &Model, fit: &Fit) -> Result<Self> {
        let scores = model.kind.scores(model, fit, study.frame())?;
        let labels: Vec<&str> = match &study.clusters[..] {
            [] => model.parts()[0].strata.iter().map(String::as_str).collect(),
            [way] => way.0.iter().map(String::as_str).collect(),
            _ => {
                return Err(misuse(
                    "the bootstrap draws clusters of one kind",
                    "give --cluster one column, or their cells as A:B",
                ));
            }
        };
        if labels.is_empty() {
            return Ok(Self { variables: Vec::new(), cells: ByKey::default(), count: study.frame().rows() });
        }
        // This refuses a lone cluster, and one that splits a stratum.
        clusters::cluster_sums(study, model, &scores, &labels)?;
        let variables = clusters::coded_by(study, &labels)?;
        let cells = study.frame().fold(|cells: &mut ByKey<u128, ()>, block| {
            cells.extend((0..block.columns.rows).map(|row| (cell_of(&variables, &block.columns, row), ())));
        })?;
        Ok(Self { variables, count: cells.len(), cells })
    }

    fn draw(&self, frame: &Frame, strata: &[usize], mut rng: fastrand::Rng) -> Result<Frame> {
        let mut times = vec![0u32; self.count];
        for _ in 0..self.count {
            times[rng.u64(..self.count as u64) as usize] += 1;
        }
        frame.map(|first_row, block: &Block| {
            let mut rows = Vec::new();
            let mut copies = Vec::new();
            for row in 0..block.columns.rows {
                let cell = (!self.variables.is_empty()).then(|| cell_of(&self.variables, &block.columns, row));
                let unit = cell.and_then(|cell| self.cells.get_index_of(&cell)).unwrap_or(first_row + row);
                rows.extend(std::iter::repeat_n(row as u32, times[unit] as usize));
                copies.extend((0..times[unit]).filter(|_| !strata.is_empty()));
            }
            let mut drawn = block.select(&rows);
            // Each copy of a stratum is a stratum of its own.
            if let Some(codes) = strata.first().map(|&column| &mut drawn.columns.codes[column]) {
                let most = times.iter().max().map_or(1, |most| most + 1);
                *codes = Arc::new(codes.iter().zip(copies).map(|(code, copy)| code * most + copy).collect());
            }
            drawn
        })
    }
}

/// A parameter of a replicate, which must mean what it does in the fit.
fn estimate_in(replicate: &Fit, fit: &Fit, at: usize) -> f64 {
    match replicate.conditions.infinite.iter().find(|(other, _)| *other == at) {
        Some((_, Direction::Up)) => f64::INFINITY,
        Some((_, Direction::Down)) => f64::NEG_INFINITY,
        Some((_, Direction::Either)) => f64::NAN,
        None if replicate.keeps_meaning(fit, at) => replicate.coefficients[at],
        None => f64::NAN,
    }
}

impl Replicates {
    /// With their covariance.
    pub(super) fn draw(study: &Study, model: &Model, fit: &Fit) -> Result<(Self, Vcov)> {
        cluster::require_one_machine("the bootstrap")?;
        limits::reserve(4.0 * study.replicates as f64 * model.parameters() as f64, "the bootstrap")?;
        let units = Units::new(study, model, fit)?;
        let controls = study.controls.quiet();
        let is_regular =
            fit.conditions.infinite.is_empty() && fit.conditions.boundary.is_none() && model.absorbed().is_empty();
        let request =
            Request { start: is_regular.then(|| fit.coefficients.clone()), is_warm: true, ..Request::default() };
        let replicate = |number: usize| -> Result<Vec<f64>> {
            let frame = units.draw(study.frame(), &model.strata, random::stream(study.seed, number))?;
            let found = model.fit(&frame, &controls, &request).ok().filter(|found| found.converged);
            Ok((0..model.parameters())
                .map(|at| found.as_ref().map_or(f64::NAN, |found| estimate_in(found, fit, at)))
                .collect())
        };
        // One fit of large data already has all the cores.
        let by_replicate: Vec<Vec<f64>> = match study.frame().is_parallel() {
            true => (0..study.replicates).map(replicate).collect::<Result<_>>()?,
            false => map_folding(0..study.replicates, replicate).into_iter().collect::<Result<_>>()?,
        };
        let replicates =
            Self((0..model.parameters()).map(|at| by_replicate.iter().map(|found| found[at]).collect()).collect());
        let vcov = Vcov { most_df: units.count.min(study.replicates) - 1, ..replicates.covariance(fit) };
        Ok((replicates, vcov))
    }

    /// The replicates in which a parameter has no finite estimate.
    pub fn lost(&self, at: usize) -> usize {
        self.0[at].iter().filter(|value| !value.is_finite()).count()
    }

    /// A replicate that lost a parameter adds nothing to its variance or covariances.
    fn covariance(&self, fit: &Fit) -> Vcov {
        let count = self.0.first().map_or(0, Vec::len);
        let mut root = Mat::zeros(self.0.len(), count);
        let mut unsupported = Vec::new();
        for (at, values) in self.0.iter().enumerate().filter(|(at, _)| !fit.aliased[*at]) {
            if self.lost(at) as f64 > MOST_LOST * count as f64 {
                unsupported.push(at);
                continue;
            }
            let kept = (count - self.lost(at)) as f64;
            let mean = values.iter().filter(|value| value.is_finite()).sum::<f64>() / kept;
            for (replicate, value) in values.iter().enumerate().filter(|(_, value)| value.is_finite()) {
                root[(at, replicate)] = (value - mean) / (kept - 1.0).sqrt();
            }
        }
        let floor = Mat::from_fn(self.0.len(), unsupported.len(), |at, column| {
            ABOVE_ALL * f64::from(at == unsupported[column])
        });
        Vcov { floor: Some(Covariance::from_root(floor.as_ref())), ..Vcov::of_model(compacted(root)) }
    }

    /// The value of rank (R + 1) × share among R replicates (Davison and Hinkley 1997).
    fn percentiles(&self, at: usize, shares: [f64; 2]) -> [f64; 2] {
        let mut values: Vec<f64> = self.0[at].iter().copied().filter(|value| !value.is_nan()).collect();
        if (values.len() as f64) < (1.0 - MOST_LOST) * self.0[at].len() as f64 {
            return [f64::NAN; 2];
        }
        values.sort_by(f64::total_cmp);
        shares.map(|share| {
            let rank = (share * (values.len() + 1) as f64).clamp(1.0, values.len() as f64) - 1.0;
            let [low, high] = [rank.floor(), rank.ceil()].map(|rank| values[rank as usize]);
            if low.is_infinite() || low == high { low } else { low + rank.fract() * (high - low) }
        })
    }
}

impl Analysis<'_> {
    /// Replaces the limits of `Analysis::estimates`.
    pub fn percentile_limits(&self, estimates: &mut [Estimate], level: f64) -> Result<()> {
        let replicates = self.replicates.as_ref().expect("the study asked for the bootstrap");
        let fewest = (2.0 / (1.0 - level)).round() as usize - 1;
        if self.study.replicates < fewest {
            return Err(refusal(
                "the limits would lie beyond the most extreme replicates",
                format!("use --replicates {fewest} or more"),
            ));
        }
        for (estimate, coefficient) in
            estimates.iter_mut().zip(self.model.coefficients()).filter(|(it, _)| !it.value.is_nan())
        {
            [estimate.low, estimate.high] =
                replicates.percentiles(coefficient.index, [(1.0 - level) / 2.0, (1.0 + level) / 2.0]);
        }
        Ok(())
    }

    /// Says which coefficients some replicates had no finite estimate of.
    pub fn bootstrap_note(&self) -> Option<String> {
        let replicates = self.replicates.as_ref()?;
        let shown = self
            .model
            .coefficients()
            .into_iter()
            .filter(|it| !self.fit.aliased[it.index] && replicates.lost(it.index) > 0);
        let lost: Vec<String> = shown.map(|it| format!("{} ({})", it.label(), replicates.lost(it.index))).collect();
        let lost = Some(list(&lost, 8)).filter(|_| !lost.is_empty())?;
        Some(format!(
            "some of the {} replicates had no finite estimate of {lost}; the standard errors leave them out, and are NA beyond 5%",
            self.study.replicates
        ))
    }
}
