//! Tight forms for an expression that is too long for one e-graph, as an unrolled recurrence is.
//!
//! It is cut at every shared node. Each tree between the cuts is rewritten alone, and trees of one shape once.

use rustc_hash::FxHashMap;

use super::{Rewriter, Slot, plain};
use crate::expr::{Builder, Expr, Id, Node, extract};
use crate::interval::{Enclosure, Interval};

/// The most e-graphs for one expression.
const MOST_SHAPES: usize = 64;

/// The range out to the next of a few landmarks, so that the steps of a recurrence look alike.
fn coarse(range: Interval) -> Interval {
    let marks = [1.0, f64::MIN_POSITIVE, 0.0, -1.0];
    let below = |x: f64| marks.into_iter().find(|&mark| mark <= x).unwrap_or(f64::NEG_INFINITY);
    Interval::new(below(range.lo), -below(-range.hi))
}

/// An expression that is equal within the slots' ranges, and has the same slots and roots.
pub fn tight_by_trees(expr: &Expr, slots: &[Slot]) -> Expr {
    let (mut uses, varies) = (vec![0_u32; expr.nodes.len()], expr.depends(|slot| slots[slot].varies));
    expr.nodes.iter().flat_map(|node| node.operands()).for_each(|id| uses[id as usize] += 1);
    expr.roots.iter().for_each(|&root| uses[root as usize] += 2);
    let is_cut = |id: Id| match expr.node(id) {
        Node::Num(_) => false,
        node => uses[id as usize] > 1 || matches!(node, Node::Slot(_)),
    };
    let (mut builder, mut values) = (Builder::default(), Vec::<Enclosure>::new());
    let (mut ids, mut shapes) = (FxHashMap::<Id, Id>::default(), FxHashMap::default());
    for root in (0..expr.nodes.len() as Id).filter(|&id| uses[id as usize] > 1 || is_cut(id)) {
        let mut leaves = Vec::new();
        let tree = extract(&expr.nodes, &expr.tables, &[root], |id| {
            (id != root && is_cut(id)).then(|| {
                leaves.push(id);
                Node::Slot(leaves.len() as u32 - 1)
            })
        });
        let value = |leaf: &Id| values[ids[leaf] as usize];
        let id = if let Node::Slot(slot) = expr.node(root) {
            builder.slot(slot as usize)
        } else {
            // The rules take a slot to be defined.
            let is_worthwhile = leaves.iter().all(|leaf| value(leaf).defined)
                && plain::repeats(&tree, |slot| varies[leaves[slot] as usize]);
            let about = |leaf: &Id| Slot { varies: varies[*leaf as usize], range: coarse(value(leaf).range) };
            let about: Vec<Slot> = leaves.iter().map(about).collect();
            let key = |slot: &Slot| (slot.varies, slot.range.lo.to_bits(), slot.range.hi.to_bits());
            let shape = (tree, about.iter().map(key).collect::<Vec<_>>());
            if is_worthwhile && shapes.len() < MOST_SHAPES && !shapes.contains_key(&shape) {
                shapes.insert(shape.clone(), Rewriter::new(&shape.0, &about, true).tight());
            }
            let form = shapes.get(&shape).filter(|_| is_worthwhile).unwrap_or(&shape.0);
            builder.inline(form, |_, slot| ids[&leaves[slot]])[0]
        };
        ids.insert(root, id);
        for &node in &builder.nodes()[values.len()..] {
            let slot = |slot: usize| Enclosure::varying(slots[slot].range);
            values.push(node.evaluate(builder.tables(), &values, slot));
        }
    }
    builder.finish(&expr.roots.iter().map(|root| ids[root]).collect::<Vec<Id>>())
}
