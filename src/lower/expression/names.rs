//! Reads names, labels and strings.

use std::f64::consts::PI;

use super::{Binding, Lowerer, Phase, Val};
use crate::base::error::{Cause, Error, Result};
use crate::base::phrase;
use crate::base::source::Name;
use crate::expr::Id;
use crate::lower::prelude;
use crate::lower::system::Meaning;
use crate::model::{Cell, Constant, Domain, DomainId, Entity, Kind, Role};
use crate::syntax::ast::{Expr, ExprKind};

impl<'a> Lowerer<'a> {
    pub(super) fn local(&self, name: &str) -> Option<&Val> {
        self.locals[self.frame..].iter().rev().find(|local| &*local.0 == name).map(|local| &local.1)
    }

    pub(super) fn in_prelude(&self) -> bool {
        self.calls.last().is_some_and(|function| prelude::holds(function))
    }

    /// A name's meaning in the statement's system. A function's body sees only the top level.
    fn meaning(&self, name: &Name) -> Meaning<'a> {
        if self.calls.is_empty() { self.context.scope.resolve(name) } else { Meaning::Global(name.clone()) }
    }

    /// Whether the name is a local, a parameter or declared.
    pub(super) fn is_declared(&self, name: &Name) -> bool {
        self.local(name).is_some()
            || match self.meaning(name) {
                Meaning::Global(name) => self.model.names.contains_key(&name),
                Meaning::Argument(..) => true,
            }
    }

    /// Whether the name is a variable of the model.
    pub(super) fn is_variable(&self, name: &Name) -> bool {
        let (None, Meaning::Global(name)) = (self.local(name), self.meaning(name)) else { return false };
        match self.model.names.get(&name) {
            Some(Entity::Waiting { known }) => !known,
            Some(Entity::Family(family)) => {
                self.model.families[*family].cells().any(|cell| self.model.is_unknown(cell))
            }
            _ => false,
        }
    }

    /// Whether the expression can only be understood against the other side of its comparison.
    pub fn is_loose(&self, expr: &Expr) -> bool {
        match &expr.kind {
            ExprKind::Text(_) | ExprKind::Number(_) | ExprKind::Bool(_) => true,
            ExprKind::Name(name) => !self.is_declared(name),
            ExprKind::If(_, last) => self.is_loose(last),
            _ => false,
        }
    }

    pub(super) fn name(&mut self, name: &Name, like: Option<Kind>) -> Result<Val> {
        if let Some(value) = self.local(name) {
            return Ok(value.clone());
        }
        let global = match self.meaning(name) {
            Meaning::Global(global) => global,
            Meaning::Argument(argument) => {
                let outer = (self.context.scope, self.frame);
                (self.context.scope, self.frame) = (&argument.scope, self.locals.len());
                let value = self.lower(&argument.value, like).map_err(|error| error.within(&argument.source));
                (self.context.scope, self.frame) = outer;
                return value;
            }
        };
        let entity = self.model.names.get(&global).filter(|_| !self.in_prelude()).cloned();
        if let Some(Kind::Label(domain)) = like
            && let Some(label) = self.label_in(name, domain)
            && !matches!(entity, Some(Entity::Family(family)) if self.is_scalar_over(family, domain))
        {
            return Ok(Val::Scalar(self.num(label), Kind::Label(domain)));
        }
        if let Some(Kind::Row(axis)) = like
            && let Some(label) = self.label_in(name, axis)
            && !entity.as_ref().is_some_and(|entity| self.hides_label(entity, axis))
        {
            return Ok(Val::Scalar(self.num(label), Kind::Label(axis)));
        }
        match (entity, &**name) {
            (Some(Entity::Waiting { .. }), _) => Err(circular(name, &global)),
            (Some(Entity::Table(table)), _) => self.sheet(&table),
            (Some(Entity::Unreadable(error)), _) => Err(error),
            (Some(Entity::Range(families)), _) => {
                let read = |&family: &usize| self.read(Binding::Cell(self.model.families[family].cells().start));
                families.iter().map(read).collect::<Result<_>>().map(Val::List)
            }
            (Some(Entity::Constant(constant)), _) => Ok(self.thaw(&constant)),
            (Some(Entity::Family(family)), _) if self.model.families[family].axes.is_empty() => {
                let cell = self.model.element(family, &[]).ok_or_else(|| self.no_element(family, &[]))?;
                self.read(Binding::Cell(cell))
            }
            (Some(Entity::Family(family)), _) => Ok(Val::View { family, prefix: Default::default() }),
            (None, "pi") => Ok(Val::Scalar(self.num(PI), Kind::Number)),
            (None, "inf") => Ok(Val::Scalar(self.num(f64::INFINITY), Kind::Number)),
            (None, _) => self.undeclared(name, like),
        }
    }

    /// Whether a name is a single value that can index an axis, and so comes before a label that is spelt like it.
    fn hides_label(&self, entity: &Entity, axis: DomainId) -> bool {
        let is_counted = self.model.catalogue.is_table(axis);
        match entity {
            Entity::Waiting { known } => *known,
            Entity::Constant(Constant::Text(_) | Constant::Scalar(_, Kind::Label(_) | Kind::Row(_))) => true,
            Entity::Constant(Constant::Scalar(..)) => is_counted,
            Entity::Family(family) if self.model.families[*family].axes.is_empty() => {
                self.model.families[*family].cells().any(|cell| match self.model.kind(cell) {
                    Kind::Label(_) | Kind::Pending => true,
                    Kind::Whole => is_counted,
                    _ => is_counted && !self.model.is_unknown(cell),
                })
            }
            _ => false,
        }
    }

    fn is_scalar_over(&self, family: usize, domain: DomainId) -> bool {
        let family = &self.model.families[family];
        family.axes.is_empty() && family.cells().all(|cell| self.model.domain_id(cell) == domain)
    }

    fn undeclared(&mut self, name: &Name, like: Option<Kind>) -> Result<Val> {
        let inferring = self.context.phase == Phase::Inferring;
        match like {
            Some(Kind::Label(domain)) if !inferring && !self.may_meet(name, domain) => {
                Err(self.not_a_label(name, domain))
            }
            _ if self.model.labels.find(name).is_some() => Ok(self.new_label(name)),
            _ if inferring => {
                self.met_pending = true;
                Ok(Val::Scalar(self.num(f64::NAN), Kind::Pending))
            }
            Some(Kind::Row(axis)) => Err(self.not_on_axis(name, axis)),
            _ => Err(self.not_declared(name)),
        }
    }

    /// Whether a label of some table may stand beside a domain that lacks it, as no script gave that domain.
    fn may_meet(&self, text: &str, domain: DomainId) -> bool {
        self.model.labels.find(text).is_some_and(|label| self.model.is_data_label(label as f64))
            && self.model.catalogue.written.get(&domain) != Some(&true)
    }

    /// An index that is not declared may be a misspelt label, or a variable whose loop is missing.
    fn not_on_axis(&self, name: &Name, axis: DomainId) -> Error {
        let labels = self.model.domain_at(axis).values().map(|label| &*self.model.labels.names[label as usize]);
        match phrase::did_you_mean(name, labels) {
            _ if !self.model.catalogue.is_table(axis) => self.not_a_label(name, axis),
            Some(hint) => self.not_declared(name).with_hint(hint).caused_by(Cause::Misspelt),
            None => match self.not_declared(name) {
                error if error.cause() == Some(Cause::Absent) => {
                    error.with_hint(format!("declare it, or use one of the labels {}", self.model.domain_text(axis)))
                }
                error => error,
            },
        }
    }

    pub fn not_declared(&self, name: &Name) -> Error {
        let locals = self.locals[self.frame..].iter().map(|local| &*local.0);
        let known = self.model.names.keys().chain(self.model.labels.names.iter()).map(|name| &**name);
        let error = Error::new(format!("`{name}` is not declared")).for_want_of(name);
        if self.function(name).is_some() || super::built_in().any(|known| *known == **name) {
            return error.with_hint(format!("`{name}` is a function; call it, as in `{name}(x)`"));
        } else if let Some(hint) = phrase::did_you_mean(name, locals.chain(known)) {
            return error.with_hint(hint).caused_by(Cause::Misspelt);
        }
        let hint = match &**name {
            "e" => "write `exp(1)` for Euler's number, and `exp(x)` for its powers".into(),
            "t" => "an index needs its loop, as in `for t in 1..10 { .. }`; the clock of a flow is `time`".into(),
            "i" | "j" => format!("an index needs its loop, as in `sum(x[{name}] for {name} in 1..10)`"),
            "True" | "TRUE" | "False" | "FALSE" => format!("write `{}`", name.to_lowercase()),
            _ => {
                let hint = format!("declare it with `input {name} = ..`, `var {name}` or an equation `{name} = ..`");
                return error.with_hint(hint).caused_by(Cause::Absent);
            }
        };
        error.with_hint(hint)
    }

    pub(super) fn not_a_label(&self, name: &Name, domain: DomainId) -> Error {
        let labels = self.model.domain_at(domain).values().map(|label| &*self.model.labels.names[label as usize]);
        let hint = phrase::did_you_mean(name, labels).unwrap_or("use one of those labels, or add this one".into());
        Error::new(format!("`{name}` is not in the domain {}", self.model.domain_text(domain))).with_hint(hint)
    }

    /// The value of a cell, which must have one if it is an input.
    pub(super) fn read(&mut self, binding: Binding) -> Result<Val> {
        let cell: Cell = binding.cell();
        if let Some(fails) = self.model.failing(cell) {
            let [fails, value] = [fails, cell].map(|cell| self.slot(Binding::Cell(cell)));
            let (fails, (value, kind)) = (self.as_condition(&fails)?, self.as_scalar(&value, None)?);
            let node = crate::expr::Node::If(fails, self.num(f64::NAN), value);
            return Ok(Val::Scalar(self.add(node), kind));
        }
        let is_missing = self.model.role(cell) == Role::Input && self.model.value(cell).is_nan();
        if is_missing && !self.model.is_from_workbook(cell) {
            return Err(Error::new(format!("`{}` has no value", self.model.name(cell)))
                .with_hint("fill in its cell in the data, or declare it with `var` to make it an unknown"));
        }
        Ok(self.slot(binding))
    }

    fn label_in(&self, text: &str, domain: DomainId) -> Option<f64> {
        self.model.labels.find(text).map(|label| label as f64).filter(|&x| self.model.domain_at(domain).contains(x))
    }

    pub(super) fn new_label(&mut self, name: &Name) -> Val {
        let label = self.model.labels.add(name) as f64;
        Val::Scalar(self.num(label), Kind::Label(self.model.add_domain(Domain::Labels([label].into_iter().collect()))))
    }

    /// A number or a truth value. An imported network may have states that are spelt like one.
    pub(super) fn literal(&mut self, x: f64, kind: Kind, like: Option<Kind>) -> Val {
        if let Some(Kind::Label(domain)) = like {
            let text = self.model.spell(x, kind);
            let spelt = |label: &f64| self.model.labels.names[*label as usize].eq_ignore_ascii_case(&text);
            let may_differ_in_case = kind == Kind::Bool;
            let label = self.label_in(&text, domain);
            let label =
                label.or_else(|| may_differ_in_case.then(|| self.model.domain_at(domain).values().find(spelt))?);
            if let Some(label) = label {
                return Val::Scalar(self.num(label), Kind::Label(domain));
            }
        }
        Val::Scalar(self.num(x), kind)
    }

    pub(super) fn text(&mut self, text: &Name, like: Option<Kind>) -> Result<Val> {
        match like {
            Some(Kind::Label(_)) => self.read_text(text, like).map(|(id, kind)| Val::Scalar(id, kind)),
            _ => Ok(Val::Text(text.clone())),
        }
    }

    /// A string as a label.
    pub(super) fn read_text(&mut self, text: &Name, like: Option<Kind>) -> Result<(Id, Kind)> {
        if let Some(Kind::Label(domain)) = like {
            match self.label_in(text, domain) {
                Some(label) => return Ok((self.num(label), Kind::Label(domain))),
                None if self.context.phase == Phase::Inferring || self.may_meet(text, domain) => {}
                None => return Err(self.not_a_label(text, domain)),
            }
        }
        let label = self.new_label(text);
        self.as_scalar(&label, None)
    }
}

/// The error for a name that is still being worked out. `global` is the model's name for it.
pub(super) fn circular(name: &str, global: &Name) -> Error {
    Error::new(format!("`{name}` depends on itself"))
        .for_want_of(global)
        .with_hint("constants, inputs and sizes are worked out first, so they cannot be defined in a circle")
}
