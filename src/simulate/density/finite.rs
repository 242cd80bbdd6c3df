//! Sums finite variables out by eliminating them one by one. The tables hold nodes of the graph, so the sums have a
//! gradient like anything else.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use smallvec::{SmallVec, smallvec};

use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::expr::Id;
use crate::expr::columns::{Graph, Op};

const LARGEST_TABLE: usize = 100_000;
/// About what a node takes, in the graph and in the programs made from it.
const NODE_BYTES: f64 = 120.0;

/// Some finite variables by their numbers, in order.
pub type Scope = SmallVec<[u32; 2]>;

/// A node for each assignment of a scope, with the last variable changing fastest.
#[derive(Clone)]
pub struct Tabled {
    pub scope: Scope,
    pub nodes: SmallVec<[Id; 2]>,
}

impl Tabled {
    pub fn plain(node: Id) -> Tabled {
        Tabled { scope: Scope::new(), nodes: smallvec![node] }
    }

    pub fn as_plain(&self) -> Option<Id> {
        self.scope.is_empty().then(|| self.nodes[0])
    }
}

pub fn union<'a>(tables: impl Iterator<Item = &'a Tabled>) -> Scope {
    let mut scope: Scope = tables.flat_map(|table| &table.scope).copied().collect();
    scope.sort_unstable();
    scope.dedup();
    scope
}

/// By variable: how many values it has, and the position of the one that it has now.
#[derive(Clone, Default)]
pub struct Assignment {
    pub sizes: Vec<usize>,
    pub chosen: Vec<usize>,
}

impl Assignment {
    pub fn position(&self, table: &Tabled) -> usize {
        table.scope.iter().fold(0, |at, &own| at * self.sizes[own as usize] + self.chosen[own as usize])
    }

    pub fn node(&self, table: &Tabled) -> Id {
        table.nodes[self.position(table)]
    }

    fn count(&self, scope: &Scope) -> usize {
        scope.iter().fold(1, |count, &own| count.saturating_mul(self.sizes[own as usize]))
    }

    /// Fills a table in. Its first entries are each a column of their own, beside those of other tables.
    pub fn tabulate(
        &mut self,
        scope: Scope,
        graph: &mut Graph,
        budget: &Budget,
        mut entry: impl FnMut(&mut Graph, &mut Assignment) -> Id,
    ) -> Result<Tabled> {
        let (count, mut nodes) = (self.count(&scope), SmallVec::new());
        if count > LARGEST_TABLE {
            return Err(Error::new("too many finite variables are tied together to be summed out"));
        }
        for position in 0..count {
            budget.tick(graph.size())?;
            budget.afford(NODE_BYTES * graph.size() as f64)?;
            scope.iter().rev().fold(position, |rest, &own| {
                self.chosen[own as usize] = rest % self.sizes[own as usize];
                rest / self.sizes[own as usize]
            });
            graph.origin[1] = position.min(16) as u32;
            nodes.push(entry(graph, self));
        }
        Ok(Tabled { scope, nodes })
    }
}

/// A variable, with the log weights of it and of those that were eliminated after it.
pub type Elimination = (u32, Tabled);

/// Sums every variable out of some log weights. Gives terms that add up to the log of that sum.
pub fn eliminate(
    factors: Vec<Tabled>,
    assignment: &mut Assignment,
    graph: &mut Graph,
    budget: &Budget,
) -> Result<(Vec<Id>, Vec<Elimination>)> {
    let (mut terms, mut eliminations) = (Vec::new(), Vec::new());
    let (mut left, mut holders) = (Vec::<Option<Tabled>>::new(), vec![Vec::new(); assignment.sizes.len()]);
    let mut waiting: BinaryHeap<_> = (0..holders.len() as u32).map(|own| Reverse((0, own))).collect();
    let mut new = factors;
    loop {
        for factor in new.drain(..) {
            factor.scope.iter().for_each(|&own| holders[own as usize].push(left.len()));
            match factor.as_plain() {
                Some(term) => terms.push(term),
                None => left.push(Some(factor)),
            }
        }
        let Some(Reverse((cost, own))) = waiting.pop() else { return Ok((terms, eliminations)) };
        let held = &holders[own as usize];
        let alone = Tabled { scope: smallvec![own], nodes: SmallVec::new() };
        let mut scope = union(held.iter().filter_map(|&at| left[at].as_ref()).chain([&alone]));
        // The smallest table goes first. A cost is only brought up to date when its turn comes.
        if assignment.count(&scope) > cost {
            waiting.push(Reverse((assignment.count(&scope), own)));
            continue;
        }
        let parts: Vec<Tabled> = held.iter().filter_map(|&at| left[at].take()).collect();
        graph.origin[0] = u32::MAX - 1;
        let joint = assignment.tabulate(scope.clone(), graph, budget, |graph, assignment| {
            (0..).zip(&parts).fold(graph.num(0.0), |sum, (turn, part)| {
                graph.origin[2] = turn;
                graph.add(Op::Add, &[sum, assignment.node(part)])
            })
        })?;
        scope.retain(|other| *other != own);
        new.push(assignment.tabulate(scope, graph, budget, |graph, assignment| {
            (0..assignment.sizes[own as usize]).fold(graph.num(f64::NEG_INFINITY), |sum, position| {
                (assignment.chosen[own as usize], graph.origin[2]) = (position, position as u32);
                graph.add(Op::LogAdd, &[sum, assignment.node(&joint)])
            })
        })?);
        eliminations.push((own, joint));
    }
}
