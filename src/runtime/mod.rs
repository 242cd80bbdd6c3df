//! Runs plans. A [`Job`] is one query: its baselines run first, then its plan is walked, and `assert` checks a `solve`.

mod condition;
mod descent;
mod fit;
mod forecast;
mod functions;
mod inner;
mod nested;
mod posterior;
mod product;
mod proxels;
mod rates;
mod readings;
mod study;
pub mod sweep;
mod walk;

use walk::Walker;

use crate::answer::{Answer, Curve, Finding, Guarantee, Solution, Status, Step};
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::{Settings, Value, Verb};
use crate::expr::Node;
use crate::model::{Baseline, Cell, Output, Question};
use crate::plan::Method;

pub struct Job {
    question: Question,
    walker: Walker,
    baselines: Vec<Prior>,
    studied: Option<study::Studied>,
    /// The instruments' values in the first row of the last run.
    setting: Option<Vec<f64>>,
}

/// The plan for a baseline.
struct Prior {
    job: Job,
    into: Vec<Cell>,
    optional: bool,
    /// Its guarantee, while its values are up to date.
    done: Option<Guarantee>,
}

impl Job {
    pub fn new(mut question: Question, settings: &Settings, budget: &Budget) -> Result<Job> {
        let studied = study::prepare(&mut question).map_err(|error| error.or_in(&question.place))?;
        let mut baselines = Vec::new();
        for Baseline { question, into, optional } in std::mem::take(&mut question.baselines) {
            match Job::new(question, settings, budget) {
                Ok(job) => baselines.push(Prior { job, into, optional, done: None }),
                Err(error) if optional && error.stop().is_none() => {}
                Err(error) => return Err(error),
            }
        }
        let asserts = question.verb == Verb::Assert;
        if asserts {
            (question.verb, question.is_assertion) = (Verb::Solve, true);
            question.shown = question.model.unknowns_in(&question.outputs, &question.place);
        }
        let walker = Walker::new(&question, settings, budget)
            .map_err(|error| if asserts { inner::on_behalf_of(Verb::Assert, error) } else { error })
            .map_err(|error| error.or_in(&question.place))?;
        Ok(Job { question, walker, baselines, studied, setting: None })
    }

    pub fn question(&self) -> &Question {
        &self.question
    }

    /// Gives an input of this question alone a new value. Returns false if a new plan is needed for that.
    pub fn vary(&mut self, cell: Cell, value: f64) -> bool {
        let question = &mut self.question;
        question.other.iter_mut().for_each(|other| other.values[cell as usize] = value);
        question.model.values[cell as usize] = value;
        !question.model.is_shaped_by(cell)
    }

    /// Moves a `sample` on to its next draws.
    pub fn skip_past_draws(&mut self) {
        self.question.skip = crate::answer::tally::numbers(&self.question).end;
    }

    /// Like `vary`, for an input of the model that the question was put to.
    pub fn update(&mut self, cell: Cell, value: f64) -> bool {
        self.baselines.iter_mut().for_each(|prior| prior.done = None);
        self.vary(cell, value) && self.baselines.iter_mut().all(|prior| prior.job.update(cell, value))
    }

    pub fn steps(&self) -> Vec<Step> {
        let mut steps = Vec::new();
        for sweep in &self.question.sweeps {
            let values = crate::base::phrase::count(sweep.values.len(), "value");
            steps.push(Step::new("sweep", format!("run what follows for {values} of {}", sweep.name)));
        }
        steps.extend(self.studied.as_ref().map(|studied| studied.step(&self.question)));
        for prior in &self.baselines {
            let names = crate::base::phrase::list(prior.job.question.outputs.iter().map(|output| &output.name));
            steps.push(Step::new("baseline", format!("solve the unchanged model for {names}")));
            steps.extend(prior.job.steps().into_iter().map(Step::indented));
        }
        steps.extend(self.walker.steps(&self.question));
        steps
    }

    pub fn explain(&self) -> Answer {
        let mut answer = Answer::of_steps(&self.steps());
        answer.graph = Some(self.walker.graph(&self.question));
        answer
    }

    /// Like `explain`, with the question as a linear programme.
    pub fn export(&mut self, settings: &Settings, budget: &Budget) -> Result<Answer> {
        if Method::of(&self.question) != Method::Equations {
            let error =
                Error::new("a search over time or chance is no linear programme, so it cannot be written as one");
            return Err(error.with_hint("leave out `into` to see its plan").or_in(&self.question.place));
        }
        for prior in self.baselines.iter_mut().filter(|prior| !prior.optional) {
            if let Err(failed) = prior.fill(&mut self.question, settings, budget)? {
                return Err(Error::new(failed.notes.join(" "))
                    .with_hint("ask `solve` first")
                    .or_in(&self.question.place));
            }
        }
        let programme = crate::engine::equations::export(&self.question, settings, budget);
        let mut answer = self.explain();
        answer.programme = Some(Box::new(programme.map_err(|error| error.or_in(&self.question.place))?));
        Ok(answer)
    }

    pub fn run(&mut self, settings: &Settings, budget: &Budget) -> Result<Answer> {
        if let Some(studied) = self.studied.clone() {
            return Ok(match studied.run(self, settings, budget)? {
                (finding, Some(insight)) => Answer::of_insight(finding, insight),
                (finding, None) => Answer::bare(finding),
            });
        }
        let found = self.find(settings, budget)?;
        let first = found.as_ref().ok().and_then(|finding| finding.solutions().first());
        self.setting = first.map(|solution| solution.settings.iter().map(|own| own.value).collect());
        Ok(match found {
            Ok(finding) if self.question.is_assertion => Answer::bare(self.check(finding)?),
            Ok(finding) => Answer::new(&self.question, finding, budget)?,
            Err(failed) => Answer::bare(*failed),
        })
    }

    pub fn setting(&self) -> Option<&[f64]> {
        self.setting.as_deref()
    }

    /// After a `fit`, its data beside the fitted values.
    pub fn curves(&self, settings: &Settings, budget: &Budget) -> Result<Vec<Curve>> {
        self.setting().map_or(Ok(Vec::new()), |point| fit::curves(&self.question, point, settings, budget))
    }

    /// The result of the question, or else that of the baseline which failed.
    fn find(&mut self, settings: &Settings, budget: &Budget) -> Result<Result<Finding, Box<Finding>>> {
        let mut guarantee = Guarantee::Exact;
        for prior in &mut self.baselines {
            match prior.fill(&mut self.question, settings, budget) {
                Ok(Ok(own)) if !prior.optional => guarantee = guarantee.max(own),
                Ok(Err(failed)) if !prior.optional => return Ok(Err(failed)),
                Err(error) if !prior.optional || error.stop().is_some() => return Err(error),
                _ => {}
            }
        }
        let answer = self.walker.run(&self.question, settings, budget);
        let mut answer = answer.map_err(|error| error.or_in(&self.question.place))?;
        if answer.status == Status::Ok {
            answer.guarantee = answer.guarantee.max(guarantee);
        }
        let model = &self.question.model;
        if model.workbook.as_ref().is_some_and(|workbook| workbook.is_numeric) {
            answer.guarantee = answer.guarantee.max(Guarantee::Numeric);
            answer.status = if answer.status == Status::None { Status::Unknown } else { answer.status };
        }
        for note in model.notes.iter().cloned().chain(model.stale_input()) {
            if !answer.notes.contains(&note) {
                answer.notes.push(note);
            }
        }
        Ok(Ok(answer))
    }

    fn check(&self, answer: Finding) -> Result<Finding> {
        let (outputs, place) = (&self.question.outputs, &self.question.place);
        if answer.status == Status::None {
            let error = Error::new("the assertion cannot be checked, because the model has no solution");
            return Err(error.with_hint(answer.notes.join(" ")).or_in(place));
        }
        for (turn, Solution { items, .. }) in answer.solutions().iter().enumerate() {
            let time = self.question.timing.each().map(|times| ("time", Value::real(times[turn])));
            let Some(at) = (0..outputs.len()).find(|&at| items[at] == 0.0 || items[at].is_nan()) else { continue };
            let involved = self.question.model.cells(outputs[at].formula());
            let is_involved =
                |shown: &&Output| shown.cell(&self.question.model).is_some_and(|cell| involved.contains(&cell));
            let values =
                self.question.shown.iter().zip(&items[outputs.len()..]).filter(|(shown, _)| is_involved(shown));
            let values = values.filter(|(shown, _)| time.is_none() || shown.name != "time");
            let values = values.map(|(shown, &x)| (&*shown.name, self.question.model.present(x, shown.kind())));
            let named = time.clone().into_iter().chain(values);
            let values: Vec<String> = named.map(|(name, value)| format!("{name} = {}", value.exactly())).collect();
            let what = if items[at].is_nan() { "undefined" } else { "false" };
            let mut hint = if values.is_empty() {
                "it depends on no unknown".into()
            } else {
                format!("here {}", crate::base::phrase::list(values))
            };
            let expr = &self.question.model.template(outputs[at].formula()).expr;
            if matches!(expr.node(expr.roots[0]), Node::Binary(crate::expr::Binary::Eq, ..)) {
                hint += "; to allow for rounding, assert `abs(a - b) < 1e-9`";
            }
            return Err(Error::new(format!("the assertion `{}` is {what}", outputs[at].name))
                .with_hint(hint)
                .or_in(place));
        }

        Ok(answer)
    }
}

impl Prior {
    /// Puts the baseline's values into the model. If it has none, gives the answer that says why.
    fn fill(
        &mut self,
        question: &mut Question,
        settings: &Settings,
        budget: &Budget,
    ) -> Result<Result<Guarantee, Box<Finding>>> {
        if let Some(guarantee) = self.done {
            return Ok(Ok(guarantee));
        }
        let mut answer = self.job.find(settings, budget)?.unwrap_or_else(|failed| *failed);
        if answer.solutions().is_empty() || answer.status != Status::Ok {
            answer.notes.insert(0, "The query needs values of the unchanged model, which was not solved.".into());

            return Ok(Err(Box::new(answer)));
        }
        let Question { model, timing, .. } = question;
        timing.tracks.clear();
        let unchanged = &self.job.question;
        for (at, (&cell, item)) in self.into.iter().zip(&unchanged.outputs).enumerate() {
            let read = |solution: &Solution| model.renumbered(&unchanged.model, solution.items[at], item.kind());
            if timing.each().is_some() {
                timing.tracks.push((cell, answer.solutions().iter().map(read).collect()));
            }
            model.values[cell as usize] = read(&answer.solutions()[0]);
        }
        Ok(Ok(*self.done.insert(answer.guarantee)))
    }
}
