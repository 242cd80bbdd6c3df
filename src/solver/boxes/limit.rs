//! What happens at the far end of a box and round a single solution: divergence, limits and isolation.

use super::Extent;
use super::prune::{Region, Search};
use super::system::{OBJECTIVE, Sense, System};
use super::witness::points;
use crate::expr::{Binary, Id, Node, Unary};
use crate::interval::Interval;
use crate::judge::tolerance::{DIGITS, NARROW};
use crate::model::Domain;

impl Search<'_> {
    /// Whether the objective surely falls without end in the surveyed box, given that all of it is feasible.
    /// In a `narrow` box, an operand that may be 0 is taken to reach 0.
    pub fn diverges(&self, system: &System, narrow: bool) -> bool {
        let values = &self.survey.affine.values;
        // By node: whether it surely has no bound below, and none above.
        let mut ways: Vec<[bool; 2]> = Vec::with_capacity(system.size());
        for (&node, value) in system.tape.expr.nodes.iter().zip(values) {
            let (range, way) = (|id: Id| values[id as usize].range, |id: Id| ways[id as usize]);
            let grows = |id: Id| way(id) != [false; 2];
            let vanishes = |id: Id| narrow && range(id).contains(0.0);
            let apart = |id: Id| range(id).mignitude() > 0.0;
            // Where a node is known to grow and its range has one finite end, that settles the direction.
            let signed =
                |grows: bool| [grows && value.range.hi < f64::INFINITY, grows && value.range.lo > f64::NEG_INFINITY];
            let sum = |a: ([bool; 2], Interval), b: ([bool; 2], Interval)| {
                let one =
                    |way: [bool; 2], other: Interval| [way[0] && other.hi.is_finite(), way[1] && other.lo.is_finite()];
                [0, 1].map(|end| one(a.0, b.1)[end] || one(b.0, a.1)[end])
            };
            let flipped = |id: Id| [way(id)[1], way(id)[0]];
            let scaled = |a: Id, by: Id| match range(by) {
                by if by.lo >= 0.0 => way(a),
                by if by.hi <= 0.0 => flipped(a),
                _ => [false; 2],
            };
            let infinite = [value.range.lo.is_infinite(), value.range.hi.is_infinite()];
            ways.push(match node {
                Node::Slot(_) if !value.is_fixed() => infinite,
                Node::Unary(Unary::Neg, a) => flipped(a),
                Node::Unary(Unary::Abs | Unary::Cosh, a) => [false, grows(a)],
                Node::Unary(Unary::Tan, a) => [narrow && range(a).magnitude() < 1e14 && !value.range.is_bounded(); 2],
                Node::Unary(Unary::Exp | Unary::Sqrt, a) => [false, way(a)[1]],
                Node::Unary(Unary::Log | Unary::Log10, a) => [vanishes(a), way(a)[1]],
                Node::Unary(Unary::Sinh | Unary::Floor | Unary::Ceil | Unary::Round, a) => way(a),
                Node::Binary(Binary::Add, a, b) => sum((way(a), range(a)), (way(b), range(b))),
                Node::Binary(Binary::Sub, a, b) => sum((way(a), range(a)), (flipped(b), -range(b))),
                Node::Binary(Binary::Mul, a, b) if grows(a) && apart(b) => scaled(a, b),
                Node::Binary(Binary::Mul, a, b) if apart(a) => scaled(b, a),
                Node::Binary(Binary::Div, a, b) if apart(a) && vanishes(b) => infinite,
                Node::Binary(Binary::Div, a, b) if range(b).is_bounded() => scaled(a, b),
                Node::Binary(Binary::Pow, a, b) if vanishes(a) && range(b).hi < 0.0 => infinite,
                Node::Binary(Binary::Pow, a, b) => {
                    signed(grows(a) && range(b).lo > 0.0 && value.defined || range(a).lo > 1.0 && way(b)[1])
                }
                Node::Binary(Binary::Max, a, b) => [false, way(a)[1] || way(b)[1]],
                Node::Binary(Binary::Min, a, b) => [way(a)[0] || way(b)[0], false],
                Node::If(c, a, b) if range(c).is_point() => way(if range(c).lo == 0.0 { b } else { a }),
                _ => [false; 2],
            });
        }
        ways[system.roots(OBJECTIVE)[0] as usize][0]
    }

    /// Whether a box at the foot of a logarithm may hold a solution that is too near to 0 for floats.
    pub fn may_underflow(&mut self, region: &Region) -> bool {
        let is_possible = self.look(&region.system, &region.ranges);
        let mut nodes = region.system.tape.expr.nodes.iter().zip(&self.survey.affine.values);
        let is_foot = |node: Node| matches!(node, Node::Unary(Unary::Log | Unary::Log10, _));
        is_possible && nodes.any(|(&node, value)| is_foot(node) && value.range.lo == f64::NEG_INFINITY)
    }

    /// Whether a solution is only near the optimum: it lies against a strict inequality, or the objective
    /// goes on falling as a variable goes to infinity.
    pub fn is_approach(&mut self, system: &System, point: &[f64]) -> bool {
        let space = self.space;
        if self.is_against_open_end(system, point) && !self.can_leave_open_end(system, point) {
            return true;
        }
        (0..point.len()).flat_map(|at| [(at, 1.0), (at, -1.0)]).any(|(at, sign)| {
            let (mut ranges, beyond) = (points(point), Interval::new(2.0 * point[at].abs() + 1.0, f64::INFINITY));
            ranges[at] = beyond * Interval::point(sign);
            sign * point[at] > 1.0 && ranges[at].within(space.domain[at]) && self.look(system, &ranges) && {
                let objective = self.survey.sides(system, OBJECTIVE)[0];
                self.differentiate(system);
                let slope = self.survey.slopes(OBJECTIVE)[at] * Interval::point(sign);
                self.survey.pending().is_empty() && objective.continuous && slope.hi <= 0.0 && slope.lo < 0.0
            }
        })
    }

    /// Whether a step in one variable gets clear of the strict inequalities, and loses nothing.
    fn can_leave_open_end(&mut self, system: &System, point: &[f64]) -> bool {
        let value = system.objective(point);
        (0..point.len()).flat_map(|at| [(at, 1e-6), (at, -1e-6)]).any(|(at, share)| {
            let mut moved = point.to_vec();
            moved[at] = self.space.variables[at].nearest(point[at] + share * point[at].abs().max(1.0));
            self.value(system, &moved).is_some_and(|other| other <= value)
                && self.is_root(system, &moved)
                && !self.is_against_open_end(system, &moved)
        })
    }

    fn is_against_open_end(&mut self, system: &System, point: &[f64]) -> bool {
        let mut ranges = points(point);
        for (at, range) in ranges.iter_mut().enumerate().filter(|pair| self.space.variables[pair.0].is_real()) {
            let reach = DIGITS * point[at].abs().max(self.space.domain[at].width().min(1.0));
            *range = (*range + Interval::new(-reach, reach)).meet(self.space.domain[at]);
        }
        system.senses.iter().any(|sense| sense.is_strict())
            && self.look(system, &ranges)
            && self.survey.pending().any(|place| self.survey.sense(system, place).is_strict())
    }

    /// The variables in which a solution is not proved to be isolated, with no ends.
    pub fn loose(&mut self, point: &[f64]) -> Vec<Extent> {
        let (space, system) = (self.space, &*self.space.system);
        let ceiling = std::mem::replace(&mut self.ceiling, f64::INFINITY);
        let reals: Vec<usize> = (0..point.len()).filter(|&at| space.variables[at].is_real()).collect();
        let mut fixed = self.prove(system, &points(point), &reals).map_or(Vec::new(), |proof| proof.solved);
        // What was solved for still moves if the equations depend on another real variable.
        let mut about = points(point);
        reals.iter().for_each(|&at| {
            about[at] = about[at] + Interval::new(-NARROW, NARROW) * Interval::point(1.0 + point[at].abs())
        });
        if !fixed.is_empty() && self.look(system, &about) {
            self.differentiate(system);
            let survey = &self.survey;
            let moves = |place: usize| {
                reals.iter().any(|at| !fixed.contains(at) && survey.slopes(place)[*at] != Interval::ZERO)
            };
            if survey.pending().any(|place| survey.sense(system, place) == Sense::Equal && moves(place)) {
                fixed.clear();
            }
        }
        self.narrower.forget();
        let mut is_isolated = |at: usize| {
            fixed.contains(&at)
                || !space.variables[at].is_real()
                    && [-1.0, 1.0].iter().all(|step| {
                        let mut ranges = points(point);
                        reals.iter().for_each(|&other| ranges[other] = space.domain[other]);
                        ranges[at] = Interval::point(point[at] + step);
                        let is_counted = matches!(space.variables[at].domain, Domain::Integers { .. });
                        !is_counted || !ranges[at].within(space.domain[at]) || !self.narrow(system, &mut ranges)
                    })
        };
        let unknown = |at: usize| Extent { cell: space.variables[at].cell, ends: [f64::NAN; 2], open: [false; 2] };
        let extents = (0..point.len()).filter(|&at| !is_isolated(at)).map(unknown).collect();
        self.ceiling = ceiling;
        extents
    }
}
