//! The smooths: a curve with its band, the contours of a surface, or random effects against normal quantiles.

use super::axis::Axis;
use super::figure::{ACCENT, Coordinates, Figure, Ink, Layer, MAIN, Panel};
use crate::family::tails;
use crate::infer::smooth_pictures::{Drawn, SmoothPicture};

const MOST_CONTOURS: usize = 10;

/// Where a surface crosses a height, square by square, by straight lines along the edges.
fn contour([x, z]: &[Vec<f64>; 2], values: &[f64], height: f64) -> Vec<[Coordinates; 2]> {
    let mut segments = Vec::new();
    for (i, j) in (1..z.len()).flat_map(|j| (1..x.len()).map(move |i| (i, j))) {
        let corners = [(i - 1, j - 1), (i, j - 1), (i, j), (i - 1, j)]
            .map(|(i, j)| (x[i], z[j], values[j * x.len() + i] - height));
        let mut crossings = Vec::new();
        for edge in 0..4 {
            let [from, to] = [corners[edge], corners[(edge + 1) % 4]];
            if (from.2 < 0.0) != (to.2 < 0.0) {
                let share = from.2 / (from.2 - to.2);
                crossings.push((from.0 + share * (to.0 - from.0), from.1 + share * (to.1 - from.1)));
            }
        }
        segments.extend(crossings.as_chunks::<2>().0);
    }
    segments
}

fn surface(places: &[Vec<f64>; 2], values: &[f64], rows: &[Coordinates]) -> Vec<(Ink, Layer)> {
    let mut heights = Axis::linear("");
    heights.cover(values.iter().copied());
    let mut marks = vec![(Ink::Guide, Layer::Cloud(rows.to_vec()))];
    let mut labels = Vec::new();
    for (height, name) in heights.ticks(MOST_CONTOURS, None) {
        let segments = contour(places, values, height);
        labels.extend(segments.get(segments.len() / 2).map(|ends| (ends[0], name)));
        marks.push((if height < 0.0 { MAIN } else { ACCENT }, Layer::Segments(segments)));
    }
    marks.push((Ink::Guide, Layer::Labels(labels)));
    marks
}

fn panel(SmoothPicture { label, edf, variables, drawn, rows }: &SmoothPicture) -> Panel {
    let title = format!("{label}, edf {:.2}", edf.max(0.0));
    let axis = |at: usize| Axis::of_column(&variables[at].0, variables[at].1, &[]);
    match drawn {
        Drawn::Curve(points) => {
            let marks = vec![
                (MAIN, Layer::Band(points.iter().map(|&[x, _, low, high]| [x, low, high]).collect())),
                (MAIN, Layer::Line(points.iter().map(|point| (point[0], point[1])).collect())),
            ];
            let rug = |Panel { y, .. }: &Panel| {
                Layer::Segments(
                    rows.iter().map(|&(x, _)| [(x, y.low), (x, y.low + 0.025 * (y.high - y.low))]).collect(),
                )
            };
            Panel::new(title, axis(0), Axis::linear("Linear predictor"), marks)
                .guided(rug)
                .guided(|panel| panel.level(0.0))
        }
        Drawn::Surface(places, values) => {
            let held = if variables.len() > 2 { ", others at mid-range" } else { "" };
            Panel::new(title + held, axis(0), axis(1), surface(places, values, rows))
        }
        Drawn::RandomEffects(effects) => {
            let mut effects = effects.clone();
            effects.sort_by(f64::total_cmp);
            let quantile = |rank: usize| tails::normal_quantile((rank as f64 + 0.5) / effects.len() as f64);
            let dots =
                Layer::Dots(effects.iter().enumerate().map(|(rank, &effect)| (quantile(rank), effect)).collect());
            Panel::new(title, Axis::linear("Normal quantile"), Axis::linear("Effect"), vec![(MAIN, dots)])
                .guided(|panel| panel.level(0.0))
        }
    }
}

pub fn smooths(title: &str, pictures: &[SmoothPicture]) -> Figure {
    Figure { title: title.to_string(), panels: pictures.iter().map(panel).collect(), legend: Vec::new() }
}
