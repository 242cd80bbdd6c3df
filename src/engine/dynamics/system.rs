//! What every method needs of a model's dynamics, worked out once for a plan.

use crate::base::budget::{Budget, Stop};
use crate::base::error::{Error, Result};
use crate::base::{Settings, phrase};
use crate::model::{Cell, Instance, Model, TemplateKind};
use crate::simulate::forward::{Fate, Flat};
use crate::simulate::marking::{Net, is_memoryless, rate_formulas};

/// Why a method ended early.
pub enum Halt {
    Error(Error),
    /// Notes for an `unknown` answer.
    Stuck(Vec<String>),
}

impl From<Error> for Halt {
    fn from(error: Error) -> Halt {
        Halt::Error(error)
    }
}

impl From<Stop> for Halt {
    fn from(stop: Stop) -> Halt {
        Halt::Error(stop.into())
    }
}

impl Halt {
    /// For [`crate::simulate::gather::Batch::fill`].
    pub fn into_fate(self) -> Result<Fate> {
        match self {
            Halt::Error(error) => Err(error),
            Halt::Stuck(notes) => Ok(Fate::Stuck(notes)),
        }
    }
}

pub struct System {
    pub net: Net,
    /// The question's model, with formulas for the rates of exponential delays. Its inputs are out of date.
    shape: Model,
    /// By event: its rate, if it has no memory and takes time.
    pub rates: Vec<Option<Instance>>,
    /// The condition of `at first`.
    pub target: Option<Instance>,
}

impl System {
    pub fn new(model: &Model, settings: &Settings, budget: &Budget) -> Result<System> {
        let (net, (shape, rates)) = (Net::new(model, settings, budget)?, rate_formulas(model));
        Ok(System { net, rates, shape, target: None })
    }

    pub fn flatten(&self, formulas: &[Instance]) -> Flat {
        self.net.forward().flatten(&self.shape, formulas)
    }

    /// The cells that some formulas depend on: states, the clock, solved cells, draws and inputs.
    pub fn reads(&self, formulas: &[Instance]) -> Vec<Cell> {
        let flat = self.flatten(formulas);
        flat.expr.slots().map(|slot| flat.cells[slot]).collect()
    }

    /// Equations that are solved together may hide it.
    pub fn may_read_clock(&self, formula: Instance) -> bool {
        let is_clock = |cell: Cell| self.shape.dynamics.clock == Some(cell);
        self.reads(&[formula])
            .into_iter()
            .any(|cell| is_clock(cell) || (self.is_derived(cell) && self.mentions_clock()))
    }

    /// Whether some equation or relation of the model reads the clock.
    pub fn mentions_clock(&self) -> bool {
        let own = self.shape.instances.iter().filter(|instance| !self.net.conditions().contains(instance));
        own.flat_map(|&instance| self.shape.cells(instance)).any(|&cell| self.shape.dynamics.clock == Some(cell))
    }

    /// Whether the cell follows the states or the clock. In a [`Flat`], only one that no formula gives is left.
    pub fn is_derived(&self, cell: Cell) -> bool {
        self.net.forward().is_moving(cell)
    }

    /// The position of a state among the model's.
    pub fn position(&self, cell: Cell) -> Option<usize> {
        self.shape.dynamics.states.binary_search_by_key(&cell, |state| state.cell).ok()
    }

    pub fn moves(&self, cell: Cell) -> bool {
        self.position(cell).is_some() || self.shape.dynamics.clock == Some(cell) || self.is_derived(cell)
    }

    /// Puts an error at a state's flow.
    pub fn blame_flow(&self, error: Error, cell: Cell) -> Error {
        match self.position(cell).and_then(|at| self.shape.dynamics.states[at].flow) {
            Some(flow) => error.or_in(&self.shape.site(flow).place),
            None => error,
        }
    }

    /// The error for a flow that leaves its state's domain.
    pub fn overflow(&self, cell: Cell, is_above: bool) -> Error {
        let (name, domain) = (self.shape.name(cell), self.shape.domain_text(self.shape.domain_id(cell)));
        let (side, (lo, hi)) = (if is_above { "above" } else { "below" }, self.shape.domain(cell).hull());
        let inside = if is_above { format!("< {}", phrase::number(hi)) } else { format!("> {}", phrase::number(lo)) };
        let error = Error::new(format!("the flow takes `{name}` {side} its domain {domain}"))
            .with_hint(format!("widen the domain, or stop it there, as in `if {name} {inside} then .. else 0`"));
        self.blame_flow(error, cell)
    }

    /// Whether evidence gives draws unequal weights. Otherwise each is kept or rejected.
    pub fn is_weighted(&self) -> bool {
        let is_weight = |&condition: &Instance| self.shape.template(condition).kind == TemplateKind::Weight;
        self.net.forward().is_weighted() || self.net.conditions().iter().any(is_weight)
    }

    /// What becomes of a draw that the conditions of `given` weight so.
    pub fn fate(&self, log_weight: f64, weight: f64) -> Fate {
        match self.net.conditions().first() {
            Some(&condition) if weight == 0.0 => Fate::Rejected(condition),
            _ => Fate::Kept(log_weight + weight.ln()),
        }
    }

    /// The first event that happens at a random time.
    pub fn random_event(&self) -> Option<usize> {
        self.shape.dynamics.events.iter().position(|event| event.is_random(&self.shape))
    }

    pub fn is_random(&self) -> bool {
        self.net.forward().is_random() || self.random_event().is_some()
    }

    /// The first event whose delay is not exponential.
    pub fn aging_event(&self) -> Option<usize> {
        self.shape.dynamics.events.iter().position(|event| !is_memoryless(&self.shape, event))
    }
}
