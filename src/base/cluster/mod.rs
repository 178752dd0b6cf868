//! One command on many machines.
//!
//! Each *partition* is a process that runs the whole command on its own share of the rows. So does the *driver*, which
//! the user started, and which has no rows. Wherever a sum over rows is taken, the driver merges the partitions' sums
//! in their order and sends the total back. All then hold the same numbers and take the same branches, so no closure
//! needs to travel. The totals are a log, from which a lost partition is replayed.
//!
//! The messages go over pipes to `bridge.py`, and Dask carries them from there. On one machine nothing is exchanged.

mod driver;
mod partition;
mod wire;

pub use driver::Address;
pub use wire::Command;

use super::error::refusal;
use super::parallel::lock;
use super::sum::Sum;
use anyhow::{Result, anyhow};
use driver::Driver;
use partition::Partition;
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::ops::Range;
use std::sync::{Mutex, OnceLock};
use std::thread::ThreadId;
use wire::Message;

/// The only argument of a partition's process.
pub const PARTITION_FLAG: &str = "--partition";

enum Member {
    Driver(Box<Mutex<Driver>>),
    Partition(Partition),
}

/// With the one thread that may exchange sums, since their order must be the same everywhere.
static MEMBER: OnceLock<(Member, ThreadId)> = OnceLock::new();

fn member() -> Option<&'static Member> {
    MEMBER.get().map(|(member, _)| member)
}

/// Makes this process the driver. The cluster is not reached until the first sum is needed.
pub fn drive(address: Address, command: Command) {
    MEMBER.get_or_init(|| {
        (Member::Driver(Box::new(Mutex::new(Driver::new(address, command)))), std::thread::current().id())
    });
}

/// Makes this process a partition, and returns the command that it is to run.
pub fn join() -> Result<&'static Command> {
    let partition = Partition::join()?;
    MEMBER.get_or_init(|| (Member::Partition(partition), std::thread::current().id()));
    Ok(&own_partition().expect("it has just joined").command)
}

fn own_partition() -> Option<&'static Partition> {
    if let Some(Member::Partition(partition)) = member() { Some(partition) } else { None }
}

pub fn is_in_use() -> bool {
    member().is_some()
}

/// This process's number, if it is a partition.
pub fn partition() -> Option<usize> {
    own_partition().map(|partition| partition.seat.index)
}

/// What a partition was told: the command, and the threads and the bytes of memory that its worker has.
pub fn orders() -> Option<(&'static Command, usize, Option<usize>)> {
    own_partition().map(|partition| (&partition.command, partition.seat.threads, partition.seat.memory))
}

/// The part of all the data, from 0 to 1, that this process reads.
pub fn share() -> Range<f64> {
    match member() {
        None => 0.0..1.0,
        Some(Member::Driver(_)) => 0.0..0.0,
        Some(Member::Partition(Partition { seat, .. })) => {
            seat.index as f64 / seat.count as f64..(seat.index + 1) as f64 / seat.count as f64
        }
    }
}

/// Refuses `what` on a cluster.
pub fn require_one_machine(what: &str) -> Result<()> {
    if !is_in_use() {
        return Ok(());
    }
    Err(refusal(
        format!("{what} needs all the rows at once, which --dask never brings together"),
        "leave out --dask; --subset can pick fewer rows",
    ))
}

fn exchanging_member() -> Result<Option<&'static Member>> {
    let Some((member, thread)) = MEMBER.get() else { return Ok(None) };
    anyhow::ensure!(std::thread::current().id() == *thread, "internal error: a sum was exchanged out of turn");
    Ok(Some(member))
}

/// The sum over all partitions, or the first one's error. Every process must call this at the same point.
pub fn total<S: Sum>(own: Result<S>) -> Result<S> {
    let Some(member) = exchanging_member()? else { return own };
    let own: Message<S> = own.map_err(|error| format!("{error:#}"));
    let total = match member {
        Member::Driver(driver) => lock(driver).total(own)?,
        Member::Partition(partition) => partition.total(&own)?,
    };
    total.map_err(|message| anyhow!(message))
}

/// What only the driver can know. It does not wait for the partitions.
pub fn from_driver<T: Serialize + DeserializeOwned>(make: impl FnOnce() -> Result<T>) -> Result<T> {
    match exchanging_member()? {
        None => make(),
        Some(Member::Driver(driver)) => make().and_then(|value| lock(driver).tell(&value).map(|()| value)),
        Some(Member::Partition(partition)) => partition.listen(),
    }
}

/// Waits until every process has come here. It fails if the cluster has, even where that error was passed over.
pub fn meet() -> Result<()> {
    total(Ok(()))
}

/// Has a folder removed when the run ends, however it ends.
pub fn discard_at_end(folder: &std::path::Path) -> Result<()> {
    if let Some(Member::Driver(driver)) = member() { lock(driver).discard_at_end(folder) } else { Ok(()) }
}

/// The rounds and the bytes that the driver has exchanged.
pub fn traffic() -> Option<(usize, usize)> {
    if let Some(Member::Driver(driver)) = member() { Some(lock(driver).traffic) } else { None }
}

/// Ends this process's part. A partition reports its error, which matters only if the driver has none.
pub fn leave(error: Option<&anyhow::Error>) {
    match member() {
        None => {}
        Some(Member::Driver(driver)) => lock(driver).close(),
        Some(Member::Partition(partition)) => partition.leave(error),
    }
}
