//! Puts what the steps come to on floats before the judge: their solutions, and the faults that would prove `none`.

use super::schedule::Step;
use super::simulate::{Fault, Outcome, Simulator};
use super::system::{Row, System};
use crate::base::budget::Stop;
use crate::judge::{Claim, Verdict};
use crate::model::{Cell, Instance};

/// How many faults of one run the judge may overrule. Each costs a look at all the steps before it.
const MOST_OVERRULED: usize = 50;
const MOST_SHARPENED: usize = 1000;
/// More rows than this are past the judge's limit of work, however short they are.
const MOST_REFINED: usize = 10_000;

impl System<'_> {
    pub fn claim<T>(self, rows: &[Row], is_open: &dyn Fn(Cell) -> bool, ask: impl FnOnce(&Claim) -> T) -> T {
        let rows: Vec<Instance> = rows.iter().map(|&row| self.instance(row)).collect();
        ask(&Claim { model: self.model, rows: &rows, is_open, budget: self.budget })
    }
}

impl Simulator<'_> {
    /// Judges the values at hand as a solution of these steps, which give the open cells.
    pub fn verify(&mut self, steps: &[u32], is_open: &dyn Fn(Cell) -> bool) -> Result<Verdict, Stop> {
        let rows: Vec<Row> = steps.iter().flat_map(|&step| self.schedule.rows_of(step)).copied().collect();
        self.system.claim(&rows, is_open, |claim| claim.check(&mut self.values))
    }

    /// Runs steps that need no others, past any fault that is rounding alone.
    fn run_past_rounding(&mut self, steps: &[u32]) -> Outcome {
        let (system, mut start) = (self.system, 0);
        for _ in 0..MOST_OVERRULED {
            let fault = self.run(&steps[start..])?;
            if fault.is_none() && !self.shaky {
                return Ok(None);
            }
            start = steps.iter().position(|&step| step == self.last_step).map_or(steps.len(), |last| last + 1);
            let rows: Vec<Row> = steps[..start].iter().flat_map(|&step| self.schedule.rows_of(step)).copied().collect();
            let is_singular =
                self.shaky || matches!(fault, Some(Fault::Loose(_) | Fault::Diverged(_) | Fault::Conflict(_)));
            let is_open = &|cell| system.source.unknown[cell as usize];
            let is_overruled = system.claim(&rows, is_open, |claim| match is_singular {
                true => Ok(self.unique && claim.solve_linear(&mut self.values)),
                false => {
                    Ok(fault.as_ref().is_some_and(Fault::refutes) && claim.examine(&mut self.values)? == Verdict::Holds)
                }
            })?;
            if !is_overruled {
                let may_prove = !is_singular && fault.as_ref().is_some_and(Fault::refutes);
                let is_lost = may_prove && system.claim(&rows, is_open, |claim| claim.is_out_of_range(&self.values));
                return Ok(if is_lost { rows.last().copied().map(Fault::Overflow) } else { fault });
            }
            self.shaky = false;
        }
        Ok(Some(self.reject()))
    }

    /// Like `run`, with the judge's word on the outcome. The steps must need no others.
    pub fn run_verified(&mut self, steps: &[u32]) -> Outcome {
        let unknown = &self.system.source.unknown;
        Ok(match self.run_past_rounding(steps)? {
            None if self.is_rejected(steps, &|cell| unknown[cell as usize])? => Some(self.reject()),
            fault => fault,
        })
    }

    /// Whether the judge rejects what these steps have come to. They give every open cell.
    pub fn is_rejected(&mut self, steps: &[u32], is_open: &dyn Fn(Cell) -> bool) -> Result<bool, Stop> {
        // Definitions hold as they were worked out, and so many could not be worked out again in more digits.
        let is_definition = |&step: &u32| matches!(self.schedule.steps[step as usize], Step::Assign(_));
        let is_plain = steps.len() > MOST_REFINED && steps.iter().all(is_definition);
        Ok(!is_plain && self.verify(steps, is_open)? == Verdict::Fails)
    }

    /// Gives these steps' cells the floats nearest to their true values, if they are few. A search takes them for
    /// numbers that were rounded once, which a difference such as `price - cost` is not.
    pub fn sharpen(&mut self, steps: &[u32]) -> Result<(), Stop> {
        let (system, is_few) = (self.system, (1..=MOST_SHARPENED).contains(&steps.len()));
        let rows: Vec<Row> =
            steps.iter().filter(|_| is_few).flat_map(|&step| self.schedule.rows_of(step)).copied().collect();
        system
            .claim(&rows, &|cell| system.source.unknown[cell as usize], |claim| claim.examine(&mut self.values))
            .map(drop)
    }

    /// Whether the values at hand solve the steps up to the one at which the last run ended.
    pub fn has_solved_last_step(&mut self) -> Result<bool, Stop> {
        let (unknown, steps) = (&self.system.source.unknown, Vec::from_iter(0..=self.last_step));
        Ok(self.verify(&steps, &|cell| unknown[cell as usize])? != Verdict::Fails)
    }

    /// Floats have misled, so nothing that they have shown is sure.
    fn reject(&mut self) -> Fault {
        self.unique = false;
        Fault::Rejected
    }
}
