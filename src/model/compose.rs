//! Builds new instances from the formulas and cells of a model.

use rustc_hash::FxHashMap;

use super::{Cell, Instance, Law, Model, Origin, Template, TemplateKind};
use crate::base::source::Place;
use crate::expr::{Binary, Builder, Expr, Id};

/// An expression over cells, on its way to being an instance.
#[derive(Default)]
pub struct Composer {
    pub builder: Builder,
    cells: Vec<Cell>,
    slots: FxHashMap<Cell, usize>,
}

impl Composer {
    pub fn cell(&mut self, cell: Cell) -> Id {
        let slot = *self.slots.entry(cell).or_insert_with(|| {
            self.cells.push(cell);
            self.cells.len() - 1
        });
        self.builder.slot(slot)
    }

    /// The cell in each slot.
    pub fn cells(&self) -> &[Cell] {
        &self.cells
    }

    /// Copies a formula in, perhaps with a node in place of one of its cells.
    pub fn inline(&mut self, model: &Model, formula: Instance, swap: Option<(Cell, Id)>) -> Id {
        self.copy(&model.template(formula).expr, model.cells(formula), swap)
    }

    pub fn copy(&mut self, expr: &Expr, cells: &[Cell], swap: Option<(Cell, Id)>) -> Id {
        self.substitute(expr, cells, |cell| swap.filter(|swap| swap.0 == cell).map(|swap| swap.1))[0]
    }

    /// Copies an expression over these cells in, with any node that `swap` gives in place of a cell. Returns its roots.
    pub fn substitute(&mut self, expr: &Expr, cells: &[Cell], swap: impl Fn(Cell) -> Option<Id>) -> Vec<Id> {
        let mut nodes = vec![0; cells.len()];
        for slot in expr.slots() {
            nodes[slot] = swap(cells[slot]).unwrap_or_else(|| self.cell(cells[slot]));
        }
        self.builder.inline(expr, |_, slot| nodes[slot])
    }

    /// Copies in the parts of an instance that have these nodes as their roots.
    pub fn parts(&mut self, model: &Model, instance: Instance, nodes: &[Id]) -> Vec<Id> {
        self.substitute(&model.template(instance).expr.part(nodes), model.cells(instance), |_| None)
    }

    /// That `x` is no lower than a lower `end`, which is side 0, or no higher than an upper one.
    pub fn within(&mut self, side: usize, end: Id, x: Id) -> Id {
        if side == 0 { self.builder.binary(Binary::Le, end, x) } else { self.builder.binary(Binary::Le, x, end) }
    }

    /// An instance with these roots, and only the cells that they read. The cell that an equation defines is the first.
    pub fn finish(&self, model: &mut Model, kind: TemplateKind, roots: &[Id], place: &Place) -> Instance {
        let site = model.add_site(place.clone(), Origin::Model, false);
        self.instance(model, kind, roots, site)
    }

    /// Like `finish`, for an instance that notes describe as they do another.
    pub fn finish_as(&self, model: &mut Model, kind: TemplateKind, roots: &[Id], other: Instance) -> Instance {
        self.instance(model, kind, roots, other.site_number())
    }

    /// A draw of a finite cell, where `mass` is the probability of the value that the cell has.
    pub fn finish_draw(&self, model: &mut Model, [drawn, mass]: [Id; 2], other: Instance) -> Instance {
        let (expr, cells) = self.extract(&[drawn, mass]);
        let (kind, law) = (TemplateKind::Draw { logarithm: false }, Some(Law::Listed(expr.roots[1])));
        let template = model.add_template(Template { kind, expr, slots: cells.len(), law });
        model.instantiate(template, &cells, other.site_number())
    }

    fn instance(&self, model: &mut Model, kind: TemplateKind, roots: &[Id], site: u32) -> Instance {
        let (expr, cells) = self.extract(roots);
        let template = model.add_template(Template { kind, expr, slots: cells.len(), law: None });
        model.instantiate(template, &cells, site)
    }

    /// The slots are numbered as they are met, so that formulas of one shape share a template.
    fn extract(&self, roots: &[Id]) -> (Expr, Vec<Cell>) {
        let (mut expr, mut cells) = (self.builder.finish(roots), Vec::new());
        for node in &mut expr.nodes {
            if let crate::expr::Node::Slot(slot) = node {
                cells.push(self.cells[*slot as usize]);
                *slot = cells.len() as u32 - 1;
            }
        }
        (expr, cells)
    }
}
