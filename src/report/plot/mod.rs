//! Pictures: each kind is a `Figure`, which is drawn as SVG, as PNG or in the terminal.

mod axis;
mod braille;
mod checks;
mod diagnostics;
mod figure;
mod kinds;
mod smooths;
mod vector;

pub use braille::to_text;
pub use checks::{calibration, partial, rootogram};
pub use diagnostics::{diagnostics, half_normal};
pub use figure::Figure;
pub use kinds::{coefficients, effects, influence, path, roc};
pub use smooths::smooths;
pub use vector::{to_png, to_svg};
