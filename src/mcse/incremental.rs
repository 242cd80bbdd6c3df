//! Runs a schedule again from its last solution, and only the steps that a changed input reaches.

use super::fused::Stages;
use super::schedule::{Reach, Schedule};
use super::simulate::{Fault, Simulator, State};
use super::system::System;
use crate::base::budget::Stop;
use crate::model::Cell;

/// After this many runs in a row that change the same inputs, joining the steps has paid for itself.
const JOIN_AFTER: usize = 3;

#[derive(Default)]
pub struct Memory {
    state: Option<State>,
    /// The inputs that had changed at the last run, what they reach, and how often they were the ones.
    changed: Vec<Cell>,
    reach: Reach,
    repeats: usize,
    stages: Option<Stages>,
}

impl Memory {
    /// Runs every step that is out of date. A run from the last solution that fails is made again from scratch.
    pub fn run<'a>(
        &mut self,
        system: System<'a>,
        schedule: &'a Schedule,
    ) -> Result<(Simulator<'a>, Option<Fault>), Stop> {
        if let Some(state) = self.state.take() {
            let mut simulator = Simulator::resume(system, schedule, state);
            self.refresh(&mut simulator);
            self.repeats += 1;
            if self.repeats == JOIN_AFTER {
                self.stages = Stages::new(&simulator, &self.reach)?;
            }
            let fault = match &self.stages {
                Some(stages) => stages.run(&mut simulator, &self.reach.steps)?,
                None => simulator.run(&self.reach.steps)?,
            };
            let is_open = &|cell| self.reach.has(cell) && system.source.unknown[cell as usize];
            if fault.is_none() && !simulator.is_rejected(&self.reach.steps, is_open)? {
                return Ok((simulator, None));
            }
        }
        (self.repeats, self.stages) = (0, None);
        let mut simulator = Simulator::new(system, schedule);
        let fault = simulator.run_verified(&schedule.all())?;
        Ok((simulator, fault))
    }

    /// Keeps a solution as the start of the next run.
    pub fn keep(&mut self, simulator: Simulator) {
        self.state = (!simulator.shaky).then(|| simulator.suspend());
    }

    fn refresh(&mut self, simulator: &mut Simulator) {
        let (system, mut count, mut is_same) = (simulator.system, 0, true);
        let pairs = simulator.values.iter_mut().zip(&system.model.values);
        for (cell, (old, new)) in pairs.enumerate() {
            if old.to_bits() != new.to_bits() && !system.source.unknown[cell] {
                *old = *new;
                if self.changed.get(count) != Some(&(cell as Cell)) {
                    self.changed.truncate(count);
                    self.changed.push(cell as Cell);
                    is_same = false;
                }
                count += 1;
            }
        }
        if !is_same || count < self.changed.len() {
            self.changed.truncate(count);
            self.reach = simulator.schedule.downstream(system, &self.changed, |_| false);
            (self.repeats, self.stages) = (0, None);
        }
    }
}
