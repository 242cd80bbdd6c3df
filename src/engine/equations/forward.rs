//! The model as a function of what may be chosen: the instruments, and the unknowns that no equation gives.

use super::programme::Draft;
use super::scope::Scope;
use super::{branch, skips_proofs};
use crate::base::budget::Stop;
use crate::mcse::classify::Classifier;
use crate::mcse::conflict;
use crate::mcse::schedule::{Method, Reach, Schedule, Step};
use crate::mcse::search::{Boxes, MOST_DIMENSIONS};
use crate::mcse::simulate::{Fault, Simulator};
use crate::mcse::system::System;
use crate::model::{Cell, Question};
use crate::solver::boxes::{QUICK, Solution};

pub struct Forward {
    pub schedule: Schedule,
    /// The instruments come first.
    pub variables: Vec<Cell>,
    /// What depends on them.
    pub moving: Reach,
    fixed: Vec<u32>,
    /// Whether the query reads the result of a fixed step that may have several.
    reads_branch: bool,
}

/// The model with its fixed steps run.
pub struct Space<'a> {
    pub simulator: Simulator<'a>,
    pub forward: &'a Forward,
    /// Why the fixed steps failed.
    pub fault: Option<Fault>,
    /// Whether all that the query reads from the fixed steps is proved to have just the values at hand.
    pub is_sure: bool,
    /// By cell: the values after the fixed steps, with each variable at its current value.
    pub start: Vec<f64>,
}

impl Forward {
    pub fn new(system: System, question: &Question, classifier: &mut Classifier) -> Result<Forward, Stop> {
        let schedule = Schedule::new(system, &question.instruments, classifier)?;
        let mut variables = [&question.instruments[..], &schedule.free].concat();
        variables.extend(schedule.choices());
        let moving =
            schedule.downstream(system, &variables, |step| matches!(schedule.steps[step as usize], Step::Choose(_)));
        let fixed = schedule.without(&moving.steps);
        let is_linear =
            |step: &u32| schedule.block_at(*step).is_none_or(|block| matches!(block.method, Method::Linear));
        let reads_branch = !fixed.iter().all(is_linear) && {
            let items = question.outputs.iter().chain(&question.shown);
            let cells: Vec<Cell> = items.flat_map(|item| system.model.cells(item.formula())).copied().collect();
            let moves = |step: u32| moving.steps.binary_search(&step).is_ok();
            let read = schedule.upstream(system, &schedule.all(), &cells, moves);
            read.steps.iter().any(|step| !moves(*step) && !is_linear(step))
        };
        Ok(Forward { schedule, variables, moving, fixed, reads_branch })
    }

    /// Whether several large blocks move, as in a model with periods. Swapping an instrument for a target
    /// would join them into one, which is slow to factor.
    pub fn is_chain(&self) -> bool {
        let blocks = self.moving.steps.iter().filter_map(|&step| self.schedule.block_at(step));
        blocks.filter(|block| matches!(block.method, Method::Newton) && block.cells.len() > MOST_DIMENSIONS).count() > 2
    }

    /// Runs the fixed steps, from these values if there are any.
    pub fn start<'a>(
        &'a self,
        system: System<'a>,
        question: &Question,
        guesses: Option<&[f64]>,
    ) -> Result<Space<'a>, Stop> {
        let mut simulator = Simulator::new(system, &self.schedule);
        let guesses = simulator.values.iter_mut().zip(guesses.unwrap_or_default()).zip(&system.source.unknown);
        guesses.filter(|pair| *pair.1).for_each(|((value, &guess), _)| *value = guess);
        let fault = simulator.run_verified(&self.fixed)?;
        if fault.is_none() {
            simulator.sharpen(&self.fixed);
        }
        let mut is_sure = fault.is_none() && !simulator.shaky && (simulator.unique || !self.reads_branch);
        let effort = QUICK / 5.0;
        if !is_sure
            && fault.is_none()
            && !skips_proofs(question)
            && branch::suits(system, &self.schedule, &self.fixed, effort)
        {
            let (mut other, mut count) = (Simulator::new(system, &self.schedule), 0);
            is_sure = branch::explore(&mut other, &self.fixed, effort, &mut |_| {
                count += 1;
                count == 1
            })? && count == 1;
        }
        simulator.unique |= is_sure;
        let mut start = simulator.values.clone();
        self.variables.iter().for_each(|&cell| start[cell as usize] = system.guess(cell));
        Ok(Space { simulator, forward: self, fault, is_sure, start })
    }
}

impl Space<'_> {
    /// Why the fixed steps have no solution, if that is proved.
    pub fn refutation(&self) -> Option<Vec<String>> {
        let fault =
            self.fault.as_ref().filter(|fault| fault.refutes() && self.simulator.unique && !self.simulator.shaky)?;
        Some(conflict::notes(&self.simulator, fault))
    }

    /// What moves, or the whole model if the rest is in doubt.
    pub fn scope(&self) -> Scope {
        let Forward { schedule, variables, moving, .. } = self.forward;
        let steps = if self.is_sure { moving.steps.clone() } else { schedule.all() };
        Scope::new(self.simulator.system, schedule, steps, variables.clone())
    }

    /// Goes back to the current values, each moved into its domain.
    pub fn reset(&mut self, scope: &Scope) {
        self.simulator.values.copy_from_slice(&self.start);
        scope.variables.iter().for_each(|&cell| self.simulator.values[cell as usize] = self.admitted(cell));
    }

    fn admitted(&self, cell: Cell) -> f64 {
        self.simulator.system.nearest(cell, self.start[cell as usize])
    }

    /// A solution of a search, by cell.
    pub fn values_at(&self, scope: &Scope, solution: &Solution) -> Vec<f64> {
        let mut values = self.start.clone();
        scope.variables.iter().for_each(|&cell| values[cell as usize] = self.admitted(cell));
        solution.write(&mut values);
        values
    }

    pub fn draft<'s>(&'s self, scope: &'s Scope) -> Draft<'s> {
        Draft { system: self.simulator.system, scope, values: &self.start, objective: None, wanted: &[] }
    }

    pub fn boxes<'s>(&'s self, is_open: &'s dyn Fn(Cell) -> bool, instruments: &'s [Cell], effort: f64) -> Boxes<'s> {
        Boxes { system: self.simulator.system, values: &self.start, is_open, instruments, effort }
    }
}
