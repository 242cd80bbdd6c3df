//! Leaves out the counters and running totals that a query does not depend on.
//!
//! One such state has no steady state, and makes a small chain endless. Only states with no upper or no lower
//! bound are left out, so leaving a bounded domain is still an error.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::answer::Answer;
use crate::budget::Budget;
use crate::engine::{Engine, Settings, Step};
use crate::error::Result;
use crate::model::{Cell, Event, Instance, Model, Question, Role, Timing, Verb, When};
use crate::phrase;

/// The idle states, and what equations work out from them.
pub struct Idle(FxHashSet<Cell>);

impl Idle {
    pub fn of(question: &Question) -> Option<Idle> {
        let (model, timing) = (&question.model, &question.timing);
        let is_statistic = matches!(question.verb, Verb::Prob | Verb::Mean | Verb::Marginal | Verb::Summary);
        let suits = is_statistic || matches!(timing.when, Some(When::Steady { .. }));
        if !suits || timing.when.is_none() || timing.log.is_some() {
            return None;
        }
        let is_unbounded = |&cell: &Cell| (model.domain(cell).hull().1 - model.domain(cell).hull().0).is_infinite();
        let states = || model.dynamics.states.iter().map(|state| state.cell);
        states().find(is_unbounded)?;
        let definitions = definitions(model);
        let asked = question.outputs.iter().chain(&question.shown).flat_map(|output| &output.parts).map(|part| part.0);
        let defining: FxHashSet<Instance> = definitions.values().copied().collect();
        let others = model.instances.iter().copied().filter(|instance| !defining.contains(instance));
        let read = asked.chain(others).flat_map(|instance| model.cells(instance)).copied();
        let needed = needed(model, &definitions, read.chain(states().filter(|cell| !is_unbounded(cell))).collect());
        let mut idle: FxHashSet<Cell> = states().filter(|cell| !needed.contains(cell)).collect();
        if idle.is_empty() || idle.len() == states().count() {
            return None;
        }
        idle.extend(definitions.keys().filter(|cell| !needed.contains(cell)));
        Some(Idle(idle))
    }

    pub fn left_out(&self, question: &Question) -> Question {
        let (mut own, whole) = (question.clone(), &question.model);
        let Model { dynamics, instances, roles, .. } = &mut own.model;
        dynamics.states.retain(|state| !self.0.contains(&state.cell));
        for event in &mut dynamics.events {
            event.assignments.retain(|part| !self.0.contains(&part.0));
            event.emissions.clear();
        }
        dynamics.events.retain(|event| !event.assignments.is_empty());
        instances.retain(|&instance| whole.defined_by(instance).is_none_or(|cell| !self.0.contains(&cell)));
        self.0.iter().for_each(|&cell| roles[cell as usize] = Role::Input);
        own
    }

    /// `inner` is the plan for the question that is left.
    pub fn around(self, inner: Box<dyn Engine>) -> Box<dyn Engine> {
        Box::new(Plan { idle: self, inner })
    }
}

/// The equation that gives each cell. There are none if the equations must be solved together.
fn definitions(model: &Model) -> FxHashMap<Cell, Instance> {
    let mut all = FxHashMap::default();
    let mut defined = model.instances.iter().filter_map(|&instance| Some((model.defined_by(instance)?, instance)));
    let is_given = |all: &FxHashMap<_, _>, &cell: &Cell| {
        let dynamics = &model.dynamics;
        !model.is_unknown(cell) || all.contains_key(&cell) || dynamics.is_state(cell) || dynamics.clock == Some(cell)
    };
    let is_plain = defined.all(|(cell, instance)| all.insert(cell, instance).is_none())
        && model.instances.iter().flat_map(|&instance| model.cells(instance)).all(|cell| is_given(&all, cell));
    // A draw stays, since it may be evidence.
    all.retain(|_, instance| is_plain && model.template(*instance).law.is_none());
    all
}

/// These cells, and all that bears on their paths.
fn needed(model: &Model, definitions: &FxHashMap<Cell, Instance>, mut waiting: Vec<Cell>) -> FxHashSet<Cell> {
    let mut causes: FxHashMap<Cell, Vec<Instance>> = FxHashMap::default();
    for state in &model.dynamics.states {
        causes.insert(state.cell, state.flow.into_iter().chain([state.initial]).collect());
    }
    for Event { guard, timing, assignments, .. } in &model.dynamics.events {
        let pace = if let Timing::Rate(pace) | Timing::After(pace) = *timing { Some(pace) } else { None };
        for &(cell, value) in assignments {
            causes.entry(cell).or_default().extend([*guard, pace, Some(value)].into_iter().flatten());
        }
    }
    let mut needed = FxHashSet::default();
    while let Some(cell) = waiting.pop() {
        if needed.insert(cell) {
            let own = causes.get(&cell).into_iter().flatten().chain(definitions.get(&cell));
            waiting.extend(own.flat_map(|&instance| model.cells(instance)));
        }
    }
    needed
}

struct Plan {
    idle: Idle,
    inner: Box<dyn Engine>,
}

impl Engine for Plan {
    fn steps(&self, question: &Question) -> Vec<Step> {
        let states = question.model.dynamics.states.iter().filter(|state| self.idle.0.contains(&state.cell));
        let names = phrase::list(states.map(|state| question.model.name(state.cell)).collect::<Vec<_>>());
        let own = Step { name: "leave out", detail: format!("{names}, which the query does not depend on") };
        [own].into_iter().chain(self.inner.steps(&self.idle.left_out(question))).collect()
    }

    fn run(&mut self, question: &Question, settings: &Settings, budget: &Budget) -> Result<Answer> {
        self.inner.run(&self.idle.left_out(question), settings, budget)
    }
}
