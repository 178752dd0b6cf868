//! Learns a `Recipe` from data, and turns rows into the columns of a design. Nothing here knows a family.

mod arguments;
mod bases;
mod binder;
mod contrast;
mod elementary;
mod factors;
mod filter;
mod folds;
mod frame;
mod functions;
mod givens;
mod learn;
mod levels;
mod matrix;
mod operators;
mod order;
mod plan;
mod prepare;
mod recipe;
mod response;
mod spline;
mod value;

pub use contrast::Contrast;
pub use elementary::Elementary;
pub use folds::Folds;
pub use frame::{Block, Frame};
pub use givens::{FactorOptions, Input, Learned};
pub use learn::{WeightedSum, quantiles};
pub use matrix::Design;
pub use plan::{Plan, cluster_ways};
pub use prepare::Prepared;
pub use recipe::{Encoder, Recipe, Shape, Variable};
pub use response::{Form, Response, ResponseRule};
pub use value::Eval;
