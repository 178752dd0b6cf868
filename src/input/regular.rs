//! A vectorised proof that a block is plain CSV with one record to a line, all of one width.
//!
//! polars pads a short row and cuts a long one without a word, so it only gets blocks that pass.

use wide::u8x16;

#[inline(always)]
fn positions(lanes: &[u8x16; 4], byte: u8) -> u64 {
    let bits = |index: usize| u64::from(lanes[index].simd_eq(u8x16::splat(byte)).to_bitmask()) << (16 * index);
    bits(0) | bits(1) | bits(2) | bits(3)
}

/// The number of rows in a block that ends in a line feed, if it is regular.
pub fn count_rows(block: &[u8], separator: u8, width: usize) -> Option<usize> {
    let (whole, rest) = block.as_chunks::<64>();
    let mut last = [b'x'; 64];
    last[..rest.len()].copy_from_slice(rest);
    crate::base::simd::vectorised(
        #[inline(always)]
        || {
            let (mut rows, mut separators, mut row_has_text) = (0, 0, false);
            // The top bit of each mask, carried into the next 64 bytes.
            let (mut inside, mut after_edge, mut after_close, mut after_return) = (0u64, 1u64, 0u64, 0u64);
            for bytes in whole.iter().chain([&last]) {
                let lanes: [u8x16; 4] = bytemuck::cast(*bytes);
                let (quotes, returns) = (positions(&lanes, b'"'), positions(&lanes, b'\r'));
                let (mut fields, mut feeds) = (positions(&lanes, separator), positions(&lanes, b'\n'));
                let edges = fields | feeds | returns | quotes;
                let mut faults = (returns << 1 | after_return) & !feeds;
                if quotes | inside | after_close != 0 {
                    let quoted = [1, 2, 4, 8, 16, 32].iter().fold(quotes, |mask, shift| mask ^ mask << shift);
                    let quoted = quoted ^ inside.wrapping_neg();
                    let (opens, closes) = (quotes & quoted, quotes & !quoted);
                    faults |= (feeds & quoted) | (opens & !(edges << 1 | after_edge));
                    faults |= (closes << 1 | after_close) & !edges;
                    fields &= !quoted;
                    (inside, after_close) = (quoted >> 63, closes >> 63);
                }
                if faults != 0 {
                    return None;
                }
                (after_edge, after_return) = (edges >> 63, returns >> 63);
                let mut text = !(edges | positions(&lanes, b' '));
                while feeds != 0 {
                    let line = feeds ^ (feeds - 1);
                    if separators + (fields & line).count_ones() as usize + 1 != width
                        || !(row_has_text || text & line != 0)
                    {
                        return None;
                    }
                    (rows, separators, row_has_text) = (rows + 1, 0, false);
                    (fields, text, feeds) = (fields & !line, text & !line, feeds & !line);
                }
                separators += fields.count_ones() as usize;
                row_has_text |= text != 0;
            }
            Some(rows)
        },
    )
}

#[cfg(test)]
mod tests {
    use super::super::records::Records;
    use super::*;

    #[test]
    fn a_regular_block_is_one_that_the_careful_reader_splits_alike() {
        let mut rng = fastrand::Rng::with_seed(3);
        let pieces = ["1", "abc", "\"a,b\"", "\"a\"\"b\"", "", "5\" pipe", "\"a\nb\"", "a,b", "\r", "\"x\"y"];
        let mut regular = 0;
        for _ in 0..3000 {
            let (rows, choices) = (rng.usize(1..30), rng.usize(2..=pieces.len()));
            let mut row = || [(); 3].map(|()| pieces[rng.usize(..choices)]).join(",") + ["\n", "\r\n"][rng.usize(..2)];
            let block: String = (0..rows).map(|_| row()).collect();
            let records: Vec<_> = Records::new(&block, b',').collect();
            match count_rows(block.as_bytes(), b',', 3) {
                Some(counted) => {
                    regular += 1;
                    assert_eq!(counted, records.len(), "{block:?}");
                    assert!(records.iter().all(|record| record.fields.len() == 3 && record.filled() > 0), "{block:?}");
                }
                None => assert!(choices > 4, "{block:?}"),
            }
        }
        assert!(regular > 1000);
    }
}
