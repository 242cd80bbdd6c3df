//! Walks down a bucket tree whose messages are in place, to draw an assignment or to list the best.
//! The K best are found as in Nilsson, "An efficient algorithm for finding the M most probable configurations".

use std::collections::BTreeSet;

use super::Job;
use super::messages::Messages;
use super::tree::Tree;
use crate::base::budget::Stop;
use crate::numeric::random::{self, Stream};
use crate::solver::infer::network::Network;

pub struct Walk<'a> {
    pub network: &'a Network,
    pub tree: &'a Tree,
    pub messages: &'a Messages,
}

/// The first position with the greatest weight.
#[inline]
pub fn greatest(weights: &[f64]) -> usize {
    let top = weights.iter().fold(f64::NEG_INFINITY, |top, &weight| if weight > top { weight } else { top });
    weights.iter().position(|&weight| weight == top).unwrap_or(0)
}

/// Draws a position by its weight, and gives its chance too, which is NaN if every weight is 0.
#[inline]
pub fn choose(weights: &mut [f64], are_logs: bool, stream: &mut Stream) -> (u32, f64) {
    if are_logs {
        let top = weights[greatest(weights)];
        weights.iter_mut().for_each(|log| *log = (*log - top).exp());
    }
    let total: f64 = weights.iter().sum();
    let chosen = random::pick(weights.iter().enumerate().map(|(at, &weight)| (at as f64, weight)), total, stream);
    (chosen as u32, weights[chosen as usize] / total)
}

impl Walk<'_> {
    /// The bucket's variable, and whether its weights are logs.
    #[inline]
    fn weigh(&self, bucket: usize, world: &[u32], weights: &mut Vec<f64>) -> (usize, bool) {
        let (var, operands) =
            (self.tree.clusters.at(bucket)[0], self.messages.operands(self.network, self.tree, bucket));
        (var as usize, self.network.weigh(var, operands, world, weights))
    }

    /// Draws the eliminated variables, given the kept ones.
    pub fn draw(&self, world: &mut [u32], stream: &mut Stream, weights: &mut Vec<f64>) {
        for bucket in (0..self.tree.len()).rev() {
            let (var, are_logs) = self.weigh(bucket, world, weights);
            world[var] = choose(weights, are_logs, stream).0;
        }
    }

    /// The best assignments of the maximised variables, each with how far its log weight is below the first's.
    pub fn best(&self, count: usize, job: &Job) -> Result<Vec<(Vec<u32>, f64)>, Stop> {
        let (mut found, mut weights): (Vec<(Vec<u32>, f64)>, _) = Default::default();
        // Each is a loss, the assignment that it departs from, and the bucket and value at which it does.
        let mut waiting: BTreeSet<(u64, usize, usize, u32)> = BTreeSet::new();
        let (mut world, mut loss, mut from) = (vec![0; self.network.sizes.len()], 0.0, self.tree.len());
        loop {
            let room = count - found.len() - 1;
            for bucket in (self.tree.first_max..from).rev() {
                job.budget.tick(bucket)?;
                let (var, are_logs) = self.weigh(bucket, &world, &mut weights);
                let best = greatest(&weights);
                world[var] = best as u32;
                for at in (0..if room > 0 { weights.len() } else { 0 }).filter(|&at| at != best) {
                    let log = |at: usize| if are_logs { weights[at] } else { weights[at].ln() };
                    let own = (f64::to_bits(loss + (log(best) - log(at))), found.len(), bucket, at as u32);
                    if log(at).is_finite() && (waiting.len() < room || waiting.last() > Some(&own)) {
                        waiting.insert(own);
                        if waiting.len() > room {
                            waiting.pop_last();
                        }
                    }
                }
            }
            job.budget.afford((found.len() * (4 * world.len() + 100)) as f64)?;
            job.budget.tick(found.len())?;
            found.push((world, loss));
            let Some((bits, parent, bucket, value)) = waiting.pop_first() else { return Ok(found) };
            (world, loss, from) = (found[parent].0.clone(), f64::from_bits(bits), bucket);
            world[self.tree.clusters.at(bucket)[0] as usize] = value;
        }
    }
}
