//! Text and numbers as factors, with `factor` and `relevel`.

use std::sync::Arc;

use anyhow::Result;
use indexmap::IndexSet;

use super::arguments::{fixed, required};
use super::binder::Binder;
use super::learn;
use super::levels::{Twins, code_names, coded};
use super::lookup::{Lookup, Matching};
use super::value::{Eval, Factor, LOGICAL_LEVELS, MISSING_CODE, Value};
use crate::base::error::{refusal, suggestion};
use crate::base::number;
use crate::base::text::{collate, list, quoted};
use crate::base::warning::Remarks;
use crate::formula::{Argument, Expr};
use crate::input::Type;

fn sorted(mut levels: Vec<String>, by_value: bool) -> Vec<String> {
    let value = |label: &String| label.replace("Inf", "inf").parse::<f64>().unwrap_or(f64::NAN);
    if by_value {
        let mut keyed: Vec<(f64, String)> = levels.into_iter().map(|level| (value(&level), level)).collect();
        keyed.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then_with(|| a.1.cmp(&b.1)));
        return keyed.into_iter().map(|(_, level)| level).collect();
    }
    // The order of the bytes is nearly that of the alphabet, which leaves the dear comparisons little to do.
    levels.sort_unstable();
    levels.sort_by(|a, b| collate(a, b));
    levels
}

/// Moves the levels that `first` names to the front, in that order.
fn led_by(levels: Vec<String>, first: &[String]) -> Vec<String> {
    let lookup = Lookup::new(&levels, Matching::Value);
    let leading = first.iter().filter_map(|level| lookup.find(level)).map(|code| levels[code as usize].clone());
    leading.chain(levels.iter().cloned()).collect::<IndexSet<String>>().into_iter().collect()
}

impl Binder<'_> {
    /// Any single column as a factor.
    pub fn factor(&mut self, expr: &Expr) -> Result<Factor> {
        let column = self.column(expr);
        let (labels, kind) = match column {
            Some((column, input)) => {
                if !input.factor && !input.spelled {
                    self.table.require_sound(column)?;
                }
                (Eval::labels_of(column), input.kind)
            }
            None => match self.bind(expr)? {
                Value::Factor(factor) => return Ok(factor),
                value => {
                    let kind = if value.is_textual() || value.is_logical() { Type::Text } else { Type::Number };
                    (value.labels().ok_or_else(|| expr.span.error("this cannot be a factor", "give one column"))?, kind)
                }
            },
        };
        let name = expr.name().map_or_else(|| expr.to_string(), String::from);
        let mut is_alphabetical = kind == Type::Text;
        let levels = self.learn_levels(expr, |binder| {
            let levels = sorted(learn::distinct(binder.table, &labels, &name)?, kind == Type::Number);
            let Some((column, _)) = column else { return Ok(levels) };
            let declared = &binder.table.columns[column].order;
            let (given, reference) = binder.options.order_of(binder.table, column);

            is_alphabetical &= declared.is_empty() && given.is_none();
            check_given_levels(&name, &levels, given, reference)?;
            Ok([declared.as_slice(), given.unwrap_or_default(), reference.cloned().as_slice()]
                .into_iter()
                .fold(levels, led_by))
        })?;
        self.ordered.extend(column.map(|(column, _)| column));
        let has_codes = column.is_some() && kind == Type::Number;
        let (names, twins) = if has_codes { code_names(&levels) } else { (levels.clone(), None) };
        self.twins.extend(twins.map(|codes| Twins { column: name.clone(), codes }));
        // Version 1 kept the values of codes, and not their spellings.
        let matching = if has_codes && self.is_version_1 { Matching::Value } else { Matching::Spelling };
        let factor = coded(labels, levels, matching, (!self.is_lenient).then_some(name));
        Ok(Factor { is_alphabetical, levels: Arc::new(names), ..factor })
    }

    /// Refuses `--ref` or `--levels` for a column that a factor reads only as text. Levels that the formula lists come first.
    pub fn check_orders_hold(&self, remarks: &mut Remarks) -> Result<()> {
        for &column in self.read_as_text.iter().filter(|column| !self.ordered.contains(column)) {
            if self.options.order_of(self.table, column) == (None, None) {
                continue;
            }
            let name = &self.table.columns[column].name;
            if !self.listed.contains(&column) {
                let cause = format!(
                    "a flag orders the levels of `{name}`, but the formula makes levels of its own from that column"
                );
                return Err(refusal(cause, "leave the flag out, and use relevel() or factor(levels =) in the formula"));
            }
            remarks.note(format!("the formula lists the levels of `{name}`, and that order holds over the flag's"));
        }
        Ok(())
    }

    /// A truth value has both levels, whichever occur.
    pub fn truth_factor(value: &Value) -> Option<Factor> {
        let code = |&truth: &f64| if truth.is_nan() { MISSING_CODE } else { truth as u32 };
        let Value::Logical(truths) = value else { return None };
        Some(Factor::new(
            truths.clone().map(move |it| Arc::new(it.iter().map(code).collect())),
            LOGICAL_LEVELS.map(String::from).into(),
        ))
    }

    pub fn declared_factor(&mut self, call: &Expr, arguments: &[Argument], is_ordered: bool) -> Result<Value> {
        let (x, [_, levels, labels, ordered]) = fixed(call, arguments, ["x", "levels", "labels", "ordered"])?;
        let mut factor = match levels {
            None => self.factor(x)?,
            Some(written) => {
                let levels = self.constant_labels(written)?;
                if levels.iter().collect::<IndexSet<_>>().len() < levels.len() {
                    return Err(written.span.error("a level is listed twice", "list each once"));
                }
                self.listed.extend(self.column(x).map(|(column, _)| column));
                let cells = self.cells(x)?;
                if !self.is_replay && self.column(x).is_some() {
                    check_no_merge(written, &learn::distinct(self.table, &cells, &x.to_string())?, &levels)?;
                }
                coded(cells, levels, Matching::Value, None)
            }
        };
        if let Some(labels) = labels {
            factor = self.relabelled(&factor, labels)?;
        }
        factor.is_ordered = self.flag(ordered, factor.is_ordered || is_ordered)?;
        Ok(Value::Factor(factor))
    }

    /// Equal labels merge their levels.
    pub(super) fn relabelled(&mut self, factor: &Factor, written: &Expr) -> Result<Factor> {
        let labels = self.constant_labels(written)?;
        if labels.len() != factor.levels.len() {
            let cause = format!("{} labels are given for {} levels", labels.len(), factor.levels.len());
            return Err(written.span.error(cause, format!("give one for each of {}", list(&factor.levels, 12))));
        }
        let mut levels = IndexSet::new();
        let codes = labels.into_iter().map(|label| levels.insert_full(label).0 as u32).collect();
        Ok(factor.recoded(codes, levels.into_iter().collect()))
    }

    pub fn relevel(&mut self, call: &Expr, arguments: &[Argument]) -> Result<Value> {
        let (x, [_, written]) = fixed(call, arguments, ["x", "ref"])?;
        let (factor, written) = (self.factor(x)?, required(call, written, "ref")?);
        let reference = self.constants(written)?.into_iter().next();
        let label = reference.as_ref().and_then(|it| it.label()).unwrap_or_default();
        // As in R, a number is a position.
        let position = reference.and_then(|it| it.number());
        let first = match position {
            Some(position) => (position as usize).checked_sub(1).filter(|&at| at < factor.levels.len()),
            None => Lookup::new(&factor.levels, Matching::Value).find(&label).map(|code| code as usize),
        };
        let remedy = match position {
            Some(_) => format!("a number is a position among the levels; put the level in quotes, as in \"{label}\""),
            None => suggestion(&label, &factor.levels, "levels"),
        };
        let first = first.ok_or_else(|| written.span.error(format!("`{x}` has no level {written}"), remedy))?;
        let codes = (0..factor.levels.len())
            .map(|code| if code == first { 0 } else { (code + usize::from(code < first)) as u32 });
        Ok(Value::Factor(
            factor.recoded(codes.collect(), led_by(factor.levels.to_vec(), &factor.levels[first..=first])),
        ))
    }
}

/// Refuses listed levels if two codes of the data would find the same one.
fn check_no_merge(written: &Expr, codes: &[String], levels: &[String]) -> Result<()> {
    let lookup = Lookup::new(levels, Matching::Value);
    let mut found = vec![None; levels.len()];
    for code in sorted(codes.to_vec(), true) {
        if let Some(other) = lookup.find(&code).and_then(|level| found[level as usize].replace(code.clone()))
            && number::without_point_zero(&other) != number::without_point_zero(&code)
        {
            let cause = format!(
                "the codes {} and {} are equal as numbers, and would be one level",
                quoted(&other),
                quoted(&code)
            );
            return Err(written.span.error(cause, "list both in quotes; or merge them, as in factor(as.numeric(x))"));
        }
    }
    Ok(())
}

fn check_given_levels(
    name: &str,
    levels: &[String],
    given: Option<&[String]>,
    reference: Option<&String>,
) -> Result<()> {
    if given.is_none() && reference.is_none() {
        return Ok(());
    }
    let lookup = Lookup::new(levels, Matching::Value);
    if let Some(reference) = reference.filter(|level| lookup.find(level).is_none()) {
        return Err(refusal(
            format!("--ref: `{name}` has no level {}", quoted(reference)),
            suggestion(reference, levels, "levels"),
        ));
    }
    let Some(given) = given else { return Ok(()) };
    let listed: foldhash::HashSet<u32> = given.iter().filter_map(|level| lookup.find(level)).collect();
    let left_out: Vec<String> =
        levels.iter().zip(0..).filter(|(_, code)| !listed.contains(code)).map(|(level, _)| quoted(level)).collect();
    if left_out.is_empty() {
        return Ok(());
    }
    Err(refusal(
        format!("--levels leaves out {} of `{name}`", list(&left_out, 8)),
        "list every level, and drop rows with --subset",
    ))
}
