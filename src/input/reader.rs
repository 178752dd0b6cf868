//! Opens the files, reads the columns in use, and settles each column's type from all of its cells.

use std::path::PathBuf;

use anyhow::Result;
use indexmap::IndexMap;

use super::blocks::SAMPLE_BYTES;
use super::cells::Cells;
use super::columnar::Columnar;
use super::delimited::{self, Delimited};
use super::evidence::Evidence;
use super::format::{ChunkSink, Declared, FileFormat, FormatSetting, Options, Pick};
use super::json_lines::JsonLines;
use super::missing::MissingMarks;
use super::paths::{self, Located};
use super::portions::{self, Portion};
use super::settle::Finding;
use super::source::{Content, Source};
use super::statistical::{DataFrame, Sas, Spss, Stata, Statistical, Transport};
use super::table::{Examined, Origin, Piece, Table};
use super::workbook::Workbook;
use super::{names, suspects};
use crate::base::cluster;
use crate::base::error::{refusal, suggestion};
use crate::base::rows::{Chunks, delivered};
use crate::base::sum::{First, Sum};
use crate::base::text::{self, list, printable};
use crate::base::warning::{Code, Remarks};

/// How a column is needed. A later one includes the earlier ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Want {
    Values,
    /// Its numbers may be codes, whose spelling matters.
    Spelling,
    /// It is copied to the output.
    Verbatim,
    /// It is text whatever it looks like.
    Text,
}

pub(super) struct InputFile {
    pub(super) name: String,
    located: Located,
    bytes: u64,
    pub(super) format: Box<dyn FileFormat>,
    /// The file's own columns, and then those that its folders give it.
    names: Vec<String>,
    partition: Vec<String>,
    /// Where each column of the first file stands in this one.
    positions: Vec<usize>,
}

impl InputFile {
    fn read(&self, picks: &[Pick], portion: &mut Portion, missing: &MissingMarks, sink: ChunkSink) -> Result<()> {
        let width = self.format.names().len();
        let mark = self.format.conventions().mark;
        let partition = &self.partition;
        let own: Vec<Pick> = picks.iter().filter(|pick| pick.position < width).copied().collect();
        let outcome = self.format.read(&own, portion, &mut |Examined(mut piece, mut evidence)| {
            for (at, pick) in picks.iter().enumerate().filter(|(_, pick)| pick.position >= width) {
                let value = partition[pick.position - width].as_str();
                let cells = missing.store(std::iter::repeat_n(value, piece.rows), pick.as_text, mark);
                evidence.insert(at, Evidence::of(&cells));
                piece.columns.insert(at, cells);
            }
            sink(Examined(piece, evidence))
        });
        self.located.check_unchanged().and(outcome)
    }

    pub(super) fn declared(&self, position: usize) -> Result<Option<Declared>> {
        let own = self.positions[position];
        if own < self.format.names().len() { self.format.declared(own) } else { Ok(None) }
    }
}

pub struct Reader {
    pub(super) files: Vec<InputFile>,
    pub(super) options: Options,
    passed_over: Vec<String>,
}

fn open_format(source: Source, options: &Options, typed: &[String]) -> Result<Box<dyn FileFormat>> {
    let wanted = &Vec::from_iter(typed.iter().filter(|name| *name != ".").cloned());
    Ok(match source.content {
        Content::Workbook => Box::new(Workbook::open(&source, options, wanted)?),
        Content::Text => match JsonLines::recognise(&source, options)? {
            Some(is_array) => Box::new(JsonLines::open(source, options, is_array, typed)?),
            None => {
                let redrawn = if options.separator.is_none() && options.encoding.is_none() {
                    super::drawn::redrawn(&source)?
                } else {
                    None
                };
                let source = match redrawn {
                    Some(text) => source.with_text(text),
                    None => source,
                };
                let (sample, ended) = delimited::read_sample(&source, options, SAMPLE_BYTES)?;
                Box::new(Delimited::open(source, options, sample, ended, wanted)?)
            }
        },
        Content::Columnar(container) => Box::new(Columnar::open(source, container, options)?),
        Content::Stata => Box::new(Statistical::open::<Stata>(source, options)?),
        Content::Spss => Box::new(Statistical::open::<Spss>(source, options)?),
        Content::Sas => Box::new(Statistical::open::<Sas>(source, options)?),
        Content::SasTransport => Box::new(Statistical::open::<Transport>(source, options)?),
        Content::R => Box::new(Statistical::open::<DataFrame>(source, options)?),
    })
}

/// Matches the columns of a later file to those of the first, by name.
fn align(first: &InputFile, name: &str, header: &[String]) -> Result<Vec<usize>> {
    let ours = first.names.as_slice();
    if ours == header {
        return Ok((0..header.len()).collect());
    }
    let lone_match = |column: &String, among: &[String]| match names::matches(column, among).0.as_slice() {
        [position] => Some(*position),
        _ => None,
    };
    let unmatched = |these: &[String], among: &[String]| -> Vec<String> {
        these.iter().filter(|column| !column.is_empty() && lone_match(column, among).is_none()).cloned().collect()
    };
    let differences = [(unmatched(ours, header), "lacks"), (unmatched(header, ours), "adds")];
    let described = differences.iter().filter(|(columns, _)| !columns.is_empty());
    let described: Vec<String> = described.map(|(columns, verb)| format!("{verb} {}", list(columns, 6))).collect();
    if !described.is_empty() {
        let cause =
            format!("the columns of {name} differ from those of {}: it {}", first.name, described.join(" and "));
        return Err(refusal(cause, "give only files that have the same columns"));
    }
    Ok(ours.iter().map(|column| lone_match(column, header).unwrap_or(usize::MAX)).collect())
}

impl Reader {
    /// The files that `arguments` name, globs expanded and standard input left out.
    pub fn paths(arguments: &[PathBuf]) -> Vec<PathBuf> {
        paths::expand(arguments).into_iter().flatten().filter_map(|file| file.path).map(PathBuf::from).collect()
    }

    /// Opens files, globs or `-`. `wanted` are the column names that the user typed, and any `.` for all the others.
    pub fn open(arguments: &[PathBuf], options: &Options, wanted: &[String]) -> Result<Self> {
        let mut files: Vec<InputFile> = Vec::new();
        let (all, passed_over) = cluster::from_driver(|| {
            let mut all = paths::expand(arguments)?;
            all.iter_mut().filter(|_| cluster::is_in_use()).try_for_each(Located::share)?;
            Ok((all, paths::passed_over(arguments)))
        })?;
        for located in all {
            located.check_unchanged()?;
            let name = located.name.clone();
            let source = Source::open(located.path(), name.clone())?;
            let bytes = source.seekable()?.len().unwrap_or(0);
            let mut partition = located.partition.clone();
            let format = open_format(source, options, wanted)?;
            partition.retain(|(column, _)| !format.names().contains(column));
            let (columns, partition): (Vec<String>, Vec<String>) = partition.into_iter().unzip();
            let names = [format.names(), &columns].concat();
            let positions = match files.first() {
                Some(first) => align(first, &name, &names)?,
                None => (0..names.len()).collect(),
            };
            files.push(InputFile { name, located, bytes, format, names, partition, positions });
        }
        crate::base::pages::expect(files.iter().map(|file| file.bytes).sum());
        Ok(Self { files, options: options.clone(), passed_over })
    }

    /// The header. Row names and empty columns have an empty name.
    pub fn names(&self) -> &[String] {
        &self.files[0].names
    }

    /// Whether `.` stands for a column.
    pub fn is_variable(&self, position: usize) -> bool {
        let is_index = |file: &InputFile| {
            file.positions[position] < file.format.names().len() && file.format.is_index(file.positions[position])
        };
        !self.names()[position].is_empty() && !self.files.iter().any(is_index)
    }

    /// The cause to give if a flag has no meaning for any of the files.
    pub fn idle_flag(&self) -> Option<String> {
        let is_idle = |(_, setting): &(&str, FormatSetting)| {
            self.files.iter().all(|file| !file.format.settings().contains(setting))
        };
        let (flag, _) = self.options.given().find(is_idle)?;
        Some(format!("{flag} has no meaning for the format of {}", self.files[0].name))
    }

    pub fn find(&self, name: &str) -> Result<Option<usize>> {
        match names::matches(name, self.names()).0.as_slice() {
            [] => Ok(None),
            [position] => Ok(Some(*position)),
            several => {
                let columns: Vec<String> =
                    several.iter().map(|&at| format!("{} (`{}`)", at + 1, self.names()[at])).collect();
                let cause = format!(
                    "the name `{}` is duplicated in the header of {}: columns {}",
                    printable(name),
                    self.files[0].name,
                    list(&columns, 6)
                );
                Err(refusal(cause, "give each of them a name of its own"))
            }
        }
    }

    /// The cause and the remedy for a name that finds no column.
    pub fn explain_absence(&self, name: &str) -> (String, String) {
        let named: Vec<&String> = self.names().iter().filter(|name| !name.is_empty()).collect();
        let mut remedy = suggestion(name, &named, "columns");
        if named.iter().any(|name| super::header::is_value(name)) && !remedy.ends_with('?') {
            remedy += "; if that is a row of data, the file has no header, and --names gives it one";
        } else if named.len() == 1 {
            remedy += "; if that should be several, name the separator with --sep";
        }
        (format!("{} has no column `{}`", self.files[0].name, printable(name)), remedy)
    }

    pub fn read(&self, wants: &[(String, Want)], remarks: &mut Remarks) -> Result<Table> {
        let (mut index, mut picked) = (IndexMap::new(), IndexMap::<usize, Want>::new());
        for (name, want) in wants {
            let Some(position) = self.find(name)? else {
                let (cause, remedy) = self.explain_absence(name);
                return Err(refusal(cause, remedy));
            };
            if names::matches(name, self.names()).1 {
                remarks.note(format!(
                    "took `{}` to mean the column `{}`",
                    printable(name),
                    printable(&self.names()[position])
                ));
            }
            let entry = picked.entry(position);
            index.insert(name.clone(), entry.index());
            entry.and_modify(|known| *known = *want.max(known)).or_insert(*want);
        }
        loop {
            let sizes: Vec<u64> = self.files.iter().map(|file| file.bytes).collect();
            let ((mut store, findings), started_within) =
                portions::read_all(&sizes, |portions| self.gather(&picked, portions))?;
            let findings = store.seal(Ok(findings))?;
            if store.rows() == 0 {
                return Err(refusal(
                    format!("{} has a header but no rows", self.files[0].name),
                    "check the export, and any --skip",
                ));
            }
            let mut again = false;
            let mut columns = Vec::new();
            for (column, (&position, want)) in picked.iter_mut().enumerate() {
                let findings: Vec<&Finding> = findings.iter().map(|file| &file[column]).collect();
                let (info, misparsed) = self.settle(position, *want, &findings, remarks)?;
                if misparsed && *want == Want::Values {
                    (*want, again) = (Want::Spelling, true);
                }
                columns.push(info);
            }
            if again {
                continue;
            }
            let origins = self.files.iter().enumerate().map(|(number, file)| Origin {
                name: file.name.clone(),
                unit: file.format.unit(),
                lines_before: started_within.filter(|(within, _)| *within == number).map_or(0, |(_, lines)| lines),
            });
            let table = Table { columns, index, origins: origins.collect(), store };
            if self.files.len() > 1 {
                remarks.note(format!("read {} as one", text::count(self.files.len(), "file")));
            }
            if !self.passed_over.is_empty() {
                remarks.note(format!(
                    "passed over {}, as a leading _ or the extension suggests a writer's own file; name it to read it",
                    list(&self.passed_over, 6)
                ));
            }
            let mut own = Remarks::default();
            for file in &self.files {
                file.format.remark(&mut own);
            }
            remarks.add_from_all(own)?;
            if let Some(message) = suspects::total_row(&table, self.labelled_elsewhere(&picked, table.rows()))? {
                remarks.warn(Code::SuspectData, message);
            }
            return Ok(table);
        }
    }

    /// In small files such as people print, the rows that a first column which is not in use calls totals.
    fn labelled_elsewhere(&self, picked: &IndexMap<usize, Want>, rows: usize) -> Vec<usize> {
        const PRINTED_BYTES: u64 = 1 << 18;
        const LABEL_COLUMNS: usize = 3;
        if self.files.iter().map(|file| file.bytes).sum::<u64>() > PRINTED_BYTES
            || rows > suspects::MOST_ROWS_WITH_SUBTOTALS
            || self.files.iter().any(|file| !file.format.settings().contains(&FormatSetting::Margins))
        {
            return Vec::new();
        }
        let mut labelled = Vec::new();
        let mut rows_before = 0;
        for file in &self.files {
            let is_unused = |own: &usize| picked.keys().all(|&position| file.positions[position] != *own);
            let unused = (0..file.format.names().len().min(LABEL_COLUMNS)).filter(is_unused);
            let picks: Vec<Pick> = unused.map(|position| Pick { position, as_text: true, verbatim: false }).collect();
            let mut search = |Examined(piece, _)| {
                for cells in &piece.columns {
                    if let Cells::Text(labels) = cells {
                        labelled.extend(suspects::total_labels(labels, rows_before));
                    }
                }
                rows_before += piece.rows;
                Ok(())
            };
            // A flaw in a column that is not in use does no harm.
            if picks.is_empty() || file.format.read(&picks, &mut Portion::whole(0), &mut search).is_err() {
                return Vec::new();
            }
        }
        labelled.sort_unstable();
        labelled.dedup();
        if rows_before == rows { labelled } else { Vec::new() }
    }

    /// The rows of this process's portions, and by file what they show of each column. A fault cuts the portions short.
    fn gather(
        &self,
        picked: &IndexMap<usize, Want>,
        portions: &mut Vec<Portion>,
    ) -> Result<(Chunks<Piece>, Vec<Vec<Finding>>)> {
        let mut store = Chunks::capped(if self.options.keep_empty_rows { 32 << 20 } else { usize::MAX });
        let mut findings = vec![Vec::new(); self.files.len()];
        for mut portion in std::mem::take(portions) {
            let found = self.gather_portion(picked, &mut portion, &mut store);
            portions.push(portion);
            findings[portions[portions.len() - 1].file] = found?;
        }
        Ok((store, findings))
    }

    fn gather_portion(
        &self,
        picked: &IndexMap<usize, Want>,
        portion: &mut Portion,
        store: &mut Chunks<Piece>,
    ) -> Result<Vec<Finding>> {
        let number = portion.file;
        let file = &self.files[number];
        let pick = |(&position, &want): (&usize, &Want)| match file.positions[position] {
            usize::MAX => Err(refusal(format!("{} has no row names", file.name), "leave that column out")),
            position => Ok(Pick { position, as_text: want > Want::Values, verbatim: want >= Want::Verbatim }),
        };
        let picks: Vec<Pick> = picked.iter().map(pick).collect::<Result<_>>()?;
        let mut gathered = vec![Evidence::default(); picks.len()];
        file.read(&picks, portion, &self.options.missing(), &mut |Examined(piece, found)| {
            gathered.merge(delivered(found)?);
            if piece.rows == 0 { Ok(()) } else { store.push(Piece { file: number, ..piece }) }
        })?;
        let finding = |(evidence, &position): (Evidence, &usize)| {
            Ok((evidence, First(if portion.has_middle() { file.declared(position)? } else { None })))
        };
        gathered.into_iter().zip(picked.keys()).map(finding).collect()
    }
}
