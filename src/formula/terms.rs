//! The algebra of model terms: `a*b - a` to a list of terms, in R's order.

use super::expr::{Argument, Expr, Kind};
use crate::base::error::refusal;
use crate::base::limits;
use anyhow::Result;
use indexmap::{IndexMap, IndexSet};

/// The label of the variable that `--offset` gives. No expression is spelled like this.
pub const OFFSET_FLAG: &str = "--offset";

/// Likewise for `--time`.
pub const TIME_FLAG: &str = "--time";

/// The variables that formulas have mentioned, by label.
pub type Catalogue = IndexMap<String, Expr>;

/// The labels of the variables that interact, in their order of appearance in the formula.
#[derive(Clone, Debug)]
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
#[derive(Clone, Debug, PartialEq)]
pub struct RandomTerm {
    pub terms: Terms,
    pub group: Term,
    /// It was written with `||`.
    pub is_uncorrelated: bool,
}

impl RandomTerm {
    pub fn written(&self) -> String {
        format!("({} {} {})", self.terms.written(), if self.is_uncorrelated { "||" } else { "|" }, self.group.label())
    }

    /// A term for each effect, which is how lme4 spells out `||`.
    pub fn singly(&self) -> Vec<RandomTerm> {
        let slopes = self.terms.terms.iter().map(|term| Terms { terms: vec![term.clone()], ..Terms::default() });
        let effects = self.terms.intercept.then(Terms::intercept_only).into_iter().chain(slopes);
        effects.map(|terms| RandomTerm { terms, group: self.group.clone(), is_uncorrelated: false }).collect()
    }
}

/// `s()`, `te()` or `ti()`.
#[derive(Clone, Debug, PartialEq)]
pub struct SmoothTerm {
    /// The whole call.
    pub written: String,
    pub variables: Vec<String>,
    pub by: Option<String>,
}

impl SmoothTerm {
    /// As mgcv names it, before any `by`.
    pub fn label(&self) -> String {
        let function = self.written.split('(').next().unwrap_or_default().rsplit("::").next().unwrap_or_default();
        format!("{function}({})", self.variables.join(","))
    }

    pub fn all_variables(&self) -> impl Iterator<Item = &String> {
        self.variables.iter().chain(&self.by)
    }
}

/// One right-hand side, expanded.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Terms {
    pub intercept: bool,
    pub terms: Vec<Term>,
    pub offsets: Vec<String>,
    pub strata: Vec<String>,
    pub random: Vec<RandomTerm>,
    pub smooths: Vec<SmoothTerm>,
    /// The factors after a `|` whose effects are fitted but not listed. An interaction stands for its cells.
    pub absorbed: Vec<Term>,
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
    pub fn intercept_only() -> Self {
        Self { intercept: true, ..Self::default() }
    }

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

    /// The offsets that the formula has, without the one that a flag adds.
    pub fn written_offsets(&self) -> impl Iterator<Item = &String> {
        self.offsets.iter().filter(|label| *label != OFFSET_FLAG)
    }

    /// The offsets, strata, random terms and smooths, as a formula spells them.
    pub fn specials(&self) -> Vec<String> {
        let offsets = self.written_offsets().cloned();
        let strata = self.strata.iter().map(|label| strata_label(std::slice::from_ref(label)));
        let smooths = self.smooths.iter().map(|smooth| smooth.written.clone());
        smooths.chain(offsets).chain(strata).chain(self.random.iter().map(RandomTerm::written)).collect()
    }

    /// The variables of the fixed terms, the smooths, the offsets and the random slopes.
    pub fn variables(&self) -> Vec<&String> {
        let slopes = self.random.iter().flat_map(|random| random.terms.variables());
        let smoothed = self.smooths.iter().flat_map(SmoothTerm::all_variables);
        self.terms.iter().flat_map(|term| &term.0).chain(smoothed).chain(&self.offsets).chain(slopes).collect()
    }

    /// The variables that only say which rows belong together.
    pub fn groupings(&self) -> impl Iterator<Item = &String> {
        let groups = self.random.iter().map(|random| &random.group).chain(&self.absorbed);
        groups.flat_map(|group| &group.0).chain(&self.strata)
    }

    /// Absorbs the terms of a second part. An offset counts the same on either side of the bar.
    pub fn absorb(&mut self, part: Terms) -> Result<()> {
        if !part.random.is_empty() || !part.strata.is_empty() || !part.smooths.is_empty() {
            return Err(refusal("only factors can stand after the `|`", "write them bare, as in y ~ x | firm + year"));
        }
        for offset in part.offsets {
            if !self.offsets.contains(&offset) {
                self.offsets.push(offset);
            }
        }
        self.absorbed = part.terms;
        // The factors span the constant, so there is one model with or without it.
        self.intercept |= !self.absorbed.is_empty();
        Ok(())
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
        if !self.intercept || (pieces.is_empty() && self.smooths.is_empty()) {
            pieces.insert(0, u8::from(self.intercept).to_string());
        }
        pieces.extend(self.specials());
        let absorbed: Vec<String> = self.absorbed.iter().map(Term::label).collect();
        if absorbed.is_empty() {
            pieces.join(" + ")
        } else {
            format!("{} | {}", pieces.join(" + "), absorbed.join(" + "))
        }
    }
}

fn strata_label(arguments: &[String]) -> String {
    format!("strata({})", arguments.join(", "))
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

    fn strata(&mut self, call: &Expr, arguments: &[Argument]) -> Result<Sets> {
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
            if is_variable && (value.names().next().is_none() || value.names().any(|name| name == ".")) {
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

    fn expand(&mut self, expr: &Expr, adding: bool) -> Result<Sets> {
        let sets = match &expr.kind {
            Kind::Number(value) if *value == 0.0 || *value == 1.0 => {
                self.intercept = (*value == 1.0) == adding;
                Sets::new()
            }
            Kind::Number(_) => return Err(expr.span.error("a number is not a term", "put arithmetic inside I()")),
            Kind::Text(_) => {
                return Err(expr.span.error("a string is not a term", "put a column's name in `backticks`"));
            }
            Kind::Name(name) if name == "." => self.dot(expr, adding)?,
            Kind::Group(inner) => match &inner.kind {
                Kind::Binary(bar @ ("|" | "||"), effects, groups) => {
                    self.random(expr, effects, groups, *bar == "||")?
                }
                _ => self.expand(inner, adding)?,
            },
            Kind::Unary("+", inner) => self.expand(inner, adding)?,
            Kind::Unary("-", inner) => {
                let removed = self.expand(inner, !adding)?;
                self.check_removal(&Sets::new(), &removed)?;
                Sets::new()
            }
            Kind::Binary("^", base, exponent) => self.power(base, exponent, adding)?,
            Kind::Binary(operator @ ("+" | "-" | "*" | ":" | "/" | "%in%"), left, right) => {
                let left = self.expand(left, adding)?;
                let right = self.expand(right, adding != (*operator == "-"))?;
                if *operator == "-" {
                    self.check_removal(&left, &right)?;
                }
                combine(operator, left, right)
            }
            Kind::Call(..) if expr.function() == Some("offset") => {
                let label = self.enter(expr)?;
                Sets::from([self.special(label, Special::Offset, expr)])
            }
            Kind::Call(_, arguments) if expr.function() == Some("strata") => self.strata(expr, arguments)?,
            Kind::Call(_, arguments) if matches!(expr.function(), Some("s" | "te" | "ti")) => {
                self.smooth(expr, arguments)?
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

    fn random(&mut self, whole: &Expr, effects: &Expr, groups: &Expr, is_uncorrelated: bool) -> Result<Sets> {
        let terms = Terms::expand(effects, None, &Terms::intercept_only(), self.catalogue)?;
        let nesting = Terms::expand(groups, None, &Terms::intercept_only(), self.catalogue)?;
        let has_special =
            !terms.specials().is_empty() || !nesting.specials().is_empty() || whole.names().any(|name| name == ".");
        if nesting.terms.is_empty() || has_special || (!terms.intercept && terms.terms.is_empty()) {
            return Err(whole
                .span
                .error("this is not a random effect", "write (1 | group) or (1 + x | group), with plain terms"));
        }
        let mut sets = Sets::new();
        for mut group in nesting.terms {
            // lme4 names the inner group of `a/b` `b:a`.
            if matches!(groups.kind, Kind::Binary("/", ..)) {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formula::Formula;

    #[test]
    fn terms_expand_as_in_r() {
        for (side, expanded) in [
            ("a * b * c", "a + b + c + a:b + a:c + b:c + a:b:c"),
            ("(a + b + c)^2 - a:b", "a + b + c + a:c + b:c"),
            ("a / (b + c)", "a + a:b + a:c"),
            ("(a + b) / c", "a + b + a:b:c"),
            ("b %in% a + a", "a + b:a"),
            ("a:b + b:a + a:a", "a + a:b"),
            ("a - 1 + y", "0 + a"),
            ("0 + a + 1", "a"),
            ("offset(t) * a", "a + offset(t)"),
        ] {
            let formula = Formula::parse(&format!("y ~ {side}")).unwrap();
            let terms = Terms::expand(
                &formula.parts[0],
                formula.response.as_ref(),
                &Terms::default(),
                &mut Catalogue::default(),
            );
            assert_eq!(terms.unwrap().written(), expanded, "{side}");
        }
    }
}
