//! Finds the values that a query takes from the unchanged model: `base(..)`, and where its instruments start.

use std::sync::Arc;

use rustc_hash::FxHashSet;

use crate::base::Verb;
use crate::base::error::{Error, Result};
use crate::model::{Baseline, Cell, Entity, Instance, Model, Origin, Question, Role, Unchanged, When};

impl Question {
    /// Arranges for the values that come from the unchanged model.
    pub(super) fn plan_baselines(&mut self, base: &Model) -> Result<()> {
        let mut copies: Vec<(Cell, Cell)> = self.model.copies.iter().map(|(&cell, &copy)| (cell, copy)).collect();
        copies.sort_unstable();
        let starts = self
            .instruments
            .iter()
            .filter(|cell| !self.model.touched.contains(cell))
            .map(|&cell| (cell, cell))
            .collect();
        for (pairs, optional) in [(copies, false), (starts, true)] {
            let (mut wanted, mut into) = (Vec::new(), Vec::new());
            for (cell, target) in pairs {
                let Some(old) = base.counterpart(&self.model, cell) else { continue };
                if base.is_unknown(old) {
                    wanted.push(old);
                    into.push(target);
                } else if !optional {
                    self.model.values[target as usize] = base.value(old);
                    self.model.touched.insert(cell);
                }
            }
            if optional && (self.verb.is_random() || !self.model.statistics.is_empty() || base.dynamics.clock.is_some())
            {
                continue;
            }
            let is_random = self.verb.is_random() || !self.model.statistics.is_empty();
            if is_random && !wanted.is_empty() && self.can_twin(base) {
                // The twin holds the unchanged values of these.
                let varied = self.sweeps.iter().map(|sweep| sweep.cell).chain(self.instruments.iter().copied());
                self.model.touched.extend(varied.chain((0..base.roles.len() as Cell).filter(|&cell| {
                    base.role(cell) == Role::Input
                        && base.value(cell).to_bits() != self.model.values[cell as usize].to_bits()
                })));
                let copies = wanted.into_iter().zip(into).collect();
                self.unchanged = Some(Arc::new(Unchanged { model: base.clone(), copies }));
                continue;
            }
            if is_random && !wanted.is_empty() {
                return Err(Error::new(format!(
                    "`{}` has no one unchanged value in a random model with time, systems or sizes that change",
                    base.name(wanted[0])
                ))
                .with_hint("ask the two queries apart, one with `with` and one without"));
            }
            if let Some(cell) = self.model.driven_by_moving(base, &wanted, &into) {
                return Err(Error::new(format!(
                    "`base({})` changes over time, so `with` cannot use it",
                    base.name(cell)
                ))
                .with_hint("compare the two paths in the query's list, as in `solve x - base(x) at 10`"));
            }
            let is_defined =
                |instance: &Instance| base.defined_by(*instance).is_some_and(|cell| wanted.contains(&cell));
            if !wanted.is_empty() && (!optional || wanted.len() > 64 || base.instances.iter().any(is_defined)) {
                let question =
                    Question { timing: self.timing.clone(), ..Question::solving(base.clone(), &wanted, &self.place) };
                if matches!(self.timing.when, Some(When::Each(_))) && !matches!(self.verb, Verb::Solve | Verb::Assert) {
                    return Err(Error::new(format!("with `base`, `{}` takes one time", self.verb.word()))
                        .with_hint("ask `solve` for both paths, or make the time an input and `sweep` it"));
                }
                self.baselines.push(Baseline { question, into, optional });
            }
        }
        Ok(())
    }

    /// Whether the unchanged model is draws and equations over the same cells as this one.
    fn can_twin(&self, base: &Model) -> bool {
        let is_plain = base.dynamics.clock.is_none() && base.parts.is_empty() && base.applications.is_empty();
        is_plain && !self.model.is_rebuilt && !self.instruments.iter().any(|cell| self.model.shaping.contains_key(cell))
    }
}

impl Model {
    /// A cell that moves in the unchanged model, and whose copy steers this one.
    fn driven_by_moving(&self, base: &Model, cells: &[Cell], copies: &[Cell]) -> Option<Cell> {
        let clock = base.dynamics.clock.filter(|_| !cells.is_empty())?;
        let is_change = |instance: &Instance| self.site(*instance).origin == Origin::With;
        let changes = self.instances.iter().copied().chain(self.dynamics.instances()).filter(is_change);
        let read: FxHashSet<Cell> = changes.flat_map(|instance| self.cells(instance)).copied().collect();
        let mut moving: FxHashSet<Cell> = base.dynamics.states.iter().map(|state| state.cell).chain([clock]).collect();
        let mut known = 0;
        while std::mem::replace(&mut known, moving.len()) < known && copies.iter().any(|copy| read.contains(copy)) {
            for &instance in &base.instances {
                let (own, defined) = (base.cells(instance), base.defined_by(instance));
                if own.iter().any(|cell| moving.contains(cell)) {
                    moving.extend(own.iter().filter(|&&cell| defined.map_or(base.is_unknown(cell), |it| it == cell)));
                }
            }
        }
        cells.iter().zip(copies).find(|(cell, copy)| moving.contains(cell) && read.contains(copy)).map(|pair| *pair.0)
    }

    /// This model's cell for one of another model, which may have been rebuilt.
    pub(super) fn counterpart(&self, other: &Model, cell: Cell) -> Option<Cell> {
        let family = other.family_of(cell)?;
        let Entity::Family(own) = self.names.get(&family.name)? else { return None };
        self.element(*own, &family.index_of(cell))
    }
}
