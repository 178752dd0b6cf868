//! Where bytes come from: a file or standard input, perhaps compressed, told apart by content.

use crate::base::error::{refusal, suggestion};
use crate::base::{progress, rows::spill_error, text::printable};
use anyhow::Result;
use std::fs::File;
use std::io::{self, BufReader, Cursor, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub type Stream = Box<dyn Read + Send>;

/// A stream that is read once is kept, because a column may have to be read again as text.
#[derive(Clone)]
enum Backing {
    Path(PathBuf),
    Memory(Arc<[u8]>),
    Spool(Arc<File>),
}

#[derive(Clone, Copy, PartialEq)]
enum Compression {
    None,
    Gzip,
    Zstd,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Content {
    Text,
    Parquet,
    ArrowFile,
    ArrowStream,
    Workbook,
}

/// A source that can be read at any place.
pub enum Seekable {
    File(File),
    Memory(Cursor<Arc<[u8]>>),
}

#[derive(Clone)]
pub struct Source {
    pub name: String,
    pub content: Content,
    backing: Backing,
    compression: Compression,
}

/// The files that the arguments name, with globs expanded. `None` is standard input.
pub fn expand(arguments: &[PathBuf]) -> Result<Vec<Option<PathBuf>>> {
    let mut paths = Vec::new();
    for argument in arguments {
        let pattern = argument.to_string_lossy();
        if pattern == "-" || argument.exists() {
            paths.push((pattern != "-").then(|| argument.clone()));
            continue;
        }
        let before = paths.len();
        paths.extend(glob::glob(&pattern).into_iter().flatten().flatten().map(Some));
        if paths.len() == before {
            return Err(absent(argument));
        }
    }
    Ok(if paths.is_empty() { vec![None] } else { paths })
}

fn absent(path: &Path) -> anyhow::Error {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten().take(1000);
    let siblings: Vec<String> = entries.map(|entry| entry.file_name().to_string_lossy().into_owned()).collect();
    let near = suggestion(&path.file_name().unwrap_or_default().to_string_lossy(), &siblings, "files");
    let remedy =
        if near.ends_with('?') { &near } else { "check the path; and put a formula in quotes, as in \"y ~ a + b\"" };
    refusal(format!("there is no file {}", printable(&path.to_string_lossy())), remedy)
}

fn keep(mut stream: impl Read, unreadable: impl Fn(io::Error) -> anyhow::Error) -> Result<Backing> {
    const HELD_IN_MEMORY: u64 = 8 << 20;
    let mut next = || -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        stream.by_ref().take(HELD_IN_MEMORY).read_to_end(&mut bytes).map_err(&unreadable)?;
        Ok(bytes)
    };
    let mut bytes = next()?;
    // A run of zeros, as from a device, might never end, and will be refused whatever follows.
    if (bytes.len() as u64) < HELD_IN_MEMORY || bytes.iter().all(|&byte| byte == 0) {
        return Ok(Backing::Memory(bytes.into()));
    }
    let mut spool = tempfile::tempfile().map_err(spill_error)?;
    while !bytes.is_empty() {
        spool.write_all(&bytes).map_err(spill_error)?;
        bytes = next()?;
    }
    Ok(Backing::Spool(Arc::new(spool)))
}

impl Source {
    pub fn open(path: Option<&Path>) -> Result<Self> {
        let name = path.map_or("standard input".into(), |path| printable(&path.to_string_lossy()).into_owned());
        let unreadable = |error| refusal(format!("cannot read {name}: {error}"), "give a file that you may read");
        let backing = match path {
            None => keep(io::stdin().lock(), unreadable)?,
            Some(path) if path.is_file() => Backing::Path(path.to_path_buf()),
            Some(path) => keep(File::open(path).map_err(unreadable)?, unreadable)?,
        };
        let mut source = Self { name, backing, compression: Compression::None, content: Content::Text };
        source.compression = match source.head()?.as_slice() {
            [0x1f, 0x8b, ..] => Compression::Gzip,
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Compression::Zstd,
            _ => Compression::None,
        };
        source.content = source.recognise()?;
        if source.content != Content::Text && source.compression != Compression::None {
            source.backing = keep(source.stream()?, |error| source.unreadable(error))?;
            source.compression = Compression::None;
        }
        Ok(source)
    }

    fn head(&self) -> Result<Vec<u8>> {
        let mut head = Vec::new();
        self.stream()?.take(16).read_to_end(&mut head).map_err(|error| self.unreadable(error))?;
        Ok(head)
    }

    fn recognise(&self) -> Result<Content> {
        let foreign = match self.head()?.as_slice() {
            [b'P', b'A', b'R', b'1', 0..9 | 14..32, ..] => return Ok(Content::Parquet),
            [b'A', b'R', b'R', b'O', b'W', b'1', 0, ..] => return Ok(Content::ArrowFile),
            [0xff, 0xff, 0xff, 0xff, ..] => return Ok(Content::ArrowStream),
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => return Ok(Content::Workbook),
            [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => "compressed with bzip2",
            [0xfd, b'7', b'z', b'X', b'Z', ..] => "compressed with xz",
            [0x1f, 0x8b, ..] => "compressed twice",
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => "UTF-32 text",
            [b'X', b'\n', 0, 0, ..] | [b'R', b'D', b'X', b'2' | b'3', b'\n', ..] => "an R data file",
            head if head.starts_with(b"SQLite format 3") => "an SQLite database",
            head if head.starts_with(b"<stata_dta>") || head.starts_with(b"$FL2") => "a Stata or SPSS file",
            _ => return Ok(Content::Text),
        };
        Err(refusal(
            format!("{} is {foreign}, which glmfit does not read", self.name),
            "unpack it, or save it as CSV in UTF-8, Parquet or xlsx",
        ))
    }

    pub fn unreadable(&self, error: impl std::fmt::Display) -> anyhow::Error {
        let error = crate::base::text::shortened(&error.to_string(), 200);
        match self.backing {
            Backing::Path(ref path) if File::open(path).is_err() => {
                refusal(format!("cannot read {}: {error}", self.name), "check the file's permissions")
            }
            _ => refusal(format!("{} is truncated or damaged: {error}", self.name), "fetch or export it again"),
        }
    }

    pub fn seekable(&self) -> Result<Seekable> {
        let file = match &self.backing {
            Backing::Memory(bytes) => return Ok(Seekable::Memory(Cursor::new(bytes.clone()))),
            Backing::Path(path) => File::open(path),
            Backing::Spool(file) => file.try_clone().and_then(|mut file| file.rewind().map(|()| file)),
        };
        file.map(Seekable::File).map_err(|error| self.unreadable(error))
    }

    /// The bytes from the start, uncompressed. Only one stream may be in use at a time.
    pub fn stream(&self) -> Result<Stream> {
        let raw: Stream = match self.seekable()? {
            Seekable::Memory(bytes) => Box::new(bytes),
            Seekable::File(file) => {
                progress::sweep(file.metadata().map_or(0, |about| about.len()));
                Box::new(Metered(file))
            }
        };
        Ok(match self.compression {
            Compression::None => raw,
            Compression::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(BufReader::with_capacity(1 << 16, raw))),
            Compression::Zstd => Box::new(zstd::Decoder::new(raw).map_err(|error| self.unreadable(error))?),
        })
    }
}

struct Metered(File);

impl Read for Metered {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&bytes| progress::advance(bytes as u64))
    }
}
