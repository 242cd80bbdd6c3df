//! Lanes whose `exp`, `log` and powers are polynomials, which the compiler turns into SIMD. They are right to
//! about 1e-14, and what one lane gives does not depend on the others.

use std::f64::consts::{LOG2_E, SQRT_2};

use crate::base::simd::{each, vectorised};
use crate::expr::{Binary, Expr, Id, Number, Special, Unary};

pub const LANES: usize = 16;

pub type Lanes = [f64; LANES];

#[derive(Clone, Copy)]
pub struct Wide(pub Lanes);

/// The log of 2, in a part whose multiples are exact and the rest.
const LN_2: [f64; 2] = [0.693_147_180_369_123_8, 1.908_214_929_270_587_7e-10];
/// Adding it leaves a number's nearest whole part in the low bits.
const SHIFT: f64 = 6_755_399_441_055_744.0;

#[inline(always)]
fn polynomial(x: f64, [a, b, c, d]: [f64; 4]) -> f64 {
    (a + b * x) + (c + d * x) * (x * x)
}

/// It is NaN unless the number is positive, and neither tiny nor huge.
#[inline(always)]
pub(super) fn log(x: f64) -> f64 {
    let power = (x * SQRT_2).to_bits() >> 52;
    let near_one = f64::from_bits(x.to_bits().wrapping_sub(power << 52).wrapping_add(1023 << 52));
    let power = f64::from_bits(SHIFT.to_bits() + power) - (SHIFT + 1023.0);
    let ratio = (near_one - 1.0) / (near_one + 1.0);
    let z = ratio * ratio;
    let high = polynomial(z, [2.0 / 11.0, 2.0 / 13.0, 2.0 / 15.0, 2.0 / 17.0]);
    let series = polynomial(z, [2.0 / 3.0, 2.0 / 5.0, 2.0 / 7.0, 2.0 / 9.0]) + (z * z) * (z * z) * high;
    let log = power * LN_2[0] + (ratio * (2.0 + z * series) + power * LN_2[1]);
    if (x > 1e-300) & (x < 1e300) { log } else { f64::NAN }
}

/// It is NaN near overflow and underflow.
#[inline(always)]
pub(super) fn exp(x: f64) -> f64 {
    let shifted = x * LOG2_E + SHIFT;
    let rest = x - (shifted - SHIFT) * LN_2[0] - (shifted - SHIFT) * LN_2[1];
    let fourth = (rest * rest) * (rest * rest);
    let middle = polynomial(rest, [1.0 / 24.0, 1.0 / 120.0, 1.0 / 720.0, 1.0 / 5040.0]);
    let high = polynomial(rest, [1.0 / 40_320.0, 1.0 / 362_880.0, 1.0 / 3_628_800.0, 1.0 / 39_916_800.0]);
    let series = polynomial(rest, [1.0, 1.0, 0.5, 1.0 / 6.0]) + fourth * (middle + fourth * high);
    let exp = f64::from_bits(series.to_bits().wrapping_add(shifted.to_bits() << 52));
    if x.abs() < 700.0 { exp } else { f64::NAN }
}

/// The lanes in which `quick` gives NaN take `slow`.
#[inline(always)]
fn patched(quick: impl Fn(usize) -> f64, slow: impl Fn(usize) -> f64) -> Wide {
    let mut values: Lanes = each(quick);
    if (0..LANES).fold(false, |any, lane| any | values[lane].is_nan()) {
        values.iter_mut().enumerate().filter(|pair| pair.1.is_nan()).for_each(|(lane, value)| *value = slow(lane));
    }
    Wide(values)
}

impl Number for Wide {
    #[inline(always)]
    fn constant(x: f64) -> Wide {
        Wide([x; LANES])
    }

    #[inline(always)]
    fn unary(op: Unary, Wide(a): Wide) -> Wide {
        let slow = |lane: usize| f64::unary(op, a[lane]);
        match op {
            Unary::Exp => patched(
                #[inline(always)]
                |lane| exp(a[lane]),
                slow,
            ),
            Unary::Log => patched(
                #[inline(always)]
                |lane| log(a[lane]),
                slow,
            ),
            _ => Wide(Lanes::unary(op, a)),
        }
    }

    #[inline(always)]
    fn binary(op: Binary, Wide(a): Wide, Wide(b): Wide) -> Wide {
        if op != Binary::Pow {
            return Wide(Lanes::binary(op, a, b));
        }
        let powers: Lanes = each(
            #[inline(always)]
            |lane| b[lane] * log(a[lane]),
        );
        patched(
            #[inline(always)]
            |lane| exp(powers[lane]),
            |lane| f64::binary(op, a[lane], b[lane]),
        )
    }

    #[inline(always)]
    fn choose(condition: Wide, then: Wide, otherwise: Wide) -> Wide {
        Wide(Lanes::choose(condition.0, then.0, otherwise.0))
    }

    #[inline(always)]
    fn lookup(table: &[f64], index: Wide) -> Wide {
        Wide(Lanes::lookup(table, index.0))
    }

    fn special(op: Special, operands: [Wide; 3]) -> Wide {
        Wide(Lanes::special(op, operands.map(|x| x.0)))
    }
}

/// [`Expr::rerun`], with the processor's SIMD instructions. The nodes are not slots.
pub fn rerun(expr: &Expr, values: &mut [Wide], nodes: &[Id]) {
    vectorised(
        #[inline(always)]
        || expr.rerun(values, nodes, |_| Wide::constant(f64::NAN)),
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numeric::random::{stream, uniform};

    #[test]
    fn the_polynomials_agree_with_floats() {
        let mut stream = stream(1, 0);
        for case in 0..2000 {
            let mut any = |scale: f64| Wide([0.0; LANES].map(|_| scale * (uniform(&mut stream) - 0.3)));
            let (mut a, b) = (any(10f64.powi(case % 9 - 4)), any(8.0));
            a.0[..3].copy_from_slice(&[0.0, 1.0, f64::INFINITY]);
            let results = [Wide::unary(Unary::Exp, a), Wide::unary(Unary::Log, a), Wide::binary(Binary::Pow, a, b)];
            let wanted =
                [Lanes::unary(Unary::Exp, a.0), Lanes::unary(Unary::Log, a.0), Lanes::binary(Binary::Pow, a.0, b.0)];
            for (got, want) in results.iter().flat_map(|result| result.0).zip(wanted.into_iter().flatten()) {
                assert!(
                    got == want || (got - want).abs() < 1e-13 * want.abs() || (got.is_nan() && want.is_nan()),
                    "{got} {want}"
                );
            }
        }
    }
}
