//! The summary of a fit. From "Coefficients:" down, a GLM's reads as R's does.

use serde_json::json;

use super::content::{Contents, Field, Grid, Listing, Report, RowMark, Section, Subject, figure};
use super::estimates::{self, View, test_figure};
use super::mixed::add_random_effects;
use super::numbers;
use crate::base::number::{format, format_together};
use crate::base::text::{capitalised, count};
use crate::infer::all_levels::Level;
use crate::infer::summary::{Explained, Summary};
use crate::infer::{Analysis, Estimate};
use crate::model::{Closing, Coefficient, Correlation, ShapeEstimate, WorkingCorrelation};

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
    grid.marks.resize(lines.len(), RowMark::NONE);
    for (row, Level { coefficient, estimate, .. }) in lines.iter().enumerate() {
        if let Some(heading) = fit.conditions.direction_of(coefficient.index) {
            grid.marks[row] = RowMark::Alarm(format!("(tends to {})", heading.name()));
        }
        if coefficient.index == Coefficient::NO_PARAMETER && estimate.value == 0.0 {
            for (_, cells) in &mut grid.columns[1..] {
                cells[row].clear();
            }
        }
    }
    if fit.satterthwaite.is_some() {
        grid.add_df(&estimates);
    } else if !analysis.model.description.shows_p_values {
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
        aligned(if fit.has_effective_df() { dfs.map(|df| format(df, 7)).into() } else { numbers::column(&dfs, 7) });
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
        contents: Contents::Coefficients,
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
    }
    add_coefficients(&mut report, analysis, summary, view);
    if let Some(working) = &fit.working {
        add_working_correlation(&mut report, analysis, working);
    }
    match analysis.model.description.closing {
        Closing::Deviances { iterations } => {
            add_fit_of_whole(&mut report, analysis, summary, iterations);
            add_tests_of_whole(&mut report, analysis, summary);
        }
        Closing::ResidualError => {
            let error = format(analysis.dispersion.sqrt(), report.digits());
            report.line(format!("Residual standard error: {error} on {} degrees of freedom", fit.df_residual));
            report.line(format!("AIC: {}", report.number(fit.aic())));
        }
        Closing::Shape => match shape_line(&mut report, fit.shape) {
            Some(line) => report.line(line),
            None => drop(report.blocks.pop()),
        },
        Closing::Nothing => {}
    }
    report
}

fn add_fit_of_whole(report: &mut Report, analysis: &Analysis, summary: &Summary, iterations: &str) {
    let fit = &analysis.fit;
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
    add_deviances(report, analysis, summary);
    if analysis.glm.is_none() {
        report.line(format!(
            "Log-likelihood: {} on {}",
            report.number(fit.log_lik),
            count(fit.counted as usize, "parameter")
        ));
    }
    report.gap();
    report.line(format!("Number of {iterations} iterations: {}", fit.iterations));
}

fn add_tests_of_whole(report: &mut Report, analysis: &Analysis, summary: &Summary) {
    let fit = &analysis.fit;
    let mut closing = Vec::from_iter(shape_line(report, fit.shape));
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
        for line in closing {
            report.line(line);
        }
    }
}
