//! What all the cells of a column say about its type, gathered chunk by chunk. `verdict.rs` weighs it.

use super::cells::Cells;
use super::{dates, spelling};
use crate::base::simd;
use crate::base::sum::{Extremes, Sum};
use serde::{Deserialize, Serialize};

/// So many distinct cells of a kind are remembered.
pub const REMEMBERED: usize = 10;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Example {
    pub cell: String,
    pub row: usize,
}

/// The cells of some kind: how many there are, and the first few distinct ones.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Found {
    pub cells: usize,
    pub examples: Vec<Example>,
}

impl Found {
    pub fn first(&self) -> Option<&Example> {
        self.examples.first()
    }

    fn remember(&mut self, cell: &str, row: impl FnOnce() -> usize) {
        if self.examples.len() < REMEMBERED && self.examples.iter().all(|known| known.cell != cell) {
            self.examples.push(Example { cell: cell.to_string(), row: row() });
        }
    }
}

/// What a cell may be, or may tell of its column.
#[derive(Clone, Copy)]
pub enum CellKind {
    Number,
    NoNumber,
    /// Only this decimal mark explains it.
    OnlyPoint,
    OnlyComma,
    /// The two marks give it different values.
    EitherMark,
    /// A whole number with a minus after it, as the age band `5-`.
    OpenBand,
    /// Rising digits about a comma, as the choices `1,2`.
    Choices,
    Logical,
    Date,
    NoDate,
    ShortYear,
    /// By date order: it cannot be read so; people do not write it so; the other two orders disagree on it.
    NotInOrder(usize),
    UnusualOrder(usize),
    OthersDisagree(usize),
    /// A program's word for a missing number, which could also be a level.
    Null,
    /// It has a character that could not be decoded.
    Garbled,
    /// A word such as "Total".
    TotalLabel,
}

impl CellKind {
    const COUNT: usize = 23;

    fn index(self) -> usize {
        match self {
            CellKind::Number => 0,
            CellKind::NoNumber => 1,
            CellKind::OnlyPoint => 2,
            CellKind::OnlyComma => 3,
            CellKind::EitherMark => 4,
            CellKind::OpenBand => 5,
            CellKind::Choices => 6,
            CellKind::Logical => 7,
            CellKind::Date => 8,
            CellKind::NoDate => 9,
            CellKind::ShortYear => 10,
            CellKind::Null => 11,
            CellKind::Garbled => 12,
            CellKind::TotalLabel => 13,
            CellKind::NotInOrder(order) => 14 + order,
            CellKind::UnusualOrder(order) => 17 + order,
            CellKind::OthersDisagree(order) => 20 + order,
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Evidence {
    pub cells: usize,
    pub present: usize,
    /// Cells that are already stored as numbers, whose spelling is gone.
    pub parsed: usize,
    pub sum: f64,
    /// Of the numbers that need no more than a decimal point.
    pub range: Extremes,
    traits: [Found; CellKind::COUNT],
    /// The first two units that differ, where no sign counts as one.
    pub units: Vec<(Option<char>, Example)>,
}

/// Hands each trait of a cell to `see`, and returns the cell as an amount.
fn classify(cell: &str, mut see: impl FnMut(CellKind)) -> Option<spelling::Amount> {
    if spelling::is_null(cell) {
        see(CellKind::Null);
        return None;
    }
    let amount = spelling::amount(cell);
    let date = if amount.is_none() { dates::date(cell) } else { None };
    let [point, comma] = amount.map_or([None; 2], |it| [it.with_point, it.with_comma]);
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let traits = [
        (true, if amount.is_some() { CellKind::Number } else { CellKind::NoNumber }),
        (true, if date.is_some() { CellKind::Date } else { CellKind::NoDate }),
        (point.is_some() && comma.is_none(), CellKind::OnlyPoint),
        (point.is_none() && comma.is_some(), CellKind::OnlyComma),
        (point.zip(comma).is_some_and(|(point, comma)| point != comma), CellKind::EitherMark),
        (amount.is_some() && cell.strip_suffix('-').is_some_and(is_digits), CellKind::OpenBand),
        (spelling::is_choices(cell), CellKind::Choices),
        (spelling::logical(cell).is_some(), CellKind::Logical),
        (date.is_some_and(|date| date.has_short_year), CellKind::ShortYear),
        (!cell.is_ascii() && cell.contains(char::REPLACEMENT_CHARACTER), CellKind::Garbled),
        (amount.is_none() && spelling::is_total_label(cell), CellKind::TotalLabel),
    ];
    for (_, found) in traits.into_iter().filter(|(has, _)| *has) {
        see(found);
    }
    let Some(date) = date else { return amount };
    for order in 0..3 {
        if date.days[order].is_none() {
            see(CellKind::NotInOrder(order));
        }
        if !date.is_usual[order] {
            see(CellKind::UnusualOrder(order));
        }
        if date.days[(order + 1) % 3] != date.days[(order + 2) % 3] {
            see(CellKind::OthersDisagree(order));
        }
    }
    None
}

impl Evidence {
    /// The evidence, whose examples are the first by row. The labels are sorted afterwards.
    pub fn examine(cells: &mut Cells) -> Self {
        let evidence = Self::of(cells);
        cells.sort_labels();
        evidence
    }
    pub fn of(cells: &Cells) -> Self {
        let mut evidence = Self { cells: cells.len(), ..Self::default() };
        match cells {
            Cells::Numbers(values) => evidence.see_numbers(values),
            Cells::Days(days) => {
                evidence.present = days.iter().filter(|day| !day.is_nan()).count();
                evidence.traits[CellKind::Date.index()].cells = evidence.present;
            }
            Cells::Text(labels) => {
                for (code, cells) in labels.counts().into_iter().enumerate().filter(|(_, cells)| *cells > 0) {
                    let first_row = || labels.codes.iter().position(|&other| other as usize == code).unwrap_or(0);
                    if let Some(cell) = labels.entry(code) {
                        evidence.see_text(cell, cells, first_row);
                    }
                }
            }
        }
        evidence
    }

    fn see_numbers(&mut self, values: &[f64]) {
        self.parsed = values.len();
        self.sum = simd::sum(values);
        if self.sum.is_nan() {
            let present = values.iter().filter(|value| !value.is_nan());
            self.parsed = present.clone().count();
            self.sum = present.sum();
        }
        self.present = self.parsed;
        self.traits[CellKind::Number.index()].cells = self.parsed;
        // These reach at least to 0, which is all that a search for sentinels needs.
        self.range = simd::vectorised(
            #[inline(always)]
            || Extremes {
                least: -simd::largest(values.iter().map(|value| -value)),
                greatest: simd::largest(values.iter().copied()),
            },
        );
    }

    fn see_text(&mut self, cell: &str, cells: usize, first_row: impl Fn() -> usize + Copy) {
        self.present += cells;
        let amount = classify(cell, |found| {
            let found = &mut self.traits[found.index()];
            found.cells += cells;
            found.remember(cell, first_row);
        });
        if let Some(amount) = amount {
            self.range.see(amount.with_point.or(amount.with_comma).unwrap_or(f64::NAN));
            self.see_unit(amount.unit, || Example { cell: cell.to_string(), row: first_row() });
        }
    }

    fn see_unit(&mut self, unit: Option<char>, example: impl FnOnce() -> Example) {
        if self.units.len() < 2 && self.units.iter().all(|(known, _)| *known != unit) {
            self.units.push((unit, example()));
        }
    }

    pub fn found(&self, wanted: CellKind) -> &Found {
        &self.traits[wanted.index()]
    }

    pub fn count(&self, wanted: CellKind) -> usize {
        self.found(wanted).cells
    }

    pub fn unit(&self) -> Option<char> {
        self.units.iter().find_map(|(unit, _)| *unit)
    }
}

/// The rows of its examples count from its own first.
impl Sum for Evidence {
    fn merge(&mut self, later: Evidence) {
        let rows_before = self.cells;
        self.cells += later.cells;
        self.present += later.present;
        self.parsed += later.parsed;
        self.sum += later.sum;
        self.range.merge(later.range);
        for (own, later) in self.traits.iter_mut().zip(later.traits) {
            own.cells += later.cells;
            for example in later.examples {
                own.remember(&example.cell, || example.row + rows_before);
            }
        }
        for (unit, found) in later.units {
            self.see_unit(unit, || Example { row: found.row + rows_before, ..found });
        }
    }
}
