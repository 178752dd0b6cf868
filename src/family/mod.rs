//! Links, variances, deviances, likelihoods and tail probabilities. Nothing here sees a design.

mod count;
mod distribution;
mod glm;
mod jet;
pub mod quadratic_form;

mod law;
mod link;
mod special;
pub mod tails;
mod tweedie;
mod variance;

pub use count::Count;
pub use distribution::{Distribution, Family, Rest, Start};
pub use glm::{Curvature, Glm};
pub use jet::{Derivatives, Jet, pair_index};
pub use law::{CountLaw, Law};
pub use link::{Link, Mean};
pub use special::{gauss_hermite, half_deviance, ln_choose, rising, stirling_rest};
pub use tweedie::TweedieDensity;
pub use variance::Variance;
