//! A question that a plan puts itself, with the plan that answers it.

use super::walk::Walker;
use crate::answer::{Finding, Graph, Step};
use crate::base::budget::Budget;
use crate::base::error::{Cause, Error, Result};
use crate::base::{Settings, Verb};
use crate::engine::Engine;
use crate::model::{Cell, Question, Role};

/// Its cells are numbered as the outer question's are, and it may have more.
pub struct Inner {
    pub question: Question,
    walker: Walker,
}

/// The question with its instruments as inputs, and with nothing to show.
pub fn holding_instruments(question: &Question) -> Question {
    let mut held = Question::new(question.model.clone(), question.verb, &question.place);
    (held.timing, held.draws, held.seed) = (question.timing.clone(), question.draws, question.seed);
    (held.using, held.using_argument) = (question.using.clone(), question.using_argument);
    held.is_repeated = true;
    question.instruments.iter().for_each(|&cell| held.model.roles[cell as usize] = Role::Input);
    held
}

/// An inner `solve` that chance leaves without one answer is refused in the name of the verb that was asked.
pub fn on_behalf_of(verb: Verb, error: Error) -> Error {
    if !matches!(error.cause(), Some(Cause::Refused(Verb::Solve, _))) {
        return error;
    }
    error.refusing_instead(verb).with_hint("put it inside `prob(..)`, `mean(..)`, `sd(..)` or `quantile(.., q)`")
}

impl Inner {
    pub fn new(question: Question, settings: &Settings, budget: &Budget) -> Result<Inner> {
        Ok(Inner { walker: Walker::new(&question, settings, budget)?, question })
    }

    /// Takes the present values of the outer question's inputs.
    pub fn follow(&mut self, outer: &Question) {
        let outer = outer.model.roles.iter().zip(&outer.model.values);
        for (own, (_, &value)) in
            self.question.model.values.iter_mut().zip(outer).filter(|pair| *pair.1.0 == Role::Input)
        {
            *own = value;
        }
    }

    pub fn set(&mut self, cells: &[Cell], values: &[f64]) {
        cells.iter().zip(values).for_each(|(&cell, &x)| self.question.model.values[cell as usize] = x);
    }

    pub fn ask(&mut self, settings: &Settings, budget: &Budget) -> Result<Finding> {
        self.walker.run(&self.question, settings, budget)
    }
}

/// An inner question may simply stand in for the outer one.
impl Engine for Inner {
    fn steps(&self, _: &Question) -> Vec<Step> {
        self.walker.steps(&self.question)
    }

    fn graph(&self, _: &Question) -> Graph {
        self.walker.graph(&self.question)
    }

    fn run(&mut self, outer: &Question, settings: &Settings, budget: &Budget) -> Result<Finding> {
        self.follow(outer);
        self.question.skip = outer.skip;
        self.ask(settings, budget)
    }
}
