//! Puts what the steps come to on floats before the judge: their solutions, and the faults that would prove `none`.

use super::simulate::{Fault, Outcome, Simulator};
use super::system::{Row, System};
use crate::budget::Stop;
use crate::judge::{Claim, Verdict};
use crate::model::{Cell, Instance};

/// How many faults of one run the judge may overrule. Each costs a look at all the steps before it.
const MOST_OVERRULED: usize = 50;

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

    /// Runs the steps from `start` on, past any fault that is rounding alone. They must need no other steps.
    pub fn run_past_rounding(&mut self, steps: &[u32], mut start: usize) -> Outcome {
        let unknown = &self.system.source.unknown;
        for _ in 0..MOST_OVERRULED {
            let fault = self.run(&steps[start..])?;
            let failed = steps.iter().position(|&step| step == self.last_step);
            let Some(failed) = failed.filter(|_| fault.as_ref().is_some_and(Fault::refutes)) else { return Ok(fault) };
            let rows: Vec<Row> =
                steps[..=failed].iter().flat_map(|&step| self.schedule.rows_of(step)).copied().collect();
            let is_open = &|cell| unknown[cell as usize];
            if self.system.claim(&rows, is_open, |claim| claim.examine(&mut self.values))? != Verdict::Holds {
                return Ok(fault);
            }
            start = failed + 1;
        }
        Ok(Some(self.reject()))
    }

    /// Like `run`, with the judge's word on the outcome. The steps must need no others.
    pub fn run_verified(&mut self, steps: &[u32]) -> Outcome {
        let unknown = &self.system.source.unknown;
        Ok(match self.run_past_rounding(steps, 0)? {
            None if self.verify(steps, &|cell| unknown[cell as usize])? == Verdict::Fails => Some(self.reject()),
            fault => fault,
        })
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
