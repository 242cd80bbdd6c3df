//! Elements and slices of families, tables and arrays, at indices that are known or variable.

use std::sync::Arc;

use super::labels::Along;
use super::pair::Frame;
use super::{Binding, Level, Lowerer, Val};
use crate::base::error::{Cause, Error, Result};
use crate::base::phrase;
use crate::expr::{Binary, Id, Node, Table};
use crate::model::{Cell, Keys, Kind};
use crate::syntax::ast::Expr;

/// An input that indexes a longer family is read once, rather than choosing among all its elements.
const MOST_CHOICES: usize = 64;

/// What indexing is to end in.
#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    Values,
    /// Views, of which none is read. Every index must then be known.
    Cells,
}

impl Lowerer<'_> {
    pub(super) fn index(&mut self, base: &Expr, indices: &[Expr]) -> Result<Val> {
        if let Some(total) = self.cumulative_at(base, indices)? {
            return Ok(total);
        }
        let value = self.lower(base, None)?;
        let found = self.indices(&value, indices).and_then(|given| self.subscript(&value, &given, Reach::Values));
        let Err(error) = found else { return found };
        if let Some(total) = self.total(&value, indices)? {
            return Ok(total);
        }
        Err(match (base.as_name(), error.cause()) {
            (Some(name), Some(Cause::NoElement(at))) => {
                error.reworded(format!("`{name}[{}]` does not exist", phrase::number(at)))
            }
            // An index that encloses this one must not claim the element.
            (None, Some(Cause::NoElement(_))) => error.caused_by(None),
            _ => error,
        })
    }

    /// Lowers indices, each against the axis that it meets. A tuple gives an index for each of its parts.
    pub fn indices(&mut self, value: &Val, indices: &[Expr]) -> Result<Vec<Val>> {
        let (axes, mut given, mut count) = (self.axes(value), Vec::with_capacity(indices.len()), 0);
        for index in indices {
            let like = match value {
                Val::Table(entries) => entries.first().and_then(|entry| self.likeness(&entry.0)),
                _ => axes.get(count).copied().filter(|&axis| axis != Kind::Number),
            };
            let lowered = self.lower(index, like)?;
            count += lowered.width();
            given.push(lowered);
        }
        if count > axes.len()
            && let Some(name) = self.name_of(value)
        {
            let wanted = if axes.len() == 1 { "1 index".into() } else { format!("{} indices", axes.len()) };
            return Err(Error::new(format!("`{name}` takes {wanted}, and this gives {count}"))
                .with_hint("remove the extra index"));
        }
        Ok(given)
    }

    pub(super) fn subscript(&mut self, value: &Val, indices: &[Val], reach: Reach) -> Result<Val> {
        match indices.split_first() {
            Some((index, [])) => self.descend(value, index, &[], reach),
            Some((index, rest)) => stacker::maybe_grow(64 << 10, 1 << 20, || self.descend(value, index, rest, reach)),
            None if reach == Reach::Values => self.arrive(value),
            None => Ok(value.clone()),
        }
    }

    fn descend(&mut self, value: &Val, index: &Val, rest: &[Val], reach: Reach) -> Result<Val> {
        match index {
            Val::Scalar(..) | Val::Text(_) => self.element(value, index, rest, reach),
            Val::Tuple(parts) => self.subscript(value, &[parts, rest].concat(), reach),
            Val::Keys(keys) => self.nested(keys, &mut |this, key| this.subscript(value, &[key, rest].concat(), reach)),
            _ => {
                let (frame, items) = (self.frame_of(index)?, self.items(index)?);
                let beside = self.columns_beside(index, rest)?;
                let (mut rest, mut picked) = (rest.to_vec(), Vec::with_capacity(items.len()));
                for (row, item) in items.iter().enumerate() {
                    beside.iter().for_each(|(at, column)| rest[*at] = column[row].clone());
                    picked.push(stacker::maybe_grow(64 << 10, 1 << 20, || self.descend(value, item, &rest, reach))?);
                }
                // A join has the indices of the column that it goes by.
                Ok(Val::framed(frame.or_else(|| self.slice_frame(value, &items)), picked))
            }
        }
    }

    /// The later indices that are columns of the same rows as this one, with their items. They go row by row, as in
    /// `cost[origin, destination]`, where any other lists give every combination.
    fn columns_beside(&mut self, index: &Val, rest: &[Val]) -> Result<Vec<(usize, Vec<Val>)>> {
        let mut rows_of = |index: &Val| match index {
            Val::View { .. } | Val::Indexed(_) if !rest.is_empty() && self.as_keys(index).is_none() => {
                self.frame_of(index).map(|frame| frame.map(|frame| frame.keys).filter(|keys| keys.is_data))
            }
            _ => Ok(None),
        };
        let Some(rows) = rows_of(index)? else { return Ok(Vec::new()) };
        let others = rest.iter().map(rows_of).collect::<Result<Vec<_>>>()?;
        let beside = (0..rest.len()).filter(|&at| others[at].as_ref().is_some_and(|own| own.is_same(&rows)));
        beside.map(|at| Ok((at, self.items(&rest[at])?))).collect()
    }

    fn slice_frame(&mut self, value: &Val, indices: &[Val]) -> Option<Frame> {
        let axis = self.own_axis(value)?;
        let place = |index: &Val| {
            let place = match *index {
                Val::Scalar(place, kind) if kind == axis => place,
                _ => self.place(index, Along { kind: axis, ..Along::list(0) }).ok()?,
            };
            (self.level(place) == Level::Constant).then(|| self.now(place) as i64)
        };
        let places = indices.iter().map(place).collect::<Option<_>>()?;
        let mut keys = Keys::along(axis, places);
        keys.is_data = self.measure(value).0;
        Some(Frame { keys: Arc::new(keys), is_slice: true })
    }

    /// Follows one index, and then the rest.
    fn element(&mut self, value: &Val, index: &Val, rest: &[Val], reach: Reach) -> Result<Val> {
        let Some(axis) = self.own_axis(value) else {
            let picked = self.pick(value, index)?;
            return self.subscript(&picked, rest, reach);
        };
        let (id, kind) = self.as_index(index)?;
        if (axis, kind) == (Kind::Number, Kind::Number) && self.is_static(id) {
            return self.child(value, id).and_then(|child| self.subscript(&child, rest, reach));
        }
        let (name, (is_data, length)) = (self.name_of(value), self.measure(value));
        let along = Along { kind: axis, name: name.as_deref(), is_data, length };
        if self.is_static(id) {
            // A list's own labels may always be counted.
            let is_counted = matches!(value, Val::Indexed(_)) && !index.is_label();
            if is_counted && matches!(axis, Kind::Row(own) if !self.model.has_numerals(own)) {
                let picked = self.pick(value, index)?;
                return self.subscript(&picked, rest, reach);
            }
            let place = self.place(index, along)?;
            return self.child(value, place).and_then(|child| self.subscript(&child, rest, reach)).map_err(|error| {
                // A place may lie past the end of an axis that continues the index's own.
                let (Kind::Row(own), Kind::Row(axis)) = (kind, axis) else { return error };
                let label = self.model.label_at(own, self.now(id) as i64);
                match label.filter(|&label| !self.model.domain_at(axis).contains(label)) {
                    Some(_) => self.model.no_label(along.name, &self.model.spell(self.now(id), kind), axis),
                    None => error,
                }
            });
        }
        let is_join = self.cell_of(id).is_some_and(|cell| self.model.observed.contains(&cell));
        let is_join = is_join && (index.is_label() || is_data);
        if is_join && !index.is_label() && matches!(axis, Kind::Row(own) if !self.model.has_numerals(own)) {
            return Err(Error::new(format!(
                "`{}` is indexed by labels, and this column holds numbers",
                along.name.unwrap_or("")
            ))
            .with_hint("read the table `by` the column that has those numbers"));
        }
        if self.level(id) == Level::Unknown || !(reach == Reach::Cells || is_join || length > MOST_CHOICES) {
            match self.select_among(value, index, rest, along) {
                Err(error) if self.level(id) == Level::Input && error.stop().is_none() => {}
                selected => return selected,
            }
        }
        let known = self.known(id)?;
        match self.element(value, &Val::Scalar(known, kind), rest, reach) {
            Err(error) if self.is_idle && error.stop().is_none() => Ok(self.undefined()),
            found => found,
        }
    }

    /// A constant for an input's value, which from now on shapes the model.
    fn known(&mut self, id: Id) -> Result<Id> {
        self.fixed(id, "this index").map(|x| self.num(x))
    }

    pub fn cell_of(&self, id: Id) -> Option<Cell> {
        let Node::Slot(slot) = self.nodes.nodes()[id as usize] else { return None };
        Some(&self.bindings[slot as usize]).filter(|binding| !matches!(binding, Binding::Loop)).map(Binding::cell)
    }

    fn undefined(&mut self) -> Val {
        Val::Scalar(self.num(f64::NAN), Kind::Pending)
    }

    /// Chooses among all the elements along an axis, by an index that may vary.
    fn select_among(&mut self, value: &Val, index: &Val, rest: &[Val], along: Along) -> Result<Val> {
        let Some(Frame { keys, .. }) = self.frame_of(value)? else { return Ok(self.undefined()) };
        let ((id, kind), place) = (self.as_index(index)?, self.place(index, along)?);
        let labels = if let (Kind::Label(_), Kind::Row(axis)) = (kind, along.kind) { Some(axis) } else { None };
        if let (Kind::Label(domain), Some(_)) = (kind, labels) {
            self.check_choices(id, domain, &keys)?;
        }
        let (mut choices, mut fault) = (Vec::new(), None);
        for &at in keys.iter().flatten() {
            let key = labels.and_then(|axis| self.model.label_at(axis, at)).unwrap_or(at as f64);
            let (key, at) = (self.num(key), self.num(at as f64));
            match self.child(value, at).and_then(|child| self.subscript(&child, rest, Reach::Values)) {
                Ok(item) => choices.push((key, item)),
                // A sparse family is undefined where it has no element.
                Err(error) if self.level(id) == Level::Unknown && error.missing().is_some() => fault = Some(error),
                Err(error) => return Err(error),
            }
        }
        match fault {
            Some(error) if choices.is_empty() => Err(error),
            _ => self.select(if labels.is_some() { id } else { place }, choices),
        }
    }

    /// Checks that a label which may vary finds its element, unless a condition may keep it from being used.
    fn check_choices(&mut self, label: Id, domain: u32, keys: &Arc<Keys>) -> Result<()> {
        if self.level(label) == Level::Input && !self.is_idle {
            self.model.check_label(keys, self.now(label))?;
        }
        match (self.is_conditional, self.level(label), self.cell_of(label)) {
            (false, Level::Input, Some(cell)) => {
                let known = self.model.catalogue.indexing.entry(cell).or_default();
                if !known.iter().any(|other| other.is_same(keys)) {
                    known.push(keys.clone());
                }
            }
            (false, Level::Unknown, _) if keys.is_data => {
                let labels = self.model.domain_at(domain).clone();
                labels.values().try_for_each(|label| self.model.check_label(keys, label))?;
            }
            _ => {}
        }
        Ok(())
    }

    /// One step down into a list that counts from 1.
    pub(super) fn pick(&mut self, value: &Val, index: &Val) -> Result<Val> {
        match value {
            Val::Indexed(indexed) => self.pick(&indexed.list, index),
            Val::Keys(_) => self.items(value).and_then(|items| self.pick(&Val::List(items.into()), index)),
            Val::Grid { grid, offset, depth } => {
                let length = grid.shape[*depth];
                let at = self.place(index, Along::list(length))?;
                let stride: usize = grid.shape[depth + 1..].iter().product();
                let one = self.num(1.0);
                let mut skipped = self.binary(Binary::Sub, at, one);
                if self.is_static(at) {
                    // The guard sends any turn that leaves the array back here for its error.
                    let inside = self.lies_in(at, 1.0, length as f64);
                    if self.fixed(inside, "this index")? == 0.0 {
                        return Err(outside(self.facts[at as usize].value, length));
                    }
                } else if grid.shape.len() > 1 {
                    // An index past the end must be undefined, not run on into the next row.
                    skipped = self.lookup(&Table((0..length).map(|at| at as f64).collect()), skipped);
                }
                let stride = self.num(stride as f64);
                let skipped =
                    if depth + 1 == grid.shape.len() { skipped } else { self.binary(Binary::Mul, skipped, stride) };
                let offset = if *depth == 0 { skipped } else { self.binary(Binary::Add, *offset, skipped) };
                Ok(match depth + 1 == grid.shape.len() {
                    true => Val::Scalar(self.lookup(&grid.entries, offset), grid.kind),
                    false => Val::Grid { grid: grid.clone(), offset, depth: depth + 1 },
                })
            }
            Val::List(items) => {
                let at = self.place(index, Along::list(items.len()))?;
                if self.is_static(at) {
                    let x = self.fixed(at, "this index")?;
                    let item = items.get((x as usize).wrapping_sub(1)).filter(|_| x.fract() == 0.0);
                    return item.cloned().ok_or_else(|| outside(x, items.len()));
                }
                let keyed = items.iter().enumerate().map(|(at, item)| (self.num(at as f64 + 1.0), item.clone()));
                let keyed = keyed.collect();
                self.select(at, keyed)
            }
            Val::Table(entries) => {
                let keyed = entries.iter().map(|(key, item)| Ok((self.comparable(index, key)?, item.clone())));
                let keyed = keyed.collect::<Result<Vec<_>>>()?;
                keyed.iter().rev().try_fold(self.undefined(), |others, ([at, key], item)| {
                    let matches = self.binary(Binary::Eq, at.0, key.0);
                    self.choose(matches, item, &others)
                })
            }
            other => Err(Error::new(format!("{} has no elements", other.noun()))
                .with_hint("only a family or an array takes an index; declare one as in `var x[1..N]`")),
        }
    }

    pub(super) fn lookup(&mut self, table: &Table, at: Id) -> Id {
        if self.level(at) == Level::Constant {
            return self.num(<f64 as crate::expr::Number>::lookup(&table.0, self.facts[at as usize].value));
        }
        let table = self.nodes.table(table);
        self.add(Node::Lookup(table, at))
    }

    /// The item whose key equals `at`. It is undefined if there is none.
    fn select(&mut self, at: Id, keyed: Vec<(Id, Val)>) -> Result<Val> {
        let mut value = self.undefined();
        for (key, item) in keyed.iter().rev() {
            let matches = self.binary(Binary::Eq, at, *key);
            value = self.choose(matches, item, &value)?;
        }
        Ok(value)
    }
}

/// If the array has a name, `index` puts it in the message.
fn outside(at: f64, length: usize) -> Error {
    Error::new(format!("the element `[{}]` does not exist", phrase::number(at)))
        .caused_by(Cause::NoElement(at))
        .with_hint(format!("an array counts from 1, and this one has {}", phrase::count(length, "element")))
}

#[inline]
pub fn whole(x: f64) -> Result<i64> {
    if x as i32 as f64 == x { Ok(x as i64) } else { nearly_whole(x) }
}

fn nearly_whole(x: f64) -> Result<i64> {
    if crate::expr::same(x, x.round()) && x.abs() < 9e15 {
        return Ok(x.round() as i64);
    }
    Err(Error::new(format!("an index must be a whole number, but this is {}", phrase::number(x)))
        .with_hint("round it with `floor`, `ceil` or `round`"))
}
