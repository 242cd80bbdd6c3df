//! Posteriors of continuous draws, by Hamiltonian Monte Carlo.
//!
//! Chains draw the part of the model that the evidence bears on. The rest is drawn forward from each of their draws, so
//! an input that only the rest reads can change with no new chains.

mod attempt;
mod chains;
mod check;

use super::Engine;
use crate::answer::tally::{self, Tally};
use crate::answer::{Finding, Guarantee, Step};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::{Settings, Verb, phrase};
use crate::model::{Cell, Kind, Law, Measure, Model, Question, Role};
use crate::numeric::moments::Estimate;
use crate::numeric::random;
use crate::simulate::density::Sources;
use crate::simulate::forward::{Fate, Forward};
use attempt::{Job, Outcome, Sample};

const METHOD: &str = "Hamiltonian Monte Carlo";
/// How many draws a statistic takes, unless `draws` says.
const DRAWS: usize = 4000;
/// Fewer draws could not show whether the chains have mixed.
const FEWEST_DRAWS: usize = 2000;
/// Each chain is cut into so many batches, whose spread gives the intervals.
const BATCHES: usize = 10;

pub fn is_asked(question: &Question) -> bool {
    question.using.as_ref().is_some_and(|using| &*using.0 == "nuts")
}

/// Whether a question that needs draws is about continuous ones under evidence.
pub fn suits(question: &Question) -> bool {
    let model = &question.model;
    let has_density = |template: &_| Option::as_ref(template).is_some_and(Law::has_density);
    matches!(question.verb, Verb::Sample | Verb::Prob | Verb::Mean | Verb::Marginal | Verb::Summary)
        && question.using.is_none()
        && model.templates.iter().any(|template| has_density(&template.law))
        && model.conditions().next().is_some()
}

/// The note for a model that has no density to sample.
pub fn refusal(error: &Error) -> String {
    let hint = error.hint().map_or(String::new(), |hint| format!("; {hint}"));
    format!("{METHOD} does not suit, because {}{hint}.", error.message())
}

/// A model in two parts.
pub struct Halves {
    /// The evidence, and all that it follows from.
    pub posterior: Model,
    /// The rest, in which the cells that are handed over are inputs.
    pub ahead: Model,
    pub handed: Vec<Cell>,
}

pub struct Posterior {
    halves: Halves,
    sources: Sources,
    forward: Forward,
    /// The inputs that the first half reads.
    inputs: Vec<Cell>,
    /// The last outcome, after the seed and the inputs that it was drawn for.
    last: Option<(Vec<u64>, Outcome)>,
}

impl Posterior {
    pub fn new(question: &Question, halves: Halves, settings: &Settings, budget: &Budget) -> Result<Posterior> {
        use Verb::*;
        if !matches!(question.verb, Sample | Prob | Mean | Marginal | Summary) {
            return Err(
                Error::refusing("`using nuts` cannot answer ", question.verb, "").with_hint("leave `using` out")
            );
        }
        let (model, sources) = (&halves.posterior, Sources::new(&halves.posterior)?);
        if sources.drawn().next().is_none() {
            return Err(Error::new("no evidence bears on a continuous draw").with_hint("leave `using` out"));
        }
        let read = model.members().flat_map(|instance| model.cells(instance)).copied();
        let read = read.chain(model.routines.iter().flat_map(|routine| routine.reads(model)));
        let mut inputs: Vec<Cell> = read.filter(|&cell| model.role(cell) == Role::Input).collect();
        inputs.sort_unstable();
        inputs.dedup();
        let forward = Forward::new(&halves.ahead, &[], settings, budget)?;
        Ok(Posterior { halves, sources, forward, inputs, last: None })
    }

    /// The values of the query's formulas at some of a sample's draws.
    fn carry_on(
        &self,
        question: &Question,
        (sample, seed): (&Sample, u64),
        draws: impl Iterator<Item = usize>,
        budget: &Budget,
    ) -> Result<Result<Vec<f64>, Vec<String>>> {
        let (handed, formulas) = (&self.halves.handed, Tally::formulas(question));
        let (mut world, mut values) = (self.forward.world(&self.halves.ahead, budget), Vec::new());
        budget.afford(8.0 * (sample.count * formulas.len()) as f64)?;
        for draw in draws {
            budget.check()?;
            handed.iter().zip(sample.draw(draw)).for_each(|(&cell, &x)| world.values()[cell as usize] = x);
            match world.draw(&mut random::stream(!seed, draw as u64))? {
                Fate::Kept(_) => values.extend(formulas.iter().map(|&formula| world.evaluate(formula))),
                Fate::Rejected(instance) => return Err(world.undefined(instance)),
                Fate::Stuck(notes) => return Ok(Err(notes)),
            }
        }
        Ok(Ok(values))
    }

    fn answer(&self, question: &Question, sample: &Sample, seed: u64, budget: &Budget) -> Result<Finding> {
        // The rows of `sample` are spread evenly over the chains.
        let count = if question.verb == Verb::Sample { tally::numbers(question).count() } else { sample.count };
        let draws = (0..count).map(|row| (2 * row + 1) * sample.count / (2 * count));
        let values = match self.carry_on(question, (sample, seed), draws, budget)? {
            Ok(values) => values,
            Err(notes) => return Ok(Finding::unknown(Guarantee::Estimate, METHOD, notes)),
        };
        let mut tally = Tally::new(question, budget)?;
        if question.verb == Verb::Sample {
            tally.add_all(&values, &vec![0.0; count])?;
        } else {
            let (batches, length) = (sample.chains * BATCHES, count / (sample.chains * BATCHES));
            let mut batches = values.chunks((values.len() / batches).max(1));
            batches.try_for_each(|batch| tally.add_chain(batch, &vec![0.0; length], budget))?;
        }
        let mut answer = Finding { guarantee: Guarantee::Estimate, ..tally.answer(METHOD) };
        for figure in answer.estimates_mut() {
            let (item, Estimate { value, lo, hi }) = (figure.item as usize, figure.estimate);
            let is_share = question.verb == Verb::Marginal
                || question.outputs[item].kind() == Kind::Bool && tally::measure_of(question, item) == Measure::Prob;
            // Batches say little of an outcome that few of them meet.
            if is_share && value.min(1.0 - value) * sample.effective < 30.0 {
                let wide = Estimate::share(value, sample.effective);
                figure.estimate = Estimate { value, lo: lo.min(wide.lo), hi: hi.max(wide.hi) };
            }
        }
        answer.notes.extend(sample.notes.iter().cloned());
        Ok(answer)
    }
}

impl Engine for Posterior {
    fn steps(&self, _: &Question) -> Vec<Step> {
        let (drawn, finite, ahead) = (self.sources.drawn().count(), self.sources.finite(), self.forward.counts()[0]);
        let steps = [
            (finite, "sum", format!("{} out of the density", phrase::count(finite, "finite variable"))),
            (1, "climb", "from scattered starts to each mode".into()),
            (1, "nuts", format!("chains over {}, until they agree", phrase::count(drawn, "continuous variable"))),
            (ahead, "draw", format!("{} forward from each draw", phrase::count(ahead, "variable"))),
        ];
        steps.into_iter().filter(|step| step.0 > 0).map(|(_, name, detail)| Step::new(name, detail)).collect()
    }

    fn run(&mut self, question: &Question, settings: &Settings, budget: &Budget) -> Result<Finding> {
        let mut notes = Vec::new();
        let seed = settings.seed(question, &mut notes).wrapping_add(question.skip << 32);
        let Halves { posterior, ahead, handed } = &mut self.halves;
        posterior.values.clone_from(&question.model.values);
        ahead.values.clone_from(&question.model.values);
        let key: Vec<u64> = self.inputs.iter().map(|&cell| posterior.value(cell).to_bits()).chain([seed]).collect();
        let last = match self.last.take().filter(|last| last.0 == key) {
            Some(last) => last.1,
            None => {
                let draws = question.draws.unwrap_or(DRAWS).max(question.count.unwrap_or(0)).max(FEWEST_DRAWS);
                let job = Job { model: posterior, sources: &self.sources, handed, draws, seed, settings, budget };
                match job.sample() {
                    Err(error) if error.stop().is_none() && !is_asked(question) => Err(vec![refusal(&error)]),
                    outcome => outcome?,
                }
            }
        };
        let answer = match &last {
            Ok(sample) => self.answer(question, sample, seed, budget),
            Err(reasons) => Ok(Finding::unknown(Guarantee::Estimate, METHOD, reasons.clone())),
        };
        self.last = Some((key, last));
        answer.map(|answer| Finding { notes: [answer.notes, notes].concat(), ..answer })
    }
}
