//! Runs chains, and if they have not mixed, runs them again with what they have shown.

use rustc_hash::FxHashSet;

use super::chains::{Chain, Chains, Ground, MOST_CHAINS, MOST_WORK};
use super::check::{self, Check, Verdict};
use crate::base::Settings;
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::model::{Cell, Model};
use crate::numeric::frame::{Frame, Overlay};
use crate::numeric::nuts::Tuning;
use crate::numeric::peaks::{self, Peak};
use crate::numeric::random;
use crate::simulate::density::{Density, Sources};

const ROUNDS: u64 = 3;
/// A short run, which only shows what form and metric suit.
const PILOT: Tuning = Tuning { warm_up: 150, acceptance: 0.8, depth: 6, is_low_rank: false };
const PILOT_DRAWS: usize = 400;
/// How many points show the mean curvature.
const PROBES: usize = 16;
/// Every mode costs one more density in each gradient.
const MOST_OVERLAID: usize = 8;
/// In more dimensions, a metric of low rank costs more than it saves.
const MOST_LOW_RANK: usize = 64;
/// With more instances that read it, a draw of a hierarchy is first taken to be pinned down by them.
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

/// The draws, or else the reasons why they cannot be trusted.
pub type Outcome = Result<Sample, Vec<String>>;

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

/// The values of the continuous draws at some points of a run, which any form of the density can locate.
struct Trail {
    /// Where each chain ended.
    ends: Vec<f64>,
    probes: Vec<f64>,
}

impl Job<'_> {
    pub fn sample(&self) -> Result<Outcome> {
        let (size, budget, stream) = (self.sources.drawn().count(), self.budget, &mut random::stream(self.seed, 0));
        let is_handed = FxHashSet::from_iter(self.handed.iter().copied());
        let others = self.sources.drawn().filter(|cell| !is_handed.contains(cell));
        let cells: Vec<Cell> = self.handed.iter().copied().chain(others).collect();
        budget.afford(16.0 * self.draws as f64 * (cells.len() + size) as f64)?;
        // In the non-centred form a hierarchy has no funnel for a climb to run down.
        let mut density = self.density(&FxHashSet::default())?;
        let mut evaluator = density.evaluator();
        let starts = if size <= 50 { [24, 400] } else { [8, 8] };
        let modes = density.modes(&mut |x, gradient| evaluator.log_density(x, gradient), starts, stream)?;
        if modes.is_scarce {
            let note = "Too few starts for chains were found that meet the evidence. It may be impossible, or rare.";
            return Ok(Err(vec![note.into()]));
        }
        let hierarchy: Vec<Cell> = density.hierarchy().collect();
        let is_round = hierarchy.is_empty() && modes.peaks.iter().all(|peak| peak.is_round);
        let (mut centred, mut tuning) = (self.well_observed(&hierarchy), Tuning { warm_up: 200, depth: 8, ..PILOT });
        let mut ground = if is_round {
            around(&modes.peaks)
        } else {
            let ends =
                self.values(&density, modes.peaks.iter().take(MOST_CHAINS).map(|peak| &peak.frame.origin[..]))?;
            density = self.density(&centred)?;
            along(&density, &Trail { ends, probes: Vec::new() })?
        };
        let mut has_changed_form = false;
        for round in u64::from(is_round)..=ROUNDS {
            let (own, draws, most_stride) =
                if round == 0 { (PILOT, PILOT_DRAWS, 1) } else { (tuning, self.draws, 2 << round) };
            let run = Chains { density: &density, ground: &ground, tuning: own, draws, most_stride, budget };
            let Some(chains) = run.run(self.seed.wrapping_add((round + 1) << 48), self.settings)? else { break };
            let points = || chains.iter().flat_map(|chain| chain.points.chunks(size));
            let divergences = chains.iter().map(|chain| chain.divergences).sum();
            if round > 0 {
                let values = density.read(&cells, points(), stream)?;
                let check = Check {
                    model: self.model,
                    cells: &cells,
                    asked: self.handed.len(),
                    values: &values,
                    chains: chains.len(),
                    has_modes: modes.peaks.len() > 1,
                    divergences,
                    transitions: chains.iter().map(|chain| chain.stride * chain.points.len() / size).sum(),
                    is_last: round == ROUNDS || chains.iter().map(|chain| chain.work).sum::<f64>() > MOST_WORK / 2.0,
                };
                match check.verdict(budget)? {
                    Verdict::Mixed { effective, mut notes } => {
                        notes.extend(check.surprise(self.sources));
                        notes.extend(modes.is_rugged.then(|| check::RUGGED.into()));
                        return Ok(Ok(Sample {
                            count: points().count(),
                            chains: chains.len(),
                            values,
                            effective,
                            notes,
                        }));
                    }
                    Verdict::Unmixed(reasons) if check.is_last => return Ok(Err(reasons)),
                    Verdict::Unmixed(_) => {}
                }
                (tuning.depth, tuning.is_low_rank) = (10, size <= MOST_LOW_RANK);
            }
            tuning.warm_up = 300 + 300 * round;
            if divergences > 0 {
                tuning.acceptance = 1.0 - (1.0 - tuning.acceptance) / if round == 0 { 2.0 } else { 4.0 };
            }
            if let Ground::Overlay(_) = ground {
                continue;
            }
            let (trail, step) = (self.trail(&density, &chains)?, points().count() / PILOT_DRAWS);
            let spreads = hierarchy.iter().zip(density.score_spreads(points().step_by(step.max(1)))?);
            let mut pinned: FxHashSet<Cell> = spreads.filter(|pair| pair.1 < PINNED).map(|pair| *pair.0).collect();
            // Centred chains may fail to enter the neck of a funnel, and so never see that the scores spread there.
            if round == ROUNDS - 1 && divergences > 0 && !has_changed_form && pinned == centred {
                pinned.clear();
            }
            if pinned != centred {
                (density, centred, has_changed_form) = (self.density(&pinned)?, pinned, round > 0);
            }
            ground = along(&density, &trail)?;
        }
        Ok(Err(vec!["The chains could not start, because the density has no slope to follow near its top.".into()]))
    }

    fn density(&self, centred: &FxHashSet<Cell>) -> Result<Density<'_>> {
        Density::new(self.model, self.sources, &|cell| centred.contains(&cell), self.budget)
    }

    fn values<'p>(&self, density: &Density, points: impl Iterator<Item = &'p [f64]>) -> Result<Vec<f64>> {
        density.read(&Vec::from_iter(self.sources.drawn()), points, &mut random::stream(0, 0))
    }

    fn trail(&self, density: &Density, chains: &[Chain]) -> Result<Trail> {
        let (size, step) = (density.size(), chains.len() * chains[0].points.len() / density.size() / PROBES);
        let ends = self.values(density, chains.iter().filter_map(|chain| chain.points.chunks(size).next_back()))?;
        let probes = self.values(density, chains.iter().flat_map(|chain| chain.points.chunks(size)).step_by(step))?;
        Ok(Trail { ends, probes })
    }

    /// Those of some cells that many instances read.
    fn well_observed(&self, cells: &[Cell]) -> FxHashSet<Cell> {
        let mut readers = vec![0; self.model.roles.len()];
        self.model.members().flat_map(|own| self.model.cells(own)).for_each(|&cell| readers[cell as usize] += 1);
        cells.iter().copied().filter(|&cell| readers[cell as usize] > FEW_READERS + 1).collect()
    }
}

/// The ground that some round peaks give.
fn around(peaks: &[Peak]) -> Ground {
    match peaks.len() {
        2..=MOST_OVERLAID => {
            Ground::Overlay(Overlay { modes: peaks.iter().map(|own| (own.frame.clone(), own.log_mass())).collect() })
        }
        _ => Ground::Frames(peaks.iter().take(MOST_CHAINS).map(|peak| peak.frame.clone()).collect()),
    }
}

/// The ground that carries on from the ends of a trail, with its mean curvature as the metric.
fn along(density: &Density, trail: &Trail) -> Result<Ground> {
    let locate = |values: &[f64]| values.chunks(density.size()).map(|own| density.locate(own)).collect::<Vec<_>>();
    let (ends, mut evaluator) = (locate(&trail.ends), density.evaluator());
    let target = &mut |x: &[f64], gradient: &mut [f64]| evaluator.log_density(x, gradient);
    let mut frame = Frame::new(ends[0].clone(), peaks::widths(target, &ends[0])?);
    peaks::fit_curvature(target, &mut frame, &locate(&trail.probes), density.cost())?;
    Ok(Ground::Frames(ends.into_iter().map(|origin| frame.clone().moved_to(origin)).collect()))
}
