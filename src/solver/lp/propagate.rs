//! Narrows the columns' ranges by one row at a time, in intervals.

use std::collections::VecDeque;

use super::Programme;
use crate::base::budget::{Budget, Stop};
use crate::interval::Interval;
use crate::judge::certificate::narrow;

/// A real range that shrinks by less than this share is left as it is, or two rows could go on for ever.
const WORTHWHILE: f64 = 1e-3;
/// Floats tell whole numbers apart up to here.
pub const LARGEST_WHOLE: f64 = 9e15;

pub struct Propagator<'a> {
    programme: &'a Programme,
    pub budget: Budget,
    /// By column: the constraints that it is in, or guards.
    readers: Vec<Vec<u32>>,
    queue: VecDeque<u32>,
    is_queued: Vec<bool>,
    /// How many terms have been read.
    pub work: usize,
}

impl<'a> Propagator<'a> {
    /// Every constraint is waiting at first.
    pub fn new(programme: &'a Programme, budget: &Budget) -> Propagator<'a> {
        let mut readers = vec![Vec::new(); programme.columns.len()];
        for (at, constraint) in programme.constraints.iter().enumerate() {
            let columns = constraint.row.gap.floats().map(|term| term.0);
            columns
                .chain(constraint.guard.map(|guard| guard.column))
                .for_each(|column| readers[column].push(at as u32));
        }
        let count = programme.constraints.len();
        let (queue, is_queued) = ((0..count as u32).collect(), vec![true; count]);
        Propagator { programme, budget: budget.clone(), readers, queue, is_queued, work: 0 }
    }

    /// Keeps columns to the ranges that were `found`, and follows that through the constraints. Returns whether there
    /// may still be a solution.
    pub fn restrict(&mut self, ranges: &mut [Interval], mut found: Vec<(usize, Interval)>) -> Result<bool, Stop> {
        let mut is_possible = self.apply(ranges, &mut found);
        let mut turn = 0;
        while let Some(at) = self.queue.pop_front() {
            self.is_queued[at as usize] = false;
            turn += 1;
            if !is_possible || turn > 50 + 8 * self.is_queued.len() {
                continue;
            }
            self.budget.tick(turn)?;
            let constraint = &self.programme.constraints[at as usize];
            self.work += 1 + constraint.row.gap.terms.len();
            match constraint.guard.map(|guard| (guard, guard.within(ranges))) {
                None | Some((_, Some(true))) => is_possible = narrow(&constraint.row, ranges, &mut found),
                Some((guard, None)) => {
                    let may_hold = narrow(&constraint.row, ranges, &mut found);
                    found.clear();
                    found.extend((!may_hold).then(|| (guard.column, Interval::point(f64::from(!guard.truth)))));
                }
                Some((_, Some(false))) => {}
            }
            is_possible = is_possible && self.apply(ranges, &mut found);
        }
        Ok(is_possible)
    }

    fn apply(&mut self, ranges: &mut [Interval], found: &mut Vec<(usize, Interval)>) -> bool {
        for (column, range) in found.drain(..) {
            let (old, is_whole) = (ranges[column], self.programme.columns[column].whole);
            let new = if is_whole { old.meet(range).whole() } else { old.meet(range) };
            if new.is_empty() {
                return false;
            }
            let gains = |old_end: f64, end: f64| match is_whole {
                true => end != old_end && end.abs() <= LARGEST_WHOLE,
                false => (end - old_end).abs() > WORTHWHILE * old.width().min(end.abs().max(new.mignitude())),
            };
            if gains(old.lo, new.lo) || gains(old.hi, new.hi) {
                ranges[column] = new;
                for &at in &self.readers[column] {
                    if !std::mem::replace(&mut self.is_queued[at as usize], true) {
                        self.queue.push_back(at);
                    }
                }
            }
        }
        true
    }
}
