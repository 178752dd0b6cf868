//! Links, variances, deviances, likelihoods and tail probabilities. Nothing here sees a matrix.

mod catalogue;
mod categories;
mod counts;
mod glm;
mod jet;
mod likelihood;
mod link;
mod special;
pub mod tails;
mod variance;

pub use catalogue::{Family, FamilyOptions, Kind};
pub use categories::crosses;
pub use glm::{Curvature, Glm};
pub use likelihood::{Derivatives, Outcome, Rest, pair_index};
pub use link::Link;
pub use special::gauss_hermite;
pub use variance::Variance;
