//! Numbers of 32 digits, for programmes whose fractions would have thousands, and the check of an optimum in them.

use std::cmp::Ordering;

use super::{Problem, Scalar, Sign, fraction, nearest};

/// A sum that is this small beside its terms is 0. A float cannot show the next four digits either.
const CANCELLED: f64 = 1e-20;

/// The sum of two floats, of which the second is within the rounding of the first.
#[derive(Clone, Copy, Debug, Default)]
pub struct Double(f64, f64);

impl From<f64> for Double {
    fn from(x: f64) -> Double {
        Double(x, 0.0)
    }
}

impl From<&Scalar> for Double {
    fn from(x: &Scalar) -> Double {
        let (exact, float) = (x.exact(), x.float());
        match (i32::try_from(exact.numerator()), u32::try_from(exact.denominator())) {
            _ if x.is_float() => Double(float, 0.0),
            (Ok(top), Ok(bottom)) => Double(float, (-float).mul_add(bottom.into(), top.into()) / f64::from(bottom)),
            _ => Double(float, nearest(&(exact - fraction(float)))),
        }
    }
}

impl Double {
    #[inline]
    fn joined(large: f64, small: f64) -> Double {
        let sum = large + small;
        Double(sum, small - (sum - large))
    }

    #[inline]
    pub fn float(self) -> f64 {
        self.0
    }

    #[inline]
    pub fn negated(self) -> Double {
        Double(-self.0, -self.1)
    }

    #[inline]
    fn sum(self, other: Double) -> Double {
        let sum = self.0 + other.0;
        let moved = sum - self.0;
        Double::joined(sum, (self.0 - (sum - moved)) + (other.0 - moved) + self.1 + other.1)
    }

    /// It is exactly 0 if the two cancel.
    #[inline]
    pub fn plus(self, other: Double) -> Double {
        let sum = self.sum(other);
        if sum.0.abs() <= CANCELLED * self.0.abs() { Double::default() } else { sum }
    }

    #[inline]
    pub fn times(self, other: Double) -> Double {
        let product = self.0 * other.0;
        Double::joined(product, self.0.mul_add(other.0, -product) + self.0 * other.1 + self.1 * other.0)
    }

    #[inline]
    pub fn over(self, other: Double) -> Double {
        let first = self.0 / other.0;
        Double::joined(first, self.sum(other.times(Double(-first, 0.0))).0 / other.0)
    }
}

impl Ord for Double {
    fn cmp(&self, other: &Double) -> Ordering {
        (self.plus(other.negated()).0 + 0.0).total_cmp(&0.0)
    }
}

impl PartialOrd for Double {
    fn partial_cmp(&self, other: &Double) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Double {
    fn eq(&self, other: &Double) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Double {}

/// A sum, and the sum of the sizes of its terms.
#[derive(Clone, Copy, Default)]
struct Sum(Double, f64);

impl Sum {
    fn add(&mut self, term: Double) {
        *self = Sum(self.0.sum(term), self.1 + term.0.abs());
    }

    /// How it compares with 0, unless it has overflowed.
    fn sign(self) -> Option<Ordering> {
        let is_zero = self.0.0.abs() <= CANCELLED * self.1;
        if is_zero { self.1.is_finite().then_some(Ordering::Equal) } else { self.0.0.partial_cmp(&0.0) }
    }
}

impl Problem<'_> {
    /// Checks the conditions of optimality to twenty digits: the point meets every row and bound, and a row with a
    /// multiplier or a column with a reduced cost is at the end that its sign asks for. Gives how far the numbers
    /// that were rounded could move the value.
    pub fn confirms(&self, point: &[Double], multipliers: &[Double]) -> Option<f64> {
        let (mut costs, mut doubt) = (vec![Sum::default(); point.len()], 0.0);
        let near: Vec<f64> = point.iter().map(|x| x.0).collect();
        self.objective.terms.iter().for_each(|(column, by)| costs[*column as usize].add(by.into()));
        for (row, &multiplier) in self.rows.iter().zip(multipliers) {
            let mut gap = Sum::default();
            gap.add((&row.gap.constant).into());
            for (column, by) in &row.gap.terms {
                let by = Double::from(by);
                gap.add(by.times(point[*column as usize]));
                costs[*column as usize].add(by.times(multiplier));
            }
            match (row.sign, gap.sign()?) {
                (Sign::Zero, Ordering::Equal) => {}
                (Sign::AtMostZero, Ordering::Equal) if multiplier.0 >= 0.0 => {}
                (Sign::AtMostZero, Ordering::Less) if multiplier.0 == 0.0 => {}
                _ => return None,
            }
            doubt += multiplier.0.abs() * (row.gap.doubt_along(&near) + row.gap.constant.doubt());
        }
        for ((x, ends), cost) in point.iter().zip(self.ends).zip(costs) {
            let sides = ends.each_ref().map(|end| end.is_finite().then(|| x.cmp(&end.into())));
            if !x.0.is_finite() || sides[0] == Some(Ordering::Less) || sides[1] == Some(Ordering::Greater) {
                return None;
            } else if cost.sign()?.is_ne() {
                let side = usize::from(cost.0.0 < 0.0);
                sides[side].filter(|order| order.is_eq())?;
                doubt += cost.0.0.abs() * ends[side].doubt();
            }
        }
        Some(doubt)
    }
}
