//! Observed totals against those that a model expects: by a column, by the fit itself, or of each count.

use anyhow::Result;

use super::Analysis;
use super::inputs::value_name;
use crate::base::error::refusal;
use crate::base::number::TINY;
use crate::base::rows::Place;
use crate::base::sum::{ByKey, Extremes, Sum, sum};
use crate::base::text::collate;
use crate::design::{Block, interval_labels, quantiles};
use crate::family::{Link, tails};
use crate::input::{Rows, Type};
use crate::model::Residuals;

/// Counts from this one on share a line.
const HIGHEST_COUNT: usize = 200;

#[derive(Clone, Copy)]
pub enum Grouping<'a> {
    /// In so many bins of about equal size.
    Fitted(usize),
    /// Numbers are put in bins, which are 10 unless they are given. With an `order`, a flag made the column a factor.
    Column {
        name: &'a str,
        bins: Option<usize>,
        order: Option<&'a [String]>,
    },
    Counts,
}

sum! {
    #[derive(Copy)]
    pub struct Totals { pub rows: f64, pub weight: f64, pub observed: f64, pub expected: f64, variance: f64 }
}

pub struct CalibrationLine {
    /// The category, for a categorical response.
    pub part: Option<String>,
    /// `None` for the rows where the column is missing.
    pub group: Option<String>,
    pub totals: Totals,
    /// Of observed to expected, with its limits.
    pub ratio: [f64; 3],
}

impl Totals {
    /// The observed total is taken as a Poisson count in units that give it the model's variance, so that these are the
    /// exact limits of a standardised mortality ratio (Garwood 1936). A response that can be negative gets normal ones.
    fn ratio(&self, level: f64, is_signed: bool) -> [f64; 3] {
        let ratio = self.observed / self.expected;
        let unit = self.variance / self.expected;
        let count = self.observed / unit;
        if is_signed || !count.is_finite() || count < 0.0 {
            let reach = tails::critical_value(level, f64::INFINITY) * self.variance.sqrt() / self.expected.abs();
            return [ratio, ratio - reach, ratio + reach];
        }
        let quantile = |shape: f64, above: f64| {
            tails::where_tail_falls_to(above, TINY, |x| tails::gamma_tails(shape, x)[1]) * unit / self.expected
        };
        let low = if count > 0.0 { quantile(count, (1.0 + level) / 2.0) } else { 0.0 };
        [ratio, low, quantile(count + 1.0, (1.0 - level) / 2.0)]
    }
}

/// Intervals that are closed on the right, and the first on the left too.
struct Bins(Vec<f64>);

impl Bins {
    fn of(&self, value: f64) -> usize {
        self.0[1..].partition_point(|&end| end < value).min(self.0.len().saturating_sub(2))
    }

    fn names(&self, kind: Type) -> Vec<String> {
        match (&self.0[..], kind) {
            (&[only], _) => vec![value_name(only, kind)],
            (ends, Type::Date) => ends
                .windows(2)
                .map(|pair| format!("{} to {}", value_name(pair[0].floor(), kind), value_name(pair[1].floor(), kind)))
                .collect(),
            (ends, _) => interval_labels(ends, 3, true, true),
        }
    }
}

/// Each group's name and totals, for one category or for the mean.
type Groups = Vec<(Option<String>, Totals)>;

impl Analysis<'_> {
    /// Each row's totals, by category.
    fn row_totals(&self, block: &Block) -> Vec<Vec<Totals>> {
        let expected = self.expected(block);
        let kind = self.model.kind.residuals(&self.fit);
        let eta = if matches!(kind, Ok(Residuals::Pearson(_))) { self.predictors(block) } else { Vec::new() };
        let of_row = |category: usize, row: usize, mean: f64| {
            let weight = block.frequency(row);
            let y = block.response[0][row];
            let (observed, variance) = match &kind {
                Ok(Residuals::Deviance(family)) => {
                    (weight * y, self.dispersion * family.variance.at(Link::Identity.invert(mean)))
                }
                Ok(Residuals::Pearson(variance)) => {
                    let trials = self.model.trials(block, row);
                    (weight * y, trials * variance(&Vec::from_iter(eta.iter().map(|eta| eta[row])), trials))
                }
                Err(_) => {
                    let count = if block.response.len() > 1 {
                        block.response[category][row]
                    } else {
                        f64::from(y == category as f64)
                    };
                    (block.weight(row) * count, mean * (1.0 - mean))
                }
            };
            Totals { rows: 1.0, weight, observed, expected: weight * mean, variance: weight * variance }
        };
        let of_category = |(category, means): (usize, Vec<f64>)| {
            means.into_iter().enumerate().map(|(row, mean)| of_row(category, row, mean)).collect()
        };
        expected.into_iter().enumerate().map(of_category).collect()
    }

    fn bins(
        &self,
        count: usize,
        values: impl Fn(Place, &Rows) -> Result<crate::input::Numbers> + Sync,
    ) -> Result<Bins> {
        let shares: Vec<f64> = (0..=count).map(|step| step as f64 / count as f64).collect();
        let mut ends = quantiles(&self.study.data.table, &values, &shares)?;
        ends.dedup();
        Ok(Bins(ends))
    }

    fn by_fit(&self, count: usize) -> Result<Vec<Groups>> {
        let frame = self.study.frame();
        let categories = 0..self.model.categories().len().max(1);
        let of_category = |category: usize| {
            self.bins(count, |place, _| Ok(self.expected(&*frame.at(place)?).swap_remove(category).into()))
        };
        let bins: Vec<Bins> = categories.map(of_category).collect::<Result<_>>()?;
        let totals = frame.fold_runs(
            0,
            || vec![vec![Totals::default(); count]; bins.len()],
            |totals, _, block| {
                for (category, (rows, means)) in
                    self.row_totals(block).into_iter().zip(self.expected(block)).enumerate()
                {
                    for (row, mean) in rows.into_iter().zip(means) {
                        totals[category][bins[category].of(mean)].merge(row);
                    }
                }
                Ok(())
            },
        )?;
        Ok(bins
            .iter()
            .zip(totals)
            .map(|(bins, totals)| bins.names(Type::Number).into_iter().map(Some).zip(totals).collect())
            .collect())
    }

    fn by_column(&self, name: &str, count: Option<usize>, order: Option<&[String]>) -> Result<Vec<Groups>> {
        let data = &self.study.data;
        let column = data.table.position(name).expect("the column was read");
        let info = &data.table.columns[column];
        let input = data.recipe.inputs.iter().find(|(name, _)| data.table.position(name) == Some(column));
        let has_levels = order.is_some()
            || matches!(info.kind, Type::Text | Type::Logical)
            || input.is_some_and(|(_, input)| input.factor || input.spelled);
        if has_levels && count.is_some() {
            return Err(refusal(format!("--bins cuts numbers, but `{name}` has levels"), "leave it out"));
        } else if !has_levels || (input.is_none() && order.is_none()) {
            data.table.require_sound(column)?;
        }
        let count = count.unwrap_or(10);
        let is_binned = !has_levels && self.distinct_values(column, count)?.is_none();
        let finite = |place: Place, rows: &Rows| {
            Ok(self.used(place, rows)?.0.columns[column]
                .numbers()
                .iter()
                .copied()
                .filter(|x| x.is_finite())
                .collect::<Vec<f64>>()
                .into())
        };
        let bins = is_binned.then(|| self.bins(count, finite)).transpose()?;
        let bin_names = bins.as_ref().map_or(Vec::new(), |bins| bins.names(info.kind));
        let mut found: ByKey<Option<String>, Vec<Totals>> = self.fold_used(|rows, block| {
            let cells = &rows.columns[column];
            let (names, codes): (Vec<Option<String>>, Vec<u32>) = match &bins {
                Some(bins) => {
                    let code = |&x: &f64| if x.is_nan() { bin_names.len() } else { bins.of(x) } as u32;
                    (
                        bin_names.iter().cloned().map(Some).chain([None]).collect(),
                        cells.numbers().iter().map(code).collect(),
                    )
                }
                None => {
                    let labels = cells.labels();
                    (labels.entries().map(|label| label.map(String::from)).collect(), labels.codes.to_vec())
                }
            };
            let by_category = self.row_totals(block);
            let mut totals = vec![vec![Totals::default(); by_category.len()]; names.len()];
            for (category, rows) in by_category.into_iter().enumerate() {
                for (row, &code) in rows.into_iter().zip(&codes) {
                    totals[code as usize][category].merge(row);
                }
            }
            let mut found = ByKey::<Option<String>, Vec<Totals>>::default();
            for (name, totals) in names.into_iter().zip(totals) {
                found.entry(name).or_default().merge(totals);
            }
            Ok(found)
        })?;
        let readers =
            data.recipe.variables.iter().filter(|it| input.is_some_and(|(name, _)| it.inputs() == [name.clone()]));
        let order: indexmap::IndexSet<&String> = bin_names
            .iter()
            .chain(order.unwrap_or_default())
            .chain(readers.flat_map(|it| it.spellings()).filter(|_| has_levels))
            .chain(&info.order)
            .collect();
        let place = |name: &String| {
            (
                order.get_index_of(name).unwrap_or(usize::MAX),
                name.parse::<f64>().ok().filter(|_| info.kind == Type::Number),
            )
        };
        found.sort_by(|a, _, b, _| match (a, b) {
            (Some(a), Some(b)) => {
                place(a).partial_cmp(&place(b)).unwrap_or(std::cmp::Ordering::Equal).then_with(|| collate(a, b))
            }
            _ => b.is_some().cmp(&a.is_some()),
        });
        let categories = 0..self.model.categories().len().max(1);
        Ok(categories
            .map(|category| found.iter().map(|(name, totals)| (name.clone(), totals[category])).collect())
            .collect())
    }

    fn by_count(&self) -> Result<Groups> {
        if !self.model.description.is_discrete || !self.model.categories().is_empty() {
            return Err(refusal(
                "the frequency of each count needs a model of counts",
                "use a family such as poisson, negbin, zip or binomial",
            ));
        }
        let laws = self.row_laws()?;
        let frame = self.study.frame();
        let range = frame.fold(|range: &mut Extremes, block| {
            for (row, y) in block.response[0].iter().enumerate() {
                range.see((y * self.model.trials(block, row)).round());
            }
        })?;
        let last = (range.greatest as usize).min(HIGHEST_COUNT);
        let mut totals = frame.fold_runs(
            0,
            || vec![Totals::default(); last + 1],
            |totals, _, block| {
                let mut chances = vec![0.0; last + 1];
                laws.each(block, |row, law, count| {
                    let weight = block.weight(row) / self.model.trials(block, row);

                    law.fill_chances(&mut chances);
                    for (total, chance) in totals.iter_mut().zip(&chances) {
                        total.expected += weight * chance;
                        total.variance += weight * chance * (1.0 - chance);
                    }
                    let own = &mut totals[(count as usize).min(last)];
                    own.rows += 1.0;
                    own.observed += weight;
                });
                Ok(())
            },
        )?;
        for total in &mut totals {
            total.weight = 1.0;
        }
        Ok((0..=last)
            .map(|count| Some(format!("{count}{}", if count == last { "+" } else { "" })))
            .zip(totals)
            .collect())
    }

    pub fn calibration(&self, grouping: Grouping, level: f64) -> Result<Vec<CalibrationLine>> {
        self.model.kind.population_means("expected totals")?;
        if !self.model.description.has_independent_rows {
            return Err(refusal(
                "the limits of `calibration` need independent rows, and these are correlated",
                "use `residuals`",
            ));
        }
        let by_category = match grouping {
            Grouping::Fitted(count) => self.by_fit(count)?,
            Grouping::Column { name, bins, order } => self.by_column(name, bins, order)?,
            Grouping::Counts => vec![self.by_count()?],
        };
        let is_signed = matches!(self.model.kind.residuals(&self.fit), Ok(Residuals::Deviance(family)) if family.variance.power() == Some(0.0));
        let mut lines = Vec::new();
        for (category, groups) in by_category.into_iter().enumerate() {
            for (group, totals) in groups.into_iter().filter(|(_, totals)| totals.weight > 0.0) {
                let part = self.model.categories().get(category).cloned();
                lines.push(CalibrationLine { part, group, totals, ratio: totals.ratio(level, is_signed) });
            }
        }
        Ok(lines)
    }
}
