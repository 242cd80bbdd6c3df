//! The four operations and whole powers. A result that floats hold exactly is not widened, so that
//! whole numbers stay points. Nothing here changes the processor's rounding mode.

use std::ops::{Add, Div, Mul, Neg, Sub};

use super::{INF, Interval, greatest, least};

#[inline]
fn add_down(a: f64, b: f64) -> f64 {
    // Knuth's two-sum gives the rounding error. It is NaN after an overflow.
    let sum = a + b;
    let part = sum - a;
    let error = (a - (sum - part)) + (b - part);
    if error >= 0.0 { sum } else { sum.next_down() }
}

/// Whether the significands are short enough for their product to fit in one.
#[inline]
fn fits(a: f64, b: f64) -> bool {
    let spare = |x: f64| (x.to_bits() | 1 << 52).trailing_zeros();
    let (a, b) = (spare(a), spare(b));
    a + b > 52 || a == 52 || b == 52
}

/// A lower bound on a product or quotient of `a` and `b` that was rounded to `result`.
#[inline]
fn below(result: f64, a: f64, b: f64) -> f64 {
    if result == 0.0 && (a < 0.0) == (b < 0.0) { 0.0 } else { result.next_down() }
}

#[inline]
fn mul_down(a: f64, b: f64) -> f64 {
    let product = a * b;
    if a == 0.0 || b == 0.0 {
        0.0
    } else if fits(a, b) && product.is_normal() {
        product
    } else {
        below(product, a, b)
    }
}

#[inline]
fn mul_up(a: f64, b: f64) -> f64 {
    -mul_down(-a, b)
}

/// The divisor is positive, or else 0 as the limit from above.
#[inline]
fn div_down(a: f64, b: f64) -> f64 {
    let quotient = a / b.abs();
    if a == 0.0 || b == INF {
        0.0
    } else if fits(quotient, b) && quotient * b == a && quotient.is_normal() && a.is_normal() {
        quotient
    } else {
        below(quotient, a, b)
    }
}

impl Neg for Interval {
    type Output = Interval;

    #[inline]
    fn neg(self) -> Interval {
        Interval { lo: -self.hi, hi: -self.lo }
    }
}

impl Add for Interval {
    type Output = Interval;

    #[inline]
    fn add(self, other: Interval) -> Interval {
        if self.is_empty() || other.is_empty() {
            return Interval::EMPTY;
        }
        Interval { lo: add_down(self.lo, other.lo), hi: -add_down(-self.hi, -other.hi) }
    }
}

impl Sub for Interval {
    type Output = Interval;

    #[inline]
    fn sub(self, other: Interval) -> Interval {
        self + -other
    }
}

impl Mul for Interval {
    type Output = Interval;

    #[inline]
    fn mul(self, other: Interval) -> Interval {
        if self.is_empty() || other.is_empty() {
            return Interval::EMPTY;
        }
        let (a, b) = if other.lo < 0.0 && other.hi > 0.0 { (other, self) } else { (self, other) };
        let (a, b) = if b.hi <= 0.0 { (-a, -b) } else { (a, b) };
        if b.lo >= 0.0 {
            let lo = mul_down(a.lo, if a.lo >= 0.0 { b.lo } else { b.hi });
            Interval { lo, hi: mul_up(a.hi, if a.hi >= 0.0 { b.hi } else { b.lo }) }
        } else {
            let lo = least(mul_down(a.lo, b.hi), mul_down(a.hi, b.lo));
            Interval { lo, hi: greatest(mul_up(a.lo, b.lo), mul_up(a.hi, b.hi)) }
        }
    }
}

impl Div for Interval {
    type Output = Interval;

    #[inline]
    fn div(self, other: Interval) -> Interval {
        if self.is_empty() || other.is_empty() || other == Interval::ZERO {
            return Interval::EMPTY;
        }
        let (a, b) = if other.hi <= 0.0 { (-self, -other) } else { (self, other) };
        if b.lo < 0.0 {
            return if a == Interval::ZERO { a } else { Interval::ALL };
        }
        let lo = div_down(a.lo, if a.lo >= 0.0 { b.hi } else { b.lo });
        Interval { lo, hi: -div_down(-a.hi, if a.hi >= 0.0 { b.lo } else { b.hi }) }
    }
}

/// Bounds on a power of a number that is not negative.
fn raise(x: f64, n: f64) -> Interval {
    if x == 0.0 || x == 1.0 || x == INF {
        return Interval::point(x);
    }
    // Repeated products are quicker for small powers, and exact for small whole numbers.
    if n > 6.0 && (n > 64.0 || x.to_bits().trailing_zeros() < 40) {
        let power = pxfm::f_pow(x, n);
        return Interval::new(power.next_down().max(0.0), power.next_up());
    }
    (1..n as u32).fold(Interval::point(x), |power, _| Interval { lo: mul_down(power.lo, x), hi: mul_up(power.hi, x) })
}

impl Interval {
    #[inline]
    pub fn abs(self) -> Interval {
        if self.lo >= 0.0 {
            self
        } else if self.hi <= 0.0 {
            -self
        } else {
            Interval { lo: 0.0, hi: self.magnitude() }
        }
    }

    #[inline]
    pub fn square(self) -> Interval {
        let size = self.abs();
        if size.is_empty() { size } else { Interval { lo: mul_down(size.lo, size.lo), hi: mul_up(size.hi, size.hi) } }
    }

    #[inline]
    pub fn sqrt(self) -> Interval {
        let x = self.meet(Interval::POSITIVE);
        let exact = |root: f64, x: f64| x == 0.0 || fits(root, root) && root * root == x && x.is_normal();
        let (lo, hi) = (x.lo.sqrt(), x.hi.sqrt());
        Interval::new(
            if exact(lo, x.lo) { lo } else { lo.next_down() },
            if exact(hi, x.hi) { hi } else { hi.next_up() },
        )
    }

    /// The power with a whole exponent.
    pub fn whole_power(self, n: f64) -> Interval {
        let signed = |x: f64| if x < 0.0 { -raise(-x, n) } else { raise(x, n) };
        match n {
            2.0 => self.square(),
            _ if self.is_empty() || n == 1.0 => self,
            0.0 => Interval::ONE,
            _ if n < 0.0 => Interval::ONE / self.whole_power(-n),
            _ => {
                let base = if is_even(n) { self.abs() } else { self };
                Interval { lo: signed(base.lo).lo, hi: signed(base.hi).hi }
            }
        }
    }

    /// The whole number that this is, if it is one.
    #[inline]
    pub fn as_whole(self) -> Option<f64> {
        (self.is_point() && (self.lo as i64 as f64 == self.lo || self.lo.abs() > 9e18)).then_some(self.lo)
    }
}

#[inline]
pub(super) fn is_even(whole: f64) -> bool {
    whole.abs() > 1e16 || whole as i64 % 2 == 0
}
