//! Runs chains, and if they have not mixed, runs them again with more care.

use std::sync::atomic::{AtomicUsize, Ordering};

use rustc_hash::FxHashSet;

use super::check::{Check, Verdict};
use super::{BATCHES, starts};
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::base::{Settings, parallel};
use crate::model::{Cell, Model};
use crate::numeric::chains::effective_length;
use crate::numeric::frame::{Frame, Overlay};
use crate::numeric::nuts::{self, Tuning};
use crate::numeric::peaks::{self, Peak};
use crate::numeric::random::{self, Stream};
use crate::simulate::density::{Density, Sources};

const FEWEST_CHAINS: usize = 4;
const MOST_CHAINS: usize = 8;
/// Every mode costs one more density in each gradient.
const MOST_OVERLAID: usize = 8;
/// In more dimensions, a metric of low rank costs more than it saves.
const MOST_LOW_RANK: usize = 64;
/// A chain goes on, and is thinned, until its draws are worth about this share of their number.
const WORTH: f64 = 0.5;
/// Past this many operations, a chain is not made longer. Chains that took it between them are not run again.
const MOST_WORK: f64 = 3e10;
/// With more draws that follow from it, a draw of a hierarchy is first taken to be pinned down by them.
const FEW_READERS: usize = 8;
/// If the evidence leaves a standard score less spread than this, the centred form is the rounder.
const PINNED: f64 = 0.6;

pub struct Job<'a> {
    pub model: &'a Model,
    pub sources: &'a Sources,
    pub handed: &'a [Cell],
    pub draws: usize,
    pub seed: u64,
    pub settings: &'a Settings,
    pub budget: &'a Budget,
}

pub struct Sample {
    /// Draw after draw and chain after chain: the handed cells, and then the other continuous draws.
    values: Vec<f64>,
    pub count: usize,
    pub chains: usize,
    /// The least effective size of a handed cell.
    pub effective: f64,
    pub notes: Vec<String>,
}

impl Sample {
    pub fn draw(&self, draw: usize) -> &[f64] {
        let width = self.values.len() / self.count;
        &self.values[draw * width..][..width]
    }
}

#[derive(Default)]
struct Chain {
    /// One after another.
    points: Vec<f64>,
    /// How many draws were made for each that is kept.
    stride: usize,
    divergences: usize,
    work: f64,
}

/// The coordinates that the chains move in.
enum Ground {
    /// The chains take these in turn.
    Frames(Vec<Frame>),
    Overlay(Overlay),
}

struct Attempt<'a> {
    job: &'a Job<'a>,
    density: &'a Density<'a>,
    ground: Ground,
    tuning: Tuning,
    /// The most draws that are made for each that is kept.
    most_stride: usize,
    /// How many transitions there have been.
    done: AtomicUsize,
}

impl Job<'_> {
    /// The draws, or else the reasons why they cannot be trusted.
    pub fn sample(&self) -> Result<Result<Sample, Vec<String>>> {
        let (drawn, budget) = (Vec::from_iter(self.sources.drawn()), self.budget);
        let is_handed = FxHashSet::from_iter(self.handed);
        let cells: Vec<Cell> =
            self.handed.iter().chain(drawn.iter().filter(|cell| !is_handed.contains(cell))).copied().collect();
        budget.afford(16.0 * self.draws as f64 * (cells.len() + 4 * drawn.len()) as f64)?;
        // In the non-centred form a hierarchy has no funnel for a climb to run down.
        let (scored, stream) = (Density::new(self.model, self.sources, &|_| false, budget)?, &mut self.stream(0, 0));
        let peaks = starts::modes(&scored, stream)?;
        if peaks.is_empty() {
            return Ok(Err(vec!["No values were found that meet the evidence. It may be impossible, or rare.".into()]));
        }
        let hierarchy: Vec<Cell> = scored.hierarchy().collect();
        let (mut centred, mut tried) = (self.well_observed(&hierarchy), Vec::new());
        let warm_up = if hierarchy.is_empty() && peaks[0].is_round { 200 } else { 400 };
        let mut tuning = Tuning { warm_up, acceptance: 0.8, depth: 8, is_low_rank: false };
        for round in 1.. {
            let own = (!centred.is_empty())
                .then(|| Density::new(self.model, self.sources, &|cell| centred.contains(&cell), budget));
            let own = own.transpose()?;
            let density = own.as_ref().unwrap_or(&scored);
            let ground = ground(&peaks, &scored, density, &drawn, stream)?;
            let attempt = Attempt { job: self, density, ground, tuning, most_stride: 2 << round, done: 0.into() };
            let Some(chains) = attempt.chains(round)? else { break };
            let points = || chains.iter().flat_map(|chain| chain.points.chunks(drawn.len()));
            let values = density.read(&cells, points(), stream)?;
            let check = Check {
                model: self.model,
                cells: &cells,
                asked: self.handed.len(),
                values: &values,
                chains: chains.len(),
                divergences: chains.iter().map(|chain| chain.divergences).sum(),
                transitions: chains.iter().map(|chain| chain.stride * chain.points.len() / drawn.len()).sum(),
                is_last: round == 3 || chains.iter().map(|chain| chain.work).sum::<f64>() > MOST_WORK,
            };
            match check.verdict(budget)? {
                Verdict::Mixed { effective, notes } => {
                    return Ok(Ok(Sample { count: points().count(), chains: chains.len(), values, effective, notes }));
                }
                Verdict::Unmixed(reasons) if check.is_last => return Ok(Err(reasons)),
                Verdict::Unmixed(_) => {}
            }
            let acceptance =
                if check.divergences > 0 { 1.0 - (1.0 - tuning.acceptance) / 4.0 } else { tuning.acceptance };
            tuning =
                Tuning { warm_up: 300 + 300 * round, acceptance, depth: 10, is_low_rank: drawn.len() <= MOST_LOW_RANK };
            let spreads = hierarchy.iter().zip(density.score_spreads(points().step_by(4))?);
            tried.push(centred);
            centred = spreads.filter(|pair| pair.1 < PINNED).map(|pair| *pair.0).collect();
            if tried == [centred.clone(), centred.clone()] && check.divergences > 0 && !centred.is_empty() {
                centred.clear();
            }
        }
        Ok(Err(vec!["The chains could not start, because the density has no slope to follow near its top.".into()]))
    }

    fn stream(&self, round: u64, chain: u64) -> Stream {
        random::stream(self.seed, round << 32 | chain)
    }

    /// Those of some cells that many instances read.
    fn well_observed(&self, cells: &[Cell]) -> FxHashSet<Cell> {
        let mut readers = vec![0; self.model.roles.len()];
        self.model.members().flat_map(|own| self.model.cells(own)).for_each(|&cell| readers[cell as usize] += 1);
        cells.iter().copied().filter(|&cell| readers[cell as usize] > FEW_READERS + 1).collect()
    }
}

/// The peaks are those of the density `scored`.
fn ground(peaks: &[Peak], scored: &Density, density: &Density, drawn: &[Cell], stream: &mut Stream) -> Result<Ground> {
    let is_flat = scored.hierarchy().next().is_none();
    if is_flat && (2..=MOST_OVERLAID).contains(&peaks.len()) && peaks.iter().all(|peak| peak.is_round) {
        let modes = peaks.iter().map(|peak| (peak.frame.clone(), peak.log_mass())).collect();
        return Ok(Ground::Overlay(Overlay { modes }));
    }
    let (mut frames, mut evaluator, mut widths) = (Vec::new(), density.evaluator(), Vec::new());
    for peak in peaks.iter().take(MOST_CHAINS) {
        if is_flat && peak.is_round {
            frames.push(peak.frame.clone());
            continue;
        }
        let located = density.locate(&scored.read(drawn, [&peak.frame.origin[..]].into_iter(), stream)?);
        let either = |(&own, &other): (&f64, &f64)| if own.is_finite() { own } else { other };
        let origin: Vec<f64> = located.iter().zip(&peak.frame.origin).map(either).collect();
        if widths.is_empty() || drawn.len() <= 100 {
            widths = peaks::widths(&mut |x, gradient| evaluator.log_density(x, gradient), &origin)?;
        }
        frames.push(Frame::new(origin, widths.clone()));
    }
    Ok(Ground::Frames(frames))
}

impl Attempt<'_> {
    fn count(&self) -> usize {
        match &self.ground {
            Ground::Frames(frames) if frames.len() > FEWEST_CHAINS => MOST_CHAINS,
            _ => FEWEST_CHAINS,
        }
    }

    /// There are none if the sampler gives up on one.
    fn chains(&self, round: u64) -> Result<Option<Vec<Chain>>> {
        let (job, mut chains) = (self.job, Vec::new());
        let work = |run: std::ops::Range<u64>| self.chain(run.start as usize, &mut job.stream(round, run.start));
        parallel::in_runs_of(1, 0..self.count() as u64, job.settings, job.budget, work, |chain| {
            chains.push(chain);
            Ok(true)
        })?;
        Ok(chains.into_iter().collect())
    }

    fn chain(&self, number: usize, stream: &mut Stream) -> Result<Option<Chain>> {
        let (mut evaluator, size) = (self.density.evaluator(), self.job.sources.drawn().count());
        let target = &mut |x: &[f64], gradient: &mut [f64]| evaluator.log_density(x, gradient);
        let chain = match &self.ground {
            Ground::Frames(frames) => self.walk(&mut frames[number % frames.len()].view(target), size, stream)?,
            Ground::Overlay(overlay) => self.walk(&mut |u, by| overlay.log_density(target, u, by), size, stream)?,
        };
        let Some(mut chain) = chain else { return Ok(None) };
        for point in chain.points.chunks_mut(size) {
            let frame = match &self.ground {
                Ground::Frames(frames) => &frames[number % frames.len()],
                Ground::Overlay(overlay) => overlay.pick(target, point, stream)?,
            };
            frame.point(&point.to_vec(), point);
        }
        Ok(Some(chain))
    }

    /// A chain in the ground's coordinates.
    fn walk(
        &self,
        target: &mut crate::numeric::frame::Target,
        size: usize,
        stream: &mut Stream,
    ) -> Result<Option<Chain>> {
        let length = self.job.draws.div_ceil(self.count()).next_multiple_of(BATCHES);
        let transitions = (self.count() * (length + self.tuning.warm_up as usize)) as f64;
        let (start, mut made) = (starts::near_origin(target, size, stream)?, 0);
        let mut chain = Chain { stride: 1, ..Chain::default() };
        let is_whole = nuts::chain(target, &start, self.tuning, stream, &mut |step| {
            chain.work += step.gradients as f64 * (self.density.cost() + 50 * size + 1000) as f64;
            self.job.budget.report((self.done.fetch_add(1, Ordering::Relaxed) as f64 / transitions).min(0.99));
            if step.is_warm_up {
                return true;
            }
            made += 1;
            chain.divergences += usize::from(step.diverged);
            if made % chain.stride == 0 {
                chain.points.extend(step.position);
            }
            if made == length {
                chain.stride = self.stride(&chain, size);
                chain.points =
                    chain.points.chunks(size).skip(chain.stride - 1).step_by(chain.stride).flatten().copied().collect();
            }
            made < chain.stride * length
        })?;
        Ok(is_whole.then_some(chain))
    }

    /// How many times as long a chain must be for its draws to be worth enough, if that is within reach.
    fn stride(&self, chain: &Chain, size: usize) -> usize {
        let length = chain.points.len() / size;
        let axis = |axis: usize| chain.points.iter().skip(axis).step_by(size).copied().collect::<Vec<f64>>();
        let effective = (0..size).map(|own| effective_length(&axis(own))).fold(f64::INFINITY, f64::min);
        let (wanted, most) = ((WORTH * length as f64 / effective).ceil() as usize, self.most_stride);
        let is_hopeless = wanted > 4 * most || chain.divergences > length / 100;
        if is_hopeless { 1 } else { wanted.min(most).min((MOST_WORK / 4.0 / chain.work) as usize).max(1) }
    }
}
