//! Perfect samples of the steady state, after Gaujal, Perronnin and Bertin, *Perfect simulation of a class of
//! stochastic hybrid systems with an application to peer to peer systems*.

mod couple;
mod history;
mod jump;
mod rules;

use std::ops::Range;
use std::sync::Arc;

pub use couple::Method;
use couple::{Coupler, Horizon, Job};
pub use history::History;
use rand::Rng;
pub use rules::Forms;
use rules::Rules;

use super::paths::{MOST_TRIES, Task};
use super::readout::Readout;
use super::system::Halt;
use crate::answer::Finding;
use crate::base::phrase;
use crate::expr::wide::LANES;
use crate::interval::Interval;
use crate::numeric::random::{self, Stream};
use crate::simulate::forward::{Fate, World};
use crate::simulate::gather::{Batch, gather, too_few};
use crate::simulate::marking;

/// How far back the pilot goes in all its lanes, and in one. A draw may go further.
const SHORT: usize = 1 << 12;
const LONG: usize = 1 << 21;

impl Method<'_> {
    pub fn name(self) -> &'static str {
        match self {
            Method::Envelopes { discrete_first: false } => "coupling from the past",
            Method::Envelopes { discrete_first: true } => "coupling from the past, discrete states first",
            Method::Backward(_) => "coupling from the past, discrete states backward",
        }
    }
}

struct Sampler<'a> {
    task: Task<'a>,
    rules: Rules<'a>,
    method: Method<'a>,
    /// The rates' bounds, where every draw has the same.
    bounds: Option<Arc<Vec<f64>>>,
}

pub fn sample(task: Task, forms: &Forms, method: Method) -> Result<Finding, Halt> {
    let is_driven = matches!(method, Method::Backward(_));
    // A short run finds the model's plain faults, which envelopes would only fail on.
    if let Err(Halt::Error(error)) = task.probe(200) {
        return Err(error.into());
    } else if let Some(reason) = forms.obstacle(task.system, &task.question.model, is_driven) {
        return Err(Halt::Stuck(vec![reason]));
    }
    let mut sampler = Sampler { task, rules: Rules::new(task, forms, is_driven)?, method, bounds: None };
    if is_driven {
        sampler.bounds = Some(Arc::default());
    } else if sampler.rules.parameters.is_empty() {
        sampler.bounds = Some(Arc::new(sampler.rules.bounds(&[]).map_err(Halt::Stuck)?));
    }
    let (horizon, readout) = (sampler.pilot()?, Readout::new(task));
    let work = |seed, numbers| match sampler.batch(&readout, horizon, seed, numbers) {
        Ok(batch) => Ok(batch),
        Err(Halt::Stuck(notes)) => Ok(Batch { stuck: Some(notes), ..Batch::default() }),
        Err(Halt::Error(error)) => Err(error),
    };
    let answer =
        gather(&readout.question, (method.name(), task.system.is_weighted()), task.settings, task.budget, work)?;
    Ok(readout.finish(answer))
}

impl Sampler<'_> {
    fn world(&self) -> World<'_> {
        self.task.system.net.forward().world(&self.task.question.model, self.task.budget)
    }

    /// Draws the parameters for a job. There is none if the evidence rejects them.
    fn job(&self, world: &mut World, stream: &mut Stream, horizon: Horizon) -> Result<Result<Job, Fate>, Halt> {
        match world.draw(stream)? {
            Fate::Kept(_) => {}
            Fate::Stuck(notes) => return Err(Halt::Stuck(notes)),
            rejected => return Ok(Err(rejected)),
        }
        let mut ends = self.rules.everything();
        let parameters = ends[2 * self.rules.scales.len()..].iter_mut().zip(&self.rules.parameters);
        parameters.for_each(|(end, &cell)| *end = world.values()[cell as usize]);
        let bounds =
            self.bounds.clone().map_or_else(|| self.rules.bounds(&ends).map(Arc::new), Ok).map_err(Halt::Stuck)?;
        Ok(Ok(Job { key: stream.next_u64(), ends, bounds, horizon, is_coupled: false }))
    }

    /// Finds how far back nearly every draw has to start. That saves the doublings, and changes no draw's law.
    fn pilot(&self) -> Result<Horizon, Halt> {
        let (mut coupler, mut world) = (Coupler::new(&self.rules, self.method), self.world());
        let mut attempt = |count: usize, events: usize, most: usize| {
            let (mut stream, mut jobs) = (random::stream(0, u64::MAX), Vec::new());
            for turn in 0..MOST_TRIES {
                self.task.budget.tick(turn)?;
                jobs.extend(self.job(&mut world, &mut stream, Horizon { events, flowing: events })?.ok());
                if jobs.len() == count {
                    break;
                }
            }
            coupler.couple(&mut jobs, most).map(|()| jobs)
        };
        let mut jobs = attempt(LANES, 1, SHORT)?;
        if !jobs.iter().all(|job| job.is_coupled) {
            let scout = attempt(1, 2 * SHORT, LONG)?;
            self.check(&scout)?;
            jobs =
                attempt(LANES, scout.iter().fold(SHORT, |most, job| most.max(job.horizon.events * 3 / 2)), 4 * LONG)?;
            self.check(&jobs)?;
        }
        // With parameters, the slowest draw may be far slower than the rest.
        let rank = if self.task.system.net.forward().is_random() { jobs.len() / 2 } else { 0 };
        let usual = |of: fn(&Job) -> usize| {
            let mut all: Vec<usize> = jobs.iter().map(of).collect();
            all.sort_unstable_by(|a, b| b.cmp(a));
            all.get(rank).map_or(1, |&events| events + events / 5 + 1)
        };
        Ok(Horizon { events: usual(|job| job.horizon.events), flowing: usual(|job| job.horizon.flowing) })
    }

    /// Leaving out a draw that is slow to couple would bias the rest, so one is enough to give up.
    fn check(&self, jobs: &[Job]) -> Result<(), Halt> {
        let Some(job) = jobs.iter().find(|job| !job.is_coupled) else { return Ok(()) };
        let model = &self.task.question.model;
        let states = model.dynamics.states.iter().zip(job.ends.as_chunks::<2>().0).zip(&self.rules.within);
        let apart = states.filter(|((_, [lo, hi]), within)| hi - lo > **within).map(|((state, ends), _)| {
            let [lo, hi] = ends.map(|end| model.spell(end, model.kind(state.cell)));
            format!("`{}` anywhere from {lo} to {hi}", model.name(state.cell))
        });
        let (apart, events) = (phrase::list(apart.collect::<Vec<_>>()), phrase::count(job.horizon.events, "event"));
        Err(Halt::Stuck(vec![format!(
            "The envelopes did not meet: started {events} back, they leave {apart}. The steady state may not be unique, or intervals may be too coarse for this model."
        )]))
    }

    fn batch(&self, readout: &Readout, horizon: Horizon, seed: u64, numbers: Range<u64>) -> Result<Batch, Halt> {
        let Task { system, question, budget, .. } = self.task;
        let (mut coupler, mut world, mut tape) = (Coupler::new(&self.rules, self.method), self.world(), Vec::new());
        let mut pending: Vec<(usize, Stream)> =
            numbers.map(|number| random::stream(seed, number)).enumerate().collect();
        let (mut kept, mut batch, mut misses) = (vec![None; pending.len()], Batch::default(), 0);
        while !pending.is_empty() {
            budget.check()?;
            let (mut jobs, mut owners) = (Vec::new(), Vec::new());
            for (at, stream) in &mut pending {
                let start = stream.clone();
                match self.job(&mut world, stream, horizon)? {
                    Ok(job) => {
                        jobs.push(job);
                        owners.push((*at, start));
                    }
                    Err(fate) => {
                        batch.rejected_by = if let Fate::Rejected(instance) = fate { Some(instance) } else { None }
                    }
                }
            }
            coupler.couple(&mut jobs, (64 * horizon.events).max(4 * LONG))?;
            self.check(&jobs)?;
            for (job, (at, mut stream)) in jobs.iter().zip(owners) {
                let Fate::Kept(log_weight) = world.draw(&mut stream)? else { continue };
                let range = |state: usize| Interval::new(job.ends[2 * state], job.ends[2 * state + 1]);
                for (at, state) in question.model.dynamics.states.iter().enumerate() {
                    world.values()[state.cell as usize] = range(at).mid();
                }
                question.model.dynamics.clock.iter().for_each(|&clock| world.values()[clock as usize] = 0.0);
                marking::settle(&question.model, &mut world)?;
                match system.fate(log_weight, system.net.weight(&question.model, &mut world, &mut tape)?) {
                    Fate::Kept(log_weight) => {
                        let (envelopes, mut values) =
                            (|cell| system.position(cell).map_or(Interval::ALL, range), Vec::new());
                        readout.read(&mut world, Some(&envelopes), &mut values);
                        (kept[at], misses) = (Some((log_weight, values)), 0);
                    }
                    _ => batch.rejected_by = system.net.conditions().first().copied(),
                }
            }
            pending.retain(|draw| kept[draw.0].is_none() && self.task.tries().is_some());
            misses += pending.len();
            if misses > MOST_TRIES / 4 {
                return Err(Halt::Stuck(too_few(question, 0.0, misses as f64, batch.rejected_by)));
            }
        }
        for (log_weight, values) in kept.into_iter().flatten() {
            batch.log_weights.push(log_weight);
            batch.values.extend(values);
        }
        Ok(batch)
    }
}
