//! The Forward algorithm, and a replay of its frames from the last to the first.
//!
//! Only the frames since the last checkpoint are kept. The replay works the others out again.

use std::ops::Range;

use super::Setting;
use super::rule::Grid;
use super::table::{MOST_ALIVE, Table};
use super::tile::{Frame, LANES, Lanes, each_lane, sum};
use super::timeline::{Seen, Timeline};
use crate::base::error::{Error, Result};

/// Smaller shares are always dropped, before they lose their digits.
pub const LEAST_SHARE: f64 = 1e-290;
/// The bytes of frames between two checkpoints, until the checkpoints themselves take more.
const SEGMENT: usize = 48 << 20;
/// What a step costs besides its tiles, in tiles.
const OVERHEAD: f64 = 8.0;

/// Why a walk ended early.
pub enum Halt {
    /// No proxel could make the next step.
    Dead,
    /// There is no room for the proxels, for this reason.
    Crowded(String),
    /// The walk has done all the work that it may.
    Tired,
}

pub struct Walk<'a> {
    pub table: Table<'a>,
    pub timeline: Timeline,
    pub prune: f64,
    /// The proxels after `step` steps, with their probabilities given the log so far.
    pub frame: Frame,
    pub step: u64,
    pub loglik: f64,
    /// The sum over the steps of the share that was pruned.
    pub dropped: f64,
    /// The probability of what was seen in the least likely step.
    pub surprise: f64,
    /// The sum over the steps of the tiles alive.
    pub work: f64,
    pub most_work: f64,
    /// The relative error that one long step may bring.
    pub drift: f64,
    /// The first step that a replay will need, if there will be one.
    pub replay_from: Option<u64>,
    checkpoints: Vec<(u64, Frame)>,
    /// The frames since the last checkpoint, each with the steps that start from it.
    segment: Vec<(Range<u64>, Frame)>,
    segment_bytes: usize,
    checkpoint_bytes: usize,
    /// By tile: the mass that arrives, and a bit for whether any may have. All are 0 between steps.
    arriving: Vec<Lanes>,
    touched: Vec<u64>,
}

impl<'a> Walk<'a> {
    pub fn new(setting: Setting<'a>, grid: Grid, timeline: Timeline, prune: f64) -> Result<Walk<'a>> {
        let mut table = Table::new(setting, grid);
        let mut frame = table.start()?;
        let total: f64 = frame.masses.as_flattened().iter().sum();
        frame.masses.as_flattened_mut().iter_mut().for_each(|mass| *mass /= total);
        let loglik = total.ln() + table.stages.markings.log_unit;
        Ok(Walk {
            table,
            timeline,
            prune: prune.max(LEAST_SHARE),
            frame,
            step: 0,
            loglik,
            dropped: 0.0,
            surprise: 1.0,
            work: 0.0,
            most_work: f64::INFINITY,
            drift: 1e-11,
            replay_from: None,
            checkpoints: Vec::new(),
            segment: Vec::new(),
            segment_bytes: 0,
            checkpoint_bytes: 0,
            arriving: Vec::new(),
            touched: Vec::new(),
        })
    }

    /// Goes on until `end` steps are done.
    pub fn run_to(&mut self, end: u64) -> Result<Option<Halt>> {
        let budget = self.table.stages.setting.budget;
        let room = SEGMENT.min((budget.limits().memory / 8.0) as usize);
        while self.step < end {
            if self.work > self.most_work {
                return Ok(Some(Halt::Tired));
            }
            let is_wasteful = self.table.is_wasteful();
            if is_wasteful || self.segment_bytes > room.max(self.checkpoint_bytes) {
                self.checkpoint();
            }
            if is_wasteful {
                self.clear(&mut Vec::new());
            }
            if let Some(halt) = self.stride(end)? {
                return Ok(Some(halt));
            }
            budget.report(
                self.step as f64 / self.timeline.steps as f64 / if self.replay_from.is_some() { 3.0 } else { 1.0 },
            );
        }
        Ok(None)
    }

    /// After the last step, visits the frames backward, each with the steps that start from it. Proxels may
    /// be numbered anew between visits, and those in `carried` follow. The walk's own figures are spoilt.
    pub fn replay(
        &mut self,
        carried: &mut Vec<u32>,
        mut visit: impl FnMut(&Walk<'a>, Range<u64>, &Frame, &mut Vec<u32>) -> Result<()>,
    ) -> Result<()> {
        let budget = self.table.stages.setting.budget;
        loop {
            let Some(end) = self.segment.first().map(|first| first.0.start) else { return Ok(()) };
            while let Some((steps, frame)) = self.segment.pop() {
                budget.check()?;
                visit(self, steps, &frame, carried)?;
            }
            budget.report(1.0 - end as f64 / self.timeline.steps as f64 / 1.5);
            let Some(checkpoint) = self.checkpoints.pop() else { return Ok(()) };
            ((self.step, self.frame), self.segment_bytes) = (checkpoint, 0);
            if self.table.is_wasteful() {
                self.clear(carried);
            }
            while self.step < end {
                // The same steps were made before, so only the memory that the caller took since can stop them.
                if self.stride(end)?.is_some() {
                    let allowed = budget.limits().memory;
                    return Err(Error::from(crate::base::budget::Stop::Memory { needed: 2.0 * allowed, allowed }));
                }
            }
        }
    }

    fn checkpoint(&mut self) {
        if let Some((steps, frame)) = self.segment.drain(..).next() {
            self.checkpoint_bytes += frame.bytes();
            self.checkpoints.push((steps.start, frame));
        }
        self.segment_bytes = 0;
    }

    fn clear(&mut self, carried: &mut Vec<u32>) {
        let checkpoints = self.checkpoints.iter_mut().map(|checkpoint| &mut checkpoint.1.tiles);
        self.table.clear(checkpoints.chain([&mut self.frame.tiles, carried]).collect());
    }

    /// Makes one step. Where that changes nothing, the rest of a quiet stretch is one long step.
    fn stride(&mut self, end: u64) -> Result<Option<Halt>> {
        if self.frame.tiles.len() > 64 || self.step.is_multiple_of(64) {
            self.table.stages.setting.budget.check()?;
        }
        if self.frame.tiles.len() > MOST_ALIVE {
            return Ok(Some(Halt::Crowded(format!("{} proxels are alive.", self.frame.proxels().count()))));
        }
        if let Some(reason) = self.table.prepare(&self.frame.tiles, self.segment_bytes + self.checkpoint_bytes)? {
            return Ok(Some(Halt::Crowded(reason)));
        }
        self.table.check(&self.frame)?;
        let (seen, change) = self.timeline.seen(self.step);
        let mass = self.scatter(seen);
        let (next, dropped) = self.gather(if mass > 1e-300 { 1.0 / mass } else { 0.0 });
        self.work += self.frame.tiles.len() as f64 + OVERHEAD;
        if next.tiles.is_empty() {
            self.dropped += f64::from(mass > 0.0);
            return Ok(Some(Halt::Dead));
        }
        let quiet = change.min(end) - self.step;
        let length =
            if quiet > 8 && self.step.is_multiple_of(8) && next.is_settled(&self.frame, self.drift / quiet as f64) {
                quiet
            } else {
                1
            };
        let (steps, frame) = (self.step..self.step + length, std::mem::replace(&mut self.frame, next));
        self.loglik += length as f64 * mass.ln();
        self.dropped += length as f64 * dropped;
        (self.step, self.surprise) = (steps.end, self.surprise.min(mass));
        if self.replay_from.is_some_and(|first| steps.end > first) {
            self.segment_bytes += frame.bytes();
            self.segment.push((steps, frame));
        }
        Ok(None)
    }

    /// Sends each proxel's mass along its moves, and gives the total that arrives.
    #[inline(never)]
    fn scatter(&mut self, seen: Seen) -> f64 {
        self.arriving.resize(self.table.len() / LANES, [0.0; LANES]);
        self.touched.resize(self.table.len().div_ceil(64 * LANES), 0);
        let (arriving, touched, mut total) = (&mut self.arriving[..], &mut self.touched[..], [0.0; LANES]);
        for (tile, masses) in self.frame.iter() {
            self.table.each_move(tile, seen, |step, chance| {
                let sent = each_lane(|lane| masses[lane] * step.probability[lane] * chance);
                total = each_lane(|lane| total[lane] + sent[lane]);
                step.push(sent, arriving);
                let (first, last) = (step.first as usize / LANES, step.last as usize / LANES);
                touched[first / 64] |= 1 << (first % 64);
                touched[last / 64] |= 1 << (last % 64);
            });
        }
        sum(total)
    }

    /// The tiles that mass arrived at, in order, and the share that was pruned.
    #[inline(never)]
    fn gather(&mut self, scale: f64) -> (Frame, f64) {
        let count = self.touched.iter().filter(|word| **word != 0).map(|word| word.count_ones() as usize).sum();
        let mut frame = Frame { tiles: Vec::with_capacity(count), masses: Vec::with_capacity(count) };
        let (arriving, prune, mut dropped) = (&mut self.arriving[..], self.prune, [0.0; LANES]);
        for (at, word) in self.touched.iter_mut().enumerate().filter(|word| *word.1 != 0) {
            let mut bits = std::mem::take(word);
            while bits != 0 {
                let tile = 64 * at + bits.trailing_zeros() as usize;
                let masses = std::mem::take(&mut arriving[tile]);
                let masses = each_lane(|lane| masses[lane] * scale);
                let kept = each_lane(|lane| if masses[lane] > prune { masses[lane] } else { 0.0 });
                dropped = each_lane(|lane| dropped[lane] + (masses[lane] - kept[lane]));
                if sum(kept) > 0.0 {
                    frame.tiles.push((LANES * tile) as u32);
                    frame.masses.push(kept);
                }
                bits &= bits - 1;
            }
        }
        (frame, sum(dropped))
    }
}
