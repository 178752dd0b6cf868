//! Binds an expression to a table. What it must learn from the data is recorded, or replayed from a record.

use std::collections::VecDeque;

use anyhow::Result;
use indexmap::IndexMap;

use super::givens::{FactorOptions, Input, Learned};
use super::levels::Twins;
use super::value::{Constant, Eval, Value};
use crate::base::error::refusal;
use crate::base::text::printable;
use crate::formula::{Expr, Kind};
use crate::input::{Numbers, Table, Type};

pub struct Binder<'a> {
    pub table: &'a Table,
    pub inputs: &'a IndexMap<String, Input>,
    pub options: &'a FactorOptions,
    pub learned: VecDeque<Learned>,
    pub is_replay: bool,
    /// A level that was not learned is missing, rather than an error.
    pub is_lenient: bool,
    /// The record is replayed by the rules that version 1 of the saved model was fitted under.
    pub is_version_1: bool,
    pub twins: Vec<Twins>,
    /// The columns whose levels were put in the order that the flags give.
    pub ordered: Vec<usize>,
    /// The columns whose cells a function took as they are spelled.
    pub read_as_text: Vec<usize>,
    /// The columns whose levels the formula lists.
    pub listed: Vec<usize>,
    pub notes: Vec<String>,
}

/// The value of a name that needs no column.
pub fn constant_named(name: &str) -> Option<Constant> {
    match name {
        "pi" => Some(Constant::Number(std::f64::consts::PI)),
        "Inf" => Some(Constant::Number(f64::INFINITY)),
        "TRUE" | "T" => Some(Constant::Logical(1.0)),
        "FALSE" | "F" => Some(Constant::Logical(0.0)),
        "NA" | "NaN" => Some(Constant::Logical(f64::NAN)),
        _ => None,
    }
}

/// The error for a record that does not fit its expression.
pub fn damaged(variable: impl std::fmt::Display) -> anyhow::Error {
    refusal(
        format!("the saved model is damaged: its record of `{variable}` is not whole"),
        "make it again with `glmfit fit --save`",
    )
}

impl<'a> Binder<'a> {
    /// One that learns.
    pub fn new(table: &'a Table, inputs: &'a IndexMap<String, Input>, options: &'a FactorOptions) -> Self {
        Self {
            table,
            inputs,
            options,
            learned: VecDeque::new(),
            is_replay: false,
            is_lenient: false,
            is_version_1: false,
            twins: Vec::new(),
            ordered: Vec::new(),
            read_as_text: Vec::new(),
            listed: Vec::new(),
            notes: Vec::new(),
        }
    }
    pub fn bind(&mut self, expr: &Expr) -> Result<Value> {
        match &expr.kind {
            Kind::Number(value) => Ok(Value::number(*value)),
            Kind::Text(text) => Ok(Value::Constants(vec![Constant::Text(text.clone())])),
            Kind::Name(name) => match (self.column(expr), constant_named(name)) {
                (Some((_, input)), _) if input.factor => Ok(Value::Factor(self.factor(expr)?)),
                (Some(_), _) => self.plain(expr),
                (None, Some(constant)) => Ok(Value::Constants(vec![constant])),
                (None, None) => {
                    Err(expr.span.error(format!("`{}` cannot stand here", printable(name)), "name a column"))
                }
            },
            Kind::Group(inner) => self.bind(inner),
            Kind::Unary(operator, inner) => self.unary(*operator, inner),
            Kind::Binary(operator, left, right) => {
                self.check_against_codes(left, right)?;
                self.check_against_codes(right, left)?;
                self.binary(*operator, left, right, expr)
            }
            Kind::Call(_, arguments) => self.call(expr, arguments),
        }
    }

    /// A column with value labels holds those labels, so a code that is set against it would match nothing.
    fn check_against_codes(&self, labelled: &Expr, other: &Expr) -> Result<()> {
        let Some((column, _)) = self.column(labelled).filter(|_| !self.is_replay) else { return Ok(()) };
        let info = &self.table.columns[column];
        let is_no_label = |number: f64| info.order.iter().all(|label| label.parse().map(f64::abs) != Ok(number));
        let has_code = other.walk().any(|it| matches!(it.kind, Kind::Number(number) if is_no_label(number)));
        if info.codes.is_empty() || !has_code || other.names().next().is_some() {
            return Ok(());
        }
        Err(labelled.span.error(
            format!("`{labelled}` holds labels, and not the numbers that they stand for"),
            format!("write as.numeric({labelled}) for its codes, or name a label in quotes"),
        ))
    }

    /// The column that `expr` is no more than the name of, brackets aside.
    pub fn column(&self, expr: &Expr) -> Option<(usize, Input)> {
        let name = expr.unwrapped().name()?;
        self.table.position(name).zip(self.inputs.get(name).copied())
    }

    /// As `bind`, but a column keeps its own type even if a flag made it a factor.
    pub fn plain(&mut self, expr: &Expr) -> Result<Value> {
        let Some((column, input)) = self.column(expr) else { return self.bind(expr) };
        if !input.factor {
            self.table.require_sound(column)?;
        }
        let numbers = Eval::new(move |rows| Ok(rows.columns[column].numbers()));
        Ok(match input.kind {
            Type::Number | Type::Date => Value::Numbers(numbers),
            Type::Logical => Value::Logical(numbers),
            Type::Text => Value::Text(Eval::labels_of(column)),
        })
    }

    pub fn numbers(&mut self, expr: &Expr) -> Result<Eval<Numbers>> {
        self.plain(expr)?.numbers().ok_or_else(|| self.not_numeric(expr))
    }

    pub fn not_numeric(&self, expr: &Expr) -> anyhow::Error {
        let sample = self.column(expr).and_then(|(column, _)| {
            Some(format!(
                ": it holds text such as {}",
                crate::base::text::quoted(&self.table.first_cell(column).ok()??.1)
            ))
        });
        expr.span.error(
            format!("`{expr}` is not a column of numbers{}", sample.unwrap_or_default()),
            "use a numeric column here, or compare this one with a level, as in (g == \"a\")",
        )
    }

    fn learn(&mut self, learn: impl FnOnce(&Self) -> Result<Learned>) -> Result<Option<Learned>> {
        if self.is_replay {
            return Ok(self.learned.pop_front());
        }
        let entry = learn(self)?;
        self.learned.push_back(entry.clone());
        Ok(Some(entry))
    }

    /// `count` numbers that `expr` takes from the data.
    pub fn learn_numbers(
        &mut self,
        expr: &Expr,
        count: usize,
        learn: impl FnOnce(&Table) -> Result<Vec<f64>>,
    ) -> Result<Vec<f64>> {
        Some(self.learn_list(expr, learn)?).filter(|numbers| numbers.len() == count).ok_or_else(|| damaged(expr))
    }

    /// The same, where the data say how many.
    pub fn learn_list(&mut self, expr: &Expr, learn: impl FnOnce(&Table) -> Result<Vec<f64>>) -> Result<Vec<f64>> {
        match self.learn(|binder| learn(binder.table).map(Learned::Numbers))? {
            Some(Learned::Numbers(numbers)) if numbers.iter().any(|number| !number.is_finite()) => {
                Err(expr.span.error(
                    format!("`{expr}` cannot be computed: its column is empty, constant or has infinite values"),
                    "check the column, or use it without this function",
                ))
            }
            Some(Learned::Numbers(numbers)) => Ok(numbers),
            _ => Err(damaged(expr)),
        }
    }

    pub fn learn_levels(
        &mut self,
        expr: &Expr,
        learn: impl FnOnce(&Self) -> Result<Vec<String>>,
    ) -> Result<Vec<String>> {
        match self.learn(|binder| learn(binder).map(Learned::Levels))? {
            Some(Learned::Levels(levels)) => Ok(levels),
            _ => Err(damaged(expr)),
        }
    }
}
