//! Models that are a likelihood of each row at several linear predictors. They state that, and the rest follows here.

use anyhow::Result;

use super::joint::{Joint, Observation, each_row};
use super::starts::{StartRows, climb_from, second_start};
use super::{
    Description, Fit, Model, ModelKind, OfBlock, Request, Residuals, RowLaw, RowVariance, Saturated, Scores,
    ShapeEstimate, Structure,
};
use crate::base::sizes::sizes;
use crate::base::sum::Extremes;
use crate::design::{Block, Design, Frame, Response};
use crate::family::{Derivatives, Family, Link};
use crate::formula::Terms;
use crate::linalg::Entries;
use crate::solve::{Controls, Direction, Likelihood, NEVER_GIVE_UP, Rank, climb, judge, moved};

/// The first three methods are those of `ModelKind`.
pub trait RowLikelihood: Send + Sync {
    fn description(&self) -> Description;

    fn structure(&self, parts: Vec<Terms>, response: &Response) -> Result<Structure>;

    fn expectations(&self, eta: &[f64]) -> Vec<(f64, Vec<f64>)>;

    /// It leaves the derivatives by the linear predictors in `out`.
    fn log_likelihood(&self, eta: &[f64], observed: Observation, out: &mut Derivatives) -> f64;

    fn variance(&self) -> Result<RowVariance<'_>>;
    fn law(&self) -> Result<RowLaw<'_>>;

    /// Values of all the parameters, the likeliest first; or the reason why the response cannot be fitted.
    fn starts(&self, model: &Model, frame: &Frame, trial: &StartRows) -> Result<Vec<Vec<f64>>>;

    /// Why a climb that has reached these parameters and this height leads to no maximum, if the model can tell.
    fn why_no_maximum(&self, model: &Model, frame: &Frame, reached: (&[f64], f64)) -> Result<Option<&'static str>>;

    /// Adds its own figures and checks to a fit.
    fn finish(&self, model: &Model, frame: &Frame, fit: &mut Fit) -> Result<()>;
}

/// By parameter.
#[derive(Default)]
struct Aliasing {
    aliased: Vec<bool>,
    null_space: Vec<Entries>,
    absorbed_space: Vec<Entries>,
    /// The variances of a linear model on the same columns.
    reference: Vec<f64>,
    /// By design.
    ranks: Vec<Rank>,
}

impl Aliasing {
    fn of(model: &Model, frame: &Frame) -> Result<Self> {
        let mut ranks: Vec<Rank> = Vec::new();
        let mut found = Self::default();
        for (predictor, role) in model.predictors.iter().zip(&model.structure.roles) {
            if predictor.design == ranks.len() {
                ranks.push(Rank::among(frame, &model.designs[predictor.design], role.informed_by)?);
            }
            let rank = &ranks[predictor.design];
            let shifted =
                |vector: &Entries| vector.iter().map(|&(at, value)| (predictor.parameters.start + at, value)).collect();
            found.null_space.extend(rank.null_space.iter().map(shifted));
            found.aliased.extend(&rank.aliased);
            found.reference.extend((0..rank.aliased.len()).map(|at| rank.covariance.variance(at)));
        }
        found.ranks = ranks;
        if model.structure.absorbs_intercept {
            found.give_way_to_thresholds(model, frame)?;
        }
        Ok(found)
    }

    /// A slope gives way to the thresholds, and to any term that varies with them.
    fn give_way_to_thresholds(&mut self, model: &Model, frame: &Frame) -> Result<()> {
        let (union, places) = Design::union(&[&model.designs[1], &model.designs[0]]);
        let is_nominal = |column: usize| column < places[0].len();
        let rank = (places[0].len() > 1).then(|| Rank::of(frame, &union)).transpose()?;
        for (aliased, &column) in self.aliased.iter_mut().zip(&places[1]) {
            *aliased |= is_nominal(column) || rank.as_ref().is_some_and(|rank| rank.aliased[column]);
        }
        let shared = places[1]
            .iter()
            .filter(|column| is_nominal(**column))
            .map(|&column| (vec![(column, 1.0)], vec![(column, -1.0)]));
        let combined = rank
            .iter()
            .flat_map(|rank| &rank.null_space)
            .map(|vector| vector.iter().partition::<Entries, _>(|entry| is_nominal(entry.0)));
        // If N a + X b = 0, then a on every threshold and -b on the slopes change nothing.
        for (nominal, slopes) in shared.chain(combined).filter(|(_, slopes)| !slopes.is_empty()) {
            let slope =
                |&(column, value): &(usize, f64)| Some((places[1].iter().position(|&at| at == column)?, -value));
            let mut vector: Entries = slopes.iter().filter_map(slope).collect();
            for threshold in &model.predictors[1..] {
                vector.extend(nominal.iter().map(|&(column, value)| (threshold.parameters.start + column, value)));
            }
            self.absorbed_space.push(vector);
        }
        // A threshold moves with the slopes' columns, as an intercept does.
        for at in model.predictors[1..].iter().map(|threshold| threshold.parameters.start) {
            self.reference[at] = self.reference[at].max(self.reference[0]);
        }
        Ok(())
    }

    /// The change to the parameters that raises one of them by 1, and moves the linear predictors least.
    /// Alone, the slope of a raw year would throw them far off, and a threshold could pass its neighbours.
    fn gentlest_change(&self, model: &Model, at: usize) -> Vec<f64> {
        let own = model.predictor_of(at);
        let thresholds = if model.structure.absorbs_intercept { &model.predictors[1..] } else { &[] };
        let (moving, column, sign) = match at - model.predictors[own].parameters.start {
            0 if model.structure.absorbs_intercept => (&model.predictors[..1], 0, -1.0),
            column if own > 0 && model.structure.has_ordered_thresholds => (thresholds, column, 1.0),
            column => (&model.predictors[own..=own], column, 1.0),
        };
        let covariance = &self.ranks[moving[0].design].covariance;
        let trace = covariance.apply_sparse(&[(column, sign / covariance.variance(column))]);
        let mut change = vec![0.0; model.parameters()];
        for predictor in moving {
            change[predictor.parameters.clone()].copy_from_slice(&trace);
        }
        for threshold in thresholds {
            change[threshold.parameters.start] -= change[0];
        }
        change
    }

    /// The change that comes nearest to raising a parameter's linear predictor by 1 in every row, with that one held.
    fn lift(&self, model: &Model, at: usize) -> Vec<f64> {
        let mut lift = vec![0.0; model.parameters()];
        let predictor = &model.predictors[model.predictor_of(at)];
        lift[predictor.parameters.clone()].copy_from_slice(&self.ranks[predictor.design].ones);
        moved(&lift, &self.gentlest_change(model, at), -lift[at])
    }

    /// A start with the aliased parameters at 0 and the fixed ones at their values.
    fn held(&self, model: &Model, mut start: Vec<f64>, fixed: &[(usize, f64)], is_gentle: bool) -> Vec<f64> {
        // Without one of its coefficients, the others of a linear predictor can be far off, as beside a raw year.
        for predictor in &model.predictors {
            if predictor.parameters.clone().any(|at| self.aliased[at] && start[at] != 0.0) {
                start[predictor.parameters.clone()].fill(0.0);
            }
        }
        for &(at, value) in fixed.iter().filter(|(at, _)| !self.aliased[*at]) {
            if is_gentle {
                start = moved(&start, &self.gentlest_change(model, at), value - start[at]);
            }
            start[at] = value;
        }
        start.iter().zip(&self.aliased).map(|(&value, &is_aliased)| if is_aliased { 0.0 } else { value }).collect()
    }
}

/// Starts along `lift` from `held`, at which no row's linear predictor `own` is above that at `free`, or none is below.
/// A part that is switched off in that way fits as well at any slope.
fn one_sided(model: &Model, frame: &Frame, [free, held, lift]: [&[f64]; 3], own: usize) -> Result<Vec<Vec<f64>>> {
    let lifted = moved(held, lift, 1.0);
    let (needs, lifts) = frame.fold(|(needs, lifts): &mut (Extremes, Extremes), block| {
        let [free, held, lifted] =
            [free, held, &lifted].map(|at| model.linear_predictors(&block.columns, at).swap_remove(own));
        for row in 0..block.columns.rows {
            needs.see((free[row] - held[row]) / (lifted[row] - held[row]));
            lifts.see(lifted[row] - held[row]);
        }
    })?;
    let lengths = [needs.least, needs.greatest].into_iter().filter(|_| lifts.least > 0.0);
    Ok(lengths.map(|length| moved(held, lift, length)).collect())
}

/// Fills in the shape parameter from the last one of the fit, which is its `link`. At the end of its range that is
/// `simple`, a simpler model fits as well, as the advice says.
pub fn describe_shape(fit: &mut Fit, name: &'static str, link: Link, (simple, advice): (Direction, &str)) {
    let last = fit.coefficients.len() - 1;
    let at = link.invert(fit.coefficients[last]);
    let mut shape = ShapeEstimate { name, value: at.mean, std_error: at.slope * fit.unscaled.variance(last).sqrt() };
    if fit.conditions.infinite.pop_if(|(at, _)| *at == last).is_some() {
        // Where the likelihood is flat the step is noise, but the parameter has gone far towards its end.
        let value = link.invert(f64::INFINITY.copysign(fit.coefficients[last])).mean;
        let advice =
            if Direction::of(fit.coefficients[last]) == simple { format!(", so {advice}") } else { String::new() };
        fit.conditions.boundary = Some(format!(
            "{name} is {}{advice}",
            if value.is_infinite() { "infinite".into() } else { value.to_string() }
        ));
        shape = ShapeEstimate { name, value, std_error: f64::NAN };
    }
    fit.shape = Some(shape);
}

impl<L: RowLikelihood + 'static> ModelKind for L {
    fn description(&self) -> Description {
        RowLikelihood::description(self)
    }

    fn structure(&self, parts: Vec<Terms>, response: &Response) -> Result<Structure> {
        RowLikelihood::structure(self, parts, response)
    }

    fn expectations(&self, eta: &[f64]) -> Vec<(f64, Vec<f64>)> {
        RowLikelihood::expectations(self, eta)
    }

    fn fit(&self, model: &Model, frame: &Frame, controls: &Controls, request: &Request) -> Result<Fit> {
        fit(self, model, frame, controls, request)
    }

    fn glm(&self, _: &Fit) -> Option<Family> {
        None
    }

    fn scaled_deviance(&self, _: &Fit) -> Option<Family> {
        None
    }

    fn scores<'a>(&'a self, model: &'a Model, fit: &'a Fit, _: &Frame) -> Result<Scores<'a>> {
        Ok(Scores::ByRow(Box::new(move |block: &Block| {
            let mut scores = vec![vec![0.0; block.columns.rows]; model.predictors.len()];
            each_fitted_row(self, model, fit, block, &mut |row, weight, _, derivatives| {
                for (scores, entry) in scores.iter_mut().zip(&derivatives.gradient) {
                    scores[row] = weight * entry;
                }
            });
            scores
        })))
    }

    fn residuals(&self, _: &Fit) -> Result<Residuals<'_>> {
        self.variance().map(Residuals::Pearson)
    }

    fn held_out_deviance<'a>(&'a self, model: &'a Model, fit: &'a Fit) -> Result<OfBlock<'a, f64>> {
        Ok(Box::new(move |block: &Block| {
            let mut deviance = 0.0;
            each_fitted_row(self, model, fit, block, &mut |_, weight, log_lik, _| deviance -= 2.0 * weight * log_lik);
            deviance
        }))
    }

    fn law(&self, _: &Fit) -> Result<RowLaw<'_>> {
        RowLikelihood::law(self)
    }

    fn saturated(&self) -> Result<Saturated> {
        Ok(if self.variance().is_ok() { Saturated::EachRow } else { Saturated::EachPattern })
    }

    fn profiles(&self) -> Result<(), &'static str> {
        Ok(())
    }

    fn population_means(&self, _: &str) -> Result<()> {
        Ok(())
    }

    fn row_likelihood(self: std::sync::Arc<Self>) -> Option<std::sync::Arc<dyn RowLikelihood>> {
        Some(self)
    }

    fn with_smooths(&self) -> Option<std::sync::Arc<dyn ModelKind>> {
        None
    }

    fn plain_glm(&self) -> Option<Family> {
        None
    }
}

fn each_fitted_row(
    kind: &dyn RowLikelihood,
    model: &Model,
    fit: &Fit,
    block: &Block,
    take: &mut dyn FnMut(usize, f64, f64, &Derivatives),
) {
    let eta = model.linear_predictors(&block.columns, &fit.coefficients);
    each_row(
        model,
        &|eta, observed, out| kind.log_likelihood(eta, observed, out),
        block,
        &eta,
        0..block.columns.rows,
        take,
    );
}

pub fn fit(
    kind: &dyn RowLikelihood,
    model: &Model,
    frame: &Frame,
    controls: &Controls,
    request: &Request,
) -> Result<Fit> {
    let aliasing = Aliasing::of(model, frame)?;
    let mut active: Vec<bool> = aliasing.aliased.iter().map(|aliased| !aliased).collect();
    for &(at, _) in &request.fixed {
        active[at] = false;
    }
    let density = |eta: &[f64], observed: Observation, out: &mut Derivatives| kind.log_likelihood(eta, observed, out);
    let joint = Joint::new(model, &density, frame, &active)?;
    // The effect of a separated level is better moved alone, since the other rows need not feel it.
    let hold = |start: Vec<f64>| {
        let [gently, alone] =
            [true, false].map(|is_gentle| aliasing.held(model, start.clone(), &request.fixed, is_gentle));
        let height = |start: &[f64]| joint.evaluate(start).map_or(f64::NAN, |at| at.log_lik);
        if gently == alone || height(&alone).max(f64::MIN) <= height(&gently) { gently } else { alone }
    };
    let given = request.start.clone().map(hold);
    let warm = given.clone().filter(|_| request.is_warm).map(|start| climb(&joint, start, controls)).transpose()?;
    let why_no_maximum = |parameters: &[f64], log_lik: f64, iterations: usize| {
        let is_dear = iterations * frame.rows() >= sizes().searched_rows;
        if is_dear { kind.why_no_maximum(model, frame, (parameters, log_lik)) } else { Ok(None) }
    };
    let why_give_up = if request.fixed.is_empty() { &why_no_maximum } else { NEVER_GIVE_UP };
    let has_several_peaks = model.description.has_several_peaks;
    let search = |trial: &StartRows, controls: &Controls| {
        let free = kind.starts(model, frame, trial)?;
        let mut starts: Vec<Vec<f64>> = given.iter().cloned().chain(free.iter().cloned().map(hold)).collect();
        for &(at, _) in &request.fixed {
            if has_several_peaks && !model.structure.absorbs_intercept && !aliasing.aliased[at] {
                let points: [&[f64]; 3] = [&free[0], &hold(free[0].clone()), &aliasing.lift(model, at)];
                starts.extend(one_sided(model, frame, points, model.predictor_of(at))?);
            }
        }
        climb_from(&joint, trial, &starts, controls, why_give_up)
    };
    let warm = warm.flatten().filter(|peak| peak.converged);
    let is_searched = has_several_peaks && warm.is_none();
    let trial = if is_searched { StartRows::new(frame, active.len())? } else { StartRows::None };
    let has_one_start = is_searched && trial.frame().is_none();
    let mut peak = warm.map_or_else(|| search(&trial, controls), Ok)?;
    let mut verdict = judge(&joint, &peak, &aliasing.reference)?;
    if is_searched
        && !matches!(trial, StartRows::All(_))
        && let Some(start) = second_start(model, &active, &peak.parameters, &verdict.doubtful)
    {
        let quiet = controls.quiet();
        // What all the rows say little of, a sample cannot have told apart.
        let on_all = trial.frame().map(|_| search(&StartRows::All(frame), &quiet)).transpose()?;
        for other in on_all.into_iter().chain(climb(&joint, start, &quiet)?) {
            if other.beats(&peak) {
                peak = other;
                verdict = judge(&joint, &peak, &aliasing.reference)?;
            }
        }
    }
    let Aliasing { aliased, null_space, absorbed_space, .. } = aliasing;
    let size = if model.categories().is_empty() { frame.rows() as f64 } else { frame.total_frequency() };
    let mut fit = Fit {
        null_space,
        absorbed_space,
        iterations: peak.iterations,
        converged: peak.converged,
        ..Fit::by_likelihood(peak.parameters, aliased, verdict.covariance, peak.height.log_lik, size)
    };
    fit.conditions.infinite = verdict.infinite;
    fit.conditions.digits_left = verdict.digits_left;
    fit.conditions.has_one_start = has_one_start && peak.abandoned.is_none();
    fit.conditions.why_not_converged = peak.abandoned;
    kind.finish(model, frame, &mut fit)?;
    Ok(fit)
}
