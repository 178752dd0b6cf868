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
/// After so many iterations, or this share of --max-iter, a climb that still meets the wrong curvature asks whether to go on.
/// One that leads to a maximum has by then gained nearly all that it will.
pub const PATIENCE: usize = 5;
pub const PATIENT_SHARE: f64 = 0.025;
/// Log-likelihoods this close give the same tests, to more digits than are printed.
pub const NEGLIGIBLE: f64 = 1e-6;
/// The gradient stays exact where huge counts blur the likelihood, so no more noise than this excuses a step.
pub const MOST_NOISE: f64 = 1e-4;
/// Variances, as multiples of those of a linear model on the same columns. Below the first, the data pin an estimate
/// down. Above the second, they say next to nothing of it.
pub const DOUBTFUL_VARIANCE: f64 = 1e4;
pub const VOID_VARIANCE: f64 = 1e11;
/// On the way to infinity each step multiplies a variance by about e. At a maximum it leaves it as it is.
pub const GROWTH: f64 = 1.2;
/// A squared step above this share of the variance in a linear model says where an estimate is heading.
pub const MOVING: f64 = 1e-8;

// Rounding.

/// The relative rounding error of one term of a deviance, and of their sum.
pub const TERM_ROUNDING: f64 = 1e-15;
pub const SUM_ROUNDING: f64 = 1e-14;
/// A Gaussian deviance squares its residuals, and their rounding with them.
pub const SQUARED_ROUNDING: f64 = 1e-26;
/// Deviances that differ by this share may differ only in the order of their sums.
pub const SAME_DEVIANCE: f64 = 1e-12;

// The linear system.

/// A pivot below this share of its diagonal entry is too small for the normal equations to judge.
pub const DOUBTFUL_PIVOT: f64 = 1e-9;
/// Where QR is too dear, the normal equations keep every column with a pivot above this share.
pub const LEAST_PIVOT: f64 = 1e-14;
/// The variance inflation from which QR takes over: early where it is cheap, and else when half the digits are gone.
pub const CHEAP_QR_INFLATION: f64 = 1e3;
pub const DEAR_QR_INFLATION: f64 = 1e8;
/// Smaller shares of a null vector are rounding error, before and after the centring is undone.
pub const CENTRED_NULL_ENTRY: f64 = 1e-8;
pub const RAW_NULL_ENTRY: f64 = 1e-11;
/// A relative error in the covariance that reaches the printed digits, and one that leaves a step no use as evidence.
pub const LOST_DIGITS: f64 = 1e-7;
pub const UNRELIABLE: f64 = 1e-4;

// IRLS.

/// A linear predictor this close to an edge, as a share of a typical distance, is on it.
pub const ON_THE_EDGE: f64 = 1e-5;
/// In units of --tol, the promise of a step that changes no test statistic in its third decimal.
pub const HARMLESS_STEP: f64 = 1e5;
/// In units of --tol, the promise of the last step on many rows.
pub const LAST_LARGE_STEP: f64 = 100.0;
/// The share of the deviance by which another peak must beat R's own to replace it.
pub const HIGHER_PEAK: f64 = 1e-5;
/// Between safeguarded fits, a lead below this many typical rows is a tie, which the converged one wins.
pub const SAME_PEAK: f64 = 1e-7;
/// The barrier's last strength, in typical rows. It leaves the estimates well within `ON_THE_EDGE`.
pub const LAST_BARRIER: f64 = 1e-10;
/// A last step below this share of the deviance leaves Pearson's statistic as the pass before found it.
pub const SETTLED_SUMS: f64 = 1e-7;
/// Firth's iteration converges only linearly, so it goes on to this share of --tol. If it stalls, the next will do.
pub const FIRTH_SHARE: f64 = 1e-8;
pub const FIRTH_STALLED: f64 = 1e-10;

// Absorbed factors.

/// The share of a column's squares that conjugate gradients may leave unexplained: in the end, and far from the optimum.
pub const PROJECTED: f64 = 1e-13;
pub const ROUGHLY_PROJECTED: f64 = 1e-5;
/// The share of its own promise that a step in the effects may fall short by.
pub const INEXACT_STEP: f64 = 1e-4;
/// Below this share the sums by level are rounding error, which no effects can explain.
pub const PROJECTION_NOISE: f64 = 1e-26;
/// A search direction with less curvature than this share of its diagonal moves no row.
pub const FLAT_DIRECTION: f64 = 1e-13;
/// Where less than this share of a column's squares is its own, the rest is taken off row by row, and they are summed again.
pub const OWN_SHARE: f64 = 1e-3;
/// While a step promises more than so many typical rows, rough projections serve for the next.
pub const FAR_FROM_OPTIMUM: f64 = 300.0;
/// On the way to infinity a step moves a linear predictor by more than this under every link, though it gains nothing.
pub const FLEEING_STEP: f64 = 0.01;
/// On few rows, the last step promises less than this share of --tol, so that every printed digit has settled.
pub const SETTLED_STEP: f64 = 1e-4;

// Separation.

/// A constraint is met, or met strictly, beyond this. Rows and directions are scaled to size 1.
pub const SLACK: f64 = 1e-9;
/// A row with a smaller weight or score proves nothing by its residual.
pub const VANISHED: f64 = 1e-7;
/// A direction's terms that cancel to this share leave a row unmoved.
pub const CANCELLED: f64 = 1e-10;

// The modes of random effects.

/// The promise at which they are exact, and the one below which a lack of progress is rounding.
pub const MODES_FOUND: f64 = 1e-19;
pub const MODES_STALLED: f64 = 1e-12;
