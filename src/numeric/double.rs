//! Numbers of about 32 digits, each the sum of two floats, after Dekker.

use std::ops::{Add, Div, Mul, Sub};

/// A float, or a [`Double`].
pub trait Real:
    Copy
    + Default
    + Send
    + Sync
    + From<f64>
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
{
    const EPSILON: f64;

    fn float(self) -> f64;

    #[inline]
    fn size(self) -> f64 {
        self.float().abs()
    }
}

impl Real for f64 {
    const EPSILON: f64 = f64::EPSILON;

    #[inline]
    fn float(self) -> f64 {
        self
    }
}

#[derive(Clone, Copy, Default)]
pub struct Double(f64, f64);

impl Real for Double {
    const EPSILON: f64 = f64::EPSILON * f64::EPSILON;

    #[inline]
    fn float(self) -> f64 {
        self.0
    }
}

impl From<f64> for Double {
    #[inline]
    fn from(x: f64) -> Double {
        Double(x, 0.0)
    }
}

/// The sum of two floats, with no rounding.
#[inline]
fn sum(a: f64, b: f64) -> Double {
    let rounded = a + b;
    let share = rounded - a;
    Double(rounded, (a - (rounded - share)) + (b - share))
}

impl Add for Double {
    type Output = Double;

    #[inline]
    fn add(self, other: Double) -> Double {
        let Double(high, low) = sum(self.0, other.0);
        sum(high, low + (self.1 + other.1))
    }
}

impl Sub for Double {
    type Output = Double;

    #[inline]
    fn sub(self, other: Double) -> Double {
        self + Double(-other.0, -other.1)
    }
}

impl Mul for Double {
    type Output = Double;

    #[inline]
    fn mul(self, other: Double) -> Double {
        let high = self.0 * other.0;
        sum(high, self.0.mul_add(other.0, -high) + (self.0 * other.1 + self.1 * other.0))
    }
}

impl Div for Double {
    type Output = Double;

    #[inline]
    fn div(self, other: Double) -> Double {
        let first = self.0 / other.0;
        sum(first, (self - other * first.into()).0 / other.0)
    }
}
