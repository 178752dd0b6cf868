//! The algebra of model terms: `a*b - a` to a list of terms, in R's order.

use super::expr::{Expr, Kind};
use crate::base::limits;
use anyhow::Result;
use indexmap::{IndexMap, IndexSet};
use serde::{Deserialize, Serialize};

/// The variables that formulas have mentioned, by label.
pub type Catalogue = IndexMap<String, Expr>;

/// The labels of the variables that interact, in their order of appearance in the formula.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Term(pub Vec<String>);

impl Term {
    pub fn label(&self) -> String {
        self.0.join(":")
    }

    pub fn contains(&self, other: &Term) -> bool {
        other.0.iter().all(|variable| self.0.contains(variable))
    }
}

impl PartialEq for Term {
    fn eq(&self, other: &Term) -> bool {
        self.0.len() == other.0.len() && self.contains(other)
    }
}

/// `(terms | group)`: effects that vary together from group to group.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RandomTerm {
    pub terms: Terms,
    pub group: Term,
}

/// One right-hand side, expanded.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Terms {
    pub intercept: bool,
    pub terms: Vec<Term>,
    pub offsets: Vec<String>,
    pub strata: Vec<String>,
    pub random: Vec<RandomTerm>,
}

/// Variables by their order of appearance, ascending.
type Set = Vec<usize>;
type Sets = IndexSet<Set>;

fn union(left: &Set, right: &Set) -> Set {
    let mut both = [left.as_slice(), right].concat();
    both.sort_unstable();
    both.dedup();
    both
}

struct Expansion<'a> {
    /// What `.` stands for.
    dot: &'a [Term],
    catalogue: &'a mut Catalogue,
    order: IndexSet<String>,
    result: Terms,
}

impl Terms {
    pub fn intercept_only() -> Self {
        Self { intercept: true, ..Self::default() }
    }

    /// Expands `side`, and enters each variable that it mentions in `catalogue`.
    pub fn expand(side: &Expr, response: Option<&Expr>, dot: &[Term], catalogue: &mut Catalogue) -> Result<Self> {
        let order = response.map(Expr::to_string).into_iter().collect();
        let mut expansion = Expansion { dot, catalogue, order, result: Self::intercept_only() };
        let mut sets = expansion.expand(side, true)?;
        if response.is_some() {
            sets.shift_remove(&vec![0]);
        }
        sets.sort_by_key(Vec::len);
        let Expansion { order, mut result, .. } = expansion;
        result.terms = sets.iter().map(|set| Term(set.iter().map(|&at| order[at].clone()).collect())).collect();
        Ok(result)
    }

    /// The variables of the fixed terms, the offsets and the random slopes.
    pub fn variables(&self) -> Vec<&String> {
        let slopes = self.random.iter().flat_map(|random| random.terms.variables());
        self.terms.iter().flat_map(|term| &term.0).chain(&self.offsets).chain(slopes).collect()
    }

    /// The variables that only say which rows belong together.
    pub fn groupings(&self) -> impl Iterator<Item = &String> {
        self.random.iter().flat_map(|random| &random.group.0).chain(&self.strata)
    }

    /// The terms that no other term contains, which alone may be dropped.
    pub fn outermost(&self) -> Vec<usize> {
        let is_inside = |term: &Term| self.terms.iter().any(|other| other != term && other.contains(term));
        (0..self.terms.len()).filter(|&index| !is_inside(&self.terms[index])).collect()
    }

    /// The terms of `scope` that this model lacks, though it has all of their margins.
    pub fn additions<'a>(&self, scope: &'a Terms) -> Vec<&'a Term> {
        let absent: Vec<&Term> = scope.terms.iter().filter(|term| !self.terms.contains(term)).collect();
        absent
            .iter()
            .copied()
            .filter(|term| !absent.iter().any(|other| other != term && term.contains(other)))
            .collect()
    }

    /// These terms with another list of fixed terms, ordered as if it had been written out.
    pub fn with_terms(&self, mut terms: Vec<Term>) -> Self {
        terms.sort_by_key(|term| term.0.len());
        let order: IndexSet<String> = terms.iter().flat_map(|term| term.0.clone()).collect();
        terms.iter_mut().for_each(|term| term.0.sort_by_key(|variable| order.get_index_of(variable)));
        Self { terms, ..self.clone() }
    }

    /// A right-hand side that expands to these terms.
    pub fn written(&self) -> String {
        let mut pieces: Vec<String> = self.terms.iter().map(Term::label).collect();
        if !self.intercept || pieces.is_empty() {
            pieces.insert(0, u8::from(self.intercept).to_string());
        }
        pieces.extend(self.offsets.iter().filter(|label| label.starts_with("offset(")).cloned());
        pieces.extend(self.strata.iter().map(|label| format!("strata({label})")));
        pieces.extend(self.random.iter().map(|it| format!("({} | {})", it.terms.written(), it.group.label())));
        pieces.join(" + ")
    }
}

impl Expansion<'_> {
    fn enter(&mut self, variable: &Expr) -> Result<String> {
        if variable.depth > limits::OPERATIONS_IN_A_VARIABLE {
            let cause = format!("more than the limit of {} chained operations", limits::OPERATIONS_IN_A_VARIABLE);
            return Err(variable.span.error(cause, "compute this as a column of the data"));
        }
        let label = variable.to_string();
        self.catalogue.entry(label.clone()).or_insert_with(|| variable.clone());
        Ok(label)
    }

    fn expand(&mut self, expr: &Expr, adding: bool) -> Result<Sets> {
        let sets = match &expr.kind {
            Kind::Number(value) if *value == 0.0 || *value == 1.0 => {
                self.result.intercept = (*value == 1.0) == adding;
                Sets::new()
            }
            Kind::Number(_) => return Err(expr.span.error("a number is not a term", "put arithmetic inside I()")),
            Kind::Text(_) => {
                return Err(expr.span.error("a string is not a term", "put a column's name in `backticks`"));
            }
            Kind::Name(name) if name == "." => {
                let mut place = |label: &String| self.order.insert_full(label.clone()).0;
                self.dot.iter().map(|term| union(&term.0.iter().map(&mut place).collect(), &Set::new())).collect()
            }
            Kind::Group(inner) => match &inner.kind {
                Kind::Binary(bar @ ("|" | "||"), effects, groups) => self.random(effects, groups, *bar == "|")?,
                _ => self.expand(inner, adding)?,
            },
            Kind::Unary("+", inner) => self.expand(inner, adding)?,
            Kind::Unary("-", inner) => self.expand(inner, !adding).map(|_| Sets::new())?,
            Kind::Binary("^", base, exponent) => self.power(base, exponent, adding)?,
            Kind::Binary(operator @ ("+" | "-" | "*" | ":" | "/" | "%in%"), left, right) => {
                let left = self.expand(left, adding)?;
                combine(operator, left, self.expand(right, adding != (*operator == "-"))?)
            }
            Kind::Call(..) if expr.function() == Some("offset") => {
                let label = self.enter(expr)?;
                if !self.result.offsets.contains(&label) {
                    self.result.offsets.push(label);
                }
                Sets::new()
            }
            Kind::Call(_, arguments) if expr.function() == Some("strata") => {
                for argument in arguments {
                    let label = self.enter(&argument.value)?;
                    self.result.strata.push(label);
                }
                Sets::new()
            }
            _ => {
                let label = self.enter(expr)?;
                Sets::from([vec![self.order.insert_full(label).0]])
            }
        };
        if sets.len() > limits::TERMS {
            let cause = format!("this expands to more than the limit of {} terms", limits::TERMS);
            return Err(expr.span.error(cause, "keep to low-order interactions, as in (a + b + c)^2"));
        }
        Ok(sets)
    }

    fn power(&mut self, base: &Expr, exponent: &Expr, adding: bool) -> Result<Sets> {
        let order = match exponent.kind {
            Kind::Number(order) if order >= 1.0 && order.fract() == 0.0 => order as usize,
            _ => {
                let cause = "the order of an interaction must be a positive whole number";
                return Err(exponent.span.error(cause, "for a power of a column, write I(x^0.5)"));
            }
        };
        let base = self.expand(base, adding)?;
        let mut sets = base.clone();
        for _ in 1..order.min(base.len() + 1) {
            sets = crossed(&base, &sets);
            if sets.len() > limits::TERMS {
                break;
            }
        }
        Ok(sets)
    }

    fn random(&mut self, effects: &Expr, groups: &Expr, correlated: bool) -> Result<Sets> {
        let terms = Terms::expand(effects, None, &[], self.catalogue)?;
        let mut nested = Terms::expand(groups, None, &[], self.catalogue)?.terms;
        if nested.is_empty() || !terms.random.is_empty() || (!terms.intercept && terms.terms.is_empty()) {
            return Err(groups.span.error("this is not a random effect", "write (1 | group) or (1 + x | group)"));
        }
        // lme4 names the inner group of `a/b` `b:a`.
        if matches!(groups.kind, Kind::Binary("/", ..)) {
            nested.iter_mut().for_each(|group| group.0.reverse());
        }
        let singly = terms.terms.iter().map(|term| Terms { terms: vec![term.clone()], ..Terms::default() });
        let blocks: Vec<Terms> = match correlated {
            true => vec![terms.clone()],
            false => terms.intercept.then(Terms::intercept_only).into_iter().chain(singly).collect(),
        };
        for group in nested {
            self.result
                .random
                .extend(blocks.iter().map(|terms| RandomTerm { terms: terms.clone(), group: group.clone() }));
        }
        Ok(Sets::new())
    }
}

/// Every term of `left` with every term of `right`. It stops early once past the limit.
fn crossed(left: &Sets, right: &Sets) -> Sets {
    let mut sets = Sets::new();
    for outer in left {
        sets.extend(right.iter().map(|inner| union(outer, inner)));
        if sets.len() > limits::TERMS {
            break;
        }
    }
    sets
}

fn combine(operator: &str, mut left: Sets, right: Sets) -> Sets {
    let everything = |sets: &Sets| Sets::from([sets.iter().fold(Set::new(), |all, set| union(&all, set))]);
    match operator {
        "+" => left.extend(right),
        "-" => left.retain(|set| !right.contains(set)),
        ":" => return crossed(&left, &right),
        "%in%" => return crossed(&left, &everything(&right)),
        // As in R, `1*a` and `1/a` have no terms.
        _ if left.is_empty() => {}
        "/" => left.extend(crossed(&everything(&left), &right)),
        _ => {
            let interactions = crossed(&left, &right);
            left.extend(right.into_iter().chain(interactions));
        }
    }
    left
}
