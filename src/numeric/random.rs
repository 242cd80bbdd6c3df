//! Streams of random numbers that a seed repeats.

use rand::{Rng, SeedableRng};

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

/// A point whose coordinates are uniform from `-reach` to `reach`.
pub fn scattered(size: usize, reach: f64, stream: &mut Stream) -> Vec<f64> {
    (0..size).map(|_| reach * (2.0 * uniform(stream) - 1.0)).collect()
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

/// A number in [-1, 1) that looks random and depends on the key alone.
pub fn jitter(key: u64) -> f64 {
    let mixed = [30, 27].iter().fold(key.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15), |z, shift| {
        (z ^ (z >> shift)).wrapping_mul(0xbf58_476d_1ce4_e5b9)
    });
    (mixed >> 11) as f64 / (1u64 << 52) as f64 - 1.0
}
