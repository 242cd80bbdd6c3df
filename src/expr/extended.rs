//! Arithmetic for weights that floats would lose: `exp(-800)`, `0.3^2000` or `1 - (1 - 1e-18)^10`.
//!
//! It is slow, so a formula is run on floats first, and again here only where [`loss`] says so.

use std::f64::consts::LN_2;

use super::decimal;
use crate::expr::{Binary, Expr, Id, LawFunction, Node, Number, Special, Unary, same};

/// A term this much smaller than another is kept apart from it. Adding a larger one leaves it ten digits.
pub const APART: f64 = 1.0 / (1 << 20) as f64;

/// What floats lose in an operation.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Loss {
    None,
    /// A small term beside a large one, or the digits of a small difference.
    Digits,
    /// The result underflows or overflows.
    Range,
}

/// `a` and `b` are the node's operands, and `x` is its value. One with a single operand has it twice.
#[inline]
pub fn loss(node: Node, a: f64, b: f64, x: f64) -> Loss {
    let is_ordinary = |x: f64| x != 0.0 && x.is_finite();
    match node {
        _ if !is_ordinary(a) || !is_ordinary(b) || x.is_nan() || !may_lose(node) => Loss::None,
        Node::Binary(Binary::Add | Binary::Sub, ..) if x.is_finite() => {
            let least = APART * a.abs().max(b.abs());
            let is_small = |x: f64| x.abs() < least && x.fract() != 0.0;
            let is_tidied_away = x == 0.0 && a.abs() != b.abs();
            if is_small(a) || is_small(b) || is_small(x) || is_tidied_away || least > 1e9 {
                Loss::Digits
            } else {
                Loss::None
            }
        }
        _ if !x.is_normal() => Loss::Range,
        Node::Unary(Unary::Exp, _) if a.abs() < APART => Loss::Digits,
        _ => Loss::None,
    }
}

#[inline]
pub fn may_lose(node: Node) -> bool {
    use Binary::*;
    matches!(node, Node::Unary(Unary::Exp, _) | Node::Binary(Add | Sub | Mul | Div | Pow, ..))
}

/// Whether a run on floats, in which the nodes had these values, lost anything.
#[inline]
pub fn has_loss(expr: &Expr, value: impl Fn(Id) -> f64) -> bool {
    (0..).zip(&expr.nodes).any(|(id, &node)| match node {
        Node::Unary(Unary::Exp, a) => loss(node, value(a), value(a), value(id)) != Loss::None,
        Node::Binary(_, a, b) if may_lose(node) => loss(node, value(a), value(b), value(id)) != Loss::None,
        _ => false,
    })
}

/// A mantissa times a whole power of 2. The mantissa's size is from 1 to 2, unless it is 0 or not finite.
#[derive(Clone, Copy, PartialEq)]
struct Scaled(f64, f64);

impl Scaled {
    const ZERO: Scaled = Scaled(0.0, 0.0);
    const ONE: Scaled = Scaled(1.0, 0.0);

    fn new(x: f64, twos: f64) -> Scaled {
        if x == 0.0 || !x.is_finite() {
            return Scaled(x + 0.0, 0.0);
        } else if x.is_subnormal() {
            return Scaled::new(x * 2f64.powi(64), twos - 64.0);
        }
        let own = (x.abs().to_bits() >> 52) as i32 - 1023;
        Scaled(f64::from_bits(x.to_bits() & !(0x7ff << 52) | 1023 << 52), twos + f64::from(own))
    }

    fn float(self) -> f64 {
        let twos = self.1.clamp(-2000.0, 2000.0) as i32;
        self.0 * 2f64.powi(twos / 2) * 2f64.powi(twos - twos / 2)
    }

    fn is_ordinary(self) -> bool {
        self.0 != 0.0 && self.0.is_finite()
    }

    fn fits(self) -> bool {
        self.1.abs() < 1000.0
    }

    fn is_far_below(self, other: Scaled) -> bool {
        self.is_ordinary() && other.is_ordinary() && self.1 - other.1 < APART.log2()
    }

    fn plus(self, other: Scaled) -> Scaled {
        if self.0 == 0.0 || other.0 == 0.0 {
            return if self.0 == 0.0 { other } else { self };
        }
        let twos = self.1.max(other.1);
        Scaled::new(Scaled(self.0, self.1 - twos).float() + Scaled(other.0, other.1 - twos).float(), twos)
    }

    fn times(self, other: Scaled) -> Scaled {
        Scaled::new(self.0 * other.0, self.1 + other.1)
    }

    fn over(self, other: Scaled) -> Scaled {
        Scaled::new(f64::binary(Binary::Div, self.0, other.0), self.1 - other.1)
    }

    fn by(self, factor: f64) -> Scaled {
        Scaled::new(self.0 * factor, self.1)
    }
}

/// A number with an exponent of any size, as a head and a far smaller tail.
#[derive(Clone, Copy)]
pub struct Extended {
    head: Scaled,
    tail: Scaled,
}

impl Extended {
    fn new(head: Scaled, tail: Scaled) -> Extended {
        match tail.is_far_below(head) {
            true => Extended { head, tail },
            false => Extended { head: if head.0.is_finite() { head.plus(tail) } else { head }, tail: Scaled::ZERO },
        }
    }

    fn whole(self) -> Scaled {
        self.head.plus(self.tail)
    }

    pub fn float(self) -> f64 {
        self.whole().float()
    }

    /// Whether `float` neither underflows nor overflows.
    pub fn fits(self) -> bool {
        self.head.fits()
    }

    /// The log of 0 is minus infinity.
    pub fn ln(self) -> f64 {
        if self.fits() { self.float().ln() } else { self.whole().0.ln() + self.whole().1 * LN_2 }
    }

    fn negated(self) -> Extended {
        Extended { head: self.head.by(-1.0), tail: self.tail.by(-1.0) }
    }

    fn plus(self, other: Extended) -> Extended {
        let (a, b, tail) = (self.head, other.head, self.tail.plus(other.tail));
        if a.is_far_below(b) || b.is_far_below(a) {
            return if a.1 < b.1 { Extended::new(b, tail.plus(a)) } else { Extended::new(a, tail.plus(b)) };
        }
        // A number typed with 16 digits is no rounded decimal.
        let is_short = |x: Scaled| x.fits() && decimal::tidy(x.float(), x.float().abs()) == x.float();
        let head =
            if is_short(a) && is_short(b) { Scaled::new(decimal::sum(a.float(), b.float()), 0.0) } else { a.plus(b) };
        Extended::new(head, tail)
    }

    fn times(self, other: Extended) -> Extended {
        Extended::new(self.head.times(other.head), self.tail.times(other.whole()).plus(self.head.times(other.tail)))
    }

    fn over(self, other: Extended) -> Extended {
        let head = self.head.over(other.head);
        if !head.is_ordinary() {
            return Extended::new(head, Scaled::ZERO);
        }
        Extended::new(head, self.tail.plus(head.times(other.tail).by(-1.0)).over(other.whole()))
    }

    fn exp(self) -> Extended {
        let x = self.float();
        if x.abs() < APART {
            return Extended::new(Scaled::ONE, self.whole().by(1.0 + x / 2.0 + x * x / 6.0));
        } else if x.abs() < 700.0 || !x.is_finite() {
            return Extended::constant(x.exp());
        }
        let twos = (x / LN_2).floor();
        Extended::new(Scaled::new((x - twos * LN_2).clamp(-1.0, 1.0).exp(), twos), Scaled::ZERO)
    }

    fn log(self) -> Extended {
        let x = self.tail.float();
        match self.head {
            Scaled::ONE => Extended::new(self.tail.by(1.0 - x / 2.0 + x * x / 3.0), Scaled::ZERO),
            head if head.0 > 0.0 => Extended::constant(self.ln()),
            _ => Extended::constant(f64::NAN),
        }
    }

    fn power(self, exponent: Extended) -> Extended {
        let plain = f64::binary(Binary::Pow, self.float(), exponent.float());
        if !self.head.is_ordinary() || (plain.is_normal() && self.fits() && self.head != Scaled::ONE) {
            return Extended::constant(plain);
        }
        let sign = f64::binary(Binary::Pow, self.head.0.signum(), exponent.float());
        Extended::unary(Unary::Abs, self).log().times(exponent).exp().times(Extended::constant(sign))
    }

    /// Has the sign of `self - other`, and is 0 if they differ by rounding alone.
    fn against(self, other: Extended) -> f64 {
        let [a, b] = [self, other].map(Extended::float);
        let has_one_tail = self.head == other.head && (self.tail.0 == 0.0) != (other.tail.0 == 0.0);
        if self.fits() && other.fits() && !has_one_tail && same(a, b) {
            return 0.0;
        }
        self.plus(other.negated()).head.0
    }
}

impl Number for Extended {
    fn constant(x: f64) -> Extended {
        Extended { head: Scaled::new(x, 0.0), tail: Scaled::ZERO }
    }

    fn unary(op: Unary, a: Extended) -> Extended {
        match op {
            Unary::Neg => a.negated(),
            Unary::Abs if a.head.0 < 0.0 => a.negated(),
            Unary::Abs => a,
            Unary::Exp => a.exp(),
            Unary::Log => a.log(),
            Unary::Sqrt => a.power(Extended::constant(0.5)),
            _ => Extended::constant(f64::unary(op, a.float())),
        }
    }

    fn binary(op: Binary, a: Extended, b: Extended) -> Extended {
        match op {
            _ if a.head.0.is_nan() || b.head.0.is_nan() => Extended::constant(f64::NAN),
            Binary::Add => a.plus(b),
            Binary::Sub => a.plus(b.negated()),
            Binary::Mul => a.times(b),
            Binary::Div => a.over(b),
            Binary::Pow => a.power(b),
            Binary::Min | Binary::Max if (a.against(b) < 0.0) == (op == Binary::Min) => a,
            Binary::Min | Binary::Max => b,
            _ if op.is_comparison() => Extended::constant(f64::binary(op, a.against(b), 0.0)),
            _ => Extended::constant(f64::binary(op, a.float(), b.float())),
        }
    }

    fn choose(condition: Extended, then: Extended, otherwise: Extended) -> Extended {
        match condition.head.0 {
            0.0 => otherwise,
            undefined if undefined.is_nan() => condition,
            _ => then,
        }
    }

    fn lookup(table: &[f64], index: Extended) -> Extended {
        Extended::constant(f64::lookup(table, index.float()))
    }

    fn special(op: Special, operands: [Extended; 3]) -> Extended {
        // A tail that is too small for a float is kept, and so is what one lacks of 1.
        let log = match op.0 {
            LawFunction::Cdf => LawFunction::LogCdf,
            LawFunction::Survival => LawFunction::LogSurvival,
            other => other,
        };
        let value = Extended::constant(Special(log, op.1).value(operands.map(Extended::float)));
        if log == op.0 { value } else { value.exp() }
    }
}
