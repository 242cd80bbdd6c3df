//! Puts a question about unknown functions to the engines that can answer it.

use super::inner::Inner;
use crate::answer::{Finding, Step};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::{Settings, Verb};
use crate::engine::monotone::{self, Family};
use crate::engine::{Engine, dynamics, montecarlo};
use crate::model::Question;

pub fn plan(question: &Question, settings: &Settings, budget: &Budget) -> Result<Box<dyn Engine>> {
    use Verb::*;
    let (question, calls) = monotone::in_use(question)?;
    if question.timing.log.is_some() && !calls.is_empty() {
        return Err(Error::at(question.place.span, "`given trace` does not work with an unknown function")
            .with_hint("write the function with inputs for its values, and `fit` those"));
    }
    let moves = question.model.dynamics.clock.is_some();
    Ok(match question.verb {
        Bounds if !calls.is_empty() || moves => monotone::bounds::plan(question, calls, planned, settings, budget)?,
        _ if calls.is_empty() => Box::new(Inner::new(question, settings, budget)?),
        Sample | Prob | Mean | Marginal | Summary | Loglik => {
            let family = Family::new(question, &calls, settings, budget)?;
            let prepare = if moves { dynamics::plan } else { montecarlo::plan };
            Box::new(Drawn { engine: prepare(&family.question, settings, budget)?, family })
        }
        _ => Box::new(Inner::new(monotone::apart_from(question, &calls)?, settings, budget)?),
    })
}

fn planned(question: &Question, settings: &Settings, budget: &Budget) -> Result<Box<dyn Engine>> {
    Ok(Box::new(Inner::new(question.clone(), settings, budget)?))
}

/// An engine that draws, on a model whose functions are drawn too.
struct Drawn {
    family: Family,
    engine: Box<dyn Engine>,
}

impl Engine for Drawn {
    fn steps(&self, _: &Question) -> Vec<Step> {
        self.family.steps().into_iter().chain(self.engine.steps(&self.family.question)).collect()
    }

    fn run(&mut self, outer: &Question, settings: &Settings, budget: &Budget) -> Result<Finding> {
        self.family.follow(outer, budget)?;
        Ok(self.family.qualify(self.engine.run(&self.family.question, settings, budget)?))
    }
}
