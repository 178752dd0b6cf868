//! Compressed streams, told apart by their first bytes.

use flate2::bufread::GzDecoder;
use std::io::{self, BufRead, BufReader, Read};

pub type Stream = Box<dyn Read + Send>;

/// The empty block that ends a bgzip file. Without it the file was cut between two blocks, which gzip cannot tell.
pub const BGZIP_END: &[u8] = b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0\x1b\0\x03\0\0\0\0\0\0\0\0\0";

/// `zstd --long=31` writes windows of 2 GB.
const LONGEST_WINDOW_BITS: u32 = 31;

#[derive(Clone, Copy, PartialEq)]
pub enum Compression {
    Gzip,
    Bgzip,
    Zstd,
    Bzip2,
    Xz,
}

impl Compression {
    pub fn of(head: &[u8]) -> Option<Self> {
        Some(match head {
            [0x1f, 0x8b, 8, 4, _, _, _, _, _, _, _, _, b'B', b'C', ..] => Compression::Bgzip,
            [0x1f, 0x8b, ..] => Compression::Gzip,
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Compression::Zstd,
            [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => Compression::Bzip2,
            [0xfd, b'7', b'z', b'X', b'Z', ..] => Compression::Xz,
            _ => return None,
        })
    }

    pub fn undo(self, raw: Stream) -> io::Result<Stream> {
        let raw = BufReader::with_capacity(1 << 16, raw);
        Ok(match self {
            Compression::Gzip | Compression::Bgzip => Box::new(GzipMembers(Some(GzDecoder::new(raw)))),
            Compression::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(raw)?;
                decoder.window_log_max(LONGEST_WINDOW_BITS)?;
                Box::new(decoder)
            }
            Compression::Bzip2 => Box::new(bzip2::bufread::MultiBzDecoder::new(raw)),
            Compression::Xz => Box::new(lzma_rust2::XzReader::new_mem_limit(raw, true, 256 << 10)),
        })
    }
}

/// One gzip member after another, with any zeros between or after them, as a tape or a copy by blocks leaves.
struct GzipMembers(Option<GzDecoder<BufReader<Stream>>>);

impl Read for GzipMembers {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(mut member) = self.0.take() {
            let length = member.read(buffer)?;
            if length > 0 || buffer.is_empty() {
                self.0 = Some(member);
                return Ok(length);
            }
            let mut raw = member.into_inner();
            while raw.fill_buf()?.first() == Some(&0) {
                raw.consume(1);
            }
            self.0 = (!raw.fill_buf()?.is_empty()).then(|| GzDecoder::new(raw));
        }
        Ok(0)
    }
}
