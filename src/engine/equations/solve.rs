//! `solve`: runs the steps on floats, and looks for every solution where their form leaves room for several.

use super::classify::Classifier;
use super::schedule::Schedule;
use super::simulate::Fault;
use super::system::System;
use super::warm::Memory;
use super::{Task, conflict, report};
use crate::answer::Answer;
use crate::engine::Step;
use crate::error::Result;
use crate::model::Question;

pub struct Plan {
    schedule: Schedule,
    memory: Memory,
}

impl Plan {
    pub fn new(system: System) -> Result<Plan> {
        let schedule = Schedule::new(system, &[], &mut Classifier::default())?;
        if !schedule.free.is_empty() {
            return Err(report::underdetermined(system, &schedule));
        }
        Ok(Plan { schedule, memory: Memory::default() })
    }
}

impl Task for Plan {
    fn schedule(&self) -> &Schedule {
        &self.schedule
    }

    fn methods(&self, _: System, _: &Question) -> Vec<Step> {
        Vec::new()
    }

    fn run(&mut self, system: System, question: &Question) -> Result<Answer> {
        let (simulator, fault) = self.memory.run(system, &self.schedule)?;
        Ok(match fault {
            None => {
                let rows = vec![report::solution(question, &simulator.values)];
                let answer = report::ok(question, simulator.unique && !simulator.shaky, "blocks", rows);
                self.memory.keep(simulator);
                answer
            }
            Some(Fault::Loose(cells)) => return Err(report::undetermined(system.model, &cells)),
            Some(fault) if fault.refutes() && simulator.unique => {
                report::none(question, "blocks", conflict::notes(&simulator, &fault))
            }
            Some(fault) => report::unknown(question, "blocks", conflict::notes(&simulator, &fault)),
        })
    }
}
