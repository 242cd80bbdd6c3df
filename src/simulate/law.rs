//! Draws from a [`Law`].
//!
//! Each draw takes one number from the stream, and where it is cheap the value grows with that number.
//! So nearby parameters give nearby draws, which a search over common random numbers relies on.

use std::f64::consts::PI;

use rand::{Rng, SeedableRng};
use rand_distr::{Beta, Binomial, Distribution as _, Gamma, Poisson, StandardNormal, StudentT};

use super::tilt::{RARE, Tilt};
use crate::expr::{Expr, Id, LawFunction, same};
use crate::model::{Distribution, Domain, Law};
use crate::numeric::random::{Stream, pick, uniform};

/// From this mean on, a Poisson law's skew is too slight for any number of draws to show.
const NORMAL_POISSON: f64 = 1e15;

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
    draw_tilted(law, expr, domain, slot, tape, stream, None)
}

/// Like `draw`, and fills in the tilt if there is one.
#[inline]
pub fn draw_tilted(
    law: &Law,
    expr: &Expr,
    domain: &Domain,
    slot: impl Fn(usize) -> f64,
    tape: &mut Vec<f64>,
    stream: &mut Stream,
    tilt: Option<&mut Tilt>,
) -> f64 {
    let run = |tape: &mut Vec<f64>, x: f64| expr.run(tape, |at| if at == 0 { x } else { slot(at) });
    run(tape, f64::NAN);
    let at = |id: Id| tape[id as usize];
    match law.branch(tape) {
        Some(Law::Named(distribution, parameters)) => {
            let parameters = [0, 1, 2].map(|place| parameters.get(place).map_or(0.0, |&id| at(id)));
            // Samplers that reject use a varying count of numbers, so they get a stream of their own.
            let own = &mut Stream::seed_from_u64(stream.next_u64());
            match tilt {
                _ if !parameters.iter().all(|x| x.is_finite()) => None,
                Some(tilt) => tilted(*distribution, parameters, own, tilt),
                None => named(*distribution, parameters, own, None),
            }
            .unwrap_or(f64::NAN)
        }
        Some(Law::Weighted(entries)) => {
            let sum: f64 = entries.iter().map(|entry| at(entry.1)).sum();
            // A weight such as `1 - 0.9 - 0.1` is 0 but for rounding.
            let is_valid = entries.iter().all(|entry| at(entry.1) >= 0.0 || same(sum - at(entry.1), sum));
            let entries = entries.iter().map(|entry| (at(entry.0), at(entry.1).max(0.0)));
            match tilt {
                _ if !is_valid => f64::NAN,
                Some(tilt) => tilt.pick(entries, sum, stream),
                None => pick(entries, sum, stream),
            }
        }
        Some(Law::Listed(mass)) => {
            let entries = domain.values().map(|x| {
                run(tape, x);
                (x, tape[*mass as usize])
            });
            match tilt {
                Some(tilt) => tilt.pick(entries, 1.0, stream),
                None => pick(entries, 1.0, stream),
            }
        }
        Some(Law::Pieces(..)) | None => f64::NAN,
    }
}

/// Whether some branch of the law has a density.
pub fn is_continuous(law: &Law) -> bool {
    law.has_density()
}

/// Whether some branch could have a point mass at `x`. `known` gives the nodes that no draw changes.
pub fn may_be_mass(law: &Law, x: f64, known: impl Fn(Id) -> Option<f64>) -> bool {
    law.any_branch(&|branch| match branch {
        _ if branch.has_density() => false,
        Law::Weighted(entries) => entries.iter().any(|entry| known(entry.0).is_none_or(|value| same(value, x))),
        Law::Named(Distribution::Bernoulli, _) => x == 0.0 || x == 1.0,
        Law::Named(distribution, _) => same(x, x.round()) && (x >= 0.0 || *distribution == Distribution::Whole),
        Law::Listed(_) | Law::Pieces(..) => true,
    })
}

/// A law that is drawn from one uniform or normal number is tilted through that, and any other by its parameter.
fn tilted(distribution: Distribution, [a, b, c]: [f64; 3], own: &mut Stream, tilt: &mut Tilt) -> Option<f64> {
    (tilt.ratio, tilt.has_rare) = (1.0, false);
    let mut plain = |a: f64, b: f64| named(distribution, [a, b, c], own, None);
    match distribution {
        Distribution::Bernoulli if (0.0..=1.0).contains(&a) => {
            Some(tilt.pick([(1.0, a), (0.0, 1.0 - a)].into_iter(), 1.0, own))
        }
        Distribution::Poisson if a > 0.0 && !(RARE..100.0).contains(&a) && a < NORMAL_POISSON => {
            let step = 3.0 * a.sqrt() + 1.0;
            tilt.has_rare = a < RARE;
            tilt.shifted([a, a + step], |mean| plain(mean, 0.0), |x| x * (step / a).ln_1p() - step)
        }
        Distribution::Binomial if a >= 1.0 && 0.0 < b && b < 1.0 => {
            let step = ((3.0 * (a * b * (1.0 - b)).sqrt() + 1.0) / a).min(0.4).copysign(0.5 - b);
            tilt.has_rare = a * b.min(1.0 - b) < RARE;
            let log_ratio = |x: f64| x * (step / b).ln_1p() + (a - x) * (-step / (1.0 - b)).ln_1p();
            tilt.shifted([b, b + step], |p| plain(a, p), log_ratio)
        }
        Distribution::Gamma if a > 0.0 && b > 0.0 => {
            let step = 3.0 / a.max(1.0).sqrt();
            let log_ratio = |x: f64| x / b * step / (1.0 + step) - a * step.ln_1p();
            tilt.shifted([b, b * (1.0 + step)], |scale| plain(a, scale), log_ratio)
        }
        Distribution::Student | Distribution::NegativeBinomial => {
            Some(distribution.at(LawFunction::AtScore, tilt.normal(own), [a, b, c]))
        }
        _ => named(distribution, [a, b, c], own, Some(tilt)),
    }
}

#[inline]
fn named(distribution: Distribution, [a, b, c]: [f64; 3], own: &mut Stream, tilt: Option<&mut Tilt>) -> Option<f64> {
    let is_normal = matches!(distribution, Distribution::Normal | Distribution::Lognormal)
        || (distribution == Distribution::Poisson && a >= NORMAL_POISSON);
    let number = |own: &mut Stream| match tilt {
        Some(tilt) if is_normal => tilt.normal(own),
        Some(tilt) => tilt.uniform(own),
        None if is_normal => StandardNormal.sample(own),
        None => uniform(own),
    };
    // A value too small for a float is still above 0.
    let positive = |x: f64| x.max(f64::MIN_POSITIVE);
    match distribution {
        Distribution::Bernoulli => (0.0..=1.0).contains(&a).then(|| f64::from(number(own) < a)),
        Distribution::Whole => {
            let [lo, hi] = [a, b].map(|x| if same(x, x.round()) { x.round() } else { x });
            let (lo, hi) = (lo.ceil(), hi.floor());
            (lo <= hi).then(|| (lo + (number(own) * (hi - lo + 1.0)).floor()).min(hi))
        }
        Distribution::Binomial if a < 0.0 || !same(a, a.round()) || a > 9e15 => None,
        Distribution::Binomial => Some(Binomial::new(a.round() as u64, b).ok()?.sample(own) as f64),
        Distribution::Poisson if a == 0.0 => Some(0.0),
        Distribution::Poisson if (0.0..100.0).contains(&a) => {
            let (mut left, mut term, mut count) = (number(own), (-a).exp(), 0.0);
            while left > term && term > 0.0 {
                (left, count) = (left - term, count + 1.0);
                term *= a / count;
            }
            Some(count)
        }
        Distribution::Poisson if is_normal => Some((a + a.sqrt() * number(own)).round()),
        Distribution::Poisson => Some(Poisson::new(a).ok()?.sample(own)),
        Distribution::Uniform => (a < b).then(|| a + (b - a) * number(own)),
        Distribution::Normal => (b > 0.0).then(|| a + b * number(own)),
        Distribution::Lognormal => (b > 0.0).then(|| positive((a + b * number(own)).exp())),
        Distribution::Beta => Some(positive(Beta::new(a, b).ok()?.sample(own)).min(1f64.next_down())),
        Distribution::Triangular => (a <= b && b <= c && a < c).then(|| match number(own) * (c - a) {
            below if below < b - a => a + (below * (b - a)).sqrt(),
            below => c - ((c - a - below) * (c - b)).sqrt(),
        }),
        Distribution::ExponentialRate => (a > 0.0).then(|| -number(own).ln() / a),
        Distribution::ExponentialMean => (a > 0.0).then(|| -number(own).ln() * a),
        Distribution::Weibull => (a > 0.0 && b > 0.0).then(|| positive(a * (-number(own).ln()).powf(1.0 / b))),
        Distribution::Gamma => Some(positive(Gamma::new(a, b).ok()?.sample(own))),
        Distribution::Student if c <= 0.0 => None,
        Distribution::Student if a == 1.0 => Some(b + c * (PI * (number(own) - 0.5)).tan()),
        Distribution::Student => Some(b + c * StudentT::new(a).ok()?.sample(own).clamp(-1e300, 1e300)),
        Distribution::Pert if !(a <= b && b <= c && a < c) => None,
        Distribution::Pert => {
            let [first, second] = [b - a, c - b].map(|side| 1.0 + 4.0 * side / (c - a));
            Some(a + (c - a) * Beta::new(first, second).ok()?.sample(own))
        }
        Distribution::NegativeBinomial if a == 0.0 => (b > 0.0).then_some(0.0),
        Distribution::NegativeBinomial => {
            named(Distribution::Poisson, [Gamma::new(b, a / b).ok()?.sample(own), 0.0, 0.0], own, None)
        }
    }
}
