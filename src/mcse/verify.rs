//! Puts what the steps come to on floats before the judge: their solutions, and the faults that would prove `none`.

use super::schedule::Step;
use super::simulate::{Fault, Outcome, Simulator};
use super::system::{Row, System};
use crate::base::budget::Stop;
use crate::interval::Interval;
use crate::judge::tolerance::{NARROW, RESIDUAL, ROOM};
use crate::judge::{self, Claim, Verdict};
use crate::model::{Cell, Instance};

/// How many faults of one run the judge may overrule. Each costs a look at all the steps before it.
const MOST_OVERRULED: usize = 50;
/// How many times its likely size an error is taken to be.
const MARGIN: f64 = 10.0;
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
        self.system.claim(&self.schedule.rows_of_all(steps), is_open, |claim| claim.check(&mut self.values))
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
            let rows = self.schedule.rows_of_all(&steps[..start]);
            let is_singular =
                self.shaky || matches!(fault, Some(Fault::Loose(_) | Fault::Diverged(_) | Fault::Conflict(_)));
            let is_open = &|cell| system.source.unknown[cell as usize];
            let verdict = system.claim(&rows, is_open, |claim| match is_singular {
                true if self.unique && claim.solve_linear(&mut self.values) => Verdict::Holds,
                false if fault.as_ref().is_some_and(Fault::refutes) => claim.refine(&mut self.values),
                _ => Verdict::Fails,
            });
            system.budget.check()?;
            match verdict {
                Verdict::Holds => {}
                Verdict::Vague => return Ok(rows.last().copied().map(Fault::Overflow)),
                Verdict::Unsettled if fault.as_ref().map_or(Ok(false), |fault| self.may_be_drift(fault))? => {
                    self.shaky = true;
                    return Ok(fault);
                }
                Verdict::Fails | Verdict::Unsettled => return Ok(fault),
            }
            self.shaky = false;
        }
        Ok(Some(self.reject()))
    }

    /// Whether a row is undefined by no more than the errors in its cells, as the root of a balance that ends at 0 may be.
    pub fn may_be_drift(&mut self, fault: &Fault) -> Result<bool, Stop> {
        let &Fault::Undefined(row) = fault else { return Ok(false) };
        self.noise.update(self.system, self.schedule, &self.values, &mut self.newton)?;
        let (model, row, mut tape) = (self.system.model, self.system.instance(row), Vec::new());
        let (expr, cells) = (&model.template(row).expr, model.cells(row));
        expr.run(&mut tape, |slot| {
            match (self.values[cells[slot] as usize], MARGIN * self.noise.of_cell(cells[slot])) {
                (x, error) if (x + error).is_finite() => Interval::new(x - error, x + error),
                _ => Interval::new(f64::NEG_INFINITY, f64::INFINITY),
            }
        });
        Ok(expr.roots.iter().all(|&root| !tape[root as usize].is_empty()))
    }

    /// Like `run`, with the judge's word on the outcome. The steps must need no others.
    pub fn run_verified(&mut self, steps: &[u32]) -> Outcome {
        let unknown = &self.system.source.unknown;
        if let fault @ Some(_) = self.run_past_rounding(steps)? {
            return Ok(fault);
        }
        if self.is_past_the_judge(steps) {
            self.shaky |= self.is_in_doubt(steps, &|cell| unknown[cell as usize])?;
        }
        Ok(self.is_rejected(steps, &|cell| unknown[cell as usize])?.then(|| self.reject()))
    }

    /// Whether the judge rejects what these steps have come to. They give every open cell. What it cannot
    /// vouch for is left shaky, if rounding may have decided it.
    pub fn is_rejected(&mut self, steps: &[u32], is_open: &dyn Fn(Cell) -> bool) -> Result<bool, Stop> {
        if self.is_past_the_judge(steps) {
            return Ok(false);
        }
        let (system, rows) = (self.system, self.schedule.rows_of_all(steps));
        let verdict = system.claim(&rows, is_open, |claim| claim.check(&mut self.values))?;
        self.shaky |= match verdict {
            Verdict::Holds | Verdict::Fails => false,
            Verdict::Vague if system.claim(&rows, is_open, |claim| claim.is_at_jump(&self.values))? => true,
            Verdict::Vague | Verdict::Unsettled => self.is_in_doubt(steps, is_open)?,
        };
        Ok(verdict == Verdict::Fails)
    }

    /// Definitions hold as they were worked out, and so many could not be worked out again in more digits.
    fn is_past_the_judge(&self, steps: &[u32]) -> bool {
        let is_definition = |&step: &u32| matches!(self.schedule.steps[step as usize], Step::Assign(_));
        steps.len() > MOST_REFINED && steps.iter().all(is_definition)
    }

    /// Whether rounding errors have grown along the steps, or have drifted as far as a jump, past mending in many digits.
    fn is_in_doubt(&mut self, steps: &[u32], is_open: &dyn Fn(Cell) -> bool) -> Result<bool, Stop> {
        // Without one solution to each step, no claim rests on the digits.
        if !self.unique {
            return Ok(false);
        }
        let (system, schedule, mut size, mut error) = (self.system, self.schedule, 0f64, 0f64);
        self.noise.update(system, schedule, &self.values, &mut self.newton)?;
        for &cell in steps.iter().flat_map(|&step| schedule.cells_of(system, step)) {
            (size, error) = (size.max(self.values[cell as usize].abs()), error.max(self.noise.of_cell(cell)));
        }
        let rows = schedule.rows_of_all(steps);
        let is_doubtful = error > RESIDUAL * size || rows.iter().any(|&row| self.has_drifted(system.instance(row)));
        Ok(is_doubtful
            && system.claim(&rows, is_open, |claim| claim.refine_patiently(&mut self.values)) != Verdict::Holds)
    }

    /// Whether errors that are more than comparisons allow could carry a formula across a jump.
    fn has_drifted(&self, formula: Instance) -> bool {
        let drift = |cell: Cell| {
            let error = self.noise.of_cell(cell);
            if error > ROOM * self.values[cell as usize].abs() { MARGIN * error } else { 0.0 }
        };
        judge::is_near_jump(self.system.model, formula, &self.values, drift)
    }

    /// Gives these steps' cells the floats nearest to their true values, if they are few. A search takes them for
    /// numbers that were rounded once, which a difference such as `price - cost` is not.
    pub fn sharpen(&mut self, steps: &[u32]) {
        if (1..=MOST_SHARPENED).contains(&steps.len()) {
            let (system, rows) = (self.system, self.schedule.rows_of_all(steps));
            system.claim(&rows, &|cell| system.source.unknown[cell as usize], |claim| claim.refine(&mut self.values));
        }
    }

    /// Works the whole solution out in many digits, if its last digits decide one of these formulas.
    pub fn sharpen_for(&mut self, formulas: impl Iterator<Item = Instance>) -> Result<(), Stop> {
        let (system, schedule, model) = (self.system, self.schedule, self.system.model);
        let is_rounded = |cell| model.is_unknown(cell) && model.domain(cell).is_real();
        let blur = |cell: Cell| if is_rounded(cell) { NARROW * self.values[cell as usize].abs() } else { 0.0 };
        let near: Vec<_> =
            formulas.filter(|&formula| judge::is_near_jump(model, formula, &self.values, blur)).collect();
        if near.is_empty() {
            return Ok(());
        }
        let (rows, is_open) = (schedule.rows_of_all(&schedule.all()), &|cell| system.source.unknown[cell as usize]);
        if system.claim(&rows, is_open, |claim| claim.refine_patiently(&mut self.values)) != Verdict::Holds {
            self.noise.update(system, schedule, &self.values, &mut self.newton)?;
            self.shaky |= near.into_iter().any(|formula| self.has_drifted(formula));
        }
        Ok(())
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
