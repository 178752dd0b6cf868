//! Parquet and Arrow through polars.

use super::categories;
use super::cells::{Cells, MissingMarks};
use super::reader::{ChunkSink, FileFormat, Options, Pick};
use super::source::{Content, Seekable, Source};
use super::spelling::Mark;
use super::table::Examined;
use super::verdict::Conventions;
use crate::base::error::{guarded, refusal};
use crate::base::parallel::map_in_order;
use crate::base::text::printable;
use anyhow::Result;
use polars::io::mmap::MmapBytesReader;
use polars::prelude::*;

const CHUNK_ROWS: usize = 1 << 15;
/// Cells that are decoded at a time.
const BATCH_CELLS: usize = 1 << 22;

fn numbers(values: &Float64Chunked) -> Vec<f64> {
    match values.cont_slice() {
        Ok(all) => all.to_vec(),
        Err(_) => values.iter().map(|value| value.unwrap_or(f64::NAN)).collect(),
    }
}

pub struct Columnar {
    source: Source,
    missing: MissingMarks,
    names: Vec<String>,
    schema: Arc<ArrowSchema>,
}

impl Columnar {
    pub fn open(source: Source, options: &Options) -> Result<Self> {
        let mut columnar = Self { source, missing: options.missing(), names: Vec::new(), schema: Arc::default() };
        let schema = columnar.attempt(|bytes| match columnar.source.content {
            Content::Parquet => ParquetReader::new(bytes).schema(),
            Content::ArrowFile => IpcReader::new(bytes).schema(),
            _ => IpcStreamReader::new(bytes).arrow_schema().map(Arc::new),
        })?;
        // pandas stores an unnamed index under this name.
        let name = |name: &PlSmallStr| if name == "__index_level_0__" { String::new() } else { name.to_string() };
        columnar.names = schema.iter_names().map(name).collect();
        columnar.schema = schema;
        Ok(columnar)
    }

    fn attempt<T>(&self, work: impl FnOnce(Box<dyn MmapBytesReader>) -> PolarsResult<T>) -> Result<T> {
        let bytes: Box<dyn MmapBytesReader> = match self.source.seekable()? {
            Seekable::File(file) => Box::new(file),
            Seekable::Memory(bytes) => Box::new(bytes),
        };
        guarded(|| Ok(work(bytes)?)).map_err(|error| self.source.unreadable(error))
    }

    fn convert(&self, column: &Series, pick: &Pick) -> Result<Cells> {
        let dates = |per_day: f64| -> Result<Cells> {
            let ticks = column.to_physical_repr().cast(&DataType::Int64)?;
            let spell =
                |tick: &Option<i64>| tick.map(|tick| super::iso_text(tick as f64 / per_day)).unwrap_or_default();
            Ok(self.missing.encode_keyed(ticks.i64()?.iter(), spell))
        };
        match column.dtype() {
            DataType::Date => dates(1.0),
            DataType::Datetime(TimeUnit::Milliseconds, _) => dates(86_400e3),
            DataType::Datetime(TimeUnit::Microseconds, _) => dates(86_400e6),
            DataType::Datetime(TimeUnit::Nanoseconds, _) => dates(86_400e9),
            DataType::Boolean => Ok(self
                .missing
                .encode(column.bool()?.iter().map(|cell| cell.map_or("", |cell| if cell { "TRUE" } else { "FALSE" })))),
            kind if (kind.is_numeric() || kind.is_null()) && !pick.as_text => {
                Ok(self.missing.blank_out(numbers(column.cast(&DataType::Float64)?.f64()?)))
            }
            kind if kind.is_numeric()
                || kind.is_null()
                || kind.is_string()
                || kind.is_categorical()
                || kind.is_enum() =>
            {
                Ok(super::views::text(column.cast(&DataType::String)?.str()?, &self.missing))
            }
            _ if pick.verbatim => Ok(self.missing.encode(
                (0..column.len())
                    .map(|row| column.str_value(row).unwrap_or_default())
                    .collect::<Vec<_>>()
                    .iter()
                    .map(|cell| &**cell),
            )),
            kind => Err(refusal(
                format!("`{}` in {} has the type {kind}", printable(column.name()), self.source.name),
                "convert it to numbers or text, or leave it out of the formula",
            )),
        }
    }

    fn deliver(&self, frame: &DataFrame, picks: &[Pick], rows_before: usize, sink: ChunkSink) -> Result<()> {
        let column = |pick: &Pick| -> Result<&Series> {
            let name = self.schema.get_at_index(pick.position).map_or("", |(name, _)| name);
            Ok(frame.column(name).map_err(|error| self.source.unreadable(error))?.as_materialized_series())
        };
        let columns: Vec<&Series> = picks.iter().map(column).collect::<Result<_>>()?;

        let convert = |start: usize| {
            let rows = CHUNK_ROWS.min(frame.height() - start);
            let cells =
                columns.iter().zip(picks).map(|(column, pick)| self.convert(&column.slice(start as i64, rows), pick));
            Ok(Examined::new(rows, cells.collect::<Result<_>>()?, rows_before + start + 1, Vec::new()))
        };
        map_in_order((0..frame.height()).step_by(CHUNK_ROWS), convert, sink)
    }
}

impl FileFormat for Columnar {
    fn names(&self) -> &[String] {
        &self.names
    }

    fn unit(&self) -> &'static str {
        "row"
    }

    fn conventions(&self) -> Conventions {
        Conventions { mark: Some(Mark::Point), ..Conventions::default() }
    }

    fn declared_levels(&self, position: usize) -> Result<Option<Vec<String>>> {
        let Some((name, field)) = self.schema.get_at_index(position) else { return Ok(None) };
        let (kind, content) = (DataType::from_arrow_field(field), self.source.content);
        // A categorical column of polars' own is in alphabetical order, and its dictionary in none.
        let is_ordered = kind.is_categorical()
            && !field.metadata.as_ref().is_some_and(|it| it.keys().any(|key| key.starts_with("_PL_")));
        Ok(match &kind {
            DataType::Enum(levels, _) => Some(levels.categories().values_iter().map(String::from).collect()),
            _ if is_ordered && content == Content::Parquet => {
                let metadata = self.attempt(|bytes| ParquetReader::new(bytes).get_metadata().cloned())?;
                Some(self.attempt(|bytes| categories::of_parquet(bytes, &metadata, name))?)
            }
            _ if is_ordered => {
                Some(self.attempt(|bytes| categories::of_arrow(bytes, content == Content::ArrowStream, position))?)
            }
            _ => (kind.is_string() || kind.is_categorical()).then(Vec::new),
        })
    }

    fn read(&self, picks: &[Pick], sink: ChunkSink) -> Result<()> {
        let mut projection: Vec<usize> = picks.iter().map(|pick| pick.position).collect();
        projection.sort_unstable();
        let projection = Some(if projection.is_empty() { vec![0] } else { projection });
        if self.source.content != Content::Parquet {
            let frame = self.attempt(|bytes| match self.source.content {
                Content::ArrowFile => IpcReader::new(bytes).with_projection(projection).finish(),
                _ => IpcStreamReader::new(bytes).with_projection(projection).finish(),
            })?;
            return self.deliver(&frame, picks, 0, sink);
        }
        let metadata = self.attempt(|bytes| ParquetReader::new(bytes).get_metadata().cloned())?;
        let batch = (BATCH_CELLS / picks.len().max(1)).next_multiple_of(CHUNK_ROWS);
        for start in (0..metadata.num_rows).step_by(batch) {
            let frame = self.attempt(|bytes| {
                let strategy =
                    if rayon::current_num_threads() == 1 { ParallelStrategy::None } else { ParallelStrategy::Auto };
                let mut reader = ParquetReader::new(bytes).with_projection(projection.clone()).read_parallel(strategy);
                reader.set_metadata(metadata.clone());
                reader.with_slice(Some((start, batch.min(metadata.num_rows - start)))).finish()
            })?;
            if frame.height() == 0 {
                return Err(self.source.unreadable("it has fewer rows than it declares"));
            }
            self.deliver(&frame, picks, start, sink)?;
        }
        Ok(())
    }
}
