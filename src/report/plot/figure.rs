//! What a picture shows, apart from how it is drawn.

use super::axis::Axis;

pub type Coordinates = (f64, f64);

/// A colour by its role. Series take the Okabe-Ito colours, which colour-blind readers can tell apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ink {
    Series(usize),
    Guide,
}

pub const MAIN: Ink = Ink::Series(0);
pub const ACCENT: Ink = Ink::Series(1);

impl Ink {
    pub fn rgb(self) -> (u8, u8, u8) {
        const OKABE_ITO: [(u8, u8, u8); 8] = [
            (0, 114, 178),
            (213, 94, 0),
            (0, 158, 115),
            (204, 121, 167),
            (230, 159, 0),
            (86, 180, 233),
            (0, 0, 0),
            (200, 185, 40),
        ];
        match self {
            Ink::Series(number) => OKABE_ITO[number % OKABE_ITO.len()],
            Ink::Guide => (140, 140, 140),
        }
    }
}

#[derive(Clone, Debug)]
pub enum Layer {
    /// A cloud of observations.
    Cloud(Vec<Coordinates>),
    /// Estimates.
    Dots(Vec<Coordinates>),
    Line(Vec<Coordinates>),
    Segments(Vec<[Coordinates; 2]>),
    /// A place, and the limits there.
    Band(Vec<[f64; 3]>),
    /// A line for reference, which is cut to the panel and does not widen it.
    Rule(Vec<Coordinates>),
    Labels(Vec<(Coordinates, String)>),
}

#[derive(Clone, Debug)]
pub struct Panel {
    pub title: String,
    pub x: Axis,
    pub y: Axis,
    pub marks: Vec<(Ink, Layer)>,
}

pub struct Figure {
    pub title: String,
    pub panels: Vec<Panel>,
    pub legend: Vec<(Ink, String)>,
}

/// A cloud keeps at most this many points.
const MOST_POINTS: usize = 1500;

impl Layer {
    fn points(&self) -> Box<dyn Iterator<Item = Coordinates> + '_> {
        match self {
            Layer::Cloud(points) | Layer::Dots(points) | Layer::Line(points) => Box::new(points.iter().copied()),
            Layer::Segments(segments) => Box::new(segments.iter().flatten().copied()),
            Layer::Band(band) => Box::new(band.iter().flat_map(|&[x, low, high]| [(x, low), (x, high)])),
            Layer::Rule(_) | Layer::Labels(_) => Box::new(std::iter::empty()),
        }
    }
}

impl Panel {
    /// Fits the axes to the marks, and thins each cloud to one point for each cell of a grid.
    pub fn new(title: impl Into<String>, mut x: Axis, mut y: Axis, mut marks: Vec<(Ink, Layer)>) -> Self {
        let points = || marks.iter().flat_map(|(_, mark)| mark.points());
        x.cover(points().map(|point| point.0));
        y.cover(points().map(|point| point.1));
        for (_, mark) in &mut marks {
            let (Layer::Cloud(points), mut cells) = (mark, 512.0) else { continue };
            points.retain(|point| point.0.is_finite() && point.1.is_finite());
            while points.len() > MOST_POINTS {
                let mut taken = foldhash::HashSet::default();
                points.retain(|point| {
                    taken.insert(((x.share(point.0) * cells) as u16, (y.share(point.1) * cells) as u16))
                });
                cells *= 0.8;
            }
        }
        Self { title: crate::base::text::shortened(&title.into(), 46), x, y, marks }
    }

    pub fn level(&self, y: f64) -> Layer {
        Layer::Rule(vec![(self.x.low, y), (self.x.high, y)])
    }

    pub fn upright(&self, x: f64) -> Layer {
        Layer::Rule(vec![(x, self.y.low), (x, self.y.high)])
    }

    pub fn slope(&self, intercept: f64, slope: f64) -> Layer {
        Layer::Rule([self.x.low, self.x.high].map(|x| (x, intercept + slope * x)).into())
    }

    /// Adds a guide beneath the other marks.
    pub fn guided(mut self, guide: impl FnOnce(&Panel) -> Layer) -> Self {
        self.marks.insert(0, (Ink::Guide, guide(&self)));
        self
    }

    /// A point as shares of the panel's width and height.
    pub fn place(&self, (x, y): Coordinates) -> Coordinates {
        (self.x.share(x).clamp(-1e6, 1e6), self.y.share(y).clamp(-1e6, 1e6))
    }

    /// The part of a segment that is inside the panel, as shares.
    pub fn clipped(&self, [from, to]: [Coordinates; 2]) -> Option<[Coordinates; 2]> {
        let (from, to, mut enter, mut leave) = (self.place(from), self.place(to), 0f64, 1f64);
        for (start, change) in [(from.0, to.0 - from.0), (from.1, to.1 - from.1)] {
            if change.is_nan() || (change == 0.0 && !(0.0..=1.0).contains(&start)) {
                return None;
            } else if change != 0.0 {
                let (a, b) = (-start / change, (1.0 - start) / change);
                (enter, leave) = (enter.max(a.min(b)), leave.min(a.max(b)));
            }
        }
        (enter <= leave)
            .then(|| [enter, leave].map(|at| (from.0 + at * (to.0 - from.0), from.1 + at * (to.1 - from.1))))
    }

    /// Where each label starts, as shares, so that it is inside the panel, clear of the others, near, and over few points.
    /// `letter` is the size of a character in shares.
    pub fn arranged(&self, letter: Coordinates) -> Vec<(Coordinates, &str)> {
        let mut placed: Vec<(Coordinates, &str)> = Vec::new();
        let dots: Vec<Coordinates> =
            self.marks.iter().flat_map(|(_, mark)| mark.points()).map(|at| self.place(at)).collect();
        let rules =
            self.marks.iter().flat_map(|(_, mark)| if let Layer::Rule(points) = mark { &points[..] } else { &[] });
        let ruled: Vec<Coordinates> = rules.map(|&at| self.place(at)).collect();
        let width = |text: &str| text.chars().count() as f64 * letter.0;
        for (point, text) in
            self.marks.iter().flat_map(|(_, mark)| if let Layer::Labels(labels) = mark { &labels[..] } else { &[] })
        {
            let (x, y) = self.place(*point);
            let sides = [x + 0.9 * letter.0, x - 0.9 * letter.0 - width(text), x - width(text) / 2.0];
            let spots = [0.0, 0.5, -0.5, 1.0, -1.0, 2.0, -2.0]
                .into_iter()
                .flat_map(|lift| sides.map(|x| (x, y + lift * letter.1)));
            let is_free = |&(x, y): &Coordinates| {
                let is_apart = |((left, level), other): &(Coordinates, &str)| {
                    (y - level).abs() >= 0.99 * letter.1 || x > left + width(other) || x + width(text) < *left
                };
                x >= 0.0
                    && x + width(text) <= 1.0
                    && (0.4 * letter.1..=1.0 - 0.4 * letter.1).contains(&y)
                    && placed.iter().all(is_apart)
            };
            let hidden = |&(x, y): &Coordinates, points: &[Coordinates]| {
                let is_under = |point: &&Coordinates| {
                    (point.1 - y).abs() < 0.7 * letter.1
                        && (x - 0.5 * letter.0..x + width(text) + 0.5 * letter.0).contains(&point.0)
                };
                points.iter().filter(is_under).count()
            };
            // A label two lines away would seem to name another point.
            let cost = |spot: &Coordinates| {
                let distance = (2.0 * (spot.1 - y) / letter.1).powi(2).round() as usize;
                6 * hidden(spot, &dots).min(2) + 5 * hidden(spot, &ruled).min(1) + distance
            };
            let spot = spots.filter(is_free).min_by_key(cost);
            placed.extend(spot.map(|spot| (spot, text.as_str())));
        }
        placed
    }
}
