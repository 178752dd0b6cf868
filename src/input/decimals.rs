//! Plain decimals, converted 8 characters at a time, to the very double that a full parser gives.

const EACH_BYTE: u64 = u64::MAX / 255;
const ZEROS: u64 = EACH_BYTE * b'0' as u64;
const TWO_52: f64 = 4_503_599_627_370_496.0;

/// The number whose digits are the bytes, with the first in the lowest.
#[inline(always)]
fn whole(digits: u64) -> u64 {
    let pairs = digits.wrapping_mul(10).wrapping_add(digits >> 8) & 0x00ff_00ff_00ff_00ff;
    let fours = pairs.wrapping_mul(100).wrapping_add(pairs >> 16) & 0x0000_ffff_0000_ffff;
    (fours & 0xffff) * 10_000 + (fours >> 32)
}

#[inline(always)]
fn are_digits(digits: u64) -> bool {
    (digits | digits.wrapping_add(EACH_BYTE * 0x76)) & (EACH_BYTE * 0x80) == 0
}

/// The last few bytes of a word, taken apart without a branch.
struct Short {
    digits: u64,
    /// A 1 in the byte of the decimal mark.
    marks: u64,
    minus: u64,
    /// They are digits, with at most a minus and a mark.
    is_sound: bool,
}

impl Short {
    #[inline(always)]
    fn new(word: u64, length: u64, mark: u8) -> Self {
        let unused = length.wrapping_mul(8).wrapping_neg() & 63;
        let minus = u64::from((word >> unused) & 0xff == u64::from(b'-'));
        let text = (word ^ ZEROS) & (u64::MAX << ((unused + 8 * minus) & 63));
        let apart = text ^ (EACH_BYTE * u64::from(mark ^ b'0'));
        let marks = (!(((apart & (EACH_BYTE * 0x7f)) + EACH_BYTE * 0x7f) | apart) >> 7) & EACH_BYTE;
        // The digits before the first mark move up over it.
        let up_to_mark = if marks != 0 { (marks << 7) ^ (marks << 7).wrapping_sub(1) } else { 0 };
        let digits = (text & !up_to_mark) | (text << 8 & up_to_mark);
        let has_digit = length as i64 > (minus + u64::from(marks != 0)) as i64;
        Self { digits, marks, minus, is_sound: are_digits(digits) & (length as i64 <= 8) & has_digit }
    }
}

/// The value of the last `length` bytes of a word, or NaN. A run of these is vectorised.
/// Its digits and its power of 10 are exact as doubles, so one division rounds rightly.
#[inline(always)]
pub fn short_decimal(word: u64, length: u64, mark: u8) -> f64 {
    let Short { digits, marks, minus, is_sound } = Short::new(word, length, mark);
    let exactly = |number: u64| f64::from_bits(TWO_52.to_bits() | number) - TWO_52;
    let size = exactly(whole(digits)) / if marks != 0 { exactly(whole(marks)) } else { 1.0 };
    if is_sound { f64::from_bits(size.to_bits() | minus << 63) } else { f64::NAN }
}

/// A number as programs write it in full: 9 to 24 characters, with the mark before the last one or two runs of 8 digits.
/// With k decimals it is m / 5^k / 2^k. A quotient of over 60 bits, with the last set for a remainder, rounds rightly.
#[inline(always)]
pub fn long_decimal(cell: &[u8], mark: u8) -> Option<f64> {
    const FIVES: [u64; 24] = {
        let mut powers = [1; 24];
        let mut k = 1;
        while k < 24 {
            powers[k] = 5 * powers[k - 1];
            k += 1;
        }
        powers
    };
    if !(9..=24).contains(&cell.len()) {
        return None;
    }
    let length = (cell.len() - 1) % 8 + 1;
    let head = Short::new(u64::from_le_bytes(*cell.first_chunk()?) << (64 - 8 * length), length as u64, mark);
    let mut is_sound = head.is_sound & (head.marks != 0);
    let mut mantissa = whole(head.digits);
    for run in cell[length..].as_chunks::<8>().0 {
        let digits = u64::from_le_bytes(*run) ^ ZEROS;
        is_sound &= are_digits(digits);
        mantissa = mantissa.checked_mul(100_000_000)?.checked_add(whole(digits))?;
    }
    if !is_sound || mantissa == 0 {
        return None;
    }
    let decimals = head.marks.leading_zeros() as usize / 8 + cell.len() - length;
    let divisor = FIVES[decimals] << FIVES[decimals].leading_zeros();
    let dividend = u128::from(mantissa << mantissa.leading_zeros()) << 62;
    let quotient = (dividend / u128::from(divisor)) as u64;
    let is_inexact = u128::from(quotient) * u128::from(divisor) != dividend;
    let exponent =
        1023 + u64::from(FIVES[decimals].leading_zeros()) - u64::from(mantissa.leading_zeros()) - 62 - decimals as u64;
    Some((quotient | u64::from(is_inexact)) as i64 as f64 * f64::from_bits(exponent << 52 | head.minus << 63))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn long_decimals_are_what_the_standard_library_parses() {
        let mut rng = fastrand::Rng::with_seed(6);
        let mut converted = 0;
        for _ in 0..300_000 {
            let value = (rng.f64() - 0.5) * 10f64.powi(rng.i32(-6..8));
            let mut text = format!("{value:.decimals$}", decimals = rng.usize(6..22)).into_bytes();
            let at = rng.usize(..4 * text.len());
            if let Some(byte) = text.get_mut(at) {
                *byte = b"05.-e /:"[rng.usize(..8)];
            }
            if let Some(got) = long_decimal(&text, b'.') {
                converted += 1;
                assert_eq!(Ok(got), String::from_utf8_lossy(&text).parse::<f64>(), "{text:?}");
            }
        }
        assert!(converted > 100_000);
        // An exact one, and both sides of halfway between two doubles.
        assert_eq!(long_decimal(b"0.50000000000000000", b'.'), Some(0.5));
        assert_eq!(long_decimal(b"1.000000000000000111", b'.'), Some(1.0));
        assert_eq!(long_decimal(b"1.000000000000000112", b'.'), Some(1.0 + f64::EPSILON));
    }

    #[test]
    fn short_decimals_are_what_the_standard_library_parses() {
        let mut rng = fastrand::Rng::with_seed(5);
        for _ in 0..300_000 {
            let letters = &b"0123456789012345678901234567890123456789.....--+e ,/:\xc3"[..rng.usize(41..=54)];
            let line = [(); 12].map(|()| letters[rng.usize(..letters.len())]);
            let text = &line[rng.usize(2..=12)..];
            let is_plain = text.len() <= 8 && text.iter().all(|byte| b"0123456789.-".contains(byte));
            let want = String::from_utf8_lossy(text).parse::<f64>().ok().filter(|_| is_plain);
            let got = short_decimal(u64::from_le_bytes(line[4..].try_into().unwrap()), text.len() as u64, b'.');
            assert_eq!(got.to_bits(), want.unwrap_or(f64::NAN).to_bits(), "{text:?}");
        }
    }
}
