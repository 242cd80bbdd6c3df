//! The engine for equations: `solve`, `goal`, `bounds`, `minimize` and `maximize`.
//!
//! It follows Page, Gensel and Boudis, "Goal-driven simulation". `matching` and `schedule` turn the
//! equations into steps, and `simulate` runs them on floats. Each verb has a list of methods, which it
//! tries in turn until one proves its answer.

mod classify;
mod conflict;
mod curve;
mod explain;
mod goal;
mod matching;
mod newton;
mod noise;
mod report;
mod scan;
mod schedule;
mod simulate;
mod solve;
mod sparse;
mod stepper;
mod system;

use classify::Classifier;
use schedule::Schedule;
pub use stepper::{Duty, Failure, Stepper, Stepping};
use system::{Source, System};

use super::{Settings, Step};
use crate::answer::Answer;
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::model::{Question, Verb};

pub struct Plan {
    source: Source,
    task: Task,
}

enum Task {
    Solve(solve::Plan),
    Goal(goal::Plan),
}

impl Plan {
    pub fn new(question: &Question, settings: &Settings, budget: &Budget) -> Result<Plan> {
        let model = &question.model;
        if let Some((word, place)) = question.using.as_ref().filter(|using| &*using.0 != "newton") {
            let error = Error::new(format!("`{}` has no method `{word}`", question.verb.word()));
            return Err(error
                .with_hint("`using newton` skips the proofs; without `using`, the planner picks")
                .or_in(place));
        }
        budget.afford(60.0 * model.instances.len() as f64 + 50.0 * model.values.len() as f64)?;
        let mut source = Source::new(model, &question.instruments, settings.rewrite);
        if !source.random.is_empty() {
            leave_out_random(question, &mut source, budget)?;
        }
        let system = System { model, source: &source, budget };
        let task = match question.verb {
            Verb::Solve => Task::Solve(solve::Plan::new(system, question)?),
            Verb::Goal => Task::Goal(goal::Plan::new(system, question)?),
            verb => return Err(Error::unavailable(question.place.span, &format!("`{}` on this model", verb.word()))),
        };
        Ok(Plan { source, task })
    }

    pub fn steps(&self, question: &Question) -> Vec<Step> {
        let budget = Budget::start(&Default::default());
        let system = System { model: &question.model, source: &self.source, budget: &budget };
        let mut steps = vec![explain::rewriting(system)];
        steps.extend(match &self.task {
            Task::Solve(plan) => plan.steps(system, question),
            Task::Goal(plan) => plan.steps(system, question),
        });
        steps
    }

    pub fn run(&mut self, question: &Question, _: &Settings, budget: &Budget) -> Result<Answer> {
        let system = System { model: &question.model, source: &self.source, budget };
        match &mut self.task {
            Task::Solve(plan) => plan.run(system, question),
            Task::Goal(plan) => plan.run(system, question),
        }
    }
}

/// Whether the query asks for numeric methods alone.
fn skips_proofs(question: &Question) -> bool {
    question.using.is_some()
}

/// Drops what depends on a draw or a weight, unless the query needs it.
fn leave_out_random(question: &Question, source: &mut Source, budget: &Budget) -> Result<()> {
    let (model, system) = (&question.model, System { model: &question.model, source, budget });
    let schedule = Schedule::new(system, &question.instruments, &mut Classifier::default())?;
    let reach = schedule.downstream(system, &source.random, |_| false);
    let mut dropped = vec![false; source.instances.len()];
    reach.steps.iter().flat_map(|&step| schedule.rows_of(step)).for_each(|&row| dropped[row as usize] = true);
    let asked = system.rows().filter(|&row| system.is_asked(row)).map(|row| system.instance(row));
    let items = question.outputs.iter().chain(&question.shown).map(|output| output.formula());
    if let Some(&cell) = asked.chain(items).flat_map(|instance| model.cells(instance)).find(|&&cell| reach.has(cell)) {
        let name = model.name(cell);
        return Err(Error::new(format!("`{name}` is random, so `{}` has no one value for it", question.verb.word()))
            .with_hint("ask `sample`, `mean`, `prob` or `argmax`, or fix the random variables with `with`"));
    }
    let mut dropped = dropped.into_iter();
    source.instances.retain(|_| dropped.next() == Some(false));
    (0..).zip(&mut source.unknown).for_each(|(cell, unknown)| *unknown &= !reach.has(cell));
    Ok(())
}
