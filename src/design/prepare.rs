//! Learns the recipe and builds the model frame, for all of a command's formulas at once.

use std::sync::Arc;

use anyhow::Result;
use indexmap::{IndexMap, IndexSet};

use super::binder::Binder;
use super::bound::Bound;
use super::contrast::Contrast;
use super::contrast_choice::ContrastChoice;
use super::filter::{RowCounts, RowFilter};
use super::frame::Frame;
use super::givens::Input;
use super::levels::Twins;
use super::plan::{Plan, Resolved};
use super::recipe::{Recipe, Shape, Variable};
use super::response::{self, Form, Response, ResponseRule};
use super::review::{review_absorbed, review_levels};
use super::smooth::Smooth;
use super::subset::Subset;
use super::value::{Factor, LOGICAL_LEVELS, MISSING_CODE, Value};
use crate::base::error::{refusal, suggestion};
use crate::base::text::{list, quoted};
use crate::base::warning::{Code, Remarks};
use crate::formula::{Expr, RandomTerm, Term, Terms};
use crate::input::Table;

/// How the response and the weights were computed. Their shapes say nothing.
#[derive(Clone, Default)]
pub struct Observed {
    pub response: Option<(Variable, ResponseRule)>,
    pub weights: Option<Variable>,
}

pub struct Prepared {
    pub table: Arc<Table>,
    pub recipe: Recipe,
    pub frame: Frame,
    pub response: Response,
    pub(super) observed: Observed,
    /// The parts of each formula, and then of each scope.
    pub sides: Vec<Vec<Terms>>,
    pub incomplete: usize,
    /// The variables that had missing values, and how many each.
    pub gaps: Vec<(String, usize)>,
    pub outside_subset: usize,
    pub weightless: usize,
    /// The rows of absorbed groups that have no finite effect.
    pub in_constant_groups: usize,
    /// Where the values of `--time` stand among the stored numbers.
    pub time: Option<usize>,
    /// The expressions that flags gave, by what they are.
    pub conditions: Vec<(&'static str, String)>,
}

impl Plan {
    pub fn prepare(&self, resolved: Resolved, table: Arc<Table>, remarks: &mut Remarks) -> Result<Prepared> {
        let inputs = self.inputs(&resolved, &table);
        let used: Vec<Option<usize>> = resolved
            .catalogue
            .values()
            .chain(resolved.companions.values())
            .chain(self.expressions())
            .flat_map(Expr::names)
            .map(|name| table.position(name))
            .collect();
        for name in self
            .factors
            .columns()
            .filter(|name| !used.contains(&table.position(name)) && self.beside.as_ref() != Some(*name))
        {
            remarks.note(format!("a flag makes a factor of `{name}`, which the model does not use"));
        }
        self.check_sentinels(&inputs, &table, remarks)?;
        let mut binder = Binder::new(&table, &inputs, &self.factors);
        let (mut variables, observed, filter) = self.bind(&resolved, &mut binder)?;
        binder.check_orders_hold(remarks)?;
        for note in binder.notes.drain(..) {
            remarks.note(note);
        }
        for Twins { column, codes: [a, b] } in &binder.twins {
            // A flag makes the column a factor throughout, and then as.numeric() gives its levels' numbers.
            let flag = if inputs.get(column).is_some_and(|input| input.factor) {
                ", with no flag that names the column,"
            } else {
                ""
            };
            let (a, b) = (quoted(a), quoted(b));
            remarks.warn(Code::SuspectData, format!("`{column}` has codes that are equal as numbers, such as {a} and {b}; they are kept apart, and factor(as.numeric({column})){flag} merges them"));
        }
        let (filter, frame, row_counts) = without_unused_levels(filter, variables.len())?;
        let gaps = filter.account(&frame, &row_counts, "", remarks)?;
        for (variable, (_, bound)) in variables.iter_mut().zip(&filter.columns) {
            if let (Shape::Factor { levels, .. } | Shape::Grouping { levels }, Bound::Factor(factor)) =
                (&mut variable.shape, bound)
            {
                *levels = factor.levels.to_vec();
            }
            if let (Shape::Factor { levels, contrast }, Bound::Factor(factor)) = (&mut variable.shape, bound) {
                let expr = &resolved.catalogue[&variable.label];
                *contrast = self.contrast(&variable.label, expr, factor)?.for_levels(&variable.label, levels)?;
            }
            if let Some(levels) = variable.levels() {
                review_levels(&variable.label, levels, (!variable.is_grouping()).then_some(frame.rows()), remarks);
            }
        }
        let response =
            self.rule.as_ref().map(|rule| describe_response(&filter.columns[variables.len()], rule.form, remarks));
        let RowCounts { incomplete, outside_subset, weightless, .. } = row_counts;
        let response = response.unwrap_or_default();
        let is_percentage = |name: &&String| table.position(name).is_some_and(|at| table.columns[at].is_percentage);
        let percentages = inputs.keys().filter(is_percentage).cloned().collect();
        let mut recipe = Recipe { inputs: inputs.clone(), variables, percentages, ..Recipe::default() };
        let is_ordered = |label: &String| {
            filter
                .columns
                .iter()
                .any(|(own, bound)| own == label && matches!(bound, Bound::Factor(it) if it.is_ordered))
        };
        for term in resolved.sides.iter().flatten().flat_map(|part| &part.smooths) {
            if !recipe.smooths.contains_key(&term.written) {
                let mut smooth = Smooth::learn(term, &mut binder, &recipe, &frame, remarks)?;
                smooth.skips_first_level = term.by.as_ref().is_some_and(is_ordered);
                recipe.smooths.insert(term.written.clone(), Arc::new(smooth));
            }
        }
        let mut sides = resolved.sides;
        review_absorbed(&sides, &recipe, remarks);
        for part in sides.iter_mut().flatten() {
            part.random = part.random.iter().flat_map(|term| spelled_out(term, &recipe)).collect();
        }
        let conditions =
            [("Weights", &self.weights), ("Offset", &self.offset), ("Time", &self.time), ("Subset", &self.subset)];
        let conditions = conditions.into_iter().filter_map(|(what, expr)| Some((what, expr.as_ref()?.to_string())));
        let conditions =
            self.nominal.iter().map(|nominal| ("Nominal", nominal.text.clone())).chain(conditions).collect();
        let time = resolved.time.as_ref().map(|label| recipe.find(label, false)).transpose()?.map(|(_, column)| column);
        Ok(Prepared {
            table,
            time,
            recipe,
            frame,
            response,
            observed,
            sides,
            incomplete,
            gaps,
            outside_subset,
            weightless,
            in_constant_groups: 0,
            conditions,
        })
    }

    pub(super) fn inputs(&self, resolved: &Resolved, table: &Table) -> IndexMap<String, Input> {
        let flagged: Vec<Option<usize>> = self.factors.columns().map(|name| table.position(name)).collect();
        let input = |(name, _): &(String, _)| {
            let column = table.position(name)?;
            let (factor, spelled) = (flagged.contains(&Some(column)), resolved.spelled.contains(name));
            Some((name.clone(), Input { kind: table.columns[column].kind, factor, spelled }))
        };
        resolved.wants.iter().filter_map(input).collect()
    }

    fn bind<'a>(
        &'a self,
        resolved: &Resolved,
        binder: &mut Binder<'a>,
    ) -> Result<(Vec<Variable>, Observed, RowFilter<'a>)> {
        let parts = || resolved.sides.iter().flatten();
        let of_flags: Vec<&String> = parts().flat_map(|part| &part.given_offset).chain(&resolved.time).collect();
        let predictors: IndexSet<&String> = parts().flat_map(Terms::variables).chain(&resolved.time).collect();
        let cells = parts().flat_map(|part| &part.absorbed).map(Term::label);
        let groupings = parts()
            .flat_map(Terms::groupings)
            .cloned()
            .chain(cells)
            .map(|label| (label.clone(), &resolved.catalogue[&label]));
        let groupings: IndexMap<String, &Expr> =
            groupings.chain(self.clusters.iter().flatten().map(|expr| (expr.to_string(), expr))).collect();
        let all = predictors.iter().map(|&label| (label, &resolved.catalogue[label], false));
        let table = binder.table;
        let mut variables = Vec::new();
        let mut columns = Vec::new();
        let mut is_complete = Vec::new();
        let mut enter = |label: String, expr: &Expr, bound: Bound| {
            columns.push((label, bound));
            is_complete.push(
                expr.name().and_then(|name| table.position(name)).is_some_and(|at| table.columns[at].is_complete),
            );
        };
        for (label, expr, is_grouping) in all.chain(groupings.iter().map(|(label, expr)| (label, *expr, true))) {
            let is_of_flag = of_flags.contains(&label);
            let bound = if is_of_flag {
                Bound::single(binder.numbers(expr)?)
            } else if is_grouping {
                Bound::Factor(binder.grouping(expr)?)
            } else {
                Bound::new(binder, expr, false)?
            };
            let shape = match &bound {
                Bound::Numeric(_, names) => Shape::Numeric { columns: names.clone() },
                Bound::Factor(_) if is_grouping => Shape::Grouping { levels: Vec::new() },
                Bound::Factor(_) => Shape::Factor { levels: Vec::new(), contrast: Contrast::Treatment },
            };
            let (expression, learned) = (expr.span.text().to_string(), std::mem::take(&mut binder.learned).into());
            variables.push(Variable { label: label.clone(), expression, learned, shape, is_of_flag });
            enter(if is_of_flag { expr.to_string() } else { label.clone() }, expr, bound);
        }
        self.check_contrast_names(&variables, resolved)?;
        let rule = self.rule.as_ref();
        let record = |binder: &mut Binder, expr: &Expr| Variable {
            label: expr.to_string(),
            expression: expr.span.text().to_string(),
            learned: std::mem::take(&mut binder.learned).into(),
            shape: Shape::Numeric { columns: Vec::new() },
            is_of_flag: false,
        };
        let mut observed = Observed::default();
        if let Some((rule, expr)) = rule.zip(self.response()) {
            enter(expr.to_string(), expr, response::bind(binder, expr, rule)?);
            observed.response = Some((record(binder, expr), rule.clone()));
        }
        // As in R, a variable that was named and then taken out still decides which rows are complete.
        let removed = resolved
            .catalogue
            .iter()
            .filter(|(label, _)| !predictors.contains(label) && !groupings.contains_key(*label));
        for expr in
            removed.chain(&resolved.companions).map(|(_, expr)| expr).chain(self.response().filter(|_| rule.is_none()))
        {
            enter(expr.to_string(), expr, presence(binder, expr)?);
        }
        binder.learned.clear();
        let weights =
            self.weights.as_ref().map(|expr| anyhow::Ok((expr.to_string(), binder.numbers(expr)?))).transpose()?;
        observed.weights = self.weights.as_ref().map(|expr| record(binder, expr));
        let subset =
            self.subset.as_ref().map(|expr| anyhow::Ok((expr.to_string(), Subset::new(binder, expr)?))).transpose()?;
        let filter =
            RowFilter { table, columns, is_complete, variables: variables.len(), rule, weights, subset, is_new: false };
        Ok((variables, observed, filter))
    }

    fn contrast(&self, label: &str, expr: &Expr, factor: &Factor) -> Result<ContrastChoice> {
        let given = || self.factors.contrasts.iter().rev();
        let named = given()
            .find(|(name, _)| name.as_ref().is_some_and(|name| name == label || expr.names().eq([name.as_str()])));
        let general = given().find(|(name, _)| name.is_none());
        let choice = match (named, &factor.contrast) {
            (Some(_), Some(_)) => {
                return Err(expr.span.error("both C() and --contrasts code this factor", "leave one out"));
            }
            (Some((_, choice)), None) | (None, Some(choice)) => choice.clone(),
            (None, None) if factor.is_ordered => ContrastChoice::Named(Contrast::Poly),
            (None, None) => general.map_or(ContrastChoice::Named(Contrast::Treatment), |(_, choice)| choice.clone()),
        };
        // `--ref` puts its level first, and makes it the baseline in place of the last.
        let has_reference = self.factors.references.iter().any(|(name, _)| expr.names().eq([name.as_str()]));
        let is_sas = matches!(choice, ContrastChoice::Named(Contrast::Sas));
        Ok(if has_reference && is_sas { ContrastChoice::Named(Contrast::Treatment) } else { choice })
    }

    fn check_contrast_names(&self, variables: &[Variable], resolved: &Resolved) -> Result<()> {
        let is_of_another_model = |name: &String| {
            resolved.companions.iter().any(|(label, expr)| label == name || expr.names().eq([name.as_str()]))
        };
        let factors = || variables.iter().filter(|variable| matches!(variable.shape, Shape::Factor { .. }));
        for name in self.factors.contrasts.iter().filter_map(|(name, _)| name.as_ref()) {
            if !factors().any(|factor| factor.label == *name || factor.inputs() == [name.clone()])
                && !is_of_another_model(name)
            {
                let labels: Vec<&String> = factors().map(|factor| &factor.label).collect();
                let remedy = if labels.is_empty() {
                    format!("make it one with --factor {name}")
                } else {
                    suggestion(name, &labels, "factors")
                };
                return Err(refusal(format!("--contrasts: `{name}` is not a factor of the model"), remedy));
            }
        }
        Ok(())
    }
}

/// `(x || g)` as a term for each effect, if each is one column. Else it stays one term, with a diagonal covariance.
fn spelled_out(term: &RandomTerm, recipe: &Recipe) -> Vec<RandomTerm> {
    let is_one_column = |label: &String| {
        recipe
            .find(label, false)
            .is_ok_and(|(it, _)| matches!(&it.shape, Shape::Numeric { columns } if columns.len() == 1))
    };
    if term.is_uncorrelated && term.terms.variables().into_iter().all(is_one_column) {
        term.singly()
    } else {
        vec![term.clone()]
    }
}

/// A column that is missing where `expr` is, and 0 elsewhere.
fn presence(binder: &mut Binder, expr: &Expr) -> Result<Bound> {
    let value = match binder.column(expr) {
        Some((column, input)) if input.kind == crate::input::Type::Text => Value::Text(super::Eval::labels_of(column)),
        _ => binder.plain(expr)?,
    };
    let missing = value.missingness().ok_or_else(|| binder.not_numeric(expr))?;
    Ok(Bound::single(missing.each(|missing| if missing == 1.0 { f64::NAN } else { 0.0 })))
}

/// Runs the filter, and once more if some level turns out to have no rows.
fn without_unused_levels(mut filter: RowFilter<'_>, variables: usize) -> Result<(RowFilter<'_>, Frame, RowCounts)> {
    let (frame, row_counts) = filter.run()?;
    let mut has_changed = false;
    for (index, ((_, bound), counts)) in filter.columns.iter_mut().zip(&row_counts.level_counts).enumerate() {
        if let Bound::Factor(factor) = bound
            && counts.contains(&0)
            && (index == variables || *factor.levels != LOGICAL_LEVELS)
        {
            let mut next = 0..;
            let codes =
                counts.iter().map(|&rows| if rows > 0 { next.next().unwrap_or(0) } else { MISSING_CODE }).collect();
            let levels = factor
                .levels
                .iter()
                .zip(counts)
                .filter(|(_, rows)| **rows > 0)
                .map(|(level, _)| level.clone())
                .collect();
            *factor = Factor {
                is_alphabetical: factor.is_alphabetical,
                contrast: factor.contrast.take(),
                ..factor.recoded(codes, levels)
            };
            has_changed = true;
        }
    }
    if !has_changed || frame.rows() == 0 {
        return Ok((filter, frame, row_counts));
    }
    drop(frame);
    let (frame, _) = filter.run()?;
    Ok((filter, frame, row_counts))
}

fn describe_response((label, bound): &(String, Bound), form: Form, remarks: &mut Remarks) -> Response {
    let response = Response { label: label.clone(), ..Response::default() };
    match bound {
        Bound::Numeric(_, names) if form == Form::Category => {
            let name = |(at, name): (usize, &String)| if name.is_empty() { (at + 1).to_string() } else { name.clone() };
            Response { levels: names.iter().enumerate().map(name).collect(), ..response }
        }
        Bound::Numeric(..) => response,
        Bound::Factor(factor) => {
            review_levels(label, &factor.levels, None, remarks);
            if form == Form::Share && factor.levels.len() > 2 {
                let (first, others) = (quoted(&factor.levels[0]), list(&factor.levels[1..], 8));
                remarks.warn(Code::SuspectData, format!("`{label}` has more than two levels: {first} counts as failure, and {others} all as success; if that is not meant, mend them or use multinomial"));
            }
            Response { levels: factor.levels.to_vec(), is_alphabetical: factor.is_alphabetical, ..response }
        }
    }
}
