//! The stored columns of one chunk of rows.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub type Codes = Arc<Vec<u32>>;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Columns {
    pub rows: usize,
    #[serde(with = "crate::base::packed")]
    pub numbers: Vec<Arc<Vec<f64>>>,
    #[serde(with = "crate::base::packed")]
    pub codes: Vec<Codes>,
}
