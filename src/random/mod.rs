//! What every Monte Carlo method shares: streams of random numbers, draws from a law, threads, and
//! the tallies that become an answer.

pub mod decimal;
pub mod extended;
mod law;
mod moments;
mod parallel;
mod quantiles;
mod tally;
mod tilt;

pub use law::{draw, draw_tilted, is_continuous, may_be_mass, pick};
pub use moments::{Estimate, Moments};
pub use parallel::{in_parallel, in_runs_of};
use rand::{Rng, SeedableRng};
pub use tally::{OUTLIERS, Tally, loglik_margin};
pub use tilt::Tilt;

use crate::model::{Measure, Question, Verb};

/// How many draws a statistic takes, unless `draws` says.
pub const DRAWS: usize = 10_000;

/// The generator is named, so that a seed keeps its meaning.
pub type Stream = rand_xoshiro::Xoshiro256PlusPlus;

/// The stream of one draw. It depends on nothing else, so threads and `skip` change no draw.
#[inline]
pub fn stream(seed: u64, draw: u64) -> Stream {
    Stream::seed_from_u64(mix(mix(seed).wrapping_add(draw)))
}

/// The finaliser of SplitMix64.
#[inline]
fn mix(z: u64) -> u64 {
    let z = z.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let z = (z ^ (z >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    z ^ (z >> 31)
}

/// A uniform number strictly between 0 and 1.
#[inline]
pub fn uniform(stream: &mut Stream) -> f64 {
    ((stream.next_u64() >> 12) as f64 + 0.5) / (1u64 << 52) as f64
}

/// The numbers of the draws that a question asks for.
pub fn numbers(question: &Question) -> std::ops::Range<u64> {
    let count = match question.verb {
        Verb::Sample => question.count.unwrap_or(1),
        _ => question.draws.unwrap_or(DRAWS),
    };
    question.skip..question.skip + count as u64
}

/// A measure of a known law: its values in increasing order, with their probabilities.
pub fn measured(law: &[(f64, f64)], measure: Measure) -> f64 {
    let expect = |f: &dyn Fn(f64) -> f64| law.iter().map(|&(x, share)| f(x) * share).sum::<f64>();
    match measure {
        Measure::Prob => expect(&|x| f64::from(x != 0.0)).clamp(0.0, 1.0),
        Measure::Mean => expect(&|x| x),
        Measure::Sd if law.len() == 1 => 0.0,
        Measure::Sd => {
            let mean = expect(&|x| x);
            // Squares of very large or very small gaps would leave the range of floats.
            let widest = law.iter().fold(0.0, |most, point| (point.0 - mean).abs().max(most));
            let unit = if widest.is_normal() && !(1e-100..1e100).contains(&widest) { widest } else { 1.0 };
            // An extrapolated law may have shares just below 0.
            unit * expect(&|x| ((x - mean) / unit).powi(2)).abs().sqrt()
        }
        Measure::Quantile(share) => quantiles::quantile(law, share),
    }
}
