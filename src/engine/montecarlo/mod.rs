//! Models with continuous or countable draws, by forward sampling. Evidence rejects a draw, or weights it.

mod gather;
mod prune;

use super::forward::{Fate, Forward};
use super::{Engine, Settings, Step};
use crate::answer::Answer;
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::model::{Instance, Question, Verb};
use crate::phrase;
use crate::random::Tally;
pub use gather::{Batch, gather, too_few};
use prune::needs_sampling;
pub use prune::without_idle_draws;

const METHOD: &str = "forward sampling";
/// How many stages one draw of `sample` may run while it tries to meet the evidence.
const MOST_TRIES: usize = 20_000_000;

pub fn suits(question: &Question) -> bool {
    let is_asked = question.using.as_ref().is_some_and(|using| &*using.0 == "forward");
    question.verb.is_random() && (is_asked || needs_sampling(&question.model))
}

pub fn plan(question: &Question, settings: &Settings, budget: &Budget) -> Result<Box<dyn Engine>> {
    use Verb::*;
    if !matches!(question.verb, Sample | Prob | Mean | Marginal | Summary | Loglik) {
        return Err(Error::new(format!(
            "`{}` needs a finite model, and this one has continuous or countable draws",
            question.verb.word()
        ))
        .with_hint("ask `summary`, `marginal`, `prob` or `sample`, or observe those draws with `given`"));
    }
    if let Some((word, place)) = question.using.as_ref().filter(|using| &*using.0 != "forward") {
        return Err(Error::new(format!("there is no method `{word}` for continuous or countable draws"))
            .with_hint("leave `using` out")
            .or_in(place));
    }
    Ok(Box::new(Plan {
        forward: Forward::new(&question.model, &[], settings, budget)?,
        formulas: Tally::formulas(question),
    }))
}

struct Plan {
    forward: Forward,
    formulas: Vec<Instance>,
}

impl Engine for Plan {
    fn steps(&self, question: &Question) -> Vec<Step> {
        let [draws, equations, checks, weights] = self.forward.counts();
        let steps = [
            (draws, "draw", format!("{}, each after its parameters", phrase::count(draws, "variable"))),
            (equations, "solve", format!("{} for each draw", phrase::count(equations, "block"))),
            (checks, "reject", format!("draws that fail {}", phrase::count(checks, "condition"))),
            (weights, "weight", format!("draws by {}", phrase::count(weights, "likelihood"))),
            (1, "tally", phrase::count(gather::numbers(question, self.forward.is_weighted()).count(), "draw")),
        ];
        steps.into_iter().filter(|step| step.0 > 0).map(|(_, name, detail)| Step { name, detail }).collect()
    }

    fn run(&mut self, question: &Question, settings: &Settings, budget: &Budget) -> Result<Answer> {
        let is_weighted = self.forward.is_weighted();
        let stages = self.forward.counts().iter().sum::<usize>().max(1);
        let tries = (question.verb == Verb::Sample && !is_weighted).then_some((MOST_TRIES / stages).max(1000));
        gather(question, (METHOD, is_weighted), settings, budget, |seed, numbers| {
            let mut world = self.forward.world(&question.model, budget);
            let batch = Batch::fill(question, (seed, numbers), tries, budget, |stream, values| {
                let fate = world.draw(stream)?;
                if let Fate::Kept(_) = fate {
                    values.extend(self.formulas.iter().map(|&formula| world.evaluate(formula)));
                }
                Ok(fate)
            })?;
            Ok(Batch { may_branch: !world.is_unique(), ..batch })
        })
    }
}
