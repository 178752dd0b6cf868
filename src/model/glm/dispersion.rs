//! The dispersion that maximises the likelihood of a normal, gamma, inverse Gaussian or Tweedie model.
//!
//! A row of weight w has the dispersion phi / w. Given the deviance D, the log-likelihood in the terms of `TweedieDensity` is
//! `Σ (ln g(phi y^(p - 2) / w) - ln y) - D / (2 phi)`, over the rows above 0.

use anyhow::Result;

use crate::base::simd;
use crate::base::sum::ByKey;
use crate::design::Frame;
use crate::family::TweedieDensity;
use crate::family::tails::LN_ROOT_2_PI;

/// Newton's step in ln phi. The one after a step this small would be below 1e-12.
const LAST_STEP: f64 = 1e-6;
const LONGEST_STEP: f64 = 2.0;
const MOST_STEPS: usize = 200;

/// Near a power of 1 the density has a ripple at each whole number of amounts, so the likelihood of phi can have many peaks,
/// most of all for counts. A ripple's size is about exp(-2 π² (p - 1)), which from this power on can make no peak.
const RIPPLED_BELOW: f64 = 1.3;
/// The grid of ln phi, as a share of p - 1, which is about the width of the narrowest ripple that matters.
const SPACING: f64 = 0.25;
const FINEST_SPACING: f64 = 1e-3;
/// The grid reaches so far to each side of the mean deviance.
const REACH: f64 = 5.0;
/// An outlier can raise that far above the peaks, so the grid goes down to where the smallest response has this ln xi,
/// which is about seven amounts. A response near 0 would take it too far.
const SEVERAL_AMOUNTS: f64 = -2.0;
const FURTHEST_REACH: f64 = 15.0;
/// The grid can misjudge the order of peaks that are about as high.
const PEAKS_CLIMBED: usize = 3;

#[derive(Clone, Copy)]
pub struct Dispersion {
    pub value: f64,
    pub log_lik: f64,
}

/// Newton's method on one number, which keeps to the bracket that the signs of its slopes give.
pub struct Bracket {
    pub low: f64,
    pub high: f64,
}

impl Bracket {
    pub fn step(&mut self, at: f64, slope: f64, curvature: f64) -> f64 {
        *(if slope > 0.0 { &mut self.low } else { &mut self.high }) = at;
        let step = if curvature < 0.0 {
            (-slope / curvature).clamp(-LONGEST_STEP, LONGEST_STEP)
        } else {
            LONGEST_STEP.copysign(slope)
        };
        if (self.low..=self.high).contains(&(at + step)) { step } else { (self.low + self.high) / 2.0 - at }
    }
}

impl Dispersion {
    /// Both figures are NaN if the likelihood has no maximum, as for an exact fit.
    pub fn by_likelihood(frame: &Frame, power: f64, deviance: f64, start: Option<f64>) -> Result<Self> {
        Self::restricted(frame, power, deviance, 0.0, start)
    }

    /// The same once some coefficients are integrated out, which adds `integrated` × ln(phi) / 2 to the log-likelihood.
    pub fn restricted(frame: &Frame, power: f64, deviance: f64, integrated: f64, start: Option<f64>) -> Result<Self> {
        let likelihood =
            DispersionLikelihood { frame, density: TweedieDensity::new(power), power, deviance, integrated };
        let usual = (deviance / frame.rows() as f64).ln();
        if !(1.0 < power && power < RIPPLED_BELOW && usual.is_finite()) {
            return likelihood.climb(start.map_or(usual, f64::ln), f64::INFINITY);
        }
        let spacing = (SPACING * (power - 1.0)).max(FINEST_SPACING);
        let mut best = Self { value: f64::NAN, log_lik: f64::NAN };
        for start in likelihood.likely_peaks(usual, spacing)? {
            let found = likelihood.climb(start, spacing)?;
            if found.log_lik > best.log_lik || best.log_lik.is_nan() {
                best = found;
            }
        }
        Ok(best)
    }
}

struct DispersionLikelihood<'a> {
    frame: &'a Frame,
    density: TweedieDensity,
    power: f64,
    deviance: f64,
    integrated: f64,
}

impl DispersionLikelihood<'_> {
    /// The highest local maxima over a grid of ln phi. With ln xi rounded to the same grid, one pass serves for all its points.
    fn likely_peaks(&self, centre: f64, spacing: f64) -> Result<Vec<f64>> {
        let rows_at = self.frame.fold(|rows_at: &mut ByKey<i64, f64>, block| {
            for (row, &y) in block.response[0].iter().enumerate().filter(|(_, y)| **y > 0.0) {
                let log_xi = centre - block.weight(row).ln() + (self.power - 2.0) * y.ln();
                *rows_at.entry((log_xi / spacing).round() as i64).or_default() += 1.0;
            }
        })?;
        let first = rows_at.keys().min().copied().unwrap_or(0);
        let last = rows_at.keys().max().copied().unwrap_or(0);
        let above = (REACH / spacing) as i64;
        let below = ((last as f64 * spacing - SEVERAL_AMOUNTS).clamp(REACH, FURTHEST_REACH) / spacing) as i64;
        let log_phi = |point: usize| centre + (point as i64 - below) as f64 * spacing;
        let mut heights = Vec::from_iter(
            (0..=(below + above) as usize)
                .map(|point| self.integrated * log_phi(point) / 2.0 - self.deviance / (2.0 * log_phi(point).exp())),
        );
        let log_g = Vec::from_iter(
            (first - below..=last + above).map(|place| self.density.computed(place as f64 * spacing)[0]),
        );
        for (place, &rows) in &rows_at {
            let own = &log_g[(place - first) as usize..][..heights.len()];
            simd::add_scaled(&mut heights, rows, own);
        }
        let end = heights.len() - 1;
        let is_peak =
            |&at: &usize| heights[at] >= heights[at.saturating_sub(1)] && heights[at] >= heights[end.min(at + 1)];
        let mut peaks: Vec<usize> = (0..=end).filter(is_peak).collect();
        peaks.sort_by(|&a, &b| heights[b].total_cmp(&heights[a]));
        Ok(peaks.into_iter().take(PEAKS_CLIMBED).map(log_phi).collect())
    }

    /// The peak above a start. The first step is at most `longest`, and each later one at most twice the limit before.
    fn climb(&self, mut log_phi: f64, mut longest: f64) -> Result<Dispersion> {
        let Self { frame, ref density, power, deviance, integrated } = *self;
        let mut bracket = Bracket { low: f64::NEG_INFINITY, high: f64::INFINITY };
        for _ in 0..if log_phi.is_finite() { MOST_STEPS } else { 0 } {
            let sums = frame.fold_runs(
                0,
                || vec![0.0; 3],
                |sums, _, block| {
                    for (row, &y) in block.response[0].iter().enumerate().filter(|(_, y)| power == 0.0 || **y > 0.0) {
                        let log_scale = log_phi - block.weights.as_ref().map_or(0.0, |weights| weights[row].ln());
                        if power == 0.0 {
                            simd::add(sums, &[-LN_ROOT_2_PI - log_scale / 2.0, -0.5]);
                        } else {
                            let log_y = y.ln();
                            let [value, first, second] = density.log_g(log_scale + (power - 2.0) * log_y);
                            simd::add(sums, &[value - log_y, first, second]);
                        }
                    }
                    Ok(())
                },
            )?;
            let misfit = deviance / (2.0 * log_phi.exp());
            let slope = sums[1] + misfit + integrated / 2.0;
            let step = bracket.step(log_phi, slope, sums[2] - misfit);
            if step.abs() < LAST_STEP {
                let log_lik = sums[0] - misfit + integrated * log_phi / 2.0 + slope * step / 2.0;
                return Ok(Dispersion { value: (log_phi + step).exp(), log_lik });
            }
            log_phi += step.clamp(-longest, longest);
            longest *= 2.0;
        }
        Ok(Dispersion { value: f64::NAN, log_lik: f64::NAN })
    }
}
