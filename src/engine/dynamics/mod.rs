//! Models in continuous time: flows, events, and their steady state.
//!
//! A plan chooses its [`Route`] from the model's structure. Only whether a chain is small enough to list depends
//! on the inputs, so each run tries that first where it might serve.

mod chain;
mod check;
mod equilibrium;
mod explain;
mod long_run;
mod passage;
mod paths;
mod perfect;
pub mod readings;
mod readout;
mod reward;
mod simulate;
mod system;

use chain::{CUT_CHAIN, Chain, Part, Steady, is_chain};
use check::Using;
use long_run::LONG_RUNS;
use paths::Task;
use perfect::{Forms, History, Method};
use reward::Rewards;
use simulate::Circuit;
use system::{Halt, System};

use super::Engine;
use crate::answer::tally::Tally;
use crate::answer::{Finding, Guarantee, Status, Step};
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::base::{Settings, Verb};
use crate::model::{Model, Question, When};

enum Route {
    /// The one path of a model without chance, to the times asked about.
    Path,
    /// That path, to where it stops.
    Rest,
    Traces(f64),
    Draws,
    Perfect(Forms),
    LongRuns,
    Asymptote,
}

struct Simulation {
    system: System,
    circuit: Circuit,
    route: Route,
    /// The discrete part, where it is autonomous and the route may use that.
    part: Option<Part>,
    /// Whether the chain of the part, or else of the whole model, can give the answer by itself.
    is_listed: bool,
    /// Whether long runs may stand in for envelopes that cannot serve.
    may_run_long: bool,
    /// A chain that is tried before all else, for `at first` and for the means of totals.
    rewards: Option<Rewards>,
}

/// Puts a question in place of one about totals in the long run.
struct Averaged {
    question: Question,
    engine: Box<dyn Engine>,
}

pub fn plan(question: &Question, settings: &Settings, budget: &Budget) -> Result<Box<dyn Engine>> {
    check::verb(question)?;
    let (using, model) = (check::method(question)?, &question.model);
    let mut system = System::new(model, settings, budget)?;
    system.target = question.timing.first();
    check::clauses(question, &system, using)?;
    let is_steady = matches!(question.timing.when, Some(When::Steady { .. }));
    if is_steady && let Some(question) = reward::averages(&system, question) {
        return Ok(Box::new(Averaged { engine: plan(&question, settings, budget)?, question }));
    }
    let is_certain = question.verb == Verb::Solve || !system.is_random();
    let route = match (using, question.timing.until) {
        (Using::Forward, _) if is_steady => Route::LongRuns,
        (Using::Asymptote, _) => Route::Asymptote,
        (Using::Planner, _) if is_steady && is_certain => Route::Rest,
        _ if is_steady => Route::Perfect(Forms::new(&system, model, settings, budget)?),
        (_, Some(until)) => Route::Traces(until),
        _ if is_certain => Route::Path,
        _ => Route::Draws,
    };
    let may_list = match route {
        Route::Draws => using == Using::Planner && question.verb != Verb::Sample,
        Route::Perfect(_) => using == Using::Planner,
        _ => false,
    };
    let rewards = if may_list && !is_steady { Rewards::of(&system, question, settings, budget)? } else { None };
    let may_list = may_list && system.target.is_none();
    let is_whole = is_chain(&system.net, model);
    let needs_part = using == Using::Asymptote || (may_list && !is_whole);
    let part = if needs_part { Part::of(&system, model, settings, budget)? } else { None };
    let asked = [&Tally::formulas(question), system.net.conditions()].concat();
    let is_enough = part.is_some() && question.verb != Verb::Sample && Part::decides(&system, model, &asked);
    if using == Using::Asymptote {
        check::asymptote(model, &system, part.is_some())
            .map_err(|error| question.using.iter().fold(error, |error, using| error.or_in(&using.1)))?;
    }
    let (circuit, is_listed) = (Circuit::new(&system, model, budget)?, may_list && (is_whole || is_enough));
    let may_run_long = using == Using::Planner && check::clauses(question, &system, Using::Forward).is_ok();
    Ok(Box::new(Simulation { system, circuit, route, part, is_listed, may_run_long, rewards }))
}

impl Engine for Averaged {
    fn steps(&self, _: &Question) -> Vec<Step> {
        let step = Step::new("rewrite", "each total over `time` as its rate of growth".into());
        [step].into_iter().chain(self.engine.steps(&self.question)).collect()
    }

    fn run(&mut self, whole: &Question, settings: &Settings, budget: &Budget) -> Result<Finding> {
        self.question.model.values.clone_from(&whole.model.values);
        self.question.skip = whole.skip;
        self.engine.run(&self.question, settings, budget)
    }
}

impl Engine for Simulation {
    fn steps(&self, question: &Question) -> Vec<Step> {
        explain::steps(self, question)
    }

    fn run(&mut self, question: &Question, settings: &Settings, budget: &Budget) -> Result<Finding> {
        let task = Task { system: &self.system, circuit: &self.circuit, question, settings, budget };
        let (guarantee, method) = match self.route {
            Route::Perfect(_) => (Guarantee::Exact, "steady state"),
            Route::LongRuns => (Guarantee::Estimate, LONG_RUNS),
            Route::Asymptote => (Guarantee::Approximate, "asymptote"),
            _ => (Guarantee::Numeric, "integration"),
        };
        let mut answer = match self.answer(task) {
            Ok(answer) => answer,
            Err(Halt::Error(error)) => return Err(error),
            Err(Halt::Stuck(notes)) => Finding::unknown(guarantee, method, notes),
        };
        let runs_cannot_help = answer.method == LONG_RUNS || answer.method == CUT_CHAIN;
        if answer.status == Status::Unknown && matches!(self.route, Route::Perfect(_)) && !runs_cannot_help {
            answer.notes.push("Add `using forward` for an estimate from long runs, or ask `at` a late time.".into());
        }
        Ok(answer)
    }
}

impl Simulation {
    fn answer(&self, task: Task) -> Result<Finding, Halt> {
        let whole = &task.question.model;
        if let Some(rewards) = &self.rewards {
            let model = rewards.model(whole);
            let mut chain = Chain::new(&rewards.net, &model, task.budget)?;
            let answer = match self.system.target {
                Some(condition) => chain.until(condition).at_first(task, rewards, condition)?,
                None => chain.totals_at_times(task, rewards.totals())?,
            };
            if let Some(answer) = answer {
                return Ok(answer);
            }
        }
        let own = self.part.as_ref().map(|part| (&part.net, part.model(whole)));
        let (net, model) = own.as_ref().map_or((&self.system.net, whole), |own| (own.0, &own.1));
        let chain = || Chain::new(net, model, task.budget);
        match &self.route {
            Route::Path if let Some(condition) = self.system.target => task.first_of_path(condition),
            Route::Draws if let Some(condition) = self.system.target => Ok(task.first_of_draws(condition)?),
            Route::Path => task.follow(),
            Route::Rest => task.equilibrium(),
            Route::Traces(until) => Ok(task.traces(*until)?),
            Route::LongRuns => task.long_runs(),
            Route::Draws => match self.is_listed.then(|| chain()?.at_times(task)).transpose()? {
                Some(Some(answer)) => Ok(answer),
                Some(None) => Ok(too_large(task.simulate()?)),
                None => Ok(task.simulate()?),
            },
            Route::Perfect(forms) => {
                let mut suspicion = None;
                if self.is_listed {
                    match chain()?.steady(task)? {
                        Steady::Found(answer) => return Ok(answer),
                        Steady::TooLarge(note) => suspicion = note,
                    }
                } else if let Some(part) = self.part.as_ref().filter(|_| self.is_driven()) {
                    let mut chain = chain()?;
                    if let Some(law) = chain.stationary()?.filter(|law| law.guarantee == Guarantee::Exact)
                        && !self.runs_long(forms, whole, true)
                    {
                        let history = History::new(&mut chain, &law, part, whole, task.budget)?;
                        return perfect::sample(task, forms, Method::Backward(&history));
                    }
                }
                if self.runs_long(forms, whole, false) {
                    return match task.long_runs() {
                        Ok(answer) => Ok(if self.is_listed { too_large(answer) } else { answer }),
                        Err(Halt::Stuck(notes)) => {
                            let notes = suspicion.into_iter().chain(notes).collect();
                            Ok(Finding::unknown(Guarantee::Estimate, LONG_RUNS, notes))
                        }
                        Err(error) => Err(error),
                    };
                }
                let discrete_first = self.part.is_some() && !self.circuit.flows.is_empty();
                let answer = perfect::sample(task, forms, Method::Envelopes { discrete_first })?;
                Ok(if self.is_listed && task.question.verb != Verb::Sample { too_large(answer) } else { answer })
            }
            Route::Asymptote => {
                let mut chain = chain()?;
                let note = "The discrete states have too many values to list. Leave `using` out.";
                let law = chain.stationary()?.ok_or_else(|| Halt::Stuck(vec![note.into()]))?;
                let mut question = task.question.clone();
                question.model.dynamics.events.clear();
                let system = System::new(&question.model, task.settings, task.budget)?;
                let circuit = Circuit::new(&system, &question.model, task.budget)?;
                chain.asymptote(task, Task { system: &system, circuit: &circuit, question: &question, ..task }, &law)
            }
        }
    }

    fn runs_long(&self, forms: &Forms, model: &Model, is_driven: bool) -> bool {
        self.may_run_long && forms.obstacle(&self.system, model, is_driven).is_some()
    }

    /// Whether the discrete part can be run backward, if it is small enough.
    fn is_driven(&self) -> bool {
        self.part.as_ref().is_some_and(|part| part.drives) && !self.system.net.forward().is_random()
    }
}

fn too_large(mut answer: Finding) -> Finding {
    answer.notes.insert(0, "The chain of states is too large to solve exactly.".into());
    answer
}
