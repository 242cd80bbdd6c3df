//! Lowers the declarations of states, flows and events.

use smallvec::smallvec;

use super::expression::{Context, Drawn, Lowerer, Val};
use super::repeat::{Sketch, each_turn};
use super::system::Leaf;
use crate::base::budget::Budget;
use crate::base::error::{Cause, Error, Result};
use crate::base::source::{Name, Place};
use crate::expr::{Binary, Id, Node};
use crate::model::family::Source;
use crate::model::{Cell, Event, Instance, Kind, Model, Origin, Role, State, TemplateKind, Timing};
use crate::syntax::ast::{self, DeclarationKind, Expr, ExprKind, Variables};

fn is_dynamic(leaf: &&Leaf) -> bool {
    matches!(leaf.declaration.kind, DeclarationKind::State(_) | DeclarationKind::Flow(..) | DeclarationKind::Event(_))
}

impl Model {
    /// Declares `time`, if the model needs it.
    pub(super) fn add_clock(&mut self, leaves: &[Leaf], budget: &Budget) -> Result<()> {
        let name = Name::from("time");
        if !leaves.iter().any(|leaf| is_dynamic(&leaf)) {
            return Ok(());
        }
        let clock = match self.names.contains_key(&name) {
            true => self.add_cell(Role::Unknown, 0.0, crate::model::domain::REAL),
            false => self
                .add_family((&name, 0, true, Source::Script), &[], [&[][..]].into_iter(), budget)
                .map(|family| self.families[family].cells().start)?,
        };
        (self.roles[clock as usize], self.dynamics.clock) = (Role::Unknown, Some(clock));
        self.titles.insert(clock, name);
        Ok(())
    }

    pub(super) fn add_dynamics(&mut self, leaves: &[Leaf], context: Context) -> Result<()> {
        let mut leaves: Vec<&Leaf> = leaves.iter().filter(is_dynamic).collect();
        leaves.sort_by_key(|leaf| !matches!(leaf.declaration.kind, DeclarationKind::State(_)));
        for leaf in leaves {
            let (place, context) = (&leaf.declaration.place, Context { scope: &leaf.scope, ..context });
            let site = self.add_site(place.clone(), Origin::Model, !leaf.binders.is_empty());
            each_turn(self, context, &leaf.binders, |model, bound| {
                let mut lowerer = Lowerer::new(model, context, bound);
                match &leaf.declaration.kind {
                    DeclarationKind::State(groups) => groups.iter().try_for_each(|group| lowerer.states(group, site)),
                    DeclarationKind::Flow(target, rate) => lowerer.flow(target, rate, site),
                    DeclarationKind::Event(event) => lowerer.event(event, bound, place, site),
                    _ => Ok(()),
                }
            })
            .map_err(|error| error.or_in(place))?;
            self.dynamics.states.sort_by_key(|state| state.cell);
            if let Some(pair) = self.dynamics.states.windows(2).find(|pair| pair[0].cell == pair[1].cell) {
                return Err(Error::new(format!("the state `{}` is declared twice", self.name(pair[0].cell)))
                    .with_hint("remove one")
                    .or_in(place));
            }
        }
        self.check_states()
    }

    pub(super) fn check_states(&self) -> Result<()> {
        let Some(clock) = self.dynamics.clock else { return Ok(()) };
        let moves = |cell: Cell| cell == clock || self.dynamics.is_state(cell);
        for &instance in &self.instances {
            if let Some(cell) = self.defined_by(instance).filter(|&cell| moves(cell)) {
                let name = self.name(cell);
                return Err(Error::new(format!("`{name}` is a state, so only its flow and events may change it"))
                    .with_hint(format!("write `{name}' = ..` for a flow, or `do {name} := ..` in an event"))
                    .or_in(&self.site(instance).place));
            }
        }
        match self.dynamics.states.iter().find(|state| self.cells(state.initial).iter().any(|&cell| moves(cell))) {
            Some(state) => {
                Err(Error::new(format!("the initial value of `{}` depends on a state", self.name(state.cell)))
                    .with_hint("work both out from an input")
                    .or_in(&self.site(state.initial).place))
            }
            None => Ok(()),
        }
    }
}

impl Lowerer<'_> {
    /// One formula for each of some cells, from a value or a list of values.
    pub(super) fn formulas_for(
        &mut self,
        target: &Expr,
        cells: &[Cell],
        value: &Expr,
        site: u32,
    ) -> Result<Vec<Instance>> {
        Ok(self.values_for(target, cells, value)?.into_iter().map(|id| self.formula_of(id, site)).collect())
    }

    pub(super) fn values_for(&mut self, target: &Expr, cells: &[Cell], value: &Expr) -> Result<Vec<Id>> {
        let like = cells.first().map(|&cell| self.model.kind(cell));
        let lowered = self.lower(value, like)?;
        let items = self.one_each(target, cells, lowered).map_err(|error| error.or_at(value.span))?;
        let formula = |(item, &cell): (&Val, &Cell)| {
            let (id, kind) = self.as_scalar(item, like)?;
            self.common_kind(self.model.kind(cell), kind)?;
            Ok(id)
        };
        items.iter().zip(cells).map(formula).collect::<Result<_>>().map_err(|error| error.or_at(value.span))
    }

    fn states(&mut self, group: &Variables, site: u32) -> Result<()> {
        let Some(value) = &group.value else {
            return Err(Error::new("a state needs its initial value").with_hint("write `state n in 0..10 = 0`"));
        };
        for target in &group.targets {
            let cells = self.targets(target, "a state").map_err(|error| match error.missing().cloned() {
                Some(name) if error.cause() != Some(Cause::Misspelt) => error
                    .with_hint(format!("declare it with its first value, as in `state {name} = 0`"))
                    .caused_by(Cause::Absent),
                _ => error,
            })?;
            for (initial, cell) in self.formulas_for(target, &cells, value, site)?.into_iter().zip(cells) {
                if self.model.cells(initial).iter().all(|&read| self.model.role(read) == Role::Constant) {
                    self.model
                        .check_in_domain(cell, self.model.evaluate(initial, &self.model.values, &mut Vec::new()))?;
                }
                self.model.dynamics.states.push(State { cell, initial, flow: None });
            }
        }
        Ok(())
    }

    pub(super) fn state_cells(&mut self, target: &Expr) -> Result<Vec<Cell>> {
        let cells = self.targets(target, "a state")?;
        match cells.iter().find(|&&cell| !self.model.dynamics.is_state(cell)).map(|&cell| self.model.name(cell)) {
            Some(name) => Err(Error::at(target.span, format!("`{name}` is not a state"))
                .with_hint(format!("declare it with `state {name} = ..`"))
                .caused_by(Cause::Absent)),
            None => Ok(cells),
        }
    }

    fn flow(&mut self, target: &Expr, rate: &Expr, site: u32) -> Result<()> {
        let cells = self.state_cells(target)?;
        for (flow, cell) in self.formulas_for(target, &cells, rate, site)?.into_iter().zip(cells) {
            let name = self.model.name(cell);
            if !self.model.domain(cell).is_real() {
                return Err(Error::at(target.span, format!("`{name}` is discrete, so it cannot flow"))
                    .with_hint("give it a real domain such as `[0, 100]`, or change it with an event"));
            }
            if self.model.dynamics.state_mut(cell).and_then(|state| state.flow.replace(flow)).is_some() {
                return Err(Error::at(target.span, format!("`{name}` has a flow already"))
                    .with_hint("add the two rates in one flow"));
            }
        }
        Ok(())
    }

    fn event(&mut self, event: &ast::Event, bound: &[(Name, f64, Kind)], place: &Place, site: u32) -> Result<()> {
        let mut name = self.context.scope.prefix() + &self.token(&event.name)?;
        if event.name.as_name().is_some() && !bound.is_empty() {
            name += &format!(
                "[{}]",
                bound.iter().map(|(_, x, kind)| self.model.spell(*x, *kind)).collect::<Vec<_>>().join(", ")
            );
        }
        if !self.model.event_names.insert(name.clone()) {
            return Err(Error::at(event.name.span, format!("the event `{name}` is declared twice"))
                .with_hint("give this one another name"));
        }
        let guard =
            event.guard.as_ref().map(|guard| self.condition(guard)).transpose()?.map(|id| self.formula_of(id, site));
        let timing = match &event.timing {
            ast::Timing::Now => Timing::Now,
            ast::Timing::Rate(rate) => self.number(rate).map(|id| Timing::Rate(self.formula_of(id, site)))?,
            ast::Timing::After(delay) => {
                // A cell of its own, since the law may mention the clock too.
                let age = self.model.add_cell(Role::Unknown, f64::NAN, crate::model::domain::REAL);
                let x = self.node_of(age);
                let law = self.law(delay, Drawn { x, declared: Some(crate::model::domain::REAL), infer: false })?;
                let draw = self.draw_template(x, law);
                let instance = self.instances(Sketch::of(vec![draw]), site)[0];
                self.model.roles[age as usize] = Role::Constant;
                Timing::After(instance)
            }
        };
        let (assignments, draws) = self.effects(&event.assignments, site)?;
        let emitted = event.emit.as_ref().map(|emit| self.emissions(emit)).transpose()?.unwrap_or_default();
        let emissions = emitted.into_iter().map(|(token, chance)| (token, self.formula_of(chance, site))).collect();
        self.model.dynamics.events.push(Event {
            name,
            guard,
            timing,
            assignments,
            draws,
            lag: None,
            emissions,
            place: place.clone(),
        });
        Ok(())
    }

    /// The text of an event's name or of a token: a word, a string, a number, or a word with indices.
    fn token(&mut self, expr: &Expr) -> Result<String> {
        let spelt = |this: &mut Self, expr: &Expr| {
            let value = this.lower(expr, None)?;
            let (id, kind) = this.as_scalar(&value, None)?;
            this.fixed(id, "a token").map(|x| this.model.spell(x, kind)).map_err(|error| error.or_at(expr.span))
        };
        match (&expr.kind, expr.as_element()) {
            (ExprKind::Text(text), _) => Ok(text.to_string()),
            (_, Some((name, []))) if !self.is_local(name) => Ok(name.to_string()),
            (_, Some((name, indices @ [_, ..]))) => Ok(format!(
                "{name}[{}]",
                indices.iter().map(|index| spelt(self, index)).collect::<Result<Vec<_>>>()?.join(", ")
            )),
            _ => spelt(self, expr),
        }
    }

    /// Each token with its probability.
    fn emissions(&mut self, expr: &Expr) -> Result<Vec<(Name, Id)>> {
        let (zero, mut all): (Id, Vec<(Name, Id)>) = (self.num(0.0), Vec::new());
        let mut add = |this: &mut Self, token: Name, chance: Id| match all.iter_mut().find(|known| known.0 == token) {
            Some(known) => known.1 = this.binary(Binary::Add, known.1, chance),
            None => all.push((token, chance)),
        };
        match &expr.kind {
            ExprKind::Table(entries) => {
                let weights = entries.iter().map(|entry| self.number(&entry.1)).collect::<Result<Vec<Id>>>()?;
                let total = weights.iter().fold(zero, |total, &weight| self.binary(Binary::Add, total, weight));
                for ((key, _), weight) in entries.iter().zip(weights) {
                    let (share, valid, undefined) = (
                        self.binary(Binary::Div, weight, total),
                        self.binary(Binary::Le, zero, weight),
                        self.num(f64::NAN),
                    );
                    let (token, chance) = (self.token(key)?, self.add(Node::If(valid, share, undefined)));
                    add(self, token.into(), chance);
                }
            }
            ExprKind::If(arms, last) => {
                let (open, last) = self.open_arms(arms, last)?;
                for (at, branch) in open.iter().map(|arm| arm.1).chain([last]).enumerate() {
                    for (token, mut chance) in stacker::maybe_grow(64 << 10, 1 << 20, || self.emissions(branch))? {
                        chance = open.get(at).map_or(chance, |arm| self.add(Node::If(arm.0, chance, zero)));
                        chance =
                            open[..at].iter().rev().fold(chance, |chance, arm| self.add(Node::If(arm.0, zero, chance)));
                        add(self, token, chance);
                    }
                }
            }
            _ => {
                let (token, certain) = (self.token(expr)?, self.num(1.0));
                add(self, token.into(), certain);
            }
        }
        Ok(all)
    }

    pub(super) fn formula_of(&mut self, id: Id, site: u32) -> Instance {
        self.instances(Sketch::of(vec![(TemplateKind::Formula, smallvec![id])]), site)[0]
    }
}
