//! Numbers the markings of one run, and fires events in them.

use super::rows::{Field, Rows};
use super::rules::{MOST_AT_ONCE, assigned, check_rate, endless, initialise, settle, tidied, unsolved};
use super::{Net, branch, is_memoryless};
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::model::{Cell, Distribution, Event, Instance, Law, Model, Timing};
use crate::simulate::forward::{Fate, World};

/// Markings are numbered in the order in which they are found.
pub type Marking = u32;

/// How an enabled event comes to fire.
#[derive(Clone, Copy, Debug)]
pub enum Pace {
    /// At this rate, which is above 0.
    Rate(f64),
    /// After this delay, which is not exponential.
    Delay(Instance),
}

/// An event, and the probability of each of its tokens.
pub type Emission = (u32, Vec<f64>);

/// What follows from an event, once the `now` events have fired.
#[derive(Clone, Debug, Default)]
pub struct Jump {
    pub to: Marking,
    /// The events with delays that were disabled on the way, in a marking that lasted for no time.
    pub interrupted: Vec<u32>,
    /// In order.
    pub emissions: Vec<Emission>,
}

pub struct Markings<'a> {
    pub(super) net: &'a Net,
    pub(super) model: &'a Model,
    budget: &'a Budget,
    pub(super) world: World<'a>,
    /// The states, the drawn cells, and the clock if the net is timed.
    pub(super) fields: Vec<Field<'a>>,
    pub(super) rows: Rows,
    /// The world's values, packed.
    present: Vec<u64>,
    /// The marking and the time that the world is settled at.
    visited: Option<(Marking, f64)>,
    tape: Vec<f64>,
    /// The log of the unit in which [`Markings::starts`] gives weights.
    pub log_unit: f64,
}

impl Net {
    /// There must be no [`Net::obstacle`].
    pub fn markings<'a>(&'a self, model: &'a Model, budget: &'a Budget) -> Markings<'a> {
        let states = model.dynamics.states.iter().map(|state| state.cell);
        let cells = states.chain(self.drawn.iter().copied()).map(|cell| (cell, Some(model.domain(cell))));
        let clock = model.dynamics.clock.filter(|_| self.is_timed).map(|clock| (clock, None));
        let (fields, width) = Field::lay_out(cells.chain(clock));
        Markings {
            net: self,
            model,
            budget,
            world: self.forward.world(model, budget),
            fields,
            rows: Rows::new(width),
            present: vec![0; width],
            visited: None,
            tape: Vec::new(),
            log_unit: 0.0,
        }
    }
}

impl<'a> Markings<'a> {
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn bytes(&self) -> f64 {
        self.rows.bytes()
    }

    /// Each way to start, with its weight. The weights sum to the probability of the evidence on the draws, in
    /// a unit that keeps them from underflow.
    pub fn starts(&mut self) -> Result<Vec<(Jump, f64)>> {
        let (model, net, mut starts) = (self.model, self.net, Vec::new());
        let size = |cell: Cell| model.domain(cell).size().unwrap_or(1);
        self.visited = None;
        for mut number in 0..net.drawn.iter().map(|&cell| size(cell)).product::<usize>() {
            self.budget.check()?;
            for &cell in &net.drawn {
                self.world.values()[cell as usize] = model.domain(cell).at(number % size(cell));
                number /= size(cell);
            }
            let log_weight = match self.world.assume()? {
                Fate::Kept(log_weight) => log_weight,
                Fate::Rejected(_) => continue,
                Fate::Stuck(notes) => return Err(unsolved(&notes)),
            };
            initialise(model, &mut self.world)?;
            starts.push((self.finish(Jump::default(), 0.0)?, log_weight));
        }
        let largest = starts.iter().map(|start| start.1).fold(f64::NEG_INFINITY, f64::max);
        self.log_unit = if largest.is_finite() { largest } else { 0.0 };
        starts.iter_mut().for_each(|start| start.1 = (start.1 - self.log_unit).exp());
        Ok(starts)
    }

    /// The timed events that can fire, in the order declared.
    pub fn enabled(&mut self, marking: Marking) -> Result<Vec<(u32, Pace)>> {
        self.visit(marking, None)?;
        let (model, mut enabled) = (self.model, Vec::new());
        for (number, event) in (0..).zip(&model.dynamics.events) {
            let (Timing::Rate(pace) | Timing::After(pace)) = event.timing else { continue };
            if !self.is_enabled(event)? {
                continue;
            }
            let rate = match event.timing {
                Timing::Rate(_) => self.defined(pace)?,
                _ if is_memoryless(model, event) => self.exponential(pace)?,
                _ => {
                    enabled.push((number, Pace::Delay(pace)));
                    continue;
                }
            };
            enabled.extend((check_rate(event, rate)? > 0.0).then_some((number, Pace::Rate(rate))));
        }
        Ok(enabled)
    }

    /// Fires an event, or none, and then the `now` events. If the net is timed, those see the time `then`.
    pub fn fire(&mut self, marking: Marking, event: Option<u32>, then: f64) -> Result<Jump> {
        self.visit(marking, None)?;
        self.visited = None;
        let mut jump = Jump::default();
        if let Some(event) = event {
            self.apply(event, &mut jump)?;
        }
        self.finish(jump, if self.net.is_timed { then } else { 0.0 })
    }

    /// The time that a marking of a timed net is at.
    pub fn time(&self, marking: Marking) -> f64 {
        self.fields.last().filter(|_| self.net.is_timed).map_or(0.0, |clock| clock.read(self.rows.row(marking)))
    }

    /// The model's values in a marking, at its own time or at the one given.
    pub fn visit(&mut self, marking: Marking, time: Option<f64>) -> Result<&mut World<'a>> {
        let time = time.unwrap_or_else(|| self.time(marking));
        if self.visited != Some((marking, time)) {
            self.visited = None;
            let (values, states) = (self.world.values(), self.model.dynamics.states.len());
            let mut is_redrawn = false;
            let (row, drawn) = (self.rows.row(marking), states..states + self.net.drawn.len());
            for (at, field) in self.fields.iter().enumerate() {
                let (x, value) = (field.read(row), &mut values[field.cell as usize]);
                is_redrawn |= drawn.contains(&at) && *value != x;
                *value = x;
            }
            if is_redrawn {
                self.world.assume()?;
            }
            self.settle(time)?;
            self.visited = Some((marking, time));
        }
        Ok(&mut self.world)
    }

    pub fn holds(&mut self, marking: Marking, condition: Instance) -> Result<bool> {
        self.visit(marking, None)?;
        Ok(self.defined(condition)? != 0.0)
    }

    /// The weight that the net's conditions give a marking at some time.
    pub fn weight(&mut self, marking: Marking, time: f64) -> Result<f64> {
        self.visit(marking, Some(time))?;
        self.net.weight(self.model, &mut self.world, &mut self.tape)
    }

    /// Fires the `now` events, and numbers the marking that they lead to.
    fn finish(&mut self, mut jump: Jump, time: f64) -> Result<Jump> {
        let (model, mut fired, mut landmark) = (self.model, Vec::<u32>::new(), Vec::new());
        let events = || (0..).zip(&model.dynamics.events);
        'instant: for turn in 1usize.. {
            self.budget.tick(turn)?;
            self.settle(time)?;
            for (number, event) in events().filter(|event| matches!(event.1.timing, Timing::Now)) {
                if !self.is_enabled(event)? {
                    continue;
                }
                // Brent's method finds a cycle.
                self.pack();
                if self.present == landmark || turn > MOST_AT_ONCE {
                    return Err(endless(model, fired));
                } else if turn.is_power_of_two() {
                    landmark.clone_from(&self.present);
                    fired.clear();
                }
                for (other, event) in events().filter(|event| !is_memoryless(model, event.1)) {
                    if !self.is_enabled(event)? && !jump.interrupted.contains(&other) {
                        jump.interrupted.push(other);
                    }
                }
                fired.push(number);
                self.apply(number, &mut jump)?;
                continue 'instant;
            }
            break;
        }
        self.pack();
        jump.to = self.rows.number(&self.present);
        Ok(jump)
    }

    fn pack(&mut self) {
        let values = self.world.values();
        self.fields.iter().for_each(|field| field.write(&mut self.present, values[field.cell as usize]));
    }

    fn apply(&mut self, number: u32, jump: &mut Jump) -> Result<()> {
        let (model, event) = (self.model, &self.model.dynamics.events[number as usize]);
        if !event.emissions.is_empty() {
            let chances = event.emissions.iter().map(|emission| self.defined(emission.1));
            jump.emissions.push((number, chances.collect::<Result<_>>()?));
        }
        let values = event.assignments.iter().map(|assignment| self.defined(assignment.1));
        for (&(cell, _), x) in event.assignments.iter().zip(values.collect::<Result<Vec<f64>>>()?) {
            let state = &mut self.world.values()[cell as usize];
            *state = assigned(model, event, cell, tidied(x, *state))?;
        }
        Ok(())
    }

    fn settle(&mut self, time: f64) -> Result<()> {
        if let Some(clock) = self.model.dynamics.clock {
            self.world.values()[clock as usize] = time;
        }
        settle(self.model, &mut self.world)
    }

    fn is_enabled(&mut self, event: &Event) -> Result<bool> {
        event.guard.map_or(Ok(true), |guard| Ok(self.defined(guard)? != 0.0))
    }

    /// The first root. The other nodes are left on the tape.
    fn run(&mut self, instance: Instance) -> f64 {
        self.model.evaluate(instance, self.world.values(), &mut self.tape)
    }

    fn defined(&mut self, formula: Instance) -> Result<f64> {
        Some(self.run(formula)).filter(|x| !x.is_nan()).ok_or_else(|| self.world.undefined(formula))
    }

    fn exponential(&mut self, delay: Instance) -> Result<f64> {
        self.run(delay);
        let rate = match self.model.template(delay).law.as_ref().and_then(|law| branch(law, &self.tape)) {
            Some(Law::Named(Distribution::ExponentialRate, rate)) => self.tape[rate[0] as usize],
            Some(Law::Named(_, mean)) => 1.0 / self.tape[mean[0] as usize],
            _ => f64::NAN,
        };
        if rate.is_nan() { Err(self.world.undefined(delay)) } else { Ok(rate) }
    }
}
