//! Works cells out on demand. After a change, only those that read a changed cell are worked out again.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::{Address, Book, Content, Fault, Graph, Index, Num, Value};
use crate::base::budget::{Budget, Stop};
use crate::base::error::Error;
use crate::base::source::Name;
use crate::model::Numbering;

/// How many cells may wait for one another on the thread's stack.
const MOST_DEPTH: usize = 100;
const BYTES_PER_NODE: f64 = 150.0;

/// Why an evaluation ends early.
#[derive(Clone, Copy, Debug)]
pub enum Halt {
    /// The error value that the function under way gives.
    Fault(Fault),
    /// Too many cells are under way, so they are to be taken up again from the last.
    Deep,
    /// A value that varies has reached something that has no equation. [`Calculator::obstacle`] says what.
    Untranslated,
    Stop(Stop),
}

impl From<Stop> for Halt {
    fn from(stop: Stop) -> Halt {
        Halt::Stop(stop)
    }
}

/// A calculation that was not asked to translate can only run into a limit.
impl From<Halt> for Error {
    fn from(halt: Halt) -> Error {
        if let Halt::Stop(stop) = halt { stop.into() } else { Error::new("the workbook could not be calculated") }
    }
}

pub type Outcome<T> = Result<T, Halt>;

/// Makes a value of a [`Halt::Fault`].
#[inline]
pub fn caught(outcome: Outcome<Value>) -> Outcome<Value> {
    if let Err(Halt::Fault(fault)) = outcome { Ok(Value::Error(fault)) } else { outcome }
}

/// What a value was worked out from.
#[derive(Clone, Copy, Default)]
pub struct Trace {
    marks: u8,
    /// A cell whose formula is not supported.
    pub lacks: Option<Index>,
}

impl Trace {
    /// A cell that may be given another value.
    pub const ROOT: u8 = 1;
    /// One that the query itself changes.
    pub const CHANGED: u8 = 2;
    pub const CIRCLE: u8 = 4;
    pub const DRAW: u8 = 8;
    /// The clock, or the file's name.
    pub const VOLATILE: u8 = 16;
    /// A function with no equation, of something that the query changes.
    pub const FOREIGN: u8 = 32;
    pub const DATA_TABLE: u8 = 64;
    pub const LINK: u8 = 128;

    pub fn has(self, marks: u8) -> bool {
        self.marks & marks != 0
    }

    pub fn mark(&mut self, marks: u8) {
        self.marks |= marks;
    }

    #[inline]
    pub fn join(&mut self, other: Trace) {
        *self = Trace { marks: self.marks | other.marks, lacks: self.lacks.or(other.lacks) };
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Progress {
    Fresh,
    Open,
    Done,
}

#[derive(Clone)]
struct State {
    value: Value,
    trace: Trace,
    progress: Progress,
    is_read: bool,
    /// The marks that it has of itself.
    marks: u8,
}

#[derive(Clone, Copy, Default)]
pub struct Mode {
    /// Whether a circle becomes equations, or else is iterated.
    pub translates: bool,
    /// The seed of `RAND()`. With none, each is a leaf of the graph.
    pub seed: Option<u64>,
}

/// The formula that is under way.
#[derive(Default)]
pub struct Frame {
    pub index: Index,
    pub at: Address,
    pub shift: (i32, i32),
    /// Whether a range in place of one value is taken entry by entry, or else cut down to the formula's row or column.
    pub is_array: bool,
    pub draws: u32,
    /// How many defined names are being expanded.
    pub names: usize,
    pub locals: Vec<(Name, Value)>,
    pub trace: Trace,
}

pub struct Calculator {
    pub book: Arc<Book>,
    pub graph: Graph,
    /// The last cell that could not be translated, and what in it could not.
    pub obstacle: Option<(Index, String)>,
    /// What each cell that is not supported lacks.
    pub lacking: FxHashMap<Index, String>,
    /// The cells that were met again in the course of their own formulas.
    pub circles: Vec<Index>,
    /// An array whose result is larger than the cells that it has.
    pub outgrown: Option<Index>,
    /// What iteration last gave for each of the `circles`.
    pub(super) solutions: FxHashMap<Index, Value>,
    pub(super) guesses: FxHashMap<Index, Value>,
    pub(super) mode: Mode,
    pub(super) frame: Frame,
    pub(super) texts: Numbering,
    /// The whole result of each array formula.
    pub(super) arrays: FxHashMap<Index, Value>,
    pub(super) budget: Budget,
    /// The formula cells in the order in which they were finished, apart from those in `moved`.
    pub(super) settled: Vec<Index>,
    /// Those that a change may reach.
    pub(super) moved: Vec<Index>,
    /// How many entries of varying type the lookup under way has met.
    pub(super) searches: usize,
    pins: FxHashMap<Index, Value>,
    states: Vec<State>,
    open: Vec<Index>,
    depth: usize,
    steps: usize,
}

impl Calculator {
    /// `roots` are the cells that may be pinned, with their marks.
    pub fn new(book: Arc<Book>, roots: &[(Index, u8)], budget: &Budget) -> Calculator {
        let state = |cell: &super::Cell| {
            let marks = if book.sheets[cell.at.sheet as usize].is_linked { Trace::LINK } else { 0 };
            let (value, progress) = match cell.content {
                Content::Constant => (cell.stored.clone(), Progress::Done),
                _ => (Value::Blank, Progress::Fresh),
            };
            State { value, trace: Trace { marks, lacks: None }, progress, is_read: false, marks }
        };
        let mut states: Vec<State> = book.cells.iter().map(state).collect();
        for &(root, marks) in roots {
            states[root as usize].marks |= marks | Trace::ROOT;
            states[root as usize].progress = Progress::Fresh;
        }
        Calculator {
            book,
            graph: Graph::default(),
            obstacle: None,
            lacking: FxHashMap::default(),
            circles: Vec::new(),
            outgrown: None,
            solutions: FxHashMap::default(),
            guesses: FxHashMap::default(),
            mode: Mode::default(),
            frame: Frame::default(),
            texts: Numbering::default(),
            arrays: FxHashMap::default(),
            budget: budget.clone(),
            settled: Vec::new(),
            moved: Vec::new(),
            searches: 0,
            pins: FxHashMap::default(),
            states,
            open: Vec::new(),
            depth: 0,
            steps: 0,
        }
    }

    /// Forgets every pin, and all that a change may reach.
    pub fn restart(&mut self, mode: Mode, budget: &Budget) {
        self.forget_moved();
        self.pins.clear();
        self.solutions.extend(self.guesses.drain());
        self.outgrown = None;
        (self.graph, self.mode, self.budget) = (Graph::default(), mode, budget.clone());
    }

    pub(super) fn forget_moved(&mut self) {
        for index in self.moved.drain(..).chain(self.open.drain(..)) {
            let state = &mut self.states[index as usize];
            (state.progress, state.value) = (Progress::Fresh, Value::Blank);
        }
        self.circles.clear();
    }

    /// Sets a root's formula or constant aside, until the next restart.
    pub fn pin(&mut self, root: Index, value: Value) {
        self.pins.insert(root, value);
    }

    /// The value of a cell that has been worked out.
    pub fn value(&self, index: Index) -> &Value {
        &self.states[index as usize].value
    }

    pub fn trace(&self, index: Index) -> Trace {
        self.states[index as usize].trace
    }

    /// The cells that a change may reach, each after those that it read.
    pub fn moved(&self) -> &[Index] {
        &self.moved
    }

    /// The numbers that formulas have read and that read nothing themselves, such as `0.05` and `=5%`.
    pub fn inputs(&self) -> Vec<Address> {
        let is_input = |(index, state): &(Index, &State)| {
            state.is_read && state.value.is_number() && state.trace.marks == 0 && self.book.reads(*index).is_empty()
        };
        (0..).zip(&self.states).filter(is_input).map(|own| self.book.cells[own.0 as usize].at).collect()
    }

    /// Works these cells out, with each circle at its present guess.
    pub(super) fn sweep(&mut self, cells: &[Index]) -> Outcome<()> {
        for &wanted in cells {
            let mut next = Some(wanted).filter(|&index| self.states[index as usize].progress != Progress::Done);
            while let Some(index) = next {
                match self.compute(index) {
                    Ok(()) | Err(Halt::Deep) => next = self.open.pop(),
                    Err(halt) => return Err(halt),
                }
            }
        }
        Ok(())
    }

    #[inline]
    pub(super) fn read(&mut self, at: Address) -> Outcome<Value> {
        match self.book.find(at) {
            Some(index) => self.cell(index),
            None => Ok(Value::Blank),
        }
    }

    #[inline]
    pub(super) fn cell(&mut self, index: Index) -> Outcome<Value> {
        match self.states[index as usize].progress {
            Progress::Done => {}
            Progress::Open => return Ok(self.close_circle(index)),
            Progress::Fresh if self.depth >= MOST_DEPTH => {
                self.open.push(index);
                return Err(Halt::Deep);
            }
            Progress::Fresh => stacker::maybe_grow(256 << 10, 4 << 20, || self.compute(index))?,
        }
        let state = &mut self.states[index as usize];
        state.is_read = true;
        self.frame.trace.join(state.trace);
        Ok(state.value.clone())
    }

    /// A cell that halts stays open.
    fn compute(&mut self, index: Index) -> Outcome<()> {
        self.states[index as usize].progress = Progress::Open;
        self.open.push(index);
        let trace = Trace { marks: self.states[index as usize].marks, lacks: None };
        let frame = Frame { index, at: self.book.cells[index as usize].at, trace, ..Frame::default() };
        let outer = (std::mem::replace(&mut self.frame, frame), std::mem::take(&mut self.graph.assumed));
        self.depth += 1;
        let value = match trace.has(Trace::ROOT).then(|| self.pins.get(&index).cloned()).flatten() {
            // The other cells of an array still need its formula.
            Some(pinned) if self.arrays.get(&index).is_some_and(|all| !all.is_scalar()) => {
                caught(self.content(index)).map(|_| pinned)
            }
            Some(pinned) => Ok(pinned),
            None => self.step().and_then(|()| caught(self.content(index))),
        };
        self.depth -= 1;
        let trace = self.frame.trace;
        (self.frame, self.graph.assumed) = outer;
        let state = &mut self.states[index as usize];
        (state.value, state.trace, state.progress) = (value?, trace, Progress::Done);
        self.open.pop();
        let moves = trace.has(Trace::ROOT | Trace::CIRCLE | Trace::DRAW);
        if moves { &mut self.moved } else { &mut self.settled }.push(index);
        Ok(())
    }

    /// Counts work towards the limits.
    #[inline]
    pub(super) fn step(&mut self) -> Outcome<()> {
        self.steps += 1;
        if self.steps.is_multiple_of(1024) {
            self.budget.check()?;
            self.budget.afford(BYTES_PER_NODE * self.graph.size() as f64)?;
        }
        Ok(())
    }

    pub(super) fn untranslated(&mut self, what: &str) -> Halt {
        self.obstacle = Some((self.frame.index, what.to_owned()));
        Halt::Untranslated
    }

    pub(super) fn unsupported(&mut self, what: &str) -> Value {
        self.lacking.insert(self.frame.index, what.to_owned());
        self.frame.trace.lacks = Some(self.frame.index);
        Value::Error(Fault::Name)
    }

    /// A number that must not vary.
    pub(super) fn known(&mut self, value: &Value, what: &str) -> Outcome<f64> {
        match self.number(value)? {
            Num::Known(x) => Ok(x),
            Num::Node(_) => Err(self.untranslated(what)),
        }
    }
}
