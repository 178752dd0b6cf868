//! Parallel work whose results are taken in a fixed order, so that no sum depends on the thread count.

use anyhow::Result;
use std::collections::BTreeMap;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

struct Queue<O, C> {
    waiting: BTreeMap<usize, Result<O>>,
    taken: usize,
    take: C,
    outcome: Result<()>,
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// For work that itself folds over the rows, such as a fit. The items run side by side, but on a cluster in turn.
pub fn map_folding<I: Send, O: Send>(items: impl IntoIterator<Item = I>, map: impl Fn(I) -> O + Sync + Send) -> Vec<O> {
    use rayon::prelude::*;
    let items = Vec::from_iter(items);
    if super::cluster::is_in_use() {
        items.into_iter().map(map).collect()
    } else {
        items.into_par_iter().map(map).collect()
    }
}

/// Runs `map` on the items on all cores, and hands the results to `take` in the items' order.
///
/// Only a few results are ever held. Neither closure may start parallel work of its own.
pub fn map_in_order<I: Send, O: Send>(
    mut items: impl Iterator<Item = I> + Send,
    map: impl Fn(I) -> Result<O> + Sync,
    mut take: impl FnMut(O) -> Result<()> + Send,
) -> Result<()> {
    let most = items.size_hint().1.unwrap_or(usize::MAX);
    let workers = if most <= 1 { 1 } else { rayon::current_num_threads().min(most) };
    if workers == 1 {
        return items.try_for_each(|item| take(map(item)?));
    }
    let source = Mutex::new(items.fuse().enumerate());
    let queue = Mutex::new(Queue { waiting: BTreeMap::new(), taken: 0, take, outcome: Ok(()) });
    let moved = Condvar::new();
    let work = || {
        loop {
            let Some((index, item)) = lock(&source).next() else { return };
            // A panic must not leave the other workers waiting for this result.
            let result = super::error::guarded(|| map(item));
            let mut guard = lock(&queue);
            guard.waiting.insert(index, result);
            let state = &mut *guard;
            while state.outcome.is_ok()
                && let Some(result) = state.waiting.remove(&state.taken)
            {
                state.outcome = super::error::guarded(|| (state.take)(result?));
                state.taken += 1;
            }
            moved.notify_all();
            let is_ahead = |state: &mut Queue<O, _>| state.outcome.is_ok() && index > state.taken + workers;
            if moved.wait_while(guard, is_ahead).unwrap_or_else(PoisonError::into_inner).outcome.is_err() {
                return;
            }
        }
    };
    rayon::scope(|scope| {
        for _ in 1..workers {
            scope.spawn(|_| work());
        }
        work();
    });
    queue.into_inner().unwrap_or_else(PoisonError::into_inner).outcome
}
