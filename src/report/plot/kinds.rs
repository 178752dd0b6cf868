//! The effect, forest, ROC, influence and path figures.

use super::axis::{Axis, AxisScale};
use super::diagnostics::extremes;
use super::figure::{ACCENT, Coordinates, Figure, Ink, Layer, MAIN, Panel};
use crate::base::number::format;
use crate::base::text::shortened;
use crate::infer::cases::Spikes;
use crate::infer::classification::{Confusion, Ranking};
use crate::infer::curves::EffectCurve;
use crate::infer::{Analysis, Estimate};
use crate::model::penalized::Penalized;
use crate::report::estimates::View;

/// Along the foot of a panel: a tick for each value, or for each level a bar as wide as its share.
fn rug(profile: &EffectCurve, y: &Axis) -> Layer {
    let above = |share: f64| y.low + share * (y.high - y.low);
    let reach = 0.45 / profile.rug.iter().copied().fold(0.0, f64::max);
    let mark = |(&value, x): (&f64, f64)| match profile.levels.is_empty() {
        true => [(value, y.low), (value, above(0.025))],
        false => [(x - reach * value, above(0.015)), (x + reach * value, above(0.015))],
    };
    Layer::Segments(profile.rug.iter().zip((0..).map(f64::from)).map(mark).collect())
}

pub fn effects(title: &str, analysis: &Analysis, profiles: &[EffectCurve], by: Option<&str>) -> Figure {
    let measure = analysis.model.measure();
    let panel = |profile: &EffectCurve| {
        let mut marks = Vec::new();
        for (number, curve) in profile.curves.iter().enumerate() {
            let (ink, points) = (Ink::Series(number), curve.points.iter());
            if profile.levels.is_empty() {
                marks.insert(0, (ink, Layer::Band(points.clone().map(|&[x, _, low, high]| [x, low, high]).collect())));
                marks.push((ink, Layer::Line(points.map(|point| (point[0], point[1])).collect())));
            } else {
                let dodge = 0.5 * ((number as f64 + 0.5) / profile.curves.len() as f64 - 0.5);
                marks.push((
                    ink,
                    Layer::Segments(
                        points.clone().map(|&[x, _, low, high]| [(x + dodge, low), (x + dodge, high)]).collect(),
                    ),
                ));
                marks.push((ink, Layer::Dots(points.map(|point| (point[0] + dodge, point[1])).collect())));
            }
        }
        Panel::new("", Axis::of_column(&profile.name, profile.kind, &profile.levels), Axis::linear(&measure), marks)
    };
    let names = profiles.iter().take(1).flat_map(|first| &first.curves).filter(|curve| !curve.name.is_empty());
    let legend = names.enumerate().map(|(number, curve)| {
        (Ink::Series(number), format!("{} = {}", by.unwrap_or(&analysis.model.response.label), curve.name))
    });
    let mut panels: Vec<Panel> = profiles.iter().map(panel).collect();
    let low = panels.iter().map(|panel| panel.y.low).fold(f64::INFINITY, f64::min);
    let high = panels.iter().map(|panel| panel.y.high).fold(low, f64::max);
    for (panel, profile) in panels.iter_mut().zip(profiles) {
        panel.y.low = low;
        panel.y.high = high;
        panel.marks.insert(0, (Ink::Guide, rug(profile, &panel.y)));
    }
    Figure { title: title.to_string(), panels, legend: legend.collect() }
}

/// A forest plot. An estimate that does not exist is named, and not drawn.
pub fn coefficients(title: &str, rows: &[(String, Option<Estimate>)], view: View, ratio: Option<&str>) -> Figure {
    let drawn = || rows.iter().rev().zip((0..).map(f64::from)).filter_map(|((_, estimate), y)| Some(((*estimate)?, y)));
    let bars = Layer::Segments(drawn().map(|(it, y)| [(it.low, y), (it.high, y)]).collect());
    let marks = vec![
        (MAIN, bars),
        (MAIN, Layer::Dots(drawn().map(|(it, y)| (it.value, y)).collect())),
        (Ink::Guide, Layer::Line(vec![(0.0, 0.0)])),
    ];
    let x = Axis::new(
        format!("{}, with {}% limits", view.heading(ratio), format(100.0 * view.level, 4)),
        if view.exponentiate { AxisScale::Log } else { AxisScale::Linear },
    );
    let y = Axis::new("", AxisScale::Names(rows.iter().rev().map(|(name, _)| name.clone()).collect()));
    Figure {
        title: title.to_string(),
        panels: vec![Panel::new("", x, y, marks).guided(|panel| panel.upright(0.0))],
        legend: Vec::new(),
    }
}

pub fn roc(title: &str, ranking: &Ranking) -> Figure {
    let place = |it: Confusion| (1.0 - it.specificity(), it.sensitivity());
    let mut curve: Vec<Coordinates> = ranking.curve().map(place).collect();
    curve.dedup_by(|next, kept| (kept.0 - next.0) + (kept.1 - next.1) < 2e-3 && *next != (0.0, 0.0));
    let corner = ranking.nearest_corner();
    let label = (place(corner), format!("threshold {}", format(corner.threshold, 3)));
    let marks = vec![
        (MAIN, Layer::Line(curve)),
        (ACCENT, Layer::Dots(vec![place(corner)])),
        (ACCENT, Layer::Labels(vec![label])),
    ];
    let panel = Panel::new(
        format!("ROC curve: area {:.3}", ranking.auc()),
        Axis::linear("1 − specificity"),
        Axis::linear("Sensitivity"),
        marks,
    );
    Figure { title: title.to_string(), panels: vec![panel.guided(|panel| panel.slope(0.0, 1.0))], legend: Vec::new() }
}

pub fn influence(title: &str, names: &[String], spikes: &[Spikes]) -> Figure {
    let panel = |(name, spikes): (&String, &Spikes)| {
        let lines =
            Layer::Segments(spikes.iter().map(|&(row, change)| [(row as f64, 0.0), (row as f64, change)]).collect());
        let marks =
            vec![(MAIN, lines), extremes(spikes, |it| it.1.abs(), |&(row, change)| ((row as f64, change), row))];
        Panel::new(name, Axis::linear("Row"), Axis::linear("Change due to the row"), marks)
            .guided(|panel| panel.level(0.0))
    };
    Figure { title: title.to_string(), panels: names.iter().zip(spikes).map(panel).collect(), legend: Vec::new() }
}

/// The coefficients that end largest get colours and names. The others are grey.
pub fn path(title: &str, names: &[String], found: &Penalized) -> Figure {
    const NAMED: usize = 7;
    let (steps, lambda) = (&found.steps, || Axis::new("Lambda", AxisScale::Log));
    let size = |step: &crate::model::penalized::PathPoint, at: usize| step.coefficients[at] * found.spreads[at];
    let mut order: Vec<usize> = (0..names.len()).filter(|&at| steps.iter().any(|step| size(step, at) != 0.0)).collect();
    order.sort_by(|&a, &b| size(&steps[steps.len() - 1], b).abs().total_cmp(&size(&steps[steps.len() - 1], a).abs()));
    order.truncate(150);
    let line = |(rank, &at): (usize, &usize)| {
        (
            if rank < NAMED { Ink::Series(rank) } else { Ink::Guide },
            Layer::Line(steps.iter().map(|step| (step.lambda.ln(), size(step, at))).collect()),
        )
    };
    let mut panels = vec![Panel::new(
        "Penalised path",
        lambda(),
        Axis::linear("Standardised coefficient"),
        order.iter().enumerate().rev().map(line).collect(),
    )];
    if let Some(validation) = &found.validation {
        let points = || {
            steps
                .iter()
                .zip(&validation.means)
                .zip(&validation.errors)
                .map(|((step, &mean), error)| (step.lambda.ln(), mean, error))
        };
        let band = Layer::Band(points().map(|(x, mean, error)| [x, mean - error, mean + error]).collect());
        let marks =
            vec![(Ink::Guide, band), (Ink::Series(6), Layer::Line(points().map(|(x, mean, _)| (x, mean)).collect()))];
        panels.push(Panel::new(
            "Cross-validation, with ±1 standard error",
            lambda(),
            Axis::linear("Mean held-out deviance"),
            marks,
        ));
        for (at, name) in [(validation.within_one_error, "1 SE"), (validation.least, "least")] {
            panels =
                panels.into_iter().map(|panel| panel.guided(|panel| panel.upright(steps[at].lambda.ln()))).collect();
            let top = panels[1].y.high - 0.05 * (panels[1].y.high - panels[1].y.low);
            panels[1].marks.push((Ink::Guide, Layer::Labels(vec![((steps[at].lambda.ln(), top), name.to_string())])));
        }
    }
    let legend = order
        .iter()
        .take(NAMED)
        .enumerate()
        .map(|(rank, &at)| (Ink::Series(rank), shortened(&names[at], 30)))
        .collect();
    Figure { title: title.to_string(), panels, legend }
}
