//! Which part of each file a process reads. On one machine that is all of it.
//!
//! A partition of a cluster that starts within a text file must guess where a record starts. The one before it, which
//! has read up to there, knows. They compare afterwards, and a partition that guessed wrongly reads again.

use crate::base::cluster;
use crate::base::sum::Gathered;
use anyhow::{Result, anyhow};
use serde::{Deserialize, Serialize};
use std::fmt;
use std::ops::Range;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Portion {
    pub file: usize,
    /// Of the file, from 0 to 1.
    share: Range<f64>,
    /// The byte at which it starts, if that is within the text. A reader fills in its guess.
    pub start: Option<u64>,
    /// The byte at which it ended, if that is within the text, and the lines up to there.
    pub end: Option<u64>,
    pub lines: usize,
}

impl Portion {
    /// This process's portions of files of some sizes.
    pub fn of_files(sizes: &[u64]) -> Vec<Self> {
        let own = cluster::share();
        let total: u64 = sizes.iter().map(|size| size.max(&1)).sum();
        let mut before = 0;
        let portion = |(file, &size): (usize, &u64)| {
            let within =
                |share: f64| (((share * total as f64).round() - before as f64) / size.max(1) as f64).clamp(0.0, 1.0);
            let share = within(own.start)..within(own.end);
            before += size.max(1);
            Self { file, share, ..Self::default() }
        };
        sizes.iter().enumerate().map(portion).filter(|portion| !portion.share.is_empty()).collect()
    }

    pub fn whole(file: usize) -> Self {
        Self { file, share: 0.0..1.0, ..Self::default() }
    }

    /// Its own among so many equal parts of the file.
    pub fn of(&self, parts: usize) -> Range<usize> {
        let cut = |share: f64| (share * parts as f64).round() as usize;
        cut(self.share.start)..cut(self.share.end)
    }

    /// Whether it reads a file that cannot be cut, and speaks for one that can.
    pub fn has_middle(&self) -> bool {
        !self.of(1).is_empty()
    }
}

/// A fault on a line, which counts as if no earlier portion had read any rows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LineFault {
    pub cause: String,
    pub file: String,
    pub line: usize,
    pub remedy: String,
}

impl fmt::Display for LineFault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} ({}, line {})\n  help: {}", self.cause, self.file, self.line, self.remedy)
    }
}

impl std::error::Error for LineFault {}

/// What a process has read: its portions, up to the one that had a fault.
#[derive(Clone, Serialize, Deserialize)]
struct PortionsRead {
    portions: Vec<Portion>,
    fault: Option<(String, Option<LineFault>)>,
}

enum StartVerdict {
    /// With each process's file that it started within, and the lines before that.
    Sound(Vec<Option<(usize, usize)>>),
    /// With the starts that some processes must read again from.
    Miscut(Vec<Option<(usize, u64)>>),
}

/// Follows the readings in order. A fault counts only if every start up to it was right.
fn judge(readings: &[PortionsRead]) -> Result<StartVerdict> {
    let mut lines_before = vec![None; readings.len()];
    let mut restarts = vec![None; readings.len()];
    // The file that was last cut, where, and after how many lines.
    let mut cut: Option<(usize, u64, usize)> = None;
    for (process, reading) in readings.iter().enumerate() {
        let mut lines = 0;
        for portion in &reading.portions {
            lines = 0;
            if let Some((start, (file, end, before))) = portion.start.zip(cut) {
                lines = before;
                lines_before[process] = Some((file, before));
                restarts[process] = (start != end).then_some((file, end));
            }
            if portion.start.is_some() || portion.end.is_some() {
                cut = portion.end.map(|end| (portion.file, end, lines + portion.lines));
            }
        }
        match &reading.fault {
            Some(_) if restarts.iter().any(Option::is_some) => cut = None,
            Some((_, Some(fault))) => return Err(LineFault { line: lines + fault.line, ..fault.clone() }.into()),
            Some((message, None)) => return Err(anyhow!(message.clone())),
            None => {}
        }
    }
    Ok(if restarts.iter().any(Option::is_some) {
        StartVerdict::Miscut(restarts)
    } else {
        StartVerdict::Sound(lines_before)
    })
}

/// Has `read` go through this process's portions, and leave out those after a fault, until all processes' portions
/// meet. Also returns the file that this one started within, and the lines before its start.
pub fn read_all<T>(
    sizes: &[u64],
    read: impl Fn(&mut Vec<Portion>) -> Result<T>,
) -> Result<(T, Option<(usize, usize)>)> {
    let mut portions = Portion::of_files(sizes);
    let mut outcome = read(&mut portions);
    if !cluster::is_in_use() {
        return Ok((outcome?, None));
    }
    loop {
        let fault = outcome.as_ref().err().map(|error| (format!("{error:#}"), error.downcast_ref().cloned()));
        let Gathered(readings) =
            cluster::total(Ok(Gathered(vec![PortionsRead { portions: portions.clone(), fault }])))?;
        let own = cluster::partition().unwrap_or(readings.len() - 1);
        match judge(&readings)? {
            StartVerdict::Sound(lines_before) => return Ok((outcome?, lines_before[own])),
            StartVerdict::Miscut(restarts) => {
                if let Some((file, start)) = restarts[own] {
                    drop(outcome);
                    portions = Portion::of_files(sizes);
                    for portion in portions.iter_mut().filter(|portion| portion.file == file) {
                        portion.start = Some(start);
                    }
                    outcome = read(&mut portions);
                }
            }
        }
    }
}
