//! The model as a function of one instrument, on floats.

use super::simulate::{Fault, Simulator};
use super::system::{Row, Sense};
use crate::budget::Stop;
use crate::model::{Cell, Domain};

/// A connected set of solutions.
#[derive(Clone, Copy, Debug)]
pub struct Range {
    /// An end that was not established is NaN.
    pub ends: [f64; 2],
    pub open: [bool; 2],
    /// A solution in it.
    pub inside: f64,
}

impl Range {
    pub fn point(x: f64) -> Range {
        Range { ends: [x, x], open: [false; 2], inside: x }
    }

    /// Its point nearest to `x`, counting open ends.
    pub fn nearest(&self, x: f64) -> f64 {
        let [lo, hi] = self.ends.map(|end| if end.is_nan() { self.inside } else { end });
        x.max(lo).min(hi)
    }
}

pub struct Curve<'s, 'a> {
    pub simulator: &'s mut Simulator<'a>,
    pub instrument: Cell,
    pub domain: &'a Domain,
    /// The instrument's current value, which may lie outside its domain.
    pub current: f64,
    /// The steps that depend on the instrument, but for the checks.
    steps: Vec<u32>,
    pub checks: Vec<Row>,
    /// The equation whose roots are sought, if there is one.
    pub equation: Option<Row>,
    /// How many nodes one evaluation runs.
    pub cost: usize,
    /// Whether every failure so far was a proof that there is no solution at that point.
    pub refuted: bool,
}

impl<'s, 'a> Curve<'s, 'a> {
    /// The other steps must have run.
    pub fn new(simulator: &'s mut Simulator<'a>, instrument: Cell, moving: &[u32]) -> Curve<'s, 'a> {
        let (system, schedule) = (simulator.system, simulator.schedule);
        let checks: Vec<Row> = moving.iter().filter_map(|&step| schedule.check_at(step)).collect();
        let equations = checks.iter().copied().filter(|&row| system.form(row).sense == Sense::Equal);
        let rows = moving.iter().flat_map(|&step| schedule.rows_of(step));
        Curve {
            instrument,
            domain: system.model.domain(instrument),
            current: system.guess(instrument),
            steps: moving.iter().copied().filter(|&step| schedule.check_at(step).is_none()).collect(),
            equation: equations.into_iter().find(|&row| system.is_asked(row)),
            checks,
            cost: rows.map(|&row| system.form(row).expr.nodes.len()).sum::<usize>().max(1),
            refuted: true,
            simulator,
        }
    }

    /// The point of the domain nearest to `x`, for reals and whole numbers.
    pub fn snap(&self, x: f64) -> f64 {
        self.simulator.system.clamp(self.instrument, if self.domain.is_real() { x } else { x.round() })
    }

    fn note(&mut self, fault: Option<Fault>) -> bool {
        self.refuted &= fault.as_ref().is_none_or(Fault::refutes);
        fault.is_none()
    }

    /// Solves the model at `x`. Returns whether it has a solution there.
    pub fn move_to(&mut self, x: f64) -> Result<bool, Stop> {
        self.simulator.system.budget.check()?;
        self.simulator.values[self.instrument as usize] = x;
        let fault = self.simulator.run(&self.steps)?;
        Ok(self.note(fault))
    }

    /// The equation's residual, or else that of the worst inequality. It is NaN where the model has no solution.
    pub fn gap(&mut self, x: f64) -> Result<f64, Stop> {
        if !self.move_to(x)? {
            return Ok(f64::NAN);
        }
        if let Some(row) = self.equation {
            return Ok(self.simulator.residual(row));
        }
        let mut worst = f64::NEG_INFINITY;
        for &row in &self.checks {
            let residual = self.simulator.residual(row);
            match self.simulator.system.form(row).sense {
                _ if residual.is_nan() => return Ok(residual),
                Sense::AtMost | Sense::Below => worst = worst.max(residual),
                Sense::True if residual != 0.0 => worst = worst.max(residual),
                _ => {}
            }
        }
        Ok(worst.max(-f64::MAX))
    }

    /// Whether every check holds where the model was last solved.
    pub fn holds_here(&mut self) -> Result<bool, Stop> {
        for at in 0..self.checks.len() {
            let fault = self.simulator.check(self.checks[at])?;
            if !self.note(fault) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn holds(&mut self, x: f64) -> Result<bool, Stop> {
        Ok(self.move_to(x)? && self.holds_here()?)
    }

    /// Solves the model at a checked point of the range, as near to the current value as can be.
    pub fn enter(&mut self, range: &Range) -> Result<bool, Stop> {
        let x = range.nearest(self.current);
        let is_open = (0..2).any(|end| range.open[end] && range.ends[end] == x);
        if !is_open && self.holds(x)? {
            return Ok(true);
        }
        let (room, size) = (range.inside - x, if x == 0.0 { 1.0 } else { x.abs() });
        for power in -12..0 {
            let step = size * 10f64.powi(power);
            if step < room.abs() && self.domain.is_real() && self.holds(x + step.copysign(room))? {
                return Ok(true);
            }
        }
        self.holds(range.inside)
    }
}
