//! Discrete states whose events all have rates, listed as a Markov chain and solved exactly.

mod answer;
mod classes;
mod fronts;
mod gauss_seidel;
mod gth;
mod implicit;
mod open;
mod passage;
mod reward;
mod scaled;
mod sojourn;
mod stationary;
mod tail;
mod transient;

pub use open::{CUT_CHAIN, Steady};
pub use stationary::Law;

use super::system::System;
use crate::base::Settings;
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::model::{Cell, Event, Instance, Model, Role, State, Timing};
use crate::simulate::marking::{Compiled, Edge, Marking, Markings, Net, has_flows, is_memoryless};

/// A chain with fewer markings than this is not worth compiling.
const FEW: usize = 64;
/// So many markings are listed before the chain's size is guessed.
const FIRST_GUESS: usize = 100_000;
/// Where the domains have no bound, a list that need not be complete stops growing at this many.
const MOST_UNBOUNDED: usize = 2_000_000;
/// The memory that solving takes for each marking, and for each edge.
const MARKING_BYTES: f64 = 400.0;
const EDGE_BYTES: f64 = 56.0;

pub struct Chain<'a> {
    pub markings: Markings<'a>,
    model: &'a Model,
    budget: &'a Budget,
    starts: Vec<(Marking, f64)>,
    /// Where each marking's edges end. Markings past these have been reached, and not yet left.
    ends: Vec<usize>,
    edges: Vec<Edge>,
    /// Whether listing met a fault far out in an unbounded domain, which says nothing of what is likely.
    is_abandoned: bool,
    compiled: Option<Compiled<'a>>,
    /// Whether a law at some time came from implicit steps.
    has_stepped: bool,
    stop: Option<Instance>,
    /// By marking that has been left: whether `stop` holds there.
    stopped: Vec<bool>,
}

/// Whether a state is followed between two envelopes, and not value by value.
pub fn is_continuous(model: &Model, state: &State) -> bool {
    let domain = model.domain(state.cell);
    state.flow.is_some() || (domain.is_real() && (domain.hull().1 - domain.hull().0).is_finite())
}

/// Whether all of a model's markings can be listed as a chain, if they are not too many.
pub fn is_chain(net: &Net, model: &Model) -> bool {
    let is_memoryless = model.dynamics.events.iter().all(|event| is_memoryless(model, event));
    is_memoryless && !has_flows(model) && !net.is_timed() && model.routines.is_empty() && net.obstacle(model).is_none()
}

/// The discrete states of a model that has continuous ones too, where they move without regard to those.
pub struct Part {
    /// The continuous states stay at their initial values in it.
    model: Model,
    pub net: Net,
    /// The whole model's number for each of its events.
    pub events: Vec<usize>,
    /// Whether its path says when every event fires, so that the continuous states only follow.
    pub drives: bool,
}

impl Part {
    pub fn of(system: &System, whole: &Model, settings: &Settings, budget: &Budget) -> Result<Option<Part>> {
        let states = &whole.dynamics.states;
        if !states.iter().any(|state| is_continuous(whole, state)) {
            return Ok(None);
        }
        let (mut model, mut events, mut drives) = (whole.clone(), Vec::new(), true);
        model.dynamics.states.iter_mut().for_each(|state| state.flow = None);
        model.dynamics.events.clear();
        for (number, event) in whole.dynamics.events.iter().enumerate() {
            let own = event.assignments.iter().filter(|part| Part::holds(system, whole, part.0));
            let own = Event { assignments: own.copied().collect(), emissions: Vec::new(), ..event.clone() };
            let pace = if let Timing::Rate(pace) | Timing::After(pace) = event.timing { Some(pace) } else { None };
            let formulas = event.guard.into_iter().chain(pace).chain(own.assignments.iter().map(|part| part.1));
            let is_own = Part::decides(system, whole, &formulas.collect::<Vec<_>>());
            if !is_own && !own.assignments.is_empty() {
                return Ok(None);
            }
            let is_kept = is_own && (!own.assignments.is_empty() || system.rates[number].is_some());
            drives &= is_kept && (pace.is_some() || own.assignments.len() == event.assignments.len());
            if is_kept {
                model.dynamics.events.push(own);
                events.push(number);
            }
        }
        Part::drop_followers(&mut model, whole, system, budget)?;
        let net = Net::new(&model, settings, budget)?;
        Ok(is_chain(&net, &model).then_some(Part { model, net, events, drives }))
    }

    /// Leaves out what depends on continuous states, which need not be defined at their initial values.
    fn drop_followers(model: &mut Model, whole: &Model, system: &System, budget: &Budget) -> Result<()> {
        let mut follows = vec![false; whole.roles.len()];
        whole.dynamics.states.iter().for_each(|state| follows[state.cell as usize] = is_continuous(whole, state));
        loop {
            budget.check()?;
            let before = model.instances.len();
            model.instances.retain(|&instance| {
                let (cells, defined) = (whole.cells(instance), whole.defined_by(instance));
                let is_follower = cells.iter().any(|&cell| follows[cell as usize]);
                let is_given = |cell: Cell| defined.map_or(system.net.forward().is_solved(cell), |own| own == cell);
                for &cell in cells.iter().filter(|&&cell| is_follower && system.is_derived(cell) && is_given(cell)) {
                    (follows[cell as usize], model.roles[cell as usize]) = (true, Role::Input);
                }
                !is_follower
            });
            if model.instances.len() == before {
                return Ok(());
            }
        }
    }

    fn holds(system: &System, model: &Model, cell: Cell) -> bool {
        system.position(cell).is_some_and(|at| !is_continuous(model, &model.dynamics.states[at]))
    }

    /// Whether nothing but discrete states moves these formulas.
    pub fn decides(system: &System, model: &Model, formulas: &[Instance]) -> bool {
        system.reads(formulas).into_iter().all(|cell| !system.moves(cell) || Part::holds(system, model, cell))
    }

    /// Its model, with the inputs that the whole has now.
    pub fn model(&self, whole: &Model) -> Model {
        let mut model = self.model.clone();
        model.values.clone_from(&whole.values);
        model
    }
}

impl<'a> Chain<'a> {
    pub fn new(net: &'a Net, model: &'a Model, budget: &'a Budget) -> Result<Chain<'a>> {
        let mut markings = net.markings(model, budget);
        let starts = markings.starts()?.into_iter().map(|(jump, weight)| (jump.to, weight)).collect();
        Ok(Chain {
            markings,
            model,
            budget,
            starts,
            ends: Vec::new(),
            edges: Vec::new(),
            is_abandoned: false,
            compiled: None,
            has_stepped: false,
            stop: None,
            stopped: Vec::new(),
        })
    }

    /// Makes the markings in which a condition holds absorbing: they get no edges. Call it before any is listed.
    pub fn until(self, condition: Instance) -> Chain<'a> {
        Chain { stop: Some(condition), ..self }
    }

    /// Whether a marking has been listed, and the condition of [`Chain::until`] holds in it.
    pub fn is_stopped(&self, marking: Marking) -> bool {
        self.stopped.get(marking as usize) == Some(&true)
    }

    /// Lists all the markings that can be reached, unless they are too many.
    pub fn list(&mut self) -> Result<bool> {
        let mut limit = FIRST_GUESS;
        loop {
            self.explore(limit)?;
            if self.markings.len() <= limit || self.is_hopeless() {
                break;
            }
            limit = 2 * self.markings.len();
        }
        Ok(self.is_complete())
    }

    pub fn edges(&self, from: usize) -> &[Edge] {
        let Some(&end) = self.ends.get(from) else { return &[] };
        &self.edges[if from == 0 { 0 } else { self.ends[from - 1] }..end]
    }

    /// How many markings the domains of the states that change allow.
    fn room(&self) -> f64 {
        let assigned = self.model.dynamics.events.iter().flat_map(|event| &event.assignments);
        let cells: rustc_hash::FxHashSet<Cell> = assigned.map(|part| part.0).collect();
        let sizes =
            cells.into_iter().map(|cell| self.model.domain(cell).size().map_or(f64::INFINITY, |size| size as f64));
        sizes.product::<f64>() * self.starts.len() as f64
    }

    /// How many markings the memory allows, if the rest are like those so far.
    fn limit(&self) -> usize {
        let (found, left) = (self.markings.len().max(1) as f64, self.ends.len().max(1) as f64);
        let each = MARKING_BYTES + self.markings.bytes() / found + EDGE_BYTES * self.edges.len() as f64 / left;
        (self.budget.limits().memory / each).min(1e9) as usize
    }

    /// Whether more markings are worth listing, for a method that may not need them all.
    fn may_grow(&self) -> bool {
        let found = self.markings.len();
        found < 5 * FIRST_GUESS || !(self.is_hopeless() || (found > MOST_UNBOUNDED && self.room().is_infinite()))
    }

    /// Whether the markings still multiply too fast to fit, or look set to go on for ever.
    fn is_hopeless(&self) -> bool {
        let (found, left, room) = (self.markings.len() as f64, self.ends.len() as f64, self.room());
        let is_endless = room.is_infinite() && 1000.0 * (found - left) < found;
        is_endless || room.min(found * (found / left).powi(4)) > self.limit() as f64
    }

    fn is_complete(&self) -> bool {
        self.ends.len() == self.markings.len()
    }

    /// Leaves markings in the order in which they were reached, until there are more than `limit` or memory allows.
    fn explore(&mut self, limit: usize) -> Result<()> {
        while !self.is_complete() && !self.is_abandoned && self.markings.len() <= limit {
            if self.ends.len().is_multiple_of(64) {
                self.budget.check()?;
                if self.markings.len() > self.limit() {
                    break;
                }
            }
            match self.leave(self.ends.len() as Marking) {
                Err(error) if error.stop().is_none() && self.ends.len() > 200 && self.room().is_infinite() => {
                    self.is_abandoned = true
                }
                left => left?,
            }
        }
        Ok(())
    }

    fn leave(&mut self, from: Marking) -> Result<()> {
        if from as usize == FEW {
            self.compiled = Some(self.markings.compile(self.stop));
        }
        let start = self.ends.last().copied().unwrap_or(0);
        let quick = self.compiled.as_mut().and_then(|tape| tape.leave(&mut self.markings, from, &mut self.edges));
        let is_stopped = match quick {
            Some(is_stopped) => is_stopped,
            None => {
                self.edges.truncate(start);
                self.markings.leave(from, self.stop, &mut self.edges)?
            }
        };
        self.stopped.push(is_stopped);
        self.ends.push(self.edges.len());
        Ok(())
    }

    /// The marking for a note.
    fn describe(&mut self, marking: Marking) -> Result<String> {
        let (model, values) = (self.model, self.markings.visit(marking, None)?.values());
        let assigned = model.dynamics.events.iter().flat_map(|event| &event.assignments);
        let mut cells: Vec<Cell> = assigned.map(|part| part.0).collect();
        cells.sort_unstable();
        cells.dedup();
        let spelt =
            |cell: Cell| format!("{} = {}", model.name(cell), model.spell(values[cell as usize], model.kind(cell)));
        Ok(crate::base::phrase::list(cells.into_iter().map(spelt)))
    }
}
