//! The engines. Each makes a plan for a question, lists that plan's steps, and runs it.
//!
//! A plan depends on the question's structure only. It may run many times, with other values in the
//! inputs, and may keep what it learnt as a start for the next run. Engines see no syntax and print nothing.

pub mod dynamics;
pub mod equations;
pub mod evaluation;
pub mod factor;
pub mod gaussian;
pub mod monotone;
pub mod montecarlo;
pub mod posterior;
pub mod proxel;

use crate::answer::{Finding, Graph, Step};
use crate::base::Settings;
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::model::Question;

/// Makes an engine ready. An engine with questions of its own is handed one of these, so the runtime says who answers.
pub type Prepare = fn(&Question, &Settings, &Budget) -> Result<Box<dyn Engine>>;

/// An engine's plan for one question.
pub trait Engine: Send {
    fn steps(&self, question: &Question) -> Vec<Step>;

    /// By default, the steps in a row.
    fn graph(&self, question: &Question) -> Graph {
        Graph::of_steps(self.steps(question))
    }

    fn run(&mut self, question: &Question, settings: &Settings, budget: &Budget) -> Result<Finding>;
}
