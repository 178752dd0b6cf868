//! What every layer shares: messages, limits, number text, ordered parallelism and chunk storage.

pub mod cluster;
pub mod error;
pub mod limits;
pub mod number;
pub mod packed;
pub mod pages;
pub mod parallel;
pub mod progress;
pub mod random;
pub mod rows;
pub mod simd;
pub mod sizes;
pub mod sum;
pub mod text;
pub mod warning;
