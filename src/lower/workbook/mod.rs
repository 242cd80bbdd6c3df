//! Brings a workbook into the model, afresh for each query.
//!
//! The cells that are mentioned become names. One that is given a known value is an input that shapes the model, so
//! the workbook is only calculated again. One that varies is an ordinary input, and the formulas between it and the
//! mentioned cells become equations. If one of those has none, a routine evaluates them all.

mod cells;
mod equations;
mod mentions;
mod routine;

use std::sync::{Arc, Mutex, PoisonError};

use mentions::{Mentions, Target, Use};

use super::Reshaped;
use super::expression::Context;
use crate::base::Verb;
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::base::source::Place;
use crate::formats::workbook::{Book, Calculator, Halt, Index, Leaf, Mode, Trace, Value};
use crate::model::Model;

/// How many error values have a note.
const MOST_ERRORS: usize = 3;
const EVALUATING: Mode = Mode { translates: false, seed: Some(0) };

pub struct Workbook {
    pub book: Arc<Book>,
    /// The last query's work, which serves the next if it mentions the same cells.
    last: Mutex<Option<Work>>,
}

impl std::fmt::Debug for Workbook {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.book.fmt(f)
    }
}

struct Work {
    /// Each cell that is mentioned, with its marks if it is changed.
    key: Vec<(Target, u8)>,
    cells: Vec<Index>,
    calculator: Calculator,
    /// Their values in the workbook as it was saved.
    saved: Vec<Value>,
    differences: Option<String>,
    /// Whether they are in or behind a circle, or follow from a draw.
    trace: Trace,
}

/// How the cells that vary reach the rest.
#[derive(Clone, Copy, PartialEq)]
enum Way {
    /// Nothing varies.
    Constants,
    Equations,
    Routine,
}

/// A workbook on its way into a model.
struct Import<'a> {
    model: &'a mut Model,
    context: Context<'a>,
    place: &'a Place,
    mentions: Mentions,
    work: &'a mut Work,
    /// By mention: the value that a changed cell has before the statements and clauses that change it.
    declared: Vec<Value>,
    notes: Vec<String>,
    is_numeric: bool,
}

fn roots(key: &[(Target, u8)], cells: &[Index]) -> Vec<(Index, u8)> {
    cells.iter().zip(key).map(|(&cell, own)| (cell, own.1)).filter(|own| own.1 != 0).collect()
}

impl Workbook {
    pub fn new(book: Book) -> Workbook {
        Workbook { book: book.into(), last: Mutex::default() }
    }

    /// Declares the cells that the program and its query mention, and leaves their equations in the model.
    pub(super) fn declare(
        &self,
        model: &mut Model,
        context: Context,
        (reshaped, place): (&Reshaped, &Place),
        is_declared: &dyn Fn(&str) -> bool,
    ) -> Result<()> {
        let mut mentions = mentions::scan(&self.book, context.program, is_declared)?;
        let last = || self.last.lock().unwrap_or_else(PoisonError::into_inner);
        let mut kept = last().take_if(|work| work.key.starts_with(&mentions.key()) && !mentions.cells.is_empty());
        if context.program.focus.as_ref().is_some_and(|query| mentions::takes_every_input(query)) {
            let plain = Work::new(self.book.clone(), mentions.key(), context.budget)?;
            mentions.add_inputs(&self.book, plain.calculator.inputs());
        }
        let key = mentions.key();
        let kept = kept.take_if(|work| work.key == key);
        let mut work = kept.map_or_else(|| Work::new(self.book.clone(), key, context.budget), Ok)?;
        let (declared, notes) = (work.saved.clone(), Vec::from_iter(work.differences.clone()));
        let import = Import { model, context, place, mentions, work: &mut work, declared, notes, is_numeric: false };
        let result = import.run(reshaped);
        // A model that mentions nothing is checked after each script, and must not put a query's work out.
        if !work.key.is_empty() {
            *last() = Some(work);
        }
        result
    }
}

impl Work {
    fn new(mut book: Arc<Book>, key: Vec<(Target, u8)>, budget: &Budget) -> Result<Work> {
        let index = |(target, marks): &(Target, u8)| match target {
            Target::At(at) => book.find(*at).unwrap_or_else(|| Arc::make_mut(&mut book).add(*at)),
            Target::Named(name, sheet) => Arc::make_mut(&mut book).add_named(name, *sheet, *marks != 0),
        };
        let cells: Vec<Index> = key.iter().map(index).collect();
        let mut calculator = Calculator::spilled(book, &roots(&key, &cells), budget)?;
        calculator.calculate(&cells)?;
        let (saved, mut trace) = (cells.iter().map(|&cell| calculator.value(cell).clone()).collect(), Trace::default());
        cells.iter().for_each(|&cell| trace.join(calculator.trace(cell)));
        Ok(Work { key, cells, saved, differences: calculator.differences(), calculator, trace })
    }
}

impl Import<'_> {
    fn run(mut self, reshaped: &Reshaped) -> Result<()> {
        self.settle_declared(reshaped)?;
        let has = |this: &Self, how| this.mentions.cells.iter().any(|own| own.how == how);
        // A `solve` of everything shows one draw.
        let is_one_draw = !self.mentions.listed.is_empty() && self.asks(Verb::Solve);
        let translating = Mode { translates: true, seed: is_one_draw.then_some(0) };
        let mut obstacle = None;
        let way = loop {
            let is_still = !has(&self, Use::Swept) && !has(&self, Use::Varied);
            if is_still {
                self.calculate(EVALUATING, reshaped)?;
            }
            let trace = if is_still { self.trace() } else { self.work.trace };
            let draws = trace.has(Trace::DRAW) && !is_one_draw;
            if is_still && !draws && (!trace.has(Trace::CIRCLE) || self.is_numeric) {
                break Way::Constants;
            }
            if self.calculate(translating, reshaped)?
                && self.has_equations(has(&self, Use::Swept) || (is_still && !draws))
            {
                break Way::Equations;
            }
            obstacle = self.work.calculator.obstacle.take().or(obstacle);
            if has(&self, Use::Swept) {
                self.stop_sweeping(obstacle.as_ref().map(|own| own.0));
                continue;
            }
            self.is_numeric = true;
            if draws || !is_still {
                self.calculate(EVALUATING, reshaped)?;
                break Way::Routine;
            }
        };
        if way != Way::Routine && self.asks(Verb::Solve) && self.trace().has(Trace::FOREIGN) {
            (obstacle, self.is_numeric) = (self.work.calculator.obstacle.clone(), true);
        }
        if let Some((cell, what)) = obstacle.filter(|_| self.is_numeric) {
            let title = self.work.calculator.book.title(cell);
            self.notes
                .push(format!("{title}: {what} has no equation here, so it is evaluated, and nothing is proved."));
        }
        self.remark(is_one_draw);
        self.finish(way, reshaped)
    }

    /// The workbook is calculated again for each value of the swept cells behind an obstacle, or else of them all.
    fn stop_sweeping(&mut self, obstacle: Option<Index>) {
        let behind = obstacle.map(|cell| self.work.calculator.book.behind(cell, usize::MAX)).unwrap_or_default();
        let mut swept: Vec<_> =
            self.mentions.cells.iter_mut().zip(&self.work.cells).filter(|own| own.0.how == Use::Swept).collect();
        if swept.iter().any(|own| behind.contains(own.1)) {
            swept.retain(|own| behind.contains(own.1));
        }
        swept.into_iter().for_each(|own| own.0.how = Use::Given);
    }

    fn asks(&self, verb: Verb) -> bool {
        self.context.program.focus.as_ref().is_some_and(|query| query.verb == verb)
    }

    /// What all the mentioned cells were worked out from.
    fn trace(&self) -> Trace {
        let mut trace = Trace::default();
        self.work.cells.iter().for_each(|&cell| trace.join(self.work.calculator.trace(cell)));
        trace
    }

    /// A formula that the query sets aside starts from what it gives after each `set`.
    fn settle_declared(&mut self, reshaped: &Reshaped) -> Result<()> {
        let (calculator, cells) = (&self.work.calculator, &self.work.cells);
        let is_set_aside =
            |at: &usize| self.mentions.cells[*at].how > Use::Set && calculator.book.formula_text(cells[*at]).is_some();
        let formulas: Vec<usize> = (0..cells.len()).filter(is_set_aside).collect();
        if !formulas.is_empty() && self.mentions.cells.iter().any(|own| own.how == Use::Set) {
            self.pin(EVALUATING, reshaped, Use::Set)?;
            let wanted: Vec<Index> = formulas.iter().map(|&at| self.work.cells[at]).collect();
            self.work.calculator.calculate(&wanted)?;
            formulas
                .into_iter()
                .zip(wanted)
                .for_each(|(at, cell)| self.declared[at] = self.work.calculator.value(cell).clone());
        }
        // A cell has one type in a model, which is that of what it is given.
        for (own, declared) in self.mentions.cells.iter().zip(&mut self.declared) {
            let first_text = own.texts.first().filter(|_| declared.is_empty()).map(|text| Value::Text(text.clone()));
            if let Some(literal) =
                own.literal.clone().or(first_text).filter(|literal| literal.rank() != declared.rank())
            {
                *declared = literal;
            } else if own.how > Use::Given && declared.is_empty() {
                *declared = Value::Number(0.0);
            }
        }
        Ok(())
    }

    /// Gives whether everything could be translated.
    fn calculate(&mut self, mode: Mode, reshaped: &Reshaped) -> Result<bool> {
        self.pin(mode, reshaped, Use::Varied)?;
        match self.work.calculator.calculate(&self.work.cells) {
            Ok(Some(cell)) => {
                let title = self.work.calculator.book.title(cell);
                self.notes
                    .push(format!("{title}: this cell is in a circle of formulas, for which no solution was found."));
                self.is_numeric = true;
                Ok(true)
            }
            Ok(None) => Ok(true),
            Err(Halt::Untranslated) => Ok(false),
            Err(halt) => Err(halt.into()),
        }
    }

    /// Whether each mentioned cell can be one cell of the model. If it need not be, that includes keeping one type.
    fn has_equations(&mut self, is_optional: bool) -> bool {
        let calculator = &mut self.work.calculator;
        // A circle is solved for a number, and one that keeps whatever it holds has no equation.
        let is_odd = |cell: &&Index| {
            let value = calculator.value(**cell);
            !value.is_number() || value.payload() == Some(calculator.graph.leaf(Leaf::Circle(**cell)))
        };
        if let Some(&cell) = calculator.circles.iter().find(is_odd) {
            calculator.obstacle = Some((cell, "its circle".into()));
            return false;
        }
        let is_unfit = |cell: &&Index| match calculator.value(**cell) {
            Value::Criterion(..) => true,
            mixed @ Value::Mixed(_) => {
                is_optional && !calculator.pieces(mixed).iter().all(|piece| matches!(piece.1, Value::Text(_)))
            }
            _ => false,
        };
        let unfit = self.work.cells.iter().find(is_unfit).copied();
        calculator.obstacle =
            unfit.map(|cell| (cell, "a value that may be a number or text".into())).or(calculator.obstacle.take());
        unfit.is_none()
    }

    /// Says what the answer rests on besides formulas.
    fn remark(&mut self, is_one_draw: bool) {
        let (trace, calculator) = (self.trace(), &self.work.calculator);
        let title =
            |marks| calculator.first_with(marks).filter(|_| trace.has(marks)).map(|cell| calculator.book.title(cell));
        let is_changed = self.mentions.cells.iter().any(|own| own.how != Use::Read);
        if let Some(title) = title(Trace::DATA_TABLE).filter(|_| is_changed) {
            self.notes.push(format!("{title}: this is the stored value of a data table or a link. It does not follow changes, so it may be stale."));
            self.is_numeric = true;
        }
        if let Some(title) = title(Trace::LINK) {
            self.notes.push(format!(
                "{title}: this is the stored value of an external link to another workbook, and may be stale."
            ));
        }
        if let Some(title) = title(Trace::DRAW).filter(|_| is_one_draw) {
            self.notes.push(format!(
                "{title}: this is random, and one draw is shown. `mean`, `prob` and `sample` take many."
            ));
        }
        let cells = self.work.cells.iter().zip(&self.mentions.cells).skip(self.mentions.listed.len());
        let read = cells.filter(|own| own.1.how == Use::Read);
        self.notes.extend(read.filter_map(|own| calculator.error_source(*own.0)).take(MOST_ERRORS));
        if let Some(cell) = calculator.outgrown {
            self.notes.push(format!(
                "{}: this array has outgrown the cells that it filled, and the rest is left out.",
                calculator.book.title(cell)
            ));
            self.is_numeric = true;
        }
    }
}
