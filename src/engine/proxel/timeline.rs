//! A log cut into steps.

use super::rule::Grid;
use crate::base::error::{Error, Result};
use crate::model::Entry;

/// Ages are 32-bit numbers.
pub const MOST_STEPS: f64 = 4e9;

/// What the log says of one step.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Seen {
    Token(u32),
    Silence,
    /// The log does not cover it.
    Nothing,
}

pub struct Timeline {
    /// The step and the token of each entry.
    tokens: Vec<(u64, u32)>,
    /// How many steps the log covers, and how many there are.
    pub covered: u64,
    pub steps: u64,
    /// How many entries were moved to a later step.
    pub moved: usize,
}

/// A time between two steps, as the steps with their weights.
pub fn around(grid: Grid, time: f64) -> impl Iterator<Item = (u64, f64)> {
    let steps = grid.steps(time);
    [(steps as u64, 1.0 - steps.fract()), (steps as u64 + 1, steps.fract())].into_iter().filter(|side| side.1 > 0.0)
}

/// As [`around`], from the two steps before the time. It differs most where the state is about to jump.
pub fn before(grid: Grid, time: f64) -> impl Iterator<Item = (u64, f64)> {
    let (step, rest) = (grid.steps(time) as u64, grid.steps(time).fract());
    [(step.saturating_sub(1), -rest), (step, 1.0 + rest)].into_iter().filter(|side| side.1 != 0.0)
}

impl Timeline {
    /// Entries are kept `spacing` steps apart. The log is complete up to `until`, and the steps go on to `end`.
    pub fn new(grid: Grid, entries: &[Entry], spacing: u64, until: f64, end: f64) -> Result<Timeline> {
        let last = entries.last().map_or(0.0, |entry| entry.time);
        if grid.steps(until.max(end).max(last)) > MOST_STEPS {
            return Err(Error::new(format!("a step of {} is past the limit of 4 billion steps", grid.text()))
                .with_hint("give a longer `step` or an earlier time; if the log starts late, say so with `since`"));
        }
        let (mut tokens, mut moved) = (Vec::<(u64, u32)>::with_capacity(entries.len()), 0);
        for entry in entries {
            let (own, free) = (grid.steps(entry.time) as u64, tokens.last().map_or(0, |last| last.0 + spacing));
            moved += usize::from(free > own);
            tokens.push((own.max(free), entry.token));
        }
        let covered = (grid.steps(until).ceil() as u64).max(tokens.last().map_or(0, |last| last.0 + 1));
        Ok(Timeline { tokens, covered, steps: covered.max(grid.steps(end).ceil() as u64), moved })
    }

    /// The number of the first entry in this step or after it.
    pub fn next_entry(&self, step: u64) -> usize {
        self.tokens.partition_point(|token| token.0 < step)
    }

    /// What was seen in a step, and the first later step in which that may differ.
    pub fn seen(&self, step: u64) -> (Seen, u64) {
        match self.tokens.get(self.next_entry(step)) {
            Some(&(own, token)) if own == step => (Seen::Token(token), step + 1),
            Some(&(own, _)) => (Seen::Silence, own),
            None if step < self.covered => (Seen::Silence, self.covered),
            None => (Seen::Nothing, self.steps),
        }
    }
}
