//! Where bytes come from: a file or standard input, perhaps compressed, told apart by content.

use super::compression::{BGZIP_END, Compression, Stream};

use crate::base::error::refusal;
use crate::base::rows::spill_error;
use crate::base::text::{count, list};
use crate::base::{limits, progress};
use anyhow::Result;
use std::fs::File;
use std::io::{self, Cursor, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// A table in a zip in a gzip is as deep as files are packed.
const MOST_WRAPPINGS: usize = 3;

/// A stream that is read once is kept, because a column may have to be read again as text.
#[derive(Clone)]
enum Backing {
    Path(PathBuf),
    Memory(Arc<[u8]>),
    Spool(Arc<File>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Content {
    Text,
    Columnar(Container),
    Workbook,
    Stata,
    Spss,
    Sas,
    SasTransport,
    R,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Container {
    Parquet,
    ArrowFile,
    ArrowStream,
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
    compression: Option<Compression>,
}

impl Seekable {
    pub fn len(&self) -> io::Result<u64> {
        match self {
            Seekable::File(file) => Ok(file.metadata()?.len()),
            Seekable::Memory(bytes) => Ok(bytes.get_ref().len() as u64),
        }
    }

    /// Replaces `buffer` with a range of the bytes. Any number of threads may do so at once.
    pub fn read_range(&self, range: Range<u64>, buffer: &mut Vec<u8>) -> io::Result<()> {
        if range.start > range.end || range.end > self.len()? {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        buffer.resize((range.end - range.start) as usize, 0);
        match self {
            Seekable::File(file) => read_at(file, range.start, buffer),
            Seekable::Memory(bytes) => (&bytes.get_ref()[range.start as usize..]).read_exact(buffer),
        }
    }
}

#[cfg(unix)]
fn read_at(file: &File, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
    std::os::unix::fs::FileExt::read_exact_at(file, buffer, offset)
}

#[cfg(not(unix))]
fn read_at(mut file: &File, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
    static TURN: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _turn = crate::base::parallel::lock(&TURN);
    file.seek(SeekFrom::Start(offset))?;
    file.read_exact(buffer)
}

impl Read for Seekable {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Seekable::File(file) => file.read(buffer),
            Seekable::Memory(bytes) => bytes.read(buffer),
        }
    }
}

impl Seek for Seekable {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        match self {
            Seekable::File(file) => file.seek(to),
            Seekable::Memory(bytes) => bytes.seek(to),
        }
    }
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

/// What comes with a table in an archive. Any other file might hold more of its rows.
fn is_documentation(name: &str) -> bool {
    let name = name.rsplit('/').next().unwrap_or(name).to_lowercase();
    ["readme", "licence", "license", "citation", "codebook"].iter().any(|word| name.starts_with(word))
        || [".md", ".pdf", ".html", ".rtf", ".doc", ".docx"].iter().any(|extension| name.ends_with(extension))
}

impl Source {
    pub fn open(path: Option<&Path>, name: String) -> Result<Self> {
        let unreadable = |error| refusal(format!("cannot read {name}: {error}"), "give a file that you may read");
        let backing = match path {
            None => keep(io::stdin().lock(), unreadable)?,
            Some(path) if path.is_file() => Backing::Path(path.to_path_buf()),
            Some(path) => keep(File::open(path).map_err(unreadable)?, unreadable)?,
        };
        let mut source = Self { name, backing, compression: None, content: Content::Text };
        for _ in 0..MOST_WRAPPINGS {
            source.compression = Compression::of(&source.head()?);
            if source.compression == Some(Compression::Bgzip) && !source.ends_with(BGZIP_END)? {
                return Err(source.unreadable("it lacks the block that ends a bgzip file"));
            }
            let is_wrapped = Compression::of(&source.head()?).is_some();
            source.content = source.recognise()?;
            // Text is unpacked as it is read. The other formats are read at any place.
            if source.compression.is_some() && (is_wrapped || source.content != Content::Text) {
                source.backing = keep(source.stream()?, |error| source.unreadable(error))?;
                source.compression = None;
            }
            match source.lone_table()? {
                Some(table) => source.backing = table,
                None if is_wrapped => {}
                None => return Ok(source),
            }
        }
        Err(refusal(format!("{} is packed over and over", source.name), "unpack it"))
    }

    /// The same source with other text in place of its own.
    pub fn with_text(self, text: Vec<u8>) -> Self {
        Self { backing: Backing::Memory(text.into()), compression: None, ..self }
    }

    fn ends_with(&self, mark: &[u8]) -> Result<bool> {
        let mut file = self.seekable()?;
        let mut end = Vec::new();
        Ok(file.seek(SeekFrom::End(-(mark.len() as i64))).and_then(|_| file.read_to_end(&mut end)).is_ok()
            && end == mark)
    }

    /// The one file of a zip archive that is no workbook.
    fn lone_table(&self) -> Result<Option<Backing>> {
        if self.content != Content::Workbook {
            return Ok(None);
        }
        let Ok(mut archive) = zip::ZipArchive::new(self.seekable()?) else { return Ok(None) };
        let mut names: Vec<String> = archive.file_names().flatten().map(String::from).collect();
        if names
            .iter()
            .any(|name| matches!(name.as_str(), "[Content_Types].xml" | "mimetype") || name.starts_with("xl/"))
        {
            return Ok(None);
        }
        names.retain(|name| {
            !name.ends_with('/')
                && !name.split('/').any(|part| part.starts_with("__") || (part.starts_with('.') && part != "."))
        });
        if names.len() > 1 {
            names.retain(|name| !is_documentation(name));
        }
        let [name] = names.as_slice() else {
            let cause =
                format!("{} is a zip archive of {}: {}", self.name, count(names.len(), "file"), list(&names, 6));
            return Err(refusal(cause, "unzip it, and name the table or the folder"));
        };
        let packed = |error| refusal(format!("cannot unpack {}: {error}", self.name), "unzip it first");
        keep(archive.by_name(name).map_err(packed)?, |error| self.unreadable(error)).map(Some)
    }

    /// All the bytes, for a format that is read in memory.
    pub fn bytes(&self) -> Result<Vec<u8>> {
        let length = self.seekable()?.len().map_err(|error| self.unreadable(error))?;
        limits::reserve_for_file(length as f64 / 4.0, &self.name)?;
        let mut bytes = Vec::with_capacity(length as usize);
        self.stream()?.read_to_end(&mut bytes).map_err(|error| self.unreadable(error))?;
        Ok(bytes)
    }

    fn head(&self) -> Result<Vec<u8>> {
        let mut head = Vec::new();
        self.stream()?.take(32).read_to_end(&mut head).map_err(|error| self.unreadable(error))?;
        Ok(head)
    }

    fn recognise(&self) -> Result<Content> {
        let foreign = match self.head()?.as_slice() {
            [b'P', b'A', b'R', b'1', 0..9 | 14..32, ..] => return Ok(Content::Columnar(Container::Parquet)),
            [b'A', b'R', b'R', b'O', b'W', b'1', 0, ..] => return Ok(Content::Columnar(Container::ArrowFile)),
            [0xff, 0xff, 0xff, 0xff, ..] => return Ok(Content::Columnar(Container::ArrowStream)),
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => return Ok(Content::Workbook),

            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => "UTF-32 text",
            [b'X', b'\n', 0, 0, ..] | [b'R', b'D', b'X', b'2' | b'3', b'\n', ..] => return Ok(Content::R),
            [b'$', b'F', b'L', b'2' | b'3', b'@', ..] => return Ok(Content::Spss),
            [102..=115, 0..=2, 1, 0, ..] => return Ok(Content::Stata),
            [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xc2, 0xea, 0x81, 0x60, ..] => return Ok(Content::Sas),
            [b'A', b'\n', b'2' | b'3', b'\n', rest @ ..]
                if rest.get(6..14) == Some(b"\n197888\n") || rest.get(6..14) == Some(b"\n131840\n") =>
            {
                "an R data file in ASCII"
            }
            head if head.starts_with(b"SQLite format 3") => "an SQLite database",
            head if head.starts_with(b"<stata_dta>") => return Ok(Content::Stata),
            head if head.starts_with(b"HEADER RECORD*******LIB") => return Ok(Content::SasTransport),
            _ => return Ok(Content::Text),
        };
        Err(refusal(
            format!("{} is {foreign}, which glmfit does not read", self.name),
            "save it as CSV in UTF-8, Parquet or xlsx",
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

    pub fn is_compressed(&self) -> bool {
        self.compression.is_some()
    }

    /// The bytes from the start, uncompressed. Only one stream may be in use at a time.
    pub fn stream(&self) -> Result<Stream> {
        let raw = self.stored_from(0)?;
        match self.compression {
            Some(compression) => compression.undo(raw).map_err(|error| self.unreadable(error)),
            None => Ok(raw),
        }
    }

    /// The bytes as they are stored, from an offset on.
    pub fn stored_from(&self, offset: u64) -> Result<Stream> {
        let mut stored = self.seekable()?;
        stored.seek(SeekFrom::Start(offset)).map_err(|error| self.unreadable(error))?;
        progress::sweep(stored.len().unwrap_or(0));
        progress::advance(offset);
        Ok(Box::new(Metered(stored)))
    }
}

struct Metered(Seekable);

impl Read for Metered {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&bytes| progress::advance(bytes as u64))
    }
}
