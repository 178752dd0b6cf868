//! An expression bound to data: its type, and a function that computes it for any rows.

use std::sync::Arc;

use super::contrast_choice::ContrastChoice;
use crate::base::number;
use crate::input::{Labels, Numbers, Rows};
use crate::linalg::Codes;

pub const MISSING_CODE: u32 = u32::MAX;

/// A level that the model has no coefficient for.
#[derive(Debug)]
pub struct Unseen {
    pub row: usize,
    pub variable: String,
    pub level: String,
    pub known: Arc<Vec<String>>,
}

type Compute<T> = dyn Fn(&Rows) -> Result<T, Unseen> + Send + Sync;

pub struct Eval<T>(Arc<Compute<T>>);

impl<T> Clone for Eval<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: 'static> Eval<T> {
    pub fn new(compute: impl Fn(&Rows) -> Result<T, Unseen> + Send + Sync + 'static) -> Self {
        Self(Arc::new(compute))
    }

    pub fn on(&self, rows: &Rows) -> Result<T, Unseen> {
        (self.0)(rows)
    }

    pub fn map<U: 'static>(self, convert: impl Fn(T) -> U + Send + Sync + 'static) -> Eval<U> {
        Eval::new(move |rows| self.on(rows).map(&convert))
    }

    pub fn zip<U: 'static>(self, other: Eval<U>) -> Eval<(T, U)> {
        Eval::new(move |rows| Ok((self.on(rows)?, other.on(rows)?)))
    }

    pub fn all(each: Vec<Eval<T>>) -> Eval<Vec<T>> {
        Eval::new(move |rows| each.iter().map(|eval| eval.on(rows)).collect())
    }
}

impl Eval<Numbers> {
    pub fn each(self, function: impl Fn(f64) -> f64 + Send + Sync + 'static) -> Self {
        self.map(move |values| Arc::new(values.iter().map(|&value| function(value)).collect()))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Constant {
    Number(f64),
    /// NaN is NA.
    Logical(f64),
    Text(String),
}

impl Constant {
    pub fn number(&self) -> Option<f64> {
        match self {
            Constant::Number(value) | Constant::Logical(value) => Some(*value),
            Constant::Text(_) => None,
        }
    }

    /// As a factor would label it.
    pub fn label(&self) -> Option<String> {
        match self {
            Constant::Text(text) => Some(text.clone()),
            Constant::Number(value) | Constant::Logical(value) if value.is_nan() => None,
            Constant::Number(value) => Some(number::level(*value)),
            Constant::Logical(value) => Some(LOGICAL_LEVELS[*value as usize].to_string()),
        }
    }
}

pub const LOGICAL_LEVELS: [&str; 2] = ["FALSE", "TRUE"];

#[derive(Clone)]
pub struct Factor {
    pub codes: Eval<Codes>,
    pub levels: Arc<Vec<String>>,
    pub is_ordered: bool,
    /// Nothing but the alphabet chose the order of the levels.
    pub is_alphabetical: bool,
    /// What `C()` asked for.
    pub contrast: Option<ContrastChoice>,
}

impl Factor {
    pub fn new(codes: Eval<Codes>, levels: Vec<String>) -> Self {
        Self { codes, levels: Arc::new(levels), is_ordered: false, is_alphabetical: false, contrast: None }
    }

    pub fn labels(&self) -> Eval<Arc<Labels>> {
        let levels = self.levels.clone();
        self.codes.clone().map(move |codes| {
            let codes = Arc::new(codes.iter().map(|&code| code.min(levels.len() as u32)).collect());
            Arc::new(Labels::new(levels.iter().map(Some).chain([None]), codes))
        })
    }

    /// The codes as numbers from `first` on.
    pub fn numbers(&self, first: f64) -> Eval<Numbers> {
        let number = move |&code: &u32| if code == MISSING_CODE { f64::NAN } else { first + f64::from(code) };
        self.codes.clone().map(move |codes| Arc::new(codes.iter().map(number).collect()))
    }

    /// The factor whose level `new_codes[old]` takes the place of each old one.
    pub fn recoded(&self, new_codes: Vec<u32>, levels: Vec<String>) -> Self {
        let recode = move |codes: Codes| {
            Arc::new(codes.iter().map(|&code| new_codes.get(code as usize).copied().unwrap_or(MISSING_CODE)).collect())
        };
        Self {
            codes: self.codes.clone().map(recode),
            levels: Arc::new(levels),
            is_alphabetical: false,
            contrast: None,
            ..*self
        }
    }
}

#[derive(Clone)]
pub enum Value {
    /// A single constant, or what `c()` makes.
    Constants(Vec<Constant>),
    Numbers(Eval<Numbers>),
    /// 0, 1 or NaN.
    Logical(Eval<Numbers>),
    Text(Eval<Arc<Labels>>),
    Factor(Factor),
    /// Columns, and what follows the variable's label in their names.
    Matrix(Eval<Vec<Numbers>>, Vec<String>),
}

impl Value {
    pub fn number(value: f64) -> Self {
        Value::Constants(vec![Constant::Number(value)])
    }

    pub fn is_textual(&self) -> bool {
        match self {
            Value::Constants(constants) => constants.iter().any(|constant| constant.number().is_none()),
            other => matches!(other, Value::Text(_) | Value::Factor(_)),
        }
    }

    pub fn is_logical(&self) -> bool {
        match self {
            Value::Constants(constants) => constants.iter().all(|constant| matches!(constant, Constant::Logical(_))),
            other => matches!(other, Value::Logical(_)),
        }
    }

    /// The value as one column of numbers, if it is one.
    pub fn numbers(&self) -> Option<Eval<Numbers>> {
        match self {
            Value::Numbers(numbers) | Value::Logical(numbers) => Some(numbers.clone()),
            Value::Matrix(columns, names) if names.len() == 1 => {
                Some(columns.clone().map(|mut columns| columns.remove(0)))
            }
            Value::Constants(constants) if constants.len() == 1 => {
                let value = constants[0].number()?;
                Some(Eval::new(move |rows| Ok(Arc::new(vec![value; rows.len]))))
            }
            _ => None,
        }
    }

    /// The value as one column of text, if it can be.
    pub fn labels(&self) -> Option<Eval<Arc<Labels>>> {
        let spell = |numbers: Eval<Numbers>, spell: fn(f64) -> String| {
            numbers.map(move |it| Arc::new(Labels::of_numbers(&it, spell)))
        };
        match self {
            Value::Text(labels) => Some(labels.clone()),
            Value::Factor(factor) => Some(factor.labels()),
            Value::Logical(truths) => Some(spell(truths.clone(), |truth| LOGICAL_LEVELS[truth as usize].to_string())),
            Value::Constants(constants) if constants.len() == 1 => {
                let label = constants[0].label();
                Some(Eval::new(move |rows| Ok(Arc::new(Labels::new([label.as_ref()], Arc::new(vec![0; rows.len]))))))
            }
            other => Some(spell(other.numbers()?, number::level)),
        }
    }

    /// 1 where it is missing, and 0 elsewhere.
    pub fn missingness(&self) -> Option<Eval<Numbers>> {
        match self {
            Value::Matrix(columns, _) => Some(columns.clone().map(|columns| {
                Arc::new(
                    (0..columns[0].len())
                        .map(|row| f64::from(columns.iter().any(|column| column[row].is_nan())))
                        .collect(),
                )
            })),
            _ if self.is_textual() => {
                Some(self.labels()?.map(|labels| Arc::new(labels.map(|cell| f64::from(cell.is_none())))))
            }
            _ => Some(self.numbers()?.each(|value| f64::from(value.is_nan()))),
        }
    }
}

impl Eval<Arc<Labels>> {
    /// A column of the table, as the data spell it.
    pub fn labels_of(column: usize) -> Self {
        Self::new(move |rows| Ok(rows.columns[column].labels()))
    }
}
