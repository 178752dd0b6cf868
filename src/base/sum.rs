//! What a pass over the rows brings back: a value that merges with that of later rows, and that can leave the process.

use indexmap::IndexMap;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::hash::{BuildHasher, Hash};

pub trait Sum: Serialize + DeserializeOwned + Send {
    fn merge(&mut self, later: Self);
}

/// Declares a struct that is a `Sum` field by field.
macro_rules! sum {
    ($(#[$note:meta])* $public:vis struct $name:ident { $($(#[$own:meta])* $open:vis $field:ident: $type:ty),* $(,)? }) => {
        $(#[$note])*
        #[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
        $public struct $name { $($(#[$own])* $open $field: $type),* }

        impl $crate::base::sum::Sum for $name {
            fn merge(&mut self, later: Self) {
                $($crate::base::sum::Sum::merge(&mut self.$field, later.$field);)*
            }
        }
    };
}

pub(crate) use sum;

impl Sum for f64 {
    fn merge(&mut self, later: Self) {
        *self += later;
    }
}

impl Sum for usize {
    fn merge(&mut self, later: Self) {
        *self += later;
    }
}

/// Whether any row said so.
impl Sum for bool {
    fn merge(&mut self, later: Self) {
        *self |= later;
    }
}

/// Entry by entry. An entry that one side lacks is empty there.
impl<S: Sum> Sum for Vec<S> {
    fn merge(&mut self, mut later: Self) {
        let more = later.split_off(self.len().min(later.len()));
        for (own, later) in self.iter_mut().zip(later) {
            own.merge(later);
        }
        self.extend(more);
    }
}

impl<A: Sum, B: Sum> Sum for (A, B) {
    fn merge(&mut self, later: Self) {
        self.0.merge(later.0);
        self.1.merge(later.1);
    }
}

/// Keys stay in the order of their first rows. With `()` for the sums, it is a set.
impl<K: Serialize + DeserializeOwned + Send + Hash + Eq, S: Sum, H: BuildHasher + Default + Send> Sum
    for IndexMap<K, S, H>
{
    fn merge(&mut self, later: Self) {
        for (key, sum) in later {
            match self.get_mut(&key) {
                Some(own) => own.merge(sum),
                None => drop(self.insert(key, sum)),
            }
        }
    }
}

impl Sum for () {
    fn merge(&mut self, (): Self) {}
}

pub type ByKey<K, S> = IndexMap<K, S, foldhash::fast::RandomState>;

/// The least and the greatest of some values. NaN is passed over.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Extremes {
    pub least: f64,
    pub greatest: f64,
}

impl Default for Extremes {
    fn default() -> Self {
        Self { least: f64::INFINITY, greatest: f64::NEG_INFINITY }
    }
}

impl Extremes {
    pub fn see(&mut self, value: f64) {
        self.merge(Self { least: value, greatest: value });
    }
}

impl Sum for Extremes {
    fn merge(&mut self, later: Self) {
        self.least = self.least.min(later.least);
        self.greatest = self.greatest.max(later.greatest);
    }
}

/// The item of the first row that has one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct First<T>(pub Option<T>);

impl<T> Default for First<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: Serialize + DeserializeOwned + Send> Sum for First<T> {
    fn merge(&mut self, later: Self) {
        self.0 = self.0.take().or(later.0);
    }
}

/// Items in the order of their rows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Gathered<T>(pub Vec<T>);

impl<T> Default for Gathered<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Serialize + DeserializeOwned + Send> Sum for Gathered<T> {
    fn merge(&mut self, later: Self) {
        self.0.extend(later.0);
    }
}
