//! Rewards: counters and flows that only add up what the other states do.
//!
//! Such a *total* is taken out of the model. Its mean follows from its rate of growth in each state that is left.

mod average;
mod shape;

pub use average::averages;
use rustc_hash::FxHashSet;
pub use shape::Shape;

use super::chain::{is_chain, is_continuous};
use super::passage::Ending;
use super::system::System;
use crate::answer::tally::{self, Tally};
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::base::{Settings, Verb};
use crate::expr::{Binary, Id, Node};
use crate::model::{Cell, Composer, Instance, Measure, Model, Question, Role, TemplateKind};
use crate::simulate::marking::Net;

pub struct Total {
    pub cell: Cell,
    /// Formulas for its mean growth in a unit of time: by its flow, and by each event that adds to it.
    pub gains: Vec<(Option<u32>, Instance)>,
}

/// A model in which the totals stay at their initial values. Its events are numbered as the whole model's are.
pub struct Reduced {
    pub model: Model,
    pub totals: Vec<Total>,
}

/// A chain whose rewards answer a question.
pub struct Rewards {
    reduced: Reduced,
    pub net: Net,
    /// By item.
    pub shapes: Vec<Shape>,
}

impl Reduced {
    /// What the query reads stays in the model, unless it `takes_totals`.
    fn of(system: &System, question: &Question, takes_totals: bool) -> Option<Reduced> {
        let whole = &question.model;
        let asked: FxHashSet<Cell> = system.reads(&Tally::formulas(question)).into_iter().collect();
        let may_go = |state: &&crate::model::State| match asked.contains(&state.cell) {
            true => takes_totals && is_total(system, whole, state.cell),
            false => is_continuous(whole, state) || whole.domain(state.cell).size().is_none(),
        };
        let mut gone: FxHashSet<Cell> = whole.dynamics.states.iter().filter(may_go).map(|state| state.cell).collect();
        let causes = whole.dynamics.events.iter().flat_map(|event| event.causes());
        let causes: Vec<Instance> =
            causes.chain(system.target).chain(system.net.conditions().iter().copied()).collect();
        let mut read = system.reads(&causes);
        for &cell in gone.iter().filter(|cell| asked.contains(cell)) {
            read.extend(system.reads(&changes(system, whole, cell)).into_iter().filter(|&other| other != cell));
        }
        read.iter().for_each(|cell| _ = gone.remove(cell));
        loop {
            let flows = whole.dynamics.states.iter().filter_map(|state| Some((state.cell, state.flow?)));
            let all = flows.chain(whole.dynamics.events.iter().flat_map(|event| event.assignments.iter().copied()));
            let kept: Vec<Instance> = all.filter(|part| !gone.contains(&part.0)).map(|part| part.1).collect();
            if system.reads(&kept).iter().filter(|cell| gone.remove(cell)).count() == 0 {
                break;
            }
        }
        let mut model = without(system, whole, &gone)?;
        let cells = whole.dynamics.states.iter().map(|state| state.cell);
        let totals = cells.filter(|cell| gone.contains(cell) && asked.contains(cell));
        let totals = totals.map(|cell| Total { cell, gains: gains(system, question, &mut model, cell) }).collect();
        Some(Reduced { model, totals })
    }

    /// The shape of a slot, where `time` has this one.
    fn shape_of(&self, system: &System, cell: Cell, time: Shape) -> Shape {
        match cell {
            _ if self.model.dynamics.clock == Some(cell) => time,
            _ if self.totals.iter().any(|total| total.cell == cell) => Shape::Linear,
            _ if system.is_derived(cell) && system.mentions_clock() => Shape::Other,
            _ if system.moves(cell) || self.model.is_unknown(cell) && system.net.forward().is_random() => {
                Shape::Present
            }
            _ => Shape::Fixed,
        }
    }
}

/// The flow of a state, and what events assign to it.
fn changes(system: &System, model: &Model, cell: Cell) -> Vec<Instance> {
    let assignments = model.dynamics.events.iter().flat_map(|event| &event.assignments);
    let flow = system.position(cell).and_then(|at| model.dynamics.states[at].flow);
    assignments.filter(|part| part.0 == cell).map(|part| part.1).chain(flow).collect()
}

/// Whether a state has no upper bound, and only gains amounts that depend neither on itself nor on the clock.
fn is_total(system: &System, model: &Model, cell: Cell) -> bool {
    let flow = system.position(cell).and_then(|at| model.dynamics.states[at].flow);
    let adds = |formula: Instance| {
        let flat = system.flatten(&[formula]);
        flat.cells.iter().position(|&own| own == cell).is_some_and(|slot| shape::adds_to(&flat.expr, slot))
    };
    let mut events = model.dynamics.events.iter().zip(&system.rates);
    model.domain(cell).hull().1 == f64::INFINITY
        && flow.is_none_or(|flow| !system.reads(&[flow]).contains(&cell))
        && events.all(|(event, rate)| {
            let mut own = event.assignments.iter().filter(|part| part.0 == cell);
            own.all(|part| rate.is_some() && event.draws.is_empty() && adds(part.1))
        })
        && !changes(system, model, cell).into_iter().any(|formula| system.may_read_clock(formula))
}

/// The model with some states at rest, and without the definitions that follow them. There is none if a relation
/// reads them.
fn without(system: &System, whole: &Model, gone: &FxHashSet<Cell>) -> Option<Model> {
    let mut model = whole.clone();
    let follows = whole.downstream(gone.iter().copied().collect(), |instance| whole.defined_by(instance));
    let is_follower = |instance: &Instance| whole.cells(*instance).iter().any(|cell| follows.contains(cell));
    for &instance in whole.instances.iter().filter(|instance| is_follower(instance)) {
        let cell = whole.defined_by(instance).filter(|&cell| !system.net.forward().is_solved(cell))?;
        model.roles[cell as usize] = Role::Input;
    }
    model.instances.retain(|instance| !is_follower(instance));
    model.dynamics.states.iter_mut().filter(|state| gone.contains(&state.cell)).for_each(|state| state.flow = None);
    for event in &mut model.dynamics.events {
        event.assignments.retain(|part| !gone.contains(&part.0));
        event.emissions.clear();
    }
    Some(model)
}

/// Adds the formulas of [`Total::gains`] to a model.
fn gains(system: &System, question: &Question, model: &mut Model, cell: Cell) -> Vec<(Option<u32>, Instance)> {
    let (dynamics, mut composer) = (&question.model.dynamics, Composer::default());
    let zero = composer.builder.num(0.0);
    let copy = |composer: &mut Composer, formula: Instance| {
        let flat = system.flatten(&[formula]);
        composer.copy(&flat.expr, &flat.cells, Some((cell, zero)))
    };
    let flow = system.position(cell).and_then(|at| dynamics.states[at].flow);
    let mut gains: Vec<(Option<u32>, Id)> = Vec::from_iter(flow.map(|flow| (None, copy(&mut composer, flow))));
    for ((number, event), &rate) in (0..).zip(&dynamics.events).zip(&system.rates) {
        let (Some(part), Some(rate)) = (event.assignments.iter().find(|part| part.0 == cell), rate) else { continue };
        let (rate, step) = (copy(&mut composer, rate), copy(&mut composer, part.1));
        let (gain, fires) =
            (composer.builder.binary(Binary::Mul, rate, step), composer.builder.binary(Binary::Lt, zero, rate));
        let guard = event.guard.map(|guard| copy(&mut composer, guard));
        let tests = [fires].into_iter().chain(guard);
        gains.push((Some(number), tests.fold(gain, |gain, test| composer.builder.add(Node::If(test, gain, zero)))));
    }
    let formula = |(event, root)| (event, composer.finish(model, TemplateKind::Formula, &[root], &question.place));
    gains.into_iter().map(formula).collect()
}

/// Whether the question asks for the mean of an item, and for nothing else of it.
pub fn is_mean(question: &Question, item: usize) -> bool {
    matches!(question.verb, Verb::Mean | Verb::Prob) && tally::measure_of(question, item) == Measure::Mean
}

impl Rewards {
    /// For a statistic `at first`, or for the mean of a total at some times.
    pub fn of(system: &System, question: &Question, settings: &Settings, budget: &Budget) -> Result<Option<Rewards>> {
        let ending = Ending::new(system, question);
        let reads_total = || {
            ending
                .flat
                .cells
                .iter()
                .any(|&cell| system.position(cell).is_some() && is_total(system, &question.model, cell))
        };
        // Whether to take the totals that are read out of the chain, in the order to try.
        let ways: &[bool] = match system.target {
            _ if system.aging_event().is_some() => &[],
            Some(condition) if system.may_read_clock(condition) => &[],
            Some(_) => &[true, false],
            None if system.net.conditions().is_empty() && reads_total() => &[true],
            None => &[],
        };
        for &takes_totals in ways {
            let Some(reduced) = Reduced::of(system, question, takes_totals) else { continue };
            let Some(shapes) = reduced.item_shapes(system, question, &ending) else { continue };
            let net = Net::new(&reduced.model, settings, budget)?;
            if is_chain(&net, &reduced.model) && (system.target.is_some() || !reduced.totals.is_empty()) {
                return Ok(Some(Rewards { reduced, net, shapes }));
            }
        }
        Ok(None)
    }

    pub fn totals(&self) -> &[Total] {
        &self.reduced.totals
    }

    /// Its model, with the inputs that the whole has now.
    pub fn model(&self, whole: &Model) -> Model {
        let mut model = self.reduced.model.clone();
        model.values.clone_from(&whole.values);
        model
    }
}

impl Reduced {
    /// There are none unless the chain can give what is asked of each item.
    fn item_shapes(&self, system: &System, question: &Question, ending: &Ending) -> Option<Vec<Shape>> {
        let (flat, is_first) = (&ending.flat, system.target.is_some());
        let leaf = |node: Node, time: Shape| match node {
            Node::Slot(slot) => Some(self.shape_of(system, flat.cells[slot as usize], time)),
            _ => None,
        };
        let at_a_time = shape::shapes(&flat.expr, |_, node| leaf(node, Shape::Fixed));
        let deadlines = ending.deadlines();
        let is_deadline = |id: Id| deadlines.iter().any(|own| own.0 == id && at_a_time[own.1 as usize] == Shape::Fixed);
        let at_first =
            shape::shapes(
                &flat.expr,
                |id, node| if is_deadline(id) { Some(Shape::Present) } else { leaf(node, Shape::Linear) },
            );
        let shapes = if is_first { &at_first } else { &at_a_time };
        let (items, conditions) = flat.expr.roots.split_at(ending.width);
        let suits = |(item, &root): (usize, &Id)| match shapes[root as usize] {
            Shape::Fixed | Shape::Present => true,
            Shape::Other => false,
            _ if question.verb == Verb::Marginal => false,
            shape if is_mean(question, item) => is_first || shape == Shape::Linear,
            // The whole law of the time itself is known.
            _ => at_a_time[root as usize] == Shape::Fixed && tally::measure_of(question, item) != Measure::Prob,
        };
        let is_suited =
            items.iter().enumerate().all(suits) && conditions.iter().all(|&id| shapes[id as usize] <= Shape::Present);
        is_suited.then(|| items.iter().map(|&id| shapes[id as usize]).collect())
    }
}
