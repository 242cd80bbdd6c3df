//! Importance sampling against independent standard normal scores. The proposal is a mixture of their true law, which
//! bounds the weights (Hesterberg, 1995), a tail of one of them, and peaks that are fitted to what matters.
//!
//! Peaks are found by the cross-entropy method. The scores are spread out until what matters is common, and are then drawn
//! in by steps, with the peaks following. That needs only each draw's weight, so it serves any model.

use std::f64::consts::TAU;

use rand_distr::{Distribution as _, StandardNormal};

use super::mixture::{self, Peak, Point};
use super::random::{self, Stream};

/// A tail is uniform between these scores, whose chances are 1% and 1e-12.
pub const TAIL: [f64; 2] = [2.3, 7.0];
/// A draw of whole numbers or labels may have a far rarer outcome that still matters.
const FAR_OUTCOME: f64 = 9.0;
/// How many draws each step takes, and how many steps there may be.
pub const DRAWS: u64 = 1200;
const MOST_STEPS: u64 = 24;
/// The spread that a search starts with, and the one that it tries next.
const SPREADS: [f64; 2] = [4.0, 10.0];
/// A step is taken again if its draws are worth fewer than this.
const ENOUGH: f64 = 40.0;
/// Peaks are refined until their draws are worth this many.
const AMPLE: f64 = 250.0;
const MOST_REFINEMENTS: u64 = 6;
/// How often a search starts again, away from what it has found.
const MOST_SEARCHES: u64 = 4;

/// Makes [`DRAWS`] draws of a proposal from a seed, and gives those that matter where the scores are multiplied by a spread.
pub type Draws<'a, E> = &'a dyn Fn(&Proposal, f64, u64) -> Result<Vec<Point>, E>;

#[derive(Clone, Default)]
pub struct Proposal {
    /// For each score: its share of the tails, and where they end.
    tails: Vec<(f64, f64)>,
    /// The share of all the tails.
    tilted: f64,
    peaks: Vec<Peak>,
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
    pub fn new(are_discrete: &[bool]) -> Proposal {
        let (all, discrete) = (are_discrete.len() as f64, are_discrete.iter().filter(|&&own| own).count() as f64);
        let total = if discrete > 0.0 { 2.0 } else { 1.0 };
        let tail = |&own: &bool| match own {
            true => ((1.0 / all + 1.0 / discrete) / total, FAR_OUTCOME),
            false => (1.0 / all / total, TAIL[1]),
        };
        Proposal { tails: are_discrete.iter().map(tail).collect(), tilted: 0.0, peaks: Vec::new() }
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
                self.peaks[at - self.width()].draw(scores, stream);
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

    /// Peaks for all that matters, with shares that add up to 1. A cause that is easy to meet would hide one that needs
    /// many things at once, so each search leaves out what lies beyond the peaks so far.
    pub fn search<E>(&self, seed: u64, draws: Draws<E>) -> Result<Vec<Peak>, E> {
        let (mut found, mut sure) = (Vec::<Peak>::new(), Vec::<Peak>::new());
        for turn in 0..MOST_SEARCHES {
            let others = |proposal: &Proposal, spread: f64, seed: u64| {
                let mut points = draws(proposal, spread, seed)?;
                points.retain(|point| !sure.iter().any(|peak| peak.hides(&point.place, spread)));
                Ok(points)
            };
            let peaks = self.follow(seed.wrapping_add(turn << 48), &others)?;
            if peaks.is_empty() {
                break;
            }
            // A slight peak may be a first glimpse of another cause, which deserves a search of its own.
            let greatest = peaks.iter().fold(0.0, |most, peak| peak.share.max(most));
            sure.extend(peaks.iter().filter(|peak| peak.share > 0.3 * greatest).cloned());
            found.extend(peaks);
        }
        let total: f64 = found.iter().map(|peak| peak.share).sum();
        found.retain(|peak| peak.share > 1e-3 * total);
        // Each search has seen only a part, so a last fit takes them together.
        if found.is_empty() {
            return Ok(found);
        }
        let mut peaks = self.refine(mixture::normalised(found), seed, draws)?;
        // Whatever that has lost is still drawn now and then.
        sure.retain(|peak| peak.share > 0.01 * total);
        sure.iter_mut().for_each(|peak| peak.share *= 0.2 / total);
        peaks.extend(sure);
        Ok(mixture::normalised(peaks))
    }

    /// Fits some peaks to more and more draws, until those are ample. Their shares then add up to 1.
    pub fn refine<E>(&self, mut peaks: Vec<Peak>, seed: u64, draws: Draws<E>) -> Result<Vec<Peak>, E> {
        let (stream, mut points) = (&mut random::stream(seed, 0), Vec::new());
        for step in 0..MOST_REFINEMENTS {
            // An early draw has the most uneven weight, so only the later ones are kept.
            points.drain(..points.len() / 4);
            for part in 0..2 {
                points.extend(draws(&self.with(0.1, &peaks, 0.88), 1.0, !seed ^ (2 * step + part) << 32)?);
            }
            if points.is_empty() {
                return Ok(Vec::new());
            }
            peaks = mixture::fit(peaks, &points, stream);
            if mixture::effective(&points, 1.0).0 > AMPLE {
                break;
            }
        }
        Ok(peaks)
    }

    /// There are no peaks if no draw mattered. Their shares add up to the mean weight.
    fn follow<E>(&self, seed: u64, draws: Draws<E>) -> Result<Vec<Peak>, E> {
        let (stream, mut spread, mut peaks) = (&mut random::stream(!seed, 0), SPREADS[0], Vec::new());
        let (mut last, mut repeats, mut settled, mut mass) = (None::<f64>, 0, 0, 0.0);
        for step in 0..MOST_STEPS {
            let proposal = self.with(if spread == 1.0 { 0.1 } else { 0.0 }, &peaks, 0.85);
            let points = draws(&proposal, spread, seed.wrapping_add((step + 1) << 40))?;
            let next = match last {
                _ if !points.is_empty() => {
                    peaks = mixture::fit(peaks, &points, stream);
                    let is_enough = mixture::effective(&points, 1.0).0 >= ENOUGH;
                    repeats = if is_enough || repeats == 1 { 0 } else { repeats + 1 };
                    last = Some(spread);
                    if spread == 1.0 {
                        mass = points.iter().map(|point| point.log_weight.exp()).sum::<f64>() / DRAWS as f64;
                        settled += if is_enough { 2 } else { 1 };
                    }
                    if repeats > 0 { spread } else { (spread / 1.42).max(1.0) }
                }
                Some(last) => (last * spread).sqrt(),
                // Many conditions at once are met where all the scores lean one way, or where each is at an end.
                None if step == 0 => {
                    peaks = [-1.2, 1.2].map(|lean| Peak::at(vec![lean; self.width()], 1.0)).into();
                    spread = SPREADS[1];
                    spread
                }
                None => return Ok(Vec::new()),
            };
            if settled >= 2 {
                break;
            }
            // An edge stays where it is, so in the new units it lies further out.
            peaks.iter_mut().for_each(|peak| peak.stretch((spread / next).powf(0.7)));
            spread = next;
        }
        peaks.iter_mut().for_each(|peak| peak.share *= mass.max(1e-300));
        Ok(if settled > 0 { peaks } else { Vec::new() })
    }
}
