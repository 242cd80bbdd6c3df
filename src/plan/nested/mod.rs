//! Plans inside plans: goals, optima and fits whose targets are the answers of other questions.

use crate::budget::Budget;
use crate::engine::{Engine, Settings};
use crate::error::{Error, Result};
use crate::model::{Question, Verb};

/// Whether this engine takes the question.
pub fn suits(question: &Question) -> bool {
    let seeks = matches!(question.verb, Verb::Goal | Verb::Minimize | Verb::Maximize);
    question.verb == Verb::Fit
        || !question.model.statistics.is_empty()
        || (seeks && question.model.dynamics.clock.is_some())
}

pub fn plan(question: &Question, _: &Settings, _: &Budget) -> Result<Box<dyn Engine>> {
    Err(Error::unavailable(question.place.span, "this query"))
}
