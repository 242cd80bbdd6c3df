//! Sums of multiples of columns.

use std::ops::{Add, Mul, Neg, Sub};

use crate::expr::Bits;
use crate::interval::Interval;

pub(super) type Key = (Vec<(u32, Bits)>, Bits);

#[derive(Clone, Debug)]
pub struct Affine {
    /// A column may come more than once, until the terms are `merged`.
    pub(super) terms: Vec<(u32, f64)>,
    pub(super) constant: f64,
    /// Its values at the solutions.
    pub range: Interval,
}

/// A sum, or 0 if only rounding is left of terms of this size, as in an equation that follows from others.
fn unless_cancelled(sum: f64, size: f64) -> f64 {
    if sum.abs() < (1e-13 * size).min(0.5) { 0.0 } else { sum }
}

impl Affine {
    pub fn constant(x: f64) -> Affine {
        Affine { terms: Vec::new(), constant: x, range: Interval::point(x) }
    }

    pub(super) fn column(column: u32, range: Interval) -> Affine {
        Affine { terms: vec![(column, 1.0)], constant: 0.0, range }
    }

    pub fn value(&self) -> Option<f64> {
        self.terms.is_empty().then_some(self.constant)
    }

    pub fn term_count(&self) -> usize {
        self.terms.len()
    }

    pub fn is_finite(&self) -> bool {
        self.constant.is_finite() && self.terms.iter().all(|term| term.1.is_finite())
    }

    /// The same with each column once, in order.
    pub fn merged(mut self) -> Affine {
        self.terms.sort_by_key(|term| term.0);
        let merge = |run: &[(u32, f64)]| {
            let (sum, size) = run.iter().fold((0.0, 0.0), |(sum, size), term| (sum + term.1, size + term.1.abs()));
            (unless_cancelled(sum, size) != 0.0).then_some((run[0].0, sum))
        };
        self.terms = self.terms.chunk_by(|a, b| a.0 == b.0).filter_map(merge).collect();
        self.value().map_or(self, Affine::constant)
    }

    /// The multiple of `other` that has the same terms, if there is one. Both are merged.
    pub(super) fn ratio_to(&self, other: &Affine) -> Option<f64> {
        let ratio = self.terms.first()?.1 / other.terms.first()?.1;
        let agrees = |(a, b): (&(u32, f64), &(u32, f64))| a.0 == b.0 && (a.1 - ratio * b.1).abs() <= 1e-14 * a.1.abs();
        (self.terms.len() == other.terms.len() && self.terms.iter().zip(&other.terms).all(agrees)).then_some(ratio)
    }

    /// What tells one merged form from another.
    pub(super) fn key(&self) -> Key {
        (self.terms.iter().map(|&(column, by)| (column, Bits::new(by))).collect(), Bits::new(self.constant + 0.0))
    }

    pub fn at(&self, point: &[f64]) -> f64 {
        self.constant + self.terms.iter().map(|&(column, by)| by * point[column as usize]).sum::<f64>()
    }

    /// The sum of the sizes of its terms at a point.
    pub fn size_at(&self, point: &[f64]) -> f64 {
        self.constant.abs() + self.terms.iter().map(|&(column, by)| (by * point[column as usize]).abs()).sum::<f64>()
    }

    /// Applies an operation that is linear on numbers and on intervals.
    pub(super) fn mapped(mut self, number: impl Fn(f64) -> f64, range: impl Fn(Interval) -> Interval) -> Affine {
        self.terms.iter_mut().for_each(|term| term.1 = number(term.1));
        Affine { terms: self.terms, constant: number(self.constant), range: range(self.range) }
    }
}

impl Add for Affine {
    type Output = Affine;

    fn add(self, other: Affine) -> Affine {
        let (mut long, short) = if self.terms.len() >= other.terms.len() { (self, other) } else { (other, self) };
        long.terms.extend(short.terms);
        let constant = unless_cancelled(long.constant + short.constant, long.constant.abs());
        Affine { terms: long.terms, constant, range: long.range + short.range }
    }
}

impl Neg for Affine {
    type Output = Affine;

    fn neg(self) -> Affine {
        self.mapped(|x| -x, |range| -range)
    }
}

impl Sub for Affine {
    type Output = Affine;

    fn sub(self, other: Affine) -> Affine {
        self + -other
    }
}

impl Mul<f64> for Affine {
    type Output = Affine;

    fn mul(self, factor: f64) -> Affine {
        self.mapped(|x| x * factor, |range| range * Interval::point(factor))
    }
}
