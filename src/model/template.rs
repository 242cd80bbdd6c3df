//! Templates and their instances. A loop's body is one template, and each turn only fills its slots.

use std::sync::Arc;

use super::{Cell, Model, Role};
use crate::base::source::{Place, Span};
use crate::expr::{Expr, Table};

/// What a template says about the roots of its expression.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum TemplateKind {
    /// The two roots are equal. If it `defines`, the first is a bare slot, which is slot 0, and the
    /// equation is that cell's own. A condition `a == b` is an equation that does not define.
    Equation {
        defines: bool,
    },
    /// The root is true.
    Relation,
    Weight,
    Potential,
    /// The first root is slot 0, which is drawn. The second is its probability or density given the
    /// other slots, or the `logarithm` of that, and is undefined where a parameter is not valid.
    /// If the drawn cell is known, it is observed.
    Draw {
        logarithm: bool,
    },
    /// Weights over the slots' domains, with the last slot changing fastest. There is no expression.
    /// If it `defines`, this is the distribution of the last slot given the others.
    Table {
        weights: Table,
        defines: bool,
    },
    /// The root is a value that a query shows.
    Formula,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Template {
    pub kind: TemplateKind,
    pub expr: Expr,
    /// How many slots there are.
    pub slots: usize,
    /// A draw's distribution.
    pub law: Option<super::Law>,
}

impl Template {
    pub fn is_random(&self) -> bool {
        !matches!(self.kind, TemplateKind::Equation { .. } | TemplateKind::Relation | TemplateKind::Formula)
    }

    /// False of an equation whose right side reads its left.
    pub fn is_explicit(&self) -> bool {
        let (TemplateKind::Equation { .. }, &[left, right]) = (&self.kind, &self.expr.roots[..]) else { return true };
        left != right && !self.expr.nodes.iter().any(|node| node.operands().any(|id| id == left))
    }
}

/// A template with a cell in each slot. No unknown fills two slots of one instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Instance {
    pub template: u32,
    start: u32,
    site: u32,
}

impl Instance {
    pub fn site_number(self) -> u32 {
        self.site
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Model,
    /// A condition of `goal`.
    Target,
    Given,
    With,
}

/// Where instances were written.
#[derive(Clone, Debug)]
pub struct Site {
    pub place: Place,
    pub origin: Origin,
    /// The instance's text, where the place does not give it.
    pub(crate) text: Option<String>,
    /// Whether it has several instances, which a note must tell apart.
    pub(crate) repeated: bool,
    /// In a list of relations: the text of each instance that one turn makes.
    pub(crate) conjuncts: Vec<Span>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// The marginal on `cells`. The part's other unknowns are private: nothing outside it mentions them.
    Extract,
    /// The conditional on `cells`. A `potential .. given` is one too.
    Given,
    /// Every weight set to 1.
    Flat,
}

/// An operation of the calculus of systems, on the conjunction of some instances and inner parts.
#[derive(Clone, Debug)]
pub struct Part {
    pub operation: Operation,
    pub cells: Vec<Cell>,
    pub instances: Vec<Instance>,
    pub parts: Vec<Part>,
    pub place: Place,
}

impl Model {
    #[inline]
    pub fn template(&self, instance: Instance) -> &Template {
        &self.templates[instance.template as usize]
    }

    /// The cell in each slot.
    #[inline]
    pub fn cells(&self, instance: Instance) -> &[Cell] {
        self.slots.at(instance.start as usize, self.template(instance).slots)
    }

    pub fn site(&self, instance: Instance) -> &Site {
        &self.sites[instance.site as usize]
    }

    pub fn is_random(&self) -> bool {
        let is_random = |instance: Instance| self.template(instance).is_random();
        self.templates.iter().any(|template| template.is_random())
            && self.members().chain(self.dynamics.instances()).any(is_random)
    }

    /// The cell that the instance is the defining equation or the draw of.
    pub fn defined_by(&self, instance: Instance) -> Option<Cell> {
        match self.template(instance).kind {
            TemplateKind::Equation { defines: true } | TemplateKind::Draw { .. } => self.cells(instance).first(),
            TemplateKind::Table { defines: true, .. } => self.cells(instance).last(),
            _ => None,
        }
        .copied()
    }

    /// The first root of an instance's expression, where the cells have these values.
    pub fn evaluate(&self, instance: Instance, values: &[f64], scratch: &mut Vec<f64>) -> f64 {
        let cells = self.cells(instance);
        self.template(instance).expr.eval(scratch, |slot| values[cells[slot] as usize])
    }

    /// The instance for a note: its text, and its place unless it is part of the query.
    pub fn describe(&self, instance: Instance) -> String {
        if let Some(text) = self.workbook_text(instance) {
            return text;
        }
        let site = self.site(instance);
        let mut text = format!("`{}`", site.text.clone().unwrap_or_else(|| site.place.excerpt()));
        let mut named = self.cells(instance).iter().filter(|&&cell| self.role(cell) != Role::Constant);
        let element = named.find(|&&cell| self.family_of(cell).is_some_and(|family| !family.axes.is_empty()));
        if let Some(&cell) = element.filter(|_| site.repeated) {
            text += &format!(" at {}", self.name(cell));
        }
        if site.origin == Origin::Model {
            text += &format!(" ({})", site.place.locator());
        }
        text
    }

    pub(crate) fn add_site(&mut self, place: Place, origin: Origin, repeated: bool) -> u32 {
        self.sites.push(Site { place, origin, text: None, repeated, conjuncts: Vec::new() });
        self.sites.len() as u32 - 1
    }

    pub(crate) fn add_template(&mut self, template: Template) -> u32 {
        if let Some(&number) = self.template_numbers.get(&template) {
            return number;
        }
        self.templates.push(Arc::new(template));
        let number = self.templates.len() - 1;
        self.template_numbers.insert(self.templates[number].clone(), number as u32);
        number as u32
    }

    /// Fills a template's slots. The caller decides what the instance is a member of.
    pub(crate) fn instantiate(&mut self, template: u32, cells: &[Cell], site: u32) -> Instance {
        let start = self.slots.len() as u32;
        self.slots.added.extend_from_slice(cells);
        Instance { template, start, site }
    }

    /// The instance with other cells in its slots.
    pub fn refilled(&mut self, instance: Instance, cells: &[Cell]) -> Instance {
        self.instantiate(instance.template, cells, instance.site)
    }
}
