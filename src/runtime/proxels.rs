//! Runs proxels, and turns to forward simulation where they cannot do better than draws.

use crate::answer::{Finding, Step};
use crate::base::Settings;
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::engine::proxel::{self, Proxels};
use crate::engine::{Engine, dynamics};
use crate::model::Question;

struct WithFallback {
    proxels: Proxels,
    /// Forward simulation, once proxels have left the question to it, and why they did.
    sampler: Option<(Box<dyn Engine>, &'static str)>,
}

pub fn plan(question: &Question, settings: &Settings, budget: &Budget) -> Result<Box<dyn Engine>> {
    Ok(Box::new(WithFallback { proxels: proxel::plan(question, settings, budget)?, sampler: None }))
}

impl Engine for WithFallback {
    fn steps(&self, question: &Question) -> Vec<Step> {
        let mut steps = self.proxels.steps(question);
        if proxel::may_sample(question) {
            steps.push(Step::new("draws", "if the values do not settle, simulate paths instead".into()));
        }
        steps
    }

    fn run(&mut self, question: &Question, settings: &Settings, budget: &Budget) -> Result<Finding> {
        // A search keeps to one method.
        let sampler = match self.sampler.take().filter(|_| question.is_repeated) {
            Some(sampler) => sampler,
            None => match self.proxels.run(question, settings, budget)? {
                Ok(answer) => return Ok(answer),
                Err(reason) => (dynamics::plan(question, settings, budget)?, reason),
            },
        };
        let (sampler, reason) = self.sampler.insert(sampler);
        let mut answer = sampler.run(question, settings, budget)?;
        answer.notes.insert(0, format!("{reason}, so this is from draws."));
        Ok(answer)
    }
}
