//! The stages that unknown functions add to a forward run: drawing one, and reading it at a point.

use std::sync::Arc;

use rand::SeedableRng;

use super::calls::Call;
use super::caps::{Caps, Envelopes, sorted};
use super::polyline::{locate, read};
use super::sampler::{Method, Sampler};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::expr::same;
use crate::model::{Cell, Instance, Model, Routine};
use crate::numeric::random::Stream;

/// Where a drawn function's values are kept.
#[derive(Clone, Debug)]
pub struct Table {
    /// An exact point list has none: its points are those of its calls.
    pub points: Option<Arc<[f64]>>,
    /// One point in this many is drawn. The rest lie on the lines between those, moved within their caps.
    pub stride: usize,
    pub cells: std::ops::Range<Cell>,
}

impl Table {
    fn span(&self) -> std::ops::Range<usize> {
        self.cells.start as usize..self.cells.end as usize
    }
}

/// Draws a function, and gives the calls whose points are known by then.
#[derive(Clone, Debug)]
pub struct Curve {
    pub function: usize,
    pub method: Method,
    pub table: Table,
    pub calls: Vec<Call>,
    /// Calls, by their positions, with the equations that set them equal to known values.
    pub observed: Vec<(usize, Instance)>,
    /// What is the same for all the draws of a run.
    pub turns: Option<Vec<f64>>,
    pub ready: Option<Ready>,
}

#[derive(Clone, Debug)]
pub struct Ready {
    caps: Caps,
    sampler: Arc<Sampler>,
    /// Each call's place in the table. The share is NaN if the call is undefined.
    places: Vec<(usize, f64)>,
    /// The argument of a call that is needed and is undefined.
    fault: Option<Instance>,
}

impl Curve {
    /// Does once, for the inputs' present values, whatever no draw has a part in.
    pub fn prepare(&mut self, model: &Model, budget: &Budget) -> Result<()> {
        let function = &model.monotones[self.function];
        if function.is_fixed(model) {
            self.turns = Some(Envelopes { model, function, values: &model.values }.turns());
            if self.calls.iter().all(|call| call.is_fixed(model)) {
                self.ready = Some(self.set_up(model, &model.values, true, budget)?);
            }
        }
        Ok(())
    }

    fn set_up(&self, model: &Model, values: &[f64], is_shared: bool, budget: &Budget) -> Result<Ready> {
        let (function, tape) = (&model.monotones[self.function], &mut Vec::new());
        let xs: Vec<f64> =
            self.calls.iter().map(|call| function.admit(model.evaluate(call.argument, values, tape))).collect();
        let points = self.table.points.clone().unwrap_or_else(|| {
            let mut points = sorted(xs.iter().copied().filter(|x| !x.is_nan()).collect());
            points.dedup_by(|a, b| same(*a, *b));
            if points.is_empty() { [function.from].into() } else { points.into() }
        });
        let place = |&x: &f64| match x {
            _ if x.is_nan() => (0, x),
            _ if points.len() == 1 => (0, 0.0),
            _ => locate(&points, x),
        };
        let places: Vec<(usize, f64)> = xs.iter().map(place).collect();
        let fault = self.calls.iter().zip(&xs).find(|(call, x)| call.is_sure && x.is_nan()).map(|pair| pair.0.argument);
        let envelopes = Envelopes { model, function, values };
        let mut caps = match &self.turns {
            Some(turns) => envelopes.caps(&points, turns)?,
            None => envelopes.caps(&points, &envelopes.turns())?,
        };
        // Given a value at one of its points, the function is uniform over the rest.
        for &(call, equation) in self.observed.iter().filter(|_| is_shared) {
            let ((at, share), y) = (places[call], observed_value(model, equation, self.calls[call].result, tape));
            let at = at + share as usize;
            if share.fract() == 0.0 && (caps.lo[at]..=caps.hi[at]).contains(&y) {
                (caps.lo[at], caps.hi[at]) = (y, y);
                caps.tighten(function.increasing);
            }
        }
        if caps.lo.iter().zip(&caps.hi).any(|(lo, hi)| !(hi - lo).is_finite()) {
            return Err(Error::new(format!("an envelope of `{}` is infinite, so it cannot be drawn", function.name))
                .with_hint("give it finite envelopes, or ask `bounds`")
                .or_in(&function.place));
        }
        let drawn = caps.only((0..points.len()).step_by(self.table.stride));
        let sampler = match is_shared {
            true => Sampler::shared(&drawn, function.increasing, self.method, budget)?,
            false => Arc::new(Sampler::new(&drawn, function.increasing, self.method, budget)?),
        };
        Ok(Ready { caps, sampler, places, fault })
    }
}

/// The side of an equation that is not the call.
fn observed_value(model: &Model, equation: Instance, result: Cell, tape: &mut Vec<f64>) -> f64 {
    let expr = &model.template(equation).expr;
    model.evaluate(equation, &model.values, tape);
    expr.root(tape, usize::from(expr.root_slot(0).is_some_and(|slot| model.cells(equation)[slot] == result)))
}

impl Routine for Curve {
    fn reads(&self, model: &Model) -> Vec<Cell> {
        let function = &model.monotones[self.function];
        let formulas = self.calls.iter().map(|call| call.argument).chain([function.lower, function.upper]);
        formulas.flat_map(|formula| model.cells(formula)).copied().collect()
    }

    fn gives(&self) -> Vec<Cell> {
        self.table.cells.clone().chain(self.calls.iter().map(|call| call.result)).collect()
    }

    fn is_random(&self) -> bool {
        true
    }

    fn run(
        &self,
        model: &Model,
        values: &mut [f64],
        scratch: &mut Vec<f64>,
        seed: u64,
        budget: &Budget,
    ) -> Result<Option<Instance>> {
        let own;
        let ready = match &self.ready {
            Some(ready) => ready,
            None => {
                own = self.set_up(model, values, false, budget)?;
                &own
            }
        };
        let (span, stride) = (self.table.span(), self.table.stride);
        let ys = &mut values[span.clone()];
        ready.sampler.draw(&mut ys[..ready.sampler.points()], scratch, &mut Stream::seed_from_u64(seed), budget)?;
        if stride > 1 {
            for at in (1..ys.len()).rev() {
                let y = read(ys, (at / stride, (at % stride) as f64 / stride as f64));
                ys[at] = y.clamp(ready.caps.lo[at], ready.caps.hi[at]);
            }
        }
        for (call, &place) in self.calls.iter().zip(&ready.places) {
            values[call.result as usize] = if place.1.is_nan() { f64::NAN } else { read(&values[span.clone()], place) };
        }
        Ok(ready.fault)
    }
}

/// Reads a drawn function at a point that is found later.
#[derive(Debug)]
pub struct Reading {
    pub call: Call,
    /// The cell that is its argument, if that is a bare one.
    pub bare: Option<Cell>,
    pub points: Arc<[f64]>,
    pub table: Table,
}

impl Routine for Reading {
    fn reads(&self, model: &Model) -> Vec<Cell> {
        [model.cells(self.call.argument), &[self.table.cells.start]].concat()
    }

    fn gives(&self) -> Vec<Cell> {
        vec![self.call.result]
    }

    fn run(
        &self,
        model: &Model,
        values: &mut [f64],
        tape: &mut Vec<f64>,
        _: u64,
        _: &Budget,
    ) -> Result<Option<Instance>> {
        let Call { function, argument, result, is_sure } = self.call;
        let x = self.bare.map_or_else(|| model.evaluate(argument, values, tape), |cell| values[cell as usize]);
        let x = model.monotones[function].admit(x);
        values[result as usize] =
            if x.is_nan() { x } else { read(&values[self.table.span()], locate(&self.points, x)) };
        Ok((is_sure && x.is_nan()).then_some(argument))
    }
}

/// Holds a call to its function's domain, after simultaneous equations have given it along with its point.
#[derive(Debug)]
pub struct Fence {
    pub call: Call,
    /// The equations that read it.
    pub readers: Vec<Instance>,
}

impl Routine for Fence {
    fn reads(&self, model: &Model) -> Vec<Cell> {
        self.readers.iter().chain([&self.call.argument]).flat_map(|&reader| model.cells(reader)).copied().collect()
    }

    fn gives(&self) -> Vec<Cell> {
        Vec::new()
    }

    fn run(
        &self,
        model: &Model,
        values: &mut [f64],
        tape: &mut Vec<f64>,
        _: u64,
        _: &Budget,
    ) -> Result<Option<Instance>> {
        let Call { function, argument, result, is_sure } = self.call;
        if !model.monotones[function].admit(model.evaluate(argument, values, tape)).is_nan() {
            return Ok(None);
        }
        values[result as usize] = f64::NAN;
        let is_undefined = |&reader: &Instance| {
            model.evaluate(reader, values, tape);
            model.template(reader).expr.roots.iter().any(|&root| tape[root as usize].is_nan())
        };
        Ok((is_sure || self.readers.iter().any(is_undefined)).then_some(argument))
    }
}
