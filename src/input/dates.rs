//! Dates and times as people write them, in days since 1970.

use chrono::{DateTime, NaiveDate, NaiveTime, Offset, Utc};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

pub const ORDERS: [DateOrder; 3] = [DateOrder::Dmy, DateOrder::Mdy, DateOrder::Ymd];
pub const SECONDS_PER_DAY: f64 = 86_400.0;

/// A date's days under each order that can explain its spelling.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Date {
    pub days: [Option<f64>; 3],
    /// The orders in which people write it so. Another takes a flag, or a cell that allows no other.
    pub is_usual: [bool; 3],
    pub has_short_year: bool,
}

/// The seconds by which a zone such as `+1:00`, `-0530` or `+01` is ahead.
fn zone_offset(zone: &str) -> Option<f64> {
    let Some(digits) = zone.get(1..) else { return Some(0.0) };
    let bare = || digits.split_at_checked(if digits.len() > 2 { digits.len() - 2 } else { digits.len() });
    let (hours, minutes) = digits.split_once(':').or_else(bare)?;
    let hours = hours.parse::<u8>().ok().filter(|hours| *hours <= 14)?;
    let minutes = if minutes.is_empty() { 0 } else { minutes.parse::<u8>().ok().filter(|minutes| *minutes < 60)? };
    let seconds = 3600.0 * f64::from(hours) + 60.0 * f64::from(minutes);
    Some(if zone.starts_with('-') { -seconds } else { seconds })
}

fn time_of_day(time: &str) -> Option<f64> {
    let time = time.trim_end_matches('Z').trim_end_matches(" UTC");
    let (clock, zone) = time.split_at(time.find(['+', '-']).unwrap_or(time.len()));
    let parse = |format: &&str| NaiveTime::parse_from_str(clock.trim(), format).ok();
    let clock = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p"].iter().find_map(parse)?;
    Some(((clock - NaiveTime::MIN).as_seconds_f64() - zone_offset(zone)?) / SECONDS_PER_DAY)
}

pub fn days_of(year: i32, month: u32, day: u32) -> Option<f64> {
    Some((NaiveDate::from_ymd_opt(year, month, day)? - DateTime::UNIX_EPOCH.date_naive()).num_days() as f64)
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
    let read = |year: &str, month: &str, day_of_month: &str| {
        let year = match (year.len(), digits(year, 4)? as i32) {
            (4, year) => year,
            // 1.2.10 is more often a version than a date.
            (2, year) if has_name || day.contains('/') || day.len() == 8 => year + if year < 69 { 2000 } else { 1900 },
            _ => return None,
        };
        Some(days_of(year, named(month).or(digits(month, 2))?, digits(day_of_month, 2)?)? + time)
    };
    if day.contains(' ') && !has_name && !day.contains('.') {
        return None;
    }
    if first.len() == 4 && digits(first, 4).is_some() {
        return read(first, second, third).map(|days| Date {
            days: [Some(days); 3],
            is_usual: [true; 3],
            has_short_year: false,
        });
    }
    let mut days = [read(third, second, first), read(third, first, second), read(first, second, third)];
    if has_name {
        let year_last = days[0].or(days[1]);
        days = [year_last, year_last, days[2].or(year_last)];
    }
    // Points or a month's name put the year last, and points the day first.
    let is_dotted = day.contains('.') && !has_name;
    let is_usual = [true, !is_dotted, !is_dotted && !has_name && day.len() == 8];
    days.iter().any(Option::is_some).then_some(Date { days, is_usual, has_short_year: third.len() < 4 })
}

/// The days of a date that needs no guess about its order.
pub fn iso_date(text: &str) -> Option<f64> {
    let date = date(text)?;
    let mut readings =
        date.days.into_iter().zip(date.is_usual).filter_map(|(days, is_usual)| days.filter(|_| is_usual));
    readings.next().filter(|first| readings.all(|other| other == *first))
}

/// To the microsecond, as far as a double holds that.
fn moment(days: f64) -> Option<DateTime<Utc>> {
    let ticks_per_second = if days.abs() < 65_536.0 { 1e6 } else { 1e3 };
    let ticks = ((days - days.floor()) * SECONDS_PER_DAY * ticks_per_second).round();
    let micros =
        (days.floor() as i64).saturating_mul(86_400_000_000).saturating_add((ticks * 1e6 / ticks_per_second) as i64);
    DateTime::from_timestamp_micros(micros)
}

pub fn iso_text(days: f64) -> String {
    match moment(days).map(|moment| moment.naive_utc()) {
        Some(moment) if moment.time() == NaiveTime::MIN => moment.date().to_string(),
        Some(moment) => moment.to_string(),
        None => days.to_string(),
    }
}

/// As the clocks of a zone showed it, with their lead on UTC. That is whole minutes, or else the time is given in UTC.
pub fn zoned_text(days: f64, zone: &str) -> String {
    let Some(moment) = moment(days) else { return days.to_string() };
    let named = zone.parse::<chrono_tz::Tz>().ok().map(|zone| moment.with_timezone(&zone).offset().fix());
    let offset = named.or(zone.parse().ok()).filter(|offset| offset.local_minus_utc() % 60 == 0).unwrap_or(Utc.fix());
    format!("{}{offset}", moment.with_timezone(&offset).naive_local())
}

/// Whether a date has its year first, and a zone after its time.
pub fn is_zoned(cell: &str) -> bool {
    cell.as_bytes().get(4) == Some(&b'-')
        && cell.split_once(':').is_some_and(|(_, rest)| rest.contains(['+', '-', 'Z']))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_count_days_as_r_does() {
        for text in ["2024-03-15", "15.03.2024", "15 Mar 2024", "March 15, 2024", "15-Mar-24", "2024-03-15T00:00:00Z"] {
            assert_eq!(iso_date(text), Some(19797.0), "{text}");
        }
        for time in ["14:00+02:00", "13:00+1:00", "13:00+01", "06:30-0530", "13:00+100"] {
            assert_eq!(iso_date(&format!("2024-03-15 {time}")), Some(19797.5), "{time}");
        }
        assert_eq!(date("01/02/2024").unwrap().days, [Some(19754.0), Some(19724.0), None]);
        assert_eq!(date("24/03/15").unwrap().days, [Some(16518.0), None, Some(19797.0)]);
        assert_eq!(date("1.2.10"), None);
    }

    #[test]
    fn a_moment_is_spelled_as_it_was_read() {
        for text in
            ["2024-03-15", "2024-03-15 01:02:03.000004", "9999-12-31 23:59:59", "0001-01-01", "1969-12-31 23:00:00"]
        {
            assert_eq!(iso_text(iso_date(text).unwrap()), text);
        }
    }
}
