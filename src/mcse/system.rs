//! A model's equations and relations as numbered rows, each with a rewritten tape.

use crate::base::budget::Budget;
use crate::expr::{Binary, Expr, Node};
use crate::model::{Cell, Instance, Model, Operation, Origin, TemplateKind};
use crate::rewrite::{Rewriter, Slot};

/// The position of an equation or a relation in a [`Source`].
pub type Row = u32;

/// What a row says about the roots of its tape.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sense {
    Equal,
    AtMost,
    Below,
    /// There is one root, a condition that is no plain comparison.
    True,
}

/// A template, ready to run.
pub struct Form {
    pub expr: Expr,
    pub sense: Sense,
    /// Whether the second root gives slot 0 without using it.
    pub assigns: bool,
    /// Whether some operator is undefined somewhere.
    pub partial: bool,
}

impl Form {
    fn new(kind: &TemplateKind, expr: &Expr, rewrite: bool, slots: usize) -> Form {
        let mut expr = Rewriter::new(expr, &vec![Slot::KNOWN; slots], rewrite).float();
        let sense = match (kind, expr.node(expr.roots[0])) {
            (TemplateKind::Equation { .. }, _) => Sense::Equal,
            (_, Node::Binary(op @ (Binary::Le | Binary::Lt), a, b)) => {
                expr = expr.part(&[a, b]);
                if op == Binary::Le { Sense::AtMost } else { Sense::Below }
            }
            _ => Sense::True,
        };
        let left = expr.roots[0];
        let assigns = *kind == TemplateKind::Equation { defines: true }
            && expr.roots[1] != left
            && !expr.nodes.iter().any(|node| node.operands().any(|operand| operand == left));
        let partial = expr.is_partial();
        Form { expr, sense, assigns, partial }
    }

    /// The left side less the right, after a run. For a bare condition it is 0 if true and 1 if false.
    #[inline]
    pub fn residual(&self, tape: &[f64]) -> f64 {
        let left = self.expr.root(tape, 0);
        match self.sense {
            Sense::True => 1.0 - left,
            _ if left == self.expr.root(tape, 1) => 0.0,
            _ => left - self.expr.root(tape, 1),
        }
    }
}

/// The part of a model that this engine reads.
pub struct Source {
    pub instances: Vec<Instance>,
    /// By template.
    forms: Vec<Option<Form>>,
    /// By cell: whether it is an unknown that is not random.
    pub unknown: Vec<bool>,
    /// The unknowns that are drawn or weighted.
    pub random: Vec<Cell>,
    pub rewrite: bool,
}

impl Source {
    pub fn new(model: &Model, instruments: &[Cell], rewrite: bool) -> Source {
        let mut source = Source {
            instances: Vec::with_capacity(model.instances.len()),
            forms: model.templates.iter().map(|_| None).collect(),
            unknown: (0..model.roles.len() as Cell).map(|cell| model.is_unknown(cell)).collect(),
            random: Vec::new(),
            rewrite,
        };
        let mut waiting = vec![(&*model.instances, &model.parts, false)];
        while let Some((instances, parts, conditional)) = waiting.pop() {
            instances.iter().for_each(|&instance| source.add(model, instance, conditional));
            let inner = parts.iter().map(|part| (part, conditional || part.operation == Operation::Given));
            waiting.extend(inner.map(|(part, conditional)| (&part.instances, &part.parts, conditional)));
        }
        instruments.iter().for_each(|&cell| source.unknown[cell as usize] = false);
        source.random.retain(|&cell| std::mem::take(&mut source.unknown[cell as usize]));
        instruments.iter().for_each(|&cell| source.unknown[cell as usize] = true);
        source
    }

    fn add(&mut self, model: &Model, instance: Instance, conditional: bool) {
        let template = model.template(instance);
        match (&template.kind, model.defined_by(instance)) {
            (TemplateKind::Equation { .. } | TemplateKind::Relation, _) if !conditional => {
                self.forms[instance.template as usize]
                    .get_or_insert_with(|| Form::new(&template.kind, &template.expr, self.rewrite, template.slots));
                self.instances.push(instance);
            }
            (_, Some(cell)) => self.random.push(cell),
            _ => self.random.extend(model.cells(instance)),
        }
    }
}

/// What every part of the engine works on.
#[derive(Clone, Copy)]
pub struct System<'a> {
    pub model: &'a Model,
    pub source: &'a Source,
    pub budget: &'a Budget,
}

impl<'a> System<'a> {
    pub fn rows(self) -> std::ops::Range<Row> {
        0..self.source.instances.len() as Row
    }

    #[inline]
    pub fn instance(self, row: Row) -> Instance {
        self.source.instances[row as usize]
    }

    #[inline]
    pub fn form(self, row: Row) -> &'a Form {
        self.source.forms[self.instance(row).template as usize].as_ref().expect("every row's template has a form")
    }

    /// The cell in each slot.
    #[inline]
    pub fn cells(self, row: Row) -> &'a [Cell] {
        self.model.cells(self.instance(row))
    }

    /// Whether the row comes from the query's targets or its `given`.
    pub fn is_asked(self, row: Row) -> bool {
        matches!(self.model.site(self.instance(row)).origin, Origin::Target | Origin::Given)
    }

    pub fn describe(self, row: Row) -> String {
        self.model.describe(self.instance(row))
    }

    /// Runs a row's tape where the cells have these values.
    #[inline]
    pub fn run(self, row: Row, values: &[f64], tape: &mut Vec<f64>) -> &'a Form {
        let (form, cells) = (self.form(row), self.cells(row));
        form.expr.run(tape, |slot| values[cells[slot] as usize]);
        form
    }

    /// The nearest value to `x` between the ends of a cell's domain.
    #[inline]
    pub fn clamp(self, cell: Cell, x: f64) -> f64 {
        let (lo, hi) = self.model.domain(cell).hull();
        if x < lo {
            lo
        } else if x > hi {
            hi
        } else {
            x
        }
    }

    /// The member of a cell's domain that is nearest to `x`.
    pub fn nearest(self, cell: Cell, x: f64) -> f64 {
        self.model.domain(cell).nearest(x)
    }

    /// A cell's current value or first guess, or else a plain value inside its domain.
    pub fn guess(self, cell: Cell) -> f64 {
        match (self.model.value(cell), self.model.domain(cell).hull()) {
            (x, _) if x.is_finite() => x,
            _ if self.model.domain(cell).size().is_some() => self.model.domain(cell).at(0),
            (_, (lo, hi)) if lo < 1.0 && 1.0 < hi => 1.0,
            (_, (lo, hi)) if lo.is_finite() && hi.is_finite() => lo / 2.0 + hi / 2.0,
            (_, (lo, _)) if lo.is_finite() => lo + lo.abs().max(1.0),
            (_, (_, hi)) => hi - hi.abs().max(1.0),
        }
    }
}

/// Space to run and differentiate a row in.
#[derive(Default)]
pub struct Tape {
    pub values: Vec<f64>,
    pub adjoints: Vec<f64>,
}

impl Tape {
    /// Gives a row's residual, and tells `partial` of its derivative by each cell that has an effect.
    #[inline]
    pub fn linearize(&mut self, system: System, row: Row, values: &[f64], mut partial: impl FnMut(Cell, f64)) -> f64 {
        let (form, cells) = (system.run(row, values, &mut self.values), system.cells(row));
        form.expr.differentiate(&self.values, &mut self.adjoints, |slot, slope| partial(cells[slot], slope));
        form.residual(&self.values)
    }

    /// After `linearize`, the size of the terms that made the residual. Its rounding error is about
    /// this times the machine epsilon.
    #[inline]
    pub fn terms(&self) -> f64 {
        terms(&self.values, &self.adjoints)
    }
}

#[inline]
pub fn terms(values: &[f64], adjoints: &[f64]) -> f64 {
    let sizes = values.iter().zip(adjoints).map(|(value, adjoint)| (value * adjoint).abs());
    sizes.map(|size| if size < f64::INFINITY { size } else { 0.0 }).sum()
}
