//! Single-term deletions and additions, and stepwise selection.

use anyhow::Result;

use super::analysis::Analysis;
use super::anova::{Line, Lines, Test};
use crate::base::error::refusal;
use crate::base::warning::Warning;
use crate::formula::{Term, Terms};
use crate::model::{Fit, Model};

/// R's allowance, by which a step that changes the criterion only by rounding is still taken.
const SAME_CRITERION: f64 = 1e-7;

/// A model that is one term away.
struct Neighbour {
    label: String,
    is_addition: bool,
    model: Model,
}

/// The terms that a search may add, and those that it must keep. Each has a part for each part of the model.
pub struct Scope {
    pub upper: Vec<Terms>,
    pub lower: Vec<Terms>,
    pub may_add: bool,
    pub may_drop: bool,
}

impl Analysis<'_> {
    /// A scope of one part serves both parts of a zero-heavy model.
    fn scope_part<'s>(&self, scope: &'s [Terms], part: usize) -> Option<&'s Terms> {
        scope.get(part).or(scope.first().filter(|_| self.model.structure.shares_terms))
    }

    /// Only fixed terms are tried, so a scope may have no offset, strata or random term but the model's own.
    fn check_scope(&self, flag: &str, scope: &[Terms]) -> Result<()> {
        if scope.len() > self.model.structure.parts.len() {
            return Err(refusal(
                format!("{flag} has more parts divided by `|` than the model"),
                "give it as many parts",
            ));
        }
        let is_stranger = |term: &&Term| !self.model.parts()[0].absorbed.contains(term);
        if let Some(term) = scope.iter().flat_map(|part| &part.absorbed).find(is_stranger) {
            let remedy = format!("compare two models: glmfit anova FORMULA \". ~ . | . + {}\" DATA", term.label());
            return Err(refusal(
                format!("{flag} absorbs `{}`, but absorbed factors cannot be tried term by term", term.label()),
                remedy,
            ));
        }
        let own: Vec<String> = self.model.structure.parts.iter().flat_map(Terms::specials).collect();
        match scope.iter().flat_map(Terms::specials).find(|special| !own.contains(special)) {
            Some(special) => Err(refusal(
                format!("{flag} has `{special}`, but an offset, strata or a random term cannot be tried term by term"),
                format!(
                    "put it in the formula, or compare two models: glmfit anova FORMULA \". ~ . + {special}\" DATA"
                ),
            )),
            None => Ok(()),
        }
    }

    /// Refuses a term that the model lacks.
    fn check_own_terms(&self, flag: &str, scope: &[Terms], remedy: &str) -> Result<()> {
        self.check_scope(flag, scope)?;
        for (part, terms) in scope.iter().enumerate() {
            let parts = if scope.len() == 1 && self.model.structure.shares_terms {
                &self.model.structure.parts[..]
            } else {
                &self.model.structure.parts[part..=part]
            };
            if let Some(stranger) = terms.terms.iter().find(|term| parts.iter().all(|own| !own.terms.contains(term))) {
                return Err(refusal(
                    format!("{flag} has `{}`, which is not a term of the model", stranger.label()),
                    remedy,
                ));
            }
        }
        Ok(())
    }

    fn without(&self, own_part: usize, own: &Term) -> Neighbour {
        let model = self.model.keeping(|part, term| (part, term) != (own_part, own));
        Neighbour { label: self.model.term_label(own_part, own), is_addition: false, model }
    }

    fn deletions(&self, lower: &[Terms]) -> Vec<Neighbour> {
        let is_kept =
            |part: usize, term: &Term| self.scope_part(lower, part).is_some_and(|lower| lower.terms.contains(term));
        let outermost = self
            .model
            .parts()
            .iter()
            .enumerate()
            .flat_map(|(part, terms)| terms.outermost().into_iter().map(move |at| (part, &terms.terms[at])));
        outermost.filter(|(part, term)| !is_kept(*part, term)).map(|(part, term)| self.without(part, term)).collect()
    }

    fn additions(&self, upper: &[Terms]) -> Result<Vec<Neighbour>> {
        let mut found = Vec::new();
        for (part, terms) in self.model.structure.parts.iter().enumerate() {
            for term in self.scope_part(upper, part).map_or(Vec::new(), |upper| terms.additions(upper)) {
                let mut parts = self.model.structure.parts.clone();
                parts[part] = terms.with_terms([&terms.terms[..], std::slice::from_ref(term)].concat());
                found.push(Neighbour {
                    label: self.model.term_label(part, term),
                    is_addition: true,
                    model: self.study.model(parts)?,
                });
            }
        }
        Ok(found)
    }

    /// Minus twice the log-likelihood up to a constant, with the dispersion held at this model's, as R has it.
    fn misfit(&self, deviance: f64) -> f64 {
        let profiled = self
            .scaled_deviance()
            .filter(|_| self.study.dispersion.is_none())
            .and_then(|family| family.profiled_misfit(deviance, self.fit.size));
        profiled.unwrap_or(deviance / self.scale())
    }

    /// Fits the neighbours. A line's `deviance` is that of its model, and its `aic` has `penalty` for each parameter.
    fn weigh(
        &self,
        neighbours: &[Neighbour],
        test: Test,
        penalty: f64,
        warnings: &mut Vec<Warning>,
    ) -> Result<Vec<Line>> {
        let fits = self.refit_all(&neighbours.iter().map(|it| it.model.clone()).collect::<Vec<_>>(), warnings)?;
        let own = Line {
            deviance: self.fit.deviance,
            aic: self.fit.criterion(penalty),
            ..Line::alone("<none>", self.fit.deviance, self.fit.df_residual)
        };
        let line = |(neighbour, fit): (&Neighbour, &Fit)| -> Result<Line> {
            let (more, gain) = (
                (self.fit.df_residual - fit.df_residual).round(),
                self.misfit(self.fit.deviance) - self.misfit(fit.deviance),
            );
            let aic = own.aic - gain + penalty * more;
            let line = Line {
                df: more.abs(),
                deviance: fit.deviance,
                aic,
                ..Line::alone(&neighbour.label, fit.deviance, fit.df_residual)
            };
            let (ours, theirs) = ((&self.model, &self.fit), (&neighbour.model, fit));
            let (smaller, larger) = if neighbour.is_addition { (ours, theirs) } else { (theirs, ours) };
            let (mean_deviance, df) = self
                .study
                .dispersion
                .map_or((larger.1.deviance / larger.1.df_residual, larger.1.df_residual), |known| {
                    (known, f64::INFINITY)
                });
            Ok(match test {
                Test::Chisq => line.tested(
                    test,
                    (self.misfit(smaller.1.objective()) - self.misfit(larger.1.objective())).clamp(0.0, f64::INFINITY),
                    1.0,
                    df,
                ),
                Test::F => line.tested(
                    test,
                    (smaller.1.objective() - larger.1.objective()).clamp(0.0, f64::INFINITY),
                    mean_deviance,
                    df,
                ),
                Test::Rao => line.tested(test, self.score_statistic(smaller, larger.0)? / self.scale(), 1.0, df),
                Test::Wald => {
                    let added =
                        neighbour.is_addition.then(|| self.study.analyse(neighbour.model.clone(), None)).transpose()?;
                    line.tested(test, added.as_ref().unwrap_or(self).wald_beyond(smaller.0), 1.0, df)
                }
            })
        };
        [Ok(own.clone())].into_iter().chain(neighbours.iter().zip(&fits).map(line)).collect()
    }

    /// Each term that marginality lets go, or else each that `scope` names.
    pub fn drop_each(&self, scope: Option<&[Terms]>, test: Test) -> Result<Lines> {
        let (mut neighbours, mut warnings) = (self.deletions(&[]), Vec::new());
        if let Some(scope) = scope {
            self.check_own_terms("--scope", scope, "name terms of the model, or use add1")?;
            if let Some(special) = scope.iter().flat_map(Terms::specials).next() {
                return Err(refusal(
                    format!("--scope has `{special}`, but only fixed terms are dropped one by one"),
                    format!("compare two models: glmfit anova FORMULA \". ~ . - {special}\" DATA"),
                ));
            }
            let terms = self.model.terms();
            let is_named = |(part, term): &(usize, &Term)| {
                self.scope_part(scope, *part).is_some_and(|scope| scope.terms.contains(term))
            };
            neighbours = terms.into_iter().filter(is_named).map(|(part, term)| self.without(part, term)).collect();
        }
        let lines = self.weigh(&neighbours, test, 2.0, &mut warnings)?;
        Ok(self.table(test, lines, warnings))
    }

    pub fn add_each(&self, scope: &[Terms], test: Test) -> Result<Lines> {
        self.check_scope("--scope", scope)?;
        let (neighbours, mut warnings) = (self.additions(scope)?, Vec::new());
        if neighbours.is_empty() {
            return Err(refusal(
                "--scope has no term that the model lacks",
                "name the terms to try, as in --scope \"~ . + x + a:b\"",
            ));
        }
        let lines = self.weigh(&neighbours, test, 2.0, &mut warnings)?;
        Ok(self.table(test, lines, warnings))
    }
}

/// Moves to the best neighbour while that lowers the criterion. Returns the steps and the last model.
pub fn step<'a>(mut current: Analysis<'a>, scope: &Scope, penalty: f64) -> Result<(Lines, Analysis<'a>)> {
    current.check_scope("--scope", &scope.upper)?;
    current.check_own_terms("--lower", &scope.lower, "put it in the starting formula too")?;
    let criterion = |it: &Analysis| match it.study.dispersion {
        Some(known) => it.fit.deviance / known + penalty * it.fit.rank as f64,
        None => it.fit.criterion(penalty),
    };
    if !criterion(&current).is_finite() {
        let cause = format!("this {} model has no AIC, which `step` compares", current.study.family.name);
        return Err(refusal(cause, "use drop1 and add1, a family with a likelihood, or a known --dispersion"));
    }
    let state = |term: String, it: &Analysis| Line {
        aic: criterion(it),
        ..Line::alone(term, it.fit.deviance, it.fit.df_residual)
    };
    let mut path = Lines { test: Test::Chisq, lines: vec![state(String::new(), &current)], warnings: Vec::new() };
    for _ in 0..1000 {
        let mut neighbours = if scope.may_drop { current.deletions(&scope.lower) } else { Vec::new() };
        neighbours.extend(if scope.may_add { current.additions(&scope.upper)? } else { Vec::new() });
        let lines = current.weigh(&neighbours, Test::Chisq, penalty, &mut path.warnings)?.split_off(1);
        let change = |at: usize| {
            (current.misfit(lines[at].deviance) - current.misfit(current.fit.deviance))
                + penalty * (current.fit.df_residual - lines[at].df_residual)
        };
        // A term that is wholly aliased goes first.
        let idle = (0..lines.len()).rfind(|&at| lines[at].df == 0.0 && !neighbours[at].is_addition);
        let best = (0..lines.len())
            .filter(|&at| lines[at].df > 0.0 && change(at) < 0.0)
            .min_by(|&a, &b| change(a).total_cmp(&change(b)));
        let Some(chosen) = idle.or(best).map(|at| neighbours.swap_remove(at)) else { break };
        let next = current.study.analyse(current.study.model(chosen.model.structure.parts)?, None)?;
        if criterion(&next) >= criterion(&current) + SAME_CRITERION {
            break;
        }
        let label = format!("{} {}", if chosen.is_addition { '+' } else { '-' }, chosen.label);
        let (df, deviance) =
            (next.fit.df_residual - current.fit.df_residual, (next.fit.deviance - current.fit.deviance).abs());
        path.lines.push(Line { df, deviance, ..state(label, &next) });
        current = next;
    }
    Ok((path, current))
}
