//! The path over one step of the integrator, at points and over ranges of time.

use super::circuit::{Pass, Source};
use super::point::Point;
use crate::expr::Node;
use crate::interval::Interval;

#[derive(Default)]
pub struct Stretch {
    pub start: f64,
    pub end: f64,
    /// By flow: a polynomial in the share of the step, and its last value.
    pub paths: Vec<([f64; 5], f64)>,
    /// By node, after [`Stretch::enclose`].
    pub ranges: Vec<Interval>,
    /// By slot.
    solved: Vec<Interval>,
}

impl Stretch {
    fn share(&self, time: f64) -> f64 {
        (time - self.start) / (self.end - self.start)
    }

    #[inline]
    pub fn place(&self, point: &mut Point, time: f64) {
        let share = self.share(time);
        point.place(time, |at| match &self.paths[at] {
            (_, last) if time == self.end => *last,
            (path, _) => path.iter().rev().fold(0.0, |sum, term| sum * share + term),
        });
    }

    #[inline]
    pub fn visit(&self, point: &mut Point, pass: &Pass, time: f64) {
        self.place(point, time);
        point.run(pass);
    }

    /// Encloses a pass's nodes from one time to another. Cells that equations give are only sampled.
    pub fn enclose(&mut self, point: &mut Point, pass: &Pass, from: f64, to: f64) {
        let circuit = point.circuit;
        if pass.solves {
            self.solved.clear();
            self.solved.resize(circuit.cells.len(), Interval::EMPTY);
            for time in [from, 0.5 * (from + to), to] {
                self.visit(point, pass, time);
                for &id in &pass.nodes {
                    if let Node::Slot(slot) = circuit.expr.node(id) {
                        let range = &mut self.solved[slot as usize];
                        *range = range.hull(Interval::point(point.values[id as usize]));
                    }
                }
            }
        }
        self.ranges.resize(point.values.len(), Interval::EMPTY);
        pass.resting.iter().for_each(|&id| self.ranges[id as usize] = Interval::point(point.values[id as usize]));
        let shares = [from, to].map(|time| self.share(time));
        circuit.expr.rerun(&mut self.ranges, &pass.nodes, |slot| match circuit.sources[slot] {
            Source::Flow(at) => hull(self.paths[at].0, shares),
            Source::Clock => Interval::new(from, to),
            Source::Solved | Source::Still => {
                let range = self.solved[slot];
                Interval::new(range.lo - range.width() / 2.0, range.hi + range.width() / 2.0)
            }
        });
    }
}

/// The hull of a quartic's Bernstein coefficients over a range, which is tight where it is monotone.
fn hull(mut terms: [f64; 5], [from, to]: [f64; 2]) -> Interval {
    for lowest in 0..4 {
        (lowest..4).rev().for_each(|power| terms[power] += from * terms[power + 1]);
    }
    let width = to - from;
    let [a, b, c, d, e] = terms;
    let (b, c, d, e) = (b * width, c * width.powi(2), d * width.powi(3), e * width.powi(4));
    let rises = [b / 4.0, b / 2.0 + c / 6.0, 0.75 * b + c / 2.0 + d / 4.0, b + c + d + e];
    rises.iter().fold(Interval::point(a), |hull, rise| hull.hull(Interval::point(a + rise)))
}
