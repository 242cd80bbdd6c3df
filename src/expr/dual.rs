//! Numbers that carry their derivatives forward, in several directions at once.

use super::{Binary, Number, Smooth, Special, Unary};
use crate::base::simd::each;

pub const DIRECTIONS: usize = 8;

/// The slopes fill one line of the cache.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub struct Dual {
    pub slopes: [f64; DIRECTIONS],
    pub value: f64,
}

impl Dual {
    /// The chain rule. A direction in which nothing moves stays 0, even where the slope is infinite.
    #[inline(always)]
    fn through(self, slope: f64) -> [f64; DIRECTIONS] {
        each(|at| if self.slopes[at] == 0.0 { 0.0 } else { slope * self.slopes[at] })
    }
}

impl Number for Dual {
    #[inline(always)]
    fn constant(value: f64) -> Dual {
        Dual { value, slopes: [0.0; DIRECTIONS] }
    }

    #[inline(always)]
    fn unary(op: Unary, a: Dual) -> Dual {
        let value = f64::unary(op, a.value);
        Dual { value, slopes: a.through(f64::slope(op, a.value, value)) }
    }

    #[inline(always)]
    fn binary(op: Binary, a: Dual, b: Dual) -> Dual {
        let (value, slopes) = match op {
            Binary::Add => (a.value + b.value, each(|at| a.slopes[at] + b.slopes[at])),
            Binary::Sub => (a.value - b.value, each(|at| a.slopes[at] - b.slopes[at])),
            Binary::Mul => (a.value * b.value, each(|at| a.slopes[at] * b.value + a.value * b.slopes[at])),
            _ if op.is_logical() => return Dual::constant(f64::binary(op, a.value, b.value)),
            _ => {
                let value = f64::binary(op, a.value, b.value);
                let (by_first, by_second) = f64::slopes(op, a.value, b.value, value);
                let (first, second) = (a.through(by_first), b.through(by_second));
                (value, each(|at| first[at] + second[at]))
            }
        };
        Dual { value, slopes }
    }

    #[inline(always)]
    fn choose(condition: Dual, then: Dual, otherwise: Dual) -> Dual {
        match condition.value {
            0.0 => otherwise,
            undefined if undefined.is_nan() => condition,
            _ => then,
        }
    }

    #[inline(always)]
    fn lookup(table: &[f64], index: Dual) -> Dual {
        Dual::constant(f64::lookup(table, index.value))
    }

    fn special(op: Special, operands: [Dual; 3]) -> Dual {
        let values = operands.map(|own| own.value);
        let value = op.value(values);
        let slopes = op.slopes(values, value);
        let parts = [0, 1, 2].map(|at| operands[at].through(slopes[at]));
        Dual { value, slopes: each(|at| parts[0][at] + parts[1][at] + parts[2][at]) }
    }
}
