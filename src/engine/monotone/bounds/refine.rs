//! Branch and bound through time. The piece of the parameters' box that holds an end furthest from what
//! has been reached is either bisected or enclosed again with shorter steps, whichever it owes more to.

use super::super::calls::Call;
use super::band::range_of;
use super::barrier::{self, Pace};
use super::frame::{Frame, halves};
use super::pilot::{self, Case};
use super::{End, SIGNS, TOLERANCE, zonotope};
use crate::base::error::Result;
use crate::interval::Interval;

/// How many nodes may be evaluated in all.
const MOST_WORK: usize = 200_000_000;
/// The coarsest enclosure's steps. Each level has four times as many.
const FIRST_STEPS: f64 = 64.0;
const LAST_LEVEL: i32 = 8;
/// An end below this share of the states' sizes counts as 0.
const TINY: f64 = 1e-5;
/// How many corners of the box, and how many choices of caps, are tried at the start.
const MOST_CORNERS: usize = 32;

/// A target is one end of one item at one time. Its values are signed as those of an [`End`] are.
#[derive(Clone)]
struct Piece {
    ranges: Vec<Interval>,
    level: i32,
    /// By target.
    bounds: Vec<f64>,
    /// By target: how much the last change of level gained.
    gains: Vec<f64>,
    /// By target: the excess of the last single point that was enclosed at this level.
    blurs: Vec<f64>,
}

pub struct Refiner<'a> {
    frame: Frame<'a>,
    times: &'a [f64],
    has_calls: bool,
    /// Whether boxes alone would be much too wide.
    uses_zonotope: bool,
    /// The work at which to stop.
    limit: usize,
    whole: Vec<Interval>,
    scales: Vec<f64>,
    /// By target: the furthest that a case has reached, and that case.
    reached: Vec<f64>,
    cases: Vec<Case>,
    /// By target: a value that no more work would bring the bound below.
    floors: Vec<f64>,
    /// By parameter, and then by item and time: how much that changes along it.
    effects: Vec<Vec<f64>>,
    pieces: Vec<Piece>,
}

impl<'a> Refiner<'a> {
    pub fn new(mut frame: Frame<'a>, calls: &[Call], times: &'a [f64]) -> Result<Refiner<'a>> {
        let program = frame.program;
        let (targets, mut whole) = (2 * times.len() * program.outputs.len(), program.whole_box());
        frame.budget.afford(targets as f64 * (100.0 + 16.0 * whole.len() as f64))?;
        if frame.settle(&whole, None)? {
            whole = program.parameters.iter().map(|&cell| frame.members(cell, frame.range(cell))).collect();
        }
        let middle = Case { point: whole.iter().map(|range| range.mid()).collect(), sides: 0 };
        let open = vec![f64::INFINITY; targets];
        let mut refiner = Refiner {
            frame,
            times,
            has_calls: !calls.is_empty(),
            uses_zonotope: false,
            limit: MOST_WORK,
            scales: vec![0.0; program.states.len()],
            reached: vec![f64::NEG_INFINITY; targets],
            cases: vec![middle.clone(); targets],
            floors: vec![f64::NEG_INFINITY; targets],
            effects: Vec::new(),
            pieces: vec![Piece {
                ranges: whole.clone(),
                level: 0,
                bounds: open.clone(),
                gains: open.clone(),
                blurs: open,
            }],
            whole,
        };
        refiner.survey(calls, middle.clone())?;
        let largest = refiner.scales.iter().fold(0.0, |most: f64, &scale| most.max(scale));
        refiner.scales.iter_mut().filter(|scale| **scale == 0.0).for_each(|scale| *scale = largest.max(1.0));
        refiner.pieces[0].bounds = refiner.enclose(&refiner.whole.clone(), 0)?;
        refiner.uses_zonotope = zonotope::suits(program) && refiner.needs_zonotope(&middle)?;
        Ok(refiner)
    }

    /// Whether barriers are far from what was reached, and a zonotope can follow the flow.
    fn needs_zonotope(&mut self, middle: &Case) -> Result<bool> {
        let (bounds, reached) = (self.enclose(&self.whole.clone(), 1)?, &self.reached);
        let is_close =
            |at: usize| bounds[at] - reached[at] <= 0.1 * (reached[at] + reached[at ^ 1]) + 0.02 * reached[at].abs();
        if (0..bounds.len()).all(is_close) {
            return Ok(false);
        }
        let (frame, limit) = (&mut self.frame, MOST_WORK / 20);
        let pace =
            Pace { times: self.times, scales: &self.scales, steps: 4.0 * FIRST_STEPS, limit: frame.work + limit };
        let Some(point) = pilot::nearest(frame, &self.whole, &middle.point)? else { return Ok(false) };
        Ok(frame.settle(&point, None)? && zonotope::enclose(frame, pace)?.len() == self.times.len())
    }

    /// Tries the middle, the middle of each face, and the corners that those point to.
    fn survey(&mut self, calls: &[Call], middle: Case) -> Result<()> {
        let whole = self.whole.clone();
        let end = |at: usize, side: usize| Some([whole[at].lo, whole[at].hi][side]).filter(|x| x.is_finite());
        let (mut corners, mut choices) = (vec![middle.point.clone(); self.reached.len()], vec![0, u64::MAX]);
        for at in 0..whole.len() {
            let mut along = |side: usize| {
                let mut case = middle.clone();
                case.point[at] = end(at, side).unwrap_or(case.point[at]);
                self.fly(&whole, &case).map(|flown| flown.1)
            };
            let changes: Vec<f64> = along(1)?.iter().zip(along(0)?).map(|(hi, lo)| hi - lo).collect();
            for (target, corner) in corners.iter_mut().enumerate() {
                corner[at] = end(at, usize::from(SIGNS[target % 2] * changes[target / 2] > 0.0)).unwrap_or(corner[at]);
            }
            self.effects
                .push(changes.into_iter().map(|change| if change.is_nan() { 0.0 } else { change.abs() }).collect());
        }
        let corner =
            |bits: usize| (0..whole.len()).map(|at| end(at, bits >> at & 1).unwrap_or(middle.point[at])).collect();
        corners.extend((0..if whole.len() <= 4 { 1 << whole.len() } else { 0 }).map(corner));
        for bit in calls.iter().map(|call| 1 << (call.function % 64)) {
            if choices.len() < MOST_CORNERS / 2 {
                choices.extend(choices.clone().into_iter().map(|sides| sides ^ bit));
            }
        }
        let used = calls.iter().fold(0, |used, call| used | 1 << (call.function % 64));
        let mut tried = Vec::new();
        for point in corners.into_iter().rev().chain([middle.point]) {
            for case in choices.iter().map(|sides| Case { point: point.clone(), sides: sides & used }) {
                if tried.len() < 4 * MOST_CORNERS && !tried.contains(&case) && self.frame.work < MOST_WORK / 4 {
                    self.fly(&whole, &case)?;
                    tried.push(case);
                }
            }
        }
        Ok(())
    }

    /// Follows the case in a box that is nearest to this one. Gives its point, and each item at each time.
    fn fly(&mut self, ranges: &[Interval], wanted: &Case) -> Result<(Option<Vec<Interval>>, Vec<f64>)> {
        let point = pilot::nearest(&mut self.frame, ranges, &wanted.point)?;
        // The wanted point is still flown if it is no solution, since the reason may be an error.
        let flown = point.clone().unwrap_or_else(|| wanted.point.iter().map(|&x| Interval::point(x)).collect());
        let values = pilot::fly(&mut self.frame, &flown, wanted.sides, self.times, &mut self.scales)?;
        for target in 0..self.reached.len() {
            let value = SIGNS[target % 2] * values[target / 2];
            if value > self.reached[target] {
                (self.reached[target], self.floors[target]) = (value, self.floors[target].max(value));
                self.cases[target] = Case { point: flown.iter().map(|x| x.lo).collect(), sides: wanted.sides };
            }
        }
        Ok((point, values))
    }

    /// Each target's bound over a box of the parameters.
    fn enclose(&mut self, ranges: &[Interval], level: i32) -> Result<Vec<f64>> {
        let (frame, mut bounds) = (&mut self.frame, Vec::new());
        if !frame.settle(ranges, None)? {
            return Ok(vec![f64::NEG_INFINITY; self.reached.len()]);
        }
        let (program, steps) = (frame.program, FIRST_STEPS * 4f64.powi(level));
        let (before, mut pace) =
            (frame.work, Pace { times: self.times, scales: &self.scales, steps, limit: self.limit });
        let sections = if self.uses_zonotope { zonotope::enclose(frame, pace)? } else { Vec::new() };
        if self.uses_zonotope {
            // Where that was lost, barriers may still hold, but they are not worth more than it took.
            pace.limit = 2 * frame.work - before;
        }
        let boxes = if sections.len() < self.times.len() { barrier::enclose(frame, pace)? } else { Vec::new() };
        for (at, &time) in self.times.iter().enumerate() {
            frame.budget.check()?;
            let known = [boxes.get(at), sections.get(at).map(|section| &section.states)];
            let state = |state: usize| {
                let domain = range_of(&program.model, program.states[state]);
                known.iter().flatten().fold(domain, |range, ranges| range.meet(ranges[state]))
            };
            let states: Vec<Interval> = (0..program.states.len()).map(state).collect();
            frame.set_states(Interval::point(time), &states);
            for (item, goal) in program.outputs.iter().enumerate() {
                let mut over: Vec<_> = goal.ops.iter().flat_map(|&op| &program.reads[op]).copied().collect();
                over.retain(|&cell| program.model.dynamics.is_state(cell));
                over.sort_unstable();
                over.dedup();
                let range = match states.iter().any(|range| range.is_empty()) {
                    true => Interval::EMPTY,
                    false if program.is_copy(goal) => frame.evaluate(goal)?,
                    false => frame.sharpen(&goal.ops, &over, goal.cell)?,
                };
                let range = sections.get(at).map_or(range, |section| range.meet(section.outputs[item]));
                bounds.extend([-range.lo, range.hi]);
            }
        }
        Ok(bounds)
    }

    /// Half of what the language allows an end to be out by.
    fn tolerance(&self, target: usize, bound: f64) -> f64 {
        // An end that is tiny beside the states is sought to its own digits only while that is cheap.
        self.tolerance_above(if self.frame.work < MOST_WORK / 50 { 1e-10 } else { TINY }, target, bound)
    }

    fn tolerance_above(&self, tiny: f64, target: usize, bound: f64) -> f64 {
        let size = |target: usize| Some(self.floors[target].abs()).filter(|size| size.is_finite());
        let own = size(target).unwrap_or(if bound.is_finite() { bound.abs() } else { 1.0 });
        let other = size(target ^ 1).unwrap_or(0.0);
        let least = self.scales.iter().fold(1.0, |least: f64, &scale| least.min(scale));
        0.5 * TOLERANCE * own.max(1e-3 * other).max(tiny * least)
    }

    pub fn method(&self) -> &'static str {
        if self.uses_zonotope { "zonotopes and differential inequalities" } else { "differential inequalities" }
    }

    pub fn is_spent(&self) -> bool {
        self.frame.work > self.limit
    }

    /// The piece and the target that are furthest out of tolerance.
    fn worst(&self) -> Option<(usize, usize)> {
        let mut worst = (1.0, None);
        for target in 0..self.floors.len() {
            let further = |best: (f64, usize), (at, piece): (usize, &Piece)| {
                if piece.bounds[target] > best.0 { (piece.bounds[target], at) } else { best }
            };
            let (bound, at) = self.pieces.iter().enumerate().fold((f64::NEG_INFINITY, 0), further);
            let excess = (bound - self.floors[target]) / self.tolerance(target, bound);
            if excess > worst.0 {
                worst = (excess, Some((at, target)));
            }
        }
        worst.1
    }

    pub fn refine(&mut self) -> Result<()> {
        while let Some((at, target)) = self.worst() {
            // One piece that is still lost spoils the whole answer, so that case gets more work.
            let (width, bound) = (self.reached[target] + self.reached[target ^ 1], self.pieces[at].bounds[target]);
            if self.is_spent() && self.uses_zonotope && bound - self.reached[target] > width {
                self.limit = 3 * MOST_WORK;
            }
            if self.is_spent() {
                break;
            }
            let (mut piece, size) = (self.pieces[at].clone(), self.pieces.len() * self.floors.len());
            self.frame.work += size / 16;
            self.frame.budget.afford(24.0 * size as f64)?;
            self.frame.budget.report(self.frame.work as f64 / self.limit as f64);
            let direction = self.direction(&piece, target);
            let is_wide = self.diagnose(&mut piece, target, direction.is_some())?;
            if piece.bounds[target] <= self.floors[target] + self.tolerance(target, piece.bounds[target]) {
                continue;
            }
            let mut fresh = match direction.filter(|_| is_wide) {
                Some(along) => self.split(&piece, along)?,
                None => {
                    let (level, bounds) = (piece.level + 1, self.enclose(&piece.ranges, piece.level + 1)?);
                    let gain = |(old, new): (&f64, &f64)| if old == new { 0.0 } else { (old - new).max(0.0) };
                    let (gains, blurs) =
                        (piece.bounds.iter().zip(&bounds).map(gain).collect(), vec![f64::INFINITY; bounds.len()]);
                    vec![Piece { level, bounds, gains, blurs, ranges: piece.ranges.clone() }]
                }
            };
            for own in &mut fresh {
                own.bounds.iter_mut().zip(&piece.bounds).for_each(|(own, &old)| *own = own.min(old));
            }
            self.pieces.remove(at);
            self.pieces.extend(fresh);
        }
        Ok(())
    }

    /// Whether a piece's excess is owed more to its width than to its steps, which the enclosure of a single
    /// point shows. If shorter steps would gain nothing, that enclosure is a floor.
    fn diagnose(&mut self, piece: &mut Piece, target: usize, can_split: bool) -> Result<bool> {
        let (bound, (point, values)) = (piece.bounds[target], self.fly(&piece.ranges, &self.promising(piece, target))?);
        let value = |target: usize| SIGNS[target % 2] * values[target / 2];
        let probe = match point {
            _ if !can_split => bound,
            Some(point) if (bound - self.floors[target]) / 16.0 <= piece.blurs[target] || value(target).is_nan() => {
                let bounds = self.enclose(&point, piece.level)?;
                piece.blurs =
                    bounds.iter().enumerate().map(|(at, bound)| (bound - value(at)).min(f64::INFINITY)).collect();
                bounds[target].min(bound)
            }
            _ => return Ok(true),
        };
        let (excess, mut enough) = (probe - value(target), self.tolerance(target, bound) / 2.0);
        let mut by_steps = if probe == f64::NEG_INFINITY { 0.0 } else { excess };
        if self.has_calls || by_steps.is_nan() {
            // Some excess may stay however short the steps are, and then the last digits are of no use.
            (by_steps, enough) = (by_steps.min(piece.gains[target] / 2.0), enough.max(0.002 * excess).min(f64::MAX));
        }
        let is_converged =
            by_steps <= enough || piece.level == LAST_LEVEL || (probe == f64::INFINITY && piece.level >= 3);
        if is_converged {
            self.floors[target] = self.floors[target].max(probe);
        }
        Ok(is_converged || bound - probe > by_steps)
    }

    fn split(&mut self, piece: &Piece, along: usize) -> Result<Vec<Piece>> {
        let cell = self.frame.program.parameters[along];
        let [left, mut right] = halves(piece.ranges[along]);
        if !self.frame.program.model.domain(cell).is_real() {
            right.lo = right.lo.next_up();
        }
        let halves = [left, right].map(|half| self.frame.members(cell, half));
        let own = |half: Interval| {
            let ranges = [&piece.ranges[..along], &[half], &piece.ranges[along + 1..]].concat();
            Ok(Piece { bounds: self.enclose(&ranges, piece.level)?, ranges, ..piece.clone() })
        };
        halves.into_iter().filter(|half| !half.is_empty()).map(own).collect()
    }

    /// The middle of a piece, but on the edge of the whole box where the best case so far is.
    fn promising(&self, piece: &Piece, target: usize) -> Case {
        let mut case = self.cases[target].clone();
        for ((x, range), whole) in case.point.iter_mut().zip(&piece.ranges).zip(&self.whole) {
            if !(range.contains(*x) && [whole.lo, whole.hi].contains(x)) {
                *x = range.mid();
            }
        }
        case
    }

    /// The parameter along which to cut a piece, if any is worth it.
    fn direction(&self, piece: &Piece, target: usize) -> Option<usize> {
        let greatest = self.effects.iter().map(|effects| effects[target / 2]).fold(f64::MIN_POSITIVE, f64::max);
        let share = |at: usize| piece.ranges[at].width() / self.whole[at].width();
        let worth = |&at: &usize| share(at) * (self.effects[at][target / 2] / greatest).max(0.05);
        (0..self.whole.len()).filter(|&at| share(at) > 1e-12).max_by(|a, b| worth(a).total_cmp(&worth(b)))
    }

    /// By time, and then by item.
    pub fn ends(&self) -> Vec<[End; 2]> {
        let end = |target: usize| {
            let bound = self.pieces.iter().map(|piece| piece.bounds[target]).fold(f64::NEG_INFINITY, f64::max);
            let (reached, tolerance) = (self.reached[target], 2.0 * self.tolerance_above(TINY, target, bound));
            // A path outside the enclosure was followed wrongly, as when it stepped over a pulse.
            let reached = if reached - bound > tolerance { f64::NEG_INFINITY } else { reached };
            End { bound, reached, is_tight: bound - reached <= tolerance }
        };
        (0..self.reached.len() / 2).map(|at| [end(2 * at), end(2 * at + 1)]).collect()
    }
}
