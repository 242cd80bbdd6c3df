//! Rows over one expression whose first slots are the variables of the search.

use std::cell::{Cell, OnceCell};

use super::hole::{self, Hole};
use crate::expr::{Binary, Expr, Id, Number, Smooth};
use crate::interval::{Enclosure, Interval};
use crate::rewrite::{Rewriter, Slot, tight_by_trees};

/// The row whose left side is to be made least. It is 0 if nothing is.
pub const OBJECTIVE: usize = 0;
/// In a system of more nodes, one e-graph runs out of room before it has reached every part.
const LONG: usize = 100;

/// What a row says of its two sides, besides that they are defined.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Sense {
    Equal,
    AtMost,
    Below,
    Differs,
    /// The right side is 0.
    Defined,
}

impl Sense {
    /// Whether it holds between two sides: 1, 0, or either.
    pub fn truth<N: Number>(self, left: N, right: N) -> N {
        match self {
            Sense::Equal => N::binary(Binary::Eq, left, right),
            Sense::AtMost => N::binary(Binary::Le, left, right),
            Sense::Below => N::binary(Binary::Lt, left, right),
            Sense::Differs => N::binary(Binary::Ne, left, right),
            Sense::Defined => N::constant(1.0),
        }
    }

    pub fn is_strict(self) -> bool {
        matches!(self, Sense::Below | Sense::Differs)
    }

    pub fn is_inequality(self) -> bool {
        matches!(self, Sense::AtMost | Sense::Below)
    }
}

/// An expression in which the slots after the variables are numbers that rounding has widened.
#[derive(Default)]
pub struct Tape {
    pub expr: Expr,
    pub known: Vec<Enclosure>,
}

impl Tape {
    pub fn enclosure(&self, ranges: &[Interval], slot: usize) -> Enclosure {
        ranges.get(slot).map_or_else(|| self.known[slot - ranges.len()], |&range| Enclosure::varying(range))
    }

    #[inline]
    pub fn range(&self, ranges: &[Interval], slot: usize) -> Interval {
        ranges.get(slot).copied().unwrap_or_else(|| self.known[slot - ranges.len()].range)
    }

    pub fn run(&self, point: &[f64], values: &mut Vec<f64>) {
        let known = |slot: usize| self.known[slot - point.len()].value().unwrap_or(f64::NAN);
        self.expr.run(values, |slot| point.get(slot).copied().unwrap_or_else(|| known(slot)));
    }
}

pub struct System {
    /// It has two roots for each row.
    pub tape: Tape,
    pub senses: Vec<Sense>,
    /// How many boxes it has been searched in.
    pub boxes: Cell<usize>,
    tight: OnceCell<Expr>,
    holes: OnceCell<Vec<Hole>>,
}

impl System {
    pub fn new(tape: Tape, senses: Vec<Sense>) -> System {
        System { tape, senses, boxes: Cell::new(0), tight: OnceCell::new(), holes: OnceCell::new() }
    }

    pub fn size(&self) -> usize {
        self.tape.expr.nodes.len()
    }

    /// How many rows can be differentiated between two readings of the budget.
    pub fn most_differentiated(&self) -> usize {
        1 + 30_000_000 / self.size()
    }

    pub fn rows(&self) -> std::ops::Range<usize> {
        0..self.senses.len()
    }

    pub fn roots(&self, row: usize) -> [Id; 2] {
        [self.tape.expr.roots[2 * row], self.tape.expr.roots[2 * row + 1]]
    }

    pub fn sides<N: Copy>(&self, values: &[N], row: usize) -> [N; 2] {
        self.roots(row).map(|root| values[root as usize])
    }

    pub fn objective(&self, point: &[f64]) -> f64 {
        let mut values = Vec::new();
        self.tape.run(point, &mut values);
        self.sides(&values, OBJECTIVE)[0]
    }

    /// Has the rewriter find a form that is equal within these ranges, and better to propagate through.
    pub fn tighten(&self, domain: &[Interval]) {
        self.tight.get_or_init(|| {
            let about = |slot| Slot { varies: slot < domain.len(), range: self.tape.range(domain, slot) };
            let slots: Vec<Slot> = (0..domain.len() + self.tape.known.len()).map(about).collect();
            let by_trees = (self.size() > LONG).then(|| tight_by_trees(&self.tape.expr, &slots));
            Rewriter::new(by_trees.as_ref().unwrap_or(&self.tape.expr), &slots, true).tight()
        });
    }

    pub fn holes(&self, domain: &[Interval]) -> &[Hole] {
        self.holes.get_or_init(|| hole::holes(self, domain))
    }

    pub fn tightest(&self) -> &Expr {
        self.tight.get().unwrap_or(&self.tape.expr)
    }

    /// The derivatives of some rows' left sides less their right, row after row, given every node's value.
    pub fn slopes<N: Smooth>(&self, values: &[N], rows: &[usize], variables: usize, slopes: &mut Vec<N>) {
        slopes.clear();
        slopes.resize(rows.len() * variables, N::constant(0.0));
        let (mut part, mut adjoints) = (Expr::default(), Vec::new());
        for (at, &row) in rows.iter().enumerate() {
            let roots = self.roots(row);
            let end = roots[0].max(roots[1]) as usize + 1;
            part.nodes.truncate(end);
            part.nodes.extend_from_slice(&self.tape.expr.nodes[part.nodes.len()..end]);
            part.roots = roots.into();
            part.differentiate(values, &mut adjoints, |slot, slope| {
                if slot < variables {
                    slopes[at * variables + slot] = slope;
                }
            });
        }
    }
}
