//! Functions that are linear between points.

use crate::expr::{Binary, Builder, Id, same};

/// The stretch that holds `x`. On even points, the first guess is right.
#[inline]
pub fn stretch(xs: &[f64], x: f64) -> usize {
    let last = xs.len() - 1;
    let guess = (((x - xs[0]) / (xs[last] - xs[0]) * last as f64) as usize).min(last - 1);
    if xs[guess] <= x && x < xs[guess + 1] { guess } else { xs[1..last].partition_point(|&point| point <= x) }
}

/// The stretch that holds `x`, and how far along it that is. A share is 0 or 1 at a point, despite rounding.
#[inline]
pub fn locate(xs: &[f64], x: f64) -> (usize, f64) {
    let at = stretch(xs, x);
    let (left, right) = (xs[at], xs[at + 1]);
    match x {
        _ if same(x, left) => (at, 0.0),
        _ if same(x, right) => (at, 1.0),
        _ => (at, (x - left) / (right - left)),
    }
}

/// The value at a place that `locate` gave. Rounding never takes it past the end of its stretch.
#[inline]
pub fn read(ys: &[f64], (at, share): (usize, f64)) -> f64 {
    match share {
        0.0 => ys[at],
        1.0 => ys[at + 1],
        _ => {
            let (left, right) = (ys[at], ys[at + 1]);
            let y = left + share * (right - left);
            if (y < right) == (left < right) { y } else { right }
        }
    }
}

/// The function as a sum of ramps, which is continuous, and whose interval form is exact if it is monotone.
/// Beyond its ends it goes on straight if it is `open`, and otherwise flat.
pub fn express(builder: &mut Builder, x: Id, xs: &[f64], ys: &[Id], open: bool) -> Id {
    let mut sum = ys[0];
    for at in (0..xs.len() - 1).filter(|&at| ys[at] != ys[at + 1]) {
        let (left, right, mut inside) = (builder.num(xs[at]), builder.num(xs[at + 1]), x);
        if !open || at > 0 {
            inside = builder.binary(Binary::Max, inside, left);
        }
        if !open || at + 2 < xs.len() {
            inside = builder.binary(Binary::Min, inside, right);
        }
        let [gone, run, rise] =
            [(inside, left), (right, left), (ys[at + 1], ys[at])].map(|(a, b)| builder.binary(Binary::Sub, a, b));
        let slope = builder.binary(Binary::Div, rise, run);
        let ramp = builder.binary(Binary::Mul, slope, gone);
        sum = builder.binary(Binary::Add, sum, ramp);
    }
    sum
}
