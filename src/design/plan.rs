//! From formulas and flags to the columns that must be read.

use std::collections::BTreeSet;

use anyhow::Result;
use indexmap::IndexMap;

use super::binder::constant_named;
use super::givens::FactorOptions;
use super::response::ResponseRule;
use crate::base::error::refusal;
use crate::formula::{Catalogue, Expr, Formula, Function, Kind, Operator, Term, Terms, parse_expression};
use crate::input::{Reader, Want};

/// What the terms after a `|` are to a model.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum SecondPart {
    /// Those of another linear predictor. A formula of one part serves for both.
    #[default]
    Predictor,
    Nominal,
    Absorbed,
}

/// All that a command asks of the data. Every formula is evaluated on the rows that are complete for all.
#[derive(Clone, Default)]
pub struct Plan {
    pub formulas: Vec<Formula>,
    /// Formulas in which `.` stands for the terms of the first formula.
    pub scopes: Vec<Formula>,
    /// A further part of every formula.
    pub nominal: Option<Formula>,
    pub second_part: SecondPart,
    pub weights: Option<Expr>,
    pub offset: Option<Expr>,
    pub subset: Option<Expr>,
    /// The occasions of the rows within their clusters.
    pub time: Option<Expr>,
    /// Each way of clustering, as the variables whose cells are the clusters.
    pub clusters: Vec<Vec<Expr>>,
    pub factors: FactorOptions,
    /// A column that the command uses beside the model.
    pub beside: Option<String>,
    /// `None` leaves the response as a column that must merely be present.
    pub rule: Option<ResponseRule>,
}

/// The labels of the variables that flags give. No expression is spelled like them, so none takes their place.
const OFFSET_LABEL: &str = "--offset";
const TIME_LABEL: &str = "--time";

/// A plan whose names have all found their columns.
pub struct Resolved {
    /// The parts of each formula, and then of each scope.
    pub sides: Vec<Vec<Terms>>,
    /// Each formula's text, with the `.` of an update written out.
    pub texts: Vec<String>,
    pub(super) catalogue: Catalogue,
    pub wants: Vec<(String, Want)>,
    /// The names that some function makes a factor of.
    pub(super) spelled: Vec<String>,
    /// The variables of other models, which a row must have too.
    pub(super) companions: Catalogue,
    /// The label of the variable that `--time` gives.
    pub(super) time: Option<String>,
}

impl Resolved {
    /// Makes several plans use the same rows.
    pub fn share_rows(all: &mut [Resolved], plans: &[Plan]) {
        let responses =
            plans.iter().filter_map(Plan::response).map(|response| (response.to_string(), response.clone()));
        let variables = all
            .iter()
            .flat_map(|it| it.catalogue.clone())
            .filter(|(_, expr)| !matches!(expr.kind, Kind::Binary(Operator::Colon, ..)));
        let companions: Catalogue = variables.chain(responses).collect();
        let wants: Vec<(String, Want)> = all.iter().flat_map(|it| it.wants.clone()).collect();
        let spelled: Vec<String> = all.iter().flat_map(|it| it.spelled.clone()).collect();
        for (own, plan) in all.iter_mut().zip(plans) {
            own.companions = companions.clone();
            own.companions.retain(|label, _| {
                !own.catalogue.contains_key(label) && plan.response().is_none_or(|it| it.to_string() != *label)
            });
            own.wants.clone_from(&wants);
            own.spelled.clone_from(&spelled);
        }
    }
}

impl Plan {
    fn flag_expressions(&self) -> impl Iterator<Item = &Expr> {
        self.weights.iter().chain(&self.offset).chain(self.clusters.iter().flatten())
    }

    pub(super) fn expressions(&self) -> impl Iterator<Item = &Expr> {
        let formulas = self.formulas.iter().chain(&self.nominal).chain(&self.scopes).flat_map(Formula::expressions);
        formulas.chain(self.flag_expressions()).chain(&self.subset).chain(&self.time)
    }

    pub(super) fn response(&self) -> Option<&Expr> {
        self.formulas.first()?.response.as_ref()
    }

    /// The column names that the user typed.
    pub fn typed_names(&self) -> Vec<String> {
        let names = self.expressions().flat_map(Expr::names).filter(|name| constant_named(name).is_none());
        names.map(String::from).collect::<indexmap::IndexSet<_>>().into_iter().collect()
    }

    /// The faults that need no data to be seen.
    pub fn check(&self) -> Result<()> {
        for call in self.expressions().flat_map(Expr::walk).filter(|expr| matches!(expr.kind, Kind::Call(..))) {
            call.known_function()?;
        }
        let absorbed = self
            .formulas
            .iter()
            .filter(|_| self.second_part == SecondPart::Absorbed)
            .flat_map(|formula| formula.parts.get(1));
        for term in absorbed.flat_map(|part| operands(part, Operator::Plus)) {
            if term.has_dot() && !self.formulas.iter().any(Formula::is_update) {
                return Err(term.span.error("`.` would absorb every other column", "name the factors"));
            }
            if matches!(&term.kind, Kind::Binary(Operator::Power, _, right) if right.name().is_some()) {
                return Err(term.span.error("`^` does not join factors here", "absorb their cells as in firm:year"));
            }
        }
        for formula in &self.formulas {
            match (&formula.response, self.response()) {
                (_, Some(first)) if first.is_dot() => {
                    return Err(first
                        .span
                        .error("the first formula has no earlier one for `.` to stand for", "name the response"));
                }
                (None, _) if self.rule.is_some() => {
                    return Err(refusal(
                        format!("the formula `{}` has no response", formula.text),
                        "name one before the ~, as in y ~ x",
                    ));
                }
                (Some(this), Some(first)) if this.to_string() != first.to_string() && !this.is_dot() => {
                    return Err(this.span.error(
                        format!("the models have different responses: `{first}` and `{this}`"),
                        "compare models of one response",
                    ));
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// The position of the column that a name means, or `None` for a constant.
    fn locate(expr: &Expr, reader: &Reader) -> Result<Option<usize>> {
        let Some(name) = expr.name().filter(|_| !expr.is_dot()) else { return Ok(None) };
        if constant_named(name).is_some() && !reader.names().iter().any(|column| column == name) {
            return Ok(None);
        }
        let absent = || {
            let (cause, mut remedy) = reader.explain_absence(name);
            if let Some(column) = name.strip_prefix("i.") {
                remedy = format!("for Stata's i., write factor({column})");
            } else if expr.span.source[..expr.span.start].trim_end().ends_with("==") {
                remedy = format!("if it is a value, put it in quotes, as in \"{name}\"; if not, {remedy}");
            }
            expr.span.error(cause, remedy)
        };
        reader.find(name)?.ok_or_else(absent).map(Some)
    }

    /// The columns that `.` stands for, spelled as the formulas spell them.
    fn other_columns(&self, reader: &Reader, spellings: &IndexMap<usize, &Expr>) -> Result<Vec<Expr>> {
        let absorbed = self
            .formulas
            .iter()
            .filter(|_| self.second_part == SecondPart::Absorbed)
            .flat_map(|formula| formula.parts.get(1));
        let taken = self.response().into_iter().chain(self.flag_expressions()).chain(absorbed).flat_map(Expr::walk);
        let taken: Vec<Option<usize>> = taken.map(|expr| Self::locate(expr, reader)).collect::<Result<_>>()?;
        let free =
            reader.names().iter().enumerate().filter(|(at, _)| reader.is_variable(*at) && !taken.contains(&Some(*at)));
        Ok(free.map(|(at, name)| spellings.get(&at).map_or_else(|| Expr::column(name), |&expr| expr.clone())).collect())
    }

    /// The parts of each formula and then of each scope, and the formulas' texts. `columns` is what a plain `.` stands for.
    fn expand(&self, columns: &Terms, catalogue: &mut Catalogue) -> Result<(Vec<Vec<Terms>>, Vec<String>)> {
        let mut expand = |side: &Expr, dot: &Terms| Terms::expand(side, self.response(), dot, catalogue);
        let part_of = |parts: &[Terms], part: usize| match (parts.get(part), self.second_part) {
            (Some(terms), _) => terms.clone(),
            (None, SecondPart::Predictor) => parts[0].clone(),
            (None, SecondPart::Nominal | SecondPart::Absorbed) => Terms::intercept_only(),
        };
        let mut sides: Vec<Vec<Terms>> = Vec::new();
        let mut texts = Vec::new();
        for formula in &self.formulas {
            let updated = sides.last().filter(|_| formula.is_update());
            let mut parts = Vec::new();
            for (part, side) in formula.parts.iter().enumerate() {
                parts.push(expand(side, updated.map(|before| part_of(before, part)).as_ref().unwrap_or(columns))?);
            }
            texts.push(match (updated, self.response()) {
                (Some(before), Some(response)) => {
                    parts.extend(before.iter().skip(formula.parts.len()).cloned());
                    format!("{response} ~ {}", parts.iter().map(Terms::written).collect::<Vec<_>>().join(" | "))
                }
                _ => formula.text.clone(),
            });
            sides.push(parts);
        }
        for parts in &mut sides {
            for side in self.nominal.iter().flat_map(|nominal| &nominal.parts) {
                parts.push(expand(side, columns)?);
            }
            parts[0].given_offset = self.offset.as_ref().map(|_| OFFSET_LABEL.to_string());
        }
        for scope in &self.scopes {
            let mut parts = Vec::new();
            for (part, side) in scope.parts.iter().enumerate() {
                let own = part_of(&sides[0], part).terms;
                parts.push(expand(side, &Terms { terms: own, ..Terms::intercept_only() })?);
            }
            sides.push(parts);
        }
        if self.second_part == SecondPart::Absorbed {
            for parts in &mut sides {
                absorb_second_part(parts, catalogue)?;
            }
        }
        Ok((sides, texts))
    }

    pub fn resolve(&self, reader: &Reader) -> Result<Resolved> {
        let (mut spellings, mut wants) = (IndexMap::new(), IndexMap::<String, Want>::new());
        for expr in self.expressions().flat_map(Expr::walk) {
            if let Some(position) = Self::locate(expr, reader)? {
                spellings.entry(position).or_insert(expr);
                wants.insert(expr.name().unwrap_or_default().to_string(), Want::Values);
            }
        }
        let mut catalogue = Catalogue::new();
        let has_dot = |formula: &Formula| !formula.is_update() && formula.parts.iter().any(Expr::has_dot);
        let others = if self.formulas.iter().chain(&self.nominal).any(has_dot) {
            self.other_columns(reader, &spellings)?
        } else {
            Vec::new()
        };
        let dot = Terms {
            terms: others.iter().map(|expr| Term(vec![expr.to_string()])).collect(),
            ..Terms::intercept_only()
        };
        wants.extend(others.iter().filter_map(Expr::name).map(|name| (name.to_string(), Want::Values)));
        catalogue.extend(others.into_iter().map(|expr| (expr.to_string(), expr)));
        let (sides, texts) = self.expand(&dot, &mut catalogue)?;
        catalogue.extend(self.offset.iter().map(|offset| (OFFSET_LABEL.to_string(), offset.clone())));
        let time = self.time.as_ref().map(|_| TIME_LABEL.to_string());
        catalogue.extend(time.clone().zip(self.time.clone()));
        let first_arguments = self
            .expressions()
            .flat_map(Expr::walk)
            .filter(|expr| expr.function().is_some_and(Function::makes_factor))
            .flat_map(|call| match &call.kind {
                Kind::Call(_, arguments) => arguments.as_slice(),
                _ => &[],
            });
        let groups = sides
            .iter()
            .flatten()
            .flat_map(Terms::groupings)
            .map(|label| &catalogue[label])
            .chain(self.clusters.iter().flatten());
        let names =
            first_arguments.map(|argument| &argument.value).chain(groups).map(Expr::unwrapped).filter_map(Expr::name);
        let spelled: Vec<String> = names.filter(|name| wants.contains_key(*name)).map(String::from).collect();
        let categorical =
            self.response().filter(|_| self.rule.as_ref().is_some_and(|rule| rule.form == super::Form::Category));
        let quoted: Vec<&str> =
            self.expressions().flat_map(Expr::names_against_text).filter(|name| wants.contains_key(*name)).collect();
        let mut wants: Vec<(String, Want)> = wants.into_iter().collect();
        let coded =
            spelled.iter().chain(self.factors.columns()).map(String::as_str).chain(categorical.and_then(Expr::name));
        wants.extend(coded.chain(quoted).map(|name| (name.to_string(), Want::Spelling)));
        Ok(Resolved { sides, texts, catalogue, wants, spelled, companions: Catalogue::new(), time })
    }
}

/// Makes one part of two, and enters the cells of each absorbed interaction as a variable.
fn absorb_second_part(parts: &mut Vec<Terms>, catalogue: &mut Catalogue) -> Result<()> {
    if parts.len() > 2 {
        let cause = format!("the formula has {} parts divided by `|`, too many for this family", parts.len());
        return Err(refusal(cause, "join the factors to absorb with +, as in y ~ x | firm + year"));
    }
    let Some(second) = parts.split_off(1).pop() else { return Ok(()) };
    for term in second.terms.iter().filter(|term| term.0.len() > 1) {
        let operand = |label: &String| match catalogue[label].kind {
            Kind::Name(_) | Kind::Call(..) => label.clone(),
            _ => format!("({label})"),
        };
        let cells = parse_expression(&term.0.iter().map(operand).collect::<Vec<_>>().join(":"))?;
        catalogue.insert(term.label(), cells);
    }
    parts[0].absorb(second)
}

/// Each way doubles the sums to take.
const MOST_WAYS: usize = 6;

pub(super) fn operands(expr: &Expr, operator: Operator) -> Vec<&Expr> {
    match &expr.kind {
        Kind::Binary(own, left, right) if *own == operator => {
            [operands(left, operator), operands(right, operator)].concat()
        }
        Kind::Group(inner) => operands(inner, operator),
        _ => vec![expr],
    }
}

/// Reads `firm + year` as two ways of clustering, and `firm:year` as one way by their cells.
pub fn cluster_ways(given: &[Expr]) -> Result<Vec<Vec<Expr>>> {
    let mut ways = IndexMap::<BTreeSet<String>, Vec<Expr>>::new();
    for way in given.iter().flat_map(|expr| operands(expr, Operator::Plus)) {
        let variables = operands(way, Operator::Colon);
        let is_arithmetic = |expr: &&&Expr| {
            matches!(
                expr.kind,
                Kind::Binary(
                    Operator::Plus | Operator::Minus | Operator::Times | Operator::Slash | Operator::Power,
                    ..
                ) | Kind::Number(_)
                    | Kind::Text(_)
            )
        };
        if let Some(expr) = variables.iter().find(is_arithmetic) {
            let remedy = "write A+B to cluster both ways, A:B to cluster by their cells, or put arithmetic inside I()";
            return Err(expr.span.error("--cluster takes columns joined by + or :", remedy));
        }
        ways.insert(variables.iter().map(|expr| expr.to_string()).collect(), variables.into_iter().cloned().collect());
    }
    if ways.len() > MOST_WAYS {
        return Err(refusal(
            format!("--cluster has more than the limit of {MOST_WAYS} ways"),
            "leave out any that lies within another",
        ));
    }
    Ok(ways.into_values().collect())
}
