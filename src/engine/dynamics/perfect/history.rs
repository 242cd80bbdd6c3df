//! Draws the past of an autonomous discrete part, from time 0 backward.
//!
//! Seen backward, a stationary chain is a chain again: it stays in a marking as long, and came from another in
//! proportion to the flow of probability between them. A reversible chain is its own reverse, but any chain whose
//! law is known will do. The paper's Theorem 7 draws the marking at the start instead, which is biased.

use super::super::chain::{Chain, Law, Part, is_continuous};
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::model::Model;
use crate::numeric::random::{Stream, uniform};

/// An event in the past: the marking that it came from, and how long the next marking lasted.
#[derive(Clone, Copy)]
pub struct Arrival {
    pub from: u32,
    /// There is none in a marking that nothing leaves.
    pub event: Option<u32>,
    pub stay: f64,
}

pub struct History {
    /// The positions of the discrete states, and their values in each marking in turn.
    states: Vec<usize>,
    values: Vec<f64>,
    running: Vec<f64>,
    outflows: Vec<f64>,
    /// By marking: where it is entered from, by what event, and the running sum of those flows.
    entries: Vec<Vec<(u32, u32, f64)>>,
}

impl History {
    pub fn new(chain: &mut Chain, law: &Law, part: &Part, model: &Model, budget: &Budget) -> Result<History> {
        let all = &model.dynamics.states;
        let states: Vec<usize> = (0..all.len()).filter(|&at| !is_continuous(model, &all[at])).collect();
        let (mut values, mut outflows, mut entries) = (Vec::new(), Vec::new(), vec![Vec::new(); law.shares.len()]);
        for (from, &share) in (0..).zip(&law.shares) {
            budget.tick(from as usize)?;
            let world = chain.markings.visit(from, None)?.values();
            values.extend(states.iter().map(|&at| world[all[at].cell as usize]));
            outflows.push(chain.edges(from as usize).iter().map(|edge| edge.rate).sum());
            for edge in chain.edges(from as usize).iter().filter(|_| share > 0.0) {
                let own: &mut Vec<(u32, u32, f64)> = &mut entries[edge.to as usize];
                let before = own.last().map_or(0.0, |entry| entry.2);
                own.push((from, part.events[edge.event as usize] as u32, before + share * edge.rate));
            }
        }
        let sums = law.shares.iter().scan(0.0, |sum, share| {
            *sum += share;
            Some(*sum)
        });
        Ok(History { states, values, running: sums.collect(), outflows, entries })
    }

    /// The marking at time 0.
    pub fn present(&self, stream: &mut Stream) -> u32 {
        let target = uniform(stream) * self.running[self.running.len() - 1];
        self.running.partition_point(|&sum| sum < target) as u32
    }

    /// How the chain came into a marking. `idle` stands for a stay that has no start.
    #[inline]
    pub fn arrival(&self, marking: u32, stream: &mut Stream, idle: impl FnOnce() -> f64) -> Arrival {
        let entries = &self.entries[marking as usize];
        let Some(last) = entries.last() else { return Arrival { from: marking, event: None, stay: idle() } };
        let target = uniform(stream) * last.2;
        let (from, event, _) = entries[entries.partition_point(|entry| entry.2 < target)];
        Arrival { from, event: Some(event), stay: -uniform(stream).ln() / self.outflows[marking as usize] }
    }

    /// Puts a marking into a box.
    #[inline]
    pub fn write(&self, marking: u32, ends: &mut [f64]) {
        let values = &self.values[marking as usize * self.states.len()..];
        self.states.iter().zip(values).for_each(|(&state, &x)| ends[2 * state..][..2].fill(x));
    }
}
