//! A number of a linear programme, as it was typed.

use std::ops::{Add, Div, Mul, Neg, Sub};

use dashu_ratio::RBig;

use crate::expr::same;
use crate::interval::Interval;
use crate::judge::typed;

/// How far, relative to its size, a float that was worked out may be from the truth: a few dozen roundings.
const ROUNDED: f64 = 1e-14;
/// A long float this near to a decimal of six digits is most likely what a subtraction left of that decimal.
const CANCELLED: f64 = 1e-10;
/// A fraction that takes more machine words than this is rounded, or compound interest would grow without end.
const MOST_WORDS: usize = 10;

/// A fraction, and how far the number that was meant may lie from it. It may also be infinite or undefined.
#[derive(Clone, Debug)]
pub struct Scalar {
    exact: RBig,
    float: f64,
    is_float: bool,
    doubt: f64,
}

/// The value of a finite float.
pub fn fraction(x: f64) -> RBig {
    RBig::try_from(x).unwrap_or_default()
}

/// The float that is nearest to a fraction.
pub fn nearest(x: &RBig) -> f64 {
    x.to_f64().value()
}

/// The machine words that a fraction takes.
pub fn words(x: &RBig) -> usize {
    x.numerator().as_sign_words().1.len() + x.denominator().as_words().len()
}

/// Floats on both sides of a fraction.
pub fn enclose(x: &RBig) -> Interval {
    Scalar::from(x.clone()).enclosure()
}

impl From<RBig> for Scalar {
    fn from(exact: RBig) -> Scalar {
        let rounded = exact.to_f64();
        let is_float = rounded.error_ref().is_none();
        Scalar { exact, float: rounded.value(), is_float, doubt: 0.0 }
    }
}

impl Scalar {
    /// The float itself, and not a decimal that rounds to it.
    pub fn binary(x: f64) -> Scalar {
        Scalar { exact: fraction(x), float: x + 0.0, is_float: true, doubt: 0.0 }
    }

    /// The number that a float of the model stands for. One that compares as equal to a short decimal, as
    /// `0.1 + 0.2` does, is that decimal. One that is only near, as `1000.01 - 1000` is, may be either.
    pub fn read(x: f64) -> Scalar {
        if !x.is_finite() || (x.fract() == 0.0 && x.abs() <= 9e15) {
            return Scalar::binary(x);
        }
        if let Some(exact) = typed(x) {
            return exact.into();
        }
        let rounded = |digits: usize| format!("{x:.*e}", digits - 1).parse().unwrap_or(x);
        let (equal, near) = (rounded(11), rounded(6));
        if let Some(exact) = same(equal, x).then(|| typed(equal)).flatten() {
            exact.into()
        } else if let Some(exact) = ((near - x).abs() <= CANCELLED * x.abs()).then(|| typed(near)).flatten() {
            Scalar { doubt: (near - x).abs() + ROUNDED * x.abs(), ..exact.into() }
        } else {
            Scalar { doubt: ROUNDED * x.abs(), ..Scalar::binary(x) }
        }
    }

    pub fn exact(&self) -> &RBig {
        &self.exact
    }

    pub fn float(&self) -> f64 {
        self.float
    }

    /// It is 0 for whatever was worked out from typed numbers by the four operations.
    pub fn doubt(&self) -> f64 {
        self.doubt
    }

    /// Whether its float is the fraction itself.
    pub fn is_float(&self) -> bool {
        self.is_float
    }

    pub fn is_finite(&self) -> bool {
        self.float.is_finite()
    }

    pub fn is_zero(&self) -> bool {
        self.float == 0.0 && self.exact.is_zero()
    }

    pub fn is_negative(&self) -> bool {
        self.float < 0.0 || self.exact < RBig::ZERO
    }

    pub fn is_whole(&self) -> bool {
        self.is_finite() && self.exact.is_int()
    }

    #[inline]
    pub fn enclosure(&self) -> Interval {
        if self.is_float && self.doubt == 0.0 {
            return Interval::point(self.float);
        }
        Interval::new((self.float - self.doubt).next_down(), (self.float + self.doubt).next_up())
    }

    /// A whole power, unless it is too long to keep exact.
    pub fn power(&self, exponent: f64) -> Option<Scalar> {
        let is_short = exponent.abs() * words(&self.exact) as f64 <= 1000.0;
        let is_plain = exponent.fract() == 0.0 && self.is_finite() && !self.is_zero() && self.doubt == 0.0;
        (is_short && is_plain).then(|| Scalar::result(self.exact.pow(exponent as isize), 0.0))
    }

    fn result(exact: RBig, doubt: f64) -> Scalar {
        let result = Scalar { doubt, ..exact.into() };
        if words(&result.exact) <= MOST_WORDS || !result.float.is_normal() {
            return result;
        }
        Scalar { doubt: doubt + f64::EPSILON * result.float.abs(), ..Scalar::binary(result.float) }
    }
}

impl Add for &Scalar {
    type Output = Scalar;

    fn add(self, other: &Scalar) -> Scalar {
        if other.is_zero() {
            return self.clone();
        } else if !self.is_finite() || !other.is_finite() {
            return Scalar::binary(self.float + other.float);
        }
        let sum = Scalar::result(&self.exact + &other.exact, self.doubt + other.doubt);
        // Only rounding is left, as in an equation that follows from others.
        if sum.float.abs() < sum.doubt.min(0.5) { Scalar::binary(0.0) } else { sum }
    }
}

impl Neg for &Scalar {
    type Output = Scalar;

    fn neg(self) -> Scalar {
        Scalar { exact: -&self.exact, float: 0.0 - self.float, ..*self }
    }
}

impl Sub for &Scalar {
    type Output = Scalar;

    fn sub(self, other: &Scalar) -> Scalar {
        self + &-other
    }
}

impl Mul for &Scalar {
    type Output = Scalar;

    fn mul(self, other: &Scalar) -> Scalar {
        if !self.is_finite() || !other.is_finite() {
            return Scalar::binary(self.float * other.float);
        } else if self.exact.is_one() && self.doubt == 0.0 {
            return other.clone();
        }
        Scalar::result(&self.exact * &other.exact, self.doubt * other.float.abs() + other.doubt * self.float.abs())
    }
}

impl Div for &Scalar {
    type Output = Scalar;

    fn div(self, other: &Scalar) -> Scalar {
        if other.is_zero() {
            return Scalar::binary(f64::NAN);
        } else if !self.is_finite() || !other.is_finite() {
            return Scalar::binary(self.float / other.float);
        }
        let doubt = (self.doubt + other.doubt * (self.float / other.float).abs()) / other.float.abs();
        Scalar::result(&self.exact / &other.exact, doubt.max(0.0))
    }
}
