//! What one cell may mean: a number with its marks and signs, a truth value or a date.

use chrono::{DateTime, NaiveDate, NaiveTime};

/// The decimal mark.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    Point,
    Comma,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DateOrder {
    Dmy,
    Mdy,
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

/// A date's days since 1970 under each order that can explain its spelling.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Date {
    pub day_first: Option<f64>,
    pub month_first: Option<f64>,
}

impl Date {
    pub fn days(self, order: DateOrder) -> Option<f64> {
        if order == DateOrder::Dmy { self.day_first } else { self.month_first }
    }
}

fn time_of_day(time: &str) -> Option<f64> {
    let time = time.trim_end_matches('Z').trim_end_matches(" UTC");
    let (clock, zone) = time.split_at(time.find(['+', '-']).unwrap_or(time.len()));
    let parse = |format: &&str| NaiveTime::parse_from_str(clock.trim(), format).ok();
    let clock = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p"].iter().find_map(parse)?;
    let zone = match format!("{:0<5}", zone.replace(':', "")).parse::<i32>().ok()? {
        hhmm if hhmm.abs() <= 1400 => f64::from(hhmm / 100 * 3600 + hhmm % 100 * 60),
        _ => return None,
    };
    Some(((clock - NaiveTime::MIN).as_seconds_f64() - zone) / 86_400.0)
}

pub fn date(cell: &str) -> Option<Date> {
    if !(6..=40).contains(&cell.len()) {
        return None;
    }
    let (day, time) = match cell.find(':') {
        Some(colon) => {
            let cut = cell[..colon].rfind([' ', 'T'])?;
            (&cell[..cut], time_of_day(&cell[cut + 1..])?)
        }
        None => (cell, 0.0),
    };
    let mut fields = day.split(['-', '/', '.', ' ', ',']).filter(|field| !field.is_empty());
    let (Some(first), Some(second), Some(third), None) = (fields.next(), fields.next(), fields.next(), fields.next())
    else {
        return None;
    };
    let digits = |field: &str, most: usize| field.parse::<u32>().ok().filter(|_| field.len() <= most);
    let named = |field: &str| field.parse::<chrono::Month>().ok().map(|month| month.number_from_month());
    let has_name = named(first).or(named(second)).is_some();
    let days = |year: &str, month: &str, day_of_month: &str| {
        let year = match (year.len(), digits(year, 4)? as i32) {
            (4, year) => year,
            // 1.2.10 is more often a version than a date.
            (2, year) if has_name || day.contains('/') || day.len() == 8 => year + if year < 69 { 2000 } else { 1900 },
            _ => return None,
        };
        let date = NaiveDate::from_ymd_opt(year, named(month).or(digits(month, 2))?, digits(day_of_month, 2)?)?;
        Some((date - DateTime::UNIX_EPOCH.date_naive()).num_days() as f64 + time)
    };
    if day.contains(' ') && !has_name && !day.contains('.') {
        return None;
    }
    let certain = |days: Option<f64>| days.map(|_| Date { day_first: days, month_first: days });
    if first.len() == 4 && digits(first, 4).is_some() {
        return certain(days(first, second, third));
    }
    let (day_first, month_first) = (days(third, second, first), days(third, first, second));
    // Nobody writes the month first between points.
    if has_name || day.contains('.') {
        return certain(if has_name { day_first.or(month_first) } else { day_first });
    }
    day_first.or(month_first).map(|_| Date { day_first, month_first })
}

/// The days since 1970 of a date that needs no guess about its order.
pub fn iso_date(text: &str) -> Option<f64> {
    date(text).filter(|date| date.day_first == date.month_first)?.day_first
}

pub fn iso_text(days: f64) -> String {
    match DateTime::from_timestamp_millis((days * 86_400_000.0).round() as i64).map(|moment| moment.naive_utc()) {
        Some(moment) if moment.time() == NaiveTime::MIN => moment.date().to_string(),
        Some(moment) => moment.to_string(),
        None => days.to_string(),
    }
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

    #[test]
    fn dates_count_days_as_r_does() {
        for text in ["2024-03-15", "15.03.2024", "15 Mar 2024", "March 15, 2024", "15-Mar-24", "2024-03-15T00:00:00Z"] {
            assert_eq!(iso_date(text), Some(19797.0), "{text}");
        }
        assert_eq!(iso_date("2024-03-15 14:00+02:00"), Some(19797.5));
        assert_eq!(date("01/02/2024"), Some(Date { day_first: Some(19754.0), month_first: Some(19724.0) }));
        assert_eq!(date("1.2.10"), None);
        assert_eq!(iso_text(19797.0), "2024-03-15");
    }
}
