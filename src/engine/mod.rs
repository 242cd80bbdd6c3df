//! The engines. Each makes a plan for a question, lists that plan's steps, and runs it.
//!
//! A plan depends on the question's structure only. It may run many times, with other values in the
//! inputs, and may keep what it learnt as a start for the next run. Engines see no syntax and print nothing.

pub mod dynamics;
pub mod equations;
pub mod factor;
pub mod forward;
pub mod linear;
pub mod marking;
pub mod monotone;
pub mod montecarlo;
pub mod proxel;
pub mod search;

use std::hash::{BuildHasher, RandomState};

use crate::answer::Answer;
use crate::budget::Budget;
use crate::error::Result;
use crate::model::Question;

/// An engine's plan for one question.
pub trait Engine: Send {
    fn steps(&self, question: &Question) -> Vec<Step>;

    /// By default, the steps in a row.
    fn graph(&self, question: &Question) -> Graph {
        Graph::of_steps(self.steps(question))
    }

    fn run(&mut self, question: &Question, settings: &Settings, budget: &Budget) -> Result<Answer>;
}

/// What a session asks of every engine.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Whether the e-graph's optional rules run.
    pub rewrite: bool,
    pub threads: usize,
    pub seed: Option<u64>,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings { rewrite: true, threads: std::thread::available_parallelism().map_or(1, usize::from), seed: None }
    }
}

impl Settings {
    /// The seed for a run that draws. If none was given, a note says which is used.
    pub fn seed(&self, question: &Question, notes: &mut Vec<String>) -> u64 {
        question.seed.or(self.seed).unwrap_or_else(|| {
            let seed = RandomState::new().hash_one(0) % 1_000_000;
            notes.push(format!("Add `seed {seed}` to repeat these draws."));
            seed
        })
    }
}

/// One row of `explain`.
pub struct Step {
    pub name: &'static str,
    pub detail: String,
    /// How many steps it is a part of.
    pub depth: usize,
}

impl Step {
    pub fn new(name: &'static str, detail: String) -> Step {
        Step { name, detail, depth: 0 }
    }

    pub fn indented(self) -> Step {
        Step { depth: self.depth + 1, ..self }
    }
}

/// A plan as a picture, for `explain .. into "x.dot"`.
#[derive(Clone, Debug, Default)]
pub struct Graph {
    /// Each node's text. A box is a step or a factor, and an oval is a variable.
    pub nodes: Vec<(String, Shape)>,
    pub edges: Vec<(usize, usize)>,
    pub directed: bool,
}

impl Graph {
    pub fn of_steps(steps: Vec<Step>) -> Graph {
        let nodes: Vec<_> =
            steps.into_iter().map(|step| (format!("{}\n{}", step.name, step.detail), Shape::Box)).collect();
        Graph { edges: (1..nodes.len()).map(|at| (at - 1, at)).collect(), nodes, directed: true }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Shape {
    Box,
    Oval,
}
