//! Reverse operations: where an operand must lie for an operator to give a result.
//!
//! Each hands `keep` some pieces that cover every such value within the operand's present range. The
//! pieces may stick out of that range.

use super::arithmetic::is_even;
use super::elementary::{HALF_TURN, QUARTER_TURN, UNIT};
use super::{INF, Interval};
use crate::expr::{Binary, Unary};

/// Everything that is the same as a member, by the tolerance of comparisons.
fn tolerant(x: Interval) -> Interval {
    let slack = |end: f64| (5.0 * f64::EPSILON * end.abs()).min(1.0);
    Interval::new(x.lo - slack(x.lo), x.hi + slack(x.hi))
}

#[inline]
fn either_sign(size: Interval, keep: &mut impl FnMut(Interval)) {
    keep(-size);
    keep(size);
}

/// The copies of `base`, shifted by whole periods, that meet `x`. The first and last are kept apart.
fn repeated(base: Interval, period: Interval, x: Interval, keep: &mut impl FnMut(Interval)) {
    let turns = ((x - base) / period).whole();
    if turns.is_empty() {
        return;
    }
    let mut between = turns;
    if turns.lo.abs() < 1e15 {
        keep(base + Interval::point(turns.lo) * period);
        between.lo += 1.0;
    }
    if turns.hi.abs() < 1e15 && turns.lo < turns.hi {
        keep(base + Interval::point(turns.hi) * period);
        between.hi -= 1.0;
    }
    keep(base + Interval::new(between.lo, between.hi) * period);
}

#[inline]
pub fn unary(op: Unary, result: Interval, x: Interval, keep: &mut impl FnMut(Interval)) {
    let steps = |below: f64, above: f64| tolerant(result.whole() + Interval::new(below, above));
    match op {
        Unary::Neg => keep(-result),
        Unary::Not => keep(Interval::ONE - result),
        Unary::Abs => either_sign(result.meet(Interval::POSITIVE), keep),
        Unary::Sqrt => keep(result.meet(Interval::POSITIVE).square()),
        Unary::Exp => keep(result.log()),
        Unary::Log => keep(result.exp()),
        Unary::Log10 => keep(result.exp10()),
        Unary::Sin | Unary::Cos if UNIT.within(result) => keep(x),
        Unary::Sin => {
            let angle = result.asin();
            repeated(angle, HALF_TURN + HALF_TURN, x, keep);
            repeated(HALF_TURN - angle, HALF_TURN + HALF_TURN, x, keep);
        }
        Unary::Cos => either_sign(result.acos(), &mut |angle| repeated(angle, HALF_TURN + HALF_TURN, x, keep)),
        Unary::Tan => repeated(result.atan(), HALF_TURN, x, keep),
        Unary::Asin => keep(result.meet(QUARTER_TURN * UNIT).sin()),
        Unary::Acos => keep(result.meet(HALF_TURN.hull(Interval::ZERO)).cos()),
        Unary::Atan => {
            let (angle, edge) = (result.meet(QUARTER_TURN * UNIT), QUARTER_TURN.lo);
            let end = |angle: f64| Interval::point(angle.clamp(-edge, edge)).tan();
            let lo = if angle.lo < -edge { -INF } else { end(angle.lo).lo };
            let hi = if angle.hi > edge { INF } else { end(angle.hi).hi };
            keep(if angle.is_empty() { angle } else { Interval::new(lo, hi) });
        }
        Unary::Sinh => keep(result.asinh()),
        Unary::Cosh => either_sign(result.acosh(), keep),
        Unary::Tanh => keep(result.atanh()),
        Unary::Floor => keep(steps(0.0, 1.0)),
        Unary::Ceil => keep(steps(-1.0, 0.0)),
        Unary::Round => keep(steps(-0.5, 0.5)),
        Unary::LogGamma => keep(Interval::POSITIVE),
    }
}

/// The numbers whose product with some member of `factor` is in `product`.
#[inline]
fn cofactor(product: Interval, factor: Interval, keep: &mut impl FnMut(Interval)) {
    if !factor.contains(0.0) {
        keep(product / factor);
    } else if product.contains(0.0) {
        keep(Interval::ALL);
    } else {
        keep(product / factor.meet(Interval::NEGATIVE));
        keep(product / factor.meet(Interval::POSITIVE));
    }
}

/// The bases that are not negative whose power may be `result`.
fn positive_base(result: Interval, exponent: Interval) -> Interval {
    match exponent.as_whole() {
        Some(1.0) => result.meet(Interval::POSITIVE),
        Some(2.0) => result.sqrt(),
        Some(3.0) => result.meet(Interval::POSITIVE).cbrt(),
        Some(n) if n < 0.0 => positive_base(Interval::ONE / result.meet(Interval::POSITIVE), -exponent),
        _ if exponent.contains(0.0) && result.contains(1.0) => Interval::POSITIVE,
        _ => {
            let root = |side: Interval| result.real_power(Interval::ONE / exponent.meet(side));
            root(Interval::NEGATIVE).hull(root(Interval::POSITIVE))
        }
    }
}

/// The first operand of a comparison that gives `result`. If `turned`, the second.
fn compared(op: Binary, result: Interval, other: Interval, turned: bool, keep: &mut impl FnMut(Interval)) {
    for truth in [false, true].into_iter().filter(|&truth| result.contains(f64::from(truth))) {
        keep(match op {
            Binary::Eq | Binary::Ne if truth == (op == Binary::Eq) => tolerant(other),
            Binary::Eq | Binary::Ne => Interval::ALL,
            _ => {
                let edge = if truth == (op == Binary::Le) { tolerant(other) } else { other };
                if truth != turned { Interval::new(-INF, edge.hi) } else { Interval::new(edge.lo, INF) }
            }
        });
    }
}

/// The first operand, which is now in `a`.
#[inline]
pub fn left(op: Binary, result: Interval, a: Interval, b: Interval, keep: &mut impl FnMut(Interval)) {
    match op {
        Binary::Add => keep(result - b),
        Binary::Sub => keep(result + b),
        Binary::Mul => cofactor(result, b, keep),
        Binary::Div => keep(result * b),
        Binary::Pow => match b.as_whole() {
            Some(n) if is_even(n) => either_sign(positive_base(result, b), keep),
            Some(_) => {
                keep(-positive_base(-result, b));
                keep(positive_base(result, b));
            }
            None => {
                keep(positive_base(result, b));
                if a.lo < 0.0 && !b.whole().is_empty() {
                    keep(-positive_base(result.abs(), b.whole()));
                }
            }
        },
        Binary::Mod if b.contains(0.0) || !b.is_bounded() => keep(a),
        Binary::Mod => repeated(result, b, tolerant(a), &mut |piece| keep(tolerant(piece))),
        Binary::Min | Binary::And => keep(Interval::new(result.lo, if b.lo > result.hi { result.hi } else { INF })),
        Binary::Max | Binary::Or => keep(Interval::new(if b.hi < result.lo { result.lo } else { -INF }, result.hi)),
        Binary::Eq | Binary::Ne | Binary::Lt | Binary::Le => compared(op, result, b, false, keep),
    }
}

/// The second operand, which is now in `b`.
#[inline]
pub fn right(op: Binary, result: Interval, a: Interval, b: Interval, keep: &mut impl FnMut(Interval)) {
    match op {
        Binary::Add => keep(result - a),
        Binary::Sub => keep(a - result),
        Binary::Mul => cofactor(result, a, keep),
        Binary::Div => cofactor(a, result, keep),
        Binary::Pow if b.is_point() => keep(b),
        Binary::Pow => {
            cofactor(result.log(), a.log(), keep);
            if a.contains(0.0) && !result.meet(Interval::EITHER).is_empty() {
                keep(if result.contains(0.0) { Interval::POSITIVE } else { Interval::ZERO });
            }
            if a.lo < 0.0 {
                cofactor(result.abs().log(), (-a).log(), &mut |piece| keep(piece.meet(b).whole()));
            }
        }
        Binary::Mod if result.lo > 0.0 => keep(Interval::new(result.lo, INF)),
        Binary::Mod if result.hi < 0.0 => keep(Interval::new(-INF, result.hi)),
        Binary::Mod => keep(b),
        Binary::Min | Binary::And | Binary::Max | Binary::Or => left(op, result, b, a, keep),
        Binary::Eq | Binary::Ne | Binary::Lt | Binary::Le => compared(op, result, a, true, keep),
    }
}
