//! One progress bar on standard error, which appears only once work has lasted a second.

use super::parallel::lock;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use std::sync::Mutex;
use std::time::Duration;

static BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);

fn with_bar(change: impl FnOnce(&ProgressBar)) {
    if let Some(bar) = lock(&BAR).as_ref() {
        change(bar);
    }
}

pub fn start() {
    let style = ProgressStyle::with_template("{spinner} {msg:8} [{bar:30}] {percent:>3}%  {elapsed}");
    let style = style.unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> ");
    *lock(&BAR) = Some(ProgressBar::hidden().with_style(style));
    std::thread::spawn(|| {
        std::thread::sleep(Duration::from_secs(1));
        with_bar(|bar| {
            bar.set_draw_target(ProgressDrawTarget::stderr());
            bar.enable_steady_tick(Duration::from_millis(120));
        });
    });
}

/// Counts without showing anything, for `thousandths`.
pub fn start_hidden() {
    *lock(&BAR) = Some(ProgressBar::hidden());
}

/// How far the present sweep has come.
pub fn thousandths() -> u64 {
    lock(&BAR).as_ref().map_or(0, |bar| (1000 * bar.position() / bar.length().unwrap_or(0).max(1)).min(1000))
}

pub fn stage(name: &'static str) {
    with_bar(|bar| bar.set_message(name));
}

/// Starts a sweep over `length` bytes or chunks.
pub fn sweep(length: u64) {
    with_bar(|bar| {
        bar.set_length(length);
        bar.set_position(0);
    });
}

pub fn advance(by: u64) {
    with_bar(|bar| bar.inc(by));
}

pub fn finish() {
    if let Some(bar) = lock(&BAR).take() {
        bar.finish_and_clear();
    }
}
