//! Branch and bound. A node is closed only on evidence: an empty range, or multipliers that were checked.
//!
//! A piece is a node in which every whole column is fixed. It is a plain linear programme, and solutions come only
//! from pieces, so nothing is rounded to a whole number without being solved for again.

mod best;
mod branch;
mod node;
mod stages;

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::rc::Rc;

use best::Best;
use branch::{Brancher, Split};

use super::propagate::Propagator;
use super::relaxation::{Relaxation, Vertex, units};
use super::{Judge, Options, Outcome, Programme};
use crate::base::budget::{Budget, Stop};
use crate::interval::Interval;
use crate::judge::certificate::{Form, Lagrangian, Row};

/// The work between two reports of the best value and the bound.
const REPORT_WORK: usize = 1_000_000;
/// The entries of all the bases that waiting nodes may hold.
const MOST_KEPT: usize = 2_000_000;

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
    options: Options,
    budget: Budget,
    units: Vec<f64>,
    /// The objective with no rows added.
    bare: Lagrangian,
    propagator: Propagator<'a>,
    brancher: Brancher<'a>,
    best: Best<'a>,
    /// Those of the root, its relaxation once that is solved, and the cuts that hold within them.
    ranges: Rc<[Interval]>,
    root: Option<Rc<Start>>,
    cuts: Vec<Rc<Row>>,
    /// The next node of a dive, and how deep that is.
    next: Option<Node>,
    depth: usize,
    waiting: BinaryHeap<Node>,
    /// The point of the last relaxation.
    latest: Vec<f64>,
    /// Whether the caps of maxima have turned out to be needed.
    has_lazy: bool,
    is_unbounded: bool,
    pub is_vouched: bool,
    /// The least bound of the nodes that were neither closed nor split, if there are any.
    floor: Option<f64>,
    /// The bound of what is being worked on, which a limit would leave open.
    current: Option<f64>,
    visits: usize,
    work: usize,
}

impl<'a> Tree<'a> {
    pub fn new(programme: &'a Programme, objective: &'a Form, options: Options, budget: &Budget) -> Result<Self, Stop> {
        let entries: usize = programme.constraints.iter().map(|constraint| constraint.row.gap.terms.len() + 4).sum();
        budget.afford(300.0 * (entries + 4 * programme.columns.len()) as f64)?;
        Ok(Tree {
            programme,
            objective,
            options,
            budget: budget.clone(),
            units: units(programme),
            bare: Lagrangian::new(objective, std::iter::empty(), programme.columns.len()),
            propagator: Propagator::new(programme, budget),
            brancher: Brancher::new(programme, objective),
            best: Best::new(objective, programme.lattice(objective)),
            ranges: programme.ranges().into(),
            root: None,
            cuts: Vec::new(),
            next: None,
            depth: 0,
            waiting: BinaryHeap::new(),
            latest: Vec::new(),
            has_lazy: programme.constraints.iter().all(|constraint| !constraint.is_cap()),
            is_unbounded: false,
            is_vouched: false,
            floor: None,
            current: Some(f64::NEG_INFINITY),
            visits: 0,
            work: 0,
        })
    }

    /// Narrows the root's ranges and makes its node, unless they are empty.
    fn plant(&mut self) -> Result<bool, Stop> {
        let mut ranges = self.ranges.to_vec();
        let is_possible =
            !ranges.iter().any(|own| own.is_empty()) && self.propagator.restrict(&mut ranges, Vec::new())?;
        if is_possible {
            self.ranges = ranges.into();
            self.restart();
        }
        self.current = None;
        Ok(is_possible)
    }

    /// Puts the root in the place of all that is open.
    fn restart(&mut self) {
        let (ranges, start, bound) = (self.ranges.clone(), self.root.clone(), self.bound());
        self.next = Some(Node { ranges, split: None, start, bound, estimate: f64::NEG_INFINITY, number: 0 });
        (self.waiting, self.depth, self.floor) = (BinaryHeap::new(), 0, None);
    }

    /// Puts a bound from HiGHS in the place of all that is open.
    #[cfg(feature = "highs")]
    fn vouch(&mut self, bound: f64) {
        (self.next, self.waiting, self.is_vouched) = (None, BinaryHeap::new(), true);
        self.floor = (!self.best.is_about(bound)).then_some(bound);
    }

    fn spent(&self) -> usize {
        self.work + self.propagator.work
    }

    fn is_over(&self) -> bool {
        self.is_unbounded || (self.next.is_none() && self.waiting.is_empty())
    }

    /// Whether `within` lets a node be left.
    fn is_near_enough(&self, bound: f64) -> bool {
        let (value, within) = (self.best.value(), self.options.within);
        within > 0.0 && value - self.best.raised(bound) <= within * value.abs().min(bound.abs())
    }

    /// Dives from the waiting node with the lowest estimate, until none is left or this much work is spent.
    fn search(&mut self, limit: usize) -> Result<(), Stop> {
        // Whole numbers with no bounds could be followed for ever.
        let deepest = 20 + 2 * self.programme.columns.iter().filter(|column| column.whole).count();
        while !self.is_unbounded && self.spent() <= limit {
            self.budget.check()?;
            self.budget.afford((size_of::<Interval>() * self.ranges.len() * self.waiting.len()) as f64)?;
            let Some(node) = self.next.take().or_else(|| self.waiting.pop()) else { break };
            if self.best.beats(node.bound) {
                continue;
            } else if self.best.is_found() && node.bound.is_finite() && self.is_near_enough(node.bound) {
                self.leave(node.bound);
                continue;
            }
            let before = self.spent();
            (self.visits, self.current) = (self.visits + 1, Some(node.bound));
            let mut children = self.visit(node)?.into_iter();
            self.depth = if children.len() > 0 && self.depth < deepest { self.depth + 1 } else { 0 };
            (self.next, self.current) = (if self.depth > 0 { children.next() } else { None }, None);
            for mut child in children {
                if child.start.as_ref().is_some_and(|own| own.relaxation.entries() * self.waiting.len() > MOST_KEPT) {
                    child.start = self.root.clone().filter(|root| root.relaxation.is_slow());
                }
                self.waiting.push(child);
            }
            if before / REPORT_WORK < self.spent() / REPORT_WORK {
                self.report([self.best.value(), self.bound()]);
            }
        }
        Ok(())
    }

    fn report(&self, standing: [f64; 2]) {
        self.options.shown.inspect(|sign| self.budget.report_standing(standing.map(|x| sign * x)));
    }

    /// Gives up on a node.
    fn leave(&mut self, bound: f64) {
        self.floor = Some(self.floor.map_or(bound, |floor| floor.min(bound)));
    }

    /// The least bound of what is still open, and might hold a better solution.
    fn open(&self) -> Option<f64> {
        let nodes = self.waiting.iter().chain(&self.next).map(|node| node.bound);
        nodes.chain(self.floor).chain(self.current).filter(|&bound| !self.best.beats(bound)).min_by(f64::total_cmp)
    }

    /// No solution is lower.
    fn bound(&self) -> f64 {
        self.best.bound().min(self.open().map_or(f64::INFINITY, |bound| self.best.raised(bound)))
    }

    pub fn conclude(&self, judge: Judge) -> Result<Outcome, Stop> {
        if self.is_unbounded {
            return Ok(Outcome::Unbounded);
        } else if self.open().is_none() && !self.best.is_found() {
            return Ok(Outcome::Infeasible);
        }
        Ok(match (self.best.present(&self.units, judge)?, self.open()) {
            (Some(least), None) => least,
            _ => Outcome::Bounded(self.bound()),
        })
    }
}
