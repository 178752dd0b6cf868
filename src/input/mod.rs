//! Files to typed column chunks. Nothing here knows a model, and no polars type leaves.

mod blocks;
mod categories;
mod cells;
mod columnar;
mod dates;
mod delimited;
mod dialect;
mod evidence;
mod header;
mod json_lines;
mod names;
mod reader;
mod records;
mod regular;
mod source;
mod spelling;
mod table;
mod verdict;
mod views;
mod workbook;

pub use cells::{Column, Labels, Numbers, Type, count_codes};
pub use dates::{DateOrder, iso_date, iso_text};
pub use reader::{Options, Reader, Want};
pub use spelling::Mark;
pub use table::{Rows, Table};
