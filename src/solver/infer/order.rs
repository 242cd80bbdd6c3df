//! Finds an order of elimination. Leaves go first, which settles chains and trees in linear time. For
//! the loopy rest, sweeps compete with greedy orders (Kjærulff's least fill and least weight), and the
//! search goes on for a small share of what the best order would cost to run.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::hash::BuildHasher;

use rand::Rng;
use rustc_hash::{FxBuildHasher, FxHashSet};

use super::{Job, Op};
use crate::base::budget::Stop;
use crate::numeric::random;
use crate::solver::infer::network::{Lists, NONE, Network, Scope, Var};
use crate::solver::infer::table::View;

/// An order that needs a table of more cells is not followed further.
const HOPELESS: f64 = 1e30;

#[derive(Clone)]
pub struct Order {
    pub vars: Vec<Var>,
    /// The cells of the largest message in the loopy part.
    pub widest: f64,
    /// The cells of all the clusters there.
    cost: f64,
}

/// An order for every variable that is not kept, in which each of `targets` lies in one cluster.
pub fn find(network: &Network, ops: &[Op], targets: &Lists, job: &Job) -> Result<Order, Stop> {
    let count = network.factors.len();
    let scope = |at: usize| if at < count { network.scope(at) } else { targets.at(at - count) };
    let links = (0..count + targets.len()).filter(|&at| scope(at).len() > 1);
    // A variable's degree, and the exclusive or of its links, which names the last one left.
    let mut ties = vec![(0u32, 0u32); ops.len()];
    for at in links.clone() {
        for &var in scope(at) {
            let tie = &mut ties[var as usize];
            *tie = (tie.0 + 1, tie.1 ^ at as u32);
        }
    }
    // A variable with one value needs no bucket, unless a factor is waiting for it.
    let (mut vars, mut gone) = (Vec::with_capacity(ops.len()), vec![false; ops.len()]);
    (0..ops.len()).for_each(|var| gone[var] = network.sizes[var] == 1 && ties[var].0 == 0);
    network.scopes.items().iter().for_each(|&var| gone[var as usize] = false);
    let first = if (0..ops.len()).any(|var| !gone[var] && ops[var] == Op::Sum) { Op::Sum } else { Op::Max };
    for start in 0..ops.len() {
        let mut var = start;
        while !gone[var] && ops[var] == first && ties[var].0 <= 1 {
            let link = (ties[var].0 == 1).then_some(ties[var].1 as usize);
            let mut others = link.map_or(&[][..], scope).iter().filter(|&&v| v as usize != var && !gone[v as usize]);
            let (next, more) = (others.next(), others.next());
            if more.is_some()
                && link.is_some_and(|at| at < count && matches!(network.operand(at).0, View::Function(..)))
            {
                break;
            }
            gone[var] = true;
            vars.push(var as Var);
            let (Some(&next), None, Some(link)) = (next, more, link) else { break };
            var = next as usize;
            ties[var] = (ties[var].0 - 1, ties[var].1 ^ link as u32);
        }
    }
    let rest: Vec<Var> = (0..ops.len() as Var).filter(|&var| !gone[var as usize]).collect();
    if rest.iter().all(|&var| ops[var as usize] == Op::Keep) {
        return Ok(Order { vars, widest: 0.0, cost: 0.0 });
    }
    let mut numbers = vec![NONE; ops.len()];
    (0..).zip(&rest).for_each(|(number, &var)| numbers[var as usize] = number);
    let mut core = Core {
        sizes: rest.iter().map(|&var| network.sizes[var as usize]).collect(),
        ops: rest.iter().map(|&var| ops[var as usize]).collect(),
        links: Lists::default(),
    };
    for at in links {
        let link: Scope = scope(at).iter().map(|&var| numbers[var as usize]).filter(|&var| var != NONE).collect();
        if link.len() > 1 {
            core.links.push(&link);
        }
    }
    let key = FxBuildHasher.hash_one(&core);
    let order = job.orders.recall(key).map_or_else(|| core.search(job), Ok)?;
    job.orders.keep(key, &order);
    vars.extend(order.vars.iter().map(|&var| rest[var as usize]));
    Ok(Order { vars, ..order })
}

#[derive(Hash)]
struct Core {
    sizes: Vec<u32>,
    ops: Vec<Op>,
    links: Lists,
}

#[derive(Clone, Copy, PartialEq)]
enum Rule {
    Fill,
    WeightedFill,
    Cells,
}

impl Core {
    fn search(&self, job: &Job) -> Result<Order, Stop> {
        job.budget.afford(200.0 * self.sizes.len() as f64 + 40.0 * self.links.items().len() as f64)?;
        let mut graph = Graph { near: vec![FxHashSet::default(); self.sizes.len()], fill: Vec::new(), work: 0 };
        for link in self.links.iter() {
            link.iter().for_each(|&a| graph.near[a as usize].extend(link.iter().filter(|&&b| b != a)));
        }
        let swept = self.sweep(&graph, self.sweep(&graph, 0).last().copied().unwrap_or(0));
        let mut best = self.price(swept, HOPELESS, job)?;
        let (mut spent, mut stream) = (0.0, random::stream(0, 0));
        for turn in 0..2000 {
            // A step of the search takes about as long as 30 cells.
            let is_worthwhile = 30.0 * spent + 200.0 * self.sizes.len() as f64 <= 0.25 * best.cost.min(4e9);
            if turn > 0 && (!is_worthwhile || (turn > 3 && best.cost > 1e14))
                || best.cost <= 40.0 * self.sizes.len() as f64
            {
                break;
            }
            let vars = match [Rule::WeightedFill, Rule::Fill, Rule::Cells][turn % 3] {
                _ if turn == 3 => (0..self.sizes.len() as Var).collect(),
                rule => {
                    let mut own = graph.clone();
                    let noise = if turn < 3 { 0.0 } else { [0.01, 0.3, 1.0][turn / 3 % 3] };
                    let jitter = || 1.0 + noise * (stream.next_u32() as f64 / u32::MAX as f64);
                    let vars = self.greedy(&mut own, rule, best.cost.min(1e14), jitter, job)?;
                    spent += own.work as f64;
                    vars
                }
            };
            if vars.len() == self.sizes.len() {
                let order = self.price(vars, best.cost.min(HOPELESS), job)?;
                best = if order.cost < best.cost { order } else { best };
            }
        }
        Ok(best)
    }

    /// Breadth first from a variable, which suits grids and processes in time.
    fn sweep(&self, graph: &Graph, start: Var) -> Vec<Var> {
        let (mut vars, mut seen, mut next) = (Vec::new(), vec![false; self.sizes.len()], 0);
        for start in std::iter::once(start).chain(0..self.sizes.len() as Var) {
            vars.extend((!std::mem::replace(&mut seen[start as usize], true)).then_some(start));
            while let Some(&var) = vars.get(next) {
                let (from, near) = (vars.len(), graph.near[var as usize].iter());
                vars.extend(near.filter(|&&other| !std::mem::replace(&mut seen[other as usize], true)));
                vars[from..].sort_unstable();
                next += 1;
            }
        }
        vars
    }

    /// Eliminates on paper. The cost is infinite if it passes `most`.
    fn price(&self, mut vars: Vec<Var>, most: f64, job: &Job) -> Result<Order, Stop> {
        vars.sort_by_key(|&var| self.ops[var as usize]);
        let mut ranks = vec![0; vars.len()];
        (0..).zip(&vars).for_each(|(rank, &var)| ranks[var as usize] = rank);
        let mut buckets: Vec<Vec<u32>> = vec![Vec::new(); vars.len()];
        for link in self.links.iter() {
            let own = link.iter().map(|&var| ranks[var as usize]);
            buckets[own.clone().min().unwrap_or(0) as usize].extend(own);
        }
        let count = vars.partition_point(|&var| self.ops[var as usize] != Op::Keep);
        let (mut cost, mut widest) = (0.0, 0.0f64);
        for rank in 0..count {
            job.budget.tick(rank)?;
            let mut rest = std::mem::take(&mut buckets[rank]);
            rest.retain(|&other| other as usize != rank);
            rest.sort_unstable();
            rest.dedup();
            let size = |rank: usize| f64::from(self.sizes[vars[rank] as usize]);
            let cells: f64 = rest.iter().map(|&rank| size(rank as usize)).product();
            (cost, widest) = (cost + cells * size(rank), widest.max(cells));
            if cost > most {
                cost = f64::INFINITY;
                break;
            }
            if let Some(&parent) = rest.first() {
                buckets[parent as usize].extend(rest);
            }
        }
        vars.truncate(count);
        Ok(Order { vars, widest, cost })
    }

    /// Stops short once the cost passes `most`.
    fn greedy(
        &self,
        graph: &mut Graph,
        rule: Rule,
        most: f64,
        mut jitter: impl FnMut() -> f64,
        job: &Job,
    ) -> Result<Vec<Var>, Stop> {
        let size = |var: Var| f64::from(self.sizes[var as usize]);
        let weight = |var: Var| if rule == Rule::WeightedFill { size(var) } else { 1.0 };
        graph.count_fill(&weight, job)?;
        let mut key = |graph: &Graph, var: Var| {
            let near = &graph.near[var as usize];
            let cells = if near.len() > 100 { f64::MAX } else { near.iter().map(|&other| size(other)).product() };
            let (fill, noise) = (graph.fill[var as usize].0.max(0.0), jitter());
            let scores = if rule == Rule::Cells { [cells * noise, fill] } else { [fill * noise, cells] };
            (self.ops[var as usize], scores.map(|score| (score as f32).to_bits()), var)
        };
        let mut keys: Vec<_> = (0..self.sizes.len() as Var).map(|var| Some(key(graph, var))).collect();
        let mut heap: BinaryHeap<_> = keys.iter().flatten().copied().map(Reverse).collect();
        let (mut vars, mut cost, mut touched) = (Vec::new(), 0.0, Vec::new());
        while let Some(Reverse(top @ (op, _, var))) = heap.pop() {
            if keys[var as usize].take_if(|key| *key == top).is_none() {
                continue;
            }
            job.budget.tick(vars.len())?;
            if op != Op::Keep {
                cost += size(var) * graph.near[var as usize].iter().map(|&other| size(other)).product::<f64>();
                if cost > most {
                    break;
                }
                graph.eliminate(var, &weight, &mut touched);
            }
            vars.push(var);
            touched.sort_unstable();
            touched.dedup();
            graph.work += 4 * touched.len();
            for other in touched.drain(..).filter(|&other| other != var) {
                heap.push(Reverse(*keys[other as usize].insert(key(graph, other))));
            }
        }
        Ok(vars)
    }
}

#[derive(Clone)]
struct Graph {
    near: Vec<FxHashSet<Var>>,
    /// For each variable, the weight of the edges missing among its neighbours, and of those neighbours.
    fill: Vec<(f64, f64)>,
    work: usize,
}

impl Graph {
    fn shared(&self, a: Var, b: Var) -> impl Iterator<Item = Var> {
        let (a, b) = (&self.near[a as usize], &self.near[b as usize]);
        let (few, many) = if a.len() < b.len() { (a, b) } else { (b, a) };
        few.iter().copied().filter(|var| many.contains(var))
    }

    fn count_fill(&mut self, weight: &impl Fn(Var) -> f64, job: &Job) -> Result<(), Stop> {
        for (var, near) in (0..).zip(&self.near) {
            job.budget.tick(var as usize)?;
            let total: f64 = near.iter().map(|&other| weight(other)).sum();
            let missing = |&a: &Var| weight(a) * (total - weight(a) - self.shared(var, a).map(weight).sum::<f64>());
            self.fill.push((near.iter().map(missing).sum::<f64>() / 2.0, total));
            self.work += 8 + near.len() * near.len().min(16) / 2;
        }
        Ok(())
    }

    fn eliminate(&mut self, var: Var, weight: &impl Fn(Var) -> f64, touched: &mut Vec<Var>) {
        let near: Vec<Var> = self.near[var as usize].iter().copied().collect();
        for (at, &a) in near.iter().enumerate() {
            self.work += at / 4;
            for &b in &near[..at] {
                if self.near[a as usize].contains(&b) {
                    continue;
                }
                let from = touched.len();
                touched.extend(self.shared(a, b));
                touched[from..].iter().for_each(|&other| self.fill[other as usize].0 -= weight(a) * weight(b));
                let shared: f64 = touched[from..].iter().map(|&other| weight(other)).sum();
                for (own, other) in [(a, b), (b, a)] {
                    let (fill, total) = &mut self.fill[own as usize];
                    (*fill, *total) = (*fill + weight(other) * (*total - shared), *total + weight(other));
                    self.near[own as usize].insert(other);
                }
                self.work += near.len();
            }
        }
        let around = self.fill[var as usize].1;
        for &other in &near {
            let (fill, total) = &mut self.fill[other as usize];
            *total -= weight(var);
            *fill -= weight(var) * (*total - around + weight(other));
            self.near[other as usize].remove(&var);
        }
        touched.extend(near);
    }
}
