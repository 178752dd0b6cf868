//! The terms of a model, and the specials that stand beside them.

use anyhow::Result;
use indexmap::{IndexMap, IndexSet};

use super::expr::Expr;
use crate::base::error::refusal;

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
        let call = super::parse_expression(&self.written).ok();
        let function = call.as_ref().and_then(Expr::function_name).unwrap_or_default();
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
    /// Those that the formula has.
    pub offsets: Vec<String>,
    /// The label of the one that `--offset` adds.
    pub given_offset: Option<String>,
    pub strata: Vec<String>,
    pub random: Vec<RandomTerm>,
    pub smooths: Vec<SmoothTerm>,
    /// The factors after a `|` whose effects are fitted but not listed. An interaction stands for its cells.
    pub absorbed: Vec<Term>,
}

impl Terms {
    pub fn intercept_only() -> Self {
        Self { intercept: true, ..Self::default() }
    }

    pub fn all_offsets(&self) -> impl Iterator<Item = &String> {
        self.offsets.iter().chain(&self.given_offset)
    }

    /// The offsets, strata, random terms and smooths, as a formula spells them.
    pub fn specials(&self) -> Vec<String> {
        let offsets = self.offsets.iter().cloned();
        let strata = self.strata.iter().map(|label| strata_label(std::slice::from_ref(label)));
        let smooths = self.smooths.iter().map(|smooth| smooth.written.clone());
        smooths.chain(offsets).chain(strata).chain(self.random.iter().map(RandomTerm::written)).collect()
    }

    /// The variables of the fixed terms, the smooths, the offsets and the random slopes.
    pub fn variables(&self) -> Vec<&String> {
        let slopes = self.random.iter().flat_map(|random| random.terms.variables());
        let smoothed = self.smooths.iter().flat_map(SmoothTerm::all_variables);
        self.terms.iter().flat_map(|term| &term.0).chain(smoothed).chain(self.all_offsets()).chain(slopes).collect()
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
        for term in terms.iter_mut() {
            term.0.sort_by_key(|variable| order.get_index_of(variable));
        }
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

pub(super) fn strata_label(arguments: &[String]) -> String {
    format!("strata({})", arguments.join(", "))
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
