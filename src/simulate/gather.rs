//! Turns draws that evidence may reject or weight into an answer, for any engine that makes them.

use std::ops::Range;

use crate::answer::tally::{self, Tally};
use crate::answer::{Finding, Guarantee, Topic};
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::base::{Settings, Verb, parallel, phrase};
use crate::model::{Instance, Question};
use crate::numeric::random::{self, Stream};
use crate::numeric::weights::{FEWEST_EFFECTIVE, Weights};
use crate::simulate::forward::Fate;

/// Weighted draws that are worth this many need no second opinion, unless outliers decide a result.
const AMPLE: f64 = 1000.0;

/// A run of draws.
#[derive(Default)]
pub struct Batch {
    /// What [`Tally::add`] takes, for each draw that was kept.
    pub values: Vec<f64>,
    pub log_weights: Vec<f64>,
    /// What ruled out the last draw that was not kept.
    pub rejected_by: Option<Instance>,
    pub may_branch: bool,
    /// Why the run ended early.
    pub stuck: Option<Vec<String>>,
}

impl Batch {
    /// `draw` is told its number, and adds its values to the list. If there are `tries`, a draw that is rejected is made again that often.
    pub fn fill(
        question: &Question,
        (seed, numbers): (u64, Range<u64>),
        tries: Option<usize>,
        budget: &Budget,
        mut draw: impl FnMut(u64, &mut Stream, &mut Vec<f64>) -> Result<Fate>,
    ) -> Result<Batch> {
        let mut batch = Batch::default();
        'draws: for number in numbers {
            let (mut stream, length) = (random::stream(seed, number), batch.values.len());
            for turn in 0..tries.unwrap_or(1) {
                budget.tick(turn)?;
                match draw(number, &mut stream, &mut batch.values)? {
                    Fate::Kept(f64::NEG_INFINITY) => {}
                    Fate::Kept(log_weight) => {
                        batch.log_weights.push(log_weight);
                        continue 'draws;
                    }
                    Fate::Rejected(instance) => batch.rejected_by = Some(instance),
                    Fate::Stuck(notes) => return Ok(Batch { stuck: Some(notes), ..batch }),
                }
                batch.values.truncate(length);
            }
            if let Some(tries) = tries {
                return Ok(Batch { stuck: Some(too_few(question, 0.0, tries as f64, batch.rejected_by)), ..batch });
            }
        }
        Ok(batch)
    }
}

/// The numbers of the draws to make. A weighted `sample` picks its rows from a pool.
pub fn numbers(question: &Question, is_weighted: bool) -> Range<u64> {
    if question.verb == Verb::Sample && is_weighted {
        0..question.draws.unwrap_or(tally::DRAWS) as u64
    } else {
        tally::numbers(question)
    }
}

fn width(question: &Question) -> usize {
    let times = question.timing.each().map_or(1, <[f64]>::len);
    times * Tally::formulas(question).len()
}

/// `work` is given the seed and a run of numbers.
pub fn gather(
    question: &Question,
    (method, is_weighted): (&str, bool),
    settings: &Settings,
    budget: &Budget,
    work: impl Fn(u64, Range<u64>) -> Result<Batch> + Sync,
) -> Result<Finding> {
    let (mut notes, resamples) = (Vec::new(), question.verb == Verb::Sample && is_weighted);
    let (seed, numbers) = (settings.seed(question, &mut notes), numbers(question, is_weighted));
    let (count, width) = ((numbers.end - numbers.start) as f64, width(question));
    let (mut tally, mut weights, mut all) = (Tally::new(question, budget)?, Weights::default(), Batch::default());
    if resamples {
        budget.afford(16.0 * count * (width + 2) as f64)?;
    }
    let work = |numbers| work(seed, numbers);
    parallel::in_parallel(numbers, settings, budget, work, |batch| {
        for (at, &log_weight) in batch.log_weights.iter().enumerate() {
            weights.add(log_weight);
            if !resamples {
                tally.add(&batch.values[at * width..][..width], log_weight)?;
            }
        }
        if resamples {
            all.values.extend(batch.values);
            all.log_weights.extend(batch.log_weights);
        }
        all.may_branch |= batch.may_branch;
        (all.rejected_by, all.stuck) = (batch.rejected_by.or(all.rejected_by), batch.stuck);
        Ok(all.stuck.is_none())
    })?;
    let effective = weights.effective();
    let is_conditioned = effective < count * (1.0 - 1e-9) && (is_weighted || all.rejected_by.is_some());
    if all.stuck.is_some() || (is_conditioned && effective < FEWEST_EFFECTIVE) {
        let reasons = all.stuck.unwrap_or_else(|| too_few(question, effective, count, all.rejected_by));
        return Ok(Finding::unknown(Guarantee::Estimate, method, [reasons, notes].concat()));
    }
    let size = is_conditioned.then(|| {
        let (effective, count) = (effective.round(), phrase::number(count));
        format!("After the evidence, the effective sample size is {effective} of {count} draws.")
    });
    notes.extend(size.clone());
    if resamples {
        tally.resample(&all.values, &all.log_weights, weights.log_total(), seed, budget)?;
        notes.push(
            "The rows are picked from those draws by weight, so some may repeat; `draws` sets how many there are."
                .into(),
        );
    }
    let mut answer = tally.answer(method);
    if question.verb == Verb::Loglik {
        notes.push(tally::set_loglik(&mut answer, weights.log_mean(count)));
    }
    if all.may_branch {
        answer.guarantee = answer.guarantee.max(Guarantee::Numeric);
        notes.push(
            "Each draw takes the solution of the nonlinear equations that is found from their first guesses.".into(),
        );
    }
    if resamples {
        answer.guarantee = Guarantee::Estimate;
    }
    answer.notes.extend(notes);
    let ample = AMPLE.min(count / 10.0) * if answer.notes_on(Topic::Outliers).next().is_some() { 2.5 } else { 1.0 };
    answer.topics.extend(size.filter(|_| is_weighted && effective < ample).map(|note| (Topic::FewEffective, note)));
    Ok(answer)
}

pub fn too_few(question: &Question, effective: f64, count: f64, rejected_by: Option<Instance>) -> Vec<String> {
    let count = phrase::number(count);
    match rejected_by.filter(|_| effective == 0.0) {
        Some(instance) => vec![
            format!("None of {count} draws met the evidence; the last failed {}.", question.model.describe(instance)),
            "It may be impossible, or rare. An exact real value can be observed of a draw, or of a formula in which one occurs once; otherwise give a range.".into(),
        ],
        None => vec![format!(
            "After the evidence, the effective sample size is only {} of {count} draws. Raise `draws`, or loosen the evidence.",
            phrase::digits(effective, 2)
        )],
    }
}
