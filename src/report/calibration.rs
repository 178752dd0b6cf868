//! The table of `calibration`.

use super::content::{Field, Grid, Listing, Report, Section, Subject, Topic};
use super::estimates::View;
use super::numbers;
use crate::infer::Analysis;
use crate::infer::calibration::{CalibrationLine, Grouping};

type OfLine = fn(&CalibrationLine) -> f64;

const FIGURES: [(&str, OfLine); 6] = [
    ("n", |line| line.totals.rows),
    ("observed", |line| line.totals.observed),
    ("expected", |line| line.totals.expected),
    ("ratio", |line| line.ratio[0]),
    ("conf_low", |line| line.ratio[1]),
    ("conf_high", |line| line.ratio[2]),
];

/// What the groups are.
pub fn group_title(grouping: Grouping<'_>) -> &str {
    match grouping {
        Grouping::Fitted(_) => "Fitted value",
        Grouping::Column { name, .. } => name,
        Grouping::Counts => "Count",
    }
}

pub fn report(
    subject: &Subject,
    analysis: &Analysis,
    lines: &[CalibrationLine],
    grouping: Grouping,
    level: f64,
) -> Report<'static> {
    let parts: Vec<String> = lines.iter().filter_map(|line| line.part.clone()).collect();
    let groups = Field::Text(lines.iter().map(|line| line.group.clone()).collect());
    let mut columns = Vec::from_iter((!parts.is_empty()).then(|| ("part", Field::text(&parts))));
    columns.push(("group", groups.clone()));
    columns.extend(FIGURES.map(|(name, of)| (name, Field::numbers(lines, of))));
    let mut report = Report::about(subject, analysis.study, &analysis.model, Listing::whole(columns));
    report.leave_out(&[Topic::Baselines, Topic::OtherContrasts]);
    report.set("level", level);
    let mut columns = Vec::from_iter((!parts.is_empty()).then(|| ("Category".to_string(), parts)));
    columns.push((group_title(grouping).to_string(), groups.rounded(0)));
    let left = columns.len();
    let [low, high] = View { level, exponentiate: false, shows_limits: true }.limit_headings();
    for (heading, (_, of)) in ["Rows", "Observed", "Expected", "Ratio", &low, &high].into_iter().zip(FIGURES) {
        columns.push((heading.to_string(), numbers::aligned(&Vec::from_iter(lines.iter().map(of)), report.digits())));
    }
    let grid = Grid { names: vec![String::new(); lines.len()], columns, left, ..Grid::default() };
    report.blocks.extend([Section::Heading("Observed against expected:".to_string()), Section::Grid(grid)]);
    report
}
