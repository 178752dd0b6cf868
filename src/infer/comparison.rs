//! The analysis of deviance between several models of the same rows.

use super::analysis::Analysis;
use super::anova::{Line, Lines, Test};
use crate::base::error::refusal;
use crate::base::warning::{Code, Warning};
use crate::design::Design;
use crate::family::Kind;
use crate::fit::{Rank, score_statistic};
use crate::formula::Terms;
use anyhow::Result;

/// Whether the columns of `smaller` lie in the span of those of `larger`, and likewise its offsets and random terms.
fn is_nested(smaller: &Analysis, larger: &Analysis) -> Result<bool> {
    for (inner, outer) in smaller.model.designs.iter().zip(&larger.model.designs) {
        let (union, _) = Design::union(&[outer, inner]);
        if union.width() > outer.width()
            && Rank::of(larger.study.frame(), &union)?.aliased[outer.width()..].contains(&false)
        {
            return Ok(false);
        }
    }
    let fits_in = |(inner, outer): (&Terms, &Terms)| {
        let is_free = |offset: &&String| outer.terms.iter().any(|term| format!("offset({})", term.label()) == **offset);
        let differing = inner
            .offsets
            .iter()
            .chain(&outer.offsets)
            .filter(|it| !(inner.offsets.contains(it) && outer.offsets.contains(it)));
        let is_covered = |random: &crate::formula::RandomTerm| {
            let around = || outer.random.iter().filter(|other| other.group == random.group).map(|other| &other.terms);
            (!random.terms.intercept || around().any(|it| it.intercept))
                && random.terms.terms.iter().all(|term| around().any(|it| it.terms.contains(term)))
        };
        differing.clone().all(|offset| is_free(&offset))
            && inner.random.iter().all(is_covered)
            && inner.strata == outer.strata
    };
    Ok(smaller.model.parts.iter().zip(&larger.model.parts).all(fits_in))
}

fn wald(smaller: &Analysis, larger: &Analysis) -> Result<f64> {
    let known: Vec<String> = smaller.model.coefficients().iter().map(|it| it.label()).collect();
    let (shared, extra): (Vec<_>, Vec<_>) =
        larger.model.coefficients().into_iter().partition(|it| known.contains(&it.label()));
    if shared.len() < known.len() || smaller.model.parts[0].random != larger.model.parts[0].random {
        return Err(refusal(
            "a Wald test needs one model's coefficients to be among the other's",
            "use --test chisq, or the `test` command",
        ));
    }
    Ok(larger.wald(&extra.iter().map(|it| it.index).collect::<Vec<_>>()))
}

/// Whether the models are compared by minus twice their log-likelihoods, as their deviances share no scale.
pub fn is_by_likelihood(models: &[Analysis]) -> bool {
    models.iter().any(|it| !it.model.is_plain() || it.model.family.kind == Kind::Negbin)
}

pub fn compare(models: &[Analysis], names: &[String], asked: Option<Test>) -> Result<Lines> {
    let by_likelihood = is_by_likelihood(models);
    let misfit = |it: &Analysis| if by_likelihood { -2.0 * it.fit.log_lik } else { it.fit.deviance };
    let df = |it: &Analysis| {
        if models.iter().any(|it| it.fit.random.is_some()) {
            it.fit.size - it.fit.counted as f64
        } else {
            it.fit.df_residual
        }
    };
    let largest = models.iter().min_by(|a, b| df(a).total_cmp(&df(b))).expect("there are models");
    let alone =
        |at: usize| Line { aic: models[at].fit.aic(), ..Line::alone(&names[at], misfit(&models[at]), df(&models[at])) };
    let mut result = Lines { test: largest.choose_test(asked)?, lines: vec![alone(0)], warnings: Vec::new() };
    for (at, pair) in (1..).zip(models.windows(2)) {
        let line = Line {
            df: (df(&pair[0]) - df(&pair[1])).round(),
            deviance: misfit(&pair[0]) - misfit(&pair[1]),
            ..alone(at)
        };
        let (smaller, larger) = if line.df >= 0.0 { (&pair[0], &pair[1]) } else { (&pair[1], &pair[0]) };
        if !is_nested(smaller, larger)? {
            let message = format!(
                "models {at} and {} are not nested, so the test between them is not valid; compare their AICs instead",
                at + 1
            );
            result.warnings.push(Warning::new(Code::NotNested, message));
        }
        let amount = match result.test {
            Test::Rao => {
                line.df.signum()
                    * score_statistic(
                        &smaller.fit,
                        &smaller.model.designs[0],
                        &larger.model.designs[0],
                        larger.study.frame(),
                    )?
            }
            Test::Wald => line.df.signum() * wald(smaller, larger)?,
            // A variance at 0 can leave the larger model a rounding error behind.
            _ if line.deviance.abs() < 1e-7 && by_likelihood => 0.0,
            _ => line.deviance,
        };
        result.lines.push(line.tested(
            result.test,
            amount,
            if by_likelihood { 1.0 } else { largest.dispersion },
            largest.df,
        ));
    }
    Ok(largest.table(result.test, result.lines, result.warnings))
}
