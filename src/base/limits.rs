//! Bounds that turn runaway input into a quick refusal. docs/input.md lists them.

use super::error::refusal;
use anyhow::Result;
use std::path::Path;
use std::sync::OnceLock;

pub const FORMULA_BYTES: usize = 100_000;
pub const NESTING: usize = 200;
pub const OPERATIONS_IN_A_VARIABLE: usize = 1_000;
pub const TERMS: usize = 10_000;
pub const COEFFICIENTS: usize = 1_000_000;
pub const BASIS_COLUMNS: usize = 1_000;
pub const CATEGORIES: usize = 200;
pub const FIELDS: usize = 100_000;
pub const LINE_BYTES: usize = 16 << 20;
/// Leverages under absorbed factors need all their levels times those outside the largest.
pub const LEVERAGE_NUMBERS: usize = 10_000_000;

pub const FEWER_COEFFICIENTS: &str = "use fewer terms, or merge the levels of the largest factors; a GLM or negbin can absorb them, as in y ~ x | firm + year";

static DATA_BUDGET: OnceLock<usize> = OnceLock::new();

pub fn set_data_budget(bytes: usize) {
    DATA_BUDGET.get_or_init(|| bytes);
}

/// The bytes that rows may take before they go to disk.
pub fn data_budget() -> usize {
    *DATA_BUDGET.get_or_init(|| machine_memory() / 2)
}

/// The least of the machine's memory, its container's, and the room left in the address space.
fn machine_memory() -> usize {
    static BYTES: OnceLock<usize> = OnceLock::new();
    *BYTES.get_or_init(|| {
        let system = sysinfo::System::new().ok().map(|mut system| {
            system.refresh_memory();
            system
        });
        let container = system.as_ref().and_then(sysinfo::System::cgroup_limits).map(|limits| limits.total_memory);
        let known = [
            system.map(|system| system.total_memory()),
            container,
            own_cgroup_limit(Path::new("/")),
            room("Max address space", "VmSize:"),
            room("Max data size", "VmData:"),
        ];
        known.into_iter().flatten().filter(|&bytes| bytes > 0).min().unwrap_or(4 << 30) as usize
    })
}

/// The least limit of the process's own cgroup and those above it, in either version.
fn own_cgroup_limit(system: &Path) -> Option<u64> {
    let groups = std::fs::read_to_string(system.join("proc/self/cgroup")).ok()?;
    let mut limits = Vec::new();
    for line in groups.lines() {
        let (root, group, file) = match (line.strip_prefix("0::"), line.split_once(":memory:")) {
            (Some(group), _) => ("sys/fs/cgroup", group, "memory.max"),
            (None, Some((_, group))) => ("sys/fs/cgroup/memory", group, "memory.limit_in_bytes"),
            (None, None) => continue,
        };
        for group in Path::new(group).ancestors() {
            let text = std::fs::read_to_string(system.join(format!("{root}{}/{file}", group.display())));
            limits.extend(text.ok().and_then(|text| text.trim().parse::<u64>().ok()));
        }
    }
    limits.into_iter().min()
}

/// What `ulimit -v` or `ulimit -d` leaves, where /proc tells.
fn room(limit: &str, taken: &str) -> Option<u64> {
    let figure = |file: &str, label: &str| -> Option<u64> {
        let text = std::fs::read_to_string(file).ok()?;
        text.lines().find_map(|line| line.strip_prefix(label))?.split_whitespace().next()?.parse().ok()
    };
    let limit = figure("/proc/self/limits", limit)?;
    let taken = figure("/proc/self/status", taken).unwrap_or(0) * 1024;
    Some(limit.saturating_sub(taken).max(limit / 8))
}

/// Refuses work whose matrices, of `numbers` doubles in all, would not fit in memory.
pub fn reserve(numbers: f64, what: &str) -> Result<()> {
    reserve_or(numbers, what, FEWER_COEFFICIENTS)
}

/// The same for a file that must be read whole.
pub fn reserve_for_file(numbers: f64, name: &str) -> Result<()> {
    reserve_or(numbers, &format!("reading {name}"), "save it as CSV or Parquet, which are read a part at a time")
}

fn reserve_or(numbers: f64, what: &str, remedy: &str) -> Result<()> {
    let bytes = numbers * 8.0;
    if bytes < 32e6 || bytes <= 0.8 * machine_memory() as f64 {
        return Ok(());
    }
    Err(refusal(
        format!(
            "{what} would need {:.1} GB of memory, over the limit of {:.1} GB here",
            bytes / 1e9,
            0.8 * machine_memory() as f64 / 1e9
        ),
        remedy,
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_limit_of_a_cgroup_and_those_above_it_holds() {
        for (membership, root, file) in
            [("0::/a/b\n", "", "memory.max"), ("5:cpu:/\n4:memory:/a/b\n", "memory/", "memory.limit_in_bytes")]
        {
            let system = tempfile::tempdir().unwrap();
            let write = |name: String, text: &str| {
                let path = system.path().join(name);
                std::fs::create_dir_all(path.parent().unwrap()).unwrap();
                std::fs::write(path, text).unwrap();
            };
            write("proc/self/cgroup".into(), membership);
            for (group, limit) in [("", "9000\n"), ("a/", "500\n"), ("a/b/", "max\n"), ("c/", "1\n")] {
                write(format!("sys/fs/cgroup/{root}{group}{file}"), limit);
            }
            assert_eq!(own_cgroup_limit(system.path()), Some(500));
        }
    }
}
