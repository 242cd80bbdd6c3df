//! The dynamics engine.

pub mod ode;

use super::{Engine, Settings};
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::model::Question;

/// Whether this engine takes the question.
pub fn suits(question: &Question) -> bool {
    question.model.dynamics.clock.is_some()
}

pub fn plan(question: &Question, _: &Settings, _: &Budget) -> Result<Box<dyn Engine>> {
    Err(Error::unavailable(question.place.span, "this query"))
}
