//! The language's operators on intervals, and the slopes that they may have.

use std::f64::consts::LN_10;

use super::{Interval, greatest, least};
use crate::expr::{Binary, Number, Smooth, Special, Unary, same};

impl Interval {
    fn condition(always: bool, sometimes: bool) -> Interval {
        Interval { lo: f64::from(always), hi: f64::from(sometimes || always) }
    }

    /// `floor`, `ceil` or `round`. With their tolerance they are still monotone.
    fn step(self, op: Unary) -> Interval {
        let at = |x: f64| if x.abs() < 1e16 { f64::unary(op, x) } else { x };
        Interval::new(at(self.lo), at(self.hi))
    }

    /// How many times the divisor may go into `self`.
    pub fn turns(self, divisor: Interval) -> Interval {
        let quotient = self / divisor;
        let turns = quotient.step(Unary::Floor);
        // The remainder of whole numbers is exact, and of large ones the tolerance would hide it.
        if self.magnitude() < 1e14 { turns } else { Interval::new(quotient.lo.floor(), turns.hi) }
    }

    fn modulo(self, divisor: Interval) -> Interval {
        let turns = self.turns(divisor);
        let widest = divisor.hull(Interval::ZERO);
        if turns.is_empty() {
            return turns;
        }
        if !turns.is_point() {
            return widest;
        }
        // A quotient that is whole but for rounding leaves nothing.
        let (rest, quotient) = (self - turns * divisor, self / divisor);
        let snaps = quotient.lo <= turns.lo || same(quotient.lo, turns.lo);
        if snaps { rest.hull(Interval::ZERO) } else { rest }.meet(widest)
    }

    /// The entries of a table that this may be the position of.
    pub(super) fn positions(self, table: &[f64]) -> std::ops::Range<usize> {
        let inside = self.whole().meet(Interval::new(0.0, table.len() as f64 - 1.0));
        if inside.is_empty() { 0..0 } else { inside.lo as usize..inside.hi as usize + 1 }
    }

    /// A slope that is not defined, as at the foot of a square root, may be anything.
    #[inline]
    fn or_all(self) -> Interval {
        if self.is_empty() { Interval::ALL } else { self }
    }
}

impl Number for Interval {
    #[inline]
    fn constant(x: f64) -> Interval {
        Interval::around(x)
    }

    #[inline]
    fn unary(op: Unary, a: Interval) -> Interval {
        match op {
            Unary::Neg => -a,
            Unary::Not => Interval::ONE - a,
            Unary::Abs => a.abs(),
            Unary::Sqrt => a.sqrt(),
            Unary::Exp => a.exp(),
            Unary::Log => a.log(),
            Unary::Log10 => a.log10(),
            Unary::Sin => a.sin(),
            Unary::Cos => a.cos(),
            Unary::Tan => a.tan(),
            Unary::Asin => a.asin(),
            Unary::Acos => a.acos(),
            Unary::Atan => a.atan(),
            Unary::Sinh => a.sinh(),
            Unary::Cosh => a.cosh(),
            Unary::Tanh => a.tanh(),
            Unary::Floor | Unary::Ceil | Unary::Round => a.step(op),
            Unary::LogGamma => a.log_gamma(),
        }
    }

    #[inline]
    fn binary(op: Binary, a: Interval, b: Interval) -> Interval {
        let holds = |x: f64, y: f64| f64::binary(op, x, y) == 1.0;
        match op {
            Binary::Add => a + b,
            Binary::Sub => a - b,
            Binary::Mul => a * b,
            Binary::Div => a / b,
            Binary::Pow => a.power(b),
            _ if a.is_empty() || b.is_empty() => Interval::EMPTY,
            Binary::Mod => a.modulo(b),
            Binary::Min | Binary::And => Interval { lo: least(a.lo, b.lo), hi: least(a.hi, b.hi) },
            Binary::Max | Binary::Or => Interval { lo: greatest(a.lo, b.lo), hi: greatest(a.hi, b.hi) },
            Binary::Lt | Binary::Le => Interval::condition(holds(a.hi, b.lo), holds(a.lo, b.hi)),
            Binary::Eq | Binary::Ne => {
                let overlap = (a.lo <= b.hi || same(a.lo, b.hi)) && (b.lo <= a.hi || same(b.lo, a.hi));
                let equal = Interval::condition(same(a.lo, b.hi) && same(a.hi, b.lo), overlap);
                if op == Binary::Eq { equal } else { Interval::ONE - equal }
            }
        }
    }

    #[inline]
    fn choose(condition: Interval, then: Interval, otherwise: Interval) -> Interval {
        match condition {
            Interval::ZERO => otherwise,
            _ if condition.is_empty() => condition,
            _ if condition.contains(0.0) => then.hull(otherwise),
            _ => then,
        }
    }

    fn lookup(table: &[f64], index: Interval) -> Interval {
        table[index.positions(table)].iter().fold(Interval::EMPTY, |hull, &entry| hull.hull(Interval::around(entry)))
    }

    fn special(op: Special, operands: [Interval; 3]) -> Interval {
        op.enclose(operands)
    }
}

/// At a kink, the slopes of both sides are held. At a jump they mean nothing.
impl Smooth for Interval {
    #[inline]
    fn is_zero(self) -> bool {
        self == Interval::ZERO
    }

    #[inline]
    fn plus(self, other: Interval) -> Interval {
        self + other
    }

    #[inline]
    fn times(self, other: Interval) -> Interval {
        (self * other).or_all()
    }

    #[inline]
    fn branches(condition: Interval) -> (Interval, Interval) {
        let first = Interval::choose(condition, Interval::ONE, Interval::ZERO);
        (first, Interval::ONE - first)
    }

    fn slope(op: Unary, a: Interval, result: Interval) -> Interval {
        let one = Interval::ONE;
        match op {
            Unary::Neg => -one,
            Unary::Not | Unary::Floor | Unary::Ceil | Unary::Round => Interval::ZERO,
            Unary::Abs => Interval::new(if a.lo > 0.0 { 1.0 } else { -1.0 }, if a.hi < 0.0 { -1.0 } else { 1.0 }),
            Unary::Sqrt => Interval::point(0.5) / result,
            Unary::Exp => result,
            Unary::Log => one / a.meet(Interval::POSITIVE),
            Unary::Log10 => one / (a.meet(Interval::POSITIVE) * Interval::around(LN_10)),
            Unary::Sin => a.cos(),
            Unary::Cos => -a.sin(),
            Unary::Tan => one + result.square(),
            Unary::Asin => one / (one - a.square()).sqrt(),
            Unary::Acos => -one / (one - a.square()).sqrt(),
            Unary::Atan => one / (one + a.square()),
            Unary::Sinh => a.cosh(),
            Unary::Cosh => a.sinh(),
            Unary::Tanh => one / a.cosh().square(),
            Unary::LogGamma => a.digamma(),
        }
        .or_all()
    }

    fn slopes(op: Binary, a: Interval, b: Interval, result: Interval) -> (Interval, Interval) {
        let (first, second) = match op {
            Binary::Div => (Interval::ONE / b, -result / b),
            Binary::Pow if b == Interval::ZERO => (b, a.log()),
            Binary::Pow => (b * a.power(b - Interval::ONE), result * a.log()),
            Binary::Mod => (Interval::ONE, -a.turns(b)),
            Binary::Max => Interval::branches(Interval::condition(a.lo > b.hi, a.hi >= b.lo)),
            _ => Interval::branches(Interval::condition(a.hi < b.lo, a.lo <= b.hi)),
        };
        (first.or_all(), second.or_all())
    }

    fn special_slopes(op: Special, operands: [Interval; 3], result: Interval) -> [Interval; 3] {
        op.enclose_slopes(operands, result)
    }
}
