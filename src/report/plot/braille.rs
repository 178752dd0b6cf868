//! A figure as text, with eight Braille dots to a character.

use super::axis::AxisScale;
use super::figure::{Coordinates, Figure, Ink, Layer, Panel};
use crate::base::text::printable;
use unicode_width::UnicodeWidthStr;

const WIDTH: usize = 78;
const HEIGHT: usize = 15;
/// What tells series apart where there is no colour.
const SYMBOLS: [char; 8] = ['●', '▲', '■', '◆', '○', '△', '□', '◇'];

#[derive(Clone, Copy, Default)]
struct Glyph {
    dots: u8,
    letter: Option<char>,
    ink: Option<Ink>,
}

struct Canvas(Vec<Vec<Glyph>>);

fn symbol(ink: Ink) -> char {
    if let Ink::Series(number) = ink { SYMBOLS[number % SYMBOLS.len()] } else { '·' }
}

fn inked(letter: char, ink: Option<Ink>, has_colour: bool) -> String {
    match ink
        .filter(|ink| has_colour && ink.rgb() != (0, 0, 0))
        .map(|ink| anstyle::RgbColor::from(ink.rgb()).on_default())
    {
        Some(paint) => format!("{paint}{letter}{paint:#}"),
        None => letter.to_string(),
    }
}

/// The one of `count` equal parts that a share falls in.
fn part(share: f64, count: usize) -> usize {
    ((share * count as f64) as usize).min(count - 1)
}

impl Canvas {
    fn dot(&mut self, (x, y): Coordinates, ink: Ink) {
        if x.is_finite() && y.is_finite() {
            let (column, row) = (part(x, 2 * self.0[0].len()), part(1.0 - y, 4 * self.0.len()));
            let cell = &mut self.0[row / 4][column / 2];
            cell.dots |= [[1, 8], [2, 16], [4, 32], [64, 128]][row % 4][column % 2];
            cell.ink = if cell.letter.is_some() { cell.ink } else { Some(ink) };
        }
    }

    fn write(&mut self, (x, y): Coordinates, text: &str, ink: Option<Ink>) {
        if x.is_finite() && y.is_finite() {
            let (column, row) = (part(x, self.0[0].len()), part(1.0 - y, self.0.len()));
            for (cell, letter) in self.0[row][column..].iter_mut().zip(text.chars()) {
                *cell = Glyph { dots: 0, letter: Some(letter), ink };
            }
        }
    }

    /// Only `every` so many dots are drawn.
    fn path(&mut self, panel: &Panel, points: &[Coordinates], ink: Ink, every: usize) {
        let mut drawn = 0;
        for [from, to] in points.windows(2).filter_map(|ends| panel.clipped([ends[0], ends[1]])) {
            let steps = ((to.0 - from.0).abs() * 2.0 * self.0[0].len() as f64)
                .max((to.1 - from.1).abs() * 4.0 * self.0.len() as f64)
                .ceil()
                .max(1.0);
            for at in (0..steps as usize + usize::from(every == 1)).map(|step| step as f64 / steps) {
                if drawn % every == 0 {
                    self.dot((from.0 + at * (to.0 - from.0), from.1 + at * (to.1 - from.1)), ink);
                }
                drawn += 1;
            }
        }
    }

    fn mark(&mut self, panel: &Panel, ink: Ink, mark: &Layer, is_keyed: bool) {
        match mark {
            Layer::Cloud(points) => points.iter().for_each(|&point| self.dot(panel.place(point), ink)),
            Layer::Dots(points) => {
                points.iter().for_each(|&point| self.write(panel.place(point), &symbol(ink).to_string(), Some(ink)))
            }
            Layer::Line(points) => {
                self.path(panel, points, ink, 1);
                let keys = points.iter().rev().step_by(40).filter(|_| is_keyed && ink != Ink::Guide);
                for &point in keys {
                    self.write(panel.place(point), &symbol(ink).to_string(), Some(ink));
                }
            }
            Layer::Segments(segments) => segments.iter().for_each(|ends| self.path(panel, ends, ink, 1)),
            Layer::Rule(points) => self.path(panel, points, ink, 4),
            Layer::Band(band) => [1, 2].into_iter().for_each(|side| {
                self.path(panel, &band.iter().map(|it| (it[0], it[side])).collect::<Vec<_>>(), ink, 3)
            }),
            Layer::Labels(_) => {}
        }
    }
}

fn panel_lines(panel: &Panel, is_keyed: bool, has_colour: bool) -> Vec<String> {
    let mut panel = panel.clone();
    let mut height = HEIGHT;
    if let AxisScale::Names(names) = &panel.y.scale {
        (height, panel.y.low, panel.y.high) = (names.len().max(1), -0.5, names.len() as f64 - 0.5);
    }
    let mut labels = vec![String::new(); height];
    for (value, label) in panel.y.ticks(5, None) {
        labels[part(1.0 - panel.y.share(value), height)] = label;
    }
    let margin = labels.iter().map(|label| label.width()).max().unwrap_or(0) + 1;
    let width = WIDTH.saturating_sub(margin + 1).max(20);
    let mut canvas = Canvas(vec![vec![Glyph::default(); width]; height]);
    for (ink, mark) in panel.marks.iter() {
        canvas.mark(&panel, *ink, mark, is_keyed);
    }
    for (start, text) in panel.arranged((1.2 / width as f64, 1.0 / height as f64)) {
        canvas.write(start, text, None);
    }

    let mut lines: Vec<String> =
        [&panel.title, &panel.y.title].into_iter().filter(|title| !title.is_empty()).cloned().collect();
    for (row, label) in canvas.0.iter().zip(labels) {
        let letter = |cell: &Glyph| {
            cell.letter.or(char::from_u32(0x2800 + u32::from(cell.dots)).filter(|_| cell.dots > 0)).unwrap_or(' ')
        };
        let cells: String = row.iter().map(|cell| inked(letter(cell), cell.ink, has_colour)).collect();
        lines.push(format!(
            "{}{label} {}{cells}",
            " ".repeat(margin - 1 - label.width()),
            if label.is_empty() { '│' } else { '┤' }
        ));
    }
    let (mut rule, mut below) = (vec!['─'; width], String::new());
    for (value, label) in panel.x.ticks(8, Some(width)) {
        let column = part(panel.x.share(value), width);
        rule[column] = '┬';
        let padding = (margin + 1 + column).saturating_sub(label.width() / 2 + below.width()).max(1);
        below += &(" ".repeat(padding) + &label);
    }
    lines.extend([
        format!("{}└{}", " ".repeat(margin), String::from_iter(rule)),
        below,
        format!("{} {:^width$}", " ".repeat(margin), panel.x.title),
    ]);
    lines
}

pub fn to_text(figure: &Figure, has_colour: bool) -> String {
    let mut lines = vec![printable(&figure.title).into_owned()];
    lines.extend(
        figure
            .legend
            .iter()
            .map(|(ink, name)| format!("  {} {}", inked(symbol(*ink), Some(*ink), has_colour), printable(name))),
    );
    for panel in &figure.panels {
        lines.push(String::new());
        lines.extend(panel_lines(panel, !figure.legend.is_empty(), has_colour));
    }
    lines.iter().map(|line| line.trim_end().to_string() + "\n").collect()
}
