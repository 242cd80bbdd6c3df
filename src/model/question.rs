//! A query, checked and applied to a copy of the model. This is all that an engine sees.

use smallvec::SmallVec;

use super::{Cell, Instance, Kind, Model, Verb};
use crate::answer::Value;
use crate::source::{Name, Place};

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

    /// The item where the cells have these values. It is null where it is undefined.
    pub fn present(&self, model: &Model, values: &[f64], scratch: &mut Vec<f64>) -> Value {
        model.present(model.evaluate(self.formula(), values, scratch), self.kind())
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

/// `sweep x in SET`
#[derive(Clone, Debug)]
pub struct Sweep {
    pub name: String,
    /// An input of the question's model.
    pub cell: Cell,
    pub kind: Kind,
    pub values: Vec<f64>,
}

#[derive(Clone, Debug)]
pub struct Question {
    /// With `with` applied, the instruments made unknown, and instances for `given` and a goal's targets.
    pub model: Model,
    pub verb: Verb,
    pub all: bool,
    /// The verb's list: the objective of `minimize`, the conditions of `assert`, and so on. It is empty
    /// for `goal`. If the query has no list, this holds every unknown and `listed` is false.
    pub outputs: Vec<Output>,
    pub listed: bool,
    /// The items of `show`.
    pub shown: Vec<Output>,
    /// The cells of `via`. Their current values are in the model's `values`.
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
    /// The planner deals with these two, so engines can ignore them.
    pub baselines: Vec<Baseline>,
    pub sweeps: Vec<Sweep>,
    pub place: Place,
}

impl Question {
    pub(super) fn new(model: Model, verb: Verb, place: &Place) -> Question {
        Question {
            model,
            verb,
            all: false,
            outputs: Vec::new(),
            listed: true,
            shown: Vec::new(),
            instruments: Vec::new(),
            other: None,
            count: None,
            top: None,
            draws: None,
            seed: None,
            skip: 0,
            using: None,
            baselines: Vec::new(),
            sweeps: Vec::new(),
            place: place.clone(),
        }
    }

    /// A `solve` for some cells.
    pub fn solving(model: Model, cells: &[Cell], place: &Place) -> Question {
        let mut question = Question::new(model, Verb::Solve, place);
        question.outputs = question.model.outputs_of(cells, place);
        question
    }
}
