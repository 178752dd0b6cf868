//! Serde for columns as raw bytes, which makes a spilled chunk as quick to read as to copy.

use bytemuck::Pod;
use serde::{Deserialize, Deserializer, Serializer};
use std::sync::Arc;

/// A field that holds any number of columns.
pub trait Packable {
    type Element: Pod;
    fn columns(&self) -> &[Arc<Vec<Self::Element>>];
    fn of(columns: Vec<Arc<Vec<Self::Element>>>) -> Self;
}

impl<T: Pod> Packable for Arc<Vec<T>> {
    type Element = T;

    fn columns(&self) -> &[Self] {
        std::slice::from_ref(self)
    }

    fn of(mut columns: Vec<Self>) -> Self {
        columns.pop().unwrap_or_default()
    }
}

impl<T: Pod> Packable for Option<Arc<Vec<T>>> {
    type Element = T;

    fn columns(&self) -> &[Arc<Vec<T>>] {
        self.as_slice()
    }

    fn of(mut columns: Vec<Arc<Vec<T>>>) -> Self {
        columns.pop()
    }
}

impl<T: Pod> Packable for Vec<Arc<Vec<T>>> {
    type Element = T;

    fn columns(&self) -> &[Arc<Vec<T>>] {
        self
    }

    fn of(columns: Self) -> Self {
        columns
    }
}

struct Bytes<'a>(&'a [u8]);

impl serde::Serialize for Bytes<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

pub fn serialize<C: Packable, S: Serializer>(field: &C, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(field.columns().iter().map(|column| Bytes(bytemuck::cast_slice(column))))
}

pub fn deserialize<'de, C: Packable, D: Deserializer<'de>>(deserializer: D) -> Result<C, D::Error> {
    let column = |bytes: &[u8]| {
        Arc::new(bytes.chunks_exact(size_of::<C::Element>()).map(bytemuck::pod_read_unaligned).collect())
    };
    Ok(C::of(Vec::<&[u8]>::deserialize(deserializer)?.into_iter().map(column).collect()))
}
