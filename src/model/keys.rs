//! The indices of a family or of a list.

use std::sync::{Arc, OnceLock};

use rustc_hash::FxHashMap;
use smallvec::{SmallVec, smallvec};

use super::family::{Axis, Family, Index};
use super::{Kind, Model, Role};
use crate::base::source::Name;

/// What each axis holds: [`Kind::Number`] or [`Kind::Row`].
pub type Kinds = SmallVec<[Kind; 2]>;

/// Indices in order, each with a place on every axis. Those that start alike are neighbours.
#[derive(Debug)]
pub struct Keys {
    pub kinds: Kinds,
    /// The family that they are from, for messages.
    pub name: Option<Name>,
    /// Whether that family is a table's column.
    pub is_data: bool,
    /// Whether they are one of several keys of a table. A list with such numbers is indexed by them, and not from 1.
    pub is_key: bool,
    places: Vec<i64>,
    /// The first place, if there is one axis and each place is one more than the last.
    start: Option<i64>,
    positions: OnceLock<FxHashMap<Index, usize>>,
    /// For each axis, the positions that have each place.
    groups: OnceLock<Vec<FxHashMap<i64, Vec<usize>>>>,
}

impl Keys {
    pub fn new(kinds: Kinds, places: Vec<i64>) -> Keys {
        let is_run = kinds.len() == 1 && places.windows(2).all(|pair| pair[0] + 1 == pair[1]);
        let start = places.first().copied().filter(|_| is_run);
        Keys {
            kinds,
            name: None,
            is_data: false,
            is_key: false,
            places,
            start,
            positions: OnceLock::new(),
            groups: OnceLock::new(),
        }
    }

    pub fn along(axis: Kind, places: Vec<i64>) -> Keys {
        Keys::new(smallvec![axis], places)
    }

    pub fn named(self, name: &Name, is_data: bool) -> Keys {
        Keys { name: Some(name.clone()), is_data, ..self }
    }

    pub fn keyed(self, is_key: bool) -> Keys {
        Keys { is_key, ..self }
    }

    pub fn len(&self) -> usize {
        self.places.len() / self.kinds.len()
    }

    pub fn start(&self) -> Option<i64> {
        self.start
    }

    pub fn at(&self, position: usize) -> &[i64] {
        &self.places[position * self.kinds.len()..][..self.kinds.len()]
    }

    pub fn iter(&self) -> std::slice::ChunksExact<'_, i64> {
        self.places.chunks_exact(self.kinds.len())
    }

    pub fn is_labelled(&self) -> bool {
        self.kinds.iter().any(|kind| matches!(kind, Kind::Row(_)))
    }

    pub fn is_same(&self, other: &Keys) -> bool {
        std::ptr::eq(self, other) || (self.kinds == other.kinds && self.places == other.places)
    }

    pub fn position(&self, key: &[i64]) -> Option<usize> {
        if let Some(start) = self.start {
            return usize::try_from(key[0].checked_sub(start)?).ok().filter(|&position| position < self.len());
        }
        if self.len() <= 8 {
            return self.iter().position(|own| own == key);
        }
        self.positions.get_or_init(|| self.iter().map(Index::from).zip(0..).collect()).get(key).copied()
    }

    /// The positions of the indices that have this place on an axis.
    pub fn with(&self, axis: usize, place: i64) -> &[usize] {
        let group = |axis: usize| {
            let mut groups: FxHashMap<i64, Vec<usize>> = FxHashMap::default();
            self.iter().enumerate().for_each(|(position, key)| groups.entry(key[axis]).or_default().push(position));
            groups
        };
        let groups = self.groups.get_or_init(|| (0..self.kinds.len()).map(group).collect());
        groups[axis].get(&place).map_or(&[], |positions| positions)
    }

    /// The places that occur on one axis, in the order of that axis.
    pub fn axis(&self, axis: usize) -> Keys {
        let mut places: Vec<i64> = self.iter().map(|key| key[axis]).collect();
        places.sort_unstable();
        places.dedup();
        Keys {
            name: self.name.clone(),
            is_data: self.is_data,
            is_key: self.is_key,
            ..Keys::along(self.kinds[axis], places)
        }
    }
}

impl Model {
    /// The rest of the index of each element that starts with `prefix`.
    pub(crate) fn keys_under(&self, family: usize, prefix: &[i64]) -> Keys {
        let (family, mut places) = (&self.families[family], Vec::new());
        for cell in family.under(prefix).filter(|&cell| self.role(cell) != Role::Absent) {
            places.extend(&family.index_of(cell)[prefix.len()..]);
        }
        let keys = Keys::new(family.kinds()[prefix.len()..].into(), places).named(&family.name, family.is_data());
        keys.keyed(self.has_several_keys(family))
    }

    /// A family's indices, or the places on one of its axes.
    pub(crate) fn family_keys(&mut self, family: usize, axis: Option<usize>) -> Arc<Keys> {
        let is_plain = self.families[family].axes.len() == 1;
        let axis = axis.filter(|_| !is_plain);
        if let Some(known) = self.catalogue.keys.get(&(family, axis)) {
            return known.clone();
        }
        let keys = match axis {
            Some(axis) => self.family_keys(family, None).axis(axis),
            None if is_plain => self.next_keys(family, &[]),
            None => self.keys_under(family, &[]),
        };
        self.catalogue.keys.entry((family, axis)).or_insert(Arc::new(keys)).clone()
    }

    /// The places on the axis after `prefix` at which the family has elements.
    pub(crate) fn next_keys(&self, family: usize, prefix: &[i64]) -> Keys {
        let own = &self.families[family];
        let name = self.element_name(own, prefix).into();
        let keys = Keys::along(own.axes[prefix.len()].kind, self.next_indices(family, prefix));
        keys.named(&name, own.is_data()).keyed(self.has_several_keys(own))
    }

    fn has_several_keys(&self, family: &Family) -> bool {
        let is_tables = |axis: &Axis| matches!(axis.kind, Kind::Row(rows) if self.catalogue.is_table(rows));
        family.axes.len() > 1 && (family.is_data() || family.axes.iter().any(is_tables))
    }
}
