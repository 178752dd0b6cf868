//! Columns that are functions of stored ones. They are computed for a tile at a time, and never kept.

use std::ops::Range;
use std::sync::Arc;

use super::Columns;

/// A few rows of some columns.
pub struct Strip {
    rows: usize,
    values: Vec<f64>,
}

impl Strip {
    /// Between the columns, which would otherwise all fall in the same cache sets.
    const PADDING: usize = 8;

    pub fn zeros(rows: usize, width: usize) -> Self {
        Self { rows, values: vec![0.0; (rows + Self::PADDING) * width] }
    }

    pub fn column(&self, column: usize) -> &[f64] {
        &self.values[column * (self.rows + Self::PADDING)..][..self.rows]
    }

    pub fn column_mut(&mut self, column: usize) -> &mut [f64] {
        &mut self.values[column * (self.rows + Self::PADDING)..][..self.rows]
    }

    #[inline(always)]
    pub fn set_row(&mut self, row: usize, values: &[f64]) {
        for (column, value) in values.iter().enumerate() {
            self.values[column * (self.rows + Self::PADDING) + row] = *value;
        }
    }
}

/// Some functions of one or more numbers.
pub trait Expand: std::fmt::Debug + Send + Sync {
    fn width(&self) -> usize;

    /// A column for each function, at the rows of its arguments.
    fn at(&self, arguments: &[&[f64]]) -> Strip;
}

#[derive(Clone, Debug)]
pub struct Expanded {
    pub functions: Arc<dyn Expand>,
    /// The stored columns that they take.
    pub arguments: Vec<usize>,
}

impl PartialEq for Expanded {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.functions, &other.functions) && self.arguments == other.arguments
    }
}

impl Expanded {
    pub fn over(&self, columns: &Columns, rows: Range<usize>) -> Strip {
        self.functions.at(&Vec::from_iter(self.arguments.iter().map(|&column| &columns.numbers[column][rows.clone()])))
    }
}
