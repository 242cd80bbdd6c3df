//! A query, checked and applied to a copy of the model. This is all that an engine sees.

use std::hash::{BuildHasher, RandomState};

use rustc_hash::FxHashSet;
use smallvec::{SmallVec, smallvec};

use super::{Cell, Instance, Kind, Model, Origin, Template, TemplateKind};
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::base::source::{Name, Place};
use crate::base::{Settings, Value, Verb};
use crate::expr::{Bits, Builder};

/// One item of a query's list, after families and loops are spread out.
#[derive(Clone, Debug)]
pub struct Output {
    pub name: String,
    /// Instances of formulas. There is one, except for a joint marginal.
    pub parts: SmallVec<[(Instance, Kind); 1]>,
}

impl Output {
    pub fn formula(&self) -> Instance {
        self.parts[0].0
    }

    pub fn kind(&self) -> Kind {
        self.parts[0].1
    }

    /// The cell, if the item is a bare one.
    pub fn cell(&self, model: &Model) -> Option<Cell> {
        let slot = model.template(self.formula()).expr.root_slot(0).filter(|_| self.parts.len() == 1)?;
        Some(model.cells(self.formula())[slot])
    }
}

impl Model {
    /// The `state` cell of a marginal, from the value of each of the output's parts.
    pub fn state(&self, output: &Output, values: &[Bits]) -> Value {
        if let [only] = *values {
            return self.present(only.get(), output.kind());
        }
        let parts: Vec<String> = output.parts.iter().zip(values).map(|(part, x)| self.spell(x.get(), part.1)).collect();
        Value::text(&format!("({})", parts.join(", ")))
    }

    /// Which of two states of a marginal comes first: labels as declared, and numbers by size.
    pub fn order_of(&self, output: &Output, a: &[Bits], b: &[Bits]) -> std::cmp::Ordering {
        let rank = |kind: Kind, x: f64| match kind {
            Kind::Label(domain) => self.domain_at(domain).position(x).map_or(x, |at| at as f64),
            _ => x,
        };
        output.parts.iter().zip(a.iter().zip(b)).fold(std::cmp::Ordering::Equal, |order, (part, (&a, &b))| {
            order.then(rank(part.1, a.get()).total_cmp(&rank(part.1, b.get())))
        })
    }

    pub fn outputs_of(&mut self, cells: &[Cell], place: &Place) -> Vec<Output> {
        let mut nodes = Builder::default();
        let root = nodes.slot(0);
        let template = self.add_template(Template {
            kind: TemplateKind::Formula,
            expr: nodes.finish(&[root]),
            slots: 1,
            law: None,
        });
        let site = self.add_site(place.clone(), Origin::Target, false);
        let output = |&cell: &Cell| {
            let formula = self.failing_formula(cell, site).unwrap_or_else(|| self.instantiate(template, &[cell], site));
            Output { name: self.name(cell), parts: smallvec![(formula, self.kind(cell))] }
        };
        cells.iter().map(output).collect()
    }

    /// The unknowns that some items depend on, as items.
    pub fn unknowns_in(&mut self, outputs: &[Output], place: &Place) -> Vec<Output> {
        let mut seen = FxHashSet::default();
        let cells = outputs.iter().flat_map(|output| self.cells(output.formula())).copied();
        let cells: Vec<Cell> = cells.filter(|&cell| self.is_unknown(cell) && seen.insert(cell)).collect();
        self.outputs_of(&cells, place)
    }
}

/// Values of the unchanged model that a question needs before it runs.
#[derive(Clone, Debug)]
pub struct Baseline {
    /// A `solve` of the unchanged model.
    pub question: Question,
    /// For each of its outputs, the cell that takes the value.
    pub into: Vec<Cell>,
    /// Whether the values are only first guesses, so that the question can run without them.
    pub optional: bool,
}

/// What `base(..)` reads in a random model.
#[derive(Debug)]
pub struct Unchanged {
    /// Its cells are numbered as the question's are.
    pub model: Model,
    /// Each cell that is read, with the cell that takes its value.
    pub copies: Vec<(Cell, Cell)>,
}

/// Inputs that take other values in each draw.
#[derive(Clone, Debug, Default)]
pub struct Supplied {
    pub cells: Vec<Cell>,
    /// Draw after draw.
    pub values: Vec<f64>,
    /// By draw. It is empty if they all weigh the same.
    pub log_weights: Vec<f64>,
}

impl Supplied {
    /// Gives the draw's log weight.
    #[inline]
    pub fn write(&self, draw: usize, values: &mut [f64]) -> f64 {
        let own = self.values.iter().skip(draw * self.cells.len());
        self.cells.iter().zip(own).for_each(|(&cell, &x)| values[cell as usize] = x);
        self.log_weights.get(draw).copied().unwrap_or(0.0)
    }
}

/// `sweep x in SET`
#[derive(Clone, Debug)]
pub struct Sweep {
    pub name: String,
    /// An input of the question's model.
    pub cell: Cell,
    pub kind: Kind,
    pub values: Vec<f64>,
}

/// The time that a query is about.
#[derive(Clone, Debug, PartialEq)]
pub enum When {
    At(f64),
    /// In the order given. The answer has a first column `time`.
    Each(Vec<f64>),
    Steady {
        within: Option<f64>,
    },
    /// The first instant at which this formula holds.
    First(Instance),
}

/// `given trace`
#[derive(Clone, Debug)]
pub struct Log {
    /// The path as the script gives it.
    pub path: Name,
    /// `lower::read_log` fills these two before the question is planned.
    pub file: Option<std::sync::Arc<crate::base::source::File>>,
    pub record: Option<std::sync::Arc<Record>>,
    /// The word after `in`, and the text after `since`.
    pub unit: Option<Name>,
    pub origin: Option<Name>,
    pub place: Place,
}

/// A query's clauses about time. Every number in them is finite, and none is negative.
#[derive(Clone, Debug, Default)]
pub struct Times {
    pub when: Option<When>,
    pub until: Option<f64>,
    pub step: Option<f64>,
    pub prune: Option<f64>,
    pub log: Option<Log>,
    /// Whether this is `sample N of trace`, which has no outputs.
    pub of_trace: bool,
    /// Inputs that hold values of the unchanged model, with one for each time of `at SET`. Only the query reads
    /// those that vary.
    pub tracks: Vec<(Cell, Vec<f64>)>,
}

impl Times {
    /// The condition of `at first`.
    pub fn first(&self) -> Option<Instance> {
        if let Some(When::First(condition)) = self.when { Some(condition) } else { None }
    }

    /// The times of `at SET`.
    pub fn each(&self) -> Option<&[f64]> {
        if let Some(When::Each(times)) = &self.when { Some(times) } else { None }
    }
}

/// Puts a query again, to a model of another size.
pub trait Remake: std::fmt::Debug + Send + Sync {
    fn remade(&self, old: &Question, setting: &[f64], budget: &Budget) -> Result<Question>;
}

#[derive(Clone, Debug)]
pub struct Question {
    /// With `with` applied, the instruments made unknown, and instances for `given` and a goal's targets.
    pub model: Model,
    pub verb: Verb,
    pub all: bool,
    /// Whether this `solve` stands for an `assert`.
    pub is_assertion: bool,
    /// The verb's list: the objective of `minimize`, the conditions of `assert`, and so on. It is empty
    /// for `goal`. If the query has no list, this holds every unknown and `listed` is false.
    pub outputs: Vec<Output>,
    pub listed: bool,
    /// The items of `show`.
    pub shown: Vec<Output>,
    /// Whether those are the `var`s of an optimum that has no `show`.
    pub shows_plan: bool,
    /// The share of `within`, or 0.
    pub within: f64,
    pub pivot: Option<std::sync::Arc<super::pivot::Pivot>>,
    /// The cells of `via`, or of `fit`. Their current values are in the model's `values`.
    pub instruments: Vec<Cell>,
    /// The second system of `equivalent`, whose cells are numbered as the first one's are.
    pub other: Option<Box<Model>>,
    /// The N of `sample N`.
    pub count: Option<usize>,
    pub top: Option<usize>,
    pub draws: Option<usize>,
    pub seed: Option<u64>,
    pub skip: u64,
    /// The method of `using`. An engine that does not know it gives an error.
    pub using: Option<(Name, Place)>,
    /// The k of `using vertices(k)`.
    pub using_argument: Option<f64>,
    pub timing: Times,
    /// For a `mean` that an outer plan asks of a Monte Carlo method: what to give for each output instead.
    pub measures: Vec<super::Measure>,
    /// Whether an outer plan compares this question's answers, so that a step or a grid must stay as first chosen.
    pub is_repeated: bool,
    /// Set if the model's structure depends on an instrument.
    pub remake: Option<std::sync::Arc<dyn Remake>>,
    pub supplied: Supplied,
    /// The planner and the runtime deal with these four, so engines can ignore them.
    pub unchanged: Option<std::sync::Arc<Unchanged>>,
    pub baselines: Vec<Baseline>,
    pub sweeps: Vec<Sweep>,
    pub study: Option<super::Study>,
    pub place: Place,
}

impl Question {
    pub fn new(model: Model, verb: Verb, place: &Place) -> Question {
        Question {
            model,
            verb,
            all: false,
            is_assertion: false,
            outputs: Vec::new(),
            listed: true,
            shown: Vec::new(),
            shows_plan: false,
            within: 0.0,
            pivot: None,
            instruments: Vec::new(),
            other: None,
            count: None,
            top: None,
            draws: None,
            seed: None,
            skip: 0,
            using: None,
            using_argument: None,
            timing: Times::default(),
            measures: Vec::new(),
            is_repeated: false,
            remake: None,
            supplied: Supplied::default(),
            unchanged: None,
            baselines: Vec::new(),
            sweeps: Vec::new(),
            study: None,
            place: place.clone(),
        }
    }

    /// The same question about another model.
    pub fn with_model(&self, model: Model) -> Question {
        Question { model, ..self.clone() }
    }

    /// The question for a setting of the instruments, if they decide the model's structure.
    pub fn remade(&self, setting: &[f64], budget: &Budget) -> Result<Option<Question>> {
        self.remake.as_ref().map(|remake| remake.remade(self, setting, budget)).transpose()
    }

    /// Whether the result is whole paths through time, and not values.
    pub fn asks_paths(&self) -> bool {
        let Times { of_trace, log, when, .. } = &self.timing;
        *of_trace || (self.verb == Verb::Argmax && log.is_some() && !self.listed && when.is_none())
    }

    /// The items whose values `argmax` gives.
    pub fn ranked(&self) -> &[Output] {
        if self.shown.is_empty() { &self.outputs } else { &self.shown }
    }

    /// A `solve` for some cells.
    pub fn solving(model: Model, cells: &[Cell], place: &Place) -> Question {
        let mut question = Question::new(model, Verb::Solve, place);
        question.outputs = question.model.outputs_of(cells, place);
        question
    }
}

impl Settings {
    /// The seed for a run that draws. If none was given, a note says which is used.
    pub fn seed(&self, question: &Question, notes: &mut Vec<String>) -> u64 {
        question.seed.or(self.seed).unwrap_or_else(|| {
            let seed = RandomState::new().hash_one(0) % 1_000_000;
            notes.push(format!("Add `seed {seed}` to repeat these draws."));
            seed
        })
    }
}

/// The part of a [`Log`] that a query covers.
#[derive(Debug)]
pub struct Record {
    pub entries: Vec<Entry>,
    /// It is 0 if the log ends with its last entry.
    pub until: f64,
    pub notes: Vec<String>,
}

/// One line of a [`Log`].
#[derive(Debug)]
pub struct Entry {
    /// In the model's unit, from 0.
    pub time: f64,
    /// Its position among [`Dynamics::tokens`](super::Dynamics::tokens).
    pub token: u32,
    pub line: u32,
    /// The time as the file has it, where that is not `time`.
    pub written: Option<Box<str>>,
}
