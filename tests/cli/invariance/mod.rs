//! One table of models, crossed with every command that serves them, under changes that mathematics says are idle.

mod agreement;
mod changes;
mod data;
mod flags;
mod table;

use crate::support::Scratch;
use table::{COMMANDS, Case, MODELS};

/// Data that a cluster splits, the command lines that it serves on them, and how closely two answers must agree.
pub fn served_on_a_cluster() -> (Scratch, Vec<String>, f64) {
    let file = |seed, rows| data::csv(&data::rows(seed, rows), data::LEVELS, data::GRADES);
    let scratch = Scratch::with(file(1, 240)).with_sizes(r#"{"chunk_bytes": 1000}"#);
    scratch.write("new.csv", file(2, 60));
    let mut lines = Vec::new();
    // Each command meets each model in one of its three cases, in turn.
    for (number, case) in Case::all().iter().enumerate().filter(|(_, case)| !case.model.needs_all_rows()) {
        for command in COMMANDS.into_iter().skip((number + number / 3) % 3).step_by(3) {
            if case.serves(command) && !["matrix", "diagnose", "report"].contains(&command.0) {
                lines.push(case.line(command.0));
            }
        }
    }
    (scratch, lines, changes::TOLERANCE)
}

/// A fit of each model that a cluster does not serve.
pub fn refused_on_a_cluster() -> (Scratch, Vec<String>) {
    let scratch = Scratch::with(data::csv(&data::rows(1, 240), data::LEVELS, data::GRADES));
    let models = MODELS.iter().filter(|model| model.needs_all_rows());
    (scratch, models.map(|model| Case::plain(model).line("fit")).collect())
}
