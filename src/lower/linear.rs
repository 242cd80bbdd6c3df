//! Brings a linear programme from a file into the model, and says what an optimum shows by default.

use std::iter::repeat;

use rustc_hash::{FxHashMap, FxHashSet};

use super::ask::Asker;
use super::program::{Entry, Program};
use crate::base::Verb;
use crate::base::budget::Budget;
use crate::base::error::{Error, Result};
use crate::base::source::Place;
use crate::expr::{Binary, Builder};
use crate::model::linear::{Column, Linear, OBJECTIVE};
use crate::model::pivot::Element;
use crate::model::{Cell, Components, Domain, Entity, Instance, Model, Origin, Question, Template, TemplateKind};
use crate::syntax::ast::Expr;

/// The ends of a column's values, or none if its bounds leave it no value.
fn ends(column: &Column) -> Option<(f64, f64)> {
    let (lo, hi) = if column.is_whole { (column.lo.ceil(), column.hi.floor()) } else { (column.lo, column.hi) };
    let ends = (lo <= hi && lo < f64::INFINITY && hi > f64::NEG_INFINITY).then_some((lo + 0.0, hi + 0.0));
    if column.may_be_zero { Some(ends.map_or((0.0, 0.0), |(lo, hi)| (lo.min(0.0), hi.max(0.0)))) } else { ends }
}

pub fn domain(column: &Column) -> Domain {
    let (lo, hi) = ends(column).unwrap_or((f64::NEG_INFINITY, f64::INFINITY));
    if column.is_whole { Domain::Integers { lo, hi } } else { Domain::Real { lo, hi } }
}

/// What is said of a sum and a number.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Shape {
    Equal,
    AtMost,
    AtLeast,
    /// The objective is the two together.
    Objective,
    /// The sum is 0, or at least the number.
    ZeroOrAtLeast,
}

/// Its slots are the objective if there is one, a coefficient and a column for each term, and the number. So rows
/// of one length share a template.
fn template(shape: Shape, terms: usize) -> Template {
    let (mut nodes, first) = (Builder::default(), usize::from(shape == Shape::Objective));
    let slots: Vec<_> = (0..first + 2 * terms + 1).map(|slot| nodes.slot(slot)).collect();
    let products: Vec<_> =
        slots[first..].chunks_exact(2).map(|pair| nodes.binary(Binary::Mul, pair[0], pair[1])).collect();
    let (zero, number) = (nodes.num(0.0), slots[slots.len() - 1]);
    let sum = products.into_iter().reduce(|sum, term| nodes.binary(Binary::Add, sum, term)).unwrap_or(zero);
    let (kind, roots) = match shape {
        Shape::Equal => (TemplateKind::Equation { defines: false }, vec![sum, number]),
        Shape::AtMost => (TemplateKind::Relation, vec![nodes.binary(Binary::Le, sum, number)]),
        Shape::AtLeast => (TemplateKind::Relation, vec![nodes.binary(Binary::Le, number, sum)]),
        Shape::Objective => {
            (TemplateKind::Equation { defines: true }, vec![slots[0], nodes.binary(Binary::Add, sum, number)])
        }
        Shape::ZeroOrAtLeast => {
            let (off, on) = (nodes.binary(Binary::Le, sum, zero), nodes.binary(Binary::Le, number, sum));
            (TemplateKind::Relation, vec![nodes.binary(Binary::Or, off, on)])
        }
    };
    Template { kind, expr: nodes.finish(&roots), slots: slots.len(), law: None }
}

struct Importer<'a> {
    model: &'a mut Model,
    place: &'a Place,
    /// By column, and then the objective.
    cells: Vec<Cell>,
    templates: FxHashMap<(Shape, usize), u32>,
    instances: Vec<Instance>,
}

impl Importer<'_> {
    fn add(&mut self, name: &str, shape: Shape, terms: &[(usize, f64)], number: f64) {
        let model = &mut *self.model;
        let mut slots = Vec::from_iter(self.cells.last().copied().filter(|_| shape == Shape::Objective));
        for &(column, by) in terms.iter().filter(|term| term.1 != 0.0) {
            slots.extend([model.constant_cell(by), self.cells[column]]);
        }
        let count = slots.len() / 2;
        slots.push(model.constant_cell(number));
        let own = *self.templates.entry((shape, count)).or_insert_with(|| model.add_template(template(shape, count)));
        let site = model.add_site(self.place.clone(), Origin::Model, false);
        model.sites[site as usize].text = Some(name.to_owned());
        self.instances.push(model.instantiate(own, &slots, site));
    }

    fn between(&mut self, name: &str, terms: &[(usize, f64)], lo: f64, hi: f64) {
        if lo == f64::INFINITY || hi == f64::NEG_INFINITY {
            return self.add(name, Shape::AtLeast, &[], 1.0);
        } else if lo == hi {
            return self.add(name, Shape::Equal, terms, lo);
        }
        for (shape, end) in [(Shape::AtLeast, lo), (Shape::AtMost, hi)].into_iter().filter(|end| end.1.is_finite()) {
            self.add(name, shape, terms, end);
        }
    }
}

impl Model {
    /// The instances of a programme's rows and of its objective. Its names are declared already.
    pub(super) fn linear_instances(
        &mut self,
        linear: &Linear,
        place: &Place,
        budget: &Budget,
    ) -> Result<Vec<Instance>> {
        let cell = |name: &str| match self.names.get(name) {
            Some(&Entity::Family(family)) => self.families[family].cells().start,
            _ => unreachable!("an imported name is a family, or an error"),
        };
        let cells = linear.columns.iter().map(|column| &*column.name).chain([OBJECTIVE]).map(cell).collect();
        linear.notes.iter().for_each(|note| self.note(note.clone()));
        let mut importer = Importer { model: self, place, cells, templates: Default::default(), instances: Vec::new() };
        for (turn, row) in linear.rows.iter().enumerate() {
            budget.tick(turn)?;
            importer.between(&row.name, &row.terms, row.lo, row.hi);
        }
        // What a domain cannot say of the bounds.
        for (at, column) in linear.columns.iter().enumerate() {
            let name = || format!("bounds of {}", column.name);
            match ends(column) {
                None if column.is_whole => importer.between(&name(), &[(at, 1.0)], column.lo.ceil(), column.hi.floor()),
                None => importer.between(&name(), &[(at, 1.0)], column.lo, column.hi),
                Some((_, hi)) if column.may_be_zero && column.lo > 0.0 && hi > 0.0 => {
                    importer.add(&name(), Shape::ZeroOrAtLeast, &[(at, 1.0)], column.lo);
                }
                Some((lo, _)) if column.may_be_zero && column.hi < 0.0 && lo < 0.0 => {
                    importer.add(&name(), Shape::ZeroOrAtLeast, &[(at, -1.0)], -column.hi);
                }
                Some(_) => {}
            }
        }
        let costs: Vec<(usize, f64)> = linear.columns.iter().map(|column| column.cost).enumerate().collect();
        importer.add(OBJECTIVE, Shape::Objective, &costs, linear.constant);
        Ok(importer.instances)
    }
}

/// The `var`s that the objective is connected to, unless chance, time or an unknown function is too. An imported
/// programme counts as connected throughout.
fn variables(question: &Question) -> Vec<Cell> {
    let (model, objective) = (&question.model, question.outputs[0].formula());
    let components = Components::new(model);
    let read: FxHashSet<Cell> = model.cells(objective).iter().filter_map(|&cell| components.of(cell)).collect();
    let is_read = |name: Option<Cell>| name.is_some_and(|name| read.contains(&name));
    let is_random = |own: Instance| model.template(own).is_random() && is_read(components.of_instance(own));
    let is_called = model.applications.iter().any(|call| is_read(components.of(call.result)));
    let moves = model.dynamics.clock.is_some() && !components.moving().is_disjoint(&read);
    if is_called || moves || (model.is_random() && model.members().any(is_random)) {
        return Vec::new();
    }
    let mut families = model.catalogue.variables.clone();
    families.sort_by_key(|own| model.families[own.0].rank);
    let cells =
        families.iter().flat_map(|&(family, is_imported)| model.families[family].cells().zip(repeat(is_imported)));
    let reads_import = cells.clone().any(|(cell, is_imported)| is_imported && is_read(components.of(cell)));
    let is_shown = |&(cell, is_imported): &(Cell, bool)| {
        is_read(components.of(cell)) || (is_imported && reads_import && model.is_unknown(cell))
    };
    cells.filter(is_shown).map(|own| own.0).collect()
}

impl Asker<'_> {
    /// The number after `within`.
    pub(super) fn share(&mut self, expr: &Expr) -> Result<f64> {
        let mut lowerer = self.lowerer();
        let share = lowerer.number(expr).and_then(|id| lowerer.fixed(id, "`within`"));
        match share.map_err(|error| error.or_at(expr.span))? {
            share if (0.0..1.0).contains(&share) => Ok(share),
            _ => Err(Error::at(expr.span, "`within` takes a share of the optimum, from 0 and below 1")
                .with_hint("write one such as `within 1%`")),
        }
    }

    /// For `minimize` and `maximize`.
    pub(super) fn finish_optimum(&mut self, program: &Program) {
        let question = &mut self.question;
        let seeks_most = |entry: &Entry| matches!(entry, Entry::Linear(linear, _) if linear.is_maximum);
        if question.verb == Verb::Minimize
            && question.outputs[0].name == OBJECTIVE
            && program.entries.iter().any(seeks_most)
        {
            question.model.note(format!("The file asks for `maximize {OBJECTIVE}`."));
        }
        if !question.model.statistics.is_empty() || !question.instruments.is_empty() || !question.shown.is_empty() {
            return;
        }
        let cells = variables(question);
        question.shown = question.model.outputs_of(&cells, &self.query.place);
        question.shows_plan = true;
        let has_by = super::outputs::index_names(self.query).is_some();
        for (output, &cell) in question.shown.iter_mut().zip(&cells) {
            if output.name == "value" {
                output.name.insert_str(0, "var ");
            } else if let Some(family) = question.model.family_of(cell).filter(|_| has_by) {
                let element = Element { family: family.name.clone(), index: question.model.key_of(cell) };
                self.elements.push((output.name.clone(), element));
            }
        }
    }
}
