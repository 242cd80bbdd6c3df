//! Lets a plan derive one model from another, to put a question of its own to an inner plan.

use super::{Cell, Domain, Instance, Model, Origin, Role, Template, TemplateKind};
use crate::base::source::Place;
use crate::expr::Expr;

impl Model {
    /// A new cell. Notes name it as they do `like`, or else by its value.
    pub fn new_cell(&mut self, role: Role, value: f64, domain: Domain, like: Option<Cell>) -> Cell {
        let domain = self.add_domain(domain);
        let cell = self.add_cell(role, value, domain);
        self.titles.extend(like.map(|like| (cell, self.name(like).into())));
        cell
    }

    pub fn set_domain(&mut self, cell: Cell, domain: Domain) {
        self.domain_ids[cell as usize] = self.add_domain(domain);
    }

    /// An instance of an expression whose slots are these cells. It is not yet a member of the model.
    pub fn new_instance(
        &mut self,
        kind: TemplateKind,
        expr: Expr,
        cells: &[Cell],
        place: &Place,
        origin: Origin,
    ) -> Instance {
        let template = self.add_template(Template { kind, expr, slots: cells.len(), law: None });
        let site = self.add_site(place.clone(), origin, false);
        self.instantiate(template, cells, site)
    }
}
