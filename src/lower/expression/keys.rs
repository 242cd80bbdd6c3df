//! `keys(..)`, and the columns that stand for their distinct values.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use smallvec::smallvec;

use super::call::positional;
use super::index::{Reach, whole};
use super::pair::Frame;
use super::{Level, Lowerer, Val};
use crate::base::error::{Error, Result};
use crate::expr::{Binary, Id};
use crate::model::family::{Index, Source};
use crate::model::{Groups, Keys, Kind, Role};
use crate::syntax::ast::{Argument, Ident};

type AtKey<'f, 'a> = &'f mut dyn FnMut(&mut Lowerer<'a>, &[Val]) -> Result<Val>;

impl<'a> Lowerer<'a> {
    /// `keys(F)` or `keys(F, n)`
    pub(super) fn call_keys(&mut self, name: &Ident, arguments: &[Argument]) -> Result<Val> {
        let given = positional(name, arguments, &["family", "axis"][..arguments.len().clamp(1, 2)])?;
        let value = self.lower(given[0], None)?;
        if !value.is_list() {
            return Err(Error::at(given[0].span, format!("{} has no keys", value.noun()))
                .with_hint("give `keys` a family, a column or a named table"));
        }
        let Some(axis) = given.get(1) else { return self.keys_of(&value).map(Val::Keys) };
        let count = if let Val::Keys(keys) = &value { keys.kinds.len() } else { self.axes(&value).len() };
        let number = self.number(axis).and_then(|id| self.fixed(id, "the number of an axis"))?;
        if number.fract() != 0.0 || !(1.0..=count as f64).contains(&number) {
            return Err(Error::at(axis.span, format!("there is no axis {number}"))
                .with_hint(format!("axes count from 1, and this has {count}")));
        }
        let axis = number as usize - 1;
        Ok(Val::Keys(match &value {
            Val::Sheet { table, .. } if axis + 1 == count => table.columns.clone(),
            Val::View { family, prefix } | Val::Sheet { rows: family, prefix, .. } if prefix.is_empty() => {
                self.model.family_keys(*family, Some(axis))
            }
            _ => Arc::new(self.keys_of(&value)?.axis(axis)),
        }))
    }

    /// Like `element_keys`, but keys are their own.
    fn keys_of(&mut self, value: &Val) -> Result<Arc<Keys>> {
        if let Val::Keys(keys) = value { Ok(keys.clone()) } else { self.element_keys(value) }
    }

    /// The index of each element of a list.
    pub fn element_keys(&mut self, value: &Val) -> Result<Arc<Keys>> {
        match value {
            Val::View { family, prefix } if prefix.is_empty() => return Ok(self.model.family_keys(*family, None)),
            Val::View { family, prefix } => {
                let known = self.known_prefix(prefix)?;
                return Ok(Arc::new(self.model.keys_under(*family, &known)));
            }
            Val::Sheet { table, prefix, .. }
                if prefix.is_empty()
                    && let Some(known) = table.keys.get() =>
            {
                return Ok(known.clone());
            }
            _ => {}
        }
        let (kinds, mut places) = (self.axes(value), Vec::new());
        self.gather_keys(value, &kinds, &mut Index::new(), &mut places)?;
        let keys = Arc::new(Keys::new(kinds, places).keyed(matches!(value, Val::Sheet { .. })));
        Ok(match value {
            Val::Sheet { table, prefix, .. } if prefix.is_empty() => table.keys.get_or_init(|| keys).clone(),
            _ => keys,
        })
    }

    fn gather_keys(&mut self, value: &Val, kinds: &[Kind], prefix: &mut Index, places: &mut Vec<i64>) -> Result<()> {
        let Some(&axis) = kinds.get(prefix.len()) else {
            places.extend(&*prefix);
            return Ok(());
        };
        let own = if axis != Kind::Number || self.own_axis(value).is_some() { self.frame_of(value)? } else { None };
        let children = match value {
            Val::Sheet { table, .. } if prefix.len() + 1 == kinds.len() => {
                vec![Val::Set(Vec::new()); table.columns.len()]
            }
            Val::View { .. } | Val::Sheet { .. } => self.children(value, Reach::Cells)?,
            _ => self.items(value)?,
        };
        for (position, child) in children.iter().enumerate() {
            let (place, from) = own
                .as_ref()
                .map_or((position as i64 + 1, Kind::Number), |own| (own.keys.at(position)[0], own.keys.kinds[0]));
            prefix.push(self.model.moved(place, from, axis).ok_or_else(|| {
                Error::new("the rows of this list have different labels").with_hint("ask for the keys of one row")
            })?);
            stacker::maybe_grow(64 << 10, 1 << 20, || self.gather_keys(child, kinds, prefix, places))?;
            prefix.pop();
        }
        Ok(())
    }

    /// One of the keys, as a value for each axis.
    pub(super) fn key_parts(&mut self, keys: &Keys, position: usize) -> Vec<Val> {
        keys.at(position).iter().zip(&keys.kinds).map(|(&at, &kind)| Val::Scalar(self.num(at as f64), kind)).collect()
    }

    /// Nested lists with these keys, and a value for each.
    pub(super) fn nested(&mut self, keys: &Arc<Keys>, value: AtKey<'_, 'a>) -> Result<Val> {
        self.nest(keys, 0..keys.len(), 0, value)
    }

    fn nest(
        &mut self,
        keys: &Arc<Keys>,
        within: std::ops::Range<usize>,
        axis: usize,
        value: AtKey<'_, 'a>,
    ) -> Result<Val> {
        if axis == keys.kinds.len() {
            self.step()?;
            let parts = self.key_parts(keys, within.start);
            return value(self, &parts);
        }
        let (mut places, mut items, mut start) = (Vec::new(), Vec::new(), within.start);
        while start < within.end {
            let place = keys.at(start)[axis];
            let end = (start..within.end).find(|&position| keys.at(position)[axis] != place).unwrap_or(within.end);
            items.push(self.nest(keys, start..end, axis + 1, value)?);
            places.push(place);
            start = end;
        }
        let own = if keys.kinds.len() == 1 {
            keys.clone()
        } else {
            Arc::new(Keys::along(keys.kinds[axis], places).keyed(keys.is_key))
        };
        Ok(Val::framed(Some(Frame::whole(own)), items))
    }

    /// The keys that a value is: those of `keys(..)`, or a key column's own.
    pub fn as_keys(&mut self, value: &Val) -> Option<Arc<Keys>> {
        match *value {
            Val::Keys(ref keys) => Some(keys.clone()),
            Val::View { family, .. } if self.model.families[family].source == Source::Key => {
                let keys = self.model.family_keys(family, None);
                // Numbers with fractions label their rows, and stay numbers in their column.
                let has_labels = matches!(self.likeness(value), Some(Kind::Label(_)));
                (keys.is_labelled() == has_labels).then_some(keys)
            }
            _ => None,
        }
    }

    /// Like `as_keys`, and any column of labels gives its distinct ones.
    pub fn as_set(&mut self, value: &Val) -> Option<Arc<Keys>> {
        self.as_keys(value).or_else(|| match *value {
            Val::View { family, .. } if matches!(self.likeness(value), Some(Kind::Label(_))) => {
                self.groups(family).map(|groups| groups.values.clone())
            }
            _ => None,
        })
    }

    /// The rows of a column by their values, if those are known labels or whole numbers. They then shape the model.
    pub(super) fn groups(&mut self, family: usize) -> Option<Arc<Groups>> {
        if let Some(known) = self.model.catalogue.groups.get(&family) {
            return known.clone();
        }
        let groups = self.find_groups(family).map(Arc::new);
        self.model.catalogue.groups.insert(family, groups.clone());
        groups
    }

    fn find_groups(&mut self, family: usize) -> Option<Groups> {
        let (own, model) = (self.model.families[family].clone(), &mut *self.model);
        let cells: Vec<_> = own.cells().filter(|&cell| model.role(cell) != Role::Absent).collect();
        let is_known = |&cell: &u32| {
            model.role(cell) == Role::Input && (model.value(cell).is_nan() || model.value(cell).fract() == 0.0)
        };
        if own.axes.len() != 1 || cells.is_empty() || !cells.iter().all(is_known) {
            return None;
        }
        let (mut values, mut rows, mut positions) = (Vec::new(), Vec::<Vec<i64>>::new(), FxHashMap::default());
        for &cell in &cells {
            let Ok(value) = whole(model.shape_by(cell)) else { continue };
            let position = *positions.entry(value).or_insert(values.len());
            if position == values.len() {
                values.push(value);
                rows.push(Vec::new());
            }
            rows[position].push(own.index_of(cell)[0]);
        }
        let is_full = rows.iter().map(Vec::len).sum::<usize>() == cells.len();
        let values = match model.kind(cells[0]) {
            Kind::Label(_) => {
                let axis = model.label_domain(values.iter().map(|&label| label as f64));
                Keys::along(Kind::Row(axis), (1..=values.len() as i64).collect())
            }
            _ => Keys::along(Kind::Number, values),
        };
        Some(Groups { values: Arc::new(values.named(&own.name, own.is_data())), rows, is_full })
    }

    /// `value in keys(..)`
    pub(super) fn has_key(&mut self, value: &Val, keys: &Keys) -> Result<Id> {
        let parts = if let Val::Tuple(parts) = value { &parts[..] } else { std::slice::from_ref(value) };
        if parts.len() != keys.kinds.len() {
            return Err(Error::new(format!(
                "these keys have {} parts, and this has {}",
                keys.kinds.len(),
                parts.len()
            ))
            .with_hint("test a pair as in `(p, m) in keys(cost)`, or one axis as in `p in keys(cost, 1)`"));
        }
        let scalars = parts.iter().map(|part| self.as_index(part)).collect::<Result<Vec<_>>>()?;
        for ((part, scalar), &axis) in parts.iter().zip(&scalars).zip(&keys.kinds) {
            match (axis, scalar.1) {
                (Kind::Number, Kind::Label(labels) | Kind::Row(labels)) => {
                    return Err(self.mismatch(part, &Val::Scalar(scalar.0, Kind::Number), labels));
                }
                (Kind::Row(labels), Kind::Number | Kind::Whole | Kind::Bool) if !self.model.has_numerals(labels) => {
                    return Err(self.mismatch(part, &Val::Scalar(scalar.0, axis), labels));
                }
                _ => {}
            }
        }
        let is_datum = |id| self.cell_of(id).is_some_and(|cell| self.model.observed.contains(&cell));
        let is_known = |&(id, _): &(Id, Kind)| {
            self.is_static(id) || (self.level(id) == Level::Input && (is_datum(id) || keys.len() > 64))
        };
        if !scalars.iter().all(is_known) {
            return self.equals_some_key(parts, keys);
        }
        let mut key: Index = smallvec![];
        for (&(id, kind), &axis) in scalars.iter().zip(&keys.kinds) {
            let place = whole(self.fixed(id, "this key")?).ok();
            key.extend(place.and_then(|place| self.model.continued(place, kind, axis)));
        }
        Ok(self.num(f64::from(key.len() == parts.len() && keys.position(&key).is_some())))
    }

    fn equals_some_key(&mut self, parts: &[Val], keys: &Keys) -> Result<Id> {
        let mut any = None;
        for position in 0..keys.len() {
            self.step()?;
            let mut all = None;
            for (part, own) in parts.iter().zip(self.key_parts(keys, position)) {
                let own = self.as_scalar(&own, None)?.0;
                let part = self.as_scalar(part, None)?.0;
                let equal = self.binary(Binary::Eq, part, own);
                all = Some(all.map_or(equal, |before| self.binary(Binary::And, before, equal)));
            }
            any = any.zip(all).map(|(before, all)| self.binary(Binary::Or, before, all)).or(all);
        }
        Ok(any.unwrap_or_else(|| self.num(0.0)))
    }
}
