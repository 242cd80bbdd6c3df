//! Finds the values that a query takes from the unchanged model: `base(..)`, and where its instruments start.

use std::sync::Arc;

use rustc_hash::FxHashSet;

use crate::base::Verb;
use crate::base::error::{Error, Result};
use crate::model::{
    Baseline, Cell, Components, Entity, Instance, Kind, Model, Origin, Part, Question, Role, Unchanged, When,
};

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
            if is_random
                && !wanted.is_empty()
                && let Some(model) = self.to_twin(base, &wanted)
            {
                // The twin holds the unchanged values of these.
                let varied = self.sweeps.iter().map(|sweep| sweep.cell).chain(self.instruments.iter().copied());
                self.model.touched.extend(varied.chain((0..base.roles.len() as Cell).filter(|&cell| {
                    base.role(cell) == Role::Input
                        && base.value(cell).to_bits() != self.model.values[cell as usize].to_bits()
                })));
                let copies = wanted.into_iter().zip(into).collect();
                self.unchanged = Some(Arc::new(Unchanged { model, copies }));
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
            let mut timing = self.timing.clone();
            if timing.first().is_some() && !wanted.is_empty() {
                let components = Components::new(base);
                let moving = components.moving();
                timing = Default::default();
                if optional {
                    continue;
                } else if wanted.iter().any(|&cell| components.of(cell).is_none_or(|own| moving.contains(&own))) {
                    return Err(Error::new("with `at first`, `base` cannot read what bears on a state")
                        .with_hint("ask the two queries apart, one with `with` and one without"));
                }
            }
            let is_defined =
                |instance: &Instance| base.defined_by(*instance).is_some_and(|cell| wanted.contains(&cell));
            if !wanted.is_empty() && (!optional || wanted.len() > 64 || base.instances.iter().any(is_defined)) {
                let question = Question { timing, ..Question::solving(base.clone(), &wanted, &self.place) };
                if matches!(self.timing.when, Some(When::Each(_))) && !matches!(self.verb, Verb::Solve | Verb::Assert) {
                    return Err(Error::new(format!("with `base`, `{}` takes one time", self.verb.word()))
                        .with_hint("ask `solve` for both paths, or make the time an input and `sweep` it"));
                }
                self.baselines.push(Baseline { question, into, optional });
            }
        }
        Ok(())
    }

    /// The components of the unchanged model that are only draws and equations, if they hold the cells that are wanted
    /// and are numbered as this model's are.
    fn to_twin(&self, base: &Model, wanted: &[Cell]) -> Option<Model> {
        if self.model.is_rebuilt
            || base.is_evaluated()
            || self.instruments.iter().any(|cell| self.model.shaping.contains_key(cell))
        {
            return None;
        }
        let components = Components::new(base);
        let mut others = components.moving();
        others.extend(base.applications.iter().filter_map(|call| components.of(call.result)));
        others.extend(base.parts.iter().flat_map(Part::members).filter_map(|member| components.of_instance(member)));
        let is_plain = |name: Option<Cell>| name.map_or(base.dynamics.clock.is_none(), |name| !others.contains(&name));
        wanted.iter().all(|&cell| is_plain(components.of(cell))).then(|| components.restricted(is_plain, false))
    }
}

impl Model {
    /// A cell that moves in the unchanged model, and whose copy steers this one.
    fn driven_by_moving(&self, base: &Model, cells: &[Cell], copies: &[Cell]) -> Option<Cell> {
        let clock = base.dynamics.clock.filter(|_| !cells.is_empty())?;
        let is_change = |instance: &Instance| self.site(*instance).origin == Origin::With;
        let changes = self.instances.iter().copied().chain(self.dynamics.instances()).filter(is_change);
        let read: FxHashSet<Cell> = changes.flat_map(|instance| self.cells(instance)).copied().collect();
        copies.iter().find(|copy| read.contains(copy))?;
        let effects = |member: Instance| {
            let defined = base.defined_by(member);
            base.cells(member)
                .iter()
                .copied()
                .filter(move |&cell| defined.map_or(base.is_unknown(cell), |own| own == cell))
        };
        let moving =
            base.downstream(base.dynamics.states.iter().map(|state| state.cell).chain([clock]).collect(), effects);
        cells.iter().zip(copies).find(|(cell, copy)| moving.contains(cell) && read.contains(copy)).map(|pair| *pair.0)
    }

    /// This model's cell for one of another model, which may have been rebuilt.
    pub(super) fn counterpart(&self, other: &Model, cell: Cell) -> Option<Cell> {
        let family = other.family_of(cell)?;
        let Entity::Family(own) = self.names.get(&family.name)? else { return None };
        let (mut index, axes) = (family.index_of(cell), &self.families[*own].axes);
        for ((at, from), to) in index.iter_mut().zip(&family.axes).zip(axes) {
            if let (Kind::Row(from), Kind::Row(to)) = (from.kind, to.kind)
                && let Some(label) = other.label_at(from, *at)
            {
                let label = self.renumbered(other, label, Kind::Label(from));
                if self.label_at(to, *at) != Some(label) {
                    *at = self.domain_at(to).position(label)? as i64 + 1;
                }
            }
        }
        self.element(*own, &index)
    }
}
