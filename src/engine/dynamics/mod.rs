//! Models in continuous time: flows, events, and their steady state.

mod check;
pub mod ode;
mod paths;
mod simulate;
mod system;

use check::Using;
use paths::Task;
use simulate::Circuit;
use system::{Halt, System};

use super::{Engine, Settings, Step};
use crate::answer::{Answer, Guarantee, Status};
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::model::{Question, Verb, When};
use crate::phrase;

/// Whether this engine takes the question.
pub fn suits(question: &Question) -> bool {
    question.model.dynamics.clock.is_some()
}

pub fn plan(question: &Question, settings: &Settings, budget: &Budget) -> Result<Box<dyn Engine>> {
    check::verb(question)?;
    let (using, system) = (check::method(question)?, System::new(&question.model, settings, budget)?);
    check::clauses(question, &system, using)?;
    Ok(Box::new(Plan { circuit: Circuit::new(&system, &question.model, budget)?, system, using }))
}

struct Plan {
    system: System,
    circuit: Circuit,
    using: Using,
}

impl Engine for Plan {
    fn steps(&self, question: &Question) -> Vec<Step> {
        vec![Step { name: "simulate", detail: phrase::count(question.model.dynamics.events.len(), "event") }]
    }

    fn run(&mut self, question: &Question, settings: &Settings, budget: &Budget) -> Result<Answer> {
        let task = Task { system: &self.system, circuit: &self.circuit, question, settings, budget };
        let answer = match (&question.timing.when, question.timing.until) {
            (Some(When::Steady { .. }), _) => return Err(Error::unavailable(question.place.span, "this query")),
            (_, Some(until)) => return task.traces(until),
            _ if question.verb == Verb::Solve || !self.system.is_random() => task.follow(),
            _ => return task.simulate(),
        };
        match answer {
            Ok(answer) => Ok(answer),
            Err(Halt::Error(error)) => Err(error),
            Err(Halt::Stuck(notes)) => Ok(task.empty(Status::Unknown, Guarantee::Numeric, "integration", notes)),
        }
    }
}
