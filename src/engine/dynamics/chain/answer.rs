//! Turns a chain's law into an answer.

use super::super::paths::Task;
use super::super::readout::Readout;
use super::super::system::Halt;
use super::scaled::Scaled;
use super::{Chain, Law};
use crate::answer::tally::{self, Tally};
use crate::answer::{Finding, Guarantee};
use crate::base::Verb;
use crate::base::error::Result;
use crate::numeric::random;
use crate::simulate::marking::{Marking, Spread};

pub(super) const UNIFORMISATION: &str = "uniformisation";
/// The probability that uniformisation leaves out: at first, and where that could change the answer.
pub(super) const NEGLIGIBLE: f64 = 1e-40;
pub(super) const LEAST: f64 = 1e-280;

impl Chain<'_> {
    /// A statistic at the question's times, unless the chain is too large.
    pub fn at_times(&mut self, task: Task) -> Result<Option<Finding>> {
        let (question, last) = (task.question, task.times().iter().copied().fold(0.0, f64::max));
        let Some((mut spread, least)) = self.spread_at_times(task, NEGLIGIBLE)? else { return Ok(None) };
        let is_met = spread.clone().normalise();
        let listed = self.extremes(question, 0..self.markings.len() as Marking, last)?;
        // An item that is 0 so far may be something further out, and a marginal shows its smallest shares.
        let is_hidden = match question.verb {
            Verb::Marginal => self.room().is_finite() && least.iter().any(|&share| share < 1e12 * NEGLIGIBLE),
            _ => !self.is_complete() && spread.laws().any(|mut law| law.all(|point| point.0 == 0.0)),
        };
        let mut notes = Vec::new();
        if is_hidden || !is_met || !listed.spares(question, &spread, NEGLIGIBLE) {
            let is_share = matches!(question.verb, Verb::Prob | Verb::Marginal);
            let has_conditions = !task.system.net.conditions().is_empty();
            match self.spread_at_times(task, LEAST)? {
                Some((deeper, least)) => {
                    // No float can say more of the markings that got no share.
                    let reached = (0..).zip(least).filter(|pair| pair.1 < f64::INFINITY).map(|pair| pair.0);
                    let reached = self.extremes(question, reached, last)?;
                    spread = deeper;
                    if !spread.clone().normalise() {
                        return self.unmet_at_times(task).map(Some);
                    } else if !reached.spares(question, &spread, LEAST) {
                        return Ok(Some(out_of_range(UNIFORMISATION)));
                    }
                }
                None if has_conditions => return Ok(None),
                None if is_share || listed.spares(question, &spread, NEGLIGIBLE) => {
                    notes.push("This leaves out states whose probability is below 1e-40.".into())
                }
                None => return Ok(Some(out_of_range(UNIFORMISATION))),
            }
        }
        spread.normalise();
        let (guarantee, method) = self.transient_method();
        Ok(Some(Finding { notes, ..spread.answer(guarantee, method)? }))
    }

    /// It comes with the least share above 0 that each marking had, which is infinite if it had none.
    fn spread_at_times<'q>(&mut self, task: Task<'q>, negligible: f64) -> Result<Option<(Spread<'q>, Vec<f64>)>> {
        let order = task.order();
        let times: Vec<f64> = order.iter().map(|&at| task.times()[at]).collect();
        self.transient(
            &times,
            negligible,
            || (Spread::new(task.question), Vec::new()),
            |chain, (spread, least), at, law| {
                least.resize(law.len(), f64::INFINITY);
                for (marking, &share) in law.iter().enumerate().filter(|pair| *pair.1 > 0.0) {
                    task.budget.tick(marking)?;
                    least[marking] = least[marking].min(share);
                    spread.add(&mut chain.markings, order[at], times[at], marking as Marking, share)?;
                }
                Ok(())
            },
        )
    }

    fn unmet_at_times(&mut self, task: Task) -> Result<Finding> {
        let mut is_proved = false;
        for &time in task.times().iter().filter(|&&time| time == 0.0 || self.is_complete()).collect::<Vec<_>>() {
            let starts = self.starts.iter().map(|start| start.0);
            let possible: Vec<Marking> =
                if time == 0.0 { starts.collect() } else { (0..self.ends.len() as Marking).collect() };
            is_proved = is_proved || self.rules_out(&possible, time)?;
        }
        Ok(unmet(task, is_proved, UNIFORMISATION))
    }

    fn rules_out(&mut self, possible: &[Marking], time: f64) -> Result<bool> {
        for (turn, &marking) in possible.iter().enumerate() {
            self.budget.tick(turn)?;
            if self.markings.weight(marking, time)? != 0.0 {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Draws or a statistic from the long-run law.
    pub fn at_steady(&mut self, task: Task, law: &Law) -> Result<Finding, Halt> {
        let mut weighted = Vec::new();
        for (turn, &(marking, share)) in law.support.iter().enumerate() {
            self.budget.tick(turn)?;
            let weight =
                if task.system.net.conditions().is_empty() { 1.0 } else { self.markings.weight(marking, 0.0)? };
            weighted.extend((weight > 0.0).then(|| (marking, share.times(weight))));
        }
        let Some(unit) = Scaled::largest(weighted.iter().map(|pair| pair.1)) else {
            return Ok(unmet(task, true, law.method));
        };
        let (mut points, mut rim) = (Points::new(task), Vec::new());
        for (turn, &(marking, share)) in weighted.iter().enumerate() {
            self.budget.tick(turn)?;
            match share.over(unit) {
                LEAST.. => points.add(self.markings.visit(marking, None)?, share.over(unit))?,
                1e-320.. => rim.push(marking),
                _ => {}
            }
        }
        // The shares are now in `unit`, and so must be what they miss.
        let missed = if law.missed > 0.0 { Scaled::ONE.times(law.missed).over(unit) } else { 0.0 };
        let doubtful: Vec<Marking> = if missed > 0.0 { weighted.iter().map(|pair| pair.0).collect() } else { rim };
        let extremes = self.extremes(task.question, doubtful.into_iter(), 0.0)?;
        let is_sound = match task.question.verb {
            Verb::Sample => missed < 1e-9,
            _ => extremes.spares(task.question, &points.spread, missed + LEAST),
        };
        let answer = points.answer(law.guarantee, law.method)?.filter(|_| is_sound);
        Ok(answer.unwrap_or_else(|| out_of_range(law.method)))
    }

    /// The paper's approximation: in each marking, the flows are where they would come to rest.
    pub fn asymptote(&mut self, task: Task, still: Task, law: &Law) -> Result<Finding, Halt> {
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
        answer.forget_intervals();
        answer.notes.push(
            "The flows are taken to be at rest between events. That is close only if they are much faster than the events.".into(),
        );
        Ok(answer)
    }
}

fn out_of_range(method: &str) -> Finding {
    let note = "The answer rests on states whose chances are too small, or whose values are too large, to work with.";
    Finding::unknown(Guarantee::Exact, method, vec![note.into()])
}

pub(super) fn unmet(task: Task, is_proved: bool, method: &str) -> Finding {
    let conditions = task.system.net.conditions().iter().map(|&condition| task.question.model.describe(condition));
    let what = if conditions.len() == 0 { "the evidence".into() } else { crate::base::phrase::list(conditions) };
    match is_proved {
        true => Finding::none(method, vec![format!("No state that the model can then be in meets {what}.")]),
        false => Finding::unknown(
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

    fn add(&mut self, world: &mut crate::simulate::forward::World, share: f64) -> Result<()> {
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
    fn answer(mut self, guarantee: Guarantee, method: &str) -> Result<Option<Finding>> {
        let Some(&total) = self.running.last() else { return Ok(None) };
        let Some(readout @ Readout { question, .. }) = &self.readout else {
            self.spread.normalise();
            return self.spread.answer(guarantee, method).map(Some);
        };
        let (mut tally, mut notes) = (Tally::new(question, self.task.budget)?, Vec::new());
        let (seed, width) = (self.task.settings.seed(question, &mut notes), self.values.len() / self.running.len());
        for number in tally::numbers(question) {
            self.task.budget.tick(number as usize)?;
            let target = total * random::uniform(&mut random::stream(seed, number));
            let at = self.running.partition_point(|&sum| sum <= target).min(self.running.len() - 1);
            tally.add(&self.values[at * width..][..width], 0.0)?;
        }
        Ok(Some(Finding { guarantee, notes, ..readout.finish(tally.answer(method)) }))
    }
}
