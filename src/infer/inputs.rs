//! The columns of the data that a model's terms read, described over the rows that were used.

use anyhow::Result;
use indexmap::IndexMap;

use super::analysis::Analysis;
use crate::base::error::{refusal, suggestion};
use crate::base::rows::Place;
use crate::base::sum::{ByKey, Sum};
use crate::base::{number, text};
use crate::design::{Block, Lookup, Matching, Recipe, Variable, WeightedSum, quantiles};
use crate::formula::parse_expression;
use crate::input::{Rows, Table, Type, iso_date, iso_text};

pub struct Regressor {
    pub name: String,
    pub column: usize,
    pub kind: Type,
    pub values: Support,
    /// The variables of the terms that read it. One that only an offset reads has none.
    pub readers: Vec<Variable>,
    pub is_in_offset: bool,
}

pub enum Support {
    Continuous {
        mean: f64,
        spread: f64,
    },
    /// In the model's order, with the weight of each.
    Levels(Vec<(String, f64)>),
}

/// Distinct values. It stops growing once there are more than `most`.
#[derive(Default, serde::Serialize, serde::Deserialize)]
struct FewValues {
    most: usize,
    found: Vec<f64>,
}

impl Sum for FewValues {
    fn merge(&mut self, later: Self) {
        self.most = self.most.max(later.most);
        for value in later.found {
            if self.found.len() <= self.most && !self.found.contains(&value) {
                self.found.push(value);
            }
        }
    }
}

/// The place of the name that a flag gave among a model's inputs. A term such as `factor(x)` stands for its column.
pub fn find_input<'a>(flag: &str, typed: &str, names: impl Iterator<Item = &'a String>) -> Result<usize> {
    let names: Vec<&String> = names.collect();
    let within: Vec<String> =
        parse_expression(typed).map(|expr| expr.names().map(String::from).collect()).unwrap_or_default();
    let exact =
        names.iter().position(|name| *name == typed).or(names.iter().position(|name| within == [name.as_str()]));
    exact.or(names.iter().position(|name| text::fold(name) == text::fold(typed))).ok_or_else(|| {
        refusal(
            format!("{flag}: the model has no predictor `{}`", text::printable(typed)),
            suggestion(typed, &names, "predictors"),
        )
    })
}

/// Those of `levels` that a flag named.
pub fn find_levels(flag: &str, name: &str, typed: &[String], levels: &[String]) -> Result<Vec<usize>> {
    let lookup = Lookup::new(levels, Matching::Value);
    let find = |level: &String| {
        let found = lookup
            .find(level)
            .map(|code| code as usize)
            .or(levels.iter().position(|known| known.eq_ignore_ascii_case(level)));
        found.ok_or_else(|| {
            refusal(
                format!("{flag}: `{name}` has no level {} in the rows fitted", text::quoted(level)),
                suggestion(level, levels, "levels"),
            )
        })
    };
    typed.iter().map(find).collect()
}

/// What a flag gave for a column, whole and cut at its commas.
#[derive(Clone, Debug)]
pub struct Setting {
    pub name: String,
    pub text: String,
    pub items: Vec<String>,
}

impl Setting {
    pub fn numbers(&self, flag: &str, kind: Type, recipe: &Recipe, table: &Table) -> Result<Vec<f64>> {
        let dates: Option<Vec<f64>> = self.items.iter().map(|item| iso_date(item)).collect();
        let numbers = match dates {
            Some(dates) if kind == Type::Date => dates,
            None if kind != Type::Date || self.text.contains('(') => recipe.numbers_in(&self.text, table)?,
            Some(_) | None => Vec::new(),
        };
        if numbers.is_empty() || numbers.iter().any(|number| !number.is_finite()) {
            let example = if kind == Type::Date { "2024-03-15,2024-06-15" } else { "1,2" };
            return Err(refusal(
                format!("{flag}: these are no values of `{}`", self.name),
                format!("write them as in {}={example}", self.name),
            ));
        }
        Ok(numbers)
    }
}

/// A number of a column, for people to read.
pub fn value_name(value: f64, kind: Type) -> String {
    match kind {
        Type::Date => iso_text(value),
        _ if value.fract() == 0.0 => number::level(value),
        _ => number::format(value, 7),
    }
}

impl Analysis<'_> {
    /// The table's own cells at the rows that were used, with their block.
    pub(super) fn used(&self, place: Place, rows: &Rows) -> Result<(Rows, std::sync::Arc<Block>)> {
        let block = self.study.frame().at(place)?;
        Ok((block.origins.as_ref().map_or_else(|| rows.clone(), |origins| rows.select(origins)), block))
    }

    pub(super) fn fold_used<S: Sum + Default>(&self, of_rows: impl Fn(&Rows, &Block) -> Result<S> + Sync) -> Result<S> {
        self.study.data.table.fold(0, |sum: &mut S, place, rows| {
            let (rows, block) = self.used(place, rows)?;
            of_rows(&rows, &block).map(|part| sum.merge(part))
        })
    }

    fn moments(&self, column: usize) -> Result<Support> {
        let mean_of = |term: &(dyn Fn(f64) -> f64 + Sync)| -> Result<f64> {
            let total = self.fold_used(|rows, block| {
                let mut total = WeightedSum::default();
                for (row, &x) in rows.columns[column].numbers().iter().enumerate().filter(|(_, x)| x.is_finite()) {
                    total.weight += block.frequency(row);
                    total.sum += block.frequency(row) * term(x);
                }
                Ok(total)
            })?;
            Ok(total.sum / total.weight)
        };
        let mean = mean_of(&|x| x)?;
        Ok(Support::Continuous { mean, spread: mean_of(&|x| (x - mean).powi(2))?.sqrt() })
    }

    fn levels(&self, column: usize, readers: &[Variable]) -> Result<Support> {
        let mut weights = self.fold_used(|rows, block| {
            let labels = rows.columns[column].labels();
            let mut sums = vec![0.0; labels.entries().len()];
            for (row, &code) in labels.codes.iter().enumerate() {
                sums[code as usize] += block.frequency(row);
            }
            let mut weights = ByKey::<String, f64>::default();
            for (label, sum) in
                labels.entries().zip(sums).filter_map(|(label, sum)| Some((label?, sum)).filter(|_| sum > 0.0))
            {
                *weights.entry(label.to_string()).or_default() += sum;
            }
            Ok(weights)
        })?;
        let known: IndexMap<&String, ()> =
            readers.iter().flat_map(Variable::spellings).map(|level| (level, ())).collect();
        let place =
            |label: &String| (known.get_index_of(label).unwrap_or(usize::MAX), label.parse::<f64>().unwrap_or(0.0));
        weights.sort_by(|a, _, b, _| {
            place(a)
                .partial_cmp(&place(b))
                .unwrap_or(std::cmp::Ordering::Equal)
                .then_with(|| crate::base::text::collate(a, b))
        });
        Ok(Support::Levels(weights.into_iter().collect()))
    }

    pub(super) fn inputs(&self) -> Result<Vec<Regressor>> {
        let (recipe, table, mut found) =
            (&self.study.data.recipe, &self.study.data.table, IndexMap::<usize, (String, Vec<Variable>)>::new());
        let mut in_offsets = Vec::new();
        for (label, part) in self
            .model
            .structure
            .parts
            .iter()
            .flat_map(|part| part.variables().into_iter().map(move |label| (label, part)))
        {
            let (variable, _) = recipe.find(label, false)?;
            for (column, name) in variable.inputs().into_iter().filter_map(|name| Some((table.position(&name)?, name)))
            {
                let (_, readers) = found.entry(column).or_insert((name, Vec::new()));
                if part.all_offsets().any(|offset| offset == label) {
                    in_offsets.push(column);
                } else if readers.iter().all(|known| known.label != *label) {
                    readers.push(variable.clone());
                }
            }
        }
        let describe = |(column, (name, readers)): (usize, (String, Vec<Variable>))| {
            let input = recipe.inputs[&name];
            let is_discrete = input.factor
                || matches!(input.kind, Type::Text | Type::Logical)
                || (input.spelled && readers.iter().any(|it| it.levels().is_some()));
            let values = if is_discrete { self.levels(column, &readers)? } else { self.moments(column)? };
            Ok(Regressor {
                name,
                column,
                kind: input.kind,
                values,
                readers,
                is_in_offset: in_offsets.contains(&column),
            })
        };
        found.into_iter().map(describe).collect()
    }

    /// The two values of a column, if it has just two in the rows used.
    pub(super) fn two_values(&self, column: usize) -> Result<Option<[f64; 2]>> {
        let found = self.distinct_values(column, 2)?;
        Ok(found.and_then(|values| values.try_into().ok()))
    }

    /// A column's values in the rows used, in order, unless there are more than `most`.
    pub(super) fn distinct_values(&self, column: usize, most: usize) -> Result<Option<Vec<f64>>> {
        let add = |FewValues { most: limit, found }: &mut FewValues, place, rows: &Rows| {
            *limit = most;
            for &value in self.used(place, rows)?.0.columns[column].numbers().iter() {
                if found.len() > most {
                    break;
                } else if !value.is_nan() && !found.contains(&value) {
                    found.push(value);
                }
            }
            Ok(())
        };
        let mut found = self.study.data.table.fold(0, add)?.found;
        found.sort_by(f64::total_cmp);
        Ok((found.len() <= most).then_some(found))
    }

    pub(super) fn quantiles_of(&self, column: usize, shares: &[f64]) -> Result<Vec<f64>> {
        let used = |place: Place, rows: &Rows| {
            Ok(rows.columns[column].select(&self.study.frame().at(place)?.origins()).numbers())
        };
        quantiles(&self.study.data.table, &used, shares)
    }
}
