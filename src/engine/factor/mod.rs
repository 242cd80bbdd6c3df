//! The engine for finite models, random or relational.
//!
//! It follows Benveniste, Levy, Fabre and Le Guernic, "A calculus of stochastic systems". `compile` turns
//! the model into a network of tables, `problem` applies the evidence and eliminates the free
//! variables, and each of the `verbs` puts its question to `solver::infer`.
//!
//! Which values are zero decides the method, so each run compiles again. That takes linear time, and
//! the search for an order of elimination is not repeated.

mod compile;
mod conflict;
mod explain;
mod problem;
mod verbs;

use compile::{Compiler, Options};
use verbs::Task;

use super::{Engine, Prepare};
use crate::answer::{Data, Finding, Graph, Guarantee, Step};
use crate::base::budget::{Budget, Limits};
use crate::base::error::{Error, Result};
use crate::base::{Settings, Verb};
use crate::model::{Cell, Question};
use crate::solver::infer::{self, Halt, Job, Orders};

/// `solve` leaves a model to the engine for equations if an unknown has more values.
const MOST_CHOICES: usize = 10_000;

/// Whether this is a `solve` of finite choices and what follows from those.
pub fn suits_choices(question: &Question) -> bool {
    let model = &question.model;
    if question.verb != Verb::Solve || question.using.is_some() || model.is_random() {
        return false;
    }
    let unknowns = || (0..model.values.len() as Cell).filter(|&cell| model.is_unknown(cell));
    let is_choice = |cell: Cell| model.domain(cell).size().is_some_and(|size| size <= MOST_CHOICES);
    if !unknowns().any(is_choice) {
        return false;
    }
    let mut is_defined = vec![false; model.values.len()];
    let defined = model.members().filter_map(|instance| model.defined_by(instance));
    defined.for_each(|cell| is_defined[cell as usize] = true);
    let mut open = unknowns().filter(|&cell| !is_defined[cell as usize]).peekable();
    open.peek().is_some() && open.all(is_choice)
}

/// `blocks` solves simultaneous equations in real unknowns.
pub fn plan(question: &Question, blocks: Prepare, settings: &Settings, budget: &Budget) -> Result<Box<dyn Engine>> {
    use Verb::*;
    let methods: &[&str] = match question.verb {
        Sample | Prob | Mean | Marginal | Summary => &["gibbs", "importance"],
        Loglik => &["importance"],
        Argmax => &["search"],
        _ => &[],
    };
    if let Some((word, place)) = question.using.as_ref().filter(|using| !methods.contains(&&*using.0)) {
        let known: Vec<String> = methods.iter().map(|method| format!("`using {method}`")).collect();
        let hint = if known.is_empty() { "leave `using` out".into() } else { format!("write {}", known.join(" or ")) };
        let message = format!("`{}` has no method `{word}` for a finite model", question.verb.word());
        return Err(Error::new(message).with_hint(hint).or_in(place));
    }
    Ok(Box::new(Inference {
        blocks,
        settings: settings.clone(),
        limits: budget.limits().clone(),
        orders: Orders::default(),
    }))
}

struct Inference {
    blocks: Prepare,
    /// As they were when it was made, for `explain`.
    settings: Settings,
    limits: Limits,
    orders: Orders,
}

impl Inference {
    fn describe<T>(&self, question: &Question, describe: impl FnOnce(infer::Outcome<Task>) -> T) -> T {
        let budget = Budget::start(&self.limits);
        let job = Job { budget: &budget, threads: self.settings.threads, orders: &self.orders, keeps_densities: false };
        describe(Task::new(question, Options { settings: &self.settings, blocks: self.blocks }, job))
    }
}

/// It is `Impossible` only if that is proved.
fn answer(question: &Question, options: Options, job: Job) -> infer::Outcome<Finding> {
    let run = |job| match question.other {
        Some(_) => verbs::equivalent(question, options, job),
        None => Task::new(question, options, job).and_then(Task::run),
    };
    match run(job) {
        Err(Halt::Impossible) => {}
        outcome => return outcome,
    }
    let Compiler { may_lack_cases, is_proved, contests, .. } =
        Compiler::new(&question.model, question.verb, options, job)?;
    let reason = match contests {
        _ if !is_proved => "No case fits with the solutions that were found, and the equations may have others.",
        _ if may_lack_cases.into_inner() => "No case has any weight, but some weights may have been rounded to 0.",
        0 => return Err(Halt::Impossible),
        // No point mass can be what was observed, so the densities count after all.
        _ => match run(Job { keeps_densities: true, ..job }) {
            Ok(_) if contests > 1 => {
                "Several observed values could be point masses, but not all at once. Observe which branches were taken."
            }
            outcome => return outcome,
        },
    };
    Err(Halt::Wide(reason.into()))
}

impl Engine for Inference {
    fn steps(&self, question: &Question) -> Vec<Step> {
        self.describe(question, explain::steps)
    }

    fn graph(&self, question: &Question) -> Graph {
        self.describe(question, explain::graph)
    }

    fn run(&mut self, question: &Question, settings: &Settings, budget: &Budget) -> Result<Finding> {
        let job = Job { budget, threads: settings.threads, orders: &self.orders, keeps_densities: false };
        let options = Options { settings, blocks: self.blocks };
        match answer(question, options, job) {
            Ok(answer) => Ok(answer),
            Err(Halt::Error(error)) => Err(error),
            Err(Halt::Impossible) if question.verb == Verb::Count => {
                Ok(Finding::ok(Guarantee::Exact, "propagation", Data::Count(0.0)))
            }
            Err(Halt::Impossible) => {
                let job = Job { keeps_densities: true, ..job };
                let notes = Compiler::new(&question.model, Verb::Loglik, options, job).and_then(conflict::notes);
                Ok(Finding::none("propagation", notes.unwrap_or_else(|_| vec!["No assignment has any weight.".into()])))
            }
            Err(Halt::Wide(reason)) => Ok(Finding::unknown(Guarantee::Numeric, "junction tree", vec![reason])),
        }
    }
}
