//! The gamma function and the tails of common laws, over the whole range of their parameters.
//!
//! Tails are logarithms, so that none underflows. Each is summed where it is the smaller of the two.

use std::f64::consts::{LN_2, SQRT_2, TAU};

/// From this shape on, a gamma law near its mean takes Temme's expansion, whose error there is below 1e-15.
const LARGE_SHAPE: f64 = 1e6;
/// A continued fraction needs about the cube root of its parameters in terms, or at worst the square root.
const MOST_TERMS: u32 = 1_000_000;

/// The logarithms of P(X ≤ x) and P(X > x).
#[derive(Clone, Copy, Debug)]
pub struct Tails {
    pub below: f64,
    pub above: f64,
}

impl Tails {
    pub fn from_below(below: f64) -> Tails {
        let below = if below > 0.0 { 0.0 } else { below };
        let above = if below < -LN_2 { (-below.exp()).ln_1p() } else { (-below.exp_m1()).ln() };
        Tails { below, above }
    }

    pub fn from_above(above: f64) -> Tails {
        Tails::from_below(above).mirrored()
    }

    pub fn mirrored(self) -> Tails {
        Tails { below: self.above, above: self.below }
    }
}

/// ln Γ(x), for x > 0.
#[inline]
pub fn log_gamma(x: f64) -> f64 {
    // pxfm overflows inside, from about 1e300.
    if x > 1e290 { x * (x.ln() - 1.0) } else { pxfm::f_lgamma(x) }
}

/// exp(x²) erfc(x), for x ≥ 0.
fn scaled_erfc(x: f64) -> f64 {
    if x > 1e290 { (2.0 / TAU).sqrt() / x } else { pxfm::f_erfcx(x) }
}

pub fn normal_tails(z: f64) -> Tails {
    let x = z.abs() / SQRT_2;
    let tails = Tails::from_above(scaled_erfc(x).ln() - z * z / 2.0 - LN_2);
    if z < 0.0 { tails.mirrored() } else { tails }
}

/// What Stirling's formula leaves out of ln Γ(x).
fn stirling_error(x: f64) -> f64 {
    if x < 20.0 {
        return log_gamma(x) - (x - 0.5) * x.ln() + x - TAU.ln() / 2.0;
    }
    let terms = [1.0 / 12.0, -1.0 / 360.0, 1.0 / 1260.0, -1.0 / 1680.0, 1.0 / 1188.0];
    terms.iter().rev().fold(0.0, |rest, term| term + rest / (x * x)) / x
}

/// a ln(a / mean) + mean - a, as in Loader's form of the densities. `excess` is mean - a, with all its digits.
fn deviance(a: f64, mean: f64, excess: f64) -> f64 {
    let ratio = excess / 2.0 / (a / 2.0 + mean / 2.0);
    if ratio.abs() > 0.1 {
        let log = if (mean / a).is_normal() { (mean / a).ln() } else { mean.ln() - a.ln() };
        return excess - a * log;
    }
    let series = (1..10).rev().fold(0.0, |rest, n| (1.0 / f64::from(2 * n + 1) + rest) * ratio * ratio);
    ratio * (excess - 2.0 * series * a)
}

/// first + a₁ / (b₁ + a₂ / (b₂ + ..)), by Lentz's method. It is NaN if it does not converge.
fn continued_fraction(first: f64, term: impl Fn(f64) -> (f64, f64)) -> f64 {
    let nonzero = |x: f64| if x == 0.0 { 1e-300 } else { x };
    let (mut value, mut upper, mut lower) = (nonzero(first), nonzero(first), 0.0);
    for n in 1..MOST_TERMS {
        let (a, b) = term(f64::from(n));
        (upper, lower) = (nonzero(b + a / upper), 1.0 / nonzero(b + a * lower));
        value *= upper * lower;
        if (upper * lower - 1.0).abs() <= 2.0 * f64::EPSILON || value.is_nan() {
            return value;
        }
    }
    f64::NAN
}

/// The log of x^shape exp(-x) / Γ(shape + 1).
pub fn gamma_front(shape: f64, x: f64) -> f64 {
    match shape < 1.0 {
        true => shape * x.ln() - x - log_gamma(shape + 1.0),
        false => -deviance(shape, x, x - shape) - stirling_error(shape) - (TAU.ln() + shape.ln()) / 2.0,
    }
}

/// The tails of a gamma law of scale 1.
pub fn gamma_tails(shape: f64, x: f64) -> Tails {
    if x <= 0.0 || x == f64::INFINITY {
        return Tails::from_below(if x <= 0.0 { f64::NEG_INFINITY } else { 0.0 });
    }
    if shape >= LARGE_SHAPE && (x - shape).abs() < 0.01 * shape {
        let deviance = deviance(shape, x, x - shape);
        let (eta, side) = ((2.0 * deviance / shape).sqrt().copysign(x - shape), 1f64.copysign(x - shape));
        let polynomial = |terms: &[f64]| terms.iter().rev().fold(0.0, |rest, term| term + rest * eta);
        let first = polynomial(&[-1.0 / 3.0, 1.0 / 12.0, -2.0 / 135.0, 1.0 / 864.0, 1.0 / 2835.0, -139.0 / 777_600.0]);
        let second = polynomial(&[-1.0 / 540.0, -1.0 / 288.0, 1.0 / 378.0]);
        let rest = side * (first + second / shape) / (TAU.sqrt() * shape.sqrt());
        let tails = Tails::from_above((scaled_erfc(deviance.sqrt()) / 2.0 + rest).ln() - deviance);
        return if side > 0.0 { tails } else { tails.mirrored() };
    }
    let front = gamma_front(shape, x);
    if x < shape + 1.0 {
        let (mut sum, mut term, mut next) = (0.0, 1.0, shape);
        while term > f64::EPSILON / 1e3 * sum {
            next += 1.0;
            term *= x / next;
            sum += term;
        }
        return Tails::from_below(front + sum.ln_1p());
    }
    // Legendre's fraction, with every level divided by x.
    let level = |n: f64| (x - shape + 2.0 * n + 1.0) / x;
    let fraction = continued_fraction(level(0.0), |n| (n / x * ((shape - n) / x), level(n)));
    Tails::from_above(front + shape.ln() - x.ln() - fraction.ln())
}

/// (a + b) x - a, from whichever of x and y = 1 - x is exact.
fn beta_excess(a: f64, b: f64, [x, y]: [f64; 2]) -> f64 {
    if x < 0.5 { (a + b).mul_add(x, -a) } else { -(a + b).mul_add(y, -b) }
}

/// The log of x^a y^b / B(a, b).
pub fn beta_front(a: f64, b: f64, [x, y]: [f64; 2]) -> f64 {
    let (total, excess) = (a + b, beta_excess(a, b, [x, y]));
    ((a.max(b) / total * a.min(b)).ln() - TAU.ln()) / 2.0 + stirling_error(total)
        - stirling_error(a)
        - stirling_error(b)
        - deviance(a, total * x, excess)
        - deviance(b, total * y, -excess)
}

/// The tails of a beta law at x, which comes with 1 - x.
pub fn beta_tails(a: f64, b: f64, [x, y]: [f64; 2]) -> Tails {
    if x <= 0.0 || y <= 0.0 {
        return Tails::from_below(if x <= 0.0 { f64::NEG_INFINITY } else { 0.0 });
    }
    let (front, excess) = (beta_front(a, b, [x, y]), beta_excess(a, b, [x, y]));
    if excess < y - x {
        Tails::from_below(front - beta_fraction(a, b, [x, y], -excess).ln())
    } else {
        Tails::from_above(front - beta_fraction(b, a, [y, x], excess).ln())
    }
}

/// The fraction of DiDonato and Morris, in which nothing cancels. `shortfall` is a - (a + b) x.
fn beta_fraction(a: f64, b: f64, [x, y]: [f64; 2], shortfall: f64) -> f64 {
    continued_fraction(a * (shortfall + 1.0) / (a + 1.0), |n| {
        let (middle, weight) = (a + (2.0 * n - 1.0), n * (b - n) * x);
        let above = (a + (n - 1.0)) / middle * ((a + b + (n - 1.0)) * x / middle) * weight;
        (above, n + weight / middle + (a + n) / (middle + 2.0) * (shortfall + 1.0 + n * (1.0 + y)))
    })
}
