//! States, flows and events. Every expression here is an instance of a formula.
//!
//! A state and the clock are unknown cells that no equation defines. The model's equations hold at
//! every instant.

use super::{Cell, Instance, Model};
use crate::base::phrase;
use crate::base::source::{Name, Place};

#[derive(Clone, Debug, Default)]
pub struct Dynamics {
    /// `time`. There is one whenever there is a state or an event, even if the script hides its name.
    pub clock: Option<Cell>,
    /// In the order of their cells.
    pub states: Vec<State>,
    /// In the order declared.
    pub events: Vec<Event>,
    pub readings: Vec<Reading>,
}

/// `of at time`. Its result is an unknown cell that nothing defines, and that does not move.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    pub of: Instance,
    pub time: Instance,
    pub result: Cell,
}

#[derive(Clone, Debug)]
pub struct State {
    pub cell: Cell,
    /// It may depend on inputs and on draws, and on no state.
    pub initial: Instance,
    pub flow: Option<Instance>,
}

#[derive(Clone, Copy, Debug)]
pub enum Timing {
    Rate(Instance),
    /// A draw whose slot 0 is a constant cell that stands for the delay. Its template has the law.
    After(Instance),
    Now,
}

#[derive(Clone, Debug)]
pub struct Event {
    pub name: String,
    pub guard: Option<Instance>,
    pub timing: Timing,
    /// They are simultaneous, and each is to another state.
    pub assignments: Vec<(Cell, Instance)>,
    /// What is drawn for the assignments each time it fires, in order. Slot 0 of each is a constant cell for the value.
    pub draws: Vec<Instance>,
    pub lag: Option<Lag>,
    /// Distinct tokens with their probabilities, which sum to 1 where they are defined.
    pub emissions: Vec<(Name, Instance)>,
    pub place: Place,
}

/// A `delay(of, by)`. Its event never fires, and the states that it assigns hold a piece of the past: its start, the
/// inverse of its length, and the five terms of a polynomial in the share of it that has passed.
#[derive(Clone, Copy, Debug)]
pub struct Lag {
    pub of: Instance,
    pub by: Instance,
}

impl Event {
    /// Whether the present state alone says what it does.
    pub fn is_plain(&self) -> bool {
        self.draws.is_empty() && self.lag.is_none()
    }
}

impl Dynamics {
    /// All that the events emit, sorted.
    pub fn tokens(&self) -> Vec<Name> {
        let emissions = self.events.iter().flat_map(|event| &event.emissions);
        let mut tokens: Vec<Name> = emissions.map(|emission| emission.0.clone()).collect();
        tokens.sort();
        tokens.dedup();
        tokens
    }

    pub fn instances(&self) -> impl Iterator<Item = Instance> {
        let of_event = |event: &Event| {
            let parts = event.assignments.iter().map(|part| part.1).chain(event.emissions.iter().map(|part| part.1));
            event.causes().chain(parts).collect::<Vec<_>>()
        };
        self.states
            .iter()
            .flat_map(|state| state.flow.into_iter().chain([state.initial]))
            .chain(self.events.iter().flat_map(of_event))
            .chain(self.readings.iter().flat_map(|reading| [reading.of, reading.time]))
    }

    pub(crate) fn state_mut(&mut self, cell: Cell) -> Option<&mut State> {
        self.states.binary_search_by_key(&cell, |state| state.cell).ok().map(|at| &mut self.states[at])
    }

    pub fn is_state(&self, cell: Cell) -> bool {
        self.states.binary_search_by_key(&cell, |state| state.cell).is_ok()
    }
}

impl Model {
    /// Names a reading's result, after the time as it stands if that is known.
    pub fn add_reading(&mut self, reading: Reading, time: f64) {
        let text = |formula: Instance| {
            let expr = &self.template(formula).expr;
            expr.text(expr.roots[0], &|slot| self.name(self.cells(formula)[slot]))
        };
        let time = if time.is_nan() { text(reading.time) } else { phrase::number(time) };
        self.titles.insert(reading.result, format!("({} at {time})", text(reading.of)).into());
        self.dynamics.readings.push(reading);
    }
}
