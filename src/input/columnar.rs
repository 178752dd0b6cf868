//! Parquet and Arrow through polars.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use polars_arrow::array::Array;
use polars_arrow::datatypes::{ArrowDataType, DTYPE_ENUM_VALUES_LEGACY, DTYPE_ENUM_VALUES_NEW, Field};

use super::arrays::{self, Conversion, Ranks};
use super::arrow::{self, Arrow};
use super::cells::Cells;
use super::evidence::Evidence;
use super::format::{ChunkSink, Declared, FileFormat, FormatSetting, Options, Pick};
use super::missing::MissingMarks;
use super::parquet::{Parquet, Slice};
use super::portions::Portion;
use super::source::{Container, Source};
use super::table::{Examined, Piece};
use super::verdict::Conventions;
use crate::base::error::{guarded, refusal};
use crate::base::limits;
use crate::base::parallel::{lock, map_in_order};
use crate::base::text::{printable, shortened};
use crate::base::warning::Remarks;

const CHUNK_ROWS: usize = 1 << 15;
/// A row group is decoded in slices whose cells number at most the memory budget's bytes over this.
const BUDGET_PER_CELL: usize = 64;

enum Stored {
    Parquet(Parquet),
    Arrow(Arrow),
}

pub struct Columnar {
    source: Source,
    stored: Stored,
    missing: MissingMarks,
    names: Vec<String>,
    fields: Vec<Field>,
    /// What pandas noted of the frame that it wrote.
    pandas: serde_json::Value,
    /// For each column, the order of its labels as far as its values tell it.
    ranks: Vec<Ranks>,
    picked: Mutex<BTreeSet<usize>>,
}

/// Runs polars on a file that may be damaged.
fn attempt<T>(source: &Source, work: impl FnOnce() -> Result<T>) -> Result<T> {
    guarded(work).map_err(|error| {
        let text = error.to_string().to_lowercase();
        if !["not yet", "not supported", "not support "].iter().any(|words| text.contains(words)) {
            return source.unreadable(error);
        }
        let cause = format!(
            "{} has a type or an encoding that glmfit cannot read: {}",
            source.name,
            shortened(text.trim_start_matches("internal error: "), 200)
        );
        refusal(cause, "write it again with only the columns in use, in the writer's default encoding")
    })
}

/// The levels of polars' Enum, each after its length and a semicolon.
fn enum_levels(mut listed: &str) -> Vec<String> {
    let next = || {
        let (length, rest) = listed.split_once(';')?;
        let (level, rest) = rest.split_at_checked(length.parse().ok()?)?;
        listed = rest;
        Some(level.to_string())
    };
    std::iter::from_fn(next).collect()
}

impl Columnar {
    pub fn open(source: Source, container: Container, options: &Options) -> Result<Self> {
        let file = source.seekable()?;
        let (fields, pandas, stored) = attempt(&source, || match container {
            Container::Parquet => {
                Parquet::open(file).and_then(|it| Ok((it.fields()?, it.note("pandas"), Stored::Parquet(it))))
            }
            Container::ArrowFile | Container::ArrowStream => {
                Arrow::open(&file, container).map(|it| (it.fields(), it.pandas_note(), Stored::Arrow(it)))
            }
        })?;
        // pandas stores an unnamed index under such a name.
        let name = |name: &str| if name.starts_with("__index_level_") { String::new() } else { name.to_string() };
        let names: Vec<String> = fields.iter().map(|field| name(&field.name)).collect();
        Ok(Self {
            source,
            stored,
            missing: options.given_missing(),
            ranks: names.iter().map(|_| Ranks::default()).collect(),
            names,
            fields,
            pandas: serde_json::from_str(&pandas.unwrap_or_default()).unwrap_or_default(),
            picked: Mutex::default(),
        })
    }

    fn field(&self, position: usize) -> &Field {
        &self.fields[position]
    }

    fn is_categorical(&self, position: usize) -> bool {
        let field = self.field(position);
        let mut noted = self.pandas["columns"].as_array().into_iter().flatten();
        matches!(field.dtype, ArrowDataType::Dictionary(..))
            || noted.any(|column| column["name"] == field.name.as_str() && column["pandas_type"] == "categorical")
    }

    fn is_text(&self, position: usize) -> bool {
        use ArrowDataType::{Binary, BinaryView, Dictionary, FixedSizeBinary, LargeBinary, LargeUtf8, Utf8, Utf8View};
        let kind = self.field(position).dtype.to_storage();
        matches!(
            kind,
            Utf8 | LargeUtf8 | Utf8View | Binary | LargeBinary | BinaryView | FixedSizeBinary(_) | Dictionary(..)
        )
    }

    fn conversion(&self, pick: Pick) -> Conversion<'_> {
        Conversion {
            declared: &self.field(pick.position).dtype,
            has_numeric_levels: self.is_categorical(pick.position) && !self.is_text(pick.position),
            pick,
            missing: &self.missing,
            ranks: &self.ranks[pick.position],
        }
    }

    /// The cells of some arrays of a column, one after another, from row `start` for one chunk.
    fn chunk(
        &self,
        conversion: &Conversion,
        arrays: &[Box<dyn Array>],
        mut start: usize,
        mut rows: usize,
    ) -> Result<Cells> {
        let mut parts = Vec::new();
        for array in arrays {
            let length = array.len().saturating_sub(start).min(rows);
            if length > 0 {
                parts.push(attempt(&self.source, || Ok(conversion.cells(&*array.sliced(start, length))))?);
            }
            start = start.saturating_sub(array.len());
            rows -= length;
        }
        parts
            .into_iter()
            .collect::<Option<_>>()
            .map(Cells::joined)
            .ok_or_else(|| self.unusable(conversion.pick.position))
    }

    fn unusable(&self, position: usize) -> anyhow::Error {
        let kind = match &self.field(position).dtype {
            ArrowDataType::Unknown => "a type that glmfit cannot read".to_string(),
            known => format!(
                "the type {}",
                shortened(format!("{known:?}").replace("Large", "").split('(').next().unwrap_or(""), 40)
            ),
        };
        let cause = format!("`{}` in {} has {kind}", printable(&self.names[position]), self.source.name);
        refusal(cause, "convert it to numbers or text, or leave it out of the formula")
    }

    /// Each column of each run of rows is a job of its own.
    fn read_parquet(
        &self,
        parquet: &Parquet,
        portion: &Portion,
        conversions: &[Conversion],
        sink: ChunkSink,
    ) -> Result<()> {
        let file = &self.source.seekable()?;
        // The order of such levels is known only to one who reads them all.
        let is_ranked = conversions.iter().any(|it| it.has_numeric_levels || arrays::is_interval(it.declared));
        let (groups, rows_before) = parquet.groups_of(portion, CHUNK_ROWS / 2, if is_ranked { 1 } else { usize::MAX });
        let stored = |group: usize| {
            conversions.iter().map(move |it| parquet.stored_bytes(group, &self.field(it.pick.position).name))
        };
        crate::base::progress::sweep(groups.clone().flat_map(stored).sum());
        let jobs = conversions.len().max(1);
        let most_rows = (limits::data_budget() / BUDGET_PER_CELL / jobs + 1).next_multiple_of(CHUNK_ROWS);
        let chunks = |run: &[Slice]| {
            let rows: usize = run.iter().map(|(_, rows)| rows.len()).sum();
            let step = if run.len() > 1 { rows } else { CHUNK_ROWS };
            (0..rows).step_by(step).map(move |start| (start, step.min(rows - start)))
        };
        let decode = |(run, column): (Arc<[Slice]>, usize)| {
            let mut decoded = Vec::new();
            if let Some(conversion) = conversions.get(column) {
                let mut arrays = Vec::new();
                for slice in run.iter() {
                    arrays.extend(attempt(&self.source, || {
                        parquet.arrays(file, slice, self.field(conversion.pick.position))
                    })?);
                }
                for (start, rows) in chunks(&run) {
                    let mut cells = self.chunk(conversion, &arrays, start, rows)?;
                    decoded.push((Evidence::examine(&mut cells), cells));
                }
            }
            Ok((run, decoded.into_iter()))
        };
        let runs =
            parquet.runs(CHUNK_ROWS / 2, most_rows).filter(|run| groups.contains(&run[0].0)).map(Arc::<[Slice]>::from);
        let mut columns = Vec::new();
        let mut first_line = rows_before + 1;
        map_in_order(
            runs.flat_map(|run| (0..jobs).map(move |column| (run.clone(), column))),
            decode,
            |(run, column)| {
                columns.push(column);
                if columns.len() == jobs {
                    for (_, rows) in chunks(&run) {
                        let (evidence, cells) = columns.iter_mut().filter_map(Iterator::next).unzip();
                        sink(Examined(Piece { rows, columns: cells, first_line, ..Piece::default() }, evidence))?;
                        first_line += rows;
                    }
                    columns.clear();
                }
                Ok(())
            },
        )
    }

    /// One thread reads the next batch while the others convert the chunks of the last.
    fn read_arrow(&self, arrow: &Arrow, conversions: &[Conversion], sink: ChunkSink) -> Result<()> {
        // A batch is unpacked whole, and may be far larger than the file.
        limits::reserve_for_file(3.0 * arrow.most_rows as f64 * conversions.len().max(1) as f64, &self.source.name)?;
        let positions: Vec<usize> = conversions.iter().map(|conversion| conversion.pick.position).collect();
        let file = self.source.seekable()?;
        let mut batches = attempt(&self.source, || arrow.batches(file, &positions))?;
        let mut next_batch = || {
            let Some(batch) = batches.next().transpose()? else { return Ok(None) };
            for (conversion, array) in conversions.iter().zip(&batch.1) {
                conversion.rank_dictionary(&**array);
            }
            Ok(Some(Arc::new(batch)))
        };
        let chunks =
            std::iter::from_fn(|| attempt(&self.source, &mut next_batch).transpose()).flat_map(|batch| match batch {
                Ok(batch) => (0..batch.0).step_by(CHUNK_ROWS).map(|start| Ok((batch.clone(), start))).collect(),
                Err(error) => vec![Err(error)],
            });
        let convert = |chunk: Result<(Arc<arrow::ArrayBatch>, usize)>| {
            let (batch, start) = chunk?;
            let rows = CHUNK_ROWS.min(batch.0 - start);
            let cells = |(conversion, array)| self.chunk(conversion, array, start, rows);
            Ok(Examined::new(
                rows,
                conversions.iter().zip(batch.1.chunks(1)).map(cells).collect::<Result<_>>()?,
                0,
                Vec::new(),
            ))
        };
        let mut first_line = 1;
        map_in_order(chunks, convert, |mut examined| {
            examined.0.first_line = first_line;
            first_line += examined.0.rows;
            sink(examined)
        })
    }
}

impl FileFormat for Columnar {
    fn names(&self) -> &[String] {
        &self.names
    }

    fn unit(&self) -> &'static str {
        "row"
    }

    fn settings(&self) -> &'static [FormatSetting] {
        &[]
    }

    fn conventions(&self) -> Conventions {
        Options::default().conventions()
    }

    fn is_index(&self, position: usize) -> bool {
        self.pandas["index_columns"]
            .as_array()
            .is_some_and(|index| index.iter().any(|name| *name == self.names[position]))
    }

    fn declared(&self, position: usize) -> Result<Option<Declared>> {
        let field = self.field(position);
        if !(self.is_text(position) || self.is_categorical(position) || arrays::is_interval(&field.dtype)) {
            return Ok(None);
        }
        let notes = field.metadata.as_deref().cloned().unwrap_or_default();
        let levels = if notes.keys().any(|key| key.starts_with("_PL_")) {
            // polars' categorical columns are in alphabetical order, and their dictionaries in none.
            enum_levels(
                notes.get(DTYPE_ENUM_VALUES_NEW).or(notes.get(DTYPE_ENUM_VALUES_LEGACY)).map_or("", |listed| listed),
            )
        } else if let Stored::Parquet(parquet) = &self.stored
            && self.is_categorical(position)
            && self.is_text(position)
        {
            let file = self.source.seekable()?;
            attempt(&self.source, || parquet.dictionary(&file, &field.name))?
        } else {
            let mut ranked = Vec::from_iter(lock(&self.ranks[position]).clone());
            ranked.sort_by(|a, b| a.1.total_cmp(&b.1));
            ranked.into_iter().map(|(label, _)| label).collect()
        };
        Ok(Some(Declared { levels, codes: Vec::new() }))
    }

    fn read(&self, picks: &[Pick], portion: &mut Portion, sink: ChunkSink) -> Result<()> {
        lock(&self.picked).extend(picks.iter().map(|pick| pick.position));
        let conversions: Vec<Conversion> = picks.iter().map(|&pick| self.conversion(pick)).collect();
        if let Some(pick) = picks.iter().find(|pick| self.field(pick.position).dtype == ArrowDataType::Unknown) {
            return Err(self.unusable(pick.position));
        }
        match &self.stored {
            Stored::Parquet(parquet) => self.read_parquet(parquet, portion, &conversions, sink),
            Stored::Arrow(arrow) if portion.has_middle() => self.read_arrow(arrow, &conversions, sink),
            Stored::Arrow(_) => Ok(()),
        }
    }

    fn remark(&self, remarks: &mut Remarks) {
        for &position in lock(&self.picked).iter() {
            let name = printable(&self.names[position]);
            match &self.field(position).dtype {
                ArrowDataType::Timestamp(_, Some(zone)) if !["UTC", "+00:00"].contains(&zone.as_str()) => {
                    remarks.note(format!(
                        "`{name}` holds times in {}, which are counted, shown and cut into days in UTC",
                        printable(zone)
                    ));
                }
                ArrowDataType::Duration(_) | ArrowDataType::Time32(_) | ArrowDataType::Time64(_) => {
                    remarks.note(format!("`{name}` holds lengths of time, which count as seconds"));
                }
                _ => {}
            }
        }
    }
}
