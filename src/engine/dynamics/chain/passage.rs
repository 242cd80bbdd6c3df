//! `at first` on a chain that stops where the condition holds.
//!
//! Deadlines cut time into stretches, and the transient law says what stops in each. Sojourns say what stops after
//! them. Started again from what a total gains in each marking, they give its mean over the paths to each end.

use super::super::passage::Ending;
use super::super::paths::Task;
use super::super::reward::{Rewards, Shape, Total, is_mean};
use super::Chain;
use super::answer::{LEAST, NEGLIGIBLE, unmet};
use super::sojourn::Sojourns;
use crate::answer::{Data, Finding, Guarantee, tally};
use crate::base::Verb;
use crate::base::error::Result;
use crate::interval::Interval;
use crate::model::{Instance, Measure};
use crate::numeric::bracket::Bracket;
use crate::numeric::moments::Estimate;
use crate::simulate::marking::{Marking, Spread};

const METHOD: &str = "absorbing chain";
/// The share of the time that a solve may misplace.
const MOST_MISSED: f64 = 1e-9;
/// With fewer markings listed, paths that leave them are not taken to be gone for good.
const FAR: usize = 10_000;

type Shares = Vec<(Marking, f64)>;

/// Gives up the exact answer, because the chain is too large.
macro_rules! or_give_up {
    ($option:expr) => {
        match $option {
            Some(value) => value,
            None => return Ok(None),
        }
    };
}

fn positive(shares: &[f64]) -> Shares {
    (0..).zip(shares.iter().copied()).filter(|pair| pair.1 > 0.0).collect()
}

struct Passage<'a, 'c> {
    chain: &'a mut Chain<'c>,
    task: Task<'a>,
    rewards: &'a Rewards,
    ending: Ending<'a>,
    condition: Instance,
    tape: Vec<f64>,
    spread: Spread<'a>,
    /// Where paths stop after the last deadline, with the weight that `given` puts on each marking.
    weights: Shares,
    /// The weighted chances of stopping after the last deadline, and of never stopping.
    late: f64,
    never: f64,
    guarantee: Guarantee,
    method: &'static str,
    notes: Vec<String>,
}

impl Chain<'_> {
    /// A statistic at the first instant, unless the chain is too large. It must stop at the condition.
    pub fn at_first(&mut self, task: Task, rewards: &Rewards, condition: Instance) -> Result<Option<Finding>> {
        let (answer, is_tiny) = or_give_up!(Passage::new(self, task, rewards, condition).answer(NEGLIGIBLE)?);
        if !is_tiny {
            return Ok(Some(answer));
        }
        Ok(Some(match Passage::new(self, task, rewards, condition).answer(LEAST)? {
            Some((deeper, _)) => deeper,
            None => {
                Finding { notes: vec!["This leaves out states whose probability is below 1e-40.".into()], ..answer }
            }
        }))
    }

    /// The law a time after this start.
    fn law_after(&mut self, start: &Shares, time: f64, negligible: f64) -> Result<Option<Vec<f64>>> {
        let total: f64 = start.iter().map(|own| own.1).sum();
        let starts = std::mem::replace(&mut self.starts, start.iter().map(|own| (own.0, own.1 / total)).collect());
        let law = self.transient(&[time], negligible, Vec::new, |_, taken, _, law| {
            taken.extend(law.iter().map(|share| share * total));
            Ok(())
        });
        self.starts = starts;
        law
    }
}

impl<'a, 'c> Passage<'a, 'c> {
    fn new(chain: &'a mut Chain<'c>, task: Task<'a>, rewards: &'a Rewards, condition: Instance) -> Self {
        let (ending, spread) = (Ending::new(task.system, task.question), Spread::new(task.question));
        let (tape, weights, notes) = Default::default();
        let (guarantee, method) = (Guarantee::Exact, METHOD);
        Passage {
            chain,
            task,
            rewards,
            ending,
            condition,
            tape,
            spread,
            weights,
            late: 0.0,
            never: 0.0,
            guarantee,
            method,
            notes,
        }
    }

    /// It comes with whether what is negligible could show in it.
    fn answer(mut self, negligible: f64) -> Result<Option<(Finding, bool)>> {
        let mut running = self.chain.starts.clone();
        let first = or_give_up!(running.first()).0;
        self.ending.run_never(&mut self.tape, self.chain.markings.visit(first, None)?.values());
        let never = self.tape.clone();
        let mut deadlines: Vec<f64> = self.ending.deadlines().iter().map(|own| never[own.1 as usize]).collect();
        deadlines.retain(|&deadline| deadline >= 0.0 && deadline.is_finite());
        deadlines.sort_by(f64::total_cmp);
        deadlines.dedup();
        let needs_means = self.rewards.shapes.iter().any(|&shape| shape > Shape::Present);
        if needs_means && !deadlines.is_empty() {
            return Ok(None);
        }
        let mut time = 0.0;
        if !deadlines.is_empty() {
            running = self.stop(running, 0.0)?;
        }
        for &deadline in deadlines.iter().filter(|&&deadline| deadline > 0.0) {
            if !running.is_empty() {
                let law = or_give_up!(self.chain.law_after(&running, deadline - time, negligible)?);
                running = self.stop(positive(&law), 0.5 * (time + deadline))?;
            }
            time = deadline;
        }
        if self.chain.has_stepped {
            (self.guarantee, self.method) = self.chain.transient_method();
        }
        let values = self.chain.markings.visit(first, None)?.values();
        let is_settled = self.ending.is_settled(time * (1.0 + 1e-9) + f64::MIN_POSITIVE, &never, values);
        let mut sojourns = None;
        if running.is_empty() || (!deadlines.is_empty() && is_settled && !self.task.system.net.forward().is_random()) {
            self.add_never(first, running.iter().map(|own| own.1).sum())?;
        } else {
            let own = or_give_up!(self.absorb(&running, negligible)?);
            or_give_up!(self.add_ends(&own, 2.0 * time + 1.0, needs_means)?);
            sojourns = Some(own);
        }
        let size =
            |law: &mut dyn Iterator<Item = (f64, f64)>| law.map(|(x, share)| x.abs().min(1.0) * share).sum::<f64>();
        let is_cut = time > 0.0 || !self.chain.is_complete();
        let is_tiny = is_cut && self.spread.laws().any(|mut law| size(&mut law) < 1e15 * negligible);
        if !self.spread.normalise() {
            return Ok(Some((unmet(self.task, time == 0.0 && self.chain.is_complete(), METHOD), is_tiny)));
        }
        let mut answer = self.spread.answer(self.guarantee, self.method)?;
        if let Some(sojourns) = sojourns {
            or_give_up!(self.add_laws_of_time(&mut answer, &sojourns)?);
        }
        Ok(Some((Finding { notes: self.notes, guarantee: self.guarantee, ..answer }, is_tiny)))
    }

    /// Whether more than the mean is asked of an item that is linear in the time.
    fn needs_law(&self, item: usize) -> bool {
        self.rewards.shapes[item] > Shape::Present && !is_mean(self.task.question, item)
    }

    /// Adds what is on the tape, and gives its weighted share.
    fn add(&mut self, share: f64, weight: f64) -> Result<f64> {
        if share * weight > 0.0 {
            let items = self.ending.items(&self.tape).enumerate();
            let items: Vec<f64> = items.map(|(item, x)| if self.needs_law(item) { 0.0 } else { x }).collect();
            self.spread.add_values(0, items.into_iter(), share * weight)?;
        }
        Ok(share * weight)
    }

    fn add_never(&mut self, marking: Marking, share: f64) -> Result<()> {
        if share > 0.0 {
            self.ending.run_never(&mut self.tape, self.chain.markings.visit(marking, None)?.values());
            self.never += self.add(share, self.ending.weight_of_never(&self.tape)?)?;
        }
        Ok(())
    }

    /// Adds the shares that have stopped, as at this time, and gives the others.
    fn stop(&mut self, shares: Shares, time: f64) -> Result<Shares> {
        let mut running = Vec::new();
        for (turn, (marking, share)) in shares.into_iter().enumerate() {
            self.task.budget.tick(turn)?;
            if self.chain.is_stopped(marking) || (time == 0.0 && self.chain.markings.holds(marking, self.condition)?) {
                let weight = self.chain.markings.weight(marking, time)?;
                self.chain.read(&self.ending, &mut self.tape, marking, time, std::iter::empty())?;
                self.add(share, weight)?;
            } else {
                running.push((marking, share));
            }
        }
        Ok(running)
    }

    fn sojourns(&mut self, start: &[(Marking, f64)]) -> Result<Option<Sojourns>> {
        let sojourns = self.chain.sojourns(start, |marking| self.chain.is_stopped(marking))?;
        if let Some(own) = sojourns.as_ref().filter(|own| own.guarantee > self.guarantee) {
            (self.guarantee, self.method) = (own.guarantee, own.method);
        }
        Ok(sojourns.filter(|own| own.missed <= MOST_MISSED))
    }

    /// Lists markings until the paths that leave them no longer matter.
    fn absorb(&mut self, start: &Shares, negligible: f64) -> Result<Option<Sojourns>> {
        let (most, is_endless) = (self.chain.limit(), self.chain.room().is_infinite());
        let (mut limit, mut before) = (if self.chain.room() <= most as f64 { most } else { 1000 }, f64::NAN);
        loop {
            self.chain.explore(limit.min(most))?;
            let mut sojourns = or_give_up!(self.sojourns(start)?);
            let (listed, ends) = (self.chain.ends.len(), &mut sojourns.ends);
            let stopped: f64 = positive(ends).iter().filter(|end| self.chain.is_stopped(end.0)).map(|end| end.1).sum();
            let gone: f64 = ends[listed..].iter().sum();
            let is_stable = (gone - before).abs() <= 1e-10 * gone.min(stopped);
            if self.chain.is_complete() || (stopped > 0.0 && gone <= negligible * stopped) {
                ends[listed..].fill(0.0);
                return Ok(Some(sojourns));
            } else if is_endless && listed > FAR && stopped > 0.0 && is_stable && self.is_away(&ends[listed..])? {
                self.guarantee = self.guarantee.max(Guarantee::Numeric);
                self.notes.push(format!(
                    "Paths that get past the nearest {listed} states are taken never to meet the condition."
                ));
                return Ok(Some(sojourns));
            } else if limit >= most || self.chain.is_abandoned || !self.chain.may_grow() {
                return Ok(None);
            }
            (limit, before) = (if limit < FAR { 16 } else { 4 } * limit, gone);
        }
    }

    /// Whether the condition fails wherever the unbounded states are as far out as in these shares of the markings
    /// that are not listed, or further.
    fn is_away(&mut self, rim: &[f64]) -> Result<bool> {
        let (system, model) = (self.task.system, &self.task.question.model);
        let flat = system.flatten(&[self.condition]);
        let (mut ranges, mut tape) = (vec![Interval::EMPTY; flat.cells.len()], Vec::new());
        for (at, _) in positive(rim) {
            let values = self.chain.markings.visit(self.chain.ends.len() as Marking + at, None)?.values();
            for (range, &cell) in ranges.iter_mut().zip(&flat.cells) {
                let (x, domain) = (values[cell as usize], model.domain(cell));
                let (lo, hi) = if system.moves(cell) { domain.hull() } else { (x, x) };
                let is_far = domain.size().is_none() && system.position(cell).is_some();
                let own = Interval::new(if is_far && x > 0.0 { x } else { lo }, if is_far && x < 0.0 { x } else { hi });
                *range = range.hull(own);
            }
        }
        Ok(flat.expr.eval(&mut tape, |slot| ranges[slot]) == Interval::ZERO)
    }

    /// Adds each end, with the mean time and totals of the paths to it. `time` is past every deadline.
    fn add_ends(&mut self, sojourns: &Sojourns, time: f64, needs_means: bool) -> Result<Option<()>> {
        let (ends, totals) = (positive(&sojourns.ends), self.rewards.totals());
        for (turn, &(marking, share)) in ends.iter().enumerate() {
            self.task.budget.tick(turn)?;
            match self.chain.is_stopped(marking) {
                true => self.weights.push((marking, self.chain.markings.weight(marking, time)?)),
                false => self.add_never(marking, share)?,
            }
        }
        // Where all ends count alike, the mean over all paths serves for each.
        let is_pooled = self.weights.len() == ends.len()
            && self.weights.iter().all(|own| own.1 == 1.0)
            && self.rewards.shapes.iter().all(|&shape| shape <= Shape::Linear);
        let mut means = Vec::new();
        for total in [None].into_iter().chain(totals.iter().map(Some)).filter(|_| needs_means) {
            means.push(or_give_up!(self.means(sojourns, total, is_pooled)?));
        }
        for (turn, (marking, weight)) in self.weights.clone().into_iter().enumerate() {
            self.task.budget.tick(turn)?;
            let time = means.first().map_or(time, |times| times[turn]);
            let gained = totals.iter().zip(means.iter().skip(1).map(|own| own[turn]));
            self.chain.read(&self.ending, &mut self.tape, marking, time, gained)?;
            self.late += self.add(sojourns.ends[marking as usize], weight)?;
        }
        Ok(Some(()))
    }

    /// By marking of `weights`: the mean gain of a total, or else the mean time, over the paths that stop there.
    fn means(&mut self, sojourns: &Sojourns, total: Option<&Total>, is_pooled: bool) -> Result<Option<Vec<f64>>> {
        // Gains and losses, each put at the marking from which its path goes on.
        let mut sides: [Shares; 2] = Default::default();
        for (turn, (from, time)) in positive(&sojourns.times).into_iter().enumerate() {
            self.task.budget.tick(turn)?;
            let Some(total) = total else {
                sides[0].push((from, time));
                continue;
            };
            let gains = or_give_up!(self.chain.gains(total, from)?);
            for (gain, &(event, _)) in gains.into_iter().zip(&total.gains).filter(|pair| pair.0 != 0.0) {
                let to =
                    if is_pooled || event.is_none() { from } else { self.chain.markings.fire(from, event, 0.0)?.to };
                sides[usize::from(gain < 0.0)].push((to, time * gain.abs()));
            }
        }
        let mut means = vec![0.0; self.weights.len()];
        for (side, sign) in sides.iter().zip([1.0, -1.0]).filter(|pair| !pair.0.is_empty()) {
            if is_pooled {
                let mean = side.iter().map(|own| own.1).sum::<f64>() / sojourns.ends.iter().sum::<f64>();
                means.iter_mut().for_each(|own| *own += sign * mean);
                continue;
            }
            let carried = or_give_up!(self.sojourns(side)?).ends;
            for (mean, &(end, _)) in means.iter_mut().zip(&self.weights) {
                *mean += sign * carried[end as usize] / sojourns.ends[end as usize];
            }
        }
        Ok(Some(means))
    }

    /// The weighted share of a law that has stopped.
    fn stopped(&self, law: &[f64]) -> f64 {
        let shares = self.weights.iter().map(|&(marking, weight)| weight * law.get(marking as usize).unwrap_or(&0.0));
        shares.sum::<f64>() / (self.late + self.never)
    }

    /// Fills in the items of which more than the mean is asked.
    fn add_laws_of_time(&mut self, answer: &mut Finding, sojourns: &Sojourns) -> Result<Option<()>> {
        let question = self.task.question;
        let items: Vec<usize> = (0..self.ending.width).filter(|&item| self.needs_law(item)).collect();
        let (mut mean, mut square, start) = (0.0, 0.0, positive(&sojourns.times));
        if !items.is_empty() && !start.is_empty() {
            let once = or_give_up!(self.sojourns(&start)?);
            let twice = or_give_up!(self.sojourns(&positive(&once.times))?);
            (mean, square) = (self.stopped(&once.ends), 2.0 * self.stopped(&twice.ends));
        }
        for item in items {
            let [offset, next] = [0.0, 1.0].map(|time| {
                let model = &question.model;
                self.ending.run(&mut self.tape, |cell| {
                    if model.dynamics.clock == Some(cell) { time } else { model.value(cell) }
                });
                self.ending.flat.expr.root(&self.tape, item)
            });
            let slope = or_give_up!(Some(next - offset).filter(|&slope| slope > 0.0));
            let own = [tally::measure_of(question, item)];
            let mut figures = Vec::new();
            for &measure in if question.verb == Verb::Summary { &Measure::SUMMARY[..] } else { &own } {
                figures.push(match measure {
                    Measure::Quantile(share) => offset + slope * or_give_up!(self.quantile(share, mean)?),
                    _ if self.never > 0.0 => f64::INFINITY,
                    Measure::Sd => slope * (square - mean * mean).max(0.0).sqrt(),
                    _ => offset + slope * mean,
                });
            }
            match (&mut answer.data, <[f64; 5]>::try_from(&figures[..])) {
                (Data::Summaries(summaries), Ok(figures)) => summaries[item] = figures.into(),
                _ => answer.estimates_mut()[item].estimate = Estimate::around(figures[0], 0.0),
            }
        }
        Ok(Some(()))
    }

    /// The least time by which this share has stopped. The search starts from a usual time.
    fn quantile(&mut self, share: f64, usual: f64) -> Result<Option<f64>> {
        let starts = self.chain.starts.clone();
        let excess = |this: &mut Self, time: f64| -> Result<Option<(f64, f64)>> {
            Ok(this.chain.law_after(&starts, time, NEGLIGIBLE)?.map(|law| (time, this.stopped(&law) - share)))
        };
        let mut low = or_give_up!(excess(self, 0.0)?);
        if low.1 >= 0.0 {
            return Ok(Some(0.0));
        } else if share >= (1.0 - 1e-12) * self.late / (self.late + self.never) {
            return Ok(Some(f64::INFINITY));
        }
        let mut high = or_give_up!(excess(self, usual.max(f64::MIN_POSITIVE))?);
        while high.1 <= 0.0 {
            let later = or_give_up!(Some(2.0 * high.0).filter(|time| time.is_finite()));
            (low, high) = (high, or_give_up!(excess(self, later)?));
        }
        let mut bracket = Bracket::new(low, high);
        while bracket.width() > 1e-11 * bracket.middle() && bracket.best().value.abs() > 1e-12 * share.min(1.0 - share)
        {
            self.task.budget.check()?;
            let (lo, hi) = bracket.hull();
            let (time, value) = or_give_up!(excess(self, bracket.proposal().max(lo.next_up()).min(hi.next_down()))?);
            bracket.narrow(time, value);
        }
        Ok(Some(bracket.best().x))
    }
}
