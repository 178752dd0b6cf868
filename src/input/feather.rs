//! The batches of an Arrow file.
//!
//! pandas leaves the key -1 under a missing category, which polars refuses. So keys are read as plain numbers, and
//! joined to their dictionaries here.

use super::arrays::numbers;
use super::source::Seekable;
use anyhow::{Context, Result};
use polars_arrow::array::{Array, DictionaryArray, PrimitiveArray};
use polars_arrow::datatypes::ArrowDataType;
use polars_arrow::io::ipc::read::{FileMetadata, read_batch, read_file_dictionaries};
use std::sync::Arc;

/// The columns at `projection`, for each batch.
pub fn batches(
    mut file: Seekable,
    mut about: FileMetadata,
    projection: Vec<usize>,
) -> Result<impl Iterator<Item = Result<Vec<Box<dyn Array>>>> + Send> {
    let mut message = Vec::new();
    let mut data = Vec::new();
    let dictionaries = read_file_dictionaries(&mut file, &about, &mut data, Default::default())?;
    for field in Arc::make_mut(&mut about.schema).iter_values_mut() {
        if let ArrowDataType::Dictionary(key, ..) = *field.dtype.to_storage() {
            field.dtype = key.into();
        }
    }
    Ok((0..about.blocks.len()).map(move |index| {
        let wanted = Some(&projection[..]);
        let batch = read_batch(
            &mut file,
            &dictionaries,
            &about,
            wanted,
            None,
            index,
            false,
            &mut message,
            &mut data,
            Default::default(),
        )?;
        let mut arrays = batch.into_arrays();
        for (array, &position) in arrays.iter_mut().zip(&projection) {
            let Some(id) = about.ipc_schema.fields[position].dictionary_id else { continue };
            let values = dictionaries.get(&id).context("a dictionary is missing")?;
            let key = |key: f64| (!key.is_nan()).then_some(key as i64);
            let keys = PrimitiveArray::from_iter(numbers(&**array).into_iter().flatten().map(key));
            *array = DictionaryArray::try_from_keys(keys, values.clone(), false)?.boxed();
        }
        Ok(arrays)
    }))
}
