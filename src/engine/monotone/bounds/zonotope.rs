//! Encloses smooth flows by their mean-value form, after Lohner and Kühn.
//!
//! The set is a centre plus a sum of line segments, so it can turn and shear where a box would have to
//! grow. The centre takes second-order Taylor steps, and the segments follow an enclosure of the flow's
//! Jacobian. The excess shrinks with the square of the set's size.

use super::barrier::Pace;
use super::frame::Frame;
use super::program::{Goal, Program};
use crate::base::budget::Stop;
use crate::interval::Interval;

const MOST_STATES: usize = 24;
/// For each state, how many segments of error are kept before the least are merged.
const SEGMENTS: usize = 24;

/// This covers the rounding in a sum of up to a million sizes.
const ROUNDED_UP: f64 = 1.0 + 1e-9;

/// What is known at one time.
pub struct Section {
    pub states: Vec<Interval>,
    pub outputs: Vec<Interval>,
}

pub fn suits(program: &Program) -> bool {
    program.states.len() <= MOST_STATES && program.rates.iter().all(|rate| rate.lineage.is_some())
}

fn unit(radius: f64) -> Interval {
    Interval::new(-radius, radius)
}

/// A sum of products, widened once for all its roundings. It is several times faster than rounding each.
#[inline]
fn dot(a: &[Interval], b: impl IntoIterator<Item = Interval>) -> Interval {
    let (least, greatest) = (|a: f64, b: f64| if a < b { a } else { b }, |a: f64, b: f64| if a > b { a } else { b });
    let (mut lo, mut hi, mut size) = (0.0, 0.0, 0.0);
    for (a, b) in a.iter().zip(b) {
        let ends = [a.lo * b.lo, a.lo * b.hi, a.hi * b.lo, a.hi * b.hi];
        lo += least(least(ends[0], ends[1]), least(ends[2], ends[3]));
        hi += greatest(greatest(ends[0], ends[1]), greatest(ends[2], ends[3]));
        size += ends[0].abs() + ends[1].abs() + ends[2].abs() + ends[3].abs();
    }
    let error = size * f64::EPSILON * (a.len() + 2) as f64;
    if error.is_finite() { Interval { lo: lo - error, hi: hi + error } } else { Interval::ALL }
}

/// The states are `centre + carry * v` for some v in the sum of the segments, each taken from -1 to 1.
/// A vector has an entry for each of the program's variables but the time.
struct Set<'f, 'a> {
    frame: &'f mut Frame<'a>,
    states: usize,
    /// The constants' part is a point.
    centre: Vec<Interval>,
    /// A row for each state.
    carry: Vec<Vec<Interval>>,
    /// The first are one for each constant. The rest hold errors, and have no part in the constants.
    segments: Vec<Vec<f64>>,
    /// The hull of the segments' sum.
    extent: Vec<Interval>,
    /// The rates in the last step, and their slopes.
    rates: Vec<Interval>,
    slopes: Vec<Vec<Interval>>,
    /// The slopes at the centre in the last step, and how much they had changed over it.
    last_slopes: Vec<f64>,
    wear: f64,
}

/// The sections for as many of the times as could be reached, from a frame that is settled.
pub fn enclose(frame: &mut Frame, pace: Pace) -> Result<Vec<Section>, Stop> {
    let (saved, mut sections) = (frame.values.clone(), Vec::new());
    if let Some(mut set) = Set::start(frame) {
        set.follow(pace, &mut sections)?;
    }
    frame.values = saved;
    Ok(sections)
}

impl<'f, 'a> Set<'f, 'a> {
    fn start(frame: &'f mut Frame<'a>) -> Option<Set<'f, 'a>> {
        let program = frame.program;
        let (states, size) = (program.states.len(), program.variables.len() - 1);
        let (mut centre, mut segments) = (vec![Interval::ZERO; size], Vec::new());
        for at in states..size {
            let range =
                Some(frame.range(program.variables[at])).filter(|range| range.is_bounded() && !range.is_empty())?;
            centre[at] = Interval::point(range.mid());
            segments.push(vec![0.0; size]);
            segments[at - states][at] = (range - centre[at]).magnitude();
        }
        let (rates, slopes) = (vec![Interval::ZERO; states], vec![vec![Interval::ZERO; size + 1]; states]);
        let mut set = Set {
            frame,
            states,
            centre,
            carry: Vec::new(),
            segments,
            extent: Vec::new(),
            rates,
            slopes,
            last_slopes: Vec::new(),
            wear: 0.0,
        };
        set.measure();
        let hull = set.hull();
        for (at, start) in program.starts.iter().enumerate() {
            (set.centre[at], set.carry[at]) = set.expand(start, Interval::ZERO, &hull, &set.centre.clone());
        }
        (set.centre.iter().all(|range| !range.is_empty()) && set.fold(&[])).then_some(set)
    }

    fn put(&mut self, time: Interval, ranges: &[Interval]) {
        let cells = &self.frame.program.variables;
        cells.iter().zip(ranges.iter().chain([&time])).for_each(|(&cell, &range)| self.frame.set(cell, range));
    }

    /// A goal's value at the centre and its slopes over the hull, or else its range and no slopes.
    fn expand(
        &mut self,
        goal: &Goal,
        time: Interval,
        hull: &[Interval],
        centre: &[Interval],
    ) -> (Interval, Vec<Interval>) {
        let mut slopes = vec![Interval::ZERO; hull.len() + 1];
        self.put(time, hull);
        let mut value = self.frame.derive(goal);
        if value.continuous {
            self.frame.gradient(goal, &mut slopes);
            if slopes[..hull.len()].iter().all(|slope| slope.is_bounded()) {
                self.put(time, centre);
                value = self.frame.derive(goal);
            } else {
                slopes.fill(Interval::ZERO);
            }
        }
        slopes.pop();
        (value.range, slopes)
    }

    /// Starts the carry afresh from the segments.
    fn measure(&mut self) {
        let size = self.centre.len();
        let sum = |at: usize| unit(ROUNDED_UP * self.segments.iter().map(|segment| segment[at].abs()).sum::<f64>());
        self.extent = (0..size).map(sum).collect();
        let row = |state: usize| (0..size).map(|at| Interval::point(f64::from(at == state))).collect();
        self.carry = (0..self.states).map(row).collect();
    }

    fn hull(&self) -> Vec<Interval> {
        let offset =
            |at: usize| self.carry.get(at).map_or(self.extent[at], |row| dot(row, self.extent.iter().copied()));
        (0..self.centre.len()).map(|at| self.centre[at] + offset(at)).collect()
    }

    /// Applies the carry to the segments, and adds one for each state's error. False if that has no bound.
    fn fold(&mut self, scales: &[f64]) -> bool {
        let (states, size) = (self.states, self.centre.len());
        let middles: Vec<Interval> = self.centre[..states].iter().map(|range| Interval::point(range.mid())).collect();
        let mut errors: Vec<f64> =
            self.centre.iter().zip(&middles).map(|(&range, &middle)| (range - middle).magnitude()).collect();
        self.centre[..states].copy_from_slice(&middles);
        let mut moved = Vec::new();
        for segment in &mut self.segments {
            moved.clear();
            moved.extend(self.carry.iter().map(|row| dot(row, segment.iter().map(|&x| Interval { lo: x, hi: x }))));
            for (at, &range) in moved.iter().enumerate() {
                segment[at] = range.mid();
                errors[at] += (range.hi - segment[at]).max(segment[at] - range.lo);
            }
        }
        self.frame.work += self.segments.len() * states * (size + 4) / 4;
        if self.segments.len() > size - states + SEGMENTS * states {
            // Girard's rule: those that are nearly along an axis lose the least by being boxed.
            let loss = |segment: &Vec<f64>| {
                let parts = segment.iter().zip(scales).map(|(x, scale)| x.abs() / scale);
                parts.clone().sum::<f64>() - parts.fold(0.0, f64::max)
            };
            self.segments[size - states..].sort_by(|a, b| loss(b).total_cmp(&loss(a)));
            for segment in self.segments.drain(size - states + SEGMENTS * states * 3 / 4..) {
                errors.iter_mut().zip(segment).for_each(|(error, x)| *error += x.abs());
            }
        }
        for (at, error) in errors.iter().enumerate().filter(|pair| *pair.1 != 0.0) {
            self.segments.push((0..size).map(|own| if own == at { ROUNDED_UP * error } else { 0.0 }).collect());
        }
        self.measure();
        errors.iter().all(|error| error.is_finite()) && middles.iter().all(|middle| middle.magnitude() < 1e300)
    }

    fn follow(&mut self, pace: Pace, sections: &mut Vec<Section>) -> Result<(), Stop> {
        let (mut now, mut step, mut strain, mut turn) = (0.0, f64::INFINITY, 0.0, 0);
        for &time in pace.times {
            while now < time {
                turn += 1;
                if turn % 16 == 0 {
                    self.frame.budget.check()?;
                }
                let hull = self.hull();
                let paced = (0..self.states).map(|at| pace.step(at, hull[at].magnitude(), self.rates[at].magnitude()));
                step = paced.fold(step, f64::min);
                let is_lost = (0..self.states).any(|at| hull[at].width() > 4.0 * pace.scales[at]);
                if is_lost || step < 1e-12 * pace.horizon() || self.frame.work > pace.limit {
                    return Ok(());
                }
                let (then, may_jump) = (time.min(now + step), step <= pace.horizon() / pace.steps / 8.0);
                let Some(own) = self.step(&hull, Interval::new(now, then), pace.scales, may_jump) else {
                    step /= 2.0;
                    continue;
                };
                // The slopes are known only as well as they hold still over a step, and what that costs compounds.
                let wanted = if then < time { 0.4 / (pace.horizon() * self.wear) } else { 1.0 };
                let least = step.min(pace.horizon() / pace.steps / 256.0);
                (now, step, strain) = (then, least.max(step * wanted.clamp(0.7, 1.25)), strain + own);
                // Within the carry, errors grow as they would in a box.
                if strain > 0.15 || now == time {
                    strain = 0.0;
                    if !self.fold(pace.scales) {
                        return Ok(());
                    }
                }
            }
            sections.push(self.section(time));
        }
        Ok(())
    }

    /// Takes a step if it can, and gives its length times the flow's Lipschitz constant.
    fn step(&mut self, hull: &[Interval], span: Interval, scales: &[f64], may_jump: bool) -> Option<f64> {
        let (goals, states) = (&self.frame.program.rates, self.states);
        let length = Interval::point(span.hi) - Interval::point(span.lo);
        let (sweep, mut tube) = (Interval::new(0.0, length.hi), hull.to_vec());
        // Picard's test: a box holds the step if the rates on it cannot carry a solution out.
        let is_smooth = (0..4).find_map(|_| {
            for at in 0..states {
                let travel = sweep * self.rates[at];
                tube[at] = hull[at] + travel + unit(0.2 * travel.width() + 1e-14 * (scales[at] + hull[at].magnitude()));
            }
            self.put(span, &tube);
            let (mut holds, mut is_smooth) = (true, true);
            for (at, goal) in goals.iter().enumerate() {
                let rate = self.frame.derive(goal);
                let (reach, is_sound) =
                    (hull[at] + sweep * rate.range, rate.range.is_bounded() && !rate.range.is_empty());
                holds &= is_sound && tube[at].lo < reach.lo && reach.hi < tube[at].hi;
                self.rates[at] = if is_sound { rate.range } else { Interval::ZERO };
                is_smooth &= rate.continuous;
                if holds && is_smooth {
                    self.frame.gradient(goal, &mut self.slopes[at]);
                    is_smooth = self.slopes[at].iter().all(|slope| slope.is_bounded());
                }
            }
            holds.then_some(is_smooth)
        })?;
        if !is_smooth {
            // Across a jump, all that is known is that each solution moves at one of the rates.
            may_jump.then_some(())?;
            (0..states).for_each(|at| self.centre[at] = self.centre[at] + length * self.rates[at]);
            return Some(0.02);
        }
        let pull = |row: &Vec<Interval>| dot(&row[..states], scales.iter().map(|&scale| unit(scale)));
        let pulls: Vec<Interval> = self.slopes.iter().map(pull).collect();
        let strain = (0..states).map(|at| (length * pulls[at] / Interval::point(scales[at])).hi).fold(0.0, f64::max);
        (strain <= 0.3).then_some(())?;
        self.bend(length, &pulls, scales, strain);
        self.advance(span, length);
        self.measure_wear(scales);
        Some(strain)
    }

    /// Moves the carry by a second-order step of the variational equation, with Grönwall's bound on the rest.
    fn bend(&mut self, length: Interval, pulls: &[Interval], scales: &[f64], strain: f64) {
        let (states, size, mut change) = (self.states, self.centre.len(), Vec::new());
        // The divisor is 6 in exact terms; the slack covers the rounding of this bound.
        let (half, rest) = (Interval::point(0.5) * length * length, length.hi * strain / (5.99 * (1.0 - strain)));
        for column in 0..size {
            let direct = |row: &[Interval]| if column < states { Interval::ZERO } else { row[column] };
            change.clear();
            change
                .extend(self.slopes.iter().map(|row| direct(row) + dot(row, self.carry.iter().map(|own| own[column]))));
            let share = change.iter().zip(scales).map(|(change, scale)| change.magnitude() / scale).fold(0.0, f64::max);
            for (at, row) in self.carry.iter_mut().enumerate() {
                let second = dot(&self.slopes[at], change.iter().copied());
                let terms = [row[column], change[at], second, pulls[at]];
                row[column] = dot(&[Interval::ONE, length, half, Interval::point(length.hi * rest * share)], terms);
            }
        }
        self.frame.work += size * states * (states + 4) / 2;
    }

    /// Moves the centre by a Taylor step.
    fn advance(&mut self, span: Interval, length: Interval) {
        let (goals, centre) = (&self.frame.program.rates, self.centre.clone());
        let mut tube = centre.clone();
        (0..self.states).for_each(|at| tube[at] = centre[at] + Interval::new(0.0, length.hi) * self.rates[at]);
        self.put(span, &tube);
        let mut rates = Vec::with_capacity(self.states);
        for (goal, slopes) in goals.iter().zip(&mut self.slopes) {
            rates.push(self.frame.derive(goal).range);
            self.frame.gradient(goal, slopes);
        }
        self.put(Interval::point(span.lo), &centre);
        for (at, (goal, slopes)) in goals.iter().zip(&self.slopes).enumerate() {
            let bend = dot(slopes, rates.iter().copied()) + slopes[centre.len()];
            let rate = self.frame.derive(goal).range + Interval::point(0.5) * length * bend;
            self.centre[at] = centre[at] + length * rate.meet(rates[at]);
        }
    }

    fn measure_wear(&mut self, scales: &[f64]) {
        let states = self.states;
        self.last_slopes.resize(states * states, f64::NAN);
        self.wear = 0.0;
        for ((row, last), scale) in self.slopes.iter().zip(self.last_slopes.chunks_mut(states)).zip(scales) {
            let change = |((last, slope), scale): ((&mut f64, &Interval), &f64)| {
                (std::mem::replace(last, slope.mid()) - slope.mid()).abs() * scale
            };
            self.wear = self.wear.max(last.iter_mut().zip(row).zip(scales).map(change).sum::<f64>() / (2.0 * scale));
        }
    }

    /// Straight after a fold.
    fn section(&mut self, time: f64) -> Section {
        let (hull, centre, goals) = (self.hull(), self.centre.clone(), &self.frame.program.outputs);
        let output = |goal: &Goal| {
            if goal.lineage.is_none() {
                return Interval::ALL;
            }
            let (value, slopes) = self.expand(goal, Interval::point(time), &hull, &centre);
            let along = |segment: &Vec<f64>| dot(&slopes, segment.iter().map(|&x| Interval::point(x)));
            self.segments.iter().fold(value, |sum, segment| sum + unit(along(segment).magnitude()))
        };
        let outputs = goals.iter().map(output).collect();
        Section { states: hull[..self.states].to_vec(), outputs }
    }
}
