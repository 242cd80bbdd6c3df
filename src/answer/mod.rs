//! What a query returns: a table that says what it guarantees.
//!
//! Engines return a [`Finding`], whose [`Data`] is typed. Only this module makes rows, or changes them.

mod data;
mod finding;
pub mod insight;
mod join;
mod measure;
mod pivot;
mod rows;
mod steps;
pub mod tally;
#[cfg(test)]
mod tests;

pub use data::{Curve, Data, Draws, Figure, Firing, Path, Rank, Setting, Solution, State, Summary};
pub use finding::{Finding, Topic};
pub use insight::Insight;
pub use measure::measured;
pub use steps::{Graph, Shape, Step};

use crate::base::{Value, Verb};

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

/// How the text output arranges an answer's rows.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Layout {
    Table,
    /// Each row is one assignment of values to names.
    Solutions,
    /// The same, where the names are all the variables of an optimum, so that a long list leaves out its zeros.
    Plan,
    /// Each row starts with a value and two range ends for each instrument.
    Goal {
        instruments: usize,
    },
    /// Each row has the log-likelihood, the inputs, the items of `show`, and the inputs' standard errors.
    Fit {
        inputs: usize,
    },
    /// Each row is one step of a numbered path.
    Paths,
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
    columns: Vec<String>,
    rows: Vec<Vec<Value>>,
    pub(crate) notes: Vec<String>,
    pub(crate) seconds: f64,
    pub(crate) layout: Layout,
    /// How many columns at the left come from sweeps, or from `at` with a set of times.
    pub(crate) swept: usize,
    /// The query's verb, if the text is to be a chart.
    pub(crate) plot: Option<Verb>,
    /// The plan's picture, on its way to a file.
    pub(crate) graph: Option<Graph>,
    /// Likewise, the query as a linear programme.
    pub(crate) programme: Option<Box<crate::model::linear::Linear>>,
    /// What `sensitivity` or `why` has found, for its chart.
    pub(crate) insight: Option<std::sync::Arc<Insight>>,
    pub(crate) curves: Vec<Curve>,
    /// After `adopt`, the `set` that stands for it. That is empty if there was nothing to adopt.
    pub(crate) adopted: Option<String>,
    /// The captions of a workbook's cells.
    pub(crate) legend: Option<std::sync::Arc<dyn crate::model::Legend>>,
}

impl Answer {
    /// The place of the first column with this name.
    pub(crate) fn column(&self, name: &str) -> Option<usize> {
        self.columns.iter().position(|own| own == name)
    }

    /// A column's or an item's name as people read it.
    pub(crate) fn titled(&self, name: &str) -> String {
        let is_cell = |_: &_| name.rsplit_once('!').is_some_and(|parts| parts.1.chars().all(char::is_alphanumeric));
        let title = self.legend.as_ref().filter(is_cell).map(|legend| legend.captioned(name));
        title
            .filter(|title| title.starts_with(name) && name.matches('!').count() == 1)
            .unwrap_or_else(|| name.to_owned())
    }

    /// For an answer whose rows went to a file.
    pub(crate) fn drop_rows(&mut self) {
        self.rows = Vec::new();
    }

    /// The same answer with each cell written in another way.
    pub(crate) fn respelt(&self, spell: impl Fn(&Value) -> Value) -> Answer {
        Answer { rows: self.rows().map(|row| row.iter().map(&spell).collect()).collect(), ..self.clone() }
    }

    /// For `output`, which shows the table as it is.
    pub(crate) fn table(&self) -> &[Vec<Value>] {
        &self.rows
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
        self.rows.first()?.get(self.column(column)?)
    }

    /// A column's number in the first row.
    pub fn number(&self, column: &str) -> Option<f64> {
        self.value(column)?.as_number()
    }
}
