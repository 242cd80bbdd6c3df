//! Puts unknowns and relations in the place of calls, so that the solutions are those that some admissible
//! function gives.
//!
//! A call at a known point reads an unknown for each grid point beside it, and those are in order. A call
//! at an unknown point lies between the caps there, and in order with the function's other values. With a
//! grid that allows a little too much, until the call is confined to one stretch, on which it is linear.

use std::collections::BTreeMap;
use std::ops::Range;

use super::super::calls::{Call, define, relate};
use super::super::caps::sorted;
use super::super::polyline::{express, locate};
use super::band::{Band, enclose};
use crate::base::error::Result;
use crate::expr::{Binary, Id, same};
use crate::interval::Interval;
use crate::model::Composer;
use crate::model::{Cell, Domain, Model, Monotone, Role};

/// Calls at unknown points are ordered pair by pair only while a function has this few.
pub const MOST_PAIRED: usize = 6;

/// What is supposed of a call at an unknown point.
#[derive(Clone, Debug, PartialEq)]
pub enum Place {
    /// Its point may be undefined, in a branch that is not taken, so no relation may mention that.
    Undefined,
    /// Outside the domain, the function keeps its value at the nearer end.
    Anywhere,
    InDomain,
    /// These stretches of the grid.
    Among(Range<usize>),
}

/// `knots` are by function, and `places` by call.
pub fn relax(original: &Model, calls: &[Call], knots: &[Vec<f64>], places: &[Place]) -> Result<Model> {
    let mut model = original.clone();
    model.applications.clear();
    for (number, function) in original.monotones.iter().enumerate().filter(|pair| !knots[pair.0].is_empty()) {
        let own = calls.iter().zip(places).filter(|pair| pair.0.function == number);
        let (fixed, mut free): (Vec<_>, Vec<_>) = own.partition(|pair| pair.0.is_fixed(original));
        let band = Band::new(original, function, &knots[number], |cell| enclose(original, cell));
        let point = |call: &Call| original.evaluate(call.argument, &original.values, &mut Vec::new());
        let xs = function.grid.clone().unwrap_or_else(|| {
            let inside = fixed.iter().map(|pair| function.admit(point(pair.0))).filter(|x| !x.is_nan());
            let mut xs = sorted(inside.chain([function.from, function.to]).collect());
            xs.dedup_by(|a, b| same(*a, *b));
            xs
        });
        let mut relaxer = Relaxer { model: &mut model, function, band, xs, values: BTreeMap::new() };
        for &(call, _) in &fixed {
            match function.admit(point(call)) {
                x if !x.is_nan() => relaxer.fix(call, x),
                _ if call.is_sure && !point(call).is_nan() => {
                    return Err(function.outside(point(call)).or_in(&original.site(call.argument).place));
                }
                _ => relaxer.model.roles[call.result as usize] = Role::Input,
            }
        }
        free.iter().for_each(|(call, place)| relaxer.free(call, place));
        free.retain(|pair| *pair.1 != Place::Undefined);
        relaxer.order(if free.len() <= MOST_PAIRED { &free } else { &[] });
    }
    Ok(model)
}

struct Relaxer<'a> {
    model: &'a mut Model,
    function: &'a Monotone,
    band: Band<'a>,
    /// The grid, or else the known points of the calls.
    xs: Vec<f64>,
    /// The unknown for each of those that is read.
    values: BTreeMap<usize, Cell>,
}

/// A point at which the function is read.
#[derive(Clone, Copy)]
enum Point<'a> {
    Known(f64),
    Of(&'a Call, &'a Place),
}

impl Point<'_> {
    fn node(self, function: &Monotone, composer: &mut Composer, model: &Model) -> Id {
        match self {
            Point::Known(x) => composer.builder.num(x),
            Point::Of(call, Place::Anywhere) => {
                let (x, [from, to]) =
                    (call.point(composer, model), [function.from, function.to].map(|x| composer.builder.num(x)));
                let x = composer.builder.binary(Binary::Max, x, from);
                composer.builder.binary(Binary::Min, x, to)
            }
            Point::Of(call, _) => call.point(composer, model),
        }
    }
}

impl Relaxer<'_> {
    fn relate(&mut self, condition: impl FnOnce(&mut Composer, &Model) -> Id) {
        relate(self.model, &self.function.place, |composer, model| Some(condition(composer, model)));
    }

    fn domain(&mut self, over: Interval) -> Domain {
        let range = self.band.range(over, None);
        if range.is_empty() { Domain::EVERY_REAL } else { Domain::Real { lo: range.lo, hi: range.hi } }
    }

    fn value(&mut self, at: usize) -> Cell {
        if let Some(&cell) = self.values.get(&at) {
            return cell;
        }
        let domain = self.domain(Interval::point(self.xs[at]));
        let cell = self.model.new_cell(Role::Unknown, f64::NAN, domain, None);
        if !self.function.is_fixed(self.model) {
            self.confine(Point::Known(self.xs[at]), cell);
        }
        *self.values.entry(at).or_insert(cell)
    }

    fn fix(&mut self, call: &Call, x: f64) {
        match locate(&self.xs, x) {
            (at, share) if share.fract() == 0.0 => {
                let value = self.value(at + share as usize);
                define(self.model, call.result, &self.function.place, |composer, _| composer.cell(value));
            }
            (at, _) => self.interpolate(call, Point::Known(x), at),
        }
    }

    fn interpolate(&mut self, call: &Call, point: Point, at: usize) {
        let (ys, xs, function) = ([self.value(at), self.value(at + 1)], &self.xs[at..=at + 1], self.function);
        define(self.model, call.result, &function.place, |composer, model| {
            let (x, [y0, y1]) = (point.node(function, composer, model), ys.map(|y| composer.cell(y)));
            let builder = &mut composer.builder;
            let (x0, x1) = (builder.num(xs[0]), builder.num(xs[1]));
            let [gone, left, run] = [(x, x0), (x1, x), (x1, x0)].map(|(a, b)| builder.binary(Binary::Sub, a, b));
            let [first, second] = [(left, y0), (gone, y1)].map(|(length, y)| {
                let share = builder.binary(Binary::Div, length, run);
                builder.binary(Binary::Mul, share, y)
            });
            builder.binary(Binary::Add, first, second)
        });
    }

    fn free(&mut self, call: &Call, place: &Place) {
        let (function, point) = (self.function, Point::Of(call, place));
        let ends = match place {
            Place::Among(stretches) => [self.xs[stretches.start], self.xs[stretches.end]],
            _ => [function.from, function.to],
        };
        for side in (0..2).filter(|_| !matches!(place, Place::Undefined | Place::Anywhere)) {
            self.relate(|composer, model| {
                let (end, x) = (composer.builder.num(ends[side]), call.point(composer, model));
                composer.within(side, end, x)
            });
        }
        match place {
            Place::Among(stretches) if stretches.len() == 1 => self.interpolate(call, point, stretches.start),
            _ => {
                let domain = self.domain(Interval::new(ends[0], ends[1]));
                self.model.set_domain(call.result, domain);
                if *place != Place::Undefined {
                    self.confine(point, call.result);
                }
            }
        }
    }

    /// Holds a value between the caps at its point.
    fn confine(&mut self, point: Point, y: Cell) {
        let (function, xs) = (self.function, self.band.xs.clone());
        for (side, caps) in [self.band.caps.lo.clone(), self.band.caps.hi.clone()].into_iter().enumerate() {
            let (envelope, is_fixed) = ([function.lower, function.upper][side], function.is_fixed(self.model));
            // A lower cap of a rising function holds to its right.
            let holds_right = (side == 0) == function.increasing;
            let mut order: Vec<usize> = (0..xs.len()).collect();
            if !holds_right {
                order.reverse();
            }
            let is_whole = !is_fixed || caps.iter().all(|cap| cap.is_finite());
            if is_whole || (function.grid.is_none() && caps.iter().any(|cap| cap.is_finite())) {
                self.relate(|composer, model| {
                    let (x, y) = (point.node(function, composer, model), composer.cell(y));
                    if function.grid.is_none() {
                        let cap = composer.inline(model, envelope, Some((function.x, x)));
                        return composer.within(side, cap, y);
                    }
                    let mut ys: Vec<Id> = caps.iter().map(|&cap| composer.builder.num(cap)).collect();
                    let mut tightest = None;
                    for &at in order.iter().filter(|_| !is_fixed) {
                        let knot = composer.builder.num(xs[at]);
                        let own = composer.inline(model, envelope, Some((function.x, knot)));
                        let op = [Binary::Max, Binary::Min][side];
                        ys[at] = tightest.map_or(own, |earlier| composer.builder.binary(op, earlier, own));
                        tightest = Some(ys[at]);
                    }
                    let cap = express(&mut composer.builder, x, &xs, &ys, false);
                    composer.within(side, cap, y)
                });
            }
            let steps = match function.grid {
                Some(_) if is_whole => &[],
                Some(_) => &order[..],
                None => &order[..order.len() - 1],
            };
            for pair in steps.windows(2).filter(|pair| caps[pair[0]] != caps[pair[1]] && caps[pair[1]].is_finite()) {
                self.relate(|composer, model| {
                    let (x, y) = (point.node(function, composer, model), composer.cell(y));
                    let (knot, cap) = (composer.builder.num(xs[pair[1]]), composer.builder.num(caps[pair[1]]));
                    let (before, after) = if holds_right { (x, knot) } else { (knot, x) };
                    let (is_short, holds) =
                        (composer.builder.binary(Binary::Lt, before, after), composer.within(side, cap, y));
                    composer.builder.binary(Binary::Or, is_short, holds)
                });
            }
        }
    }

    fn order(&mut self, free: &[(&Call, &Place)]) {
        let (function, side) = (self.function, usize::from(!self.function.increasing));
        let mut earlier: Vec<(Point, Cell)> =
            self.values.iter().map(|(&at, &cell)| (Point::Known(self.xs[at]), cell)).collect();
        for pair in earlier.windows(2) {
            let [left, right] = [0, 1].map(|at| self.model.domain(pair[at].1).hull());
            if left.0.max(right.0) < left.1.min(right.1) {
                self.relate(|composer, _| {
                    let (left, right) = (composer.cell(pair[0].1), composer.cell(pair[1].1));
                    composer.within(side, left, right)
                });
            }
        }
        let is_loose = |pair: &&(&Call, &Place)| !matches!(pair.1, Place::Among(stretches) if stretches.len() == 1);
        for &(call, place) in free.iter().filter(is_loose) {
            let own = (Point::Of(call, place), call.result);
            for (left, right) in earlier.iter().flat_map(|&other| [(own, other), (other, own)]) {
                self.relate(|composer, model| {
                    let [a, b] = [left, right].map(|end| (end.0.node(function, composer, model), composer.cell(end.1)));
                    let (is_past, holds) =
                        (composer.builder.binary(Binary::Lt, b.0, a.0), composer.within(side, a.1, b.1));
                    composer.builder.binary(Binary::Or, is_past, holds)
                });
            }
            earlier.push(own);
        }
    }
}
