//! How the envelopes move, derived from a model's flows and events.
//!
//! A *box* is a list of floats: the two ends of each state, then the drawn parameters, then an event's mark.

use rustc_hash::FxHashMap;

use super::super::chain::is_continuous;
use super::super::paths::Task;
use super::super::system::System;
use super::jump::{Jump, Scale};
use crate::base::Settings;
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::expr::{Binary, Bits, Expr, Id, Node};
use crate::interval::Interval;
use crate::interval::ends::{Ends, Span};
use crate::model::{Cell, Instance, Model, Timing, When};
use crate::rewrite::{Rewriter, Slot};
use crate::simulate::forward::Flat;

/// The most values of a state for which an event is taken apart.
const MOST_CASES: usize = 32;

/// The position of a state, and one of its values.
type Case = (usize, f64);

/// A model's formulas, each in the form that intervals enclose best. They do not depend on the inputs.
pub struct Forms {
    /// With the position of each one's state.
    flows: Vec<(usize, Flat)>,
    events: Vec<EventForms>,
}

struct EventForms {
    guard: Option<Flat>,
    rate: Option<Flat>,
    assignments: Vec<(usize, Flat)>,
}

impl Forms {
    pub fn new(system: &System, model: &Model, settings: &Settings, budget: &Budget) -> Result<Forms> {
        let mut known: FxHashMap<(Expr, Vec<_>), Expr> = FxHashMap::default();
        let mut tight = |formula: Instance, face: Option<Cell>| {
            let Flat { expr, cells } = system.flatten(&[formula]);
            let slot = |&cell: &Cell| Slot {
                varies: system.moves(cell) && face != Some(cell),
                ..Slot::unknown(model.domain(cell).hull())
            };
            let slots: Vec<Slot> = cells.iter().map(slot).collect();
            let key = slots.iter().map(|slot| (slot.varies, [slot.range.lo, slot.range.hi].map(Bits::new))).collect();
            let expr = known
                .entry((expr, key))
                .or_insert_with_key(|key| Rewriter::new(&key.0, &slots, settings.rewrite).tight());
            Flat { expr: expr.clone(), cells }
        };
        let (mut flows, mut events) = (Vec::new(), Vec::new());
        for (at, state) in model.dynamics.states.iter().enumerate() {
            budget.check()?;
            flows.extend(state.flow.map(|flow| (at, tight(flow, Some(state.cell)))));
        }
        for (event, rate) in model.dynamics.events.iter().zip(&system.rates) {
            budget.check()?;
            let assignments =
                event.assignments.iter().filter_map(|part| Some((system.position(part.0)?, tight(part.1, None))));
            let assignments = assignments.collect();
            events.push(EventForms {
                guard: event.guard.map(|guard| tight(guard, None)),
                rate: rate.map(|rate| tight(rate, None)),
                assignments,
            });
        }
        Ok(Forms { flows, events })
    }

    fn all(&self) -> impl Iterator<Item = &Flat> {
        let assigned = self.events.iter().flat_map(|event| &event.assignments);
        let paced = self.events.iter().flat_map(|event| event.guard.iter().chain(&event.rate));
        self.flows.iter().chain(assigned).map(|pair| &pair.1).chain(paced)
    }

    /// Why envelopes cannot follow the model, if they cannot. With `is_driven`, discrete states are known.
    pub fn obstacle(&self, system: &System, model: &Model, is_driven: bool) -> Option<String> {
        let (dynamics, read) =
            (&model.dynamics, |flat: &Flat| flat.expr.slots().map(|slot| flat.cells[slot]).collect::<Vec<_>>());
        if let Some(event) = system.aging_event() {
            return Some(format!(
                "The delay of `{}` is not exponential, and perfect sampling needs rates.",
                dynamics.events[event].name
            ));
        }
        if let Some(event) = dynamics.events.iter().find(|event| !event.draws.is_empty()) {
            return Some(format!("`{}` draws a value, which envelopes cannot follow.", event.name));
        }
        if dynamics.events.iter().any(|event| event.lag.is_some()) {
            return Some("The model has a `delay`, which envelopes cannot follow.".into());
        }
        match self.all().flat_map(read).find(|&cell| system.moves(cell) && system.position(cell).is_none()) {
            Some(cell) if dynamics.clock == Some(cell) => {
                return Some("The model reads `time`, so it may have no steady state.".into());
            }
            Some(cell) => {
                return Some(format!("Perfect sampling needs a formula for `{}`, and it has none.", model.name(cell)));
            }
            None => {}
        }
        let flows = |cell: &Cell| system.position(*cell).is_some_and(|at| dynamics.states[at].flow.is_some());
        let mut instant = dynamics.events.iter().zip(&self.events).filter(|pair| matches!(pair.0.timing, Timing::Now));
        if let Some((event, _)) = instant.find(|pair| pair.1.guard.iter().flat_map(read).any(|cell| flows(&cell))) {
            return Some(format!("`{}` fires when a flow reaches a level, which envelopes cannot follow.", event.name));
        }
        let mut followed = dynamics.states.iter().filter(|state| !is_driven || is_continuous(model, state));
        let unbounded = followed.find(|state| !Scale::of(model.domain(state.cell)).range.is_bounded())?;
        Some(format!(
            "`{}` is unbounded, so the envelopes have nowhere to start. Give it a bounded domain.",
            model.name(unbounded.cell)
        ))
    }
}

pub struct Rules<'a> {
    pub task: Task<'a>,
    forms: &'a Forms,
    /// By state.
    pub scales: Vec<Scale>,
    /// How close its ends must come, which is 0 for a discrete state.
    pub within: Vec<f64>,
    pub parameters: Vec<Cell>,
    /// The places in a box of the ends that flow, and their derivatives.
    pub flowing: Vec<usize>,
    pub field: Expr,
    /// One for each event if the discrete states are given, and otherwise one for each of its cases.
    pub jumps: Vec<Jump>,
    /// Those of the `now` events.
    pub instant: Vec<usize>,
    /// Whether the discrete states are given, so that jumps change only the others.
    is_driven: bool,
}

impl<'a> Rules<'a> {
    pub fn new(task: Task<'a>, forms: &'a Forms, is_driven: bool) -> Result<Rules<'a>> {
        let model = &task.question.model;
        let asked = if let Some(When::Steady { within }) = task.question.timing.when { within } else { None };
        let scales: Vec<Scale> =
            model.dynamics.states.iter().map(|state| Scale::of(model.domain(state.cell))).collect();
        let within =
            model.dynamics.states.iter().zip(&scales).map(|(state, scale)| match is_continuous(model, state) {
                true => (0.999 * asked.unwrap_or(1e-6 * scale.range.width())).max(f64::MIN_POSITIVE),
                false => 0.0,
            });
        let read = forms.all().flat_map(|flat| flat.expr.slots().map(|slot| flat.cells[slot]));
        let mut parameters: Vec<Cell> =
            read.filter(|&cell| model.is_unknown(cell) && !task.system.moves(cell)).collect();
        parameters.sort_unstable();
        parameters.dedup();
        let mut rules = Rules {
            within: within.collect(),
            flowing: forms.flows.iter().flat_map(|flow| [2 * flow.0, 2 * flow.0 + 1]).collect(),
            field: Expr::default(),
            jumps: Vec::new(),
            instant: Vec::new(),
            task,
            forms,
            scales,
            parameters,
            is_driven,
        };
        let (mut ends, mut slopes) = (Ends::default(), Vec::new());
        for (state, flow) in &forms.flows {
            task.budget.check()?;
            // Each face of the box moves at the extreme of the derivative over that face.
            for side in 0..2 {
                let mut slots = rules.spans(&mut ends, flow, &[], is_driven);
                let own =
                    flow.cells.iter().zip(&mut slots).filter(|pair| task.system.position(*pair.0) == Some(*state));
                own.for_each(|(_, span)| span.ends = [span.ends[side]; 2]);
                slopes.push(ends.bound(&flow.expr, &slots, side));
            }
        }
        rules.field = ends.builder.finish(&slopes);
        for (event, own) in forms.events.iter().enumerate() {
            for case in rules.cases(own) {
                task.budget.check()?;
                rules.instant.extend(own.rate.is_none().then_some(rules.jumps.len()));
                let jump = rules.jump(event, case);
                rules.jumps.push(jump);
            }
        }
        Ok(rules)
    }

    /// The box that holds every state, with no parameters yet.
    pub fn everything(&self) -> Vec<f64> {
        let ends = self.scales.iter().flat_map(|scale| [scale.range.lo, scale.range.hi]);
        ends.chain(std::iter::repeat_n(0.0, self.parameters.len() + 1)).collect()
    }

    /// A formula's slots, where some states are known to lie in a region, and the discrete ones may be points.
    fn spans(&self, ends: &mut Ends, flat: &Flat, region: &[(usize, Interval)], are_points: bool) -> Vec<Span> {
        let model = &self.task.question.model;
        let span = |&cell: &Cell| match (self.task.system.position(cell), self.parameters.binary_search(&cell)) {
            (Some(at), _) => {
                let is_point = are_points && self.within[at] == 0.0;
                let range = region.iter().find(|part| part.0 == at).map_or(self.scales[at].range, |part| part.1);
                Span { ends: [0, usize::from(!is_point)].map(|side| ends.builder.slot(2 * at + side)), range }
            }
            (_, Ok(at)) => Span {
                ends: [ends.builder.slot(2 * self.scales.len() + at); 2],
                range: Scale::of(model.domain(cell)).range,
            },
            _ => ends.constant(model.value(cell)),
        };
        flat.cells.iter().map(span).collect()
    }

    /// An event that reorders a state's values, as `on := not on` does, would never bring two of them together.
    /// It has the same law as one event for each value, and those do.
    fn cases(&self, event: &EventForms) -> Vec<Option<Case>> {
        let (model, system) = (&self.task.question.model, self.task.system);
        let reordered = event.assignments.iter().find_map(|(state, flat)| {
            let own = model.dynamics.states[*state].cell;
            model.domain(own).size().filter(|&size| size <= MOST_CASES)?;
            let mut values: Vec<f64> = model.domain(own).values().collect();
            values.sort_by(f64::total_cmp);
            let reorders = |end: fn(Interval) -> f64| {
                let image = |&x: &f64| {
                    flat.expr.eval(&mut Vec::new(), |slot| match flat.cells[slot] {
                        cell if cell == own => x,
                        cell => system.position(cell).map_or(model.value(cell), |at| end(self.scales[at].range)),
                    })
                };
                values.windows(2).any(|pair| image(&pair[0]) > image(&pair[1]))
            };
            (reorders(|range| range.lo) || reorders(|range| range.hi)).then_some((*state, values))
        });
        match reordered.filter(|_| event.rate.is_some() && !self.is_driven) {
            Some((state, values)) => values.into_iter().map(|x| Some((state, x))).collect(),
            None => vec![None],
        }
    }

    fn jump(&self, number: usize, case: Option<Case>) -> Jump {
        let (event, mut ends) = (&self.forms.events[number], Ends::default());
        let [zero, one] = [0.0, 1.0].map(|x| ends.builder.num(x));
        let mark = ends.builder.slot(2 * self.scales.len() + self.parameters.len());
        let bound = |ends: &mut Ends, flat: &Flat, region: Option<&[(usize, Interval)]>, side: usize| {
            let slots = self.spans(ends, flat, region.unwrap_or(&[]), self.is_driven && region.is_some());
            ends.bound(&flat.expr, &slots, side)
        };
        let fires = [0, 1].map(|side| {
            let guard = event.guard.as_ref().map_or(one, |guard| bound(&mut ends, guard, None, side));
            let rate = event.rate.as_ref().map(|rate| bound(&mut ends, rate, None, side));
            let is_met = rate.map_or(one, |rate| ends.binary(Binary::Lt, mark, rate));
            let fires = ends.add(Node::If(guard, is_met, zero));
            let Some((state, x)) = case else { return fires };
            let (x, [above, below]) =
                (ends.builder.num(x), [side, 1 - side].map(|at| ends.builder.slot(2 * state + at)));
            let (from, to) = (ends.binary(Binary::Le, x, above), ends.binary(Binary::Le, below, x));
            let is_case = ends.binary(Binary::And, from, to);
            ends.add(Node::If(is_case, fires, zero))
        });
        let condition = ends.builder.finish(&fires);
        let mut reads: Vec<usize> =
            condition.slots().map(|slot| slot / 2).filter(|&at| at < self.scales.len()).collect();
        reads.sort_unstable();
        reads.dedup();
        let mut jump = Jump { event: number, condition, reads, ..Jump::default() };
        // Where it can fire at all. Parameters may be anything, which NaN stands for.
        let (mut region, end) = (self.everything(), 2 * self.scales.len());
        region[end..end + self.parameters.len()].fill(f64::NAN);
        jump.is_possible = jump.shave(&self.scales, &mut region, true, &mut Vec::new());
        jump.region = jump.reads.iter().map(|&at| (at, Interval::new(region[2 * at], region[2 * at + 1]))).collect();
        let assigned = event.assignments.iter().filter(|part| !self.is_driven || self.within[part.0] > 0.0);
        let values = assigned.clone().flat_map(|part| [(&part.1, 0), (&part.1, 1)]);
        let values: Vec<Id> = values.map(|(value, side)| bound(&mut ends, value, Some(&jump.region), side)).collect();
        Jump { effects: ends.builder.finish(&values), targets: assigned.map(|part| part.0).collect(), ..jump }
    }

    /// The running sum of a bound on each jump's rate, for the parameters in a box.
    pub fn bounds(&self, parameters: &[f64]) -> Result<Vec<f64>, Vec<String>> {
        let (model, mut total, mut tape) = (&self.task.question.model, 0.0, Vec::new());
        let running = self.jumps.iter().map(|jump| {
            let (forms, event) = (&self.forms.events[jump.event], &model.dynamics.events[jump.event]);
            let Some(rate) = forms.rate.as_ref().filter(|_| jump.is_possible) else { return Ok(total) };
            let range = |&cell: &Cell| match (self.task.system.position(cell), self.parameters.binary_search(&cell)) {
                (Some(at), _) => {
                    jump.region.iter().find(|part| part.0 == at).map_or(self.scales[at].range, |part| part.1)
                }
                (_, Ok(at)) => Interval::point(parameters[2 * self.scales.len() + at]),
                _ => Interval::point(model.value(cell)),
            };
            total += greatest(&rate.expr, rate.cells.iter().map(range).collect(), &mut tape).max(0.0);
            match total.is_finite() {
                true => Ok(total),
                false => Err(vec![format!(
                    "The rate of `{}` has no bound on the states' domains. Narrow those, or cap it with `min`.",
                    event.name
                )]),
            }
        });
        running.collect()
    }
}

/// A bound on an expression over some ranges. They are cut while that lowers it much.
fn greatest(expr: &Expr, ranges: Vec<Interval>, tape: &mut Vec<Interval>) -> f64 {
    let mut top = |ranges: &[Interval]| expr.eval(tape, |slot| ranges[slot]).hi;
    let (mut pieces, mut reached) = (vec![(top(&ranges), ranges)], f64::NEG_INFINITY);
    for turn in 0.. {
        pieces.sort_by(|a, b| a.0.total_cmp(&b.0));
        let Some((bound, ranges)) = pieces.pop() else { break };
        let corners = [|range: Interval| range.lo, Interval::mid, |range: Interval| range.hi];
        let corners = corners.map(|pick| ranges.iter().map(|&range| Interval::point(pick(range))).collect::<Vec<_>>());
        reached = corners.iter().fold(reached, |reached, corner| reached.max(top(corner)));
        let open: Vec<usize> = (0..ranges.len()).filter(|&at| ranges[at].width() > 0.0).collect();
        if bound <= 1.25 * reached.max(0.0) || turn == 200 || open.is_empty() {
            return bound;
        }
        let widest = open[turn % open.len()];
        for half in [
            Interval::new(ranges[widest].lo, ranges[widest].mid()),
            Interval::new(ranges[widest].mid(), ranges[widest].hi),
        ] {
            let mut ranges = ranges.clone();
            ranges[widest] = half;
            pieces.push((top(&ranges), ranges));
        }
    }
    f64::INFINITY
}
