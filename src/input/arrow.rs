//! The messages of an Arrow file or stream. polars decodes each column in use alone, so that no other can stop it.
//!
//! Keys are joined to their dictionaries here, as polars takes neither the -1 that pandas leaves under a missing
//! category nor a dictionary that is sent in deltas.

use super::source::{Container, Seekable};
use crate::base::error::guarded;
use anyhow::{Context, Result, bail, ensure};
use polars_arrow::array::{Array, DictionaryArray, FixedSizeBinaryArray, PrimitiveArray};
use polars_arrow::compute::concatenate::concatenate;
use polars_arrow::datatypes::{ArrowDataType, Field};
use polars_arrow::io::ipc::IpcSchema;
use polars_arrow::io::ipc::read::{common::read_record_batch, deserialize_schema};
use polars_arrow::types::{NativeType, i256};
use polars_arrow_format::ipc::planus::{Builder, ReadAsRoot};
use polars_arrow_format::ipc::{self, Message, MessageHeader, MetadataVersion, RecordBatch, Schema, Type};
use std::collections::HashMap;
use std::ops::Range;

/// Its rows, and an array for each column in use.
pub type ArrayBatch = (usize, Vec<Box<dyn Array>>);

pub struct Arrow {
    schema: Schema,
    /// Where each message starts, in the order in which they take effect.
    messages: Vec<u64>,
    /// The rows of the largest batch.
    pub most_rows: usize,
}

/// The message at an offset, with the bytes of its body. `None` at the end of a stream.
fn message(file: &Seekable, mut offset: u64) -> Result<Option<(MessageHeader, Range<u64>)>> {
    let mut bytes = Vec::new();
    let mut length = u32::MAX;
    // All but the oldest writers put a word of ones before the length.
    for _ in 0..2 {
        if length == u32::MAX && offset != file.len()? {
            file.read_range(offset..offset + 4, &mut bytes)?;
            length = u32::from_le_bytes(bytes[..].try_into()?);
            offset += 4;
        }
    }
    if length == 0 || length == u32::MAX {
        return Ok(None);
    }
    let start = offset + u64::from(length);
    file.read_range(offset..start, &mut bytes)?;
    let message = Message::try_from(ipc::MessageRef::read_as_root(&bytes)?)?;
    let body = start..start + u64::try_from(message.body_length)?;
    ensure!(body.end <= file.len()?, "its last batch is cut short");
    Ok(Some((message.header.context("a message is empty")?, body)))
}

/// The schema in a message, as a Parquet file notes it too.
pub fn schema_in(bytes: &[u8]) -> Result<Schema> {
    match message(&Seekable::Memory(std::io::Cursor::new(bytes.into())), 0)? {
        Some((MessageHeader::Schema(schema), _)) => Ok(*schema),
        _ => bail!("it has no schema"),
    }
}

/// The message for a schema of one field.
pub fn schema_of_one(field: &ipc::Field) -> Vec<u8> {
    let schema = Schema {
        endianness: ipc::Endianness::Little,
        fields: Some(vec![field.clone()]),
        custom_metadata: None,
        features: None,
    };
    let header = Some(MessageHeader::Schema(Box::new(schema)));
    Builder::new()
        .finish(Message { version: MetadataVersion::V5, header, body_length: 0, custom_metadata: None }, None)
        .to_vec()
}

/// What a field takes up in a batch: nodes, buffers, and counts of further buffers. `views` are the counts from its own on.
fn extent(field: &ipc::Field, views: &[i64]) -> Result<[usize; 3]> {
    if field.dictionary.is_some() {
        return Ok([1, 2, 0]);
    }
    let buffers = match field.type_.as_ref().context("a column has no type")? {
        Type::BinaryView(_) | Type::Utf8View(_) => {
            return Ok([1, 2 + usize::try_from(*views.first().context("a column has no buffers")?)?, 1]);
        }
        Type::Null(_) | Type::RunEndEncoded(_) => 0,
        Type::Struct(_) | Type::FixedSizeList(_) => 1,
        Type::Union(union) => 1 + usize::from(union.mode == ipc::UnionMode::Dense),
        Type::Int(_)
        | Type::FloatingPoint(_)
        | Type::Bool(_)
        | Type::Decimal(_)
        | Type::Date(_)
        | Type::Time(_)
        | Type::Timestamp(_)
        | Type::Interval(_)
        | Type::Duration(_)
        | Type::FixedSizeBinary(_)
        | Type::List(_)
        | Type::LargeList(_)
        | Type::Map(_) => 2,
        Type::Binary(_)
        | Type::Utf8(_)
        | Type::LargeBinary(_)
        | Type::LargeUtf8(_)
        | Type::ListView(_)
        | Type::LargeListView(_) => 3,
    };
    after([1, buffers, 0], field.children.as_deref().unwrap_or_default(), views)
}

/// Where some fields end, if they begin at `start`.
fn after(mut start: [usize; 3], fields: &[ipc::Field], views: &[i64]) -> Result<[usize; 3]> {
    for field in fields {
        let own = extent(field, views.get(start[2]..).unwrap_or_default())?;
        start = std::array::from_fn(|at| start[at].saturating_add(own[at]));
    }
    Ok(start)
}

/// A column in use, with how polars is to read its values.
struct Wanted {
    position: usize,
    values: (Field, IpcSchema),
    /// Its dictionary's number, and how to read its keys.
    keys: Option<(i64, (Field, IpcSchema))>,
}

/// The array of a field that starts at `start` in a batch.
fn decode(
    file: &mut Seekable,
    batch: &RecordBatch,
    body: u64,
    start: [usize; 3],
    (field, about): &(Field, IpcSchema),
) -> Result<Box<dyn Array>> {
    fn from<T: Clone>(all: &Option<Vec<T>>, first: usize) -> Option<Vec<T>> {
        Some(all.as_ref()?.get(first..)?.to_vec())
    }
    let own = RecordBatch {
        length: batch.length,
        nodes: from(&batch.nodes, start[0]),
        buffers: from(&batch.buffers, start[1]),
        compression: batch.compression.clone(),
        variadic_buffer_counts: from(&batch.variadic_buffer_counts, start[2]),
    };
    let mut builder = Builder::new();
    let own = ipc::RecordBatchRef::read_as_root(builder.finish(own, None))?;
    // polars reads the widest decimals only as their bytes.
    let is_wide = matches!(field.dtype, ArrowDataType::Decimal256(..));
    let stored =
        if is_wide { Field { dtype: ArrowDataType::FixedSizeBinary(32), ..field.clone() } } else { field.clone() };
    let schema = [stored].into_iter().collect();
    let read = read_record_batch(
        own,
        &schema,
        about,
        None,
        None,
        &Default::default(),
        MetadataVersion::V5,
        file,
        body,
        &mut Vec::new(),
        Default::default(),
    )?;
    let array = read.into_arrays().swap_remove(0);
    let Some(bytes) = array.as_any().downcast_ref::<FixedSizeBinaryArray>().filter(|_| is_wide) else {
        return Ok(array);
    };
    let digits = bytes.iter().map(|cell| Some(i256::from_le_bytes(cell?.try_into().ok()?)));
    Ok(PrimitiveArray::from_iter(digits).to(field.dtype.clone()).boxed())
}

fn has_inner_dictionary(field: &ipc::Field) -> bool {
    field.children.iter().flatten().any(|child| child.dictionary.is_some() || has_inner_dictionary(child))
}

/// Keys of any width as those of one.
fn widened(keys: &dyn Array) -> Option<PrimitiveArray<u32>> {
    macro_rules! of_types {
        ($($key:ty),*) => {$(
            if let Some(keys) = keys.as_any().downcast_ref::<PrimitiveArray<$key>>() {
                return Some(keys.iter().map(|key| Some(u32::try_from(i128::from(*key?)).unwrap_or(u32::MAX))).collect());
            }
        )*};
    }
    of_types!(i8, i16, i32, i64, u8, u16, u32, u64);
    None
}

impl Arrow {
    pub fn open(file: &Seekable, container: Container) -> Result<Self> {
        let (schema, listed) = if container == Container::ArrowFile { footer(file)? } else { stream(file)? };
        let mut most_rows = 0;
        for &offset in &listed {
            if let Some((MessageHeader::RecordBatch(batch), _)) = message(file, offset)? {
                most_rows = most_rows.max(usize::try_from(batch.length)?);
            }
        }
        Ok(Self { schema, messages: listed, most_rows })
    }

    fn stored_fields(&self) -> &[ipc::Field] {
        self.schema.fields.as_deref().unwrap_or_default()
    }

    fn described(&self, field: &ipc::Field) -> Result<(Field, IpcSchema)> {
        let (schema, about, _) = guarded(|| Ok(deserialize_schema(&schema_of_one(field))?))?;
        let field = schema.iter_values().next().context("a column has no type")?.clone();
        Ok((field, IpcSchema { is_little_endian: self.schema.endianness == ipc::Endianness::Little, ..about }))
    }

    /// A column whose type polars does not know is `Unknown`.
    pub fn fields(&self) -> Vec<Field> {
        let unknown =
            |field: &ipc::Field| Field::new(field.name.as_deref().unwrap_or("").into(), ArrowDataType::Unknown, true);
        self.stored_fields()
            .iter()
            .map(|field| match self.described(field) {
                Ok((described, _)) if !has_inner_dictionary(field) => described,
                _ => unknown(field),
            })
            .collect()
    }

    pub fn pandas_note(&self) -> Option<String> {
        self.schema.custom_metadata.iter().flatten().find(|note| note.key.as_deref() == Some("pandas"))?.value.clone()
    }

    fn wanted(&self, position: usize) -> Result<Wanted> {
        let stored = &self.stored_fields()[position];
        let values = self.described(&ipc::Field { dictionary: None, ..stored.clone() })?;
        let Some(dictionary) = &stored.dictionary else { return Ok(Wanted { position, values, keys: None }) };
        let type_ = dictionary.index_type.clone().map(Type::Int);
        let keys = ipc::Field { type_, dictionary: None, children: None, custom_metadata: None, ..stored.clone() };
        Ok(Wanted { position, values, keys: Some((dictionary.id, self.described(&keys)?)) })
    }

    /// The columns at `positions`.
    pub fn batches(
        &self,
        mut file: Seekable,
        positions: &[usize],
    ) -> Result<impl Iterator<Item = Result<ArrayBatch>> + Send> {
        let wanted: Vec<Wanted> = positions.iter().map(|&position| self.wanted(position)).collect::<Result<_>>()?;
        let mut dictionaries = HashMap::<i64, Box<dyn Array>>::new();
        let mut take = move |offset: u64| match message(&file, offset)?.context("a batch is missing")? {
            (MessageHeader::DictionaryBatch(sent), body) => {
                if let Some(column) =
                    wanted.iter().find(|column| column.keys.as_ref().is_some_and(|(id, _)| *id == sent.id))
                {
                    let mut values = decode(
                        &mut file,
                        &*sent.data.context("a dictionary is empty")?,
                        body.start,
                        [0; 3],
                        &column.values,
                    )?;
                    if let Some(earlier) = dictionaries.get(&sent.id).filter(|_| sent.is_delta) {
                        values = concatenate(&[&**earlier, &*values])?;
                    }
                    dictionaries.insert(sent.id, values);
                }
                Ok(None)
            }
            (MessageHeader::RecordBatch(batch), body) => {
                let views = batch.variadic_buffer_counts.as_deref().unwrap_or_default();
                let mut arrays = Vec::new();
                for column in &wanted {
                    let start = after([0; 3], &self.stored_fields()[..column.position], views)?;
                    let array = decode(
                        &mut file,
                        &batch,
                        body.start,
                        start,
                        column.keys.as_ref().map_or(&column.values, |(_, keys)| keys),
                    )?;
                    arrays.push(match &column.keys {
                        Some((id, _)) => {
                            let values = dictionaries.get(id).context("a dictionary is missing")?.clone();
                            DictionaryArray::try_from_keys(
                                widened(&*array).context("a key is no number")?,
                                values,
                                false,
                            )?
                            .boxed()
                        }
                        None => array,
                    });
                }
                Ok(Some((usize::try_from(batch.length)?, arrays)))
            }
            (MessageHeader::Schema(_) | MessageHeader::Tensor(_) | MessageHeader::SparseTensor(_), _) => {
                bail!("a message is no batch")
            }
        };
        Ok(self.messages.iter().filter_map(move |&offset| take(offset).transpose()))
    }
}

/// A file ends with its footer, the footer's length and `ARROW1`. The footer lists the messages.
fn footer(file: &Seekable) -> Result<(Schema, Vec<u64>)> {
    let mut bytes = Vec::new();
    let end = file.len()?.saturating_sub(10);
    file.read_range(end..end + 10, &mut bytes)?;
    ensure!(bytes.ends_with(b"ARROW1"), "it has no footer");
    let length = u32::from_le_bytes(bytes[..4].try_into()?);
    file.read_range(end.saturating_sub(length.into())..end, &mut bytes)?;
    let footer = ipc::Footer::try_from(ipc::FooterRef::read_as_root(&bytes)?)?;
    let blocks = footer.dictionaries.into_iter().chain(footer.record_batches).flatten();
    let offsets = blocks.map(|block| u64::try_from(block.offset)).collect::<Result<_, _>>()?;
    Ok((*footer.schema.context("it has no schema")?, offsets))
}

/// A stream is its schema, and then one message after another.
fn stream(file: &Seekable) -> Result<(Schema, Vec<u64>)> {
    let Some((MessageHeader::Schema(schema), mut body)) = message(file, 0)? else { bail!("it has no schema") };
    let mut offsets = Vec::new();
    while let Some((_, next)) = message(file, body.end)? {
        offsets.push(body.end);
        body = next;
    }
    Ok((*schema, offsets))
}
