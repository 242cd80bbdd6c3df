//! Answers from paths that start at time 0: at given times, or as traces.

use super::simulate::{Circuit, Entry, LaneBatch, Simulator};
use super::system::{Halt, System};
use crate::answer::tally::{self, Tally};
use crate::answer::{Data, Finding, Firing, Guarantee, Path, Solution, Status};
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::base::{Settings, Value, Verb, parallel, phrase};
use crate::expr::wide::LANES;
use crate::model::{Question, When};
use crate::numeric::moments::Estimate;
use crate::numeric::random::{self, Stream};
use crate::simulate::forward::Fate;
use crate::simulate::gather::{Batch, gather};

const METHOD: &str = "forward simulation";
/// How often one draw of `sample` may try to meet the evidence.
pub const MOST_TRIES: usize = 200_000;

/// What every method is given.
#[derive(Clone, Copy)]
pub struct Task<'a> {
    pub system: &'a System,
    pub circuit: &'a Circuit,
    pub question: &'a Question,
    pub settings: &'a Settings,
    pub budget: &'a Budget,
}

impl<'a> Task<'a> {
    pub fn simulator(&self) -> Simulator<'a> {
        Simulator::new(self.system, self.circuit, &self.question.model, self.budget)
    }

    /// The times asked about, in the question's order. A question with none is about the start.
    pub fn times(&self) -> &'a [f64] {
        match &self.question.timing.when {
            Some(When::At(time)) => std::slice::from_ref(time),
            Some(When::Each(times)) => times,
            _ => &[0.0],
        }
    }

    /// The positions of [`Task::times`], from the earliest.
    pub fn order(&self) -> Vec<usize> {
        let mut order: Vec<usize> = (0..self.times().len()).collect();
        order.sort_by(|&a, &b| self.times()[a].total_cmp(&self.times()[b]));
        order
    }

    pub fn tries(&self) -> Option<usize> {
        (self.question.verb == Verb::Sample && !self.system.is_weighted()).then_some(MOST_TRIES)
    }

    /// Gives what makes one draw: its values at each time.
    fn follower(&self) -> impl Fn(&mut Simulator, &mut Stream, &mut Vec<f64>) -> Result<Fate, Halt> + Sync {
        let (formulas, times, order) = (Tally::formulas(self.question), self.times(), self.order());
        move |simulator, stream, values| {
            let fate = simulator.start(stream)?;
            let Fate::Kept(log_weight) = fate else { return Ok(fate) };
            let (start, mut weight) = (values.len(), 1.0);
            values.resize(start + times.len() * formulas.len(), 0.0);
            for &at in &order {
                simulator.run_to(times[at])?;
                for (cell, track) in &self.question.timing.tracks {
                    simulator.world().values()[*cell as usize] = track[at];
                }
                weight *= simulator.observe(&formulas, &mut values[start + at * formulas.len()..])?;
            }
            Ok(self.system.fate(log_weight, weight))
        }
    }

    pub fn simulate(&self) -> Result<Finding> {
        let Task { question, settings, budget, .. } = *self;
        if matches!(question.timing.when, Some(When::Each(_))) && !self.system.net.conditions().is_empty() {
            return self.each_time();
        }
        let follow = self.follower();
        gather(question, (METHOD, self.system.is_weighted()), settings, budget, |seed, numbers| {
            let size = (numbers.end - numbers.start) as usize * self.times().len() * question.outputs.len();
            budget.afford(8.0 * size as f64 * 5.0 * settings.threads as f64)?;
            let (mut simulator, mut batch) = (self.simulator(), Batch::default());
            let mut alone = |numbers| {
                let draw =
                    |_, stream: &mut _, values: &mut _| follow(&mut simulator, stream, values).or_else(Halt::into_fate);
                let batch = Batch::fill(question, (seed, numbers), self.tries(), budget, draw)?;
                Ok(Batch { may_branch: !simulator.world().is_unique(), ..batch })
            };
            let Some(mut lanes) = LaneBatch::new(*self) else { return alone(numbers) };
            for first in numbers.clone().step_by(LANES) {
                for (number, draw) in (first..).zip(lanes.follow(seed, first..numbers.end.min(first + LANES as u64))?) {
                    let own = draw.map_or_else(|| alone(number..number + 1), Ok)?;
                    batch.values.extend(own.values);
                    batch.log_weights.extend(own.log_weights);
                    (batch.rejected_by, batch.stuck) = (own.rejected_by.or(batch.rejected_by), own.stuck);
                    batch.may_branch |= own.may_branch;
                    if batch.stuck.is_some() {
                        return Ok(batch);
                    }
                }
            }
            Ok(batch)
        })
    }

    /// A condition on the states holds at each time apart, so each time keeps its own draws.
    fn each_time(&self) -> Result<Finding> {
        let (mut question, mut whole) = (self.question.clone(), Finding::new(Status::Ok, Guarantee::Exact, METHOD));
        question.seed = Some(self.settings.seed(self.question, &mut whole.notes));
        for (at, &time) in self.times().iter().enumerate() {
            question.timing.when = Some(When::At(time));
            let answer = Task { question: &question, ..*self }.simulate()?;
            whole.data.extend_in_time(at, answer.data);
            whole.notes.extend(answer.notes.iter().map(|note| format!("At time {}: {note}", Value::real(time))));
            (whole.status, whole.guarantee) = (answer.status, answer.guarantee);
            if whole.status != Status::Ok {
                break;
            }
        }

        Ok(whole)
    }

    /// For a model without chance.
    pub fn follow(&self) -> Result<Finding, Halt> {
        let (mut simulator, mut values) = (self.simulator().finely(), Vec::new());
        let fate = self.follower()(&mut simulator, &mut random::stream(0, 0), &mut values)?;
        let is_exact = self.circuit.is_still() && simulator.world().is_unique();
        let method = if self.circuit.flows.is_empty() { METHOD } else { "integration" };
        let mut answer = self.certain(fate, &values, Guarantee::exact_if(is_exact), method)?;
        if !self.question.is_repeated
            && answer.status == Status::Ok
            && let Some(note) = self.doubt(&mut simulator)?
        {
            answer.guarantee = Guarantee::Approximate;
            answer.notes.push(note);
            answer.forget_intervals();
        }
        Ok(answer)
    }

    /// A note, if small errors have grown on a finished path, as they do in chaos. A coarser path shows that.
    pub fn doubt(&self, fine: &mut Simulator) -> Result<Option<String>, Halt> {
        let (mut coarse, time) = (self.simulator().coarsely(), fine.time());
        if self.circuit.flows.is_empty() {
            return Ok(None);
        }
        coarse.start(&mut random::stream(0, 0))?;
        coarse.allowance = 2 * (usize::MAX - fine.allowance) + 1000;
        match coarse.run_to(time) {
            Ok(true) => {}
            Err(Halt::Error(error)) if error.stop().is_some() => return Err(error.into()),
            _ => return Ok(None),
        }
        let gaps = self.circuit.flows.iter().map(|&(cell, _)| {
            let gap = fine.world().values()[cell as usize] - coarse.world().values()[cell as usize];
            (gap.abs() / fine.peak(cell), cell)
        });
        // A state that is only rounding noise has no size of its own to compare with.
        let gaps: Vec<_> = gaps.filter(|gap| gap.0 > 1e-3).collect();
        let largest = self.circuit.flows.iter().fold(0.0, |largest, flow| fine.peak(flow.0).max(largest));
        let worst = gaps.into_iter().filter(|gap| fine.peak(gap.1) > 1e-9 * largest).max_by(|a, b| a.0.total_cmp(&b.0));
        Ok(worst.map(|(gap, cell)| {
            let (name, time) = (self.question.model.name(cell), phrase::number(time));
            let harm = if gap > 0.1 { "may have no right digit" } else { "may have only four or five right digits" };
            format!("By time {time}, `{name}` {harm}: the path is very sensitive to small errors.")
        }))
    }

    /// The answer whose every draw has these values.
    pub fn certain(&self, fate: Fate, values: &[f64], guarantee: Guarantee, method: &str) -> Result<Finding, Halt> {
        let question = self.question;
        match fate {
            Fate::Kept(_) => {}
            Fate::Stuck(notes) => return Err(Halt::Stuck(notes)),
            Fate::Rejected(instance) => {
                let note = format!("The model's one path does not meet {}.", question.model.describe(instance));
                return Ok(Finding { guarantee, ..Finding::none(method, vec![note]) });
            }
        }
        if question.verb == Verb::Solve {
            let width = question.outputs.len() + question.shown.len();
            self.budget.afford(self.times().len() as f64 * (32.0 * width as f64 + 64.0))?;
            let solution = |at: usize| Solution::of_items(values[at * width..][..width].to_vec());
            return Ok(Finding::ok(
                guarantee,
                method,
                Data::Solutions((0..self.times().len()).map(solution).collect()),
            ));
        }
        let mut tally = Tally::new(question, self.budget)?;
        for turn in 0..question.count.unwrap_or(1) {
            self.budget.tick(turn)?;
            tally.add(values, 0.0)?;
        }
        let mut answer = Finding { guarantee, ..tally.answer(method) };
        answer.estimates_mut().iter_mut().for_each(|own| own.estimate = Estimate::around(own.estimate.value, 0.0));
        Ok(answer)
    }

    /// `sample N of trace`, over [0, until).
    pub fn traces(&self, until: f64) -> Result<Finding> {
        let Task { system, question, settings, budget, .. } = *self;
        let mut answer = Finding::new(Status::Ok, Guarantee::Exact, METHOD);
        let (events, mut paths, mut count) = (&question.model.dynamics.events, Vec::new(), 0);
        let seed = if system.is_random() || events.iter().any(|event| event.emissions.len() > 1) {
            settings.seed(question, &mut answer.notes)
        } else {
            0
        };
        let work = |numbers: std::ops::Range<u64>| {
            let mut simulator = if system.is_random() { self.simulator() } else { self.simulator().finely() };
            let mut kept: Vec<Vec<Entry>> = Vec::new();
            let mut draw = |stream: &mut Stream| {
                simulator.trace = Some((Vec::new(), stream.clone()));
                let fate = simulator.start(stream)?;
                let Fate::Kept(_) = fate else { return Ok(fate) };
                simulator.run_to(until)?;
                let weight = simulator.observe(&[], &mut [])?;
                kept.extend(simulator.trace.take().filter(|_| weight > 0.0).map(|trace| trace.0));
                Ok(system.fate(0.0, weight))
            };
            let draw = |_, stream: &mut _, _: &mut _| draw(stream).or_else(Halt::into_fate);
            let batch = Batch::fill(question, (seed, numbers.clone()), Some(MOST_TRIES), budget, draw)?;
            Ok((numbers.start, kept, batch.stuck))
        };
        let firing = |(time, event, token): Entry| {
            let token = token.map(|token| events[event].emissions[token].0.clone());
            Firing { time, event: Some(events[event].name.as_str().into()), token, shown: Vec::new() }
        };
        parallel::in_parallel(tally::numbers(question), settings, budget, work, |(first, traces, stuck)| {
            count += traces.iter().map(Vec::len).sum::<usize>();
            budget.afford(200.0 * count as f64)?;
            for (number, mut trace) in (first + 1..).zip(traces) {
                trace.retain(|entry| entry.0 < until * (1.0 - self.circuit.instant()));
                if !trace.is_empty() {
                    paths.push(Path { number, rank: None, firings: trace.into_iter().map(firing).collect() });
                }
            }
            if let Some(notes) = stuck {
                answer.status = Status::Unknown;
                answer.notes.splice(..0, notes);
            }
            Ok(answer.status == Status::Ok)
        })?;
        Ok(Finding { data: Data::Paths(paths), ..answer })
    }
}
