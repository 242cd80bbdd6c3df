//! What the two kinds of enclosure along a line have in common: every kink and jump is decided by a sign.

use crate::expr::{Binary, Expr, Node, Number, Special, Unary};
use crate::interval::{Enclosure, Interval};

/// The signs that a value may have.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Signs {
    pub negative: bool,
    pub zero: bool,
    pub positive: bool,
}

impl Signs {
    pub const ZERO: Signs = Signs { negative: false, zero: true, positive: false };

    pub fn of(range: Interval) -> Signs {
        Signs { negative: range.lo < 0.0, zero: range.contains(0.0), positive: range.hi > 0.0 }
    }

    pub fn strictly(positive: bool) -> Signs {
        Signs { negative: !positive, zero: false, positive }
    }

    /// Whether `op` holds between the value and 0, if that is the same for every sign.
    pub fn decide(self, op: Binary) -> Option<bool> {
        let cases = [(self.negative, -1.0), (self.zero, 0.0), (self.positive, 1.0)];
        let mut truths = cases.into_iter().filter(|case| case.0).map(|case| f64::binary(op, case.1, 0.0) == 1.0);
        let first = truths.next().unwrap_or(false);
        truths.all(|truth| truth == first).then_some(first)
    }
}

/// A function of the instrument, enclosed on one stretch of the line.
pub trait Bound: Copy {
    /// What is known of the stretch itself.
    type Stretch: Copy;

    /// A function of which nothing more is known.
    fn within(enclosure: Enclosure) -> Self;
    fn enclosure(&self) -> Enclosure;
    fn enclosure_mut(&mut self) -> &mut Enclosure;
    /// Whether it is the same all along the stretch.
    fn is_flat(&self) -> bool;
    /// An operator with no kink or jump.
    fn smooth_unary(op: Unary, a: &Self, stretch: Self::Stretch) -> Self;
    fn smooth_binary(op: Binary, a: &Self, b: &Self, stretch: Self::Stretch) -> Self;
    /// The lesser or the greater of two functions that may cross.
    fn crossing(op: Binary, a: &Self, b: &Self) -> Self;
    /// Its signs, where floats take anything within `tolerance` of 0 for 0.
    fn signs(&self, tolerance: f64, stretch: Self::Stretch) -> Signs;
    /// The values of `floor`, `ceil` or `round`.
    fn steps(&self, op: Unary, stretch: Self::Stretch) -> Interval;

    fn constant(x: f64) -> Self {
        Self::within(Enclosure::constant(x))
    }

    fn range(&self) -> Interval {
        self.enclosure().range
    }

    /// The same where `other` is defined, and undefined elsewhere.
    fn needing(mut self, other: &Self) -> Self {
        if other.range().is_empty() {
            return *other;
        }
        if !other.enclosure().defined {
            (self.enclosure_mut().defined, self.enclosure_mut().continuous) = (false, false);
        }
        self
    }

    /// The signs of `a - b`, with that difference.
    fn compare(a: &Self, b: &Self, stretch: Self::Stretch) -> (Signs, Self) {
        let gap = Self::smooth_binary(Binary::Sub, a, b, stretch);
        let tolerance = 4.0 * f64::EPSILON * a.range().mignitude().max(b.range().mignitude());
        let signs = match gap.is_flat() {
            true if gap.range().mignitude() <= tolerance.min(0.5) => Signs::ZERO,
            true => Signs::of(gap.range()),
            false => gap.signs(tolerance, stretch),
        };
        (signs, gap)
    }

    fn unary(op: Unary, a: &Self, stretch: Self::Stretch) -> Self {
        match op {
            _ if a.is_flat() || op == Unary::Not || a.range().is_empty() => {
                Self::within(Enclosure::unary(op, a.enclosure()))
            }
            Unary::Abs => {
                let turned = Self::smooth_unary(Unary::Neg, a, stretch);
                let mut either = Self::binary(Binary::Max, a, &turned, stretch);
                *either.enclosure_mut() = either.enclosure().narrowed(Interval::POSITIVE);
                either
            }
            _ if op.is_step() => Self::jumping(a.steps(op, stretch)).needing(a),
            _ => Self::smooth_unary(op, a, stretch),
        }
    }

    fn jumping(range: Interval) -> Self {
        let mut enclosure = Enclosure::varying(range);
        enclosure.continuous = range.is_point();
        Self::within(enclosure)
    }

    #[inline]
    fn binary(op: Binary, a: &Self, b: &Self, stretch: Self::Stretch) -> Self {
        let is_plain = (a.is_flat() && b.is_flat()) || a.range().is_empty() || b.range().is_empty();
        match op {
            _ if is_plain || matches!(op, Binary::And | Binary::Or) => {
                Self::within(Enclosure::binary(op, a.enclosure(), b.enclosure()))
            }
            Binary::Min | Binary::Max => match Self::compare(a, b, stretch).0 {
                signs if signs.negative && signs.positive => Self::crossing(op, a, b),
                signs if signs.positive == (op == Binary::Max) => a.needing(b),
                _ => b.needing(a),
            },
            Binary::Mod => {
                let turns = Self::unary(Unary::Floor, &Self::smooth_binary(Binary::Div, a, b, stretch), stretch);
                let mut rest =
                    Self::smooth_binary(Binary::Sub, a, &Self::binary(Binary::Mul, &turns, b, stretch), stretch);
                *rest.enclosure_mut() = rest.enclosure().narrowed(b.range().hull(Interval::ZERO));
                rest
            }
            _ if op.is_comparison() => {
                let truth = Self::compare(a, b, stretch).0.decide(op);
                Self::jumping(truth.map_or(Interval::EITHER, |truth| Interval::point(truth.into())))
                    .needing(a)
                    .needing(b)
            }
            _ => Self::smooth_binary(op, a, b, stretch),
        }
    }

    fn choose(condition: &Self, then: &Self, otherwise: &Self) -> Self {
        match condition.range() {
            Interval::ZERO => otherwise.needing(condition),
            range if !range.contains(0.0) => then.needing(condition),
            _ => Self::within(Enclosure::choose(condition.enclosure(), then.enclosure(), otherwise.enclosure())),
        }
    }

    fn special(op: Special, operands: [&Self; 3]) -> Self {
        Self::within(Enclosure::special(op, operands.map(Self::enclosure)))
    }

    /// Fills `tape` with the bound of every node.
    fn run(expr: &Expr, tape: &mut Vec<Self>, stretch: Self::Stretch, slot: impl Fn(usize) -> Self) {
        tape.clear();
        for &node in &expr.nodes {
            let at = |id: u32| &tape[id as usize];
            tape.push(match node {
                Node::Num(x) => Self::constant(x.get()),
                Node::Slot(number) => slot(number as usize),
                Node::Unary(op, a) => Self::unary(op, at(a), stretch),
                Node::Binary(op, a, b) => Self::binary(op, at(a), at(b), stretch),
                Node::If(c, a, b) => Self::choose(at(c), at(a), at(b)),
                Node::Special(op, ids) => Self::special(op, ids.map(at)),
                Node::Lookup(table, a) => {
                    Self::within(Enclosure::lookup(&expr.tables[table as usize].0, at(a).enclosure()))
                }
            });
        }
    }
}
