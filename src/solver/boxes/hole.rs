//! Encloses a quotient beside a point where it is 0/0, as an annuity is at a rate of 0.
//!
//! If both sides vanish where one variable has some value, then by Cauchy's mean-value theorem the quotient is one of
//! their slopes at a point on the way there.

use super::prune::Search;
use super::system::{OBJECTIVE, System};
use super::witness::tidy;
use crate::expr::{Binary, Expr, Id, Node, Smooth};
use crate::interval::{Enclosure, Interval};
use crate::judge::tolerance::{CANCELLATION, ROOM};

/// Each hole costs two passes of differentiation in every box.
const MOST_HOLES: usize = 8;
const MOST_QUOTIENTS: usize = 64;

pub struct Hole {
    quotient: Id,
    /// The numerator and the denominator, each as an expression of its own.
    sides: [Expr; 2],
    variable: usize,
    place: Interval,
}

/// A side's enclosure on a box, and its slope by one variable.
fn side(system: &System, expr: &Expr, ranges: &[Interval], variable: usize) -> (Enclosure, Interval) {
    let (mut values, mut slope) = (Vec::new(), Interval::ZERO);
    let value = expr.eval(&mut values, |slot| system.tape.enclosure(ranges, slot));
    let values: Vec<Interval> = values.iter().map(|value| value.range).collect();
    expr.differentiate(&values, &mut Vec::new(), |slot, own| {
        slope = if slot == variable { slope.plus(own) } else { slope }
    });
    (value, slope)
}

/// Where Newton's method finds the denominator to vanish along one variable.
fn zero(system: &System, denominator: &Expr, domain: &[Interval], variable: usize) -> Option<f64> {
    let mut point: Vec<Interval> = domain.iter().map(|range| Interval::point(range.mid())).collect();
    let mut x = if domain[variable].contains(0.0) { 0.0 } else { domain[variable].mid() };
    for _ in 0..30 {
        point[variable] = Interval::point(x);
        let (value, slope) = side(system, denominator, &point, variable);
        if value.range.contains(0.0) {
            return Some(tidy(x, 1e3 * ROOM * x.abs()));
        }
        x = Some(x - value.range.mid() / slope.mid()).filter(|x| x.is_finite())?;
    }
    None
}

pub fn holes(system: &System, domain: &[Interval]) -> Vec<Hole> {
    let (expr, mut values, mut holes) = (&system.tape.expr, Vec::new(), Vec::new());
    expr.run(&mut values, |slot| system.tape.range(domain, slot));
    let quotients = (0..).zip(&expr.nodes).filter_map(|(id, node)| match *node {
        Node::Binary(Binary::Div, a, b) if [a, b].iter().all(|&side| values[side as usize].contains(0.0)) => {
            Some((id, [a, b]))
        }
        _ => None,
    });
    for (quotient, sides) in quotients.take(MOST_QUOTIENTS) {
        let sides = sides.map(|side| expr.part(&[side]));
        let hole = sides[1].slots().filter(|&slot| slot < domain.len()).take(4).find_map(|variable| {
            let (place, mut ranges) = (Interval::around(zero(system, &sides[1], domain, variable)?), domain.to_vec());
            ranges[variable] = place;
            // As elsewhere, what rounding cannot tell from 0 is 0.
            let vanishes = |expr: &Expr| {
                let (value, slope) = side(system, expr, &ranges, variable);
                let size = if slope.is_bounded() { slope.magnitude() * place.magnitude() } else { 0.0 };
                value.range.contains(0.0) && value.range.width() <= CANCELLATION * size
            };
            sides.iter().all(vanishes).then_some((variable, place))
        });
        holes.extend(hole.map(|(variable, place)| Hole { quotient, sides, variable, place }));
    }
    holes.truncate(MOST_HOLES);
    holes
}

impl Hole {
    fn enclose(&self, system: &System, ranges: &[Interval]) -> Interval {
        let mut way = ranges.to_vec();
        way[self.variable] = way[self.variable].hull(self.place);
        let [top, bottom] = self.sides.each_ref().map(|expr| side(system, expr, &way, self.variable));
        if top.0.continuous && bottom.0.continuous && !bottom.1.contains(0.0) {
            top.1 / bottom.1
        } else {
            Interval::ALL
        }
    }
}

impl Search<'_> {
    /// Raises a box's bound with what the holes show. False if they show that it holds no solution.
    pub fn bridge_holes(&mut self, system: &System, ranges: &[Interval], bound: &mut f64) -> bool {
        let holes = system.holes(&self.space.domain);
        if holes.is_empty() {
            return true;
        }
        self.meter.spend((2 + 8 * holes.len()) * system.size());
        let (expr, mut values) = (&system.tape.expr, Vec::<Interval>::new());
        for (id, &node) in (0..).zip(&expr.nodes) {
            let plain = node.evaluate(&expr.tables, &values, |slot| system.tape.range(ranges, slot));
            let hole = holes.iter().find(|hole| hole.quotient == id);
            values.push(hole.map_or(plain, |hole| plain.meet(hole.enclose(system, ranges))));
        }
        *bound = bound.max(system.sides(&values, OBJECTIVE)[0].lo.min(f64::MAX));
        system.rows().all(|row| {
            let [left, right] = system.sides(&values, row);
            !left.is_empty() && system.senses[row].truth(left, right).contains(1.0)
        })
    }
}
