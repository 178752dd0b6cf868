//! glmfit: R's `glm()` as one fast binary. docs/architecture.md describes the modules.

mod base;
mod cli;
mod design;
mod family;

mod formula;
mod infer;
mod input;
mod linalg;
mod model;
mod report;
mod saved;
mod solve;

use std::process::ExitCode;

/// See `base/pages.rs`.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A formula of many terms is a deep tree.
const STACK_BYTES: usize = 32 << 20;

fn main() -> ExitCode {
    // A panic, as from a library that meets a damaged file, is caught and reported as an error.
    if std::env::var_os("GLMFIT_BACKTRACE").is_none() {
        std::panic::set_hook(Box::new(|_| {}));
    }
    base::pages::start_small();
    linalg::fix_summation_order();
    let worker = std::thread::Builder::new().stack_size(STACK_BYTES).spawn(cli::run);
    ExitCode::from(worker.map_or_else(|_| cli::run(), |worker| worker.join().unwrap_or(1)))
}
