//! `bounds` that hold for every admissible function, and for every value of the inputs that are intervals.
//!
//! `equations` puts relations in the functions' place, and leaves the rest to the search over boxes. `flow`
//! carries boxes through time by `barrier` and `zonotope`, which evaluate a `program` in a `frame`.

mod band;
mod barrier;
mod block;
mod chain;
mod equations;
mod flow;
mod frame;
mod pilot;
mod program;
mod refine;
mod relax;
mod zonotope;

use super::calls::{Call, relate};
use crate::answer::{Data, Finding, Guarantee, Status};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::{Settings, phrase};
use crate::engine::{Engine, Prepare};
use crate::expr::{Binary, Id, Node};
use crate::model::Composer;
use crate::model::{self, Cell, Instance, Law, Model, Question, TemplateKind, When};
use crate::simulate::forward::members;

/// How far beyond the true extreme an end may lie, relative to its size.
const TOLERANCE: f64 = 1e-3;

/// `relaxed` answers `bounds` of a model that has no calls.
pub fn plan(
    mut question: Question,
    calls: Vec<Call>,
    relaxed: Prepare,
    settings: &Settings,
    budget: &Budget,
) -> Result<Box<dyn Engine>> {
    check_clauses(&question)?;
    // What was drawn is now as free as an instrument is.
    question.instruments = forget_chances(&mut question.model)?;
    Ok(match question.model.dynamics.clock {
        Some(_) => Box::new(flow::FlowBounds::new(question, &calls, settings, budget)?),
        None => Box::new(equations::EquationBounds { question, calls, relaxed }),
    })
}

fn check_clauses(question: &Question) -> Result<()> {
    let timing = &question.timing;
    let clauses = [
        ("using", question.using.is_some()),
        ("draws", question.draws.is_some()),
        ("seed", question.seed.is_some()),
        ("step", timing.step.is_some()),
        ("prune", timing.prune.is_some()),
        ("until", timing.until.is_some()),
        ("given trace", timing.log.is_some()),
    ];
    if let Some((clause, _)) = clauses.iter().find(|clause| clause.1) {
        return Err(Error::new(format!("this `bounds` takes no `{clause}`"))
            .with_hint("it holds for every case, and picks its own steps; leave the clause out"));
    }
    if let Some(event) = question.model.dynamics.events.first() {
        return Err(Error::new(format!("`bounds` goes through flows, but not through the event `{}`", event.name))
            .with_hint("ask `summary` or `prob`, or write the change into a flow with `if`"));
    }
    if question.model.dynamics.clock.is_some() && !matches!(timing.when, Some(When::At(_) | When::Each(_))) {
        return Err(Error::new("`bounds` through a flow needs a finite time")
            .with_hint("write `at 5`, or `at linspace(0, 5, 11)`"));
    }
    Ok(())
}

/// Lets each draw take any value in its law's support, and drops the weights. Gives the cells that were drawn.
fn forget_chances(model: &mut Model) -> Result<Vec<Cell>> {
    let instances = members(model)?;
    let draws = instances.iter().filter(|&&instance| model.template(instance).law.is_some());
    let drawn = draws.map(|&draw| model.cells(draw)[0]).collect();
    (model.instances, model.parts) = Default::default();
    for instance in instances {
        let template = model.templates[instance.template as usize].clone();
        match (&template.kind, &template.law) {
            (TemplateKind::Equation { .. } | TemplateKind::Relation, _) => model.instances.push(instance),
            (_, Some(law)) => (0..2).for_each(|side| {
                relate(model, &model.site(instance).place.clone(), |composer, model| {
                    let (end, x) =
                        (support(law, side, composer, model, instance)?, composer.cell(model.cells(instance)[0]));
                    Some(composer.within(side, end, x))
                })
            }),
            _ => {}
        }
    }
    Ok(drawn)
}

/// The lower or the upper end of a law's support, if it has one that its cell's domain may not show.
fn support(law: &Law, side: usize, composer: &mut Composer, model: &Model, draw: Instance) -> Option<Id> {
    let node = |composer: &mut Composer, id: Id| {
        composer.copy(&model.template(draw).expr.part(&[id]), model.cells(draw), None)
    };
    let ends: Vec<Id> = match law {
        Law::Named(law, parameters) => match law.support()[side] {
            model::End::Parameter(at) => vec![node(composer, parameters[at])],
            model::End::Number(x) => vec![x.is_finite().then(|| composer.builder.num(x))?],
        },
        Law::Listed(_) | Law::Compound(_) => return None,
        Law::Weighted(entries) => entries.iter().map(|entry| node(composer, entry.0)).collect(),
        Law::Pieces(arms, last) => {
            let mut end = support(last, side, composer, model, draw)?;
            for (condition, arm) in arms.iter().rev() {
                let (condition, own) = (node(composer, *condition), support(arm, side, composer, model, draw)?);
                end = composer.builder.add(Node::If(condition, own, end));
            }
            vec![end]
        }
    };
    ends.into_iter().reduce(|a, b| composer.builder.binary([Binary::Min, Binary::Max][side], a, b))
}

/// One end of a range. A lower end is negated, so that for both, greater is further out.
#[derive(Clone, Copy, Debug)]
struct End {
    /// No solution lies beyond it. It is `-inf` if there is no solution.
    bound: f64,
    /// How far some solution is known to reach, or `-inf`.
    reached: f64,
    is_tight: bool,
}

const SIGNS: [f64; 2] = [-1.0, 1.0];

/// The answer from the two ends of each item, for each of the question's times in turn.
fn answer(question: &Question, method: &str, ends: &[[End; 2]], advice: &str) -> Finding {
    let is_empty = |pair: &[End; 2]| pair.iter().any(|end| end.bound == f64::NEG_INFINITY);
    if !ends.is_empty() && ends.iter().all(is_empty) {
        let note = "Nothing that the model allows meets all its conditions and is defined there.";
        return Finding::none(method, vec![note.into()]);
    }
    let range =
        |pair: &[End; 2]| [0, 1].map(|side| if is_empty(pair) { f64::NAN } else { SIGNS[side] * pair[side].bound });
    let mut answer = Finding::ok(Guarantee::Exact, method, Data::Bounds(ends.iter().map(range).collect()));
    let count = question.outputs.len();
    let mut noted = vec![false; count];
    for (at, pair) in ends.iter().enumerate().rev() {
        let (name, time) = (&question.outputs[at % count].name, question.timing.each().map(|times| times[at / count]));
        if is_empty(pair) || pair.iter().all(|end| end.is_tight) {
            continue;
        }
        if pair.iter().any(|end| !end.is_tight && end.bound.is_infinite()) {
            answer.status = Status::Unknown;
        }
        if !std::mem::replace(&mut noted[at % count], true) {
            let when = time.map_or(String::new(), |time| format!(" at time {}", phrase::number(time)));
            let found = match [0, 1].map(|side| SIGNS[side] * pair[side].reached) {
                [lo, hi] if lo <= hi => {
                    format!(": the cases that were tried reach [{}, {}]", phrase::number(lo), phrase::number(hi))
                }
                _ => String::new(),
            };
            answer.notes.push(format!("The bounds of `{name}`{when} hold, but may be wider than need be{found}."));
        }
    }

    answer.notes.reverse();
    answer.notes.extend((!answer.notes.is_empty() && !advice.is_empty()).then(|| advice.to_owned()));
    answer
}
