//! The columns of a coefficient table or an analysis of deviance, formatted as R prints them.

use super::content::RowMark;
use crate::base::number::{format, format_together, round};

fn magnitudes(values: &[f64]) -> impl Iterator<Item = f64> {
    values.iter().filter(|value| value.is_finite() && **value != 0.0).map(|value| value.abs().log10())
}

/// A value that is not 0 never prints as 0.
fn unless_vanished(mut texts: Vec<String>, values: &[f64], digits: usize) -> Vec<String> {
    let has_vanished = |at: &usize| values[*at] != 0.0 && texts[*at].parse() == Ok(0.0);
    let vanished: Vec<usize> = (0..values.len()).filter(has_vanished).collect();
    let exact = format_together(&vanished.iter().map(|&at| values[at]).collect::<Vec<_>>(), digits.max(2) - 1);
    for (at, text) in vanished.into_iter().zip(exact) {
        texts[at] = text;
    }
    texts
}

/// Estimates and their standard errors share their decimals, enough for the smallest to show `digits` digits.
pub fn estimates(columns: &[Vec<f64>], digits: usize) -> Vec<Vec<String>> {
    let all = columns.concat();
    let smallest = magnitudes(&all).reduce(f64::min).map_or(0, |magnitude| 1 + magnitude.floor() as i32);
    let rounded: Vec<f64> = all.iter().map(|&value| round(value, (digits as i32 - smallest).max(1))).collect();
    format_together(&rounded, digits)
        .chunks(columns[0].len().max(1))
        .map(<[String]>::to_vec)
        .chain(std::iter::repeat(Vec::new()))
        .take(columns.len())
        .collect()
}

fn test_digits(digits: usize) -> usize {
    (digits - 1).clamp(1, 5)
}

pub fn statistics(values: &[f64], digits: usize) -> Vec<String> {
    format_together(&values.iter().map(|&value| round(value, test_digits(digits) as i32)).collect::<Vec<_>>(), digits)
}

/// With what is negligible beside the largest value rounded away.
pub fn zapped(values: &[f64], digits: usize) -> Vec<String> {
    let decimals =
        magnitudes(values).reduce(f64::max).map_or(digits as f64, |largest| (digits as f64 - largest).max(0.0));
    let rounded: Vec<f64> = values.iter().map(|&value| round(value, (decimals + 0.5).floor() as i32)).collect();
    unless_vanished(format_together(&rounded, digits), &rounded, digits)
}

/// Whole numbers are written out, however round.
pub fn column(values: &[f64], digits: usize) -> Vec<String> {
    match values.iter().all(|value| value.is_nan() || (value.fract() == 0.0 && value.abs() < 1e15)) {
        true => values.iter().map(|&value| whole(value)).collect(),
        false => format_together(values, digits),
    }
}

/// With the decimals that give the middle value its digits, so that a tiny one does not lengthen the rest.
pub fn aligned(values: &[f64], digits: usize) -> Vec<String> {
    let mut sizes: Vec<f64> = magnitudes(values).collect();
    sizes.sort_by(f64::total_cmp);
    let decimals = sizes.get(sizes.len() / 2).map_or(0, |size| (digits as i32 - 1 - size.floor() as i32).max(1));
    let rounded: Vec<f64> = values.iter().map(|&value| round(value, decimals)).collect();
    unless_vanished(column(&rounded, digits + 3), values, digits)
}

/// With nothing in place of NA.
pub fn blanked(texts: Vec<String>) -> Vec<String> {
    texts.into_iter().map(|text| if text == "NA" { String::new() } else { text }).collect()
}

pub fn whole(value: f64) -> String {
    if value.fract() == 0.0 { crate::base::number::level(value) } else { format(value, 7) }
}

/// Large and small p-values are formatted apart, and those below the machine's precision only as a bound.
pub fn p_values(values: &[f64], digits: usize) -> Vec<String> {
    let digits = test_digits(digits);
    let mut texts = vec!["NA".to_string(); values.len()];
    let least_fixed = if digits > 1 { 1e-4 } else { 1e-3 };
    let mut widest = None;
    for range in [f64::EPSILON..least_fixed, least_fixed..f64::INFINITY] {
        let group: Vec<usize> = (0..values.len()).filter(|&at| range.contains(&values[at])).collect();
        for (&at, text) in
            group.iter().zip(format_together(&group.iter().map(|&at| values[at]).collect::<Vec<_>>(), digits))
        {
            widest = widest.max(Some(text.len()));
            texts[at] = text;
        }
    }
    let mut shown = digits.saturating_sub(2).max(1);
    if let Some(widest) = widest.filter(|&widest| shown > 1 && shown + 6 > widest) {
        shown = widest.saturating_sub(7).max(1);
    }
    let bound = format!(
        "<{}{}",
        if shown == 1 && widest.is_none_or(|widest| widest <= 6) { "" } else { " " },
        format(f64::EPSILON, shown)
    );
    for at in (0..values.len()).filter(|&at| values[at] < f64::EPSILON) {
        texts[at] = bound.clone();
    }
    texts
}

/// For a sentence: "= 0.0123" or "< 2e-16".
pub fn p_phrase(value: f64, digits: usize) -> String {
    if value < f64::EPSILON { "p < 2e-16".to_string() } else { format!("p = {}", format(value, digits)) }
}

pub const LEGEND: &str = "Signif. codes:  0 ‘***’ 0.001 ‘**’ 0.01 ‘*’ 0.05 ‘.’ 0.1 ‘ ’ 1";

/// None at all unless some p-value is below 0.1.
pub fn stars(p_values: &[f64]) -> Vec<RowMark> {
    let stars = |p: &f64| {
        let earned = [(0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, ".")].into_iter().find(|(bar, _)| p <= bar);
        earned.map_or(RowMark::NONE, |(_, stars)| RowMark::Stars(stars))
    };
    if p_values.iter().any(|p| *p < 0.1) { p_values.iter().map(stars).collect() } else { Vec::new() }
}

pub fn percent(share: f64) -> String {
    format!("{} %", format(100.0 * share, 4))
}
