//! What goes over the pipes. `bridge.py` reads the same frames, but never looks inside a sum.

use anyhow::Result;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::ffi::OsString;
use std::io::{self, Read, Write};

/// A partition's first line. The bridge goes on only if it is the driver's own.
pub const GREETING: &str = concat!("glmfit ", env!("CARGO_PKG_VERSION"), " (source ", env!("GLMFIT_SOURCE"), ")");

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MessageKind {
    /// As JSON: from the driver, where to run; to a partition, its `Seat`; back to the driver, the number of partitions.
    Start,
    /// An entry of the log, which every partition gets.
    Entry,
    /// From a partition, which then waits for the next entry.
    Sum,
    /// The same, where it has nothing to add.
    Waiting,
    /// The thousandths of its pass that a partition has done, in digits.
    Progress,
    /// The text of an error that ends the run.
    Failure,
    /// The path of a folder for the bridge to remove at the end.
    Discard,
}

const KINDS: [MessageKind; 7] = [
    MessageKind::Start,
    MessageKind::Entry,
    MessageKind::Sum,
    MessageKind::Waiting,
    MessageKind::Progress,
    MessageKind::Failure,
    MessageKind::Discard,
];

pub struct Packet {
    pub kind: MessageKind,
    /// The bridge fills it in for the driver.
    pub partition: usize,
    pub payload: Vec<u8>,
}

/// A byte for the kind, 4 for the partition and 8 for the length, and then the payload.
pub fn write(out: &mut impl Write, kind: MessageKind, payload: &[u8]) -> io::Result<()> {
    out.write_all(&[&[kind as u8, 0, 0, 0, 0][..], &(payload.len() as u64).to_le_bytes(), payload].concat())?;
    out.flush()
}

pub fn read(input: &mut impl Read) -> io::Result<Packet> {
    let mut kind = [0];
    let mut partition = [0; 4];
    let mut length = [0; 8];
    for field in [&mut kind[..], &mut partition, &mut length] {
        input.read_exact(field)?;
    }
    let kind = *KINDS.get(usize::from(kind[0])).ok_or(io::ErrorKind::InvalidData)?;
    let mut payload = Vec::new();
    if input.take(u64::from_le_bytes(length)).read_to_end(&mut payload)? as u64 != u64::from_le_bytes(length) {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(Packet { kind, partition: u32::from_le_bytes(partition) as usize, payload })
}

/// The first entry of the log.
#[derive(Serialize, Deserialize)]
pub struct Command {
    pub words: Vec<OsString>,
    /// The words that the driver took for formulas, which depends on the files that it sees.
    pub formulas: Vec<String>,
    /// `GLMFIT_SIZES`.
    pub sizes: Option<String>,
}

/// A partition's place, and what its worker has to offer.
#[derive(Deserialize)]
pub struct Seat {
    pub index: usize,
    pub count: usize,
    pub threads: usize,
    pub memory: Option<usize>,
}

/// A sum, or the error that its pass met.
pub type Message<S> = Result<S, String>;

/// The name of a value's type goes with it, so that processes which have fallen out of step cannot misread each other.
fn type_name<T>() -> String {
    let paths = std::any::type_name::<T>().split(|letter: char| !letter.is_alphanumeric() && !"_:".contains(letter));
    paths
        .filter(|path| path.starts_with("glmfit") || !path.contains(':'))
        .map(|path| path.rsplit(':').next().unwrap_or(path))
        .collect()
}

pub fn encode<T: Serialize>(value: &T) -> Result<Vec<u8>> {
    Ok(postcard::to_stdvec(&(type_name::<T>(), value))?)
}

/// `None` for a value of another type.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let (name, rest) = postcard::take_from_bytes::<&str>(bytes).ok()?;
    if name == type_name::<T>() { postcard::from_bytes(rest).ok() } else { None }
}
