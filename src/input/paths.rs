//! The files that the arguments name: themselves, by a glob, or as the parts of a folder.

use crate::base::error::{nearest, refusal};
use crate::base::text::printable;
use anyhow::Result;
use serde::{Deserialize, Serialize};
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

/// Where a folder has files of these kinds, its other files are no data.
const TABLES: [&str; 20] = [
    "csv", "tsv", "parquet", "pq", "arrow", "feather", "jsonl", "ndjson", "xlsx", "xlsb", "xls", "ods", "dta", "sav",
    "zsav", "sas7bdat", "xpt", "rds", "rda", "rdata",
];
/// Beside those, a file of these kinds is as likely a log or a manifest as a part, so a note names it.
const DOUBTFUL: [&str; 4] = ["json", "txt", "dat", "zip"];

#[derive(Default, Serialize, Deserialize)]
pub struct Located {
    /// `None` is standard input.
    pub path: Option<OsString>,
    /// As the user would call it.
    pub name: String,
    /// The columns that its folders give it, as in `year=2024/`.
    pub partition: Vec<(String, String)>,
    /// Its size and its time of change, on a cluster.
    stamp: Option<(u64, Option<SystemTime>)>,
}

impl Located {
    pub fn path(&self) -> Option<&Path> {
        self.path.as_deref().map(Path::new)
    }

    fn stamp_now(&self) -> Option<(u64, Option<SystemTime>)> {
        let about = self.path()?.metadata().ok().filter(|about| about.is_file())?;
        Some((about.len(), about.modified().ok()))
    }

    /// Makes it a file that other machines can find, and can tell to be the same.
    pub fn share(&mut self) -> Result<()> {
        self.stamp = self.stamp_now();
        let Some(path) = self.path().filter(|_| self.stamp.is_some()) else {
            return Err(refusal(
                format!("the workers of --dask cannot read {}", self.name),
                "name files on storage that they share",
            ));
        };
        self.path = Some(std::path::absolute(path)?.into());
        Ok(())
    }

    /// Refuses a shared file that is no longer the one that the driver saw.
    pub fn check_unchanged(&self) -> Result<()> {
        let (Some(path), Some(stamp)) = (self.path(), self.stamp) else { return Ok(()) };
        match self.stamp_now() {
            Some(now) if now == stamp => Ok(()),
            Some(_) => Err(refusal(
                format!("{} has changed since the run began", self.name),
                "run it again once the file is written, and on one copy that all workers share",
            )),
            None => Err(refusal(
                format!("there is no file {}", printable(&path.to_string_lossy())),
                "keep the data on storage that every worker sees under the same path",
            )),
        }
    }
}

fn standard_input() -> Located {
    Located { name: "standard input".to_string(), ..Located::default() }
}

/// A path's names, without the `.` that a glob's matches may or may not keep.
fn names(path: &Path) -> impl Iterator<Item = &std::ffi::OsStr> {
    path.iter().filter(|name| *name != ".")
}

fn matching(pattern: &str) -> Vec<PathBuf> {
    let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
    glob::glob_with(pattern, options).into_iter().flatten().flatten().collect()
}

fn has_extension(file: &Path, among: &[&str]) -> bool {
    let name = file.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    name.split('.').skip(1).any(|extension| among.contains(&extension))
}

fn is_table(file: &Path) -> bool {
    has_extension(file, &TABLES)
}

/// A folder's files that are not empty: those that a leading `_` marks as a writer's own, and the others.
fn contents(folder: &Path) -> (Vec<PathBuf>, Vec<PathBuf>) {
    let mut files = matching(&format!("{}/**/*", glob::Pattern::escape(&folder.to_string_lossy())));
    files.retain(|file| file.metadata().is_ok_and(|about| about.is_file() && about.len() > 0));
    let is_marked =
        |name: &std::ffi::OsStr| name.to_string_lossy().starts_with('_') && !name.to_string_lossy().contains('=');
    files.into_iter().partition(|file| names(file).skip(names(folder).count()).any(is_marked))
}

/// Writers leave markers, logs and empty parts beside the data.
fn parts_of(folder: &Path) -> Vec<PathBuf> {
    let (_, mut files) = contents(folder);
    if files.iter().any(|file| is_table(file)) {
        files.retain(|file| is_table(file));
    }
    files
}

/// The files of the named folders that may be data, but are left out: tables with a leading `_`, and doubtful kinds.
pub fn passed_over(arguments: &[PathBuf]) -> Vec<String> {
    let mut left_out = Vec::new();
    for folder in arguments.iter().filter(|path| path.is_dir()) {
        let depth = names(folder).count() + 1;
        let (marked, others) = contents(folder);
        left_out.extend(marked.into_iter().filter(|file| is_table(file) && names(file).count() == depth));
        if others.iter().any(|file| is_table(file)) {
            left_out.extend(others.into_iter().filter(|file| !is_table(file) && has_extension(file, &DOUBTFUL)));
        }
    }
    left_out.iter().map(|file| file.to_string_lossy().into_owned()).collect()
}

/// From the folders of a file after the first `named`, which the user spelled out.
fn partition(file: &Path, named: usize) -> Vec<(String, String)> {
    let decoded = |text: &str| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
    let column = |folder: &std::ffi::OsStr| {
        let (name, value) = folder.to_str()?.split_once('=')?;
        Some((decoded(name), if value == "__HIVE_DEFAULT_PARTITION__" { String::new() } else { decoded(value) }))
    };
    file.parent().into_iter().flat_map(names).skip(named).filter_map(column).collect()
}

pub fn expand(arguments: &[PathBuf]) -> Result<Vec<Located>> {
    let mut found = Vec::new();
    for argument in arguments {
        if argument == Path::new("-") {
            found.push(standard_input());
            continue;
        }
        let matches = if argument.exists() { vec![argument.clone()] } else { matching(&argument.to_string_lossy()) };
        let named = names(argument)
            .take_while(|name| argument.exists() || !name.to_string_lossy().contains(['*', '?', '[']))
            .count();
        let before = found.len();
        for file in matches.into_iter().flat_map(|path| if path.is_dir() { parts_of(&path) } else { vec![path] }) {
            let name = printable(&file.to_string_lossy()).into_owned();
            found.push(Located { partition: partition(&file, named), name, path: Some(file.into()), stamp: None });
        }
        if found.len() == before {
            return Err(absent(argument));
        }
    }
    Ok(if found.is_empty() { vec![standard_input()] } else { found })
}

fn absent(path: &Path) -> anyhow::Error {
    let name = printable(&path.to_string_lossy()).into_owned();
    if path.is_dir() {
        return refusal(
            format!("the folder {name} holds no data files"),
            "name a file, or a folder of CSV or Parquet parts",
        );
    }
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten().take(1000);
    let siblings: Vec<String> = entries.map(|entry| entry.file_name().to_string_lossy().into_owned()).collect();
    let remedy =
        match nearest(&path.file_name().unwrap_or_default().to_string_lossy(), siblings.iter().map(String::as_str)) {
            Some(near) => format!("did you mean `{}`?", printable(near)),
            None => "check the path; and put a formula in quotes, as in \"y ~ a + b\"".to_string(),
        };
    refusal(format!("there is no file {name}"), remedy)
}
