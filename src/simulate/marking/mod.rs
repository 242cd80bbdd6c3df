//! The discrete states of a model with events and no flows, found as they are reached.
//!
//! As in a stochastic Petri net, a *marking* is a value for every state, and only those in which no
//! `now` event is enabled last for any time. What is drawn before time starts is part of the marking.

mod compiled;
mod explore;
mod rates;
mod rows;
mod rules;
mod spread;

pub use compiled::{Compiled, Edge};
pub use explore::{Emission, Jump, Marking, Markings, Pace};
pub use rates::rate_formulas;
pub use rules::{MOST_AT_ONCE, assigned, check_rate, endless, initialise, settle, tidied};
pub use spread::Spread;

use super::forward::Forward;
use crate::base::Settings;
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::model::{Cell, Distribution, Event, Instance, Law, Model, Origin, Timing};

/// The most combinations of values that the draws may have.
const MOST_STARTS: f64 = 100_000.0;

/// What a plan keeps of a model.
pub struct Net {
    forward: Forward,
    drawn: Vec<Cell>,
    /// The items of `given` that depend on a state or on the clock.
    conditions: Vec<Instance>,
    is_timed: bool,
}

pub fn has_flows(model: &Model) -> bool {
    model.dynamics.states.iter().any(|state| state.flow.is_some())
}

/// Whether the event has no delay, or an exponential one, so that its age does not matter.
pub fn is_memoryless(model: &Model, event: &Event) -> bool {
    fn is_exponential(law: &Law) -> bool {
        match law {
            Law::Named(Distribution::ExponentialRate | Distribution::ExponentialMean, _) => true,
            Law::Pieces(arms, last) => arms.iter().all(|arm| is_exponential(&arm.1)) && is_exponential(last),
            _ => false,
        }
    }
    match event.timing {
        Timing::After(delay) => model.template(delay).law.as_ref().is_some_and(is_exponential),
        Timing::Rate(_) | Timing::Now => true,
    }
}

/// The branch of a law that holds, where its template's nodes have these values.
pub fn branch<'a>(mut law: &'a Law, nodes: &[f64]) -> Option<&'a Law> {
    while let Law::Pieces(arms, last) = law {
        law = match arms.iter().find(|arm| nodes[arm.0 as usize] != 0.0) {
            Some(arm) if nodes[arm.0 as usize].is_nan() => return None,
            Some(arm) => &arm.1,
            None => last,
        };
    }
    Some(law)
}

impl Net {
    pub fn new(model: &Model, settings: &Settings, budget: &Budget) -> Result<Net> {
        let dynamics = &model.dynamics;
        let supplied: Vec<Cell> = dynamics.states.iter().map(|state| state.cell).chain(dynamics.clock).collect();
        let mut forward = Forward::new(model, &supplied, settings, budget)?;
        let moves = |cell: &Cell| dynamics.is_state(*cell) || dynamics.clock == Some(*cell) || forward.is_moving(*cell);
        let (conditions, rest): (Vec<Instance>, Vec<Instance>) = model.instances.iter().partition(|&&instance| {
            model.site(instance).origin == Origin::Given && model.cells(instance).iter().any(moves)
        });
        if !conditions.is_empty() {
            let mut unconditioned = model.clone();
            unconditioned.instances = Vec::into(rest);
            forward = Forward::new(&unconditioned, &supplied, settings, budget)?;
        }
        let read = forward.flatten(model, &dynamics.instances().collect::<Vec<_>>()).cells;
        let is_clock = |cell: &Cell| dynamics.clock == Some(*cell);
        let may_hide_clock = model.instances.iter().any(|&instance| model.cells(instance).iter().any(is_clock));
        let is_timed = read.iter().any(|cell| is_clock(cell) || (may_hide_clock && forward.is_moving(*cell)));
        Ok(Net { drawn: forward.drawn(model), forward, conditions, is_timed })
    }

    /// Why the model's markings cannot be listed, if they cannot.
    pub fn obstacle(&self, model: &Model) -> Option<Error> {
        if let Some((cell, flow)) = model.dynamics.states.iter().find_map(|state| Some((state.cell, state.flow?))) {
            let error = Error::new(format!("this query needs discrete states, and `{}` flows", model.name(cell)));
            let hint = "count it in whole steps, with an event for each step";
            return Some(error.with_hint(hint).or_in(&model.site(flow).place));
        }
        if let Some(event) = model.dynamics.events.iter().find(|event| !event.draws.is_empty()) {
            let error =
                Error::new(format!("this query lists what each event can do, and `{}` draws a value", event.name));
            return Some(error.with_hint("write an event for each value").or_in(&event.place));
        }
        if let Some(event) = model.dynamics.events.iter().find(|event| event.lag.is_some()) {
            let error = Error::new("this query lists the present states, and `delay` reads the past");
            return Some(error.with_hint("write an event with `after fixed(..)`").or_in(&event.place));
        }
        let mut starts = 1.0;
        let past = self.drawn.iter().find(|&&cell| {
            starts *= model.domain(cell).size().map_or(f64::INFINITY, |size| size as f64);
            starts > MOST_STARTS
        })?;
        let name = model.name(*past);
        let error = Error::new(format!("with `{name}`, the draws have more than 100,000 combinations of values"));
        Some(error.with_hint("this query lists them all; draw from a short list, or make it an input and `fit` it"))
    }

    /// It has no [`Net::conditions`].
    pub fn forward(&self) -> &Forward {
        &self.forward
    }

    /// Whether some event reads the clock, which is then part of the marking.
    pub fn is_timed(&self) -> bool {
        self.is_timed
    }

    /// The items of `given` that hold at the time asked about, and not from the start.
    pub fn conditions(&self) -> &[Instance] {
        &self.conditions
    }
}
