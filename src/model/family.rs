//! Families: the cells that share a name. A scalar is a family with no axes.

use std::ops::Range;

use smallvec::SmallVec;

use super::{Cell, Entity, Kind, Kinds, Model, Role, domain, too_many};
use crate::base::Value;
use crate::base::budget::Budget;
use crate::base::error::Result;
use crate::base::source::Name;

pub type Index = SmallVec<[i64; 3]>;

#[derive(Clone, Copy, Debug)]
pub struct Axis {
    pub lo: i64,
    pub hi: i64,
    /// [`Kind::Number`] or [`Kind::Row`].
    pub kind: Kind,
}

/// Where a family's elements come from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source {
    Script,
    Column,
    /// A column that `by` names.
    Key,
}

#[derive(Clone, Debug)]
pub struct Family {
    pub name: Name,
    pub axes: SmallVec<[Axis; 2]>,
    /// Its place in the order of declarations.
    pub rank: usize,
    /// Whether a script gave its domain.
    pub has_domain: bool,
    pub source: Source,
    first: Cell,
    count: u32,
    /// Each cell's index, in order, if most of the box that the axes span is empty.
    sparse: Option<Vec<Index>>,
}

impl Family {
    pub fn cells(&self) -> Range<Cell> {
        self.first..self.first + self.count
    }

    pub fn kinds(&self) -> Kinds {
        self.axes.iter().map(|axis| axis.kind).collect()
    }

    pub fn is_data(&self) -> bool {
        self.source != Source::Script
    }

    /// The cell at an index, which may be a hole.
    #[inline(always)]
    pub fn locate(&self, index: &[i64]) -> Option<Cell> {
        match (index, &self.axes[..], &self.sparse) {
            (&[at], [axis], None) => (axis.lo..=axis.hi).contains(&at).then(|| self.first + (at - axis.lo) as Cell),
            _ => self.locate_any(index),
        }
    }

    fn locate_any(&self, index: &[i64]) -> Option<Cell> {
        if let Some(indices) = &self.sparse {
            return indices
                .binary_search_by(|other| other.as_slice().cmp(index))
                .ok()
                .map(|at| self.first + at as Cell);
        }
        let mut offset = 0;
        for (axis, &at) in self.axes.iter().zip(index) {
            if at < axis.lo || at > axis.hi {
                return None;
            }
            offset = offset * (axis.hi - axis.lo + 1) + (at - axis.lo);
        }
        Some(self.first + offset as Cell)
    }

    /// The cells of a block, if it is a stretch of a full family's one axis.
    #[inline]
    pub fn run(&self, block: &[(i64, i64)]) -> Option<Range<Cell>> {
        let (&[(lo, hi)], 1, None) = (block, self.axes.len(), &self.sparse) else { return None };
        Some(self.locate(&[lo])?..self.locate(&[hi])? + 1)
    }

    /// For an index that moves evenly: how far its cell moves in a turn, and for how many turns it stays inside.
    pub fn stride(&self, index: &[f64], slopes: &[f64]) -> Option<(i64, i64)> {
        let (mut step, mut turns) = (0, i64::MAX);
        for ((axis, &at), &slope) in self.axes.iter().zip(index).zip(slopes).filter(|_| self.sparse.is_none()) {
            let (at, slope) = (at as i64, slope as i64);
            step = step * (axis.hi - axis.lo + 1) + slope;
            if slope != 0 {
                turns = turns.min((if slope > 0 { axis.hi } else { axis.lo } - at) / slope);
            }
        }
        self.sparse.is_none().then_some((step, turns))
    }

    pub fn index_of(&self, cell: Cell) -> Index {
        let mut offset = i64::from(cell - self.first);
        if let Some(indices) = &self.sparse {
            return indices[offset as usize].clone();
        }
        let mut index: Index = self.axes.iter().map(|axis| axis.lo).collect();
        for (at, axis) in index.iter_mut().zip(&self.axes).rev() {
            let length = axis.hi - axis.lo + 1;
            (*at, offset) = (*at + offset % length, offset / length);
        }
        index
    }

    /// The cells whose indices start with `prefix`, holes included.
    #[inline]
    pub fn under(&self, prefix: &[i64]) -> Range<Cell> {
        if prefix.len() == self.axes.len() {
            return self.locate(prefix).map_or(0..0, |cell| cell..cell + 1);
        }
        if let Some(indices) = &self.sparse {
            let start = indices.partition_point(|index| &index[..prefix.len()] < prefix);
            let end = indices.partition_point(|index| &index[..prefix.len()] <= prefix);
            return self.first + start as Cell..self.first + end as Cell;
        }
        let corner = |end: fn(&Axis) -> i64| {
            self.locate(&prefix.iter().copied().chain(self.axes[prefix.len()..].iter().map(end)).collect::<Index>())
        };
        corner(|axis| axis.lo).zip(corner(|axis| axis.hi)).map_or(0..0, |(first, last)| first..last + 1)
    }
}

/// A box of indices: each axis runs between two ends, both included.
pub type Block = SmallVec<[(i64, i64); 2]>;

pub fn block_size(block: &[(i64, i64)]) -> f64 {
    block.iter().map(|&(lo, hi)| (hi as f64 - lo as f64 + 1.0).max(0.0)).product()
}

/// Calls `visit` on each index of a block, with the last axis changing fastest.
#[inline]
pub fn each_index(block: &[(i64, i64)], mut visit: impl FnMut(&[i64]) -> Result<()>) -> Result<()> {
    if let [(lo, hi)] = *block {
        return (lo..=hi).try_for_each(|at| visit(&[at]));
    }
    if block.iter().any(|(lo, hi)| lo > hi) {
        return Ok(());
    }
    let mut index: Index = block.iter().map(|ends| ends.0).collect();
    loop {
        visit(&index)?;
        let Some(axis) = (0..block.len()).rfind(|&axis| index[axis] < block[axis].1) else { return Ok(()) };
        index[axis] += 1;
        (axis + 1..block.len()).for_each(|later| index[later] = block[later].0);
    }
}

impl Model {
    /// Makes a family with room for the blocks. Every cell starts as a hole.
    pub(crate) fn add_family<'a>(
        &mut self,
        (name, rank, has_domain, source): (&Name, usize, bool, Source),
        kinds: &[Kind],
        blocks: impl Iterator<Item = &'a [(i64, i64)]> + Clone,
        budget: &Budget,
    ) -> Result<usize> {
        let blocks = blocks.filter(|block| block_size(block) > 0.0);
        let mut axes: SmallVec<[Axis; 2]> = kinds.iter().map(|&kind| Axis { lo: 1, hi: 0, kind }).collect();
        let mut needed = 0.0;
        for block in blocks.clone() {
            for (axis, &(lo, hi)) in axes.iter_mut().zip(block) {
                (axis.lo, axis.hi) = if needed == 0.0 { (lo, hi) } else { (axis.lo.min(lo), axis.hi.max(hi)) };
            }
            needed += block_size(block);
        }
        let mut count = block_size(&axes.iter().map(|axis| (axis.lo, axis.hi)).collect::<Block>());
        let is_sparse = count > 4.0 * needed + 1024.0;
        if self.roles.len() as f64 + (if is_sparse { needed } else { count }) > super::MOST_ELEMENTS {
            return Err(too_many(&format!("`{name}`")));
        }
        let mut sparse = None;
        if is_sparse {
            budget.afford(2.0 * needed * size_of::<Index>() as f64)?;
            let mut indices: Vec<Index> = Vec::new();
            for block in blocks {
                each_index(block, |index| {
                    indices.push(index.into());
                    Ok(budget.tick(indices.len())?)
                })?;
            }
            indices.sort_unstable();
            indices.dedup();
            count = indices.len() as f64;
            sparse = Some(indices);
        }
        let (first, count) = (self.roles.len() as Cell, count as u32);
        let end = (first + count) as usize;
        self.values.reserve(count as usize);
        self.domain_ids.reserve(count as usize);
        // Fresh memory is slow to fill.
        while self.roles.len() < end {
            let next = end.min(self.roles.len() + (1 << 20));
            self.roles.resize(next, Role::Absent);
            self.values.resize(next, f64::NAN);
            self.domain_ids.resize(next, domain::REAL);
            if next < end {
                budget.check()?;
            }
        }
        self.families.push(Family { name: name.clone(), axes, rank, has_domain, source, first, count, sparse }.into());
        self.names.insert(name.clone(), Entity::Family(self.families.len() - 1));
        Ok(self.families.len() - 1)
    }

    /// Undoes `add_family`, given how many cells there were before it.
    pub(crate) fn drop_last_family(&mut self, cells: usize) {
        self.families.pop();
        self.catalogue.forget_keys();
        self.roles.truncate(cells);
        self.values.truncate(cells);
        self.domain_ids.truncate(cells);
        self.observed.truncate(cells);
        self.shaping.retain(|&cell, _| (cell as usize) < cells);
    }

    pub(crate) fn family_of(&self, cell: Cell) -> Option<&Family> {
        let after = self.families.partition_point(|family| family.first <= cell);
        self.families[..after].last().map(|family| &**family).filter(|family| family.cells().contains(&cell))
    }

    /// The cell at an index, unless there is none or it is a hole.
    #[inline]
    pub(crate) fn element(&self, family: usize, index: &[i64]) -> Option<Cell> {
        self.families[family].locate(index).filter(|&cell| self.role(cell) != Role::Absent)
    }

    /// The values of the next index after `prefix` at which the family has elements.
    pub(crate) fn next_indices(&self, family: usize, prefix: &[i64]) -> Vec<i64> {
        let family = &self.families[family];
        let present = family.under(prefix).filter(|&cell| self.role(cell) != Role::Absent);
        if let (None, [axis]) = (&family.sparse, &family.axes[..]) {
            return present.map(|cell| axis.lo + i64::from(cell - family.first)).collect();
        }
        let mut indices: Vec<i64> = present.map(|cell| family.index_of(cell)[prefix.len()]).collect();
        indices.dedup();
        indices
    }

    pub(crate) fn element_name(&self, family: &Family, index: &[i64]) -> String {
        if index.is_empty() {
            return family.name.to_string();
        }
        let parts: Vec<String> = index.iter().zip(&family.axes).map(|(&at, axis)| self.index_text(at, axis)).collect();
        format!("{}[{}]", family.name, parts.join(", "))
    }

    /// A cell's index as an answer shows it: a label or a whole number for each axis.
    pub(crate) fn key_of(&self, cell: Cell) -> Vec<Value> {
        let Some(family) = self.family_of(cell) else { return Vec::new() };
        family.index_of(cell).iter().zip(&family.axes).map(|(&at, axis)| self.index_value(at, axis.kind)).collect()
    }

    pub(crate) fn index_value(&self, at: i64, axis: Kind) -> Value {
        if axis == Kind::Number { Value::Integer(at) } else { self.present(at as f64, axis) }
    }

    pub(crate) fn index_text(&self, at: i64, axis: &Axis) -> String {
        if axis.kind == Kind::Number { at.to_string() } else { self.spell(at as f64, axis.kind) }
    }
}

/// The cells that hold a datum from a table.
#[derive(Clone, Debug, Default)]
pub struct Observed(pub Vec<bool>);

impl Observed {
    pub fn truncate(&mut self, cells: usize) {
        self.0.truncate(cells);
    }

    pub fn contains(&self, cell: &Cell) -> bool {
        self.0.get(*cell as usize) == Some(&true)
    }
}
