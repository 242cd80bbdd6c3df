//! Sums of decimals that do not drift. A comparison allows four units of rounding, and a long sum of floats
//! gathers more. So each partial sum is put back on the decimal that it is but for rounding.

use std::f64::consts::LOG10_2;

use crate::expr::{Binary, Expr, Node, Number, Special, Unary};

/// How far a sum may be moved, relative to its larger operand: a rounding for each operand and one for itself.
const ROUNDING: f64 = 2.0 * f64::EPSILON;

/// The powers of ten that floats hold exactly.
const TENS: [f64; 23] = {
    let (mut tens, mut at) = ([1.0; 23], 1);
    while at < tens.len() {
        tens[at] = 10.0 * tens[at - 1];
        at += 1;
    }
    tens
};

/// The short decimal or simple fraction that `x` is, but for the rounding of numbers as large as `size`.
#[inline]
pub fn tidy(x: f64, size: f64) -> f64 {
    if x as i64 as f64 == x {
        return x;
    }
    let digits = (f64::from((size.to_bits() >> 52) as i32 - 1022) * LOG10_2 + 100.0) as i32 - 99;
    // Ninths and sevenths of 12 digits, and then 14 digits. Both grids are much coarser than the rounding.
    let on_grid = |(parts, places): (f64, i32)| {
        let scale = parts * TENS.get(usize::try_from(places - digits).ok()?.min(20))?;
        Some((x * scale).round() / scale + 0.0).filter(|near| (near - x).abs() <= ROUNDING * size)
    };
    [(63.0, 12), (1.0, 14)].into_iter().find_map(on_grid).unwrap_or(x)
}

#[inline]
pub fn sum(a: f64, b: f64) -> f64 {
    tidy(a + b, a.abs().max(b.abs()))
}

/// A float whose sums are tidied.
#[derive(Clone, Copy)]
pub struct Decimal(pub f64);

impl Number for Decimal {
    fn constant(x: f64) -> Decimal {
        Decimal(x)
    }

    #[inline]
    fn unary(op: Unary, a: Decimal) -> Decimal {
        Decimal(f64::unary(op, a.0))
    }

    #[inline]
    fn binary(op: Binary, a: Decimal, b: Decimal) -> Decimal {
        Decimal(binary(op, a.0, b.0))
    }

    fn choose(condition: Decimal, then: Decimal, otherwise: Decimal) -> Decimal {
        Decimal(f64::choose(condition.0, then.0, otherwise.0))
    }

    fn lookup(table: &[f64], index: Decimal) -> Decimal {
        Decimal(f64::lookup(table, index.0))
    }

    fn special(op: Special, operands: [Decimal; 3]) -> Decimal {
        Decimal(op.value(operands.map(|x| x.0)))
    }
}

#[inline]
pub fn binary(op: Binary, a: f64, b: f64) -> f64 {
    match op {
        Binary::Add => sum(a, b),
        Binary::Sub => sum(a, -b),
        _ => f64::binary(op, a, b),
    }
}

/// What sort of number a node gives.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Grain {
    Whole,
    Fraction,
    /// A sum of fractions, which may have drifted.
    Sum,
    Real,
}

impl Grain {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Grain {
        let is_whole = |x: f64| !x.is_finite() || x.fract() == 0.0;
        if values.into_iter().all(is_whole) { Grain::Whole } else { Grain::Fraction }
    }
}

/// The grain of the roots, and whether drift could decide a comparison or a step.
pub fn grain(expr: &Expr, slot: impl Fn(usize) -> Grain) -> (Grain, bool) {
    let (mut grains, mut drifts) = (Vec::<Grain>::with_capacity(expr.nodes.len()), false);
    for &node in &expr.nodes {
        let operands = || node.operands().map(|id| grains[id as usize]);
        let read = operands().max().unwrap_or(Grain::Whole);
        let grain = match node {
            Node::Num(x) => Grain::of([x.get()]),
            Node::Slot(at) => slot(at as usize),
            Node::Unary(op, _) if op.is_step() => Grain::Whole,
            Node::Binary(op, ..) if op.is_logical() => Grain::Whole,
            Node::Binary(Binary::Add | Binary::Sub, ..) if read == Grain::Fraction => Grain::Sum,
            Node::Binary(Binary::Div | Binary::Pow, ..) => read.max(Grain::Fraction),
            Node::Lookup(..) => Grain::Fraction,
            Node::Unary(Unary::Neg | Unary::Abs, _) | Node::Binary(..) | Node::If(..) => read,
            Node::Unary(..) | Node::Special(..) => Grain::Real,
        };
        drifts |= grain == Grain::Whole && operands().any(|own| own == Grain::Sum);
        grains.push(grain);
    }
    (expr.roots.iter().map(|&root| grains[root as usize]).max().unwrap_or(Grain::Whole), drifts)
}
