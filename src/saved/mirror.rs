//! Types of a file format that mirror working types. When a working type changes, its mirror stops compiling, and gets
//! a conversion by hand. The format itself cannot drift.

use indexmap::IndexMap;

pub trait Mirror {
    type Working;

    fn save(working: &Self::Working) -> Self;

    fn open(self) -> Self::Working;
}

macro_rules! as_they_are {
    ($($plain:ty),*) => {$(
        impl Mirror for $plain {
            type Working = Self;

            fn save(working: &Self) -> Self {
                working.to_owned()
            }

            fn open(self) -> Self {
                self
            }
        }
    )*};
}

as_they_are!(bool, u32, usize, f64, String, (usize, f64));

macro_rules! item_by_item {
    ($($container:ident),*) => {$(
        impl<M: Mirror> Mirror for $container<M> {
            type Working = $container<M::Working>;

            fn save(working: &Self::Working) -> Self {
                item_by_item!($container working.iter().map(M::save))
            }

            fn open(self) -> Self::Working {
                item_by_item!($container self.into_iter().map(M::open))
            }
        }
    )*};
    (Vec $items:expr) => { $items.collect() };
    (Option $items:expr) => { $items.next() };
}

item_by_item!(Vec, Option);

impl<M: Mirror> Mirror for IndexMap<String, M> {
    type Working = IndexMap<String, M::Working>;

    fn save(working: &Self::Working) -> Self {
        working.iter().map(|(key, value)| (key.clone(), M::save(value))).collect()
    }

    fn open(self) -> Self::Working {
        self.into_iter().map(|(key, value)| (key, value.open())).collect()
    }
}

/// Declares a struct or an enum with serde and `Mirror`. A struct's `else` gives the fields that are not saved.
macro_rules! mirror {
    (struct $name:ident = $($working:ident)::+ { $($(#[$note:meta])* $field:ident: $type:ty),* $(,)? } $(else { $($unsaved:tt)* })?) => {
        #[derive(serde::Serialize, serde::Deserialize)]
        pub struct $name { $($(#[$note])* $field: $type),* }

        impl Mirror for $name {
            type Working = $($working)::+;

            fn save(working: &Self::Working) -> Self {
                Self { $($field: Mirror::save(&working.$field)),* }
            }

            fn open(self) -> Self::Working {
                $($working)::+ { $($field: self.$field.open(),)* $($($unsaved)*)? }
            }
        }
    };
    ($(#[$note:meta])* enum $name:ident = $working:ty {
        $($variant:ident $(($value:ident: $inner:ty))? $({ $($field:ident: $type:ty),* })?),* $(,)?
    }) => {
        #[derive(serde::Serialize, serde::Deserialize)]
        #[serde(rename_all = "snake_case")]
        $(#[$note])*
        pub enum $name { $($variant $(($inner))? $({ $($field: $type),* })?),* }

        impl Mirror for $name {
            type Working = $working;

            fn save(working: &Self::Working) -> Self {
                type Working = $working;
                match working {$(
                    Working::$variant $(($value))? $({ $($field),* })? =>
                        Self::$variant $((Mirror::save($value)))? $({ $($field: Mirror::save($field)),* })?
                ),*}
            }

            fn open(self) -> Self::Working {
                type Working = $working;
                match self {$(
                    Self::$variant $(($value))? $({ $($field),* })? =>
                        Working::$variant $(($value.open()))? $({ $($field: $field.open()),* })?
                ),*}
            }
        }
    };
}

pub(super) use mirror;
