//! Where results and messages go: standard output or a whole file, and standard error.

use crate::base::error::{Misuse, refusal};
use crate::base::progress;
use crate::base::text::printable;
use crate::report::Sink;
use anstyle::AnsiColor;
use anyhow::Result;
use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Seek, Write};
use std::path::{Path, PathBuf};

pub fn has_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|term| term != "dumb")
}

pub fn say(kind: &str, colour: AnsiColor, message: &str) {
    let paint = if has_colour(&io::stderr()) { colour.on_default().bold() } else { anstyle::Style::new() };
    let lines: Vec<_> = message.split('\n').map(printable).collect();
    // There is nowhere left to complain of a closed standard error.
    let _ = writeln!(io::stderr(), "{paint}{kind}:{paint:#} {}", lines.join("\n"));
}

pub fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}

/// Prints an error, and returns its exit code.
pub fn explain(error: &anyhow::Error) -> u8 {
    progress::finish();
    if is_closed_pipe(error) {
        return 0;
    }
    say("error", AnsiColor::Red, &format!("{error:#}"));
    if error.is::<Misuse>() { 2 } else { 1 }
}

fn is_same_file(a: &Path, b: &Path) -> bool {
    #[cfg(unix)]
    if let (Ok(a), Ok(b)) = (a.metadata(), b.metadata()) {
        use std::os::unix::fs::MetadataExt;
        return a.is_file() && (a.dev(), a.ino()) == (b.dev(), b.ino());
    }
    resolved(a).is_ok_and(|a| resolved(b).is_ok_and(|b| a == b))
}

/// The file that writing to a path would write, through any links and `..`, whether or not it exists yet.
fn resolved(path: &Path) -> io::Result<PathBuf> {
    const MOST_LINKS: usize = 40;
    let mut path = std::path::absolute(path)?;
    for _ in 0..MOST_LINKS {
        let folder = path.parent().unwrap_or(&path).canonicalize()?;
        match path.read_link() {
            Ok(target) => path = folder.join(target),
            Err(_) => return Ok(folder.join(path.file_name().unwrap_or_default())),
        }
    }
    Err(io::Error::other("its links run in a circle"))
}

/// Refuses, before any work is done, a target that is among `others` or that has no folder.
pub fn check_target(target: &Path, others: &[PathBuf]) -> Result<()> {
    let name = printable(&target.to_string_lossy()).into_owned();
    if others.iter().any(|other| is_same_file(target, other)) {
        return Err(refusal(
            format!("will not overwrite {name}, which is an input or another output of this run"),
            "choose another name",
        ));
    }

    if target.is_dir() || target.parent().is_some_and(|folder| !folder.as_os_str().is_empty() && !folder.is_dir()) {
        return Err(refusal(
            format!("cannot write {name}: it is a folder already, or its folder does not exist"),
            "give a new name, in a folder that exists",
        ));
    }
    if target.metadata().is_ok_and(|about| about.is_file() && about.permissions().readonly()) {
        return Err(refusal(
            format!("will not overwrite {name}, which is read-only"),
            "choose another name, or make it writable",
        ));
    }
    Ok(())
}

/// Writes to standard output, or to a file that appears only once it is whole.
pub fn deliver(target: Option<&Path>, write: impl FnOnce(Sink) -> Result<()>) -> Result<()> {
    let through = |sink: Sink| {
        let mut buffered = BufWriter::with_capacity(1 << 16, sink);
        write(&mut buffered)?;
        Ok(buffered.flush()?)
    };
    let target = target.filter(|path| *path != Path::new("-"));
    let outcome: Result<()> = match target {
        None => through(&mut io::stdout()),
        // A device or a pipe cannot be replaced.
        Some(path) if path.starts_with("/dev") && !path.starts_with("/dev/shm") || path.exists() && !path.is_file() => {
            std::fs::OpenOptions::new()
                .append(true)
                .open(path)
                .map_err(Into::into)
                .and_then(|mut device| through(&mut device))
        }
        Some(path) => replace(path, through),
    };
    outcome.map_err(|error| match error.is::<io::Error>() && !is_closed_pipe(&error) {
        true => {
            let name = target.map_or("standard output".into(), Path::to_string_lossy);
            refusal(format!("cannot write {name}: {error}"), "check the free space and the permissions there")
        }
        false => error,
    })
}

/// Gives a file without a name one, or else copies it there.
fn give_name(draft: &mut File, name: &Path) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{AtFlags, CWD, linkat};
        let handle = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(draft));
        if linkat(CWD, handle, CWD, name, AtFlags::SYMLINK_FOLLOW).is_ok() {
            return Ok(());
        }
    }
    let mut copy = File::create_new(name)?;
    draft
        .rewind()
        .and_then(|()| io::copy(draft, &mut copy))
        .and_then(|_| copy.sync_all())
        .inspect_err(|_| drop(std::fs::remove_file(name)))
}

/// The draft has no name until it is whole, so that not even an interrupt leaves part of it behind.
fn replace(path: &Path, write: impl FnOnce(Sink) -> Result<()>) -> Result<()> {
    let path = resolved(path)?;
    let folder = path.parent().unwrap_or(Path::new("."));
    let mut draft = tempfile::tempfile_in(folder)?;
    write(&mut draft)?;
    draft.sync_all()?;
    let whole = tempfile::Builder::new().prefix(".glmfit-").make_in(folder, |name| give_name(&mut draft, name))?;
    if let Ok(old) = path.metadata() {
        // Only root may give a file away, but its owner may still keep its group.
        #[cfg(unix)]
        {
            use std::os::unix::fs::{MetadataExt, chown};
            let _ = chown(whole.path(), Some(old.uid()), Some(old.gid()))
                .or_else(|_| chown(whole.path(), None, Some(old.gid())));
        }
        std::fs::set_permissions(whole.path(), old.permissions())?;
    }
    Ok(whole.persist(&path).map_err(|error| error.error)?)
}
