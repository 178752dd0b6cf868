//! Average marginal effects and first differences on the response scale, with delta-method errors.
//!
//! Each is found by changing a column of the data and passing the rows through the recipe again, so
//! that every transform and interaction follows.

use std::sync::Arc;

use anyhow::Result;

use super::analysis::{Analysis, Estimate};
use super::inputs::{Regressor, Setting, Support, find_input, find_levels, value_name};
use super::slopes::{Slopes, bare_slopes, slopes};
use crate::base::error::refusal;
use crate::base::sum::ByKey;
use crate::base::text::list;
use crate::base::warning::{Code, Warning};
use crate::base::{number, simd};
use crate::design::{Block, Encoder, Shape, Variable};
use crate::family::Link;
use crate::input::{Column, Rows};
use crate::linalg::Columns;

pub struct Effect {
    /// The category whose probability changes.
    pub part: Option<String>,
    pub term: String,
    pub contrast: String,
    pub estimate: Estimate,
}

/// The two values that a first difference moves each predictor between.
#[derive(Default)]
pub struct Between {
    pub given: Vec<Setting>,
    /// Any other number goes from its least to its greatest, and not between its quartiles.
    pub is_range: bool,
}

type NamedChanges = Vec<(String, Change)>;

/// A change to all rows.
#[derive(Clone)]
enum Change {
    /// A factor's stored codes are set directly.
    Code(usize, u32),
    Label(usize, String),
    Number(usize, f64),
    /// The derivative by a column whose standard deviation is given.
    Slope(usize, f64),
    NoDerivative,
}

#[derive(Clone, Copy, PartialEq)]
enum Smoothness {
    Smooth,
    /// There is a derivative at every row, but it misses some term's jump between the rows.
    WithStep,
    /// Some row lies at a jump, a kink or a root; or the column acts through jumps alone.
    NoDerivative,
}

/// Values with their gradients by the parameters: one for each category, or for each linear predictor.
type ValuesWithGradients = Vec<(f64, Vec<f64>)>;

fn add(sums: &mut ValuesWithGradients, other: &ValuesWithGradients, scale: f64) {
    sums.resize(other.len(), (0.0, vec![0.0; other.first().map_or(0, |first| first.1.len())]));
    for (ours, theirs) in sums.iter_mut().zip(other) {
        ours.0 += scale * theirs.0;
        simd::add_scaled(&mut ours.1, scale, &theirs.1);
    }
}

struct Averager<'a> {
    analysis: &'a Analysis<'a>,
    encoder: Encoder,
    inputs: Vec<Regressor>,
    /// The other numeric columns are held at their means, and the link is applied to the mean row.
    at_means: bool,
}

impl Averager<'_> {
    /// The weighted sum over rows of each expectation, or if `at_means` of each linear predictor.
    fn sum(&self, columns: &Columns, weights: &[f64]) -> ValuesWithGradients {
        let (model, fit) = (&self.analysis.model, &self.analysis.fit);
        let mut eta = model.linear_predictors(columns, &fit.coefficients);
        if let Some(random) = &fit.random {
            random.add_to(&model.random, columns, &mut eta[0]);
        }
        let outputs = if self.at_means { eta.len() } else { model.categories().len().max(1) };
        let (mut sums, mut slopes) = (
            vec![(0.0, vec![0.0; model.parameters()]); outputs],
            vec![vec![vec![0.0; columns.rows]; eta.len()]; outputs],
        );
        let mut at = vec![0.0; eta.len()];
        let link = model.description.outcome.direct_link();
        for (row, weight) in weights.iter().enumerate() {
            for (at, eta) in at.iter_mut().zip(&eta) {
                *at = eta[row];
            }
            if self.at_means || link.is_some() {
                for (output, &eta) in at.iter().enumerate().take(outputs) {
                    let (value, slope) =
                        link.filter(|_| !self.at_means).map_or((eta, 1.0), |link| link.extrapolate(eta));
                    (sums[output].0, slopes[output][output][row]) = (sums[output].0 + weight * value, weight * slope);
                }
                continue;
            }
            for (output, (value, by_predictor)) in model.kind.expectations(&at).into_iter().enumerate() {
                sums[output].0 += weight * value;
                for (slopes, slope) in slopes[output].iter_mut().zip(by_predictor) {
                    slopes[row] = weight * slope;
                }
            }
        }
        for ((_, gradient), slopes) in sums.iter_mut().zip(&slopes) {
            for (predictor, slopes) in model.predictors.iter().zip(slopes) {
                let layout = &model.designs[predictor.design].layout;
                let mut spread = layout.zeros();
                layout.tiles(columns, |tile| tile.accumulate(&slopes[tile.rows.clone()], &[], &mut spread));
                gradient[predictor.parameters.clone()].copy_from_slice(&layout.gather(&spread));
            }
        }
        sums
    }

    /// The stored columns that are copies of a column of the data, if no other moves with it.
    fn stored_bare(&self, column: usize) -> Option<Vec<usize>> {
        let recipe = &self.analysis.study.data.recipe;
        let name = &self.inputs.iter().find(|input| input.column == column)?.name;
        let readers = recipe.variables.iter().filter(|it| it.levels().is_none() && it.inputs().contains(name));
        let stored = |it: &Variable| Some(recipe.find(&it.label, false).ok()?.1).filter(|_| it.expression == *name);
        readers.map(stored).collect::<Option<Vec<usize>>>().filter(|own| !own.is_empty())
    }

    /// Under a log link, a factor in no interaction multiplies every mean alike. The averages at one of its levels
    /// then follow from those at the first, with no pass of their own.
    fn by_proportion(&self, change: &Change, first: &ValuesWithGradients) -> Result<Option<ValuesWithGradients>> {
        let Analysis { model, fit, study, .. } = self.analysis;
        let &Change::Code(column, code) = change else { return Ok(None) };
        let is_factor = |label: &String| {
            study.data.recipe.find(label, false).is_ok_and(|(it, at)| at == column && it.levels().is_some())
        };
        let interacts =
            model.designs[0].pieces().iter().any(|(_, labels, _)| labels.len() > 1 && labels.iter().any(is_factor));
        let varies = model.parts()[0].random.iter().flat_map(|term| term.terms.variables()).any(is_factor);
        if self.at_means || interacts || varies || model.description.outcome.direct_link() != Some(Link::Log) {
            return Ok(None);
        }
        let mut rows =
            Block { columns: study.frame().typical()?.row.clone(), ..Block::default() }.select(&[0, 0]).columns;
        rows.codes[column] = Arc::new(vec![0, code]);
        let mut difference: Vec<f64> =
            model.designs[0].dense(&rows).iter().map(|values| values[1] - values[0]).collect();
        difference.resize(model.parameters(), 0.0);
        let ratio = simd::dot(&difference, &fit.coefficients).exp();
        let (mean, gradient) = &first[0];
        let gradient = gradient.iter().zip(difference).map(|(slope, change)| ratio * (slope + mean * change)).collect();
        Ok(Some(vec![(ratio * mean, gradient)]).filter(|_| ratio.is_normal() && mean.is_normal()))
    }

    fn derivative(
        &self,
        rows: &Rows,
        columns: &Columns,
        weights: &[f64],
        column: usize,
        spread: f64,
    ) -> ValuesWithGradients {
        let Slopes { steps, changes } = match self.stored_bare(column) {
            Some(own) => bare_slopes(&columns.numbers, &own, spread),
            None => slopes(&self.encoder, rows, &columns.numbers, column, spread),
        };
        let mut sums = ValuesWithGradients::new();
        for sign in [-1.0, 1.0] {
            let nudged = |(values, changes): (&Arc<Vec<f64>>, &Vec<f64>)| {
                if changes.is_empty() {
                    values.clone()
                } else {
                    Arc::new(values.iter().zip(changes).map(|(value, change)| value + sign * change).collect())
                }
            };
            let moved =
                Columns { numbers: columns.numbers.iter().zip(&changes).map(nudged).collect(), ..columns.clone() };
            let weights: Vec<f64> = weights
                .iter()
                .zip(&steps)
                .map(|(weight, step)| if step.is_nan() { 0.0 } else { weight / (2.0 * step) })
                .collect();
            add(&mut sums, &self.sum(&moved, &weights), sign);
        }
        sums
    }

    fn of_rows(&self, rows: &Rows, block: &Block, change: &Change) -> Result<ValuesWithGradients> {
        let (mut rows, weights): (Rows, Vec<f64>) =
            (rows.clone(), (0..rows.len).map(|row| block.frequency(row)).collect());
        for input in &self.inputs {
            rows.columns[input.column] = match (change, &input.values) {
                (Change::Label(column, label), _) if *column == input.column => {
                    Column::repeating(label, input.kind, rows.len)
                }
                (Change::Number(column, value), _) if *column == input.column => {
                    Column::of_numbers(vec![*value; rows.len])
                }
                (_, Support::Continuous { mean, .. }) if self.at_means => Column::of_numbers(vec![*mean; rows.len]),
                _ => continue,
            };
        }
        let mut columns = block.columns.clone();
        if self.at_means || matches!(change, Change::Label(..) | Change::Number(..)) {
            (columns, _) = self.encoder.encode(&rows, |_| "in a changed row".to_string())?;
        }
        if columns.rows < rows.len {
            return Err(refusal(
                "a changed row has a term that is undefined, or a combination of levels that was never seen",
                "write the interaction with `:` or `*`",
            ));
        }
        match *change {
            Change::Slope(column, spread) => return Ok(self.derivative(&rows, &columns, &weights, column, spread)),
            Change::Code(column, code) => columns.codes[column] = Arc::new(vec![code; rows.len]),
            _ => {}
        }
        Ok(self.sum(&columns, &weights))
    }

    fn average(&self, change: &Change) -> Result<ValuesWithGradients> {
        let sums = self.analysis.fold_used(|rows, block| self.of_rows(rows, block, change))?;
        let mut means = ValuesWithGradients::new();
        add(&mut means, &sums, 1.0 / self.analysis.study.frame().total_frequency());
        if !self.at_means {
            return Ok(means);
        }
        let chained = |(value, slopes): (f64, Vec<f64>)| {
            let mut gradient = vec![0.0; means[0].1.len()];
            for ((_, by_parameter), slope) in means.iter().zip(slopes) {
                simd::add_scaled(&mut gradient, slope, by_parameter);
            }
            (value, gradient)
        };
        Ok(self
            .analysis
            .model
            .kind
            .expectations(&means.iter().map(|(eta, _)| *eta).collect::<Vec<_>>())
            .into_iter()
            .map(chained)
            .collect())
    }

    /// How the stored columns of the variables that read an input move with it, over all rows.
    fn smoothness(&self, input: &Regressor, spread: f64) -> Result<Smoothness> {
        let mut read = Vec::new();
        for reader in &input.readers {
            if let (Variable { shape: Shape::Numeric { columns }, .. }, first) =
                self.analysis.study.data.recipe.find(&reader.label, false)?
            {
                read.push(first..first + columns.len());
            }
        }
        let of_rows = |rows: &Rows, block: &Block| {
            let changes = slopes(&self.encoder, rows, &block.columns.numbers, input.column, spread).changes;
            let moves = |columns: &std::ops::Range<usize>| {
                changes[columns.clone()].iter().flatten().any(|change| *change != 0.0)
            };
            Ok((changes.iter().flatten().any(|change| change.is_nan()), read.iter().map(moves).collect::<Vec<bool>>()))
        };
        let (is_rough, moves): (bool, Vec<bool>) = self.analysis.fold_used(of_rows)?;
        Ok(match () {
            _ if is_rough || !moves.contains(&true) => Smoothness::NoDerivative,
            _ if moves.contains(&false) => Smoothness::WithStep,
            _ => Smoothness::Smooth,
        })
    }

    /// The derivative by a number, or its difference if it has two values and enters through a step.
    fn slope_or_difference(&self, input: &Regressor, spread: f64) -> Result<NamedChanges> {
        let slope = |change: Change| vec![("dY/dX".to_string(), change)];
        let smoothness =
            if self.stored_bare(input.column).is_some() { Smoothness::Smooth } else { self.smoothness(input, spread)? };
        if smoothness != Smoothness::Smooth
            && let Some(values) = self.analysis.two_values(input.column)?
        {
            return Ok(values.map(|value| (number::format(value, 7), Change::Number(input.column, value))).into());
        }
        Ok(slope(if smoothness == Smoothness::NoDerivative {
            Change::NoDerivative
        } else {
            Change::Slope(input.column, spread)
        }))
    }

    /// Whether a column, or a factor that is cut from one, is anywhere but in random terms.
    fn has_fixed_effect(&self, name: &str) -> bool {
        let parts = self.analysis.model.parts();
        let is_fixed = |label: &String| parts.iter().flat_map(|part| &part.terms).any(|term| term.0.contains(label));
        let is_random =
            |label: &String| parts[0].random.iter().flat_map(|it| it.terms.variables()).any(|it| it == label);
        let mut readers = self
            .inputs
            .iter()
            .flat_map(|input| input.readers.iter().filter(|it| input.name == name || it.label == name));
        readers.any(|reader| is_fixed(&reader.label) || !is_random(&reader.label))
    }

    /// The changes that `--between` gives, by column.
    fn given_changes(&self, between: &Between) -> Result<ByKey<usize, NamedChanges>> {
        let data = &self.analysis.study.data;
        let inputs: Vec<&Regressor> = self.inputs.iter().filter(|input| !input.readers.is_empty()).collect();
        let mut given = ByKey::default();
        for setting in &between.given {
            let Regressor { name, column, kind, values, .. } =
                inputs[find_input("--between", &setting.name, inputs.iter().map(|input| &input.name))?];
            let changes: NamedChanges = match values {
                Support::Levels(levels) => {
                    let labels: Vec<String> = levels.iter().map(|(label, _)| label.clone()).collect();
                    let chosen = find_levels("--between", name, &setting.items, &labels)?;
                    chosen
                        .into_iter()
                        .map(|at| (labels[at].clone(), Change::Label(*column, labels[at].clone())))
                        .collect()
                }
                Support::Continuous { .. } => {
                    let numbers = setting.numbers("--between", *kind, &data.recipe, &data.table)?;
                    numbers
                        .into_iter()
                        .map(|value| (value_name(value, *kind), Change::Number(*column, value)))
                        .collect()
                }
            };
            if changes.len() != 2 || given.insert(*column, changes).is_some() {
                return Err(refusal(
                    format!("--between needs just two values of `{name}`"),
                    format!("write --between {name}=FROM,TO once"),
                ));
            }
        }
        Ok(given)
    }

    /// For each term, its named changes. Where there are several, each is compared with the first.
    fn comparisons(&self, between: &Between) -> Result<Vec<(String, NamedChanges)>> {
        let mut given = self.given_changes(between)?;
        let (recipe, mut found) = (&self.analysis.study.data.recipe, Vec::<(String, NamedChanges)>::new());
        let by_codes = |variable: &Variable| -> Option<NamedChanges> {
            let column = recipe.find(&variable.label, false).ok()?.1;
            Some(variable.levels()?.iter().cloned().zip((0..).map(|code| Change::Code(column, code))).collect())
        };
        for input in self.inputs.iter().filter(|input| !input.readers.is_empty()) {
            let Regressor { name, column, values, readers, .. } = input;
            if let Some(changes) = given.swap_remove(column) {
                found.push((name.clone(), changes));
                continue;
            }
            let changes = match (values, readers.as_slice()) {
                (Support::Levels(_), [only])
                    if only.levels().is_some() && only.inputs().len() == 1 && !input.is_in_offset =>
                {
                    by_codes(only)
                }
                (Support::Levels(levels), _) => Some(
                    levels.iter().map(|(label, _)| (label.clone(), Change::Label(*column, label.clone()))).collect(),
                ),
                _ if readers.iter().all(|reader| reader.levels().is_some()) => None,
                (Support::Continuous { spread, .. }, _) if !self.at_means => {
                    Some(self.slope_or_difference(input, *spread)?)
                }
                _ => {
                    // A column that is mostly one value, such as a rare 0 or 1, goes from its least to its greatest.
                    let ends = self.analysis.quantiles_of(*column, &[0.25, 0.75, 0.0, 1.0])?;
                    let ends = if ends[0] < ends[1] && !between.is_range { &ends[..2] } else { &ends[2..] };
                    Some(ends.iter().map(|&end| (value_name(end, input.kind), Change::Number(*column, end))).collect())
                }
            };
            found.extend(changes.map(|changes| (name.clone(), changes)));
            // A factor cut from a number has no derivative, and is compared level by level.
            for reader in readers.iter().filter(|_| matches!(values, Support::Continuous { .. })) {
                let is_new = found.iter().all(|(term, _)| *term != reader.label);
                found.extend(by_codes(reader).filter(|_| is_new).map(|changes| (reader.label.clone(), changes)));
            }
        }
        Ok(found)
    }
}

impl Analysis<'_> {
    /// With `between`, they are first differences.
    pub fn effects(&self, between: Option<&Between>, level: f64) -> Result<(Vec<Effect>, Vec<Warning>)> {
        self.model.kind.population_means("marginal effects")?;
        self.model.require_no_absorbed("marginal effects are")?;
        let encoder = self.study.data.recipe.encoder(&self.study.data.table, true)?;
        let (averager, mut effects) =
            (Averager { analysis: self, encoder, inputs: self.inputs()?, at_means: between.is_some() }, Vec::new());
        let outputs = self.model.categories().len().max(1);
        let mut without_derivative = Vec::new();
        let mut has_crossed = false;
        let mut only_random = Vec::new();
        for (term, changes) in averager.comparisons(between.unwrap_or(&Between::default()))? {
            let has_baseline = !matches!(changes[0].1, Change::Slope(..) | Change::NoDerivative);
            let baseline = if has_baseline { averager.average(&changes[0].1)? } else { ValuesWithGradients::new() };
            let is_fixed = averager.has_fixed_effect(&term);
            only_random.extend((!is_fixed).then(|| term.clone()));
            for (name, change) in &changes[usize::from(has_baseline)..] {
                let mut sums = if matches!(change, Change::NoDerivative) {
                    without_derivative.push(term.clone());
                    vec![(f64::NAN, Vec::new()); outputs]
                } else {
                    averager.by_proportion(change, &baseline)?.map_or_else(|| averager.average(change), Ok)?
                };
                let mut contrast = name.clone();
                if has_baseline {
                    add(&mut sums, &baseline, -1.0);
                    contrast = format!("{name} - {}", changes[0].0);
                }
                for (category, (value, gradient)) in sums.into_iter().enumerate() {
                    has_crossed |= value.is_nan() && self.model.may_cross() && !matches!(change, Change::NoDerivative);
                    let part = self.model.categories().get(category).cloned();
                    let estimate =
                        self.derived(value, &gradient.into_iter().enumerate().collect(), f64::INFINITY, level);
                    let estimate =
                        if is_fixed { estimate } else { Estimate::new(value, f64::NAN, f64::INFINITY, f64::NAN) };
                    effects.push((category, Effect { part, term: term.clone(), contrast: contrast.clone(), estimate }));
                }
            }
        }
        effects.sort_by_key(|(category, _)| *category);
        let mut warnings: Vec<Warning> =
            has_crossed.then(|| super::verdict::crossing("rows that an effect averages over")).into_iter().collect();
        if !without_derivative.is_empty() {
            let message = format!(
                "the effect of {} is shown as NA: it acts through a step, a kink or a root, which has no derivative at rows of the data; use --first-difference",
                list(&without_derivative, 8)
            );
            warnings.push(Warning::new(Code::NoDerivative, message).about(without_derivative));
        }
        if !only_random.is_empty() {
            let message = format!(
                "the effect of {} is only a mean of the groups' fitted slopes, and its standard error is NA; add it to the fixed terms too",
                list(&only_random, 8)
            );
            warnings.push(Warning::new(Code::NotIdentified, message).about(only_random));
        }
        Ok((effects.into_iter().map(|(_, effect)| effect).collect(), warnings))
    }
}
