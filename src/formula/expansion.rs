//! The algebra of Wilkinson and Rogers, which expands a right-hand side into its terms.

use anyhow::Result;
use indexmap::{IndexMap, IndexSet};

use super::expr::{Argument, Expr, Kind};
use super::function::Function;
use super::operator::{Operator, Prefix};
use super::terms::{Catalogue, RandomTerm, SmoothTerm, Term, Terms, strata_label};
use crate::base::limits;

/// Variables by their order of appearance, ascending.
type Set = Vec<usize>;

type Sets = IndexSet<Set>;

fn union(left: &Set, right: &Set) -> Set {
    let mut both = [left.as_slice(), right].concat();
    both.sort_unstable();
    both.dedup();
    both
}

/// A variable that is no column of the design. It passes through the algebra as any other, so that none is lost.
#[derive(Clone)]
enum Special {
    Offset,
    /// With the labels of its arguments.
    Strata(Vec<String>),
    Random(RandomTerm),
    Smooth(SmoothTerm),
}

struct Expansion<'a> {
    /// What `.` stands for.
    dot: &'a Terms,
    catalogue: &'a mut Catalogue,
    order: IndexSet<String>,
    /// By their place in `order`, with where they were written.
    specials: IndexMap<usize, (Special, Expr)>,
    intercept: bool,
}

impl Terms {
    /// Expands `side`, and enters each variable that it mentions in `catalogue`.
    pub fn expand(side: &Expr, response: Option<&Expr>, dot: &Terms, catalogue: &mut Catalogue) -> Result<Self> {
        let order = response.map(Expr::to_string).into_iter().collect();
        let mut expansion = Expansion { dot, catalogue, order, specials: IndexMap::new(), intercept: true };
        let mut sets = expansion.expand(side, true)?;
        if response.is_some() {
            sets.shift_remove(&vec![0]);
        }
        sets.sort_by_key(Vec::len);
        expansion.sorted_out(&sets)
    }
}

impl Expansion<'_> {
    /// Parts the specials from the terms.
    fn sorted_out(self, sets: &Sets) -> Result<Terms> {
        let mut result = Terms { intercept: self.intercept, ..Terms::default() };
        for set in sets {
            let mut is_term = set.len() > 1 || !self.specials.contains_key(&set[0]);
            for (&at, (special, written)) in set.iter().filter_map(|at| Some((at, self.specials.get(at)?))) {
                let rest: Set = set.iter().copied().filter(|&other| other != at).collect();
                match special {
                    Special::Offset if rest.is_empty() => result.offsets.push(self.order[at].clone()),
                    // As in R, `offset(t)*x` is `offset(t) + x`.
                    Special::Offset if sets.contains(&rest) && sets.contains(&vec![at]) => is_term = false,
                    Special::Offset => {
                        let remedy = "add the offset with +; for a product write offset(a*b), or leave out offset() to estimate it";
                        return Err(written
                            .span
                            .error("an offset has no coefficient, and cannot be part of an interaction", remedy));
                    }
                    Special::Random(term) if rest.is_empty() => result.random.push(term.clone()),
                    Special::Random(_) => {
                        let remedy = "add it with +; for a slope that varies by group, write x + (1 + x | group)";
                        return Err(written.span.error("a random term cannot be crossed with another term", remedy));
                    }
                    Special::Smooth(term) if rest.is_empty() => result.smooths.push(term.clone()),
                    Special::Smooth(_) => {
                        let remedy = "for a curve at each level write g + s(x, by = g), and for a surface te(x, z)";
                        return Err(written.span.error("a smooth cannot be crossed with another term", remedy));
                    }
                    Special::Strata(labels) => {
                        let new: Vec<String> =
                            labels.iter().filter(|label| !result.strata.contains(label)).cloned().collect();
                        result.strata.extend(new);
                        if !rest.is_empty() {
                            self.catalogue.entry(self.order[at].clone()).or_insert_with(|| written.clone());
                        }
                    }
                }
            }
            if is_term {
                result.terms.push(Term(set.iter().map(|&at| self.order[at].clone()).collect()));
            }
        }
        Ok(result)
    }

    fn special(&mut self, label: String, special: Special, written: &Expr) -> Set {
        let (at, _) = self.order.insert_full(label);
        self.specials.entry(at).or_insert((special, written.clone()));
        vec![at]
    }

    fn dot(&mut self, written: &Expr, adding: bool) -> Result<Sets> {
        let dot = self.dot;
        self.intercept &= dot.intercept || !adding;
        let mut sets = Sets::new();
        for term in &dot.terms {
            sets.insert(union(
                &term.0.iter().map(|label| self.order.insert_full(label.clone()).0).collect(),
                &Set::new(),
            ));
        }
        for label in &dot.offsets {
            sets.insert(self.special(label.clone(), Special::Offset, written));
        }
        for label in &dot.strata {
            let arguments = vec![label.clone()];
            let call = super::parse_expression(&strata_label(&arguments))?;
            sets.insert(self.special(strata_label(&arguments), Special::Strata(arguments), &call));
        }
        for term in &dot.smooths {
            sets.insert(self.special(term.written.clone(), Special::Smooth(term.clone()), written));
        }
        for term in &dot.random {
            sets.insert(self.special(term.written(), Special::Random(term.clone()), written));
        }
        Ok(sets)
    }

    /// To take away a special that is not there would do nothing, though `- offset(t)` may look like arithmetic.
    fn check_removal(&self, from: &Sets, removed: &Sets) -> Result<()> {
        let absent = removed.iter().filter(|set| set.len() == 1 && !from.contains(*set));
        match absent.filter_map(|set| self.specials.get(&set[0])).next() {
            Some((_, written)) => Err(written.span.error(
                "this is taken away, but the model does not have it",
                "write it after the terms that have it; for a negative offset, write + offset(-x)",
            )),
            None => Ok(()),
        }
    }

    pub(super) fn strata(&mut self, call: &Expr, arguments: &[Argument]) -> Result<Sets> {
        if arguments.is_empty() || arguments.iter().any(|argument| argument.name.is_some()) {
            return Err(call
                .span
                .error("strata() takes only the columns that make up a matched set", "write strata(id)"));
        }
        let labels: Vec<String> =
            arguments.iter().map(|argument| self.enter(&argument.value)).collect::<Result<_>>()?;
        Ok(Sets::from([self.special(strata_label(&labels), Special::Strata(labels), call)]))
    }
    fn smooth(&mut self, call: &Expr, arguments: &[Argument]) -> Result<Sets> {
        let mut term = SmoothTerm { written: call.to_string(), variables: Vec::new(), by: None };
        for Argument { name, value } in arguments {
            let is_variable = name.as_ref().is_none_or(|name| name == "by");
            if is_variable && (value.names().next().is_none() || value.has_dot()) {
                return Err(value
                    .span
                    .error("this is not a column", "name the columns, and the other arguments, as in s(x, k = 5)"));
            }
            if name.is_none() && term.variables.contains(&value.to_string()) {
                return Err(value.span.error("this is in the smooth twice", "name it once"));
            } else if name.is_none() {
                term.variables.push(self.enter(value)?);
            } else if is_variable {
                term.by = Some(self.enter(value)?);
            }
        }
        Ok(Sets::from([self.special(term.written.clone(), Special::Smooth(term), call)]))
    }

    fn enter(&mut self, variable: &Expr) -> Result<String> {
        if variable.depth > limits::OPERATIONS_IN_A_VARIABLE {
            let cause = format!("more than the limit of {} chained operations", limits::OPERATIONS_IN_A_VARIABLE);
            return Err(variable.span.error(cause, "compute this as a column of the data"));
        }
        let label = variable.to_string();
        self.catalogue.entry(label.clone()).or_insert_with(|| variable.clone());
        Ok(label)
    }

    fn variable(&mut self, expr: &Expr) -> Result<Sets> {
        let label = self.enter(expr)?;
        Ok(Sets::from([vec![self.order.insert_full(label).0]]))
    }

    pub(super) fn expand(&mut self, expr: &Expr, adding: bool) -> Result<Sets> {
        let sets = match &expr.kind {
            Kind::Number(value) if *value == 0.0 || *value == 1.0 => {
                self.intercept = (*value == 1.0) == adding;
                Sets::new()
            }
            Kind::Number(_) => return Err(expr.span.error("a number is not a term", "put arithmetic inside I()")),
            Kind::Text(_) => {
                return Err(expr.span.error("a string is not a term", "put a column's name in `backticks`"));
            }
            Kind::Name(_) if expr.is_dot() => self.dot(expr, adding)?,
            Kind::Group(inner) => match &inner.kind {
                Kind::Binary(bar @ (Operator::Bar | Operator::DoubleBar), effects, groups) => {
                    self.random(expr, effects, groups, *bar == Operator::DoubleBar)?
                }
                _ => self.expand(inner, adding)?,
            },
            Kind::Unary(Prefix::Plus, inner) => self.expand(inner, adding)?,
            Kind::Unary(Prefix::Minus, inner) => {
                let removed = self.expand(inner, !adding)?;
                self.check_removal(&Sets::new(), &removed)?;
                Sets::new()
            }
            Kind::Binary(Operator::Power, base, exponent) => self.power(base, exponent, adding)?,
            Kind::Binary(
                operator @ (Operator::Plus
                | Operator::Minus
                | Operator::Times
                | Operator::Colon
                | Operator::Slash
                | Operator::In),
                left,
                right,
            ) => {
                let left = self.expand(left, adding)?;
                let right = self.expand(right, adding != (*operator == Operator::Minus))?;
                if *operator == Operator::Minus {
                    self.check_removal(&left, &right)?;
                }
                combine(*operator, left, right)
            }
            Kind::Call(_, arguments) => match expr.function() {
                Some(Function::Offset) => {
                    let label = self.enter(expr)?;
                    Sets::from([self.special(label, Special::Offset, expr)])
                }
                Some(Function::Strata) => self.strata(expr, arguments)?,
                Some(Function::Smooth(_)) => self.smooth(expr, arguments)?,
                Some(_) | None => self.variable(expr)?,
            },
            Kind::Name(_) | Kind::Unary(..) | Kind::Binary(..) => self.variable(expr)?,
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

    fn random(&mut self, whole: &Expr, effects: &Expr, groups: &Expr, is_uncorrelated: bool) -> Result<Sets> {
        let terms = Terms::expand(effects, None, &Terms::intercept_only(), self.catalogue)?;
        let nesting = Terms::expand(groups, None, &Terms::intercept_only(), self.catalogue)?;
        let has_special = !terms.specials().is_empty() || !nesting.specials().is_empty() || whole.has_dot();
        if nesting.terms.is_empty() || has_special || (!terms.intercept && terms.terms.is_empty()) {
            return Err(whole
                .span
                .error("this is not a random effect", "write (1 | group) or (1 + x | group), with plain terms"));
        }
        let mut sets = Sets::new();
        for mut group in nesting.terms {
            // lme4 names the inner group of `a/b` `b:a`.
            if matches!(groups.kind, Kind::Binary(Operator::Slash, ..)) {
                group.0.reverse();
            }
            let term = RandomTerm { terms: terms.clone(), group, is_uncorrelated };
            sets.insert(self.special(term.written(), Special::Random(term), whole));
        }
        Ok(sets)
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

fn combine(operator: Operator, mut left: Sets, right: Sets) -> Sets {
    let everything = |sets: &Sets| Sets::from([sets.iter().fold(Set::new(), |all, set| union(&all, set))]);
    match operator {
        Operator::Plus => left.extend(right),
        Operator::Minus => left.retain(|set| !right.contains(set)),
        Operator::Colon => return crossed(&left, &right),
        Operator::In => return crossed(&left, &everything(&right)),
        // As in R, `1*a` and `1/a` have no terms.
        _ if left.is_empty() => {}
        Operator::Slash => left.extend(crossed(&everything(&left), &right)),
        Operator::Times => {
            let interactions = crossed(&left, &right);
            left.extend(right.into_iter().chain(interactions));
        }
        other => unreachable!("{other} joins no terms"),
    }
    left
}
