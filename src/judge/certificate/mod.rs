//! The evidence for claims about a linear programme, checked on its rows as they were typed.
//!
//! Multipliers prove a bound. Added to the objective, the rows times their multipliers can only lower it at a
//! solution, so the least value of that sum over the columns' bounds is a bound. With no objective, a bound above 0
//! proves that there is no solution (Farkas). The checks here are in fractions, those in `enclose` in intervals, and
//! those in `double` in 32 digits.

mod double;
mod enclose;
mod scalar;

use dashu_ratio::RBig;
pub use double::Double;
pub use enclose::{Lagrangian, narrow};
pub use scalar::{Scalar, enclose, fraction, nearest, words};

use crate::interval::Interval;

/// The share of its terms by which a point on floats may miss a row: the rounding of a large, stable elimination.
pub const RESIDUAL: f64 = 1e-12;

/// A constant, and multiples of columns.
#[derive(Clone, Debug)]
pub struct Form {
    pub terms: Vec<(u32, Scalar)>,
    pub constant: Scalar,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Sign {
    Zero,
    AtMostZero,
    Negative,
}

/// Says that a form, in which no column comes twice, has a sign.
#[derive(Clone, Debug)]
pub struct Row {
    pub gap: Form,
    pub sign: Sign,
}

/// The lower and upper bounds of a column, either of which may be infinite.
pub type Ends = [Scalar; 2];

/// A value, or if it `is_open`, just above that value.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Level {
    pub value: RBig,
    pub is_open: bool,
}

impl Form {
    pub fn constant(constant: Scalar) -> Form {
        Form { terms: Vec::new(), constant }
    }

    pub fn at(&self, point: &[f64]) -> f64 {
        self.constant.float() + self.floats().map(|(column, by)| by * point[column]).sum::<f64>()
    }

    /// The sum of the sizes of its terms at a point.
    pub fn size_at(&self, point: &[f64]) -> f64 {
        self.constant.float().abs() + self.floats().map(|(column, by)| (by * point[column]).abs()).sum::<f64>()
    }

    pub fn floats(&self) -> impl Iterator<Item = (usize, f64)> {
        self.terms.iter().map(|(column, by)| (*column as usize, by.float()))
    }

    /// How much it changes over a step.
    pub fn along(&self, step: &[RBig]) -> RBig {
        let moving = self.terms.iter().filter(|term| !step[term.0 as usize].is_zero());
        moving.fold(RBig::ZERO, |sum, (column, by)| sum + by.exact() * &step[*column as usize])
    }

    pub fn exactly_at(&self, point: &[RBig]) -> RBig {
        self.along(point) + self.constant.exact()
    }

    pub fn over(&self, ranges: &[Interval]) -> Interval {
        let terms = self.terms.iter().map(|(column, by)| by.enclosure() * ranges[*column as usize]);
        terms.fold(self.constant.enclosure(), |sum, term| sum + term)
    }

    /// How far the terms may be off at a point, because they hold numbers that were rounded.
    fn doubt_along(&self, point: &[f64]) -> f64 {
        self.terms.iter().map(|(column, by)| by.doubt() * point[*column as usize].abs()).sum()
    }
}

/// Asks for the least value of `objective`.
#[derive(Clone, Copy)]
pub struct Problem<'a> {
    pub objective: &'a Form,
    pub rows: &'a [&'a Row],
    pub ends: &'a [Ends],
}

impl Problem<'_> {
    /// Whether a point is a solution, or if not `is_strict`, is one once strict rows are taken as plain ones.
    pub fn admits(&self, point: &[RBig], is_strict: bool) -> bool {
        let is_inside = |([lo, hi], x): (&Ends, &RBig)| {
            (!lo.is_finite() || lo.exact() <= x) && (!hi.is_finite() || x <= hi.exact())
        };
        let holds = |row: &&Row| match (row.sign, row.gap.exactly_at(point)) {
            (Sign::Zero, gap) => gap.is_zero(),
            (Sign::Negative, gap) if is_strict => gap < RBig::ZERO,
            (_, gap) => gap <= RBig::ZERO,
        };
        self.ends.iter().zip(point).all(is_inside) && self.rows.iter().all(holds)
    }

    /// Whether a point on floats is within its bounds, and meets every row but for rounding, and strict ones by more.
    pub fn nearly_admits(&self, point: &[f64]) -> bool {
        let is_inside = |([lo, hi], x): (&Ends, &f64)| (lo.float()..=hi.float()).contains(x);
        let holds = |row: &&Row| {
            let (gap, room) = (row.gap.at(point), RESIDUAL * row.gap.size_at(point));
            match row.sign {
                Sign::Zero => gap.abs() <= room,
                Sign::AtMostZero => gap <= room,
                Sign::Negative => gap < -room,
            }
        };
        self.ends.iter().zip(point).all(is_inside) && self.rows.iter().all(holds)
    }

    /// Whether solutions stay solutions in a direction, along which the objective falls by more than rounding.
    pub fn falls_along(&self, ray: &[RBig]) -> bool {
        let is_free = |(ends, x): (&Ends, &RBig)| x.is_zero() || !ends[usize::from(*x > RBig::ZERO)].is_finite();
        let holds = |row: &&Row| match row.gap.along(ray) {
            slope if row.sign == Sign::Zero => slope.is_zero(),
            slope => slope <= RBig::ZERO,
        };
        let doubt = self.objective.doubt_along(&ray.iter().map(nearest).collect::<Vec<f64>>());
        self.objective.along(ray) < -fraction(doubt)
            && self.ends.iter().zip(ray).all(is_free)
            && self.rows.iter().all(holds)
    }

    /// The level that multipliers prove no solution to be below, and how far the numbers that were rounded could
    /// move it, to first order about the point `near`.
    pub fn bound(&self, multipliers: &[RBig], near: &[f64]) -> Option<(Level, f64)> {
        let mut level = Level { value: self.objective.constant.exact().clone(), is_open: false };
        let (mut costs, mut doubt) = (vec![RBig::ZERO; self.ends.len()], 0.0);
        for (column, by) in &self.objective.terms {
            costs[*column as usize] += by.exact();
        }
        for (row, multiplier) in self.rows.iter().zip(multipliers).filter(|pair| !pair.1.is_zero()) {
            if row.sign != Sign::Zero && *multiplier < RBig::ZERO {
                return None;
            }
            for (column, by) in &row.gap.terms {
                costs[*column as usize] += multiplier * by.exact();
            }
            level.value += multiplier * row.gap.constant.exact();
            level.is_open |= row.sign == Sign::Negative;
            doubt += nearest(multiplier).abs() * (row.gap.doubt_along(near) + row.gap.constant.doubt());
        }
        for (cost, ends) in costs.iter().zip(self.ends).filter(|pair| !pair.0.is_zero()) {
            let end = Some(&ends[usize::from(*cost < RBig::ZERO)]).filter(|end| end.is_finite())?;
            level.value += cost * end.exact();
            doubt += nearest(cost).abs() * end.doubt();
        }
        Some((level, doubt))
    }

    /// Whether multipliers prove that there is no solution, by more than rounding in the model's numbers. A strict
    /// row needs no such room, since numbers that only rounding parts compare as equal.
    pub fn is_refuted(&self, multipliers: &[RBig], near: &[f64]) -> bool {
        let bare = Problem { objective: &Form::constant(Scalar::binary(0.0)), ..*self };
        bare.bound(multipliers, near).is_some_and(|(level, doubt)| match level.is_open {
            true => level.value >= RBig::ZERO,
            false => doubt.is_finite() && level.value > fraction(doubt),
        })
    }
}
