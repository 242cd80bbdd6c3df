//! What a host program may do with a session.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::{Session, assignment};
use crate::answer::{Answer, Status};
use crate::base::budget::{Budget, Limits};
use crate::base::error::{Error, Result};
use crate::base::source::{Place, Source, Span, one_line};
use crate::base::{Value, Verb};
use crate::formats::{Files, Sheet};
use crate::runtime::Job;
use crate::syntax::{self, ast::Clause, ast::Query, ast::Statement};

/// Stops a session's running call from another thread. [`Session::canceller`] gives one.
#[derive(Clone, Debug)]
pub struct Canceller(Arc<AtomicBool>);

impl Canceller {
    /// Makes the queries of the call that is now running answer `unknown`. Later calls are not affected.
    pub fn cancel(&self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Clone for Session {
    /// The clone makes its own plans, and is cancelled on its own.
    fn clone(&self) -> Session {
        Session {
            program: self.program.clone(),
            files: self.files.clone(),
            limits: Limits { time: self.limits.time, memory: self.limits.memory, ..Limits::default() },
            settings: self.settings.clone(),
            scripts: self.scripts.clone(),
            model: self.model.clone(),
            plans: Default::default(),
            unwritten: self.unwritten.clone(),
        }
    }
}

impl std::fmt::Debug for Session {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Session").finish_non_exhaustive()
    }
}

impl Session {
    /// An empty model.
    pub fn new() -> Session {
        Session::default()
    }

    /// Lets scripts read and write the files in this folder and below it. Their paths start there, and
    /// neither `..` nor a link can lead out.
    pub fn set_root(&mut self, folder: impl Into<PathBuf>) {
        self.files = Files::Under(folder.into());
    }

    /// Limits each query's time, after which it answers `unknown`. There is no limit at first.
    pub fn set_timeout(&mut self, limit: Option<Duration>) {
        self.limits.time = limit;
    }

    /// Limits each query's memory, which at first is 4 GB, or half of what the system allows the process.
    pub fn set_memory(&mut self, bytes: u64) {
        self.limits.memory = bytes as f64;
        self.plans.clear();
    }

    /// Limits the threads that a query uses, which at first is one for each core. No answer depends on it.
    pub fn set_threads(&mut self, threads: usize) {
        self.settings.threads = threads.clamp(1, 1024);
    }

    /// A handle for another thread to cancel this session's calls with.
    pub fn canceller(&self) -> Canceller {
        Canceller(self.limits.cancelled.clone())
    }

    /// Runs a script, and returns the answers to its queries. After an error the model is as it was before.
    pub fn run(&mut self, script: &str) -> Result<Vec<Answer>> {
        self.resume();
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
        self.resume();
        let known = self.plans.get(text.trim()).map(|known| Ok(known.0.clone()));
        self.answer_and_adopt(&known.unwrap_or_else(|| one_query(text))?)
    }

    /// Answers `sample N ..` again and again, each time with the next N draws of one stream. It ends only
    /// after an error, or an answer that is not `ok`. The model is taken as it is now.
    ///
    /// ```
    /// let mut session = suppose::Session::new();
    /// session.run("die ~ uniform(1..6)")?;
    /// for batch in session.stream("sample 1000 of die seed 7")?.take(3) {
    ///     assert_eq!(batch?.rows().len(), 1000);
    /// }
    /// # Ok::<(), suppose::Error>(())
    /// ```
    pub fn stream(&mut self, text: &str) -> Result<impl Iterator<Item = Result<Answer>> + Send + use<>> {
        self.resume();
        let (query, budget) = (one_query(text)?, Budget::start(&self.limits));
        let has_into = query.clauses.iter().any(|(_, clause)| matches!(clause, Clause::Into(_)));
        if query.verb != Verb::Sample || query.explain || query.plot || !query.sweeps.is_empty() || has_into {
            return Err(Error::new("only a plain `sample` can be streamed")
                .with_hint("write one such as `sample 1000 of x seed 1`")
                .or_in(&query.place));
        }
        self.write_values()?;
        let (mut question, mut notes) = (self.question(&query, &budget)?, Vec::new());
        question.seed = Some(self.settings.seed(&question, &mut notes));
        let (settings, limits) = (self.settings.clone(), self.limits.clone());
        let mut plan = Some(Job::new(question, &settings, &budget)?);
        Ok(std::iter::from_fn(move || {
            let mut own = plan.take()?;
            let mut answer = super::or_unknown(own.run(&settings, &Budget::start(&limits)));
            if let Ok(answer) = &mut answer {
                answer.query = one_line(query.place.text());
                answer.notes.append(&mut notes);
                own.skip_past_draws();
                plan = (answer.status == Status::Ok).then_some(own);
            }
            Some(answer)
        }))
    }

    /// Gives an input, or an element such as `g[3]`, a new value, as the statement `set` does. The
    /// plans of earlier queries are kept.
    pub fn set(&mut self, name: &str, value: f64) -> Result<()> {
        if value.is_nan() {
            return Err(Error::new(format!("`{name}` cannot be NaN")).with_hint("give it a number"));
        }
        self.resume();
        let cell = match self.unwritten.get(name) {
            Some(known) => Some(known.0),
            None if self.program.workbook().is_some_and(|own| own.0.book.knows(name)) => {
                return self.set_cell(name, value);
            }
            None => {
                let (source, budget) = (Source::inline("set", name), Budget::start(&self.limits));
                let target = syntax::parse_expression(&source)?;
                self.model(&budget)?;
                let found =
                    self.model.as_mut().map(|model| Arc::make_mut(model).free_input(&target, &self.program, &budget));
                found.unwrap_or(Ok(None)).map_err(|error| error.within(&source))?
            }
        };
        let (Some(cell), Some(model)) = (cell, &mut self.model) else {
            return self.run(&assignment(name, value)).map(drop);
        };
        model.check_in_domain(cell, value)?;
        Arc::make_mut(model).values[cell as usize] = value;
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

    /// Makes each column an input family, as `data` does for a file, in place of any earlier column of that
    /// name. `by` names the column that indexes the rows. A NaN or a [`Value::Null`] is an empty cell.
    ///
    /// ```
    /// let mut session = suppose::Session::new();
    /// session.set_data([("year", [2030.0, 2031.0]), ("sales", [4.0, 5.0])], Some("year"))?;
    /// session.run("growth = sales[2031] / sales[2030] - 1")?;
    /// assert_eq!(session.query("solve growth")?.number("growth"), Some(0.25));
    /// # Ok::<(), suppose::Error>(())
    /// ```
    pub fn set_data<N: AsRef<str>, C: IntoIterator<Item: Into<Value>>>(
        &mut self,
        columns: impl IntoIterator<Item = (N, C)>,
        by: Option<&str>,
    ) -> Result<()> {
        self.set_keyed_data(columns, by.as_slice())
    }

    /// [`Session::set_data`] for a table whose rows are told apart by several columns together.
    pub fn set_keyed_data<N: AsRef<str>, C: IntoIterator<Item: Into<Value>>>(
        &mut self,
        columns: impl IntoIterator<Item = (N, C)>,
        keys: &[&str],
    ) -> Result<()> {
        let own = |(name, cells): (N, C)| (name.as_ref().into(), cells.into_iter().map(Into::into).collect());
        self.add_sheet(Sheet::of_values(columns.into_iter().map(own).collect(), keys)?)
    }

    fn add_sheet(&mut self, sheet: Sheet) -> Result<()> {
        self.resume();
        self.write_values()?;
        let names = crate::base::phrase::list(sheet.columns.iter().map(|column| &column.name));
        let source = Source::inline("set_data", &names);
        let mut changed = Session { limits: self.limits.clone(), ..self.clone() };
        changed.program.replace_data(sheet, Place::new(&source, Span::new(0..source.text.len())));
        changed.forget();
        changed.check().map(|()| *self = changed)
    }

    fn resume(&self) {
        self.limits.cancelled.store(false, Ordering::Relaxed);
    }
}

fn one_query(text: &str) -> Result<Arc<Query>> {
    match <[Statement; 1]>::try_from(syntax::parse(&Source::inline("query", text))?) {
        Ok([Statement::Ask(query)]) => Ok(Arc::from(query)),
        _ => Err(Error::new("`query` takes exactly one query").with_hint("use `run` for declarations and for scripts")),
    }
}
