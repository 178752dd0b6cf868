//! What went wrong in a fit, as warnings that give the symptom, the cause and what to try.

use crate::base::text::{count, list};
use crate::base::warning::{Code, Warning};
use crate::design::Form;
use crate::model::penalized::Penalized;
use crate::model::{Coefficient, Fit, Flag, Model};
use crate::solve::{Controls, Direction};

/// In units of the dispersion, a smaller shortfall in deviance changes no test.
const NOTICEABLE: f64 = 1e-3;

pub fn not_converged(what: &str, fit: &Fit) -> Option<Warning> {
    let iterations = count(fit.iterations, "iteration");
    let message = match fit.conditions.why_not_converged {
        Some(why) => format!("{what} did not converge, so its numbers are not a maximum: {why}"),
        None => format!(
            "{what} did not converge in {iterations}, so its numbers are not a maximum; raise --max-iter, or simplify the model"
        ),
    };
    (!fit.converged).then(|| Warning::new(Code::NotConverged, message))
}

/// A likelihood cannot lie below that of a model within it, unless its fit stopped on a lesser peak.
/// Bias reduction maximises no likelihood.
pub fn lesser_peak(smaller: (&Model, &Fit), larger: (&Model, &Fit), controls: &Controls) -> Option<Warning> {
    let slack = NOTICEABLE * larger.1.dispersion + 100.0 * controls.tolerance * larger.1.deviance.abs();
    let message = || {
        format!(
            "the fit of ~ {} is worse than that of ~ {}, which lies within it, so it is not the highest maximum; give other values with --start, or simplify the model",
            larger.0.written(),
            smaller.0.written()
        )
    };
    let is_worse = larger.1.objective() > smaller.1.objective() + slack;
    (is_worse && larger.1.converged && !controls.firth).then(|| Warning::new(Code::NotConverged, message()))
}

fn separation(model: &Model, infinite: &[(usize, Direction)], remedy: &str) -> Option<Warning> {
    let heading = |index: usize| infinite.iter().find(|(at, _)| *at == index).map(|(_, direction)| direction.name());
    let mut infinite: Vec<(String, &str)> =
        model.coefficients().iter().filter_map(|it| Some((it.label(), heading(it.index)?))).collect();
    let smooths = model.smooths().iter().filter(|it| it.columns.clone().any(|at| heading(at).is_some()));
    infinite.extend(smooths.map(|it| (it.label.clone(), Direction::Either.name())));
    let described: Vec<String> = infinite.iter().map(|(label, heading)| format!("{label} ({heading})")).collect();

    let message = format!(
        "separation: no finite estimate exists for {}; the values shown are only where the iteration stopped; {remedy}",
        list(&described, 12)
    );
    (!infinite.is_empty())
        .then(|| Warning::new(Code::Separation, message).about(infinite.into_iter().map(|(label, _)| label).collect()))
}

/// `rows` says where, as in "3 rows that were fitted".
pub fn crossing(rows: &str) -> Warning {
    let message = format!(
        "the --nominal curves cross at {rows}, where a category would have a negative probability, so the model gives none there; move the term back into the formula, or use adjacent or multinomial"
    );
    Warning::new(Code::Crossing, message)
}

fn not_identified(model: &Model, fit: &Fit) -> Option<Warning> {
    let unidentified = &fit.conditions.unidentified;
    let groups: indexmap::IndexSet<String> =
        unidentified.iter().map(|it| model.random[it.term].label.clone()).collect();
    let groups: Vec<String> = groups.into_iter().collect();
    let message = match unidentified.iter().any(|it| it.is_infinite) {
        true => format!(
            "no variation in the response is left within the groups of {}, so their variance is infinite beside the rest; it is shown as NA, and the other estimates are only where the iteration stopped; analyse one row for each group",
            list(&groups, 8)
        ),
        false => format!(
            "the data cannot tell apart the variance components of {}, and those are shown as NA; drop a slope that is constant within groups, or a term that repeats another or has one outcome in each group",
            list(&groups, 8)
        ),
    };
    (!groups.is_empty()).then(|| Warning::new(Code::NotIdentified, message).about(groups))
}

/// A term that a smooth holds too, as `x` beside `s(x)`, has whatever share of the effect the smooth's basis leaves it.
fn within_smooths(model: &Model, fit: &Fit) -> Option<Warning> {
    let first = model.smooths().first()?.columns.start;
    let shared = fit.null_space.iter().filter(|vector| vector.iter().any(|(at, _)| *at >= first)).flatten();
    let is_shared = |it: &&Coefficient| it.is_effect && shared.clone().any(|(at, _)| *at == it.index);
    let mut labels: Vec<String> = model.coefficients().iter().filter(is_shared).map(Coefficient::label).collect();
    // Smooths of one variable are expected to share its straight line, but not those of different ones.
    for vector in &fit.null_space {
        let own: Vec<_> =
            model.smooths().iter().filter(|it| vector.iter().any(|(at, _)| it.columns.contains(at))).collect();
        if let [first, .., last] = own[..]
            && !first.term.all_variables().any(|variable| last.term.all_variables().any(|other| other == variable))
        {
            labels.push(last.label.clone());
        }
    }
    let message = format!(
        "the data cannot tell {} from the straight part of a smooth, so its estimate and test mean nothing, though the fitted values do; leave out a term that repeats another, or merge a level of too few rows",
        list(&labels, 12)
    );
    (!labels.is_empty()).then(|| Warning::new(Code::Aliased, message).about(labels))
}

impl Direction {
    pub fn name(self) -> &'static str {
        match self {
            Direction::Up => "+Inf",
            Direction::Down => "-Inf",
            Direction::Either => "±Inf",
        }
    }
}

pub fn warnings(model: &Model, fit: &Fit) -> Vec<Warning> {
    let (conditions, mut warnings) = (&fit.conditions, Vec::new());
    let aliased: Vec<String> =
        model.coefficients().iter().filter(|it| fit.aliased[it.index]).map(|it| it.label()).collect();
    if !aliased.is_empty() {
        let cause = model.description.aliasing;
        let message = format!("not estimable, and shown as NA: {}; each is {cause}", list(&aliased, 12));
        warnings.push(Warning::new(Code::Aliased, message).about(aliased));
    }
    let is_absent = |it: &Coefficient| !it.is_effect && conditions.infinite.contains(&(it.index, Direction::Down));
    let of_absent_part =
        model.coefficients().into_iter().filter(is_absent).find_map(|it| model.role_of(it.part.as_ref()).if_absent);
    let remedy = match model.description.flags.contains(&Flag::Firth) {
        true => "use --firth for finite estimates, or merge sparse levels",
        false => of_absent_part.unwrap_or("merge sparse levels, or drop the term"),
    };
    warnings.extend(separation(model, &conditions.infinite, remedy));
    if conditions.infinite.is_empty() && conditions.separated_rows > 0 {
        let message = format!(
            "separation: the absorbed factors, alone or with the slopes, give {} an infinite linear predictor; the predictions there and their errors are only where the iteration stopped; merge sparse levels, or write the factors out as terms to see which estimates are infinite",
            count(conditions.separated_rows, "row")
        );
        warnings.push(Warning::new(Code::Separation, message));
    }
    warnings.extend(not_converged("the fit", fit));
    warnings.extend(not_identified(model, fit));
    warnings.extend(within_smooths(model, fit));
    warnings.extend(
        (conditions.crossings > 0).then(|| crossing(&format!("{} of the fit", count(conditions.crossings, "row")))),
    );
    let mut warn = |code, message: Option<String>| warnings.extend(message.map(|message| Warning::new(code, message)));
    let boundary = |what: &String| {
        format!("the maximum lies on the boundary, where {what}; Wald tests and limits do not hold there")
    };
    warn(Code::Boundary, conditions.boundary.as_ref().map(boundary));
    let advice = "centre the columns, or use poly() or ns() in place of raw powers";
    warn(
        Code::IllConditioned,
        conditions.digits_left.map(|digits| {
            format!(
                "the columns are so nearly collinear that only about {} can be trusted; {advice}",
                count(digits, "digit")
            )
        }),
    );
    let fractional = match model.description.response.form == Form::Share {
        true => {
            "the numbers of successes are not whole; give the trials with --weights or cbind(), or use quasibinomial"
        }
        false => {
            "the counts are not whole, so the likelihood is not that of a count; use an offset for a rate, or quasipoisson"
        }
    };
    warn(Code::NonIntegerResponse, conditions.has_fractional_counts.then(|| fractional.to_string()));
    let singular = "singular fit: a variance is 0 or a correlation is ±1; the data cannot support all the random effects, so consider dropping one";
    warn(Code::SingularFit, conditions.is_singular.then(|| singular.to_string()));
    let (label, levels) = (&model.response.label, &model.response.levels);
    let is_doubtful = model.order().is_some() && model.response.is_alphabetical && levels.len() > 2;
    warn(
        Code::SuspectData,
        is_doubtful.then(|| {
            format!(
                "the order {} is merely alphabetical; give the real one with --levels {label}=…",
                levels.join(" < ")
            )
        }),
    );
    warnings
}

pub fn penalized_warnings(model: &Model, found: &Penalized) -> Vec<Warning> {
    let remedy = "check that the response varies, and use a --lambda above 0";
    let mut warnings: Vec<Warning> = separation(model, &found.infinite, remedy).into_iter().collect();
    let shown = model.coefficients();
    let aliased: Vec<String> = found.aliased.iter().map(|&at| shown[at].label()).collect();
    if !aliased.is_empty() {
        let message = format!(
            "without a penalty these estimates are one solution of many, since {} is empty or a combination of earlier columns; use a --lambda above 0",
            list(&aliased, 12)
        );
        warnings.push(Warning::new(Code::Aliased, message).about(aliased));
    }
    if found.steps.iter().any(|step| !step.converged) {
        let message = "coordinate descent did not converge at every lambda; raise --max-iter, or use a larger --lambda or an --alpha below 1";
        warnings.push(Warning::new(Code::NotConverged, message));
    }
    warnings
}
