//! The engine for factor.

use super::{Settings, Step};
use crate::answer::Answer;
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::model::Question;

pub enum Plan {}

impl Plan {
    pub fn new(question: &Question, _: &Settings, _: &Budget) -> Result<Plan> {
        Err(Error::unavailable(question.place.span, &format!("`{}`", question.verb.word())))
    }

    pub fn steps(&self, _: &Question) -> Vec<Step> {
        match *self {}
    }

    pub fn run(&mut self, _: &Question, _: &Settings, _: &Budget) -> Result<Answer> {
        match *self {}
    }
}

/// Whether this engine takes the question. Every other one goes to the engine for equations.
pub fn suits(question: &Question) -> bool {
    question.verb.is_random()
}
