//! How a cell, or a level that the user typed, finds its level.

use compact_str::CompactString;
use foldhash::HashMap;

use crate::base::number;

#[derive(Clone, Copy, PartialEq)]
pub enum Matching {
    /// For cells of the data, where `1.10` and `1.1` may be different codes.
    Spelling,
    /// For levels that the user typed: `1` finds `001`, if that is the only level of its value.
    Value,
}

/// The one spelling of a code's value. Whole numbers keep every digit, even beyond those of a double.
pub(super) fn plain_form(code: &str) -> Option<String> {
    if !code.is_empty() && code.bytes().all(|byte| byte.is_ascii_digit()) {
        return Some(Some(code.trim_start_matches('0')).filter(|digits| !digits.is_empty()).unwrap_or("0").to_string());
    }
    code.parse::<f64>().ok().filter(|value| value.is_finite()).map(number::level)
}

pub struct Lookup {
    /// Short labels stand in the table itself, which spares a lookup among millions a second miss of the cache.
    by_spelling: HashMap<CompactString, u32>,
    /// `None` where several levels have the value.
    by_value: HashMap<String, Option<u32>>,
}

impl Lookup {
    pub fn new(levels: &[String], matching: Matching) -> Self {
        let mut by_spelling: HashMap<CompactString, u32> = levels.iter().map(CompactString::from).zip(0..).collect();
        let mut by_value = HashMap::default();
        for (level, code) in levels.iter().zip(0..) {
            if level.ends_with(".0") {
                by_spelling.entry(number::without_point_zero(level).into()).or_insert(code);
            }
            if matching == Matching::Value
                && let Some(value) = plain_form(level)
            {
                by_value.entry(value).and_modify(|known| *known = None).or_insert(Some(code));
            }
        }
        Self { by_spelling, by_value }
    }

    pub fn find(&self, label: &str) -> Option<u32> {
        let spelled = self.by_spelling.get(label).or_else(|| self.by_spelling.get(number::without_point_zero(label)));
        if spelled.is_some() || self.by_value.is_empty() {
            return spelled.copied();
        }
        let value = plain_form(label)?;
        self.by_spelling.get(value.as_str()).copied().or_else(|| *self.by_value.get(&value)?)
    }
}
