//! Tests, intervals, residuals and predictions: a fit in, plain values out. Nothing here prints.

pub mod all_levels;
mod analysis;
pub mod anova;
mod bootstrap;
pub mod calibration;
pub mod classification;
pub mod comparison;
pub mod curves;
pub mod diagnose;
pub mod diagnostics;
pub mod effects;
pub mod hypothesis;
mod inputs;
pub mod means;
pub mod partial;
mod predictor;
mod profile;
mod profile_together;
mod reference_grid;
pub mod residuals;
mod robust;
pub mod row_laws;
mod scoring;
pub mod selection;
mod slopes;
pub mod summary;
pub mod validation;
mod vcov;
mod verdict;

pub use analysis::{Analysis, Estimate, Study};
pub use inputs::Setting;
pub use predictor::{FittedModel, Predictor, Scale};
pub use robust::Robust;
pub use scoring::Scoring;
pub use vcov::Vcov;
pub use verdict::penalized_warnings;
