//! Pairs the elements of lists: by label where they have labels, and otherwise by place.

use std::rc::Rc;
use std::sync::Arc;

use super::library::same_length;
use super::{Lowerer, Val};
use crate::base::error::{Error, Result};
use crate::base::phrase;
use crate::model::{Keys, Kind};

type Combine<'f, 'a> = &'f mut dyn FnMut(&mut Lowerer<'a>, &Val, &Val) -> Result<Val>;

/// The indices of a list's first axis.
#[derive(Clone)]
pub struct Frame {
    pub keys: Arc<Keys>,
    /// A slice pairs by place, unless the other side is a whole family with the same labels.
    pub is_slice: bool,
}

/// A list that has kept the indices of the family that it was worked out from.
pub struct Indexed {
    pub frame: Frame,
    pub list: Val,
}

impl Frame {
    pub fn whole(keys: Arc<Keys>) -> Frame {
        Frame { keys, is_slice: false }
    }

    pub fn is_by_label(&self) -> bool {
        !self.is_slice && self.keys.is_labelled()
    }

    /// Whether an index is read against its keys. Otherwise it counts the list's members from 1.
    pub fn is_own(&self) -> bool {
        self.keys.is_labelled() || (self.keys.is_key && !self.is_slice)
    }

    fn owner(&self) -> String {
        self.keys.name.as_ref().map_or("a list".into(), |name| format!("`{name}`"))
    }
}

impl Val {
    pub fn framed(frame: Option<Frame>, items: Vec<Val>) -> Val {
        let list = Val::List(items.into());
        match frame {
            Some(frame) => Val::Indexed(Rc::new(Indexed { frame, list })),
            None => list,
        }
    }
}

impl<'a> Lowerer<'a> {
    /// Combines two values, pairing the members of lists and repeating a scalar.
    pub fn spread(&mut self, a: &Val, b: &Val, combine: Combine<'_, 'a>) -> Result<Val> {
        let lists: &[&Val] = match (a.is_list(), b.is_list()) {
            (false, false) => return combine(self, a, b),
            (true, true) if !std::ptr::eq(a, b) => &[a, b],
            (true, _) => &[a],
            _ => &[b],
        };
        let (frame, lists) = self.aligned(lists)?;
        let (left, right) = (&lists[0], &lists[lists.len() - 1]);
        let mut items = Vec::with_capacity(left.len());
        for (left, right) in left.iter().zip(right) {
            let (a, b) = (if a.is_list() { left } else { a }, if b.is_list() { right } else { b });
            items.push(stacker::maybe_grow(64 << 10, 1 << 20, || self.spread(a, b, combine))?);
        }
        Ok(Val::framed(frame, items))
    }

    /// The members of some lists, so that those in one position belong together, and their indices.
    pub(super) fn aligned(&mut self, lists: &[&Val]) -> Result<(Option<Frame>, Vec<Vec<Val>>)> {
        let frames = lists.iter().map(|list| self.frame_of(list)).collect::<Result<Vec<_>>>()?;
        let lead = frames.iter().flatten().min_by_key(|frame| (!frame.is_by_label(), frame.is_slice));
        let mut members: Vec<Vec<Val>> = Vec::new();
        for (list, frame) in lists.iter().zip(&frames) {
            let mut items = self.items(list)?;
            if let Some((lead, frame)) = lead.zip(frame.as_ref())
                && let Some(order) = self.order(lead, frame)?
            {
                items = order.into_iter().map(|position| items[position].clone()).collect();
            }
            same_length(members.first().map_or(items.len(), Vec::len), items.len())?;
            members.push(items);
        }
        Ok((lead.cloned(), members))
    }

    /// For each of the lead's indices, the position of the other's member. It is `None` if they pair by place.
    fn order(&mut self, lead: &Frame, other: &Frame) -> Result<Option<Vec<usize>>> {
        let (own, keys) = (&*lead.keys, &*other.keys);
        if lead.is_slice || own.is_same(keys) {
            return Ok(None);
        }
        if !keys.is_labelled() {
            if !other.is_slice && own.len() == keys.len() && (keys.is_data || !own.is_labelled()) {
                let [lead, other] =
                    [lead, other].map(|frame| format!("{} ({})", frame.owner(), self.span(&frame.keys)));
                self.model.note(format!("The indices of {lead} and {other} differ, so they are paired by place."));
            }
            return Ok(None);
        }
        let order = own.iter().map(|key| self.find(key[0], own.kinds[0], keys)).collect::<Option<Vec<usize>>>();
        match order.filter(|_| own.len() == keys.len()) {
            None if !other.is_slice => Err(self.differing(lead, other)),
            order => Ok(order),
        }
    }

    fn find(&mut self, place: i64, axis: Kind, keys: &Keys) -> Option<usize> {
        keys.position(&[self.model.moved(place, axis, keys.kinds[0])?])
    }

    /// The first and the last index.
    fn span(&self, keys: &Keys) -> String {
        let text = |key: Option<&[i64]>| key.map(|key| self.model.index_value(key[0], keys.kinds[0]).to_string());
        format!("{}..{}", text(keys.iter().next()).unwrap_or_default(), text(keys.iter().last()).unwrap_or_default())
    }

    fn differing(&mut self, a: &Frame, b: &Frame) -> Error {
        let [only_a, only_b] = [(a, b), (b, a)].map(|(own, other)| -> Vec<String> {
            let axis = own.keys.kinds[0];
            let places = own.keys.iter().filter(|key| self.find(key[0], axis, &other.keys).is_none());
            let places: Vec<i64> = places.map(|key| key[0]).collect();
            places.into_iter().map(|place| self.model.spell(place as f64, axis)).collect()
        });
        let (has, lacks, own, other) = if only_a.is_empty() { (b, a, only_b, only_a) } else { (a, b, only_a, only_b) };
        let label = own.first().map_or("", |label| label);
        let hint = match phrase::did_you_mean(label, other.iter().map(String::as_str)) {
            Some(hint) => format!("{} has a label that is spelt nearly so: {hint}", lacks.owner()),
            None => "families pair by label; `x[keys(y)]` takes the elements of x that y has".into(),
        };
        Error::new(format!("{} has the label \"{label}\", and {} does not", has.owner(), lacks.owner())).with_hint(hint)
    }
}
