//! What marks a missing value, and the storing of cells under those marks.

use std::sync::Arc;

use foldhash::HashMap;

use super::cells::Cells;
use super::dates;
use super::labels::Labels;
use super::spelling::{self, Mark};

/// The spellings of a missing cell. An empty cell is always missing.
#[derive(Clone, Debug)]
pub struct MissingMarks {
    pub words: Vec<String>,
    /// Those that are numbers, such as -999.
    numbers: Vec<f64>,
}

impl MissingMarks {
    pub const USUAL: [&str; 8] = ["NA", "N/A", "n/a", "#N/A", "NaN", "NULL", "null", "."];

    pub fn new<'a>(words: impl Iterator<Item = &'a str>) -> Self {
        let words: Vec<String> = words.map(|word| word.trim().to_string()).collect();
        Self { numbers: words.iter().filter_map(|word| spelling::plain(word)).collect(), words }
    }

    pub fn matches(&self, cell: &str) -> bool {
        cell.is_empty()
            || self.words.iter().any(|word| word == cell)
            || (!self.numbers.is_empty() && spelling::plain(cell).is_some_and(|value| self.numbers.contains(&value)))
    }

    pub fn has_number(&self, number: f64) -> bool {
        self.numbers.contains(&number)
    }

    pub fn blank_out(&self, mut values: Vec<f64>) -> Cells {
        for code in &self.numbers {
            for value in values.iter_mut().filter(|value| *value == code) {
                *value = f64::NAN;
            }
        }
        Cells::Numbers(Arc::new(values))
    }

    /// Numbers that a file stores as such, spelled out if they are wanted `as_text`.
    pub fn stored(&self, values: Vec<f64>, as_text: bool) -> Cells {
        match self.blank_out(values) {
            Cells::Numbers(values) if as_text => {
                Cells::Text(Arc::new(Labels::of_numbers(&values, |value| value.to_string().replace("inf", "Inf"))))
            }
            cells => cells,
        }
    }

    /// Dates that a file stores as such. A mark such as 9999-12-31 finds them too.
    pub fn days(&self, mut days: Vec<f64>) -> Cells {
        for mark in self.words.iter().filter_map(|word| dates::iso_date(word)) {
            for day in days.iter_mut().filter(|day| **day == mark) {
                *day = f64::NAN;
            }
        }
        Cells::Days(Arc::new(days))
    }

    /// For numbers that were stored in single precision, where -999.9 is not the double of that name.
    pub fn in_single_precision(&self) -> Self {
        Self { numbers: self.numbers.iter().map(|&number| f64::from(number as f32)).collect(), ..self.clone() }
    }

    /// Text cells to dictionary form.
    pub fn encode<'a>(&self, cells: impl Iterator<Item = &'a str>) -> Cells {
        self.encode_keyed(cells, |cell| *cell)
    }

    /// As `encode`, for cells that have a key which is cheaper to hash than their text.
    pub fn encode_keyed<K: std::hash::Hash + Eq, S: AsRef<str>>(
        &self,
        keys: impl Iterator<Item = K>,
        spell: impl Fn(&K) -> S,
    ) -> Cells {
        let (mut labels, mut seen) = (Labels::default(), HashMap::<K, u32>::default());
        let code = |key: K| match seen.get(&key) {
            Some(&code) => code,
            None => {
                let code = labels.enter(spell(&key).as_ref(), self);
                seen.insert(key, code);
                code
            }
        };
        let codes = keys.map(code).collect();
        labels.with_codes(codes)
    }

    /// A cell that is missing, or a number that needs no more than the file's decimal `mark` to be read.
    pub fn number(&self, cell: &str, mark: Option<Mark>) -> Option<f64> {
        let cell = cell.trim();
        let value = match mark {
            Some(Mark::Point) => spelling::plain(cell),
            _ if cell.contains('.') => None,
            Some(Mark::Comma) if cell.contains(',') => spelling::plain(&cell.replace(',', ".")),
            _ => spelling::plain(cell),
        };
        value.or_else(|| self.matches(cell).then_some(f64::NAN))
    }

    /// Plain numbers as numbers, unless `as_text`, and anything else as text to be judged later.
    pub fn store<'a>(&self, cells: impl Iterator<Item = &'a str> + Clone, as_text: bool, mark: Option<Mark>) -> Cells {
        match if as_text { None } else { cells.clone().map(|cell| self.number(cell, mark)).collect() } {
            Some(values) => self.blank_out(values),
            None => self.encode(cells),
        }
    }
}
