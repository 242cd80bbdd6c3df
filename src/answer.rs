//! What a query returns: a table that says what it guarantees.

use std::sync::Arc;

/// Whether a query was answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// Answered.
    Ok,
    /// It is proved that there is no answer. The notes say why.
    None,
    /// The search gave up. The notes say why, and rows found so far may stand.
    Unknown,
}

impl Status {
    pub(crate) fn word(self) -> &'static str {
        match self {
            Status::Ok => "ok",
            Status::None => "none",
            Status::Unknown => "unknown",
        }
    }
}

/// How far an answer can be trusted. A weaker guarantee compares as greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Guarantee {
    /// Right up to rounding, and complete.
    Exact,
    /// Converged and checked against the model; silent about other solutions.
    Numeric,
    /// Monte Carlo; `lo` and `hi` are a 95% confidence interval.
    Estimate,
    /// Discretised, pruned or asymptotic; a note says how.
    Approximate,
}

impl Guarantee {
    pub(crate) fn word(self) -> &'static str {
        match self {
            Guarantee::Exact => "exact",
            Guarantee::Numeric => "numeric",
            Guarantee::Estimate => "estimate",
            Guarantee::Approximate => "approximate",
        }
    }

    pub(crate) fn exact_if(proved: bool) -> Guarantee {
        if proved { Guarantee::Exact } else { Guarantee::Numeric }
    }
}

/// One cell of an answer.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// No value, such as the end of a range that was not established.
    Null,
    /// A condition's value.
    Bool(bool),
    /// A value from a domain of whole numbers.
    Integer(i64),
    /// A real number. It may be infinite, and is never NaN.
    Number(f64),
    /// A label, or a name.
    Text(Arc<str>),
}

impl Value {
    pub(crate) fn real(x: f64) -> Value {
        if x.is_nan() { Value::Null } else { Value::Number(x + 0.0) }
    }

    pub(crate) fn text(text: &str) -> Value {
        Value::Text(text.into())
    }

    /// The cell with every digit.
    pub(crate) fn exactly(&self) -> String {
        match *self {
            Value::Number(x) if x != 0.0 && !(1e-5..1e16).contains(&x.abs()) => format!("{x:e}"),
            Value::Number(x) => x.to_string(),
            _ => self.to_string(),
        }
    }

    /// The cell as a number, if it is one.
    pub fn as_number(&self) -> Option<f64> {
        match *self {
            Value::Number(x) => Some(x),
            Value::Integer(n) => Some(n as f64),
            _ => None,
        }
    }
}

/// A NaN becomes [`Value::Null`].
impl From<f64> for Value {
    fn from(x: f64) -> Value {
        Value::real(x)
    }
}

impl From<bool> for Value {
    fn from(truth: bool) -> Value {
        Value::Bool(truth)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Value {
        Value::text(text)
    }
}

/// Numbers are rounded to six significant digits.
impl std::fmt::Display for Value {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Value::Null => f.write_str("-"),
            Value::Bool(truth) => truth.fmt(f),
            Value::Integer(n) => n.fmt(f),
            Value::Number(x) => f.write_str(&crate::phrase::number(*x)),
            Value::Text(text) => f.write_str(&crate::phrase::printable(text)),
        }
    }
}

/// How the text output arranges an answer's rows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Layout {
    Table,
    /// Each row is one assignment of values to names.
    Solutions,
    /// Each row starts with a value and two range ends for each instrument.
    Goal {
        instruments: usize,
    },
    /// Rows of steps, never cut.
    Steps,
}

/// The answer to one query. `Display` gives the text that the program prints.
#[derive(Clone, Debug)]
pub struct Answer {
    pub(crate) query: String,
    pub(crate) status: Status,
    pub(crate) guarantee: Guarantee,
    pub(crate) method: String,
    pub(crate) columns: Vec<String>,
    pub(crate) rows: Vec<Vec<Value>>,
    pub(crate) notes: Vec<String>,
    pub(crate) seconds: f64,
    pub(crate) layout: Layout,
    /// How many columns at the left come from sweeps, or from `at` with a set of times.
    pub(crate) swept: usize,
    /// Whether `lo` and `hi` come from the error of a time step, and not from draws.
    pub(crate) is_extrapolated: bool,
    /// The query's verb, if the text is to be a chart.
    pub(crate) plot: Option<crate::model::Verb>,
    /// The plan's picture, on its way to a file.
    pub(crate) graph: Option<crate::engine::Graph>,
}

impl Answer {
    pub(crate) fn new(status: Status, guarantee: Guarantee, method: &str) -> Answer {
        Answer {
            query: String::new(),
            status,
            guarantee,
            method: method.to_owned(),
            columns: Vec::new(),
            rows: Vec::new(),
            notes: Vec::new(),
            seconds: 0.0,
            layout: Layout::Table,
            swept: 0,
            is_extrapolated: false,
            plot: None,
            graph: None,
        }
    }

    /// A column's number in any row.
    pub(crate) fn number_at(&self, row: usize, column: &str) -> Option<f64> {
        self.rows.get(row)?.get(self.columns.iter().position(|name| name == column)?)?.as_number()
    }

    /// The query as it was typed.
    pub fn query(&self) -> &str {
        &self.query
    }

    /// Whether the query was answered.
    pub fn status(&self) -> Status {
        self.status
    }

    /// How far the answer can be trusted.
    pub fn guarantee(&self) -> Guarantee {
        self.guarantee
    }

    /// The method that found the answer, in words that may change between releases.
    pub fn method(&self) -> &str {
        &self.method
    }

    /// The names of the columns.
    pub fn columns(&self) -> &[String] {
        &self.columns
    }

    /// The rows, each with one cell for each column.
    pub fn rows(&self) -> impl ExactSizeIterator<Item = &[Value]> {
        self.rows.iter().map(Vec::as_slice)
    }

    /// Sentences that qualify or explain the answer.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// A column's cell in the first row.
    pub fn value(&self, column: &str) -> Option<&Value> {
        self.rows.first()?.get(self.columns.iter().position(|name| name == column)?)
    }

    /// A column's number in the first row.
    pub fn number(&self, column: &str) -> Option<f64> {
        self.value(column)?.as_number()
    }
}
