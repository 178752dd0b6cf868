//! From the formulas and the flags to the data, made ready for fitting.

use std::io::Write;
use std::sync::Arc;

use anyhow::Result;

use super::flags::{KeepFlag, refuse_idle};
use super::job::Job;
use crate::base::error::{misuse, refusal};
use crate::base::{cluster, number, pages};
use crate::design::{Plan, Prepared, Resolved, SecondPart, cluster_ways};
use crate::formula::{Expr, Formula, Term, parse_expression};
use crate::infer::{Robust, Study};
use crate::input::Want;
use crate::model::{Description, FamilyChoice, Flag};
use crate::solve::Controls;

/// What a command needs of the data beyond its formula.
#[derive(Default)]
pub struct Needs<'a> {
    pub takes_several_formulas: bool,
    pub ignores_response: bool,
    /// It fits the terms anew in other selections, or under a penalty of its own.
    pub refits_terms: bool,
    pub scopes: Vec<&'a str>,
    pub keep: Option<&'a KeepFlag>,
    /// A column that decides nothing of which rows are used. It is read from the other files, if there are any.
    pub also: Option<&'a str>,
}

fn trace(iteration: usize, deviance: f64) {
    let _ = writeln!(std::io::stderr(), "Deviance = {} Iterations - {iteration}", number::format(deviance, 7));
}

/// A flag's value may be a column's name as the header has it, even one that no formula could spell bare.
fn flag_expression(text: &str) -> Result<Expr> {
    let is_name = |text: &str| {
        text.chars().all(|letter| letter.is_alphanumeric() || " _.".contains(letter)) && !text.trim().is_empty()
    };
    parse_expression(text).or_else(|error| if is_name(text) { Ok(Expr::column(text.trim())) } else { Err(error) })
}

/// A one-sided formula, whose `~` may be left out.
fn side(text: &str) -> Result<Formula> {
    Formula::parse(&if text.contains('~') { text.to_string() } else { format!("~ {text}") })
        .map(|formula| Formula { response: None, ..formula })
}

impl Job<'_> {
    fn plan(&self, formulas: &[String], description: &Description, needs: &Needs) -> Result<Plan> {
        let flags = &self.flags.model;
        match formulas.len() {
            0 => {
                let is_json = |file: &std::path::PathBuf| file.extension().is_some_and(|it| it == "json");
                let saved = if self.files.iter().any(is_json) { "; a saved model goes after --model" } else { "" };
                return Err(misuse(
                    "no formula is given",
                    format!("write one in quotes, as in: glmfit \"y ~ x\" data.csv{saved}"),
                ));
            }
            2.. if !needs.takes_several_formulas => {
                return Err(misuse(
                    format!(
                        "`{}` takes one formula; `{}` is a second, or a file that is not there",
                        self.command, formulas[1]
                    ),
                    "set several against each other with `anova` or `compare`",
                ));
            }
            _ if flags.nominal.is_some() && !description.flags.contains(&Flag::Nominal) => {
                return Err(misuse(
                    "--nominal has no meaning for this family",
                    "use it with --family ordinal or adjacent",
                ));
            }
            _ => {}
        }
        let optional = |text: &Option<String>| text.as_deref().map(flag_expression).transpose();
        let clusters: Vec<Expr> =
            self.flags.fitting.cluster.iter().map(|text| flag_expression(text)).collect::<Result<_>>()?;
        let plan = Plan {
            formulas: formulas.iter().map(|text| Formula::parse(text)).collect::<Result<_>>()?,
            nominal: flags.nominal.as_deref().map(side).transpose()?,
            second_part: match description.flags {
                flags if flags.contains(&Flag::Nominal) => SecondPart::Nominal,
                flags if flags.contains(&Flag::Absorbed) => SecondPart::Absorbed,
                _ => SecondPart::Predictor,
            },
            scopes: needs.scopes.iter().map(|text| side(text)).collect::<Result<_>>()?,
            weights: optional(&flags.weights)?,
            offset: optional(&flags.offset)?,
            subset: optional(&flags.subset)?,
            time: optional(&self.flags.fitting.time)?,
            clusters: cluster_ways(&clusters)?,
            factors: flags.factor_options()?,
            beside: needs.also.map(String::from),
            rule: (!needs.ignores_response).then(|| description.response.clone()),
        };
        plan.check().map(|()| plan)
    }

    /// The study lasts as long as the process: freeing its chunks one by one would only take time.
    pub fn study(&mut self, needs: Needs) -> Result<&'static mut Study> {
        let [family] = self.flags.model.families()?[..] else {
            return Err(misuse(
                format!("`{}` takes one --family", self.command),
                "set several side by side with `compare`",
            ));
        };
        Ok(self.studies(&needs, &[(family, self.formulas.clone())])?.remove(0))
    }

    /// A study for each family and its formulas, all on the same rows. Those formulas become the job's.
    pub fn studies(
        &mut self,
        needs: &Needs,
        models: &[(FamilyChoice, Vec<String>)],
    ) -> Result<Vec<&'static mut Study>> {
        let fitting = &self.flags.fitting;
        if self.robust != Robust::Bootstrap {
            refuse_idle(&[("--seed", fitting.seed.is_some() && !self.is_random)], "nothing here is random")?;
            refuse_idle(&[("--replicates", fitting.replicates.is_some())], "there is no bootstrap")?;
        }
        super::dependence::check(fitting, self.robust)?;

        refuse_idle(
            &[("--df", fitting.df.is_some() && !self.shows_t_tests)],
            "only `fit`, `confint`, `means`, `compare` and `report` use it",
        )?;
        let plan = |(family, formulas): &(FamilyChoice, Vec<String>)| {
            self.plan(formulas, &family.kind()?.description(), needs)
        };
        let plans: Vec<Plan> = models.iter().map(plan).collect::<Result<_>>()?;
        let describe = |family: &FamilyChoice, resolved: &Resolved| {
            anyhow::Ok(family.kind_for(resolved.sides.iter().flatten())?.description())
        };
        let has_other_files = self.has_other_files;
        let typed: indexmap::IndexSet<String> = plans.iter().flat_map(Plan::typed_names).collect();
        let (all, table) = self.read(&self.files.clone(), &Vec::from_iter(typed), false, needs.keep, |reader| {
            let mut all: Vec<Resolved> = plans.iter().map(|plan| plan.resolve(reader)).collect::<Result<_>>()?;
            for ((family, _), resolved) in models.iter().zip(&all) {
                if !describe(family, resolved)?.is_sum_over_rows {
                    cluster::require_one_machine("a model with random effects or strata")?;
                    pages::expect_reuse();
                }
            }
            Resolved::share_rows(&mut all, &plans);
            let also = needs.also.filter(|_| !has_other_files).map(|name| (name.to_string(), Want::Values));
            Ok((all[0].wants.iter().cloned().chain(also).collect(), all))
        })?;
        let table = Arc::new(table);
        self.formulas = all.iter().flat_map(|resolved| resolved.texts.clone()).collect();
        // Rows that say nothing to one model may say something to another.
        let is_alike =
            |at: usize| models[at].0 == models[0].0 && all[at].sides[0][0].absorbed == all[0].sides[0][0].absorbed;
        let drops_groups = !needs.ignores_response && (0..all.len()).all(is_alike);
        let has_smooths = all.iter().flat_map(|it| it.sides.iter().flatten()).any(|part| !part.smooths.is_empty());
        refuse_idle(&[("--smoothing", fitting.smoothing.is_some() && !has_smooths)], "the model has no smooths")?;
        if has_smooths && needs.refits_terms {
            return Err(refusal(
                format!(
                    "`{}` would fit the terms in other selections or under a penalty, which does not serve a model with smooths",
                    self.command
                ),
                "read the summary's tests, or give `anova` two formulas",
            ));
        }
        let mut studies = Vec::new();
        for (((family, _), plan), resolved) in models.iter().zip(&plans).zip(all) {
            let description = describe(family, &resolved)?;
            self.check_fitting(&description)?;
            if resolved.sides.iter().any(|parts| !parts[0].absorbed.is_empty())
                && (fitting.firth || fitting.start.is_some())
            {
                return Err(misuse(
                    "--firth and --start do not serve a model with absorbed factors",
                    "leave it out, or write the factors as terms",
                ));
            }
            let mut data = plan.prepare(resolved, table.clone(), &mut self.remarks)?;
            if drops_groups {
                data.drop_constant_groups(plan.formulas.len(), &description.infinite_at, &mut self.remarks)?;
            }
            studies.push(Box::leak(Box::new(self.with_settings(data, *family, plan)?)));
        }
        Ok(studies)
    }

    fn with_settings(&mut self, data: Prepared, family: FamilyChoice, plan: &Plan) -> Result<Study> {
        let fitting = &self.flags.fitting;
        let controls = Controls {
            tolerance: fitting.tol.unwrap_or(Controls::USUAL.tolerance),
            max_iterations: fitting.max_iter.map_or(Controls::USUAL.max_iterations, |most| most as usize),
            dispersion: fitting.known_dispersion(),
            firth: fitting.firth,
            quadrature: fitting.quadrature.map_or(1, usize::from),
            reml: fitting.reml,
            satterthwaite: fitting.df.is_some(),
            smoothing: fitting.smoothing.unwrap_or(Controls::USUAL.smoothing),
            trace: fitting.trace.then_some(trace),
        };
        Ok(Study {
            dependence: super::dependence::of(fitting, plan, &data, &mut self.remarks)?,
            data,
            family,
            controls,
            robust: self.robust,
            replicates: fitting.replicates.map_or(1000, |count| count as usize),
            clusters: plan.clusters.iter().map(|way| Term(way.iter().map(Expr::to_string).collect())).collect(),
            dispersion: fitting.known_dispersion(),
            is_dispersion_ml: fitting.dispersion == Some(super::values::DispersionChoice::MaximumLikelihood),
            seed: fitting.seed.unwrap_or(1),
            compares_likelihoods: false,
            wants_leverage: self.wants_leverage || matches!(fitting.vcov(), Robust::Hc2 | Robust::Hc3),
        })
    }

    /// For the commands that compare likelihoods, which REML's are not fit for.
    pub fn study_by_likelihood(&mut self, needs: Needs) -> Result<&'static Study> {
        let study = self.study(needs)?;
        study.compares_likelihoods = true;
        if std::mem::take(&mut study.controls.reml) {
            self.remarks.note(
                "the models are fitted by maximum likelihood, since REML cannot compare fixed effects".to_string(),
            );
        }
        Ok(study)
    }
}
