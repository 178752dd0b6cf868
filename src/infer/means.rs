//! Adjusted means and their pairwise comparisons, as R's emmeans defines them (Searle, Speed and Milliken 1980).

use anyhow::Result;
use rayon::prelude::*;

use super::inputs::Setting;
use super::predictor::is_estimable;
use super::reference_grid::{Linear, ReferenceGrid, collected};
use super::{Analysis, Estimate, Predictor, Scale};
use crate::base::error::{misuse, refusal};
use crate::base::simd;
use crate::base::text::list;
use crate::base::warning::{Code, Warning};
use crate::family::{Link, tails};
use crate::formula::{Elementary, Function, Kind, Operator, parse_expression};
use crate::linalg::Entries;
use crate::model::Outcome;

/// They have some 45,000 pairs.
const MOST_COMPARED: usize = 300;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Adjustment {
    Tukey,
    Holm,
    Bonferroni,
    None,
}

pub struct Question<'a> {
    pub of: &'a [String],
    pub by: &'a [String],
    pub at: &'a [Setting],
    pub is_proportional: bool,
    pub scale: Scale,
    pub level: f64,
    /// With one, the means are compared in pairs.
    pub adjustment: Option<Adjustment>,
}

/// A mean, or a comparison of two.
pub struct MeanLine {
    /// The category, for a categorical response.
    pub part: Option<String>,
    pub by: Option<String>,
    pub name: String,
    pub estimate: Estimate,
}

pub struct Means {
    pub lines: Vec<MeanLine>,
    /// What the estimates are.
    pub measure: String,
    pub of: String,
    pub by: String,
    /// What was done with the other predictors.
    pub facts: Vec<(&'static str, String)>,
    pub df: f64,
    /// Each line has degrees of freedom of its own.
    pub has_own_df: bool,
    pub warnings: Vec<Warning>,
}

/// A smooth function of the parameters, at the estimates.
#[derive(Clone)]
struct Differentiated {
    at: f64,
    gradient: Entries,
}

/// The way back from the scale of the averages: the inverse of `link` at `unit` times the value, less `shift`.
#[derive(Clone, Copy)]
struct BackTransform {
    link: Link,
    unit: f64,
    shift: f64,
}

impl BackTransform {
    fn through(link: Link) -> Self {
        Self { link, unit: 1.0, shift: 0.0 }
    }

    fn undoing(function: Elementary) -> Option<Self> {
        use Elementary::*;
        match function {
            Log => Some(Self::through(Link::Log)),
            Log2 => Some(Self { unit: std::f64::consts::LN_2, ..Self::through(Link::Log) }),
            Log10 => Some(Self { unit: std::f64::consts::LN_10, ..Self::through(Link::Log) }),
            Log1p => Some(Self { shift: 1.0, ..Self::through(Link::Log) }),
            Sqrt => Some(Self::through(Link::Sqrt)),
            Qlogis => Some(Self::through(Link::Logit)),
            Exp | Expm1 | Abs | Sin | Cos | Tan | Asin | Acos | Atan | Plogis | Pnorm | Qnorm | Floor | Ceiling
            | Trunc | Sign => None,
        }
    }

    /// For a response such as `log(y + 1)`, with what is then left of it.
    fn of_response(label: &str) -> Option<(Self, String)> {
        let call = parse_expression(label).ok()?;
        let [inner] = call.children()[..] else { return None };
        let Function::Elementary(function) = call.function()? else { return None };
        let way = Self::undoing(function)?;
        if let Kind::Binary(Operator::Plus, left, right) = &inner.kind
            && let Kind::Number(shift) = right.kind
        {
            return Some((Self { shift: way.shift + shift, ..way }, left.to_string()));
        }
        Some((way, inner.to_string()))
    }

    fn apply(self, estimate: Estimate) -> Estimate {
        let critical =
            if estimate.std_error == 0.0 { 0.0 } else { (estimate.high - estimate.value) / estimate.std_error };
        if self.link == Link::Sqrt && estimate.value <= 0.0 {
            let [value, low, high] = [estimate.value, estimate.low, estimate.high]
                .map(|root| root.clamp(0.0, f64::MAX).powi(2) - self.shift);
            return Estimate { value, std_error: 0.0 * estimate.std_error, low, high, ..estimate };
        }
        let [value, std_error, low, high] =
            self.link.interval(self.unit * estimate.value, self.unit * estimate.std_error, critical);
        Estimate { value: value - self.shift, std_error, low: low - self.shift, high: high - self.shift, ..estimate }
    }
}

/// Σ slope × value, as a function of the parameters.
fn chained(at: f64, slopes: &[f64], values: &[Differentiated]) -> Differentiated {
    let terms = values.iter().zip(slopes).filter(|(_, slope)| **slope != 0.0);
    Differentiated {
        at,
        gradient: collected(
            terms
                .flat_map(|(value, slope)| value.gradient.iter().map(move |&(at, weight)| (at, slope * weight)))
                .collect(),
        ),
    }
}

/// The p-values of a family of comparisons. One that is NaN still counts.
fn adjust(estimates: &mut [Estimate], adjustment: Adjustment, means: usize) {
    let pairs = estimates.len();
    let mut order: Vec<usize> = (0..pairs).filter(|&at| !estimates[at].p_value.is_nan()).collect();
    order.sort_by(|&a, &b| estimates[a].p_value.total_cmp(&estimates[b].p_value));
    match adjustment {
        Adjustment::Tukey => {
            estimates.par_iter_mut().for_each(|it| it.p_value = tails::tukey_upper(it.statistic, means, it.df))
        }
        Adjustment::Holm | Adjustment::Bonferroni => {
            let mut floor = 0.0;
            for (rank, at) in order.into_iter().enumerate() {
                let tests = if adjustment == Adjustment::Holm { pairs - rank } else { pairs };
                floor = (tests as f64 * estimates[at].p_value).clamp(floor, 1.0);
                estimates[at].p_value = floor;
            }
        }
        Adjustment::None => {}
    }
}

/// The multiple of a standard error for limits that hold together. Holm's method has none, and takes Bonferroni's.
fn critical_value(adjustment: Adjustment, means: usize, level: f64, df: f64) -> f64 {
    let alone = tails::critical_value(level, df);
    match adjustment {
        Adjustment::Tukey if alone.is_finite() => {
            tails::where_tail_falls_to(1.0 - level, alone, |it| tails::tukey_upper(it, means, df))
        }
        Adjustment::Holm | Adjustment::Bonferroni => {
            tails::critical_value(1.0 - (1.0 - level) / (means * (means - 1) / 2) as f64, df)
        }
        Adjustment::Tukey | Adjustment::None => alone,
    }
}

impl Predictor {
    /// What is compared and given limits, for each category or for the one mean: its link, or the scale that stands for one.
    fn on_link_scale(&self, averages: Vec<Linear>, scale: Scale) -> Vec<Differentiated> {
        let at_estimates = |Linear { constant, weights }| {
            let gradient = collected(weights);
            Differentiated {
                at: constant + gradient.iter().map(|&(at, weight)| weight * self.fitted.parameters[at]).sum::<f64>(),
                gradient,
            }
        };
        let mut values: Vec<Differentiated> = averages.into_iter().map(at_estimates).collect();
        let eta: Vec<f64> = values.iter().map(|value| value.at).collect();
        let outcome = self.model.description.outcome;
        match (outcome, scale) {
            (Outcome::Mean(_) | Outcome::Share(_) | Outcome::RelativeOdds, _) => vec![values.swap_remove(0)],
            (Outcome::Categories, Scale::Link) => values,
            // The latent response, measured from the middle of the thresholds.
            (Outcome::OrderedCategories, Scale::Link) => {
                let mut slopes = vec![-1.0 / (eta.len() - 1) as f64; eta.len()];
                slopes[0] = 1.0;
                vec![chained(simd::dot(&slopes, &eta), &slopes, &values)]
            }
            (Outcome::CompoundMean, _) | (Outcome::Categories | Outcome::OrderedCategories, Scale::Response) => {
                let linked = |(mean, slopes): (f64, Vec<f64>)| {
                    let at = outcome.limit_link().apply(mean);
                    let slope = outcome.limit_link().invert(at).slope;
                    chained(at, &Vec::from_iter(slopes.iter().map(|own| own / slope)), &values)
                };
                self.model.kind.expectations(&eta).into_iter().map(linked).collect()
            }
        }
    }

    fn estimate(&self, value: &Differentiated, df: f64, critical: f64) -> Estimate {
        let at = if is_estimable(&self.fitted.null_space, &value.gradient) { value.at } else { f64::NAN };
        let variance =
            self.fitted.vcov.as_ref().map_or(f64::NAN, |vcov| vcov.variance_of(&value.gradient, &mut Vec::new()));
        Estimate::new(at, variance, df, critical)
    }

    /// The way back to the response for a mean or for a difference, and what that gives.
    fn way_back(&self, question: &Question) -> (BackTransform, String) {
        let link = self.model.description.outcome.limit_link();
        let undone = BackTransform::of_response(&self.model.response.label).filter(|_| link == Link::Identity);
        let (way, measure) = match undone {
            Some((way, inner)) => (way, format!("{inner}, back-transformed")),
            None => (BackTransform::through(link), self.model.measure()),
        };
        let ratio = BackTransform { link: Link::Log, shift: 0.0, ..way };
        let linked = if link == Link::Identity {
            format!("of {}", self.model.response.label)
        } else {
            "on the link scale".to_string()
        };
        let unchanged = |measure: String| (BackTransform::through(Link::Identity), measure);
        match (question.scale, question.adjustment, way.link) {
            (Scale::Response, None, _) => (way, measure),
            (Scale::Response, Some(_), Link::Log) => (ratio, "Ratio".to_string()),
            (Scale::Response, Some(_), Link::Logit) => (ratio, "Odds ratio".to_string()),
            (_, Some(_), _) => unchanged(format!("Difference {linked}")),
            (Scale::Link, None, _) => unchanged(format!("Mean {linked}")),
        }
    }

    /// `analysis` is the fit that this predictor came from, unless it was saved.
    pub fn means(&self, analysis: Option<&Analysis>, question: &Question) -> Result<Means> {
        self.model.require_no_absorbed("adjusted means are")?;
        self.model.kind.population_means("adjusted means")?;
        let grid = ReferenceGrid::new(self, analysis, question.at)?;
        let [of, by] = chosen_axes(&grid, question)?;
        let kept = [&of[..], &by].concat();
        let size = grid.cells(&of)?;
        if question.adjustment.is_some() && size < 2 {
            let remedy = "name a factor with --of; a number is held at its mean unless --at gives it values, or --factor makes it a factor";
            return Err(refusal("--pairwise has only one mean to compare", remedy));
        } else if question.adjustment.is_some() && size > MOST_COMPARED {
            let cause = format!("--pairwise has a limit of {MOST_COMPARED} means, and these are {size}");
            return Err(refusal(cause, "choose fewer with --of and --at"));
        }
        let cells = grid.linear_predictors(&kept, question.is_proportional)?;
        let values: Vec<Vec<Differentiated>> =
            cells.into_iter().map(|cell| self.on_link_scale(cell, question.scale)).collect();
        let name = |axes: &[usize], cell: usize| {
            let labels: Vec<&str> =
                axes.iter().map(|&axis| grid.axes[axis].labels[grid.position(&kept, cell, axis)].as_str()).collect();
            (!labels.is_empty()).then(|| labels.join(" "))
        };
        let df = self.fitted.df.filter(|_| self.model.description.means_by_t).unwrap_or(f64::INFINITY);
        let critical_at =
            |df: f64| critical_value(question.adjustment.unwrap_or(Adjustment::None), size, question.level, df);
        let critical = critical_at(df);
        let (way, measure) = self.way_back(question);
        let has_own_df = analysis.is_some_and(|analysis| analysis.fit.satterthwaite.is_some());
        let sign = if way.link == Link::Identity { '-' } else { '/' };
        let categories = self.model.categories();
        let has_parts = question.scale == Scale::Response || self.model.order().is_none();
        let mut lines = Vec::new();
        for output in 0..values[0].len() {
            let part = categories
                .len()
                .checked_sub(values[0].len() - output)
                .filter(|_| has_parts)
                .map(|at| categories[at].clone());
            for first in (0..values.len()).step_by(size) {
                let family = first..first + size;
                let level = |cell: usize| name(&of, cell).unwrap_or("overall".to_string());
                let pair = |(a, b): (usize, usize)| {
                    let both = [values[a][output].clone(), values[b][output].clone()];
                    (format!("{} {sign} {}", level(a), level(b)), chained(both[0].at - both[1].at, &[1.0, -1.0], &both))
                };
                let estimated = |(name, value): (String, Differentiated)| {
                    let own = analysis.and_then(|analysis| analysis.own_df(&value.gradient));
                    (name, self.estimate(&value, own.unwrap_or(df), own.map_or(critical, critical_at)))
                };
                let (names, mut estimates): (Vec<String>, Vec<Estimate>) = match question.adjustment {
                    None => family.map(|cell| (level(cell), values[cell][output].clone())).map(estimated).unzip(),
                    Some(_) => {
                        family.flat_map(|a| (a + 1..first + size).map(move |b| (a, b))).map(pair).map(estimated).unzip()
                    }
                };
                adjust(&mut estimates, question.adjustment.unwrap_or(Adjustment::None), size);
                let line = |(own, estimate)| MeanLine {
                    part: part.clone(),
                    by: name(&by, first),
                    name: own,
                    estimate: way.apply(estimate),
                };
                lines.extend(names.into_iter().zip(estimates).map(line));
            }
        }
        let names = |axes: &[usize]| Vec::from_iter(axes.iter().map(|&axis| grid.axes[axis].name.as_str())).join(" ");
        let facts = self.describe_grid(&grid, &kept, question)?;
        let mut warnings = self.warn_of_gaps(&lines);
        for axis in grid.axes.iter().filter(|axis| axis.has_gaps && !axis.is_set) {
            let message = format!(
                "`{}` is missing in some fitted rows, and the means are only for its other values; give those rows a value in the data",
                axis.name
            );
            warnings.push(Warning::new(Code::SuspectData, message));
        }
        Ok(Means { warnings, lines, measure, of: names(&of), by: names(&by), facts, df, has_own_df })
    }

    fn describe_grid(
        &self,
        grid: &ReferenceGrid,
        kept: &[usize],
        question: &Question,
    ) -> Result<Vec<(&'static str, String)>> {
        let others = grid.axes.iter().enumerate().filter(|(at, axis)| !kept.contains(at) && !axis.labels.is_empty());
        let (held, averaged): (Vec<_>, Vec<_>) = others.map(|(_, axis)| axis).partition(|axis| axis.labels.len() == 1);
        let mut held: Vec<String> = held.iter().map(|axis| format!("{} = {}", axis.name, axis.labels[0])).collect();
        for part in self.model.parts() {
            let written = part.offsets.iter().map(|label| (label, label.as_str()));
            for (label, shown) in written.chain(part.given_offset.iter().map(|label| (label, "offset"))) {
                held.extend((!grid.has_offset(label)?).then(|| format!("{shown} = 0")));
            }
        }
        held.dedup();

        let averaged: Vec<String> =
            averaged.iter().map(|axis| format!("{} ({} values)", axis.name, axis.labels.len())).collect();
        let way = if question.is_proportional { "in proportion" } else { "equally" };
        let facts =
            [("Held", &held, list(&held, 12)), ("Averaged", &averaged, format!("{way} over {}", list(&averaged, 12)))];
        Ok(facts.into_iter().filter(|(_, items, _)| !items.is_empty()).map(|(label, _, text)| (label, text)).collect())
    }

    fn warn_of_gaps(&self, lines: &[MeanLine]) -> Vec<Warning> {
        let names = |is_gap: fn(&Estimate) -> bool| {
            let name =
                |line: &MeanLine| line.by.as_ref().map_or(line.name.clone(), |by| format!("{} at {by}", line.name));
            Vec::from_iter(
                lines.iter().filter(|line| is_gap(&line.estimate)).map(name).collect::<indexmap::IndexSet<_>>(),
            )
        };
        let lacking = names(|it| it.value.is_nan());
        let crossing = if self.model.may_cross() { ", or the --nominal curves cross there" } else { "" };
        let message = format!(
            "not estimable, and shown as NA: {}; each needs a cell that the data say nothing about, or a term that is undefined there{crossing}; choose other values with --at, or drop the interaction",
            list(&lacking, 12)
        );
        let unsupported =
            if self.is_robust() { names(|it| it.std_error.is_nan() && !it.value.is_nan()) } else { Vec::new() };
        let inestimable = (!lacking.is_empty()).then(|| Warning::new(Code::Aliased, message));
        inestimable.into_iter().chain(super::vcov::few_clusters("standard error", unsupported)).collect()
    }
}

/// The axes of `--of` and of `--by`. Without `--of`, the means are of whatever `--at` gives several values.
fn chosen_axes(grid: &ReferenceGrid, question: &Question) -> Result<[Vec<usize>; 2]> {
    let by: Vec<usize> = question.by.iter().map(|name| grid.find("--by", name)).collect::<Result<_>>()?;
    let mut of: Vec<usize> = question.of.iter().map(|name| grid.find("--of", name)).collect::<Result<_>>()?;
    if of.is_empty() {
        let set = question.at.iter().map(|setting| grid.find("--at", &setting.name)).collect::<Result<Vec<_>>>()?;
        of.extend(set.into_iter().filter(|axis| grid.axes[*axis].labels.len() > 1 && !by.contains(axis)));
    }
    let all = [&of[..], &by].concat();
    for (place, &axis) in all.iter().enumerate() {
        let name = &grid.axes[axis].name;
        if all[..place].contains(&axis) {
            return Err(misuse(format!("`{name}` is named twice in --of and --by"), "name it once"));
        } else if grid.axes[axis].labels.is_empty() {
            return Err(refusal(
                format!("`{name}` is only in the offset, which is 0"),
                format!("give its values with --at {name}=…"),
            ));
        }
    }
    Ok([of, by])
}

impl Adjustment {
    /// As `--adjust` and JSON have it.
    pub fn name(self) -> &'static str {
        match self {
            Adjustment::Tukey => "tukey",
            Adjustment::Holm => "holm",
            Adjustment::Bonferroni => "bonferroni",
            Adjustment::None => "none",
        }
    }
}
