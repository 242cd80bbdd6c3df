//! `solve`, where a routine gives some cells. It runs the model forward once, and proves nothing.

use super::Engine;
use crate::answer::{Data, Finding, Guarantee, Solution, Step};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::{Settings, Verb};
use crate::model::Question;
use crate::numeric::random;
use crate::simulate::forward::{Fate, Forward};

const METHOD: &str = "evaluation";

/// `bounds` has nothing to run.
struct Evaluation(Option<Forward>);

pub fn plan(question: &Question, settings: &Settings, budget: &Budget) -> Result<Box<dyn Engine>> {
    let forward =
        (question.verb == Verb::Solve).then(|| Forward::new(&question.model, &[], settings, budget)).transpose()?;
    if forward.as_ref().is_some_and(Forward::is_random) {
        return Err(Error::refusing("the model is random, so ", question.verb, " has no one value to give")
            .with_hint("ask `sample`, `mean` or `prob`, or fix the random variables with `with`"));
    }
    Ok(Box::new(Evaluation(forward)))
}

impl Engine for Evaluation {
    fn steps(&self, _: &Question) -> Vec<Step> {
        vec![Step::new("evaluate", "the formulas that the changed cells reach".to_owned())]
    }

    fn run(&mut self, question: &Question, _: &Settings, budget: &Budget) -> Result<Finding> {
        let unknown = |notes| Ok(Finding::unknown(Guarantee::Numeric, METHOD, notes));
        let Some(forward) = &self.0 else {
            let verb = question.verb.word();
            return unknown(vec![format!("`{verb}` needs equations. `minimize`, `maximize` and `sweep` do without.")]);
        };
        let mut world = forward.world(&question.model, budget);
        match world.draw(&mut random::stream(0, 0))? {
            Fate::Kept(_) => {
                let items = question.items().map(|formula| world.evaluate(formula)).collect();
                let solution = Solution { objective: None, settings: Vec::new(), items };
                Ok(Finding::ok(Guarantee::Numeric, METHOD, Data::Solutions(vec![solution])))
            }
            Fate::Rejected(condition) => {
                Ok(Finding::none(METHOD, vec![format!("{} does not hold.", question.model.describe(condition))]))
            }
            Fate::Stuck(notes) => unknown(notes),
        }
    }
}
