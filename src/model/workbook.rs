//! What a model keeps of the workbook that some of its cells came from.

use std::ops::Range;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::{Cell, Instance, Model, Template, TemplateKind};
use crate::base::error::Error;
use crate::expr::{Builder, Node};

/// Words for a workbook's cells, by their numbers there. They are made only when a note needs them.
pub trait Legend: std::fmt::Debug + Send + Sync + std::panic::RefUnwindSafe {
    fn address_of(&self, index: u32) -> String;
    fn caption_of(&self, index: u32) -> Option<String>;
    fn formula_of(&self, index: u32) -> String;
    /// The text with a caption after the first mention of each cell, as in `Plan!B1, Price`.
    fn captioned(&self, text: &str) -> String;
}

#[derive(Clone, Debug)]
pub struct Workbook {
    pub legend: Arc<dyn Legend>,
    /// The model's cells that were made for it.
    pub cells: Range<Cell>,
    /// The workbook's cell for each, and whether it holds all of that cell's formula.
    pub origins: FxHashMap<Cell, (u32, bool)>,
    /// The columns of a `solve` with no list.
    pub listed: Vec<Cell>,
    /// For a cell that may be an error value, the condition for that. The cell is then a constant, so that it stops no other.
    pub failing: FxHashMap<Cell, Cell>,
    /// Whether a routine gives some cells, because they have no equations.
    pub is_evaluated: bool,
    /// Whether nothing can be proved of the workbook, whatever is proved of the model.
    pub is_numeric: bool,
    /// What the query needs, and cannot have.
    pub fault: Option<Error>,
}

impl Model {
    pub fn is_from_workbook(&self, cell: Cell) -> bool {
        self.workbook.as_ref().is_some_and(|workbook| workbook.cells.contains(&cell))
    }

    /// Whether only an engine that runs routines can take the model.
    pub fn is_evaluated(&self) -> bool {
        self.workbook.as_ref().is_some_and(|workbook| workbook.is_evaluated)
    }

    /// The text beside a cell in its workbook.
    pub fn caption(&self, cell: Cell) -> Option<String> {
        let workbook = self.workbook.as_ref()?;
        workbook.legend.caption_of(workbook.origins.get(&cell).filter(|origin| origin.1)?.0)
    }

    pub(super) fn workbook_name(&self, cell: Cell) -> Option<String> {
        let workbook = self.workbook.as_ref()?;
        let &(index, is_whole) = workbook.origins.get(&cell)?;
        Some(format!("{}{}", if is_whole { "" } else { "part of " }, workbook.legend.address_of(index)))
    }

    /// The formula that an instance was translated from, with its cell.
    pub(super) fn workbook_text(&self, instance: Instance) -> Option<String> {
        let workbook = self.workbook.as_ref().filter(|_| self.site(instance).text.as_deref() == Some(""))?;
        let index = workbook.origins.get(self.cells(instance).first()?)?.0;
        Some(format!("`{}` ({})", workbook.legend.formula_of(index), workbook.legend.address_of(index)))
    }

    /// A cell that is given the value which it had loses its formula all the same, so the model must be made again.
    pub(crate) fn set_formula_aside(&mut self, cell: Cell) {
        if self.is_from_workbook(cell)
            && self.shaping.contains_key(&cell)
            && !self.reshaped.contains_key(&self.name(cell))
        {
            self.shaping.insert(cell, f64::INFINITY);
        }
    }

    pub(crate) fn failing(&self, cell: Cell) -> Option<Cell> {
        self.workbook.as_ref()?.failing.get(&cell).copied()
    }

    /// A formula that is undefined where a cell is an error value, if it may be one.
    pub(super) fn failing_formula(&mut self, cell: Cell, site: u32) -> Option<Instance> {
        let (fails, mut nodes) = (self.failing(cell)?, Builder::default());
        let root = Node::If(nodes.slot(1), nodes.num(f64::NAN), nodes.slot(0));
        let root = nodes.add(root);
        let template = self.add_template(Template {
            kind: TemplateKind::Formula,
            expr: nodes.finish(&[root]),
            slots: 2,
            law: None,
        });
        Some(self.instantiate(template, &[cell, fails], site))
    }
}
