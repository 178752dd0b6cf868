//! A small file that is a matrix of numbers, perhaps with names for its columns and its rows.

use anyhow::Result;

use super::spelling;
use crate::base::error::refusal;
use crate::base::text::{composed, quoted};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct NumberMatrix {
    pub rows: Vec<Vec<f64>>,
    /// Either list is empty if the file does not have it.
    pub column_names: Vec<String>,
    pub row_names: Vec<String>,
}

/// With no separator, runs of spaces divide the cells.
fn split(line: &str, separator: Option<char>) -> Vec<String> {
    let mut is_quoted = false;
    let is_cut = |letter: char| {
        is_quoted ^= letter == '"';
        !is_quoted && separator.map_or(letter.is_whitespace(), |separator| letter == separator)
    };
    let cells = line.split(is_cut).filter(|cell| separator.is_some() || !cell.is_empty());
    cells.map(|cell| composed(cell.trim().trim_matches('"')).into_owned()).collect()
}

impl NumberMatrix {
    /// `file` names it in messages. A first column that is headed `subject`, or not at all, names the rows.
    pub fn parse(bytes: &[u8], file: &str, subject: &str) -> Result<Self> {
        let text = String::from_utf8_lossy(bytes);
        let numbered = (1..).zip(text.trim_start_matches('\u{feff}').lines());
        let lines: Vec<(usize, &str)> = numbered.filter(|(_, line)| !line.trim().is_empty()).collect();
        let remedy = "write a line of numbers for each row of the matrix";
        let &(_, last) = lines.last().ok_or_else(|| refusal(format!("{file} is empty"), remedy))?;
        let separator = ['\t', ';', ','].into_iter().find(|&separator| split(last, Some(separator)).len() > 1);
        let number = |cell: &String| {
            let cell = if separator == Some(',') { cell.clone() } else { cell.replace(',', ".") };
            spelling::plain(&cell).filter(|number| number.is_finite())
        };
        let width = split(last, separator).len();
        let mut top = split(lines[0].1, separator);
        let is_short = top.len() + 1 == width;
        let is_corner = top[0].is_empty() || top[0] == subject;
        let is_text = |cell: &String| number(cell).is_none();
        let is_label = is_text(&top[0]) || lines[0].1.trim_start().starts_with('"');
        let has_header = is_corner || (is_short && is_label) || top.last().is_some_and(is_text);
        let has_row_names = (has_header && (is_short || is_corner)) || is_text(&split(last, separator)[0]);
        let mut matrix = Self::default();
        if has_header {
            matrix.column_names = top.split_off(usize::from(has_row_names && !is_short));
        }
        for &(line, text) in &lines[usize::from(has_header)..] {
            let mut cells = split(text, separator);
            if cells.len() != width {
                return Err(refusal(
                    format!("{file}, line {line} has {} cells, and the last has {width}", cells.len()),
                    remedy,
                ));
            }
            matrix.row_names.extend(has_row_names.then(|| cells.remove(0)));
            let read = |cell| {
                number(cell)
                    .ok_or_else(|| refusal(format!("{} is not a number ({file}, line {line})", quoted(cell)), remedy))
            };
            matrix.rows.push(cells.iter().map(read).collect::<Result<_>>()?);
        }
        let columns = matrix.rows.first().map_or(0, Vec::len);
        if columns == 0 || (has_header && matrix.column_names.len() != columns) {
            return Err(refusal(format!("{file} has no numbers, or not one name for each column of them"), remedy));
        }
        Ok(matrix)
    }
}
