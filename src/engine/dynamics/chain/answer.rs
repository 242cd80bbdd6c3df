//! Turns a chain's law into an answer.

use super::super::paths::Task;
use super::super::readout::Readout;
use super::super::system::Halt;
use super::{Chain, Law};
use crate::answer::{Answer, Guarantee, Status};
use crate::engine::marking::{Marking, Spread};
use crate::error::Result;
use crate::model::Verb;
use crate::random::{self, Tally};

const UNIFORMISATION: &str = "uniformisation";

impl Chain<'_> {
    /// A statistic at the question's times, unless the chain is too large.
    pub fn at_times(&mut self, task: Task) -> Result<Option<Answer>> {
        let order = task.order();
        let times: Vec<f64> = order.iter().map(|&at| task.times()[at]).collect();
        // A condition may be very rare, and what is left out must be small beside it.
        let negligible = if task.system.net.conditions().is_empty() { 1e-40 } else { 1e-250 };
        let spread = self.transient(
            &times,
            negligible,
            || Spread::new(task.question),
            |chain, spread, at, law| {
                (0..).zip(law).try_for_each(|(marking, &share)| {
                    task.budget.tick(marking as usize)?;
                    spread.add(&mut chain.markings, order[at], times[at], marking, share)
                })
            },
        )?;
        let Some(mut spread) = spread else { return Ok(None) };
        if spread.normalise() {
            return spread.answer(Guarantee::Exact, UNIFORMISATION).map(Some);
        }
        let mut is_proved = false;
        for &time in times.iter().filter(|_| self.ends.len() == self.markings.len()).collect::<Vec<_>>() {
            let starts = self.starts.iter().map(|start| start.0);
            let possible: Vec<Marking> =
                if time == 0.0 { starts.collect() } else { (0..self.ends.len() as Marking).collect() };
            is_proved = is_proved || self.rules_out(&possible, time)?;
        }
        Ok(Some(unmet(task, is_proved, UNIFORMISATION)))
    }

    fn rules_out(&mut self, possible: &[Marking], time: f64) -> Result<bool> {
        possible.iter().try_fold(true, |all, &marking| Ok(all && self.markings.weight(marking, time)? == 0.0))
    }

    /// Draws or a statistic from the long-run law.
    pub fn at_steady(&mut self, task: Task, law: &Law) -> Result<Answer, Halt> {
        let mut points = Points::new(task);
        for &marking in law.support.iter().filter(|&&marking| law.shares[marking as usize] > 0.0) {
            let share = law.shares[marking as usize] * self.markings.weight(marking, 0.0)?;
            points.add(self.markings.visit(marking, None)?, share)?;
        }
        match points.answer(law.guarantee, law.method)? {
            Some(answer) => Ok(answer),
            None => Ok(unmet(task, self.rules_out(&law.support, 0.0)?, law.method)),
        }
    }

    /// The paper's approximation: in each marking, the flows are where they would come to rest.
    pub fn asymptote(&mut self, task: Task, still: Task, law: &Law) -> Result<Answer, Halt> {
        const METHOD: &str = "asymptote";
        let (mut points, mut simulator) = (Points::new(task), still.simulator());
        let largest = law.shares.iter().copied().fold(0.0, f64::max);
        for (marking, &share) in (0..).zip(&law.shares).filter(|pair| *pair.1 > 1e-18 * largest) {
            simulator.world().values().copy_from_slice(self.markings.visit(marking, None)?.values());
            simulator.resume(0)?;
            if !still.come_to_rest(&mut simulator)? {
                let place = if self.model.dynamics.events.is_empty() {
                    String::new()
                } else {
                    format!(" where {}", self.describe(marking)?)
                };
                return Err(Halt::Stuck(vec![format!(
                    "The flows come to no rest{place}, so there is no asymptote. Leave `using` out."
                )]));
            }
            let weight = simulator.observe(&[], &mut [])?;
            points.add(simulator.world(), share * weight)?;
        }
        let Some(mut answer) = points.answer(Guarantee::Approximate, METHOD)? else {
            return Ok(unmet(task, false, METHOD));
        };
        answer.notes.push(
            "The flows are taken to be at rest between events. That is close only if they are much faster than the events.".into(),
        );
        Ok(answer)
    }
}

fn unmet(task: Task, is_proved: bool, method: &str) -> Answer {
    let conditions = task.system.net.conditions().iter().map(|&condition| task.question.model.describe(condition));
    let what = if conditions.len() == 0 { "the evidence".into() } else { crate::phrase::list(conditions) };
    match is_proved {
        true => task.empty(
            Status::None,
            Guarantee::Exact,
            method,
            vec![format!("No state that the model can then be in meets {what}.")],
        ),
        false => task.empty(
            Status::Unknown,
            Guarantee::Exact,
            method,
            vec![format!("The chance of {what} is 0, or too small to work with.")],
        ),
    }
}

/// A law on finitely many states.
struct Points<'a> {
    task: Task<'a>,
    spread: Spread<'a>,
    /// For `sample`: each state's row, and the running sum of the shares.
    readout: Option<Readout>,
    values: Vec<f64>,
    running: Vec<f64>,
}

impl<'a> Points<'a> {
    fn new(task: Task<'a>) -> Points<'a> {
        let readout = (task.question.verb == Verb::Sample).then(|| Readout::new(task));
        Points { task, spread: Spread::new(task.question), readout, values: Vec::new(), running: Vec::new() }
    }

    fn add(&mut self, world: &mut crate::engine::forward::World, share: f64) -> Result<()> {
        if share == 0.0 {
            return Ok(());
        }
        self.running.push(self.running.last().unwrap_or(&0.0) + share);
        self.task.budget.tick(self.running.len())?;
        let Some(readout) = &self.readout else { return self.spread.add_world(world, 0, share) };
        readout.read(world, None, &mut self.values);
        Ok(self.task.budget.afford(16.0 * self.values.len() as f64)?)
    }

    /// There is none if no state had a share.
    fn answer(mut self, guarantee: Guarantee, method: &str) -> Result<Option<Answer>> {
        let Some(&total) = self.running.last() else { return Ok(None) };
        let Some(Readout { question, .. }) = &self.readout else {
            self.spread.normalise();
            return self.spread.answer(guarantee, method).map(Some);
        };
        let (mut tally, mut notes) = (Tally::new(question, self.task.budget)?, Vec::new());
        let (seed, width) = (self.task.settings.seed(question, &mut notes), self.values.len() / self.running.len());
        for number in random::numbers(question) {
            self.task.budget.tick(number as usize)?;
            let target = total * random::uniform(&mut random::stream(seed, number));
            let at = self.running.partition_point(|&sum| sum <= target).min(self.running.len() - 1);
            tally.add(&self.values[at * width..][..width], 0.0)?;
        }
        Ok(Some(Answer { guarantee, notes, ..tally.answer(method) }))
    }
}
