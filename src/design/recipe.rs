//! What the terms learned from the data, as a value that can be saved, and applied to any other rows.

use std::sync::{Arc, LazyLock};

use anyhow::{Result, anyhow, ensure};
use indexmap::IndexMap;

use super::binder::Binder;
use super::contrast::Contrast;
use super::givens::{FactorOptions, Input, Learned};
use super::levels::{Lookup, Matching, coded, equal_as_number};
use super::smooth::Smooth;
use super::value::{Eval, Factor, MISSING_CODE, Unseen, Value};
use crate::base::error::{refusal, suggestion};
use crate::base::text::quoted;
use crate::base::warning::{Code, Warning};
use crate::formula::{Expr, OFFSET_FLAG, TIME_FLAG, Term, Terms, parse_expression};
use crate::input::{Numbers, Reader, Rows, Table, Type, Want};
use crate::linalg::{Codes, Columns};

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
    /// By their calls.
    pub smooths: IndexMap<String, Arc<Smooth>>,
    /// It was saved in version 1, whose rules for codes and for ordered comparisons still apply to it.
    pub is_version_1: bool,
}

static NO_OPTIONS: LazyLock<FactorOptions> = LazyLock::new(FactorOptions::default);

/// A variable bound to a table.
#[derive(Clone)]
pub(super) enum Bound {
    Numeric(Eval<Vec<Numbers>>, Vec<String>),
    Factor(Factor),
}

pub(super) enum Computed {
    Numbers(Vec<Numbers>),
    Codes(Codes),
}

impl Bound {
    pub fn new(binder: &mut Binder, expr: &Expr, as_factor: bool) -> Result<Self> {
        let is_text = binder.column(expr).is_some_and(|(_, input)| input.kind == Type::Text);
        if as_factor || is_text {
            return binder.factor(expr).map(Bound::Factor);
        }
        let learned = binder.learned.clone();
        let value = binder.bind(expr)?;
        Ok(match value {
            Value::Numbers(numbers) => Bound::single(numbers),
            Value::Matrix(columns, names) if names.len() == 1 => Bound::Numeric(columns, vec![String::new()]),
            Value::Matrix(columns, names) => Bound::Numeric(columns, names),
            Value::Factor(factor) => Bound::Factor(factor),
            Value::Logical(_) => Bound::Factor(Binder::truth_factor(&value).expect("it is logical")),
            Value::Text(_) => {
                binder.learned = learned;
                Bound::Factor(binder.factor(expr)?)
            }
            Value::Constants(_) => Bound::single(value.numbers().ok_or_else(|| binder.not_numeric(expr))?),
        })
    }

    pub fn single(numbers: Eval<Numbers>) -> Self {
        Bound::Numeric(numbers.map(|numbers| vec![numbers]), vec![String::new()])
    }

    pub fn on(&self, rows: &Rows) -> Result<Computed, Unseen> {
        match self {
            Bound::Numeric(columns, _) => columns.on(rows).map(Computed::Numbers),
            Bound::Factor(factor) => factor.codes.on(rows).map(Computed::Codes),
        }
    }
}

impl Computed {
    /// The rows where it is missing or infinite, with that value.
    pub fn gaps(&self) -> Vec<(usize, f64)> {
        match self {
            Computed::Codes(codes) if codes.iter().fold(0, |most, &code| code.max(most)) < MISSING_CODE => Vec::new(),
            Computed::Codes(codes) => {
                (0..codes.len()).filter(|&row| codes[row] == MISSING_CODE).map(|row| (row, f64::NAN)).collect()
            }
            Computed::Numbers(columns) if columns.iter().all(|it| crate::base::simd::sum(it).is_finite()) => Vec::new(),
            Computed::Numbers(columns) => {
                let gap = |row: usize| columns.iter().map(|column| column[row]).find(|value| !value.is_finite());
                (0..columns[0].len()).filter_map(|row| Some((row, gap(row)?))).collect()
            }
        }
    }
}

/// `column` at `rows`, or all of it without a copy.
pub(super) fn picked<T: Copy>(column: &Arc<Vec<T>>, rows: Option<&[u32]>) -> Arc<Vec<T>> {
    rows.map_or_else(|| column.clone(), |rows| Arc::new(rows.iter().map(|&row| column[row as usize]).collect()))
}

pub(super) fn assemble(computed: &[Computed], rows: Option<&[u32]>, all: usize) -> Columns {
    let mut columns = Columns { rows: rows.map_or(all, <[u32]>::len), ..Columns::default() };
    for variable in computed {
        match variable {
            Computed::Numbers(numbers) => columns.numbers.extend(numbers.iter().map(|column| picked(column, rows))),
            Computed::Codes(codes) => columns.codes.push(picked(codes, rows)),
        }
    }
    columns
}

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

    /// A warning for groups that count as new, though a known one is equal to them as a number.
    pub fn respelled_groups(&self, table: &Table) -> Result<Vec<Warning>> {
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
            let codes = super::learn::distinct(table, &Eval::new(move |rows| Ok(rows.columns[column].labels())), name)?;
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

    /// Replays the recipe on a table that has its `wants`.
    /// If `is_lenient`, a row that the model cannot take counts as incomplete, and is no error.
    pub fn encoder(&self, table: &Table, is_lenient: bool) -> Result<Encoder> {
        for (column, input) in self.inputs.iter().filter_map(|(name, input)| Some((table.position(name)?, input))) {
            // A stray label among codes is better reported as a level that was never seen.
            if input.kind != Type::Text && !input.factor && !input.spelled {
                table.require_type(column, input.kind)?;
            }
        }
        let replay = |variable: &Variable| -> Result<Bound> {
            let expr = parse_expression(&variable.expression)?;
            let mut binder = self.replay(variable, table, is_lenient || variable.is_grouping());
            let bound = match &variable.shape {
                Shape::Grouping { levels } => Bound::Factor(new_or_known_group(&mut binder, &expr, levels)?),
                Shape::Numeric { .. } if [OFFSET_FLAG, TIME_FLAG].contains(&&*variable.label) => {
                    Bound::single(binder.numbers(&expr)?)
                }
                _ => Bound::new(&mut binder, &expr, false)?,
            };
            Ok(match (bound, &variable.shape) {
                (Bound::Factor(factor), Shape::Factor { levels, .. }) if *factor.levels != *levels => {
                    Bound::Factor(coded(
                        factor.labels(),
                        levels.clone(),
                        Matching::Spelling,
                        (!is_lenient).then(|| variable.label.clone()),
                    ))
                }
                (bound, shape) => {
                    let fits = match (&bound, shape) {
                        (Bound::Numeric(_, names), Shape::Numeric { columns }) => names.len() == columns.len(),
                        (bound, _) => matches!(bound, Bound::Factor(_)) && variable.levels().is_some(),
                    };
                    ensure!(fits, super::binder::damaged(&variable.label));
                    bound
                }
            })
        };
        let labels = self.variables.iter().map(|variable| variable.label.clone()).collect();
        Ok(Encoder { variables: self.variables.iter().map(replay).collect::<Result<_>>()?, labels, is_lenient })
    }
}

/// A group that is new, missing or not given at all gets the code after the last.
fn new_or_known_group(binder: &mut Binder, expr: &Expr, levels: &[String]) -> Result<Factor> {
    let new = levels.len() as u32;
    if expr.names().any(|name| binder.inputs.contains_key(name) && binder.table.position(name).is_none()) {
        return Ok(Factor::new(Eval::new(move |rows| Ok(Arc::new(vec![new; rows.len]))), levels.to_vec()));
    }
    let factor = binder.grouping(expr)?;
    let lookup = Lookup::new(levels, Matching::Spelling);
    let codes = factor.levels.iter().map(|level| lookup.find(level).unwrap_or(new)).collect();
    let factor = factor.recoded(codes, levels.to_vec());
    Ok(Factor {
        codes: factor.codes.map(move |codes| Arc::new(codes.iter().map(|&code| code.min(new)).collect())),
        ..factor
    })
}

/// A recipe bound to a table.
pub struct Encoder {
    variables: Vec<Bound>,
    labels: Vec<String>,
    is_lenient: bool,
}

impl Unseen {
    pub(super) fn explained(self, place: &dyn Fn(usize) -> String) -> anyhow::Error {
        let Unseen { row, variable, level, known } = self;
        let cause = format!(
            "`{variable}` has the level {} ({}), which the model was not fitted to",
            quoted(&level),
            place(row)
        );
        let hint = match equal_as_number(&level, &known) {
            Some(twin) => format!(
                "{} is another code, though equal as a number; to take them as one, fit factor(as.numeric(x))",
                quoted(twin)
            ),
            None => suggestion(&level, &known, "levels"),
        };
        refusal(cause, format!("--also-na {} gives such rows no prediction; {hint}", quoted(&level)))
    }
}

impl Encoder {
    pub(super) fn into_variables(self) -> Vec<Bound> {
        self.variables
    }
    /// The encoder that computes only some variables, and gives the others zeros.
    pub fn only(&self, labels: &[String]) -> Self {
        let variable = |(bound, label): (&Bound, &String)| match bound {
            _ if labels.contains(label) => bound.clone(),
            Bound::Numeric(_, names) => {
                let width = names.len();
                Bound::Numeric(
                    Eval::new(move |rows| Ok(std::iter::repeat_n(Arc::new(vec![0.0; rows.len]), width).collect())),
                    names.clone(),
                )
            }
            Bound::Factor(_) => {
                Bound::Factor(Factor::new(Eval::new(|rows| Ok(Arc::new(vec![0; rows.len]))), Vec::new()))
            }
        };
        Self {
            variables: self.variables.iter().zip(&self.labels).map(variable).collect(),
            labels: self.labels.clone(),
            is_lenient: self.is_lenient,
        }
    }
    /// The stored numbers of all rows, gaps included.
    pub fn numbers(&self, rows: &Rows) -> Vec<Numbers> {
        let numeric = self
            .variables
            .iter()
            .filter_map(|bound| if let Bound::Numeric(columns, _) = bound { Some(columns) } else { None });
        numeric.flat_map(|columns| columns.on(rows).unwrap_or_default()).collect()
    }

    /// The stored columns for the complete rows, and which rows those are. `place` says where a row came from.
    pub fn encode(&self, rows: &Rows, place: impl Fn(usize) -> String) -> Result<(Columns, Vec<u32>)> {
        let unseen = |unseen: Unseen| unseen.explained(&place);
        let computed: Vec<Computed> =
            self.variables.iter().map(|bound| bound.on(rows).map_err(unseen)).collect::<Result<_>>()?;
        let mut is_complete = vec![true; rows.len];
        for (variable, label) in computed.iter().zip(&self.labels) {
            for (row, value) in variable.gaps() {
                if value.is_infinite() && !self.is_lenient {
                    return Err(super::filter::infinite(label, value, &place(row)));
                }
                is_complete[row] = false;
            }
        }
        let complete: Vec<u32> = (0..rows.len as u32).filter(|&row| is_complete[row as usize]).collect();
        Ok((assemble(&computed, (complete.len() < rows.len).then_some(&complete), rows.len), complete))
    }
}
