//! The level order of a dictionary column, as pandas and R write one. polars' own readers lose it.

use polars::io::mmap::MmapBytesReader;
use polars::io::parquet::read::FileMetadata;
use polars::prelude::{PolarsResult, Series};
use polars_arrow::array::{Array, DictionaryArray};
use polars_arrow::io::ipc::read::{FileReader, StreamReader, StreamState, read_file_metadata, read_stream_metadata};
use polars_parquet::parquet::read::{BasicDecompressor, PageReader};
use std::io::{Cursor, Read, Seek, SeekFrom};

type ByteString = Box<dyn MmapBytesReader>;

/// From the dictionary page of the first row group, where each entry follows its length.
pub fn of_parquet(mut file: ByteString, metadata: &FileMetadata, name: &str) -> PolarsResult<Vec<String>> {
    let Some(chunk) = metadata.row_groups.first().and_then(|group| group.columns_under_root_iter(name)?.next()) else {
        return Ok(Vec::new());
    };
    let (range, mut bytes) = (chunk.byte_range(), Vec::new());
    file.seek(SeekFrom::Start(range.start))?;
    file.take(range.end - range.start).read_to_end(&mut bytes)?;
    let pages = PageReader::new(Cursor::new(bytes.into()), chunk, Vec::new(), usize::MAX);
    let page = BasicDecompressor::new(pages, Vec::new()).read_dict_page()?;
    let mut rest = page.as_ref().map_or(&[][..], |page| &page.buffer);
    let next = || {
        let length = u32::from_le_bytes(rest.split_off(..4)?.try_into().ok()?);
        Some(String::from_utf8_lossy(rest.split_off(..length as usize)?).into_owned())
    };
    Ok(std::iter::from_fn(next).collect())
}

/// From the first batch of an Arrow file or stream.
pub fn of_arrow(mut file: ByteString, is_stream: bool, position: usize) -> PolarsResult<Vec<String>> {
    let batch = if is_stream {
        let metadata = read_stream_metadata(&mut file)?;
        let first = StreamReader::new(file, metadata, Some(vec![position])).next().transpose()?;
        if let Some(StreamState::Some(batch)) = first { Some(batch) } else { None }
    } else {
        let metadata = read_file_metadata(&mut file)?;
        FileReader::new(file, metadata, Some(vec![position]), Some(1)).next().transpose()?
    };
    let Some(values) = batch.and_then(|batch| dictionary(&**batch.arrays().first()?)) else { return Ok(Vec::new()) };
    Ok(Series::from_arrow("".into(), values)?.str()?.iter().flatten().map(String::from).collect())
}

fn dictionary(column: &dyn Array) -> Option<Box<dyn Array>> {
    macro_rules! with_keys {
        ($($key:ty),*) => { None$(.or(column.as_any().downcast_ref::<DictionaryArray<$key>>().map(DictionaryArray::values)))* };
    }
    with_keys!(i8, i16, i32, i64, u8, u16, u32, u64).cloned()
}
