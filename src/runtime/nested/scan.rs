//! Where to read along one instrument: outward from its value, and more closely where the readings turn.

use super::Oracle;
use super::line::{Line, Sample, signed};
use super::oracle::inside;
use super::reading::Reading;
use crate::base::Verb;
use crate::base::error::Result;

/// How many first steps away the scan stays even-handed. Beyond, it follows only a lead.
const NEAR: f64 = 512.0;

/// A quarter of the start's size.
fn first_step(oracle: &Oracle) -> f64 {
    if oracle.start[0] == 0.0 { 0.25 } else { oracle.start[0].abs() / 4.0 }
}

fn room(oracle: &Oracle, side: usize) -> f64 {
    (<[f64; 2]>::from(oracle.domain(0).hull())[side] - oracle.start[0]).abs()
}

/// The work of a simulation grows with its rates, and that of a rebuilt model with its size.
fn is_costly(oracle: &Oracle) -> bool {
    oracle.question.model.dynamics.clock.is_some() || oracle.question.remake.is_some()
}

/// Steps that double, and even steps that slow down near a domain's end. The nearest point is last.
pub fn grid(oracle: &Oracle, side: usize) -> Vec<f64> {
    let (start, domain, room) = (oracle.start[0], oracle.domain(0), room(oracle, side));
    let powers = (0..50).filter(|power| *power < 10 || power % 2 == 0 || (is_costly(oracle) && room.is_infinite()));
    let mut steps: Vec<f64> =
        powers.map(|power| first_step(oracle) * 2f64.powi(power)).filter(|&step| step < room / 10.0).collect();
    if room.is_finite() {
        steps.extend((1..8).map(|eighth| f64::from(eighth) / 8.0).chain([0.95, 0.99, 0.999]).map(|share| share * room));
    }
    let end = room.is_finite().then_some(<[f64; 2]>::from(domain.hull())[side]);
    let mut points: Vec<f64> =
        steps.iter().map(|step| inside(domain, start + [-1.0, 1.0][side] * step)).chain(end).rev().collect();
    points.dedup();
    points.retain(|&x| x != start);
    points
}

impl Line<'_, '_> {
    /// Reads until the solutions that the query wants are among the samples, as far as can be told.
    pub fn scan(&mut self) -> Result<()> {
        let start = self.oracle.start[0];
        self.read(start)?;
        loop {
            let open = (0..2).filter(|&side| !self.ahead[side].is_empty());
            let open = open.filter(|&side| (self.edge(side).x - start).abs() < self.horizon());
            let distance = |side: &usize| self.ahead[*side].last().map_or(0.0, |x| (x - start).abs());
            let Some(side) = open.min_by(|a, b| distance(a).total_cmp(&distance(b))) else { break };
            self.advance(side)?;
        }
        self.thicken()?;
        self.sound_dips()
    }

    /// How far from the start a solution could still matter.
    fn horizon(&self) -> f64 {
        let question = self.oracle.question;
        let found = self.samples.iter().filter(|_| question.verb == Verb::Goal && !question.all);
        let distance = |reading: &Reading| (reading.point[0] - self.oracle.start[0]).abs();
        found.filter_map(Sample::solution).map(distance).fold(f64::INFINITY, f64::min)
    }

    /// Reads the next point on one side. Returns whether there was one.
    pub fn advance(&mut self, side: usize) -> Result<bool> {
        let (last, was_defined) = (self.edge(side).x, self.edge(side).reading.is_some());
        let Some(x) = self.ahead[side].pop().filter(|&x| self.is_worth_reading(side, x)) else {
            self.ahead[side].clear();
            return Ok(false);
        };
        let is_lost = self.read(x)?.is_none() && !was_defined;
        // An inner plan that gives up is slow to do so, and is likely to do so further out too.
        if is_lost
            && self.oracle.record.has_given_up
            && (self.oracle.record.closest.is_some() || self.samples.len() > 6)
        {
            self.ahead[side].clear();
        }
        let halvings = match &self.oracle.record {
            record if record.has_given_up => 3,
            record if record.is_sampled => 10,
            _ => 44,
        };
        self.examine(last, x, halvings).map(|_| true)
    }

    /// Far out, a costly reading is made only if the last three promise something.
    fn is_worth_reading(&self, side: usize, x: f64) -> bool {
        let oracle = &*self.oracle;
        let steps = (x - oracle.start[0]).abs() / first_step(oracle);
        if !is_costly(oracle) || room(oracle, side).is_finite() || steps < 1.5 * NEAR {
            return true;
        }
        let outermost = |depth: usize| {
            let at = if side == 0 { Some(depth) } else { self.samples.len().checked_sub(depth + 1) };
            self.samples.get(at?)?.reading.as_ref()
        };
        let [Some(last), Some(before), Some(first)] = [0, 1, 2].map(outermost) else { return false };
        let is_cheap = oracle.is_precise();
        if last.holds() {
            let gain = before.cost.value - last.cost.value;
            return gain > oracle.noise() * last.cost.value.abs() && steps < if is_cheap { 2e5 } else { 5e3 };
        }
        // If the gains shrink, their geometric series must still cover what is missing.
        let (old, new) = (first.miss() - before.miss(), before.miss() - last.miss());
        new > 0.0 && new * new >= 0.5 * last.miss() * (old - new) && steps < if is_cheap { 1e10 } else { 2e4 }
    }

    /// For each of the leading condition and the objective, whether each step between readings is up or down.
    fn slopes(&self) -> [Vec<bool>; 2] {
        let is_goal = self.oracle.question.verb == Verb::Goal;
        [false, true].map(|is_cost| {
            let readings = self.samples.iter().filter_map(|sample| sample.reading.as_ref());
            let height = |reading: &Reading| if is_cost { reading.cost.value } else { signed(reading) };
            let heights: Vec<f64> = readings.filter(|_| !(is_cost && is_goal)).map(height).collect();
            let least = 1e3 * self.oracle.noise();
            let moves = heights.windows(2).filter(|pair| (pair[1] - pair[0]).abs() > least * pair[0].abs());
            moves.map(|pair| pair[1] > pair[0]).collect()
        })
    }

    /// Whether the readings show no lead at all.
    pub fn is_flat(&self) -> bool {
        self.slopes().iter().all(Vec::is_empty)
    }

    /// Halves the gaps between readings while that shows more turns, or nothing has been seen yet.
    fn thicken(&mut self) -> Result<()> {
        let turns = |line: &Line| -> usize {
            line.slopes().iter().map(|ups| ups.windows(2).filter(|pair| pair[0] != pair[1]).count()).sum()
        };
        let (start, near) = (self.oracle.start[0], NEAR * first_step(self.oracle));
        let mut seen = None;
        for round in 0..5 {
            let is_lost = round < 2 && self.is_flat() && (self.oracle.is_precise() || !is_costly(self.oracle));
            let is_rough = self.oracle.is_precise() && seen < Some(turns(self));
            if !(is_lost || is_rough) || self.oracle.record.has_given_up {
                break;
            }
            seen = Some(turns(self));
            let is_defined = |pair: &&[Sample]| pair.iter().all(|sample| sample.reading.is_some());
            let gaps: Vec<_> = self.samples.windows(2).filter(is_defined).map(|pair| (pair[0].x, pair[1].x)).collect();
            for (a, b) in gaps {
                let distance = (a - start).abs().min((b - start).abs());
                let is_near = distance < near || room(self.oracle, usize::from(b > start)).is_finite();
                // The readings that closed in on a root need no more between them.
                let is_wide = b - a > 2e-3 * distance;
                if let Some(x) = self.between(a, b, a).filter(|_| is_near && is_wide && distance < self.horizon()) {
                    self.examine(a, x, 0)?;
                    self.examine(x, b, 0)?;
                }
            }
        }
        Ok(())
    }

    /// The conditions may hold in a dip between two readings.
    fn sound_dips(&mut self) -> Result<()> {
        let has_solution = self.samples.iter().any(|sample| sample.solution().is_some());
        if has_solution && !self.oracle.is_precise() {
            return Ok(());
        }
        let miss = |sample: &Sample| sample.reading.as_ref().map(Reading::miss);
        let (start, horizon) = (self.oracle.start[0], self.horizon());
        let mut dips = self.dips(miss);
        if has_solution {
            dips.retain(|&x| {
                let at = self.position(x);
                let around = &self.samples[at.saturating_sub(1)..self.samples.len().min(at + 2)];
                let highest = around.iter().filter_map(miss).fold(0.0, f64::max);
                around.iter().all(|sample| sample.solution().is_none())
                    && around.iter().any(|sample| (sample.x - start).abs() < horizon)
                    && miss(&self.samples[at]).is_some_and(|own| own < 0.8 * highest)
            });
        }
        dips.truncate(if self.oracle.record.is_sampled { 1 } else { 3 + 20 * usize::from(self.oracle.question.all) });
        for x in dips {
            let at = self.position(x);
            let [left, right] = [at.saturating_sub(1), at + 1].map(|at| self.samples.get(at).map_or(x, |own| own.x));
            self.descend(x, miss)?;
            let points: Vec<f64> =
                self.samples[self.position(left)..=self.position(right)].iter().map(|sample| sample.x).collect();
            points.windows(2).try_for_each(|pair| self.examine(pair[0], pair[1], 0))?;
        }
        Ok(())
    }

    /// The local minima of a key among the samples, lowest first.
    pub fn dips(&self, key: impl Fn(&Sample) -> Option<f64>) -> Vec<f64> {
        let height = |at: usize| self.samples.get(at).and_then(&key).unwrap_or(f64::INFINITY);
        let is_dip = |&at: &usize| height(at) < height(at.wrapping_sub(1)) && height(at) <= height(at + 1);
        let mut dips: Vec<usize> = (0..self.samples.len()).filter(is_dip).collect();
        dips.sort_by(|&a, &b| height(a).total_cmp(&height(b)));
        dips.into_iter().map(|at| self.samples[at].x).collect()
    }

    /// Golden-section search from a local minimum of a key.
    pub fn descend(&mut self, mut best: f64, key: impl Fn(&Sample) -> Option<f64>) -> Result<()> {
        let height = |line: &Line, x: f64| key(&line.samples[line.position(x)]).unwrap_or(f64::INFINITY);
        for turn in 0..if self.oracle.record.is_sampled { 12 } else { 150 } {
            let at = self.position(best);
            let [left, right] = [at.saturating_sub(1), at + 1].map(|at| self.samples.get(at).map_or(best, |own| own.x));
            let far = if best - left > right - best { left } else { right };
            let Some(x) = self.between(best, far, best + 0.381_966 * (far - best)) else { break };
            let lowest = height(self, best);
            // A dip that is far narrower than the scan's steps takes longer.
            let is_steep = height(self, far) - lowest > 1e3 * self.oracle.noise() * lowest.abs();
            if turn >= 45 && !(is_steep && (far - best).abs() > 1e-9 * best.abs() && best != 0.0) {
                break;
            }
            self.read(x)?;
            if height(self, x) < lowest - self.oracle.noise() * 0.01 * lowest.abs() {
                best = x;
            }
        }
        Ok(())
    }
}
