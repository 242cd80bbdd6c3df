//! Encloses a function of one operand between two lines that are parallel to its chord.

use std::f64::consts::LN_10;

use super::Interval;
use super::elementary::UNIT;
use crate::expr::{Number, Unary};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Curve {
    Unary(Unary),
    /// The exponent does not vary.
    Power(Interval),
    /// `x log(x)`, which has a limit at 0 that its factors do not show.
    Entropy,
}

impl Curve {
    pub fn value(self, x: Interval) -> Interval {
        match self {
            Curve::Unary(op) => Interval::unary(op, x),
            Curve::Power(exponent) => x.power(exponent),
            Curve::Entropy => {
                let x = x.meet(Interval::POSITIVE);
                let direct = |x: Interval| if x == Interval::ZERO { x } else { x * x.log() };
                let lowest = direct((-Interval::ONE).exp().meet(x));
                if x.is_empty() {
                    x
                } else {
                    direct(Interval::point(x.lo)).hull(direct(Interval::point(x.hi))).hull(lowest)
                }
            }
        }
    }

    /// The part of `x` on which the function is defined, if that is in one piece.
    fn domain(self, x: Interval) -> Option<Interval> {
        match self {
            Curve::Unary(op) if op.is_step() || op == Unary::LogGamma => None,
            Curve::Unary(Unary::Sqrt) | Curve::Entropy => Some(x.meet(Interval::POSITIVE)),
            Curve::Unary(Unary::Asin | Unary::Acos) => Some(x.meet(UNIT)),
            Curve::Unary(Unary::Tan) => (!x.has_pole()).then_some(x),
            Curve::Power(exponent) => match exponent.as_whole() {
                Some(n) => (n > 0.0 || !x.contains(0.0)).then_some(x),
                None => (x.lo > 0.0 || exponent.whole().is_empty()).then(|| x.meet(Interval::POSITIVE)),
            },
            Curve::Unary(_) => Some(x),
        }
    }

    /// The size of the operands at which the function has this slope, where a formula gives it.
    fn tangent(self, slope: Interval) -> Option<Interval> {
        let one = Interval::ONE;
        Some(match self {
            Curve::Unary(Unary::Abs) => Interval::ZERO,
            Curve::Unary(Unary::Exp) => slope.log(),
            Curve::Unary(Unary::Log) => one / slope,
            Curve::Unary(Unary::Log10) => one / (slope * Interval::around(LN_10)),
            Curve::Unary(Unary::Sqrt) => (Interval::point(0.5) / slope).square(),
            Curve::Unary(Unary::Cosh) => slope.asinh(),
            Curve::Unary(Unary::Sinh) => slope.acosh(),
            Curve::Entropy => (slope - one).exp(),
            Curve::Power(exponent) => match ((slope / exponent).abs(), exponent.as_whole()) {
                (ratio, Some(3.0)) => ratio.sqrt(),
                (ratio, Some(4.0)) => ratio.cbrt(),
                (ratio, Some(-1.0)) => (one / ratio).sqrt(),
                _ if exponent.contains(1.0) || exponent.contains(0.0) => return None,
                (ratio, _) => ratio.real_power(one / (exponent - one)),
            },
            Curve::Unary(_) => return None,
        })
    }

    /// The second derivative, unless there is a kink.
    pub fn bend(self, x: Interval) -> Option<Interval> {
        let (one, two) = (Interval::ONE, Interval::point(2.0));
        let op = match self {
            Curve::Unary(op) => op,
            Curve::Power(Interval::ZERO | Interval::ONE) => return Some(Interval::ZERO),
            Curve::Power(exponent) => return Some(exponent * (exponent - one) * x.power(exponent - two)),
            Curve::Entropy => return Some(one / x),
        };
        Some(match op {
            Unary::Abs if !x.contains(0.0) => Interval::ZERO,
            Unary::Sqrt => Interval::point(-0.25) / (x * x.sqrt()),
            Unary::Log => -one / x.square(),
            Unary::Log10 => -one / (x.square() * Interval::around(LN_10)),
            Unary::Exp | Unary::Sinh | Unary::Cosh => self.value(x),
            Unary::Sin | Unary::Cos => -self.value(x),
            Unary::Tan => two * x.tan() * (one + x.tan().square()),
            Unary::Tanh => -two * x.tanh() / x.cosh().square(),
            Unary::Atan => -two * x / (one + x.square()).square(),
            Unary::Asin => x / (one - x.square()).power(Interval::point(1.5)),
            Unary::Acos => -x / (one - x.square()).power(Interval::point(1.5)),
            _ => return None,
        })
    }

    /// A slope, and the range on `x` of the function less that slope times the operand.
    pub fn chord(self, x: Interval) -> Option<(f64, Interval)> {
        let x = self.domain(x).filter(|x| x.is_bounded() && !x.is_empty())?;
        let (lo, hi) = (Interval::point(x.lo), Interval::point(x.hi));
        let ends = [self.value(lo), self.value(hi)];
        if ends.iter().any(|end| end.is_empty() || !end.is_bounded()) {
            return None;
        }
        let slope = if x.is_point() { 0.0 } else { (ends[1].mid() - ends[0].mid()) / (x.hi - x.lo) };
        let line = slope.is_finite().then(|| Interval::point(slope))?;
        let offset = (ends[0] - line * lo).hull(ends[1] - line * hi);
        let offset = match self.tangent(line) {
            Some(size) => {
                let inside = [size, -size].map(|place| place.meet(x)).into_iter().filter(|place| !place.is_empty());
                inside.fold(offset, |offset, place| offset.hull(self.value(place) - line * place))
            }
            // The error of linear interpolation.
            None => offset - self.bend(x)? * ((hi - lo).square() * Interval::point(0.125)).hull(Interval::ZERO),
        };
        (offset.is_bounded() && !offset.is_empty()).then_some((slope, offset))
    }
}
