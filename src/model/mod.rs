//! A checked model and question, as data: numbered cells, and instances of templates over them.
//! `lower` makes both from a script, and the engines read the [`Question`].

mod about;
pub mod auxiliary;
mod catalogue;
mod compose;
mod constant;
mod definitions;
mod dependencies;
pub mod domain;
mod dynamics;
mod edit;
pub mod family;
mod keys;
mod law;
pub mod linear;
mod opaque;
pub mod pivot;
mod question;
mod shared;
mod study;
mod template;
#[cfg(test)]
mod tests;
mod workbook;

use std::sync::Arc;

pub use catalogue::{Groups, NamedTable};
pub use compose::Composer;
pub use constant::{Constant, Grid};
pub use definitions::Definition;
pub use dependencies::Components;
pub use domain::{Domain, DomainId, Kind};
pub use dynamics::{Dynamics, Event, Lag, Reading, State, Timing};
use family::Family;
pub use keys::{Keys, Kinds};
pub use law::{Compound, Distribution, End, Law};
pub use opaque::{Application, Measure, Monotone, Routine, Sloped, Statistic};
pub use question::{Baseline, Entry, Log, Output, Question, Record, Remake, Sweep, Times, Unchanged, When};
use rustc_hash::{FxHashMap, FxHashSet};
pub use study::{Reask, Study, Variant};
pub use template::{Instance, Operation, Origin, Part, Site, Template, TemplateKind};
pub use workbook::{Legend, Workbook};

use crate::base::source::Name;
use crate::base::{Value, phrase};
use crate::expr::Bits;

/// One scalar of the model: a variable, an input, an element of a family, or a constant.
pub type Cell = u32;

/// The most elements that a model, a loop or an array may have.
pub const MOST_ELEMENTS: f64 = 1e8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// A hole in a family. No instance refers to one.
    Absent,
    /// A number that a loop supplies.
    Constant,
    /// Known, but its value may differ from one run of a plan to the next.
    Input,
    Unknown,
}

/// What a name stands for.
#[derive(Clone, Debug)]
pub enum Entity {
    /// Declared, and not yet worked out. `known` is true of a constant or an input.
    Waiting {
        known: bool,
    },
    Constant(Constant),
    Family(usize),
    Table(Arc<NamedTable>),
    /// Cells of a workbook, each of which is a family.
    Range(Arc<[usize]>),
    /// A column, with what is wrong with it.
    Unreadable(crate::base::error::Error),
}

/// Names that are numbered in the order in which they were met. Copies share them until one adds a name.
#[derive(Clone, Debug, Default)]
pub struct Numbering {
    pub(crate) names: Arc<Vec<Name>>,
    numbers: Arc<FxHashMap<Name, usize>>,
}

impl Numbering {
    pub(crate) fn add(&mut self, name: &Name) -> usize {
        self.find(name).unwrap_or_else(|| {
            Arc::make_mut(&mut self.numbers).insert(name.clone(), self.names.len());
            Arc::make_mut(&mut self.names).push(name.clone());
            self.names.len() - 1
        })
    }

    pub(crate) fn find(&self, name: &str) -> Option<usize> {
        self.numbers.get(name).copied()
    }
}

/// The fields that are `pub(crate)` are for `lower`, which fills them. Other layers use the methods.
#[derive(Clone, Debug, Default)]
pub struct Model {
    /// By cell: a known cell's value, or an unknown's first guess, which is NaN if it has none.
    pub values: Vec<f64>,
    pub roles: Vec<Role>,
    /// The model is the conjunction of its instances and its parts.
    pub instances: shared::Shared<Instance>,
    pub parts: Vec<Part>,
    pub dynamics: Dynamics,
    pub monotones: Vec<Monotone>,
    pub applications: Vec<Application>,
    /// An engine derives these, or a workbook needs one.
    pub routines: Vec<Arc<dyn Routine>>,
    pub statistics: Vec<Statistic>,
    pub workbook: Option<Arc<Workbook>>,
    /// Equal templates are stored once, so an engine can key its work on their numbers.
    pub templates: Vec<Arc<Template>>,
    pub(crate) slots: shared::Slots,
    pub(crate) sites: Vec<Site>,
    pub(crate) domain_ids: Vec<DomainId>,
    domains: Vec<Domain>,
    /// In the order of their cells.
    pub(crate) families: Vec<Arc<Family>>,
    pub(crate) names: FxHashMap<Name, Entity>,
    pub(crate) observed: family::Observed,
    pub(crate) labels: Numbering,
    pub(crate) catalogue: catalogue::Catalogue,
    template_numbers: FxHashMap<Arc<Template>, u32>,
    domain_numbers: FxHashMap<Domain, DomainId>,
    constants: FxHashMap<Bits, Cell>,
    /// Inputs whose values went into the structure, such as the end of a domain, with those values.
    pub(crate) shaping: FxHashMap<Cell, f64>,
    /// Each input that was worked out from another, and that other, with the values that they had.
    pub(crate) derived: Vec<[(Cell, f64); 2]>,
    /// Values for shaping inputs, by name, that stand in for the declared ones during a rebuild.
    pub(crate) reshaped: FxHashMap<String, f64>,
    /// The result of each application, by its function and its argument's template and cells.
    pub(crate) applied: FxHashMap<(usize, u32, Vec<Cell>), Cell>,
    pub(crate) auxiliary: auxiliary::Auxiliary,
    /// For each domain that was read as dates: the day of each label, and whether all of them have one.
    pub(crate) calendars: FxHashMap<DomainId, (crate::expr::Table, bool)>,
    pub(crate) event_names: FxHashSet<String>,
    /// The normal score of each draw that `correlate` names.
    pub(crate) scores: FxHashMap<Cell, Cell>,
    /// Names for cells that are in no family.
    pub(crate) titles: FxHashMap<Cell, Name>,
    /// Whether it was built for one query.
    pub(crate) is_rebuilt: bool,
    /// Inputs that a query replaced, or whose values it copied.
    pub(crate) touched: FxHashSet<Cell>,
    /// The first cell of each family from whose domain other domains were inferred.
    pub(crate) bounding: FxHashSet<Cell>,
    /// Each cell of a `base(..)` or of `with x = x + 1`, by the cell whose unchanged value it holds.
    pub(crate) copies: FxHashMap<Cell, Cell>,
    /// Cells outside every family, by the cell whose name they borrow.
    pub(crate) stand_ins: FxHashMap<Cell, Cell>,
    /// What reading the tables and lowering have to say about every answer.
    pub(crate) notes: Vec<String>,
}

impl Model {
    #[inline]
    pub fn role(&self, cell: Cell) -> Role {
        self.roles[cell as usize]
    }

    #[inline]
    pub fn is_unknown(&self, cell: Cell) -> bool {
        self.role(cell) == Role::Unknown
    }

    #[inline]
    pub fn value(&self, cell: Cell) -> f64 {
        self.values[cell as usize]
    }

    #[inline]
    pub fn domain(&self, cell: Cell) -> &Domain {
        &self.domains[self.domain_id(cell) as usize]
    }

    /// Equal domains have equal numbers.
    #[inline]
    pub fn domain_id(&self, cell: Cell) -> DomainId {
        self.domain_ids[cell as usize]
    }

    /// The domain of a [`Kind::Label`].
    pub fn domain_at(&self, id: DomainId) -> &Domain {
        &self.domains[id as usize]
    }

    pub fn kind(&self, cell: Cell) -> Kind {
        self.domain(cell).kind(self.domain_id(cell))
    }

    /// The cells that have names, in the order in which they were declared.
    pub fn named(&self) -> impl Iterator<Item = Cell> {
        let mut families: Vec<&Arc<Family>> = self.families.iter().collect();
        families.sort_by_key(|family| family.rank);
        families.into_iter().flat_map(|family| family.cells()).filter(|&cell| self.role(cell) != Role::Absent)
    }

    /// The cell as a script would name it, such as `gdp[2040Q1]`. A constant is named by its value.
    pub fn name(&self, cell: Cell) -> String {
        match (self.family_of(cell), self.stand_ins.get(&cell)) {
            (Some(family), _) => self.element_name(family, &family.index_of(cell)),
            (None, Some(&original)) if self.is_unknown(cell) => self.name(original),
            (None, Some(&original)) => format!("base({})", self.name(original)),
            (None, None) if let Some(name) = self.workbook_name(cell) => name,
            (None, None) => self.titles.get(&cell).map_or_else(|| phrase::number(self.value(cell)), Name::to_string),
        }
    }

    /// A number as a cell of an answer.
    pub fn present(&self, x: f64, kind: Kind) -> Value {
        match kind {
            _ if x.is_nan() => Value::Null,
            Kind::Bool => Value::Bool(x != 0.0),
            Kind::Whole if x.fract() == 0.0 && x.abs() < 9e15 => Value::Integer(x as i64),
            Kind::Label(_) => self.labels.names.get(x as usize).map_or(Value::Null, |name| Value::Text(name.clone())),
            Kind::Row(axis) => {
                self.label_at(axis, x as i64).map_or(Value::real(x), |label| self.present(label, Kind::Label(axis)))
            }
            _ => Value::real(x),
        }
    }

    /// This model's number for a value of another, which may number its labels differently.
    pub fn renumbered(&self, other: &Model, x: f64, kind: Kind) -> f64 {
        match other.present(x, kind) {
            Value::Text(label) if matches!(kind, Kind::Label(_)) => {
                self.labels.find(&label).map_or(f64::NAN, |own| own as f64)
            }
            _ => x,
        }
    }

    /// Whether its cells are numbered as those of the session's model are.
    pub fn follows_top_level(&self) -> bool {
        !self.is_rebuilt && self.workbook.is_none()
    }

    /// A number as words in a note.
    pub fn spell(&self, x: f64, kind: Kind) -> String {
        match self.present(x, kind) {
            Value::Bool(truth) => truth.to_string(),
            Value::Text(text) => text.to_string(),
            _ => phrase::number(x),
        }
    }

    /// Whether the model's structure was made from this input's value, so that a change needs a new model.
    pub fn is_shaped_by(&self, cell: Cell) -> bool {
        self.shaping.contains_key(&cell) || self.touched.contains(&cell)
    }

    /// An input's value, which from now on is part of the structure.
    pub(crate) fn shape_by(&mut self, cell: Cell) -> f64 {
        let reshaped = if self.reshaped.is_empty() { None } else { self.reshaped.get(&self.name(cell)) };
        let value = reshaped.copied().unwrap_or(self.value(cell));
        self.shaping.insert(cell, value);
        value
    }

    /// Whether the cell's domain was worked out from its own draw or definition, and so holds all that they give.
    pub fn has_inferred_domain(&self, cell: Cell) -> bool {
        self.family_of(cell).is_some_and(|family| !family.has_domain) && !self.touched.contains(&cell)
    }

    /// The cell whose unchanged value this one holds, or else itself.
    pub fn original(&self, cell: Cell) -> Cell {
        *self.stand_ins.get(&cell).unwrap_or(&cell)
    }

    /// Warns of an input that has kept its value while one that it was worked out from has changed.
    pub fn stale_input(&self) -> Option<String> {
        let is_kept = |(cell, value): (Cell, f64)| !self.is_unknown(cell) && self.value(cell) == value;
        let stale = self.derived.iter().find(|&&[own, source]| is_kept(own) && !is_kept(source))?;
        let [own, source] = stale.map(|pair| self.name(pair.0));
        Some(format!("The input {own} does not follow {source}. If it should, define it without `input`."))
    }

    pub(crate) fn note(&mut self, note: String) {
        const MOST_NOTES: usize = 50;
        if self.notes.len() < MOST_NOTES && !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    /// A cell outside every family.
    pub(crate) fn add_cell(&mut self, role: Role, value: f64, domain: DomainId) -> Cell {
        self.roles.push(role);
        self.values.push(value);
        self.domain_ids.push(domain);
        self.roles.len() as Cell - 1
    }

    pub(crate) fn constant_cell(&mut self, value: f64) -> Cell {
        if let Some(&cell) = self.constants.get(&Bits::new(value)) {
            return cell;
        }
        let cell = self.add_cell(Role::Constant, value, domain::REAL);
        self.constants.insert(Bits::new(value), cell);
        cell
    }

    /// The input that will hold a cell's value in the unchanged model.
    pub(crate) fn copy_of(&mut self, cell: Cell) -> Cell {
        if let Some(&copy) = self.copies.get(&cell) {
            return copy;
        }
        let copy = self.add_cell(Role::Input, f64::NAN, self.domain_id(cell));
        self.copies.insert(cell, copy);
        self.stand_ins.insert(copy, cell);
        copy
    }
}

pub fn too_many(what: &str) -> crate::base::error::Error {
    crate::base::error::Error::new(format!("{what} is past the limit of 100 million elements"))
        .with_hint("check the sizes, or split the model")
}
