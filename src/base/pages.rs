//! Huge pages spare most of the faults in reading a large file. To a small run, or one in little memory, they only add
//! memory and the time to clear it. The allocator always asks for them, so Linux is told when to give them.

use super::limits;
use std::sync::OnceLock;

/// From about this much data, the faults that are spared outweigh the clearing.
const WORTHWHILE_BYTES: u64 = 16 << 20;
/// They add some 20 MB for each thread, which a smaller budget cannot spare.
const LEAST_BUDGET: usize = 1 << 30;

static WERE_ALLOWED: OnceLock<bool> = OnceLock::new();

/// Returns whether they were allowed before.
#[cfg(target_os = "linux")]
fn allow_huge(is_allowed: bool) -> bool {
    let were_allowed = rustix::thread::transparent_huge_pages_are_disabled() == Ok(false);
    rustix::thread::disable_transparent_huge_pages(!is_allowed).is_ok() && were_allowed
}

#[cfg(not(target_os = "linux"))]
fn allow_huge(_: bool) -> bool {
    false
}

pub fn start_small() {
    WERE_ALLOWED.get_or_init(|| allow_huge(false));
}

/// For work that uses the same buffers over and over, where huge pages would only round each of them up.
pub fn expect_reuse() {
    allow_huge(false);
}

/// Hears of data that are about to be held.
pub fn expect(bytes: u64) {
    if bytes >= WORTHWHILE_BYTES && limits::data_budget() >= LEAST_BUDGET && WERE_ALLOWED.get() == Some(&true) {
        allow_huge(true);
    }
}
