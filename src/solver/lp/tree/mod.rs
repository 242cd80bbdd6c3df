//! Branch and bound. A node is closed only on evidence: an empty range, or multipliers that were checked.
//!
//! A piece is a node in which every whole column is fixed. It is a plain linear programme, and solutions come only
//! from pieces, so nothing is rounded to a whole number without being solved for again.

mod best;
mod branch;
mod node;

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::rc::Rc;

use best::Best;
use branch::{Brancher, Split};

use super::propagate::Propagator;
use super::relaxation::{Relaxation, Vertex, units};
use super::{Judge, Outcome, Programme};
use crate::base::budget::{Budget, Stop};
use crate::interval::Interval;
use crate::judge::certificate::{Form, Lagrangian};

/// The work of a search, in entries of the relaxations that it solves.
const WORK: usize = 60_000_000;
/// The entries of all the bases that waiting nodes may hold.
const MOST_KEPT: usize = 1_000_000;

/// A solved relaxation, from which the nodes below it start.
struct Start {
    relaxation: Rc<Relaxation>,
    vertex: Vertex,
}

struct Node {
    /// Its parent's ranges, and how it narrows them.
    ranges: Rc<[Interval]>,
    split: Option<Split>,
    start: Option<Rc<Start>>,
    /// It is proved that no solution here is lower, unless it does not matter.
    bound: f64,
    /// What the solver takes the parent's bound to be.
    estimate: f64,
    number: usize,
}

/// The greatest has the lowest estimate, and then the longest wait.
impl Ord for Node {
    fn cmp(&self, other: &Node) -> Ordering {
        other.estimate.total_cmp(&self.estimate).then(other.number.cmp(&self.number))
    }
}

impl PartialOrd for Node {
    fn partial_cmp(&self, other: &Node) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Node {
    fn eq(&self, other: &Node) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Node {}

pub struct Tree<'a> {
    programme: &'a Programme,
    objective: &'a Form,
    budget: &'a Budget,
    units: Vec<f64>,
    /// The objective with no rows added.
    bare: Lagrangian,
    propagator: Propagator<'a>,
    brancher: Brancher<'a>,
    best: Best<'a>,
    /// Whether lazy rows have turned out to be needed.
    has_lazy: bool,
    is_unbounded: bool,
    /// The least bound of the nodes that were neither closed nor split, if there are any.
    floor: Option<f64>,
    visits: usize,
    work: usize,
}

impl<'a> Tree<'a> {
    pub fn new(programme: &'a Programme, objective: &'a Form, budget: &'a Budget) -> Result<Tree<'a>, Stop> {
        let entries: usize = programme.constraints.iter().map(|constraint| constraint.row.gap.terms.len() + 4).sum();
        budget.afford(300.0 * (entries + 4 * programme.columns.len()) as f64)?;
        Ok(Tree {
            programme,
            objective,
            budget,
            units: units(programme),
            bare: Lagrangian::new(objective, std::iter::empty(), programme.columns.len()),
            propagator: Propagator::new(programme, budget),
            brancher: Brancher::new(programme, objective),
            best: Best::new(objective, programme.lattice(objective)),
            has_lazy: programme.constraints.iter().all(|constraint| !constraint.lazy),
            is_unbounded: false,
            floor: None,
            visits: 0,
            work: 0,
        })
    }

    /// Dives from the waiting node with the lowest estimate, until none is left or the work is spent.
    pub fn search(&mut self) -> Result<(), Stop> {
        let columns = &self.programme.columns;
        let ranges: Rc<[Interval]> =
            columns.iter().map(|column| if column.whole { column.range.whole() } else { column.range }).collect();
        if ranges.iter().any(|range| range.is_empty()) {
            return Ok(());
        }
        let (bound, estimate) = (f64::NEG_INFINITY, f64::NEG_INFINITY);
        let mut waiting = BinaryHeap::from([Node { ranges, split: None, start: None, bound, estimate, number: 0 }]);
        // Whole numbers with no bounds could be followed for ever.
        let deepest = 20 + 2 * columns.iter().filter(|column| column.whole).count();
        let (mut next, mut depth) = (None, 0);
        while let Some(node) = next.take().or_else(|| waiting.pop()) {
            self.budget.check()?;
            if self.is_unbounded {
                break;
            } else if self.best.beats(node.bound) {
                continue;
            } else if self.work + self.propagator.work > WORK {
                self.leave(node.bound);
                continue;
            }
            self.budget.afford((size_of::<Interval>() * columns.len() * waiting.len()) as f64)?;
            self.visits += 1;
            let mut children = self.visit(node)?.into_iter();
            depth = if children.len() > 0 && depth < deepest { depth + 1 } else { 0 };
            next = if depth > 0 { children.next() } else { None };
            for mut child in children {
                child.start.take_if(|start| start.relaxation.entries() * waiting.len() > MOST_KEPT);
                waiting.push(child);
            }
        }
        Ok(())
    }

    /// Gives up on a node.
    fn leave(&mut self, bound: f64) {
        self.floor = Some(self.floor.map_or(bound, |floor| floor.min(bound)));
    }

    /// Whether the search proved that there is no solution.
    pub fn is_empty(&self) -> bool {
        !self.is_unbounded && self.floor.is_none() && !self.best.is_found()
    }

    pub fn conclude(&self, judge: Judge) -> Result<Outcome, Stop> {
        if self.is_unbounded {
            return Ok(Outcome::Unbounded);
        } else if self.is_empty() {
            return Ok(Outcome::Infeasible);
        }
        let floor = self.floor.filter(|&floor| !self.best.beats(floor));
        Ok(match (self.best.present(&self.units, judge)?, floor) {
            (Some(least), None) => least,
            (_, floor) => Outcome::Bounded(self.best.bound().min(floor.unwrap_or(f64::INFINITY))),
        })
    }
}
