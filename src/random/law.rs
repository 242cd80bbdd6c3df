//! Draws from a [`Law`].
//!
//! Each draw takes one number from the stream, and where it is cheap the value grows with that number.
//! So nearby parameters give nearby draws, which a search over common random numbers relies on.

use rand::{Rng, SeedableRng};
use rand_distr::{Beta, Binomial, Distribution as _, Gamma, Poisson, StandardNormal};

use super::{Stream, uniform};
use crate::expr::{Expr, Id, same};
use crate::model::{Distribution, Domain, Law};

/// Draws a value, or NaN where a parameter is not valid. `expr` is that of the law's template, `domain`
/// is the drawn cell's, and `slot` gives every slot but the first.
pub fn draw(
    law: &Law,
    expr: &Expr,
    domain: &Domain,
    slot: impl Fn(usize) -> f64,
    tape: &mut Vec<f64>,
    stream: &mut Stream,
) -> f64 {
    let run = |tape: &mut Vec<f64>, x: f64| expr.run(tape, |at| if at == 0 { x } else { slot(at) });
    run(tape, f64::NAN);
    let mut law = law;
    loop {
        let at = |id: Id| tape[id as usize];
        law = match law {
            Law::Pieces(arms, last) => match arms.iter().find(|arm| at(arm.0) != 0.0) {
                Some(arm) if at(arm.0).is_nan() => return f64::NAN,
                Some(arm) => &arm.1,
                None => last,
            },
            Law::Named(distribution, parameters) => {
                let parameters = [0, 1, 2].map(|place| parameters.get(place).map_or(0.0, |&id| at(id)));
                return named(*distribution, parameters, stream).unwrap_or(f64::NAN);
            }
            Law::Weighted(entries) => {
                let total = entries.iter().map(|entry| if at(entry.1) < 0.0 { f64::NAN } else { at(entry.1) }).sum();
                return pick(entries.iter().map(|entry| (at(entry.0), at(entry.1))), total, stream);
            }
            Law::Listed(mass) => {
                let entries = domain.values().map(|x| {
                    run(tape, x);
                    (x, tape[*mass as usize])
                });
                return pick(entries, 1.0, stream);
            }
        };
    }
}

/// Whether some branch of the law has a density.
pub fn is_continuous(law: &Law) -> bool {
    use Distribution::*;
    match law {
        Law::Named(distribution, _) => !matches!(distribution, Bernoulli | Whole | Binomial | Poisson),
        Law::Weighted(_) | Law::Listed(_) => false,
        Law::Pieces(arms, last) => arms.iter().any(|arm| is_continuous(&arm.1)) || is_continuous(last),
    }
}

/// One of some values by its weight, or NaN if the weights are not valid.
pub fn pick(entries: impl Iterator<Item = (f64, f64)>, total: f64, stream: &mut Stream) -> f64 {
    let (mut left, mut last) = (uniform(stream) * total, f64::NAN);
    for (value, weight) in entries.filter(|entry| entry.1 != 0.0) {
        (left, last) = (left - weight, value);
        if left < 0.0 || left.is_nan() {
            break;
        }
    }
    if left.is_finite() { last } else { f64::NAN }
}

fn named(distribution: Distribution, [a, b, c]: [f64; 3], stream: &mut Stream) -> Option<f64> {
    // Samplers that reject use a varying count of numbers, so they get a stream of their own.
    let own = &mut Stream::seed_from_u64(stream.next_u64());
    if !(a.is_finite() && b.is_finite() && c.is_finite()) {
        return None;
    }
    let normal = |own: &mut Stream| -> f64 { StandardNormal.sample(own) };
    match distribution {
        Distribution::Bernoulli => (0.0..=1.0).contains(&a).then(|| f64::from(uniform(own) < a)),
        Distribution::Whole => {
            let [lo, hi] = [a, b].map(|x| if same(x, x.round()) { x.round() } else { x });
            let (lo, hi) = (lo.ceil(), hi.floor());
            (lo <= hi).then(|| (lo + (uniform(own) * (hi - lo + 1.0)).floor()).min(hi))
        }
        Distribution::Binomial if a < 0.0 || !same(a, a.round()) || a > 9e15 => None,
        Distribution::Binomial => Some(Binomial::new(a.round() as u64, b).ok()?.sample(own) as f64),
        Distribution::Poisson if a == 0.0 => Some(0.0),
        Distribution::Poisson if (0.0..100.0).contains(&a) => {
            let (mut left, mut term, mut count) = (uniform(own), (-a).exp(), 0.0);
            while left > term && term > 0.0 {
                (left, count) = (left - term, count + 1.0);
                term *= a / count;
            }
            Some(count)
        }
        Distribution::Poisson => Some(Poisson::new(a).ok()?.sample(own)),
        Distribution::Uniform => (a < b).then(|| a + (b - a) * uniform(own)),
        Distribution::Normal => (b > 0.0).then(|| a + b * normal(own)),
        Distribution::Lognormal => (b > 0.0).then(|| (a + b * normal(own)).exp()),
        Distribution::Beta => Some(Beta::new(a, b).ok()?.sample(own)),
        Distribution::Triangular => (a <= b && b <= c && a < c).then(|| match uniform(own) * (c - a) {
            below if below < b - a => a + (below * (b - a)).sqrt(),
            below => c - ((c - a - below) * (c - b)).sqrt(),
        }),
        Distribution::ExponentialRate => (a > 0.0).then(|| -uniform(own).ln() / a),
        Distribution::ExponentialMean => (a > 0.0).then(|| -uniform(own).ln() * a),
        Distribution::Weibull => (a > 0.0 && b > 0.0).then(|| a * (-uniform(own).ln()).powf(1.0 / b)),
        Distribution::Gamma => Some(Gamma::new(a, b).ok()?.sample(own)),
    }
}
