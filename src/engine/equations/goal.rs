//! `goal`.

use super::classify::Classifier;
use super::forward::Forward;
use super::line::{self, Curve, Program};
use super::schedule::Schedule;
use super::system::System;
use super::warm::Memory;
use super::{Task, conflict, report, skips_proofs};
use crate::answer::Answer;
use crate::engine::Step;
use crate::error::Result;
use crate::model::Question;

pub struct Plan {
    swapped: Schedule,
    memory: Memory,
    forward: Forward,
    program: Option<Program>,
}

impl Plan {
    pub fn new(system: System, question: &Question) -> Result<Plan> {
        let mut classifier = Classifier::default();
        let swapped = Schedule::new(system, &[], &mut classifier)?;
        let forward = Forward::new(system, question, &mut classifier)?;
        let program = if skips_proofs(question) { None } else { Program::new(system, &forward, &mut classifier)? };
        Ok(Plan { swapped, memory: Memory::default(), forward, program })
    }
}

impl Task for Plan {
    fn schedule(&self) -> &Schedule {
        &self.swapped
    }

    fn methods(&self, _: System, _: &Question) -> Vec<Step> {
        Vec::new()
    }

    fn run(&mut self, system: System, question: &Question) -> Result<Answer> {
        let (mut notes, mut found) = (vec!["No solution was found.".to_owned()], None);
        let is_direct = !self.swapped.all().iter().any(|&step| self.swapped.may_branch(step));
        if self.swapped.free.is_empty() && (is_direct || self.program.is_none()) {
            let (simulator, fault) = self.memory.run(system, &self.swapped)?;
            match fault {
                None if simulator.unique || question.instruments.len() > 1 => {
                    let row = report::setting(question, &simulator.values, |_, x| [x, x]);
                    let answer = report::ok(question, simulator.unique && !simulator.shaky, "blocks", vec![row]);
                    self.memory.keep(simulator);
                    return Ok(answer);
                }
                None => found = Some(simulator.values),
                Some(fault) => notes = conflict::notes(&simulator, &fault),
            }
        }
        let mut space = self.forward.start(system, found.as_deref())?;
        if let ([instrument], None) = (&self.forward.variables[..], &space.fault) {
            let mut curve = Curve::new(&mut space.simulator, *instrument, &self.forward.moving.steps);
            return Ok(match (&self.program, found) {
                _ if curve.is_enumerable() => line::enumerate(&mut curve, question)?,
                (Some(program), _) if space.is_sure => line::prove(&mut curve, program, question)?,
                (_, Some(found)) => line::around(&mut curve, found[*instrument as usize], question, "newton")?,
                _ => line::scan(&mut curve, question)?,
            });
        }
        Ok(report::unknown(question, "newton", notes))
    }
}
