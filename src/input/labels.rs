//! Text cells, as codes into a dictionary.

use std::sync::Arc;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::cells::Cells;
use super::missing::MissingMarks;
use crate::base::text;

/// Text cells as codes into a dictionary that belongs to this chunk alone.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Labels {
    pub(super) text: String,
    pub(super) ends: Vec<u32>,
    pub(super) missing: Vec<bool>,
    /// Every entry is known to be some cell's.
    pub(super) is_tight: bool,
    #[serde(with = "crate::base::packed")]
    pub codes: Arc<Vec<u32>>,
}

/// How often each of `size` codes occurs.
pub fn count_codes(codes: &[u32], size: usize) -> Vec<usize> {
    // Four tallies keep neighbouring rows of one level from waiting on each other.
    let (mut counts, (runs, rest)) = (vec![[0u32; 4]; size], codes.as_chunks::<4>());
    for run in runs.iter() {
        (0..4).for_each(|lane| counts[run[lane] as usize][lane] += 1);
    }
    for &code in rest.iter() {
        counts[code as usize][0] += 1;
    }
    counts.iter().map(|lanes| lanes.iter().sum::<u32>() as usize).collect()
}

impl Labels {
    /// `None` is an entry for missing cells.
    pub fn new<S: AsRef<str>>(entries: impl IntoIterator<Item = Option<S>>, codes: Arc<Vec<u32>>) -> Self {
        let mut labels = Self { codes, ..Self::default() };
        for entry in entries {
            labels.push_entry(entry.as_ref().map_or("", AsRef::as_ref), entry.is_none());
        }
        labels
    }

    pub(super) fn push_entry(&mut self, spelling: &str, missing: bool) -> u32 {
        self.text.push_str(spelling);
        self.ends.push(self.text.len() as u32);
        self.missing.push(missing);
        self.ends.len() as u32 - 1
    }

    /// Adds a cell of a file to the dictionary, and returns its code.
    pub(super) fn enter(&mut self, cell: &str, missing: &MissingMarks) -> u32 {
        let cell = text::composed(cell.trim());
        self.push_entry(&cell, missing.matches(&cell))
    }

    /// The cells, for `codes` that use every entry.
    pub(super) fn with_codes(self, codes: Vec<u32>) -> Cells {
        Cells::Text(Arc::new(Self { codes: Arc::new(codes), is_tight: true, ..self }))
    }

    /// Puts a few entries in the order that their levels are likely to get. A chunk that has all the levels of a factor
    /// then has its codes already, and they need no copy.
    pub(super) fn sort(&mut self) {
        const FEW_ENTRIES: usize = 128;
        if self.ends.len() > FEW_ENTRIES {
            return;
        }
        let mut order: Vec<usize> = (0..self.ends.len()).collect();
        order.sort_by_cached_key(|&code| (self.spelling(code).parse::<i64>().ok(), self.spelling(code).to_lowercase()));
        let mut sorted = Self { codes: std::mem::take(&mut self.codes), is_tight: self.is_tight, ..Self::default() };
        let mut new_codes = [0; FEW_ENTRIES];
        for code in order {
            new_codes[code] = sorted.push_entry(self.spelling(code), self.missing[code]);
        }
        for code in Arc::make_mut(&mut sorted.codes) {
            *code = new_codes[*code as usize % FEW_ENTRIES];
        }
        *self = sorted;
    }

    /// As `map`, without a copy where that would change no code.
    pub fn recoded(&self, recode: impl FnMut(Option<&str>) -> u32) -> Arc<Vec<u32>> {
        let new_codes: Vec<u32> = self.entries().map(recode).collect();
        if new_codes.iter().copied().eq(0..new_codes.len() as u32) {
            return self.codes.clone();
        }
        Arc::new(self.codes.iter().map(|&code| new_codes[code as usize]).collect())
    }

    /// The cell as it was written, even if it marks a missing value.
    pub fn spelling(&self, code: usize) -> &str {
        &self.text[code.checked_sub(1).map_or(0, |before| self.ends[before] as usize)..self.ends[code] as usize]
    }

    pub fn entry(&self, code: usize) -> Option<&str> {
        (!self.missing[code]).then(|| self.spelling(code))
    }

    /// The dictionary. Two entries may be equal.
    pub fn entries(&self) -> impl ExactSizeIterator<Item = Option<&str>> {
        (0..self.ends.len()).map(|code| self.entry(code))
    }

    /// The entries that some cell has.
    pub fn in_use(&self) -> impl Iterator<Item = &str> {
        let counts = if self.is_tight { Vec::new() } else { self.counts() };
        self.entries().enumerate().filter_map(move |(code, entry)| entry.filter(|_| counts.get(code) != Some(&0)))
    }

    pub fn cell(&self, row: usize) -> Option<&str> {
        self.entry(self.codes[row] as usize)
    }

    /// The cells that have each entry.
    pub fn counts(&self) -> Vec<usize> {
        count_codes(&self.codes, self.ends.len())
    }

    /// A function of each cell, computed once for each entry.
    pub fn map<T: Copy>(&self, convert: impl FnMut(Option<&str>) -> T) -> Vec<T> {
        let converted: Vec<T> = self.entries().map(convert).collect();
        self.codes.iter().map(|&code| converted[code as usize]).collect()
    }

    pub fn of_numbers(values: &[f64], spell: impl Fn(f64) -> String) -> Self {
        let (mut seen, mut entries) = (HashMap::default(), Vec::new());
        let code = |&value: &f64| {
            *seen.entry((value + 0.0).to_bits()).or_insert_with(|| {
                entries.push((!value.is_nan()).then(|| spell(value)));
                entries.len() as u32 - 1
            })
        };
        let codes = values.iter().map(code).collect();
        Self::new(entries, Arc::new(codes))
    }
}
