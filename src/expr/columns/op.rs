//! The operators of a graph. The common ones have names of their own, so that one jump finds them.

use crate::expr::{Binary, Number, Smooth, Special, Table, Unary, wide};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Op {
    Add,
    Sub,
    Mul,
    Div,
    Square,
    Sqrt,
    Exp,
    Log,
    /// The logarithm, which is -inf at 0.
    LogWeight,
    /// `log(exp(a) + exp(b))`
    LogAdd,
    If,
    Unary(Unary),
    Binary(Binary),
    Special(Special),
    Lookup(u32),
    Num,
    Slot,
    Call(u32),
    Result,
}

impl From<Unary> for Op {
    fn from(op: Unary) -> Op {
        match op {
            Unary::Sqrt => Op::Sqrt,
            Unary::Exp => Op::Exp,
            Unary::Log => Op::Log,
            _ => Op::Unary(op),
        }
    }
}

impl From<Binary> for Op {
    fn from(op: Binary) -> Op {
        match op {
            Binary::Add => Op::Add,
            Binary::Sub => Op::Sub,
            Binary::Mul => Op::Mul,
            Binary::Div => Op::Div,
            _ => Op::Binary(op),
        }
    }
}

/// `exp` of a number that is at most 0. It is 0 if that is tiny, or NaN.
#[inline(always)]
fn share(x: f64) -> f64 {
    if x > -690.0 { wide::exp(x) } else { 0.0 }
}

// A build that does not optimise would keep every arm in each copy, so there inlining is not forced.
impl Op {
    #[inline(always)]
    pub(super) fn arity(self) -> usize {
        match self {
            Op::Num | Op::Slot | Op::Call(_) => 0,
            Op::Square | Op::Sqrt | Op::Exp | Op::Log | Op::LogWeight | Op::Unary(_) | Op::Lookup(_) | Op::Result => 1,
            Op::Add | Op::Sub | Op::Mul | Op::Div | Op::LogAdd | Op::Binary(_) => 2,
            Op::If | Op::Special(_) => 3,
        }
    }

    /// About how many additions it is worth.
    pub(super) fn cost(self) -> usize {
        match self {
            Op::Add | Op::Sub | Op::Mul | Op::Div | Op::Square | Op::If => 1,
            Op::Sqrt | Op::Exp | Op::Log | Op::LogWeight | Op::LogAdd => 4,
            Op::Special(_) => 500,
            _ if self.is_step() => 4,
            _ => 40,
        }
    }

    pub(super) fn is_step(self) -> bool {
        match self {
            Op::Num | Op::Lookup(_) => true,
            Op::Unary(op) => op.is_step(),
            Op::Binary(op) => op.is_logical(),
            _ => false,
        }
    }

    #[cfg_attr(debug_assertions, inline)]
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn value(self, [a, b, c]: [f64; 3], tables: &[Table]) -> f64 {
        match self {
            Op::Add => a + b,
            Op::Sub => a - b,
            Op::Mul => a * b,
            Op::Div => f64::binary(Binary::Div, a, b),
            Op::Square => a * a,
            Op::Sqrt => a.sqrt(),
            Op::Exp => a.exp(),
            Op::Log => f64::unary(Unary::Log, a),
            Op::LogWeight => a.ln(),
            Op::LogAdd => {
                let greater = if a > b || a.is_nan() { a } else { b };
                greater + wide::log(1.0 + share(-(a - b).abs()))
            }
            Op::If => f64::choose(a, b, c),
            Op::Unary(op) => f64::unary(op, a),
            Op::Binary(op) => f64::binary(op, a, b),
            Op::Special(op) => f64::special(op, [a, b, c]),
            Op::Lookup(table) => f64::lookup(&tables[table as usize].0, a),
            Op::Num | Op::Slot | Op::Call(_) | Op::Result => f64::NAN,
        }
    }

    /// What [`Op::value`] gives, by means that suit SIMD, or else NaN.
    #[cfg_attr(debug_assertions, inline)]
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn quick_value(self, [a, b, c]: [f64; 3], tables: &[Table]) -> f64 {
        match self {
            Op::Exp => wide::exp(a),
            Op::Log | Op::LogWeight => wide::log(a),
            Op::Binary(Binary::Pow) => wide::exp(b * wide::log(a)),
            _ => self.value([a, b, c], tables),
        }
    }

    /// The derivative by one operand.
    #[cfg_attr(debug_assertions, inline)]
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn slope(self, operand: usize, [a, b, c]: [f64; 3], result: f64) -> f64 {
        match (self, operand) {
            (Op::Add, _) | (Op::Sub, 0) => 1.0,
            (Op::Sub, _) => -1.0,
            (Op::Mul, 0) => b,
            (Op::Mul, _) => a,
            (Op::Div, 0) => 1.0 / b,
            (Op::Div, _) => -result / b,
            (Op::Square, _) => 2.0 * a,
            (Op::Sqrt, _) => 0.5 / result,
            (Op::Exp, _) => result,
            (Op::Log | Op::LogWeight, _) => 1.0 / a,
            (Op::LogAdd, _) => share([a, b, c][operand] - result),
            (Op::If, 1) => f64::from(a != 0.0),
            (Op::If, 2) => f64::from(a == 0.0),
            (Op::Unary(op), _) => f64::slope(op, a, result),
            (Op::Binary(Binary::Pow), 0) if a > 0.0 => b * result / a,
            (Op::Binary(op), _) => <[f64; 2]>::from(f64::slopes(op, a, b, result))[operand],
            (Op::Special(op), _) => f64::special_slopes(op, [a, b, c], result)[operand],
            _ => 0.0,
        }
    }
}

/// A node that has no effect passes none on, even where its slope is undefined, as in a branch that is not taken.
#[inline(always)]
pub(super) fn times(adjoint: f64, slope: f64) -> f64 {
    if adjoint == 0.0 { 0.0 } else { adjoint * slope }
}
