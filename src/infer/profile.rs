//! Confidence limits where the profile deviance crosses its threshold, found by root finding.

use super::analysis::{Analysis, Estimate};
use super::verdict::lesser_peak;
use crate::base::parallel::map_folding;
use crate::base::text::list;
use crate::base::warning::{Code, Warning};
use crate::family::tails;
use crate::model::{Fit, NoValidMeans, Request};
use crate::solve::{Controls, Direction};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// The limit is found to this many standard errors.
const ACCURACY: f64 = 1e-7;
/// Where the profile jumps, as at an edge, the limit is bracketed to this share of its size.
const NARROWEST: f64 = 1e-9;
/// A profile that is still below its threshold so many standard errors out is flat. Further on, only rounding would raise it.
const FURTHEST: f64 = 1e7;
/// Each failure halves the distance, so these bring it in a million times.
const MOST_FAILURES: usize = 20;
/// A limit rests on a difference of deviances, so its refits are tighter than the usual fit.
const REFIT_TOLERANCE: f64 = 1e-10;
/// A profile that stays this far below the critical value has not reached it.
const SHORT_OF_CRITICAL: f64 = 1e-3;
/// In standard errors, how near its critical value a limit is solved.
const LIMIT_FOUND: f64 = 1e-5;

struct Profile<'a> {
    analysis: &'a Analysis<'a>,
    /// The root of the rise at a limit.
    critical: f64,
    /// Some refit was better than the fit itself.
    has_found_higher: AtomicBool,
}

impl Profile<'_> {
    /// The root of the scaled rise in deviance with one coefficient held `by` from its estimate.
    /// It is infinite where no coefficients are valid, and NaN where the fit fails.
    fn root_of_rise(&self, index: usize, by: f64, is_warm: bool) -> f64 {
        let Analysis { study, model, fit, .. } = self.analysis;
        let scale = self.analysis.scale();
        let mut fixed: Vec<(usize, f64)> =
            (0..fit.aliased.len()).filter(|&at| fit.aliased[at]).map(|at| (at, 0.0)).collect();
        fixed.push((index, fit.coefficients[index] + by));
        let trace = fit.unscaled.apply_sparse(&[(index, by / fit.unscaled.variance(index))]);
        let is_near = fit.conditions.infinite.is_empty() && by * by < 100.0 * scale * fit.unscaled.variance(index);
        let start = is_near.then(|| fit.coefficients.iter().zip(trace).map(|(value, shift)| value + shift).collect());
        let controls = Controls { tolerance: study.controls.tolerance.min(REFIT_TOLERANCE), ..study.controls.clone() };
        let root = |held: &Fit| ((held.objective() - fit.objective()).clamp(0.0, f64::INFINITY) / scale).sqrt();
        let held = model.refit(fit, study.frame(), &controls, &Request { start, fixed, is_inner: true, is_warm });
        if held.as_ref().is_ok_and(|held| lesser_peak((model, held), (model, fit), &study.controls).is_some()) {
            self.has_found_higher.store(true, Relaxed);
        }
        match held {
            Ok(held) if held.converged => root(&held),
            // A fit that was still climbing shows only that it lies inside the limits.
            Ok(held) if root(&held) < self.critical => 0.0,
            Err(error) if error.is::<NoValidMeans>() => f64::INFINITY,
            _ => f64::NAN,
        }
    }

    /// The limit on one `side`, -1 or 1. Warm starts follow the peak that was fitted. If another one is higher at the
    /// limit, the search is made again from every start.
    fn limit(&self, index: usize, side: f64) -> f64 {
        let Analysis { model, fit, .. } = self.analysis;
        let limit = self.search(index, side, true);
        let is_beaten = model.description.has_several_peaks
            && limit.is_finite()
            && self.root_of_rise(index, limit - fit.coefficients[index], false) < self.critical - SHORT_OF_CRITICAL;
        if is_beaten { self.search(index, side, false) } else { limit }
    }

    fn search(&self, index: usize, side: f64, is_warm: bool) -> f64 {
        let fit = &self.analysis.fit;
        let critical = self.critical;
        let estimate = fit.estimate(index);
        let error = (self.analysis.dispersion * fit.unscaled.variance(index)).sqrt();
        let heading = fit.conditions.direction_of(index);
        if heading.is_some_and(|heading| heading == Direction::Either || heading == Direction::of(side)) {
            return side * f64::INFINITY;
        }
        if estimate.is_nan() || error.is_nan() || error == 0.0 {
            return estimate + error;
        }
        // The standard error of an infinite estimate says nothing of where its other limit lies.
        let mut distance =
            if heading.is_some() { (0.5 * estimate.abs()).min(critical * error) } else { critical * error };
        // Each is a distance from the estimate, and by how much the root exceeds its threshold there.
        let mut inside = (0.0, -critical);
        let mut outside = None::<(f64, f64)>;
        let mut last = inside;
        let mut failures = 0;
        // An infinite estimate can lie so far off that a tiny share of the distance is still more than the limit itself.
        let narrowest = |far: f64| (NARROWEST * far.min((estimate + side * far).abs())).max(4.0 * f64::EPSILON * far);
        for round in 0..200 {
            let gap = self.root_of_rise(index, side * distance, is_warm) - critical;
            if gap.abs() < ACCURACY {
                return estimate + side * distance;
            }
            failures += usize::from(gap.is_nan());
            if gap < 0.0 {
                inside = (distance, gap);
            } else {
                outside = Some((distance, gap));
            }
            let secant = distance - gap * (distance - last.0) / (gap - last.1);
            last = (distance, gap);
            distance = match outside {
                None if round > 40 || distance > FURTHEST * error => return side * f64::INFINITY,
                None if secant > distance => secant.min(4.0 * distance),
                None => 4.0 * distance,
                // A fit that failed says nothing of where the limit lies.
                _ if failures > MOST_FAILURES => break,
                Some((far, gap)) if far - inside.0 <= narrowest(far) => {
                    return if gap.is_nan() { gap } else { estimate + side * far };
                }
                Some((far, _)) if secant > inside.0 && secant < far && round % 8 != 7 => secant,
                Some((far, _)) => (inside.0 + far) / 2.0,
            };
            // One more fit would only confirm a step this small.
            if gap.abs() < LIMIT_FOUND && distance == secant {
                return estimate + side * distance;
            }
        }
        f64::NAN
    }
}

impl Analysis<'_> {
    pub fn why_no_profile(&self) -> Option<&'static str> {
        let controls = &self.study.controls;
        let reasons = [
            (self.study.is_robust(), "with robust errors"),
            (controls.firth, "with --firth"),
            (controls.reml, "under --reml"),
            (controls.satterthwaite, "with --df"),
        ];
        reasons.into_iter().find_map(|(applies, reason)| applies.then_some(reason)).or(self.model.kind.profiles().err())
    }

    /// Replaces the limits of `Analysis::estimates`. As in R, the threshold is a normal quantile for every family.
    pub fn profile(&self, estimates: &mut [Estimate], level: f64) -> anyhow::Result<Vec<Warning>> {
        let (critical, shown) = (tails::critical_value(level, f64::INFINITY), self.model.coefficients());
        let found = self.limits_together(critical)?;
        let sides = shown
            .iter()
            .flat_map(|it| [-1.0, 1.0].into_iter().zip(found[it.index]).map(|(side, found)| (it.index, side, found)));
        let profile = Profile { analysis: self, critical, has_found_higher: AtomicBool::new(false) };
        let limits = map_folding(sides, |(index, side, found)| found.unwrap_or_else(|| profile.limit(index, side)));
        for (estimate, limits) in estimates.iter_mut().zip(limits.chunks(2)) {
            estimate.low = limits[0];
            estimate.high = limits[1];
        }
        let has_failed =
            |estimate: &Estimate| !estimate.std_error.is_nan() && (estimate.low.is_nan() || estimate.high.is_nan());
        let failed: Vec<String> = shown
            .iter()
            .zip(&*estimates)
            .filter(|(_, estimate)| has_failed(estimate))
            .map(|(it, _)| it.label())
            .collect();
        let message =
            format!("the profile of {} did not converge; raise --max-iter, or use --method wald", list(&failed, 8));
        let higher = "the profile found a higher likelihood than the fit's, so the estimates are not the highest maximum, and the limits are too wide; simplify the model, or use --method wald";
        let faults = [(!failed.is_empty(), message.as_str()), (profile.has_found_higher.into_inner(), higher)];
        Ok(faults
            .into_iter()
            .filter(|(is_so, _)| *is_so)
            .map(|(_, message)| Warning::new(Code::NotConverged, message))
            .collect())
    }
}
