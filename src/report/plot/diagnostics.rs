//! The four diagnostic panels.

use super::axis::Axis;
use super::figure::{ACCENT, Coordinates, Figure, Ink, Layer, MAIN, Panel};
use crate::base::number::TINY;
use crate::infer::Analysis;
use crate::infer::cases::{Case, Diagnostics, smooth};

/// Labels the three rows for which `extremity` is largest.
pub fn extremes<T>(
    items: &[T],
    extremity: impl Fn(&T) -> f64,
    label: impl Fn(&T) -> (Coordinates, usize),
) -> (Ink, Layer) {
    let mut largest: Vec<&T> = items.iter().filter(|item| extremity(item).is_finite()).collect();
    let by_extremity = |a: &&T, b: &&T| extremity(b).total_cmp(&extremity(a));
    if largest.len() > 3 {
        largest.select_nth_unstable_by(3, by_extremity);
        largest.truncate(3);
    }
    largest.sort_by(by_extremity);
    (Ink::Guide, Layer::Labels(largest.into_iter().map(label).map(|(point, row)| (point, row.to_string())).collect()))
}

fn cloud(cases: &[Case], place: fn(&Case) -> Coordinates, extremity: fn(&Case) -> f64) -> Vec<(Ink, Layer)> {
    vec![
        (MAIN, Layer::Cloud(cases.iter().map(place).collect())),
        extremes(cases, extremity, |case| (place(case), case.row)),
    ]
}

fn fit_panels(diagnostics: &Diagnostics, response: &str, residual: &str) -> [Panel; 2] {
    let (cases, fitted) = (&diagnostics.0, || Axis::linear("Fitted value"));
    let mut observed = cloud(cases, |it| (it.fitted, it.observed), |it| it.residual.abs());
    let residuals = if diagnostics.is_binary() {
        let bins = diagnostics.bins((cases.len() as f64).sqrt().min(60.0) as usize);
        observed.push((ACCENT, Layer::Dots(bins.iter().map(|bin| (bin.fitted, bin.observed)).collect())));
        let reach = |bin: &crate::infer::cases::Bin| 2.0 * (bin.fitted * (1.0 - bin.fitted) / bin.size).sqrt();
        let band = Layer::Band(bins.iter().map(|bin| [bin.fitted, -reach(bin), reach(bin)]).collect());
        let dots = Layer::Dots(bins.iter().map(|bin| (bin.fitted, bin.observed - bin.fitted)).collect());
        Panel::new(
            "Binned residuals, with ±2 standard errors",
            fitted(),
            Axis::linear("Mean residual"),
            vec![(Ink::Guide, band), (ACCENT, dots)],
        )
    } else {
        let mut marks = cloud(cases, |it| (it.fitted, it.residual), |it| it.residual.abs());
        marks.push((ACCENT, Layer::Line(smooth(cases, |it| (it.fitted, it.residual)))));
        Panel::new("Residuals against fitted", fitted(), Axis::linear(format!("{residual} residual")), marks)
    };
    let observed = Panel::new("Observed against fitted", fitted(), Axis::linear(response), observed);
    [observed.guided(|panel| panel.slope(0.0, 1.0)), residuals.guided(|panel| panel.level(0.0))]
}

/// `points` are a quantile of the distribution that `kind` names, a residual and a row.
fn quantile_panel(points: &[(f64, f64, usize)], kind: &str, measure: String) -> Panel {
    let marks = vec![
        (MAIN, Layer::Cloud(points.iter().map(|it| (it.0, it.1)).collect())),
        extremes(points, |it| it.1.abs(), |it| ((it.0, it.1), it.2)),
    ];
    let panel = Panel::new(
        format!("{kind} quantile plot"),
        Axis::linear(format!("{kind} quantile")),
        Axis::linear(measure),
        marks,
    );
    match (points.get(points.len() / 4), points.get(3 * points.len() / 4)) {
        (Some(a), Some(b)) if b.0 > a.0 => {
            panel.guided(|panel| panel.slope(a.1 - a.0 * (b.1 - a.1) / (b.0 - a.0), (b.1 - a.1) / (b.0 - a.0)))
        }
        _ => panel,
    }
}

fn leverage_panel(diagnostics: &Diagnostics, rank: f64) -> Panel {
    let marks = cloud(&diagnostics.0, |it| (it.hat, it.std_pearson), |it| it.cooks_distance);
    let panel = Panel::new(
        "Leverage and Cook's distance",
        Axis::linear("Leverage"),
        Axis::linear("Standardised Pearson residual"),
        marks,
    );
    let mut panel = panel.guided(|panel| panel.level(0.0));
    // The usual contours, or where the data come nowhere near them, one that they do.
    let largest = diagnostics.0.iter().map(|case| case.cooks_distance).fold(0.0, f64::max);
    let levels = if largest > 0.3 {
        vec![0.5, 1.0]
    } else {
        vec![crate::base::number::round(largest / 2.0, -(largest / 2.0).max(TINY).log10().floor() as i32)]
    };
    for (level, sign) in levels.into_iter().flat_map(|level| [(level, 1.0), (level, -1.0)]) {
        let hats = (1..=80).map(|step| panel.x.high.min(1.0) * f64::from(step) / 80.0);
        let contour: Vec<Coordinates> =
            hats.map(|hat| (hat, sign * (level * rank * (1.0 - hat) / hat).sqrt())).collect();
        let label = format!("D = {}", crate::base::number::format(level, 3));
        let end = contour[79];
        panel.marks.extend([(ACCENT, Layer::Rule(contour)), (ACCENT, Layer::Labels(vec![(end, label)]))]);
    }
    panel
}

pub fn diagnostics(title: &str, analysis: &Analysis, diagnostics: &Diagnostics) -> Figure {
    let residual = if analysis.has_deviance_residuals() { "Deviance" } else { "Pearson" };
    let response = if analysis.can_classify() { "Observed share" } else { &analysis.model.response.label };
    let mut panels = Vec::from(fit_panels(diagnostics, response, residual));
    panels.push(quantile_panel(
        &diagnostics.normal_quantiles(),
        "Normal",
        format!("Standardised {} residual", residual.replace('D', "d")),
    ));
    panels.extend(analysis.glm.is_some().then(|| leverage_panel(diagnostics, analysis.fit.effective_rank())));
    Figure { title: title.to_string(), panels, legend: Vec::new() }
}

pub fn half_normal(title: &str, analysis: &Analysis, diagnostics: &Diagnostics) -> Figure {
    let residual = if analysis.has_deviance_residuals() { "deviance" } else { "Pearson" };
    let panel = quantile_panel(
        &diagnostics.half_normal_quantiles(),
        "Half-normal",
        format!("|Standardised {residual} residual|"),
    );
    Figure { title: title.to_string(), panels: vec![panel], legend: Vec::new() }
}
