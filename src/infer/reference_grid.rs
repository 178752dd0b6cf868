//! The values at which adjusted means hold a model's predictors, and the linear predictors averaged over them.
//!
//! The whole grid is never formed. A term's average needs only the grid of the columns that it reads.

use anyhow::Result;
use indexmap::IndexSet;

use super::inputs::{Setting, Support, find_input, find_levels, value_name};
use super::{Analysis, Predictor};
use crate::base::error::refusal;
use crate::base::limits;
use crate::base::sum::ByKey;
use crate::design::{Design, Encoder, Learned, Recipe, Variable};
use crate::formula::{Expr, Function, parse_expression};
use crate::input::{Column, Rows, Table, Type};
use crate::linalg::Entries;

/// What is left of a sum below this share of its terms is rounding error, and must not make it inestimable.
const CANCELLED: f64 = 1e-12;

/// A column that the model reads, with the values that it is held at.
pub struct GridAxis {
    pub name: String,
    pub labels: Vec<String>,
    values: Column,
    /// Its values are levels, which rows can be counted at.
    has_levels: bool,
    pub is_set: bool,
    pub is_in_terms: bool,
    /// It is missing in some rows that were fitted, as it can be under `is.na()`.
    pub has_gaps: bool,
}

impl GridAxis {
    fn hold_at_numbers(&mut self, numbers: Vec<f64>, kind: Type) {
        self.labels = numbers.iter().map(|&value| value_name(value, kind)).collect();
        self.values = Column::of_numbers(numbers);
    }

    fn hold_at_levels(&mut self, levels: Vec<String>, kind: Type) {
        self.values = Column::of_labels(&levels, kind);
        self.labels = levels;
        self.has_levels = true;
    }
}

/// A linear function of the parameters. Its constant is NaN if some term is undefined.
#[derive(Clone, Default)]
pub struct Linear {
    pub constant: f64,
    pub weights: Entries,
}

/// Adds up the entries of each parameter.
pub fn collected(mut entries: Entries) -> Entries {
    entries.sort_by_key(|entry| entry.0);
    let total = |run: &[(usize, f64)]| {
        let sum: f64 = run.iter().map(|entry| entry.1).sum();
        let size: f64 = run.iter().map(|entry| entry.1.abs()).sum();
        (sum.is_nan() || sum.abs() > CANCELLED * size).then_some((run[0].0, sum))
    };
    entries.chunk_by(|a, b| a.0 == b.0).filter_map(total).collect()
}

pub struct ReferenceGrid<'a> {
    predictor: &'a Predictor,
    /// The fit, unless the model is a saved one.
    analysis: Option<&'a Analysis<'a>>,
    encoder: Encoder,
    /// One for each input of the recipe.
    pub axes: Vec<GridAxis>,
}

/// The levels that a saved variable shows its one column to have.
fn saved_levels(variable: &Variable, name: &str) -> Option<Vec<String>> {
    let mut expr: &Expr = &parse_expression(&variable.expression).ok()?;
    while expr.function().is_some_and(Function::keeps_levels) {
        expr = expr.children().first()?;
    }
    match variable.learned.first() {
        _ if expr.name() != Some(name) => None,
        Some(Learned::Levels(levels)) => Some(levels.clone()),
        Some(Learned::Numbers(_)) | None => variable.levels().map(<[String]>::to_vec),
    }
}

impl<'a> ReferenceGrid<'a> {
    pub fn new(predictor: &'a Predictor, analysis: Option<&'a Analysis<'a>>, settings: &[Setting]) -> Result<Self> {
        let recipe = &predictor.fitted.recipe;
        let blank = Table::of_columns(recipe.inputs.iter().map(|(name, input)| (name.clone(), input.kind)));
        let in_terms: Vec<String> = predictor
            .model
            .designs
            .iter()
            .flat_map(Design::pieces)
            .flat_map(|(_, labels, _)| inputs_of(recipe, &labels))
            .collect();
        let axis = |name: &String| GridAxis {
            name: name.clone(),
            labels: Vec::new(),
            values: Column::of_numbers(vec![f64::NAN]),
            has_levels: false,
            is_set: false,
            is_in_terms: in_terms.contains(name),
            has_gaps: false,
        };
        let mut grid = Self {
            predictor,
            analysis,
            encoder: recipe.encoder(&blank, true)?,
            axes: recipe.inputs.keys().map(axis).collect(),
        };
        match analysis {
            Some(analysis) => grid.hold_as_fitted(analysis)?,
            None => grid.hold_as_saved()?,
        }
        for setting in settings {
            grid.set(setting, analysis.map_or(&blank, |analysis| &analysis.study.data.table))?;
        }
        match grid.axes.iter().find(|axis| axis.is_in_terms && axis.labels.is_empty()) {
            Some(GridAxis { name, .. }) => Err(refusal(
                format!("the saved model does not hold the mean or the levels of `{name}`"),
                format!("give them with --at {name}=…, or give the formula and the data"),
            )),
            None => Ok(grid),
        }
    }

    /// As in emmeans, a mean is that of the rows without weights, and a number of two values counts as a factor.
    fn hold_as_fitted(&mut self, analysis: &Analysis) -> Result<()> {
        for input in analysis.inputs()? {
            let Some(axis) = self.axes.iter_mut().find(|axis| axis.name == input.name && axis.is_in_terms) else {
                continue;
            };
            if !analysis.study.data.table.columns[input.column].is_complete {
                axis.has_gaps = analysis.fold_used(|rows, _| {
                    let column = &rows.columns[input.column];
                    Ok(match input.values {
                        Support::Levels(_) => {
                            let labels = column.labels();
                            (0..rows.len).any(|row| labels.cell(row).is_none())
                        }
                        _ => column.numbers().iter().any(|value| value.is_nan()),
                    })
                })?;
            }
            if let Support::Levels(levels) = input.values {
                axis.hold_at_levels(levels.into_iter().map(|(label, _)| label).collect(), input.kind);
            } else if let Some(values) = analysis.two_values(input.column)? {
                axis.hold_at_numbers(values.into(), input.kind);
                axis.has_levels = true;
            } else {
                let (rows, sum): (f64, f64) = analysis.fold_used(|rows, _| {
                    let numbers = rows.columns[input.column].numbers();
                    Ok(numbers
                        .iter()
                        .filter(|x| x.is_finite())
                        .fold((0.0, 0.0), |(rows, sum), x| (rows + 1.0, sum + x)))
                })?;
                axis.hold_at_numbers(vec![sum / rows], input.kind);
            }
        }
        Ok(())
    }

    fn hold_as_saved(&mut self) -> Result<()> {
        let recipe = &self.predictor.fitted.recipe;
        for (at, (name, input)) in recipe.inputs.iter().enumerate() {
            let Some((variable, levels)) = recipe.variables.iter().find_map(|it| Some((it, saved_levels(it, name)?)))
            else {
                continue;
            };
            self.axes[at].hold_at_levels(levels.clone(), input.kind);
            // A level that had no rows in the fit has no coefficient.
            let (_, known) = self
                .encoder
                .only(std::slice::from_ref(&variable.label))
                .encode(&self.rows(&[at])?, |_| String::new())?;
            self.axes[at].hold_at_levels(known.iter().map(|&row| levels[row as usize].clone()).collect(), input.kind);
        }
        Ok(())
    }

    fn set(&mut self, setting: &Setting, table: &Table) -> Result<()> {
        let recipe = &self.predictor.fitted.recipe;
        let at = self.find("--at", &setting.name)?;
        let axis = &mut self.axes[at];
        let kind = recipe.inputs[at].kind;
        if std::mem::replace(&mut axis.is_set, true) {
            return Err(refusal(format!("--at sets `{}` twice", axis.name), "list its values once, with commas"));
        }
        let is_coded =
            axis.has_levels && (recipe.inputs[at].factor || recipe.inputs[at].spelled || kind == Type::Logical);
        if kind != Type::Text && !is_coded {
            axis.hold_at_numbers(setting.numbers("--at", kind, recipe, table)?, kind);
            axis.has_levels = false;
        } else if axis.has_levels {
            let chosen = find_levels("--at", &axis.name, &setting.items, &axis.labels).or_else(|error| {
                let Ok(numbers) = setting.numbers("--at", kind, recipe, table) else { return Err(error) };
                find_levels(
                    "--at",
                    &axis.name,
                    &Vec::from_iter(numbers.iter().map(|&it| value_name(it, kind))),
                    &axis.labels,
                )
            })?;
            axis.hold_at_levels(chosen.into_iter().map(|level| axis.labels[level].clone()).collect(), kind);
        } else {
            axis.hold_at_levels(setting.items.clone(), kind);
        }
        Ok(())
    }

    pub fn find(&self, flag: &str, name: &str) -> Result<usize> {
        find_input(flag, name, self.axes.iter().map(|axis| &axis.name))
    }

    /// The number of combinations of some axes' values.
    pub fn cells(&self, axes: &[usize]) -> Result<usize> {
        let cells: f64 = axes.iter().map(|&axis| self.axes[axis].labels.len() as f64).product();
        limits::reserve(cells * (16 + self.axes.len()) as f64, "the grid of the means")?;
        Ok(cells as usize)
    }

    /// Which of an axis's values a cell of some axes has. The first varies fastest, and one that is not among them stays.
    pub fn position(&self, axes: &[usize], cell: usize, axis: usize) -> usize {
        let size = |axis: &usize| self.axes[*axis].labels.len();
        let Some(place) = axes.iter().position(|&other| other == axis) else { return 0 };
        cell / axes[..place].iter().map(size).product::<usize>() % size(&axis)
    }

    /// The cell of `inner` axes that a cell of `outer` ones lies in.
    fn within(&self, outer: &[usize], cell: usize, inner: &[usize]) -> usize {
        inner.iter().rev().fold(0, |own, &axis| own * self.axes[axis].labels.len() + self.position(outer, cell, axis))
    }

    fn rows(&self, axes: &[usize]) -> Result<Rows> {
        let len = self.cells(axes)?;
        let column = |axis: usize| {
            self.axes[axis].values.select(&Vec::from_iter((0..len).map(|cell| self.position(axes, cell, axis) as u32)))
        };
        Ok(Rows { len, columns: (0..self.axes.len()).map(column).collect() })
    }

    /// The weight of the fitted rows in each cell of some axes, among those that lie on the grid.
    fn frequencies(&self, analysis: &Analysis, axes: &[usize]) -> Result<Vec<f64>> {
        const OFF_GRID: usize = usize::MAX;
        let counted: Vec<usize> = axes.iter().copied().filter(|&axis| self.axes[axis].has_levels).collect();
        let mut looked_at = counted.clone();
        looked_at.extend(
            (0..self.axes.len())
                .filter(|&at| self.axes[at].has_levels && self.axes[at].is_set && !counted.contains(&at)),
        );
        let places: Vec<ByKey<&str, usize>> = looked_at
            .iter()
            .map(|&axis| self.axes[axis].labels.iter().map(String::as_str).zip(0..).collect())
            .collect();
        let size = self.cells(&counted)?;
        let totals: Vec<f64> = analysis.fold_used(|rows, block| {
            let mut cells = vec![0; rows.len];
            for (&axis, places) in looked_at.iter().zip(&places).rev() {
                let column =
                    analysis.study.data.table.position(&self.axes[axis].name).expect("the table has each input");
                let own = rows.columns[column].labels().map(|label| label.and_then(|label| places.get(label)).copied());
                for (cell, place) in cells.iter_mut().zip(own) {
                    *cell = match place.filter(|_| *cell != OFF_GRID) {
                        Some(place) if counted.contains(&axis) => *cell * places.len() + place,
                        Some(_) => *cell,
                        None => OFF_GRID,
                    };
                }
            }
            let mut totals = vec![0.0; size];
            for (row, cell) in cells.into_iter().enumerate().filter(|(_, cell)| *cell != OFF_GRID) {
                totals[cell] += block.frequency(row);
            }
            Ok(totals)
        })?;
        Ok((0..self.cells(axes)?).map(|cell| totals[self.within(axes, cell, &counted)]).collect())
    }

    /// Whether an offset counts, which it does if `--at` sets its columns.
    pub fn has_offset(&self, label: &String) -> Result<bool> {
        let names = inputs_of(&self.predictor.fitted.recipe, std::slice::from_ref(label));
        let (set, unset): (Vec<&GridAxis>, Vec<_>) =
            self.axes.iter().filter(|axis| names.contains(&axis.name)).partition(|axis| axis.is_set);
        match unset.first().filter(|_| set.iter().any(|axis| !axis.is_in_terms)) {
            Some(axis) => {
                Err(refusal("--at sets only some columns of the offset", format!("add --at {}=…", axis.name)))
            }
            None => Ok(unset.is_empty() && !set.is_empty()),
        }
    }

    /// For each cell of the `kept` axes, the average over the others of what some variables give: their `columns` of a
    /// design, and its offset.
    fn average(
        &self,
        design: usize,
        labels: &[String],
        columns: std::ops::Range<usize>,
        kept: &[usize],
        is_proportional: bool,
    ) -> Result<Vec<Linear>> {
        let names = inputs_of(&self.predictor.fitted.recipe, labels);
        let read: Vec<usize> = (0..self.axes.len()).filter(|&axis| names.contains(&self.axes[axis].name)).collect();
        let (own, others): (Vec<usize>, Vec<usize>) = read.iter().partition(|axis| kept.contains(axis));
        let shares =
            match self.analysis.filter(|_| is_proportional && others.iter().any(|&axis| self.axes[axis].has_levels)) {
                Some(analysis) => self.frequencies(analysis, &others)?,
                None => vec![1.0; self.cells(&others)?],
            };
        let total: f64 = shares.iter().sum();
        let axes = [&others[..], &own].concat();
        let (encoded, complete) = self.encoder.only(labels).encode(&self.rows(&axes)?, |_| String::new())?;
        let mut averages = vec![Linear::default(); self.cells(&own)?];
        for cell in (0..shares.len() * averages.len()).filter(|&cell| complete.binary_search(&(cell as u32)).is_err()) {
            if shares[cell % shares.len()] > 0.0 {
                averages[cell / shares.len()].constant = f64::NAN;
            }
        }
        let design = &self.predictor.model.designs[design];
        let mut entries = Entries::new();
        design.layout.tiles(&encoded, |tile| {
            let mut offsets = vec![0.0; tile.len()];
            design.offset(&encoded, tile, &mut offsets);
            for (row, &cell) in complete[tile.rows.clone()].iter().enumerate() {
                let share = shares[cell as usize % shares.len()] / total;
                let average = &mut averages[cell as usize / shares.len()];
                tile.row(row, &mut entries);
                average.constant += share * offsets[row];
                average.weights.extend(
                    entries.iter().filter(|(at, _)| columns.contains(at)).map(|&(at, value)| (at, share * value)),
                );
            }
        });
        for average in &mut averages {
            average.weights = collected(std::mem::take(&mut average.weights));
        }
        let cells = self.cells(kept)?;
        limits::reserve(6.0 * cells as f64 * averages[0].weights.len() as f64, "the grid of the means")?;
        Ok((0..cells).map(|cell| averages[self.within(kept, cell, &own)].clone()).collect())
    }

    /// By cell of the `kept` axes, each linear predictor averaged over the other axes.
    pub fn linear_predictors(&self, kept: &[usize], is_proportional: bool) -> Result<Vec<Vec<Linear>>> {
        let model = &self.predictor.model;
        let mut by_design = Vec::new();
        for (number, design) in model.designs.iter().enumerate() {
            let mut pieces: Vec<_> =
                design.pieces().into_iter().map(|(_, labels, columns)| (labels, columns)).collect();
            for label in model.parts().get(number).into_iter().flat_map(|part| part.all_offsets()) {
                pieces.extend(self.has_offset(label)?.then(|| (vec![label.clone()], 0..0)));
            }
            let intercept =
                Linear { constant: 0.0, weights: Vec::from_iter(design.layout.intercept().map(|at| (at, 1.0))) };
            let mut sums = vec![intercept; self.cells(kept)?];
            for (labels, columns) in pieces {
                for (sum, average) in
                    sums.iter_mut().zip(self.average(number, &labels, columns, kept, is_proportional)?)
                {
                    sum.constant += average.constant;
                    sum.weights.extend(average.weights);
                }
            }
            by_design.push(sums);
        }
        let of_cell = |cell: usize| {
            let of_predictor = |predictor: &crate::model::LinearPredictor| {
                let Linear { constant, weights } = &by_design[predictor.design][cell];
                Linear {
                    constant: *constant,
                    weights: weights.iter().map(|&(at, value)| (predictor.parameters.start + at, value)).collect(),
                }
            };
            model.predictors.iter().map(of_predictor).collect()
        };
        Ok((0..self.cells(kept)?).map(of_cell).collect())
    }
}

/// The columns that some variables read.
fn inputs_of(recipe: &Recipe, labels: &[String]) -> IndexSet<String> {
    recipe.variables.iter().filter(|variable| labels.contains(&variable.label)).flat_map(Variable::inputs).collect()
}
