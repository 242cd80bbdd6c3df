//! Finds and checks single solutions.

use super::descent::Descent;
use super::prune::Search;
use super::system::{OBJECTIVE, Sense, System};
use crate::expr::{Binary, Id, Node, Unary};
use crate::interval::{Enclosure, Interval};
use crate::judge::tolerance::{CANCELLATION, NARROW};

pub fn points(point: &[f64]) -> Vec<Interval> {
    point.iter().map(|&x| Interval::point(x)).collect()
}

/// A number with few digits, if rounding within `reach` may have moved it to `x`.
pub fn tidy(x: f64, reach: f64) -> f64 {
    let simplest = Interval::new(x - reach, x + reach).simplest();
    let is_short = Interval::new(simplest - 1e3 * reach, simplest + 1e3 * reach).simplest() == simplest;
    if is_short && x.is_finite() { simplest } else { x }
}

impl Search<'_> {
    /// The members of the domains that are nearest to what `pick` takes from each variable's range.
    pub fn member(&self, ranges: &[Interval], pick: impl Fn(usize, Interval) -> f64) -> Vec<f64> {
        let member = |(at, &range): (usize, &Interval)| self.space.variables[at].nearest(range.clamp(pick(at, range)));
        ranges.iter().enumerate().map(member).collect()
    }

    /// A box round a point, in which the real variables have this relative room.
    pub fn about(&self, point: &[f64], room: f64) -> Vec<Interval> {
        let rooms = self.space.variables.iter().map(|variable| if variable.is_real() { room } else { 0.0 });
        rooms.zip(points(point)).map(|(room, x)| x * Interval::new(1.0 - room, 1.0 + room)).collect()
    }

    /// The objective on floats, if every row is defined and all but the equations hold.
    pub fn value(&mut self, system: &System, point: &[f64]) -> Option<f64> {
        let mut values = Vec::new();
        self.meter.spend(10 + system.size() / 2);
        system.tape.run(point, &mut values);
        let passes = |row: usize| match (system.senses[row], system.sides(&values, row)) {
            (_, [left, right]) if left.is_nan() || right.is_nan() => false,
            (sense, [left, right]) => sense == Sense::Equal || sense.truth(left, right) == 1.0,
        };
        system.rows().all(passes).then(|| system.sides(&values, OBJECTIVE)[0])
    }

    /// Whether the equations hold at a point, or are proved to hold at one that is the same but for rounding.
    pub fn is_root(&mut self, system: &System, point: &[f64]) -> bool {
        let (ranges, mut values) = (points(point), Vec::<Enclosure>::new());
        let mut equations = system.rows().filter(|&row| system.senses[row] == Sense::Equal).peekable();
        if equations.peek().is_none() {
            return true;
        }
        self.meter.spend(2 * system.size());
        system.tape.expr.run(&mut values, |slot| system.tape.enclosure(&ranges, slot));
        if equations.map(|row| system.sides(&values, row)).all(|[a, b]| a.range.is_point() && a.range == b.range) {
            return true;
        }
        if !self.look(system, &self.about(point, CANCELLATION)) {
            return false;
        }
        let variables = &self.space.variables;
        let reals: Vec<usize> = (0..point.len()).filter(|&at| variables[at].is_real()).collect();
        let is_inside = |&at: &usize| !<[f64; 2]>::from(variables[at].domain.hull()).contains(&point[at]);
        let inner: Vec<usize> = reals.iter().copied().filter(is_inside).collect();
        let tries = if inner.len() == reals.len() { 1 } else { 2 };
        [inner, reals].iter().take(tries).any(|columns| {
            self.prove(system, &ranges, columns).is_some_and(|proof| {
                let is_near = |&at: &usize| {
                    let (range, x) = (proof.ranges[at], point[at]);
                    let is_allowed = !range.meet(self.space.domain[at]).is_empty();
                    is_allowed
                        && (range.clamp(x) - x).abs()
                            <= 1e-13 * x.abs() + (100.0 * range.width()).min(1e-13 * self.space.unit)
                };
                proof.holds && proof.solved.iter().all(is_near)
            })
        })
    }

    /// A checked solution that the local method reaches from `start`, within `bounds`, and its objective.
    /// One that is no better than the ceiling is not worth checking.
    pub fn descend(
        &mut self,
        system: &System,
        start: Vec<f64>,
        bounds: &[Interval],
        near: &[Interval],
    ) -> Option<(f64, Vec<f64>)> {
        let mut point = start;
        for (counts, margin) in [(true, 0.0), (false, 0.0), (false, 1e-15), (false, 1e-13)] {
            let mut descent = Descent::new(self, system, point, bounds, near)?;
            descent.run(counts, margin)?;
            point = descent.point;
            match self.value(system, &point) {
                Some(value) if value > self.ceiling + NARROW * self.ceiling.abs() => return None,
                Some(value) if self.is_root(system, &point) => return Some((value, point)),
                Some(_) if !counts => {
                    // A variable that should be 0 may have been left a trace.
                    point.iter_mut().filter(|x| x.abs() < 1e-14 * self.space.unit).for_each(|x| *x = 0.0);
                    let point = self.member(bounds, |at, _| point[at]);
                    return self
                        .value(system, &point)
                        .filter(|_| self.is_root(system, &point))
                        .map(|value| (value, point));
                }
                _ => {}
            }
        }
        None
    }

    /// Whether a narrow box lies on the edge of a strict inequality, or about a pole.
    pub fn is_gap(&mut self, system: &System, ranges: &[Interval]) -> bool {
        !self.look(system, ranges)
            || self.survey.pending().any(|place| self.survey.sense(system, place).is_strict())
            || self.sees_pole(system)
    }

    fn sees_pole(&self, system: &System) -> bool {
        let is_wild = |side: &Enclosure| !side.defined && !side.range.is_bounded();
        self.survey.pending().any(|place| self.survey.sides(system, place).iter().any(is_wild))
    }

    /// A point of a narrow box at which rounding cannot tell the rows from holding, as at a multiple root.
    /// The variables that are not `live` stay as near to their starts as the box allows.
    pub fn blurred_root(&mut self, system: &System, ranges: &[Interval], live: &[usize]) -> Option<Vec<f64>> {
        let space = self.space;
        let picks: [fn(Interval) -> f64; 4] = [Interval::simplest, Interval::mid, |range| range.lo, |range| range.hi];
        let pick = |pick: fn(Interval) -> f64| {
            self.member(ranges, |at, range| if live.contains(&at) { pick(range) } else { space.variables[at].start })
        };
        let mut candidates = picks.map(pick).to_vec();
        if let Some(mut descent) = Descent::new(self, system, candidates[1].clone(), ranges, ranges) {
            descent.run(false, 0.0);
            candidates.insert(2, descent.point);
        }
        candidates.into_iter().find(|point| {
            let mut about = points(point);
            for &at in live.iter().filter(|&&at| space.variables[at].is_real()) {
                let reach = 4e-16 * point[at].abs() + NARROW * ranges[at].width();
                about[at] = about[at] + Interval::new(-reach, reach);
            }
            let mut values = Vec::new();
            system.tape.run(point, &mut values);
            let is_defined = system.rows().all(|row| !system.sides(&values, row).iter().any(|side| side.is_nan()));
            let is_kink = |switch: &(Id, Interval)| {
                let node = system.tape.expr.node(switch.0);
                matches!(node, Node::Unary(Unary::Abs, _) | Node::Binary(Binary::Min | Binary::Max, ..))
            };
            is_defined
                && !self.is_gap(system, &about)
                && self.survey.switches.iter().all(is_kink)
                && !self.is_fringe(system, &about, live)
        })
    }

    /// Whether rounding also hides the verdict a good way off from the surveyed box, as along an asymptote, or all
    /// the way to a hole beside it.
    fn is_fringe(&mut self, system: &System, about: &[Interval], live: &[usize]) -> bool {
        let (space, doubted) = (self.space, self.survey.rows.clone());
        let may_fade = |at: usize| live.len() == 1 || about[at].mignitude() > 1e3 * space.largest;
        let reals = live.iter().filter(|&&at| doubted.len() > 1 && space.variables[at].is_real() && may_fade(at));
        reals.flat_map(|&at| [(at, -0.0786), (at, 0.0786)]).any(|(at, share)| {
            let mut moved = about.to_vec();
            moved[at] = about[at] + Interval::point(share * about[at].magnitude().max(1.0));
            let mut is_doubted = |moved: &[Interval]| self.look(system, moved) && self.survey.rows == doubted;
            if moved[at].within(space.domain[at]) && is_doubted(&moved) {
                return true;
            }
            let near = about[at] + Interval::new(-1e-6, 1e-6) * Interval::point(about[at].magnitude().max(space.unit));
            moved[at] = (about[at] + Interval::point(near.simplest())) * Interval::point(0.5);
            is_doubted(&moved) && {
                moved[at] = near;
                self.look(system, &moved) && self.sees_pole(system)
            }
        })
    }
}
