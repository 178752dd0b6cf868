//! Arrow's arrays as polars' series, and those as cells. The types that polars lacks are mapped to ones that it has.

use super::cells::{Cells, MissingMarks};
use super::dates::{SECONDS_PER_DAY, days_of};
use super::format::Pick;
use polars::prelude::*;
use polars_arrow::array::{Array, DictionaryArray, Float16Array, StructArray};
use polars_arrow::datatypes::ExtensionType;

/// A column's labels, each with a number that puts it in order.
pub type Ranks = indexmap::IndexMap<String, f64>;

fn setting(extension: &ExtensionType, key: &str) -> Option<String> {
    let settings: serde_json::Value = serde_json::from_str(extension.metadata.as_ref()?).ok()?;
    settings[key].as_str().map(String::from)
}

pub fn is_interval(kind: &ArrowDataType) -> bool {
    matches!(kind, ArrowDataType::Extension(extension) if extension.name == "pandas.interval")
}

/// Spells a column, and ranks each label by `order`.
pub fn labelled(labels: &Series, order: &Series, ranks: &mut Ranks) -> PolarsResult<Series> {
    let labels = labels.cast(&DataType::String)?;
    for (label, rank) in labels.str()?.iter().zip(order.to_physical_repr().cast(&DataType::Float64)?.f64()?.iter()) {
        if let (Some(label), Some(rank)) = (label.filter(|label| !ranks.contains_key(*label)), rank) {
            ranks.insert(label.to_string(), rank);
        }
    }
    Ok(labels)
}

/// As pandas prints them.
fn intervals(ends: &StructArray, closed: &str, ranks: &mut Ranks) -> PolarsResult<Series> {
    let [left, right] = [0, 1].map(|side| Series::from_arrow("".into(), ends.values()[side].clone()));
    let (left, right) = (left?, right?);
    let open = if matches!(closed, "left" | "both") { '[' } else { '(' };
    let close = if matches!(closed, "right" | "both") { ']' } else { ')' };
    let label =
        |row: usize| Some(format!("{open}{}, {}{close}", left.str_value(row).ok()?, right.str_value(row).ok()?));
    let labels: StringChunked = (0..ends.len()).map(|row| label(row).filter(|_| ends.is_valid(row))).collect();
    labelled(&labels.into_series(), &left, ranks)
}

/// A period of days, calendar months, quarters or years is its first day. Any other stays its count from 1970.
fn periods(counts: Series, frequency: &str) -> PolarsResult<Series> {
    let months = match frequency {
        "D" => return counts.cast(&DataType::Int32)?.cast(&DataType::Date),
        "M" => 1,
        "Q-DEC" => 3,
        "Y-DEC" | "A-DEC" => 12,
        _ => return Ok(counts),
    };
    let first_day = |count: i64| {
        let month = i32::try_from(count.checked_mul(months)?).ok()?;
        Some(days_of(1970 + month.div_euclid(12), month.rem_euclid(12) as u32 + 1, 1)? as i32)
    };
    counts.i64()?.iter().map(|count| first_day(count?)).collect::<Int32Chunked>().into_series().cast(&DataType::Date)
}

fn dictionary(array: &dyn Array) -> Option<(&dyn Array, IdxCa)> {
    macro_rules! with_keys {
        ($($key:ty),*) => {
            None$(.or_else(|| {
                let array = array.as_any().downcast_ref::<DictionaryArray<$key>>()?;
                Some((&**array.values(), array.keys_iter().map(|key| key.map(|key| key as IdxSize)).collect()))
            }))*
        };
    }
    with_keys!(i8, i16, i32, i64, u8, u16, u32, u64)
}

/// `declared` is the array's type in the file's schema.
pub fn series(array: &dyn Array, declared: &ArrowDataType, ranks: &mut Ranks) -> PolarsResult<Series> {
    if let Some((values, keys)) = dictionary(array) {
        let values = series(values, values.dtype(), &mut Ranks::new())?;
        let order = Series::new("".into(), Vec::from_iter(0..values.len() as u32));
        return labelled(&values, &order, ranks)?.take(&keys);
    }
    if let Some(halves) = array.as_any().downcast_ref::<Float16Array>() {
        return Ok(halves
            .iter()
            .map(|half| half.map(|half| f32::from(*half)))
            .collect::<Float32Chunked>()
            .into_series());
    }
    let mut stored = array.to_boxed();
    *stored.dtype_mut() = array.dtype().to_storage().clone();
    match (declared, array.as_any().downcast_ref::<StructArray>()) {
        (ArrowDataType::Extension(extension), Some(ends)) if is_interval(declared) => {
            intervals(ends, &setting(extension, "closed").unwrap_or_default(), ranks)
        }
        (ArrowDataType::Extension(extension), _) if extension.name == "pandas.period" => {
            periods(Series::from_arrow("".into(), stored)?, &setting(extension, "freq").unwrap_or_default())
        }
        _ => Series::from_arrow("".into(), stored),
    }
}

fn numbers(column: &Series) -> PolarsResult<Vec<f64>> {
    let values = column.to_physical_repr().cast(&DataType::Float64)?;
    Ok(match values.f64()?.cont_slice() {
        Ok(all) => all.to_vec(),
        Err(_) => values.f64()?.iter().map(|value| value.unwrap_or(f64::NAN)).collect(),
    })
}

/// The whole units and the rest are converted apart, since ticks can have more digits than a double.
fn in_units(column: &Series, ticks_per_unit: i64) -> PolarsResult<Vec<f64>> {
    let convert = |tick: i64| (tick / ticks_per_unit) as f64 + (tick % ticks_per_unit) as f64 / ticks_per_unit as f64;
    Ok(column
        .to_physical_repr()
        .cast(&DataType::Int64)?
        .i64()?
        .iter()
        .map(|tick| tick.map_or(f64::NAN, convert))
        .collect())
}

/// By their codes, so that a long label is not copied for each row.
fn categories(column: &Series, missing: &MissingMarks) -> PolarsResult<Cells> {
    let codes = column.to_physical_repr().cast(&DataType::UInt32)?;
    let mut rows = foldhash::HashMap::default();
    let first_rows =
        codes.u32()?.iter().enumerate().map(|(row, code)| code.map(|code| *rows.entry(code).or_insert(row)));
    Ok(missing.encode_keyed(first_rows, |row| row.and_then(|row| column.str_value(row).ok()).unwrap_or_default()))
}

/// `None` for a type that no model can use.
pub fn cells(column: &Series, pick: &Pick, missing: &MissingMarks) -> PolarsResult<Option<Cells>> {
    let per_second = |unit: &TimeUnit| match unit {
        TimeUnit::Milliseconds => 1_000,
        TimeUnit::Microseconds => 1_000_000,
        TimeUnit::Nanoseconds => 1_000_000_000,
    };
    let kind = column.dtype();
    Ok(Some(match kind {
        DataType::Date => missing.days(numbers(column)?),
        DataType::Datetime(unit, _) => missing.days(in_units(column, per_second(unit) * SECONDS_PER_DAY as i64)?),
        DataType::Duration(unit) => missing.stored(in_units(column, per_second(unit))?, pick.as_text),
        DataType::Time => missing.stored(in_units(column, per_second(&TimeUnit::Nanoseconds))?, pick.as_text),
        DataType::Boolean => missing
            .encode(column.bool()?.iter().map(|cell| cell.map_or("", |cell| if cell { "TRUE" } else { "FALSE" }))),
        DataType::Binary => {
            missing.encode_keyed(column.binary()?.iter(), |cell| super::blocks::as_text(cell.unwrap_or_default()))
        }
        // Its digits are parsed, as dividing them by a power of 10 would round twice.
        DataType::Decimal(..) => {
            let digits = column.cast(&DataType::String)?;
            missing.store(
                Vec::from_iter(digits.str()?.iter().map(Option::unwrap_or_default)).into_iter(),
                pick.as_text,
                Some(super::Mark::Point),
            )
        }
        DataType::Float32 if !pick.as_text => missing.in_single_precision().blank_out(numbers(column)?),
        _ if kind.is_categorical() || kind.is_enum() => categories(column, missing)?,
        _ if (kind.is_numeric() || kind.is_null()) && !pick.as_text => missing.blank_out(numbers(column)?),
        _ if kind.is_numeric() || kind.is_null() || kind.is_string() => {
            super::views::text(column.cast(&DataType::String)?.str()?, missing)
        }
        _ if pick.verbatim => missing.encode_keyed(0..column.len(), |row| column.str_value(*row).unwrap_or_default()),
        _ => return Ok(None),
    }))
}
