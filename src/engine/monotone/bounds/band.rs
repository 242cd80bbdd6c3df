//! Encloses the values that any admissible function can take over an interval.

use super::super::calls::Call;
use super::super::caps::{Caps, Envelopes};
use super::super::polyline::{locate, stretch};
use crate::base::error::Result;
use crate::expr::{Number, same};
use crate::interval::{Enclosure, Interval};
use crate::model::{Cell, Model, Monotone};

/// By function: the points at which its caps are kept, or none if it is not called.
/// It is an error if its envelopes hold no function.
pub fn knots(model: &Model, calls: &[Call]) -> Result<Vec<Vec<f64>>> {
    let is_called = |number: usize| calls.iter().any(|call| call.function == number);
    let own = |(number, function)| if is_called(number) { knots_of(model, function) } else { Ok(Vec::new()) };
    model.monotones.iter().enumerate().map(own).collect()
}

fn knots_of(model: &Model, function: &Monotone) -> Result<Vec<f64>> {
    let mut values = model.values.clone();
    // Any points will do for an enclosure, so an envelope's unknowns may stand anywhere.
    for &cell in model.cells(function.lower).iter().chain(model.cells(function.upper)) {
        if model.is_unknown(cell) {
            values[cell as usize] = range_of(model, cell).mid();
        }
    }
    let envelopes = Envelopes { model, function, values: &values };
    let turns = envelopes.turns();
    if function.is_fixed(model) {
        envelopes.caps(&turns, &turns)?;
    }
    Ok(turns)
}

pub fn range_of(model: &Model, cell: Cell) -> Interval {
    let (lo, hi) = model.domain(cell).hull();
    Interval::new(lo, hi)
}

/// What is known of a cell before anything is solved.
pub fn enclose(model: &Model, cell: Cell) -> Enclosure {
    if model.is_unknown(cell) {
        Enclosure::varying(range_of(model, cell))
    } else {
        Enclosure::constant(model.value(cell))
    }
}

#[derive(Clone)]
pub struct Band<'a> {
    model: &'a Model,
    function: &'a Monotone,
    pub xs: Vec<f64>,
    /// Tightened, and rounded outward.
    pub caps: Caps,
    /// The values of the cells that the envelopes read.
    inputs: Vec<(Cell, Enclosure)>,
    tape: Vec<Enclosure>,
}

impl<'a> Band<'a> {
    pub fn new(model: &'a Model, function: &'a Monotone, knots: &[f64], value: impl Fn(Cell) -> Enclosure) -> Band<'a> {
        let read = model.cells(function.lower).iter().chain(model.cells(function.upper));
        let (inputs, caps) = (read.map(|&cell| (cell, value(cell))).collect(), Caps { lo: Vec::new(), hi: Vec::new() });
        let mut band = Band { model, function, xs: knots.to_vec(), caps, inputs, tape: Vec::new() };
        let (lo, hi) = knots.iter().map(|&x| band.envelopes(x)).unzip();
        band.caps = Caps { lo, hi };
        band.caps.tighten(function.increasing);
        band
    }

    fn envelopes(&mut self, x: f64) -> (f64, f64) {
        let x = Enclosure::varying(Interval::point(x));
        let value = |cell: Cell| self.inputs.iter().find(|input| input.0 == cell).map_or(x, |input| input.1);
        let ranges = self.function.envelopes(self.model, x, value, &mut self.tape).map(|envelope| envelope.range);
        let [lower, upper] = ranges.map(|range| if range.is_empty() { Interval::ALL } else { range });
        (lower.lo, upper.hi)
    }

    /// The lower or the upper cap at a point of the domain.
    pub fn cap(&mut self, side: usize, x: f64) -> f64 {
        let at = stretch(&self.xs, x);
        let (caps, xs) = ([&self.caps.lo, &self.caps.hi][side], [self.xs[at], self.xs[at + 1]]);
        let ys = [caps[at], caps[at + 1]];
        let loosest = if side == 0 { ys[0].min(ys[1]) } else { ys[0].max(ys[1]) };
        if let Some(end) = xs.iter().position(|&knot| knot == x) {
            return ys[end];
        }
        if self.function.grid.is_none() {
            let (lower, upper) = self.envelopes(x);
            return if side == 0 { lower.max(loosest) } else { upper.min(loosest) };
        }
        if loosest.is_infinite() {
            return loosest;
        }
        let ([x0, x1], [y0, y1]) = (xs.map(Interval::point), ys.map(Interval::point));
        let y = y0 + (y1 - y0) * ((Interval::point(x) - x0) / (x1 - x0));
        if side == 0 { y.lo.max(loosest) } else { y.hi.min(loosest) }
    }

    /// The part of an interval that is in the domain.
    pub fn admit(&self, x: Interval) -> Interval {
        let domain = Interval::new(self.function.from, self.function.to);
        match x.meet(domain) {
            none if none.is_empty() && !x.is_empty() => Interval::point(self.function.admit(x.clamp(domain.lo))),
            inside => inside,
        }
    }

    /// The values over an interval of the domain. With a `side`, those of that cap alone.
    pub fn range(&mut self, x: Interval, side: Option<usize>) -> Interval {
        if x.is_empty() {
            return x;
        }
        let (least, greatest) = if self.function.increasing { (x.lo, x.hi) } else { (x.hi, x.lo) };
        let ends = [self.cap(side.unwrap_or(0), least), self.cap(side.unwrap_or(1), greatest)];
        if side.is_some() {
            Interval::point(ends[0]).hull(Interval::point(ends[1]))
        } else {
            Interval::new(ends[0], ends[1])
        }
    }

    /// Takes in that the function's value at a point lies in `y`.
    pub fn observe(&mut self, x: f64, y: Interval) {
        let (at, share) = locate(&self.xs, x);
        if self.function.grid.is_none() && share.fract() != 0.0 {
            let (lo, hi) = (self.cap(0, x), self.cap(1, x));
            self.xs.insert(at + 1, x);
            self.caps.lo.insert(at + 1, lo);
            self.caps.hi.insert(at + 1, hi);
        }
        for (at, &knot) in self.xs.iter().enumerate() {
            if same(knot, x) || (knot > x) == self.function.increasing {
                self.caps.lo[at] = self.caps.lo[at].max(y.lo);
            }
            if same(knot, x) || (knot < x) == self.function.increasing {
                self.caps.hi[at] = self.caps.hi[at].min(y.hi);
            }
        }
    }
}
