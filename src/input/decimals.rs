//! Decimals of up to 8 characters, each held in one word and converted without a branch, so that a run is vectorised.

const EACH_BYTE: u64 = u64::MAX / 255;
const TWO_52: f64 = 4_503_599_627_370_496.0;

/// The number whose digits are the bytes, with the first in the lowest.
#[inline(always)]
fn whole(digits: u64) -> f64 {
    let pairs = digits.wrapping_mul(10).wrapping_add(digits >> 8) & 0x00ff_00ff_00ff_00ff;
    let fours = pairs.wrapping_mul(100).wrapping_add(pairs >> 16) & 0x0000_ffff_0000_ffff;
    let number = (fours & 0xffff) * 10_000 + (fours >> 32);
    f64::from_bits(TWO_52.to_bits() | number) - TWO_52
}

/// The value of the last `length` bytes of a word, or NaN unless they are digits with at most a minus and a `mark`.
/// Its digits and its power of 10 are exact as doubles, so one division rounds as a full parser would.
#[inline(always)]
pub fn short_decimal(word: u64, length: u64, mark: u8) -> f64 {
    let unused = length.wrapping_mul(8).wrapping_neg() & 63;
    let minus = u64::from((word >> unused) & 0xff == u64::from(b'-'));
    let text = (word ^ (EACH_BYTE * u64::from(b'0'))) & (u64::MAX << ((unused + 8 * minus) & 63));
    // A 1 in each byte that is the mark.
    let apart = text ^ (EACH_BYTE * u64::from(mark ^ b'0'));
    let marks = (!(((apart & (EACH_BYTE * 0x7f)) + EACH_BYTE * 0x7f) | apart) >> 7) & EACH_BYTE;
    let has_mark = marks != 0;
    // The digits before the first mark move up over it.
    let up_to_mark = if has_mark { (marks << 7) ^ (marks << 7).wrapping_sub(1) } else { 0 };
    let digits = (text & !up_to_mark) | (text << 8 & up_to_mark);
    let are_digits = (digits | digits.wrapping_add(EACH_BYTE * 0x76)) & (EACH_BYTE * 0x80) == 0;
    let is_sound = are_digits & (length as i64 <= 8) & (length as i64 > (minus + u64::from(has_mark)) as i64);
    let size = whole(digits) / if has_mark { whole(marks) } else { 1.0 };
    if is_sound { f64::from_bits(size.to_bits() | minus << 63) } else { f64::NAN }
}

#[cfg(test)]
mod tests {
    use super::*;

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
