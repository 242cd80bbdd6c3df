//! The extension module `suppose._native`. The package in `python/` gives it its public face.

use std::path::PathBuf;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyString};

use crate::base::source::{File, Source};
use crate::formats::Files;
use crate::syntax;
use crate::syntax::ast::{DeclarationKind, Statement};
use crate::{Answer, Canceller, Error, Result, Session, Value};

mod raised {
    pyo3::import_exception!(suppose._error, Error);
}

/// A file's name, its identity and its content.
type Copy = (String, PathBuf, Vec<u8>);

/// The answers, the script to replay if anything was declared, and the files that were read.
type Ran = (Vec<Py<PyAny>>, Option<String>, Vec<Copy>);

impl From<Error> for PyErr {
    fn from(error: Error) -> PyErr {
        let place = error.place().map(|(file, line, column)| (file.to_owned(), line, column));
        raised::Error::new_err((error.message().to_owned(), error.hint().map(str::to_owned), place, error.report()))
    }
}

#[pyclass(frozen, module = "suppose._native")]
struct Engine {
    session: Mutex<Session>,
    canceller: Canceller,
}

#[pyclass(frozen, module = "suppose._native")]
struct Stream {
    batches: Mutex<Box<dyn Iterator<Item = Result<Answer>> + Send>>,
    canceller: Canceller,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Works without the interpreter's lock, on a thread of its own, since only the main thread hears Ctrl-C.
/// If a signal's handler raises, the work is cancelled and that error comes with what it gave.
fn interruptibly<T: Send>(
    py: Python,
    canceller: &Canceller,
    work: impl FnOnce() -> T + Send,
) -> PyResult<(T, Option<PyErr>)> {
    py.detach(|| {
        std::thread::scope(|scope| {
            let ((sender, receiver), mut raised) = (channel(), None);
            std::thread::Builder::new().stack_size(8 << 20).spawn_scoped(scope, move || drop(sender.send(work())))?;
            loop {
                match receiver.recv_timeout(Duration::from_millis(50)) {
                    Ok(result) => return Ok((result, raised)),
                    Err(RecvTimeoutError::Timeout) => {
                        raised = raised.or_else(|| Python::attach(|py| py.check_signals().err()))
                    }
                    Err(RecvTimeoutError::Disconnected) => return Err(PyValueError::new_err("the engine failed")),
                }
                raised.iter().for_each(|_| canceller.cancel());
            }
        })
    })
}

fn cell(py: Python, value: &Value) -> PyResult<Py<PyAny>> {
    match value {
        Value::Null => Ok(py.None()),
        Value::Bool(truth) => truth.into_py_any(py),
        Value::Integer(n) => n.into_py_any(py),
        Value::Number(x) => x.into_py_any(py),
        Value::Text(text) => (&**text).into_py_any(py),
    }
}

fn value(cell: &Bound<PyAny>) -> PyResult<Value> {
    Ok(match (cell.cast::<PyBool>(), cell.cast::<PyString>()) {
        _ if cell.is_none() => Value::Null,
        (Ok(truth), _) => Value::Bool(truth.is_true()),
        (_, Ok(text)) => Value::text(text.to_str()?),
        _ => Value::real(cell.extract()?),
    })
}

/// The arguments of `Answer` in Python.
fn fields(py: Python, answer: &Answer) -> PyResult<Py<PyAny>> {
    let rows = answer.rows().map(|row| row.iter().map(|value| cell(py, value)).collect::<PyResult<Vec<_>>>());
    let (status, guarantee, rows) =
        (answer.status.word(), answer.guarantee.word(), rows.collect::<PyResult<Vec<_>>>()?);
    let (html, svg) = crate::output::html(answer);
    let views = (answer.to_string(), html, svg);
    (answer.query(), status, guarantee, answer.method(), answer.columns(), rows, answer.notes(), views).into_py_any(py)
}

/// A script with each `adopt` replaced by what it set.
fn with_adopted(script: &str, answers: &[Answer]) -> Result<String> {
    let statements = syntax::parse(&Source::inline("script", script))?;
    let spans = statements.iter().rev().filter_map(|statement| match statement {
        Statement::Ask(query) if query.adopt && !query.explain => Some(query.place.span),
        _ => None,
    });
    let mut script = script.to_owned();
    for (span, adopted) in spans.zip(answers.iter().rev().filter_map(|answer| answer.adopted.as_ref())) {
        script.replace_range(span.start as usize..span.end as usize, adopted);
    }
    Ok(script)
}

impl Engine {
    fn of(session: Session) -> Engine {
        Engine { canceller: session.canceller(), session: Mutex::new(session) }
    }

    fn with<T: Send>(&self, py: Python, work: impl FnOnce(&mut Session) -> Result<T> + Send) -> PyResult<T> {
        let (result, raised) = interruptibly(py, &self.canceller, || work(&mut lock(&self.session)))?;
        raised.map_or_else(|| Ok(result?), Err)
    }
}

#[pymethods]
impl Engine {
    #[new]
    fn new() -> Engine {
        Engine::of(Session::new())
    }

    fn copy(&self, py: Python) -> Engine {
        py.detach(|| Engine::of(lock(&self.session).clone()))
    }

    fn configure(
        &self,
        root: Option<PathBuf>,
        timeout: Option<f64>,
        memory: Option<u64>,
        threads: Option<usize>,
    ) -> PyResult<()> {
        let timeout = timeout
            .map(Duration::try_from_secs_f64)
            .transpose()
            .map_err(|error| PyValueError::new_err(error.to_string()))?;
        let mut session = lock(&self.session);
        session.set_timeout(timeout);
        root.into_iter().for_each(|root| session.set_root(root));
        memory.into_iter().for_each(|bytes| session.set_memory(bytes));
        threads.into_iter().for_each(|threads| session.set_threads(threads));
        Ok(())
    }

    fn run(&self, py: Python, script: &str) -> PyResult<Ran> {
        let copies = Arc::<Mutex<Vec<File>>>::default();
        let (answers, has_declared) = self.with(py, |session| {
            let (files, mark) = (session.files.clone(), session.settled_mark()?);
            session.files = Files::Copying(Box::new(files.clone()), copies.clone());
            let answers = session.run(script);
            session.files = files;
            Ok((answers?, session.program.mark() != mark))
        })?;
        let copies = lock(&copies).drain(..).map(|file| (file.name, file.identity, file.bytes)).collect();
        let declared = has_declared.then(|| with_adopted(script, &answers)).transpose()?;
        Ok((answers.iter().map(|answer| fields(py, answer)).collect::<PyResult<_>>()?, declared, copies))
    }

    /// Takes a script's declarations again, from copies of the files that it read.
    fn replay(&self, py: Python, script: &str, copies: Vec<Copy>) -> PyResult<()> {
        let copies = copies.into_iter().map(|(name, identity, bytes)| File { name, identity, bytes, sheet: None });
        let copies = Files::Copies(copies.collect());
        self.with(py, |session| {
            session.settled_mark()?;
            let files = std::mem::replace(&mut session.files, copies);
            let declared =
                syntax::parse(&Source::inline("script", script))?.iter().try_for_each(|statement| match statement {
                    Statement::Declare(declaration) => session.declare(declaration, None),
                    Statement::Ask(_) => Ok(()),
                });
            session.files = files;
            declared
        })
    }

    /// Gives the answer, and the script to replay if it was adopted.
    fn query(&self, py: Python, text: &str) -> PyResult<(Py<PyAny>, Option<String>)> {
        let answer = self.with(py, |session| session.query(text))?;
        Ok((fields(py, &answer)?, answer.adopted))
    }

    fn stream(&self, py: Python, text: &str) -> PyResult<Stream> {
        let batches = self.with(py, |session| session.stream(text))?;
        Ok(Stream { batches: Mutex::new(Box::new(batches)), canceller: self.canceller.clone() })
    }

    fn set(&self, py: Python, name: &str, value: f64) -> PyResult<()> {
        Ok(py.detach(|| lock(&self.session).set(name, value))?)
    }

    fn set_data(&self, py: Python, columns: Vec<(String, Vec<Bound<PyAny>>)>, by: Vec<String>) -> PyResult<()> {
        let own = |(name, cells): (String, Vec<Bound<PyAny>>)| {
            Ok((name, cells.iter().map(value).collect::<PyResult<Vec<_>>>()?))
        };
        let columns = columns.into_iter().map(own).collect::<PyResult<Vec<_>>>()?;
        let keys: Vec<&str> = by.iter().map(String::as_str).collect();
        self.with(py, |session| session.set_keyed_data(columns, &keys))
    }

    fn cancel(&self) {
        self.canceller.cancel();
    }
}

#[pymethods]
impl Stream {
    fn next(&self, py: Python) -> PyResult<Option<Py<PyAny>>> {
        match interruptibly(py, &self.canceller, || lock(&self.batches).next())? {
            (_, Some(raised)) => Err(raised),
            (batch, None) => batch.transpose()?.map(|answer| fields(py, &answer)).transpose(),
        }
    }
}

/// The text of each target that a script declares, or else of the whole statement.
#[pyfunction]
fn declared(script: &str) -> PyResult<Vec<String>> {
    use DeclarationKind::*;
    let (source, mut texts) = (Source::inline("script", script), Vec::new());
    let declaration = |statement| if let Statement::Declare(own) = statement { Some(own) } else { None };
    let mut waiting: Vec<_> = syntax::parse(&source)?.into_iter().filter_map(declaration).collect();
    while let Some(own) = waiting.pop() {
        let spans = match &own.kind {
            Const(name, _) | System(name, ..) => vec![name.span],
            Function(function) => vec![function.name.span],
            Unknown(function) => vec![function.name.span],
            Event(event) => vec![event.name.span],
            Input(all) | Var(all) | State(all) => all.iter().flat_map(|own| &own.targets).map(|own| own.span).collect(),
            Equation(left, _) | Draw(left, _) | Flow(left, _) => vec![left.span],
            Correlate(targets, _) => vec![targets[0].span.to(targets[targets.len() - 1].span)],
            For(_, body) => {
                waiting.extend(body.iter().cloned());
                continue;
            }
            _ => vec![own.place.span],
        };
        // `var x` and `x ~ ..` may stand in different cells.
        let mark = match own.kind {
            Var(_) => "var ",
            Flow(..) => "flow ",
            Correlate(..) => "correlate ",
            _ => "",
        };
        texts.extend(spans.into_iter().map(|span| format!("{mark}{}", source.slice(span))));
    }
    Ok(texts)
}

#[pymodule]
fn _native(module: &Bound<PyModule>) -> PyResult<()> {
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add_function(wrap_pyfunction!(declared, module)?)?;
    module.add_class::<Engine>()?;
    module.add_class::<Stream>()
}
