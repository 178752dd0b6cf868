//! What the terms learned from the data, as a value that can be saved.

use std::sync::{Arc, LazyLock};

use anyhow::{Result, anyhow};
use indexmap::IndexMap;

use super::binder::Binder;
use super::contrast::Contrast;
use super::givens::{FactorOptions, Input, Learned};
use super::lookup::{Lookup, Matching};
use super::smooth::Smooth;
use super::value::Eval;
use crate::base::text::quoted;
use crate::base::warning::{Code, Warning};
use crate::formula::{Expr, Term, Terms, parse_expression};
use crate::input::{Reader, Table, Type, Want};

#[derive(Clone, Debug)]
pub enum Shape {
    /// What follows the variable's label in the name of each of its columns.
    Numeric {
        columns: Vec<String>,
    },
    Factor {
        levels: Vec<String>,
        contrast: Contrast,
    },
    /// A factor that only says which rows belong together.
    Grouping {
        levels: Vec<String>,
    },
}

#[derive(Clone, Debug)]
pub struct Variable {
    pub label: String,
    pub expression: String,
    pub learned: Vec<Learned>,
    pub shape: Shape,
    /// It is what `--offset` or `--time` gives, and so a number even if it is logical.
    pub is_of_flag: bool,
}

impl Variable {
    pub fn levels(&self) -> Option<&[String]> {
        match &self.shape {
            Shape::Numeric { .. } => None,
            Shape::Factor { levels, .. } | Shape::Grouping { levels } => Some(levels),
        }
    }

    /// Its levels as the data spell them, and then as they are named.
    pub fn spellings(&self) -> impl Iterator<Item = &String> {
        let learned =
            self.learned.iter().flat_map(|entry| if let Learned::Levels(levels) = entry { &levels[..] } else { &[] });
        learned.chain(self.levels().unwrap_or_default())
    }

    pub fn is_grouping(&self) -> bool {
        matches!(self.shape, Shape::Grouping { .. })
    }

    /// The names of the data's columns that it reads.
    pub fn inputs(&self) -> Vec<String> {
        parse_expression(&self.expression).map(|expr| expr.names().map(String::from).collect()).unwrap_or_default()
    }
}

#[derive(Clone, Debug, Default)]
pub struct Recipe {
    pub inputs: IndexMap<String, Input>,
    pub variables: Vec<Variable>,
    /// The inputs whose cells had a percent sign.
    pub percentages: Vec<String>,
    /// By their calls.
    pub smooths: IndexMap<String, Arc<Smooth>>,
    /// It was saved in version 1, whose rules for codes and for ordered comparisons still apply to it.
    pub is_version_1: bool,
}

static NO_OPTIONS: LazyLock<FactorOptions> = LazyLock::new(FactorOptions::default);

impl Recipe {
    /// A variable, and where its first column stands among the stored numbers or codes.
    pub fn find(&self, label: &str, is_grouping: bool) -> Result<(&Variable, usize)> {
        let (mut numbers, mut codes) = (0, 0);
        for variable in &self.variables {
            if variable.label == label && variable.is_grouping() == is_grouping {
                return Ok((variable, if variable.levels().is_some() { codes } else { numbers }));
            }
            match &variable.shape {
                Shape::Numeric { columns } => numbers += columns.len(),
                _ => codes += 1,
            }
        }
        Err(anyhow!("the model has no variable `{label}`"))
    }

    /// The recipe of just the variables that predictions from `parts` need.
    pub fn for_terms(&self, parts: &[Terms]) -> Self {
        let random = parts.iter().flat_map(|terms| &terms.random).flat_map(|random| random.group.0.clone());
        let groups: Vec<String> =
            random.chain(parts.iter().flat_map(|terms| &terms.absorbed).map(Term::label)).collect();
        let needed: foldhash::HashSet<&String> = parts.iter().flat_map(Terms::variables).collect();
        let is_needed = |it: &&Variable| {
            if it.is_grouping() { groups.contains(&it.label) } else { needed.contains(&it.label) }
        };
        let variables: Vec<Variable> = self.variables.iter().filter(is_needed).cloned().collect();
        let names = variables.iter().flat_map(Variable::inputs);
        let mut smooths = self.smooths.clone();
        smooths.retain(|written, _| parts.iter().flat_map(|terms| &terms.smooths).any(|it| it.written == *written));
        Self {
            smooths,
            inputs: names.filter_map(|name| self.inputs.get(&name).map(|input| (name, *input))).collect(),
            variables,
            percentages: self.percentages.clone(),
            is_version_1: self.is_version_1,
        }
    }

    /// The columns to read from other data. One that only names groups may be absent.
    pub fn wants(&self, reader: &Reader) -> Result<Vec<(String, Want)>> {
        let essential: Vec<String> =
            self.variables.iter().filter(|it| !it.is_grouping()).flat_map(Variable::inputs).collect();
        let expressions: Vec<Expr> =
            self.variables.iter().filter_map(|it| parse_expression(&it.expression).ok()).collect();
        let quoted: Vec<&str> = expressions.iter().flat_map(Expr::names_against_text).collect();
        let mut wants = Vec::new();
        for (name, input) in &self.inputs {
            if essential.contains(name) || reader.find(name)?.is_some() {
                let want = if input.factor || input.spelled || quoted.contains(&name.as_str()) {
                    Want::Spelling
                } else {
                    Want::Values
                };
                wants.push((name.clone(), if input.kind == Type::Text { Want::Text } else { want }));
            }
        }
        Ok(wants)
    }

    /// Warnings for other data that spell a column otherwise than the fitted data did.
    pub fn respellings(&self, table: &Table) -> Result<Vec<Warning>> {
        let mut warnings = self.respelled_groups(table)?;
        for name in &self.percentages {
            let column = table.position(name).map(|at| &table.columns[at]);
            if column.is_some_and(|column| !column.is_percentage && !column.empty) {
                let message = format!(
                    "`{name}` was fitted as percentages, where 12% is 0.12, but here it has no percent sign; check that it holds fractions"
                );
                warnings.push(Warning::new(Code::SuspectData, message));
            }
        }
        Ok(warnings)
    }

    /// Groups that count as new, though a known one is equal to them as a number.
    fn respelled_groups(&self, table: &Table) -> Result<Vec<Warning>> {
        let mut warnings = Vec::new();
        for variable in self.variables.iter().filter(|it| it.is_grouping() && !self.is_version_1) {
            let ([name], [Learned::Levels(known)]) = (&variable.inputs()[..], &variable.learned[..]) else { continue };
            let Some(column) =
                table.position(name).filter(|_| self.inputs.get(name).is_some_and(|it| it.kind == Type::Number))
            else {
                continue;
            };
            let [by_spelling, by_value] =
                [Matching::Spelling, Matching::Value].map(|matching| Lookup::new(known, matching));
            let codes = super::learn::distinct(table, &Eval::labels_of(column), name)?;
            let twin =
                |code: &String| Some((code.clone(), by_value.find(code).filter(|_| by_spelling.find(code).is_none())?));
            if let Some((code, level)) = codes.iter().filter_map(twin).min() {
                let message = format!(
                    "`{name}` has groups such as {} that count as new, though the fitted {} is equal as a number; spell them alike, or fit factor(as.numeric({name}))",
                    quoted(&code),
                    quoted(&known[level as usize])
                );
                warnings.push(Warning::new(Code::SuspectData, message));
            }
        }
        Ok(warnings)
    }

    /// The numbers of a list such as `1, 2` or `seq(0, max(x), 5)`.
    pub fn numbers_in(&self, text: &str, table: &Table) -> Result<Vec<f64>> {
        let list = parse_expression(&format!("c({text})"))?;
        Binder::new(table, &self.inputs, &NO_OPTIONS).constant_numbers(&list)
    }

    pub(super) fn replay<'a>(&'a self, variable: &Variable, table: &'a Table, is_lenient: bool) -> Binder<'a> {
        let learned = variable.learned.iter().cloned().collect();
        Binder {
            learned,
            is_replay: true,
            is_lenient,
            is_version_1: self.is_version_1,
            ..Binder::new(table, &self.inputs, &NO_OPTIONS)
        }
    }
}
