//! Models with continuous or countable draws, by forward sampling. Evidence rejects a draw, or weights it.

mod tails;
mod unseen;

use std::sync::atomic::{AtomicUsize, Ordering};

use super::Engine;
use crate::answer::tally::{self, Tally};
use crate::answer::{Finding, Guarantee, Status, Step};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::{Settings, Verb, phrase};
use crate::model::{Instance, Question};
use crate::numeric::random::Stream;
use crate::simulate::forward::{Fate, Forward, World};
use crate::simulate::gather::{self, Batch};
use tails::Tails;

const METHOD: &str = "forward sampling";
/// How many stages one draw of `sample` may run while it tries to meet the evidence.
const MOST_TRIES: usize = 20_000_000;
/// With fewer draws, too few would be tilted to measure a tail.
const FEWEST_TILTED: f64 = 300.0;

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
            .with_hint("write `using forward` or `using nuts`, or leave `using` out")
            .or_in(place));
    }
    let (mut forward, formulas) = (Forward::new(&question.model, &[], settings, budget)?, Tally::formulas(question));
    let is_tidied = forward.tidy_sums(&question.model, &formulas, matches!(question.verb, Sample | Marginal));
    Ok(Box::new(MonteCarlo { forward, formulas, is_tidied }))
}

struct MonteCarlo {
    forward: Forward,
    formulas: Vec<Instance>,
    is_tidied: bool,
}

impl Engine for MonteCarlo {
    fn steps(&self, question: &Question) -> Vec<Step> {
        let [draws, equations, checks, weights] = self.forward.counts();
        let steps = [
            (draws, "draw", format!("{}, each after its parameters", phrase::count(draws, "variable"))),
            (equations, "solve", format!("{} for each draw", phrase::count(equations, "block"))),
            (checks, "reject", format!("draws that fail {}", phrase::count(checks, "condition"))),
            (weights, "weight", format!("draws by {}", phrase::count(weights, "likelihood"))),
            (1, "tally", phrase::count(gather::numbers(question, self.forward.is_weighted()).count(), "draw")),
        ];
        steps.into_iter().filter(|step| step.0 > 0).map(|(_, name, detail)| Step::new(name, detail)).collect()
    }

    fn run(&mut self, question: &Question, settings: &Settings, budget: &Budget) -> Result<Finding> {
        let (mut run, forks) = (Run { plan: self, question, budget, tries_others: false }, self.forward.forks);
        let is_open = forks.exist && !forks.have_guesses;
        let has_several = (forks.are_checked || is_open) && run.world().finds_several_solutions()?;
        run.tries_others = has_several && forks.are_checked;
        if has_several && is_open && forks.are_weighed {
            let note = "The equations have several solutions, and the evidence weighs them differently. \
                        Give domains or first guesses that pick one.";
            return Ok(Finding::unknown(Guarantee::Estimate, METHOD, vec![note.into()]));
        }
        // A second pass must take the same seed.
        let mut notes = Vec::new();
        let settings = Settings { seed: Some(settings.seed(question, &mut notes)), ..settings.clone() };
        let mut answer = run.answer(&settings)?;
        if has_several {
            let note =
                "Some draws leave the equations several solutions. Each takes the first that meets the conditions.";
            answer.notes.push(note.into());
        }
        answer.notes.extend(notes);
        Ok(answer)
    }
}

struct Run<'a> {
    plan: &'a MonteCarlo,
    question: &'a Question,
    budget: &'a Budget,
    /// Whether a draw that is rejected may stand with another solution of the equations.
    tries_others: bool,
}

impl Run<'_> {
    fn world(&self) -> World<'_> {
        self.plan.forward.world(&self.question.model, self.budget)
    }

    /// Adds the formulas' values if the draw is kept.
    #[inline]
    fn draw(&self, number: u64, world: &mut World, stream: &mut Stream, values: &mut Vec<f64>) -> Result<Fate> {
        let supplied = self.question.supplied.write(number.saturating_sub(self.question.skip) as usize, world.values());
        let mut fate = world.draw_any_solution(stream, self.tries_others)?;
        if let Fate::Kept(log_weight) = &mut fate {
            *log_weight += supplied;
            values.extend(self.plan.formulas.iter().map(|&formula| match self.plan.is_tidied {
                true => world.evaluate_tidily(formula, 0),
                false => world.evaluate(formula),
            }));
        }
        Ok(fate)
    }

    /// Likelihoods may favour any rare outcome, so they always get tilted draws. A mean gets them if it needs them.
    fn answer(&self, settings: &Settings) -> Result<Finding> {
        let (question, forward) = (self.question, &self.plan.forward);
        let (stages, count) = (forward.drawing(), tally::numbers(question).count() as f64);
        if stages.is_empty() {
            return Ok(self.pass(None, settings)?.0);
        }
        let tails = || Tails::new(self.world(), stages, self.budget);
        if forward.is_weighted() {
            return Ok(self.pass(Some(&tails()?), settings)?.0);
        }
        let (mut plain, kept) = self.pass(None, settings)?;
        if plain.status != Status::Ok || count < FEWEST_TILTED || unseen::means(question).is_empty() {
            return Ok(plain);
        }
        let tails = tails()?;
        let unseen = self.unseen(&tails, &plain, [kept, count])?;
        if unseen.is_empty() {
            return Ok(plain);
        }
        let name = |item: usize| format!("`{}`", question.outputs[item].name);
        let names = phrase::list(unseen.iter().map(|own| name(own.item)));
        let (mut answer, _) = self.pass(Some(&tails), settings)?;
        if answer.status != Status::Ok {
            plain.notes.push(format!("Rare outcomes matter to {names}, so a mean may be far out. Raise `draws`."));
            return Ok(plain);
        }
        answer
            .notes
            .push(format!("Rare outcomes matter to {names}, so they were drawn more often, and weighted down."));
        for own in unseen {
            if own.deep.abs() > unseen::estimate(&answer, own.item, kept)[1].min(own.all.abs() / 10.0) {
                answer.notes.push(format!(
                    "The mean of {} depends on tails beyond the reach of any draw, and may not exist.",
                    name(own.item)
                ));
                if let Some(mean) = answer.estimates_mut().get_mut(own.item) {
                    (mean.estimate.lo, mean.estimate.hi) = (f64::NEG_INFINITY, f64::INFINITY);
                }
            }
        }
        Ok(answer)
    }

    /// The answer from one set of draws, and how many of them were kept.
    fn pass(&self, tails: Option<&Tails>, settings: &Settings) -> Result<(Finding, f64)> {
        let (question, forward, budget) = (self.question, &self.plan.forward, self.budget);
        let is_weighted = forward.is_weighted() || !question.supplied.log_weights.is_empty();
        let kept = AtomicUsize::new(0);
        let stages = forward.counts().iter().sum::<usize>().max(1);
        let tries = (question.verb == Verb::Sample && !is_weighted).then_some((MOST_TRIES / stages).max(1000));
        let answer = gather::gather(question, (METHOD, is_weighted), settings, budget, |seed, numbers| {
            let mut world = self.world();
            let batch = Batch::fill(question, (seed, numbers), tries, budget, |number, stream, values| {
                let Some(tails) = tails else { return self.draw(number, &mut world, stream, values) };
                let start = values.len();
                let drawn = tails.draw(&mut world, stream, |world, stream| self.draw(number, world, stream, values))?;
                if drawn.tilt.is_none() {
                    return Ok(drawn.fate);
                }
                budget.check()?;
                let is_faulty = question.verb != Verb::Sample && values[start..].iter().any(|x| !x.is_finite());
                Ok(if is_faulty { Fate::Kept(f64::NEG_INFINITY) } else { drawn.fate })
            })?;
            kept.fetch_add(batch.log_weights.len(), Ordering::Relaxed);
            Ok(Batch { may_branch: !world.is_unique(), ..batch })
        })?;
        Ok((answer, kept.into_inner() as f64))
    }
}
