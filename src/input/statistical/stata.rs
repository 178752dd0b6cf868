//! Stata's .dta, through the dta crate.

use super::{DAYS_OF_1960, LabelledCode, Package, PackageValues, PackageVariable, Storage, reserve};
use crate::base::error::refusal;
use crate::input::source::{Seekable, Source};
use anyhow::Result;
use dta::stata::dta::dta_reader::DtaReader;
use dta::stata::dta::long_string_table::LongStringTable;
use dta::stata::dta::record_reader::RecordReader;
use dta::stata::dta::value::Value;
use dta::stata::dta::value_label_table::ValueLabelTable;
use dta::stata::dta::variable_type::VariableType;
use dta::stata::temporal::TemporalKind;
use encoding_rs::Encoding;
use std::io::BufReader;

pub struct Stata(Option<&'static Encoding>);

impl Stata {
    /// Files before Stata 14 name no encoding and are decoded as Windows-1252, but many programs write UTF-8 in them.
    fn text(&self, decoded: &str, encoding: &'static Encoding) -> String {
        if decoded.is_ascii() || self.0.is_some() || encoding != encoding_rs::WINDOWS_1252 {
            return decoded.to_string();
        }
        crate::input::blocks::as_text(&encoding.encode(decoded).0).into_owned()
    }
    fn records(&self, source: &Source) -> Result<RecordReader<BufReader<Seekable>>> {
        let reader = self.0.into_iter().fold(DtaReader::new(), DtaReader::encoding);
        Ok(reader.from_reader(BufReader::new(source.seekable()?)).read_header()?.read_schema()?.seek_records()?)
    }
}

impl Package for Stata {
    fn takes_encoding(&self) -> bool {
        true
    }

    fn open(source: &Source, encoding: Option<&'static Encoding>) -> Result<(Self, Vec<PackageVariable>)> {
        let stata = Self(encoding);
        let records = stata.records(source)?;
        let schema = records.schema().clone();
        let encoding = records.encoding();
        let mut sets = ValueLabelTable::new();
        records.seek_value_labels()?.read_remaining_into(&mut sets)?;
        let mut variables = Vec::new();
        for variable in schema.variables() {
            let moment = |ticks_per_day: f64| Storage::Moment { ticks_per_day, epoch: DAYS_OF_1960 };
            let storage = match (variable.variable_type(), TemporalKind::from_format(variable.format())) {
                (VariableType::FixedString(_) | VariableType::LongString, _) => Storage::Text,
                (_, Some(TemporalKind::Date)) => moment(1.0),
                (_, Some(TemporalKind::DateTime | TemporalKind::DateTimeLeap)) => moment(86_400e3),
                (VariableType::Float, _) => Storage::Single,
                _ => Storage::Number,
            };
            // The largest codes stand for .a to .z, which are missing.
            let entries = sets.get(variable.value_label_name()).map_or(&[][..], |set| set.entries());
            let labels = entries
                .iter()
                .filter(|entry| entry.value() <= 2_147_483_620)
                .map(|entry| (LabelledCode::Number(entry.value().into()), stata.text(entry.label(), encoding)));
            variables.push(PackageVariable {
                labels: labels.collect(),
                ..PackageVariable::new(stata.text(variable.name(), encoding), storage)
            });
        }
        Ok((stata, variables))
    }

    fn load(&self, source: &Source, positions: &[usize]) -> Result<Vec<PackageValues>> {
        let mut records = self.records(source)?;
        reserve(source, records.header().observation_count() as f64, positions.len())?;
        let encoding = records.encoding();
        let names = records.schema().variables().to_vec();
        let mut long_strings = LongStringTable::for_reading();
        if positions.iter().any(|&at| records.schema().variables()[at].variable_type() == VariableType::LongString) {
            let mut strings = records.seek_long_strings()?;
            strings.read_remaining_into(&mut long_strings)?;
            records = strings.seek_records()?;
        }
        let mut columns = vec![PackageValues::default(); positions.len()];
        while let Some(record) = records.read_lazy_record()? {
            for (values, &position) in columns.iter_mut().zip(positions) {
                let number = match record.value(position)? {
                    Value::Byte(number) => number.present().map(f64::from),
                    Value::Int(number) => number.present().map(f64::from),
                    Value::Long(number) => number.present().map(f64::from),
                    Value::Float(number) => number.present().map(f64::from),
                    Value::Double(number) => number.present(),
                    Value::String(text) => {
                        values.push_text(&self.text(&text, encoding));
                        continue;
                    }
                    Value::LongStringRef(reference) => {
                        let string = long_strings.get(&reference);
                        if string.is_none() && reference.observation() != 0 {
                            let name = crate::base::text::printable(names[position].name());
                            let cause =
                                format!("`{name}` in {} refers to a long string that the file lacks", source.name);
                            return Err(refusal(cause, "save it again in the format of Stata 14"));
                        }
                        let bytes = string.as_ref().map_or(&[][..], |string| string.data());
                        values.push_text(
                            self.text(&encoding.decode_without_bom_handling(bytes).0, encoding).trim_end_matches('\0'),
                        );
                        continue;
                    }
                };
                values.numbers.push(number.unwrap_or(f64::NAN));
            }
        }
        Ok(columns)
    }
}
