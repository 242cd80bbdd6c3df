//! The best assignments by branch and bound.
//!
//! The bound is the dual of the linear relaxation, tightened by coordinate descent (Globerson and
//! Jaakkola, "Fixing max-product"). It rules out values as well as branches, and what is left of a branch
//! is eliminated as soon as that is cheap.

use std::ops::Range;

use smallvec::smallvec;

use super::narrow::Narrowing;
use super::propagate::Domains;
use super::walk::greatest;
use super::{Demand, Halt, Job, Op, Outcome, Solver};
use crate::solver::infer::network::{Lists, Network, Var};
use crate::solver::infer::table::{Strides, advance};

const DEAD: f64 = f64::NEG_INFINITY;
/// The sweeps between two looks at the bound.
const ROUND: usize = 5;

pub struct Found {
    /// The best first, each with its log weight.
    pub best: Vec<(Vec<u32>, f64)>,
    /// If the work ran out: a log weight that no other assignment passes.
    pub ceiling: Option<f64>,
}

/// A branch. An assignment's log weight is the sum of its values' beliefs, and of what is left of each
/// factor after its shifts, which is at most 0.
#[derive(Clone)]
struct Node {
    beliefs: Vec<f64>,
    shifts: Vec<f64>,
    bound: f64,
    /// The log of how many assignments there were when elimination was last found too costly.
    tried: f64,
}

struct Bounder<'a> {
    network: &'a Network,
    job: &'a Job<'a>,
    /// By table.
    logs: Vec<Vec<f64>>,
    /// Where each variable's beliefs start, and each factor's shifts.
    starts: Vec<usize>,
    shift_starts: Vec<usize>,
    mentions: Lists,
    count: usize,
    best: Vec<(Vec<u32>, f64)>,
    work: f64,
}

/// The `count` best assignments, as far as `limit` multiplications' worth of work can prove them.
pub fn search(network: &Network, count: usize, limit: f64, job: &Job) -> Outcome<Found> {
    let mut logs = vec![Vec::new(); network.tables.len()];
    let (mut cells, mut starts, mut shift_starts) = (0.0, vec![0], vec![0]);
    network.sizes.iter().for_each(|&size| starts.push(starts[starts.len() - 1] + size as usize));
    for (at, (factor, scope)) in network.factors.iter().zip(network.scopes.iter()).enumerate() {
        shift_starts.push(shift_starts[at] + scope.iter().map(|&var| network.size(var)).sum::<usize>());
        if logs[factor.table as usize].is_empty() {
            cells += network.cells(scope);
            if job.budget.afford(16.0 * cells).is_err() {
                return Ok(Found { best: Vec::new(), ceiling: Some(f64::INFINITY) });
            }
            logs[factor.table as usize] = network.table(at).logs();
        }
    }
    let (beliefs, shifts) = (vec![0.0; starts[starts.len() - 1]], vec![0.0; shift_starts[shift_starts.len() - 1]]);
    let (mentions, bytes) = (network.mentions(0..network.factors.len()), 8.0 * (beliefs.len() + shifts.len()) as f64);
    let mut this = Bounder { network, job, logs, starts, shift_starts, mentions, count, best: Vec::new(), work: 0.0 };
    let mut waiting = vec![Node { beliefs, shifts, bound: f64::INFINITY, tried: f64::INFINITY }];
    while this.work <= limit && job.budget.afford(2.0 * bytes * waiting.len() as f64).is_ok() {
        let Some(mut node) = waiting.pop() else { break };
        if node.bound > this.floor() && this.tighten(&mut node, limit)? && !this.eliminate(&mut node)? {
            let other = this.branch(&mut node);
            waiting.extend([other, node]);
        }
    }
    let ceiling = waiting.iter().map(|node| node.bound).filter(|&bound| bound > this.floor()).reduce(f64::max);
    if this.best.is_empty() && ceiling.is_none() {
        return Err(Halt::Impossible);
    }
    Ok(Found { best: this.best, ceiling })
}

impl Bounder<'_> {
    fn span(&self, var: Var) -> Range<usize> {
        self.starts[var as usize]..self.starts[var as usize + 1]
    }

    /// What an assignment must beat, by more than rounding, to be of interest.
    fn floor(&self) -> f64 {
        self.best.get(self.count - 1).map_or(DEAD, |worst| worst.1 + 1e-12 * (1.0 + worst.1.abs()))
    }

    fn offer(&mut self, world: Vec<u32>, log_weight: f64) {
        let is_known =
            |own: &(Vec<u32>, f64)| (own.1 - log_weight).abs() <= 1e-6 * (1.0 + own.1.abs()) && own.0 == world;
        if log_weight > self.floor() && !self.best.iter().any(is_known) {
            self.best.insert(self.best.partition_point(|own| own.1 >= log_weight), (world, log_weight));
            self.best.truncate(self.count);
        }
    }

    /// Shares each factor's max-marginals equally among its variables.
    fn sweep(&mut self, node: &mut Node) {
        let (network, mut most) = (self.network, Vec::new());
        for (factor, scope) in network.scopes.iter().enumerate() {
            let (logs, Some((&last, given))) = (&self.logs[network.factors[factor].table as usize], scope.split_last())
            else {
                continue;
            };
            // For now the shifts hold the beliefs without this factor.
            let own = &mut node.shifts[self.shift_starts[factor]..self.shift_starts[factor + 1]];
            let values = scope.iter().flat_map(|&var| self.span(var)).enumerate();
            values.clone().for_each(|(at, value)| own[at] = node.beliefs[value] - own[at]);
            most.clear();
            most.resize(own.len(), DEAD);
            let (width, mut positions): (_, Strides) = (network.size(last), smallvec![0; given.len()]);
            let end = own.len() - width;
            for row in logs.chunks_exact(width) {
                let cells = given.iter().enumerate().scan(0, |start, (axis, &var)| {
                    Some(std::mem::replace(start, *start + network.size(var)) + positions[axis])
                });
                let (rest, mut top): (f64, _) = (cells.clone().map(|at| own[at]).sum(), DEAD);
                for at in (0..width).filter(|_| rest > DEAD) {
                    let log = row[at] + rest + own[end + at];
                    (most[end + at], top) = (most[end + at].max(log), top.max(log));
                }
                cells.for_each(|at| most[at] = most[at].max(top));
                advance(&mut positions, |axis| network.size(given[axis]));
            }
            for (at, value) in values {
                node.beliefs[value] = most[at] / scope.len() as f64;
                own[at] = if most[at] > DEAD { node.beliefs[value] - own[at] } else { 0.0 };
            }
            self.work += 100.0 + 8.0 * logs.len() as f64;
        }
        let top = |var: Var| node.beliefs[self.span(var)].iter().copied().fold(DEAD, f64::max);
        let scalars = (0..network.factors.len()).filter(|&factor| network.scope(factor).is_empty());
        let constant = scalars.map(|factor| network.table(factor).weight(0).ln()).sum::<f64>() + network.constant.ln();
        node.bound = constant + (0..network.sizes.len() as Var).map(top).sum::<f64>();
    }

    /// Gives each variable in turn its best value, in view of those before it.
    fn guess(&mut self, node: &Node) {
        let (network, mut world) = (self.network, vec![0; self.network.sizes.len()]);
        for var in network.open() {
            let mut scores = node.beliefs[self.span(var)].to_vec();
            for &factor in self.mentions.at(var as usize) {
                let (scope, logs) =
                    (network.scope(factor as usize), &self.logs[network.factors[factor as usize].table as usize]);
                if scope.iter().all(|&other| other <= var) {
                    let before: usize = scope.iter().take_while(|&&other| other != var).map(|&v| network.size(v)).sum();
                    let shifts = &node.shifts[self.shift_starts[factor as usize] + before..];
                    let (offset, stride) = network.line(scope, var, &world);
                    (0..scores.len()).for_each(|at| scores[at] += logs[offset + at * stride] - shifts[at]);
                }
            }
            world[var as usize] = greatest(&scores) as u32;
        }
        let log_weight = network.weight(&world).ln();
        self.offer(world, log_weight);
    }

    /// Lowers a node's bound for as long as that pays. Returns whether it is still of interest.
    fn tighten(&mut self, node: &mut Node, limit: f64) -> Outcome<bool> {
        let patience = if node.bound.is_finite() { 0.03 } else { 0.001 };
        for round in 0..1000 {
            let before = node.bound;
            for _ in 0..ROUND {
                self.job.budget.check()?;
                self.sweep(node);
            }
            if node.bound > self.floor() {
                self.guess(node);
            }
            if node.bound <= self.floor() {
                return Ok(false);
            }
            let gap = node.bound - self.floor();
            for var in self.network.open() {
                let beliefs = &mut node.beliefs[self.span(var)];
                let least = beliefs[greatest(beliefs)] - gap;
                beliefs.iter_mut().filter(|belief| **belief < least).for_each(|belief| *belief = DEAD);
            }
            if (round > 0 && before - node.bound <= patience * gap.min(10.0)) || self.work > limit {
                break;
            }
        }
        Ok(true)
    }

    /// Finishes a node by elimination, if it has shrunk enough for that to be cheap.
    fn eliminate(&mut self, node: &mut Node) -> Outcome<bool> {
        let (network, job) = (self.network, self.job);
        let mut domains = Domains::new(&network.sizes);
        for var in network.open() {
            let beliefs = &node.beliefs[self.span(var)];
            let alive = |word: usize| {
                beliefs[64 * word..].iter().take(64).rev().fold(0, |bits, &x| bits << 1 | u64::from(x > DEAD))
            };
            domains.retain(var, alive);
        }
        let size: f64 = domains.counts.iter().map(|&count| f64::from(count).ln()).sum();
        if size > 0.85 * node.tried {
            return Ok(false);
        }
        node.tried = size;
        let ((rest, narrowing), none) = (Narrowing::apply(network, &domains, job.budget)?, Lists::default());
        let most_work = (2e4 * rest.factors.len() as f64).max(1e3 * network.sizes.len() as f64).min(1e8);
        let demand = Demand {
            most_work: if size == 0.0 { f64::INFINITY } else { most_work },
            lists: false,
            ..Demand::FIRST_CHOICE
        };
        self.work += 2e4 * rest.factors.len() as f64;
        match Solver::new(&rest, &vec![Op::Max; rest.sizes.len()], &none, demand, job)
            .and_then(|own| own.best(self.count, job))
        {
            Ok(best) => best.into_iter().for_each(|(mut world, log_weight)| {
                narrowing.restore(&mut world);
                self.offer(world, log_weight);
            }),
            Err(Halt::Impossible) => {}
            Err(Halt::Wide(_)) if size > 0.0 => return Ok(false),
            Err(halt) => return Err(halt),
        }
        Ok(true)
    }

    /// Gives the most doubtful variable its best value, and returns the node in which it has another.
    fn branch(&self, node: &mut Node) -> Node {
        let doubt = |var: Var| {
            let beliefs = &node.beliefs[self.span(var)];
            let best = greatest(beliefs);
            let second = (0..beliefs.len()).filter(|&at| at != best).map(|at| beliefs[at]).fold(DEAD, f64::max);
            ((1 + self.mentions.at(var as usize).len()) as f64 / (beliefs[best] - second + 1e-2), var, best)
        };
        let (_, var, best) = self.network.open().map(doubt).max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default();
        let (mut other, span) = (node.clone(), self.span(var));
        other.beliefs[span.start + best] = DEAD;
        span.clone().filter(|&at| at != span.start + best).for_each(|at| node.beliefs[at] = DEAD);
        other
    }
}
