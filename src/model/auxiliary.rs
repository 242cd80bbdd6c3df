//! Unknowns that a script does not name: the partial sums of a running total, and the rate of an `irr`.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::{Cell, Grid, Instance, Keys, Model, Origin, Role, domain};
use crate::expr::Bits;

/// An aggregate in a script, by its address, with the values that its terms depend on.
pub type TotalKey = (usize, Vec<Bits>);

/// The totals of the first 1, 2, .. terms of a range.
#[derive(Clone, Debug, Default)]
pub struct Partials {
    pub totals: Vec<Partial>,
    /// How many values each total holds, where an average needs that.
    pub counts: Vec<usize>,
}

#[derive(Clone, Copy, Debug)]
pub struct Partial {
    pub cell: Cell,
    /// Whether its equation, or an earlier one, may be undefined.
    pub may_fail: bool,
    /// Holds whether every term so far is defined, if those that are not count as 0.
    pub guard: Option<Cell>,
}

/// How a statement's running totals are lowered. Each way is tried if the one before will not do.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Totalling {
    #[default]
    Shared,
    /// Long ones are shared, and an undefined term fails only what reads it.
    Guarded,
    Written,
}

/// The totals of a `cumsum`.
#[derive(Clone, Debug)]
pub struct Cumulated {
    pub totals: Arc<[Partial]>,
    /// The positions among them: 0, 1, 2, ..
    pub positions: Arc<Grid>,
    /// Their indices, and whether those are a slice.
    pub frame: Option<(Arc<Keys>, bool)>,
}

/// What `lower` keeps while it works on one statement.
#[derive(Clone, Debug, Default)]
pub struct Auxiliary {
    /// False while the families are laid out, when no other unknown may be added.
    pub is_open: bool,
    /// Each new unknown, with its equation.
    pub unknowns: Vec<(Cell, Instance)>,
    /// The ends of an aggregate's ranges when it was last met.
    pub ranges: FxHashMap<TotalKey, Vec<[f64; 2]>>,
    pub partials: FxHashMap<TotalKey, Partials>,
    pub cumulated: FxHashMap<TotalKey, Cumulated>,
    pub totalling: Totalling,
}

impl Model {
    /// Ends a statement, and gives the equations that must join it.
    pub(crate) fn take_auxiliary(&mut self) -> Vec<Instance> {
        let fresh = Auxiliary { is_open: self.auxiliary.is_open, ..Auxiliary::default() };
        std::mem::replace(&mut self.auxiliary, fresh).unknowns.into_iter().map(|unknown| unknown.1).collect()
    }

    /// Ends a statement that stands outside every part.
    pub(crate) fn join_auxiliary(&mut self) {
        // The list is shared until it is changed.
        for instance in self.take_auxiliary() {
            self.instances.push(instance);
        }
    }

    /// Takes back the unknowns that came after the first `kept`.
    pub(crate) fn drop_auxiliary(&mut self, kept: usize) {
        for (cell, _) in self.auxiliary.unknowns.split_off(kept) {
            self.roles[cell as usize] = Role::Absent;
        }
        self.auxiliary.partials.clear();
        self.auxiliary.cumulated.clear();
    }

    /// The statement's site, but as a part of the model: the equation is no target of a goal, and no evidence.
    pub(crate) fn auxiliary_site(&mut self) -> Option<u32> {
        let last = self.sites.last().filter(|_| self.auxiliary.is_open)?;
        if last.origin != Origin::Model {
            self.add_site(last.place.clone(), Origin::Model, false);
        }
        Some(self.sites.len() as u32 - 1)
    }

    /// A cell that stands for a value of which only the kind matters.
    pub(crate) fn placeholder(&mut self, is_condition: bool) -> Cell {
        self.add_cell(Role::Absent, f64::NAN, if is_condition { domain::BOOL } else { domain::REAL })
    }
}
