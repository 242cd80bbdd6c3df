//! The steady state, estimated from long runs forward.
//!
//! Each batch is a run of its own, so the batch means are independent. A pilot lengthens the warm-up until the
//! outputs neither drift nor remember where they were.

use std::ops::Range;

use super::paths::{MOST_TRIES, Task};
use super::simulate::Simulator;
use super::system::Halt;
use crate::answer::tally::{self, Tally};
use crate::answer::{Finding, Guarantee};
use crate::base::{Verb, error, parallel, phrase};
use crate::numeric::chains::Chains;
use crate::numeric::moments::Moments;
use crate::numeric::random::{self, Stream};
use crate::simulate::forward::Fate;
use crate::simulate::gather::too_few;

pub const LONG_RUNS: &str = "long forward runs";
const RUNS: u64 = 32;
/// How many events and steps the first warm-up has, and the most that a run of the pilot may have.
const FIRST_WARM_UP: usize = 3000;
const LONGEST_PILOT: usize = 1_000_000;
/// How many times a run is looked at in the length of a warm-up.
const LOOKS: f64 = 24.0;
/// Past this many events and steps in all, a statistic's looks come closer together.
const AMPLE: f64 = 1e6;

/// When a run is looked at: once in each gap after the warm-up, at a random point of it.
#[derive(Clone, Copy)]
struct Schedule {
    warm_up: f64,
    gap: f64,
    looks: usize,
}

/// What one run saw, with the log of each look's weight.
#[derive(Default)]
struct Seen {
    values: Vec<f64>,
    log_weights: Vec<f64>,
    turns: usize,
}

impl Task<'_> {
    /// Starts a path whose draws meet the evidence, and gives the log of its weight.
    fn start(&self, simulator: &mut Simulator, stream: &mut Stream) -> Result<f64, Halt> {
        let mut rejected_by = None;
        for turn in 0..MOST_TRIES {
            self.budget.tick(turn)?;
            match simulator.start(stream)? {
                Fate::Kept(log_weight) => return Ok(log_weight),
                Fate::Rejected(instance) => rejected_by = Some(instance),
                Fate::Stuck(notes) => return Err(Halt::Stuck(notes)),
            }
        }
        Err(Halt::Stuck(too_few(self.question, 0.0, MOST_TRIES as f64, rejected_by)))
    }

    /// The time that so many events and steps take. A fault of the model that they meet is an error.
    pub fn probe(&self, turns: usize) -> Result<f64, Halt> {
        let (mut simulator, mut time) = (self.simulator().roughly(), 1e-3);
        self.start(&mut simulator, &mut random::stream(0, 0))?;
        simulator.allowance = turns;
        while (time < 1e9 || (time < 1e100 && simulator.is_waiting())) && simulator.run_to(time)? {
            time *= 4.0;
        }
        Ok(simulator.time().max(f64::MIN_POSITIVE))
    }

    /// If it `insists`, a look that the conditions reject is made again later.
    fn watch(&self, mut stream: Stream, schedule: Schedule, insists: bool) -> Result<Seen, Halt> {
        let (mut simulator, formulas, mut seen) =
            (self.simulator().roughly(), Tally::formulas(self.question), Seen::default());
        let (log_weight, mut misses) = (self.start(&mut simulator, &mut stream)?, 0);
        self.budget.afford(8.0 * (schedule.looks * (formulas.len() + 1) * 5 * self.settings.threads) as f64)?;
        while seen.log_weights.len() < schedule.looks {
            let (at, start) = (seen.log_weights.len(), seen.log_weights.len() * formulas.len());
            simulator
                .run_to(schedule.warm_up + schedule.gap * ((at + misses) as f64 + random::uniform(&mut stream)))?;
            seen.values.resize(start + formulas.len(), 0.0);
            match simulator.observe(&formulas, &mut seen.values[start..])? {
                0.0 if insists && misses > 1000 * (at + 10) => {
                    let rejected_by = self.system.net.conditions().first().copied();
                    return Err(Halt::Stuck(too_few(self.question, 0.0, misses as f64, rejected_by)));
                }
                0.0 if insists => misses += 1,
                weight => seen.log_weights.push(log_weight + weight.ln()),
            }
        }
        Ok(Seen { turns: usize::MAX - simulator.allowance, ..seen })
    }

    /// Makes runs on all threads, and gives each to `take` in order.
    fn each_run(
        &self,
        (seed, runs): (u64, Range<u64>),
        (schedule, insists): (Schedule, bool),
        mut take: impl FnMut(Seen) -> error::Result<()>,
    ) -> Result<(), Halt> {
        let mut halt = None;
        let work = |run: Range<u64>| Ok(self.watch(random::stream(seed, run.start), schedule, insists));
        parallel::in_runs_of(1, runs, self.settings, self.budget, work, |seen| {
            seen.map(&mut take).map_err(|own| halt = Some(own)).map_or(Ok(false), |taken| taken.map(|()| true))
        })?;
        halt.map_or(Ok(()), Err)
    }

    /// A time after which the start is forgotten, as far as a pilot can tell, and the events and steps in it.
    fn warm_up(&self, notes: &mut Vec<String>) -> Result<(f64, f64), Halt> {
        let outputs = self.question.outputs.iter().chain(&self.question.shown);
        let names: Vec<&str> = outputs.flat_map(|output| output.parts.iter().map(|_| &*output.name)).collect();
        let (mut warm_up, mut turns) = (self.probe(FIRST_WARM_UP)?, 0);
        for stage in 0.. {
            // For each output: its change from one half of a run to the next, and the later halves.
            let (mut sums, before) = (vec![<(Moments, Chains)>::default(); names.len()], turns);
            let schedule = Schedule { warm_up: warm_up / 2.0, gap: warm_up / 64.0, looks: 96 };
            self.each_run((0, 0..RUNS), (schedule, false), |seen| {
                turns = turns.max(seen.turns);
                for (at, (changes, chains)) in sums.iter_mut().enumerate() {
                    let own: Vec<f64> = seen.values.iter().skip(at).step_by(names.len()).copied().collect();
                    let [early, late] = [&own[..48], &own[48..]].map(|half| half.iter().sum::<f64>() / 48.0);
                    changes.add(late - early, 1.0);
                    chains.add(&own[48..]);
                }
                Ok(())
            })?;
            let is_slight = |x: f64, all: &Chains| x.is_nan() || x.abs() <= 1e-7 * all.mean().value.abs() + 1e-11;
            let drifts = sums.iter().position(|(changes, chains)| {
                let change = changes.mean();
                change.value.abs() > 2.0 * (change.hi - change.value) && !is_slight(change.value, chains)
            });
            // An output lingers if half a run is worth under five independent looks.
            let lingers = sums.iter().position(|(changes, chains)| {
                if !self.system.net.forward().is_random() {
                    return chains.effective() < 5.0 * RUNS as f64 && !is_slight(chains.between(), chains);
                }
                // With draws, runs differ for good, so the two halves of each are compared.
                let spread = changes.sd().value / std::f64::consts::SQRT_2;
                (chains.sd() / spread).powi(2) < 5.0 && !is_slight(spread, chains)
            });
            let is_last = 4 * turns > LONGEST_PILOT || turns == before || stage == 8;
            match (drifts, lingers) {
                (None, None) => break,
                _ if !is_last => warm_up *= 4.0,
                (Some(at), _) => {
                    let (name, time) = (names[at], phrase::digits(2.0 * warm_up, 3));
                    return Err(Halt::Stuck(vec![format!(
                        "`{name}` is still drifting at time {time}, so it may have no steady state. To run for longer, add `until`."
                    )]));
                }
                (_, Some(at)) => {
                    notes.push(format!("`{}` stays apart from run to run, so the steady state may not be unique; this averages the runs from the initial state.", names[at]));
                    break;
                }
            }
        }
        Ok((warm_up, turns as f64 / 2.0))
    }

    /// `at steady using forward`
    pub fn long_runs(&self) -> Result<Finding, Halt> {
        let (question, mut notes) = (self.question, Vec::new());
        let (seed, numbers) = (self.settings.seed(question, &mut notes), tally::numbers(question));
        let (is_sample, has_draws) = (question.verb == Verb::Sample, self.system.net.forward().is_random());
        let looks = match is_sample {
            true if has_draws => 1,
            true => 256,
            false => numbers.end.div_ceil(if has_draws { 8 * RUNS } else { RUNS }).min(1024),
        };
        let (warm_up, gap) = match question.timing.until {
            Some(until) => (until / 5.0, 0.8 * until / looks as f64),
            None => {
                let (warm_up, turns) = self.warm_up(&mut notes)?;
                let affordable = (AMPLE / turns / numbers.end as f64).max(2.0 / looks as f64);
                (warm_up, warm_up * if is_sample { 1.0 / LOOKS } else { affordable.min(1.0 / LOOKS) })
            }
        };
        let runs = numbers.start / looks..numbers.end.div_ceil(looks).max(if is_sample { 0 } else { RUNS });
        let schedule =
            Schedule { warm_up, gap, looks: if is_sample { looks.min(numbers.end) } else { looks } as usize };
        let (mut tally, mut number) = (Tally::new(question, self.budget)?, runs.start * looks);
        let width = Tally::formulas(question).len();
        self.each_run((seed, runs.clone()), (schedule, is_sample), |seen| {
            let first = number;
            number += seen.log_weights.len() as u64;
            if !is_sample {
                return tally.add_chain(&seen.values, &seen.log_weights, self.budget);
            }
            let mut wanted = (0..seen.log_weights.len()).filter(|&at| numbers.contains(&(first + at as u64)));
            wanted.try_for_each(|at| tally.add_all(&seen.values[at * width..][..width], &seen.log_weights[at..=at]))
        })?;
        if !is_sample && tally.effective_chains() < 5.0 {
            let rejected_by = self.system.net.conditions().first().copied();
            return Err(Halt::Stuck(too_few(question, tally.effective_chains(), number as f64, rejected_by)));
        }
        let answer = tally.answer(LONG_RUNS);
        let (runs, end) = (phrase::count(runs.count(), "run"), warm_up + gap * schedule.looks as f64);
        let [warm_up, end] = [warm_up, end].map(|time| phrase::digits(time, 3));
        notes.insert(
            0,
            format!("From {runs}, between times {warm_up} and {end}. Anything slower than that is not seen."),
        );
        Ok(Finding { guarantee: Guarantee::Estimate, notes, ..answer })
    }
}
