//! Intervals decorated with what else is known of a function on a box.

use super::Interval;
use super::elementary::UNIT;
use crate::expr::{Binary, Number, Smooth, Special, Unary};

#[derive(Clone, Copy, Debug)]
pub struct Enclosure {
    /// The values at the points where the function is defined.
    pub range: Interval,
    /// Whether it is defined at every point.
    pub defined: bool,
    /// Whether it is also free of jumps, so that its slopes bound its changes. It may have kinks.
    pub continuous: bool,
    /// What floats give wherever it is defined, or NaN if that varies.
    fixed: f64,
}

impl Enclosure {
    const UNDEFINED: Enclosure =
        Enclosure { range: Interval::EMPTY, defined: false, continuous: false, fixed: f64::NAN };

    /// A variable. If its range is a point, it is that very float.
    #[inline]
    pub fn varying(range: Interval) -> Enclosure {
        Enclosure::decorated(range, true, true)
    }

    #[inline]
    fn decorated(range: Interval, defined: bool, continuous: bool) -> Enclosure {
        let defined = defined && !range.is_empty();
        let point = range.is_point();
        let fixed = if point { range.lo } else { f64::NAN };
        Enclosure { range, defined, continuous: defined && (continuous || point), fixed }
    }

    /// The result of an operator on operands that do not vary. Floats decide where it jumps.
    #[inline]
    fn settled(value: f64, range: Interval, defined: bool) -> Enclosure {
        if value.is_nan() {
            return Enclosure::UNDEFINED;
        }
        Enclosure { range: range.hull(Interval::point(value)), defined, continuous: defined, fixed: value }
    }

    #[inline]
    pub fn is_fixed(self) -> bool {
        !self.fixed.is_nan()
    }

    /// What the float evaluator gives, if that is one number on the whole box.
    #[inline]
    pub fn value(self) -> Option<f64> {
        (self.defined && self.is_fixed()).then_some(self.fixed)
    }

    /// Whether a condition holds at every point, or at none.
    #[inline]
    pub fn truth(self) -> Option<bool> {
        if self.range.within(Interval::ZERO) {
            Some(false)
        } else {
            (self.defined && !self.range.contains(0.0)).then_some(true)
        }
    }

    /// The same function, known to lie in `range` too.
    #[inline]
    pub fn narrowed(self, range: Interval) -> Enclosure {
        let range = self.range.meet(range);
        if self.is_fixed() && !range.is_empty() {
            self
        } else {
            Enclosure::decorated(range, self.defined, self.continuous)
        }
    }

    /// A slope, of which only the range has a meaning.
    #[inline]
    fn bare(range: Interval) -> Enclosure {
        Enclosure { range, ..Enclosure::UNDEFINED }
    }
}

impl Number for Enclosure {
    #[inline]
    fn constant(x: f64) -> Enclosure {
        Enclosure::settled(x, Interval::around(x), true)
    }

    #[inline]
    fn unary(op: Unary, a: Enclosure) -> Enclosure {
        let x = a.range;
        if a.is_fixed() {
            let range = if op.is_step() { Interval::EMPTY } else { Interval::unary(op, x) };
            return Enclosure::settled(f64::unary(op, a.fixed), range, a.defined);
        }
        let inside = match op {
            Unary::Sqrt => x.lo >= 0.0,
            Unary::Log | Unary::Log10 | Unary::LogGamma => x.lo > 0.0,
            Unary::Asin | Unary::Acos => x.within(UNIT),
            Unary::Tan => !x.has_pole(),
            _ => true,
        };
        Enclosure::decorated(Interval::unary(op, x), a.defined && inside, a.continuous && !op.is_step())
    }

    #[inline]
    fn binary(op: Binary, a: Enclosure, b: Enclosure) -> Enclosure {
        let (x, mut y, defined) = (a.range, b.range, a.defined && b.defined);
        if op == Binary::Pow && Interval::point(b.fixed).as_whole().is_some() {
            y = Interval::point(b.fixed);
        }
        if a.is_fixed() && b.is_fixed() {
            let value = f64::binary(op, a.fixed, b.fixed);
            let range = match op {
                _ if op.is_logical() => Interval::EMPTY,
                Binary::Mod if value == 0.0 => Interval::ZERO,
                Binary::Mod => x - Interval::point(((a.fixed - value) / b.fixed).round()) * y,
                _ => Interval::binary(op, x, y),
            };
            return Enclosure::settled(value, range, defined);
        }
        let (inside, smooth) = match op {
            Binary::Div => (!y.contains(0.0), true),
            Binary::Mod => (!y.contains(0.0), x.turns(y).is_point()),
            Binary::Pow => match y.as_whole() {
                Some(n) => (n >= 0.0 || !x.contains(0.0), true),
                None => (x.lo > 0.0 || x.lo == 0.0 && y.lo >= 0.0, x.lo > 0.0 || y.lo > 0.0),
            },
            _ => (true, !op.is_logical()),
        };
        Enclosure::decorated(Interval::binary(op, x, y), defined && inside, a.continuous && b.continuous && smooth)
    }

    #[inline]
    fn choose(condition: Enclosure, then: Enclosure, otherwise: Enclosure) -> Enclosure {
        let taken = match condition.range {
            range if range.is_empty() => return Enclosure::UNDEFINED,
            Interval::ZERO => otherwise,
            range if !range.contains(0.0) => then,
            _ => Enclosure::decorated(then.range.hull(otherwise.range), then.defined && otherwise.defined, false),
        };
        Enclosure {
            defined: taken.defined && condition.defined,
            continuous: taken.continuous && condition.defined,
            ..taken
        }
    }

    fn lookup(table: &[f64], index: Enclosure) -> Enclosure {
        if index.is_fixed() {
            let entry = f64::lookup(table, index.fixed);
            return Enclosure::settled(entry, Interval::around(entry), index.defined);
        }
        // Between whole numbers, a table is undefined.
        Enclosure::decorated(Interval::lookup(table, index.range), false, false)
    }

    fn special(op: Special, operands: [Enclosure; 3]) -> Enclosure {
        let (ranges, defined) = (operands.map(|x| x.range), operands.iter().all(|x| x.defined));
        let range = Interval::special(op, ranges);
        if operands.iter().all(|x| x.is_fixed()) {
            return Enclosure::settled(op.value(operands.map(|x| x.fixed)), range, defined);
        }
        let continuous = operands.iter().all(|x| x.continuous) && !op.1.is_count();
        Enclosure::decorated(range, defined && op.is_defined(ranges, range), continuous)
    }
}

impl Smooth for Enclosure {
    #[inline]
    fn is_zero(self) -> bool {
        self.range.is_zero()
    }

    #[inline]
    fn plus(self, other: Enclosure) -> Enclosure {
        Enclosure::bare(self.range + other.range)
    }

    #[inline]
    fn times(self, other: Enclosure) -> Enclosure {
        Enclosure::bare(self.range.times(other.range))
    }

    #[inline]
    fn branches(condition: Enclosure) -> (Enclosure, Enclosure) {
        let (first, second) = Interval::branches(condition.range);
        (Enclosure::bare(first), Enclosure::bare(second))
    }

    #[inline]
    fn slope(op: Unary, a: Enclosure, result: Enclosure) -> Enclosure {
        Enclosure::bare(Interval::slope(op, a.range, result.range))
    }

    #[inline]
    fn slopes(op: Binary, a: Enclosure, b: Enclosure, result: Enclosure) -> (Enclosure, Enclosure) {
        let (first, second) = Interval::slopes(op, a.range, b.range, result.range);
        (Enclosure::bare(first), Enclosure::bare(second))
    }

    fn special_slopes(op: Special, operands: [Enclosure; 3], result: Enclosure) -> [Enclosure; 3] {
        op.enclose_slopes(operands.map(|x| x.range), result.range).map(Enclosure::bare)
    }
}
