//! `sample`, and the estimates that stand in where exact inference is out of reach.
//!
//! Draws are exact and independent if the network without its innovations can be solved. Otherwise they
//! come from Gibbs chains, or, where zeros could trap those, from importance sampling.

use std::ops::Range;

use super::Task;
use crate::answer::tally::{self, Tally};
use crate::answer::{Finding, Guarantee};
use crate::base::error::Error;
use crate::base::{Verb, parallel, phrase};
use crate::engine::factor::problem::Reader;
use crate::numeric::random::{self, Stream};
use crate::numeric::weights::{FEWEST_PROPOSED, Weights};
use crate::solver::infer::free::is_possible;
use crate::solver::infer::gibbs::Gibbs;
use crate::solver::infer::importance::Proposal;
use crate::solver::infer::innovation::{Innovations, PRINTING};
use crate::solver::infer::network::{Lists, Network};
use crate::solver::infer::table::Weight;
use crate::solver::infer::{Demand, Halt, Outcome, Sampler, Solver};

/// How many times the usual draws are made where they were worth less than that share of their number.
const MORE_DRAWS: u64 = 5;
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
pub fn run(task: &mut Task, reason: Option<String>) -> Outcome<Finding> {
    let question = task.question;
    let reader = task.reader(&Tally::formulas(question))?;
    let (task, none, mut notes) = (&*task, Lists::default(), Vec::from_iter(reason));
    let (problem, job, network) = (&task.problem, &task.job, task.problem.random());
    let give_up = |mut notes: Vec<String>, note: String| {
        notes.push(note);
        Ok(Finding::unknown(Guarantee::Estimate, "sampling", notes))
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

    fn unweighted(&self) -> Outcome<Finding> {
        let mut tally = Tally::new(self.task.question, self.task.job.budget)?;
        self.each_batch(tally::numbers(self.task.question), |batch, _| {
            tally.add_all(&batch.values, &batch.log_weights).map(|()| true)
        })?;
        Ok(tally.answer(self.method()))
    }

    /// Draws of one chain depend on each other, so the intervals come from how the chains differ.
    fn by_chains(&self) -> Outcome<Finding> {
        let (question, budget) = (self.task.question, self.task.job.budget);
        if question.verb == Verb::Sample {
            let note = format!("Each {CHAIN} draws come from one chain, so they are neither exact nor independent.");
            return Ok(Finding { guarantee: Guarantee::Estimate, notes: vec![note], ..self.unweighted()? });
        }
        let (mut tally, mut chains) = (Tally::new(question, budget)?, 0);
        self.each_batch(0..tally::numbers(question).end.max(128), |batch, _| {
            chains += 1;
            tally.add_chain(&batch.values, &batch.log_weights, budget).map(|()| true)
        })?;
        let mut answer = tally.answer(self.method());
        answer.notes.push(format!("The intervals come from the spread of {chains} independent chains."));
        Ok(answer)
    }

    fn weighted(&self) -> Outcome<Finding> {
        let (question, budget) = (self.task.question, self.task.job.budget);
        let (mut tally, mut pool, mut weights) = (Tally::new(question, budget)?, Batch::default(), Weights::default());
        let least = if question.verb == Verb::Sample { 10 * question.count.unwrap_or(1) } else { 0 };
        let (count, mut made) = (question.draws.unwrap_or(tally::DRAWS.max(least)) as u64, 0);
        for numbers in [0..count, count..MORE_DRAWS * count] {
            self.each_batch(numbers, |batch, own| {
                batch.log_weights.iter().for_each(|&log_weight| weights.add(log_weight));
                if question.verb == Verb::Sample {
                    budget.afford(16.0 * (pool.log_weights.len() + pool.values.len()) as f64)?;
                    pool.values.extend(batch.values);
                    pool.log_weights.extend(batch.log_weights);
                } else {
                    tally.add_all(&batch.values, &batch.log_weights)?;
                }
                // A fifth of the draws shows whether the rest could be enough.
                let is_trial = made < count / 5 && count / 5 <= made + own;
                made += own;
                Ok(!is_trial || weights.effective() >= FEWEST_PROPOSED / 20.0)
            })?;
            // Uneven weights show a poor proposal, whose heaviest draws may be yet to come.
            let is_uneven = (FEWEST_PROPOSED..(count / MORE_DRAWS) as f64).contains(&weights.effective());
            if !is_uneven || question.draws.is_some() || question.verb == Verb::Sample {
                break;
            }
        }
        let effective = weights.effective();
        if effective == 0.0 && matches!(is_possible(self.core, &self.task.job), Ok(false)) {
            return Err(Halt::Impossible);
        }
        let size = format!("The effective sample size is {} of {made} draws", phrase::digits(effective, 2));
        if effective < FEWEST_PROPOSED.min(count as f64 / 2.0) {
            let notes = vec![format!("{size}, which is too few for an estimate. Raise `draws` or --memory.")];
            return Ok(Finding::unknown(Guarantee::Estimate, self.method(), notes));
        }
        let mut notes = vec![format!("{size}.")];
        if question.verb == Verb::Sample {
            tally.resample(&pool.values, &pool.log_weights, weights.log_total(), self.seed, budget)?;
            notes.push("The rows are picked from those draws by weight, so some may repeat.".into());
        }
        let mut answer = tally.answer(self.method());
        if question.verb == Verb::Loglik {
            notes.push(tally::set_loglik(&mut answer, weights.log_mean(made as f64)));
        }
        answer.notes.extend(notes);
        Ok(Finding { guarantee: Guarantee::Estimate, ..answer })
    }
}
