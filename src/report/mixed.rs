//! The tables of a mixed model: its variances, and its conditional modes.

use serde_json::{Value, json};

use super::content::{Field, Grid, Listing, Report, Section, Subject, Topic};
use super::numbers;
use crate::base::number::format_together;
use crate::infer::Analysis;
use crate::model::RandomEffects;

pub(super) fn correlation(block: &crate::model::RandomBlock, i: usize, j: usize) -> f64 {
    block.covariance[i][j] / (block.covariance[i][i] * block.covariance[j][j]).sqrt()
}

pub(super) fn add_random_effects(report: &mut Report, analysis: &Analysis, random: &RandomEffects) {
    let fit = &analysis.fit;
    let mut random = random.clone();
    for unidentified in &fit.conditions.unidentified {
        for block in random.blocks.iter_mut().filter(|block| block.term == unidentified.term) {
            for &(i, j) in &unidentified.entries {
                block.covariance[i][j] = f64::NAN;
            }
        }
    }
    report.fact(Topic::Model, "Method", random.method());
    let criteria = [
        ("AIC", fit.aic()),
        ("BIC", fit.bic()),
        ("logLik", fit.log_lik),
        (if random.reml { "REML criterion" } else { "deviance" }, fit.deviance),
    ];
    let mut columns: Vec<(String, Vec<String>)> =
        criteria.map(|(name, value)| (format!("{name:>8}"), vec![format!("{value:.1}").replace("inf", "Inf")])).into();
    columns.push(("df.resid".to_string(), vec![numbers::whole(fit.df_residual)]));
    report.blocks.extend([
        Section::Extra(Grid { names: vec![String::new()], columns, ..Grid::default() }),
        Section::Aside(String::new()),
    ]);

    // By row: the group, the term, its variance, and its correlations with the terms before it.
    let mut rows: Vec<(&str, Option<&String>, f64, Vec<f64>)> = Vec::new();
    let mut correlations = Vec::new();
    for block in &random.blocks {
        for (i, name) in block.names.iter().enumerate() {
            let earlier = 0..if analysis.model.random[block.term].is_uncorrelated { 0 } else { i };
            rows.push((
                &block.group,
                Some(name),
                block.covariance[i][i],
                earlier.clone().map(|j| correlation(block, i, j)).collect(),
            ));
            correlations.extend(earlier.map(|j| json!({"group": block.group, "terms": [block.names[j], name], "correlation": correlation(block, i, j)})));
        }
    }
    rows.extend(random.residual_variance.map(|variance| ("Residual", None, variance, Vec::new())));
    let figures = rows.iter().map(|(group, term, variance, _)| json!({"group": group, "term": term, "variance": variance, "std_dev": variance.sqrt()}));
    report.set("random_effects", figures.collect::<Vec<Value>>());
    report.set("random_correlations", correlations);
    report.set(
        "groups",
        random
            .blocks
            .iter()
            .map(|block| (block.group.clone(), json!(block.keys.len())))
            .collect::<serde_json::Map<_, _>>(),
    );
    report.set("reml", random.reml);
    let formatted =
        |of: fn(f64) -> f64| format_together(&rows.iter().map(|row| of(row.2)).collect::<Vec<_>>(), report.digits());
    let mut columns = vec![
        (
            "Groups".to_string(),
            rows.iter().map(|row| if row.3.is_empty() { row.0.to_string() } else { String::new() }).collect(),
        ),
        ("Name".to_string(), rows.iter().map(|row| row.1.cloned().unwrap_or_default()).collect()),
        ("Variance".to_string(), formatted(|variance| variance)),
        ("Std.Dev.".to_string(), formatted(f64::sqrt)),
    ];
    for j in 0..rows.iter().map(|row| row.3.len()).max().unwrap_or(0) {
        let cells = rows.iter().map(|row| {
            row.3.get(j).map(|correlation| format!("{correlation:.2}").replace("NaN", "NA")).unwrap_or_default()
        });
        columns.push((if j == 0 { "Corr" } else { "" }.to_string(), cells.collect()));
    }
    let grid = Grid { names: vec![String::new(); rows.len()], left: columns.len().min(4), columns, ..Grid::default() };
    report.blocks.extend([Section::Heading("Random effects:".to_string()), Section::Extra(grid)]);
    let groups =
        random.blocks.iter().map(|block| format!("{}, {}", analysis.model.random[block.term].label, block.keys.len()));
    let groups: Vec<String> = groups.collect::<indexmap::IndexSet<_>>().into_iter().collect();
    report.line(format!("Number of obs: {}, groups:  {}", fit.size, groups.join("; ")));
    report.gap();
}

/// The conditional modes of the random effects.
pub fn modes(subject: &Subject, analysis: &Analysis, random: &RandomEffects) -> Report<'static> {
    let mut rows = Vec::new();
    for block in &random.blocks {
        let part = &analysis.model.random[block.term];
        for (j, name) in block.names.iter().enumerate() {
            rows.extend((0..block.keys.len()).map(|at| {
                (&part.label, part.group_name(&block.keys[at]), name, block.modes[at][j], block.std_devs[at][j])
            }));
        }
    }
    let columns = vec![
        ("group", Field::text(rows.iter().map(|row| row.0))),
        ("level", Field::text(rows.iter().map(|row| &row.1))),
        ("term", Field::text(rows.iter().map(|row| row.2))),
        ("estimate", Field::numbers(&rows, |row| row.3)),
        ("std_dev", Field::numbers(&rows, |row| row.4)),
    ];
    Report::of_table(subject, Listing::whole(columns))
}
