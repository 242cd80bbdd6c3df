//! Families, named tables and the lists that are worked out from them, one axis at a time.

use std::sync::Arc;

use smallvec::SmallVec;

use super::index::{Reach, whole};
use super::pair::Frame;
use super::{Binding, Level, Lowerer, Val};
use crate::base::error::{Error, Result};
use crate::base::phrase;
use crate::base::source::Name;
use crate::expr::{Binary, Id};
use crate::model::family::{Axis, Index};
use crate::model::{Entity, Kind, Kinds, NamedTable};
use crate::syntax::ast::{Expr, ExprKind};

/// The indices of a view that are given.
pub type Prefix = SmallVec<[Id; 2]>;

impl Lowerer<'_> {
    /// The family of a column, which is an error if the column could not be read.
    fn column(&self, name: &Name) -> Result<usize> {
        match self.model.names.get(name) {
            Some(Entity::Family(family)) => Ok(*family),
            Some(Entity::Unreadable(error)) => Err(error.clone()),
            _ => Err(super::names::circular(name, name)),
        }
    }

    /// A named table as a grid. Its rows are those of any column.
    pub(super) fn sheet(&mut self, table: &Arc<NamedTable>) -> Result<Val> {
        let (mut readable, mut fault) = (None, None);
        for name in &table.families {
            match self.column(name) {
                Ok(family) => readable = readable.or(Some(family)),
                Err(error) if error.missing().is_some() => return Err(error),
                Err(error) => fault = fault.or(Some(error)),
            }
            // Only while names are being declared can a later column still be waiting.
            if readable.is_some() && self.context.phase != super::Phase::Declaring {
                break;
            }
        }
        let rows = readable.ok_or_else(|| {
            fault.unwrap_or(
                Error::new("this table has no column of values").with_hint("its keys are columns, as in `T.name`"),
            )
        })?;
        if let (Some(name), [_, ..]) = (&table.columns.name, &table.totals[..]) {
            self.model
                .note(format!("Left out of the columns of `{name}`, as a total: {}.", phrase::list(&table.totals)));
        }
        Ok(Val::Sheet { table: table.clone(), rows, prefix: Prefix::new() })
    }

    /// What each axis of a list holds, going by its first members.
    pub fn axes(&self, value: &Val) -> Kinds {
        let (mut axes, mut value, mut own) = (Kinds::new(), Some(value), None);
        while let Some(list) = value.take() {
            match list {
                Val::View { family, prefix } => {
                    axes.extend(self.model.families[*family].axes[prefix.len()..].iter().map(|axis| axis.kind))
                }
                Val::Sheet { table, rows, prefix } => {
                    axes.extend_from_slice(&self.model.families[*rows].kinds()[prefix.len()..]);
                    axes.push(table.columns.kinds[0]);
                }
                Val::Indexed(indexed) => (own, value) = (Some(indexed.frame.keys.kinds[0]), Some(&indexed.list)),
                Val::List(items) => {
                    axes.push(own.take().unwrap_or(Kind::Number));
                    value = items.first();
                }
                Val::Grid { grid, depth, .. } => {
                    axes.extend((*depth..grid.shape.len()).map(|_| own.take().unwrap_or(Kind::Number)));
                }
                Val::Keys(keys) => axes.push(keys.kinds[0]),
                _ => {}
            }
        }
        axes
    }

    /// Whether some axis of a list has labels.
    pub fn is_labelled(&self, value: &Val) -> bool {
        self.axes(value).iter().any(|&axis| axis != Kind::Number)
    }

    /// The first axis, unless an index just counts the members from 1.
    pub(super) fn own_axis(&self, value: &Val) -> Option<Kind> {
        match value {
            Val::View { family, prefix } => Some(self.model.families[*family].axes.get(prefix.len())?.kind),
            Val::Sheet { .. } => self.axes(value).first().copied(),
            Val::Indexed(indexed) if indexed.frame.is_own() => Some(indexed.frame.keys.kinds[0]),
            _ => None,
        }
    }

    pub(super) fn name_of(&self, value: &Val) -> Option<Name> {
        match value {
            Val::View { family, .. } => Some(self.model.families[*family].name.clone()),
            Val::Sheet { table, .. } => table.columns.name.clone(),
            _ => None,
        }
    }

    /// Whether the first axis is a table's, and how many places it spans.
    pub(super) fn measure(&self, value: &Val) -> (bool, usize) {
        match value {
            Val::View { family, prefix } | Val::Sheet { rows: family, prefix, .. }
                if let Some(axis) = self.model.families[*family].axes.get(prefix.len()) =>
            {
                (self.model.families[*family].is_data(), (axis.hi - axis.lo + 1) as usize)
            }
            Val::Sheet { table, .. } => (true, table.columns.len()),
            Val::Indexed(indexed) => (indexed.frame.keys.is_data, indexed.frame.keys.len()),
            _ => (false, 0),
        }
    }

    pub(super) fn known_prefix(&mut self, prefix: &[Id]) -> Result<Index> {
        prefix.iter().map(|&at| self.fixed(at, "this index").and_then(whole)).collect()
    }

    /// The indices along a list's first axis, if it has any of its own.
    pub(super) fn frame_of(&mut self, value: &Val) -> Result<Option<Frame>> {
        let keys = match value {
            Val::Indexed(indexed) => return Ok(Some(indexed.frame.clone())),
            Val::Keys(keys) if keys.kinds.len() == 1 => keys.clone(),
            Val::View { family, prefix } | Val::Sheet { rows: family, prefix, .. } if prefix.is_empty() => {
                self.model.family_keys(*family, Some(0))
            }
            Val::Sheet { table, rows, prefix } if prefix.len() == self.model.families[*rows].axes.len() => {
                table.columns.clone()
            }
            Val::View { family, prefix } | Val::Sheet { rows: family, prefix, .. } => {
                let known = self.known_prefix(prefix)?;
                let keys = self.model.next_keys(*family, &known);
                if keys.len() == 0 {
                    return Err(self.no_element(*family, &known));
                }
                Arc::new(keys)
            }
            _ => return Ok(None),
        };
        Ok(Some(Frame::whole(keys)))
    }

    /// What lies at a known place of the first axis. An element of a family is not read yet.
    pub(super) fn child(&mut self, value: &Val, at: Id) -> Result<Val> {
        let longer = |prefix: &Prefix| prefix.iter().copied().chain([at]).collect();
        match value {
            Val::View { family, prefix } => Ok(Val::View { family: *family, prefix: longer(prefix) }),
            Val::Sheet { table, rows, prefix } if prefix.len() < self.model.families[*rows].axes.len() => {
                Ok(Val::Sheet { table: table.clone(), rows: *rows, prefix: longer(prefix) })
            }
            Val::Sheet { table, prefix, .. } => {
                let place = self.fixed(at, "this column").and_then(whole)?;
                let name = table.columns.position(&[place]).map(|position| &table.families[position]);
                let name = name.ok_or_else(|| {
                    Error::new(format!("`{}` has no column {place}", table.columns.name.as_deref().unwrap_or("")))
                        .with_hint(format!("its columns are {}", phrase::list(&table.families)))
                })?;
                Ok(Val::View { family: self.column(name)?, prefix: prefix.clone() })
            }
            Val::Indexed(indexed) => {
                let (keys, place) = (&indexed.frame.keys, whole(self.now(at))?);
                let Some(position) = keys.position(&[place]) else {
                    let label = self.model.index_value(place, keys.kinds[0]).to_string();
                    return Err(self.model.not_among(keys, &label));
                };
                // Along a stretch of an axis, the position moves with a loop as the place does.
                let moving =
                    if keys.start().is_some() { at } else { self.fixed(at, "this index").map(|x| self.num(x))? };
                let offset = self.num((position as i64 + 1 - place) as f64);
                let position = Val::Scalar(self.binary(Binary::Add, moving, offset), Kind::Number);
                self.pick(&indexed.list, &position)
            }
            _ => self.pick(value, &Val::Scalar(at, Kind::Number)),
        }
    }

    /// The element's value, if the view has all its indices.
    pub(super) fn arrive(&mut self, value: &Val) -> Result<Val> {
        match value {
            &Val::View { family, ref prefix } if prefix.len() == self.model.families[family].axes.len() => {
                let known = prefix.iter().map(|&at| whole(self.facts[at as usize].value)).collect::<Result<Index>>()?;
                let Some(cell) = self.model.element(family, &known) else {
                    self.reusable = false;
                    return if self.fills_gaps {
                        Ok(Val::Scalar(self.num(0.0), Kind::Number))
                    } else {
                        Err(self.no_element(family, &known))
                    };
                };
                let moves = prefix.iter().any(|&at| self.level(at) == Level::Loop);
                self.read(if moves {
                    Binding::Element { cell, family, index: prefix.clone() }
                } else {
                    Binding::Cell(cell)
                })
            }
            _ => Ok(value.clone()),
        }
    }

    /// Lowers the weights of a `categorical`. A row of a long table has the weight 0 for each pair that is missing.
    pub(super) fn weights(&mut self, expr: &Expr) -> Result<Val> {
        let is_row = |family: &usize, given: usize| {
            let own = &self.model.families[*family];
            own.is_data() && given > 0 && own.axes.len() == given + 1 && own.axes[given].kind != Kind::Number
        };
        let exprs = expr.as_element().map_or(&[][..], |element| element.1);
        let Some(family) = self.family_in(expr).filter(|family| is_row(family, exprs.len())) else {
            return self.lower(expr, None);
        };
        let value = Val::View { family, prefix: Prefix::new() };
        let mut indices = self.indices(&value, exprs)?;
        if indices.iter().any(|index| index.is_list() || index.width() > 1) {
            return self.lower(expr, None);
        }
        indices.push(Val::Keys(self.model.family_keys(family, Some(exprs.len()))));
        self.fills_gaps = true;
        let weights = self.subscript(&value, &indices, Reach::Values);
        self.fills_gaps = false;
        weights.map_err(|error| error.or_at(expr.span))
    }

    /// What lies at each place along the first axis of a family or a table.
    pub(super) fn children(&mut self, value: &Val, reach: Reach) -> Result<Vec<Val>> {
        let Some(Frame { keys, .. }) = self.frame_of(value)? else { return Ok(Vec::new()) };
        let child = |key: &[i64]| {
            self.step()?;
            let at = self.num(key[0] as f64);
            let child = self.child(value, at)?;
            if reach == Reach::Values { self.arrive(&child) } else { Ok(child) }
        };
        keys.iter().map(child).collect()
    }

    /// The entry of a row or a column of totals, if that is what these indices name.
    pub(super) fn total(&mut self, value: &Val, indices: &[Expr]) -> Result<Option<Val>> {
        if let (Val::Sheet { table, prefix, .. }, Some((last, row))) = (value, indices.split_last())
            && let Some(column) = self.spelling(last).filter(|text| table.totals.iter().any(|name| **name == **text))
        {
            let name = format!("{}.{column}", table.columns.name.as_deref().unwrap_or_default());
            let view = Val::View { family: self.column(&name.into())?, prefix: prefix.clone() };
            let found = self.indices(&view, row).and_then(|given| self.subscript(&view, &given, Reach::Values));
            return found.map(Some).or_else(|error| self.total(&view, row)?.map(Some).ok_or(error));
        }
        if self.model.catalogue.totals.is_empty() {
            return Ok(None);
        }
        let Some(mut labels) = indices.iter().map(|index| self.spelling(index)).collect::<Option<Vec<_>>>() else {
            return Ok(None);
        };
        let name: Name = match (value, self.name_of(value)) {
            (Val::View { prefix, .. }, Some(name)) if prefix.is_empty() => name,
            (Val::Sheet { prefix, .. }, Some(name)) if prefix.is_empty() => {
                format!("{name}.{}", labels.pop().unwrap_or_default()).into()
            }
            _ => return Ok(None),
        };
        // A total may leave some of the keys blank.
        let is_named = |own: &[Name]| own.iter().map(|label| &**label).filter(|label| !label.is_empty()).eq(&labels);
        let totals = self.model.catalogue.totals.get(&name).cloned().unwrap_or_default();
        match totals.iter().filter(|total| !labels.is_empty() && is_named(&total.0)).collect::<Vec<_>>()[..] {
            [] => Ok(None),
            [only] => Ok(Some(Val::Scalar(self.num(only.1), Kind::Number))),
            ref all => Err(Error::new(format!("`{name}` has {} totals called \"{}\"", all.len(), labels.join(", ")))
                .with_hint("give each its own label, or add up the rows with `sum`")),
        }
    }

    /// The text of an index that is a single label or number.
    fn spelling(&mut self, index: &Expr) -> Option<String> {
        match &index.kind {
            ExprKind::Text(text) => Some(text.to_string()),
            ExprKind::Name(name) if !self.is_declared(name) => Some(name.to_string()),
            ExprKind::Name(_) | ExprKind::Number(_) => {
                let (id, kind) = self.lower(index, None).and_then(|value| self.as_index(&value)).ok()?;
                self.fixed(id, "this index").ok().map(|x| self.model.spell(x, kind))
            }
            _ => None,
        }
    }

    pub fn no_element(&self, family: usize, index: &[i64]) -> Error {
        let (model, family) = (&*self.model, &self.model.families[family]);
        let name = model.element_name(family, index);
        if family.axes.is_empty() {
            return Error::new(format!("`{name}` is not a variable here")).with_hint("no system in use mentions it");
        }
        let span = |axis: &Axis| match axis.kind {
            Kind::Row(domain) if !model.catalogue.is_table(domain) => model.domain_text(domain),
            _ => format!("{}..{}", model.index_text(axis.lo, axis), model.index_text(axis.hi, axis)),
        };
        let spans: Vec<String> = family.axes.iter().map(span).collect();
        let inside = index.iter().zip(&family.axes).all(|(at, axis)| (axis.lo..=axis.hi).contains(at));
        let own = &family.name;
        let hint = match (inside, family.is_data()) {
            (true, true) => format!("the table has no such row; `in keys({own})` tests for one"),
            (true, _) => format!("nothing declares this element; give it an equation or a value, as in `{name} = 0`"),
            _ => format!("`{own}` runs over [{}]; declare this element too, or narrow the loop", spans.join(", ")),
        };
        Error::new(format!("`{name}` does not exist")).with_hint(hint).for_want_of(own)
    }

    /// The family that a bare name, an element or a slice belongs to.
    pub fn family_in(&self, expr: &Expr) -> Option<usize> {
        if let Entity::Family(family) = self.entity_in(expr)? { Some(*family) } else { None }
    }

    pub(super) fn entity_in(&self, expr: &Expr) -> Option<&Entity> {
        let (name, _) = expr.as_element().filter(|(name, _)| self.local(name).is_none())?;
        self.model.names.get(&self.context.scope.global(name)?)
    }
}
