//! Takes a path through one step of its flows, as far as the first switch or thinned event.
//!
//! Thinning is that of Lewis and Shedler, under bounds that intervals give for each piece of the step.

use super::super::system::Halt;
use super::Simulator;
use super::point::Slide;
use crate::base::error::{Error, Result};
use crate::base::phrase;
use crate::numeric::ode::{Fault, MOST_STEPS};
use crate::numeric::random::uniform;

/// How many times a switch turns at one instant before the state is taken to slide along it.
const CHATTER: u32 = 6;

impl Simulator<'_> {
    /// Gives the thinned event that is due where it stopped, if there is one.
    pub(super) fn step(&mut self, target: f64) -> Result<Option<usize>, Halt> {
        let circuit = self.point.circuit;
        self.locator.begin(&self.point);
        (self.stretch.start, self.stretch.end) = (self.time, target);
        if !circuit.flows.is_empty() {
            self.integrate(target)?;
        } else if circuit.is_wavy {
            self.stretch.end = target.min(self.time + self.reach);
        }
        let end = self.stretch.end;
        let clear =
            if circuit.switches.is_empty() { end } else { self.locator.search(&mut self.point, &mut self.stretch) };
        let fired = if circuit.for_rates.nodes.is_empty() { None } else { self.thin(clear)? };
        self.time = fired.map_or(clear, |fired| fired.0);
        if self.time > self.stretch.start {
            self.reach = 4.0 * (self.time - self.stretch.start).max(self.reach / 8.0);
        }
        self.record_pasts();
        self.stretch.place(&mut self.point, self.time);
        self.is_moved |= self.time < end;
        if !circuit.switches.is_empty() {
            self.point.run(&circuit.for_switches);
            // What is located at the instant of an event or of the query belongs to that instant.
            let length = self.time - self.stretch.start;
            let ahead = if self.time == target { (circuit.instant() * target / length).min(1.0) } else { 0.0 };
            self.locator.arrive(&self.point, self.time < clear, ahead);
        }
        self.keep_inside()?;
        if !circuit.switches.is_empty() {
            self.catch_up()?;
            self.turn(fired.is_none())?;
        }
        Ok(fired.map(|fired| fired.1))
    }

    fn integrate(&mut self, target: f64) -> Result<(), Halt> {
        let circuit = self.point.circuit;
        if std::mem::take(&mut self.is_moved) {
            let values = self.point.world.values();
            let states = self.integrator.state_mut().iter_mut().zip(&circuit.flows);
            states.for_each(|(state, flow)| *state = [values[flow.0 as usize]]);
            self.integrator.set_time(0, self.time);
            self.window.end = 0.0;
        }
        self.stretch.paths.clear();
        self.stretch.paths.extend(self.integrator.state().iter().map(|state| ([state[0]; 5], 0.0)));
        if self.steps.is_multiple_of(8) {
            self.set_tolerances();
        }
        let until = target.min(self.window.longest_step(&self.point, self.time, self.horizon));
        self.point.failure = None;
        loop {
            self.steps += 1;
            let point = &mut self.point;
            let mut field =
                |time: &[f64; 1], state: &[[f64; 1]], slopes: &mut [[f64; 1]]| point.slopes(time[0], state, slopes);
            if self.integrator.step(&mut field, &[until], self.budget)? == [true] {
                break;
            } else if let Some(fault) = self.integrator.fault(0) {
                if !std::mem::take(&mut self.is_strict) {
                    return Err(self.explain(fault));
                }
                self.integrator.restart(0, self.time);
                self.set_tolerances();
            }
            self.budget.tick(self.steps)?;
        }
        if self.steps > 10 * MOST_STEPS {
            return Err(self.explain(Fault::Stalled));
        }
        self.stretch.end = self.integrator.time()[0];
        let is_watched =
            !circuit.switches.is_empty() || !circuit.for_rates.nodes.is_empty() || !circuit.lags.is_empty();
        for (at, (path, last)) in self.stretch.paths.iter_mut().enumerate() {
            if is_watched {
                path[1..].copy_from_slice(&self.integrator.path(0, at)[1..]);
            }
            *last = self.integrator.state()[at][0];
            self.peaks[at] = self.peaks[at].max(last.abs());
        }
        Ok(())
    }

    /// The tolerance is relative, but for values near 0 and for what rounding does to the derivatives.
    fn set_tolerances(&mut self) {
        let largest = self.integrator.state().iter().fold(0.0, |largest, x| x[0].abs().max(largest));
        let (peak, length) = (self.peaks.iter().copied().fold(0.0, f64::max), self.reach.min(self.horizon / 256.0));
        let sizes = self.integrator.absolute.iter_mut().zip(&self.sizes);
        for ((absolute, &size), noise) in sizes.zip(self.point.noise()) {
            let floor = match self.is_strict {
                true if largest > 0.0 => 1e-20 * largest.clamp(1e-30 * size, size),
                true => 1e-20 * size,
                false => 1e-12 * size,
            };
            *absolute = [floor.max((noise * length).min(1e-13 * peak.max(size)))];
        }
    }

    fn explain(&mut self, fault: Fault) -> Halt {
        let (model, flows, state) = (self.point.model, &self.point.circuit.flows, self.integrator.state());
        self.point.place(self.time, |at| state[at][0]);
        let time = phrase::number(self.time);
        let Fault::Undefined(at) = fault else {
            let at = (0..flows.len()).max_by(|&a, &b| state[a][0].abs().total_cmp(&state[b][0].abs())).unwrap_or(0);
            let (name, value) = (model.name(flows[at].0), phrase::number(state[at][0]));
            return Halt::Stuck(vec![format!(
                "The flow could not be followed past time {time}, where {name} = {value}. It may become infinite there, or change too fast."
            )]);
        };
        let cell = flows[at].0;
        let error = self.point.failure.take().unwrap_or_else(|| {
            let (name, value) = (model.name(cell), phrase::number(state[at][0]));
            Error::new(format!("the flow of `{name}` is undefined after time {time}, where {name} = {value}"))
                .with_hint("guard it with `if` or `max`, or give the state a domain that ends where the flow does")
        });
        self.point.system.blame_flow(error, cell).into()
    }

    /// A state may leave its domain by the integrator's error, and by no more.
    fn keep_inside(&mut self) -> Result<()> {
        let model = self.point.model;
        for (at, &(cell, _)) in self.point.circuit.flows.iter().enumerate() {
            let ((lo, hi), x) = (model.domain(cell).hull(), self.point.world.values()[cell as usize]);
            if x >= lo && x <= hi {
                continue;
            } else if (x - x.clamp(lo, hi)).abs() > 1e-7 * self.peaks[at].max(self.sizes[at]) {
                return Err(self.point.system.overflow(cell, x > hi));
            }
            self.is_moved |= self.point.confine();
        }
        Ok(())
    }

    /// Gives the switches that have turned their new values.
    fn turn(&mut self, may_leave: bool) -> Result<()> {
        let (circuit, mut turns) = (self.point.circuit, std::mem::take(&mut self.locator.turns));
        let has_left = |slide: &mut Slide| may_leave && (slide.share == 0.0 || slide.share == 1.0);
        let left = self.point.slides.extract_if(.., has_left);
        turns.extend(left.map(|slide| (slide.switch, slide.values[2 * slide.share as usize])));
        for (number, value) in &mut turns {
            let (switch, (last, count)) = (&circuit.switches[*number], &mut self.chatter[*number]);
            let is_again = self.time - *last <= 1e-10 * self.time.max(self.stretch.end - self.stretch.start);
            (*last, *count) = (self.time, if is_again { *count + 1 } else { 0 });
            let held = self.point.values[switch.node as usize];
            let starts_sliding = switch.steers && *count >= CHATTER && !(held + *value).is_nan();
            let may_snap = starts_sliding || (*count == 0 && self.point.slides.is_empty());
            if starts_sliding {
                let top = held.max(*value);
                let values = if switch.other.is_some() { [-1.0, 0.0, 1.0] } else { [top - 1.0, top, top] };
                self.point.slides.push(Slide { switch: *number, values, share: 0.5 });
                (*value, *count) = (values[1], 0);
            }
            // What rounding has left of the gap would otherwise drive other flows for ever, and show in answers.
            if let Some((flow, level)) = switch.level.filter(|_| may_snap && *value == 0.0) {
                let state = &mut self.point.world.values()[circuit.flows[flow].0 as usize];
                let level = self.point.values[level as usize];
                self.is_moved |= std::mem::replace(state, level) != level;
                self.point.run(&circuit.flowing);
                self.point.origins[*number] = 0.0;
            }
            let gap = self.point.gap(*number).0 + self.point.origins[*number];
            if switch.other.is_some() && gap * *value <= 0.0 {
                self.point.origins[*number] = gap;
            }
            self.point.values[switch.node as usize] = *value;
            self.is_moved |= switch.steers;
        }
        for &(number, _) in &turns {
            self.point.refresh(&circuit.switches[number].cone, 1);
            self.notice(&circuit.switches[number].cone);
        }
        let has_turned = !turns.is_empty();
        self.locator.turns = turns;
        if has_turned { self.count_stop(10, None) } else { Ok(()) }
    }

    /// The first firing before `end` of an event whose rate flows.
    fn thin(&mut self, end: f64) -> Result<Option<(f64, usize)>> {
        let (circuit, mut from) = (self.point.circuit, self.stretch.start);
        let mut width = end - from;
        for turn in 0.. {
            self.budget.tick(turn)?;
            if from >= end {
                break;
            }
            let to = (from + width).max(from.next_up()).min(end);
            self.stretch.enclose(&mut self.point, &circuit.for_rates, from, to);
            let (mut least, mut bound, mut is_doubtful) = (0.0, 0.0, false);
            for (_, rate) in self.thinned() {
                let range = self.stretch.ranges[rate];
                (least, bound) = (least + range.lo.max(0.0), bound + range.hi.max(0.0));
                is_doubtful |= range.lo < 0.0 || range.is_empty();
            }
            let is_loose = bound.is_infinite() || (bound - least) * (to - from) > 1.0;
            if is_loose && to - from > 1e-14 * to.max(1e-200) {
                width /= 2.0;
                continue;
            } else if is_doubtful || bound.is_infinite() {
                self.rates_at(to, 0.0)?;
            }
            while bound.is_finite() && self.hazard < bound * (to - from) {
                from = (from + self.hazard / bound).min(to);
                self.hazard = -uniform(&mut self.stream).ln();
                let mark = bound * uniform(&mut self.stream);
                if let Some(event) = self.rates_at(from, mark)? {
                    return Ok(Some((from, event)));
                }
            }
            self.hazard -= if bound.is_finite() { bound * (to - from) } else { 0.0 };
            (from, width) = (to, 2.0 * width);
        }
        Ok(None)
    }

    /// The enabled events whose rates flow, with the nodes of those rates.
    fn thinned(&self) -> impl Iterator<Item = (usize, usize)> {
        let events = self.point.circuit.events.iter().enumerate();
        let enabled = events.filter(|(number, event)| event.is_thinned && self.truth(*number) == 1.0);
        enabled.filter_map(|(number, event)| Some((number, event.rate? as usize)))
    }

    /// Checks the rates at a time, and gives the event at which their running sum passes the mark.
    fn rates_at(&mut self, time: f64, mut mark: f64) -> Result<Option<usize>> {
        let pass = &self.point.circuit.for_rates;
        self.stretch.place(&mut self.point, time);
        self.point.confine();
        self.point.run(pass);
        let rates: smallvec::SmallVec<[(usize, usize); 8]> = self.thinned().collect();
        let mut chosen = None;
        for (event, node) in rates {
            // The integrator's error may take a rate that tends to 0 just below it.
            let rate = self.point.values[node];
            mark -= self.check_rate(event, if (-1e-9..0.0).contains(&rate) { 0.0 } else { rate })?;
            chosen = chosen.or((mark < 0.0).then_some(event));
        }
        Ok(chosen)
    }
}
