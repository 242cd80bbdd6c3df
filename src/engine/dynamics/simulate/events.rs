//! Fires events, and keeps their clocks on the agenda.

use rand::Rng;

use super::Simulator;
use super::circuit::Cone;
use crate::base::error::{Error, Result};
use crate::base::phrase;
use crate::model::{Domain, Instance, Timing};
use crate::numeric::random::{self, uniform};
use crate::simulate::law;
use crate::simulate::marking::{self, MOST_AT_ONCE};

impl Simulator<'_> {
    /// An event's guard: 0, 1 or NaN.
    #[inline]
    pub(super) fn truth(&self, event: usize) -> f64 {
        self.point.circuit.events[event].guard.map_or(1.0, |guard| self.point.values[guard as usize])
    }

    #[cold]
    pub(super) fn undefined(&mut self, formula: Instance) -> Error {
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

    pub(super) fn fire(&mut self, number: usize, cost: usize) -> Result<()> {
        let (model, circuit) = (self.point.model, self.point.circuit);
        let (event, wiring) = (&model.dynamics.events[number], &circuit.events[number]);
        self.count_stop(cost, Some(number))?;
        if self.trace.is_some() {
            self.record(number)?;
        }
        if !event.draws.is_empty() {
            self.draw_values(number)?;
        }
        if let Some(at) = wiring.assignments.iter().position(|&node| self.point.values[node as usize].is_nan()) {
            return Err(self.undefined(event.assignments[at].1));
        }
        for (&(cell, _), &node) in event.assignments.iter().zip(&wiring.assignments) {
            let state = &mut self.point.world.values()[cell as usize];
            *state = marking::assigned(model, event, cell, marking::tidied(self.point.values[node as usize], *state))?;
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

    fn draw_values(&mut self, number: usize) -> Result<()> {
        let (model, system) = (self.point.model, self.point.system);
        for &draw in &model.dynamics.events[number].draws {
            let (template, cells) = (model.template(draw), model.cells(draw));
            if cells.iter().any(|&cell| system.is_derived(cell)) {
                self.point.settle()?;
            }
            let (values, stream) = (self.point.world.values(), &mut self.clocks[number].stream);
            let (domain, slot) = (model.domain(cells[0]), |slot: usize| values[cells[slot] as usize]);
            let x = template
                .law
                .as_ref()
                .map(|law| law::draw(law, &template.expr, domain, slot, &mut self.scratch, stream));
            values[cells[0] as usize] = x.unwrap_or(f64::NAN);
        }
        self.point.refresh(&self.point.circuit.events[number].drawn, 0);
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
    pub(super) fn count_stop(&mut self, cost: usize, event: Option<usize>) -> Result<()> {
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
    pub(super) fn notice(&mut self, cone: &Cone) {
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
    pub(super) fn finish_instant(&mut self) -> Result<()> {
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
                    let length = self.draw_delay(event, delay)?;
                    let (sum, lost) = two_sum(self.time, length);
                    let (due, residue) = two_sum(sum, lost + self.residue);
                    self.clocks[event].residue = residue;
                    let rank = if self.is_fine { event as u32 } else { self.clocks[event].stream.next_u32() };
                    self.agenda.set(event, due, rank);
                }
                _ => {}
            }
        }
        Ok(())
    }

    #[inline]
    pub(super) fn check_rate(&mut self, number: usize, rate: f64) -> Result<f64> {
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
            length = law::draw(law, &template.expr, &Domain::EVERY_REAL, slot, &mut self.scratch, stream);
            if length.is_nan() || length >= 0.0 || !law::is_continuous(law) {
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

/// A sum, and what rounding took from it, by Knuth's rule.
#[inline]
fn two_sum(a: f64, b: f64) -> (f64, f64) {
    let sum = a + b;
    let part = sum - a;
    (sum, if sum.is_finite() { (a - (sum - part)) + (b - part) } else { 0.0 })
}
