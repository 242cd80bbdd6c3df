//! Simulates one path exactly, from time 0 forward.
//!
//! Events wait on an agenda, as in the next reaction method of Gibson and Bruck. Each has its own stream
//! and keeps its unspent hazard when its rate changes (Anderson's form), so a path moves little when an
//! input does. Events whose rates flow are thinned instead.

mod agenda;
mod batch;
mod circuit;
mod events;
mod flow;
mod forcing;
mod locate;
mod past;
mod point;
mod stretch;

use agenda::Agenda;
pub use batch::LaneBatch;
pub use circuit::Circuit;
use forcing::Window;
use locate::Locator;
use past::Past;
use point::Point;
use rand::Rng;
use stretch::Stretch;

use super::system::{Halt, System};
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::model::{Cell, Instance, Model};
use crate::numeric::ode::Integrator;
use crate::numeric::random::{self, Stream, uniform};
use crate::simulate::forward::{Fate, World};
use crate::simulate::marking;

/// A row of a trace: a time, an event, and the number of its token.
pub type Entry = (f64, usize, Option<usize>);

/// Why a run ended.
#[derive(Clone, Copy, PartialEq)]
pub enum Stopped {
    OnTime,
    /// The allowance ran out.
    Spent,
    /// The condition of `at first` holds.
    Met,
}

#[derive(Clone)]
struct Clock {
    stream: Stream,
    /// What rounding took from the time at which its delay ends.
    residue: f64,
    /// The rate at which it is on the agenda, and the hazard that is left while that is 0.
    rate: f64,
    hazard: f64,
    /// Whether it is in [`Simulator::unsure`].
    is_unsure: bool,
}

impl Clock {
    fn new(stream: Stream) -> Clock {
        Clock { stream, residue: 0.0, rate: 0.0, hazard: 0.0, is_unsure: false }
    }
}

pub struct Simulator<'a> {
    point: Point<'a>,
    budget: &'a Budget,
    time: f64,
    /// What rounding took from the time. It is carried on, so that a million delays of 0.1 end at 100,000.
    residue: f64,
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
    window: Window,
    pasts: Vec<Past>,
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
        let clock = Clock::new(random::stream(0, 0));
        Simulator {
            point: Point::new(system, circuit, model, system.net.forward().world(model, budget)),
            budget,
            time: 0.0,
            residue: 0.0,
            horizon: 0.0,
            is_fine: false,
            is_strict: false,
            stream: clock.stream.clone(),
            clocks: vec![clock; events],
            agenda: Agenda::new(events, circuit.instant()),
            unsure: Vec::new(),
            hazard: 0.0,
            integrator: Integrator::new(flows, 1e-9, 0.0),
            is_moved: true,
            stretch: Stretch::default(),
            locator: Locator::default(),
            window: Window::default(),
            pasts: Vec::new(),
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

    /// As [`Simulator::finely`], with a thousand times the error.
    pub fn coarsely(self) -> Simulator<'a> {
        let mut simulator = self.finely();
        simulator.integrator.relative *= 1000.0;
        simulator
    }

    /// For long runs, in which a flow's errors die away.
    pub fn roughly(mut self) -> Simulator<'a> {
        self.integrator.relative = 1e-7;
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
            *clock = Clock::new(random::stream(seed, number));
        }
        self.stream = random::stream(seed, 0);
        self.hazard = -uniform(&mut self.stream).ln();
        (self.time, self.steps, self.reach, self.is_moved) = (0.0, 0, f64::INFINITY, true);
        (self.residue, self.instant) = (0.0, (0.0, 0, Vec::new()));
        (self.is_strict, self.window.end) = (self.is_fine, 0.0);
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
        self.start_pasts()?;
        self.notice(&circuit.everything);
        self.finish_instant()
    }

    /// Gives false if the allowance ran out first. What happens at that very time has happened.
    pub fn run_to(&mut self, until: f64) -> Result<bool, Halt> {
        Ok(self.run::<false>(until)? == Stopped::OnTime)
    }

    /// Stops early where the condition of `at first` holds once an instant is over. If a flow has taken the states
    /// to it, and that instant's events have taken them away, they are put back.
    pub fn run_to_first(&mut self, until: f64) -> Result<Stopped, Halt> {
        self.run::<true>(until)
    }

    /// The condition of `at first`: 0, 1 or NaN.
    fn target(&self) -> f64 {
        self.point.circuit.target.map_or(0.0, |target| self.point.values[target as usize])
    }

    fn run<const WATCHES: bool>(&mut self, until: f64) -> Result<Stopped, Halt> {
        let mut arrival: Option<Vec<f64>> = None;
        let is_still = self.point.circuit.is_still();
        let latest = until * (1.0 + self.point.circuit.instant());
        self.horizon = until;
        loop {
            let (event, due) = self.agenda.first();
            let target = due.min(until);
            if WATCHES && due > self.time * (1.0 + self.point.circuit.instant()) {
                match (self.target(), &arrival, self.point.system.target) {
                    (0.0, None, _) => {}
                    (1.0, ..) => return Ok(Stopped::Met),
                    (_, Some(values), _) => {
                        self.point.world.values().copy_from_slice(values);
                        return Ok(Stopped::Met);
                    }
                    (x, _, Some(condition)) if x.is_nan() => return Err(self.undefined(condition).into()),
                    _ => return Ok(Stopped::Met),
                }
            }
            if self.time >= until && due > latest {
                return Ok(Stopped::OnTime);
            } else if self.allowance == 0 {
                return Ok(Stopped::Spent);
            }
            self.allowance -= 1;
            if self.allowance.is_multiple_of(if is_still { 256 } else { 16 }) {
                self.budget.check()?;
            }
            let fired = if is_still || self.time >= target {
                self.time = target.max(self.time);
                self.set_clock();
                self.residue = if due <= latest { (due - self.time) + self.clocks[event].residue } else { 0.0 };
                (due <= latest).then_some(event)
            } else {
                self.residue = 0.0;
                let fired = self.step(target.min(self.next_piece()))?;
                self.play_pasts()?;
                if WATCHES && self.target() == 1.0 {
                    arrival = Some(self.point.world.values().to_vec());
                }
                fired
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
}
