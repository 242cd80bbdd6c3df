//! What each operator means, on floats. Every other evaluator is tested against this one.

use std::f64::consts::LN_10;

use super::{Binary, Number, Smooth, Special, Unary};

/// Whether two numbers differ by rounding at most, so that `0.1 + 0.2 == 0.3` holds. Different whole
/// numbers are never the same.
#[inline]
pub fn same(a: f64, b: f64) -> bool {
    let gap = (a - b).abs();
    a == b || (gap < 1.0 && gap <= 4.0 * f64::EPSILON * a.abs().max(b.abs()))
}

/// The whole number that `x` is but for rounding, or else `x`. So `floor(0.3 / 0.1)` is 3.
#[inline]
fn snap(x: f64) -> f64 {
    if same(x, x.round()) { x.round() } else { x }
}

#[inline]
fn power(a: f64, b: f64) -> f64 {
    if b == 2.0 {
        a * a
    } else if a.is_nan() || b.is_nan() || (a == 0.0 && b < 0.0) {
        f64::NAN
    } else {
        a.powf(b)
    }
}

fn modulo(a: f64, b: f64) -> f64 {
    let (rest, turns) = (a % b, a / b);
    if rest.is_nan() {
        rest
    } else if rest == 0.0 || (a.fract() != 0.0 || b.fract() != 0.0) && turns != 0.0 && same(turns, turns.round()) {
        0.0
    } else if (rest < 0.0) == (b < 0.0) {
        rest
    } else {
        rest + b
    }
}

impl Number for f64 {
    #[inline]
    fn constant(x: f64) -> f64 {
        x
    }

    #[inline(always)]
    fn unary(op: Unary, a: f64) -> f64 {
        match op {
            Unary::Neg => -a,
            Unary::Not => 1.0 - a,
            Unary::Abs => a.abs(),
            Unary::Sqrt => a.sqrt(),
            Unary::Exp => a.exp(),
            Unary::Log | Unary::Log10 | Unary::LogGamma if a <= 0.0 => f64::NAN,
            Unary::Log => a.ln(),
            Unary::Log10 => a.log10(),
            Unary::Sin => a.sin(),
            Unary::Cos => a.cos(),
            Unary::Tan => a.tan(),
            Unary::Asin => a.asin(),
            Unary::Acos => a.acos(),
            Unary::Atan => a.atan(),
            Unary::Sinh => a.sinh(),
            Unary::Cosh => a.cosh(),
            Unary::Tanh => a.tanh(),
            Unary::Floor => snap(a).floor(),
            Unary::Ceil => snap(a).ceil(),
            Unary::Round => (snap(2.0 * a) / 2.0).round(),
            Unary::LogGamma => crate::numeric::special::log_gamma(a),
        }
    }

    #[inline(always)]
    fn binary(op: Binary, a: f64, b: f64) -> f64 {
        match op {
            Binary::Add => a + b,
            Binary::Sub => a - b,
            Binary::Mul => a * b,
            Binary::Div if b == 0.0 => f64::NAN,
            Binary::Div => a / b,
            Binary::Pow => power(a, b),
            Binary::Mod => modulo(a, b),
            _ if a.is_nan() || b.is_nan() => f64::NAN,
            Binary::Min | Binary::And => a.min(b),
            Binary::Max | Binary::Or => a.max(b),
            Binary::Eq => f64::from(same(a, b)),
            Binary::Ne => f64::from(!same(a, b)),
            Binary::Lt => f64::from(a < b && !same(a, b)),
            Binary::Le => f64::from(a < b || same(a, b)),
        }
    }

    #[inline]
    fn choose(condition: f64, then: f64, otherwise: f64) -> f64 {
        match condition {
            0.0 => otherwise,
            undefined if undefined.is_nan() => undefined,
            _ => then,
        }
    }

    #[inline]
    fn lookup(table: &[f64], index: f64) -> f64 {
        table.get(index as usize).filter(|_| index as usize as f64 == index).copied().unwrap_or(f64::NAN)
    }

    fn special(op: Special, operands: [f64; 3]) -> f64 {
        op.value(operands)
    }
}

impl Smooth for f64 {
    #[inline]
    fn is_zero(self) -> bool {
        self == 0.0
    }

    #[inline]
    fn plus(self, other: f64) -> f64 {
        self + other
    }

    #[inline]
    fn times(self, other: f64) -> f64 {
        self * other
    }

    #[inline]
    fn branches(condition: f64) -> (f64, f64) {
        (condition, 1.0 - condition)
    }

    #[inline]
    fn slope(op: Unary, a: f64, result: f64) -> f64 {
        match op {
            Unary::Neg => -1.0,
            Unary::Not | Unary::Floor | Unary::Ceil | Unary::Round => 0.0,
            Unary::Abs => 1f64.copysign(a),
            Unary::Sqrt => 0.5 / result,
            Unary::Exp => result,
            Unary::Log => 1.0 / a,
            Unary::Log10 => 1.0 / (a * LN_10),
            Unary::Sin => a.cos(),
            Unary::Cos => -a.sin(),
            Unary::Tan => 1.0 + result * result,
            Unary::Asin => 1.0 / (1.0 - a * a).sqrt(),
            Unary::Acos => -1.0 / (1.0 - a * a).sqrt(),
            Unary::Atan => 1.0 / (1.0 + a * a),
            Unary::Sinh => a.cosh(),
            Unary::Cosh => a.sinh(),
            Unary::Tanh => a.cosh().powi(-2),
            Unary::LogGamma => pxfm::f_digamma(a),
        }
    }

    #[inline]
    fn slopes(op: Binary, a: f64, b: f64, result: f64) -> (f64, f64) {
        match op {
            Binary::Div => (1.0 / b, -result / b),
            Binary::Pow if b == 2.0 => (2.0 * a, if a > 0.0 { result * a.ln() } else { 0.0 }),
            Binary::Pow => {
                (if b == 0.0 { 0.0 } else { b * a.powf(b - 1.0) }, if a > 0.0 { result * a.ln() } else { 0.0 })
            }
            Binary::Mod => (1.0, -((a - result) / b).round()),
            _ => f64::branches(f64::from(result == a)),
        }
    }

    fn special_slopes(op: Special, operands: [f64; 3], result: f64) -> [f64; 3] {
        op.slopes(operands, result)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounding_does_not_decide_a_comparison_or_a_step() {
        assert_eq!(f64::binary(Binary::Eq, 0.1 + 0.2, 0.3), 1.0);
        assert_eq!(f64::binary(Binary::Lt, 0.3, 0.1 + 0.2), 0.0);
        assert_eq!(f64::binary(Binary::Eq, 4e15, 4e15 + 1.0), 0.0);
        assert_eq!(f64::unary(Unary::Floor, 0.3 / 0.1), 3.0);
        assert_eq!(f64::binary(Binary::Mod, 0.3, 0.1), 0.0);
    }

    #[test]
    fn mod_takes_the_sign_of_the_divisor() {
        assert_eq!([(-1.0, 5.0), (1.0, -5.0), (7.5, 2.0)].map(|(a, b)| modulo(a, b)), [4.0, -4.0, 1.5]);
    }

    #[test]
    fn undefined_values_spread() {
        let cases = [(Binary::Div, 1.0, 0.0), (Binary::Pow, -8.0, 0.5), (Binary::Pow, f64::NAN, 0.0)];
        assert!(cases.iter().all(|&(op, a, b)| f64::binary(op, a, b).is_nan()));
        assert!(f64::binary(Binary::Max, f64::NAN, 1.0).is_nan() && f64::unary(Unary::Log, 0.0).is_nan());
    }
}
