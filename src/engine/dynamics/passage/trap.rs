//! Proves that a path will never meet a condition, by a box of states that it cannot leave.
//!
//! The box starts at the present state, and widens in each direction that some flow or event can take it.

use super::super::system::System;
use crate::interval::Interval;
use crate::model::{Instance, Model};
use crate::simulate::forward::Flat;

/// After this many rounds, a side that still moves goes to the end of its domain.
const PATIENCE: usize = 3;

pub struct Trap<'a> {
    system: &'a System,
    model: &'a Model,
    /// The condition, the flows, and each event's guard, rate and assignments.
    flat: Flat,
}

impl<'a> Trap<'a> {
    pub fn new(system: &'a System, model: &'a Model, condition: Instance) -> Trap<'a> {
        let mut formulas = vec![condition];
        formulas.extend(model.dynamics.states.iter().filter_map(|state| state.flow));
        for (event, &rate) in model.dynamics.events.iter().zip(&system.rates) {
            formulas.extend(event.guard.into_iter().chain(rate).chain(event.assignments.iter().map(|part| part.1)));
        }
        Trap { system, model, flat: system.flatten(&formulas) }
    }

    /// Whether the path that has these values at this time is caught.
    pub fn holds(&self, time: f64, values: &[f64]) -> bool {
        let (model, states, mut tape) = (self.model, &self.model.dynamics.states, Vec::new());
        let mut sides: Vec<Interval> =
            states.iter().map(|state| Interval::point(values[state.cell as usize])).collect();
        let is_drawn = |cell| {
            model.dynamics.events.iter().flat_map(|event| &event.draws).any(|&draw| model.cells(draw)[0] == cell)
        };
        for round in 0..PATIENCE + 20 {
            self.flat.expr.run(&mut tape, |slot| match self.flat.cells[slot] {
                cell if let Some(at) = self.system.position(cell) => sides[at],
                cell if model.dynamics.clock == Some(cell) => Interval::new(time, f64::INFINITY),
                cell if self.system.is_derived(cell) || is_drawn(cell) => {
                    Interval::new(f64::NEG_INFINITY, f64::INFINITY)
                }
                cell => Interval::point(values[cell as usize]),
            });
            let mut roots = self.flat.expr.roots.iter().map(|&id| tape[id as usize]);
            if roots.next() != Some(Interval::ZERO) {
                return false;
            }
            let before = sides.clone();
            let mut widen = |at: usize, lo: f64, hi: f64| {
                let ((least, most), side) = (model.domain(states[at].cell).hull(), &mut sides[at]);
                if lo < side.lo {
                    side.lo = if round < PATIENCE { lo.max(least) } else { least };
                }
                if hi > side.hi {
                    side.hi = if round < PATIENCE { hi.min(most) } else { most };
                }
            };
            for (at, slope) in (0..states.len()).filter(|&at| states[at].flow.is_some()).zip(&mut roots) {
                let far = |may_go: bool, end: f64| if may_go { end } else { -end };
                widen(at, far(slope.lo < 0.0, f64::NEG_INFINITY), far(slope.hi > 0.0, f64::INFINITY));
            }
            for (event, rate) in model.dynamics.events.iter().zip(&self.system.rates) {
                let factors = roots.by_ref().take(event.guard.iter().chain(rate).count());
                let is_off = factors.filter(|&factor| factor == Interval::ZERO).count() > 0 && event.lag.is_none();
                let any = event.lag.map(|_| Interval::new(f64::NEG_INFINITY, f64::INFINITY));
                for (part, range) in event.assignments.iter().zip(&mut roots) {
                    let range = any.unwrap_or(range);
                    if let Some(at) = self.system.position(part.0).filter(|_| !is_off) {
                        widen(at, range.lo, range.hi);
                    }
                }
            }
            if sides == before {
                return true;
            }
        }
        false
    }
}
