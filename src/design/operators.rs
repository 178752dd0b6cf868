//! Arithmetic, comparison and logic, with R's rules for missing values.

use std::cmp::Ordering;
use std::sync::Arc;

use anyhow::Result;

use super::binder::Binder;
use super::lookup::{Lookup, Matching};
use super::value::{Constant, Eval, Value};
use crate::base::limits;
use crate::base::text::{collate, quoted};
use crate::formula::{Expr, Kind, Operator, Prefix};
use crate::input::{Numbers, Type, iso_date};

/// R's allowance, by which a last step that rounding leaves just short still counts.
const SEQUENCE_FUZZ: f64 = 1e-10;

fn arithmetic(operator: Operator) -> fn(f64, f64) -> f64 {
    fn remainder(a: f64, b: f64) -> f64 {
        let rest = a % b;
        if rest != 0.0 && (rest < 0.0) != (b < 0.0) { rest + b } else { rest }
    }
    fn unless_missing(a: f64, b: f64, truth: bool) -> f64 {
        if a.is_nan() || b.is_nan() { f64::NAN } else { f64::from(truth) }
    }
    match operator {
        Operator::Plus => |a, b| a + b,
        Operator::Minus => |a, b| a - b,
        Operator::Times => |a, b| a * b,
        Operator::Slash => |a, b| a / b,
        Operator::Power => |a, b| if b == 2.0 { a * a } else { a.powf(b) },
        Operator::Remainder => remainder,
        Operator::Quotient => |a, b| if b == 0.0 { a / b } else { ((a - remainder(a, b)) / b).round() },
        Operator::And | Operator::DoubleAnd => {
            |a, b| if a == 0.0 || b == 0.0 { 0.0 } else { unless_missing(a, b, true) }
        }
        Operator::Bar | Operator::DoubleBar => {
            |a, b| if a.abs() > 0.0 || b.abs() > 0.0 { 1.0 } else { unless_missing(a, b, false) }
        }
        Operator::Equal => |a, b| unless_missing(a, b, a == b),
        Operator::Unequal => |a, b| unless_missing(a, b, a != b),
        Operator::Less => |a, b| unless_missing(a, b, a < b),
        Operator::AtMost => |a, b| unless_missing(a, b, a <= b),
        Operator::Greater => |a, b| unless_missing(a, b, a > b),
        Operator::AtLeast => |a, b| unless_missing(a, b, a >= b),
        Operator::Colon | Operator::In => unreachable!("these take lists, and not two numbers"),
    }
}

/// Applies a function to numbers, keeping constants constant and a matrix a matrix.
pub fn mapped(value: &Value, function: impl Fn(f64) -> f64 + Copy + Send + Sync + 'static) -> Option<Value> {
    Some(match value {
        Value::Constants(constants) => Value::Constants(
            constants.iter().map(|it| Some(Constant::Number(function(it.number()?)))).collect::<Option<_>>()?,
        ),
        Value::Matrix(columns, names) => {
            let each = move |column: &Arc<Vec<f64>>| Arc::new(column.iter().map(|&value| function(value)).collect());
            Value::Matrix(columns.clone().map(move |columns| columns.iter().map(each).collect()), names.clone())
        }
        other => Value::Numbers(other.numbers()?.each(function)),
    })
}

pub fn combined(left: &Value, right: &Value, function: fn(f64, f64) -> f64) -> Option<Value> {
    let lone = |value: &Value| match value {
        Value::Constants(constants) if constants.len() == 1 => constants[0].number(),
        _ => None,
    };
    match (lone(left), lone(right)) {
        (_, Some(b)) => mapped(left, move |a| function(a, b)),
        (Some(a), _) => mapped(right, move |b| function(a, b)),
        _ => {
            let both = left.numbers()?.zip(right.numbers()?);
            Some(Value::Numbers(
                both.map(move |(a, b)| Arc::new(a.iter().zip(&*b).map(|(&a, &b)| function(a, b)).collect())),
            ))
        }
    }
}

fn as_logical(value: Value) -> Value {
    match value {
        Value::Constants(constants) => {
            Value::Constants(constants.iter().filter_map(Constant::number).map(Constant::Logical).collect())
        }
        other => other.numbers().map_or(other, Value::Logical),
    }
}

impl Binder<'_> {
    pub fn unary(&mut self, operator: Prefix, inner: &Expr) -> Result<Value> {
        let value = self.plain(inner)?;
        let result = match operator {
            Prefix::Not => combined(&value, &Value::number(0.0), arithmetic(Operator::Equal)).map(as_logical),
            Prefix::Minus => mapped(&value, |x| -x),
            Prefix::Plus => mapped(&value, |x| x),
        };
        result.ok_or_else(|| self.not_numeric(inner))
    }

    pub fn binary(&mut self, operator: Operator, left: &Expr, right: &Expr, whole: &Expr) -> Result<Value> {
        match operator {
            Operator::Colon => return self.sequence(whole, left, right, None),
            Operator::In => return self.membership(left, right),
            _ if operator.is_comparison() => return self.comparison(operator, left, right, whole),
            _ => {}
        }
        let (a, b) = (self.plain(left)?, self.plain(right)?);
        let culprit = if a.numbers().is_none() { left } else { right };
        let result = combined(&a, &b, arithmetic(operator)).ok_or_else(|| self.not_numeric(culprit))?;
        Ok(if operator.is_logical() { as_logical(result) } else { result })
    }

    pub fn sequence(&mut self, whole: &Expr, from: &Expr, to: &Expr, by: Option<&Expr>) -> Result<Value> {
        let (from, to) = (self.constant_number(from)?, self.constant_number(to)?);
        let by = by.map_or(Ok(if to < from { -1.0 } else { 1.0 }), |by| self.constant_number(by))?;
        let steps = ((to - from) / by + SEQUENCE_FUZZ).floor();
        if !(0.0..limits::COEFFICIENTS as f64).contains(&steps) {
            let cause = format!("this sequence is empty, or longer than the limit of {}", limits::COEFFICIENTS);
            return Err(whole.span.error(cause, "check its ends and its step"));
        }
        Ok(Value::Constants((0..=steps as usize).map(|step| Constant::Number(from + step as f64 * by)).collect()))
    }

    pub fn sequence_of_length(
        &mut self,
        whole: &Expr,
        from: &Expr,
        ends: [Option<&Expr>; 2],
        length: &Expr,
    ) -> Result<Value> {
        let from = self.constant_number(from)?;
        let length = self.count(length, 1)?;
        let by = match ends {
            [Some(to), None] => (self.constant_number(to)? - from) / (length - 1).max(1) as f64,
            [None, Some(by)] => self.constant_number(by)?,
            [None, None] => 1.0,
            [Some(_), Some(_)] => {
                return Err(whole.span.error("the end, the step and the length are all given", "leave one out"));
            }
        };
        Ok(Value::Constants((0..length).map(|step| Constant::Number(from + step as f64 * by)).collect()))
    }

    /// Text constants that stand against a column of numbers, dates or truth values, as numbers.
    fn as_numbers_of(&self, column: &Expr, other: &Value, constants: Value, written: &Expr) -> Result<Value> {
        let (Value::Constants(items), false) = (&constants, other.is_textual()) else { return Ok(constants) };
        let is_date = self.column(column).is_some_and(|(_, input)| input.kind == Type::Date);
        let convert = |item: &Constant| match item {
            Constant::Text(text) => {
                let truth = super::binder::constant_named(&text.to_uppercase()).and_then(|it| it.number());
                let number = if is_date { iso_date(text) } else { text.parse().ok().or(truth) };
                let what = if is_date { "a date such as \"2024-03-15\"" } else { "a number" };
                let cause = format!("{} is compared with `{column}`, which is not text", quoted(text));
                number.map(Constant::Number).ok_or_else(|| written.span.error(cause, format!("write {what}")))
            }
            number => Ok(number.clone()),
        };
        Ok(Value::Constants(items.iter().map(convert).collect::<Result<_>>()?))
    }

    /// Quoted codes against a column of numbers, where `"1.10"` is not `"1.1"`. It is NaN for a missing cell.
    fn among_codes(&mut self, column: &Expr, codes: &Value) -> Result<Option<Eval<Numbers>>> {
        let (Some((at, input)), Value::Constants(constants)) = (self.column(column), codes) else { return Ok(None) };
        let is_code = |constant: &Constant| constant.label().is_some_and(|label| label.parse::<f64>().is_ok());
        if input.kind != Type::Number || !constants.iter().all(is_code) || !codes.is_textual() || self.is_version_1 {
            return Ok(None);
        }
        let cells = Eval::labels_of(at);
        let wanted = self.learn_levels(column, |binder| {
            let levels = super::learn::distinct(binder.table, &cells, &column.to_string())?;
            let lookup = Lookup::new(&levels, Matching::Value);
            let spelled = |label: String| lookup.find(&label).map_or(label, |code| levels[code as usize].clone());
            Ok(constants.iter().filter_map(Constant::label).map(spelled).collect())
        })?;
        let lookup = Lookup::new(&wanted, Matching::Spelling);
        Ok(Some(cells.map(move |cells| {
            Arc::new(cells.map(|cell| cell.map_or(f64::NAN, |cell| f64::from(lookup.find(cell).is_some()))))
        })))
    }

    /// Refuses `5 < x < 8` and `day < 2024-03-15`, which can be computed but never mean what they seem to.
    fn check_comparison(&self, left: &Expr, right: &Expr, whole: &Expr) -> Result<()> {
        if matches!(left.kind, Kind::Binary(operator, ..) if operator.is_comparison()) {
            return Err(whole.span.error("comparisons cannot be chained", "join them with &, as in 5 < x & x < 8"));
        }
        for (column, other) in [(left, right), (right, left)] {
            let is_date = self.column(column).is_some_and(|(_, input)| input.kind == Type::Date);
            let is_arithmetic = matches!(other.kind, Kind::Binary(Operator::Minus | Operator::Slash, ..))
                && other
                    .walk()
                    .all(|it| matches!(it.kind, Kind::Binary(Operator::Minus | Operator::Slash, ..) | Kind::Number(_)));
            if is_date && is_arithmetic {
                return Err(other
                    .span
                    .error("this is arithmetic, and not a date", "put it in quotes, as in \"2024-03-15\""));
            }
        }
        Ok(())
    }

    /// A misspelt value is equal to no row, and so selects none or all.
    fn note_absent_value(&mut self, column: &Expr, values: &Value, other: &Expr) -> Result<()> {
        let (Some(_), Some(labels), Kind::Text(value)) = (self.column(column), values.labels(), &other.kind) else {
            return Ok(());
        };
        let wanted = value.clone();
        let is_equal = labels.map(move |cells| Arc::new(cells.map(|cell| f64::from(cell == Some(&wanted)))));
        if super::learn::weighted_sum(self.table, &is_equal, |truth| (1.0, truth))?.sum == 0.0 {
            self.notes.push(format!("no row has {} in `{column}`; check its spelling and its capitals", quoted(value)));
        }
        Ok(())
    }

    fn comparison(&mut self, operator: Operator, left: &Expr, right: &Expr, whole: &Expr) -> Result<Value> {
        if !self.is_replay {
            self.check_comparison(left, right, whole)?;
        }
        let (a, b) = (self.plain(left)?, self.plain(right)?);
        for (column, own, other) in [(left, &a, &b), (right, &b, &a)] {
            if operator.is_equality()
                && other.labels().is_some()
                && !own.is_textual()
                && let Some(is_among) = self.among_codes(column, other)?
            {
                return Ok(Value::Logical(if operator == Operator::Equal {
                    is_among
                } else {
                    is_among.each(|truth| 1.0 - truth)
                }));
            }
        }
        let b = self.as_numbers_of(left, &a, b, right)?;
        let a = self.as_numbers_of(right, &b, a, left)?;
        let (test, is_equality) = (arithmetic(operator), operator.is_equality());
        let unlike =
            || whole.span.error("these cannot be compared", "compare a column with one value, or use %in% c(…)");
        if !a.is_textual() && !b.is_textual() {
            return combined(&a, &b, test).map(as_logical).ok_or_else(unlike);
        }
        if !is_equality
            && a.is_textual() != b.is_textual()
            && ![&a, &b].iter().any(|side| matches!(side, Value::Factor(_)))
        {
            return Err(self.not_numeric(if a.is_textual() { left } else { right }));
        }
        if !is_equality && let Some([a, b]) = self.ranks(whole, [(left, &a), (right, &b)])? {
            return combined(&Value::Numbers(a), &Value::Numbers(b), test).map(as_logical).ok_or_else(unlike);
        }
        let compare = move |a: Option<&str>, b: Option<&str>| match a.zip(b) {
            Some((a, b)) if is_equality => test(f64::from(a != b), 0.0),
            Some((a, b)) => test(f64::from(collate(a, b) as i8), f64::from(Ordering::Equal as i8)),
            None => f64::NAN,
        };
        if is_equality && !self.is_replay {
            self.note_absent_value(left, &a, right)?;
        }
        let both = a.labels().zip(b.labels()).map(|(a, b)| a.zip(b)).ok_or_else(unlike)?;
        Ok(Value::Logical(both.map(move |(a, b)| match b.entries().len() {
            1 => Arc::new(a.map(|cell| compare(cell, b.entry(0)))),
            _ => Arc::new((0..a.codes.len()).map(|row| compare(a.cell(row), b.cell(row))).collect()),
        })))
    }

    fn membership(&mut self, left: &Expr, right: &Expr) -> Result<Value> {
        let (value, members) = (self.plain(left)?, Value::Constants(self.constants(right)?));
        if let Some(is_among) = self.among_codes(left, &members)? {
            return Ok(Value::Logical(is_among.each(|truth| f64::from(truth == 1.0))));
        }
        let Value::Constants(members) = self.as_numbers_of(left, &value, members, right)? else { unreachable!() };
        if let Some(numbers) = value.numbers() {
            let key = |x: f64| if x.is_nan() { u64::MAX } else { (x + 0.0).to_bits() };
            let members: foldhash::HashSet<u64> = members.iter().filter_map(Constant::number).map(key).collect();
            return Ok(Value::Logical(numbers.each(move |x| f64::from(members.contains(&key(x))))));
        }
        let members: foldhash::HashSet<Option<String>> = members.iter().map(Constant::label).collect();
        let labels: Eval<_> = value.labels().ok_or_else(|| self.not_numeric(left))?;
        Ok(Value::Logical(
            labels.map(move |it| Arc::new(it.map(|cell| f64::from(members.contains(&cell.map(String::from)))))),
        ))
    }
}
