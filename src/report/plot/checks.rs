//! The calibration plot, the rootogram and the partial residuals.

use super::axis::{Axis, AxisScale};
use super::figure::{ACCENT, Figure, Ink, Layer, MAIN, Panel};
use crate::infer::calibration::{CalibrationLine, Grouping};
use crate::infer::cases::smooth;
use crate::infer::partial::PartialPanel;

fn calibration_panel(lines: &[CalibrationLine], grouping: Grouping) -> Panel {
    let title = lines[0].part.clone().unwrap_or("Observed against expected".to_string());
    let is_by_fit = matches!(grouping, Grouping::Fitted(_));
    let mut dots = Vec::new();
    let mut bars = Vec::new();
    for (at, line) in lines.iter().enumerate() {
        let mean = line.totals.expected / line.totals.weight;
        let (x, unit) = if is_by_fit { (mean, mean) } else { (at as f64, 1.0) };
        let [ratio, low, high] = line.ratio.map(|ratio| ratio * unit);
        dots.push((x, ratio));
        bars.push([(x, low), (x, high)]);
    }
    let marks = vec![(MAIN, Layer::Segments(bars)), (MAIN, Layer::Dots(dots))];
    let Grouping::Column { name, .. } = grouping else {
        return Panel::new(title, Axis::linear("Expected mean"), Axis::linear("Observed mean"), marks)
            .guided(|panel| panel.slope(0.0, 1.0));
    };
    let names = lines.iter().map(|line| line.group.clone().unwrap_or("NA".to_string())).collect();
    Panel::new(title, Axis::new(name, AxisScale::Names(names)), Axis::linear("Observed / expected"), marks)
        .guided(|panel| panel.level(1.0))
}

/// A panel for each category.
pub fn calibration(title: &str, parts: &[&[CalibrationLine]], grouping: Grouping) -> Figure {
    Figure {
        title: title.to_string(),
        panels: parts.iter().map(|lines| calibration_panel(lines, grouping)).collect(),
        legend: Vec::new(),
    }
}

/// Each observed frequency hangs from the expected one, so that a misfit shows as a gap at 0 (Kleiber and Zeileis 2016).
pub fn rootogram(title: &str, lines: &[CalibrationLine]) -> Figure {
    let roots = || {
        lines
            .iter()
            .zip((0..).map(f64::from))
            .map(|(line, x)| (x, line.totals.expected.sqrt(), line.totals.observed.sqrt()))
    };
    let mut marks = Vec::new();
    for (x, top, length) in roots().filter(|(_, _, length)| *length > 0.0) {
        marks.push((MAIN, Layer::Band(vec![[x - 0.42, top - length, top], [x + 0.42, top - length, top]])));
    }
    marks.push((
        MAIN,
        Layer::Segments(roots().map(|(x, top, length)| [(x - 0.42, top - length), (x + 0.42, top - length)]).collect()),
    ));
    // The last line has all the higher counts too, and so stands apart from the curve.
    let mut curve: Vec<(f64, f64)> = roots().map(|(x, top, _)| (x, top)).collect();
    let rest = curve.split_off(lines.len() - 1);
    marks.extend([(ACCENT, Layer::Line(curve)), (ACCENT, Layer::Dots(rest))]);
    let names = AxisScale::Names(lines.iter().filter_map(|line| line.group.clone()).collect());
    let panel =
        Panel::new("Hanging rootogram", Axis::new("Count", names), Axis::linear("Square root of the frequency"), marks);
    let legend = vec![(MAIN, "observed".to_string()), (ACCENT, "expected".to_string())];
    Figure { title: title.to_string(), panels: vec![panel.guided(|panel| panel.level(0.0))], legend }
}

pub fn partial(title: &str, panels: &[PartialPanel]) -> Figure {
    const FITTED: Ink = Ink::Series(6);
    let panel = |PartialPanel { name, kind, levels, points }: &PartialPanel| {
        let mut fitted: Vec<(f64, f64)> = points.iter().map(|&[x, share, _]| (x, share)).collect();
        fitted.dedup();
        // The rows of a level are spread sideways, by multiples of the golden ratio.
        let spread = |row: usize| if levels.is_empty() { 0.0 } else { 0.5 * ((row as f64 * 0.618).fract() - 0.5) };
        let mut marks = vec![(
            MAIN,
            Layer::Cloud(points.iter().enumerate().map(|(row, &[x, _, y])| (x + spread(row), y)).collect()),
        )];
        if levels.is_empty() {
            marks.extend([(FITTED, Layer::Line(fitted)), (ACCENT, Layer::Line(smooth(points, |&[x, _, y]| (x, y))))]);
        } else {
            marks.push((
                FITTED,
                Layer::Segments(fitted.into_iter().map(|(x, y)| [(x - 0.35, y), (x + 0.35, y)]).collect()),
            ));
        }
        Panel::new("", Axis::of_column(name, *kind, levels), Axis::linear("Partial residual"), marks)
    };
    let legend = vec![(FITTED, "fitted".to_string()), (ACCENT, "smoothed".to_string())];
    Figure { title: title.to_string(), panels: panels.iter().map(panel).collect(), legend }
}
