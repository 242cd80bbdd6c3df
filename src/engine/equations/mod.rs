//! The engine for equations: `solve`, `goal`, `bounds`, `minimize` and `maximize`.
//!
//! It follows Page, Gensel and Boudis, "Goal-driven simulation". `mcse` turns the equations into steps,
//! and runs them on floats. Each verb has a list of methods, which it tries in turn until one proves its answer.

mod attempts;
mod branch;
mod exchange;
mod explain;
mod extremes;
mod forward;
mod goal;
mod line;
mod local;
mod nearest;
mod optimum;
mod programme;
mod report;
mod scope;
mod shortfall;
mod solve;

pub use exchange::export;

use super::Engine;
use crate::answer::{Finding, Graph, Step};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::{Settings, Verb};
use crate::mcse::classify::Classifier;
use crate::mcse::schedule::Schedule;
use crate::mcse::system::{Source, System};
use crate::model::Question;
use crate::solver::lp::{Backend, Options};

/// The plan for one verb.
trait Task: Send {
    /// The schedule that runs first.
    fn schedule(&self) -> &Schedule;
    /// The methods that follow it, in the order in which they are tried.
    fn methods(&self, system: System, question: &Question) -> Result<Vec<Step>>;
    fn run(&mut self, system: System, question: &Question) -> Result<Finding>;
}

struct Equations {
    source: Source,
    task: Box<dyn Task>,
}

fn source(question: &Question, settings: &Settings, budget: &Budget) -> Result<Source> {
    let model = &question.model;
    budget.afford(60.0 * model.instances.len() as f64 + 50.0 * model.values.len() as f64)?;
    let mut source = Source::new(model, &question.instruments, settings.rewrite);
    if !source.random.is_empty() {
        leave_out_random(question, &mut source, budget)?;
    }
    Ok(source)
}

pub fn plan(question: &Question, settings: &Settings, budget: &Budget) -> Result<Box<dyn Engine>> {
    check_clauses(question)?;
    let source = source(question, settings, budget)?;
    let system = System { model: &question.model, source: &source, budget };
    let task: Box<dyn Task> = match question.verb {
        Verb::Goal => Box::new(goal::GoalSeek::new(system, question)?),
        Verb::Minimize | Verb::Maximize | Verb::Bounds => Box::new(extremes::Optimisation::new(system, question)?),
        _ => Box::new(solve::Solve::new(system)?),
    };
    Ok(Box::new(Equations { source, task }))
}

fn check_clauses(question: &Question) -> Result<()> {
    let backend =
        options(question).backend.filter(|_| matches!(question.verb, Verb::Minimize | Verb::Maximize | Verb::Bounds));
    if let Some((_, place)) =
        question.using.as_ref().filter(|_| backend == Some(Backend::Highs) && !cfg!(feature = "highs"))
    {
        let hint = "install it with `--features highs`, or leave the clause out for the back end that is built in";
        return Err(Error::new("this build of Suppose has no HiGHS").with_hint(hint).or_in(place));
    }
    if let Some((word, place)) = &question.using
        && ((&**word != "newton" && backend.is_none()) || question.using_argument.is_some())
    {
        let argument = if question.using_argument.is_some() { "(..)" } else { "" };
        let error = Error::refusing("", question.verb, &format!(" has no method `{word}{argument}`"));
        return Err(error
            .with_hint("`using newton` skips the proofs; without `using`, the planner picks")
            .or_in(place));
    }
    if question.draws.is_some() || question.seed.is_some() {
        let clause = if question.draws.is_some() { "draws" } else { "seed" };
        return Err(Error::refusing("this ", question.verb, &format!(" draws nothing, so it takes no `{clause}`"))
            .with_hint("leave the clause out, or ask `sample`, `mean` or `prob`"));
    }
    Ok(())
}

impl Engine for Equations {
    fn steps(&self, question: &Question) -> Vec<Step> {
        let budget = Budget::start(&Default::default());
        let system = System { model: &question.model, source: &self.source, budget: &budget };
        let mut steps = vec![explain::rewriting(system)];
        steps.extend(explain::schedule(system, self.task.schedule()));
        steps.extend(self.task.methods(system, question).unwrap_or_default());
        steps
    }

    fn graph(&self, question: &Question) -> Graph {
        let budget = Budget::start(&Default::default());
        explain::graph(System { model: &question.model, source: &self.source, budget: &budget }, self.task.schedule())
    }

    fn run(&mut self, question: &Question, _: &Settings, budget: &Budget) -> Result<Finding> {
        self.task.run(System { model: &question.model, source: &self.source, budget }, question)
    }
}

/// Whether the query asks for numeric methods alone.
fn skips_proofs(question: &Question) -> bool {
    question.using.is_some() && options(question).backend.is_none()
}

/// What the query asks of the search of a programme.
fn options(question: &Question) -> Options {
    let backend = match question.using.as_ref().map(|using| &*using.0) {
        Some("highs") => Some(Backend::Highs),
        Some("microlp") => Some(Backend::Microlp),
        _ => None,
    };
    let shown = [(Verb::Minimize, 1.0), (Verb::Maximize, -1.0)].into_iter().find(|own| own.0 == question.verb);
    Options { backend, within: question.within, shown: shown.map(|own| own.1) }
}

/// Drops what depends on a draw or a weight, unless the query needs it.
fn leave_out_random(question: &Question, source: &mut Source, budget: &Budget) -> Result<()> {
    let (model, system) = (&question.model, System { model: &question.model, source, budget });
    let schedule = Schedule::new(system, &question.instruments, &mut Classifier::default())?;
    let reach = schedule.downstream(system, &source.random, |_| false);
    let mut dropped = vec![false; source.instances.len()];
    reach.steps.iter().flat_map(|&step| schedule.rows_of(step)).for_each(|&row| dropped[row as usize] = true);
    let asked = system.rows().filter(|&row| system.is_asked(row)).map(|row| system.instance(row));
    let items = question.outputs.iter().chain(&question.shown).map(|output| output.formula());
    if let Some(&cell) = asked.chain(items).flat_map(|instance| model.cells(instance)).find(|&&cell| reach.has(cell)) {
        let cause = format!("`{}` is random, so ", model.name(cell));
        return Err(Error::refusing(&cause, question.verb, " has no one value for it")
            .with_hint("ask `sample`, `mean`, `prob` or `argmax`, or fix the random variables with `with`"));
    }
    let mut dropped = dropped.into_iter();
    source.instances.retain(|_| dropped.next() == Some(false));
    (0..).zip(&mut source.unknown).for_each(|(cell, unknown)| *unknown &= !reach.has(cell));
    Ok(())
}
