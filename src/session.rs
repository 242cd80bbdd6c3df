//! A session: the declarations so far, the model built from them, and the plans of recent queries.

use std::path::PathBuf;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::answer::{Answer, Guarantee, Status};
use crate::budget::{Budget, Limits};
use crate::engine::Settings;
use crate::error::{Error, Result};
use crate::formats::Files;
use crate::model::{self, Cell, Model, Program, Reshaped, Root, Verb};
use crate::plan::{Plan, sweep};
use crate::source::{Source, one_line};
use crate::syntax::ast::{Clause, Query, Statement};
use crate::{output, syntax};

/// How many plans are kept.
const MOST_PLANS: usize = 16;

/// A model that grows as scripts are run, and answers queries.
///
/// It reads and writes no file until [`Session::set_root`] gives it a folder.
#[derive(Default)]
pub struct Session {
    pub(crate) program: Program,
    pub(crate) files: Files,
    pub(crate) limits: Limits,
    pub(crate) settings: Settings,
    /// The scripts, and the files that they will read, which `into` must not overwrite.
    pub(crate) scripts: Vec<PathBuf>,
    /// Built when it is first needed, and dropped when the program changes.
    model: Option<Model>,
    /// By the query's text.
    plans: FxHashMap<String, (Arc<Query>, Plan)>,
    /// Values from [`Session::set`] that the model has and the program does not yet, by the input's text.
    unwritten: FxHashMap<String, (Cell, f64)>,
}

impl Session {
    /// An empty model.
    pub fn new() -> Session {
        Session::default()
    }

    /// Lets scripts read and write the files in this folder and below it. Their paths start there.
    pub fn set_root(&mut self, folder: impl Into<PathBuf>) {
        self.files = Files::Under(folder.into());
    }

    /// Runs a script, and returns the answers to its queries. After an error the model is as it was before.
    pub fn run(&mut self, script: &str) -> Result<Vec<Answer>> {
        let mut answers = Vec::new();
        self.atomically(|session| {
            session.execute(&Source::inline("script", script), None, &mut |answer| {
                answers.push(answer);
                Ok(())
            })?;
            session.check()
        })?;
        Ok(answers)
    }

    /// Answers one query. Asking the same text again reuses its plan.
    pub fn query(&mut self, text: &str) -> Result<Answer> {
        if let Some(query) = self.plans.get(text.trim()).map(|known| known.0.clone()) {
            return self.answer(&query);
        }
        match <[Statement; 1]>::try_from(syntax::parse(&Source::inline("query", text))?) {
            Ok([Statement::Ask(query)]) => self.answer(&Arc::from(query)),
            _ => {
                Err(Error::new("`query` takes exactly one query")
                    .with_hint("use `run` for declarations and for scripts"))
            }
        }
    }

    /// Gives an input, or an element such as `g[3]`, a new value, as the statement `set` does. The
    /// plans of earlier queries are kept.
    pub fn set(&mut self, name: &str, value: f64) -> Result<()> {
        if value.is_nan() {
            return Err(Error::new(format!("`{name}` cannot be NaN")).with_hint("give it a number"));
        }
        let cell = match self.unwritten.get(name) {
            Some(known) => Some(known.0),
            None => {
                let (source, budget) = (Source::inline("set", name), Budget::start(&self.limits));
                let target = syntax::parse_expression(&source)?;
                self.model(&budget)?.free_input(&target, &budget).map_err(|error| error.within(&source))?
            }
        };
        let (Some(cell), Some(model)) = (cell, &mut self.model) else {
            return self.run(&assignment(name, value)).map(drop);
        };
        model.check_in_domain(cell, value)?;
        model.values[cell as usize] = value;
        self.plans.retain(|_, (_, plan)| plan.update(cell, value));
        match self.unwritten.get_mut(name) {
            Some(known) => known.1 = value,
            None => {
                self.unwritten.retain(|_, known| known.0 != cell);
                self.unwritten.insert(name.to_owned(), (cell, value));
            }
        }
        Ok(())
    }

    /// Does something that may fail, and undoes its declarations if it does.
    fn atomically<T>(&mut self, action: impl FnOnce(&mut Session) -> Result<T>) -> Result<T> {
        self.write_values()?;
        let mark = self.program.mark();
        action(self).inspect_err(|_| self.rewind(mark))
    }

    fn rewind(&mut self, mark: model::Mark) {
        if self.program.mark() != mark {
            self.program.rewind(mark);
            self.forget();
        }
    }

    pub(crate) fn forget(&mut self) {
        self.model = None;
        self.plans.clear();
    }

    /// Brings the program up to date with the values that were set in the model directly.
    fn write_values(&mut self) -> Result<()> {
        for (name, (_, value)) in std::mem::take(&mut self.unwritten) {
            for statement in syntax::parse(&Source::inline("set", &assignment(&name, value)))? {
                if let Statement::Declare(declaration) = statement {
                    self.program.add_value(declaration);
                }
            }
        }
        Ok(())
    }

    /// Runs a script's statements in order. The model is checked only when a query needs it.
    pub(crate) fn execute(
        &mut self,
        source: &Arc<Source>,
        file: Option<&PathBuf>,
        take: &mut dyn FnMut(Answer) -> Result<()>,
    ) -> Result<()> {
        let statements = syntax::parse(source)?;
        for statement in &statements {
            if let Statement::Declare(declaration) = statement {
                let files =
                    declaration.paths().into_iter().filter_map(|path| self.files.identity(&source.folder, &path.name));
                self.scripts.extend(files.filter(|file| !self.scripts.contains(file)).collect::<Vec<_>>());
            }
        }
        for statement in statements {
            match statement {
                Statement::Declare(declaration) => self.declare(&declaration, file)?,
                Statement::Ask(query) => {
                    let is_silent = query.verb == Verb::Assert && !query.explain;
                    let answer = self.answer(&Arc::from(query))?;
                    if !is_silent || answer.status == Status::Unknown {
                        take(answer)?;
                    }
                }
            }
        }
        Ok(())
    }

    pub(crate) fn declare(
        &mut self,
        declaration: &Arc<syntax::ast::Declaration>,
        file: Option<&PathBuf>,
    ) -> Result<()> {
        self.program.add(declaration, file, &self.files)?;
        self.forget();
        Ok(())
    }

    /// Checks the declarations. A model too large for the limits is left for a query to report.
    pub(crate) fn check(&mut self) -> Result<()> {
        match self.model(&Budget::start(&self.limits)) {
            Err(error) if error.stop().is_none() => Err(error),
            _ => Ok(()),
        }
    }

    pub(crate) fn model(&mut self, budget: &Budget) -> Result<&mut Model> {
        built(&mut self.model, &self.program, budget)
    }

    /// Applies a query to the model, which checks it.
    pub(crate) fn question(&mut self, query: &Arc<Query>, budget: &Budget) -> Result<model::Question> {
        let (program, model) = (&self.program, &mut self.model);
        let question = model::ask(program, || built(model, program, budget).map(|model| &*model), query, &[], budget)?;
        self.with_log(question)
    }

    fn with_log(&self, mut question: model::Question) -> Result<model::Question> {
        if let Some(log) = &mut question.timing.log {
            log.file = Some(Arc::new(
                self.files.read(&log.place.source.folder, &log.path).map_err(|error| error.or_in(&log.place))?,
            ));
        }
        Ok(question)
    }

    pub(crate) fn answer(&mut self, query: &Arc<Query>) -> Result<Answer> {
        let budget = Budget::start(&self.limits);
        let into = query
            .clauses
            .iter()
            .find_map(|(_, clause)| if let Clause::Into(path) = clause { Some(path) } else { None });
        let format =
            into.map(|path| output::file_format(path, query)).transpose().map_err(|error| error.or_in(&query.place))?;
        let mut answer = match self.pipeline(query, &budget) {
            Err(error) if error.stop().is_some() => {
                let mut answer = Answer::new(Status::Unknown, Guarantee::Numeric, "stopped");
                answer.notes.push(error.message().to_owned());
                answer
            }
            answer => answer?,
        };
        (answer.query, answer.plot) =
            (one_line(query.place.text()), (query.plot && !query.explain).then_some(query.verb));
        answer.seconds = budget.elapsed().as_secs_f64();
        if let Some((path, format)) = into.zip(format) {
            let logs = query.clauses.iter().filter_map(|(_, clause)| match clause {
                Clause::Trace { path, .. } => self.files.identity(&query.place.source.folder, &path.name),
                _ => None,
            });
            let read = [self.program.files(), &self.scripts, &logs.collect::<Vec<_>>()].concat();
            output::save(&mut answer, format, &path.name, |content| {
                self.files.write(&query.place.source.folder, &path.name, content, &read)
            })
            .map_err(|error| error.or_at(path.span).or_in(&query.place))?;
        }
        Ok(answer)
    }

    /// The whole way from a query to its answer: check, rewrite and plan, unless that was done before, then run.
    fn pipeline(&mut self, query: &Arc<Query>, budget: &Budget) -> Result<Answer> {
        let text = query.place.text();
        let (text, mut plan) = match self.plans.remove_entry(text) {
            Some((text, (_, plan))) => (text, plan),
            None => {
                self.write_values()?;
                let question = self.question(query, budget)?;
                (text.to_owned(), Plan::new(question, &self.settings, budget)?)
            }
        };
        let answer = if query.explain {
            plan.explain()
        } else if query.sweeps.is_empty() {
            plan.run(&self.settings, budget)?
        } else {
            self.write_values()?;
            let top = || self.model.as_ref().ok_or_else(|| Error::new("the model is not built"));
            let replan = |values: &[f64]| {
                Plan::new(
                    self.with_log(model::ask(&self.program, top, query, values, budget)?)?,
                    &self.settings,
                    budget,
                )
            };
            sweep::run(&mut plan, &self.settings, budget, replan)?
        };
        // A log may have changed by the next time.
        if plan.question().model.follows_top_level() && plan.question().timing.log.is_none() {
            if self.plans.len() == MOST_PLANS {
                self.plans.clear();
            }
            self.plans.insert(text, (query.clone(), plan));
        }
        Ok(answer)
    }
}

fn built<'a>(model: &'a mut Option<Model>, program: &Program, budget: &Budget) -> Result<&'a mut Model> {
    match model {
        Some(model) => Ok(model),
        none => Ok(none.insert(model::build(program, Root::TopLevel, &Reshaped::default(), budget)?)),
    }
}

fn assignment(name: &str, value: f64) -> String {
    format!("set {name} = {value:?}")
}
