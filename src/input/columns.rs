//! The cells of a regular block as numbers and level codes, straight from its bytes.

use std::ops::Range;

use foldhash::HashMap;

use super::cells::Cells;
use super::decimals::{long_decimal, short_decimal};
use super::format::Pick;
use super::labels::Labels;
use super::missing::MissingMarks;
use super::regular::Regular;
use super::spelling::{self, Mark};
use crate::base::simd;

/// Numbers are parsed a band of rows at a time, so that the band's text is still in cache for the next column.
const BAND_BYTES: usize = 1 << 14;
const BAND_ROWS: Range<usize> = 64..256;
/// Short labels are looked up in a table of 2 to this power, before the hash map.
const RECENT_BITS: u32 = 12;

/// A label of up to 7 bytes is its own key, with its length in the lowest byte. A longer one has this.
const LONG: u64 = 8;

/// The labels of one column so far.
struct Dictionary<'a> {
    block: &'a Regular<'a>,
    column: usize,
    missing: &'a MissingMarks,
    labels: Labels,
    short: HashMap<u64, u32>,
    long: HashMap<&'a str, u32>,
}

impl Dictionary<'_> {
    #[inline(never)]
    fn code(&mut self, key: u64, row: usize) -> u32 {
        let cell = || &self.block.text[self.block.span(row, self.column)];
        let enter = || match cell() {
            cell if cell.bytes().any(|byte| byte == b'"') => {
                self.labels.enter(&cell.replace("\"\"", "\""), self.missing)
            }
            cell => self.labels.enter(cell, self.missing),
        };
        if key == LONG {
            *self.long.entry(cell()).or_insert_with(enter)
        } else {
            *self.short.entry(key).or_insert_with(enter)
        }
    }
}

struct Parser<'a> {
    block: &'a Regular<'a>,
    missing: &'a MissingMarks,
    mark: Option<Mark>,
    words: [u64; BAND_ROWS.end],
    lengths: [u64; BAND_ROWS.end],
}

impl Parser<'_> {
    fn any_number(&self, span: Range<usize>) -> Option<f64> {
        let cell = &self.block.text[span];
        let plain = if self.mark == Some(Mark::Point) { spelling::plain(cell) } else { None };
        plain.or_else(|| self.missing.number(cell, self.mark))
    }

    /// Appends a band of a column. `None` unless each cell is missing or a plain number.
    #[inline(always)]
    fn add_numbers(&mut self, column: usize, rows: Range<usize>, values: &mut Vec<f64>) -> Option<()> {
        let mark = self.mark.map_or(0xff, |mark| if mark == Mark::Point { b'.' } else { b',' });
        let words = &mut self.words[..rows.len()];
        let lengths = &mut self.lengths[..rows.len()];
        self.block.last_words(column, rows.start, words, lengths);
        values.resize(rows.end, 0.0);
        let band = &mut values[rows.clone()];
        let mut has_others = false;
        for ((value, &word), &length) in band.iter_mut().zip(&*words).zip(&*lengths) {
            *value = short_decimal(word, length, mark);
            has_others |= value.is_nan();
        }
        if has_others {
            for (value, row) in band.iter_mut().zip(rows) {
                if value.is_nan() {
                    let span = self.block.span(row, column);
                    *value = match long_decimal(&self.block.text.as_bytes()[span.clone()], mark) {
                        Some(number) => number,
                        None => self.any_number(span)?,
                    };
                }
            }
        }
        Some(())
    }

    fn labels(&mut self, column: usize) -> Cells {
        let block = self.block;
        let mut dictionary = Dictionary {
            block,
            column,
            missing: self.missing,
            labels: Labels::default(),
            short: HashMap::default(),
            long: HashMap::default(),
        };
        let mut recent = Box::new([(u64::MAX, 0); 1 << RECENT_BITS]);
        let mut codes = vec![0; block.rows];
        for (band, codes) in codes.chunks_mut(BAND_ROWS.end).enumerate() {
            let first = band * BAND_ROWS.end;
            let keys = &mut self.words[..codes.len()];
            block.last_words(column, first, keys, &mut self.lengths);
            for (key, &length) in keys.iter_mut().zip(&self.lengths) {
                *key = if length < 8 { (*key & !(u64::MAX >> (8 * length))) | length } else { LONG };
            }
            for (at, (code, &key)) in codes.iter_mut().zip(&*keys).enumerate() {
                // Fibonacci hashing, with the high half folded in, since the label stands there.
                let slot =
                    &mut recent[((key ^ key >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - RECENT_BITS)) as usize];
                if slot.0 != key || key == LONG {
                    *slot = (key, dictionary.code(key, first + at));
                }
                *code = slot.1;
            }
        }
        dictionary.labels.with_codes(codes)
    }
}

/// What `MissingMarks::store` makes of each picked column.
pub fn parse(block: &Regular, picks: &[Pick], missing: &MissingMarks, mark: Option<Mark>) -> Vec<Cells> {
    let mut parser = Parser { block, missing, mark, words: [0; BAND_ROWS.end], lengths: [0; BAND_ROWS.end] };
    let mut numbers: Vec<Option<Vec<f64>>> =
        picks.iter().map(|pick| (!pick.as_text).then(|| Vec::with_capacity(block.rows))).collect();
    let band_rows =
        (BAND_BYTES * block.rows / block.text.len()).clamp(BAND_ROWS.start, BAND_ROWS.end).next_multiple_of(16);
    simd::vectorised(
        #[inline(always)]
        || {
            for first in (0..block.rows).step_by(band_rows) {
                let rows = first..block.rows.min(first + band_rows);
                for (pick, column) in picks.iter().zip(&mut numbers) {
                    if let Some(values) = column
                        && parser.add_numbers(pick.position, rows.clone(), values).is_none()
                    {
                        *column = None;
                    }
                }
            }
        },
    );
    let cells = |(pick, numbers): (&Pick, Option<Vec<f64>>)| match numbers {
        Some(values) => missing.blank_out(values),
        None => parser.labels(pick.position),
    };
    picks.iter().zip(numbers).map(cells).collect()
}

#[cfg(test)]
mod tests {
    use super::super::records::Records;
    use super::*;

    const NUMBERS: [&str; 14] = [
        "1",
        "-0.25",
        "12345678",
        "0.12345678901234567",
        "1e-3",
        "",
        "NA",
        "\"7\"",
        " 3 ",
        "-999",
        ".5",
        "5.",
        "+2",
        "-0",
    ];
    const OTHERS: [&str; 12] = [
        "abc",
        "\"a;b\"",
        "\"a\"\"b\"",
        "2,5",
        "a long label",
        "\" a \"",
        "é",
        "e\u{301}",
        "\0",
        "1.2.3",
        "-",
        "\"x\\\"",
    ];
    const IRREGULAR: [&str; 9] =
        ["5\" pipe", "\"a\nb\"", "a;b", "\r", "\"x\"y", "\"a\\\"\"\"", " \"a\"", "\t", "\u{a0}"];

    #[test]
    fn a_regular_block_gives_what_the_careful_reader_gives() {
        let mut rng = fastrand::Rng::with_seed(3);
        let pieces = [&NUMBERS[..], &OTHERS, &IRREGULAR].concat();
        let missing = MissingMarks::new(["NA", "-999"].into_iter());
        let mut starts = Vec::new();
        let mut regular = 0;
        for round in 0..4000 {
            let width = rng.usize(1..5);
            let choices: Vec<usize> = (0..width).map(|_| rng.usize(1..=pieces.len())).collect();
            let mut text = String::new();
            for _ in 0..rng.usize(1..if round % 20 == 0 { 600 } else { 12 }) {
                let cells: Vec<&str> = choices.iter().map(|&most| pieces[rng.usize(..most)]).collect();
                text += &(cells.join(";") + ["\n", "\r\n"][rng.usize(..2)]);
            }
            let records: Vec<_> = Records::new(&text, b';').collect();
            let Some(block) = Regular::new(&text, b';', width, &mut starts) else {
                let is_odd = choices.iter().any(|&most| most > NUMBERS.len() + OTHERS.len());
                assert!(is_odd || records.iter().any(|record| record.filled() == 0), "{text:?}");
                continue;
            };
            regular += 1;
            assert!(records.iter().all(|record| record.fields.len() == width && record.filled() > 0), "{text:?}");
            let mark = [Some(Mark::Point), Some(Mark::Comma), None][rng.usize(..3)];
            let picks: Vec<Pick> = (0..width)
                .rev()
                .map(|position| Pick { position, as_text: rng.u8(..5) == 0, verbatim: false })
                .collect();
            for (pick, got) in picks.iter().zip(parse(&block, &picks, &missing, mark)) {
                let cells = records.iter().map(|record| &*record.fields[pick.position]);
                assert_eq!(spelled(&got), spelled(&missing.store(cells, pick.as_text, mark)), "{text:?}");
            }
        }
        assert!(regular > 1500);
    }

    fn spelled(cells: &Cells) -> Vec<String> {
        match cells {
            Cells::Numbers(values) | Cells::Days(values) => values.iter().map(|value| format!("{value:?}")).collect(),
            Cells::Text(labels) => (0..cells.len()).map(|row| format!("{:?}", labels.cell(row))).collect(),
        }
    }
}
