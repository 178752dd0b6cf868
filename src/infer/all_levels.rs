//! The coefficients with each factor's baseline among them, and the rows behind each level.

use anyhow::Result;

use super::{Analysis, Estimate};
use crate::base::sum::sum;
use crate::design::{Block, Design};
use crate::formula::Term;
use crate::linalg::{Coding, Entries};
use crate::model::Coefficient;

sum! {
    /// The rows at a level, and their total weight.
    #[derive(Copy)]
    pub struct Volume { pub rows: f64, pub weight: f64 }
}

const NO_VOLUME: Volume = Volume { rows: f64::NAN, weight: f64::NAN };

/// A line of the summary's table.
pub struct Level {
    pub coefficient: Coefficient,
    pub estimate: Estimate,
    pub volume: Volume,
}

/// The level that a column stands for, if it is just one.
fn level_of(coding: &Coding) -> Vec<Option<usize>> {
    let mut levels = vec![Vec::new(); coding.width];
    // With too few columns to tell the levels apart, each column is a comparison of several.
    for (level, row) in coding.rows.iter().enumerate().filter(|_| coding.width + 1 >= coding.rows.len()) {
        for &(column, value) in row.iter().filter(|(_, value)| *value > 0.0) {
            levels[column].push((row.len() == 1 && value == 1.0).then_some(level));
        }
    }
    levels.into_iter().map(|found| if found.len() == 1 { found[0] } else { None }).collect()
}

impl Analysis<'_> {
    /// By cell of some factors, of which the first varies fastest.
    fn volumes(&self, factors: &[(usize, &Coding)]) -> Result<Vec<Volume>> {
        let cells = factors.iter().map(|(_, coding)| coding.rows.len()).product();
        let add = |volumes: &mut Vec<Volume>, _, block: &Block| {
            for row in 0..block.columns.rows {
                let within = |cell: usize, (column, coding): &(usize, &Coding)| {
                    cell * coding.rows.len() + block.columns.codes[*column][row] as usize
                };
                let volume = &mut volumes[factors.iter().rev().fold(0, within)];
                volume.rows += 1.0;
                volume.weight += block.frequency(row);
            }
            Ok(())
        };
        self.study.frame().fold_runs(cells, || vec![Volume::default(); cells], add)
    }

    /// Gives the lines of a term of factors their volumes. A main effect gains the one level that has no column.
    fn add_levels(&self, lines: &mut Vec<Level>, design: &Design, term: &Term, level: f64) -> Result<()> {
        let Some(factors) = design.factors_of(term) else { return Ok(()) };
        let volumes = self.volumes(&factors)?;
        let mut cells = vec![Some(0)];
        let mut stride = 1;
        for (_, coding) in &factors {
            let crossed = |level: Option<usize>| cells.iter().map(move |&cell| Some(cell? + stride * level?));
            cells = level_of(coding).into_iter().flat_map(crossed).collect();
            stride *= coding.rows.len();
        }
        for (line, cell) in lines.iter_mut().zip(&cells) {
            line.volume = cell.map_or(NO_VOLUME, |cell| volumes[cell]);
        }
        let [(_, coding)] = factors[..] else { return Ok(()) };
        if cells.contains(&None) || coding.width + 1 != coding.rows.len() {
            return Ok(());
        }
        let absent = (0..).zip(&cells).position(|(level, cell)| *cell != Some(level)).unwrap_or(coding.width);
        let weights: Entries =
            coding.rows[absent].iter().map(|&(column, value)| (lines[column].coefficient.index, value)).collect();
        let value = weights.iter().map(|&(at, weight)| weight * self.fit.estimate(at)).sum();
        let (variable, _) = self.study.data.recipe.find(&term.0[0], false)?;
        let labelled = |level: usize| format!("{}{}", variable.label, variable.levels().unwrap_or_default()[level]);
        let are_labelled =
            lines.iter().zip(cells.iter().flatten()).all(|(line, &cell)| line.coefficient.term == labelled(cell));
        let name = if are_labelled { labelled(absent) } else { format!("{}{}", variable.label, absent + 1) };
        let coefficient = Coefficient { index: Coefficient::NO_PARAMETER, term: name, ..lines[0].coefficient.clone() };
        let estimate = if weights.is_empty() {
            Estimate::new(0.0, f64::NAN, self.df, f64::NAN)
        } else {
            self.derived(value, &weights, self.df, level)
        };
        lines.insert(absent, Level { coefficient, estimate, volume: volumes[absent] });
        Ok(())
    }

    /// The lines of the summary's table, without volumes.
    pub fn levels_fitted(&self, level: f64) -> Vec<Level> {
        let line = |(coefficient, estimate)| Level { coefficient, estimate, volume: NO_VOLUME };
        self.model.coefficients().into_iter().zip(self.estimates(level)).map(line).collect()
    }

    pub fn all_levels(&self, level: f64) -> Result<Vec<Level>> {
        let frame = self.study.frame();
        let mut fitted = self.levels_fitted(level).into_iter();
        let mut all = Vec::new();
        while let Some(mut first) = fitted.next() {
            let number = self.model.predictor_of(first.coefficient.index);
            let predictor = &self.model.predictors[number];
            let design = &self.model.designs[predictor.design];
            let column = first.coefficient.index - predictor.parameters.start;
            let found = design.terms().into_iter().find(|(_, columns)| columns.start == column);
            // The terms of thresholds do not stand together.
            let Some((term, columns)) = found.filter(|_| self.model.structure.roles[number].prefix.is_none()) else {
                if self.model.intercept_of(number) == Some(first.coefficient.index) {
                    first.volume = Volume { rows: frame.rows() as f64, weight: frame.total_frequency() };
                }
                all.push(first);
                continue;
            };
            let mut lines: Vec<Level> = [first].into_iter().chain(fitted.by_ref().take(columns.len() - 1)).collect();
            self.add_levels(&mut lines, design, term, level)?;
            all.extend(lines);
        }
        Ok(all)
    }
}
