//! Parquet's column chunks, decoded by polars one at a time.

use super::arrow;
use super::portions::Portion;
use super::source::Seekable;
use crate::base::error::guarded;
use crate::base::progress;
use anyhow::{Result, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use polars_arrow::array::Array;
use polars_arrow::datatypes::{ArrowDataType, DTYPE_CATEGORICAL_NEW, Field, IntegerType, TimeUnit};
use polars_parquet::read::schema::{
    SchemaInferenceOptions, parquet_to_arrow_schema_with_options, read_schema_from_metadata,
};
use polars_parquet::read::{
    BasicDecompressor, ColumnChunkMetadata, FileMetadata, Filter, PageReader, column_iter_to_arrays, read_metadata,
};
use std::io::Cursor;
use std::ops::Range;

const ARROW_SCHEMA: &str = "ARROW:schema";

/// Some rows of one row group.
pub type Slice = (usize, Range<usize>);

pub struct Parquet {
    pub metadata: FileMetadata,
}

impl Parquet {
    pub fn open(mut file: Seekable) -> Result<Self> {
        let metadata = read_metadata(&mut file)?;
        for group in &metadata.row_groups {
            let is_filled = |chunk: &ColumnChunkMetadata| chunk.num_values() as usize >= group.num_rows();
            ensure!(group.parquet_columns().iter().all(is_filled), "a column has not as many rows as it declares");
        }
        Ok(Self { metadata })
    }

    pub fn note(&self, key: &str) -> Option<String> {
        self.metadata.key_value_metadata().iter().flatten().find(|note| note.key == key)?.value.clone()
    }

    /// Each column with the type that an Arrow writer noted for it, if polars knows that, or else with Parquet's own.
    pub fn fields(&self) -> Result<Vec<Field>> {
        let noted = self.note(ARROW_SCHEMA).map(|text| arrow::schema_in(&BASE64_STANDARD.decode(text)?)).transpose()?;
        let noted = noted.and_then(|schema| schema.fields).unwrap_or_default();
        let as_noted = |at: usize, name: &str| {
            let field = noted.get(at).filter(|field| field.name.as_deref() == Some(name))?;
            let mut note = [(ARROW_SCHEMA.into(), BASE64_STANDARD.encode(arrow::schema_of_one(field)).into())].into();
            guarded(|| Ok(read_schema_from_metadata(&mut note)?)).ok()?
        };
        // In nanoseconds, Spark's timestamps would overflow outside the years 1678 to 2261.
        let options = Some(SchemaInferenceOptions { int96_coerce_to_timeunit: TimeUnit::Microsecond });
        let mut fields = Vec::new();
        for (at, stored) in self.metadata.schema().fields().iter().enumerate() {
            let as_stored =
                || guarded(|| Ok(parquet_to_arrow_schema_with_options(std::slice::from_ref(stored), &options))).ok();
            let field =
                as_noted(at, stored.name()).or_else(as_stored).and_then(|schema| schema.iter_values().next().cloned());
            fields.push(field.unwrap_or_else(|| Field::new(stored.name().into(), ArrowDataType::Unknown, true)));
        }
        Ok(fields)
    }

    /// All rows, in runs of at least `least_rows`. A row group of over `most_rows`, a multiple of that, is sliced.
    pub fn runs(&self, least_rows: usize, most_rows: usize) -> impl Iterator<Item = Vec<Slice>> + Send {
        let sizes = self.metadata.row_groups.iter().map(|group| group.num_rows()).enumerate();
        let slices = sizes.flat_map(move |(group, rows)| {
            (0..rows)
                .step_by(most_rows)
                .map(move |start| (group, start..rows.min(start + most_rows), rows < least_rows))
        });
        let mut slices = slices.peekable();
        std::iter::from_fn(move || {
            let (group, rows, is_small) = slices.next()?;
            let mut length = rows.len();
            let mut run = vec![(group, rows)];
            while let Some((group, rows, _)) = slices.next_if(|next| is_small && next.2 && length < least_rows) {
                length += rows.len();
                run.push((group, rows));
            }
            Some(run)
        })
    }

    /// The row groups of a portion, which is cut between runs, and the rows before them.
    pub fn groups_of(&self, portion: &Portion, least_rows: usize, parts: usize) -> (Range<usize>, usize) {
        let groups = &self.metadata.row_groups;
        let mut firsts: Vec<usize> = self.runs(least_rows, usize::MAX / 2).map(|run| run[0].0).take(parts).collect();
        let own = portion.of(firsts.len());
        firsts.push(groups.len());
        (firsts[own.start]..firsts[own.end], groups[..firsts[own.start]].iter().map(|group| group.num_rows()).sum())
    }

    fn chunks(&self, group: usize, name: &str) -> Vec<&ColumnChunkMetadata> {
        self.metadata.row_groups[group].columns_under_root_iter(name).into_iter().flatten().collect()
    }

    pub fn stored_bytes(&self, group: usize, name: &str) -> u64 {
        self.chunks(group, name).iter().map(|chunk| chunk.compressed_size().clamp(0, 1 << 40) as u64).sum()
    }

    fn pages(file: &Seekable, chunk: &ColumnChunkMetadata) -> Result<BasicDecompressor> {
        let mut bytes = Vec::new();
        file.read_range(chunk.byte_range(), &mut bytes)?;
        progress::advance(bytes.len() as u64);
        Ok(BasicDecompressor::new(
            PageReader::new(Cursor::new(bytes.into()), chunk, Vec::new(), usize::MAX),
            Vec::new(),
        ))
    }

    fn decode(&self, file: &Seekable, (group, rows): &Slice, field: Field) -> Result<Vec<Box<dyn Array>>> {
        let chunks = self.chunks(*group, &field.name);
        let types = chunks.iter().map(|chunk| &chunk.descriptor().descriptor.primitive_type).collect();
        let pages = chunks.iter().map(|chunk| Self::pages(file, chunk)).collect::<Result<_>>()?;
        let filter = (rows.len() < self.metadata.row_groups[*group].num_rows()).then(|| Filter::Range(rows.clone()));
        let arrays = guarded(|| Ok(column_iter_to_arrays(pages, types, field, filter)?.0))?;
        let length: usize = arrays.iter().map(|array| array.len()).sum();
        ensure!(length == rows.len(), "a column has not as many rows as it declares");
        Ok(arrays)
    }

    /// A column in the type that stores it. Text stays codes into its dictionary, if all its pages have one.
    pub fn arrays(&self, file: &Seekable, slice: &Slice, field: &Field) -> Result<Vec<Box<dyn Array>>> {
        let stored = match field.dtype.to_storage_recursive() {
            // Parquet stores such times in milliseconds, which polars takes for the seconds that they once were.
            ArrowDataType::Time32(TimeUnit::Second) => ArrowDataType::Time32(TimeUnit::Millisecond),
            ArrowDataType::Dictionary(_, values, _) => *values,
            stored => stored,
        };
        if stored == ArrowDataType::Utf8View {
            let codes = ArrowDataType::Dictionary(IntegerType::UInt32, Box::new(stored.clone()), false);
            let marked = Field::new(field.name.clone(), codes, true)
                .with_metadata([(DTYPE_CATEGORICAL_NEW.into(), "".into())].into());
            if let Ok(arrays) = self.decode(file, slice, marked) {
                return Ok(arrays);
            }
        }
        self.decode(file, slice, Field { dtype: stored, ..field.clone() })
    }

    /// The labels of all row groups' dictionary pages, where each entry follows its length.
    pub fn dictionary(&self, file: &Seekable, name: &str) -> Result<Vec<String>> {
        let mut labels = indexmap::IndexSet::new();
        for (group, _) in self.metadata.row_groups.iter().enumerate().filter(|(_, group)| group.num_rows() > 0) {
            let Some(chunk) = self.chunks(group, name).pop() else { continue };
            let page = Self::pages(file, chunk)?.read_dict_page()?;
            let mut rest = page.as_ref().map_or(&[][..], |page| &page.buffer);
            labels.extend(std::iter::from_fn(|| {
                let length = u32::from_le_bytes(rest.split_off(..4)?.try_into().ok()?);
                Some(String::from_utf8_lossy(rest.split_off(..length as usize)?).into_owned())
            }));
        }
        Ok(labels.into_iter().collect())
    }
}
