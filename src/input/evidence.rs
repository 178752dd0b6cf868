//! What all the cells of a column say about its type, gathered chunk by chunk.

use super::cells::{Cells, Reading, Type};
use super::spelling::{self, DateOrder, Mark};
use crate::base::sum::Sum;
use crate::base::{simd, text::quoted};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Example {
    pub cell: String,
    pub row: usize,
}

/// Why a column cannot be used as it stands. The place of `row` goes between the cause and the remedy.
#[derive(Clone, Debug)]
pub struct Doubt {
    pub cause: String,
    pub row: usize,
    pub remedy: String,
}

/// The cells that one interpretation, as numbers or as dates, can explain.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Fitting {
    cells: usize,
    entries: usize,
    misfit: Option<Example>,
    /// Cells that fit only the first convention, only the second, and both but with different values.
    only: [Option<Example>; 2],
    ambiguous: Option<Example>,
}

impl Fitting {
    fn see(&mut self, values: Option<[Option<f64>; 2]>, cells: usize, example: impl FnOnce() -> Example) {
        let slot = match values {
            None => Some(&mut self.misfit),
            Some([Some(_), None]) => Some(&mut self.only[0]),
            Some([None, _]) => Some(&mut self.only[1]),
            Some([first, second]) => (first != second).then_some(&mut self.ambiguous),
        };
        slot.map(|slot| slot.get_or_insert_with(example));
        if values.is_some() {
            self.cells += cells;
            self.entries += 1;
        }
    }

    fn merge(&mut self, later: &Fitting, rows_before: usize) {
        self.cells += later.cells;
        self.entries += later.entries;
        let [first, second] = &mut self.only;
        let slots = [&mut self.misfit, first, second, &mut self.ambiguous];
        for (slot, found) in slots.into_iter().zip([&later.misfit, &later.only[0], &later.only[1], &later.ambiguous]) {
            if let (None, Some(found)) = (&slot, found) {
                *slot = Some(Example { cell: found.cell.clone(), row: found.row + rows_before });
            }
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
    entries: usize,
    logicals: usize,
    numbers: Fitting,
    dates: Fitting,
    units: Vec<(Option<char>, Example)>,
}

/// What the flags and the file's other columns say.
#[derive(Clone, Copy, Debug, Default)]
pub struct Conventions {
    pub given_mark: Option<Mark>,
    /// The mark of the cells that were stored as numbers.
    pub mark: Option<Mark>,
    /// Nothing in the file says that `1,200` is not 1.2.
    pub commas_may_be_decimal: bool,
    pub date_order: Option<DateOrder>,
}

impl Evidence {
    pub fn of(cells: &Cells) -> Self {
        let mut evidence = Self { cells: cells.len(), ..Self::default() };
        let labels = match cells {
            Cells::Text(labels) => labels,
            Cells::Numbers(values) => {
                (evidence.parsed, evidence.sum) = (values.len(), simd::sum(values));
                if evidence.sum.is_nan() {
                    let present = values.iter().filter(|value| !value.is_nan());
                    (evidence.parsed, evidence.sum) = (present.clone().count(), present.sum());
                }
                (evidence.present, evidence.numbers.cells) = (evidence.parsed, evidence.parsed);
                return evidence;
            }
        };
        let counts = labels.counts();
        for (code, cell) in labels.entries().enumerate() {
            let (Some(cell), cells @ 1..) = (cell, counts[code]) else { continue };
            let first_row = || labels.codes.iter().position(|&other| other as usize == code).unwrap_or(0);
            let example = || Example { cell: cell.to_string(), row: first_row() };
            evidence.present += cells;
            evidence.entries += 1;
            evidence.logicals += spelling::logical(cell).map_or(0, |_| cells);
            let amount = spelling::amount(cell);
            evidence.numbers.see(amount.map(|it| [it.with_point, it.with_comma]), cells, example);
            let date = if amount.is_none() { spelling::date(cell) } else { None };
            evidence.dates.see(date.map(|it| [it.day_first, it.month_first]), cells, example);
            if let Some(amount) = amount {
                evidence.see_unit(amount.unit, example);
            }
        }
        evidence
    }

    fn see_unit(&mut self, unit: Option<char>, example: impl FnOnce() -> Example) {
        if self.units.len() < 2 && self.units.iter().all(|(known, _)| *known != unit) {
            self.units.push((unit, example()));
        }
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
        self.entries += later.entries;
        self.logicals += later.logicals;
        self.numbers.merge(&later.numbers, rows_before);
        self.dates.merge(&later.dates, rows_before);
        for (unit, found) in &later.units {
            self.see_unit(*unit, || Example { cell: found.cell.clone(), row: found.row + rows_before });
        }
    }
}

impl Evidence {
    pub fn unit(&self) -> Option<char> {
        self.units.iter().find_map(|(unit, _)| *unit)
    }

    /// The type that all cells share. Text that is mostly something else comes with a doubt.
    pub fn verdict(&self, name: &str, flag_name: &str) -> (Type, Option<Doubt>) {
        let candidates =
            [(self.numbers.cells, Type::Number), (self.logicals, Type::Logical), (self.dates.cells, Type::Date)];
        if let Some((_, kind)) = candidates.into_iter().find(|(cells, _)| *cells == self.present) {
            return (kind, None);
        }
        let is_mostly = |tally: &Fitting| {
            2 * tally.cells > self.present
                || (tally.entries >= 10 && tally.entries > 3 * (self.entries - tally.entries))
        };
        let strays = [(&self.numbers, "is numeric"), (&self.dates, "holds dates")];
        let stray = strays
            .into_iter()
            .find_map(|(tally, what)| Some((tally.misfit.as_ref().filter(|_| is_mostly(tally))?, what)));
        let doubt = stray.map(|(stray, what)| {
            let cell = quoted(&stray.cell);
            let usual =
                format!("treat it as missing with --na {cell}, or the column as a factor with --factor {flag_name}");
            let alone = self.numbers.cells + 1 == self.present;
            let remedy = match stray.row {
                _ if stray.cell == name => {
                    "the header is repeated there; delete that line, or give the files one by one".into()
                }
                0 if alone => format!("if that line is a row of units, delete it; otherwise {usual}"),
                _ => usual,
            };
            Doubt { cause: format!("{what} except for {cell}"), row: stray.row, remedy }
        });
        (Type::Text, doubt)
    }

    /// How one file spells a column of type `kind`.
    pub fn reading(&self, kind: Type, conventions: Conventions) -> Result<Reading, Doubt> {
        match kind {
            Type::Text => Ok(Reading::Text),
            Type::Logical => Ok(Reading::Logical),
            Type::Number => {
                if let [(_, first), (_, second)] = self.units.as_slice() {
                    return Err(mixture("units", first, second));
                }
                let has_comma = self.numbers.ambiguous.as_ref().is_some_and(|found| found.cell.contains(','));
                let fallback = conventions.mark.filter(|_| !(has_comma && conventions.commas_may_be_decimal));
                let flags = ["--decimal .", "--decimal ,"];
                let marks = [Mark::Point, Mark::Comma];
                choose(&self.numbers, marks, conventions.given_mark, fallback, "decimal mark", flags)
                    .map(Reading::Number)
            }
            Type::Date => {
                let flags = ["--date-order dmy", "--date-order mdy"];
                let orders = [DateOrder::Dmy, DateOrder::Mdy];
                choose(&self.dates, orders, conventions.date_order, None, "day/month order", flags).map(Reading::Date)
            }
        }
    }

    /// Whether the cells that were stored as numbers, with `mark`, agree with the verdict on all of them.
    pub fn parsed_rightly(&self, reading: Reading, mark: Option<Mark>) -> bool {
        let undisputed = |found: Mark| mark.is_none_or(|mark| mark == found) && self.unit().is_none();
        self.parsed == 0 || matches!(reading, Reading::Number(found) if undisputed(found))
    }
}

fn mixture(what: &str, first: &Example, second: &Example) -> Doubt {
    let (first, second) = if first.row < second.row { (first, second) } else { (second, first) };
    Doubt {
        cause: format!("mixes {what}: {} and {}", quoted(&first.cell), quoted(&second.cell)),
        row: second.row,
        remedy: "write the whole column in one way".to_string(),
    }
}

/// Picks one of two conventions: the flag's, the one that the cells force, or else the fallback.
fn choose<T: Copy + PartialEq>(
    tally: &Fitting,
    options: [T; 2],
    given: Option<T>,
    fallback: Option<T>,
    what: &str,
    flags: [&str; 2],
) -> Result<T, Doubt> {
    let forced = match &tally.only {
        [Some(first), Some(second)] => return Err(mixture(&format!("{what}s"), first, second)),
        [first, second] => first.as_ref().map(|found| (0, found)).or(second.as_ref().map(|found| (1, found))),
    };
    match (forced, given.or(fallback), &tally.ambiguous) {
        (Some((index, found)), ..) if given.is_some_and(|given| given != options[index]) => Err(Doubt {
            cause: format!("holds {}, which {} cannot read", quoted(&found.cell), flags[1 - index]),
            row: found.row,
            remedy: format!("use {}", flags[index]),
        }),
        (Some((index, _)), ..) => Ok(options[index]),
        (None, Some(chosen), _) => Ok(chosen),
        (None, None, None) => Ok(options[0]),
        (None, None, Some(found)) => Err(Doubt {
            cause: format!("holds {}, and nothing tells its {what}", quoted(&found.cell)),
            row: found.row,
            remedy: format!("say which with {} or {}", flags[0], flags[1]),
        }),
    }
}
