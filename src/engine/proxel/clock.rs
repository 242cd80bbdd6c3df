//! What the events make of `time`, which proxels read only at the start of each step.

use super::Setting;
use super::stage::Stages;
use crate::base::error::Result;
use crate::expr::{Binary, Node};
use crate::interval::Interval;
use crate::model::{Cell, Role};
use crate::simulate::forward::Flat;
use crate::simulate::marking::Marking;

/// A turn this close to a step's end, as a share of the step, is at that end.
const AT_END: f64 = 1e-6;
/// The most of its whole range that a formula may cover in one step. More could be a pulse.
const BRISK: f64 = 0.51;

pub struct Schedule {
    flat: Flat,
    /// The nodes that depend on the time.
    timed: Vec<usize>,
    /// Whether equations are in the way, which intervals cannot see through.
    is_hidden: bool,
}

/// How the formulas change within the steps of a pass.
#[derive(Clone, Copy, PartialEq)]
pub enum Change {
    Gentle,
    Brisk,
    Jump,
}

impl Schedule {
    pub fn of(setting: Setting) -> Option<Schedule> {
        let (model, forward) = (&setting.question.model, setting.net.forward());
        setting.net.is_timed().then(|| {
            let flat = forward.flatten(model, &model.dynamics.instances().collect::<Vec<_>>());
            let depends = flat.expr.depends(|slot| model.dynamics.clock == Some(flat.cells[slot]));
            let is_solved = |&cell: &Cell| {
                forward.is_moving(cell) && !model.dynamics.is_state(cell) && model.dynamics.clock != Some(cell)
            };
            let is_hidden = flat.cells.iter().any(is_solved);
            Schedule { timed: (0..depends.len()).filter(|&id| depends[id]).collect(), is_hidden, flat }
        })
    }

    fn is_switch(&self, id: usize) -> bool {
        match self.flat.expr.nodes[id] {
            Node::Unary(op, _) => op.is_step(),
            Node::Binary(op, ..) => op.is_comparison() || op == Binary::Mod,
            _ => false,
        }
    }

    pub fn has_switches(&self) -> bool {
        self.timed.iter().any(|&id| self.is_switch(id))
    }

    /// A guess at the times that steps should end at: the constants in the switches.
    pub fn corners(&self, setting: Setting) -> Vec<f64> {
        let (model, mut values) = (&setting.question.model, Vec::new());
        let known = |cell: Cell| match model.role(cell) {
            Role::Input | Role::Constant if model.dynamics.clock != Some(cell) => model.value(cell),
            _ => f64::NAN,
        };
        self.flat.expr.run(&mut values, |slot| known(self.flat.cells[slot]));
        let switches = self.timed.iter().filter(|&&id| self.is_switch(id));
        let sides = switches.flat_map(|&id| self.flat.expr.nodes[id].operands());
        sides.map(|side| values[side as usize]).filter(|time| time.is_finite()).collect()
    }

    /// Looks at the step after each marking of a pass that ran to `end`.
    pub fn change(&self, stages: &mut Stages, end: f64) -> Result<Change> {
        if self.is_hidden {
            return Ok(Change::Jump);
        }
        let (clock, step) = (stages.setting.question.model.dynamics.clock, stages.grid.step);
        let (mut whole, mut own, mut change) = (Vec::new(), Vec::new(), Change::Gentle);
        for marking in 0..stages.markings.len() as Marking {
            stages.setting.budget.tick(marking as usize)?;
            let start = stages.markings.time(marking);
            if start + AT_END * step >= end {
                continue;
            }
            let values = &*stages.markings.visit(marking, None)?.values();
            let inside = Interval::new(start + AT_END * step, start + (1.0 - AT_END) * step);
            for (ranges, times) in [(&mut whole, Interval::new(0.0, end + step)), (&mut own, inside)] {
                let range =
                    |cell: Cell| if clock == Some(cell) { times } else { Interval::point(values[cell as usize]) };
                self.flat.expr.run(ranges, |slot| range(self.flat.cells[slot]));
            }
            for &id in &self.timed {
                let is_brisk = own[id].width() > BRISK * whole[id].width() + 1e-12 * whole[id].magnitude();
                let is_wrap = matches!(self.flat.expr.nodes[id], Node::Binary(Binary::Mod, ..));
                if self.is_switch(id) && if is_wrap { is_brisk } else { own[id].width() > 0.0 } {
                    return Ok(Change::Jump);
                } else if is_brisk {
                    change = Change::Brisk;
                }
            }
        }
        Ok(change)
    }
}
