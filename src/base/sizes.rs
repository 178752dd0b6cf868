//! The sizes at which one algorithm gives way to another. None may change an answer by more than its tolerance, but for the
//! searches among several peaks, which are narrower on many rows.
//!
//! The tests check that on small data, by moving them: `GLMFIT_SIZES='{"large_rows": 50}'`.

use super::error::misuse;
use anyhow::Result;
use serde::Deserialize;
use std::sync::OnceLock;

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Sizes {
    /// The text of one chunk of rows. The cuts depend on the bytes alone, never on threads or on a pipe.
    pub chunk_bytes: usize,
    /// Above 1, the chunks are folded in so many partitions, whose sums pass through their serialised form.
    pub partitions: usize,
    /// A quantile sorts at most so many values. Beyond that, or beyond `--memory`, histograms narrow them down.
    pub sorted_values: usize,

    /// So few columns of a factor are cheaper as dense ones than as a slot paired with every other slot.
    pub dense_factor_columns: usize,
    /// Small factors share a slot of up to so many cells. The table of two such slots stays in cache.
    pub shared_cells: usize,
    /// A slot that is the only one has no such table. Then rows with the same levels are pooled outright.
    pub pooled_cells: usize,
    /// Up to so many dense columns, plain dot products beat a matrix product.
    pub dotted_columns: usize,
    /// Eliminating a block-diagonal part first pays from about so many columns.
    pub eliminated_columns: usize,
    /// From so many columns, sum contrasts are fitted against the last level, so that they can be eliminated.
    pub rebased_columns: usize,
    /// A dense product of this order is worth all cores.
    pub parallel_columns: usize,
    /// Below so many operations QR costs next to nothing, and takes over long before a printed digit is at stake.
    pub cheap_qr_operations: f64,
    /// Above so many, QR is applied to the doubtful columns alone.
    pub whole_qr_operations: f64,

    /// Up to so many rows IRLS follows R's path, for R's digits. Above, any route to the optimum will do.
    pub large_rows: usize,
    /// A sample gives a start worth having if it has so many rows in all, and so many for each column.
    pub sample_rows: usize,
    pub sample_rows_per_column: usize,
    /// With more dense columns than this, or more to factor than the next, X'WX costs several times as much as X'v.
    pub wide_dense_columns: usize,
    pub wide_columns: usize,
    /// Up to so many rows times columns, a deviance that is not convex is tried from scattered starts.
    pub scattered_start_cells: usize,
    /// Up to so many rows, a likelihood of several peaks is climbed from every start.
    pub every_start_rows: usize,
    /// Above that, a sample of so many rows picks the starts that are worth climbing from.
    pub start_sample_rows: usize,
    /// A wide model needs a larger sample. Above this, all the climbs on it would cost more than the fit itself.
    pub most_start_sample_rows: usize,
    /// With so many levels in its zero part, a wide model that is heading for a step at each level is given up. With fewer it often gets there,
    /// and is worth a second start.
    pub unsettled_levels: usize,
    /// Nor is it given up before its iterations have passed over so many rows in all, which takes a second or two.
    pub searched_rows: usize,
    /// Up to so many rows, a mixed model is climbed from every probe, however low it lies.
    pub every_probe_rows: usize,
    /// The rows of a mixed model that one thread takes at a time. Their columns then stay in cache.
    pub mixed_run_rows: usize,
    /// Below so many sums in a pass, checking the strong rule would cost a penalised path more than it saves.
    pub screened_sums: usize,
}

impl Default for Sizes {
    fn default() -> Self {
        Self {
            chunk_bytes: 1 << 20,
            partitions: 1,
            sorted_values: usize::MAX,
            dense_factor_columns: 2,
            shared_cells: 128,
            pooled_cells: 2048,
            dotted_columns: 8,
            eliminated_columns: 256,
            rebased_columns: 300,
            parallel_columns: 400,
            cheap_qr_operations: 2e7,
            whole_qr_operations: 1e9,
            large_rows: 100_000,
            sample_rows: 40_000,
            sample_rows_per_column: 150,
            wide_dense_columns: 40,
            wide_columns: 800,
            scattered_start_cells: 20_000,
            every_start_rows: 20_000,
            start_sample_rows: 4_000,
            most_start_sample_rows: 40_000,
            unsettled_levels: 1_000,
            searched_rows: 4_000_000,
            mixed_run_rows: 8192,
            every_probe_rows: 1_000,
            screened_sums: 20_000,
        }
    }
}

static SIZES: OnceLock<Sizes> = OnceLock::new();

pub fn sizes() -> &'static Sizes {
    SIZES.get_or_init(Sizes::default)
}

pub fn in_environment() -> Option<String> {
    std::env::var("GLMFIT_SIZES").ok()
}

pub fn set(text: Option<String>) -> Result<()> {
    let Some(text) = text else { return Ok(()) };
    let given = serde_json::from_str(&text).map_err(|error| misuse(format!("GLMFIT_SIZES: {error}"), "unset it"))?;
    SIZES.get_or_init(|| given);
    Ok(())
}
