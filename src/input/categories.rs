//! Parquet's column chunks, read apart from polars' frames, which lose a dictionary's order and refuse some types.

use polars::io::mmap::MmapBytesReader;
use polars::io::parquet::read::FileMetadata;
use polars::prelude::{ArrowField, PolarsResult};
use polars_arrow::array::Array;
use polars_parquet::parquet::metadata::ColumnChunkMetadata;
use polars_parquet::parquet::read::{BasicDecompressor, PageReader};
use std::io::{Cursor, Read, Seek, SeekFrom};

pub type Bytes = Box<dyn MmapBytesReader>;

fn pages(file: &mut Bytes, chunk: &ColumnChunkMetadata) -> PolarsResult<BasicDecompressor> {
    let range = chunk.byte_range();
    let mut bytes = Vec::new();
    file.seek(SeekFrom::Start(range.start))?;
    file.take(range.end - range.start).read_to_end(&mut bytes)?;
    Ok(BasicDecompressor::new(PageReader::new(Cursor::new(bytes.into()), chunk, Vec::new(), usize::MAX), Vec::new()))
}

/// The labels of all row groups' dictionary pages, where each entry follows its length.
pub fn dictionary(mut file: Bytes, metadata: &FileMetadata, name: &str) -> PolarsResult<Vec<String>> {
    let mut labels = indexmap::IndexSet::new();
    let groups = metadata.row_groups.iter().filter(|group| group.num_rows() > 0);
    for chunk in groups.filter_map(|group| group.columns_under_root_iter(name)?.next()) {
        let page = pages(&mut file, chunk)?.read_dict_page()?;
        let mut rest = page.as_ref().map_or(&[][..], |page| &page.buffer);
        labels.extend(std::iter::from_fn(|| {
            let length = u32::from_le_bytes(rest.split_off(..4)?.try_into().ok()?);
            Some(String::from_utf8_lossy(rest.split_off(..length as usize)?).into_owned())
        }));
    }
    Ok(labels.into_iter().collect())
}

/// A whole column, in the type that stores it.
pub fn arrays(mut file: Bytes, metadata: &FileMetadata, field: &ArrowField) -> PolarsResult<Vec<Box<dyn Array>>> {
    let stored = ArrowField { dtype: field.dtype.to_storage_recursive(), ..field.clone() };
    let mut arrays = Vec::new();
    for group in metadata.row_groups.iter().filter(|group| group.num_rows() > 0) {
        let chunks: Vec<&ColumnChunkMetadata> =
            group.columns_under_root_iter(&field.name).into_iter().flatten().collect();
        let types = chunks.iter().map(|chunk| &chunk.descriptor().descriptor.primitive_type).collect();
        let columns = chunks.iter().map(|chunk| pages(&mut file, chunk)).collect::<PolarsResult<_>>()?;
        arrays.extend(polars_parquet::read::column_iter_to_arrays(columns, types, stored.clone(), None)?.0);
    }
    Ok(arrays)
}
