//! Compares what was worked out with what the file has stored.

use rustc_hash::FxHashSet;

use super::calculator::Calculator;
use super::{Content, Index, Trace, Value};
use crate::base::phrase;

/// Relative to the larger of 1 and the stored value. Excel's own `IRR` and `RATE` are no closer.
const TOLERANCE: f64 = 2e-7;
/// Excel stops iterating a circle when a round changes it by less than 0.001.
const CIRCLE_TOLERANCE: f64 = 1e-2;

impl Calculator {
    /// The cells worked out so far that can be compared, each after those that it read.
    pub fn comparable(&self) -> impl Iterator<Item = Index> {
        self.settled.iter().chain(&self.moved).copied().filter(|&index| {
            let (cell, trace) = (&self.book.cells[index as usize], self.trace(index));
            matches!(cell.content, Content::Formula(_) | Content::Spilled(_))
                && cell.stored != Value::Blank
                && !trace.has(Trace::DRAW | Trace::VOLATILE)
                && trace.lacks.is_none()
        })
    }

    pub fn differs(&self, index: Index) -> bool {
        let tolerance = if self.trace(index).has(Trace::CIRCLE) { CIRCLE_TOLERANCE } else { TOLERANCE };
        match (self.value(index), &self.book.cells[index as usize].stored) {
            (Value::Number(own), Value::Number(stored)) => (own - stored).abs() > tolerance * stored.abs().max(1.0),
            (Value::Error(_), Value::Error(_)) => false,
            (own, stored) => own != stored,
        }
    }

    pub fn difference(&self, index: Index) -> String {
        let shown = |value: &Value| match value {
            Value::Number(x) => phrase::digits(*x, 9),
            Value::Text(text) => format!("\"{}\"", phrase::printable(text)),
            value => value.spelt(),
        };
        let (own, stored) = (shown(self.value(index)), shown(&self.book.cells[index as usize].stored));
        let (title, formula) = (self.book.title(index), self.book.excerpt(index));
        format!("{title}: `{formula}` gives {own}, which differs from the file's stored value, {stored}.")
    }

    /// The note on the cells that differ. It names the first, which the others may follow from.
    pub fn differences(&self) -> Option<String> {
        let mut all = self.comparable().filter(|&index| self.differs(index));
        let first = self.difference(all.next()?);
        Some(match all.count() {
            0 => first,
            count => format!("{first} `suppose check` lists it with {}.", phrase::count(count, "more difference")),
        })
    }

    /// For a cell that is an error value, the note that says where that starts.
    pub fn error_source(&self, wanted: Index) -> Option<String> {
        let Value::Error(fault) = self.value(wanted) else { return None };
        let (mut source, mut seen) = (wanted, FxHashSet::from_iter([wanted]));
        loop {
            let mut read = self.book.reads(source).into_iter().flat_map(|area| self.book.filled(area));
            let Some(next) = read.find(|&own| self.value(own) == self.value(wanted) && seen.insert(own)) else { break };
            source = next;
        }
        let (title, formula) = (self.book.title(wanted), self.book.excerpt(source));
        let place =
            if source == wanted { String::new() } else { format!(", which starts at {}", self.book.title(source)) };
        let formula = if formula.is_empty() { formula } else { format!(", in `{formula}`") };
        Some(format!("{title}: the value is {}{place}{formula}.", fault.text()))
    }

    /// The first cell worked out that has one of these marks.
    pub fn first_with(&self, marks: u8) -> Option<Index> {
        self.settled.iter().chain(&self.moved).copied().find(|&index| self.trace(index).has(marks))
    }
}
