//! Models side by side.

use indexmap::IndexSet;
use serde_json::json;

use super::content::{Field, Grid, Listing, Report, RowMark, Section, Subject, Topic, figure};
use super::estimates::{self, View};
use super::numbers;
use crate::base::number::format;
use crate::infer::summary::Summary;
use crate::infer::{Analysis, Estimate};

pub struct Compared<'a> {
    pub formula: String,
    pub analysis: Analysis<'a>,
    pub summary: Summary,
}

/// The estimate with its stars, and under it the standard error or the limits.
fn cells(estimate: Estimate, view: View, digits: usize) -> [String; 2] {
    let number = |value: f64| estimates::ratios(&[value], digits).remove(0);
    let spread = if view.exponentiate || view.shows_limits {
        format!("[{}, {}]", number(estimate.low), number(estimate.high))
    } else {
        format!("({})", number(estimate.std_error))
    };
    let stars = numbers::stars(&[estimate.p_value]).pop().unwrap_or(RowMark::NONE);
    [
        format!("{} {:<3}", number(estimate.value), stars.text()),
        if estimate.value.is_nan() { String::new() } else { spread + "   " },
    ]
}

/// What is said of a model as a whole.
fn footer(Compared { analysis, summary, .. }: &Compared, digits: usize) -> Vec<(String, String)> {
    let fit = &analysis.fit;
    let mut figures = Vec::from_iter(fit.shape.map(|shape| (crate::base::text::capitalised(shape.name), shape.value)));
    let is_scaled = analysis.glm.is_some() && analysis.dispersion != 1.0;
    figures.extend(is_scaled.then(|| ("Dispersion".to_string(), analysis.dispersion)));
    figures.extend(summary.explained.as_ref().map(|it| ("R²".to_string(), it.r_squared)));
    figures.extend(summary.smooths.iter().map(|it| (format!("edf of {}", it.term), it.edf)));
    figures.extend(fit.working.as_ref().map(|working| ("QIC".to_string(), working.qic)));
    for block in fit.random.iter().flat_map(|random| &random.blocks) {
        let is_known = |at: usize| {
            !fit.conditions.unidentified.iter().any(|it| it.term == block.term && it.entries.contains(&(at, at)))
        };
        let spread = |at: usize| if is_known(at) { block.covariance[at][at].sqrt() } else { f64::NAN };
        figures.extend(
            block.names.iter().enumerate().map(|(at, name)| (format!("SD {name} by {}", block.group), spread(at))),
        );
    }
    figures.extend(
        fit.random.as_ref().and_then(|random| Some(("SD Residual".to_string(), random.residual_variance?.sqrt()))),
    );
    let absorbed = analysis
        .model
        .absorbed()
        .factors
        .iter()
        .map(|it| (format!("Levels of {}", it.term.label()), it.levels.len().to_string()));
    figures.into_iter().map(|(name, value)| (name, format(value, digits))).chain(absorbed).collect()
}

fn grid(models: &[Compared], view: View, digits: usize) -> Grid {
    let terms: IndexSet<String> =
        models.iter().flat_map(|it| &it.summary.lines).map(|line| line.coefficient.shared_label()).collect();
    let footers: Vec<_> = models.iter().map(|it| footer(it, digits)).collect();
    let figures: IndexSet<&String> = footers.iter().flatten().map(|(name, _)| name).collect();
    let mut names: Vec<String> = terms.iter().flat_map(|term| [term.clone(), String::new()]).collect();
    names.extend(
        figures.iter().map(|name| name.as_str()).chain(["Rows", "Log-likelihood", "AIC", "BIC"]).map(String::from),
    );
    let mut columns = Vec::new();
    for (model, footer) in models.iter().zip(&footers) {
        let mut column = vec![String::new(); 2 * terms.len() + figures.len()];
        for line in &model.summary.lines {
            let row = 2 * terms.get_index_of(&line.coefficient.shared_label()).unwrap_or(0);
            [column[row], column[row + 1]] = cells(view.apply(&[line.estimate])[0], view, digits);
        }
        for (name, value) in footer {
            column[2 * terms.len() + figures.get_index_of(name).unwrap_or(0)] = format!("{value}    ");
        }
        let fit = &model.analysis.fit;
        column.push(format!("{}    ", model.analysis.study.frame().rows()));
        column.extend(
            [fit.log_lik, fit.aic(), fit.bic()]
                .map(|value| format!("{value:.1}    ").replace("NaN", "NA").replace("inf", "Inf")),
        );
        columns.push((format!("({})    ", columns.len() + 1), column));
    }
    Grid { footer: names.len() - 2 * terms.len(), names, columns, ..Grid::default() }
}

pub fn report(subject: &Subject, models: &[Compared], view: View) -> Report<'static> {
    let lines = || {
        models
            .iter()
            .zip(1..)
            .flat_map(|(model, number)| model.summary.lines.iter().map(move |line| (f64::from(number), line)))
    };
    let mut labels = vec![("model", Field::Numbers(lines().map(|(number, _)| number).collect()))];
    labels.extend(estimates::label_columns(&Vec::from_iter(lines().map(|(_, line)| line.coefficient.clone()))));
    let table: Listing = estimates::table(labels, &view.apply(&Vec::from_iter(lines().map(|(_, line)| line.estimate))));
    let last = &models[models.len() - 1].analysis;
    let mut report = Report { is_side_by_side: true, ..Report::about(subject, last.study, &last.model, table) };
    report.leave_out(&[Topic::Formula, Topic::Model, Topic::Baselines, Topic::OtherContrasts]);
    report.figures.remove("absorbed");
    let describe = |Compared { formula, analysis, .. }: &Compared| {
        let [log_lik, aic, bic] = [analysis.fit.log_lik, analysis.fit.aic(), analysis.fit.bic()].map(figure);
        json!({"formula": formula, "family": analysis.study.family.name, "log_lik": log_lik, "aic": aic, "bic": bic})
    };
    report.set("models", models.iter().map(describe).collect::<Vec<_>>());
    report.set("level", view.level);
    report.set("exponentiated", view.exponentiate);
    report.blocks.push(Section::Grid(grid(models, view, report.digits())));
    report.gap();
    for (model, number) in models.iter().zip(1..) {
        report.line(format!("({number}) {}; {}", model.formula, model.analysis.model.description.title));
    }
    let measure = if view.exponentiate { "Exponentiated estimates" } else { "Estimates" };
    let spread = if view.exponentiate || view.shows_limits {
        format!("{}% limits", format(100.0 * view.level, 4))
    } else {
        "standard errors".to_string()
    };
    report.line(format!("{measure}, with their {spread} below. {}", numbers::LEGEND));
    report
}
