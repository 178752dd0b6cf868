//! Arrow's arrays as cells.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use polars_arrow::array::{
    Array, BinaryArray, BinaryViewArray, BooleanArray, DictionaryArray, FixedSizeBinaryArray, Float16Array,
    PrimitiveArray, StructArray, Utf8Array, Utf8ViewArray, get_value_display,
};
use polars_arrow::datatypes::{ArrowDataType, ExtensionType, TimeUnit};
use polars_arrow::types::{NativeType, i256};

use super::blocks;
use super::cells::Cells;
use super::dates::{SECONDS_PER_DAY, days_of, iso_text, zoned_text};
use super::format::Pick;
use super::labels::Labels;
use super::missing::MissingMarks;
use super::spelling::Mark;
use crate::base::parallel::lock;

/// A column's labels, each with a number that puts it in order.
pub type Ranks = Mutex<BTreeMap<String, f64>>;

fn typed<A: 'static>(array: &dyn Array) -> Option<&A> {
    array.as_any().downcast_ref()
}

fn setting(extension: &ExtensionType, key: &str) -> Option<String> {
    let settings: serde_json::Value = serde_json::from_str(extension.metadata.as_ref()?).ok()?;
    settings[key].as_str().map(String::from)
}

pub fn is_interval(kind: &ArrowDataType) -> bool {
    matches!(kind, ArrowDataType::Extension(extension) if extension.name == "pandas.interval")
}

/// A function of each value, and NaN for a null.
fn converted<T: NativeType>(array: &dyn Array, convert: impl Fn(T) -> f64) -> Option<Vec<f64>> {
    let array = typed::<PrimitiveArray<T>>(array)?;
    let mut values: Vec<f64> = array.values().iter().map(|&value| convert(value)).collect();
    for (value, is_valid) in values.iter_mut().zip(array.validity().into_iter().flatten()) {
        *value = if is_valid { *value } else { f64::NAN };
    }
    Some(values)
}

/// The stored numbers, whatever they stand for.
pub fn numbers(array: &dyn Array) -> Option<Vec<f64>> {
    macro_rules! of_types {
        ($($stored:ty),*) => { converted(array, |value: f64| value)$(.or_else(|| converted(array, |value: $stored| value as f64)))* };
    }
    let halves = || {
        typed::<Float16Array>(array)?
            .iter()
            .map(|half| Some(half.map_or(f64::NAN, |half| f32::from(*half).into())))
            .collect()
    };
    of_types!(f32, i8, i16, i32, i64, i128, u8, u16, u32, u64, u128).or_else(halves)
}

fn per_second(unit: &TimeUnit) -> i64 {
    match unit {
        TimeUnit::Second => 1,
        TimeUnit::Millisecond => 1_000,
        TimeUnit::Microsecond => 1_000_000,
        TimeUnit::Nanosecond => 1_000_000_000,
    }
}

/// The whole units and the rest are converted apart, since ticks can have more digits than a double.
fn in_units(array: &dyn Array, ticks_per_unit: i64) -> Option<Vec<f64>> {
    let convert = |tick: i64| (tick / ticks_per_unit) as f64 + (tick % ticks_per_unit) as f64 / ticks_per_unit as f64;
    converted(array, convert).or_else(|| converted(array, |tick: i32| convert(tick.into())))
}

fn days(array: &dyn Array) -> Option<Vec<f64>> {
    match array.dtype().to_storage() {
        ArrowDataType::Date32 => numbers(array),
        ArrowDataType::Date64 => in_units(array, 1_000 * SECONDS_PER_DAY as i64),
        ArrowDataType::Timestamp(unit, _) => in_units(array, per_second(unit) * SECONDS_PER_DAY as i64),
        _ => None,
    }
}

/// A period of days, calendar months, quarters or years is its first day. Any other stays its count from 1970.
fn first_days(counts: &dyn Array, frequency: &str) -> Option<Vec<f64>> {
    let months = match frequency {
        "D" => return numbers(counts),
        "M" => 1,
        "Q-DEC" => 3,
        "Y-DEC" | "A-DEC" => 12,
        _ => return None,
    };
    let first_day = |count: i64| {
        let month = i32::try_from(count.checked_mul(months)?).ok()?;
        days_of(1970 + month.div_euclid(12), month.rem_euclid(12) as u32 + 1, 1)
    };
    converted(counts, |count| first_day(count).unwrap_or(f64::NAN))
}

/// The bytes of each cell, for the types of text.
fn texts<'a>(array: &'a dyn Array) -> Option<Box<dyn Fn(usize) -> &'a [u8] + 'a>> {
    macro_rules! of_types {
        ($($stored:ty),*) => {$(
            if let Some(array) = typed::<$stored>(array) {
                return Some(Box::new(move |row| if array.is_null(row) { &[] } else { array.value(row).as_ref() }));
            }
        )*};
    }
    of_types!(Utf8ViewArray, Utf8Array<i32>, Utf8Array<i64>);
    of_types!(BinaryViewArray, BinaryArray<i32>, BinaryArray<i64>, FixedSizeBinaryArray);
    None
}

/// A dictionary's values, and each row's place among them. A null's is the one after the last.
fn dictionary(array: &dyn Array) -> Option<(&dyn Array, Vec<u32>)> {
    macro_rules! of_keys {
        ($($key:ty),*) => {$(
            if let Some(array) = typed::<DictionaryArray<$key>>(array) {
                let mut keys: Vec<u32> = array.keys().values().iter().map(|&key| key as u32).collect();
                for (key, is_valid) in keys.iter_mut().zip(array.validity().into_iter().flatten()) {
                    *key = if is_valid { *key } else { array.values().len() as u32 };
                }
                return Some((&**array.values(), keys));
            }
        )*};
    }
    of_keys!(u32, i8, i16, i32, i64, u8, u16, u64);
    None
}

/// A decimal's digits with its point. They are parsed, as dividing them by a power of 10 would round twice.
fn decimal(array: &dyn Array, row: usize) -> Option<String> {
    use ArrowDataType::{Decimal, Decimal32, Decimal64, Decimal256};
    fn digits<T: NativeType>(array: &dyn Array, row: usize) -> Option<String> {
        Some(typed::<PrimitiveArray<T>>(array)?.value(row).to_string())
    }
    let (digits, scale) = match *array.dtype().to_storage() {
        Decimal32(_, scale) => (digits::<i32>(array, row)?, scale),
        Decimal64(_, scale) => (digits::<i64>(array, row)?, scale),
        Decimal(_, scale) => (digits::<i128>(array, row)?, scale),
        Decimal256(_, scale) => (digits::<i256>(array, row)?, scale),
        _ => return None,
    };
    let (sign, digits) = digits.split_at(usize::from(digits.starts_with('-')));
    let padded = format!("{digits:0>width$}", width = scale + 1);
    let (whole, fraction) = padded.split_at(padded.len() - scale);
    Some(format!("{sign}{whole}{}{fraction}", if scale > 0 { "." } else { "" }))
}

/// One cell of any type as text. A null is empty.
fn spelling(array: &dyn Array, row: usize) -> Cow<'_, str> {
    if row >= array.len() || array.is_null(row) {
        return "".into();
    }
    if let Some(bytes) = texts(array) {
        return blocks::as_text(bytes(row));
    }
    if let Some(truths) = typed::<BooleanArray>(array) {
        return if truths.value(row) { "TRUE" } else { "FALSE" }.into();
    }
    let cell = array.sliced(row, 1);
    let mut buffer = zmij::Buffer::new();
    let number = numbers(&*cell).map_or(0.0, |values| values[0]);
    let spelled = match array.dtype().to_storage() {
        _ if number.is_nan() => Some(String::new()),
        ArrowDataType::Float64 => Some(buffer.format(number).to_string()),
        ArrowDataType::Float32 | ArrowDataType::Float16 => Some(buffer.format(number as f32).to_string()),
        _ => decimal(array, row).or_else(|| Some(iso_text(days(&*cell)?[0]))),
    };
    let displayed = || {
        let mut text = String::new();
        get_value_display(array, "")(&mut text, row).map_or(String::new(), |()| text)
    };
    spelled.unwrap_or_else(displayed).into()
}

/// What it takes to turn the arrays of one column into cells.
pub struct Conversion<'a> {
    /// The column's type in the file's schema.
    pub declared: &'a ArrowDataType,
    /// Its numbers are categories, which Parquet keeps no order for.
    pub has_numeric_levels: bool,
    pub pick: Pick,
    pub missing: &'a MissingMarks,
    pub ranks: &'a Ranks,
}

impl Conversion<'_> {
    /// The least rank stands, whichever thread comes first.
    fn rank(&self, label: &str, rank: f64) {
        if !label.is_empty() {
            lock(self.ranks).entry(label.to_string()).and_modify(|known| *known = known.min(rank)).or_insert(rank);
        }
    }

    /// Takes note of the order of an array's dictionary, if it has one.
    pub fn rank_dictionary(&self, array: &dyn Array) {
        if let Some((values, _)) = dictionary(&*array.sliced(0, array.len().min(1))) {
            // A stream may replace its dictionary. Only the labels that are new then follow.
            for place in 0..values.len() {
                let known = lock(self.ranks).len();
                self.rank(&self.label(values, place), known as f64);
            }
        }
    }

    /// An interval is spelled as pandas prints it.
    fn label<'a>(&self, array: &'a dyn Array, row: usize) -> Cow<'a, str> {
        match (array.dtype(), self.declared, typed::<StructArray>(array)) {
            (ArrowDataType::Extension(extension), _, Some(ends))
            | (_, ArrowDataType::Extension(extension), Some(ends))
                if extension.name == "pandas.interval" && row < array.len() && array.is_valid(row) =>
            {
                let closed = setting(extension, "closed").unwrap_or_default();
                let open = if matches!(closed.as_str(), "left" | "both") { '[' } else { '(' };
                let close = if matches!(closed.as_str(), "right" | "both") { ']' } else { ')' };
                let [left, right] = [0, 1].map(|side| spelling(&*ends.values()[side], row));
                format!("{open}{left}, {right}{close}").into()
            }
            _ => spelling(array, row),
        }
    }

    /// Rows with equal keys share a label, which is spelled once. `order` gives each row a rank.
    fn by_key<K: std::hash::Hash + Eq>(
        &self,
        array: &dyn Array,
        key: impl Fn(usize) -> K,
        order: Option<Vec<f64>>,
    ) -> Cells {
        let mut first_rows = foldhash::HashMap::default();
        let rows =
            (0..array.len()).map(|row| *first_rows.entry(array.is_valid(row).then(|| key(row))).or_insert(row) as u32);
        self.by_place(array, rows.collect(), order)
    }

    /// The labels at some places of an array. Only those in use are copied, and each only once.
    fn by_place(&self, values: &dyn Array, mut places: Vec<u32>, order: Option<Vec<f64>>) -> Cells {
        let mut labels = Labels::default();
        let mut codes = vec![u32::MAX; values.len() + 1];
        for place in &mut places {
            let code = &mut codes[*place as usize];
            if *code == u32::MAX {
                let label = self.label(values, *place as usize);
                if let Some(order) = &order {
                    self.rank(&label, order[*place as usize]);
                }
                *code = labels.enter(&label, self.missing);
            }
            *place = *code;
        }
        labels.with_codes(places)
    }

    /// Numbers by their own digits. Whole ones may have more of them than a double.
    fn spelled_numbers(&self, array: &dyn Array, values: Vec<f64>) -> Cells {
        let is_long = |row: usize| values[row].abs() >= 9e15;
        let key = |row: usize| (values[row].to_bits(), is_long(row).then(|| spelling(array, row)));
        self.by_key(array, key, self.has_numeric_levels.then(|| values.clone()))
    }

    /// `None` for a type that no model can use.
    pub fn cells(&self, array: &dyn Array) -> Option<Cells> {
        use ArrowDataType as Kind;
        let missing = self.missing;
        let as_text = self.pick.as_text;
        if let Some((values, places)) = dictionary(array) {
            return Some(self.by_place(values, places, None));
        }
        if let Some(bytes) = texts(array) {
            return Some(missing.encode_keyed((0..array.len()).map(bytes), |bytes| blocks::as_text(bytes)));
        }
        if let Some(ends) = typed::<StructArray>(array).filter(|_| is_interval(self.declared)) {
            return Some(self.by_key(array, |row| self.label(array, row), numbers(&*ends.values()[0])));
        }
        if let Some(values) = numbers(array).filter(|_| self.has_numeric_levels) {
            return Some(self.spelled_numbers(array, values));
        }
        let periods = match self.declared {
            Kind::Extension(extension) if extension.name == "pandas.period" => {
                first_days(array, &setting(extension, "freq")?)
            }
            _ => None,
        };
        if let Some(days) = periods.or_else(|| days(array)) {
            return Some(match (missing.days(days), array.dtype()) {
                (Cells::Days(days), Kind::Timestamp(_, Some(zone))) if self.pick.verbatim => {
                    Cells::Text(Arc::new(Labels::of_numbers(&days, |days| zoned_text(days, zone))))
                }
                (cells, _) => cells,
            });
        }
        Some(match array.dtype().to_storage() {
            Kind::Null => missing.stored(vec![f64::NAN; array.len()], as_text),
            Kind::Duration(unit) | Kind::Time32(unit) | Kind::Time64(unit) => {
                missing.stored(in_units(array, per_second(unit))?, as_text)
            }
            Kind::Boolean => {
                let truths = typed::<BooleanArray>(array)?;
                self.by_key(array, |row| truths.value(row), None)
            }
            Kind::Decimal(..) | Kind::Decimal32(..) | Kind::Decimal64(..) | Kind::Decimal256(..) => {
                let digits: Vec<String> = (0..array.len())
                    .map(|row| decimal(array, row).filter(|_| array.is_valid(row)).unwrap_or_default())
                    .collect();
                missing.store(digits.iter().map(String::as_str), as_text, Some(Mark::Point))
            }
            Kind::Float32 | Kind::Float16 if !as_text => missing.in_single_precision().blank_out(numbers(array)?),
            _ => match numbers(array) {
                Some(values) if as_text => self.spelled_numbers(array, values),
                Some(values) => missing.blank_out(values),
                None if self.pick.verbatim => self.by_key(array, |row| row, None),
                None => return None,
            },
        })
    }
}
