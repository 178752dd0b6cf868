//! SAS's .sas7bdat, through the sas7bdat crate. Its value labels are in a catalogue apart, which is not read.

use super::{DAYS_OF_1960, Package, PackageValues, PackageVariable, Storage, reserve};
use crate::input::dates::SECONDS_PER_DAY;
use crate::input::source::Source;
use anyhow::{Result, ensure};
use encoding_rs::Encoding;
use sas7bdat::{CellValue, Dataset, LogicalType};
use std::ops::ControlFlow;

pub struct Sas(Dataset);

impl Package for Sas {
    fn takes_encoding(&self) -> bool {
        false
    }

    fn open(source: &Source, _: Option<&'static Encoding>) -> Result<(Self, Vec<PackageVariable>)> {
        let dataset = Dataset::from_bytes(source.bytes()?)?;
        let storage = |kind: LogicalType| match kind {
            LogicalType::Integer | LogicalType::Float | LogicalType::Time => Storage::Number,
            LogicalType::Date => Storage::Moment { ticks_per_day: 1.0, epoch: DAYS_OF_1960 },
            LogicalType::DateTime => Storage::Moment { ticks_per_day: SECONDS_PER_DAY, epoch: DAYS_OF_1960 },
            LogicalType::String | LogicalType::Bytes => Storage::Text,
        };
        let variables = dataset
            .columns()
            .iter()
            .map(|column| PackageVariable::new(&column.name, storage(column.logical_type)))
            .collect();
        Ok((Self(dataset), variables))
    }

    fn load(&self, source: &Source, positions: &[usize]) -> Result<Vec<PackageValues>> {
        let rows = self.0.metadata().row_count;
        reserve(source, rows as f64, positions.len())?;
        let mut columns = vec![PackageValues::default(); positions.len()];
        self.0.visit_rows(|row| {
            for (values, &position) in columns.iter_mut().zip(positions) {
                match row.get(position).unwrap_or(&CellValue::Null) {
                    CellValue::Null => values.numbers.push(f64::NAN),
                    CellValue::Int32(number) => values.numbers.push(f64::from(*number)),
                    CellValue::Int64(number) => values.numbers.push(*number as f64),
                    CellValue::Float64(number) => values.numbers.push(*number),
                    CellValue::Date(date) => values.numbers.push(date.days_since_sas_epoch.into()),
                    CellValue::DateTime(moment) => values.numbers.push(moment.seconds_since_sas_epoch as f64),
                    CellValue::Time(time) => values.numbers.push(time.seconds_since_midnight.into()),
                    CellValue::Str(text) => values.push_text(text),
                    CellValue::Bytes(bytes) => values.push_text(&crate::input::blocks::as_text(bytes)),
                }
            }
            Ok(ControlFlow::Continue(()))
        })?;
        // Rows that were deleted in place may still be counted, so only a file with none left is known to be cut.
        ensure!(rows == 0 || !columns[0].numbers.is_empty(), "it has none of the {rows} rows that it declares");
        Ok(columns)
    }
}
