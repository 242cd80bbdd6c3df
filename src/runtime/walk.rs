//! Walks a plan. Each engine is prepared once, and keeps what it learns from one run to the next.

use super::forecast::{self, Rare};
use super::inner::Inner;
use super::{fit, functions, nested, posterior, product, proxels, rates, readings};
use crate::answer::{Data, Finding, Graph, Guarantee, Status, Step};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::{Settings, Verb};
use crate::engine::{Engine, Prepare, dynamics, equations, factor, gaussian, montecarlo};
use crate::model::{Cell, Question, Role};
use crate::plan::{self, Method, Part, Plan, Planned};

/// A plan that is ready to run.
pub struct Walker {
    plan: Plan,
    parts: Parts,
}

struct Parts {
    questions: Vec<Option<Question>>,
    engines: Vec<((Method, Part), Box<dyn Engine>)>,
    /// By the number of a check: the inputs that it read when it last passed.
    passed: Vec<Option<Vec<(Cell, u64)>>>,
}

/// One run of a plan, or of a check in it.
#[derive(Clone, Copy)]
struct Run<'a> {
    whole: &'a Question,
    settings: &'a Settings,
    budget: &'a Budget,
    /// In a check, a question that is refused only makes way for the next.
    is_check: bool,
}

impl Run<'_> {
    /// In a check, an error becomes one that blames no declaration.
    fn refusal(self, error: Error) -> Error {
        if self.is_check && error.stop().is_none() { Error::new(error.message()) } else { error }
    }
}

fn prepare(method: Method, question: &Question, settings: &Settings, budget: &Budget) -> Result<Box<dyn Engine>> {
    let prepare: Prepare = match method {
        Method::Fit => fit::plan,
        Method::Search => nested::plan,
        Method::Readings => readings::plan,
        Method::Monotone => functions::plan,
        Method::Rates => rates::plan,
        Method::Proxels => proxels::plan,
        Method::Dynamics => dynamics::plan,
        Method::Posterior => posterior::plan,
        Method::Gaussian => gaussian::plan,
        Method::Sampling => montecarlo::plan,
        Method::Factors => |question, settings, budget| factor::plan(question, equations::plan, settings, budget),
        Method::Equations => equations::plan,
        Method::Evaluation => crate::engine::evaluation::plan,
    };
    prepare(question, settings, budget)
}

impl Walker {
    pub fn new(whole: &Question, settings: &Settings, budget: &Budget) -> Result<Walker> {
        let Planned { plan, parts: questions } = plan::plan(whole, settings, budget)?;
        let mut parts = Parts { passed: vec![None; questions.len()], questions, engines: Vec::new() };
        // What an engine refuses is an error of the query, even for `explain`.
        for (method, part) in first_runs(&plan) {
            parts.engine(method, part, Run { whole, settings, budget, is_check: false })?;
        }
        Ok(Walker { plan, parts })
    }

    pub fn run(&mut self, whole: &Question, settings: &Settings, budget: &Budget) -> Result<Finding> {
        for own in self.parts.questions.iter_mut().flatten() {
            own.model.values[..whole.model.values.len()].copy_from_slice(&whole.model.values);
            own.timing.tracks.clone_from(&whole.timing.tracks);
            own.skip = whole.skip;
        }
        self.parts.run(&self.plan, Run { whole, settings, budget, is_check: false })
    }

    /// The plan as a tree.
    pub fn steps(&self, whole: &Question) -> Vec<Step> {
        self.parts.steps(&self.plan, whole)
    }

    /// The picture of the engine that answers, or else the steps in a row.
    pub fn graph(&self, whole: &Question) -> Graph {
        match first_runs(&self.plan)[..] {
            [(method, part)] if let Some(engine) = self.parts.prepared(method, part) => {
                engine.graph(self.parts.question(part, whole))
            }
            _ => Graph::of_steps(self.steps(whole)),
        }
    }
}

/// The engines that run whatever happens, apart from those of checks.
fn first_runs(plan: &Plan) -> Vec<(Method, Part)> {
    match plan {
        &Plan::Run(method, part) => vec![(method, part)],
        Plan::FirstProved(plans) => first_runs(&plans[0]),
        Plan::Rewritten(_, then) | Plan::Require { then, .. } => first_runs(then),
        Plan::Product(.., plans) => plans.iter().flat_map(first_runs).collect(),
        Plan::Then(first, next) => [first_runs(first), vec![(Method::Sampling, *next)]].concat(),
    }
}

impl Parts {
    fn question<'a>(&'a self, part: Part, whole: &'a Question) -> &'a Question {
        self.questions[part].as_ref().unwrap_or(whole)
    }

    fn prepared(&self, method: Method, part: Part) -> Option<&dyn Engine> {
        self.engines.iter().find(|engine| engine.0 == (method, part)).map(|engine| &*engine.1)
    }

    /// The engine's place in the list.
    fn engine(&mut self, method: Method, part: Part, run: Run) -> Result<usize> {
        if let Some(at) = self.engines.iter().position(|engine| engine.0 == (method, part)) {
            return Ok(at);
        }
        let engine = prepare(method, self.question(part, run.whole), run.settings, run.budget)?;
        self.engines.push(((method, part), engine));
        Ok(self.engines.len() - 1)
    }

    fn run(&mut self, plan: &Plan, run: Run) -> Result<Finding> {
        match plan {
            &Plan::Run(method, part) => {
                let at = self.engine(method, part, run).map_err(|error| run.refusal(error))?;
                let question = self.questions[part].as_ref().unwrap_or(run.whole);
                let answer = self.engines[at].1.run(question, run.settings, run.budget);
                // With time, a relation that fails is an error, where it would otherwise leave no solution.
                answer.map_err(|error| if method == Method::Dynamics { error } else { run.refusal(error) })
            }
            Plan::FirstProved(plans) => self.first_proved(plans, run),
            Plan::Rewritten(_, then) => self.run(then, run),
            Plan::Require { checks, then } => {
                let mut answer = self.run(then, run)?;
                for check in checks {
                    self.check(check, &mut answer, run)?;
                }
                Ok(answer)
            }
            Plan::Product(part, combination, plans) => {
                let (seed, notes) = shared_seed(run);
                let ask = |(number, plan): (u64, &Plan)| self.run_on_stream(plan, seed.wrapping_add(number << 32), run);
                let answers = (0..).zip(plans).map(ask).collect::<Result<Vec<Finding>>>()?;
                let mut answer = product::combined(self.question(*part, run.whole), combination, answers);
                answer.notes.extend(notes.into_iter().filter(|_| answer.guarantee == Guarantee::Estimate));
                Ok(answer)
            }
            Plan::Then(first, next) => self.relay(first, *next, run),
        }
    }

    fn first_proved(&mut self, plans: &[Plan], run: Run) -> Result<Finding> {
        let mut outcome = None;
        for plan in plans {
            match self.run(plan, run) {
                Ok(answer) if answer.status == Status::Unknown => outcome = Some(Ok(answer)),
                Err(error) if run.is_check && is_refusal(&error) => outcome = outcome.or(Some(Err(error))),
                settled => return settled,
            }
        }
        outcome.expect("every question has a method")
    }

    /// Makes the answer `none` if a part that was left out has no solution, and `unknown` if that cannot be told.
    fn check(&mut self, check: &Plan, answer: &mut Finding, run: Run) -> Result<()> {
        let part = first_runs(check)[0].1;
        let is_same = |&(cell, bits): &(Cell, u64)| run.whole.model.value(cell).to_bits() == bits;
        // An optimum may be `none` for being unbounded, which it is not if the rest has no solution.
        let is_settled = answer.status == Status::None && !matches!(run.whole.verb, Verb::Minimize | Verb::Maximize);
        if is_settled || self.passed[part].as_ref().is_some_and(|inputs| inputs.iter().all(is_same)) {
            return Ok(());
        }
        match self.run(check, Run { is_check: true, ..run }) {
            Ok(own) if own.status == Status::Ok => {
                let model = &self.question(part, run.whole).model;
                let read = model.members().chain(model.dynamics.instances()).flat_map(|instance| model.cells(instance));
                let is_input = |&&cell: &&Cell| run.whole.model.roles.get(cell as usize) == Some(&Role::Input);
                self.passed[part] =
                    Some(read.filter(is_input).map(|&cell| (cell, model.value(cell).to_bits())).collect());
            }
            Ok(own) if own.status == Status::None => *answer = Finding { data: Data::Nothing, ..own },
            Ok(own) => {
                answer.status = Status::Unknown;
                answer.notes.push("This holds if the rest of the model has a solution, and none was found.".into());
                answer.notes.extend(own.notes);
            }
            Err(error) if !is_refusal(&error) => return Err(error),
            Err(error) => answer
                .notes
                .push(format!("The rest of the model was left out, and cannot be checked: {}.", error.message())),
        }
        Ok(())
    }

    /// Runs a plan whose draws must not be those of another.
    fn run_on_stream(&mut self, plan: &Plan, seed: u64, run: Run) -> Result<Finding> {
        for (_, part) in first_runs(plan) {
            self.questions[part].iter_mut().for_each(|question| question.seed = Some(seed));
        }
        self.run(plan, run)
    }

    fn relay(&mut self, first: &Plan, next: Part, run: Run) -> Result<Finding> {
        let (seed, notes) = shared_seed(run);
        let mut drawn = self.run_on_stream(first, !seed, run)?;
        let (posterior, mut rare) = (self.question(first_runs(first)[0].1, run.whole), None);
        if drawn.guarantee == Guarantee::Exact && forecast::seeks_rare(self.question(next, run.whole)) {
            rare = Rare::find(posterior, run.settings, run.budget)?;
        }
        if let Some(own) = &rare {
            match Inner::new(own.tilted(posterior), run.settings, run.budget)?.ask(run.settings, run.budget)? {
                tilted if tilted.status == Status::Ok && tilted.guarantee == Guarantee::Exact => {
                    drawn.data = tilted.data
                }
                _ => {
                    drawn.notes.push("Some outcomes are too rare to be drawn, so a mean may be far out.".into());
                    rare = None;
                }
            }
        }
        let question = self.questions[next].as_mut().expect("the second part of a relay has a question of its own");
        let (Status::Ok, Data::Draws(draws)) = (drawn.status, std::mem::replace(&mut drawn.data, Data::Nothing)) else {
            return Ok(drawn);
        };
        question.supplied.values = draws.into_values().collect();
        let draws = question.supplied.values.chunks(question.supplied.cells.len());
        question.supplied.log_weights = draws.filter_map(|values| Some(rare.as_ref()?.log_weight(values))).collect();
        question.supplied.write(0, &mut question.model.values);
        let mut answer = self.run_on_stream(&Plan::Run(Method::Sampling, next), seed, run)?;
        answer.guarantee = answer.guarantee.max(drawn.guarantee);
        answer.method = format!("{}, then {}", drawn.method, answer.method);
        answer.notes.extend(drawn.notes.into_iter().chain(notes));
        Ok(answer)
    }

    fn steps(&self, plan: &Plan, whole: &Question) -> Vec<Step> {
        let node = |name, detail: String, children: Vec<Step>| {
            [Step::new(name, detail)].into_iter().chain(children.into_iter().map(Step::indented)).collect()
        };
        let all = |plans: &[Plan]| plans.iter().flat_map(|plan| self.steps(plan, whole)).collect::<Vec<Step>>();
        match plan {
            &Plan::Run(method, part) => {
                let question = self.question(part, whole);
                let own = self.prepared(method, part).map_or(Vec::new(), |engine| engine.steps(question));
                node("run", format!("{} by {}", describe(question, part), method.name()), own)
            }
            Plan::FirstProved(plans) => node("try", "each of these, until one settles it".into(), all(plans)),
            Plan::Rewritten(text, then) => node("rewrite", text.to_string(), self.steps(then, whole)),
            Plan::Require { checks, then } => {
                let check = |check| {
                    node("check", "that a part which is left out has a solution".into(), self.steps(check, whole))
                };
                let children: Vec<Vec<Step>> = checks.iter().map(check).collect();
                let children = self.steps(then, whole).into_iter().chain(children.into_iter().flatten()).collect();
                node("slice", "keep the part of the model that the query reads".into(), children)
            }
            Plan::Product(.., plans) => {
                node("product", format!("combine the means of {} independent parts", plans.len()), all(plans))
            }
            Plan::Then(first, next) => {
                let children = all(&[(**first).clone(), Plan::Run(Method::Sampling, *next)]);
                let how = if forecast::seeks_rare(self.question(*next, whole)) {
                    ", its rare outcomes more often"
                } else {
                    ""
                };
                node("then", format!("draw from the first part{how}, and carry each draw on in the second"), children)
            }
        }
    }
}

/// Whether an error is about the question that was put, and neither a limit nor the fault of some declaration.
fn is_refusal(error: &Error) -> bool {
    error.stop().is_none() && error.place().is_none()
}

/// The seed from which the parts' own are made, and the note that says which it is.
fn shared_seed(run: Run) -> (u64, Vec<String>) {
    let mut notes = Vec::new();
    (run.settings.seed(run.whole, &mut notes), notes)
}

fn describe(question: &Question, part: Part) -> String {
    let model = &question.model;
    let unknowns =
        (0..model.roles.len() as Cell).filter(|&cell| model.is_unknown(cell) && model.dynamics.clock != Some(cell));
    match plan::names(model, unknowns) {
        names if part == plan::WHOLE || names.is_empty() => format!("`{}`", question.verb.word()),
        names => format!("`{}` on {names},", question.verb.word()),
    }
}
