//! Solves for a slot that occurs once, by undoing each operator between it and the root.

use std::f64::consts::{FRAC_PI_2, PI};

use super::{Slot, plain};
use crate::expr::{Binary, Builder, Expr, Id, Node, Unary};
use crate::interval::Interval;

struct Inverter {
    builder: Builder,
    /// What the node in hand must equal.
    target: Id,
}

/// The value of `slot` that makes the root 0. It is undefined unless there is exactly one.
pub fn root_of(residual: &Expr, slot: usize, slots: &[Slot]) -> Option<Expr> {
    let depends = residual.depends(|other| other == slot);
    let mut at = residual.roots[0];
    if !depends[at as usize] || plain::repeats(residual, |other| other == slot) {
        return None;
    }
    let mut ranges = Vec::new();
    residual.run(&mut ranges, |slot| slots[slot].range);
    let mut builder = Builder::default();
    let every = Expr { roots: (0..residual.nodes.len() as Id).collect(), ..residual.clone() };
    let ids = builder.inline(&every, |builder, slot| builder.slot(slot));
    let mut inverter = Inverter { target: builder.num(0.0), builder };
    loop {
        let node = residual.node(at);
        let Some(next) = node.operands().find(|&operand| depends[operand as usize]) else {
            return Some(inverter.builder.finish(&[inverter.target]));
        };
        let range = ranges[next as usize];
        match node {
            Node::Unary(op, _) => inverter.unary(op, range)?,
            Node::Binary(op, a, b) => {
                let other = if next == a { b } else { a } as usize;
                inverter.binary(op, next == a, range, ids[other], ranges[other])?
            }
            Node::If(c, a, _) if next != c => {
                let condition = ids[c as usize];
                let taken = if next == a { condition } else { inverter.builder.unary(Unary::Not, condition) };
                inverter.require(taken);
            }
            _ => return None,
        }
        at = next;
    }
}

impl Inverter {
    fn require(&mut self, condition: Id) {
        let undefined = self.builder.num(f64::NAN);
        self.target = self.builder.add(Node::If(condition, self.target, undefined));
    }

    fn require_that(&mut self, op: Binary, a: Id, b: Id) {
        let condition = self.builder.binary(op, a, b);
        self.require(condition);
    }

    fn require_between(&mut self, lo: f64, op: Binary, hi: f64) {
        let (target, lo, hi) = (self.target, self.builder.num(lo), self.builder.num(hi));
        self.require_that(op, lo, target);
        self.require_that(op, target, hi);
    }

    fn apply(&mut self, op: Unary) {
        self.target = self.builder.unary(op, self.target);
    }

    fn combine(&mut self, op: Binary, other: Id) {
        self.target = self.builder.binary(op, self.target, other);
    }

    /// Gives the target the sign of an operand whose sign the operator lost, if its range settles that.
    fn restore_sign(&mut self, range: Interval) -> Option<()> {
        if range.lo < 0.0 {
            (range.hi <= 0.0).then(|| self.apply(Unary::Neg))?;
        }
        Some(())
    }

    /// `range` is that of the operand.
    fn unary(&mut self, op: Unary, range: Interval) -> Option<()> {
        match op {
            Unary::Neg => self.apply(Unary::Neg),
            Unary::Exp => self.apply(Unary::Log),
            Unary::Log => self.apply(Unary::Exp),
            Unary::Log10 => {
                let ten = self.builder.num(10.0);
                self.target = self.builder.binary(Binary::Pow, ten, self.target);
            }
            Unary::Sqrt => {
                self.require_between(0.0, Binary::Le, f64::INFINITY);
                self.combine(Binary::Mul, self.target);
            }
            Unary::Abs => {
                self.require_between(0.0, Binary::Le, f64::INFINITY);
                self.restore_sign(range)?;
            }
            Unary::Asin => {
                self.require_between(-FRAC_PI_2, Binary::Le, FRAC_PI_2);
                self.apply(Unary::Sin);
            }
            Unary::Acos => {
                self.require_between(0.0, Binary::Le, PI);
                self.apply(Unary::Cos);
            }
            Unary::Atan => {
                self.require_between(-FRAC_PI_2, Binary::Lt, FRAC_PI_2);
                self.apply(Unary::Tan);
            }
            _ => return None,
        }
        Some(())
    }

    /// A factor that is 0 but for rounding would give a huge root where there is none.
    fn require_nonzero(&mut self, factor: Id, range: Interval) {
        match self.builder.nodes()[factor as usize] {
            _ if !range.contains(0.0) => {}
            Node::Binary(Binary::Sub, a, b) => self.require_that(Binary::Ne, a, b),
            Node::Binary(Binary::Add, a, b) => {
                let opposite = self.builder.unary(Unary::Neg, b);
                self.require_that(Binary::Ne, a, opposite);
            }
            _ => {
                let zero = self.builder.num(0.0);
                self.require_that(Binary::Ne, factor, zero);
            }
        }
    }

    /// The operand in hand is the `first` or the second, and lies in `range`. The `other` lies in `known`.
    fn binary(&mut self, op: Binary, first: bool, range: Interval, other: Id, known: Interval) -> Option<()> {
        let target = self.target;
        match (op, first) {
            (Binary::Add, _) => self.combine(Binary::Sub, other),
            (Binary::Sub, true) => self.combine(Binary::Add, other),
            (Binary::Sub, false) => self.target = self.builder.binary(Binary::Sub, other, target),
            (Binary::Mul, _) => {
                self.combine(Binary::Div, other);
                if !matches!(self.builder.nodes()[other as usize], Node::Slot(_)) {
                    self.require_nonzero(other, known);
                }
            }
            (Binary::Div, true) => {
                self.combine(Binary::Mul, other);
                self.require_nonzero(other, known);
            }
            (Binary::Div, false) => {
                self.target = self.builder.binary(Binary::Div, other, target);
                self.require_nonzero(other, known);
                self.require_nonzero(target, Interval::ALL);
            }
            (Binary::Min, _) => self.require_that(Binary::Lt, target, other),
            (Binary::Max, _) => self.require_that(Binary::Lt, other, target),
            (Binary::Pow, true) => self.base(range, other, known)?,
            (Binary::Pow, false) => {
                let base = self.builder.unary(Unary::Log, other);
                self.apply(Unary::Log);
                self.combine(Binary::Div, base);
            }
            _ => return None,
        }
        Some(())
    }

    fn base(&mut self, range: Interval, exponent: Id, known: Interval) -> Option<()> {
        let (target, zero, one) = (self.target, self.builder.num(0.0), self.builder.num(1.0));
        let inverse = self.builder.binary(Binary::Div, one, exponent);
        if known.as_whole().is_some_and(|n| n % 2.0 != 0.0) {
            self.apply(Unary::Abs);
            self.combine(Binary::Pow, inverse);
            let negative = self.builder.binary(Binary::Lt, target, zero);
            let opposite = self.builder.unary(Unary::Neg, self.target);
            self.target = self.builder.add(Node::If(negative, opposite, self.target));
            return Some(());
        }
        self.require_that(Binary::Le, zero, target);
        self.combine(Binary::Pow, inverse);
        if known.as_whole().is_some() {
            return self.restore_sign(range);
        }
        // A negative base has whole powers only.
        if range.lo < 0.0 {
            let rounded = self.builder.unary(Unary::Round, exponent);
            self.require_that(Binary::Ne, exponent, rounded);
        }
        Some(())
    }
}
