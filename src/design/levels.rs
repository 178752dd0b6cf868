//! The levels of a factor: how cells find them, and what a numeric code is called.

use std::sync::Arc;

use compact_str::CompactString;
use foldhash::HashMap;

use super::value::{Eval, Factor, MISSING_CODE, Unseen};
use crate::base::number;
use crate::input::Labels;
use crate::linalg::Codes;

const UNSEEN_CODE: u32 = MISSING_CODE - 1;

#[derive(Clone, Copy, PartialEq)]
pub enum Matching {
    /// For cells of the data, where `1.10` and `1.1` may be different codes.
    Spelling,
    /// For levels that the user typed: `1` finds `001`, if that is the only level of its value.
    Value,
}

/// The one spelling of a code's value. Whole numbers keep every digit, even beyond those of a double.
fn plain_form(code: &str) -> Option<String> {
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

/// Codes labels by `levels`. Another label is missing, or if the `variable` is named, an error.
pub fn coded(labels: Eval<Arc<Labels>>, levels: Vec<String>, matching: Matching, variable: Option<String>) -> Factor {
    let lookup = Lookup::new(&levels, matching);
    let known = Arc::new(levels.clone());
    let stranger = if variable.is_some() { UNSEEN_CODE } else { MISSING_CODE };
    let codes = Eval::new(move |rows| {
        let labels = labels.on(rows)?;
        let mut has_unseen = false;
        let codes = labels.recoded(|cell| {
            let code = cell.map_or(MISSING_CODE, |cell| lookup.find(cell).unwrap_or(stranger));
            has_unseen |= code == UNSEEN_CODE;
            code
        });
        match has_unseen.then(|| codes.iter().position(|&code| code == UNSEEN_CODE)).flatten() {
            Some(row) => {
                let level = labels.cell(row).unwrap_or_default().to_string();
                Err(Unseen { row, variable: variable.clone().unwrap_or_default(), level, known: known.clone() })
            }
            None => Ok(codes),
        }
    });
    Factor::new(codes, levels)
}

/// Two codes of one column that are equal as numbers.
pub struct Twins {
    pub column: String,
    pub codes: [String; 2],
}

/// What numeric codes are called: `1.50` is `1.5`, as in R, unless another code has that value. Also the first such pair.
pub fn code_names(codes: &[String]) -> (Vec<String>, Option<[String; 2]>) {
    let values: Vec<Option<String>> = codes.iter().map(|code| plain_form(code)).collect();
    let mut names = codes.to_vec();
    let mut firsts = HashMap::<&String, usize>::default();
    let mut twins = None;
    for (at, value) in values.iter().enumerate().filter_map(|(at, value)| Some((at, value.as_ref()?))) {
        let first = *firsts.entry(value).or_insert(at);
        if first < at {
            names[first].clone_from(&codes[first]);
            twins.get_or_insert_with(|| [codes[first].clone(), codes[at].clone()]);
        } else if !codes[at].bytes().all(|byte| byte.is_ascii_digit()) {
            names[at].clone_from(value);
        }
    }
    (names, twins)
}

/// The level that has the value of a label, though not its spelling.
pub fn equal_as_number<'a>(label: &str, levels: &'a [String]) -> Option<&'a String> {
    let value = plain_form(label)?;
    levels.iter().find(|level| plain_form(level).as_ref() == Some(&value))
}

/// Numbers the combinations of some codes as they occur. Returns each row's number, and the first row of each.
pub fn distinct_rows(columns: &[Codes]) -> (Codes, Vec<usize>) {
    let mut cells = vec![0; columns[0].len()];
    let mut first_rows = Vec::new();
    for codes in columns {
        let mut known = HashMap::default();
        first_rows.clear();
        for (row, (cell, &code)) in cells.iter_mut().zip(codes.iter()).enumerate() {
            *cell = *known.entry((*cell, code)).or_insert_with(|| {
                first_rows.push(row);
                first_rows.len() as u32 - 1
            });
        }
    }
    (Arc::new(cells), first_rows)
}
