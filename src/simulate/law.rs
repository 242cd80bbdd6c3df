//! Draws from a [`Law`].
//!
//! Each draw takes one number from the stream, and where it is cheap the value grows with that number.
//! So nearby parameters give nearby draws, which a search over common random numbers relies on.

use std::f64::consts::PI;

use rand::{Rng, SeedableRng};
use rand_distr::{Beta, Binomial, Distribution as _, Gamma, Poisson, StandardNormal, StudentT};

use smallvec::SmallVec;

use crate::expr::{Binary, Expr, Id, LawFunction, Number, Unary, same};
use crate::model::{Compound, Distribution, Domain, Law};
use crate::numeric::random::{Stream, pick, uniform};
use crate::numeric::special::normal_tails;
use crate::numeric::standard::Share;

/// A compound draw of more terms is undefined, since no limit is checked inside one.
const MOST_TERMS: f64 = 1e7;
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
    draw_at(law, expr, domain, slot, tape, stream, None)
}

/// Like `draw`. If there are `scores`, which stand for standard normal draws, the value follows from those.
#[inline]
pub fn draw_at(
    law: &Law,
    expr: &Expr,
    domain: &Domain,
    slot: impl Fn(usize) -> f64,
    tape: &mut Vec<f64>,
    stream: &mut Stream,
    scores: Option<[f64; 2]>,
) -> f64 {
    let score = scores.map(|own| own[0]);
    let run = |tape: &mut Vec<f64>, x: f64| expr.run(tape, |at| if at == 0 { x } else { slot(at) });
    run(tape, f64::NAN);
    match law.branch(tape) {
        Some(Law::Listed(mass)) => {
            let entries = domain.values().map(|x| {
                run(tape, x);
                (x, tape[*mass as usize])
            });
            pick_at(entries, 1.0, stream, score)
        }
        Some(Law::Compound(own)) => compound(own, expr, tape, &mut Stream::seed_from_u64(stream.next_u64()), scores),
        branch => plain(branch, tape, stream, score),
    }
}

/// A law whose nodes have all the values that it needs.
#[inline]
fn plain(law: Option<&Law>, tape: &[f64], stream: &mut Stream, score: Option<f64>) -> f64 {
    let at = |id: Id| tape[id as usize];
    match law {
        Some(Law::Named(distribution, parameters)) => {
            let parameters = [0, 1, 2].map(|place| parameters.get(place).map_or(0.0, |&id| at(id)));
            // Samplers that reject use a varying count of numbers, so they get a stream of their own.
            let own = &mut Stream::seed_from_u64(stream.next_u64());
            match score {
                _ if !parameters.iter().all(|x| x.is_finite()) => f64::NAN,
                Some(score) => at_score(*distribution, parameters, score),
                None => named(*distribution, parameters, own).unwrap_or(f64::NAN),
            }
        }
        Some(Law::Weighted(entries)) => {
            let sum: f64 = entries.iter().map(|entry| at(entry.1)).sum();
            // A weight such as `1 - 0.9 - 0.1` is 0 but for rounding.
            let is_valid = entries.iter().all(|entry| at(entry.1) >= 0.0 || same(sum - at(entry.1), sum));
            let entries = entries.iter().map(|entry| (at(entry.0), at(entry.1).max(0.0)));
            if is_valid { pick_at(entries, sum, stream, score) } else { f64::NAN }
        }
        _ => f64::NAN,
    }
}

/// Like [`pick`]. By a score, the rarer an entry is, the further it lies in the upper tail.
#[inline]
pub fn pick_at(entries: impl Iterator<Item = (f64, f64)>, total: f64, stream: &mut Stream, score: Option<f64>) -> f64 {
    let Some(score) = score else { return pick(entries, total, stream) };
    let mut entries: SmallVec<[(f64, f64); 8]> = entries.filter(|entry| entry.1 != 0.0).collect();
    entries.sort_by(|a, b| a.1.total_cmp(&b.1));
    let mut left = total * normal_tails(score).above.exp();
    let is_valid = entries.iter().all(|entry| entry.1.is_finite());
    let reached = entries.iter().find(|entry| {
        left -= entry.1;
        left < 0.0
    });
    reached.or(entries.last()).filter(|_| is_valid).map_or(f64::NAN, |entry| entry.0)
}

/// Scores for some terms, from two. The first gives the largest, which is how a total of heavy tails comes to be large.
/// The second gives the average of the rest, which is how one of light tails does.
fn term_scores([largest, average]: [f64; 2], count: f64, stream: &mut Stream) -> impl Iterator<Item = f64> + use<> {
    let (top, place) = (normal_tails(largest).below / count, (uniform(stream) * count) as u64);
    let (seed, rest) = (stream.next_u64(), count - 1.0);
    let normals = || rand_distr::Distribution::<f64>::sample_iter(StandardNormal, Stream::seed_from_u64(seed));
    let (mut noise, shift) = (normals(), average / rest.sqrt() - normals().take(rest as usize).sum::<f64>() / rest);
    (0..count as u64).map(move |turn| {
        let own = (turn != place).then(|| noise.next()).flatten();
        let below = top + own.map_or(0.0, |z: f64| normal_tails(z + shift).below);
        if below < -1.0 { Share::Plain(below.exp()).score() } else { -Share::Plain(-below.exp_m1()).score() }
    })
}

/// Scores go to the first draw of each term.
fn compound(law: &Compound, expr: &Expr, tape: &mut [f64], stream: &mut Stream, scores: Option<[f64; 2]>) -> f64 {
    let [first, last] = law.ends.map(|end| tape[end as usize]);
    let (first, last) = (f64::unary(Unary::Ceil, first), f64::unary(Unary::Floor, last));
    let count = last - first + 1.0;
    if count.is_nan() || count > MOST_TERMS {
        return f64::NAN;
    }
    let is_own = |id: usize| law.index as usize == id || law.draws.iter().any(|draw| draw.0 as usize == id);
    let (mut moves, mut moving) = (SmallVec::<[bool; 64]>::new(), SmallVec::<[Id; 32]>::new());
    for (id, node) in expr.nodes.iter().enumerate() {
        let follows = node.operands().any(|operand| moves[operand as usize]);
        moving.extend(follows.then_some(id as Id));
        moves.push(follows || is_own(id));
    }
    let mut scores = scores.map(|scores| term_scores(scores, count, stream));
    let mut total = match law.op {
        Binary::Mul | Binary::And => 1.0,
        Binary::Min => f64::INFINITY,
        Binary::Max => f64::NEG_INFINITY,
        _ => 0.0,
    };
    for turn in 0..count as u64 {
        let mut score = scores.as_mut().and_then(Iterator::next);
        tape[law.index as usize] = first + turn as f64;
        for (x, own) in &law.draws {
            expr.rerun(tape, &moving, |_| f64::NAN);
            tape[*x as usize] = plain(own.branch(tape), tape, stream, score.take());
        }
        expr.rerun(tape, &moving, |_| f64::NAN);
        total = f64::binary(law.op, total, tape[law.term as usize]);
    }
    total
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
        Law::Listed(_) | Law::Pieces(..) | Law::Compound(_) => true,
    })
}

/// A value too small for a float is still above 0.
fn positive(x: f64) -> f64 {
    x.max(f64::MIN_POSITIVE)
}

fn at_score(distribution: Distribution, [a, b, c]: [f64; 3], score: f64) -> f64 {
    use Distribution::*;
    match distribution {
        Normal if b > 0.0 => a + b * score,
        Lognormal if b > 0.0 => positive((a + b * score).exp()),
        Poisson if a >= NORMAL_POISSON => (a + a.sqrt() * score).round(),
        Bernoulli if (0.0..=1.0).contains(&a) => {
            let tails = normal_tails(score);
            f64::from(if a < 0.5 { tails.above < a.ln() } else { tails.below >= (-a).ln_1p() })
        }
        _ => match (distribution, distribution.at(LawFunction::AtScore, score, [a, b, c])) {
            (_, x) if x.is_nan() => x,
            (Beta, x) => positive(x).min(1f64.next_down()),
            (Gamma | Weibull, x) => positive(x),
            (_, x) => x,
        },
    }
}

#[inline]
fn named(distribution: Distribution, [a, b, c]: [f64; 3], own: &mut Stream) -> Option<f64> {
    let is_normal = matches!(distribution, Distribution::Normal | Distribution::Lognormal)
        || (distribution == Distribution::Poisson && a >= NORMAL_POISSON);
    let number = |own: &mut Stream| if is_normal { StandardNormal.sample(own) } else { uniform(own) };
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
            named(Distribution::Poisson, [Gamma::new(b, a / b).ok()?.sample(own), 0.0, 0.0], own)
        }
    }
}
