//! Sums of multiples of columns, in exact arithmetic.

use std::ops::{Add, Deref, Mul, Neg, Sub};

use dashu_ratio::RBig;

use crate::interval::Interval;
use crate::judge::certificate::{Form, Scalar};

pub(super) type Key = (Vec<(u32, RBig)>, RBig);

#[derive(Clone, Debug)]
pub struct Affine {
    /// A column may come more than once, until the terms are `merged`.
    pub(super) form: Form,
    /// Its values at the solutions.
    pub range: Interval,
}

impl Deref for Affine {
    type Target = Form;

    fn deref(&self) -> &Form {
        &self.form
    }
}

impl From<Scalar> for Affine {
    fn from(constant: Scalar) -> Affine {
        Affine { range: constant.enclosure(), form: Form::constant(constant) }
    }
}

impl Affine {
    pub fn constant(x: f64) -> Affine {
        Scalar::read(x).into()
    }

    pub(super) fn column(column: u32, range: Interval) -> Affine {
        Affine { form: Form { terms: vec![(column, Scalar::binary(1.0))], constant: Scalar::binary(0.0) }, range }
    }

    pub fn within(self, range: Interval) -> Affine {
        Affine { range, ..self }
    }

    pub fn value(&self) -> Option<f64> {
        self.terms.is_empty().then_some(self.constant.float())
    }

    pub fn is_finite(&self) -> bool {
        self.constant.is_finite() && self.terms.iter().all(|term| term.1.is_finite())
    }

    /// The same with each column once, in order.
    pub fn merged(mut self) -> Affine {
        let terms = &mut self.form.terms;
        terms.sort_by_key(|term| term.0);
        terms.dedup_by(|next, kept| (next.0 == kept.0).then(|| kept.1 = &kept.1 + &next.1).is_some());
        terms.retain(|term| !term.1.is_zero());
        if terms.is_empty() { self.form.constant.into() } else { self }
    }

    /// The multiple of `other` that has the same terms, if there is one. Both are merged.
    pub(super) fn ratio_to(&self, other: &Affine) -> Option<Scalar> {
        let ratio = &self.terms.first()?.1 / &other.terms.first()?.1;
        let agrees = |(a, b): (&(u32, Scalar), &(u32, Scalar))| a.0 == b.0 && (&a.1 - &(&ratio * &b.1)).is_zero();
        (self.terms.len() == other.terms.len() && self.terms.iter().zip(&other.terms).all(agrees)).then_some(ratio)
    }

    /// What tells one merged form from another.
    pub(super) fn key(&self) -> Key {
        (self.terms.iter().map(|(column, by)| (*column, by.exact().clone())).collect(), self.constant.exact().clone())
    }

    pub fn times(self, factor: &Scalar) -> Affine {
        let range = self.range * factor.enclosure();
        self.mapped(|x| x * factor, range)
    }

    pub fn divided(self, divisor: &Scalar) -> Affine {
        let range = self.range / divisor.enclosure();
        self.mapped(|x| x / divisor, range)
    }

    fn mapped(mut self, map: impl Fn(&Scalar) -> Scalar, range: Interval) -> Affine {
        self.form.terms.iter_mut().for_each(|term| term.1 = map(&term.1));
        self.form.constant = map(&self.constant);
        self.within(range)
    }
}

impl Add for Affine {
    type Output = Affine;

    fn add(self, other: Affine) -> Affine {
        let (mut long, short) = if self.terms.len() >= other.terms.len() { (self, other) } else { (other, self) };
        long.form.constant = &long.constant + &short.constant;
        long.form.terms.extend(short.form.terms);
        Affine { form: long.form, range: long.range + short.range }
    }
}

impl Neg for Affine {
    type Output = Affine;

    fn neg(self) -> Affine {
        let range = -self.range;
        self.mapped(|x| -x, range)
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
        self.times(&Scalar::read(factor))
    }
}
