//! The analysis of deviance between several models of the same rows.

use std::collections::BTreeSet;

use anyhow::Result;

use super::analysis::Analysis;
use super::anova::{Line, Lines, Test};
use super::verdict::lesser_peak;
use crate::base::error::{misuse, refusal};
use crate::base::sum::ByKey;
use crate::base::warning::{Code, Warning};
use crate::design::{Block, Design, Frame};
use crate::formula::Terms;
use crate::model::{Comparison, Fit, RandomPart};
use crate::solve::absorbed::whole_rank;
use crate::solve::{Controls, Rank};

/// On fewer degrees of freedom than this, a trifle of deviance would have a tiny p-value.
const LEAST_DF: f64 = 0.1;
/// Two fits of one likelihood differ by less, at the usual tolerance.
const SAME_LIKELIHOOD: f64 = 1e-7;

fn spans(frame: &Frame, outer: &Design, inner: &Design) -> Result<bool> {
    let (union, _) = Design::union(&[outer, inner]);
    if !union.absorbed.is_empty() {
        let rank = |design: &Design| whole_rank(frame, design, Controls::USUAL.most_projection_steps());
        let is_same = union.width() == outer.width() && union.absorbed.levels() == outer.absorbed.levels();
        return Ok(is_same || rank(&union)? == rank(outer)?);
    }
    Ok(union.width() == outer.width() || !Rank::of(frame, &union)?.aliased[outer.width()..].contains(&false))
}

/// Whether two random terms divide the rows into the same groups, whatever those are called.
fn has_same_groups(frame: &Frame, parts: [&RandomPart; 2]) -> Result<bool> {
    let pairs = frame.fold(|pairs: &mut ByKey<[Vec<u32>; 2], ()>, block: &Block| {
        pairs.extend((0..block.columns.rows).map(|row| (parts.map(|part| part.key(&block.columns, row)), ())));
    })?;
    Ok([0, 1].iter().all(|&side| pairs.keys().map(|pair| &pair[side]).collect::<BTreeSet<_>>().len() == pairs.len()))
}

/// Whether every covariance that the `inner` random term allows is one that some term of `larger` allows.
fn is_covered(inner: &RandomPart, larger: &Analysis) -> Result<bool> {
    let mut same_groups = Vec::new();
    for outer in &larger.model.random {
        same_groups.extend(has_same_groups(larger.study.frame(), [inner, outer])?.then_some(outer));
    }
    for outer in same_groups.iter().filter(|outer| !outer.is_uncorrelated) {
        if spans(larger.study.frame(), &outer.design, &inner.design)? {
            return Ok(true);
        }
    }
    let has = |name: &String| same_groups.iter().any(|outer| outer.design.names().any(|other| other == name));
    Ok((inner.is_uncorrelated || inner.design.width() == 1) && inner.design.names().all(has))
}

/// Whether the columns of `smaller` lie in the span of those of `larger`, and likewise its offsets and random terms.
fn is_nested(smaller: &Analysis, larger: &Analysis) -> Result<bool> {
    for (part, inner) in smaller.model.designs.iter().enumerate() {
        // A slope is also a term that moves all thresholds alike.
        let serving = if part == 0 && larger.model.structure.absorbs_intercept {
            &larger.model.designs[..]
        } else {
            &larger.model.designs[part..=part]
        };
        let (outer, _) = Design::union(&serving.iter().collect::<Vec<_>>());
        if !spans(larger.study.frame(), &outer, inner)? {
            return Ok(false);
        }
    }
    for inner in &smaller.model.random {
        if !is_covered(inner, larger)? {
            return Ok(false);
        }
    }
    let fits_in = |(inner, outer): (&Terms, &Terms)| {
        let is_free = |offset: &String| outer.terms.iter().any(|term| format!("offset({})", term.label()) == *offset);
        let is_shared = |offset: &String| inner.offsets.contains(offset) && outer.offsets.contains(offset);
        inner.offsets.iter().chain(&outer.offsets).all(|offset| is_shared(offset) || is_free(offset))
            && inner.given_offset == outer.given_offset
            && inner.strata == outer.strata
    };
    Ok(smaller.model.structure.parts.iter().zip(&larger.model.structure.parts).all(fits_in))
}

fn wald(smaller: &Analysis, larger: &Analysis) -> Result<f64> {
    let known: Vec<String> = smaller.model.coefficients().iter().map(|it| it.label()).collect();
    let (shared, extra): (Vec<_>, Vec<_>) =
        larger.model.coefficients().into_iter().partition(|it| known.contains(&it.label()));
    let absorbed =
        |model: &Analysis| model.model.absorbed().factors.iter().map(|factor| factor.column).collect::<BTreeSet<_>>();
    if shared.len() < known.len()
        || absorbed(smaller) != absorbed(larger)
        || smaller.model.structure.parts[0].random != larger.model.structure.parts[0].random
    {
        return Err(refusal(
            "a Wald test needs one model's coefficients to be among the other's",
            "state the hypothesis with the `test` command; without robust errors, --test chisq serves too",
        ));
    }
    Ok(larger.wald(&extra.iter().map(|it| it.index).collect::<Vec<_>>()))
}

/// Whether the models are compared by minus twice their log-likelihoods, as their deviances share no scale.
pub fn is_by_likelihood(models: &[Analysis]) -> bool {
    models.iter().any(|it| it.model.description.comparison > Comparison::Deviance)
}

pub fn compare(models: &[Analysis], names: &[String], asked: Option<Test>) -> Result<Lines> {
    let by_likelihood = is_by_likelihood(models);
    let misfit = |it: &Analysis| if by_likelihood { -2.0 * it.fit.log_lik } else { it.fit.deviance };
    let df = |it: &Analysis| {
        if let Some(smoothed) = &it.fit.smoothed {
            smoothed.df_residual
        } else if models.iter().any(|it| it.model.description.comparison == Comparison::LikelihoodOfVariances) {
            it.fit.size - it.fit.counted
        } else {
            it.fit.df_residual
        }
    };
    let has_smooths = models.iter().any(|it| it.fit.has_effective_df());
    if has_smooths && matches!(asked, Some(Test::Rao | Test::Wald)) {
        return Err(refusal(
            "models with smooths are compared by their deviances alone",
            "use --test chisq or --test f",
        ));
    }
    let largest = models.iter().min_by(|a, b| df(a).total_cmp(&df(b))).expect("there are models");
    let alone =
        |at: usize| Line { aic: models[at].fit.aic(), ..Line::alone(&names[at], misfit(&models[at]), df(&models[at])) };
    let usual = (by_likelihood && !largest.study.is_robust()).then_some(Test::Chisq);
    for model in models {
        model.choose_test(asked)?;
    }
    let mut result = Lines { test: largest.choose_test(asked.or(usual))?, lines: vec![alone(0)], warnings: Vec::new() };
    let is_ratio = by_likelihood && matches!(result.test, Test::Chisq | Test::F);
    if is_ratio && largest.study.dispersion.is_some() {
        let cause = "--dispersion would change nothing, as these models are compared by their likelihoods";
        return Err(misuse(cause, "leave it out, or give --theta or --power as well"));
    }
    let mut unsupported = Vec::new();
    for (at, pair) in (1..).zip(models.windows(2)) {
        let spent = df(&pair[0]) - df(&pair[1]);
        let line = Line {
            df: if has_smooths { spent } else { spent.round() },
            deviance: (misfit(&pair[0]) - pair[0].fit.floor_excess) - (misfit(&pair[1]) - pair[1].fit.floor_excess),
            ..alone(at)
        };
        // A smooth that has shrunk away can leave the larger model with the fewer degrees of freedom.
        let is_rising = if has_smooths { pair[0].fit.rank <= pair[1].fit.rank } else { line.df >= 0.0 };
        let (smaller, larger) = if is_rising { (&pair[0], &pair[1]) } else { (&pair[1], &pair[0]) };
        if !is_nested(smaller, larger)? {
            let message = format!(
                "models {at} and {} are not nested, so there is no test between them; compare their {}s instead",
                at + 1,
                larger.model.description.criterion
            );
            result.warnings.push(Warning::new(Code::NotNested, message));
            result.lines.push(line);
            continue;
        }
        if has_smooths && (df(smaller) - df(larger) < LEAST_DF || misfit(smaller) < misfit(larger)) {
            let message = format!(
                "the larger of models {at} and {} is no freer, or fits no closer, once it is smoothed, so there is no test between them; compare their AICs instead",
                at + 1
            );
            result.warnings.push(Warning::new(Code::Boundary, message));
            result.lines.push(line);
            continue;
        }
        let [inner, outer] = [smaller, larger].map(|it| Fit { deviance: misfit(it), ..it.fit.clone() });
        result.warnings.extend(lesser_peak((&smaller.model, &inner), (&larger.model, &outer), &larger.study.controls));
        let amount = match result.test {
            Test::Rao => line.df.signum() * smaller.score_statistic((&smaller.model, &smaller.fit), &larger.model)?,
            Test::Wald => line.df.signum() * wald(smaller, larger)?,
            // A variance at 0 can leave the larger model a rounding error behind.
            _ if line.deviance.abs() < SAME_LIKELIHOOD && by_likelihood => 0.0,
            _ => line.deviance,
        };
        if amount.is_nan() {
            unsupported.push(line.term.clone());
        }
        result.lines.push(line.tested(
            result.test,
            amount,
            if is_ratio { 1.0 } else { largest.dispersion },
            if has_smooths && largest.df.is_finite() { df(largest) } else { largest.df },
        ));
    }
    result.warnings.extend(largest.unsupported("Wald test", unsupported.into_iter()));
    Ok(result)
}
