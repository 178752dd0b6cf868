//! Errors that name a cause, a place and a remedy.

use std::fmt::{self, Display};

/// An error about the data or the model, with the remedy on a `help:` line.
pub fn refusal(cause: impl Display, remedy: impl Display) -> anyhow::Error {
    anyhow::anyhow!("{cause}\n  help: {remedy}")
}

/// An error about the flags, which has an exit code of its own.
pub fn misuse(cause: impl Display, remedy: impl Display) -> anyhow::Error {
    Misuse(refusal(cause, remedy).to_string()).into()
}

#[derive(Debug)]
pub struct Misuse(String);

impl Display for Misuse {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

impl std::error::Error for Misuse {}

/// The candidate that `typed` is most likely a slip for.
pub fn nearest<'a>(typed: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed = typed.to_lowercase();
    let letters = typed.chars().count();
    let allowed = letters.div_ceil(3).min(letters.saturating_sub(1));
    let scored = candidates.into_iter().map(|name| (strsim::osa_distance(&typed, &name.to_lowercase()), name));
    scored.filter(|(distance, _)| *distance <= allowed).min_by_key(|(distance, _)| *distance).map(|(_, name)| name)
}

/// "did you mean ...?" if a candidate is close, or else the list of `what` there is to choose from.
pub fn suggestion<S: AsRef<str>>(typed: &str, candidates: &[S], what: &str) -> String {
    match nearest(typed, candidates.iter().map(AsRef::as_ref)) {
        Some(name) => format!("did you mean `{}`?", super::text::printable(name)),
        None => format!("the {what} are {}", super::text::list(candidates, 24)),
    }
}

/// Runs `work`, and turns a panic in it into an error.
pub fn guarded<T>(work: impl FnOnce() -> anyhow::Result<T>) -> anyhow::Result<T> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or_else(|payload| {
        let detail = payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref::<&str>().copied());
        Err(anyhow::anyhow!("internal error: {}", detail.unwrap_or("no detail")))
    })
}
