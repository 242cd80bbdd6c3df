//! The elementary functions. Those of pxfm are correctly rounded, so one float each way holds the truth.

use std::f64::consts::{FRAC_1_PI, PI};

use super::{INF, Interval};

pub(super) const HALF_TURN: Interval = Interval { lo: PI, hi: PI.next_up() };
pub(super) const QUARTER_TURN: Interval = Interval { lo: PI / 2.0, hi: PI.next_up() / 2.0 };
pub(super) const UNIT: Interval = Interval { lo: -1.0, hi: 1.0 };
pub(super) const FROM_ONE: Interval = Interval { lo: 1.0, hi: INF };

/// The value of `f`, which is exact at `anchor`.
#[inline]
fn at(f: impl Fn(f64) -> f64, x: f64, anchor: f64) -> Interval {
    let y = f(x);
    if x == anchor { Interval::point(y) } else { Interval::new(y.next_down(), y.next_up()) }
}

impl Interval {
    /// The image under a monotone function that is defined throughout.
    #[inline]
    fn image(self, f: impl Fn(f64) -> f64, anchor: f64) -> Interval {
        if self.is_empty() {
            self
        } else if self.is_point() {
            at(f, self.lo, anchor)
        } else {
            at(&f, self.lo, anchor).hull(at(&f, self.hi, anchor))
        }
    }

    /// The part on which a logarithm is defined, with 0 as its limit.
    fn above_zero(self) -> Interval {
        if self.hi <= 0.0 { Interval::EMPTY } else { self.meet(Interval::POSITIVE) }
    }

    pub fn exp(self) -> Interval {
        self.image(pxfm::f_exp, 0.0).meet(Interval::POSITIVE)
    }

    pub(super) fn exp10(self) -> Interval {
        self.image(pxfm::f_exp10, 0.0).meet(Interval::POSITIVE)
    }

    pub fn log(self) -> Interval {
        self.above_zero().image(pxfm::f_log, 1.0)
    }

    pub(super) fn log10(self) -> Interval {
        self.above_zero().image(pxfm::f_log10, 1.0)
    }

    pub(super) fn cbrt(self) -> Interval {
        self.image(pxfm::f_cbrt, 0.0)
    }

    /// The first and last k for which `(k + offset) π` may lie inside. They are out of order if none can.
    fn half_turns(self, offset: f64) -> (f64, f64) {
        let (from, to) = (self.lo * FRAC_1_PI, self.hi * FRAC_1_PI);
        let slack = |turns: f64| 4.0 * f64::EPSILON * turns.abs();
        ((from - slack(from) - offset).ceil(), (to + slack(to) - offset).floor())
    }

    /// A wave whose crests are at `(k + offset) π` for even k, and whose troughs are at odd k.
    fn wave(self, f: impl Fn(f64) -> f64, offset: f64) -> Interval {
        if self.is_empty() || self.is_point() {
            return self.image(f, 0.0).meet(UNIT);
        }
        let (first, last) = self.half_turns(offset);
        if first < last || self.magnitude() > 1e14 {
            return UNIT;
        }
        let ends = self.image(f, 0.0).meet(UNIT);
        if first > last { ends } else { ends.hull(Interval::point(if first as i64 % 2 == 0 { 1.0 } else { -1.0 })) }
    }

    pub fn sin(self) -> Interval {
        self.wave(pxfm::f_sin, 0.5)
    }

    pub fn cos(self) -> Interval {
        self.wave(pxfm::f_cos, 0.0)
    }

    /// Whether the tangent may have a pole inside.
    pub(super) fn has_pole(self) -> bool {
        let (first, last) = self.half_turns(0.5);
        self.lo < self.hi && (first <= last || self.magnitude() > 1e14)
    }

    pub(super) fn tan(self) -> Interval {
        if self.has_pole() { Interval::ALL } else { self.image(pxfm::f_tan, 0.0) }
    }

    pub(super) fn asin(self) -> Interval {
        self.meet(UNIT).image(pxfm::f_asin, 0.0)
    }

    pub(super) fn acos(self) -> Interval {
        self.meet(UNIT).image(pxfm::f_acos, 1.0)
    }

    pub(super) fn atan(self) -> Interval {
        self.image(pxfm::f_atan, 0.0)
    }

    pub(super) fn sinh(self) -> Interval {
        self.image(pxfm::f_sinh, 0.0)
    }

    pub(super) fn cosh(self) -> Interval {
        self.abs().image(pxfm::f_cosh, 0.0).meet(FROM_ONE)
    }

    pub(super) fn tanh(self) -> Interval {
        self.image(pxfm::f_tanh, 0.0).meet(UNIT)
    }

    pub(super) fn asinh(self) -> Interval {
        self.image(pxfm::f_asinh, 0.0)
    }

    pub(super) fn acosh(self) -> Interval {
        self.meet(FROM_ONE).image(pxfm::f_acosh, 1.0)
    }

    pub(super) fn atanh(self) -> Interval {
        if self.lo >= 1.0 || self.hi <= -1.0 { Interval::EMPTY } else { self.meet(UNIT).image(pxfm::f_atanh, 0.0) }
    }

    /// Room for a function that is accurate but not known to be correctly rounded.
    fn padded(self) -> Interval {
        self * Interval::new(1.0 - 1e-14, 1.0 + 1e-14) + Interval::new(-1e-15, 1e-15)
    }

    pub(super) fn log_gamma(self) -> Interval {
        const LOWEST: (f64, f64) = (1.4616321449683623, -0.1214862905358497);
        let x = self.above_zero();
        let ends = x.image(|x| if x == 0.0 { INF } else { crate::numeric::special::log_gamma(x) }, f64::NAN);
        if x.contains(LOWEST.0) { ends.hull(Interval::point(LOWEST.1)) } else { ends }.padded()
    }

    pub(super) fn digamma(self) -> Interval {
        let value = |x: f64| if x < 1e-300 || x == INF { INF.copysign(x - 1.0) } else { pxfm::f_digamma(x) };
        self.above_zero().image(value, f64::NAN).padded()
    }

    /// The power of the part of the base that is not negative.
    pub(super) fn real_power(self, exponent: Interval) -> Interval {
        let base = self.meet(Interval::POSITIVE);
        if base.is_empty() || exponent.is_empty() || base.hi == 0.0 && exponent.hi < 0.0 {
            return Interval::EMPTY;
        }
        if base.hi == 0.0 {
            return Interval::new(f64::from(exponent.hi == 0.0), f64::from(exponent.lo <= 0.0));
        }
        // The power is monotone in each operand, so its extremes are at corners.
        let corner = |x: f64, y: f64| match x {
            _ if y == 0.0 || x == 1.0 => Interval::ONE,
            _ if x == 0.0 || x == INF || y.is_infinite() => {
                Interval::point(if (x > 1.0) == (y > 0.0) { INF } else { 0.0 })
            }
            _ => at(|x| pxfm::f_pow(x, y), x, 1.0),
        };
        let edge = |y: f64| corner(base.lo, y).hull(corner(base.hi, y));
        let first = edge(exponent.lo);
        if exponent.is_point() { first } else { first.hull(edge(exponent.hi)) }.meet(Interval::POSITIVE)
    }

    pub fn power(self, exponent: Interval) -> Interval {
        if let Some(n) = exponent.as_whole() {
            return self.whole_power(n);
        }
        let negative = if self.lo < 0.0 { (-self).real_power(exponent.whole()) } else { Interval::EMPTY };
        self.real_power(exponent).hull(negative).hull(-negative)
    }
}
