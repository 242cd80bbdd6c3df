//! One set of chains.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::BATCHES;
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::base::{Settings, parallel};
use crate::numeric::chains::effective_length;
use crate::numeric::frame::{Frame, Overlay, Target};
use crate::numeric::nuts::{self, Tuning};
use crate::numeric::random::{self, Stream};
use crate::simulate::density::Density;

const FEWEST_CHAINS: usize = 4;
pub const MOST_CHAINS: usize = 8;
/// A chain goes on, and is thinned, until its draws are worth about this share of their number.
const WORTH: f64 = 0.4;
/// Chains are not made longer than this many operations allow, nor run again once they have taken half as many.
pub const MOST_WORK: f64 = 6e10;

#[derive(Default)]
pub struct Chain {
    /// One after another.
    pub points: Vec<f64>,
    /// How many draws were made for each that is kept.
    pub stride: usize,
    pub divergences: usize,
    pub work: f64,
}

/// The coordinates that the chains move in.
pub enum Ground {
    /// The chains take these in turn.
    Frames(Vec<Frame>),
    Overlay(Overlay),
}

pub struct Chains<'a> {
    pub density: &'a Density<'a>,
    pub ground: &'a Ground,
    pub tuning: Tuning,
    /// How many draws they keep in all, at least.
    pub draws: usize,
    /// The most draws that are made for each that is kept.
    pub most_stride: usize,
    pub budget: &'a Budget,
}

impl Chains<'_> {
    fn count(&self) -> usize {
        match self.ground {
            Ground::Frames(frames) if frames.len() > FEWEST_CHAINS => MOST_CHAINS,
            _ => FEWEST_CHAINS,
        }
    }

    /// There are none if the sampler gives up on one.
    pub fn run(&self, seed: u64, settings: &Settings) -> Result<Option<Vec<Chain>>> {
        let (mut chains, done) = (Vec::new(), AtomicUsize::new(0));
        let transitions = (self.draws + self.count() * self.tuning.warm_up as usize) as f64;
        let report = || self.budget.report((done.fetch_add(1, Ordering::Relaxed) as f64 / transitions).min(0.99));
        let work =
            |run: std::ops::Range<u64>| self.chain(run.start as usize, &mut random::stream(seed, run.start), &report);
        parallel::in_runs_of(1, 0..self.count() as u64, settings, self.budget, work, |chain| {
            chains.push(chain);
            Ok(true)
        })?;
        Ok(chains.into_iter().collect())
    }

    fn chain(&self, number: usize, stream: &mut Stream, report: &dyn Fn()) -> Result<Option<Chain>> {
        let mut evaluator = self.density.evaluator();
        let target = &mut |x: &[f64], gradient: &mut [f64]| evaluator.log_density(x, gradient);
        let chain = match self.ground {
            Ground::Frames(frames) => self.walk(&mut frames[number % frames.len()].view(target), stream, report)?,
            Ground::Overlay(overlay) => self.walk(&mut |u, by| overlay.log_density(target, u, by), stream, report)?,
        };
        let Some(mut chain) = chain else { return Ok(None) };
        for point in chain.points.chunks_mut(self.density.size()) {
            let u = point.to_vec();
            match self.ground {
                Ground::Frames(frames) => frames[number % frames.len()].point(&u, point),
                Ground::Overlay(overlay) => overlay.pick(target, &u, stream)?.point(&u, point),
            }
        }
        Ok(Some(chain))
    }

    /// A chain in the ground's coordinates.
    fn walk(&self, target: &mut Target, stream: &mut Stream, report: &dyn Fn()) -> Result<Option<Chain>> {
        let (size, length) = (self.density.size(), self.draws.div_ceil(self.count()).next_multiple_of(BATCHES));
        let cost = match self.ground {
            Ground::Frames(frames) => self.density.cost() + frames[0].cost(),
            Ground::Overlay(overlay) => self.density.cost() * overlay.modes.len(),
        };
        let (start, mut made) = (nuts::near_origin(target, size, stream)?, 0);
        let mut chain = Chain { stride: 1, ..Chain::default() };
        let is_whole = nuts::chain(target, &start, self.tuning, stream, &mut |step| {
            chain.work += step.gradients as f64 * cost as f64;
            report();
            if step.is_warm_up {
                return true;
            }
            made += 1;
            chain.divergences += usize::from(step.diverged);
            if made % chain.stride == 0 {
                chain.points.extend(step.position);
            }
            if made == length {
                chain.stride = self.stride(&chain);
                let kept = chain.points.chunks(size).skip(chain.stride - 1).step_by(chain.stride);
                chain.points = kept.flatten().copied().collect();
            }
            made < chain.stride * length
        })?;
        Ok(is_whole.then_some(chain))
    }

    /// How many times as long a chain must be for its draws to be worth enough, if that is within reach.
    fn stride(&self, chain: &Chain) -> usize {
        let (size, most) = (self.density.size(), self.most_stride);
        let axis = |axis: usize| chain.points.iter().skip(axis).step_by(size).copied().collect::<Vec<f64>>();
        let effective = (0..size).map(|own| effective_length(&axis(own))).fold(f64::INFINITY, f64::min);
        let length = chain.points.len() / size;
        let wanted = (WORTH * length as f64 / effective).ceil() as usize;
        let affordable = (MOST_WORK / self.count() as f64 / chain.work) as usize;
        if wanted > 8 * most || chain.divergences > length / 100 { 1 } else { wanted.min(most).min(affordable).max(1) }
    }
}
