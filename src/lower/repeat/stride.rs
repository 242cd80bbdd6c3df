//! The usual loop, whose indices go up evenly, moves its trace from turn to turn by additions alone.

use super::Trace;
use crate::base::source::Name;
use crate::expr::{Binary, Node, Unary};
use crate::model::{Kind, Model};

/// A shorter run is not worth setting up, and nor is one with more bindings that might meet.
const SHORTEST: usize = 4;
const MOST_BINDINGS: usize = 128;

/// What one turn adds to a trace.
#[derive(Default)]
pub struct Stride {
    /// By node of its tape.
    slopes: Vec<f64>,
    pub(super) values: Vec<f64>,
    cells: Vec<i64>,
}

impl Stride {
    /// Sets itself up for a trace that is at this turn. Gives how many of the turns ahead it can take.
    pub(super) fn fit<T>(
        &mut self,
        trace: &mut Trace<T>,
        model: &Model,
        bound: &[(Name, f64, Kind)],
        ahead: usize,
        scratch: &mut Vec<f64>,
    ) -> usize {
        if ahead < SHORTEST || !trace.may_stride {
            return 0;
        }
        let turns = self.find_slopes(trace, bound, scratch).and_then(|()| self.find_cells(trace, model, bound.len()));
        trace.may_stride = turns.is_some();
        turns.unwrap_or(0).min(ahead)
    }

    /// There are none unless the guards stand still, and all that moves is whole, so that adding is exact.
    fn find_slopes<T>(&mut self, trace: &Trace<T>, bound: &[(Name, f64, Kind)], values: &mut Vec<f64>) -> Option<()> {
        let tape = trace.tape.as_ref()?;
        tape.run(values, |slot| bound[slot].1);
        self.slopes.clear();
        for (&node, &value) in tape.nodes.iter().zip(&*values) {
            let (slope, at) = (|id| self.slopes[id as usize], |id| values[id as usize]);
            let own = match node {
                Node::Slot(slot) => f64::from(slot as usize + 1 == bound.len()),
                _ if node.operands().all(|id| slope(id) == 0.0) => 0.0,
                _ if node.operands().any(|id| at(id).fract() != 0.0) => return None,
                Node::Unary(Unary::Neg, a) => -slope(a),
                Node::Binary(Binary::Add, a, b) => slope(a) + slope(b),
                Node::Binary(Binary::Sub, a, b) => slope(a) - slope(b),
                Node::Binary(Binary::Mul, a, b) if slope(a) * slope(b) == 0.0 => slope(a) * at(b) + at(a) * slope(b),
                _ => return None,
            };
            if own != 0.0 && !(value.fract() == 0.0 && value.abs() < 1e15 && own.abs() < 1e7) {
                return None;
            }
            self.slopes.push(own);
        }
        self.values.clear();
        self.values.extend(tape.roots.iter().map(|&root| self.slopes[root as usize]));
        self.values[trace.probes..][..trace.guards.len()].iter().all(|&slope| slope == 0.0).then_some(())
    }

    /// Gives the turns until an index leaves its family, or two bindings meet.
    fn find_cells<T>(&mut self, trace: &Trace<T>, model: &Model, loops: usize) -> Option<usize> {
        self.cells.clear();
        self.cells.resize(trace.cells.len(), 0);
        let mut turns = i64::MAX;
        for moving in &trace.moving {
            let family = &model.families[moving.family];
            let (step, room) = family.stride(&trace.values[moving.index..], &self.values[moving.index..])?;
            if moving.is_alias && self.cells[moving.binding] != step {
                return Some(0);
            }
            (self.cells[moving.binding], turns) = (step, turns.min(room));
        }
        if trace.may_collide && trace.cells.len() > MOST_BINDINGS {
            return None;
        }
        for a in (loops..trace.cells.len()).filter(|_| trace.may_collide) {
            for b in (loops..a).filter(|&b| self.cells[a] != self.cells[b]) {
                let (gap, closing) =
                    (i64::from(trace.cells[b]) - i64::from(trace.cells[a]), self.cells[a] - self.cells[b]);
                if gap % closing == 0 && gap / closing > 0 {
                    turns = turns.min(gap / closing - 1);
                }
            }
        }
        usize::try_from(turns).ok()
    }

    /// Moves the trace on by a turn. If it does not fit there, it must be replayed before it is used again.
    #[inline]
    pub(super) fn take<T>(&self, trace: &mut Trace<T>, model: &Model) -> bool {
        trace.values.iter_mut().zip(&self.values).for_each(|(value, slope)| *value += slope);
        trace.moving.iter().all(|moving| {
            let (cell, step) =
                (&mut trace.cells[moving.binding], if moving.is_alias { 0 } else { self.cells[moving.binding] });
            *cell = cell.wrapping_add(step as u32);
            moving.suits(model, *cell)
        })
    }
}
