//! Parquet and Arrow through polars.

use super::arrays::{self, Conversion, Ranks};
use super::cells::{Cells, MissingMarks};
use super::evidence::Evidence;
use super::format::{ChunkSink, Declared, FileFormat, Options, Pick, Setting};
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
use anyhow::Result;
use polars_arrow::array::Array;
use polars_arrow::datatypes::{ArrowDataType, ArrowSchema, DTYPE_ENUM_VALUES_LEGACY, DTYPE_ENUM_VALUES_NEW, Field};
use polars_arrow::io::ipc::read::{StreamReader, StreamState, get_row_count, read_file_metadata, read_stream_metadata};
use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

const CHUNK_ROWS: usize = 1 << 15;
/// A row group is decoded in slices whose cells number at most the memory budget's bytes over this.
const BUDGET_PER_CELL: usize = 64;

/// An array for each column that is read.
type Batch = Vec<Box<dyn Array>>;
type Batches = Box<dyn Iterator<Item = Result<Batch>> + Send>;

pub struct Columnar {
    source: Source,
    container: Container,
    parquet: Option<Parquet>,
    missing: MissingMarks,
    names: Vec<String>,
    schema: ArrowSchema,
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
        let mut file = source.seekable()?;
        let (parquet, schema, pandas) = attempt(&source, || {
            let (schema, notes) = match container {
                Container::Parquet => {
                    return Parquet::open(file).map(|(parquet, schema, pandas)| (Some(parquet), schema, pandas));
                }
                Container::ArrowFile => {
                    let about = read_file_metadata(&mut file)?;
                    (Arc::unwrap_or_clone(about.schema), about.custom_schema_metadata.map(Arc::unwrap_or_clone))
                }
                Container::ArrowStream => {
                    let about = read_stream_metadata(&mut file)?;
                    (about.schema, about.custom_schema_metadata)
                }
            };
            Ok((None, schema, notes.and_then(|notes| Some(notes.get("pandas")?.to_string()))))
        })?;
        // pandas stores an unnamed index under such a name.
        let name = |name: &str| if name.starts_with("__index_level_") { String::new() } else { name.to_string() };
        let names: Vec<String> = schema.iter_names().map(|stored| name(stored)).collect();
        Ok(Self {
            source,
            container,
            parquet,
            missing: options.given_missing(),
            ranks: names.iter().map(|_| Ranks::default()).collect(),
            names,
            schema,
            pandas: serde_json::from_str(&pandas.unwrap_or_default()).unwrap_or_default(),
            picked: Mutex::default(),
        })
    }

    fn field(&self, position: usize) -> &Field {
        self.schema.get_at_index(position).expect("a position is one of the names").1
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
        parts.into_iter().collect::<Option<_>>().map(Cells::joined).ok_or_else(|| {
            let name = printable(&self.names[conversion.pick.position]);
            let kind = format!("{:?}", conversion.declared).replace("Large", "");
            let cause = format!(
                "`{name}` in {} has the type {}",
                self.source.name,
                shortened(kind.split('(').next().unwrap_or(""), 40)
            );
            refusal(cause, "convert it to numbers or text, or leave it out of the formula")
        })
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

    fn arrow_batches(&self, projection: &[usize]) -> Result<Batches> {
        let mut file = self.source.seekable()?;
        let projection = projection.to_vec();
        if self.container == Container::ArrowStream {
            let about = attempt(&self.source, || Ok(read_stream_metadata(&mut file)?))?;
            let arrived = |state| if let StreamState::Some(batch) = state { Some(batch.into_arrays()) } else { None };
            let states = StreamReader::new(file, about, Some(projection));
            return Ok(Box::new(states.map_while(move |state| state.map(arrived).map_err(Into::into).transpose())));
        }
        let (rows, about) = attempt(&self.source, || Ok((get_row_count(&mut file)?, read_file_metadata(&mut file)?)))?;
        // A batch is unpacked whole, and may be far larger than the file.
        let cells = rows as f64 / about.blocks.len().max(1) as f64 * projection.len() as f64;
        limits::reserve_for_file(3.0 * cells, &self.source.name)?;
        Ok(Box::new(attempt(&self.source, || super::feather::batches(file, about, projection))?))
    }

    /// One thread reads the next batch while the others convert the chunks of the last.
    fn read_arrow(&self, conversions: &[Conversion], sink: ChunkSink) -> Result<()> {
        let mut projection: Vec<usize> = conversions.iter().map(|conversion| conversion.pick.position).collect();
        projection.extend(projection.is_empty().then_some(0));
        projection.sort_unstable();
        let column = |conversion: &Conversion| projection.partition_point(|&other| other < conversion.pick.position);
        let mut batches = self.arrow_batches(&projection)?;
        let mut next_batch = || {
            let Some(batch) = batches.next().transpose()? else { return Ok(None) };
            for conversion in conversions {
                conversion.rank_dictionary(&*batch[column(conversion)]);
            }
            Ok(Some(Arc::new(batch)))
        };
        let chunks =
            std::iter::from_fn(|| attempt(&self.source, &mut next_batch).transpose()).flat_map(|batch| match batch {
                Ok(batch) => (0..batch[0].len()).step_by(CHUNK_ROWS).map(|start| Ok((batch.clone(), start))).collect(),
                Err(error) => vec![Err(error)],
            });
        let convert = |chunk: Result<(Arc<Batch>, usize)>| {
            let (batch, start) = chunk?;
            let rows = CHUNK_ROWS.min(batch[0].len() - start);
            let cells = |conversion| self.chunk(conversion, &batch[column(conversion)..][..1], start, rows);
            Ok(Examined::new(rows, conversions.iter().map(cells).collect::<Result<_>>()?, 0, Vec::new()))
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

    fn settings(&self) -> &'static [Setting] {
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
        } else if let Some(parquet) =
            self.parquet.as_ref().filter(|_| self.is_categorical(position) && self.is_text(position))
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
        match &self.parquet {
            Some(parquet) => self.read_parquet(parquet, portion, &conversions, sink),
            None if portion.has_middle() => self.read_arrow(&conversions, sink),
            None => Ok(()),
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
