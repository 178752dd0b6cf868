//! Fits a model to a frame: IRLS, and a file for each other kind of model. Nothing here prints.

mod aliasing;
mod centring;
mod clogit;
mod firth;
mod information;
mod irls;
mod joint;
mod mixed;
mod model;
mod multipart;
mod negbin;
mod newton;
mod orthogonal;
pub mod penalized;
mod plain;
mod rescue;
mod result;
mod review;
mod separation;
mod solver;
mod starts;

pub use centring::Centring;
pub use clogit::stratum_scores;

pub use aliasing::Rank;
pub use joint::{deviance_of, row_scores};
pub use mixed::{RandomBlock, RandomEffects, RandomPart};
pub use model::{Coefficient, Controls, LinearPredictor, Model, ModelPart, Request};
pub use plain::{null_deviance, score_statistic};
pub use rescue::NoValidMeans;
pub use result::{Direction, Fit};
pub use solver::{Row, Solver};
