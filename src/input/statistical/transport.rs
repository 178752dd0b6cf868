//! SAS's transport format, versions 5 and 8: cards of 80 bytes, and numbers in IBM's floating point.

use super::{DAYS_OF_1960, Package, PackageValues, PackageVariable, Storage, text};
use crate::base::error::refusal;
use crate::input::dates::SECONDS_PER_DAY;
use crate::input::source::Source;
use anyhow::{Context, Result, ensure};
use encoding_rs::Encoding;
use std::ops::Range;

const CARD: usize = 80;
const DATETIMES: [&str; 5] = ["DATETIME", "DATEAMPM", "E8601DT", "IS8601DT", "B8601DT"];
const DATES: [&str; 11] =
    ["DATE", "DDMMYY", "MMDDYY", "YYMMDD", "E8601DA", "IS8601DA", "B8601DA", "WEEKDATE", "WORDDATE", "MONYY", "JULIAN"];

pub struct Transport {
    /// The observations, one after another.
    bytes: Vec<u8>,
    /// Each variable's bytes in an observation, and whether they are text.
    fields: Vec<(Range<usize>, bool)>,
    encoding: Option<&'static Encoding>,
}

/// A sign, a power of 16 above 64, and a fraction of up to 56 bits. A letter or a point before zeros is missing.
fn ibm_number(bytes: &[u8]) -> f64 {
    let mut whole = [0; 8];
    whole[..bytes.len()].copy_from_slice(bytes);
    let fraction = u64::from_be_bytes(whole) & (u64::MAX >> 8);
    if fraction == 0 && matches!(whole[0], b'.' | b'_' | b'A'..=b'Z') {
        return f64::NAN;
    }
    let size = libm::ldexp(fraction as f64, 4 * (i32::from(whole[0] & 0x7f) - 64) - 56);
    if whole[0] & 0x80 == 0 { size } else { -size }
}

/// The offset of the first header card from `from` on whose name starts so.
fn header(bytes: &[u8], from: usize, name: &str) -> Option<usize> {
    let title = format!("HEADER RECORD*******{name}");
    bytes.get(from..)?.chunks_exact(CARD).position(|card| card.starts_with(title.as_bytes())).map(|at| from + CARD * at)
}

impl Package for Transport {
    fn takes_encoding(&self) -> bool {
        true
    }

    fn open(source: &Source, encoding: Option<&'static Encoding>) -> Result<(Self, Vec<PackageVariable>)> {
        let mut bytes = source.bytes()?;
        ensure!(bytes.len() % CARD == 0, "it ends within a card");
        let member = header(&bytes, 0, "MEMB").context("it has no member")?;
        let names = header(&bytes, member, "NAM").context("it has no variables")?;
        let observations = header(&bytes, names, "OBS").context("it has no observations")? + CARD;
        if header(&bytes, observations, "MEMB").is_some() {
            return Err(refusal(
                format!("{} holds several data sets", source.name),
                "export the one that you want alone",
            ));
        }
        let size: usize = text(&bytes[member + 74..member + 78], None).parse()?;
        let count: usize = text(&bytes[names + 52..names + 58], None).parse()?;
        ensure!(size >= 136 && names + CARD + size * count < observations, "its variables are cut short");
        let has_long_names = bytes[names + 20..].starts_with(b"NAMSTV8");
        let mut variables = Vec::new();
        let mut fields: Vec<(Range<usize>, bool)> = Vec::new();
        for about in bytes[names + CARD..].chunks_exact(size).take(count) {
            let is_text = about[1] == 2;
            let length = usize::from(u16::from_be_bytes([about[4], about[5]]));
            ensure!(length > 0 && (is_text || length <= 8), "a variable is {length} bytes long");
            let format = text(&about[56..64], None).to_uppercase();
            let is_among = |formats: &[&str]| formats.iter().any(|known| format.starts_with(known));
            let storage = match () {
                () if is_text => Storage::Text,
                () if is_among(&DATETIMES) => Storage::Moment { ticks_per_day: SECONDS_PER_DAY, epoch: DAYS_OF_1960 },
                () if is_among(&DATES) => Storage::Moment { ticks_per_day: 1.0, epoch: DAYS_OF_1960 },
                () => Storage::Number,
            };
            let long_name = Some(text(&about[88..120], encoding)).filter(|name| has_long_names && !name.is_empty());
            variables.push(PackageVariable::new(long_name.unwrap_or_else(|| text(&about[8..16], encoding)), storage));
            let start = fields.last().map_or(0, |(before, _)| before.end);
            fields.push((start..start + length, is_text));
        }
        bytes.drain(..observations);
        Ok((Self { bytes, fields, encoding }, variables))
    }

    fn load(&self, _: &Source, positions: &[usize]) -> Result<Vec<PackageValues>> {
        let width = self.fields.last().map_or(1, |(last, _)| last.end);
        // Blanks fill the last card.
        let filled = self.bytes.trim_ascii_end().len().max(self.bytes.len().saturating_sub(CARD - 1));
        let rows = self.bytes.get(..filled.next_multiple_of(width)).context("its last observation is cut short")?;
        let mut columns = vec![PackageValues::default(); positions.len()];
        for row in rows.chunks_exact(width) {
            for (values, &position) in columns.iter_mut().zip(positions) {
                match &self.fields[position] {
                    (range, true) => values.push_text(&text(&row[range.clone()], self.encoding)),
                    (range, false) => values.numbers.push(ibm_number(&row[range.clone()])),
                }
            }
        }
        Ok(columns)
    }
}
