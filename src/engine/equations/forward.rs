//! The model as a function of what may be chosen: the instruments, and the unknowns that no equation gives.

use super::classify::Classifier;
use super::schedule::{Method, Reach, Schedule, Step};
use super::simulate::{Fault, Simulator};
use super::system::System;
use crate::budget::Stop;
use crate::model::{Cell, Question};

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
}

impl Forward {
    pub fn new(system: System, question: &Question, classifier: &mut Classifier) -> Result<Forward, Stop> {
        let schedule = Schedule::new(system, &question.instruments, classifier)?;
        let choice = |step: &Step| if let Step::Choose(cell) = *step { Some(cell) } else { None };
        let mut variables = [&question.instruments[..], &schedule.free].concat();
        variables.extend(schedule.steps.iter().filter_map(choice));
        let moving = schedule.downstream(system, &variables, |step| choice(&schedule.steps[step as usize]).is_some());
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

    /// Runs the fixed steps, from these values if there are any.
    pub fn start<'a>(&'a self, system: System<'a>, guesses: Option<&[f64]>) -> Result<Space<'a>, Stop> {
        let mut simulator = Simulator::new(system, &self.schedule);
        guesses.inspect(|guesses| simulator.values.copy_from_slice(guesses));
        let fault = simulator.run(&self.fixed)?;
        let is_sure = fault.is_none() && !simulator.shaky && (simulator.unique || !self.reads_branch);
        simulator.unique |= is_sure;
        Ok(Space { simulator, forward: self, fault, is_sure })
    }
}
