//! Parquet and Arrow through polars.

use super::arrays::{self, Ranks};
use super::categories::{self, Bytes};
use super::cells::MissingMarks;
use super::format::{ChunkSink, Declared, FileFormat, Options, Pick, Setting};
use super::source::{Container, Seekable, Source};
use super::table::Examined;
use super::verdict::Conventions;
use crate::base::error::{guarded, refusal};
use crate::base::parallel::{lock, map_in_order};
use crate::base::text::printable;
use crate::base::warning::Remarks;
use anyhow::Result;
use polars::io::parquet::read::FileMetadata;
use polars::prelude::*;
use polars_arrow::io::ipc::read::{
    FileReader, StreamReader, StreamState, get_row_count, read_file_metadata, read_stream_metadata,
};
use polars_arrow::record_batch::RecordBatch;
use std::collections::BTreeMap;
use std::sync::Mutex;

const CHUNK_ROWS: usize = 1 << 15;
/// Cells that are decoded at a time.
const BATCH_CELLS: usize = 1 << 22;

pub struct Columnar {
    source: Source,
    container: Container,
    missing: MissingMarks,
    names: Vec<String>,
    schema: Arc<ArrowSchema>,
    /// What pandas noted of the frame that it wrote.
    pandas: serde_json::Value,
    /// For each column that was read, the order of its labels as far as its values tell it.
    ranks: Mutex<BTreeMap<usize, Ranks>>,
}

fn attempt<T>(source: &Source, work: impl FnOnce(Bytes) -> PolarsResult<T>) -> Result<T> {
    let bytes: Bytes = match source.seekable()? {
        Seekable::File(file) => Box::new(file),
        Seekable::Memory(bytes) => Box::new(bytes),
    };
    guarded(|| Ok(work(bytes)?)).map_err(|error| source.unreadable(error))
}

impl Columnar {
    pub fn open(source: Source, container: Container, options: &Options) -> Result<Self> {
        let (schema, pandas) = attempt(&source, |mut bytes| match container {
            Container::Parquet => {
                let mut reader = ParquetReader::new(bytes);
                let notes = reader.get_metadata()?.key_value_metadata().clone().unwrap_or_default();
                Ok((reader.schema()?, notes.into_iter().find(|note| note.key == "pandas").and_then(|note| note.value)))
            }
            Container::ArrowFile => {
                let about = read_file_metadata(&mut bytes)?;
                Ok((
                    about.schema,
                    about.custom_schema_metadata.and_then(|notes| Some(notes.get("pandas")?.to_string())),
                ))
            }
            Container::ArrowStream => {
                let about = read_stream_metadata(&mut bytes)?;
                Ok((
                    about.schema.into(),
                    about.custom_schema_metadata.and_then(|notes| Some(notes.get("pandas")?.to_string())),
                ))
            }
        })?;
        // pandas stores an unnamed index under such a name.
        let name =
            |name: &PlSmallStr| if name.starts_with("__index_level_") { String::new() } else { name.to_string() };
        let names = schema.iter_names().map(name).collect();
        let pandas = serde_json::from_str(&pandas.unwrap_or_default()).unwrap_or_default();
        Ok(Self { source, container, missing: options.given_missing(), names, schema, pandas, ranks: Mutex::default() })
    }

    fn field(&self, position: usize) -> &ArrowField {
        self.schema.get_at_index(position).expect("a position is one of the names").1
    }

    fn metadata(&self) -> Result<Arc<FileMetadata>> {
        attempt(&self.source, |bytes| ParquetReader::new(bytes).get_metadata().cloned())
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

    /// Runs a conversion that may meet labels of a column.
    fn ranking(&self, position: usize, convert: impl FnOnce(&mut Ranks) -> PolarsResult<Series>) -> Result<Series> {
        guarded(|| Ok(convert(lock(&self.ranks).entry(position).or_default())?)).map_err(|error| {
            let cause = format!("cannot read `{}` in {}: {error}", printable(&self.names[position]), self.source.name);
            refusal(
                crate::base::text::shortened(&cause, 300),
                "convert it to numbers or text, or leave it out of the formula",
            )
        })
    }

    fn deliver(&self, columns: &[Series], picks: &[Pick], rows: std::ops::Range<usize>, sink: ChunkSink) -> Result<()> {
        let convert = |start: usize| {
            let length = CHUNK_ROWS.min(rows.len() - start);
            let of_column = |(column, pick): (&Series, &Pick)| {
                let cells = guarded(|| Ok(arrays::cells(&column.slice(start as i64, length), pick, &self.missing)?));
                cells.map_err(|error| self.source.unreadable(error))?.ok_or_else(|| {
                    let name = printable(&self.names[pick.position]);
                    let cause = format!("`{name}` in {} has the type {}", self.source.name, column.dtype());
                    refusal(cause, "convert it to numbers or text, or leave it out of the formula")
                })
            };
            let cells = columns.iter().zip(picks).map(of_column).collect::<Result<_>>()?;
            Ok(Examined::new(length, cells, rows.start + start + 1, Vec::new()))
        };
        if columns.iter().any(|column| column.len() != rows.len()) {
            return Err(self.source.unreadable("a column has not as many rows as it declares"));
        }
        map_in_order((0..rows.len()).step_by(CHUNK_ROWS), convert, sink)
    }

    fn read_parquet(&self, picks: &[Pick], sink: ChunkSink) -> Result<()> {
        let metadata = self.metadata()?;
        // polars has no series for these types, so they are decoded apart.
        let mut apart = BTreeMap::new();
        let mut projection = Vec::new();
        for &Pick { position, .. } in picks {
            let field = &mut self.field(position).clone();
            if field.dtype == ArrowDataType::Time32(ArrowTimeUnit::Second) {
                // Parquet stores such times in milliseconds, which polars takes for the seconds that they once were.
                field.dtype = ArrowDataType::Time32(ArrowTimeUnit::Millisecond);
            } else if !matches!(field.dtype, ArrowDataType::Float16 | ArrowDataType::Extension(_)) {
                projection.push(position);
                continue;
            }
            for array in attempt(&self.source, |bytes| categories::arrays(bytes, &metadata, field))? {
                let part = self.ranking(position, |ranks| arrays::series(&*array, &field.dtype, ranks))?;
                apart.entry(position).or_insert_with(|| part.clear()).append(&part)?;
            }
        }
        projection.sort_unstable();
        let batch = (BATCH_CELLS / picks.len().max(1)).next_multiple_of(CHUNK_ROWS);
        for start in (0..metadata.num_rows).step_by(batch) {
            let rows = batch.min(metadata.num_rows - start);
            let frame = attempt(&self.source, |bytes| {
                let strategy =
                    if rayon::current_num_threads() == 1 { ParallelStrategy::None } else { ParallelStrategy::Auto };
                let mut reader =
                    ParquetReader::new(bytes).with_projection(Some(projection.clone())).read_parallel(strategy);
                reader.set_metadata(metadata.clone());
                reader.with_slice(Some((start, rows))).finish()
            })?;
            let column = |&Pick { position, .. }: &Pick| match (
                apart.get(&position),
                frame.column(&self.field(position).name),
            ) {
                (Some(whole), _) => Ok(whole.slice(start as i64, rows)),
                // Parquet keeps no order for categories that are numbers.
                (None, Ok(codes)) if self.is_categorical(position) && !self.is_text(position) => {
                    let codes = codes.as_materialized_series();
                    self.ranking(position, |ranks| arrays::labelled(codes, codes, ranks))
                }

                (None, Ok(column)) => Ok(column.as_materialized_series().clone()),
                (None, Err(error)) => Err(self.source.unreadable(error)),
            };
            self.deliver(&picks.iter().map(column).collect::<Result<Vec<_>>>()?, picks, start..start + rows, sink)?;
        }
        Ok(())
    }

    fn read_arrow(&self, picks: &[Pick], sink: ChunkSink) -> Result<()> {
        let mut projection: Vec<usize> =
            if picks.is_empty() { vec![0] } else { picks.iter().map(|pick| pick.position).collect() };
        projection.sort_unstable();
        if self.container == Container::ArrowFile {
            // A batch is unpacked whole, and may be far larger than the file.
            let rows = attempt(&self.source, |mut bytes| {
                Ok(get_row_count(&mut bytes)? as f64 / read_file_metadata(&mut bytes)?.blocks.len().max(1) as f64)
            })?;
            crate::base::limits::reserve_for_file(3.0 * rows * projection.len() as f64, &self.source.name)?;
        }
        let mut batches =
            attempt(&self.source, |mut bytes| -> PolarsResult<Box<dyn Iterator<Item = PolarsResult<RecordBatch>>>> {
                if self.container == Container::ArrowFile {
                    let about = read_file_metadata(&mut bytes)?;
                    return Ok(Box::new(FileReader::new(bytes, about, Some(projection.clone()), None)));
                }
                let about = read_stream_metadata(&mut bytes)?;
                let arrived = |state| if let StreamState::Some(batch) = state { Some(batch) } else { None };
                Ok(Box::new(
                    StreamReader::new(bytes, about, Some(projection.clone()))
                        .map_while(move |state| state.map(arrived).transpose()),
                ))
            })?;
        let mut start = 0;
        while let Some(batch) =
            guarded(|| Ok(batches.next().transpose()?)).map_err(|error| self.source.unreadable(error))?
        {
            let column = |&Pick { position, .. }: &Pick| {
                let array = &batch.arrays()[projection.partition_point(|&other| other < position)];
                self.ranking(position, |ranks| arrays::series(&**array, &self.field(position).dtype, ranks))
            };
            self.deliver(
                &picks.iter().map(column).collect::<Result<Vec<_>>>()?,
                picks,
                start..start + batch.len(),
                sink,
            )?;
            start += batch.len();
        }
        Ok(())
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
        let is_polars_own = field.metadata.as_ref().is_some_and(|it| it.keys().any(|key| key.starts_with("_PL_")));
        let levels = if is_polars_own {
            // Its categorical columns are in alphabetical order, and their dictionaries in none.
            match guarded(|| Ok(DataType::from_arrow_field(field))).map_err(|error| self.source.unreadable(error))? {
                DataType::Enum(levels, _) => levels.categories().values_iter().map(String::from).collect(),
                _ => Vec::new(),
            }
        } else if self.container == Container::Parquet && self.is_categorical(position) && self.is_text(position) {
            let metadata = self.metadata()?;
            attempt(&self.source, |bytes| categories::dictionary(bytes, &metadata, &field.name))?
        } else {
            let ranks = lock(&self.ranks).get(&position).cloned().unwrap_or_default();
            ranks.sorted_by(|_, a, _, b| a.total_cmp(b)).map(|(label, _)| label).collect()
        };
        Ok(Some(Declared { levels, codes: Vec::new() }))
    }

    fn read(&self, picks: &[Pick], sink: ChunkSink) -> Result<()> {
        for pick in picks {
            lock(&self.ranks).entry(pick.position).or_default();
        }
        match self.container {
            Container::Parquet => self.read_parquet(picks, sink),
            Container::ArrowFile | Container::ArrowStream => self.read_arrow(picks, sink),
        }
    }

    fn remark(&self, remarks: &mut Remarks) {
        for &position in lock(&self.ranks).keys() {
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
