//! Answers from paths that start at time 0: at given times, or as traces.

use super::simulate::{Circuit, Entry, LaneBatch, Simulator};
use super::system::{Halt, System};
use crate::answer::tally::{self, Tally};
use crate::answer::{Answer, Guarantee, Layout, Status};
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::base::{Settings, Value, Verb, parallel, phrase};
use crate::expr::wide::LANES;
use crate::model::{Question, When};
use crate::numeric::random::{self, Stream};
use crate::simulate::forward::Fate;
use crate::simulate::gather::{Batch, gather};
use crate::simulate::marking::without_ends;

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

    /// An answer without rows.
    pub fn empty(&self, status: Status, guarantee: Guarantee, method: &str, notes: Vec<String>) -> Answer {
        let mut answer = Answer::new(status, guarantee, method);
        (answer.columns, answer.notes) = (self.question.columns(), notes);
        answer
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

    pub fn simulate(&self) -> Result<Answer> {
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
    fn each_time(&self) -> Result<Answer> {
        let (mut question, mut whole) =
            (self.question.clone(), self.empty(Status::Ok, Guarantee::Exact, METHOD, Vec::new()));
        question.seed = Some(self.settings.seed(self.question, &mut whole.notes));
        for &time in self.times() {
            question.timing.when = Some(When::At(time));
            let answer = Task { question: &question, ..*self }.simulate()?;
            whole.rows.extend(answer.rows.into_iter().map(|row| [vec![Value::real(time)], row].concat()));
            whole.notes.extend(answer.notes.iter().map(|note| format!("At time {}: {note}", Value::real(time))));
            (whole.status, whole.guarantee) = (answer.status, answer.guarantee);
            if whole.status != Status::Ok {
                break;
            }
        }
        whole.swept = 1;
        Ok(whole)
    }

    /// For a model without chance.
    pub fn follow(&self) -> Result<Answer, Halt> {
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
            without_ends(&mut answer, self.question);
        }
        Ok(answer)
    }

    /// A note, if small errors have grown on a finished path, as they do in chaos. A coarser path shows that.
    fn doubt(&self, fine: &mut Simulator) -> Result<Option<String>, Halt> {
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
    pub fn certain(&self, fate: Fate, values: &[f64], guarantee: Guarantee, method: &str) -> Result<Answer, Halt> {
        let question = self.question;
        match fate {
            Fate::Kept(_) => {}
            Fate::Stuck(notes) => return Err(Halt::Stuck(notes)),
            Fate::Rejected(instance) => {
                let note = format!("The model's one path does not meet {}.", question.model.describe(instance));
                return Ok(self.empty(Status::None, guarantee, method, vec![note]));
            }
        }
        let solving = (question.verb == Verb::Solve).then(|| Question { verb: Verb::Sample, ..question.clone() });
        let mut tally = Tally::new(solving.as_ref().unwrap_or(question), self.budget)?;
        for turn in 0..question.count.unwrap_or(1) {
            self.budget.tick(turn)?;
            tally.add(values, 0.0)?;
        }
        let mut answer = tally.answer(method);
        answer.guarantee = guarantee;
        match question.verb {
            Verb::Solve if answer.swept == 0 => answer.layout = Layout::Solutions,
            Verb::Prob | Verb::Mean | Verb::Marginal => {
                for [value, lo, hi] in answer.rows.iter_mut().filter_map(|row| row.last_chunk_mut()) {
                    (*lo, *hi) = (value.clone(), value.clone());
                }
            }
            _ => {}
        }
        Ok(answer)
    }

    /// `sample N of trace`, over [0, until).
    pub fn traces(&self, until: f64) -> Result<Answer> {
        let Task { system, question, settings, budget, .. } = *self;
        let mut answer = Answer::new(Status::Ok, Guarantee::Exact, METHOD);
        answer.columns = ["draw", "time", "event", "token"].map(String::from).into();
        let seed = if system.is_random() || question.model.dynamics.events.iter().any(|event| event.emissions.len() > 1)
        {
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
        parallel::in_parallel(tally::numbers(question), settings, budget, work, |(first, traces, stuck)| {
            budget.afford(200.0 * (answer.rows.len() + traces.iter().map(Vec::len).sum::<usize>()) as f64)?;
            for (draw, trace) in (first + 1..).zip(traces) {
                let inside = trace.into_iter().filter(|entry| entry.0 < until * (1.0 - self.circuit.instant()));
                answer.rows.extend(inside.map(|(time, event, token)| {
                    let event = &question.model.dynamics.events[event];
                    let token = token.map_or(Value::Null, |token| Value::Text(event.emissions[token].0.clone()));
                    vec![Value::Integer(draw as i64), Value::real(time), Value::text(&event.name), token]
                }));
            }
            if let Some(notes) = stuck {
                answer.status = Status::Unknown;
                answer.notes.splice(..0, notes);
            }
            Ok(answer.status == Status::Ok)
        })?;
        Ok(answer)
    }
}
