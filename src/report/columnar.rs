//! Parquet and Arrow through polars: the table alone, typed, and written a row group at a time.

use super::Sink;
use super::content::{Field, Listing, is_code};
use crate::base::cluster;
use crate::base::error::refusal;
use crate::base::parallel::map_in_order;
use crate::base::progress;
use crate::base::sum::Sum;
use crate::base::text::printable;
use crate::input::{Type, iso_date};
use anyhow::Result;
use polars_arrow::array::{Array, BooleanArray, PrimitiveArray, Utf8ViewArray};
use polars_arrow::datatypes::{self, ArrowDataType, ArrowSchema, TimeUnit};
use polars_arrow::io::ipc;
use polars_arrow::record_batch::RecordBatch;
use polars_parquet::write::StatisticsOptions;
use polars_parquet::write::{
    CompressionOptions, FileWriter, Version, WriteOptions, get_dtype_encoding, row_group_iter,
};
use std::sync::Arc;

/// A row group has about so many cells.
const GROUP_CELLS: usize = 1 << 20;
const MICROSECONDS_PER_DAY: f64 = 86_400e6;

/// Where cells of a column differ, the later one here holds them all.
#[derive(Clone, Copy, PartialEq, PartialOrd, serde::Serialize, serde::Deserialize)]
enum ArrowStorage {
    Truth,
    Whole,
    /// Some have more digits than a double.
    Long,
    Number,
    Day,
    Moment,
    Text,
}

/// A telephone number, or a decimal with more than the 17 digits that a double may be written with.
fn is_lost_in_a_double(cell: &str) -> bool {
    let digits = cell.trim_matches(['-', '0', '.']).bytes().filter(u8::is_ascii_digit).count();
    cell.strip_prefix('+').is_some_and(|rest| rest.parse::<u64>().is_ok())
        || (digits > 17 && !cell.contains(['e', 'E']))
}

impl ArrowStorage {
    /// The narrowest that keeps a copied cell as it is.
    fn of_cell(cell: &str, kind: Type) -> Self {
        match kind {
            Type::Number if cell.parse::<i64>().is_ok_and(|whole| whole.to_string() == cell) => {
                if cell.trim_start_matches('-').len() > f64::DIGITS as usize {
                    ArrowStorage::Long
                } else {
                    ArrowStorage::Whole
                }
            }
            Type::Number if !is_code(cell) && !is_lost_in_a_double(cell) && cell.parse::<f64>().is_ok() => {
                ArrowStorage::Number
            }
            Type::Logical => ArrowStorage::Truth,
            Type::Date => iso_date(cell).map_or(ArrowStorage::Text, |days| {
                if days.fract() == 0.0 { ArrowStorage::Day } else { ArrowStorage::Moment }
            }),
            Type::Number | Type::Text => ArrowStorage::Text,
        }
    }

    fn of(field: &Field) -> Self {
        match field {
            Field::Numbers(_) | Field::PValues(_) => ArrowStorage::Number,
            Field::Text(_) | Field::Signed(_) | Field::Copied(_, Type::Text) => ArrowStorage::Text,
            Field::Copied(labels, kind) => {
                let narrowest = ArrowStorage::of_cell(if *kind == Type::Date { "1970-01-01" } else { "0" }, *kind);
                labels.in_use().map(|cell| ArrowStorage::of_cell(cell, *kind)).fold(narrowest, ArrowStorage::wider)
            }
        }
    }

    fn wider(self, other: Self) -> Self {
        let (narrow, wide) = if other > self { (self, other) } else { (other, self) };
        if (narrow, wide) == (ArrowStorage::Long, ArrowStorage::Number) { ArrowStorage::Text } else { wide }
    }

    fn data_type(self) -> ArrowDataType {
        match self {
            ArrowStorage::Truth => ArrowDataType::Boolean,
            ArrowStorage::Whole | ArrowStorage::Long => ArrowDataType::Int64,
            ArrowStorage::Number => ArrowDataType::Float64,
            ArrowStorage::Day => ArrowDataType::Date32,
            ArrowStorage::Moment => ArrowDataType::Timestamp(TimeUnit::Microsecond, None),
            ArrowStorage::Text => ArrowDataType::Utf8View,
        }
    }

    /// One column of some batches. NA is null.
    fn array(self, fields: &[&Field]) -> Box<dyn Array> {
        let rows = fields.iter().flat_map(|&field| (0..field.len()).map(move |row| (field, row)));
        let texts = rows.clone().map(|(field, row)| field.text_at(row));
        let number = |(field, row): (&Field, usize)| match field {
            Field::Numbers(values) | Field::PValues(values) => Some(values[row]).filter(|value| !value.is_nan()),
            text => text.text_at(row)?.parse().ok(),
        };
        let whole = |(field, row): (&Field, usize)| match field.text_at(row) {
            Some(text) => text.parse().ok(),
            None => number((field, row)).map(|value| value as i64),
        };
        let days = texts.clone().map(|text| iso_date(text?));
        let microseconds = |days: f64| {
            days.floor() as i64 * MICROSECONDS_PER_DAY as i64
                + (days.rem_euclid(1.0) * MICROSECONDS_PER_DAY).round() as i64
        };
        match self {
            ArrowStorage::Truth => BooleanArray::from_iter(texts.map(|text| Some(text? == "TRUE"))).boxed(),
            ArrowStorage::Whole | ArrowStorage::Long => PrimitiveArray::<i64>::from_iter(rows.map(whole)).boxed(),
            ArrowStorage::Number => PrimitiveArray::<f64>::from_iter(rows.map(number)).boxed(),
            ArrowStorage::Day => {
                PrimitiveArray::<i32>::from_iter(days.map(|days| Some(days? as i32))).to(self.data_type()).boxed()
            }
            ArrowStorage::Moment => {
                PrimitiveArray::<i64>::from_iter(days.map(|days| days.map(microseconds))).to(self.data_type()).boxed()
            }
            ArrowStorage::Text => Utf8ViewArray::from_slice(texts.collect::<Vec<_>>()).boxed(),
        }
    }
}

impl Sum for ArrowStorage {
    fn merge(&mut self, later: Self) {
        *self = self.wider(later);
    }
}

struct Typed<'a> {
    table: &'a Listing<'a>,
    storages: Vec<ArrowStorage>,
    schema: Arc<ArrowSchema>,
    batches_per_group: usize,
}

impl<'a> Typed<'a> {
    fn new(table: &'a Listing) -> Result<Self> {
        let mut seen = foldhash::HashSet::default();
        if let Some(twice) = table.names.iter().find(|name| !seen.insert(*name)) {
            let cause = format!("two columns are named `{}`, which this format does not allow", printable(twice));
            return Err(refusal(cause, "rename a column or a level, or write CSV"));
        }
        let first = if table.batches > 0 { (table.batch)(0)? } else { Vec::new() };
        let mut storages: Vec<ArrowStorage> = first.iter().map(ArrowStorage::of).collect();
        // The type of a copied column must suit its every cell, and must be known before the first is written.
        if first.iter().any(|field| matches!(field, Field::Copied(_, Type::Number | Type::Date))) {
            let survey = |index: usize| Ok((table.batch)(index)?.iter().map(ArrowStorage::of).collect::<Vec<_>>());
            map_in_order(1..table.batches, survey, |found| {
                storages.merge(found);
                Ok(())
            })?;
        }
        if table.is_numbered {
            storages = cluster::total(Ok(storages))?;
            storages[0] = ArrowStorage::Whole;
        }
        let field =
            |(name, storage): (&String, &ArrowStorage)| datatypes::Field::new(name.into(), storage.data_type(), true);
        let schema = Arc::new(table.names.iter().zip(&storages).map(field).collect());
        let cells: usize = first.iter().map(Field::len).sum();
        Ok(Self { table, storages, schema, batches_per_group: (GROUP_CELLS / cells.max(GROUP_CELLS / 32)).max(1) })
    }

    fn stream(&self, mut take: impl FnMut(RecordBatch) -> Result<()> + Send) -> Result<()> {
        let batches = self.table.batches;
        let group = |first: usize| {
            let made = (first..batches.min(first + self.batches_per_group))
                .map(&self.table.batch)
                .collect::<Result<Vec<_>>>()?;
            let array = |(column, storage): (usize, &ArrowStorage)| {
                storage.array(&Vec::from_iter(made.iter().map(|batch| &batch[column])))
            };
            let arrays: Vec<_> = self.storages.iter().enumerate().map(array).collect();
            progress::advance(made.len() as u64);
            Ok(RecordBatch::try_new(arrays.first().map_or(0, |array| array.len()), self.schema.clone(), arrays)?)
        };
        progress::sweep(batches as u64);
        map_in_order((0..batches).step_by(self.batches_per_group), group, |group| {
            if group.is_empty() { Ok(()) } else { take(group) }
        })
    }
}

/// polars writes to memory, which is emptied after each row group, so that a full disk or a closed pipe is reported
/// as it is for any other format.
#[derive(Clone, Default)]
struct Pending(Arc<std::sync::Mutex<Vec<u8>>>);

impl std::io::Write for Pending {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        crate::base::parallel::lock(&self.0).write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

impl Pending {
    fn pass_on(&self, out: Sink) -> Result<()> {
        Ok(out.write_all(crate::base::parallel::lock(&self.0).drain(..).as_slice())?)
    }
}

pub fn write_parquet(table: &Listing, out: Sink) -> Result<()> {
    let typed = Typed::new(table)?;
    let options = WriteOptions {
        statistics: StatisticsOptions { null_count: true, ..StatisticsOptions::empty() },
        version: Version::V1,
        compression: CompressionOptions::Snappy,
        data_page_size: None,
    };
    let pending = Pending::default();
    let mut writer = FileWriter::try_new(pending.clone(), ArrowSchema::clone(&typed.schema), options)?;
    let encodings: Vec<_> = typed.schema.iter_values().map(|field| get_dtype_encoding(&field.dtype)).collect();
    typed.stream(|group| {
        let rows = group.len() as u64;
        let fields = writer.parquet_schema().fields().to_vec();
        writer.write(rows, row_group_iter(group, encodings.clone().into(), fields, options))?;
        pending.pass_on(out)
    })?;
    writer.end(None)?;
    pending.pass_on(out)
}

pub fn write_arrow(table: &Listing, out: Sink) -> Result<()> {
    let typed = Typed::new(table)?;
    let pending = Pending::default();
    let mut writer = ipc::write::FileWriter::try_new(pending.clone(), typed.schema.clone(), None, Default::default())?;
    typed.stream(|group| {
        writer.write(&group, None)?;
        pending.pass_on(out)
    })?;
    writer.finish()?;
    pending.pass_on(out)
}
