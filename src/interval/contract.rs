//! Forward-backward contraction, the HC4-revise of Benhamou, Goualard, Granvilliers and Puget, on an
//! expression whose nodes are shared and whose branches need not all be defined.

use super::{Enclosure, Interval, Union, reverse};
use crate::expr::{Binary, Expr, Id, Node, Unary, same};

/// What the roots of an expression must satisfy, besides being defined.
#[derive(Clone, Copy, Debug)]
pub enum Demand {
    /// The first two are equal.
    Equal,
    /// The first is true.
    True,
}

/// What the backward pass knows of a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mark {
    /// It may lie in a branch that is not taken, so nothing follows from it.
    Idle,
    /// It must be defined.
    Active,
    /// It must also lie in less than the forward pass gave.
    Narrowed,
}

/// A set of reals that contraction can work on.
pub trait Set: Copy {
    const NOTHING: Self;
    fn pieces(&self) -> &[Interval];
    fn include(&mut self, piece: Interval);

    /// The part that the pieces given to `keep` cover. `cover` is asked for each of this set's pieces.
    #[inline]
    fn restricted(&self, cover: impl Fn(Interval, &mut Keep<Self>)) -> Self {
        let mut keep = Keep { kept: Self::NOTHING, within: Interval::EMPTY };
        for &piece in self.pieces() {
            keep.within = piece;
            cover(piece, &mut keep);
        }
        keep.kept
    }

    #[inline]
    fn common(&self, other: &Self) -> Self {
        self.restricted(|_, keep| other.pieces().iter().for_each(|&piece| keep.add(piece)))
    }

    #[inline]
    fn is_nothing(&self) -> bool {
        self.pieces().first().is_none_or(|piece| piece.is_empty())
    }
}

pub struct Keep<S> {
    kept: S,
    within: Interval,
}

impl<S: Set> Keep<S> {
    #[inline]
    fn add(&mut self, piece: Interval) {
        self.kept.include(piece.meet(self.within));
    }
}

impl Set for Interval {
    const NOTHING: Interval = Interval::EMPTY;

    #[inline]
    fn pieces(&self) -> &[Interval] {
        std::slice::from_ref(self)
    }

    #[inline]
    fn include(&mut self, piece: Interval) {
        *self = self.hull(piece);
    }
}

impl Set for Union {
    const NOTHING: Union = Union::EMPTY;

    fn pieces(&self) -> &[Interval] {
        self.parts()
    }

    fn include(&mut self, piece: Interval) {
        self.insert(piece);
    }
}

/// Records that a node is active and lies in `set`, which is a subset of what it had.
#[inline]
fn settle<S: Set>(sets: &mut [S], marks: &mut [Mark], id: Id, set: S) -> bool {
    let id = id as usize;
    marks[id] = marks[id].max(if set.pieces() == sets[id].pieces() { Mark::Active } else { Mark::Narrowed });
    sets[id] = set;
    !set.is_nothing()
}

/// Whether a node may be undefined although its operands are defined.
#[inline]
fn is_partial<S: Set>(node: Node, sets: &[S]) -> bool {
    match node {
        Node::Unary(op, _) => {
            matches!(op, Unary::Sqrt | Unary::Log | Unary::Log10 | Unary::Asin | Unary::Acos | Unary::LogGamma)
        }
        Node::Binary(Binary::Pow, _, b) => sets[b as usize].pieces().iter().any(|power| power.as_whole().is_none()),
        Node::Binary(..) => false,
        _ => true,
    }
}

/// Carries what the marked nodes must satisfy down to the slots. `sets` holds each node's forward
/// enclosure, and is left holding its values at the solutions. False means that there are none.
pub fn backward<S: Set>(expr: &Expr, sets: &mut [S], marks: &mut [Mark]) -> bool {
    for (id, &node) in expr.nodes.iter().enumerate().rev() {
        if marks[id] == Mark::Idle {
            continue;
        }
        if marks[id] == Mark::Active && !is_partial(node, sets) {
            node.operands().for_each(|operand| marks[operand as usize] = marks[operand as usize].max(Mark::Active));
            continue;
        }
        let result = sets[id];
        let results = || result.pieces().iter().copied();
        let possible = match node {
            Node::Num(_) | Node::Slot(_) => true,
            Node::Unary(op, a) => {
                let set = sets[a as usize]
                    .restricted(|x, keep| results().for_each(|r| reverse::unary(op, r, x, &mut |p| keep.add(p))));
                settle(sets, marks, a, set)
            }
            Node::Binary(op, a, b) => {
                let first = sets[a as usize].restricted(|x, keep| {
                    for &y in sets[b as usize].pieces() {
                        results().for_each(|r| reverse::left(op, r, x, y, &mut |p| keep.add(p)));
                    }
                });
                settle(sets, marks, a, first) && {
                    let second = sets[b as usize].restricted(|y, keep| {
                        for &x in first.pieces() {
                            results().for_each(|r| reverse::right(op, r, x, y, &mut |p| keep.add(p)));
                        }
                    });
                    settle(sets, marks, b, second)
                }
            }
            Node::If(c, a, b) => {
                let (then, otherwise) = (sets[a as usize].common(&result), sets[b as usize].common(&result));
                let open = Interval::new(f64::from(otherwise.is_nothing()), f64::from(!then.is_nothing()));
                let condition = sets[c as usize].restricted(|_, keep| keep.add(open));
                settle(sets, marks, c, condition)
                    && match condition.pieces() {
                        [Interval::ONE] => settle(sets, marks, a, then),
                        [Interval::ZERO] => settle(sets, marks, b, otherwise),
                        _ => true,
                    }
            }
            Node::Special(op, ids) => ids.into_iter().zip(op.domain()).all(|(id, [lo, hi])| {
                let set = sets[id as usize].restricted(|_, keep| keep.add(Interval::new(lo, hi)));
                settle(sets, marks, id, set)
            }),
            Node::Lookup(table, index) => {
                let table = &expr.tables[table as usize].0;
                let fits = |&at: &usize| results().any(|r| !r.meet(Interval::around(table[at])).is_empty());
                let set = sets[index as usize].restricted(|x, keep| {
                    x.positions(table).filter(fits).for_each(|at| keep.add(Interval::point(at as f64)))
                });
                settle(sets, marks, index, set)
            }
        };
        if !possible {
            return false;
        }
    }
    true
}

fn impose<S: Set>(expr: &Expr, demand: Demand, sets: &mut [S], marks: &mut Vec<Mark>) -> bool {
    marks.clear();
    marks.resize(sets.len(), Mark::Idle);
    let met = expr.roots.iter().enumerate().all(|(number, &root)| {
        let set = sets[root as usize];
        let set = match demand {
            Demand::Equal if number < 2 => set.common(&sets[expr.roots[1 - number] as usize]),
            Demand::True if number == 0 => set.restricted(|_, keep| keep.add(Interval::ONE)),
            _ => set,
        };
        settle(sets, marks, root, set)
    });
    met && backward(expr, sets, marks)
}

/// Scratch space for contraction.
#[derive(Debug, Default)]
pub struct Contractor {
    values: Vec<Enclosure>,
    ranges: Vec<Interval>,
    marks: Vec<Mark>,
}

impl Contractor {
    /// Narrows the slots to where the demand may be met. False proves that it is met nowhere.
    pub fn narrow(&mut self, expr: &Expr, demand: Demand, slots: &mut [Enclosure]) -> bool {
        expr.run(&mut self.values, |slot| slots[slot]);
        if let Demand::Equal = demand
            && let (Some(left), Some(right)) = (expr.root(&self.values, 0).value(), expr.root(&self.values, 1).value())
            && same(left, right)
        {
            return true;
        }
        self.ranges.clear();
        self.ranges.extend(self.values.iter().map(|value| value.range));
        if !impose(expr, demand, &mut self.ranges, &mut self.marks) {
            return false;
        }
        for (&node, &range) in expr.nodes.iter().zip(&self.ranges) {
            if let Node::Slot(slot) = node {
                slots[slot as usize] = slots[slot as usize].narrowed(range);
            }
        }
        true
    }
}

/// Like [`Contractor::narrow`], but keeps gaps.
pub fn narrow_unions(expr: &Expr, demand: Demand, slots: &mut [Union]) -> bool {
    let mut sets = Vec::new();
    expr.run(&mut sets, |slot| slots[slot]);
    if !impose(expr, demand, &mut sets, &mut Vec::new()) {
        return false;
    }
    for (&node, set) in expr.nodes.iter().zip(&sets) {
        if let Node::Slot(slot) = node {
            slots[slot as usize] = slots[slot as usize].common(set);
        }
    }
    true
}
