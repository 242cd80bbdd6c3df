//! Models with continuous or countable draws, by forward sampling. Evidence rejects a draw, or weights it.

mod prune;

use std::ops::Range;

use super::forward::{Fate, Forward};
use super::{Engine, Settings, Step};
use crate::answer::{Answer, Guarantee, Status, Value};
use crate::budget::Budget;
use crate::error::{Error, Result};
use crate::model::{Instance, Question, Verb};
use crate::phrase;
use crate::random::{self, Moments, Tally};
use prune::needs_sampling;
pub use prune::without_idle_draws;

const METHOD: &str = "forward sampling";
/// With fewer effective draws, a confidence interval cannot be trusted.
const FEWEST_EFFECTIVE: f64 = 30.0;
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

/// A run of draws.
#[derive(Default)]
struct Batch {
    /// The formulas' values in each draw that was kept.
    values: Vec<f64>,
    log_weights: Vec<f64>,
    /// What ruled out the last draw that was not kept.
    rejected_by: Option<Instance>,
    may_branch: bool,
    /// Why the run ended early.
    stuck: Option<Vec<String>>,
}

impl Engine for Plan {
    fn steps(&self, question: &Question) -> Vec<Step> {
        let [draws, equations, checks, weights] = self.forward.counts();
        let steps = [
            (draws, "draw", format!("{}, each after its parameters", phrase::count(draws, "variable"))),
            (equations, "solve", format!("{} for each draw", phrase::count(equations, "block"))),
            (checks, "reject", format!("draws that fail {}", phrase::count(checks, "condition"))),
            (weights, "weight", format!("draws by {}", phrase::count(weights, "likelihood"))),
            (1, "tally", phrase::count(self.numbers(question).count(), "draw")),
        ];
        steps.into_iter().filter(|step| step.0 > 0).map(|(_, name, detail)| Step { name, detail }).collect()
    }

    fn run(&mut self, question: &Question, settings: &Settings, budget: &Budget) -> Result<Answer> {
        let mut notes = Vec::new();
        let (seed, numbers) = (settings.seed(question, &mut notes), self.numbers(question));
        let (count, width) = ((numbers.end - numbers.start) as f64, self.formulas.len());
        let (mut tally, mut weights, mut all) = (Tally::new(question, budget)?, Weights::default(), Batch::default());
        if self.resamples(question) {
            budget.afford(16.0 * count * (width + 2) as f64)?;
        }
        let work = |numbers| self.batch(question, seed, numbers, budget);
        random::in_parallel(numbers, settings, budget, work, |batch| {
            for (at, &log_weight) in batch.log_weights.iter().enumerate() {
                weights.add(log_weight);
                if !self.resamples(question) {
                    tally.add(&batch.values[at * width..][..width], log_weight)?;
                }
            }
            if self.resamples(question) {
                all.values.extend(batch.values);
                all.log_weights.extend(batch.log_weights);
            }
            all.may_branch |= batch.may_branch;
            (all.rejected_by, all.stuck) = (batch.rejected_by.or(all.rejected_by), batch.stuck);
            Ok(all.stuck.is_none())
        })?;
        let effective = weights.moments.effective();
        let is_conditioned = effective < count * (1.0 - 1e-9);
        if all.stuck.is_some() || (is_conditioned && effective < FEWEST_EFFECTIVE) {
            let reasons = all.stuck.unwrap_or_else(|| too_few(question, effective, count, all.rejected_by));
            let mut answer = Answer::new(Status::Unknown, Guarantee::Estimate, METHOD);
            (answer.columns, answer.notes) = (question.columns(), [reasons, notes].concat());
            return Ok(answer);
        }
        if is_conditioned {
            let (effective, count) = (effective.round(), phrase::number(count));
            notes.push(format!("After the evidence, the effective sample size is {effective} of {count} draws."));
        }
        if self.resamples(question) {
            resample(&all, width, &weights, question, seed, &mut tally, budget)?;
            notes.push(
                "The rows are picked from those draws by weight, so some may repeat; `draws` sets how many there are."
                    .into(),
            );
        }
        let mut answer = tally.answer(METHOD);
        if question.verb == Verb::Loglik {
            let margin = 1.96 * (1.0 / effective - 1.0 / count).max(0.0).sqrt();
            notes.push(format!("The 95% confidence interval is ± {}.", phrase::digits(margin, 2)));
            answer.rows = vec![vec![Value::real(weights.unit + (weights.moments.total() / count).ln())]];
        }
        if all.may_branch {
            answer.guarantee = answer.guarantee.max(Guarantee::Numeric);
            notes.push(
                "Each draw takes the solution of the nonlinear equations that is found from their first guesses."
                    .into(),
            );
        }
        if self.resamples(question) {
            answer.guarantee = Guarantee::Estimate;
        }
        answer.notes = notes;
        Ok(answer)
    }
}

impl Plan {
    fn resamples(&self, question: &Question) -> bool {
        question.verb == Verb::Sample && self.forward.is_weighted()
    }

    fn numbers(&self, question: &Question) -> Range<u64> {
        if self.resamples(question) {
            0..question.draws.unwrap_or(random::DRAWS) as u64
        } else {
            random::numbers(question)
        }
    }

    fn batch(&self, question: &Question, seed: u64, numbers: Range<u64>, budget: &Budget) -> Result<Batch> {
        let (mut world, mut batch) = (self.forward.world(&question.model, budget), Batch::default());
        let insists = question.verb == Verb::Sample && !self.resamples(question);
        let stages = self.forward.counts().iter().sum::<usize>().max(1);
        let tries = if insists { (MOST_TRIES / stages).max(1000) } else { 1 };
        'draws: for number in numbers {
            let mut stream = random::stream(seed, number);
            for turn in 0..tries {
                budget.tick(turn)?;
                match world.draw(&mut stream)? {
                    Fate::Kept(log_weight) => {
                        batch.log_weights.push(log_weight);
                        batch.values.extend(self.formulas.iter().map(|&formula| world.evaluate(formula)));
                        continue 'draws;
                    }
                    Fate::Rejected(instance) => batch.rejected_by = Some(instance),
                    Fate::Stuck(notes) => return Ok(Batch { stuck: Some(notes), ..batch }),
                }
            }
            if insists {
                return Ok(Batch { stuck: Some(too_few(question, 0.0, tries as f64, batch.rejected_by)), ..batch });
            }
        }
        Ok(Batch { may_branch: !world.is_unique(), ..batch })
    }
}

/// The draws' weights, as multiples of `exp(unit)`.
struct Weights {
    moments: Moments,
    unit: f64,
}

impl Default for Weights {
    fn default() -> Weights {
        Weights { moments: Moments::default(), unit: f64::NEG_INFINITY }
    }
}

impl Weights {
    fn add(&mut self, log_weight: f64) {
        if log_weight > self.unit {
            self.moments.scale((std::mem::replace(&mut self.unit, log_weight) - log_weight).exp());
        }
        self.moments.add(0.0, (log_weight - self.unit).exp());
    }
}

fn resample(
    pool: &Batch,
    width: usize,
    weights: &Weights,
    question: &Question,
    seed: u64,
    tally: &mut Tally,
    budget: &Budget,
) -> Result<()> {
    let mut total = 0.0;
    let running: Vec<f64> = pool
        .log_weights
        .iter()
        .map(|log_weight| {
            total += (log_weight - weights.unit).exp();
            total
        })
        .collect();
    random::numbers(question).try_for_each(|number| {
        budget.tick(number as usize)?;
        let target = total * random::uniform(&mut random::stream(!seed, number));
        let at = running.partition_point(|&sum| sum <= target).min(running.len() - 1);
        tally.add(&pool.values[at * width..][..width], 0.0)
    })
}

fn too_few(question: &Question, effective: f64, count: f64, rejected_by: Option<Instance>) -> Vec<String> {
    let count = phrase::number(count);
    match rejected_by.filter(|_| effective == 0.0) {
        Some(instance) => vec![
            format!("None of {count} draws met the evidence; the last failed {}.", question.model.describe(instance)),
            "It may be impossible, or rare. An exact real value can be observed only of a draw, as in `reading ~ normal(level, 1)`; otherwise give a range.".into(),
        ],
        None => vec![format!(
            "After the evidence, the effective sample size is only {} of {count} draws. Raise `draws`, or loosen the evidence.",
            phrase::digits(effective, 2)
        )],
    }
}
