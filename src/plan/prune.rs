//! Leaves out the draws, definitions and states that only follow from what a query reads (the barren nodes).
//!
//! They cannot change its answer, but one continuous draw would keep a model from being exact, and one counter from
//! having a steady state.

use rustc_hash::{FxHashMap, FxHashSet};

use super::Offer;
use super::method::Method;
use crate::base::error::Result;
use crate::base::{Verb, phrase};
use crate::model::{Application, Cell, Distribution, Domain, Instance, Law, Model, Question, TemplateKind, When};

/// A factor graph passes over barren nodes itself, and on a long chain that is quicker than looking for them.
pub const MOST_FACTORS: usize = 100_000;

pub fn offer(question: &Question) -> Result<Option<Offer>> {
    let is_plain = question.model.dynamics.clock.is_none() && question.model.applications.is_empty();
    let may_gain = match Method::of(question) {
        Method::Equations => !is_plain || question.model.is_random(),
        Method::Factors => question.verb.is_random() && question.model.instances.len() <= MOST_FACTORS,
        _ => true,
    };
    let own = if may_gain { pruned(question) } else { None };
    let Some(own) = own.filter(|own| suits_clauses(question, own)) else { return Ok(None) };
    let gone = (0..own.model.roles.len() as Cell).filter(|&cell| own.model.role(cell) != question.model.role(cell));
    let names = names(&question.model, gone);
    Ok(Some(Offer::Rewritten(format!("leave out {names}, which the query does not depend on"), own)))
}

/// The first few of some cells.
pub fn names(model: &Model, cells: impl Iterator<Item = Cell>) -> String {
    let cells: Vec<Cell> = cells.collect();
    let mut names: Vec<String> = cells.iter().take(4).map(|&cell| model.name(cell)).collect();
    names.extend((cells.len() > 4).then(|| format!("{} more", cells.len() - 4)));
    phrase::list(names)
}

/// Whether the rules may cut the question's model down.
pub fn may_cut(question: &Question) -> bool {
    let model = &question.model;
    !matches!(question.verb, Verb::Count | Verb::Equivalent | Verb::Fit)
        && question.remake.is_none()
        && model.statistics.is_empty()
        && model.routines.is_empty()
}

/// Whether a smaller question can take the clauses that chose a method for the whole.
pub fn suits_clauses(whole: &Question, own: &Question) -> bool {
    let is_kept = Method::of(whole) == Method::of(own);
    let is_known = whole.using.as_ref().is_none_or(|using| Method::of(own).knows(&using.0));
    is_kept || (is_known && whole.timing.step.is_none() && whole.timing.prune.is_none())
}

/// Whether the answer is about the paths themselves, or has a row for each time.
pub fn needs_clock(question: &Question) -> bool {
    let timing = &question.timing;
    timing.until.is_some()
        || timing.log.is_some()
        || timing.of_trace
        || matches!(timing.when, Some(When::Each(_) | When::First(_)))
}

/// The question about a smaller model, without the clauses that no longer apply.
pub fn about(question: &Question, model: Model) -> Question {
    let mut own = question.with_model(model);
    if own.model.dynamics.clock.is_none() {
        own.timing = Default::default();
    }
    if Method::of(&own) == Method::Equations && Method::of(question) != Method::Equations {
        (own.draws, own.seed) = (None, None);
    }
    own
}

/// The question without its barren nodes, if it has any.
pub fn pruned(question: &Question) -> Option<Question> {
    may_cut(question).then_some(())?;
    let (model, roots) = (&question.model, question.items().flat_map(|item| question.model.cells(item)).copied());
    let needed = Ancestry::new(question).needed(roots.chain(question.instruments.iter().copied()).collect());
    let is_barren = |cell: Cell| model.is_unknown(cell) && !needed[cell as usize];
    (0..model.roles.len() as Cell).any(is_barren).then(|| about(question, without(model, &needed)))
}

/// The model with only the needed unknowns.
pub fn without(model: &Model, needed: &[bool]) -> Model {
    let (mut own, is_barren) = (model.clone(), |cell: Cell| model.is_unknown(cell) && !needed[cell as usize]);
    own.instances.retain(|&instance| !model.defined_by(instance).is_some_and(is_barren));
    if model.dynamics.clock.is_some_and(is_barren) {
        own.dynamics.events.clear();
    } else if model.dynamics.states.iter().any(|state| is_barren(state.cell)) {
        own.dynamics.events.retain_mut(|event| {
            event.assignments.retain(|part| !is_barren(part.0));
            event.emissions.clear();
            let is_read = |&draw: &Instance| {
                event.assignments.iter().any(|part| model.cells(part.1).contains(&model.cells(draw)[0]))
            };
            if !event.draws.iter().any(is_read) {
                event.draws.clear();
            }
            !event.assignments.is_empty()
        });
    }
    own.retain_unknowns(|cell| needed[cell as usize]);
    own
}

/// What each cell follows from.
pub struct Ancestry<'a> {
    question: &'a Question,
    /// By cell: its draw or its definition, if that gives it a value in its domain whatever it reads.
    pub givers: Vec<Option<Instance>>,
    /// What moves each state, and what each call of an unknown function reads.
    causes: FxHashMap<Cell, Vec<Instance>>,
    /// The cells that the other instances read.
    constrained: Vec<Cell>,
}

impl<'a> Ancestry<'a> {
    pub fn new(question: &'a Question) -> Ancestry<'a> {
        let (model, mut causes) = (&question.model, FxHashMap::<Cell, Vec<Instance>>::default());
        for state in &model.dynamics.states {
            causes.insert(state.cell, state.flow.into_iter().chain([state.initial]).collect());
        }
        for event in &model.dynamics.events {
            event
                .assignments
                .iter()
                .for_each(|&(cell, value)| causes.entry(cell).or_default().extend(event.causes().chain([value])));
        }
        for reading in &model.dynamics.readings {
            causes.insert(reading.result, vec![reading.of, reading.time]);
        }
        causes.extend(model.routines.iter().flat_map(|routine| routine.gives()).map(|cell| (cell, Vec::new())));
        for call in &model.applications {
            let function = &model.monotones[call.function];
            causes.insert(call.result, vec![call.argument, function.lower, function.upper]);
        }
        let places = model.givers();
        // A parent with no law of its own is random only because of the draws that read it.
        let has_cause = |&cell: &Cell| {
            !model.is_unknown(cell)
                || places[cell as usize].is_some()
                || causes.contains_key(&cell)
                || model.dynamics.clock == Some(cell)
        };
        // Every call of a function with no grid is one of its points, and so shapes its law.
        let is_listed = |call: &&Application| model.monotones[call.function].grid.is_none();
        let points: FxHashSet<Cell> = model.applications.iter().filter(is_listed).map(|call| call.result).collect();
        let is_plain = |cell: &Cell| has_cause(cell) && !points.contains(cell);
        let (mut givers, mut constrained) = (vec![None; places.len()], Vec::new());
        for (at, &instance) in (0..).zip(model.instances.iter()) {
            let own = model.defined_by(instance).filter(|&cell| places[cell as usize] == Some(at));
            match own.filter(|&cell| is_total(model, instance, cell) && model.cells(instance).iter().all(is_plain)) {
                Some(cell) => givers[cell as usize] = Some(instance),
                None => constrained.extend(model.cells(instance)),
            }
        }
        for part in &model.parts {
            constrained.extend(part.members().flat_map(|instance| model.cells(instance)).chain(&part.cells));
        }
        Ancestry { question, givers, causes, constrained }
    }

    /// By cell: whether these cells depend on it, or the model's conditions do.
    pub fn needed(&self, mut roots: Vec<Cell>) -> Vec<bool> {
        let (model, mut needed) = (&self.question.model, vec![false; self.givers.len()]);
        roots.extend(&self.constrained);
        roots.extend(model.dynamics.clock.filter(|_| needs_clock(self.question)));
        self.follow(roots, &mut needed);
        self.follow(self.may_fail(&needed), &mut needed);
        let dynamics = &model.dynamics;
        if dynamics.states.iter().map(|state| state.cell).chain(dynamics.clock).any(|cell| needed[cell as usize]) {
            self.follow(self.kept_with_time(&needed), &mut needed);
        }
        needed
    }

    fn follow(&self, roots: Vec<Cell>, needed: &mut [bool]) {
        let model = &self.question.model;
        model.upstream(roots, |cell| {
            let is_new = model.is_unknown(cell) && !std::mem::replace(&mut needed[cell as usize], true);
            let sources = self.givers[cell as usize].iter().chain(self.causes.get(&cell).into_iter().flatten());
            sources.copied().take_while(move |_| is_new)
        });
    }

    /// The cells that nothing needs, but that may leave the model with no solution: those of loops, and those that
    /// inputs alone can leave undefined.
    fn may_fail(&self, needed: &[bool]) -> Vec<Cell> {
        let model = &self.question.model;
        let giver = |cell: Cell| self.givers[cell as usize].filter(|_| !needed[cell as usize]);
        let parents = |cell: Cell| giver(cell).into_iter().flat_map(|own| &model.cells(own)[1..]).copied();
        let spare: Vec<Cell> = (0..needed.len() as Cell).filter(|&cell| giver(cell).is_some()).collect();
        let mut readers = vec![0u32; needed.len()];
        spare.iter().flat_map(|&cell| parents(cell)).for_each(|parent| readers[parent as usize] += 1);
        let mut order: Vec<Cell> = spare.iter().copied().filter(|&cell| readers[cell as usize] == 0).collect();
        for at in 0.. {
            let Some(&cell) = order.get(at) else { break };
            for parent in parents(cell) {
                readers[parent as usize] -= 1;
                order.extend((readers[parent as usize] == 0 && giver(parent).is_some()).then_some(parent));
            }
        }
        let mut failing: Vec<Cell> = spare.into_iter().filter(|&cell| readers[cell as usize] > 0).collect();
        let mut varies = vec![false; needed.len()];
        for &cell in order.iter().rev() {
            let is_source = |cell: Cell| {
                self.causes.contains_key(&cell)
                    || model.dynamics.clock == Some(cell)
                    || self.givers[cell as usize].is_some_and(|own| model.is_draw(own))
            };
            varies[cell as usize] =
                is_source(cell) || parents(cell).any(|parent| varies[parent as usize] || is_source(parent));
            let is_partial = giver(cell).is_some_and(|own| model.template(own).expr.is_partial());
            failing.extend((is_partial && !varies[cell as usize]).then_some(cell));
        }
        failing
    }

    /// What stays once anything moves. Leaving a bounded domain is an error, so only counters and totals may go.
    fn kept_with_time(&self, needed: &[bool]) -> Vec<Cell> {
        let (question, model) = (self.question, &self.question.model);
        let (timing, states) = (&question.timing, model.dynamics.states.iter().map(|state| state.cell));
        let is_statistic = matches!(question.verb, Verb::Prob | Verb::Mean | Verb::Marginal | Verb::Summary);
        let is_bounded = |&cell: &Cell| (model.domain(cell).hull().1 - model.domain(cell).hull().0).is_finite();
        let may_drop = (is_statistic && timing.when.is_some() || matches!(timing.when, Some(When::Steady { .. })))
            && timing.log.is_none()
            && states.clone().any(|cell| needed[cell as usize] || is_bounded(&cell))
            && states.clone().any(|cell| !needed[cell as usize] && !is_bounded(&cell));
        let events = model.dynamics.events.iter().filter(|_| !may_drop).flat_map(|event| event.cells(model));
        let mut kept: Vec<Cell> =
            states.filter(|cell| !may_drop || is_bounded(cell)).chain(events).chain(model.dynamics.clock).collect();
        // A state that stays may depend on every counter, and then the events that only emit stay too.
        kept.extend(
            model
                .dynamics
                .events
                .iter()
                .filter(|event| event.assignments.is_empty())
                .flat_map(|event| event.cells(model)),
        );
        kept
    }
}

/// Whether an instance gives its cell a value in its domain, whatever it reads.
pub fn is_total(model: &Model, instance: Instance, cell: Cell) -> bool {
    let (template, domain) = (model.template(instance), model.domain(cell));
    let is_open = *domain == Domain::EVERY_REAL || model.has_inferred_domain(cell);
    match (&template.kind, &template.law) {
        (TemplateKind::Equation { .. }, _) => {
            let is_logical = matches!(template.expr.node(template.expr.roots[1]), crate::expr::Node::Binary(op, ..) if op.is_logical());
            is_open || is_logical && *domain == Domain::Bool
        }
        (_, Some(Law::Named(Distribution::Poisson | Distribution::NegativeBinomial, _))) => {
            is_open || domain.hull() == (0.0, f64::INFINITY)
        }
        (_, Some(Law::Named(Distribution::Bernoulli, _))) => is_open || *domain == Domain::Bool,
        (_, law) => is_open && law.is_some(),
    }
}
