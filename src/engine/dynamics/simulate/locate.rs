//! Finds the first switch that turns within a step. Intervals rule most of the step out, so that a brief
//! crossing is not missed, and the Illinois method finds the instant.
//!
//! A comparison that is crossed rests at equality first, where `now` events see it. The next step shows
//! which way it leaves.

use super::circuit::Switch;
use super::point::{Point, reading};
use super::stretch::Stretch;
use crate::numeric::bracket::Bracket;

/// The most pieces of one step that intervals look at. What is left of it is only sampled.
const MOST_PIECES: usize = 2000;

#[derive(Default)]
pub struct Locator {
    /// By switch: its margin when the step began, and the allowance for rounding.
    margins: Vec<(f64, f64)>,
    /// The switches that are past their edges a little after the instant that was found.
    crossing: Vec<usize>,
    /// Switches with their new values.
    pub turns: Vec<(usize, f64)>,
}

impl Point<'_> {
    fn held(&self, switch: usize) -> f64 {
        self.values[self.circuit.switches[switch].node as usize]
    }

    /// The gap between a comparison's sides, and how much of that rounding could explain.
    pub fn gap(&self, switch: usize) -> (f64, f64) {
        let Switch { operand, other, .. } = self.circuit.switches[switch];
        let (a, b) = (self.values[operand as usize], other.map_or(0.0, |other| self.values[other as usize]));
        (a - b - self.origins[switch], 4.0 * f64::EPSILON * a.abs().max(b.abs()).min(f64::MAX))
    }

    /// How far a switch is from turning, which is negative once it is past, and the allowance for rounding.
    pub fn margin(&self, switch: usize) -> (f64, f64) {
        let ((gap, band), held) = (self.gap(switch), self.held(switch));
        (if self.is_floor(switch) { (gap - held).min(held + 1.0 - gap) } else { held * gap }, band)
    }

    fn is_floor(&self, switch: usize) -> bool {
        self.circuit.switches[switch].other.is_none()
    }

    fn watched(&self) -> impl Iterator<Item = usize> {
        (0..self.origins.len()).filter(|&switch| self.slides.iter().all(|slide| slide.switch != switch))
    }

    /// Whether it is at equality, or undefined.
    fn is_poised(&self, switch: usize) -> bool {
        self.held(switch).is_nan() || (self.held(switch) == 0.0 && !self.is_floor(switch))
    }

    /// The poised switches that have left, each with its new value.
    fn departures(&self) -> impl Iterator<Item = (usize, f64)> {
        self.watched().filter(|&switch| self.is_poised(switch)).filter_map(|switch| match self.gap(switch) {
            (gap, _) if gap.is_nan() => None,
            _ if self.held(switch).is_nan() => Some((switch, reading(&self.circuit.switches[switch], &self.values))),
            (gap, band) => (gap.abs() > band).then_some((switch, gap.signum())),
        })
    }

    fn is_past(&self, switch: usize) -> bool {
        let (margin, band) = self.margin(switch);
        margin < -band
    }
}

impl Locator {
    /// Call it where the step begins.
    pub fn begin(&mut self, point: &Point) {
        self.margins.clear();
        self.margins.extend((0..point.origins.len()).map(|switch| point.margin(switch)));
    }

    /// The time to which no switch turns.
    pub fn search(&mut self, point: &mut Point, stretch: &mut Stretch) -> f64 {
        self.turns.clear();
        self.crossing.clear();
        let end = self.departure(point, stretch);
        let crossing = self.crossing(point, stretch, end);
        if crossing.is_some() {
            self.turns.clear();
        }
        crossing.unwrap_or(end)
    }

    fn departure(&mut self, point: &mut Point, stretch: &Stretch) -> f64 {
        let (start, length, pass) = (stretch.start, stretch.end - stretch.start, &point.circuit.for_switches);
        if !point.watched().any(|switch| point.is_poised(switch)) {
            return stretch.end;
        }
        let mut has_left = |time: f64| {
            stretch.visit(point, pass, time);
            let has_left = point.departures().next().is_some();
            if has_left {
                self.turns = point.departures().collect();
            }
            has_left
        };
        let (mut lo, mut delay) = (start, (32.0 * f64::EPSILON * start).max(1e-18 * length));
        let mut hi = loop {
            let time = (start + delay).min(stretch.end);
            if has_left(time) {
                break time;
            } else if time == stretch.end {
                return time;
            }
            (lo, delay) = (time, 64.0 * delay.max(f64::MIN_POSITIVE));
        };
        if lo - start <= 1e-11 * length.max(start) {
            return start;
        }
        while hi - lo > 4.0 * f64::EPSILON * hi {
            let middle = 0.5 * (lo + hi);
            *if has_left(middle) { &mut hi } else { &mut lo } = middle;
        }
        hi
    }

    fn crossing(&mut self, point: &mut Point, stretch: &mut Stretch, end: f64) -> Option<f64> {
        let (circuit, length) = (point.circuit, end - stretch.start);
        // The shortest pieces: where a crossing shows at the end, and where one may hide inside.
        let finest = if circuit.is_wavy { [1e-9 * length; 2] } else { [length / 8.0, length / 4096.0] };
        let (mut from, mut width) = (stretch.start, length);
        for piece in 0.. {
            if from >= end {
                break;
            }
            let is_sampled = piece > MOST_PIECES;
            let to = (from + if is_sampled { length / 64.0 } else { width }).max(from.next_up()).min(end);
            if is_sampled || !is_clear(point, stretch, from, to) {
                stretch.visit(point, &circuit.for_switches, to);
                self.crossing = point.watched().filter(|&switch| point.is_past(switch)).collect();
                if !is_sampled && width > finest[usize::from(self.crossing.is_empty())] {
                    width /= 2.0;
                    continue;
                } else if !self.crossing.is_empty() {
                    return Some(self.instant(point, stretch, from, to));
                }
            }
            (from, width) = (to, 2.0 * width);
        }
        self.crossing.clear();
        None
    }

    fn instant(&self, point: &mut Point, stretch: &Stretch, mut lo: f64, hi: f64) -> f64 {
        let mut least = |time: f64| {
            stretch.visit(point, &point.circuit.for_switches, time);
            let margins = self.crossing.iter().map(|&switch| point.margin(switch));
            margins.fold((f64::INFINITY, 0.0), |least, own| if own.0 < least.0 { own } else { least })
        };
        let ((mut inside, mut band), outside, start) = (least(lo), least(hi).0, lo);
        // A switch that starts at its edge may go inside before it comes back.
        let mut delay = hi - lo;
        while inside <= band {
            delay /= 4.0;
            if delay <= f64::EPSILON * start.max(1e-3 * (stretch.end - start)) {
                return start;
            }
            lo = start + delay;
            (inside, band) = least(lo);
        }
        let mut bracket = Bracket::new((lo, inside), (hi, outside));
        for _ in 0..400 {
            let (lo, hi) = bracket.hull();
            let time = bracket.proposal().max(lo.next_up()).min(hi.next_down());
            if time <= lo {
                break;
            }
            let (margin, band) = least(time);
            if margin.abs() <= band / 4.0 {
                return time;
            }
            bracket.narrow(time, margin);
        }
        bracket.hull().1
    }

    /// Where the step has stopped, which is where the search said or else `early`, lists the switches that turn.
    /// So does one that would turn within a further share `ahead` of the step.
    pub fn arrive(&mut self, point: &Point, early: bool, ahead: f64) {
        if early {
            self.turns.clear();
            self.crossing.clear();
        }
        for switch in point.watched().filter(|&switch| !point.is_poised(switch)) {
            let ((margin, band), gap, held) = (point.margin(switch), point.gap(switch).0, point.held(switch));
            let crosses = self.crossing.contains(&switch);
            let (first, first_band) = self.margins[switch];
            let to_come = if ahead > 0.0 && first.is_finite() { (ahead * (first - margin)).max(0.0) } else { 0.0 };
            let value = match margin <= band + to_come && (crosses || first > first_band) {
                _ if gap.is_nan() => gap,
                false => continue,
                true if !point.is_floor(switch) => {
                    // The gap may have jumped, as it does at a pole.
                    if -margin > 1e-6 * (band / f64::EPSILON).max(1.0) { -held } else { 0.0 }
                }
                true if gap > held + 0.5 => (held + 1.0).max(gap.floor()),
                true if crosses => (held - 1.0).min(gap.floor()),
                true => continue,
            };
            self.turns.push((switch, value));
        }
    }
}

/// Whether no switch can be past its edge between two times.
fn is_clear(point: &mut Point, stretch: &mut Stretch, from: f64, to: f64) -> bool {
    stretch.enclose(point, &point.circuit.for_switches, from, to);
    point.watched().filter(|&switch| !point.is_poised(switch)).all(|switch| {
        let (Switch { operand, other, .. }, held) = (&point.circuit.switches[switch], point.held(switch));
        let a = stretch.ranges[*operand as usize];
        let margin = match other.map(|other| stretch.ranges[other as usize]) {
            None => (a.lo - held).min(held + 1.0 - a.hi),
            Some(b) if held > 0.0 => a.lo - b.hi - point.origins[switch],
            Some(b) => b.lo - a.hi + point.origins[switch],
        };
        margin >= 0.0 || (a.is_bounded() && margin >= -4.0 * f64::EPSILON * a.magnitude())
    })
}
