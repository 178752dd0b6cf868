//! SPSS's .sav and .zsav: a dictionary of records, and then cases in slots of 8 bytes.

use super::{LabelledCode, Package, PackageValues, PackageVariable, Storage, reserve, text};
use crate::input::dates::SECONDS_PER_DAY;
use crate::input::source::Source;
use anyhow::{Context, Result, bail, ensure};
use encoding_rs::Encoding;
use std::io::Read;

/// SPSS counts seconds from 14 October 1582.
const MOMENT: Storage = Storage::Moment { ticks_per_day: SECONDS_PER_DAY, epoch: -141_428.0 };
const DATE_FORMATS: [i32; 10] = [20, 22, 23, 24, 28, 29, 30, 38, 39, 41];
/// A longer string is stored as several variables, which its length is counted against at this rate.
const SEGMENT: usize = 252;

type SavCell = [u8; 8];

#[derive(Clone, Copy)]
struct SavBytes<'a> {
    rest: &'a [u8],
    is_big_endian: bool,
}

impl<'a> SavBytes<'a> {
    fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..length).context("it ends too soon")
    }

    fn slot(&mut self) -> Result<SavCell> {
        Ok(self.take(8)?.try_into()?)
    }

    fn integer(&mut self) -> Result<i32> {
        let bytes = self.take(4)?.try_into()?;
        Ok(if self.is_big_endian { i32::from_be_bytes(bytes) } else { i32::from_le_bytes(bytes) })
    }

    fn count(&mut self) -> Result<usize> {
        Ok(self.integer()?.try_into()?)
    }

    fn counted(&mut self) -> Result<&'a [u8]> {
        self.count().and_then(|length| self.take(length))
    }

    fn number(self, slot: SavCell) -> f64 {
        if self.is_big_endian { f64::from_be_bytes(slot) } else { f64::from_le_bytes(slot) }
    }
}

/// A variable as its record has it, before the encoding is known.
#[derive(Default)]
struct VariableRecord<'a> {
    name: &'a [u8],
    slot: usize,
    /// 0 for a number.
    width: usize,
    format: i32,
    missing: Vec<(&'a [u8], &'a [u8])>,
    labels: Vec<(&'a [u8], &'a [u8])>,
}

#[derive(Default)]
struct SavDictionary<'a> {
    entries: Vec<VariableRecord<'a>>,
    slots: usize,
    /// The extension records, by subtype.
    extensions: foldhash::HashMap<i32, &'a [u8]>,
}

impl<'a> SavDictionary<'a> {
    fn read(bytes: &mut SavBytes<'a>) -> Result<Self> {
        let mut dictionary = Self::default();
        loop {
            match bytes.integer()? {
                2 => dictionary.read_variable(bytes)?,
                3 => dictionary.read_labels(bytes)?,
                6 => drop(bytes.count().and_then(|lines| bytes.take(80 * lines))?),
                7 => {
                    let subtype = bytes.integer()?;
                    let length = bytes.count()? * bytes.count()?;
                    dictionary.extensions.insert(subtype, bytes.take(length)?);
                }
                999 => return bytes.integer().map(|_| dictionary),
                other => bail!("its dictionary has a record of type {other}"),
            }
        }
    }

    fn read_variable(&mut self, bytes: &mut SavBytes<'a>) -> Result<()> {
        let width = bytes.integer()?;
        let has_label = bytes.integer()? != 0;
        let missing_codes = bytes.integer()?;
        let format = bytes.integer()? >> 16 & 0xff;
        let name = bytes.take(12)?[4..].trim_ascii_end();
        if has_label {
            bytes.count().and_then(|length| bytes.take(length.next_multiple_of(4)))?;
        }
        // A negative count says that the first two codes are a range.
        let mut missing = if missing_codes < 0 { vec![(bytes.take(8)?, bytes.take(8)?)] } else { Vec::new() };
        for _ in 2 * missing.len() as u32..missing_codes.unsigned_abs() {
            missing.push(bytes.take(8).map(|code| (code, code))?);
        }
        // A width of -1 continues the string before it.
        if let Ok(width) = width.try_into() {
            self.entries.push(VariableRecord { name, slot: self.slots, width, format, missing, labels: Vec::new() });
        }
        self.slots += 1;
        Ok(())
    }

    fn read_labels(&mut self, bytes: &mut SavBytes<'a>) -> Result<()> {
        let mut labels = Vec::new();
        for _ in 0..bytes.count()? {
            let code = bytes.take(8)?;
            let length = usize::from(bytes.take(1)?[0]);
            labels.push((code, &bytes.take((length + 1).next_multiple_of(8) - 1)?[..length]));
        }
        ensure!(bytes.integer()? == 4, "its labels belong to no variable");
        for _ in 0..bytes.count()? {
            let slot = bytes.count()?;
            self.entries
                .iter_mut()
                .find(|entry| entry.slot + 1 == slot)
                .context("its labels belong to no variable")?
                .labels
                .extend(&labels);
        }
        Ok(())
    }

    /// The value of a short name in an extension of `NAME=value` pairs.
    fn looked_up(&self, subtype: i32, name: &[u8]) -> Option<&'a [u8]> {
        self.extensions
            .get(&subtype)?
            .split(|byte| b"\t\0".contains(byte))
            .find_map(|pair| pair.strip_prefix(name)?.strip_prefix(b"="))
    }

    /// Strings of over 8 bytes have their labels and missing values in extensions, under their long names.
    fn add_long_codes(&mut self, like: SavBytes<'a>) -> Result<()> {
        for (subtype, are_labels) in [(21, true), (22, false)] {
            let mut bytes = SavBytes { rest: self.extensions.get(&subtype).copied().unwrap_or_default(), ..like };
            while !bytes.rest.is_empty() {
                let name = bytes.counted()?;
                let owner = self
                    .entries
                    .iter()
                    .position(|entry| self.looked_up(13, entry.name).unwrap_or(entry.name).eq_ignore_ascii_case(name));
                let owner = &mut self.entries[owner.context("its labels belong to no variable")?];
                if are_labels {
                    for _ in 0..bytes.integer().and_then(|_| bytes.count())? {
                        owner.labels.push((bytes.counted()?, bytes.counted()?));
                    }
                } else {
                    let codes = bytes.take(1)?[0];
                    let length = bytes.count()?;
                    for _ in 0..codes {
                        owner.missing.push(bytes.take(length).map(|code| (code, code))?);
                    }
                }
            }
        }
        Ok(())
    }

    fn encoding(&self, like: SavBytes) -> Option<&'static Encoding> {
        let named = self.extensions.get(&20).and_then(|label| Encoding::for_label(label));
        named.or_else(|| match (SavBytes { rest: self.extensions.get(&3)?.get(28..)?, ..like }).integer().ok()? {
            65001 => Some(encoding_rs::UTF_8),
            page => Encoding::for_label(format!("windows-{page}").as_bytes()),
        })
    }
}

pub struct Spss {
    /// The cases, with any zlib layer undone.
    cases: Vec<u8>,
    /// Negative if the file does not say.
    rows: i32,
    slots: usize,
    /// Small whole numbers are stored as one byte, plus this. `None` if nothing is compressed.
    bias: Option<f64>,
    is_big_endian: bool,
    encoding: Option<&'static Encoding>,
    /// For each variable, its segments' first slots and widths. A number has one, of width 0.
    segments: Vec<Vec<(usize, usize)>>,
}

/// The zlib blocks between a header, which gives their place in the file, and a trailer.
fn inflated(source: &Source, file: &[u8], mut bytes: SavBytes) -> Result<Vec<u8>> {
    let [start, end] = [bytes.slot()?, bytes.slot()?].map(|slot| bytes.number(slot).to_bits() as usize);
    let mut blocks = file.get(start.saturating_add(24)..end).context("it ends too soon")?;
    let mut cases = Vec::new();
    while !blocks.is_empty() {
        flate2::bufread::ZlibDecoder::new(&mut blocks).read_to_end(&mut cases)?;
        reserve(source, cases.len() as f64 / 8.0, 1)?;
    }
    Ok(cases)
}

impl Spss {
    /// Hands over each slot of each case in turn.
    fn each_slot(&self, mut visit: impl FnMut(SavCell)) -> Result<()> {
        let mut bytes = SavBytes { rest: &self.cases, is_big_endian: self.is_big_endian };
        let stored = |number: f64| if self.is_big_endian { number.to_be_bytes() } else { number.to_le_bytes() };
        while !bytes.rest.is_empty() {
            let Some(bias) = self.bias else {
                visit(bytes.slot()?);
                continue;
            };
            for code in bytes.slot()? {
                match code {
                    0 => {}
                    252 => return Ok(()),
                    253 => visit(bytes.slot()?),
                    254 => visit([b' '; 8]),
                    255 => visit(stored(f64::MIN)),
                    small => visit(stored(f64::from(small) - bias)),
                }
            }
        }
        Ok(())
    }
}

impl Package for Spss {
    fn takes_encoding(&self) -> bool {
        true
    }

    fn open(source: &Source, encoding: Option<&'static Encoding>) -> Result<(Self, Vec<PackageVariable>)> {
        let file = source.bytes()?;
        let is_big_endian = file.get(64) == Some(&0);
        let mut bytes = SavBytes { rest: &file, is_big_endian };
        let mut header = SavBytes { rest: &bytes.take(176)?[72..], is_big_endian };
        let compression = header.integer()?;
        let rows = header.integer().and_then(|_| header.integer())?;
        let bias = header.slot().map(|slot| (compression != 0).then(|| bytes.number(slot)))?;
        let mut dictionary = SavDictionary::read(&mut bytes)?;
        dictionary.add_long_codes(bytes)?;
        let encoding = encoding.or(dictionary.encoding(bytes));
        let mut variables = Vec::new();
        let mut segments = Vec::new();
        let mut entries = dictionary.entries.as_slice();
        while let Some(entry) = entries.first() {
            let whole_width =
                dictionary.looked_up(14, entry.name).and_then(|digits| text(digits, None).parse::<usize>().ok());
            let own = entries
                .split_off(..whole_width.map_or(1, |width| width.div_ceil(SEGMENT).max(1)))
                .context("a long string lacks a part")?;
            ensure!(
                own.iter().all(|part| part.slot + part.width.div_ceil(8) <= dictionary.slots),
                "a string overruns its case"
            );
            segments.push(own.iter().map(|part| (part.slot, part.width)).collect());
            let code = |raw: &[u8]| match raw.try_into() {
                Ok(slot) if entry.width == 0 => LabelledCode::Number(bytes.number(slot)),
                _ => LabelledCode::Text(text(raw, encoding)),
            };
            let numeric = if DATE_FORMATS.contains(&entry.format) { MOMENT } else { Storage::Number };
            variables.push(PackageVariable {
                name: text(dictionary.looked_up(13, entry.name).unwrap_or(entry.name), encoding),
                storage: if entry.width > 0 { Storage::Text } else { numeric },
                labels: entry.labels.iter().map(|(raw, label)| (code(raw), text(label, encoding))).collect(),
                missing: entry.missing.iter().map(|(low, high)| (code(low), code(high))).collect(),
            });
        }
        let cases = if compression == 2 { inflated(source, &file, bytes)? } else { bytes.rest.to_vec() };
        Ok((Self { cases, rows, slots: dictionary.slots, bias, is_big_endian, encoding, segments }, variables))
    }

    fn load(&self, source: &Source, positions: &[usize]) -> Result<Vec<PackageValues>> {
        reserve(source, (self.cases.len() / self.slots).min(self.rows as usize) as f64, positions.len())?;
        let order = SavBytes { rest: &[], is_big_endian: self.is_big_endian };
        let mut columns = vec![PackageValues::default(); positions.len()];
        let mut case: Vec<SavCell> = Vec::new();
        self.each_slot(|slot| {
            case.push(slot);
            if case.len() < self.slots {
                return;
            }
            for (values, &position) in columns.iter_mut().zip(positions) {
                match self.segments[position].as_slice() {
                    &[(slot, 0)] => values
                        .numbers
                        .push(Some(order.number(case[slot])).filter(|number| *number != f64::MIN).unwrap_or(f64::NAN)),
                    segments => {
                        let parts = segments.iter().flat_map(|&(slot, width)| &case[slot..].as_flattened()[..width]);
                        values.push_text(&text(&Vec::from_iter(parts.copied()), self.encoding));
                    }
                }
            }
            case.clear();
        })?;
        let found = columns[0].numbers.len();
        ensure!(
            case.is_empty() && (self.rows < 0 || found == self.rows as usize),
            "it has {found} whole cases, and declares {}",
            self.rows
        );
        Ok(columns)
    }
}
