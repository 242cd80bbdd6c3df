//! Runs a tape on several draws at once. Each operator is one loop, which the compiler turns into SIMD.

use super::{Binary, Number, Special, Unary};
use crate::base::simd::each;

impl<const N: usize> Number for [f64; N] {
    #[inline(always)]
    fn constant(x: f64) -> Self {
        [x; N]
    }

    #[inline(always)]
    fn unary(op: Unary, a: Self) -> Self {
        macro_rules! loops {
            ($($name:ident)*) => {
                match op {
                    $(Unary::$name => each(#[inline(always)] |lane| f64::unary(Unary::$name, a[lane])),)*
                    _ => each(|lane| f64::unary(op, a[lane])),
                }
            };
        }
        loops!(Neg Not Abs Sqrt)
    }

    #[inline(always)]
    fn binary(op: Binary, a: Self, b: Self) -> Self {
        macro_rules! loops {
            ($($name:ident)*) => {
                match op {
                    $(Binary::$name => each(#[inline(always)] |lane| f64::binary(Binary::$name, a[lane], b[lane])),)*
                    _ => each(|lane| f64::binary(op, a[lane], b[lane])),
                }
            };
        }
        loops!(Add Sub Mul Div Min Max Eq Ne Lt Le And Or)
    }

    #[inline(always)]
    fn choose(condition: Self, then: Self, otherwise: Self) -> Self {
        each(|lane| f64::choose(condition[lane], then[lane], otherwise[lane]))
    }

    #[inline(always)]
    fn lookup(table: &[f64], index: Self) -> Self {
        index.map(|index| f64::lookup(table, index))
    }

    fn special(op: Special, operands: [Self; 3]) -> Self {
        each(|lane| op.value([0, 1, 2].map(|at| operands[at][lane])))
    }
}
