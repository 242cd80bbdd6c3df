//! The readings of a flow with their slopes, by integrating its forward sensitivities beside it.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::is_time;
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::base::simd::{each, vectorised};
use crate::expr::dual::{DIRECTIONS, Dual};
use crate::expr::{Binary, Expr, Id, Node, Number};
use crate::model::{Cell, Composer, Instance, Model, Role, Sloped};
use crate::numeric::ode::Integrator;

const MOST_STEPS: usize = 20_000;
/// A state keeps its relative accuracy down to this share of its peak.
const DEPTH: f64 = 1e-6;
/// How much more a sensitivity may err than its state at its peak.
const SLACK: f64 = 30.0;

/// All the formulas of a path as one tape. Its first nodes are slots: the states, the clock, the era, and the reads.
///
/// A flow may jump at a switch, where the clock passes a value that does not move. Such a comparison reads the era in
/// place of the clock. That is a time between the switches on either side, so no step meets a jump.
pub struct Course {
    expr: Expr,
    /// By state.
    initials: Vec<Id>,
    flows: Vec<Id>,
    bounds: Vec<(f64, f64)>,
    switches: Vec<Id>,
    /// The nodes that do not move, and the others that the flows need.
    fixed: Vec<Id>,
    flowing: Vec<Id>,
    readings: Vec<Readout>,
}

struct Readout {
    of: Id,
    time: Id,
    /// The moving nodes that it needs.
    nodes: Vec<Id>,
}

impl Course {
    pub fn new(model: &Model, reads: &[Cell]) -> Option<Course> {
        let (dynamics, givers) = (&model.dynamics, model.givers());
        (dynamics.events.is_empty() && model.conditions().next().is_none()).then_some(())?;
        let (mut composer, mut nodes) = (Composer::default(), FxHashMap::<Cell, Id>::default());
        let states = dynamics.states.iter().map(|state| state.cell);
        for cell in states.chain([dynamics.clock?, Cell::MAX]).chain(reads.iter().copied()) {
            nodes.insert(cell, composer.cell(cell));
        }
        let (clock, era, slots) = (dynamics.states.len() as Id, dynamics.states.len() as Id + 1, nodes.len());
        let mut inline = |formula: Instance| {
            let mut waiting: Vec<(Cell, bool)> = model.cells(formula).iter().map(|&cell| (cell, false)).collect();
            let mut open = 0;
            while let Some((cell, is_ready)) = waiting.pop() {
                if model.role(cell) == Role::Constant {
                    nodes.insert(cell, composer.builder.num(model.value(cell)));
                } else if !nodes.contains_key(&cell) {
                    let definition = model.instances[givers[cell as usize]? as usize];
                    let (expr, cells) = (&model.template(definition).expr, model.cells(definition));
                    open = if is_ready { open - 1 } else { open + 1 };
                    // More are open than there are only if they read each other in a circle.
                    (open <= model.instances.len()).then_some(())?;
                    if is_ready {
                        let value = composer.substitute(&expr.part(&expr.roots[1..]), cells, |own| Some(nodes[&own]));
                        nodes.insert(cell, value[0]);
                    } else {
                        waiting.push((cell, true));
                        waiting.extend(cells[1..].iter().map(|&read| (read, false)));
                    }
                }
            }
            Some(composer.substitute(&model.template(formula).expr, model.cells(formula), |own| Some(nodes[&own]))[0])
        };
        let initials = dynamics.states.iter().map(|state| inline(state.initial)).collect::<Option<_>>()?;
        let flows: Vec<Id> = dynamics.states.iter().map(|state| inline(state.flow?)).collect::<Option<_>>()?;
        let readings = dynamics.readings.iter().map(|reading| Some((inline(reading.of)?, inline(reading.time)?)));
        let readings: Vec<(Id, Id)> = readings.collect::<Option<_>>()?;
        let (nodes, tables) = (composer.builder.nodes().to_vec(), composer.builder.tables().to_vec());
        let mut expr = Expr { nodes, tables, roots: Default::default() };
        let moves = expr.depends(|slot| slot <= era as usize);
        let flowing = below(&expr, &flows, &moves);
        let mut switches = Vec::new();
        for &id in &flowing {
            if let Node::Binary(Binary::Lt | Binary::Le, a, b) = &mut expr.nodes[id as usize] {
                let (time, other) = if *a == clock { (a, *b) } else { (b, *a) };
                if *time == clock && !moves[other as usize] {
                    *time = era;
                    switches.push(other);
                }
            }
        }
        let varies = expr.depends(|slot| slot <= clock as usize);
        if flowing.iter().any(|&id| varies[id as usize] && jumps(expr.node(id), &varies)) {
            return None;
        }
        let readings = readings.into_iter().map(|(of, time)| Readout { of, time, nodes: below(&expr, &[of], &moves) });
        Some(Course {
            readings: readings.collect(),
            fixed: (slots as Id..expr.nodes.len() as Id).filter(|&id| !moves[id as usize]).collect(),
            bounds: dynamics.states.iter().map(|state| model.domain(state.cell).hull()).collect(),
            expr,
            initials,
            flows,
            switches,
            flowing,
        })
    }
}

fn jumps(node: Node, varies: &[bool]) -> bool {
    match node {
        Node::Unary(op, _) => op.is_step(),
        Node::Binary(op, ..) => op.is_logical() || op == Binary::Mod,
        Node::If(index, ..) | Node::Lookup(_, index) => varies[index as usize],
        Node::Num(_) | Node::Slot(_) | Node::Special(..) => false,
    }
}

/// The operators that move and that some roots need, in order.
fn below(expr: &Expr, roots: &[Id], moves: &[bool]) -> Vec<Id> {
    let (mut found, mut waiting) = (std::collections::BTreeSet::new(), roots.to_vec());
    while let Some(id) = waiting.pop() {
        if moves[id as usize] && !matches!(expr.node(id), Node::Slot(_)) && found.insert(id) {
            waiting.extend(expr.node(id).operands());
        }
    }
    found.into_iter().collect()
}

/// Follows a course. Each state is followed by its sensitivities to a relative change in each of some reads, so that
/// they have the state's own units.
pub struct Tracer {
    course: Arc<Course>,
    /// Places among the reads.
    varying: Vec<usize>,
    /// How many numbers each state has.
    width: usize,
    integrator: Integrator<1>,
    tape: Vec<Dual>,
    peaks: Vec<f64>,
    /// Each time to stop at, with the number of its reading. The switches are numbered on from the readings.
    stops: Vec<(f64, usize)>,
}

impl Tracer {
    pub fn new(course: Arc<Course>, varying: Vec<usize>, tolerance: f64) -> Tracer {
        let (width, states) = (1 + varying.len().min(DIRECTIONS), course.flows.len());
        let (integrator, tape) =
            (Integrator::new(states * width, tolerance, 0.0), vec![Dual::constant(0.0); course.expr.nodes.len()]);
        Tracer { course, varying, width, integrator, tape, peaks: vec![0.0; states], stops: Vec::new() }
    }

    /// Follows the path from the reads on the tape. `take` is given each reading that is defined.
    #[inline(always)]
    fn follow(&mut self, mut take: impl FnMut(usize, Dual), budget: &Budget) -> Result<bool> {
        let (course, width) = (self.course.clone(), self.width);
        let (states, count) = (course.flows.len(), course.readings.len());
        course.expr.rerun(&mut self.tape, &course.fixed, |_| Dual::constant(f64::NAN));
        let times = course.readings.iter().map(|reading| reading.time).chain(course.switches.iter().copied());
        self.stops.clear();
        self.stops.extend(times.map(|id| self.tape[id as usize].value).zip(0..).filter(|stop| is_time(stop.0)));
        self.stops.sort_by(|a, b| a.0.total_cmp(&b.0));
        self.stops.truncate(self.stops.iter().rposition(|stop| stop.1 < count).map_or(0, |last| last + 1));
        self.integrator.restart(0, 0.0);
        for (state, &initial) in self.integrator.state_mut().chunks_mut(width).zip(&course.initials) {
            write(self.tape[initial as usize], state);
        }
        self.peaks.fill(0.0);
        let mut steps = 0;
        for turn in 0..self.stops.len() {
            let ((time, number), now) = (self.stops[turn], self.integrator.time()[0]);
            self.tape[states + 1].value = (now + time) / 2.0;
            while self.integrator.time()[0] < time {
                steps += 1;
                budget.tick(steps)?;
                if !self.set_tolerances() || self.integrator.fault(0).is_some() || steps > MOST_STEPS + count {
                    return Ok(false);
                }
                let tape = &mut self.tape;
                let mut field = std::convert::identity(
                    #[inline(always)]
                    |time: &[f64; 1], state: &[[f64; 1]], slopes: &mut [[f64; 1]]| {
                        flow(&course, tape, time[0], state, width);
                        slopes
                            .chunks_mut(width)
                            .zip(&course.flows)
                            .for_each(|(own, &id)| write(tape[id as usize], own));
                    },
                );
                self.integrator.step(&mut field, &[time], budget)?;
            }
            match course.readings.get(number) {
                Some(reading) => take(number, self.read(reading)),
                None => self.switch(course.switches[number - count], turn),
            }
        }
        Ok(self.set_tolerances())
    }

    /// Returns false if a state has left its domain.
    #[inline(always)]
    fn set_tolerances(&mut self) -> bool {
        let (width, tolerance, mut largest, mut is_inside) = (self.width, self.integrator.relative, 0.0f64, true);
        let states = self.integrator.state().iter().step_by(width);
        for ((peak, &[x]), &(lo, hi)) in self.peaks.iter_mut().zip(states).zip(&self.course.bounds) {
            *peak = peak.max(x.abs());
            largest = largest.max(*peak);
            let slack = SLACK * tolerance * *peak;
            is_inside &= lo - slack <= x && x <= hi + slack;
        }
        // A state that starts at 0 has no size of its own yet.
        let least = DEPTH * if largest > 0.0 { largest } else { DEPTH };
        for (own, &peak) in self.integrator.absolute.chunks_mut(width).zip(&self.peaks) {
            let size = tolerance * peak.max(least);
            own.fill([SLACK * size]);
            own[0] = [DEPTH * size];
        }
        is_inside
    }

    fn read(&mut self, reading: &Readout) -> Dual {
        let (course, tape, time) = (&*self.course, &mut self.tape, self.integrator.time()[0]);
        let (states, moment) = (course.flows.len(), tape[reading.time as usize]);
        tape[states + 1].value = time;
        if moment.slopes == [0.0; DIRECTIONS] {
            load(tape, time, self.integrator.state(), self.width);
        } else {
            flow(course, tape, time, self.integrator.state(), self.width);
            let rates: Vec<f64> = course.flows.iter().map(|&id| tape[id as usize].value).collect();
            for (state, rate) in tape.iter_mut().zip(rates) {
                state.slopes = each(|at| state.slopes[at] + rate * moment.slopes[at]);
            }
            tape[states] = moment;
        }
        course.expr.rerun(tape, &reading.nodes, |_| Dual::constant(f64::NAN));
        tape[reading.of as usize]
    }

    /// A later switch leaves the earlier flow in force for longer. Of several at one time, the first has the effect.
    fn switch(&mut self, id: Id, turn: usize) {
        let (course, tape, width) = (&*self.course, &mut self.tape, self.width);
        let (moment, time) = (tape[id as usize], self.stops[turn].0);
        let times = || self.stops.iter().map(|stop| stop.0);
        let is_first = !self.stops[..turn].iter().any(|stop| stop.0 == time && stop.1 >= course.readings.len());
        let sides =
            times().rfind(|&own| own < time).or((time > 0.0).then_some(0.0)).zip(times().find(|&own| own > time));
        let state = self.integrator.state_mut();
        let Some((before, after)) = sides.filter(|_| is_first && moment.slopes != [0.0; DIRECTIONS]) else { return };
        for (side, sign) in [(before, 1.0), (after, -1.0)] {
            tape[course.flows.len() + 1].value = (side + time) / 2.0;
            flow(course, tape, time, state, width);
            for (own, &rate) in state.chunks_mut(width).zip(&course.flows) {
                let rate = sign * tape[rate as usize].value;
                own[1..].iter_mut().zip(moment.slopes).for_each(|(slope, by)| slope[0] += rate * by);
            }
        }
    }
}

#[inline(always)]
fn write(number: Dual, into: &mut [[f64; 1]]) {
    into[0] = [number.value];
    into[1..].iter_mut().zip(number.slopes).for_each(|(own, slope)| *own = [slope]);
}

#[inline(always)]
fn load(tape: &mut [Dual], time: f64, state: &[[f64; 1]], width: usize) {
    for (slot, own) in tape.iter_mut().zip(state.chunks(width)) {
        *slot = Dual { value: own[0][0], slopes: each(|at| own.get(at + 1).map_or(0.0, |slope| slope[0])) };
    }
    tape[state.len() / width] = Dual::constant(time);
}

#[inline(always)]
fn flow(course: &Course, tape: &mut [Dual], time: f64, state: &[[f64; 1]], width: usize) {
    load(tape, time, state, width);
    course.expr.rerun(tape, &course.flowing, |_| Dual::constant(f64::NAN));
}

impl Sloped for Tracer {
    fn run(&mut self, reads: &[f64], gives: &mut [f64], slopes: &mut [f64], budget: &Budget) -> Result<bool> {
        let (first, count) = (self.course.flows.len() + 2, self.varying.len());
        gives.fill(f64::NAN);
        slopes.fill(0.0);
        for start in (0..count.max(1)).step_by(DIRECTIONS) {
            self.tape[first..].iter_mut().zip(reads).for_each(|(slot, &x)| *slot = Dual::constant(x));
            let mut scales = [1.0; DIRECTIONS];
            for (direction, &at) in self.varying[start..].iter().take(DIRECTIONS).enumerate() {
                scales[direction] = if reads[at] == 0.0 { 1.0 } else { reads[at].abs() };
                self.tape[first + at].slopes[direction] = scales[direction];
            }
            let take = |number: usize, reading: Dual| {
                gives[number] = reading.value;
                let row = &mut slopes[number * count..][start..count];
                row.iter_mut().zip(reading.slopes).zip(scales).for_each(|((own, slope), scale)| *own = slope / scale);
            };
            if !vectorised(
                #[inline(always)]
                || self.follow(take, budget),
            )? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
