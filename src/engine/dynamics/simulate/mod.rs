//! Simulates one path exactly, from time 0 forward.
//!
//! Events wait on an agenda, as in the next reaction method of Gibson and Bruck. Each has its own stream
//! and keeps its unspent hazard when its rate changes (Anderson's form), so a path moves little when an
//! input does. Events whose rates flow are thinned instead.

mod agenda;
mod circuit;
mod flow;
mod locate;
mod point;
mod stretch;

use agenda::Agenda;
pub use circuit::Circuit;
use circuit::Cone;
use locate::Locator;
use point::Point;
use rand::Rng;
use stretch::Stretch;

use super::ode::Integrator;
use super::system::{Halt, System};
use crate::budget::Budget;
use crate::engine::forward::{Fate, World};
use crate::engine::marking::{self, MOST_AT_ONCE};
use crate::error::{Error, Result};
use crate::model::{Cell, Domain, Instance, Model, Timing};
use crate::phrase;
use crate::random::{self, Stream, uniform};

/// Times that differ by this share are one instant, so that ten delays of 0.1 end at 1.
pub const INSTANT: f64 = 1e-12;

/// A row of a trace: a time, an event, and the number of its token.
pub type Entry = (f64, usize, Option<usize>);

#[derive(Clone)]
struct Clock {
    stream: Stream,
    /// The rate at which it is on the agenda, and the hazard that is left while that is 0.
    rate: f64,
    hazard: f64,
    /// Whether it is in [`Simulator::unsure`].
    is_unsure: bool,
}

pub struct Simulator<'a> {
    point: Point<'a>,
    budget: &'a Budget,
    time: f64,
    /// The time that the present run is to reach.
    horizon: f64,
    /// Whether there is no chance, so that the one path is worth following closely.
    is_fine: bool,
    /// Whether a decay keeps its relative accuracy. That is given up if the state reaches 0 in finite time.
    is_strict: bool,
    clocks: Vec<Clock>,
    agenda: Agenda,
    /// The timed events to look at again when the instant is over.
    unsure: Vec<usize>,
    stream: Stream,
    /// What is left of the thinned events' hazard.
    hazard: f64,
    integrator: Integrator<1>,
    /// Whether the integrator's state or derivative is out of date.
    is_moved: bool,
    stretch: Stretch,
    locator: Locator,
    /// A few times the length of recent steps.
    reach: f64,
    /// By flow: a usual size, and the largest so far.
    sizes: Vec<f64>,
    peaks: Vec<f64>,
    /// By switch: when it last turned, and how often at that instant.
    chatter: Vec<(f64, u32)>,
    /// The start of the present instant, a count of what has happened in it, and the last events to fire.
    instant: (f64, usize, Vec<u32>),
    steps: usize,
    scratch: Vec<f64>,
    /// How many more events and steps a run may take.
    pub allowance: usize,
    /// If it is there, it gets each event that fires.
    pub trace: Option<(Vec<Entry>, Stream)>,
}

impl<'a> Simulator<'a> {
    pub fn new(system: &'a System, circuit: &'a Circuit, model: &'a Model, budget: &'a Budget) -> Simulator<'a> {
        let (events, flows) = (circuit.events.len(), circuit.flows.len());
        let clock = Clock { stream: random::stream(0, 0), rate: 0.0, hazard: 0.0, is_unsure: false };
        Simulator {
            point: Point::new(system, circuit, model, system.net.forward().world(model, budget)),
            budget,
            time: 0.0,
            horizon: 0.0,
            is_fine: false,
            is_strict: false,
            stream: clock.stream.clone(),
            clocks: vec![clock; events],
            agenda: Agenda::new(events),
            unsure: Vec::new(),
            hazard: 0.0,
            integrator: Integrator::new(flows, 1e-9, 0.0),
            is_moved: true,
            stretch: Stretch::default(),
            locator: Locator::default(),
            reach: 0.0,
            sizes: vec![0.0; flows],
            peaks: vec![0.0; flows],
            chatter: Vec::new(),
            instant: (0.0, 0, Vec::new()),
            steps: 0,
            scratch: Vec::new(),
            allowance: usize::MAX,
            trace: None,
        }
    }

    /// For a model without chance: flows are followed more closely, and ties go to the event declared first.
    pub fn finely(mut self) -> Simulator<'a> {
        (self.is_fine, self.integrator.relative) = (true, 1e-12);
        self
    }

    pub fn time(&self) -> f64 {
        self.time
    }

    pub fn world(&mut self) -> &mut World<'a> {
        &mut self.point.world
    }

    /// The largest size that a state has flowed to.
    pub fn peak(&self, cell: Cell) -> f64 {
        self.point.circuit.flows.binary_search_by_key(&cell, |flow| flow.0).map_or(0.0, |at| self.peaks[at])
    }

    /// Whether some event is due.
    pub fn is_waiting(&self) -> bool {
        self.agenda.first().1 < f64::INFINITY
    }

    /// Makes the model's draws, and if they are kept, starts a path.
    pub fn start(&mut self, stream: &mut Stream) -> Result<Fate> {
        let fate = self.point.world.draw(stream)?;
        if let Fate::Kept(_) = fate {
            marking::initialise(self.point.model, &mut self.point.world)?;
            self.resume(stream.next_u64())?;
        }
        Ok(fate)
    }

    /// Starts a path at time 0 from the states that the world has.
    pub fn resume(&mut self, seed: u64) -> Result<()> {
        let (circuit, model) = (self.point.circuit, self.point.model);
        for (number, clock) in (1..).zip(&mut self.clocks) {
            *clock = Clock { stream: random::stream(seed, number), rate: 0.0, hazard: 0.0, is_unsure: false };
        }
        self.stream = random::stream(seed, 0);
        self.hazard = -uniform(&mut self.stream).ln();
        (self.time, self.steps, self.reach, self.is_moved) = (0.0, 0, f64::INFINITY, true);
        self.instant = (0.0, 0, Vec::new());
        self.is_strict = self.is_fine;
        self.agenda.clear();
        self.unsure.clear();
        self.chatter = vec![(f64::NEG_INFINITY, 0); circuit.switches.len()];
        self.integrator.restart(0, 0.0);
        if let Some((entries, stream)) = &mut self.trace {
            entries.clear();
            *stream = random::stream(!seed, 0);
        }
        for (at, &(cell, _)) in circuit.flows.iter().enumerate() {
            let ((lo, hi), size) = (model.domain(cell).hull(), self.point.world.values()[cell as usize].abs());
            (self.peaks[at], self.sizes[at]) = (size, if size > 0.0 { size } else { (hi - lo).clamp(1e-100, 1.0) });
        }
        self.set_clock();
        if circuit.flowing.solves {
            self.point.settle()?;
        }
        self.point.refresh(&circuit.everything, 0);
        self.notice(&circuit.everything);
        self.finish_instant()
    }

    /// Gives false if the allowance ran out first. What happens at that very time has happened.
    pub fn run_to(&mut self, until: f64) -> Result<bool, Halt> {
        let is_still = self.point.circuit.is_still();
        self.horizon = until;
        loop {
            let (event, due) = self.agenda.first();
            let target = due.min(until);
            if self.time >= until && due > until * (1.0 + INSTANT) {
                return Ok(true);
            } else if self.allowance == 0 {
                return Ok(false);
            }
            self.allowance -= 1;
            if self.allowance % if is_still { 256 } else { 16 } == 0 {
                self.budget.check()?;
            }
            let fired = if is_still || self.time >= target {
                self.time = target.max(self.time);
                self.set_clock();
                (due <= until * (1.0 + INSTANT)).then_some(event)
            } else {
                self.step(target)?
            };
            if let Some(event) = fired {
                self.catch_up()?;
                self.fire(event, 10)?;
            }
            self.finish_instant()?;
        }
    }

    /// Writes the formulas' present values. Gives the weight that the conditions of `given` put on them.
    pub fn observe(&mut self, formulas: &[Instance], values: &mut [f64]) -> Result<f64> {
        self.point.settle()?;
        values.iter_mut().zip(formulas).for_each(|(value, &formula)| *value = self.point.world.evaluate(formula));
        self.point.system.net.weight(self.point.model, &mut self.point.world, &mut self.scratch)
    }

    fn set_clock(&mut self) {
        if let Some(clock) = self.point.model.dynamics.clock {
            self.point.world.values()[clock as usize] = self.time;
        }
    }

    /// Brings every node that flows up to the present.
    fn catch_up(&mut self) -> Result<()> {
        let pass = &self.point.circuit.flowing;
        if pass.solves {
            self.point.settle()?;
        }
        self.point.run(pass);
        Ok(())
    }

    /// An event's guard: 0, 1 or NaN.
    #[inline]
    fn truth(&self, event: usize) -> f64 {
        self.point.circuit.events[event].guard.map_or(1.0, |guard| self.point.values[guard as usize])
    }

    #[cold]
    fn undefined(&mut self, formula: Instance) -> Error {
        // This is only for the values in the message.
        _ = self.point.world.settle();
        self.point.world.undefined(formula)
    }

    fn is_enabled(&mut self, event: usize) -> Result<bool> {
        match self.point.model.dynamics.events[event].guard {
            Some(guard) if self.truth(event).is_nan() => Err(self.undefined(guard)),
            _ => Ok(self.truth(event) != 0.0),
        }
    }

    fn fire(&mut self, number: usize, cost: usize) -> Result<()> {
        let (model, circuit) = (self.point.model, self.point.circuit);
        let (event, wiring) = (&model.dynamics.events[number], &circuit.events[number]);
        self.count_stop(cost, Some(number))?;
        if self.trace.is_some() {
            self.record(number)?;
        }
        if let Some(at) = wiring.assignments.iter().position(|&node| self.point.values[node as usize].is_nan()) {
            return Err(self.undefined(event.assignments[at].1));
        }
        for (&(cell, _), &node) in event.assignments.iter().zip(&wiring.assignments) {
            self.point.world.values()[cell as usize] =
                marking::assigned(model, event, cell, self.point.values[node as usize])?;
        }
        if circuit.flowing.solves {
            self.point.settle()?;
        }
        self.point.refresh(&wiring.cone, 0);
        self.is_moved = true;
        self.chatter.iter_mut().for_each(|chatter| chatter.1 = 0);
        self.agenda.set(number, f64::INFINITY, 0);
        (self.clocks[number].rate, self.clocks[number].hazard) = (0.0, 0.0);
        self.notice_one(number);
        self.notice(&wiring.cone);
        Ok(())
    }

    fn record(&mut self, number: usize) -> Result<()> {
        let (event, nodes) = (&self.point.model.dynamics.events[number], &self.point.circuit.events[number].emissions);
        if let Some(at) = nodes.iter().position(|&node| self.point.values[node as usize].is_nan()) {
            return Err(self.undefined(event.emissions[at].1));
        }
        let is_shown = !nodes.is_empty() || !matches!(event.timing, Timing::Now);
        if let Some((entries, stream)) = self.trace.as_mut().filter(|_| is_shown) {
            let chances = nodes.iter().enumerate().map(|(at, &node)| (at as f64, self.point.values[node as usize]));
            let token = random::pick(chances, 1.0, stream);
            entries.push((self.time, number, (!token.is_nan()).then_some(token as usize)));
            self.budget.afford(200.0 * entries.len() as f64)?;
        }
        Ok(())
    }

    /// Keeps count of what happens while time hardly moves.
    fn count_stop(&mut self, cost: usize, event: Option<usize>) -> Result<()> {
        let (start, count, fired) = &mut self.instant;
        if self.time > *start * (1.0 + 1e-9) {
            (*start, *count) = (self.time, 0);
            fired.clear();
        }
        *count += cost;
        let most = MOST_AT_ONCE + 100 * self.clocks.len();
        fired.extend(event.filter(|_| *count > most / 2).map(|event| event as u32));
        if *count <= most {
            return Ok(());
        }
        let hint = format!("this is at time {}; ", phrase::number(self.time));
        Err(match std::mem::take(fired) {
            fired if fired.is_empty() => {
                Error::new("a condition in a flow turns on and off without end at one instant")
                    .with_hint(hint + "keep it in a state, with `now` events that switch it at two different levels")
            }
            fired if self.time == *start && cost == 1 => marking::endless(self.point.model, fired),
            fired => marking::endless(self.point.model, fired)
                .with_hint(hint + "the gaps between events shrink to nothing, so stop them with `when`"),
        })
    }

    #[inline]
    fn notice(&mut self, cone: &Cone) {
        cone.events.iter().for_each(|&event| self.notice_one(event as usize));
    }

    /// Takes note that an event's guard or rate may have changed.
    #[inline]
    fn notice_one(&mut self, event: usize) {
        let (timing, is_off) = (self.point.model.dynamics.events[event].timing, self.truth(event) == 0.0);
        if let Timing::Now = timing {
            return self.agenda.set(event, if is_off { f64::INFINITY } else { f64::NEG_INFINITY }, event as u32);
        } else if is_off && self.point.circuit.events[event].rate.is_none() {
            self.agenda.set(event, f64::INFINITY, 0);
        }
        if !std::mem::replace(&mut self.clocks[event].is_unsure, true) {
            self.unsure.push(event);
        }
    }

    /// Fires the `now` events, and then puts the timed ones on the agenda.
    fn finish_instant(&mut self) -> Result<()> {
        while let (event, f64::NEG_INFINITY) = self.agenda.first() {
            self.budget.tick(self.instant.1)?;
            self.is_enabled(event)?;
            self.fire(event, 1)?;
        }
        if self.point.system.net.forward().has_moving_conditions() {
            self.point.settle()?;
        }
        while let Some(event) = self.unsure.pop() {
            self.clocks[event].is_unsure = false;
            let (wiring, is_enabled) = (&self.point.circuit.events[event], self.is_enabled(event)?);
            match (wiring.rate, self.point.model.dynamics.events[event].timing) {
                (Some(_), _) if wiring.is_thinned => {}
                (Some(rate), _) if is_enabled => {
                    let rate = self.check_rate(event, self.point.values[rate as usize])?;
                    self.set_rate(event, rate)
                }
                (Some(_), _) => self.set_rate(event, 0.0),
                (None, Timing::After(delay)) if is_enabled && self.agenda.due(event) == f64::INFINITY => {
                    let due = self.time + self.draw_delay(event, delay)?;
                    let rank = if self.is_fine { event as u32 } else { self.clocks[event].stream.next_u32() };
                    self.agenda.set(event, due, rank);
                }
                _ => {}
            }
        }
        Ok(())
    }

    #[inline]
    fn check_rate(&mut self, number: usize, rate: f64) -> Result<f64> {
        let event = &self.point.model.dynamics.events[number];
        match event.timing {
            Timing::Rate(pace) | Timing::After(pace) if rate.is_nan() => Err(self.undefined(pace)),
            _ => marking::check_rate(event, rate),
        }
    }

    #[inline]
    fn set_rate(&mut self, event: usize, rate: f64) {
        let clock = &mut self.clocks[event];
        if rate == clock.rate {
            return;
        } else if clock.rate > 0.0 {
            clock.hazard = ((self.agenda.due(event) - self.time) * clock.rate).clamp(f64::MIN_POSITIVE, 40.0);
        } else if clock.hazard == 0.0 {
            clock.hazard = -uniform(&mut clock.stream).ln();
        }
        clock.rate = rate;
        self.agenda.set(event, self.time + clock.hazard / rate.abs(), 0);
    }

    /// A delay with a density is conditioned on being positive.
    fn draw_delay(&mut self, event: usize, delay: Instance) -> Result<f64> {
        let model = self.point.model;
        let (template, cells) = (model.template(delay), model.cells(delay));
        if self.point.circuit.events[event].settles {
            self.point.settle()?;
        }
        let (values, stream, mut length) = (&*self.point.world.values(), &mut self.clocks[event].stream, f64::NAN);
        for law in std::iter::repeat_n(&template.law, 100_000).flatten() {
            let slot = |slot: usize| values[cells[slot] as usize];
            length = random::draw(law, &template.expr, &Domain::EVERY_REAL, slot, &mut self.scratch, stream);
            if length.is_nan() || length >= 0.0 || !random::is_continuous(law) {
                break;
            }
        }
        match length {
            0.0.. => Ok(length),
            ..0.0 => Err(Error::new(format!("the delay of `{}` is negative", model.dynamics.events[event].name))
                .with_hint("check its parameters in every state, or guard the event with `when`")
                .or_in(&model.dynamics.events[event].place)),
            _ => Err(self.undefined(delay)),
        }
    }
}
