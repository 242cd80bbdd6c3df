//! A second law for one draw, which favours its rare outcomes or its tails, for importance sampling.

use std::f64::consts::TAU;

use rand_distr::{Distribution as _, StandardNormal};
use smallvec::SmallVec;

use crate::numeric::random::{Stream, pick, uniform};

/// An outcome or a tail with less probability is rare.
pub const RARE: f64 = 0.01;
/// The tilted law covers tails down to this probability, which a uniform number near 1 still resolves.
const DEEPEST: f64 = 1e-12;
/// The same two ends, for a standard normal.
const NORMAL_TAIL: [f64; 2] = [2.3, 7.0];
/// A tail with this ratio is within about two decades of the deepest.
const DEEP_RATIO: f64 = 2e8;

#[derive(Clone, Copy, Default)]
pub struct Tilt {
    /// Whether to draw from the tilted law.
    pub is_on: bool,
    /// After a draw from either law: the value's probability under the tilted law, over that under the true one.
    pub ratio: f64,
    /// After a draw: whether the law has rare outcomes, and not merely tails.
    pub has_rare: bool,
}

impl Tilt {
    /// Whether the value lies nearly as far out in a tail as any draw can.
    pub fn is_deep(&self) -> bool {
        !self.has_rare && self.ratio > DEEP_RATIO
    }

    /// Tilted, the log of its distance from 0 or 1 is uniform.
    pub(super) fn uniform(&mut self, stream: &mut Stream) -> f64 {
        let (mut u, span) = (uniform(stream), (RARE / DEEPEST).ln());
        if self.is_on {
            let tail = RARE * (-span * (2.0 * u).fract()).exp();
            u = if u < 0.5 { tail } else { 1.0 - tail };
        }
        let tail = u.min(1.0 - u);
        self.ratio = if (DEEPEST..RARE).contains(&tail) { 0.5 / (span * tail) } else { 0.0 };
        u
    }

    /// Tilted, it is uniform over the two tails.
    pub(super) fn normal(&mut self, stream: &mut Stream) -> f64 {
        let [near, far] = NORMAL_TAIL;
        let z: f64 = match self.is_on {
            true => {
                let u = 2.0 * uniform(stream) - 1.0;
                near.copysign(u) + (far - near) * u
            }
            false => StandardNormal.sample(stream),
        };
        let is_covered = (near..=far).contains(&z.abs());
        self.ratio = if is_covered { 0.5 / (far - near) * TAU.sqrt() * (z * z / 2.0).exp() } else { 0.0 };
        z
    }

    /// Like [`pick`]. Tilted, each rare entry is as likely as any other.
    pub fn pick(&mut self, entries: impl Iterator<Item = (f64, f64)>, total: f64, stream: &mut Stream) -> f64 {
        let entries: SmallVec<[(f64, f64); 8]> = entries.collect();
        let is_rare = |weight: f64| 0.0 < weight && weight < RARE * total;
        let count = entries.iter().filter(|entry| is_rare(entry.1)).count() as f64;
        (self.has_rare, self.ratio) = (count > 0.0, 1.0);
        if !self.has_rare {
            return pick(entries.into_iter(), total, stream);
        }
        let weight = |own: f64| if self.is_on { f64::from(is_rare(own)) } else { own };
        let places = entries.iter().enumerate().map(|(at, entry)| (at as f64, weight(entry.1)));
        let at = pick(places, if self.is_on { count } else { total }, stream);
        let Some(&(value, weight)) = entries.get(at as usize).filter(|_| !at.is_nan()) else { return f64::NAN };
        self.ratio = if is_rare(weight) { total / (count * weight) } else { 0.0 };
        value
    }

    /// Draws with a parameter, or with its tilted value. `log_ratio` is that of the two laws at a value.
    pub(super) fn shifted(
        &mut self,
        [plain, tilted]: [f64; 2],
        draw: impl FnOnce(f64) -> Option<f64>,
        log_ratio: impl FnOnce(f64) -> f64,
    ) -> Option<f64> {
        let x = draw(if self.is_on { tilted } else { plain })?;
        self.ratio = log_ratio(x).exp();
        Some(x)
    }
}
