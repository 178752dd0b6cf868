//! Finds the column that a name in a formula means.

use crate::base::text;

/// The name that R's `read.csv` would give a column.
fn as_r_renames(name: &str) -> String {
    let mut letters = name.chars();
    let starts_well = match letters.next() {
        Some('.') => !letters.next().is_some_and(|second| second.is_ascii_digit()),
        first => first.is_some_and(char::is_alphabetic),
    };
    let body = name.chars().map(|letter| if letter.is_alphanumeric() || letter == '_' { letter } else { '.' });
    (!starts_well).then_some('X').into_iter().chain(body).collect()
}

/// The columns that match `name` most closely, and whether the match is loose enough to deserve a note.
pub fn matches(name: &str, header: &[String]) -> (Vec<usize>, bool) {
    let all = |test: &dyn Fn(&str) -> bool| (0..header.len()).filter(|&at| test(&header[at])).collect::<Vec<_>>();
    let mut found = all(&|column| column == name);
    if found.is_empty() {
        found = all(&|column| as_r_renames(column) == name);
    }
    if !found.is_empty() {
        return (found, false);
    }
    let loosely = |name: &str| text::fold(name).replace(['_', '.'], "");
    let wanted = loosely(name);
    (all(&|column| !wanted.is_empty() && (loosely(column) == wanted || loosely(&as_r_renames(column)) == wanted)), true)
}
