//! The law that importance sampling draws from. Every draw of the model is a function of a standard normal score, and
//! this is a mixture over those scores: their true law, a tail of one of them, and peaks that were fitted to what matters.
//!
//! The true law keeps a share, which bounds the weights (Hesterberg, 1995).

use std::f64::consts::TAU;

use rand_distr::{Distribution as _, StandardNormal};

use crate::numeric::mixture::Peak;
use crate::numeric::random::{self, Stream};

/// A tail is uniform between these scores, whose chances are 1% and 1e-12.
pub const TAIL: [f64; 2] = [2.3, 7.0];
/// A draw of whole numbers or labels may have a far rarer outcome that still matters.
const FAR_OUTCOME: f64 = 9.0;

#[derive(Clone, Default)]
pub struct Proposal {
    /// For each score: its share of the tails, and where they end.
    tails: Vec<(f64, f64)>,
    /// The share of all the tails.
    pub tilted: f64,
    pub peaks: Vec<Peak>,
}

/// The part of the mixture that a draw came from.
#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Plain,
    Tail(usize),
    Peak,
}

impl Proposal {
    /// Discrete draws get half of the tails, however many others there are.
    pub fn new(are_discrete: &[bool], tilted: f64) -> Proposal {
        let (all, discrete) = (are_discrete.len() as f64, are_discrete.iter().filter(|&&own| own).count() as f64);
        let total = if discrete > 0.0 { 2.0 } else { 1.0 };
        let tail = |&own: &bool| match own {
            true => ((1.0 / all + 1.0 / discrete) / total, FAR_OUTCOME),
            false => (1.0 / all / total, TAIL[1]),
        };
        Proposal { tails: are_discrete.iter().map(tail).collect(), tilted, peaks: Vec::new() }
    }

    pub fn width(&self) -> usize {
        self.tails.len()
    }

    /// The same tails with another share, and these peaks with theirs. Half of that is dealt out evenly, since a peak's
    /// weight is only an estimate.
    pub fn with(&self, tilted: f64, peaks: &[Peak], share: f64) -> Proposal {
        let total: f64 = peaks.iter().map(|peak| peak.share).sum();
        let mut peaks = peaks.to_vec();
        let even = 1.0 / peaks.len() as f64;
        peaks.iter_mut().for_each(|peak| peak.share = share * (peak.share / total + even) / 2.0);
        Proposal { tails: self.tails.clone(), tilted, peaks }
    }

    /// Fills in the scores. Gives the log of their true density over that of the mixture.
    pub fn draw(&self, stream: &mut Stream, scores: &mut [f64]) -> (f64, Source) {
        scores.iter_mut().for_each(|score| *score = StandardNormal.sample(stream));
        let (mut left, side) = (random::uniform(stream), 2.0 * random::uniform(stream) - 1.0);
        let shares = self.tails.iter().map(|tail| self.tilted * tail.0).chain(self.peaks.iter().map(|peak| peak.share));
        let plain = (1.0 - shares.clone().sum::<f64>()).max(0.0);
        let chosen = shares.clone().position(|share| {
            left -= share;
            left < 0.0
        });
        let source = match chosen {
            None => Source::Plain,
            Some(at) if at < self.width() => {
                scores[at] = TAIL[0].copysign(side) + (self.tails[at].1 - TAIL[0]) * side;
                Source::Tail(at)
            }
            Some(at) => {
                let Peak { mean, sd, .. } = &self.peaks[at - self.width()];
                scores.iter_mut().zip(mean).zip(sd).for_each(|((score, mean), sd)| *score = mean + sd * *score);
                Source::Peak
            }
        };
        let covered = self.tails.iter().zip(&*scores).filter(|(tail, z)| (TAIL[0]..=tail.1).contains(&z.abs()));
        let tails: f64 = covered.map(|((share, far), z)| share / (2.0 * (far - TAIL[0])) * (z * z / 2.0).exp()).sum();
        let squares: f64 = scores.iter().map(|z| z * z / 2.0).sum();
        let peaks = self.peaks.iter().map(|peak| peak.share.ln() + peak.log_density(scores) + squares);
        let add = |a: f64, b: f64| a.max(b) + (-(a - b).abs()).exp().ln_1p();
        (-peaks.fold((plain + self.tilted * TAU.sqrt() * tails).ln(), add), source)
    }
}
