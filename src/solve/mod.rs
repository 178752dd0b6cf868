//! Weighted least squares and Newton's method. Nothing here knows a family.

pub mod absorbed;
mod aliasing;
mod centring;
mod controls;
mod information;
mod line_search;
mod newton;
mod orthogonal;
mod peaks;
mod system;
pub mod tolerances;

pub use aliasing::Rank;
pub use centring::Centring;
pub use controls::{Controls, Smoothing};
pub use information::{Direction, Evaluation, Likelihood, judge};
pub use line_search::{backtrack, moved};
pub use newton::{Height, NEVER_GIVE_UP, Objective, Peak, Step, WhyGiveUp, climb, climb_from, climb_unless, no_start};
pub use peaks::{Effort, highest_peak};
pub use system::{PassSums, Solution, Solver, TileRows, Weigh};
