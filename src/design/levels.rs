//! The levels of a factor: the codes of its cells, and what a numeric code is called.

use std::sync::Arc;

use foldhash::HashMap;

use super::lookup::{Lookup, Matching, plain_form};
use super::value::{Eval, Factor, MISSING_CODE, Unseen};
use crate::input::Labels;
use crate::linalg::Codes;

const UNSEEN_CODE: u32 = MISSING_CODE - 1;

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
