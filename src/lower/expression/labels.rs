//! Labels as values and as places along an axis. Every way from one to the other is here.
//!
//! [`Lowerer::as_scalar`] never gives a place, and [`Lowerer::as_number`] gives neither. So no cell holds a row's
//! number, and no sum takes one for an amount.

use super::{Level, Lowerer, Val};
use crate::base::error::{Error, Result};
use crate::base::phrase;
use crate::expr::{Binary, Id, Node};
use crate::model::{Domain, DomainId, Kind};

/// The axis that an index is read against.
#[derive(Clone, Copy)]
pub struct Along<'a> {
    pub kind: Kind,
    /// Of the family.
    pub name: Option<&'a str>,
    pub is_data: bool,
    pub length: usize,
}

impl Along<'_> {
    pub fn rows(domain: DomainId) -> Along<'static> {
        Along { kind: Kind::Row(domain), name: None, is_data: false, length: 0 }
    }

    pub fn list(length: usize) -> Along<'static> {
        Along { kind: Kind::Number, name: None, is_data: false, length }
    }

    fn takes_no_label(&self, label: &str) -> Error {
        let owner = self.name.map_or("this array".into(), |name| format!("`{name}`"));
        Error::new(format!("{owner} is numbered, so {label} cannot index it"))
    }
}

impl Val {
    pub fn is_label(&self) -> bool {
        matches!(self, Val::Text(_) | Val::Scalar(_, Kind::Label(_) | Kind::Row(_)))
    }
}

impl Lowerer<'_> {
    /// A node's value as things stand. It is NaN if that depends on an unknown.
    pub(super) fn now(&self, id: Id) -> f64 {
        if self.level(id) == Level::Unknown { f64::NAN } else { self.facts[id as usize].value }
    }

    /// Whether a node is undefined, and counts as the inputs stand.
    fn is_lost(&self, id: Id) -> bool {
        self.level(id) < Level::Unknown && self.now(id).is_nan() && (self.is_static(id) || !self.is_idle)
    }

    /// Like `as_scalar`, but a place stays one.
    pub fn as_index(&mut self, value: &Val) -> Result<(Id, Kind)> {
        if let Val::Scalar(id, kind) = *value { Ok((id, kind)) } else { self.as_scalar(value, None) }
    }

    /// The label at a place, which is undefined past the ends of the axis.
    fn label_or_none(&mut self, place: Id, axis: DomainId) -> Id {
        let Domain::Labels(labels) = self.model.domain_at(axis) else { return place };
        let (labels, one) = (labels.table(), self.num(1.0));
        let position = self.binary(Binary::Sub, place, one);
        self.lookup(&labels, position)
    }

    pub(super) fn label_of(&mut self, place: Id, axis: DomainId) -> Result<Id> {
        let label = self.label_or_none(place, axis);
        if !matches!(self.nodes.nodes()[place as usize], Node::Slot(_)) {
            self.guard_defined(label);
        }
        if self.is_lost(label) {
            return Err(Error::new("this lies outside the rows of its table, so it has no label")
                .with_hint(format!("the rows are {}", self.model.domain_text(axis))));
        }
        Ok(label)
    }

    /// Sends a later turn on which this is undefined back for its error.
    fn guard_defined(&mut self, id: Id) {
        if self.level(id) == Level::Loop {
            let is_defined = self.binary(Binary::Le, id, id);
            self.guards.push(is_defined);
        }
    }

    /// A label's place in a domain, counted from 1. It is undefined if there is none.
    pub(super) fn position_in(&mut self, label: Id, domain: DomainId) -> Id {
        if self.level(label) == Level::Constant {
            let place = self.model.place_of(domain, self.now(label));
            return self.num(place.map_or(f64::NAN, |place| place as f64));
        }
        let places = self.model.places(domain);
        self.lookup(&places, label)
    }

    /// Where an index lies along an axis.
    pub fn place(&mut self, index: &Val, along: Along) -> Result<Id> {
        let (id, kind) = self.as_index(index)?;
        let Kind::Row(axis) = along.kind else { return self.numbered_place(index, along) };
        let place = match kind {
            Kind::Pending => return Ok(id),
            Kind::Row(own) if own == axis => return Ok(id),
            Kind::Row(own) if let Some(offset) = self.model.offset(own, axis) => {
                let offset = self.num(offset as f64);
                return Ok(self.binary(Binary::Add, id, offset));
            }
            Kind::Row(own) => self.label_of(id, own).map(|label| self.position_in(label, axis))?,
            Kind::Label(_) => self.position_in(id, axis),
            _ => return self.place_of_number(id, axis, along),
        };
        self.guard_defined(place);
        if self.is_lost(place) && !self.now(id).is_nan() {
            return Err(self.model.no_label(along.name, &self.model.spell(self.now(id), kind), axis));
        }
        Ok(place)
    }

    /// A number counts a table's rows, unless it may be the spelling of a label.
    fn place_of_number(&mut self, id: Id, axis: DomainId, along: Along) -> Result<Id> {
        let is_fraction = self.is_static(id) && self.now(id).fract().abs() > 0.0;
        if self.model.has_numerals(axis) || (is_fraction && super::whole(self.now(id)).is_err()) {
            let text = self.fixed(id, "a number that stands for a label")?.to_string();
            return self.place(&Val::Text(text.into()), along);
        }
        if self.model.catalogue.is_table(axis) {
            return Ok(id);
        }
        let owner = along.name.map_or("this list".into(), |name| format!("`{name}`"));
        Err(Error::new(format!("{owner} is indexed by labels"))
            .with_hint(format!("use one of {}", self.model.domain_text(axis))))
    }

    /// Only a label whose order a script gave has a place in a numbered list.
    fn numbered_place(&mut self, index: &Val, along: Along) -> Result<Id> {
        let (id, kind) = self.as_index(index)?;
        let (Kind::Label(domain) | Kind::Row(domain)) = kind else { return Ok(id) };
        let is_datum = || self.model.domain_at(domain).values().any(|label| self.model.is_data_label(label));
        let is_text = matches!(index, Val::Text(_)) && along.name.is_some();
        if !(is_text || (along.is_data && is_datum())) {
            match kind {
                Kind::Row(_) => return Ok(id),
                _ if let Some(order) = self.order_of(domain, along.length) => return Ok(self.position_in(id, order)),
                _ => {}
            }
        }
        let label = if self.now(id).is_nan() { self.model.domain_at(domain).hull().0 } else { self.now(id) };
        let label = self.model.spell(label, if self.now(id).is_nan() { Kind::Label(domain) } else { kind });
        let hint = match self.column_with(&label, along.name).filter(|_| along.is_data) {
            _ if label.parse::<i64>().is_ok() => {
                "it takes a number, with no quotes; a column with any other text holds labels".into()
            }
            Some(column) => format!("label its rows by reading the table with `by {column}`"),
            None if along.is_data => "label its rows by naming their column after `by`".into(),
            None => "give it labels, as in `input cost[{small, big}] = [2, 5]`".into(),
        };
        Err(along.takes_no_label(&format!("the label \"{label}\"")).with_hint(hint))
    }

    /// A column of labels that lies beside this one, and for choice one that has this label.
    fn column_with(&self, label: &str, beside: Option<&str>) -> Option<String> {
        let model = &*self.model;
        let own = model.families.iter().find(|family| Some(&*family.name) == beside)?;
        let label = model.labels.find(label).map_or(f64::NAN, |label| label as f64);
        let columns =
            model.families.iter().filter(|family| family.is_data() && family.cells().len() == own.cells().len());
        let ranked = columns.filter_map(|family| match model.domain(family.cells().next()?) {
            labels @ Domain::Labels(_) => Some((!labels.contains(label), family.rank.abs_diff(own.rank), &family.name)),
            _ => None,
        });
        let table = own.name.rsplit_once('.').map_or(String::new(), |(table, _)| format!("{table}."));
        ranked.min().map(|(.., name)| name.strip_prefix(&table).unwrap_or(name).to_owned())
    }

    /// The written domain that gives these labels their places in a list of this length.
    fn order_of(&self, domain: DomainId, length: usize) -> Option<DomainId> {
        let (model, labels) = (&*self.model, self.model.domain_at(domain));
        if model.catalogue.written.contains_key(&domain) && labels.size() > Some(1) {
            return Some(domain);
        }
        let declared = model.catalogue.written.iter().filter(|&(&own, &is_declared)| is_declared || own == domain);
        let has_all = |&own: &DomainId| labels.values().all(|label| model.domain_at(own).contains(label));
        let fit = |own: DomainId| (model.domain_at(own).size() == Some(length), model.domain_at(own).size());
        let mut orders: Vec<DomainId> = declared.map(|(&own, _)| own).filter(has_all).collect();
        let Some(best) = orders.iter().copied().max_by_key(|&own| (fit(own), own)) else {
            // The choices of an `if` are written in an order too, unless they are a table's labels.
            let is_own = labels.values().all(|label| !model.is_data_label(label));
            return (is_own && length > 1 && labels.size() == Some(length)).then_some(domain);
        };
        orders.retain(|&own| fit(own) == fit(best));
        let agrees = |label| {
            orders.iter().all(|&own| model.domain_at(own).position(label) == model.domain_at(best).position(label))
        };
        labels.values().all(agrees).then_some(best)
    }

    /// The axis along which some labels are counted: that of a place among them, or else a table that has them all.
    pub(super) fn axis_for(&mut self, values: &[&Val]) -> Result<Option<DomainId>> {
        let (mut axes, mut labels) = (Vec::new(), Vec::new());
        for value in values.iter().filter(|value| value.is_label()) {
            match self.as_index(value)? {
                (_, Kind::Row(axis)) => axes.insert(0, axis),
                (id, Kind::Label(domain)) => {
                    axes.extend(self.model.home_of(domain));
                    labels.extend(Some(self.now(id)).filter(|label| !label.is_nan()));
                }
                _ => {}
            }
        }
        let has_all = |&axis: &DomainId| labels.iter().all(|&label| self.model.domain_at(axis).contains(label));
        let found = axes.iter().copied().find(has_all);
        Ok(found.or_else(|| self.model.table_with(&labels).filter(|_| !axes.is_empty())).or(axes.first().copied()))
    }

    /// Arithmetic on labels: the row some steps away, the steps between two rows, and the earlier or later one.
    pub(super) fn step_rows(&mut self, op: Binary, a: &Val, b: &Val) -> Result<Option<Val>> {
        let is_row = |value: &Val| matches!(value, Val::Scalar(_, Kind::Row(_)));
        let is_step = |value: &Val| matches!(*value, Val::Scalar(id, _) if self.is_static(id));
        let is_allowed = match (op, a.is_label(), b.is_label()) {
            (Binary::Sub | Binary::Min | Binary::Max, true, true) => true,
            (Binary::Add | Binary::Sub, true, false) => is_row(a) || is_step(b),
            (Binary::Add | Binary::Min | Binary::Max, false, true) => is_row(b),
            (Binary::Min | Binary::Max, true, false) => is_row(a),
            _ => false,
        };
        let Some(axis) = is_allowed.then(|| self.axis_for(&[b, a])).transpose()?.flatten() else { return Ok(None) };
        let mut side = |value: &Val| match value.is_label() {
            true => self.place(value, Along::rows(axis)),
            false => self.as_number(value).map(|number| number.0),
        };
        let (left, right) = (side(a)?, side(b)?);
        let kind = if op == Binary::Sub && b.is_label() { Kind::Number } else { Kind::Row(axis) };
        Ok(Some(Val::Scalar(self.binary(op, left, right), kind)))
    }

    /// A label as a place on the axis that it meets, if it is on it.
    pub(super) fn row_like(&mut self, value: Val, like: Option<Kind>) -> Result<Val> {
        let (Some(Kind::Row(axis)), Val::Text(_) | Val::Scalar(_, Kind::Label(_))) = (like, &value) else {
            return Ok(value);
        };
        let label = self.as_index(&value)?.0;
        let place = self.position_in(label, axis);
        self.guard_defined(place);
        Ok(if self.is_lost(place) { value } else { Val::Scalar(place, Kind::Row(axis)) })
    }

    /// Two values, of which one is a place, as nodes that are equal when their labels are.
    pub(super) fn comparable_rows(&mut self, a: &Val, b: &Val) -> Result<[(Id, Kind); 2]> {
        let (&Val::Scalar(place, Kind::Row(axis)), other) = (a, b) else {
            return self.comparable_rows(b, a).map(|[b, a]| [a, b]);
        };
        let (id, kind) = self.as_index(other)?;
        let is_along = match kind {
            Kind::Pending => true,
            Kind::Row(own) => own == axis || self.model.offset(own, axis).is_some(),
            // A label that no table has is a misspelling.
            Kind::Label(_) => {
                let label = self.now(id);
                matches!(other, Val::Text(_))
                    && (self.model.domain_at(axis).contains(label) || !self.model.is_data_label(label))
            }
            _ if self.model.has_numerals(axis) => true,
            _ => return Err(self.mismatch(a, b, axis)),
        };
        if is_along {
            return Ok([(place, Kind::Row(axis)), (self.place(other, Along::rows(axis))?, Kind::Row(axis))]);
        }
        let own = (self.label_of(place, axis)?, Kind::Label(axis));
        Ok([own, self.as_scalar(other, None)?])
    }

    pub(super) fn mismatch(&self, a: &Val, b: &Val, domain: DomainId) -> Error {
        Error::new(format!("{} cannot be matched with {}", a.noun(), b.noun()))
            .with_hint(format!("the labels here are {}", self.model.domain_text(domain)))
    }

    /// The places of two labels in the domain that orders them.
    pub(super) fn ordered(&mut self, a: &Val, b: &Val) -> Result<[Id; 2]> {
        if let Some(days) = self.as_dates(a, b)? {
            return Ok(days);
        }
        let [(left, own), (right, other)] = self.comparable(a, b)?;
        let (Kind::Label(own), Kind::Label(other)) = (own, other) else { return Ok([left, right]) };
        let size = |domain| self.model.domain_at(domain).size();
        let larger = if size(own) >= size(other) { own } else { other };
        let has_row = [a, b].iter().any(|value| matches!(value, Val::Scalar(_, Kind::Row(_))));
        let is_written = self.model.catalogue.written.contains_key(&larger) && !has_row;
        let table = if is_written { None } else { self.axis_for(&[b, a])? };
        if table.is_none() && !is_written && self.model.is_data_label(self.model.domain_at(larger).hull().1) {
            let first = self.model.domain_at(larger).values().take(3);
            let first = phrase::list(first.map(|label| self.model.spell(label, Kind::Label(larger))));
            self.model.note(format!("Labels such as {first} are ordered as they first come in their column."));
        }
        let Some(table) = table else { return Ok([self.position_in(left, larger), self.position_in(right, larger)]) };
        Ok([self.place(a, Along::rows(table))?, self.place(b, Along::rows(table))?])
    }
}
