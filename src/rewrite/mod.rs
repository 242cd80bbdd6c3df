//! Finds the forms of an expression that the engines want: folded for floats, tight for intervals,
//! solved for one slot, or split into factors.
//!
//! Equal forms are kept in an e-graph, and every form in a class is defined at the same points. The
//! work is bounded in nodes and rounds, never in seconds, so that results repeat.

mod collect;
mod graph;
mod invert;
mod plain;
mod rules;
mod split;
#[cfg(test)]
mod tests;
mod trees;

pub use graph::rebuild;
use graph::{Graph, Purpose};
pub use plain::{Degree, pieces};
pub use split::{Join, split};
pub use trees::tight_by_trees;

use crate::expr::{Binary, Expr, Node};
use crate::interval::Interval;

/// What is known of a slot in every instance of a template.
#[derive(Clone, Copy, Debug)]
pub struct Slot {
    pub varies: bool,
    pub range: Interval,
}

impl Slot {
    pub const KNOWN: Slot = Slot { varies: false, range: Interval::ALL };

    pub fn unknown((lo, hi): (f64, f64)) -> Slot {
        Slot { varies: true, range: Interval::new(lo, hi) }
    }
}

/// The forms of one expression. They keep its slots' numbers and its roots' order.
pub struct Rewriter {
    expr: Expr,
    slots: Vec<Slot>,
    /// Whether the e-graph's rules may run.
    optional: bool,
    tight: Option<Expr>,
}

impl Rewriter {
    pub fn new(expr: &Expr, slots: &[Slot], optional: bool) -> Rewriter {
        Rewriter { expr: expr.clone(), slots: slots.to_vec(), optional, tight: None }
    }

    /// The expression with its constants and their conditions folded. Its values are the same to the bit.
    pub fn float(&self) -> Expr {
        plain::fold(&self.expr)
    }

    /// A form for intervals, equal within the slots' ranges, in which varying slots occur as seldom as
    /// possible. Only exact results are folded. On floats it may round worse than the original.
    pub fn tight(&mut self) -> Expr {
        let Rewriter { expr, slots, optional, tight } = self;
        let saturated = || {
            let worthwhile = *optional && plain::repeats(expr, |slot| slots[slot].varies);
            worthwhile.then(|| Graph::best(expr, slots, Purpose::Enclose)).flatten().unwrap_or_else(|| expr.clone())
        };
        tight.get_or_insert_with(saturated).clone()
    }

    /// The highest degree of any root in the varying slots.
    pub fn degree(&mut self) -> Degree {
        let written = plain::degree(&self.expr, |slot| self.slots[slot].varies);
        if written < Degree::Nonlinear {
            return written;
        }
        // Rewriting may show that the terms of higher degree cancel. Pieces must be there as written.
        let tight = self.tight();
        if plain::degree(&tight, |slot| self.slots[slot].varies) <= Degree::Linear { Degree::Linear } else { written }
    }

    /// Solves the equation between the first two roots for a slot. Where the result is a number, it is
    /// the only solution in the slot's range, if it lies there. NaN means none, or many.
    pub fn closed_form(&mut self, slot: usize) -> Option<Expr> {
        let mut residual = self.float();
        residual.nodes.push(Node::Binary(Binary::Sub, residual.roots[0], residual.roots[1]));
        residual.roots = [residual.nodes.len() as u32 - 1].into_iter().collect();
        if plain::repeats(&residual, |other| other == slot) {
            let alone = |(other, about): (usize, &Slot)| Slot { varies: other == slot, ..*about };
            let slots: Vec<Slot> = self.slots.iter().enumerate().map(alone).collect();
            residual = self.optional.then(|| Graph::best(&residual, &slots, Purpose::Solve))??;
        }
        invert::root_of(&residual, slot, &self.slots).map(|form| plain::fold(&form))
    }
}
