//! A figure as SVG through plotters, and as PNG from that SVG through resvg, with the font built in.

use super::axis::AxisScale;
use super::figure::{Coordinates, Figure, Ink, Layer, Panel};
use crate::base::text::shortened;
use anyhow::{Context, Result};
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};
use resvg::usvg;

/// plotters places things on whole units, so it draws at this many units to the pixel.
const FINE: f64 = 4.0;
const FONT: &str = "DejaVu Sans, Verdana, sans-serif";
const TEXT: f64 = 11.0;
/// The width of a typical character, as a share of the font's size.
const LETTER: f64 = 0.64;
const LINE: f64 = 20.0;

/// Draws in pixels from the top left.
struct Drawing<'a>(DrawingArea<SVGBackend<'a>, Shift>);

fn fine((x, y): Coordinates) -> (i32, i32) {
    ((x * FINE).round() as i32, (y * FINE).round() as i32)
}

fn colour(ink: Ink) -> RGBColor {
    let (red, green, blue) = ink.rgb();
    RGBColor(red, green, blue)
}

impl Drawing<'_> {
    fn text(&self, text: &str, at: Coordinates, size: f64, side: HPos, turn: FontTransform) -> Result<()> {
        // plotters shrinks a font by 1.24.
        let style = (FONT, 1.24 * size * FINE)
            .into_font()
            .transform(turn)
            .color(&RGBColor(30, 30, 30))
            .pos(Pos::new(side, VPos::Center));
        if !text.is_empty() {
            self.0.draw_text(text, &style, fine(at))?;
        }
        Ok(())
    }

    fn line(&self, points: impl IntoIterator<Item = Coordinates>, paint: RGBColor, width: f64) -> Result<()> {
        Ok(self.0.draw(&PathElement::new(
            points.into_iter().map(fine).collect::<Vec<_>>(),
            paint.stroke_width((width * FINE) as u32),
        ))?)
    }

    fn mark(&self, panel: &Panel, pixel: &dyn Fn(Coordinates) -> Coordinates, ink: Ink, mark: &Layer) -> Result<()> {
        let (paint, is_drawable) = (colour(ink), |point: &&Coordinates| point.0.is_finite() && point.1.is_finite());
        let dots = |points: &[Coordinates], radius: f64, opacity: f64| {
            let dot = |point: &Coordinates| {
                Circle::new(fine(pixel(panel.place(*point))), (radius * FINE) as i32, paint.mix(opacity).filled())
            };
            points.iter().filter(is_drawable).try_for_each(|point| self.0.draw(&dot(point)))
        };
        match mark {
            Layer::Cloud(points) => dots(points, if points.len() > 400 { 2.0 } else { 2.8 }, 0.55)?,
            Layer::Dots(points) => dots(points, if points.len() > 100 { 1.5 } else { 3.4 }, 1.0)?,
            Layer::Line(points) => {
                self.line(
                    points.iter().filter(is_drawable).map(|&point| pixel(panel.place(point))),
                    paint,
                    if ink == Ink::Guide { 0.75 } else { 1.75 },
                )?;
            }
            Layer::Segments(segments) => {
                let width = if segments.len() > 150 { 0.75 } else { 1.5 };
                segments
                    .iter()
                    .filter_map(|&ends| panel.clipped(ends))
                    .try_for_each(|ends| self.line(ends.map(pixel), paint, width))?;
            }
            Layer::Rule(points) => {
                let pieces = points.windows(2).filter_map(|ends| panel.clipped([ends[0], ends[1]]));
                let mut path: Vec<(i32, i32)> = pieces.flatten().map(|point| fine(pixel(point))).collect();
                path.dedup();
                self.0.draw(&plotters::element::DashedPathElement::new(path, 20, 14, paint.stroke_width(4)))?;
            }
            Layer::Band(band) => {
                let known = || band.iter().filter(|it| !it[1].is_nan() && !it[2].is_nan());
                let outline = known().map(|it| (it[0], it[1])).chain(known().rev().map(|it| (it[0], it[2])));
                let inside = outline.map(|point| panel.place(point)).map(|(x, y)| fine(pixel((x, y.clamp(0.0, 1.0)))));
                self.0.draw(&Polygon::new(inside.collect::<Vec<_>>(), paint.mix(0.18).filled()))?;
            }
            Layer::Labels(_) => {}
        }
        Ok(())
    }

    fn panel(&self, panel: &Panel, corner: Coordinates, size: Coordinates) -> Result<()> {
        let y_ticks = panel.y.ticks(7, None);
        let label_width =
            y_ticks.iter().map(|(_, label)| label.chars().count()).fold(4, usize::max) as f64 * LETTER * TEXT;
        let (left, right) = (corner.0 + label_width + 38.0, corner.0 + size.0 - 22.0);
        let (top, bottom) = (corner.1 + if panel.title.is_empty() { 10.0 } else { 28.0 }, corner.1 + size.1 - 48.0);
        let pixel = |(x, y): Coordinates| (left + x * (right - left), bottom - y * (bottom - top));
        let (faint, dark) = (RGBColor(232, 232, 232), RGBColor(70, 70, 70));
        for (value, label) in panel.x.ticks(8, Some(((right - left) / (LETTER * TEXT)) as usize)) {
            let x = pixel((panel.x.share(value), 0.0)).0;
            self.line([(x, top), (x, bottom)], faint, 0.75)?;
            self.line([(x, bottom), (x, bottom + 4.0)], dark, 1.0)?;
            self.text(&label, (x, bottom + 14.0), TEXT, HPos::Center, FontTransform::None)?;
        }
        for (value, label) in y_ticks {
            let y = pixel((0.0, panel.y.share(value))).1;
            self.line([(left, y), (right, y)], faint, 0.75)?;
            self.line([(left - 4.0, y), (left, y)], dark, 1.0)?;
            self.text(&label, (left - 7.0, y), TEXT, HPos::Right, FontTransform::None)?;
        }
        panel.marks.iter().try_for_each(|(ink, mark)| self.mark(panel, &pixel, *ink, mark))?;
        for (start, text) in panel.arranged((LETTER * 10.0 / (right - left), 12.0 / (bottom - top))) {
            self.text(text, pixel(start), 10.0, HPos::Left, FontTransform::None)?;
        }
        self.line([(left, top), (left, bottom), (right, bottom)], dark, 1.0)?;
        self.text(&panel.title, (left, top - 14.0), 12.5, HPos::Left, FontTransform::None)?;
        self.text(&panel.x.title, ((left + right) / 2.0, bottom + 33.0), 12.0, HPos::Center, FontTransform::None)?;
        let y_title = shortened(&panel.y.title, ((bottom - top + 40.0) / (0.58 * 12.0)) as usize);
        self.text(&y_title, (corner.0 + 16.0, (top + bottom) / 2.0), 12.0, HPos::Center, FontTransform::Rotate270)
    }
}

/// The panels to a row, and the size of each.
fn arrangement(figure: &Figure) -> (usize, Coordinates) {
    match figure.panels.as_slice() {
        [Panel { y, .. }] if let AxisScale::Names(names) = &y.scale => (1, (680.0, 80.0 + 24.0 * names.len() as f64)),
        [_] => (1, (560.0, 440.0)),
        panels if panels.len() == 2 || panels.len() == 4 => (2, (440.0, 340.0)),
        _ => (3, (390.0, 300.0)),
    }
}

pub fn to_svg(figure: &Figure) -> Result<String> {
    let (across, size) = arrangement(figure);
    let width = across as f64 * size.0;
    let (mut keys, mut next) = (Vec::new(), (20.0, 42.0));
    for (ink, name) in &figure.legend {
        let name = shortened(name, 48);
        let room = 40.0 + name.chars().count() as f64 * LETTER * TEXT;
        next = if next.0 + room > width { (20.0, next.1 + LINE) } else { next };
        keys.push((*ink, name, next));
        next.0 += room;
    }
    let top = if keys.is_empty() { 34.0 } else { next.1 + 12.0 };
    let height = top + figure.panels.len().div_ceil(across) as f64 * size.1;
    let (mut svg, (fine_width, fine_height)) = (String::new(), fine((width, height)));
    {
        let sheet =
            Drawing(SVGBackend::with_string(&mut svg, (fine_width as u32, fine_height as u32)).into_drawing_area());
        sheet.0.fill(&WHITE)?;
        sheet.text(
            &shortened(&figure.title, ((width - 40.0) / (LETTER * 13.0)) as usize),
            (20.0, 19.0),
            13.0,
            HPos::Left,
            FontTransform::None,
        )?;
        for (ink, name, (x, y)) in keys {
            sheet.line([(x, y), (x + 18.0, y)], colour(ink), 3.0)?;
            sheet.text(&name, (x + 24.0, y), TEXT, HPos::Left, FontTransform::None)?;
        }
        for (at, panel) in figure.panels.iter().enumerate() {
            sheet.panel(panel, ((at % across) as f64 * size.0, top + (at / across) as f64 * size.1), size)?;
        }
        sheet.0.present()?;
    }
    Ok(svg.replacen(
        &format!("width=\"{fine_width}\" height=\"{fine_height}\""),
        &format!("width=\"{width}\" height=\"{height}\""),
        1,
    ))
}

struct BuiltInFont;

impl usvg::FontResolver for BuiltInFont {
    fn select_font(&self, _: &usvg::Font) -> Option<usvg::FontKey> {
        Some(usvg::FontKey(0))
    }

    fn select_fallback(&self, _: char, _: &usvg::Font, _: &[usvg::FontKey]) -> Option<usvg::FontKey> {
        None
    }

    fn load(&self, _: usvg::FontKey) -> Option<usvg::FontData> {
        Some(usvg::FontData::new(dejavu::sans::regular(), 0))
    }
}

/// At twice the SVG's size, which is enough for print.
pub fn to_png(figure: &Figure) -> Result<Vec<u8>> {
    let resolvers = usvg::Resolvers { font: &BuiltInFont, ..usvg::Resolvers::default() };
    let tree = usvg::Tree::from_str(&to_svg(figure)?, &usvg::Options::default(), &resolvers)?;
    let size = tree.size().to_int_size();
    let mut image =
        resvg::tiny_skia::Pixmap::new(2 * size.width(), 2 * size.height()).context("the picture is too large")?;
    resvg::render(&tree, resvg::tiny_skia::Transform::from_scale(2.0, 2.0), &mut image.as_mut());
    Ok(image.encode_png()?)
}
