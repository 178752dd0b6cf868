//! What every command does around its own work: read the data, fit, write the report, and choose the exit code.

use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anstyle::AnsiColor;
use anyhow::Result;

use super::flags::{KeepFlag, Shared};
use super::study::Needs;
use super::{output, parts};
use crate::base::error::misuse;
use crate::base::warning::{Code, Remarks};
use crate::base::{cluster, limits, progress, sizes};
use crate::infer::{Analysis, FittedModel, Robust, Study};
use crate::input::{Reader, Table, Want};
use crate::model::{FamilyChoice, Model};
use crate::report::by_row::Kept;
use crate::report::{Format, Report, Sink, Style, Subject};

/// Formats that `-o` might be expected to write.
const FOREIGN_EXTENSIONS: [&str; 10] = ["xlsx", "xls", "ods", "pdf", "docx", "rtf", "png", "svg", "dta", "rds"];

pub struct Job<'a> {
    pub command: &'static str,
    pub flags: &'a Shared,
    pub formulas: Vec<String>,
    pub files: Vec<PathBuf>,
    pub remarks: Remarks,
    /// It will also read rows to score.
    pub has_other_files: bool,
    /// See `Study::wants_leverage`.
    pub wants_leverage: bool,
    /// It can give each estimate degrees of freedom of its own.
    pub shows_t_tests: bool,
    /// Its own work draws random numbers.
    pub is_random: bool,
    /// The covariance, which a command may choose in place of `--vcov`.
    pub robust: Robust,
    kept: Vec<String>,
    started: Instant,
    reading: Duration,
}

impl<'a> Job<'a> {
    pub fn run(command: &'static str, flags: &'a Shared, work: impl FnOnce(&mut Job) -> Result<()>) -> Result<u8> {
        let is_formula = |word: &&PathBuf| {
            word.to_string_lossy().contains('~')
                && !word.exists()
                && Reader::paths(std::slice::from_ref(word)).is_empty()
        };
        let (formulas, files): (Vec<&PathBuf>, Vec<&PathBuf>) = flags.words.iter().partition(is_formula);
        let (formulas, files) = (
            formulas.iter().map(|word| word.to_string_lossy().trim().to_string()).collect(),
            files.into_iter().cloned().collect(),
        );
        let mut job = Job {
            command,
            flags,
            formulas,
            files,
            remarks: Remarks::default(),
            has_other_files: false,
            wants_leverage: false,
            shows_t_tests: false,
            is_random: false,
            robust: flags.fitting.vcov(),
            kept: Vec::new(),
            started: Instant::now(),
            reading: Duration::ZERO,
        };
        if cluster::partition().is_none() {
            job.files.iter().try_for_each(|file| super::slips::check_file(file))?;
        }
        job.set_up()?;
        if std::io::stderr().is_terminal() && !flags.output.quiet && !flags.fitting.trace {
            progress::start();
        }
        job.note_idle_output_flags();
        let outcome = job.check_format().and_then(|()| job.check_targets(None, &[])).and_then(|()| work(&mut job));
        progress::finish();
        if !flags.output.quiet && !outcome.as_ref().is_err_and(output::is_closed_pipe) {
            for note in job.remarks.notes.iter() {
                output::say("note", AnsiColor::Cyan, note);
            }
            for warning in job.remarks.warnings.iter() {
                output::say("warning", AnsiColor::Yellow, &warning.message);
            }
        }
        outcome?;
        if flags.output.timing {
            let (read, fit) = (job.reading.as_secs_f64(), (job.started.elapsed() - job.reading).as_secs_f64());
            let traffic =
                cluster::traffic().map(|(rounds, bytes)| format!(" rounds={rounds} bytes={bytes}")).unwrap_or_default();
            let _ = writeln!(std::io::stderr(), "read={read:.3} fit={fit:.3}{traffic}");
        }
        Ok(if job.remarks.warnings.iter().any(|warning| flags.output.strict || warning.code == Code::NotConverged) {
            3
        } else {
            0
        })
    }

    /// Takes up the threads, the memory and the cluster. Where the flags are silent, a partition has its worker's.
    fn set_up(&mut self) -> Result<()> {
        let flags = &self.flags.fitting;
        let mut threads = flags.threads.map(usize::from);
        let mut memory = flags.memory;
        let mut given_sizes = sizes::in_environment();
        if let Some((command, own_threads, own_memory)) = cluster::orders() {
            self.formulas.clone_from(&command.formulas);
            threads = threads.or(Some(own_threads));
            memory = memory.or(own_memory.map(|bytes| bytes / 2));
            given_sizes.clone_from(&command.sizes);
        } else if let Some(address) = &flags.dask {
            let words = super::WORDS.get().cloned().unwrap_or_default();
            cluster::drive(
                address.clone(),
                cluster::Command { words, formulas: self.formulas.clone(), sizes: given_sizes.clone() },
            );
        }
        if let Some(threads) = threads {
            rayon::ThreadPoolBuilder::new().num_threads(threads).build_global()?;
        }
        if let Some(memory) = memory {
            limits::set_data_budget(memory);
        }
        sizes::set(given_sizes)
    }

    /// For a command with a line for each row: checks where a cluster would write them.
    pub fn check_parts(&self) -> Result<()> {
        if cluster::is_in_use() { parts::target(&self.flags.output).map(drop) } else { Ok(()) }
    }

    /// These are no errors, so that one set of flags can serve every format.
    fn note_idle_output_flags(&mut self) {
        let output = &self.flags.output;
        if output.digits.is_some() && !output.format().is_for_reading() {
            self.remarks
                .note("--digits rounds only a table, Markdown, LaTeX or HTML; this format is exact".to_string());
        }
        if output.raw && !matches!(output.format(), Format::Csv | Format::Tsv) {
            self.remarks.note("--raw changes only CSV and TSV".to_string());
        }
    }

    fn check_format(&self) -> Result<()> {
        let output = &self.flags.output;
        let is_to_screen = output.output.as_deref().is_none_or(|path| path == "-") && std::io::stdout().is_terminal();
        if is_to_screen && matches!(output.format(), Format::Parquet | Format::Arrow) {
            return Err(misuse(
                "this format is not text, and would garble the terminal",
                "name a file with -o, or pipe it on",
            ));
        }
        Ok(())
    }

    /// Checks `-o`, and a file to save to, against the data and any further inputs.
    pub fn check_targets(&self, saved: Option<&PathBuf>, more_inputs: &[PathBuf]) -> Result<()> {
        if cluster::partition().is_some() {
            return Ok(());
        }
        let mut taken = [
            Reader::paths(&self.files),
            Reader::paths(more_inputs),
            self.flags.model.files(),
            Vec::from_iter(self.flags.fitting.covariance.clone()),
            vec!["/dev/stdin".into()],
        ]
        .concat();
        for target in self.flags.output.output.iter().chain(saved) {
            output::check_target(target, &taken)?;
            taken.push(target.clone());
        }
        Ok(())
    }

    /// Opens files, and reads what `wants` asks of them given their header.
    pub fn read<T>(
        &mut self,
        files: &[PathBuf],
        typed: &[String],
        is_scored: bool,
        keep: Option<&KeepFlag>,
        wants: impl FnOnce(&Reader) -> Result<(Vec<(String, Want)>, T)>,
    ) -> Result<(T, Table)> {
        if (files.is_empty() || files.contains(&"-".into())) && std::io::stdin().is_terminal() {
            return Err(misuse("no data is given", "name a file after the formula, or pipe the data in"));
        }
        progress::stage("reading");
        let (started, reader) = (Instant::now(), Reader::open(files, &self.flags.input.options(is_scored), typed)?);
        match reader.idle_flag() {
            // `predict` may read two sets of files, and the flag may be meant for the other.
            Some(cause) if is_scored || self.has_other_files => self.remarks.note(cause),
            Some(cause) => return Err(misuse(cause, "leave it out")),
            None => {}
        }
        let (mut wants, extra) = wants(&reader)?;
        self.kept = keep.map(|keep| keep.names(reader.names())).unwrap_or_default();
        wants.extend(self.kept.iter().map(|name| (name.clone(), Want::Verbatim)));
        let table = reader.read(&wants, &mut self.remarks)?;
        self.reading += started.elapsed();
        progress::stage("fitting");
        Ok((extra, table))
    }

    /// Fits one of the formulas, and takes note of its warnings.
    pub fn analyse(&mut self, study: &'static Study, formula: usize) -> Result<Analysis<'static>> {
        let start =
            self.flags.fitting.start.as_ref().filter(|_| formula + 1 == self.formulas.len()).map(|start| &start.0[..]);
        let model = study.model(study.data.sides[formula].clone())?;
        // This is said at once, since the fit may take minutes.
        if let Some(advice) = model.absorbing_advice().filter(|_| !self.flags.output.quiet) {
            output::say("note", AnsiColor::Cyan, &advice);
        }
        let analysis = study.analyse(model, start)?;
        if start.is_some() && analysis.fit.conditions.has_invalid_start {
            self.remarks.note(
                "--start gives some row a mean outside the family's range, so the usual start was taken".to_string(),
            );
        }
        if analysis.fit.conditions.has_one_start {
            self.remarks.note("this likelihood can have several peaks, but in a model so large the search ends once one start converges; --start tries another".to_string());
        }
        for note in analysis.absorbed_notes().into_iter().chain(analysis.bootstrap_note()) {
            self.remarks.note(note);
        }
        self.remarks.add(analysis.warnings());
        Ok(analysis)
    }

    /// The fit, set against the rows of `--new` if that is given. `also` is as in `Needs`, for the rows that are judged.
    pub fn fit_and_judged(
        &mut self,
        new: Option<&PathBuf>,
        also: Option<&str>,
    ) -> Result<(Analysis<'static>, Option<Analysis<'static>>)> {
        self.check_targets(None, &Vec::from_iter(new.cloned()))?;
        self.has_other_files = new.is_some();
        let study: &Study = self.study(Needs { also, ..Needs::default() })?;
        let analysis = self.analyse(study, 0)?;
        let Some(new) = new else { return Ok((analysis, None)) };
        let names: Vec<String> = study.data.recipe.inputs.keys().cloned().collect();
        let more = also.map(|name| (name.to_string(), Want::Values));
        let ((), table) = self.read(std::slice::from_ref(new), &names, true, None, |reader| {
            Ok((study.data.wants(reader)?.into_iter().chain(more).collect(), ()))
        })?;
        let data = study.data.other_rows(table, &mut self.remarks)?;
        let other = Box::leak(Box::new(analysis.study_of(data, &mut self.remarks)?));
        let judged = analysis.against(other);
        Ok((analysis, Some(judged)))
    }

    /// The study and the fit of a command that needs nothing more.
    pub fn analysis(&mut self) -> Result<Analysis<'static>> {
        let study = self.study(Needs::default())?;
        self.analyse(study, 0)
    }

    pub fn subject(&self, study: &Study) -> Subject {
        self.subject_of(
            self.formulas.last().map_or("", String::as_str),
            study.family,
            study.frame().rows(),
            study.data.incomplete,
        )
    }

    pub fn subject_of(&self, formula: &str, family: FamilyChoice, n_obs: usize, n_dropped: usize) -> Subject {
        Subject {
            command: self.command,
            formula: formula.to_string(),
            family,
            n_obs,
            n_dropped,
            digits: self.flags.output.digits.map(usize::from),
        }
    }

    pub fn kept<'t>(&self, table: &'t Table) -> Kept<'t> {
        Kept { table, columns: self.kept.iter().filter_map(|name| table.position(name)).collect() }
    }

    pub fn is_at_terminal(&self) -> bool {
        self.flags.output.output.is_none() && std::io::stdout().is_terminal()
    }

    pub fn has_colour(&self) -> bool {
        self.is_at_terminal() && output::has_colour(&std::io::stdout())
    }

    pub fn write(&self, write: impl FnOnce(Sink) -> Result<()>) -> Result<()> {
        if self.flags.output.output.is_none() && std::io::stdout().is_terminal() {
            progress::finish();
        }
        progress::stage("writing");
        output::deliver(self.flags.output.output.as_deref(), write)
    }

    pub fn emit(&mut self, mut report: Report) -> Result<()> {
        let flags = &self.flags.output;
        if let Some(extension) = flags.extension().filter(|it| FOREIGN_EXTENSIONS.contains(&it.as_str())) {
            self.remarks.note(format!("-o writes no .{extension} file, whatever its name; .csv opens in a spreadsheet, and .html in a word processor"));
        }
        report.warnings = self.remarks.warnings.clone();
        let style = Style {
            format: flags.format(),
            digits: report.subject.digits,
            has_colour: self.has_colour(),
            is_raw: flags.raw,
            is_terminal: self.is_at_terminal(),
        };
        if cluster::is_in_use() && report.table.is_numbered {
            progress::stage("writing");
            return parts::write(&report, flags, style);
        }
        cluster::meet()?;
        if cluster::partition().is_some() { Ok(()) } else { self.write(|out| report.write(style, out)) }
    }

    pub fn save(&self, fitted: &FittedModel, model: &Model, path: &Path) -> Result<()> {
        cluster::meet()?;
        if cluster::partition().is_some() {
            return Ok(());
        }
        output::deliver(Some(path), |out| {
            crate::saved::write(fitted, model, &mut *out)?;
            Ok(writeln!(out)?)
        })
    }
}
