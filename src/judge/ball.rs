//! Ball arithmetic: a centre with hundreds of digits, and a radius that holds the true value.

use std::cmp::Ordering;

use dashu_float::FBig;
use dashu_float::round::mode::HalfEven;

use super::tolerance::CANCELLATION;
use super::typed::{is_short, typed};
use crate::expr::{Number, Smooth, Special, Unary};
use crate::interval::Interval;

pub type Wide = FBig<HalfEven>;

/// Enough bits to add 1 to 1e250 and not lose it.
const BITS: usize = 896;
/// Transcendental functions cost more, and get fewer.
const FUNCTION_BITS: usize = 384;
/// The least radius of a rounded number, and the least size at which one is not lost in it.
const LEAST_RADIUS: f64 = 5e-324;
const LEAST_SIZE: f64 = 1e-300;

/// Why there is no value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lack {
    Undefined,
    /// It is out of range, or rounded numbers leave it too vague.
    Unknown,
}

pub type Real = Result<Ball, Lack>;

#[derive(Clone, Debug)]
pub struct Ball {
    pub centre: Wide,
    pub radius: f64,
    /// The float nearest to the centre.
    pub float: f64,
    /// The size of the largest number that went into it.
    pub scale: f64,
}

pub fn wide(x: f64) -> Wide {
    Wide::try_from(x).expect("the float is finite").with_precision(BITS).value()
}

pub fn narrow(x: &Wide) -> f64 {
    x.to_f64().value() + 0.0
}

fn unit(bits: usize) -> f64 {
    2f64.powi(2 - bits as i32)
}

impl Ball {
    /// A result that was rounded to `BITS`.
    pub fn new(centre: Wide, radius: f64, scale: f64) -> Real {
        let float = narrow(&centre);
        if float.abs() < LEAST_SIZE && centre != Wide::ZERO {
            return Ball::new(wide(0.0), radius + LEAST_SIZE, scale);
        }
        let rounding = if float == 0.0 { 0.0 } else { (float.abs() * unit(BITS)).max(LEAST_RADIUS) };
        let radius = (radius + rounding) * (1.0 + 4.0 * f64::EPSILON);
        (float + radius)
            .is_finite()
            .then(|| Ball { centre, radius, float, scale: scale.max(float.abs()) })
            .ok_or(Lack::Unknown)
    }

    pub fn whole(n: f64) -> Ball {
        Ball { centre: wide(n), radius: 0.0, float: n, scale: n.abs() }
    }

    /// The simplest number that rounds to a float.
    pub fn reading(x: f64) -> Real {
        match typed(x) {
            _ if x.is_nan() => Err(Lack::Undefined),
            _ if x.is_infinite() => Err(Lack::Unknown),
            None => Ball::new(wide(x), 0.0, 0.0),
            Some(fraction) => {
                let (top, bottom) = fraction.into_parts();
                let [top, bottom] = [Wide::from(top), Wide::from(bottom)].map(|n| n.with_precision(BITS).value());
                Ball::new(top / bottom, 0.0, 0.0)
            }
        }
    }

    /// A number of the model. One with many digits may have been rounded, as `pi / 2` is.
    pub fn constant(x: f64) -> Real {
        let rounding = if is_short(x) { 0.0 } else { 2.0 * f64::EPSILON * x.abs() };
        Ball::reading(x).map(|ball| Ball { radius: ball.radius + rounding, ..ball })
    }

    /// A number that these digits cannot tell from 0 is 0, unless it is vague.
    pub fn sign(&self) -> Result<Ordering, Lack> {
        match self.float.abs() > self.radius {
            true => Ok(self.float.total_cmp(&0.0)),
            false if self.radius <= CANCELLATION * self.scale => Ok(Ordering::Equal),
            false => Err(Lack::Unknown),
        }
    }

    pub fn negated(&self) -> Ball {
        Ball { centre: -&self.centre, float: 0.0 - self.float, ..*self }
    }

    pub fn plus(&self, other: &Ball) -> Real {
        Ball::new(&self.centre + &other.centre, self.radius + other.radius, self.scale.max(other.scale))
    }

    pub fn minus(&self, other: &Ball) -> Real {
        Ball::new(&self.centre - &other.centre, self.radius + other.radius, self.scale.max(other.scale))
    }

    pub fn times(&self, other: &Ball) -> Real {
        let is_clear = |ball: &Ball| ball.float.abs() > ball.radius;
        if is_clear(self) && is_clear(other) && (self.float * other.float).abs() < LEAST_SIZE {
            return Err(Lack::Unknown);
        }
        let radius = self.radius * (other.float.abs() + other.radius) + self.float.abs() * other.radius;
        Ball::new(&self.centre * &other.centre, radius, self.scale.max(other.scale))
    }

    pub fn over(&self, other: &Ball) -> Real {
        if other.sign()?.is_eq() {
            return Err(Lack::Undefined);
        }
        let radius =
            (self.radius + (self.float / other.float).abs() * other.radius) / (other.float.abs() - other.radius);
        Ball::new(&self.centre / &other.centre, radius, self.scale.max(other.scale))
    }

    /// The nearest whole number.
    pub fn rounded(&self) -> Ball {
        let centre = self.centre.round().with_precision(BITS).value();
        Ball { float: narrow(&centre), centre, radius: 0.0, scale: self.scale }
    }

    pub fn power(&self, exponent: &Ball) -> Real {
        let whole = exponent.rounded();
        if exponent.minus(&whole)?.sign()?.is_eq() && whole.float.abs() < 9e15 {
            let (mut power, n) = (Ball::whole(1.0), whole.float.abs() as u64);
            for bit in (0..u64::BITS - n.leading_zeros()).rev() {
                power = power.times(&power)?;
                power = if n >> bit & 1 == 1 { power.times(self)? } else { power };
            }
            return if whole.float < 0.0 { Ball::whole(1.0).over(&power) } else { Ok(power) };
        }
        match self.sign()? {
            Ordering::Greater => self.function(Unary::Log)?.times(exponent)?.function(Unary::Exp),
            Ordering::Equal if exponent.float > 0.0 => Ok(Ball { scale: self.scale, ..Ball::whole(0.0) }),
            _ => Err(Lack::Undefined),
        }
    }

    /// How far inside its domain the operand of a function lies, if the domain has an edge.
    pub fn margin(&self, op: Unary) -> Option<Real> {
        match op {
            Unary::Sqrt | Unary::Log | Unary::Log10 => Some(Ok(self.clone())),
            Unary::Asin | Unary::Acos if self.float < 0.0 => Some(Ball::whole(1.0).plus(self)),
            Unary::Asin | Unary::Acos => Some(Ball::whole(1.0).minus(self)),
            _ => None,
        }
    }

    /// A function with no kink or jump.
    pub fn function(&self, op: Unary) -> Real {
        let side = self.margin(op).map(|margin| margin?.sign()).transpose()?;
        let operand = match (op, side) {
            (_, Some(Ordering::Less)) | (Unary::Log | Unary::Log10, Some(Ordering::Equal)) => {
                return Err(Lack::Undefined);
            }
            (_, Some(Ordering::Equal)) => self.rounded(),
            (Unary::Tan, _) => return self.function(Unary::Sin)?.over(&self.function(Unary::Cos)?),
            (Unary::Exp | Unary::Sinh | Unary::Cosh | Unary::Tanh, _) if self.float.abs() > 710.0 => {
                return Err(Lack::Unknown);
            }
            _ => self.clone(),
        };
        let x = operand.centre.clone().with_precision(FUNCTION_BITS).value();
        let moved = operand.radius + narrow(&(&operand.centre - &x)).abs();
        let y = match op {
            Unary::Sqrt => x.sqrt(),
            Unary::Exp => x.exp(),
            Unary::Log => x.ln(),
            Unary::Log10 => x.log10(),
            Unary::Sin => x.sin(),
            Unary::Cos => x.cos(),
            Unary::Asin => x.asin(),
            Unary::Acos => x.acos(),
            Unary::Atan => x.atan(),
            Unary::Sinh => x.sinh(),
            Unary::Cosh => x.cosh(),
            Unary::Tanh => x.tanh(),
            _ => return Err(Lack::Unknown),
        };
        let range = Interval::new(operand.float.next_down(), operand.float.next_up()) + Interval::new(-moved, moved);
        let slope = Interval::slope(op, range, Interval::unary(op, range)).magnitude();
        let carried = match op {
            _ if moved == 0.0 => 0.0,
            // Beside 1 their slopes have no bound, but they change no faster than a square root.
            Unary::Asin | Unary::Acos => (slope * moved).min(3.0 * moved.sqrt()),
            _ => slope * moved,
        };
        let radius = carried + narrow(&y).abs() * unit(FUNCTION_BITS);
        Ball::new(
            y.with_precision(BITS).value(),
            radius,
            if matches!(op, Unary::Sin | Unary::Cos) { 1.0 } else { self.scale },
        )
    }

    /// It has only the digits of a float, but keeps its slopes, so that Newton's method can follow it.
    pub fn special(op: Special, operands: [&Ball; 3]) -> Real {
        let floats = operands.map(|own| own.float);
        let value = op.value(floats);
        if value > 0.75 && !op.0.is_inverse() {
            return Ball::whole(1.0).minus(&Ball::special(Special(op.0.mirrored(), op.1), operands)?);
        }
        let offsets = operands.map(|own| narrow(&(&own.centre - wide(own.float))));
        let ranges = [0, 1, 2].map(|at| {
            let radius = operands[at].radius + offsets[at].abs();
            let is_exact = radius <= unit(BITS / 2) * floats[at].abs();
            Interval::point(floats[at]) + if is_exact { Interval::ZERO } else { Interval::new(-radius, radius) }
        });
        let range = Interval::special(op, ranges);
        if range.is_empty() || (value.is_nan() && ranges.iter().all(|range| range.is_point())) {
            return Err(Lack::Undefined);
        } else if !value.is_finite() || (range.magnitude() < LEAST_SIZE && !range.is_point()) {
            return Err(Lack::Unknown);
        }
        let moves = op.slopes(floats, value).into_iter().zip(offsets).map(|(slope, offset)| slope * offset);
        let moved: f64 = moves.filter(|own| own.is_finite()).sum();
        let radius = (range - Interval::point(value)).magnitude() + moved.abs();
        Ball::new(wide(value) + wide(moved), radius, operands[2].scale)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn number(x: f64) -> Ball {
        Ball::constant(x).unwrap()
    }

    #[test]
    fn decimals_are_exact_and_small_differences_survive() {
        let gap = |a: Real, b: f64| a.unwrap().minus(&number(b)).unwrap().sign();
        assert_eq!(gap(number(0.1).plus(&number(0.2)), 0.3), Ok(Ordering::Equal));
        assert_eq!(gap(number(1e200).plus(&number(4.7)), 1e200), Ok(Ordering::Greater));
        assert_eq!(gap(number(2.0).function(Unary::Sqrt).unwrap().power(&number(2.0)), 2.0), Ok(Ordering::Equal));
        assert_eq!(gap(number(std::f64::consts::FRAC_PI_2).function(Unary::Cos), 0.0), Ok(Ordering::Equal));
        assert_eq!(number(1.0).over(&number(0.3).minus(&number(0.3)).unwrap()).err(), Some(Lack::Undefined));
    }

    #[test]
    fn functions_agree_with_floats_and_are_defined_where_those_are() {
        let smooth = Unary::NAMED.into_iter().map(|named| named.1).filter(|op| !op.is_step() && *op != Unary::Abs);
        for (op, x) in smooth.flat_map(|op| [-30.0, -1.0, -0.3, 0.0, 1e-9, 0.7, 1.0, 2.5, 400.0].map(|x| (op, x))) {
            let (ball, float) = (number(x).function(op), f64::unary(op, x));
            match ball {
                Ok(ball) => assert!((ball.float - float).abs() <= 1e-14 * float.abs(), "{op:?}({x})"),
                Err(lack) => assert!(lack == Lack::Undefined && float.is_nan(), "{op:?}({x})"),
            }
        }
    }
}
