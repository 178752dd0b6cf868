//! Files to typed column chunks. Nothing here knows a model, and no polars type leaves.

mod arrays;
mod arrow;
mod blocks;
mod cells;
mod columnar;
mod columns;
mod compression;
mod cuts;
mod dates;
mod decimals;
mod declarations;
mod delimited;
mod dialect;
mod drawn;
mod evidence;
mod format;
mod grids;
mod header;
mod json_lines;
mod margins;
mod matrix;
mod names;
mod parquet;
mod paths;
mod portions;
mod reader;
mod records;
mod regular;
mod settle;
mod source;
mod spelling;
mod statistical;
mod suspects;
mod table;
mod verdict;

mod workbook;

pub use cells::{Column, Labels, Numbers, Type, count_codes};
pub use dates::{DateOrder, iso_date, iso_text};
pub use format::Options;
pub use matrix::NumberMatrix;
pub use reader::{Reader, Want};
pub use spelling::Mark;
pub use suspects::sentinel;
pub use table::{Rows, Table};
