//! The numbers that the simplex method works in: fractions, or 32 digits in which what cancels is 0.

use dashu_ratio::RBig;

use crate::judge::certificate::{Double, Scalar, fraction, nearest, words};

pub trait Field: Clone + Default + Ord {
    /// If not, pivots must be chosen for their size too.
    const IS_EXACT: bool;

    fn of(x: &Scalar) -> Self;
    fn of_float(x: f64) -> Self;
    fn float(&self) -> f64;
    fn is_zero(&self) -> bool;
    fn negated(&self) -> Self;
    fn plus(&self, other: &Self) -> Self;
    fn minus(&self, other: &Self) -> Self;
    fn times(&self, other: &Self) -> Self;
    fn over(&self, other: &Self) -> Self;
    /// What the operation that gave it cost.
    fn work(&self) -> usize;
}

impl Field for RBig {
    const IS_EXACT: bool = true;

    fn of(x: &Scalar) -> RBig {
        x.exact().clone()
    }

    fn of_float(x: f64) -> RBig {
        fraction(x)
    }

    fn float(&self) -> f64 {
        nearest(self)
    }

    fn is_zero(&self) -> bool {
        RBig::is_zero(self)
    }

    fn negated(&self) -> RBig {
        -self
    }

    fn plus(&self, other: &RBig) -> RBig {
        self + other
    }

    fn minus(&self, other: &RBig) -> RBig {
        self - other
    }

    fn times(&self, other: &RBig) -> RBig {
        self * other
    }

    fn over(&self, other: &RBig) -> RBig {
        self / other
    }

    /// Reducing a fraction takes time that grows with the square of its length.
    fn work(&self) -> usize {
        let words = words(self);
        if words <= 2 { 1 } else { 2 * words + words * words / 64 }
    }
}

impl Field for Double {
    const IS_EXACT: bool = false;

    fn of(x: &Scalar) -> Double {
        x.into()
    }

    fn of_float(x: f64) -> Double {
        x.into()
    }

    fn float(&self) -> f64 {
        Double::float(*self)
    }

    fn is_zero(&self) -> bool {
        Double::float(*self) == 0.0
    }

    fn negated(&self) -> Double {
        Double::negated(*self)
    }

    fn plus(&self, other: &Double) -> Double {
        Double::plus(*self, *other)
    }

    fn minus(&self, other: &Double) -> Double {
        Double::plus(*self, Double::negated(*other))
    }

    fn times(&self, other: &Double) -> Double {
        Double::times(*self, *other)
    }

    fn over(&self, other: &Double) -> Double {
        Double::over(*self, *other)
    }

    fn work(&self) -> usize {
        1
    }
}
