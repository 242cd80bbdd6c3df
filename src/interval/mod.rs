//! Intervals that are rounded outward, and the contraction of an expression's slots over them.
//!
//! An operator's result holds its value at every point of its operands where it is defined, as in
//! IEEE 1788. Comparisons and steps have the tolerance that they have on floats.

mod affine;
mod arithmetic;
mod chord;
mod contract;
pub mod decimal;
mod elementary;
mod enclosure;
pub mod ends;
mod operators;
mod reverse;
mod special;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
mod union;

pub use affine::{Affine, Form};
pub use chord::Curve;
pub use contract::{Contractor, Demand, Mark, backward, narrow_unions};
pub use enclosure::Enclosure;
pub use union::Union;

const INF: f64 = f64::INFINITY;

/// A closed set of reals. An infinite end does not belong, so `lo` is never `inf` unless it is empty.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Interval {
    pub lo: f64,
    pub hi: f64,
}

/// `f64::min` without its care for NaN, which no end is.
#[inline]
fn least(a: f64, b: f64) -> f64 {
    if a < b { a } else { b }
}

#[inline]
fn greatest(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

impl Interval {
    pub const EMPTY: Interval = Interval { lo: INF, hi: -INF };
    pub const ALL: Interval = Interval { lo: -INF, hi: INF };
    pub const POSITIVE: Interval = Interval { lo: 0.0, hi: INF };
    pub const NEGATIVE: Interval = Interval { lo: -INF, hi: 0.0 };
    pub const ZERO: Interval = Interval { lo: 0.0, hi: 0.0 };
    pub const ONE: Interval = Interval { lo: 1.0, hi: 1.0 };
    /// A condition that may go either way.
    pub const EITHER: Interval = Interval { lo: 0.0, hi: 1.0 };

    /// Empty if the ends are out of order or NaN. The number `inf` stands for all beyond the greatest float.
    #[inline]
    pub fn new(lo: f64, hi: f64) -> Interval {
        if lo <= hi { Interval { lo: least(lo, f64::MAX), hi: greatest(hi, f64::MIN) } } else { Interval::EMPTY }
    }

    #[inline]
    pub fn point(x: f64) -> Interval {
        Interval::new(x, x)
    }

    /// The number that was meant by `x`. A whole number or a short binary fraction such as 0.375 is
    /// taken as it stands; anything else was rounded when it was read.
    #[inline]
    pub fn around(x: f64) -> Interval {
        let exact = x.to_bits().trailing_zeros() >= 24 || x as i64 as f64 == x && x.abs() <= 9e15;
        if exact { Interval::point(x) } else { Interval::new(x.next_down(), x.next_up()) }
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.lo > self.hi
    }

    #[inline]
    pub fn is_point(self) -> bool {
        self.lo == self.hi
    }

    #[inline]
    pub fn is_bounded(self) -> bool {
        self.lo > -INF && self.hi < INF
    }

    #[inline]
    pub fn contains(self, x: f64) -> bool {
        self.lo <= x && x <= self.hi
    }

    /// Whether this is a subset of `other`.
    #[inline]
    pub fn within(self, other: Interval) -> bool {
        other.lo <= self.lo && self.hi <= other.hi
    }

    #[inline]
    pub fn meet(self, other: Interval) -> Interval {
        let (lo, hi) = (greatest(self.lo, other.lo), least(self.hi, other.hi));
        if lo <= hi { Interval { lo, hi } } else { Interval::EMPTY }
    }

    #[inline]
    pub fn hull(self, other: Interval) -> Interval {
        Interval { lo: least(self.lo, other.lo), hi: greatest(self.hi, other.hi) }
    }

    #[inline]
    pub fn width(self) -> f64 {
        greatest(self.hi - self.lo, 0.0)
    }

    /// The greatest absolute value.
    #[inline]
    pub fn magnitude(self) -> f64 {
        greatest(greatest(-self.lo, self.hi), 0.0)
    }

    /// The least absolute value.
    #[inline]
    pub fn mignitude(self) -> f64 {
        greatest(greatest(self.lo, -self.hi), 0.0)
    }

    /// A centre and a radius that cover it.
    #[inline]
    pub fn ball(self) -> (f64, f64) {
        let centre = self.mid();
        (centre, greatest(self.hi - centre, centre - self.lo) * (1.0 + 2.0 * f64::EPSILON))
    }

    /// The member with the fewest decimal digits, and of those the nearest to the middle.
    pub fn simplest(self) -> f64 {
        let middle = if self.contains(0.0) { 0.0 } else { self.mid() };
        let mut rounded = (0..15).filter_map(|digits| format!("{middle:.digits$e}").parse().ok());
        rounded.find(|&x| self.contains(x)).unwrap_or(middle)
    }

    /// The member nearest to `x`.
    #[inline]
    pub fn clamp(self, x: f64) -> f64 {
        least(greatest(x, self.lo), self.hi)
    }

    /// The middle, or if there is none the member nearest to 0.
    #[inline]
    pub fn mid(self) -> f64 {
        self.clamp(if self.is_bounded() { 0.5 * self.lo + 0.5 * self.hi } else { 0.0 })
    }

    /// The hull of the whole numbers inside.
    pub fn whole(self) -> Interval {
        Interval::new(self.lo.ceil(), self.hi.floor())
    }

    /// Where to bisect. A range that spans many orders of magnitude is cut by its exponent, so any
    /// interval comes down to neighbouring floats in about a hundred cuts.
    pub fn cut(self) -> f64 {
        if self.lo < 0.0 && self.hi > 0.0 {
            return 0.0;
        }
        if self.lo < 0.0 {
            return -(-self).cut();
        }
        let (lo, hi) = (self.lo, self.hi.min(f64::MAX));
        self.clamp(if hi > 1e3 * lo.max(1.0) {
            // Most answers are of modest size, so those come first.
            (lo.max(1.0).sqrt() * hi.sqrt()).min((lo * lo).max(16.0))
        } else if hi < 1e-6 && lo < 1e-3 * hi {
            (lo.max(5e-324).sqrt() * hi.sqrt()).max(hi * hi)
        } else {
            0.5 * lo + 0.5 * hi
        })
    }
}
