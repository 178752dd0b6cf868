//! Factors of the cells of other factors: `interaction`, `Diag`, `Symm`, `strata` and groupings.

use std::sync::Arc;

use anyhow::Result;
use indexmap::IndexSet;

use super::arguments::matched;
use super::binder::Binder;
use super::learn;
use super::levels::{coded, distinct_rows};
use super::lookup::Matching;
use super::value::{Eval, Factor, MISSING_CODE, Value};
use crate::base::limits;
use crate::base::text::quoted;
use crate::formula::{Argument, Combination, Expr, Kind, Operator};
use crate::input::{Labels, Type};
use crate::linalg::Codes;

impl Binder<'_> {
    /// A factor that only says which rows belong together. `a:b` has a level for each cell that occurs.
    pub fn grouping(&mut self, expr: &Expr) -> Result<Factor> {
        if !matches!(expr.kind, Kind::Binary(Operator::Colon, ..)) {
            return self.factor(expr);
        }
        let factors: Vec<Factor> = super::plan::operands(expr, Operator::Colon)
            .into_iter()
            .map(|side| self.factor(side))
            .collect::<Result<_>>()?;
        let codes = Eval::all(factors.iter().map(|factor| factor.codes.clone()).collect());
        let labels = codes.map(move |codes| Arc::new(cell_labels(&factors, &codes)));
        let levels = self.learn_levels(expr, |binder| {
            let mut levels = learn::distinct(binder.table, &labels, &expr.to_string())?;
            levels.sort_unstable();
            Ok(levels)
        })?;
        Ok(coded(labels, levels, Matching::Spelling, None))
    }

    /// `strata()` within an interaction, with the names and the order of R's survival package.
    pub fn strata(&mut self, call: &Expr, arguments: &[Argument]) -> Result<Value> {
        let (_, columns) = matched(call, arguments, [], true)?;
        let is_text =
            |column: &&Expr| self.column(column).is_none_or(|(_, input)| input.factor || input.kind == Type::Text);
        let is_short = columns.iter().all(is_text);
        let mut factors = Vec::new();
        for column in columns {
            let factor = self.factor(column)?;
            let name = |level: &String| if is_short { level.clone() } else { format!("{column}={level}") };
            factors.push(Factor::new(factor.codes.clone(), factor.levels.iter().map(name).collect()));
        }
        check_combinations(call, &factors)?;
        let within = |outer: Factor, inner: Factor| crossed(&inner, &outer, |inner, outer| format!("{outer}, {inner}"));
        Ok(Value::Factor(factors.into_iter().reduce(within).expect("`matched` requires an argument")))
    }

    pub fn combination(&mut self, call: &Expr, arguments: &[Argument], combination: Combination) -> Result<Value> {
        let ([separator, binary, _], columns) = matched(call, arguments, ["separator", "binary", "drop"], true)?;
        if let Some(binary) = binary.filter(|_| combination != Combination::Diagonal && !self.is_replay) {
            return Err(binary.span.error("only Diag() has the argument `binary`", "leave it out"));
        }
        let function = call.function_name().unwrap_or_default();
        let separator = separator.map(|it| self.constant_labels(it)).transpose()?.map(|it| it.concat());
        let factors: Vec<Factor> = columns.iter().map(|column| self.factor(column)).collect::<Result<_>>()?;
        check_combinations(call, &factors)?;
        let separator = separator.unwrap_or(if combination == Combination::Symmetric { ":" } else { "." }.to_string());
        let all = factors
            .iter()
            .cloned()
            .reduce(|a, b| crossed(&a, &b, |a, b| format!("{a}{separator}{b}")))
            .expect("`matched` requires an argument");
        let mut names = foldhash::HashSet::default();
        if let Some(twice) = all.levels.iter().find(|level| combination == Combination::All && !names.insert(*level)) {
            let cause = format!("two combinations of levels are both named {}", quoted(twice));
            return Err(call.span.error(cause, "join them with another sign, as in sep = \"_\""));
        }
        if combination == Combination::All {
            return Ok(Value::Factor(all));
        }
        let [a, b] = factors.as_slice() else {
            return Err(call
                .span
                .error(format!("{function}() takes two factors"), format!("write {function}(rows, columns)")));
        };
        let shared: IndexSet<&String> = a.levels.iter().chain(b.levels.iter()).collect();
        let place = |level: &String| shared.get_index_of(level).unwrap_or(0);
        let cells = b
            .levels
            .iter()
            .flat_map(|b| a.levels.iter().map(move |a| (place(a).min(place(b)), place(a).max(place(b)))));
        let cells: Vec<Option<(usize, usize)>> =
            cells.map(|(i, j)| (combination == Combination::Symmetric || i == j).then_some((i, j))).collect();
        let kinds: Vec<_> = cells.iter().copied().collect::<std::collections::BTreeSet<_>>().into_iter().collect();
        let label = |kind: &Option<(usize, usize)>| match *kind {
            None => ".".to_string(),
            Some((i, _)) if combination == Combination::Diagonal => shared[i].clone(),
            Some((i, j)) => format!("{}{separator}{}", shared[i], shared[j]),
        };
        let codes = cells.iter().map(|cell| kinds.partition_point(|kind| kind < cell) as u32).collect();
        let factor = all.recoded(codes, kinds.iter().map(label).collect());
        Ok(if self.flag(binary, false)? {
            Value::Numbers(factor.numbers(0.0).each(|code| code.clamp(0.0, 1.0)))
        } else {
            Value::Factor(factor)
        })
    }
}

/// Each row's levels, joined by colons. A colon within a level is escaped, so that no two cells share a label.
fn cell_labels(factors: &[Factor], codes: &[Codes]) -> Labels {
    let (cells, first_rows) = distinct_rows(codes);
    let label = |row: usize| {
        let mut label = String::new();
        for (factor, codes) in factors.iter().zip(codes) {
            for letter in factor.levels.get(codes[row] as usize)?.chars() {
                label.extend(matches!(letter, ':' | '\\').then_some('\\'));
                label.push(letter);
            }
            label.push(':');
        }
        label.pop();
        Some(label)
    };
    Labels::new(first_rows.into_iter().map(label), cells)
}

fn check_combinations(call: &Expr, factors: &[Factor]) -> Result<()> {
    if factors.iter().map(|factor| factor.levels.len() as f64).product::<f64>() > 4.0 * limits::COEFFICIENTS as f64 {
        return Err(call
            .span
            .error("this has more combinations than the limit allows", "combine fewer or smaller factors"));
    }
    Ok(())
}

/// The first factor varies fastest.
fn crossed(a: &Factor, b: &Factor, name: impl Fn(&str, &str) -> String + Copy) -> Factor {
    let across = a.levels.len() as u32;
    let code = move |(&a, &b): (&u32, &u32)| if a.max(b) == MISSING_CODE { MISSING_CODE } else { a + across * b };
    let codes = a.codes.clone().zip(b.codes.clone()).map(move |(a, b)| Arc::new(a.iter().zip(&*b).map(code).collect()));
    Factor::new(codes, b.levels.iter().flat_map(|b| a.levels.iter().map(move |a| name(a, b))).collect())
}
