//! What one cell may mean: a number with its marks and signs, or a truth value.

/// The decimal mark.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    Point,
    Comma,
}

/// A finite number in a programmer's notation.
pub fn plain(cell: &str) -> Option<f64> {
    fast_float2::parse::<f64, _>(cell).ok().filter(|value| value.is_finite())
}

pub fn logical(cell: &str) -> Option<bool> {
    match cell {
        "TRUE" | "True" | "true" | "T" => Some(true),
        "FALSE" | "False" | "false" | "F" => Some(false),
        _ => None,
    }
}

/// A word that a program or a spreadsheet writes for a number that it lacks.
pub fn is_null(cell: &str) -> bool {
    matches!(cell, "nan" | "-nan" | "NAN" | "None" | "\\N" | "<NA>" | "NaT")
}

/// A mark that people put for a missing value, such as `?`, `--` or `n.a.`
pub fn looks_missing(cell: &str) -> bool {
    let letters: String = cell.chars().filter(|letter| letter.is_alphanumeric()).flat_map(char::to_lowercase).collect();
    ["", "na", "nd", "nan", "null", "nil", "missing", "unknown"].contains(&letters.as_str()) || cell.starts_with('#')
}

/// Two rising digits, as a survey lists the boxes that were ticked.
pub fn is_choices(cell: &str) -> bool {
    matches!(cell.as_bytes(), [first @ b'1'..=b'9', b',', second @ b'1'..=b'9'] if first < second)
}

pub fn needs_decimal_comma(cell: &str) -> bool {
    cell.contains(',') && !is_choices(cell) && amount(cell).is_some_and(|amount| amount.with_point.is_none())
}

pub fn is_total_label(cell: &str) -> bool {
    const WORDS: [&str; 9] = ["total", "totals", "subtotal", "sum", "all", "overall", "gesamt", "insgesamt", "summe"];
    // Most codes have too few letters for any.
    cell.bytes().filter(u8::is_ascii_alphabetic).count() >= 3
        && cell
            .split(|letter: char| !letter.is_alphabetic())
            .any(|word| WORDS.iter().any(|total| total.eq_ignore_ascii_case(word)))
}

/// A number's value under each decimal mark that can explain its spelling.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Amount {
    pub with_point: Option<f64>,
    pub with_comma: Option<f64>,
    /// A percent or currency sign.
    pub unit: Option<char>,
}

impl Amount {
    pub fn value(self, mark: Mark) -> Option<f64> {
        if mark == Mark::Point { self.with_point } else { self.with_comma }
    }
}

const UNITS: [char; 12] = ['%', '$', '€', '£', '¥', '₹', '₩', '₽', '₺', '₪', '₫', '₱'];
const MINUS: [char; 3] = ['-', '−', '–'];

pub fn amount(cell: &str) -> Option<Amount> {
    if cell.starts_with(|first: char| first.is_ascii_alphabetic() && !first.eq_ignore_ascii_case(&'i')) {
        return None;
    }
    let (mut body, mut negative, mut unit) = (cell, false, None);
    // Signs come in any order: -$5, $-5, ($5), 5 %, 5-.
    loop {
        let bracketed = body.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
        if let Some(rest) = body.strip_prefix(MINUS).or(bracketed).or(body.strip_suffix('-')).filter(|_| !negative) {
            (body, negative) = (rest.trim(), true);
        } else if let Some(rest) = body.strip_prefix(UNITS).or(body.strip_suffix(UNITS)).filter(|_| unit.is_none()) {
            unit = body.chars().find(|letter| UNITS.contains(letter));
            body = rest.trim();
        } else {
            break;
        }
    }
    let body = if negative { body } else { body.strip_prefix('+').unwrap_or(body) };
    let infinite = body.eq_ignore_ascii_case("inf") || body.eq_ignore_ascii_case("infinity") || body == "∞";
    if !infinite && !body.starts_with(|first: char| first.is_ascii_digit() || first == '.' || first == ',') {
        return None;
    }
    let read = |mark: char| {
        let size = if infinite { f64::INFINITY } else { unsigned(body, mark, unit == Some('%'))? };
        Some(if negative { -size } else { size })
    };
    let amount = Amount { with_point: read('.'), with_comma: read(','), unit };
    amount.with_point.or(amount.with_comma).map(|_| amount)
}

fn unsigned(body: &str, mark: char, percent: bool) -> Option<f64> {
    let is_separator =
        |c: char| c != mark && matches!(c, '.' | ',' | '\'' | '’' | ' ' | '\u{a0}' | '\u{202f}' | '\u{2009}');
    let (whole, fraction) = body.split_at(body.find([mark, 'e', 'E']).unwrap_or(body.len()));
    let separator = whole.chars().find(|&letter| is_separator(letter));
    if separator.is_none() && !percent && (mark == '.' || fraction.is_empty()) && body.is_ascii() {
        return fast_float2::parse(body).ok();
    }
    if let Some(separator) = separator {
        let groups: Vec<&str> = whole.split(separator).collect();
        let (first, middle, last) = (groups[0], &groups[1..groups.len() - 1], groups[groups.len() - 1]);
        let all_of = |size: usize| (1..=size).contains(&first.len()) && middle.iter().all(|group| group.len() == size);
        // India groups all but the last three digits in twos.
        let grouped = all_of(3) || (separator == ',' && all_of(2));
        if first.starts_with('0') || last.len() != 3 || !grouped || fraction.contains(['e', 'E']) {
            return None;
        }
    }
    let digits: String = whole.chars().filter(|&letter| Some(letter) != separator).collect();
    let spelled = digits + &fraction.replacen(mark, ".", 1).replace('−', "-");
    // Moving the exponent gives the very double that 0.123 would, which dividing 12.3 by 100 does not.
    let shifted = if percent { fast_float2::parse(format!("{spelled}e-2")).ok() } else { None };
    shifted.or_else(|| Some(fast_float2::parse::<f64, _>(spelled).ok()? / if percent { 100.0 } else { 1.0 }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_have_a_value_under_each_mark_that_fits() {
        let both = |cell| amount(cell).map(|it| (it.with_point, it.with_comma));
        assert_eq!(both("1,200"), Some((Some(1200.0), Some(1.2))));
        assert_eq!(both("0,120"), Some((None, Some(0.12))));
        assert_eq!(both("1.234,5 €"), Some((None, Some(1234.5))));
        assert_eq!(both("($1,234.50)"), Some((Some(-1234.5), None)));
        assert_eq!(both("−12.3%"), Some((Some(-0.123), None)));
        assert_eq!(both("12,34,567"), Some((Some(1234567.0), None)));
        assert_eq!(both("1 234"), Some((Some(1234.0), Some(1234.0))));
        assert_eq!(both("1,5e-3"), Some((None, Some(0.0015))));
        for text in ["1,2,3", "--1", "13-16", "<0.1", "1.2.3", "$", "nan", "1 2", "."] {
            assert_eq!(both(text), None, "{text}");
        }
    }
}
