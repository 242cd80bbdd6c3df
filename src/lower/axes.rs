//! Finds a family's axes from all the statements that declare its elements.

use rustc_hash::FxHashSet;

use crate::base::error::{Error, Result};
use crate::model::family::{Block, each_index};
use crate::model::{DomainId, Kind, Kinds, Model};

/// Blocks as one statement gave them: in numbers, in places on some axis, or in the numbers of labels.
pub struct Patch {
    pub kinds: Kinds,
    pub blocks: Vec<Block>,
}

/// Lengthens the last block instead, if this one goes on from it.
#[inline]
pub fn add_block(blocks: &mut Vec<Block>, block: &[(i64, i64)]) {
    match (blocks.last_mut().and_then(|last| last.split_last_mut()), block.split_last()) {
        (Some((last, before)), Some((next, same)))
            if before == same && last.0 <= last.1 && last.1 + 1 == next.0 && next.0 <= next.1 =>
        {
            last.1 = next.1;
        }
        _ => blocks.push(block.into()),
    }
}

/// The axis that holds what these patches have in one position.
pub fn axis_for(model: &mut Model, patches: &[&Patch], axis: usize) -> Result<Kind> {
    let mut kinds: Vec<Kind> = patches.iter().map(|patch| patch.kinds[axis]).collect();
    let has_numbers = kinds.contains(&Kind::Number);
    kinds.retain(|&kind| kind != Kind::Number);
    kinds.dedup();
    let domain = match kinds[..] {
        [] => return Ok(Kind::Number),
        [Kind::Row(only)] => only,
        _ => domain_for(model, patches, axis, &kinds),
    };
    // A number may count the rows of a table.
    if has_numbers && (!model.catalogue.is_table(domain) || kinds.iter().any(|&kind| is_written(model, kind))) {
        return Err(Error::new("this index is a label in one place and a number in another").with_hint("use one kind"));
    }
    Ok(Kind::Row(domain))
}

fn is_written(model: &Model, kind: Kind) -> bool {
    matches!(kind, Kind::Label(set) if model.catalogue.written.contains_key(&set))
}

/// A set or a table that has all the labels, or else a domain of them in the order in which they come.
fn domain_for(model: &mut Model, patches: &[&Patch], axis: usize, kinds: &[Kind]) -> DomainId {
    let (mut labels, mut seen) = (Vec::new(), FxHashSet::default());
    for patch in patches {
        let places = patch.blocks.iter().flat_map(|block| block[axis].0..=block[axis].1);
        let label = |at: i64| match patch.kinds[axis] {
            Kind::Row(own) => model.label_at(own, at),
            Kind::Label(_) => Some(at as f64),
            _ => None,
        };
        if patch.kinds[axis] != Kind::Number {
            labels.extend(places.filter_map(label).filter(|&label| seen.insert(label as usize)));
        }
    }
    let has_all = |&set: &DomainId| labels.iter().all(|&label| model.domain_at(set).contains(label));
    let mut sets = kinds.iter().filter_map(|&kind| match kind {
        Kind::Label(set) if is_written(model, kind) => Some(set),
        Kind::Row(set) => Some(set),
        _ => None,
    });
    let table = || model.table_with(&labels).filter(|_| !kinds.iter().any(|&kind| is_written(model, kind)));
    sets.find(has_all).or_else(table).unwrap_or_else(|| model.label_domain(labels))
}

/// The blocks of some patches, as places on the family's axes.
pub fn placed(model: &mut Model, patches: &[Patch], axes: &[Kind]) -> Result<Vec<Block>> {
    let mut blocks = Vec::new();
    for patch in patches {
        if patch.kinds.iter().zip(axes).all(|(own, axis)| own == axis || *own == Kind::Number) {
            blocks.extend(patch.blocks.iter().cloned());
            continue;
        }
        for block in &patch.blocks {
            each_index(block, |index| {
                let places = (0..index.len()).map(|axis| place(model, index[axis], patch.kinds[axis], axes[axis]));
                let block = places.map(|at| at.map(|at| (at, at))).collect::<Result<Block>>()?;
                add_block(&mut blocks, &block);
                Ok(())
            })?;
        }
    }
    Ok(blocks)
}

fn place(model: &mut Model, at: i64, own: Kind, axis: Kind) -> Result<i64> {
    let place = if own == Kind::Number { Some(at) } else { model.continued(at, own, axis) };
    place.ok_or_else(|| {
        Error::new("this index lies outside its table, and the family has the rows of another one too")
            .with_hint("declare all of its elements over the rows of one table")
    })
}
