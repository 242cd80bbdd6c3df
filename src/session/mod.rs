//! A session: the declarations so far, the model built from them, and the plans of recent queries.

mod adopt;
mod advice;
mod baseline;
mod host;
mod workbook;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;

pub use host::Canceller;
use rustc_hash::FxHashMap;

use crate::answer::{Answer, Finding, Guarantee, Status};
use crate::base::budget::{Budget, Limits};
use crate::base::error::{Error, Result};
use crate::base::source::{Source, one_line};
use crate::base::{Settings, Verb};
use crate::formats::Files;
use crate::lower::{self, Program, Reshaped, Root};
use crate::model::{self, Cell, Model};
use crate::output::FileFormat;
use crate::runtime::{Job, sweep};
use crate::syntax::ast::{Clause, Query, Statement};
use crate::{output, syntax};

/// How many plans are kept. Each has a copy of the model's cells, so a large model keeps fewer.
const MOST_PLANNED_CELLS: usize = 2_000_000;
const MOST_PLANS: usize = 16;

/// A model that grows as scripts are run, and answers queries.
///
/// It prints nothing, and reads and writes no file until [`Session::set_root`] gives it a folder. A clone
/// shares the model until one of the two changes it, so it is a cheap way to start a scenario.
#[derive(Default)]
pub struct Session {
    pub(crate) program: Program,
    pub(crate) files: Files,
    pub(crate) limits: Limits,
    pub(crate) settings: Settings,
    /// The scripts, and the files that they will read, which `into` must not overwrite.
    pub(crate) scripts: Vec<PathBuf>,
    /// Built when it is first needed, and dropped when the program changes.
    model: Option<Arc<Model>>,
    /// By the query's text.
    plans: FxHashMap<String, (Arc<Query>, Job)>,
    /// Values from [`Session::set`] that the model has and the program does not yet, by the input's text.
    unwritten: FxHashMap<String, (Cell, f64)>,
}

impl Session {
    /// Does something that may fail, and undoes its declarations if it does.
    fn atomically<T>(&mut self, action: impl FnOnce(&mut Session) -> Result<T>) -> Result<T> {
        let mark = self.settled_mark()?;
        action(self).inspect_err(|_| self.rewind(mark))
    }

    /// The program's state, once it has every value that was set.
    pub(crate) fn settled_mark(&mut self) -> Result<lower::Mark> {
        self.write_values().map(|()| self.program.mark())
    }

    fn rewind(&mut self, mark: lower::Mark) {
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
        let statements = self.parse(source)?;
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
                    let answer = self.answer_and_adopt(&Arc::from(query))?;
                    if !is_silent || answer.status == Status::Unknown {
                        take(answer)?;
                    }
                }
            }
        }
        Ok(())
    }

    pub(crate) fn parse(&self, source: &Arc<Source>) -> Result<Vec<Statement>> {
        syntax::parse_within(source, &Budget::start(&self.limits))
    }

    pub(crate) fn declare(
        &mut self,
        declaration: &Arc<syntax::ast::Declaration>,
        file: Option<&PathBuf>,
    ) -> Result<()> {
        self.program.add(declaration, file, (&self.files, &Budget::start(&self.limits)))?;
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

    pub(crate) fn model(&mut self, budget: &Budget) -> Result<&Model> {
        built(&mut self.model, &self.program, budget)
    }

    /// Applies a query to the model, which checks it.
    pub(crate) fn question(&mut self, query: &Arc<Query>, budget: &Budget) -> Result<model::Question> {
        let query = &self.written_out(query, budget)?;
        let (program, model) = (&self.program, &mut self.model);
        let question = lower::ask(program, || built(model, program, budget), query, &[], budget)?;
        lower::read_log(question, &self.files, budget)
    }

    pub(crate) fn answer(&mut self, query: &Arc<Query>) -> Result<Answer> {
        let budget = Budget::start(&self.limits);
        let into = query
            .clauses
            .iter()
            .find_map(|(_, clause)| if let Clause::Into(path) = clause { Some(path) } else { None });
        let format =
            into.map(|path| output::file_format(path, query)).transpose().map_err(|error| error.or_in(&query.place))?;
        // A plan is out of the cache while it runs, so a fault in an engine leaves the session whole.
        let answer = catch_unwind(AssertUnwindSafe(|| self.pipeline(query, format, &budget))).unwrap_or_else(|_| {
            let error = Error::new("Suppose failed on this query, through a fault of its own");
            Err(error.with_hint("the model is unchanged; please report the script").or_in(&query.place))
        });
        let mut answer = self.captioned(or_unknown(answer))?;
        (answer.query, answer.plot) =
            (one_line(query.place.text()), (query.plot && !query.explain).then_some(query.verb));
        if query.adopt && !query.explain && answer.adopted.is_none() {
            answer.notes.push("Nothing was adopted, so the inputs are as they were.".into());
            answer.adopted = Some(String::new());
        }
        answer.seconds = budget.elapsed().as_secs_f64();
        if let Some((path, format)) = into.zip(format) {
            let logs = query.clauses.iter().filter_map(|(_, clause)| match clause {
                Clause::Trace { path, .. } => self.files.identity(&query.place.source.folder, &path.name),
                _ => None,
            });
            let read = [self.program.files(), &self.scripts, &logs.collect::<Vec<_>>()].concat();
            let write = |content: &[u8]| self.files.write(&query.place.source.folder, &path.name, content, &read);
            match output::save(&mut answer, format, &path.name, &budget, write) {
                Err(error) if error.stop().is_some() => answer = unwritten(&answer, &error),
                saved => saved.map_err(|error| error.or_at(path.span).or_in(&query.place))?,
            }
        }
        Ok(answer)
    }

    /// The whole way from a query to its answer: check, rewrite and plan, unless that was done before, then run.
    fn pipeline(&mut self, query: &Arc<Query>, format: Option<FileFormat>, budget: &Budget) -> Result<Answer> {
        let text = query.place.text();
        let (text, mut plan) = match self.plans.remove_entry(text) {
            Some((text, (_, plan))) => (text, plan),
            None => {
                self.write_values()?;
                let cells = self.model.as_deref().map_or(0, |model| model.values.len());
                if self.plans.len() >= MOST_PLANS.min(MOST_PLANNED_CELLS / (cells + 1)) {
                    self.plans.clear();
                }
                let question = self.question(query, budget)?;
                (text.to_owned(), Job::new(question, &self.settings, budget)?)
            }
        };
        let mut answer = if matches!(format, Some(FileFormat::Mps | FileFormat::Lp)) {
            plan.export(&self.settings, budget)?
        } else if query.explain {
            plan.explain()
        } else if query.sweeps.is_empty() {
            plan.run(&self.settings, budget)?
        } else {
            self.write_values()?;
            let top = || self.model.as_deref().ok_or_else(|| Error::new("the model is not built"));
            let replan = |values: &[f64]| {
                let question = lower::ask(&self.program, top, &self.written_out(query, budget)?, values, budget)?;
                Job::new(lower::read_log(question, &self.files, budget)?, &self.settings, budget)
            };
            sweep::run(&mut plan, &self.settings, budget, replan)?
        };
        answer.notes.extend(advice::advice(query, &plan.question().model, answer.status));
        if query.plot && !query.explain {
            self.write_values()?;
            self.add_baseline(&mut answer, query, budget);
            if query.verb == Verb::Fit && query.sweeps.is_empty() {
                answer.curves = plan.curves(&self.settings, budget)?;
            }
        }
        if query.adopt && !query.explain && answer.status == Status::Ok {
            answer.adopted = plan.setting().map(|setting| adopt::statement(plan.question(), setting));
        }
        // A log may have changed by the next time, and a study keeps a model that `set` does not reach.
        if query.inquiry.is_none() && plan.question().model.follows_top_level() && plan.question().timing.log.is_none()
        {
            self.plans.insert(text, (query.clone(), plan));
        }
        Ok(answer)
    }
}

/// What stands for an answer that a limit left no time or room to write.
pub(crate) fn unwritten(answer: &Answer, stop: &Error) -> Answer {
    let mut own = stopped(format!("The answer was found, but not written. {}", stop.message()));
    (own.query, own.seconds) = (answer.query.clone(), answer.seconds);
    own
}

fn stopped(note: String) -> Answer {
    Answer::bare(Finding::unknown(Guarantee::Numeric, "stopped", vec![note]))
}

/// Running into a limit is an answer, not an error.
pub(crate) fn or_unknown(answer: Result<Answer>) -> Result<Answer> {
    match answer {
        Err(error) if error.stop().is_some() => Ok(stopped(error.message().to_owned())),
        answer => answer,
    }
}

fn built<'a>(model: &'a mut Option<Arc<Model>>, program: &Program, budget: &Budget) -> Result<&'a Model> {
    match model {
        Some(model) => Ok(model),
        none => Ok(none.insert(Arc::new(lower::build(program, Root::TopLevel, &Reshaped::default(), budget)?))),
    }
}

fn assignment(name: &str, value: f64) -> String {
    format!("set {name} = {value:?}")
}
