//! The summary of a fit. From "Coefficients:" down, a GLM's reads as R's does.

use serde_json::{Value, json};

use super::content::{Field, Grid, Listing, Report, Section, Subject, figure};
use super::estimates::{self, View, test_figure};
use super::numbers;
use crate::base::number::{format, format_together};
use crate::base::text::{capitalised, count};
use crate::infer::all_levels::Level;
use crate::infer::summary::{Explained, Summary};
use crate::infer::{Analysis, Estimate};
use crate::model::{Coefficient, Correlation, RandomEffects, ShapeEstimate, WorkingCorrelation};

/// The rows and the weight at each level.
fn volumes(lines: &[Level]) -> [(&'static str, Vec<f64>); 2] {
    [
        ("n", lines.iter().map(|line| line.volume.rows).collect()),
        ("weight", lines.iter().map(|line| line.volume.weight).collect()),
    ]
}

fn part_grid(analysis: &Analysis, lines: &[Level], view: View, has_volumes: bool, digits: usize) -> Grid {
    let fit = &analysis.fit;
    let names = lines.iter().map(|line| line.coefficient.term.clone()).collect();
    let estimates = view.apply(&Vec::from_iter(lines.iter().map(|line| line.estimate)));
    let ratio = analysis.model.role_of(lines[0].coefficient.part.as_ref()).ratio;
    let mut grid = estimates::grid(names, &estimates, analysis.df, (view, ratio), false, digits);
    grid.marks.resize(lines.len(), String::new());
    for (row, Level { coefficient, estimate, .. }) in lines.iter().enumerate() {
        if let Some((_, heading)) = fit.conditions.infinite.iter().find(|(at, _)| *at == coefficient.index) {
            grid.marks[row] = format!("(tends to {})", heading.name());
        }
        if coefficient.index == Coefficient::NO_PARAMETER && estimate.value == 0.0 {
            for (_, cells) in &mut grid.columns[1..] {
                cells[row].clear();
            }
        }
    }
    if fit.satterthwaite.is_some() {
        grid.add_df(&estimates);
    } else if fit.random.as_ref().is_some_and(|random| random.residual_variance.is_some()) {
        // lme4 gives a linear mixed model no p-values, as its degrees of freedom are not settled.
        grid.columns.pop();
        if let Some((heading, _)) = grid.columns.last_mut() {
            *heading = "t value".to_string();
        }
        grid.marks.clear();
    }
    if has_volumes {
        let column =
            |(name, values): (&str, Vec<f64>)| (capitalised(name), numbers::blanked(numbers::column(&values, digits)));
        grid.columns.splice(0..0, volumes(lines).map(column));
    }
    grid
}

fn add_coefficients(report: &mut Report, analysis: &Analysis, summary: &Summary, view: View) {
    if summary.lines.is_empty() {
        report.blocks.push(Section::Heading("No Coefficients".to_string()));
    }
    for (number, lines) in summary.lines.chunk_by(|a, b| a.coefficient.part == b.coefficient.part).enumerate() {
        let aliased =
            lines.iter().filter(|line| analysis.fit.aliased.get(line.coefficient.index) == Some(&true)).count();
        let remark =
            if aliased > 0 { format!(" ({aliased} not defined because of singularities)") } else { String::new() };
        let heading = analysis.model.role_of(lines[0].coefficient.part.as_ref()).heading.clone() + &remark;
        let grid = part_grid(analysis, lines, view, summary.has_all_levels, report.digits());
        report.blocks.extend((number > 0).then(|| Section::Aside(String::new())));
        report.blocks.extend([Section::Heading(heading), Section::Grid(grid)]);
    }
    if !summary.smooths.is_empty() {
        report.gap();
        report.add_smooth_tests(analysis, &summary.smooths);
    }
    report.legend();
    report.gap();
}

fn add_deviances(report: &mut Report, analysis: &Analysis, summary: &Summary) {
    let (fit, digits, dropped) = (&analysis.fit, report.digits() + 1, analysis.study.data.incomplete);
    let aligned = |texts: Vec<String>| {
        let width = texts.iter().map(String::len).max().unwrap_or(0);
        texts.into_iter().map(move |text| format!("{text:>width$}"))
    };
    let deviances = aligned(format_together(&[summary.null_deviance, fit.deviance], digits.max(5)));
    let dfs = [summary.df_null, fit.df_residual];
    let dfs =
        aligned(if fit.smoothed.is_some() { dfs.map(|df| format(df, 7)).into() } else { numbers::column(&dfs, 7) });
    for ((name, deviance), df) in ["Null", "Residual"].into_iter().zip(deviances).zip(dfs) {
        report.line(format!("{name:>8} deviance: {deviance}  on {df}  degrees of freedom"));
    }
    if dropped > 0 {
        report.line(format!("  ({} deleted due to missingness)", count(dropped, "observation")));
    }
    report.line(format!("AIC: {}", format(fit.aic(), digits.max(4))));
}

fn add_working_correlation(report: &mut Report, analysis: &Analysis, working: &WorkingCorrelation) {
    let WorkingCorrelation { correlation, estimate, clusters, largest_cluster, qic, .. } = working;
    report.set_numbers([("qic", *qic), ("clusters", *clusters as f64)]);
    report.line(format!("Scale: {}", report.number(analysis.dispersion)));
    if *correlation == Correlation::Unstructured {
        let rows: Vec<Vec<f64>> = estimate.row_iter().map(|row| row.iter().copied().collect()).collect();
        let names: Vec<String> = (1..=rows.len()).map(|occasion| occasion.to_string()).collect();
        let columns =
            names.iter().cloned().zip(rows.iter().map(|row| format_together(row, report.digits() - 1))).collect();
        report.blocks.extend([
            Section::Heading("Working correlation:".to_string()),
            Section::Extra(Grid { names, columns, ..Grid::default() }),
        ]);
        report.set("correlation", json!(rows));
    } else {
        report.set("correlation", figure(estimate[(0, 0)]));
        report.line(format!("Working correlation: {}", format(estimate[(0, 0)], report.digits())));
    }
    report.line(format!("Clusters: {clusters}, of up to {}", count(*largest_cluster, "row")));
    report.line(format!("QIC: {}", report.number(*qic)));
}

/// Sets the figures of a shape parameter too.
fn shape_line(report: &mut Report, shape: Option<ShapeEstimate>) -> Option<String> {
    let ShapeEstimate { name, value, std_error } = shape?;
    report.set(name, figure(value));
    report.set(&format!("{name}_std_error"), figure(std_error));
    Some(format!(
        "{}: {}  (standard error {})",
        capitalised(name),
        report.number(value),
        format(std_error, report.digits())
    ))
}

fn correlation(block: &crate::model::RandomBlock, i: usize, j: usize) -> f64 {
    block.covariance[i][j] / (block.covariance[i][i] * block.covariance[j][j]).sqrt()
}

fn add_random_effects(report: &mut Report, analysis: &Analysis, random: &RandomEffects) {
    let fit = &analysis.fit;
    let mut random = random.clone();
    for unidentified in &fit.conditions.unidentified {
        for block in random.blocks.iter_mut().filter(|block| block.term == unidentified.term) {
            for &(i, j) in &unidentified.entries {
                block.covariance[i][j] = f64::NAN;
            }
        }
    }
    let method = match (random.reml, random.residual_variance, random.quadrature) {
        (true, ..) => "REML".to_string(),
        (_, Some(_), _) => "maximum likelihood".to_string(),
        (.., 1) => "maximum likelihood (Laplace approximation)".to_string(),
        (.., points) => format!("maximum likelihood (adaptive Gauss-Hermite quadrature, {points} points)"),
    };
    report.facts.push(("Method", method));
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

pub fn report(subject: &Subject, analysis: &Analysis, summary: &Summary, view: View) -> Report<'static> {
    let fit = &analysis.fit;
    let (shown, estimates): (Vec<Coefficient>, Vec<Estimate>) =
        summary.lines.iter().map(|line| (line.coefficient.clone(), line.estimate)).unzip();
    let mut columns = estimates::columns(estimates::label_columns(&shown), &view.apply(&estimates));
    columns.extend(fit.satterthwaite.is_some().then(|| ("df", Field::numbers(&estimates, |it| it.df))));
    if summary.has_all_levels {
        columns.extend(volumes(&summary.lines).map(|(name, values)| (name, Field::Numbers(values))));
    }
    let mut report = Report {
        key: "coefficients",
        ..Report::about(subject, analysis.study, &analysis.model, Listing::whole(columns))
    };
    report.set_numbers([
        ("deviance", fit.deviance),
        ("null_deviance", summary.null_deviance),
        ("df_residual", fit.df_residual),
        ("df_null", summary.df_null),
    ]);
    report.set_numbers([
        ("rank", fit.rank as f64),
        ("dispersion", analysis.dispersion),
        ("log_lik", fit.log_lik),
        ("aic", fit.aic()),
        ("bic", fit.bic()),
    ]);
    report.set("iterations", fit.iterations);
    report.set("converged", fit.converged);
    report.set("level", view.level);
    report.set("exponentiated", view.exponentiate);
    if let Some(random) = &fit.random {
        add_random_effects(&mut report, analysis, random);
        add_coefficients(&mut report, analysis, summary, view);
        match shape_line(&mut report, fit.shape) {
            Some(line) => report.line(line),
            None => drop(report.blocks.pop()),
        }
        return report;
    }
    add_coefficients(&mut report, analysis, summary, view);
    if let Some(working) = &fit.working {
        add_working_correlation(&mut report, analysis, working);
        return report;
    }
    if analysis.model.description.is_least_squares {
        let error = format(analysis.dispersion.sqrt(), report.digits());
        report.line(format!("Residual standard error: {error} on {} degrees of freedom", fit.df_residual));
        report.line(format!("AIC: {}", report.number(fit.aic())));
        return report;
    }
    if let Some(smoothed) = &fit.smoothed {
        report.add_smoothing(analysis, smoothed, summary);
    } else if let Some(family) = analysis.glm {
        let dispersion = format(analysis.dispersion, 7).replace("NA", "NaN");
        report.line(format!(
            "(Dispersion parameter for {} family taken to be {dispersion})",
            family.r_name(analysis.study.family.name)
        ));
        report.gap();
    }
    add_deviances(&mut report, analysis, summary);
    if analysis.glm.is_none() {
        report.line(format!(
            "Log-likelihood: {} on {}",
            report.number(fit.log_lik),
            count(fit.counted as usize, "parameter")
        ));
    }
    report.gap();
    report.line(format!(
        "Number of {} iterations: {}",
        match (&fit.smoothed, analysis.glm) {
            (Some(_), _) => "smoothing",
            (None, Some(_)) => "Fisher Scoring",
            (None, None) => "Newton",
        },
        fit.iterations
    ));
    let mut closing = Vec::from_iter(shape_line(&mut report, fit.shape));
    if let Some(test) = &summary.against_poisson {
        report.set("poisson_test", test_figure(test));
        closing
            .push(format!("Likelihood ratio against Poisson: {} (halved for the boundary)", report.test_phrase(test)));
    }
    if let Some(test) = &summary.against_saturated {
        report.set("goodness_of_fit", test_figure(test));
        closing.push(format!("Deviance against the saturated grouped model: {}", report.test_phrase(test)));
    }
    if let Some(Explained { r_squared, adjusted, df, statistic, p_value }) = summary.explained {
        report.set_numbers([
            ("r_squared", r_squared),
            ("adj_r_squared", adjusted),
            ("f_statistic", statistic),
            ("f_p", p_value),
        ]);
        let [r_squared, adjusted, f_value] =
            [r_squared, adjusted, statistic].map(|value| format(value, report.digits()));
        closing.push(format!("Multiple R-squared: {r_squared},  Adjusted R-squared: {adjusted}"));
        if !statistic.is_nan() {
            let p_value = numbers::p_phrase(p_value, report.digits());
            closing
                .push(format!("F-statistic: {f_value} on {df} and {} degrees of freedom, {p_value}", fit.df_residual));
        }
    }
    if !closing.is_empty() {
        report.gap();
        closing.into_iter().for_each(|line| report.line(line));
    }
    report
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
