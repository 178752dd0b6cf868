//! Tables of estimates: coefficients, their limits, hypotheses and effects.

use serde_json::{Value, json};

use super::content::{Contents, Field, Grid, Listing, Report, RowMark, Section, Subject, figure};
use super::numbers;
use crate::base::number::format_together;
use crate::infer::effects::Effect;
use crate::infer::hypothesis::JointTest;
use crate::infer::{Analysis, Estimate};
use crate::model::{Coefficient, ModelPart};

/// How estimates are to be shown.
#[derive(Clone, Copy, Debug)]
pub struct View {
    pub level: f64,
    pub exponentiate: bool,
    /// A level was asked for, so even a table that has no limits of its own shows them.
    pub shows_limits: bool,
}

impl View {
    pub fn apply(self, estimates: &[Estimate]) -> Vec<Estimate> {
        estimates.iter().map(|&it| if self.exponentiate { it.exponentiated() } else { it }).collect()
    }

    /// The heading of the estimates.
    pub fn heading(self, ratio: Option<&str>) -> String {
        match (self.exponentiate, ratio) {
            (false, _) => "Estimate".to_string(),
            (true, None) => "exp(Estimate)".to_string(),
            (true, Some(ratio)) => crate::base::text::capitalised(ratio),
        }
    }

    pub(super) fn limit_headings(self) -> [String; 2] {
        [(1.0 - self.level) / 2.0, (1.0 + self.level) / 2.0].map(numbers::percent)
    }
}

/// The `part` column if there is one, and `term`.
pub fn label_columns(shown: &[Coefficient]) -> Vec<(&'static str, Field)> {
    let parts = shown
        .iter()
        .any(|it| it.part.is_some())
        .then(|| ("part", Field::Text(shown.iter().map(|it| Some(it.part.as_ref()?.name().to_string())).collect())));
    parts.into_iter().chain([("term", Field::text(shown.iter().map(|it| &it.term)))]).collect()
}

pub fn columns(labels: Vec<(&'static str, Field)>, estimates: &[Estimate]) -> Vec<(&'static str, Field)> {
    columns_with(labels, estimates, true)
}

pub fn columns_with(
    mut labels: Vec<(&'static str, Field)>,
    estimates: &[Estimate],
    has_tests: bool,
) -> Vec<(&'static str, Field)> {
    let of = |field: fn(&Estimate) -> f64| Field::numbers(estimates, field);
    labels.extend([("estimate", of(|it| it.value)), ("std_error", of(|it| it.std_error))]);
    if has_tests {
        let p_values = Field::PValues(estimates.iter().map(|it| it.p_value).collect());
        labels.extend([("statistic", of(|it| it.statistic)), ("p_value", p_values)]);
    }
    labels.extend([("conf_low", of(|it| it.low)), ("conf_high", of(|it| it.high))]);
    labels
}

pub fn table(labels: Vec<(&'static str, Field)>, estimates: &[Estimate]) -> Listing<'static> {
    Listing::whole(columns(labels, estimates))
}

/// Ratios span orders of magnitude, so each number has its own digits.
pub(super) fn ratios(values: &[f64], digits: usize) -> Vec<String> {
    let is_ordinary = |value: &f64| (1e-3..1e4).contains(&value.abs());
    let decimals =
        |value: f64| (digits as i32 - 1).max(digits as i32 - 2 - value.abs().log10().floor() as i32) as usize;
    values
        .iter()
        .map(|&value| {
            if is_ordinary(&value) {
                format!("{value:.*}", decimals(value))
            } else {
                crate::base::number::format(value, digits)
            }
        })
        .collect()
}

/// R's coefficient matrix. Ratios get their limits in place of the standard error; others only if `has_limits`.
pub fn grid(
    names: Vec<String>,
    estimates: &[Estimate],
    df: f64,
    (view, ratio): (View, Option<&str>),
    has_limits: bool,
    digits: usize,
) -> Grid {
    let of = |field: fn(&Estimate) -> f64| estimates.iter().map(field).collect::<Vec<f64>>();
    let ([low, high], letter) = (view.limit_headings(), if df.is_finite() { 't' } else { 'z' });
    let mut values = vec![(view.heading(ratio), of(|it| it.value))];
    values.extend((!view.exponentiate).then(|| ("Std. Error".to_string(), of(|it| it.std_error))));
    values.extend(
        [(low, of(|it| it.low)), (high, of(|it| it.high))]
            .into_iter()
            .filter(|_| view.exponentiate || view.shows_limits || has_limits),
    );
    let (headings, values): (Vec<String>, Vec<Vec<f64>>) = values.into_iter().unzip();
    let texts = if view.exponentiate {
        values.iter().map(|it| ratios(it, digits)).collect()
    } else {
        numbers::estimates(&values, digits)
    };
    let mut columns: Vec<(String, Vec<String>)> = headings.into_iter().zip(texts).collect();
    columns.push((format!("{letter} value"), numbers::statistics(&of(|it| it.statistic), digits)));
    columns.push((format!("Pr(>|{letter}|)"), numbers::p_values(&of(|it| it.p_value), digits)));
    // R tells what is undefined, as 0/0 is, from what is absent.
    let is_undefined = |it: &Estimate| !it.value.is_nan() && (df == 0.0 || !it.std_error.is_nan());
    for (_, cells) in &mut columns {
        cells
            .iter_mut()
            .zip(estimates)
            .filter(|(cell, it)| *cell == "NA" && is_undefined(it))
            .for_each(|(cell, _)| *cell = "NaN".to_string());
    }
    Grid { names, columns, left: 0, marks: numbers::stars(&of(|it| it.p_value)), footer: 0 }
}

impl Grid {
    /// Leaves out the statistic and the p-value.
    pub(super) fn drop_tests(&mut self) {
        self.columns.truncate(self.columns.len() - 2);
        self.marks.clear();
    }

    /// Gives each estimate its own degrees of freedom, before the statistic and the p-value that end the grid.
    pub(super) fn add_df(&mut self, estimates: &[Estimate]) {
        let place = self.columns.len() - 2;
        for ((heading, _), own) in self.columns[place..].iter_mut().zip(["t value", "Pr(>|t|)"]) {
            *heading = own.to_string();
        }
        let cells = estimates.iter().map(|it| if it.df.is_finite() { format!("{:.2}", it.df) } else { String::new() });
        self.columns.insert(place, ("df".to_string(), cells.collect()));
    }
}

impl Report<'_> {
    pub(super) fn legend(&mut self) {
        let has_stars = |block: &Section| matches!(block, Section::Grid(grid) | Section::Extra(grid) if grid.marks.iter().any(|mark| matches!(mark, RowMark::Stars(stars) if !stars.is_empty())));
        if self.blocks.iter().any(has_stars) {
            self.blocks.extend([Section::Aside("---".to_string()), Section::Aside(numbers::LEGEND.to_string())]);
        }
    }

    /// "chi-squared 5.04 on 2 degrees of freedom, p = 0.08".
    pub(super) fn test_phrase(&self, test: &JointTest) -> String {
        let (statistic, df) =
            (crate::base::number::format(test.statistic, self.digits()), crate::base::text::count(test.df, "degree"));
        format!("{statistic} on {df} of freedom, {}", numbers::p_phrase(test.p_value, self.digits()))
    }
}

pub fn test_figure(test: &JointTest) -> Value {
    json!({"statistic": figure(test.statistic), "df": test.df, "p_value": figure(test.p_value)})
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum LimitMethod {
    Profile,
    Wald,
    Bootstrap,
}

pub fn limits(
    subject: &Subject,
    analysis: &Analysis,
    estimates: &[Estimate],
    view: View,
    method: LimitMethod,
) -> Report<'static> {
    let (shown, estimates) = (analysis.model.coefficients(), view.apply(estimates));
    let values = [|it: &Estimate| it.value, |it: &Estimate| it.low, |it: &Estimate| it.high]
        .map(|field| estimates.iter().map(field).collect::<Vec<f64>>());
    let mut columns = label_columns(&shown);
    columns.extend(["estimate", "conf_low", "conf_high"].into_iter().zip(values.clone().map(Field::Numbers)));
    let mut report = Report::about(subject, analysis.study, &analysis.model, Listing::whole(columns));
    let (name, title) = match method {
        LimitMethod::Profile => ("profile", "Profile likelihood"),
        LimitMethod::Wald => ("wald", "Wald"),
        LimitMethod::Bootstrap => ("bootstrap", "Bootstrap"),
    };
    report.set("method", name);
    report.is_exponentiated = view.exponentiate;
    report.set("level", view.level);
    let [low, high] = view.limit_headings();
    let ratio = analysis.model.ratio_name().or(analysis.model.role_of(None).ratio.and(Some("ratio")));
    let texts = values.map(|values| {
        if view.exponentiate { ratios(&values, report.digits()) } else { format_together(&values, report.digits() + 1) }
    });
    let columns = [view.heading(ratio), low, high].into_iter().zip(texts).collect();
    report.blocks.push(Section::Heading(format!("{title} limits:")));
    report.blocks.push(Section::Grid(Grid {
        names: shown.iter().map(Coefficient::label).collect(),
        columns,
        ..Grid::default()
    }));
    report
}

pub fn hypotheses(
    subject: &Subject,
    analysis: &Analysis,
    names: &[String],
    (estimates, joint): (Vec<Estimate>, JointTest),
    view: View,
) -> Report<'static> {
    let estimates = view.apply(&estimates);
    let mut report = Report::about(
        subject,
        analysis.study,
        &analysis.model,
        table(vec![("hypothesis", Field::Signed(names.to_vec()))], &estimates),
    );
    report.set("joint", test_figure(&joint));
    report.is_exponentiated = view.exponentiate;
    report.blocks.push(Section::Heading("Hypotheses, each as its left side less its right:".to_string()));
    report.blocks.push(Section::Grid(grid(
        names.to_vec(),
        &estimates,
        analysis.df,
        (view, None),
        true,
        report.digits(),
    )));
    report.legend();
    report.gap();
    report.line(format!("Joint Wald test: chi-squared {}", report.test_phrase(&joint)));
    report
}

pub fn effects(
    subject: &Subject,
    analysis: &Analysis,
    effects: &[Effect],
    level: f64,
    first_difference: bool,
) -> Report<'static> {
    let estimates: Vec<Estimate> = effects.iter().map(|effect| effect.estimate).collect();
    let mut columns = label_columns(
        &effects
            .iter()
            .map(|it| Coefficient {
                index: 0,
                part: it.part.clone().map(ModelPart::Category),
                term: it.term.clone(),
                is_effect: true,
            })
            .collect::<Vec<_>>(),
    );
    columns.push(("contrast", Field::text(effects.iter().map(|effect| &effect.contrast))));
    let mut report = Report::about(subject, analysis.study, &analysis.model, table(columns, &estimates));
    let name = |it: &Effect| it.part.as_ref().map_or(it.term.clone(), |part| format!("{part}: {}", it.term));
    let mut grid = grid(
        effects.iter().map(name).collect(),
        &estimates,
        f64::INFINITY,
        (View { level, exponentiate: false, shows_limits: true }, None),
        true,
        report.digits(),
    );
    grid.columns.insert(0, ("Contrast".to_string(), effects.iter().map(|effect| effect.contrast.clone()).collect()));
    let title = if first_difference {
        "First differences, with the other predictors at their means:"
    } else {
        "Average marginal effects:"
    };
    report.blocks.extend([Section::Heading(title.to_string()), Section::Grid(Grid { left: 1, ..grid })]);
    report.legend();
    report
}

pub fn covariance<'a>(subject: &Subject, analysis: &'a Analysis) -> Report<'a> {
    const BATCH_ROWS: usize = 256;
    let shown = analysis.model.coefficients();
    let (names, indices): (Vec<String>, Vec<usize>) = shown.iter().map(|it| (it.label(), it.index)).unzip();
    let is_known: Vec<bool> = (0..analysis.fit.aliased.len())
        .map(|at| !analysis.fit.aliased[at] && !analysis.covariance.variance(at).is_nan())
        .collect();
    let entry =
        move |i: usize, j: usize| if is_known[i] && is_known[j] { analysis.covariance.get(i, j) } else { f64::NAN };
    let column = move |rows: &[usize], j: usize| rows.iter().map(|&i| entry(i, j)).collect::<Vec<f64>>();
    // A matrix too wide to read goes without the names of its rows.
    let grid = (names.len() <= BATCH_ROWS).then(|| {
        let texts = |(name, &j): (&String, &usize)| {
            (name.clone(), format_together(&column(&indices, j), subject.digits.unwrap_or(7)))
        };
        Section::Grid(Grid {
            names: names.clone(),
            columns: names.iter().zip(&indices).map(texts).collect(),
            ..Grid::default()
        })
    });
    let batches = indices.len().div_ceil(BATCH_ROWS).max(1);
    let batch = move |index: usize| {
        Ok(indices
            .iter()
            .map(|&j| Field::Numbers(column(indices.chunks(BATCH_ROWS).nth(index).unwrap_or_default(), j)))
            .collect())
    };
    Report {
        contents: Contents::Matrix,
        blocks: vec![grid.unwrap_or(Section::Table)],
        ..Report::new(subject, Listing { names, is_numbered: false, batches, batch: Box::new(batch) })
    }
}
