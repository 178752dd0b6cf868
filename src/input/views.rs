//! polars' text columns to cells. Arrow holds a short string inside its 16-byte view, where it can be
//! hashed or parsed as one integer.

use super::cells::{Cells, MissingMarks};
use super::spelling::Mark;
use polars::prelude::StringChunked;

const EACH_BYTE: u64 = u64::MAX / 255;

/// A decimal of up to 8 characters, with no branch on its sign or its length. Its digits are a whole number
/// that a double holds exactly, so one division rounds as a full parser would.
#[inline(always)]
fn short_decimal(view: u128, mark: u8) -> Option<f64> {
    const POWERS: [f64; 8] = [1.0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7];
    let (length, text) = (view as u32, (view >> 32) as u64);
    let minus = u32::from(text as u8 == b'-');
    let (unsigned, text) = (length.wrapping_sub(minus), text >> (8 * minus));
    let marks = text ^ (EACH_BYTE * u64::from(mark));
    let first_mark = marks.wrapping_sub(EACH_BYTE) & !marks & (EACH_BYTE * 0x80);
    let before = ((first_mark & first_mark.wrapping_neg()) >> 7).wrapping_sub(1);
    let count = unsigned.wrapping_sub(u32::from(first_mark != 0));
    let digits = ((text & before | text >> 8 & !before) ^ (EACH_BYTE * u64::from(b'0')))
        .wrapping_shl(64u32.wrapping_sub(count.wrapping_mul(8)));
    if (length > 8) | (count == 0) | ((digits | digits.wrapping_add(EACH_BYTE * 0x76)) & (EACH_BYTE * 0x80) != 0) {
        return None;
    }
    let pairs = (digits * 10 + (digits >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
    let whole = fours as u32 * 10_000 + (fours >> 32) as u32;
    let size = f64::from(whole) / POWERS[count.saturating_sub(first_mark.trailing_zeros() / 8) as usize % 8];
    Some(f64::from_bits(size.to_bits() | u64::from(minus) << 63))
}

/// `None` unless every cell is missing or a plain number.
pub fn numbers(cells: &StringChunked, missing: &MissingMarks, mark: Option<Mark>) -> Option<Cells> {
    let mark_byte = mark.map_or(0xff, |mark| if mark == Mark::Point { b'.' } else { b',' });
    let mut values = vec![0.0; cells.len()];
    let mut rest = &mut values[..];
    for array in cells.downcast_iter() {
        for (row, (value, view)) in
            rest.split_off_mut(..array.views().len())?.iter_mut().zip(array.views().iter()).enumerate()
        {
            *value = match short_decimal(view.as_u128(), mark_byte) {
                Some(number) => number,
                None => missing.number(array.get(row).unwrap_or_default(), mark)?,
            };
        }
    }
    Some(missing.blank_out(values))
}

pub fn text(cells: &StringChunked, missing: &MissingMarks) -> Cells {
    if let [array] = cells.downcast_iter().collect::<Vec<_>>()[..]
        && cells.null_count() == 0
        && array.total_buffer_len() == 0
    {
        let spell =
            |view: &u128| String::from_utf8_lossy(&view.to_le_bytes()[4..4 + *view as u32 as usize]).into_owned();
        return missing.encode_keyed(array.views().iter().map(|view| view.as_u128()), spell);
    }
    missing.encode(cells.iter().map(Option::unwrap_or_default))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_decimals_are_what_the_standard_library_parses() {
        let mut rng = fastrand::Rng::with_seed(5);
        for _ in 0..300_000 {
            let letters = &b"0123456789012345678901234567890123456789.....--+e ,/:\xc3"[..rng.usize(41..=54)];
            let text: Vec<u8> = (0..rng.usize(..=10)).map(|_| letters[rng.usize(..letters.len())]).collect();
            let view = text.iter().rev().fold(0, |view, &byte| view << 8 | u128::from(byte)) << 32 | text.len() as u128;
            let is_plain = text.len() <= 8 && text.iter().all(|byte| b"0123456789.-".contains(byte));
            let want = String::from_utf8_lossy(&text).parse::<f64>().ok().filter(|_| is_plain);
            assert_eq!(short_decimal(view, b'.').map(f64::to_bits), want.map(f64::to_bits), "{text:?}");
        }
    }
}
