//! `sample`, and the estimates that stand in where exact inference is out of reach.
//!
//! Draws are exact and independent if the network without its innovations can be solved. Otherwise they
//! come from Gibbs chains, or, where zeros could trap those, from importance sampling.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::{Task, answer};
use crate::answer::tally::{self, Tally};
use crate::answer::{Answer, Guarantee, Status};
use crate::base::error::Error;
use crate::base::{Value, Verb, parallel, phrase};
use crate::engine::factor::problem::Reader;
use crate::numeric::moments::Moments;
use crate::numeric::random::{self, Stream};
use crate::solver::infer::free::is_possible;
use crate::solver::infer::gibbs::Gibbs;
use crate::solver::infer::importance::Proposal;
use crate::solver::infer::innovation::{Innovations, PRINTING};
use crate::solver::infer::network::{Lists, Network};
use crate::solver::infer::table::Weight;
use crate::solver::infer::{Demand, Halt, Outcome, Sampler, Solver};

/// With fewer effective draws, a confidence interval cannot be trusted.
const FEWEST_EFFECTIVE: f64 = 100.0;
/// For `sample`: the draws that one chain gives, and the sweeps between two of them.
const CHAIN: u64 = 16;
const THINNING: usize = 20;

enum Source<'a> {
    Exact(Box<Solver<'a>>, Sampler, Weight),
    Importance(Proposal),
    /// With the sweeps that a chain takes before its first draw.
    Gibbs(Box<Gibbs<'a>>, usize),
}

struct Drawer<'a> {
    task: &'a Task<'a>,
    reader: Reader,
    innovations: &'a Innovations,
    core: &'a Network,
    source: Source<'a>,
    seed: u64,
}

/// The items' values in some draws, one after another, and each draw's log weight.
#[derive(Default)]
struct Batch {
    values: Vec<f64>,
    log_weights: Vec<f64>,
}

/// `reason` says why the answer is not exact.
pub fn run(task: &mut Task, reason: Option<String>) -> Outcome<Answer> {
    let question = task.question;
    let reader = task.reader(&Tally::formulas(question))?;
    let (task, none, mut notes) = (&*task, Lists::default(), Vec::from_iter(reason));
    let (problem, job, network) = (&task.problem, &task.job, task.problem.random());
    let give_up = |mut notes: Vec<String>, note: String| {
        notes.push(note);
        Ok(Answer {
            status: Status::Unknown,
            guarantee: Guarantee::Estimate,
            notes,
            ..answer(question, "sampling", vec![])
        })
    };
    let is_weighted = !problem.compiler.late.is_empty();
    if let Some(var) =
        reader.vars().find(|&var| problem.free.has(var)).filter(|_| question.verb != Verb::Sample || is_weighted)
    {
        let name = problem.compiler.name(var);
        return give_up(notes, format!("Sampling cannot bound what depends on a free variable, such as `{name}`."));
    }
    let (innovations, core) = Innovations::peel(network, &vec![false; network.sizes.len()], PRINTING, job.budget)?;
    let seed = problem.compiler.settings.seed(question, &mut notes);
    let demand = Demand { tolerance: PRINTING, ..Demand::FIRST_CHOICE };
    let source = match task.using().is_none().then(|| Solver::summing(network, &none, demand, job)) {
        Some(Ok(solver)) => solver.sampler(job).map(|(sampler, total)| Source::Exact(solver.into(), sampler, total))?,
        Some(Err(halt @ (Halt::Error(_) | Halt::Impossible))) => return Err(halt),
        failed => {
            if let (Some(Err(Halt::Wide(reason))), Verb::Sample) = (failed, question.verb) {
                notes.insert(0, reason);
            }
            let is_apt = task.using() != Some("importance") && question.verb != Verb::Loglik && !is_weighted;
            match is_apt.then(|| Gibbs::new(&core, job)).transpose()? {
                Some(gibbs) if !gibbs.may_be_trapped() || task.using().is_some() => {
                    let Some(burn_in) = gibbs.burn_in(seed, job)? else {
                        return give_up(notes, "Gibbs chains from different starts did not come to agree.".into());
                    };
                    if gibbs.may_be_trapped() {
                        notes.push(
                            "The model has zeros, which may keep a chain from some cases; compare `using importance`."
                                .into(),
                        );
                    }
                    Source::Gibbs(gibbs.into(), burn_in)
                }
                _ => Source::Importance(Proposal::new(&core, job)?),
            }
        }
    };
    let drawer = Drawer { task, reader, innovations: &innovations, core: &core, source, seed };
    let mut answer = match &drawer.source {
        Source::Gibbs(..) => drawer.by_chains()?,
        Source::Exact(..) if !is_weighted => drawer.unweighted()?,
        _ => drawer.weighted()?,
    };
    answer.notes.splice(..0, notes);
    Ok(answer)
}

impl Drawer<'_> {
    fn method(&self) -> &'static str {
        match &self.source {
            Source::Exact(solver, ..) if self.task.question.verb == Verb::Sample => solver.method.name(),
            Source::Exact(..) => "independent draws",
            Source::Importance(_) => "importance sampling",
            Source::Gibbs(..) => "Gibbs sampling",
        }
    }

    /// Draws the random variables, and gives their log weights.
    fn worlds(&self, first: u64, worlds: &mut [Vec<u32>], streams: &mut [Stream]) -> Outcome<Vec<f64>> {
        let (job, mut log_weights) = (&self.task.job, vec![0.0; worlds.len()]);
        match &self.source {
            Source::Exact(solver, sampler, total) => {
                solver.draw(sampler, worlds, streams, job)?;
                return Ok(vec![total.ln(); worlds.len()]);
            }
            Source::Importance(proposal) => {
                for ((world, stream), log_weight) in worlds.iter_mut().zip(&mut *streams).zip(&mut log_weights) {
                    job.budget.check()?;
                    *log_weight = proposal.draw(self.core, world, stream);
                }
            }
            Source::Gibbs(gibbs, burn_in) => {
                // A sample's chains are tied to the draws' numbers. For an estimate, each run of draws is a chain.
                let is_sample = self.task.question.verb == Verb::Sample;
                let (start, between) = if is_sample { (first - first % CHAIN, THINNING) } else { (first, 1) };
                let (mut state, mut own) = (Vec::new(), random::stream(0, 0));
                for number in start..first + worlds.len() as u64 {
                    if number == start || (is_sample && number % CHAIN == 0) {
                        own = random::stream(self.seed ^ 1 << 63, number);
                        state = gibbs.start(&mut own, job)?;
                        gibbs.sweep(*burn_in, &mut state, &mut own, job)?;
                    }
                    gibbs.sweep(between, &mut state, &mut own, job)?;
                    if let Some(at) = number.checked_sub(first).map(|at| at as usize) {
                        worlds[at].copy_from_slice(&state);
                        gibbs.complete(&mut worlds[at], &mut streams[at]);
                    }
                }
            }
        }
        for ((world, stream), _) in worlds.iter_mut().zip(streams).zip(&log_weights).filter(|draw| draw.1.is_finite()) {
            self.innovations.draw(self.task.problem.random(), world, stream);
        }
        Ok(log_weights)
    }

    fn batch(&self, numbers: Range<u64>) -> Outcome<Batch> {
        let (problem, job, mut batch) = (&self.task.problem, &self.task.job, Batch::default());
        let size = problem.network.sizes.len();
        let at_once =
            ((job.budget.limits().memory / 16.0 / job.threads as f64).min(1e8) as usize / (4 * size + 80)).max(1);
        for first in numbers.clone().step_by(at_once) {
            let own = first..numbers.end.min(first + at_once as u64);
            let mut streams: Vec<Stream> = own.map(|number| random::stream(self.seed, number)).collect();
            let (mut worlds, mut scratch) = (vec![vec![0; size]; streams.len()], Vec::new());
            let log_weights = self.worlds(first, &mut worlds, &mut streams)?;
            let mut kept = log_weights.iter().map(|log| log.is_finite());
            worlds.retain(|_| kept.next() == Some(true));
            if self.reader.vars().any(|var| problem.free.has(var)) {
                problem.free.fill(&problem.network, &mut worlds, &mut streams, job)?;
            }
            for (world, mut log_weight) in worlds.iter().zip(log_weights.into_iter().filter(|log| log.is_finite())) {
                let (start, late) = (batch.values.len(), &problem.compiler.late);
                self.reader.read(problem, world, &mut scratch, &mut batch.values);
                let mut fault = None;
                for (late, x) in late.iter().zip(batch.values.drain(batch.values.len() - late.len()..)) {
                    if late.sense.is_valid(x) { log_weight += late.sense.log(x) } else { fault = Some(late.source) }
                }
                match fault.and_then(|source| problem.compiler.source(source)) {
                    _ if !log_weight.is_finite() => batch.values.truncate(start),
                    Some(instance) => return Err(problem.undefined(instance, "").into()),
                    None => batch.log_weights.push(log_weight),
                }
            }
        }
        Ok(batch)
    }

    /// Hands over the draws in order, for as long as `take` wants them.
    fn each_batch(&self, numbers: Range<u64>, mut take: impl FnMut(Batch, u64) -> Result<bool, Error>) -> Outcome<()> {
        let problem = &self.task.problem;
        // Some sources do much work for each batch, however small it is.
        let is_chained = matches!(self.source, Source::Gibbs(..));
        if matches!(self.source, Source::Exact(_, Sampler::Cases(_), _))
            || (!problem.free.vars().is_empty() && !is_chained)
        {
            for first in numbers.clone().step_by(1 << 16) {
                let end = numbers.end.min(first + (1 << 16));
                if !take(self.batch(first..end)?, end - first)? {
                    break;
                }
            }
            return Ok(());
        }
        let mut halt = None;
        let work = |own: Range<u64>| Ok((own.end - own.start, self.batch(own)));
        parallel::in_parallel(numbers, problem.compiler.settings, self.task.job.budget, work, |(count, batch)| {
            match batch {
                Ok(batch) => take(batch, count),
                Err(own) => Ok(halt.replace(own).is_some()),
            }
        })?;
        halt.map_or(Ok(()), Err)
    }

    fn unweighted(&self) -> Outcome<Answer> {
        let mut tally = Tally::new(self.task.question, self.task.job.budget)?;
        self.each_batch(tally::numbers(self.task.question), |batch, _| batch.tally(&mut tally).map(|()| true))?;
        Ok(tally.answer(self.method()))
    }

    /// Draws of one chain depend on each other, so the intervals come from how the chains differ.
    fn by_chains(&self) -> Outcome<Answer> {
        let (question, budget) = (self.task.question, self.task.job.budget);
        if question.verb == Verb::Sample {
            let note = format!("Each {CHAIN} draws come from one chain, so they are neither exact nor independent.");
            return Ok(Answer { guarantee: Guarantee::Estimate, notes: vec![note], ..self.unweighted()? });
        }
        let key = |row: &[Value]| row[..row.len() - 3].iter().map(Value::exactly).collect::<Vec<String>>();
        let (mut all, mut chains, mut sums) =
            (Tally::new(question, budget)?, 0.0f64, FxHashMap::<_, (Moments, f64)>::default());
        self.each_batch(0..tally::numbers(question).end.max(128), |batch, _| {
            let mut own = Tally::new(question, budget)?;
            batch.tally(&mut all).and(batch.tally(&mut own))?;
            for row in own.answer("").rows {
                let (values, count) = sums.entry(key(&row)).or_default();
                values.add(row[row.len() - 3].as_number().unwrap_or(0.0), 1.0);
                *count += 1.0;
            }
            chains += 1.0;
            Ok(true)
        })?;
        let mut answer = all.answer(self.method());
        for row in answer.rows.iter_mut().filter(|_| question.verb != Verb::Summary) {
            let Some((mut values, count)) = sums.remove(&key(row)) else { continue };
            (count as usize..chains as usize).for_each(|_| values.add(0.0, 1.0));
            // Student's quantile, to within a percent from 8 chains on.
            let margin = (1.96 + 2.4 / (chains - 2.0)) * values.sd().value / (chains - 1.0).sqrt();
            let is_share = question.verb != Verb::Mean;
            let [.., value, lo, hi] = &mut row[..] else { continue };
            let [x, low, high] = [&*value, lo, hi].map(|cell| cell.as_number().unwrap_or(f64::NAN));
            let (least, most) = if is_share { (0.0, 1.0) } else { (f64::NEG_INFINITY, f64::INFINITY) };
            (*lo, *hi) = (Value::real(low.min(x - margin).max(least)), Value::real(high.max(x + margin).min(most)));
        }
        answer.notes.push(format!("The intervals come from the spread of {chains} independent chains."));
        Ok(answer)
    }

    fn weighted(&self) -> Outcome<Answer> {
        let (question, budget) = (self.task.question, self.task.job.budget);
        let (mut tally, mut pool, mut logs) = (Tally::new(question, budget)?, Batch::default(), Vec::new());
        let least = if question.verb == Verb::Sample { 10 * question.count.unwrap_or(1) } else { 0 };
        let (count, mut made) = (question.draws.unwrap_or(tally::DRAWS.max(least)) as u64, 0);
        let sums = |logs: &[f64]| {
            let (top, mut sums) = (logs.iter().copied().fold(f64::NEG_INFINITY, f64::max), Moments::default());
            logs.iter().for_each(|log| sums.add(0.0, (log - top).exp()));
            (top + sums.total().ln(), if logs.is_empty() { 0.0 } else { sums.effective() })
        };
        self.each_batch(0..count, |batch, own| {
            logs.extend(&batch.log_weights);
            budget.afford(16.0 * (logs.len() + pool.values.len()) as f64)?;
            match question.verb {
                Verb::Sample => pool.values.extend(batch.values),
                _ => batch.tally(&mut tally)?,
            }
            // A fifth of the draws shows whether the rest could be enough.
            let is_trial = made < count / 5 && count / 5 <= made + own;
            made += own;
            Ok(!is_trial || sums(&logs).1 >= FEWEST_EFFECTIVE / 20.0)
        })?;
        let (log_total, effective) = sums(&logs);
        if logs.is_empty() && matches!(is_possible(self.core, &self.task.job), Ok(false)) {
            return Err(Halt::Impossible);
        }
        let size = format!("The effective sample size is {} of {made} draws", phrase::digits(effective, 2));
        if effective < FEWEST_EFFECTIVE.min(count as f64 / 2.0) {
            let notes = vec![format!("{size}, which is too few for an estimate. Raise `draws` or --memory.")];
            return Ok(Answer {
                status: Status::Unknown,
                guarantee: Guarantee::Estimate,
                notes,
                ..answer(question, self.method(), vec![])
            });
        }
        let mut notes = vec![format!("{size}.")];
        if question.verb == Verb::Sample {
            tally.resample(&pool.values, &logs, log_total, self.seed, budget)?;
            notes.push("The rows are picked from those draws by weight, so some may repeat.".into());
        }
        let mut answer = tally.answer(self.method());
        if question.verb == Verb::Loglik {
            notes.push(tally::loglik_margin(effective, count as f64));
            answer.rows = vec![vec![Value::real(log_total - (count as f64).ln())]];
        }
        answer.notes.extend(notes);
        Ok(Answer { guarantee: Guarantee::Estimate, ..answer })
    }
}

impl Batch {
    fn tally(&self, tally: &mut Tally) -> Result<(), Error> {
        let width = self.values.len() / self.log_weights.len().max(1);
        self.log_weights
            .iter()
            .enumerate()
            .try_for_each(|(at, &log)| tally.add(&self.values[at * width..][..width], log))
    }
}
