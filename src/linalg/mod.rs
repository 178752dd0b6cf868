//! Cross products, factorisations and aliasing. Nothing here knows statistics.

mod cholesky;
mod columns;
mod complement;
mod covariance;
mod echelon;
mod elimination;
mod expansion;
mod gram;
mod layout;
mod qr;
mod sparse;
mod split;
mod tally;
mod tile;

pub use cholesky::{Inverse, Pivots, invert_dense, lower_root};
pub use columns::{Codes, Columns};
pub use complement::free_directions;
pub use covariance::{BlockRow, Covariance};
pub use echelon::{orthogonal_complement, trailing_pivots};
pub use elimination::Elimination;
pub use expansion::{Expand, Expanded, Strip};
pub use gram::Gram;
pub use layout::{Coding, Layout, Part, Product};
pub use qr::Triangle;
pub use sparse::{SparseCholesky, SparsePattern};
pub use tally::Tally;
pub use tile::{Spread, TILE_ROWS, Tile};

/// The non-zero entries of a row or a vector.
pub type Entries = Vec<(usize, f64)>;

/// Serde for a matrix, by columns.
pub mod by_columns {
    use faer::Mat;
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<S: Serializer>(matrix: &Mat<f64>, serializer: S) -> Result<S::Ok, S::Error> {
        (matrix.nrows(), (0..matrix.ncols()).map(|j| matrix.col_as_slice(j)).collect::<Vec<_>>()).serialize(serializer)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Mat<f64>, D::Error> {
        let (rows, columns) = <(usize, Vec<Vec<f64>>)>::deserialize(deserializer)?;
        Ok(Mat::from_fn(rows, columns.len(), |i, j| columns[j][i]))
    }
}

/// Keeps faer's own operators on one thread, since they might split a sum by the thread count.
pub fn fix_summation_order() {
    faer::set_global_parallelism(faer::Par::Seq);
}

/// All cores for a large dense product. faer splits only the output, so the sums stay the same.
fn parallelism(size: usize) -> faer::Par {
    if size < crate::base::sizes::sizes().parallel_columns { faer::Par::Seq } else { faer::Par::rayon(0) }
}
