//! Spreads draws over threads, and hands their results back in order.

use std::ops::Range;
use std::sync::mpsc::sync_channel;

use crate::base::Settings;
use crate::base::budget::Budget;
use crate::base::error::Result;

/// Calls `work` on runs of the numbers, and `take` on each result in order, until that gives false or an error.
///
/// A run's length is a multiple of 16, but for the last, and does not depend on the number of threads.
/// Only a few results wait at any time, so memory does not grow with the number of draws.
pub fn in_parallel<T: Send>(
    numbers: Range<u64>,
    settings: &Settings,
    budget: &Budget,
    work: impl Fn(Range<u64>) -> Result<T> + Sync,
    take: impl FnMut(T) -> Result<bool>,
) -> Result<()> {
    let length = ((numbers.end - numbers.start) / 32).clamp(16, 512).next_multiple_of(16);
    in_runs_of(length, numbers, settings, budget, work, take)
}

/// Like [`in_parallel`], with runs of a given length.
pub fn in_runs_of<T: Send>(
    length: u64,
    numbers: Range<u64>,
    settings: &Settings,
    budget: &Budget,
    work: impl Fn(Range<u64>) -> Result<T> + Sync,
    mut take: impl FnMut(T) -> Result<bool>,
) -> Result<()> {
    let runs = (numbers.end - numbers.start).div_ceil(length);
    let work = |run: u64| {
        budget.check()?;
        let start = numbers.start + run * length;
        work(start..numbers.end.min(start + length))
    };
    let threads = runs.min(settings.threads as u64);
    std::thread::scope(|scope| {
        let start = |first: u64| {
            let (sender, receiver) = sync_channel(4);
            let own = move || (first..runs).step_by(threads as usize).try_for_each(|run| sender.send(work(run)).ok());
            // If the system has no thread to give, the sender is dropped and this thread does the work.
            let _ = std::thread::Builder::new().spawn_scoped(scope, own);
            receiver
        };
        let receivers: Vec<_> = (0..threads).filter(|_| threads > 1).map(start).collect();
        for run in 0..runs {
            let sent = receivers.get((run % threads) as usize).and_then(|receiver| receiver.recv().ok());
            budget.report((run + 1) as f64 / runs as f64);
            if !take(sent.unwrap_or_else(|| work(run))?)? {
                break;
            }
        }
        Ok(())
    })
}
