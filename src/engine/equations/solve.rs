//! `solve`: runs the steps on floats, and looks for every solution where their form leaves room for several.

use super::classify::Classifier;
use super::schedule::Schedule;
use super::simulate::{Fault, Simulator};
use super::system::System;
use super::{conflict, explain, report};
use crate::answer::Answer;
use crate::engine::Step;
use crate::error::Result;
use crate::model::Question;

pub struct Plan {
    schedule: Schedule,
}

impl Plan {
    pub fn new(system: System, _: &Question) -> Result<Plan> {
        let schedule = Schedule::new(system, &[], &mut Classifier::default())?;
        if !schedule.free.is_empty() {
            return Err(report::underdetermined(system, &schedule));
        }
        Ok(Plan { schedule })
    }

    pub fn steps(&self, system: System, _: &Question) -> Vec<Step> {
        explain::schedule(system, &self.schedule, &self.schedule.all())
    }

    pub fn run(&mut self, system: System, question: &Question) -> Result<Answer> {
        let mut simulator = Simulator::new(system, &self.schedule);
        Ok(match simulator.run(&self.schedule.all())? {
            None => report::ok(
                question,
                simulator.unique && !simulator.shaky,
                "blocks",
                vec![report::solution(question, &simulator.values)],
            ),
            Some(Fault::Loose(cells)) => return Err(report::undetermined(system.model, &cells)),
            Some(fault) if fault.refutes() && simulator.unique => {
                report::none(question, "blocks", conflict::notes(&simulator, &fault))
            }
            Some(fault) => report::unknown(question, "blocks", conflict::notes(&simulator, &fault)),
        })
    }
}
