//! The tolerances of the solvers. The sizes at which algorithms switch are in `base/sizes.rs`.

// The line search.

/// The share of its promise that a step must deliver (Armijo's condition).
pub const SUFFICIENT_GAIN: f64 = 1e-4;
/// Where weights have all but vanished a step can be 1e50 times too long. No search halves beyond this.
pub const SHORTEST_STEP: f64 = 1e-60;
/// A step that is sound in its direction is not this much too long.
pub const SHORT_STEP: f64 = 1e-12;

// Newton's method.

/// The first ridge on an information that is not positive definite, as a share of its diagonal. Each is 8 times the last.
pub const FIRST_RIDGE: f64 = 1e-3;
pub const MOST_RIDGES: i32 = 40;

/// On the tail -e^x that leads to an infinite estimate, a step gains 1 - 1/e of its promise. Near a peak it gains half.
pub const TAIL_GAINS: std::ops::Range<f64> = 0.6..0.68;
/// There every other step is so many times as long. The steps between mend what it upsets, or turn back.
pub const TAIL_STRIDE: f64 = 5.0;
